"""Peak memory, each job in a process of its own."""

import multiprocessing
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import psutil
import torch

from benchmarks.jobs import LARGE, Job
from benchmarks.timing import Row
from krosbl_torch import KroSBLWarning

_BUDGET_MIB = 2048  # The memory of a whole process is reported as a fraction of these 2 GiB.
_SAMPLING_SECONDS = 0.002  # the time between two readings of the memory in use


class Peak(NamedTuple):
    """The largest resident memory during one job, in MiB."""

    working: float  # beyond the memory before the call, which holds the input, and the output
    process: float  # of the whole process


def rows() -> Iterator[Row]:
    """Yield how the memory grows with the batch, and the memory for one large surface."""
    long_surface = {"irs_shape": 2560, "bs_shape": 64, "K_I": 100, "angles": "continuous"}
    rich = LARGE | {"angles": "rich"}
    # Each job is the number of channels, the keys of `simulate`, and the method.
    jobs = [
        (2560, {}, "unfolded"),
        (256, {}, "unfolded"),
        (1, long_surface, "auto"),
        (1, rich, "unfolded-spectra"),
        (1, rich | {"group_size": 4}, "auto"),  # The settings are block-diagonal, with 4×4 blocks.
    ]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        many, few, long, spectra, grouped = pool.map(_peak, *zip(*jobs, strict=True))

    name = "`unfolded`, 2,560 channels against 256: memory beyond input and output"
    measured = f"{many.working:.0f} MiB against {few.working:.0f} MiB"
    yield Row(name, measured, many.working / few.working)
    peaks = {
        "`auto` at L=2560, B=64, K_I=100: the whole process, as a share of 2 GiB": long,
        "the same for `unfolded-spectra`, 64×64, K_I=64": spectra,
        "the same for `auto` with groups of 4": grouped,
    }
    for name, peak in peaks.items():
        yield Row(name, f"{peak.process:.0f} MiB", peak.process / _BUDGET_MIB)


def _peak(count: int, keys: dict[str, Any], method: str) -> Peak:
    """Run one job, while a second thread samples the resident memory of this process."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", KroSBLWarning)
    job = Job.of(count, keys, method)
    process = psutil.Process()
    done = threading.Event()
    samples = [process.memory_info().rss]  # in bytes

    def watch() -> None:
        while not done.wait(_SAMPLING_SECONDS):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        output_bytes = job().nbytes
    finally:
        done.set()
        watcher.join()
    working_bytes = max(samples) - samples[0] - output_bytes
    return Peak(working=working_bytes / 2**20, process=max(samples) / 2**20)
