"""The checkpoint format, and the models that ship with the package."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from krosbl_torch.core.errors import KroSBLError, require, require_choice, require_count
from krosbl_torch.files import atomic_write, pt

FORMAT_VERSION = 7
HEADER = "krosbl"  # the checkpoint's entry for the version, the kind and the network's arguments
PREFIX = "network."  # of the network's entries in the checkpoint's `state_dict`
OWN = "own"  # stands for the user's rule or network, since a checkpoint never names code
SHIPPED_GRIDS = ("unfolded", "unfolded-svd", "unfolded-am", "unfolded-few", "unfolded-fine")
SHIPPED = (*SHIPPED_GRIDS, "unfolded-paths", "unfolded-spectra")

_FOLDER = Path(__file__).with_name("shipped")
_MAX_BYTES = 2**28  # that a smaller file may unpack to


def header(
    kind: str, arguments: Mapping[str, Any], options: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Describe a network by its kind, its arguments, and the options of the user's own part."""
    return plain(
        {"format_version": FORMAT_VERSION, "kind": kind, "network": arguments, "options": options}
    )


def model_keys(about: Mapping[str, Any]) -> dict[str, Any]:
    """Turn a `header` back into the `model` section of a config."""
    return {"kind": about["kind"], "options": about["options"] or {}, **about["network"]}


def write_model(
    path: str | Path, network: nn.Module, kind: str, arguments: Mapping[str, Any]
) -> None:
    """Write the weights of a network of this kind and these arguments, for `load_model`."""
    state = {PREFIX + name: value.cpu() for name, value in network.state_dict().items()}
    write_checkpoint(path, {HEADER: header(kind, arguments), "state_dict": state})


def write_checkpoint(path: str | Path, checkpoint: Mapping[str, Any]) -> None:
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        torch.save(checkpoint, file)


def model_path(name: str | Path) -> Path:
    """Return the file of a shipped model or of a checkpoint."""
    if name not in (*SHIPPED, "judge") and is_path(name):
        return Path(name)
    require_choice("model", name, (*SHIPPED, "judge"))
    return _FOLDER / f"{name}.ckpt"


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
        checkpoint = pt.load(path, max(_MAX_BYTES, path.stat().st_size))
    except Exception:  # damage surfaces as almost any type
        raise KroSBLError(foreign) from None
    if not (isinstance(checkpoint, dict) and isinstance(checkpoint.get(HEADER), Mapping)):
        raise KroSBLError(foreign)
    version = checkpoint[HEADER].get("format_version")
    require_count(f"the format version of {path}", version)
    require(version <= FORMAT_VERSION, f"{path} has format version {version}: upgrade krosbl-torch")
    checkpoint[HEADER] = {"kind": "grid", "options": None, **checkpoint[HEADER]}  # as in version 1
    if version <= 4 and checkpoint[HEADER]["kind"] == "judge":  # a judge was then a gate
        checkpoint[HEADER]["kind"] = "gate"
    return checkpoint


def dotted(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value under its whole key, such as fit.steps."""
    for key, value in section.items():
        if isinstance(value, dict) and value:
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def plain(value: Any) -> Any:
    """Return built-in values, which a weights-only load accepts."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [plain(item) for item in value]
    value = str(value) if isinstance(value, Path) else value
    require(
        isinstance(value, str | int | float | None),
        f"a checkpoint holds only numbers, text and lists, not {value!r}",
    )
    return value
