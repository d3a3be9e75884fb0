"""The gains of a drifting radio, found in turn with the path layers from many starts.

The layers add paths one by one, which matters here: many paths at once would absorb the gains.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.estimation.drift.gains import Gains, delays, offsets_of, refitted
from krosbl_torch.models.paths import fits, search, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.links import BOTH
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics import projections
from krosbl_torch.physics.arguments import PHASELESS
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.measurement import Measurement

_STEADY = 2  # the first guesses: that the radio keeps its phase, and that it turns it evenly
_CELLS = 6  # pairs of directions at the far ends, in each of which one path may stand alone
_SHORTLIST = 12  # guesses from each cell
_FINENESS = 4  # of the grid of frequency offsets
_STARTS, _TOP_K = 12, {1: 8, 2: 5, 4: 3}  # after so many layers, so many hypotheses go on
_REPEATS = 2  # of each layer, of which only the first adds paths
_WIDER = 3  # times the hypotheses, where a setting gives one number and they are cheap
_STANDS_OUT = 4.0  # deviations of the noise's energy, past which there is a direct path


class Hypotheses(NamedTuple):
    """A flat batch of guesses at the gains, several for each user."""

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

    def with_direct(self, left: Tensor) -> "Hypotheses":
        """Fit the direct path to what the paths leave (n, F, K_I, E), if it stands out there."""
        direct = (self.constant * left).sum(2, keepdim=True)
        rest = kron.energy(left - self.constant * direct) / max(left.shape[2] - 1, 1)
        size, ratio = direct[0].numel(), kron.divide(kron.energy(direct), rest).clamp(1, 1e30)
        there = ratio > 1 + _STANDS_OUT / size**0.5
        share = (there * (1 - 1 / ratio)).view(-1, 1, 1, 1)
        return self._replace(direct=share * direct, cost=there * size * (1 + ratio.log()))


def searched(pilots: Measurement, network: PathNetwork) -> tuple[Gains, Tensor]:
    """Return the gains of a flat batch, in which each user is taken alone, and the variance (n,)
    of what the network's paths then leave of the pilots."""
    offsets, _ = offsets_of(pilots.frequencies, pilots.Y)
    layers, scalar = network.stack, pilots.is_scalar
    width = _WIDER if scalar else 1
    top_k = {depth: width * count for depth, count in _TOP_K.items()} | {len(layers): 1}
    hypotheses = _hypotheses(pilots, offsets, width * _STARTS)
    hypotheses = hypotheses.with_direct(seen := hypotheses.seen(offsets))
    links = two_links.start(view := hypotheses.reflected(seen))
    for depth, layer in enumerate(layers, 1):
        for repeat in range(_REPEATS + scalar):
            for side in BOTH[: 1 + (depth > 1)]:
                links = layer.fit_link(view, links, side, 0 if repeat else None)
            paths = (view.y - two_links.residual(view, links)).view_as(seen)
            hypotheses = hypotheses.with_direct(seen - paths)
            fitted = paths + hypotheses.constant * hypotheses.direct
            gains = refitted(hypotheses.gains, seen, fitted, offsets, pilots.options.drift)
            hypotheses = hypotheses._replace(gains=gains)
            view = hypotheses.reflected(seen := hypotheses.seen(offsets))
        if depth in top_k:
            whole = view._replace(samples=hypotheses.recorded.samples)
            evidence = fits.evidence_of_links(whole, links).flatten() - gains.cost - hypotheses.cost
            evidence = evidence.view(len(pilots), -1)
            if depth < len(layers) and pilots.options.drift != PHASELESS:
                # Free gains lead at first, by absorbing the paths that are still to be found.
                evidence[:, :_STEADY] = torch.inf
            rows = _best_rows(evidence, top_k[depth])
            hypotheses, links, view, seen = stacks.take((hypotheses, links, view, seen), rows)
    left = view.energy(two_links.residual(view, links)) / view.samples
    return hypotheses.gains, (left * view.norm.square()).flatten()


def _hypotheses(pilots: Measurement, offsets: Tensor, count: int) -> Hypotheses:
    """Give each user `count` first guesses, in a row."""
    weights = pilots.each_weight()[:1] if pilots.weights is None else pilots.weights
    scales = projections.setting_scales(weights).to(offsets)
    scaled = replace(pilots, users=1).projected(scales[:, None, :, None].mul)
    view = PathView.of(scaled, bool(pilots.options.near_field))
    view = view._replace(samples=(scales > 0).to(scales).mean(1).view(-1, 1, 1, 1) * view.samples)
    coherent = pilots.options.drift != PHASELESS
    gains = _first_guesses(view, scales.expand(len(pilots), -1), offsets, count, coherent)

    rows = torch.arange(len(pilots), device=offsets.device).repeat_interleave(count)
    constant = (kron.unit(scales) * (pilots.options.direct is not False))[:, None, :, None]
    own = {name: getattr(view, name)[rows] for name in ("y", "samples", "noise_var")}
    view, constant = stacks.take((view, constant), rows)
    return Hypotheses(view._replace(**own), constant, gains, gains.cost, gains.cost)


