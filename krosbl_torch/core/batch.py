"""Checking a caller's arrays, flattening their batch axes, and processing a batch in chunks.

An argument may have any leading batch axes, which broadcast with those of the other arguments.
Inside the library they are flattened to one axis of n members. A chunk is a run of consecutive
members that is processed at once.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import cache
from typing import Any, NoReturn, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from krosbl_torch.core.accelerators import refuse_mps
from krosbl_torch.core.devices import working_set
from krosbl_torch.core.errors import KroSBLError, require

Result = TypeVar("Result")

# Worker threads start one at a time, since each briefly changes torch's default number of threads.
_STARTING_WORKER = threading.Lock()
# A batch of at most 1/8 of a chunk is not split among threads, whose overhead would exceed the
# gain. The value is empirical.
_SMALL_BATCH_DIVISOR = 8


def as_tensor(name: str, value: Any, device: torch.device | str = "cpu") -> Tensor:
    """Return a tensor unchanged, and convert any other array of numbers to a tensor on `device`.

    A tensor on Apple's MPS is refused. `name` is the argument's name, for error messages.
    """
    if isinstance(value, Tensor):
        if value.is_mps:
            refuse_mps(f"move {name} to the CPU with .cpu()")
        return value
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise KroSBLError(f"{name} must be an array of numbers: {error}") from None
    # These kinds are boolean, signed and unsigned integer, floating point, and complex.
    require(array.dtype.kind in "biufc", f"{name} must hold numbers, not {array.dtype}")
    # NumPy counts a reversed axis of size 1 as contiguous, but torch refuses its stride.
    in_order = array.flags.c_contiguous and min(array.strides, default=0) >= 0
    if not (in_order and array.dtype.isnative and array.flags.writeable):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.as_tensor(array, device=device)


def working_dtype(data: Tensor, is_complex: bool) -> torch.dtype:
    """Return the dtype to compute in, which is complex if `is_complex` and otherwise real.

    It has single precision if `data` has single or half precision, and otherwise double.
    """
    inexact = data.is_floating_point() or data.is_complex()
    real = torch.float32 if inexact and data.dtype.to_real().itemsize < 8 else torch.float64
    return real.to_complex() if is_complex else real


def require_eager() -> None:
    """Refuse torch's transforms and tracers, which cannot follow work that branches on values."""
    require(
        not torch._C._are_functorch_transforms_active(),
        "torch.func transforms (vmap, grad, jvp and the like) are not supported: give a batch "
        "as leading axes, and take gradients with backward() or torch.autograd.grad",
    )
    require(
        not (torch.compiler.is_exporting() or torch.jit.is_tracing()),
        "torch.export and tracing are not supported, since the work done depends on the data: "
        "save the state_dict instead",
    )


def require_finite(name: str, tensor: Tensor, axes: int) -> None:
    """Reject NaN and infinity in a tensor whose last `axes` axes make one batch member."""
    require_eager()
    if not tensor.detach().sum().isfinite():  # A sum needs no mask as large as the input.
        _require_none(~tensor.isfinite(), axes, f"{name} holds NaN or infinity")


def as_noise_var(value: Any, device: torch.device) -> Tensor:
    """Check a noise variance, and return it in double precision.

    A variance is a squared amplitude, so in physical units it can underflow single precision.
    """
    noise_var = as_tensor("noise_var", value, device)
    require(not noise_var.is_complex(), "noise_var must be real")
    require_finite("noise_var", noise_var, 0)
    _require_none(noise_var < 0, 0, "noise_var is negative")
    return noise_var.to(device, torch.float64)


def _require_none(bad: Tensor, axes: int, message: str) -> None:
    """Raise `message` if any entry of the mask `bad` is True, with the first one's batch index.

    The batch axes are all but the last `axes` axes.
    """
    if len(bad_indices := bad.nonzero()):
        index = ", ".join(map(str, bad_indices[0, : bad.ndim - axes].tolist()))
        raise KroSBLError(f"{message} at batch index {index}" if index else message)


