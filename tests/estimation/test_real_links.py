"""`auto` on links with a direct path, a combiner, many users, a band and curved wavefronts."""

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, KroSBLWarning, estimate_channel, nmse, simulate
from krosbl_torch.evaluation import compare
from krosbl_torch.models.paths import stacks, wavefronts
from tests.helpers import distance
from tests.warned import undiagnosed

pytestmark = pytest.mark.filterwarnings("error")

LINK = {"irs_shape": 32, "ms_shape": 2, "bs_shape": 8, "K_I": 24, "K_P": 2, "pilots": "dft"}
LINK |= {"angles": "clustered", "settings": "two-bit"}


def errors_db(found, truth):
    return 10 * nmse(found.flatten(1, -2), truth.flatten(1, -2)).log10()


def received(H_bs, H_ms, X, Theta):
    """Noiseless pilots (n, K_I, B, K_P), and the cascaded channel (n, M·B, L)."""
    Y = torch.einsum("nbl,nlk,nlp->nkbp", H_bs, Theta, H_ms @ X)
    return Y, torch.einsum("nbl,nlm->nmbl", H_bs, H_ms).flatten(1, 2)


def test_auto_is_at_the_cramer_rao_bound():
    data = {"angles": "continuous", "irs_shape": 64, "K_I": 24, "P_ms": 2, "P_bs": 2}
    results = compare(["auto", "crb"], data=data, snr_db=20, channels=48, known_noise=False)
    found, bound = (result.summary("nmse", "mean").value for result in results)
    assert abs(found - bound) < 0.6


@pytest.mark.parametrize("method", ["auto", "unfolded-paths"])
def test_a_direct_path_is_found_where_there_is_one(method):
    links = [
        simulate(2, 20, direct_db=residual_var, **LINK | {"angles": "continuous"})
        for residual_var in (None, -15, 30)
    ]
    Y, X, Theta, _, truth = (torch.cat(each) for each in zip(*links, strict=True))
    found = estimate_channel(Y, X, Theta, method=method)
    errors = errors_db(found.cascaded, truth).view(3, 2)
    assert (errors[1:] < errors[0] + 2).all()
    assert not found.direct[:2].any()
    assert distance(found.direct[2:4], links[1].direct) < 0.2
    assert distance(found.direct[4:], links[2].direct) < 2e-3


@pytest.mark.usefixtures("in_double")
def test_subtracting_the_mean_over_settings_is_as_good_as_saying_direct():
    Y, X, Theta, *_ = simulate(2, 20, direct_db=10, **LINK)
    told = estimate_channel(Y, X, Theta, direct=True)
    centred = estimate_channel(Y - Y.mean(1, True), X, Theta - Theta.mean(2, True))
    assert distance(centred.cascaded, told.cascaded) < 1e-6
    assert distance(centred.noise_var, told.noise_var) < 1e-6


@pytest.mark.parametrize("settings", [8, 20])
def test_rich_scattering_gets_the_best_linear_estimate(settings):
    generator = torch.Generator().manual_seed(0)
    H_bs, H_ms, noise = (
        torch.randn(shape, dtype=torch.complex128, generator=generator)
        for shape in [(3, 8, 16), (3, 16, 2), (3, settings, 8, 2)]
    )
    _, X, Theta, *_ = simulate(3, **LINK | {"irs_shape": 16, "K_I": settings})
    clean, truth = received(H_bs, H_ms, X, Theta)
    Y = clean + 0.1 * noise
    found, linear = (undiagnosed(Y, X, Theta, method=method) for method in ("auto", "ls"))
    errors = nmse(found.cascaded, truth)
    assert errors.mean() < 1.05 * nmse(linear.cascaded, truth).mean()
    assert ((found.predicted_nmse > 0.1) == (errors > 0.1)).all()


@pytest.mark.parametrize("method", ["auto", "unfolded-paths", "nomp"])
def test_the_forecast_admits_a_wrong_model(method):
    wrong = LINK | {"irs_shape": 96, "K_I": 16, "angles": "continuous", "phase_error_deg": 20}
    *pilots, _, truth = simulate(5, 30, **wrong)
    found = undiagnosed(*pilots, method=method, near_field=False)
    errors = nmse(found.cascaded, truth)
    assert errors.median() > 0.05
    assert (found.predicted_nmse / errors).median() > 0.35


