"""The tables of a comparison: as printed, in LaTeX and in CSV files.

A LaTeX table shows one `Chart`, and a printed table joins those of the mean and the median NMSE.
Each has a row for each curve and a column for each value `x` of the chart's `key` (the SNR or the
varied key). The chart's `title` lists what is held fixed. A curve's `seeds` counts the training
runs that it averages. `Result` defines the metrics.
"""

import csv
import itertools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from krosbl_torch.evaluation.entries import digest
from krosbl_torch.evaluation.results import FORMAT_VERSION, IN_DB, PANELS, Chart, Result, charts
from krosbl_torch.files import atomic_write

SPREAD = "± one standard deviation over seeds"
_FAILURE_NMSE = 0.1  # The CSV counts a channel as a failure if its NMSE exceeds this (−10 dB).
# The CSV has columns for the statistics of these metrics, in this order. Other columns lie between
# the first metrics and the later ones.
_POWER_RATIOS = ("nmse", "pilot_nmse", "predicted_nmse", "noise_ratio")
_FIRST_METRICS = (*_POWER_RATIOS, "srr", "ser", "perfect_ser", "iterations")
_LATER_METRICS = ("direct_error", "rate", "perfect_rate", "random_rate")
# These map each character that LaTeX would misread to a command that prints it.
_SIGN_NAMES = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum"}
_SIGN_NAMES |= {"<": "less", ">": "greater", "|": "bar"}
_LATEX_ESCAPES = {sign: rf"\text{name}{{}}" for sign, name in _SIGN_NAMES.items()}
_LATEX_ESCAPES |= {sign: "\\" + sign for sign in "#%&_{}"}
_LATEX_ESCAPES |= {sign: f"{{{sign}}}" for sign in "-`'[*"}
_LATEX_ESCAPES |= {"$": r"{\char36}", "−": "$-$", "±": r"$\pm$", "∞": r"$\infty$"}
# This opens a box that scales its contents down to the line's width, but never up.
_SHRINK_TO_LINE_WIDTH = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
# A table with more characters in a line than this spans both columns of a page, since it would
# otherwise have to shrink too far. The value is empirical.
_COLUMN_CHARACTERS = 64


def text(results: Sequence[Result]) -> str:
    """Return the mean and median NMSE as aligned text."""
    blocks = []
    # The panel "nmse" is the median.
    for means, medians in zip(charts(results, "mean_nmse"), charts(results, "nmse"), strict=True):
        lines = _cells(means, medians)
        label_width, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        rows = [
            "  ".join([label.ljust(label_width), *map(str.rjust, numbers, widths)])
            for label, *numbers in lines
        ]
        blocks.append("\n".join([_title("NMSE in dB, mean / median", means), *rows]))
    return "\n\n".join(filter(None, [*blocks, left_out(results)]))


def write_latex(path: Path, results: Sequence[Result], panels: Sequence[str]) -> None:
    """Write a table for each chart of these panels. LaTeX's graphicx shrinks a wide table.

    A table's label is tab:FOLDER:PANEL, as in tab:study:nmse. It includes the name of the file's
    folder so that one paper can hold the tables of several comparisons.
    """
    folder = re.sub(r"[^A-Za-z0-9_.-]+", "-", path.absolute().parent.name)
    named_charts: dict[str, Chart] = {}
    for panel in panels:
        named_charts |= numbered(panel, charts(results, panel))
    parts = []
    for name, chart in named_charts.items():
        if not chart.curves:
            continue
        lines = _cells(chart)
        head, *body = lines
        width = sum(max(map(len, column)) + 2 for column in zip(*lines, strict=True))
        environment = "table*" if width > _COLUMN_CHARACTERS else "table"
        title = with_symbols(_title(PANELS[chart.panel].title, chart), _latex)
        parts += [rf"\begin{{{environment}}}\centering\footnotesize\caption{{{title}}}"]
        parts += [rf"\label{{tab:{folder}:{name}}}", _SHRINK_TO_LINE_WIDTH]
        parts += [rf"\begin{{tabular}}{{l{'r' * (len(head) - 1)}}}\hline"]
        # A heading such as "SNR 10" becomes "SNR=10".
        heads = (with_symbols(cell.replace(" ", "=", 1), _latex) for cell in head)
        parts += [" & ".join(heads) + r" \\ \hline"]
        for label, *numbers in body:
            cells = [label, *(n.replace("-", "−").replace("inf", "∞") for n in numbers)]
            parts += [" & ".join(map(_latex, cells)) + r" \\"]
        parts += [rf"\hline\end{{tabular}}}}\end{{{environment}}}", ""]
    with atomic_write(path) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8", errors="replace")


def numbered(name: str, panel_charts: Sequence[Chart]) -> dict[str, Chart]:
    """Name a panel's charts for files and labels: `name` for one, else name-1, name-2 and so on."""
    if len(panel_charts) == 1:
        return {name: panel_charts[0]}
    return {f"{name}-{number}": chart for number, chart in enumerate(panel_charts, 1)}


