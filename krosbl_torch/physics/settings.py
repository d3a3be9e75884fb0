"""The settings Θ_k as an operator: given either link, the received signal is linear in the other.

Both links are written with the surface's axis last: the station's is H_bs (..., E, L), and the
user's is H_msᵀ (..., E, L). The E rows may be antennas or any combinations of them. The leading
axes "..." of the settings and of the links broadcast. Both classes have the same methods.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# An argument `side` says which link is the unknown: H_ms for USER, and H_bs for STATION.
USER, STATION = BOTH = (0, 1)


class Diagonal(NamedTuple):
    """The settings Θ_k = diag(θ_k) of an ordinary surface, whose elements reflect independently."""

    coefficients: Tensor  # (..., K, L)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers K of settings and L of elements."""
        return self.coefficients.shape[-2], self.coefficients.shape[-1]

    @property
    def group_size(self) -> int:
        """The number of elements that are wired together."""
        return 1

    def rows(self, other_link: Tensor, side: int) -> Tensor:
        """Return the sensing matrix (..., E, K, L) of the link `side`, given the other link.

        The dot product of row [e, k] with a row of the unknown link, without conjugation, is the
        channel under setting k between that row and row e of `other_link` (..., E, L). For USER the
        rows are those of H_bs·Θ_k, and for STATION those of (Θ_k·H_ms)ᵀ. They do not depend on
        `side` for diagonal settings.
        """
        return other_link.unsqueeze(-2) * self.coefficients.unsqueeze(-3)

    def channel(self, station: Tensor, user: Tensor) -> Tensor:
        """Return H_bs·Θ_k·H_ms as (..., E of `user`, E of `station`, K).

        `station` is H_bs, and `user` is H_msᵀ.
        """
        by_user_row = [
            (row.unsqueeze(-2) * station) @ self.coefficients.mT for row in user.unbind(-2)
        ]
        return torch.stack(by_user_row, -3)

    def gram(self, other_link: Tensor, side: int) -> Tensor:
        """Return Sᴴ·S (..., L, L), where the sensing matrix S stacks all the `rows`."""
        return (other_link.mH @ other_link) * (self.coefficients.mH @ self.coefficients)

    def adjoint(self, other_link: Tensor, side: int, y: Tensor) -> Tensor:
        """Return Sᴴ·y (..., P, L) for y (..., P, E, K) from P rows of the unknown link."""
        by_element = (y.flatten(-3, -2) @ self.coefficients.conj()).unflatten(-2, y.shape[-3:-1])
        return (by_element * other_link.conj().unsqueeze(-3)).sum(-2)

    def diagonals(self) -> "Diagonal":
        """Return the settings without their entries off the diagonal."""
        return self

    def mixed(self, mixing: Tensor) -> "Diagonal":
        """Return the K' settings Σ_k mixing[k', k]·Θ_k, for `mixing` (..., K', K)."""
        return Diagonal(mixing @ self.coefficients)


class Blocks(NamedTuple):
    """The block-diagonal settings Θ_k of a surface whose elements are wired in groups of G.

    The blocks are stored in two orders: `from_station` to be multiplied by H_bs, and `from_user` to
    be multiplied by H_msᵀ. Either then needs one matrix product for each block. No L×L setting is
    formed unless G = L.
    """

    from_station: Tensor  # (..., L/G, G, K, G): [block, row, setting, column]
    from_user: Tensor  # (..., L/G, G, K, G): [block, column, setting, row]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers K of settings and L of elements."""
        return self.from_user.shape[-2], self.from_user.shape[-4] * self.group_size

    @property
    def group_size(self) -> int:
        """The number G of elements that are wired together."""
        return self.from_user.shape[-1]

    def rows(self, other_link: Tensor, side: int) -> Tensor:
        """Return the rows (..., E, K, L) of H_bs·Θ_k for USER, or of (Θ_k·H_ms)ᵀ for STATION."""
        blocks = self.from_station if side == USER else self.from_user
        by_block = other_link.unflatten(-1, (-1, self.group_size))
        rows = torch.einsum("...ebi,...bikj->...ekbj", by_block, blocks.to(by_block.dtype))
        return rows.flatten(-2)

    def channel(self, station: Tensor, user: Tensor) -> Tensor:
        """Return H_bs·Θ_k·H_ms as (..., E of `user`, E of `station`, K)."""
        if user.shape[-2] > station.shape[-2]:  # the link with fewer rows goes through the blocks
            return torch.einsum("...bkl,...ml->...mbk", self.rows(station, USER), user)
        return torch.einsum("...mkl,...bl->...mbk", self.rows(user, STATION), station)

    def gram(self, other_link: Tensor, side: int) -> Tensor:
        """Return Sᴴ·S (..., L, L), where the sensing matrix S stacks all the `rows`."""
        S = self.rows(other_link, side).flatten(-3, -2)
        return S.mH @ S

    def adjoint(self, other_link: Tensor, side: int, y: Tensor) -> Tensor:
        """Return Sᴴ·y (..., P, L) for y (..., P, E, K) from P rows of the unknown link."""
        return y.flatten(-2) @ self.rows(other_link, side).flatten(-3, -2).conj()

    def diagonals(self) -> Diagonal:
        """Return the diagonal settings that have the diagonals of these Θ_k."""
        return Diagonal(self.from_station.diagonal(0, -3, -1).movedim(-2, -3).flatten(-2))

    def mixed(self, mixing: Tensor) -> "Blocks":
        """Return the K' settings Σ_k mixing[k', k]·Θ_k, for `mixing` (..., K', K)."""
        mixed = torch.einsum("...ak,...bikj->...biaj", mixing, self.from_station)
        return Blocks(mixed.contiguous(), mixed.transpose(-1, -3).contiguous())


Settings = Diagonal | Blocks


def settings_of(entries: Tensor, L: int) -> Settings:
    """Return the operator of K settings of L elements, given by their `entries` (..., K, L·G).

    Entry [k, l·G + g] is the one in row l of Θ_k, and in column g of that row's block.
    """
    G = entries.shape[-1] // L
    if G == 1:
        return Diagonal(entries)
    blocks = entries.unflatten(-1, (L // G, G, G))  # [setting, block, row, column]
    from_station = blocks.movedim(-4, -2)
    return Blocks(from_station.contiguous(), from_station.transpose(-1, -3).contiguous())
