"""Pilots as a radio records them are estimated with the right option, and named without it."""

import math

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, KroSBLWarning, estimate_channel, simulate
from krosbl_torch.estimation.drift.gains import Gains, offsets_of, refitted
from krosbl_torch.evaluation import compare
from tests.helpers import distance, up_to_a_factor_db
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error")

LINK = {"angles": "continuous", "P_ms": 2, "P_bs": 2, "irs_shape": 32, "ms_shape": 2, "K_P": 2}
LINK |= {"bs_shape": 6, "K_I": 24, "pilots": "dft", "settings": "two-bit"}
SCALAR = LINK | {"ms_shape": 1, "bs_shape": 1, "K_P": 1, "K_I": 64, "P_bs": 1, "irs_shape": 16}


def estimate(link, **options):
    return estimate_channel(link.Y.cfloat(), *link[1:3], frequencies=link.frequencies, **options)


@pytest.mark.parametrize(
    ("fault", "drift"),
    [
        ({"frequency_offset_deg": 8}, "phase"),
        ({"phase_noise_deg": 180, "K_I": 32}, "phase"),
        ({"gain_noise_db": 2, "direct_db": 10}, "gain"),
        ({"gain_noise_db": 3, "phase_noise_deg": 30, "angles": "clustered", "K_I": 40}, "gain"),
        ({"timing_noise": 5e-9, "subcarriers": 4}, "phase"),
    ],
)
def test_drift_is_named_and_undone(fault, drift):
    link = simulate(2, 20, **LINK | fault)
    with pytest.warns(KroSBLWarning, match=f'drift="{drift}"'):
        estimate(link)
    found = estimate(link, drift=drift)
    assert up_to_a_factor_db(found.cascaded, link.cascaded) < -27
    assert not found.phase_known
    # With its gains, the estimate explains the pilots as they were recorded, down to the noise.
    ends = found.channel(link.Theta.permute(2, 0, 1)).movedim(0, -3)
    gains = found.setting_gains
    if link.frequencies is not None:
        offsets = (link.frequencies - link.frequencies.mean()).unsqueeze(1)
        gains = gains[:, None] * torch.exp(-2j * math.pi * offsets * found.setting_delays[:, None])
    assert distance(gains[..., None, None] * (ends @ link.X[0].cfloat()), link.Y) < 0.12


@pytest.mark.parametrize(
    ("keys", "drift"),
    [
        ({"gain_noise_db": 2, "phase_noise_deg": 15}, "gain"),
        ({"phase_noise_deg": 180, "settings": "signs", "P_ms": 1, "P_bs": 1}, "phase"),
    ],
)
def test_free_gains_over_a_channel_of_rank_one_are_admitted(keys, drift):
    link = simulate(1, 20, **LINK | keys)
    with pytest.warns(KroSBLWarning, match="so low a rank"):
        assert estimate(link, drift=drift).predicted_nmse.min() > 0.1


@pytest.mark.parametrize("method", ["auto", "unfolded-spectra"])
def test_asking_for_drift_where_there_is_none_costs_nothing(method):
    link = simulate(2, 20, **LINK)
    plain, asked = estimate(link, method=method), estimate(link, method=method, drift="gain")
    assert torch.equal(plain.setting_gains, torch.ones(2, 24).cfloat())
    assert (asked.setting_gains - 1).abs().max() < 0.03
    errors = [up_to_a_factor_db(found.cascaded, link.cascaded) for found in (asked, plain)]
    assert errors[0] < errors[1] + 0.5


def test_known_gains_are_measured_exactly():
    generator = torch.Generator().manual_seed(0)
    fitted = torch.randn(1, 5, 9, 3, dtype=torch.complex128, generator=generator)
    offsets, _ = offsets_of(torch.arange(5.0).double(), fitted)
    phase, modulus, delay = 0.5 * torch.randn(3, 1, 9, dtype=torch.float64, generator=generator)
    modulus = modulus - modulus.mean()
    turn = phase[:, None] - offsets[:, None] * delay[:, None]
    Y = fitted * torch.exp(modulus[:, None] + 1j * turn)[..., None]
    gains = Gains.of(0.9 * phase, 0 * delay)
    for _ in range(8):
        gains = refitted(gains, gains.undone(Y, offsets), fitted, offsets, "gain")
    assert distance(gains.undone(Y, offsets), fitted) < 1e-3


