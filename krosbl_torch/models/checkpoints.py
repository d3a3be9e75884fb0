"""The checkpoint format, and the names of the trained models that ship with the package.

A checkpoint is a dictionary saved by `torch.save`. Its entry "state_dict" holds the weights, and
its *header* holds what is needed to build the network: the format's version, the kind of network,
and its arguments. It holds only tensors and plain values, so loading it runs no code.

A *kind* is the key of a network's class in `registry.KINDS`, such as "grid" or "paths". A *rule*
is the M-step of a network's layers. Both a rule and a whole network may be the caller's own code.
"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from krosbl_torch.core.errors import KroSBLError, require, require_choice, require_count
from krosbl_torch.files import atomic_write, pt

FORMAT_VERSION = 7  # New checkpoints have this version, and all earlier ones can be read.
HEADER = "krosbl"  # This is the header's key in the checkpoint.
PREFIX = "network."  # The keys of the network's weights in "state_dict" begin with this.
# In a header, this kind or rule stands for the caller's own code, which is not stored.
OWN = "own"
# These are the names of the shipped estimators. Those in the first tuple are of the kind "grid".
SHIPPED_GRIDS = ("unfolded", "unfolded-svd", "unfolded-am", "unfolded-few", "unfolded-fine")
SHIPPED = (*SHIPPED_GRIDS, "unfolded-paths", "unfolded-spectra")

_FOLDER = Path(__file__).with_name("shipped")
# A file may unpack to this many bytes, or to its own size if that is larger. The limit keeps a
# small compressed file from filling the memory.
_MAX_BYTES = 2**28


def header(
    kind: str, arguments: Mapping[str, Any], options: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return the header for a network of this kind, built with these keyword `arguments`.

    `options` are the keyword arguments of the caller's own rule or network, if there is one.
    """
    return plain(
        {"format_version": FORMAT_VERSION, "kind": kind, "network": arguments, "options": options}
    )


def model_keys(model_header: Mapping[str, Any]) -> dict[str, Any]:
    """Turn a `header` back into the `model` section of the training config that describes it."""
    return {
        "kind": model_header["kind"],
        "options": model_header["options"] or {},
        **model_header["network"],
    }


def write_model(
    path: str | Path, network: nn.Module, kind: str, arguments: Mapping[str, Any]
) -> None:
    """Write a network's weights, kind and arguments, for `registry.load_model` to read."""
    state = {PREFIX + name: value.cpu() for name, value in network.state_dict().items()}
    write_checkpoint(path, {HEADER: header(kind, arguments), "state_dict": state})


def write_checkpoint(path: str | Path, checkpoint: Mapping[str, Any]) -> None:
    """Save a checkpoint atomically, so that an interrupted write leaves no partial file."""
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        torch.save(checkpoint, file)


def model_path(name: str | Path) -> Path:
    """Return the checkpoint file for a shipped model's name. A path is returned as a `Path`."""
    # "judge" is the public name of the referee, the network that weights `auto`'s candidates. It is
    # shipped too, but is not in `SHIPPED` since it estimates no channel.
    if name not in (*SHIPPED, "judge") and is_path(name):
        return Path(name)
    require_choice("model", name, (*SHIPPED, "judge"))
    return _FOLDER / f"{name}.ckpt"


def is_path(name: object) -> bool:
    """Return whether `name` is meant as a path: an existing file, or with a suffix or a folder."""
    if not isinstance(name, str):
        return isinstance(name, Path)
    return Path(name).is_file() or bool(Path(name).suffix) or len(Path(name).parts) > 1


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Return a checkpoint's dictionary, with an old header converted to the present format.

    Only tensors and plain values are read. Nothing in the file is executed.
    """
    require(path.is_file(), f"no checkpoint at {path}")
    unreadable_message = f"{path} is not a krosbl-torch checkpoint, or is damaged"
    try:
        checkpoint = pt.load(path, max_bytes=max(_MAX_BYTES, path.stat().st_size))
    except Exception:  # A damaged file can raise almost any type of exception.
        raise KroSBLError(unreadable_message) from None
    if not (isinstance(checkpoint, dict) and isinstance(checkpoint.get(HEADER), Mapping)):
        raise KroSBLError(unreadable_message)
    version = checkpoint[HEADER].get("format_version")
    require_count(f"the format version of {path}", version)  # It must be a positive integer.
    require(version <= FORMAT_VERSION, f"{path} has format version {version}: upgrade krosbl-torch")
    # A header of version 1 has no kind and no options, and always describes a grid network.
    checkpoint[HEADER] = {"kind": "grid", "options": None, **checkpoint[HEADER]}
    # Up to version 4, the kind "judge" means the referee's predecessor, `Gate` in `gate.py`.
    if version <= 4 and checkpoint[HEADER]["kind"] == "judge":
        checkpoint[HEADER]["kind"] = "gate"
    return checkpoint


def dotted(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the (key, value) pairs of nested dictionaries, with keys such as fit.steps.

    Training configs are compared and shown in this form. `prefix` is put before each key.
    """
    for key, value in section.items():
        if isinstance(value, dict) and value:
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def plain(value: Any) -> Any:
    """Convert a value to nested dictionaries and lists of numbers, strings and None.

    `torch.load(weights_only=True)` can read those. A value with no such form raises an error.
    """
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
