"""Uniform linear and planar arrays, which are called lattices. `layouts.py` has the other kinds.

An array has Q elements along D dimensions. A direction is given by its D direction cosines u, which
are the cosines of its angles to the array's axes. A plane wave from that direction has the phase
step 2π·spacing·u between neighbouring elements, with the spacing in wavelengths.

The three arrays are the surface (IRS), the user's antennas (MS) and the station's (BS).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from krosbl_torch.core.devices import constant
from krosbl_torch.core.errors import brief, require, require_count, require_range

# The number of elements of a linear array, or (rows, columns) of a planar one.
Shape = int | Sequence[int]
# These multiply the cosines of the IRS, the MS and the BS. The MS transmits, so its response enters
# the channel conjugated, which is the same as negating its cosines. The IRS's cosines are those of
# a cascaded path's arrival minus those of its departure, so they lie between −2 and 2.
SIGNS = (1, -1, 1)
# One spacing for all arrays, or one each for the IRS, MS and BS, in the form of `Array.spacing`.
Spacing = float | Sequence[float | Sequence[float]]
_MIN_SPACING = 1e-3  # A spacing of fewer wavelengths than this is refused as a mistake.


def one_or_each(value: Any, count: int) -> list[Any]:
    """Return the items of a sequence, or else `count` copies of a single value."""
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value] * count


def as_shape(name: str, shape: Any) -> tuple[int, ...]:
    """Check a size or (rows, columns), and return it as a tuple. Messages call it `name`."""
    sizes = one_or_each(shape, 1)
    require(len(sizes) in (1, 2), f"{name} must be a size or (rows, columns), not {brief(shape)}")
    for size in sizes:
        require_count(name, size)
    return tuple(map(int, sizes))


@dataclass(frozen=True)
class Array:
    """Q elements along D = 1 or 2 dimensions. A planar array is numbered row after row."""

    shape: tuple[int, ...]
    spacing: float | tuple[float, ...] = 0.5  # in wavelengths; or (between rows, between columns)

    is_lattice: ClassVar[bool] = True  # A lattice allows FFTs. It is False in `layouts.py`.

    @property
    def size(self) -> int:
        """The number Q of elements."""
        return math.prod(self.shape)

    @property
    def panels(self) -> tuple["Array", ...]:
        """The separate panels of the array. Only `layouts.Panels` has more than one."""
        return (self,)

    @property
    def is_periodic(self) -> tuple[bool, ...]:
        """For each dimension, whether phase steps that differ by 2π give the same response."""
        return (True,) * len(self.shape)

    @property
    def spacings(self) -> tuple[float, ...]:
        """The spacing along each of the D dimensions."""
        return tuple(one_or_each(self.spacing, len(self.shape)))

    def phase_steps(self, like: Tensor) -> Tensor:
        """Return 2π·spacing, (D,): the phase steps for cosines of 1, in the dtype of `like`."""
        return constant([2 * math.pi * spacing for spacing in self.spacings], like)

    def indices(self, like: Tensor) -> Tensor:
        """Return each element's index (Q, D), with the real dtype and the device of `like`."""
        ranges = [
            torch.arange(n, dtype=like.dtype.to_real(), device=like.device) for n in self.shape
        ]
        return torch.cartesian_prod(*ranges).view(self.size, -1)

    def response(self, cosines: Tensor) -> Tensor:
        """Return exp(j·Σ_d index_d·step_d), (..., Q, P), for P directions with cosines (..., P, D).

        step_d is 2π·spacing_d·u_d. The result is √Q times the paper's unit-norm steering vector.
        """
        return phasor(self.phase_steps(cosines) * self.indices(cosines) @ cosines.mT)

    def cosines(self, steps: Tensor) -> Tensor:
        """Return the cosines (..., D) nearest to zero that give the phase steps (..., D)."""
        return (torch.remainder(steps + math.pi, 2 * math.pi) - math.pi) / self.phase_steps(steps)


class Arrays(NamedTuple):
    """The three arrays, in the order of the factors of the paper's Kronecker dictionary."""

    irs: Array
    ms: Array
    bs: Array

    @staticmethod
    def of(irs: Any, ms: Any, bs: Any, spacing: Any = 0.5) -> "Arrays":
        """Return the arrays of a caller's shapes, with one spacing for all three or one for each.

        An `Array` may be given in place of a shape, and is then used unchanged.
        """

        def array(name: str, given: Any, own_spacing: Any) -> Array:
            if isinstance(given, Array):
                return given
            return lattice(f"{name}_shape", as_shape(f"{name}_shape", given), own_spacing)

        return Arrays(*map(array, Arrays._fields, (irs, ms, bs), each_spacing(spacing)))

    @staticmethod
    def matching(sizes: Sequence[int], shapes: Sequence[Any], spacing: Any) -> "Arrays":
        """Return the arrays as `of` does, and check them against the data's `sizes` (L, M, B).

        An array whose shape is None is linear.
        """
        given = [n if shape is None else shape for n, shape in zip(sizes, shapes, strict=True)]
        arrays = Arrays.of(given[0], given[1], given[2], spacing)
        for name, array, size in zip(arrays._fields, arrays, sizes, strict=True):
            given_as = (
                f"{name}_shape {array.shape}"
                if array.is_lattice
                else layout_argument_name(name, array)
            )
            require(
                array.size == size,
                f"{given_as} has {array.size} elements, but the data has {size}",
            )
        return arrays

    def responses(self, cosines: Sequence[Tensor]) -> list[Tensor]:
        """Return each array's response (..., Q, P) to its cosines (..., P, D).

        The signs are `SIGNS`, so the response of the MS is conjugated.
        """
        return [
            array.response(sign * array_cosines)
            for array, sign, array_cosines in zip(self, SIGNS, cosines, strict=True)
        ]


def layout_argument_name(name: str, array: Array) -> str:
    """Return the argument of `estimate_channel` that gave this array, for use in messages.

    The array must not be a lattice, and `name` is "irs", "ms" or "bs". The result is, for example,
    "irs_panels" or "bs_positions".
    """
    return f"{name}_panels" if len(array.panels) > 1 else f"{name}_positions"


def each_spacing(spacing: Any) -> list[Any]:
    """Expand a caller's `spacing` to three entries, for the IRS, the MS and the BS."""
    spacings = one_or_each(spacing, 3)
    require(
        len(spacings) == 3,
        f"spacing must be one number or (IRS, MS, BS), not {brief(spacing)}. Each of the three may "
        "be a pair, between rows and between columns: [[0.36,0.45],0.5,0.5]",
    )
    return spacings


def lattice(name: str, shape: tuple[int, ...], spacing: Any) -> Array:
    """Check a caller's spacing, and return the uniform array of that spacing and `shape`.

    `spacing` is one number, or one for each dimension. Messages call the shape `name`.
    """
    values = one_or_each(spacing, 1)
    require(
        len(values) in (1, len(shape)),
        f"the spacing {brief(spacing)} does not fit {name} {shape}: give one number, or a pair "
        "for a shape of (rows, columns)",
    )
    for value in values:
        require_range("spacing", value, _MIN_SPACING)
    return Array(shape, tuple(map(float, values)) if len(set(values)) > 1 else float(values[0]))


def phasor(angle: Tensor) -> Tensor:
    """Return exp(j·angle), several times faster than the complex exponential."""
    return torch.complex(angle.cos(), angle.sin())
