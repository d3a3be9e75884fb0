"""Sparse Bayesian learning (SBL) on a list of paths whose directions lie on no grid.

The paper gives each point of a fixed grid a prior variance γ. Here each path has a γ, and its
direction is a continuous parameter that Gauss-Newton steps refine. Read `problem.py` (the model),
`posterior.py` (the E-step), `layer.py` (one iteration) and `network.py` (all iterations) first.

A tensor that depends on the data starts with four axes, written "...": n groups of users who share
a base station, the U = `measurement.users` users of a group, H competing hypotheses, and F
subcarriers. Axis 4 is the first axis after "...", and usually counts the P paths. An axis has size
1 if the value is shared along it. So a list of paths with U = 1 and F = 1 is fitted to all of a
group's users and subcarriers at once.

To "pool" a quantity is to sum it over the users and subcarriers that share a list. An argument
named `lists` is the shape "..." of the lists, which says what to pool: an axis is summed where
`lists` has a 1, and kept where it has any other size, such as 0.

These terms are used throughout:

- The user's link is H_ms, between the user (MS, M antennas) and the surface (L elements). The
  station's link is H_bs, between the surface and the base station (BS, B antennas). A `side`
  selects one link: USER = 0 or STATION = 1.
- A link's end is its array away from the surface, so the MS or the BS. The end's outputs are the
  K_P pilot symbols at the MS, and the R outputs of the combiner at the BS.
- A cascaded path runs from the MS over the surface to the BS. A link's path covers only that link.
- y is the received signal, scaled to unit energy. Its samples are its entries with independent
  noise. A path's column is the y that the path alone gives at unit gain and without noise.
- A setting is one of the surface's K_I configurations. Under a schedule, the pilot symbols or the
  combiner change with the setting.
- A surface may consist of several separate panels.
- A path's coordinates are its D real parameters: the phase steps between neighbouring elements on
  each array and, if they are modelled, its wavefront's curvature, Doppler shift, panel and delay.
- A link's eigenbeams are its singular vectors at the outputs of its end.
- The evidence is log p(y) under a model, with the gains and coordinates integrated out. It is the
  log likelihood minus the complexity, which is minus the log Occam factor.
- The noise peak is the power, in noise variances, of the best path that a search would find in pure
  noise.
- The forecast is the NMSE that a fit predicts for its own estimate.
- For a least-squares cost, `slope` is minus half the gradient, and `hessian` is half the Hessian.

These objects pass between the files:

- An `Aperture` is the response of an array, or of the subcarriers, to `dims` of a path's
  coordinates. The first `step_dims` of them are phase steps. `places` (elements, dims) is each
  element's phase per unit of each coordinate, and `spreads` (dims,) is its root mean square.
  `stretch` (F,) multiplies the phases at each subcarrier: for an array it is f/f_c (beam squint).
  `spectrum` correlates a vector with the response at each point of the search `grid`, and `peaks`
  zeroes all but the local maxima on that grid. `curvatures` is the search grid of wavefronts.
- An `Axis` is one Kronecker factor of the dictionary: an `aperture`, and a `sensing` matrix from
  its elements to its `outputs`, which `sense` applies. An `OpenAxis` has one output per element.
  While one link is fitted, the surface's axis also holds the `other_link`, which
  `given_other_link` sets. It then gives a value for each of that link's outputs in each setting.
- A `PathProblem` is `y` as a matrix, and the `axes` of its dictionary. Its `columns` come as two
  Kronecker factors: the `first` from the first axis, and the `later` from all other axes. The rows
  of `y` belong to the first factor. `split` divides a path's coordinates among the axes.
- A `PathList` holds the `coordinates`, `gains` and `gamma` of P paths. γ is in units of the noise
  variance. Empty entries, with γ = 0, pad the shorter lists. The mask `present` marks the others.
- A `PathPosterior` is the result of the E-step `infer`. Its `residual_var` is the residual's energy
  per degree of freedom, and its `parameters` is the number of complex degrees of freedom used.
  Each gain has a `ridge` 1/γ and a posterior `variance`, in units of the noise variance.
- A `PathState`, usually named `links`, holds the `user` and `station` links and a `residual_var`.
  Each link has its `paths`, and its matrix `sensed` from the surface to its end's outputs.
  `links.py` is imported as `two_links`. Its `conditioned` gives one link's `problem` with the other
  link fixed, in the other link's `rank` strongest eigenbeams. Its `pruned` drops paths with γ ≈ 0.
- A `PathView`, named `view`, is the measurement at unit scale: `y` (..., K_I, K_P, R), the
  surface's axis `irs`, the axes `ends` of the MS and BS, and `delay_axes`, which is empty if F = 1.
  `moving` is the surface's axis with Doppler shifts, or None for still users. `noise_var` and
  `noise_bound` are a lower and an upper bound on the noise variance, and are both the caller's
  value if there is one.

A tree is a nested tuple of tensors, such as the last four objects. `trees.each(function, tree)`
maps a function over the tensors. `stacks.py` has these operations on trees:

- `take(tree, groups)` selects groups by index, and `put(tree, groups, part)` replaces them.
- `choose(mask, a, b)` is `torch.where`, and `top_k(tree, scores, k)` keeps the best k hypotheses.
- `ungrouped` makes each user a group of one.
- `by_users(function, U, *arguments)` and `in_blocks(function, entries, *arguments)` return
  function(*arguments), but compute it in blocks that fit in the cache. `entries` is the size of the
  function's largest temporary tensor. `in_blocks` pools the result if it is given `lists`.
- `until_converged(step, state, result, rounds)` calls step(state, result, round) for each round,
  and returns the last result. The step returns a new state, a new result, and a mask of the groups
  that take part in the next round.

`trees.keep_better(tree, tried, attempt)` calls attempt(rows) with the indices of the rows that the
mask `tried` marks. That call returns an alternative tree for those rows, and a mask of the rows in
which the alternative replaces `tree`.

From other packages, `kron.energy(x, k)` is the squared norm over the last k axes, or without k over
all but the first. `kron.abs2` is the squared magnitude, `kron.unit` scales vectors to unit norm,
`kron.normalised(x, k)` returns x at unit energy and its former norm, `kron.divide` has 0/0 = 0, and
`kron.widen` converts to double precision. `phasor(x)` is exp(j·x), and `constant(values, like)` is
a cached `like.new_tensor(values)`. `measurement.assuming` returns a copy with other `options`.
"""

# These are the indices of the four leading axes.
GROUPS, USERS, HYPOTHESES, BAND = range(4)
