"""One call on pilots whose times have a pause, such as a log of several bursts.

No model of motion can follow a channel through a long pause. Three fits are therefore compared:

1. that of the last burst alone;
2. that of all settings, which is right if the user has hardly moved;
3. for `auto`, that of the last burst, started from the station's link and the user's directions
   that the burst before it gave. This is how the `Tracker` goes on after a pause.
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
from krosbl_torch.models.registry import shipped
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.motion import before_pause
from krosbl_torch.result import ChannelEstimate

# The fields that the third fit replaces. The noise variance and the reports stay `auto`'s.
_OF_A_FIT = (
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
    method: Method, pilots: Measurement, dtype: torch.dtype, progress: bool = False
) -> ChannelEstimate:
    """Like `pipeline.run`, but allow for pauses in the times."""
    whole = pipeline.run(method, pilots, dtype, progress)
    if pilots.times is None or not len(pilots) or isinstance(method.module, Follower):
        return whole
    if whole._motion is None:  # the caller refuses a method that takes no times
        return whole
    pilots = pilots.without(pilots.lost_settings())
    is_old = _before_pause(pilots)

    def of_last_burst(rows: Tensor) -> tuple[ChannelEstimate, Tensor]:
        burst, of_all = pilots[rows].without(is_old[rows]), trees.take(whole, rows)
        found = run(method, burst, dtype)
        if {PATHS, SPECTRA} <= set(found.candidates or ()) and not pilots.model_arguments:
            found = _informed(method, pilots[rows], is_old[rows], found, dtype)
        with torch.no_grad():
            is_refuted = _distance(burst, of_all, found) > found.predicted_nmse
        is_better = is_refuted | (found.predicted_nmse < of_all.predicted_nmse)
        return found, burst.most_in_group(is_better)

    return trees.keep_better(whole, pilots.most_in_group(is_old.any(1)), of_last_burst)


def _before_pause(pilots: Measurement) -> Tensor:
    """Mark the settings (n, K_I) that were sent before the longest pauses."""
    assert pilots.times is not None
    counts = pilots.each_weight() > 0
    return before_pause(pilots.times.expand_as(counts), counts)


def _distance(pilots: Measurement, first: ChannelEstimate, second: ChannelEstimate) -> Tensor:
    """Return the squared distance (n,) between the pilots that two estimates predict, over the
    energy of those that the second predicts through the surface."""
    counts = pilots.each_weight()[:, None, :, None, None] > 0
    pilots = pilots.to(first.cascaded.dtype)
    apart = kron.widen(pilots.fitted(first) - pilots.fitted(second)) * counts
    reflected = kron.widen(pilots.fitted(replace(second, direct=None))) * counts
    return kron.divide(kron.energy(apart), kron.energy(reflected))


@torch.no_grad()
def _informed(
    method: Method, pilots: Measurement, is_old: Tensor, alone: ChannelEstimate, dtype: torch.dtype
) -> ChannelEstimate:
    """Make the third fit where the burst before the pause is at least as long as the last one.
    Return it where it has a lower forecast than the last burst `alone`."""
    assert pilots.times is not None
    end = pilots.times.where(is_old, -torch.inf).amax(1, keepdim=True)
    end = end.where(is_old.any(1, keepdim=True), pilots.times.amax(1, keepdim=True))
    earlier = replace(pilots, times=pilots.times.minimum(end)).without(pilots.times > end)
    earlier, last = earlier.without(_before_pause(earlier)), pilots.without(is_old)
    is_long = (earlier.each_weight() > 0).sum(1) >= (last.each_weight() > 0).sum(1)
    networks = method.network(PathNetwork, PATHS), method.network(SpectrumNetwork, SPECTRA)
    follower = find_method(Follower(*networks, shipped("judge"))).bind()

    def attempt(rows: Tensor) -> tuple[list[Any], Tensor]:
        learned = pipeline.run(follower, earlier[rows], dtype)._state
        found = pipeline.run(
            follower, last[rows].assuming(carried=Task.after_pause(learned)), dtype
        )
        gain = pilots.grouped(alone.predicted_nmse[rows] - found.predicted_nmse).sum(1)
        return _fields(found), (gain > 0).repeat_interleave(pilots.users)

    fields = trees.keep_better(_fields(alone), pilots.most_in_group(is_long), attempt)
    return replace(alone, **dict(zip(_OF_A_FIT, fields, strict=True)))


def _fields(estimate: ChannelEstimate) -> list[Any]:
    return [getattr(estimate, name) for name in _OF_A_FIT]
