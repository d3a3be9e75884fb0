"""The direct path H_direct, which is projected out before a method runs and estimated afterwards.

With one X and one combiner, the direct path adds the same term to Y under every setting.
Combinations of the settings whose coefficients sum to zero are free of that term, and the method
gets only those. H_direct is then the least-squares fit to the method's residual.

A hypothesis is the assumption that there is a direct path, or that there is none.

Axes: n observations, F subcarriers, B antennas at the base station and M at the user.
"""

from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.core.precision import full_precision
from krosbl_torch.estimation.features import Fits
from krosbl_torch.models.referee import Kind
from krosbl_torch.models.registry import shipped
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Estimator

# A fit under the other hypothesis doubles the time. It is made only if the first hypothesis is
# wrong with more than this probability, so a lower value costs time and corrects more decisions.
_SECOND_FIT_PROBABILITY = 0.3


def as_told(estimator: Estimator, measurement: Measurement) -> ChannelEstimate:
    """Run a method, and allow for a direct path only if the caller has passed `direct=True`."""
    if not measurement.options.direct:
        return estimator(measurement)
    return with_fitted_direct(measurement, estimator(measurement.without_direct()))


@full_precision
def as_found(estimator: Estimator, measurement: Measurement) -> ChannelEstimate:
    """Run a method, and decide from the data on a direct path if the caller has not decided.

    The referee of `auto` gives the probability of a direct path. The method first runs under the
    hypothesis that is likelier before any fit. Where the referee doubts that hypothesis after
    seeing the fit, the method runs under the other one too, and the likelier of the two is kept.
    """
    if measurement.options.direct is not None or not measurement.can_remove_direct:
        return as_told(estimator, measurement)
    with torch.no_grad():
        # `Fits` collects the fits, and computes the referee's inputs from them.
        fits = Fits(measurement)

    def probability_of_direct() -> Tensor:
        """Return each group's highest probability (n,) of a direct path, given the fits so far."""
        with torch.no_grad():
            referee = shipped("judge")
            return measurement.max_in_group(referee(fits.inputs()).direct)

    def fitted(mask: Tensor, assumes_direct: Tensor) -> ChannelEstimate:
        """Return the estimate of the observations in `mask` (n,), and record it in `fits`.

        Each observation is fitted under its own hypothesis, `assumes_direct` (n,).
        """

        def under(direct: bool, _: object) -> ChannelEstimate:
            # `by_key` passes rows that count within `mask`, but `fits` needs a mask (n,).
            rows = mask & (assumes_direct == direct)
            found = estimator(measurement[rows].without_direct() if direct else measurement[rows])
            with torch.no_grad():
                # The referee is told of an unnamed method of no known kind. It could not interpret
                # that method's own statistics, `_features`, so they are left out.
                fits.add("", Kind.OTHER, direct, rows, replace(found, _features=None))
            return found

        return trees.by_key(under, assumes_direct[mask])

    first_hypothesis = probability_of_direct() > 0.5  # (n,): true for a direct path
    estimate = fitted(torch.ones_like(first_hypothesis), first_hypothesis)
    probability = probability_of_direct()
    probability_of_mistake = (probability - first_hypothesis.float()).abs()
    is_doubtful = probability_of_mistake > _SECOND_FIT_PROBABILITY
    if is_doubtful.any():
        second = fitted(is_doubtful, ~first_hypothesis)
        probability = probability_of_direct()
        changed = (probability > 0.5) != first_hypothesis
        better = trees.take(second, changed[is_doubtful])
        estimate = trees.put(estimate, changed.nonzero()[:, 0], better)
    return with_fitted_direct(measurement, estimate, probability > 0.5)


def with_zero_direct(measurement: Measurement, estimate: ChannelEstimate) -> ChannelEstimate:
    """Give an estimate a direct path (n, F, B, M) of zeros."""
    _, M, B = (array.size for array in measurement.arrays)
    return replace(estimate, direct=estimate.cascaded.new_zeros(*measurement.Y.shape[:2], B, M))


def with_fitted_direct(
    measurement: Measurement, estimate: ChannelEstimate, where: Tensor | None = None
) -> ChannelEstimate:
    """Return the estimate with the direct path (n, F, B, M) that best fits its residual.

    The fit is the least-squares solution of minimum norm. With one combiner W and one X, it is
    H_direct = W⁺ · mean_k(Y_k − fitted Y_k) · X⁺. If a mask `where` (n,) is given, the observations
    outside it get a direct path of zeros. `estimate` is a fit of the cascaded channel alone.
    """
    cascaded = estimate.cascaded.to(measurement.Y)
    mean_setting = measurement.Theta.mean(2, keepdim=True)
    if measurement.schedule is not None:
        # X or W changes with the setting, so the fit is to all N = K·K_P·R entries of the residual
        # (n, F, N). The D orthonormal columns of `basis` (n, N, D) span the Y that a direct path
        # can give, and `to_direct` (n, M·B, D) maps the coordinates in that basis to H_direct.
        reflected = measurement.predicted_Y(replace(estimate, direct=None))
        residual = (measurement.Y - reflected).mT.flatten(2)
        basis, to_direct = measurement.schedule.direct_fit()
        flat_direct = residual @ basis.conj() @ to_direct.mT  # (n, F, M·B)
        direct = flat_direct.unflatten(2, (measurement.arrays.ms.size, -1)).mT
    else:
        if measurement.times is None:
            # Y is linear in Theta, so the mean of the fitted Y is that under the mean setting.
            under_mean_setting = replace(measurement, Theta=mean_setting)
            reflected = under_mean_setting.predicted_Y(replace(estimate, direct=None))
            residual = measurement.Y.mean(2) - reflected.squeeze(2)
        else:  # A moving user's channel differs between the settings, so all are predicted.
            residual = (measurement.Y - measurement.predicted_Y(estimate)).mean(2)
        if (W := measurement.combiner) is not None:
            # Unless W whitens coloured noise, it has orthonormal rows, and then W⁺ = Wᴴ.
            W_pinv = W.mH if measurement.noise_scale is None else torch.linalg.pinv(W)
            residual = W_pinv @ residual
        direct = residual @ torch.linalg.pinv(measurement.X).unsqueeze(1)
    direct = direct if where is None else direct * where.view(-1, 1, 1, 1)
    # H_direct depends on Y directly and through the method's channel. If that channel has no
    # gradient, the gradient of H_direct would be incomplete, so H_direct is detached too.
    return replace(estimate, direct=direct if cascaded.requires_grad else direct.detach())
