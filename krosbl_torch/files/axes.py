"""The ways to read one stored array: a name for each of its axes."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.files.stored import Shape, show, squeezed

BATCH, BAND = "n", "F"
PARTS = "re_im"  # real and imaginary parts
PATTERN, DIAGONAL = ("rows", "columns"), ("L", "L")  # two ways to spread Theta's L over two axes
Axes = tuple[str, ...]

# Each variable's axes, less batch and band: as we return them, and as MATLAB users keep them.
AXES: dict[str, tuple[Axes, Axes]] = {
    "Y": (("K_I", "B", "K_P"), ("B", "K_P", "K_I")),
    "X": (("M", "K_P"), ("M", "K_P")),
    "Theta": (("L", "K_I"), ("L", "K_I")),
    "H_bs": (("B", "L"), ("B", "L")),
    "H_ms": (("L", "M"), ("L", "M")),
    "H_direct": (("B", "M"), ("B", "M")),
}
_SAME_OVER_THE_BAND = ("X", "Theta")


class Layout(NamedTuple):
    """One way to read a stored array. An axis that it does not name has size 1."""

    shape: Shape  # as stored, with any dropped axes of size 1 put back
    axes: Axes
    moved: bool = False  # whether this is another order than a documented one

    @property
    def batch(self) -> Shape:
        """The sizes of the batch axes; none if one array serves the whole batch."""
        return squeezed(self.sizes_of(BATCH))

    @property
    def meaning(self) -> Axes:
        """The axes whose place matters: moving one of size 1 moves no number."""
        line = 1 in self.sizes_of(*PATTERN)
        kept = (axis for axis, size in zip(self.axes, self.shape, strict=True) if size != 1)
        return tuple("L" if line and axis in PATTERN else axis for axis in kept)

    @property
    def is_form(self) -> bool:
        """Whether an axis of ours, or a complex number, is spread over more than one axis."""
        return PARTS in self.axes or len(self.places("L", *PATTERN)) > 1

    def sizes_of(self, *axes: str) -> Shape:
        """The sizes of all axes with these names, in the order of the names."""
        return tuple(self.shape[index] for index in self.places(*axes))

    def places(self, *axes: str) -> list[int]:
        """Where the axes with these names are, in the order of the names."""
        return [index for axis in axes for index, name in enumerate(self.axes) if name == axis]

    def size(self, axis: str) -> int:
        """The size that `axis` has once the array is arranged."""
        if axis == "L":
            return math.prod(self.sizes_of("L")[:1] or self.sizes_of(*PATTERN))
        return math.prod(self.sizes_of(axis))


class Convention(NamedTuple):
    """The order in which one file is expected to keep its axes."""

    matlab: bool
    wideband: bool = False
    downlink: bool = False

    def ours(self, variable: str) -> Axes:
        """The axes after the batch, as we return them."""
        return self._band(variable) + AXES[variable][False]

    def core(self, variable: str) -> Axes:
        """The axes other than the batch, as they are stored."""
        axes = AXES[variable][self.matlab][:: -1 if self.downlink else 1]
        return axes + self._band(variable) if self.matlab else self._band(variable) + axes

    def wanted(self, variable: str) -> str:
        """The documented axes of `variable`, for a message."""
        core = show(self.core(variable))
        return f"{core}[×{BATCH}]" if self.matlab else f"[{BATCH}×]{core}"

    def batched(self, core: Axes, shape: Shape) -> Layout:
        """The layout in which all that `shape` has beyond `core` is batch."""
        shape += (1,) * (len(core) - len(shape))
        batch = (BATCH,) * (len(shape) - len(core))
        return Layout(shape, core + batch if self.matlab else batch + core)

    def _band(self, variable: str) -> Axes:
        return (BAND,) if self.wideband and variable not in _SAME_OVER_THE_BAND else ()


def layouts(variable: str, array: np.ndarray, convention: Convention, core: Axes) -> list[Layout]:
    """Every different way to read `array`, the first of which has the documented `core`."""
    plain = convention.batched(core, array.shape)
    found = [plain, *_forms(variable, array, convention, core)]
    if array.ndim > len(core) and _may_hold_parts(array, array.ndim - 1):
        real = array[..., 0]
        for each in convention.batched(core, real.shape), *_forms(variable, real, convention, core):
            found.append(Layout(array.shape, (*each.axes, PARTS)))
    if plain.axes.count(BATCH) <= 1:
        found += [Layout(plain.shape, axes, True) for axes in itertools.permutations(plain.axes)]
    distinct: dict[Axes, Layout] = {}
    for layout in found:
        distinct.setdefault(layout.meaning, layout)
    return list(distinct.values())


def _forms(
    variable: str, array: np.ndarray, convention: Convention, core: Axes
) -> Iterator[Layout]:
    """Settings as diagonal matrices, or failing that as pictures of the surface."""
    if variable == "Theta" and array.ndim > len(core):
        for first in (False,) if convention.matlab else (True, False):
            for form in DIAGONAL, PATTERN:
                layout = convention.batched(
                    ("K_I", *form) if first else (*form, "K_I"), array.shape
                )
                if form == PATTERN or _is_diagonal(array, layout):
                    yield layout
                    break


def _may_hold_parts(array: np.ndarray, place: int) -> bool:
    return array.shape[place : place + 1] == (2,) and array.dtype.kind in "iuf"


def _is_diagonal(array: np.ndarray, layout: Layout) -> bool:
    (height, width), places = layout.sizes_of("L"), layout.places("L")
    diagonal = array.reshape(layout.shape).diagonal(0, *places)
    return height == width and np.count_nonzero(diagonal) == np.count_nonzero(array)


def declared(key: str, axes: Any, array: np.ndarray, ours: Axes) -> Layout:
    """Check the names that the user's `key` gives to the axes of an array with `ours`."""
    require(isinstance(axes, list | tuple), f"{key} must be a list such as [{','.join(ours)}]")
    require(BAND in ours or BAND not in axes, f"{key} has {BAND}, which needs `frequencies`")
    is_theta = ours == AXES["Theta"][False]
    for axis in axes:
        require_choice(f"axis in {key}", axis, [BATCH, *ours, *PATTERN * is_theta, PARTS])
    require(
        len(axes) >= array.ndim,
        f"{key} names {len(axes)} axes, but the array is {show(array.shape)}",
    )
    layout = Layout(array.shape + (1,) * (len(axes) - array.ndim), tuple(axes))
    surface = tuple(sorted((axis for axis in axes if axis in ("L", *PATTERN)), reverse=True))
    others = [axis for axis in axes if axis not in (BATCH, *surface)]
    require(
        len(set(others)) == len(others)
        and surface in [(), ("L",), *[PATTERN, DIAGONAL] * is_theta],
        f"{key} must name each axis once, and rows only with columns",
    )
    require(
        surface != DIAGONAL or _is_diagonal(array, layout),
        f"{key} has L twice, but the matrices are not diagonal",
    )
    require(
        all(_may_hold_parts(array, place) for place in layout.places(PARTS)),
        f"{key} has {PARTS}, which needs real numbers and an axis of size 2",
    )
    return layout


def arrange(array: np.ndarray, layout: Layout, ours: Axes, matlab: bool) -> np.ndarray:
    """Bring a stored `array` to (n, *ours), with n = 1 if it has no batch axis."""
    array, axes = array.reshape(layout.shape), list(layout.axes)
    if PARTS in axes:
        real, imaginary = np.moveaxis(array, axes.index(PARTS), 0)
        array = np.empty(real.shape, np.complex64 if array.dtype.char == "f" else np.complex128)
        array.real, array.imag = real, imaginary
        axes.remove(PARTS)
    if len(places := Layout(array.shape, tuple(axes)).places("L")) == 2:
        array, axes = array.diagonal(0, *places), [axis for axis in axes if axis != "L"] + ["L"]
    stored = Layout(array.shape, tuple(axes))
    batch = stored.places(BATCH)[:: -1 if matlab else 1]  # in MATLAB the first runs fastest
    rest = stored.places(*(name for axis in ours for name in (axis, *PATTERN * (axis == "L"))))
    return array.transpose(*batch, *rest).reshape(math.prod(layout.batch), *map(layout.size, ours))
