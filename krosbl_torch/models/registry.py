"""Building a network from a name or a checkpoint, and saving a network as a checkpoint.

Throughout, `own` is a part that the caller wrote: a whole network, or a *rule*, which is the M-step
of a network's layers. A checkpoint holds no code, so the caller supplies that part when loading.

A checkpoint's `header` is a dictionary. Its "kind" is a key of `KINDS`, its "network" holds the
keyword arguments of that class, and its "options" those of the caller's part. The string `OWN`
replaces the kind or the rule if that is the caller's. *Shipped* models come with the package.
"""

import copy
import importlib
import inspect
import re
import sys
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from krosbl_torch.core.devices import freeze
from krosbl_torch.core.errors import KroSBLError, name_of, require, require_choice, require_range
from krosbl_torch.models.checkpoints import (
    HEADER,
    OWN,
    PREFIX,
    SHIPPED,
    model_path,
    read_checkpoint,
    write_model,
)
from krosbl_torch.models.cnn import ConvNetwork
from krosbl_torch.models.gate import Gate
from krosbl_torch.models.grid import GridNetwork
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.referee import Referee
from krosbl_torch.models.site import Site
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.sbl.network import KroSBL

_MAX_LAYERS = 10_000  # This limit keeps a damaged header from building a huge network.
_IMPORT = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_]\w*")  # "module:attribute"

Part = nn.Module | str | Path  # a network, its name or the path of its checkpoint

# A checkpoint can name only these classes and `KroSBL` (see `load_model`). Each stores its keyword
# arguments as `arguments`, except that `GridNetwork` stores `grid` as an attribute of its own.
KINDS: dict[str, type[nn.Module]] = {
    "grid": GridNetwork,
    "paths": PathNetwork,
    "spectra": SpectrumNetwork,
    "cnn": ConvNetwork,
    "site": Site,  # a calibrated installation: the station's link and the elements' gains
    "judge": Referee,  # "judge" is the referee's name in arguments, configs and checkpoints.
    "gate": Gate,  # the referee's predecessor, in old checkpoints
}


def build_network(
    header: Mapping[str, Any], own: Any = None, kinds: Mapping[str, type[nn.Module]] = KINDS
) -> nn.Module:
    """Build the untrained network of a `header`, with the caller's part where it has one."""
    kind = header["kind"]
    arguments = dict(header["network"])
    require_choice("kind of model", kind, [*kinds, OWN])
    require_range("layers", arguments.get("layers", 1), 1, _MAX_LAYERS)
    if not has_own(header):
        require(own is None, "it has no part of your own, so leave out `own`")
        return kinds[kind](**arguments)
    part = "network" if kind == OWN else "rule"
    require(own is not None, f"it has a {part} of your own, so name that as `own`")
    # A module that is already built received its options when it was built.
    own = configured(own, {} if isinstance(own, nn.Module) else header["options"] or {})
    if kind != OWN:
        return kinds[kind](**arguments | {"rule": own})
    require(isinstance(own, nn.Module), f"a network must be an nn.Module, not {own!r}")
    return own


def has_own(header: Mapping[str, Any]) -> bool:
    """Whether the network of a `header`, or its rule, is the caller's own."""
    return OWN in (header["kind"], header.get("network", {}).get("rule"))


def load_model(name: str | Path, own: Any = None) -> Any:
    """Load a shipped model by its name, or a checkpoint by its path.

    The module comes frozen, on the CPU; `requires_grad_()` lets it learn again.

    Args:
        own: the rule or network of your own that the checkpoint was trained with: a function, a
            class, a module (which is copied) or "module:name".
    """
    path = model_path(name)
    checkpoint = read_checkpoint(path)
    is_own_network = checkpoint[HEADER]["kind"] == OWN
    weights = checkpoint.get("state_dict")
    try:
        # The kind "grid" has two classes. If the arguments include `axes`, the number of Kronecker
        # factors, it is the general solver `KroSBL`, which has no angular grid.
        kinds = KINDS | {"grid": KroSBL} if "axes" in checkpoint[HEADER]["network"] else KINDS
        network = build_network(checkpoint[HEADER], copy.deepcopy(own), kinds)
        # In a checkpoint, the key of each of the network's weights begins with `PREFIX`.
        state = {k.removeprefix(PREFIX): v for k, v in weights.items() if k.startswith(PREFIX)}  # type: ignore[union-attr]
        if is_own_network:  # It keeps the precision that it was trained in.
            network.load_state_dict(state, assign=True)
        else:  # Double precision loses no digits. The layers cast the weights to the data's dtype.
            network.double().load_state_dict(state)
        require(_is_finite(network), "its weights are not finite")
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())[:200]
        raise KroSBLError(f"{path} does not describe a usable network: {cause}") from None
    return network.requires_grad_(False).eval()


