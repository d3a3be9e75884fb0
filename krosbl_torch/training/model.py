"""What is trained: the network that a config describes, its untrained twin, and the pilots."""

import copy
import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from krosbl_torch.core.errors import KroSBLError, require, require_choice
from krosbl_torch.models.checkpoints import OWN, header
from krosbl_torch.models.registry import KINDS, build_network, is_own, load_model
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.bases import PAPER_GRID
from krosbl_torch.simulation.scenario import Scenario, seeded

_GRID: dict[str, Any] = {
    "layers": 10,
    "rule": "svd",
    "init": "matched",
    "learnable": True,
    "tied": False,
    "readout": "mean",
    "coupling": 0.0,
    "grid": PAPER_GRID,
}
_CONFIGS_LEARNABLE = ["damping", "adaptive"]


def describe(model: Mapping[str, Any] | nn.Module) -> tuple[dict[str, Any], Any]:
    """Return a checkpoint's header for `model`, and the user's own part or None."""
    if isinstance(model, nn.Module):
        return header(OWN, {}), model
    require(isinstance(model, Mapping), f"model must be a section or a module, not {model!r}")
    given = dict(model)
    kind, options, own = given.pop("kind", "grid"), given.pop("options", None), None
    if is_own(kind):
        kind, own, keys = OWN, kind, []
    else:
        require_choice("kind of model", kind, KINDS)
        require(kind != "site", "a site is learned from pilots, by fit_site or experiment=site")
        require(kind != "judge", "a judge is trained by experiment=judge")
        if kind != "grid" and given.get("learnable") == _CONFIGS_LEARNABLE:
            given["learnable"] = True
        keys = list(_GRID if kind == "grid" else inspect.signature(KINDS[kind]).parameters)
    for key, value in given.items():
        require_choice("model key", key, {*keys, *_GRID, "kind", "options"})
        # A config always has the grid's keys, so only a changed one is a mistake.
        require(
            key in keys or value in (_GRID[key], _CONFIGS_LEARNABLE),
            f"model.{key} does not apply to this kind of model"
            + ", whose arguments go in model.options" * (kind == OWN),
        )
    arguments = {key: value for key, value in (_GRID | given).items() if key in keys}
    if is_own(arguments.get("rule")):
        own, arguments["rule"] = arguments["rule"], OWN
    require(own is not None or not options, "model.options are for a rule or network of your own")
    return header(kind, arguments, options), own


def untrained_twin(about: Mapping[str, Any], network: nn.Module) -> nn.Module:
    """Return the classical form of a fresh network. The user's parts stay as they start."""
    if about["kind"] == OWN:
        twin = copy.deepcopy(network)
    else:
        own = copy.deepcopy(network.rule) if about["network"].get("rule") == OWN else None
        classical = {"network": about["network"] | {"learnable": False}, "options": None}
        twin = build_network({**about, **classical}, own)
    return twin.requires_grad_(False)


def start_from(network: nn.Module, start: str | Path, own: Any) -> None:
    """Give `network` the weights of a shipped model or of a checkpoint."""
    weights = load_model(start, own).state_dict()
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        cause = " ".join(str(error).split()).partition(": ")[2][:150]
        raise KroSBLError(
            f"start={start} has other weights than this model, so give `model` the keys that it "
            f"was trained with: {cause}"
        ) from None


class PilotDesign(nn.Module):
    """Trainable pilots X and surface settings Theta, with the power of the random ones.

    Each element of the surface keeps modulus 1/√L and learns only its phase. The pilots keep
    their total power, K_P. X is stored as real pairs, since casting drops imaginary parts.
    """

    def __init__(self, pilots: Tensor, phases: Tensor) -> None:
        """pilots: (M, K_P, 2). phases: (L, K_I)."""
        super().__init__()
        self.pilots, self.phases = nn.Parameter(pilots), nn.Parameter(phases)

    @classmethod
    def random(cls, scenario: Scenario, seed: int) -> "PilotDesign":
        start = scenario.draw(1, seeded(seed, "design")).at(0)
        X, Theta = start.X[0], start.Theta[0]
        return cls(torch.view_as_real(X).float() * len(X) ** 0.5, Theta.angle().float())

    def forward(self) -> tuple[Tensor, Tensor]:
        """Return X (M, K_P) and Theta (L, K_I)."""
        pairs = self.pilots * math.sqrt(self.pilots.shape[1]) / self.pilots.norm()
        return torch.view_as_complex(pairs), phasor(self.phases) / math.sqrt(len(self.phases))
