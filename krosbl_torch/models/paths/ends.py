"""The directions of paths at an end (the user's or station's array) with few outputs.

With a combiner of fewer chains than antennas, or with fewer pilot symbols than user antennas,
directions that lie far apart give nearly the same outputs. The correlation of a path's column with
the data, as a function of direction, then has many lobes of almost equal height, and a Gauss-Newton
step stays within one lobe. `on_best_lobes` moves each path to its best lobe. After the last layer,
`lobe_average` averages over the lobes by their posterior probabilities.

A path's column is a ⊗ b(u), where a holds K entries for its direction at the surface and its delay,
and b(u) holds the end's E outputs for the direction u. A path's signature is aᴴ·(y minus the other
paths), with y as a K×E matrix. It estimates b(u), up to a factor, without using the end's geometry.
A direction is given by its phase steps between neighbouring antennas.

"..." is the four leading axes of this package. P counts paths, S signatures, C candidate directions
for each signature, D coordinates, and Q antennas or elements.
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
_FINENESS = (16, 6, 3)  # The grid's oversampling along each side, for ends with 1, 2 and 3 angles.
_LOBES = 8  # This many of a signature's highest lobes are compared.
_STEPS = 2  # This many Gauss-Newton steps refine a grid point to the maximum of its lobe.
_WIDEST = 2.0  # This is the largest prior variance of a gain, for a y of unit energy.
_SAME_COLUMN = 0.5  # Paths may be merged if the squared correlation of their a exceeds this.
_SAME_LOBE = 0.9  # Directions share a lobe if their responses' squared correlation exceeds this.
_MARGIN = 1.0  # A path moves to another lobe only if the log Bayes factor exceeds this.
_STRONGEST = 12  # `lobe_average` treats this many of a link's strongest paths.
_SUM_ODDS = 0.02  # These are the prior odds that a signature is a sum of unresolved paths.
_UNLIKELY = 0.01  # A lobe with a lower probability is left out of the mean.
# In `_marginal_fits`, each coordinate of the other paths has a prior standard deviation that causes
# this root mean square phase, in radians.
_REACH = 0.5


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
    problem: PathProblem, paths: PathList, residual_var: Tensor, price: float
) -> PathList:
    """Move each path to the direction at the end that fits best, and solve for the gains again.

    When a path is on a wrong lobe, the layers add weaker paths with nearly the same a to cancel its
    error. These are its satellites. They are switched off if one direction fits their sum with the
    path well enough: each removed satellite may raise the residual energy by its own energy, but by
    no more than `price` times `residual_var` (...).
    """
    if not is_partly_observed(problem.axes[1]):
        return paths
    with torch.no_grad():
        jumps, gamma = _jumps(problem, paths, residual_var.unsqueeze(-1), price)
    has_changed = jumps.any(-1) | (gamma == 0)
    gamma = torch.where(has_changed, gamma, paths.gamma)
    coordinates = (paths.coordinates + jumps) * (gamma > 0).unsqueeze(-1)
    return bayes.with_mean_gains(problem, coordinates, gamma)


def _jumps(
    problem: PathProblem, paths: PathList, variance: Tensor, price: float
) -> tuple[Tensor, Tensor]:
    """Return the change of each path's coordinates (..., P, D), and its new γ (..., P).

    `variance` (..., 1) is the residual's variance. The change is zero for a path that stays on its
    lobe, and γ is zero for a path that is switched off. The γ of any other path that stays is not
    meant to be used.
    """
    lists, count = paths.gamma.shape[:4], paths.gamma.shape[-1]
    surface, end = (factor.squeeze(-3) for factor in _factors(problem, paths.coordinates))
    parts = paths.gains.unsqueeze(-1) * end
    overlaps = surface.conj() @ surface.mT
    matched = surface.conj() @ problem.y - overlaps @ parts  # aᴴ residual: (..., P, E)

    # There are S = 2·P hypotheses: each path is replaced alone, or together with its satellites.
    # Row s of `members` (..., 2·P, P) marks the paths that hypothesis s replaces by a single path.
    gram = stacks.pool(overlaps * (parts.conj() @ parts.mT), lists).real
    powers = gram.diagonal(dim1=-2, dim2=-1)
    satellites = _satellites(stacks.pool(overlaps, lists), powers, paths.present)
    alone = torch.diag_embed(paths.present)
    members = torch.cat([alone, alone | satellites], -2).to(powers)
    signatures = matched.tile(2, 1) + (members * overlaps.tile(2, 1)) @ parts
    lobes = _lobes(problem, signatures, kron.energy(surface, 1).tile(2), variance)
    explained, best = lobes.explained.max(-1, keepdim=True)

    # The residual energy would rise by `current` (..., 2·P) if the members were removed.
    # `saved` is the penalty that is no longer paid for the satellites.
    with_residual = stacks.pool((parts.conj() * matched).sum(-1).real, lists).unsqueeze(-2)
    current = ((members @ gram + 2 * with_residual) * members).sum(-1)
    prices = powers.minimum(price * variance).unsqueeze(-2)
    saved = (members * prices).sum(-1) - prices.squeeze(-2).tile(2)
    benefit = explained.squeeze(-1) + saved - current
    # A path below the detection threshold is not moved, since its best lobe would fit only noise.
    benefit = benefit * (explained.squeeze(-1) > price * variance)
    benefit, merges = benefit.unflatten(-1, (2, count)).max(-2)
    is_better = (benefit > _MARGIN * variance) & paths.present
    is_off = (satellites & (is_better & (merges == 1)).unsqueeze(-1)).any(-2)

    rows = (merges * count + torch.arange(count, device=merges.device)).unsqueeze(-1)
    steps = lobes.steps.take_along_dim(best.unsqueeze(-1), -2).squeeze(-2).take_along_dim(rows, -2)
    gains = lobes.gains.gather(-1, best).gather(-2, rows).squeeze(-1)
    on_surface, at_end, *_ = problem.split(paths.coordinates)
    moves = (steps - at_end) * is_better.unsqueeze(-1)
    after = paths.coordinates.shape[-1] - on_surface.shape[-1] - at_end.shape[-1]
    gamma = (kron.abs2(gains).clamp_max(_WIDEST) / variance).maximum(paths.gamma)
    return pad(moves, (on_surface.shape[-1], after)), gamma * (paths.present & ~is_off)


def _satellites(overlaps: Tensor, powers: Tensor, present: Tensor) -> Tensor:
    """Return a mask (..., P, P) whose row p marks the weaker paths with nearly the a of path p.

    `overlaps` (..., P, P) is the Gram matrix of the a. `powers` (..., P) holds the paths' energies,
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
    for delay in band:
        left, right = product_rule(surface, delay)
        surface = surface[..., left, :, :] * delay[..., right, :, :]
    return surface, end


