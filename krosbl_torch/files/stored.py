"""The interface of every file format: named arrays whose size is known before they are loaded."""

import logging
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require

Shape = tuple[int, ...]
# This maps some of the library's names to the file's, or to None to leave that variable out.
Names = Mapping[str, str | None]
Fields = Iterable[tuple[Any, Any]]  # the names and values in a struct, a dict or an HDF5 group

LOGGER = logging.getLogger("krosbl_torch")  # the commands print what is logged here
# Nested structs and cell arrays are followed only to this depth, which bounds the recursion.
MAX_DEPTH = 4
NUMERIC_KINDS = "biufc"  # NumPy's codes for boolean, integer, unsigned, real and complex types
TABLE = "table"  # text with a row, or a column, for each setting
SWEEP = "sweep"  # traces (F, K_I), from a folder with a file for each setting


class Gaps(NamedTuple):
    """What was empty in a table, and is therefore not among its values."""

    # For each line that holds only separators, this is the number of rows of values above it.
    rows: tuple[int, ...] = ()
    # If a table without column titles has an empty column after its numbers, this is that column's
    # number, counted from 1. Otherwise it is 0.
    last_column: int = 0


class Stored(NamedTuple):
    """A numeric array in an open file, with its axes in the order of the program that saved it."""

    shape: Shape
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    cell_shape: Shape = ()  # the shape of one cell, if the array stacks a MATLAB cell array
    kind: str = ""  # TABLE or SWEEP for an array from text, and "" for one from a binary file
    gaps: Gaps = Gaps()


# Keys are names such as "Y" or "cfg.phases". A value describes its array when called, or raises
# `Unusable`, so that variables nobody asks for cost nothing and can be of any kind.
Catalog = dict[str, Callable[[], Stored]]


class Unusable(KroSBLError):
    """A variable that is no numeric array. The message says what it is instead."""


def in_memory(values: np.ndarray, kind: str = "") -> Stored:
    """Describe an array that is already loaded."""
    return Stored(values.shape, values.dtype, lambda: values, kind=kind)


def flatten(
    root: Any, fields: Callable[[Any], Fields | None], describe: Callable[[Any], Stored]
) -> Catalog:
    """List the leaves of nested structs under dotted names, such as "cfg.phases".

    fields(node) gives the fields of a struct, and None for a leaf. describe(node) describes a leaf,
    and is called only when that entry of the catalog is called.
    """
    # Each struct is entered only once, because a dict or an HDF5 group can contain itself.
    entered: set[Hashable] = set()

    def leaves(node: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
        """Yield the dotted name and the node of each leaf under `node`, whose names are `path`."""
        children = fields(node) if len(path) <= MAX_DEPTH else None
        key = node if isinstance(node, Hashable) else id(node)
        if children is None or key in entered:
            yield ".".join(path), node
        else:
            entered.add(key)
            for name, child in children:
                yield from leaves(child, (*path, str(name)))

    return {name: partial(describe, node) for name, node in leaves(root, ())}


def show(shape: Sequence[object]) -> str:
    """Format a shape, or the names of its axes, as in 16×6×10."""
    return "×".join(map(str, shape)) or "a scalar"


def squeezed(shape: Shape) -> Shape:
    """Return `shape` without its axes of size 1."""
    return tuple(size for size in shape if size != 1)


def stack_cells(cells: Sequence[Stored], grid: Shape) -> Stored:
    """View a cell array as one array: first the axes of a cell, then those of the `grid`.

    `grid` is the cell array's own shape, and `cells` are its entries in MATLAB's column-major
    order. The grid's axes of size 1 are dropped, so a grid of 1×K or K×1 adds a single axis of K.
    """
    if len({cell.shape for cell in cells}) != 1:
        raise Unusable("a cell array that is empty or whose cells differ in size")
    cell_shape = cells[0].shape
    shape = cell_shape + squeezed(grid)
    dtype = np.result_type(*{cell.dtype for cell in cells})

    def load() -> np.ndarray:
        columns = np.empty((math.prod(cell_shape), len(cells)), dtype, order="F")
        for index, cell in enumerate(cells):
            columns[:, index] = cell.load().ravel(order="F")
        return columns.reshape(shape, order="F")

    return Stored(shape, dtype, load, cell_shape)


def densify(shape: Shape, rows: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the dense form of a matrix that is stored in compressed sparse columns (CSC).

    Entry i has the value `values[i]` and lies in the row `rows[i]`. Column j holds the entries from
    `starts[j]` up to, but not including, `starts[j + 1]`.
    """
    in_range = len(starts) == shape[1] + 1 and starts.min() == 0 and starts.max() <= len(values)
    require(in_range, "a sparse matrix is damaged")
    counts = starts[1:].astype(int) - starts[:-1].astype(int)
    columns = np.repeat(np.arange(shape[1]), counts)
    dense = np.zeros(shape, values.dtype)
    dense[rows[: len(columns)], columns] = values[: len(columns)]
    return dense
