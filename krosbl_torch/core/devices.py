"""Keeping a GPU busy: large blocks of work, and no copy from the host inside a loop.

A GPU runs behind the Python code that feeds it. Every copy from the host, and every value that is
read back, makes that code wait until the GPU has caught up.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import torch
from torch import Tensor, nn

CPU_WORKING_SET = 56 * 2**20  # bytes in one chunk: large enough to hide the cost of each call
# A chunk is planned to take this share of a GPU's memory. Its temporary tensors take several times
# as much, and the caller's own work needs room too.
_SHARE_OF_A_GPU = 1 / 32
_USUAL_MEMORY = 16 * 2**30  # bytes that an accelerator is taken to have if torch cannot say
_BYTES_PER_ENTRY = 16

# For each weight of a shipped model, by its `id`: all of that model's weights, and its own index.
_FROZEN: dict[int, tuple["_FrozenWeights", int]] = {}


def working_set(device: torch.device) -> int:
    """Return the bytes that one chunk of a batch should take on this device."""
    if device.type == "cpu":
        return CPU_WORKING_SET
    return _working_set_of_accelerator(device.type, device.index)


def _working_set_of_accelerator(kind: str, index: int | None) -> int:
    is_known = kind == "cuda" and torch.cuda.is_available()
    memory = torch.cuda.get_device_properties(index).total_memory if is_known else _USUAL_MEMORY
    return int(_SHARE_OF_A_GPU * memory)


def block_entries(in_cache: int, device: torch.device) -> int:
    """Return the entries of a temporary tensor that is computed at once. On a CPU that is the
    number which fits `in_cache`. A GPU gains nothing from such small blocks."""
    return in_cache if device.type == "cpu" else working_set(device) // _BYTES_PER_ENTRY


def constant(values: Sequence[float], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return numbers as a tensor on the device of `like`, in its dtype unless another is given.

    The tensor is shared with other callers, and must not be changed in place.
    """
    if torch.compiler.is_compiling():
        return like.new_tensor(values, dtype=dtype)
    return _constant(tuple(values), dtype or like.dtype, like.device)


@lru_cache(maxsize=1024)
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # A later call may record gradients.
        return torch.tensor(values, dtype=dtype, device=device)


def eye(size: int, like: Tensor) -> Tensor:
    """Return an identity matrix with the dtype and the device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def placed(weight: Tensor, like: Tensor) -> Tensor:
    """Return `weight.to(like)`. A shipped model's weights are copied only once for each device."""
    if torch.compiler.is_compiling() or id(weight) not in _FROZEN:
        return weight.to(like)
    model, index = _FROZEN[id(weight)]
    return model.on(like.device, like.dtype)[index]


def freeze(model: nn.Module) -> None:
    """Let `placed` keep copies of the weights of a model that will never change."""
    weights = _FrozenWeights([*model.parameters(), *model.buffers()])
    _FROZEN.update({id(weight): (weights, index) for index, weight in enumerate(weights.originals)})


class _FrozenWeights:
    """A model's real weights. They go to a device together, as one vector."""

    def __init__(self, originals: list[Tensor]) -> None:
        self.originals = originals
        self.on: Any = cache(self._copied)

    def _copied(self, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        with torch.inference_mode(False), torch.no_grad():
            joined = torch.cat([weight.flatten() for weight in self.originals]).to(device, dtype)
            parts = joined.split([weight.numel() for weight in self.originals])
            return [
                part.view_as(old).clone() for part, old in zip(parts, self.originals, strict=True)
            ]
