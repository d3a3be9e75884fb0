"""Users who move: the link's equation in each frame, and the Doppler shifts of each model."""

import math

import numpy as np
import pytest
import scipy.special
import torch

from krosbl_torch import KroSBLError, simulate
from krosbl_torch.core.streams import seeded
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.simulation.scenario import measurement_of
from tests.helpers import distance

SMALL = {"irs_shape": (3, 4), "ms_shape": 2, "bs_shape": 4, "K_I": 6, "K_P": 3}
MOVING = {"frames": 3, "speed": 0.1}
EFFECTS = {"subcarriers": 2, "near_field": True, "direct_db": 0, "users": 2, "phase_error_deg": 9}


def walks(count, **keys):
    scenario = load_scenario(SMALL | {"ms_shape": 1, "K_I": 1} | keys)
    return scenario.draw(count, seeded(0, "test")).channels.walk.flatten(2)


@pytest.mark.parametrize("angles", ["grid", "clustered", "rich", "rician"])
@pytest.mark.parametrize(
    "keys", [{}, EFFECTS, {"subcarriers": 2, "squint": False, "ms_shape": (2, 2)}]
)
def test_a_walk_ends_at_the_still_channel_of_its_seed(angles, keys):
    still, moving = (simulate(2, angles=angles, **SMALL | keys | more) for more in ({}, MOVING))
    assert distance(moving.cascaded, still.cascaded) < 1e-6
    assert distance(moving.Y[..., 4:, :, :], still.Y[..., 4:, :, :]) < 1e-6
    assert distance(moving.cascaded_at(0), still.cascaded) > 0.05
    assert still.times is None


@pytest.mark.parametrize(("K_I", "times"), [(6, [0, 0, 1, 1, 2, 2]), (4, [0, 1, 2, 2]), (1, [2])])
def test_each_setting_meets_the_channel_of_its_frame(K_I, times):
    drawn = simulate(2, math.inf, angles="clustered", direct_db=0, **SMALL | MOVING | {"K_I": K_I})
    Y, X, Theta, _, _ = drawn
    assert drawn.times.tolist() == times
    for k, frame in enumerate(times):
        ends = (drawn.cascaded_at(frame) @ Theta[..., k, None]).view(2, 2, 4).mT
        assert distance(Y[:, k], (ends + drawn.direct) @ X) < 1e-12


def test_a_frame_answers_chosen_settings_with_the_noise_of_the_whole_walk():
    scenario = load_scenario(SMALL | MOVING)
    draw = scenario.draw(3, seeded(0, "test")).head(2)
    whole, own, off = (d.at(10) for d in (draw, draw.frame(1), draw.frame(1, torch.zeros(12, 2))))
    assert distance(own.Y, whole.Y[:, 2:4]) < 1e-12
    assert own.cascaded.equal(whole.cascaded_at(1))
    assert distance(off.Y, whole.Y[:, 2:4] - draw.at(math.inf).Y[:, 2:4]) < 1e-12
    assert measurement_of(own, scenario, True).times.tolist() == [[1, 1]]


def test_one_path_turns_by_the_cosine_to_a_heading_in_any_direction():
    walk = walks(2000, angles="continuous", P_ms=1, **MOVING)
    cosines = (walk[:, 1:, 0] / walk[:, :-1, 0]).angle() / (2 * math.pi * 0.1)
    assert distance(cosines[:, 0], cosines[:, 1]) < 1e-9
    assert distance(cosines[:, 0].sort().values, torch.linspace(-1, 1, 2000)) < 0.05


@pytest.mark.parametrize("speed", [0, 0.15])
def test_rayleigh_fading_has_clarkes_correlation(speed):
    walk = walks(50, angles="rayleigh", irs_shape=200, frames=5, speed=speed)
    lags = np.subtract.outer(range(5), range(5))
    assert (
        distance((walk @ walk.mH).mean(0) / 200, scipy.special.j0(2 * np.pi * speed * lags)) < 0.03
    )


def test_a_range_gives_each_user_a_speed():
    walk = walks(40, angles="rayleigh", irs_shape=500, frames=2, speed=[0.01, 0.03])
    speeds = walk.diff(dim=1).abs().square().mean((1, 2)).sqrt() / (2**0.5 * math.pi)
    assert [speeds.min(), speeds.max()] == pytest.approx([0.01, 0.03], abs=0.003)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"speed": 0.1}, "speed needs frames"),
        ({"frames": 2.5}, "frames"),
        ({"frames": 2, "speed": -1}, "speed"),
        ({"frames": 2, "speed": [0.2, 0.1]}, "speed"),
        ({"frames": 2}, "frame must"),
        ({}, "needs a simulation with frames"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(KroSBLError, match=message):
        simulate(**SMALL | keys).cascaded_at(2)


def test_a_files_channels_cannot_move(tmp_path):
    np.savez(path := tmp_path / "links.npz", H_bs=np.ones((2, 4, 5)), H_ms=np.ones((2, 5, 3)))
    with pytest.raises(KroSBLError, match="cannot move"):
        load_scenario({"path": path} | MOVING)
