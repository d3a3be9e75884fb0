"""How time and memory grow, and what `auto` costs."""

import multiprocessing
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import psutil
import torch

from benchmarks.timing import Row, duration, race
from krosbl_torch import estimate_channel, simulate

PLAIN = {"prune_absolute": 0, "prune_relative": 0, "tol": 0}


def _call(count: int, setting: dict[str, Any], method: str, **options: Any) -> Callable[[], Any]:
    Y, X, Theta, *_ = simulate(count, 20, seed=1, **setting)
    return partial(estimate_channel, Y, X, Theta, None, method, **options)


def _times(work: str, first: Callable[[], Any], second: Callable[[], Any], target: str) -> Row:
    a, b = race([first, second], 3)
    return Row(work, f"{duration(a)} against {duration(b)}", a / b, target)


def growth() -> Iterator[Row]:
    many, few = (_call(count, {}, "svd", layers=10, **PLAIN) for count in (2560, 256))
    yield _times("ten times the channels: times the time", many, few, "≤ 12")
    large, small = (
        _call(32, {"irs_shape": L, "angles": "continuous"}, "fixed-point", layers=10)
        for L in (2560, 256)
    )
    yield _times("ten times L and its grid: times the time", large, small, "≤ 12")


def auto() -> Iterator[Row]:
    setting = {"angles": "continuous", "K_I": 24}
    ours, nomp = (_call(64, setting, method) for method in ("auto", "nomp"))
    yield _times("`auto`, K_I=24: times `nomp`'s time", ours, nomp, "≤ 2")
    for K_I in (24, 10):
        setting |= {"K_I": K_I}
        ours, svd = _call(64, setting, "auto"), _call(64, setting, "svd", layers=30, **PLAIN)
        yield _times(f"`auto`, K_I={K_I}: times 30 `svd` layers' time", ours, svd, "≤ 20")


def memory() -> Iterator[Row]:
    large = {"irs_shape": 2560, "bs_shape": 64, "K_I": 100, "angles": "continuous"}
    jobs = [(5120, {}, "unfolded"), (512, {}, "unfolded"), (1, large, "auto")]
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        (many, _), (few, _), (_, whole) = pool.map(_peak_mib, *zip(*jobs, strict=True))
    measured = f"{many:.0f} MiB against {few:.0f} MiB"
    yield Row("ten times the channels: times the working memory", measured, many / few, "flat")
    measured = f"{whole:.0f} MiB in all"
    yield Row("`auto` at L=2560, B=64, K_I=100: share of 2 GiB", measured, whole / 2048, "≤ 1")


def _peak_mib(count: int, setting: dict[str, Any], method: str) -> tuple[float, float]:
    """Return the peak memory beyond input and output, and that of the whole process."""
    torch.set_num_threads(1)
    run, process, done = _call(count, setting, method), psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        output = run().cascaded.nbytes
    finally:
        done.set()
        watcher.join()
    return (max(samples) - samples[0] - output) / 2**20, max(samples) / 2**20
