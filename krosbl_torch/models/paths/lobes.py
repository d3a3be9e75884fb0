"""The directions of paths at an end (the user's or station's array) with few outputs.

With a combiner of fewer chains than antennas, or with fewer pilot symbols than user antennas,
directions that lie far apart give nearly the same outputs. The correlation of a path's column with
the data, as a function of direction, then has many lobes of almost equal height, and a Gauss-Newton
step stays within one lobe. `on_best_lobes` moves each path to its best lobe. After the last layer,
`lobe_average` averages over the lobes by their posterior probabilities.

A path's column is a ⊗ b(u). The factor a depends on its direction at the surface and its delay, and
has K entries, one for each setting and each output or eigenbeam of the other link. b(u) holds the
end's E outputs for the direction u. A path's signature is aᴴ·(y minus the other paths), with y as a
K×E matrix. It estimates b(u), up to a factor, without using the end's geometry. A direction is
given by its phase steps between neighbouring antennas, which are named `steps`.

Each `problem` here is that of one link. Its axes are the surface (0), the end (1) and any delay.

"..." is the four leading axes of this package. P counts paths, S signatures, C candidate directions
for each signature, Q the end's antennas, and L the surface's elements. D counts a path's
coordinates, and in the shape of `steps` or of a fit to them only those at the end.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import devices, kron
from krosbl_torch.models.paths import BAND, stacks
from krosbl_torch.models.paths import posterior as bayes
from krosbl_torch.models.paths.layouts import aperture_of
from krosbl_torch.models.paths.posterior import PathList, PathPosterior
from krosbl_torch.models.paths.problem import Axis, PathProblem, product_rule

# The values of these constants are empirical.
# The grid of directions has this many points per antenna along each side, for an end with 1, 2 or 3
# phase steps. The number falls with the dimension, to limit the size of the grid.
_OVERSAMPLING = (16, 6, 3)
# This many of a signature's highest lobes are compared.
_LOBE_COUNT = 8
# This many Gauss-Newton steps refine a grid point to the maximum of its lobe.
_REFINEMENTS = 2
# This is the largest prior variance of a gain. A gain of 1 already gives about y's whole energy.
_MAX_GAIN_VARIANCE = 2.0
# Paths may be merged if the squared correlation of their factors a exceeds this.
_SAME_COLUMN = 0.5
# Two directions share a lobe if the squared correlation of their responses exceeds this.
_SAME_LOBE = 0.9
# A path moves to another lobe only if the log Bayes factor exceeds this.
_MIN_LOG_ODDS = 1.0
# `lobe_average` treats this many of a link's strongest paths.
_AVERAGED_PATHS = 12
# These are the prior odds that a signature is a sum of paths that the surface does not resolve.
_SUM_ODDS = 0.02
# A lobe with a lower probability than this is left out of the mean.
_MIN_PROBABILITY = 0.01
# In `_marginal_fits`, each coordinate of the other paths has a prior standard deviation that causes
# this root mean square phase, in radians.
_PRIOR_PHASE_STD = 0.5


def is_partly_observed(end: Any) -> bool:
    """Whether an end's axis has fewer outputs than antennas."""
    return isinstance(end, Axis) and end.outputs < len(end.aperture.places)


class _Lobes(NamedTuple):
    """C candidate directions at the end for each of S signatures."""

    steps: Tensor  # (..., S, C, D): their phase steps
    columns: Tensor  # (..., S, C, E): their outputs b(u), at each subcarrier
    gains: Tensor  # (..., S, C): the gain that a path would have in each direction
    explained: Tensor  # (..., S, C): the fall in residual energy that this path would give


