"""A picture of NMSE against time per channel."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.jobs import CLUSTERED
from krosbl_torch.evaluation import Result, compare

PATH_METHODS = ("auto", "unfolded-paths")
PANELS: dict[str, tuple[dict[str, Any], int, list[Any]]] = {
    "clustered channels, 16×16 surface, K_I=32": (
        CLUSTERED,
        16,
        [*PATH_METHODS, "nomp", "unfolded-fine", "fixed-point", "ls"],
    ),
    "channels of the paper's grid, K_I=10": (
        {},
        32,
        [*PATH_METHODS, "nomp", "unfolded", "svd", "am", "dsbl", "omp", "ls"],
    ),
}
# These lie close to a rival, so their names move aside: an offset in points, and an alignment.
_LABELS = dict.fromkeys(("unfolded", "unfolded-fine", "fixed-point"), ((3, -12), "right")) | {
    "unfolded-paths": ((-3, -12), "left"),
    "nomp": ((-6, 0), "right"),
}


def draw(path: Path) -> None:
    figure = Figure((11, 4.6), layout="constrained")
    figure.suptitle("SNR 20 dB, one thread. Dots are medians; lines end at the mean.")
    panels = figure.subplots(1, 2)
    for axes, (title, (data, channels, methods)) in zip(panels, PANELS.items(), strict=True):
        for result in compare(methods, data=data, snr_db=20, channels=channels, by_layer=False):
            _mark(axes, result)
        axes.set(
            xscale="log",
            xlabel="time per channel (ms)",
            ylabel="NMSE (dB)",
            title=f"{channels} {title}",
        )
        axes.margins(0.15, 0.1)
        axes.grid(alpha=0.3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _mark(axes: Axes, result: Result) -> None:
    name, time = result.label, 1e3 * result.metrics["seconds"].mean()
    median, mean = (result.summary("nmse", s).value for s in ("median", "mean"))
    color = "C3" if name in PATH_METHODS else "C0" if name.startswith("unfolded") else "0.3"
    axes.plot([time, time], [median, mean], color=color, linewidth=1, marker="o", markevery=[0])
    offset, side = _LABELS.get(name, ((6, 0), "left"))
    axes.annotate(
        name, (time, median), offset, textcoords="offset points", ha=side, va="center", c=color
    )
