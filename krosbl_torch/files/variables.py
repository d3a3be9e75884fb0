"""The one path from any container to named arrays: find them, size them, then load them."""

import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from krosbl_torch.core.errors import KroSBLError, KroSBLWarning, require, require_memory
from krosbl_torch.files import lab
from krosbl_torch.files.axes import AXES, Convention
from krosbl_torch.files.formats import one_line, open_catalog
from krosbl_torch.files.names import Names, locate
from krosbl_torch.files.report import LOGGER
from krosbl_torch.files.stored import Catalog, Stored, Unusable, show, squeezed

MAX_LISTED = 12  # variables named in a message

# Workspaces hold other things of these names, which count only if the user names them.
_OFTEN_UNRELATED = ("W", "frequencies", "weights")


@dataclass
class Variables:
    """Our variables in an open file, and what there is to say about reading them."""

    catalog: Catalog
    matlab: bool
    names: Names  # the user's
    section: str | None  # what goes before `names` and `axes` in a hint; None if there are none
    sources: dict[str, str]  # the file's name for each of ours that it has
    stored: dict[str, Stored] = field(default_factory=dict)
    taken: dict[str, str] = field(default_factory=dict)  # how each variable was read
    doubts: list[str] = field(default_factory=list)

    def load(self, name: str, axes: Sequence[str] = ()) -> np.ndarray:
        """Load a variable as it is stored, and note that it was used."""
        self.note(name, axes)
        return self.stored[name].load()

    def note(self, name: str, axes: Sequence[str]) -> None:
        """Note what the axes of a variable were taken for."""
        source = "" if self.sources[name] == name else f" from {self.sources[name]}"
        shape = show(self.stored[name].shape) + (f" as {show(axes)}" if axes else "")
        self.taken[name] = f"{name}{source} ({shape})"

    def pass_over(self, name: str, problem: str) -> None:
        """Leave out a variable that cannot be ours, or refuse it if the user has named it."""
        about = f"{self.sources[name]} is {show(self.stored[name].shape)}"
        require(name not in self.names, f"{about}: {problem}")
        self.doubts.append(
            f"{about} and was not used: {problem}. If it is unrelated, say {self.key(name)}=null"
        )

    def key(self, name: str) -> str:
        """The option that names a variable."""
        return f"{self.section}names.{name}"

    def vectors(self, pattern: str) -> Iterator[tuple[str, int]]:
        """The name and length of the file's vectors whose names match `pattern`."""
        for name, describe in self.catalog.items():
            if re.fullmatch(rf"(.*\.)?({pattern})", name, re.IGNORECASE):
                with suppress(Unusable):
                    if len(shape := squeezed(describe().shape)) == 1:
                        yield name, shape[0]

    def lacking(self, missing: Sequence[str], wanted: Sequence[str]) -> str:
        """Say what is missing, what is there, and how to name it."""
        order = Convention(self.matlab).wanted
        shapes = ", ".join(f"{name} {order(name)}" if name in AXES else name for name in wanted)
        cure = f"give that as {self.key(missing[0])}" if self.section is not None else "rename it"
        cure += ", or the path of a CSV file that holds it" * (
            missing[0] == "Theta" and "Y" in wanted
        )
        return (
            f"no variable {' or '.join(self.names.get(name) or name for name in missing)}. "
            f"Found {_inventory(self.catalog)}; wanted {shapes}. If it has another name, {cure}"
        )


@contextmanager
def open_variables(
    path: str | os.PathLike[str],
    main: Sequence[str],
    optional: Sequence[str],
    names: Names | None,
    section: str | None = "",
    may_lack: Sequence[str] = (),
) -> Iterator[Variables]:
    """Yield the `main` variables, and the `optional` ones that lie beside them.

    An error in the block names the file. After it, doubts become warnings.
    """
    path, names = Path(path), names or {}
    with open_catalog(path) as (catalog, matlab):
        for name, table in named_tables(path, names).items():
            catalog[name] = partial(lab.whole_table, table)
        sources = locate(catalog, main, optional, names, f"{section or ''}names")
        file = Variables(catalog, matlab, names, section, sources)
        needed = [name for name in main if name not in may_lack] + [n for n in names if names[n]]
        if missing := [name for name in dict.fromkeys(needed) if name not in sources]:
            raise KroSBLError(file.lacking(missing, main))
        if path.suffix.lower() == ".npy" and path.stem in catalog:  # its neighbours were read too
            require(
                path.stem in sources.values(),
                f"which variable is this? Say so, as in {file.key(main[0])}={path.stem}",
            )
        file.stored = dict(_described(file, main))
        _require_room(file.stored)
        yield file
    LOGGER.info(one_line(f"Read {path}: {', '.join(file.taken.values())}"))
    for doubt in file.doubts:
        warnings.warn(one_line(f"{path}: {doubt}"), KroSBLWarning, stacklevel=4)


def named_tables(path: Path, names: Names) -> dict[str, Path]:
    """Find the names that are paths of tables, from the working folder or from the input's."""
    folders = path if path.is_dir() else path.parent, Path()
    places = [(name, f / name) for name in names.values() if isinstance(name, str) for f in folders]
    return {name: place for name, place in places if lab.is_lab_file(place)}


def _described(file: Variables, main: Sequence[str]) -> Iterator[tuple[str, Stored]]:
    for ours, theirs in file.sources.items():
        try:
            stored = file.catalog[theirs]()
        except Unusable as what:
            if ours in _OFTEN_UNRELATED and ours not in file.names:
                continue
            raise KroSBLError(f"{theirs} is {what}: save it as a numeric array") from None
        if ours in main or 0 not in stored.shape:  # MATLAB's [] stands for "none"
            yield ours, _settings_as_columns(stored) if ours == "Theta" else stored


def _inventory(catalog: Catalog) -> str:
    entries = []
    for name, describe in islice(catalog.items(), MAX_LISTED):
        try:
            entries.append(f"{name} {show(describe().shape)}")
        except Unusable as what:
            entries.append(f"{name} ({what})")
    more = f" and {len(catalog) - MAX_LISTED} more" if len(catalog) > MAX_LISTED else ""
    return (", ".join(entries) or "nothing") + more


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
