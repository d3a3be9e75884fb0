"""How the time changes with many users, a band, a drifting radio and a second core."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, best_times, time_ratio, two_cores


def rows() -> Iterator[Row]:
    """Yield a row each for many users, a band, drift and a second core."""
    together = users_job(100)
    alone = users_job(100, shared_link=False)
    times = best_times([together, alone], rounds=1)
    name = (
        f"`unfolded-paths`, 100 users together ({together.nmse_text}) "
        f"against alone ({alone.nmse_text})"
    )
    yield time_ratio(name, *times)

    yield band()

    # The radio has an arbitrary phase in each setting, and `drift="phase"` estimates those phases.
    drifting = Job.of(16, CLUSTERED | {"phase_noise_deg": 180}, "auto", drift="phase")
    steady = Job.of(16, CLUSTERED, "auto")
    name = '`auto`, 16 channels, with `drift="phase"` and free phases against none'
    yield time_ratio(name, *best_times([drifting, steady], rounds=1))

    yield two_cores("`auto`, 64 channels", Job.of(64, CLUSTERED, "auto"), rounds=1)


def crowd() -> Iterator[Row]:
    """Yield the row for 1,000 users, which is a table of its own because it takes minutes."""
    name = "`unfolded-paths`, 1,000 users together against 100"
    yield time_ratio(name, *best_times([users_job(1000), users_job(100)], rounds=1))


def users_job(count: int, shared_link: bool = True) -> Job:
    """Return the job of `count` users with one H_bs, who are fitted jointly if `shared_link`."""
    return Job.of(count, CLUSTERED | {"users": count}, "unfolded-paths", shared_link=shared_link)


def band() -> Row:
    """Compare one joint estimate of 32 subcarriers with 32 separate estimates."""
    together = Job.of(1, CLUSTERED | {"subcarriers": 32}, "auto")
    simulation = together.simulation
    # Without `frequencies`, the subcarriers on axis 1 of Y are one more batch axis. The other
    # arguments get an axis of size 1 there, to broadcast with it.
    expanded = {key: getattr(simulation, key).unsqueeze(1) for key in ("X", "Theta", "noise_var")}
    one_by_one = replace(
        together,
        simulation=simulation._replace(**expanded),
        options=together.options | {"frequencies": None},
    )
    times = best_times([together, one_by_one], rounds=1)
    name = (
        f"`auto`, 32 subcarriers together ({together.nmse_text}) "
        f"against one by one ({one_by_one.nmse_text})"
    )
    return time_ratio(name, *times)
