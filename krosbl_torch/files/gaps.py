"""The empty rows and columns of a table, which may be mere layout or may be missing values."""

import numpy as np

from krosbl_torch.files.stored import in_memory
from krosbl_torch.files.variables import Variables


def restore_lost_readings(file: Variables) -> None:
    """Read the empty rows of Y as NaN, if Y needs exactly those to have a row for each setting.

    A line of only separators is how pandas writes a row of NaN, but also how a spreadsheet writes
    a row that was left free.
    """
    Y, Theta = file.stored["Y"], file.stored["Theta"]
    if not (empty := Y.gaps.rows) or Y.shape[0] + len(empty) not in Theta.shape:
        return
    if Theta.kind and Theta.shape[0] == Y.shape[0]:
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
