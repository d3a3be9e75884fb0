"""What training shows in TensorBoard beside the loss and the scores that `module.py` logs.

TensorBoard draws one chart for each tag, with one line for each run, and a run is a folder. The
*reference* networks (an untrained copy, and the network that fine-tuning started from) therefore
log to subfolders, under the tags of the network in training.

The *damping* is the learned exponent α in a layer's update γ ← γ^(1−α)·proposal^α of the prior
variances γ. The proposal is the result of the classical M-step, so α = 1 is that step. α is logged
with the layer as TensorBoard's "step". For spectrum layers, a picture shows each layer's spectra
beside the true ones.

Below, `module` is the `UnfoldingModule` in training, and `module(batch)` runs its network.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from torch import Tensor, nn

from krosbl_torch.core import kron
from krosbl_torch.models.spectra.layer import damping_of
from krosbl_torch.models.spectra.network import SpectrumNetwork, spectra_of
from krosbl_torch.plots import spectra_by_layer
from krosbl_torch.sbl.layer import KroSBLLayer
from krosbl_torch.training.data import Batch

_AXES = ("irs", "ms", "bs")  # a KroSBL layer's Kronecker factors: surface, user and station
_LINKS = ("user", "station")  # the links of a spectrum layer, in the order of its controllers


class Board:
    """Writes scalars to the Trainer's TensorBoard logs, and to reference runs in subfolders.

    Lightning's loggers write only on the first rank, so every rank may call these methods.
    """

    def __init__(self, loggers: Iterable[Logger]) -> None:
        self.loggers = [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]
        # Each reference's name maps to one logger for each of `self.loggers`.
        self.reference_loggers: dict[str, list[TensorBoardLogger]] = {}

    def log(self, scalars: Mapping[str, float], step: int, reference: str | None = None) -> None:
        """Log to the run itself, or to the subfolder of a `reference` such as "untrained"."""
        if reference is not None and reference not in self.reference_loggers:
            self.reference_loggers[reference] = [
                TensorBoardLogger(logger.log_dir, reference, version="", default_hp_metric=False)
                for logger in self.loggers
            ]
        for logger in self.loggers if reference is None else self.reference_loggers[reference]:
            logger.log_metrics(scalars, step)
            logger.experiment.flush()  # an interrupted run never calls `close`

    def log_damping(self, damping: Mapping[str, Mapping[int, float]]) -> None:
        """Log each axis's or link's damping against the layer, beside the untrained value of 1."""
        for axis, by_layer in damping.items():
            for layer, alpha in by_layer.items():
                self.log({f"damping/{axis}_against_layer": alpha}, layer)
                self.log({f"damping/{axis}_against_layer": 1.0}, layer, "untrained")

    def close(self) -> None:
        """Close the files of the reference runs. Lightning closes those of its own loggers."""
        for loggers in self.reference_loggers.values():
            for logger in loggers:
                logger.finalize("closed")  # the status "success" would add an empty hparams.yaml


@torch.no_grad()
def damping_by_layer(module: Any, batch: Batch) -> dict[str, dict[int, float]]:
    """Return the damping exponent α as {axis or link: {layer: α}}, with layers counted from 1.

    A KroSBL layer has one parameter α for each axis. Its controller, if any, multiplies α by a
    factor that depends on the data and is not included here. In a spectrum layer, each link's
    controller computes α from the data alone, so α is averaged over the batch and over the
    directions of the spectrum.
    """
    if isinstance(module.network, SpectrumNetwork):
        return _spectrum_damping(module, batch)
    damping: dict[str, dict[int, float]] = defaultdict(dict)
    # Tied layers are one module that is listed several times, and each time counts as a layer.
    submodules = module.network.named_modules(remove_duplicate=False)
    layers = [part for _, part in submodules if isinstance(part, KroSBLLayer)]
    for number, layer in enumerate(layers, 1):
        if isinstance(layer.log_damping, Tensor):  # ln α for each axis, if α is learned
            # A layer in a user's own network may have fewer or more than three factors.
            for axis, alpha in zip(_AXES, layer.log_damping.exp().tolist(), strict=False):
                damping[axis][number] = alpha
    return damping


def _spectrum_damping(module: Any, batch: Batch) -> dict[str, dict[int, float]]:
    """Run the spectrum layers on a batch, and return each link's mean damping in each layer.

    The first layer updates only the user's link, so the station's damping begins at layer 2.
    """
    layers = module.network.layers
    controllers = layers[0].controllers  # all layers share them
    if not controllers:  # The layers do not learn a damping.
        return {}
    # The hooks fill this with {link: {layer: the mean α of each call of the link's controller}}.
    means: dict[str, dict[int, list[Tensor]]] = defaultdict(lambda: defaultdict(list))
    current_layer = 0

    def note_layer(number: int, *_: Any) -> None:
        nonlocal current_layer
        current_layer = number

    def keep_mean(link: str, controller: nn.Module, _: Any, outputs: Tensor) -> None:
        # `outputs` is (…, output, N1, N2) on a grid of N1×N2 directions. Output 0 determines α.
        alpha = damping_of(outputs[..., 0, :, :])
        means[link][current_layer].append(alpha.mean())

    with ExitStack() as hooks:
        for number, layer in enumerate(layers, 1):
            hooks.enter_context(layer.register_forward_pre_hook(partial(note_layer, number)))
        for link, controller in zip(_LINKS, controllers, strict=True):
            hooks.enter_context(controller.register_forward_hook(partial(keep_mean, link)))
        module(batch)
    # A layer can run several times on one batch, for example if a poor fit is started again.
    return {
        link: {number: float(torch.stack(calls).mean()) for number, calls in by_layer.items()}
        for link, by_layer in means.items()
    }


@torch.no_grad()
def show_spectra(module: Any, batch: Batch) -> None:
    """Draw the spectra of a batch's first channel after each layer, beside the true spectra.

    They are drawn only if the surface is a uniform array, whose true spectra an FFT gives.
    """
    scenario = batch.scenario
    writer: Any = getattr(module.logger, "experiment", None)
    if not (hasattr(writer, "add_figure") and scenario.arrays.irs.is_lattice):
        return
    # Keep the first group of channels that share the station's link, since they are fitted jointly.
    draw = batch.draw.head(scenario.users)
    estimated: list[list[Tensor]] = []  # [the user's spectrum, the station's] after each layer

    def keep_spectra(layer: nn.Module, _: Any, state: Any) -> None:
        # `spectra_of` gives each link's spectra (users, …), of which the first user's are kept.
        estimated.append([spectrum[0] for spectrum in spectra_of(state)])

    with ExitStack() as hooks:
        for layer in module.network.layers:
            hooks.enter_context(layer.register_forward_hook(keep_spectra))
        module(Batch(draw, batch.snr_db[: scenario.users], batch.noise_is_known, scenario))
    # H_ms is (n, …, L, M) and H_bs is (n, …, B, L). In `links`, both have the L elements last.
    links = draw.channels.H_ms[0].mT, draw.channels.H_bs[0]
    # The estimated spectrum of a linear surface has only one axis, so sides of 1 are dropped.
    shape = tuple(side for side in scenario.arrays.irs.shape if side > 1) or (1,)
    _, final_station_spectrum = estimated[-1]
    true = _true_spectra(links, shape, final_station_spectrum)
    writer.add_figure("spectra", spectra_by_layer(estimated, true), module.global_step)


def _true_spectra(
    links: tuple[Tensor, ...], shape: tuple[int, ...], estimated: Tensor
) -> list[Tensor]:
    """Return the power spectra over the surface of the user's link and of the station's link.

    Each of `links` is (..., L), and `shape` is the array's shape, with L elements. The spectra have
    the size of `estimated`, the station's estimated spectrum, and are summed over the axes "...".

    Shifting one link's spectrum, and the other's by the opposite amount, leaves the cascaded
    channel unchanged. The true spectra are shifted in this way until the station's peak lies at the
    estimated peak, so that the pictures can be compared.
    """
    dims = tuple(range(-len(shape), 0))
    user, station = (
        kron.abs2(torch.fft.fftn(link.reshape(-1, *shape), estimated.shape, dims)).sum(0)
        for link in links
    )
    estimated_peak = kron.unravel(estimated.argmax(), estimated.shape)  # an index for each axis
    true_peak = kron.unravel(station.argmax(), estimated.shape)
    shift = [int(target - true) for target, true in zip(estimated_peak, true_peak, strict=True)]
    return [user.roll([-offset for offset in shift], dims), station.roll(shift, dims)]
