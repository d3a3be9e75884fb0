"""`omp` under a schedule, against a dense OMP in NumPy."""

import math

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError, estimate_channel, nmse, simulate

L, M, B, K_I, GRID = 6, 2, 3, 40, (12, 4, 5)
SMALL = {"irs_shape": L, "ms_shape": M, "bs_shape": B, "K_I": K_I, "angles": "sparse"}
PILOTS, COMBINER = {"x_as": "per_setting", "K_P": 1}, {"combiner_as": "per_setting", "rf_chains": 2}


def omp(link, Y=None, **options):
    told = {"combiner": link.combiner, "frequencies": link.frequencies, "diagnose": False}
    told |= link.surface | {"direct": link.direct is not None}
    Y = link.Y if Y is None else Y
    return estimate_channel(Y, link.X, link.Theta, None, "omp", **told | options)


def responses(size, points, centre):
    return np.exp(2j * np.pi * np.outer(np.arange(size), np.arange(points) / points - centre))


def dense_omp(link, n, atoms):
    """Return channel n's cascaded channel ([F,] M·B, L), from the written-out sensing matrix."""
    X, Theta, Y = (each[n].numpy() for each in (link.X, link.Theta, link.Y))
    W = np.eye(B) if link.combiner is None else link.combiner.numpy()
    X, W = (np.broadcast_to(each, (K_I, *each.shape[-2:])) for each in (X, W))
    white = np.linalg.inv(np.linalg.cholesky(W @ W.conj().swapaxes(1, 2)))
    F = 1 if link.frequencies is None else len(link.frequencies)
    of_direct = np.einsum("krb,kmp->krpmb", white @ W, X)
    sensing = np.einsum("krpmb,lk->krpmbl", of_direct, Theta).reshape(-1, M * B * L)
    if link.direct is not None:
        of_direct = of_direct.reshape(-1, M * B)
        sensing = sensing - of_direct @ np.linalg.pinv(of_direct) @ sensing
    delays = responses(F, 2 * F if F > 1 else 1, 0)
    ends = np.kron(responses(M, GRID[1], 0.5), responses(B, GRID[2], 0.5))
    basis = np.kron(delays, np.kron(ends, responses(L, GRID[0], 0)))
    A, y = np.kron(np.eye(F), sensing) @ basis, (white @ Y).ravel()
    chosen, residual = [], y
    for _ in range(atoms):
        chosen.append(np.argmax(abs(A.conj().T @ residual) / np.linalg.norm(A, axis=0)))
        gains = np.linalg.lstsq(A[:, chosen], y, rcond=None)[0]
        residual = y - A[:, chosen] @ gains
    return (basis[:, chosen] @ gains).reshape(link.cascaded[n].shape)


@pytest.mark.parametrize(
    "keys",
    [
        PILOTS,
        COMBINER | {"K_P": 3, "pilots": "dft", "direct_db": 10},
        PILOTS | COMBINER | {"subcarriers": 3, "direct_db": 0},
    ],
    ids=["pilots", "combiner and direct path", "both over a band"],
)
def test_it_equals_a_dense_omp(keys, monkeypatch):
    monkeypatch.setattr("krosbl_torch.baselines.scheduled_omp._BLOCK", 100)
    link = simulate(2, 30, seed=1, **SMALL | keys)
    found = omp(link, grid=GRID, atoms=4)
    assert found.iterations.tolist() == found.support.flatten(1).sum(1).tolist() == [4, 4]
    for n in range(2):
        assert np.allclose(found.cascaded[n], dense_omp(link, n, 4))


def test_it_stops_by_itself_at_any_scale():
    link = simulate(2, 20, seed=1, **SMALL | PILOTS | COMBINER | {"P_ms": 1, "P_bs": 2})
    found = omp(link)
    assert (nmse(found.cascaded, link.cascaded) < 0.02).all()
    assert (found.iterations < 12).all()
    assert found.noise_var.numpy() == pytest.approx(link.noise_var.numpy(), rel=0.6)
    tiny = omp(link, (1e-25 * link.Y).to(torch.complex64))
    assert (nmse(1e25 * tiny.cascaded, link.cascaded) < 0.02).all()
    assert not omp(link, 0 * link.Y).cascaded.any()


def test_it_finds_noiseless_paths_on_its_grid_exactly():
    keys = SMALL | PILOTS | COMBINER | {"angles": "grid", "N": 6, "P_ms": 2, "P_bs": 1}
    link = simulate(2, math.inf, seed=1, **keys)
    found = omp(link, grid=6)
    assert (nmse(found.cascaded, link.cascaded) < 1e-20).all()
    with pytest.raises(KroSBLError, match="use a coarser grid"):
        omp(link, grid=10**4)
