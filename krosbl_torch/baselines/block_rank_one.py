"""Least squares for the channel of each group of elements, then a rank-one factorisation of it.

The channel of a group of G elements is the matrix vec(H_bs)·vec(H_ms)ᵀ of rank one, with both links
restricted to that group. The literature calls its factorisation a Kronecker one, or for G = 1 a
Khatri-Rao one. Reciprocal settings are symmetric, so they determine only the average of the entries
[i, j] and [j, i] of each block.

A `Problem` holds the measurement with Y and Theta scaled to unit norm, and with Y reduced to
P = min(M, K_P) orthonormal combinations of the pilot symbols. Its received values `y` are
(n, P, R, K_I), with the noise variance σ² = `noise_var`. `station` (n, R, L) is the station's link
after any combiner, and `user` (n, P, L) is (H_ms times those P symbols)ᵀ. A channel is
(n, P, R, L/G, G, G), and its entry [p, r, b, i, j] is station[r, G·b + i]·user[p, G·b + j].
"""

import torch
from torch import Tensor

from krosbl_torch.baselines.link_fit import (
    Problem,
    split_blocks,
    undo_combiner,
    white_noise,
    whole_channel_nmse,
    with_equal_norms,
)
from krosbl_torch.core import kron
from krosbl_torch.core.errors import require, require_memory
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.projections import observed_combinations
from krosbl_torch.result import ChannelEstimate

# Settings count as reciprocal if Θ − Θᵀ has less than this fraction of their energy. It is above
# zero to allow for rounding.
_MAX_ASYMMETRY = 1e-6
# `_split_symmetrised` ends once a pass over both links lowers every observation's squared error by
# less than this fraction. The limit on the passes bounds its time where it converges slowly.
_CONVERGED = 1e-6
_MAX_PASSES = 200
# `_split_symmetrised` perturbs each entry of its start by about this fraction of the entry. That
# moves the start off a saddle point, and keeps it near the first estimate.
_PERTURBATION = 0.1


