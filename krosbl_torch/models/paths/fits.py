"""What any structure makes of a view: a channel, its paths, its evidence and its error."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.apertures import Aperture
from krosbl_torch.models.paths.layer import THRESHOLD
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState
from krosbl_torch.models.paths.posterior import (
    PathList,
    PathPosterior,
    complexity,
    expected_error,
    gram_of,
    infer,
    log_evidence,
    residual_var_of,
)
from krosbl_torch.models.paths.problem import PathProblem, combine, responses, root
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics import projections

RANK = 6  # of the other link's directions, which a link's own fit is judged in
_FAINT_FOLDS = 3.0  # e-folds of power above the threshold, in which faint paths are counted
# Fits some groups (m,) again, to the view that it is given of them.
Refit = Callable[[Tensor, PathView], "PathFit"]

_CROWDED = 0.9  # parameters for each pilot that carries signal, past which a fit is checked
# Paths that were chosen to fit the pilots absorb a share of what they miss, and err by it between
# the settings. These figures are empirical: from right and wrong models, on tuning channels.
_CHOSEN, _ABSORBED = 0.2, 1.5
_MOST_LOAD = 0.8  # past which the residual says nothing more


class PathFit(NamedTuple):
    """Each user's share of what users have in common is charged to that user."""

    channel: Tensor  # (..., M, B, L)
    coordinates: Tensor  # (..., P, D): of paths, over the surface, the MS, the BS and the delay
    gains: Tensor  # (..., P)
    residual: Tensor  # like y
    parameters: Tensor  # (...): the complex degrees of freedom used
    complexity: Tensor  # (...): the log evidence that they cost
    error: Tensor  # (...): the channel's expected squared error, for a subcarrier, by the model

    def residual_var(self, view: PathView) -> Tensor:
        return _residual_var(view, view.energy(self.residual), self.parameters)

    def evidence(self, view: PathView) -> Tensor:
        return evidence(view, self.residual, self.parameters, self.complexity)


def evidence(view: PathView, residual: Tensor, parameters: Tensor, cost: Tensor) -> Tensor:
    """Return each user's log evidence (...)."""
    misfit = view.energy(residual)
    return log_evidence(misfit, view.samples, _residual_var(view, misfit, parameters), cost)


def of_paths(view: PathView, posterior: PathPosterior) -> PathFit:
    """Return the fit of free paths to `view.whole()`."""
    problem, (coordinates, gains, _) = view.whole(), posterior.paths
    return PathFit(
        channel=synthesis(problem.apertures, coordinates, gains),
        coordinates=coordinates,
        gains=gains,
        residual=posterior.residual.unflatten(-1, view.y.shape[-2:]),
        parameters=posterior.parameters,
        complexity=complexity(problem, posterior, posterior.residual_var),
        error=channel_error(problem, posterior),
    )


