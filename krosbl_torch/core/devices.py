"""Sizes of chunks for each device, and caches of tensors that avoid copies to a GPU.

Python only queues a GPU's work, and goes on without waiting for it. A copy from the host
(the CPU's memory), or a value that is read back, makes Python wait until the queue is empty. The
GPU is then idle until more work is queued. So work is given to a GPU in large pieces, and constants
and weights are copied to it once.

A chunk is the part of a batch that is processed at once. A block is the part of one large temporary
tensor that is computed at once.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor, nn

# The bytes of one chunk on a CPU. The value is empirical: with chunks of this size, the overhead of
# each torch call is small beside its arithmetic.
CPU_WORKING_SET = 56 * 2**20
# One chunk takes this empirical fraction of a GPU's memory. The fraction is small because the
# chunk's temporary tensors take several times as much, and the caller needs memory too.
_GPU_MEMORY_FRACTION = 1 / 32
# An accelerator is assumed to have this many bytes of memory if its size cannot be read from CUDA.
_ASSUMED_MEMORY = 16 * 2**30
_BYTES_PER_ENTRY = 16  # This is the size of a complex128 number, the largest dtype in use.

# This maps the `id` of each weight of a model that was passed to `freeze` to the cache of that
# model's weights, and to the weight's position in the cache's lists.
_FROZEN_WEIGHTS: dict[int, tuple["_FrozenWeights", int]] = {}


def working_set(device: torch.device) -> int:
    """Return the bytes that one chunk of a batch should take on this device."""
    if device.type == "cpu":
        return CPU_WORKING_SET
    return _working_set_of_accelerator(device.type, device.index)


def _working_set_of_accelerator(kind: str, index: int | None) -> int:
    """Return `working_set` for the device of this type, such as "cuda", and this index."""
    is_known = kind == "cuda" and torch.cuda.is_available()
    memory = torch.cuda.get_device_properties(index).total_memory if is_known else _ASSUMED_MEMORY
    return int(_GPU_MEMORY_FRACTION * memory)


def block_entries(in_cache: int, device: torch.device) -> int:
    """Return how many entries of a large temporary tensor to compute at once.

    `in_cache` is the caller's choice for a CPU: a number of entries that fits into the CPU's cache.
    A GPU gains nothing from such small blocks, so there a block is as large as `working_set`.
    """
    return in_cache if device.type == "cpu" else working_set(device) // _BYTES_PER_ENTRY


def constant(values: Sequence[float], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return numbers as a tensor on the device of `like`, in its dtype unless another is given.

    The tensor is cached, so that it is copied to a GPU only once. All callers get the same tensor,
    and must not change it in place.
    """
    if torch.compiler.is_compiling():
        return like.new_tensor(values, dtype=dtype)
    return _constant(tuple(values), dtype or like.dtype, like.device)


@lru_cache(maxsize=1024)
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    # A tensor that is made in inference mode could not be used by a later call that needs
    # gradients.
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def eye(size: int, like: Tensor) -> Tensor:
    """Return an identity matrix with the dtype and the device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def placed(weight: Tensor, like: Tensor) -> Tensor:
    """Return a model's weight with the device and the dtype of `like`, as `weight.to(like)` does.

    If the model was passed to `freeze`, the result is a cached copy, which has no gradient.
    """
    if torch.compiler.is_compiling() or id(weight) not in _FROZEN_WEIGHTS:
        return weight.to(like)
    weights, index = _FROZEN_WEIGHTS[id(weight)]
    return weights.copies_on(like.device, like.dtype)[index]


def freeze(model: nn.Module) -> None:
    """Declare that a model's weights will never change, so that `placed` may cache copies of them.

    This is called for the pretrained models that come with the library. It does not change
    `requires_grad`, and it keeps the weights in memory until the process ends.
    """
    weights = _FrozenWeights([*model.parameters(), *model.buffers()])
    for index, weight in enumerate(weights.originals):
        _FROZEN_WEIGHTS[id(weight)] = (weights, index)


class _FrozenWeights:
    """One model's real-valued weights, and their cached copies for each device and dtype."""

    def __init__(self, originals: list[Tensor]) -> None:
        self.originals = originals
        # copies_on(device, dtype) is `_copy_to` with a cache that belongs to this instance.
        self.copies_on: Any = cache(self._copy_to)

    def _copy_to(self, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        """Return copies of all weights, made in one transfer of a single joined vector."""
        with torch.inference_mode(False), torch.no_grad():
            joined = torch.cat([weight.flatten() for weight in self.originals]).to(device, dtype)
            flat_copies = joined.split([weight.numel() for weight in self.originals])
            return [
                flat.view_as(original).clone()
                for flat, original in zip(flat_copies, self.originals, strict=True)
            ]