def _cells(*shown: Chart) -> list[list[str]]:
    """Return a table as rows of cells: the headings, and then a row for each curve.

    Several charts must have the same methods and points. Their values are joined in each cell, as
    in "mean / median".
    """
    key, panel, curves = shown[0].key, shown[0].panel, shown[0].curves
    style = ".1f" if "nmse" in panel else ".2f"
    if PANELS[panel].logarithmic:
        style = ".1e"
    # The number of channels at a point gets a column, and so does that of a network's parameters.
    counts = ["channels"]
    if any(curve.parameters for curve in curves):
        counts.append("parameters")
    name = "SNR" if key == "snr_db" else key
    heads = [f"{name} {x:g}" if curves[0].is_numeric else f"{name} {x}" for x in curves[0].x]
    lines = [["method", *counts, *map(printable, heads)]]
    for method_curves in zip(*(chart.curves for chart in shown), strict=True):
        sizes = [str(getattr(method_curves[0], count) or "") for count in counts]
        # `formatted` gives the text of each point. `caption` is the label, with the number of seeds
        # or with what a reference assumes.
        points = zip(*(curve.formatted(style) for curve in method_curves), strict=True)
        caption = printable(method_curves[0].caption)
        lines.append([caption, *sizes, *(" / ".join(texts).strip() for texts in points)])
    return lines


def _title(quantity: str, chart: Chart) -> str:
    """Return a table's title: the quantity, what is held fixed, and what ± means if it appears."""
    spread = SPREAD * any(curve.seeds > 1 for curve in chart.curves)
    return ", ".join(filter(None, [quantity, printable(chart.title), spread]))


def _latex(text: str) -> str:
    """Escape text so that LaTeX prints it literally."""
    return text.translate(str.maketrans(_LATEX_ESCAPES))


def with_symbols(text: str, literal: Callable[[str], str]) -> str:
    """Set four keys of the data as mathematics, for LaTeX or Matplotlib.

    They are K_I, K_P, and the two links' numbers of paths, P_ms and P_bs. `literal` escapes all
    other text.
    """
    parts = re.split(r"\b(K_[IP]|P_[mb]s)\b", text)
    # `re.split` puts the matched keys at the odd positions.
    parts[::2] = map(literal, parts[::2])
    parts[1::2] = (rf"${key[0]}_\mathrm{{{key[2:]}}}$" for key in parts[1::2])
    return "".join(parts)


def left_out(results: Sequence[Result]) -> str:
    """Return a note on how many channels of a data file were skipped, or "" if none were.

    A channel is skipped if its user has no propagation path, since its NMSE is then undefined.
    """
    count = max(result.left_out for result in results)
    return f"{count} user{'s' * (count > 1)} with no path left out" if count else ""


def printable(label: str) -> str:
    """Put a label on one line, with no control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", unicodedata.normalize("NFC", label))


def file_of(recipe: str) -> str:
    """Return the path, within the output folder, of the result with this recipe.

    The recipe is the JSON text of all the result's inputs, and the file is named after its hash.
    """
    return f"points/{digest(recipe)}.npz"


def row(result: Result) -> dict[str, Any]:
    """Return one line of the CSV. Metrics that do not apply are left empty."""
    key, value = next(iter(result.varied.items()), ("", ""))
    cells = {"method": result.label, "varied": key, "value": value, "snr_db": result.snr_db}
    cells |= {"channels": result.channels} | _statistics(result, _FIRST_METRICS)
    cells["failures"] = int((result.metrics["nmse"] > _FAILURE_NMSE).sum())
    # Time is taken for whole batches, so it has no spread between channels.
    cells["seconds"] = result.metrics["seconds"].mean() if "seconds" in result.metrics else ""
    cells |= {"file": file_of(result.recipe), "format_version": FORMAT_VERSION}
    # New columns go last, so that scripts which read columns by their position keep working.
    cells |= _statistics(result, _LATER_METRICS) | {"left_out": result.left_out}
    cells |= _statistics(result, ["net_rate"])
    return cells | {"run": result.run, "parameters": result.parameters}


def _statistics(result: Result, metrics: Sequence[str]) -> dict[str, Any]:
    """Return the CSV's cells for each metric's mean and median, with their 95% intervals."""
    cells: dict[str, Any] = {}
    for metric, statistic in itertools.product(metrics, ("mean", "median")):
        # `summary` gives the statistic and its interval's two ends, in dB for a metric of `IN_DB`.
        name = f"{metric}_{statistic}{'_db' * (metric in IN_DB)}"
        numbers = result.summary(metric, statistic) if metric in result.metrics else [""] * 3
        cells |= zip((name, f"{name}_low", f"{name}_high"), numbers, strict=True)
    return cells


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write the rows under a header of the first row's keys, replacing the file atomically."""
    with (
        atomic_write(path) as temporary,
        temporary.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(rows[0])
        writer.writerows(map(_without_formula, cells.values()) for cells in rows)


def _without_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would evaluate as a formula."""
    if not isinstance(cell, str):
        return cell
    cell = printable(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
