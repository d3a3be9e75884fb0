"""The first and last step of an estimate: remove each setting's gain from Y, and report the gains.

`search` finds the gains, and `fitted` runs an estimator on the corrected measurements. Y is (n, F,
K_I, R, K_P), for n channels, F subcarriers, K_I settings of the surface, R outputs at the base
station and K_P pilot symbols. A forecast is a `predicted_nmse`. `PHASELESS` is the kind of drift in
which no phase was recorded at all, so that each setting's phase is a free unknown.
"""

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

# The search takes this many users at a time, each with all its hypotheses. It is empirical.
_USERS_AT_ONCE = 16


@full_precision
def search(
    pilots: Measurement, dtype: torch.dtype, network: PathNetwork
) -> tuple[Measurement, Gains | None]:
    """Give lost settings a weight of zero and, if the radio drifts, find each setting's gain.

    Return the measurements, from which the gains have not been removed, and the gains or None.
    """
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
            _USERS_AT_ONCE,
            parallel=True,
        )
        return pilots, trees.join(found).centred(pilots.each_weight() > 0)


def _checked_search(pilots: Measurement, network: PathNetwork) -> Gains:
    """Find the gains and, for users whose gains may not be unique, fill in `Gains.instability`.

    The search fits only a few paths, so the gains can absorb whatever those paths miss. Without
    phases, or with many free gains, very different gains may also fit equally well. For such users
    the search is repeated with some settings left out. The instability is the NMSE between Y
    corrected by the first gains and Y corrected by the second.
    """
    gains, residual_var = searched(pilots, network)
    paths_are_missing = residual_var > 2 * noise_bound(undone(pilots, gains))
    # The signal holds about `rank` independent numbers in each setting. The gains are mostly free
    # if they have over half as many degrees of freedom as the signal.
    rank = projections.effective_rank(kron.normalised(projections.by_setting(pilots.Y), 2)[0])
    mostly_free = gains.freedom > rank * (pilots.each_weight() > 0).sum(1) / 2
    may_absorb_paths = paths_are_missing & (gains.freedom > 0)
    suspect = mostly_free | may_absorb_paths | (pilots.options.drift == PHASELESS)
    suspect &= gains.error < DOUBTFUL  # The other users get a warning in any case.
    rows = suspect.nonzero().flatten()
    if not len(rows):
        return gains
    fewer = pilots[rows].with_some_held_out()
    kept = (fewer.each_weight() > 0)[:, None, :, None, None]

    def corrected(by: Gains) -> Tensor:
        """Return the corrected Y without its mean over the settings, which a direct path gives."""
        Y = kron.widen(undone(fewer, by).Y) * kept
        mean = kept * Y.sum(2, keepdim=True) / kept.sum(2, keepdim=True)
        return (Y - mean).flatten(2)

    first = corrected(trees.take(gains, rows))
    second = corrected(searched(fewer, network)[0])
    # A factor on each subcarrier and a conjugation cannot be identified, so they are not counted.
    change = metrics.nmse_up_to_a_factor(second, first).to(gains.error)
    return gains._replace(instability=gains.instability.index_copy(0, rows, change))


def undone(pilots: Measurement, gains: Gains | None) -> Measurement:
    """Return the measurements divided by the gains, as a radio without drift would record them."""
    if gains is None:
        return pilots
    Y = gains.undone(pilots.Y.flatten(3), offsets_of(pilots.frequencies, pilots.Y)[0])
    return replace(pilots, Y=Y.view(pilots.Y.shape)).assuming(drift=None)


