"""Pilots and combiners that change with the setting, against dense algebra and known channels."""

import numpy as np
import pytest
import torch

from krosbl_torch import (
    KroSBLError,
    KroSBLWarning,
    PathNetwork,
    SpectrumNetwork,
    estimate_channel,
    nmse,
    simulate,
)
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.spectra.grids import Grid
from krosbl_torch.models.spectra.scheduled import Rows, infer_in_turn, infer_jointly
from krosbl_torch.physics.arguments import checked_measurement
from tests.helpers import distance
from tests.warned import undiagnosed

BOTH = {"x_as": "per_setting", "combiner_as": "per_setting"}
SPARSE = {"angles": "sparse", "P_ms": 2, "P_bs": 2, "settings": "two-bit"}
SPARSE |= {"irs_shape": 16, "ms_shape": 3, "bs_shape": 6, "K_P": 3}


def gaussian(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, dtype=torch.complex128, generator=generator)


def analog(count=2, K=48, R=2, K_P=1, direct=0.0, **keys):
    """Return the arguments of a link at about 25 dB, and its truth with a direct path."""
    link = simulate(count, **SPARSE | {"K_I": K} | keys)
    H_bs, H_ms = (H if link.frequencies is not None else H.unsqueeze(1) for H in link.links)
    X, W = gaussian(K, 3, K_P, seed=1).sgn(), gaussian(K, R, 6, seed=2).sgn()
    channels = torch.einsum("nfbl,nlk,nflm->nfkbm", H_bs, link.Theta, H_ms)
    size = channels.abs().square().mean().sqrt()
    H_direct = direct * size * gaussian(count, H_bs.shape[1], 6, 3, seed=3)
    clean = (channels + H_direct.unsqueeze(2)) @ X
    Y = W @ (clean + 0.1 * size * gaussian(*clean.shape, seed=4))
    given = {"Y": Y.squeeze(1), "X": X, "Theta": link.Theta, "combiner": W, **BOTH}
    return given | {"frequencies": link.frequencies}, link, H_direct.squeeze(1)


def measurement(given):
    given = dict(given)
    Y, X, Theta = (given.pop(name) for name in ("Y", "X", "Theta"))
    return checked_measurement(Y, X, Theta, None, [None] * 3, 0.5, **given)[0]


def test_the_operator_and_its_adjoint_are_those_of_a_dense_matrix():
    given = analog(1, K=12, K_P=2)[0]
    pilots, H = measurement(given), gaussian(1, 1, 18, 16)
    W = given["combiner"]
    white = torch.linalg.solve(torch.linalg.cholesky(W @ W.mH), W)
    dense = torch.einsum("krb,kmp,lk->krpmbl", white, given["X"], given["Theta"][0]).reshape(48, -1)
    assert distance(pilots.forward(H).flatten(), dense @ H.flatten()) < 1e-12
    assert distance(pilots.adjoint(pilots.Y).flatten(), dense.mH @ pilots.Y.flatten()) < 1e-12

    of_direct = torch.einsum("krb,kmp->krpmb", white, given["X"]).reshape(48, -1)
    projector, plain = torch.eye(48) - of_direct @ of_direct.pinverse(), pilots.without_direct()
    assert plain.samples.item() == 48 - 18
    assert distance(plain.Y.flatten(), projector @ pilots.Y.flatten()) < 1e-10
    assert distance(plain.forward(H).flatten(), projector @ dense @ H.flatten()) < 1e-10


@pytest.mark.parametrize("side", [0, 1])
def test_the_paths_columns_have_the_right_derivatives_and_adjoint(side):
    network, pilots = PathNetwork(3), measurement(analog(1, K_P=2)[0]).without_direct()
    view = network.prepare(pilots)
    links = network.first_pass(view).links
    problem, coordinates = two_links.conditioned(view, links, side, 2).problem, links[side][0][0]
    columns = problem.columns(coordinates, derivatives=True)[0][0, 0, 0, 0]
    for dim, step in enumerate(1e-6 * torch.eye(2, dtype=torch.float64)):
        after, before = (problem.columns(coordinates + sign * step)[0] for sign in (1, -1))
        assert distance(((after - before) / 2e-6).flatten(0, -2), columns[1 + dim]) < 1e-6
    kronecker = problem._replace(slots=None, y=problem.slots.adjoint(problem.y))
    first, later = (each.flatten(0, -2) for each in kronecker.columns(coordinates))
    matches = ((first.conj() @ kronecker.y.flatten(0, -2)) * later.conj()).sum(1)
    assert distance(matches, columns[0].conj() @ problem.y.flatten()) < 1e-10


