"""Sparse Bayesian learning (SBL) on a list of paths whose directions lie on no grid.

The paper gives each point of a fixed grid a prior variance γ. Here each path has a γ, and its
direction is a continuous parameter that Gauss-Newton steps refine. Read `problem.py` (the model),
`posterior.py` (the E-step), `layer.py` (one iteration) and `network.py` (all iterations) first.

Every tensor here starts with four axes, written "...": n groups of users who share a base station,
the U users of a group, H competing hypotheses, and F subcarriers. An axis has size 1 if the value
is shared along it. So a list of paths with U = 1 and F = 1 is fitted to all of a group's users and
subcarriers at once. To "pool" a quantity is to sum it over the users and subcarriers that share a
list. An argument named `lists` is the shape "..." of the lists, which says what to pool.

These terms are used throughout:

- The user's link is H_ms, between the user (MS, M antennas) and the surface (L elements). The
  station's link is H_bs, between the surface and the base station (BS, B antennas). A `side`
  selects one link: USER = 0 or STATION = 1.
- A link's end is its array away from the surface, so the MS or the BS. The end's outputs are the
  K_P pilot symbols at the MS, and the R outputs of the combiner at the BS.
- A setting is one of the surface's K_I configurations. Under a schedule, the pilot symbols or the
  combiner change with the setting.
- A path's coordinates are its D real parameters: the phase steps between neighbouring elements on
  each array and, if they are modelled, its curvature, Doppler shift, panel and delay.
- A link's eigenbeams are its singular vectors at the outputs of its end.
- The evidence is log p(y) under a model, with the gains and coordinates integrated out.
- The noise peak is the power, in noise variances, of the best path that a search would find in pure
  noise.
- The forecast is the NMSE that a fit predicts for its own estimate.
- A tree is a nested tuple of tensors, as in `core/trees.py`.
"""

# These are the indices of the four leading axes.
GROUPS, USERS, HYPOTHESES, BAND = range(4)
