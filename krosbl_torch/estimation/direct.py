"""The direct path: projected out before a method runs, and fitted to what the method leaves."""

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

# A second fit doubles the time. It is made if the first one's reading is this likely to be wrong.
_WORTH_A_SECOND_FIT = 0.3


def as_told(estimator: Estimator, pilots: Measurement) -> ChannelEstimate:
    """Run a method, without the direct path if the caller has said that there is one."""
    if not pilots.options.direct:
        return estimator(pilots)
    return added(pilots, estimator(pilots.without_direct()))


@full_precision
def as_found(estimator: Estimator, pilots: Measurement) -> ChannelEstimate:
    """Run one method, and let the referee decide on a direct path unless the caller has."""
    if pilots.options.direct is not None or not pilots.can_remove_direct:
        return as_told(estimator, pilots)
    with torch.no_grad():
        fits = Fits(pilots)

    def probability() -> Tensor:
        with torch.no_grad():
            return pilots.most_in_group(shipped("judge")(fits.inputs()).direct)

    def fitted(links: Tensor, readings: Tensor) -> ChannelEstimate:
        """Fit the marked links (n,), with a direct path where `readings` (n,) says so."""

        def under(direct: bool, _: object) -> ChannelEstimate:
            rows = links & (readings == direct)
            found = estimator(pilots[rows].without_direct() if direct else pilots[rows])
            with torch.no_grad():
                fits.add("", Kind.OTHER, direct, rows, replace(found, _features=None))
            return found

        return trees.by_key(under, readings[links])

    first = probability() > 0.5
    estimate = fitted(torch.ones_like(first), first)
    has_direct = probability()
    again = (has_direct - first.float()).abs() > _WORTH_A_SECOND_FIT
    if again.any():
        other = fitted(again, ~first)
        has_direct = probability()
        changed = (has_direct > 0.5) != first
        estimate = trees.put(estimate, changed.nonzero()[:, 0], trees.take(other, changed[again]))
    return added(pilots, estimate, has_direct > 0.5)


def none(pilots: Measurement, estimate: ChannelEstimate) -> ChannelEstimate:
    """Give an estimate a direct path (n, F, B, M) of zeros."""
    _, M, B = (array.size for array in pilots.arrays)
    return replace(estimate, direct=estimate.cascaded.new_zeros(*pilots.Y.shape[:2], B, M))


def added(
    pilots: Measurement, estimate: ChannelEstimate, where: Tensor | None = None
) -> ChannelEstimate:
    """Add the direct path (n, F, B, M) of least norm that best fits the residual.

    With `where` (n,), the other links get zeros.
    """
    cascaded, mean = estimate.cascaded.to(pilots.Y), pilots.Theta.mean(2, keepdim=True)
    if pilots.schedule is not None:
        left = (pilots.Y - pilots.fitted(replace(estimate, direct=None))).mT.flatten(2)
        basis, paths = pilots.schedule.direct_fit()
        direct = (left @ basis.conj() @ paths.mT).unflatten(2, (pilots.arrays.ms.size, -1)).mT
    else:
        if pilots.times is None:
            reflected = replace(pilots, Theta=mean).fitted(replace(estimate, direct=None))
            left = pilots.Y.mean(2) - reflected.squeeze(2)
        else:
            left = (pilots.Y - pilots.fitted(estimate)).mean(2)
        if (W := pilots.combiner) is not None:
            left = (W.mH if pilots.noise_scale is None else torch.linalg.pinv(W)) @ left
        direct = left @ torch.linalg.pinv(pilots.X).unsqueeze(1)
    direct = direct if where is None else direct * where.view(-1, 1, 1, 1)
    # If the method passes no gradient, the gradient through Y alone would be incomplete.
    return replace(estimate, direct=direct if cascaded.requires_grad else direct.detach())
