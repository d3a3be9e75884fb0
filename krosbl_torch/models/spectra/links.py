"""Two links, each with its spectra. Given either link, the pilots are linear in the other."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import kron, trees
from krosbl_torch.core.devices import constant
from krosbl_torch.models.paths.apertures import local_maxima
from krosbl_torch.models.paths.stacks import in_blocks
from krosbl_torch.models.shift import BEAMS
from krosbl_torch.models.spectra.doppler import Course, infer_moving
from krosbl_torch.models.spectra.posterior import SpectrumPosterior, compressed, infer
from krosbl_torch.models.spectra.scheduled import MOST_EXACT, Rows, infer_in_turn, infer_jointly
from krosbl_torch.models.spectra.view import SpectrumView
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.motion import turns
from krosbl_torch.physics.settings import STATION, USER, Settings

_UNEXPLAINED = 0.12  # the share of the pilots' power that the first layer takes as noise
_ENOUGH = 4  # eigenbeams of the other link: if these give L pilots, using all costs little more
_ROWS = 128, 1024  # of S for a moving user: fewer would save little, and more would cost much


class SpectrumLink(NamedTuple):
    """A link in its far end's E eigenbeams, in J groups that have a spectrum each."""

    mean: Tensor  # (..., E, L)
    variance: Tensor  # (..., E): of the error in each entry of a beam
    gamma: Tensor  # (..., J, N1, N2)
    load: Tensor  # (...): its degrees of freedom, over the number of pilots
    memory: Tensor | None = None  # (..., J, C, N1, N2): what a trained layer leaves for the next
    course: Any = None  # a moving user's `Course`. The mean is then that at the latest time.
    explained: Any = None  # if the view `keeps` them: the last γ, and each group's `explained`


class SpectrumState(NamedTuple):
    """The state that passes from layer to layer."""

    user: SpectrumLink
    station: SpectrumLink
    residual_var: Tensor  # (...): each user's residual variance
    # (..., 1, L), under settings that are matrices: the station's strongest plane wave. The links
    # are kept with that wave moved to broadside, where it lies exactly on the grid.
    wave: Tensor | None = None

    def link(self, side: int) -> SpectrumLink:
        return self.station if side == STATION else self.user

    def phases(self, side: int) -> Tensor | None:
        """Return the factors (..., 1, L) that take a link from how it is kept to the true one."""
        return self.wave if side == STATION or self.wave is None else self.wave.conj()

    def true_mean(self, side: int) -> Tensor:
        """Return a link's mean (..., E, L) in its true directions."""
        mean, phases = self.link(side).mean, self.phases(side)
        return mean if phases is None else mean * phases


