"""A stack of two-link layers: a classical algorithm, or its trained form."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import nn

from krosbl_torch.core.errors import require, require_count
from krosbl_torch.core.modes import full_precision
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.layer import PathController, PathLayer
from krosbl_torch.models.paths.links import BOTH, PathState
from krosbl_torch.models.paths.view import PathView

LAYERS = 11
_CAREFUL = 4  # layers that add one path each, while the residual is still mostly signal
_SETTLING = 2  # last layers, which add none


class PathNetwork(nn.Module):
    """Layers that fit the paths of the user's link and of the station's in turn.

    Args:
        layers: the number of iterations. The first add one path to each link, the later ones
            two, and the last two none.
        learnable: learn how far to trust each path and how to move it. Before training the
            result is the classical one.
    """

    def __init__(self, layers: int = LAYERS, learnable: bool = False) -> None:
        super().__init__()
        require_count("layers", layers)
        require(isinstance(learnable, bool), f"learnable must be true or false, not {learnable!r}")
        generator = torch.Generator().manual_seed(0)
        controllers = (
            nn.ModuleList(PathController(generator) for _ in range(2)) if learnable else None
        )

        def layer(depth: int) -> PathLayer:
            settles = depth > 0 and depth >= layers - _SETTLING
            adds = 0 if settles else 1 if depth < _CAREFUL else 2
            remaining = 1 - (depth + 1) / layers
            return PathLayer(
                (adds, adds * (depth > 0)), 6 if settles else 4, remaining, controllers
            )

        self.layers = nn.ModuleList(map(layer, range(layers)))

    @property
    def stack(self) -> list[PathLayer]:
        return cast(list[PathLayer], list(self.layers))

    @full_precision
    def forward(
        self, view: PathView, start: PathState | None = None, sides: Sequence[int] = BOTH
    ) -> PathState:
        """Return the links after the last layer. `estimate_channel(…, method=network)` makes the
        view from pilots, and passes gradients."""
        return deque(self.iterates(view, start, sides), 1)[0]

    def iterates(
        self, view: PathView, start: PathState | None = None, sides: Sequence[int] = BOTH
    ) -> Iterator[PathState]:
        """Yield the links after each layer. Only those that `sides` lists are fitted."""
        links = two_links.start(view) if start is None else start
        for layer in self.layers:
            yield (links := layer(view, links, sides))
