"""Block alternating least squares on Y_k = H_bs Θ_k H_ms X, where each Θ_k is a matrix.

A `Problem` holds the measurement with Y and Theta scaled to unit norm, and with Y reduced to its
P = min(M, K_P) independent pilot symbols. Its received values `y` are (n, P, R, K), and its
`noise_var` is theirs. `station` (n, R, L) is the station's link after any combiner, and `user`
(n, P, L) is (H_ms·X)ᵀ for those P pilot symbols, up to a scale. So y[p, r, k] is modelled as
station[r]·Θ_k·user[p]ᵀ, which `problem.settings.channel(station, user)` computes.

A pass updates both links once, and a start is a run of passes from one initial value. `freedom` is
the number of received values less the number of unknowns: the residual's degrees of freedom.
`ROUNDING` (1e-13) is the relative energy below which a value counts as a rounding error.
"""

from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from krosbl_torch.baselines.link_fit import (
    ROUNDING,
    Problem,
    channel_under_new_settings,
    split_blocks,
    undo_combiner,
    white_noise,
    whole_channel_nmse,
    with_equal_norms,
)
from krosbl_torch.baselines.link_posterior import posterior_nmse
from krosbl_torch.core import kron, trees
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import STATION, USER, Blocks, settings_of
from krosbl_torch.result import ChannelEstimate

# A start first makes a rough fit, under only small diagonal blocks of Θ_k. Without coupling, these
# must hold this fraction of the settings' energy. Smaller blocks are faster, but omit more of y.
_DOMINANT_SHARE = 0.75
# The rough fit has these values of `layers` and `tol`. It need not converge, since a fit under the
# full Θ_k follows.
_ROUGH_PASSES = 15
_ROUGH_TOL = 1e-2
# The least-squares start ignores singular values of the settings below this fraction of the
# largest, whose inverses would amplify the noise.
_START_RANK_TOL = 1e-2
# Before the first pass, the residual is assumed to be this fraction of the energy of y. It sets the
# first ridge weight, and a larger value shrinks the first estimates more.
_FIRST_RESIDUAL = 0.3
# Two fits whose `_distance` is at most this are taken to be the same local minimum. Their
# channels then differ by about a fifth of their norm.
_SAME_MINIMUM = 0.02
# A fit has converged only if the energy of the change in y is below this fraction of the residual.
# Without this test, a fit at high SNR could stop at `tol` while it is still far above the noise.
_CONVERGED = 1e-3


class _Fit(NamedTuple):
    """The two links that one start has reached."""

    station: Tensor  # (n, R, L)
    user: Tensor  # (n, P, L)
    residual: Tensor  # (n,): the residual energy
    iterations: Tensor  # (n,): the number of passes over both links


