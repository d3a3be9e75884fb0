"""Reading the list of methods that a user gives to `compare`.

Each item of the list becomes an `Entry`, and a glob pattern becomes one for each checkpoint that
it matches. A checkpoint's *recipe* is the config that trained it, and its `HEADER` describes its
network. A *digest* is a short hash, which tells whether a stored result came from the same inputs.

`is_own` tests whether a method is the user's own code: a callable, or a name "module:attribute". A
checkpoint cannot store such code. If it was trained with the user's own network or M-step
*rule* (`has_own`), the item must supply that part again under the key `own`.
"""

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

# These are the names of the two references, the Cramér–Rao bound and the genie.
BOUND = "crb"
GENIE = "genie"
# These options describe the measurement, and can be set for every method: whether there is a direct
# path, whether the radio's phase or gain drifts between settings, and whether the settings' times
# are given.
_BASIC_LINK_OPTIONS = ("direct", "drift", "times")
# Only a method with the flag `handles_full_model` takes the other two options: curved wavefronts,
# and users who share the station's link.
LINK_OPTIONS = (*_BASIC_LINK_OPTIONS, "near_field", "shared_link")


class Entry(NamedTuple):
    """One method of a comparison."""

    label: str
    method: Method | None  # the estimator before its options are bound, or None for a reference
    options: Mapping[str, Any]  # the options that this item sets
    channels: int | None  # a limit on the number of channels, for a slow method
    # This is a built-in method's name or a checkpoint's digest. It is None for the user's own code,
    # whose changes cannot be detected, so that stored results of such code are never reused.
    identity: str | None
    given: Any  # the method's name or path, or the object that was built from the user's code
    run: str = ""  # the checkpoint's path, if a pattern matched it

    @property
    def option_names(self) -> list[str]:
        """The names of all options that the method accepts."""
        if self.method is None:
            return []
        link_options = LINK_OPTIONS if self.method.handles_full_model else _BASIC_LINK_OPTIONS
        return [*self.method.options, *link_options]


def read_entries(methods: Any, precision: str) -> list[Entry]:
    """Return the entries of a list of methods, and check that no two items share a label.

    Each item is a method, or a dictionary of the arguments of `_entry` other than `precision`.
    """
    if isinstance(methods, str | Path) or callable(methods):
        methods = [methods]
    require(isinstance(methods, Sequence) and methods, f"methods must be a list, not {methods!r}")
    _, *allowed_keys = inspect.signature(_entry).parameters  # all except `precision`
    by_label: dict[str, list[Entry]] = {}
    for item in methods:
        keys = dict(item) if isinstance(item, Mapping) else {"method": item}
        for key in keys:
            require_choice("key of a method", key, allowed_keys)
        require("method" in keys, f"the entry {keys} needs the key 'method'")
        for label, runs in _entries_by_label(precision, keys).items():
            require(label not in by_label, f"two methods are called {label!r}: give each a label")
            by_label[label] = runs
    return [entry for runs in by_label.values() for entry in runs]


