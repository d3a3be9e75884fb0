"""The methods of a comparison, as users list them, and the digests that identify them."""

import hashlib
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from krosbl_torch.core.errors import require, require_choice, require_count
from krosbl_torch.estimation.methods import METHODS, Method, find_method
from krosbl_torch.models.checkpoints import is_path
from krosbl_torch.models.registry import configured, imported, is_own, load_model, name_of

BOUND = "crb"  # listed like a method, though it estimates nothing
LINK_OPTIONS = ("direct", "drift", "near_field", "shared_link")  # what a method is told of the link


@dataclass(frozen=True)
class Entry:
    """One method of a comparison."""

    label: str
    method: Method | None  # None for the bound
    options: Mapping[str, Any]
    channels: int | None  # if fewer than the comparison's
    identity: str | None  # None for the user's code, where a change could hide anywhere

    @property
    def takes(self) -> list[str]:
        """The names of its options."""
        if self.method is None:
            return []
        return [*self.method.options, *LINK_OPTIONS[: None if self.method.whole_link else 2]]

    @property
    def needs_angles(self) -> bool:
        return self.method is None or self.method is METHODS["oracle"]


def read_entries(methods: Any, precision: str) -> list[Entry]:
    """Read a list of methods. Each is a method, or has the keys of `_entry`'s arguments."""
    if isinstance(methods, str | Path) or callable(methods):
        methods = [methods]
    require(isinstance(methods, Sequence) and methods, f"methods must be a list, not {methods!r}")
    known = list(inspect.signature(_entry).parameters)[1:]
    entries = []
    for item in methods:
        keys = dict(item) if isinstance(item, Mapping) else {"method": item}
        for key in keys:
            require_choice("key of a method", key, known)
        require("method" in keys, f"the entry {keys} needs the key 'method'")
        entries.append(_entry(precision, **keys))
    labels = [entry.label for entry in entries]
    for label in labels:
        require(labels.count(label) == 1, f"two methods are called {label!r}: give each a label")
    return entries


def _entry(
    precision: str,
    method: Any,
    label: str | None = None,
    options: Mapping[str, Any] | None = None,
    channels: int | None = None,
    shared_link: bool | None = None,
    own: Any = None,
) -> Entry:
    options = {} if options is None else options
    require(isinstance(options, Mapping), f"options must be a section of keys, not {options!r}")
    if shared_link is not None:
        options = {**options, "shared_link": shared_link}
    if channels is not None:
        require_count("channels", channels)
    if label is None:
        settings = ", ".join(f"{key}={value}" for key, value in options.items())
        label = name_of(method) + (f" ({settings})" if settings else "")
    require(isinstance(label, str) and label, f"a label must be text, not {label!r}: quote it")

    identity = None
    if own is not None:
        network = load_model(method, own)
        method = network.float() if precision == "single" else network.double()
    elif is_own(method):
        method = imported(method)
        if isinstance(method, type) or find_method(method).as_given:  # it takes any option
            method, options = configured(method, options), {}
    elif is_path(method):
        identity = file_digest(Path(method))
    else:
        require_choice("method", method, [*METHODS, BOUND])
        identity = method
    found = None if method == BOUND else find_method(method)
    entry = Entry(label, found, options, channels, identity)
    for name in options:
        require_choice(f"option of {label}", name, entry.takes)
    return entry


def digest(*parts: str | bytes | memoryview) -> str:
    """Return the first 16 hexadecimal digits of the SHA-256 of the parts, joined."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode(errors="replace") if isinstance(part, str) else part)
    return total.hexdigest()[:16]


def file_digest(path: Path) -> str:
    require(path.is_file(), f"no file at {path}")
    return digest(path.read_bytes())
