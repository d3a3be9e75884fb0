"""The rank-one fit, of a channel that is an outer product of three vectors with their own paths.

The vectors belong to the surface, the MS and the BS. The channel has this form if each link leaves
its transmitter in one direction, as in the paper's model. Then y has rank one too. Each of its
three factors is a sparse problem on one axis, where a wide beam search is cheap.

"..." is the four leading axes of this package. Axis j has Kj outputs and Q elements. The search
adds one path at a time. Its *beam* is the `width` lists of paths with the most evidence.
"""

import math

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import HYPOTHESES, fits, search, stacks
from krosbl_torch.models.paths.apertures import superposed
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.layer import DETECTION_FACTOR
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
    """Return the three vectors (..., Kj) of y's best rank-one fit, and that fit's residual.

    "..." must be (n, 1, 1, 1). Each vector has the norm of the whole fit, so the noise in it has
    the same variance as in y.
    """
    vectors_and_residual = kron.split_axes(view.y.flatten(0, 3))  # with one axis in place of "..."
    return trees.each(lambda part: part[:, None, None, None], vectors_and_residual)


def looks_rank_one(view: PathView) -> Tensor:
    """Return a mask (...) of the users whose y is consistent with a channel of rank one.

    The signal must be strong, and the residual of the rank-one fit must hold no path above the
    detection threshold. A y whose shape forces rank one also passes. The test applies only to
    single still users on one subcarrier, with diagonal settings, no schedule and an unknown H_bs.
    """
    is_kronecker = not (view.delay_axes or view.moving or view.is_non_diagonal or view.schedule)
    if not is_kronecker or view.users > 1 or view.known_station is not None:
        return torch.zeros_like(view.samples, dtype=torch.bool)
    _, residual = rank_one(view)
    problem = view.cascaded_problem()
    # Three vectors have K1 + K2 + K3 − 2 degrees of freedom, since they share one scale.
    dof = view.samples - sum(view.y.shape[-3:]) + 2
    residual_var = residual_var_of(view.energy(residual), dof, view.noise_var)
    # At a low SNR, noise hides any further paths, so every channel would pass the test.
    strong = view.energy(view.y) - view.samples * residual_var > _MIN_TESTABLE_SNR * residual_var
    _, explained = search.strongest(problem, residual.flatten(-2), count=1)
    best_energy = explained.squeeze(-1)  # the energy of the residual's strongest path
    threshold = DETECTION_FACTOR * problem.coordinates.noise_peak * residual_var
    return (dof < 1) | (strong & (best_energy <= threshold))


def fit_rank_one(view: PathView) -> PathFit:
    """Fit paths to each of the three factors of y, and return the outer product of the three fits.

    Each group must have one user and one subcarrier. A fit's `error` is the expected squared error
    of its `channel`, and its `matrices` are H_msᵀ and H_bs.
    """
    factors, residual = rank_one(view)
    # These are the numbers (...) of samples in the factors: K_I, K_P and R. The first is smaller
    # if dimensions were projected out of y.
    counts = [view.samples / view.y.shape[-2:].numel()]
    counts += [torch.full_like(counts[0], size) for size in view.y.shape[-2:]]
    dof = view.samples - sum(counts) + 2  # The three vectors share one scale.
    residual_var = view.energy(residual) / dof.clamp_min(1) * (dof >= _LEAST_DOF)
    noise_var = residual_var.maximum(view.noise_var)
    axes = [view.irs, *view.ends]
    vector_fits = [
        _fit_vector(PathProblem(factor.unsqueeze(-1), (axis,), count, noise_var))
        for factor, axis, count in zip(factors, axes, counts, strict=True)
    ]
    surface, ms, bs = (vector.channel for vector in vector_fits)

    def outer(parts: list[Tensor]) -> Tensor:
        """Return the outer product (..., N1, N2, …) of vectors (..., Nj)."""
        return kron.outer([part.flatten(0, 3) for part in parts])[:, None, None, None]

    # Fit the product's scale to y by least squares.
    as_rows = (vector.channel.unsqueeze(-2) for vector in vector_fits)
    outputs = (axis.sense(row) for axis, row in zip(axes, as_rows, strict=True))
    sensed = outer([output[..., 0, :] for output in outputs])
    scale = kron.divide((sensed.conj() * view.y).sum((-1, -2, -3)), kron.energy(sensed, 3))
    ms = ms * scale.unsqueeze(-1)
    channel = outer([ms, bs, surface])

    # If the vectors have independent errors, 1 + NMSE is the product of their 1 + NMSE. Each
    # includes the error of the common scale, which must be counted only once. For a y of unit
    # energy that error is `noise_var`, so it is subtracted twice.
    product = math.prod(1 + kron.divide(v.error, kron.energy(v.channel, 1)) for v in vector_fits)
    nmse = product - 2 * noise_var.clamp_max(1) - 1

    # Each combination of one path from each vector is a cascaded path.
    indices = [torch.arange(v.gains.shape[-1], device=scale.device) for v in vector_fits]
    combinations = torch.cartesian_prod(*indices).T
    coordinates = [
        v.coordinates[..., chosen, :] for v, chosen in zip(vector_fits, combinations, strict=True)
    ]
    return PathFit(
        channel=channel,
        coordinates=torch.cat(coordinates, -1),
        gains=scale.unsqueeze(-1) * outer([v.gains for v in vector_fits]).flatten(4),
        residual=view.y - scale[..., None, None, None] * sensed,
        parameters=(torch.stack([v.parameters for v in vector_fits]).sum(0) - 2).clamp_min(0),
        complexity=torch.stack([v.complexity for v in vector_fits]).sum(0),
        error=nmse.clamp(0, 1e6) * kron.energy(channel, 3),
        # The split into two links is arbitrary, so the surface's vector goes to the user's link.
        matrices=(outer([ms, surface]), outer([bs, torch.ones_like(surface)])),
    )


