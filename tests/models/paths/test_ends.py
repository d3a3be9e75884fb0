"""The path layers at an end that has fewer outputs than antennas."""

import math

import pytest
import torch

from krosbl_torch import KroSBLWarning, estimate_channel, nmse

ANTENNAS, ELEMENTS, SETTINGS = 16, 16, 24


def links(outputs, paths, n, at_user=False, snr_db=25):
    """Return the arguments and the true channels of links whose one end has 16 antennas and few
    outputs. The other end has one antenna, and one path."""
    generator = torch.Generator().manual_seed(1)

    def phases(*shape):
        return torch.exp(2j * math.pi * torch.rand(*shape, generator=generator).double())

    def line(size, count):
        return phases(n, 1, count) ** torch.arange(size).unsqueeze(1)

    link = (line(ANTENNAS, paths) * phases(n, 1, paths)) @ line(ELEMENTS, paths).mT
    truth = link * line(ELEMENTS, 1).mT
    Theta, W = phases(ELEMENTS, SETTINGS), phases(outputs, ANTENNAS) / 4
    clean = (truth @ Theta).mT.unsqueeze(-1)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
    Y = W @ (clean + noise * clean.abs().square().mean().sqrt() * 10 ** (-snr_db / 20))
    given = {"Y": Y.mT, "X": W.T} if at_user else {"Y": Y, "X": W.new_ones(1, 1), "combiner": W}
    return given | {"Theta": Theta, "direct": False, "method": "unfolded-paths"}, truth


@pytest.mark.parametrize("at_user", [False, True])
def test_three_outputs_find_the_directions_among_sixteen_antennas(at_user):
    given, truth = links(3, paths=1, n=12, at_user=at_user)
    assert nmse(estimate_channel(**given).cascaded, truth).max() < 0.01


@pytest.mark.parametrize(
    ("at_user", "words"),
    [(False, "base station apart.*more radio chains"), (True, "mobile station apart.*K_P")],
)
def test_two_outputs_are_right_or_name_their_end(at_user, words):
    given, truth = links(2, paths=2, n=16, at_user=at_user, snr_db=20)
    with pytest.warns(KroSBLWarning, match=words):
        found = estimate_channel(**given)
    errors = nmse(found.cascaded, truth)
    is_useless = errors > 0.2
    assert is_useless.sum() >= 3
    assert (found.predicted_nmse[is_useless] > 0.1).double().mean() > 0.75
    assert 1 / 3 < errors.mean() / found.predicted_nmse.mean() < 3


def test_two_aliases_share_the_path():
    """Every second antenna sees two directions alike. Their mean is zero at the other antennas,
    which is an NMSE of one half, where either direction alone would give zero or two."""
    given, truth = links(ANTENNAS, paths=1, n=4)
    W = torch.eye(ANTENNAS, dtype=truth.dtype)[::2]
    Y = W @ torch.linalg.solve(given["combiner"], given["Y"])
    with pytest.warns(KroSBLWarning, match="combiner is aliased"):
        found = estimate_channel(**given | {"Y": Y, "combiner": W})
    assert (nmse(found.cascaded, truth) - 0.5).abs().max() < 0.05
    assert (found.predicted_nmse - 0.5).abs().max() < 0.05
