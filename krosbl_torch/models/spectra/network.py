"""A stack of spectrum layers, as a classical algorithm or in its trained form.

This file builds the layers, and converts their last state to a `ChannelEstimate`: the links at the
antennas, and the forecast of their NMSE.

`Network` calls the steps in the order `prepare`, `start`, each layer, and `finish`. A run of the
layers is an `Unfolded`, with the last `state` and the state `before` the last layer.

Each link in the state has its posterior `mean` (..., E, L), the error `variance` (..., E) of one
entry, its spectra `gamma`, and its `load`: the fit's degrees of freedom divided by the number of
measurements. A moving user's link also has a `course`, which holds the Doppler `shifts` (..., V),
their spectrum `delta`, the components `parts` (..., E, V, L), and their `errors` (..., E, V, V).
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron
from krosbl_torch.core.devices import constant
from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.core.precision import full_precision
from krosbl_torch.models.network import (
    Driver,
    Network,
    TwoLinks,
    Unfolded,
    flat,
    lower_forecast,
    seeded_generator,
)
from krosbl_torch.models.paths.band import Band
from krosbl_torch.models.paths.start import with_station_start
from krosbl_torch.models.perceptron import log_features
from krosbl_torch.models.spectra import links as two_links
from krosbl_torch.models.spectra.doppler import Course
from krosbl_torch.models.spectra.layer import Forecaster, Rule, SpectrumController, SpectrumLayer
from krosbl_torch.models.spectra.links import SpectrumLink, SpectrumState
from krosbl_torch.models.spectra.restart import with_good_start
from krosbl_torch.models.spectra.view import SpectrumView
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.motion import Motion
from krosbl_torch.physics.settings import BOTH, STATION
from krosbl_torch.result import ChannelEstimate

LAYERS = 10  # This is the default number of layers.
LEARNABLE = ("damping", "noise", "forecast")  # `SpectrumNetwork` describes these parts.
# The values of the following constants are empirical.
# A moving user is also fitted as static if the channel's relative squared change from the first
# setting to the last is below this multiple of the forecast.
_MAX_STATIC_CHANGE = 4
# Under non-diagonal settings, these layers (counted from 0) search for an offset in direction at
# the surface, which is added to the station's directions and subtracted from the user's. Before
# them, the links are not known well enough.
_SEARCHING_LAYERS = (2, 4)
# Each of a link's up to three groups of beams is fitted to the measurements in a few of the other
# link's strongest eigenbeams. Their number is the group's *rank*. Early layers use lower ranks,
# which cost less.
_LOW_RANKS = (1, 1, 1)
_MIDDLE_RANKS = (2, 2, 1)
_HIGH_RANKS = (4, 4, 2)


class KnownLink(NamedTuple):
    """An estimate of H_bs, scaled so that its strongest eigenbeam has unit power per element."""

    matrix: Tensor  # (B, L)
    variance: float  # of the error in each entry


class SpectrumNetwork(Network[SpectrumView, SpectrumState]):
    """Layers that learn the angular power spectra of the user's link and the station's in turn.

    Args:
        layers: the number of iterations. The first ones use fewer of the other link's eigenbeams.
        learnable: False, True for all parts, or some of "damping" (the step size of each
            direction's γ), "noise" (the variance to assume in the E-step) and "forecast".
        rule: your own M-step: a function or a module from a state to the next γ. The state has
            `gamma`, `q` and `s`, which are positive and (..., N1, N2) over the grid of directions,
            and `state.gamma * state.q / state.s` is the plain fixed point. All layers and both
            links share the rule, a module's parameters train, and learned damping comes after it.
    """

    earlier_weight = 0.1  # the weight in the training loss of the channel at each of `stage_depths`
    trains_forecast = True  # The loss also scores the forecast.

    def __init__(
        self,
        layers: int = LAYERS,
        learnable: bool | str | Collection[str] = False,
        rule: Rule | None = None,
    ) -> None:
        super().__init__()
        generator = seeded_generator(layers, learnable=True)  # With False, it would return None.
        parts: Collection[str]
        if isinstance(learnable, bool):
            parts = LEARNABLE if learnable else ()
        elif isinstance(learnable, Collection) and not isinstance(learnable, str):
            parts = learnable
        else:
            parts = [learnable]
        for part in parts:
            require_choice("learnable part", part, LEARNABLE)
        require(
            rule is None or (callable(rule) and not isinstance(rule, type)),
            f"rule must be a function or a module that is already built, not {rule!r}",
        )
        self.rule = rule
        self.arguments: dict[str, Any] = {"layers": layers, "learnable": learnable}
        if rule is not None:
            self.arguments["rule"] = rule
        # A controller is the small network that damps one link's M-step. Both are built even if
        # they are not used, so that the forecaster always draws the same initial weights.
        controllers = nn.ModuleList(SpectrumController(generator) for _ in range(2))
        # Each layer has ranks for the user's link and for the station's. The first layer fits only
        # the user's link.
        ranks = [
            (_LOW_RANKS,),
            (_LOW_RANKS, _MIDDLE_RANKS),
            (_MIDDLE_RANKS, _MIDDLE_RANKS),
            (_MIDDLE_RANKS, _MIDDLE_RANKS),
            (_MIDDLE_RANKS, _HIGH_RANKS),
        ]
        ranks += [(_HIGH_RANKS, _HIGH_RANKS)] * layers
        self.layers = nn.ModuleList(
            SpectrumLayer(
                ranks[index],
                controllers=controllers if "damping" in parts else None,
                learns_noise="noise" in parts,
                rule=rule,
                searches_shift=index in _SEARCHING_LAYERS,
            )
            for index in range(layers)
        )
        self.forecaster = Forecaster(generator) if "forecast" in parts else None

    def prepare(self, measurement: Measurement) -> SpectrumView:
        """Return the view, with a guess of H_bs for non-diagonal settings, panels or a schedule."""
        return SpectrumView.of(with_station_start(measurement))

    def start(self, view: SpectrumView) -> SpectrumState:
        """Return the first layer's input: flat spectra, and a guess of the station's link."""
        return two_links.start(view)

    def read_out(self, view: SpectrumView, state: SpectrumState) -> TwoLinks:
        """Return a state's two links at the antennas, in the caller's units."""
        antenna_links, *_ = _at_antennas(view, state)
        return antenna_links

    def choose_model(
        self, measurement: Measurement, driver: Driver[SpectrumView, SpectrumState]
    ) -> ChannelEstimate:
        """Fit the measurement. Where a second fit is made, keep the one with the lower forecast.

        There are two such cases. Under non-diagonal settings and an unknown H_bs, a fit with a high
        forecast is repeated from another start (`restart.py`). And a moving user whose channel
        hardly changes is also fitted as static.

        `driver.run` prepares the view and runs all layers, and `driver.finish` calls `finish`.
        """

        def fit(subset: Measurement) -> ChannelEstimate:
            return driver.finish(subset, *driver.run(subset))

        is_non_diagonal = measurement.group_size > 1
        if is_non_diagonal and measurement.station is None:  # `station` is a known H_bs.
            return with_good_start(self, with_station_start(measurement), fit)
        estimate = fit(measurement)
        if (motion := estimate._motion) is None:  # `motion.at(lags)` gives the channel at any time.
            return estimate

        def fit_as_static(subset: Measurement) -> ChannelEstimate:
            return driver.finish(subset, *driver.run(replace(subset, times=None)))

        # The first setting has the lag −duration, and the last setting the lag 0.
        lags = (factor * measurement.duration.unsqueeze(1) for factor in (-1, 0))
        first, last = (kron.widen(motion.at(lag)) for lag in lags)
        change = kron.energy(first - last)
        is_slow = change < _MAX_STATIC_CHANGE * estimate.predicted_nmse * kron.energy(last)
        return lower_forecast(measurement, estimate, is_slow, fit_as_static)

    def stage_depths(self) -> list[int]:
        """Return 40% and 70% of the number of layers, rounded up, unless that is all layers."""
        last = len(self.layers)
        return sorted({(2 * last + 4) // 5, (7 * last + 9) // 10} - {last})

    def finish(
        self, measurement: Measurement, view: SpectrumView, run: Unfolded[SpectrumState]
    ) -> ChannelEstimate:
        """Return the estimate and its forecast.

        If the two links have the NMSEs u and v, and independent errors, their product has the NMSE
        u + v + u·v. The forecaster, a small perceptron, turns the logarithm of this into the logit
        of the forecast. The estimate's `_state` holds the forecaster's inputs for training: that
        logarithm (n,), and the features (n, `layer.FEATURES`). `auto`'s referee reads `_features`
        and `_parameters_per_sample`, and `_band` holds the geometry that is needed to predict other
        subcarriers.
        """
        links = run.state
        if course := links.user.course:
            # The estimate is for the latest time, so its variance replaces the mean over all times.
            # All components then have the phase 0, so that variance is the sum of all `errors`.
            latest_variance = course.errors.sum((-1, -2)).real.clamp_min(0)
            links = links._replace(user=links.user._replace(variance=latest_variance))
        elif measurement.times is not None:
            # A user who was fitted as static has one Doppler component, with a shift of zero.
            # `delta` is a placeholder that is not read again, and `errors` (..., E, 1, 1) is zero.
            parts = links.user.mean.unsqueeze(4)
            course = Course(
                shifts=0 * view.variance_scale.unsqueeze(3),
                delta=0 * view.variance_scale,
                parts=parts,
                errors=0 * parts[..., :1],
            )
            links = links._replace(user=links.user._replace(course=course))
        antenna_links, user_nmse, station_nmse, to_antennas = _at_antennas(view, links)
        log_nmse = (user_nmse + station_nmse + user_nmse * station_nmse + 1e-12).log()
        features = _features(view, links, run.before, user_nmse, station_nmse)
        logit = log_nmse if self.forecaster is None else self.forecaster(log_nmse, features)
        # If the model is wrong, the posterior variances are too small. So the forecast is at least
        # the residual's mean power beyond twice `view.noise_var`, the caller's noise variance or
        # else an upper bound. That excess is an NMSE, since y has unit power. The mean power is the
        # residual's energy per degree of freedom times its degrees of freedom per measurement.
        dof_share = two_links.dof_share(links.user, links.station)
        misfit = links.residual_var * dof_share - 2 * view.noise_var
        forecast = logit.sigmoid().maximum(misfit.clamp_max(1))
        # `variance_scale` (...) converts a variance of y to the caller's units.
        measured_noise = (two_links.noise_var(view, links) * view.variance_scale).flatten()
        motion = None
        if course:
            # This is the part of the forecast that is due to the user's link.
            user_forecast = forecast * user_nmse / log_nmse.exp()
            motion = _motion(view, links.user, to_antennas, antenna_links.station, user_forecast)
        return ChannelEstimate(
            cascaded=flat(measurement, [antenna_links])[0],
            links=measurement.flat_links(*antenna_links),
            noise_var=measured_noise if measurement.noise_var is None else measurement.noise_var,
            # The scale is zero if nothing was sent or received, and the forecast is then 1.
            predicted_nmse=forecast.where(view.channel_scale > 0, 1).flatten(),
            spectra=spectra_of(links),
            _band=Band.of(measurement),
            _motion=motion,
            _parameters_per_sample=1 - dof_share.flatten(),
            _state=(log_nmse.flatten(), features.flatten(0, 2)),
            _features=features.flatten(0, 2).detach(),
        )

    @full_precision
    def given_station(self, measurement: Measurement, station: KnownLink) -> ChannelEstimate:
        """Fit only the users' links, given an estimate of the station's link and its variance."""
        measurement = replace(measurement, station=station.matrix.to(measurement.Y)[None, None])
        # For a known H_bs, `beams_factor` normally multiplies the layers' ranks. It is reset to 1,
        # since the weak beams of an estimated link are mostly error.
        view = self.prepare(measurement)._replace(beams_factor=1)
        start = self.start(view)
        uncertain = start.station._replace(variance=start.station.variance + station.variance)
        return self.finish(measurement, view, self.unfold(view, start._replace(station=uncertain)))

    @full_precision
    def station(self, measurement: Measurement) -> tuple[KnownLink, Tensor]:
        """Estimate the station's link from a measurement of its n users on one subcarrier.

        Returns the station's link in the form that `given_station` takes, and the forecasts (n,).
        """
        view = self.prepare(measurement)
        run = self.unfold(view)
        mean, variance, *_ = run.state.station
        strongest_power = kron.abs2(mean[..., 0, :]).mean() + torch.finfo(variance.dtype).tiny
        H_bs, *_ = view.ends[STATION].at_antennas(mean, variance)  # (1, 1, 1, B, L)
        matrix = H_bs[0, 0, 0] / strongest_power.sqrt()
        # The error variance of an entry of H_bs is taken as the mean over the beams.
        link = KnownLink(matrix, float(variance.mean() / strongest_power))
        return link, self.finish(measurement, view, run).predicted_nmse


def spectra_of(links: SpectrumState) -> list[Tensor]:
    """Return the angular power spectra of the user's link and of the station's, for each user.

    Each is γ summed over the link's beams and scaled to a sum of 1. Its shape is (n, N1, N2), or
    (n, N2) for a linear surface.
    """

    def spectrum(link: SpectrumLink) -> Tensor:
        sizes = constant(two_links.groups(link.mean.shape[3]), link.gamma)
        # Each group's γ counts once for each of its beams. The sum is over subcarriers and groups.
        total = (link.gamma.detach() * sizes[:, None, None]).sum((2, 3))
        total = total / total.sum((2, 3), keepdim=True)
        return total.expand(-1, links.user.gamma.shape[1], -1, -1).flatten(0, 1).squeeze(1)

    return [spectrum(links.user), spectrum(links.station)]


def _at_antennas(
    view: SpectrumView, links: SpectrumState
) -> tuple[TwoLinks, Tensor, Tensor, Tensor]:
    """Convert both links from eigenbeams at unit scale to antennas in the caller's units.

    Returns the links, the NMSEs (...) that the posterior gives the user's link and the station's,
    and the matrix (..., M, E) from the user's E beams to its antennas.
    """
    # `true_mean` undoes the shift of direction with which a link is stored under non-diagonal
    # settings. `view.ends` holds the eigenbeams of the user's array and of the station's.
    (user, user_nmse, to_antennas), (station, station_nmse, _) = (
        view.ends[side].at_antennas(links.true_mean(side), links.link(side).variance)
        for side in BOTH
    )
    # A known link is returned as it is, since it includes the part that a combiner hides.
    if view.known_station is not None:
        station = view.known_station
        # The power is averaged over the subcarriers and the elements, and summed over the beams.
        power = kron.abs2(links.station.mean).mean((2, 4)).sum(2, True)
        station_nmse = links.station.variance.sum(3) / power
    user = user * view.channel_scale.to(user_nmse)[..., None, None]
    return TwoLinks(station, user), user_nmse, station_nmse, to_antennas


def _motion(
    view: SpectrumView, user: SpectrumLink, to_antennas: Tensor, station: Tensor, nmse: Tensor
) -> Motion:
    """Return the channel as a function of time, from the user's V Doppler components.

    `to_antennas` (..., M, E) maps the user's beams to its antennas, and `station` (..., B, L) is
    H_bs. The components' error covariance is scaled to give `nmse` (...) at the latest time.
    """
    course = user.course
    components = (to_antennas @ course.parts.flatten(-2)).unflatten(-1, course.parts.shape[-2:])
    components = components * view.channel_scale.to(nmse)[..., None, None, None]  # (..., M, V, L)
    # Both sums are over subcarriers and beams. `errors` is relative to the channel's energy.
    latest_variance = user.variance.sum((2, 3)).unsqueeze(2) + 1e-12
    errors = course.errors.sum((2, 3)) * (nmse / latest_variance).unsqueeze(3)
    shifts = course.shifts.squeeze(2)
    # `spreads` is each shift's standard deviation. It is zero, as the shifts lie on a fixed grid.
    spreads = 0 * shifts
    # These are the fields of `Motion`. It has the axis V of the components before the subcarriers,
    # and one axis of n users in place of stations and users.
    fields = shifts, spreads, components.movedim(4, 2), station, errors
    return Motion(
        *(field.expand(*components.shape[:2], *field.shape[2:]).flatten(0, 1) for field in fields)
    )


def _features(
    view: SpectrumView,
    links: SpectrumState,
    before: SpectrumState,
    user_nmse: Tensor,
    station_nmse: Tensor,
) -> Tensor:
    """Return the forecaster's inputs (..., `layer.FEATURES`), as logarithms of about unit size.

    `before` is the state one layer earlier, and the NMSEs (...) are those of the links' posteriors.
    The constant factors are empirical, and only centre and scale the logarithms.
    """
    users, subcarriers, E_ms, E_bs, K_I = view.y.shape[1:]  # E_ms and E_bs count the ends' beams.
    L = view.grid.size  # the surface's elements, and not the grid's directions
    nmse = user_nmse + station_nmse + 1e-12

    def relative_change(new: SpectrumLink, old: SpectrumLink) -> Tensor:
        """Return the squared change of a link's mean over its energy, as (stations, users)."""
        power = kron.abs2(new.mean).sum((2, 3, 4)) + 1e-12
        return kron.abs2(new.mean - old.mean).sum((2, 3, 4)) / power

    change = relative_change(links.user, before.user)
    change = change + relative_change(links.station, before.station)
    ratios: list[Tensor | float] = [
        (30 * nmse).sqrt(),
        2 * user_nmse / nmse,
        2 * station_nmse / nmse,
        change.unsqueeze(2) / nmse * 10,  # This is large if the layers have not converged.
        (links.residual_var / nmse).sqrt(),
        (links.residual_var / two_links.noise_var(view, links)).square(),
        links.user.load * E_ms * E_bs,  # each link's degrees of freedom per setting
        links.station.load * E_ms * E_bs,
        K_I / 16,
        4 * K_I / L,
        E_ms / 2,
        E_bs / 4,
        users,
        subcarriers,
    ]
    return log_features(ratios, floor=1e-4)