@pytest.mark.parametrize("removes", [False, True])
def test_both_e_steps_of_the_spectra_give_the_dense_posterior(removes):
    K, L, sizes, grid = 40, 4, [1, 2], Grid(1, 4)
    S, ends = gaussian(1, 1, 1, K, 2, L), gaussian(1, 1, 1, K, 2, 3, seed=1)
    removed = torch.linalg.qr(gaussian(1, 1, 1, 4 * K, 3, seed=2)).Q if removes else None
    projector = torch.eye(4 * K).to(S) - ((removed @ removed.mH)[0, 0, 0] if removes else 0)
    dense = projector @ torch.einsum("kal,kbe->kabel", S[0, 0, 0], ends[0, 0, 0]).reshape(4 * K, -1)
    y, gamma = projector @ gaussian(4 * K, seed=3), gaussian(1, 1, 1, 2, 1, 8).abs() / 100
    C = torch.block_diag(*grid.covariance(gamma[0, 0, 0, [0, 1, 1]]))
    precision = torch.linalg.inv(torch.eye(4 * K) + dense @ C @ dense.mH)
    mean = (C @ dense.mH @ precision @ y).view(3, L)
    variance = (C - C @ dense.mH @ precision @ dense @ C).diagonal().real.view(3, L)
    columns = grid.analysis(dense.view(-1, 3, L))[:, :, 0].permute(1, 2, 0)  # (E, N2, 4·K)
    s, q = ((columns.conj() @ precision) * columns).sum(2).real, columns.conj() @ precision @ y

    rows = Rows(y.view(1, 1, 1, K, 2, 2), S, ends, removed)
    groups = zip(infer_jointly(grid, rows, sizes, gamma), ([0], [1, 2]), strict=True)
    for found, beams in groups:
        assert distance(found.mean[0, 0, 0], mean[beams]) < 1e-9
        assert distance(found.variance.flatten(), variance[beams].mean()[None]) < 1e-9
        assert distance(found.s.flatten(), s[beams].mean(0)) < 1e-9
        assert distance(found.q.flatten(), q[beams].abs().square().mean(0)) < 1e-9
    latest = torch.zeros_like(mean)[None, None, None]
    for _ in range(15):
        rows = rows._replace(y=(y - dense @ latest.flatten()).view_as(rows.y))
        latest = torch.cat([f.mean for f in infer_in_turn(grid, rows, sizes, gamma, latest)], 3)
    assert distance(latest[0, 0, 0], mean) < 1e-4


@pytest.mark.parametrize("method", ["auto", "unfolded-paths", "unfolded-spectra"])
@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({}, {}),
        ({"direct": 2.0}, {}),
        ({"subcarriers": 3, "direct": 2.0}, {"direct": True}),
        ({"users": 2}, {"shared_link": True}),
    ],
    ids=["plain", "a direct path", "a band", "users"],
)
def test_a_sparse_link_is_estimated_well_with_an_honest_forecast(method, keys, told):
    given, link, H_direct = analog(**keys)
    found = undiagnosed(**given, method=method, **told)
    error = nmse(found.cascaded, link.cascaded).reshape(2, -1).mean(1)
    assert error.max() < (0.1 if method == "unfolded-spectra" else 0.01)
    assert (error < 6 * found.predicted_nmse).all()
    assert distance(found.direct, H_direct) < 0.2 if H_direct.any() else not found.direct.any()


@pytest.mark.parametrize("method", ["auto", "unfolded-spectra"])
def test_a_user_who_moves_is_followed(method):
    given, link, _ = analog(1, K=64)
    times = torch.arange(64.0)
    given["Y"] = given["Y"] * torch.exp(0.04j * (times - 63)).view(-1, 1, 1)
    found = undiagnosed(**given, method=method, times=times, direct=False)
    assert nmse(found.cascaded, link.cascaded) < 0.1


def test_the_spectra_fit_many_settings_in_turn():
    given, link, _ = analog(1, K=200, K_P=2, direct=1.0)
    found = undiagnosed(**given, method="unfolded-spectra", direct=True)
    assert nmse(found.cascaded, link.cascaded) < 0.01


