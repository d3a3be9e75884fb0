"""PyTorch's .pt files: a dict of tensors, read with `weights_only`, which runs no code."""

import pickle
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from krosbl_torch.core.errors import KroSBLError, require, require_memory
from krosbl_torch.files.stored import MAX_DEPTH, Catalog, Stored, Unusable

OLD_MARK = b"\x80\x02\x8a\x0a"  # a bare pickle, whose tensors' sizes cannot be known beforehand


@contextmanager
def open_catalog(path: Path) -> Iterator[Catalog]:
    """List the file's tensors. torch loads them all at once."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_memory(size, "loading it", "split the channels over several files")
        # torch tests no checksums, and can be told to leave them at zero.
        if any(member.CRC for member in archive.infolist()) and (name := archive.testzip()):
            raise zipfile.BadZipFile(f"the checksum of {name} is wrong")
    try:
        with path.open("rb") as file:
            content = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise KroSBLError(
            "the file holds Python objects, which are never loaded: save a dict of tensors, "
            "with NumPy's arrays and numbers converted by torch.as_tensor"
        ) from None
    require(isinstance(content, Mapping), 'save a dict, as in torch.save({"Y": Y, ...}, path)')
    yield _entries("", content, set())


def _entries(prefix: str, section: Mapping[Any, Any], seen: set[int]) -> Catalog:
    seen.add(id(section))  # a dict can contain itself
    catalog: Catalog = {}
    for key, value in section.items():
        if isinstance(value, Mapping) and id(value) not in seen and prefix.count(".") < MAX_DEPTH:
            catalog |= _entries(f"{prefix}{key}.", value, seen)
        else:
            catalog[f"{prefix}{key}"] = partial(_describe, value)
    return catalog


def _describe(value: Any) -> Stored:
    """Describe a tensor or a number, or a list of them as their stack."""
    if not isinstance(value, list | tuple):
        return _describe_one(value)
    items = [_describe_one(item) for item in value]
    if len({item.shape for item in items}) != 1:
        raise Unusable("a list that is empty or whose items differ in size")
    dtype = np.result_type(*{item.dtype for item in items})
    return Stored((len(items), *items[0].shape), dtype, lambda: np.stack([i.load() for i in items]))


def _describe_one(value: Any) -> Stored:
    if isinstance(value, int | float | complex):
        number = np.array(value, complex if isinstance(value, complex) else float)
        return Stored((), number.dtype, number.copy)
    if not isinstance(value, torch.Tensor):
        raise Unusable("not numeric")
    if value.layout != torch.strided or value.is_quantized or value.is_meta:
        raise Unusable("a sparse, quantized or meta tensor")
    kind = value.dtype
    if kind.is_complex or kind.is_floating_point:  # NumPy lacks most types of under 32 bits
        least = torch.complex64 if kind.is_complex else torch.float32
        kind = max(least, kind, key=lambda each: each.itemsize)
    dtype = torch.empty(0, dtype=kind).numpy().dtype
    return Stored(tuple(value.shape), dtype, lambda: value.to(kind).numpy(force=True))
