"""A few channels of a doubtful batch, and the further fits that the diagnosis can make of them."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.core.batch import working_dtype
from krosbl_torch.estimation import pipeline
from krosbl_torch.estimation.auto import Auto
from krosbl_torch.estimation.candidates import PATHS, SPECTRA, of_paths
from krosbl_torch.estimation.diagnosis import symptoms
from krosbl_torch.estimation.drift.correction import as_fitted
from krosbl_torch.estimation.methods import METHODS, Method, find_method
from krosbl_torch.models.network import ChannelEstimator
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.stages import PathStages
from krosbl_torch.models.registry import shipped
from krosbl_torch.physics.aliasing import aliasing
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import DOUBTFUL, ChannelEstimate
from krosbl_torch.summary import Checks

SAMPLE = 8  # The cheap tests look at this many channels.
REFITS = 2  # This many of them are fitted again.
CLEARLY = 4.0  # One error is clearly below another if it is this many times smaller.
DESTROYED = 0.3  # A fit with this forecast has found next to nothing.


class Doubt(IntEnum):
    """How much is known to be wrong with an estimate."""

    NONE = 0
    MEDIOCRE = 1  # its forecast passes `result.POOR`, so a fault may have cost it much
    SUSPECT = 2  # it looks odd, and is wrong only if a better fit shows that
    WRONG = 3  # its forecast or its residual passes `result.DOUBTFUL`


@dataclass(frozen=True)
class Case:
    """The channels `rows` of a batch. Each property is computed when a test first asks for it."""

    method: Method
    pilots: Measurement
    estimate: ChannelEstimate
    rows: Tensor
    doubt: Doubt
    is_common: bool  # whether so many channels are affected that the input may be at fault
    may_be_coded: bool

    @cached_property
    def some(self) -> Measurement:
        """Up to `SAMPLE` of the channels, with each user alone."""
        some = self.pilots[symptoms.spread(self.rows, SAMPLE)]
        return replace(some, users=1).to(self.estimate.cascaded.dtype)

    @cached_property
    def some_estimates(self) -> ChannelEstimate:
        """The method's estimates of `some`."""
        return trees.take(self.estimate, symptoms.spread(self.rows, SAMPLE))

    @cached_property
    def some_as_fitted(self) -> Measurement:
        """`some`, without the drift and the lost settings that the method found."""
        return as_fitted(self.some, self.some_estimates)

    @property
    def few(self) -> Measurement:
        """The first `REFITS` of `some`."""
        return self.some[:REFITS]

    @property
    def few_estimates(self) -> ChannelEstimate:
        """The method's estimates of `few`."""
        return trees.take(self.some_estimates, slice(REFITS))

    @cached_property
    def trusted(self) -> ChannelEstimate:
        """The estimates of `few` by a blend of path and spectrum layers. If the method is such
        a blend and took each user alone, they are its own estimates."""
        if {PATHS, SPECTRA} <= set(self.estimate.candidates or ()) and self.pilots.users == 1:
            return self.few_estimates
        return self.fit(self.few, METHODS["auto"].bind(candidates=[PATHS, SPECTRA]))

    @property
    def forecast(self) -> float:
        """The forecast that a fit with a cause undone must clearly beat."""
        if self.doubt < Doubt.MEDIOCRE:
            return DOUBTFUL
        return mean_forecast(self.few_estimates if self.method.whole_link else self.trusted)

    @property
    def is_confirmed(self) -> bool:
        """Whether the trusted estimates agree with the method's."""
        return bool((symptoms.distance(self.few_estimates, self.trusted) < DOUBTFUL).all())

    @property
    def checks(self) -> Checks:
        """What the referee found out about `some`, or else about `few`."""
        checks = self.some_estimates._checks or self.trusted._checks
        assert checks is not None
        return checks

    @cached_property
    def aliasing(self) -> Tensor:
        """The mean NMSE (3,) that aliasing by Theta, by X and by the combiner each cause."""
        return aliasing(self.some_as_fitted[:REFITS].equalised()).mean(0)

    @cached_property
    def match(self) -> float:
        """The mean share of the pilots' energy that one direction of the surface explains."""
        return float(symptoms.best_match(self.some).mean())

    @cached_property
    def rough(self) -> symptoms.RoughFit:
        """A fit of `some` by a few paths, which are too few to absorb a fault."""
        return symptoms.rough_fit(self.some_as_fitted)

    @cached_property
    def _winner(self) -> ChannelEstimator:
        """The method for new fits: the one network that won, or else the path layers.

        The other candidates assume no structure, so a cause that is undone would not help them.
        If the estimate is destroyed, no network has won.
        """
        module, estimates = self.method.module, self.few_estimates
        network = None if module is None else module.heaviest_network(estimates)
        if network is not None and mean_forecast(estimates) < DESTROYED:
            return network
        paths = PathStages(self.method.network(PathNetwork, PATHS))
        return Auto(of_paths(PATHS, paths), shipped("judge"))

    def fit(self, pilots: Measurement, method: Method | None = None) -> ChannelEstimate:
        method = method or find_method(self._winner).bind()
        return pipeline.run(method, pilots, working_dtype(pilots.Y, True))

    def cured(
        self, changed: Measurement, to_beat: float, quick: bool = False
    ) -> ChannelEstimate | None:
        """Return the fit of changed pilots, if its forecast is clearly below `to_beat`.

        More unknowns can lower a forecast by overfitting, so the fit must also stay the same when
        some settings are left out. If `quick`, the winner's first stage is tried first, and its
        later stages only if that has at least halved the forecast.
        """
        method = find_method(self._winner.first_stage() if quick else self._winner).bind()
        refit = self.fit(changed, method)
        if quick and min(DOUBTFUL, to_beat / CLEARLY) <= mean_forecast(refit) < to_beat / 2:
            return self.cured(changed, to_beat)
        if mean_forecast(refit) >= min(DOUBTFUL, to_beat / CLEARLY):
            return None
        moved = symptoms.distance(self.fit(changed.with_some_held_out(), method), refit)
        return refit if moved.min() < DOUBTFUL else None


def mean_forecast(estimate: ChannelEstimate) -> float:
    """Return the geometric mean of the forecasts."""
    return float(estimate.predicted_nmse.double().clamp_min(1e-12).log().mean().exp())


def refutes(second: ChannelEstimate, first: ChannelEstimate) -> bool:
    """Whether a second estimate, by its own forecast, shows some of the first to be bad."""
    apart = symptoms.distance(first, second)
    sure = second.predicted_nmse < (apart / CLEARLY).clamp_max(DOUBTFUL)
    return bool((sure & (apart > DOUBTFUL)).any())
