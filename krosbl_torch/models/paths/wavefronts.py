"""Choosing by evidence between a still and a moving user, and between plane and curved wavefronts.

A fit with curved wavefronts is expensive. It is tried only where a score test on the fit with plane
wavefronts suggests curvature. Results of shape (n,) have an entry for each group of users.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.models.paths import fits, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.apertures import ArrayAperture
from krosbl_torch.models.paths.fits import excess
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState
from krosbl_torch.models.paths.posterior import PathPosterior, gauss_newton, infer
from krosbl_torch.models.paths.problem import PathProblem
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.arrays import Array
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

# The values of these constants are empirical.
# The score test suggests curvature if one user's score exceeds this many noise variances.
_SCORE_THRESHOLD = 13.0
# Paths that are not yet found add about this much to each user's score. This bias does not average
# out over a group, so it is subtracted for each user after the first.
_SCORE_BIAS = 3.0
# An array is long if a side exceeds this many wavelengths. The curvature of a near source's
# wavefront then changes the phase at the edges by a radian or more.
_LONG_ARRAY = 24
# A residual is large if its energy beyond the noise exceeds this fraction of the pilots' energy.
_LARGE_RESIDUAL = 0.01
# With more parameters per setting than this, many plane waves may be imitating a curved one.
_MAX_PLANE_LOAD = 0.9
# Curved wavefronts, or Doppler shifts, are kept only if they raise the log evidence by this much.
_MIN_LOG_ODDS = 5.0
# In a group of more than twice this many users, curved wavefronts are first tried on this many.
_SAMPLE = 48


class FirstPass(NamedTuple):
    """The result of one pass through the path layers."""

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
    """Return the estimate under the model of wavefronts and of motion that has the most evidence.

    The wavefronts are chosen only if `pilots.options.near_field` is None. If the settings have
    times, the user is fitted both with and without Doppler shifts, since needless shifts would
    raise a still user's error by about 2 dB.

    Args:
        begin: begin(pilots, curved) makes a first pass.
        finish: finish(pilots, first pass) completes that pass to an estimate.
        sides: the links that `begin` fits.
        first: the first pass under the caller's model, if it has already been made.
    """

    def begin_still(pilots: Measurement, curved: bool) -> FirstPass:
        return begin(replace(pilots, times=None), curved)

    curved = bool(pilots.options.near_field)
    first = first or begin(pilots, curved)
    if first.view.moving is None:
        return _completed(pilots, first, begin, finish, sides)
    moving_pass = first
    still_pass = begin_still(pilots, curved)
    is_moving = _log_bayes_factor(sides, moving_pass, still_pass) > _MIN_LOG_ODDS

    def completed(moves: bool, rows: Tensor | slice) -> ChannelEstimate:
        groups = (is_moving == moves).nonzero().flatten()
        chosen = stacks.take(moving_pass if moves else still_pass, groups)
        return _completed(pilots[rows], chosen, begin if moves else begin_still, finish, sides)

    return trees.by_key(completed, is_moving.repeat_interleave(pilots.users))


@torch.no_grad()
def _log_bayes_factor(sides: Sequence[int], richer: FirstPass, plainer: FirstPass) -> Tensor:
    """Return each group's log evidence (n,) under the `richer` model minus the `plainer` one's."""
    first, second = (fits.evidence_of_links(f.view, f.links, sides) for f in (richer, plainer))
    return (first - second).flatten(1).sum(1)


def _completed(
    pilots: Measurement, first: FirstPass, begin: Any, finish: Any, sides: Sequence[int]
) -> ChannelEstimate:
    """Finish a first pass, and replace it by a fit of curved wavefronts where that is better.

    `tried` holds the indices of the groups that may be curved. Cheap tests shorten it before the
    full fit is made.
    """
    found = finish(pilots, first)
    if pilots.options.near_field is not None:
        return found

    def odds_of_curvature(some: Measurement) -> Tensor:
        return _log_bayes_factor(sides, begin(some, True), begin(some, False))

    # Row g of `groups` holds the indices of group g's users.
    groups = torch.arange(len(pilots), device=pilots.Y.device).view(-1, pilots.users)
    tried = may_be_curved(first.view, first.links).nonzero().flatten()
    if len(tried) and pilots.users > 2 * _SAMPLE:
        rows = groups[tried, :: pilots.users // _SAMPLE][:, :_SAMPLE].flatten()
        sample = replace(pilots[rows], users=_SAMPLE)
        tried = tried[odds_of_curvature(sample) > _MIN_LOG_ODDS]
    if len(tried) and pilots.frequencies is not None and STATION in first.view.unknown(sides):
        # An error of the model that all subcarriers share adds up over the band, and can look like
        # strong evidence of curvature. So a group with a large residual must show curvature on the
        # middle subcarrier alone.
        middle = pilots.Y[:, [len(pilots.frequencies) // 2]]
        narrowband = replace(pilots, Y=middle, frequencies=None)[groups[tried].flatten()]
        is_clear = odds_of_curvature(narrowband) > 2 * _SCORE_THRESHOLD
        tried = tried[is_clear | ~_has_large_residual(first.view, first.links)[tried]]
    if not len(tried):
        return found
    curved = begin(pilots[groups[tried].flatten()], True)
    odds = _log_bayes_factor(sides, curved, stacks.take(first, tried))
    winners = (odds > _MIN_LOG_ODDS).nonzero().flatten()

    def with_curvature(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        other = finish(pilots[rows], stacks.take(curved, winners))
        rise = (other._log_evidence - found._log_evidence[rows]).view(-1, pilots.users).sum(1)
        return other, (rise > _MIN_LOG_ODDS).repeat_interleave(pilots.users)

    return trees.keep_better(found, torch.isin(groups, groups[tried[winners]]), with_curvature)


@torch.no_grad()
def may_be_curved(view: PathView, links: PathState) -> Tensor:
    """Return the groups (n,) for which a score test suggests curved wavefronts.

    The score is the further decrease of the cost, in noise variances, that a Gauss-Newton step
    predicts if the users' paths may also change their curvatures. Only the users' paths are tested,
    since a curvature of the station's link can be moved to them.
    """
    problem = two_links.conditioned(view, links, USER, rank=2).problem
    surface, *later = problem.axes
    plane = surface.aperture
    curved = ArrayAperture(plane.array, plane.stretch, 1, curved=True)
    curved_problem = problem._replace(axes=(surface.on(curved), *later))
    paths = links.user.paths
    plane_fit = infer(problem, paths)
    curved_fit = infer(curved_problem, paths.widened(plane.angles, curved.curvature_dims))
    damping = plane_fit.residual_var.new_full((1,), 1e-3)

    def predicted_decrease(model: PathProblem, posterior: PathPosterior) -> Tensor:
        move = gauss_newton(model, posterior, damping)
        return (move.mT.flatten(-2) * posterior.slope).sum(-1)

    decrease = predicted_decrease(curved_problem, curved_fit) - predicted_decrease(
        problem, plane_fit
    )
    # Each further real parameter explains half a noise variance by chance.
    by_chance = curved.curvature_dims / 2 * paths.present.sum(-1)
    score = (decrease / plane_fit.residual_var - by_chance).flatten(1).sum(1)
    score = score - _SCORE_BIAS * (view.users - 1)
    if not is_long(plane.array):
        # Sources are seldom in a short array's near field, and two close paths can imitate a curved
        # wavefront, so the threshold is doubled.
        return score > 2 * _SCORE_THRESHOLD * view.users**0.5
    # The score misses a strongly curved wavefront. Such a wavefront is either fitted by many plane
    # waves, or stays in the residual.
    settings = surface.sensing.shape[-2]
    has_many_paths = plane_fit.parameters.flatten(1).mean(1) > _MAX_PLANE_LOAD * settings
    is_significant = score > _SCORE_THRESHOLD * view.users**0.5
    return is_significant | has_many_paths | _has_large_residual(view, links)


def is_long(array: Array) -> bool:
    """Whether an array is so long that sources at ordinary distances lie in its near field."""
    return any(d * n > _LONG_ARRAY for d, n in zip(array.spacings, array.shape, strict=True))


def _has_large_residual(view: PathView, links: PathState) -> Tensor:
    """Return the groups (n,) whose mean residual energy beyond the noise is large."""
    left = excess(view, two_links.residual(view, links), view.samples)
    return left.flatten(1).mean(1) > _LARGE_RESIDUAL
