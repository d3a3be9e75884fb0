"""Growing a list: add what the residual holds, and drop what the evidence does not support."""

from typing import Any

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.estimators.paths.fit import Fit, refine, significance, solve
from krosbl_torch.estimators.paths.scene import Scene

MAX_PATHS = 64
_SHORTLIST = 24


def grow(scene: Scene, steps: Tensor) -> Fit:
    """Refine directions (P, D), and add and drop paths. From P = 0 this is Newtonised OMP."""
    noise = scene.noise_var or scene.resolution
    fit = solve(scene, steps, noise)
    fit = _drop(scene, refine(scene, steps, float(fit.level), rough=True))
    for _ in range(MAX_PATHS - fit.paths):
        if scene.parameters(fit.paths + 1) > scene.size:
            break
        level = float(fit.level)
        direction, power = strongest(scene, fit.residual, clear=1.5 * scene.threshold * level)
        # A grid point sees only part of a path's power, so near misses get their refinement.
        if power < 0.6 * scene.threshold * level:
            break
        trial = refine(scene, torch.cat([fit.steps, direction]), level, rough=True)
        if fit.misfit - trial.misfit < scene.threshold * float(trial.level):
            break
        fit = trial
    fit = _drop(scene, fit)
    return _merge(scene, refine(scene, fit.steps, float(fit.level)))


def strongest(scene: Scene, residual: Tensor, clear: float = 0) -> tuple[Tensor, float]:
    """Return the grid direction (1, D) that best matches a residual, and the power it explains."""
    first, *others = scene.axes
    rows = residual.view(scene.y.shape).unsqueeze(0)
    for axis in reversed(others):
        rows = (rows @ (axis.dictionary.conj() * axis.normaliser)).movedim(-1, 1)
    rows = rows.reshape(-1, len(first.sensing))
    # The cells of the other axes with the most energy nearly always hold the answer. Look at
    # ten times as many only if the best of them is not `clear`.
    order = kron.energy(rows).argsort(descending=True)
    for cells in (order[:_SHORTLIST], order[: 10 * _SHORTLIST]):
        matches = first.basis.seen_through(rows[cells].conj() @ first.sensing)
        power, best = (kron.abs2(matches) * first.normaliser.square()).flatten().max(0)
        if power >= clear or len(cells) == len(order):
            break
    cell, point = divmod(int(best), first.basis.size)
    points: list[Any] = [point]
    if others:
        points += kron.unravel(cells[cell], [axis.basis.size for axis in others])
    steps = [axis.grid[at] for axis, at in zip(scene.axes, points, strict=True)]
    return torch.cat(steps).unsqueeze(0), float(power)


def _merge(scene: Scene, fit: Fit) -> Fit:
    """Remove paths whose work the others take over once they may move: halves of one path."""
    while fit.paths > 1:
        level, own = float(fit.level), fit.covariance.diagonal().real
        # How much its neighbours inflate each gain's variance.
        crowding, most = (own * torch.linalg.inv_ex(fit.covariance).inverse.diagonal().real).max(0)
        if crowding < 4:
            break
        trial = refine(scene, _without(fit, most), level)
        if trial.misfit - fit.misfit > scene.threshold * level:
            break
        fit = trial
    return fit


def _without(fit: Fit, path: Tensor) -> Tensor:
    return torch.cat([fit.steps[:path], fit.steps[path + 1 :]])


def _drop(scene: Scene, fit: Fit) -> Fit:
    """Remove paths, weakest first, until each that is left passes the threshold."""
    before, level = fit.paths, float(fit.level)
    while fit.paths:
        power, weakest = significance(fit).min(0)
        if power >= scene.threshold * level:
            break
        fit = solve(scene, _without(fit, weakest), level)
    return fit if fit.paths == before else refine(scene, fit.steps, level, rough=True)
