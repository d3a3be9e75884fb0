"""The tied structure: a channel that is an outer product of three vectors, each with its own paths.

That is so where each link leaves its sender in one direction, as in the paper's model. Each
vector is then a problem on one axis, where a wide beam of rivals is cheap.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import HYPOTHESES, fits, pursuit, search, stacks
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.layer import THRESHOLD
from krosbl_torch.models.paths.posterior import complexity, residual_var_of
from krosbl_torch.models.paths.problem import PathProblem
from krosbl_torch.models.paths.view import PathView

_WIDTHS = (1, 12, 96)  # of the beams, tried in turn
_MARGIN = 8.0  # log evidence over every list that leaves more than noise: no need to search wider
_EFFORT = 25_000  # rivals times the square of the settings, which a step's cost goes by
_PATIENCE = 5  # paths that earn nothing before a list is given up
_MOST_PATHS = 24
_STRONG = 1000.0  # the pilots' signal energy over the noise variance
_LEAST_SPARE = 16  # samples beyond a rank-one fit, for their variance to stand for the noise's


class _Line(NamedTuple):
    vector: Tensor  # (..., Q)
    coordinates: Tensor  # (..., P, D)
    gains: Tensor  # (..., P)
    parameters: Tensor
    complexity: Tensor
    error: Tensor


def rank_one(view: PathView) -> tuple[list[Tensor], Tensor]:
    """Return y contracted with its best rank-one fit's other two vectors, (..., Kj) for each
    axis, and what that fit leaves of y. Each contraction carries y's own noise variance."""
    y = view.y.flatten(0, 3)
    vectors = kron.best_rank_one(y)
    parts = [(kron.unit(v) * kron.norm(vectors[-1]))[:, None, None, None] for v in vectors]
    return parts, (y - kron.outer(vectors)).view_as(view.y)


def looks_rank_one(view: PathView) -> Tensor:
    """Return where (...) a rank-one fit of a lone user's pilots leaves no path that stands out."""
    if view.band or view.users > 1:
        return torch.zeros_like(view.samples, dtype=torch.bool)
    beyond, whole = rank_one(view)[1], view.whole()
    spare = view.samples - sum(view.y.shape[-3:]) + 2
    residual_var = residual_var_of(view.energy(beyond), spare, view.noise_var)
    # In a weak channel everything looks like rank one, and no structure can be told.
    strong = view.energy(view.y) - view.samples * residual_var > _STRONG * residual_var
    best = search.strongest(whole, beyond.flatten(-2), 1)[1].squeeze(-1)
    return (spare < 1) | (
        strong & (best <= THRESHOLD * whole.coordinates.noise_peak * residual_var)
    )


def fit_rank_one(view: PathView) -> PathFit:
    """Fit users who are alone, at one frequency."""
    parts, beyond = rank_one(view)
    counts = [view.samples / view.y.shape[-2:].numel()]
    counts += [torch.full_like(counts[0], size) for size in view.y.shape[-2:]]
    spare = view.samples - sum(counts) + 2
    residual_var = view.energy(beyond) / spare.clamp_min(1) * (spare >= _LEAST_SPARE)
    noise_var = residual_var.maximum(view.noise_var)
    axes = [view.irs, *map(search.searchable, view.ends)]
    lines = [
        _fit_line(PathProblem(part.unsqueeze(-1), (axis,), count, noise_var))
        for part, axis, count in zip(parts, axes, counts, strict=True)
    ]

    def outer(vectors: list[Tensor]) -> Tensor:
        return kron.outer([vector.flatten(0, 3) for vector in vectors])[:, None, None, None]

    sensed = outer(
        [a.sense(line.vector.unsqueeze(-2))[..., 0, :] for a, line in zip(axes, lines, strict=True)]
    )
    scale = kron.divide((sensed.conj() * view.y).sum((-1, -2, -3)), kron.energy(sensed, 3))
    channel = outer([lines[1].vector * scale.unsqueeze(-1), lines[2].vector, lines[0].vector])
    growth = math.prod(1 + kron.divide(line.error, kron.energy(line.vector, 1)) for line in lines)
    growth = growth - 2 * noise_var.clamp_max(1)  # each line's error includes their one scale's
    lengths = [torch.arange(line.gains.shape[-1], device=scale.device) for line in lines]
    rows = torch.cartesian_prod(*lengths).T
    return PathFit(
        channel=channel,
        coordinates=torch.cat(
            [line.coordinates[..., r, :] for line, r in zip(lines, rows, strict=True)], -1
        ),
        gains=scale.unsqueeze(-1) * outer([line.gains for line in lines]).flatten(4),
        residual=view.y - scale[..., None, None, None] * sensed,
        parameters=(torch.stack([line.parameters for line in lines]).sum(0) - 2).clamp_min(0),
        complexity=torch.stack([line.complexity for line in lines]).sum(0),
        error=(growth - 1).clamp(0, 1e6) * kron.energy(channel, 3),
    )


def _fit_line(problem: PathProblem) -> _Line:
    """Widen the beam for those whose best list is not clearly the whole story."""
    (axis,) = problem.axes
    settings, elements = axis.sensing.shape[-2:]
    if elements == 1:
        gains = kron.divide(
            axis.adjoint(problem.y.mT, problem.samples.shape),
            kron.energy(axis.sensing, 2)[..., None, None],
        )[..., 0]
        zero = torch.zeros_like(problem.samples)
        coordinates = zero.new_zeros(*gains.shape, axis.aperture.dims)
        return _Line(gains, coordinates, gains, zero + 1, zero, problem.noise_var)
    # Rivals help where pilots are few, and each costs more where they are many.
    points = len(axis.aperture.grid) * len(axis.aperture.curvatures)
    widest = max(1, min(2**19 // points, _EFFORT // settings**2, 4 * elements))
    line, active = None, torch.arange(len(problem.y), device=problem.y.device)
    for width in sorted({min(width, widest) for width in _WIDTHS}):
        some = stacks.take(problem, active)
        beam = pursuit.pursue(some, width, _PATIENCE, _MOST_PATHS)
        found = _line_of(some, beam)
        line = found if line is None else stacks.put(line, active, found)
        active = active[(beam.evidence[:, :, :1] < beam.incomplete + _MARGIN).flatten()]
        if not len(active) or elements <= 2:
            break
    assert line is not None
    return line


def _line_of(problem: PathProblem, beam: pursuit.Beam) -> _Line:
    (axis,) = problem.axes
    leader = pursuit.best(problem, beam)
    complete = pursuit.judge(problem, leader)[1]
    leader = leader._replace(
        residual_var=torch.where(complete, problem.noise_var, leader.residual_var)
    )
    vector, others = (
        (paths.gains.unsqueeze(-2) @ axis.aperture.response(paths.coordinates)).squeeze(-2)
        for paths in (leader.paths, beam.paths)
    )
    distances = kron.energy(others - others[:, :, :1], 1)
    disagreement = (beam.evidence.softmax(HYPOTHESES) * distances).sum(HYPOTHESES, keepdim=True)
    error = fits.channel_error(problem, leader) + disagreement
    if axis.sensing.shape[-2] >= axis.sensing.shape[-1]:
        # Few antennas leave the paths in doubt, but not their sum, which the pilots show directly.
        left = leader.residual_energy + problem.samples * problem.noise_var
        error = error.minimum(kron.divide(left, torch.linalg.svdvals(axis.sensing)[..., -1] ** 2))
    cost = complexity(problem, leader, leader.residual_var)
    return _Line(vector, *leader.paths[:2], leader.parameters, cost, error)
