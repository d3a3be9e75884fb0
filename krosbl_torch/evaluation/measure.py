"""Measuring one method at one SNR: simulate Y, run the method, and score each channel.

`Result` defines the metrics. There are n channels. The surface has L elements and is set K_I times,
and the user sends K_P pilot symbols under each setting. The user has M antennas, and the station
has B. A cascaded channel (n, M·B, L) has the entry H_bs[b, l]·H_ms[l, m] at [m·B + b, l]. Over a
band of F subcarriers, it is (n, F, M·B, L).

A job's `entry` is the method as the caller listed it, and its `estimator` is that method with its
options bound. The two references have no estimator and no `entry.method`. The `entry.identity` of a
built-in method is its name. A job's `link_options` are the caller's options for the measurement,
such as `direct`, and its `conditions` hold the arguments of `compare`, such as the number of
channels. The method "oracle" is least squares on the true paths' directions.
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
from krosbl_torch.simulation.scenario import Draw, Scenario, Simulation, measurement_of

# Channels are drawn in whole blocks of this size. A method that is measured on fewer channels then
# gets the first of the channels that the others get. Changing it changes every seed's channels.
BLOCK = 128
# The method `lmmse` learns its covariances from this many channels, or fewer over a band. More
# channels would give more accurate covariances, and take longer to draw.
_LMMSE_CHANNELS = 512
# Learning those covariances, and scoring each layer, take this many channels at a time to limit
# the memory.
_CHUNK = 32


@torch.no_grad()
def measure(job: Job) -> dict[str, np.ndarray]:
    """Run a job on all its channels, and return each metric of `Result` that applies, as (n,).

    If the layers are measured, "nmse_by_layer" is (n, T), and "layers" (T,) holds their numbers.
    """
    # Only `lmmse` is a method without an estimator, since it still needs its covariances.
    if job.entry.method is not None and job.estimator is None:
        # With `fit_power`, the covariances' scale is taken from the received signal.
        lmmse = METHODS["lmmse"].bind(covariances=_covariances(job), fit_power=True)
        job = job._replace(estimator=lmmse)
    count = job.conditions.channels
    blocks = []
    # A source of channels that is slow to draw from has a smaller `block` of its own.
    size = _batch_size(getattr(job.scenario.source, "block", BLOCK), job.scenario)
    for index, first in enumerate(range(0, count, size)):
        # If the channels come from a file, they are read from number `first` on.
        draw = job.scenario.draw(size, seeded(job.conditions.seed, "evaluation", index), first)
        blocks.append(measure_block(job, draw.head(count - first)))
    values = {
        name: torch.cat([block[name] for block in blocks]).numpy(force=True) for name in blocks[0]
    }
    if "nmse_by_layer" in values:
        values["layers"] = np.array(_depths(job.estimator))
    return values


def _covariances(job: Job) -> list[Tensor]:
    """Estimate the covariances that `lmmse` needs, from the scenario's training channels.

    There is one covariance for each of the surface, the user's antennas and the station's antennas.
    """
    scenario, seed = job.scenario.split("train"), job.conditions.seed
    size = _batch_size(_CHUNK, scenario)
    # Only the true cascaded channels are used, so the SNR of 0 dB does not matter.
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
    with _moved(job.entry.given, device):  # `given` is the method: an object, a name or a path.
        return _metrics(job, draw.to(device))


@contextmanager
def _moved(method: Any, device: torch.device) -> Iterator[None]:
    """Move the caller's module from the CPU to `device` for the `with` block, and then back."""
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
        name: job.link_options[name]
        for name in ("direct", "drift", "near_field")
        if name in job.link_options
    }
    measurement = measurement_of(truth, job.scenario, job.conditions.known_noise, **link_options)
    if job.entry.identity == GENIE:
        H_bs, H_ms = draw.channels.H_bs, draw.channels.H_ms
        cascaded = genie(replace(measurement, noise_var=truth.noise_var), H_bs, H_ms)
        return {"nmse": metrics.band_nmse(cascaded, truth.cascaded)}  # over all subcarriers
    if job.estimator is None:  # This is the other reference, the Cramér–Rao bound.
        assert rays is not None
        setup = (measurement.arrays, truth.X, truth.Theta, truth.noise_var)
        direct = bool(measurement.options.direct)
        return {"nmse": metrics.cramer_rao(rays, *setup, measurement.combiner, direct=direct)}
    if rays is not None and job.entry.identity == "oracle":
        # The true direction cosines are added to the measurement's options.
        measurement = measurement.assuming(cosines=rays.cosines)
    # The method is told which users share H_bs only with `shared_link`. It gets the settings' times
    # only if it can model a moving user, and the caller has not set `times=False`.
    users = measurement.users if job.link_options.get("shared_link") else 1
    uses_times = job.estimator.follows_motion and job.link_options.get("times") is not False
    measurement = replace(measurement, users=users, times=measurement.times if uses_times else None)
    measurement = job.estimator.accept(measurement)  # checked, and in the form that it needs
    dtype = PRECISIONS[job.conditions.precision]

    wait_for(measurement.Y.device)  # A GPU works asynchronously, so the clock must wait for it.
    started = time.perf_counter()
    band_estimate = pipeline.run(job.estimator, measurement, dtype)
    wait_for(measurement.Y.device)
    seconds = (time.perf_counter() - started) / len(measurement)

    # `band_estimate` always has the axis F of subcarriers, and `estimate` has it only over a band.
    estimate = pipeline.without_band_axis(band_estimate)
    # If the radio drifts or Y has no phase, for example, H is known only up to a complex factor.
    factor_is_unknown = job.scenario.faults.leaves_factor_unknown or not estimate.phase_known
    if measurement.group_size > 1:  # Wiring or coupling gives the settings blocks of this size.
        values = _wired_scores(job, band_estimate, truth, measurement)
    else:
        estimate = _aligned(estimate, truth.cascaded) if factor_is_unknown else estimate
        values = _end_to_end_scores(
            estimate.cascaded, truth.cascaded, truth.Theta, estimate.direct, truth
        )
        values |= scores(job, estimate.cascaded, estimate.direct, truth)
    values |= {
        "srr": _srr(estimate, draw),
        "iterations": estimate.iterations,
        "seconds": torch.full_like(truth.noise_var, seconds),
        "predicted_nmse": estimate.predicted_nmse,
    }
    if measurement.noise_var is None and estimate.noise_var is not None:
        values["noise_ratio"] = estimate.noise_var / truth.noise_var
    # Only the package's unfolded networks, the subclasses of `Network`, can report each layer.
    has_layers = isinstance(job.estimator.module, Network)
    if job.conditions.by_layer and has_layers and not factor_is_unknown:
        values["nmse_by_layer"] = _by_layer(job, job.estimator, measurement, truth)
    return {name: value.double() for name, value in values.items() if value is not None}


