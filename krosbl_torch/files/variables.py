"""Loading a set of variables that belong together: find them, size them, then read them."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from krosbl_torch.errors import KroSBLError, KroSBLWarning, require, require_memory
from krosbl_torch.files import axes
from krosbl_torch.files.formats import one_line, open_catalog
from krosbl_torch.files.names import locate
from krosbl_torch.files.stored import Catalog, Shape, Stored, Unusable, show, squeezed

MAX_LISTED = 12  # variables named in a message


class Variables(NamedTuple):
    """What was loaded, by our names."""

    arrays: dict[str, np.ndarray]  # the required ones, each (n or 1, *our axes)
    extras: dict[str, np.ndarray]  # the optional ones that are there, each (n,) or (1,)


def load_variables(
    path: str | os.PathLike[str],
    required: Sequence[str],
    optional: Sequence[str],
    names: Mapping[str, str] | None,
) -> Variables:
    """Load the `required` arrays, and the `optional` ones that hold a number per channel."""
    with open_catalog(Path(path)) as (catalog, matlab):
        stored = _find(catalog, required, optional, names or {}, matlab)
        _require_room(stored)
        shapes = {name: stored[name].shape for name in required}
        extras = {name: stored[name] for name in optional if name in stored}
        extras = {name: extra for name, extra in extras.items() if 0 not in extra.shape}
        reading = _only_reading(shapes, extras, matlab)
        loaded = Variables(
            {
                name: axes.arrange(stored[name].load(), name, reading[name], matlab)
                for name in shapes
            },
            {name: _per_channel(name, extra, reading, matlab) for name, extra in extras.items()},
        )
    _warn_if_reordered(path, shapes, reading, matlab)
    return loaded


def _find(
    catalog: Catalog,
    required: Sequence[str],
    optional: Sequence[str],
    names: Mapping[str, str],
    matlab: bool,
) -> dict[str, Stored]:
    found = locate(catalog, required, optional, names)
    if missing := [name for name in dict.fromkeys([*required, *names]) if name not in found]:
        raise KroSBLError(
            f"no variable {' or '.join(names.get(name, name) for name in missing)}. "
            f"Found {_inventory(catalog)}; wanted {_wanted(required, matlab)}. "
            f"If it has another name, give that as names.{missing[0]}"
        )
    stored = {}
    for ours, theirs in found.items():
        try:
            stored[ours] = catalog[theirs]()
        except Unusable as what:
            raise KroSBLError(f"{theirs} is {what}: save it as a numeric array") from None
    if "Theta" in stored:
        stored["Theta"] = _settings_as_columns(stored["Theta"])
    return stored


def _inventory(catalog: Catalog) -> str:
    entries = []
    for name, describe in islice(catalog.items(), MAX_LISTED):
        try:
            entries.append(f"{name} {show(describe().shape)}")
        except Unusable as what:
            entries.append(f"{name} ({what})")
    more = f" and {len(catalog) - MAX_LISTED} more" if len(catalog) > MAX_LISTED else ""
    return (", ".join(entries) or "nothing") + more


def _wanted(variables: Sequence[str], matlab: bool) -> str:
    return ", ".join(f"{name} {axes.wanted(name, matlab)}" for name in variables)


def _settings_as_columns(Theta: Stored) -> Stored:
    """A cell array with one vector per setting stands for the matrix of those columns."""
    if len(Theta.cell_shape) != 2 or 1 not in Theta.cell_shape:
        return Theta
    shape = (math.prod(Theta.cell_shape), *Theta.shape[2:])
    return Stored(shape, Theta.dtype, lambda: Theta.load().reshape(shape))


def _require_room(stored: Mapping[str, Stored]) -> None:
    # At worst an array is held as stored, reordered and in double complex, all at once.
    size = sum(math.prod(each.shape) * (2.0 * each.dtype.itemsize + 16) for each in stored.values())
    shapes = ", ".join(f"{name} {show(each.shape)}" for name, each in stored.items())
    require_memory(size, f"reading {shapes}", "split the channels over several files")


def _batch(reading: axes.Reading) -> Shape:
    return max(layout.batch for layout in reading.values())


def _only_reading(
    shapes: Mapping[str, Shape], extras: Mapping[str, Stored], matlab: bool
) -> axes.Reading:
    readings = axes.readings(shapes, matlab)
    for extra in extras.values():  # a number per channel tells the batch axis from the antennas
        if counts := squeezed(extra.shape):
            readings = [reading for reading in readings if _batch(reading) == counts] or readings
    found = ", ".join(f"{name} {show(shape)}" for name, shape in shapes.items())
    problem = (
        "the axes can be read in several ways" if readings else "the sizes do not fit together"
    )
    require(len(readings) == 1, f"{problem}. Found {found}; wanted {_wanted([*shapes], matlab)}")
    return readings[0]


def _per_channel(name: str, stored: Stored, reading: axes.Reading, matlab: bool) -> np.ndarray:
    batch = _batch(reading)
    count = math.prod(batch)
    require(
        squeezed(stored.shape) in {(), (count,), batch},
        f"{name} is {show(stored.shape)}; wanted one number, or one per channel (n = {count})",
    )
    return stored.load().ravel(order="F" if matlab else "C")


def _warn_if_reordered(
    path: str | os.PathLike[str], shapes: Mapping[str, Shape], reading: axes.Reading, matlab: bool
) -> None:
    moved = [
        f"{name} {show(layout.shape)} as {show(layout.axes)}, not {axes.wanted(name, matlab)}"
        for name, layout in reading.items()
        if layout != axes.documented(name, shapes[name], matlab)
    ]
    if moved:
        conjugating = "' rather than .'" if matlab else ".conj().T"
        message = (
            f"{path}: read {'; '.join(moved)}, as the sizes allow nothing else. No conjugate was "
            f"taken: if you transposed with {conjugating}, undo that and save the file again"
        )
        warnings.warn(one_line(message), KroSBLWarning, stacklevel=4)
