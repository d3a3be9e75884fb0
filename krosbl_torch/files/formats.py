"""Telling a file's format by its first bytes, and turning every failure into one line."""

import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.files import lab, mat5, npz, pt, text
from krosbl_torch.files.stored import Catalog

ZIP_MARK, NPY_MARK, HDF5_MARK = b"PK", b"\x93NUMPY", b"\x89HDF"
MAT5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")  # version and byte order, which end the header
MAT73_MARKS = (b"\x00\x02IM", b"\x02\x00MI")

SAVE_AGAIN = (
    "we read .mat (v5 to v7.3), .npz, .npy, .pt, HDF5 and .csv, so save it again with `save -v7` "
    "in MATLAB or Octave, or with numpy.savez"
)
FOREIGN = {
    b"# Created by Octave": "in Octave's text format",
    b"Octave-1-": "in Octave's binary format",
    b"\x1f\x8b": "compressed with gzip",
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
        ran_out = isinstance(error.__cause__ or error, StopIteration)
        cause = "a variable ends early" if ran_out else str(error)[:200] or type(error).__name__
        message = f"{path}: truncated or damaged ({cause}): copy or save it again"
        raise KroSBLError(one_line(message)) from error


def one_line(text: str) -> str:
    """`text` without line breaks and control codes, which a file's names can bring in."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _reader(path: Path) -> tuple[AbstractContextManager[Catalog], bool]:
    if path.is_dir() and (catalog := _folder(path)):
        return nullcontext(catalog), False
    head = _head(path)
    version = head[mat5.HEADER_SIZE - 4 :]
    if head.startswith(NPY_MARK):
        require(
            path.suffix.lower() == ".npy", "a .npy file must be named after its variable: Y.npy"
        )
        return nullcontext(npz.folder_catalog(path.parent)), False
    if head.startswith(ZIP_MARK):
        with zipfile.ZipFile(path) as archive:
            by_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
        return (pt if by_torch else npz).open_catalog(path), False
    if head.startswith(pt.OLD_MARK):
        raise KroSBLError("the file is in torch's format from before 1.6: save it again")
    if (plain := head.startswith(HDF5_MARK)) or version in MAT73_MARKS:
        from krosbl_torch.files import mat73  # h5py is slow to import

        return mat73.open_catalog(path, matlab=not plain), not plain
    if version in MAT5_MARKS:
        return mat5.open_catalog(path), True
    foreign = next((what for mark, what in FOREIGN.items() if head.startswith(mark)), None)
    if head and not foreign and path.suffix.lower() in text.SUFFIXES:
        return nullcontext(lab.log_catalog(path)), False
    require(not lab.TOUCHSTONE.fullmatch(path.suffix), "this is one setting: name its folder")
    what = foreign or ("of an unknown format" if head else "empty")
    raise KroSBLError(f"the file is {what}: {SAVE_AGAIN}")


def _folder(path: Path) -> Catalog:
    arrays = npz.folder_catalog(path)  # two of them can be all the pilots, and any text unrelated
    return arrays if len(arrays) > 1 else lab.folder_catalog(path) | arrays


def _head(path: Path) -> bytes:
    try:
        require(path.exists(), "no such file")
        # A pipe, once opened, could block for ever.
        require(path.is_file(), "not a file, nor a folder of .npy, CSV or Touchstone files")
        with path.open("rb") as file:
            return file.read(mat5.HEADER_SIZE)
    except OSError as error:
        held = " (does another program hold it open?)" * isinstance(error, PermissionError)
        raise KroSBLError(f"cannot be read: {error.strerror}{held}") from error
