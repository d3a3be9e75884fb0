"""From a testbed's tables to named arrays.

A log is a table with a row for each setting of the surface. A sweep is a network analyser's traces
over frequency for one setting, so a measurement is a folder of numbered sweeps. Where the columns'
titles do not say what they hold, the user's name for a variable does, as in db:2+degrees:3. There,
db and degrees are called forms, and 2 and 3 are the columns. A column is given by its number from
1, by its title, or as "last".

A trace is one real or complex quantity of a table. It takes one column, or two columns for its two
parts, such as the level and the phase. K_I counts the settings, and F the frequencies.

A form is a word in `_PARTS` for a trace's part, a unit of frequency such as GHz, or hexN. The form
hexN means a hexadecimal word for each setting, with N bits for each element's state. `names` maps
library names to the user's names, as in {"Y": "db:2+degrees:3"}. S21 is the transmission from the
analyser's port 1 to its port 2, and so is the default for Y.

In a `text.Table`, `titles` and `cells` (the text of each column) cover all the file's columns, and
`titles` is empty if the file has none. `numeric` lists the indices of the columns of numbers, and
`values` (rows, len(numeric)) holds only those. `gaps` records the empty rows and any empty last
column, which were left out.
"""

import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.files import stored, text
from krosbl_torch.files.stored import SWEEP, TABLE, Catalog, Gaps, Names, Stored, Unusable

SUFFIXES = (".csv", ".tsv", ".txt")
TOUCHSTONE = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)
# This hint ends the messages about a complex Y whose two columns could not be paired.
PAIRS = (
    "if Y has two columns, give the form and the title or number of each, as in "
    "names.Y=real:2+imag:3 or names.Y=db:Level+degrees:Arg. Other forms are mag and radians"
)

Columns = dict[str, np.ndarray]  # the values ([F,] K_I) of each trace, by its name

# The words in a column's title that say which part of a complex number it holds. If a title has
# several, the part that is listed first here is taken.
_PARTS = {
    "real": "re|real|i",
    "imaginary": "im|imag|imaginary|q",
    "radians": "rad|radians?",
    "degrees": "deg|degrees?|°|c?ang",
    "phase": "phase|phas?|ph|angle|arg",
    "db": "db|dbm|dbv|dbfs|log|logmag|mlog",
    "modulus": "mag|magnitude|amp|ampl|amplitude|abs|modulus|lin|linear|linmag|mlin",
}
# These words are removed from a title to get the trace's name. u and v are units, as in "Re (V)".
_PART_WORDS = "|".join([*_PARTS.values(), "u|v|part|unwrapped"])
# The columns of one trace are sorted in this order, which puts each pair of parts side by side.
# "" stands for a column whose part is unknown.
_JOINING_ORDER = ["real", "imaginary", "db", "modulus", "degrees", "radians", ""]
HERTZ = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}  # the size of each unit in Hz
# This matches just before each form, as before db: and at the + before degrees: in db:2+degrees:3.
# No slash may follow the colon, so that the drive in a path such as U:/a is not taken for a form.
_FORM = re.compile(rf"(?i)(?:^|\+)(?=(?:{_PART_WORDS}|[kmg]?hz|hex[1-8]):[^\\/])")
# This matches a number in a name, as its sign, its integer part and its fraction: -1.5, 1,5 or 1p5.
_NUMBER = re.compile(r"(?P<sign>[-+]?)(?P<integer>\d+)(?:[.,p](?P<fraction>\d+))?")
# These match the title of a column of frequencies, and an S-parameter such as S21 with its ports.
_FREQUENCY = re.compile("(?i)^freq|^stimulus|hz")
_S_PARAMETER = re.compile(r"(?i)(?<![a-z])s[\W_]?(\d)[\W_]?(\d)(?!\d)")

# A first column is taken for row numbers only in a log of more rows than this. In a shorter one,
# real values could count up by chance.
_MAX_SHORT_LOG_ROWS = 4
# The sweeps of one folder must have the same frequencies, within this relative tolerance.
_FREQUENCY_RTOL = 1e-9
# Frequencies without a unit are taken as Hz only above this. Smaller ones may be in MHz or GHz.
_MIN_UNITLESS_FREQUENCY = 1e6
_TURN = 6.3  # This is 2π, rounded up.
_NEARLY_A_TURN = 5.5  # Phases that span more than this, which is 7/8 of 2π, cover nearly a turn.


