"""Finding and mending a failed start of the spectrum layers, under settings that are matrices.

From a wrong direction of the station's link, the spectra may still fit all the pilots, with a small
forecast. Only settings that they have not seen can show that.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.network import Unfolded, lower_forecast
from krosbl_torch.models.paths.start import StationStart
from krosbl_torch.physics import projections
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.physics.settings import STATION
from krosbl_torch.result import DOUBTFUL, ChannelEstimate, Estimator

if TYPE_CHECKING:
    from krosbl_torch.models.spectra.network import SpectrumNetwork

_TRIAL = 4  # layers, which tell a good start from a bad one in about a quarter of the full time
_FAILED = 0.3  # an NMSE under unseen settings that a good start stays below, even in the trial


def with_good_start(
    network: "SpectrumNetwork", pilots: Measurement, fit: Estimator
) -> ChannelEstimate:
    """Fit pilots from their `station_start`. Where the forecast is above `DOUBTFUL`, fit them from
    another start too, and keep the fit with the lower forecast."""

    def checked(some: Measurement) -> ChannelEstimate:
        found = fit(some)
        floor = _error_of_failed_start(network, some, found.predicted_nmse < DOUBTFUL)
        return replace(found, predicted_nmse=found.predicted_nmse.maximum(floor))

    def restarted(some: Measurement) -> ChannelEstimate:
        return checked(_with_another_start(network, some))

    found = checked(pilots)
    return lower_forecast(pilots, found, found.predicted_nmse > DOUBTFUL, restarted)


@torch.no_grad()
def _error_of_failed_start(
    network: "SpectrumNetwork", pilots: Measurement, to_check: Tensor
) -> Tensor:
    """Return the NMSE (n,) under held-out settings if the start has failed, and else zero.

    Only the links that `to_check` (n,) marks are checked: first by a few layers, and then by all.
    """
    error = pilots.Y.real.new_zeros(len(pilots))
    to_check = to_check & (pilots.Y.shape[2] > 1)
    for layers in (min(_TRIAL, len(network.layers)), len(network.layers)):
        if (rows := pilots.most_in_group(to_check)).any():
            error[rows] = _held_out_error(network, pilots[rows], layers).to(error)
            to_check = to_check & (error > _FAILED)
    return error.clamp_max(1) * to_check


def _held_out_error(network: "SpectrumNetwork", pilots: Measurement, layers: int) -> Tensor:
    """Fit most of the settings with so many layers, and return the NMSE (n,) under the others."""
    mixings = projections.held_out(pilots.Y.shape[2], pilots.Y)
    unseen, seen = (pilots.projected(mixing.matmul) for mixing in mixings)
    view = network.prepare(seen)
    run = Unfolded(*network.advance(view, network.start(view), range(layers)), [])
    left = kron.widen(unseen.Y - unseen.fitted(network.finish(seen, view, run)))
    noise_var, count = noise_bound(pilots), left[0].numel()
    beyond_noise = kron.energy(left) / count - noise_var * (1 + 2 / count**0.5)
    signal = kron.energy(kron.widen(pilots.Y)) / pilots.Y[0].numel() - noise_var
    return kron.divide(beyond_noise.clamp_min(0), signal)


@torch.no_grad()
def _with_another_start(network: "SpectrumNetwork", pilots: Measurement) -> Measurement:
    """Try a few layers from each of the station's likely directions, and keep the best.

    The first start was chosen with a few paths, which on a rich link may explain too little.
    """
    view, trial = network.prepare(pilots), range(min(_TRIAL, len(network.layers)))
    first, strongest_beam = view.station_start, view.ends[STATION].beams[..., :1, :].mH

    def start_from(wave: Tensor) -> StationStart:
        return first._replace(wave=wave.squeeze(3), outputs=strongest_beam * wave)

    def for_each_user(tensor: Tensor) -> Tensor:
        return tensor.flatten(0, 2).repeat_interleave(pilots.users, 0)

    residuals = []
    for wave in first.likely_waves.split(1, 3):
        links = network.start(view._replace(station_start=start_from(wave)))
        links = network.advance(view, links, trial)[0]
        residuals.append(links.residual_var.log().sum(1, keepdim=True))
    best = torch.stack(residuals, 3).argmin(3)[..., None, None]
    start = start_from(first.likely_waves.take_along_dim(best, 3))
    return pilots.assuming(station_start=trees.each(for_each_user, start))