def groups(beams: int) -> list[int]:
    """Return how many eigenbeams share each spectrum: the strongest, the next few, the rest."""
    few = min(3, beams // 4) or beams - 1
    return [size for size in (1, few, beams - 1 - few) if size]


def start(view: SpectrumView) -> SpectrumState:
    """Return flat spectra, and a first guess of the station's link."""
    power, grid = kron.abs2(view.y).mean((2, 5), keepdim=True).squeeze(5) + 1e-6, view.grid
    if view.scheduled is not None:  # what the rough guess has missed may lie in any beam
        power = power + _UNEXPLAINED
    of_bs = power.sum(3).mean(1, keepdim=True)
    of_bs = of_bs / of_bs[..., :1]
    # What the strongest beam holds beside its plane wave is taken to be like the next one.
    of_bs = torch.cat([of_bs[..., 1:2] if of_bs.shape[-1] > 1 else of_bs / 10, of_bs[..., 1:]], -1)

    band = view.y.shape[2]

    def flat(powers: Tensor) -> SpectrumLink:
        each = torch.stack([p.mean(-1) for p in powers.split(groups(powers.shape[-1]), -1)], -1)
        gamma = each[..., None, None].repeat(1, 1, 1, 1, *grid.shape) / math.prod(grid.shape)
        mean = view.y.new_zeros(*powers.shape[:2], band, powers.shape[3], grid.size)
        return SpectrumLink(mean, torch.zeros_like(powers), gamma, torch.zeros_like(powers[..., 0]))

    wave = None
    if view.settings.group > 1 and view.station is None:
        wave = view.station_start.wave.unsqueeze(3).to(view.y)
    station = _first_station(view, flat(of_bs), wave)
    user = flat(power.sum(4))
    user = user._replace(course=view.timing and Course.first(view.timing.lags, user.gamma))
    return SpectrumState(user, station, view.noise_var + _UNEXPLAINED, wave)


def _first_station(view: SpectrumView, flat: SpectrumLink, wave: Tensor | None) -> SpectrumLink:
    """Give a link of flat spectra its first mean, and peaks of γ at that mean's directions."""
    end = view.ends[STATION]
    if view.station is not None:
        observed = view.station if end.sensing is None else end.sensing @ view.station
        return flat._replace(mean=end.beams @ observed)
    if view.station_start is None:  # one plane wave at broadside, in the strongest beam
        flat.mean[..., 0, :] = 1
        flat.gamma[..., 0, 0, 0] = 1
        return flat

    beams = end.beams @ view.station_start.outputs.to(view.y)
    beams = beams if wave is None else beams * wave.conj()
    beams = pad(beams, (0, 0, 0, flat.mean.shape[3] - beams.shape[3]))
    strongest = kron.abs2(beams).mean(-1).amax(-1)[..., None, None]
    beams = beams * (strongest + torch.finfo(strongest.dtype).eps).rsqrt()
    peaks = []
    for part in beams.split(groups(beams.shape[3]), 3):
        periodogram = view.grid.power(part.conj()).flatten(-2)
        heights = local_maxima(periodogram, view.grid.shape) + torch.finfo(strongest.dtype).eps
        power = kron.abs2(part).mean((-1, -2)).unsqueeze(-1)
        peaks.append(power * heights / heights.sum(-1, keepdim=True))
    gamma = flat.gamma + torch.stack(peaks, 3).mean(2, keepdim=True).view_as(flat.gamma)
    return flat._replace(mean=beams.expand_as(flat.mean), gamma=gamma)


def shifted(view: SpectrumView, links: SpectrumState, find: Callable[..., Tensor]) -> SpectrumState:
    """Add a shift δ to the station's directions at the surface, and −δ to the user's.

    `find` is the function of `models/shift.py` that returns δ.
    """
    assert links.wave is not None
    places = view.surface.indices(view.y)
    places = places - places.mean(0)
    station, user = (links.true_mean(side)[..., :BEAMS, :] for side in (STATION, USER))
    y = view.y[..., :BEAMS, :BEAMS, :]
    step = find(view.settings, places, y, station, user, links.residual_var)
    return links._replace(wave=links.wave * phasor(step @ places.T).unsqueeze(3))


def noise_var(view: SpectrumView, links: SpectrumState) -> Tensor:
    """Return the noise variance (...), as given or as far as the residual bounds it."""
    return view.noise_var if view.noise_is_known else view.noise_var.minimum(links.residual_var)


def residual_var(view: SpectrumView, links: SpectrumState) -> Tensor:
    """Return the residual's variance (...): its energy over its degrees of freedom."""
    fitted = _channels(view, links)
    left = view.y - fitted if view.scheduled is None else view.scheduled.residual(fitted)
    energy = kron.energy(left, 3).mean(2, keepdim=True)
    least = view.noise_var if view.noise_is_known else torch.finfo(energy.dtype).eps
    return (energy / (dof_share(links.user, links.station) * view.samples)).clamp_min(least)


def _channels(view: SpectrumView, links: SpectrumState) -> Tensor:
    """Return the links' channel (..., E_ms, E_bs, K) under each setting."""
    if view.timing is None:
        return view.settings.channel(links.true_mean(STATION), links.true_mean(USER))
    return links.station.mean.unsqueeze(3) @ links.user.course.rows(view.timing).mT


def dof_share(user: SpectrumLink, station: SpectrumLink) -> Tensor:
    """Return the residual's degrees of freedom (...), as a share of the pilots."""
    return (1 - user.load).clamp_min(0.02) * (1 - station.load).clamp_min(0.02)


def posteriors(
    view: SpectrumView, links: SpectrumState, side: int, noise: Tensor, ranks: tuple[int, ...]
) -> Iterator[SpectrumPosterior]:
    """Take the E-step for each group of one link's beams, given the other link.

    noise: (..., J, E'), the noise variance of each group in each of the other link's eigenbeams.
    ranks: how many of those eigenbeams each group uses. Ranks above one are raised to all of them
        where a few already give as many pilots as there are elements. A moving user's rows
        cannot be compressed, so there the ranks are kept within `_ROWS`.
    """
    if view.scheduled is not None:
        yield from _under_schedule(view, links, side, noise)
        return
    y = view.y if side == USER else view.y.transpose(3, 4)
    other, gamma, timing = links.true_mean(1 - side), links.link(side).gamma, view.timing
    course = links.user.course
    users, (K_I, L) = y.shape[1] if side == STATION else 1, view.settings.shape
    ranks = tuple(rank * view.beams_factor for rank in ranks)
    if timing and side == USER:
        least, most = (rows // timing.sent.shape[-2] for rows in _ROWS)
        ranks = tuple(max(1, min(max(rank, least * (ranks[0] > 2)), most)) for rank in ranks)
    elif ranks[0] > 1 and users * K_I * _ENOUGH >= L:
        ranks = (other.shape[3],) * len(ranks)
    moved = course.rows(timing) if timing and side == STATION else None

    def work(
        other_link: Tensor, own: Tensor, settings: Settings, phases: Tensor | None, gamma: Tensor
    ) -> SpectrumPosterior:
        rows = _in_elements if users * K_I * other_link.shape[3] > L else _in_pilots
        S, own = rows(other_link, side, own, settings, users > 1)
        return infer(view.grid, S if phases is None else S * phases, own, gamma, view.keeps)

    for j, own in enumerate(y.split(groups(y.shape[3]), 3)):
        beams = min(ranks[j], other.shape[3])
        weight = noise[..., j, :beams, None].rsqrt()
        given = other[..., :beams, :] * weight, own[..., :beams, :] * weight.unsqueeze(3)
        entries = 8 * L * min(L, users * K_I * beams) // (users * view.grid.batch_factor)
        axes = (0, 2) if side == STATION else (0, 1, 2)  # the station's E-step needs all its users
        if timing is None:
            known = view.settings, links.phases(side), gamma[:, :, :, j]
            yield in_blocks(work, entries, *given, *known, axes=axes)
        elif moved is not None:
            S, own = stacked(moved[..., :beams, :, :] * weight.unsqueeze(-1), given[1], users > 1)
            S, own = compressed(S.mH @ S, S.mH @ own) if S.shape[-2] > L else (S, own)
            step = partial(infer, view.grid, keep=view.keeps)
            yield in_blocks(step, entries, S, own, gamma[:, :, :, j], axes=axes)
        else:
            prior = gamma[:, :, :, j], course.delta[:, :, :, j, None]
            when = turns(timing.lags, course.shifts, y), timing.sent, timing.mixing
            step, R = partial(infer_moving, view.grid, view.keeps), beams * timing.sent.shape[-2]
            yield in_blocks(step, 8 * R * max(L, R), *given, *prior, *when, axes=axes)


def _under_schedule(
    view: SpectrumView, links: SpectrumState, side: int, noise: Tensor
) -> Sequence[SpectrumPosterior]:
    """Return the posterior of each group of beams of the link on this `side`, under a schedule.

    `noise` (..., J, E') is the variance in each of the J groups and the other link's E' beams.
    Each scalar measurement mixes all beams, so their average is used as one noise variance. The
    E-step is exact for a moving user's link, and for at most `MOST_EXACT` measurements unless
    several users share the link. Otherwise the groups are fitted in turn to the residual.
    """
    assert view.scheduled is not None
    (y, schedule), link, timing = view.scheduled, links.link(side), view.timing
    sizes, moves = groups(link.mean.shape[3]), timing is not None and side == USER
    users = y.shape[1] if side == STATION else 1
    is_exact = moves or (users == 1 and schedule.size <= MOST_EXACT)
    y = y if is_exact else view.scheduled.residual(_channels(view, links))

    # `by_beam` (..., E', K, L) is each of the other link's E' beams times each setting.
    if timing is not None and side == STATION:
        by_beam = links.user.course.rows(timing)
    else:
        by_beam = view.settings.rows(links.true_mean(1 - side), side)
    ends = schedule.X.mT, schedule.W
    removed = schedule.removed
    if side == STATION:
        y = y.mT
    elif removed is not None:  # Reorder [setting, pilot, output] to [setting, output, pilot].
        removed = removed.unflatten(3, y.mT.shape[3:]).transpose(4, 5).flatten(3, 5)
    variance = (noise.mean(-1) * constant(sizes, noise)).sum(-1) / sum(sizes)
    weight = variance.rsqrt()[..., None, None, None]
    rows = Rows(y * weight, ends[1 - side] @ by_beam.transpose(3, 4) * weight, ends[side], removed)

    def jointly(y: Tensor, S: Tensor, ends: Tensor, removed: Any, *prior: Any) -> Any:
        return [*infer_jointly(view.grid, Rows(y, S, ends, removed), sizes, *prior)]

    if not is_exact:
        return [*infer_in_turn(view.grid, rows, sizes, link.gamma, link.mean)]
    prior = [link.gamma]
    if timing is not None and moves:
        prior += [turns(timing.lags, link.course.shifts, y), link.course.delta]
    entries = 8 * schedule.size * max(schedule.size, view.grid.size)
    return in_blocks(jointly, entries, *rows, *prior, axes=(0, 1, 2))


def _in_pilots(
    other_link: Tensor, side: int, y: Tensor, settings: Settings, pool: bool
) -> tuple[Tensor, Tensor]:
    """Return S and y, with a row for each setting and each of the other link's beams.

    other_link: (..., E', L). y: (..., E, E', K_I). With `pool`, the users stack their rows.
    """
    return stacked(settings.rows(other_link, side), y, pool)


def stacked(rows: Tensor, y: Tensor, pool: bool) -> tuple[Tensor, Tensor]:
    """Likewise, from those rows (..., E', K_I, L)."""
    S, y = rows.flatten(3, 4), y.flatten(4).mT
    if pool:
        S, y = (each.transpose(1, 2).flatten(2, 3).unsqueeze(1) for each in (S, y))
    return S, y


def _in_elements(
    other_link: Tensor, side: int, y: Tensor, settings: Settings, pool: bool
) -> tuple[Tensor, Tensor]:
    """Return the same measurement in only L rows."""
    matched = settings.adjoint(other_link, side, y).mT
    if not pool:
        return compressed(settings.gram(other_link, side), matched)
    if settings[0].shape[1] == 1:  # users who were sent the same settings add up before the product
        other_link = other_link.transpose(1, 2).flatten(2, 3).unsqueeze(1)

    def of_user(index: int) -> Tensor:
        rows, sent = trees.each(lambda tensor: tensor.narrow(1, index, 1), (other_link, settings))
        return sent.gram(rows, side)

    gram = sum(map(of_user, range(other_link.shape[1])))
    return compressed(gram, matched.sum(1, keepdim=True))  # type: ignore[arg-type]
