"""Pilots and combiners that change with the setting: Y_k = W_k·(the channel under Θ_k)·X_k.

Where one subcarrier's Y is flattened to a vector, its N = K·K_P·R entries are in the order
[setting, pilot symbol, output].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.core.errors import KroSBLError, require_memory
from krosbl_torch.physics.projections import NEGLIGIBLE_POWER

# The caller's arguments `x_as` and `combiner_as` have this value for such pilots and combiners.
PER_SETTING = "per_setting"
# The two arguments as messages spell them. `Schedule.arguments` lists those that apply.
OF_PILOTS, OF_COMBINER = PER_SETTING_ARGUMENTS = 'x_as="per_setting"', 'combiner_as="per_setting"'


class Schedule(NamedTuple):
    """Each setting's pilots and combiner.

    The leading axes "..." broadcast with those of the tensors that the methods are given.
    """

    X: Tensor  # (..., K, M, K_P)
    W: Tensor  # (..., K, R, B), transformed so that the noise in Y is white
    # (..., N, D): a basis of the subspace that has been projected out of the flattened Y, to
    # remove a direct path. The columns are orthonormal, except for zero columns that pad to D.
    removed: Tensor | None = None
    # The entries of `PER_SETTING_ARGUMENTS` that say which of X and W differ between settings.
    arguments: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The number N of scalar measurements in one subcarrier's Y."""
        return self.X.shape[-3] * self.X.shape[-1] * self.W.shape[-2]

    @property
    def samples(self) -> Tensor:
        """The noise's degrees of freedom (...): N minus the rank of `removed`."""
        if self.removed is None:
            return self.X.real.new_full(self.X.shape[:-3], self.size)
        # The columns are orthonormal or zero, so their total energy is their rank.
        return self.size - kron.energy(self.removed.detach(), 2).round()

    @property
    def direct_unknowns(self) -> int:
        """An upper bound D on the rank of `matrix`: the observable unknowns of a direct path."""
        (M, K_P), (R, B) = self.X.shape[-2:], self.W.shape[-2:]
        # Fixed pilots reach at most K_P of the user's M dimensions, and a fixed combiner R of the
        # station's B. If they vary with the setting, they may reach all.
        inputs = M if OF_PILOTS in self.arguments else min(M, K_P)
        return inputs * (B if OF_COMBINER in self.arguments else R)

    def received(self, channels: Tensor) -> Tensor:
        """Return the noiseless Y (..., K, R, K_P) of each setting's channel (..., K, B, M).

        The span of `removed` is projected out of the result.
        """
        return self.cleared(self.W @ channels @ self.X)

    def adjoint(self, Y: Tensor) -> Tensor:
        """Apply the adjoint of `received` to Y (..., K, R, K_P), which gives (..., K, B, M)."""
        return self.W.mH @ self.cleared(Y) @ self.X.mH

    def cleared(self, Y: Tensor) -> Tensor:
        """Project the span of `removed` out of Y (..., K, R, K_P)."""
        if self.removed is None:
            return Y
        rows = self.cleared_rows(Y.mT.flatten(-3).unsqueeze(-2))
        return rows.squeeze(-2).unflatten(-1, Y.mT.shape[-3:]).mT

    def cleared_rows(self, rows: Tensor) -> Tensor:
        """Project the span of `removed` out of P flattened Ys, the `rows` (..., P, N)."""
        if self.removed is None:
            return rows
        basis = self.removed.to(rows.dtype)
        return rows - (rows @ basis.conj()) @ basis.mT

    def matrix(self) -> Tensor:
        """Return the sensing matrix (..., N, M·B) of a channel that is equal in all settings.

        Its columns are in the order [user antenna, station antenna]. `removed` is not applied.
        """
        products = self.X.mT[..., :, None, :, None] * self.W[..., None, :, None, :]
        return products.flatten(-2).flatten(-4, -2)

    def direct_fit(self) -> tuple[Tensor, Tensor]:
        """Return an orthonormal basis (..., N, D) of the range of `matrix`, and its preimage.

        Column d of the preimage (..., M·B, D) is the direct channel of least norm whose flattened Y
        is column d of the basis. If the rank is below D, the extra columns of both are zero.
        """
        pairs = self.X.shape[-2] * self.W.shape[-1]
        batch_size = max(self.X.shape[:-3].numel(), self.W.shape[:-3].numel())
        # Reserve memory for four copies of `matrix`, at 16 bytes for each entry.
        require_memory(
            64 * batch_size * self.size * pairs,
            f"a direct path between {pairs} pairs of antennas",
            "pass direct=False, or split the batch",
        )
        matrix = kron.widen(self.matrix())
        eigenvalues, eigenvectors = torch.linalg.eigh((matrix.mH @ matrix).detach())
        eigenvalues = eigenvalues[..., -self.direct_unknowns :]  # the D largest
        eigenvectors = eigenvectors[..., -self.direct_unknowns :]
        # An eigenvalue below `NEGLIGIBLE_POWER` (1e-10) times the largest counts as zero.
        is_nonzero = eigenvalues > NEGLIGIBLE_POWER * eigenvalues[..., -1:]
        scales = is_nonzero * eigenvalues.where(is_nonzero, 1).rsqrt()
        preimage = eigenvectors * scales.unsqueeze(-2)
        # The columns of matrix @ preimage are already orthonormal, but the eigenvectors were
        # detached. Orthonormalising again changes no value, and makes the gradient correct.
        gram = (matrix @ preimage).mH @ (matrix @ preimage) + torch.diag_embed(~is_nonzero)
        preimage = torch.linalg.solve_triangular(
            torch.linalg.cholesky(gram).mH, preimage, upper=True, left=False
        )
        return (matrix @ preimage).to(self.X.dtype), preimage.to(self.X.dtype)

    def without_direct(self) -> "Schedule":
        """Return this schedule with `removed` set, so that it projects out any direct path."""
        return self if self.removed is not None else self._replace(removed=self.direct_fit()[0])


