"""Saving a run's checkpoints, so that it can resume after Ctrl-C, SIGTERM or a kill.

`BEST` holds the weights with the lowest validation loss. `LAST` holds the latest weights and the
optimiser's state. The *recipe* is the config's `data`, `model`, `fit` and `seed`.
"""

import math
import signal
import threading
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from krosbl_torch.core.errors import require
from krosbl_torch.models.checkpoints import dotted, read_checkpoint, write_checkpoint
from krosbl_torch.simulation.surfaces import ORDINARY

BEST, LAST = "best.ckpt", "last.ckpt"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Adds the run's recipe to every checkpoint, and writes atomically on any filesystem."""

    def __init__(self, recipe: Mapping[str, Any]) -> None:
        self.recipe = dict(recipe)

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_checkpoint(path, checkpoint | {"recipe": self.recipe})


class Keeper(Callback):
    """Saves `LAST` at each validation and on a signal, and `BEST` at each new lowest loss.

    The handler of SIGINT and SIGTERM only records the signal. All processes then stop together
    after the current step, so a checkpoint never holds a partial update. Lightning stores this
    callback's state under the class's name, so renaming the class would lose the best loss of a
    resumed run.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.best = math.inf  # the lowest validation loss so far
        self.signal = 0  # the number of the signal that was received, or 0
        self.handlers = ExitStack()  # closing it restores the earlier signal handlers

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Install the signal handlers. A new run also saves step 0, so that it can be resumed."""
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                earlier = signal.signal(number, self._on_signal)
                self.handlers.callback(signal.signal, number, earlier)
        if not trainer.global_step:
            trainer.save_checkpoint(self.folder / LAST, weights_only=False)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        # A validation follows every `val_check_batch` steps. After such a step, stopping is left to
        # `on_validation_end`, so that a resumed run misses no validation.
        if trainer.global_step % (trainer.val_check_batch or 1):
            self._stop_if_asked(trainer, module)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        loss = float(trainer.callback_metrics["validation/loss"])
        if loss < self.best:
            self.best = loss
            trainer.save_checkpoint(self.folder / BEST, weights_only=True)
        if trainer.global_step:  # the first validation comes before there is an optimiser
            trainer.save_checkpoint(self.folder / LAST, weights_only=False)
            self._stop_if_asked(trainer, module)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self.handlers.close()

    on_exception = on_train_end

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best = state["best"]

    def _stop_if_asked(self, trainer: Trainer, module: LightningModule) -> None:
        """If any process has received a signal, save and exit with 128 plus the signal's number."""
        local_signal = torch.tensor(self.signal, device=module.device)
        if received := int(trainer.strategy.reduce(local_signal, reduce_op="max")):
            trainer.save_checkpoint(self.folder / LAST, weights_only=False)
            module.print(
                f"\nStopped at step {trainer.global_step}. Add resume={self.folder} to go on."
            )
            raise SystemExit(128 + received)

    def _on_signal(self, number: int, _: Any) -> None:
        self.signal = number


def require_resumable(path: Path, recipe: Mapping[str, Any]) -> None:
    """Check that a checkpoint has an optimiser's state, finite weights and the same recipe."""
    stored = read_checkpoint(path)
    require("optimizer_states" in stored, f"{path} holds weights only, so it cannot be resumed")
    weights = stored.get("state_dict", {}).values()
    require(
        all(value.isfinite().all() for value in weights), f"{path} has weights that are not finite"
    )
    # `dotted` flattens a config to pairs such as ("fit.steps", 300). Older checkpoints lack some
    # keys. `ORDINARY` supplies those of `data` with the values of the paper's model, such as
    # group_size=1. Any other missing key is not compared.
    stored_recipe = dict(dotted({"data": ORDINARY})) | dict(dotted(stored.get("recipe", {})))
    for key, value in dotted(recipe):
        change = f"{path} was trained with {key}={stored_recipe.get(key)!r}, not {value!r}"
        is_unchanged = stored_recipe.get(key, value) == value
        require(is_unchanged, f"{change}: resume with the command that started it")
