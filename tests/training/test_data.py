"""The DataModule's batches."""

import numpy as np
import pytest
import torch

from krosbl_torch import KroSBLError
from krosbl_torch.training import ChannelDataModule, UnfoldingModule


def noise(data, *position):
    return data.batch(*position).draw.noise


def test_batches_are_seeded_and_share_nothing():
    data, again, other = (ChannelDataModule({"irs_shape": 8}, seed=seed) for seed in (0, 0, 1))
    assert torch.equal(noise(data, "train", 3), noise(again, "train", 3))
    assert torch.equal(noise(data, "test", 0), noise(other, "test", 0))
    positions = [("train", 0), ("train", 1), ("train", 0, 1, 2), ("validation", 0), ("test", 0)]
    drawn = torch.cat([noise(other, "train", 0), *(noise(data, *at) for at in positions)])
    assert len(drawn.real.flatten(1).unique(dim=0)) == len(drawn)


def test_snrs_and_settings_follow_the_recipe():
    data = ChannelDataModule({"irs_shape": 8}, batch_size=200, snr_db=(3, 9), K_I=[4, 7])
    batches = [data.batch("train", step) for step in range(3)]
    assert [batch.draw.Theta.shape[2] for batch in batches] == [4, 7, 4]
    assert 3 <= batches[0].snr_db.min() < 3.3
    assert 8.7 < batches[0].snr_db.max() <= 9


def test_a_mix_is_taken_in_turn_and_each_of_its_parts_is_held_out():
    mix = [{"irs_shape": [2, 3]}, {"K_I": 3, "batch_size": 2, "snr_db": [40, 40]}]
    data = ChannelDataModule({"irs_shape": 8}, batch_size=4, K_I=[5, 7], mix=mix, held_out=1)
    batches = [data.batch("train", step) for step in range(5)]
    shapes = [(4, 6, 5), (2, 8, 3), (4, 6, 7), (2, 8, 3), (4, 6, 5)]
    assert [batch.draw.Theta.shape for batch in batches] == shapes
    assert [batch.scenario.arrays.irs.size for batch in batches] == [6, 8, 6, 8, 6]
    _, snr_db, _ = batches[1]
    assert snr_db.tolist() == [40, 40]
    assert [batch.draw.Theta.shape for batch in data.val_dataloader()] == shapes[:2]


@pytest.mark.parametrize("motion", [{}, {"frames": 4, "speed": 0.05}])
def test_chosen_settings_follow_the_random_ones_and_point_at_the_user(motion):
    keys = {"irs_shape": 32, "K_I": 12, "ms_shape": 2, "K_P": 2, "angles": "rich"} | motion
    batches = (ChannelDataModule(keys, batch_size=6, chosen=k).batch("train", 0) for k in (0, 4))
    random, chosen = (batch.draw.at(30) for batch in batches)
    assert torch.allclose(chosen.Theta[..., :8], random.Theta[..., :8])
    assert torch.allclose(chosen.Theta**4, random.Theta**4)
    assert chosen.Y[:, 8:].abs().square().mean() > 1.5 * random.Y[:, 8:].abs().square().mean()
    with pytest.raises(KroSBLError, match="chosen must be a number from 0 to 11"):
        ChannelDataModule(keys, chosen=12).batch("train", 0)


def test_no_channel_of_a_file_is_in_two_sets(tmp_path):
    normal = np.random.default_rng(0).normal
    np.savez(tmp_path / "own.npz", H_bs=normal(size=(16, 3, 8)), H_ms=normal(size=(16, 8, 2)))
    data = ChannelDataModule({"path": tmp_path / "own.npz"})
    sets = [
        set(data.batch(stream, 0).draw.channels.H_ms[:, 0, 0].tolist())
        for stream in ("train", "validation", "test")
    ]
    assert list(map(len, sets)) == [10, 2, 4]
    assert len(set.union(*sets)) == 16


@pytest.mark.parametrize("share", [0, 1])
def test_a_withheld_noise_variance_does_not_reach_the_network(share):
    class Listener(torch.nn.Linear):
        def forward(self, Y, X, Theta, noise_var):
            told.append(noise_var is not None)
            return Y.new_ones(len(Y), 96, 8)

    told, data = [], ChannelDataModule({"irs_shape": 8}, withhold_noise=share)
    UnfoldingModule(Listener(1, 1))(data.batch("train", 0))
    assert told == [not share]
