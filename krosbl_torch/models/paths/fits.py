"""A fit of any model of paths: its channel, its evidence, and the forecast of its error.

The posterior's own error holds while the fit has few parameters beside the pilots that carry
signal. Past that, enough paths fit any pilots, and only cross-validation over the settings can tell
how wrong they are.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths import posterior as bayes
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.apertures import Aperture, superposed
from krosbl_torch.models.paths.ends import LobeAverage, is_partly_observed, lobe_average
from krosbl_torch.models.paths.layer import THRESHOLD
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState
from krosbl_torch.models.paths.posterior import PathList, PathPosterior, complexity, residual_var_of
from krosbl_torch.models.paths.problem import PathProblem, combine, root
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics import projections

RANK = 6  # eigenbeams of the other link, in which a link's evidence and error are computed
_FAINT_FOLDS = 3.0  # e-folds of power above the threshold, in which faint paths are counted
_CROWDED = 0.9  # parameters for each pilot that carries signal, past which a fit is cross-validated
# Paths that were chosen to fit the pilots absorb part of the signal that they miss, so the residual
# understates their error. Both corrections are empirical, from right and wrong models.
_CHOSEN, _ABSORBED = 0.2, 1.5
_MOST_LOAD = 0.8  # the `load` at which the second correction stops growing


class PathFit(NamedTuple):
    """A fitted channel. Users who share a link each count a share of its parameters."""

    channel: Tensor  # (..., M, B, L)
    coordinates: Tensor  # (..., P, D): of paths, over the surface, the MS, the BS and the delay
    gains: Tensor  # (..., P)
    residual: Tensor  # like y
    parameters: Tensor  # (...): the complex degrees of freedom used
    complexity: Tensor  # (...): minus their log Occam factor
    error: Tensor  # (...): the expected squared error of a subcarrier's channel
    links: PathState | None = None  # of a moving user, whose `channel` is that of the latest time
    matrices: tuple[Tensor, Tensor] | None = None  # H_msᵀ (..., M, L) and H_bs (..., B, L)
    ambiguity: Tensor | None = None  # (..., 2): the parts of `error` from lobes at the MS and BS

    @property
    def power(self) -> Tensor:
        """The mean energy (...) of a subcarrier's channel."""
        return kron.energy(self.channel, 3).mean(-1, keepdim=True)

    def residual_var(self, view: PathView) -> Tensor:
        dof = view.samples - self.parameters
        return residual_var_of(view.energy(self.residual), dof, view.noise_var)

    def evidence(self, view: PathView) -> Tensor:
        return _evidence(view, self.residual, self.parameters, self.complexity)


def _evidence(view: PathView, residual: Tensor, parameters: Tensor, cost: Tensor) -> Tensor:
    """Return each user's log evidence (...)."""
    energy = view.energy(residual)
    variance = residual_var_of(energy, view.samples - parameters, view.noise_var)
    return bayes.log_evidence(energy, view.samples, variance, cost)


def of_paths(view: PathView, posterior: PathPosterior) -> PathFit:
    """Return the fit of free paths to `view.whole()`."""
    problem, (coordinates, gains, _) = view.whole(), posterior.paths
    channel = superposed(problem.apertures, coordinates, gains)
    return PathFit(
        channel=channel.unflatten(-2, (len(problem.apertures[1].places), -1)),
        coordinates=coordinates,
        gains=gains,
        residual=posterior.residual.unflatten(-1, view.y.shape[-2:]),
        parameters=posterior.parameters,
        complexity=complexity(problem, posterior, posterior.residual_var),
        error=channel_error(problem, posterior),
    )


