"""One training run, from a config to checkpoints that survive Ctrl-C, SIGTERM and a kill."""

import math
import signal
import threading
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from krosbl_torch.core import trees
from krosbl_torch.core.errors import options_of, require, require_choice, require_count
from krosbl_torch.files import write_design
from krosbl_torch.models.checkpoints import OWN, read_checkpoint, write_checkpoint
from krosbl_torch.models.registry import is_own
from krosbl_torch.training.data import ChannelDataModule
from krosbl_torch.training.module import PRECISIONS, UnfoldingModule

BEST, LAST = "best.ckpt", "last.ckpt"
_REFIT_STEPS, _REFIT_RATE = 300, 0.001


def train(
    recipe: Mapping[str, Any], trainer: Mapping[str, Any], folder: Path, resume: bool = False
) -> dict[str, float]:
    """Train as `recipe` (data, model, fit, seed) says. Return the best checkpoint's test scores."""
    fit, seed = dict(recipe["fit"]), recipe["seed"]
    if resume:
        fit["start"] = None  # its file may be gone, and the checkpoint's weights replace it

    def keys_for(of: Any) -> dict[str, Any]:
        return {key: fit[key] for key in options_of(of) if key in fit}

    data = ChannelDataModule(recipe["data"], seed=seed, **keys_for(ChannelDataModule))
    module = UnfoldingModule(recipe["model"], data.scenario, seed=seed, **keys_for(UnfoldingModule))
    require_count("fit.forecast_batches", extra := fit.get("forecast_batches", 0), 0)
    require(
        not extra or getattr(module.network, "forecaster", None) is not None,
        "fit.forecast_batches is for trained spectrum layers, which alone learn their forecast",
    )
    if module.design is not None:
        sizes = {
            (s.arrays.irs.size, s.arrays.ms.size, s.K_I, s.K_P) for s, *_ in data.turns["train"]
        }
        require(len(sizes) == 1, "a design has one size, so fit.K_I and fit.mix cannot vary it")
    model = {key: OWN if is_own(value) else value for key, value in recipe["model"].items()}
    recipe = {**recipe, "model": model}
    lightning = _trainer(trainer, recipe, folder)
    if resume:
        _require_resumable(folder / LAST, recipe)
    elif lightning.is_global_zero:
        require(
            not (folder / LAST).exists() and not (folder / BEST).exists(),
            f"{folder} already holds a run: add resume={folder}, or choose another output",
        )

    with warnings.catch_warnings():
        # Lightning's advice on workers and on resuming mid-epoch does not apply to seeded batches.
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        last = _for_lightning(folder / LAST) if resume else None
        lightning.fit(module, data, ckpt_path=last, weights_only=True)
        # Validation saves both checkpoints, and the last step may fall between two validations.
        if lightning.global_step % min(fit["validate_every"], fit["steps"]):
            lightning.validate(module, data, verbose=False)
        best: Any = None
        if lightning.is_global_zero:
            best = _refitted(folder / BEST, module, data, range(fit["steps"], fit["steps"] + extra))
        module.load_state_dict(lightning.strategy.broadcast(best))
        (scores,) = lightning.test(module, data, verbose=False)
    if module.design is not None and lightning.is_global_zero:
        X, Theta = (matrix.numpy(force=True) for matrix in module.design())
        for name in ("design.mat", "design.npz"):
            write_design(folder / name, X, Theta)
    return dict(scores) if lightning.is_global_zero else {}


def _refitted(path: Path, module: UnfoldingModule, data: ChannelDataModule, indices: range) -> Any:
    """Fit a checkpoint's predictor of the NMSE alone to these batches, and return all weights.

    In training the predictor saw few errors of the finished layers, and many of earlier ones.
    """
    checkpoint = read_checkpoint(path)
    if not indices or "refitted" in checkpoint:
        return checkpoint["state_dict"]
    module.load_state_dict(checkpoint["state_dict"])
    forecaster = module.network.get_submodule("forecaster")
    batches = (data.batch("train", index).to(module.device) for index in indices)
    with torch.no_grad():
        inputs, errors = trees.join(map(module._forecaster_cases, batches))
    optimizer = torch.optim.Adam(forecaster.parameters(), _REFIT_RATE)
    for _ in range(_REFIT_STEPS):
        optimizer.zero_grad()
        (forecaster(*inputs).sigmoid() / errors.clamp_max(1)).log().abs().mean().backward()
        optimizer.step()
    write_checkpoint(path, checkpoint | {"state_dict": module.state_dict(), "refitted": True})
    return module.state_dict()


