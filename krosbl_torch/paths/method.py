"""The path layers as a method: from `Pilots` to a `ChannelEstimate`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from krosbl_torch.checkpoints import shipped
from krosbl_torch.measurement.pilots import Pilots
from krosbl_torch.paths import links as two
from krosbl_torch.paths import stacks
from krosbl_torch.paths.conversion import Units, cascaded_of, sounding_of
from krosbl_torch.paths.deciding import decided
from krosbl_torch.paths.network import PathNetwork
from krosbl_torch.paths.solvers import Layers, Solver
from krosbl_torch.paths.sounding import Sounding
from krosbl_torch.result import ChannelEstimate, Stage, map_values
from krosbl_torch.sbl.modes import is_differentiated, weights

_STAGE = 2  # layers
_EARLIER = 0.3  # the weight in the loss of each earlier stage, beside the last one's


@dataclass(frozen=True)
class PathLayers:
    """An estimator made of a `PathNetwork`."""

    network: PathNetwork

    def __call__(self, pilots: Pilots) -> ChannelEstimate:
        solver = Layers(self.network)
        inputs = [t for t in (pilots.Y, pilots.X, pilots.Theta, pilots.noise_var) if t is not None]
        if is_differentiated([*inputs, *weights(self.network)]):
            return decided(pilots, solver)
        return without_gradients(pilots, solver, pilots.Y.dtype)

    def at_depths(self, pilots: Pilots, depths: Sequence[int]) -> Iterator[Tensor]:
        """Yield the cascaded channel (n, [F,] M·B, L) after each of these ascending layer counts.

        What the pilots leave open is taken to be absent.
        """
        sounding, units = _as_told(pilots)
        for depth, links in enumerate(self.network.iterates(sounding), 1):
            if depth in depths:
                yield cascaded_of(pilots, two.channel(sounding, links), units)

    def cascaded(self, pilots: Pilots) -> Tensor:
        """Return only the last layer's cascaded channel, with no forecast and no paths."""
        return next(self.at_depths(pilots, [len(self.network.layers)]))

    def stages(self, pilots: Pilots) -> Iterator[Stage]:
        """Yield the cascaded channel after every few layers, each with the gradient of those alone.

        A path that is taken or missed changes all that follows, so a gradient through the whole
        stack is mostly noise. Training scores each stage instead.
        """
        sounding, units = _as_told(pilots)
        links, last = two.start(sounding), len(self.network.layers) - 1
        for depth, layer in enumerate(self.network.layers):
            links = layer(sounding, links)
            if depth == last or (depth and (last - depth) % _STAGE == 0):
                cascaded = cascaded_of(pilots, two.channel(sounding, links), units)
                yield Stage(cascaded, 1.0 if depth == last else _EARLIER)
                links = stacks.each(Tensor.detach, links)


def _as_told(pilots: Pilots) -> tuple[Sounding, Units]:
    centred = torch.full((len(pilots),), bool(pilots.direct), device=pilots.Y.device)
    return sounding_of(pilots, centred, bool(pilots.near_field), pilots.Y.dtype)


def trained_layers() -> PathNetwork:
    return shipped("unfolded-paths", PathNetwork)


def without_gradients(
    pilots: Pilots,
    solver: Solver,
    dtype: torch.dtype = torch.complex128,
    carrier: float | None = None,
) -> ChannelEstimate:
    with torch.inference_mode():  # the work is many small operations, whose bookkeeping this spares
        estimate = decided(pilots, solver, dtype, carrier)
    return map_values(Tensor.clone, estimate)
