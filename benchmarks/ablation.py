"""Print what each part of `auto` earns: the decibels that are lost when it is switched off."""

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
ONE_PATH = SCALAR | {"angles": "continuous", "irs_shape": 16, "P_ms": 1, "P_bs": 1}
SETS: dict[str, dict[str, Any]] = {
    "clustered": CLUSTERED,
    "clustered, K_I=8": SMALL | {"K_I": 8},
    "rich": SMALL | {"angles": "rich", "K_I": 16},
    "the paper's, off its grid": {"angles": "continuous"},
    "Rayleigh, K_I=8": SMALL | {"angles": "rayleigh", "irs_shape": 16, "K_I": 8},
    "Rician, one antenna": SCALAR | {"angles": "rician", "irs_shape": 32, "K_I": 48},
    "switching errors": ONE_PATH | {"subcarriers": 8, "switching_error": 0.2},
}


def _without(*kinds: Kind) -> Any:
    """Give these candidates a price that no gain can pay."""
    return mock.patch.dict(candidates.PRICES, dict.fromkeys(kinds, math.inf))


def _replaced(name: str, stand_in: Any) -> Any:
    return mock.patch.object(refinement, name, stand_in)


PARTS = {  # each switches one part off while it is entered
    "the spectrum layers": _without(Kind.SPECTRA),
    "refinement": _replaced("refined", lambda _, __, links, *___: links),
    "multi-start": _replaced("multi_start", lambda _, __, links, *___: links),
    "the rank-one fit": _replaced("or_rank_one", lambda _, fit, *__: fit),
    "the robust fit": _replaced("or_robust", lambda _, __, fit, ___: (fit, fit.error < 0)),
    "the remainder": _without(Kind.FIRST_REMAINDER, Kind.REFINED_REMAINDER),
    "least squares and `als`": _without(Kind.LS, Kind.LOW_RANK_LS, Kind.ALS),
}


def errors(data: dict[str, Any], part: str | None = None) -> np.ndarray:
    """Return the mean and the median NMSE in dB."""
    with nullcontext() if part is None else PARTS[part]:
        (result,) = compare(["auto"], data=data, snr_db=20, channels=32, known_noise=False)
    return np.array([result.summary("nmse", s).value for s in ("mean", "median")])


def main() -> None:
    warnings.simplefilter("ignore", KroSBLWarning)
    print(f"| links | `auto` | {' | '.join(PARTS)} |\n{'|---' * (len(PARTS) + 2)}|")
    with threads(1):
        for name, data in SETS.items():
            whole = errors(data)
            cells = [whole, *(errors(data, part) - whole for part in PARTS)]
            pairs = ("{:.1f} / {:.1f}".format(*cell.round(1) + 0) for cell in cells)
            print(f"| {name} | {' | '.join(pairs)} |".replace("-", "−"), flush=True)


if __name__ == "__main__":
    main()
