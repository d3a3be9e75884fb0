"""NumPy's .npz: a zip archive of .npy files."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from krosbl_torch.errors import require
from krosbl_torch.files.stored import NUMERIC_KINDS, Catalog, Stored, Unusable


@contextmanager
def open_catalog(path: Path) -> Iterator[Catalog]:
    """List the archive's arrays, which can be loaded until the block ends."""
    with zipfile.ZipFile(path) as archive:
        yield {
            member.filename.removesuffix(".npy"): partial(_describe, archive, member)
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }


def _describe(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Stored:
    with archive.open(member) as file:
        short = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(file)
        header_size = file.tell()
    if dtype.hasobject:
        raise Unusable("a pickled Python object, which is never loaded")
    if dtype.kind not in NUMERIC_KINDS:
        raise Unusable("not numeric")

    def load() -> np.ndarray:
        # The archive's checksum is tested only if the member is read to its very end.
        size = header_size + math.prod(shape) * dtype.itemsize
        require(size == member.file_size, f"{member.filename} is damaged: its size is wrong")
        with archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    return Stored(shape, dtype, load)


def save(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write `arrays` as they are."""
    with path.open("wb") as file:  # given a name, NumPy would turn "a.NPZ" into "a.NPZ.npz"
        np.savez(file, **arrays)  # type: ignore[arg-type]
