"""What the path methods take for many users and for a band, on clustered channels."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, race, times_the_time


def rows() -> Iterator[Row]:
    many, few = (
        Job.of(users, CLUSTERED | {"users": users}, "unfolded-paths", shared_link=True)
        for users in (1000, 100)
    )
    alone = replace(few, options=few.options | {"shared_link": False})
    for_few, for_alone, for_many = race([few, alone, many], 1)
    name = f"`unfolded-paths`, 100 users together ({few.score}) against alone ({alone.score})"
    yield times_the_time(name, for_few, for_alone)
    yield times_the_time("the same, 1,000 users together against 100", for_many, for_few)
    yield band()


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
    return times_the_time(name, ours, theirs)
