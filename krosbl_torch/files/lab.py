"""What a testbed records: a log with a row for each setting, or a sweep's file for each setting."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.files import text
from krosbl_torch.files.report import LOGGER
from krosbl_torch.files.stored import SWEEP, TABLE, Catalog, Stored

TOUCHSTONE = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)

Columns = dict[str, np.ndarray]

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
    """List a table's columns. Where there is just one kind, it is Y."""
    columns = _columns(path)
    if len(columns) == 1 and "Theta" not in columns:
        columns = {"Y": columns.popitem()[1]}
    return {name: partial(_stored, values, TABLE) for name, values in columns.items()}


def whole_table(path: Path) -> Stored:
    """Describe a table that holds one variable."""
    with _naming(path):
        columns = _columns(path)
        require(
            len(columns) == 1,
            f"the columns {', '.join(list(columns)[:4])} are not one variable: keep only its "
            "own, and title several alike, as in e1, e2, e3",
        )
    return _stored(columns.popitem()[1], TABLE)


def is_lab_file(path: Path) -> bool:
    """Whether a file is named like a table or a sweep, and is no program's hidden copy."""
    known = path.suffix.lower() in text.SUFFIXES or TOUCHSTONE.fullmatch(path.suffix)
    return bool(known) and not path.name.startswith((".", "~$")) and path.is_file()


def folder_catalog(folder: Path) -> Catalog:
    """List the traces (F, K_I) of the folder's numbered files, and each other table by its name."""
    files = sorted(path.name for path in folder.iterdir() if is_lab_file(path))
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
    sweeps: list[tuple[np.ndarray, Columns]] = []
    for path in paths:
        with _naming(path):
            sweeps.append((_touchstone if TOUCHSTONE.fullmatch(path.suffix) else _analyser)(path))
            (frequencies, first), (own, traces) = sweeps[0], sweeps[-1]
            require(len(own), "it holds no frequencies")
            require(
                own.shape == frequencies.shape and np.allclose(own, frequencies, 1e-9, 0),
                f"its {len(own)} frequencies are not the {len(frequencies)} of {paths[0].name}",
            )
            kinds = [
                {name: trace.dtype for name, trace in each.items()} for each in (first, traces)
            ]
            require(kinds[0] == kinds[1], f"its traces are not those of {paths[0].name}")
    stacks = {name: np.stack([traces[name] for _, traces in sweeps], 1) for name in first}
    if len(stacks) == 1:
        stacks["Y"] = next(iter(stacks.values()))
    elif {"S21"} <= stacks.keys() <= {"S11", "S12", "S21", "S22"}:
        stacks["Y"] = stacks["S21"]
    shown = [path.name for path in paths]
    shown[3:-1] = ["…"] if len(shown) > 5 else shown[3:-1]
    LOGGER.info(f"Settings: {len(paths)} files, in the order {', '.join(shown)}")
    catalog: Catalog = {name: partial(_stored, stack, SWEEP) for name, stack in stacks.items()}
    return catalog | {"frequencies": partial(_stored, frequencies, "")}


def _touchstone(path: Path) -> tuple[np.ndarray, Columns]:
    try:
        from skrf.io import Touchstone  # skrf.Network would first try to unpickle the file
    except ImportError:
        raise KroSBLError("Touchstone needs scikit-rf: pip install scikit-rf") from None
    content = io.StringIO(text.read_text(path))
    content.name = path.name
    try:
        frequencies, S = Touchstone(content).get_sparameter_arrays()
    except Exception as error:  # of many types
        raise KroSBLError(f"not a whole Touchstone file ({str(error)[:100]})") from None
    joint = "_" * (S.shape[1] > 9)
    return frequencies, {f"S{i + 1}{joint}{j + 1}": S[:, i, j] for i, j in np.ndindex(S.shape[1:])}


def _analyser(path: Path) -> tuple[np.ndarray, Columns]:
    titles, table = text.read_table(path)
    titles = titles or []
    place = next((i for i, t in enumerate(titles) if re.match("(?i)freq|stimulus", t)), None)
    if place is None:
        raise KroSBLError("a sweep needs titles such as Freq(Hz),S21(DB),S21(DEG)")
    unit = re.search("[kmg]?hz", titles.pop(place).lower())
    frequencies = table[:, place].real * (_HERTZ[unit[0]] if unit else 1)
    require(unit or frequencies.min() > 1e6, "give the frequencies' unit, as in Freq(GHz)")
    return frequencies, _joined(titles, np.delete(table, place, 1))


def _columns(path: Path) -> Columns:
    """Return a log's variables (rows, columns). Columns titled e1, e2, … are the variable e."""
    titles, table = text.read_table(path)
    counts = table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    if counts and len(table) > 4 and table.shape[1] > 1:  # the first column numbers the rows
        titles, table = titles and titles[1:], table[:, 1:]
    if titles is None:
        return {"": table}
    joined, columns = _joined(titles, table), {}
    for key, names in _series(joined).items():
        stem = re.sub(r"[\W_]*\d+[\W_]*", "", names[0]) if len(names) > 1 else names[0]
        columns[key if stem in columns else stem] = np.stack([joined[name] for name in names], 1)
    return columns


def _joined(titles: list[str], table: np.ndarray) -> Columns:
    """Name the columns, and join those that are the two parts of a complex number."""
    columns: Columns = {}
    names = [_part(title)[0] for title in titles]
    order = ["real", "imaginary", "db", "modulus", "degrees", "radians", None]

    def place(column: tuple[str, np.ndarray]) -> tuple[int, int]:
        name, part = _part(column[0])
        return names.index(name), order.index(part)

    left = sorted(zip(titles, table.T, strict=True), key=place)
    while left:
        title, values = left.pop(0)
        values = values.real if np.isreal(values).all() else values
        name, part = _part(title)
        other, second = _part(left[0][0]) if left else (None, None)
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


def _part(title: str) -> tuple[str, str | None]:
    """Split a title such as S21(DB) into the trace's name and the part that the column holds."""
    words = re.findall(r"[^\W_]+|°", title)
    parts = (p for p, pattern in _PARTS.items() for w in words if re.fullmatch(pattern, w.lower()))
    name = "_".join(word for word in words if not re.fullmatch(_PART_WORDS, word.lower()))
    return re.sub(r"^s(?=\d\d$)", "S", name), next(parts, None)


def _stored(values: np.ndarray, kind: str) -> Stored:
    return Stored(values.shape, values.dtype, lambda: values, kind=kind)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except KroSBLError as error:
        raise KroSBLError(f"{path.name}: {error}") from None
    except OSError as error:
        raise KroSBLError(f"{path.name} cannot be read: {error.strerror}") from None