class _Column(NamedTuple):
    """One column of numbers, before it is joined with the other part of its trace."""

    name: str  # the trace's name
    part: str  # an entry of `_JOINING_ORDER`
    title: str
    values: np.ndarray  # ([F,] K_I)


class _Log(NamedTuple):
    """The columns of a log, by their names."""

    # A variable (rows, traces) is a single trace, or a series of them such as e1, e2, e3. An
    # unusable variable is a string that gives the reason.
    variables: dict[str, np.ndarray | str]
    traces: Columns  # (rows,) each: the columns, with the parts of complex numbers joined
    unread: list[str]  # the titles of the columns that hold no numbers
    gaps: Gaps


def forms(name: object) -> list[tuple[str, str]]:
    """Split a name such as db:2+degrees:3 into [("db", "2"), ("degrees", "3")].

    A name that does not begin with a form, such as the path U:/a, gives an empty list.
    """
    before, *pieces = _FORM.split(str(name))
    if before:
        return []
    parts = (piece.partition(":") for piece in pieces)
    return [(form.lower(), column) for form, _, column in parts]


def log_catalog(path: Path, names: Names) -> Catalog:
    """List a log's variables. If no column is titled Y, then Y is S21 or the only variable."""
    variables, traces, unread, gaps = _log(path, names)
    # The S-parameters get the standard names S11 to S22, and S21 is also listed as Y.
    defaults: dict[str, np.ndarray | str] = {
        name: trace[:, None] for name, trace in _two_port(traces).items()
    }
    # This is true if the user has chosen a column for Y, so that no default is needed.
    is_named = str(names.get("Y", "Y")).upper() != "Y"
    if defaults and not is_named and "Y" not in variables:
        _require_no_sweep(traces)
        if np.isrealobj(defaults["Y"]):
            _require_no_second_part("S21", [*traces, *unread])
    # The only variable is taken for Y, unless it is Theta.
    if len(variables) == 1 and not (defaults or is_named or "Theta" in variables):
        name, values = variables.popitem()
        if name.upper() != "Y" and np.isrealobj(values):
            _require_no_second_part(name, unread)
        variables = {"Y": values}
    return _catalog(defaults | variables, names, TABLE, gaps)


def _require_no_sweep(traces: Columns) -> None:
    """Refuse a table of S-parameters whose rows are frequencies and not settings."""
    for name in filter(_FREQUENCY.search, traces):
        earlier, later = traces[name].real[:-1], traces[name].real[1:]
        require(
            not (len(later) and ((later > earlier).all() or (later < earlier).all())),
            f"the column {name} changes from row to row, so this looks like one setting's sweep: "
            "name its folder. If each row is a setting, say names.Y=S21",
        )


def _require_no_second_part(name: str, titles: list[str]) -> None:
    """Refuse to take the real column `name` for Y if one of the `titles` may be its other part."""
    for title in titles:
        port = _S_PARAMETER.search(title)
        is_of_another_port = port and port.groups() != ("2", "1")  # an S-parameter other than S21
        _, part = _split_title(title)
        is_second_part = part in ("imaginary", "degrees", "radians", "phase")
        require(
            is_of_another_port or not is_second_part,
            f"the column {title} may be the phase or the imaginary part of {name}, but it holds no "
            f"numbers or its title leaves that open. To read {name} alone, say names.Y={name}. "
            f"Otherwise, {PAIRS}",
        )


def whole_table(path: Path, name: str = "") -> Stored:
    """Describe a table that holds one variable. Its `name` may have a form, as in hex1:a.csv."""
    with named_in_errors(path):
        values, gaps = _only_variable(path, name)
    return _described(values, TABLE, gaps)


def matrix(path: Path) -> np.ndarray:
    """Return the real or complex matrix that a table holds."""
    values, _ = _only_variable(path, "")
    if isinstance(values, str):
        raise KroSBLError(f"the table is {values}")
    return values


def _only_variable(path: Path, name: str) -> tuple[np.ndarray | str, Gaps]:
    """Return the values of a table's only variable, or why they are unusable, and its gaps."""
    # A form in `name`, as in hex1:a.csv, applies to the last column. Only Theta can be
    # hexadecimal, so the form is passed under that name.
    form_of_last_column = "".join(f"{form}:last" for form, _ in forms(name))  # such as hex1:last
    variables, *_, gaps = _log(path, {"Theta": form_of_last_column})
    require(
        len(variables) == 1,
        f"the columns {', '.join(list(variables)[:4])} are not one variable: keep only its "
        "own, and title several alike, as in e1, e2, e3",
    )
    return variables.popitem()[1], gaps


