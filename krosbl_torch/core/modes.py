"""Helpers that depend on torch's modes: autograd and inference."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

Result = TypeVar("Result")


def has_tangent(tensor: Tensor) -> bool:
    """Tell whether a forward-mode derivative is being taken through `tensor`."""
    return unpack_dual(tensor).tangent is not None


def is_differentiated(tensors: Iterable[Tensor]) -> bool:
    """Tell whether work on these tensors would be followed by autograd."""
    recording = torch.is_grad_enabled()
    return any((recording and t.requires_grad) or has_tangent(t) for t in tensors)


def weights(module: nn.Module) -> Iterator[Tensor]:
    """Yield a module's parameters, also in `DataParallel`'s replicas, which list none."""
    yield from module.parameters()
    for part in module.modules():
        yield from (value for value in vars(part).values() if isinstance(value, Tensor))


class lazy(Generic[Result]):
    """A cached property, without the lock of Python 3.11's own, which makes threads take turns.

    A value computed under `no_grad` or `inference_mode` is reused only in that mode. Otherwise
    reading it once, say for a log, would cut it out of every later gradient.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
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
    """Tell whether a lazy attribute has already been computed."""
    return name in vars(instance) or _key(name) in vars(instance)


def _key(name: str) -> str:
    if torch.is_inference_mode_enabled():
        return f"{name} under inference_mode"
    return name if torch.is_grad_enabled() else f"{name} under no_grad"
