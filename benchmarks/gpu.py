"""A CUDA GPU against all of the machine's CPU cores, for estimates and for training steps."""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, race, threads, time_ratio
from krosbl_torch import PathNetwork, SpectrumNetwork, nmse

RICH = CLUSTERED | {"angles": "rich"}
_ESTIMATES = [
    ("the paper's grid", {}, "unfolded", 4096),
    ("rich links", RICH, "unfolded-spectra", 1),
    ("rich links", RICH, "unfolded-spectra", 256),
    ("clustered links", CLUSTERED, "unfolded-paths", 256),
    ("rich links", RICH, "auto", 256),
]
_TRAINING_BATCH = 64


def rows() -> Iterator[Row]:
    for name, setting, method, count in _ESTIMATES:
        job = Job.of(count, setting, method, diagnose=False)
        on_gpu, on_cpu = _on(job, "cuda"), _on(job, "cpu")
        times = _raced(on_gpu, on_cpu)
        scores = f"{on_gpu.score} against {on_cpu.score}"
        yield time_ratio(f"`{method}`, {name}, a batch of {count} ({scores})", *times)
    for kind, setting in ((SpectrumNetwork, RICH), (PathNetwork, CLUSTERED)):
        job = Job.of(_TRAINING_BATCH, setting | {"irs_shape": (8, 8)}, "")
        steps = (_gradient(kind(learnable=True), _on(job, device)) for device in ("cuda", "cpu"))
        name = f"a `{kind.__name__}`'s gradient, 8×8 elements, a batch of {_TRAINING_BATCH}"
        yield time_ratio(name, *_raced(*steps))


def _on(job: Job, device: str) -> Job:
    """Return the job in single precision on a device."""
    names = ("Y", "X", "Theta", "cascaded")
    moved = {name: getattr(job.link, name).to(device, torch.complex64) for name in names}
    return replace(job, link=job.link._replace(**moved))


def _gradient(network: torch.nn.Module, job: Job) -> Callable[[], None]:
    network = network.to(job.link.Y.device)

    @torch.enable_grad()
    def step() -> None:
        told = {"irs_shape": job.options["irs_shape"], "direct": False, "near_field": False}
        nmse(network(*job.link[:3], **told), job.link.cascaded).log().mean().backward()

    return step


def _raced(*rivals: Callable[[], object]) -> list[float]:
    def clock() -> float:
        torch.cuda.synchronize()
        return time.perf_counter()

    with threads(os.cpu_count() or 1):
        return race(rivals, 2, clock)
