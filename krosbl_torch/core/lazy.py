"""Attributes that are computed when first read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch

Value = TypeVar("Value")


class lazy(Generic[Value]):
    """`functools.cached_property` for tensors, minus the lock by which 3.11 serialises threads.

    A value made under `no_grad` or `inference_mode` serves only that mode. Otherwise one look
    at it, say for a log, would cut it out of every later gradient.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        kept, key = instance.__dict__, _key(self.name)
        if key not in kept:
            kept[key] = self.compute(instance)
        return kept[key]


def keep(instance: object, name: str, value: object) -> None:
    """Give a lazy attribute a value that is already known."""
    vars(instance)[_key(name)] = value


def is_kept(instance: object, name: str) -> bool:
    """Tell whether a lazy attribute can be read at no cost."""
    return name in vars(instance) or _key(name) in vars(instance)


def _key(name: str) -> str:
    if torch.is_inference_mode_enabled():
        return f"{name} under inference_mode"
    return name if torch.is_grad_enabled() else f"{name} under no_grad"
