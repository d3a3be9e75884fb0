"""The LightningModule that trains a network.

Each step simulates the measurements of a batch of n channels, runs the network on them, and
computes a loss from each channel's NMSE.

A *forecast* is the NMSE that a network predicts for its own estimate. A spectrum network learns it
in a small submodule, the *forecaster*. The *twin* is the network without its learned parts, which
is validated on the same channels to show what training has gained. The twin and the network that
fine-tuning started from are the *references*. A *stage* of a network is its layers up to a depth at
which the loss is taken. Each network sets its own stages, and the last is the whole network.

The *header* is the dictionary from which a checkpoint rebuilds its network. It cannot store an
M-step rule or a network that the user wrote, and has the placeholder `OWN` there.
"""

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
from krosbl_torch.simulation.scenario import Scenario, measurement_of
from krosbl_torch.training.accelerator import require_no_mps
from krosbl_torch.training.board import Board, damping_by_layer, show_spectra
from krosbl_torch.training.data import Batch
from krosbl_torch.training.model import PilotDesign, describe, frozen_like, start_from
from krosbl_torch.training.schedule import CosineDecay, cosine, planned_steps

# A step whose gradient is not finite is skipped. This many in a row end the run with an error.
MAX_SKIPS_IN_A_ROW = 10
# The error of the forecast enters the training loss with this empirical weight.
_FORECAST_WEIGHT = 0.1
# `_refit_forecaster` takes this many steps of Adam, at this learning rate. Both are empirical.
_REFIT_STEPS = 300
_REFIT_RATE = 0.001
# A good estimate has about this NMSE·SNR at any SNR, so the loss divides by it. It is empirical.
_GOOD_NMSE_TIMES_SNR = 0.01
PRECISIONS = ("32-true", "64-true")  # These are Lightning's names for float32 and float64.


