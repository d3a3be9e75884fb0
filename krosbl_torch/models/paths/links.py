"""Two links with paths of their own. Given either link, the pilots are linear in the other.

Each path of the user's link meets each of the station's, so P + Q paths make P·Q pairs: a weak
pair is known once its two paths have been seen in strong ones. The factors are ambiguous: a
direction, a curvature, a delay and a complex scale can pass from one link to the other.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import BAND, USERS, search, stacks
from krosbl_torch.models.paths import posterior as bayes
from krosbl_torch.models.paths.apertures import superposed
from krosbl_torch.models.paths.matrix_axis import MatrixAxis
from krosbl_torch.models.paths.posterior import PathList, gram_of, matches_of
from krosbl_torch.models.paths.problem import Axis, PathProblem, product_rule, root
from krosbl_torch.models.paths.scheduled import Slots
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.shift import BEAMS
from krosbl_torch.physics.settings import BOTH, STATION, USER

_CLEAR = 300.0  # a γ at which a path's curvature is known to a tenth of a radian
_LEAST_CURVATURE = 0.05  # radians: the least standard deviation of the curvatures' prior
_FAINT = 0.1  # a γ that keeps a tenth of a gain, and so a hundredth of its power
_ENOUGH = 1.0  # noise variances: a smaller predicted decrease of the cost ends the descent
_JOINT_RANK = 4  # eigenbeams of the other link that a joint step uses
_JOINT_STEPS = 5  # at most
_MANY = 32  # antennas, past which eigenbeams are found from the paths
_TINY_GAIN = 1e-4  # a gain so small that the paths which it multiplies change nothing
_HELD = 1e6  # the prior's weight on a parameter that must not move


class PathLink(NamedTuple):
    """One link's paths. Their coordinates are on the surface, the far end (MS or BS), the band."""

    paths: PathList
    sensed: Tensor  # (..., E, L): from each element to the far end's E pilots or outputs


class PathState(NamedTuple):
    """The state that passes from layer to layer."""

    user: PathLink
    station: PathLink  # with U = 1, and gains of unit norm
    residual_var: Tensor  # (...): each user's residual variance

    def link(self, side: int) -> PathLink:
        return self.station if side == STATION else self.user


class Conditional(NamedTuple):
    """One link's problem, given the other link."""

    side: int
    problem: PathProblem
    unit: Tensor  # (...): a gain in the problem, over the same gain in the link
    basis: Tensor | None  # (..., R, E): the other link's strongest eigenbeams, if truncated


def start(view: PathView) -> PathState:
    """Return no paths for the user, and the station's first paths.

    Unless the view has those, there is one: from the surface's broadside into the strongest beam.
    """
    if view.station_start is not None:
        return start_at(view, view.station_start)
    return start_at(view, pad(strongest_beam(view), (view.irs.aperture.dims, 0)))


def strongest_beam(view: PathView) -> Tensor:
    """Return the point (..., 1, D) of the station's grid at which a group has the most power."""
    y, bs = view.at_ends(view.y).detach(), view.ends[STATION]
    powers = kron.energy(search.beamformed(bs, y.flatten(4, 5)).mT, 1).sum((USERS, BAND), True)
    return bs.aperture.grid[powers.argmax(-1, keepdim=True)]


def start_at(view: PathView, coordinates: Tensor) -> PathState:
    """Return no paths for the user, and station's paths (..., P, D) that have no delay."""
    one = torch.ones_like(coordinates[..., 0])
    paths = PathList(pad(coordinates, (0, len(view.band))), one.to(view.y.dtype), 50 * one)
    return with_new_users(view, link_of(view, STATION, paths))


def with_new_users(view: PathView, station: PathLink) -> PathState:
    """Return users with no paths yet, for a given station."""
    y, dims = view.y, sum(axis.aperture.dims for axis in view.axes(USER))
    paths = PathList.empty(y.real.new_zeros(*y.shape[:3], 1), dims)
    silent = y.new_zeros(*y.shape[:4], view.ends[USER].outputs, station.sensed.shape[-1])
    station = trees.each(lambda tensor: tensor.expand(len(y), *tensor.shape[1:]), station)
    return PathState(PathLink(paths, silent), station, torch.ones_like(view.noise_var))


