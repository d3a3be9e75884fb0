"""The curves of a comparison in TensorBoard.

Each method is one TensorBoard run, named after the method's label. All runs use the same tags, so
TensorBoard draws the methods in the same chart. TensorBoard's "step" holds the horizontal axis: the
SNR, the varied key, or the layer of a network after which the estimate is scored.

TensorBoard sorts sections and charts by name, and opens only the first two sections. The names are
chosen for this order: `comparison`, `damping` (in training), `figures`, `metrics_against_…`.
"""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from krosbl_torch.evaluation.results import Chart, Curve

# TensorBoard smooths curves by default, which shifts a curve of a few points by several dB.
# krosbl-evaluate prints this address, which turns the smoothing off.
LINK = "http://localhost:6006/?smoothing=0#timeseries"

_FILE_SUFFIX = ".comparison"  # marks the event files that `write` made, and may therefore delete
# A run's name keeps at most this many of its label's last bytes. That is about half of the 260
# characters that Windows allows in a whole path.
_MAX_NAME_BYTES = 120
# These are the characters, and the names of devices, that Windows refuses in a folder's name.
_FORBIDDEN_CHARACTERS = re.compile(r'[<>:"|?*\x00-\x1f\x7f-\x9f\ud800-\udfff]')
_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def write(folder: Path, charts: Sequence[Chart], figures: Mapping[str, Figure]) -> None:
    """Log every chart and figure. Logs of earlier calls are deleted, or the curves would mix."""
    for old in folder.glob(f"**/events.out.tfevents.*{_FILE_SUFFIX}"):
        old.unlink()
    with ExitStack() as open_writers:
        names: list[str] = []  # the folders of the runs that are open so far

        def open_writer(path: Path) -> SummaryWriter:
            writer = SummaryWriter(str(path), filename_suffix=_FILE_SUFFIX)
            return open_writers.enter_context(writer)

        @cache
        def run_of(label: str, is_reference: bool) -> SummaryWriter:
            """Open a curve's run on first use, and return its writer.

            `is_reference` is only part of the cache's key, so that a method and a reference curve
            with the same label get separate runs.
            """
            names.append(_run_name(label, taken=names))
            return open_writer(folder / names[-1])

        for chart in charts:
            for curve in chart.curves:
                _log_curve(run_of(curve.label, curve.is_reference), chart, curve)
        if figures:
            writer = open_writer(folder)
            for name, figure in figures.items():
                writer.add_figure(f"figures/{name}", figure, close=False)


def _log_curve(run: SummaryWriter, chart: Chart, curve: Curve) -> None:
    """Log a curve's finite points, and for a mean over seeds also their standard deviation.

    `curve.seeds` counts the separately trained networks that are averaged. `chart.key` names the
    horizontal axis, and `chart.title` lists the values that are held fixed.
    """
    axis_suffix, steps = _steps(curve)
    axis = chart.key + axis_suffix
    tag = _tag(f"metrics_against_{axis}", chart.title, chart.panel)
    spread_tag = f"{tag}_spread"
    if chart.panel == "nmse":  # the median NMSE is the main result, so it has the first section
        position = 2 if chart.key == "layer" else 1  # This sorts charts against the layer last.
        # TensorBoard cuts off the end of a long tag, so the fixed values come last.
        fixed = f" at {chart.title}" if chart.title else ""
        tag = _tag("comparison", f"{position}_nmse_against_{axis}{fixed}")
    _, band_tops = curve.band  # For a mean over seeds, `band` is y ± the standard deviation.
    for step, value, band_top in zip(steps, curve.y, band_tops, strict=True):
        if math.isfinite(value):
            run.add_scalar(tag, value, step)
            if curve.seeds > 1:
                run.add_scalar(spread_tag, band_top - value, step)


def _tag(*parts: str) -> str:
    """Join the nonempty parts by slashes. Spaces and punctuation but . and - become _."""
    cleaned = (re.sub(r"[^\w.-]+", "_", part).strip("_") for part in parts)
    return "/".join(filter(None, cleaned))


def _run_name(label: str, taken: Collection[str]) -> str:
    """Return the relative folder of a label's run, which TensorBoard shows as the run's name.

    The folder is the label itself wherever the file systems allow that. The slashes of a label
    such as runs/mine/best.ckpt give nested folders, but never a folder outside the parent. A name
    that is already `taken`, in upper or lower case, gets a number: "svd (2)".
    """
    allowed = _FORBIDDEN_CHARACTERS.sub("_", label)
    shortened = allowed.encode()[-_MAX_NAME_BYTES:].decode(errors="ignore")
    # Windows drops the dots and spaces that end a name. Stripping them also removes "..".
    parts = [part.rstrip(". ") for part in re.split(r"[/\\]", shortened)]
    parts = [f"_{part}" if _DEVICE_NAME.match(part) else part for part in parts if part]
    base = "/".join(parts) or "_"
    taken_names = {name.casefold() for name in taken}
    name, number = base, 1
    while name.casefold() in taken_names:
        number += 1
        name = f"{base} ({number})"
    return name


def _steps(curve: Curve) -> tuple[str, list[int]]:
    """Return a suffix for the name of the horizontal axis, and the curve's x as integer steps.

    TensorBoard accepts only integer steps. Fractional values are multiplied by 10 or 100, with the
    suffix "_x10" or "_x100". Values that need more decimals, or are not numbers, are numbered from
    0, with the suffix "_index".
    """
    for scale in (1, 10, 100) if curve.is_numeric else ():
        steps = [round(scale * x) for x in curve.x]
        if all(abs(step - scale * x) < 1e-9 for step, x in zip(steps, curve.x, strict=True)):
            suffix = f"_x{scale}" if scale > 1 else ""
            return suffix, steps
    return "_index", list(range(len(curve.x)))
