"""The spectrum layers: sparse Bayesian learning (SBL) for links with many scattered rays.

The channel consists of two links: H_ms from the user to the surface, and H_bs from the surface to
the base station. Given either link, the received signal is linear in the other. So each layer
takes one SBL iteration on the user's link and then one on the station's.

These terms and letters are used in all files of this folder:

- A link's *far end* is its antenna array: the user's M antennas, or the station's B.
- Its E *eigenbeams*, or *beams*, are the eigenvectors of the received covariance at the far end,
  strongest first. In each beam the link is a vector h over the surface's L elements. E′ counts the
  beams of the other link.
- The prior is h ~ CN(0, C) with C = A·diag(γ)·Aᴴ. The columns of A are the surface's responses to a
  grid of N1×N2 directions, and the *spectrum* γ is the prior variance of each direction.
- A link's beams are divided into J ≤ 3 *groups*, and the beams of a group share one spectrum.
- A *setting* Θ_k is one configuration of the surface, and K_I settings are sent. It is a diagonal
  matrix, unless the elements are connected or coupled.
- Under a *schedule*, the pilots or the station's combiner change from one setting to the next.
- A user *moves* if the caller gave the time of each setting. The user's link is then a sum of V
  components with different Doppler shifts. A *lag* in time is a time minus the latest setting's.
- The *forecast* is the estimate's predicted NMSE.
- A variable named `measurement` is a whole `Measurement` of n observations, one for each user: the
  received Y, the pilots X, the settings and the caller's options. `measurement.users` consecutive
  users share a station, and `measurement.grouped` splits a tensor's axis n into (stations, users).
- The *view* is that measurement at unit scale and in eigenbeams. It stays fixed during a fit.
- The *state*, usually named `links`, holds both links' posteriors and spectra, and passes from
  layer to layer. `side` selects a link: `USER` (0) or `STATION` (1). Other files import `links.py`
  as `two_links`.
- For a direction with the response a, *q* = ``|aᴴ·Sᴴ·Σ⁻¹·y|²`` and *s* = aᴴ·Sᴴ·Σ⁻¹·S·a, where
  y = S·h + noise has the covariance Σ. The classical M-step is γ ← γ·q/s.

In shapes, "..." stands for three leading axes: the stations in the batch, the U users of each
station, and the F subcarriers. These are the axes 0, 1 and 2, so axis 3 is the first after "...",
and usually counts beams or groups. An axis has size 1 if its value is shared. So a station's link
has U = 1, and a spectrum has F = 1.

A layer never copies a value from the device to the host, except to check the result of the caller's
own M-step.

From other packages, `kron.energy(x, k)` is the squared norm over the last k axes, or without k over
all axes but the first. `kron.abs2` is the squared magnitude, `kron.widen` converts to double
precision, `kron.divide` has 0/0 = 0, and `phasor(x)` is exp(j·x). `trees.each(function, tree)` maps
a function over the tensors in nested tuples. `constant(numbers, like)` is a cached tensor of those
numbers, and `placed(weight, like)` a weight, both with the dtype and the device of `like`.

Read `posterior.py` (the E-step) first, then `links.py` (the linear model of each link), `layer.py`
(the M-step) and `network.py` (the stack of layers).
"""
