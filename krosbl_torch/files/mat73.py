"""HDF5: plain, or behind a MAT header as MAT files of version 7.3.

MATLAB stores axes in reverse, complex numbers as records (real, imag), structs and sparse
matrices as groups, and cell arrays as references. An empty array holds its own shape.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from krosbl_torch.core.errors import require, require_memory
from krosbl_torch.files.stored import (
    MAX_DEPTH,
    NUMERIC_KINDS,
    Catalog,
    Stored,
    Unusable,
    densify,
    stack_cells,
)

HEADER = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
USER_BLOCK_SIZE = 512
FIELDS = [("real", "imag"), ("re", "im"), ("r", "i")]  # of a complex number; MATLAB's first
SLAB = 256  # channels written at a time, so that transposing them takes little memory

CLASSES = {"float64": "double", "float32": "single", "bool": "logical"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@contextmanager
def open_catalog(path: Path, matlab: bool) -> Iterator[Catalog]:
    """List the file's variables and struct fields, which can be loaded until the block ends."""
    # Given a name, HDF5 would quarrel over locks with whoever else has the file open.
    with path.open("rb") as raw, h5py.File(raw, "r", locking=False) as file:
        by_octave = any(
            _is_struct(file, key) and "OCTAVE_NEW_FORMAT" in file[key].attrs for key in file
        )
        require(not by_octave, "the file is in Octave's HDF5 format: save it with `save -v7`")
        catalog = _entries("", file, set())
        yield catalog if matlab else {key: partial(_as_stored, of) for key, of in catalog.items()}


def _as_stored(describe: Callable[[], Stored]) -> Stored:
    """An array with its axes as h5py shows them, which is the reverse of MATLAB's."""
    stored = describe()
    return Stored(stored.shape[::-1], stored.dtype, lambda: stored.load().T)


def _entries(prefix: str, group: h5py.Group, seen: set[h5py.Group]) -> Catalog:
    seen.add(group)  # HDF5 lets a group contain itself
    catalog: Catalog = {}
    for key in group:
        if key.startswith("#"):  # MATLAB's own stores, of cells' contents and of objects
            continue
        if _is_struct(group, key) and group[key] not in seen and prefix.count(".") < MAX_DEPTH:
            catalog |= _entries(f"{prefix}{key}.", group[key], seen)
        else:
            catalog[prefix + key] = partial(_describe_member, group, key)
    return catalog


def _is_struct(group: h5py.Group, key: str) -> bool:
    return (
        _is_local(group, key)
        and isinstance(group[key], h5py.Group)
        and "MATLAB_sparse" not in group[key].attrs
    )


def _is_local(group: h5py.Group, key: str) -> bool:
    # MATLAB writes hard links only, and even a soft one can lead through another file.
    return isinstance(group.get(key, getlink=True), h5py.HardLink)


def _describe_member(group: h5py.Group, key: str) -> Stored:
    if not _is_local(group, key):
        raise Unusable("a link, which is never followed")
    return _describe(group[key])


def _describe(node: h5py.HLObject, depth: int = 0) -> Stored:
    if "MATLAB_sparse" in node.attrs:
        return _describe_sparse(node)
    if not isinstance(node, h5py.Dataset) or _class(node) not in {"", "cell", *CLASSES.values()}:
        raise Unusable("not numeric")
    if node.external or node.is_virtual:
        raise Unusable("stored in another file, which is never opened")
    if "MATLAB_empty" in node.attrs:
        shape = tuple(_read_whole(node).ravel().tolist())
        return Stored(shape, np.dtype(float), partial(np.zeros, shape))
    if h5py.check_ref_dtype(node.dtype) is h5py.Reference and depth < MAX_DEPTH:
        cells = [_describe(node.file[cell], depth + 1) for cell in _read_whole(node).flat]
        return stack_cells(cells, node.shape[::-1])
    return _describe_numbers(node)


def _class(node: h5py.Dataset) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def _read_whole(node: h5py.Dataset) -> np.ndarray:
    """Read a dataset that is needed to describe an array, ahead of the check on its size."""
    python_object_size = 64
    require_memory(node.size * python_object_size, node.name, "split it over several files")
    return node[()]


def _describe_numbers(node: h5py.Dataset) -> Stored:
    shape = node.shape[::-1]
    if node.dtype.kind in NUMERIC_KINDS:
        return Stored(shape, node.dtype, lambda: node[...].T)
    if node.dtype.names not in FIELDS:
        raise Unusable("not numeric")
    single = node.dtype[0].newbyteorder("=") == np.float32
    dtype = np.dtype(np.complex64 if single else np.complex128)

    def load() -> np.ndarray:
        values = np.empty(node.shape, dtype)
        node.read_direct(_as_records(values, node.dtype.names))
        return values.T

    return Stored(shape, dtype, load)


def _describe_sparse(group: h5py.Group) -> Stored:
    starts = _describe_member(group, "jc")
    shape = (int(group.attrs["MATLAB_sparse"]), starts.shape[0] - 1)
    if "data" not in group:
        return Stored(shape, np.dtype(float), partial(np.zeros, shape))
    rows, values = _describe_member(group, "ir"), _describe_member(group, "data")
    # Only the full matrix's size is checked against memory, so its parts must not exceed it.
    longest = max(math.prod(part.shape) for part in (rows, values))
    require(longest <= math.prod(shape), "a sparse matrix is damaged")
    return Stored(
        shape, values.dtype, lambda: densify(shape, rows.load(), starts.load(), values.load())
    )


def _as_records(values: np.ndarray, fields: tuple[str, str] = FIELDS[0]) -> np.ndarray:
    """View complex `values` as MATLAB's records. Real ones stay as they are."""
    record = [(field, values.real.dtype) for field in fields]
    return values.view(record) if np.iscomplexobj(values) else values


def save(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write `arrays`, each of two axes or more."""
    with h5py.File(path, "w", userblock_size=USER_BLOCK_SIZE, locking=False) as file:
        for name, array in arrays.items():
            node = (_save_values if array.size else _save_empty)(file, name, array)
            node.attrs["MATLAB_class"] = np.bytes_(CLASSES[array.real.dtype.name])
    with path.open("r+b") as raw:
        raw.write(HEADER)


def _save_values(file: h5py.File, name: str, array: np.ndarray) -> h5py.Dataset:
    records = _as_records(array.T)
    node = file.create_dataset(name, records.shape, records.dtype)
    for start in range(0, len(records), SLAB):
        node[start : start + SLAB] = records[start : start + SLAB]
    return node


def _save_empty(file: h5py.File, name: str, array: np.ndarray) -> h5py.Dataset:
    node = file.create_dataset(name, data=np.array(array.shape, np.uint64))
    node.attrs["MATLAB_empty"] = np.uint8(1)
    return node
