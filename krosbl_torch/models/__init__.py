"""The networks, their common interface, and their checkpoints.

`network.py` defines the interface. Three families of unfolded layers follow it: `grid.py` adapts
the paper's KroSBL, `paths/` fits a few paths off the grid, and `spectra/` fits links with many
scattered rays. `cnn.py` is a convolutional baseline. `referee.py` blends the estimates of several
methods. `registry.py` and `checkpoints.py` load and save all of them.

These terms are used in all files of this folder:

- An *observation* is one member of the batch: one user's received signal Y. Each
  `measurement.users` consecutive observations are users of the same base station.
- A *band* is several subcarriers, which are measured together.
- The *user's link* H_ms leads from the user to the surface, and the *station's link* H_bs from the
  surface to the base station. The *direct path* bypasses the surface.
- A *setting* Θ_k is one configuration of the surface. It is a diagonal matrix, or block-diagonal if
  elements are connected or coupled.
- A variable named `measurement` is a whole `Measurement`: Y, the pilots X, the settings, the arrays
  and the caller's options. `measurement.assuming(...)` is a copy with some options changed.
  `measurement.group_size` is the size of a setting's blocks, and 1 if the setting is diagonal.
- A *fit* is one method's `ChannelEstimate`. Its *forecast* is the NMSE that it predicts for itself.
- The *path layers* are the network in `paths/`, and the *spectrum layers* the one in `spectra/`.
- `auto` is the default method. It runs several methods, its *candidates*, and returns their
  weighted sum, the *blend*.

From other packages, `kron.energy(x, k)` is the squared norm over the last k axes, or without k over
all axes but the first. `kron.abs2` is the squared magnitude, `kron.widen` converts to double
precision, `kron.divide` has 0/0 = 0, and `phasor(x)` is exp(j·x). `trees.each(function, tree)` maps
a function over the tensors in nested tuples. `constant(numbers, like)` is a cached tensor of those
numbers, and `placed(weight, like)` a weight, both with the dtype and the device of `like`.
"""
