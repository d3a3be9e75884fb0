"""The settings and the Rician links of the textbooks, against their closed forms."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch

from krosbl_torch import KroSBLError, simulate
from krosbl_torch.physics import codes
from tests.helpers import distance

SCALAR = {"ms_shape": 1, "bs_shape": 1, "K_P": 1, "pilots": "dft", "angles": "rayleigh"}


@pytest.mark.parametrize(("L", "K_I"), [(8, 8), (6, 4), (6, 16), (5, 7), (1, 3)])
def test_settings_are_the_corner_of_their_matrix(L, K_I):
    whole = {
        "dft": scipy.linalg.dft(max(L, K_I)),
        "hadamard": scipy.linalg.hadamard(16),
        "on-off": np.tile(np.eye(L), 3),
    }
    for settings, matrix in whole.items():
        Theta = simulate(2, settings=settings, irs_shape=L, K_I=K_I, **SCALAR).Theta
        assert distance(Theta[1] * L**0.5, matrix[:L, :K_I] + 0j) < 1e-12
        assert not codes.looks_coded(Theta)


@pytest.mark.parametrize(("settings", "loss"), [("dft", 1), ("hadamard", 1), ("on-off", 12)])
def test_least_squares_meets_its_closed_form(settings, loss):
    """Each entry errs by σ²/K_I at unit modulus, and by L times that with one element on."""
    keys = SCALAR | {"irs_shape": 12, "K_I": 48}
    Y, _, Theta, noise_var, truth = simulate(400, 10, settings=settings, **keys)
    errors = (Y.flatten(2).mT @ Theta.pinverse() - truth).abs().square().mean((1, 2))
    assert (errors / (12 * noise_var)).mean() == pytest.approx(loss / 48, rel=0.05)
    assert noise_var.equal(simulate(400, 10, **keys).noise_var)


@pytest.mark.parametrize("settings", ["dft", "hadamard", "on-off"])
def test_one_more_setting_tells_the_direct_path_apart(settings):
    drawn = simulate(1, math.inf, settings=settings, irs_shape=8, K_I=9, direct_db=0, **SCALAR)
    found = drawn.Y.view(1, 9) @ torch.cat([torch.ones(1, 9), drawn.Theta[0]]).inverse()
    assert distance(found, torch.cat([drawn.direct[0], drawn.cascaded[0]], 1)) < 1e-12


@pytest.mark.parametrize(("k_factor_db", "K"), [([3, 100], 10**0.3), ([100, 10], 10)])
def test_a_rician_links_power_has_the_moments_of_its_k_factor(k_factor_db, K):
    keys = SCALAR | {"angles": "rician", "k_factor_db": k_factor_db}
    power = simulate(100, K_I=1, **keys).cascaded.abs().square()
    assert power.mean() == pytest.approx(1, rel=0.02)
    assert power.var() == pytest.approx((1 + 2 * K) / (1 + K) ** 2, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"k_factor_db": 3}, 'needs angles="rician"'),
        ({"k_factor_db": 3, "angles": "rayleigh"}, "needs a line of sight"),
        ({"k_factor_db": [1, 2, 3], "angles": "rician"}, "one number"),
        ({"k_factor_db": math.nan, "angles": "rician"}, "k_factor_db"),
        ({"settings": "on_off"}, "Did you mean 'on-off'"),
        ({"settings": "dft", "state_error_deg": 5}, "random settings"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(KroSBLError, match=message):
        simulate(**keys)
