"""The pipeline's first and last step: undo what the radio did to each setting, and report it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.batch import map_chunks
from krosbl_torch.core.errors import require
from krosbl_torch.core.modes import full_precision, is_differentiated
from krosbl_torch.estimation.drift.gains import Gains, offsets_of, refitted
from krosbl_torch.estimation.drift.search import searched
from krosbl_torch.physics import aliasing, projections
from krosbl_torch.physics.arguments import PHASELESS
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Estimator

_USERS = 16  # whose hypotheses are searched at once


@full_precision
def search(pilots: Measurement, dtype: torch.dtype) -> tuple[Measurement, Gains | None]:
    """Give lost settings a weight of zero and, if the radio drifts, find each setting's gain."""
    pilots = pilots.without(pilots.lost_settings())
    if pilots.options.drift is None:
        return pilots, None
    require(
        not is_differentiated(pilots.inputs),
        "drift and y_as are found by a search, which has no gradient: detach the inputs",
    )
    pilots = pilots.to(dtype)
    with torch.no_grad():
        found = map_chunks(lambda rows: searched(pilots[rows]), len(pilots), _USERS, parallel=True)
        return pilots, trees.join(found).centred(pilots.each_weight() > 0)


def undone(pilots: Measurement, gains: Gains | None) -> Measurement:
    """Return the pilots that a steady radio would have recorded."""
    if gains is None:
        return pilots
    Y = gains.undone(pilots.Y.flatten(3), offsets_of(pilots.frequencies, pilots.Y)[0])
    return replace(pilots, Y=Y.view(pilots.Y.shape)).assuming(drift=None)


def completed(
    fit: Estimator, pilots: Measurement, gains: Gains | None, estimate: ChannelEstimate
) -> ChannelEstimate:
    """Add the settings' gains to the estimate that `fit` made without them."""
    kept = (pilots.each_weight() > 0).to(estimate.cascaded)
    if gains is None:
        return replace(estimate, setting_gains=kept)
    estimate, new = _refined(fit, pilots, gains, trees.each(Tensor.detach, estimate))
    spread = offsets_of(pilots.frequencies, kept)[1]
    estimate = replace(
        _with_their_cost(pilots, new, estimate),
        setting_gains=kept * new.modulus.exp() * phasor(new.phase),
        setting_delays=None if pilots.frequencies is None else new.delay / (2 * math.pi * spread),
        phase_known=False,
    )
    if pilots.options.drift != PHASELESS or pilots.options.direct is not None:
        return estimate

    # Phases that were fitted without a direct path hide it from any test, so try with one too.
    def with_direct(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        some, own = pilots[rows].assuming(direct=True), trees.take(gains, rows)
        again = completed(fit, some, own, fit(undone(some, own)))
        return again, again.predicted_nmse <= estimate.predicted_nmse[rows]

    missed = ~estimate.direct.flatten(1).any(1) & (kept.real.sum(1) > 1)
    return trees.keep_better(estimate, pilots.most_in_group(missed), with_direct)


def as_fitted(pilots: Measurement, estimate: ChannelEstimate) -> Measurement:
    """Return the pilots without the gains that an estimate found, and with its lost settings."""
    gains, spread = estimate.setting_gains, offsets_of(pilots.frequencies, pilots.Y)[1]
    pilots = pilots.without(gains == 0)
    if pilots.options.drift is None:
        return pilots
    delays = 0 * gains.real if estimate.setting_delays is None else estimate.setting_delays
    found = Gains.of(gains.angle(), 2 * math.pi * spread * delays)
    return undone(pilots, found._replace(modulus=(gains + (gains == 0)).abs().log()))


@torch.no_grad()
@full_precision
def _refined(
    fit: Estimator, pilots: Measurement, gains: Gains, estimate: ChannelEstimate
) -> tuple[ChannelEstimate, Gains]:
    """Where the gains are free, measure them again on the method's own fit, and fit once more."""
    if not len(rows := pilots.most_in_group(gains.freedom > 0).nonzero().flatten()):
        return estimate, gains
    some, (old, first) = pilots[rows], trees.take((gains, estimate), rows)
    offsets, weights = offsets_of(pilots.frequencies, pilots.Y)[0], some.each_weight()
    scales = projections.setting_scales(weights).to(offsets)[:, None, None, :, None]
    both = torch.stack([undone(some, old).Y, some.forward(first.cascaded, first.direct)], 1)
    seen, fitted = kron.normalised(scales * both.flatten(4), 4)[0].unbind(1)
    new = refitted(old, seen, fitted, offsets, pilots.options.drift).centred(weights > 0)
    return trees.put((estimate, gains), rows, (fit(undone(some, new)), new))


def _with_their_cost(
    pilots: Measurement, gains: Gains, estimate: ChannelEstimate
) -> ChannelEstimate:
    """Raise the forecast and the noise, since the fit does not know that the gains took a share of
    the pilots' degrees of freedom."""
    settings = (pilots.each_weight() > 0).sum(1)
    taken = gains.freedom / settings  # of each setting's numbers
    if (forecast := estimate.predicted_nmse) is not None:
        # Listed paths have 1.5 complex unknowns each, but many are pairs of a few on each link.
        listed = 0 * taken if estimate.paths is None else estimate.paths.number.to(taken)
        unknowns = (1.5 * listed).minimum(4 * listed.sqrt()) / settings
        rank = _rank(pilots.forward(estimate.cascaded, estimate.direct), estimate.noise_var)
        left = 1 - taken / (rank - unknowns).clamp_min(0.1)
        forecast = (forecast / left + gains.error).clamp_max(1).where(left > 0.1, 1)
        h = kron.leading_left_vector(kron.normalised(estimate.cascaded.flatten(1, 2), 2)[0].mT)
        # From power alone the conjugate is the usual case, and a note says so.
        free, coherent = (rank < 1.5) & (taken > 0.4), pilots.options.drift != PHASELESS
        twins = aliasing.twin_error(pilots.Theta, h, free, coherent).to(forecast)
        estimate = replace(estimate, predicted_nmse=forecast.maximum(twins))
    if pilots.noise_var is None and estimate.noise_var is not None:
        left = (1 - taken / pilots.Y[0, :, 0].numel()).clamp_min(0.1)
        estimate = replace(estimate, noise_var=estimate.noise_var / left)
    return estimate


def _rank(fitted: Tensor, noise_var: Tensor) -> Tensor:
    """Count the numbers (n,) in a setting that carry signal, in noiseless pilots like Y."""
    values = torch.linalg.svdvals(kron.widen(projections.by_setting(fitted)))
    powers, noise = values.square() / fitted.shape[2], noise_var.unsqueeze(1)
    return kron.divide(powers, powers + noise).sum(1).clamp_min(1).to(fitted.real)
