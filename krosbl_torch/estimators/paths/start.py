"""A first list of paths, read from the layers' prior variances."""

from collections.abc import Sequence

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.channel.bases import Bases
from krosbl_torch.estimators.paths.scene import Axis, Scene, peaks
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.problem import pose

_MAX_START = 32


def peak_directions(
    scene: Scene, bases: Bases, gammas: Sequence[Tensor]
) -> list[tuple[Tensor, Tensor]]:
    """Return, for each axis, the directions (P, D) and heights (P,) of γ's peaks, loudest first."""
    found = []
    for axis, basis, gamma in zip(scene.axes, bases, gammas, strict=True):
        # Where the pilots are blind, nothing holds γ down: rank by the power that they hear.
        heard = gamma * kron.abs2(basis.seen_through(axis.sensing)).sum(0)
        powers, points = peaks(heard, basis.grid).topk(
            min(len(axis.sensing), basis.size, _MAX_START)
        )
        points = points[powers >= 1e-5 * powers[0]]
        found.append((basis.steps(gamma)[points], gamma[points]))
    return found


def posterior_paths(
    scene: Scene, directions: Sequence[tuple[Tensor, Tensor]], noise_var: float
) -> Tensor:
    """Return the combinations (P, D) of peaks that dominate the posterior mean, strongest first."""
    factors = [
        _sensed(axis, steps) for axis, (steps, _) in zip(scene.axes, directions, strict=True)
    ]
    # Each peak's height goes into its column, so that the matched start is the layers' prior.
    weighted = [
        factor * heights.sqrt() for factor, (_, heights) in zip(factors, directions, strict=True)
    ]
    problem, noise, _ = pose(scene.y, weighted, noise_var, matched=True)
    mean = Posterior(problem, [noise.new_ones(1, size) for size in problem.sizes], noise).mean()
    power = (kron.abs2(mean) * kron.outer([kron.abs2(f).sum(1) for f in problem.factors]))[0]
    limit = min(_MAX_START, power.numel(), int(scene.size / scene.parameters(2)))
    strongest, places = power.flatten().topk(limit)
    chosen = kron.unravel(
        places[strongest > (2 * scene.threshold * noise).maximum(strongest[0] / 10)], power.shape
    )
    return torch.cat([steps[rows] for (steps, _), rows in zip(directions, chosen, strict=True)], 1)


def _sensed(axis: Axis, steps: Tensor) -> Tensor:
    return axis.sensing @ axis.response(steps)
