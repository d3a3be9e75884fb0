"""The tracker on rich and on sparse links, through bad frames, and when it is stored."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

from krosbl_torch import (
    KroSBLError,
    PathNetwork,
    SpectrumNetwork,
    Tracker,
    estimate_channel,
    nmse,
    simulate,
)
from tests.estimation.tracking.walks import Radio, Walk, frames

DATA = Path(__file__).parent / "data"


def test_a_tracker_follows_two_users_and_starts_one_afresh():
    radio, tracker, errors = Radio(), Tracker(window=24), []
    found = tracker.update(*radio.send(radio.random(12), 0), 0)
    for frame in range(1, 20):
        if frame == 14:
            radio.H_ms[1] = Radio(1).H_ms[1] * radio.H_ms[1].norm() / Radio(1).H_ms[1].norm()
        found = tracker.update(*radio.send(found.next_settings(4, 2, frame), frame), frame)
        errors.append(nmse(found.cascaded, radio.channel(frame)))
        if frame in (
            14,
            15,
        ):  # the first frame after the change is left out, the second confirms it
            counts = found._measurement.is_used().sum(1).tolist()
            assert counts == [24, 20 if frame == 14 else 8]
            assert found.predicted_nmse[1] > errors[-1][1] / 4
    assert errors[12].max() < 0.01
    assert errors[-1].max() < 0.02
    assert found._measurement.Y.shape[2] == 24


def test_a_tracker_predicts_through_a_lost_frame_and_admits_a_lost_window():
    radio, tracker = Radio(), Tracker(window=32)
    for frame in range(9):
        Y, X, Theta = radio.send(radio.random(8), frame)
        Y[1] *= frame < 5
        found = tracker.update(Y, X, Theta, frame)
        if frame == 5:
            assert nmse(found.cascaded, radio.channel(frame)).max() < 0.05
    assert not found.cascaded[1].any()
    assert found.predicted_nmse[1] == 1
    assert nmse(found.cascaded, radio.channel(8))[0] < 0.02


def test_a_tracker_refuses_a_frame_that_does_not_follow_and_stays_as_it_was():
    radio, trackers = Radio(), (Tracker(), Tracker())
    first, (Y, X, Theta) = (radio.send(radio.random(count), 0) for count in (4, 2))
    for tracker in trackers:
        tracker.update(*first, 5)
    for frame, cause in [
        ((Y, X, Theta, 4), "times go back by 1"),
        ((Y[:, :, :3], X, Theta, 5), r"\(2, 32, 2, 3, 2\), and the last had"),
        ((Y[None], X, Theta, 5), "batch axes"),
        ((Y, -X, Theta, 5), "X differs"),
        ((Y * math.nan, X, Theta, 5), "NaN"),
    ]:
        with pytest.raises(KroSBLError, match=cause):
            trackers[0].update(*frame)
    assert torch.equal(*(tracker.update(Y, X, Theta, 5).cascaded for tracker in trackers))


def test_a_few_fast_paths_are_tracked_as_well_as_by_one_call_and_have_their_dopplers():
    walk, tracker = Walk(frames(8), speed=0.2), Tracker(window=48)
    found = [tracker.update(*walk.frame(index)) for index in range(8)][-1]
    one_call = estimate_channel(walk.Y[:, 16:], walk.X, walk.Theta[:, 16:], times=walk.times[16:])
    assert walk.error_db(found)[0] < min(walk.error_db(one_call)[0] + 3, -27)
    for estimate in (found, one_call):
        misses = abs(estimate.paths.dopplers[:, :2, None] - walk.dopplers[:, None]).min(2)
        assert np.median(misses) < 0.002
    assert found.next_settings(2, time=8).shape == (4, 16, 2)
    assert estimate_channel(*walk.frame(0)[:3], diagnose=False).paths.dopplers is None


def test_a_burst_a_lost_frame_and_a_pause_do_little_harm_and_the_forecast_holds():
    times = frames(12) + 1e4 * (frames(12) >= 10)
    walk, tracker = Walk(times), Tracker(window=48)
    walk.Y[:, times == 6] += 10 * walk.Y.std() * walk.noise(4, 8, 4, 2)
    walk.Y[:, times == 8] = np.nan
    for index in range(12):
        found = tracker.update(*walk.frame(index), weights=np.full(8, index != 8, float))
        error, over_forecast = walk.error_db(found, index)
        assert over_forecast < 6
        assert error < -20 or index < 3


def test_after_a_time_in_the_future_the_tracker_goes_on_from_a_restart():
    walk, tracker = Walk(frames(6)), Tracker(direct=False)
    for index in range(5):
        tracker.update(*walk.frame(index)[:3], 1e9 if index == 4 else index)
    with pytest.raises(KroSBLError, match=r"call restart\(\)"):
        tracker.update(*walk.frame(5))
    tracker.restart()
    loaded = Tracker(direct=False)
    loaded.load_state_dict(tracker.state_dict())
    assert walk.error_db(loaded.update(*walk.frame(5)), 5)[0] < -20


@pytest.mark.parametrize("spectra", ["unfolded-spectra", "spectra"])
def test_a_tracker_that_is_saved_and_loaded_gives_the_same_next_answers(spectra, tmp_path):
    radio, (saved, loaded) = Radio(), (Tracker(window=24, spectra=spectra) for _ in range(2))
    loaded.load_state_dict(saved.state_dict())
    for frame in range(4):
        saved.update(*radio.send(radio.random(8), frame), frame)
    np.savez(tmp_path / "state.npz", **saved.state_dict())
    with np.load(tmp_path / "state.npz", allow_pickle=False) as stored:
        loaded.load_state_dict(stored)
    for frame in (4, 5):
        pilots = radio.send(radio.random(8), frame)
        first, second = (tracker.update(*pilots, frame) for tracker in (saved, loaded))
        assert torch.equal(first.cascaded, second.cascaded)
        assert torch.equal(first.predicted_nmse, second.predicted_nmse)


def test_a_state_of_format_1_goes_on_and_a_damaged_one_is_refused():
    walk, tracker = Walk(frames(6)), Tracker()
    with np.load(DATA / "tracker_v1.npz") as file:  # It has had the first five frames.
        stored = dict(file)
    for damaged, cause in [
        ({}, "no key 'format_version'"),
        (stored | {"format_version": 2}, "upgrade"),
        ({k: v for k, v in stored.items() if k != "window.times"}, "lacks the key 'window.times'"),
        (stored | {"window.Y": stored["window.Y"] * np.nan}, "holds NaN"),
    ]:
        with pytest.raises(KroSBLError, match=cause):
            tracker.load_state_dict(damaged)
    tracker.load_state_dict(stored)
    assert walk.error_db(tracker.update(*walk.frame(5)), 5)[0] < -27

    planar = Tracker(irs_shape=(4, 4))
    planar.load_state_dict(stored)
    with pytest.raises(KroSBLError, match="other shapes"):
        planar.update(*walk.frame(5))


def test_a_lost_first_frame_and_two_jammed_frames_with_low_weights_do_no_harm():
    walk, tracker = Walk(frames(7)), Tracker(direct=False)
    is_jammed = np.isin(walk.times, (4, 5))
    walk.Y[:, is_jammed] += 10 * walk.Y.std() * walk.noise(4, 16, 4, 2)
    walk.Y[:, :8] = 0
    for index, weights in enumerate(np.where(is_jammed, 1e-4, 1).reshape(7, 8)):
        found = tracker.update(*walk.frame(index), weights=weights)
        assert walk.error_db(found, index)[0] < -15 or index == 0


def test_networks_of_one_layer_can_track():
    walk, tracker = Walk(frames(2)), Tracker(spectra=SpectrumNetwork(1), paths=PathNetwork(1))
    found = [tracker.update(*walk.frame(index)) for index in range(2)][-1]
    assert walk.error_db(found)[0] < 0
    assert found.next_settings(1).shape == (4, 16, 1)


def test_directions_that_a_combiner_leaves_open_show_in_the_forecast():
    link = simulate(4, irs_shape=16, K_I=32, frames=4, speed=0.05, rf_chains=4)
    tracker = Tracker(combiner=link.combiner, direct=False)
    for frame in range(4):
        new = link.times == frame
        found = tracker.update(link.Y[:, new], link.X, link.Theta[..., new], frame)
    is_useless = nmse(found.cascaded, link.cascaded) > 0.2
    assert is_useless.any()
    assert found.predicted_nmse[is_useless].median() > 0.1
