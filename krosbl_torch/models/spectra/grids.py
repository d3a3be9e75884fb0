"""A surface's grid of directions, and the products with its response matrix A (L, N1·N2).

Column i of A is the response of the surface's L elements to a plane wave from direction i. A
direction is given by its phase step from one element to the next, along each dimension. The grid
has two directions for each element along each dimension, so it is twice as fine as the surface can
resolve. The layers treat the directions as one image (N1, N2), and γ is the variance of each.

All grids have the methods of `AnyGrid`. `Grid` serves elements on a lattice, `LayoutGrid` elements
at any positions, and `PanelGrid` a surface of several panels. `grid_of` chooses among them.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import kron
from krosbl_torch.core.devices import block_entries
from krosbl_torch.core.errors import require_memory
from krosbl_torch.models.spectra.lags import WIDTH, Lags
from krosbl_torch.physics.aliasing import GOLDEN
from krosbl_torch.physics.arrays import Array, phasor

BLOCK = 2**18  # A temporary tensor with this many entries still fits in the processor's cache.
_PROBES = 24  # The posterior variance is averaged over this many elements. The value is empirical.
# The sparse matrix in `lags.py` has at most this many entries, or 128 MiB with its transpose.
_MAX_SPARSE_ENTRIES = 2**23
_SPECTRA_AT_ONCE = 8  # That matrix multiplies this many spectra in little more time than one.


class AnyGrid:
    """The interface of all grids. A subclass supplies `analysis` and `synthesis`."""

    size: int  # the number L of elements
    shape: tuple[int, int]  # the numbers (N1, N2) of directions
    # Broadside is the direction with a phase step of zero. It lies in row 0 of the image, and this
    # is its column for each panel.
    broadsides: Sequence[int] = (0,)
    # The E-step's blocks of links are this many times as large as those that fit in the cache.
    batch_factor = 1

    @property
    def probes(self) -> list[int]:
        """The indices of a few elements, over which the posterior variance is averaged to save
        time.

        They are spread by multiples of the golden ratio, which gives even gaps without a fixed
        period.
        """
        spread = [int((i + 0.5) * GOLDEN % 1 * self.size) for i in range(_PROBES)]
        return spread if len(spread) < self.size else list(range(self.size))

    def analysis(self, rows: Tensor) -> Tensor:
        """Return rows·A (..., N1, N2) for rows (..., L)."""
        raise NotImplementedError

    def synthesis(self, values: Tensor) -> Tensor:
        """Return values·Aᴴ (..., L) for values (..., N1, N2)."""
        raise NotImplementedError

    def analyses(self, rows: Tensor) -> Iterator[Tensor]:
        """Yield the `analysis` of rows (..., R, L), in blocks of rows that stay in the cache."""
        entries_per_row = 4 * math.prod(self.shape) * rows.shape[:-2].numel()  # with temporaries
        step = max(1, block_entries(BLOCK, rows.device) // entries_per_row)
        return map(self.analysis, rows.split(step, -2))

    def times_covariance(self, rows: Tensor, gamma: Tensor) -> Tensor:
        """Return rows·A·diag(γ)·Aᴴ (..., R, L) for rows (..., R, L) and γ (..., N1, N2)."""
        parts = [self.synthesis(seen * gamma.unsqueeze(-3)) for seen in self.analyses(rows)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -2)

    def power(self, rows: Tensor) -> Tensor:
        """Return the sum of |rows·A|² (..., N1, N2) over rows (..., R, L)."""
        return reduce(torch.add, map(summed_power, self.analyses(rows)))

    def covariance(self, gamma: Tensor) -> Tensor:
        """Return A·diag(γ)·Aᴴ (..., L, L) for γ (..., N1, N2)."""
        eye = torch.eye(self.size, dtype=gamma.dtype.to_complex(), device=gamma.device)
        return self.times_covariance(eye.expand(*gamma.shape[:-2], -1, -1), gamma)


class Grid(AnyGrid):
    """The grid of a lattice of `rows` × `columns` elements, where products with A are FFTs.

    A linear surface has one row. `height` is the least number N1 of the image's rows, with which
    panels of different sizes get images of the same height.
    """

    def __init__(self, rows: int, columns: int, height: int = 0) -> None:
        self.rows = rows
        self.columns = columns
        self.size = rows * columns
        self.shape = max(_directions(rows), height), 2 * columns

    def analysis(self, rows: Tensor) -> Tensor:
        lattice = rows.unflatten(-1, (self.rows, self.columns))
        across = torch.fft.ifft(lattice, self.shape[0], -2, norm="forward")
        return torch.fft.ifft(across, self.shape[1], norm="forward")

    def synthesis(self, values: Tensor) -> Tensor:
        along = torch.fft.fft(values)[..., : self.columns]
        return torch.fft.fft(along, dim=-2)[..., : self.rows, :].flatten(-2)

    def covariance(self, gamma: Tensor) -> Tensor:
        # The covariance of two elements is the inverse DFT of γ at the difference of their indices.
        indices = (torch.arange(side, device=gamma.device) for side in (self.rows, self.columns))
        down, across = (index.unsqueeze(1) - index for index in indices)
        lags = torch.fft.ifft2(gamma, norm="forward")[..., down, :][..., across]
        return lags.transpose(-2, -3).flatten(-2).flatten(-3, -2)


class LayoutGrid(AnyGrid):
    """The grid of elements at any positions, which stores A as a matrix.

    If the positions span three dimensions, so do the directions. The image then has one slice for
    each direction along the surface's shortest dimension, and the slices lie side by side.

    `times_covariance` and `power` take most of the time. In single precision, and if
    `has_few_pairs`, they use L×L matrices that `lags.py` transforms quickly, in place of products
    with A.
    """

    def __init__(self, array: Array, dtype: torch.dtype, device: torch.device, height: int) -> None:
        sizes = _sizes(array)
        sizes[0] = max(sizes[0], height)
        self.size = array.size
        self.shape = sizes[0], sizes[1] * sizes[2]
        require_memory(
            3 * 16 * self.size * math.prod(sizes),  # three copies of A, at 16 bytes an entry
            f"the spectra of {self.size} elements at any positions",
            'use method="unfolded-paths"',
        )
        places = array.indices(torch.zeros((), dtype=torch.float64, device=device))
        # `places` (L, 3) are the positions in the units of the indices, in the image's order.
        places = pad(places, (0, 3 - len(array.shape)))[:, _image_order(array)]
        steps = [2 * math.pi * torch.fft.fftfreq(n, dtype=places.dtype).to(device) for n in sizes]
        if sizes[1] > 1:  # Broadside is moved to the middle of its slice, away from the next slice.
            steps[2] = torch.fft.fftshift(steps[2])
            self.broadsides = (sizes[2] // 2,)
        waves = (phasor(step.outer(place)) for step, place in zip(steps, places.T, strict=True))
        self.responses = kron.khatri_rao([each.to(dtype) for each in waves]).T
        self.lags = None
        if dtype == torch.complex64 and has_few_pairs(array):
            self.lags = Lags(places, steps)
            self.batch_factor = _SPECTRA_AT_ONCE

    def analysis(self, rows: Tensor) -> Tensor:
        return (rows.flatten(0, -2) @ self.responses).view(*rows.shape[:-1], *self.shape)

    def synthesis(self, values: Tensor) -> Tensor:
        rows = values.flatten(-2).flatten(0, -2) @ self.responses.mH
        return rows.view(*values.shape[:-2], self.size)

    def analyses(self, rows: Tensor) -> Iterator[Tensor]:
        # A matrix product is fast only for many rows at once, so the blocks are larger here.
        entries_per_row = math.prod(self.shape) * rows.shape[:-2].numel()
        step = max(1, block_entries(8 * BLOCK, rows.device) // entries_per_row)
        return map(self.analysis, rows.split(step, -2))

    def times_covariance(self, rows: Tensor, gamma: Tensor) -> Tensor:
        if self.lags is None:
            return super().times_covariance(rows, gamma)
        covariance = self.lags.covariance(gamma.reshape(-1, math.prod(self.shape)))
        return rows @ covariance.view(*gamma.shape[:-2], self.size, self.size)

    def power(self, rows: Tensor) -> Tensor:
        if self.lags is None:
            return super().power(rows)
        gram = (rows.mT @ rows.conj()).view(-1, self.size, self.size)
        return self.lags.power(gram).view(*rows.shape[:-2], *self.shape)


@lru_cache(maxsize=4)
def _layout_grid(array: Array, dtype: torch.dtype, device: torch.device, height: int) -> AnyGrid:
    """Return a `LayoutGrid`. The latest few are cached, as building one is slower than a layer."""
    with torch.inference_mode(False), torch.no_grad():  # a later call may record gradients
        return LayoutGrid(array, dtype, device, height)


class PanelGrid(AnyGrid):
    """The grids of several panels side by side, so that the covariance is block-diagonal.

    Each panel's broadside lies in the middle of its part, so that a convolution mixes it only with
    that panel's other directions. The responses are scaled so that the sum of γ stays the mean
    power over all the surface's elements.
    """

    def __init__(self, array: Array, like: Tensor) -> None:
        self.size = array.size
        self.shape = shape_of(array)
        self.parts = [grid_of(panel, like, self.shape[0]) for panel in array.panels]
        self.widths = [part.shape[1] for part in self.parts]
        # Each panel's image is rolled by this many columns, which centres its broadside.
        self.rolls = [part.shape[1] // 2 - part.broadsides[0] for part in self.parts]
        self.scales = [math.sqrt(self.size / part.size) for part in self.parts]
        self.broadsides = [sum(self.widths[:i]) + width // 2 for i, width in enumerate(self.widths)]

    def analysis(self, rows: Tensor) -> Tensor:
        by_panel = rows.split([part.size for part in self.parts], -1)
        each = zip(self.parts, by_panel, self.scales, self.rolls, strict=True)
        images = [part.analysis(scale * own).roll(roll, -1) for part, own, scale, roll in each]
        return torch.cat(images, -1)

    def synthesis(self, values: Tensor) -> Tensor:
        each = zip(self.parts, values.split(self.widths, -1), self.scales, self.rolls, strict=True)
        rows = [scale * part.synthesis(own.roll(-roll, -1)) for part, own, scale, roll in each]
        return torch.cat(rows, -1)


def grid_of(array: Array, like: Tensor, height: int = 0) -> AnyGrid:
    """Return a surface's grid, for tensors in the complex precision and on the device of `like`.

    `height` is the least number N1 of the image's rows.
    """
    if len(array.panels) > 1:
        return PanelGrid(array, like)
    if not array.is_lattice:
        return _layout_grid(array, like.dtype, like.device, height)
    rows, columns = [1, 1, *(side for side in array.shape if side > 1)][-2:]
    return Grid(rows, columns, height)


def shape_of(array: Array) -> tuple[int, int]:
    """Return the shape (N1, N2) of a surface's grid, without building it."""
    heights, slices, widths = zip(*map(_sizes, array.panels), strict=True)
    return max(heights), sum(map(math.prod, zip(slices, widths, strict=True)))


