"""Search random small links of every kind for silent failures and for false alarms."""

import argparse
import random
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.timing import threads
from krosbl_torch import KroSBLWarning, estimate_channel, simulate
from krosbl_torch.estimation.diagnosis import causes
from krosbl_torch.simulation.survey import random_keys

BAD, GOOD = 10**-0.7, 10**-1.5
_FIRST_SEED = 1000  # `auto` was trained on lower ones
_ANY_CAUSE = [causes.Cause("unnamed", lambda case: True)]
_DRIFTS: list[tuple[dict[str, Any], str]] = [
    ({"frequency_offset_deg": 3}, "phase"),
    ({"phase_noise_deg": 180}, "phase"),
    ({"gain_noise_db": 2}, "gain"),
]


def cases(count: int, seed: int) -> Iterator[tuple[dict[str, Any], Tensor, bool, bool]]:
    """Yield each link's keys, its NMSE, whether it warned, and whether that only asked for the
    noise variance. A group counts as its first user."""
    for index in range(count):
        keys, rng = random_keys(index, _FIRST_SEED + seed), random.Random(f"search {seed} {index}")
        fault, drift = rng.choice(_DRIFTS) if rng.random() < 0.06 else ({}, None)
        keys |= fault | {"snr_db": rng.uniform(-10, 40), "seed": index}
        users = keys.get("users", 1)
        link = simulate(users, **keys)
        scalar = link.Y[0].numel() == keys["K_I"]
        # Only whether it warns counts here, and naming the cause takes most of the time.
        unnamed = mock.patch.object(causes, "CAUSES", _ANY_CAUSE)
        with warnings.catch_warnings(record=True) as caught, unnamed:
            warnings.simplefilter("always", KroSBLWarning)
            found = estimate_channel(
                link.Y.to(rng.choice((torch.complex64, torch.complex128))),
                link.X,
                link.Theta,
                link.noise_var if rng.random() < 0.3 and drift != "gain" else None,
                **{key: keys[key] for key in ("irs_shape", "ms_shape", "bs_shape")},
                combiner=link.combiner,
                frequencies=link.frequencies,
                shared_link=users > 1,
                drift="phase" if drift and scalar else drift,
            )
        H, truth = found.cascaded[0].to(link.cascaded), link.cascaded[0]
        if drift and H.any():
            H = H * (H.conj() * truth).sum((-1, -2), True) / H.abs().square().sum((-1, -2), True)
        # A group's warning may be about another of its users.
        texts, doubted = [str(each.message) for each in caught], bool(found.predicted_nmse[0] > 0.1)
        warned = bool(texts) and (users == 1 or doubted or causes.NO_NOISE in texts[0])
        error = (H - truth).abs().square().sum() / truth.abs().square().sum()
        yield keys, error, warned, texts == [causes.NO_NOISE]


def survey(count: int, seed: int, report: bool = False) -> tuple[np.ndarray, ...]:
    """Return the links' NMSE (count,), where they warned, and where they only asked."""
    rows = []
    for keys, error, warned, asked in cases(count, seed):
        rows.append((float(error), warned, asked))
        if report and not asked and (error < GOOD if warned else error > BAD):
            kind = "false alarm" if warned else "silent"
            print(f"{kind} at {10 * error.log10():.1f} dB: {keys}", flush=True)
    return tuple(np.array(column) for column in zip(*rows, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.search", description=__doc__)
    parser.add_argument("--links", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with threads(1):
        errors, warned, asked = survey(options.links, options.seed, report=True)
    bad, good = errors > BAD, errors < GOOD
    print(f"Of {len(errors)} links, {bad.sum()} are worse than −7 dB, and ", end="")
    print(f"{(bad & ~warned).sum()} of those gave no warning.")
    print(f"{good.sum()} are better than −15 dB, and {(good & warned).sum()} of those warned.")
    print(f"Among those that warned, {(bad & asked).sum()} of the bad and ", end="")
    print(f"{(good & asked).sum()} of the good only asked for noise_var.")


if __name__ == "__main__":
    main()
