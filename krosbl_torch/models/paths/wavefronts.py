"""Choosing the model of paths by its evidence: still or moving, with plane or curved wavefronts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.models.paths import fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.apertures import ArrayAperture
from krosbl_torch.models.paths.fits import excess
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState
from krosbl_torch.models.paths.posterior import gauss_newton, infer
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.arrays import Array
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

_SIGNIFICANT = 13.0  # noise variances, beyond the half of one that each coordinate takes by chance
_UNFINISHED = 3.0  # what paths not yet found add to a user's score, which no crowd averages out
_LONG = 24  # wavelengths, from which a near source turns the edges' phases by a radian or more
_UNEXPLAINED = 0.01  # of the pilots' energy, beyond the noise
_FAN = 0.9  # parameters for each setting
_LEAD = 5.0  # the log evidence by which curved wavefronts, or motion, must lead
_SAMPLE = 48  # users of a crowd, on whom curved wavefronts are tried first


class FirstPass(NamedTuple):
    """What one pass through the path layers leaves."""

    view: PathView
    links: PathState
    outputs: Sequence[Any] = ()  # what `Network.read_out` gave at the depths that were asked for


def best_wavefronts(
    pilots: Measurement,
    begin: Callable[[Measurement, bool], FirstPass],
    finish: Callable[[Measurement, FirstPass], ChannelEstimate],
    sides: Sequence[int] = BOTH,
    first: FirstPass | None = None,
) -> ChannelEstimate:
    """Fit the wavefront model that the caller names, or else choose one by its evidence.

    begin(pilots, curved) makes a first pass on the links that `sides` lists. `finish` completes
    it to an estimate. `first` is the first pass under the caller's model, if that has been made.
    Doppler shifts would cost a still user about 2 dB, so they too must earn their place.
    """

    def still(pilots: Measurement, curved: bool) -> FirstPass:
        return begin(replace(pilots, times=None), curved)

    def completed(moves: bool, rows: Tensor | slice) -> ChannelEstimate:
        own = stacks.take(passes[moves], (moving == moves).nonzero().flatten())
        return _completed(pilots[rows], own, begin if moves else still, finish, sides)

    curved = bool(pilots.options.near_field)
    first = first or begin(pilots, curved)
    if first.view.moving is None:
        return _completed(pilots, first, begin, finish, sides)
    passes = still(pilots, curved), first
    moving = _lead(sides, *passes[::-1]) > _LEAD
    return trees.by_key(completed, moving.repeat_interleave(pilots.users))


@torch.no_grad()
def _lead(sides: Sequence[int], richer: FirstPass, plainer: FirstPass) -> Tensor:
    first, second = (fits.evidence_of_links(f.view, f.links, sides) for f in (richer, plainer))
    return (first - second).flatten(1).sum(1)


def _completed(
    pilots: Measurement, first: FirstPass, begin: Any, finish: Any, sides: Sequence[int]
) -> ChannelEstimate:
    """Finish a first pass, and try curved wavefronts where a score test on it suggests them."""
    found, lead = finish(pilots, first), partial(_lead, sides)
    if pilots.options.near_field is not None:
        return found
    groups = torch.arange(len(pilots), device=pilots.Y.device).view(-1, pilots.users)
    tried = may_be_curved(first.view, first.links).nonzero().flatten()
    if len(tried) and pilots.users > 2 * _SAMPLE:
        rows = groups[tried, :: pilots.users // _SAMPLE][:, :_SAMPLE].flatten()
        few = replace(pilots[rows], users=_SAMPLE)
        tried = tried[lead(begin(few, True), begin(few, False)) > _LEAD]
    if len(tried) and pilots.frequencies is not None and STATION in first.view.unknown(sides):
        # Errors that all subcarriers share look like a large gain in evidence, but not on one.
        middle = pilots.Y[:, [len(pilots.frequencies) // 2]]
        one = replace(pilots, Y=middle, frequencies=None)[groups[tried].flatten()]
        clear = lead(begin(one, True), begin(one, False)) > 2 * _SIGNIFICANT
        tried = tried[clear | ~_leaves_much(first.view, first.links)[tried]]
    if not len(tried):
        return found
    curved = begin(pilots[groups[tried].flatten()], True)
    leads = (lead(curved, stacks.take(first, tried)) > _LEAD).nonzero().flatten()

    def with_curvature(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        other = finish(pilots[rows], stacks.take(curved, leads))
        gain = (other._log_evidence - found._log_evidence[rows]).view(-1, pilots.users).sum(1)
        return other, (gain > _LEAD).repeat_interleave(pilots.users)

    return trees.keep_better(found, torch.isin(groups, groups[tried[leads]]), with_curvature)


@torch.no_grad()
def may_be_curved(view: PathView, links: PathState) -> Tensor:
    """Take each group's score test (n,). The station's curvature shows in the users' paths."""
    problem = two_links.conditioned(view, links, USER, 2).problem
    surface, *later = problem.axes
    plane = surface.aperture
    curved = ArrayAperture(plane.array, plane.stretch, 1, curved=True)
    extra, axis = curved.curvature_dims, surface.on(curved)
    widened, paths = problem._replace(axes=(axis, *later)), links.user.paths
    flat, free = infer(problem, paths), infer(widened, paths.widened(plane.angles, extra))
    damping = flat.residual_var.new_full((1,), 1e-3)
    promised = [
        (gauss_newton(model, posterior, damping).mT.flatten(-2) * posterior.slope).sum(-1)
        for model, posterior in ((problem, flat), (widened, free))
    ]
    chance = extra / 2 * paths.present.sum(-1)
    score = ((promised[1] - promised[0]) / flat.residual_var - chance).flatten(1).sum(1)
    score = score - _UNFINISHED * (view.users - 1)
    # A short array is seldom near enough, and neighbouring rays can pass for a curved wavefront.
    if not is_long(plane.array):
        return score > 2 * _SIGNIFICANT * view.users**0.5
    # A strongly curved wavefront is fitted by a fan of plane ones, or not at all. The test is
    # blind to both.
    spoiled = flat.parameters.flatten(1).mean(1) > _FAN * surface.sensing.shape[-2]
    return (score > _SIGNIFICANT * view.users**0.5) | spoiled | _leaves_much(view, links)


def is_long(array: Array) -> bool:
    """Whether an array is so long that sources at ordinary distances lie in its near field."""
    return any(d * n > _LONG for d, n in zip(array.spacings, array.shape, strict=True))


def _leaves_much(view: PathView, links: PathState) -> Tensor:
    """Return where (n,) the links leave a notable share of the pilots beyond the noise."""
    left = excess(view, two_links.residual(view, links), view.samples)
    return left.flatten(1).mean(1) > _UNEXPLAINED
