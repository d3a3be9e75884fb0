"""A few observations whose estimates are in doubt, and the refits that the diagnosis makes.

If a refit's forecast is much lower than the first one, the fault that was corrected was real.
`PATHS` and `SPECTRA` are the names of the pretrained path layers and spectrum layers.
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

# The tests that need no refit look at this many observations, so that their cost does not grow with
# the batch. This value and the next three are empirical.
SAMPLE_SIZE = 8
# Only this many of those observations are refitted, because a refit costs as much as an estimate.
REFITS = 2
# One NMSE counts as clearly lower than another if it is this many times smaller (6 dB).
CLEARLY = 4.0
# A fit whose forecast NMSE exceeds this value (−5 dB) counts as having failed.
FAILED_NMSE = 0.3


class Doubt(IntEnum):
    """How much is known to be wrong with an estimate."""

    # Nothing is known to be wrong.
    NONE = 0
    # The forecast exceeds `result.POOR`, so a fault may have cost much accuracy.
    MEDIOCRE = 1
    # The method has no reliable forecast, and its fit is unusual, for example in having a large
    # residual or in using many grid points. Only a better fit can show that it is wrong.
    SUSPECT = 2
    # The forecast, or the fraction of the signal's energy left in the residual, exceeds 0.1. Or the
    # fit uses about as many grid points as there are settings, so that it could fit any Y.
    WRONG = 3


@dataclass(frozen=True)
class Case:
    """The observations of a batch that are examined together, and what is known about them.

    The tests in `faults.py` read two subsets of the observations `rows`. `sample` has up to
    `SAMPLE_SIZE` of them, for cheap statistics. `refit_sample` has the first `REFITS` of those, for
    refits. Each cached property is computed when a test first reads it.
    """

    method: Method  # the caller's method
    measurement: Measurement  # of the whole batch
    estimate: ChannelEstimate  # of the whole batch
    rows: Tensor  # the indices in the batch of the observations to examine
    doubt: Doubt
    is_common: bool  # whether `doubt` holds for a quarter of the batch or more, as after bad input
    may_be_coded: bool  # whether the caller gave no `theta_as`, so that Theta may be in a code

    @cached_property
    def sample(self) -> Measurement:
        """The measurements of up to `SAMPLE_SIZE` evenly spaced observations.

        With `users=1`, no two of them are assumed to share the station's link H_bs.
        """
        chosen = self.measurement[symptoms.spread(self.rows, SAMPLE_SIZE)]
        return replace(chosen, users=1).to(self.estimate.cascaded.dtype)

    @cached_property
    def sample_estimates(self) -> ChannelEstimate:
        """The method's estimates for `sample`."""
        return trees.take(self.estimate, symptoms.spread(self.rows, SAMPLE_SIZE))

    @cached_property
    def corrected_sample(self) -> Measurement:
        """`sample`, divided by the radio's gain under each setting as the method estimated it.

        The settings that the method left out, such as those with a Y of zeros, have a weight of
        zero. No suspected fault has been corrected.
        """
        return as_fitted(self.sample, self.sample_estimates)

    @property
    def refit_sample(self) -> Measurement:
        """The measurements of the first `REFITS` observations in `sample`."""
        return self.sample[:REFITS]

    @property
    def refit_sample_estimates(self) -> ChannelEstimate:
        """The method's estimates of `refit_sample`."""
        return trees.take(self.sample_estimates, slice(REFITS))

    @cached_property
    def reference(self) -> ChannelEstimate:
        """Estimates for `refit_sample` by `auto`, with the path and spectrum layers as candidates.

        If the caller's method already had both candidates and assumed no shared H_bs, its own
        estimates are the reference, and nothing is refitted.
        """
        if {PATHS, SPECTRA} <= set(self.estimate.candidates or ()) and self.measurement.users == 1:
            return self.refit_sample_estimates
        return self.fit(self.refit_sample, METHODS["auto"].bind(candidates=[PATHS, SPECTRA]))

    @property
    def forecast(self) -> float:
        """The `mean_forecast` of `refit_sample` before any correction, to compare with a refit's.

        It is the method's own forecast if `method.handles_full_model`, and otherwise the
        reference's. That flag marks the methods, such as `auto`, that fit a band, the near field
        and a shared H_bs, and have reliable forecasts. If nothing is known to be wrong, the result
        is the warning threshold `DOUBTFUL`.
        """
        if self.doubt < Doubt.MEDIOCRE:
            return DOUBTFUL
        is_reliable = self.method.handles_full_model
        return mean_forecast(self.refit_sample_estimates if is_reliable else self.reference)

    @property
    def is_confirmed(self) -> bool:
        """Whether all `refit_sample_estimates` are within an NMSE of `DOUBTFUL` of `reference`."""
        nmse = symptoms.distance(self.refit_sample_estimates, self.reference)
        return bool((nmse < DOUBTFUL).all())

    @property
    def checks(self) -> Checks:
        """The referee's findings, such as the probabilities of a `direct` path and of a `low_snr`.

        Each has one value for each observation of `sample` if the caller's method used the referee,
        and otherwise of `refit_sample`.
        """
        checks = self.sample_estimates._checks or self.reference._checks
        assert checks is not None
        return checks

    @cached_property
    def aliasing(self) -> Tensor:
        """The mean NMSE (3,) that aliasing by Theta, by X and by the combiner each cause.

        Aliasing means that plane waves from different directions give the same Y.
        """
        return aliasing(self.corrected_sample[:REFITS].equalised()).mean(0)

    @cached_property
    def original_match(self) -> float:
        """The largest fraction of Y's energy that one plane wave at the surface explains.

        It is the mean over `sample`, as the caller gave it. A correction should raise this value.
        """
        return float(symptoms.best_match(self.sample).mean())

    @cached_property
    def rough_fit(self) -> symptoms.RoughFit:
        """A fit of `corrected_sample` by so few paths that a fault remains in its residual."""
        return symptoms.rough_fit(self.corrected_sample)

    @cached_property
    def _estimator_for_refits(self) -> ChannelEstimator:
        """The estimator for refits, which is `auto` restricted to the candidates of one network.

        If the caller's method blended several networks, it is the network with the largest weight
        in the blend. Otherwise, or if the forecast reaches `FAILED_NMSE`, it is the path layers.
        Candidates that are not networks assume no structure, so a correction would not help them.
        """
        module = self.method.module  # None if the method is a plain function
        estimates = self.refit_sample_estimates
        restricted = None if module is None else module.restricted_to_heaviest_network(estimates)
        if restricted is not None and mean_forecast(estimates) < FAILED_NMSE:
            return restricted
        # Use the caller's own path layers if the method has any, and otherwise the pretrained ones.
        path_network = self.method.network(PathNetwork, PATHS)
        # The candidates are a first pass of the path layers, and the stages that improve on it.
        path_candidates = of_paths(PATHS, PathStages(path_network))
        referee = shipped("judge")  # "judge" is the name of the pretrained referee.
        return Auto(path_candidates, referee)

    def fit(self, measurement: Measurement, method: Method | None = None) -> ChannelEstimate:
        """Estimate the channels with `method`, or by default with the estimator for refits."""
        # `find_method(...).bind()` wraps an estimator as a `Method` with its default options.
        method = method or find_method(self._estimator_for_refits).bind()
        return pipeline.run(method, measurement, working_dtype(measurement.Y, is_complex=True))

    def confirming_refit(
        self, corrected: Measurement, forecast_to_beat: float, quick: bool = False
    ) -> ChannelEstimate | None:
        """Refit a measurement in which a suspected fault has been corrected.

        Return the refit if it confirms the correction, and otherwise None. It confirms the
        correction if both of these hold:

        - Its forecast is below `DOUBTFUL`, and `CLEARLY` times below `forecast_to_beat`.
        - For at least one observation, leaving out one setting in eight changes the estimate by an
          NMSE below `DOUBTFUL`. This rejects corrections whose extra unknowns merely overfit.

        If `quick`, only the estimator's first candidate is run, such as the path layers without
        refinement. The full estimator follows only if that candidate at least halves the forecast,
        but fails the first condition.
        """
        full_estimator = self._estimator_for_refits
        estimator = full_estimator.first_stage() if quick else full_estimator
        method = find_method(estimator).bind()
        refit = self.fit(corrected, method)
        forecast = mean_forecast(refit)
        required = min(DOUBTFUL, forecast_to_beat / CLEARLY)
        if quick and required <= forecast < forecast_to_beat / 2:
            return self.confirming_refit(corrected, forecast_to_beat)
        if forecast >= required:
            return None
        with_fewer_settings = self.fit(corrected.with_some_held_out(), method)
        change = symptoms.distance(with_fewer_settings, refit)
        return refit if change.min() < DOUBTFUL else None


def mean_forecast(estimate: ChannelEstimate) -> float:
    """Return the geometric mean of the forecast NMSE over the observations."""
    return float(estimate.predicted_nmse.double().clamp_min(1e-12).log().mean().exp())


def refutes(second: ChannelEstimate, first: ChannelEstimate) -> bool:
    """Whether the second estimate shows that the first is wrong for at least one observation.

    That is so if the NMSE of the first relative to the second exceeds `DOUBTFUL`, while the
    second's own forecast is below `DOUBTFUL` and `CLEARLY` times below that NMSE.
    """
    difference = symptoms.distance(first, second)
    second_is_accurate = second.predicted_nmse < (difference / CLEARLY).clamp_max(DOUBTFUL)
    return bool((second_is_accurate & (difference > DOUBTFUL)).any())