def _aligned(estimate: ChannelEstimate, true: Tensor) -> ChannelEstimate:
    """Multiply the estimate Ĥ by the complex c that minimises ‖c·Ĥ − H‖, on each subcarrier.

    That is c = ⟨Ĥ, H⟩/‖Ĥ‖², for the true channel H. It is used where the measurements determine H
    only up to such a factor, for example if they have no phase.
    """
    estimated = estimate.cascaded.to(true)
    inner_product = (estimated.conj() * true).sum((-1, -2), keepdim=True)
    energy = (estimated.conj() * estimated).sum((-1, -2), keepdim=True).real
    factor = kron.divide(inner_product, energy)
    return replace(estimate, cascaded=factor * estimated, direct=factor * estimate.direct)


def _end_to_end_scores(
    estimated: Tensor, true: Tensor, Theta: Tensor, direct: Tensor, truth: Simulation
) -> dict[str, Any]:
    """Return the metrics (n,) of the end-to-end channels under the settings that were sent.

    They are the NMSE (pilot_nmse), and the symbol error rate when beamforming with the estimate
    (ser) and with the true channel (perfect_ser). `estimated` and `true` are cascaded channels, so
    the end-to-end channels are estimated·Theta and true·Theta. `direct` is the estimated direct
    path, which is scored only if there is a true one.
    """
    estimated = estimated.to(true)
    noise_var = truth.noise_var
    B = truth.links.H_bs.shape[-2]
    values = {
        "pilot_nmse": metrics.pilot_nmse(estimated, true, Theta),
        "ser": metrics.ser(estimated, true, Theta, noise_var, B),
        "perfect_ser": metrics.ser(true, true, Theta, noise_var, B),
    }
    if truth.direct is not None:
        # The error is divided by the power that arrives through the surface. The direct path's own
        # power cannot serve, since it is zero for a blocked user.
        reflected = mean_power(true.flatten(1, -2) @ Theta)
        error = mean_power(direct.view_as(truth.direct) - truth.direct)
        values["direct_error"] = error.flatten() / reflected.flatten()
    return values


