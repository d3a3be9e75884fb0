"""Measuring one method at one SNR: simulate the pilots, run the method, and score each channel.

`Result` defines the metrics. There are n channels. The surface has L elements and is set K_I times,
and the user sends K_P pilot symbols under each setting. The user has M antennas, and the station
has B. A cascaded channel is (n, M·B, L), or (n, F, M·B, L) over a band of F subcarriers.
"""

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

# Channels are drawn in whole blocks of this size. A method that is measured on fewer channels then
# gets the first of the channels that the others get. Changing it changes every seed's channels.
BLOCK = 128
# The method `lmmse` learns its covariances from this many channels, or fewer over a band.
_LMMSE_CHANNELS = 512
# Learning those covariances, and scoring each layer, take this many channels at a time to limit
# the memory. Both values are empirical.
_CHUNK = 32


@torch.no_grad()
def measure(job: Job) -> dict[str, np.ndarray]:
    """Return each metric that applies, as (n,). See `Result`."""
    # Only `lmmse` is a method without an estimator, since it still needs its covariances.
    if job.entry.method is not None and job.estimator is None:
        learned = METHODS["lmmse"].bind(covariances=_covariances(job), fit_power=True)
        job = job._replace(estimator=learned)
    count = job.conditions.channels
    blocks = []
    size = _batch_size(getattr(job.scenario.source, "block", BLOCK), job.scenario)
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
    """Estimate the covariances that `lmmse` needs, from the scenario's training channels."""
    scenario, seed = job.scenario.split("train"), job.conditions.seed
    size = _batch_size(_CHUNK, scenario)
    drawn = (
        scenario.draw(size, seeded(seed, "train", index), index * size).at(0.0).cascaded
        for index in range(_LMMSE_CHANNELS // _CHUNK)
    )
    return covariances_of(drawn, scenario.arrays)


def _batch_size(narrowband_size: int, scenario: Scenario) -> int:
    """Return the number of channels that are as large as `narrowband_size` narrowband channels.

    That is narrowband_size/F, rounded down to a multiple of the number of users who share the
    station's link. It is at least one such group of users.
    """
    band = scenario.source.frequencies
    subcarriers = 1 if band is None else len(band)
    groups = narrowband_size // scenario.users // subcarriers
    return scenario.users * max(1, groups)


def measure_block(job: Job, draw: Draw) -> dict[str, Tensor]:
    """Return each metric (n,) of a draw, which is first moved to the job's device."""
    device = torch.device(job.conditions.device)
    with _moved(job.entry.given, device):
        return _metrics(job, draw.to(device))


@contextmanager
def _moved(method: Any, device: torch.device) -> Iterator[None]:
    """Move a user's module from the CPU to `device` for the `with` block, and then move it back."""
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
    """Run the job's method on a draw, and return each metric (n,). A reference has only an NMSE."""
    truth = draw.at(job.snr_db)
    rays = draw.channels.rays  # These are the true paths, if the scenario has a list of them.
    link_options = {
        name: job.link[name] for name in ("direct", "drift", "near_field") if name in job.link
    }
    pilots = pilots_of(truth, job.scenario, job.conditions.known_noise, **link_options)
    if job.entry.identity == GENIE:
        found = genie(replace(pilots, noise_var=truth.noise_var), *draw.channels[:2])
        return {"nmse": metrics.band_nmse(found, truth.cascaded)}
    if job.estimator is None:  # This is the other reference, the Cramér–Rao bound.
        assert rays is not None
        given = (pilots.arrays, truth.X, truth.Theta, truth.noise_var)
        direct = bool(pilots.options.direct)
        return {"nmse": metrics.cramer_rao(rays, *given, pilots.combiner, direct=direct)}
    if rays is not None and job.entry.identity == "oracle":
        pilots = pilots.assuming(cosines=rays.cosines)
    users = pilots.users if job.link.get("shared_link") else 1
    uses_times = job.estimator.follows_motion and job.link.get("times") is not False
    pilots = replace(pilots, users=users, times=pilots.times if uses_times else None)
    pilots = job.estimator.accept(pilots)
    dtype = PRECISIONS[job.conditions.precision]

    wait_for(pilots.Y.device)
    started = time.perf_counter()
    flat = pipeline.run(job.estimator, pilots, dtype)
    wait_for(pilots.Y.device)
    seconds = (time.perf_counter() - started) / len(pilots)

    # `flat` always has the axis F of subcarriers, and `estimate` has it only over a band.
    estimate = pipeline.narrowed(flat)
    factor_is_unknown = job.scenario.faults.hide_a_factor or not estimate.phase_known
    if pilots.group > 1:  # The settings are not diagonal.
        values = _wired_scores(job, flat, truth, pilots)
    else:
        estimate = _aligned(estimate, truth.cascaded) if factor_is_unknown else estimate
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
    if (
        job.conditions.by_layer
        and isinstance(job.estimator.module, Network)
        and not factor_is_unknown
    ):
        values["nmse_by_layer"] = _by_layer(job, job.estimator, pilots, truth)
    return {name: value.double() for name, value in values.items() if value is not None}


def _aligned(estimate: ChannelEstimate, true: Tensor) -> ChannelEstimate:
    """Multiply the estimate Ĥ by the complex c that minimises ‖c·Ĥ − H‖, on each subcarrier.

    That is c = ⟨Ĥ, H⟩/‖Ĥ‖², for the true channel H. It is used where the measurements determine H
    only up to such a factor, for example if they have no phase.
    """
    found = estimate.cascaded.to(true)
    inner_product = (found.conj() * true).sum((-1, -2), keepdim=True)
    energy = (found.conj() * found).sum((-1, -2), keepdim=True).real
    factor = kron.divide(inner_product, energy)
    return replace(estimate, cascaded=factor * found, direct=factor * estimate.direct)


def _accuracy(
    found: Tensor, true: Tensor, Theta: Tensor, direct: Tensor, truth: Simulation
) -> dict[str, Any]:
    """Return the metrics (n,) of the end-to-end channels under the settings that were sent.

    The estimated end-to-end channels are found·Theta, and the true ones are true·Theta. `direct` is
    the estimated direct path, which is scored only if there is a true one.
    """
    found = found.to(true)
    noise_var = truth.noise_var
    B = truth.links.H_bs.shape[-2]
    values = {
        "pilot_nmse": metrics.pilot_nmse(found, true, Theta),
        "ser": metrics.ser(found, true, Theta, noise_var, B),
        "perfect_ser": metrics.ser(true, true, Theta, noise_var, B),
    }
    if truth.direct is not None:
        # The error is divided by the power that arrives through the surface. The direct path's own
        # power cannot serve, since it is zero for a blocked user.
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
    """Return the metrics of `_accuracy` and `scores`, for groups of elements or coupling."""
    summands, direct = trees.each(lambda H: H.to(truth.Y), (flat._summands, flat.direct))
    found = wired.channels(summands, pilots.Theta)
    true = wired.channels([metrics.true_links(truth)], pilots.Theta)
    # These channels have a column for each setting already, so the identity stands for Theta.
    identity = torch.eye(true.shape[-1]).to(true).unsqueeze(0)
    values = _accuracy(found, true, identity, direct, truth)
    values["nmse"] = metrics.nmse_by_stage(flat, truth, pilots)[-1]
    return values | _with_net_rate(job, wired.rates(summands, direct, truth, job.scenario.surface))


def _with_net_rate(job: Job, rates: dict[str, Tensor]) -> dict[str, Tensor]:
    """Add net_rate = rate·(1 − pilot symbols of one frame/coherence), which is at least 0."""
    overhead = job.scenario.K_I * job.scenario.K_P / job.scenario.frames / job.conditions.coherence
    return rates | {"net_rate": rates["rate"] * max(0, 1 - overhead)}


def _srr(estimate: ChannelEstimate, draw: Draw) -> Tensor | None:
    """Return the support recovery rate (n,), or None unless the method uses the channels' grid.

    If the method returns variances γ on that grid, they determine the estimated support.
    """
    if draw.channels.support is None:
        return None
    true = kron.outer(draw.channels.support)
    found = estimate.support
    if estimate.gammas is not None and [g.shape[1] for g in estimate.gammas] == [*true.shape[1:]]:
        found = metrics.support_of(kron.outer(estimate.gammas))
    return metrics.srr(found, true) if found is not None and found.shape == true.shape else None


def _depths(method: Any) -> list[int]:
    """Return the layers after which the NMSE is measured: 1 to 20, every tenth, and the last."""
    last = len(method.module.layers)
    return [d for d in range(1, last + 1) if d <= 20 or d % 10 == 0 or d == last]


def _by_layer(job: Job, method: Method, pilots: Measurement, truth: Simulation) -> Tensor:
    """Run the network again, and return its NMSE (n, T) after each of the T layers of `_depths`."""
    size = _batch_size(_CHUNK, job.scenario)
    method = method.at_depths(_depths(method)[:-1])  # The last layer's estimate is always returned.
    dtype = PRECISIONS[job.conditions.precision]
    parts = []
    for rows in (slice(first, first + size) for first in range(0, len(pilots), size)):
        found = pipeline.run(method, pilots[rows], dtype)
        links = Links(*(H[rows] for H in truth.links))
        truth_of_rows = truth._replace(cascaded=truth.cascaded[rows], links=links)
        parts.append(torch.stack(metrics.nmse_by_stage(found, truth_of_rows, pilots[rows]), 1))
    return torch.cat(parts)
