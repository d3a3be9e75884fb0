"""Each method's time for one channel and its NMSE, as a table and as a picture."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.jobs import CLUSTERED
from benchmarks.timing import duration
from krosbl_torch.evaluation import Result, compare
from krosbl_torch.evaluation.figures import COLOURS

OURS = ("auto", "unfolded-spectra", "unfolded-paths")
# For each panel's title: the keys of `simulate`, the number of channels, and the methods.
# `unfolded-fine` is trained layers on fine grids. `nomp`, `lmmse`, `dsbl` and `omp` are baselines.
PANELS: dict[str, tuple[dict[str, Any], int, list[str]]] = {
    "rich links": (CLUSTERED | {"angles": "rich"}, 16, [*OURS, "nomp", "lmmse"]),
    "clustered links": (CLUSTERED, 16, [*OURS, "nomp", "unfolded-fine", "lmmse"]),
    "the paper's grid": ({}, 128, ["auto", "unfolded", "svd", "am", "dsbl", "omp"]),
}


def draw(path: Path) -> None:
    """Print the table, and save the picture at `path`."""
    figure = Figure((12, 4.4), layout="constrained")
    figure.suptitle("SNR 20 dB, one thread. Dots are medians, and lines end at the mean.")
    print("| channels | method | time for each | NMSE in dB |\n|---|---|---|---|")
    for axes, (title, panel) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        keys, channels, methods = panel
        # A first run loads the trained models, so that the loading is not timed.
        compare(methods, data=keys, snr_db=20, channels=1, by_layer=False)
        for result in compare(methods, data=keys, snr_db=20, channels=channels, by_layer=False):
            cells = _plot_method(axes, result)
            print(f"| {title} | {cells} |", flush=True)
        axes.set(xscale="log", xlabel="time for a channel (ms)", ylabel="NMSE (dB)", title=title)
        axes.grid(alpha=0.3)
        axes.tick_params(which="minor", labelbottom=False)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def _plot_method(axes: Axes, result: Result) -> str:
    """Draw one method's line from its median to its mean NMSE. Return its cells of the table."""
    name = result.label
    seconds = result.metrics["seconds"].mean()  # for one channel
    median = result.summary("nmse", "median").value  # in dB
    mean = result.summary("nmse", "mean").value
    style: dict[str, Any] = {"color": COLOURS[name], "marker": "o", "markevery": [0]}
    axes.plot([1e3 * seconds] * 2, [median, mean], label=name, **style)
    return f"`{name}` | {duration(seconds)} | " + f"{mean:.1f} / {median:.1f}".replace("-", "−")
