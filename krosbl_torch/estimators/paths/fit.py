"""Paths fitted to a scene: least-squares gains, and Gauss-Newton steps on the directions.

Leading axes (...) hold rival lists of the same length, P. Each Jacobian column is an outer
product over the axes, so each Gram matrix is an elementwise product of small ones.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.estimators.paths.scene import Scene

# The precision of a phase step that is uniform on the circle.
UNIFORM = 3 / math.pi**2


# A fit with the fields point, cost, curvature, slope and level.
Model = TypeVar("Model", bound=Any)


class Fit(NamedTuple):
    steps: Tensor  # (..., P, D): the directions, axis after axis
    gains: Tensor  # (..., P)
    residual: Tensor  # (..., K1, K2·…·Kd)
    misfit: Tensor  # (...): the residual's energy
    cost: Tensor  # (...): the misfit plus the gains' prior
    covariance: Tensor  # (..., P, P): of the gains, for unit noise and fixed directions
    coupling: Tensor  # (..., P, D·P): how the gains would absorb a move of each direction
    curvature: Tensor  # (..., D·P, D·P): half the cost's, with the gains projected out
    slope: Tensor  # (..., D·P): minus half its gradient
    level: Tensor  # (...): see `Scene.level`

    @property
    def paths(self) -> int:
        return self.gains.shape[-1]

    @property
    def point(self) -> Tensor:
        return self.steps.mT.flatten(-2)

    def pick(self, index: int | Tensor) -> "Fit":
        return Fit(*(field[index] for field in self))


def solve(scene: Scene, steps: Tensor, noise: float) -> Fit:
    """Fit gains to directions (..., P, D).

    A prior as wide as the whole channel's power keeps neighbouring paths from cancelling with
    huge gains; `noise` sets its weight.
    """
    paths = steps.shape[-2]
    columns = [
        axis.sensed(steps[..., span]).index_select(-2, blocks).flatten(-2)
        for axis, span, blocks in zip(scene.axes, scene.spans, scene.blocks, strict=True)
    ]
    gram = kron.khatri_rao_gram(columns)
    first, y = columns[0], scene.y.view(len(scene.y), -1)
    later = kron.khatri_rao([first.new_ones(1, first.shape[-1]), *columns[1:]])

    def correlate(data: Tensor, part: slice) -> Tensor:
        return ((first[..., part].mH @ data) * later[..., part].mH).sum(-1)

    own, moved = slice(paths), slice(paths, None)
    ridge = scene.reach * max(noise / scene.energy, 1e-14)
    gram.diagonal(dim1=-2, dim2=-1)[..., own].add_(ridge)
    covariance = torch.linalg.inv_ex(gram[..., own, own]).inverse
    gains = (covariance @ correlate(y, own).unsqueeze(-1)).squeeze(-1)
    residual = y - (first[..., own] * gains.unsqueeze(-2)) @ later[..., own].mT
    misfit = torch.view_as_real(residual).square().sum((-1, -2, -3))
    cost = misfit + ridge * torch.view_as_real(gains).square().sum((-1, -2))

    tiled = gains.tile(scene.dims)
    coupling = covariance @ gram[..., own, moved]
    projected = gram[..., moved, moved] - gram[..., moved, own] @ coupling
    curvature = (tiled.conj().unsqueeze(-1) * projected * tiled.unsqueeze(-2)).real
    slope = (tiled.conj() * correlate(residual, moved)).real
    level = scene.level(misfit, scene.parameters(paths))
    return Fit(steps, gains, residual, misfit, cost, covariance, coupling, curvature, slope, level)


def refine(
    scene: Scene, steps: Tensor, noise: float, *, rough: bool = False, rounds: int = 30
) -> Fit:
    """Move directions (..., P, D) to the nearest minimum of the cost."""

    def evaluate(point: Tensor) -> Fit:
        return solve(scene, point.unflatten(-1, (scene.dims, -1)).mT, noise)

    fit = solve(scene, steps, noise)
    return descend(scene, fit, evaluate, rough=rough, rounds=rounds) if fit.paths else fit


def descend(
    scene: Scene, fit: Model, evaluate: Callable[[Tensor], Model], *, rough: bool, rounds: int
) -> Model:
    """Take damped Gauss-Newton steps from `fit` until the cost stops falling.

    A `rough` descent stops once further steps are small beside the misfit, not beside the noise.
    """
    damping = torch.full_like(fit.cost, 1e-4).unsqueeze(-1)
    enough = max(0.3, 2e-3 * scene.size) if rough else 0.02
    for _ in range(rounds):
        diagonal = damping * fit.curvature.diagonal(
            dim1=-2, dim2=-1
        ).abs() + UNIFORM * fit.level.unsqueeze(-1)
        move = torch.linalg.solve_ex(fit.curvature + torch.diag_embed(diagonal), fit.slope).result
        if not ((move * fit.slope).sum(-1) > enough * fit.level).any():
            break
        trial = evaluate(fit.point + move)
        better = trial.cost < fit.cost
        damping = torch.where(better.unsqueeze(-1), damping / 5, (damping * 10).clamp_min(1e-2))
        fit = _choose(better, trial, fit)
    return fit


def path_price(paths: int) -> float:
    """Return what a list pays for its length and for its gains' own priors, in any order."""
    return 4 * paths - math.lgamma(paths + 1)