def fitted(fit: Estimator, pilots: Measurement, gains: Gains | None) -> ChannelEstimate:
    """Run the estimator `fit` on the corrected measurements, and add the gains to its estimate.

    Without drift, the gains that are reported are 1, or 0 for a setting that was left out.
    """
    kept = pilots.each_weight() > 0
    if gains is None:
        estimate = fit(pilots)
        return replace(estimate, setting_gains=kept.to(estimate.cascaded))
    estimate = trees.each(Tensor.detach, fit(_with_cost(pilots, gains)))
    estimate, refined = _refined(fit, pilots, gains, estimate)
    noise_var = estimate.noise_var
    if pilots.noise_var is None and noise_var is not None:
        # Each degree of freedom of the gains has absorbed the noise of one entry of Y. The
        # correction for that is limited to a factor of 10.
        entries = kept.sum(1) * pilots.Y[0, :, 0].numel()
        noise_var = noise_var / (1 - refined.freedom / entries).clamp_min(0.1)
    spread_hz = offsets_of(pilots.frequencies, pilots.Y)[1]
    seconds = None if pilots.frequencies is None else refined.delay / (2 * math.pi * spread_hz)
    estimate = replace(
        estimate,
        noise_var=noise_var,
        setting_gains=kept * refined.modulus.exp() * phasor(refined.phase),
        setting_delays=seconds,
        phase_known=False,
    )
    if pilots.options.drift != PHASELESS or pilots.options.direct is not None:
        return estimate

    # Free phases that were fitted without a direct path absorb it, so that no test finds it.
    # Where none was found, fit again with one, and keep the fit that has the lower forecast.
    def with_direct(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        again = fitted(fit, pilots[rows].assuming(direct=True), trees.take(gains, rows))
        return again, again.predicted_nmse <= estimate.predicted_nmse[rows]

    has_no_direct = ~estimate.direct.flatten(1).any(1) & (kept.sum(1) > 1)
    return trees.keep_better(estimate, pilots.most_in_group(has_no_direct), with_direct)


def as_fitted(pilots: Measurement, estimate: ChannelEstimate) -> Measurement:
    """Return the measurements as an estimate interpreted them.

    They are divided by its `setting_gains`, and the settings that it left out have zero weight.
    """
    gains = estimate.setting_gains
    spread_hz = offsets_of(pilots.frequencies, pilots.Y)[1]
    pilots = pilots.without(gains == 0)
    if pilots.options.drift is None:
        return pilots
    seconds = 0 * gains.real if estimate.setting_delays is None else estimate.setting_delays
    found = Gains.of(gains.angle(), 2 * math.pi * spread_hz * seconds)
    log_modulus = (gains + (gains == 0)).abs().log()  # A setting that was left out gets 1.
    return undone(pilots, found._replace(modulus=log_modulus))


@torch.no_grad()
@full_precision
def _refined(
    fit: Estimator, pilots: Measurement, gains: Gains, estimate: ChannelEstimate
) -> tuple[ChannelEstimate, Gains]:
    """Update the gains from the method's own estimate, and then estimate the channel once more.

    The search used only a few paths, so the method's estimate predicts Y better. Only groups of
    users in which some gain was found to drift are refined.
    """
    rows = pilots.most_in_group(gains.freedom > 0).nonzero().flatten()
    if not len(rows):
        return estimate, gains
    drifting = pilots[rows]
    old_gains, first_estimate = trees.take((gains, estimate), rows)
    offsets = offsets_of(pilots.frequencies, pilots.Y)[0]
    weights = drifting.each_weight()
    # Give all settings the same noise variance, and scale both arrays by one common factor.
    scales = projections.setting_scales(weights).to(offsets)[:, None, None, :, None]
    corrected = undone(drifting, old_gains).Y
    predicted = drifting.forward(first_estimate.cascaded, first_estimate.direct)
    both = torch.stack([corrected, predicted], 1)
    corrected, predicted = kron.normalised(scales * both.flatten(4), 4)[0].unbind(1)
    new_gains = refitted(old_gains, corrected, predicted, offsets, pilots.options.drift)
    new_gains = new_gains.centred(weights > 0)
    second_estimate = fit(_with_cost(drifting, new_gains))
    return trees.put((estimate, gains), rows, (second_estimate, new_gains))


def _with_cost(pilots: Measurement, gains: Gains) -> Measurement:
    """Return the corrected measurements, with a `DriftCost` attached.

    That records the gains' degrees of freedom and error, by which the forecast must be raised.
    """
    settings = (pilots.each_weight() > 0).sum(1)
    cost = DriftCost(
        unknowns=gains.freedom / settings,
        error=gains.error.maximum(gains.instability),
        settings=settings,
        Theta=pilots.Theta.expand(len(pilots), -1, -1),
        coherent=pilots.options.drift != PHASELESS,
    )
    return undone(pilots, gains).assuming(drift_cost=cost)
