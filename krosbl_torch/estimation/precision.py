"""Choosing single or double precision for each observation, by its SNR and its scale.

`auto` and the spectrum layers are faster in single precision. It is used on data of double
precision too, wherever its rounding error stays below the error that the noise causes. If one
user of a group needs double precision, the whole group gets it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.result import ChannelEstimate, Estimator

# Single precision is used up to this value of ‖Y‖² / noise variance. Below it, the rounding error
# is smaller than the estimation error. A higher value would save time and let rounding limit the
# NMSE. ‖Y‖² is the energy of all entries of Y, so the ratio is not the SNR of one entry.
_MOST_SNR = 2e6
# Single precision is used only if the energies of Y, X and Theta lie between the inverse of this
# value and the value itself. Products then stay far from its limits of about 1e-38 and 3e38.
_MOST_ENERGY = 1e20


def in_least_precision(fit: Estimator, measurement: Measurement) -> ChannelEstimate:
    """Fit complex128 data in complex64 where that is accurate enough, and return complex128.

    The first choice uses `noise_bound`, which is the given noise variance or else an upper bound on
    it. If the fit then estimates a noise variance so low that it calls for double precision, that
    observation is fitted again.
    """
    # `all_pilots` is X, or all settings' X side by side if each setting has its own.
    energies = torch.broadcast_tensors(
        *map(kron.energy, (measurement.Y, measurement.all_pilots, measurement.Theta))
    )
    received_energy = energies[0]
    is_out_of_range = (torch.stack(energies).log().abs() > math.log(_MOST_ENERGY)).any(0)

    def needs_double(noise_var: Tensor) -> Tensor:
        """Return the mask (n,) of the observations that need double precision at this noise."""
        return measurement.max_in_group(is_out_of_range | (received_energy > _MOST_SNR * noise_var))

    def fit_rows(double: bool, rows: Tensor | slice) -> ChannelEstimate:
        """Fit the observations `rows` in double or in single precision, and return complex128."""
        subset = measurement[rows] if double else measurement[rows].to(torch.complex64)
        return in_precision(fit(subset), torch.complex128)

    is_double = needs_double(noise_bound(measurement))
    found = trees.by_key(fit_rows, is_double)
    to_refit = (needs_double(found.noise_var) & ~is_double).nonzero().flatten()
    return trees.put(found, to_refit, fit_rows(True, to_refit)) if len(to_refit) else found


def in_precision(estimate: ChannelEstimate, dtype: torch.dtype) -> ChannelEstimate:
    """Cast an estimate's complex fields to `dtype`, and its real ones to the matching real type.

    Integers, flags and `_state` are left as they are. `_state` holds a network's internal tensors,
    from which a later stage continues in the network's own precision.
    """

    def cast(tensor: Tensor) -> Tensor:
        wanted = dtype if tensor.is_complex() else dtype.to_real()
        return tensor.to(wanted) if tensor.is_complex() or tensor.is_floating_point() else tensor

    return replace(trees.each(cast, replace(estimate, _state=None)), _state=estimate._state)
