"""The two links, each with its own list of paths, and the problem of fitting one given the other.

Under setting k the received signal is Y_k = H_bs·Θ_k·H_ms·X + noise, which is linear in either link
if the other is given. Each of the user's P paths combines with each of the station's P' paths, so
P + P' paths describe P·P' cascaded paths. A weak cascaded path is therefore known once its two
parts have been observed in strong ones.

The split into two links is not unique. A common direction at the surface, a curvature, a delay and
a complex scale can be moved from one link to the other without changing the cascaded channel. Only
non-diagonal settings reveal the direction. The scale is fixed here by giving the station's gains
unit norm on each panel.

"..." is the four leading axes of this package. The surface has L elements and K_I settings, the
user M antennas, and the station B antennas. E counts the outputs of a link's own end, and R the
outputs or eigenbeams of the other link. A path has D coordinates.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import BAND, USERS, search
from krosbl_torch.models.paths.apertures import superposed
from krosbl_torch.models.paths.matrix_axis import MatrixAxis
from krosbl_torch.models.paths.posterior import PathList
from krosbl_torch.models.paths.problem import Axis, PathProblem, safe_sqrt
from krosbl_torch.models.paths.scheduled import Slots
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.shift import BEAMS
from krosbl_torch.physics.settings import BOTH, STATION, USER

# The values of these constants are empirical, unless a comment derives them.
# The station's first paths start with this γ.
_START_GAMMA = 50
# At this γ, a path's curvature, which is a phase at the surface's edge, is known to about 0.1
# radian. Paths with a smaller γ count little towards the curvatures' prior.
_CURVATURE_GAMMA = 300.0
# The standard deviation of the curvatures' prior is at least this many radians.
_LEAST_CURVATURE = 0.05
# A path with a smaller γ is pruned. The E-step shrinks a gain by about γ/(1 + γ), so such a path
# keeps less than a hundredth of its power.
_PRUNING_GAMMA = 0.1
# For an end with more outputs than this, the eigenbeams are computed within the span of the paths,
# which is cheaper than a full eigendecomposition.
_MAX_DENSE_OUTPUTS = 32
# A station's path with this gain hardly changes the fit, but lets the search find the users' paths
# on its panel.
_TINY_GAIN = 1e-4


class PathLink(NamedTuple):
    """One link. Its paths have coordinates at the surface, at the end, and in delay, in order."""

    paths: PathList
    sensed: Tensor  # (..., E, L): the link's matrix, from the L elements to its end's E outputs


class PathState(NamedTuple):
    """The state that passes from layer to layer."""

    user: PathLink
    station: PathLink  # with U = 1, and once fitted with gains of unit norm on each panel
    residual_var: Tensor  # (...): each user's residual variance

    def link(self, side: int) -> PathLink:
        """Return the link on this `side`."""
        return self.station if side == STATION else self.user


class Conditional(NamedTuple):
    """One link's problem, given the other link."""

    side: int
    problem: PathProblem
    gain_scale: Tensor  # (...): a path's gain in `problem` is this times its gain in the link
    # (..., R, all of the other link's outputs): the projection on that link's R strongest
    # eigenbeams, or None if y is not projected.
    basis: Tensor | None


def start(view: PathView) -> PathState:
    """Return the first state, in which the user has no paths and the station has its first paths.

    Their coordinates are `view.station_start` if that is given. Otherwise the station has one path,
    which leaves the surface at broadside and reaches the BS from the direction with the most power.
    """
    if view.station_start is not None:
        return start_at(view, view.station_start)
    # Broadside has coordinates of zero at the surface.
    return start_at(view, pad(strongest_beam(view), (view.irs.aperture.dims, 0)))


def strongest_beam(view: PathView) -> Tensor:
    """Return the point (..., 1, dims) of the BS's search grid where a group has the most power."""
    y = view.schedule_adjoint(view.y).detach()  # This is y itself, unless there is a schedule.
    bs = view.ends[STATION]
    # Beamform each row of y, one for each setting and pilot symbol, towards each grid point.
    beamformed = search.beamformed(bs, y.flatten(4, 5))  # (..., rows, grid points)
    powers = kron.energy(beamformed.mT, 1).sum((USERS, BAND), True)
    return bs.aperture.grid[powers.argmax(-1, keepdim=True)]