def fit_blocks(
    measurement: Measurement,
    freedom: int,
    layers: int,
    tol: float,
    ridge: float,
    starts: Tensor,
    can_test_residual: Tensor,
) -> ChannelEstimate:
    """Fit both links on one subcarrier, and keep the fit with the lowest residual.

    Each observation gets at most `starts` (n,) starts. A further start is tried until the
    residual is no larger than the noise, or until two starts give the same channel. If neither
    happens, the predicted NMSE is at least the `_distance` from the best fit to a fit from another
    start. It is 1 if there is only one start, and its residual fails the test against the noise.

    `can_test_residual` (n,) is true where the received values so outnumber the unknowns that a
    wrong fit would leave a large residual. Only there is the residual compared with the noise.

    `layers` is the most passes from one start, and `tol` the relative change of the fitted y at
    which they stop. `ridge` multiplies the ridge weight σ²/v, for the links' prior variance v.
    """
    problem = Problem.of(measurement)
    fit_from = partial(_fit_from, freedom=freedom, layers=layers, tol=tol, ridge=ridge)
    best = fit_from(measurement, problem, attempt=0)
    # A fit can be checked against a second start, or against a known noise variance.
    can_check = (starts > 1) | (can_test_residual & (problem.noise_var is not None))
    is_accepted = can_test_residual & _reaches_noise(problem, best, freedom)
    # The predicted NMSE is at least this floor. It is 0 for a fit that is accepted, or that cannot
    # be checked. Observations with a floor above 0 get further starts.
    nmse_floor = (can_check & ~is_accepted).double()
    for attempt in range(1, int(starts.max())):
        retried = ((nmse_floor > 0) & (starts > attempt)).nonzero()[:, 0]
        if not len(retried):
            break
        subproblem = problem.select(retried)
        old = trees.take(best, retried)
        new = fit_from(measurement[retried], subproblem, attempt)
        distance = _distance(measurement[retried], old, new)
        is_better = new.residual < old.residual
        best = trees.put(best, retried[is_better], trees.take(new, is_better))
        # This is the distance from the best fit to the nearest fit that it has been compared with.
        nearest = distance.where(is_better, distance.minimum(nmse_floor[retried]))
        reaches_noise = can_test_residual[retried] & _reaches_noise(subproblem, new, freedom)
        is_accepted = reaches_noise | (distance <= _SAME_MINIMUM)
        nmse_floor[retried] = nearest * ~is_accepted

    residual_var = best.residual / max(freedom, 1)
    known_noise_var = problem.noise_var
    # A residual variance above twice the known noise variance indicates a model error. The forecast
    # then uses half the residual variance in place of the noise variance.
    forecast_noise_var = (
        residual_var if known_noise_var is None else known_noise_var.maximum(residual_var / 2)
    )
    # This is the NMSE at the combiner's outputs, from the joint posterior of the two links.
    observed_nmse = posterior_nmse(
        measurement, problem, best.station, best.user, forecast_noise_var
    )
    H_bs, observed_nmse = undo_combiner(measurement, best.station, observed_nmse)
    H_ms = problem.user_link(best.user)
    links = with_equal_norms(H_bs, H_ms)
    if (reported_noise_var := measurement.noise_var) is None:
        reported_noise_var = residual_var * problem.Y_norm**2
    return ChannelEstimate(
        link.cascade(*links),
        reported_noise_var,
        whole_channel_nmse(measurement, observed_nmse.maximum(nmse_floor), freedom),
        iterations=best.iterations,
        links=links,
    )


