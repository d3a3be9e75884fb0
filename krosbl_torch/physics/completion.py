"""Linear MMSE estimation of a vector from a few linear measurements, with a learned prior.

The vector is, for example, the channel at Q antennas behind a combiner with E < Q outputs. It is
modelled as wanted·x, where the coefficients x of N directions or delays are independent and have
the variances γ. A snapshot is one measurement z = sensed·x + noise. In the example, `wanted` holds
the antennas' steering vectors, and `sensed` is the combiner times `wanted`. Many snapshots share
the same γ, so sparse Bayesian learning (SBL) can estimate γ from their sample covariance.
"""

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron

_ITERATIONS = 24  # γ is updated this empirical number of times.
# The noise variance is raised by this empirical multiple of the rounding error in the snapshots'
# energy, so that their modelled covariance can be inverted even without noise.
_NOISE_FLOOR_IN_EPS = 30


def completion(
    sensed: Tensor, wanted: Tensor, covariance: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the linear MMSE matrix (..., Q, E) from z to wanted·x, and a variance (..., Q).

    The variance is that of the part of wanted·x which the matrix misses in a noiseless snapshot.

    - `sensed` (..., E, N) and `wanted` (..., Q, N) are the responses to the N directions or delays.
    - `covariance` (..., E, E) is the mean of z·zᴴ over the snapshots.
    - `noise_var` (...) is the noise variance σ² of each entry of z.

    With C = sensed·diag(γ)·sensedᴴ + σ²I and a column φ of `sensed`, each update is γ ← γ·q/s,
    where s = φᴴC⁻¹φ and q = φᴴC⁻¹·covariance·C⁻¹φ. This is a fixed-point iteration: q = s where
    the marginal likelihood is stationary.
    """
    eye = devices.eye(sensed.shape[-2], sensed)
    eps = torch.finfo(noise_var.dtype).eps
    power = kron.trace(covariance) + eps**2  # a snapshot's mean energy, kept above zero
    noise_cov = (noise_var + _NOISE_FLOOR_IN_EPS * eps * power)[..., None, None] * eye
    energies = kron.abs2(sensed).sum(-2)  # (..., N): the energy of each column
    # Start from equal variances that explain all the power. Adding zeros gives them the axis N.
    gamma = power.unsqueeze(-1) / (energies.sum(-1, keepdim=True) + eps) + 0 * energies
    # This is added to both q and s. A direction that is not sensed, with q = s = 0, then keeps its
    # γ, and so counts in the missed variance.
    ratio_floor = (eps * energies.amax(-1, keepdim=True) + eps**2) / power.unsqueeze(-1)
    for _ in range(_ITERATIONS + 1):  # The last pass only computes the filters of the final γ.
        weighted = sensed * gamma.unsqueeze(-2)
        C = weighted @ sensed.mH + noise_cov
        filters = torch.linalg.solve_ex(C, sensed).result  # C⁻¹·sensed
        s = (filters.conj() * sensed).real.sum(-2).abs()
        q = (filters.conj() * (covariance @ filters)).real.sum(-2).abs()
        gamma_of_filters = gamma
        gamma = gamma * (q + ratio_floor) / (s + ratio_floor)
    mapping = (wanted * gamma_of_filters.unsqueeze(-2)) @ filters.mH
    missed = (kron.abs2(wanted - mapping @ sensed) * gamma_of_filters.unsqueeze(-2)).sum(-1)
    return mapping, missed
