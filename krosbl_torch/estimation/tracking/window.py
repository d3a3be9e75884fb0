"""Adding a frame to the window of the latest settings, and deciding which of them count."""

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

# A prediction has failed if it misses this share of a frame's signal. The channel of another user
# would be missed entirely, and a user who is merely tracked badly is missed by much less.
FAILED = 0.3


class Advanced(NamedTuple):
    """The window with a new frame, and what that frame has shown."""

    window: Window
    is_interrupted: Tensor  # (n,): the earlier frames were given up, after a pause or a change
    doubt: Tensor  # (n,): the share of a suspect frame that the prediction missed, and else zero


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
    """Return the window as a measurement of the same link as a `frame`."""
    weights = window.weights * ~window.is_suspect
    is_empty = ~weights.any(1, keepdim=True)  # Zeros then stand in, and give a channel of zero.
    return replace(
        frame,
        Y=window.Y * ~is_empty[..., None, None, None],
        X=window.X,
        Theta=window.Theta,
        times=window.times,
        weights=None if (weights + is_empty == 1).all() else weights + is_empty,
    )


def latest(window: Window, count: int) -> Window:
    """Keep at most `count` settings."""
    kept = slice(max(window.times.shape[1] - count, 0), None)
    by_setting = (each[:, kept] for each in window[3:])
    return Window(window.Y[:, :, kept], window.X, window.Theta[..., kept], *by_setting)


def advanced(old: Window, prediction: Prediction, frame: Measurement, size: int) -> Advanced:
    """Add a frame, and keep `size` settings, or the whole frame if that is longer."""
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
    missed = _missed_share(prediction, pilots_of(old, frame), frame)
    has_changed = (missed > 0) & old.is_suspect.any(1)
    doubt = missed * ~has_changed
    counts = torch.where(has_changed.unsqueeze(1), old.is_suspect, ~old.is_suspect)
    old = old._replace(weights=old.weights * counts, is_suspect=torch.zeros_like(counts))
    new = new._replace(is_suspect=(doubt > 0).unsqueeze(1).expand_as(new.is_suspect))

    window = latest(_joined(old, new), max(size, new.times.shape[1]))
    is_old = before_pause(window.frame_times, window.weights > 0)
    window = window._replace(weights=window.weights * ~is_old)
    return Advanced(window, has_changed | is_old.any(1), doubt)


def _joined(old: Window, new: Window) -> Window:
    def joined(first: Tensor, second: Tensor, dim: int) -> Tensor:
        n = max(len(first), len(second))
        return torch.cat([each.expand(n, *each.shape[1:]) for each in (first, second)], dim)

    by_setting = (joined(first, second, 1) for first, second in zip(old[3:], new[3:], strict=True))
    return Window(joined(old.Y, new.Y, 2), new.X, joined(old.Theta, new.Theta, 2), *by_setting)


def _missed_share(prediction: Prediction, old: Measurement, frame: Measurement) -> Tensor:
    """Return the share (n,) of a frame's signal that its prediction misses. It is zero unless a
    prediction with a low forecast has missed badly."""
    assert old.times is not None
    assert frame.times is not None
    frame, then = despread(frame), old.times.amax(1, keepdim=True)
    last = ChannelEstimate(None, None, direct=prediction.direct, _motion=prediction.motion)
    counted = frame.each_weight()[:, None, :, None, None] > 0
    Y, predicted = (kron.widen(each) * counted for each in (frame.Y, frame.fitted(last, then)))
    count = counted.flatten(1).sum(1) * frame.Y[0, :, 0].numel()
    # `noise_var` is that of a setting with the window's mean weight.
    mean_weight = old.each_weight().sum(1) / (old.each_weight() > 0).sum(1)
    inverse_weights = frame.each_weight().reciprocal().where(frame.each_weight() > 0, 0)
    noise = frame.Y[0, :, 0].numel() * mean_weight * inverse_weights.sum(1) * prediction.noise_var
    # The noise's energy may exceed its estimate by a fifth, and by four standard deviations.
    missed = kron.energy(Y - predicted) - noise * (1.2 + 4 * count.rsqrt())
    signal = (kron.energy(Y) - noise).maximum(kron.energy(predicted))
    share = kron.divide(missed, signal)

    lag = (frame.times.amax(1) - then[:, 0]).expand(len(frame))  # type: ignore[union-attr]
    expected = prediction.motion.forecast(prediction.predicted_nmse, lag, old.duration)
    has_failed = (expected < FAILED) & (share > (5 * expected).clamp(FAILED, 0.8))
    return share.clamp_max(1).where(has_failed, 0)
