"""What TensorBoard shows of spectrum layers: their damping, and their spectra beside the truth."""

from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron
from krosbl_torch.models.spectra.layer import damping_of
from krosbl_torch.models.spectra.network import spectra_of
from krosbl_torch.plots import spectra_by_layer
from krosbl_torch.training.data import Batch

_LINKS = ("user", "station")


@torch.no_grad()
def show_spectra(module: Any, batch: Batch) -> None:
    """Log each layer's mean damping on a batch's first channel, and draw that channel's spectra.

    They are drawn only for a surface that is a lattice, whose true spectra an FFT gives.
    """
    scenario, layers = batch.scenario, module.network.layers
    draw = batch.draw.head(scenario.users)
    found: list[list[Tensor]] = []

    def log_damping(controller: nn.Module, _: Any, learned: Tensor) -> None:
        link = _LINKS[list(layers[0].controllers).index(controller)]
        mean = damping_of(learned[..., 0, :, :]).mean()
        module.log(f"damping_{link}/layer_{len(found) + 1:02d}", mean, batch_size=1, sync_dist=True)

    def keep_spectra(layer: nn.Module, _: Any, state: Any) -> None:
        found.append([spectrum[0] for spectrum in spectra_of(state)])

    with ExitStack() as hooks:
        for parts, hook in ((layers[0].controllers or (), log_damping), (layers, keep_spectra)):
            for part in parts:
                hooks.enter_context(part.register_forward_hook(hook))
        module(Batch(draw, batch.snr_db[: scenario.users], batch.noise_is_known, scenario))
    board: Any = getattr(module.logger, "experiment", None)
    if hasattr(board, "add_figure") and scenario.arrays.irs.is_lattice:
        links = draw.channels.H_ms[0].mT, draw.channels.H_bs[0]
        shape = tuple(side for side in scenario.arrays.irs.shape if side > 1) or (1,)
        true = _true_spectra(links, shape, found[-1][1])
        board.add_figure("spectra", spectra_by_layer(found, true), module.global_step)


def _true_spectra(links: tuple[Tensor, ...], shape: tuple[int, ...], like: Tensor) -> list[Tensor]:
    """Return the spectra of two links (..., L). A shift can pass from one link to the other, so
    the station's peak is moved to where it is in the estimated spectrum `like`."""
    dims = tuple(range(-len(shape), 0))
    user, station = (
        kron.abs2(torch.fft.fftn(link.reshape(-1, *shape), like.shape, dims)).sum(0)
        for link in links
    )
    peaks = (kron.unravel(spectrum.argmax(), like.shape) for spectrum in (like, station))
    shift = [int(wanted - found) for wanted, found in zip(*peaks, strict=True)]
    return [user.roll([-each for each in shift], dims), station.roll(shift, dims)]
