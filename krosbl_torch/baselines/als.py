"""Alternating least squares on the PARAFAC model of the pilots (de Araújo and de Almeida).

With Z = H_ms X, Y[k, b, p] = Σ_l Theta[l, k] · H_bs[b, l] · Z[l, p]. That is a sum of L outer
products, whose first factors are known. Y is linear in each link if the other is fixed, so the two
are fitted in turn. The method assumes no array geometry and no sparsity, and so needs many
settings. Settings that are matrices are fitted in `block_als.py`, and the case of a known H_bs is
in `known_station.py`.

The axes are n for the batch, K_I for the surface's settings, L for its elements, M for the user's
antennas and K_P for the pilot symbols. R counts the station's outputs: its B antennas, or the
outputs of its combiner. `freedom` is the number of received values less the number of unknowns,
which is the residual's degrees of freedom.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.baselines.block_als import fit_blocks
from krosbl_torch.baselines.known_station import fit_user_link
from krosbl_torch.baselines.link_fit import at_antennas, balanced, ridge_factor, whole_channel_nmse
from krosbl_torch.core import devices, kron
from krosbl_torch.core.errors import require, require_count, require_memory, require_range
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.physics.projections import smaller_gram
from krosbl_torch.result import ChannelEstimate

# A link counts as large, and gets fewer starts, if one pass takes more than this many products. One
# start then takes about half a second.
_LARGE_LINK_PRODUCTS = 2**23
# A GPU removes converged channels from the batch only once in this many passes, since the host must
# wait for the GPU to do so. Until they are removed, such channels are not updated.
_PASSES_ON_A_GPU = 10
# A residual is compared with the noise only if it has at least this many degrees of freedom. The
# value is empirical.
_MIN_FREEDOM = 16


@torch.no_grad()
def als(
    pilots: Measurement,
    *,
    layers: int = 100,
    tol: float = 1e-3,
    ridge: float = 1.0,
    starts: int | None = None,
) -> ChannelEstimate:
    """Fit each link in turn, by least squares with the other link fixed.

    The start is the least-squares cascaded channel, factorised into two links for each element or
    group of connected elements.

    If the station's link is known, only the user's link is fitted, in one step.

    Args:
        layers: the most passes over both links.
        tol: stop a channel once a pass changes it by at most this fraction of its norm.
        ridge: the weight of a Gaussian prior on each link. 0 is plain least squares.
        starts: the most starts to try, where the settings are not diagonal. By default that is
            6, and fewer on large links and on links of too low a rank.
    """
    require_count("layers", layers)
    require_range("tol", tol, 0)
    require_range("ridge", ridge, 0)
    require_count("starts", 1 if starts is None else starts)
    count, _, K_I, R, K_P = pilots.Y.shape
    L, M, _ = (array.size for array in pilots.arrays)

    # Each setting gives R·inputs independent equations.
    inputs = min(M, K_P)
    unknowns = L * inputs
    if pilots.station is None:
        # In each group, one link can be multiplied and the other divided by a complex factor with
        # no change to Y. That removes one unknown for each group.
        unknowns += L * R - L // pilots.group
    min_K_I = math.ceil(unknowns / (R * inputs))
    require(
        min_K_I <= K_I,
        f"als needs K_I of at least {min_K_I} (one more with a direct path) to identify {L} "
        f"elements from {R} outputs and {inputs} independent pilots, but has {K_I}: "
        'use method="auto"',
    )
    # This estimates the complex numbers, of 16 bytes each, that the fit of one channel holds.
    entries = 5 * L * L + (pilots.group > 1) * 4 * K_I * L * (R + inputs + pilots.group)
    require_memory(16 * count * entries, f"als on {L} elements", 'use method="auto"')

    pilots = pilots.to(torch.complex128)
    freedom = K_I * R * K_P - unknowns
    if pilots.station is not None:
        return fit_user_link(pilots, ridge)
    if pilots.group == 1:
        return _fit_diagonal(pilots, freedom, layers, tol, ridge)

    needed = _settings_needed(pilots)
    given_over_needed = K_I / needed
    # Links of low rank give fewer independent equations than `freedom` counts, so a wrong fit may
    # leave a small residual. The residual is a valid test if the ranks are nearly full, or if there
    # are twice the settings needed. These factors and the numbers of starts are empirical.
    is_nearly_full_rank = needed <= 1.5 * min_K_I
    has_spare = (is_nearly_full_rank | (given_over_needed >= 2)) & (freedom >= _MIN_FREEDOM)
    if starts is not None:
        max_starts = torch.full_like(needed, starts)
    elif K_I * L * L * (R + inputs) > _LARGE_LINK_PRODUCTS:
        max_starts = torch.where(given_over_needed >= 1, 2, 1)
    else:
        max_starts = torch.where(has_spare, 6, 2)
    estimate = fit_blocks(pilots, freedom, layers, tol, ridge, max_starts, has_spare)
    # With too few settings, part of the channel is undetermined however small the residual is.
    nmse_floor = 1 - given_over_needed**2
    return replace(estimate, predicted_nmse=estimate.predicted_nmse.maximum(nmse_floor))


def _fit_diagonal(
    pilots: Measurement, freedom: int, layers: int, tol: float, ridge: float
) -> ChannelEstimate:
    """Fit both links under diagonal settings, and predict the NMSE of the result.

    The unknowns are G (n, L, R), which is H_bsᵀ after any combiner, and Z = H_ms·X (n, L, K_P).
    The settings enter the normal equations only through `gram` and `matched`. Both are computed
    once, so the time to update a link does not grow with K_I.
    """
    count, _, K_I, R, K_P = pilots.Y.shape
    L, M, _ = (array.size for array in pilots.arrays)
    Y, X, Theta = pilots.Y[:, 0], pilots.X, pilots.Theta
    X_inverse = torch.linalg.pinv(X)
    # Y is projected onto the span of the rows of X, so that the fitted Z lies in that span too.
    y = (Y @ (X_inverse @ X).unsqueeze(1)).flatten(2)  # (n, K_I, R·K_P)
    matched = (Theta.conj() @ y).unflatten(2, (R, K_P))  # (n, L, R, K_P)
    gram = (Theta.conj() @ Theta.mT).expand(count, -1, -1)  # (n, L, L)
    least_squares = (torch.linalg.pinv(Theta.mT) @ y).unflatten(2, (R, K_P))
    G, Z = _rank_one_links(least_squares)

    def residual_var(rows: Tensor | slice) -> Tensor:
        fitted = link.receive(G[rows].mT, Z[rows], devices.eye(K_P, Z), pilots[rows].Theta)
        return kron.energy(Y[rows] - fitted) / max(freedom, 1)

    # If the entries of G and of Z had this variance, the expected energy of y would be the measured
    # one. The ridge weight is the noise variance over this prior variance.
    prior_var = kron.divide(kron.energy(y) / (R * K_P), kron.energy(Theta)).sqrt()
    noise_var = pilots.noise_var
    rows = torch.arange(count, device=y.device)  # the members of the batch that are still fitted
    iterations = torch.zeros_like(rows)
    is_unconverged = torch.ones_like(rows, dtype=torch.bool)
    for passes in range(1, layers + 1):
        old_channel = G[rows].unsqueeze(3) * Z[rows].unsqueeze(2)
        noise = residual_var(rows) if noise_var is None else noise_var[rows]
        weight = ridge * torch.where(prior_var[rows] > 0, noise / prior_var[rows], 0)
        is_updated = is_unconverged.view(-1, 1, 1)
        new_Z = _fit_one_link(gram[rows], matched[rows].mT, G[rows], weight)
        Z[rows] = new_Z.where(is_updated, Z[rows])
        new_G = _fit_one_link(gram[rows], matched[rows], Z[rows], weight)
        G[rows] = new_G.where(is_updated, G[rows])
        iterations[rows] += is_unconverged
        new_channel = G[rows].unsqueeze(3) * Z[rows].unsqueeze(2)
        change = kron.divide(kron.energy(new_channel - old_channel), kron.energy(new_channel))
        is_unconverged = change > tol**2
        if y.is_cpu or passes % _PASSES_ON_A_GPU == 0:
            kept = is_unconverged.nonzero().flatten()
            rows, is_unconverged = rows[kept], is_unconverged[kept]
        if not len(rows):
            break
    final_residual_var = residual_var(slice(None))
    max_noise_var = noise_bound(pilots)
    noise_var = final_residual_var if noise_var is None else noise_var

    # The error energy of the cascaded channel is the sum of one term for each link: that link's
    # posterior variance given the other link, times the energy of the other link.
    weight = ridge * torch.where(prior_var > 0, noise_var / prior_var, 0)
    user_term = _error_gain(gram, G, weight) * kron.energy(X_inverse)
    # Each row of G has R − 1 unknowns, since its common factor is counted with Z.
    station_term = kron.divide(_error_gain(gram, Z, weight) * (R - 1) * M, kron.energy(X))
    error = noise_var * (user_term + station_term)
    # With K_I < L, the errors of the two links are correlated, which enlarges their sum. The square
    # root of the received values over the degrees of freedom is an empirical correction.
    error = error * (K_I * R * K_P / max(freedom, 1)) ** (0.5 * (K_I < L))
    # A residual variance above twice the noise variance indicates errors in the settings. The fit
    # puts most of such errors into the links, so the error is scaled by that excess.
    error = error * kron.divide(final_residual_var, 2 * max_noise_var).clamp(1, 1e6)

    noise_energy = noise_var.minimum(max_noise_var) * Y[0].numel()
    signal_fraction = 1 - kron.divide(noise_energy, kron.energy(Y))
    H_ms = Z @ X_inverse
    power = (kron.energy(G, 1) * kron.energy(H_ms, 1)).sum(1) * signal_fraction.clamp_min(0)
    H_bs, observed_nmse = at_antennas(pilots, G.mT, 1 - kron.divide(power, power + error))
    nmse = whole_channel_nmse(pilots, observed_nmse, freedom)
    # If the links are not identifiable, the K_I settings observe only K_I of the L dimensions.
    nmse = nmse.where(is_identifiable(pilots), nmse.clamp_min(1 - K_I / L))
    cascaded = link.cascade(H_bs, H_ms)
    links = balanced(H_bs, H_ms)
    return ChannelEstimate(cascaded, noise_var, nmse, iterations=iterations, links=links)


def is_identifiable(pilots: Measurement) -> Tensor:
    """Return where (n,) K_I is at least `_settings_needed`, up to rounding."""
    return _settings_needed(pilots) <= pilots.Y.shape[2] + 1e-3


def _settings_needed(pilots: Measurement) -> Tensor:
    """Return the number of settings (n,) that give as many equations as there are unknowns.

    Both are counted with the effective ranks of Y along its pilot axis and along its output axis.
    An effective rank is exp(entropy) of the squared singular values, scaled to sum to 1.
    """
    L = pilots.arrays.irs.size
    ranks = []
    for Y in (pilots.Y, pilots.Y.mT):
        gram = smaller_gram(kron.normalised(Y.flatten(1, -2), 2)[0])
        energy_fractions = torch.linalg.eigvalsh(gram).clamp_min(0)
        entropy = torch.special.entr(energy_fractions).sum(1)
        ranks.append(entropy.exp())
    inputs, outputs = ranks
    inputs = inputs.clamp_max(pilots.X.shape[1])  # if K_P > M, noise raises the rank above M
    unknowns = L * (outputs + inputs - 1 / pilots.group) if pilots.station is None else L * inputs
    return unknowns / (outputs * inputs)


def _rank_one_links(channel: Tensor) -> tuple[Tensor, Tensor]:
    """Return G (n, L, R) and Z (n, L, K_P) for a channel (n, L, R, K_P).

    The outer product of G[l] and Z[l] is the best rank-one approximation of channel[l], and the
    two vectors have equal norms.
    """
    vectors = kron.rank_one_factors(channel.flatten(0, 1))
    left, right = (vector.unflatten(0, channel.shape[:2]) for vector in vectors)
    size = kron.norm(right).sqrt()
    return left * size, kron.divide(right, size)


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
    return ridge_factor(gram * (known.conj() @ known.mT), weight)
