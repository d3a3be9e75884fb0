"""The paper's angular bases A1, A2 and A3, and a basis of delays for a band of subcarriers.

An angular basis A (Q, N) holds the responses of an array of Q elements to a grid of N directions.
It is a DFT matrix, so it is applied by FFT and never stored.

The grid covers all phase steps between neighbouring elements evenly. At half-wavelength spacing,
those are the cosines 2n/N − 1. At any spacing, every direction has one such step modulo 2π.

In this file, n is the index of a grid point, and R counts the columns of any coefficients.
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

# A caller's grid: "fine", one number of points for all arrays, or one for each of (IRS, MS, BS).
# A `Shape` is a number, or (rows, columns).
Grid = int | str | Sequence[Shape]

PAPER_GRID = 18  # The paper's simulations use this many grid points for each array.
OVERSAMPLING = 4  # A "fine" grid has this empirical number of points per element and dimension.
# The grid of delays has this empirical number of points for each delay step of 1/bandwidth.
DELAY_OVERSAMPLING = 2
# The smallest gap between subcarriers sets the range of delays, and so the size of their grid. To
# limit that size, the gap counts as at least the band's span per subcarrier, divided by this.
_MAX_GAP_RATIO = 4


@dataclass(frozen=True)
class Basis:
    """The matrix A[q, n] = scale·exp(±j·q·ω_n) of element q and grid point n.

    The sign is − if `conjugate`, and otherwise +. The phase step is ω_n = 2πn/N, or 2πn/N − π if
    `centred`. For a planar array, `grid` has the number of points along each dimension, and A is
    the Kronecker product of two such matrices.
    """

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
        """The squared norm of each column."""
        return self.scale**2 * self.array.size

    def seen_through(self, sensing: Tensor) -> Tensor:
        """Return sensing·A, (..., K, N), for sensing (..., K, Q)."""
        values = (sensing * self._element_factors(sensing)).unflatten(-1, self.array.shape)
        for dim, size in enumerate(self.grid, -len(self.grid)):
            if values.shape[dim] > size:
                # The grid has fewer points than the array has elements. Elements that are `size`
                # apart then have the same DFT factors, so they are summed before the DFT.
                values = pad(values.movedim(dim, -1), (0, -values.shape[dim] % size))
                values = values.unflatten(-1, (-1, size)).sum(-2).movedim(-1, dim)
        return self._dft(values).flatten(-len(self.grid))

    def __matmul__(self, coefficients: Tensor) -> Tensor:
        """Return A·coefficients, (..., Q, R), for coefficients (..., N, R)."""
        values = self._dft(coefficients.mT.unflatten(-1, self.grid))
        for dim, size in enumerate(self.array.shape, -len(self.grid)):
            # Element q is entry q of the DFT, which repeats with the period of the grid's size.
            elements = torch.arange(size, device=values.device)
            values = values.index_select(dim, elements % values.shape[dim])
        return (values.flatten(-len(self.grid)) * self._element_factors(values)).mT

    def gram(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        """Return (A·left)ᴴ(A·right), for coefficients (..., N, R). `right` defaults to `left`."""
        # For a grid that is small beside the array, forming AᴴA (N, N) is cheaper than forming
        # A·left (Q, R). The factor 8 is empirical.
        if self.size**2 <= 8 * self.array.size:
            (dense,) = written_out([self], left)
            A = dense[0]  # (Q, N), without the batch axis
            return left.mH @ ((A.mH @ A) @ (left if right is None else right))
        in_elements = self @ left
        return in_elements.mH @ (in_elements if right is None else self @ right)

    def _element_factors(self, like: Tensor) -> Tensor | float:
        """Return each element's factor (Q,): `scale`, times exp(±jπq) = (−1)^q if `centred`."""
        # On a planar array, q is the sum of the element's row and column `indices`.
        return self.scale * (1 - 2 * (self.array.indices(like).sum(1) % 2) if self.centred else 1)

    def _dft(self, values: Tensor) -> Tensor:
        """Return Σ_i values[i]·exp(±2πj·i·k/N) for each k < N, along each of the grid's axes.

        The sum is not normalised, and shorter values are padded with zeros.
        """
        dims = tuple(range(-len(self.grid), 0))
        if self.conjugate:
            return torch.fft.fftn(values, self.grid, dims)
        return torch.fft.ifftn(values, self.grid, dims, norm="forward")


