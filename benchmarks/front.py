"""Draw the README's picture: the error against the layer, classical beside trained."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.jobs import CLUSTERED
from krosbl_torch import KroSBL
from krosbl_torch.evaluation import compare
from krosbl_torch.evaluation.figures import COLOURS

DEPTH = 20  # the number of layers of the untrained methods
# The "twin" has the M-step, the start and the rank-one estimate of `unfolded`, but learns nothing.
TWIN = KroSBL(DEPTH, rule="fixed-point", init="matched", readout="rank-one")
# The sizes are those of `CLUSTERED`, with 3GPP TR 38.901 channels in a street, out of sight.
STREET = {key: value for key, value in CLUSTERED.items() if key != "angles"}
STREET |= {"source": "tr38901", "kind": "street_nlos"}


class Curve(NamedTuple):
    """One method in a panel."""

    label: str  # a key of `COLOURS`
    method: Any  # a method's name, or a network
    options: dict[str, int]  # keyword arguments of that method
    legend: str


# For each panel's title: the keyword arguments of `compare`, and the curves.
PANELS: dict[str, tuple[dict[str, Any], list[Curve]]] = {
    "The paper's grid, 10 settings": (
        {"channels": 256},
        [
            Curve("svd", "svd", {"layers": DEPTH}, "svd, as published"),
            Curve("fixed-point", TWIN, {}, "untrained twin of unfolded"),
            Curve("unfolded", "unfolded", {}, "unfolded, trained"),
        ],
    ),
    "3GPP street, user out of sight, 32 settings": (
        {"channels": 32, "data": STREET, "known_noise": False, "precision": "single"},
        [
            Curve("spectra", "spectra", {"layers": DEPTH}, "spectra, untrained"),
            Curve("unfolded-spectra", "unfolded-spectra", {}, "unfolded-spectra, trained"),
        ],
    ),
}


def main() -> None:
    """Save the picture, and print each curve's last mean and median NMSE."""
    parser = argparse.ArgumentParser("python -m benchmarks.front", description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("runs/benchmarks/layers.png"))
    path = parser.parse_args().picture
    figure = Figure((10, 3.6), layout="constrained")
    for axes, title in zip(figure.subplots(1, 2), PANELS, strict=True):
        arguments, curves = PANELS[title]
        for label, method, options, legend in curves:
            entry = {"method": method, "options": options, "label": label}
            (result,) = compare([entry], snr_db=20, **arguments)
            depths = result.metrics["layers"]  # the numbers of layers after which the NMSE is taken
            errors = result.metrics["nmse_by_layer"]  # (channels, depths)
            median = 10 * np.log10(np.median(errors, axis=0))
            mean = 10 * np.log10(np.mean(errors, axis=0))
            axes.plot(depths, median, "o-", color=COLOURS[label], markersize=4, label=legend)
            axes.plot(depths, mean, ":", color=COLOURS[label])
            print(f"{legend}, after {depths[-1]} layers: {mean[-1]:.1f} / {median[-1]:.1f} dB")
        axes.set(title=title, xlabel="layer", xticks=[1, *range(5, DEPTH + 1, 5)])
        axes.set_ylabel("NMSE in dB: median, and mean (dotted)")
        axes.grid(alpha=0.3)
        axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