def _best_rows(evidence: Tensor, count: int) -> Tensor:
    """Return the flat rows of each user's best `count` hypotheses, by their evidence (n, H)."""
    order = evidence.argsort(dim=1, descending=True, stable=True)[:, :count]
    rows = torch.arange(evidence.numel(), device=order.device).view_as(evidence)
    return rows.gather(1, order).flatten()


def _first_guesses(
    view: PathView, scales: Tensor, offsets: Tensor, count: int, coherent: bool
) -> Gains:
    """Return `count` guesses for each of n lone users, as a flat batch of n·count.

    The settings have been multiplied by `scales` (n, K_I), and so a direct path has. Where the
    radio is `coherent`, the `_STEADY` guesses come first.
    """
    settings = view.irs.sensing[:, 0, 0, 0].expand(len(scales), -1, -1)
    members = zip(_cells(view), settings, scales, strict=True)
    guesses = [_guesses(view, *member, offsets, count, coherent) for member in members]
    return Gains.of(*map(torch.cat, zip(*guesses, strict=True)))


def _cells(view: PathView) -> Tensor:
    """Return the pilots (n, C, F, K_I) in their strongest beam and in other strong cells."""
    y = view.y[:, 0, 0].to(torch.complex64).flatten(1, 2)
    ms, bs = (search.beams(end)[:, 0, 0].to(y) for end in view.ends)
    cells, y = (ms.mT @ y @ bs).flatten(2).mT, y.flatten(2)
    found = [kron.leading_left_vector(y)]
    powers = kron.abs2(cells).sum(2)
    for _ in range(min(_CELLS, y.shape[2]) - 1):
        # A neighbouring cell only repeats what an earlier one holds.
        overlap = kron.abs2(cells @ kron.unit(found[-1]).conj().unsqueeze(2)).squeeze(2)
        powers = powers - overlap * (len(found) > 1)
        found.append(cells[torch.arange(len(y), device=y.device), powers.argmax(1)])
    return kron.unit(torch.stack(found, 1)).unflatten(2, view.y.shape[3:5])


def _guesses(
    view: PathView,
    cells: Tensor,
    settings: Tensor,
    scales: Tensor,
    offsets: Tensor,
    count: int,
    coherent: bool,
) -> tuple[Tensor, Tensor]:
    """Return one user's phases and delays, (count, K_I) each."""
    near, steps = offsets.float(), torch.arange(len(scales), device=scales.device)
    delay = delays(cells[:1], near)
    delay = delay - delay.median()  # what all settings share belongs to the paths
    as_recorded, y = (
        kron.unit(_at_own_delay(cells * phasor(near.unsqueeze(1) * d), near))
        for d in (0 * delay, delay)
    )
    paths = view.irs.aperture.spectrum(settings.conj().to(y)).mH
    paths = kron.unit(torch.cat([scales.to(y).unsqueeze(0), paths]))  # the direct path comes first

    def sparsity(explained: Tensor) -> Tensor:
        """Score G guesses by the share (C, G) of each cell that one path then explains."""
        return -(1.02 - explained).log().sum(0)

    def ramp(y: Tensor) -> Tensor:
        """A frequency offset is one more coordinate of the search for a path."""
        points = _FINENESS * len(steps)
        parts = (kron.abs2(torch.fft.fft(cell * paths.conj(), points)).amax(0) for cell in y)
        return 2 * math.pi * sparsity(torch.stack([*parts])).argmax() / points * steps

    guesses = [0 * y[0].real, ramp(as_recorded)] if coherent else []
    guesses += [ramp(y)] if coherent and len(near) > 1 else []
    guesses.append(y[0].angle())  # a strong direct path is its own reference
    # With free phases, only the moduli can tell a path.
    alike = (y.abs() @ paths.abs().T).topk(min(_SHORTLIST * count // len(y), len(paths))).indices
    free = (y.unsqueeze(1) * paths[alike].conj()).angle().flatten(0, 1)
    scores = sparsity(kron.abs2((phasor(-free) * y.unsqueeze(1)) @ paths.mH).amax(2))
    guesses += _distinct(free, scores, y[0].abs(), count - len(guesses))
    delay = delay * (torch.arange(count, device=y.device) >= _STEADY).unsqueeze(1)
    return torch.stack(guesses).to(offsets), delay.to(offsets)


def _at_own_delay(cells: Tensor, offsets: Tensor) -> Tensor:
    """Add up each of the cells (C, F, K_I) over the band, as its strongest path does."""
    profile = kron.leading_left_vector(cells)
    return (cells * phasor(offsets * delays(profile.unsqueeze(2), offsets)).unsqueeze(2)).sum(1)


def _distinct(phases: Tensor, scores: Tensor, moduli: Tensor, count: int) -> list[Tensor]:
    """Return the best `count` of phases (G, K_I), passing over those like a better one."""
    units, chosen = kron.unit(moduli * phasor(phases)), []
    for _ in range(count):
        chosen.append(scores.argmax())
        scores = scores - 1e3 * (kron.abs2(units @ units[chosen[-1]].conj()) > 0.7)
    return [phases[index] for index in chosen]
