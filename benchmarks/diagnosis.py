"""What naming the cause of a doubtful batch adds to the time of `auto`."""

import warnings
from collections.abc import Iterator
from typing import Any

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, race, time_ratio

SMALL = CLUSTERED | {"irs_shape": (8, 8), "ms_shape": 2, "K_P": 2, "bs_shape": 8}
DOUBTFUL: dict[str, dict[str, Any]] = {
    "too few settings": SMALL | {"K_I": 6},
    "Rayleigh links": SMALL | {"angles": "rayleigh", "K_I": 16},
    "rich links": CLUSTERED | {"angles": "rich", "line_of_sight": 0, "K_I": 16},
    "a frequency offset": SMALL | {"frequency_offset_deg": 8},
    "free phases": SMALL | {"phase_noise_deg": 180},
}


def rows() -> Iterator[Row]:
    for name, keys in DOUBTFUL.items():
        jobs = [Job.of(32, keys, "auto", diagnose=diagnose) for diagnose in (True, False)]
        # The diagnosis is skipped where its warning would be ignored.
        with warnings.catch_warnings(record=True, action="always") as caught:
            times = race(jobs, 2)
        assert caught, f"{name} raised no doubt"
        yield time_ratio(f"32 doubtful channels, {name}: `diagnose=True` against `False`", *times)