@torch.no_grad()
def block_rank_one(measurement: Measurement) -> ChannelEstimate:
    """Estimate each group's channel by least squares, and factorise it into the two links."""
    measurement = measurement.to(torch.complex128)
    count, _, K_I, R, K_P = measurement.Y.shape
    L, G = measurement.arrays.irs.size, measurement.group_size
    Theta, _ = kron.normalised(measurement.Theta, 2)
    blocks = Theta.unflatten(1, (-1, G, G))
    asymmetry = kron.energy(blocks - blocks.transpose(2, 3))
    is_reciprocal = G > 1 and bool(asymmetry.max() < _MAX_ASYMMETRY)
    # One setting has this many independent entries, and least squares needs as many settings.
    entries = L * (G + 1) // 2 if is_reciprocal else L * G
    requirement = (
        f"block-rank-one needs K_I of at least {entries} (one more with a direct path) for {L} "
        f"elements in {'reciprocal ' * is_reciprocal}groups of {G}"
    )
    require(entries <= K_I, f'{requirement}, but has {K_I}: use method="als" or "auto"')
    # This estimates the complex numbers in all copies of the channel and of Theta.
    stored_numbers = L * G * (6 * count * R * K_P + 4 * len(Theta) * K_I)
    require_memory(
        16 * stored_numbers, f"block-rank-one on {L} elements", 'use method="als" or "auto"'
    )
    # These are the left singular vectors (n', K_I, entries) of Thetaᵀ with the largest singular
    # values, and the squares (n', entries) of those values. A square beyond the rank is exactly 0.
    basis, squared_values = (tensor[..., -entries:] for tensor in observed_combinations(Theta))
    independent = int((squared_values > 0).sum(1).min())
    require(
        independent == entries,
        f"{requirement}, but only {independent} of the {K_I} are independent: "
        'use method="als" or "auto"',
    )

    problem = Problem.of(measurement)
    P = problem.y.shape[1]
    # This is the pseudo-inverse (n', K_I, L·G) of Theta.
    inverse = (basis.conj() / squared_values.unsqueeze(1)) @ (Theta @ basis.conj()).mH
    channel = problem.y.flatten(1, 2) @ inverse
    fitted_y = (channel @ Theta).view(problem.y.shape)
    ls_residual = problem.residual_energy(fitted_y)  # (n,): the residual energy of least squares
    channel = channel.view(count, P, R, L // G, G, G)
    # `split_blocks` takes the best rank-one approximation of each group's channel.
    station, user = _split_symmetrised(channel) if is_reciprocal else split_blocks(channel)
    rank_one = _products(station, user, G, is_reciprocal)

    # The least-squares channel has `dimensions` independent entries, and the mean variance of their
    # errors is noise_gain·σ². `discarded` is the energy that the factorisation removes.
    noise_gain = squared_values.reciprocal().mean(1)
    dimensions = entries * R * P
    # The two links have L·(R + P) entries, less one undetermined complex factor in each group.
    unknowns = min(L * (R + P) - L // G, dimensions)
    discarded = kron.energy(channel - rank_one)
    freedom = K_I * R * K_P - unknowns  # the residual's degrees of freedom
    # Dividing by `noise_gain` converts the discarded energy to the units of y.
    residual_var = (ls_residual + discarded / noise_gain) / max(freedom, 1)
    known_noise_var = problem.noise_var
    # A residual variance above twice the known noise variance indicates a model error. The forecast
    # then uses half the residual variance in place of the noise variance.
    forecast_noise_var = (
        residual_var if known_noise_var is None else known_noise_var.maximum(residual_var / 2)
    )

    # To first order, the factorisation keeps the error in `unknowns` of the `dimensions`. It keeps
    # more if the error is as strong as a group's channel, or lies in few directions, so the
    # discarded energy gives a second estimate of the error. That estimate takes each kept dimension
    # to hold as much error as a discarded one, but is at most the discarded energy. The larger
    # estimate is used.
    power = kron.energy(rank_one)
    error = forecast_noise_var * noise_gain * unknowns
    error = error.maximum(discarded * unknowns / max(dimensions - unknowns, unknowns))
    signal_power = (power - error).clamp_min(0)
    observed_nmse = kron.divide(error, signal_power).clamp_max(1).where(power > 0, 1)
    # If the singular values of X are unequal, the error in H_ms grows by the factor
    # ‖pinv(X)‖²·‖X‖²/rank(X)². `X_inverse` has the norm of pinv(X).
    condition = kron.energy(problem.X_inverse) * kron.energy(measurement.X)
    X_rank = torch.linalg.matrix_rank(measurement.X).double()
    observed_nmse = observed_nmse * kron.divide(condition, X_rank**2)

    H_bs, observed_nmse = undo_combiner(measurement, station, observed_nmse)
    H_ms = problem.user_link(user)
    links = with_equal_norms(H_bs, H_ms)
    if (reported_noise_var := measurement.noise_var) is None:
        reported_noise_var = residual_var * problem.Y_norm**2
    return ChannelEstimate(
        link.cascade(*links),
        reported_noise_var,
        whole_channel_nmse(measurement, observed_nmse.clamp_max(1), freedom),
        links=links,
    )


def _products(station: Tensor, user: Tensor, G: int, symmetrised: bool) -> Tensor:
    """Return the channel (n, P, R, L/G, G, G) of the links (n, R, L) and (n, P, L).

    With `symmetrised`, each block is averaged with its transpose.
    """
    station, user = (one_link.unflatten(2, (-1, G)) for one_link in (station, user))
    channel = station[:, None, :, :, :, None] * user[:, :, None, :, None, :]
    return (channel + channel.mT) / 2 if symmetrised else channel


def _split_symmetrised(channel: Tensor) -> tuple[Tensor, Tensor]:
    """Return the links (n, R, L) and (n, P, L) that best fit a channel of symmetric blocks.

    No SVD fits the symmetrised products, so each link is fitted in turn, starting from
    `split_blocks`. With one antenna at each end, `split_blocks` gives links that are equal up to a
    phase in each group. That is a saddle point of the misfit, so the start is perturbed.
    """
    station, _ = split_blocks(channel)
    G = channel.shape[-1]
    noise = white_noise(torch.Generator().manual_seed(0), station, *station.shape[1:])
    station = station + _PERTURBATION * station.abs() * noise
    misfit = kron.energy(channel)
    for _ in range(_MAX_PASSES):
        user = _given_one_link(channel, station)
        station = _given_one_link(channel.transpose(1, 2), user)
        previous_misfit = misfit
        misfit = kron.energy(channel - _products(station, user, G, symmetrised=True))
        if (misfit >= (1 - _CONVERGED) * previous_misfit).all():
            break
    return station, user


def _given_one_link(channel: Tensor, known: Tensor) -> Tensor:
    """Return the link (n, E, L) that best fits a channel, given the `known` link (n, E', L).

    The channel (n, E, E', L/G, G, G) has symmetric blocks. E and E' are P and R, in either order.

    Within one group, each row z of the result solves ½·Σ(‖a‖²·I + a·aᴴ)·z = Σ block·conj(a), where
    the sums are over the E' rows a of the known link.
    """
    known = known.unflatten(2, (-1, channel.shape[-1]))
    # The index e counts the E rows, a the E' rows, b the groups, and i and j a group's elements.
    target = torch.einsum("neabij,nabj->nbie", channel, known.conj())
    normal = torch.einsum("nabi,nabj->nbij", known, known.conj())
    power = kron.trace(normal).unsqueeze(-1)  # Σ‖a‖²
    # Where the known link is zero, adding 1 keeps the matrix invertible, and the result is zero.
    normal.diagonal(dim1=2, dim2=3).add_(power.where(power > 0, 1))
    return 2 * torch.linalg.solve(normal, target).flatten(1, 2).mT