def on_best_lobes(
    problem: PathProblem, paths: PathList, residual_var: Tensor, threshold: float
) -> PathList:
    """Move each path to the direction at the end that fits best, and solve for the gains again.

    `threshold` is the power that a path needs to be detected, in units of `residual_var` (...).

    When a path is on a wrong lobe, the layers add weaker paths with nearly the same a to cancel its
    error. These are its satellites. They are switched off (γ = 0) if one direction fits their sum
    with the path well enough: each removed satellite may raise the residual energy by its own
    energy, but by no more than the threshold.
    """
    if not is_partly_observed(problem.axes[1]):
        return paths
    with torch.no_grad():
        jumps, gamma = _jumps(problem, paths, residual_var.unsqueeze(-1), threshold)
    has_changed = jumps.any(-1) | (gamma == 0)
    gamma = torch.where(has_changed, gamma, paths.gamma)
    coordinates = (paths.coordinates + jumps) * (gamma > 0).unsqueeze(-1)
    return bayes.with_mean_gains(problem, coordinates, gamma)


def _jumps(
    problem: PathProblem, paths: PathList, variance: Tensor, threshold: float
) -> tuple[Tensor, Tensor]:
    """Return the change of each path's coordinates (..., P, D), and its new γ (..., P).

    `variance` (..., 1) is the residual's variance, and `threshold` times it is the energy that a
    path needs to be detected. The change is zero for a path that stays on its lobe, and γ is zero
    for a path that is switched off. The γ of any other path that stays is not meant to be used.
    """
    lists = paths.gamma.shape[:4]
    count = paths.gamma.shape[-1]
    surface, end = (factor.squeeze(-3) for factor in _factors(problem, paths.coordinates))
    scaled_end = paths.gains.unsqueeze(-1) * end  # gain·b: (..., P, E)
    overlaps = surface.conj() @ surface.mT  # the Gram matrix of the a: (..., P, P)
    matched = surface.conj() @ problem.y - overlaps @ scaled_end  # aᴴ residual: (..., P, E)

    # There are S = 2·P proposals: each path is replaced alone, or together with its satellites.
    # Row s of `members` (..., 2·P, P) marks the paths that proposal s replaces by a single path.
    # `gram` is the real Gram matrix of the paths' signals gain·(a ⊗ b).
    gram = stacks.pool(overlaps * (scaled_end.conj() @ scaled_end.mT), lists).real
    powers = gram.diagonal(dim1=-2, dim2=-1)
    satellites = _satellites(stacks.pool(overlaps, lists), powers, paths.present)
    alone = torch.diag_embed(paths.present)
    members = torch.cat([alone, alone | satellites], -2).to(powers)
    signatures = matched.tile(2, 1) + (members * overlaps.tile(2, 1)) @ scaled_end
    lobes = _lobes(problem, signatures, kron.energy(surface, 1).tile(2), variance)
    explained, best_lobe = lobes.explained.max(-1, keepdim=True)

    # Removing a proposal's members, whose signals sum to m, would raise the residual energy by
    # ‖m‖² + 2·Re(mᴴ·residual), with the shape (..., 2·P). Each path also costs a penalty: its
    # energy, but at most the detection threshold. Merging saves the satellites' penalties.
    with_residual = stacks.pool((scaled_end.conj() * matched).sum(-1).real, lists).unsqueeze(-2)
    rise_if_removed = ((members @ gram + 2 * with_residual) * members).sum(-1)
    penalties = powers.minimum(threshold * variance).unsqueeze(-2)
    saved_penalty = (members * penalties).sum(-1) - penalties.squeeze(-2).tile(2)
    benefit = explained.squeeze(-1) + saved_penalty - rise_if_removed
    # A path below the detection threshold is not moved, since its best lobe would fit only noise.
    benefit = benefit * (explained.squeeze(-1) > threshold * variance)
    # Choose for each path between its two proposals: 0 for alone, and 1 for merged.
    benefit, is_merged = benefit.unflatten(-1, (2, count)).max(-2)
    is_better = (benefit > _MIN_LOG_ODDS * variance) & paths.present
    is_off = (satellites & (is_better & (is_merged == 1)).unsqueeze(-1)).any(-2)

    # These are the indices (..., P, 1) of the chosen proposals among the S.
    chosen = (is_merged * count + torch.arange(count, device=is_merged.device)).unsqueeze(-1)
    best_steps = lobes.steps.take_along_dim(best_lobe.unsqueeze(-1), -2).squeeze(-2)  # (..., S, D)
    steps = best_steps.take_along_dim(chosen, -2)
    gains = lobes.gains.gather(-1, best_lobe).gather(-2, chosen).squeeze(-1)
    on_surface, at_end, *_ = problem.split(paths.coordinates)
    moves = (steps - at_end) * is_better.unsqueeze(-1)
    delay_dims = paths.coordinates.shape[-1] - on_surface.shape[-1] - at_end.shape[-1]
    # A path that moves gets a γ that is large enough for its new gain.
    gamma = (kron.abs2(gains).clamp_max(_MAX_GAIN_VARIANCE) / variance).maximum(paths.gamma)
    return pad(moves, (on_surface.shape[-1], delay_dims)), gamma * (paths.present & ~is_off)


