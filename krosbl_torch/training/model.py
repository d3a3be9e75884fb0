"""Helpers that build what is trained: the network, its frozen copies, and learnable pilots.

A *header* is the dictionary from which a checkpoint rebuilds its network: the `kind` of network,
and its arguments under "network". The user's *own part* is an M-step rule or a whole network that
the user wrote. A header cannot store code, so it has the placeholder `OWN` in that place, and the
part's keyword arguments under "options". `is_own` tests whether a config's value is such code: a
callable, or a name "module:attribute". A *start* is a trained network that a run begins from.
"""

import copy
import inspect
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.models.checkpoints import OWN, header, model_keys
from krosbl_torch.models.registry import KINDS, build_network, has_own, is_own
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.bases import PAPER_GRID
from krosbl_torch.sbl.network import KroSBL
from krosbl_torch.simulation.scenario import Scenario, seeded

# These values fill the keys that both a `model` section and its start leave out. conf/train.yaml
# explains the keys. For the kind "grid", `learnable=True` means only "damping".
_DEFAULTS: dict[str, Any] = {
    "layers": 10,
    "rule": "svd",
    "init": "matched",
    "learnable": True,
    "tied": False,
    "readout": "mean",
    "coupling": 0.0,
    "grid": PAPER_GRID,
    "width": 16,
}
# These are the values in conf/train.yaml, which differ only in `learnable`.
_CONFIG_DEFAULTS = _DEFAULTS | {"learnable": ["damping", "adaptive"]}


def describe(
    model: Mapping[str, Any] | nn.Module, start: Mapping[str, Any] | None = None
) -> tuple[dict[str, Any], Any]:
    """Return a checkpoint's header for `model`, and the user's own part or None.

    `model` is a config's `model` section, or a network of the user's. `start` is the header of a
    start, if there is one, and supplies the keys that `model` lacks.
    """
    if isinstance(model, nn.Module):
        return header(OWN, {}), model
    require(isinstance(model, Mapping), f"model must be a section or a module, not {model!r}")
    # `model_keys` turns a header back into a `model` section.
    given = {**(model_keys(start) if start else {}), **model}
    for key in ("kind", "rule"):
        require(given.get(key) != OWN, f"the start has your own code: give model.{key}=module:name")
    kind = given.pop("kind", "grid")
    options = given.pop("options", None)
    own = None
    # `keys` lists the keys of the `model` section that this kind of network takes.
    if is_own(kind):
        own = kind
        kind = OWN
        keys = []
    else:
        require_choice("kind of model", kind, KINDS)  # `KINDS` maps each kind to its class.
        # A site (a calibration) and a "judge" (the referee) are trained without Lightning.
        require(kind != "site", "a site is learned from pilots, by fit_site or experiment=site")
        require(kind != "judge", "a judge is trained by experiment=judge")
        keys = [*inspect.signature(KroSBL if kind == "grid" else KINDS[kind]).parameters]
        if kind == "grid":  # This kind takes the arguments of `KroSBL`, and the size of the grid.
            keys.append("grid")
    if start and OWN not in (kind, start["kind"]):
        require(kind == start["kind"], f"the start has model.kind={start['kind']}, not {kind}")
    for key, value in given.items():
        require_choice("model key", key, {*keys, *_DEFAULTS, "kind", "options"})
        # conf/train.yaml has one `model` section for all kinds. A key of another kind is therefore
        # an error only if it differs from its default.
        require(
            key in keys or value in (_DEFAULTS[key], _CONFIG_DEFAULTS[key]),
            f"model.{key} does not apply to this kind of model"
            + ", whose arguments go in model.options" * (kind == OWN),
        )
    arguments = {key: value for key, value in (_DEFAULTS | given).items() if key in keys}
    # The config's default `learnable` and `rule` are meant for the kind "grid". If they are left at
    # those values, any other kind learns all its parameters, and uses its own default rule.
    if kind != "grid":
        if arguments.get("learnable") == _CONFIG_DEFAULTS["learnable"]:
            arguments["learnable"] = True
        if arguments.get("rule") == _CONFIG_DEFAULTS["rule"]:
            del arguments["rule"]
    if is_own(arguments.get("rule")):
        own = arguments["rule"]
        arguments["rule"] = OWN
    require(own is not None or not options, "model.options are for a rule or network of your own")
    return header(kind, arguments, options), own


def frozen_like(network_header: Mapping[str, Any], network: nn.Module, **changes: Any) -> nn.Module:
    """Build the network of a header, with `changes` to its arguments, and freeze it.

    Its weights are the initial ones. Only the user's own part, if any, is copied from `network`,
    with its current weights.
    """
    own = network if network_header["kind"] == OWN else getattr(network, "rule", None)
    # The own part has received its options already, so they are not applied again.
    changed = {**network_header, "network": network_header["network"] | changes, "options": None}
    own = copy.deepcopy(own) if has_own(network_header) else None
    return build_network(changed, own).requires_grad_(False)


def start_from(network: nn.Module, start: nn.Module) -> None:
    """Copy the weights of `start` into `network`.

    `start` must have every parameter of `network` in the same shape. The exception is a parameter
    of the user's own rule, which keeps its initial value if `start` lacks it.
    """
    weights = start.state_dict()
    for name, parameter in network.named_parameters():
        if name in weights:
            is_compatible = weights[name].shape == parameter.shape
        else:
            is_compatible = name.startswith("rule.")
        require(
            is_compatible, "the start has other weights than the `model` keys that you set ask for"
        )
    network.load_state_dict(weights, strict=False)


class PilotDesign(nn.Module):
    """Trainable pilots X (M, K_P) and surface settings Theta (L, K_I).

    The power equals that of random pilots and settings: ‖X‖² = K_P, and each entry of Theta has
    modulus 1/√L, so only its phase is learned. X is stored as pairs of real and imaginary parts,
    because casting a module to a real dtype would drop the imaginary parts of a complex parameter.
    """

    def __init__(self, pilots: Tensor, phases: Tensor) -> None:
        """`pilots` (M, K_P, 2) is X at any scale, and `phases` (L, K_I) are in radians."""
        super().__init__()
        self.pilots, self.phases = nn.Parameter(pilots), nn.Parameter(phases)

    @classmethod
    def random(cls, scenario: Scenario, seed: int) -> "PilotDesign":
        """Start from one random draw of the scenario's pilots and settings."""
        # Only X and Theta of this one channel are used, so the SNR does not matter.
        simulation = scenario.draw(1, seeded(seed, "design")).at(snr_db=0)
        X, Theta = simulation.X[0], simulation.Theta[0]
        # The factor √M gives the stored entries a modulus of about 1. `forward` sets the power.
        return cls(torch.view_as_real(X).float() * len(X) ** 0.5, Theta.angle().float())

    def forward(self) -> tuple[Tensor, Tensor]:
        """Return X (M, K_P), scaled to ‖X‖² = K_P, and Theta = exp(j·phases)/√L (L, K_I)."""
        pairs = self.pilots * math.sqrt(self.pilots.shape[1]) / self.pilots.norm()
        return torch.view_as_complex(pairs), phasor(self.phases) / math.sqrt(len(self.phases))
