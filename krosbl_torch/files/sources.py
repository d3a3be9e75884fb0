"""Where an array that the user asks for is stored: beside the pilots, or in a file of its own."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.files import tables
from krosbl_torch.files.stored import Unusable
from krosbl_torch.files.variables import Variables, open_variables


class Source(NamedTuple):
    """A variable of the pilots' file if `path` is None, and else a file of its own."""

    path: Path | None
    choice: str | None  # the variable's name, or the frequency to take from a Touchstone file

    @staticmethod
    def of(name: str, pilots: Path) -> "Source":
        """Read a name such as G, link.mat or link.mat:G.

        A file is sought from the working folder, and then from that of the `pilots`. If the pilots
        are a folder, each table in it also goes by its name without the suffix.
        """
        file, _, choice = name.rpartition(":")
        for folder in Path(), pilots if pilots.is_dir() else pilots.parent:
            for source in Source(folder / name, None), Source(folder / file, choice or None):
                if source.path and source.path.suffix and source.path.is_file():
                    return source
        beside = sorted(pilots.iterdir()) if pilots.is_dir() else []
        found = (path for path in beside if path.stem == name and tables.is_table(path))
        return next((Source(path, None) for path in found), Source(None, name))

    @property
    def is_text(self) -> bool:
        return self.path is not None and self.path.suffix.lower() in tables.SUFFIXES

    @property
    def is_touchstone(self) -> bool:
        return self.path is not None and bool(tables.TOUCHSTONE.fullmatch(self.path.suffix))


@contextmanager
def opened(source: Source, ours: str, pilots: Variables) -> Iterator[Variables]:
    """Yield the open file that holds a source which is not text, with the array stored as `ours`.

    In a file of its own, the array is the chosen variable, the one called `ours`, or the only one.
    """
    if source.path is None:
        require(
            pilots.add(ours, str(source.choice)),
            f"{ours}: there is no file or variable {source.choice}. Found {pilots.inventory()}",
        )
        yield pilots
        return
    is_npy = source.path.suffix.lower() == ".npy"  # the files beside it are listed as well
    with open_variables(source.path, [], [], None) as file:
        name = source.choice or (source.path.stem if is_npy else ours)
        if not file.add(ours, name):
            numeric = _numeric(file)
            if source.choice or len(numeric) != 1:
                raise KroSBLError(
                    f"no variable {name}. Found {file.inventory()}. Choose one, as in "
                    f"{ours}={source.path.name}:{numeric[0] if numeric else 'NAME'}"
                )
            file.add(ours, numeric[0])
        yield file


def _numeric(file: Variables) -> list[str]:
    """Return the names of the file's numeric arrays."""
    names = []
    for name, describe in file.catalog.items():
        with suppress(Unusable):
            describe()
            names.append(name)
    return names
