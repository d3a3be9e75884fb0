"""Print what each part of `auto` earns: the decibels that are lost when it is switched off."""

import warnings
from contextlib import nullcontext
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.jobs import CLUSTERED, SCALAR
from benchmarks.timing import threads
from krosbl_torch import KroSBLWarning
from krosbl_torch.estimation import auto as policy
from krosbl_torch.evaluation import compare

SMALL = CLUSTERED | {"irs_shape": (8, 8), "ms_shape": 2, "K_P": 2, "bs_shape": 8}
ONE_PATH = SCALAR | {"angles": "continuous", "irs_shape": 16, "P_ms": 1, "P_bs": 1}
SETS: dict[str, dict[str, Any]] = {
    "clustered": CLUSTERED,
    "clustered, K_I=8": SMALL | {"K_I": 8},
    "rich": SMALL | {"angles": "rich", "K_I": 16},
    "the paper's, off its grid": {"angles": "continuous"},
    "Rayleigh, K_I=8": SMALL | {"angles": "rayleigh", "irs_shape": 16, "K_I": 8},
    "switching errors": ONE_PATH | {"subcarriers": 8, "switching_error": 0.2},
}
PARTS: dict[str, tuple[str, Any]] = {  # a function of the policy, and what stands in for it
    "the spectrum layers": ("with_spectra", lambda _, paths, *__: paths),
    "deepening": ("deepened", lambda _, links, *__: links),
    "rival starts": ("restarted", lambda _, links, *__: links),
    "the tied fit": ("or_tied", lambda _, fit, *__: fit),
    "the cautious fit": ("or_cautious", lambda _, fit, __: (fit, fit.error < 0)),
    "the linear estimate": ("or_linear", lambda _, found: found),
}


def errors(data: dict[str, Any], part: str | None = None) -> np.ndarray:
    """Return the mean and the median NMSE in dB."""
    with nullcontext() if part is None else mock.patch.object(policy, *PARTS[part]):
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
