"""Text files from a testbed, as instruments, scripts and spreadsheets write them.

A log is a table with a row for each setting of the surface. A sweep is a network analyser's traces
over frequency for one setting, so a measurement is a folder of numbered sweeps.
"""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require, require_memory
from krosbl_torch.files.stored import LOGGER, SWEEP, TABLE, Catalog, Stored, in_memory

SUFFIXES = (".csv", ".tsv", ".txt")
TOUCHSTONE = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)

Columns = dict[str, np.ndarray]

_NO_ROW = re.compile(r"\s*([!%]|#(?!N/A|[A-Z/0]+[!?])|(BEGIN\b|END\W*$)|sep=|[\s,;\"\x1a]*$)")
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|[kmg]?hz|db.?|deg(rees)?|°|rad|[mµu]?[svw]|%|-?")
_ACCOUNTING = re.compile(r"\([\d.,]+\)|[\d.,]+-")  # a spreadsheet's (5) or 5- for −5
_WORDS: dict[str, float] = dict.fromkeys(["", "-", "na", "n/a", "#n/a", "null", "none"], math.nan)
_WORDS |= {"true": 1, "false": 0}

# The words in a column's title that say which part of a complex number it holds. The first wins.
_PARTS = {
    "real": "re|real|i",
    "imaginary": "im|imag|imaginary|q",
    "radians": "rad|radians",
    "degrees": "deg|degrees|°|ang",
    "db": "db|dbm",
    "modulus": "mag|magnitude|amplitude|abs",
}
_PART_WORDS = "|".join([*_PARTS.values(), "log|lin|u|phase|angle"])
_HERTZ = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def log_catalog(path: Path) -> Catalog:
    """List a log's variables. If it has only one, and that is not Theta, it is Y."""
    columns = _columns(path)
    if len(columns) == 1 and "Theta" not in columns:
        columns = {"Y": columns.popitem()[1]}
    return {name: partial(in_memory, values, TABLE) for name, values in columns.items()}


def whole_table(path: Path) -> Stored:
    """Describe a table that holds one variable."""
    with _named_in_errors(path):
        columns = _columns(path)
        require(
            len(columns) == 1,
            f"the columns {', '.join(list(columns)[:4])} are not one variable: keep only its "
            "own, and title several alike, as in e1, e2, e3",
        )
    return in_memory(columns.popitem()[1], TABLE)


def is_table(path: Path) -> bool:
    """Tell whether a file is named like a log or a sweep, and is no hidden or lock file."""
    known = path.suffix.lower() in SUFFIXES or TOUCHSTONE.fullmatch(path.suffix)
    return bool(known) and not path.name.startswith((".", "~$")) and path.is_file()


def folder_catalog(folder: Path) -> Catalog:
    """List the traces (F, K_I) of the folder's numbered files, and each other table by its name."""
    files = sorted(path.name for path in folder.iterdir() if is_table(path))
    series = [names for names in _series(files).values() if len(names) > 1]
    require(
        len(series) < 2,
        f"{' and '.join(names[0] for names in series[:3])} each begin a series of numbered "
        "files: keep one series in a folder",
    )
    tables = (folder / name for name in files if not series or name not in series[0])
    catalog: Catalog = {path.stem: partial(whole_table, path) for path in tables}
    return catalog | (_sweeps([folder / name for name in series[0]]) if series else {})


def _series(names: Iterable[str]) -> dict[str, list[str]]:
    """Group the names that differ only in their numbers, and put 2 before 10."""
    groups: dict[str, dict[tuple[int, ...], str]] = {}
    for name in names:
        group = groups.setdefault(re.sub(r"\d+", "#", name.lower()), {})
        numbers = tuple(map(int, re.findall(r"\d+", name)))
        require(numbers not in group, f"{group.get(numbers)} and {name} have the same number")
        group[numbers] = name
    return {key: [group[numbers] for numbers in sorted(group)] for key, group in groups.items()}