def of_links(view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> PathFit:
    """Return the fit of two links, of which `sides` were fitted to these pilots.

    Their errors are nearly independent, so each link's is computed given the other link.
    """
    with torch.no_grad():
        parameters, cost, error = _costs(view, links, sides, with_error=True)
        left = two_links.residual(view, links)
    links, ambiguity = _averaged_over_lobes(view, links, sides)
    error = error + ambiguity.sum(-1)
    coordinates, gains = _pairs(view, links.user.paths, links.station.paths)
    user, station = matrices = two_links.matrices(view, links)
    channel, moving = user.unsqueeze(-2) * station.unsqueeze(-3), view.moving and links
    return PathFit(
        channel, coordinates, gains, left, parameters, cost, error, moving, matrices, ambiguity
    )


def _averaged_over_lobes(
    view: PathView, links: PathState, sides: Sequence[int]
) -> tuple[PathState, Tensor]:
    """Return the links' posterior means over the lobes at partly observed ends, and the expected
    squared error (..., 2) that those lobes cause at the MS and at the BS."""

    @torch.no_grad()
    def own(view: PathView, links: PathState, side: int) -> LobeAverage:
        _, problem, unit, _ = two_links.conditioned(view, links, side, RANK)
        posterior = bayes.infer(problem, links.link(side).paths)
        found = lobe_average(problem, posterior, _weights(view, links, side, unit))
        gains = found.others.gains / unit.unsqueeze(-1)
        return found._replace(others=found.others._replace(gains=gains))

    means = [links.user, links.station]
    errors = links.residual_var.new_zeros(*links.residual_var.shape, 2)
    for side in view.unknown(sides):
        if is_partly_observed(view.ends[side]):
            users = view.users if side == USER else 1
            kept, others, errors[..., side] = stacks.by_users(own, users, view, links, side)
            paths = links.link(side).paths
            paths = paths._replace(gains=paths.gains * kept)
            paths = trees.each(lambda *lists: torch.cat(lists, 4), paths, others)
            means[side] = two_links.link_of(view, side, paths)
    return PathState(means[USER], means[STATION], links.residual_var), errors


def evidence_of_links(view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> Tensor:
    """Return `of_links(…).evidence(…)`, at less cost."""
    parameters, cost, _ = _costs(view, links, sides, with_error=False)
    return _evidence(view, two_links.residual(view, links), parameters, cost)


def _costs(view: PathView, links: PathState, sides: Sequence[int], with_error: bool) -> Tensor:
    """Return each user's parameters, complexity and, if asked, expected error: (3, ...)."""

    def own(view: PathView, links: PathState, side: int) -> Tensor:
        _, problem, unit, _ = two_links.conditioned(view, links, side, RANK)
        paths, share = links.link(side).paths, 1 / view.users if side == STATION else 1
        posterior = bayes.infer(problem, paths.shortened())
        cost, error = complexity(problem, posterior, posterior.residual_var), 0 * links.residual_var
        if with_error:
            error = channel_error(problem, posterior, _weights(view, links, side, unit))
        parts = share * posterior.parameters, share * cost, error
        return torch.stack(torch.broadcast_tensors(*parts), -1)

    each = (
        stacks.by_users(own, view.users if side == USER else 1, view, links, side)
        for side in view.unknown(sides)
    )
    return sum(each, links.residual_var.new_zeros(3)).movedim(-1, 0)


def _weights(view: PathView, links: PathState, side: int, unit: Tensor) -> Tensor:
    """Return the energy (..., L) that the other link gives each element, for a gain of one in
    the problem of this `side`, which has this `unit` (...)."""
    other = two_links.matrix(view, 1 - side, links.link(1 - side).paths)
    return _energy_by_element(view, other) / unit.square().unsqueeze(-1)


def _energy_by_element(view: PathView, link: Tensor) -> Tensor:
    """Return the energy (..., L) with which a link (..., E, L) carries each element's signal.

    Settings that are matrices pass that signal on to the other elements of its group.
    """
    energy = kron.energy(link.mT, 1)
    if not view.is_wired:
        return energy
    group = view.irs.settings.group
    return energy.unflatten(-1, (-1, group)).mean(-1).repeat_interleave(group, -1)


def channel_error(
    problem: PathProblem, posterior: PathPosterior, weights: Tensor | None = None
) -> Tensor:
    """Return a subcarrier's expected squared error (...) at the elements.

    `weights` (..., Q) is the energy that the other link gives each element of the first axis.
    """
    parts = problem.split(posterior.paths.coordinates)
    first, *others = map(Aperture.with_derivatives, problem.apertures, parts)
    if weights is not None:
        first = first * root(weights)[..., None, None, :]
    later = combine(others, first) * posterior.paths.present[..., None, :, None]
    gram = bayes.gram_of(first, later, torch.Size((*first.shape[:3], 1)))
    count = posterior.paths.gains.shape[-1]
    each = gram.diagonal(dim1=-2, dim2=-1)[..., :count].real.amax(-1)
    unseen = each * _unseen_power(problem, posterior)
    return (bayes.expected_error(problem, posterior, gram) + unseen) / first.shape[3]


def _unseen_power(problem: PathProblem, posterior: PathPosterior) -> Tensor:
    """Return the power (...) of the paths that are too faint to be found.

    Real paths' powers are spread evenly in decibels. So if ρ paths were found in each e-fold of
    power just above the threshold T, those below it add up to ρ·T.
    """
    threshold = THRESHOLD * problem.coordinates.noise_peak
    height = (posterior.leave_one_out()[1] / threshold + 1e-9).log()
    faint = (4 * height).sigmoid() * (4 * (_FAINT_FOLDS - height)).sigmoid()
    return faint.sum(-1) / _FAINT_FOLDS * threshold * posterior.residual_var


def _pairs(view: PathView, user: PathList, station: PathList) -> tuple[Tensor, Tensor]:
    """Return the coordinates (..., P·Q, D) and gains (..., P·Q) of all pairs of paths."""
    (surface, ms), (still, bs) = ((a.aperture.dims for a in view.axes(s)[:2]) for s in BOTH)
    mine = user.widened(surface + ms, bs).coordinates
    theirs = station.widened(still, surface - still + ms).coordinates
    aperture = view.irs.aperture
    meet = aperture.panel_of(mine).unsqueeze(-1) == aperture.panel_of(theirs).unsqueeze(-2)
    if aperture.panel_dims:  # a pair has its panel's number, and not twice that
        theirs = theirs.index_fill(-1, theirs.new_tensor([still - 1], dtype=torch.long), 0)
    coordinates = (mine.unsqueeze(-2) + theirs.unsqueeze(-3)).flatten(-3, -2)
    gains = user.gains.unsqueeze(-1) * station.gains.unsqueeze(-2) * meet
    # The paths of a known H_bs were never sought, so no pair can be listed.
    return coordinates, gains.flatten(-2) * (view.station is None)


def with_model_error(view: PathView, fit: PathFit) -> PathFit:
    """Add the model's own error to a fit's, as shown by a residual that exceeds the noise."""
    dof, loads = view.samples - fit.parameters, load(view, fit)
    missing = _rate(view, fit) * excess(_with_noise_left_by(view, fit), fit.residual, dof)
    error = fit.error * (1 + _CHOSEN * loads.clamp_max(1))
    return fit._replace(error=error + before_absorption(missing, loads))


def _with_noise_left_by(view: PathView, fit: PathFit) -> PathView:
    """Return the view with the bound on the noise that a fit gives under a schedule.

    A schedule's pilots have full rank, so their eigenvalues hardly bound the noise. The residual
    does, and best outside the fit's beam, where there is less signal that it may have missed.
    """
    if view.schedule is None:
        return view
    bound = view.noise_bound.minimum(fit.residual_var(view))
    has_other_beams = view.samples >= 2 * view.y.shape[-3]
    beyond_beam = variances_by_beam(view, fit)[1]
    return view._replace(noise_bound=bound.minimum(beyond_beam).where(has_other_beams, bound))


def before_absorption(left: Tensor, loads: Tensor) -> Tensor:
    """Return the power that a fit has missed, from what it has `left` of that at these loads."""
    return left / (1 - loads.clamp_max(_MOST_LOAD)) ** _ABSORBED


def checked(view: PathView, fit: PathFit, refit: Callable[[Tensor, PathView], PathFit]) -> PathFit:
    """Add the model's error, and cross-validate the fits that have many parameters.

    refit(rows, view) fits the groups `rows` (m,) again, to a view that lacks some settings.
    """
    error, settings = with_model_error(view, fit).error, view.y.shape[-3]
    rows = (load(view, fit) > _CROWDED).flatten(1).any(1).nonzero().flatten()
    if not len(rows) or settings < 2:
        return fit._replace(error=error)

    some, first = stacks.take((view, fit), rows)
    some = _with_noise_left_by(some, first)
    seen = some.with_some_held_out()
    second = refit(rows, seen)
    unseen = some.samples - seen.samples
    left = some.energy(some.y - _predicted(some, second)) - seen.energy(second.residual)
    missed = _rate(some, first) * _beyond_noise(some, left, unseen) * some.samples / unseen
    apart = kron.energy(first.channel - second.channel, 3).mean(-1, keepdim=True)
    apart = (apart - (second.error - first.error).clamp_min(0)).clamp_min(0)  # it had fewer pilots
    found = (stacks.take(error, rows) + apart).maximum(missed)
    return fit._replace(error=stacks.put(error, rows, found))


def _predicted(view: PathView, fit: PathFit) -> Tensor:
    """Return the pilots, like y, that a fit predicts under a view's settings."""
    if view.moving or fit.matrices is None:
        return view.whole().predicted(fit.coordinates, fit.gains).view_as(view.y)
    user, station = (end.sense(H.mT).mT for end, H in zip(view.ends, fit.matrices, strict=True))
    return view.like_y(view.irs.received(station, user * view.per_subcarrier))


def predicted_nmse(fit: PathFit) -> Tensor:
    """Return the forecast (...) of the fit's NMSE, from 0 to 1."""
    power = fit.power
    return torch.where(power > 0, kron.divide(fit.error, power + fit.error), 1)


def ambiguous_nmse(fit: PathFit) -> Tensor:
    """Return the parts (n, 2) of that forecast from ambiguous directions at the MS and the BS."""
    assert fit.ambiguity is not None
    total = (fit.power + fit.error).detach().unsqueeze(-1)
    return kron.divide(fit.ambiguity, total).flatten(0, -2)


def excess(view: PathView, residual: Tensor, samples: Tensor) -> Tensor:
    """Return the residual energy (...) beyond the noise's mean and two standard deviations."""
    return _beyond_noise(view, view.energy(residual), samples)


def _beyond_noise(view: PathView, energy: Tensor, samples: Tensor) -> Tensor:
    samples = samples.clamp_min(0)
    return (energy - (samples + 2 * samples.sqrt()) * view.noise_bound).clamp_min(0)


def load(view: PathView, fit: PathFit) -> Tensor:
    """Return the parameters (...) for each pilot that carries signal."""
    return kron.divide(fit.parameters, signal_pilots(view, fit.residual))


def signal_pilots(view: PathView, residual: Tensor) -> Tensor:
    """Count the pilots (...) that carry signal: the settings times the effective rank of a fit
    that leaves this residual.

    A schedule hides that rank. Each setting then counts once, as it does if one beam dominates.
    """
    rows = _by_setting(view.y - residual)
    if view.schedule is not None:
        return view.samples.expand(rows.shape[:4]) / rows.shape[-1]
    gram = projections.smaller_gram(rows)
    rank = kron.divide(kron.trace(gram).square(), kron.energy(gram, 2))
    return rank * rows.shape[-2]


def variances_by_beam(view: PathView, fit: PathFit) -> tuple[Tensor, Tensor]:
    """Return the residual's variance (...) in the fitted pilots' strongest beam, and beyond it.

    Under a schedule each setting has its own beam, which is the direction of its fitted pilots.
    """
    left, fitted = _by_setting(fit.residual), _by_setting(view.y - fit.residual)
    if view.schedule is None:
        beam = kron.leading_left_vector(fitted.mH.flatten(0, 3)).view(*left.shape[:4], -1, 1)
        in_beam = (left @ beam).squeeze(-1)
    else:
        in_beam = (left * kron.unit(fitted).conj()).sum(-1)
    along, settings = kron.energy(in_beam, 1), left.shape[-2]
    return (
        residual_var_of(along, settings - fit.parameters, view.noise_var),
        residual_var_of(kron.energy(left, 2) - along, view.samples - settings, view.noise_var),
    )


def has_few_pilots(view: PathView, fit: PathFit, times: float) -> Tensor:
    """Return where (...) the pilots that carry signal are fewer than `times` · `noise_peak`.

    The other paths then disturb the search for the first one so much that it may fail.
    """
    return signal_pilots(view, fit.residual) < times * view.coordinates.noise_peak


def _by_setting(pilots: Tensor) -> Tensor:
    """Arrange pilots like y as (..., K_I, all that one setting measures over the band)."""
    return pilots.transpose(3, 4).flatten(4).unsqueeze(3)


def _rate(view: PathView, fit: PathFit) -> Tensor:
    """Return the fitted channel's energy (...) for each unit of energy in its pilots."""
    return kron.divide(fit.power, view.energy(view.y - fit.residual))
