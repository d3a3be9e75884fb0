"""A surface's grid of directions, and the products with its response matrix A (L, N1·N2).

Column i of A is the response of the surface's L elements to a plane wave from direction i, and has
the squared norm L. A direction is given by its phase step from one element to the next, along each
dimension. A dimension of Q > 1 elements has 2·Q directions, so the grid is twice as fine as the
surface can resolve. The layers treat the directions as one image (N1, N2), and convolve that image.

All grids have the methods of `AnyGrid`. `Grid` serves elements on a lattice, `LayoutGrid` elements
at any positions, and `PanelGrid` a surface of several panels. `grid_of` chooses among them.

An `Array` describes the surface. Its `indices` are the elements' positions in units of the element
spacing, which are integers on a lattice. Its `shape` is the number of elements along each
dimension, or for arbitrary positions the size of a lattice that would cover them. `is_periodic`
says for each dimension whether all indices are integers, and `is_lattice` whether the surface was
given as a uniform array rather than by positions. A *panel* is a separate piece of the surface with
its own directions. `panels` lists them as arrays, and has one entry for a surface in one piece.

A tensor named `rows` is a stack of R row vectors of length L.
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
# `Lags` converts between a spectrum and the L×L covariance by a non-uniform Fourier transform. Its
# sparse interpolation matrix may have this many entries, which take 128 MiB with its transpose.
_MAX_SPARSE_ENTRIES = 2**23
_SPECTRA_AT_ONCE = 8  # That matrix multiplies this many spectra in little more time than one.


class AnyGrid:
    """The interface of all grids. A subclass supplies `analysis` and `synthesis`."""

    size: int  # the number L of elements
    shape: tuple[int, int]  # the numbers (N1, N2) of directions
    # Broadside is the direction with a phase step of zero. It lies in row 0 of the image, and this
    # is its column for each panel.
    broadsides: Sequence[int] = (0,)
    # The E-step splits the batch into blocks that fit in the cache. A grid that is faster on larger
    # blocks makes them this many times as large.
    batch_factor = 1

    @property
    def probes(self) -> list[int]:
        """The indices of a few elements, over which the E-step averages the posterior variance.

        Using only these saves time. They are spread by multiples of the golden ratio, which gives
        even gaps without a fixed period.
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
        # The factor 4 allows for temporary copies. `block_entries` is `BLOCK`, or more on a GPU.
        entries_per_row = 4 * math.prod(self.shape) * rows.shape[:-2].numel()
        step = max(1, block_entries(BLOCK, rows.device) // entries_per_row)
        return map(self.analysis, rows.split(step, -2))

    def times_covariance(self, rows: Tensor, gamma: Tensor) -> Tensor:
        """Return rows·A·diag(γ)·Aᴴ (..., R, L) for rows (..., R, L) and γ (..., N1, N2)."""
        products = [self.synthesis(block * gamma.unsqueeze(-3)) for block in self.analyses(rows)]
        return products[0] if len(products) == 1 else torch.cat(products, -2)

    def power(self, rows: Tensor) -> Tensor:
        """Return the squared magnitude of rows·A, summed over rows (..., R, L): (..., N1, N2)."""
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
        """Return rows·A (..., N1, N2): the zero-padded inverse DFT, with no factor 1/N."""
        lattice = rows.unflatten(-1, (self.rows, self.columns))
        along_first_axis = torch.fft.ifft(lattice, self.shape[0], -2, norm="forward")
        return torch.fft.ifft(along_first_axis, self.shape[1], norm="forward")

    def synthesis(self, values: Tensor) -> Tensor:
        """Return values·Aᴴ (..., L): the DFT of the image, cropped to the lattice."""
        along_last_axis = torch.fft.fft(values)[..., : self.columns]
        return torch.fft.fft(along_last_axis, dim=-2)[..., : self.rows, :].flatten(-2)

    def covariance(self, gamma: Tensor) -> Tensor:
        """Return A·diag(γ)·Aᴴ (..., L, L) for γ (..., N1, N2)."""
        # The covariance of two elements is the inverse DFT of γ at the difference of their indices.
        indices = (torch.arange(side, device=gamma.device) for side in (self.rows, self.columns))
        row_lags, column_lags = (index.unsqueeze(1) - index for index in indices)
        by_lag = torch.fft.ifft2(gamma, norm="forward")[..., row_lags, :][..., column_lags]
        # `by_lag` has the axes [row, other row, column, other column].
        return by_lag.transpose(-2, -3).flatten(-2).flatten(-3, -2)


class LayoutGrid(AnyGrid):
    """The grid of elements at any positions, which stores A as a matrix.

    If the positions span three dimensions, so do the directions. The image then has one slice for
    each direction along the surface's shortest dimension, and the slices lie side by side.

    `times_covariance` and `power` take most of the time. In single precision, and if
    `has_few_pairs`, they use L×L matrices that `lags.py` transforms quickly, in place of products
    with A. `height` is the least number N1 of the image's rows.
    """

    def __init__(self, array: Array, dtype: torch.dtype, device: torch.device, height: int) -> None:
        sizes = _sizes(array)  # the numbers of directions: [rows, slices, columns of a slice]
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
        # With several slices, broadside is moved to the middle of its slice. A convolution of the
        # image then does not mix it with the unrelated directions of the next slice.
        if sizes[1] > 1:
            steps[2] = torch.fft.fftshift(steps[2])
            self.broadsides = (sizes[2] // 2,)
        # `waves` holds each dimension's responses (directions, L). Their column-wise Kronecker
        # product is Aᵀ, so `responses` is A (L, N1·N2).
        waves = (phasor(step.outer(place)) for step, place in zip(steps, places.T, strict=True))
        self.responses = kron.khatri_rao([wave.to(dtype) for wave in waves]).T
        self.lags = None
        if dtype == torch.complex64 and has_few_pairs(array):
            self.lags = Lags(places, steps)
            self.batch_factor = _SPECTRA_AT_ONCE

    def analysis(self, rows: Tensor) -> Tensor:
        """Return rows·A (..., N1, N2) for rows (..., L)."""
        return (rows.flatten(0, -2) @ self.responses).view(*rows.shape[:-1], *self.shape)

    def synthesis(self, values: Tensor) -> Tensor:
        """Return values·Aᴴ (..., L) for values (..., N1, N2)."""
        rows = values.flatten(-2).flatten(0, -2) @ self.responses.mH
        return rows.view(*values.shape[:-2], self.size)

    def analyses(self, rows: Tensor) -> Iterator[Tensor]:
        """Yield rows·A in blocks of rows. These are large, as a matrix product is then faster."""
        entries_per_row = math.prod(self.shape) * rows.shape[:-2].numel()
        step = max(1, block_entries(8 * BLOCK, rows.device) // entries_per_row)
        return map(self.analysis, rows.split(step, -2))

    def times_covariance(self, rows: Tensor, gamma: Tensor) -> Tensor:
        """Return rows·A·diag(γ)·Aᴴ (..., R, L) for rows (..., R, L) and γ (..., N1, N2)."""
        if self.lags is None:
            return super().times_covariance(rows, gamma)
        covariance = self.lags.covariance(gamma.reshape(-1, math.prod(self.shape)))
        return rows @ covariance.view(*gamma.shape[:-2], self.size, self.size)

    def power(self, rows: Tensor) -> Tensor:
        """Return the squared magnitude of rows·A, summed over rows (..., R, L): (..., N1, N2)."""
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
        self.grids = [grid_of(panel, like, self.shape[0]) for panel in array.panels]
        self.widths = [grid.shape[1] for grid in self.grids]
        # Each panel's image is rolled by this many columns, which centres its broadside.
        self.rolls = [grid.shape[1] // 2 - grid.broadsides[0] for grid in self.grids]
        self.scales = [math.sqrt(self.size / grid.size) for grid in self.grids]
        self.broadsides = [sum(self.widths[:i]) + width // 2 for i, width in enumerate(self.widths)]

    def analysis(self, rows: Tensor) -> Tensor:
        """Return rows·A (..., N1, N2): the image of each panel's elements, side by side."""
        by_panel = rows.split([grid.size for grid in self.grids], -1)
        panels = zip(self.grids, by_panel, self.scales, self.rolls, strict=True)
        images = [
            grid.analysis(scale * panel_rows).roll(roll, -1)
            for grid, panel_rows, scale, roll in panels
        ]
        return torch.cat(images, -1)

    def synthesis(self, values: Tensor) -> Tensor:
        """Return values·Aᴴ (..., L): each panel's elements from its own part of the image."""
        by_panel = values.split(self.widths, -1)
        panels = zip(self.grids, by_panel, self.scales, self.rolls, strict=True)
        rows = [
            scale * grid.synthesis(image.roll(-roll, -1)) for grid, image, scale, roll in panels
        ]
        return torch.cat(rows, -1)


def grid_of(array: Array, like: Tensor, height: int = 0) -> AnyGrid:
    """Return a surface's grid, for tensors in the complex precision and on the device of `like`.

    `height` is the least number N1 of the image's rows.
    """
    if len(array.panels) > 1:
        return PanelGrid(array, like)
    if not array.is_lattice:
        return _layout_grid(array, like.dtype, like.device, height)
    # Dimensions of size 1 are dropped, so that a single column of elements becomes one row.
    rows, columns = [1, 1, *(side for side in array.shape if side > 1)][-2:]
    return Grid(rows, columns, height)


def shape_of(array: Array) -> tuple[int, int]:
    """Return the shape (N1, N2) of a surface's grid, without building it."""
    heights, slices, widths = zip(*map(_sizes, array.panels), strict=True)
    return max(heights), sum(map(math.prod, zip(slices, widths, strict=True)))


def grid_excess(array: Array) -> float:
    """Return the grid's number of directions divided by 4·L, and at least 1.

    A planar lattice has 4·L directions. The ratio says how much more a surface's grid costs.
    """
    return max(math.prod(shape_of(array)) / (4 * array.size), 1)


def has_few_pairs(array: Array) -> bool:
    """Return whether a layout has pairs of elements, and few enough of them for `lags.py`.

    Each pair has `WIDTH`^d entries in the sparse matrix there. `WIDTH` is the length of the
    interpolation kernel, and d counts the dimensions along which the indices are not integers.
    """
    pairs = array.size * (array.size - 1) // 2
    return 0 < pairs * WIDTH ** array.is_periodic.count(False) <= _MAX_SPARSE_ENTRIES


def summed_power(values: Tensor) -> Tensor:
    """Return the squared magnitude of values (..., R, N1, N2), summed over R: (..., N1, N2)."""
    return torch.add(*torch.view_as_real(values).square().sum(-4).unbind(-1))


def _image_order(array: Array) -> list[int]:
    """Return the indices of the surface's three dimensions in the order of the image: the one that
    selects the row, the one that selects the slice, and the one that selects the slice's column.
    """
    sides = [*array.shape, 1, 1][:3]
    if sum(side > 1 for side in sides) < 2:  # A line of elements gives an image of one row.
        return sorted(range(3), key=lambda dim: sides[dim])
    shortest = min(range(3), key=lambda dim: sides[dim])
    row_dim, column_dim = (dim for dim in range(3) if dim != shortest)
    return [row_dim, shortest, column_dim]


def _sizes(array: Array) -> list[int]:
    """Return the numbers of rows, of slices and of columns in a slice, for one panel's image."""
    rows, slices, columns = ([*array.shape, 1, 1][dim] for dim in _image_order(array))
    # The image has at least two columns, even for a single element.
    return [_directions(rows), _directions(slices), 2 * columns]


def _directions(elements: int) -> int:
    """Return the number of directions along a dimension. A single element resolves only one."""
    return 1 if elements == 1 else 2 * elements
