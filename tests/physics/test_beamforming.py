"""The best setting and its rate, against exhaustive search and hand-worked cases."""

import itertools
import math

import numpy as np
import pytest
import torch

from krosbl_torch import ChannelEstimate, KroSBLError, simulate
from krosbl_torch.physics import metrics
from tests.helpers import distance


def perfect(elements=8, count=12, **keys):
    drawn = simulate(count, irs_shape=elements, ms_shape=2, bs_shape=3, angles="clustered", **keys)
    direct = None if drawn.direct is None else drawn.direct * elements**0.5
    return ChannelEstimate(
        drawn.cascaded, None, bs_antennas=3, direct=direct, frequencies=drawn.frequencies
    )


def power(estimate, theta):
    channel = estimate.channel(theta).abs().square().sum((-1, -2))
    return channel if estimate.frequencies is None else channel.sum(-1)


@pytest.mark.parametrize(("bits", "elements"), [(1, 10), (2, 5)])
@pytest.mark.parametrize("keys", [{}, {"direct_db": 3}, {"direct_db": 0, "subcarriers": 3}])
def test_few_bits_match_an_exhaustive_search(bits, elements, keys):
    estimate, levels = perfect(elements, **keys), [1, -1, 1j, -1j][: 2**bits]
    every = torch.tensor(list(itertools.product(levels, repeat=elements))).cdouble()
    theta = estimate.best_setting(bits)
    assert (theta.unsqueeze(2) - torch.tensor(levels)).abs().amin(2).max() < 1e-12
    loss = 10 * (power(estimate, every[:, None]).amax(0) / power(estimate, theta)).log10()
    assert loss.median() < 1e-6
    assert loss.max() < 0.3
    assert (power(estimate, estimate.best_setting()) >= power(estimate, theta)).all()


@pytest.mark.parametrize("scale", [1, 1e-25])
def test_one_antenna_puts_every_element_in_phase_with_the_direct_path(scale):
    cascaded = (scale * np.array([[1j, -2, 3 + 4j]])).astype(np.complex64)
    direct = np.array([[-1j * scale]], np.complex64)
    theta = ChannelEstimate(cascaded, None, direct=direct).best_setting()
    assert (type(theta), theta.dtype) == (np.ndarray, np.complex64)
    assert distance(theta, [-1, 1j, -0.8 - 0.6j]) < 1e-5


def test_silence_an_empty_batch_and_bad_bits():
    assert ChannelEstimate(torch.zeros(2, 3).cdouble(), None).best_setting(1).tolist() == [1] * 3
    assert ChannelEstimate(torch.zeros(0, 4, 2, 3).cfloat(), None).best_setting().shape == (0, 4, 3)
    for bits in (0, 1.5, True, 99):
        with pytest.raises(KroSBLError, match="bits"):
            perfect().best_setting(bits)


def test_the_rate_follows_the_received_power():
    drawn = simulate(1, irs_shape=4, ms_shape=2, bs_shape=3, subcarriers=2, direct_db=0)
    theta, rates = drawn.Theta[..., 0], []
    for cascaded, direct in zip(drawn.cascaded[0], drawn.direct[0], strict=True):
        H = (cascaded @ theta[0]).view(2, 3).T + direct
        rates.append(math.log2(1 + H.norm() ** 2 / (2 * drawn.noise_var)))
    found = metrics.achievable_rate(drawn.cascaded, drawn.direct, theta, drawn.noise_var, 3)
    assert found.item() == pytest.approx(sum(rates) / 2)


def test_no_estimate_beats_perfect_knowledge():
    drawn = simulate(16, 30, irs_shape=32, angles="clustered", direct_db=0)
    for wrong in (drawn.cascaded.flip(0), drawn.cascaded + 0.3 * drawn.cascaded.flip(0)):
        found = metrics.rates(wrong, drawn.direct, drawn)
        assert (found["rate"].maximum(found["random_rate"]) < found["perfect_rate"]).all()


def test_rates_of_one_antenna_by_hand():
    drawn = simulate(3, 0, irs_shape=16, ms_shape=1, bs_shape=1, direct_db=0)
    gain = drawn.cascaded.abs().sum((1, 2)) / 4 + drawn.direct.abs().flatten()
    right, wrong = (metrics.rates(sign * drawn.cascaded, drawn.direct, drawn) for sign in (1, -1))
    assert distance(right["rate"], (1 + gain**2 / drawn.noise_var).log2()) < 1e-6
    assert distance(wrong["perfect_rate"], right["rate"]) < 1e-9
    assert (wrong["rate"].maximum(right["random_rate"]) < right["rate"] - 0.5).all()