def is_table(path: Path) -> bool:
    """Tell whether a file is named like a log or a sweep, and is no hidden or lock file."""
    known = path.suffix.lower() in SUFFIXES or TOUCHSTONE.fullmatch(path.suffix)
    return bool(known) and not path.name.startswith((".", "~$")) and path.is_file()


def folder_catalog(folder: Path, names: Names) -> Catalog:
    """List the traces (F, K_I) of the folder's numbered files, and each other table by its name."""
    files = sorted(path.name for path in folder.iterdir() if is_table(path))
    series = [group for group in _numbered_series(files) if len(group) > 1]
    require(
        len(series) < 2,
        f"{' and '.join(group[0] for group in series[:3])} each begin a series of numbered "
        "files: keep one series in a folder",
    )
    # There is now at most one series, and series[0] holds its names in the order of the settings.
    tables = (folder / name for name in files if not series or name not in series[0])
    catalog: Catalog = {path.stem: partial(whole_table, path) for path in tables}
    return catalog | (_sweeps([folder / name for name in series[0]], names) if series else {})


def _catalog(
    variables: Mapping[str, np.ndarray | str], names: Names, kind: str, gaps: Gaps
) -> Catalog:
    """Return the catalog of these variables, whose `kind` is TABLE or SWEEP.

    Columns that the user chose by forms were titled with the library name. They are listed under
    the user's whole name, such as db:2+degrees:3, because that is the name that is looked up.
    """
    given = {ours: str(name) for ours, name in names.items() if forms(name)}
    return {
        given.get(name, name): partial(_described, x, kind, gaps) for name, x in variables.items()
    }


def _described(values: np.ndarray | str, kind: str, gaps: Gaps) -> Stored:
    """Describe loaded values. A string in their place says why the variable is unusable."""
    if isinstance(values, str):
        raise Unusable(values)
    return stored.in_memory(values, kind)._replace(gaps=gaps)


def _numbered_series(names: Iterable[str]) -> list[list[str]]:
    """Group the names that differ only in their numbers, and sort each group by those numbers.

    For example, e10, x and e2 give [[e2, e10], [x]].
    """
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(_NUMBER.sub("#", name.lower()), []).append(name)
    for group in groups.values():
        # `places` holds the first number of every name, then the second, and so on. `numbers` maps
        # each name to the tuple of its own numbers.
        places = zip(*(_NUMBER.finditer(name.lower()) for name in group), strict=True)
        number_tuples = zip(*map(_numbers_at_one_place, places), strict=True)
        numbers = dict(zip(group, number_tuples, strict=False))  # empty if the name has no number
        group.sort(key=lambda name: numbers.get(name, ()))
        for a, b in pairwise(group):
            require(numbers.get(a) != numbers.get(b), f"{a} and {b} have the same number")
    return list(groups.values())


def _numbers_at_one_place(numbers: Sequence[re.Match[str]]) -> list[Decimal]:
    """Convert the matches of `_NUMBER` at one place in a series of names to sortable numbers."""
    # A dash that follows a word in every name, as in run-1 and run-2, is no minus sign.
    dashes = all(x["sign"] == "-" and x.string[: x.start()][-1:].isalnum() for x in numbers)
    # If a fraction of several digits ends in a zero, as in 1.10, all are compared as integers, as
    # in a version number. They are padded with zeros on the left, so that 1.9 becomes 1.09.
    fractions = [x["fraction"] or "" for x in numbers]
    width = max(map(len, fractions)) * any(x[1:].endswith("0") for x in fractions)
    return [
        Decimal(f"{'' if dashes else x['sign']}{x['integer']}.{fraction.zfill(width)}")
        for x, fraction in zip(numbers, fractions, strict=True)
    ]


