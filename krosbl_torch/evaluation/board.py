"""TensorBoard: a run for each method, with shared tags so that their curves overlay."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from krosbl_torch.evaluation.curves import PANELS, Chart, charts, layer_curves, setting
from krosbl_torch.evaluation.results import Result, digest

_SUFFIX = ".comparison"


def write(folder: Path, results: Sequence[Result], figures: Mapping[str, Figure]) -> None:
    """Replace the folder's earlier report, whose steps would run into the new ones."""
    for old in folder.glob(f"**/events.out.tfevents.*{_SUFFIX}"):
        old.unlink()
    with ExitStack() as stack:

        def writer(path: Path) -> SummaryWriter:
            return stack.enter_context(SummaryWriter(str(path), filename_suffix=_SUFFIX))

        runs = {label: writer(folder / safe_name(label)) for label in {r.label for r in results}}
        for chart in charts(results):
            _write_chart(runs, chart)
        for result, depths, values in layer_curves(results):
            tag = _tag("against_layer", f"{setting(result)} SNR {result.snr_db:g} dB", "nmse")
            for depth, value in zip(depths, values, strict=True):
                runs[result.label].add_scalar(tag, value, int(depth))
        pictures = writer(folder)
        for name, figure in figures.items():
            pictures.add_figure(name, figure, close=False)


def safe_name(label: str) -> str:
    """Return a folder name that stays inside its parent, and differs for different labels."""
    name = re.sub(r"[^\w=+.-]+", "_", label).strip("._")[-50:]
    return name if name == label.lower() == label else f"{name}-{digest(label)[:4]}"


def _write_chart(runs: Mapping[str, SummaryWriter], chart: Chart) -> None:
    axis, steps = _steps(chart)
    for label, curve in chart.curves.items():
        for name, (metric, statistic, *_) in PANELS.items():
            tag = _tag(f"against_{axis}", chart.title, name)
            for step, result in zip(steps, curve, strict=True):
                if metric in result.metrics:
                    runs[label].add_scalar(tag, result.summary(metric, statistic).value, step)


def _steps(chart: Chart) -> tuple[str, list[int]]:
    """Name the axis and give its steps, which TensorBoard wants whole and ascending."""
    for scale in (1, 10, 100) if chart.is_numeric else ():
        steps = [round(scale * value) for value in chart.values]
        if all(abs(s - scale * v) < 1e-9 for s, v in zip(steps, chart.values, strict=True)):
            return chart.key + (f"_x{scale}" if scale > 1 else ""), steps
    return f"{chart.key}_index", list(range(len(chart.values)))


def _tag(group: str, title: str, name: str) -> str:
    parts = (re.sub(r"[^\w.-]+", "_", part).strip("_") for part in (group, title, name))
    return "/".join(filter(None, parts))
