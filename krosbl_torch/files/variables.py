"""From a file of any format to named arrays.

The format is recognised by the file's first bytes. The variables that the library needs are then
looked up among the file's, in any letter case and in any struct. Their sizes are checked against
the free memory before they are loaded.

`ours` is the library's name for a variable, such as Y, and `theirs` is the file's, such as cfg.rx.
A struct is a MATLAB struct, a nested dict or an HDF5 group, whose fields have such dotted names.
"""

import math
import os
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from krosbl_torch.core import errors
from krosbl_torch.core.errors import KroSBLError, require, warn
from krosbl_torch.files import damage, mat5, npz, pt, tables, text
from krosbl_torch.files.axes import AXES, Convention
from krosbl_torch.files.stored import LOGGER, Catalog, Names, Stored, Unusable, show

# These bytes identify a format. Except in a .mat file, they are the first bytes.
ZIP_MARK = b"PK"
NPY_MARK = b"\x93NUMPY"
HDF5_MARK = b"\x89HDF"
MAT5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")  # version and byte order, which end the header
MAT73_MARKS = (b"\x00\x02IM", b"\x02\x00MI")

SAVE_AGAIN = (
    "we read .mat (v5 to v7.3), .npz, .npy, .pt, HDF5 and .csv, so save it again with `save -v7` "
    "in MATLAB or Octave, or with numpy.savez"
)
# These are the first bytes of formats that cannot be read, each with its words for the message.
UNREADABLE_FORMATS = {
    b"# Created by Octave": "in Octave's text format",
    b"Octave-1-": "in Octave's binary format",
    b"\x1f\x8b": "compressed with gzip",
}
MAX_LISTED = 12  # A message lists at most this many of the file's variables.

# Saved workspaces often hold unrelated objects under these names (W is the combiner here). If one
# is not a numeric array, it is an error only if the user has named it.
_OFTEN_UNRELATED = ("W", "frequencies", "weights", "times")


