"""Linear maps of the pilots that remove something from the link and leave the noise white.

Y is (n, K_I, R, K_P), or (n, F, K_I, R, K_P) over a band. Theta is (n, L, K_I), with n or 1.
"""

import math

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics import link
from krosbl_torch.physics.arrays import phasor

# A mixture of settings with less than this share of the mean power is absent. Single precision
# rounds far below it, and no receiver's noise is as low.
ABSENT = 1e-10
HELD_OUT = 8  # one setting in so many
_ROWS = 64  # of Y, which are enough to show the mixtures that hold noise


def without_direct(Y: Tensor, Theta: Tensor) -> tuple[Tensor, Tensor]:
    """Return Y and Theta as K_I − 1 orthonormal mixtures of settings that cancel a direct path."""
    return contrasts(Y, -3), contrasts(Theta, -1)


def contrasts(values: Tensor, dim: int) -> Tensor:
    """Reflect the constant vector on to the first place along `dim`, and drop that place."""
    size = values.shape[dim]
    first, rest = values.split([1, size - 1], dim)
    root = math.sqrt(size)
    return rest - (values.sum(dim, keepdim=True) / root + first) / (root + 1)


def held_out(settings: int, like: Tensor) -> list[Tensor]:
    """Return a few orthonormal mixtures (K', K_I) of the settings to hold out, and the rest.

    They are the rows of a chirp. In a design such as a DFT each setting alone sees some direction,
    and no fit to the others could predict it.
    """
    steps = torch.arange(settings, dtype=torch.float64, device=like.device)
    chirp = phasor(math.pi * (steps.unsqueeze(1) - steps).square() / settings) / settings**0.5
    return list(chirp.to(like).tensor_split([max(1, settings // HELD_OUT)]))


def direct_path(
    Y: Tensor, X: Tensor, Theta: Tensor, cascaded: Tensor, combiner: Tensor | None = None
) -> Tensor:
    """Return the H_direct (n, B, M) or (n, F, B, M) of least norm that fits the mean residual.

    X: (n, M, K_P), with n or 1. cascaded: (n, M·B, L) or (n, F, M·B, L). combiner: (R, B), with
    orthonormal rows.
    """
    if Y.ndim == 5:
        X, Theta = X.unsqueeze(1), Theta.unsqueeze(1)
    antennas = cascaded.shape[-2] // X.shape[-2]
    reflected = link.end_to_end(cascaded, Theta.mean(-1, keepdim=True), antennas)[..., 0, :, :] @ X
    if combiner is None:
        return (Y.mean(-3) - reflected) @ torch.linalg.pinv(X)
    return combiner.mH @ (Y.mean(-3) - combiner @ reflected) @ torch.linalg.pinv(X)


@torch.no_grad()
def settings_rank(Y: Tensor, Theta: Tensor) -> Tensor:
    """Return how many mixtures of the settings (n,) hold signal or noise, and at least 1.

    That is K_I − 1 once the mean over settings was subtracted from Y and Theta. Repeated
    settings all count, since each has noise of its own.
    """
    K_I, sent = Theta.shape[2], _at_unit_scale(Theta)
    gram = _smaller_gram(sent)
    full = torch.linalg.cholesky_ex(gram - ABSENT * torch.eye(gram.shape[1]).to(gram)).info == 0
    if full.all():
        return torch.full((len(Y),), K_I, device=Y.device)
    heard = _strongest_rows(Y)
    of_heard, of_sent, of_both = (
        (torch.linalg.eigvalsh(each) > ABSENT).sum(1)
        for each in (_smaller_gram(heard), gram, _smaller_gram(_stacked(heard, sent)))
    )
    # Where each row of Y adds a mixture of its own, further rows would add more: noise is in all.
    unbounded = (of_heard > 0) & (of_both == of_heard + of_sent)
    return torch.where(full | unbounded, K_I, of_both.clamp_min(1))


def reduce_settings(Y: Tensor, Theta: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Return Y and Theta as the `rank` orthonormal mixtures of settings that hold the most."""
    with torch.no_grad():  # the mixtures are a choice of coordinates, on which no estimate depends
        both = _stacked(_strongest_rows(Y), _at_unit_scale(Theta))
        mixtures = torch.linalg.svd(both, full_matrices=False).Vh[:, :rank].mH.to(Y.dtype)
    mixed = (_by_setting(Y) @ mixtures).view(*Y.shape[:-3], *Y.shape[-2:], rank)
    return mixed.movedim(-1, -3), Theta @ mixtures


def whiten(Y: Tensor, combiner: Tensor) -> tuple[Tensor, Tensor]:
    """Return Y (..., r, K_P) and a combiner (r, B) with orthonormal rows, for one (R, B) of rank r.

    Noise that was white at the antennas is then white again, with the same variance.
    """
    eps = max(torch.finfo(t.dtype).eps for t in (Y, combiner) if t.is_complex())
    W = combiner.to(torch.complex128)
    # A chain's gain says nothing of what it hears.
    gains = kron.divide(W.real.new_ones(()), kron.norm(W.detach())) * W.any(1, keepdim=True)
    U, values, _ = torch.linalg.svd(gains * W.detach(), full_matrices=False)
    kept = U[:, values > max(W.shape) * eps * values[0]].mH * gains.T
    Q, R = torch.linalg.qr((kept @ W).mH)
    whitener = torch.linalg.solve_triangular(R.mH, kept, upper=False)
    return whitener.to(Y.dtype) @ Y, Q.mH.resolve_conj().to(Y.dtype)


def _by_setting(Y: Tensor) -> Tensor:
    """Return Y as (n, all that one setting measures, K_I)."""
    return Y.movedim(-3, -1).flatten(1, -2)


def _strongest_rows(Y: Tensor) -> Tensor:
    """Return the few rows (n, rows, K_I) of Y with the most energy, at unit scale."""
    rows = kron.widen(_by_setting(Y))
    strongest = kron.norm(rows).topk(min(_ROWS, rows.shape[1]), 1).indices
    return _at_unit_scale(rows.take_along_dim(strongest, 1))


def _stacked(heard: Tensor, sent: Tensor) -> Tensor:
    return torch.cat([heard, sent.expand(len(heard), -1, -1)], 1)


def _at_unit_scale(matrices: Tensor) -> Tensor:
    """Return (n, rows, K) in double precision, with columns of mean energy 1."""
    return matrices.shape[2] ** 0.5 * kron.unit(kron.widen(matrices).flatten(1)).view(
        matrices.shape
    )


def _smaller_gram(matrices: Tensor) -> Tensor:
    """Return the Gram matrices of the rows or of the columns, whichever are fewer."""
    rows, columns = matrices.shape[1:]
    return matrices @ matrices.mH if rows < columns else matrices.mH @ matrices
