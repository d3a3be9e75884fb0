"""TensorBoard: a run for each method, with shared tags so that their curves overlay."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from krosbl_torch.evaluation.entries import digest
from krosbl_torch.evaluation.results import Chart, Curve

# The page smooths by default, which shifts a curve of a few points by several dB.
LINK = "http://localhost:6006/?smoothing=0#timeseries"

_SUFFIX = ".comparison"


def write(folder: Path, charts: Sequence[Chart], figures: Mapping[str, Figure]) -> None:
    """Log every chart and figure. Earlier logs are deleted, or their curves would join these."""
    for old in folder.glob(f"**/events.out.tfevents.*{_SUFFIX}"):
        old.unlink()
    with ExitStack() as stack:

        @cache
        def run(name: str) -> SummaryWriter:
            return stack.enter_context(SummaryWriter(str(folder / name), filename_suffix=_SUFFIX))

        for chart, curve in ((each, curve) for each in charts for curve in each.curves):
            suffix, steps = _steps(curve)
            parts = f"against_{chart.key}{suffix}", chart.title, chart.panel
            tag = "/".join(filter(None, (re.sub(r"[^\w.-]+", "_", p).strip("_") for p in parts)))
            # A reference's name has a space, so it cannot be that of a method's folder.
            name = curve.label if curve.is_reference else _folder_name(curve.label)
            for step, value, high in zip(steps, curve.y, curve.band[1], strict=True):
                if math.isfinite(value):
                    run(name).add_scalar(tag, value, step)
                    if curve.seeds > 1:
                        run(name).add_scalar(f"{tag}_spread", high - value, step)
        for name, figure in figures.items():
            run(".").add_figure(name, figure, close=False)


def _folder_name(label: str) -> str:
    """Return a folder name that stays inside its parent, and differs for different labels."""
    name = re.sub(r"[^\w=+.-]+", "_", label).strip("._")[-50:]
    return name if name == label.lower() == label else f"{name}-{digest(label)[:4]}"


def _steps(curve: Curve) -> tuple[str, list[int]]:
    """Return x as the ascending integers that TensorBoard needs, and a suffix that says how."""
    for scale in (1, 10, 100) if curve.is_numeric else ():
        steps = [round(scale * x) for x in curve.x]
        if all(abs(step - scale * x) < 1e-9 for step, x in zip(steps, curve.x, strict=True)):
            return f"_x{scale}" if scale > 1 else "", steps
    return "_index", list(range(len(curve.x)))
