"""Fitting one window of settings, starting from the fit of the previous window.

There are two models of the channel: a few paths, or the angular power spectra of the two links.
Each user "follows" one of them, and most frames update only that model. In a "review", the referee
of `auto` chooses the one to follow from then on. `__init__.py` defines the other terms.

The station's link is H_bs, which is constant. The user's link is H_ms, which changes as the user
moves. Y is (n, subcarriers, settings, outputs, pilot symbols), for n users.

`Learned` holds both models, as `paths` and `spectra`, and the mask `follows_paths`. Each model
stores its own H_bs, but there is one "record of H_bs", which the followed model updates. In it,
`station_settings` is the number of settings to which H_bs was last fitted, and `station_nmse` is
the part of the forecast that is due to H_bs.

A fit by either network returns its own model in the estimate's `_state`. The helper
`trees.by_key(function, keys)` calls function(key, rows) for the users `rows` that have each key,
and joins the results.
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
    """What `Follower` is to do with a window.

    It is passed in `measurement.options.carried`, so `measurement[rows]` selects its rows too.
    """

    learned: Learned  # the models from the previous window
    is_review: Tensor  # (n,): whether to compare the two models
    step: Tensor  # (n,): a `Step`
    new_to_station: Tensor  # (n,): the fraction of the settings not yet used to update H_bs

    @staticmethod
    def after_pause(learned: Learned) -> "Task":
        """Return the task for a window that shares no setting with the one before it.

        `estimation/pauses.py` uses it for one measurement whose `times` have a pause.
        """
        all_users = torch.ones_like(learned.follows_paths)
        return Task(
            learned,
            is_review=all_users,
            step=all_users * Step.AFRESH,
            new_to_station=all_users.double(),
        )


class Follower(ChannelEstimator):
    """The estimator for one window. The `_state` of its estimate is the updated `Learned`.

    Without a `Task`, as in the first frame, both models are fitted from scratch.
    """

    # To despread is to project Y on the row space of X. `estimation/pipeline.py`, which runs every
    # method, must not do so: `estimate` does it after the pipeline has removed any direct path.
    despreads = False

    def __init__(self, paths: PathNetwork, spectra: SpectrumNetwork, referee: Referee) -> None:
        super().__init__()
        self.paths = paths
        self.spectra = spectra
        self.referee = referee

    @full_precision
    def estimate(self, measurement: Measurement) -> ChannelEstimate:
        """Do each user's `Task`. The pipeline has already removed any direct path from Y."""
        measurement = despread(measurement).to(torch.complex64)
        measurement = measurement.assuming(direct=False, near_field=False)
        task: Task | None = measurement.options.carried
        if task is None:
            return trees.without_gradients(self._reviewed, measurement)

        def fit(key: int, rows: Tensor | slice) -> ChannelEstimate:
            is_review, follows_paths = divmod(key, 2)
            subset = measurement[rows]
            if is_review:
                return self._reviewed(subset)
            estimate = self._next_paths(subset) if follows_paths else self._next_spectra(subset)
            return _as_followed(subset, estimate, subset.options.carried.learned)

        # Users who need the same work are fitted together. The key encodes both flags.
        keys = 2 * task.is_review + task.learned.follows_paths
        return trees.without_gradients(trees.by_key, fit, keys)

    def _next_paths(self, measurement: Measurement) -> ChannelEstimate:
        """Refit the previous window's paths to this window, and add any new paths.

        Where H_bs is held fixed, its predicted error is added to the forecast.
        """
        learned: Learned = measurement.options.carried.learned

        def fit(holds_station: bool, rows: Tensor | slice) -> ChannelEstimate:
            sides = (USER,) if holds_station else BOTH  # the links to fit
            old = trees.take(learned, rows)
            # `continued` runs the path layers from the stored paths, and not from scratch.
            estimate = PathStages(self.paths).continued(measurement[rows], old.paths, sides)
            forecast = estimate.predicted_nmse + old.station_nmse * holds_station
            return replace(estimate, predicted_nmse=forecast.clamp_max(1))

        return trees.by_key(fit, _holds_station(measurement, learned))

    def _next_spectra(self, measurement: Measurement) -> ChannelEstimate:
        """Run the spectrum layers, with each user's `Step`.

        The stored spectra of a user who follows paths are out of date, so that user gets `AFRESH`.
        """
        if (task := measurement.options.carried) is None:
            return carry.afresh(self.spectra, measurement)

        def with_old_station(subset: Measurement) -> ChannelEstimate:
            """Run all layers on the user's link, and keep the H_bs of the stored spectra."""
            return carry.new_user(self.spectra, subset, subset.options.carried.learned.spectra)

        def fit(step: int, rows: Tensor | slice) -> ChannelEstimate:
            subset = measurement[rows]
            learned, _is_review, _step, new_to_station = subset.options.carried
            if step != Step.AFRESH:
                # `onward` runs one layer. It updates H_bs only if it is given this fraction.
                new_fraction = new_to_station if step == Step.BOTH_LINKS else None
                return carry.onward(self.spectra, subset, learned.spectra, new_fraction)
            # If the stored H_bs rests on more data than this window, a fit that keeps it is tried
            # too, and the fit with the lower forecast is returned. `past.windows` (n, subcarriers)
            # is the effective number of windows from which the spectrum layers have learned H_bs.
            windows_used_for_station = learned.spectra.past.windows[:, 0]
            tries_old_station = (windows_used_for_station > 1) | _holds_station(subset, learned)
            estimate = carry.afresh(self.spectra, subset)
            return lower_forecast(subset, estimate, tries_old_station, with_old_station)

        skips_station = (task.step == Step.BOTH_LINKS) & _holds_station(measurement, task.learned)
        steps = task.step.masked_fill(skips_station, Step.USER)
        return trees.by_key(fit, steps.masked_fill(task.learned.follows_paths, Step.AFRESH))

    def _reviewed(self, measurement: Measurement) -> ChannelEstimate:
        """Do a review, and return the fit to which the referee gives the largest weight.

        Up to three fits compete: paths from scratch, the continued paths of a user who follows
        paths, and the spectra. For a user who follows paths, the spectra are fitted only if their
        expected gain is worth their time. Users who share H_bs all adopt the same fit.
        """
        task: Task | None = measurement.options.carried
        # `Fits` collects the fits in its list `made`, and computes the referee's inputs from them.
        fits = Fits(measurement)
        new_paths = PathStages(self.paths).first_pass(measurement)  # from scratch
        all_users = torch.ones_like(fits.has_fit)  # `has_fit` only lends its shape (n,) and dtype.
        follows_paths = ~all_users if task is None else task.learned.follows_paths
        # `add` takes a name, which is unused here, the kind of fit, whether a direct path was
        # removed for it, the mask of the users that it covers, and their estimate.
        fits.add("", Kind.FIRST_PASS, False, all_users, new_paths)
        needs_spectra = ~follows_paths
        if follows_paths.any():
            continued_paths = self._next_paths(measurement[follows_paths])
            fits.add("", Kind.REFINED, False, follows_paths, continued_paths)
            needs_spectra = needs_spectra | self._spectra_are_worth_fitting(fits)
        if needs_spectra.any():
            new_spectra = self._next_spectra(measurement[needs_spectra])
            fits.add("", Kind.SPECTRA, False, needs_spectra, new_spectra)

        verdict = self.referee(fits.inputs())
        # Average the referee's weights (n, fits) over each group of users.
        shares = measurement.grouped(verdict.shares).mean(1).repeat_interleave(measurement.users, 0)
        # In the first frame, the last fit is that of the spectra, and it covers all users.
        spectra = fits.made[-1].estimate._state if task is None else task.learned.spectra

        def adopt(index: int, rows: Tensor | slice) -> ChannelEstimate:
            """Let the users `rows` follow the model of the fit with this index."""
            fit = fits.made[index]
            subset = measurement[rows]
            estimate = fit.estimate_of(rows)
            own_forecast = estimate.predicted_nmse
            is_paths = torch.full_like(own_forecast, fit.kind is not Kind.SPECTRA, dtype=torch.bool)
            # A model's own forecast omits the error from what that model cannot describe. Until
            # the next review, it is multiplied by max(1, referee_forecast / own_forecast).
            # The sigmoid turns log(NMSE) into NMSE / (1 + NMSE), which stays below 1.
            referee_forecast = verdict.log_nmse[rows, index].sigmoid().to(own_forecast)
            factor = (referee_forecast / own_forecast.clamp_min(1e-12)).clamp_min(1)
            # The spectra can describe any link whose antennas are all observed. The referee's
            # forecast would then be too high, since it ignores the information of earlier frames.
            if fit.kind is Kind.SPECTRA and _observes_all_antennas(measurement):
                factor = torch.ones_like(factor)
            # Paths from scratch have a new H_bs, so the record of the stored H_bs is reset.
            station_settings = torch.zeros_like(own_forecast)
            station_nmse = torch.zeros_like(own_forecast)
            if task is not None and fit.kind is not Kind.FIRST_PASS:
                old = subset.options.carried.learned
                station_settings = old.station_settings
                station_nmse = old.station_nmse
            # `_as_followed` then replaces the adopted model by the state of its fit.
            learned = Learned(
                paths=trees.take(new_paths._state, rows),
                spectra=trees.take(spectra, rows),
                follows_paths=is_paths,
                station_settings=station_settings,
                station_nmse=station_nmse,
                reviewed_nmse=factor * own_forecast,  # the forecast at this review
                forecast_factor=factor,
            )
            return _as_followed(subset, estimate, learned)

        return trees.by_key(adopt, shares.argmax(1))

    def _spectra_are_worth_fitting(self, fits: Fits) -> Tensor:
        """Return where (n,) the spectra are expected to lower the NMSE by more than their price.

        The price is the gain in dB that `auto` requires before it spends the time on a candidate.
        """
        # `gains_db` (n, kinds of fit, 2) predicts by how many dB one more fit would lower the NMSE.
        # The last axis is for a fit without and with a direct path.
        _, gains_db = self.referee.verdict_and_gains(fits.inputs())
        (candidate,) = of_spectra(SPECTRA, self.spectra)
        is_worthwhile = gains_db[:, Kind.SPECTRA, 0] > candidate.price_on(fits.measurement)
        return fits.measurement.max_in_group(is_worthwhile)