def _fit_vector(problem: PathProblem) -> PathFit:
    """Fit paths on a single axis, by ever wider beam searches until the result is decisive.

    The fit's `channel` is the vector (..., Q) at that axis's elements.
    """
    (axis,) = problem.axes
    outputs = axis.outputs
    elements = len(axis.aperture.places)
    if elements == 1:  # A single element has no direction, so least squares gives its one gain.
        # The gain is sᴴy/‖s‖², for the sensing matrix's only column s.
        matched = axis.adjoint(problem.y.mT, lists=problem.samples.shape)[..., 0]
        column = axis.sense(torch.ones_like(matched).unsqueeze(-1))
        gains = kron.divide(matched, kron.energy(column, 1))
        zero = torch.zeros_like(problem.samples)
        coordinates = zero.new_zeros(*gains.shape, axis.aperture.dims)
        return PathFit(
            channel=gains,
            coordinates=coordinates,
            gains=gains,
            residual=0 * problem.y,
            parameters=zero + 1,
            complexity=zero,
            error=problem.noise_var,
        )
    # A wide search helps most with few outputs, and costs most with many, so it is limited. The
    # width is also at most four times the number of elements, and is 1 for two elements.
    points = len(axis.aperture.grid) * len(axis.aperture.curvatures)
    widest = max(1, min(_MAX_GRID_ENTRIES // points, _MAX_STEP_COST // outputs**2, 4 * elements))
    widths = sorted({min(width, widest) for width in _WIDTHS})
    return stacks.until_converged(_searched, problem, None, widths[:1] if elements <= 2 else widths)


def _searched(problem: PathProblem, _: object, width: int) -> tuple[PathProblem, PathFit, Tensor]:
    """Run one beam search of this `width`, as a step of `stacks.until_converged`.

    Return the problem, the fit, and a mask of where a wider search should follow. The fit's error
    includes the mean squared distance of the beam's lists from the best, weighted by their
    evidence.
    """
    (axis,) = problem.axes
    beam = search.pursue(problem, width, _PATIENCE, _MOST_PATHS)  # the lists kept, best first
    best = search.best(problem, beam)  # the posterior of the best list, refined and pruned
    # Use the known noise variance if that explains the residual, and else the residual's variance.
    best = best._replace(residual_var=search.scored(problem, best).variance)
    # `superposed` sums a list's paths at the axis's elements.
    vector = superposed(problem.apertures, best.paths.coordinates, best.paths.gains).squeeze(-2)
    coordinates, gains, _ = beam.paths
    beam_vectors = superposed(problem.apertures, coordinates, gains).squeeze(-2)
    distances = kron.energy(beam_vectors - beam_vectors[:, :, :1], 1)
    disagreement = (beam.evidence.softmax(HYPOTHESES) * distances).sum(HYPOTHESES, keepdim=True)
    # `channel_error` is the expected squared error due to noise and to undetected paths.
    error = fits.channel_error(problem, best) + disagreement
    if axis.outputs >= (elements := vector.shape[-1]):
        # With at least as many outputs as elements, the error at the elements is at most that at
        # the outputs, over the smallest squared singular value of the sensing matrix. An
        # `OpenAxis` has the sensing matrix I/√Q.
        output_error = best.residual_energy + problem.samples * problem.noise_var
        smallest_eigenvalue = output_error.new_tensor(1 / elements)
        if not isinstance(axis, OpenAxis):
            smallest_eigenvalue = torch.linalg.svdvals(axis.sensing)[..., -1] ** 2
        error = error.minimum(kron.divide(output_error, smallest_eigenvalue))
    fit = PathFit(
        channel=vector,
        coordinates=best.paths.coordinates,
        gains=best.paths.gains,
        residual=best.residual,
        parameters=best.parameters,
        complexity=complexity(problem, best, best.residual_var),
        error=error,
    )
    # `incomplete_evidence` is the highest evidence of any list whose residual exceeded the noise.
    needs_wider = beam.evidence[:, :, :1] < beam.incomplete_evidence + _DECISIVE_LOG_ODDS
    return problem, fit, needs_wider