def link_of(view: PathView, side: int, paths: PathList) -> PathLink:
    """Return the link that has these paths."""
    return PathLink(paths, matrix(view, side, paths, sensed=True))


def matrix(view: PathView, side: int, paths: PathList, sensed: bool = False) -> Tensor:
    """Return H_msᵀ (..., M, L) or H_bs (..., B, L), or its product with the far end's sensing."""
    if side == STATION and view.station is not None:  # its paths are only placeholders
        return view.ends[side].sense(view.station.mT).mT if sensed else view.station
    apertures = [axis.aperture for axis in view.axes(side)]
    return superposed(apertures, *paths[:2], view.ends[side].sense if sensed else None)


def matrices(view: PathView, links: PathState) -> tuple[Tensor, Tensor]:
    """Return H_msᵀ (..., M, L) and H_bs (..., B, L)."""
    return matrix(view, USER, links.user.paths), matrix(view, STATION, links.station.paths)


def residual(view: PathView, links: PathState) -> Tensor:
    """Return y less the pilots that the links predict."""
    (irs, *later), (paths, sensed) = view.axes(USER), links.user
    if view.moving:
        irs = irs.through(links.station.sensed, USER)
        predicted = _of_axes(view, (irs, *later)).predicted(*paths[:2]).mT
    else:
        predicted = irs.received(links.station.sensed, sensed * view.per_subcarrier)
    return view.y - view.like_y(predicted)


def _of_axes(view: PathView, axes: tuple[Any, ...]) -> PathProblem:
    """Return a problem that serves only to compute the columns of these axes."""
    return PathProblem(view.y, axes, view.samples, view.noise_var)


def conditioned(
    view: PathView, links: PathState, side: int, rank: int, known_beams: Tensor | None = None
) -> Conditional:
    """Return one link's problem, projected on the other link's `rank` strongest eigenbeams.

    `known_beams` is the `basis` of an earlier call, if the other link has hardly changed since.
    """
    other = links.link(1 - side)
    other_link = other.sensed
    # Treat the Gram matrices' rounding as noise, since paths fitted to it disturb the others.
    samples, noise_var = view.samples, view.noise_var
    noise_var = noise_var.clamp_min(torch.finfo(noise_var.dtype).eps / 30)
    basis, rank = None, rank * view.beams_factor
    is_kronecker = view.schedule is None  # a schedule mixes all beams, so none can be left out
    if rank < other_link.shape[-2] and is_kronecker:
        basis = _eigenbeams(view, other, rank).mH if known_beams is None else known_beams
        samples = (samples * (rank / other_link.shape[-2])).clamp_min(view.y.shape[-3])
    if view.station is not None and side == USER and is_kronecker:
        basis, noise_var = _whitened(view, links, min(rank, other_link.shape[-2]), noise_var)
    if basis is not None:
        other_link = basis @ other_link
    y, powers = as_measured(view, view.y, side, basis), kron.abs2(other.paths.gains.detach())
    strength = kron.energy(other_link, 2).mean(-1, keepdim=True) / other_link.shape[-1]
    weight = torch.ones_like(strength)
    if side == STATION and view.users > 1:
        # Whiten, so that a near user does not drown a far one. A silent one counts for nothing.
        weight = ((strength > 0) | (strength == 0).all(USERS, True)) / links.residual_var
        weight = kron.divide(weight, weight.sum(USERS, keepdim=True))
        y, powers = y * root(weight)[..., None, None], powers * weight.unsqueeze(-1)
        noise_var = (weight * noise_var).mean(USERS, keepdim=True)
        strength, samples = (t.sum(USERS, keepdim=True) for t in (weight * strength, samples))
    unit = root(strength)
    steps = other.paths.coordinates.detach()[..., : view.irs.aperture.angles]
    irs, scale = view.moving or view.irs, (root(weight) / unit)[..., None, None]
    if view.moving and side == STATION:
        coordinates, gains, _ = other.paths
        ends = _of_axes(view, view.axes(USER)).columns(coordinates)[1].squeeze(-3)
        ends = ends * gains.unsqueeze(-1) * scale / view.per_subcarrier
        irs = view.moving.for_station(coordinates, ends if basis is None else ends @ basis.mT)
    irs = irs.through(other_link * scale, side, (steps, powers) if view.station is None else None)
    slots = None if view.schedule is None else Slots.of_link(view.schedule, side)
    if slots is not None and slots.of_other is not None and isinstance(irs, Axis):
        # Forming the sensing matrix once is faster than applying the slots to every column.
        irs, slots = MatrixAxis.scheduled(irs, slots.of_other), slots._replace(of_other=None)
    axes = (irs, view.ends[side], *view.band)
    problem = PathProblem(y, axes, samples, noise_var, _curvature_std(view, links, side), slots)
    return Conditional(side, problem, unit, basis)


