"""MAT files of level 5, which MATLAB and Octave write with `save -v6` and `save -v7`.

We use SciPy to write them, but not to read them. Its reader does not check the file's tags, so one
damaged byte can crash the interpreter, and it must load a whole struct to list the fields.

After a 128-byte header the file is a run of elements, each a tag (type, size) and its data.
A matrix is an element whose data are elements: flags, shape, name, and then its contents.
In this file, "element" always has that meaning, and "matrix" is any MATLAB value, even a struct.
"""

import math
import struct
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import BinaryIO, NamedTuple

import numpy as np

from krosbl_torch.files import stored
from krosbl_torch.files.stored import MAX_DEPTH, Catalog, Fields, Shape, Stored, Unusable

BLOCK = 2**16  # bytes that are read, or decompressed, at a time
HEADER_SIZE = 128
MAX_VARIABLE_SIZE = 2**31 - 2**10  # MATLAB's limit in bytes less the tags, for `write.py`
# A shape, a name, or all of a struct's field names may take this many bytes. The limit keeps a
# damaged size from causing a huge read.
MAX_LABEL_SIZE = 2**20

# The codes below are those of the MAT-file format. These are types of element, and `TYPES` maps
# the numeric ones to NumPy's types.
INT32, MATRIX, COMPRESSED = 5, 14, 15
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}

# These are classes of matrix. The numeric ones have consecutive codes from SPARSE on, which
# `CLASSES` maps to NumPy's types.
CELL, STRUCT, SPARSE, DOUBLE, OPAQUE = 1, 2, 5, 6, 17
CLASSES = dict(
    enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], SPARSE)
)
# These are bits in a matrix's flags, whose lowest byte is its class.
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200


class Stream:
    """The `size` bytes of `file` from `start` on, which can be read at any offset."""

    def __init__(self, file: BinaryIO, start: int, size: int) -> None:
        self.file, self.start, self.size = file, start, size
        self.loaded = False  # whether an array was loaded from it, so its checksum must be tested

    def read(self, offset: int, count: int) -> bytes | bytearray:
        """Return exactly `count` bytes from `offset` on."""
        _expect(offset + count <= self.size, "a variable ends early")
        self.file.seek(self.start + offset)
        return self.file.read(count)


class Compressed(Stream):
    """A zlib stream, decompressed only as far as it is read. What is skipped is not kept."""

    # This is the offset in the decompressed data. It begins beyond any real offset, so that the
    # first read creates the decompressor. `consumed` then counts the compressed bytes read.
    position = sys.maxsize

    def read(self, offset: int, count: int) -> bytearray:
        """Return exactly `count` bytes of the decompressed data, from `offset` on."""
        if offset < self.position:  # zlib cannot go back
            self.inflater, self.position, self.consumed = zlib.decompressobj(), 0, 0
        while self.position < offset:
            self.inflate(offset - self.position)
        data = bytearray()
        while len(data) < count:
            data += self.inflate(count - len(data))
        return data

    def inflate(self, max_bytes: int) -> bytes:
        """Decompress up to `max_bytes` further bytes."""
        _expect(not self.inflater.eof, "a variable ends early")
        if not (packed := self.inflater.unconsumed_tail):
            packed = bytes(super().read(self.consumed, min(BLOCK, self.size - self.consumed)))
            self.consumed += len(packed)
        data = self.inflater.decompress(packed, min(max_bytes, BLOCK))
        _expect(bool(data or packed or self.inflater.eof), "a variable ends early")
        self.position += len(data)
        return data