def start_at(view: PathView, coordinates: Tensor) -> PathState:
    """Return a first state whose station has paths of unit gain at coordinates (..., P, D).

    The coordinates are those at the surface and at the BS. The delays are set to zero.
    """
    one = torch.ones_like(coordinates[..., 0])
    coordinates = pad(coordinates, (0, len(view.delay_axes)))
    paths = PathList(coordinates, one.to(view.y.dtype), _START_GAMMA * one)
    return with_new_users(view, link_of(view, STATION, paths))


def with_new_users(view: PathView, station: PathLink) -> PathState:
    """Return a state with this station's link, and with no paths for any user."""
    y = view.y
    dims = sum(axis.aperture.dims for axis in view.axes(USER))
    paths = PathList.empty(y.real.new_zeros(*y.shape[:3], 1), dims)
    zero_link = y.new_zeros(*y.shape[:4], view.ends[USER].outputs, station.sensed.shape[-1])
    station = trees.each(lambda tensor: tensor.expand(len(y), *tensor.shape[1:]), station)
    return PathState(PathLink(paths, zero_link), station, torch.ones_like(view.noise_var))


def link_of(view: PathView, side: int, paths: PathList) -> PathLink:
    """Return the link that has these paths."""
    return PathLink(paths, matrix(view, side, paths, sensed=True))


def matrix(view: PathView, side: int, paths: PathList, sensed: bool = False) -> Tensor:
    """Return H_msᵀ (..., M, L) or H_bs (..., B, L), as the sum of these paths.

    With `sensed`, the end's sensing matrix is applied, which gives (..., E, L). If the caller has
    given H_bs, that matrix is returned for the station, and its paths are ignored.
    """
    if side == STATION and view.known_station is not None:
        return view.ends[side].sense(view.known_station.mT).mT if sensed else view.known_station
    apertures = [axis.aperture for axis in view.axes(side)]
    sense = view.ends[side].sense if sensed else None
    return superposed(apertures, paths.coordinates, paths.gains, sense)


def matrices(view: PathView, links: PathState) -> tuple[Tensor, Tensor]:
    """Return H_msᵀ (..., M, L) and H_bs (..., B, L)."""
    return matrix(view, USER, links.user.paths), matrix(view, STATION, links.station.paths)


def residual(view: PathView, links: PathState) -> Tensor:
    """Return y minus the signal that the links predict, in the shape of `view.y`."""
    irs, *later = view.axes(USER)
    paths, sensed = links.user
    if view.moving:  # The user's link changes with the setting, so it is summed path by path.
        irs = irs.given_other_link(links.station.sensed, side=USER)
        problem = _problem_of_axes(view, (irs, *later))
        predicted = problem.predicted(paths.coordinates, paths.gains).mT
    else:  # This is H_bs·Θ_k·H_ms·X for all k, times the factor 1/√F of the delay's axis.
        predicted = irs.received(links.station.sensed, sensed * view.subcarrier_scale)
    return view.y - view.in_y_shape(predicted)


def _problem_of_axes(view: PathView, axes: tuple[Any, ...]) -> PathProblem:
    """Return a problem that serves only to compute the columns of these axes."""
    return PathProblem(view.y, axes, view.samples, view.noise_var)


