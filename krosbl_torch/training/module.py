"""The LightningModule that trains a network."""

import math
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn

from krosbl_torch.core import kron, trees
from krosbl_torch.core.accelerators import check_device
from krosbl_torch.core.errors import require, require_choice, require_count, require_range
from krosbl_torch.estimation import pipeline
from krosbl_torch.estimation.methods import find_method
from krosbl_torch.models.checkpoints import (
    HEADER,
    OWN,
    model_keys,
    model_path,
    plain,
    read_checkpoint,
)
from krosbl_torch.models.paths.layer import PathController
from krosbl_torch.models.registry import build_network, has_own, load_model
from krosbl_torch.models.spectra import layer as spectra
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.metrics import nmse_by_stage
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.layer import KroSBLLayer
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.simulation.scenario import Scenario, pilots_of
from krosbl_torch.training.accelerator import require_no_mps
from krosbl_torch.training.board import Board, damping_by_layer, show_spectra
from krosbl_torch.training.data import Batch
from krosbl_torch.training.model import PilotDesign, describe, frozen_like, start_from
from krosbl_torch.training.schedule import CosineDecay, cosine, planned_steps

MAX_SKIPS_IN_A_ROW = 10
_FORECAST = 0.1  # its weight in the loss
_REFIT_STEPS, _REFIT_RATE = 300, 0.001
PRECISIONS = ("32-true", "64-true")


