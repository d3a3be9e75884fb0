"""How the layers' time changes with the batch, the surface, the cores and the precision."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from benchmarks.jobs import Job
from benchmarks.timing import Row, best_times, time_ratio, two_cores

# These options run exactly ten layers, with no pruning and no early stop.
TEN_FULL_LAYERS = {"layers": 10, "prune_absolute": 0, "prune_relative": 0, "tol": 0}


def rows() -> Iterator[Row]:
    """Yield the rows for the batch size, the cores, the surface's size and the precision."""
    many, few = (Job.of(count, {}, "svd", **TEN_FULL_LAYERS) for count in (1000, 100))
    name = "ten `svd` layers, 1,000 channels against 100"
    yield time_ratio(name, *best_times([many, few], rounds=2))
    yield two_cores("those 1,000 channels", many, rounds=2)

    large, small = (
        Job.of(16, {"irs_shape": L, "angles": "continuous"}, "fixed-point", layers=10)
        for L in (2560, 256)
    )
    name = "ten `fixed-point` layers on fine grids, 16 channels, L=2560 against 256"
    yield time_ratio(name, *best_times([large, small], rounds=2))

    channels = 128
    for method in ("svd", "unfolded"):
        double = Job.of(channels, {}, method)
        single_Y = double.simulation.Y.to(torch.complex64)  # The library follows Y's precision.
        single = replace(double, simulation=double.simulation._replace(Y=single_Y))
        single_time, double_time = best_times([single, double], rounds=2)
        name = (
            f"`{method}` in single precision ({single.nmse_text}) "
            f"against double ({double.nmse_text})"
        )
        yield time_ratio(name, single_time / channels, double_time / channels)
