"""MAT files of level 5, which MATLAB and Octave write with `save -v6` and `save -v7`.

SciPy writes them for us, but does not read them: its compiled reader trusts the file's tags,
so that one damaged byte can crash the interpreter, and it cannot size or skip a struct's fields.

After a 128-byte header the file is a run of elements, each a tag (type, size) and its data.
A matrix is an element whose data are elements: flags, shape, name, and then its contents.
"""

import math
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from krosbl_torch.files.stored import (
    MAX_DEPTH,
    Catalog,
    Shape,
    Stored,
    Unusable,
    densify,
    stack_cells,
)
from krosbl_torch.files.streams import Inflated, Plain

HEADER_SIZE = 128
MAX_VARIABLE_SIZE = 2**31 - 2**10  # MATLAB's limit, less room for the tags
MAX_LABEL_SIZE = 2**20  # of a shape, a name, or all of a struct's field names

INT32, MATRIX, COMPRESSED = 5, 14, 15
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}

CELL, STRUCT, SPARSE, DOUBLE, OPAQUE = 1, 2, 5, 6, 17
CLASSES = dict(
    enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], SPARSE)
)
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200


class Element(NamedTuple):
    """A tag, and where its data lie."""

    stream: Plain | Inflated
    order: str  # "<" or ">"
    type: int
    start: int
    size: int

    def children(self) -> Iterator["Element"]:
        """The elements that make up this one's data."""
        offset, end = self.start, self.start + self.size
        while offset < end:
            (word,) = struct.unpack(self.order + "I", self.stream.read(offset, 4))
            if word >> 16:  # up to four bytes of data share eight with their tag
                yield self._replace(type=word & 0xFFFF, start=offset + 4, size=word >> 16)
                offset += 8
            else:
                (size,) = struct.unpack(self.order + "I", self.stream.read(offset + 4, 4))
                yield self._replace(type=word, start=offset + 8, size=size)
                offset += 8 + size + (0 if word == COMPRESSED else -size % 8)

    def label(self) -> bytes:
        """The data of an element that describes a matrix, and so is short."""
        _expect(self.size <= MAX_LABEL_SIZE, "a name or shape is too long")
        return bytes(self.stream.read(self.start, self.size))

    def integers(self) -> Shape:
        """The label as 32-bit integers."""
        return tuple(np.frombuffer(self.label(), self.order + "u4").tolist())

    def numbers(self, most: int) -> np.ndarray:
        """The first `most` numbers, in the type they are packed in: often not their class's."""
        _expect(self.type in TYPES, "numbers are of an unknown type")
        dtype = np.dtype(self.order + TYPES[self.type])
        size = min(self.size, most * dtype.itemsize)
        return np.frombuffer(self.stream.read(self.start, size), dtype)


class Matrix(NamedTuple):
    """The head of a matrix element, and its contents, which can be walked once."""

    flags: int
    shape: Shape
    name: str
    contents: Iterator[Element]

    @property
    def kind(self) -> int:
        """The code of the MATLAB class."""
        return self.flags & 0xFF


@contextmanager
def open_catalog(path: Path) -> Iterator[Catalog]:
    """List the file's variables and struct fields, which can be loaded until the block ends."""
    with path.open("rb") as file:
        catalog: Catalog = {}
        loaded: set[Plain | Inflated] = set()
        for variable in _variables(file, path.stat().st_size):
            if name := _matrix(variable).name:  # MATLAB's own workspace for objects has none
                catalog |= _entries(name, variable, loaded)
        yield catalog
        for stream in loaded:
            if isinstance(stream, Inflated):
                stream.verify()