def whitened(Y: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormalise the rows of each combiner W (..., K, R, B), and transform Y to match.

    Return the new Y (..., K, R, K_P) and the new W. Noise that is white at the antennas is white in
    the new Y, with the same variance.
    """
    W_double = W.to(torch.complex128)
    inverse_norms = kron.divide(W_double.real.new_ones(()), kron.norm(W_double.detach()))
    row_scales = inverse_norms * W.any(-1, keepdim=True)
    # With unit rows, the test of rank does not depend on the receiver chains' gains.
    W_double = row_scales * W_double
    lower, failed = torch.linalg.cholesky_ex(W_double @ W_double.mH)
    # A pivot is the distance of a row from the span of the rows before it.
    smallest_pivot = lower.diagonal(dim1=-2, dim2=-1).real.amin(-1)
    if (is_dependent := (failed > 0) | (smallest_pivot < NEGLIGIBLE_POWER**0.5)).any():
        raise KroSBLError(
            f"the combiner of setting {int(is_dependent.nonzero()[0, -1])} (counted from 0) has a "
            "row that is zero or a combination of its other rows: leave out that chain or setting"
        )
    whitener = torch.linalg.solve_triangular(
        lower, row_scales.mT * devices.eye(W.shape[-2], W_double), upper=False
    )
    return whitener.to(Y.dtype) @ Y, (whitener @ W.to(W_double)).to(Y.dtype)


def with_one_combiner(Y: Tensor, W: Tensor) -> tuple[Tensor, Tensor] | None:
    """Replace per-setting combiners by one fixed combiner, or return None if that is impossible.

    The combiners W (n', K, R, B) have orthonormal rows. If all have the same row space, return
    Y (n, F, K, R, K_P) as W[0, 0] would have received it, and that combiner (R, B).
    """
    first = W[0, 0]
    rotations = first @ W.mH
    return (rotations.unsqueeze(1) @ Y, first) if _are_equal(rotations.mH @ first, W) else None


def with_one_x(Y: Tensor, X: Tensor) -> tuple[Tensor, Tensor] | None:
    """Replace per-setting pilots X (n', K, M, K_P) by fixed pilots, and return Y and those pilots.

    If all settings have the same X, the results are Y (n, F, K, R, K_P) unchanged and X
    (n', M, K_P). If X_k·X_kᴴ is the same invertible matrix for all k, which needs K_P ≥ M, the
    fixed pilots are its Cholesky factor (n', M, M), and the new Y (n, F, K, R, M) is what those
    pilots would have given. In any other case the result is None.
    """
    if (X[:, :1] == X).all():
        return Y, X[:, 0]
    X_double = X.to(torch.complex128)
    gram = X_double @ X_double.mH
    lower, failed = torch.linalg.cholesky_ex(gram[:, :1])
    if X.shape[3] < X.shape[2] or failed.any():
        return None
    # X_k = lower·rotations_k, and the rotations have orthonormal rows if X_k·X_kᴴ = lower·lowerᴴ.
    rotations = torch.linalg.solve_triangular(lower, X_double, upper=False)
    products = (rotations @ rotations.mH).to(X.dtype)
    if not _are_equal(products, devices.eye(X.shape[2], X)):
        return None
    return Y @ rotations.mH.unsqueeze(1).to(Y.dtype), lower[:, 0].to(X.dtype)


def _are_equal(first: Tensor, second: Tensor) -> bool:
    """Tell whether entries of magnitude at most 1 are equal up to accumulated rounding errors.

    The empirical tolerance is eps^0.7, which is about 1e-5 in single and 1e-11 in double precision.
    """
    return bool((first - second).abs().max() < torch.finfo(first.dtype).eps ** 0.7)
