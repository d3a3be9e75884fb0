"""A stack of spectrum layers, as a classical algorithm or in its trained form.

This file builds the layers, and converts their last state to a `ChannelEstimate`: the links at the
antennas, and the forecast of their NMSE. The user has M antennas, the station B, and the surface L
elements. The axes "..." are (stations, users of a station, subcarriers), and n counts all users.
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
    seeded_parts,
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

LAYERS = 10
LEARNABLE = ("damping", "noise", "forecast")
# The values of the following constants are empirical.
# A moving user is also fitted as static if the channel's relative squared change during the pilots
# is below this multiple of the forecast.
_MAX_STATIC_CHANGE = 4
# These layers, counted from 0, search for the shift of direction between the links. Before them,
# the links are not known well enough.
_SEARCHING_LAYERS = (2, 4)
# Each of the three groups of a link's beams is fitted to the measurements in this many of the other
# link's eigenbeams. Early layers use the lower ranks, which cost less.
_LOW_RANKS = (1, 1, 1)
_MIDDLE_RANKS = (2, 2, 1)
_HIGH_RANKS = (4, 4, 2)


class KnownLink(NamedTuple):
    """An estimate of H_bs, scaled so that its strongest eigenbeam has unit mean power."""

    matrix: Tensor  # (B, L)
    variance: float  # of the error in each entry


class SpectrumNetwork(Network[SpectrumView, SpectrumState]):
    """Layers that learn the angular power spectra of the user's link and the station's in turn.

    Args:
        layers: the number of iterations. The first ones use fewer of the other link's eigenbeams.
        learnable: False, True for all parts, or some of "damping" (of each direction), "noise"
            (to assume in the E-step) and "forecast".
        rule: your own M-step: a function or a module from a state to the next γ. The state has
            `gamma`, `q` and `s`, which are positive and (..., N1, N2) over the grid of directions,
            and `state.gamma * state.q / state.s` is the plain fixed point. All layers and both
            links share the rule, a module's parameters train, and learned damping comes after it.
    """

    earlier_weight = 0.1
    trains_forecast = True

    def __init__(
        self,
        layers: int = LAYERS,
        learnable: bool | str | Collection[str] = False,
        rule: Rule | None = None,
    ) -> None:
        super().__init__()
        generator = seeded_parts(layers, True)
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
        # The controllers are always drawn, so the forecaster's first weights do not depend on them.
        controllers = nn.ModuleList(SpectrumController(generator) for _ in range(2))
        # Each layer has ranks for the user's link and the station's. The first fits only the
        # user's.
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

    def prepare(self, pilots: Measurement) -> SpectrumView:
        return SpectrumView.of(with_station_start(pilots))

    def start(self, view: SpectrumView) -> SpectrumState:
        return two_links.start(view)

    def read_out(self, view: SpectrumView, state: SpectrumState) -> TwoLinks:
        return _at_antennas(view, state)[0]

    def choose_model(
        self, pilots: Measurement, driver: Driver[SpectrumView, SpectrumState]
    ) -> ChannelEstimate:
        """Fit the pilots, in two cases a second time, and keep the fit with the lower forecast.

        Under non-diagonal settings, a fit with a high forecast is repeated from another start
        (`restart.py`). A user whose channel hardly changes during the pilots is also fitted as
        static.
        """

        def fit(some: Measurement) -> ChannelEstimate:
            return driver.finish(some, *driver.run(some))

        if pilots.group > 1 and pilots.station is None:
            return with_good_start(self, with_station_start(pilots), fit)
        found = fit(pilots)
        if (motion := found._motion) is None:
            return found

        def fit_as_static(some: Measurement) -> ChannelEstimate:
            return driver.finish(some, *driver.run(replace(some, times=None)))

        # These are the channels at the times of the first and the last setting.
        first, last = (kron.widen(motion.at(k * pilots.duration.unsqueeze(1))) for k in (-1, 0))
        change = kron.energy(first - last)
        is_slow = change < _MAX_STATIC_CHANGE * found.predicted_nmse * kron.energy(last)
        return lower_forecast(pilots, found, is_slow, fit_as_static)

    def stage_depths(self) -> list[int]:
        """Return the depths at 40% and 70% of the layers, rounded up, unless they are the last."""
        last = len(self.layers)
        return sorted({(2 * last + 4) // 5, (7 * last + 9) // 10} - {last})

    def finish(
        self, pilots: Measurement, view: SpectrumView, run: Unfolded[SpectrumState]
    ) -> ChannelEstimate:
        """Return the estimate and its forecast.

        If the two links have the NMSEs u and v, and independent errors, their product has the NMSE
        u + v + u·v. The forecaster corrects the logarithm of this. The estimate's `_state` holds
        the forecaster's inputs for training: that logarithm (n,), and the features (n, FEATURES).
        """
        links = run.state
        if course := links.user.course:
            # The estimate is for the latest time, so its variance replaces the mean over all times.
            latest = course.errors.sum((-1, -2)).real.clamp_min(0)
            links = links._replace(user=links.user._replace(variance=latest))
        elif pilots.times is not None:
            # A user who was fitted as static has one Doppler component, with a shift of zero.
            parts = links.user.mean.unsqueeze(4)
            course = Course(0 * view.power.unsqueeze(3), 0 * view.power, parts, 0 * parts[..., :1])
            links = links._replace(user=links.user._replace(course=course))
        both, user_nmse, station_nmse, to_antennas = _at_antennas(view, links)
        log_nmse = (user_nmse + station_nmse + user_nmse * station_nmse + 1e-12).log()
        features = _features(view, links, run.before, user_nmse, station_nmse)
        logit = log_nmse if self.forecaster is None else self.forecaster(log_nmse, features)
        # If the model is wrong, the posterior variances are too small. So the forecast is at least
        # the residual's power beyond twice the noise, which is relative since y has unit power.
        dof_share = two_links.dof_share(links.user, links.station)
        misfit = links.residual_var * dof_share - 2 * view.noise_var
        forecast = logit.sigmoid().maximum(misfit.clamp_max(1))
        measured_noise = (two_links.noise_var(view, links) * view.power).flatten()
        motion = None
        if course:
            user_forecast = forecast * user_nmse / log_nmse.exp()
            motion = _motion(view, links.user, to_antennas, both.station, user_forecast)
        return ChannelEstimate(
            cascaded=flat(pilots, [both])[0],
            links=pilots.flat_links(*both),
            noise_var=measured_noise if pilots.noise_var is None else pilots.noise_var,
            predicted_nmse=forecast.where(view.gain > 0, 1).flatten(),
            spectra=spectra_of(links),
            _band=Band.of(pilots),
            _motion=motion,
            _load=1 - dof_share.flatten(),
            _state=(log_nmse.flatten(), features.flatten(0, 2)),
            _features=features.flatten(0, 2).detach(),
        )

    @full_precision
    def given_station(self, pilots: Measurement, station: KnownLink) -> ChannelEstimate:
        """Fit only the users' links, given an estimate of the station's link and its variance."""
        pilots = replace(pilots, station=station.matrix.to(pilots.Y)[None, None])
        # The ranks are not raised, since the weak beams of an estimated link are mostly error.
        view = self.prepare(pilots)._replace(beams_factor=1)
        start = self.start(view)
        uncertain = start.station._replace(variance=start.station.variance + station.variance)
        return self.finish(pilots, view, self.unfold(view, start._replace(station=uncertain)))

    @full_precision
    def station(self, pilots: Measurement) -> tuple[KnownLink, Tensor]:
        """Fit the n users of one station on one subcarrier. Return the station's link, in the form
        that `given_station` takes, and the users' forecasts (n,)."""
        view = self.prepare(pilots)
        run = self.unfold(view)
        mean, variance, *_ = run.state.station
        strongest_power = kron.abs2(mean[..., 0, :]).mean() + torch.finfo(variance.dtype).tiny
        matrix = view.ends[STATION].at_antennas(mean, variance)[0][0, 0, 0] / strongest_power.sqrt()
        link = KnownLink(matrix, float(variance.mean() / strongest_power))
        return link, self.finish(pilots, view, run).predicted_nmse


