"""From text to a table of numbers, as instruments, scripts and spreadsheets write it.

A line is identified by its number in the file, counted from 1. A row is a line split into cells.
The titles are the row that names the columns. A hexadecimal word packs one setting of the surface,
with a fixed number of bits for the state of each element.
"""

import csv
import math
import re
import unicodedata
from bisect import bisect
from collections import Counter
from itertools import accumulate, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require, require_memory
from krosbl_torch.files.stored import Gaps

Rows = dict[int, list[str]]  # the cells of each line, by the line's number

HEX_HINT = "For hexadecimal words with 2 bits an element, say names.Theta=hex2:COLUMN or hex2:FILE"

# This matches one line, which ends at a line break unless that stands in a quoted cell. The three
# alternatives are a whole quoted cell between separators, plain text, and a stray quote or space.
_LINE = re.compile(r"""(?:(?<![^,;\t|\n]) *"(?:[^"]|"")*+"(?![^,;\t|\n])|[^\n" ]++|[" ])*+\n""")
# A comment begins with %, ! or #. Two things are not comments: a hexadecimal word with the
# prefix !0x, and a spreadsheet's cell such as #N/A.
_COMMENT = re.compile(r"\s*(%|!(?!0x)|#(?!N/A|[A-Z/0]+[!?]))+")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")  # such as #DIV/0!
# These lines are skipped: an instrument's BEGIN and END, a spreadsheet's sep=, and empty ones.
_NO_ROW = re.compile(r"\s*(BEGIN\b|END\W*$|sep=|[\s,;\"\x1a]*$)")
_EMPTY_ROW = re.compile(r'(?=.*[,;\t"])[\s,;"]*')  # only separators and quotes, not a blank line
# This matches a cell in a row of units, which may stand below the titles.
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|[kmg]?hz|db.?|deg(rees)?|°|rad|[mµu]?[svw]|%|-?")
_ACCOUNTING = re.compile(r"\([\d.,]+\)|[\d.,]+-")  # a spreadsheet's (5) or 5- for −5
# These words stand for a missing value or for a truth value.
_WORD_VALUES: dict[str, float] = dict.fromkeys(
    ["", "-", "na", "n/a", "#n/a", "null", "none"], math.nan
)
# pandas writes the first of these, and the C library of Windows the other two.
_WORD_VALUES |= {"<na>": math.nan, "nan(ind)": math.nan, "-nan(ind)": math.nan}
_WORD_VALUES |= {"true": 1, "false": 0}
_SPACED_IMAGINARY = re.compile(r"(?i) ([+-]) (?=([\d.]\S*|nan|inf)[ij]\b)")  # MATLAB's 1 + 2i
_PLAIN_NUMBER = re.compile(r"[-+\d.,]+")
_HEX = re.compile(r"(?i)(?:!?0x)?([\da-f][\da-f _]*)")  # a hexadecimal word
# This matches the label of a spreadsheet's summary row.
_SUMMARY = re.compile(r"(?i)((sub|grand )?totals?|sum|mean|average|avg|median|min|max|std\w*):?")
# The separator, and whether there is only one column, are judged from this many rows at the end of
# the file, which are the least likely to be part of a header. More rows outvote a few odd lines at
# the end, but in a short table they reach into the header.
_LAST_ROWS = 9
# Instruments write the fillers 9.91E+37 for no reading and ±9.9E+37 for overload. This bound lies
# just below them.
_FILLER_BOUND = 9.8e37
# As Python strings and numbers, the cells take many times the size of the file. This many bytes of
# free memory are required for each byte of text.
_MEMORY_PER_BYTE = 100
# A last value is taken for its column's total if it equals the sum within this relative tolerance,
# which allows for rounding. It must also exceed each value above it in modulus by this factor,
# which makes a chance match unlikely.
_TOTAL_RTOL = 1e-4
_MIN_TOTAL_RATIO = 3


class Table(NamedTuple):
    """The columns of a text file."""

    titles: list[str]  # empty if the file has none
    values: np.ndarray  # (rows, numeric columns), with NaN for what is missing
    cells: list[tuple[str, ...]]  # each column as it is written
    numeric: list[int]  # the indices in `titles` and `cells` of the columns of `values`
    # `gaps.rows` gives the number of rows of data above each empty row, which was left out.
    # `gaps.last_column` is the number, from 1, of an untitled empty last column, or else 0.
    gaps: Gaps


