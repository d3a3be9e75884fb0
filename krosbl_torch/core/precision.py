"""A decorator that switches off torch's reduced-precision arithmetic inside the library's layers.

A caller may have enabled autocast, which multiplies in 16 bits, or TF32, which rounds the inputs of
float32 matrix products to a mantissa of 10 bits. Both keep at most about three decimal digits. The
layers subtract nearly equal numbers, as in the posterior variance γ − γ²s of a coefficient with the
prior variance γ, where s = φᴴΣ_y⁻¹φ for its dictionary column φ and the covariance Σ_y of the
measurements. With three digits, such a difference would be only rounding error.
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

# Autocast is enabled separately for each of these types of device.
_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")
# The attribute `fp32_precision` of each of these says whether its float32 operations may use TF32.
_BACKENDS: tuple[Any, ...] = (
    torch.backends.cuda.matmul,
    torch.backends.cudnn.conv,  # type: ignore[attr-defined]
    torch.backends.cudnn.rnn,
    torch.backends.mkldnn.matmul,  # type: ignore[attr-defined]
    torch.backends.mkldnn.conv,  # type: ignore[attr-defined]
)
# `torch.backends.fp32_precision` applies to the backends that have no setting of their own.
_GENERAL: Any = torch.backends
# `_this_thread.is_inside` is True during a decorated call, so that nested calls skip the switching.
_this_thread = threading.local()


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate `function`, so that it runs with autocast and TF32 switched off.

    The caller's settings are restored when it returns. TF32 is also off during a backward pass
    through its results. Under `torch.compile`, only autocast is switched off.
    """

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for device_type in _DEVICE_TYPES:
            if torch.is_autocast_enabled(device_type):
                with torch.autocast(device_type, enabled=False):
                    # Call the wrapper again, since autocast may be on for another device type too.
                    return wrapper(*args, **kwargs)
        if torch.compiler.is_compiling() or getattr(_this_thread, "is_inside", False):
            return function(*args, **kwargs)
        _TF32_OFF.acquire()
        _this_thread.is_inside = True
        try:
            result = function(*args, **kwargs)
        finally:
            _this_thread.is_inside = False
            _TF32_OFF.release()
        if torch.is_grad_enabled():
            # This visits each tensor in the result, also within tuples and dataclasses.
            trees.each(_add_backward_hook, result)
        return result

    return wrapper


class _TF32Switch:
    """A reference count that keeps TF32 off for as long as any thread needs full precision.

    torch's settings for TF32 are shared by all threads. The first `acquire` saves the settings and
    switches TF32 off. The last `release` restores them.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.holders = 0  # the number of calls of `acquire` that have not been released
        self.saved_general_precision = "none"
        self.saved_matmul_precision: str | None = None
        self.saved_cudnn_tf32: bool | None = None
        self.saved_backend_precisions: list[str] = []

    def acquire(self) -> None:
        """Count one more holder. If it is the first, save torch's settings and switch TF32 off."""
        with self.lock:
            self.holders += 1
            if self.holders > 1:
                return
            # A backend without a setting of its own reports torch's general setting. So the general
            # one is cleared until `release`, and what is saved next is each backend's own.
            self.saved_general_precision = _GENERAL.fp32_precision
            _GENERAL.fp32_precision = "none"
            self.saved_backend_precisions = [backend.fp32_precision for backend in _BACKENDS]
            # The next two settings are older. Reading one raises a RuntimeError if it contradicts
            # `fp32_precision`, and it is then left alone.
            self.saved_matmul_precision = self.saved_cudnn_tf32 = None
            with suppress(RuntimeError):
                self.saved_cudnn_tf32 = torch.backends.cudnn.allow_tf32
                torch.backends.cudnn.allow_tf32 = False
            with suppress(RuntimeError):
                self.saved_matmul_precision = torch.get_float32_matmul_precision()
                torch.set_float32_matmul_precision("highest")
            for backend in _BACKENDS:
                backend.fp32_precision = "ieee"

    def release(self) -> None:
        """Count one holder less. If none is left, restore the saved settings."""
        with self.lock:
            self.holders -= 1
            if self.holders:
                return
            if self.saved_matmul_precision is not None:
                torch.set_float32_matmul_precision(self.saved_matmul_precision)
            if self.saved_cudnn_tf32 is not None:
                torch.backends.cudnn.allow_tf32 = self.saved_cudnn_tf32
            for backend, setting in zip(_BACKENDS, self.saved_backend_precisions, strict=True):
                # Try "none" first, with which a backend follows the setting of its parent, such as
                # `torch.backends.cudnn`. The saved value is set only if the parent's differs.
                backend.fp32_precision = "none"
                if backend.fp32_precision != setting:
                    backend.fp32_precision = setting
            _GENERAL.fp32_precision = self.saved_general_precision


_TF32_OFF = _TF32Switch()


def _add_backward_hook(values: Any) -> Any:
    """If `values` is part of an autograd graph, switch TF32 off when its gradient is computed."""
    if isinstance(values, Tensor) and values.grad_fn is not None:
        values.register_hook(_disable_tf32_until_backward_ends)
    return values


def _disable_tf32_until_backward_ends(_: Tensor | None) -> None:
    """Switch TF32 off until the running backward pass ends. The gradient is left unchanged."""

    def at_the_end() -> None:
        release()

    _TF32_OFF.acquire()
    # `release` runs exactly once. Normally torch calls `at_the_end` after the backward pass. If the
    # pass fails, torch discards that callback instead, and its garbage collection runs `release`.
    release = weakref.finalize(at_the_end, _TF32_OFF.release)
    torch.autograd.Variable._execution_engine.queue_callback(at_the_end)
