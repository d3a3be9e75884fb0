"""The fit of one window, which goes on from the fit of the last.

Each user follows one of two models, the paths or the spectra, and most frames update only that
model. Now and then there is a review: the other model is fitted too, and `auto`'s referee decides
which of them the user follows from then on.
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
from krosbl_torch.models.referee import Kind, Referee, state_of
from krosbl_torch.models.spectra import carry
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate


class Step(IntEnum):
    """What the spectrum layers do in a frame."""

    AFRESH = 0  # all layers run from their start
    BOTH_LINKS = 1  # one layer updates both links
    USER = 2  # one layer updates the user's link


class Task(NamedTuple):
    """What `Follower` finds in `Options.carried`. The fields after the first are (n,)."""

    learned: Learned
    is_review: Tensor
    step: Tensor  # a `Step`
    new_to_station: Tensor  # as in `Progress`

    @staticmethod
    def after_pause(learned: Learned) -> "Task":
        """Return the task for a window that shares no setting with the one before it."""
        every = torch.ones_like(learned.follows_paths)
        return Task(learned, every, every * Step.AFRESH, every.double())


class Follower(ChannelEstimator):
    """The method for one window, whose estimate has `Learned` as its `_state`.

    If the pilots carry no `Task`, both models are fitted from their start.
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

        keys = 2 * task.is_review + task.learned.follows_paths
        return trees.without_gradients(trees.by_key, fit, keys)

    def _next_paths(self, pilots: Measurement) -> ChannelEstimate:
        """Move the carried paths to these pilots, and add those that have appeared."""
        learned: Learned = pilots.options.carried.learned

        def fit(holds_station: bool, rows: Tensor | slice) -> ChannelEstimate:
            sides, old = (USER,) if holds_station else BOTH, trees.take(learned, rows)
            found = PathStages(self.paths).continued(pilots[rows], old.paths, sides)
            forecast = found.predicted_nmse + old.station_nmse * holds_station
            return replace(found, predicted_nmse=forecast.clamp_max(1))

        return trees.by_key(fit, _holds_station(pilots, learned))

    def _next_spectra(self, pilots: Measurement) -> ChannelEstimate:
        """Take each user's `Step`. Spectra that are out of date start afresh."""
        if (task := pilots.options.carried) is None:
            return carry.afresh(self.spectra, pilots)

        def at_the_same_station(some: Measurement) -> ChannelEstimate:
            return carry.new_user(self.spectra, some, some.options.carried.learned.spectra)

        def fit(step: int, rows: Tensor | slice) -> ChannelEstimate:
            some = pilots[rows]
            learned, *_, new_to_station = some.options.carried
            if step != Step.AFRESH:
                share = new_to_station if step == Step.BOTH_LINKS else None
                return carry.onward(self.spectra, some, learned.spectra, share)
            has_sums = learned.spectra.past.windows[:, 0] > 1
            knows_more = has_sums | _holds_station(some, learned)
            found = carry.afresh(self.spectra, some)
            return lower_forecast(some, found, knows_more, at_the_same_station)

        can_wait = (task.step == Step.BOTH_LINKS) & _holds_station(pilots, task.learned)
        steps = task.step.masked_fill(can_wait, Step.USER)
        return trees.by_key(fit, steps.masked_fill(task.learned.follows_paths, Step.AFRESH))

    def _reviewed(self, pilots: Measurement) -> ChannelEstimate:
        """Fit both models, and return the fit to which the referee gives the largest share."""
        task: Task | None = pilots.options.carried
        fits, new_paths = Fits(pilots), PathStages(self.paths).first_pass(pilots)
        every = torch.ones_like(fits.has_fit)
        follows_paths = ~every if task is None else task.learned.follows_paths
        fits.add("", Kind.FIRST_PASS, False, every, new_paths)
        if follows_paths.any():
            carried = self._next_paths(pilots[follows_paths])
            fits.add("", Kind.REFINED, False, follows_paths, carried)
        if (wanted := ~follows_paths | self._spectra_promise_more(fits)).any():
            fits.add("", Kind.SPECTRA, False, wanted, self._next_spectra(pilots[wanted]))

        verdict = self.referee(fits.inputs())
        shares = pilots.grouped(verdict.shares).mean(1).repeat_interleave(pilots.users, 0)
        spectra = fits.made[-1].estimate._state if task is None else task.learned.spectra

        def adopt(index: int, rows: Tensor | slice) -> ChannelEstimate:
            fit, some = fits.made[index], pilots[rows]
            found = fit.estimate_of(rows)
            own = found.predicted_nmse
            is_paths = torch.full_like(own, fit.kind is not Kind.SPECTRA, dtype=torch.bool)
            # A model's own forecast leaves out what that model cannot describe.
            assessed = verdict.log_nmse[rows, index].sigmoid().to(own)
            factor = (assessed / own.clamp_min(1e-12)).clamp_min(1)
            station = torch.zeros_like(own), torch.zeros_like(own)
            if task is not None and fit.kind is not Kind.FIRST_PASS:
                old = some.options.carried.learned
                station = old.station_settings, old.station_nmse
            models = trees.take((new_paths._state, spectra), rows)
            return _as_followed(
                some, found, Learned(*models, is_paths, *station, factor * own, factor)
            )

        return trees.by_key(adopt, shares.argmax(1))

    def _spectra_promise_more(self, fits: Fits) -> Tensor:
        """Return where (n,) the referee expects the spectra to gain more than the price that `auto`
        charges for their time."""
        inputs = self.referee.limited(fits.inputs())
        gains = self.referee.gains(state_of(inputs, self.referee(inputs)))
        (candidate,) = of_spectra(SPECTRA, self.spectra)
        return fits.pilots.most_in_group(
            gains[:, Kind.SPECTRA, 0] > candidate.price_on(fits.pilots)
        )


def _holds_station(pilots: Measurement, learned: Learned) -> Tensor:
    """Return where (n,) the station's link stays as it is, because it was fitted to far more
    settings than these pilots have. That is so for a while after a pause."""
    return pilots.most_in_group(2 * pilots.Y.shape[2] <= learned.station_settings)


def _as_followed(pilots: Measurement, found: ChannelEstimate, old: Learned) -> ChannelEstimate:
    """Return either model's fit with the fields of both, and with its state in place in `old`."""
    forecast = (old.forecast_factor * found.predicted_nmse).clamp_max(1)
    if is_paths := found.paths is not None:
        learned = old._replace(paths=found._state, spectra=carry.without_errors(old.spectra))
    else:
        learned = old._replace(spectra=found._state)
    is_held = _holds_station(pilots, old)
    learned = learned._replace(
        station_settings=old.station_settings.where(is_held, pilots.Y.shape[2]),
        station_nmse=old.station_nmse.where(is_held, forecast / 2),  # the links err about equally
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
