"""The location of an array that the user asks for: in the input file, or in another file.

Examples of such an array are the elements' positions and a known H_bs. The input file is the one
that holds the measurement.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.files import tables
from krosbl_torch.files.stored import Unusable
from krosbl_torch.files.variables import Variables, open_variables


class Source(NamedTuple):
    """A variable of the input file if `path` is None, and otherwise the file at `path`."""

    path: Path | None
    # This is the variable's name, or the frequency to take from a Touchstone file, such as 28GHz.
    # It is None if the user has named only a file.
    choice: str | None

    @staticmethod
    def of(name: str, input_path: Path) -> "Source":
        """Parse the name of a variable (H1), of a file (link.mat), or of both (link.mat:H1).

        A file is looked for in the working folder, and then beside the input file. If `input_path`
        is itself a folder, the file is looked for in there, and a text or Touchstone file may be
        named without its suffix. Any other name is taken as a variable of the input file.
        """
        file_name, _, choice = name.rpartition(":")
        for folder in Path(), input_path if input_path.is_dir() else input_path.parent:
            # The whole name is tried first, because a path may itself hold a colon.
            for source in Source(folder / name, None), Source(folder / file_name, choice or None):
                if source.path and source.path.suffix and source.path.is_file():
                    return source
        folder_entries = sorted(input_path.iterdir()) if input_path.is_dir() else []
        matching_tables = (
            path for path in folder_entries if path.stem == name and tables.is_table(path)
        )
        return next((Source(path, None) for path in matching_tables), Source(None, name))

    @property
    def is_text(self) -> bool:
        """Whether the source is a separate .csv, .tsv or .txt file."""
        return self.path is not None and self.path.suffix.lower() in tables.SUFFIXES

    @property
    def is_touchstone(self) -> bool:
        """Whether the source is a separate file of S-parameters, such as .s2p or .ts."""
        return self.path is not None and bool(tables.TOUCHSTONE.fullmatch(self.path.suffix))


@contextmanager
def opened(source: Source, ours: str, input_file: Variables) -> Iterator[Variables]:
    """Open the file that holds `source`, and yield it with the array in its `stored[ours]`.

    `ours` is this library's name for the array, such as H_bs. In a separate file, the array is the
    variable that the user chose. If none was chosen, it is the variable called `ours`, or else the
    only numeric one. A .npy file is its own array. `source` must not be a text or Touchstone file.
    The caller reads the array with `load(ours)` of the file that is yielded.
    """
    if source.path is None:
        require(
            input_file.add(ours, str(source.choice)),
            f"{ours}: there is no file or variable {source.choice}. Found {input_file.inventory()}",
        )
        yield input_file
        return
    # Opening a .npy file also lists the .npy files beside it, so the array is selected by its stem.
    is_npy = source.path.suffix.lower() == ".npy"
    # With empty lists of variables to look for, the file is opened with an empty `stored`.
    with open_variables(source.path, main=[], optional=[], names=None) as file:
        name = source.choice or (source.path.stem if is_npy else ours)
        if not file.add(ours, name):
            numeric = _numeric_names(file)
            if source.choice or len(numeric) != 1:
                raise KroSBLError(
                    f"no variable {name}. Found {file.inventory()}. Choose one, as in "
                    f"{ours}={source.path.name}:{numeric[0] if numeric else 'NAME'}"
                )
            file.add(ours, numeric[0])
        yield file


def _numeric_names(file: Variables) -> list[str]:
    """Return the names of the file's numeric arrays."""
    names = []
    for name, describe in file.catalog.items():
        with suppress(Unusable):
            describe()
            names.append(name)
    return names
