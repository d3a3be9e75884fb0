"""Draw the README's picture: the error against the layer, classical beside trained."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.jobs import CLUSTERED
from krosbl_torch import KroSBL
from krosbl_torch.evaluation import compare
from krosbl_torch.evaluation.figures import COLOURS

DEPTH = 20
TWIN = KroSBL(DEPTH, "fixed-point", "matched", readout="rank-one")
STANDARD = {key: value for key, value in CLUSTERED.items() if key != "angles"}
STANDARD |= {"source": "tr38901", "kind": "street_nlos"}
# For each panel: the keys of `compare`, and each line's method, with its options and its legend.
PANELS: dict[str, tuple[dict[str, Any], dict[str, tuple[Any, dict[str, int], str]]]] = {
    "The paper's grid, 10 settings": (
        {"channels": 256},
        {
            "svd": ("svd", {"layers": DEPTH}, "svd, as published"),
            "fixed-point": (TWIN, {}, "untrained twin of unfolded"),
            "unfolded": ("unfolded", {}, "unfolded, trained"),
        },
    ),
    "3GPP street, user out of sight, 32 settings": (
        {"channels": 32, "data": STANDARD, "known_noise": False, "precision": "single"},
        {
            "spectra": ("spectra", {"layers": DEPTH}, "spectra, untrained"),
            "unfolded-spectra": ("unfolded-spectra", {}, "unfolded-spectra, trained"),
        },
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.front", description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("runs/benchmarks/layers.png"))
    path, figure = parser.parse_args().picture, Figure((10, 3.6), layout="constrained")
    for axes, (title, (keys, lines)) in zip(figure.subplots(1, 2), PANELS.items(), strict=True):
        for name, (method, options, legend) in lines.items():
            entry = {"method": method, "options": options, "label": name}
            (result,) = compare([entry], snr_db=20, **keys)
            errors, depths = result.metrics["nmse_by_layer"], result.metrics["layers"]
            median, mean = (10 * np.log10(of(errors, axis=0)) for of in (np.median, np.mean))
            axes.plot(depths, median, "o-", color=COLOURS[name], markersize=4, label=legend)
            axes.plot(depths, mean, ":", color=COLOURS[name])
            print(f"{legend}, after {depths[-1]} layers: {mean[-1]:.1f} / {median[-1]:.1f} dB")
        axes.set(title=title, xlabel="layer", xticks=[1, *range(5, DEPTH + 1, 5)])
        axes.set_ylabel("NMSE in dB: median, and mean (dotted)")
        axes.grid(alpha=0.3)
        axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
