"""The working precision of `auto` and the spectrum layers, which the SNR chooses."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.result import ChannelEstimate, Estimator

_MOST_SNR = 2e6  # of all pilots together, up to which single precision rounds below the error
_RANGE = 1e20  # of the inputs' energies, within which all products stay far from its limits


def in_least_precision(fit: Estimator, pilots: Measurement) -> ChannelEstimate:
    """Fit pilots of double precision in single, unless the noise is, or turns out, too weak."""
    energies = torch.broadcast_tensors(
        *map(kron.energy, (pilots.Y, pilots.all_pilots, pilots.Theta))
    )
    extreme = (torch.stack(energies).log().abs() > math.log(_RANGE)).any(0)

    def is_clean(noise_var: Tensor) -> Tensor:
        return pilots.most_in_group(extreme | (energies[0] > _MOST_SNR * noise_var))

    def attempt(double: bool, rows: Tensor | slice) -> ChannelEstimate:
        some = pilots[rows] if double else pilots[rows].to(torch.complex64)
        return in_precision(fit(some), torch.complex128)

    found = trees.by_key(attempt, double := is_clean(noise_bound(pilots)))
    rows = (is_clean(found.noise_var) & ~double).nonzero().flatten()
    return trees.put(found, rows, attempt(True, rows)) if len(rows) else found


def in_precision(estimate: ChannelEstimate, dtype: torch.dtype) -> ChannelEstimate:
    """Return an estimate in this complex precision, and its real counterpart."""

    def cast(tensor: Tensor) -> Tensor:
        wanted = dtype if tensor.is_complex() else dtype.to_real()
        return tensor.to(wanted) if tensor.is_complex() or tensor.is_floating_point() else tensor

    return replace(trees.each(cast, replace(estimate, _state=None)), _state=estimate._state)
