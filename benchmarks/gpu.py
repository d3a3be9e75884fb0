"""A CUDA GPU against all of the machine's CPU cores, for estimates and for training steps."""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch

from benchmarks.jobs import CLUSTERED, Job
from benchmarks.timing import Row, best_times, threads, time_ratio
from krosbl_torch import PathNetwork, SpectrumNetwork, nmse

RICH = CLUSTERED | {"angles": "rich"}
# Each entry holds the scenario's name, its keys of `simulate`, the method, and the batch size.
_ESTIMATES = [
    ("the paper's grid", {}, "unfolded", 4096),
    ("rich links", RICH, "unfolded-spectra", 1),
    ("rich links", RICH, "unfolded-spectra", 256),
    ("clustered links", CLUSTERED, "unfolded-paths", 256),
    ("rich links", RICH, "auto", 256),
]
_TRAINING_BATCH = 64


def rows() -> Iterator[Row]:
    """Yield the GPU's time against the CPU's, first for estimates and then for gradients."""
    for name, keys, method, count in _ESTIMATES:
        job = Job.of(count, keys, method, diagnose=False)
        on_gpu = _on_device(job, "cuda")
        on_cpu = _on_device(job, "cpu")
        times = _wall_clock_times(on_gpu, on_cpu)
        errors = f"{on_gpu.nmse_text} against {on_cpu.nmse_text}"
        yield time_ratio(f"`{method}`, {name}, a batch of {count} ({errors})", *times)
    # These are the networks of `unfolded-spectra` and `unfolded-paths`.
    for network_class, keys in ((SpectrumNetwork, RICH), (PathNetwork, CLUSTERED)):
        # This job only holds the data and is never called, so it needs no method.
        job = Job.of(_TRAINING_BATCH, keys | {"irs_shape": (8, 8)}, method="")
        steps = [
            _gradient_step(network_class(learnable=True), _on_device(job, device))
            for device in ("cuda", "cpu")
        ]
        class_name = network_class.__name__
        name = f"a `{class_name}`'s gradient, 8×8 elements, a batch of {_TRAINING_BATCH}"
        yield time_ratio(name, *_wall_clock_times(*steps))


def _on_device(job: Job, device: str) -> Job:
    """Return the job in single precision on a device."""
    names = ("Y", "X", "Theta", "cascaded")
    moved = {name: getattr(job.simulation, name).to(device, torch.complex64) for name in names}
    return replace(job, simulation=job.simulation._replace(**moved))


def _gradient_step(network: torch.nn.Module, job: Job) -> Callable[[], None]:
    """Return a function that runs the network on the job's data, and backpropagates log NMSE."""
    Y, X, Theta, _, truth = job.simulation
    network = network.to(Y.device)

    @torch.enable_grad()
    def step() -> None:
        # The network is told that there is no direct path, and that the wavefronts are planar.
        options = {"irs_shape": job.options["irs_shape"], "direct": False, "near_field": False}
        cascaded = network(Y, X, Theta, **options)
        nmse(cascaded, truth).log().mean().backward()

    return step


def _wall_clock_times(*functions: Callable[[], object]) -> list[float]:
    """Return each function's shortest time in seconds, on all cores and with its GPU work done."""

    def clock() -> float:
        torch.cuda.synchronize()
        return time.perf_counter()

    with threads(os.cpu_count() or 1):
        return best_times(functions, rounds=2, clock=clock)
