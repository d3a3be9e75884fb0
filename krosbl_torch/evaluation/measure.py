"""One method at one point: every metric, for every channel."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from krosbl_torch.baselines.genie import genie
from krosbl_torch.baselines.lmmse import covariances_of
from krosbl_torch.core import kron, trees
from krosbl_torch.core.accelerators import wait_for
from krosbl_torch.core.streams import seeded
from krosbl_torch.estimation import pipeline
from krosbl_torch.estimation.methods import METHODS, Method
from krosbl_torch.evaluation import wired
from krosbl_torch.evaluation.entries import GENIE
from krosbl_torch.evaluation.plan import PRECISIONS, Job
from krosbl_torch.models.network import Network
from krosbl_torch.physics import metrics
from krosbl_torch.physics.link import Links, mean_power
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.simulation.scenario import Draw, Scenario, Simulation, pilots_of

# Channels are drawn in whole blocks of this size, so that a method that takes fewer of them
# meets the first ones that the others do. Changing it changes every seed's channels.
BLOCK = 128
_TRAINING, _ROOM = 512, 32  # channels that `lmmse` learns from; those that are handled at once


@torch.no_grad()
def measure(job: Job) -> dict[str, np.ndarray]:
    """Return each metric that applies, as (n,). See `Result`."""
    if job.entry.method is not None and job.estimator is None:
        learned = METHODS["lmmse"].bind(covariances=_covariances(job), fit_power=True)
        job = job._replace(estimator=learned)
    count, blocks = job.conditions.channels, []
    size = _fitting(getattr(job.scenario.source, "block", BLOCK), job.scenario)
    for index, first in enumerate(range(0, count, size)):
        draw = job.scenario.draw(size, seeded(job.conditions.seed, "evaluation", index), first)
        blocks.append(measure_block(job, draw.head(count - first)))
    values = {
        name: torch.cat([block[name] for block in blocks]).numpy(force=True) for name in blocks[0]
    }
    if "nmse_by_layer" in values:
        values["layers"] = np.array(_depths(job.estimator))
    return values


def _covariances(job: Job) -> list[Tensor]:
    """Learn them from training channels."""
    scenario, seed = job.scenario.split("train"), job.conditions.seed
    size = _fitting(_ROOM, scenario)
    drawn = (
        scenario.draw(size, seeded(seed, "train", index), index * size).at(0.0).cascaded
        for index in range(_TRAINING // _ROOM)
    )
    return covariances_of(drawn, scenario.arrays)


def _fitting(room: int, scenario: Scenario) -> int:
    """Return how many channels, in whole groups of users, fill the room of narrowband ones."""
    band = scenario.source.frequencies
    return scenario.users * max(1, room // scenario.users // (1 if band is None else len(band)))


def measure_block(job: Job, draw: Draw) -> dict[str, Tensor]:
    """Return each metric (n,) of a draw, which is first moved to the job's device."""
    device = torch.device(job.conditions.device)
    with _moved(job.entry.given, device):
        return _metrics(job, draw.to(device))


@contextmanager
def _moved(method: Any, device: torch.device) -> Iterator[None]:
    """Keep a user's module on the GPU for a while, if it is on the CPU."""
    is_module = isinstance(method, nn.Module)
    tensors = [*method.parameters(), *method.buffers()] if is_module else []
    if device.type == "cpu" or not tensors or not all(tensor.is_cpu for tensor in tensors):
        yield
        return
    try:
        method.to(device)
        yield
    finally:
        method.cpu()


def _metrics(job: Job, draw: Draw) -> dict[str, Tensor]:
    truth, rays = draw.at(job.snr_db), draw.channels.rays
    told = {name: job.link[name] for name in ("direct", "drift", "near_field") if name in job.link}
    pilots = pilots_of(truth, job.scenario, job.conditions.known_noise, **told)
    if job.entry.identity == GENIE:
        found = genie(replace(pilots, noise_var=truth.noise_var), *draw.channels[:2])
        return {"nmse": metrics.band_nmse(found, truth.cascaded)}
    if job.estimator is None:
        assert rays is not None
        given = (pilots.arrays, truth.X, truth.Theta, truth.noise_var)
        direct = bool(pilots.options.direct)
        return {"nmse": metrics.cramer_rao(rays, *given, pilots.combiner, direct=direct)}
    if rays is not None and job.entry.identity == "oracle":
        pilots = pilots.assuming(cosines=rays.cosines)
    users = pilots.users if job.link.get("shared_link") else 1
    follows = job.estimator.follows_motion and job.link.get("times") is not False
    pilots = replace(pilots, users=users, times=pilots.times if follows else None)
    pilots, dtype = job.estimator.accept(pilots), PRECISIONS[job.conditions.precision]

    wait_for(pilots.Y.device)
    started = time.perf_counter()
    flat = pipeline.run(job.estimator, pilots, dtype)
    wait_for(pilots.Y.device)
    seconds = (time.perf_counter() - started) / len(pilots)

    estimate = pipeline.narrowed(flat)
    hidden = job.scenario.faults.hide_a_factor or not estimate.phase_known
    if pilots.group > 1:
        values = _wired_scores(job, flat, truth, pilots)
    else:
        estimate = _aligned(estimate, truth.cascaded) if hidden else estimate
        values = _accuracy(estimate.cascaded, truth.cascaded, truth.Theta, estimate.direct, truth)
        values |= scores(job, estimate.cascaded, estimate.direct, truth)
    values |= {
        "srr": _srr(estimate, draw),
        "iterations": estimate.iterations,
        "seconds": torch.full_like(truth.noise_var, seconds),
        "predicted_nmse": estimate.predicted_nmse,
    }
    if pilots.noise_var is None and estimate.noise_var is not None:
        values["noise_ratio"] = estimate.noise_var / truth.noise_var
    if job.conditions.by_layer and isinstance(job.estimator.module, Network) and not hidden:
        values["nmse_by_layer"] = _by_layer(job, job.estimator, pilots, truth)
    return {name: value.double() for name, value in values.items() if value is not None}