def test_a_setting_of_weight_zero_is_as_if_it_was_never_sent():
    given = analog(1)[0]
    fewer = given | {name: given[name][1:] for name in ("X", "combiner")}
    fewer |= {"Y": given["Y"][:, 1:], "Theta": given["Theta"][..., 1:]}
    given["Y"] = given["Y"].index_fill(1, torch.tensor([0]), torch.nan)
    weighted = undiagnosed(**given, method=PathNetwork(4), weights=np.arange(48) > 0)
    assert distance(weighted.cascaded, undiagnosed(**fewer, method=PathNetwork(4)).cascaded) < 1e-6


def test_repeated_combiners_and_unitary_pilots_give_the_plain_answer():
    link = simulate(2, **SPARSE, K_I=12, rf_chains=4, pilots="dft")
    plain = undiagnosed(*link[:3], combiner=link.combiner, method=PathNetwork(4))
    unitary, mixing = torch.linalg.qr(gaussian(12, 3, 3)).Q, gaussian(12, 4, 4)
    for Y, X, W in (
        (link.Y, link.X.unsqueeze(1).expand(-1, 12, -1, -1), link.combiner.expand(12, -1, -1)),
        (mixing @ link.Y @ unitary, link.X.unsqueeze(1) @ unitary, mixing @ link.combiner),
    ):
        found = undiagnosed(Y, X, link.Theta, combiner=W, method=PathNetwork(4), **BOTH)
        assert distance(found.cascaded, plain.cascaded) < 1e-4


@pytest.mark.parametrize("network", [PathNetwork(3), SpectrumNetwork(2)])
def test_the_networks_follow_the_scale_of_the_pilots_and_pass_gradients(network):
    given = analog(1, direct=1.0)[0] | {"direct": True}
    plain = network(**given)
    scaled = network(**given | {"X": 1e3 * given["X"], "combiner": 1e-4 * given["combiner"]})
    assert distance(0.1 * scaled, plain) < 1e-3
    inputs = {name: given[name].clone().requires_grad_() for name in ("Y", "X", "combiner")}
    network(**given | inputs).abs().square().sum().backward()
    # The channel's energy is of degree 2 in Y, and of degree −2 in X and in the combiner.
    for tensor, degree in zip(inputs.values(), (2, -2, -2), strict=True):
        along = (tensor.grad.conj() * tensor).real.sum() / plain.abs().square().sum()
        assert along.item() == pytest.approx(degree, abs=0.05)


def test_an_empty_batch_and_silent_pilots_give_empty_and_zero_channels():
    given = analog(1, K=12)[0]
    empty = given | {"Y": given["Y"][:0], "Theta": given["Theta"][:0]}
    assert undiagnosed(**empty).cascaded.shape == (0, 18, 16)
    silent = undiagnosed(**given | {"Y": 0 * given["Y"]})
    assert not silent.cascaded.any()
    assert silent.predicted_nmse.item() == 1


def test_too_few_settings_bring_a_warning_that_names_them():
    given = analog(2, K=12, R=1, angles="rich")[0]
    with pytest.warns(KroSBLWarning, match="more surface settings"):
        estimate_channel(**given)


@pytest.mark.parametrize(
    ("told", "message"),
    [
        ({"method": "svd"}, 'cannot take x_as="per_setting" or combiner_as'),
        ({"method": "ls"}, "cannot take x_as"),
        ({"method": "als"}, "cannot take x_as"),
        ({"x_as": None}, 'pass x_as="per_setting"'),
        ({"combiner_as": None}, 'pass combiner_as="per_setting"'),
        ({"x_as": "each"}, "x_as"),
        ({"combiner": None}, "needs a combiner"),
        ({"X": np.ones((7, 3, 1))}, r"X \(..., K_I, M, K_P\) has K_I = 7"),
        ({"combiner": np.ones((8, 3, 6))}, "has R = 3"),
        ({"combiner": np.ones((8, 2, 6))}, "combiner of setting 0 .* combination of its other"),
        ({"direct": True}, "a direct path has 18 unknowns"),
        ({"drift": "phase"}, "drift or y_as cannot be combined with x_as"),
        ({"mutual_coupling": np.zeros((16, 16))}, "cannot be combined with mutual_coupling"),
    ],
)
def test_bad_input_and_other_methods_are_refused(told, message):
    with pytest.raises(KroSBLError, match=message):
        estimate_channel(**analog(1, K=8)[0] | told)
