"""The path methods beside `nomp`, on clustered channels."""

from collections.abc import Iterator, Mapping
from typing import Any

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, race, time_ratio, two_cores

METHODS = ("unfolded-paths", "auto")
ONE_ANTENNA = {"ms_shape": 1, "bs_shape": 1, "K_P": 1, "K_I": 64}


def rows() -> Iterator[Row]:
    for method in METHODS:  # each row runs once, so the first call's set-up is kept out of them
        Job.of(1, CLUSTERED, method)()
    yield from beside_nomp("a 16×16 surface", 16, CLUSTERED)
    yield from beside_nomp("a 64×64 surface", 2, CLUSTERED | {"irs_shape": (64, 64), "K_I": 64})
    yield from beside_nomp("one antenna at each end, K_I=64", 32, CLUSTERED | ONE_ANTENNA)
    for method in METHODS:
        yield two_cores(f"`{method}`, 64 channels", Job.of(64, CLUSTERED, method), 1)


def beside_nomp(case: str, count: int, setting: Mapping[str, Any]) -> Iterator[Row]:
    *jobs, nomp = (Job.of(count, setting, method) for method in (*METHODS, "nomp"))
    *times, theirs = (seconds / count for seconds in race([*jobs, nomp], 1))
    for job, ours in zip(jobs, times, strict=True):
        name = (
            f"{case}, {count} channels: `{job.method}` ({job.score}) against `nomp` ({nomp.score})"
        )
        yield time_ratio(name, ours, theirs)
