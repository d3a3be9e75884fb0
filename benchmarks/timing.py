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


def time_ratio(work: str, ours: float, theirs: float) -> Row:
    """Every ratio is the first time over the second, so that less is faster."""
    return Row(work, f"{duration(ours)} against {duration(theirs)}", ours / theirs)


def two_cores(work: str, run: Callable[[], object], rounds: int) -> Row:
    def on(count: int) -> None:
        with threads(count):
            run()

    two, one = race([partial(on, 2), partial(on, 1)], rounds, time.perf_counter)
    return time_ratio(f"{work}, two cores against one", two, one)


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


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.0f} µs"
