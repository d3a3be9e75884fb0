"""Checks of table rows and columns that could be either formatting or part of Y or Theta."""

import numpy as np

from krosbl_torch.core.errors import require
from krosbl_torch.files.stored import TABLE, in_memory
from krosbl_torch.files.variables import Variables

# A first row is suspected of holding column numbers only if there are at least this many columns.
_FEWEST_NUMBERED = 3


def restore_lost_readings(file: Variables) -> None:
    """Read the empty rows of Y as NaN, if Y needs exactly those to have a row for each setting.

    A line of only separators is how pandas writes a row of NaN, but also how a spreadsheet writes
    a row that was left free.
    """
    Y, Theta = file.stored["Y"], file.stored["Theta"]
    empty = Y.gaps.rows
    if not empty or Y.shape[0] + len(empty) not in Theta.shape:
        return
    if Theta.kind and Theta.shape[0] == Y.shape[0]:  # The two tables already have equal rows.
        return
    file.stored["Y"] = in_memory(np.insert(Y.load(), empty, np.nan, axis=0), Y.kind)


def warn_of_empty_last_column(file: Variables, L: int) -> None:
    """Warn if the settings end in an empty column. With no titles, it may be an element's."""
    if column := file.stored["Theta"].gaps.last_column:
        file.warnings.append(
            f"column {column} of the settings is empty and was left out, so L={L}. If it belongs "
            "to an element, fill it. Otherwise remove the separator at the end of each line, or "
            "add a first line of titles"
        )


def require_no_column_numbers(file: Variables) -> None:
    """Refuse a table of settings whose first row is 0, 1, 2, …, as pandas titles its columns.

    That row is accepted as a setting if the rows below it hold non-negative integers, which could
    be state numbers, and if the largest of them is at least the last number of that row.
    """
    Theta = file.stored["Theta"]
    if Theta.kind != TABLE or Theta.shape[0] < 2 or Theta.shape[1] < _FEWEST_NUMBERED:
        return
    first, below = Theta.load()[0], Theta.load()[1:]
    are_states = (below == abs(below).round()).all() and abs(below).max() >= len(first) - 1
    require(
        are_states or (first != np.arange(len(first))).any(),
        f"the first row of the settings, 0 to {len(first) - 1}, seems to number the columns: "
        "remove it, as pandas does with header=False, and likewise a first 0 above the readings",
    )