def grid_excess(array: Array) -> float:
    """Return a grid's number of directions over the 4·L of a planar lattice, and at least 1."""
    return max(math.prod(shape_of(array)) / (4 * array.size), 1)


def has_few_pairs(array: Array) -> bool:
    """Return whether a layout has few enough pairs of elements for `lags.py`.

    Each pair takes `WIDTH` entries of its sparse matrix along each dimension that is off a lattice.
    """
    pairs = array.size * (array.size - 1) // 2
    return 0 < pairs * WIDTH ** array.is_periodic.count(False) <= _MAX_SPARSE_ENTRIES


def summed_power(values: Tensor) -> Tensor:
    """Return the sum of |values|² over R, as (..., N1, N2), for values (..., R, N1, N2)."""
    return torch.add(*torch.view_as_real(values).square().sum(-4).unbind(-1))


def _image_order(array: Array) -> list[int]:
    """Return the indices of the surface's three dimensions in the order of the image: the one that
    selects the row, the one that selects the slice, and the one that selects the slice's column.
    """
    sides = [*array.shape, 1, 1][:3]
    if sum(side > 1 for side in sides) < 2:  # A line of elements gives an image of one row.
        return sorted(range(3), key=lambda dim: sides[dim])
    shortest = min(range(3), key=lambda dim: sides[dim])
    down, across = (dim for dim in range(3) if dim != shortest)
    return [down, shortest, across]


def _sizes(array: Array) -> list[int]:
    """Return the numbers of rows, of slices and of columns in a slice, for one panel's image."""
    down, slices, across = ([*array.shape, 1, 1][dim] for dim in _image_order(array))
    return [_directions(down), _directions(slices), 2 * across]


def _directions(elements: int) -> int:
    """Return the number of directions along a dimension. A single element resolves only one."""
    return 1 if elements == 1 else 2 * elements