def _sweeps(paths: list[Path], names: Names) -> Catalog:
    """List the frequencies and each trace (F, K_I) of K_I sweeps. Y is S21 or the only trace."""
    # Each sweep is its frequencies (F,), its columns' titles, and its values (F, columns).
    sweeps: list[tuple[np.ndarray, list[str], np.ndarray]] = []
    for path in paths:
        with named_in_errors(path):
            is_touchstone = TOUCHSTONE.fullmatch(path.suffix)
            sweeps.append(_touchstone(path) if is_touchstone else _csv_sweep(path, names))
            frequencies, titles, _ = sweeps[0]
            new_grid, new_titles, _ = sweeps[-1]
            require(len(new_grid), "it holds no frequencies")
            require(
                new_grid.shape == frequencies.shape
                and np.allclose(new_grid, frequencies, rtol=_FREQUENCY_RTOL, atol=0),
                f"its {len(new_grid)} frequencies are not the {len(frequencies)} "
                f"of {paths[0].name}",
            )
            require(new_titles == titles, f"its traces are not those of {paths[0].name}")
    traces = _traces(titles, np.stack([values for *_, values in sweeps], 1), names)
    defaults = {"Y": next(iter(traces.values()))} if len(traces) == 1 else _two_port(traces)
    shown = [path.name for path in paths]
    if len(shown) > 5:  # A long list is logged as its first three names and its last.
        shown[3:-1] = ["…"]
    stored.LOGGER.info(f"Settings: {len(paths)} files, in the order {', '.join(shown)}")
    return _catalog(defaults | traces | {"frequencies": frequencies}, names, SWEEP, Gaps())


def _two_port(traces: Columns) -> Columns:
    """Return the traces that are S-parameters, under the names S11 to S22, and S21 also as Y.

    Return nothing unless exactly one trace is S21 and none involves a third port.
    """
    # This maps a trace's name to the digits of its two ports, such as "21".
    ports = {name: x[1] + x[2] for name in traces if (x := _S_PARAMETER.search(name))}
    if list(ports.values()).count("21") != 1 or set(ports.values()) - {"11", "12", "21", "22"}:
        return {}
    found = {f"S{ports[name]}": traces[name] for name in ports}
    return found | {"Y": found["S21"]}


def _touchstone(path: Path) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return the frequencies (F,) in Hz, and the traces' titles and values (F, traces)."""
    frequencies, S = scattering_matrices(path)
    separator = "_" if S.shape[1] > 9 else ""  # S1_11 must differ from S11_1.
    titles = [f"S{i + 1}{separator}{j + 1}" for i, j in np.ndindex(S.shape[1:])]
    return frequencies, titles, S.reshape(len(S), len(titles))


