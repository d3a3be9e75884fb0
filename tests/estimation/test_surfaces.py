"""Both networks and `auto` on surfaces that are not one lattice of independent elements."""

import warnings

import numpy as np
import pytest
import torch

from krosbl_torch import (
    KroSBLError,
    KroSBLWarning,
    PathNetwork,
    SpectrumNetwork,
    Tracker,
    estimate_channel,
    fit_site,
    load_model,
    nmse,
    simulate,
)
from krosbl_torch.models.referee import Referee
from tests.helpers import distance
from tests.warned import undiagnosed

LATTICE = 0.5 * np.stack(np.divmod(np.arange(24), 6), 1)
JITTERED = 1.1 * LATTICE + np.random.default_rng(0).uniform(-0.1, 0.1, (24, 2))
RING = 0.6 * np.stack([np.cos(np.arange(5) * 0.4 * np.pi), np.sin(np.arange(5) * 0.4 * np.pi)], 1)
BENT = np.stack([LATTICE[:, 0], 2 * np.sin(LATTICE[:, 1] / 2), 2 * np.cos(LATTICE[:, 1] / 2)], 1)
SPARSE = {"angles": "sparse", "P_ms": 2, "P_bs": 2, "settings": "two-bit", "pilots": "dft"}
SPARSE |= {"irs_shape": (4, 6), "ms_shape": 2, "bs_shape": 5, "K_P": 2, "K_I": 20}
KINDS = {
    "positions": {"irs_positions": JITTERED, "bs_positions": RING},
    "panels": {"irs_panels": [(3, 4), JITTERED[:10]]},
    "groups": {"group_size": 4},
    "full": {"group_size": 24},
    "coupled": {"mutual_coupling": "isotropic"},
    "known": {"known_station": True},
}


def drawn(kind, count=2, snr_db=25, **keys):
    return simulate(count, snr_db, seed=1, **SPARSE | KINDS.get(kind, {}) | keys)


def as_matrix(link, theta):
    """Return the dense Θ of one setting (L,) or (L, G)."""
    blocks = theta.reshape(len(theta), -1)
    Phi = torch.block_diag(*blocks.split(blocks.shape[1]))
    if (S := link.surface.get("mutual_coupling")) is None:
        return Phi
    return torch.linalg.solve(torch.eye(len(Phi)) - Phi @ S, Phi)


def unseen_db(found, link):
    """Return each channel's NMSE under settings that were not sent, by dense algebra."""
    L, generator = link.Theta.shape[1], torch.Generator().manual_seed(0)
    error = power = 0
    for sent in link.Theta[0, ..., :8].unbind(-1):
        turns = torch.exp(2j * torch.pi * torch.rand(L, generator=generator, dtype=torch.float64))
        if sent.ndim == 1:
            theta = sent * turns**2
        else:  # it stays symmetric and unitary
            G = sent.shape[1]
            theta = turns[:, None] * sent * turns.view(-1, G).repeat_interleave(G, 0)
        reflected = link.links.H_bs @ as_matrix(link, theta) @ link.links.H_ms
        true = reflected if link.direct is None else reflected + link.direct
        error = error + (found.channel(theta) - true).abs().square().flatten(1).sum(1)
        power = power + reflected.abs().square().flatten(1).sum(1)
    return 10 * (error / power).log10()


@pytest.mark.parametrize("kind", KINDS)
def test_auto_finds_the_channel_under_unseen_settings_and_forecasts_its_error(kind):
    link = drawn(kind, K_I=28 if kind == "full" else 20)
    found = estimate_channel(*link[:3], **link.surface)
    error = unseen_db(found, link)
    assert error.max() < -30
    assert (10 * found.predicted_nmse.log10() - error).abs().max() < 6
    assert nmse(found.cascaded, link.cascaded).max() < 0.01

    best = found.best_setting()
    assert best.shape == link.Theta.shape[:-1]
    H_bs, H_ms = (H[0] for H in link.links)
    true = H_bs @ as_matrix(link, best[0]) @ H_ms
    assert (
        distance(found.links.H_bs[0] @ as_matrix(link, best[0]) @ found.links.H_ms[0], true) < 0.1
    )
    assert true.norm() ** 2 > 4 * (H_bs.norm() * H_ms.norm()) ** 2 / len(H_ms)  # random settings'


