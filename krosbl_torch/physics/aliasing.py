"""Directions that the pilots cannot tell apart, however well an estimate fits them.

Two directions whose sensed responses are parallel explain the same data. No check against the
data sees that, so it is read off the sensing matrix.
"""

import math

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics.arrays import Array, phasor
from krosbl_torch.physics.bases import Basis, fine_grid

PROBES = 32  # directions that stand for all
MAIN_LOBE = 0.25  # responses with a larger squared overlap are one direction, slightly moved
_GOLDEN = (math.sqrt(5) - 1) / 2


@torch.no_grad()
def aliasing_error(array: Array, sensing: Tensor, snr: Tensor) -> Tensor:
    """Return the expected NMSE (n,) from mistaking a path of any direction for another.

    sensing: (n, K, Q), with n or 1. snr (n,): the energy of a path in all the pilots over σ², in
    the mean over its directions.
    """
    grid = fine_grid(array, 2)
    beams = Basis(array, grid, conjugate=True, centred=False, scale=1.0)
    # Off the DFT's own directions, to which a swept beam is either matched or wholly blind.
    offset = phasor(array.indices(sensing) @ sensing.real.new_tensor([math.pi / n for n in grid]))
    unit = kron.unit(kron.widen(sensing).flatten(1)).view(sensing.shape).to(torch.complex64)
    sensed = beams.seen_through(unit * offset.to(unit)).mT
    probes = (torch.arange(PROBES, device=sensed.device) * _GOLDEN % 1 * beams.size).long()

    responses = phasor(beams.steps(unit)[probes] @ array.indices(unit).T)
    distinct = kron.abs2(beams.seen_through(responses.conj())) < MAIN_LOBE * array.size**2
    power, directions = kron.abs2(sensed).sum(2), kron.unit(sensed)
    coherence = (kron.abs2(directions[:, probes].conj() @ directions.mT) * distinct).amax(2)
    loudness = kron.divide(power[:, probes], power.mean(1, keepdim=True))
    # The closest rival leaves this much of a path, over σ², and wins with probability
    # erfc(√gap / 2) / 2. The error is then the two paths' power: twice the path's.
    gap = snr.unsqueeze(1) * loudness * (1 - coherence).clamp_min(0)
    return (torch.special.erfc(gap.sqrt() / 2) * distinct.any(1)).mean(1)
