"""The first and last step of an estimate: remove each setting's gain from Y, and report the gains.

The function `search` finds the gains, and `fitted` runs an estimator on the corrected measurement.
Y is (n, F, K_I, R, K_P), for n observations, F subcarriers, K_I settings of the surface, R outputs
at the base station and K_P pilot symbols. A forecast is a `predicted_nmse`, and above `DOUBTFUL`
(0.1) it causes a warning. A group is a run of observations that share the station's link, and must
therefore be fitted together. `measurement.max_in_group(mask)` extends a mask (n,) to whole groups.

`Gains` holds each setting's `phase`, log `modulus` and `delay`, (n, K_I) each. Its `freedom` (n,)
is their effective number of complex unknowns, which is zero if nothing drifts. Its `error` (n,) is
the NMSE that their errors cause in the corrected Y. `offsets_of` returns the subcarriers' distances
(F,) from their mean frequency in standard deviations, and that standard deviation in Hz. A delay is
the phase in radians at an offset of 1.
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

# The search takes this many observations at a time, and holds a copy of each one's Y for every
# guess at its gains. The value is empirical.
_OBSERVATIONS_AT_ONCE = 16


@full_precision
def search(
    measurement: Measurement, dtype: torch.dtype, network: PathNetwork
) -> tuple[Measurement, Gains | None]:
    """Give lost settings a weight of zero and, if the radio drifts, find each setting's gain.

    A setting is lost if its Y is all zero. The search computes in `dtype`, with the path layers
    `network`. Return the measurement, whose Y still has the gains in it, and the gains or None.
    """
    measurement = measurement.without(measurement.lost_settings())
    if measurement.options.drift is None:
        return measurement, None
    require(  # The caller's `y_as` says that Y has no phase.
        not is_differentiated(measurement.inputs),
        "drift and y_as are found by a search, which has no gradient: detach the inputs",
    )
    measurement = measurement.to(dtype)
    with torch.no_grad():
        # `despread` projects Y on the row space of X, which drops dimensions that hold only noise.
        gains_by_chunk = map_chunks(
            lambda rows: _checked_search(despread(measurement[rows]), network),
            len(measurement),
            _OBSERVATIONS_AT_ONCE,
            parallel=True,
        )
        # A phase or delay that all settings share belongs to the channel, so `centred` removes it.
        return measurement, trees.join(gains_by_chunk).centred(measurement.is_used())


def _checked_search(measurement: Measurement, network: PathNetwork) -> Gains:
    """Find the gains and, where they may not be unique, fill in `Gains.instability`.

    The search fits only a few paths, so the gains can absorb whatever those paths miss. Without
    phases, or with many free gains, very different gains may also fit equally well. For such
    observations the search is repeated with every eighth setting left out. The instability is the
    NMSE between Y corrected by the first gains and Y corrected by the second.
    """
    # `residual_var` (n,) is the variance of each entry of the corrected Y minus the paths' fit.
    gains, residual_var = searched(measurement, network)
    # `noise_bound` is the caller's noise variance, or else a rough upper bound on it. The factor 2
    # is a margin.
    paths_are_missing = residual_var > 2 * noise_bound(undone(measurement, gains))
    # The signal holds about `rank` independent numbers in each setting. The gains are mostly free
    # if they have over half as many degrees of freedom as the signal.
    unit_Y, _ = kron.normalised(projections.by_setting(measurement.Y), axes=2)  # (n, K_I, F·R·K_P)
    rank = projections.effective_rank(unit_Y)
    mostly_free = gains.freedom > rank * measurement.is_used().sum(1) / 2
    may_absorb_paths = paths_are_missing & (gains.freedom > 0)
    suspect = mostly_free | may_absorb_paths | (measurement.options.drift == PHASELESS)
    suspect &= gains.error < DOUBTFUL  # A larger error causes a warning in any case.
    rows = suspect.nonzero().flatten()
    if not len(rows):
        return gains
    with_fewer_settings = measurement[rows].with_some_held_out()
    is_used = with_fewer_settings.is_used()[:, None, :, None, None]

    def corrected(trial_gains: Gains) -> Tensor:
        """Return the corrected Y without its mean over the settings, which a direct path gives."""
        Y = kron.widen(undone(with_fewer_settings, trial_gains).Y) * is_used
        mean = is_used * Y.sum(2, keepdim=True) / is_used.sum(2, keepdim=True)
        return (Y - mean).flatten(2)

    first = corrected(trees.take(gains, rows))
    second_gains, _ = searched(with_fewer_settings, network)
    second = corrected(second_gains)
    # The NMSE ignores a factor per subcarrier and a conjugation, which Y may leave undetermined.
    change = metrics.nmse_up_to_a_factor(second, first).to(gains.error)
    return gains._replace(instability=gains.instability.index_copy(0, rows, change))


def undone(measurement: Measurement, gains: Gains | None) -> Measurement:
    """Return the measurement divided by the gains, as a radio without drift would record it."""
    if gains is None:
        return measurement
    offsets, _ = offsets_of(measurement.frequencies, measurement.Y)
    Y = gains.undone(measurement.Y.flatten(3), offsets)
    return replace(measurement, Y=Y.view(measurement.Y.shape)).assuming(drift=None)


def fitted(fit: Estimator, measurement: Measurement, gains: Gains | None) -> ChannelEstimate:
    """Run the estimator `fit` on the corrected measurement, and add the gains to its estimate.

    Without drift, the gains that are reported are 1, or 0 for a setting that was left out. With
    drift the estimate is detached, since the search for the gains has no gradient.
    """
    is_used = measurement.is_used()
    if gains is None:
        estimate = fit(measurement)
        return replace(estimate, setting_gains=is_used.to(estimate.cascaded))
    estimate = trees.each(Tensor.detach, fit(_with_cost(measurement, gains)))
    estimate, new_gains = _refined(fit, measurement, gains, estimate)
    noise_var = estimate.noise_var
    if measurement.noise_var is None and noise_var is not None:
        # Each degree of freedom of the gains has absorbed the noise of one entry of Y. The
        # correction for that is limited to a factor of 10.
        entries = is_used.sum(1) * measurement.Y[0, :, 0].numel()
        noise_var = noise_var / (1 - new_gains.freedom / entries).clamp_min(0.1)
    _, spread_hz = offsets_of(measurement.frequencies, measurement.Y)
    has_band = measurement.frequencies is not None
    delays_s = new_gains.delay / (2 * math.pi * spread_hz) if has_band else None
    estimate = replace(
        estimate,
        noise_var=noise_var,
        setting_gains=is_used * new_gains.modulus.exp() * phasor(new_gains.phase),
        setting_delays=delays_s,
        phase_known=False,  # A factor common to all gains could equally belong to the channel.
    )
    if measurement.options.drift != PHASELESS or measurement.options.direct is not None:
        return estimate

    # With `direct=None` the method decides on a direct path, and returns zeros where it finds none.
    # But free phases can absorb a direct path that the fit omits. So where none was found, fit
    # again with one, and keep the fit that has the lower forecast.
    def with_direct(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        """Refit these observations with a direct path. Also return where that is no worse."""
        refit = fitted(fit, measurement[rows].assuming(direct=True), trees.take(gains, rows))
        return refit, refit.predicted_nmse <= estimate.predicted_nmse[rows]

    # A direct path can be told from the reflection only under at least two settings.
    has_no_direct = ~estimate.direct.flatten(1).any(1) & (is_used.sum(1) > 1)
    # `keep_better` calls `with_direct` on the rows in the mask, and takes the refits that it marks.
    return trees.keep_better(estimate, measurement.max_in_group(has_no_direct), with_direct)


def as_fitted(measurement: Measurement, estimate: ChannelEstimate) -> Measurement:
    """Return the measurement as an estimate interpreted it.

    The estimate's `setting_gains` and `setting_delays` are undone in Y, and settings with a gain of
    0 get zero weight.
    """
    gains = estimate.setting_gains
    _, spread_hz = offsets_of(measurement.frequencies, measurement.Y)
    measurement = measurement.without(gains == 0)
    if measurement.options.drift is None:
        return measurement
    delays_s = 0 * gains.real if estimate.setting_delays is None else estimate.setting_delays
    unit_gains = Gains.of(gains.angle(), 2 * math.pi * spread_hz * delays_s)
    log_modulus = (gains + (gains == 0)).abs().log()  # A gain of 0 is replaced by 1.
    return undone(measurement, unit_gains._replace(modulus=log_modulus))


@torch.no_grad()
@full_precision
def _refined(
    fit: Estimator, measurement: Measurement, gains: Gains, estimate: ChannelEstimate
) -> tuple[ChannelEstimate, Gains]:
    """Update the gains from the method's own estimate, and then estimate the channel once more.

    The search used only a few paths, so the method's estimate predicts Y better. Only the groups
    in which some gain was found to drift are refined.
    """
    rows = measurement.max_in_group(gains.freedom > 0).nonzero().flatten()
    if not len(rows):
        return estimate, gains
    drifting = measurement[rows]
    old_gains, first_estimate = trees.take((gains, estimate), rows)
    offsets, _ = offsets_of(measurement.frequencies, measurement.Y)
    weights = drifting.each_weight()
    # Give all settings the same noise variance. The corrected and the predicted Y are stacked, so
    # that both are divided by their joint norm.
    scales = projections.setting_scales(weights).to(offsets)[:, None, None, :, None]
    corrected = undone(drifting, old_gains).Y
    predicted = drifting.forward(first_estimate.cascaded, first_estimate.direct)
    both = torch.stack([corrected, predicted], 1)
    both, _ = kron.normalised(scales * both.flatten(4), axes=4)  # (n, 2, F, K_I, R·K_P)
    corrected, predicted = both.unbind(1)
    new_gains = refitted(old_gains, corrected, predicted, offsets, measurement.options.drift)
    new_gains = new_gains.centred(weights > 0)
    second_estimate = fit(_with_cost(drifting, new_gains))
    return trees.put((estimate, gains), rows, (second_estimate, new_gains))


def _with_cost(measurement: Measurement, gains: Gains) -> Measurement:
    """Return the corrected measurement, with a `DriftCost` attached.

    The estimator raises its forecast according to that cost.
    """
    used_count = measurement.is_used().sum(1)
    cost = DriftCost(
        unknowns=gains.freedom / used_count,  # per setting
        error=gains.error.maximum(gains.instability),
        settings=used_count,
        # The forecast needs the original settings, which a method may replace by combinations.
        Theta=measurement.Theta.expand(len(measurement), -1, -1),
        coherent=measurement.options.drift != PHASELESS,  # whether the radio recorded phases
    )
    return undone(measurement, gains).assuming(drift_cost=cost)