@pytest.mark.parametrize("method", ["unfolded-paths", "unfolded-spectra"])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "full"])
def test_a_direct_path_weights_a_band_and_a_shared_link_together(kind, method):
    link = drawn(kind, direct_db=5, subcarriers=2, bandwidth=2e7, users=2)
    Y, weights = link.Y.clone(), torch.tensor([0.0, 0.5] + [1.0] * 18)
    Y[:, :, 0] = torch.nan
    told = {"frequencies": link.frequencies, "shared_link": True, "weights": weights}
    found = undiagnosed(Y, *link[1:3], method=method, direct=True, **told, **link.surface)
    assert unseen_db(found, link).max() < -20
    assert [H.shape for H in found.links] == [H.shape for H in link.links]
    assert distance(found.links.H_bs[0], found.links.H_bs[1]) < 1e-6


@pytest.mark.parametrize("network", [PathNetwork(3), SpectrumNetwork(3)], ids=["paths", "spectra"])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "full"])
def test_gradients_are_those_of_finite_differences(kind, network):
    link, generator = drawn(kind, 1, K_I=12), torch.Generator().manual_seed(0)
    given = {"Y": link.Y, "Theta": link.Theta} | link.surface
    names = [name for name in ("Y", "Theta", "mutual_coupling", "H_bs") if name in given]
    steps = [torch.randn(given[n].shape, generator=generator, dtype=link.Y.dtype) for n in names]
    setting = link.Theta[0, ..., 0].conj()

    def loss(size):
        moved = {name: given[name] + size * step for name, step in zip(names, steps, strict=True)}
        told = {"method": network, "direct": False, "near_field": False} | given | moved
        found = undiagnosed(X=link.X, noise_var=link.noise_var, **told)
        return found.channel(setting).real.sum()

    size = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(size), size)
    # These record gradients too, or the spectrum layers would work in single precision.
    wanted = (loss(size + 1e-7) - loss(size - 1e-7)).detach() / 2e-7
    assert float(slope) == pytest.approx(float(wanted), rel=1e-3)


def test_a_lattice_as_positions_and_diagonals_as_matrices_give_the_plain_answer():
    link = drawn("plain", 4, angles="clustered")
    blocks = torch.diag_embed(link.Theta.mT.unflatten(2, (-1, 4))).flatten(2, 3).movedim(1, -1)
    plain, by_positions, by_matrices = (
        10 * nmse(undiagnosed(link.Y, link.X, Theta, **told).cascaded, link.cascaded).log10().mean()
        for Theta, told in (
            (link.Theta, {"irs_shape": (4, 6)}),
            (link.Theta, {"irs_positions": np.insert(LATTICE + 3.0, 0, 7.0, axis=1)}),
            (blocks, {"irs_shape": (4, 6), "theta_as": "matrices"}),
        )
    )
    assert abs(by_positions - plain) < 0.5
    assert abs(by_matrices - plain) < 0.5


@pytest.mark.parametrize("surface", [{"irs_positions": BENT}, KINDS["panels"]])
def test_the_listed_paths_add_up_to_the_channel(surface):
    link = drawn("plain", 1, **surface)
    found = estimate_channel(*link[:3], method="unfolded-paths", direct=False, **link.surface)
    assert nmse(found.cascaded, link.cascaded) < 0.01
    _, gains, irs, ms, bs = (values[0].numpy() for values in found.paths)
    panels = (
        [BENT]
        if found.paths.panels is None
        else [0.5 * np.argwhere(np.ones((3, 4))), JITTERED[:10]]
    )
    on_panel = np.zeros(len(gains)) if found.paths.panels is None else found.paths.panels[0].numpy()
    at_surface = [
        np.exp(2j * np.pi * (places - places[0]) @ irs.T) * (on_panel == number)
        for number, places in enumerate(panels)
    ]
    at_ms, at_bs = (
        np.exp(1j * np.pi * np.arange(n)[:, None] * u.T) for n, u in ((2, -ms), (5, bs))
    )
    total = np.einsum("p,mp,bp,lp->mbl", gains, at_ms, at_bs, np.concatenate(at_surface))
    assert distance(total.reshape(10, -1), found.cascaded[0]) < 1e-6