def save_model(network: nn.Module, path: str | Path) -> None:
    """Write a checkpoint that `load_model` reads, and whose path can be given as `method`.

    A checkpoint holds no code. If the network or its rule is your own, give that to `load_model`
    as `own`.
    """
    require(isinstance(network, nn.Module), f"save_model takes a network first, not {network!r}")
    require(_is_finite(network), "this network's weights are not finite, so it is not saved")
    kind_of_class = {KroSBL: "grid"} | {cls: name for name, cls in KINDS.items()}
    kind = kind_of_class.get(type(network), OWN)
    arguments = {} if kind == OWN else dict(network.arguments)  # type: ignore[arg-type]
    if isinstance(network, GridNetwork) and kind != OWN:
        arguments["grid"] = network.grid
    # A built-in rule is a name, and the default is None. Any other rule is the caller's code.
    if not isinstance(arguments.get("rule") or "", str):
        require(callable(arguments["rule"]), "layers with a list of rules cannot be saved")
        arguments["rule"] = OWN
    write_model(path, network, kind, arguments)


@cache
def shipped(name: str) -> Any:
    """Return a shipped model. It is loaded once, and all built-in methods share it."""
    with torch.inference_mode(False):  # A later caller may use the cached weights under autograd.
        model = load_model(name)
    # This declares the weights constant, so that their copies for each device and dtype are cached.
    freeze(model)
    return model


def load_part(option: str, given: Part, *kinds: type[nn.Module]) -> Any:
    """Return the network that was `given` for a method's option, such as `paths=` or `judge=`.

    `given` is a network, a checkpoint's path, or the name of a shipped model: an estimator in
    `SHIPPED`, or "judge" for the referee. Otherwise, if it equals `option`, as in paths="paths", an
    untrained network of the first class in `kinds` is built. An error names the `option` if the
    network is not of one of the classes `kinds`.
    """
    if given in (*SHIPPED, "judge"):
        given = shipped(given)
    elif given == option:
        given = kinds[0]()
    elif not isinstance(given, nn.Module):
        given = load_model(given)
    wanted = "judge" if option == "judge" else kinds[0].__name__
    require(isinstance(given, kinds), f"{option} must be a {wanted}, not a {type(given).__name__}")
    return given


def _is_finite(network: nn.Module) -> bool:
    """Return whether no parameter and no buffer holds NaN or infinity."""
    return all(value.isfinite().all() for value in (*network.parameters(), *network.buffers()))


def is_own(part: Any) -> bool:
    """Return whether `part` is a callable, or a string "module:attribute" that names no file."""
    if isinstance(part, str):
        return bool(_IMPORT.fullmatch(part)) and not Path(part).exists()
    return callable(part)


def configured(own: Any, options: Mapping[str, Any]) -> Callable[..., Any]:
    """Return the caller's part with its `options` applied, importing it first if it is a name.

    A class is instantiated with the options. For a function, they are bound as keyword arguments.
    """
    require(is_own(own), f"expected a class, a function or 'module:name', not {own!r}")
    own = imported(own)
    if not (options or isinstance(own, type)):
        return own
    signature = inspect.signature(own)
    # This only checks the options. A class needs all its arguments, but a function gets more later.
    try:
        (signature.bind if isinstance(own, type) else signature.bind_partial)(**options)
    except TypeError as error:
        raise KroSBLError(f"the options do not suit {name_of(own)}: {error}") from None
    return own(**options) if isinstance(own, type) else partial(own, **options)


def imported(name: str | Callable[..., Any]) -> Callable[..., Any]:
    """Import "module:attribute", also from the working folder. A callable is returned as it is."""
    if callable(name):
        return name
    module_name, attribute = name.split(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
    except ImportError as error:
        raise KroSBLError(f"cannot import {name}: {error}") from None
    callables = [key for key, value in vars(module).items() if callable(value)]
    require_choice(f"name in {module_name}", attribute, callables)
    return getattr(module, attribute)
