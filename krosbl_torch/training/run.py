"""One training run, from a config to its best checkpoint and that checkpoint's test scores.

The callback `Keeper` writes two checkpoints into the run's folder. `BEST` has the weights with the
lowest validation loss, and `LAST` has the latest weights and the optimiser's state. conf/train.yaml
explains the config's keys.
"""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from krosbl_torch.core.errors import options_of, require, require_choice, require_count
from krosbl_torch.files import write_design
from krosbl_torch.models.checkpoints import OWN, read_checkpoint, write_checkpoint
from krosbl_torch.models.registry import is_own
from krosbl_torch.training.accelerator import check_accelerator, require_gpus
from krosbl_torch.training.data import ChannelDataModule
from krosbl_torch.training.keeper import BEST, LAST, AtomicCheckpointIO, Keeper, require_resumable
from krosbl_torch.training.module import PRECISIONS, UnfoldingModule
from krosbl_torch.training.processes import require_startable_ranks, stoppable
from krosbl_torch.training.record import CONFIG, write_config


def train(config: Mapping[str, Any], folder: Path, resume: bool = False) -> dict[str, float]:
    """Train as the config says, and write checkpoints and logs to `folder`.

    The steps are: check the config, validate the initial weights, train, and test the checkpoint
    with the lowest validation loss. The first process (rank 0) returns the test scores, and any
    other returns an empty dictionary. With `resume`, training continues from the folder's last
    checkpoint. A learned design is written to design.mat and design.npz.
    """
    # The recipe is the part of the config that checkpoints store, and that resuming must match.
    recipe = {key: config[key] for key in ("data", "model", "fit", "seed")}
    fit, seed = dict(recipe["fit"]), recipe["seed"]
    if resume and fit["start"] is not None:
        # `start` names the trained network that the run fine-tunes. Its file may be gone by now,
        # but the last checkpoint holds a copy.
        fit["start"] = folder / LAST

    def keys_for(constructor: Any) -> dict[str, Any]:
        """Return the entries of the `fit` section that are arguments of this constructor."""
        return {key: fit[key] for key in options_of(constructor) if key in fit}

    data = ChannelDataModule(recipe["data"], seed=seed, **keys_for(ChannelDataModule))
    module = UnfoldingModule(recipe["model"], data.scenario, seed=seed, **keys_for(UnfoldingModule))
    # Log the layers' learned damping, the exponent α in γ ← γ·(proposed γ/γ)^α, after the test.
    # The test has the best weights, whereas `Trainer.fit` ends with the last weights.
    module._damping_stage = "test"
    # After training, the part that predicts the NMSE is fitted again to this many further batches.
    forecast_batches = fit.get("forecast_batches", 0)
    require_count("fit.forecast_batches", forecast_batches, 0)
    require(
        not forecast_batches or getattr(module.network, "forecaster", None) is not None,
        "fit.forecast_batches is for trained spectrum layers, which alone learn their forecast",
    )
    # The training batches cycle through these scenarios, which `fit.mix` and `fit.K_I` describe.
    scenarios = [kind.scenario for kind in data.batch_kinds["train"]]
    for scenario in scenarios:
        module.require_served(scenario)  # This fails if the network cannot take such data.
    if module.design is not None:  # X and Theta are trained too, by `fit.learn_design`.
        # These are the numbers of elements, user's antennas, settings and pilot symbols.
        sizes = {(s.arrays.irs.size, s.arrays.ms.size, s.K_I, s.K_P) for s in scenarios}
        require(len(sizes) == 1, "a design has one size, so fit.K_I and fit.mix cannot vary it")
    # A checkpoint cannot store the user's own rule or network, so the string `OWN` takes its place.
    model = {key: OWN if is_own(value) else value for key, value in recipe["model"].items()}
    recipe = {**recipe, "model": model}
    trainer = _trainer(config["trainer"], recipe, folder)
    require_startable_ranks(trainer)
    if resume:
        require_resumable(folder / LAST, recipe)
    elif trainer.is_global_zero:
        require(
            not (folder / LAST).exists() and not (folder / BEST).exists(),
            f"{folder} already holds a run: add resume={folder}, or choose another output",
        )

    # `stoppable` handles Ctrl-C and SIGTERM.
    with stoppable(trainer, folder), warnings.catch_warnings():
        # Lightning's advice on workers and on resuming mid-epoch does not apply, since each batch
        # is drawn from the seed and its number.
        warnings.simplefilter("ignore", PossibleUserWarning)
        # Lightning uses torch's class `LeafSpec`, which torch has deprecated.
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        # Validating first lets the initial weights become the best checkpoint if training harms.
        if not resume:
            trainer.validate(module, data, verbose=False)
        if trainer.is_global_zero:
            write_config(folder, config)
        resume_path = _for_lightning(folder / LAST) if resume else None
        trainer.fit(module, data, ckpt_path=resume_path, weights_only=True)
        # Validation saves both checkpoints, and the last step may fall between two validations.
        if trainer.global_step % min(fit["validate_every"], fit["steps"]):
            trainer.validate(module, data, verbose=False)
        best_weights: Any = None
        if trainer.is_global_zero:
            # These batches follow the training batches, so the network has not seen them.
            refit = range(fit["steps"], fit["steps"] + forecast_batches)
            device = trainer.strategy.root_device
            best_weights = _best_weights(folder / BEST, module, data, refit, device)
        module.load_state_dict(trainer.strategy.broadcast(best_weights))
        (scores,) = trainer.test(module, data, verbose=False)
    if module.design is not None and trainer.is_global_zero:
        X, Theta = (matrix.numpy(force=True) for matrix in module.design())
        for name in ("design.mat", "design.npz"):
            write_design(folder / name, X, Theta)
    test_scores = {key.removeprefix("test/"): score for key, score in scores.items()}
    return test_scores if trainer.is_global_zero else {}