def _expect(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _variables(file: BinaryIO, size: int) -> Iterator[Element]:
    whole = Plain(file, 0, size)
    order = "<" if whole.read(HEADER_SIZE - 2, 2) == b"IM" else ">"
    for element in Element(whole, order, 0, HEADER_SIZE, size - HEADER_SIZE).children():
        _expect(element.start + element.size <= size, "the file ends inside a variable")
        if element.type == COMPRESSED:
            stream = Inflated(Plain(file, element.start, element.size))
            yield next(element._replace(stream=stream, start=0).children())
        else:
            yield element


def _matrix(element: Element) -> Matrix:
    _expect(element.type == MATRIX, "a variable has an unknown tag")
    parts = element.children()
    if element.size == 0:  # a cell or field that was never assigned
        return Matrix(DOUBLE, (0, 0), "", parts)
    flags = next(parts).integers()[0]
    shape = () if flags & 0xFF == OPAQUE else next(parts).integers()
    return Matrix(flags, shape, next(parts).label().decode("latin-1"), parts)


def _entries(name: str, element: Element, loaded: set[Plain | Inflated]) -> Catalog:
    """The catalog of one variable: itself, or its fields if it is a struct."""
    matrix = _matrix(element)
    if matrix.kind != STRUCT or name.count(".") >= MAX_DEPTH:
        return {name: partial(_describe, element, loaded)}
    (width,) = next(matrix.contents).integers()
    packed = next(matrix.contents).label().decode("latin-1")
    fields = [packed[at : at + width].split("\0")[0] for at in range(0, len(packed), width or 1)]
    count = math.prod(matrix.shape)
    values = list(islice(matrix.contents, count * len(fields)))
    _expect(len(values) == count * len(fields), "a struct lacks fields")
    catalog: Catalog = {}
    for index, field in enumerate(fields):
        if count == 1:
            catalog |= _entries(f"{name}.{field}", values[index], loaded)
        else:
            cells = values[index :: len(fields)]
            catalog[f"{name}.{field}"] = partial(_describe_cells, cells, matrix.shape, loaded)
    return catalog


def _describe(element: Element, loaded: set[Plain | Inflated], depth: int = 0) -> Stored:
    matrix = _matrix(element)
    if matrix.kind == CELL and depth < MAX_DEPTH:
        cells = list(islice(matrix.contents, math.prod(matrix.shape)))
        return _describe_cells(cells, matrix.shape, loaded, depth + 1)
    if matrix.kind not in CLASSES:
        raise Unusable("not numeric")
    dtype = np.dtype(CLASSES[matrix.kind])
    if matrix.flags & COMPLEX_FLAG:
        dtype = np.dtype(np.complex64 if dtype == np.float32 else np.complex128)
    sparse = _is_sparse(matrix)

    def load() -> np.ndarray:
        loaded.add(element.stream)
        return (_load_sparse if sparse else _load_full)(_matrix(element), dtype)

    return Stored(matrix.shape, dtype, load)


def _describe_cells(
    cells: list[Element], grid: Shape, loaded: set[Plain | Inflated], depth: int = 0
) -> Stored:
    return stack_cells([_describe(cell, loaded, depth) for cell in cells], grid)


def _is_sparse(matrix: Matrix) -> bool:
    if matrix.kind != SPARSE and matrix.flags & LOGICAL_FLAG:
        # Octave labels a sparse logical matrix as a full one. Its row indices give it away.
        return any(first.type == INT32 for first in islice(matrix.contents, 1))
    return matrix.kind == SPARSE


def _load_full(matrix: Matrix, dtype: np.dtype) -> np.ndarray:
    return _values(matrix, dtype, math.prod(matrix.shape)).reshape(matrix.shape, order="F")


def _load_sparse(matrix: Matrix, dtype: np.dtype) -> np.ndarray:
    rows = next(matrix.contents).numbers(math.prod(matrix.shape))
    starts = next(matrix.contents).numbers(matrix.shape[1] + 1)
    count = min(int(starts[-1]), len(rows))
    # MATLAB tags a logical matrix's bytes as doubles. Its entries can only be ones.
    values = np.ones(count) if matrix.flags & LOGICAL_FLAG else _values(matrix, dtype, count)
    return densify(matrix.shape, rows, starts, values)


def _values(matrix: Matrix, dtype: np.dtype, count: int) -> np.ndarray:
    """The next `count` values: their real parts, followed by any imaginary ones."""
    values = np.empty(count, dtype)
    # A sparse matrix may have room to spare. In a full one, a further number means damage.
    most = count if matrix.kind == SPARSE else count + 1
    if count:
        for part in (values.real, values.imag) if dtype.kind == "c" else (values,):
            numbers = next(matrix.contents).numbers(most)
            _expect(len(numbers) == count, "an array's size and shape disagree")
            with np.errstate(invalid="raise"):  # NaN in a class of integers
                part[:] = numbers
    return values


def save(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write `arrays`, each of two axes or more and below `MAX_VARIABLE_SIZE`."""
    from scipy.io import savemat

    with path.open("wb") as file:
        savemat(file, arrays)
