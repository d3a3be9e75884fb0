"""The rank-one fit, of a channel that is an outer product of three vectors with their own paths.

The vectors belong to the surface, the MS and the BS. The channel has this form if each link leaves
its transmitter in one direction, as in the paper's model. The pilots then have rank one too. Each
of their three factors is a sparse problem on one axis, where a wide beam search is cheap.

"..." is the four leading axes of this package. Axis j has Kj outputs and Q elements.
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

# The values of these constants are empirical.
# Beam searches of these widths are tried in turn.
_WIDTHS = (1, 12, 96)
# No wider search follows if the best list's log evidence is this much above that of every list
# whose residual exceeds the noise.
_DECISIVE_LOG_ODDS = 8.0
# The width times the squared number of outputs is at most this, to bound the cost of a step.
_MAX_STEP_COST = 25_000
# The width times the number of grid points is at most this.
_MAX_GRID_ENTRIES = 2**19
# A search ends after this many paths in a row have not raised the evidence.
_PATIENCE = 5
# A vector has at most this many paths.
_MOST_PATHS = 24
# The rank is tested only if the signal's total energy exceeds this many noise variances.
_MIN_TESTABLE_SNR = 1000.0
# A residual needs this many degrees of freedom to be used as an estimate of the noise variance.
_LEAST_DOF = 16


def rank_one(view: PathView) -> tuple[list[Tensor], Tensor]:
    """Return the three vectors (..., Kj) of y's best rank-one fit, and that fit's residual."""
    return trees.each(lambda part: part[:, None, None, None], kron.split_axes(view.y.flatten(0, 3)))


def looks_rank_one(view: PathView) -> Tensor:
    """Return a mask (...) of the users whose pilots are consistent with a channel of rank one.

    The signal must be strong, and the residual of the rank-one fit must hold no path above the
    detection threshold. Pilots whose shape forces rank one also pass. The test applies only to
    single still users on one subcarrier, with diagonal settings, no schedule and an unknown H_bs.
    """
    is_kronecker = not (view.band or view.moving or view.is_wired or view.schedule)
    if not is_kronecker or view.users > 1 or view.station is not None:
        return torch.zeros_like(view.samples, dtype=torch.bool)
    _, residual = rank_one(view)
    whole = view.whole()
    # Three vectors have K1 + K2 + K3 − 2 degrees of freedom, since they share one scale.
    dof = view.samples - sum(view.y.shape[-3:]) + 2
    residual_var = residual_var_of(view.energy(residual), dof, view.noise_var)
    # At a low SNR, noise hides any further paths, so every channel would pass the test.
    strong = view.energy(view.y) - view.samples * residual_var > _MIN_TESTABLE_SNR * residual_var
    best = search.strongest(whole, residual.flatten(-2), 1)[1].squeeze(-1)
    return (dof < 1) | (strong & (best <= THRESHOLD * whole.coordinates.noise_peak * residual_var))


def fit_rank_one(view: PathView) -> PathFit:
    """Fit paths to each of the three factors of y, and return the outer product of the three fits.

    Each group must have one user and one subcarrier.
    """
    factors, residual = rank_one(view)
    # These are the numbers of independent samples in the factors at the surface, MS and BS.
    counts = [view.samples / view.y.shape[-2:].numel()]
    counts += [torch.full_like(counts[0], size) for size in view.y.shape[-2:]]
    dof = view.samples - sum(counts) + 2
    residual_var = view.energy(residual) / dof.clamp_min(1) * (dof >= _LEAST_DOF)
    noise_var = residual_var.maximum(view.noise_var)
    axes = [view.irs, *view.ends]
    vectors = [
        _fit_vector(PathProblem(factor.unsqueeze(-1), (axis,), count, noise_var))
        for factor, axis, count in zip(factors, axes, counts, strict=True)
    ]
    surface, ms, bs = (vector.channel for vector in vectors)

    def outer(parts: list[Tensor]) -> Tensor:
        return kron.outer([part.flatten(0, 3) for part in parts])[:, None, None, None]

    # Fit the product's scale to y by least squares.
    outputs = (axis.sense(v.channel.unsqueeze(-2)) for axis, v in zip(axes, vectors, strict=True))
    sensed = outer([output[..., 0, :] for output in outputs])
    scale = kron.divide((sensed.conj() * view.y).sum((-1, -2, -3)), kron.energy(sensed, 3))
    ms = ms * scale.unsqueeze(-1)
    channel = outer([ms, bs, surface])

    # If the vectors have independent errors, 1 + NMSE is the product of their 1 + NMSE. Each
    # includes the error of the common scale, which must be counted only once.
    product = math.prod(1 + kron.divide(v.error, kron.energy(v.channel, 1)) for v in vectors)
    nmse = product - 2 * noise_var.clamp_max(1) - 1

    # Each combination of one path from each vector is a cascaded path.
    indices = [torch.arange(v.gains.shape[-1], device=scale.device) for v in vectors]
    rows = torch.cartesian_prod(*indices).T
    coordinates = [v.coordinates[..., row, :] for v, row in zip(vectors, rows, strict=True)]
    return PathFit(
        channel=channel,
        coordinates=torch.cat(coordinates, -1),
        gains=scale.unsqueeze(-1) * outer([v.gains for v in vectors]).flatten(4),
        residual=view.y - scale[..., None, None, None] * sensed,
        parameters=(torch.stack([v.parameters for v in vectors]).sum(0) - 2).clamp_min(0),
        complexity=torch.stack([v.complexity for v in vectors]).sum(0),
        error=nmse.clamp(0, 1e6) * kron.energy(channel, 3),
        matrices=(outer([ms, surface]), outer([bs, torch.ones_like(surface)])),
    )


def _fit_vector(problem: PathProblem) -> PathFit:
    """Fit paths on a single axis, by ever wider beam searches until the result is decisive.

    The fit's `channel` is the vector (..., Q) at that axis's elements.
    """
    (axis,) = problem.axes
    settings, elements = axis.outputs, len(axis.aperture.places)
    if elements == 1:  # A single element has no direction, so least squares gives its one gain.
        matched = axis.adjoint(problem.y.mT, problem.samples.shape)[..., 0]
        gains = kron.divide(
            matched, kron.energy(axis.sense(torch.ones_like(matched).unsqueeze(-1)), 1)
        )
        zero = torch.zeros_like(problem.samples)
        coordinates = zero.new_zeros(*gains.shape, axis.aperture.dims)
        return PathFit(gains, coordinates, gains, 0 * problem.y, zero + 1, zero, problem.noise_var)
    # A wide search helps most with few outputs, and costs most with many, so it is limited.
    points = len(axis.aperture.grid) * len(axis.aperture.curvatures)
    widest = max(1, min(_MAX_GRID_ENTRIES // points, _MAX_STEP_COST // settings**2, 4 * elements))
    widths = sorted({min(width, widest) for width in _WIDTHS})
    return stacks.until_converged(_searched, problem, None, widths[:1] if elements <= 2 else widths)


def _searched(problem: PathProblem, _: object, width: int) -> tuple[PathProblem, PathFit, Tensor]:
    """Run one beam search of this `width`, as a step of `stacks.until_converged`.

    Return the problem, the fit, and a mask of where a wider search should follow. The fit's error
    includes the mean squared distance of the beam's lists from the best, weighted by their
    evidence.
    """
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
    return problem, fit, beam.evidence[:, :, :1] < beam.incomplete + _DECISIVE_LOG_ODDS
