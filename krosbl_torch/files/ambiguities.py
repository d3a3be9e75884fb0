"""Checks of table rows and columns that could be either formatting or part of Y or Theta.

They run before the axes are named, so a table's settings may lie along its rows or its columns.
A `Stored` table's `gaps` records the empty rows and the empty last column that its reader dropped.
"""

import numpy as np

from krosbl_torch.core.errors import require
from krosbl_torch.files.stored import TABLE, in_memory
from krosbl_torch.files.variables import Variables

# A first row is suspected of holding column numbers only if there are at least this many columns.
# In a narrower table, that row would be 0 or 0, 1, which is an ordinary setting of bits.
_MIN_NUMBERED_COLUMNS = 3


def restore_lost_readings(file: Variables) -> None:
    """Read the empty rows of Y as NaN, if Y needs exactly those to have a row for each setting.

    A line of only separators is how pandas writes a row of NaN, but also how a spreadsheet writes
    a row that was left free. The table's reader has left such rows out. If they are restored,
    `file.stored["Y"]` is replaced by the longer table.
    """
    Y, Theta = file.stored["Y"], file.stored["Theta"]
    empty_rows = Y.gaps.rows  # for each empty row, the index of the row of Y that follows it
    # Either axis of Theta could be K_I.
    if not empty_rows or Y.shape[0] + len(empty_rows) not in Theta.shape:
        return
    theta_is_text = bool(Theta.kind)
    # If both tables already have equally many rows, no reading is taken to be lost.
    if theta_is_text and Theta.shape[0] == Y.shape[0]:
        return
    file.stored["Y"] = in_memory(np.insert(Y.load(), empty_rows, np.nan, axis=0), Y.kind)


def warn_of_empty_last_column(file: Variables, L: int) -> None:
    """Warn if a table of settings has no titles and ends in an empty column.

    That column may come from a separator at the end of each line, or may be an element whose values
    are missing. L is the number of elements that were read without it.
    """
    # `last_column` is the empty column's number, counted from 1, or 0 if there is no such column.
    # It is also 0 if the table has titles.
    if column := file.stored["Theta"].gaps.last_column:
        file.warnings.append(
            f"column {column} of the settings is empty and was left out, so L={L}. If it belongs "
            "to an element, fill it. Otherwise remove the separator at the end of each line, or "
            "add a first line of titles"
        )


def require_no_column_numbers(file: Variables) -> None:
    """Refuse a table of settings whose first row is 0, 1, 2, …, as pandas titles its columns.

    Theta may give each element's phase as the number of a state: 0, 1, 2 and so on. So that row is
    accepted as a setting if the rows below it hold non-negative integers, and if the largest of
    them is at least the last number of that row.
    """
    Theta = file.stored["Theta"]
    if Theta.kind != TABLE or Theta.shape[0] < 2 or Theta.shape[1] < _MIN_NUMBERED_COLUMNS:
        return
    first, below = Theta.load()[0], Theta.load()[1:]
    are_states = (below == abs(below).round()).all() and abs(below).max() >= len(first) - 1
    require(
        are_states or (first != np.arange(len(first))).any(),
        f"the first row of the settings, 0 to {len(first) - 1}, seems to number the columns: "
        "remove it, as pandas does with header=False, and likewise a first 0 above the readings",
    )
