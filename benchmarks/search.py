"""Search random small links of every kind for silent failures and for false alarms.

A silent failure is a bad estimate by `auto` with no warning. A false alarm is a warning about a
good one. Where several users share H_bs, only the first user's estimate is scored.
"""

import argparse
import random
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.timing import threads
from krosbl_torch import KroSBLWarning, estimate_channel, simulate
from krosbl_torch.estimation.diagnosis import causes, notes
from krosbl_torch.result import DOUBTFUL
from krosbl_torch.simulation.survey import random_keys

BAD = 10**-0.7  # An estimate is bad above this NMSE, which is −7 dB.
GOOD = 10**-1.5  # An estimate is good below this NMSE, which is −15 dB.
_FIRST_SEED = 1000  # `auto` was trained on scenarios with lower seeds.
# This replaces the diagnosis's list of possible causes by one cause, whose test always succeeds.
_ANY_CAUSE = [causes.Cause("unnamed", test=lambda case: True)]
# A drift is an unknown factor on each setting's Y. Each entry holds the keys that simulate one, and
# the argument `drift` with which `estimate_channel` allows for it.
_DRIFTS: list[tuple[dict[str, Any], str]] = [
    ({"frequency_offset_deg": 3}, "phase"),
    ({"phase_noise_deg": 180}, "phase"),
    ({"gain_noise_db": 2}, "gain"),
]
_DRIFT_PROBABILITY = 0.06
_KNOWN_NOISE_PROBABILITY = 0.3


class Outcome(NamedTuple):
    """The result of estimating one random link."""

    keys: dict[str, Any]  # the arguments of `simulate` that reproduce the link
    error: Tensor  # the NMSE, a scalar
    warned: bool
    only_asked: bool  # whether the only warning was the advice to pass `noise_var`


def outcomes(count: int, seed: int) -> Iterator[Outcome]:
    """Draw and estimate `count` links, with random sizes, channel models, SNRs and precisions."""
    for index in range(count):
        keys = random_keys(index, _FIRST_SEED + seed)
        rng = random.Random(f"search {seed} {index}")
        drift_keys, drift = rng.choice(_DRIFTS) if rng.random() < _DRIFT_PROBABILITY else ({}, None)
        keys |= drift_keys | {"snr_db": rng.uniform(-10, 40), "seed": index}
        users = keys.get("users", 1)
        link = simulate(users, **keys)
        dtype = rng.choice((torch.complex64, torch.complex128))
        noise_is_known = rng.random() < _KNOWN_NOISE_PROBABILITY and drift != "gain"
        # If each setting gives one number, an unknown gain could explain any Y. Only the phase is
        # then estimated.
        is_scalar = link.Y[0].numel() == keys["K_I"]
        # Only whether there is a warning counts here, and finding its cause takes most of the time.
        skip_diagnosis = mock.patch.object(causes, "CAUSES", _ANY_CAUSE)
        with warnings.catch_warnings(record=True) as caught, skip_diagnosis:
            warnings.simplefilter("always", KroSBLWarning)
            estimate = estimate_channel(
                link.Y.to(dtype),
                link.X,
                link.Theta,
                link.noise_var if noise_is_known else None,
                **{key: keys[key] for key in ("irs_shape", "ms_shape", "bs_shape")},
                combiner=link.combiner,
                frequencies=link.frequencies,
                shared_link=users > 1,
                drift="phase" if drift and is_scalar else drift,
            )
        H = estimate.cascaded[0].to(link.cascaded)
        truth = link.cascaded[0]
        if drift and H.any():
            # Under drift, a common factor of the channel is unknown. Fit it by least squares.
            H = H * (H.conj() * truth).sum((-1, -2), True) / H.abs().square().sum((-1, -2), True)
        error = (H - truth).abs().square().sum() / truth.abs().square().sum()

        messages = [str(warning.message) for warning in caught]
        # With several users, a warning may be about another user. It counts only if the first
        # user's forecast is doubtful, or if it is `NO_NOISE`, the advice to pass `noise_var`.
        is_doubtful = bool(estimate.predicted_nmse[0] > DOUBTFUL)
        warned = bool(messages) and (users == 1 or is_doubtful or notes.NO_NOISE in messages[0])
        yield Outcome(keys, error, warned, only_asked=messages == [notes.NO_NOISE])


def survey(count: int, seed: int, report: bool = False) -> tuple[np.ndarray, ...]:
    """Return the `error`, `warned` and `only_asked` of all outcomes, as three arrays (count,).

    With `report`, each silent failure and each false alarm is printed with its keys.
    """
    rows = []
    for keys, error, warned, only_asked in outcomes(count, seed):
        rows.append((float(error), warned, only_asked))
        if report and not only_asked and (error < GOOD if warned else error > BAD):
            kind = "false alarm" if warned else "silent"
            print(f"{kind} at {10 * error.log10():.1f} dB: {keys}", flush=True)
    return tuple(np.array(column) for column in zip(*rows, strict=True))


def main() -> None:
    """Print the silent failures and the false alarms, and then their counts."""
    parser = argparse.ArgumentParser("python -m benchmarks.search", description=__doc__)
    parser.add_argument("--links", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with threads(1):
        errors, warned, only_asked = survey(options.links, options.seed, report=True)
    bad = errors > BAD
    good = errors < GOOD
    print(f"Of {len(errors)} links, {bad.sum()} are worse than −7 dB, and ", end="")
    print(f"{(bad & ~warned).sum()} of those gave no warning.")
    print(f"{good.sum()} are better than −15 dB, and {(good & warned).sum()} of those warned.")
    print(f"Among those that warned, {(bad & only_asked).sum()} of the bad and ", end="")
    print(f"{(good & only_asked).sum()} of the good only asked for noise_var.")


if __name__ == "__main__":
    main()
