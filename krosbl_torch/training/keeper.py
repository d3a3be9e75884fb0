"""Checkpoints that survive Ctrl-C, SIGTERM and a kill."""

import math
import signal
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from krosbl_torch.models.checkpoints import write_checkpoint

BEST, LAST = "best.ckpt", "last.ckpt"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames, which Lightning does only within one filesystem."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_checkpoint(path, checkpoint)


class Keeper(Callback):
    """Saves the best and the last checkpoint at each validation, and the last on a signal.

    A signal only raises a flag. The run stops after the step under way, on all ranks at once,
    so what is saved is never half a step.
    """

    def __init__(self, folder: Path, recipe: Mapping[str, Any]) -> None:
        self.folder, self.recipe = folder, recipe
        self.best = math.inf
        self.signal = 0
        self.handlers: dict[int, Any] = {}

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self.handlers[number] = signal.signal(number, self._note)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        # Where a validation is due, it comes first, so that a resumed run misses none.
        if trainer.global_step % (trainer.val_check_batch or 1):
            self._stop_if_asked(trainer, module)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        loss = float(trainer.callback_metrics["validation/loss"])
        if loss < self.best:
            self.best = loss
            trainer.save_checkpoint(self.folder / BEST, weights_only=True)
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)
        self._stop_if_asked(trainer, module)

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        while self.handlers:
            signal.signal(*self.handlers.popitem())

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        self.on_train_end(trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["recipe"] = dict(self.recipe)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best = state["best"]

    def _stop_if_asked(self, trainer: Trainer, module: LightningModule) -> None:
        own = torch.tensor(self.signal, device=module.device)
        if received := int(trainer.strategy.reduce(own, reduce_op="max")):
            trainer.save_checkpoint(self.folder / LAST, weights_only=False)
            module.print(
                f"\nStopped at step {trainer.global_step}. Add resume={self.folder} to go on."
            )
            raise SystemExit(128 + received)

    def _note(self, number: int, _: Any) -> None:
        self.signal = number
