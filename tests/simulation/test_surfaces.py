"""Simulated pilots on other surfaces, against dense algebra in NumPy."""

import math

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, estimate_channel, nmse, simulate
from krosbl_torch.core.streams import seeded
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.simulation.scenario import measurement_of

RNG = np.random.default_rng(0)
PLANE, SPACE = RNG.uniform(0, 2, (8, 2)), RNG.uniform(0, 2, (8, 3))
S = 0.1 * (RNG.standard_normal((8, 8)) + 1j * RNG.standard_normal((8, 8)))
SMALL = {"irs_shape": (2, 4), "ms_shape": 2, "bs_shape": 3, "K_I": 5, "K_P": 3, "angles": "sparse"}
SURFACES = {
    "plane": {"irs_positions": PLANE, "ms_positions": PLANE[:2], "bs_positions": SPACE[:5]},
    "curved": {"irs_positions": SPACE.tolist()},
    "panels": {"irs_panels": [(2, 2), 3, SPACE[:5]], "spacing": 0.4},
    "groups": {"group_size": 4},
    "fully connected": {"group_size": 8, "irs_positions": PLANE},
    "coupled": {"mutual_coupling": S, "settings": "on-off"},
    "coupled groups": {"mutual_coupling": S, "group_size": 2},
    "known station": {"known_station": True},
}
EFFECTS = {"subcarriers": 2, "direct_db": 0, "users": 2, "rf_chains": 2}


