"""Simulated pilots and combiners that change with the setting, against loops in NumPy."""

import math
import random

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, simulate
from krosbl_torch.core.streams import seeded
from krosbl_torch.simulation import survey
from krosbl_torch.simulation.scenario import Scenario
from krosbl_torch.simulation.survey_radios import radio_keys

SMALL = {"irs_shape": (2, 4), "ms_shape": 3, "bs_shape": 4, "K_I": 12, "K_P": 2, "angles": "sparse"}
PILOTS, COMBINER = {"x_as": "per_setting"}, {"combiner_as": "per_setting", "rf_chains": 2}
SCHEDULES = {"pilots": PILOTS | {"rf_chains": 2}, "combiner": COMBINER, "both": PILOTS | COMBINER}
EFFECTS = {
    "band": {"subcarriers": 2, "direct_db": 0, "users": 2},
    "frames": {"frames": 3, "speed": 0.2, "direct_db": 0},
}


@pytest.mark.parametrize("effects", EFFECTS.values(), ids=EFFECTS)
@pytest.mark.parametrize("schedule", SCHEDULES.values(), ids=SCHEDULES)
def test_each_setting_obeys_the_link_equation(schedule, effects):
    link = simulate(2, math.inf, **SMALL | schedule | effects)
    assert link.X.shape == ((2, 12, 3, 2) if "x_as" in schedule else (2, 3, 2))
    assert link.combiner.shape == ((12, 2, 4) if "combiner_as" in schedule else (2, 4))
    assert {"x_as", "combiner_as"} & link.surface.keys() == schedule.keys() - {"rf_chains"}
    for n, k in np.ndindex(2, 12):
        cascaded = link.cascaded if link.times is None else link.cascaded_at(int(link.times[k]))
        H = (cascaded[n] @ link.Theta[n, :, k]).unflatten(-1, (3, 4)).mT + link.direct[n]
        X = link.X[n, k] if "x_as" in schedule else link.X[n]
        W = link.combiner[k] if "combiner_as" in schedule else link.combiner
        assert np.allclose(link.Y[n, ..., k, :, :], W @ H @ X)


def test_the_beams_are_new_random_phases_and_the_noise_enters_at_the_antennas():
    keys = SMALL | PILOTS | {"K_I": 400}
    link, digital = simulate(2, 10, **keys | COMBINER), simulate(2, 10, **keys)
    assert torch.allclose(link.Y, link.combiner @ digital.Y)
    for beams, antennas in ((link.X[0], 3), (link.combiner, 4)):
        assert np.allclose(beams.abs(), antennas**-0.5)
        assert beams.mean(0).abs().max() < 0.1
    power = simulate(2, math.inf, **keys).Y.abs().square().mean((1, 2, 3))
    assert torch.allclose(power, 10 * link.noise_var)
    fixed = simulate(2, 10, **SMALL | {"K_I": 400})
    assert torch.equal(fixed.cascaded, link.cascaded)
    assert torch.equal(fixed.Theta, link.Theta)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"x_as": "each"}, "per_setting"),
        ({"combiner_as": "per_setting"}, "needs rf_chains"),
        (PILOTS | {"group_size": 2}, "x_as cannot be simulated with group_size"),
        (COMBINER | {"mutual_coupling": "isotropic"}, "with mutual_coupling"),
        (COMBINER | {"y_as": "power"}, "y_as cannot be simulated with combiner_as"),
    ],
)
def test_what_a_schedule_rules_out_is_refused(keys, message):
    with pytest.raises(KroSBLError, match=message):
        simulate(**SMALL | keys)


def test_the_survey_of_radios_draws_scenarios_that_can_lose_a_direct_path():
    scheduled = 0
    for index in range(60):
        rng, generator = random.Random(index), seeded(1, "train", index)
        scenario = Scenario.synthetic("key", radio_keys(rng))
        draw = survey.varied(scenario.draw(scenario.users, generator), rng, generator, True)
        Y, (_, M, B) = draw.at(10).Y, (array.size for array in scenario.arrays)
        assert Y.isfinite().all()
        if scenario.surface.schedule_keys:
            scheduled += 1
            assert Y.shape[-3:].numel() >= 1.5 * M * B
            assert Y[0].numel() < 600
        else:
            assert scenario.K_P < M or 2 <= scenario.rf_chains <= B / 2
    assert 15 < scheduled < 40