class UnfoldingModule(LightningModule):
    """Minimises the mean of log NMSE by Adam, with cosine decay and clipped gradients.

    With groups of elements or coupling, the NMSE is that of the channel under unseen settings.

    Args:
        model: the `model` section of a config, whose `rule` or `kind` may be your own. Or any
            module that takes (Y, X, Theta, noise_var) to the cascaded channel (n, M·B, L).
        scenario: the DataModule's, from which `learn_design` takes its sizes.
        steps: the length of the decay, if it is to be longer than the Trainer's run.
        tail: p in the loss ((NMSE·SNR)^p − 1)/p, which weighs failed channels more; 0 is the log.
        learn_design: train X and Theta too.
        start: a shipped model or a checkpoint to take the first weights from. It supplies the keys
            that `model` lacks, and is validated beside it. Lower `learning_rate` for it.
        seed: for the design, and for the first weights of a class that `model` names.
    """

    def __init__(
        self,
        model: Mapping[str, Any] | nn.Module,
        scenario: Scenario | None = None,
        *,
        steps: int | None = None,
        learning_rate: float = 0.02,
        tail: float = 0.1,
        learn_design: bool = False,
        start: str | Path | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if steps is not None:
            require_count("steps", steps)
        require_range("learning_rate", learning_rate, 0)
        require_range("tail", tail, 0, 1)
        require_count("seed", seed, 0)
        origin = None if start is None else read_checkpoint(model_path(start))[HEADER]
        self.about, own = describe(model, origin)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.network: Any = build_network(self.about, own)
        self.twin = frozen_like(self.about, self.network, learnable=False)
        self.start: nn.Module | None = None
        if start is not None and origin is not None:
            start_from(self.network, loaded := load_model(start, own if has_own(origin) else None))
            self.about["start"] = {key: origin[key] for key in ("kind", "network")}
            self.start = frozen_like(origin, self.network)
            self.start.load_state_dict(loaded.state_dict())
        self.design: PilotDesign | None = None
        if learn_design:
            require(scenario is not None, "learn_design needs the DataModule's scenario")
            self.design = PilotDesign.random(scenario, seed)  # type: ignore[arg-type]
        require(
            self._learned(),
            "this model has nothing to learn: set model.learnable, or call requires_grad_() on a "
            "loaded one. Classical models are evaluated, not trained",
        )
        self.steps, self.learning_rate, self.tail = steps, learning_rate, tail
        self.skipped = self.skipped_in_a_row = 0
        self.scores: list[list[Tensor]] = []
        # The damping is logged once, at the end of this stage of the Trainer. Its "step" is the
        # layer, so a second curve in the same run would be joined to the first.
        self._damping_stage = "fit"
        # These two exist only while the Trainer runs a stage.
        self._board = Board([])
        self._first_batch: Batch | None = None

    def forward(self, batch: Batch) -> Tensor:
        """Return the estimate of the batch's cascaded channels (n, M·B, L)."""
        return pipeline.narrowed(self._estimate(batch)[0]).cascaded

    def errors(self, batch: Batch, untrained: bool = False) -> Tensor:
        """Return the NMSE (n,) of the network, or of its untrained twin with the drawn pilots."""
        return self._estimate(batch, self.twin if untrained else None)[1][-1]

    def require_served(self, scenario: Scenario) -> None:
        """Refuse a surface or a schedule that the network, or a learned design, cannot take."""
        refused = scenario.surface.refused(find_method(self.network).serves)
        require(
            not refused,
            f"this kind of model cannot take data.{' or data.'.join(refused)}: train "
            "model.kind=paths or model.kind=spectra",
        )
        wired = " or data.".join(scenario.surface.wiring_keys)
        require(
            self.design is None or not wired,
            f"learn_design learns only the phases of diagonal settings: leave out data.{wired}",
        )
        require(
            self.design is None or scenario.x_as is None,
            "learn_design learns one X for all settings: leave out data.x_as",
        )

    def loss(self, errors: Tensor, snr_db: Tensor) -> Tensor:
        """Return the loss of NMSEs (n,) at their SNRs (n,). See `tail`."""
        if not self.tail:
            return errors.log().mean()
        # NMSE·SNR is near 0.01 for a good estimate at any SNR.
        return (((100 * errors * 10 ** (snr_db / 10)) ** self.tail - 1) / self.tail).mean()

    def setup(self, stage: str) -> None:
        require_no_mps(self.trainer.strategy.root_device)
        if self.about["kind"] != OWN or self._sbl_layers():
            require_choice("precision", self.trainer.precision, PRECISIONS)
        self._board = Board(self.trainer.loggers if self.trainer.is_global_zero else [])
        self._first_batch = None

    def teardown(self, stage: str) -> None:
        self._board.close()
        self._board = Board([])
        self._first_batch = None

    def training_step(self, batch: Batch, _: int) -> Tensor:
        self._first_batch = self._first_batch or batch
        with ExitStack() as hooks:  # outside training the network's gradients stay exact
            for part in self.network.modules():
                if isinstance(part, spectra.SpectrumController | spectra.Forecaster):
                    hooks.enter_context(part.register_forward_pre_hook(_hold_features))
                if isinstance(part, KroSBLLayer | PathController | spectra.SpectrumController):
                    hooks.enter_context(part.register_forward_hook(_limit_each_channel))
            estimate, (*earlier_errors, errors) = self._estimate(batch)
        loss = self.loss(errors, batch.snr_db)
        require(loss.requires_grad, "the estimate does not depend on the model's parameters")
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch.snr_db))
        for earlier in earlier_errors:
            loss = loss + self.network.earlier_weight * self.loss(earlier, batch.snr_db)
        if (forecast := estimate.predicted_nmse) is not None:
            miss = _miss(forecast, errors)
            self.log("train/forecast_miss_db", miss * 10 / math.log(10), batch_size=len(forecast))
            loss = loss + _FORECAST * miss
        if self.trainer.world_size > 1:  # DDP awaits every gradient, which not every batch gives
            loss = loss + 0 * sum(parameter.sum().real for parameter in self._learned())
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self._learned(), self.learning_rate)
        decay = {"scheduler": CosineDecay(optimizer, self._decay_steps()), "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": decay}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        if nn.utils.get_total_norm(gradients).isfinite():
            self.skipped_in_a_row = 0
        else:
            optimizer.zero_grad(set_to_none=True)  # Adam passes over parameters with no gradient
            self.skipped += 1
            self.skipped_in_a_row += 1
        self.log("train/learning_rate", optimizer.param_groups[0]["lr"])
        self.log("train/skipped_steps", float(self.skipped))
        require(
            self.skipped_in_a_row < MAX_SKIPS_IN_A_ROW,
            f"the gradient was not finite for {MAX_SKIPS_IN_A_ROW} steps in a row: "
            "lower the learning rate, or use precision 64-true",
        )

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        limit = 1.0 if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def validation_step(self, batch: Batch, *_: int) -> None:
        self._first_batch = self._first_batch or batch
        is_first = self.trainer.validating and not self.scores
        if is_first and isinstance(self.network, SpectrumNetwork):
            show_spectra(self, batch)
        fits = (self._estimate(batch, other) for other in (None, *self._references().values()))
        self.scores.append([batch.snr_db, *(errors[-1] for _, errors in fits)])

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._report("validation")

    def on_train_end(self) -> None:
        self._log_damping("fit")

    def on_test_epoch_end(self) -> None:
        self._report("test")
        self._log_damping("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        fit = {"steps": self.steps, "learning_rate": self.learning_rate, "tail": self.tail}
        skipped = [self.skipped, self.skipped_in_a_row]
        checkpoint[HEADER] = self.about | {"fit": plain(fit), "skipped": skipped}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped, self.skipped_in_a_row = checkpoint[HEADER].get("skipped", (0, 0))
        self.about.pop("start", None)
        self.start = None
        if origin := checkpoint[HEADER].get("start"):  # whose weights the checkpoint holds too
            self.about["start"], self.start = origin, frozen_like(origin, self.network)
        if self._trainer is None:
            return
        if self.trainer.precision == "64-true":
            self.double()  # Lightning would round the weights before it casts the module
        if checkpoint[HEADER]["format_version"] == 1 and checkpoint.get("lr_schedulers") == []:
            step = checkpoint["global_step"]  # from which alone that version's rate followed
            factor = cosine(step, self._decay_steps())
            checkpoint["lr_schedulers"] = [{"last_epoch": step, "factor": factor}]
            checkpoint["optimizer_states"][0]["param_groups"][0]["lr"] = self.learning_rate * factor

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: Any = None,
        strict: bool = True,
        weights_only: bool | None = None,
        own: Any = None,
        **arguments: Any,
    ) -> Self:
        """Rebuild the module, with `own` as in `load_model`. Keywords replace its arguments.

        Lightning's own loader imports what a checkpoint names, so this stands in for it, and
        reads weights only whatever `weights_only` says.
        """
        checkpoint = read_checkpoint(model_path(checkpoint_path))
        about, state = checkpoint[HEADER], checkpoint["state_dict"]
        if "model" not in arguments:
            model = model_keys(about)
            yours = {key: own for key in ("kind", "rule") if model.get(key) == OWN}
            missing = yours and own is None
            require(not missing, f"{checkpoint_path} has a part of your own: give `own`")
            arguments["model"] = model | yours
        module = cls(**about.get("fit", {}) | arguments)
        if "design.pilots" in state:
            module.design = PilotDesign(state["design.pilots"], state["design.phases"])
        module.on_load_checkpoint(checkpoint)
        if any(value.dtype == torch.float64 for value in state.values()):
            module.double()
        twin = {f"twin.{name}": value for name, value in module.twin.state_dict().items()}
        module.load_state_dict(twin | state, strict=strict)
        if isinstance(map_location, str | torch.device):
            module.to(check_device(map_location))
        return module

    def _references(self) -> dict[str, nn.Module]:
        """Return the networks that are scored beside the one in training, by their names."""
        return ({} if self.start is None else {"start": self.start}) | {"untrained": self.twin}

    def _estimate(self, batch: Batch, other: Any = None) -> tuple[ChannelEstimate, list[Tensor]]:
        """Return the estimate of the network or of an `other`, and each stage's NMSE (n,)."""
        self.require_served(batch.scenario)
        draw = batch.draw
        if self.design is not None and other is None:
            draw = draw.sending(*self.design())
        simulation = draw.at(batch.snr_db)
        pilots = pilots_of(simulation, batch.scenario, batch.noise_is_known)
        double = any(parameter.dtype.to_real() == torch.float64 for parameter in self.parameters())
        method = find_method(self.network if other is None else other).bind()
        dtype = torch.complex128 if double else torch.complex64
        estimate = pipeline.run_for_training(method, method.accept(pilots), dtype)
        return estimate, nmse_by_stage(estimate, simulation, pilots)

    def _refit_forecaster(self, batches: Iterable[Batch]) -> None:
        """Fit the spectrum layers' predictor of the NMSE alone to these batches.

        In training the predictor saw few errors of the finished layers, and many of earlier ones.
        """
        with torch.no_grad():
            fits = (self._estimate(batch.to(self.device)) for batch in batches)
            inputs, errors = trees.join((fit._state, by_stage[-1]) for fit, by_stage in fits)
        forecaster = self.network.forecaster
        optimizer = torch.optim.Adam(forecaster.parameters(), _REFIT_RATE)
        for _ in range(_REFIT_STEPS):
            optimizer.zero_grad()
            _miss(forecaster(*inputs).sigmoid(), errors).backward()
            optimizer.step()

    def _sbl_layers(self) -> list[KroSBLLayer]:
        return [layer for layer in self.network.modules() if isinstance(layer, KroSBLLayer)]

    def _learned(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _decay_steps(self) -> float:
        planned = math.inf if self._trainer is None else planned_steps(self.trainer)
        return max(planned, self.steps or 0)

    def _report(self, stream: str) -> None:
        """Log the scores of a whole "validation" or "test", for the network and its references.

        Lightning gets a reference's scores under keys such as validation/untrained_loss.
        TensorBoard also gets them as validation/loss in the reference's own run, so that one chart
        shows the network and its references.
        """
        snr_db, errors, *reference_errors = map(torch.cat, zip(*self.scores, strict=True))
        self.scores.clear()
        scores = self._scores_of(errors, snr_db)
        self.log_dict({f"{stream}/{name}": scores[name] for name in scores}, sync_dist=True)

        # Within `fit`, Lightning logs a validation at the index of the last training step.
        is_fitting = self.trainer.state.fn == "fit"
        step = self.global_step - 1 if is_fitting else self.global_step
        for reference, errors in zip(self._references(), reference_errors, strict=True):
            for name, score in self._scores_of(errors, snr_db).items():
                self.log(f"{stream}/{reference}_{name}", score, sync_dist=True)
                if not self.trainer.sanity_checking:
                    mean_over_ranks = self.trainer.strategy.reduce(score.clone(), reduce_op="mean")
                    self._board.log({f"{stream}/{name}": float(mean_over_ranks)}, step, reference)

    def _scores_of(self, errors: Tensor, snr_db: Tensor) -> dict[str, Tensor]:
        """Return the loss, the median and the mean of NMSEs (n,) at their SNRs (n,)."""
        return {
            "loss": self.loss(errors, snr_db),
            "median_nmse_db": 10 * errors.quantile(0.5).log10(),
            "mean_nmse_db": 10 * errors.mean().log10(),
        }

    def _log_damping(self, finished_stage: str) -> None:
        if finished_stage == self._damping_stage and self._board.loggers and self._first_batch:
            self._board.log_damping(damping_by_layer(self, self._first_batch))


def _miss(forecast: Tensor, errors: Tensor) -> Tensor:
    """Return the mean distance between the logarithms of forecasts (n,) and of NMSEs (n,)."""
    return (forecast / errors.detach().clamp_max(1)).log().abs().mean()


def _limit_each_channel(part: nn.Module, inputs: Any, output: Posterior | Tensor) -> None:
    """Clip each channel's gradient with respect to a controller's output, or to a layer's log γ.

    A channel on the edge between two supports has a gradient thousands of times the others'.
    Clipping only their sum would hand it the whole step.
    """

    def limit(scale: Tensor | int, grad: Tensor) -> Tensor:
        size = len(grad) * kron.norm((scale * grad).flatten(1))
        return (grad.flatten(1) / size.clamp_min(1)).view_as(grad)

    for values in [output] if isinstance(output, Tensor) else output.gammas:
        if values.requires_grad:
            values.register_hook(partial(limit, 1 if values is output else values.detach()))


def _hold_features(controller: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Learn what to make of the features, and not to change them: that gradient is mostly noise."""
    return *(features.detach() for features in inputs[:2]), *inputs[2:]
