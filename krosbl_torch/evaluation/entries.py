"""The methods of a comparison, as users list them, and the digests that identify them."""

import glob
import hashlib
import inspect
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from krosbl_torch.core.errors import name_of, require, require_choice, require_count
from krosbl_torch.estimation.methods import METHODS, Method, find_method
from krosbl_torch.models.checkpoints import HEADER, dotted, is_path, read_checkpoint
from krosbl_torch.models.registry import configured, has_own, imported, is_own, load_model

BOUND, GENIE = "crb", "genie"  # references, which are listed like methods but are told the truth
# What a method is told of the link. The last two are only for those that take the whole link.
LINK_OPTIONS = ("direct", "drift", "times", "near_field", "shared_link")


class Entry(NamedTuple):
    """One method of a comparison."""

    label: str
    method: Method | None  # None for a reference
    options: Mapping[str, Any]
    channels: int | None  # if fewer than the comparison's
    identity: str | None  # None for the user's code, where a change could hide anywhere
    given: Any  # the method as the user named it, or what was built of the user's code
    run: str = ""  # the checkpoint, if a pattern matched it

    @property
    def takes(self) -> list[str]:
        """The names of its options."""
        if self.method is None:
            return []
        return [*self.method.options, *LINK_OPTIONS[: None if self.method.whole_link else 3]]


def read_entries(methods: Any, precision: str) -> list[Entry]:
    """Read a list of methods. Each is a method, or has the keys of `_entry`'s arguments."""
    if isinstance(methods, str | Path) or callable(methods):
        methods = [methods]
    require(isinstance(methods, Sequence) and methods, f"methods must be a list, not {methods!r}")
    known = list(inspect.signature(_entry).parameters)[1:]
    found: dict[str, list[Entry]] = {}
    for item in methods:
        keys = dict(item) if isinstance(item, Mapping) else {"method": item}
        for key in keys:
            require_choice("key of a method", key, known)
        require("method" in keys, f"the entry {keys} needs the key 'method'")
        for label, runs in _runs(precision, keys).items():
            require(label not in found, f"two methods are called {label!r}: give each a label")
            found[label] = runs
    return [entry for runs in found.values() for entry in runs]


def _runs(precision: str, keys: dict[str, Any]) -> dict[str, list[Entry]]:
    """Return a method's entry, or one for each match of a pattern, under their labels."""
    pattern = str(keys["method"]) if isinstance(keys["method"], str | Path) else ""
    if pattern == glob.escape(pattern) or Path(pattern).is_file():
        entry = _entry(precision, **keys)
        return {entry.label: [entry]}
    matches = glob.glob(pattern, recursive=True)  # noqa: PTH207 (Path.glob takes no absolute path)
    # An earlier comparison's TensorBoard run is a folder that is named after its checkpoint.
    paths = [path for path in matches if not Path(path).is_dir()]
    # Numbers in names are padded, so that 10 layers come after 5.
    paths.sort(key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path))
    require(paths, f"no checkpoint matches {pattern}")
    stored, with_own = {}, set()
    for path in paths:
        checkpoint = read_checkpoint(Path(path))
        stored[path] = checkpoint.get("recipe", {})
        if has_own(checkpoint[HEADER]):
            with_own.add(path)
    own = keys.get("own")
    require(
        own is None or with_own,
        f"no checkpoint that matches {pattern} has a part of your own, so leave out `own`",
    )
    require(
        own is not None or not with_own,
        f"{min(with_own, default='')} has a part of your own, so name that as `own`: "
        f"{{method: '{pattern}', own: 'my_module:MyRule'}}",
    )
    recipes = {path: [f"{k}={v}" for k, v in dotted(recipe)] for path, recipe in stored.items()}
    # Checkpoints that do not say how they differ are no seeds of one recipe, and go by their paths.
    told = {p: r for p, r in recipes.items() if r and [*recipes.values()].count(r) == 1}
    counts = Counter(pair for recipe in told.values() for pair in recipe)
    differing = {p for p, count in counts.items() if count < len(told) and p[:5] != "seed="}
    found: dict[str, list[Entry]] = {}
    for path in paths:
        differs = [pair for pair in told[path] if pair in differing] if path in told else [path]
        # A sweep may mix the user's rule with ours, which take no `own`.
        keys |= {"method": path, "own": own if path in with_own else None}
        entry = _entry(precision, **keys)
        name = ", ".join([entry.label, *differs])
        if keys.get("label") is None:  # it is the path, and then any options
            name = entry.label.replace(path, ", ".join(differs) or pattern, 1)
        found.setdefault(name, []).append(entry._replace(label=name, run=path))
    return found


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
        require_choice("method", method, [*METHODS, BOUND, GENIE])
        identity = method
    found = None if identity in (BOUND, GENIE) else find_method(method)
    entry = Entry(label, found, options, channels, identity, method)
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
