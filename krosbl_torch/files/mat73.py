"""HDF5: plain, or behind a MAT header as MAT files of version 7.3.

MATLAB stores axes in reverse, complex numbers as records (real, imag), structs and sparse
matrices as groups, and cell arrays as references. For an empty array, it stores the shape in place
of the values. Attributes such as MATLAB_class, MATLAB_sparse and MATLAB_empty mark these cases.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from krosbl_torch.core.errors import require, require_memory
from krosbl_torch.files import stored
from krosbl_torch.files.stored import MAX_DEPTH, NUMERIC_KINDS, Catalog, Fields, Stored, Unusable

# A MAT header is 116 bytes of text, 8 unused bytes, the version, and the mark of the byte order.
HEADER = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
USER_BLOCK_SIZE = 512  # The HDF5 data begin after this many bytes, which hold the MAT header.
# These are the field names under which a complex number may be stored. MATLAB uses the first pair.
COMPLEX_FIELDS = [("real", "imag"), ("re", "im"), ("r", "i")]
# An array is written in slabs of this many entries of its last axis, which is usually the batch.
# Only one slab is then copied at a time for the transposition.
SLAB = 256

# This maps the name of a NumPy type to that of the MATLAB class.
CLASSES = {"float64": "double", "float32": "single", "bool": "logical"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@contextmanager
def open_catalog(raw: BinaryIO, matlab: bool) -> Iterator[Catalog]:
    """List the file's variables and struct fields, which can be loaded until the block ends.

    With `matlab`, the arrays have their axes in MATLAB's order, and else in h5py's. The fields of
    structs and groups get dotted names, such as "cfg.phases".
    """
    # h5py gets the open file `raw`. Given a name, it would fail on another program's lock.
    with h5py.File(raw, "r", locking=False) as file:
        top_groups = (node for key in file if _fields(node := _member(file, key)))
        by_octave = any("OCTAVE_NEW_FORMAT" in node.attrs for node in top_groups)
        require(not by_octave, "the file is in Octave's HDF5 format: save it with `save -v7`")
        # `flatten` descends into structs and groups, and describes the other nodes.
        yield stored.flatten(file["/"], _fields, _describe if matlab else _describe_plain)


def _member(group: h5py.Group, key: str) -> h5py.HLObject:
    """Return a group's member, or None if it is a soft or external HDF5 link.

    MATLAB writes only hard links, and even a soft one can lead to another file.
    """
    return group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None


def _fields(node: h5py.HLObject) -> Fields | None:
    """Return the members of a struct or a group, or None for any other node."""
    if not isinstance(node, h5py.Group) or "MATLAB_sparse" in node.attrs:
        return None
    # Groups such as #refs# are not variables. They hold the contents of MATLAB's cells and objects.
    return ((key, _member(node, key)) for key in node if not key.startswith("#"))


def _describe_plain(node: h5py.HLObject) -> Stored:
    """Describe an array with its axes as h5py shows them, which is the reverse of MATLAB's."""
    array = _describe(node)
    return Stored(array.shape[::-1], array.dtype, lambda: array.load().T)


def _describe(node: h5py.HLObject, depth: int = 0) -> Stored:
    """Describe a dataset, a cell array or a sparse matrix, with its axes in MATLAB's order.

    A cell array becomes one array, with a cell's axes first. `depth` counts the enclosing cell
    arrays, up to `MAX_DEPTH`. Raise `Unusable` for any other kind of node.
    """
    if node is None:
        raise Unusable("a link, which is never followed")
    if "MATLAB_sparse" in node.attrs:
        return _describe_sparse(node)
    matlab_class = node.attrs.get("MATLAB_class", "")
    is_bytes = isinstance(matlab_class, bytes)
    matlab_class = matlab_class.decode("latin-1") if is_bytes else str(matlab_class)
    if not isinstance(node, h5py.Dataset) or matlab_class not in {"", "cell", *CLASSES.values()}:
        raise Unusable("not numeric")
    if node.external or node.is_virtual:
        raise Unusable("stored in another file, which is never opened")
    if "MATLAB_empty" in node.attrs:
        shape = tuple(_read_whole(node).ravel().tolist())
        return Stored(shape, np.dtype(float), partial(np.zeros, shape))
    if h5py.check_ref_dtype(node.dtype) is h5py.Reference and depth < MAX_DEPTH:
        cells = [_describe(node.file[cell], depth + 1) for cell in _read_whole(node).flat]
        return stored.stack_cells(cells, grid=node.shape[::-1])  # the cell array's MATLAB shape
    shape = node.shape[::-1]
    if node.dtype.kind in NUMERIC_KINDS:
        return Stored(shape, node.dtype, lambda: node[...].T)
    if node.dtype.names not in COMPLEX_FIELDS:
        raise Unusable("not numeric")
    is_single = node.dtype[0].newbyteorder("=") == np.float32
    dtype = np.dtype(np.complex64 if is_single else np.complex128)

    def load() -> np.ndarray:
        values = np.empty(node.shape, dtype)
        node.read_direct(_as_records(values, node.dtype.names))
        return values.T

    return Stored(shape, dtype, load)


def _read_whole(node: h5py.Dataset) -> np.ndarray:
    """Read an empty array's shape or a cell array's references, if there is memory for them.

    They are needed to describe the array, so they are read before the caller can check its size.
    """
    python_object_size = 64  # an allowance in bytes, as each entry becomes a Python object
    require_memory(node.size * python_object_size, node.name, "split it over several files")
    return node[()]


def _describe_sparse(group: h5py.Group) -> Stored:
    """Describe a sparse matrix, which MATLAB stores by columns.

    `jc` holds the start of each column, `ir` the row of each entry, and `data` its value. The
    attribute MATLAB_sparse is the number of rows.
    """
    starts = _describe(_member(group, "jc"))
    shape = (int(group.attrs["MATLAB_sparse"]), starts.shape[0] - 1)
    if "data" not in group:  # The matrix is all zero.
        return Stored(shape, np.dtype(float), partial(np.zeros, shape))
    rows, values = (_describe(_member(group, key)) for key in ("ir", "data"))
    # Only the full matrix's size is checked against memory, so its parts must not exceed it.
    longest = max(math.prod(part.shape) for part in (rows, values))
    require(longest <= math.prod(shape), "a sparse matrix is damaged")
    parts = (rows, starts, values)
    return Stored(shape, values.dtype, lambda: stored.densify(shape, *(p.load() for p in parts)))


def _as_records(values: np.ndarray, fields: tuple[str, str] = COMPLEX_FIELDS[0]) -> np.ndarray:
    """View complex `values` as records of two real `fields`. Real values stay as they are."""
    record = [(field, values.real.dtype) for field in fields]
    return values.view(record) if np.iscomplexobj(values) else values


def save(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write `arrays`, each of two axes or more, as a MAT file in which MATLAB sees those shapes."""
    with h5py.File(path, "w", userblock_size=USER_BLOCK_SIZE, locking=False) as file:
        for name, array in arrays.items():
            if array.size:
                records = _as_records(array.T)
                node = file.create_dataset(name, records.shape, records.dtype)
                for start in range(0, len(records), SLAB):
                    node[start : start + SLAB] = records[start : start + SLAB]
            else:
                node = file.create_dataset(name, data=np.array(array.shape, np.uint64))
                node.attrs["MATLAB_empty"] = np.uint8(1)
            node.attrs["MATLAB_class"] = np.bytes_(CLASSES[array.real.dtype.name])
    with path.open("r+b") as raw:
        raw.write(HEADER)
