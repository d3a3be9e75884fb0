"""Noise that is correlated across the antennas, and signal outside the span of X."""

import pytest
import torch

from krosbl_torch import KroSBLError, SpectrumNetwork, estimate_channel, nmse, simulate
from krosbl_torch.physics import projections

pytestmark = pytest.mark.filterwarnings("error::krosbl_torch.KroSBLWarning")


def gaussian(seed, *shape):
    return torch.randn(shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(seed))


def drawn(count, seed=5, **keys):
    """Return a noiseless link, and the root of its mean power."""
    keys = {"irs_shape": 16, "ms_shape": 2, "bs_shape": 8, "K_I": 16, "K_P": 2} | keys
    keys |= {"pilots": "dft", "angles": keys.get("angles", "continuous"), "seed": seed}
    link = simulate(count, float("inf"), **keys)
    return link, link.Y.abs().square().mean().sqrt().item()


def interfered(Y, deviation, ratio=1000.0):
    """Return Y with white noise, Y with an interferer as well, and the latter's covariance."""
    B = Y.shape[-2]
    a = torch.exp(1.2j * torch.arange(B, dtype=torch.float64)).unsqueeze(1)
    white = Y + deviation * gaussian(1, *Y.shape)
    interferer = deviation * ratio**0.5 * a * gaussian(2, *Y[..., :1, :].shape)
    return white, white + interferer, torch.eye(B) + ratio * a @ a.mH


@pytest.mark.parametrize("R", [None, 3, 6])
def test_ls_is_dense_generalised_least_squares(R):
    (B, M, L, K, K_P), outputs = (4, 2, 3, 5, 3), R or 4
    X, Theta, root = gaussian(1, M, K_P), gaussian(2, L, K), gaussian(3, B, B)
    W = torch.eye(B).cdouble() if R is None else gaussian(4, R, B)
    Y, C = W @ gaussian(5, K, B, K_P), root @ root.mH
    A = torch.einsum("lk,rb,mp->kprmbl", Theta, W, X).reshape(K * K_P * outputs, -1)
    each = torch.linalg.pinv(W @ C @ W.mH, rtol=1e-12)
    precision = torch.block_diag(*[each] * (K * K_P))
    dense = torch.linalg.pinv(A.mH @ precision @ A, rtol=1e-12) @ A.mH @ precision @ Y.mT.flatten()
    found = estimate_channel(
        Y, X, Theta, method="ls", combiner=R and W, noise_cov=C, diagnose=False
    )
    torch.testing.assert_close(found.cascaded.flatten(), dense)


def test_each_of_several_combiners_is_whitened():
    W, root, H = gaussian(1, 2, 5, 3, 4), gaussian(2, 4, 4), gaussian(3, 4, 2)
    W[1, 0, 2], W[1, 1] = W[1, 0, 0], 0
    ranks = torch.linalg.matrix_rank(W).unsqueeze(-1)
    identity = torch.diag_embed(torch.arange(3) < ranks).cdouble()
    for C in (None, root @ root.mH):
        Y, white = projections.whiten(W @ H, W, C)
        torch.testing.assert_close(Y, white @ H)
        torch.testing.assert_close((white if C is None else white @ C) @ white.mH, identity)


def test_an_interferer_costs_little_and_noise_var_is_the_factor_of_noise_cov():
    link, size = drawn(3, bs_shape=16)
    direct = size * torch.exp(-0.4j * torch.arange(16.0).double()).unsqueeze(1).expand(3, 16, 2)
    white, Y, C = interfered(link.Y + (direct @ link.X).unsqueeze(1), size / 10)
    plain = estimate_channel(white, link.X, link.Theta)
    found = estimate_channel(Y, link.X, link.Theta, noise_cov=1e-9 * C, diagnose=False)
    error = nmse(found.cascaded, link.cascaded)
    assert (error / nmse(plain.cascaded, link.cascaded)).median() < 10**0.2
    assert 0.5 < (found.predicted_nmse / error).median() < 2
    assert nmse(found.direct, direct).median() < 0.003
    assert 1e-9 * found.noise_var.mean() == pytest.approx(size**2 / 100, rel=0.25)


