"""Pilots and combiners that change with the setting: Y_k = W_k·(the channel under Θ_k)·X_k.

Where the received pilots are one vector, its N = K·K_P·R entries are in the order [k, p, r].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import KroSBLError, require_memory
from krosbl_torch.physics.projections import ABSENT

PER_SETTING = "per_setting"  # the value of `x_as` and `combiner_as` for such pilots and combiners
OF_PILOTS, OF_COMBINER = PER_SETTING_ARGUMENTS = 'x_as="per_setting"', 'combiner_as="per_setting"'


class Schedule(NamedTuple):
    """Each setting's pilots and combiner. The leading axes "..." broadcast with the arguments'."""

    X: Tensor  # (..., K, M, K_P)
    W: Tensor  # (..., K, R, B), scaled so that the noise in Y is white
    # (..., N, D): orthonormal or zero columns, whose span has been projected out of the pilots
    removed: Tensor | None = None
    arguments: tuple[str, ...] = ()  # those of `PER_SETTING_ARGUMENTS` whose matrices do change

    @property
    def size(self) -> int:
        """The number N of entries in one subcarrier's received pilots."""
        return self.X.shape[-3] * self.X.shape[-1] * self.W.shape[-2]

    @property
    def samples(self) -> Tensor:
        """The number (...) of those that still hold independent noise."""
        if self.removed is None:
            return self.X.real.new_full(self.X.shape[:-3], self.size)
        return self.size - kron.energy(self.removed.detach(), 2).round()

    @property
    def direct_unknowns(self) -> int:
        """The most dimensions of the received pilots that a direct path can fill."""
        (M, K_P), (R, B) = self.X.shape[-2:], self.W.shape[-2:]
        inputs = M if OF_PILOTS in self.arguments else min(M, K_P)
        return inputs * (B if OF_COMBINER in self.arguments else R)

    def received(self, channels: Tensor) -> Tensor:
        """Return the pilots (..., K, R, K_P) for the channel (..., K, B, M) under each setting."""
        return self.cleared(self.W @ channels @ self.X)

    def adjoint(self, Y: Tensor) -> Tensor:
        """Apply the adjoint of `received` to pilots (..., K, R, K_P): (..., K, B, M)."""
        return self.W.mH @ self.cleared(Y) @ self.X.mH

    def cleared(self, Y: Tensor) -> Tensor:
        """Project what was `removed` out of pilots (..., K, R, K_P)."""
        if self.removed is None:
            return Y
        rows = self.cleared_rows(Y.mT.flatten(-3).unsqueeze(-2))
        return rows.squeeze(-2).unflatten(-1, Y.mT.shape[-3:]).mT

    def cleared_rows(self, rows: Tensor) -> Tensor:
        """Project what was `removed` out of P vectors of pilots (..., P, N)."""
        if self.removed is None:
            return rows
        basis = self.removed.to(rows.dtype)
        return rows - (rows @ basis.conj()) @ basis.mT

    def matrix(self) -> Tensor:
        """Return the matrix (..., N, M·B) that takes a constant channel to its pilots."""
        products = self.X.mT[..., :, None, :, None] * self.W[..., None, :, None, :]
        return products.flatten(-2).flatten(-4, -2)

    def direct_fit(self) -> tuple[Tensor, Tensor]:
        """Return an orthonormal basis (..., N, D) of the pilots that a direct path can give, and
        the direct paths (..., M·B, D) of least norm that give them. Spare columns are zero."""
        pairs = self.X.shape[-2] * self.W.shape[-1]
        count = max(self.X.shape[:-3].numel(), self.W.shape[:-3].numel())
        require_memory(
            64 * count * self.size * pairs,
            f"a direct path between {pairs} pairs of antennas",
            "pass direct=False, or split the batch",
        )
        matrix = kron.widen(self.matrix())
        values, vectors = torch.linalg.eigh((matrix.mH @ matrix).detach())
        values, vectors = (each[..., -self.direct_unknowns :] for each in (values, vectors))
        is_seen = values > ABSENT * values[..., -1:]
        paths = vectors * (is_seen * values.where(is_seen, 1).rsqrt()).unsqueeze(-2)
        # The columns are orthonormal already. This step only gives them their true derivative.
        gram = (matrix @ paths).mH @ (matrix @ paths) + torch.diag_embed(~is_seen)
        paths = torch.linalg.solve_triangular(
            torch.linalg.cholesky(gram).mH, paths, upper=True, left=False
        )
        return (matrix @ paths).to(self.X.dtype), paths.to(self.X.dtype)

    def without_direct(self) -> "Schedule":
        """Return the schedule that projects any direct path out of the pilots."""
        return self if self.removed is not None else self._replace(removed=self.direct_fit()[0])


def whitened(Y: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
    """Return Y (..., K, R, K_P) and combiners (..., K, R, B) with orthonormal rows.

    Noise that was white at the antennas is then white again, with the same variance.
    """
    wide = W.to(torch.complex128)
    gains = kron.divide(wide.real.new_ones(()), kron.norm(wide.detach())) * W.any(-1, keepdim=True)
    wide = gains * wide  # a chain's gain says nothing of its beam
    lower, failed = torch.linalg.cholesky_ex(wide @ wide.mH)
    least = lower.diagonal(dim1=-2, dim2=-1).real.amin(-1)
    if (is_dependent := (failed > 0) | (least < ABSENT**0.5)).any():
        raise KroSBLError(
            f"the combiner of setting {int(is_dependent.nonzero()[0, -1])} (counted from 0) has a "
            "row that is zero or a combination of its other rows: leave out that chain or setting"
        )
    whitener = torch.linalg.solve_triangular(
        lower, gains.mT * torch.eye(W.shape[-2]).to(wide), upper=False
    )
    return whitener.to(Y.dtype) @ Y, (whitener @ W.to(wide)).to(Y.dtype)


def with_one_combiner(Y: Tensor, W: Tensor) -> tuple[Tensor, Tensor] | None:
    """If all combiners (n', K, R, B) with orthonormal rows observe the same subspace, return Y
    (n, F, K, R, K_P) as the first of them would have received it, and that combiner (R, B)."""
    first = W[0, 0]
    rotations = first @ W.mH
    return (rotations.unsqueeze(1) @ Y, first) if _are_equal(rotations.mH @ first, W) else None


def with_one_x(Y: Tensor, X: Tensor) -> tuple[Tensor, Tensor] | None:
    """If the pilots (n', K, M, K_P) differ only by a unitary matrix, as unitary pilots do, return
    Y (n, F, K, R, K_P) under one set of pilots, and that set (n', M, K_P or M)."""
    if (X[:, :1] == X).all():
        return Y, X[:, 0]
    wide = X.to(torch.complex128)
    gram = wide @ wide.mH
    lower, failed = torch.linalg.cholesky_ex(gram[:, :1])
    if X.shape[3] < X.shape[2] or failed.any():
        return None
    rotations = torch.linalg.solve_triangular(lower, wide, upper=False)
    products = (rotations @ rotations.mH).to(X.dtype)
    if not _are_equal(products, torch.eye(X.shape[2]).to(X)):
        return None
    return Y @ rotations.mH.unsqueeze(1).to(Y.dtype), lower[:, 0].to(X.dtype)


def _are_equal(first: Tensor, second: Tensor) -> bool:
    """Whether matrices with entries of at most unit size agree in 70% of their digits."""
    return bool((first - second).abs().max() < torch.finfo(first.dtype).eps ** 0.7)
