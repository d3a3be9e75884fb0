"""Choosing by evidence between a still and a moving user, and between plane and curved wavefronts.

A fit with curved wavefronts is expensive. It is tried only where the fit with plane wavefronts
shows signs of curvature. Results of shape (n,) have an entry for each group of users.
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
from krosbl_torch.models.paths.fits import excess_energy
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState
from krosbl_torch.models.paths.posterior import PathPosterior, gauss_newton, infer
from krosbl_torch.models.paths.problem import PathProblem
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.arrays import Array
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

# The values of these constants are empirical.
# On a long array, the score of `may_be_curved` suggests curvature above this many noise variances.
# The sum of U users' scores scatters √U times as much, so its threshold is multiplied by √U.
_SCORE_THRESHOLD = 13.0
# Paths that are not yet found add about this much to each user's score. This bias does not average
# out over a group, so it is subtracted for each user after the first.
_SCORE_BIAS = 3.0
# An array is long if its width or height exceeds this many wavelengths. The curvature of a near
# source's wavefront then changes the phase at the edges by a radian or more.
_LONG_ARRAY = 24
# A residual is large if its energy beyond the noise exceeds this fraction of the energy of y.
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
    outputs: Sequence[Any] = ()  # the links after earlier layers, if those were asked for


def best_wavefronts(
    measurement: Measurement,
    begin: Callable[[Measurement, bool], FirstPass],
    finish: Callable[[Measurement, FirstPass], ChannelEstimate],
    sides: Sequence[int] = BOTH,
    first: FirstPass | None = None,
) -> ChannelEstimate:
    """Return the estimate under the model of wavefronts and of motion that has the most evidence.

    The wavefronts are chosen only if the caller has left `options.near_field` as None. If the
    settings have times, the user is fitted both with and without Doppler shifts, since needless
    shifts would raise a still user's error by about 2 dB.

    Args:
        begin: begin(measurement, curved) makes a first pass, with curved wavefronts if `curved`.
        finish: finish(measurement, first pass) may refine that pass, and returns its estimate.
        sides: the links that `begin` fits.
        first: the result of begin(measurement, bool(options.near_field)), if it is already known.
    """

    def begin_still(measurement: Measurement, curved: bool) -> FirstPass:
        """Make a first pass without Doppler shifts."""
        return begin(replace(measurement, times=None), curved)

    curved = bool(measurement.options.near_field)
    first = first or begin(measurement, curved)
    if first.view.moving is None:
        return _completed(measurement, first, begin, finish, sides)
    moving_pass = first
    still_pass = begin_still(measurement, curved)
    is_moving = _log_bayes_factor(sides, moving_pass, still_pass) > _MIN_LOG_ODDS

    def completed(moves: bool, users: Tensor | slice) -> ChannelEstimate:
        """Return the estimate of these users, who all move or all stand still."""
        groups = (is_moving == moves).nonzero().flatten()
        chosen = stacks.take(moving_pass if moves else still_pass, groups)
        chosen_begin = begin if moves else begin_still
        return _completed(measurement[users], chosen, chosen_begin, finish, sides)

    # `by_key` calls `completed` for the still and for the moving users, and merges the results.
    return trees.by_key(completed, is_moving.repeat_interleave(measurement.users))


@torch.no_grad()
def _log_bayes_factor(sides: Sequence[int], richer: FirstPass, plainer: FirstPass) -> Tensor:
    """Return each group's log evidence (n,) under the `richer` model minus the `plainer` one's."""
    of_richer = fits.evidence_of_links(richer.view, richer.links, sides)
    of_plainer = fits.evidence_of_links(plainer.view, plainer.links, sides)
    return (of_richer - of_plainer).flatten(1).sum(1)


def _completed(
    measurement: Measurement, first: FirstPass, begin: Any, finish: Any, sides: Sequence[int]
) -> ChannelEstimate:
    """Finish a first pass, and replace it by a fit of curved wavefronts where that is better.

    The arguments are those of `best_wavefronts`. Cheap tests first narrow down the groups that are
    `tried` with curved wavefronts.
    """
    estimate = finish(measurement, first)
    if measurement.options.near_field is not None:
        return estimate

    def log_odds_of_curvature(subset: Measurement) -> Tensor:
        """Return each group's log Bayes factor (n,) of curved against plane wavefronts."""
        return _log_bayes_factor(sides, begin(subset, True), begin(subset, False))

    # Row g of `groups` holds the indices of group g's users.
    groups = torch.arange(len(measurement), device=measurement.Y.device).view(-1, measurement.users)
    tried = may_be_curved(first.view, first.links).nonzero().flatten()
    if len(tried) and measurement.users > 2 * _SAMPLE:
        # Test each group on `_SAMPLE` evenly spaced users.
        users = groups[tried, :: measurement.users // _SAMPLE][:, :_SAMPLE].flatten()
        sample = replace(measurement[users], users=_SAMPLE)
        tried = tried[log_odds_of_curvature(sample) > _MIN_LOG_ODDS]
    is_station_fitted = STATION in first.view.unknown_sides(sides)  # false if the caller gave H_bs
    if len(tried) and measurement.frequencies is not None and is_station_fitted:
        # An error of the model that all subcarriers share adds up over the band, and can look like
        # strong evidence of curvature. So a group with a large residual must show curvature in a
        # fit to the middle subcarrier, with a log Bayes factor above twice the score's threshold.
        middle = measurement.Y[:, [len(measurement.frequencies) // 2]]
        narrowband = replace(measurement, Y=middle, frequencies=None)[groups[tried].flatten()]
        is_clear = log_odds_of_curvature(narrowband) > 2 * _SCORE_THRESHOLD
        tried = tried[is_clear | ~_has_large_residual(first.view, first.links)[tried]]
    if not len(tried):
        return estimate
    curved = begin(measurement[groups[tried].flatten()], True)
    log_odds = _log_bayes_factor(sides, curved, stacks.take(first, tried))
    winners = (log_odds > _MIN_LOG_ODDS).nonzero().flatten()

    def with_curvature(users: Tensor) -> tuple[ChannelEstimate, Tensor]:
        """Return these users' estimate with curved wavefronts, and a mask of where it is better."""
        curved_estimate = finish(measurement[users], stacks.take(curved, winners))
        rise_by_user = curved_estimate._log_evidence - estimate._log_evidence[users]
        rise = rise_by_user.view(-1, measurement.users).sum(1)
        return curved_estimate, (rise > _MIN_LOG_ODDS).repeat_interleave(measurement.users)

    is_in_winning_group = torch.isin(groups, groups[tried[winners]])
    return trees.keep_better(estimate, is_in_winning_group, with_curvature)


@torch.no_grad()
def may_be_curved(view: PathView, links: PathState) -> Tensor:
    """Return a mask (n,) of the groups whose fit with plane wavefronts shows signs of curvature.

    The main sign is a high score. The score is the further decrease of the least-squares cost that
    a Gauss-Newton step predicts if the users' paths may also change their curvatures. It is in
    noise variances, and less what noise alone would give. Only the users' paths are tested, since
    a phase at each element gives the same cascaded channel whichever link it belongs to.

    On a long surface, many fitted parameters and a large residual are signs too.
    """
    # This is the problem of the user's link, in the station's two strongest eigenbeams.
    problem = two_links.conditioned(view, links, USER, rank=2).problem
    surface, *later = problem.axes
    plane = surface.aperture
    # This aperture adds curvatures to the coordinates. Its search grid is not used.
    curved = ArrayAperture(plane.array, plane.stretch, oversampling=1, curved=True)
    curved_problem = problem._replace(axes=(surface.with_aperture(curved), *later))
    paths = links.user.paths
    plane_fit = infer(problem, paths)
    # The same paths get curvatures of zero, inserted after their phase steps.
    curved_paths = paths.with_zero_coordinates(plane.step_dims, curved.curvature_dims)
    curved_fit = infer(curved_problem, curved_paths)
    damping = plane_fit.residual_var.new_full((1,), 1e-3)  # The step is almost undamped.

    def predicted_decrease(model: PathProblem, posterior: PathPosterior) -> Tensor:
        """Return the cost's decrease (...): the step times minus half the cost's gradient."""
        move = gauss_newton(model, posterior, damping)
        return (move.mT.flatten(-2) * posterior.slope).sum(-1)

    with_curvatures = predicted_decrease(curved_problem, curved_fit)
    decrease = with_curvatures - predicted_decrease(problem, plane_fit)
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
    return any(
        spacing * size > _LONG_ARRAY
        for spacing, size in zip(array.spacings, array.shape, strict=True)
    )


def _has_large_residual(view: PathView, links: PathState) -> Tensor:
    """Return a mask (n,) of the groups whose mean residual energy beyond the noise is large."""
    beyond_noise = excess_energy(view, two_links.residual(view, links), view.samples)
    return beyond_noise.flatten(1).mean(1) > _LARGE_RESIDUAL