def _trainer(options: Mapping[str, Any], recipe: Mapping[str, Any], folder: Path) -> Trainer:
    fit = recipe["fit"]
    require_choice("precision", options["precision"], PRECISIONS)
    require_count("validate_every", fit["validate_every"])
    return Trainer(
        max_steps=fit["steps"],
        max_epochs=-1,
        val_check_interval=min(fit["validate_every"], fit["steps"]),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        log_every_n_steps=1,
        logger=TensorBoardLogger(
            _for_lightning(folder), name="", version="", default_hp_metric=False
        ),
        callbacks=[Keeper(folder, recipe), _StepBar()],
        plugins=[_AtomicCheckpointIO()],
        enable_checkpointing=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        **options,
    )


def _for_lightning(path: Path) -> str:
    """Keep Lightning from taking a path for a URL, as it does with "::", "http", "file:" or "~"."""
    require("::" not in str(path), f"Lightning cannot write to {path}: choose a name without ::")
    return str(path) if path.anchor else f"./{path}"


class _AtomicCheckpointIO(TorchCheckpointIO):
    """Writes atomically on any filesystem, as Lightning does only on its temporary folder's."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_checkpoint(path, checkpoint)


class Keeper(Callback):
    """Saves the best and the last checkpoint at each validation, and the last on a signal.

    A signal only raises a flag. The run stops after the step under way, on all ranks at once,
    so what is saved is never half a step. Checkpoints store its state under this class's name.
    """

    def __init__(self, folder: Path, recipe: Mapping[str, Any]) -> None:
        self.folder, self.recipe = folder, recipe
        self.best = math.inf  # the lowest validation loss so far
        self.signal = 0
        self.handlers = ExitStack()  # closing it restores the earlier signal handlers

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                earlier = signal.signal(number, self._on_signal)
                self.handlers.callback(signal.signal, number, earlier)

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

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self.handlers.close()

    on_exception = on_train_end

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

    def _on_signal(self, number: int, _: Any) -> None:
        self.signal = number


class _StepBar(TQDMProgressBar):
    """A progress bar that counts steps, since the data has no epochs."""

    @property
    def total_train_batches(self) -> int:
        return self.trainer.max_steps

    def on_train_epoch_start(self, trainer: Trainer, *args: Any) -> None:
        super().on_train_epoch_start(trainer, *args)
        self.train_progress_bar.set_description("Training")

    def on_exception(self, *_: Any) -> None:
        if self._train_progress_bar is not None:
            self._train_progress_bar.close()

    def init_validation_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    init_test_tqdm = init_validation_tqdm


def _require_resumable(path: Path, recipe: Mapping[str, Any]) -> None:
    stored = read_checkpoint(path)
    require("optimizer_states" in stored, f"{path} holds weights only, so it cannot be resumed")
    weights = stored.get("state_dict", {}).values()
    require(
        all(value.isfinite().all() for value in weights), f"{path} has weights that are not finite"
    )
    _require_equal(path, stored.get("recipe", {}), recipe)


def _require_equal(path: Path, then: Any, now: Any, *keys: str) -> None:
    """Check that two nested configs agree on the keys that both have."""
    if isinstance(then, Mapping) and isinstance(now, Mapping):
        for key in then.keys() & now.keys():
            _require_equal(path, then[key], now[key], *keys, key)
    elif not isinstance(then, Mapping) and not isinstance(now, Mapping):
        change = f"{path} was trained with {'.'.join(keys)}={then!r}, not {now!r}"
        require(then == now, f"{change}: resume with the command that started it")