def scattering_matrices(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return a Touchstone file's frequencies (F,) in Hz, and its matrices (F, ports, ports)."""
    try:
        from skrf.io import Touchstone  # skrf.Network would first try to unpickle the file
    except ImportError:
        raise KroSBLError("Touchstone needs scikit-rf: pip install 'scikit-rf>=1.9'") from None
    content = text.read_text(path)
    # If only a triangle of the matrix is stored, the data order 21_12 (S21 before S12) makes
    # scikit-rf mirror the triangle that it did not fill. The order makes no difference to a
    # symmetric matrix, so 12_21 is set.
    if re.search(r"(?im)^\s*\[matrix format\]\s*(lower|upper)", content):
        content = re.sub(r"(?im)^(?=\s*\[network data\])", "[Two-Port Data Order] 12_21\n", content)
    file = io.StringIO(content)
    file.name = path.name
    try:
        with np.errstate(all="ignore"):
            frequencies, S = (parsed := Touchstone(file)).get_sparameter_arrays()
    except Exception as error:  # of many types
        # After a parse error, scikit-rf 1.9 tries again on the file that it has closed.
        cause = error.__context__ if "closed file" in str(error) else error
        raise KroSBLError(f"not a whole Touchstone file ({cause!s:.200})") from None
    # In Touchstone 1, a fall in frequency begins the noise parameters, with five numbers in a line.
    # Lines of another length are S-parameters that are out of order.
    require(parsed.noise is None or parsed.noise.shape[1] == 5, "its frequencies must rise")
    return frequencies, text.without_fillers(S)  # An instrument's marks for no reading become NaN.


def _csv_sweep(path: Path, names: Names) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return a table's frequencies (F,) in Hz, and its traces' titles and values (F, columns).

    The frequencies are the first column, unless a title names another.
    """
    table = text.read_table(path)
    titles = _titles(table, names)
    frequency_index = next((i for i, t in enumerate(titles) if _FREQUENCY.search(t)), 0)
    unit = re.search("[kmg]?hz", titles.pop(frequency_index).lower())
    frequencies = table.values[:, frequency_index].real * (HERTZ[unit[0]] if unit else 1)
    require(
        unit or frequencies.min() > _MIN_UNITLESS_FREQUENCY,
        "write the frequencies as plain numbers, and give their unit by a title such as Freq(GHz) "
        "or by names.frequencies=GHz:1",
    )
    return frequencies, titles, np.delete(table.values, frequency_index, 1)


def _log(path: Path, names: Names) -> _Log:
    """Read a log. Columns titled e1, e2, … are the variable e.

    A column that `names` gives as hexadecimal words is unpacked to the variable Theta (rows, L).
    """
    hex_columns = [(form, column) for form, column in forms(names.get("Theta")) if "hex" in form]
    first_hex_column = next((column for _, column in hex_columns), None)
    table = text.read_table(path, hexadecimal=first_hex_column)  # That column counts as numeric.
    titles = _titles(table, names)
    values = table.values
    # A first column of 0, 1, 2, … or 1, 2, 3, … only numbers the rows, and is dropped. It is kept
    # in a very short log, and if it is the only column, is titled "times", or is named by the user.
    counts_rows = values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    if counts_rows and len(values) > _MAX_SHORT_LOG_ROWS and titles[1:]:
        is_wanted = re.match(r"(?i)times\b", titles[0]) or titles[0] in names.values()
        if not is_wanted:
            titles, values = titles[1:], values[:, 1:]
    traces = _traces(titles, values, names)
    # `unread` maps the title of each column that holds no numbers to that title without its unit.
    # If the file has no titles, each column before the last numeric one is titled by its number, so
    # that an empty column among the elements' columns is noticed.
    default_titles = (f"column {i + 1}" for i in range(table.numeric[-1]))
    all_titles = dict(enumerate(table.titles or default_titles))
    unread = {x: _without_unit(x) for i, x in all_titles.items() if i not in table.numeric and x}
    variables: dict[str, np.ndarray | str] = {}
    # The unread columns are grouped too, so that a series with one of them is marked as unusable.
    for group in _numbered_series(dict.fromkeys([*traces, *unread.values()])):
        # A series is named by its titles without their numbers. If that name is taken, each number
        # is replaced by # instead.
        stem = re.sub(r"[\W_]*\d+[\W_]*", "", group[0]) if group[1:] else group[0]
        stem = re.sub(r"\d+", "#", group[0].lower()) if stem in variables else stem
        if not (lacking := [name for name in group if name not in traces]):
            variables[stem] = np.stack([traces[name] for name in group], 1)
        elif lacking != group:  # Only some columns of the series hold numbers.
            variables[stem] = f"without numbers in {lacking[0]}"
    for form, column in hex_columns:
        index = text.find_column(column, table.titles, len(table.cells))  # by its title or number
        bits = int(form.removeprefix("hex"))
        variables["Theta"] = text.hexadecimal_states(table.cells[index], bits)
    # Hexadecimal words fix the number of elements, so an empty last column cannot be an element's.
    gaps = Gaps(table.gaps.rows) if hex_columns else table.gaps
    return _Log(variables, traces, list(unread), gaps)


def _titles(table: text.Table, names: Names) -> list[str]:
    """Return a title for each column of numbers: the file's own, or else "column 1" and so on.

    A column that the user chose by a form is retitled with the library name and that form. So
    names.Y=db:2 titles the second column "Y (db)". A column of hexadecimal words gets the library
    name alone. Its values are zeros, which `_log` replaces with the unpacked states.
    """
    titles = {i: table.titles[i] if table.titles else f"column {i + 1}" for i in table.numeric}
    for ours, name in names.items():
        for form, column in forms(name):
            index = text.find_column(column, table.titles, len(table.cells))
            require(index in titles, f"the column {column} does not hold {form} values")
            titles[index] = ours if "hex" in form else f"{ours} ({form})"
    return list(titles.values())


@np.errstate(invalid="ignore", over="ignore")  # a reading that is not finite is reported later
def _traces(titles: list[str], table: np.ndarray, names: Names) -> Columns:
    """Name the columns of a `table` ([F,] K_I, columns), and join the parts of complex numbers.

    Two columns of the same name are joined as re + j·im, or as modulus·exp(j·phase), where a level
    in dB gives the modulus 10^(level/20). Any other column is a trace of its own, under its title.
    The title's unit is dropped unless the user's name has it. A nameless trace is called Y.
    """
    users_names = {str(name).lower() for name in names.values()}
    trace_order: dict[str, int] = {}  # the order in which the traces first appear
    unjoined: list[_Column] = []
    for title, values in zip(titles, np.moveaxis(table, -1, 0), strict=True):
        name, part = _split_title(title)
        # A title that names only a part belongs to the trace before it, as in "S21 (dB), Phase
        # (deg)". In sweeps, where `table` has three axes, that always holds. In a log it holds only
        # for a "phase" after an S-parameter, since "Angle (deg)" may be the angle of a turntable.
        previous_name = next(reversed(trace_order), "")
        is_phase_of_port = _S_PARAMETER.search(previous_name) and "phase" in title.lower()
        if not name and (table.ndim == 3 or is_phase_of_port):
            name = previous_name
        # If the user has named this one column, and not its whole trace, it is not joined.
        names_of_column = {title.lower(), _without_unit(title).lower()} - {name.lower()}
        if names_of_column & users_names:
            name, part = title, ""
        trace_order.setdefault(name, len(trace_order))
        values = values.real if np.isreal(values).all() else values
        part = _phase_unit(values.real) if part == "phase" else part
        unjoined.append(_Column(name, part, title, values))
    unjoined.sort(key=lambda column: (trace_order[column.name], _JOINING_ORDER.index(column.part)))
    traces: Columns = {}
    while unjoined:
        name, part, title, values = unjoined.pop(0)
        next_part = unjoined[0].part if unjoined and unjoined[0].name == name else None
        if (part, next_part) == ("real", "imaginary"):
            values = values + 1j * unjoined.pop(0).values
        elif part in ("db", "modulus") and next_part in ("degrees", "radians"):
            require(part == "db" or not (values < 0).any(), f"if {title} is in dB, title it so")
            phase = unjoined.pop(0).values * (np.pi / 180 if next_part == "degrees" else 1)
            values = (10 ** (values / 20) if part == "db" else values) * np.exp(1j * phase)
        else:
            name = title if title.lower() in users_names else _without_unit(title)
        require((name := name or "Y") not in traces, f"two columns are titled {name}: {PAIRS}")
        traces[name] = values
    return traces


def _phase_unit(phases: np.ndarray) -> str:
    """Tell the unit of phases ([F,] K_I) by their values, or return "" if those leave it open.

    A step of more than 2π between consecutive settings, at the first frequency, means degrees.
    Values within ±2π that span nearly one turn mean radians.
    """
    at_first_frequency = np.atleast_2d(phases)[0]  # (K_I,)
    if (abs(np.diff(at_first_frequency)) > _TURN).any():  # Even unwrapped radians step less.
        return "degrees"
    finite = phases[np.isfinite(phases)]
    within_one_turn = len(finite) and abs(finite).max() < _TURN
    return "radians" if within_one_turn and _NEARLY_A_TURN < np.ptp(finite) < _TURN else ""


def _split_title(title: str) -> tuple[str, str]:
    """Split a title such as S21(DB) into the trace's name and the part that the column holds.

    That title gives ("S21", "db"). The part is a key of `_PARTS`, or "" if the title names none.
    """
    # S21 is set apart first, so that a title such as ReS21 splits into words too.
    words = re.findall(r"[^\W_]+|°", re.sub(r"S\d\d(?!\d)", r" \g<0> ", title))
    parts = (p for p, pattern in _PARTS.items() for w in words if re.fullmatch(pattern, w.lower()))
    name = "_".join(word for word in words if not re.fullmatch(_PART_WORDS, word.lower()))
    return re.sub(r"^s(?=\d\d$)", "S", name), next(parts, "")


def _without_unit(title: str) -> str:
    """Return a title without its unit, and without the dots that would make it a struct's field."""
    return re.sub(r"\s*[(\[]\D*[)\]]$", "", title).replace(".", "_")


@contextmanager
def named_in_errors(path: Path) -> Iterator[None]:
    """Begin the message of any error in the block with the file's name."""
    try:
        yield
    except KroSBLError as error:
        raise KroSBLError(f"{path.name}: {error}") from None
    except OSError as error:
        raise KroSBLError(f"{path.name} cannot be read: {error.strerror}") from None
