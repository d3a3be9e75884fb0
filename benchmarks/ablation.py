"""Print by how many dB the NMSE of `auto` rises when each of its parts is switched off."""

import math
import warnings
from contextlib import nullcontext
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.jobs import CLUSTERED, SCALAR
from benchmarks.timing import threads
from krosbl_torch import KroSBLWarning
from krosbl_torch.estimation import candidates
from krosbl_torch.evaluation import compare
from krosbl_torch.models.paths import refinement
from krosbl_torch.models.referee import Kind

SMALL = CLUSTERED | {"irs_shape": (8, 8), "ms_shape": 2, "K_P": 2, "bs_shape": 8}
# The user's link and the station's link each have one path, at any angle.
ONE_PATH = SCALAR | {"angles": "continuous", "irs_shape": 16, "P_ms": 1, "P_bs": 1}
# The keys of `simulate` for each row of the table.
SCENARIOS: dict[str, dict[str, Any]] = {
    "clustered": CLUSTERED,
    "clustered, K_I=8": SMALL | {"K_I": 8},
    "rich": SMALL | {"angles": "rich", "K_I": 16},
    "the paper's, off its grid": {"angles": "continuous"},
    "Rayleigh, K_I=8": SMALL | {"angles": "rayleigh", "irs_shape": 16, "K_I": 8},
    "Rician, one antenna": SCALAR | {"angles": "rician", "irs_shape": 32, "K_I": 48},
    # Each reflection has a new random error of 20% in each setting.
    "switching errors": ONE_PATH | {"subcarriers": 8, "switching_error": 0.2},
}


def _without(*kinds: Kind) -> Any:
    """Return a context in which `auto` does not run the candidates of these kinds.

    A candidate runs if its expected gain in dB exceeds its price, which is made infinite here.
    """
    return mock.patch.dict(candidates.PRICES, dict.fromkeys(kinds, math.inf))


def _skipping(name: str, stand_in: Any) -> Any:
    """Return a context in which `stand_in` replaces the function `name` of `refinement`.

    Each of those functions improves a fit of paths, and its stand-in returns the fit unchanged.
    """
    return mock.patch.object(refinement, name, stand_in)


def _never_robust(network: Any, view: Any, fit: Any, alone: bool) -> tuple[Any, Any]:
    """Stand in for `or_robust`. Return the fit, and an all-False mask of where it was replaced."""
    return fit, fit.error < 0


# For each column of the table, a context that switches one part of `auto` off.
PARTS = {
    "the spectrum layers": _without(Kind.SPECTRA),
    # This adds paths for as long as the evidence rises enough.
    "refinement": _skipping("refined", lambda network, view, links, *_: links),
    # This fits again from other first paths.
    "multi-start": _skipping("multi_start", lambda network, view, links, *_: links),
    # This fits an outer product of vectors at the surface, the user and the station.
    "the rank-one fit": _skipping("or_rank_one", lambda view, fit, *_: fit),
    # This allows for errors in the settings.
    "the robust fit": _skipping("or_robust", _never_robust),
    # This estimates faulty elements and diffuse scattering from the residual of the paths.
    "the remainder": _without(Kind.FIRST_REMAINDER, Kind.REFINED_REMAINDER),
    # `als` is alternating least squares on H_bs and H_ms.
    "least squares and `als`": _without(Kind.LS, Kind.LOW_RANK_LS, Kind.ALS),
}


def nmse_db(keys: dict[str, Any], without: str | None = None) -> np.ndarray:
    """Return the mean and the median NMSE of `auto` in dB, perhaps `without` one of the `PARTS`."""
    with nullcontext() if without is None else PARTS[without]:
        (result,) = compare(["auto"], data=keys, snr_db=20, channels=32, known_noise=False)
    return np.array([result.summary("nmse", statistic).value for statistic in ("mean", "median")])


def main() -> None:
    """Print a row for each scenario: the NMSE of `auto`, then its rise without each part."""
    warnings.simplefilter("ignore", KroSBLWarning)
    print(f"| links | `auto` | {' | '.join(PARTS)} |\n{'|---' * (len(PARTS) + 2)}|")
    with threads(1):
        for name, keys in SCENARIOS.items():
            with_all_parts = nmse_db(keys)
            rises = [nmse_db(keys, without=part) - with_all_parts for part in PARTS]
            # Adding 0 turns −0.0 into 0.0.
            rounded = [pair.round(1) + 0 for pair in (with_all_parts, *rises)]
            cells = [f"{mean:.1f} / {median:.1f}" for mean, median in rounded]
            print(f"| {name} | {' | '.join(cells)} |".replace("-", "−"), flush=True)


if __name__ == "__main__":
    main()
