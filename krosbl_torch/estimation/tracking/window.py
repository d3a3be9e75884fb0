"""Appending a frame to the window of the latest settings, and deciding which settings are used.

Each frame is compared with its prediction from the last estimate. A frame that is far from it is
"suspect": it is stored, but left out of the fit, since it may be interference. If the next frame is
far from its prediction too, the channel has changed, and only those two frames are kept. Otherwise
the suspect frame is discarded. Settings from before a pause in the times are discarded as well. To
discard a setting is to set its weight to zero. There are n users and K settings.

In a `Window`, Y is (n, subcarriers, K, outputs, pilot symbols), and Theta is (n or 1, elements, K).
The fields `times`, `frame_times`, `weights` and `is_suspect` are (n, K). A setting's `frame_times`
is the latest time of its frame. A `Prediction` is the last estimate, whose `motion` gives the
channel at any time.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require
from krosbl_torch.estimation.tracking.state import Prediction, Window
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.motion import before_pause
from krosbl_torch.result import ChannelEstimate

# A prediction has not failed unless its NMSE on a frame exceeds this empirical value. An unrelated
# channel gives an NMSE of 1 or more, and a poor estimate of the right channel much less.
FAILED_NMSE = 0.3
# The NMSE must also exceed this multiple of its expected value, or else `_SURELY_FAILED_NMSE`. Both
# values are empirical.
_UNEXPECTED_RATIO = 5
_SURELY_FAILED_NMSE = 0.8
# A `Window` starts with Y, X and Theta. This slice selects its other fields, which are all (n, K).
_FIELDS_BY_SETTING = slice(3, None)


class Advanced(NamedTuple):
    """The window after a frame has been appended, and the result of that frame's check."""

    window: Window
    is_interrupted: Tensor  # (n,): whether a pause, a change or a restart discarded earlier frames
    doubt: Tensor  # (n,): the prediction's NMSE on the frame if that is suspect, and else zero


def window_of(frame: Measurement) -> Window:
    """Return a window of one frame, in copies of the caller's arrays."""
    assert frame.times is not None
    weights = frame.each_weight().clone()
    times = frame.times.expand_as(weights).clone()
    frame_times = times.amax(1, keepdim=True).expand_as(times)
    is_suspect = torch.zeros_like(weights, dtype=torch.bool)
    Y, X, Theta = (tensor.clone() for tensor in (frame.Y, frame.X, frame.Theta))
    return Window(Y, X, Theta, times, frame_times, weights, is_suspect)


def measurement_of(window: Window, frame: Measurement) -> Measurement:
    """Return the window's usable settings as a `Measurement`, with the other fields of `frame`."""
    weights = window.weights * ~window.is_suspect
    # A user with no usable setting gets weights of one and a Y of zeros, so the estimate is zero.
    is_empty = ~weights.any(1, keepdim=True)
    return replace(
        frame,
        Y=window.Y * ~is_empty[..., None, None, None],
        X=window.X,
        Theta=window.Theta,
        times=window.times,
        weights=None if (weights + is_empty == 1).all() else weights + is_empty,
    )


def latest(window: Window, count: int) -> Window:
    """Return the window with only its latest `count` settings."""
    newest = slice(max(window.times.shape[1] - count, 0), None)
    by_setting = (field[:, newest] for field in window[_FIELDS_BY_SETTING])
    return Window(window.Y[:, :, newest], window.X, window.Theta[..., newest], *by_setting)