@pytest.mark.parametrize(("y_as", "direct_db"), [("db", None), ("power", 0)])
def test_power_alone_gives_the_best_setting(y_as, direct_db):
    link = simulate(1, 25, **SCALAR, y_as=y_as, direct_db=direct_db)
    with pytest.warns(KroSBLWarning, match="y_as="):
        estimate_channel(*link[:3], method="unfolded-paths")
    found = estimate_channel(link.Y.real.float(), *link[1:3], y_as=y_as)
    assert not found.phase_known
    assert up_to_a_factor_db(found.cascaded, link.cascaded) < -15
    H, direct = link.cascaded[:, 0], 0 if direct_db is None else link.direct[:, 0, 0]
    reached = (direct + (H * found.best_setting()).sum(1)).abs()
    assert (reached > 0.97 * (abs(direct) + H.abs().sum(1))).all()


def test_power_under_one_bit_settings_admits_the_conjugate():
    link = simulate(1, 25, **SCALAR | {"settings": "signs"}, y_as="amplitude")
    with pytest.warns(KroSBLWarning, match="conjugate"):
        estimate_channel(*link[:3], method="unfolded-paths", y_as="amplitude")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda Y: Y.roll(1, 1), "lags Theta by 1 setting"),
        (lambda Y: 1j * Y.conj(), "I and Q are swapped"),
        (
            lambda Y: Y.index_add(1, torch.tensor([3, 11]), 3 * Y[:, :2].flip(0, 2).conj()),
            r"settings 3\b.* 11 .* far more noise",
        ),
    ],
)
def test_a_slip_is_named(spoil, words):
    link = simulate(2, 25, **LINK | {"irs_shape": 64})
    with pytest.warns(KroSBLWarning, match=words):
        estimate(link._replace(Y=spoil(link.Y)))


def test_wrong_states_are_named():
    link = simulate(4, 25, **LINK | {"irs_shape": 64, "K_I": 32}, state_error_deg=15, users=4)
    with pytest.warns(KroSBLWarning, match="states with fit_site"):
        estimate(link)


def test_evaluation_scores_up_to_a_factor():
    methods = ["unfolded-paths", {"method": "unfolded-paths", "options": {"drift": "phase"}}]
    results = compare(methods, data=LINK | {"phase_noise_deg": 180}, snr_db=20, channels=2)
    without, told = (result.metrics["nmse"] for result in results)
    assert np.all((without > 0.3) & (without <= 1) & (told < 0.003))


@pytest.mark.parametrize(
    ("keys", "options", "words"),
    [
        (LINK, {"drift": "phases"}, "Did you mean 'phase'"),
        (SCALAR, {"drift": "gain"}, "would explain any Y"),
        (SCALAR, {"y_as": "power"}, "needs a real Y"),
        (SCALAR | {"y_as": "db"}, {"y_as": "power"}, 'y_as="db"'),
        (LINK | {"y_as": "power"}, {"y_as": "power"}, "one reading for each setting"),
    ],
)
def test_what_cannot_work_is_refused(keys, options, words):
    with pytest.raises(KroSBLError, match=words):
        estimate_channel(*simulate(**keys)[:3], **options)


def test_awkward_input_stays_finite():
    Y, X, Theta, *_ = simulate(3, math.inf, **LINK | {"K_I": 8}, phase_noise_deg=20)
    Y, weights = Y * torch.tensor([0, 1e-18, 1e15]).view(3, 1, 1, 1), torch.arange(8.0)
    found = undiagnosed(Y.cfloat(), X, Theta, None, "paths", drift="gain", weights=weights)
    assert found.cascaded.isfinite().all()
    assert found.setting_gains.isfinite().all()
    assert not found.cascaded[0].any()
    assert not found.setting_gains[:, 0].any()
    assert estimate_channel(Y[:0], X[0], Theta[0], drift="phase").setting_gains.shape == (0, 8)
    with pytest.raises(KroSBLError, match="no gradient"):
        estimate_channel(Y.requires_grad_(), X, Theta, drift="phase")
