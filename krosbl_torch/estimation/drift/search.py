"""The gains of a drifting radio, found in turn with the path layers from rival starts.

The layers add paths one by one, which matters here: many paths at once would absorb the gains.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.estimation.drift.gains import Gains, offsets_of, refitted
from krosbl_torch.estimation.drift.starts import STEADY, rival_starts
from krosbl_torch.estimation.weights import setting_scales
from krosbl_torch.models.paths import fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.conversion import view_of
from krosbl_torch.models.paths.links import BOTH
from krosbl_torch.models.paths.method import trained_layers
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.arguments import UNHEARD
from krosbl_torch.physics.measurement import Measurement, shared

_STARTS, _SURVIVORS = 12, {1: 8, 2: 5, 4: 3}  # after so many layers, so many rivals go on
_REPEATS = 2  # of each layer, of which only the first adds paths
_WIDER = 3  # times the rivals, where a setting gives one number and they are cheap
_STANDS_OUT = 4.0  # deviations of the noise's energy, past which there is a direct path


class Rivals(NamedTuple):
    recorded: PathView  # with the pilots as they came
    constant: Tensor  # (n, 1, K_I, 1): the unit vector along which a direct path lies, or zeros
    gains: Gains
    direct: Tensor  # (n, F, 1, E): how far along it
    cost: Tensor  # (n,): the log evidence that the direct path costs

    def seen(self, offsets: Tensor) -> Tensor:
        """Return the pilots (n, F, K_I, E) without their gains."""
        return self.gains.undone(self.recorded.y[:, 0, 0].flatten(3), offsets)

    def reflected(self, seen: Tensor) -> PathView:
        """Return the view of what those pilots hold beside the direct path."""
        y = (seen - self.constant * self.direct).view_as(self.recorded.y)
        taken = self.gains.freedom + (self.direct != 0).sum((1, 2, 3))
        samples = (self.recorded.samples - taken.view(-1, 1, 1, 1)).clamp_min(1)
        return self.recorded._replace(y=y, samples=samples)

    def with_direct(self, left: Tensor) -> "Rivals":
        """Fit the direct path to what the paths leave (n, F, K_I, E), if it stands out there."""
        direct = (self.constant * left).sum(2, keepdim=True)
        rest = kron.energy(left - self.constant * direct) / max(left.shape[2] - 1, 1)
        size, ratio = direct[0].numel(), kron.divide(kron.energy(direct), rest).clamp(1, 1e30)
        there = ratio > 1 + _STANDS_OUT / size**0.5
        share = (there * (1 - 1 / ratio)).view(-1, 1, 1, 1)
        return self._replace(direct=share * direct, cost=there * size * (1 + ratio.log()))


def searched(pilots: Measurement) -> Gains:
    """Return the gains of a flat batch, in which each user is taken alone."""
    assert pilots.drift is not None
    offsets, _ = offsets_of(pilots.frequencies, pilots.Y)
    layers, scalar = trained_layers().stack, pilots.Y[0].numel() == pilots.Y.shape[-3]
    width = _WIDER if scalar else 1
    survivors = {depth: width * count for depth, count in _SURVIVORS.items()} | {len(layers): 1}
    rivals = _rivals(pilots, offsets, width * _STARTS)
    rivals = rivals.with_direct(seen := rivals.seen(offsets))
    links = two_links.start(view := rivals.reflected(seen))
    for depth, layer in enumerate(layers, 1):
        for repeat in range(_REPEATS + scalar):
            for side in BOTH[: 1 + (depth > 1)]:
                links = layer.fit_link(view, links, side, 0 if repeat else None)
            paths = (view.y - two_links.residual(view, links)).view_as(seen)
            rivals = rivals.with_direct(seen - paths)
            fitted = paths + rivals.constant * rivals.direct
            gains = refitted(rivals.gains, seen, fitted, offsets, pilots.drift)
            rivals = rivals._replace(gains=gains)
            view = rivals.reflected(seen := rivals.seen(offsets))
        if depth in survivors:
            whole = view._replace(samples=rivals.recorded.samples)
            evidence = fits.evidence_of_links(whole, links).flatten() - gains.cost - rivals.cost
            evidence = evidence.view(len(pilots), -1)
            if depth < len(layers) and pilots.drift != UNHEARD:
                # Free gains lead at first, by absorbing the paths that are still to be found.
                evidence[:, :STEADY] = torch.inf
            rows = _leaders(evidence, survivors[depth])
            rivals, links, view, seen = stacks.take((rivals, links, view, seen), rows)
    return rivals.gains


def _rivals(pilots: Measurement, offsets: Tensor, count: int) -> Rivals:
    """Give each user `count` first guesses, in a row."""
    scales = setting_scales(shared(pilots.each_weight())).to(offsets)
    Theta = (shared(pilots.Theta) * scales.unsqueeze(1)).expand_as(pilots.Theta)
    Y = pilots.Y * scales.view(len(scales), *[1] * (pilots.Y.ndim - 4), -1, 1, 1)
    view, _ = view_of(replace(pilots, Y=Y, Theta=Theta, users=1), bool(pilots.near_field))
    kept = (scales > 0).to(scales).mean(1).view(-1, 1, 1, 1)
    view = view._replace(samples=kept * view.samples)
    heard = pilots.drift != UNHEARD
    gains = rival_starts(view, scales.expand(len(Y), -1), offsets, count, heard)

    rows = torch.arange(len(Y), device=Y.device).repeat_interleave(count)
    constant = (kron.unit(scales) * (pilots.direct is not False))[:, None, :, None]
    own = {name: getattr(view, name)[rows] for name in ("y", "samples", "noise_var")}
    view, constant = stacks.take((view, constant), rows)
    return Rivals(view._replace(**own), constant, gains, gains.cost, gains.cost)


def _leaders(evidence: Tensor, count: int) -> Tensor:
    """Return the flat rows of the best `count` rivals of each user, by their evidence (n, H)."""
    order = evidence.argsort(dim=1, descending=True, stable=True)[:, :count]
    return (order + evidence.shape[1] * torch.arange(len(order)).to(order).unsqueeze(1)).flatten()
