"""The E-step and its gradient, against dense algebra."""

import math

import pytest
import torch

from krosbl_torch import estimate_channel, simulate
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.spectra.grids import Grid
from krosbl_torch.models.spectra.posterior import blur, compressed, infer
from tests.helpers import distance

GRIDS = [Grid(1, 7), Grid(3, 4)]
SMALL = {"irs_shape": 8, "ms_shape": 2, "bs_shape": 3, "K_I": 16}


def problem(grid, rows=5):
    generator = torch.Generator().manual_seed(0)
    S, y = (
        torch.randn(rows, columns, dtype=torch.complex128, generator=generator)
        for columns in (grid.rows * grid.columns, 2)
    )
    return S, y, torch.rand(grid.shape, dtype=torch.float64, generator=generator) ** 4


def dense(grid, S, y, gamma):
    def responses(size, points):
        turns = torch.outer(torch.arange(size), torch.arange(points)).double() / points
        return torch.exp(2j * math.pi * turns)

    A = torch.kron(*map(responses, (grid.rows, grid.columns), grid.shape))
    C = (A * gamma.flatten()) @ A.mH
    precision = torch.linalg.inv(S @ C @ S.mH + torch.eye(len(S)))
    z, seen = S.mH @ precision @ y, S @ A
    return (
        (C @ z).T,
        (C - C @ S.mH @ precision @ S @ C).diagonal().real.mean(),
        (A.mH @ z).abs().square().mean(1).view(grid.shape),
        (seen.mH @ precision @ seen).diagonal().real.view(grid.shape),
    )


@pytest.mark.parametrize("grid", GRIDS)
def test_the_posterior_and_its_gradients(grid):
    given = [tensor.requires_grad_() for tensor in problem(grid)]
    for ours, theirs in zip(infer(grid, *given)[:4], dense(grid, *given), strict=True):
        assert distance(ours, theirs) < 1e-10
        gradients = (
            torch.autograd.grad(
                (field + 1).abs().sum(), given, retain_graph=True, materialize_grads=True
            )
            for field in (ours, theirs)
        )
        for found, wanted in zip(*gradients, strict=True):
            torch.testing.assert_close(found, wanted, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("grid", GRIDS)
def test_more_rows_than_elements_compress_without_loss(grid):
    S, y, gamma = problem(grid, rows=30)
    found = infer(grid, *compressed(S.mH @ S, S.mH @ y), gamma)
    assert max(map(distance, found, dense(grid, S, y, gamma))) < 1e-9


def test_working_in_blocks_changes_nothing(monkeypatch):
    found = simulate(2, 30, users=2, subcarriers=3, angles="clustered", **SMALL)
    pilots = [tensor.to(torch.complex128) for tensor in found[:3]]
    link = {"frequencies": found.frequencies, "shared_link": True, "direct": False}
    whole = estimate_channel(*pilots, method="unfolded-spectra", **link)
    monkeypatch.setattr(stacks, "_BLOCK", 1)
    parts = estimate_channel(*pilots, method="unfolded-spectra", **link)
    assert distance(parts.cascaded, whole.cascaded) < 1e-9


def test_the_blur_wraps_around_the_grid():
    line = torch.tensor([[1.0, 0, 0, 0]])
    torch.testing.assert_close(blur(line, 0.1), torch.tensor([[0.8, 0.1, 0, 0.1]]))
