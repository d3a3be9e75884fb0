"""The link and the channel model, against their definitions."""

import math

import pytest
import torch

from krosbl_torch import KroSBLError, simulate
from krosbl_torch.core import kron
from krosbl_torch.physics import link
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.physics.bases import Bases, written_out
from krosbl_torch.simulation.channels import ChannelSet, SalehValenzuela
from krosbl_torch.simulation.scenario import Scenario, seeded
from tests.helpers import distance


def draw(count=4, arrays=(20, 3, 4), **model):
    source = SalehValenzuela(Arrays.of(*arrays), **model)
    return Scenario(source, 5, 2).draw(count, seeded(0, "test"))


def test_pilots_and_the_cascaded_channel_follow_their_definitions():
    drawn = draw(angles="continuous")
    H_bs, H_ms = (H[1] for H in drawn.channels[:2])
    Y, X, Theta, _, cascaded = (value[1] for value in drawn.at(math.inf))
    ends = torch.stack([H_bs @ torch.diag(theta) @ H_ms for theta in Theta.T])
    assert distance(Y, ends @ X) < 1e-13
    assert distance(link.end_to_end(cascaded, Theta, 4), ends) < 1e-13
    assert cascaded[2 * 4 + 1, 7] == pytest.approx(H_bs[1, 7] * H_ms[7, 2])


def test_powers():
    noisy, clean = (simulate(400, snr_db, irs_shape=20) for snr_db in (10, math.inf))
    assert distance(noisy.noise_var, clean.Y.abs().square().mean((1, 2, 3)) / 10) < 1e-12
    noise = (noisy.Y - clean.Y).abs().square().mean((1, 2, 3)) / noisy.noise_var
    assert noise.mean() == pytest.approx(1, abs=0.01)
    assert clean.cascaded.abs().square().mean() == pytest.approx(1, abs=0.15)
    assert clean.Theta.real.unique().tolist() == pytest.approx([-(20**-0.5), 20**-0.5])
    assert clean.X.abs().flatten().tolist() == pytest.approx([6**-0.5] * clean.X.numel())


def test_a_design_meets_the_noise_of_random_pilots_of_its_power():
    drawn = draw(1)
    X, Theta = 3 * drawn.X[0].flip(0), torch.ones(20, 5)
    random, designed = drawn.at(10), drawn.sending(X, Theta).at(10)
    assert distance(designed.noise_var, 9 * 20 * random.noise_var) < 1e-12
    clean = link.end_to_end(random.cascaded, Theta.cdouble(), 4) @ X
    assert distance(designed.Y - clean, designed.noise_var.sqrt() * drawn.noise) < 1e-12


@pytest.mark.parametrize("angles", ["grid", "adjacent"])
@pytest.mark.parametrize("shapes", [(20, 7, 8), ((6, 7), 7, (6, 6))])
def test_a_channel_on_the_grid_is_sparse_where_its_support_says(angles, shapes):
    channels = draw(arrays=shapes, angles=angles, N=6).channels
    inverses = map(torch.linalg.pinv, written_out(Bases.of(Arrays.of(*shapes), 6), channels.H_bs))
    tensor = channels.H_ms.unsqueeze(3) * channels.H_bs.mT.unsqueeze(2)
    g = kron.multiply_axes(tensor, [inverse.expand(4, -1, -1) for inverse in inverses])
    assert torch.equal(g.abs() > 1e-8, kron.outer(channels.support))
    assert [s.sum(1).unique().tolist() for s in channels.support] == [[3], [1], [3]]


def test_adjacent_angles_are_one_run():
    for support in draw(20, angles="adjacent").channels.support:
        assert (support != support.roll(1, 1)).sum(1).unique().tolist() == [2]


def test_a_sector_holds_its_angles():
    _, ms, bs = draw(50, angles="continuous", sector=(0.2, 0.5)).channels.rays.cosines
    assert 0.2 <= min(ms.min(), bs.min()) < 0.22
    assert 0.48 < max(ms.max(), bs.max()) <= 0.5


def test_the_splits_of_a_file_share_no_channel():
    marks = torch.arange(16.0).view(-1, 1, 1)
    channels = ChannelSet(Arrays.of(1, 1, 1), marks, marks)
    parts = [channels.split(part).H_bs.flatten() for part in ("train", "validation", "test")]
    assert [len(part) for part in parts] == [10, 2, 4]
    assert torch.cat(parts).sort().values.tolist() == list(range(16))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"angles": "continous"}, "Did you mean 'continuous'"),
        ({"P_ms": 19}, "P_ms"),
        ({"irs_shape": (2, 2, 2)}, "irs_shape"),
        ({"sector": (0, 1)}, "continuous"),
        ({"K_I": 0}, "K_I"),
        ({"snr_db": math.nan}, "snr_db"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(KroSBLError, match=message):
        simulate(**arguments)
