"""The time for each channel, when the pilots and the combiner change with every setting."""

from collections.abc import Iterator

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, best_times, time_ratio

_CHANNELS = 8
# Analog beamforming at both ends. In each setting, the user sends one pilot (X) through a new
# random beam, and the station combines its antennas into one receive chain with new random phases.
ANALOG = CLUSTERED | {"x_as": "per_setting", "combiner_as": "per_setting", "rf_chains": 1}
ANALOG |= {"K_P": 1, "K_I": 256, "pilots": "qpsk"}


def rows() -> Iterator[Row]:
    """Yield `auto` against matching pursuit, with ten times the settings, and on rich channels."""
    auto = Job.of(_CHANNELS, ANALOG, "auto")
    omp = Job.of(_CHANNELS, ANALOG, "omp")
    longer = Job.of(_CHANNELS, ANALOG | {"K_I": 2560}, "auto")
    rich = Job.of(_CHANNELS, ANALOG | {"angles": "rich"}, "auto")
    times = best_times([auto, omp, longer, rich], rounds=2)
    auto_time, omp_time, longer_time, rich_time = (seconds / _CHANNELS for seconds in times)
    name = f"`auto` ({auto.nmse_text}) against `omp` ({omp.nmse_text})"
    yield time_ratio(name, auto_time, omp_time)
    name = f"`auto` with K_I=2,560 ({longer.nmse_text}) against 256"
    yield time_ratio(name, longer_time, auto_time)
    name = f"`auto` on rich channels ({rich.nmse_text}) against clustered ones"
    yield time_ratio(name, rich_time, auto_time)