def read_text(path: Path) -> str:
    """Decode a file as UTF-8 or UTF-16, or as Latin-1 if it is neither.

    Line breaks become those of Unix, and typographic digits and minus signs become plain ones.
    """
    require_memory(
        _MEMORY_PER_BYTE * path.stat().st_size, "reading this much text", "save it as .npz or .mat"
    )
    content = path.read_bytes()
    is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    text = unicodedata.normalize("NFKC", text)
    return re.sub(r"\r+\n?", "\n", text).replace("\N{MINUS SIGN}", "-")


def read_table(path: Path, hexadecimal: str | None = None) -> Table:
    """Read a table. Comments, and whatever stands above the titles, are skipped.

    `hexadecimal` is the title or number of a column of hexadecimal words, if there is one. That
    column counts as numeric, but its `values` are zero. The caller unpacks its `cells` with
    `hexadecimal_states`.
    """
    rows, comments, empty_lines = _rows(read_text(path))
    # Each cell becomes a number, NaN if it is missing, or None if it is text.
    values = {line: [_number(cell) for cell in row] for line, row in rows.items()}
    if hexadecimal is not None:
        # A column that is given by its title is looked for in all rows, and in the comments.
        searched_rows = () if hexadecimal.isdecimal() else (rows | comments).values()
        titles = next(
            (row for row in searched_rows if hexadecimal.lower() in map(str.lower, row)), []
        )
        index = find_column(hexadecimal, titles, max(map(len, rows.values()), default=0))
        for line in (line for line, row in rows.items() if len(row) > index and row is not titles):
            values[line][index] = 0 if _HEX.fullmatch(rows[line][index]) else None
    lines_with_numbers = [line for line, row in values.items() if any(map(_is_value, row))]
    require(lines_with_numbers, f"no line holds a plain number, such as -52.5. {HEX_HINT}")
    # The table's width is the most common number of cells in a line. A later line breaks a tie.
    width = Counter(len(rows[line]) for line in reversed(lines_with_numbers)).most_common(1)[0][0]
    columns = zip(
        *(values[line] for line in lines_with_numbers if len(rows[line]) == width), strict=True
    )
    # A column is numeric if it has a number, and if at most half of its cells are text.
    numeric = [
        index
        for index, column in enumerate(columns)
        if 2 * column.count(None) <= len(column) and any(map(_is_value, column))
    ]
    require(numeric, "no column holds only numbers")

    def error_in(line: int) -> str | None:
        """Say why a line is not a valid row of the table, or return None if it is one."""
        surplus_cells = rows[line][width:]  # These are allowed only if they are empty.
        if len(rows[line]) <= numeric[-1] or any(surplus_cells):
            return f"line {line} has {len(rows[line])} cells, but most lines have {width}"
        text_cells = (rows[line][index] for index in numeric if values[line][index] is None)
        return next(
            (f"line {line} has {word[:40]!r} in place of a number" for word in text_cells), None
        )

    # The data `start` at the first line with no text in the first numeric column. The lines before
    # it are the header: titles, and the instrument's parameters such as "Points, 201".
    long_enough = (line for line in lines_with_numbers if len(rows[line]) > numeric[0])
    start = next(
        (line for line in long_enough if values[line][numeric[0]] is not None),
        lines_with_numbers[0],
    )
    data_lines = [line for line in rows if line >= start]
    header_lines = [line for line in rows if line < start]
    # If the header ends in two rows of full width, the first of them may be the titles.
    if [len(rows[line]) for line in header_lines[-2:]] == [width, width]:
        upper, lower = header_lines[-2:]
        if lower in lines_with_numbers:  # a first row of numbers with an error, below the titles
            data_lines.insert(0, header_lines.pop())
        elif all(map(_UNIT.fullmatch, rows[lower])) and any(map(len, rows[lower])):
            # A row of units is joined to the titles above it, as in "Level (dB)".
            header_lines.pop()
            units = (unit.strip("()[]-") for unit in rows[lower])
            pairs = zip(rows[upper], units, strict=True)
            rows[upper] = [f"{title} ({unit})" if unit else title for title, unit in pairs]
    # Rows in which every value is missing, and a first row with an error, may lie before `start`.
    # They are moved to the data, back to a line that is invalid as data and could be the titles.
    while header_lines:
        last_line = header_lines[-1]
        if error_in(last_line) and _may_be_titles(rows[last_line], width):
            break
        data_lines.insert(0, header_lines.pop())
    if problem := next(filter(None, map(error_in, data_lines)), None):
        raise KroSBLError(f"{problem}: mend it, or put # before the line")
    cells = list(zip_longest(*(rows[line] for line in data_lines), fillvalue=""))
    table = np.array([[values[line][index] for index in numeric] for line in data_lines])
    _require_no_summary(table, rows[start], rows[data_lines[-1]], data_lines[-1])
    table = without_fillers(table)
    # For each empty row below the header, count the rows of data above it.
    header_end = max(header_lines, default=0)
    gaps = Gaps(tuple(bisect(data_lines, line) for line in empty_lines if line > header_end))
    # With no line of titles, the last comment above the numbers may have one for each column.
    title_candidates = [rows[line] for line in header_lines[-1:]]
    title_candidates += [row for n, row in comments.items() if n < start and len(row) == width][-1:]
    for titles in title_candidates:
        # Each numeric column needs a title, except column 0, where pandas puts its untitled index.
        if len(titles) > numeric[-1] and all(titles[index] for index in numeric if index):
            return Table(titles, table, cells, numeric, gaps)
    require(
        not any(cell for index, cell in enumerate(rows[start]) if index not in numeric),
        f"line {start} has text beside its numbers: add a first line with a title for each column",
    )
    # Text beside the numbers was just refused, so a column after the numeric ones counts as empty.
    if width > numeric[-1] + 1:
        gaps = gaps._replace(last_column=numeric[-1] + 2)  # the next column, counted from 1
    return Table([], table, cells, numeric, gaps)


