"""Least squares for the generalised cascaded channel, then a rank-one factorisation of each block.

The channel of a group of G elements is a matrix of rank one, vec(H_bs)·vec(H_ms)ᵀ. The literature
calls its factorisation a Kronecker one, or for G = 1 a Khatri-Rao one. Reciprocal settings are
symmetric, so they determine only the average of the entries [i, j] and [j, i] of each block.

A channel is (n, P, R, L/G, G, G). The station's link is (n, R, L) and the user's is (n, P, L).
`link_fit.py` defines these axes.
"""

import torch
from torch import Tensor

from krosbl_torch.baselines.link_fit import (
    Problem,
    at_antennas,
    balanced,
    gaussian,
    split_blocks,
    whole_channel_nmse,
)
from krosbl_torch.core import kron
from krosbl_torch.core.errors import require, require_memory
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.projections import observed_combinations
from krosbl_torch.result import ChannelEstimate

_SYMMETRIC = 1e-6  # Settings are reciprocal if Θ − Θᵀ has less than this share of their energy.
_PASSES = 200  # The factorisation of symmetrised blocks makes at most this many passes.
# That factorisation ends once a pass lowers every channel's misfit by less than this fraction.
_CONVERGED = 1e-6


@torch.no_grad()
def block_rank_one(pilots: Measurement) -> ChannelEstimate:
    """Estimate each group's channel by least squares, and factorise it into the two links."""
    pilots = pilots.to(torch.complex128)
    count, _, K_I, R, K_P = pilots.Y.shape
    L, G = pilots.arrays.irs.size, pilots.group
    Theta = kron.normalised(pilots.Theta, 2)[0]
    blocks = Theta.unflatten(1, (-1, G, G))
    asymmetry = kron.energy(blocks - blocks.transpose(2, 3))
    is_reciprocal = G > 1 and bool(asymmetry.max() < _SYMMETRIC)
    # One setting has this many independent entries, and least squares needs as many settings.
    entries = L * (G + 1) // 2 if is_reciprocal else L * G
    needs = (
        f"block-rank-one needs K_I of at least {entries} (one more with a direct path) for {L} "
        f"elements in {'reciprocal ' * is_reciprocal}groups of {G}"
    )
    require(entries <= K_I, f'{needs}, but has {K_I}: use method="als" or "auto"')
    size = L * G * (6 * count * R * K_P + 4 * len(Theta) * K_I)
    require_memory(16 * size, f"block-rank-one on {L} elements", 'use method="als" or "auto"')
    # These are the eigenvectors (n', K_I, entries) and eigenvalues of the settings' Gram matrix.
    basis, strengths = (each[..., -entries:] for each in observed_combinations(Theta))
    independent = int((strengths > 0).sum(1).min())
    require(
        independent == entries,
        f'{needs}, but only {independent} of the {K_I} are independent: use method="als" or "auto"',
    )

    problem = Problem.of(pilots)
    P = problem.y.shape[1]
    # This is the pseudo-inverse (n', K_I, L·G) of Theta.
    inverse = (basis.conj() / strengths.unsqueeze(1)) @ (Theta @ basis.conj()).mH
    channel = problem.y.flatten(1, 2) @ inverse
    ls_residual = problem.residual((channel @ Theta).view(problem.y.shape))
    channel = channel.view(count, P, R, L // G, G, G)
    station, user = _split_symmetrised(channel) if is_reciprocal else split_blocks(channel)
    rank_one = _products(station, user, G, is_reciprocal)

    # The least-squares channel has `dimensions` independent entries, and the mean variance of their
    # errors is noise_gain·σ². `discarded` is the energy that the factorisation removes.
    noise_gain = strengths.reciprocal().mean(1)
    dimensions = entries * R * P
    unknowns = min(L * (R + P) - L // G, dimensions)
    discarded = kron.energy(channel - rank_one)
    freedom = K_I * R * K_P - unknowns
    residual_var = (ls_residual + discarded / noise_gain) / max(freedom, 1)
    known_var = problem.noise_var
    # A residual well above the known noise indicates a model error, so half of it counts as noise.
    noise = residual_var if known_var is None else known_var.maximum(residual_var / 2)

    # To first order, the factorisation keeps the error in `unknowns` of those dimensions. It keeps
    # more if the error is as strong as a block, or lies in few directions, so the discarded energy
    # gives a second estimate of the error. The larger estimate is used.
    power = kron.energy(rank_one)
    error = noise * noise_gain * unknowns
    error = error.maximum(discarded * unknowns / max(dimensions - unknowns, unknowns))
    observed_nmse = (
        kron.divide(error, (power - error).clamp_min(0)).clamp_max(1).where(power > 0, 1)
    )
    # If the singular values of X are unequal, the error in H_ms grows by the factor
    # ‖pinv(X)‖²·‖X‖²/rank(X)².
    condition = kron.energy(problem.X_inverse) * kron.energy(pilots.X)
    observed_nmse = observed_nmse * kron.divide(
        condition, torch.linalg.matrix_rank(pilots.X).double() ** 2
    )

    H_bs, observed_nmse = at_antennas(pilots, station, observed_nmse)
    links = balanced(H_bs, problem.user_link(user))
    return ChannelEstimate(
        link.cascade(*links),
        residual_var * problem.Y_norm**2 if pilots.noise_var is None else pilots.noise_var,
        whole_channel_nmse(pilots, observed_nmse.clamp_max(1), freedom),
        links=links,
    )


def _products(station: Tensor, user: Tensor, G: int, symmetrised: bool) -> Tensor:
    """Return the channel (n, P, R, L/G, G, G) of the links (n, R, L) and (n, P, L).

    With `symmetrised`, each block is averaged with its transpose.
    """
    station, user = (each.unflatten(2, (-1, G)) for each in (station, user))
    channel = station[:, None, :, :, :, None] * user[:, :, None, :, None, :]
    return (channel + channel.mT) / 2 if symmetrised else channel


def _split_symmetrised(channel: Tensor) -> tuple[Tensor, Tensor]:
    """Return the links (n, R, L) and (n, P, L) that best fit a channel of symmetric blocks.

    No SVD fits the symmetrised products, so each link is fitted in turn, starting from
    `split_blocks`. With one antenna at each end, `split_blocks` gives two equal links. That is a
    saddle point of the misfit, so the start is perturbed.
    """
    station = split_blocks(channel)[0]
    G = channel.shape[-1]
    noise = gaussian(torch.Generator().manual_seed(0), station, *station.shape[1:])
    station = station + 0.1 * station.abs() * noise
    misfit = kron.energy(channel)
    for _ in range(_PASSES):
        user = _given_one_link(channel, station)
        station = _given_one_link(channel.transpose(1, 2), user)
        before = misfit
        misfit = kron.energy(channel - _products(station, user, G, symmetrised=True))
        if (misfit >= (1 - _CONVERGED) * before).all():
            break
    return station, user


def _given_one_link(channel: Tensor, known: Tensor) -> Tensor:
    """Return the link (n, E, L) that best fits a channel (n, E, E', L/G, G, G) of symmetric blocks,
    given the `known` link (n, E', L). E and E' are P and R, in either order.

    Within one group, each row z of the result solves ½·Σ(‖a‖²·I + a·aᴴ)·z = Σ block·conj(a), where
    the sums are over the E' rows a of the known link.
    """
    known = known.unflatten(2, (-1, channel.shape[-1]))
    target = torch.einsum("neabij,nabj->nbie", channel, known.conj())
    normal = torch.einsum("nabi,nabj->nbij", known, known.conj())
    power = kron.trace(normal).unsqueeze(-1)
    normal.diagonal(dim1=2, dim2=3).add_(power.where(power > 0, 1))
    return 2 * torch.linalg.solve(normal, target).flatten(1, 2).mT
