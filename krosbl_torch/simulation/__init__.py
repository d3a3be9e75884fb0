"""Simulated measurements: channel models, impairments, and the scenarios that combine them.

Under setting k of the surface, the station receives Y_k = (H_bs·Θ_k·H_ms + H_direct)·X + noise. X
holds the pilots, H_ms (L, M) is the user's link to the surface, H_bs (B, L) is the station's link,
and the optional direct path H_direct (B, M) bypasses the surface. The cascaded channel (M·B, L) has
the entry H_bs[b, l]·H_ms[l, m] at [m·B + b, l]. A method is an estimator of the channel.

Column k of Theta (L, K_I) is the diagonal of Θ_k. If the elements are wired in groups of G, Θ_k has
diagonal blocks, and Theta[l, :, k] of Theta (L, G, K_I) is the part of row l within its block.

The surface is also called IRS, the user MS and the station BS. `Arrays` holds their three arrays as
`irs`, `ms` and `bs`. An array's `size` counts its elements. It `is_lattice` if it is one uniform
linear or planar array, whose `shape` is (size,) or (rows, columns). Otherwise it is a set of
separate `panels`, or a `Layout` of elements at any positions. A layout's `shape` and `spacings` are
those of a lattice of up to three dimensions that spans it, and its elements' `indices` on that
lattice need not be whole numbers.

Read `scenario.py` first. A `Scenario` has a source of channels (`channels.py` or `tr38901.py`) and
gives a random `Draw`. At a given SNR, a draw gives a `Simulation`, which unpacks to Y, X, Theta,
the noise variance and the true cascaded channel. The `survey` files draw random scenarios.
"A file's channels" are those that were read from a data file into a `ChannelSet`.

The axes are:

- n: the observations of a batch, each with its own channel. `count` is its size in the code.
- L: the surface's elements, which may be wired together in groups of G.
- M and B: the antennas of the user and of the station. R: the outputs of the station's combiner.
- K_I: the settings. K_P: the pilot symbols under each setting.
- F: the subcarriers. This axis exists only "over a band", that is with several subcarriers.
- T: the frames of a moving user. A frame is a period in which the channel is constant.
- D: the direction cosines that give one direction at an array, one for each of its dimensions.
- An axis in square brackets, as in (n, [F,] B, L), is present only where it applies.

A moving user follows a straight line. Its `trajectory` (n, T) is its position on that line in each
frame, in wavelengths, with 0 in the last frame. Its `walk` (n, T, [F,] L, M) is its H_ms in each
frame.

A key is a keyword argument of `simulate`, and has the same name in a config. Besides the sizes
(`K_I`, `K_P`, `irs_shape`, `ms_shape` and `bs_shape`), the main keys are:

- `angles`: the channel model. "grid", "adjacent" and "continuous" give links of rank one, as in the
  paper. "sparse", "clustered" and "rich" have more and more paths, and "rayleigh" and "rician" are
  Gaussian fading. `P_ms` and `P_bs` count each link's paths in the first four models.
- `line_of_sight` and `k_factor_db`: the probability and the Rician K-factor of a line of sight.
  Each is one number, a pair (user's link, station's link), or None for the model's default.
- `settings`: the kind of settings. "signs" are random ±1, "two-bit" are random ±1 and ±j, and
  "dft", "hadamard" and "on-off" are fixed matrices. `pilots`: random "qpsk", or orthogonal "dft".
- `users`: the number of consecutive observations that share one H_bs.
- `direct_db`: the power of a direct path, relative to the power through the surface.
- `subcarriers` and `bandwidth` in Hz. `rf_chains`: the number R of the combiner's outputs.
- `frames`, and `speed` in wavelengths a frame, which is one number or the range of the speeds.
- `near_field`: spherical wavefronts at the surface, from sources within the range `distance` in m.
- `x_as` and `combiner_as`: "per_setting" gives each setting new pilots or a new combiner. Such a
  sequence is called a schedule.
- `group_size` (G), `mutual_coupling` between the elements, and `known_station`, with which the
  methods are given the true H_bs. `spacing`: in wavelengths, for all arrays or for each of three.
- The impairments, which are the fields of `impairments.Faults`.

A seed must keep giving the same simulation, so the order of the random draws must not change.
`uniform`, `normal` and `exponential` take a generator and then a shape, and draw from 0 to 1 (or
`within` a range), with unit variance, and with unit mean. `fork(generator, name)` derives a new
generator and does not advance the old one. Each optional effect draws from a fork, and so leaves
all other draws as they are.

These tools of other packages appear in most files:

- `phasor(x)` is exp(jx), and `mean_power` is each observation's mean squared entry, as (n, 1, …).
- `kron.abs2` is the squared modulus, and `kron.energy` (n,) is its sum for each observation.
- `kron.norm` and `kron.unit` give the norms (…, 1) of vectors (…, N), and their unit vectors.
- `one_or_each(value, k)` returns the items of a sequence, or else k copies of a single value.
- `trees.take` and `trees.each` index and map all tensors of a nested tuple.
- `require_memory(bytes, what, advice)` raises an error if that much memory is not available. The
  factor 16 in its first argument is the size of a complex number, and a further small factor
  estimates how many such arrays exist at once.
"""
