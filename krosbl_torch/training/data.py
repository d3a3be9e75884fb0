"""Seeded batches of channels for Lightning."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from krosbl_torch.channel.simulation import Draw, seeded
from krosbl_torch.errors import require, require_count, require_range
from krosbl_torch.files.scenario import load_scenario


class Batch(NamedTuple):
    draw: Draw
    snr_db: Tensor  # (n,)
    noise_is_known: bool


class ChannelDataModule(LightningDataModule):
    """Fresh channels for every training step, and fixed validation and test sets.

    A training batch depends only on (seed, rank, step). So ranks see different data, and a
    resumed run sees what an unbroken one would. A file's channels are split among the three sets.

    Args:
        data: the `data` section of a config.
        snr_db: the lowest and highest SNR, between which each channel's is uniform.
        K_I: numbers of surface settings to take in turn, in place of the data's one.
        withhold_noise: the share of batches that must estimate their noise variance.
        held_out: the channels in the validation set, and in the test set.
    """

    def __init__(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        batch_size: int = 16,
        snr_db: Sequence[float] = (0.0, 30.0),
        K_I: Sequence[int] | None = None,
        withhold_noise: float = 0.0,
        held_out: int = 128,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_count("batch_size", batch_size)
        require_count("held_out", held_out)
        require_count("seed", seed, 0)
        require_range("withhold_noise", withhold_noise, 0, 1)
        require(
            isinstance(snr_db, Sequence) and len(snr_db) == 2,
            f"snr_db must be [lowest, highest], not {snr_db!r}",
        )
        require_range("the lowest snr_db", snr_db[0], -300, 300)
        require_range("the highest snr_db", snr_db[1], snr_db[0], 300)
        require(
            K_I is None or (isinstance(K_I, Sequence) and K_I), f"K_I must be a list, not {K_I!r}"
        )
        self.scenario = load_scenario(data or {})
        self.scenarios = {
            stream: [
                replace(self.scenario.split(stream), K_I=k) for k in K_I or [self.scenario.K_I]
            ]
            for stream in ("train", "validation", "test")
        }
        self.batch_size, self.snr_db, self.withhold_noise = batch_size, snr_db, withhold_noise
        self.held_out, self.seed = held_out, seed

    def batch(self, stream: str, index: int, rank: int = 0, ranks: int = 1) -> Batch:
        """Return batch number `index` of "train", "validation" or "test"."""
        # The held-out sets ignore the seed, so that runs with different seeds compare.
        generator = seeded(self.seed if stream == "train" else 0, stream, rank, index)
        scenario = self.scenarios[stream][index % len(self.scenarios[stream])]
        draw = scenario.draw(self.batch_size, generator, (index * ranks + rank) * self.batch_size)
        uniform = torch.rand(self.batch_size + 1, dtype=torch.float64, generator=generator)
        low, high = self.snr_db
        return Batch(
            draw, low + (high - low) * uniform[1:], bool(uniform[0] >= self.withhold_noise)
        )

    def train_dataloader(self) -> DataLoader:
        return DataLoader(_Steps(self), batch_size=None, collate_fn=_unchanged)

    def val_dataloader(self) -> DataLoader:
        return self._fixed("validation")

    def test_dataloader(self) -> DataLoader:
        return self._fixed("test")

    def _fixed(self, stream: str) -> DataLoader:
        batches: Any = [self.batch(stream, i) for i in range(-(-self.held_out // self.batch_size))]
        return DataLoader(batches, batch_size=None, collate_fn=_unchanged)


class _Steps(IterableDataset):
    def __init__(self, data: ChannelDataModule) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.data.trainer
        start, rank, ranks = (
            (trainer.global_step, trainer.global_rank, trainer.world_size) if trainer else (0, 0, 1)
        )
        for step in itertools.count(start):
            yield self.data.batch("train", step, rank, ranks)


def _unchanged(batch: Any) -> Any:
    return batch
