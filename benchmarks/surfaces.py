"""What other surfaces cost, beside a lattice with diagonal settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, race, time_ratio

_CHANNELS = 8


def spiral(count: int) -> np.ndarray:
    """Return positions (count, 2) that fill a disc as densely as a half-wavelength lattice would,
    but lie on no lattice."""
    radii = 0.5 * np.sqrt((np.arange(count) + 0.5) / np.pi)
    turns = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return radii[:, None] * np.stack([np.cos(turns), np.sin(turns)], 1)


def rows() -> Iterator[Row]:
    surfaces: dict[str, dict[str, Any]] = {
        "256 positions on a spiral": {"irs_positions": spiral(256)},
        "two panels of 8×16": {"irs_panels": [(8, 16), (8, 16)]},
        "groups of 4": {"group_size": 4},
        "a fully connected surface": {"group_size": 256},
        "mutual coupling": {"mutual_coupling": "isotropic"},
    }
    for angles in ("clustered", "rich"):
        plain = CLUSTERED | {"angles": angles, "K_I": 64}
        jobs = [Job.of(_CHANNELS, plain | keys, "auto") for keys in ({}, *surfaces.values())]
        of_lattice, *of_others = (time / _CHANNELS for time in race(jobs, 2))
        for name, time in zip(surfaces, of_others, strict=True):
            yield time_ratio(f"{angles} links, {name}", time, of_lattice)
