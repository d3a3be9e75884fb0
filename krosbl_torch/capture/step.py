"""The one step around any fit: undo what the radio did to each setting, and fit what is left."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.batch import map_chunks
from krosbl_torch.capture.gains import Gains, offsets_of, refitted
from krosbl_torch.capture.search import searched
from krosbl_torch.capture.weights import Fit, lost_settings, setting_scales, weighted, without
from krosbl_torch.channel.arrays import phasor
from krosbl_torch.errors import require
from krosbl_torch.measurement.pilots import Pilots
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.modes import full_precision, is_differentiated

_USERS = 16  # whose rivals are searched at once
POLISH = 1


def captured(fit: Fit, pilots: Pilots, dtype: torch.dtype) -> ChannelEstimate:
    """Estimate a flat batch in `dtype` with `fit`, which knows only a perfect receiver."""
    pilots = without(pilots, lost_settings(pilots))
    kept = (pilots.each_weight() > 0).to(dtype)
    if pilots.drift is None or not len(pilots):
        estimate = weighted(fit, pilots) if len(pilots) else fit(pilots)
        return replace(estimate, setting_gains=kept, phase_known=pilots.drift is None)
    given = (pilots.Y, pilots.X, pilots.Theta, pilots.noise_var, pilots.weights, pilots.combiner)
    require(
        not is_differentiated(tensor for tensor in given if tensor is not None),
        "drift and y_as are found by a search, which has no gradient: detach the inputs",
    )
    estimate, gains = _with_drift(fit, pilots.to(dtype))
    spread = offsets_of(pilots.frequencies, kept)[1]
    return replace(
        estimate,
        setting_gains=kept * gains.modulus.exp() * phasor(gains.phase),
        setting_delays=None if pilots.frequencies is None else gains.delay / (2 * math.pi * spread),
        phase_known=False,
    )


@torch.no_grad()
@full_precision
def _with_drift(fit: Fit, pilots: Pilots) -> tuple[ChannelEstimate, Gains]:
    assert pilots.drift is not None
    offsets, _ = offsets_of(pilots.frequencies, pilots.Y)
    parts = map_chunks(lambda rows: searched(pilots[rows]), len(pilots), _USERS, parallel=True)
    found, forecasts = zip(*parts, strict=True)
    gains = Gains(*map(torch.cat, zip(*found, strict=True)))
    scales = setting_scales(pilots.each_weight()).to(offsets)[:, None, :, None]

    def arranged(Y: Tensor) -> Tensor:
        return Y.reshape(len(Y), len(offsets), Y.shape[-3], -1)

    def steady(gains: Gains) -> Pilots:
        Y = gains.undone(arranged(pilots.Y), offsets).view(pilots.Y.shape)
        return replace(pilots, Y=Y, drift=None)

    estimate = weighted(fit, steady(gains))
    for _ in range(POLISH):
        both = steady(gains).Y, pilots.received(estimate.cascaded, estimate.direct)
        seen, fitted = (arranged(Y) * scales for Y in both)
        size = seen.abs().amax((1, 2, 3), keepdim=True)
        size = size + (size == 0)
        new = refitted(gains, seen / size, fitted / size, offsets, pilots.drift)
        gains = new
        estimate = weighted(fit, steady(gains))
    global LAST
    LAST = torch.cat(forecasts), gains
    return estimate, gains
