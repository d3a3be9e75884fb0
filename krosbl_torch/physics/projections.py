"""Linear maps of the pilots that remove something from the link and leave the noise white.

Y is (n, F, K, R, K_P), and Theta is (n or 1, L, K).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.physics.arrays import phasor

# Takes values (n or 1, any, K, E) to linear combinations (n or 1, any, K', E) of the settings.
Projection = Callable[[Tensor], Tensor]

# A combination of settings with less than this share of the mean power is absent. Single precision
# rounds far below it, and no receiver's noise is as low.
ABSENT = 1e-10
HELD_OUT = 8  # one setting in so many
_ROWS = 64  # of Y, which are enough to show the combinations that hold noise


def null_space(values: Tensor, dim: int = -2) -> Tensor:
    """Return the K − 1 orthonormal combinations along `dim` that cancel a constant, such as a
    direct path. A Householder reflection takes the constant to the first place, which is dropped.
    """
    size = values.shape[dim]
    first, rest = values.split([1, size - 1], dim)
    root = math.sqrt(size)
    return rest - (values.sum(dim, keepdim=True) / root + first) / (root + 1)


def equaliser(weights: Tensor, keep_constant: bool) -> Projection:
    """Scale each setting by the root of its weight (n or 1, K), and drop those of weight zero.

    A direct path is then no longer constant. With `keep_constant`, a rotation makes it so again.
    """
    count = int((weights > 0).sum(1).max())
    kept = (weights == 0).byte().argsort(dim=1, stable=True)[:, None, :count, None]
    scales = setting_scales(weights).gather(1, kept.flatten(1))
    scales = scales * count**0.5 / kron.norm(scales)
    # Two reflections make it: the first takes the scales to −1, and the second −1 to 1.
    mirrors = (scales + 1, torch.ones_like(scales)) if keep_constant else ()

    def project(values: Tensor) -> Tensor:
        values = scales[:, None, :, None].to(values) * values.take_along_dim(kept, 2)
        for mirror in mirrors:
            normal = kron.unit(mirror)[:, None, :, None].to(values)
            values = values - 2 * normal * (normal * values).sum(2, keepdim=True)
        return values

    return project


def setting_scales(weights: Tensor) -> Tensor:
    """Return the roots of weights (n, K), scaled so that the weights above zero have mean 1."""
    weights, kept = weights / weights.amax(1, keepdim=True), weights > 0
    mean = weights.sum(1, keepdim=True) / kept.sum(1, keepdim=True)
    return (weights / mean + ~kept).sqrt() * kept


def held_out(settings: int, like: Tensor) -> list[Tensor]:
    """Return a few orthonormal combinations (K', K_I) of the settings to hold out, and the rest.

    They are the rows of a chirp. In a design such as a DFT each setting alone sees some direction,
    and no fit to the others could predict it.
    """
    steps = torch.arange(settings, dtype=torch.float64, device=like.device)
    chirp = phasor(math.pi * (steps.unsqueeze(1) - steps).square() / settings) / settings**0.5
    return list(chirp.to(like).tensor_split([max(1, settings // HELD_OUT)]))


@torch.no_grad()
def settings_rank(Y: Tensor, Theta: Tensor) -> Tensor:
    """Return how many combinations of the settings (n,) hold signal or noise, and at least 1.

    That is K − 1 once the mean over settings was subtracted from Y and Theta. Repeated
    settings all count, since each has noise of its own.
    """
    K, sent = Theta.shape[2], _at_unit_scale(Theta)
    gram = smaller_gram(sent)
    full = torch.linalg.cholesky_ex(gram - ABSENT * devices.eye(gram.shape[1], gram)).info == 0
    if full.all():
        return torch.full((len(Y),), K, device=Y.device)
    both = _strongest_rows(Y, sent)
    of_received, of_sent, of_both = (
        (torch.linalg.eigvalsh(each) > ABSENT).sum(1)
        for each in (smaller_gram(both[:, : -sent.shape[1]]), gram, smaller_gram(both))
    )
    # Where each row of Y adds a combination of its own, further rows would too: noise is in all.
    unbounded = (of_received > 0) & (of_both == of_received + of_sent)
    return torch.where(full | unbounded, K, of_both.clamp_min(1))


def is_centred(Y: Tensor, Theta: Tensor) -> Tensor:
    """Return where (n,) the mean over the settings has been subtracted from both Y and Theta."""
    of_settings = kron.energy(_at_unit_scale(Theta).mean(2)) < ABSENT
    if Theta.shape[2] == 1 or not of_settings.any():
        return of_settings.new_zeros(len(Y))
    received = kron.normalised(kron.widen(by_setting(Y)), 2, Y.shape[2])[0]
    return of_settings & (kron.energy(received.mean(1)) < ABSENT)


def principal(Y: Tensor, Theta: Tensor, rank: int) -> Projection:
    """Keep the `rank` orthonormal combinations of the settings that hold the most."""
    with torch.no_grad():  # they are a choice of coordinates, on which no estimate depends
        both = _strongest_rows(Y, _at_unit_scale(Theta))
        basis = torch.linalg.svd(both, full_matrices=False).Vh[:, None, :rank].conj().to(Y.dtype)
    return basis.matmul


def observed_combinations(Theta: Tensor) -> tuple[Tensor, Tensor]:
    """Return an orthonormal basis (n', K, D) of the pilots that any channel can give, with
    D = min(K, L), and the energy (n', D) that Theta at unit scale puts along each basis vector.

    Both are in double precision, and are zero for the dimensions that Theta lacks.
    """
    rows = kron.normalised(kron.widen(Theta.detach()).mT, 2)[0]
    strengths, vectors = torch.linalg.eigh(smaller_gram(rows))
    present = strengths > ABSENT / strengths.shape[1]
    if rows.shape[1] >= rows.shape[2]:  # the Gram matrix was that of the elements
        vectors = kron.unit((rows @ vectors).mT).mT
    return vectors * present.unsqueeze(1), strengths * present


def can_mimic_a_constant(Theta: Tensor) -> Tensor:
    """Return where (n',) there are K ≥ L settings, and yet some channel gives the same pilots under
    all of them, as a direct path does. Under a square DFT, the first element is such a channel."""
    L, K = Theta.shape[1:]
    if K < L:
        return Theta.new_zeros(len(Theta), dtype=torch.bool)
    return kron.energy(observed_combinations(Theta)[0].sum(1)) > 0.99 * K


def whiten(Y: Tensor, combiner: Tensor, noise_cov: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return Y (..., r, K_P) and combiners (..., r, B) whose outputs have white noise.

    The leading axes of Y (..., R, K_P) and of the combiners (..., R, B) broadcast. r is the largest
    rank, and a combiner of lower rank ends in rows of zeros, as its Y does. Noise of covariance
    σ²·noise_cov (B, B) at the antennas gets the variance σ². With no `noise_cov`, the noise at the
    antennas is white, and the new rows are orthonormal.
    """
    eps = max(torch.finfo(t.dtype).eps for t in (Y, combiner) if t.is_complex())
    W = combiner.to(torch.complex128)
    # A chain's gain says nothing of its beam.
    gains = kron.divide(W.real.new_ones(()), kron.norm(W.detach())) * W.any(-1, keepdim=True)
    U, values, Vh = torch.linalg.svd(gains * W.detach(), full_matrices=False)
    present = values > max(W.shape[-2:]) * eps * values[..., :1]
    rank = int(present.sum(-1).max())
    present = present[..., :rank, None]
    kept = U[..., :rank].mH * gains.mT * present
    # Rows from a combiner's null space fill its missing rank, so that the triangle has an inverse.
    rows = kept @ W + Vh[..., :rank, :] * ~present
    root = None if noise_cov is None else torch.linalg.cholesky(noise_cov.to(W))
    Q, R = torch.linalg.qr((rows if root is None else rows @ root).mH)
    whitener = torch.linalg.solve_triangular(R.mH, kept, upper=False) * present
    white = Q.mH.resolve_conj() * present if root is None else whitener @ W
    return whitener.to(Y.dtype) @ Y, white.to(Y.dtype)


def by_setting(Y: Tensor) -> Tensor:
    """Return pilots like Y as (n, K, all that one setting measures)."""
    return Y.transpose(1, 2).flatten(2)


def smaller_gram(matrices: Tensor) -> Tensor:
    """Return the Gram matrices of the rows or of the columns, whichever are fewer."""
    rows, columns = matrices.shape[-2:]
    return matrices @ matrices.mH if rows < columns else matrices.mH @ matrices


def effective_rank(matrices: Tensor) -> Tensor:
    """Return (Σλ)² / Σλ², (n,), where λ are the squared singular values of each matrix."""
    gram = smaller_gram(matrices)
    return kron.divide(kron.trace(gram).square(), kron.energy(gram))


def _strongest_rows(Y: Tensor, sent: Tensor) -> Tensor:
    """Return the few rows (n, rows, K) of Y with the most energy, at unit scale, above `sent`."""
    rows = kron.widen(by_setting(Y).mT)
    strongest = kron.norm(rows).topk(min(_ROWS, rows.shape[1]), 1).indices
    return torch.cat(
        [_at_unit_scale(rows.take_along_dim(strongest, 1)), sent.expand(len(Y), -1, -1)], 1
    )


def _at_unit_scale(matrices: Tensor) -> Tensor:
    """Return (n, rows, K) in double precision, with columns of mean energy 1."""
    return matrices.shape[2] ** 0.5 * kron.unit(kron.widen(matrices).flatten(1)).view(
        matrices.shape
    )
