"""Block alternating least squares on Y_k = H_bs Θ_k H_ms X, where each Θ_k is a matrix.

The links are the station's (n, R, L) and the user's (n, P, L), and the received values y are
(n, P, R, K). `link_fit.py` defines these axes, and scales y to unit energy. `freedom` is the number
of received values less the number of unknowns: the residual's degrees of freedom.
"""

from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from krosbl_torch.baselines.link_fit import (
    ROUNDING,
    Problem,
    at_antennas,
    balanced,
    gaussian,
    split_blocks,
    under_unseen,
    whole_channel_nmse,
)
from krosbl_torch.baselines.link_posterior import posterior_nmse
from krosbl_torch.core import kron, trees
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import STATION, USER, Blocks, settings_of
from krosbl_torch.result import ChannelEstimate

# The five constants below are empirical.
# A start uses smaller diagonal blocks of Θ_k if they hold this fraction of the settings' energy.
_DOMINANT_SHARE = 0.75
_ROUGH_PASSES = 15  # The start makes this many passes under those smaller blocks.
# Before the first pass, the residual is assumed to be this fraction of the energy of y.
_FIRST_RESIDUAL = 0.3
# Two fits whose `_distance` is at most this are taken to be the same local minimum.
_SAME_MINIMUM = 0.02
# A fit has converged only if the energy of the change in y is below this fraction of the residual.
_CONVERGED = 1e-3


class _Fit(NamedTuple):
    station: Tensor  # (n, R, L)
    user: Tensor  # (n, P, L)
    residual: Tensor  # (n,): the residual energy
    iterations: Tensor  # (n,): the number of passes over both links


