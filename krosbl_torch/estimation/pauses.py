"""Estimating from one measurement whose `times` have a pause, such as a log of several bursts.

A pause is a gap between two settings' times that is over 8 times the median nonzero gap, and longer
than all shorter gaps together. A burst is a run of settings with no pause in it. No model of motion
can predict a channel across a long pause, so three fits are compared by their predicted NMSE:

1. a fit of the last burst alone;
2. a fit of all settings, which is the best if the user has hardly moved;
3. for `auto`, a fit of the last burst that starts from the H_bs and the user's directions of the
   burst before it. This fit is made by a `Follower`, the estimator that a `Tracker` of moving users
   runs on its latest settings in each frame.

Axes: n observations, and K_I settings.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.estimation import pipeline
from krosbl_torch.estimation.candidates import PATHS, SPECTRA
from krosbl_torch.estimation.methods import Method, find_method
from krosbl_torch.estimation.tracking.follower import Follower, Task
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.referee import Referee
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

# The third fit replaces these fields of the first. The noise variance and the reports of `auto` on
# its candidates are kept. `_motion` is the fitted model of the channel in time.
_REPLACED_FIELDS = (
    "cascaded",
    "direct",
    "predicted_nmse",
    "paths",
    "spectra",
    "blend",
    "links",
    "_motion",
)


def run(
    method: Method, measurement: Measurement, dtype: torch.dtype, progress: bool = False
) -> ChannelEstimate:
    """Call `pipeline.run`, and where the times have a pause, return the best of the three fits.

    `dtype` is the complex precision of the estimate, and `progress` shows a progress bar.
    """
    full_fit = pipeline.run(method, measurement, dtype, progress)
    # `method.module` is the method's network, if it has one. A tracker handles pauses itself.
    is_tracker = isinstance(method.module, Follower)
    if measurement.times is None or not len(measurement) or is_tracker:
        return full_fit
    if full_fit._motion is None:  # The method ignores times, so `estimate_channel` raises an error.
        return full_fit
    is_lost = measurement.lost_settings()  # (n, K_I): a lost packet leaves a Y of zeros
    measurement = measurement.without(is_lost)
    is_old = measurement.settings_before_pause()  # (n, K_I): the settings before the last burst

    def of_last_burst(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        """Return the fit of these rows' last burst, and where it beats the fit of all settings."""
        burst = measurement[rows].without(is_old[rows])
        of_all = trees.take(full_fit, rows)
        # Among the remaining settings, a shorter gap may now count as a pause, so `run` recurs.
        found = run(method, burst, dtype)
        # The third fit needs `auto`'s path layers and spectrum layers, and the paper's model.
        has_both_networks = {PATHS, SPECTRA} <= set(found.candidates or ())
        if has_both_networks and not measurement.model_arguments:
            found = _with_earlier_burst(method, measurement[rows], is_old[rows], found, dtype)
        # The fit of all settings is rejected, whatever it predicts, if on the last burst it differs
        # from that burst's own fit by more than the latter's predicted NMSE.
        with torch.no_grad():
            is_refuted = _distance(burst, of_all, found) > found.predicted_nmse
        is_better = is_refuted | (found.predicted_nmse < of_all.predicted_nmse)
        return found, burst.max_in_group(is_better)

    has_pause = measurement.max_in_group(is_old.any(1))
    # `keep_better` calls `of_last_burst` on the rows with a pause. Where the mask that it returns
    # is true, its fit replaces `full_fit`.
    return trees.keep_better(full_fit, has_pause, of_last_burst)


def _distance(measurement: Measurement, first: ChannelEstimate, second: ChannelEstimate) -> Tensor:
    """Return ‖Ŷ_first − Ŷ_second‖² / ‖Ŷ_second without its direct path‖², as (n,).

    Ŷ is the noiseless Y that an estimate predicts, under the settings of nonzero weight.
    """
    is_used = measurement.is_used()[:, None, :, None, None]
    measurement = measurement.to(first.cascaded.dtype)
    difference = measurement.predicted_Y(first) - measurement.predicted_Y(second)
    difference = kron.widen(difference) * is_used
    reflected = kron.widen(measurement.predicted_Y(replace(second, direct=None))) * is_used
    return kron.divide(kron.energy(difference), kron.energy(reflected))


@torch.no_grad()
def _with_earlier_burst(
    method: Method,
    measurement: Measurement,
    is_old: Tensor,
    alone: ChannelEstimate,
    dtype: torch.dtype,
) -> ChannelEstimate:
    """Return the third fit where it predicts a lower NMSE than `alone`, and else `alone`.

    `alone` is the fit of the last burst, and `is_old` (n, K_I) marks the settings before that
    burst. The third fit is tried only if, for some user of a group, the previous burst has at least
    as many settings as the last. The users of a group all take it or all keep `alone`.
    """
    assert measurement.times is not None
    # `end` (n, 1) is the last time before the pause, or the latest time if there is no pause.
    end = measurement.times.where(is_old, -torch.inf).amax(1, keepdim=True)
    end = end.where(is_old.any(1, keepdim=True), measurement.times.amax(1, keepdim=True))
    # A fit gives the channel at the latest time, so the dropped settings are given the time `end`.
    earlier = replace(measurement, times=measurement.times.minimum(end))
    earlier = earlier.without(measurement.times > end)
    earlier = earlier.without(earlier.settings_before_pause())  # the previous burst alone
    last = measurement.without(is_old)
    is_earlier_long = earlier.is_used().sum(1) >= last.is_used().sum(1)
    # These are the method's own networks, or else the shipped ones.
    paths = method.network(PathNetwork, PATHS)
    spectra = method.network(SpectrumNetwork, SPECTRA)
    referee = method.network(Referee, "judge")
    follower = find_method(Follower(paths, spectra, referee)).bind()  # as a `Method` to run

    def third_fit(rows: Tensor) -> tuple[list[Any], Tensor]:
        """Return the third fit's fields, and where it lowers the sum of a group's forecasts."""
        # The follower's state after the previous burst is handed to its fit of the last burst, in
        # a `Task`, which also tells the follower that the two bursts share no setting.
        learned = pipeline.run(follower, earlier[rows], dtype)._state
        continued = last[rows].assuming(carried=Task.after_pause(learned))
        found = pipeline.run(follower, continued, dtype)
        gain = measurement.grouped(alone.predicted_nmse[rows] - found.predicted_nmse).sum(1)
        return _fields(found), (gain > 0).repeat_interleave(measurement.users)

    fields = trees.keep_better(_fields(alone), measurement.max_in_group(is_earlier_long), third_fit)
    return replace(alone, **dict(zip(_REPLACED_FIELDS, fields, strict=True)))


def _fields(estimate: ChannelEstimate) -> list[Any]:
    """Return the values of an estimate's `_REPLACED_FIELDS`."""
    return [getattr(estimate, name) for name in _REPLACED_FIELDS]
