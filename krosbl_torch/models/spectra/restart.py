"""Detecting a bad start of the spectrum layers under non-diagonal settings, and trying another.

The layers start from a guess of the main direction of the station's link. If that direction is
wrong, they may still fit all the measurements and forecast a small NMSE. The error shows only under
settings that were not used in the fit, so some combinations of the settings are held out to test
it.

There are n users in the batch. The NMSE that an estimate predicts for itself is its forecast.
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

# Both values are empirical.
_TRIAL_LAYERS = 4  # These tell a good start from a bad one, in about a quarter of the full time.
_MAX_HELD_OUT_NMSE = 0.3  # A good start stays below this, even after only the trial's layers.


def with_good_start(
    network: "SpectrumNetwork", pilots: Measurement, fit: Estimator
) -> ChannelEstimate:
    """Fit the pilots from their `station_start`, and from another start where that seems to fail.

    A forecast below `DOUBTFUL` is tested on held-out settings, and is raised to the error there if
    the test fails. Where the forecast is then above `DOUBTFUL`, the fit is repeated from another
    start, and the fit with the lower forecast is kept.
    """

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
    """Return the NMSE (n,) under held-out settings where the start has failed, and zero elsewhere.

    Only the users marked in `to_check` (n,) are tested, and only if there is more than one setting.
    A few layers are run first. Where those exceed `_MAX_HELD_OUT_NMSE`, all layers are run, and the
    start has failed if they exceed it too.
    """
    error = pilots.Y.real.new_zeros(len(pilots))
    to_check = to_check & (pilots.Y.shape[2] > 1)
    for layers in (min(_TRIAL_LAYERS, len(network.layers)), len(network.layers)):
        if (rows := pilots.most_in_group(to_check)).any():
            error[rows] = _held_out_error(network, pilots[rows], layers).to(error)
            to_check = to_check & (error > _MAX_HELD_OUT_NMSE)
    return error.clamp_max(1) * to_check


def _held_out_error(network: "SpectrumNetwork", pilots: Measurement, layers: int) -> Tensor:
    """Fit most of the settings with this many layers, and return the NMSE (n,) with which that fit
    predicts the noiseless measurements under the other settings."""
    mixings = projections.held_out(pilots.Y.shape[2], pilots.Y)
    held_out, used = (pilots.projected(mixing.matmul) for mixing in mixings)
    view = network.prepare(used)
    run = Unfolded(*network.advance(view, network.start(view), range(layers)), [])
    residual = kron.widen(held_out.Y - held_out.fitted(network.finish(used, view, run)))
    noise_var = noise_bound(pilots)
    count = residual[0].numel()
    # The noise's mean power over `count` samples has the standard deviation noise_var/√count. Its
    # expectation plus two standard deviations is subtracted.
    beyond_noise = kron.energy(residual) / count - noise_var * (1 + 2 / count**0.5)
    signal = kron.energy(kron.widen(pilots.Y)) / pilots.Y[0].numel() - noise_var
    return kron.divide(beyond_noise.clamp_min(0), signal)


@torch.no_grad()
def _with_another_start(network: "SpectrumNetwork", pilots: Measurement) -> Measurement:
    """Return the pilots with a new `station_start`: the plane wave among its `likely_waves` that
    leaves the smallest residual after a few layers, placed in the station's strongest eigenbeam.

    The first start was chosen by fitting a few paths, which may describe a rich link poorly.
    """
    view = network.prepare(pilots)
    trial = range(min(_TRIAL_LAYERS, len(network.layers)))
    first = view.station_start
    strongest_beam = view.ends[STATION].beams[..., :1, :].mH

    def start_from(wave: Tensor) -> StationStart:
        return first._replace(wave=wave.squeeze(3), outputs=strongest_beam * wave)

    def for_each_user(tensor: Tensor) -> Tensor:
        return tensor.flatten(0, 2).repeat_interleave(pilots.users, 0)

    residuals = []
    for wave in first.likely_waves.split(1, 3):
        links = network.start(view._replace(station_start=start_from(wave)))
        links = network.advance(view, links, trial)[0]
        # Up to a factor and a constant, this is the negative log-likelihood of a station's users.
        residuals.append(links.residual_var.log().sum(1, keepdim=True))
    best = torch.stack(residuals, 3).argmin(3)[..., None, None]
    start = start_from(first.likely_waves.take_along_dim(best, 3))
    return pilots.assuming(station_start=trees.each(for_each_user, start))