class Variables:
    """The library's variables in an open file, with a record of how they were read.

    Args:
        catalog: all the variables of the file.
        matlab: whether it is a .mat file, in which the batch axes come last.
        names: the user's mapping from the library's names to the file's, or to None for a variable
            that is not to be read.
        section: the prefix of an option's name in a message, such as "data.". It is None if the
            caller has no such options.
    """

    def __init__(self, catalog: Catalog, matlab: bool, names: Names, section: str | None) -> None:
        self.catalog = catalog
        self.matlab = matlab
        self.names = names
        self.section = section
        self.sources: dict[str, str] = {}  # This maps `ours` to `theirs`, for each variable found.
        self.stored: dict[str, Stored] = {}  # the description of each usable one, by our name
        self.log: dict[str, str] = {}  # for the printed summary, how each variable was read
        self.warnings: list[str] = []

    def load(self, name: str, axes: Sequence[str] = ()) -> np.ndarray:
        """Load the variable with the library name `name` as it is stored, and record that.

        `axes` are the names of its axes, for the printed summary only.
        """
        self.record(name, axes)
        return self.stored[name].load()

    def find(self, name: str) -> str | None:
        """Return the file's own spelling of a name, which may lie in a struct, or else None.

        Several equally good matches are an error.
        """
        found = _matches(name, self.catalog)
        # The exact whole name is preferred, and then names in the same letter case.
        same_case = [candidate for candidate in found if candidate.endswith(name)]
        best = [name] if name in found else same_case or found
        require(len(best) <= 1, f"{name} could be {' or '.join(best)}: give its whole name")
        return best[0] if best else None

    def add(self, ours: str, name: str) -> bool:
        """Register the file's variable `name` as `ours`. Return False if the file lacks it."""
        if (theirs := self.find(name)) is None:
            return False
        try:
            self.sources[ours], self.stored[ours] = theirs, self.catalog[theirs]()
        except Unusable as what:
            raise KroSBLError(f"{theirs} is {what}: save it as a numeric array") from None
        _require_memory_for({ours: self.stored[ours]})
        return True

    def report(self, path: Path) -> None:
        """Log the summary of what was read, and issue the warnings."""
        LOGGER.info(_one_line(f"Read {path}: {', '.join(self.log.values())}"))
        for message in self.warnings:
            warn(_one_line(f"{path}: {message}"))

    def record(self, name: str, axes: Sequence[str]) -> None:
        """Record, for the printed summary, how the axes of a variable were interpreted."""
        source = "" if self.sources[name] == name else f" from {self.sources[name]}"
        shape = show(self.stored[name].shape) + (f" as {show(axes)}" if axes else "")
        self.log[name] = f"{name}{source} ({shape})"

    def skip(self, name: str, problem: str) -> None:
        """Ignore an unsuitable variable with a warning, or refuse it if the user has named it."""
        name_and_size = f"{self.sources[name]} is {show(self.stored[name].shape)}"
        require(name not in self.names, f"{name_and_size}: {problem}")
        self.warnings.append(
            f"{name_and_size} and was not used: {problem}. "
            f"If it is unrelated, say {self.key(name)}=null"
        )

    def key(self, name: str) -> str:
        """Return the option with which the user names a variable."""
        return f"{self.section}names.{name}"

    def inventory(self) -> str:
        """List the file's first variables with their sizes, for a message."""
        found = []
        for name, describe in islice(self.catalog.items(), MAX_LISTED):
            try:
                found.append(f"{name} {show(describe().shape)}")
            except Unusable as what:
                found.append(f"{name} ({what})")
        unlisted = len(self.catalog) - len(found)
        more = f" and {unlisted} more" if unlisted else ""
        return (", ".join(found) or "nothing") + more

    def missing_message(self, missing: Sequence[str], wanted: Sequence[str]) -> str:
        """Return the error message for the library names `missing`, of all those `wanted`.

        It lists the file's variables and the expected axes, and says how to give another name.
        """
        is_text = False
        for describe in islice(self.catalog.values(), MAX_LISTED):
            with suppress(Unusable):
                is_text |= bool(describe().kind)
        expected_axes = Convention(self.matlab).wanted  # This formats axes, as in "[n×]K_I×B×K_P".
        # `AXES` lists the variables that have a documented order of axes, such as Y and H_bs.
        shapes = ", ".join(
            f"{name} {expected_axes(name)}" if name in AXES else name for name in wanted
        )
        hint = f"give that as {self.key(missing[0])}" if self.section is not None else "rename it"
        # For text, the hints cover hexadecimal settings, and a complex Y stored in two columns.
        if missing[0] == "Theta" and "Y" in wanted:
            hint += ", or the path of a CSV file that holds it" + f". {text.HEX_HINT}" * is_text
        hint += f", and {tables.PAIRS}" * (missing[0] == "Y" and is_text)
        return (
            f"no variable {' or '.join(self.names.get(name) or name for name in missing)}. "
            f"Found {self.inventory()}; wanted {shapes}. If it has another name, {hint}"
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
    """Yield the `main` variables, and the `optional` ones that are in the same struct.

    `main` and `optional` are library names. Optional variables at the file's top level count too.
    A missing `main` variable is an error unless it is in `may_lack`. A missing variable that the
    user has named is always an error.

    `names` and `section` are the arguments of `Variables`.

    An error in the block names the file. The summary and the warnings are issued once it has ended.
    """
    path = Path(path)
    names = names or {}
    # A name may be the path of a separate table, which is then added to the catalog.
    separate_tables = named_tables(path, names)
    # The reader of `path` itself must not look for those names among its own columns.
    names_in_file = {
        ours: None if str(name) in separate_tables else name for ours, name in names.items()
    }
    with open_catalog(path, names_in_file) as (catalog, matlab):
        for name, table in separate_tables.items():
            catalog[name] = partial(tables.whole_table, table, name)  # the table as one variable
        file = Variables(catalog, matlab, names, section)
        file.sources = _locate(catalog, main, optional, names, f"{section or ''}names")
        needed = [name for name in main if name not in may_lack] + [n for n in names if names[n]]
        if missing := [name for name in dict.fromkeys(needed) if name not in file.sources]:
            raise KroSBLError(file.missing_message(missing, main))
        # All .npy files of the folder are in the catalog, but the one at `path` must be used.
        if main and path.suffix.lower() == ".npy" and path.stem in catalog:
            require(
                path.stem in file.sources.values(),
                f"which variable is this? Say so, as in {file.key(main[0])}={path.stem}",
            )
        file.stored = dict(_describe_all(file, main))
        _require_memory_for(file.stored)
        yield file
    file.report(path)


def _require_memory_for(arrays: Mapping[str, Stored]) -> None:
    """Raise an error unless there is enough free memory to load and convert these arrays."""
    # At worst three copies exist at once: as stored, reordered, and as 16-byte complex numbers.
    size = sum(math.prod(x.shape) * (2.0 * x.dtype.itemsize + 16) for x in arrays.values())
    shapes = ", ".join(f"{name} {show(x.shape)}" for name, x in arrays.items())
    errors.require_memory(size, f"reading {shapes}", "split the channels over several files")


def named_tables(path: Path, names: Names) -> dict[str, Path]:
    """Map each of the user's names that is the path of a table to that file.

    The path may have a prefix that says how the table is encoded, as in hex1:states.csv for
    hexadecimal words with one bit for each element. The table is looked for in the folder of the
    input `path` and in the working folder, and the working folder takes precedence.
    """
    folders = (path if path.is_dir() else path.parent, Path())
    found = {}
    for name in names.values():
        if not isinstance(name, str):
            continue
        path_by_prefix = dict(tables.forms(name))  # {"hex1": "states.csv"}, or {} with no prefix
        for file in path_by_prefix.values() or [name]:
            for folder in folders:
                if tables.is_table(folder / file):
                    found[name] = folder / file
    return found


def _describe_all(file: Variables, main: Sequence[str]) -> Iterator[tuple[str, Stored]]:
    """Yield the library's name and the description of each usable variable that was found."""
    for ours, theirs in file.sources.items():
        try:
            stored = file.catalog[theirs]()
        except Unusable as what:
            if ours in _OFTEN_UNRELATED and ours not in file.names:
                continue
            raise KroSBLError(f"{theirs} is {what}: save it as a numeric array") from None
        # In a MATLAB cell array, `cell_shape` is the shape of one cell. A 1 makes it a vector.
        if ours == "Theta" and len(stored.cell_shape) == 2 and 1 in stored.cell_shape:
            stored = _cells_as_columns(stored)
        if ours in main or 0 not in stored.shape:  # MATLAB's [] stands for "none"
            yield ours, stored


def _cells_as_columns(cells: Stored) -> Stored:
    """View a cell array with one vector for each setting as the matrix of those columns.

    The shape changes from (L, 1, K_I, ...) or (1, L, K_I, ...) to (L, K_I, ...).
    """
    shape = (math.prod(cells.cell_shape), *cells.shape[2:])
    return Stored(shape, cells.dtype, lambda: cells.load().reshape(shape))


def _locate(
    present: Collection[str], main: Sequence[str], optional: Sequence[str], names: Names, key: str
) -> dict[str, str]:
    """Map each of our variables to its name among those `present`; leave out what is not there.

    Of several matches, the one whose whole name the user has given wins, unless that equals our
    name, as in names.Y=Y. Next comes the one in a struct with most of the `main` variables, then
    the outermost, then the one in the same letter case. A tie is an error. `key` is the option that
    holds `names`, for messages.
    """
    for ours, theirs in names.items():
        errors.require_choice(f"variable in {key}", ours, [*main, *optional])
        is_name = isinstance(theirs, str | None)
        require(is_name, f"{key}.{ours} must be a variable's name, not {theirs!r}")
    # A name that the user has assigned matches no other variable: `y` may well be their X.
    unclaimed = [name for name in present if name not in names.values()]
    matches = {
        ours: _matches(names[ours], present) if ours in names else _matches(ours, unclaimed)
        for ours in (*main, *optional)
    }
    if "W" in matches and "W" not in names:  # a small w is a weight or a noise, never a combiner
        matches["W"] = [name for name in matches["W"] if name.endswith("W")]
    # For each main variable, this is the set of the structs in which it has a match.
    main_structs = [{_parent(name) for name in matches[ours]} for ours in main]
    for ours in set(optional) - set(names):
        # An optional variable must be at the top level or in the struct of a main one. For example,
        # `results.noise_var` is unrelated to `data.Y`.
        matches[ours] = [
            name for name in matches[ours] if _parent(name) in {""}.union(*main_structs)
        ]

    def rank(ours: str, name: str) -> tuple[bool, int, int, bool]:
        """Return a key by which the best match `name` for `ours` is the largest."""
        wanted = names.get(ours) or ours
        is_users_exact_name = name == wanted and wanted != ours
        main_variables_in_struct = sum(_parent(name) in structs for structs in main_structs)
        depth = name.count(".")
        has_same_case = name.endswith(wanted)
        return is_users_exact_name, main_variables_in_struct, -depth, has_same_case

    for ours, candidates in matches.items():
        top_rank = max((rank(ours, name) for name in candidates), default=None)
        best = matches[ours] = [name for name in candidates if rank(ours, name) == top_rank]
        require(len(best) <= 1, f"{ours} could be {' or '.join(best)}: choose with {key}.{ours}")
    return {ours: best[0] for ours, best in matches.items() if best}


def _parent(name: str) -> str:
    """Return the struct that holds a variable, or "" at the top level."""
    return name.rpartition(".")[0]


def _matches(wanted: str | None, present: Collection[str]) -> list[str]:
    """Return the dotted names whose last parts are `wanted`, in any letter case."""
    if wanted is None:
        return []
    ending = f".{wanted.strip('/').replace('/', '.')}".lower()  # HDF5 users write /group/name
    return [name for name in present if name == wanted or f".{name}".lower().endswith(ending)]


@contextmanager
def open_catalog(path: Path, names: Names | None = None) -> Iterator[tuple[Catalog, bool]]:
    """Yield the file's catalog, and whether it is a .mat file. `names` choose a table's columns.

    A `KroSBLError` or an `OSError` in the block becomes one line that names the file.
    """
    try:
        with ExitStack() as stack:
            yield _catalog(path, names or {}, stack)
    except KroSBLError as error:
        raise KroSBLError(_one_line(f"{path}: {error}")) from None
    except OSError as error:
        lock_hint = " (does another program hold it open?)" * isinstance(error, PermissionError)
        message = f"{path}: cannot be read: {error.strerror or error}{lock_hint}"
        raise KroSBLError(_one_line(message)) from error


def _one_line(message: str) -> str:
    """Replace the line breaks and control codes that a file's names can bring into a message."""
    return "".join(letter if letter.isprintable() else " " for letter in message)


def _catalog(path: Path, names: Names, stack: ExitStack) -> tuple[Catalog, bool]:
    """Return the catalog of a file or folder, and whether it is a .mat file.

    A file's reader is chosen by its first bytes, and what the reader opens stays open with `stack`.
    The functions of `damage` turn a decoder's exceptions into the error "truncated or damaged".
    """
    if path.is_dir():
        # Two or more .npy files can supply both Y and Theta, so text files are then ignored.
        # Otherwise the catalog also lists the traces of the folder's sweeps, and its other tables.
        arrays = damage.watched(npz.folder_catalog(path))
        catalog = arrays if len(arrays) > 1 else tables.folder_catalog(path, names) | arrays
        if catalog:
            return catalog, False
    require(path.exists(), "no such file")
    # A pipe, once opened, could block for ever.
    require(path.is_file(), "not a file, nor a folder of .npy, CSV or Touchstone files")
    file = stack.enter_context(path.open("rb"))
    head = file.read(mat5.HEADER_SIZE)
    version = head[mat5.HEADER_SIZE - 4 :]  # the last four bytes, if this is a MAT header
    suffix = path.suffix.lower()
    if head.startswith(NPY_MARK):
        require(suffix == ".npy", "a .npy file must be named after its variable: Y.npy")
        return damage.watched(npz.folder_catalog(path.parent)), False
    if head.startswith(ZIP_MARK):
        with damage.decoding():
            archive = stack.enter_context(zipfile.ZipFile(file))
            by_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
            return damage.watched(pt.catalog(path) if by_torch else npz.catalog(archive)), False
    if head.startswith(pt.OLD_MARK):
        raise KroSBLError("the file is in torch's format from before 1.6: save it again")
    if (is_plain_hdf5 := head.startswith(HDF5_MARK)) or version in MAT73_MARKS:
        from krosbl_torch.files import mat73  # h5py is slow to import

        container = mat73.open_catalog(file, matlab=not is_plain_hdf5)
        return stack.enter_context(damage.opened(container)), not is_plain_hdf5
    if version in MAT5_MARKS:
        container = mat5.open_catalog(file, path.stat().st_size)
        return stack.enter_context(damage.opened(container)), True
    formats = (what for mark, what in UNREADABLE_FORMATS.items() if head.startswith(mark))
    unreadable_format = next(formats, None)
    if head and not unreadable_format and suffix in tables.SUFFIXES:
        return tables.log_catalog(path, names), False
    # A single Touchstone file is the sweep of only one setting.
    require(not tables.TOUCHSTONE.fullmatch(suffix), "this is one setting: name its folder")
    what = unreadable_format or ("of an unknown format" if head else "empty")
    raise KroSBLError(f"the file is {what}: {SAVE_AGAIN}")
