"""The networks, their common interface, and their checkpoints.

`network.py` defines the interface. Three families of unfolded layers follow it: `grid.py` adapts
the paper's KroSBL, `paths/` fits a few paths off the grid, and `spectra/` fits links with many
scattered rays. `cnn.py` is a convolutional baseline. `referee.py` blends the estimates of several
methods. `registry.py` and `checkpoints.py` load and save all of them.

These terms are used in all files of this folder:

- An *observation* is one member of the batch: one user's received signal Y. Consecutive
  observations may be users of the same base station.
- The *user's link* H_ms leads from the user to the surface, and the *station's link* H_bs from the
  surface to the base station. The *direct path* bypasses the surface.
- A *setting* Θ_k is one configuration of the surface. It is a diagonal matrix, or block-diagonal if
  elements are connected or coupled.
- A variable named `measurement` is a whole `Measurement`: Y, the pilots X, the settings, the arrays
  and the caller's options. `measurement.group_size` is the size of a setting's blocks, and 1 if it
  is diagonal.
- A *fit* is one method's `ChannelEstimate`. Its *forecast* is the NMSE that it predicts for itself.
- The *path layers* are the network in `paths/`, and the *spectrum layers* the one in `spectra/`.
- `auto` is the default method. It runs several methods, its *candidates*, and returns their
  weighted sum, the *blend*.
"""