def find_column(column: str, titles: list[str], count: int) -> int:
    """Return the index of a column that the user gives by its title, or by its number from 1.

    The word "last" is accepted too. `count` is the number of columns.
    """
    if len(found := [i for i, title in enumerate(titles) if title.lower() == column.lower()]) == 1:
        return found[0]
    column = str(count) if column == "last" else column
    valid = column.isdecimal() and 1 <= int(column) <= count
    require(valid, f"{column!r} is not the title of one column, nor a number from 1 to {count}")
    return int(column) - 1


def hexadecimal_states(cells: tuple[str, ...], bits: int) -> np.ndarray:
    """Unpack hexadecimal words into states (rows, elements), with `bits` bits for each element.

    The most significant bits belong to the first element.
    """
    for cell in cells:
        require(_HEX.fullmatch(cell), f"{cell[:40]!r} is no hexadecimal word")
    words = [re.sub(r"(?i)!?0x|[ _]", "", cell) for cell in cells]
    count = 4 * max(map(len, words)) // bits  # Each hexadecimal digit holds four bits.
    numbers = [int(word, 16) for word in words]
    require(max(numbers) >> (count * bits) == 0, f"the words do not divide into {bits} bits each")
    mask = 2**bits - 1
    shifts = [element * bits for element in reversed(range(count))]
    return np.array([[(number >> shift) & mask for shift in shifts] for number in numbers])


def hexadecimal_words(states: np.ndarray, bits: int) -> str:
    """Write states (rows, elements) as one hexadecimal word a row, with leading zeros."""
    words = (int("".join(f"{int(state):0{bits}b}" for state in row), 2) for row in states)
    return "".join(f"0x{word:0{math.ceil(states.shape[1] * bits / 4)}X}\n" for word in words)


def without_fillers(values: np.ndarray) -> np.ndarray:
    """Put NaN where an instrument wrote 9.91E+37 for no reading, or ±9.9E+37 for overload."""
    return np.where(np.isfinite(values) & (abs(values) > _FILLER_BOUND), np.nan, values)


def _may_be_titles(row: list[str], width: int) -> bool:
    """Return False for a row that must be data, and True for one that could be the titles.

    A row must be data if it has `width` cells and holds a spreadsheet's error or a repeated number.
    """
    numbers = [cell for cell in row if _PLAIN_NUMBER.fullmatch(cell)]
    repeats = len(set(numbers)) < len(numbers)
    return len(row) != width or not (repeats or any(map(_SPREADSHEET_ERROR.fullmatch, row)))


def _require_no_summary(table: np.ndarray, first: list[str], last: list[str], line: int) -> None:
    """Refuse a last row that is labelled like a spreadsheet's summary, or adds up a column.

    `table` holds the numbers of all rows. `first` and `last` are the cells of the first and the
    last row, and `line` is the last row's line number. A label that the first row has too is no
    summary.
    """
    label = next((cell for cell in last if _SUMMARY.fullmatch(cell) and cell not in first), None)
    above = np.where(np.isfinite(table[:-1]), table[:-1], 0)
    is_total = np.isclose(table[-1], above.sum(0), rtol=_TOTAL_RTOL, atol=0)
    is_total &= abs(table[-1]) > _MIN_TOTAL_RATIO * abs(above).max(0, initial=0)
    require(
        not (label or is_total.any()),
        f"line {line} looks like a summary ({label or 'a total'}) of those above: put # before it",
    )


