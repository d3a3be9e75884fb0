"""Timing that a busy machine disturbs as little as possible."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits


class Row(NamedTuple):
    """One line of a printed table, which compares two quantities."""

    description: str  # what is compared
    measured: str  # the quantities with their units, such as "2 ms against 5 ms"
    ratio: float  # the first quantity over the second


def best_times(
    functions: Sequence[Callable[[], object]],
    rounds: int = 5,
    clock: Callable[[], float] = time.process_time,
) -> list[float]:
    """Call the functions in turn, `rounds` times. Return each one's shortest time in seconds.

    The default clock counts this process's CPU time, summed over its threads. To measure what
    several threads gain, pass a wall clock.
    """
    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            started = clock()
            function()
            best[index] = min(best[index], clock() - started)
    return best


def time_ratio(description: str, first: float, second: float) -> Row:
    """Return the row for two times in seconds. A ratio below 1 means that the first is faster."""
    return Row(description, f"{duration(first)} against {duration(second)}", first / second)


def two_cores(description: str, run: Callable[[], object], rounds: int) -> Row:
    """Return the row that compares the wall-clock time of `run` on two threads and on one."""

    def run_on_threads(count: int) -> None:
        with threads(count):
            run()

    runs = [partial(run_on_threads, 2), partial(run_on_threads, 1)]
    times = best_times(runs, rounds, time.perf_counter)
    return time_ratio(f"{description}, two cores against one", *times)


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
    """Return a time as text, in s, ms or µs."""
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-6:.0f} µs"
