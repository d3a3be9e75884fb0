"""Two links, each with its spectra. Given either link, the pilots are linear in the other."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths.stacks import in_blocks
from krosbl_torch.models.spectra.doppler import Course, infer_moving
from krosbl_torch.models.spectra.posterior import SpectrumPosterior, compressed, infer
from krosbl_torch.models.spectra.view import STATION, USER, SpectrumView
from krosbl_torch.physics.motion import turns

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

    def link(self, side: int) -> SpectrumLink:
        return self.station if side == STATION else self.user


def groups(beams: int) -> list[int]:
    """Return how many eigenbeams share each spectrum: the strongest, the next few, the rest."""
    few = min(3, beams // 4) or beams - 1
    return [size for size in (1, few, beams - 1 - few) if size]


def start(view: SpectrumView) -> SpectrumState:
    """Return flat spectra, and a station's link that is one plane wave in its strongest beam."""
    power, grid = kron.abs2(view.y).mean((2, 5), keepdim=True).squeeze(5) + 1e-6, view.grid
    of_bs = power.sum(3).mean(1, keepdim=True)
    of_bs = of_bs / of_bs[..., :1]
    # What the strongest beam holds beside its plane wave is taken to be like the next one.
    of_bs = torch.cat([of_bs[..., 1:2] if of_bs.shape[-1] > 1 else of_bs / 10, of_bs[..., 1:]], -1)

    band = view.y.shape[2]

    def flat(powers: Tensor) -> SpectrumLink:
        each = torch.stack([p.mean(-1) for p in powers.split(groups(powers.shape[-1]), -1)], -1)
        gamma = each[..., None, None].repeat(1, 1, 1, 1, *grid.shape) / math.prod(grid.shape)
        mean = view.y.new_zeros(*powers.shape[:2], band, powers.shape[3], grid.rows * grid.columns)
        return SpectrumLink(mean, torch.zeros_like(powers), gamma, torch.zeros_like(powers[..., 0]))

    station = flat(of_bs)
    station.mean[..., 0, :] = 1
    station.gamma[..., 0, 0, 0] = 1
    user = flat(power.sum(4))
    user = user._replace(course=view.timing and Course.first(view.timing.lags, user.gamma))
    return SpectrumState(user, station, view.noise_var + _UNEXPLAINED)


def noise_var(view: SpectrumView, links: SpectrumState) -> Tensor:
    """Return the noise variance (...), as given or as far as the residual bounds it."""
    return view.noise_var if view.noise_is_known else view.noise_var.minimum(links.residual_var)


def residual_var(view: SpectrumView, user: SpectrumLink, station: SpectrumLink) -> Tensor:
    """Return the residual's variance (...): its energy over its degrees of freedom."""
    energy = 0 * view.noise_var
    beams = user.mean if view.timing is None else user.course.rows(view.timing)
    for y, beam in zip(view.y.unbind(3), beams.unbind(3), strict=True):
        if view.timing is None:
            fitted = (beam.unsqueeze(3) * station.mean) @ view.settings.mT
        else:
            fitted = station.mean @ beam.mT
        energy = energy + kron.abs2(y - fitted).mean((2, 3, 4)).unsqueeze(2)
    least = view.noise_var if view.noise_is_known else torch.finfo(energy.dtype).eps
    return (energy / (dof_share(user, station) * view.y.shape[3])).clamp_min(least)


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
    y = view.y if side == USER else view.y.transpose(3, 4)
    other, gamma, timing = links.link(1 - side).mean, links.link(side).gamma, view.timing
    course = links.user.course
    users, (K_I, L) = y.shape[1] if side == STATION else 1, view.settings.shape[-2:]
    if timing and side == USER:
        least, most = (rows // timing.sent.shape[-2] for rows in _ROWS)
        ranks = tuple(max(1, min(max(rank, least * (ranks[0] > 2)), most)) for rank in ranks)
    elif ranks[0] > 1 and users * K_I * _ENOUGH >= L:
        ranks = (other.shape[3],) * len(ranks)
    moved = course.rows(timing) if timing and side == STATION else None

    def work(other_link: Tensor, own: Tensor, settings: Tensor, gamma: Tensor) -> SpectrumPosterior:
        rows = _in_elements if users * K_I * other_link.shape[3] > L else _in_pilots
        return infer(view.grid, *rows(other_link, own, settings, users > 1), gamma, view.keeps)

    for j, own in enumerate(y.split(groups(y.shape[3]), 3)):
        beams = min(ranks[j], other.shape[3])
        weight = noise[..., j, :beams, None].rsqrt()
        given = other[..., :beams, :] * weight, own[..., :beams, :] * weight.unsqueeze(3)
        entries = 8 * L * min(L, users * K_I * beams) // users
        axes = (0, 2) if side == STATION else (0, 1, 2)  # the station's E-step needs all its users
        if timing is None:
            yield in_blocks(work, entries, *given, view.settings, gamma[:, :, :, j], axes=axes)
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


def _in_pilots(
    other_link: Tensor, y: Tensor, settings: Tensor, pool: bool
) -> tuple[Tensor, Tensor]:
    """Return S and y, with a row for each setting and each of the other link's beams.

    other_link: (..., E', L). y: (..., E, E', K_I). With `pool`, the users stack their rows.
    """
    return stacked(other_link.unsqueeze(4) * settings.unsqueeze(3), y, pool)


def stacked(rows: Tensor, y: Tensor, pool: bool) -> tuple[Tensor, Tensor]:
    """Likewise, from those rows (..., E', K_I, L)."""
    S, y = rows.flatten(3, 4), y.flatten(4).mT
    if pool:
        S, y = (each.transpose(1, 2).flatten(2, 3).unsqueeze(1) for each in (S, y))
    return S, y


def _in_elements(
    other_link: Tensor, y: Tensor, settings: Tensor, pool: bool
) -> tuple[Tensor, Tensor]:
    """Return the same measurement in only L rows."""
    back = (y.flatten(3, 4) @ settings.conj()).unflatten(3, y.shape[3:5])
    matched = (back * other_link.conj().unsqueeze(3)).sum(4).mT
    if not pool:
        return compressed((other_link.mH @ other_link) * (settings.mH @ settings), matched)
    if settings.shape[1] == 1:  # users who were sent the same settings add up before the product
        other_link = other_link.transpose(1, 2).flatten(2, 3).unsqueeze(1)
    pairs = zip(other_link.split(1, 1), settings.split(1, 1), strict=True)
    gram = sum((rows.mH @ rows) * (sent.mH @ sent) for rows, sent in pairs)
    return compressed(gram, matched.sum(1, keepdim=True))  # type: ignore[arg-type]
