"""One iteration of sparse Bayesian learning on the two links' paths, classical or learned."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from krosbl_torch.core import kron
from krosbl_torch.core.devices import constant, placed
from krosbl_torch.core.precision import full_precision
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths import posterior as bayes
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.ends import on_best_lobes
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathState
from krosbl_torch.models.paths.posterior import PathList, PathPosterior, infer
from krosbl_torch.models.paths.problem import PathProblem
from krosbl_torch.models.paths.search import strongest
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.perceptron import Perceptron
from krosbl_torch.models.shift import shift_step

NEW_GAMMA = 50.0  # of a new path: too small to displace the old ones before its first M-step
_DAMPING = 0.02  # of the classical step, as a share of the Hessian's diagonal
_SHARPNESS = 8.0  # the exponent of a path's power in the classical M-step's soft threshold
THRESHOLD = 1.6  # the power, over the highest peak of noise, at which that threshold halves γ
_LEAST_GAMMA = 1e-2  # a path that is all but off still follows its peak, and can return
_MARGIN = 3.0  # the log Bayes factor that a jump by 2π, or to a grating lobe, needs
OUTPUTS = 3  # added to a path's logit, and to the logarithms of its damping and of its step
_FEATURES = 14
# Each ratio is clipped to [1/limit, limit], and its logarithm is weighted to about unit size.
_LIMITS = (10**1.5, 1e3, 1e3, 1e3, 1e2, 1e2, 1e6)
_WEIGHTS = (2, 1 / 3, 1 / 3, 1 / 2, 1, 1, 1 / 6)
_CLUSTER = 0.3  # radians of phase step: a tenth in cosine, at half a wavelength


class PathLayer(nn.Module):
    """For the user's link and then the station's: add paths, E-step, move, M-step.

    Args:
        adds: the paths to add to the user's link and to the station's.
        rank: how many of the other link's strongest eigenbeams to use.
        remaining: the share of the layers that come after this layer.
        controllers: one for each link, shared by all layers. Without them nothing is learned.
    """

    def __init__(
        self,
        adds: tuple[int, int],
        rank: int,
        remaining: float,
        controllers: nn.ModuleList | None = None,
    ) -> None:
        super().__init__()
        self.adds, self.rank, self.remaining = adds, rank, remaining
        self.controllers = controllers
        self.offsets = None if controllers is None else nn.Parameter(torch.zeros(2, OUTPUTS))

    @full_precision
    def forward(self, view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> PathState:
        """Update the links in turn. One that `sides` leaves out is known."""
        sides = view.unknown(sides)
        for side in sides:
            links = self.fit_link(view, links, side)
        return (
            two_links.shifted(view, links, shift_step)
            if view.is_wired and STATION in sides
            else links
        )

    def fit_link(
        self, view: PathView, links: PathState, side: int, adds: int | None = None, least: float = 0
    ) -> PathState:
        """Update one link, given the other.

        `adds` replaces the layer's own number. A new path must exceed `least` times the highest
        peak that noise alone would show.
        """
        if side == USER and view.users > stacks.CROWD:
            fitted = partial(self.fit_link, side=USER, adds=adds, least=least)
            each = stacks.by_users(lambda *few: fitted(*few)[::2], view.users, view, links)
            return links._replace(user=each[0], residual_var=each[1])
        conditional = two_links.conditioned(view, links, side, self.rank)
        problem, paths = conditional.problem, links.link(side).paths
        if least:  # outside the fixed schedule, lists differ in length
            paths = paths.shortened()
        count = self.adds[side] if adds is None else adds
        if count := count * len(view.irs.aperture.array.panels):
            with torch.no_grad():  # the residual at the link's current paths
                gains = paths.gains * conditional.unit.unsqueeze(-1)
                left = problem.y - problem.predicted(paths.coordinates, gains)
            new, explained = strongest(problem, left, count, cells=max(6, 2 * count))
            variance = stacks.pool(kron.energy(left, 2), problem.samples.shape) / problem.samples
            variance = variance.maximum(problem.noise_var).unsqueeze(-1)
            taken = explained > least * problem.coordinates.noise_peak * variance
            some = slice(int(taken.sum(-1).max()) if least and taken.is_cpu else None)
            paths = paths.extended(new[..., some, :], NEW_GAMMA * taken[..., some].to(variance))
        posterior = infer(problem, paths)
        paths = self.update(problem, posterior, side)
        price = THRESHOLD * problem.coordinates.noise_peak
        paths = on_best_lobes(problem, paths, posterior.residual_var, price)
        return two_links.updated(view, links, conditional, paths, posterior.residual_var)

    def update(self, problem: PathProblem, posterior: PathPosterior, side: int) -> PathList:
        """Move the paths, take the M-step on each γ, and solve for the gains again."""
        s, power = posterior.leave_one_out()
        learned = s.new_zeros(1, OUTPUTS)
        if self.controllers is not None and self.offsets is not None:
            seen = features(problem, posterior, s, power, self.remaining)
            learned = self.controllers[side](placed(self.offsets, seen)[side], seen)
        trust, damping, step = learned.unbind(-1)
        move = bayes.gauss_newton(problem, posterior, _DAMPING * damping.exp())
        move = move * (2 * step.sigmoid()).unsqueeze(-1)

        # The evidence peaks at γ = (power − 1)/s, but noise alone offers a power of `peak`.
        peak = problem.coordinates.noise_peak
        logit = _SHARPNESS * (power / (THRESHOLD * peak) + 1e-3).log() + 4 * trust
        gamma = (power * logit.sigmoid() + _LEAST_GAMMA) / s
        # Bound γ near the whole channel's power, or two huge paths could cancel each other.
        gamma = posterior.paths.present / (1 / gamma + posterior.residual_var.unsqueeze(-1) / 2)
        coordinates = posterior.paths.coordinates + move + whole_turns(problem, posterior)
        return bayes.with_mean_gains(problem, coordinates + lobe_jumps(problem, posterior), gamma)

    def extra_repr(self) -> str:
        return f"adds={self.adds}, rank={self.rank}"


@torch.no_grad()
def whole_turns(problem: PathProblem, posterior: PathPosterior) -> Tensor | float:
    """Return ±2π (..., P, D) for the phase steps that the residual shows to be a turn off.

    Phase steps that differ by 2π look alike at the carrier, but their beam squint differs.
    """
    stretch = problem.apertures[0].stretch
    if len(stretch) == 1:
        return 0.0
    gains, offsets = posterior.paths.gains, (stretch - stretch.mean()).unsqueeze(1)
    count = gains.shape[-1]
    # A turn acts as a move of 2π times each subcarrier's offset.
    slope = stacks.pool(posterior.matches * offsets, posterior.residual_energy.shape)
    hessian = posterior.gram.diagonal(dim1=-2, dim2=-1)[..., count:].real * offsets.square().mean()
    slope, hessian = (each.unflatten(-1, (-1, count)).mT for each in (slope, hessian))
    decrease = 4 * math.pi * (slope.abs() - math.pi * hessian * kron.abs2(gains).unsqueeze(-1))
    # At the surface a phase step is the difference of two directions', so its range doubles.
    limits = slope.new_tensor(
        [
            2 * math.pi * each.array.spacings[dim] * (2.1 if index == 0 else 1.05)
            if dim < each.angles and each.array.is_periodic[dim]
            else -1
            for index, each in enumerate(problem.apertures)
            for dim in range(each.dims)
        ]
    )
    turns = 2 * math.pi * slope.sign()
    possible = (posterior.paths.coordinates + turns).abs() <= limits
    return turns * (possible & (decrease > _MARGIN * posterior.residual_var[..., None, None]))


@torch.no_grad()
def lobe_jumps(problem: PathProblem, posterior: PathPosterior) -> Tensor | float:
    """Return the moves (..., P, D) to a grating lobe of the surface where a path fits better.

    While other paths are still missing, the search may have taken a lobe for the true direction.
    """
    surface, (coordinates, gains, _) = problem.axes[0], posterior.paths
    if not len(lobes := surface.aperture.grating_lobes):
        return 0.0
    moves, lists = pad(lobes, (0, 0, 1, 0)), posterior.residual_energy.shape  # the first is none
    moves = pad(moves, (0, coordinates.shape[-1] - moves.shape[1]))
    tried = coordinates.unsqueeze(-2) + moves
    columns = problem.columns(tried.flatten(-3, -2))[0].squeeze(-3)
    columns = columns.unflatten(-2, tried.shape[-3:-1])
    # Each path is tried against the residual plus its own part, in its beam at the other axes.
    end_energy = kron.energy(posterior.ends, 1)
    own = (gains * end_energy).unsqueeze(-1) * columns[..., 0, :]
    own = own + posterior.ends.conj() @ posterior.residual.mT
    matches = stacks.pool((columns.conj() * own.unsqueeze(-2)).sum(-1), lists)
    energies = stacks.pool(kron.energy(columns, 1) * end_energy.unsqueeze(-1), lists)
    explained = kron.divide(kron.abs2(matches), energies)
    explained[..., 0] += _MARGIN * posterior.residual_var.unsqueeze(-1)
    return moves[explained.argmax(-1)]


class PathController(Perceptron):
    """Corrects each path's γ and step. Its `features` are ratios, so it serves any link's size."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__(generator, _FEATURES, OUTPUTS)


