"""A user's own rule, network or estimator, as their config or their code names it."""

import importlib
import inspect
import re
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from krosbl_torch.core.errors import KroSBLError, require, require_choice

_IMPORT = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_]\w*")


def is_own(part: Any) -> bool:
    """Tell a callable, or its "module:attribute", from one of our names or a file's."""
    if isinstance(part, str):
        return bool(_IMPORT.fullmatch(part)) and not Path(part).exists()
    return callable(part)


def name_of(part: Any) -> str:
    return getattr(part, "__name__", type(part).__name__) if callable(part) else str(part)


def configured(own: Any, options: Mapping[str, Any]) -> Callable[..., Any]:
    """Build a class with its options, or hand them to a function."""
    require(is_own(own), f"expected a class, a function or 'module:name', not {own!r}")
    own = imported(own)
    if not (options or isinstance(own, type)):
        return own
    signature = inspect.signature(own)
    try:
        (signature.bind if isinstance(own, type) else signature.bind_partial)(**options)
    except TypeError as error:
        raise KroSBLError(f"the options do not suit {name_of(own)}: {error}") from None
    return own(**options) if isinstance(own, type) else partial(own, **options)


def imported(name: str | Callable[..., Any]) -> Callable[..., Any]:
    """Import "module:attribute", also from the working folder. A callable stands for itself."""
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
