"""A few channels of a batch whose estimate is in doubt, and the refits that the diagnosis makes.

The forecast of an estimate is its `predicted_nmse`. A refit estimates the same channels again,
after a suspected fault has been corrected in the `Measurement`. If the refit's forecast is much
lower, the fault was real. The path layers fit a few plane waves with continuous directions, and the
spectrum layers fit an angular power spectrum.
"""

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

# The tests that need no refit look at this many channels. This value and the next three are
# empirical.
SAMPLE_SIZE = 8
# Only this many of those channels are refitted, because a refit costs as much as an estimate.
REFITS = 2
# One NMSE counts as clearly lower than another if it is this many times smaller (6 dB).
CLEARLY = 4.0
# A fit whose forecast NMSE exceeds this value (−5 dB) counts as having failed.
FAILED_NMSE = 0.3


class Doubt(IntEnum):
    """How much is known to be wrong with an estimate."""

    NONE = 0  # Nothing is known to be wrong.
    MEDIOCRE = 1  # The forecast exceeds `result.POOR`, so a fault may have cost much accuracy.
    SUSPECT = 2  # The residual or γ is unusual, but only a better fit can show an error.
    WRONG = 3  # The forecast or the residual exceeds `result.DOUBTFUL`.


@dataclass(frozen=True)
class Case:
    """The channels of a batch that are examined together, and what has been computed about them.

    The tests in `causes.py` read two subsets of the channels `rows`. `sample` has up to
    `SAMPLE_SIZE` channels, for cheap statistics. `few` has the first `REFITS` of those, for refits.
    Each cached property is computed when a test first reads it.
    """

    method: Method  # the caller's method
    pilots: Measurement  # of the whole batch
    estimate: ChannelEstimate  # of the whole batch
    rows: Tensor  # the indices in the batch of the channels to examine
    doubt: Doubt
    is_common: bool  # whether so many channels are affected that the input may be at fault
    may_be_coded: bool  # whether the caller gave no `theta_as`, so Theta may hold codes

    @cached_property
    def sample(self) -> Measurement:
        """The measurements of up to `SAMPLE_SIZE` evenly spaced channels, treated as unrelated
        users."""
        chosen = self.pilots[symptoms.spread(self.rows, SAMPLE_SIZE)]
        return replace(chosen, users=1).to(self.estimate.cascaded.dtype)

    @cached_property
    def sample_estimates(self) -> ChannelEstimate:
        """The method's estimates of the channels in `sample`."""
        return trees.take(self.estimate, symptoms.spread(self.rows, SAMPLE_SIZE))

    @cached_property
    def corrected_sample(self) -> Measurement:
        """`sample`, corrected for the drift and the lost settings that the method found."""
        return as_fitted(self.sample, self.sample_estimates)

    @property
    def few(self) -> Measurement:
        """The measurements of the first `REFITS` channels in `sample`."""
        return self.sample[:REFITS]

    @property
    def few_estimates(self) -> ChannelEstimate:
        """The method's estimates of `few`."""
        return trees.take(self.sample_estimates, slice(REFITS))

    @cached_property
    def reference(self) -> ChannelEstimate:
        """Reference estimates of `few`, by `auto` with the path and spectrum layers as candidates.

        If the caller's method already had both candidates and treated the users as unrelated, its
        own estimates are the reference, and nothing is refitted.
        """
        if {PATHS, SPECTRA} <= set(self.estimate.candidates or ()) and self.pilots.users == 1:
            return self.few_estimates
        return self.fit(self.few, METHODS["auto"].bind(candidates=[PATHS, SPECTRA]))

    @property
    def forecast(self) -> float:
        """The forecast NMSE before any correction, with which a refit's forecast is compared.

        It is the method's own forecast if that is reliable (`Method.whole_link`), and otherwise the
        reference's. If nothing is known to be wrong, it is the warning threshold `DOUBTFUL`.
        """
        if self.doubt < Doubt.MEDIOCRE:
            return DOUBTFUL
        return mean_forecast(self.few_estimates if self.method.whole_link else self.reference)

    @property
    def is_confirmed(self) -> bool:
        """Whether every estimate of `few` is within an NMSE of `DOUBTFUL` of the reference."""
        return bool((symptoms.distance(self.few_estimates, self.reference) < DOUBTFUL).all())

    @property
    def checks(self) -> Checks:
        """The probabilities of a direct path and of a low SNR, as `auto`'s referee gave them.

        They are for `sample` if the caller's method used the referee, and otherwise for `few`.
        """
        checks = self.sample_estimates._checks or self.reference._checks
        assert checks is not None
        return checks

    @cached_property
    def aliasing(self) -> Tensor:
        """The mean NMSE (3,) that aliasing by Theta, by X and by the combiner each cause."""
        return aliasing(self.corrected_sample[:REFITS].equalised()).mean(0)

    @cached_property
    def match(self) -> float:
        """`symptoms.best_match` of the input as given, averaged over `sample`."""
        return float(symptoms.best_match(self.sample).mean())

    @cached_property
    def rough(self) -> symptoms.RoughFit:
        """A fit of `corrected_sample` by so few paths that a fault remains in its residual."""
        return symptoms.rough_fit(self.corrected_sample)

    @cached_property
    def _refit_estimator(self) -> ChannelEstimator:
        """The estimator for refits: the network with the largest weight in the method's estimate.

        The path layers are used if there is no such network, or if the estimate has failed.
        Candidates that are not networks assume no structure, so a correction would not help them.
        """
        module = self.method.module
        estimates = self.few_estimates
        network = None if module is None else module.heaviest_network(estimates)
        if network is not None and mean_forecast(estimates) < FAILED_NMSE:
            return network
        paths = PathStages(self.method.network(PathNetwork, PATHS))
        return Auto(of_paths(PATHS, paths), shipped("judge"))

    def fit(self, pilots: Measurement, method: Method | None = None) -> ChannelEstimate:
        """Estimate the channels with `method`, or by default with the estimator for refits."""
        method = method or find_method(self._refit_estimator).bind()
        return pipeline.run(method, pilots, working_dtype(pilots.Y, True))

    def cured(
        self, changed: Measurement, to_beat: float, quick: bool = False
    ) -> ChannelEstimate | None:
        """Refit corrected measurements. Return the refit if it confirms the correction, or None.

        A refit confirms the correction if both of these hold:

        - Its forecast is below `DOUBTFUL`, and `CLEARLY` times below `to_beat`.
        - For at least one channel, leaving out some settings changes the estimate by an NMSE below
          `DOUBTFUL`. This rejects corrections whose extra unknowns merely overfit.

        If `quick`, only the estimator's first stage is run. The later stages follow only if the
        first has at least halved the forecast, but has not lowered it enough.
        """
        estimator = self._refit_estimator.first_stage() if quick else self._refit_estimator
        method = find_method(estimator).bind()
        refit = self.fit(changed, method)
        forecast = mean_forecast(refit)
        required = min(DOUBTFUL, to_beat / CLEARLY)
        if quick and required <= forecast < to_beat / 2:
            return self.cured(changed, to_beat)
        if forecast >= required:
            return None
        with_fewer_settings = self.fit(changed.with_some_held_out(), method)
        change = symptoms.distance(with_fewer_settings, refit)
        return refit if change.min() < DOUBTFUL else None


def mean_forecast(estimate: ChannelEstimate) -> float:
    """Return the geometric mean of the forecast NMSE over the channels."""
    return float(estimate.predicted_nmse.double().clamp_min(1e-12).log().mean().exp())


def refutes(second: ChannelEstimate, first: ChannelEstimate) -> bool:
    """Whether the second estimate shows that the first is wrong for at least one channel.

    That is so if the NMSE between the two exceeds `DOUBTFUL`, while the second's own forecast is
    below `DOUBTFUL` and `CLEARLY` times too small to explain the difference.
    """
    difference = symptoms.distance(first, second)
    second_is_accurate = second.predicted_nmse < (difference / CLEARLY).clamp_max(DOUBTFUL)
    return bool((second_is_accurate & (difference > DOUBTFUL)).any())
