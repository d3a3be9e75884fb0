"""The gains of a drifting radio, found in turn with the path layers from rival starts.

The layers add paths one by one, which matters here: many paths at once would absorb the gains.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.capture.gains import Gains, offsets_of, refitted
from krosbl_torch.capture.starts import rival_starts
from krosbl_torch.capture.weights import setting_scales
from krosbl_torch.measurement.pilots import Pilots, shared
from krosbl_torch.measurement.recording import UNHEARD
from krosbl_torch.paths import fits, forecast, stacks
from krosbl_torch.paths import links as two
from krosbl_torch.paths.conversion import sounding_of
from krosbl_torch.paths.links import BOTH, Links
from krosbl_torch.paths.method import trained_layers
from krosbl_torch.paths.sounding import Sounding

RIVALS = {0: 8, 2: 4, 4: 2, 11: 1}  # after so many layers, so many go on
REPEATS = 2


class Rivals(NamedTuple):
    recorded: Sounding  # with the pilots as they came, and settings that have lost their mean
    direct: Tensor  # (n, K_I): a unit vector along which a direct path lies, or zeros
    gains: Gains


def searched(pilots: Pilots) -> tuple[Gains, Tensor]:
    """Return the gains of a flat batch, and the NMSE (n,) that the paths forecast beside them."""
    assert pilots.drift is not None
    count, (offsets, _) = len(pilots), offsets_of(pilots.frequencies, pilots.Y)
    scales = setting_scales(shared(pilots.each_weight())).to(offsets)
    direct = kron.unit(scales) * (pilots.direct is not False)
    settings = shared(pilots.Theta).mT * scales.unsqueeze(2)
    Y = pilots.Y * scales.view(len(scales), *[1] * (pilots.Y.ndim - 4), -1, 1, 1)
    Theta = _without(direct, settings.unsqueeze(1))[:, 0].mT.expand(count, -1, -1)
    sounding, _ = sounding_of(replace(pilots, Y=Y, Theta=Theta, users=1), bool(pilots.near_field))
    used = ((scales > 0).sum(1) - direct.any(1).long()) / scales.shape[1]
    sounding = sounding._replace(samples=sounding.samples * used.view(-1, 1, 1, 1))

    each = settings.expand(count, -1, -1), scales.expand(count, -1)
    gains = rival_starts(sounding, *each, offsets, RIVALS[0], pilots.drift != UNHEARD)
    rows = torch.arange(count, device=Y.device).repeat_interleave(RIVALS[0])
    sounding, direct = stacks.take((sounding, direct), rows)
    own = {name: getattr(sounding, name) for name in ("y", "samples", "noise_var", "noise_bound")}
    own = {name: value.expand(len(rows), *value.shape[1:]) for name, value in own.items()}
    rivals = Rivals(sounding._replace(**own), direct, gains)
    links = two.start(_steady(rivals, offsets)[0])

    for depth, layer in enumerate(trained_layers().stack, 1):
        for repeat in range(REPEATS):
            steady, seen = _steady(rivals, offsets)
            for side in BOTH[: 1 + (depth > 1)]:
                links = layer.fit_link(steady, links, side, 0 if repeat else None)
            fitted = seen - two.residual(steady, links)[:, 0, 0].flatten(3)
            rivals = rivals._replace(
                gains=refitted(rivals.gains, seen, fitted, offsets, pilots.drift)
            )
        if depth in RIVALS:
            rivals, links = _leaders(rivals, links, offsets, count, RIVALS[depth])
    steady = _steady(rivals, offsets)[0]
    fit = forecast.with_misfit(steady, fits.of_links(steady, two.pruned(steady, links)))
    return rivals.gains, forecast.predicted_nmse(fit).flatten()


def _steady(rivals: Rivals, offsets: Tensor) -> tuple[Sounding, Tensor]:
    """Return the sounding with no gains and no direct path, and its pilots (n, F, K_I, E) with."""
    recorded, direct, gains = rivals
    seen = gains.undone(recorded.y[:, 0, 0].flatten(3), offsets)
    samples = (recorded.samples - gains.freedom.view(-1, 1, 1, 1)).clamp_min(1)
    return recorded._replace(y=_without(direct, seen).view_as(recorded.y), samples=samples), seen


def _without(direct: Tensor, values: Tensor) -> Tensor:
    """Project values (n, F, K_I, E) off the direct path."""
    along = direct[:, None, :, None]
    return values - along * (along * values).sum(2, keepdim=True)


def _leaders(
    rivals: Rivals, links: Links, offsets: Tensor, users: int, count: int
) -> tuple[Rivals, Links]:
    steady = _steady(rivals, offsets)[0]._replace(samples=rivals.recorded.samples)
    evidence = fits.evidence_of_links(steady, links).flatten() - rivals.gains.cost
    order = evidence.view(users, -1).argsort(dim=1, descending=True, stable=True)
    first = order.shape[1] * torch.arange(users, device=order.device).unsqueeze(1)
    return stacks.take((rivals, links), (first + order[:, :count]).flatten())
