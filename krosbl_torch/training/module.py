"""The LightningModule that trains a network's layers."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.channel.metrics import nmse
from krosbl_torch.channel.simulation import Scenario
from krosbl_torch.errors import require, require_choice, require_count, require_range
from krosbl_torch.estimators.checkpoints import FORMAT_VERSION, HEADER, GridNetwork
from krosbl_torch.estimators.layered import Layered
from krosbl_torch.estimators.pilots import Pilots
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.training.data import Batch
from krosbl_torch.training.design import PilotDesign

MAX_SKIPS_IN_A_ROW = 10
_NETWORK_KEYS = ("layers", "rule", "init", "learnable", "tied", "readout", "coupling", "grid")


class UnfoldingModule(LightningModule):
    """Minimises the mean of log NMSE by Adam, with cosine decay and clipped gradients.

    Args:
        model: the `model` section of a config: `KroSBL`'s arguments and `grid`, as plain values.
        scenario: the DataModule's, which gives the arrays.
        steps: the length of the decay.
        tail: p in the loss ((NMSE·SNR)^p − 1)/p, which weighs failed channels more; 0 is the log.
        learn_design: train X and Theta too.
    """

    def __init__(
        self,
        model: Mapping[str, Any],
        scenario: Scenario,
        *,
        steps: int = 150,
        learning_rate: float = 0.04,
        tail: float = 0.0,
        learn_design: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        for key in model:
            require_choice("model key", key, _NETWORK_KEYS)
        require_count("steps", steps)
        require_range("learning_rate", learning_rate, 0)
        require_range("tail", tail, 0, 1)
        self.arguments = _plain({"layers": 10, "init": "matched", "learnable": True} | dict(model))
        self.network = GridNetwork(**self.arguments)
        for layer in set(self.network.layers):
            layer.register_forward_hook(_limit_each_channel)
        self.twin = GridNetwork(**self.arguments | {"learnable": False})
        self.design = PilotDesign(scenario, seed) if learn_design else None
        require(
            any(True for _ in self.parameters()),
            "this model has nothing to learn: set model.learnable. "
            "Classical models are evaluated, not trained",
        )
        self.arrays = scenario.arrays
        self.steps, self.learning_rate, self.tail = steps, learning_rate, tail
        self.skipped = self.skipped_in_a_row = 0
        self.scores: list[tuple[Tensor, Tensor, Tensor]] = []
        self.reference: dict[str, Tensor] = {}

    def errors(self, batch: Batch, untrained: bool = False) -> Tensor:
        """Return the NMSE (n,) of the network, or of its classical twin with the drawn pilots."""
        draw = batch.draw
        if self.design is not None and not untrained:
            draw = draw.sending(*self.design())
        Y, X, Theta, noise_var, truth = draw.at(batch.snr_db.double())
        pilots = Pilots(Y, X, Theta, noise_var if batch.noise_is_known else None, self.arrays)
        network = self.twin if untrained else self.network
        precision = torch.complex128 if self.dtype == torch.float64 else torch.complex64
        return nmse(Layered(network, network.grid).cascaded(pilots.to(precision)), truth)

    def loss(self, errors: Tensor, snr_db: Tensor) -> Tensor:
        if not self.tail:
            return errors.log().mean()
        # NMSE·SNR is near 0.01 for a good estimate at any SNR.
        return (((100 * errors * 10 ** (snr_db / 10)) ** self.tail - 1) / self.tail).mean()

    def training_step(self, batch: Batch, _: int) -> Tensor:
        loss = self.loss(self.errors(batch), batch.snr_db)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch.snr_db))
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # The rate follows from the step alone, so a resumed run needs no scheduler state.
        decay = (1 + math.cos(math.pi * min(self.global_step / self.steps, 1))) / 2
        optimizer.param_groups[0]["lr"] = self.learning_rate * decay
        if torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0).isfinite():
            self.skipped_in_a_row = 0
        else:
            optimizer.zero_grad(set_to_none=True)  # Adam passes over parameters with no gradient
            self.skipped += 1
            self.skipped_in_a_row += 1
        self.log("train/skipped_steps", float(self.skipped))
        require(
            self.skipped_in_a_row < MAX_SKIPS_IN_A_ROW,
            f"the gradient was not finite for {MAX_SKIPS_IN_A_ROW} steps in a row: "
            "lower the learning rate, or use precision 64-true",
        )

    def validation_step(self, batch: Batch, index: int) -> None:
        self._score("validation", batch, index)

    def test_step(self, batch: Batch, index: int) -> None:
        self._score("test", batch, index)

    def on_validation_epoch_end(self) -> None:
        self._report("validation")
        for depth, layer in enumerate(self.network.layers, 1):
            if isinstance(layer.log_damping, Tensor):
                for axis, alpha in zip(self.arrays._fields, layer.log_damping.exp(), strict=True):
                    self.log(f"damping_{axis}/layer_{depth:02d}", alpha, sync_dist=True)

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[HEADER] = {
            "format_version": FORMAT_VERSION,
            "network": self.arguments,
            "skipped": [self.skipped, self.skipped_in_a_row],
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped, self.skipped_in_a_row = checkpoint[HEADER]["skipped"]

    def _score(self, stream: str, batch: Batch, index: int) -> None:
        key = f"{stream}/{index}"
        if key not in self.reference:
            self.reference[key] = self.errors(batch, untrained=True)
        self.scores.append((self.errors(batch), self.reference[key], batch.snr_db))

    def _report(self, stream: str) -> None:
        trained, untrained, snr_db = map(torch.cat, zip(*self.scores, strict=True))
        self.scores.clear()
        values = {"loss": self.loss(trained, snr_db)}
        for prefix, errors in (("", trained), ("untrained_", untrained)):
            values[f"{prefix}median_nmse_db"] = 10 * errors.quantile(0.5).log10()
            values[f"{prefix}mean_nmse_db"] = 10 * errors.mean().log10()
        self.log_dict({f"{stream}/{name}": value for name, value in values.items()}, sync_dist=True)


def _limit_each_channel(layer: torch.nn.Module, inputs: Any, state: Posterior) -> None:
    """Clip each channel's gradient with respect to log γ, between the layers.

    A channel on the edge between two supports has a gradient thousands of times the others'.
    Clipping only their sum would hand it the whole step.
    """

    def limit(gamma: Tensor, grad: Tensor) -> Tensor:
        return grad / (len(gamma) * kron.norm(gamma * grad)).clamp_min(1)

    for gamma in state.gammas:
        if gamma.requires_grad:
            gamma.register_hook(partial(limit, gamma.detach()))


def _plain(value: Any) -> Any:
    """Return built-in values, which a weights-only load accepts."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return value
