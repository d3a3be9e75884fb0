"""One method at one point: every metric, for every channel."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.channel import metrics
from krosbl_torch.channel.bound import cramer_rao
from krosbl_torch.channel.simulation import Draw, seeded
from krosbl_torch.estimators.estimate import run_in_chunks
from krosbl_torch.estimators.layered import Layered
from krosbl_torch.estimators.pilots import Pilots
from krosbl_torch.estimators.result import ChannelEstimate
from krosbl_torch.evaluation.plan import PRECISIONS, Job

# Channels are drawn in whole blocks of this size, so that a method that takes fewer of them
# meets the first ones that the others do. Changing it changes every seed's channels.
BLOCK = 128


@torch.no_grad()
def measure(job: Job) -> dict[str, np.ndarray]:
    """Return each metric that applies, as (n,). See `Result`."""
    blocks = [_measure_block(job, draw) for draw in draws(job)]
    values = {name: torch.cat([block[name] for block in blocks]).numpy() for name in blocks[0]}
    if "nmse_by_layer" in values:
        assert isinstance(job.estimator, Layered)
        values["layers"] = np.array(_depths(job.estimator))
    return values


def draws(job: Job) -> Iterator[Draw]:
    count, seed = job.conditions.channels, job.conditions.seed
    for index, first in enumerate(range(0, count, BLOCK)):
        yield job.scenario.draw(BLOCK, seeded(seed, "evaluation", index), first).head(count - first)


def _measure_block(job: Job, draw: Draw) -> dict[str, Tensor]:
    Y, X, Theta, noise_var, truth = draw.at(job.snr_db)
    arrays, rays = job.scenario.arrays, draw.channels.rays
    if job.entry.method is None or job.estimator is None:
        assert rays is not None
        return {"nmse": cramer_rao(rays, arrays, X, Theta, noise_var)}
    pilots = Pilots(Y, X, Theta, noise_var if job.conditions.known_noise else None, arrays)
    if rays is not None and job.entry.needs_angles:
        pilots = replace(pilots, cosines=rays.cosines)
    dtype = PRECISIONS[job.conditions.precision]

    started = time.perf_counter()
    estimate = run_in_chunks(job.entry.method, job.estimator, pilots, dtype)
    seconds = (time.perf_counter() - started) / len(Y)

    found = estimate.cascaded.to(truth.dtype)
    values = {
        "nmse": metrics.nmse(found, truth),
        "pilot_nmse": metrics.pilot_nmse(found, truth, Theta),
        "srr": _srr(estimate, draw),
        "ser": metrics.ser(found, truth, Theta, noise_var, arrays.bs.size),
        "perfect_ser": metrics.ser(truth, truth, Theta, noise_var, arrays.bs.size),
        "iterations": estimate.iterations,
        "seconds": torch.full_like(noise_var, seconds),
        "predicted_nmse": estimate.predicted_nmse,
    }
    if pilots.noise_var is None and estimate.noise_var is not None:
        values["noise_ratio"] = estimate.noise_var / noise_var
    if job.by_layer and isinstance(job.estimator, Layered):
        values["nmse_by_layer"] = _by_layer(job.estimator, pilots.to(dtype), truth)
    return {name: value.double() for name, value in values.items() if value is not None}


def _srr(estimate: ChannelEstimate, draw: Draw) -> Tensor | None:
    """Return the SRR (n,), if the method works on the grid that the channels lie on."""
    if draw.channels.support is None:
        return None
    true, found = kron.outer(draw.channels.support), estimate.support
    if estimate.gammas is not None and [g.shape[1] for g in estimate.gammas] == [*true.shape[1:]]:
        found = metrics.support_of(kron.outer(estimate.gammas))
    return metrics.srr(found, true) if found is not None and found.shape == true.shape else None


def _depths(estimator: Layered) -> list[int]:
    """Every layer at first, then every tenth."""
    last = len(estimator.network.layers)
    return [
        depth for depth in range(1, last + 1) if depth <= 20 or depth % 10 == 0 or depth == last
    ]


def _by_layer(estimator: Layered, pilots: Pilots, truth: Tensor) -> Tensor:
    """Return the NMSE (n, depths)."""
    parts = []
    for rows in (slice(first, first + 32) for first in range(0, len(pilots), 32)):
        estimates = estimator.at_depths(pilots[rows], _depths(estimator))
        parts.append(torch.stack([metrics.nmse(found, truth[rows]) for found in estimates], 1))
    return torch.cat(parts)
