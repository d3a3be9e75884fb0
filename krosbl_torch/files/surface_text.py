"""Reading the elements' positions from a table, and their coupling from a Touchstone file.

In a `text.Table`, `titles` and `cells` (the text of each column) cover all the file's columns, and
`titles` is empty if the file has none. `numeric` lists the indices of the columns of numbers, and
`values` (rows, len(numeric)) holds only those. D is the number of coordinates.

The caller puts the file's name before each error's message, so "it" there is the file.
"""

import re
from pathlib import Path

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.files import tables, text
from krosbl_torch.files.stored import LOGGER

# A Touchstone file's frequency may differ from the wanted one by this fraction. If the nearest
# one is further away, the user has to choose it.
_FREQUENCY_TOLERANCE = 0.01
# This captures the number and the optional unit of a frequency, such as 28GHz or 28e9.
_FREQUENCY = re.compile(r"(?i)(\d+\.?\d*(?:e\+?\d+)?) *([kmg]?hz)?")
# This matches a unit of length. Positions must be in wavelengths, so such a unit is refused.
_LENGTH_UNIT = re.compile(r"[cmμu]?m|(milli|centi)?met(er|re)s?|in|inch(es)?|mils?")
# A first column is suspected of holding row numbers only if there are at least this many rows.
# With fewer, real coordinates would too often look like a count.
_MIN_NUMBERED_ROWS = 3


def read_positions(path: Path) -> np.ndarray:
    """Return the coordinates in a table, as (elements, D) or (D, elements) as they are stored.

    If columns are titled x, y or z, only those are taken, in that order. Otherwise all numeric
    columns are taken.
    """
    table = text.read_table(path)
    titles_by_axis = {axis: [x for x in table.titles if axis in _words(x)] for axis in "xyz"}
    for axis, titles in titles_by_axis.items():
        require(len(titles) < 2, f"the columns {' and '.join(titles)} could each be {axis}")
    column_indices = [table.titles.index(titles[0]) for titles in titles_by_axis.values() if titles]
    if not column_indices:
        _require_no_row_numbers(table.values)
        _require_no_gap(table)
        column_indices = table.numeric
    for index in column_indices if table.titles else ():
        title = table.titles[index]
        require(index in table.numeric, f"the column {title} does not hold numbers")
        # A unit is the last word of a title of several words, as in "x (mm)".
        possible_unit = _words(title)[1:][-1:]  # a list of that word, or an empty list
        require(
            not any(map(_LENGTH_UNIT.fullmatch, possible_unit)),
            f"the column {title} is not in wavelengths: divide the positions by the wavelength, "
            "and title them x, y and z",
        )
    return table.values[:, [table.numeric.index(column) for column in column_indices]]


def _words(title: str) -> list[str]:
    """Return the words of a title such as "x (mm)", pos_x or posX, in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())


def _require_no_gap(table: text.Table) -> None:
    """Refuse an empty column between numeric columns, or directly after the only numeric one.

    Such a column may be a coordinate whose values are missing.
    """
    last_to_check = max(table.numeric[-1], table.numeric[0] + 1)
    for index in range(table.numeric[0], min(last_to_check + 1, len(table.cells))):
        require(any(table.cells[index]), f"column {index + 1} is empty: fill it, or remove it")


def _require_no_row_numbers(values: np.ndarray) -> None:
    """Refuse a first column of 0, 1, 2, … or 1, 2, 3, …, which may or may not be a coordinate."""
    rows, columns = values.shape
    first = values[:, 0]
    counts_rows = rows >= _MIN_NUMBERED_ROWS and first[0] in (0, 1) and (np.diff(first) == 1).all()
    require(
        not (counts_rows and columns > 1),
        "the first column could number the elements, or be a coordinate: add a first line of "
        "titles, with x, y and perhaps z for the coordinates",
    )


def read_scattering(path: Path, L: int, chosen: str | None, carrier: float | None) -> np.ndarray:
    """Return the scattering matrix (L, L) of a Touchstone file at one of its frequencies.

    The wanted frequency is the user's `chosen` one, such as 28GHz, or else the measurement's
    `carrier` in Hz. The file's nearest frequency is taken, and must be within
    `_FREQUENCY_TOLERANCE` of it. If neither is given, the file must hold only one frequency.
    """
    frequencies, S = tables.scattering_matrices(path)  # (F,) in Hz, and (F, ports, ports)
    require(len(frequencies), "it holds no frequencies")
    require(
        S.shape[1] == L,
        f"it has {S.shape[1]} ports, but mutual_coupling needs one for each of the L={L} elements",
    )
    wanted = carrier if chosen is None else _in_hertz(chosen)
    middle = frequencies[len(frequencies) // 2]
    if wanted is None:
        require(
            len(frequencies) == 1,
            f"it holds {len(frequencies)} frequencies, from {_shown(frequencies.min())} to "
            f"{_shown(frequencies.max())}, and the pilots do not give their carrier: choose it, as "
            f"in mutual_coupling={path.name}:{_shown(middle)}",
        )
        wanted = middle
    index = int(np.abs(frequencies - wanted).argmin())
    nearest = _shown(frequencies[index])
    require(
        abs(frequencies[index] - wanted) <= _FREQUENCY_TOLERANCE * wanted,
        f"none of its frequencies is within {_FREQUENCY_TOLERANCE:.0%} of {_shown(wanted)}"
        + ", the pilots' carrier" * (chosen is None)
        + f". To take the nearest, say mutual_coupling={path.name}:{nearest}",
    )
    LOGGER.info(f"Read {path}: mutual_coupling ({L}×{L}) at {nearest}")
    return S[index]


def _in_hertz(frequency: str) -> float:
    """Convert a frequency such as 28GHz or 28e9 to Hz."""
    if not (match := _FREQUENCY.fullmatch(frequency)):
        raise KroSBLError(f"{frequency!r} is no frequency: write it as 28GHz or 28e9")
    number, unit = match.groups()
    return float(number) * tables.HERTZ[(unit or "hz").lower()]


def _shown(hertz: float) -> str:
    """Format a frequency for a message, in a form that `_in_hertz` reads."""
    return f"{hertz / 1e9:.9g}GHz" if hertz >= 1e6 else f"{hertz:.9g}Hz"