def test_a_known_link_is_returned_as_given_and_spares_settings():
    link = drawn("known", 4, 20, K_I=6, angles="clustered", bs_shape=8)
    told = link.surface | {"H_bs": 1e-6 * link.links.H_bs}
    found = undiagnosed(*link[:3], **told)
    assert distance(found.links.H_bs, told["H_bs"]) < 1e-6
    assert distance(found.links.H_ms, 1e6 * link.links.H_ms) < 0.5
    without = undiagnosed(*link[:3], irs_shape=(4, 6))
    assert unseen_db(found, link).mean() < unseen_db(without, link).mean() - 3
    as_numpy = undiagnosed(*(value.numpy() for value in link[:3]), method="als", **told)
    assert isinstance(as_numpy.links.H_ms, np.ndarray)
    assert found.next_settings(2).shape == (4, 24, 2)


def test_on_rayleigh_links_auto_keeps_up_with_block_als():
    keys = {"angles": "rayleigh", "irs_shape": 16, "ms_shape": 4, "bs_shape": 4, "K_P": 4}
    link = simulate(4, 20, K_I=24, pilots="dft", group_size=4, **keys)
    auto, als = (undiagnosed(*link[:3], method=name, **link.surface) for name in ("auto", "als"))
    assert unseen_db(als, link).mean() < -21
    assert unseen_db(auto, link).mean() < unseen_db(als, link).mean() + 1


def test_a_failed_start_is_flagged():
    link = drawn("full", 2, K_I=5, angles="rich", line_of_sight=0, P_ms=3, P_bs=3)
    with pytest.warns(KroSBLWarning, match="do not determine 2 of 2"):
        found = estimate_channel(*link[:3], **link.surface)
    assert unseen_db(found, link).min() > -10


def test_the_warning_names_a_wrong_station_and_transposed_settings():
    link = drawn("known", 1)
    with pytest.warns(KroSBLWarning, match="fit if H_bs is left out"):
        estimate_channel(*link[:3], **link.surface | {"H_bs": link.links.H_bs.conj()})

    link, generator = drawn("groups", 1), torch.Generator().manual_seed(0)
    blocks = torch.randn(20, 6, 4, 4, generator=generator, dtype=link.Y.dtype)
    dense = torch.stack([torch.block_diag(*setting) for setting in blocks])
    Y = link.links.H_bs @ dense @ link.links.H_ms @ link.X
    Y = Y + 0.03 * Y.std() * torch.randn(Y.shape, generator=generator, dtype=Y.dtype)
    with pytest.warns(KroSBLWarning, match="matrix is transposed"):
        estimate_channel(Y, link.X, blocks.mT.flatten(1, 2).movedim(0, -1), **link.surface)


def test_matrices_that_would_pass_for_a_batch_and_untold_connections_are_named():
    link = drawn("groups", 1)
    with pytest.warns(KroSBLWarning, match='theta_as="matrices"'):
        estimate_channel(link.Y[0], link.X[0], link.Theta[0], method="ls", diagnose=False)
    diagonal = link.Theta * torch.eye(4).repeat(6, 1).unsqueeze(2)
    found = undiagnosed(link.Y, link.X, diagonal, method=PathNetwork(2), **link.surface)
    with pytest.warns(KroSBLWarning, match="connects elements that none"):
        found.channel(link.Theta[..., 0])
    with warnings.catch_warnings(action="error"):
        found.channel(diagonal[..., 0])


ONES, BLOCKS = np.ones((24, 20)), np.ones((24, 4, 20))


