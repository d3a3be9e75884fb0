"""One iteration of sparse Bayesian learning on the two links' paths, classical or learned.

Given the other link, y is linear in a link's gains: y = A·gains + noise. A layer takes
these steps for the user's link, and then for the station's:

1. It adds the paths that best match the residual.
2. The E-step finds the posterior of the gains.
3. A damped Gauss-Newton step moves the coordinates of all paths.
4. The M-step sets each path's prior variance γ, and drives it towards zero if noise alone could
   explain the path.

In a learned layer, a small network called the controller corrects steps 3 and 4 for each path. A
path's power is the energy that only this path explains, in residual variances. "..." is the four
leading axes of this package, P counts a link's paths, and D counts the coordinates of a path.

Each `problem` here is that of one link. Its axes are the surface (0), the end (1) and any delay.
Without a schedule, its y and a posterior's `residual` are (..., R·K_I, E), for R outputs or
eigenbeams of the other link, K_I settings, and E outputs of the link's own end. A path's column is
the Kronecker product of a first factor with R·K_I entries, and a later factor with E entries that
belongs to the end and the delay.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from krosbl_torch.core import kron
from krosbl_torch.core.devices import constant, placed
from krosbl_torch.core.precision import full_precision
from krosbl_torch.models.paths import BAND, USERS, stacks
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths import posterior as bayes
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathLink, PathState
from krosbl_torch.models.paths.lobes import on_best_lobes
from krosbl_torch.models.paths.posterior import PathList, PathPosterior, infer
from krosbl_torch.models.paths.problem import PathProblem
from krosbl_torch.models.paths.search import strongest
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.perceptron import Perceptron
from krosbl_torch.models.shift import shift_step

# The values of these constants are empirical.
# A new path starts with this γ, which is too small to displace the old paths before its M-step.
NEW_GAMMA = 50.0
# The classical Gauss-Newton step adds this fraction of the Hessian's diagonal to the Hessian.
_DAMPING = 0.02
# The detection threshold is this many times the noise peak. The M-step halves the γ of a path whose
# power is at the threshold. A lower value keeps false paths, and a higher one loses weak paths.
DETECTION_FACTOR = 1.6
# Well below that threshold, the M-step multiplies γ by (power / threshold) to this exponent.
_SHARPNESS = 8.0
# The M-step adds this to a path's thresholded power. A path that is nearly switched off then keeps
# a small gain, so its coordinates are still refined and it can be switched on again.
_POWER_FLOOR = 1e-2
# The learned correction to the threshold's logit is multiplied by this factor.
_CORRECTION_SCALE = 4
# A path jumps by 2π, or to a grating lobe, only if the log Bayes factor exceeds this.
_JUMP_LOG_ODDS = 3.0
# The search for new paths examines at least this many cells. A cell is a pair of a direction at the
# end and a delay, on their grids.
_MIN_SEARCH_CELLS = 6
# The controller returns three corrections for each path: to the logit of the M-step's threshold, to
# the logarithm of the damping, and to the logit of half the step size.
OUTPUTS = 3
# This is the number of values that `features` returns for each path.
_FEATURES = 14
# Each of the seven ratios in `features` is limited to about [1/limit, limit]. Its logarithm is then
# multiplied by a scale that brings it to about unit size.
_RATIO_LIMITS = (10**1.5, 1e3, 1e3, 1e3, 1e2, 1e2, 1e6)
_LOG_RATIO_SCALES = (2, 1 / 3, 1 / 3, 1 / 2, 1, 1, 1 / 6)
# Two paths have a closeness of 1/2 if their phase steps differ by this many radians. At a spacing
# of half a wavelength, that is a difference of about 0.1 in the direction cosine.
_CLUSTER_WIDTH = 0.3


class PathLayer(nn.Module):
    """One iteration, which adds paths and takes an E-step, a Gauss-Newton step and an M-step.

    Args:
        adds: how many paths to add to the user's link and to the station's, for each panel.
        rank: how many of the other link's strongest eigenbeams y is projected on.
        remaining: the fraction of the network's layers that come after this one. The controllers
            take it as a feature.
        controllers: a `PathController` for each link, shared by all layers. The layer then also has
            its own learned offsets for them. Without controllers, the layer is classical and has no
            parameters.
    """

    def __init__(
        self,
        adds: tuple[int, int],
        rank: int,
        remaining: float,
        controllers: nn.ModuleList | None = None,
    ) -> None:
        super().__init__()
        self.adds = adds
        self.rank = rank
        self.remaining = remaining
        self.controllers = controllers
        # For each link, these are added to the outputs of its controller.
        self.offsets = None if controllers is None else nn.Parameter(torch.zeros(2, OUTPUTS))

    @full_precision
    def forward(self, view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> PathState:
        """Update each link that `sides` lists, in turn. A link that is not listed stays fixed."""
        sides = view.unknown_sides(sides)  # This drops STATION if the caller has given H_bs.
        for side in sides:
            links = self.fit_link(view, links, side)
        if view.is_non_diagonal and STATION in sides:
            # Non-diagonal settings determine how a direction is split between the two links, so a
            # Gauss-Newton step moves a common phase step from one link to the other.
            links = two_links.shifted(view, links, shift_step)
        return links

    def fit_link(
        self,
        view: PathView,
        links: PathState,
        side: int,
        adds: int | None = None,
        min_power: float = 0,
    ) -> PathState:
        """Update the link on this `side`, while the other link stays fixed.

        `adds`, if given, replaces the layer's own number of new paths. A new path is accepted only
        if its power exceeds `min_power` times the noise peak.
        """
        if side == USER and view.users > stacks.USERS_PER_BLOCK:
            # Given the station's link the users are independent, so they are fitted in blocks.
            def fit_users(block_view: PathView, block_links: PathState) -> tuple[PathLink, Tensor]:
                """Return the fitted link and the residual variance of one block of users."""
                fitted = self.fit_link(block_view, block_links, USER, adds, min_power)
                return fitted.user, fitted.residual_var

            user, residual_var = stacks.by_users(fit_users, view.users, view, links)
            return links._replace(user=user, residual_var=residual_var)

        conditional = two_links.conditioned(view, links, side, self.rank)
        # For each list, `problem.samples` counts y's samples. `problem.coordinates` describes the
        # ranges of a path's coordinates, on which the noise peak depends.
        problem = conditional.problem
        paths = links.link(side).paths
        if min_power:  # Earlier calls may have rejected new paths, which leaves empty entries.
            paths = paths.without_padding()

        per_panel = self.adds[side] if adds is None else adds
        count = per_panel * len(view.irs.aperture.array.panels)
        if count:
            with torch.no_grad():
                gains = paths.gains * conditional.gain_scale.unsqueeze(-1)  # at the problem's scale
                residual = problem.y - problem.predicted(paths.coordinates, gains)
            cells = max(_MIN_SEARCH_CELLS, 2 * count)
            # These are the coordinates (..., count, D) of the best matches, best first, and the
            # energy (..., count) of the residual that each would explain.
            candidates, explained = strongest(problem, residual, count, cells=cells)
            energy = stacks.pool(kron.energy(residual, 2), problem.samples.shape)
            variance = (energy / problem.samples).maximum(problem.noise_var).unsqueeze(-1)
            is_accepted = explained > min_power * problem.coordinates.noise_peak * variance
            if min_power and is_accepted.is_cpu:  # Reading a count would wait for a GPU.
                # The candidates are sorted, so those that every list rejects are the last ones.
                needed = int(is_accepted.sum(-1).max())
                candidates = candidates[..., :needed, :]
                is_accepted = is_accepted[..., :needed]
            paths = paths.extended(candidates, NEW_GAMMA * is_accepted.to(variance))

        posterior = infer(problem, paths)
        paths = self.update(problem, posterior, side)
        threshold = DETECTION_FACTOR * problem.coordinates.noise_peak
        # If the end has fewer outputs than antennas, a distant direction there may fit better.
        paths = on_best_lobes(problem, paths, posterior.residual_var, threshold)
        return two_links.updated(view, links, conditional, paths, posterior.residual_var)

    def update(self, problem: PathProblem, posterior: PathPosterior, side: int) -> PathList:
        """Move the paths, take the M-step on each γ, and solve for the gains again.

        Let s be the energy of the part of a path's column that the other paths cannot represent
        (Tipping and Faul's sparsity factor). Let ρ be the path's power. The M-step is then about

            γ = ρ/s · sigmoid(_SHARPNESS · log(ρ / detection threshold) + learned correction).
        """
        s, power = posterior.leave_one_out()
        corrections = s.new_zeros(1, OUTPUTS)
        if self.controllers is not None and self.offsets is not None:
            inputs = features(problem, posterior, s, power, self.remaining)
            offsets = placed(self.offsets, inputs)[side]  # with the inputs' device and dtype
            corrections = self.controllers[side](offsets, inputs)  # offsets + network(inputs)
        threshold_correction, log_damping, step_logit = corrections.unbind(-1)
        move = bayes.gauss_newton(problem, posterior, _DAMPING * log_damping.exp())
        step_size = 2 * step_logit.sigmoid()  # This is 1 in a classical layer.
        move = move * step_size.unsqueeze(-1)

        # The evidence is largest at γ = (ρ − 1)/s. That rule would keep paths that fit only noise,
        # because a search over all directions finds ρ near the noise peak in noise alone.
        threshold = DETECTION_FACTOR * problem.coordinates.noise_peak
        log_excess = (power / threshold + 1e-3).log()  # The small term keeps the logarithm finite.
        logit = _SHARPNESS * log_excess + _CORRECTION_SCALE * threshold_correction
        gamma = (power * logit.sigmoid() + _POWER_FLOOR) / s
        # Since y has unit energy, a gain's prior variance γ·residual_var is kept below 2. Two paths
        # could otherwise take huge gains that cancel each other.
        gamma = posterior.paths.present / (1 / gamma + posterior.residual_var.unsqueeze(-1) / 2)
        coordinates = posterior.paths.coordinates + move + two_pi_jumps(problem, posterior)
        coordinates = coordinates + grating_lobe_jumps(problem, posterior)
        return bayes.with_mean_gains(problem, coordinates, gamma)

    def extra_repr(self) -> str:
        """Return the arguments that are shown when the module is printed."""
        return f"adds={self.adds}, rank={self.rank}"


@torch.no_grad()
def two_pi_jumps(problem: PathProblem, posterior: PathPosterior) -> Tensor | float:
    """Return a jump (..., P, D) of ±2π for each phase step that fits better after it, and else 0.

    Phase steps that differ by 2π give the same response at the carrier. At a subcarrier f they are
    multiplied by f/f_c (beam squint), so a band tells them apart. A jump must lower the linearised
    cost, and must lead to a direction that physically exists.
    """
    stretch = problem.apertures[0].stretch
    if len(stretch) == 1:
        return 0.0
    gains = posterior.paths.gains
    count = gains.shape[-1]
    # At each subcarrier, a jump by 2π acts as a small move of 2π times its offset, f/f_c − mean.
    offsets = (stretch - stretch.mean()).unsqueeze(1)
    # The cost's slope in such a move is a weighted sum of the subcarriers' slopes.
    slope = stacks.pool(posterior.unpooled_slope * offsets, posterior.residual_energy.shape)
    # `gram` is the Gram matrix of the P columns, followed by their D·P derivatives.
    derivative_energies = posterior.gram.diagonal(dim1=-2, dim2=-1)[..., count:].real
    hessian = derivative_energies * offsets.square().mean()
    # Rearrange both from (..., D·P) to (..., P, D).
    slope = slope.unflatten(-1, (-1, count)).mT
    hessian = hessian.unflatten(-1, (-1, count)).mT
    # A move t lowers the cost by 2·t·slope − t²·hessian·|gain|², and here |t| = 2π.
    decrease = 4 * math.pi * (slope.abs() - math.pi * hessian * kron.abs2(gains).unsqueeze(-1))
    # A phase step is 2π·spacing·cosine, and the cosine may exceed 1 by 5%. At the surface (index 0)
    # the range doubles, since a direction can be moved between the links, and the cosine is thus
    # the difference of two. A limit of −1 forbids the jump, for coordinates that are not periodic.
    limits = slope.new_tensor(
        [
            2 * math.pi * aperture.array.spacings[dim] * (2.1 if index == 0 else 1.05)
            if dim < aperture.step_dims and aperture.array.is_periodic[dim]
            else -1
            for index, aperture in enumerate(problem.apertures)
            for dim in range(aperture.dims)
        ]
    )
    jumps = 2 * math.pi * slope.sign()
    is_possible = (posterior.paths.coordinates + jumps).abs() <= limits
    is_better = decrease > _JUMP_LOG_ODDS * posterior.residual_var[..., None, None]
    return jumps * (is_possible & is_better)


@torch.no_grad()
def grating_lobe_jumps(problem: PathProblem, posterior: PathPosterior) -> Tensor | float:
    """Return each path's jump (..., P, D) to the surface's grating lobe that fits it best, or 0.

    While other paths are still missing, the search may take a grating lobe for the true direction.
    """
    lobes = problem.axes[0].aperture.grating_lobes  # their offsets from the main lobe
    if not len(lobes):
        return 0.0
    coordinates, gains, _ = posterior.paths
    lists = posterior.residual_energy.shape
    jumps = pad(lobes, (0, 0, 1, 0))  # Jump 0 is zero, and leaves the path where it is.
    jumps = pad(jumps, (0, coordinates.shape[-1] - jumps.shape[1]))
    tried = coordinates.unsqueeze(-2) + jumps  # (..., P, jumps, D)
    first_factor, _ = problem.columns(tried.flatten(-3, -2))
    columns = first_factor.squeeze(-3).unflatten(-2, tried.shape[-3:-1])  # (..., P, jumps, R·K_I)
    # A path's target is the residual plus its own contribution, correlated with its column's later
    # factor (..., P, E), which no jump changes.
    end_energy = kron.energy(posterior.later_factor, 1)
    target = (gains * end_energy).unsqueeze(-1) * columns[..., 0, :]
    target = target + posterior.later_factor.conj() @ posterior.residual.mT
    matches = stacks.pool((columns.conj() * target.unsqueeze(-2)).sum(-1), lists)
    energies = stacks.pool(kron.energy(columns, 1) * end_energy.unsqueeze(-1), lists)
    explained = kron.divide(kron.abs2(matches), energies)
    # A jump must explain more than staying does, by this margin.
    explained[..., 0] += _JUMP_LOG_ODDS * posterior.residual_var.unsqueeze(-1)
    return jumps[explained.argmax(-1)]


class PathController(Perceptron):
    """A small network that maps a path's `features` to corrections of its γ, damping and step.

    The features do not depend on the scale of y, and the same weights serve arrays of any size.
    """

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__(generator, _FEATURES, OUTPUTS)


def features(
    problem: PathProblem, posterior: PathPosterior, s: Tensor, power: Tensor, remaining: float
) -> Tensor:
    """Return the controller's inputs (..., P, 14). Trained weights depend on their order.

    Seven describe the path itself, four count its neighbours, and three describe the problem. All
    scales and offsets are empirical, and bring the values to about unit size. `s` and `power`
    (..., P) are the s and ρ of `PathLayer.update`. `remaining` is the fraction of the layers still
    to come.
    """
    paths = posterior.paths
    residual_var = posterior.residual_var.unsqueeze(-1)
    peak = problem.coordinates.noise_peak
    column_energy = posterior.column_energy + 1e-3  # An empty entry's column has no energy.
    # A neighbour counts fully if its gain's posterior variance is far below its γ = 1/ridge, and if
    # its power is well above the noise peak.
    determined = 1 - posterior.ridge * posterior.variance
    neighbour_weights = determined * torch.sigmoid(power - 1.5 * peak)
    at_surface, at_end = _closeness(problem, paths.coordinates)
    settings = problem.axes[0].outputs
    # This many pairs of a user and a subcarrier share each list of paths.
    pooled = problem.y.shape[USERS] * problem.y.shape[BAND] / paths.gains.shape[USERS]

    squared_gains = kron.abs2(paths.gains)
    ratios = [
        power / peak,  # the power that only this path explains, over the noise peak
        squared_gains * column_energy / (residual_var * peak),  # its whole power, over that peak
        paths.gamma * s / (power + 1),  # its γ, over about the γ that maximises the evidence
        s / column_energy,  # the fraction of its column that the other paths cannot represent
        column_energy,  # how well the measurement observes its direction
        beam_variance(problem, posterior) / residual_var,  # the residual's excess in its beam
        squared_gains,  # for a y of unit energy
    ]
    limits = constant(_RATIO_LIMITS, s)
    logs = (torch.stack(ratios, -1) + 1 / limits).minimum(limits).log()
    logs = logs * constant(_LOG_RATIO_SCALES, s)

    # Count the paths that are close on both arrays, at the surface, at the end, and all paths.
    closeness = torch.stack([at_surface * at_end, at_surface, at_end, torch.ones_like(at_end)], -1)
    neighbours = (closeness * neighbour_weights[..., None, :, None]).sum(-2).log1p()
    neighbours = neighbours * constant((3, 2, 1, 1), s) + constant((0, 0, 0, -1), s)
    # The problem's features are its noise peak, the scarcity of its settings, and `remaining`.
    scarcity = 8 / (settings * pooled) ** 0.5 - 1.5
    of_problem = constant((peak / 6 - 2, scarcity, 2 * remaining - 1), s)
    return torch.cat([logs, neighbours, of_problem.expand(*s.shape, -1)], -1)


def beam_variance(problem: PathProblem, posterior: PathPosterior) -> Tensor:
    """Return the residual's variance (..., P) after beamforming towards each path at its end.

    The outputs of the other link are weighted by that link's Gram matrix. For white noise the
    result is about `residual_var`. Paths that are not yet found raise it, because they pass through
    the same other link, and often reach the end from a similar direction.
    """
    if problem.slots is not None:  # There is a schedule.
        return _beam_variance_by_setting(problem, posterior)
    other_link = problem.axes[0].other_link  # (..., R, the surface's elements)
    end_outputs = posterior.later_factor  # (..., P, E): each path's response at its end's outputs
    assert other_link is not None
    beamformed = end_outputs.conj() @ posterior.residual.mT
    beamformed = beamformed.unflatten(-1, (other_link.shape[-2], -1))  # (..., P, R, K_I)
    # A path's `terms` (R, R) add up to ‖other_linkᴴ·beamformed‖². The expectation of that sum for
    # white noise of unit variance is `noise_energy`.
    terms = (beamformed.conj() @ beamformed.mT) * (other_link @ other_link.mH).unsqueeze(-3)
    lists = posterior.residual_energy.shape
    energy = kron.energy(other_link, 2).unsqueeze(-1) * kron.energy(end_outputs, 1)
    noise_energy = stacks.pool(energy, lists) * beamformed.shape[-1]
    return stacks.pool(terms.real.sum((-1, -2)), lists) / (noise_energy + 1e-12)


def _beam_variance_by_setting(problem: PathProblem, posterior: PathPosterior) -> Tensor:
    """Return `beam_variance` under a schedule, where a path's beam changes with the setting.

    That beam is the part of the path's column which belongs to the setting.
    """
    assert problem.slots is not None
    settings = problem.slots.fitted_end.shape[-3]  # K_I, with one sensing matrix for each
    lists = posterior.residual_energy.shape
    # Under a schedule, y is (..., N, 1) for N measurements, and the first factor is a whole column.
    first_factor, _ = problem.columns(posterior.paths.coordinates)
    columns = first_factor.squeeze(-3)  # (..., P, N)
    matches = (columns.conj() * posterior.residual.mT).unflatten(-1, (settings, -1)).sum(-1)
    energy = stacks.pool(kron.energy(columns, 1), lists)
    return stacks.pool(kron.energy(matches, 1), lists) / (energy + 1e-12)


def _closeness(problem: PathProblem, coordinates: Tensor) -> list[Tensor]:
    """Return the closeness (..., P, P) of each pair of paths at the surface, and that at the end.

    It is 1/(1 + d²/_CLUSTER_WIDTH²), where d is the distance between the paths' phase steps as
    points on the unit circle. The diagonal is zero.
    """
    off_diagonal = 1 - torch.diag_embed(coordinates.new_ones(coordinates.shape[-2]))
    closeness = []
    for aperture, part in zip(problem.apertures[:2], problem.split(coordinates), strict=False):
        steps = part[..., : aperture.step_dims]
        points = torch.cat([steps.cos(), steps.sin()], -1)
        squared_distance = 2 * (aperture.step_dims - points @ points.mT)
        closeness.append(off_diagonal / (1 + squared_distance / _CLUSTER_WIDTH**2))
    return closeness