def conditioned(
    view: PathView, links: PathState, side: int, rank: int, known_beams: Tensor | None = None
) -> Conditional:
    """Return the linear problem of the link on this `side`, with the other link held fixed.

    The other link becomes a part of the surface's sensing matrix, after it is scaled to unit mean
    energy per element. To save time, y is projected on the other link's `rank` strongest
    eigenbeams, which hold most of the signal. `known_beams` is the `basis` of an earlier call, and
    may be passed if the other link has hardly changed since.
    """
    other = links.link(1 - side)
    other_link = other.sensed
    samples = view.samples
    # Rounding errors count as noise, since paths fitted to them disturb the true paths. For a y of
    # unit energy, their variance is taken as an empirical 1/30 of the machine epsilon.
    noise_var = view.noise_var.clamp_min(torch.finfo(view.noise_var.dtype).eps / 30)

    # Project on the other link's eigenbeams. A schedule mixes all beams, so it needs them all.
    basis = None
    rank = rank * view.beams_factor  # Several panels, or a known H_bs, need more eigenbeams.
    outputs = other_link.shape[-2]
    is_kronecker = view.schedule is None
    if rank < outputs and is_kronecker:
        basis = _eigenbeams(view, other, rank).mH if known_beams is None else known_beams
        # The projection keeps a fraction of the samples. At least one for each setting is counted.
        K_I = view.y.shape[-3]
        samples = (samples * (rank / outputs)).clamp_min(K_I)
    if view.known_station is not None and side == USER and is_kronecker:
        basis, noise_var = _whitened(view, links, min(rank, outputs), noise_var)
    if basis is not None:
        other_link = basis @ other_link
    y = as_measured(view, view.y, side, basis)

    other_powers = kron.abs2(other.paths.gains.detach())  # (..., P')
    # This is the other link's mean energy (...) per element and subcarrier.
    mean_energy = kron.energy(other_link, 2).mean(-1, keepdim=True) / other_link.shape[-1]
    weight = torch.ones_like(mean_energy)  # of each user
    if side == STATION and view.users > 1:
        # All users' y form one problem. Each is weighted by its inverse residual variance, as
        # in weighted least squares. A user whose link is zero is left out, unless all are zero.
        is_used = (mean_energy > 0) | (mean_energy == 0).all(USERS, keepdim=True)
        weight = is_used / links.residual_var
        weight = kron.divide(weight, weight.sum(USERS, keepdim=True))
        y = y * safe_sqrt(weight)[..., None, None]
        other_powers = other_powers * weight.unsqueeze(-1)
        noise_var = (weight * noise_var).mean(USERS, keepdim=True)  # per sample of the weighted y
        mean_energy = (weight * mean_energy).sum(USERS, keepdim=True)
        samples = samples.sum(USERS, keepdim=True)
    gain_scale = safe_sqrt(mean_energy)
    # This factor weights the other link as y was weighted, and scales it to unit mean energy.
    link_scale = (safe_sqrt(weight) / gain_scale)[..., None, None]

    # Put the scaled other link into the surface's axis.
    irs = view.moving or view.irs
    if view.moving and side == STATION:
        # A moving user's link changes with the setting, so the axis needs each of its paths.
        coordinates, gains, _ = other.paths
        _, later_factor = _problem_of_axes(view, view.axes(USER)).columns(coordinates)
        # These are the paths' signals (..., P, outputs) at the MS. The later factor includes the
        # 1/√F of the delay's axis, which is undone since the station's own axis applies it again.
        at_ms = later_factor.squeeze(-3) * gains.unsqueeze(-1) * link_scale / view.subcarrier_scale
        at_ms = at_ms if basis is None else at_ms @ basis.mT
        irs = view.moving.for_station(coordinates, at_ms)  # the axis with the user's paths fixed
    steps = other.paths.coordinates.detach()[..., : view.irs.aperture.step_dims]
    # The search for new paths approximates the columns' energies from the other link's paths.
    other_paths = (steps, other_powers) if view.known_station is None else None
    irs = irs.given_other_link(other_link * link_scale, side, other_paths)
    # Under a schedule, `slots` holds each setting's sensing matrices at the two links' ends.
    slots = None if view.schedule is None else Slots.of_link(view.schedule, side)
    if slots is not None and slots.other_end is not None and isinstance(irs, Axis):
        # The matrices at the other link's end are merged into the surface's sensing matrix. Doing
        # so once is faster than applying them to every column.
        irs = MatrixAxis.scheduled(irs, slots.other_end)
        slots = slots._replace(other_end=None)
    axes = (irs, view.ends[side], *view.delay_axes)
    problem = PathProblem(y, axes, samples, noise_var, _curvature_std(view, links, side), slots)
    return Conditional(side, problem, gain_scale, basis)


