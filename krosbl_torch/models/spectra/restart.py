"""Detecting a bad start of the spectrum layers under non-diagonal settings, and trying another.

The layers start from a guess of the main direction of the station's link. If that direction is
wrong, they may still fit all the measurements and forecast a small NMSE. The error shows only under
settings that were not used in the fit, so some combinations of the settings are held out as a test.

The guess is a `StationStart`, which the measurement carries as `options.station_start`. Its `wave`
is the response of the L elements to the main direction, and `outputs` is the whole guessed link at
the R outputs of the station's combiner. `likely_waves` holds the responses to H directions that a
search ranked best. In the view these are (..., L), (..., R, L) and (..., H, L).

There are n observations, and `measurement.Y` is (n, subcarriers, settings, R, pilot symbols).
`DOUBTFUL` is the NMSE of 0.1, above which a forecast causes a warning.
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
# A trial runs this many layers. They tell a good start from a bad one, in about a quarter of the
# time of all layers.
_TRIAL_LAYERS = 4
# After a good start, the NMSE under held-out settings is below this, even in a trial.
_MAX_HELD_OUT_NMSE = 0.3


def with_good_start(
    network: "SpectrumNetwork", measurement: Measurement, fit: Estimator
) -> ChannelEstimate:
    """Fit a measurement from its `station_start`, and from another start where that seems to fail.

    `fit` runs all the network's layers on a measurement, from the start that the measurement holds.
    A forecast below `DOUBTFUL` is tested on held-out settings, and is raised to the error there if
    the test fails. Where the forecast is then above `DOUBTFUL`, the fit is repeated from another
    start, and the fit with the lower forecast is kept.
    """

    def checked(subset: Measurement) -> ChannelEstimate:
        """Fit these observations, and raise the forecast where the start has failed."""
        estimate = fit(subset)
        held_out_nmse = _error_of_failed_start(network, subset, estimate.predicted_nmse < DOUBTFUL)
        return replace(estimate, predicted_nmse=estimate.predicted_nmse.maximum(held_out_nmse))

    def restarted(subset: Measurement) -> ChannelEstimate:
        """Fit and check these observations from another start."""
        return checked(_with_another_start(network, subset))

    estimate = checked(measurement)
    return lower_forecast(measurement, estimate, estimate.predicted_nmse > DOUBTFUL, restarted)


@torch.no_grad()
def _error_of_failed_start(
    network: "SpectrumNetwork", measurement: Measurement, to_check: Tensor
) -> Tensor:
    """Return the NMSE (n,) under held-out settings where the start has failed, and zero elsewhere.

    Only the users marked in `to_check` (n,) are tested, and only if there is more than one setting.
    A few layers are run first. Where their NMSE exceeds `_MAX_HELD_OUT_NMSE`, all layers are run,
    and the start has failed if the NMSE is still above that. The result is limited to 1.
    """
    error = measurement.Y.real.new_zeros(len(measurement))
    setting_count = measurement.Y.shape[2]
    to_check = to_check & (setting_count > 1)
    for layers in (min(_TRIAL_LAYERS, len(network.layers)), len(network.layers)):
        # A station's users are fitted together, so `max_in_group` marks them all if any is tested.
        if (to_run := measurement.max_in_group(to_check)).any():
            error[to_run] = _held_out_error(network, measurement[to_run], layers).to(error)
            to_check = to_check & (error > _MAX_HELD_OUT_NMSE)
    return error.clamp_max(1) * to_check


def _held_out_error(network: "SpectrumNetwork", measurement: Measurement, layers: int) -> Tensor:
    """Fit most combinations of the settings with this many layers, and return the NMSE (n,) with
    which that fit predicts the noiseless measurements under the other combinations."""
    # `mixings` is a unitary matrix in two parts: a few rows for testing, and the other rows for
    # fitting. Each row combines all settings. `projected` applies the rows to Y and the settings.
    setting_count = measurement.Y.shape[2]
    mixings = projections.held_out(setting_count, measurement.Y)
    held_out, used = (measurement.projected(mixing.matmul) for mixing in mixings)
    view = network.prepare(used)
    last_state, state_before = network.advance(view, network.start(view), range(layers))
    # These `outputs` would be the channels after earlier layers, which are not needed.
    estimate = network.finish(used, view, Unfolded(last_state, state_before, outputs=[]))
    residual = kron.widen(held_out.Y - held_out.predicted_Y(estimate))
    noise_var = noise_bound(measurement)  # the caller's value, or else an upper bound
    count = residual[0].numel()
    # The noise's mean power over `count` samples has the standard deviation noise_var/√count. Its
    # expectation plus two standard deviations is subtracted.
    beyond_noise = kron.energy(residual) / count - noise_var * (1 + 2 / count**0.5)
    signal_power = kron.energy(kron.widen(measurement.Y)) / measurement.Y[0].numel() - noise_var
    return kron.divide(beyond_noise.clamp_min(0), signal_power)


@torch.no_grad()
def _with_another_start(network: "SpectrumNetwork", measurement: Measurement) -> Measurement:
    """Return the measurement with a new `station_start`.

    Each of the `likely_waves` is tried as the station's link, in the strongest eigenbeam. The wave
    that leaves the smallest residual after a few layers is chosen. The first start was chosen by
    fitting a few paths, which may describe a link with rich scattering poorly.
    """
    view = network.prepare(measurement)
    trial_layers = range(min(_TRIAL_LAYERS, len(network.layers)))
    first_start = view.station_start
    # The rows of `beams` map the station's R outputs to its eigenbeams, strongest first.
    strongest_beam = view.ends[STATION].beams[..., :1, :].mH  # (..., R, 1)

    def start_from(wave: Tensor) -> StationStart:
        """Return the start whose link is one plane wave (..., 1, L) in the strongest beam."""
        return first_start._replace(wave=wave.squeeze(3), outputs=strongest_beam * wave)

    def for_each_user(tensor: Tensor) -> Tensor:
        """Convert a station's tensor (stations, 1, 1, …) to (n, …), with a copy for each user."""
        return tensor.flatten(0, 2).repeat_interleave(measurement.users, 0)

    costs = []
    for wave in first_start.likely_waves.split(1, dim=3):  # one of the H directions at a time
        links = network.start(view._replace(station_start=start_from(wave)))
        links, _ = network.advance(view, links, trial_layers)
        # Up to a factor and a constant, this is the negative log-likelihood of a station's users,
        # if each has a Gaussian residual of unknown variance.
        costs.append(links.residual_var.log().sum(1, keepdim=True))
    best = torch.stack(costs, 3).argmin(3)[..., None, None]
    start = start_from(first_start.likely_waves.take_along_dim(best, 3))
    # `assuming` returns a copy with this option replaced.
    return measurement.assuming(station_start=trees.each(for_each_user, start))