class Element(NamedTuple):
    """A tag, and where its data lie."""

    stream: Stream
    order: str  # the byte order: "<" for little-endian, or ">"
    type: int  # the code of the data's type, such as MATRIX or a key of `TYPES`
    start: int  # the offset of the data in `stream`, after the tag
    size: int  # the length of the data in bytes, without padding

    def children(self) -> Iterator["Element"]:
        """Yield the elements that make up this one's data."""
        offset, end = self.start, self.start + self.size
        while offset < end:
            (word,) = struct.unpack(self.order + "I", self.stream.read(offset, 4))
            # A tag is normally two 32-bit words, the type and the size. A small element instead has
            # its size in the upper half of the first word, and its data in the second word.
            if word >> 16:
                yield self._replace(type=word & 0xFFFF, start=offset + 4, size=word >> 16)
                offset += 8
            else:
                (size,) = struct.unpack(self.order + "I", self.stream.read(offset + 4, 4))
                yield self._replace(type=word, start=offset + 8, size=size)
                # Data are padded to a multiple of eight bytes, unless they are compressed.
                offset += 8 + size + (0 if word == COMPRESSED else -size % 8)

    def label(self) -> bytes:
        """Return the data of a short element, such as a matrix's name or shape."""
        _expect(self.size <= MAX_LABEL_SIZE, "a name or shape is too long")
        return bytes(self.stream.read(self.start, self.size))

    def integers(self) -> Shape:
        """Return the data of a short element as 32-bit integers."""
        return tuple(np.frombuffer(self.label(), self.order + "u4").tolist())

    def numbers(self, max_count: int) -> np.ndarray:
        """Return up to `max_count` numbers in their stored type.

        That type may be narrower than the matrix's class: MATLAB stores small integers as bytes.
        """
        _expect(self.type in TYPES, "numbers are of an unknown type")
        dtype = np.dtype(self.order + TYPES[self.type])
        size = min(self.size, max_count * dtype.itemsize)
        return np.frombuffer(self.stream.read(self.start, size), dtype)


class Matrix(NamedTuple):
    """The header of a matrix element, and its contents, which can be iterated once."""

    kind: int  # the code of its MATLAB class
    flags: int  # the bits such as COMPLEX_FLAG
    shape: Shape
    name: str
    contents: Iterator[Element]


class Cells(NamedTuple):
    """The cells of a cell array, or the values of one field in an array of structs."""

    elements: list[Element]
    shape: Shape  # that of the cell array, or of the array of structs


@contextmanager
def open_catalog(file: BinaryIO, size: int) -> Iterator[Catalog]:
    """List the variables and struct fields of a file of `size` bytes. Load them inside `with`."""
    whole = Stream(file, 0, size)
    variables = {}
    # The header ends in the 16-bit number "MI", which a little-endian machine writes as "IM".
    order = "<" if whole.read(HEADER_SIZE - 2, 2) == b"IM" else ">"
    # The file's body is treated as one element, whose children are the variables. Its type is
    # never read.
    body = Element(whole, order, type=0, start=HEADER_SIZE, size=size - HEADER_SIZE)
    for element in body.children():
        _expect(element.start + element.size <= size, "the file ends inside a variable")
        if element.type == COMPRESSED:
            # The decompressed data hold a single element, which is the variable's matrix.
            packed = Compressed(file, element.start, element.size)
            element = next(element._replace(stream=packed, start=0).children())
        if name := _matrix(element).name:  # MATLAB's internal data have no name.
            variables[name] = element
    # `flatten` lists a struct's fields under dotted names, such as "cfg.phases".
    yield stored.flatten(variables, _fields, _describe)
    for stream in (element.stream for element in variables.values()):
        while isinstance(stream, Compressed) and stream.loaded and not stream.inflater.eof:
            stream.inflate(BLOCK)  # zlib tests its checksum at the end of the stream


def _expect(condition: bool, problem: str) -> None:
    """Raise an error that `damage.decoding` reports as a damaged file."""
    if not condition:
        raise ValueError(problem)


def _matrix(element: Element) -> Matrix:
    """Read the header of a matrix element, and leave its contents unread."""
    _expect(element.type == MATRIX, "a variable has an unknown tag")
    children = element.children()
    if element.size == 0:  # a cell or field that was never assigned
        return Matrix(DOUBLE, 0, (0, 0), "", children)
    flags = next(children).integers()[0]
    kind = flags & 0xFF
    shape = () if kind == OPAQUE else next(children).integers()  # An opaque object stores no shape.
    return Matrix(kind, flags, shape, next(children).label().decode("latin-1"), children)


