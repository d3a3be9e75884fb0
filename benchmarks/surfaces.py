"""The time of `auto` on other surfaces, against a 16×16 lattice with diagonal settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, best_times, time_ratio

_CHANNELS = 8


def spiral(count: int) -> np.ndarray:
    """Return positions (count, 2), in wavelengths, that fill a disc but lie on no lattice.

    They are as dense as a lattice with a spacing of half a wavelength.
    """
    radii = 0.5 * np.sqrt((np.arange(count) + 0.5) / np.pi)
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(count)  # multiples of the golden angle
    return radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)


def rows() -> Iterator[Row]:
    """Yield each surface's time for one channel against the lattice's, under two channel models.

    The last row compares `auto` with alternating least squares, the usual baseline with coupling.
    """
    surfaces: dict[str, dict[str, Any]] = {
        "256 positions on a spiral": {"irs_positions": spiral(256)},
        "two panels of 8×16": {"irs_panels": [(8, 16), (8, 16)]},
        # Elements that are wired in groups have a block-diagonal matrix as each setting.
        "groups of 4": {"group_size": 4},
        "a fully connected surface": {"group_size": 256},
        "mutual coupling": {"mutual_coupling": "isotropic"},
    }
    for angles in ("clustered", "rich"):
        lattice = CLUSTERED | {"angles": angles, "K_I": 64}
        jobs = [Job.of(_CHANNELS, lattice | keys, "auto") for keys in ({}, *surfaces.values())]
        lattice_time, *other_times = (seconds / _CHANNELS for seconds in best_times(jobs, rounds=2))
        for name, surface_time in zip(surfaces, other_times, strict=True):
            yield time_ratio(f"{angles} links, {name}", surface_time, lattice_time)

    coupled = CLUSTERED | {"K_I": 128} | surfaces["mutual coupling"]
    jobs = [Job.of(1, coupled, method) for method in ("als", "auto")]
    name = "one clustered channel with mutual coupling, K_I=128: `als` against `auto`"
    yield time_ratio(name, *best_times(jobs, rounds=1))