def _sweeps(paths: list[Path]) -> Catalog:
    """List the frequencies and each trace (F, K_I) of K_I sweeps. Y is S21, or the only one."""
    sweeps: list[tuple[np.ndarray, Columns]] = []
    for path in paths:
        with _named_in_errors(path):
            sweeps.append((_touchstone if TOUCHSTONE.fullmatch(path.suffix) else _csv_sweep)(path))
            (frequencies, first), (own, traces) = sweeps[0], sweeps[-1]
            require(len(own), "it holds no frequencies")
            require(
                own.shape == frequencies.shape and np.allclose(own, frequencies, 1e-9, 0),
                f"its {len(own)} frequencies are not the {len(frequencies)} of {paths[0].name}",
            )
            kinds = [{name: x.dtype for name, x in each.items()} for each in (first, traces)]
            require(kinds[0] == kinds[1], f"its traces are not those of {paths[0].name}")
    stacks = {name: np.stack([traces[name] for _, traces in sweeps], 1) for name in first}
    if len(stacks) == 1:
        stacks["Y"] = next(iter(stacks.values()))
    elif {"S21"} <= stacks.keys() <= {"S11", "S12", "S21", "S22"}:
        stacks["Y"] = stacks["S21"]
    shown = [path.name for path in paths]
    shown[3:-1] = ["…"] if len(shown) > 5 else shown[3:-1]
    LOGGER.info(f"Settings: {len(paths)} files, in the order {', '.join(shown)}")
    catalog: Catalog = {name: partial(in_memory, stack, SWEEP) for name, stack in stacks.items()}
    return catalog | {"frequencies": partial(in_memory, frequencies)}


def _touchstone(path: Path) -> tuple[np.ndarray, Columns]:
    try:
        from skrf.io import Touchstone  # skrf.Network would first try to unpickle the file
    except ImportError:
        raise KroSBLError("Touchstone needs scikit-rf: pip install scikit-rf") from None
    content = io.StringIO(read_text(path))
    content.name = path.name
    try:
        frequencies, S = Touchstone(content).get_sparameter_arrays()
    except Exception as error:  # of many types
        raise KroSBLError(f"not a whole Touchstone file ({str(error)[:100]})") from None
    joint = "_" * (S.shape[1] > 9)
    return frequencies, {f"S{i + 1}{joint}{j + 1}": S[:, i, j] for i, j in np.ndindex(S.shape[1:])}


def _csv_sweep(path: Path) -> tuple[np.ndarray, Columns]:
    titles, table = read_table(path)
    titles = titles or []
    place = next((i for i, t in enumerate(titles) if re.match("(?i)freq|stimulus", t)), None)
    if place is None:
        raise KroSBLError("a sweep needs titles such as Freq(Hz),S21(DB),S21(DEG)")
    unit = re.search("[kmg]?hz", titles.pop(place).lower())
    frequencies = table[:, place].real * (_HERTZ[unit[0]] if unit else 1)
    require(unit or frequencies.min() > 1e6, "give the frequencies' unit, as in Freq(GHz)")
    return frequencies, _complex_columns(titles, np.delete(table, place, 1))


def _columns(path: Path) -> Columns:
    """Return a log's variables (rows, columns). Columns titled e1, e2, … are the variable e."""
    titles, table = read_table(path)
    counts = table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    if counts and len(table) > 4 and table.shape[1] > 1:  # the first column numbers the rows
        titles, table = titles and titles[1:], table[:, 1:]
    if titles is None:
        return {"": table}
    joined, columns = _complex_columns(titles, table), {}
    for key, names in _series(joined).items():
        stem = re.sub(r"[\W_]*\d+[\W_]*", "", names[0]) if len(names) > 1 else names[0]
        columns[key if stem in columns else stem] = np.stack([joined[name] for name in names], 1)
    return columns


def _complex_columns(titles: list[str], table: np.ndarray) -> Columns:
    """Name the columns, and join those that are the two parts of a complex number."""
    columns: Columns = {}
    names = [_split_title(title)[0] for title in titles]
    order = ["real", "imaginary", "db", "modulus", "degrees", "radians", None]

    def place(column: tuple[str, np.ndarray]) -> tuple[int, int]:
        name, part = _split_title(column[0])
        return names.index(name), order.index(part)

    left = sorted(zip(titles, table.T, strict=True), key=place)
    while left:
        title, values = left.pop(0)
        values = values.real if np.isreal(values).all() else values
        name, part = _split_title(title)
        other, second = _split_title(left[0][0]) if left else (None, None)
        if name == other and (part, second) == ("real", "imaginary"):
            values = values + 1j * left.pop(0)[1]
        elif name == other and part in ("db", "modulus") and second in ("degrees", "radians"):
            require(part == "db" or not (values < 0).any(), f"if {title} is in dB, title it so")
            phase = left.pop(0)[1] * (np.pi / 180 if second == "degrees" else 1)
            values = (10 ** (values / 20) if part == "db" else values) * np.exp(1j * phase)
        else:
            name = re.sub(r"\s*[(\[]\D*[)\]]$", "", title)  # less its unit
        name = name.replace(".", "_") or "Y"
        require(name not in columns, f"two columns are titled {name}")
        columns[name] = values
    return columns