def _satellites(overlaps: Tensor, powers: Tensor, present: Tensor) -> Tensor:
    """Return a mask (..., P, P) whose row p marks the weaker paths with nearly the a of path p.

    `overlaps` (..., P, P) is the a's Gram matrix. `powers` (..., P) holds the paths' energies,
    and `present` (..., P) marks the paths that are switched on.
    """
    energies = overlaps.diagonal(dim1=-2, dim2=-1).real
    is_near = kron.abs2(overlaps) > _SAME_COLUMN * energies.unsqueeze(-1) * energies.unsqueeze(-2)
    return is_near & (powers.unsqueeze(-2) < powers.unsqueeze(-1)) & present.unsqueeze(-2)


def _factors(
    problem: PathProblem, coordinates: Tensor, derivatives: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the columns' factors a (..., 1, P, K) and b (..., 1, P, E).

    With `derivatives`, the axis of size 1 has the size 1 + D, for that factor's D coordinates.
    """
    surface, end, *band = (
        axis.columns(part, derivatives)
        for axis, part in zip(problem.axes, problem.split(coordinates), strict=True)
    )
    for delay in band:  # The delay's factor, if there is one, becomes a part of a.
        # These indices pair the two factors' values and derivatives by the product rule.
        in_surface, in_delay = product_rule(surface, delay)
        surface = surface[..., in_surface, :, :] * delay[..., in_delay, :, :]
    return surface, end


@lru_cache(maxsize=8)
def _with_fine_grid(aperture: Any) -> Any:
    """Return the aperture with a grid that is fine enough to sample even the narrow lobes."""
    return aperture_of(aperture.array, aperture.stretch, _OVERSAMPLING[aperture.step_dims - 1])


def _lobes(problem: PathProblem, signatures: Tensor, energies: Tensor, variance: Tensor) -> _Lobes:
    """Find the highest lobes of each signature (..., S, E) on a grid, and refine them.

    `energies` (..., S) holds ‖a‖² for each signature. `variance` (..., 1) is that of the residual.
    """
    end = problem.axes[1]
    lists = variance.shape[:4]
    fine = _with_fine_grid(end.aperture)
    ridge = (variance / _MAX_GAIN_VARIANCE).unsqueeze(-1)  # 1/γ, for the widest prior on a gain
    by_subcarrier = torch.Size((*lists[:3], 0))  # This pools the users, but not the subcarriers.
    signatures, energies = (stacks.pool(part, by_subcarrier) for part in (signatures, energies))

    # The grid ignores beam squint, but the Gauss-Newton steps below include it.
    beams = fine.spectrum(end.sensing.conj())  # the conjugate b(u): (..., E, grid points)
    surface_energies = stacks.pool(energies, lists).unsqueeze(-1)
    column_energies = surface_energies * kron.energy(beams.mT, 1).unsqueeze(-2)
    heights = kron.abs2(stacks.pool(signatures, lists) @ beams) / (column_energies + ridge)
    steps = fine.grid[fine.peaks(heights).topk(min(_LOBE_COUNT, len(fine.grid))).indices]

    spreads = end.aperture.spreads
    # This weak prior, of about one radian of phase, keeps the Hessian invertible.
    prior = variance[..., None, None] * (spreads.square() + (spreads == 0))
    for _ in range(_REFINEMENTS):
        slope, hessian = _linearised(end, steps, signatures, energies, ridge)
        # The move solves (hessian + diag(prior))·move = slope.
        no_damping = torch.zeros_like(slope)
        move = bayes.damped_step(hessian, slope, no_damping, prior).nan_to_num(0, 0, 0)
        # The move is limited smoothly to a root mean square phase change of one radian.
        steps = steps + move * (1 + kron.energy(move * spreads, 1).square()).pow(-0.25)[..., None]
    columns, gram, matches = _matched(end, steps, signatures, energies, derivatives=False)
    gains = matches[..., 0] / (gram[..., 0, 0].real + ridge)
    return _Lobes(steps, columns.squeeze(-2), gains, (gains.conj() * matches[..., 0]).real)


def _matched(
    end: Axis, steps: Tensor, signatures: Tensor, energies: Tensor, derivatives: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Evaluate the columns a ⊗ b at the phase steps (..., S, C, D).

    `signatures` is (..., S, E), and `energies` (..., S) holds ‖a‖². Return b (..., S, C, J, E), the
    columns' Gram matrix (..., S, C, J, J), and their inner products with y minus the other paths
    (..., S, C, J). J is 1, or with `derivatives` 1 + D, for b and its derivatives.
    """
    columns = end.columns(steps.flatten(-3, -2), derivatives).movedim(-3, -2)
    columns = columns.unflatten(-3, steps.shape[-3:-1])
    lists = steps.shape[:4]
    gram = (columns.conj().unsqueeze(-2) * columns.unsqueeze(-3)).sum(-1)
    matches = (columns.conj() * signatures[..., None, None, :]).sum(-1)
    gram = stacks.pool(gram * energies[..., None, None, None], lists)
    return columns, gram, stacks.pool(matches, lists)


def _linearised(
    end: Axis, steps: Tensor, signatures: Tensor, energies: Tensor, ridge: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the Gauss-Newton terms for fitting one path to each signature, at these `steps`.

    The cost is the residual energy plus `ridge`·|gain|², minimised over the gain. The results are
    minus half its gradient (..., S, C, D) and half its Hessian (..., S, C, D, D).
    """
    _, gram, matches = _matched(end, steps, signatures, energies, derivatives=True)
    energy = (gram[..., 0, 0].real + ridge).unsqueeze(-1)
    gains = matches[..., :1] / energy
    across = gram[..., 1:, 0]  # the derivatives' inner products with the column
    slope = (gains.conj() * (matches[..., 1:] - across * gains)).real
    projected = gram[..., 1:, 1:] - (across / energy).unsqueeze(-1) * across.conj().unsqueeze(-2)
    return slope, kron.abs2(gains).unsqueeze(-1) * projected.real


class LobeAverage(NamedTuple):
    """What changes if each path is replaced by its posterior mean over the lobes."""

    gain_factors: Tensor  # (..., P): for each path, 1 − the probability of its other lobes
    other_lobes: PathList  # a path for each other lobe, with its gain times its probability
    error: Tensor  # (...): the expected squared error of a subcarrier's channel about that mean


@torch.no_grad()
def lobe_average(problem: PathProblem, posterior: PathPosterior, weights: Tensor) -> LobeAverage:
    """Replace each of the strongest paths by its posterior mean over its lobes.

    `weights` (..., L) converts a squared error at each of the surface's elements from this problem
    to the cascaded channel. It is proportional to the other link's energy at that element.
    """
    magnitudes = posterior.paths.gains.abs()
    strongest = magnitudes.topk(min(_AVERAGED_PATHS, magnitudes.shape[-1])).indices
    all_coordinates, all_gains, all_gamma = posterior.paths
    coordinates = all_coordinates.take_along_dim(strongest.unsqueeze(-1), -2)
    paths = PathList(coordinates, all_gains.gather(-1, strongest), all_gamma.gather(-1, strongest))
    steps, gains, probabilities, sum_probability = _posterior_of_lobes(problem, posterior, paths)

    on_surface, _, *delays = problem.split(coordinates)
    # These are each lobe's channel (..., P, C, Q) at the end, and its mean and variance over lobes.
    at_antennas = gains.unsqueeze(-1) * _responses(problem, steps)
    mean = (probabilities.unsqueeze(-1) * at_antennas).sum(-2, keepdim=True)
    variances = (probabilities * kron.energy(at_antennas - mean, 1)).sum(-1)
    # If the signature is a sum of paths, the estimate and the true channel are uncorrelated in the
    # subspace that the end does not observe. The error there is the sum of their energies.
    end = problem.axes[1]
    unobserved_fraction = 1 - end.outputs / at_antennas.shape[-1]
    # The sensing matrix has unit Frobenius norm, so Q times the outputs' energy estimates the true
    # channel's energy.
    true_energy = at_antennas.shape[-1] * kron.energy(end.sense(mean.squeeze(-2)), 1)
    both_energies = kron.energy(mean, 2) + true_energy
    variances = variances + sum_probability * unobserved_fraction * both_energies
    # `to_cascaded` (..., P) converts a path's squared error at the end to the cascaded channel's.
    by_element = kron.abs2(problem.apertures[0].response(on_surface)) * weights.unsqueeze(-2)
    to_cascaded = by_element.sum(-1)
    error = (variances * to_cascaded * paths.present).sum(-1).mean(BAND, keepdim=True)

    # Candidate 0 is the current direction. Each likely other lobe becomes a further path.
    other_probabilities = probabilities[..., 1:] * (probabilities[..., 1:] > _MIN_PROBABILITY)
    own_probability = 1 - other_probabilities.sum(-1)
    gain_factors = torch.ones_like(magnitudes).scatter(-1, strongest, own_probability)
    on_surface, *delays = (
        part.repeat_interleave(other_probabilities.shape[-1], -2) for part in (on_surface, *delays)
    )
    other_lobes = PathList(
        torch.cat([on_surface, steps[..., 1:, :].flatten(-3, -2), *delays], -1),
        (other_probabilities * gains[..., 1:]).flatten(-2),
        (other_probabilities * paths.gamma.unsqueeze(-1)).flatten(-2),
    )
    return LobeAverage(gain_factors, other_lobes.only(other_lobes.present), error)


def _posterior_of_lobes(
    problem: PathProblem, posterior: PathPosterior, paths: PathList
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the posterior over the lobes of `paths`, a subset of the posterior's paths.

    The first three results are the lobes' phase steps (..., P, C, D), gains (..., P, C) and
    probabilities (..., P, C). Candidate 0 is the current direction. The last is the probability
    (..., P) that a signature is the sum of several paths that the surface does not resolve, and
    resembles a single direction only by chance.
    """
    variance = posterior.residual_var.unsqueeze(-1)
    _, at_end, *_ = problem.split(paths.coordinates)
    surface, end = _factors(problem, paths.coordinates, derivatives=True)
    a = surface[..., 0, :, :]
    b = end[..., 0, :, :]
    energies = kron.energy(a, 1)
    matched = a.conj() @ posterior.residual  # aᴴ·residual: (..., P, E)
    signatures = matched + (paths.gains * energies).unsqueeze(-1) * b
    lobes = _lobes(problem, signatures, energies, variance)
    steps = torch.cat([at_end.unsqueeze(-2), lobes.steps], -2)
    columns = torch.cat([b.unsqueeze(-2), lobes.columns], -2)
    gains, explained = _marginal_fits(problem, posterior, paths, surface, end, columns)

    responses = _responses(problem, steps)
    # A candidate is dropped if it shares its lobe with an earlier one, at the middle subcarrier.
    middle = kron.unit(responses.narrow(BAND, responses.shape[BAND] // 2, 1))
    is_repeated = (kron.abs2(middle.conj() @ middle.mT) > _SAME_LOBE).tril(-1).any(-1)
    # Laplace's approximation: a lobe's evidence is its peak likelihood times its width, as a
    # fraction of all directions. The logarithm of that fraction is −log_det / 2.
    ridge = variance.unsqueeze(-1) / _MAX_GAIN_VARIANCE
    _, hessian = _linearised(problem.axes[1], steps, signatures, energies, ridge)
    # The posterior's precision is 2·hessian/variance. It is divided by 1/(2π), the precision of a
    # Gaussian with the peak density of a uniform phase step. That Gaussian is the prior, and adds
    # the identity matrix.
    precision = 4 * math.pi * hessian / variance[..., None, None, None]
    log_det = torch.linalg.slogdet(precision + devices.eye(steps.shape[-1], steps)).logabsdet
    logits = (explained - explained[..., :1]) / variance.unsqueeze(-1) - log_det / 2
    logits = logits.masked_fill(is_repeated, -torch.inf)
    sum_logit = _log_odds_of_a_sum(paths, matched, signatures, energies, variance)
    sum_probability = (sum_logit - logits.logsumexp(-1)).sigmoid()

    # A small γ shrinks a path's gain far below the fitted gain of its current direction. The gains
    # of its other lobes are shrunk by the same factor.
    shrinkage = kron.divide(paths.gains.abs(), gains[..., 0].abs()).clamp_max(1).unsqueeze(-1)
    gains = torch.cat([paths.gains.unsqueeze(-1), shrinkage * gains[..., 1:]], -1)
    return steps, gains, logits.softmax(-1), sum_probability


def _log_odds_of_a_sum(
    paths: PathList, matched: Tensor, signatures: Tensor, energies: Tensor, variance: Tensor
) -> Tensor:
    """Return the log odds (..., P) that a signature is a sum of paths, and not the current path.

    `matched` (..., P, E) is aᴴ·residual, the part of the signature that the path does not explain.
    A sum of paths is modelled as an arbitrary vector of E entries. That vector explains `matched`
    too, but has E − 1 more unknowns, for which `occam` is the penalty. Under both models, the prior
    on the power is uniform in decibels. For the path, it falls off above `_MAX_GAIN_VARIANCE`.
    """
    lists = paths.gamma.shape[:4]
    # `energies` (..., P) holds ‖a‖², so this is the noise variance in each entry of a signature.
    noise_var = stacks.pool(energies, lists) * variance
    misfit = kron.divide(kron.energy(stacks.pool(matched, lists), 1), noise_var)
    snr = kron.divide(kron.energy(stacks.pool(signatures, lists), 1), noise_var)
    # The penalty is Σ log(1 + snr/k), over k = 1 … E − 1.
    orders = torch.arange(1, matched.shape[-1]).to(snr)
    occam = (snr.unsqueeze(-1) / orders).log1p().sum(-1)
    # This is minus the log of that fall-off.
    gain_cost = kron.abs2(paths.gains) / _MAX_GAIN_VARIANCE
    return math.log(_SUM_ODDS) + misfit + gain_cost - occam


def _responses(problem: PathProblem, steps: Tensor) -> Tensor:
    """Return the responses (..., P, C, Q) at the end's antennas to phase steps (..., P, C, D)."""
    return problem.apertures[1].response(steps.flatten(-3, -2)).unflatten(-2, steps.shape[-3:-1])


def _marginal_fits(
    problem: PathProblem,
    posterior: PathPosterior,
    paths: PathList,
    surface: Tensor,
    end: Tensor,
    columns: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the gain and the explained energy, (..., P, C) each, of each path on each lobe.

    `surface` and `end` are the paths' factors a and b, with derivatives. `columns` (..., P, C, E)
    holds the lobes' outputs b(u).

    The other paths' gains and coordinates are marginalised in a linearised model. Paths with nearly
    the same a can cancel each other's errors, so this makes their directions less certain.
    """
    lists = paths.gamma.shape[:4]
    count = paths.gamma.shape[-1]
    variance = posterior.residual_var.double()[..., None, None]
    # `a` and `b` have (1 + D)·P rows: the factors of the P columns, and then of their derivatives.
    # `product_rule` gives the indices that pair the factors as a ⊗ b, then a′ ⊗ b, then a ⊗ b′.
    in_surface, in_end = product_rule(surface, end)
    a = surface[..., in_surface, :, :].flatten(-3, -2).to(torch.complex128)
    b = end[..., in_end, :, :].flatten(-3, -2).to(torch.complex128)
    columns = columns.to(torch.complex128)
    residual = posterior.residual.to(torch.complex128)

    # For each path, the matrix N holds the other paths' columns and their derivatives. `scales`
    # multiplies each by the prior standard deviation of its coefficient, and the path's own by 0.
    overlaps = a.conj() @ a.mT
    gram = stacks.pool(overlaps * (b.conj() @ b.mT), lists)
    on_surface, at_end, *band = (aperture.spreads for aperture in problem.apertures)
    spreads = torch.cat([on_surface, *band, at_end])  # in the order of the derivatives of a ⊗ b
    # The prior standard deviation of a coefficient is the path's |gain| times a factor: 1 for the
    # gain itself, and _PRIOR_PHASE_STD/spread for a coordinate.
    coordinate_stds = kron.divide(torch.full_like(spreads, _PRIOR_PHASE_STD), spreads)
    relative_stds = pad(coordinate_stds, (1, 0), value=1)
    deviations = (relative_stds.unsqueeze(-1) * paths.gains.abs().unsqueeze(-2)).flatten(-2)
    is_other = ~torch.eye(count, dtype=torch.bool, device=a.device).tile(len(relative_stds))
    scales = (deviations.unsqueeze(-2) * is_other).double()  # (..., P, (1 + D)·P)
    normal = scales.unsqueeze(-1) * gram.unsqueeze(-3) * scales.unsqueeze(-2)
    normal = normal + torch.diag_embed(variance.expand_as(scales))  # Nᴴ·N + variance·I

    # The target is the residual plus the path's own contribution, and x is a candidate column.
    # A name such as `n_x` is the inner product of its two parts, here Nᴴ·x. `n_target` gets its
    # `scales` only where it is used.
    matches = a.conj() @ residual
    own_gain = paths.gains.to(torch.complex128).unsqueeze(-1)
    n_target = stacks.pool((matches * b.conj()).sum(-1), lists).unsqueeze(-2)
    n_target = n_target + own_gain * gram[..., :count].mT
    n_x = overlaps[..., :count].mT.unsqueeze(-1) * (b.conj().unsqueeze(-3) @ columns.mT)
    n_x = scales.unsqueeze(-1) * stacks.pool(n_x, lists)
    energies = kron.energy(a[..., :count, :], 1).unsqueeze(-1)
    signatures = matches[..., :count, :] + own_gain * energies * b[..., :count, :]
    x_target = stacks.pool((columns.conj() * signatures.unsqueeze(-2)).sum(-1), lists)
    x_x = stacks.pool(energies * kron.energy(columns, 1), lists)

    # With Σ = I + N·Nᴴ/variance, Woodbury's identity gives q = xᴴΣ⁻¹·target and s = xᴴΣ⁻¹x + 1/γ.
    # The candidate's gain is q/s, and it explains the energy |q|²/s.
    adjustment = torch.linalg.solve_ex(normal, n_x).result.conj()
    q = x_target - (adjustment * (scales * n_target).unsqueeze(-1)).sum(-2)
    s = (x_x - (adjustment * n_x).sum(-2).real).clamp_min(0) + variance / _MAX_GAIN_VARIANCE
    return (q / s).to(paths.gains), (kron.abs2(q) / s).to(paths.gamma)