def features(
    problem: PathProblem, posterior: PathPosterior, s: Tensor, power: Tensor, remaining: float
) -> Tensor:
    """Describe each path by its strength, its neighbours and the problem's size: (..., P, 14).

    `s` and `power` are `posterior.leave_one_out()`, and `remaining` the share of layers to come.
    """
    paths, residual_var = posterior.paths, posterior.residual_var.unsqueeze(-1)
    peak = problem.coordinates.noise_peak
    seen = posterior.column_energy + 1e-3
    trusted = (1 - posterior.ridge * posterior.variance) * torch.sigmoid(power - 1.5 * peak)
    surface, end = _closeness(problem, paths.coordinates)
    settings = problem.axes[0].outputs
    pooled = problem.y.shape[1] * problem.y.shape[3] / paths.gains.shape[1]

    strength = kron.abs2(paths.gains)
    ratios = [
        power / peak,
        strength * seen / (residual_var * peak),
        paths.gamma * s / (power + 1),
        s / seen,
        seen,
        background(problem, posterior) / residual_var,
        strength,
    ]
    limits, weights = constant(_LIMITS, s), constant(_WEIGHTS, s)
    logs = (torch.stack(ratios, -1) + 1 / limits).minimum(limits).log() * weights
    neighbours = torch.stack([surface * end, surface, end, torch.ones_like(end)], -1)
    neighbours = (neighbours * trusted[..., None, :, None]).sum(-2).log1p()
    scales, offsets = constant((3, 2, 1, 1), s), constant((0, 0, 0, -1), s)
    shared = constant((peak / 6 - 2, 8 / (settings * pooled) ** 0.5 - 1.5, 2 * remaining - 1), s)
    return torch.cat([logs, neighbours * scales + offsets, shared.expand(*s.shape, -1)], -1)