def _fit_from(
    measurement: Measurement,
    problem: Problem,
    attempt: int,
    freedom: int,
    layers: int,
    tol: float,
    ridge: float,
) -> _Fit:
    """Fit from one start. Attempt 0 starts from least squares, and the others at random.

    If `_rough_block_size` is below G, as it usually is under coupling, each Θ_k is first replaced
    by its diagonal blocks of that size, which is faster. That fit leaves one phase in each block
    undetermined. `_block_phases` estimates those phases, and the fit then continues with the full
    Θ_k.
    """
    L = measurement.arrays.irs.size
    count, P, R, _ = problem.y.shape
    # `from_station` stores the blocks of each Θ_k as [block, row, setting, column]. They are
    # reordered to (n', L/G, G, G, K): [block, row, column, setting].
    blocks = cast(Blocks, problem.settings).from_station.movedim(-2, -1)
    small_size = _rough_block_size(measurement, blocks)
    small_Theta = _diagonal_blocks(blocks, small_size)
    if attempt == 0:
        channel = problem.y.flatten(1, 2) @ torch.linalg.pinv(small_Theta, rtol=_START_RANK_TOL)
        channel = channel.view(count, P, R, L // small_size, small_size, small_size)
        # The links are the factors of the best rank-one approximation of each block's channel.
        station, _user = split_blocks(channel)
    else:
        station = white_noise(torch.Generator().manual_seed(attempt), small_Theta, R, L)
        # Each entry gets the prior's variance 1/√(R·P), at which y has an expected energy of 1.
        station = (station * (R * P) ** -0.25).expand(count, R, L)
    if measurement.group_size > small_size:
        # This is the same problem, with each Θ_k replaced by its small blocks.
        rough_problem = problem._replace(settings=settings_of(small_Theta.mT, L))
        station, user, *_ = _alternate(
            rough_problem, station, freedom, _ROUGH_PASSES, _ROUGH_TOL, ridge
        )
        residual = problem.y - rough_problem.settings.channel(station, user)
        station = station * _block_phases(blocks, small_size, station, user, residual).unsqueeze(1)
    return _alternate(problem, station, freedom, layers, tol, ridge)


def _alternate(
    problem: Problem, station: Tensor, freedom: int, layers: int, tol: float, ridge: float
) -> _Fit:
    """Fit each link in turn, from the station's link (n, R, L), for at most `layers` passes.

    An observation stops once a pass changes the fitted y by at most `tol` in norm, and by at most
    `_CONVERGED` times the residual in energy. `tol` is relative, since Y has unit norm.

    While the residual falls, each pass starts from the station's link extrapolated along its last
    change, as in Nesterov's method. Coupled settings would otherwise need many more passes.
    """
    # These are the indices of the observations that have not stopped.
    active = torch.arange(len(station), device=station.device)
    active_problem = problem
    extrapolated = station
    station = station.clone()
    user = station.new_zeros(len(active), problem.y.shape[1], station.shape[2])
    fitted = torch.zeros_like(problem.y)
    iterations = torch.zeros_like(active)
    Y_energy = problem.residual_energy(fitted)  # The residual of a zero fit is Y itself.
    residual = _FIRST_RESIDUAL * Y_energy  # (n,): the residual energy
    streak = torch.zeros_like(residual)  # the passes since the residual last rose
    for _ in range(layers):
        # The ridge weight uses the residual's variance where that exceeds the noise variance. The
        # stronger ridge in the first passes avoids most local minima. The divisor is at least half
        # the number of received values, which keeps the variance bounded if `freedom` is small.
        noise_var = residual[active] / max(freedom, problem.y[0].numel() / 2)
        if active_problem.noise_var is not None:
            noise_var = noise_var.maximum(active_problem.noise_var)
        weight = ridge * active_problem.ridge_weight(noise_var)
        previous_fitted = fitted
        # `solve` returns the named side's link given the other link, and the y that the two give.
        user[active], _ = active_problem.solve(extrapolated, USER, weight)
        new_station, fitted = active_problem.solve(user[active], STATION, weight)
        new_residual = active_problem.residual_energy(fitted)
        streak = (streak + 1) * (new_residual <= residual[active])
        momentum = (streak - 1).clamp_min(0) / (streak + 2)
        extrapolated = new_station + momentum.view(-1, 1, 1) * (new_station - station[active])
        station[active], residual[active] = new_station, new_residual
        iterations[active] += 1
        # The lower limit, at the level of rounding errors, lets a noiseless fit stop.
        converged_change = (_CONVERGED * new_residual).clamp_min(ROUNDING**2).clamp_max(tol**2)
        continues = kron.energy(fitted - previous_fitted) > converged_change
        if not continues.all():
            state = active, fitted, extrapolated, streak
            active, fitted, extrapolated, streak = trees.take(state, continues)
            if not len(active):
                break
            active_problem = problem.select(active)
    return _Fit(station, user, residual, iterations)


def _reaches_noise(problem: Problem, fit: _Fit, freedom: int) -> Tensor:
    """Return a mask (n,) of the fits whose residual energy is at most σ²·(freedom + 3·√freedom).

    That is the mean for noise alone plus three standard deviations. If the noise variance σ² is
    unknown, the result is false. `ROUNDING` is added so that a noiseless fit can pass.
    """
    if problem.noise_var is None:
        return torch.zeros_like(fit.residual, dtype=torch.bool)
    return fit.residual <= ROUNDING + problem.noise_var * (freedom + 3 * freedom**0.5)


def _rough_block_size(measurement: Measurement, blocks: Tensor) -> int:
    """Return the size of the diagonal blocks under which a start is first fitted.

    Under coupling, it is the size of the loads' blocks. Otherwise it is the smallest size that
    holds `_DOMINANT_SHARE` of the energy of the settings' `blocks` (n', L/G, G, G, K).
    """
    # `wiring.coupling` is the elements' scattering matrix, or None without coupling.
    # `wiring.group_size` is the size of the loads' blocks, or None if the loads are diagonal.
    # `measurement.group_size` is the size G of the blocks of Θ_k, which is L under coupling.
    if measurement.wiring.coupling is not None:
        return measurement.wiring.group_size or 1
    powers = kron.energy(blocks, 1).unsqueeze(-1)  # each entry's energy over all settings
    G = measurement.group_size
    sizes = (size for size in range(1, G + 1) if G % size == 0)
    min_energy = _DOMINANT_SHARE * powers.sum()
    return next(size for size in sizes if _diagonal_blocks(powers, size).sum() >= min_energy)


def _diagonal_blocks(blocks: Tensor, size: int) -> Tensor:
    """Return the entries (n', L·size, K) of the diagonal blocks of this `size` within `blocks`.

    `blocks` is (n', L/G, G, G, K). The result is laid out as Theta is for groups of `size`.
    """
    # The rows and the columns of each large block are both split into (G/size, size).
    tiles = blocks.unflatten(3, (-1, size)).unflatten(2, (-1, size))
    return tiles.diagonal(dim1=2, dim2=4).movedim(-1, 2).flatten(1, 4)


def _block_phases(
    blocks: Tensor, small_size: int, station: Tensor, user: Tensor, residual: Tensor
) -> Tensor:
    """Return the phase factors d (n, L) by which to multiply the station's link.

    The links have been fitted under only the diagonal blocks of `small_size` elements. That fit is
    unchanged if, in small block g, the station's link is multiplied by d_g and the user's is
    divided by d_g. The entries of the full `blocks` (n', L/G, G, G, K) between the small blocks g
    and h add to y a term proportional to d_g/d_h. Correlating these terms with the fit's `residual`
    (n, P, R, K) gives a matrix whose leading eigenvector has the phases of d.
    """
    G = blocks.shape[2]
    station, user = (one_link.conj().unflatten(2, (-1, G)) for one_link in (station, user))
    count, _, groups, _ = station.shape
    # Correlate with the station's link first. b counts the full blocks, and i the rows of one.
    matched = torch.einsum("nprk,nrbi->npbik", residual, station)
    # pairs[n, b, i, j] is the correlation of the residual with the term of the entry [i, j].
    pairs = station.new_zeros(count, groups, G, G)
    for matched_row, user_row in zip(matched.unbind(1), user.unbind(1), strict=True):
        pairs += (blocks.conj() @ matched_row.unsqueeze(-1)).squeeze(-1) * user_row.unsqueeze(2)
    # Sum over the entries of each pair (g, h) of small blocks. The pair (h, g) estimates the
    # conjugate of the same ratio, and the pairs (g, g) say nothing about d.
    pairs = pairs.unflatten(3, (-1, small_size)).unflatten(2, (-1, small_size)).sum((3, 5))
    pairs = pairs + pairs.mH
    pairs.diagonal(dim1=2, dim2=3).zero_()
    # Dividing by the row sums keeps the eigenvector from concentrating on the strongest elements.
    root_row_sums = pairs.abs().sum(3, keepdim=True).sqrt()
    normalised_pairs = kron.divide(pairs, root_row_sums * root_row_sums.mT)
    leading = torch.linalg.eigh(normalised_pairs).eigenvectors[..., -1]
    # All elements of a small block get its phase, or the factor 1 if the eigenvector is zero there.
    return leading.sgn().where(leading != 0, 1).flatten(1).repeat_interleave(small_size, 1)


def _distance(measurement: Measurement, first: _Fit, second: _Fit) -> Tensor:
    """Return ‖a − b‖²/(‖a‖² + ‖b‖²) (n,), limited to 1, for the channels a and b of two fits.

    The channels are taken under new settings that were not sent. The links themselves cannot be
    compared, because different links can have the same effect.
    """
    a, b = (
        channel_under_new_settings(measurement, fit.station, fit.user) for fit in (first, second)
    )
    return kron.divide(kron.energy(a - b), kron.energy(a) + kron.energy(b)).clamp_max(1)