def advanced(old: Window, prediction: Prediction, frame: Measurement, size: int) -> Advanced:
    """Check a frame against its prediction, and append it to the window.

    The result keeps the latest `size` settings, or the whole frame if that is longer.
    """
    new = window_of(frame)
    if not old.times.shape[1]:  # The window is empty, since the caller has restarted the tracker.
        is_interrupted = torch.ones_like(new.is_suspect[:, 0])
        return Advanced(new, is_interrupted, doubt=0 * new.weights[:, 0])
    gap = float((new.times.amin(1) - old.times.amax(1)).min())
    require(
        gap >= 0,
        f"times go back by {-gap:g} from the last frame's latest: if that frame's time was wrong, "
        "call restart() and give this frame again",
    )

    # One frame that is far from its prediction may be interference. Two in a row are a change.
    failed_nmse = _prediction_failure(prediction, measurement_of(old, frame), frame)
    has_changed = (failed_nmse > 0) & old.is_suspect.any(1)
    doubt = failed_nmse * ~has_changed
    # After a change only the suspect frame stays of the old window. Otherwise only that frame goes.
    is_kept = torch.where(has_changed.unsqueeze(1), old.is_suspect, ~old.is_suspect)
    old = old._replace(weights=old.weights * is_kept, is_suspect=torch.zeros_like(is_kept))
    new = new._replace(is_suspect=(doubt > 0).unsqueeze(1).expand_as(new.is_suspect))

    window = latest(_joined(old, new), max(size, new.times.shape[1]))
    # A gap between the times of successive frames is a pause if it is over 8 times the median gap,
    # and longer than all shorter gaps together.
    is_before_pause = before_pause(window.frame_times, window.weights > 0)
    window = window._replace(weights=window.weights * ~is_before_pause)
    return Advanced(window, has_changed | is_before_pause.any(1), doubt)


def _joined(old: Window, new: Window) -> Window:
    """Concatenate two windows along their settings. A Theta that all users share is expanded."""

    def joined(first: Tensor, second: Tensor, dim: int) -> Tensor:
        n = max(len(first), len(second))
        return torch.cat([tensor.expand(n, *tensor.shape[1:]) for tensor in (first, second)], dim)

    field_pairs = zip(old[_FIELDS_BY_SETTING], new[_FIELDS_BY_SETTING], strict=True)
    by_setting = (joined(first, second, 1) for first, second in field_pairs)
    return Window(joined(old.Y, new.Y, 2), new.X, joined(old.Theta, new.Theta, 2), *by_setting)


def _prediction_failure(prediction: Prediction, old: Measurement, frame: Measurement) -> Tensor:
    """Return the NMSE (n,) of a frame's predicted Y if the prediction has failed, and else zero.

    The NMSE is (‖Y − predicted Y‖² − noise energy) / signal energy, and at most 1. The signal
    energy is the received or the predicted one, whichever is larger, so it stays positive if Y is
    only noise. A prediction that was expected to be poor does not count as failed. `old` is the
    window before the frame.
    """
    assert old.times is not None
    assert frame.times is not None
    frame = despread(frame)  # Y is projected on the row space of X.
    last_time = old.times.amax(1, keepdim=True)
    last_estimate = ChannelEstimate(
        cascaded=None, noise_var=None, direct=prediction.direct, _motion=prediction.motion
    )
    is_used = frame.is_used()[:, None, :, None, None]
    Y = kron.widen(frame.Y) * is_used
    # The channel is extrapolated from `last_time` to each setting's time.
    predicted = kron.widen(frame.predicted_Y(last_estimate, last_time)) * is_used
    values_per_setting = frame.Y[0, :, 0].numel()
    value_count = is_used.flatten(1).sum(1) * values_per_setting
    # `noise_var` is that of a setting with the window's mean weight. So a setting of weight w has
    # the noise variance noise_var · mean_weight / w.
    mean_weight = old.each_weight().sum(1) / old.is_used().sum(1)
    inverse_weights = frame.each_weight().reciprocal().where(frame.is_used(), 0)
    noise = values_per_setting * mean_weight * inverse_weights.sum(1) * prediction.noise_var
    # The noise energy is allowed to exceed its estimate by a fifth plus four standard deviations.
    error_energy = kron.energy(Y - predicted) - noise * (1.2 + 4 * value_count.rsqrt())
    signal = (kron.energy(Y) - noise).maximum(kron.energy(predicted))
    nmse = kron.divide(error_energy, signal)

    lag = (frame.times.amax(1) - last_time[:, 0]).expand(len(frame))  # type: ignore[union-attr]
    # This is the forecast for a channel that is extrapolated by the time `lag`. It grows with the
    # ratio of `lag` to `old.duration`, the time that the old window's settings span.
    expected = prediction.motion.forecast(prediction.predicted_nmse, lag, old.duration)
    threshold = (_UNEXPECTED_RATIO * expected).clamp(FAILED_NMSE, _SURELY_FAILED_NMSE)
    has_failed = (expected < FAILED_NMSE) & (nmse > threshold)
    return nmse.clamp_max(1).where(has_failed, 0)
