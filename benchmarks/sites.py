"""Draw the settings that a user needs: alone, together with others, and with a learned site."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.jobs import CLUSTERED
from krosbl_torch import KroSBLWarning, estimate_channel, fit_site, nmse, simulate

SETTINGS = (4, 6, 8, 12, 16, 24)
SITES, USERS, PAST = 6, 12, 32
SNR_DB, GOAL_DB = 10, -20
WAYS = ("alone", f"{USERS} users together", f"with a site learned from {PAST} others")


def errors(seed: int) -> np.ndarray:
    """Return the NMSE (ways, settings, users) at one site."""
    count, shape = USERS + PAST, (16, 16)
    setting: dict = CLUSTERED | {"irs_shape": shape, "users": count, "seed": seed}
    Y, X, Theta = (tensor[USERS:] for tensor in simulate(count, 20, **setting)[:3])
    site = fit_site(Y, X, Theta, irs_shape=shape, progress=False)
    found = np.empty((len(WAYS), len(SETTINGS), USERS))
    for column, K_I in enumerate(SETTINGS):
        Y, X, Theta, _, truth = (
            t[:USERS] for t in simulate(count, SNR_DB, **setting | {"K_I": K_I})
        )
        ways: list[dict] = [{}, {"shared_link": True}, {"method": site}]
        for row, way in enumerate(ways):
            estimate = estimate_channel(Y, X, Theta, irs_shape=shape, **way)
            found[row, column] = nmse(estimate.cascaded, truth)
    return found


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.sites", description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("runs/benchmarks/sites.png"))
    path = parser.parse_args().picture
    warnings.simplefilter("ignore", KroSBLWarning)  # the fewest settings are too few
    with torch.no_grad():
        medians = 10 * np.log10(np.median(np.dstack([errors(s) for s in range(SITES)]), axis=2))
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    for way, curve, marker in zip(WAYS, medians, "osD", strict=True):
        needed = np.interp(-GOAL_DB, -np.minimum.accumulate(curve), SETTINGS, right=np.nan)
        axes.plot(SETTINGS, curve, marker=marker, label=f"{way}: {needed:.0f} settings")
        print(way, curve.round(1), f"{needed:.1f} settings for {GOAL_DB} dB")
    axes.axhline(GOAL_DB, color="black", linestyle=":")
    axes.set(xlabel="surface settings, K_I", ylabel="median NMSE (dB)", xticks=SETTINGS)
    axes.set_title(f"{SITES} clustered sites, a 16×16 surface, SNR {SNR_DB} dB")
    axes.grid(alpha=0.3)
    axes.legend(title=f"to reach {GOAL_DB} dB")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
