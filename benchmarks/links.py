"""What many users, a band, drift and a second core do to the time, on clustered channels."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, race, time_ratio, two_cores


def rows() -> Iterator[Row]:
    together, alone = users(100), users(100, shared_link=False)
    times = race([together, alone], 1)
    name = f"`unfolded-paths`, 100 users together ({together.score}) against alone ({alone.score})"
    yield time_ratio(name, *times)
    yield band()
    drifting = Job.of(16, CLUSTERED | {"phase_noise_deg": 180}, "auto", drift="phase")
    name = '`auto`, 16 channels, with `drift="phase"` and free phases against none'
    yield time_ratio(name, *race([drifting, Job.of(16, CLUSTERED, "auto")], 1))
    yield two_cores("`auto`, 64 channels", Job.of(64, CLUSTERED, "auto"), 1)


def crowd() -> Iterator[Row]:
    name = "`unfolded-paths`, 1,000 users together against 100"
    yield time_ratio(name, *race([users(1000), users(100)], 1))


def users(count: int, shared_link: bool = True) -> Job:
    return Job.of(count, CLUSTERED | {"users": count}, "unfolded-paths", shared_link=shared_link)


def band() -> Row:
    together = Job.of(1, CLUSTERED | {"subcarriers": 32}, "auto")
    link = together.link
    each = replace(  # without frequencies, the subcarriers are one more batch axis
        together,
        link=link._replace(
            **{k: getattr(link, k).unsqueeze(1) for k in ("X", "Theta", "noise_var")}
        ),
        options=together.options | {"frequencies": None},
    )
    ours, theirs = race([together, each], 1)
    name = f"`auto`, 32 subcarriers together ({together.score}) against one by one ({each.score})"
    return time_ratio(name, ours, theirs)