def _observes_all_antennas(measurement: Measurement) -> bool:
    """Whether the station has an output, and the user a pilot symbol, for each antenna."""
    outputs, symbols = measurement.Y.shape[-2:]
    return outputs >= measurement.arrays.bs.size and symbols >= measurement.arrays.ms.size


def _holds_station(measurement: Measurement, learned: Learned) -> Tensor:
    """Return where (n,) H_bs is held fixed, and only H_ms is fitted.

    That is where the stored H_bs was fitted to at least twice as many settings as this window
    has, as it is for a while after a pause. The factor is empirical.
    """
    return measurement.max_in_group(2 * measurement.Y.shape[2] <= learned.station_settings)


def _as_followed(
    measurement: Measurement, estimate: ChannelEstimate, old: Learned
) -> ChannelEstimate:
    """Return the tracker's estimate from a fit of either model.

    The fields of the other model are filled with zeros, so that all users' estimates can be joined.
    The result's `_state` is `old`, with the fitted model and the record of H_bs updated.
    """
    forecast = (old.forecast_factor * estimate.predicted_nmse).clamp_max(1)
    is_paths = estimate.paths is not None
    if is_paths:  # `without_covariance` drops the large covariance factors of the unused spectra.
        learned = old._replace(paths=estimate._state, spectra=carry.without_covariance(old.spectra))
    else:
        learned = old._replace(spectra=estimate._state)
    is_held = _holds_station(measurement, old)
    learned = learned._replace(
        station_settings=old.station_settings.where(is_held, measurement.Y.shape[2]),
        station_nmse=old.station_nmse.where(is_held, forecast / 2),  # half for each link
    )
    return ChannelEstimate(
        cascaded=estimate.cascaded,
        noise_var=estimate.noise_var,
        predicted_nmse=forecast,
        paths=estimate.paths or no_paths(measurement),
        spectra=estimate.spectra or no_spectra(measurement),
        # These are the weights (n, 2) of the paths and of the spectra in the estimate.
        blend=forecast.new_tensor([is_paths, not is_paths]).expand(len(measurement), 2),
        links=estimate.links,
        # The next three give the channel at other subcarriers, the channel at other times, and the
        # number of fitted parameters per measured value.
        _band=estimate._band,
        _motion=estimate._motion,
        _parameters_per_sample=estimate._parameters_per_sample,
        _state=learned,
    )
