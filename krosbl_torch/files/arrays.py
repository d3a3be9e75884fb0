"""The one path from named arrays to ours: settle their axes, and say what was in doubt."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require, require_choice
from krosbl_torch.files.axes import (
    AXES,
    BAND,
    BATCH,
    PARTS,
    Convention,
    Layout,
    arrange,
    declared,
    layouts,
)
from krosbl_torch.files.doubts import doubt_band, doubt_direction, doubt_order
from krosbl_torch.files.readings import (
    Reading,
    batch_of,
    choices,
    described,
    readings,
    rows_as_users,
)
from krosbl_torch.files.stored import SWEEP, TABLE, Shape, show, squeezed
from krosbl_torch.files.variables import Variables

AxisNames = Mapping[str, Sequence[str]]  # the user's names for the axes of some variables


class Arranged(NamedTuple):
    """A file's arrays in our order."""

    arrays: dict[str, np.ndarray]  # (n or 1, [F], *our axes) each
    frequencies: np.ndarray | None  # (F,)
    reading: Reading


def arranged(
    file: Variables,
    axes: AxisNames | None = None,
    downlink: bool | None = False,
    batch: Shape | None = None,
) -> Arranged:
    """Load the file's pilots or channels. `batch` is what its batch axes are likely to be."""
    stored = {name: file.load(name) for name in AXES if name in file.stored}
    frequencies = _frequencies(file, stored)
    convention = Convention(file.matlab, frequencies is not None, bool(downlink))
    sizes = {} if frequencies is None else {BAND: len(frequencies)}
    axes = {} if axes is None else axes
    require(isinstance(axes, Mapping), f"{file.section}axes must map variables to lists of axes")
    for name in axes:
        require_choice(f"variable in {file.section}axes", name, list(stored))

    def fitting(convention: Convention, stored: Mapping[str, np.ndarray]) -> list[Reading]:
        options = {name: _options(file, name, stored[name], convention, axes) for name in stored}
        found = readings(options, convention, sizes | ({"K_P": 1} if _lacks_x(file) else {}))
        return [reading for reading in found if batch_of(reading) == batch] or found

    rivals = fitting(convention, stored)
    if file.matlab and "Y" in stored and "Theta" not in axes and _is_wide(stored["Theta"]):
        # One pattern, or one diagonal matrix, has lost its last axis.
        single = fitting(convention, stored | {"Theta": stored["Theta"][..., None]})
        if single := [r for r in _in_order(single) if r["Theta"].is_form]:
            rivals = _in_order(rivals) + single
    reading = _only(file, rivals, stored, convention, axes)
    if downlink and not batch_of(reading) and not axes:
        reading = rows_as_users(reading)
    if downlink is None and not axes:
        downlinks = fitting(convention._replace(downlink=True), stored)
        doubt_direction(file, reading, _in_order(downlinks))
    doubt_order(file, reading, convention)
    if "frequencies" not in file.names and frequencies is None and next(iter(stored)) not in axes:
        doubt_band(file, reading)
    for name, layout in reading.items():
        file.note(name, layout.axes)
        stored[name] = arrange(stored[name], layout, convention.ours(name), file.matlab)
    return Arranged(stored, frequencies, reading)


def _is_wide(array: np.ndarray) -> bool:
    return array.ndim == 2 and array.shape[1] > 1


def _in_order(rivals: list[Reading]) -> list[Reading]:
    return [reading for reading in rivals if not any(layout.moved for layout in reading.values())]


def _lacks_x(file: Variables) -> bool:
    return "Y" in file.stored and "X" not in file.stored


def _frequencies(file: Variables, stored: Mapping[str, np.ndarray]) -> np.ndarray | None:
    shape = squeezed(file.stored["frequencies"].shape) if "frequencies" in file.stored else ()
    if not shape:
        return None  # one number is a carrier
    main = next(iter(stored))
    if len(shape) > 1 or shape[0] not in stored[main].shape:
        file.pass_over("frequencies", f"wanted one for each subcarrier along an axis of {main}")
        return None
    frequencies = file.load("frequencies").ravel()
    valid = frequencies.dtype.kind != "c" and np.isfinite(frequencies).all()
    require(valid, "frequencies must be real and finite, in Hz")
    return frequencies.astype(np.float64)


def _options(
    file: Variables, name: str, array: np.ndarray, convention: Convention, axes: AxisNames
) -> list[Layout]:
    if name in axes:
        return [declared(f"{file.section}axes.{name}", axes[name], array, convention.ours(name))]
    if file.stored[name].kind == SWEEP:
        return [Layout(array.shape, (BAND if convention.wideband else BATCH, "K_I"))]
    if file.stored[name].kind == TABLE and name in ("Y", "Theta"):
        return _table_layouts(array, "B" if name == "Y" else "L")
    core = convention.core(name)
    if name != "Y" or not _lacks_x(file):
        return layouts(name, array, convention, core)
    # Any other order is more likely a Y whose X goes by another name.
    short = layouts(name, array, convention, tuple(axis for axis in core if axis != "K_P"))
    distinct: dict[tuple[str, ...], Layout] = {}
    for layout in short + layouts(name, array, convention, core):
        if not layout.moved and len(layout.batch) <= 1:
            distinct.setdefault(layout.meaning, layout)
    return list(distinct.values())


def _table_layouts(array: np.ndarray, other: str) -> list[Layout]:
    """A table has a row for each setting, or else a column."""
    orders = [("K_I", other)] + [(other, "K_I")] * (not np.array_equal(array, array.T))
    orders += [("K_I", PARTS)] * (other == "B" and array.shape[1] == 2 and array.dtype.kind == "f")
    return [Layout(array.shape[:2], axes) for axes in orders]


def _only(
    file: Variables,
    rivals: list[Reading],
    stored: Mapping[str, np.ndarray],
    convention: Convention,
    axes: AxisNames,
) -> Reading:
    """The one reading that fits, or of several the only one that takes every array as it is."""
    if len(rivals) == 1:
        return rivals[0]
    found = ", ".join(f"{name} {show(array.shape)}" for name, array in stored.items())
    wanted = ", ".join(f"{name} {convention.wanted(name)}" for name in stored)
    shapes = f"Found {found}; wanted {wanted}"
    if not rivals:
        if "Y" in stored and (file.stored["Y"].kind or file.stored["Theta"].kind):
            raise KroSBLError(
                f"Y and Theta do not have the same number of settings. Found {found}. Each "
                "setting needs its row or its file: write NaN where a reading was lost"
            )
        if _lacks_x(file):
            raise KroSBLError(
                f"{file.lacking(['X'], ['Y', 'X', 'Theta'])}. With one antenna and no X, Y must be "
                + convention.wanted("Y").replace("×K_P", "")
            )
        documented = (convention.batched(convention.core(n), a.shape) for n, a in stored.items())
        band = any(len(layout.batch) > 1 for layout in documented) and not convention.wideband
        hint = ". Subcarriers need a variable `frequencies`" * band
        raise KroSBLError(f"the sizes do not fit together. {shapes}{hint}")
    choice = f". Choose with {choices(rivals, file.section)}" if file.section is not None else ""
    plain = [r for r in rivals if all(name in axes or not r[name].is_form for name in r)]
    require(len(plain) == 1, f"the axes can be read in several ways. {shapes}{choice}")
    file.doubts.append(f"read {described(plain[0])}, but the sizes allow another reading{choice}")
    return plain[0]