def background(problem: PathProblem, posterior: PathPosterior) -> Tensor:
    """Return the residual's variance (..., P) in each path's own beam at the far end.

    Paths not yet found are not white noise: they share the other link, and often the beam.
    """
    if problem.slots is not None:
        return _background_by_setting(problem, posterior)
    other_link, ends = problem.axes[0].other_link, posterior.ends
    assert other_link is not None
    beam = (ends.conj() @ posterior.residual.mT).unflatten(-1, (other_link.shape[-2], -1))
    overlaps = (beam.conj() @ beam.mT) * (other_link @ other_link.mH).unsqueeze(-3)
    lists = posterior.residual_energy.shape
    energy = kron.energy(other_link, 2).unsqueeze(-1) * kron.energy(ends, 1)
    weights = stacks.pool(energy, lists) * beam.shape[-1]
    return stacks.pool(overlaps.real.sum((-1, -2)), lists) / (weights + 1e-12)


def _background_by_setting(problem: PathProblem, posterior: PathPosterior) -> Tensor:
    """Return `background` under a schedule, where a path has another beam in each setting.

    That beam is the part of the path's column which belongs to the setting.
    """
    assert problem.slots is not None
    settings, lists = problem.slots.of_own.shape[-3], posterior.residual_energy.shape
    columns = problem.columns(posterior.paths.coordinates)[0].squeeze(-3)  # (..., P, N)
    matches = (columns.conj() * posterior.residual.mT).unflatten(-1, (settings, -1)).sum(-1)
    energy = stacks.pool(kron.energy(columns, 1), lists)
    return stacks.pool(kron.energy(matches, 1), lists) / (energy + 1e-12)


def _closeness(problem: PathProblem, coordinates: Tensor) -> list[Tensor]:
    """Return how near each two different paths are (..., P, P), at the surface and at the end."""
    others = 1 - torch.diag_embed(coordinates.new_ones(coordinates.shape[-2]))
    found = []
    for aperture, part in zip(problem.apertures[:2], problem.split(coordinates), strict=False):
        steps = part[..., : aperture.angles]
        points = torch.cat([steps.cos(), steps.sin()], -1)
        distance = 2 * (aperture.angles - points @ points.mT)
        found.append(others / (1 + distance / _CLUSTER**2))
    return found
