"""Fitting one window of settings, starting from the fit of the previous window.

There are two models of the channel: a few paths, or the angular power spectra of the two links.
Each user "follows" one of them, and most frames update only that model. In a "review", the other
model is fitted too, and the referee of `auto` chooses the one to follow from then on.

The station's link is H_bs, which is constant. The user's link is H_ms, which changes as the user
moves. A forecast is a predicted NMSE, and n is the number of users.
"""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.core.precision import full_precision
from krosbl_torch.estimation.auto import no_paths, no_spectra
from krosbl_torch.estimation.candidates import SPECTRA, of_spectra
from krosbl_torch.estimation.features import Fits
from krosbl_torch.estimation.tracking.state import Learned
from krosbl_torch.models.network import ChannelEstimator, lower_forecast
from krosbl_torch.models.paths.links import BOTH, USER
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.stages import PathStages
from krosbl_torch.models.referee import Kind, Referee
from krosbl_torch.models.spectra import carry
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate


class Step(IntEnum):
    """What the spectrum layers do in a frame."""

    AFRESH = 0  # all layers run, from their initial state
    BOTH_LINKS = 1  # one layer updates both links
    USER = 2  # one layer updates the user's link


class Task(NamedTuple):
    """What `Follower` is to do with a window. It is passed in `pilots.options.carried`."""

    learned: Learned  # the models from the previous window
    is_review: Tensor  # (n,): whether to compare the two models
    step: Tensor  # (n,): a `Step`
    new_to_station: Tensor  # (n,): the fraction of the window not yet used to update H_bs

    @staticmethod
    def after_pause(learned: Learned) -> "Task":
        """Return the task for a window that shares no setting with the one before it."""
        every = torch.ones_like(learned.follows_paths)
        return Task(learned, every, every * Step.AFRESH, every.double())


class Follower(ChannelEstimator):
    """The estimator for one window. The `_state` of its estimate is the updated `Learned`.

    If the pilots carry no `Task`, as in the first frame, both models are fitted from scratch.
    """

    despreads = False  # `estimate` does that itself, after a direct path has been decided on.

    def __init__(self, paths: PathNetwork, spectra: SpectrumNetwork, referee: Referee) -> None:
        super().__init__()
        self.paths, self.spectra, self.referee = paths, spectra, referee

    @full_precision
    def estimate(self, pilots: Measurement) -> ChannelEstimate:
        pilots = despread(pilots).to(torch.complex64).assuming(direct=False, near_field=False)
        task: Task | None = pilots.options.carried
        if task is None:
            return trees.without_gradients(self._reviewed, pilots)

        def fit(key: int, rows: Tensor | slice) -> ChannelEstimate:
            is_review, follows_paths = divmod(key, 2)
            some = pilots[rows]
            if is_review:
                return self._reviewed(some)
            found = self._next_paths(some) if follows_paths else self._next_spectra(some)
            return _as_followed(some, found, some.options.carried.learned)

        # Users who need the same work are fitted together. The key encodes both flags.
        keys = 2 * task.is_review + task.learned.follows_paths
        return trees.without_gradients(trees.by_key, fit, keys)

    def _next_paths(self, pilots: Measurement) -> ChannelEstimate:
        """Refit the previous window's paths to these pilots, and add any new paths.

        Where H_bs is held fixed, its predicted error is added to the forecast.
        """
        learned: Learned = pilots.options.carried.learned

        def fit(holds_station: bool, rows: Tensor | slice) -> ChannelEstimate:
            sides = (USER,) if holds_station else BOTH
            old = trees.take(learned, rows)
            found = PathStages(self.paths).continued(pilots[rows], old.paths, sides)
            forecast = found.predicted_nmse + old.station_nmse * holds_station
            return replace(found, predicted_nmse=forecast.clamp_max(1))

        return trees.by_key(fit, _holds_station(pilots, learned))

    def _next_spectra(self, pilots: Measurement) -> ChannelEstimate:
        """Run the spectrum layers, with each user's `Step`.

        The stored spectra of a user who follows paths are out of date, so that user gets `AFRESH`.
        """
        if (task := pilots.options.carried) is None:
            return carry.afresh(self.spectra, pilots)

        def with_old_station(some: Measurement) -> ChannelEstimate:
            return carry.new_user(self.spectra, some, some.options.carried.learned.spectra)

        def fit(step: int, rows: Tensor | slice) -> ChannelEstimate:
            some = pilots[rows]
            learned, *_, new_to_station = some.options.carried
            if step != Step.AFRESH:
                share = new_to_station if step == Step.BOTH_LINKS else None
                return carry.onward(self.spectra, some, learned.spectra, share)
            # If the stored H_bs rests on more data than this window, a fit that keeps it is tried
            # too, and the fit with the lower forecast is returned.
            spans_windows = learned.spectra.past.windows[:, 0] > 1
            old_station_is_better = spans_windows | _holds_station(some, learned)
            found = carry.afresh(self.spectra, some)
            return lower_forecast(some, found, old_station_is_better, with_old_station)

        skips_station = (task.step == Step.BOTH_LINKS) & _holds_station(pilots, task.learned)
        steps = task.step.masked_fill(skips_station, Step.USER)
        return trees.by_key(fit, steps.masked_fill(task.learned.follows_paths, Step.AFRESH))

    def _reviewed(self, pilots: Measurement) -> ChannelEstimate:
        """Do a review, and return the fit to which the referee gives the largest share.

        Up to three fits compete: paths from scratch, the continued paths of a user who follows
        paths, and the spectra. For a user who follows paths, the spectra are fitted only if their
        expected gain is worth their time. Users who share H_bs all adopt the same fit.
        """
        task: Task | None = pilots.options.carried
        fits = Fits(pilots)
        new_paths = PathStages(self.paths).first_pass(pilots)
        every = torch.ones_like(fits.has_fit)
        follows_paths = ~every if task is None else task.learned.follows_paths
        fits.add("", Kind.FIRST_PASS, False, every, new_paths)
        wanted = ~follows_paths
        if follows_paths.any():
            carried = self._next_paths(pilots[follows_paths])
            fits.add("", Kind.REFINED, False, follows_paths, carried)
            wanted = wanted | self._spectra_are_worth_fitting(fits)
        if wanted.any():
            fits.add("", Kind.SPECTRA, False, wanted, self._next_spectra(pilots[wanted]))

        verdict = self.referee(fits.inputs())
        shares = pilots.grouped(verdict.shares).mean(1).repeat_interleave(pilots.users, 0)
        spectra = fits.made[-1].estimate._state if task is None else task.learned.spectra

        def adopt(index: int, rows: Tensor | slice) -> ChannelEstimate:
            """Let the users `rows` follow the model of the fit with this index."""
            fit = fits.made[index]
            some = pilots[rows]
            found = fit.estimate_of(rows)
            own_forecast = found.predicted_nmse
            is_paths = torch.full_like(own_forecast, fit.kind is not Kind.SPECTRA, dtype=torch.bool)
            # A model's own forecast omits the error from what that model cannot describe. Until
            # the next review, it is multiplied by the ratio of the referee's forecast to it.
            assessed = verdict.log_nmse[rows, index].sigmoid().to(own_forecast)
            factor = (assessed / own_forecast.clamp_min(1e-12)).clamp_min(1)
            # The spectra can describe any link whose antennas are all observed. The referee would
            # then be too gloomy, since it does not know what the earlier frames have told.
            if fit.kind is Kind.SPECTRA and _observes_all_antennas(pilots):
                factor = torch.ones_like(factor)
            station_settings = torch.zeros_like(own_forecast)
            station_nmse = torch.zeros_like(own_forecast)
            if task is not None and fit.kind is not Kind.FIRST_PASS:
                old = some.options.carried.learned
                station_settings = old.station_settings
                station_nmse = old.station_nmse
            learned = Learned(
                paths=trees.take(new_paths._state, rows),
                spectra=trees.take(spectra, rows),
                follows_paths=is_paths,
                station_settings=station_settings,
                station_nmse=station_nmse,
                reviewed_nmse=factor * own_forecast,
                forecast_factor=factor,
            )
            return _as_followed(some, found, learned)

        return trees.by_key(adopt, shares.argmax(1))

    def _spectra_are_worth_fitting(self, fits: Fits) -> Tensor:
        """Return where (n,) the expected gain of the spectra, in dB, exceeds their `auto` price."""
        _, gains = self.referee.verdict_and_gains(fits.inputs())
        (candidate,) = of_spectra(SPECTRA, self.spectra)
        return fits.pilots.most_in_group(
            gains[:, Kind.SPECTRA, 0] > candidate.price_on(fits.pilots)
        )


