"""Uniform linear and planar arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from krosbl_torch.core.errors import require, require_count, require_range

Shape = int | Sequence[int]
SIGNS = (1, -1, 1)  # of the three arrays' cosines: the MS transmits, so its response is conjugated
Spacing = float | Sequence[float | Sequence[float]]  # for all arrays, or for the IRS, MS and BS


def one_or_each(value: Any, count: int) -> list[Any]:
    """Return the items of a sequence, or else `count` copies of a single value."""
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value] * count


def as_shape(name: str, shape: Any) -> tuple[int, ...]:
    """Read a size, or rows and columns."""
    sizes = one_or_each(shape, 1)
    require(len(sizes) in (1, 2), f"{name} must be a size or (rows, columns), not {shape!r}")
    for size in sizes:
        require_count(name, size)
    return tuple(map(int, sizes))


@dataclass(frozen=True)
class Array:
    """Q elements along D = 1 or 2 dimensions. A planar array is numbered row after row."""

    shape: tuple[int, ...]
    spacing: float | tuple[float, ...] = 0.5  # in wavelengths; or (between rows, between columns)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacings(self) -> tuple[float, ...]:
        """The spacing along each of the D dimensions."""
        return tuple(one_or_each(self.spacing, len(self.shape)))

    def phase_steps(self, like: Tensor) -> Tensor:
        """Return the phase (D,) between neighbours for a cosine of 1, in the dtype of `like`."""
        return like.new_tensor([2 * math.pi * spacing for spacing in self.spacings])

    def indices(self, like: Tensor) -> Tensor:
        """Return each element's index (Q, D), with the real dtype and the device of `like`."""
        ranges = [
            torch.arange(n, dtype=like.dtype.to_real(), device=like.device) for n in self.shape
        ]
        return torch.cartesian_prod(*ranges).view(self.size, -1)

    def response(self, cosines: Tensor) -> Tensor:
        """Return √Q·a(u), (..., Q, P), for P directions with cosines (..., P, D)."""
        return phasor(self.phase_steps(cosines) * self.indices(cosines) @ cosines.mT)

    def cosines(self, steps: Tensor) -> Tensor:
        """Return the cosines nearest to zero that give these phase steps between elements."""
        return (torch.remainder(steps + math.pi, 2 * math.pi) - math.pi) / self.phase_steps(steps)


class Arrays(NamedTuple):
    """The link's three arrays, in the order of the sparse problem's axes."""

    irs: Array
    ms: Array
    bs: Array

    @staticmethod
    def of(irs: Shape, ms: Shape, bs: Shape, spacing: Any = 0.5) -> "Arrays":
        """Check shapes, and a spacing for all three arrays or one for each."""
        spacings = one_or_each(spacing, 3)
        require(
            len(spacings) == 3,
            f"spacing must be one number or (IRS, MS, BS), not {spacing!r}. Each of the three may "
            "be a pair, between rows and between columns: [[0.36,0.45],0.5,0.5]",
        )
        shapes = as_shape("irs_shape", irs), as_shape("ms_shape", ms), as_shape("bs_shape", bs)
        return Arrays(*map(_array, Arrays._fields, shapes, spacings))

    @staticmethod
    def matching(sizes: Sequence[int], shapes: Sequence[Shape | None], spacing: Any) -> "Arrays":
        """Describe data with `sizes` L, M and B. Arrays whose shape is None are linear."""
        given = [n if shape is None else shape for n, shape in zip(sizes, shapes, strict=True)]
        arrays = Arrays.of(given[0], given[1], given[2], spacing)
        for name, array, size in zip(arrays._fields, arrays, sizes, strict=True):
            require(
                array.size == size,
                f"{name}_shape {array.shape} has {array.size} elements, but the data has {size}",
            )
        return arrays

    def responses(self, cosines: Sequence[Tensor]) -> list[Tensor]:
        """Return each array's response (..., Q, P) to its cosines (..., P, D)."""
        return [a.response(s * c) for a, s, c in zip(self, SIGNS, cosines, strict=True)]


def _array(name: str, shape: tuple[int, ...], spacing: Any) -> Array:
    values = one_or_each(spacing, 1)
    require(
        len(values) in (1, len(shape)),
        f"the spacing {spacing!r} does not fit {name}_shape {shape}: give one number, or a pair "
        "for a shape of (rows, columns)",
    )
    for value in values:
        require_range("spacing", value, 1e-3)
    return Array(shape, tuple(map(float, values)) if len(set(values)) > 1 else float(values[0]))


def phasor(angle: Tensor) -> Tensor:
    """Return exp(j·angle), several times faster than the complex exponential."""
    return torch.complex(angle.cos(), angle.sin())
