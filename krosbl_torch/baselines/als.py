"""Alternating least squares on the PARAFAC model of the pilots (de Araújo and de Almeida).

With Z = H_ms X, Y[k, b, p] = Σ_l Theta[l, k] · H_bs[b, l] · Z[l, p]: a sum of L outer products
whose first factors are known. It assumes no array and no paths, and so needs many settings.
Settings that are matrices are fitted in `block_als.py`, and a known H_bs in `known_station.py`.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.baselines.block_als import fit_blocks
from krosbl_torch.baselines.known_station import fit_user_link
from krosbl_torch.baselines.link_fit import at_antennas, balanced, forecast, ridge_factor
from krosbl_torch.core import devices, kron
from krosbl_torch.core.errors import require, require_count, require_memory, require_range
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.physics.projections import smaller_gram
from krosbl_torch.result import ChannelEstimate

_LARGE = 2**23  # From this number of products in one pass, a start takes about half a second.
# A GPU drops the channels that have converged only after this many passes, since the host must wait
# for it then. Until they are dropped, such channels stay as they are.
_PASSES_ON_A_GPU = 10


@torch.no_grad()
def als(
    pilots: Measurement,
    *,
    layers: int = 100,
    tol: float = 1e-3,
    ridge: float = 1.0,
    starts: int | None = None,
) -> ChannelEstimate:
    """Fit each link in turn, from the least-squares channel split group by group.

    If the station's link is known, only the user's link is fitted, in one step.

    Args:
        layers: the most passes over both links.
        tol: stop a channel once a pass moves it by at most this fraction.
        ridge: the weight of a Gaussian prior on each link. 0 is plain least squares.
        starts: the most starts to try, where the settings are not diagonal. By default that is
            6, and fewer on large links and on links of too low a rank.
    """
    require_count("layers", layers)
    require_range("tol", tol, 0)
    require_range("ridge", ridge, 0)
    require_count("starts", 1 if starts is None else starts)
    (count, _, K_I, R, K_P), (L, M, _) = pilots.Y.shape, (array.size for array in pilots.arrays)
    inputs = min(M, K_P)
    unknowns = L * inputs
    if pilots.station is None:  # one complex factor can pass between the links of each group
        unknowns += L * R - L // pilots.group
    least = math.ceil(unknowns / (R * inputs))
    require(
        least <= K_I,
        f"als needs K_I of at least {least} (one more with a direct path) to identify {L} elements "
        f'from {R} outputs and {inputs} independent pilots, but has {K_I}: use method="auto"',
    )
    entries = 5 * L * L + (pilots.group > 1) * 4 * K_I * L * (R + inputs + pilots.group)
    require_memory(16 * count * entries, f"als on {L} elements", 'use method="auto"')

    pilots, freedom = pilots.to(torch.complex128), K_I * R * K_P - unknowns
    if pilots.station is not None:
        return fit_user_link(pilots, ridge)
    if pilots.group == 1:
        return _fit_diagonal(pilots, freedom, layers, tol, ridge)
    needed = _settings_needed(pilots)
    share = K_I / needed
    # Links of low rank leave few pilots that could expose a wrong fit, whatever `freedom` counts.
    has_spare = ((needed <= 1.5 * least) | (share >= 2)) & (freedom >= 16)
    allowed = torch.full_like(share, starts or 0)
    if starts is None:
        is_large = K_I * L * L * (R + inputs) > _LARGE
        allowed = torch.where(share >= 1, 2, 1) if is_large else torch.where(has_spare, 6, 2)
    found = fit_blocks(pilots, freedom, layers, tol, ridge, allowed, has_spare)
    return replace(found, predicted_nmse=found.predicted_nmse.maximum(1 - share**2))


def _fit_diagonal(
    pilots: Measurement, freedom: int, layers: int, tol: float, ridge: float
) -> ChannelEstimate:
    """Fit diagonal settings. They enter the normal equations only through two products, which are
    computed once, so that the time of a half step does not grow with K_I."""
    (count, _, K_I, R, K_P), (L, M, _) = pilots.Y.shape, (array.size for array in pilots.arrays)
    Y, X, Theta = pilots.Y[:, 0], pilots.X, pilots.Theta
    unmix = torch.linalg.pinv(X)
    y = (Y @ (unmix @ X).unsqueeze(1)).flatten(2)  # so that Z stays in the span of X's rows
    matched = (Theta.conj() @ y).unflatten(2, (R, K_P))
    gram = (Theta.conj() @ Theta.mT).expand(count, -1, -1)
    # G is H_bsᵀ after any combiner, so that both links have one row for each element.
    G, Z = _split((torch.linalg.pinv(Theta.mT) @ y).unflatten(2, (R, K_P)))

    def residual_var(rows: Tensor | slice) -> Tensor:
        fitted = link.receive(G[rows].mT, Z[rows], devices.eye(K_P, Z), pilots[rows].Theta)
        return kron.energy(Y[rows] - fitted) / max(freedom, 1)

    # Entries of this variance in both links would give the pilots their power.
    prior = kron.divide(kron.energy(y) / (R * K_P), kron.energy(Theta)).sqrt()
    rows = torch.arange(count, device=y.device)
    iterations, noise_var = torch.zeros_like(rows), pilots.noise_var
    is_moving = torch.ones_like(rows, dtype=torch.bool)
    for done in range(1, layers + 1):
        old = G[rows].unsqueeze(3) * Z[rows].unsqueeze(2)
        noise = residual_var(rows) if noise_var is None else noise_var[rows]
        weight = ridge * torch.where(prior[rows] > 0, noise / prior[rows], 0)
        takes_step = is_moving.view(-1, 1, 1)
        Z[rows] = _half_step(gram[rows], matched[rows].mT, G[rows], weight).where(
            takes_step, Z[rows]
        )
        G[rows] = _half_step(gram[rows], matched[rows], Z[rows], weight).where(takes_step, G[rows])
        iterations[rows] += is_moving
        new = G[rows].unsqueeze(3) * Z[rows].unsqueeze(2)
        is_moving = kron.divide(kron.energy(new - old), kron.energy(new)) > tol**2
        if y.is_cpu or done % _PASSES_ON_A_GPU == 0:
            kept = is_moving.nonzero().flatten()
            rows, is_moving = rows[kept], is_moving[kept]
        if not len(rows):
            break
    left, bound = residual_var(slice(None)), noise_bound(pilots)
    noise_var = left if noise_var is None else noise_var

    # Each link's posterior variance given the other. Their coupling inflates it, and so do pilots
    # of unequal strength.
    weight, errors = ridge * torch.where(prior > 0, noise_var / prior, 0), []
    for known in (G, Z):
        variances = torch.cholesky_inverse(_factor(gram, known, weight)).diagonal(0, 1, 2).real
        errors.append((variances * kron.energy(known, 1)).sum(1))
    of_station = kron.divide(errors[1] * (R - 1) * M, kron.energy(X))
    error = noise_var * (errors[0] * kron.energy(unmix) + of_station)
    error = error * (K_I * R * K_P / max(freedom, 1)) ** (0.5 * (K_I < L))
    # A residual well above the noise is an error in the settings, most of which the links absorb.
    error = error * kron.divide(left, 2 * bound).clamp(1, 1e6)
    signal = 1 - kron.divide(noise_var.minimum(bound) * Y[0].numel(), kron.energy(Y))
    H_ms = Z @ unmix
    power = (kron.energy(G, 1) * kron.energy(H_ms, 1)).sum(1) * signal.clamp_min(0)
    H_bs, missed = at_antennas(pilots, G.mT, 1 - kron.divide(power, power + error))
    nmse = forecast(pilots, missed, freedom)
    nmse = nmse.where(is_identifiable(pilots), nmse.clamp_min(1 - K_I / L))
    cascaded, links = link.cascade(H_bs, H_ms), balanced(H_bs, H_ms)
    return ChannelEstimate(cascaded, noise_var, nmse, iterations=iterations, links=links)


def is_identifiable(pilots: Measurement) -> Tensor:
    """Return where (n,) the settings suffice, at the two links' effective (entropy) ranks."""
    return _settings_needed(pilots) <= pilots.Y.shape[2] + 1e-3


