"""The kinds of network that a checkpoint can hold, and `load_model`."""

import copy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from krosbl_torch.core.errors import require, require_choice, require_range
from krosbl_torch.models.checkpoints import OWN, restore
from krosbl_torch.models.own import configured
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.site import Site
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.bases import PAPER_GRID, Grid
from krosbl_torch.sbl.network import KroSBL

_MAX_LAYERS = 10_000


class GridNetwork(KroSBL):
    """A KroSBL that knows the angular grid on which it was trained."""

    def __init__(self, grid: Grid = PAPER_GRID, **arguments: Any) -> None:
        require("axes" not in arguments, "a channel has three axes, so `axes` cannot be set")
        super().__init__(**arguments)
        self.grid = grid


# All that a checkpoint can ask for. Each takes plain keyword arguments.
KINDS: dict[str, Callable[..., nn.Module]] = {
    "grid": GridNetwork,
    "paths": PathNetwork,
    "spectra": SpectrumNetwork,
    "site": Site,
}


def build_network(about: Mapping[str, Any], own: Any = None) -> nn.Module:
    """Build the untrained network of a `header`, with the user's part where it has one."""
    kind, arguments = about["kind"], dict(about["network"])
    require_choice("kind of model", kind, [*KINDS, OWN])
    require_range("layers", arguments.get("layers", 1), 1, _MAX_LAYERS)
    if OWN not in (kind, arguments.get("rule")):
        require(own is None, "it has no part of your own, so leave out `own`")
        return KINDS[kind](**arguments)
    part = "network" if kind == OWN else "rule"
    require(own is not None, f"it has a {part} of your own, so name that as `own`")
    # What is already built has taken its options.
    own = configured(own, {} if isinstance(own, nn.Module) else about["options"] or {})
    if kind != OWN:
        return KINDS[kind](**arguments | {"rule": own})
    require(isinstance(own, nn.Module), f"a network must be an nn.Module, not {own!r}")
    return own


def load_model(name: str | Path, own: Any = None) -> Any:
    """Load a shipped model by its name, or a checkpoint by its path.

    The module comes frozen, on the CPU; `requires_grad_()` lets it learn again.

    Args:
        own: the rule or network of your own that the checkpoint was trained with: a function, a
            class, a module (which is copied) or "module:name".
    """
    return restore(name, lambda about: build_network(about, copy.deepcopy(own)))
