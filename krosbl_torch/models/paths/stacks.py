"""Picking from, and writing into, named tuples of tensors that share their leading axes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from krosbl_torch.models.paths import BAND, HYPOTHESES, USERS

Stack = TypeVar("Stack")

_BLOCK = 2**19  # entries of a temporary that still suit the cache
CROWD = 32  # users whose Gram matrices do


def each(function: Callable[..., Tensor], first: Stack, *others: Stack) -> Stack:
    """Rebuild nested tuples by calling `function` on the tensors at each place in them."""
    if isinstance(first, Tensor):
        return function(first, *others)  # type: ignore[return-value]
    if not isinstance(first, tuple):
        return first
    items = (each(function, *group) for group in zip(first, *others, strict=True))
    return getattr(first, "_make", tuple)(items)  # type: ignore[return-value]


def take(stack: Stack, groups: Tensor) -> Stack:
    """Keep the groups with these indices (m,)."""
    return each(lambda tensor: tensor if len(tensor) == 1 else tensor[groups], stack)


def put(stack: Stack, groups: Tensor, part: Stack) -> Stack:
    """Replace the groups with these indices (m,). Zeros pad the shorter lists of paths."""

    def write(whole: Tensor, some: Tensor) -> Tensor:
        if whole is some and len(whole) == 1:  # what all groups share, as `take` passed it on
            return whole
        whole, some = _padded(whole, some)
        return whole.index_copy(0, groups, some.expand(len(groups), *whole.shape[1:]))

    return each(write, stack, part)


def ungrouped(stack: Stack, groups: int, users: int) -> Stack:
    """Make each user a group of one."""
    if users == 1:
        return stack

    def split(tensor: Tensor) -> Tensor:
        if tensor.shape[:2] == (1, 1):
            return tensor
        return tensor.expand(groups, users, *tensor.shape[2:]).flatten(0, 1).unsqueeze(1)

    return each(split, stack)


def by_users(function: Callable[..., Stack], users: int, *given: Any) -> Stack:
    """Call a function that treats each of many `users` alone on a few at a time, and join."""
    if users <= CROWD:
        return function(*given)

    def part(tensor: Tensor, first: int) -> Tensor:
        return tensor[:, first : first + CROWD] if tensor.shape[USERS] == users else tensor

    def join(*tensors: Tensor) -> Tensor:
        longest = max(tensors, key=lambda tensor: tensor.shape[4:])
        return torch.cat([_padded(tensor, longest)[0] for tensor in tensors], USERS)

    parts = (each(partial(part, first=first), given) for first in range(0, users, CROWD))
    return each(join, *(function(*some) for some in parts))


def choose(first: Tensor, a: Stack, b: Stack) -> Stack:
    """Take from `a` where `first` (...) holds, and else from `b`."""
    if first.all():
        return a

    def pick(u: Tensor, v: Tensor) -> Tensor:
        return torch.where(first.view(*first.shape, *[1] * (u.ndim - 4)), *_padded(u, v))

    return each(pick, a, b)


def hypotheses(stack: Stack, index: Tensor) -> Stack:
    """Keep the rivals with these indices (n, U or 1, H', 1)."""

    def pick(tensor: Tensor) -> Tensor:
        if tensor.shape[USERS] < index.shape[USERS]:
            return tensor  # the link that the users share
        return tensor.take_along_dim(index.view(*index.shape, *[1] * (tensor.ndim - 4)), HYPOTHESES)

    return each(pick, stack)


def joined(a: Stack, b: Stack) -> Stack:
    """Return the rivals of `a`, followed by those of `b`."""
    return each(lambda u, v: torch.cat(_padded(u, v), HYPOTHESES), a, b)


def pool(tensor: Tensor, lists: torch.Size) -> Tensor:
    """Add up a tensor (..., *rest) over the users and subcarriers that each of `lists` serves."""
    axes = [axis for axis in (USERS, BAND) if lists[axis] == 1 < tensor.shape[axis]]
    return tensor.sum(axes, keepdim=True) if axes else tensor


def in_blocks(
    function: Callable[..., Tensor], entries: int, *tensors: Any, lists: torch.Size | None = None
) -> Tensor:
    """Call `function`, which holds `entries` numbers for each of "...", on a part at a time.

    The parts' results are joined, and pooled for `lists` if that is given.
    """
    sizes = [*map(max, zip(*(t.shape[:4] for t in tensors if t is not None), strict=True))]
    axis = USERS if sizes[USERS] > sizes[BAND] else BAND
    step = max(1, _BLOCK * sizes[axis] // (entries * math.prod(sizes) + 1))
    if step >= sizes[axis]:
        return function(*tensors) if lists is None else pool(function(*tensors), lists)
    parts: list[Tensor] = []
    for first in range(0, sizes[axis], step):
        rows = (*[slice(None)] * axis, slice(first, first + step))
        part = function(*(t if t is None or t.shape[axis] == 1 else t[rows] for t in tensors))
        part = part if lists is None else pool(part, lists)
        if parts and lists is not None and lists[axis] == 1:
            part = part + parts.pop()
        parts.append(part)
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def _padded(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    if a.shape[4:] == b.shape[4:]:
        return a, b
    gaps = [m - n for m, n in zip(b.shape[4:], a.shape[4:], strict=True)][::-1]
    pad = torch.nn.functional.pad
    return (
        pad(a, [size for gap in gaps for size in (0, max(gap, 0))]),
        pad(b, [size for gap in gaps for size in (0, max(-gap, 0))]),
    )
