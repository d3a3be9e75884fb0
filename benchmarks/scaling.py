"""How the layers' time changes with the batch, the surface, the cores and the precision."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from benchmarks.jobs import Job
from benchmarks.timing import Row, race, time_ratio, two_cores

PLAIN = {"layers": 10, "prune_absolute": 0, "prune_relative": 0, "tol": 0}


def rows() -> Iterator[Row]:
    many, few = (Job.of(count, {}, "svd", **PLAIN) for count in (1000, 100))
    yield time_ratio("ten `svd` layers, 1,000 channels against 100", *race([many, few], 2))
    yield two_cores("those 1,000 channels", many, 2)
    large, small = (
        Job.of(16, {"irs_shape": L, "angles": "continuous"}, "fixed-point", layers=10)
        for L in (2560, 256)
    )
    name = "ten `fixed-point` layers on fine grids, 16 channels, L=2560 against 256"
    yield time_ratio(name, *race([large, small], 2))
    for method in ("svd", "unfolded"):
        double = Job.of(128, {}, method)
        single = replace(double, link=double.link._replace(Y=double.link.Y.to(torch.complex64)))
        ours, theirs = (seconds / 128 for seconds in race([single, double], 2))
        name = f"`{method}` in single precision ({single.score}) against double ({double.score})"
        yield time_ratio(name, ours, theirs)