def of_links(view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> PathFit:
    """Return the fit of two links, of which `sides` were fitted to these pilots.

    Their errors hardly couple, so each is judged given the other.
    """
    matrices = [two_links.matrix(view, side, links.link(side).paths) for side in BOTH]
    with torch.no_grad():
        parameters, cost, error = _costs(view, links, sides, matrices)
        left = two_links.residual(view, links)
    coordinates, gains = _pairs(view, links.user.paths, links.station.paths)
    channel = matrices[USER].unsqueeze(-2) * matrices[STATION].unsqueeze(-3)
    return PathFit(channel, coordinates, gains, left, parameters, cost, error)


def evidence_of_links(view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> Tensor:
    """Return `of_links(…).evidence(…)`, at less cost."""
    parameters, cost, _ = _costs(view, links, sides)
    return evidence(view, two_links.residual(view, links), parameters, cost)


def _costs(
    view: PathView, links: PathState, sides: Sequence[int], matrices: Sequence[Tensor] = ()
) -> Tensor:
    """Return each user's parameters, their complexity and, given both links' `matrices`, the
    expected error: (3, ...)."""

    def own(view: PathView, links: PathState, side: int, other: Tensor | None) -> Tensor:
        conditional, paths = two_links.conditioned(view, links, side, RANK), links.link(side).paths
        problem, share = conditional.problem, 1 / view.users if side == STATION else 1
        posterior = infer(problem, paths.only(paths.present))
        cost, error = (
            complexity(problem, posterior, posterior.residual_var),
            0 * links.residual_var,
        )
        if other is not None:
            weights = kron.energy(other.mT, 1) / conditional.unit.square().unsqueeze(-1)
            error = channel_error(problem, posterior, weights)
        parts = share * posterior.parameters, share * cost, error
        return torch.stack(torch.broadcast_tensors(*parts), -1)

    total = links.residual_var.new_zeros(3)
    for side in sides:
        other = matrices[1 - side] if matrices else None
        users = view.users if side == USER else 1
        total = total + stacks.by_users(own, users, view, links, side, other)
    return total.movedim(-1, 0)


def synthesis(apertures: Sequence[Aperture], coordinates: Tensor, gains: Tensor) -> Tensor:
    """Return the channel (..., M, B, L) of free paths."""
    parts = coordinates.split([aperture.dims for aperture in apertures], -1)
    surface, ms, bs, *delay = (a.response(part) for a, part in zip(apertures, parts, strict=True))
    ms = ms * gains.unsqueeze(-1) * (delay[0] if delay else 1)
    return (kron.khatri_rao([ms.mT, bs.mT]) @ surface).unflatten(-2, (ms.shape[-1], -1))


def channel_error(
    problem: PathProblem, posterior: PathPosterior, weights: Tensor | None = None
) -> Tensor:
    """Return a subcarrier's expected squared error (...) at the elements.

    `weights` (..., Q) is the energy that the other link gives each element of the first axis.
    """
    first, *others = (
        responses(aperture, part)
        for aperture, part in zip(
            problem.apertures, problem.split(posterior.paths.coordinates), strict=True
        )
    )
    if weights is not None:
        first = first * root(weights)[..., None, None, :]
    later = combine(others, first) * posterior.paths.present[..., None, :, None]
    gram = gram_of(first, later, torch.Size((*first.shape[:3], 1)))
    count = posterior.paths.gains.shape[-1]
    each = gram.diagonal(dim1=-2, dim2=-1)[..., :count].real.amax(-1)
    unseen = each * _unseen_power(problem, posterior)
    return (expected_error(problem, posterior, gram) + unseen) / first.shape[3]


def _unseen_power(problem: PathProblem, posterior: PathPosterior) -> Tensor:
    """Return the power (...) of the paths that are too faint to be found.

    Real paths' powers are spread evenly in decibels. So if ρ were found in each e-fold just above
    the threshold T, those below it add up to ρ·T.
    """
    threshold = THRESHOLD * problem.coordinates.noise_peak
    height = (posterior.leave_one_out()[1] / threshold + 1e-9).log()
    faint = (4 * height).sigmoid() * (4 * (_FAINT_FOLDS - height)).sigmoid()
    return faint.sum(-1) / _FAINT_FOLDS * threshold * posterior.residual_var


def _residual_var(view: PathView, misfit: Tensor, parameters: Tensor) -> Tensor:
    return residual_var_of(misfit, view.samples - parameters, view.noise_var)


def _pairs(view: PathView, user: PathList, station: PathList) -> tuple[Tensor, Tensor]:
    """Return the coordinates (..., P·Q, D) and gains (..., P·Q) of all pairs of paths."""
    surface, (ms, bs) = view.irs.aperture.dims, (end.aperture.dims for end in view.ends)

    mine, theirs = (
        user.widened(surface + ms, bs).coordinates,
        station.widened(surface, ms).coordinates,
    )
    coordinates = (mine.unsqueeze(-2) + theirs.unsqueeze(-3)).flatten(-3, -2)
    return coordinates, (user.gains.unsqueeze(-1) * station.gains.unsqueeze(-2)).flatten(-2)


def with_model_error(view: PathView, fit: PathFit) -> PathFit:
    """Add to a fit's error what it leaves beyond the noise, and allow for what it absorbed."""
    spare, loads = view.samples - fit.parameters, load(view, fit)
    missing = _rate(view, fit) * excess(view, fit.residual, spare)
    error = fit.error * (1 + _CHOSEN * loads.clamp_max(1))
    return fit._replace(error=error + missing / (1 - loads.clamp_max(_MOST_LOAD)) ** _ABSORBED)


def checked(view: PathView, fit: PathFit, refit: Refit) -> PathFit:
    """Return the fit with an `error` that the pilots bear out."""
    error, settings = with_model_error(view, fit).error, view.y.shape[-3]
    rows = (load(view, fit) > _CROWDED).flatten(1).any(1).nonzero().flatten()
    if not len(rows) or settings < 2:
        return fit._replace(error=error)

    some, first = stacks.take((view, fit), rows)
    unseen, seen = map(some.mixed, projections.held_out(settings, some.y))
    second = refit(rows, seen)
    missed = excess(unseen, unseen.y - unseen.received(second.channel), unseen.samples)
    missed = _rate(some, first) * missed * settings / unseen.y.shape[-3]
    apart = kron.energy(first.channel - second.channel, 3).mean(-1, keepdim=True)
    apart = (apart - (second.error - first.error).clamp_min(0)).clamp_min(0)  # it has seen less
    found = (stacks.take(error, rows) + apart).maximum(missed)
    return fit._replace(error=stacks.put(error, rows, found))


def predicted_nmse(fit: PathFit) -> Tensor:
    """Return the forecast (...), from 0 to 1."""
    power = kron.energy(fit.channel, 3).mean(-1, keepdim=True)
    return torch.where(power > 0, kron.divide(fit.error, power + fit.error), 1)


def excess(view: PathView, residual: Tensor, samples: Tensor) -> Tensor:
    """Return the energy (...) that noise, and the scatter of its estimate, cannot account for."""
    samples = samples.clamp_min(0)
    noise = (samples + 2 * samples.sqrt()) * view.noise_bound
    return (view.energy(residual) - noise).clamp_min(0)


def load(view: PathView, fit: PathFit) -> Tensor:
    """Return the parameters (...) for each pilot that carries signal."""
    return kron.divide(fit.parameters, signal_pilots(view, fit))


def signal_pilots(view: PathView, fit: PathFit) -> Tensor:
    """Count the pilots (...) that carry signal: for each setting, as many as the fitted pilots
    have singular values of some size."""
    rows = _by_setting(view.y - fit.residual)
    gram = rows @ rows.mH if rows.shape[-2] <= rows.shape[-1] else rows.mH @ rows
    rank = kron.divide(kron.trace(gram).square(), kron.energy(gram, 2))
    return rank * rows.shape[-2]


def variances_by_beam(view: PathView, fit: PathFit) -> tuple[Tensor, Tensor]:
    """Return the residual's variance (...) in the fitted pilots' strongest beam, and beyond it."""
    left, fitted = _by_setting(fit.residual), _by_setting(view.y - fit.residual)
    beam = kron.leading_left_vector(fitted.mH.flatten(0, 3)).view(*left.shape[:4], -1, 1)
    along, settings = kron.energy(left @ beam, 2), left.shape[-2]
    return (
        residual_var_of(along, settings - fit.parameters, view.noise_var),
        residual_var_of(kron.energy(left, 2) - along, view.samples - settings, view.noise_var),
    )


def has_few_pilots(view: PathView, fit: PathFit, times: float) -> Tensor:
    """Return where (...) the pilots that carry signal number less than `times` noise's peak.

    Other paths disturb the search for the first one as noise does, and it has only those pilots.
    """
    return signal_pilots(view, fit) < times * view.whole().coordinates.noise_peak


def _by_setting(pilots: Tensor) -> Tensor:
    """Arrange pilots like y as (..., K_I, all that one setting measures over the band)."""
    return pilots.transpose(3, 4).flatten(4).unsqueeze(3)


def _rate(view: PathView, fit: PathFit) -> Tensor:
    """Return the fitted channel's energy (...) for each unit of energy in its pilots."""
    power = kron.energy(fit.channel, 3).mean(-1, keepdim=True)
    return kron.divide(power, view.energy(view.y - fit.residual))