def _observes_all_antennas(pilots: Measurement) -> bool:
    """Whether there are at least as many chains and pilots as antennas at the two ends."""
    chains, symbols = pilots.Y.shape[-2:]
    return chains >= pilots.arrays.bs.size and symbols >= pilots.arrays.ms.size


def _holds_station(pilots: Measurement, learned: Learned) -> Tensor:
    """Return where (n,) H_bs is held fixed, and only H_ms is fitted.

    That is where the stored H_bs was fitted to at least twice as many settings as these pilots
    have, as it is for a while after a pause. The factor is empirical.
    """
    return pilots.most_in_group(2 * pilots.Y.shape[2] <= learned.station_settings)


def _as_followed(pilots: Measurement, found: ChannelEstimate, old: Learned) -> ChannelEstimate:
    """Return the tracker's estimate from a fit of either model.

    The fields of the other model are filled with zeros, so that all users' estimates can be joined.
    The result's `_state` is `old`, with the fitted model and the record of H_bs updated.
    """
    forecast = (old.forecast_factor * found.predicted_nmse).clamp_max(1)
    is_paths = found.paths is not None
    if is_paths:
        learned = old._replace(paths=found._state, spectra=carry.without_errors(old.spectra))
    else:
        learned = old._replace(spectra=found._state)
    is_held = _holds_station(pilots, old)
    learned = learned._replace(
        station_settings=old.station_settings.where(is_held, pilots.Y.shape[2]),
        station_nmse=old.station_nmse.where(is_held, forecast / 2),  # half for each link
    )
    return ChannelEstimate(
        cascaded=found.cascaded,
        noise_var=found.noise_var,
        predicted_nmse=forecast,
        paths=found.paths or no_paths(pilots),
        spectra=found.spectra or no_spectra(pilots),
        blend=forecast.new_tensor([is_paths, not is_paths]).expand(len(pilots), 2),
        links=found.links,
        _band=found._band,
        _motion=found._motion,
        _load=found._load,
        _state=learned,
    )