def _best_weights(
    path: Path, module: UnfoldingModule, data: ChannelDataModule, refit: range, device: torch.device
) -> Any:
    """Return the weights in the checkpoint at `path`, after refitting its forecaster if asked.

    The forecaster is the part of a spectrum network that predicts the NMSE. `refit` holds the
    numbers of the batches to fit it to, and may be empty. The refitted checkpoint replaces the file
    and is marked, so a resumed run does not refit it twice.
    """
    checkpoint = read_checkpoint(path)
    if refit and "refitted" not in checkpoint:
        module.load_state_dict(checkpoint["state_dict"])
        module.to(device)  # Lightning has moved it to the CPU at the end of `fit`
        module._refit_forecaster(data.batch("train", index) for index in refit)
        module.cpu()  # the weights go to the other ranks, which have other GPUs
        checkpoint |= {"state_dict": module.state_dict(), "refitted": True}
        write_checkpoint(path, checkpoint)
    return checkpoint["state_dict"]


def _trainer(options: Mapping[str, Any], recipe: Mapping[str, Any], folder: Path) -> Trainer:
    """Build a Trainer from the config's `trainer` section. It counts steps, and not epochs."""
    fit = recipe["fit"]
    require_choice("precision", options["precision"], PRECISIONS)
    require_count("validate_every", fit["validate_every"])
    accelerator = check_accelerator(options["accelerator"])
    if accelerator == "cuda":
        require_gpus(options["devices"])
    logger = _ConciseLogger(_for_lightning(folder), name="", version="", default_hp_metric=False)
    # Lightning writes an empty file named NAME_HPARAMS_FILE unless that file exists. Giving it the
    # name of the saved config therefore leaves no empty hparams.yaml in the folder.
    logger.NAME_HPARAMS_FILE = CONFIG
    return Trainer(
        max_steps=fit["steps"],
        max_epochs=-1,
        val_check_interval=min(fit["validate_every"], fit["steps"]),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        log_every_n_steps=1,
        logger=logger,
        callbacks=[Keeper(folder), _StepBar()],
        plugins=[AtomicCheckpointIO(recipe)],
        enable_checkpointing=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        **{**options, "accelerator": accelerator},
    )


def _for_lightning(path: Path) -> str:
    """Return the path as text that Lightning cannot mistake for a URL.

    A relative path gets the prefix "./", since Lightning interprets one that begins with "http",
    "file:" or "~". A path that contains "::" cannot be protected, and is refused.
    """
    require("::" not in str(path), f"Lightning cannot write to {path}: choose a name without ::")
    return str(path) if path.anchor else f"./{path}"


class _ConciseLogger(TensorBoardLogger):
    """A logger that leaves out the epoch and the scores of the reference networks.

    The data has no epochs. The references are an untrained copy of the network, and the network
    `fit.start` that is fine-tuned. The module logs their scores as separate TensorBoard runs.
    """

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        left_out = re.compile(r"epoch$|(validation|test)/(untrained|start)_")
        kept = {tag: value for tag, value in metrics.items() if not left_out.match(tag)}
        super().log_metrics(kept, step)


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
