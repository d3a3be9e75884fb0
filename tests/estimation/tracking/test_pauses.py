"""One call on times with pauses, and with stamps that are far from all others."""

import copy

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, KroSBLWarning, estimate_channel
from krosbl_torch.models.registry import shipped
from krosbl_torch.physics.motion import before_pause
from tests.estimation.tracking.walks import Walk, frames
from tests.warned import undiagnosed


@pytest.mark.parametrize(
    ("times", "old"),
    [
        ([0, 1, 2, 3], []),
        ([0, 0, 500, 500], []),  # two frames
        ([0, 1, 2, 9, 10], []),  # a few frames were lost
        ([0, 1, 2, 500, 501], [0, 1, 2]),
        ([501, 0, 500, 502], [1]),
        ([0, 1, 500, 501, 1000, 1001], [0, 1, 2, 3]),
        ([0, 1, 1e6, 1e6 + 1, 1e6 + 100, 1e6 + 101], [0, 1]),  # only the longest kind counts
        ([5], []),
    ],
)
def test_pauses_are_found(times, old):
    times = torch.tensor([times], dtype=torch.float64)
    assert before_pause(times, torch.ones_like(times).bool())[0].nonzero().flatten().tolist() == old


def fitted(walk, first=0, **options):
    kept = slice(8 * first, None)
    given = walk.Y[:, kept], walk.X, walk.Theta[:, kept]
    return undiagnosed(*given, times=walk.times[kept], direct=False, **options)


@pytest.mark.parametrize("method", ["auto", "unfolded-spectra"])
def test_settings_before_a_pause_do_no_harm(method):
    walk = Walk(frames(8) + 1e4 * (frames(8) > 3))
    error, over_forecast = walk.error_db(fitted(walk, method=method))
    assert error < walk.error_db(fitted(walk, 4, method=method))[0] + 1.5
    assert over_forecast < 6


def test_settings_before_a_pause_help_a_short_burst_and_a_user_who_stands_still():
    times = np.append(frames(6), [1e4] * 4)  # Four settings are too few to find the paths.
    for speed, wanted_db in ((0.05, -20), (0, -30)):
        walk = Walk(times, speed)
        assert walk.error_db(fitted(walk))[0] < wanted_db < -12 < walk.error_db(fitted(walk, 6))[0]


def test_the_fit_that_continues_an_earlier_burst_uses_the_callers_referee():
    own, calls = copy.deepcopy(shipped("judge")), []
    walk = Walk(np.append(frames(2), [1e4] * 4))
    with shipped("judge").register_forward_hook(lambda *_: calls.append("shipped")):
        fitted(walk, judge=own)
    assert not calls


def test_one_stamp_in_the_past_does_no_harm_and_one_in_the_future_is_named():
    walk = Walk(frames(5))
    given, is_wrong = (walk.Y, walk.X, walk.Theta), np.arange(40) == 20
    found = undiagnosed(*given, times=np.where(is_wrong, 0, 1.7e9 + walk.times), direct=False)
    assert walk.error_db(found)[0] < -26
    with pytest.warns(KroSBLWarning, match="latest of times lies far after"):
        estimate_channel(walk.Y[0], *given[1:], times=np.where(is_wrong, 1.7e9, walk.times))


def test_too_many_settings_with_times_are_sent_to_the_tracker():
    Y, Theta = np.ones((30_000, 1, 1)), np.ones((2, 30_000))
    with pytest.raises(KroSBLError, match="Tracker"):
        estimate_channel(Y, np.eye(1), Theta, times=np.arange(30_000))
