"""Sites: learned from pilots alone, used, stored and refused."""

from pathlib import Path

import pytest
import torch

from krosbl_torch import (
    KroSBLError,
    KroSBLWarning,
    estimate_channel,
    fit_site,
    load_model,
    simulate,
)
from tests.helpers import distance, nmse_db, up_to_a_factor_db

LINK = {"irs_shape": (4, 6), "ms_shape": 2, "bs_shape": 8, "K_I": 16, "K_P": 2, "pilots": "dft"}
LINK |= {"angles": "clustered", "users": 20, "seed": 1}
ERRORS = {"phase_error_deg": 20, "amplitude_error_db": 1, "dead_share": 0.1}
*PILOTS, _, TRUTH = simulate(20, 25, **LINK, **ERRORS)
PAST, NOW = ([tensor[rows] for tensor in PILOTS] for rows in (slice(4, None), slice(4)))


@pytest.fixture(scope="module")
def learned():
    residuals = []
    site = fit_site(
        *PAST, irs_shape=(4, 6), progress=False, on_round=lambda _, dB, gains: residuals.append(dB)
    )
    return site, residuals


@pytest.mark.filterwarnings("error")
def test_a_site_undoes_its_elements_errors(learned):
    site, residuals = learned
    found = estimate_channel(*NOW, method=site)
    assert nmse_db(found.cascaded, TRUTH[:4]).median() < -30
    assert residuals[-1] < -20 < -15 < residuals[0]
    ideal = simulate(20, 25, **LINK).cascaded
    dead = (TRUTH[0, 0] / ideal[0, 0]).abs() == 0
    assert dead.any()
    assert torch.equal(site.element_gains.abs() < 0.1, dead)


def test_a_site_is_stored_whole(learned, tmp_path):
    learned[0].save(tmp_path / "site.ckpt")
    stored = load_model(tmp_path / "site.ckpt")
    assert repr(stored) == repr(learned[0])
    assert all(map(torch.equal, stored.buffers(), learned[0].buffers()))


def test_a_site_of_format_2_still_serves():
    found = estimate_channel(*NOW, method=Path(__file__).with_name("data") / "site_v2.ckpt")
    assert distance(found.cascaded, TRUTH[:4]) < 0.04


def test_a_changed_site_is_told(learned):
    *pilots, _, _ = simulate(20, 25, **LINK | {"seed": 2})
    with pytest.warns(KroSBLWarning, match="site"):
        found = estimate_channel(*(t[:2] for t in pilots), method=learned[0], irs_shape=(4, 6))
    assert (found.predicted_nmse > 0.1).all()


def test_other_arrays_and_too_little_data_are_refused(learned):
    (Y, X, Theta), site = NOW, learned[0]
    band = {"frequencies": [1e9, 1.1e9], "method": site}
    for call, message in [
        (lambda: estimate_channel(Y, X, Theta[:, :20], method=site), "L = 24, but .* have 20"),
        (lambda: estimate_channel(Y[:, :, :5], X, Theta, method=site), "B = 8, but .* have 5"),
        (lambda: estimate_channel(*NOW, method=site, irs_shape=(6, 4)), r"irs_shape \(4, 6\)"),
        (lambda: estimate_channel(Y[:2], X[0], Theta[0], **band), "at one frequency"),
        (lambda: fit_site(Y[0], X[0], Theta[0]), "several users"),
        (lambda: fit_site(0 * Y, X, Theta), "all zero"),
        (lambda: fit_site(Y, X, (Theta.real > 0).double()), "theta_as"),
    ]:
        with pytest.raises(KroSBLError, match=message):
            call()


@pytest.mark.filterwarnings("ignore::krosbl_torch.KroSBLWarning")
def test_a_site_of_format_3_keeps_its_states_and_its_rich_link():
    keys = {"angles": "rich", "line_of_sight": 0, "irs_shape": (4, 6), "ms_shape": 2, "K_P": 2}
    keys |= {"bs_shape": 6, "K_I": 16, "pilots": "dft", "settings": "two-bit", "users": 14}
    Y, X, Theta, _, truth = (t[:2] for t in simulate(14, 30, **keys, state_error_deg=20))
    site = load_model(Path(__file__).with_name("data") / "site_v3.ckpt")
    assert site.known_link().matrix.shape == (6, 24)
    assert (site.states.actual - site.states.nominal).abs().max() > 0.1 * Theta.abs().max()
    Y = Y.cfloat()
    with_site, alone = (
        up_to_a_factor_db(estimate_channel(Y, X, Theta, None, m, irs_shape=(4, 6)).cascaded, truth)
        for m in (site, "auto")
    )
    assert with_site < alone - 5