def test_users_help_each_other_and_neither_a_loud_nor_a_blocked_one_harms():
    Y, X, Theta, _, truth = (t.unflatten(0, (3, 8)) for t in simulate(24, 5, users=8, **LINK))
    alone = nmse(undiagnosed(Y, X, Theta).cascaded, truth)
    clean = simulate(24, 45, users=8, **LINK).Y.view_as(Y)
    Y[:, 0], Y[:, 1], Y[:, 2] = 100 * clean[:, 0], Y[:, 1] - clean[:, 1], 0
    with pytest.warns(KroSBLWarning, match="6 of 24 channels.*too little power"):
        found = estimate_channel(Y, X, Theta, shared_link=True)
    assert (nmse(found.cascaded, truth) / alone)[:, 3:].log10().mean() < -0.15
    assert nmse(found.cascaded / 100, truth)[:, 0].median() < 1e-4
    assert (found.predicted_nmse[:, 1:3] > 0.3).all()
    assert not found.cascaded[:, 2].any()


def test_a_group_of_silent_users_gets_no_channel():
    Y, X, Theta, *_ = simulate(2, 20, users=2, **LINK)
    found = undiagnosed(0 * Y, X, Theta, method="unfolded-paths", shared_link=True)
    assert not found.cascaded.any()
    assert (found.predicted_nmse == 1).all()


def test_users_with_few_settings_are_checked_against_their_one_station():
    Y, X, Theta, _, truth = simulate(6, 15, seed=1, users=6, **LINK | {"K_I": 6})
    found, alone = (undiagnosed(Y, X, Theta, shared_link=shared) for shared in (True, False))
    errors = nmse(found.cascaded, truth)
    assert errors.median() < nmse(alone.cascaded, truth).median()
    assert (found.predicted_nmse / errors).median() > 0.4


def test_one_antenna_and_one_pilot_need_no_noise_variance():
    scalar = {"irs_shape": 64, "ms_shape": 1, "bs_shape": 1, "K_P": 1, "K_I": 48, "P_ms": 2}
    *pilots, noise_var, truth = simulate(4, 20, angles="continuous", **scalar)
    told, untold = (estimate_channel(*pilots, given).cascaded for given in (noise_var, None))
    assert errors_db(untold, truth).mean() < errors_db(told, truth).mean() + 1.5


def test_paths_that_predict_well_are_not_traded_for_the_linear_estimate():
    scalar = {"irs_shape": (16, 16), "ms_shape": 1, "bs_shape": 1, "K_P": 1, "K_I": 64}
    drawn = simulate(24, 20, seed=9, angles="clustered", settings="two-bit", **scalar)
    *pilots, truth = (tensor[[13, 23]] for tensor in drawn)
    found = undiagnosed(*pilots, irs_shape=(16, 16))
    assert errors_db(found.cascaded, truth).max() < -5  # a quarter of the elements gives −1.2


def test_a_sample_of_a_crowd_finds_its_curved_wavefronts(monkeypatch):
    near = {"near_field": True, "distance": (3, 6), "irs_shape": 96, "angles": "continuous"}
    *pilots, _, truth = simulate(5, 20, users=5, P_ms=2, P_bs=2, **LINK | near)
    monkeypatch.setattr(wavefronts, "_SAMPLE", 2)
    found = estimate_channel(*pilots, method="unfolded-paths", shared_link=True)
    assert found.paths.curvatures.abs().max() > 0.5
    assert errors_db(found.cascaded, truth).median() < -28


@pytest.mark.usefixtures("in_double")
def test_a_crowd_in_parts_gives_what_it_gives_whole(monkeypatch):
    pilots = simulate(5, 15, users=5, **LINK)[:3]
    whole = estimate_channel(*pilots, shared_link=True)
    monkeypatch.setattr(stacks, "USERS_PER_BLOCK", 2)
    parted = estimate_channel(*pilots, shared_link=True)
    assert distance(parted.cascaded, whole.cascaded) < 1e-8
    assert distance(parted.predicted_nmse, whole.predicted_nmse) < 1e-6


def test_users_who_share_no_link_are_told():
    Y, X, Theta, *_ = simulate(4, 25, **LINK)
    with pytest.warns(KroSBLWarning, match="do not share a link"):
        estimate_channel(Y, X, Theta, shared_link=True)


