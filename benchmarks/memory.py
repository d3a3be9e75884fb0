"""Peak memory, each job in a process of its own."""

import multiprocessing
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil
import torch

from benchmarks.jobs import LARGE, Job
from benchmarks.timing import Row
from krosbl_torch import KroSBLWarning


def rows() -> Iterator[Row]:
    large = {"irs_shape": 2560, "bs_shape": 64, "K_I": 100, "angles": "continuous"}
    jobs = [(2560, {}, "unfolded"), (256, {}, "unfolded"), (1, large, "auto")]
    jobs.append((1, LARGE | {"angles": "rich"}, "unfolded-spectra"))
    jobs.append((1, LARGE | {"angles": "rich", "group_size": 4}, "auto"))
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        peaks = pool.map(_peak_mib, *zip(*jobs, strict=True))
        (many, _), (few, _), (_, whole), (_, rich), (_, grouped) = peaks
    name = "`unfolded`, 2,560 channels against 256: memory beyond input and output"
    yield Row(name, f"{many:.0f} MiB against {few:.0f} MiB", many / few)
    name = "`auto` at L=2560, B=64, K_I=100: the whole process, as a share of 2 GiB"
    yield Row(name, f"{whole:.0f} MiB", whole / 2048)
    yield Row("the same for `unfolded-spectra`, 64×64, K_I=64", f"{rich:.0f} MiB", rich / 2048)
    yield Row("the same for `auto` with groups of 4", f"{grouped:.0f} MiB", grouped / 2048)


def _peak_mib(count: int, setting: dict[str, Any], method: str) -> tuple[float, float]:
    """Return the peak memory beyond input and output, and that of the whole process."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", KroSBLWarning)
    run, process, done = Job.of(count, setting, method), psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        output = run().nbytes
    finally:
        done.set()
        watcher.join()
    return (max(samples) - samples[0] - output) / 2**20, max(samples) / 2**20
