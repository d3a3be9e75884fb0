"""Plot the NMSE against the number of settings: alone, with other users, and with a learned site.

A site is one surface and one station, whose link H_bs all users share. `fit_site` learns that link
and the surface's errors from earlier users, and its result serves as a method for new users.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks.jobs import CLUSTERED
from krosbl_torch import KroSBLWarning, estimate_channel, fit_site, nmse, simulate

SETTINGS = (4, 6, 8, 12, 16, 24)  # the values of K_I
SITES = 6
USERS = 12  # the users whose estimates are scored at each site
PAST_USERS = 32  # the other users, from whom the site is learned
SNR_DB = 10  # of the scored users
GOAL_DB = -20  # The legend states how many settings reach this median NMSE.
WAYS = ("alone", f"{USERS} users together", f"with a site learned from {PAST_USERS} others")


def errors_at_site(seed: int) -> np.ndarray:
    """Return the NMSE (ways, values of K_I, users) at the site that `seed` draws."""
    count = USERS + PAST_USERS
    shape = (16, 16)
    keys: dict = CLUSTERED | {"irs_shape": shape, "users": count, "seed": seed}
    # The same seed gives the same channels at any K_I and SNR. The scored users come first.
    Y, X, Theta, *_ = simulate(count, snr_db=20, **keys)
    site = fit_site(Y[USERS:], X[USERS:], Theta[USERS:], irs_shape=shape, progress=False)
    options_of_ways: list[dict] = [{}, {"shared_link": True}, {"method": site}]
    errors = np.empty((len(WAYS), len(SETTINGS), USERS))
    for column, K_I in enumerate(SETTINGS):
        simulation = simulate(count, SNR_DB, **keys | {"K_I": K_I})
        Y, X, Theta, _, truth = (tensor[:USERS] for tensor in simulation)
        for row, options in enumerate(options_of_ways):
            estimate = estimate_channel(Y, X, Theta, irs_shape=shape, **options)
            errors[row, column] = nmse(estimate.cascaded, truth)
    return errors


def main() -> None:
    """Save the picture, and print each way's medians over the users of all sites."""
    parser = argparse.ArgumentParser("python -m benchmarks.sites", description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("runs/benchmarks/sites.png"))
    path = parser.parse_args().picture
    warnings.simplefilter("ignore", KroSBLWarning)  # The smallest K_I give doubtful estimates.
    with torch.no_grad():
        errors = np.dstack([errors_at_site(seed) for seed in range(SITES)])
    medians = 10 * np.log10(np.median(errors, axis=2))  # (ways, values of K_I)
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    for way, curve, marker in zip(WAYS, medians, "osD", strict=True):
        # Interpolate the K_I at which the curve first reaches the goal, or NaN if it never does.
        # `interp` needs ascending values, so it gets the negated running minimum.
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