def significance(fit: Fit) -> Tensor:
    """Return how much the cost would rise without each path: (..., P)."""
    return kron.abs2(fit.gains) / fit.covariance.diagonal(dim1=-2, dim2=-1).real


def occam(scene: Scene, fit: Fit, level: Tensor) -> Tensor:
    """Return the log evidence (...) that the paths' parameters cost, by Laplace's approximation.

    Directions are uniform, and each gain has a prior of its own size.
    """
    level = level[..., None, None]
    sizes = fit.gains.abs()
    eye = torch.eye(fit.paths, dtype=sizes.dtype, device=sizes.device)
    precision = (
        torch.linalg.inv_ex(fit.covariance).inverse * sizes.unsqueeze(-1) * sizes.unsqueeze(-2)
    )
    gains = torch.linalg.slogdet(eye + precision / level).logabsdet
    directions = torch.linalg.slogdet(_direction_precision(fit, level) / UNIFORM).logabsdet / 2
    return gains + directions + path_price(fit.paths)


def expected_error(scene: Scene, fit: Fit, level: float) -> float:
    """Return the squared error that noise of variance `level` leaves in one list's channel."""
    if not fit.paths:
        return 0.0
    columns = []
    for axis, response, blocks in zip(
        scene.axes, scene.responses(fit.steps), scene.blocks, strict=True
    ):
        columns.append((axis.slopes[blocks].T.unsqueeze(2) * response.unsqueeze(1)).flatten(1))
    gram, own = kron.khatri_rao_gram(columns), slice(fit.paths)
    # A direction's error moves its path, and the gains follow to keep the pilots fitted.
    tiled = fit.gains.tile(scene.dims)
    moves = torch.cat([-fit.coupling * tiled, torch.diag(tiled)])
    spread = torch.linalg.solve_ex(_direction_precision(fit, level), (moves.mH @ gram @ moves).real)
    from_gains = level * (fit.covariance @ gram[own, own]).trace().real
    return max(float(from_gains + spread.result.trace()), 0.0)


def _direction_precision(fit: Fit, level: Tensor | float) -> Tensor:
    precision = 2 * fit.curvature / level
    precision.diagonal(dim1=-2, dim2=-1).add_(UNIFORM)
    return precision


def _choose(first: Tensor, a: Model, b: Model) -> Model:
    """Take each list from `a` where `first` (...) holds, and else from `b`."""
    if first.all() or not first.any():
        return a if first.all() else b
    pairs = zip(a, b, strict=True)
    return type(a)(*(torch.where(first.view(-1, *[1] * (u.ndim - 1)), u, v) for u, v in pairs))
