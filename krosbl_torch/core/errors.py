"""The library's own error and warning, and the checks that several packages share."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Collection

from krosbl_torch.core import memory

# A warning is attributed to the innermost line of the call stack that is in none of these packages.
_SKIPPED_PACKAGES = ("krosbl_torch", "torch", "contextlib")
_LONGEST_VALUE = 60  # A message shows at most this many characters of a value.


class KroSBLError(ValueError):
    """Input that cannot be used. The message is one line and names the cause."""


class KroSBLWarning(UserWarning):
    """A result that may be wrong or inaccurate. The message names the remedy."""


def warn(message: str) -> None:
    """Issue a `KroSBLWarning` at the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _SKIPPED_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KroSBLWarning, stacklevel=level)


def require(condition: object, message: str) -> None:
    """Raise `KroSBLError` with `message` unless `condition` holds."""
    if not condition:
        raise KroSBLError(message)


def require_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    """Check that `value` is a whole number from `least` to `most`."""
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    require(
        whole and value >= least,  # type: ignore[operator]
        f"{name} must be a whole number of at least {least}, not {brief(value)}",
    )
    if value > most:  # type: ignore[operator]
        require_range(name, value, least, most)  # This raises an error that states both bounds.


def require_range(name: str, value: object, low: float, high: float = math.inf) -> None:
    """Check that `value` is a finite number from `low` to `high`."""
    bounds = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    require(
        isinstance(value, numbers.Real) and math.isfinite(value) and low <= float(value) <= high,
        f"{name} must be a number {bounds}, not {brief(value)}",
    )


def require_choice(kind: str, name: object, choices: Collection[str]) -> None:
    """Check that `name` is one of `choices`, and suggest the closest if it is not.

    `kind` is the noun for the message, such as "method".
    """
    if isinstance(name, str) and name in choices:
        return
    spellings = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), spellings, n=1)
    hint = f" Did you mean {spellings[close[0]]!r}?" if close else ""
    raise KroSBLError(f"unknown {kind} {name!r}.{hint} Choices: {', '.join(choices) or 'none'}")


def options_of(function: Callable[..., object]) -> list[str]:
    """Return the names of a function's keyword-only arguments."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]


def name_of(part: object) -> str:
    """Return a name for messages: a function's name, another callable's class, or else str()."""
    return getattr(part, "__name__", type(part).__name__) if callable(part) else str(part)


def brief(value: object) -> str:
    """Return a value on one line. A long array is shown by its shape, and other long text cut."""
    if len(text := " ".join(repr(value).split())) <= _LONGEST_VALUE:
        return text
    if shape := getattr(value, "shape", None):
        return f"an array of {'×'.join(map(str, shape))}"
    return f"{text[:_LONGEST_VALUE]}…"


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `KroSBLError` unless `size` bytes of the CPU's memory are free.

    For the message, `what` names the thing that needs the memory, and `remedy` is the advice.
    """
    available = memory.available()
    require(
        size <= available,
        f"{what} would take {size / 2**30:.1f} GiB, but {available / 2**30:.1f} GiB of memory "
        f"is available: {remedy}",
    )
