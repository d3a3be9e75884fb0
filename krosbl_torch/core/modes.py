"""How the solver meets torch's modes: autograd and autocast."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Switch autocast off in `function`: γ − γ²s cancels to nothing in half precision."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not any(map(torch.is_autocast_enabled, _DEVICE_TYPES)):
            return function(*args, **kwargs)
        with ExitStack() as stack:
            for device_type in filter(torch.is_autocast_enabled, _DEVICE_TYPES):
                stack.enter_context(torch.autocast(device_type, enabled=False))
            return function(*args, **kwargs)

    return wrapper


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