def scores(
    job: Job, estimated: Tensor, direct: Tensor | None, truth: Simulation
) -> dict[str, Tensor]:
    """Return the metrics (n,) of an estimated cascaded channel and direct path.

    They are nmse and four achievable rates. The surface is set from the estimate (rate), from the
    true channel (perfect_rate) or at random (random_rate). `_with_net_rate` adds net_rate.
    """
    # Both get the true channel's dtype and device. `trees.each` leaves a `direct` of None as it is.
    estimated, direct = trees.each(lambda H: H.to(truth.cascaded), (estimated, direct))
    values = {"nmse": metrics.band_nmse(estimated, truth.cascaded)}
    return values | _with_net_rate(job, metrics.rates(estimated, direct, truth))


def _wired_scores(
    job: Job, band_estimate: ChannelEstimate, truth: Simulation, measurement: Measurement
) -> dict[str, Any]:
    """Return the metrics of `_end_to_end_scores` and `scores`, for settings that are not diagonal.

    Wiring in groups and mutual coupling give such settings. The cascaded channel then does not
    determine the end-to-end channel, so the estimate is scored by its `_summands`: pairs (H_bs,
    H_ms) whose channels H_bs·Θ·H_ms add up to the estimate.
    """
    summands, direct = trees.each(
        lambda H: H.to(truth.Y), (band_estimate._summands, band_estimate.direct)
    )
    estimated = wired.channels(summands, measurement.Theta)
    true = wired.channels([metrics.true_links(truth)], measurement.Theta)
    # These channels have a column for each setting already, so the identity stands for Theta.
    identity = torch.eye(true.shape[-1]).to(true).unsqueeze(0)
    values = _end_to_end_scores(estimated, true, identity, direct, truth)
    # The list's last entry is the final estimate's NMSE, taken under settings that were not sent.
    values["nmse"] = metrics.nmse_by_stage(band_estimate, truth, measurement)[-1]
    return values | _with_net_rate(job, wired.rates(summands, direct, truth, job.scenario.surface))


def _with_net_rate(job: Job, rates: dict[str, Tensor]) -> dict[str, Tensor]:
    """Add net_rate = rate·(1 − K_I·K_P/(frames·coherence)), which is at least 0.

    The K_I settings are spread over `frames` frames, between which the user moves. Without motion
    there is one frame. `coherence` is the number of symbols for which the channel stays the same.
    """
    overhead = job.scenario.K_I * job.scenario.K_P / job.scenario.frames / job.conditions.coherence
    return rates | {"net_rate": rates["rate"] * max(0, 1 - overhead)}


def _srr(estimate: ChannelEstimate, draw: Draw) -> Tensor | None:
    """Return the support recovery rate (n,), or None unless the method uses the channels' grid.

    If the method returns variances γ on that grid, the estimated support is the points whose γ
    exceeds `metrics.SUPPORT_THRESHOLD` times the largest γ.
    """
    if draw.channels.support is None:  # The true paths do not lie on a grid.
        return None
    # The true support and γ have one factor (n, Nj) for each array's Nj grid points. Their outer
    # products, and the estimate's own `support` if it has one, are (n, N1, N2, N3).
    true = kron.outer(draw.channels.support)
    estimated = estimate.support
    if estimate.gammas is not None and [g.shape[1] for g in estimate.gammas] == [*true.shape[1:]]:
        estimated = metrics.support_of(kron.outer(estimate.gammas))
    if estimated is None or estimated.shape != true.shape:
        return None
    return metrics.srr(estimated, true)


def _depths(method: Any) -> list[int]:
    """Return the layers after which the NMSE is measured: 1 to 20, every tenth, and the last."""
    last = len(method.module.layers)
    return [d for d in range(1, last + 1) if d <= 20 or d % 10 == 0 or d == last]


def _by_layer(job: Job, method: Method, measurement: Measurement, truth: Simulation) -> Tensor:
    """Run the network again, and return its NMSE (n, T) after each of the T layers of `_depths`."""
    size = _batch_size(_CHUNK, job.scenario)
    # `at_depths` makes the network record these layers' estimates. The last is always returned.
    method = method.at_depths(_depths(method)[:-1])
    dtype = PRECISIONS[job.conditions.precision]
    chunks = []
    for rows in (slice(first, first + size) for first in range(0, len(measurement), size)):
        estimated = pipeline.run(method, measurement[rows], dtype)
        links = Links(*(H[rows] for H in truth.links))
        truth_of_rows = truth._replace(cascaded=truth.cascaded[rows], links=links)
        nmse_by_layer = metrics.nmse_by_stage(estimated, truth_of_rows, measurement[rows])
        chunks.append(torch.stack(nmse_by_layer, 1))
    return torch.cat(chunks)
