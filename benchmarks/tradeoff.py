"""A picture of NMSE against time per channel, for every method."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from krosbl_torch.estimators.methods import METHODS
from krosbl_torch.evaluation import compare

SETTINGS: dict[str, tuple[dict[str, Any], list[Any]]] = {
    "angles on the grid, K_I=10": ({}, [name for name in METHODS if name != "sbl"]),
    "continuous angles, K_I=24": (
        {"angles": "continuous", "K_I": 24},
        ["auto", "nomp", "fixed-point", "unfolded-fine", "ls", "oracle"],
    ),
}


def draw(path: Path) -> None:
    figure = Figure((12, 5.2), layout="constrained")
    figure.suptitle("SNR 20 dB, one thread. Markers are medians; lines end at the mean.")
    order: dict[str, int] = {}
    lines = {}
    panels = figure.subplots(1, 2, width_ratios=(3, 2))
    for axes, (title, (data, methods)) in zip(panels, SETTINGS.items(), strict=True):
        extra = (
            {"method": "dsbl", "label": "dsbl, fine grids", "options": {"grid": "fine"}}
            if data
            else {"method": "sbl", "label": "sbl (4 channels)", "channels": 4}
        )
        results = compare([*methods, extra], data=data, snr_db=20, channels=128, by_layer=False)
        for result in results:
            time = 1e3 * result.metrics["seconds"].mean()
            median, mean = (result.summary("nmse", s).value for s in ("median", "mean"))
            index = order.setdefault(result.label, len(order))
            style: dict[str, Any] = {
                "color": f"C{index % 10}",
                "marker": "osD^v<>PX"[index % 9],
                "markevery": [0],
            }
            (lines[result.label],) = axes.plot([time, time], [median, mean], linewidth=1, **style)
        axes.set(xscale="log", xlabel="time per channel (ms)", ylabel="NMSE (dB)", title=title)
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
