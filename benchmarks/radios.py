"""What pilots and combiners that change with every setting cost."""

from collections.abc import Iterator

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, race, time_ratio

_CHANNELS = 8
# One pilot and one receive chain in each setting, with new beams at both ends.
ANALOG = CLUSTERED | {"x_as": "per_setting", "combiner_as": "per_setting", "rf_chains": 1}
ANALOG |= {"K_P": 1, "K_I": 256, "pilots": "qpsk"}


def rows() -> Iterator[Row]:
    ours, omp = (Job.of(_CHANNELS, ANALOG, method) for method in ("auto", "omp"))
    longer = Job.of(_CHANNELS, ANALOG | {"K_I": 2560}, "auto")
    of_ours, of_omp, of_longer = (time / _CHANNELS for time in race([ours, omp, longer], 2))
    yield time_ratio(f"`auto` ({ours.score}) against `omp` ({omp.score})", of_ours, of_omp)
    yield time_ratio(f"`auto` with K_I=2,560 ({longer.score}) against 256", of_longer, of_ours)
