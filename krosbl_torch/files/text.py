"""Tables of numbers in text files, as instruments, scripts and spreadsheets write them."""

import csv
import math
import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require, require_memory

SUFFIXES = (".csv", ".tsv", ".txt")

_NO_ROW = re.compile(r"\s*([!%]|#(?!N/A|[A-Z/0]+[!?])|(BEGIN\b|END\W*$)|sep=|[\s,;\"\x1a]*$)")
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|[kmg]?hz|db.?|deg(rees)?|°|rad|[mµu]?[svw]|%|-?")
_BOOKKEEPING = re.compile(r"\([\d.,]+\)|[\d.,]+-")  # a spreadsheet's negative numbers
_WORDS: dict[str, float] = dict.fromkeys(["", "-", "na", "n/a", "#n/a", "null", "none"], math.nan)
_WORDS |= {"true": 1, "false": 0}


def read_text(path: Path) -> str:
    """Decode a file, whether it is UTF-8, UTF-16 or in one of Windows's code pages."""
    require_memory(100 * path.stat().st_size, "reading this much text", "save it as .npz or .mat")
    content = path.read_bytes()
    wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    text = unicodedata.normalize("NFKC", text)
    return re.sub(r"\r+\n?", "\n", text).replace("\N{MINUS SIGN}", "-")


def read_table(path: Path) -> tuple[list[str] | None, np.ndarray]:
    """Return the titles, if any, and the values (rows, columns) of the columns of numbers.

    A missing value is NaN. Comments, and whatever stands above the titles, are passed over.
    """
    rows = _rows(read_text(path))
    values = {line: [_number(cell) for cell in row] for line, row in rows.items()}
    filled = [line for line, row in values.items() if any(map(_is_value, row))]
    require(filled, "no line holds a plain number, such as -52.5")
    width = Counter(len(rows[line]) for line in reversed(filled)).most_common(1)[0][0]
    columns = zip(*(values[line] for line in filled if len(rows[line]) == width), strict=True)
    numeric = [
        place
        for place, column in enumerate(columns)
        if 2 * column.count(None) <= len(column) and any(map(_is_value, column))
    ]
    require(numeric, "no column holds only numbers")

    def fault(line: int) -> str | None:
        if len(rows[line]) <= numeric[-1] or any(rows[line][width:]):
            return f"line {line} has {len(rows[line])} cells, but most lines have {width}"
        words = (rows[line][place] for place in numeric if values[line][place] is None)
        return next((f"line {line} has {word[:40]!r} in place of a number" for word in words), None)

    # Above the first row of numbers stand titles, and settings such as "Points, 201".
    first = next((line for line in filled if values[line][numeric[0]] is not None), filled[0])
    lines = [line for line in rows if line >= first]
    above = [line for line in rows if line < first]
    if len(above) > 1 and len(rows[above[-2]]) == len(rows[above[-1]]) == width:
        if above[-1] in filled:  # a first row of numbers with a fault, below the true titles
            lines.insert(0, above.pop())
        elif all(map(_UNIT.fullmatch, rows[above[-1]])) and any(map(len, rows[above[-1]])):
            units = (unit.strip("()[]-") for unit in rows[above.pop()])
            pairs = zip(rows[above[-1]], units, strict=True)
            rows[above[-1]] = [f"{title} ({unit})" if unit else title for title, unit in pairs]
    while above and not fault(above[-1]):  # rows whose every value is missing
        lines.insert(0, above.pop())
    if problem := next(filter(None, map(fault, lines)), None):
        raise KroSBLError(f"{problem}: mend it, or put # before the line")
    table = np.array([[values[line][place] for place in numeric] for line in lines])
    header = rows[above[-1]] if above else []
    if len(header) > numeric[-1] and all(header[place] for place in numeric if place):
        return [header[place] for place in numeric], table
    require(
        not any(cell for place, cell in enumerate(rows[first]) if place not in numeric),
        f"line {first} has text beside its numbers: add a first line with a title for each column",
    )
    return None, table


def _rows(text: str) -> dict[int, list[str]]:
    """Split the lines that hold a row, by their numbers."""
    text = re.sub(r"\A# *(?=[A-Za-z].*\n[^#])", "", text)  # the header of numpy.savetxt
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if not _NO_ROW.match(line)}
    last = [re.sub(r'"[^"]*"', "", line) for line in list(lines.values())[-9:]]
    twice = last + last[-1:]  # the very last line breaks a tie
    mark = next((m for m in ";\t|," if 2 * sum(m in line for line in twice) > len(twice)), " ")
    if mark == "," and all(re.fullmatch(r"[^,]*|\s*-?\d+,\d+\s*", line) for line in lines.values()):
        raise KroSBLError(
            f"{last[-1].strip()!r} could be one number or two: write decimals with a point, or "
            "add a first line with a title for each column"
        )
    rows: dict[int, list[str]] = {}
    for number, line in lines.items():
        line = " ".join(line.split()) if mark == " " else line
        row = [
            cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))
        ]
        if rows or row != ["", *map(str, range(len(row) - 1))]:  # as pandas numbers its columns
            rows[number] = row
    return rows


def _number(cell: str) -> complex | None:
    """Read a real or complex number, with a decimal point or comma. Text gives None."""
    try:
        return float(cell.replace("_", "?"))
    except ValueError:
        cell = cell.lower()
    require(not _BOOKKEEPING.fullmatch(cell), f"write {cell} with a minus sign in front")
    if not re.search(r"\d", cell):
        return _WORDS.get(cell)
    cell = re.sub(r" *([+-]) *", r"\1", cell).replace(",", ".").replace("i", "j").replace("_", "?")
    try:
        return complex(cell) if "j" in cell else float(cell)
    except ValueError:
        return None


def _is_value(number: complex | None) -> bool:
    return number is not None and number == number