@dataclass(frozen=True)
class DelayBasis:
    """The matrix A[f, n] = exp(−2πj·(f − f_c)·τ_n)/√F of the frequency f and the delay τ_n.

    The F subcarriers may have any spacing, and f_c is their mean.
    """

    matrix: Tensor  # (F, N)

    column_energy = 1.0  # the squared norm of each column

    @staticmethod
    def of(frequencies: Tensor) -> "DelayBasis":
        """Return the basis of subcarriers (F,), whose delays τ cover ±1/(2·gap).

        `gap` is the smallest distance between subcarriers, within the limit of `_MAX_GAP_RATIO`.
        For evenly spaced subcarriers, delays outside that range are aliases.
        """
        count = len(frequencies)
        offsets = frequencies - frequencies.mean()
        if count == 1:
            return DelayBasis(phasor(offsets.unsqueeze(1)))
        span = float(offsets.max() - offsets.min())
        smallest_gap = float(offsets.sort().values.diff().min())
        gap = max(smallest_gap, span / (_MAX_GAP_RATIO * count))
        size = DELAY_OVERSAMPLING * (round(span / gap) + 1)
        delays = torch.fft.fftfreq(size, gap, dtype=offsets.dtype, device=offsets.device)
        return DelayBasis(phasor(-2 * math.pi * offsets.outer(delays)) / count**0.5)

    @property
    def size(self) -> int:
        """The number N of columns."""
        return self.matrix.shape[1]

    def seen_through(self, sensing: Tensor) -> Tensor:
        """Return sensing·A, (..., K, N), for sensing (..., K, F)."""
        return sensing @ self.matrix.to(sensing)

    def __matmul__(self, coefficients: Tensor) -> Tensor:
        """Return A·coefficients, (..., F, R), for coefficients (..., N, R)."""
        return self.matrix.to(coefficients) @ coefficients

    def gram(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        """Return (A·left)ᴴ(A·right), for coefficients (..., N, R). `right` defaults to `left`."""
        return (self @ left).mH @ (self @ (left if right is None else right))


AnyBasis = Basis | DelayBasis


def written_out(bases: Sequence[AnyBasis], like: Tensor) -> list[Tensor]:
    """Return each basis as a dense matrix (1, Q, N), with the dtype and the device of `like`."""
    return [A @ torch.eye(A.size, dtype=like.dtype, device=like.device)[None] for A in bases]


class Bases(NamedTuple):
    """The paper's A1, A2 and A3, with the paper's signs and scales.

    A2 and A3 hold unit-norm steering vectors. A2 is conjugated because the MS transmits. Column n
    of A1 is the elementwise product of two unit-norm steering vectors at the surface: that of an
    arrival from grid point 0, and the conjugate of that of a departure to grid point n. So A1 is
    conjugated, is not centred, and has the scale 1/L.
    """

    irs: Basis
    ms: Basis
    bs: Basis

    @staticmethod
    def of(arrays: Arrays, grid: Grid) -> "Bases":
        """Return the three bases on a caller's grid.

        `grid` is "fine" for `OVERSAMPLING` points per element, one size for all arrays, or sizes
        for (IRS, MS, BS). For a planar array a size counts the points along each dimension, or is
        (rows, columns).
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
    """Return the number of grid points along each dimension, at `oversampling` per element.

    A dimension with a single element gets a single point.
    """
    return tuple(oversampling * size if size > 1 else 1 for size in array.shape)


def _grid_shape(name: str, array: Array, entry: Any) -> tuple[int, ...]:
    """Return the number of grid points along each dimension, for one array's `entry` of `grid`.

    `name` is "irs", "ms" or "bs". A single number is used for every dimension.
    """
    size = as_shape("grid", entry)
    require(len(size) <= len(array.shape), f"grid {size} is planar, but {name}_shape is not")
    return size * (len(array.shape) // len(size))