def _aligned(estimate: ChannelEstimate, true: Tensor) -> ChannelEstimate:
    """Apply the best complex factor on each subcarrier, which such pilots cannot tell."""
    found = estimate.cascaded.to(true)
    match, power = ((found.conj() * H).sum((-1, -2), keepdim=True) for H in (true, found))
    factor = kron.divide(match, power.real)
    return replace(estimate, cascaded=factor * found, direct=factor * estimate.direct)


def _accuracy(
    found: Tensor, true: Tensor, Theta: Tensor, direct: Tensor, truth: Simulation
) -> dict[str, Any]:
    """Return the metrics under the settings that were sent, for an estimate whose end-to-end
    channels are found·Theta where the true ones are true·Theta."""
    found, noise_var, B = found.to(true), truth.noise_var, truth.links.H_bs.shape[-2]
    values = {
        "pilot_nmse": metrics.pilot_nmse(found, true, Theta),
        "ser": metrics.ser(found, true, Theta, noise_var, B),
        "perfect_ser": metrics.ser(true, true, Theta, noise_var, B),
    }
    if truth.direct is not None:
        # Against the surface's power, and not its own: a blocked user's direct path has none.
        reflected = mean_power(true.flatten(1, -2) @ Theta)
        error = mean_power(direct.view_as(truth.direct) - truth.direct)
        values["direct_error"] = error.flatten() / reflected.flatten()
    return values


def scores(job: Job, found: Tensor, direct: Tensor | None, truth: Simulation) -> dict[str, Tensor]:
    """Return the NMSE and the rates, (n,) each, of a cascaded channel and any direct path."""
    found, direct = trees.each(lambda H: H.to(truth.cascaded), (found, direct))
    values = {"nmse": metrics.band_nmse(found, truth.cascaded)}
    return values | _with_net_rate(job, metrics.rates(found, direct, truth))


def _wired_scores(
    job: Job, flat: ChannelEstimate, truth: Simulation, pilots: Measurement
) -> dict[str, Any]:
    """Return what `_accuracy` and `scores` do, on a surface with groups of elements or coupling."""
    summands, direct = trees.each(lambda H: H.to(truth.Y), (flat._summands, flat.direct))
    found, true = (wired.channels(s, pilots.Theta) for s in (summands, [metrics.true_links(truth)]))
    # These channels have a column for each setting already, so the identity stands for Theta.
    identity = torch.eye(true.shape[-1]).to(true).unsqueeze(0)
    values = _accuracy(found, true, identity, direct, truth)
    values["nmse"] = metrics.nmse_by_stage(flat, truth, pilots)[-1]
    return values | _with_net_rate(job, wired.rates(summands, direct, truth, job.scenario.surface))


def _with_net_rate(job: Job, rates: dict[str, Tensor]) -> dict[str, Tensor]:
    spent = job.scenario.K_I * job.scenario.K_P / job.scenario.frames / job.conditions.coherence
    return rates | {"net_rate": rates["rate"] * max(0, 1 - spent)}


def _srr(estimate: ChannelEstimate, draw: Draw) -> Tensor | None:
    """Return the SRR (n,), if the method works on the grid that the channels lie on."""
    if draw.channels.support is None:
        return None
    true, found = kron.outer(draw.channels.support), estimate.support
    if estimate.gammas is not None and [g.shape[1] for g in estimate.gammas] == [*true.shape[1:]]:
        found = metrics.support_of(kron.outer(estimate.gammas))
    return metrics.srr(found, true) if found is not None and found.shape == true.shape else None


def _depths(method: Any) -> list[int]:
    """Every layer at first, then every tenth."""
    last = len(method.module.layers)
    return [d for d in range(1, last + 1) if d <= 20 or d % 10 == 0 or d == last]


def _by_layer(job: Job, method: Method, pilots: Measurement, truth: Simulation) -> Tensor:
    """Return the NMSE (n, depths)."""
    parts, size = [], _fitting(_ROOM, job.scenario)
    method, dtype = method.at_depths(_depths(method)[:-1]), PRECISIONS[job.conditions.precision]
    for rows in (slice(first, first + size) for first in range(0, len(pilots), size)):
        found = pipeline.run(method, pilots[rows], dtype)
        links = Links(*(H[rows] for H in truth.links))
        own = truth._replace(cascaded=truth.cascaded[rows], links=links)
        parts.append(torch.stack(metrics.nmse_by_stage(found, own, pilots[rows]), 1))
    return torch.cat(parts)
