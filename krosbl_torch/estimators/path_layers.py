"""Channel estimation by a stack of two-link layers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from krosbl_torch.estimators.pilots import Pilots
from krosbl_torch.estimators.result import ChannelEstimate
from krosbl_torch.estimators.soundings import Units, cascaded_of, estimate_of, sounding_of
from krosbl_torch.paths import fits
from krosbl_torch.paths import links as two
from krosbl_torch.paths.network import PathNetwork
from krosbl_torch.paths.sounding import Sounding


@dataclass(frozen=True)
class PathLayers:
    """An estimator made of a `PathNetwork`."""

    network: PathNetwork

    def __call__(self, pilots: Pilots) -> ChannelEstimate:
        sounding, units = _as_told(pilots)
        links = two.pruned(sounding, self.network(sounding))
        return estimate_of(pilots, sounding, units, fits.of_links(sounding, links))

    def at_depths(self, pilots: Pilots, depths: Sequence[int]) -> Iterator[Tensor]:
        """Yield the cascaded channel (n, [F,] M·B, L) after each of these ascending layer counts."""
        sounding, units = _as_told(pilots)
        for depth, links in enumerate(self.network.iterates(sounding), 1):
            if depth in depths:
                yield cascaded_of(pilots, two.channel(sounding, links), units)

    def cascaded(self, pilots: Pilots) -> Tensor:
        """Return only the cascaded channel, with nothing decided: all that training needs."""
        return next(self.at_depths(pilots, [len(self.network.layers)]))


def _as_told(pilots: Pilots) -> tuple[Sounding, Units]:
    centred = torch.full((len(pilots),), bool(pilots.direct), device=pilots.Y.device)
    return sounding_of(pilots, centred, bool(pilots.near_field), 4 * torch.finfo(pilots.Y.dtype).eps)
