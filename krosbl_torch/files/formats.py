"""Telling a file's format by its first bytes, and turning every failure into one line."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from krosbl_torch.errors import KroSBLError, require
from krosbl_torch.files import mat5, npz
from krosbl_torch.files.stored import Catalog

FORMAT_VERSION = 1  # of the designs and estimates that we write

ZIP_MARK = b"PK"
MAT5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")  # version and byte order, which end the header
MAT73_MARKS = (b"\x00\x02IM", b"\x02\x00MI")

SAVE_AGAIN = "save it again with `save -v7` in MATLAB or Octave, or with numpy.savez"
FOREIGN = {
    b"# ": "in Octave's text format",
    b"Octave-1-": "in Octave's binary format",
    b"\x89HDF": "plain HDF5, whose order of axes is unknown",
    b"\x1f\x8b": "compressed with gzip",
    b"\x93NUMPY": "a .npy file, which holds one array and no names",
}


@contextmanager
def open_catalog(path: Path) -> Iterator[tuple[Catalog, bool]]:
    """Yield the file's catalog, and whether it is a .mat file.

    Whatever goes wrong in the block becomes a `KroSBLError` of one line that names the file.
    """
    try:
        reader, matlab = _reader(path)
        with reader as catalog:
            yield catalog, matlab
    except KroSBLError as error:
        raise KroSBLError(one_line(f"{path}: {error}")) from None
    except Exception as error:  # zipfile, zlib, NumPy and h5py raise a dozen unrelated types
        cause = str(error)[:200] or type(error).__name__
        message = f"{path}: truncated or damaged ({cause}): copy or save it again"
        raise KroSBLError(one_line(message)) from error


def one_line(text: str) -> str:
    """`text` without line breaks and control codes, which a file's names can bring in."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _reader(path: Path) -> tuple[AbstractContextManager[Catalog], bool]:
    head = _head(path)
    if head.startswith(ZIP_MARK):
        return npz.open_catalog(path), False
    if head[mat5.HEADER_SIZE - 4 :] in MAT5_MARKS:
        return mat5.open_catalog(path), True
    if head[mat5.HEADER_SIZE - 4 :] in MAT73_MARKS:
        from krosbl_torch.files import mat73  # h5py is slow to import

        return mat73.open_catalog(path), True
    known = (what for mark, what in FOREIGN.items() if head.startswith(mark))
    what = next(known, "neither a .mat file (v5 to v7.3) nor a .npz file" if head else "empty")
    raise KroSBLError(f"the file is {what}: {SAVE_AGAIN}")


def _head(path: Path) -> bytes:
    try:
        require(path.exists(), "no such file")
        require(path.is_file(), "not a file")  # a pipe, once opened, could block for ever
        with path.open("rb") as file:
            return file.read(mat5.HEADER_SIZE)
    except OSError as error:
        raise KroSBLError(f"cannot be read: {error.strerror}") from error
