"""What every format offers: named arrays whose size is known before they are loaded."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require

Shape = tuple[int, ...]

MAX_DEPTH = 4  # of structs in structs and cells in cells
NUMERIC_KINDS = "biufc"
TABLE, SWEEP = "table", "sweep"  # text whose rows or columns are settings; (F, K_I) from a folder


class Stored(NamedTuple):
    """A numeric array in an open file, with its axes as the file's author saw them."""

    shape: Shape
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    cell_shape: Shape = ()  # of one cell, if the array is a view of a cell array
    kind: str = ""  # TABLE or SWEEP, whose axes are not those of an array


# Keys are names such as "Y" or "cfg.phases". A value describes its array when called, or raises
# `Unusable`, so that variables nobody asks for cost nothing and can be of any kind.
Catalog = dict[str, Callable[[], Stored]]


class Unusable(KroSBLError):
    """A variable that is no numeric array. The message says what it is instead."""


def show(shape: Sequence[object]) -> str:
    """A shape, or the names of its axes, as in 16×6×10."""
    return "×".join(map(str, shape)) or "a scalar"


def squeezed(shape: Shape) -> Shape:
    """`shape` without its axes of size 1."""
    return tuple(size for size in shape if size != 1)


def stack_cells(cells: Sequence[Stored], grid: Shape) -> Stored:
    """View a cell array as one array: first the axes of a cell, then those of the `grid`.

    `cells` are in MATLAB's column-major order. A row and a column of cells both add one axis.
    """
    if len({cell.shape for cell in cells}) != 1:
        raise Unusable("a cell array that is empty or whose cells differ in size")
    inner = cells[0].shape
    shape = inner + squeezed(grid)
    dtype = np.result_type(*{cell.dtype for cell in cells})

    def load() -> np.ndarray:
        columns = np.empty((math.prod(inner), len(cells)), dtype, order="F")
        for index, cell in enumerate(cells):
            columns[:, index] = cell.load().ravel(order="F")
        return columns.reshape(shape, order="F")

    return Stored(shape, dtype, load, inner)


def densify(shape: Shape, rows: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Expand a sparse matrix whose column j holds the entries `starts[j]` to `starts[j + 1]`."""
    in_range = len(starts) == shape[1] + 1 and starts.min() == 0 and starts.max() <= len(values)
    require(in_range, "a sparse matrix is damaged")
    counts = starts[1:].astype(int) - starts[:-1].astype(int)
    columns = np.repeat(np.arange(shape[1]), counts)
    dense = np.zeros(shape, values.dtype)
    dense[rows[: len(columns)], columns] = values[: len(columns)]
    return dense