@lru_cache(maxsize=8)
def _fine(aperture: Any) -> Any:
    """Return the aperture with a grid that is fine enough to sample even the narrow lobes."""
    return aperture_of(aperture.array, aperture.stretch, _FINENESS[aperture.angles - 1])


def _lobes(problem: PathProblem, signatures: Tensor, energies: Tensor, variance: Tensor) -> _Lobes:
    """Find the highest lobes of each signature (..., S, E) on a grid, and refine them.

    `energies` (..., S) holds ‖a‖² for each signature. `variance` (..., 1) is that of the residual.
    """
    end, lists = problem.axes[1], variance.shape[:4]
    fine, ridge = _fine(end.aperture), (variance / _WIDEST).unsqueeze(-1)
    by_subcarrier = torch.Size((*lists[:3], 0))
    signatures, energies = (stacks.pool(each, by_subcarrier) for each in (signatures, energies))

    # The grid ignores beam squint, but the Gauss-Newton steps below include it.
    beams = fine.spectrum(end.sensing.conj())
    seen = stacks.pool(energies, lists).unsqueeze(-1) * kron.energy(beams.mT, 1).unsqueeze(-2)
    heights = kron.abs2(stacks.pool(signatures, lists) @ beams) / (seen + ridge)
    steps = fine.grid[fine.peaks(heights).topk(min(_LOBES, len(fine.grid))).indices]

    spreads = end.aperture.spreads
    prior = variance[..., None, None] * (spreads.square() + (spreads == 0))
    for _ in range(_STEPS):
        slope, hessian = _linearised(end, steps, signatures, energies, ridge)
        move = bayes.damped_step(hessian, slope, torch.zeros_like(slope), prior).nan_to_num(0, 0, 0)
        steps = steps + move * (1 + kron.energy(move * spreads, 1).square()).pow(-0.25)[..., None]
    columns, gram, matches = _matched(end, steps, signatures, energies, derivatives=False)
    gains = matches[..., 0] / (gram[..., 0, 0].real + ridge)
    return _Lobes(steps, columns.squeeze(-2), gains, (gains.conj() * matches[..., 0]).real)


