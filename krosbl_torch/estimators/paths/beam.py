"""The paths along a single axis, by beam search.

A surface of 256 elements sounded ten times has many directions that look alike, so a greedy
choice often goes wrong. Along one axis rival lists are cheap: keep many, and let the evidence
choose. Their disagreement, weighted by evidence, is part of the predicted error.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.estimators.paths.diffuse import PRICE, diffuse_remainder
from krosbl_torch.estimators.paths.fit import Fit, expected_error, occam, refine, solve
from krosbl_torch.estimators.paths.scene import Axis, Scene, peaks

_WIDTHS = (1, 12, 96)
_MARGIN = 8.0  # log evidence over every list that leaves a remainder: no need to search wider
_PATIENCE = 5  # paths to add without gain before giving up on a complete list
_MAX_PATHS = 24


class Line(NamedTuple):
    vector: Tensor  # (Q,): the channel along this axis
    steps: Tensor  # (P, D)
    gains: Tensor  # (P,)
    error: float  # the vector's expected squared error
    occam: float  # the log evidence that its parameters cost
    parameters: float


class _Rivals(NamedTuple):
    fits: Fit  # (H, …), all of one length
    evidence: Tensor  # (H,)
    complete: Tensor  # (H,): whether noise explains the residual


def fit_line(scene: Scene, start: Tensor) -> Line:
    """Fit a scene of one axis. `start` (P, D) is a guess at the directions, strongest first."""
    scene = _without_blind_rows(scene)
    (axis,) = scene.axes
    widest = max(1, 2**23 // (scene.size * axis.basis.size))
    for width in sorted({min(width, widest) for width in _WIDTHS}):
        levels = _search(scene, start, width)
        evidence = torch.cat([level.evidence for level in levels])
        complete = torch.cat([level.complete for level in levels])
        leader = int(evidence.argmax())
        rival = evidence.masked_fill(complete, -math.inf).max()
        if evidence[leader] > rival + _MARGIN or (width > 1 and scene.size >= axis.array.size):
            break

    steps = [steps for level in levels for steps in level.fits.steps][leader]
    fit = refine(scene, steps, scene.noise_var or scene.resolution)
    level = float(fit.level)
    if complete[leader]:
        level = scene.noise_var or level
    vector = axis.response(fit.steps) @ fit.gains
    others = torch.cat(
        [(axis.response(f.steps) @ f.gains.unsqueeze(2)).squeeze(2) for f, *_ in levels]
    )
    error = expected_error(scene, fit, level) + _unseen_paths(scene, fit, level)
    error += float(evidence.softmax(0) @ kron.energy(others - vector))
    parameters = scene.parameters(fit.paths)
    price = float(occam(scene, fit, fit.misfit.new_tensor(level)))
    if not complete[leader] and (rest := diffuse_remainder(scene, fit.residual, parameters)):
        vector, error = vector + rest.channel, error + rest.error
        price += PRICE + scene.size * (1 + math.log(level / rest.noise_var))
        parameters = scene.size
    return Line(vector, fit.steps, fit.gains, error, price, parameters)


def _search(scene: Scene, start: Tensor, width: int) -> list[_Rivals]:
    """Return up to `width` good lists of each length."""
    (axis,) = scene.axes
    noise = scene.noise_var or scene.resolution
    if axis.array.size == 1:
        return [_judge(scene, solve(scene, start.new_zeros(1, 1, axis.dims), noise))]
    levels = [_judge(scene, solve(scene, start.new_zeros(1, 0, axis.dims), noise))]
    for paths in range(1, _MAX_PATHS + 1):
        leader = max(levels, key=lambda level: float(level.evidence.max()))
        patience = 1 if leader.complete[leader.evidence.argmax()] else _PATIENCE
        if scene.parameters(paths) >= scene.size or paths > leader.fits.paths + patience:
            break
        steps = _extend(scene, levels[-1].fits, width)
        if paths <= len(start):
            steps = torch.cat([steps, start[None, :paths]])
        fits = refine(scene, steps, noise, rough=True, rounds=6 if width == 1 else 4)
        levels.append(_judge(scene, fits.pick(_distinct(fits)[:width])))
    return levels


def _extend(scene: Scene, fits: Fit, width: int) -> Tensor:
    """Return the most promising lists (H, P + 1, D) that are one path longer."""
    (axis,) = scene.axes
    # A new path earns what it adds to the span of the old ones and of their derivatives, since
    # the old ones will move to make room.
    span = torch.linalg.qr(axis.sensed(fits.steps).flatten(2)[..., : scene.size - 2]).Q
    residual = fits.residual - span @ (span.mH @ fits.residual)
    powers = kron.abs2(torch.cat([residual, span], 2).mH @ axis.dictionary)
    fresh = axis.reach - powers[:, 1:].sum(1)
    earned = peaks(
        powers[:, 0] / (fresh + 1e-3 * axis.reach + 1e-6 * axis.reach.mean()), axis.basis.grid
    )
    left = (kron.energy(residual).unsqueeze(1) - earned).masked_fill(earned == 0, math.inf)
    best = left.flatten().topk(min(width + width // 2, left.numel()), largest=False).indices
    parents, points = best // axis.basis.size, best % axis.basis.size
    return torch.cat([fits.steps[parents], axis.grid[points].unsqueeze(1)], 1)


def _distinct(fits: Fit) -> Tensor:
    """Order the lists by cost, leaving out those that reached the same paths in another order."""
    order = fits.cost.argsort()
    residuals = fits.residual[order].flatten(1)
    overlap = (kron.unit(residuals).conj() @ kron.unit(residuals).T).real
    return order[~(overlap > 0.995).tril(-1).any(1)]


def _judge(scene: Scene, fits: Fit) -> _Rivals:
    """Weigh each list both as complete, and as leaving a remainder that acts like more noise."""

    def evidence(level: Tensor) -> Tensor:
        return -scene.size * level.log() - fits.misfit / level - occam(scene, fits, level)

    with_remainder = evidence(fits.level)
    if scene.noise_var is None:
        return _Rivals(fits, with_remainder, torch.zeros_like(with_remainder, dtype=torch.bool))
    complete = evidence(torch.full_like(fits.misfit, scene.noise_var))
    return _Rivals(
        fits, complete.maximum(with_remainder - PRICE), complete > with_remainder - PRICE
    )


def _unseen_paths(scene: Scene, fit: Fit, level: float) -> float:
    """Return the expected energy of one more path that is too faint in the pilots to be found."""
    (axis,) = scene.axes
    if not fit.paths or axis.array.size == 1:
        return 0.0
    typical = kron.abs2(fit.gains).mean()
    limit = kron.divide(scene.threshold * level / typical, axis.reach).clamp_max(50)
    return float(
        axis.array.size * typical * torch.special.gammainc(limit.new_tensor(2.0), limit).mean()
    )


def _without_blind_rows(scene: Scene) -> Scene:
    """Drop the combinations of pilots that see nothing, as repeated or zero pilots give."""
    (axis,) = scene.axes
    values, vectors = axis.spectrum
    if values[0] > 0 or scene.noise_var is None:
        return scene
    seeing = vectors[:, values > 0].mH
    reduced = Axis(axis.array, seeing @ axis.sensing)
    return Scene(seeing @ scene.y, [reduced], scene.noise_var, scene.resolution)
