"""The printed table and the CSV."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from krosbl_torch.evaluation.entries import digest
from krosbl_torch.evaluation.results import FORMAT_VERSION, IN_DB, Result, charts
from krosbl_torch.files import atomic_write

_FAILED = 0.1  # an NMSE above −10 dB
_POWERS = ("nmse", "pilot_nmse", "predicted_nmse", "noise_ratio")
_METRICS = (*_POWERS, "srr", "ser", "perfect_ser", "iterations")
_LINK_METRICS = ("direct_error", "rate", "perfect_rate", "random_rate")


def text(results: Sequence[Result]) -> str:
    """Return the mean and median NMSE as aligned text."""
    blocks = []
    for chart, medians in zip(charts(results, "mean_nmse"), charts(results, "nmse"), strict=True):
        name, some = "SNR" if chart.key == "snr_db" else chart.key, chart.curves[0]
        heads = [f"{name} {x:g}" if some.is_numeric else f"{name} {x}" for x in some.x]
        lines = [["method", "channels", *heads]]
        for mean, median in zip(chart.curves, medians.curves, strict=True):
            cells = map("{:.1f} / {:5.1f}".format, mean.y, median.y)
            lines.append([printable(mean.label), str(mean.channels), *cells])
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        rows = ["  ".join([a.ljust(first), *map(str.rjust, rest, widths)]) for a, *rest in lines]
        title = ", ".join(filter(None, ["NMSE in dB, mean / median", printable(chart.title)]))
        blocks.append("\n".join([title, *rows]))
    return "\n\n".join(filter(None, [*blocks, left_out(results)]))


def left_out(results: Sequence[Result]) -> str:
    """Say how many of a file's users were not scored, or nothing."""
    count = max(result.left_out for result in results)
    return f"{count} user{'s' * (count > 1)} with no path left out" if count else ""


def printable(label: str) -> str:
    """Put a label on one line, with no control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", unicodedata.normalize("NFC", label))


def row(result: Result) -> dict[str, Any]:
    """Return one line of the CSV. Metrics that do not apply are left empty."""
    key, value = next(iter(result.varied.items()), ("", ""))
    cells = {"method": result.label, "varied": key, "value": value, "snr_db": result.snr_db}
    cells |= {"channels": result.channels} | _statistics(result, _METRICS)
    cells["failures"] = int((result.metrics["nmse"] > _FAILED).sum())
    # Time is taken for whole batches, so it has no spread between channels.
    cells["seconds"] = result.metrics["seconds"].mean() if "seconds" in result.metrics else ""
    cells |= {"file": f"points/{digest(result.recipe)}.npz", "format_version": FORMAT_VERSION}
    # What version 2 added comes last, so that a script which counts columns still finds its own.
    return cells | _statistics(result, _LINK_METRICS) | {"left_out": result.left_out}


def _statistics(result: Result, metrics: Sequence[str]) -> dict[str, Any]:
    cells: dict[str, Any] = {}
    for metric, statistic in itertools.product(metrics, ("mean", "median")):
        name = f"{metric}_{statistic}{'_db' * (metric in IN_DB)}"
        numbers = result.summary(metric, statistic) if metric in result.metrics else [""] * 3
        cells |= zip((name, f"{name}_low", f"{name}_high"), numbers, strict=True)
    return cells


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with (
        atomic_write(path) as temporary,
        temporary.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(rows[0])
        writer.writerows(map(_inert, cells.values()) for cells in rows)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from reading text as a formula."""
    if not isinstance(cell, str):
        return cell
    cell = printable(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
