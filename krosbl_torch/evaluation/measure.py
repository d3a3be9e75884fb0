"""One method at one point: every metric, for every channel."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from krosbl_torch.baselines.genie import genie
from krosbl_torch.baselines.lmmse import covariances_of
from krosbl_torch.core import kron, trees
from krosbl_torch.core.streams import seeded
from krosbl_torch.estimation import pipeline
from krosbl_torch.estimation.methods import METHODS, Method
from krosbl_torch.evaluation.entries import GENIE
from krosbl_torch.evaluation.plan import PRECISIONS, Job
from krosbl_torch.models.network import Network
from krosbl_torch.physics import metrics
from krosbl_torch.physics.link import mean_power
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
    values = {name: torch.cat([block[name] for block in blocks]).numpy() for name in blocks[0]}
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

    started = time.perf_counter()
    estimate = pipeline.narrowed(pipeline.run(job.estimator, pilots, dtype))
    seconds = (time.perf_counter() - started) / len(pilots)

    hidden = job.scenario.faults.hide_a_factor or not estimate.phase_known
    estimate = _aligned(estimate, truth.cascaded) if hidden else estimate
    values = _accuracy(estimate, truth) | scores(job, estimate.cascaded, estimate.direct, truth)
    values |= {
        "srr": _srr(estimate, draw),
        "iterations": estimate.iterations,
        "seconds": torch.full_like(truth.noise_var, seconds),
        "predicted_nmse": estimate.predicted_nmse,
    }
    if pilots.noise_var is None and estimate.noise_var is not None:
        values["noise_ratio"] = estimate.noise_var / truth.noise_var
    if job.conditions.by_layer and isinstance(job.estimator.module, Network) and not hidden:
        values["nmse_by_layer"] = _by_layer(job, job.estimator, pilots, truth.cascaded)
    return {name: value.double() for name, value in values.items() if value is not None}


def _aligned(estimate: ChannelEstimate, true: Tensor) -> ChannelEstimate:
    """Apply the best complex factor on each subcarrier, which such pilots cannot tell."""
    found = estimate.cascaded.to(true)
    match, power = ((found.conj() * H).sum((-1, -2), keepdim=True) for H in (true, found))
    factor = kron.divide(match, power.real)
    return replace(estimate, cascaded=factor * found, direct=factor * estimate.direct)


def _accuracy(estimate: ChannelEstimate, truth: Simulation) -> dict[str, Any]:
    _, _, Theta, noise_var, true = truth
    found, direct = estimate.cascaded.to(true), estimate.direct.to(true)
    values = {
        "pilot_nmse": metrics.pilot_nmse(found, true, Theta),
        "ser": metrics.ser(found, true, Theta, noise_var, estimate.bs_antennas),
        "perfect_ser": metrics.ser(true, true, Theta, noise_var, estimate.bs_antennas),
    }
    if truth.direct is not None:
        # Against the surface's power, and not its own: a blocked user's direct path has none.
        reflected = mean_power(true.flatten(1, -2) @ Theta)
        values["direct_error"] = mean_power(direct - truth.direct).flatten() / reflected.flatten()
    return values


def scores(job: Job, found: Tensor, direct: Tensor | None, truth: Simulation) -> dict[str, Tensor]:
    """Return the NMSE and the rates, (n,) each, of a cascaded channel and any direct path."""
    found, direct = trees.each(lambda H: H.to(truth.cascaded), (found, direct))
    values = {"nmse": metrics.band_nmse(found, truth.cascaded)}
    values |= metrics.rates(found, direct, truth)
    spent = job.scenario.K_I * job.scenario.K_P / job.scenario.frames / job.conditions.coherence
    return values | {"net_rate": values["rate"] * max(0, 1 - spent)}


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


def _by_layer(job: Job, method: Method, pilots: Measurement, truth: Tensor) -> Tensor:
    """Return the NMSE (n, depths)."""
    parts, size = [], _fitting(_ROOM, job.scenario)
    method, dtype = method.at_depths(_depths(method)[:-1]), PRECISIONS[job.conditions.precision]
    for rows in (slice(first, first + size) for first in range(0, len(pilots), size)):
        found = pipeline.run(method, pilots[rows], dtype)
        stages = (*found._layers, found.cascaded)
        parts.append(torch.stack([metrics.band_nmse(H, truth[rows]) for H in stages], 1))
    return torch.cat(parts)
