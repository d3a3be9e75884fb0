"""NumPy's .npy files, one for each variable: in a folder, or zipped as a .npz."""

import math
import zipfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from krosbl_torch.core.errors import require
from krosbl_torch.files.stored import NUMERIC_KINDS, Catalog, Stored, Unusable


def catalog(archive: zipfile.ZipFile) -> Catalog:
    """List the archive's arrays, which can be loaded while it is open."""
    return {
        name.removesuffix(".npy"): partial(_describe, partial(archive.open, name), name, size)
        for name, size in ((member.filename, member.file_size) for member in archive.infolist())
        if name.endswith(".npy")
    }


def folder_catalog(folder: Path) -> Catalog:
    """List the folder's .npy files, each under its name without the suffix."""
    return {
        path.stem: partial(_describe, partial(path.open, "rb"), path.name, path.stat().st_size)
        for path in sorted(folder.iterdir())
        if path.suffix.lower() == ".npy" and path.is_file()
    }


def _describe(opened: Callable[[], IO[Any]], name: str, file_size: int) -> Stored:
    """Describe a .npy file of `file_size` bytes from its header.

    `opened()` opens the file anew, and `name` is for messages. Raise `Unusable` if the file holds
    no numeric array.
    """
    with opened() as file:
        is_version_1 = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, _fortran_order, dtype = read_header(file)
        header_size = file.tell()
    if dtype.hasobject:
        raise Unusable("a pickled Python object, which is never loaded")
    if dtype.kind not in NUMERIC_KINDS:
        raise Unusable("not numeric")

    def load() -> np.ndarray:
        # An archive's checksum is tested only if the member is read to its very end, so the
        # array must fill its whole .npy file.
        size = header_size + math.prod(shape) * dtype.itemsize
        require(size == file_size, f"{name} is damaged: its size is wrong")
        with opened() as file:
            return npy.read_array(file, allow_pickle=False)

    return Stored(shape, dtype, load)


def save(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write `arrays` to an uncompressed .npz file, with their axes and types unchanged."""
    with path.open("wb") as file:  # given a name, NumPy would turn "a.NPZ" into "a.NPZ.npz"
        np.savez(file, **arrays)  # type: ignore[arg-type]