def _rows(text: str) -> tuple[Rows, Rows, list[int]]:
    """Split the lines into cells.

    Return the rows, the comments that could be the titles because they hold no number, and the line
    numbers of the empty rows.
    """
    # A quoted cell may hold line breaks. Its lines are then joined, under the number of the first.
    raw_lines = _LINE.findall(text + "\n")
    line_numbers = accumulate((line.count("\n") for line in raw_lines), initial=1)
    all_lines = {
        n: line[:-1].replace("\n", " ") for n, line in zip(line_numbers, raw_lines, strict=False)
    }
    content_lines = {
        n: x for n, x in all_lines.items() if not (_COMMENT.match(x) or _NO_ROW.match(x))
    }
    # Quoted cells are removed from the last lines, since they may hold any separator.
    tail = [re.sub(r'"[^"]*"', "", line) for line in list(content_lines.values())[-_LAST_ROWS:]]
    # The separator is the first of ; tab | and comma that most of the last lines have, or else a
    # space. The very last line counts twice, to break a tie.
    votes = tail + tail[-1:]
    in_most_lines = (x for x in ";\t|," if 2 * sum(x in line for line in votes) > len(votes))
    sep = next(in_most_lines, " ")
    # If every line with a comma is like 1,5, the comma may be a decimal comma in a single column.
    may_be_one_cell = (re.fullmatch(r"[^,]*|\s*-?\d+,\d+\s*", x) for x in content_lines.values())
    if sep == "," and all(may_be_one_cell):
        raise KroSBLError(
            f"{tail[-1].strip()!r} could be one number or two: write decimals with a point, or "
            "add a first line with a title for each column"
        )
    # A quoted "1,234" is ambiguous in a file that also has decimal points.
    if (grouped := re.search(r'"-?[1-9]\d{0,2},\d{3}"', text)) and re.search(r"\d\.\d", text):
        raise KroSBLError(f"{grouped[0]} could be thousands or decimals: write it with no comma")

    def split(line: str) -> list[str]:
        """Split one line into its cells, without their quotes and outer spaces."""
        if sep == " ":  # The spaces in 1 + 2i must not separate cells.
            line = _SPACED_IMAGINARY.sub(r"\1", " ".join(line.split()))
        try:
            row = next(csv.reader([line], delimiter=sep, skipinitialspace=True))
        except csv.Error as error:
            raise KroSBLError(f"the line that begins {line[:20]!r} is no row ({error})") from None
        return [cell.strip() for cell in row]

    rows: Rows = {}
    for number, row in zip(content_lines, map(split, content_lines.values()), strict=True):
        # A first row ",0,1,2" is dropped, since that is how pandas titles unnamed columns.
        if rows or row != ["", *map(str, range(len(row) - 1))]:
            rows[number] = row
    empty_lines = [n for n, line in all_lines.items() if _EMPTY_ROW.fullmatch(line)]
    if all(len(row) == 1 for row in list(rows.values())[-_LAST_ROWS:]):
        # In a single column, pandas and Python's csv write a missing value as "".
        rows |= {n: [""] for n in empty_lines if all_lines[n].strip() == '""'}
        rows = dict(sorted(rows.items()))
    comments = {
        n: split(x[mark.end() :]) for n, x in all_lines.items() if (mark := _COMMENT.match(x))
    }
    comments = {n: row for n, row in comments.items() if not any(map(_PLAIN_NUMBER.fullmatch, row))}
    return rows, comments, [n for n in empty_lines if n not in rows]


def _number(cell: str) -> complex | None:
    """Read a real or complex number, with a decimal point or comma. Text gives None.

    A missing value gives NaN, and true and false give 1 and 0.
    """
    # Python would read 1_000 as a number, so underscores are replaced to keep such a cell as text.
    try:
        return float(cell.replace("_", "?"))
    except ValueError:
        cell = cell.lower()
    require(not _ACCOUNTING.fullmatch(cell), f"write {cell} with a minus sign in front")
    if cell in _WORD_VALUES or not re.search(r"\d|nan|inf", cell):
        return _WORD_VALUES.get(cell)
    cell = re.sub(r" *([+-]) *", r"\1", cell).replace(",", ".").replace("_", "?")
    cell = re.sub(r"i(?=\)?$)", "j", cell)  # Python writes the imaginary unit as j.
    try:
        return complex(cell) if "j" in cell else float(cell)
    except ValueError:
        return None


def _is_value(number: complex | None) -> bool:
    """Tell whether a cell is neither text nor NaN, which is the one value unequal to itself."""
    return number is not None and number == number