@pytest.mark.parametrize(
    ("told", "message"),
    [
        ({"irs_positions": LATTICE[:23]}, "irs_positions has 23 elements, but the data has 24"),
        ({"irs_positions": LATTICE.T}, "a row of 1 to 3 coordinates"),
        ({"irs_positions": LATTICE[[*range(23), 4]]}, "elements 4 and 23 .* same place"),
        ({"irs_positions": LATTICE / 100}, "if they are in metres"),
        ({"irs_positions": JITTERED * 1e3}, "check that they are given in wavelengths"),
        ({"bs_positions": RING * np.nan}, "bs_positions holds NaN"),
        ({"irs_positions": LATTICE, "irs_shape": (4, 6)}, "describe the same array"),
        ({"irs_panels": [(2, 6), 11]}, "irs_panels has 23 elements"),
        ({"irs_panels": 24}, "must be a list"),
        ({"mutual_coupling": np.eye(23)}, r"\(L, L\) with L = 24"),
        ({"mutual_coupling": np.eye(24), "Theta": ONES}, "setting 0 .* singular"),
        ({"mutual_coupling": np.zeros((24, 24)), "Theta": np.tri(24, 20)}, "looks like bits"),
        ({"theta_as": "matrices", "Theta": ONES}, r"\(..., L, G, K_I\)"),
        ({"theta_as": "matrices", "Theta": np.ones((24, 5, 20))}, "multiple of the size G"),
        ({"H_bs": np.ones((24, 5))}, r"H_bs \(..., B, L\) is \(24, 5\)"),
        ({"H_bs": np.zeros((5, 24))}, "H_bs is all zero"),
        ({"H_bs": np.ones((5, 24)), "method": "ls"}, "cannot take H_bs"),
        ({"irs_positions": JITTERED, "method": "svd"}, "cannot take irs_positions"),
        ({"irs_positions": JITTERED, "near_field": True}, "near_field cannot be combined"),
        ({"irs_panels": [12, 12], "drift": "phase"}, "drift or y_as cannot be combined"),
        ({"theta_as": "matrices", "Theta": BLOCKS, "times": np.arange(20)}, "times cannot be"),
        ({"theta_as": "matrices", "Theta": BLOCKS, "irs_panels": [12, 12]}, "irs_panels cannot be"),
    ],
)
def test_bad_input_and_unserved_combinations_are_refused(told, message):
    link = drawn("plain", 1)
    with pytest.raises(KroSBLError, match=message):
        estimate_channel(**{"Y": link.Y[0], "X": link.X[0], "Theta": link.Theta[0]} | told)


def test_a_site_and_a_tracker_refuse_matrices():
    with pytest.raises(KroSBLError, match="fit_site cannot take"):
        fit_site(*drawn("groups", 2)[:3], theta_as="matrices")
    with pytest.raises(KroSBLError, match="a Tracker cannot take"):
        Tracker(theta_as="matrices")


def test_a_known_link_over_a_band_that_lacks_the_batch_axis_is_pointed_out():
    link = drawn("plain", 1, subcarriers=3)
    told = {"frequencies": link.frequencies, "H_bs": link.links.H_bs[0], "irs_shape": (4, 6)}
    with pytest.warns(KroSBLWarning, match="counts the subcarriers"):
        estimate_channel(*link[:3], method=PathNetwork(1), diagnose=False, **told)


def test_a_panel_that_the_known_link_does_not_reach_raises_no_alarm():
    link = drawn("plain", 2)
    H_bs = link.links.H_bs * (torch.arange(24) < 12)
    Y = torch.einsum("nbl,nlk,nlm,nmp->nkbp", H_bs, link.Theta, link.links.H_ms, link.X)
    found = undiagnosed(Y, link.X, link.Theta, 1e-3, irs_panels=[(2, 6), (2, 6)], H_bs=H_bs)
    assert found.predicted_nmse.max() < 0.01


def test_more_settings_than_symmetric_blocks_have_entries_give_a_moderate_gradient():
    link = simulate(1, 20, **SPARSE | {"irs_shape": 8, "bs_shape": 4}, group_size=2)
    Theta = link.Theta.clone().requires_grad_()
    nmse(SpectrumNetwork(3)(link.Y, link.X, Theta, **link.surface), link.cascaded).sum().backward()
    assert 0 < Theta.grad.norm() < 100


def test_the_referee_s_terms_for_other_surfaces_change_no_ordinary_answer():
    shipped, without = load_model("judge"), Referee().double().eval().requires_grad_(False)
    weights = {k: v for k, v in shipped.state_dict().items() if not k.startswith("for_surfaces")}
    without.load_state_dict(weights)
    for kind, is_same in (("plain", True), ("groups", False)):
        link = drawn(kind, 1, 5, K_I=8)
        told = link.surface | {"candidates": ["unfolded-paths"], "direct": False}
        first, second = (undiagnosed(*link[:3], judge=each, **told) for each in (shipped, without))
        assert first.predicted_nmse.equal(second.predicted_nmse) == is_same
