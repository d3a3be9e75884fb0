"""Following a user who moves, from frame to frame."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.batch import as_tensor, working_dtype
from krosbl_torch.core.errors import require, require_choice, require_count
from krosbl_torch.estimation.call import estimate_channel
from krosbl_torch.models.network import ChannelEstimator, lower_forecast
from krosbl_torch.models.registry import Part, load_part
from krosbl_torch.models.spectra import carry
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.wiring import MATRICES
from krosbl_torch.result import ChannelEstimate

_LINK = ["irs_shape", "ms_shape", "bs_shape", "spacing", "direct", "combiner", "frequencies"]
_LINK += ["shared_link", "theta_as"]
_AFRESH, _BOTH_LINKS, _USER = range(3)  # what a frame fits
_STRETCH = 2.5  # times by which the window's duration may change before its shifts are laid anew
_SURPRISE = 0.3  # the least share of a frame that the prediction misses after a sudden change


class Tracker:
    """Follows users who move, from the pilots of each new frame.

    It keeps the latest settings and what it has learned of both links, so every frame costs the
    same. A user whose pilots suddenly defy the prediction is started afresh. It works in single
    precision, passes no gradients, and leaves any doubt to `predicted_nmse`.

    Args:
        window: how many of the latest settings to fit. They should span several frames.
        spectra: the spectrum layers, as a network, a name or a checkpoint's path.
        link: `estimate_channel`'s `irs_shape`, `ms_shape`, `bs_shape`, `spacing`, `direct`,
            `combiner`, `frequencies`, `shared_link` and `theta_as`.
    """

    def __init__(
        self, *, window: int = 96, spectra: Part = "unfolded-spectra", **link: Any
    ) -> None:
        require_count("window", window, 2)
        for name in link:
            require_choice("option of a Tracker", name, ("window", "spectra", *_LINK))
        require(link.get("theta_as") != MATRICES, 'a Tracker cannot take theta_as="matrices"')
        self._network = load_part("spectra", spectra, SpectrumNetwork)
        self._window, self._link = int(window), link
        self._last: ChannelEstimate | None = None
        self._schedule: Any = None

    @torch.no_grad()
    def update(
        self, Y: Any, X: Any, Theta: Any, times: Any, noise_var: Any = None, weights: Any = None
    ) -> ChannelEstimate:
        """Take the new settings only, and return the estimate at the latest time.

        The arguments are those of `estimate_channel`, and `times` may also be one number. Only
        K_I may differ from the last frame, and X must be the same. After an error nothing is kept.
        """
        require(times is not None, "a Tracker needs the times of the settings")
        times, shape = as_tensor("times", times), as_tensor("Y", Y).shape
        times = times if times.ndim or len(shape) < 3 else times.expand(shape[-3])
        frame = _Frame(self._network, self._window, self._last, self._schedule)
        given = {"times": times, "weights": weights, "diagnose": False, **self._link}
        found = estimate_channel(Y, X, Theta, noise_var, frame, **given)
        now, before = (tuple(each._batch) for each in (found, self._last or found))
        require(now == before, f"this frame has the batch axes {now}, and the last had {before}")
        self._last, self._schedule = found, frame.schedule
        return found


class _Frame(ChannelEstimator):
    """The method for one frame, which adds the earlier settings to the new ones.

    Its `schedule` holds, (n,) each, the window's settings and duration at the last fresh fit, and
    the share of the window that the station's link has not met.
    """

    despreads = False  # It keeps M pilots for every user, since their states must have one shape.

    def __init__(self, network: SpectrumNetwork, window: int, last: Any, schedule: Any) -> None:
        super().__init__()
        self.network, self.window, self.last, self.schedule = network, window, last, schedule

    def accept(self, new: Measurement) -> Measurement:
        require(len(new), "a Tracker needs at least one user")
        new = new.to(working_dtype(new.Y, is_complex=True))
        new = new.without(~new.Y.any((1, 3, 4)))  # even a whole frame can be lost
        if self.last is None:
            new = _joined(new, new, 0)
            self.schedule = (new.each_weight() > 0).sum(1), new.duration, 0 * new.duration
            return new
        _require_sequel(old := self.last._pilots, new)
        changed = _surprised(last := self.last._flat(), old, new)
        old = old.without(changed.unsqueeze(1).expand(-1, old.Y.shape[2]))
        pilots = _joined(old, new, max(self.window - new.Y.shape[2], 0))
        kept, duration = (pilots.each_weight() > 0).sum(1), pilots.duration
        (settings, then, unmet), carried = self.schedule, old.options.carried
        # A start from few settings can be a wrong one, which later frames would never undo.
        grown = (kept > settings) & (kept >= (2 * settings).clamp_max(self.window))
        stretched = (duration > _STRETCH * then) | (then > _STRETCH * duration)
        residual_var, noise_var = carried.variances[:, 0].unbind(1)
        astray = (last.predicted_nmse > _SURPRISE) & (residual_var > 4 * noise_var)
        afresh = pilots.most_in_group(changed | grown | stretched | astray)
        # The better the station's link is known, the longer it can wait: up to a whole window.
        unmet = (unmet + new.Y.shape[2] / pilots.Y.shape[2]).clamp_max(1)
        both = 2 * unmet >= carried.past.windows[:, 0].clamp_max(2)
        settings, then = kept.where(afresh, settings), duration.where(afresh, then)
        self.schedule = settings, then, unmet * ~(afresh | both)
        step = torch.where(afresh, _AFRESH, torch.where(both, _BOTH_LINKS, _USER))
        return pilots.assuming(carried=(carried, step, unmet))

    def estimate(self, pilots: Measurement) -> ChannelEstimate:
        def part(step: int, rows: Tensor | slice) -> ChannelEstimate:
            old, _, share = (some := pilots[rows]).options.carried
            if step != _AFRESH:
                return carry.onward(self.network, some, old, None if step == _USER else share)
            found = carry.afresh(self.network, some)
            return lower_forecast(some, found, old.past.windows[:, 0] > 1, at_the_same_station)

        def at_the_same_station(some: Measurement) -> ChannelEstimate:
            return carry.new_user(self.network, some, some.options.carried[0])

        pilots = despread(pilots).to(torch.complex64)
        if pilots.options.carried is None:
            return carry.afresh(self.network, pilots)
        return trees.by_key(part, pilots.options.carried[1])


def _joined(old: Measurement, new: Measurement, count: int) -> Measurement:
    """Put the last `count` old settings before the new ones, in copies of the caller's arrays."""

    def joined(first: Tensor, second: Tensor, dim: int) -> Tensor:
        first = first.narrow(dim, max(first.shape[dim] - count, 0), min(count, first.shape[dim]))
        n = max(len(first), len(second))
        return torch.cat([each.expand(n, *each.shape[1:]) for each in (first, second)], dim)

    weights = joined(old.each_weight(), new.each_weight(), 1)
    weights = weights + ~weights.any(1, keepdim=True)  # only zeros are left, and give no channel
    return replace(
        new,
        Y=joined(old.Y, new.Y, 2),
        X=new.X.clone(),
        Theta=joined(old.Theta, new.Theta, 2),
        times=joined(old.times, new.times, 1),  # type: ignore[arg-type]
        weights=None if (weights == 1).all() else weights,
    )


