"""A stack of spectrum layers: a classical algorithm, or its trained form."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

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
_SLOW = 4  # times the forecast: a channel that changes less during the pilots may stand still
LEARNABLE = ("damping", "noise", "forecast")
_SEARCHING = (2, 4)  # the layers, counted from 0, by which the links are known well enough
_ONE, _FEW, _ALL = (1, 1, 1), (2, 2, 1), (4, 4, 2)  # eigenbeams, for each group of beams


class KnownLink(NamedTuple):
    """A station's link, scaled so that its strongest beam has unit mean power."""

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
        generator, parts = seeded_parts(layers, True), learnable
        parts = LEARNABLE * parts if isinstance(parts, bool) else parts
        parts = parts if isinstance(parts, Collection) and not isinstance(parts, str) else [parts]
        for part in parts:
            require_choice("learnable part", part, LEARNABLE)
        require(
            rule is None or (callable(rule) and not isinstance(rule, type)),
            f"rule must be a function or a module that is already built, not {rule!r}",
        )
        self.rule, own = rule, {} if rule is None else {"rule": rule}
        self.arguments = {"layers": layers, "learnable": learnable, **own}
        pair = nn.ModuleList(SpectrumController(generator) for _ in range(2))
        shared = pair if "damping" in parts else None, "noise" in parts, rule
        ranks = [(_ONE,), (_ONE, _FEW), (_FEW, _FEW), (_FEW, _FEW), (_FEW, _ALL)]
        ranks += [(_ALL, _ALL)] * layers
        self.layers = nn.ModuleList(
            SpectrumLayer(ranks[index], *shared, searches_shift=index in _SEARCHING)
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
        """A user who hardly moves is also fitted as standing still. Under settings that are
        matrices, a doubtful fit gets another start. In both cases the lower forecast wins."""

        def fit(some: Measurement) -> ChannelEstimate:
            return driver.finish(some, *driver.run(some))

        if pilots.group > 1 and pilots.station is None:
            return with_good_start(self, with_station_start(pilots), fit)
        found = fit(pilots)
        if (motion := found._motion) is None:
            return found

        def standing(some: Measurement) -> ChannelEstimate:
            return driver.finish(some, *driver.run(replace(some, times=None)))

        first, last = (kron.widen(motion.at(k * pilots.duration.unsqueeze(1))) for k in (-1, 0))
        slow = kron.energy(first - last) < _SLOW * found.predicted_nmse * kron.energy(last)
        return lower_forecast(pilots, found, slow, standing)

    def stage_depths(self) -> list[int]:
        last = len(self.layers)
        return sorted({(2 * last + 4) // 5, (7 * last + 9) // 10} - {last})

    def finish(
        self, pilots: Measurement, view: SpectrumView, run: Unfolded[SpectrumState]
    ) -> ChannelEstimate:
        """The estimate's `_state` is what the forecaster reads: a logit (n,), and features."""
        links = run.state
        if course := links.user.course:  # the latest time is known less well than the others
            latest = course.errors.sum((-1, -2)).real.clamp_min(0)
            links = links._replace(user=links.user._replace(variance=latest))
        elif pilots.times is not None:  # one component, which does not turn
            parts = links.user.mean.unsqueeze(4)
            course = Course(0 * view.power.unsqueeze(3), 0 * view.power, parts, 0 * parts[..., :1])
            links = links._replace(user=links.user._replace(course=course))
        both, of_user, of_station, mapping = _at_antennas(view, links)
        own = (of_user + of_station + of_user * of_station + 1e-12).log()
        features = _features(view, links, run.before, of_user, of_station)
        logit = own if self.forecaster is None else self.forecaster(own, features)
        # Under a wrong model, the channel errs by at least what it leaves of the pilots.
        left = links.residual_var * two_links.dof_share(links.user, links.station)
        forecast = logit.sigmoid().maximum((left - 2 * view.noise_var).clamp_max(1))
        measured = (two_links.noise_var(view, links) * view.power).flatten()
        return ChannelEstimate(
            cascaded=flat(pilots, [both])[0],
            links=pilots.flat_links(*both),
            noise_var=measured if pilots.noise_var is None else pilots.noise_var,
            predicted_nmse=forecast.where(view.gain > 0, 1).flatten(),
            spectra=spectra_of(links),
            _band=Band.of(pilots),
            _motion=course
            and _motion(view, links.user, mapping, both.station, forecast * of_user / own.exp()),
            _load=1 - two_links.dof_share(links.user, links.station).flatten(),
            _state=(own.flatten(), features.flatten(0, 2)),
            _features=features.flatten(0, 2).detach(),
        )

    @full_precision
    def given_station(self, pilots: Measurement, station: KnownLink) -> ChannelEstimate:
        """Fit only the users' links, given a station's link that has errors of its own."""
        pilots = replace(pilots, station=station.matrix.to(pilots.Y)[None, None])
        view = self.prepare(pilots)._replace(beams_factor=1)  # its weak beams are mostly errors
        start = self.start(view)
        uncertain = start.station._replace(variance=start.station.variance + station.variance)
        return self.finish(pilots, view, self.unfold(view, start._replace(station=uncertain)))

    @full_precision
    def station(self, pilots: Measurement) -> tuple[KnownLink, Tensor]:
        """Return the link that one group shares at one frequency, and its users' forecasts (n,)."""
        run = self.unfold(view := self.prepare(pilots))
        mean, variance, *_ = run.state.station
        size = kron.abs2(mean[..., 0, :]).mean() + torch.finfo(variance.dtype).tiny
        matrix = view.ends[STATION].at_antennas(mean, variance)[0][0, 0, 0] / size.sqrt()
        link = KnownLink(matrix, float(variance.mean() / size))
        return link, self.finish(pilots, view, run).predicted_nmse


def spectra_of(links: SpectrumState) -> list[Tensor]:
    """Return each user's two angular power spectra (n, N1, N2), or (n, N2) for a line."""

    def spectrum(link: SpectrumLink) -> Tensor:
        sizes = constant(two_links.groups(link.mean.shape[3]), link.gamma)
        total = (link.gamma.detach() * sizes[:, None, None]).sum((2, 3))
        total = total / total.sum((2, 3), keepdim=True)
        return total.expand(-1, links.user.gamma.shape[1], -1, -1).flatten(0, 1).squeeze(1)

    return [spectrum(links.user), spectrum(links.station)]


def _at_antennas(
    view: SpectrumView, links: SpectrumState
) -> tuple[TwoLinks, Tensor, Tensor, Tensor]:
    """Return the links at the antennas, the user's and the station's relative error (...), and the
    map (..., M, E) from the user's beams to its antennas."""
    (user, of_user, mapping), (station, of_station, _) = (
        view.ends[side].at_antennas(links.true_mean(side), links.link(side).variance)
        for side in BOTH
    )
    if view.station is not None:  # it is known even where a combiner does not observe it
        station, beams = view.station, links.station
        of_station = beams.variance.sum(3) / kron.abs2(beams.mean).mean((2, 4)).sum(2, True)
    user = user * view.gain.to(of_user)[..., None, None]
    return TwoLinks(station, user), of_user, of_station, mapping


def _motion(
    view: SpectrumView, user: SpectrumLink, mapping: Tensor, station: Tensor, error: Tensor
) -> Motion:
    """Return the channel in time, where the user's link has this NMSE (...) at the latest time."""
    parts = (mapping @ user.course.parts.flatten(-2)).unflatten(-1, user.course.parts.shape[-2:])
    parts = parts * view.gain.to(error)[..., None, None, None]
    errors = user.course.errors.sum((2, 3))
    errors = errors * (error / (user.variance.sum((2, 3)).unsqueeze(2) + 1e-12)).unsqueeze(3)
    shifts = user.course.shifts.squeeze(2)
    each = shifts, 0 * shifts, parts.movedim(4, 2), station, errors
    return Motion(*(t.expand(*parts.shape[:2], *t.shape[2:]).flatten(0, 1) for t in each))


def _features(
    view: SpectrumView, links: SpectrumState, before: SpectrumState, *errors: Tensor
) -> Tensor:
    """Describe a fit for the forecaster, in logarithms of about unit size: (..., FEATURES)."""
    users, band, E_ms, E_bs, K_I = view.y.shape[1:]
    total, L = errors[0] + errors[1] + 1e-12, view.grid.size

    def change(new: SpectrumLink, old: SpectrumLink) -> Tensor:
        power = kron.abs2(new.mean).sum((2, 3, 4)) + 1e-12
        return kron.abs2(new.mean - old.mean).sum((2, 3, 4)) / power

    moved = change(links.user, before.user) + change(links.station, before.station)
    ratios = [
        (30 * total).sqrt(),
        2 * errors[0] / total,
        2 * errors[1] / total,
        moved.unsqueeze(2) / total * 10,
        (links.residual_var / total).sqrt(),
        (links.residual_var / two_links.noise_var(view, links)).square(),
        links.user.load * E_ms * E_bs,
        links.station.load * E_ms * E_bs,
        *(K_I / 16, 4 * K_I / L, E_ms / 2, E_bs / 4, users, band),
    ]
    return log_features(ratios, 1e-4)