def test_a_signal_that_arrives_with_the_noise_is_not_shrunk():
    """An active surface's noise takes the signal's own way to the station."""
    link, size = drawn(1, P_bs=1)
    H_bs = link.links[0][0]
    root = torch.cat([torch.eye(8), 30 * H_bs / H_bs.norm()], 1)
    Y = link.Y + size / 300 * root @ gaussian(1, 1, 16, 24, 2)
    found = estimate_channel(Y, link.X, link.Theta, noise_cov=root @ root.mH)
    assert nmse(found.cascaded, link.cascaded) < 0.003


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ls", {}),
        ("als", {}),
        ("block-rank-one", {}),
        ("auto", {"candidates": ["unfolded-paths"]}),
    ],
)
def test_the_forecast_on_rayleigh_links_counts_the_noise_of_every_direction(method, options):
    link, size = drawn(4, angles="rayleigh", irs_shape=6, bs_shape=4, K_I=12)
    _, Y, C = interfered(link.Y, size / 300, ratio=100.0)
    noise_var = (size / 300) ** 2
    found = estimate_channel(Y, *link[1:3], noise_var, method, noise_cov=C, direct=False, **options)
    error = nmse(found.cascaded, link.cascaded)
    assert error.mean() < 0.003
    assert 0.4 < (found.predicted_nmse / error).median() < 2.5
    torch.testing.assert_close(found.noise_var, torch.full((4,), noise_var, dtype=torch.float64))


@pytest.mark.parametrize(
    ("C", "words"),
    [
        (torch.eye(3), "B = 4 antennas"),
        (torch.eye(4).expand(2, 4, 4), "one matrix"),
        (torch.ones(4, 4).triu(), "Hermitian"),
        (torch.ones(4, 4), "positive definite"),
        (-torch.eye(4), "positive definite"),
        (torch.zeros(4, 4), "positive definite"),
        (torch.eye(4) / 0, "noise_cov"),
    ],
)
def test_a_bad_noise_cov_is_refused(C, words):
    with pytest.raises(KroSBLError, match=words):
        estimate_channel(gaussian(1, 5, 4, 1), torch.eye(1), gaussian(2, 3, 5), noise_cov=C)


def test_a_network_has_a_gradient_through_noise_cov_and_spare_pilots():
    Y, Theta, network = gaussian(1, 14, 2, 3), gaussian(2, 4, 14), SpectrumNetwork(1)

    def channel(X, root):
        return network(Y, X, Theta, noise_cov=root @ root.mH + torch.eye(2), direct=False)

    inputs = gaussian(3, 1, 3).requires_grad_(), gaussian(4, 2, 2).requires_grad_()
    assert torch.autograd.gradcheck(channel, inputs, fast_mode=True)


@pytest.mark.parametrize("method", ["auto", "unfolded-paths", "unfolded-spectra"])
def test_a_second_user_on_orthogonal_pilots_does_no_harm(method):
    (link, size), (other, _) = (drawn(2, seed, K_I=20) for seed in (5, 6))
    pilots = torch.fft.fft(torch.eye(4).double()) / 2
    alone = link.Y @ pilots[:2] + size / 10 * gaussian(1, 2, 20, 8, 4)
    sent = link.X @ pilots[:2], link.Theta
    plain = estimate_channel(alone @ pilots[:2].mH, link.X, link.Theta, method=method)
    found = estimate_channel(alone + 3 * other.Y @ pilots[2:], *sent, method=method)
    errors = [nmse(each.cascaded, link.cascaded).mean() for each in (found, plain)]
    assert errors[0] < 1.2 * errors[1] < 0.01
    assert found.noise_var.mean() == pytest.approx(size**2 / 100, rel=0.25)


def test_a_users_own_function_gets_all_pilots_and_refuses_noise_cov():
    Y, X, Theta, calls = gaussian(1, 1, 6, 2, 3), gaussian(2, 1, 1, 3), gaussian(3, 1, 4, 6), []

    def own(*given):
        calls.append(given[:2])
        return torch.ones(1, 2, 4).cdouble()

    for options in ({"method": own}, {"candidates": [own, "ls"]}):
        estimate_channel(Y, X, Theta, direct=False, diagnose=False, **options)
    torch.testing.assert_close(calls, [(Y, X)] * 2)
    with pytest.raises(KroSBLError, match="cannot be told of noise_cov"):
        estimate_channel(Y, X, Theta, method=own, noise_cov=torch.eye(2))