def _whitened(
    view: PathView, links: PathState, rank: int, noise_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the whitened eigenbeams of a known H_bs, and a new `noise_var` (...).

    The eigenbeams (..., rank, the BS's outputs) are scaled so that the residual has the same
    variance in each. `noise_var` is multiplied by the largest of their squared scales.

    The user's paths that are not yet found add to each beam's residual in proportion to the beam's
    strength. After the scaling, a weak beam's samples are as useful as a strong one's.
    """
    station = links.station.sensed
    basis = _eigenbeams(view, links.station, rank).mH
    strengths = kron.energy(basis @ station, 1)
    strengths = strengths / strengths.sum((BAND, -1), keepdim=True)
    # A user's residual energy beyond the noise, over all subcarriers, is that of the missing paths.
    missing = (view.energy(residual(view, links)) - view.samples * view.noise_bound).clamp_min(0)
    per_beam = view.y.shape[-3] * view.y.shape[-2]  # K_I·K_P measurements
    variances = view.noise_bound.unsqueeze(-1) + missing.unsqueeze(-1) * strengths / per_beam
    weights = 1 / variances
    # The weights are normalised so that they leave the signal's energy unchanged.
    weights = weights / (weights * strengths).sum((BAND, -1), keepdim=True)
    return basis * weights.sqrt().unsqueeze(-1), noise_var * weights.amax((BAND, -1)).unsqueeze(-1)


def _eigenbeams(view: PathView, link: PathLink, rank: int) -> Tensor:
    """Return a link's `rank` strongest eigenbeams (..., E, rank), orthonormal and weakest first."""
    sensed = link.sensed
    if sensed.shape[-2] <= _MAX_DENSE_OUTPUTS or view.known_station is not None:
        return kron.eigenvectors(sensed @ sensed.mH)[..., -rank:]
    # The link's rows lie in the span of its P paths' responses, so a P×P eigenproblem suffices. The
    # eigenbeams do not depend on the basis of that span, so the basis needs no gradient.
    surface = view.irs.aperture
    responses = surface.response(link.paths.coordinates.detach()[..., : surface.dims])
    span = torch.linalg.qr(responses.mH).Q
    reduced = pad(sensed @ span, (0, max(rank - span.shape[-1], 0)))
    beams = reduced @ kron.eigenvectors(reduced.mH @ reduced)[..., -rank:].flip(-1)
    # With fewer paths than `rank`, some beams are zero. A tiny multiple of the identity lets the QR
    # decomposition complete the basis.
    eye = torch.eye(*beams.shape[-2:]).to(beams)
    filling = 1e-5 * safe_sqrt(kron.energy(beams, 2))[..., None, None] * eye
    return torch.linalg.qr(beams + filling).Q.flip(-1)


def as_measured(view: PathView, y: Tensor, side: int, basis: Tensor | None) -> Tensor:
    """Rearrange a tensor in the shape of `view.y` to the shape of y in this side's problem.

    The result is (..., R·K_I, E), after projection on `basis` if that is given. Under a schedule it
    is one column (..., N, 1) of all N measurements.
    """
    if view.schedule is not None:
        return y.flatten(-3).unsqueeze(-1)
    y = y.movedim(-1 if side == USER else -2, -3)  # The other link's outputs come first.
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
    """Return the state in which one link has the `paths` that were fitted to its problem.

    The station's gains are kept at unit norm on each panel, and their scale is moved to the user's
    gains. Only a fit of the user's link updates `residual_var`.
    """
    if conditional.side == USER:
        paths = paths._replace(gains=paths.gains / conditional.gain_scale.unsqueeze(-1))
        return PathState(link_of(view, USER, paths), links.station, residual_var)
    if view.irs.aperture.panel_dims:
        return _with_unit_panels(view, links, paths, conditional.gain_scale)
    norm = safe_sqrt(kron.energy(paths.gains, 1))
    station = link_of(view, STATION, paths._replace(gains=paths.gains / norm.unsqueeze(-1)))
    factor = (norm / conditional.gain_scale).unsqueeze(-1)
    user_paths = links.user.paths._replace(gains=links.user.paths.gains * factor)
    user = PathLink(user_paths, links.user.sensed * factor.unsqueeze(-1))
    return PathState(user, station, links.residual_var)


def _with_unit_panels(
    view: PathView, links: PathState, new: PathList, gain_scale: Tensor
) -> PathState:
    """Return the state with the station's `new` paths, whose gains get unit norm on each panel.

    On a panel where no user has a path yet, the fit gives the station gains of zero. No user's path
    could then ever be found on that panel, so the station's path with the largest γ there is given
    a nonzero gain. The gains of `new` are `gain_scale` (...) times those of the link.
    """
    user = links.user.paths
    is_on = _panel_mask(view, new)
    panel_powers = (is_on * kron.abs2(new.gains).unsqueeze(-1)).sum(-2, keepdim=True)
    is_on_empty_panel = (is_on & (panel_powers < _TINY_GAIN**2)).any(-1)
    gains = new.gains + _TINY_GAIN * (is_on_empty_panel & _has_largest_gamma(view, new))
    panel_norms = safe_sqrt((is_on * kron.abs2(gains).unsqueeze(-1)).sum(-2, keepdim=True))
    station = new._replace(gains=gains / (is_on * panel_norms).sum(-1))
    # The norm of each panel's gains is moved to the user's paths on that panel.
    factors = (_panel_mask(view, user) * panel_norms).sum(-1) / gain_scale.unsqueeze(-1)
    user = user._replace(gains=user.gains * factors)
    return PathState(link_of(view, USER, user), link_of(view, STATION, station), links.residual_var)


def _panel_mask(view: PathView, paths: PathList) -> Tensor:
    """Return a mask (..., P, panels) of the panel that each path lies on."""
    surface = view.irs.aperture
    numbers = torch.arange(len(surface.array.panels), device=paths.gains.device)
    return surface.panel_of(paths.coordinates).unsqueeze(-1) == numbers


def _has_largest_gamma(view: PathView, paths: PathList) -> Tensor:
    """Return a mask (..., P) of the paths that have the largest γ on their panel."""
    is_on = _panel_mask(view, paths)
    largest = (paths.gamma.unsqueeze(-1) * is_on).amax(-2, keepdim=True)
    return paths.present & (is_on & (paths.gamma.unsqueeze(-1) == largest)).any(-1)


def shifted(view: PathView, links: PathState, find_shift: Callable[..., Tensor]) -> PathState:
    """Add a shift δ to the station's phase steps at the surface, and −δ to the user's.

    Such a shift changes y only if the settings are not diagonal. `find_shift` returns the δ that
    fits y best. It is `shift_step` (one Gauss-Newton step) or `shift_search` (a grid search).
    """
    # Project y and both links on each link's `BEAMS` strongest eigenbeams. Each pass of the loop
    # projects axis −2 of y, and then exchanges it with the other link's axis.
    y = view.y.movedim(-3, -1)  # (..., the MS's outputs, the BS's outputs, K_I)
    projected_links = []
    for link in (links.station, links.user):
        basis = _eigenbeams(view, link, min(BEAMS, link.sensed.shape[-2])).flip(-1).mH
        y = (basis.unsqueeze(-3) @ y).transpose(-2, -3)
        projected_links.append(basis @ link.sensed)
    station, user = projected_links
    user = user * view.subcarrier_scale
    surface = view.irs.aperture
    shift = find_shift(view.irs.settings, surface.places, y, station, user, links.residual_var)

    def moved_by(side: int, shift: Tensor) -> PathLink:
        """Return one link with the shift added to all its paths' coordinates at the surface."""
        paths = links.link(side).paths
        shift = pad(shift, (0, paths.coordinates.shape[-1] - surface.dims)).unsqueeze(-2)
        return link_of(view, side, paths._replace(coordinates=paths.coordinates + shift))

    return PathState(moved_by(USER, -shift), moved_by(STATION, shift), links.residual_var)


def pruned(
    view: PathView, links: PathState, sides: Sequence[int] = BOTH, max_paths: int | None = None
) -> PathState:
    """Drop the paths whose γ is nearly zero, except the one with the largest γ on each panel.

    If `max_paths` is given, keep instead that many paths with the largest gains on each panel. The
    user's link is always pruned, and the station's only if `sides` lists it.
    """

    def pruned_link(side: int, paths: PathList) -> PathLink:
        keep = (paths.gamma > _PRUNING_GAMMA) | _has_largest_gamma(view, paths)
        if max_paths is not None:
            is_on = _panel_mask(view, paths)
            magnitudes = paths.gains.abs().unsqueeze(-1).where(is_on, -1)
            ranks = magnitudes.argsort(dim=-2, descending=True, stable=True).argsort(-2)
            keep = (is_on & (ranks < max_paths)).any(-1)
        return link_of(view, side, paths.only(keep))

    station = pruned_link(STATION, links.station.paths) if STATION in sides else links.station
    return PathState(pruned_link(USER, links.user.paths), station, links.residual_var)


def _curvature_std(view: PathView, links: PathState, side: int) -> Tensor | None:
    """Estimate the standard deviation (...) of the curvatures' prior.

    The variance is `_LEAST_CURVATURE`² plus the mean squared norm of the strong paths' curvatures,
    in the link where that mean is larger. Without a prior, a weak path's curvature would fit noise.
    The result is None if curvatures are not modelled, or if the user has no paths yet.
    """
    aperture = view.irs.aperture
    if not aperture.curved or not links.user.paths.gains.shape[-1]:
        return None
    mean_squares = []
    for paths in (links.user.paths, links.station.paths):
        # The last curvature is a cubic or a mixed term, and only the quadratic terms are counted.
        squares = kron.energy(paths.coordinates[..., aperture.step_dims : aperture.dims - 1], 1)
        # The weight falls steeply for a small γ, but is positive for every path that is present.
        weights = paths.gamma / (paths.gamma + _CURVATURE_GAMMA)
        weights = weights.square() + 1e-6 * weights
        mean_squares.append(kron.divide((weights * squares).sum(-1), weights.sum(-1)))
    user = mean_squares[USER].mean(USERS, keepdim=True) if side == STATION else mean_squares[USER]
    return (user.maximum(mean_squares[STATION]) + _LEAST_CURVATURE**2).sqrt()