def _fields(node: dict[str, Element] | Element | Cells) -> Fields | None:
    """Return the (name, node) pairs of a struct or of the file's variables, and else None.

    A node is the dict of all variables, or the value of one variable or field. In an array of
    structs, each field becomes the `Cells` of its values in all the structs.
    """
    if isinstance(node, dict):
        return node.items()
    if isinstance(node, Cells) or (matrix := _matrix(node)).kind != STRUCT:
        return None
    # The fields' names are padded with zero bytes to one width. Their values follow, for one struct
    # of the array after another.
    (width,) = next(matrix.contents).integers()
    padded_names = next(matrix.contents).label().decode("latin-1")
    names = [
        padded_names[start : start + width].split("\0")[0]
        for start in range(0, len(padded_names), width or 1)
    ]
    struct_count = math.prod(matrix.shape)
    values = list(islice(matrix.contents, struct_count * len(names)))
    _expect(len(values) == struct_count * len(names), "a struct lacks fields")
    cells = (Cells(values[index :: len(names)], matrix.shape) for index in range(len(names)))
    return zip(names, values if struct_count == 1 else cells, strict=True)


def _describe(node: Element | Cells, depth: int = 0) -> Stored:
    """Describe a numeric or sparse matrix, or a cell array of them, without loading it.

    A cell array becomes one array, with a cell's axes first. `depth` counts the enclosing cell
    arrays. Raise `Unusable` for any other kind of value.
    """
    if isinstance(node, Cells):
        return stored.stack_cells([_describe(cell, depth) for cell in node.elements], node.shape)
    kind, flags, shape, _, contents = _matrix(node)
    if kind == CELL and depth < MAX_DEPTH:
        return _describe(Cells(list(islice(contents, math.prod(shape))), shape), depth + 1)
    if kind not in CLASSES:
        raise Unusable("not numeric")
    dtype = np.dtype(CLASSES[kind])
    if flags & COMPLEX_FLAG:
        dtype = np.dtype(np.complex64 if dtype == np.float32 else np.complex128)
    logical = flags & LOGICAL_FLAG
    # Octave labels a sparse logical matrix as a full one. It is recognised by its first element,
    # which holds row indices of the type INT32, where a full logical matrix has bytes.
    sparse = kind == SPARSE or (logical and any(e.type == INT32 for e in islice(contents, 1)))

    def load() -> np.ndarray:
        node.stream.loaded = True
        matrix = _matrix(node)
        if not sparse:
            return _values(matrix, dtype, math.prod(shape)).reshape(shape, order="F")
        # A sparse matrix is stored by columns: the row of each entry, the index of each column's
        # first entry (followed by the number of entries), and then the values.
        rows = next(matrix.contents).numbers(math.prod(shape))
        starts = next(matrix.contents).numbers(shape[1] + 1)
        count = min(int(starts[-1]), len(rows))
        # MATLAB tags a logical matrix's bytes as doubles. Its entries can only be ones.
        values = np.ones(count) if logical else _values(matrix, dtype, count)
        return stored.densify(shape, rows, starts, values)  # the full matrix

    return Stored(shape, dtype, load)


def _values(matrix: Matrix, dtype: np.dtype, count: int) -> np.ndarray:
    """Read the next `count` values: their real parts, followed by any imaginary ones."""
    values = np.empty(count, dtype)
    # A sparse matrix may store more numbers than it uses. In a full one a surplus means damage, so
    # one more number is requested to detect it.
    max_count = count if matrix.kind == SPARSE else count + 1
    if count:
        for part in (values.real, values.imag) if dtype.kind == "c" else (values,):
            numbers = next(matrix.contents).numbers(max_count)
            _expect(len(numbers) == count, "an array's size and shape disagree")
            with np.errstate(invalid="raise"):  # NaN in an integer matrix means damage.
                part[:] = numbers
    return values
