"""A bad answer gets one warning that names its cause, and a good one gets none."""

import math
import warnings
from dataclasses import replace

import pytest
import torch

from krosbl_torch import KroSBLWarning, estimate_channel, nmse
from krosbl_torch.core.streams import seeded
from krosbl_torch.estimation.diagnosis.case import Case
from krosbl_torch.estimation.diagnosis.warning import warn_if_doubtful
from krosbl_torch.estimation.methods import METHODS
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.physics import codes
from krosbl_torch.physics.aliasing import aliasing_error
from krosbl_torch.physics.arguments import checked_measurement
from krosbl_torch.physics.arrays import Array
from tests.helpers import distance

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")

SMALL = {"irs_shape": (4, 8), "ms_shape": 2, "bs_shape": 6, "K_I": 16, "K_P": 2, "pilots": "dft"}
SMALL |= {"angles": "continuous", "P_ms": 2, "P_bs": 2}
STATES = torch.randint(4, (32, 16), generator=seeded(0, "test"))


def small(snr_db=25, Theta=None, count=1, **keys):
    draw = load_scenario(SMALL | keys).draw(count, seeded(0, "test"))
    return (draw if Theta is None else draw.sending(draw.X[0], Theta)).at(snr_db)


def heard(drawn, Theta=None, **arguments):
    """Return the estimate and its warnings."""
    Theta = drawn.Theta if Theta is None else Theta
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Y = drawn.Y.cfloat()
        found = estimate_channel(Y, drawn.X, Theta, **{"irs_shape": (4, 8)} | arguments)
    return found, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("keys", "arguments"),
    [
        ({}, {}),
        ({"direct_db": 10}, {}),
        ({}, {"direct": False}),
        ({}, {"method": "unfolded-fine"}),
        ({"angles": "grid", "irs_shape": 32}, {"method": "unfolded", "irs_shape": 32}),
        ({"K_I": 64}, {"method": "ls"}),
        ({"K_I": 64}, {"method": "als"}),
    ],
)
def test_a_good_answer_is_silent(keys, arguments):
    drawn = small(**keys)
    found, messages = heard(drawn, **arguments)
    assert nmse(found.cascaded, drawn.cascaded).max() < 0.03
    assert messages == []


@pytest.mark.parametrize(
    ("keys", "arguments", "cure"),
    [
        ({"snr_db": -15}, {}, "too little power"),
        ({"K_I": 5, "P_ms": 6}, {}, "more surface settings"),
        ({"K_P": 1}, {}, "pilots of full rank"),
        ({"P_ms": 4}, {"irs_shape": (8, 4)}, "irs_shape=(4, 8)"),
        ({"irs_shape": (8, 8), "P_ms": 3}, {"irs_shape": None}, "irs_shape=(8, 8)"),
        ({"direct_db": 10}, {"direct": False}, "direct=True"),
        ({"direct_db": 10}, {"method": "unfolded-fine"}, "direct=True"),
        ({"irs_shape": 64}, {"method": "unfolded", "irs_shape": 64}, "off this method's grid"),
        ({"irs_shape": 64}, {"method": "omp", "irs_shape": 64}, "off this method's grid"),
        ({}, {"method": "ls"}, 'method="auto"'),
        ({"count": 2}, {"shared_link": True}, "shared_link=False"),
        (
            {"irs_shape": 128, "near_field": True, "distance": (3, 4), "P_ms": 1, "P_bs": 1},
            {"irs_shape": 128, "near_field": False},
            "near_field=True",
        ),
    ],
)
def test_a_bad_answer_names_its_cure(keys, arguments, cure):
    drawn = small(**keys)
    found, (message,) = heard(drawn, **arguments)
    assert nmse(found.cascaded, drawn.cascaded).max() > 0.1
    assert cure in message


def test_grouped_elements_are_admitted_and_still_predict_grouped_settings():
    pairs = (1j**STATES)[::2].repeat_interleave(2, 0)
    drawn = small(Theta=pairs)
    found, (message,) = heard(drawn)
    assert "aliased" in message
    assert found.predicted_nmse.min() > 0.5
    new = pairs[:, 0].roll(2).cdouble()
    assert distance(found.cascaded.cdouble() @ new, drawn.cascaded @ new) < 0.1


@pytest.mark.parametrize(
    ("reading", "code"),
    [
        ("bits", STATES % 2),
        ("states", STATES),
        ("degrees", 180.0 * (STATES % 2)),
        ("degrees", 90.0 * (STATES - 1)),
        ("radians", math.pi / 2 * STATES),
    ],
)
def test_a_code_is_named(reading, code):
    drawn = small(Theta=codes.decode(code, reading))
    found, (message,) = heard(drawn, code, method="paths")
    assert f'theta_as="{reading}"' in message
    assert found.predicted_nmse.min() >= 0.5


def test_a_direct_path_that_was_denied_is_named_though_the_fit_looks_good():
    drawn = small(direct_db=0)
    pilots = checked_measurement(*drawn[:4], [(4, 8), None, None], 0.5, direct=False)[0]
    absorbed = estimate_channel(*drawn[:3], irs_shape=(4, 8))
    constant = (drawn.direct.mT.flatten(1).unsqueeze(2) * torch.ones(16)) @ drawn.Theta.pinverse()
    absorbed = replace(absorbed, cascaded=absorbed.cascaded + constant, direct=0 * absorbed.direct)
    with pytest.warns(KroSBLWarning, match="direct=True"):
        warn_if_doubtful(METHODS["auto"].bind(), pilots, absorbed, True)


def test_on_off_settings_can_be_vouched_for():
    drawn = small(35, Theta=(STATES % 2).double())
    found, messages = heard(drawn, theta_as="coefficients")
    assert messages == []
    assert nmse(found.cascaded, drawn.cascaded).max() < 0.03
    for plain in (torch.eye(4), 1 - 2 * torch.eye(4), torch.ones(4, 4), STATES / 3, 1j**STATES):
        assert not codes.looks_coded(plain[None])


def test_aliasing_by_hand():
    def error(sensing, snr):
        snr = torch.tensor([snr], dtype=torch.float64)
        return aliasing_error(Array((sensing.shape[1],)), sensing[None].cdouble(), snr).item()

    # One setting makes all responses parallel. Of two elements' four directions, only the
    # opposite one is distinct, and it is orthogonal.
    assert error(torch.tensor([[1, 0]]), 100) == pytest.approx(1, abs=0.01)
    assert error(torch.eye(2), 4) == pytest.approx(math.erfc(1), rel=1e-4)
    assert error(torch.fft.fft(torch.eye(64))[:16], 500) > 0.5
    assert error(1j**STATES.T, 500) < 1e-6


def test_ignored_warnings_cost_no_second_fit(monkeypatch):
    monkeypatch.setattr(Case, "fit", lambda *_: pytest.fail("fitted again"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KroSBLWarning)
        assert estimate_channel(*small()[:3], method="ls").predicted_nmse.min() > 0.4
