"""One iteration on the two links, classical or learned."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.controller import OUTPUTS, features
from krosbl_torch.models.paths.links import BOTH, STATION, USER, PathLink, PathState
from krosbl_torch.models.paths.posterior import (
    PathList,
    PathPosterior,
    gauss_newton,
    infer,
    with_mean_gains,
)
from krosbl_torch.models.paths.problem import PathProblem
from krosbl_torch.models.paths.search import strongest
from krosbl_torch.models.paths.view import PathView

NEW_GAMMA = 50.0  # a new path's: weak enough not to displace the old ones before it is judged
_DAMPING = 0.02  # of the classical step, as a share of the curvature's diagonal
_SHARPNESS = 8.0  # of the classical threshold, as a power of a path's strength
THRESHOLD = 1.6  # times noise's peak, where the classical M-step passes half of γ
_LEAST_GAMMA = 1e-2  # a path that is all but off still follows its peak, and can return
_MARGIN = 3.0  # the log evidence that a turn must earn


class PathLayer(nn.Module):
    """For the user's link and then the station's: add paths, E-step, move, M-step.

    Args:
        adds: the paths to add to the user's link and to the station's.
        rank: how many of the other link's leading directions to listen to.
        remaining: the share of the stack that comes after this layer.
        controllers: the two links', which all layers share. Without them nothing is learned.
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

    def forward(self, view: PathView, links: PathState, sides: Sequence[int] = BOTH) -> PathState:
        """Update the links in turn. One that `sides` leaves out is known."""
        for side in sides:
            links = self.fit_link(view, links, side)
        return links

    def fit_link(
        self, view: PathView, links: PathState, side: int, adds: int | None = None, least: float = 0
    ) -> PathState:
        """Update one link, given the other.

        `adds` replaces the layer's own number. A new path needs `least` times noise's best power.
        """

        def user(view: PathView, links: PathState) -> tuple[PathLink, Tensor]:
            fitted = self._fitted(view, links, USER, adds, least)
            return fitted.user, fitted.residual_var

        if side == STATION:
            return self._fitted(view, links, STATION, adds, least)
        link, residual_var = stacks.by_users(user, view.users, view, links)
        return PathState(link, links.station, residual_var)

    def _fitted(
        self, view: PathView, links: PathState, side: int, adds: int | None, least: float
    ) -> PathState:
        conditional, paths = (
            two_links.conditioned(view, links, side, self.rank),
            links.link(side).paths,
        )
        if least:  # outside the fixed schedule, lists differ in length
            paths = paths.only(paths.present)
        if count := self.adds[side] if adds is None else adds:
            problem, left = conditional.problem, two_links.left_of(view, links, conditional)
            new, explained = strongest(problem, left, count, cells=max(6, 2 * count))
            residual_var = (
                stacks.pool(kron.energy(left, 2), problem.samples.shape) / problem.samples
            )
            residual_var = residual_var.maximum(problem.noise_var).unsqueeze(-1)
            taken = explained > least * problem.coordinates.noise_peak * residual_var
            some = slice(int(taken.sum(-1).max()) if least else None)
            paths = paths.extended(
                new[..., some, :], NEW_GAMMA * taken[..., some].to(residual_var.dtype)
            )
        posterior = infer(conditional.problem, paths)
        paths = self.update(conditional.problem, posterior, side)
        return two_links.updated(view, links, conditional, paths, posterior.residual_var)

    def update(self, problem: PathProblem, posterior: PathPosterior, side: int) -> PathList:
        """Move the paths, set each γ from the evidence for it, and let the gains follow."""
        s, power = posterior.leave_one_out()
        learned = s.new_zeros(1, OUTPUTS)
        if self.controllers is not None and self.offsets is not None:
            seen = features(problem, posterior, s, power, self.remaining)
            learned = self.controllers[side](self.offsets[side], seen)
        trust, damping, step = learned.unbind(-1)
        move = gauss_newton(problem, posterior, _DAMPING * damping.exp())
        move = move * (2 * step.sigmoid()).unsqueeze(-1)

        # The evidence peaks at γ = (power − 1)/s, but noise alone offers a power of `peak`.
        peak = problem.coordinates.noise_peak
        logit = _SHARPNESS * (power / (THRESHOLD * peak) + 1e-3).log() + 4 * trust
        gamma = (power * logit.sigmoid() + _LEAST_GAMMA) / s
        # No path is much stronger than the whole channel: two would cancel each other.
        gamma = posterior.paths.present / (1 / gamma + posterior.residual_var.unsqueeze(-1) / 2)
        coordinates = posterior.paths.coordinates + move + whole_turns(problem, posterior)
        return with_mean_gains(problem, coordinates, gamma)

    def extra_repr(self) -> str:
        return f"adds={self.adds}, rank={self.rank}"


@torch.no_grad()
def whole_turns(problem: PathProblem, posterior: PathPosterior) -> Tensor | float:
    """Return ±2π (..., P, D) for the phase steps whose squint the residual shows to be wrong."""
    stretch = problem.apertures[0].stretch
    if len(stretch) == 1:
        return 0.0
    gains, offsets = posterior.paths.gains, (stretch - stretch.mean()).unsqueeze(1)
    count = gains.shape[-1]
    # A turn acts as a move of 2π times each subcarrier's offset.
    slope = stacks.pool(posterior.matches * offsets, posterior.residual_energy.shape)
    bend = posterior.gram.diagonal(dim1=-2, dim2=-1)[..., count:].real * offsets.square().mean()
    slope, bend = (each.unflatten(-1, (-1, count)).mT for each in (slope, bend))
    earned = 4 * math.pi * (slope.abs() - math.pi * bend * kron.abs2(gains).unsqueeze(-1))
    # At the surface a step is the difference of two directions' own.
    limits = slope.new_tensor(
        [
            2 * math.pi * each.array.spacings[dim] * (2.1 if index == 0 else 1.05)
            if dim < each.angles
            else -1
            for index, each in enumerate(problem.apertures)
            for dim in range(each.dims)
        ]
    )
    turns = 2 * math.pi * slope.sign()
    possible = (posterior.paths.coordinates + turns).abs() <= limits
    return turns * (possible & (earned > _MARGIN * posterior.residual_var[..., None, None]))