def _whitened(
    view: PathView, links: PathState, rank: int, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a known station's eigenbeams (..., rank, E), scaled so that the residual has the same
    variance in each. Also return `noise_var` (...) under the largest of those scales.

    The user's paths that are not yet found add to each beam's residual in proportion to the beam's
    strength. After the scaling, a weak beam's pilots are as useful as a strong one's.
    """
    station = links.station.sensed
    basis = _eigenbeams(view, links.station, rank).mH
    strengths = kron.energy(basis @ station, 1)
    strengths = strengths / strengths.sum((BAND, -1), keepdim=True)
    missing = (view.energy(residual(view, links)) - view.samples * view.noise_bound).clamp_min(0)
    each = view.y.shape[-3] * view.y.shape[-2]
    variances = view.noise_bound.unsqueeze(-1) + missing.unsqueeze(-1) * strengths / each
    weights = 1 / variances
    weights = weights / (weights * strengths).sum((BAND, -1), keepdim=True)
    return basis * weights.sqrt().unsqueeze(-1), noise_var * weights.amax((BAND, -1)).unsqueeze(-1)


def _eigenbeams(view: PathView, link: PathLink, rank: int) -> Tensor:
    """Return an orthonormal basis (..., E, rank) of a link's strongest eigenbeams, with the
    strongest last."""
    (coordinates, *_), sensed = link
    if sensed.shape[-2] <= _MANY or view.station is not None:
        return kron.eigenvectors(sensed @ sensed.mH)[..., -rank:]
    # The paths span the link's rows. That span's own derivative does not reach the eigenbeams.
    surface = view.irs.aperture
    span = torch.linalg.qr(surface.response(coordinates.detach()[..., : surface.dims]).mH).Q
    thin = pad(sensed @ span, (0, max(rank - span.shape[-1], 0)))
    beams = thin @ kron.eigenvectors(thin.mH @ thin)[..., -rank:].flip(-1)
    # A link of fewer paths is filled up with single antennas.
    eye = torch.eye(*beams.shape[-2:]).to(beams)
    filling = 1e-5 * root(kron.energy(beams, 2))[..., None, None] * eye
    return torch.linalg.qr(beams + filling).Q.flip(-1)


def as_measured(view: PathView, y: Tensor, side: int, basis: Tensor | None) -> Tensor:
    """Rearrange a tensor like the view's y into one link's problem's y: (..., R·K_I, E), or
    (..., N, 1) under a schedule."""
    if view.schedule is not None:
        return y.flatten(-3).unsqueeze(-1)
    y = y.movedim(-1 if side == USER else -2, -3)
    if basis is not None:
        y = (basis @ y.flatten(-2)).unflatten(-1, y.shape[-2:])
    return y.flatten(-3, -2)


def updated(
    view: PathView,
    links: PathState,
    conditional: Conditional,
    paths: PathList,
    residual_var: Tensor,
) -> PathState:
    """Return the links with one's paths replaced by those fitted to its problem."""
    if conditional.side == USER:
        paths = paths._replace(gains=paths.gains / conditional.unit.unsqueeze(-1))
        return PathState(link_of(view, USER, paths), links.station, residual_var)
    if view.irs.aperture.panel_dims:
        return _with_unit_panels(view, links, paths, conditional.unit)
    size = root(kron.energy(paths.gains, 1))
    station = link_of(view, STATION, paths._replace(gains=paths.gains / size.unsqueeze(-1)))
    (paths, sensed), factor = links.user, (size / conditional.unit).unsqueeze(-1)
    user = PathLink(paths._replace(gains=paths.gains * factor), sensed * factor.unsqueeze(-1))
    return PathState(user, station, links.residual_var)


def _with_unit_panels(view: PathView, links: PathState, new: PathList, unit: Tensor) -> PathState:
    """Take the station's `new` paths, with gains of unit norm on each panel.

    On a panel where no user has a path yet, the fit gives the station gains of zero, through which
    no user's path could ever be found. There its leading path is given a gain again.
    """
    user, is_on = links.user.paths, _by_panel(view, new)
    powers = (is_on * kron.abs2(new.gains).unsqueeze(-1)).sum(-2, keepdim=True)
    is_unseen = (is_on & (powers < _TINY_GAIN**2)).any(-1)
    gains = new.gains + _TINY_GAIN * (is_unseen & _leads_its_panel(view, new))
    sizes = root((is_on * kron.abs2(gains).unsqueeze(-1)).sum(-2, keepdim=True))
    station = new._replace(gains=gains / (is_on * sizes).sum(-1))
    factors = (_by_panel(view, user) * sizes).sum(-1) / unit.unsqueeze(-1)
    user = user._replace(gains=user.gains * factors)
    return PathState(link_of(view, USER, user), link_of(view, STATION, station), links.residual_var)


def _by_panel(view: PathView, paths: PathList) -> Tensor:
    """Mark the panel (..., P, panels) that each path meets."""
    surface = view.irs.aperture
    numbers = torch.arange(len(surface.array.panels), device=paths.gains.device)
    return surface.panel_of(paths.coordinates).unsqueeze(-1) == numbers


def _leads_its_panel(view: PathView, paths: PathList) -> Tensor:
    """Mark the path (..., P) with the largest γ on each panel."""
    is_on = _by_panel(view, paths)
    largest = (paths.gamma.unsqueeze(-1) * is_on).amax(-2, keepdim=True)
    return paths.present & (is_on & (paths.gamma.unsqueeze(-1) == largest)).any(-1)


def shifted(view: PathView, links: PathState, find: Callable[..., Tensor]) -> PathState:
    """Add a shift δ to the station's directions at the surface, and −δ to the user's.

    `find` is the function of `models/shift.py` that returns δ.
    """
    y, strongest = view.y.movedim(-3, -1), []  # (..., K_P, R, K_I)
    for link in (links.station, links.user):
        basis = _eigenbeams(view, link, min(BEAMS, link.sensed.shape[-2])).flip(-1).mH
        y = (basis.unsqueeze(-3) @ y).transpose(-2, -3)
        strongest.append(basis @ link.sensed)
    station, user = strongest
    surface, user = view.irs.aperture, user * view.per_subcarrier
    step = find(view.irs.settings, surface.places, y, station, user, links.residual_var)

    def moved_by(side: int, step: Tensor) -> PathLink:
        paths = links.link(side).paths
        step = pad(step, (0, paths.coordinates.shape[-1] - surface.dims)).unsqueeze(-2)
        return link_of(view, side, paths._replace(coordinates=paths.coordinates + step))

    return PathState(moved_by(USER, -step), moved_by(STATION, step), links.residual_var)


def pruned(
    view: PathView, links: PathState, sides: Sequence[int] = BOTH, most: int | None = None
) -> PathState:
    """Drop the paths whose γ is nearly zero, or else all but the `most` with the largest gains.

    Each link keeps its strongest path, and `most` counts for each panel.
    """

    def kept(side: int, paths: PathList) -> PathLink:
        keep = (paths.gamma > _FAINT) | _leads_its_panel(view, paths)
        if most is not None:
            is_on = _by_panel(view, paths)
            sizes = paths.gains.abs().unsqueeze(-1).where(is_on, -1)
            ranks = sizes.argsort(dim=-2, descending=True, stable=True).argsort(-2)
            keep = (is_on & (ranks < most)).any(-1)
        return link_of(view, side, paths.only(keep))

    station = kept(STATION, links.station.paths) if STATION in sides else links.station
    return PathState(kept(USER, links.user.paths), station, links.residual_var)


def _curvature_std(view: PathView, links: PathState, side: int) -> Tensor | None:
    """Estimate the standard deviation (...) of the curvatures' prior from the strong paths.

    Weak paths cannot determine their curvature, and would fit noise with it.
    """
    aperture = view.irs.aperture
    if not aperture.curved or not links.user.paths.gains.shape[-1]:
        return None
    sizes = []
    for paths in (links.user.paths, links.station.paths):
        squares = kron.energy(paths.coordinates[..., aperture.angles : aperture.dims - 1], 1)
        weights = paths.gamma / (paths.gamma + _CLEAR)
        weights = weights.square() + 1e-6 * weights
        sizes.append(kron.divide((weights * squares).sum(-1), weights.sum(-1)))
    user = sizes[USER].mean(USERS, keepdim=True) if side == STATION else sizes[USER]
    return (user.maximum(sizes[STATION]) + _LEAST_CURVATURE**2).sqrt()


class _Linear(NamedTuple):
    """One link's part of the linear model, in C real parameters: the gains' real parts, their
    imaginary parts, and the coordinates."""

    first: Tensor  # (..., (1 + D)·P, R, K): the two factors of [A, A′]
    later: Tensor  # (..., (1 + D)·P, E)
    columns: Tensor  # (C,): each parameter's column of [A, A′]
    factors: Tensor  # (..., C): the factor on that column
    hessian: Tensor  # (..., C, C): half the cost's
    slope: Tensor  # (..., C): minus half the cost's gradient
    prior: Tensor  # (..., C): the precision that limits the step
    cost: Callable[[PathList], Tensor]  # the priors' penalty (...) on the link's paths


def refined_jointly(view: PathView, links: PathState) -> PathState:
    """Take Gauss-Newton steps on both links at once, for a user who is alone at one frequency.

    Where several paths lie in one beam, a change of one link can be undone by the other. Fitting
    the links in turn then converges slowly, and adds false paths to make up for it.
    """
    damping = torch.full_like(links.residual_var, 1e-4)
    beams = [conditioned(view, links, side, _JOINT_RANK).basis for side in BOTH]
    return stacks.until_converged(_step, (view, damping, beams), links, range(_JOINT_STEPS))


def linear_model(
    view: PathView, links: PathState, left: Tensor, beams: Sequence[Tensor | None] = (None, None)
) -> tuple[list[_Linear], Tensor, Tensor]:
    """Return each link's part, and the joint `hessian` and `slope`, at the residual `left`.

    The user's parameters come first, and then the station's. `beams` holds each side's
    `known_beams`.
    """
    conditionals = [conditioned(view, links, side, _JOINT_RANK, beams[side]) for side in BOTH]
    user, station = parts = [_linearised(view, links, each, left) for each in conditionals]
    # Column by column the user's is a[r, k]·b[p], and the station's is a′[p, k]·b′[r]. Under a
    # schedule, a and a′ are the whole columns.
    b_station, b_user = (
        part.later if conditional.basis is None else part.later @ conditional.basis.mT
        for part, conditional in zip(parts[::-1], conditionals, strict=True)
    )
    mine = user.first.unsqueeze(-3) * b_user[..., None, None]
    theirs = station.first.unsqueeze(-2) * b_station[..., None, :, None]
    across = (mine.flatten(-3).conj() @ theirs.flatten(-3).mT)[..., user.columns, :]
    across = across[..., station.columns]
    across = (user.factors.conj().unsqueeze(-1) * across * station.factors.unsqueeze(-2)).real
    rows = torch.cat([user.hessian, across], -1), torch.cat([across.mT, station.hessian], -1)
    return parts, torch.cat(rows, -2), torch.cat([user.slope, station.slope], -1)


def _step(given: Any, links: PathState, _: int) -> tuple[Any, PathState, Tensor]:
    """Take a Levenberg-Marquardt step where it lowers the cost, as `until_converged` expects."""
    view, damping, beams = given
    left = residual(view, links)
    (user, station), hessian, slope = linear_model(view, links, left, beams)
    prior = torch.cat([user.prior, station.prior], -1)
    move = bayes.damped_step(hessian, slope, damping.unsqueeze(-1), prior)
    mine, theirs = (
        link_of(view, side, moved(links.link(side).paths, part))
        for side, part in zip(BOTH, move.tensor_split([len(user.columns)], -1), strict=True)
    )
    trial = PathState(mine, theirs, links.residual_var)

    def cost(links: PathState, left: Tensor) -> Tensor:
        priors = user.cost(links.user.paths) + station.cost(links.station.paths)
        return view.energy(left) + priors

    better = cost(trial, residual(view, trial)) < cost(links, left)
    damping = torch.where(better, damping / 5, (damping * 10).clamp_min(1e-4))
    going = (move * slope).sum(-1) > _ENOUGH * links.residual_var
    return (view, damping, beams), stacks.choose(better, trial, links), going


def _linearised(
    view: PathView, links: PathState, conditional: Conditional, left: Tensor
) -> _Linear:
    """Linearise one link, given the other, at the residual `left`."""
    side, problem, unit, basis = conditional
    paths, lists = links.link(side).paths, links.residual_var.shape
    count, dims = paths.coordinates.shape[-2:]
    first, later = problem.columns(paths.coordinates, derivatives=True)
    later = later * (paths.present * unit.unsqueeze(-1))[..., None, :, None]
    columns = torch.arange(-count, (1 + dims) * count, device=first.device)
    columns[:count] += count
    one = torch.ones_like(paths.gains)
    factors = torch.cat([one, 1j * one, paths.gains.tile(dims)], -1)
    gram = gram_of(first, later, lists)[..., columns.unsqueeze(1), columns]
    y = as_measured(view, left, side, basis)
    matches = stacks.pool(matches_of(first, later, y), lists)

    ridge = bayes.ridge_of(paths.gamma) * unit.square().unsqueeze(-1)
    diagonal = torch.cat([ridge, ridge, bayes.shrinkage(problem, ridge, paths.gains)], -1)
    half, (precision, pull) = links.residual_var[..., None, None] / 2, problem.prior()
    pulled = (half * pull * paths.coordinates.mT).flatten(-2)
    pulls = torch.cat([ridge * paths.gains.real, ridge * paths.gains.imag, pulled], -1)
    prior = half * pad(precision, (2, 0)).unsqueeze(-1) * one.real.unsqueeze(-2)
    if side == STATION:  # fix its strongest path, which removes the ambiguity between the links
        shared = prior.new_ones(2 + dims, 1)
        start = 2 + problem.apertures[0].dims
        shared[start : start + problem.apertures[1].dims] = 0
        if view.is_wired:  # matrices show its direction at the surface
            shared[2:start] = 0
        power = kron.abs2(paths.gains)
        strongest = torch.arange(count, device=power.device) == power.argmax(-1, keepdim=True)
        prior = prior + _HELD * shared * strongest.unsqueeze(-2)

    def cost(paths: PathList) -> Tensor:
        pulled = half * pull * paths.coordinates.mT.square()
        return (ridge * kron.abs2(paths.gains)).sum(-1) + pulled.sum((-1, -2))

    hessian = (factors.conj().unsqueeze(-1) * gram * factors.unsqueeze(-2)).real
    mine, theirs = product_rule(first, later)
    settings = y.shape[-2] if view.schedule else left.shape[-3]
    return _Linear(
        first=first[..., mine, :, :].flatten(-3, -2).unflatten(-1, (-1, settings)),
        later=later[..., theirs, :, :].flatten(-3, -2),
        columns=columns,
        factors=factors,
        hessian=hessian + torch.diag_embed(diagonal),
        slope=(factors.conj() * matches[..., columns]).real - pulls,
        prior=prior.flatten(-2) + torch.finfo(prior.dtype).tiny ** 0.5,
        cost=cost,
    )


def moved(paths: PathList, move: Tensor) -> PathList:
    """Return the paths after a move (..., C)."""
    move = move.unflatten(-1, (-1, paths.gains.shape[-1])).mT
    gains = paths.gains + torch.complex(move[..., 0], move[..., 1])
    return PathList(paths.coordinates + move[..., 2:], gains, paths.gamma)
