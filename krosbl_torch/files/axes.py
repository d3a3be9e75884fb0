"""The possible layouts of one stored array. A layout names each of the array's axes.

Files differ in the order of their axes, and may hold complex numbers as two real parts, or Theta as
diagonal matrices or as patterns of rows × columns. `arrange` brings any layout to the library's
order, which is called `ours` here.

A variable's core axes are all but its batch axes. The documented order of the axes is the one in
`AXES` for the file's format. In a .mat file, any subcarriers and then the batch follow those axes.
In any other file, the batch and then any subcarriers precede them.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.files.stored import Shape, show, squeezed

BATCH = "n"
BAND = "F"
PARTS = "re_im"  # real and imaginary parts
# Theta's L elements may take two axes: as a planar pattern, or as the diagonal of an L×L matrix.
PATTERN = ("rows", "columns")
DIAGONAL = ("L", "L")
Axes = tuple[str, ...]

# Each variable's axes without batch and subcarriers: in Python's order, and in MATLAB's. The pair
# is indexed by the boolean `matlab`.
AXES: dict[str, tuple[Axes, Axes]] = {
    "Y": (("K_I", "B", "K_P"), ("B", "K_P", "K_I")),
    "X": (("M", "K_P"), ("M", "K_P")),
    "Theta": (("L", "K_I"), ("L", "K_I")),
    "H_bs": (("B", "L"), ("B", "L")),
    "H_ms": (("L", "M"), ("L", "M")),
    "H_direct": (("B", "M"), ("B", "M")),
}
# These are Theta's axes where each setting is a block-diagonal matrix with blocks of G×G. Each of
# its L rows stores only the G entries that lie in the row's block.
BLOCKS = ("L", "G", "K_I")
# These are the axes of the pilots X, or of the combiner W, if they change with the setting. They
# are again in Python's order and in MATLAB's.
PER_SETTING_AXES: dict[str, tuple[Axes, Axes]] = {
    "X": (("K_I", "M", "K_P"), ("M", "K_P", "K_I")),
    "W": (("K_I", "R", "B"), ("R", "B", "K_I")),
}
# The user states with these keys that X or W changes with the setting.
PER_SETTING_KEYS = {"X": "x_as", "W": "combiner_as"}
# These variables never have an axis of subcarriers.
_SAME_OVER_THE_BAND = ("X", "Theta")


class Layout(NamedTuple):
    """A name for each axis of a stored array. An axis that the array lacks counts as size 1."""

    shape: Shape  # as stored, but padded with trailing 1s (which MATLAB drops) to match `axes`
    axes: Axes  # a name for each entry of `shape`
    permuted: bool = False  # whether the axes are in another order than the documented one

    @property
    def batch(self) -> Shape:
        """The sizes of the batch axes without any 1s, which is () if the batch shares the array."""
        return squeezed(self.sizes_of(BATCH))

    @property
    def is_split(self) -> bool:
        """Whether the array holds patterns, diagonal matrices, or real and imaginary parts."""
        return PARTS in self.axes or len(self.places("L", *PATTERN)) > 1

    def sizes_of(self, *axes: str) -> Shape:
        """Return the sizes of all axes with these names, in the order of the names."""
        return tuple(self.shape[index] for index in self.places(*axes))

    def places(self, *axes: str) -> list[int]:
        """Return the indices of all axes with these names, in the order of the names."""
        return [index for axis in axes for index, name in enumerate(self.axes) if name == axis]

    @lru_cache(maxsize=1024)  # noqa: B019 (a layout is a small tuple, and is asked very often)
    def size(self, axis: str) -> int:
        """Return the size that `axis` has once the array is arranged."""
        if axis == "L":  # This is one side of a diagonal matrix, or a pattern's rows × columns.
            return math.prod(self.sizes_of("L")[:1] or self.sizes_of(*PATTERN))
        return math.prod(self.sizes_of(axis))


class Convention(NamedTuple):
    """The order in which one file is expected to keep its axes."""

    matlab: bool  # whether the subcarriers and the batch come last, and not first
    wideband: bool = False  # whether there is an axis of subcarriers
    downlink: bool = False  # whether the channel matrices are transposed, as in H_bs (L, B)
    matrices: bool = False  # whether Theta has the axes `BLOCKS`
    per_setting: tuple[str, ...] = ()  # the variables that have their `PER_SETTING_AXES`

    @cache  # noqa: B019
    def ours(self, variable: str) -> Axes:
        """Return the axes after the batch, in the order that the readers return."""
        return self._replace(matlab=False, downlink=False).core(variable)

    def core(self, variable: str) -> Axes:
        """Return the axes other than the batch, in the order expected in the file."""
        if variable == "Theta" and self.matrices:
            return BLOCKS
        if variable in self.per_setting:
            return PER_SETTING_AXES[variable][self.matlab]
        axes = AXES[variable][self.matlab]
        if self.downlink:
            axes = axes[::-1]
        band = (BAND,) if self.wideband and variable not in _SAME_OVER_THE_BAND else ()
        return axes + band if self.matlab else band + axes

    def wanted(self, variable: str) -> str:
        """Format the expected axes of `variable` for a message."""
        core = show(self.core(variable))
        return f"{core}[×{BATCH}]" if self.matlab else f"[{BATCH}×]{core}"

    def batched(self, core: Axes, shape: Shape) -> Layout:
        """Return the layout with the axes `core`, in which all further axes are batch axes."""
        shape += (1,) * (len(core) - len(shape))
        batch = (BATCH,) * (len(shape) - len(core))
        return Layout(shape, core + batch if self.matlab else batch + core)


def possible(name: str, array: np.ndarray, convention: Convention, core: Axes) -> list[Layout]:
    """Return each distinct layout of the variable `name`, whose stored values are `array`.

    The first has the expected order `core`. Then come, for Theta, diagonal matrices or patterns;
    then the layouts with real and imaginary parts along the last axis; and last, if there is at
    most one batch axis, all permutations of the expected order. With the axes `BLOCKS`, only the
    layouts in which G divides L remain.
    """
    expected = convention.batched(core, array.shape)
    found = [expected, *_theta_layouts(array, convention)] if name == "Theta" else [expected]
    if array.ndim > len(core) and _may_hold_parts(array, array.ndim - 1):
        real = array[..., 0]
        theta_layouts = _theta_layouts(real, convention) if name == "Theta" else ()
        for layout in convention.batched(core, real.shape), *theta_layouts:
            found.append(Layout(array.shape, (*layout.axes, PARTS)))
    if expected.axes.count(BATCH) <= 1:
        found += [
            Layout(expected.shape, axes, permuted=True)
            for axes in itertools.permutations(expected.axes)
        ]
    return distinct(filter(_has_whole_blocks, found) if core == BLOCKS else found)


def _has_whole_blocks(layout: Layout) -> bool:
    """Tell whether G divides L, in a layout of Theta with the axes `BLOCKS`.

    If L = G, the sizes cannot tell rows from columns, so only L before G is accepted.
    """
    L, G = layout.size("L"), layout.size("G")
    return G > 0 and L % G == 0 and (L > G or layout.places("L") < layout.places("G"))


def distinct(found: Iterable[Layout]) -> list[Layout]:
    """Remove layouts that would give the same array as an earlier one.

    Two layouts give the same array if they differ only in their axes of size 1.
    """
    first_by_key: dict[Axes, Layout] = {}
    for layout in found:
        is_line = 1 in layout.sizes_of(*PATTERN)  # a pattern of one row or column is a plain L
        axes_longer_than_1 = (
            axis for axis, size in zip(layout.axes, layout.shape, strict=True) if size != 1
        )
        key = tuple("L" if is_line and axis in PATTERN else axis for axis in axes_longer_than_1)
        first_by_key.setdefault(key, layout)
    return list(first_by_key.values())


def _theta_layouts(array: np.ndarray, convention: Convention) -> Iterator[Layout]:
    """Yield the layouts of Theta as K_I diagonal matrices, or else as K_I patterns.

    A Theta with the axes `BLOCKS` has only one further layout: outside MATLAB, K_I may come first.
    """
    if array.ndim <= 2:
        return
    if convention.matrices:
        if not convention.matlab:
            yield convention.batched(("K_I", "L", "G"), array.shape)
        return
    for settings_first in (False,) if convention.matlab else (True, False):
        orders = (
            ("K_I", *form) if settings_first else (*form, "K_I") for form in (DIAGONAL, PATTERN)
        )
        diagonal, pattern = (convention.batched(order, array.shape) for order in orders)
        yield diagonal if _is_diagonal(array, diagonal) else pattern


def _may_hold_parts(array: np.ndarray, place: int) -> bool:
    """Tell whether the axis at index `place` could hold real and imaginary parts."""
    return array.shape[place : place + 1] == (2,) and array.dtype.kind in "iuf"


def _is_diagonal(array: np.ndarray, layout: Layout) -> bool:
    """Tell whether the two axes that `layout` names L hold square, diagonal matrices."""
    height, width = layout.sizes_of("L")
    places = layout.places("L")
    diagonal = array.reshape(layout.shape).diagonal(0, *places)
    return height == width and np.count_nonzero(diagonal) == np.count_nonzero(array)


def declared(key: str, axes: Any, array: np.ndarray, ours: Axes) -> Layout:
    """Check the user's list of names `axes` for the axes of `array`, and return it as a layout.

    `key` is the option that gave the list, such as axes.Y. `ours` are the variable's core axes in
    the library's order.
    """
    require(isinstance(axes, list | tuple), f"{key} must be a list such as [{','.join(ours)}]")
    require(BAND in ours or BAND not in axes, f"{key} has {BAND}, which needs `frequencies`")
    # Full matrices may be declared as L×L. The second L is then the axis G, with G = L.
    if ours == BLOCKS and "G" not in axes and axes.count("L") == 2:
        second_L = len(axes) - 1 - axes[::-1].index("L")
        axes = [*axes[:second_L], "G", *axes[second_L + 1 :]]
    # Only a Theta (L, K_I) may hold patterns or diagonal matrices. Below, multiplying a sequence by
    # `is_theta` empties it for any other variable.
    is_theta = ours == AXES["Theta"][False]
    for axis in axes:
        require_choice(f"axis in {key}", axis, [BATCH, *ours, *PATTERN * is_theta, PARTS])
    require(
        len(axes) >= array.ndim,
        f"{key} names {len(axes)} axes, but the array is {show(array.shape)}",
    )
    layout = Layout(array.shape + (1,) * (len(axes) - array.ndim), tuple(axes))
    # The reverse sorting puts rows before columns, as in `PATTERN`.
    element_axes = tuple(sorted((axis for axis in axes if axis in ("L", *PATTERN)), reverse=True))
    other_axes = [axis for axis in axes if axis not in (BATCH, *element_axes)]
    require(
        len(set(other_axes)) == len(other_axes)
        and element_axes in [(), ("L",), *[PATTERN, DIAGONAL] * is_theta],
        f"{key} must name each axis once, and rows only with columns",
    )
    require(
        element_axes != DIAGONAL or _is_diagonal(array, layout),
        f"{key} has L twice, but the matrices are not diagonal",
    )
    require(
        all(_may_hold_parts(array, place) for place in layout.places(PARTS)),
        f"{key} has {PARTS}, which needs real numbers and an axis of size 2",
    )
    return layout


def arrange(array: np.ndarray, layout: Layout, ours: Axes, matlab: bool) -> np.ndarray:
    """Bring a stored `array` to (n, *ours), with n = 1 if it has no batch axis.

    Real and imaginary parts are joined, diagonal matrices are reduced to their diagonals, and
    patterns are flattened row after row.
    """
    array = array.reshape(layout.shape)
    axes = list(layout.axes)
    if PARTS in axes:
        real, imaginary = np.moveaxis(array, axes.index(PARTS), 0)
        is_float32 = array.dtype.char == "f"
        array = np.empty(real.shape, np.complex64 if is_float32 else np.complex128)
        array.real, array.imag = real, imaginary
        axes.remove(PARTS)
    L_places = Layout(array.shape, tuple(axes)).places("L")
    if len(L_places) == 2:  # Take the diagonals, which NumPy puts along the last axis.
        array = array.diagonal(0, *L_places)
        axes = [axis for axis in axes if axis != "L"] + ["L"]
    remaining = Layout(array.shape, tuple(axes))
    # Several batch axes are flattened in the file's own order. In MATLAB, the first varies fastest.
    batch_places = remaining.places(BATCH)[:: -1 if matlab else 1]
    # The rows and columns of a pattern take the place of L, and the reshape joins them.
    core_places = []
    for axis in ours:
        core_places += remaining.places("L", *PATTERN) if axis == "L" else remaining.places(axis)
    ordered = array.transpose(*batch_places, *core_places)
    return ordered.reshape(math.prod(layout.batch), *map(layout.size, ours))
