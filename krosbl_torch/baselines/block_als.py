"""Block alternating least squares on Y_k = H_bs Θ_k H_ms X, where each Θ_k is a matrix.

The links are the station's (n, R, L) and the user's (n, P, L), as in `link_fit.py`.
"""

from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from krosbl_torch.baselines.link_fit import (
    ROUNDING,
    Problem,
    forecast,
    gaussian,
    split_blocks,
    under_unseen,
)
from krosbl_torch.baselines.link_posterior import posterior_nmse
from krosbl_torch.core import kron, trees
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import STATION, USER, Blocks, settings_of
from krosbl_torch.result import ChannelEstimate

_DOMINANT = 0.75  # The start uses smaller blocks if they hold this share of the settings' energy.
_ROUGH_PASSES = 15  # The start makes this many passes under those smaller blocks.
_FIRST_RESIDUAL = 0.3  # A start is taken to leave this share of the pilots' energy.
_SAME = 0.02  # Two fits whose squared relative distance is below this have found one minimum.
_SETTLED = 1e-3  # The last pass may change the fitted pilots by this share of the residual.


class _Fit(NamedTuple):
    station: Tensor  # (n, R, L)
    user: Tensor  # (n, P, L)
    residual: Tensor  # (n,): the energy that the links leave of the pilots
    iterations: Tensor  # (n,)


def fit_blocks(
    pilots: Measurement,
    freedom: int,
    layers: int,
    tol: float,
    ridge: float,
    starts: Tensor,
    has_spare: Tensor,
) -> ChannelEstimate:
    """Fit the pilots of one subcarrier, from at most `starts` (n,) starts each.

    A further start is tried until the residual is no larger than the noise, or until two starts
    have given the same channel. If neither happens, the forecast is at least the distance between
    the best fit and the nearest other one. The residual is trusted only where `has_spare` (n,).
    """
    problem = Problem.of(pilots)
    fit_from = partial(_fit_from, freedom=freedom, layers=layers, tol=tol, ridge=ridge)
    best = fit_from(pilots, problem, 0)
    can_check = (starts > 1) | (has_spare & (problem.noise_var is not None))
    doubt = (can_check & ~(has_spare & _reaches_noise(problem, best, freedom))).double()
    for attempt in range(1, int(starts.max())):
        if not len(rows := ((doubt > 0) & (starts > attempt)).nonzero()[:, 0]):
            break
        some, old = problem.some(rows), trees.take(best, rows)
        new = fit_from(pilots[rows], some, attempt)
        distance, is_better = _distance(pilots[rows], old, new), new.residual < old.residual
        best = trees.put(best, rows[is_better], trees.take(new, is_better))
        nearest = distance.where(is_better, distance.minimum(doubt[rows]))
        reaches_noise = has_spare[rows] & _reaches_noise(some, new, freedom)
        doubt[rows] = nearest * ~(reaches_noise | (distance <= _SAME))

    links = problem.links(best.station, best.user, pilots.combiner)
    left = best.residual / max(freedom, 1)
    noise = left if problem.noise_var is None else problem.noise_var.maximum(left / 2)
    missed = posterior_nmse(pilots, problem, best.station, best.user, noise)
    return ChannelEstimate(
        link.cascade(*links),
        left * problem.size**2 if pilots.noise_var is None else pilots.noise_var,
        forecast(pilots, missed.maximum(doubt), freedom),
        iterations=best.iterations,
        links=links,
    )


