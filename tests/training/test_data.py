"""The DataModule's batches."""

import torch

from krosbl_torch.training import ChannelDataModule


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