def fit_blocks(
    pilots: Measurement,
    freedom: int,
    layers: int,
    tol: float,
    ridge: float,
    starts: Tensor,
    has_spare: Tensor,
) -> ChannelEstimate:
    """Fit both links on one subcarrier, and keep the fit with the lowest residual.

    Each member of the batch gets at most `starts` (n,) starts. A further start is tried until the
    residual is no larger than the noise, or until two starts give the same channel. If neither
    happens, the predicted NMSE is at least the `_distance` from the best fit to a fit from another
    start. It is 1 if the only start leaves a residual above the noise.

    `has_spare` (n,) is true where the received values so outnumber the unknowns that a wrong fit
    would leave a large residual. Only there is the residual compared with the noise. `layers`,
    `tol` and `ridge` are as in `als`.
    """
    problem = Problem.of(pilots)
    fit_from = partial(_fit_from, freedom=freedom, layers=layers, tol=tol, ridge=ridge)
    best = fit_from(pilots, problem, 0)
    can_check = (starts > 1) | (has_spare & (problem.noise_var is not None))
    is_accepted = has_spare & _reaches_noise(problem, best, freedom)
    # The predicted NMSE is at least this floor. It is 0 for a fit that is accepted, or that cannot
    # be checked. Members with a floor above 0 get further starts.
    nmse_floor = (can_check & ~is_accepted).double()
    for attempt in range(1, int(starts.max())):
        rows = ((nmse_floor > 0) & (starts > attempt)).nonzero()[:, 0]
        if not len(rows):
            break
        subproblem = problem.members(rows)
        old = trees.take(best, rows)
        new = fit_from(pilots[rows], subproblem, attempt)
        distance = _distance(pilots[rows], old, new)
        is_better = new.residual < old.residual
        best = trees.put(best, rows[is_better], trees.take(new, is_better))
        nearest = distance.where(is_better, distance.minimum(nmse_floor[rows]))
        reaches_noise = has_spare[rows] & _reaches_noise(subproblem, new, freedom)
        is_accepted = reaches_noise | (distance <= _SAME_MINIMUM)
        nmse_floor[rows] = nearest * ~is_accepted

    residual_var = best.residual / max(freedom, 1)
    known_var = problem.noise_var
    # A residual well above the known noise indicates a model error, so half of it counts as noise.
    noise = residual_var if known_var is None else known_var.maximum(residual_var / 2)
    observed_nmse = posterior_nmse(pilots, problem, best.station, best.user, noise)
    H_bs, observed_nmse = at_antennas(pilots, best.station, observed_nmse)
    links = balanced(H_bs, problem.user_link(best.user))
    return ChannelEstimate(
        link.cascade(*links),
        residual_var * problem.Y_norm**2 if pilots.noise_var is None else pilots.noise_var,
        whole_channel_nmse(pilots, observed_nmse.maximum(nmse_floor), freedom),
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

    Under coupling, each Θ_k is a full matrix with most of its energy in small diagonal blocks. Such
    settings are first replaced by those blocks, which is faster. That fit leaves one phase in each
    block undetermined. `_block_phases` estimates those phases, and the fit then continues with the
    full Θ_k.
    """
    L = pilots.arrays.irs.size
    count, P, R, _ = problem.y.shape
    blocks = cast(Blocks, problem.settings).from_station.movedim(-2, -1)
    # `blocks` holds the diagonal blocks of each Θ_k, as (n', groups, size, size, K).
    G = _dominant_group(pilots, blocks)
    entries = _diagonal_blocks(blocks, G)
    if attempt == 0:
        channel = problem.y.flatten(1, 2) @ torch.linalg.pinv(entries, rtol=1e-2)
        station = split_blocks(channel.view(count, P, R, L // G, G, G))[0]
    else:
        station = gaussian(torch.Generator().manual_seed(attempt), entries, R, L)
        # This is the prior variance of `Problem.weight`.
        station = (station * (R * P) ** -0.25).expand(count, R, L)
    if pilots.group > G:
        rough = problem._replace(settings=settings_of(entries.mT, L))
        station, user, *_ = _alternate(rough, station, freedom, _ROUGH_PASSES, 1e-2, ridge)
        residual = problem.y - rough.settings.channel(station, user)
        station = station * _block_phases(blocks, G, station, user, residual).unsqueeze(1)
    return _alternate(problem, station, freedom, layers, tol, ridge)


def _alternate(
    problem: Problem, station: Tensor, freedom: int, layers: int, tol: float, ridge: float
) -> _Fit:
    """Fit each link in turn, from the station's link (n, R, L), for at most `layers` passes.

    A member stops once a pass changes the fitted y by at most `tol` in norm, and by at most
    `_CONVERGED` times the residual in energy.

    While the residual falls, each pass starts from the station's link extrapolated along its last
    change, as in Nesterov's method. Coupled settings would otherwise need many more passes.
    """
    rows = torch.arange(len(station), device=station.device)  # the members that have not stopped
    active = problem  # the problem of those members
    extrapolated = station
    station = station.clone()
    user = station.new_zeros(len(rows), problem.y.shape[1], station.shape[2])
    fitted = torch.zeros_like(problem.y)
    iterations = torch.zeros_like(rows)
    residual = _FIRST_RESIDUAL * problem.residual(fitted)
    streak = torch.zeros_like(residual)  # the passes since the residual last rose
    for _ in range(layers):
        # The ridge weight uses the residual's variance where that exceeds the noise variance. The
        # stronger ridge in the first passes avoids most local minima.
        noise = residual[rows] / max(freedom, problem.y[0].numel() / 2)
        noise = noise if active.noise_var is None else noise.maximum(active.noise_var)
        weight = ridge * active.weight(noise)
        before = fitted
        user[rows] = active.solve(extrapolated, USER, weight)[0]
        new, fitted = active.solve(user[rows], STATION, weight)
        new_residual = active.residual(fitted)
        streak = (streak + 1) * (new_residual <= residual[rows])
        momentum = (streak - 1).clamp_min(0) / (streak + 2)
        extrapolated = new + momentum.view(-1, 1, 1) * (new - station[rows])
        station[rows], residual[rows] = new, new_residual
        iterations[rows] += 1
        allowed = (_CONVERGED * new_residual).clamp_min(ROUNDING**2).clamp_max(tol**2)
        continues = kron.energy(fitted - before) > allowed
        if not continues.all():
            state = rows, fitted, extrapolated, streak
            rows, fitted, extrapolated, streak = trees.take(state, continues)
            if not len(rows):
                break
            active = problem.members(rows)
    return _Fit(station, user, residual, iterations)


def _reaches_noise(problem: Problem, fit: _Fit, freedom: int) -> Tensor:
    """Return where (n,) the residual energy is at most σ²·(freedom + 3·√freedom).

    That is the mean for noise alone plus three standard deviations. If the noise variance σ² is
    unknown, the result is false.
    """
    if problem.noise_var is None:
        return torch.zeros_like(fit.residual, dtype=torch.bool)
    return fit.residual <= ROUNDING + problem.noise_var * (freedom + 3 * freedom**0.5)


def _dominant_group(pilots: Measurement, blocks: Tensor) -> int:
    """Return the size of the diagonal blocks that a start uses.

    Under coupling, it is the size of the loads' blocks. Otherwise it is the smallest size that
    holds `_DOMINANT_SHARE` of the energy of the settings' `blocks` (n', groups, size, size, K).
    """
    if pilots.wiring.coupling is not None:
        return pilots.wiring.group or 1
    powers = kron.energy(blocks, 1).unsqueeze(-1)
    sizes = (G for G in range(1, pilots.group + 1) if pilots.group % G == 0)
    needed = _DOMINANT_SHARE * powers.sum()
    return next(G for G in sizes if _diagonal_blocks(powers, G).sum() >= needed)


def _diagonal_blocks(blocks: Tensor, G: int) -> Tensor:
    """Return the entries (n', L·G, K) of the diagonal G×G blocks within larger blocks
    (n', groups, size, size, K)."""
    parts = blocks.unflatten(3, (-1, G)).unflatten(2, (-1, G))
    return parts.diagonal(dim1=2, dim2=4).movedim(-1, 2).flatten(1, 4)


def _block_phases(
    blocks: Tensor, G: int, station: Tensor, user: Tensor, residual: Tensor
) -> Tensor:
    """Return the phase factors d (n, L) by which to multiply the station's link.

    A fit to diagonal G×G blocks is unchanged if, in block g, the station's link is multiplied by
    d_g and the user's is divided by it. The entries of the full `blocks`
    (n', groups, size, size, K) between blocks g and h add to y a term proportional to d_g/d_h.
    Correlating these terms with the `residual` (n, P, R, K) gives a matrix whose leading
    eigenvector has the phases of d.
    """
    size = blocks.shape[2]
    station, user = (each.conj().unflatten(2, (-1, size)) for each in (station, user))
    matched = torch.einsum("nprk,nrbi->npbik", residual, station)
    # pairs[n, group, i, j] is the correlation of the residual with the term of the entry [i, j].
    pairs = station.new_zeros(*station.shape[::2], size, size)
    for of_pilot, user_row in zip(matched.unbind(1), user.unbind(1), strict=True):
        pairs += (blocks.conj() @ of_pilot.unsqueeze(-1)).squeeze(-1) * user_row.unsqueeze(2)
    pairs = pairs.unflatten(3, (-1, G)).unflatten(2, (-1, G)).sum((3, 5))
    pairs = pairs + pairs.mH
    pairs.diagonal(dim1=2, dim2=3).zero_()
    # Dividing by the row sums keeps the eigenvector from concentrating on the strongest elements.
    sums = pairs.abs().sum(3, keepdim=True).sqrt()
    leading = torch.linalg.eigh(kron.divide(pairs, sums * sums.mT)).eigenvectors[..., -1]
    return leading.sgn().where(leading != 0, 1).flatten(1).repeat_interleave(G, 1)


def _distance(pilots: Measurement, first: _Fit, second: _Fit) -> Tensor:
    """Return ‖a − b‖²/(‖a‖² + ‖b‖²) (n,), limited to 1, where a and b are the channels of the two
    fits under settings that were not sent.
    """
    one, other = (under_unseen(pilots, fit.station, fit.user) for fit in (first, second))
    return kron.divide(kron.energy(one - other), kron.energy(one) + kron.energy(other)).clamp_max(1)
