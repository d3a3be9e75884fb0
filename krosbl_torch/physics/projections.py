"""Linear maps of a measurement that keep or make its noise white, and tests of its rank.

Most of the maps replace the K settings by K' linear combinations of them. Y is linear in Theta, so
applying the same map to both gives another valid measurement of the same channel.

Y is (n, F, K, R, K_P), and Theta is (n', L, K). A row of Y is one of its F·R·K_P entries under all
K settings, so it has the length K, as a row of Theta has.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.physics.arrays import phasor

# Takes values (n or 1, F, K, E) to linear combinations (n or 1, F, K', E) of the settings.
# F and E may have any size, and all their entries are treated alike.
Projection = Callable[[Tensor], Tensor]

# A combination of settings with less than this fraction of the mean power counts as zero. The
# rounding errors of single precision are far below it, and any receiver's noise is above it.
NEGLIGIBLE_POWER = 1e-10
# One setting in this many is held out to validate a fit. The value is empirical.
HELD_OUT_PERIOD = 8
_MAX_ROWS = 64  # Tests of rank use at most this empirical number of the rows of Y.
# The all-ones vector counts as lying in the row space of Theta if that space holds this fraction of
# its energy. The value is empirical.
_MIN_CONSTANT_FRACTION = 0.99


def null_space(values: Tensor, dim: int = -2) -> Tensor:
    """Return K − 1 orthonormal combinations of the K values along `dim`, which cancel a constant.

    This removes a direct path. A Householder reflection maps the all-ones vector onto the first
    entry, which is then dropped.
    """
    size = values.shape[dim]
    first, rest = values.split([1, size - 1], dim)
    root = math.sqrt(size)
    return rest - (values.sum(dim, keepdim=True) / root + first) / (root + 1)


def equaliser(weights: Tensor, keep_constant: bool) -> Projection:
    """Return the projection that gives all settings the same noise variance.

    It scales each setting by the square root of its weight (n', K), and drops those of weight zero.
    A direct path then differs between the settings. With `keep_constant`, a rotation follows that
    makes it the same in all settings again.
    """
    kept_count = int((weights > 0).sum(1).max())
    # The settings of nonzero weight come first. An observation with fewer than `kept_count` of them
    # is padded with settings of weight zero.
    kept_indices = (weights == 0).byte().argsort(dim=1, stable=True)[:, None, :kept_count, None]
    scales = setting_scales(weights).gather(1, kept_indices.flatten(1))
    scales = scales * kept_count**0.5 / kron.norm(scales)  # the norm of the all-ones vector
    # The rotation is two Householder reflections, with these normals. The first takes `scales` to
    # minus the all-ones vector, and the second takes that to the all-ones vector.
    normals = (scales + 1, torch.ones_like(scales)) if keep_constant else ()

    def project(values: Tensor) -> Tensor:
        values = scales[:, None, :, None].to(values) * values.take_along_dim(kept_indices, 2)
        for direction in normals:
            normal = kron.unit(direction)[:, None, :, None].to(values)
            values = values - 2 * normal * (normal * values).sum(2, keepdim=True)
        return values

    return project


def setting_scales(weights: Tensor) -> Tensor:
    """Return √weights (n, K), after scaling the weights above zero to the mean 1."""
    is_used = weights > 0
    weights = weights / weights.amax(1, keepdim=True)
    mean = weights.sum(1, keepdim=True) / is_used.sum(1, keepdim=True)
    # Adding `~is_used` avoids the square root of zero, whose gradient is infinite.
    return (weights / mean + ~is_used).sqrt() * is_used


def held_out(settings: int, like: Tensor) -> list[Tensor]:
    """Return the rows of a unitary matrix (K, K) in two parts: for validation, and for fitting.

    Each row is a combination of the K = `settings` settings, and one row in `HELD_OUT_PERIOD` is
    for validation. The matrix is a chirp, so each row combines all settings equally. Holding out
    single settings would not do: if Theta is, for example, a DFT matrix, each setting is alone in
    measuring some direction, so no fit to the others could predict it.
    """
    steps = torch.arange(settings, dtype=torch.float64, device=like.device)
    chirp = phasor(math.pi * (steps.unsqueeze(1) - steps).square() / settings) / settings**0.5
    return list(chirp.to(like).tensor_split([max(1, settings // HELD_OUT_PERIOD)]))


@torch.no_grad()
def settings_rank(Y: Tensor, Theta: Tensor) -> Tensor:
    """Return the number (n,) of independent combinations of settings that hold signal or noise.

    The result is K if Theta has the full rank min(L, K), or if the rows of Y are independent of
    Theta's. Otherwise it is the rank of the rows of Y and Theta together, and at least 1. For
    K ≤ L, that is usually K − 1 if the mean over the settings was subtracted from Y and Theta.
    Repeated settings all count, since each has noise of its own.
    """
    K = Theta.shape[2]
    unit_Theta = _at_unit_scale(Theta)
    gram = smaller_gram(unit_Theta)
    # The Cholesky factorisation succeeds only if all eigenvalues exceed `NEGLIGIBLE_POWER`.
    shifted_gram = gram - NEGLIGIBLE_POWER * devices.eye(gram.shape[1], gram)
    has_full_rank = torch.linalg.cholesky_ex(shifted_gram).info == 0
    if has_full_rank.all():
        return torch.full((len(Y),), K, device=Y.device)
    stacked = _strongest_rows(Y, unit_Theta)
    rows_of_Y = stacked[:, : -unit_Theta.shape[1]]
    received_rank, sent_rank, joint_rank = (
        (torch.linalg.eigvalsh(matrix) > NEGLIGIBLE_POWER).sum(1)
        for matrix in (smaller_gram(rows_of_Y), gram, smaller_gram(stacked))
    )
    # If the ranks add up, the tested rows of Y are independent of Theta's, as noise makes them.
    # More rows could then raise the rank further, so all K combinations are taken to hold noise.
    noise_in_all = (received_rank > 0) & (joint_rank == received_rank + sent_rank)
    return torch.where(has_full_rank | noise_in_all, K, joint_rank.clamp_min(1))


def is_centred(Y: Tensor, Theta: Tensor) -> Tensor:
    """Return a mask (n,) of the observations whose Y and Theta have zero mean over the settings."""
    theta_is_centred = kron.energy(_at_unit_scale(Theta).mean(2)) < NEGLIGIBLE_POWER
    if Theta.shape[2] == 1 or not theta_is_centred.any():
        return theta_is_centred.new_zeros(len(Y))
    received = kron.normalised(kron.widen(by_setting(Y)), 2, Y.shape[2])[0]
    return theta_is_centred & (kron.energy(received.mean(1)) < NEGLIGIBLE_POWER)


def principal(Y: Tensor, Theta: Tensor, rank: int) -> Projection:
    """Return the projection onto the `rank` leading singular vectors of the rows of Y and Theta.

    Those vectors have the length K, so the projection leaves K' = `rank` combinations of settings.
    """
    with torch.no_grad():  # The basis is a choice of coordinates, on which no estimate depends.
        stacked = _strongest_rows(Y, _at_unit_scale(Theta))
        basis = torch.linalg.svd(stacked, full_matrices=False).Vh[:, None, :rank].conj().to(Y.dtype)
    return basis.matmul


def observed_combinations(Theta: Tensor) -> tuple[Tensor, Tensor]:
    """Return the left singular vectors (n', K, D) and squared singular values (n', D) of Thetaᵀ.

    D = min(K, L), and Theta is first scaled to unit norm. The vectors span every row of Y that a
    channel can give. Both results are in double precision, in ascending order of singular value.
    The first D − rank(Theta) vectors and values are zero.
    """
    sensing = kron.normalised(kron.widen(Theta.detach()).mT, 2)[0]
    eigenvalues, vectors = torch.linalg.eigh(smaller_gram(sensing))
    is_nonzero = eigenvalues > NEGLIGIBLE_POWER / eigenvalues.shape[1]
    if sensing.shape[1] >= sensing.shape[2]:
        # These are right singular vectors, so convert them to left ones.
        vectors = kron.unit((sensing @ vectors).mT).mT
    return vectors * is_nonzero.unsqueeze(1), eigenvalues * is_nonzero


def can_mimic_a_constant(Theta: Tensor) -> Tensor:
    """Return a mask (n',) of where K ≥ L, and yet a direct path cannot be told from a reflection.

    That is so if the all-ones vector lies in the row space of Theta. Under a square DFT, for
    example, the first element reflects the same in all settings, just as a direct path does. With
    K < L the mask is False, even though nearly any Theta then has that vector in its row space.
    """
    L, K = Theta.shape[1:]
    if K < L:
        return Theta.new_zeros(len(Theta), dtype=torch.bool)
    return kron.energy(observed_combinations(Theta)[0].sum(1)) > _MIN_CONSTANT_FRACTION * K


def whiten(Y: Tensor, combiner: Tensor, noise_cov: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return Y (..., r, K_P) and combiners (..., r, B) whose outputs have white noise.

    The leading axes of Y (..., R, K_P) and of the combiners (..., R, B) broadcast. r is the largest
    rank of any combiner, and one of lower rank ends in rows of zeros, as its Y does. Noise of
    covariance σ²·noise_cov (B, B) at the antennas gets the variance σ². With no `noise_cov`, the
    noise at the antennas is white, and the new rows are orthonormal.
    """
    eps = max(torch.finfo(t.dtype).eps for t in (Y, combiner) if t.is_complex())
    W = combiner.to(torch.complex128)
    # Scale each row to unit norm, so that the rank does not depend on the receiver chains' gains.
    row_scales = kron.divide(W.real.new_ones(()), kron.norm(W.detach())) * W.any(-1, keepdim=True)
    U, singular_values, Vh = torch.linalg.svd(row_scales * W.detach(), full_matrices=False)
    is_nonzero = singular_values > max(W.shape[-2:]) * eps * singular_values[..., :1]
    rank = int(is_nonzero.sum(-1).max())
    is_nonzero = is_nonzero[..., :rank, None]
    # (..., r, R): this takes the R outputs to r independent ones.
    to_row_space = U[..., :rank].mH * row_scales.mT * is_nonzero
    # Rows from a combiner's null space fill its missing rank, so that the triangular factor below
    # has an inverse.
    full_rank_rows = to_row_space @ W + Vh[..., :rank, :] * ~is_nonzero
    noise_root = None if noise_cov is None else torch.linalg.cholesky(noise_cov.to(W))
    # The noise at those r outputs has the covariance σ²·triangleᴴ·triangle.
    noise_rows = full_rank_rows if noise_root is None else full_rank_rows @ noise_root
    Q, triangle = torch.linalg.qr(noise_rows.mH)
    whitener = torch.linalg.solve_triangular(triangle.mH, to_row_space, upper=False) * is_nonzero
    white_combiner = Q.mH.resolve_conj() * is_nonzero if noise_root is None else whitener @ W
    return whitener.to(Y.dtype) @ Y, white_combiner.to(Y.dtype)


def by_setting(Y: Tensor) -> Tensor:
    """Reshape Y (n, F, K, R, K_P) to (n, K, F·R·K_P)."""
    return Y.transpose(1, 2).flatten(2)


def smaller_gram(matrices: Tensor) -> Tensor:
    """Return the Gram matrices of the rows or of the columns, whichever are fewer."""
    rows, columns = matrices.shape[-2:]
    return matrices @ matrices.mH if rows < columns else matrices.mH @ matrices


def effective_rank(matrices: Tensor) -> Tensor:
    """Return (Σλ)² / Σλ², (n,), where λ are the squared singular values of each matrix."""
    gram = smaller_gram(matrices)
    return kron.divide(kron.trace(gram).square(), kron.energy(gram))


def _strongest_rows(Y: Tensor, unit_Theta: Tensor) -> Tensor:
    """Return the strongest rows of Y, followed by those of Theta, as (n, rows, K).

    `unit_Theta` (n', L, K) is `_at_unit_scale(Theta)`. The rows of Y are scaled in the same way.
    """
    rows = kron.widen(by_setting(Y).mT)
    strongest = kron.norm(rows).topk(min(_MAX_ROWS, rows.shape[1]), 1).indices
    unit_rows = _at_unit_scale(rows.take_along_dim(strongest, 1))
    return torch.cat([unit_rows, unit_Theta.expand(len(Y), -1, -1)], 1)


def _at_unit_scale(matrices: Tensor) -> Tensor:
    """Return (n, rows, K) in double precision, with columns of mean energy 1."""
    unit = kron.unit(kron.widen(matrices).flatten(1)).view(matrices.shape)
    return matrices.shape[2] ** 0.5 * unit
