"""Alternating least squares on the PARAFAC model of Y (de Araújo and de Almeida).

With Z = H_ms X, Y[k, r, p] = Σ_l Theta[l, k] · (W·H_bs)[r, l] · Z[l, p]. That is a sum of L outer
products, whose first factors are known. Y is linear in each link if the other is fixed, so the two
are fitted in turn. The method assumes no array geometry and no sparsity, and so needs many
settings. Non-diagonal settings are fitted in `block_als.py`, and the case of a known H_bs is in
`known_station.py`.

A pass updates both links once. A start is a whole fit from one initial value of the links.
`freedom` is the number of received values less the number of unknowns, which is the residual's
degrees of freedom. `__init__.py` defines the axes.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.baselines.block_als import fit_blocks
from krosbl_torch.baselines.known_station import fit_user_link
from krosbl_torch.baselines.link_fit import (
    ridge_cholesky,
    undo_combiner,
    whole_channel_nmse,
    with_equal_norms,
)
from krosbl_torch.core import devices, kron
from krosbl_torch.core.errors import require, require_count, require_memory, require_range
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.physics.projections import smaller_gram
from krosbl_torch.result import ChannelEstimate

# A problem counts as large, and gets fewer starts, if one pass takes more than this many
# multiplications. One start then takes about half a second.
_LARGE_PASS_PRODUCTS = 2**23
# On a GPU, converged observations are removed from the batch only once in this many passes, since
# the host must wait for the GPU to do so. Until they are removed, their updates are discarded.
_PASSES_ON_A_GPU = 10
# A residual is compared with the noise only if it has at least this many degrees of freedom. The
# energy of pure noise then has a relative standard deviation of at most 1/√16.
_MIN_FREEDOM = 16
# Links of low rank need more settings, as `_settings_needed` estimates. The links count as of
# nearly full rank if they need at most this empirical multiple of the number at full rank.
_FULL_RANK_SLACK = 1.5
# These are the default numbers of starts. Each start takes the time of a whole fit, and gives one
# more chance to avoid a local minimum. The larger number is used only where the residual can show
# which start has succeeded.
_MANY_STARTS = 6
_FEW_STARTS = 2


@torch.no_grad()
def als(
    measurement: Measurement,
    *,
    layers: int = 100,
    tol: float = 1e-3,
    ridge: float = 1.0,
    starts: int | None = None,
) -> ChannelEstimate:
    """Fit each link in turn, by least squares with the other link fixed.

    The first start is from the least-squares cascaded channel, factorised into two links for each
    element or group of connected elements. Any further starts are from a random station's link.

    If the station's link is known, only the user's link is fitted, in one step.

    Args:
        layers: the most passes over both links.
        tol: stop once a pass changes the estimated channel by at most this fraction of its norm.
        ridge: the weight of a Gaussian prior on each link. 0 is plain least squares, and 1 is the
            prior whose variance explains the energy of Y.
        starts: the most starts to try, where the settings are not diagonal. By default that is
            6, and fewer for large problems and where a wrong fit may leave a small residual.
    """
    require_count("layers", layers)
    require_range("tol", tol, 0)
    require_range("ridge", ridge, 0)
    require_count("starts", 1 if starts is None else starts)
    count, _, K_I, R, K_P = measurement.Y.shape
    L, M, _ = (array.size for array in measurement.arrays)

    # X has at most P independent columns, so each setting gives R·P independent equations. Y
    # depends on H_ms only through L·P unknowns, and on the station's link through L·R.
    P = min(M, K_P)
    unknowns = L * P
    if measurement.station is None:
        # In each group, one link can be multiplied and the other divided by a complex factor with
        # no change to Y. That removes one unknown for each group.
        unknowns += L * R - L // measurement.group_size
    min_K_I = math.ceil(unknowns / (R * P))
    require(
        min_K_I <= K_I,
        f"als needs K_I of at least {min_K_I} (one more with a direct path) to identify {L} "
        f"elements from {R} outputs and {P} independent pilots, but has {K_I}: "
        'use method="auto"',
    )
    # This estimates the complex numbers, of 16 bytes each, that the fit of one observation holds.
    G = measurement.group_size
    entries = 5 * L * L + (G > 1) * 4 * K_I * L * (R + P + G)
    require_memory(16 * count * entries, f"als on {L} elements", 'use method="auto"')

    measurement = measurement.to(torch.complex128)
    freedom = K_I * R * K_P - unknowns
    if measurement.station is not None:
        return fit_user_link(measurement, ridge)
    if G == 1:
        return _fit_diagonal(measurement, freedom, layers, tol, ridge)

    settings_needed = _settings_needed(measurement)
    settings_ratio = K_I / settings_needed
    # Links of low rank give fewer independent equations than `freedom` counts, so a wrong fit may
    # leave a small residual. The residual is a valid test if the ranks are nearly full, or if there
    # are twice the settings needed.
    is_nearly_full_rank = settings_needed <= _FULL_RANK_SLACK * min_K_I
    has_spare_settings = settings_ratio >= 2
    can_test_residual = (is_nearly_full_rank | has_spare_settings) & (freedom >= _MIN_FREEDOM)
    if starts is not None:
        max_starts = torch.full_like(settings_needed, starts)
    elif K_I * L * L * (R + P) > _LARGE_PASS_PRODUCTS:
        # A large problem gets a second start only if its links are identifiable.
        max_starts = torch.where(settings_ratio >= 1, _FEW_STARTS, 1)
    else:
        max_starts = torch.where(can_test_residual, _MANY_STARTS, _FEW_STARTS)
    estimate = fit_blocks(measurement, freedom, layers, tol, ridge, max_starts, can_test_residual)
    # With too few settings, part of the channel is undetermined however small the residual is. The
    # forecast therefore has a floor, which falls from 1 with no settings to 0 with those needed.
    nmse_floor = 1 - settings_ratio**2
    return replace(estimate, predicted_nmse=estimate.predicted_nmse.maximum(nmse_floor))


def _fit_diagonal(
    measurement: Measurement, freedom: int, layers: int, tol: float, ridge: float
) -> ChannelEstimate:
    """Fit both links under diagonal settings, and predict the NMSE of the result.

    The unknowns are A = (W·H_bs)ᵀ (n, L, R) and Z = H_ms·X (n, L, K_P). The settings enter the
    normal equations only through their Gram matrix `gram` and their correlation `matched` with Y.
    Both are computed once, so the time to update a link does not grow with K_I.
    """
    count, _, K_I, R, K_P = measurement.Y.shape
    L, M, _ = (array.size for array in measurement.arrays)
    Y = measurement.Y[:, 0]  # (n, K_I, R, K_P): the only subcarrier
    X, Theta = measurement.X, measurement.Theta
    X_inverse = torch.linalg.pinv(X)
    # Y is projected onto the span of the rows of X, so that the fitted Z lies in that span too.
    y = (Y @ (X_inverse @ X).unsqueeze(1)).flatten(2)  # (n, K_I, R·K_P)
    matched = (Theta.conj() @ y).unflatten(2, (R, K_P))  # (n, L, R, K_P)
    gram = (Theta.conj() @ Theta.mT).expand(count, -1, -1)  # (n, L, L)
    least_squares = (torch.linalg.pinv(Theta.mT) @ y).unflatten(2, (R, K_P))
    A, Z = _rank_one_links(least_squares)

    def residual_var(selected: Tensor | slice) -> Tensor:
        """Return the residual energy per degree of freedom, for the `selected` observations."""
        # `receive` gives the noiseless Y. Z already includes X, so its pilots are the identity.
        identity = devices.eye(K_P, Z)
        fitted = link.receive(A[selected].mT, Z[selected], identity, measurement[selected].Theta)
        return kron.energy(Y[selected] - fitted) / max(freedom, 1)

    # If the entries of A and of Z have the variance v, y has the expected energy v²·R·K_P·‖Theta‖².
    # The prior variance is the v that gives the measured energy, and the ridge weight is σ²/v.
    prior_var = kron.divide(kron.energy(y) / (R * K_P), kron.energy(Theta)).sqrt()
    noise_var = measurement.noise_var
    active = torch.arange(count, device=y.device)  # the observations that are still fitted
    iterations = torch.zeros_like(active)
    is_unconverged = torch.ones_like(active, dtype=torch.bool)
    for passes in range(1, layers + 1):
        old_channel = A[active].unsqueeze(3) * Z[active].unsqueeze(2)
        pass_noise_var = residual_var(active) if noise_var is None else noise_var[active]
        ridge_weight = ridge * torch.where(
            prior_var[active] > 0, pass_noise_var / prior_var[active], 0
        )
        is_updated = is_unconverged.view(-1, 1, 1)
        new_Z = _fit_one_link(gram[active], matched[active].mT, A[active], ridge_weight)
        Z[active] = new_Z.where(is_updated, Z[active])
        new_A = _fit_one_link(gram[active], matched[active], Z[active], ridge_weight)
        A[active] = new_A.where(is_updated, A[active])
        iterations[active] += is_unconverged
        new_channel = A[active].unsqueeze(3) * Z[active].unsqueeze(2)
        change = kron.divide(kron.energy(new_channel - old_channel), kron.energy(new_channel))
        is_unconverged = change > tol**2
        if y.is_cpu or passes % _PASSES_ON_A_GPU == 0:
            continuing = is_unconverged.nonzero().flatten()
            active, is_unconverged = active[continuing], is_unconverged[continuing]
        if not len(active):
            break
    final_residual_var = residual_var(slice(None))
    # This is the given noise variance, or else a rough upper bound on it.
    max_noise_var = noise_bound(measurement)
    noise_var = final_residual_var if noise_var is None else noise_var

    # The error energy of the cascaded channel is the sum of one term for each link: that link's
    # posterior variance given the other link, times the energy of the other link.
    ridge_weight = ridge * torch.where(prior_var > 0, noise_var / prior_var, 0)
    # The factor ‖pinv(X)‖² takes the error of Z to that of H_ms.
    user_term = _error_gain(gram, A, ridge_weight) * kron.energy(X_inverse)
    # Each row of A has R − 1 unknowns, since its complex scale is counted with Z. The factor
    # M/‖X‖² takes the energy of Z to that of H_ms.
    station_term = kron.divide(_error_gain(gram, Z, ridge_weight) * (R - 1) * M, kron.energy(X))
    error = noise_var * (user_term + station_term)
    # With K_I < L, the errors of the two links are correlated, which enlarges their sum. The factor
    # √(K_I·R·K_P/freedom) is an empirical correction for that.
    error = error * (K_I * R * K_P / max(freedom, 1)) ** (0.5 * (K_I < L))
    # A residual variance above twice `max_noise_var` indicates that the surface applied other
    # settings than Theta. The fit puts most of that difference into the links, so the error is
    # multiplied by the residual variance over 2·`max_noise_var`. The upper limit keeps that ratio
    # finite if the noise variance is zero.
    error = error * kron.divide(final_residual_var, 2 * max_noise_var).clamp(1, 1e6)

    # The NMSE is error/(power + error). `power` is the energy of the estimated cascaded channel,
    # reduced to the fraction of the energy of Y that is not noise.
    noise_energy = noise_var.minimum(max_noise_var) * Y[0].numel()
    signal_fraction = 1 - kron.divide(noise_energy, kron.energy(Y))
    H_ms = Z @ X_inverse
    power = (kron.energy(A, 1) * kron.energy(H_ms, 1)).sum(1) * signal_fraction.clamp_min(0)
    nmse_at_outputs = 1 - kron.divide(power, power + error)  # with W·H_bs in place of H_bs
    H_bs, observed_nmse = undo_combiner(measurement, A.mT, nmse_at_outputs)
    nmse = whole_channel_nmse(measurement, observed_nmse, freedom)
    # If the links are not identifiable, the K_I settings observe only K_I of the L dimensions.
    nmse = nmse.where(is_identifiable(measurement), nmse.clamp_min(1 - K_I / L))
    cascaded = link.cascade(H_bs, H_ms)
    links = with_equal_norms(H_bs, H_ms)
    return ChannelEstimate(cascaded, noise_var, nmse, iterations=iterations, links=links)


def is_identifiable(measurement: Measurement) -> Tensor:
    """Return a mask (n,) of the observations that have enough settings to determine the links."""
    K_I = measurement.Y.shape[2]
    return _settings_needed(measurement) <= K_I + 1e-3  # The margin allows for rounding.


def _settings_needed(measurement: Measurement) -> Tensor:
    """Return the number of settings (n,) that give as many equations as there are unknowns.

    Both are counted with the effective ranks of Y along its pilot axis and along its output axis.
    An effective rank is exp(entropy) of the squared singular values, scaled to sum to 1. The
    counts are those of `als`, with these two ranks in place of P and R.
    """
    L = measurement.arrays.irs.size
    ranks = []
    for Y in (measurement.Y, measurement.Y.mT):
        # The columns of this matrix are the K_P pilot symbols, and in the next round the R outputs.
        unit_matrix, _ = kron.normalised(Y.flatten(1, -2), 2)
        gram = smaller_gram(unit_matrix)  # Its eigenvalues are the squared singular values.
        energy_fractions = torch.linalg.eigvalsh(gram).clamp_min(0)
        entropy = torch.special.entr(energy_fractions).sum(1)
        ranks.append(entropy.exp())
    pilot_rank, output_rank = ranks
    M = measurement.X.shape[1]
    pilot_rank = pilot_rank.clamp_max(M)  # If K_P > M, noise raises the rank above M.
    if measurement.station is None:
        unknowns = L * (output_rank + pilot_rank - 1 / measurement.group_size)
    else:
        unknowns = L * pilot_rank
    return unknowns / (output_rank * pilot_rank)


def _rank_one_links(channel: Tensor) -> tuple[Tensor, Tensor]:
    """Return A (n, L, R) and Z (n, L, K_P) for a channel (n, L, R, K_P).

    The outer product of A[l] and Z[l] is the best rank-one approximation of channel[l], and the
    two vectors have equal norms.
    """
    # The first factor has unit norm, and the second has the norm of the approximation.
    vectors = kron.rank_one_factors(channel.flatten(0, 1))
    station, user = (vector.unflatten(0, channel.shape[:2]) for vector in vectors)
    common_norm = kron.norm(user).sqrt()
    return station * common_norm, kron.divide(user, common_norm)


def _fit_one_link(gram: Tensor, matched: Tensor, known: Tensor, weight: Tensor) -> Tensor:
    """Return the ridge least-squares estimate (n, L, Q) of one link, given the other link.

    Args:
        gram: conj(Theta)·Thetaᵀ, (n, L, L).
        matched: Y correlated with each element's settings, (n, L, Q, Q').
        known: the other link, (n, L, Q'). Q and Q' are R and K_P, in either order.
        weight: the ridge weight, (n,).
    """
    right_side = (matched * known.conj().unsqueeze(2)).sum(3)
    return torch.cholesky_solve(right_side, _normal_cholesky(gram, known, weight))


def _error_gain(gram: Tensor, known: Tensor, weight: Tensor) -> Tensor:
    """Return Σ_l v[l]·‖known[l]‖² (n,), with the arguments of `_fit_one_link`.

    v[l] is the posterior variance of one entry in row l of the fitted link, for unit noise.
    """
    covariance = torch.cholesky_inverse(_normal_cholesky(gram, known, weight))
    variances = covariance.diagonal(0, 1, 2).real
    return (variances * kron.energy(known, 1)).sum(1)


def _normal_cholesky(gram: Tensor, known: Tensor, weight: Tensor) -> Tensor:
    """Return the Cholesky factor (n, L, L) of the normal equations of `_fit_one_link`."""
    return ridge_cholesky(gram * (known.conj() @ known.mT), weight)
