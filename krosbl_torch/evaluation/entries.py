"""The methods of a comparison, as users list them."""

import hashlib
import importlib
import inspect
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from krosbl_torch.errors import KroSBLError, require, require_choice, require_count
from krosbl_torch.estimators.checkpoints import SHIPPED, is_path, model_path
from krosbl_torch.estimators.methods import METHODS, Method, find_method
from krosbl_torch.sbl.network import KroSBL

BOUND = "crb"  # listed like a method, though it estimates nothing

_IMPORT = re.compile(r"([A-Za-z_][\w.]*):([A-Za-z_]\w*)")


@dataclass(frozen=True)
class Entry:
    label: str
    method: Method | None  # None for the bound
    options: Mapping[str, Any]
    channels: int | None  # if fewer than the comparison's
    identity: str | None  # changes with what it computes; None if that cannot be told

    def takes(self, option: str) -> bool:
        return self.method is not None and option in self.method.options

    @property
    def needs_angles(self) -> bool:
        return self.method is None or self.method is METHODS["oracle"]


def read_entries(methods: Any) -> list[Entry]:
    """Read a list of methods. Each is a method, or has the keys of `_entry`'s arguments."""
    if isinstance(methods, str | Path) or callable(methods):
        methods = [methods]
    require(isinstance(methods, Sequence) and methods, f"methods must be a list, not {methods!r}")
    entries = []
    for item in methods:
        keys = dict(item) if isinstance(item, Mapping) else {"method": item}
        for key in keys:
            require_choice("key of a method", key, inspect.signature(_entry).parameters)
        require("method" in keys, f"the entry {keys} needs the key 'method'")
        entries.append(_entry(**keys))
    labels = [entry.label for entry in entries]
    for label in labels:
        require(labels.count(label) == 1, f"two methods are called {label!r}: give each a label")
    return entries


def file_digest(path: str | Path) -> str:
    require(Path(path).is_file(), f"no file at {path}")
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _entry(
    method: Any,
    label: str | None = None,
    options: Mapping[str, Any] | None = None,
    channels: int | None = None,
) -> Entry:
    options = {} if options is None else options
    require(isinstance(options, Mapping), f"options must be a section of keys, not {options!r}")
    if channels is not None:
        require_count("channels", channels)
    if label is None:
        settings = ", ".join(f"{key}={value}" for key, value in options.items())
        label = _name(method) + (f" ({settings})" if settings else "")
    require(isinstance(label, str) and label, f"a label must be text, not {label!r}: quote it")

    identity = None
    if isinstance(method, str) and _IMPORT.fullmatch(method) and not Path(method).exists():
        method, source = _imported(method)
        identity = source and f"{_name(method)} {file_digest(source)} {options}"
    elif is_path(method) or method in SHIPPED:
        identity = file_digest(model_path(method))
    elif not callable(method):
        require_choice("method", method, [*METHODS, BOUND])
        identity = method
    if callable(method) and not isinstance(method, KroSBL):  # a user's own takes any option
        method, options = _configured(method, options, label), {}
    require(method != BOUND or not options, f"{BOUND} takes no options")
    return Entry(
        label, None if method == BOUND else find_method(method), options, channels, identity
    )


def _name(method: Any) -> str:
    if callable(method):
        return getattr(method, "__name__", type(method).__name__)
    return str(method)


def _imported(name: str) -> tuple[Callable[..., Any], str | None]:
    """Import "module:attribute", also from the working folder. Return it and its source file."""
    module_name, attribute = name.split(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
    except ImportError as error:
        raise KroSBLError(f"cannot import the estimator {name}: {error}") from None
    public = [key for key, value in vars(module).items() if callable(value)]
    require_choice(f"estimator in {module_name}", attribute, public)
    return getattr(module, attribute), getattr(module, "__file__", None)


def _configured(own: Any, options: Mapping[str, Any], label: str) -> Callable[..., Any]:
    """Build a class with its options, or hand them to a function."""
    try:
        inspect.signature(own).bind_partial(**options)
    except TypeError as error:
        raise KroSBLError(f"{label} {error}") from None
    return own(**options) if isinstance(own, type) else partial(own, **options)
