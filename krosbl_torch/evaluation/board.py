"""TensorBoard: a run for each method, with shared tags so that their curves overlay."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from krosbl_torch.evaluation.curves import PANELS, REFERENCES, Chart, charts, layer_curves, setting
from krosbl_torch.evaluation.identity import digest
from krosbl_torch.evaluation.results import Result

# The page smooths by default, which shifts a curve of a few points by several dB.
LINK = "http://localhost:6006/?smoothing=0#timeseries"

_SUFFIX = ".comparison"


def write(folder: Path, results: Sequence[Result], figures: Mapping[str, Figure]) -> None:
    """Replace the folder's earlier report, whose steps would run into the new ones."""
    for old in folder.glob(f"**/events.out.tfevents.*{_SUFFIX}"):
        old.unlink()
    with ExitStack() as stack:

        @cache
        def run(name: str) -> SummaryWriter:
            return stack.enter_context(SummaryWriter(str(folder / name), filename_suffix=_SUFFIX))

        for chart in charts(results):
            _write_chart(run, chart)
        for result, depths, values in layer_curves(results):
            tag = _tag("against_layer", f"{setting(result)} SNR {result.snr_db:g} dB", "nmse")
            for depth, value in zip(depths, values, strict=True):
                run(safe_name(result.label)).add_scalar(tag, value, int(depth))
        for name, figure in figures.items():
            run(".").add_figure(name, figure, close=False)


def safe_name(label: str) -> str:
    """Return a folder name that stays inside its parent, and differs for different labels."""
    name = re.sub(r"[^\w=+.-]+", "_", label).strip("._")[-50:]
    return name if name == label.lower() == label else f"{name}-{digest(label)[:4]}"


def _write_chart(run: Callable[[str], SummaryWriter], chart: Chart) -> None:
    axis, steps = _steps(chart)
    for name, panel in PANELS.items():
        tag = _tag(f"against_{axis}", chart.title, name)
        lines = [(safe_name(label), panel.metric, curve) for label, curve in chart.curves.items()]
        # These names have a space, which no method's has.
        lines += [(REFERENCES[m], m, chart.fullest(m)) for m in panel.references]
        for folder, metric, curve in lines:
            for step, result in zip(steps, curve, strict=False):
                if metric in result.metrics:
                    run(folder).add_scalar(tag, result.summary(metric, panel.statistic).value, step)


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
