"""Full floating-point precision inside the layers, whatever the caller has chosen for theirs.

The layers subtract nearly equal numbers, as in γ − γ²s. Autocast and TF32 keep about three decimal
digits of a product, which leaves nothing of such a difference.
"""

import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from krosbl_torch.core import trees

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")
# Each of these has an attribute `fp32_precision`.
_BACKENDS: tuple[Any, ...] = (
    torch.backends.cuda.matmul,
    torch.backends.cudnn.conv,  # type: ignore[attr-defined]
    torch.backends.mkldnn.matmul,  # type: ignore[attr-defined]
    torch.backends.mkldnn.conv,  # type: ignore[attr-defined]
)
_this_thread = threading.local()


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Switch autocast and TF32 off in `function`, and TF32 in the backward pass of its results."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for device_type in _DEVICE_TYPES:
            if torch.is_autocast_enabled(device_type):
                with torch.autocast(device_type, enabled=False):
                    return wrapper(*args, **kwargs)  # it may be on for other devices too
        if torch.compiler.is_compiling() or getattr(_this_thread, "is_inside", False):
            return function(*args, **kwargs)
        _EXACT_PRODUCTS.acquire()
        _this_thread.is_inside = True
        try:
            result = function(*args, **kwargs)
        finally:
            _this_thread.is_inside = False
            _EXACT_PRODUCTS.release()
        if torch.is_grad_enabled():
            trees.each(_watch, result)
        return result

    return wrapper


class _ExactProducts:
    """torch's settings for TF32 belong to the whole process. The first thread to acquire this
    switches TF32 off, and the last to release it gives the caller's settings back."""

    def __init__(self) -> None:
        self.lock, self.holders = threading.RLock(), 0
        self.of_matmul: str | None = None
        self.of_backends: list[str] = []

    def acquire(self) -> None:
        with self.lock:
            self.holders += 1
            if self.holders > 1:
                return
            self.of_backends = [backend.fp32_precision for backend in _BACKENDS]
            # torch has an older setting too. It cannot be read once the newer ones contradict it.
            self.of_matmul = None
            with suppress(RuntimeError):
                self.of_matmul = torch.get_float32_matmul_precision()
                torch.set_float32_matmul_precision("highest")
            for backend in _BACKENDS:
                backend.fp32_precision = "ieee"

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders:
                return
            if self.of_matmul is not None:
                torch.set_float32_matmul_precision(self.of_matmul)
            for backend, setting in zip(_BACKENDS, self.of_backends, strict=True):
                backend.fp32_precision = setting


_EXACT_PRODUCTS = _ExactProducts()


def _watch(values: Any) -> Any:
    if isinstance(values, Tensor) and values.grad_fn is not None:
        values.register_hook(_hold_until_backward_ends)
    return values


def _hold_until_backward_ends(_: Tensor | None) -> None:
    """Keep TF32 off from the moment that a gradient reaches our layers."""

    def at_the_end() -> None:
        release()

    _EXACT_PRODUCTS.acquire()
    # If the backward pass fails, torch drops the callback without calling it. That releases too.
    release = weakref.finalize(at_the_end, _EXACT_PRODUCTS.release)
    torch.autograd.Variable._execution_engine.queue_callback(at_the_end)
