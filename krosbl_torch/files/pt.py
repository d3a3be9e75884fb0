"""PyTorch's .pt files: a dict of tensors, read with `weights_only`, which runs no code."""

import math
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from krosbl_torch.core.errors import KroSBLError, require, require_memory
from krosbl_torch.files.stored import Catalog, Stored, Unusable, flatten, in_memory

# Files from before torch 1.6 begin with these bytes. `variables.py` refuses them, because they are
# plain pickles, in which the tensors' sizes cannot be checked before loading.
OLD_MARK = b"\x80\x02\x8a\x0a"


def load(path: Path, max_bytes: float = math.inf) -> Any:
    """Return what `torch.save` wrote, if it is undamaged and holds only tensors and plain values.

    A file that unpacks to more than `max_bytes`, or to more than the free memory, is refused.
    """
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require(size <= max_bytes, f"it unpacks to {size} bytes")
        require_memory(size, "loading it", "split the channels over several files")
        # torch.load tests no checksums, so they are tested here. If all are zero, the file was
        # saved without them. `testzip` returns the name of the first damaged member.
        if any(member.CRC for member in archive.infolist()) and (name := archive.testzip()):
            raise zipfile.BadZipFile(f"the checksum of {name} is wrong")
    try:
        with path.open("rb") as file:
            return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise KroSBLError(
            "the file holds Python objects, which are never loaded: save a dict of tensors, "
            "with NumPy's arrays and numbers converted by torch.as_tensor"
        ) from None


def catalog(path: Path) -> Catalog:
    """List the file's tensors, with those of nested dicts under dotted names such as "cfg.Y".

    Unlike with the other formats, all values are loaded now, since torch cannot load only some.
    """
    content = load(path)
    require(isinstance(content, Mapping), 'save a dict, as in torch.save({"Y": Y, ...}, path)')
    # `flatten` descends wherever the lambda gives items, and applies `_describe` to other values.
    return flatten(content, lambda x: x.items() if isinstance(x, Mapping) else None, _describe)


def _describe(value: Any) -> Stored:
    """Describe a tensor or a number, or a list of them stacked along a new first axis.

    Raise `Unusable`, with a text that says what the value is, if it is none of those.
    """
    if not isinstance(value, list | tuple):
        return _describe_one(value)
    items = [_describe_one(item) for item in value]
    if len({item.shape for item in items}) != 1:
        raise Unusable("a list that is empty or whose items differ in size")
    dtype = np.result_type(*{item.dtype for item in items})
    return Stored((len(items), *items[0].shape), dtype, lambda: np.stack([i.load() for i in items]))


def _describe_one(value: Any) -> Stored:
    """Describe one number or one dense tensor."""
    if isinstance(value, int | float | complex):
        return in_memory(np.array(value, complex if isinstance(value, complex) else float))
    if not isinstance(value, torch.Tensor):
        raise Unusable("not numeric")
    if value.layout != torch.strided or value.is_quantized or value.is_meta:
        raise Unusable("a sparse, quantized or meta tensor")
    torch_dtype = value.dtype
    # NumPy lacks most floating types of under 32 bits, so those are widened to single precision.
    if torch_dtype.is_complex or torch_dtype.is_floating_point:
        single = torch.complex64 if torch_dtype.is_complex else torch.float32
        torch_dtype = max(single, torch_dtype, key=lambda candidate: candidate.itemsize)
    numpy_dtype = torch.empty(0, dtype=torch_dtype).numpy().dtype
    return Stored(tuple(value.shape), numpy_dtype, lambda: value.to(torch_dtype).numpy(force=True))
