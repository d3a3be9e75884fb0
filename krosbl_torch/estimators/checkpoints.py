"""Trained networks: the checkpoint format, and the models that ship with the package."""

import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from krosbl_torch.channel.bases import PAPER_GRID, Grid
from krosbl_torch.errors import KroSBLError, require, require_choice, require_count, require_range
from krosbl_torch.sbl.network import KroSBL

FORMAT_VERSION = 1
HEADER = "krosbl"  # the checkpoint's entry for the version and the network's arguments
SHIPPED = ("unfolded", "unfolded-svd", "unfolded-am", "unfolded-few", "unfolded-fine")

_MAX_BYTES = 2**28  # a thousand times a typical checkpoint
_MAX_LAYERS = 10_000


class GridNetwork(KroSBL):
    """A KroSBL that knows the angular grid on which it was trained."""

    def __init__(self, grid: Grid = PAPER_GRID, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.grid = grid


def load_model(name: str | Path) -> GridNetwork:
    """Load a shipped model by its name, or a checkpoint by its path.

    The network comes frozen, on the CPU; `requires_grad_()` lets it learn again.
    """
    path = model_path(name)
    checkpoint = read_checkpoint(path)
    try:
        arguments = checkpoint[HEADER]["network"]
        require_range("layers", arguments["layers"], 1, _MAX_LAYERS)
        require("axes" not in arguments, "it is not for three axes")
        network = GridNetwork(**arguments).double()
        prefix = "network."
        weights = checkpoint["state_dict"].items()
        network.load_state_dict(
            {k.removeprefix(prefix): v for k, v in weights if k.startswith(prefix)}
        )
        require(all(p.isfinite().all() for p in network.parameters()), "its weights are not finite")
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())[:200]
        raise KroSBLError(f"{path} does not describe a usable network: {cause}") from None
    return network.requires_grad_(False).eval()


def model_path(name: str | Path) -> Path:
    """Return the file of a shipped model or of a checkpoint."""
    if name not in SHIPPED and is_path(name):
        return Path(name)
    require_choice("model", name, SHIPPED)
    return Path(__file__).with_name("shipped") / f"{name}.ckpt"


def is_path(name: object) -> bool:
    """Tell a checkpoint's path from a mistyped name."""
    if not isinstance(name, str):
        return isinstance(name, Path)
    return Path(name).is_file() or bool(Path(name).suffix) or len(Path(name).parts) > 1


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Read tensors and plain values from a checkpoint. Nothing in the file is executed."""
    require(path.is_file(), f"no checkpoint at {path}")
    foreign = f"{path} is not a krosbl-torch checkpoint, or is damaged"
    try:
        with zipfile.ZipFile(path) as archive:
            whole = sum(entry.file_size for entry in archive.infolist()) <= _MAX_BYTES
            whole = whole and archive.testzip() is None  # torch does not check the checksums
        with warnings.catch_warnings(action="ignore"):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True) if whole else None
    except Exception:  # damage surfaces as almost any type
        raise KroSBLError(foreign) from None
    if not (isinstance(checkpoint, dict) and isinstance(checkpoint.get(HEADER), Mapping)):
        raise KroSBLError(foreign)
    version = checkpoint[HEADER].get("format_version")
    require_count(f"the format version of {path}", version)
    require(version <= FORMAT_VERSION, f"{path} has format version {version}: upgrade krosbl-torch")
    return checkpoint
