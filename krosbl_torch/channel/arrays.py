"""Uniform linear and planar arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from krosbl_torch.errors import require, require_count, require_range

Shape = int | Sequence[int]


def as_shape(name: str, shape: Any) -> tuple[int, ...]:
    """Read a size, or rows and columns."""
    sizes = list(shape) if np.iterable(shape) else [shape]
    require(len(sizes) in (1, 2), f"{name} must be a size or (rows, columns), not {shape!r}")
    for size in sizes:
        require_count(name, size)
    return tuple(map(int, sizes))


@dataclass(frozen=True)
class Array:
    """Q elements along D = 1 or 2 dimensions. A planar array is numbered row after row."""

    shape: tuple[int, ...]
    spacing: float = 0.5  # in wavelengths

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def indices(self, like: Tensor) -> Tensor:
        """Return each element's place (Q, D), with the real dtype and the device of `like`."""
        ranges = [
            torch.arange(n, dtype=like.dtype.to_real(), device=like.device) for n in self.shape
        ]
        return torch.cartesian_prod(*ranges).view(self.size, -1)

    def response(self, cosines: Tensor) -> Tensor:
        """Return √Q·a(u), (..., Q, P), for P directions with cosines (..., P, D)."""
        return phasor(2 * math.pi * self.spacing * self.indices(cosines) @ cosines.mT)

    def cosines(self, steps: Tensor) -> Tensor:
        """Return the cosines nearest to zero that give these phase steps between elements."""
        return (torch.remainder(steps + math.pi, 2 * math.pi) - math.pi) / (
            2 * math.pi * self.spacing
        )


class Arrays(NamedTuple):
    """The link's three arrays, in the order of the sparse problem's axes."""

    irs: Array
    ms: Array
    bs: Array

    @staticmethod
    def of(irs: Shape, ms: Shape, bs: Shape, spacing: Any = 0.5) -> "Arrays":
        """Check shapes, and a spacing for all three arrays or one for each."""
        spacings = list(spacing) if np.iterable(spacing) else [spacing] * 3
        require(len(spacings) == 3, f"spacing must be one number or (IRS, MS, BS), not {spacing!r}")
        for value in spacings:
            require_range("spacing", value, 1e-3)
        shapes = as_shape("irs_shape", irs), as_shape("ms_shape", ms), as_shape("bs_shape", bs)
        return Arrays(*map(Array, shapes, map(float, spacings)))

    @staticmethod
    def matching(sizes: Sequence[int], shapes: Sequence[Shape | None], spacing: Any) -> "Arrays":
        """Describe data with `sizes` L, M and B. Arrays whose shape is None are linear."""
        irs, ms, bs = (
            n if shape is None else shape for n, shape in zip(sizes, shapes, strict=True)
        )
        arrays = Arrays.of(irs, ms, bs, spacing)
        for name, array, size in zip(arrays._fields, arrays, sizes, strict=True):
            require(
                array.size == size,
                f"{name}_shape {array.shape} has {array.size} elements, but the data has {size}",
            )
        return arrays


def phasor(angle: Tensor) -> Tensor:
    """Return exp(j·angle), several times faster than the complex exponential."""
    return torch.complex(angle.cos(), angle.sin())
