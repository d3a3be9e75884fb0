"""Running a narrowband method on each subcarrier of a band."""

from dataclasses import replace

from krosbl_torch.core import kron, trees
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Estimator


def one_by_one(fit: Estimator, measurement: Measurement) -> ChannelEstimate:
    """Fit the F subcarriers of n observations as n·F separate observations, and regroup them.

    The result's channels have the leading axes (n, F). It has one value (n,) for the whole band of
    each of these: the mean noise variance, the largest number of iterations, and the mean predicted
    NMSE, weighted by the estimated energies.
    """
    n, F = measurement.Y.shape[:2]
    flat = fit(measurement.each_subcarrier())  # Its `cascaded` is (n·F, 1, M·B, L).
    regrouped = trees.each(lambda tensor: tensor.unflatten(0, (n, F)), flat)
    estimate = squeezed(regrouped, dim=2)
    noise_var = estimate.noise_var
    predicted = estimate.predicted_nmse
    if predicted is not None:
        energy = kron.energy(kron.widen(flat.cascaded.detach())).view(n, F)
        share = kron.divide(energy, energy.sum(1, keepdim=True))
        # In this form the weighted mean is 1 for an estimate of zero, whose shares are all zero.
        predicted = (1 - (share * (1 - predicted)).sum(1)).clamp_min(0).to(predicted)
    return replace(
        estimate,
        noise_var=None if noise_var is None else noise_var.mean(1),
        predicted_nmse=predicted,
        iterations=None if estimate.iterations is None else estimate.iterations.amax(1),
    )


def squeezed(estimate: ChannelEstimate, dim: int) -> ChannelEstimate:
    """Remove the axis `dim` of a single subcarrier from an estimate's channels."""
    # The private fields hold the links of the fits that `auto` has blended, and a network's
    # channels and links after its earlier layers.
    names = "cascaded", "direct", "links", "_blended", "_layers", "_layer_links"
    channels = trees.each(lambda H: H.squeeze(dim), [getattr(estimate, name) for name in names])
    return replace(estimate, **dict(zip(names, channels, strict=True)))
