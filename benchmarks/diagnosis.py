"""The time that `auto` needs to find the cause of doubtful estimates."""

import warnings
from collections.abc import Iterator
from typing import Any

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, best_times, time_ratio

SMALL = CLUSTERED | {"irs_shape": (8, 8), "ms_shape": 2, "K_P": 2, "bs_shape": 8}
# The keys of `simulate` for scenarios in which some forecasts are high enough to cause a warning.
DOUBTFUL: dict[str, dict[str, Any]] = {
    "too few settings": SMALL | {"K_I": 6},
    "Rayleigh links": SMALL | {"angles": "rayleigh", "K_I": 16},
    "rich links": CLUSTERED | {"angles": "rich", "line_of_sight": 0, "K_I": 16},
    # The radio's phase turns by 8° from one setting to the next.
    "a frequency offset": SMALL | {"frequency_offset_deg": 8},
    # The radio has an arbitrary phase in each setting.
    "free phases": SMALL | {"phase_noise_deg": 180},
}


def rows() -> Iterator[Row]:
    """Yield for each scenario the time with the diagnosis against the time without it."""
    for name, keys in DOUBTFUL.items():
        jobs = [Job.of(32, keys, "auto", diagnose=diagnose) for diagnose in (True, False)]
        # Warnings are switched on, since the library skips a diagnosis whose warning is ignored.
        with warnings.catch_warnings(record=True, action="always") as caught:
            times = best_times(jobs, rounds=2)
        assert caught, f"{name} raised no doubt"
        yield time_ratio(f"32 channels, {name}: `diagnose=True` against `False`", *times)
