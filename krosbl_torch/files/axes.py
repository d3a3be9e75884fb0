"""Working out from their sizes alone which axis of each stored array is which."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from krosbl_torch.files.stored import Shape, show, squeezed

BATCH = "n"
Axes = tuple[str, ...]

# Each variable's axes, less the batch: first as we return them, then as MATLAB users keep them.
AXES: dict[str, tuple[Axes, Axes]] = {
    "Y": (("K_I", "B", "K_P"), ("B", "K_P", "K_I")),
    "X": (("M", "K_P"), ("M", "K_P")),
    "Theta": (("L", "K_I"), ("L", "K_I")),
    "H_bs": (("B", "L"), ("B", "L")),
    "H_ms": (("L", "M"), ("L", "M")),
}


class Layout(NamedTuple):
    """One way to read a stored array: a name for each of its axes."""

    shape: Shape  # as stored, with any dropped axes of size 1 put back
    axes: Axes

    @property
    def batch(self) -> Shape:
        """The sizes of the batch axes; none if one array serves the whole batch."""
        return squeezed(tuple(size for axis, size in self._pairs() if axis == BATCH))

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each axis other than the batch."""
        return {axis: size for axis, size in self._pairs() if axis != BATCH}

    @property
    def meaning(self) -> Axes:
        """The axes whose place matters: moving one of size 1 moves no number."""
        return tuple(axis for axis, size in self._pairs() if size != 1)

    def _pairs(self) -> Iterator[tuple[str, int]]:
        return zip(self.axes, self.shape, strict=True)


Reading = dict[str, Layout]


def wanted(variable: str, matlab: bool) -> str:
    """The documented axes of `variable`, for a message."""
    core = show(AXES[variable][matlab])
    return f"{core}[×{BATCH}]" if matlab else f"[{BATCH}×]{core}"


def documented(variable: str, shape: Shape, matlab: bool) -> Layout:
    """The layout that the documentation promises for an array of this `shape`."""
    core = AXES[variable][matlab]
    shape += (1,) * (len(core) - len(shape))
    batch = (BATCH,) * (len(shape) - len(core))
    return Layout(shape, core + batch if matlab else batch + core)


def readings(shapes: Mapping[str, Shape], matlab: bool) -> list[Reading]:
    """The readings whose sizes agree and which depart from the documented order only as needed.

    So a square X is not held to be transposed merely because Y has to be reordered.
    """
    options = {name: _layouts(name, shape, matlab) for name, shape in shapes.items()}
    fitting = []
    for layouts in itertools.product(*options.values()):
        reading = dict(zip(options, layouts, strict=True))
        if _fits(reading):
            moved = {name for name in reading if reading[name] != options[name][0]}
            fitting.append((moved, reading))
    return [reading for moved, reading in fitting if not any(few < moved for few, _ in fitting)]


def _layouts(variable: str, shape: Shape, matlab: bool) -> list[Layout]:
    """The documented layout, followed by every different one with at most one batch axis."""
    first = documented(variable, shape, matlab)
    distinct = {first.meaning: first}
    if first.axes.count(BATCH) <= 1:
        for axes in itertools.permutations(first.axes):
            layout = Layout(first.shape, axes)
            distinct.setdefault(layout.meaning, layout)
    return list(distinct.values())


def _fits(reading: Reading) -> bool:
    sizes: dict[str, int] = {}
    for layout in reading.values():
        for axis, size in layout.sizes.items():
            if size == 0 or sizes.setdefault(axis, size) != size:
                return False
    batches = {layout.batch for layout in reading.values()} - {()}
    if "Y" in reading:  # pilots and settings can be shared by a batch, but what was received cannot
        return batches <= {reading["Y"].batch}
    return len(batches) <= 1


def arrange(array: np.ndarray, variable: str, layout: Layout, matlab: bool) -> np.ndarray:
    """Reorder a stored `array` to (n, *our axes), with n = 1 if it has no batch axis."""
    batch = [index for index, axis in enumerate(layout.axes) if axis == BATCH]
    if matlab:  # there the first of several batch axes runs fastest
        batch.reverse()
    ours = AXES[variable][False]
    array = array.reshape(layout.shape).transpose(*batch, *map(layout.axes.index, ours))
    return array.reshape(math.prod(layout.batch), *(layout.sizes[axis] for axis in ours))