def _split_title(title: str) -> tuple[str, str | None]:
    """Split a title such as S21(DB) into the trace's name and the part that the column holds."""
    words = re.findall(r"[^\W_]+|°", title)
    parts = (p for p, pattern in _PARTS.items() for w in words if re.fullmatch(pattern, w.lower()))
    name = "_".join(word for word in words if not re.fullmatch(_PART_WORDS, word.lower()))
    return re.sub(r"^s(?=\d\d$)", "S", name), next(parts, None)


@contextmanager
def _named_in_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except KroSBLError as error:
        raise KroSBLError(f"{path.name}: {error}") from None
    except OSError as error:
        raise KroSBLError(f"{path.name} cannot be read: {error.strerror}") from None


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

    A missing value is NaN. Comments, and whatever stands above the titles, are skipped.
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

    def error_in(line: int) -> str | None:
        if len(rows[line]) <= numeric[-1] or any(rows[line][width:]):
            return f"line {line} has {len(rows[line])} cells, but most lines have {width}"
        words = (rows[line][place] for place in numeric if values[line][place] is None)
        return next((f"line {line} has {word[:40]!r} in place of a number" for word in words), None)

    # Above the first row of numbers stand titles, and settings such as "Points, 201".
    first = next((line for line in filled if values[line][numeric[0]] is not None), filled[0])
    lines = [line for line in rows if line >= first]
    above = [line for line in rows if line < first]
    if len(above) > 1 and len(rows[above[-2]]) == len(rows[above[-1]]) == width:
        if above[-1] in filled:  # a first row of numbers with an error, below the titles
            lines.insert(0, above.pop())
        elif all(map(_UNIT.fullmatch, rows[above[-1]])) and any(map(len, rows[above[-1]])):
            units = (unit.strip("()[]-") for unit in rows[above.pop()])
            pairs = zip(rows[above[-1]], units, strict=True)
            rows[above[-1]] = [f"{title} ({unit})" if unit else title for title, unit in pairs]
    while above and not error_in(above[-1]):  # rows whose every value is missing
        lines.insert(0, above.pop())
    if problem := next(filter(None, map(error_in, lines)), None):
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
    """Return the cells of each line that is no comment, by the line's number."""
    text = re.sub(r"\A# *(?=[A-Za-z].*\n[^#])", "", text)  # the header of numpy.savetxt
    lines = {n: line for n, line in enumerate(text.split("\n"), 1) if not _NO_ROW.match(line)}
    last = [re.sub(r'"[^"]*"', "", line) for line in list(lines.values())[-9:]]
    # The separator is one that most of the last lines have. The very last breaks a tie.
    votes = last + last[-1:]
    sep = next((m for m in ";\t|," if 2 * sum(m in line for line in votes) > len(votes)), " ")
    if sep == "," and all(re.fullmatch(r"[^,]*|\s*-?\d+,\d+\s*", line) for line in lines.values()):
        raise KroSBLError(
            f"{last[-1].strip()!r} could be one number or two: write decimals with a point, or "
            "add a first line with a title for each column"
        )
    rows: dict[int, list[str]] = {}
    for number, line in lines.items():
        line = " ".join(line.split()) if sep == " " else line
        cells = next(csv.reader([line], delimiter=sep, skipinitialspace=True))
        row = [cell.strip() for cell in cells]
        if rows or row != ["", *map(str, range(len(row) - 1))]:  # as pandas numbers its columns
            rows[number] = row
    return rows


def _number(cell: str) -> complex | None:
    """Read a real or complex number, with a decimal point or comma. Text gives None."""
    try:
        return float(cell.replace("_", "?"))
    except ValueError:
        cell = cell.lower()
    require(not _ACCOUNTING.fullmatch(cell), f"write {cell} with a minus sign in front")
    if not re.search(r"\d", cell):
        return _WORDS.get(cell)
    cell = re.sub(r" *([+-]) *", r"\1", cell).replace(",", ".").replace("i", "j").replace("_", "?")
    try:
        return complex(cell) if "j" in cell else float(cell)
    except ValueError:
        return None


def _is_value(number: complex | None) -> bool:
    return number is not None and number == number
