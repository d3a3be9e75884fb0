"""Metrics and the bound, against hand-worked cases and simulation."""

import math

import pytest
import torch

from krosbl_torch import KroSBLError, nmse, simulate
from krosbl_torch.physics import link, metrics
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.physics.metrics import cramer_rao
from krosbl_torch.simulation.channels import SalehValenzuela
from krosbl_torch.simulation.scenario import Scenario, seeded


def test_nmse_by_hand_and_at_physical_scale():
    truth, estimate = torch.tensor([[3.0, 4.0]]), torch.tensor([[3.0, 3.0]])
    assert nmse(estimate, truth) == pytest.approx(1 / 25)
    assert nmse(1e-30 * estimate, 1e-30 * truth) == pytest.approx(1 / 25)
    with pytest.raises(KroSBLError, match="all-zero"):
        nmse(estimate, 0 * truth)


def test_pilot_nmse_is_blind_to_settings_that_were_not_sent():
    truth, estimate = torch.tensor([[[1.0, 2.0, 5.0]]]), torch.tensor([[[0.0, 2.0, 0.0]]])
    assert metrics.pilot_nmse(estimate, truth, torch.eye(3)[None, :, :2]) == pytest.approx(0.5)


def test_srr_by_hand():
    found, true = torch.tensor([[1, 1, 1, 0, 0]]).bool(), torch.tensor([[0, 1, 1, 1, 0]]).bool()
    assert metrics.srr(found, true) == 2 / (3 + 1)


def test_ser_matches_simulated_symbols():
    torch.manual_seed(0)
    *_, Theta, noise_var, truth = simulate(1, -8, K_I=1, irs_shape=8, ms_shape=2, bs_shape=3)
    estimate = truth + 0.4 * truth.abs().mean() * torch.randn_like(truth)
    believed, H = (link.end_to_end(c, Theta, 3)[0, 0] for c in (estimate, truth))
    U, S, Vh = torch.linalg.svd(believed)
    bits = torch.randint(2, (200_000, 2)).double() * 2 - 1
    sent = torch.outer(Vh[0].conj(), torch.view_as_complex(bits) / math.sqrt(2))
    received = U[:, 0].conj() @ (
        H @ sent + noise_var.sqrt() * torch.randn(3, len(bits), dtype=H.dtype)
    )
    wrong = (torch.view_as_real(received / S[0]).sign() != bits).any(1).double().mean()
    assert wrong > 0.1
    assert metrics.ser(estimate, truth, Theta, noise_var, 3).item() == pytest.approx(
        float(wrong), abs=0.004
    )


@pytest.mark.parametrize("hybrid", [False, True], ids=["plain", "combiner and direct path"])
def test_the_bound_matches_a_dense_fisher_matrix(hybrid):
    arrays = Arrays.of(12, 3, 5)
    scenario = Scenario(SalehValenzuela(arrays, 2, 2, "continuous"), 8, 3)
    draw = scenario.draw(1, seeded(0, "test"))
    rays, (_, X, Theta, noise_var, truth) = draw.channels.rays, draw.at(20)

    W = torch.randn(3, 5, dtype=X.dtype, generator=seeded(1, "test")) if hybrid else None

    def channel(point):
        cosines, real, imaginary = (part.split([2, 1, 2]) for part in point.view(3, 5))
        irs, ms, bs = (
            torch.exp(sign * 1j * math.pi * torch.outer(torch.arange(size).double(), u))
            @ (a + 1j * b)
            for size, sign, u, a, b in zip(
                (12, 3, 5), (1, -1, 1), cosines, real, imaginary, strict=True
            )
        )
        return torch.einsum("l,m,b->lmb", irs, ms, bs)

    def pilots(point):
        y = torch.einsum("lmb,lk,mp->kpb", channel(point), Theta[0], X[0])
        if not hybrid:
            return y
        # An unknown constant takes the mean over settings, and the combiner colours the noise.
        return (y - y.mean(0)) @ (torch.linalg.cholesky(W @ W.mH).inverse() @ W).T

    gains = torch.cat(rays.gains, 1)[0]
    point = torch.cat([torch.cat(rays.cosines, 1).flatten(), gains.real, gains.imag])
    G, J = (
        torch.autograd.functional.jacobian(lambda p, f=f: torch.view_as_real(f(p)).flatten(), point)
        for f in (channel, pilots)
    )
    error = (G @ torch.linalg.pinv(2 * J.T @ J / noise_var, rtol=1e-12) @ G.T).trace()
    bound = cramer_rao(rays, arrays, X, Theta, noise_var, W, direct=hybrid).item()
    assert bound == pytest.approx(float(error / truth.norm() ** 2))
    assert cramer_rao(rays, arrays, X, Theta[..., :2], noise_var) == math.inf
