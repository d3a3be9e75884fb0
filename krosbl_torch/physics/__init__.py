"""The physical model: arrays, the measurement and its noise, beamforming, metrics and bounds.

A user (MS) sends pilots to a base station (BS) through a reconfigurable surface (IRS). A setting is
one configuration Θ_k (L, L) of the surface. Under setting k, the station receives

    Y_k = W · (H_direct + H_bs · Θ_k · H_ms) · X + noise

on each subcarrier. X (M, K_P) holds the pilots. H_ms (L, M) is the user's link, from the user to
the surface. H_bs (B, L) is the station's link, from the surface to the station. H_direct (B, M) is
the direct path, which bypasses the surface. W (R, B) is the station's combiner, if it has one.

On an ordinary surface Θ_k = diag(θ_k), where θ_k is column k of Theta (L, K). Y is then linear in
the cascaded channel H_msᵀ ⊙ H_bs (M·B, L), a Khatri-Rao product. If the elements are wired in
groups of G, Θ_k has G×G blocks on its diagonal, and Theta (L·G, K) holds their entries.

Axes:

- n: the observations. An observation is one member of the batch, with one Y.
- n': n, or 1 if all observations share the tensor.
- F: the subcarriers. A "band" is a measurement with `frequencies`. Without one, F = 1.
- K_I: the settings that were sent. K: those in Y, which may be linear combinations of them.
- K_P: the pilot symbols under each setting.
- L, M and B: the surface's elements, the user's antennas and the station's antennas.
- R: the combiner's outputs, one for each receiver chain. R = B without a combiner.
- "...": any leading axes.

Terms:

- A variable `measurement` is a whole `Measurement`. It has the received signal `Y` (n, F, K, R,
  K_P), `X` (n', M, K_P), `Theta` (n', L·G, K), `noise_var` (n,) or None, and `group_size`, which is
  G. `arrays` holds the three arrays `irs`, `ms` and `bs`, and an array's `size` is its number of
  elements. `assuming(...)` returns a copy with other `options`.
- These fields of a measurement are None if they do not apply: `combiner` W, `frequencies` (F,),
  `weights` (n', K), `times` (n', K_I) at which a moving user's settings were sent, `station`, which
  is H_bs if the caller knows it, and `schedule`.
- A sensing matrix takes a channel along one array to the measurements. It is Thetaᵀ at the surface,
  Xᵀ at the user and W at the station.
- A schedule gives each setting its own pilots and combiner: `schedule.X` (n', K, M, K_P) and
  `schedule.W` (n', K, R, B). `measurement.X` is then the identity, and `measurement.combiner` is
  None.
- The weight of a setting is its relative inverse noise variance. A weight of zero leaves the
  setting out.
- Drift is an unknown phase or gain by which the radio multiplies the Y of each setting.
- A lattice is a uniform linear or planar array. A surface may consist of several separate panels.
  `array.panels` lists them as arrays, and holds only the array itself if it is in one piece.
- A path is one plane wave. A forecast is a predicted NMSE.
- "The caller" is the user of the library, and "the paper" is He and Joseph, ICASSP 2023.
- A constant that is called empirical is a tuned value, with no derivation.

Helpers from `core` that most files use:

- `kron.abs2(x)` is the squared modulus of each entry. `kron.energy(x, axes)` is its sum over the
  last `axes` axes, or by default over all axes but the first.
- `kron.norm(x)` (..., 1) is the norm along the last axis, and `kron.unit(x)` is x divided by it.
- `kron.normalised(x, axes, energy=1)` scales x to that energy over its last `axes` axes. It returns
  the scaled x and the divisor.
- `kron.widen(x)` is x in double precision, and `kron.divide(a, b)` is a/b with 0/0 = 0.
- `kron.trace(x)` is the real part of each matrix's trace.
- `devices.eye(size, like)` is an identity matrix, and `constant(numbers, like)` a cached tensor.
- `as_tensor(name, value, device)` converts a caller's array to a tensor on `device`. It returns a
  tensor unchanged. `name` is for error messages.
- `working_dtype(x, is_complex)` is the dtype to compute in. It has single precision if x has single
  or half precision, and otherwise double.
- `trees.each(f, tree)` applies f to each tensor in a nested tuple, and leaves None as it is.
  `trees.take(tree, rows)` selects observations from each tensor.
- `require(condition, message)` and the functions `require_…` raise `KroSBLError` if a check fails.
  Their argument `axes`, if any, counts the last axes that belong to one observation.
- `is_differentiated(tensors)` tells whether a derivative is being taken through any of them.
- `chunk_size(bytes_each, device)` is the number of observations to process at once.

`phasor(angle)`, from `arrays.py`, is exp(j·angle). An argument `like` gives only a dtype and a
device.
"""