def _require_sequel(old: Any, new: Any) -> None:
    sizes = [(len(p), *(a.size for a in p.arrays), p.X.shape[2]) for p in (new, old)]
    require(
        sizes[0] == sizes[1],
        f"this frame has (users, L, M, B, K_P) = {sizes[0]}, and the last had {sizes[1]}: "
        "use a new Tracker",
    )
    require(
        (new.X - old.X).abs().max() <= 1e-5 * old.X.abs().max(),
        "X differs from the last frame's: a Tracker needs the same pilots in every frame",
    )
    step = float((new.times.amin(1) - old.times.amax(1)).min())
    require(step >= 0, f"times go back by {-step:g} from the last frame's latest")


def _surprised(last: ChannelEstimate, old: Any, new: Any) -> Tensor:
    """Return where (n,) the new pilots are far from a prediction that claimed to be good."""
    new = despread(new)
    latest, counted = old.times.amax(1, keepdim=True), new.each_weight()[:, None, :, None, None] > 0
    Y, predicted = (kron.widen(each) * counted for each in (new.Y, new.fitted(last, latest)))
    count = counted.flatten(1).sum(1) * new.Y[0, :, 0].numel()
    noise = count * last.noise_var.double()
    missed = kron.energy(Y - predicted) - noise * (1.2 + 4 * count.rsqrt())
    signal = (kron.energy(Y) - noise).maximum(kron.energy(predicted))
    lag = (new.times.amax(1) - latest[:, 0]).expand(len(new))
    expected = last._motion.forecast(last.predicted_nmse, lag, old.duration)
    return (expected < _SURPRISE) & (missed > (5 * expected).clamp(_SURPRISE, 0.8) * signal)