def common_batch(shapes: Mapping[str, torch.Size]) -> torch.Size:
    """Broadcast the batch shapes of named arguments."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        listing = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise KroSBLError(f"batch axes do not broadcast: {listing}") from None


def flatten_batch(tensor: Tensor, batch: torch.Size, axes: int) -> Tensor:
    """Broadcast all but the last `axes` axes to `batch`, and flatten them to one axis of size n.

    A tensor that all members share is not copied: its batch axis gets the stride 0.
    """
    member_shape = tensor.shape[tensor.ndim - axes :]
    return tensor.expand(batch + member_shape).reshape(batch.numel(), *member_shape)


def chunk_size(bytes_each: float, device: torch.device) -> int:
    """Return how many batch members of `bytes_each` bytes to process at once on `device`."""
    # `working_set` is the number of bytes that one chunk should take.
    return max(1, int(working_set(device) // max(bytes_each, 1)))


def map_chunks(
    function: Callable[[slice], Result], count: int, size: int, *, parallel: bool
) -> Iterator[Result]:
    """Split `count` members into slices of at most `size`, and yield function(slice) in order.

    On a CPU, torch runs a batch of small matrix decompositions on one core. So with `parallel`, the
    chunks go to a pool of `torch.get_num_threads()` threads, which each use one core. If a chunk
    turns out to record gradients, that chunk and all later ones are run again on the caller's
    thread. `function` must therefore be safe to call twice for the same slice.
    """
    threads = torch.get_num_threads() if parallel else 1
    chunks = max(1, math.ceil(count / size))
    if _SMALL_BATCH_DIVISOR * count > size:
        # Round up to a multiple of the number of threads, so that all threads get equal work.
        chunks = min(count, math.ceil(chunks / threads) * threads)
    slices = [slice(count * i // chunks, count * (i + 1) // chunks) for i in range(chunks)]
    done = 0
    if threads > 1 and chunks > 1:
        with suppress(_RecordsGradients):
            for result in _pool(threads).map(_for_workers(function), slices):
                done += 1
                yield result
    yield from map(function, slices[done:])


class _RecordsGradients(BaseException):
    """Raised in a worker thread as soon as autograd saves a tensor for the backward pass.

    A graph must be built on the caller's thread, where the caller's hooks apply and the order of
    operations is fixed. This is a BaseException, so that no `except Exception` catches it.
    """


def _for_workers(function: Callable[[slice], Result]) -> Callable[[slice], Result]:
    """Wrap `function` to run in the caller's grad, inference and autocast modes.

    Other threads do not inherit those modes. The wrapper raises `_RecordsGradients` as soon as
    `function` saves a tensor for a backward pass.
    """
    grad = torch.is_grad_enabled()
    inference = torch.is_inference_mode_enabled()
    autocast = torch.get_autocast_dtype("cpu"), torch.is_autocast_enabled("cpu")

    def stop_worker(_: Tensor) -> NoReturn:
        raise _RecordsGradients

    def work(rows: slice) -> Result:
        with (
            torch.inference_mode(inference),
            torch.set_grad_enabled(grad),
            torch.autocast("cpu", *autocast),
            saved_tensors_hooks(stop_worker, stop_worker) if grad else nullcontext(),
        ):
            return function(rows)

    return work


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Return the process's pool of this many worker threads, which is created on first use."""
    return ThreadPoolExecutor(threads, thread_name_prefix="krosbl", initializer=_use_one_thread)


def _use_one_thread() -> None:
    """Make torch use one core in the calling worker thread, and leave other threads unchanged.

    `torch.set_num_threads` sets both the calling thread's number and the default for new threads.
    The default is restored from a temporary thread, so that the worker keeps its own number of 1.
    """
    with _STARTING_WORKER:
        restore = threading.Thread(target=torch.set_num_threads, args=[torch.get_num_threads()])
        torch.set_num_threads(1)
        restore.start()
        restore.join()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A forked process has no threads.
