"""LMMSE completion of a partly observed axis, under a power spectrum that SBL learns.

The axis is the antennas behind a combiner or behind too few pilots, or the subcarriers of a band.
Many snapshots z = sensed·x + noise share the variances γ of x, and the target is wanted·x.
"""

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron

_ITERATIONS = 24


def completion(
    sensed: Tensor, wanted: Tensor, covariance: Tensor, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the LMMSE map (..., Q, E) from a snapshot to the target, and the variance (..., Q)
    of the part of the target that this map misses.

    sensed (..., E, N) and wanted (..., Q, N): the responses to a grid of N directions or delays.
    covariance (..., E, E): the snapshots' mean z·zᴴ. noise_var (...): that of each entry of z.
    """
    eye, eps = devices.eye(sensed.shape[-2], sensed), torch.finfo(noise_var.dtype).eps
    power = kron.trace(covariance) + eps**2
    noise = (noise_var + 30 * eps * power)[..., None, None] * eye
    energies = kron.abs2(sensed).sum(-2)
    gamma = power.unsqueeze(-1) / (energies.sum(-1, keepdim=True) + eps) + 0 * energies
    # With this floor an unobserved direction keeps its γ, and so counts in the missed variance.
    floor = (eps * energies.amax(-1, keepdim=True) + eps**2) / power.unsqueeze(-1)
    for _ in range(_ITERATIONS + 1):
        weighted = sensed * gamma.unsqueeze(-2)
        filters = torch.linalg.solve_ex(weighted @ sensed.mH + noise, sensed).result
        s = (filters.conj() * sensed).real.sum(-2).abs()
        q = (filters.conj() * (covariance @ filters)).real.sum(-2).abs()
        last, gamma = gamma, gamma * (q + floor) / (s + floor)
    mapping = (wanted * last.unsqueeze(-2)) @ filters.mH
    missed = (kron.abs2(wanted - mapping @ sensed) * last.unsqueeze(-2)).sum(-1)
    return mapping, missed
