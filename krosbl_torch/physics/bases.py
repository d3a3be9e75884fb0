"""Angular bases A1, A2, A3. Each is a DFT, so it is applied by FFT and never stored.

The grid covers every phase step between elements. At half-wavelength spacing that is the
cosines 2n/N − 1; at any other spacing it still holds every direction that can occur.
Over a band, a basis of delays joins them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core.errors import require
from krosbl_torch.physics.arrays import Array, Arrays, Shape, as_shape, one_or_each, phasor

Grid = int | str | Sequence[Shape]

PAPER_GRID = 18
OVERSAMPLING = 4  # grid points per element of a "fine" grid
DELAY_OVERSAMPLING = 2  # grid points per delay that a band resolves
SPARSEST_COMB = 4  # the subcarriers' spacing counts as at least 1/this of their mean spacing


@dataclass(frozen=True)
class Basis:
    """A[q, n] = scale · exp(±j q·ω_n), with ω_n = 2πn/N, minus π if `centred`; − if `conjugate`."""

    array: Array
    grid: tuple[int, ...]
    conjugate: bool
    centred: bool
    scale: float

    @property
    def size(self) -> int:
        """The number N of columns."""
        return math.prod(self.grid)

    @property
    def column_energy(self) -> float:
        return self.scale**2 * self.array.size

    def seen_through(self, sensing: Tensor) -> Tensor:
        """Return sensing·A, (..., K, N), for sensing (..., K, Q)."""
        values = (sensing * self._taper(sensing)).unflatten(-1, self.array.shape)
        for dim, size in enumerate(self.grid, -len(self.grid)):
            if values.shape[dim] > size:  # entries a whole period apart share their DFT's terms
                values = pad(values.movedim(dim, -1), (0, -values.shape[dim] % size))
                values = values.unflatten(-1, (-1, size)).sum(-2).movedim(-1, dim)
        return self._dft(values).flatten(-len(self.grid))

    def __matmul__(self, coefficients: Tensor) -> Tensor:
        """Return A·coefficients, (..., Q, R), for coefficients (..., N, R)."""
        values = self._dft(coefficients.mT.unflatten(-1, self.grid))
        for dim, size in enumerate(self.array.shape, -len(self.grid)):
            elements = torch.arange(size, device=values.device)
            values = values.index_select(dim, elements % values.shape[dim])
        return (values.flatten(-len(self.grid)) * self._taper(values)).mT

    def gram(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        """Return (A·left)ᴴ(A·right), for coefficients (..., N, R). `right` defaults to `left`."""
        if self.size**2 <= 8 * self.array.size:  # AᴴA is then cheaper than the long products
            A = written_out([self], left)[0][0]
            return left.mH @ ((A.mH @ A) @ (left if right is None else right))
        in_elements = self @ left
        return in_elements.mH @ (in_elements if right is None else self @ right)

    def _taper(self, like: Tensor) -> Tensor | float:
        """Return each element's factor (Q,): the scale, with the signs that centre the grid."""
        return self.scale * (1 - 2 * (self.array.indices(like).sum(1) % 2) if self.centred else 1)

    def _dft(self, values: Tensor) -> Tensor:
        dims = tuple(range(-len(self.grid), 0))
        if self.conjugate:
            return torch.fft.fftn(values, self.grid, dims)
        return torch.fft.ifftn(values, self.grid, dims, norm="forward")


@dataclass(frozen=True)
class DelayBasis:
    """A[f, n] = exp(−2πj·(f − f_c)·τ_n)/√F, for subcarriers at any spacing."""

    matrix: Tensor  # (F, N)

    column_energy = 1.0

    @staticmethod
    def of(frequencies: Tensor) -> "DelayBasis":
        """Cover the unambiguous range of delays, positive and negative, of subcarriers (F,)."""
        count, offsets = len(frequencies), frequencies - frequencies.mean()
        if count == 1:
            return DelayBasis(phasor(offsets.unsqueeze(1)))
        span = float(offsets.max() - offsets.min())
        gap = max(float(offsets.sort().values.diff().min()), span / (SPARSEST_COMB * count))
        size = DELAY_OVERSAMPLING * (round(span / gap) + 1)
        delays = torch.fft.fftfreq(size, gap, dtype=offsets.dtype, device=offsets.device)
        return DelayBasis(phasor(-2 * math.pi * offsets.outer(delays)) / count**0.5)

    @property
    def size(self) -> int:
        """The number N of columns."""
        return self.matrix.shape[1]

    def seen_through(self, sensing: Tensor) -> Tensor:
        return sensing @ self.matrix.to(sensing)

    def __matmul__(self, coefficients: Tensor) -> Tensor:
        return self.matrix.to(coefficients) @ coefficients

    def gram(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        return (self @ left).mH @ (self @ (left if right is None else right))


AnyBasis = Basis | DelayBasis


def written_out(bases: Sequence[AnyBasis], like: Tensor) -> list[Tensor]:
    """Return each basis as (1, Qj, Nj), in the dtype and device of `like`."""
    return [A @ torch.eye(A.size, dtype=like.dtype, device=like.device)[None] for A in bases]


class Bases(NamedTuple):
    """The paper's A1, A2 and A3."""

    irs: Basis
    ms: Basis
    bs: Basis

    @staticmethod
    def of(arrays: Arrays, grid: Grid) -> "Bases":
        """Build bases on "fine" grids, on one size, or on sizes for (IRS, MS, BS).

        For a planar array a size counts the points along each dimension, or is (rows, columns).
        """
        irs, ms, bs = arrays
        wanted = f'grid must be "fine", one size, or sizes for (IRS, MS, BS), not {grid!r}'
        require(not isinstance(grid, str) or grid == "fine", wanted)
        entries = [*map(fine_grid, arrays)] if isinstance(grid, str) else one_or_each(grid, 3)
        require(len(entries) == 3, wanted)
        sizes = [*map(_grid_shape, arrays._fields, arrays, entries)]
        return Bases(
            Basis(irs, sizes[0], conjugate=True, centred=False, scale=1 / irs.size),
            Basis(ms, sizes[1], conjugate=True, centred=True, scale=ms.size**-0.5),
            Basis(bs, sizes[2], conjugate=False, centred=True, scale=bs.size**-0.5),
        )


def fine_grid(array: Array, oversampling: int = OVERSAMPLING) -> tuple[int, ...]:
    """Return the grid points along each dimension, at `oversampling` for each element."""
    return tuple(oversampling * size if size > 1 else 1 for size in array.shape)


def _grid_shape(name: str, array: Array, entry: Any) -> tuple[int, ...]:
    size = as_shape("grid", entry)
    require(len(size) <= len(array.shape), f"grid {size} is planar, but {name}_shape is not")
    return size * (len(array.shape) // len(size))
