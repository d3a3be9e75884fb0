"""The pipeline's first and last step: undo what the radio did to each setting, and report it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.batch import map_chunks
from krosbl_torch.core.errors import require
from krosbl_torch.core.modes import is_differentiated
from krosbl_torch.core.precision import full_precision
from krosbl_torch.estimation.drift.gains import Gains, offsets_of, refitted
from krosbl_torch.estimation.drift.search import searched
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.physics import metrics, projections
from krosbl_torch.physics.arguments import PHASELESS
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import DriftCost, Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.result import DOUBTFUL, ChannelEstimate, Estimator

_USERS = 16  # whose hypotheses are searched at once


@full_precision
def search(
    pilots: Measurement, dtype: torch.dtype, network: PathNetwork
) -> tuple[Measurement, Gains | None]:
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
        found = map_chunks(
            lambda rows: _checked_search(despread(pilots[rows]), network),
            len(pilots),
            _USERS,
            parallel=True,
        )
        return pilots, trees.join(found).centred(pilots.each_weight() > 0)


def _checked_search(pilots: Measurement, network: PathNetwork) -> Gains:
    """Find the gains. Where they are suspect, measure how far another search would move them.

    They are found with a few paths, and so can absorb whatever those paths miss. From power alone,
    or if they are mostly free, quite different gains may fit equally well.
    """
    gains, residual_var = searched(pilots, network)
    paths_fall_short = residual_var > 2 * noise_bound(undone(pilots, gains))
    # The gains are mostly free if they take over half of the signal's numbers in each setting.
    rank = projections.effective_rank(kron.normalised(projections.by_setting(pilots.Y), 2)[0])
    mostly_free = gains.freedom > rank * (pilots.each_weight() > 0).sum(1) / 2
    suspect = (
        mostly_free | (paths_fall_short & (gains.freedom > 0)) | (pilots.options.drift == PHASELESS)
    )
    suspect &= gains.error < DOUBTFUL  # the others are in doubt already
    if not len(rows := suspect.nonzero().flatten()):
        return gains
    fewer = pilots[rows].with_some_held_out()
    kept = (fewer.each_weight() > 0)[:, None, :, None, None]
    first, second = (
        kron.widen(undone(fewer, each).Y) * kept
        for each in (trees.take(gains, rows), searched(fewer, network)[0])
    )
    # Neither a factor on each subcarrier nor the conjugate counts, and a direct path is no signal.
    first, second = (
        (Y - kept * Y.sum(2, keepdim=True) / kept.sum(2, keepdim=True)).flatten(2)
        for Y in (first, second)
    )
    moved = metrics.nmse_up_to_a_factor(second, first).to(gains.error)
    return gains._replace(instability=gains.instability.index_copy(0, rows, moved))


def undone(pilots: Measurement, gains: Gains | None) -> Measurement:
    """Return the pilots that a steady radio would have recorded."""
    if gains is None:
        return pilots
    Y = gains.undone(pilots.Y.flatten(3), offsets_of(pilots.frequencies, pilots.Y)[0])
    return replace(pilots, Y=Y.view(pilots.Y.shape)).assuming(drift=None)


def fitted(fit: Estimator, pilots: Measurement, gains: Gains | None) -> ChannelEstimate:
    """Fit the pilots without their gains, and add the gains to the estimate."""
    kept = pilots.each_weight() > 0
    if gains is None:
        estimate = fit(pilots)
        return replace(estimate, setting_gains=kept.to(estimate.cascaded))
    estimate = trees.each(Tensor.detach, fit(_with_cost(pilots, gains)))
    estimate, new = _refined(fit, pilots, gains, estimate)
    noise_var, spread = estimate.noise_var, offsets_of(pilots.frequencies, pilots.Y)[1]
    if pilots.noise_var is None and noise_var is not None:  # the gains have absorbed some noise
        numbers = kept.sum(1) * pilots.Y[0, :, 0].numel()
        noise_var = noise_var / (1 - new.freedom / numbers).clamp_min(0.1)
    estimate = replace(
        estimate,
        noise_var=noise_var,
        setting_gains=kept * new.modulus.exp() * phasor(new.phase),
        setting_delays=None if pilots.frequencies is None else new.delay / (2 * math.pi * spread),
        phase_known=False,
    )
    if pilots.options.drift != PHASELESS or pilots.options.direct is not None:
        return estimate

    # Phases that were fitted without a direct path hide it from any test, so try with one too.
    def with_direct(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        some, own = pilots[rows].assuming(direct=True), trees.take(gains, rows)
        again = fitted(fit, some, own)
        return again, again.predicted_nmse <= estimate.predicted_nmse[rows]

    missed = ~estimate.direct.flatten(1).any(1) & (kept.sum(1) > 1)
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
    seen, predicted = kron.normalised(scales * both.flatten(4), 4)[0].unbind(1)
    new = refitted(old, seen, predicted, offsets, pilots.options.drift).centred(weights > 0)
    return trees.put((estimate, gains), rows, (fit(_with_cost(some, new)), new))


def _with_cost(pilots: Measurement, gains: Gains) -> Measurement:
    """Return the pilots without their gains, and with what those cost, which the forecast needs."""
    settings = (pilots.each_weight() > 0).sum(1)
    cost = DriftCost(
        unknowns=gains.freedom / settings,
        error=gains.error.maximum(gains.instability),
        settings=settings,
        Theta=pilots.Theta.expand(len(pilots), -1, -1),
        coherent=pilots.options.drift != PHASELESS,
    )
    return undone(pilots, gains).assuming(drift_cost=cost)
