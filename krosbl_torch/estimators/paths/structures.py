"""Three ways to explain a scene of IRS, MS and BS axes, from the freest to the most tied."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.estimators.paths import links
from krosbl_torch.estimators.paths.beam import fit_line
from krosbl_torch.estimators.paths.fit import expected_error, occam
from krosbl_torch.estimators.paths.greedy import grow
from krosbl_torch.estimators.paths.scene import Scene


class Explanation(NamedTuple):
    channel: Tensor  # (L, M, B)
    steps: Tensor  # (P, D): the paths' directions
    gains: Tensor  # (P,)
    residual: Tensor  # (K_I, K_P, B)
    parameters: float  # complex degrees of freedom
    occam: float  # the log evidence that they cost
    error: float  # the channel's expected squared error

    def noise_var(self, scene: Scene) -> float:
        spare = max(scene.size - self.parameters, 0.5)
        return max(float(kron.abs2(self.residual).sum()) / spare, scene.resolution)

    def evidence(self, scene: Scene) -> float:
        level = max(self.noise_var(scene), scene.noise_var or 0)
        misfit = float(kron.abs2(self.residual).sum())
        return -scene.size * math.log(level) - misfit / level - self.occam


def free_paths(scene: Scene, start: Tensor) -> Explanation:
    """Each path has a gain and three directions of its own. `start` is (P, D)."""
    fit = grow(scene, start)
    irs, ms, bs = scene.responses(fit.steps)
    channel = ((irs * fit.gains) @ kron.khatri_rao([ms, bs]).T).view(len(irs), len(ms), len(bs))
    return Explanation(
        channel=channel,
        steps=fit.steps,
        gains=fit.gains,
        residual=fit.residual.view_as(scene.y),
        parameters=scene.parameters(fit.paths),
        occam=float(occam(scene, fit, fit.level)),
        error=expected_error(scene, fit, float(fit.level)),
    )


def two_links(scene: Scene, seed: Tensor) -> Explanation:
    """Each link has paths of its own, grown from one strong pair's direction (1, D)."""
    found = links.grow_links(scene, seed)
    H_ms, H_bs = links.link_matrices(scene, found.paths)
    (a, arrival, at_ms), (b, departure, at_bs) = (
        links.unpack(scene, p) for p in _pairs(found.paths)
    )
    return Explanation(
        channel=H_ms.unsqueeze(2) * H_bs.unsqueeze(1),
        steps=torch.cat([arrival + departure, at_ms, at_bs], 1),
        gains=a * b,
        residual=found.residual,
        parameters=links.parameters(found.paths),
        occam=links.occam(found),
        error=links.expected_error(scene, found),
    )


def rank_one(
    scene: Scene, parts: Sequence[Tensor], starts: Sequence[Tensor], noise_var: float | None
) -> Explanation:
    """The channel is an outer product of three vectors, each with paths of its own.

    parts: the vectors (Kj,) of y's best rank-one fit, each at the fit's whole norm. Each is y
    contracted with unit vectors, so it carries y's own noise variance.
    starts: (Pj, Dj) each.
    """
    lines = [
        fit_line(Scene(part, [axis], noise_var, scene.resolution), start)
        for part, axis, start in zip(parts, scene.axes, starts, strict=True)
    ]
    sensed = kron.outer(
        [(axis.sensing @ line.vector)[None] for axis, line in zip(scene.axes, lines, strict=True)]
    )[0]
    scale = kron.divide((sensed.conj() * scene.y).sum(), kron.abs2(sensed).sum())
    channel = scale * kron.outer([line.vector[None] for line in lines])[0]
    growth = math.prod(
        1 + line.error / max(float(kron.abs2(line.vector).sum()), 1e-30) for line in lines
    )
    # Each line's error includes that of the one scale which they share.
    growth -= 2 * (noise_var or 0) / max(scene.energy, noise_var or 0)
    return Explanation(
        channel=channel,
        steps=torch.cat(_pairs([line.steps for line in lines]), 1),
        gains=scale * kron.outer([line.gains[None] for line in lines]).flatten(),
        residual=scene.y - scale * sensed,
        parameters=sum(line.parameters for line in lines) - 2,
        occam=sum(line.occam for line in lines),
        error=max(growth - 1, 0) * float(kron.abs2(channel).sum()),
    )


def _pairs(lists: Sequence[Tensor]) -> list[Tensor]:
    """Repeat the rows of lists (Pj, Dj) so that together they run through every combination."""
    rows = torch.cartesian_prod(*(torch.arange(len(steps), device=steps.device) for steps in lists))
    return [steps[row] for steps, row in zip(lists, rows.T, strict=True)]
