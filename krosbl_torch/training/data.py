"""The DataModule: seeded batches of channels, pilots and noise.

A *stream* is one of the three sets "train", "validation" and "test". A *rank* is the index of a
process when several train together. `seeded(seed, stream, …)` returns a random generator that
depends only on its arguments.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from krosbl_torch.core.errors import KroSBLError, require, require_count, require_range
from krosbl_torch.estimation.candidates import SPECTRA
from krosbl_torch.estimation.choice import next_settings
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.models.registry import shipped
from krosbl_torch.simulation.scenario import Draw, Scenario, measurement_of, seeded
from krosbl_torch.training.accelerator import require_no_mps
from krosbl_torch.training.schedule import epoch_batches


class Batch:
    """A draw of n channels with their pilots and noise, and the SNR (n,) of each channel.

    `noise_is_known` says whether the network is given the noise variance. A batch unpacks to (draw,
    snr_db, noise_is_known). It is a plain class, since Lightning would cast the tensors inside a
    tuple or a dataclass to the Trainer's precision.
    """

    def __init__(
        self, draw: Draw, snr_db: Tensor, noise_is_known: bool, scenario: Scenario
    ) -> None:
        self.draw, self.snr_db, self.noise_is_known = draw, snr_db, noise_is_known
        self.scenario = scenario

    def __iter__(self) -> Iterator[Any]:
        return iter((self.draw, self.snr_db, self.noise_is_known))

    def to(self, device: torch.device, **_: Any) -> "Batch":
        """Return the batch on this device. Lightning calls this to move each batch."""
        require_no_mps(device)
        draw, snr_db = self.draw.to(device), self.snr_db.to(device)
        return Batch(draw, snr_db, self.noise_is_known, self.scenario)


class _BatchKind(NamedTuple):
    """How one kind of batch is drawn. `ChannelDataModule` describes the last three fields.

    There is one kind for each pair of an entry of `mix` and a value of `K_I`. Consecutive batches
    cycle through the kinds, which `ChannelDataModule.batch_kinds` lists for each stream.
    """

    scenario: Scenario
    batch_size: int
    snr_db: Sequence[float]
    chosen: int


class ChannelDataModule(LightningDataModule):
    """Fresh channels for every training step, and fixed validation and test sets.

    A training batch depends only on the seed, the rank, the number of processes and the batch's
    number. So ranks see different data, and a resumed run sees what an unbroken one would. Channels
    that `data` takes from a file are split among the streams. `Trainer.predict` uses the test set.

    Args:
        data: the `data` section of a config.
        snr_db: the lowest and highest SNR, between which each channel's is drawn uniformly in dB.
        K_I: numbers of surface settings that the batches cycle through, in place of `data.K_I`.
            An entry of `mix` that has its own K_I keeps it.
        mix: changes to `data` that the batches cycle through, such as [{"irs_shape": 64},
            {"subcarriers": 8}]. Each may have its own `batch_size`, `snr_db` and `chosen` too.
        chosen: the number of surface settings, at the end of the K_I, that are not random.
            `next_settings` chooses them to maximise the received power of the estimation error that
            remains after the earlier settings.
        withhold_noise: the probability that the network is not told a batch's noise variance.
        held_out: the number of channels in the validation set, and in the test set. It is rounded
            up to whole batches, and to the same number of batches for each entry of `mix`. The
            argument `K_I` does not add batches.
    """

    def __init__(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        batch_size: int = 16,
        snr_db: Sequence[float] = (0.0, 30.0),
        K_I: Sequence[int] | None = None,
        mix: Sequence[Mapping[str, Any]] | None = None,
        withhold_noise: float = 0.0,
        held_out: int = 128,
        seed: int = 0,
        chosen: int = 0,
    ) -> None:
        super().__init__()
        require_count("held_out", held_out)
        require_count("seed", seed, 0)
        require_range("withhold_noise", withhold_noise, 0, 1)
        is_valid_K_I = K_I is None or (isinstance(K_I, Sequence) and K_I)
        require(is_valid_K_I, f"K_I must be a list, not {K_I!r}")
        require(
            mix is None
            or (isinstance(mix, Sequence) and mix and all(isinstance(m, Mapping) for m in mix)),
            f"mix must be a list of sections of data keys, not {mix!r}",
        )
        common = {**(data or {}), "batch_size": batch_size, "snr_db": snr_db, "chosen": chosen}
        mix_entries = []  # each entry of `mix`, paired with its `_BatchKind`
        for changes in mix or [{}]:
            try:
                mix_entries.append((changes, _batch_kind(**common | dict(changes))))
            except KroSBLError as error:  # `mix` may come from a shipped config, not the user
                where = f"with the entry {changes} of fit.mix, which fit.mix=null clears: "
                raise KroSBLError(where * bool(changes) + str(error)) from None
        kinds = []
        for settings_count in K_I or [None]:  # type: ignore[list-item]
            for changes, kind in mix_entries:
                if settings_count is None or "K_I" in changes:
                    kinds.append(kind)
                else:
                    kinds.append(kind._replace(scenario=replace(kind.scenario, K_I=settings_count)))
        # `split` keeps the stream's part of a file of channels, and leaves a random model as it is.
        self.batch_kinds = {
            stream: [kind._replace(scenario=kind.scenario.split(stream)) for kind in kinds]
            for stream in ("train", "validation", "test")
        }
        _, first_kind = mix_entries[0]
        self.scenario = first_kind.scenario  # without the argument `K_I`, and not split
        channels_per_cycle = sum(kind.batch_size for _, kind in mix_entries)
        self.held_out_batches = math.ceil(held_out / channels_per_cycle) * len(mix_entries)
        self.batch_size = batch_size
        self.snr_db = snr_db
        self.withhold_noise = withhold_noise
        self.held_out = held_out
        self.seed = seed

    def batch(self, stream: str, index: int, rank: int = 0, ranks: int = 1) -> Batch:
        """Return batch number `index` of a stream, for process `rank` of `ranks` processes."""
        # The held-out sets ignore the seed, so that runs with different seeds compare.
        generator = seeded(self.seed if stream == "train" else 0, stream, rank, index)
        kinds = self.batch_kinds[stream]
        scenario, size, (low, high), chosen = kinds[index % len(kinds)]
        first_channel = (index * ranks + rank) * size  # the position in a file of channels
        draw = scenario.draw(size, generator, first_channel)
        # The first random number decides whether the noise is known, and the others set the SNRs.
        uniform = torch.rand(size + 1, dtype=torch.float64, generator=generator)
        noise_is_known = bool(uniform[0] >= self.withhold_noise)
        snr_db = low + (high - low) * uniform[1:]
        if chosen:
            require_count("chosen", chosen, 0, scenario.K_I - 1)
            measurement = measurement_of(draw.at(snr_db), scenario, noise_is_known)
            measurement = measurement.to(torch.complex64)
            is_chosen = torch.arange(scenario.K_I).flip(0).unsqueeze(0) < chosen  # (1, K_I)
            earlier = measurement.without(is_chosen)  # The last `chosen` settings get weight zero.
            # The package's pretrained spectrum layers estimate the remaining error, from which the
            # settings (n, L, chosen) are chosen, with phases of two bits. `lag` is the time until
            # they are sent, and `forecast` would be the predicted NMSE of an existing estimate.
            new_settings = next_settings(
                shipped(SPECTRA), earlier, forecast=None, lag=0 * snr_db, count=chosen, bits=2
            )
            Theta = torch.cat([measurement.Theta[..., :-chosen], new_settings], 2)  # (n, L, K_I)
            draw = draw._replace(chosen=Theta)  # These are sent in place of the random settings.
        return Batch(draw, snr_db, noise_is_known, scenario)

    def train_dataloader(self) -> DataLoader:
        return DataLoader(_Epoch(self), batch_size=None)

    def val_dataloader(self) -> DataLoader:
        return self._fixed("validation")

    def test_dataloader(self) -> DataLoader:
        return self._fixed("test")

    predict_dataloader = test_dataloader

    def _fixed(self, stream: str) -> DataLoader:
        """Return a loader of the "validation" or "test" batches, which are the same every time."""
        batches: Any = [self.batch(stream, i) for i in range(self.held_out_batches)]
        return DataLoader(batches, batch_size=None)


def _batch_kind(batch_size: int, snr_db: Sequence[float], chosen: int, **data: Any) -> _BatchKind:
    """Check the arguments of one kind of batch, and load its scenario from the `data` keys."""
    require_count("batch_size", batch_size)
    require(
        isinstance(snr_db, Sequence) and len(snr_db) == 2,
        f"snr_db must be [lowest, highest], not {snr_db!r}",
    )
    require_range("the lowest snr_db", snr_db[0], -300, 300)
    require_range("the highest snr_db", snr_db[1], snr_db[0], 300)
    scenario = load_scenario(data)
    require(not (chosen and scenario.design), "a design fixes the settings, so none are chosen")
    # `wiring_keys` names the keys of `data` that make the settings non-diagonal. `schedule_keys`
    # names those that make the pilots or the combiner change from one setting to the next.
    wired = " or ".join(scenario.surface.wiring_keys)
    require(not (chosen and wired), f"only diagonal settings are chosen, and none with {wired}")
    schedule = " or ".join(scenario.surface.schedule_keys)
    require(
        not (chosen and schedule),
        f"settings are chosen only for fixed pilots and a fixed combiner, and none with {schedule}",
    )
    # Each group of `users` consecutive channels shares the station's link, and cannot be divided.
    require(
        batch_size % scenario.users == 0,
        f"batch_size must be a multiple of users, but they are {batch_size} and {scenario.users}",
    )
    return _BatchKind(scenario, batch_size, snr_db, chosen)


class _Epoch(IterableDataset):
    """One epoch of training batches. Without a Trainer, the epoch never ends.

    The first batch's number is the count of batches that the Trainer has processed, so neither a
    new epoch nor a resumed run repeats a batch.
    """

    def __init__(self, data: ChannelDataModule) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.data.trainer
        if trainer is None:
            yield from (self.data.batch("train", index) for index in itertools.count())
            return
        batch_counters: Any = trainer.fit_loop.epoch_loop.batch_progress.total
        first = batch_counters.processed
        step = trainer.global_step
        rank = trainer.global_rank
        for taken in itertools.count():
            # This is the length of the epoch that starts at `step`. It is computed each time, since
            # a callback may change gradient accumulation.
            if taken >= epoch_batches(trainer, step):
                return
            yield self.data.batch("train", first + taken, rank, trainer.world_size)
