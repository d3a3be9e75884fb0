"""Appending a frame to the window of the latest settings, and deciding which settings are used.

Each frame is compared with its prediction from the last estimate. A frame that is far from it is
"suspect": it is stored, but left out of the fit, since it may be interference. If the next frame is
far from its prediction too, the channel has changed, and only those two frames are kept. Otherwise
the suspect frame is discarded. Settings from before a pause in the times are discarded as well. To
discard a setting is to set its weight to zero. n is the number of users.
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
# channel gives an NMSE of 1 or more, and a user who is only tracked badly gives much less.
FAILED_NMSE = 0.3
# The NMSE must also exceed this multiple of its expected value, or else `_SURELY_FAILED_NMSE`. Both
# values are empirical.
_UNEXPECTED_RATIO = 5
_SURELY_FAILED_NMSE = 0.8


class Advanced(NamedTuple):
    """The window after a frame has been appended, and the result of that frame's check."""

    window: Window
    is_interrupted: Tensor  # (n,): whether earlier frames were discarded, after a pause or a change
    doubt: Tensor  # (n,): the prediction's NMSE on the frame if that is suspect, and else zero


def window_of(frame: Measurement) -> Window:
    """Return a window of one frame, in copies of the caller's arrays."""
    assert frame.times is not None
    weights = frame.each_weight().clone()
    times = frame.times.expand_as(weights).clone()
    frame_times = times.amax(1, keepdim=True).expand_as(times)
    none = torch.zeros_like(weights, dtype=torch.bool)
    Y, X, Theta = (each.clone() for each in (frame.Y, frame.X, frame.Theta))
    return Window(Y, X, Theta, times, frame_times, weights, none)


def pilots_of(window: Window, frame: Measurement) -> Measurement:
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
    kept = slice(max(window.times.shape[1] - count, 0), None)
    by_setting = (each[:, kept] for each in window[3:])  # the fields (n, K), from `times` on
    return Window(window.Y[:, :, kept], window.X, window.Theta[..., kept], *by_setting)


def advanced(old: Window, prediction: Prediction, frame: Measurement, size: int) -> Advanced:
    """Check a frame against its prediction, and append it to the window.

    The result keeps the latest `size` settings, or the whole frame if that is longer.
    """
    new = window_of(frame)
    if not old.times.shape[1]:  # the caller has restarted the tracker
        return Advanced(new, torch.ones_like(new.is_suspect[:, 0]), 0 * new.weights[:, 0])
    step = float((new.times.amin(1) - old.times.amax(1)).min())
    require(
        step >= 0,
        f"times go back by {-step:g} from the last frame's latest: if that frame's time was wrong, "
        "call restart() and give this frame again",
    )

    # One frame that is far from its prediction may be interference. Two in a row are a change.
    missed = _prediction_failure(prediction, pilots_of(old, frame), frame)
    has_changed = (missed > 0) & old.is_suspect.any(1)
    doubt = missed * ~has_changed
    is_kept = torch.where(has_changed.unsqueeze(1), old.is_suspect, ~old.is_suspect)
    old = old._replace(weights=old.weights * is_kept, is_suspect=torch.zeros_like(is_kept))
    new = new._replace(is_suspect=(doubt > 0).unsqueeze(1).expand_as(new.is_suspect))

    window = latest(_joined(old, new), max(size, new.times.shape[1]))
    is_old = before_pause(window.frame_times, window.weights > 0)
    window = window._replace(weights=window.weights * ~is_old)
    return Advanced(window, has_changed | is_old.any(1), doubt)


def _joined(old: Window, new: Window) -> Window:
    """Concatenate two windows along their settings. A Theta that all users share is expanded."""

    def joined(first: Tensor, second: Tensor, dim: int) -> Tensor:
        n = max(len(first), len(second))
        return torch.cat([each.expand(n, *each.shape[1:]) for each in (first, second)], dim)

    by_setting = (joined(first, second, 1) for first, second in zip(old[3:], new[3:], strict=True))
    return Window(joined(old.Y, new.Y, 2), new.X, joined(old.Theta, new.Theta, 2), *by_setting)


def _prediction_failure(prediction: Prediction, old: Measurement, frame: Measurement) -> Tensor:
    """Return the NMSE (n,) of the Y predicted for a frame where that has failed, and else zero.

    The NMSE is (‖Y − predicted Y‖² − noise energy) / signal energy, and at most 1. A prediction
    that was expected to be poor does not count as failed. `old` is the window before the frame.
    """
    assert old.times is not None
    assert frame.times is not None
    frame = despread(frame)
    last_time = old.times.amax(1, keepdim=True)
    last = ChannelEstimate(None, None, direct=prediction.direct, _motion=prediction.motion)
    counted = frame.each_weight()[:, None, :, None, None] > 0
    Y = kron.widen(frame.Y) * counted
    predicted = kron.widen(frame.fitted(last, last_time)) * counted
    values_per_setting = frame.Y[0, :, 0].numel()
    count = counted.flatten(1).sum(1) * values_per_setting
    # A setting of weight w has the noise variance noise_var · (the window's mean weight) / w.
    mean_weight = old.each_weight().sum(1) / (old.each_weight() > 0).sum(1)
    inverse_weights = frame.each_weight().reciprocal().where(frame.each_weight() > 0, 0)
    noise = values_per_setting * mean_weight * inverse_weights.sum(1) * prediction.noise_var
    # The noise energy is allowed to exceed its estimate by a fifth plus four standard deviations.
    missed = kron.energy(Y - predicted) - noise * (1.2 + 4 * count.rsqrt())
    signal = (kron.energy(Y) - noise).maximum(kron.energy(predicted))
    nmse = kron.divide(missed, signal)

    lag = (frame.times.amax(1) - last_time[:, 0]).expand(len(frame))  # type: ignore[union-attr]
    expected = prediction.motion.forecast(prediction.predicted_nmse, lag, old.duration)
    threshold = (_UNEXPECTED_RATIO * expected).clamp(FAILED_NMSE, _SURELY_FAILED_NMSE)
    has_failed = (expected < FAILED_NMSE) & (nmse > threshold)
    return nmse.clamp_max(1).where(has_failed, 0)
