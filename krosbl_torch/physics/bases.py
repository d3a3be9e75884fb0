"""Angular bases A1, A2, A3. Each is a DFT, so it is applied by FFT and never stored.

The grid covers every phase step between elements. At half-wavelength spacing that is the
cosines 2n/N − 1; at any other spacing it still holds every direction that can occur.
Over a band, a basis of delays joins them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from krosbl_torch.core.errors import require
from krosbl_torch.physics.arrays import Array, Arrays, Shape, as_shape, phasor

Grid = int | str | Sequence[Shape]

PAPER_GRID = 18
OVERSAMPLING = 4  # grid points per element of a "fine" grid
DELAY_OVERSAMPLING = 2  # grid points per delay that a band resolves
SPARSEST_COMB = 4  # the delays' range is that of a comb with at most so many places per subcarrier


@dataclass(frozen=True)
class Basis:
    """A[q, n] = scale · exp(±j q·ω_n), with ω_n = 2πn/N, less π if `centred`."""

    array: Array
    grid: tuple[int, ...]
    conjugate: bool
    centred: bool
    scale: float

    @property
    def size(self) -> int:
        """N."""
        return math.prod(self.grid)

    @property
    def column_energy(self) -> float:
        return self.scale**2 * self.array.size

    def steps(self, like: Tensor) -> Tensor:
        """Return each column's phase steps (N, D): A[q, n] ∝ exp(j q·steps[n])."""
        places = Array(self.grid).indices(like)
        steps = 2 * math.pi * places / places.new_tensor(self.grid) - math.pi * self.centred
        return -steps if self.conjugate else steps

    def seen_through(self, sensing: Tensor) -> Tensor:
        """Return sensing·A, (..., K, N), for sensing (..., K, Q)."""
        values = (sensing * self._taper(sensing)).unflatten(-1, self.array.shape)
        for dim, size in enumerate(self.grid, -len(self.grid)):
            values = _fold(values, dim, size)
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
            A = self @ torch.eye(self.size, dtype=left.dtype, device=left.device)
            return left.mH @ ((A.mH @ A) @ (left if right is None else right))
        in_elements = self @ left
        return in_elements.mH @ (in_elements if right is None else self @ right)

    def _taper(self, like: Tensor) -> Tensor | float:
        if not self.centred:
            return self.scale
        return self.scale * (1 - 2 * (self.array.indices(like).sum(1) % 2))

    def _dft(self, values: Tensor) -> Tensor:
        dims = tuple(range(-len(self.grid), 0))
        if self.conjugate:
            return torch.fft.fftn(values, self.grid, dims)
        return torch.fft.ifftn(values, self.grid, dims, norm="forward")


def _fold(values: Tensor, dim: int, period: int) -> Tensor:
    """Add up the entries along `dim` that a DFT of length `period` cannot tell apart."""
    if values.shape[dim] <= period:
        return values
    values = values.movedim(dim, -1)
    values = torch.nn.functional.pad(values, (0, -values.shape[-1] % period))
    return values.unflatten(-1, (-1, period)).sum(-2).movedim(-1, dim)


@dataclass(frozen=True)
class DelayBasis:
    """A[f, n] = exp(−2πj·(f − f_c)·τ_n)/√F, for subcarriers at any spacing."""

    matrix: Tensor  # (F, N)

    @staticmethod
    def of(frequencies: Tensor) -> "DelayBasis":
        """Cover the delays, early and late, that the closest two subcarriers tell apart."""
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
        """N."""
        return self.matrix.shape[1]

    @property
    def column_energy(self) -> float:
        return 1.0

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
    irs: Basis
    ms: Basis
    bs: Basis

    @staticmethod
    def of(arrays: Arrays, grid: Grid) -> "Bases":
        """Build bases on "fine" grids, on one size, or on sizes for (IRS, MS, BS).

        For a planar array a size counts the points along each dimension, or is (rows, columns).
        """
        irs, ms, bs = arrays
        sizes = _grid_sizes(arrays, grid)
        return Bases(
            Basis(irs, sizes[0], conjugate=True, centred=False, scale=1 / irs.size),
            Basis(ms, sizes[1], conjugate=True, centred=True, scale=ms.size**-0.5),
            Basis(bs, sizes[2], conjugate=False, centred=True, scale=bs.size**-0.5),
        )

    @property
    def sizes(self) -> list[int]:
        return [basis.size for basis in self]

    def matrices(self, like: Tensor) -> list[Tensor]:
        """Return A1, A2, A3 written out, (1, Qj, Nj) each, in the dtype and device of `like`."""
        return written_out(self, like)


def fine_grid(array: Array, oversampling: int = OVERSAMPLING) -> tuple[int, ...]:
    return tuple(oversampling * size if size > 1 else 1 for size in array.shape)


def _grid_sizes(arrays: Arrays, grid: Any) -> list[tuple[int, ...]]:
    wanted = f'grid must be "fine", one size, or sizes for (IRS, MS, BS), not {grid!r}'
    if isinstance(grid, str):
        require(grid == "fine", wanted)
        return [fine_grid(array) for array in arrays]
    entries = list(grid) if np.iterable(grid) else [grid] * 3
    require(len(entries) == 3, wanted)
    sizes = []
    for name, array, entry in zip(arrays._fields, arrays, entries, strict=True):
        size = as_shape("grid", entry)
        require(len(size) <= len(array.shape), f"grid {size} is planar, but {name}_shape is not")
        sizes.append(size * (len(array.shape) // len(size)))
    return sizes
