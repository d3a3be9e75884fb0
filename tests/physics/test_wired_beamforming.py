"""The best setting of wired and coupled surfaces, against a closed form and exhaustive searches."""

import itertools

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.wired_beamforming import best_wired_setting
from krosbl_torch.physics.wiring import Wiring


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def draw(L, B=2, M=2, F=1, T=1, n=3):
    """Return T pairs of links and a direct path."""
    rng = np.random.default_rng(0)
    pairs = [(normal(rng, n, F, B, L), normal(rng, n, F, L, M)) for _ in range(T)]
    return pairs, normal(rng, n, F, B, M)


def scattering(L, pitch=0.35):
    """The S matrix of a line of matched isotropic elements."""
    apart, eye = 2 * np.pi * pitch * abs(np.arange(L)[:, None] - np.arange(L)), np.eye(L)
    Z = np.where(eye, 1, 1j * np.exp(-1j * apart) / (apart + eye))
    return np.linalg.solve(Z + eye, Z - eye)


def best(pairs, direct, G=None, S=None, bits=None, dtype=torch.complex128):
    """Return the loads as blocks (n, 1, L/G, G, G)."""

    def tensor(values):
        return None if values is None else torch.as_tensor(values).to(dtype)

    summands, L = [Links(*map(tensor, pair)) for pair in pairs], pairs[0][0].shape[-1]
    loads = best_wired_setting(summands, tensor(direct), Wiring(G, tensor(S)), bits)
    assert loads.dtype == dtype
    assert loads.shape[1:] == ((L,) if G is None else (L, G))
    return loads.numpy().reshape(len(loads), 1, L // (G or 1), G or 1, G or 1)


def power(pairs, direct, blocks, S=None):
    """Return the power (n, K) under blocks (n or 1, K, L/G, G, G)."""
    groups, G = blocks.shape[2:4]
    Theta = np.einsum("nkgij,gh->nkgihj", blocks, np.eye(groups))
    Theta = Theta.reshape(*blocks.shape[:2], 1, groups * G, groups * G)
    if S is not None:
        Theta = np.linalg.solve(np.eye(len(S)) - Theta @ S, Theta)
    channel = sum(H_bs[:, None] @ Theta @ H_ms[:, None] for H_bs, H_ms in pairs)
    return np.sum(abs(channel + (0 if direct is None else direct[:, None])) ** 2, (2, 3, 4))


def assert_lossless_and_reciprocal(blocks, atol=1e-10):
    np.testing.assert_allclose(blocks, blocks.swapaxes(-1, -2), atol=atol)
    assert abs(blocks @ blocks.conj() - np.eye(blocks.shape[-1])).max() < atol


@pytest.mark.parametrize("has_direct", [True, False])
@pytest.mark.parametrize("G", [2, 4, 12])
def test_one_antenna_at_each_end_reaches_the_closed_form(G, has_direct):
    pairs, direct = draw(12, 1, 1)
    norms = [np.linalg.norm(H.reshape(3, -1, G), axis=2) for H in pairs[0]]
    expected = (has_direct * abs(direct).ravel() + (norms[0] * norms[1]).sum(1)) ** 2
    direct = direct if has_direct else None
    blocks = best(pairs, direct, G)
    assert_lossless_and_reciprocal(blocks)
    np.testing.assert_allclose(power(pairs, direct, blocks)[:, 0], expected, rtol=1e-10)


@pytest.mark.parametrize("S", [None, scattering(2)])
def test_one_block_beats_a_dense_search(S):
    pairs, direct = draw(2, F=2, T=2)
    # A symmetric unitary matrix is a real rotation of a diagonal of phases.
    steps = np.arange(16) / 16
    angle, *phases = (each.ravel() for each in np.meshgrid(steps / 2, 2 * steps, 2 * steps))
    cos, sin = np.cos(np.pi * angle), np.sin(np.pi * angle)
    rotations = np.array([[cos, -sin], [sin, cos]])
    tried = np.einsum(
        "iak,ak,jak->kij", rotations, np.exp(1j * np.pi * np.array(phases)), rotations
    )
    blocks = best(pairs, direct, 2, S)
    assert_lossless_and_reciprocal(blocks)
    searched = power(pairs, direct, tried[None, :, None], S).max(1)
    assert (power(pairs, direct, blocks, S)[:, 0] >= searched).all()


def test_larger_groups_give_more_power():
    pairs, direct = draw(12)
    powers = [power(pairs, direct, best(pairs, direct, G)) for G in (1, 2, 6, 12)]
    assert (np.diff(powers, axis=0) > 0).all()


@pytest.mark.parametrize(("L", "bits", "levels"), [(8, 1, 2), (5, 2, 4), (2, 5, 32), (3, None, 12)])
def test_coupled_loads_match_an_exhaustive_search(L, bits, levels):
    (pairs, direct), S = draw(L, F=2, T=2), scattering(L)
    tried = np.exp(2j * np.pi / levels * np.array([*itertools.product(range(levels), repeat=L)]))
    loads = best(pairs, direct, S=S, bits=bits)
    np.testing.assert_allclose(loads**levels if bits else abs(loads), 1, atol=1e-10)
    searched = power(pairs, direct, tried[None, :, :, None, None], S).max(1)
    assert (power(pairs, direct, loads, S)[:, 0] >= (1 - 1e-9) * searched).all()


@pytest.mark.parametrize(("L", "G", "bits"), [(16, None, None), (16, 4, None), (66, None, 2)])
def test_knowing_the_coupling_pays(L, G, bits):
    (pairs, _), S = draw(L, n=1), scattering(L)
    aware, unaware = (best(pairs, None, G, each, bits) for each in (S, 0 * S))
    assert_lossless_and_reciprocal(aware)
    assert power(pairs, None, aware, S) > 1.5 * power(pairs, None, unaware, S)


@pytest.mark.parametrize(("G", "S"), [(2, None), (None, scattering(4))])
def test_tiny_zero_and_empty_channels_in_single_precision(G, S):
    pairs, direct = draw(4, n=2)

    def scaled(size, rows=slice(None)):
        links = [(size * H_bs[rows], size * H_ms[rows]) for H_bs, H_ms in pairs]
        return best(links, size**2 * direct[rows], G, S, dtype=torch.complex64)

    expected = power(pairs, direct, best(pairs, direct, G, S), S)
    np.testing.assert_allclose(power(pairs, direct, scaled(1e-15), S), expected, rtol=1e-4)
    assert_lossless_and_reciprocal(scaled(0), atol=1e-6)
    assert len(scaled(1, slice(0))) == 0


def test_a_start_at_which_the_coupling_is_singular_is_passed_over():
    pairs, S = [(np.ones((1, 1, 1, 2)), np.ones((1, 1, 2, 1)))], np.array([[0, 1], [1, 0]])
    for bits in (None, 2):
        assert 0 < power(pairs, None, best(pairs, None, S=S, bits=bits), S) < 1e7


def test_bits_are_refused_for_groups_and_checked_for_coupling():
    with pytest.raises(KroSBLError, match=r"groups of 2.*leave out bits"):
        best(*draw(4), G=2, bits=1)
    with pytest.raises(KroSBLError, match="bits must be"):
        best(*draw(4), S=scattering(4), bits=0)
