"""Clusters, bands, wavefronts, users and hardware in the simulation, against their definitions."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, KroSBLWarning, simulate
from krosbl_torch.core.streams import seeded
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.physics.arrays import Array
from krosbl_torch.simulation.clusters import clustered_paths
from krosbl_torch.simulation.propagation import LinkPaths, Propagation, wavefronts
from tests.helpers import distance

SMALL = {"irs_shape": (3, 4), "ms_shape": 2, "bs_shape": 4, "K_I": 5, "K_P": 3}


def small(count=4, snr_db=math.inf, **keys):
    return simulate(count, snr_db, **SMALL | {"angles": "clustered"} | keys)


def test_a_seed_gives_the_channels_of_the_first_release():
    Y = simulate(2, seed=7, angles="continuous", **SMALL).Y
    assert Y[1, 4, 3, 2].item() == pytest.approx(0.517243416 - 3.106962777j)


@pytest.mark.parametrize(
    ("angles", "expected"),
    [
        ("adjacent", 12.5121889 - 21.0653533j),
        ("clustered", -21.5151118 - 0.4657508j),
        ("rich", -11.1781548 + 4.6274047j),
        ("rayleigh", 3.7517193 + 20.7105328j),
    ],
)
def test_a_seed_keeps_its_order_of_draws_under_every_effect(angles, expected):
    keys = {"subcarriers": 2, "near_field": True, "direct_db": 0, "users": 2, "rf_chains": 3}
    keys |= {"phase_error_deg": 9, "gain_noise_db": 1, "state_error_deg": 5, "switching_error": 0.1}
    keys |= {"line_of_sight": 1} if angles in ("rich", "rayleigh") else {}
    assert small(4, 10, angles=angles, **keys).Y.sum().item() == pytest.approx(expected)


def test_everything_at_once_follows_the_links_equation():
    keys = {"subcarriers": 3, "near_field": True, "direct_db": 3, "users": 2, "rf_chains": 3}
    drawn = small(phase_error_deg=20, settings="two-bit", pilots="dft", **keys)
    Y, X, Theta, _, cascaded = drawn
    ends = torch.einsum("nfmbl,nlk->nfkbm", cascaded.unflatten(2, (2, 4)), Theta)
    expected = drawn.combiner @ (ends + drawn.direct[:, :, None]) @ X[:, None, None]
    assert distance(Y, expected) < 1e-12
    assert drawn.frequencies.tolist() == pytest.approx([28e9 - 1e8 / 3, 28e9, 28e9 + 1e8 / 3])
    assert distance(X[0] @ X[0].mH, 1.5 * torch.eye(2)) < 1e-12
    assert (Theta.angle() * 2 / math.pi).round().remainder(4).unique().tolist() == [0, 1, 2, 3]


def test_a_simulation_is_five_items_and_keeps_its_attributes():
    drawn = small(direct_db=0)
    assert (len(drawn), drawn.frequencies, drawn.combiner) == (5, None, None)
    for other in (copy.copy(drawn), pickle.loads(pickle.dumps(drawn)), drawn._replace(Y=None)):
        assert other.direct.equal(drawn.direct)


def test_an_effect_changes_nothing_else():
    plain, direct, hybrid = small(4, 10), small(4, 10, direct_db=10), small(4, 10, rf_chains=2)
    assert distance(direct.Y - (direct.direct @ direct.X)[:, None], plain.Y) < 1e-12
    assert distance(hybrid.Y, hybrid.combiner @ plain.Y) < 1e-12  # the noise is combined too
    assert distance(small(subcarriers=3).cascaded[:, 1], plain.cascaded) < 1e-12
    assert distance(small(near_field=True, distance=(1e7, 1e7)).cascaded, plain.cascaded) < 1e-7
    assert distance(small(near_field=True, distance=(0.1, 0.1)).cascaded, plain.cascaded) > 0.05


def test_the_direct_path_has_the_power_asked_for():
    drawn = small(K_I=3000, direct_db=-7)
    reflected = (drawn.cascaded @ drawn.Theta).abs().square().mean((1, 2))
    ratio = drawn.direct.abs().square().mean((1, 2)) / reflected
    assert ratio.tolist() == pytest.approx([10**-0.7] * 4, rel=0.1)


def test_clusters_have_unit_power_and_real_directions():
    gains, arrival, departure = clustered_paths(
        (Array((2, 2)), Array((3,))), 500, seeded(0, "test")
    )
    assert gains.abs().square().sum((1, 2)).tolist() == pytest.approx([1] * 500)
    assert gains[..., 0].count_nonzero(1).unique().tolist() == list(range(1, 9))
    assert gains[:, 0].count_nonzero(1).unique().tolist() == [1, 2, 3]
    assert max(arrival.norm(dim=2).max(), departure.abs().max()) <= 1
    assert departure.unique().numel() == departure.numel()


def test_spherical_wavefronts_are_exact_distances():
    array, cosines, r = Array((2, 3), 0.4), np.array([0.3, -0.5]), 6.0
    places = 0.4 * np.array([[i - 0.5, j - 1, 0] for i in range(2) for j in range(3)])
    source = r * np.array([*cosines, math.sqrt(1 - cosines @ cosines)])
    expected = np.exp(-2j * np.pi * 1.1 * np.linalg.norm(places - source, axis=1))
    arguments = (torch.tensor(v, dtype=torch.float64) for v in ([[[0.3, -0.5]]], [1.1], [[r]]))
    found = wavefronts(array, *arguments).flatten()
    assert distance(found / found[0], expected / expected[0]) < 1e-12


@pytest.mark.parametrize("squint", [True, False])
def test_squint_scales_the_cosines_with_frequency(squint):
    band = Propagation(subcarriers=2, bandwidth=4e9, carrier=10e9, squint=squint)
    one = torch.ones(1, 1, 1, dtype=torch.float64)
    paths = LinkPaths(one.cdouble(), 0.5 * one, 0.2 * one)
    H = band.matrix(paths, (Array((2,)), Array((2,))), 0, seeded(0, "test"))[0]
    ratios = torch.tensor([0.9, 1.1] if squint else [1, 1], dtype=torch.float64)
    assert distance(H[:, 1, 0].angle(), math.pi * 0.5 * ratios) < 1e-12
    assert distance(H[:, 0, 1].angle(), -math.pi * 0.2 * ratios) < 1e-12


def test_later_paths_have_the_delay_spread():
    gains, cosines = torch.zeros(2000, 2, 1).cdouble(), torch.zeros(2000, 2, 1).double()
    gains[:, 1] = 1
    band = Propagation(subcarriers=2, bandwidth=2e6, delay_spread=20e-9)
    H = band.matrix(LinkPaths(gains, cosines, cosines), [Array((1,))] * 2, 0, seeded(0, "test"))
    delays = -(H[:, 1] / H[:, 0]).angle() / (2 * math.pi * 1e6)
    assert delays.min() > 0
    assert delays.mean().item() == pytest.approx(20e-9, rel=0.1)


@pytest.mark.parametrize("angles", ["continuous", "clustered"])
def test_users_share_a_link_and_its_errors(angles):
    scenario = load_scenario(SMALL | {"angles": angles, "users": 2, "phase_error_deg": 10})
    H_bs, H_ms = scenario.draw(4, seeded(0, "test")).channels[:2]
    assert [H_bs[i].equal(H_bs[i + 1]) for i in range(3)] == [True, False, True]
    assert distance(H_ms[0], H_ms[1]) > 0.1
    assert not scenario.has_rays


def test_element_errors_are_in_the_true_channel():
    keys = {"count": 40, "irs_shape": 100}
    impaired = small(phase_error_deg=20, amplitude_error_db=1, dead_share=0.05, **keys)
    gains = impaired.cascaded / small(**keys).cascaded
    assert distance(gains[:, 5], gains[:, 0]) < 1e-9
    assert (gains[:, 0] == 0).sum(1).unique().tolist() == [5]
    alive = gains[gains != 0]
    assert alive.angle().rad2deg().std().item() == pytest.approx(20, rel=0.05)
    assert (20 * alive.abs().log10()).std().item() == pytest.approx(1, rel=0.05)


def test_a_files_band_direct_path_and_blocked_user(tmp_path):
    rng = np.random.default_rng(0)
    H_bs, H_ms, H_direct = (
        1e-4 * rng.standard_normal((*shape, 2)) @ [1, 1j]
        for shape in ((6, 4, 9), (3, 6, 9, 2), (3, 6, 4, 2))
    )
    H_ms[1] = 0
    links = {"H_bs": H_bs, "H_ms": H_ms, "H_direct": 1e-4 * H_direct}
    np.savez(path := tmp_path / "links.npz", frequencies=28e9 + 1e6 * np.arange(6), **links)
    with pytest.warns(KroSBLWarning, match="left out 1 of 3 users.*index 1"):
        scenario, without = (
            load_scenario({"path": path, "users": 2, "direct": direct}) for direct in (True, False)
        )
    assert (scenario.source.left_out, without.source.H_direct) == (1, None)
    drawn = scenario.draw(2, seeded(0, "test")).at(math.inf)
    # The file's own link, under the same settings at unit modulus, differs only in scale.
    reflected = np.einsum("fbl,lk,flm->fkbm", H_bs, 3 * drawn.Theta[1], H_ms[2])
    expected = torch.tensor(reflected + links["H_direct"][2][:, None]) @ drawn.X[1]
    assert distance(drawn.Y[1] / drawn.Y[1].norm(), expected / expected.norm()) < 1e-12


def test_a_file_must_hold_what_the_keys_need(tmp_path):
    H = np.arange(1.0, 41).reshape(2, 4, 5)
    np.savez(path := tmp_path / "links.npz", H_bs=H, H_ms=np.ones((2, 5, 3)))
    for keys, message in [({"users": 2}, "share one H_bs"), ({"direct_db": 0}, "H_direct")]:
        with pytest.raises(KroSBLError, match=message):
            load_scenario({"path": path} | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"users": 3}, "multiple of users"),
        ({"rf_chains": 5}, "rf_chains"),
        ({"dead_share": 1}, "dead_share"),
        ({"subcarriers": 2, "bandwidth": 1e11}, "bandwidth"),
        ({"near_field": "yes"}, "near_field"),
        ({"distance": 5}, "distance"),
        ({"settings": "twobit"}, "Did you mean 'two-bit'"),
        ({"direct": 0}, "Did you mean 'direct_db'"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(KroSBLError, match=message):
        small(**keys)