def _settings_needed(pilots: Measurement) -> Tensor:
    """Return the links' unknowns (n,) over the numbers that one setting gives, at those ranks."""
    ranks, L = [], pilots.arrays.irs.size
    for rows in (pilots.Y, pilots.Y.mT):
        gram = smaller_gram(kron.normalised(rows.flatten(1, -2), 2)[0])
        ranks.append(torch.special.entr(torch.linalg.eigvalsh(gram).clamp_min(0)).sum(1).exp())
    inputs, outputs = ranks
    inputs = inputs.clamp_max(pilots.X.shape[1])  # with spare pilots, noise raises the rank
    unknowns = L * (outputs + inputs - 1 / pilots.group) if pilots.station is None else L * inputs
    return unknowns / (outputs * inputs)


def _split(channel: Tensor) -> tuple[Tensor, Tensor]:
    """Return (n, L, R) and (n, L, K_P), whose rows' products best fit channel (n, L, R, K_P)."""
    vectors = kron.rank_one_factors(channel.flatten(0, 1))
    left, right = (vector.unflatten(0, channel.shape[:2]) for vector in vectors)
    size = kron.norm(right).sqrt()
    return left * size, kron.divide(right, size)


def _half_step(gram: Tensor, matched: Tensor, known: Tensor, weight: Tensor) -> Tensor:
    """Return the link (n, L, Q) that best fits the pilots, given the other, `known` (n, L, Q').

    gram: Theta's, (n, L, L). matched: the pilots correlated with each element's settings,
    (n, L, Q, Q'). weight (n,) is the noise variance over the prior's.
    """
    target = (matched * known.conj().unsqueeze(2)).sum(3)
    return torch.cholesky_solve(target, _factor(gram, known, weight))


def _factor(gram: Tensor, known: Tensor, weight: Tensor) -> Tensor:
    """Return the Cholesky factor (n, L, L) of that step's normal equations."""
    return ridge_factor(gram * (known.conj() @ known.mT), weight)