def test_a_band_gives_delays_and_the_subcarriers_between_its_pilots():
    random = np.random.default_rng(0)
    _, X, Theta, *_ = (tensor[0].numpy() for tensor in simulate(**LINK))
    frequencies = 28e9 + 4e6 * np.arange(-8, 9)
    paths = [(1, 0.3, -0.2, 0.5, 20e-9), (0.5j, -0.6, 0.7, 0.5, 95e-9)]

    def response(size, cosine):
        return np.exp(
            1j * np.pi * np.outer(frequencies / 28e9, np.arange(size) - (size - 1) / 2) * cosine
        )

    def turned(delay):
        return np.exp(-2j * np.pi * (frequencies - 28e9) * delay)

    H = sum(
        gain
        * np.einsum("f,fm,fb,fl->fmbl", turned(t), response(2, -m), response(8, b), response(32, s))
        for gain, s, m, b, t in paths
    )
    direct = np.einsum("f,fb,fm->fbm", turned(-10e-9), response(8, -0.1), response(2, 0.4))
    Y = ((H @ Theta).transpose(0, 3, 2, 1) + direct[:, None]) @ X
    Y += 0.03 * (random.standard_normal(Y.shape) + 1j * random.standard_normal(Y.shape))
    piloted = [0, 1, 4, 7, 9, 12, 15, 16]
    found = estimate_channel(Y[piloted], X, Theta, frequencies=frequencies[piloted])
    assert found.paths.delays[:2] == pytest.approx([20e-9, 95e-9], abs=1e-10)
    assert found.paths.irs[:2, 0] == pytest.approx([0.3, -0.6], abs=1e-3)
    everywhere = found.at(frequencies)
    assert distance(everywhere.cascaded, H.reshape(17, 16, 32)) < 5e-3
    assert distance(everywhere.direct, direct) < 1e-2
    with pytest.raises(KroSBLError, match="next to the pilots' band"):
        found.at([60e9])
    with pytest.raises(KroSBLError, match="only links fitted over a band"):
        undiagnosed(Y[0], X, Theta, method="ls").at(frequencies)


def test_beam_squint_costs_little():
    band = LINK | {"subcarriers": 8, "bandwidth": 2e9, "delay_spread": 3e-10, "irs_shape": (6, 6)}
    found = simulate(3, 5, **band)
    estimate = estimate_channel(*found[:3], frequencies=found.frequencies, irs_shape=(6, 6))
    assert errors_db(estimate.cascaded, found.cascaded).max() < -19
    assert estimate.paths.bs.abs().max() < 1.2


def test_a_lost_first_pass_does_not_decide_for_curved_wavefronts():
    link = simulate(128, 20, seed=7, angles="continuous")
    Y, X, Theta, _, truth = (tensor[[12, 13, 41]] for tensor in link)
    assert errors_db(estimate_channel(Y, X, Theta).cascaded, truth).max() < -30


def test_everything_at_once_against_exact_distances():
    effects = {"subcarriers": 4, "bandwidth": 20e6, "direct_db": 5, "rf_chains": 6, "users": 3}
    effects |= {"near_field": True, "distance": (3, 6), "irs_shape": 96, "angles": "continuous"}
    found = simulate(3, 20, P_ms=2, P_bs=2, **LINK | effects)
    told = {"frequencies": found.frequencies, "combiner": found.combiner, "shared_link": True}
    estimate = estimate_channel(*found[:3], **told)
    assert errors_db(estimate.cascaded, found.cascaded).max() < -28
    assert distance(estimate.direct, found.direct) < 0.05
    assert estimate.paths.curvatures.abs().max() > 0.5
    assert distance(estimate.at(found.frequencies).cascaded, estimate.cascaded) < 1e-9


def test_a_ray_traced_city(city):
    def matrix(name, end, antennas):
        places = np.stack(np.divmod(np.arange(256), 16), 1)
        surface = np.exp(1j * np.pi * city[f"{name}_irs"][-6:] @ places.T)
        far = np.exp(1j * np.pi * city[f"{name}_{end}"][-6:, :, 1:] * np.arange(antennas))
        return torch.tensor(np.einsum("np,npl,npq->nlq", city[f"{name}_gain"][-6:], surface, far))

    H_bs, H_ms = matrix("bs", "bs", 16).mT, matrix("ms", "ms", 4)
    _, X, Theta, *_ = simulate(1, K_I=32, K_P=4, ms_shape=4, settings="two-bit", pilots="dft")
    clean, truth = received(H_bs, H_ms, X, Theta)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(0))
    Y = clean + noise * clean.abs().square().mean((1, 2, 3), keepdim=True).sqrt() / 10
    found = estimate_channel(Y, X, Theta, irs_shape=(16, 16))
    errors = nmse(found.cascaded, truth)
    assert errors.median() < 10**-3.05
    assert (found.predicted_nmse / errors).median().log10().abs() < 0.3