def spectra_of(links: SpectrumState) -> list[Tensor]:
    """Return the angular power spectra of the user's link and of the station's, for each user.

    Each is γ summed over the link's beams and scaled to a sum of 1. Its shape is (n, N1, N2), or
    (n, N2) for a linear surface.
    """

    def spectrum(link: SpectrumLink) -> Tensor:
        sizes = constant(two_links.groups(link.mean.shape[3]), link.gamma)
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
    (user, user_nmse, to_antennas), (station, station_nmse, _) = (
        view.ends[side].at_antennas(links.true_mean(side), links.link(side).variance)
        for side in BOTH
    )
    if view.station is not None:  # A known link includes the part that a combiner does not observe.
        station = view.station
        power = kron.abs2(links.station.mean).mean((2, 4)).sum(2, True)
        station_nmse = links.station.variance.sum(3) / power
    user = user * view.gain.to(user_nmse)[..., None, None]
    return TwoLinks(station, user), user_nmse, station_nmse, to_antennas


def _motion(
    view: SpectrumView, user: SpectrumLink, to_antennas: Tensor, station: Tensor, nmse: Tensor
) -> Motion:
    """Return the channel as a function of time, from the user's V Doppler components.

    `to_antennas` (..., M, E) maps the user's beams to its antennas, and `station` (..., B, L) is
    H_bs. The components' error covariance is scaled to give `nmse` (...) at the latest time.
    """
    course = user.course
    parts = (to_antennas @ course.parts.flatten(-2)).unflatten(-1, course.parts.shape[-2:])
    parts = parts * view.gain.to(nmse)[..., None, None, None]  # (..., M, V, L)
    latest_variance = user.variance.sum((2, 3)).unsqueeze(2) + 1e-12
    errors = course.errors.sum((2, 3)) * (nmse / latest_variance).unsqueeze(3)
    shifts = course.shifts.squeeze(2)
    spreads = 0 * shifts  # The shifts lie on a fixed grid, and are not estimated.
    fields = shifts, spreads, parts.movedim(4, 2), station, errors
    # `Motion` has one axis of n users in place of stations and users.
    return Motion(*(t.expand(*parts.shape[:2], *t.shape[2:]).flatten(0, 1) for t in fields))


def _features(
    view: SpectrumView,
    links: SpectrumState,
    before: SpectrumState,
    user_nmse: Tensor,
    station_nmse: Tensor,
) -> Tensor:
    """Return the forecaster's inputs (..., FEATURES), as logarithms of about unit size.

    `before` is the state one layer earlier, and the NMSEs (...) are those of the links' posteriors.
    The constant factors are empirical, and only centre and scale the logarithms.
    """
    users, subcarriers, E_ms, E_bs, K_I = view.y.shape[1:]
    L = view.grid.size
    nmse = user_nmse + station_nmse + 1e-12

    def relative_change(new: SpectrumLink, old: SpectrumLink) -> Tensor:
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
    return log_features(ratios, 1e-4)
