"""Timing that a busy machine disturbs as little as possible."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits


class Row(NamedTuple):
    work: str
    measured: str
    ratio: float


def race(
    rivals: Sequence[Callable[[], object]],
    rounds: int = 5,
    clock: Callable[[], float] = time.process_time,
) -> list[float]:
    """Run the rivals in turn, several times. Return each one's best time in seconds.

    The default clock counts only this process's work. Threads need the clock on the wall.
    """
    best = [float("inf")] * len(rivals)
    for _ in range(rounds):
        for index, rival in enumerate(rivals):
            started = clock()
            rival()
            best[index] = min(best[index], clock() - started)
    return best


def times_the_speed(work: str, ours: float, theirs: float) -> Row:
    return Row(f"{work}: times the speed", _both(ours, theirs), theirs / ours)


def times_the_time(work: str, ours: float, theirs: float) -> Row:
    return Row(f"{work}: times the time", _both(ours, theirs), ours / theirs)


def two_cores(work: str, run: Callable[[], object], rounds: int) -> Row:
    def on(count: int) -> None:
        with threads(count):
            run()

    two, one = race([partial(on, 2), partial(on, 1)], rounds, time.perf_counter)
    return times_the_speed(f"{work}, two cores against one", two, one)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Give torch and NumPy this many threads."""
    before = torch.get_num_threads()
    with threadpool_limits(count, "blas"):
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def _both(ours: float, theirs: float) -> str:
    return f"{duration(ours)} against {duration(theirs)}"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.0f} µs"