def _entries_by_label(precision: str, keys: dict[str, Any]) -> dict[str, list[Entry]]:
    """Return a method's entry, or one for each match of a pattern, under their labels.

    The label of a match lists each key=value of its recipe that some other match's recipe lacks.
    The seed is ignored, so runs that differ only in their seed share a label and are averaged.
    """
    pattern = str(keys["method"]) if isinstance(keys["method"], str | Path) else ""
    if pattern == glob.escape(pattern) or Path(pattern).is_file():  # It is not a pattern.
        entry = _entry(precision, **keys)
        return {entry.label: [entry]}
    matches = glob.glob(pattern, recursive=True)  # noqa: PTH207 (Path.glob takes no absolute path)
    # Skip folders, since an earlier comparison's TensorBoard run is named after its checkpoint.
    paths = [path for path in matches if not Path(path).is_dir()]
    # Numbers in names are padded, so that 10 layers come after 5.
    paths.sort(key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path))
    require(paths, f"no checkpoint matches {pattern}")
    stored_recipes, paths_with_own = {}, set()
    for path in paths:
        checkpoint = read_checkpoint(Path(path))
        stored_recipes[path] = checkpoint.get("recipe", {})
        if has_own(checkpoint[HEADER]):
            paths_with_own.add(path)
    own = keys.get("own")
    require(
        own is None or paths_with_own,
        f"no checkpoint that matches {pattern} has a part of your own, so leave out `own`",
    )
    require(
        own is not None or not paths_with_own,
        f"{min(paths_with_own, default='')} has a part of your own, so name that as `own`: "
        f"{{method: '{pattern}', own: 'my_module:MyRule'}}",
    )
    # Each recipe becomes a list of strings such as "fit.steps=300".
    recipes = {
        path: [f"{k}={v}" for k, v in dotted(recipe)] for path, recipe in stored_recipes.items()
    }
    # A checkpoint with no recipe, or with the same recipe as another, is labelled by its path.
    distinct = {
        path: pairs
        for path, pairs in recipes.items()
        if pairs and [*recipes.values()].count(pairs) == 1
    }
    counts = Counter(pair for pairs in distinct.values() for pair in pairs)
    # These are the strings "key=value" that some of the recipes lack.
    differing = {
        pair
        for pair, count in counts.items()
        if count < len(distinct) and not pair.startswith("seed=")
    }
    by_label: dict[str, list[Entry]] = {}
    for path in paths:
        if path in distinct:
            label_parts = [pair for pair in distinct[path] if pair in differing]
        else:
            label_parts = [path]
        # The matches may mix the user's rule with built-in rules, which must not be given `own`.
        keys |= {"method": path, "own": own if path in paths_with_own else None}
        entry = _entry(precision, **keys)
        name = ", ".join([entry.label, *label_parts])
        if keys.get("label") is None:  # The default label is the path, and then any options.
            name = entry.label.replace(path, ", ".join(label_parts) or pattern, 1)
        by_label.setdefault(name, []).append(entry._replace(label=name, run=path))
    return by_label


def _entry(
    precision: str,
    method: Any,
    label: str | None = None,
    options: Mapping[str, Any] | None = None,
    channels: int | None = None,
    shared_link: bool | None = None,
    own: Any = None,
) -> Entry:
    """Check one item of the list of methods, and load or import the method.

    `precision`, "single" or "double", is that of a network that is loaded with `own`. The other
    arguments are the item's keys, of which `label`, `options` and `channels` become fields of the
    `Entry`. `shared_link` is one more option.
    """
    options = {} if options is None else options
    require(isinstance(options, Mapping), f"options must be a section of keys, not {options!r}")
    if shared_link is not None:
        options = {**options, "shared_link": shared_link}
    if channels is not None:
        require_count("channels", channels)
    if label is None:
        options_text = ", ".join(f"{key}={value}" for key, value in options.items())
        label = name_of(method) + (f" ({options_text})" if options_text else "")
    require(isinstance(label, str) and label, f"a label must be text, not {label!r}: quote it")

    identity = None
    if own is not None:
        network = load_model(method, own)
        method = network.float() if precision == "single" else network.double()
    elif is_own(method):
        method = imported(method)
        # A user's class or plain function gets all the item's options, even `LINK_OPTIONS`:
        # `configured` instantiates the class, or binds the function's keywords. `as_given` is true
        # for a plain function, and false for an instance of the package's own estimators.
        if isinstance(method, type) or find_method(method).as_given:
            method = configured(method, options)
            options = {}
    elif is_path(method):
        identity = file_digest(Path(method))
    else:
        require_choice("method", method, [*METHODS, BOUND, GENIE])
        identity = method
    estimator = None if identity in (BOUND, GENIE) else find_method(method)
    entry = Entry(label, estimator, options, channels, identity, method)
    for name in options:
        require_choice(f"option of {label}", name, entry.option_names)
    return entry


def digest(*parts: str | bytes | memoryview) -> str:
    """Return the first 16 hexadecimal digits of the SHA-256 of the parts, joined."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode(errors="replace") if isinstance(part, str) else part)
    return total.hexdigest()[:16]


def file_digest(path: Path) -> str:
    """Return the digest of a file's contents."""
    require(path.is_file(), f"no file at {path}")
    return digest(path.read_bytes())
