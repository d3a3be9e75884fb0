"""Timing that a busy machine disturbs as little as possible."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from threadpoolctl import threadpool_limits


class Row(NamedTuple):
    work: str
    measured: str
    ratio: float
    target: str = ""


def race(rivals: Sequence[Callable[[], object]], rounds: int = 5) -> list[float]:
    """Run the rivals in turn, several times. Return each one's best time in seconds."""
    best = [float("inf")] * len(rivals)
    for _ in range(rounds):
        for index, rival in enumerate(rivals):
            started = time.perf_counter()
            rival()
            best[index] = min(best[index], time.perf_counter() - started)
    return best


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
