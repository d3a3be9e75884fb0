"""The one step around any fit: undo what the radio did to each setting, and fit what is left."""

from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.capture.weights import Fit, by_setting, lost_settings, weighted, without
from krosbl_torch.errors import require
from krosbl_torch.measurement.pilots import Pilots
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.modes import is_differentiated

_ROUNDS = 3


def captured(fit: Fit, pilots: Pilots) -> ChannelEstimate:
    """Estimate a flat batch with `fit`, which knows only a perfect receiver."""
    pilots = without(pilots, lost_settings(pilots))
    if pilots.drift is None or not len(pilots):
        estimate = weighted(fit, pilots) if len(pilots) else fit(pilots)
        gains = (pilots.each_weight() > 0).to(estimate.cascaded.dtype)
        return replace(estimate, setting_gains=gains, phase_known=pilots.drift is None)
    given = (pilots.Y, pilots.X, pilots.Theta, pilots.noise_var, pilots.weights, pilots.combiner)
    require(
        not is_differentiated(tensor for tensor in given if tensor is not None),
        "drift and y_as are found by a search, which has no gradient: detach the inputs",
    )
    with torch.no_grad():
        gains = (pilots.each_weight() > 0).to(torch.complex128)
        for _ in range(_ROUNDS):
            estimate = weighted(fit, _corrected(pilots, gains))
            ends = estimate.channel(pilots.Theta.permute(2, 0, 1)).movedim(0, -3)
            X = pilots.X.view(len(pilots), *[1] * (ends.ndim - 3), *pilots.X.shape[1:])
            fitted = ends if pilots.combiner is None else pilots.combiner.to(ends) @ ends
            fitted = by_setting(kron.widen(fitted @ X.to(ends)))
            used, gains = gains, (fitted.conj() * by_setting(pilots.Y)).sum(2).sgn()
    return replace(estimate, setting_gains=used.to(estimate.cascaded.dtype), phase_known=False)


def _corrected(pilots: Pilots, gains: Tensor) -> Pilots:
    shape = (len(pilots), *[1] * (pilots.Y.ndim - 4), -1, 1, 1)
    return replace(pilots, Y=pilots.Y * gains.conj().view(shape), drift=None)