class UnfoldingModule(LightningModule):
    """Minimises `loss`, which is close to the mean of log NMSE, by Adam.

    The learning rate follows a cosine decay, and gradients are clipped. The NMSE is that of the
    cascaded channel. If the settings are not diagonal (elements wired in groups, or mutual
    coupling), it is instead that of H_bs·Θ·H_ms under settings Θ that were not sent.

    Args:
        model: the `model` section of a config, whose `rule` or `kind` may be your own. Or any
            module that takes (Y, X, Theta, noise_var) to the cascaded channel (n, M·B, L).
        scenario: the DataModule's scenario, from which `learn_design` takes its sizes.
        steps: the learning rate decays over this many steps, or over the Trainer's whole run if
            that is longer.
        tail: the exponent p in the loss ((100·NMSE·SNR)^p − 1)/p. A larger p gives more weight to
            the channels with large errors. With 0, the loss is log NMSE.
        learn_design: train X and Theta too.
        start: a shipped model or a checkpoint to take the first weights from. It supplies the keys
            that `model` lacks, and a frozen copy is validated beside the network in training. Lower
            `learning_rate` when there is a start.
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
        start_header = None if start is None else read_checkpoint(model_path(start))[HEADER]
        # `about` is the header. `own` is the user's own rule or network, or None if there is none.
        self.about, own = describe(model, start_header)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.network: Any = build_network(self.about, own)
        # `frozen_like` builds a header's network anew, with these changed arguments, and freezes
        # it. A user's own rule or network is copied with its present weights.
        self.twin = frozen_like(self.about, self.network, learnable=False)
        self.start: nn.Module | None = None
        if start is not None and start_header is not None:
            loaded = load_model(start, own if has_own(start_header) else None)
            start_from(self.network, loaded)  # This copies the start's weights into the network.
            self.about["start"] = {key: start_header[key] for key in ("kind", "network")}
            self.start = frozen_like(start_header, self.network)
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
        self.steps = steps
        self.learning_rate = learning_rate
        self.tail = tail
        self.skipped = self.skipped_in_a_row = 0  # steps whose gradient was not finite
        # Each validation batch adds its SNRs, the network's NMSEs and each reference's NMSEs.
        self.scores: list[list[Tensor]] = []
        # The damping (each layer's learned step size in the M-step) is logged at the end of this
        # call of the Trainer, "fit" or "test". It is logged only once, since TensorBoard's "step"
        # is then the layer, and a second curve in the same run would be joined to the first.
        # `run.py` sets this attribute to "test", since its test has the best weights.
        self._damping_stage = "fit"
        # These two are set only while the Trainer runs. `_board` writes the references' scores and
        # the damping to TensorBoard, and the damping is measured on `_first_batch`.
        self._board = Board([])
        self._first_batch: Batch | None = None

    def forward(self, batch: Batch) -> Tensor:
        """Return the estimate of the batch's cascaded channels (n, M·B, L)."""
        estimate, _ = self._estimate(batch)
        # `without_band_axis` removes the axis of subcarriers, unless the data has a band.
        return pipeline.without_band_axis(estimate).cascaded

    def errors(self, batch: Batch, untrained: bool = False) -> Tensor:
        """Return the NMSE (n,) of the network, or of its twin, which uses no learned design."""
        _, errors_by_stage = self._estimate(batch, self.twin if untrained else None)
        return errors_by_stage[-1]

    def require_served(self, scenario: Scenario) -> None:
        """Raise an error if the network, or a learned design, does not support the scenario."""
        # `serves` names the extensions of the paper's model that the network supports, such as
        # wired groups of elements. `refused` returns the keys of the config's `data` section that
        # ask for any other.
        supported = find_method(self.network).serves
        refused = scenario.surface.refused(supported)
        require(
            not refused,
            f"this kind of model cannot take data.{' or data.'.join(refused)}: train "
            "model.kind=paths or model.kind=spectra",
        )
        # `wiring_keys` names the keys of `data` that make the settings non-diagonal.
        wired = " or data.".join(scenario.surface.wiring_keys)
        require(
            self.design is None or not wired,
            f"learn_design learns only the phases of diagonal settings: leave out data.{wired}",
        )
        require(
            self.design is None or scenario.x_as is None,  # `x_as` gives each setting its own X.
            "learn_design learns one X for all settings: leave out data.x_as",
        )

    def loss(self, errors: Tensor, snr_db: Tensor) -> Tensor:
        """Return the mean over n channels of ((100·NMSE·SNR)^p − 1)/p, where p is `tail`.

        `errors` (n,) holds the NMSEs, as ratios, and `snr_db` (n,) the SNRs. The factor SNR keeps
        the channels at a low SNR from dominating the mean. If p is 0, return the mean of log NMSE,
        which differs from the formula's limit only by a term without parameters.
        """
        if not self.tail:
            return errors.log().mean()
        snr = 10 ** (snr_db / 10)
        relative_errors = (1 / _GOOD_NMSE_TIMES_SNR) * errors * snr
        return ((relative_errors**self.tail - 1) / self.tail).mean()

    def setup(self, stage: str) -> None:
        require_no_mps(self.trainer.strategy.root_device)
        # The package's layers need single or double precision. A user's network may use any.
        if self.about["kind"] != OWN or self._sbl_layers():
            require_choice("precision", self.trainer.precision, PRECISIONS)
        self._board = Board(self.trainer.loggers if self.trainer.is_global_zero else [])
        self._first_batch = None

    def teardown(self, stage: str) -> None:
        self._board.close()
        self._board = Board([])
        self._first_batch = None

    def training_step(self, batch: Batch, _: int) -> Tensor:
        """Return the loss of the final estimate, plus terms for earlier stages and the forecast.

        Each earlier stage's loss is multiplied by the network's constant `earlier_weight`. Only the
        final estimate's loss is logged as train/loss.
        """
        self._first_batch = self._first_batch or batch
        # The hooks alter gradients, so they exist only during a training step.
        with ExitStack() as hooks:
            for part in self.network.modules():
                if isinstance(part, spectra.SpectrumController | spectra.Forecaster):
                    hooks.enter_context(part.register_forward_pre_hook(_detach_features))
                if isinstance(part, KroSBLLayer | PathController | spectra.SpectrumController):
                    hooks.enter_context(part.register_forward_hook(_clip_each_channel))
            estimate, errors_by_stage = self._estimate(batch)
        *earlier_errors, errors = errors_by_stage
        loss = self.loss(errors, batch.snr_db)
        require(loss.requires_grad, "the estimate does not depend on the model's parameters")
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch.snr_db))
        for earlier in earlier_errors:
            loss = loss + self.network.earlier_weight * self.loss(earlier, batch.snr_db)
        if (forecast := estimate.predicted_nmse) is not None:
            forecast_miss = _forecast_loss(forecast, errors)  # in units of the natural logarithm
            miss_db = forecast_miss * 10 / math.log(10)
            self.log("train/forecast_miss_db", miss_db, batch_size=len(forecast))
            loss = loss + _FORECAST_WEIGHT * forecast_miss
        # Training in several processes (DDP) waits for a gradient of every parameter, but a batch
        # may leave some parameters unused. This term gives each of them a gradient of zero.
        if self.trainer.world_size > 1:
            loss = loss + 0 * sum(parameter.sum().real for parameter in self._learned())
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self._learned(), self.learning_rate)
        decay = {"scheduler": CosineDecay(optimizer, self._decay_steps()), "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": decay}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Skip the step if its gradient is not finite, and fail after too many skips in a row."""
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
        """Clip the gradient at the Trainer's limit, or at 1 if the Trainer has none."""
        limit = 1.0 if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def validation_step(self, batch: Batch, *_: int) -> None:
        """Store the batch's NMSEs, for the network and for each of its references."""
        self._first_batch = self._first_batch or batch
        is_first = self.trainer.validating and not self.scores
        if is_first and isinstance(self.network, SpectrumNetwork):
            show_spectra(self, batch)  # a picture in TensorBoard, once for each validation
        snr_and_errors = [batch.snr_db]
        for reference in (None, *self._references().values()):  # None is the network in training.
            _unused_estimate, errors_by_stage = self._estimate(batch, reference)
            snr_and_errors.append(errors_by_stage[-1])
        self.scores.append(snr_and_errors)

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._report("validation")

    def on_train_end(self) -> None:
        self._log_damping("fit")

    def on_test_epoch_end(self) -> None:
        self._report("test")
        self._log_damping("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store the header, with the training arguments as built-in types, and the skip counts."""
        fit = {"steps": self.steps, "learning_rate": self.learning_rate, "tail": self.tail}
        skipped = [self.skipped, self.skipped_in_a_row]
        checkpoint[HEADER] = self.about | {"fit": plain(fit), "skipped": skipped}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Prepare the module for a checkpoint's weights, which Lightning loads afterwards."""
        self.skipped, self.skipped_in_a_row = checkpoint[HEADER].get("skipped", (0, 0))
        self.about.pop("start", None)
        self.start = None
        # A run that began from a `start` also stores that network's weights, so rebuild it.
        if start_header := checkpoint[HEADER].get("start"):
            self.about["start"] = start_header
            self.start = frozen_like(start_header, self.network)
        if self._trainer is None:
            return
        if self.trainer.precision == "64-true":
            self.double()  # Lightning would round the weights before it casts the module
        # A checkpoint of version 1 holds no scheduler, so its state is rebuilt from the step.
        if checkpoint[HEADER]["format_version"] == 1 and checkpoint.get("lr_schedulers") == []:
            step = checkpoint["global_step"]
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
        """Rebuild the module from a checkpoint. Further keywords replace its stored arguments.

        `own` is the user's own rule or network, which is needed if the checkpoint has one.

        This replaces Lightning's loader, which would import any code that a checkpoint names. Only
        tensors and plain values are read, and `weights_only` is ignored.
        """
        checkpoint = read_checkpoint(model_path(checkpoint_path))
        header, state = checkpoint[HEADER], checkpoint["state_dict"]
        if "model" not in arguments:
            model = model_keys(header)  # the `model` section of a config
            # These entries replace the placeholder `OWN` by the caller's rule or network.
            own_keys = {key: own for key in ("kind", "rule") if model.get(key) == OWN}
            missing = own_keys and own is None
            require(not missing, f"{checkpoint_path} has a part of your own: give `own`")
            arguments["model"] = model | own_keys
        module = cls(**header.get("fit", {}) | arguments)
        if "design.pilots" in state:
            module.design = PilotDesign(state["design.pilots"], state["design.phases"])
        module.on_load_checkpoint(checkpoint)
        if any(value.dtype == torch.float64 for value in state.values()):
            module.double()
        # If the checkpoint has no weights for the twin, the twin keeps its initial ones.
        twin = {f"twin.{name}": value for name, value in module.twin.state_dict().items()}
        module.load_state_dict(twin | state, strict=strict)
        if isinstance(map_location, str | torch.device):
            module.to(check_device(map_location))
        return module

    def _references(self) -> dict[str, nn.Module]:
        """Return the networks that are scored beside the one in training, by their names."""
        return ({} if self.start is None else {"start": self.start}) | {"untrained": self.twin}

    def _estimate(
        self, batch: Batch, reference: Any = None
    ) -> tuple[ChannelEstimate, list[Tensor]]:
        """Simulate the batch's measurements. Return the estimate, and the NMSE (n,) of each stage.

        The network in training runs, with the learned design if there is one. If a `reference`
        network is given, it runs instead, with the batch's random pilots and settings.
        """
        self.require_served(batch.scenario)
        draw = batch.draw
        if self.design is not None and reference is None:
            draw = draw.sending(*self.design())  # The design replaces the draw's X and Theta.
        simulation = draw.at(batch.snr_db)
        measurement = measurement_of(simulation, batch.scenario, batch.noise_is_known)
        double = any(parameter.dtype.to_real() == torch.float64 for parameter in self.parameters())
        # This wraps the network as a `Method`, the form in which `pipeline` runs any estimator.
        method = find_method(self.network if reference is None else reference).bind()
        dtype = torch.complex128 if double else torch.complex64
        # `accept` checks that the method supports the measurement, and puts it in the form needed.
        # `run_for_training` computes the channel after each stage, and does not test for a direct
        # path or search for a drifting phase.
        estimate = pipeline.run_for_training(method, method.accept(measurement), dtype)
        return estimate, nmse_by_stage(estimate, simulation, measurement)

    def _refit_forecaster(self, batches: Iterable[Batch]) -> None:
        """Train only the spectrum network's forecaster on these batches, after the main training.

        During training the forecaster mostly saw the errors of partly trained layers. Here it sees
        those of the final weights. An estimate's `_state` holds the forecaster's inputs, and the
        forecaster returns the logit of the NMSE.
        """
        with torch.no_grad():
            results = (self._estimate(batch.to(self.device)) for batch in batches)
            # `trees.join` concatenates the batches' tensors along their first axis.
            inputs, errors = trees.join(
                (estimate._state, errors_by_stage[-1]) for estimate, errors_by_stage in results
            )
        forecaster = self.network.forecaster
        optimizer = torch.optim.Adam(forecaster.parameters(), _REFIT_RATE)
        for _ in range(_REFIT_STEPS):
            optimizer.zero_grad()
            _forecast_loss(forecaster(*inputs).sigmoid(), errors).backward()
            optimizer.step()

    def _sbl_layers(self) -> list[KroSBLLayer]:
        return [layer for layer in self.network.modules() if isinstance(layer, KroSBLLayer)]

    def _learned(self) -> list[nn.Parameter]:
        """Return the trainable parameters: those of the network, and of the design if any."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _decay_steps(self) -> float:
        """Return the steps over which the learning rate decays: infinity if the run has no end."""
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

    def _log_damping(self, finished_call: str) -> None:
        """Log each layer's damping, if the "fit" or "test" that ended is `_damping_stage`."""
        if finished_call == self._damping_stage and self._board.loggers and self._first_batch:
            self._board.log_damping(damping_by_layer(self, self._first_batch))


def _forecast_loss(forecast: Tensor, errors: Tensor) -> Tensor:
    """Return the mean of |ln forecast − ln min(NMSE, 1)|, for forecasts and NMSEs (n,).

    The NMSEs are detached, so this loss trains the forecast and not the estimate.
    """
    return (forecast / errors.detach().clamp_max(1)).log().abs().mean()


def _clip_each_channel(part: nn.Module, inputs: Any, output: Posterior | Tensor) -> None:
    """Clip each channel's gradient with respect to a controller's output, or to a layer's log γ.

    This is a forward hook. In the backward pass, each of the n channels' gradients is scaled down
    to a norm of at most 1/n. The limit is 1/n because the loss is a mean over the n channels.

    If a small change would switch a channel's estimated support, its gradient can be thousands of
    times the others'. Were only the sum clipped, that channel would set the step's direction.
    """

    def limit(scale: Tensor | int, grad: Tensor) -> Tensor:
        """Divide each channel's gradient (n, …) by max(1, n·‖scale·gradient‖)."""
        relative_norm = len(grad) * kron.norm((scale * grad).flatten(1))
        return (grad.flatten(1) / relative_norm.clamp_min(1)).view_as(grad)

    # A controller returns a tensor. A KroSBL layer returns a posterior, with a γ for each axis.
    for values in [output] if isinstance(output, Tensor) else output.gammas:
        if values.requires_grad:
            # The gradient with respect to log γ is γ times the gradient with respect to γ.
            scale = 1 if values is output else values.detach()
            values.register_hook(partial(limit, scale))


def _detach_features(controller: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Detach a module's first two inputs, which are its features. This is a forward pre-hook.

    The module's own weights still learn. No gradient flows back through the features into earlier
    layers, because that gradient is mostly noise. Any further inputs keep their gradient.
    """
    return *(features.detach() for features in inputs[:2]), *inputs[2:]
