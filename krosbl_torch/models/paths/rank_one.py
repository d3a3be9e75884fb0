"""The rank-one fit: a channel that is an outer product of three vectors, each with its own paths.

That holds where each link leaves its sender in one direction, as in the paper's model. Each
vector is then a problem on one axis, where a beam search over many hypotheses is cheap.
"""

import math

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import HYPOTHESES, fits, search, stacks
from krosbl_torch.models.paths.apertures import superposed
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.layer import THRESHOLD
from krosbl_torch.models.paths.posterior import complexity, residual_var_of
from krosbl_torch.models.paths.problem import OpenAxis, PathProblem
from krosbl_torch.models.paths.view import PathView

_WIDTHS = (1, 12, 96)  # of the beam searches, which are tried in turn
_MARGIN = 8.0  # the log Bayes factor over all lists that leave more than noise, to stop widening
_EFFORT = 25_000  # a bound on a step's cost: the hypotheses times the square of the settings
_PATIENCE = 5  # paths in a row that do not raise the evidence, before a search ends
_MOST_PATHS = 24
_STRONG = 1000.0  # the signal energy over the noise variance, from which the rank can be tested
_LEAST_DOF = 16  # degrees of freedom that a residual needs to estimate the noise variance


def rank_one(view: PathView) -> tuple[list[Tensor], Tensor]:
    """Return `kron.split_axes` of y: three vectors (..., Kj), and a residual like y."""
    return trees.each(lambda part: part[:, None, None, None], kron.split_axes(view.y.flatten(0, 3)))


def looks_rank_one(view: PathView) -> Tensor:
    """Return where (...) a lone user's rank-one residual holds no path above the noise."""
    is_kronecker = not (view.band or view.moving or view.is_wired or view.schedule)
    if not is_kronecker or view.users > 1 or view.station is not None:
        return torch.zeros_like(view.samples, dtype=torch.bool)
    residual, whole = rank_one(view)[1], view.whole()
    dof = view.samples - sum(view.y.shape[-3:]) + 2
    residual_var = residual_var_of(view.energy(residual), dof, view.noise_var)
    # In a weak channel everything looks like rank one, and no structure can be told.
    strong = view.energy(view.y) - view.samples * residual_var > _STRONG * residual_var
    best = search.strongest(whole, residual.flatten(-2), 1)[1].squeeze(-1)
    return (dof < 1) | (strong & (best <= THRESHOLD * whole.coordinates.noise_peak * residual_var))


def fit_rank_one(view: PathView) -> PathFit:
    """Fit each of the three vectors with paths, for users who are alone at one frequency."""
    parts, residual = rank_one(view)
    counts = [view.samples / view.y.shape[-2:].numel()]
    counts += [torch.full_like(counts[0], size) for size in view.y.shape[-2:]]
    dof = view.samples - sum(counts) + 2
    residual_var = view.energy(residual) / dof.clamp_min(1) * (dof >= _LEAST_DOF)
    noise_var = residual_var.maximum(view.noise_var)
    axes = [view.irs, *view.ends]
    lines = [
        _fit_line(PathProblem(part.unsqueeze(-1), (axis,), count, noise_var))
        for part, axis, count in zip(parts, axes, counts, strict=True)
    ]

    def outer(vectors: list[Tensor]) -> Tensor:
        return kron.outer([vector.flatten(0, 3) for vector in vectors])[:, None, None, None]

    seen = (a.sense(line.channel.unsqueeze(-2)) for a, line in zip(axes, lines, strict=True))
    sensed = outer([vector[..., 0, :] for vector in seen])
    scale = kron.divide((sensed.conj() * view.y).sum((-1, -2, -3)), kron.energy(sensed, 3))
    channel = outer([lines[1].channel * scale.unsqueeze(-1), lines[2].channel, lines[0].channel])
    growth = math.prod(1 + kron.divide(line.error, kron.energy(line.channel, 1)) for line in lines)
    growth = growth - 2 * noise_var.clamp_max(1)  # count the common scale's error only once
    lengths = [torch.arange(line.gains.shape[-1], device=scale.device) for line in lines]
    rows = torch.cartesian_prod(*lengths).T
    coordinates = [line.coordinates[..., r, :] for line, r in zip(lines, rows, strict=True)]
    return PathFit(
        channel=channel,
        coordinates=torch.cat(coordinates, -1),
        gains=scale.unsqueeze(-1) * outer([line.gains for line in lines]).flatten(4),
        residual=view.y - scale[..., None, None, None] * sensed,
        parameters=(torch.stack([line.parameters for line in lines]).sum(0) - 2).clamp_min(0),
        complexity=torch.stack([line.complexity for line in lines]).sum(0),
        error=(growth - 1).clamp(0, 1e6) * kron.energy(channel, 3),
        matrices=(
            outer([lines[1].channel * scale.unsqueeze(-1), lines[0].channel]),
            outer([lines[2].channel, torch.ones_like(lines[0].channel)]),
        ),
    )


def _fit_line(problem: PathProblem) -> PathFit:
    """Fit one vector (..., Q), and widen the search wherever its best list is not clearly best."""
    (axis,) = problem.axes
    settings, elements = axis.outputs, len(axis.aperture.places)
    if elements == 1:
        matched = axis.adjoint(problem.y.mT, problem.samples.shape)[..., 0]
        gains = kron.divide(
            matched, kron.energy(axis.sense(torch.ones_like(matched).unsqueeze(-1)), 1)
        )
        zero = torch.zeros_like(problem.samples)
        coordinates = zero.new_zeros(*gains.shape, axis.aperture.dims)
        return PathFit(gains, coordinates, gains, 0 * problem.y, zero + 1, zero, problem.noise_var)
    # Hypotheses help where pilots are few, and each costs more where they are many.
    points = len(axis.aperture.grid) * len(axis.aperture.curvatures)
    widest = max(1, min(2**19 // points, _EFFORT // settings**2, 4 * elements))
    widths = sorted({min(width, widest) for width in _WIDTHS})
    return stacks.until_converged(_searched, problem, None, widths[:1] if elements <= 2 else widths)


def _searched(problem: PathProblem, _: object, width: int) -> tuple[PathProblem, PathFit, Tensor]:
    """Run one beam search, as `until_converged` expects. Disagreement in the beam adds error."""
    (axis,) = problem.axes
    beam = search.pursue(problem, width, _PATIENCE, _MOST_PATHS)
    best = search.best(problem, beam)
    best = best._replace(residual_var=search.scored(problem, best)[2])
    vector = superposed(problem.apertures, *best.paths[:2]).squeeze(-2)
    others = superposed(problem.apertures, *beam.paths[:2]).squeeze(-2)
    distances = kron.energy(others - others[:, :, :1], 1)
    disagreement = (beam.evidence.softmax(HYPOTHESES) * distances).sum(HYPOTHESES, keepdim=True)
    error = fits.channel_error(problem, best) + disagreement
    if axis.outputs >= (elements := vector.shape[-1]):
        # With as many pilots as elements, least squares bounds the error of the paths' sum.
        left = best.residual_energy + problem.samples * problem.noise_var
        least = left.new_tensor(1 / elements)
        if not isinstance(axis, OpenAxis):
            least = torch.linalg.svdvals(axis.sensing)[..., -1] ** 2
        error = error.minimum(kron.divide(left, least))
    cost = complexity(problem, best, best.residual_var)
    fit = PathFit(vector, *best.paths[:2], best.residual, best.parameters, cost, error)
    return problem, fit, beam.evidence[:, :, :1] < beam.incomplete + _MARGIN
