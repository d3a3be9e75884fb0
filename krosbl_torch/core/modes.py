"""Tests of whether derivatives are being taken, and a cached property that is safe for autograd."""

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
    """Tell whether a backward-mode or forward-mode derivative is taken through any tensor."""
    recording = torch.is_grad_enabled()
    return any((recording and t.requires_grad) or has_tangent(t) for t in tensors)


def weights(module: nn.Module) -> Iterator[Tensor]:
    """Yield a module's parameters, and the plain tensor attributes of it and of its submodules.

    The replicas that `DataParallel` makes hold their parameters as such plain attributes.
    """
    yield from module.parameters()
    for submodule in module.modules():
        yield from (value for value in vars(submodule).values() if isinstance(value, Tensor))


class lazy(Generic[Result]):
    """A property that is computed on first use and then cached, as by `functools.cached_property`.

    It differs in two ways. It takes no lock, whereas in Python 3.11 all instances share one, which
    blocks other threads. And a value that is computed under `no_grad` or `inference_mode` is reused
    only in that mode, since it has no autograd graph and later gradients would silently miss it.

    A value that is computed with gradients enabled is reused in all modes. It is stored under the
    property's own name, where Python finds it without calling `__get__`.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self.compute = compute
        self.name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        cache = instance.__dict__
        key = _key(self.name)
        if key not in cache:
            cache[key] = self.compute(instance)
        return cache[key]


def keep(instance: object, name: str, value: object) -> None:
    """Store `value` in the cache of the `lazy` property `name`, so that it is not computed."""
    vars(instance)[_key(name)] = value


def is_kept(instance: object, name: str) -> bool:
    """Tell whether the `lazy` property `name` has a cached value that the present mode can use."""
    return name in vars(instance) or _key(name) in vars(instance)


def _key(name: str) -> str:
    """Return the key in an instance's `__dict__` of a `lazy` property, in the present mode."""
    if torch.is_inference_mode_enabled():
        return f"{name} under inference_mode"
    return name if torch.is_grad_enabled() else f"{name} under no_grad"