def _matched(
    end: Axis, steps: Tensor, signatures: Tensor, energies: Tensor, derivatives: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Evaluate the columns a ⊗ b at the phase steps (..., S, C, D).

    Return b (..., S, C, J, E), the columns' Gram matrix (..., S, C, J, J), and their inner products
    with y minus the other paths (..., S, C, J). J is 1, or with `derivatives` 1 + D, for b and its
    derivatives.
    """
    columns = end.columns(steps.flatten(-3, -2), derivatives).movedim(-3, -2)
    columns, lists = columns.unflatten(-3, steps.shape[-3:-1]), steps.shape[:4]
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
    gains, across = matches[..., :1] / energy, gram[..., 1:, 0]
    slope = (gains.conj() * (matches[..., 1:] - across * gains)).real
    projected = gram[..., 1:, 1:] - (across / energy).unsqueeze(-1) * across.conj().unsqueeze(-2)
    return slope, kron.abs2(gains).unsqueeze(-1) * projected.real


class LobeAverage(NamedTuple):
    """What changes if each path is replaced by its posterior mean over the lobes."""

    kept: Tensor  # (..., P): the factor on each path's gain, 1 − the probability of its `others`
    others: PathList  # the other lobes, with their gains times their probabilities
    error: Tensor  # (...): the expected squared error of a subcarrier's channel about that mean


@torch.no_grad()
def lobe_average(problem: PathProblem, posterior: PathPosterior, weights: Tensor) -> LobeAverage:
    """Replace each of the strongest paths by its posterior mean over its lobes.

    `weights` (..., Q) is the other link's energy at each of the surface's Q elements. It converts
    an error in this link to an error in the cascaded channel.
    """
    sizes = posterior.paths.gains.abs()
    strongest = sizes.topk(min(_STRONGEST, sizes.shape[-1])).indices
    coordinates, *scalars = posterior.paths
    coordinates = coordinates.take_along_dim(strongest.unsqueeze(-1), -2)
    paths = PathList(coordinates, *(each.gather(-1, strongest) for each in scalars))
    steps, gains, probabilities, of_a_sum = _posterior_of_lobes(problem, posterior, paths)

    on_surface, _, *delays = problem.split(coordinates)
    at_antennas = gains.unsqueeze(-1) * _responses(problem, steps)
    mean = (probabilities.unsqueeze(-1) * at_antennas).sum(-2, keepdim=True)
    variances = (probabilities * kron.energy(at_antennas - mean, 1)).sum(-1)
    # If the signature is a sum of paths, the estimate and the true channel are uncorrelated in the
    # subspace that the end does not observe. The error there is the sum of their energies.
    end = problem.axes[1]
    unobserved = 1 - end.outputs / at_antennas.shape[-1]
    true_energy = at_antennas.shape[-1] * kron.energy(end.sense(mean.squeeze(-2)), 1)
    variances = variances + of_a_sum * unobserved * (kron.energy(mean, 2) + true_energy)
    by_element = kron.abs2(problem.apertures[0].response(on_surface)) * weights.unsqueeze(-2)
    link_energy = by_element.sum(-1)
    error = (variances * link_energy * paths.present).sum(-1).mean(BAND, keepdim=True)

    shares = probabilities[..., 1:] * (probabilities[..., 1:] > _UNLIKELY)
    kept = torch.ones_like(sizes).scatter(-1, strongest, 1 - shares.sum(-1))
    on_surface, *delays = (
        part.repeat_interleave(shares.shape[-1], -2) for part in (on_surface, *delays)
    )
    others = PathList(
        torch.cat([on_surface, steps[..., 1:, :].flatten(-3, -2), *delays], -1),
        (shares * gains[..., 1:]).flatten(-2),
        (shares * paths.gamma.unsqueeze(-1)).flatten(-2),
    )
    return LobeAverage(kept, others.only(others.present), error)


def _posterior_of_lobes(
    problem: PathProblem, posterior: PathPosterior, paths: PathList
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the phase steps (..., P, C, D), gains (..., P, C) and probabilities (..., P, C) of the
    lobes of `paths`, a subset of the posterior's paths. Candidate 0 is the current direction.

    Also return the probability (..., P) that a signature is the sum of several paths that the
    surface does not resolve, and resembles a single direction only by chance.
    """
    variance, at_end = posterior.residual_var.unsqueeze(-1), problem.split(paths.coordinates)[1]
    surface, end = _factors(problem, paths.coordinates, derivatives=True)
    a, b = surface[..., 0, :, :], end[..., 0, :, :]
    energies = kron.energy(a, 1)
    matched = a.conj() @ posterior.residual
    signatures = matched + (paths.gains * energies).unsqueeze(-1) * b
    lobes = _lobes(problem, signatures, energies, variance)
    steps = torch.cat([at_end.unsqueeze(-2), lobes.steps], -2)
    columns = torch.cat([b.unsqueeze(-2), lobes.columns], -2)
    gains, explained = _marginal_fits(problem, posterior, paths, surface, end, columns)

    responses = _responses(problem, steps)
    middle = kron.unit(responses.narrow(BAND, responses.shape[BAND] // 2, 1))
    is_repeated = (kron.abs2(middle.conj() @ middle.mT) > _SAME_LOBE).tril(-1).any(-1)
    # Laplace's approximation: a lobe's evidence is its peak likelihood times its width, as a
    # fraction of all directions. The logarithm of that fraction is −log_det / 2.
    ridge = variance.unsqueeze(-1) / _WIDEST
    hessian = _linearised(problem.axes[1], steps, signatures, energies, ridge)[1]
    precision = 4 * math.pi * hessian / variance[..., None, None, None]
    log_det = torch.linalg.slogdet(precision + devices.eye(steps.shape[-1], steps)).logabsdet
    logits = (explained - explained[..., :1]) / variance.unsqueeze(-1) - log_det / 2
    logits = logits.masked_fill(is_repeated, -torch.inf)
    of_a_sum = _log_odds_of_a_sum(paths, matched, signatures, energies, variance)
    of_a_sum = (of_a_sum - logits.logsumexp(-1)).sigmoid()

    # A small γ shrinks a path's gain far below the fitted gain of its current direction. The gains
    # of its other lobes are shrunk by the same factor.
    sizes = kron.divide(paths.gains.abs(), gains[..., 0].abs()).clamp_max(1).unsqueeze(-1)
    gains = torch.cat([paths.gains.unsqueeze(-1), sizes * gains[..., 1:]], -1)
    return steps, gains, logits.softmax(-1), of_a_sum


def _log_odds_of_a_sum(
    paths: PathList, matched: Tensor, signatures: Tensor, energies: Tensor, variance: Tensor
) -> Tensor:
    """Return the log odds (..., P) that a signature is an arbitrary vector of E entries, against a
    single path in the current direction.

    `matched` (..., P, E) is aᴴ·residual, the part of the signature that the path does not explain.
    An arbitrary vector explains that part too, but has E − 1 more unknowns, for which `occam` is
    the penalty. Under both hypotheses, the prior on the power is uniform in decibels.
    """
    lists = paths.gamma.shape[:4]
    noise = stacks.pool(energies, lists) * variance
    misfit, snr = (
        kron.divide(kron.energy(stacks.pool(each, lists), 1), noise)
        for each in (matched, signatures)
    )
    orders = torch.arange(1, matched.shape[-1]).to(snr)
    occam = (snr.unsqueeze(-1) / orders).log1p().sum(-1)
    return math.log(_SUM_ODDS) + misfit + kron.abs2(paths.gains) / _WIDEST - occam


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
    """Fit each path with each of its candidate `columns` (..., P, C, E) at the end, and return the
    gain (..., P, C) and the explained energy (..., P, C).

    The other paths' gains and coordinates are marginalised in a linearised model. Paths with nearly
    the same a can cancel each other's errors, so this makes their directions less certain.
    `surface` and `end` are the paths' `_factors`, with derivatives.
    """
    lists, count = paths.gamma.shape[:4], paths.gamma.shape[-1]
    wide, variance = torch.complex128, posterior.residual_var.double()[..., None, None]
    left, right = product_rule(surface, end)
    a, b = (f[..., at, :, :].flatten(-3, -2).to(wide) for f, at in ((surface, left), (end, right)))
    columns, residual = columns.to(wide), posterior.residual.to(wide)

    # N = [A, A′] holds the other paths' columns and their derivatives, each scaled by the prior
    # standard deviation of its coefficient. `normal` is Nᴴ·N + variance·I, for each path.
    overlaps = a.conj() @ a.mT
    gram = stacks.pool(overlaps * (b.conj() @ b.mT), lists)
    on_surface, at_end, *band = (aperture.spreads for aperture in problem.apertures)
    spreads = torch.cat([on_surface, *band, at_end])
    reach = pad(kron.divide(torch.full_like(spreads, _REACH), spreads), (1, 0), value=1)
    deviations = (reach.unsqueeze(-1) * paths.gains.abs().unsqueeze(-2)).flatten(-2)
    is_other = ~torch.eye(count, dtype=torch.bool, device=a.device).tile(len(reach))
    scales = (deviations.unsqueeze(-2) * is_other).double()  # (..., P, (1 + D)·P)
    normal = scales.unsqueeze(-1) * gram.unsqueeze(-3) * scales.unsqueeze(-2)
    normal = normal + torch.diag_embed(variance.expand_as(scales))

    # The target is the residual plus the path's own contribution, and x is a candidate column.
    # A name such as `n_x` is the inner product of its two parts, here Nᴴ·x.
    matches = a.conj() @ residual
    own = paths.gains.to(wide).unsqueeze(-1)
    n_target = stacks.pool((matches * b.conj()).sum(-1), lists).unsqueeze(-2)
    n_target = n_target + own * gram[..., :count].mT
    n_x = overlaps[..., :count].mT.unsqueeze(-1) * (b.conj().unsqueeze(-3) @ columns.mT)
    n_x = scales.unsqueeze(-1) * stacks.pool(n_x, lists)
    energies = kron.energy(a[..., :count, :], 1).unsqueeze(-1)
    signatures = matches[..., :count, :] + own * energies * b[..., :count, :]
    x_target = stacks.pool((columns.conj() * signatures.unsqueeze(-2)).sum(-1), lists)
    x_x = stacks.pool(energies * kron.energy(columns, 1), lists)

    adjustment = torch.linalg.solve_ex(normal, n_x).result.conj()
    q = x_target - (adjustment * (scales * n_target).unsqueeze(-1)).sum(-2)
    s = (x_x - (adjustment * n_x).sum(-2).real).clamp_min(0) + variance / _WIDEST
    return (q / s).to(paths.gains), (kron.abs2(q) / s).to(paths.gamma)