def _fit_from(
    pilots: Measurement,
    problem: Problem,
    attempt: int,
    freedom: int,
    layers: int,
    tol: float,
    ridge: float,
) -> _Fit:
    """Fit from one start. Attempt 0 starts from least squares, and the others at random.

    Coupled settings are nearly diagonal. They are first fitted under their smaller diagonal blocks
    alone, which is faster, and the phases that those leave free are found afterwards.
    """
    L, (count, P, R, _) = pilots.arrays.irs.size, problem.y.shape
    blocks = cast(Blocks, problem.settings).from_station.movedim(-2, -1)
    G = _dominant_group(pilots, blocks)
    entries = _diagonal_blocks(blocks, G)
    if attempt == 0:
        channel = problem.y.flatten(1, 2) @ torch.linalg.pinv(entries, rtol=1e-2)
        station = split_blocks(channel.view(count, P, R, L // G, G, G))[0]
    else:
        station = gaussian(torch.Generator().manual_seed(attempt), entries, R, L)
        station = (station * (R * P) ** -0.25).expand(count, R, L)
    if pilots.group > G:
        rough = problem._replace(settings=settings_of(entries.mT, L))
        station, user, *_ = _alternate(rough, station, freedom, _ROUGH_PASSES, 1e-2, ridge)
        left_over = problem.y - rough.settings.channel(station, user)
        station = station * _block_phases(blocks, G, station, user, left_over).unsqueeze(1)
    return _alternate(problem, station, freedom, layers, tol, ridge)


def _alternate(
    problem: Problem, station: Tensor, freedom: int, layers: int, tol: float, ridge: float
) -> _Fit:
    """Fit each link in turn, until a pass changes the fitted pilots by at most the fraction `tol`,
    and by far less than the residual.

    While the residual falls, each pass starts from the station's link extrapolated along its last
    change, as in Nesterov's method. Coupled settings would otherwise need many more passes.
    """
    rows, some = torch.arange(len(station), device=station.device), problem
    station, ahead = station.clone(), station
    user = station.new_zeros(len(rows), problem.y.shape[1], station.shape[2])
    fitted, iterations = torch.zeros_like(problem.y), torch.zeros_like(rows)
    residual = _FIRST_RESIDUAL * problem.residual(fitted)
    streak = torch.zeros_like(residual)  # the passes since the residual last rose
    for _ in range(layers):
        # While the fit is poor its residual stands for the noise, which avoids most local minima.
        noise = residual[rows] / max(freedom, problem.y[0].numel() / 2)
        noise = noise if some.noise_var is None else noise.maximum(some.noise_var)
        weight, before = ridge * some.weight(noise), fitted
        user[rows] = some.solve(ahead, USER, weight)[0]
        new, fitted = some.solve(user[rows], STATION, weight)
        left = some.residual(fitted)
        streak = (streak + 1) * (left <= residual[rows])
        momentum = (streak - 1).clamp_min(0) / (streak + 2)
        ahead = new + momentum.view(-1, 1, 1) * (new - station[rows])
        station[rows], residual[rows] = new, left
        iterations[rows] += 1
        allowed = (_SETTLED * left).clamp_min(ROUNDING**2).clamp_max(tol**2)
        if not (goes_on := kron.energy(fitted - before) > allowed).all():
            rows, fitted, ahead, streak = trees.take((rows, fitted, ahead, streak), goes_on)
            if not len(rows):
                break
            some = problem.some(rows)
    return _Fit(station, user, residual, iterations)


def _reaches_noise(problem: Problem, fit: _Fit, freedom: int) -> Tensor:
    """Return where (n,) the residual is within three deviations of what the noise would leave."""
    if problem.noise_var is None:
        return torch.zeros_like(fit.residual, dtype=torch.bool)
    return fit.residual <= ROUNDING + problem.noise_var * (freedom + 3 * freedom**0.5)


def _dominant_group(pilots: Measurement, blocks: Tensor) -> int:
    """Return the size of the smallest diagonal blocks that hold most of the settings' energy."""
    if pilots.wiring.coupling is not None:
        return pilots.wiring.group or 1
    powers = kron.energy(blocks, 1).unsqueeze(-1)
    sizes = (G for G in range(1, pilots.group + 1) if pilots.group % G == 0)
    return next(G for G in sizes if _diagonal_blocks(powers, G).sum() >= _DOMINANT * powers.sum())


def _diagonal_blocks(blocks: Tensor, G: int) -> Tensor:
    """Return the entries (n', L·G, K) of the diagonal G×G blocks within larger blocks
    (n', groups, size, size, K)."""
    parts = blocks.unflatten(3, (-1, G)).unflatten(2, (-1, G))
    return parts.diagonal(dim1=2, dim2=4).movedim(-1, 2).flatten(1, 4)


def _block_phases(
    blocks: Tensor, G: int, station: Tensor, user: Tensor, left_over: Tensor
) -> Tensor:
    """Return the phase (n, L) to pass from the user's link to the station's, in each block of G.

    The settings' entries between blocks g and h add to the pilots a term in d_g/d_h. Correlating
    these terms with the residual `left_over` (n, P, R, K) gives a matrix whose leading eigenvector
    has the phases of d.
    """
    size = blocks.shape[2]
    station, user = (each.conj().unflatten(2, (-1, size)) for each in (station, user))
    back = torch.einsum("nprk,nrbi->npbik", left_over, station)
    pairs = station.new_zeros(*station.shape[::2], size, size)
    for rows, beam in zip(back.unbind(1), user.unbind(1), strict=True):
        pairs += (blocks.conj() @ rows.unsqueeze(-1)).squeeze(-1) * beam.unsqueeze(2)
    pairs = pairs.unflatten(3, (-1, G)).unflatten(2, (-1, G)).sum((3, 5))
    pairs = pairs + pairs.mH
    pairs.diagonal(dim1=2, dim2=3).zero_()
    # Dividing by the row sums keeps the eigenvector from concentrating on the strongest elements.
    sums = pairs.abs().sum(3, keepdim=True).sqrt()
    leading = torch.linalg.eigh(kron.divide(pairs, sums * sums.mT)).eigenvectors[..., -1]
    return leading.sgn().where(leading != 0, 1).flatten(1).repeat_interleave(G, 1)


def _distance(pilots: Measurement, first: _Fit, second: _Fit) -> Tensor:
    """Return the squared distance (n,) of two fits under unseen settings, from 0 to 1."""
    one, other = (under_unseen(pilots, fit.station, fit.user) for fit in (first, second))
    return kron.divide(kron.energy(one - other), kron.energy(one) + kron.energy(other)).clamp_max(1)