def matrices(Theta, coupling=None):
    """Return each Θ_k in full, (n, K, L, L)."""
    Theta = Theta.numpy().reshape(*Theta.shape[:2], -1, Theta.shape[-1])
    n, L, G, K = Theta.shape
    loads = np.zeros((n, K, L, L), complex)
    for row, g in np.ndindex(L, G):
        loads[:, :, row, G * (row // G) + g] = Theta[:, row, g]
    return loads if coupling is None else np.linalg.solve(np.eye(L) - loads @ coupling, loads)


@pytest.mark.parametrize("keys", SURFACES.values(), ids=SURFACES)
def test_pilots_obey_the_link_equation_and_reach_the_methods(keys):
    scenario = load_scenario(SMALL | EFFECTS | keys)
    link = scenario.draw(4, seeded(0, "test")).at(math.inf)
    H_bs, H_ms = (H.numpy()[:, :, None] for H in link.links)
    channel = H_bs @ matrices(link.Theta, keys.get("mutual_coupling"))[:, None] @ H_ms
    channel = channel + link.direct.numpy()[:, :, None]
    assert np.allclose(link.Y, link.combiner.numpy() @ channel @ link.X.numpy()[:, None, None])
    assert np.array_equal(H_bs[0], H_bs[1])
    assert not np.allclose(H_bs[1], H_bs[2])

    pilots = measurement_of(link, scenario, True)
    assert torch.allclose(pilots.through(link.links, link.direct), pilots.Y)
    assert ("H_bs" in link.surface) == (pilots.station is not None) == ("known_station" in keys)


@pytest.mark.parametrize("keys", SURFACES.values(), ids=SURFACES)
def test_the_keywords_describe_the_same_surface(keys):
    link, scenario = simulate(2, **SMALL | keys), load_scenario(SMALL | keys)
    seen = []

    def stop(_, pilots):
        seen.append(pilots)
        raise InterruptedError

    with pytest.MonkeyPatch.context() as patch, pytest.raises(InterruptedError):  # noqa: PT012
        patch.setattr("krosbl_torch.estimation.methods.Method.accept", stop)
        estimate_channel(*link[:3], method="ls", **link.surface)
    wanted = measurement_of(link, scenario, False)
    assert seen[0].arrays == wanted.arrays
    assert seen[0].model_arguments == wanted.model_arguments != []
    assert torch.equal(seen[0].Theta, wanted.Theta)


@pytest.mark.parametrize("angles", ["continuous", "clustered", "rich", "rayleigh", "rician"])
@pytest.mark.parametrize("name", ["curved", "panels"])
def test_every_model_keeps_its_unit_power(angles, name):
    link = simulate(100, **SMALL | SURFACES[name] | {"angles": angles})
    for H in link.links:
        assert H.abs().square().mean() == pytest.approx(1, abs=0.25)


def test_a_direction_is_a_unit_vector_in_front_of_a_curved_surface():
    corner = np.vstack([np.zeros(3), 0.25 * np.eye(3), SPACE])
    link = simulate(20, **SMALL | {"irs_positions": corner, "P_ms": 1, "P_bs": 1})
    for H in (link.links.H_bs[:, 0].numpy(), link.links.H_ms[:, :, 0].numpy()):
        directions = np.angle(H[:, 1:4] / H[:, :1]) / (2 * np.pi * 0.25)
        assert np.allclose(np.linalg.norm(directions, axis=1), 1)
        assert (directions[:, 2] > 0).all()
        assert np.allclose(H, H[:, :1] * np.exp(2j * np.pi * directions @ corner.T))


def test_the_positions_of_a_lattice_give_its_channels():
    positions = 0.5 * np.stack(np.divmod(np.arange(8), 4), 1)
    keys = SMALL | {"angles": "clustered", "subcarriers": 2, "frames": 2, "speed": 0.1}
    assert torch.allclose(simulate(2, **keys).Y, simulate(2, **keys, irs_positions=positions).Y)


def test_panels_share_no_direction():
    link = simulate(8, **SMALL | {"irs_panels": [4, 4], "P_ms": 1, "P_bs": 1})
    for H in (link.links.H_bs[:, 0], link.links.H_ms[:, :, 0]):
        first, second = (panel[:, 1:] / panel[:, :-1] for panel in H.split(4, 1))
        assert torch.allclose(first, first[:, :1])
        assert torch.allclose(second, second[:, :1])
        assert (first - second).abs().min() > 1e-3


def test_blocks_are_lossless_reciprocal_and_unbiased():
    blocks = math.sqrt(8) * matrices(simulate(200, **SMALL, group_size=4).Theta)
    assert np.allclose(blocks, blocks.swapaxes(2, 3))
    assert np.allclose(blocks @ blocks.conj(), np.eye(8))
    assert abs(blocks.mean((0, 1))).max() < 0.06


def test_isotropic_coupling_keeps_the_snr_and_the_direct_path_in_scale():
    keys = SMALL | {"irs_shape": (3, 3), "angles": "rayleigh", "direct_db": 6, "K_I": 32}
    link, clean = (simulate(16, snr, **keys, mutual_coupling="isotropic") for snr in (10, math.inf))
    places = 0.5 * np.stack(np.divmod(np.arange(9), 3), 1)
    apart, eye = 2 * np.pi * np.linalg.norm(places[:, None] - places, axis=2), np.eye(9)
    Z = np.where(eye, 1, 1j * np.exp(-1j * apart) / (apart + eye))
    assert np.allclose(link.surface["mutual_coupling"], (Z - eye) @ np.linalg.inv(Z + eye))
    assert np.allclose(link.Theta.abs(), 1)

    direct = (link.direct @ link.X).unsqueeze(1)
    reflected, direct, noise = (
        part.abs().square().mean() for part in (clean.Y - direct, direct, link.Y - clean.Y)
    )
    assert 10 * math.log10(reflected / noise) == pytest.approx(10, abs=0.3)
    assert 10 * math.log10(direct / reflected) == pytest.approx(6, abs=1)


@pytest.mark.parametrize("keys", [{"group_size": 32}, {"mutual_coupling": "isotropic"}])
def test_large_matrices_are_shared_by_all_channels(keys):
    keys = SMALL | keys | {"irs_shape": 32, "K_I": 20}
    link = simulate(3, math.inf, **keys)
    pilots = measurement_of(link, load_scenario(keys), False)
    assert (len(link.Theta), link.Theta.stride(0), len(pilots.Theta)) == (3, 0, 1)
    S = link.surface.get("mutual_coupling")
    H_bs, H_ms = (H.numpy()[:, None] for H in link.links)
    channel = H_bs @ matrices(link.Theta, None if S is None else S.numpy()) @ H_ms
    assert np.allclose(link.Y, channel @ link.X.numpy()[:, None])


def test_a_file_gives_the_links_and_the_config_the_surface(tmp_path):
    truth = simulate(2, **SMALL, direct_db=0)
    H_bs, H_ms = (H.numpy() for H in truth.links)
    np.savez(tmp_path / "links.npz", H_bs=H_bs, H_ms=H_ms, H_direct=truth.direct.numpy())
    as_text = [[str(value).strip("()") for value in row] for row in S]
    data = {"path": tmp_path / "links.npz", "irs_positions": PLANE, "mutual_coupling": as_text}
    link = load_scenario(data).draw(2, seeded(0, "test")).at(math.inf)
    channel = H_bs[:, None] @ matrices(link.Theta, S) @ H_ms[:, None]
    Y = (channel + truth.direct.numpy()[:, None]) @ link.X.numpy()[:, None]
    scaled = (torch.nn.functional.normalize(torch.as_tensor(y).flatten(1)) for y in (link.Y, Y))
    assert nmse(*scaled) < 1e-20
    assert np.allclose(link.surface["irs_positions"], PLANE - PLANE[0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"irs_positions": PLANE, "angles": "grid"}, "grid of uniform arrays"),
        ({"irs_positions": PLANE, "irs_panels": [4, 4]}, "describe the same array"),
        ({"irs_positions": PLANE, "near_field": True}, "near_field cannot .* irs_positions"),
        ({"irs_panels": [4, 4], "frames": 2}, "frames cannot .* irs_panels"),
        ({"irs_panels": [4, 4], "group_size": 2}, "could join two panels"),
        ({"group_size": 3}, "must divide"),
        ({"group_size": 2, "settings": "dft"}, 'settings="dft" cannot .* group_size'),
        ({"group_size": 2, "dead_share": 0.1}, "dead_share cannot .* group_size"),
        ({"mutual_coupling": "dipoles"}, '"isotropic" or a scattering matrix'),
        ({"mutual_coupling": [["strong"]]}, "L rows of L numbers"),
        ({"mutual_coupling": S[:4]}, "with L = 8"),
        ({"mutual_coupling": np.eye(8)}, "singular"),
        ({"known_station": "yes"}, "true or false"),
        ({"known_station": True, "y_as": "db"}, "y_as cannot .* known_station"),
    ],
)
def test_what_is_not_modelled_is_refused(keys, message):
    with pytest.raises(KroSBLError, match=message):
        simulate(**SMALL | keys)
