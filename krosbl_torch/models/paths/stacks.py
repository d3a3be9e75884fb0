"""Selecting from, joining and splitting trees of tensors with the four leading axes "...".

A tree is a nested tuple of tensors, such as a `PathState`. A leading axis of size 1 means that the
tensor is shared along that axis, and these functions keep it shared.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.core.devices import block_entries
from krosbl_torch.core.trees import Tree
from krosbl_torch.models.paths import BAND, HYPOTHESES, USERS

# A temporary tensor with this many entries still fits in a CPU's cache. Smaller blocks need more
# calls. The value is empirical.
_BLOCK = 2**19
# Users are fitted in blocks of this many, so that their Gram matrices fit in the cache together.
USERS_PER_BLOCK = 32

# put(tree, groups, part) returns a copy of the tree in which the groups with these indices are
# those of `part`. Axes after "..." are padded with zeros where their sizes differ.
put = partial(trees.put, lead=4)


def take(tree: Tree, groups: Tensor) -> Tree:
    """Keep the groups with these indices. A tensor that all groups share is kept whole."""
    return trees.each(lambda tensor: tensor if len(tensor) == 1 else tensor[groups], tree)


def ungrouped(tree: Tree, groups: int, users: int) -> Tree:
    """Make each user a group of one: the leading axes (groups, users) become (groups·users, 1)."""

    def split(tensor: Tensor) -> Tensor:
        if users == 1 or tensor.shape[:2] == (1, 1):
            return tensor
        return tensor.expand(groups, users, *tensor.shape[2:]).flatten(0, 1).unsqueeze(1)

    return trees.each(split, tree)


def choose(mask: Tensor, a: Tree, b: Tree) -> Tree:
    """Take from `a` where `mask` (...) is true, and else from `b`."""

    def pick(u: Tensor, v: Tensor) -> Tensor:
        # Zeros pad the axes after the four of "...", such as a shorter list of paths.
        u, v = trees.padded(u, v, lead=4)
        return torch.where(_aligned(mask, u), u, v)

    # The shortcut is taken only on a CPU, since testing the mask would wait for a GPU.
    return a if mask.is_cpu and mask.all() else trees.each(pick, a, b)


def take_hypotheses(tree: Tree, index: Tensor) -> Tree:
    """Keep the H' hypotheses with these indices (n, U or 1, H', 1).

    A tensor stays whole if all hypotheses share it, or if it is shared by users who each have their
    own indices.
    """

    def pick(tensor: Tensor) -> Tensor:
        is_shared = tensor.shape[HYPOTHESES] == 1 or tensor.shape[USERS] < index.shape[USERS]
        return tensor if is_shared else tensor.take_along_dim(_aligned(index, tensor), HYPOTHESES)

    return trees.each(pick, tree)


def top_k(tree: Tree, scores: Tensor, k: int | None = None) -> Tree:
    """Sort the hypotheses by descending scores (...), and keep the first k or else all."""
    order = scores.argsort(dim=HYPOTHESES, descending=True, stable=True)
    return take_hypotheses(tree, order[:, :, :k])


def joined(parts: Iterable[Tree], axis: int) -> Tree:
    """Join trees along a leading axis. Zeros pad the shorter lists of paths."""
    return trees.each(lambda *tensors: torch.cat(trees.padded(*tensors, lead=4), axis), *parts)


def pool(tensor: Tensor, lists: torch.Size) -> Tensor:
    """Sum a tensor (..., *rest) over the users and subcarriers that share a list of paths.

    `lists` is the shape "..." of the lists, with a 1 on each axis that is shared.
    """
    axes = [axis for axis in (USERS, BAND) if lists[axis] == 1 < tensor.shape[axis]]
    return tensor.sum(axes, keepdim=True) if axes else tensor


def until_converged(step: Callable[..., Any], state: Any, result: Any, rounds: Iterable) -> Any:
    """Repeat a step on the groups that have not converged, and return each group's last result.

    For each entry of `rounds`, step(state, result, entry) is called on the groups that are still
    active. `state` is a tree of whatever else the step needs. The step returns the next `state`,
    the next `result`, and a mask with an entry for each of those groups, which is true if the group
    needs another step.
    """
    active_result = result
    active = None  # the indices of the active groups, or None while all are active
    for entry in rounds:
        state, active_result, needs_step = step(state, active_result, entry)
        result = active_result if active is None else put(result, active, active_result)
        continuing = needs_step.flatten().nonzero().flatten()
        if not len(continuing):
            break
        if len(continuing) < needs_step.numel():
            active = continuing if active is None else active[continuing]
            state, active_result = take((state, active_result), continuing)
    return result


def by_users(function: Callable[..., Tree], users: int, *arguments: Any) -> Tree:
    """Call function(*arguments) on blocks of at most `USERS_PER_BLOCK` users, and join the results.

    `users` is the size U of the arguments' axis of users. The function must treat each user
    independently of the others.
    """
    if users <= USERS_PER_BLOCK:
        return function(*arguments)
    blocks = _parts(arguments, USERS, users, USERS_PER_BLOCK)
    return joined((function(*block) for block in blocks), USERS)


def in_blocks(
    function: Callable[..., Tree],
    entries: int,
    *tensors: Any,
    lists: torch.Size | None = None,
    axes: tuple[int, ...] = (USERS, BAND),
) -> Tree:
    """Call function(*tensors) on blocks that fit in the cache, which are cut along `axes`.

    `entries` is the size of the function's largest temporary tensor, counting only its axes after
    the last of `axes`. The results are joined, and pooled for `lists` if that is given.
    """
    if torch.compiler.is_compiling():  # A graph would repeat all its operations for each block.
        return _whole(function, tensors, lists)
    shapes = (tensor.shape[: axes[-1] + 1] for tensor in tensors if isinstance(tensor, Tensor))
    sizes = [*map(max, zip(*shapes, strict=True))]
    # Cut along the longest of `axes`, into blocks of `step` indices. On a GPU, `block_entries`
    # allows much larger blocks than `_BLOCK`.
    size, axis = max((sizes[axis], axis) for axis in axes)
    device = next(tensor.device for tensor in tensors if isinstance(tensor, Tensor))
    step = max(1, block_entries(_BLOCK, device) * size // max(entries * math.prod(sizes), 1))
    if step >= size:
        return _whole(function, tensors, lists)
    blocks = _parts(tensors, axis, size, step)
    # A block that is still too large is cut again, along another axis.
    results: Any = (
        in_blocks(function, entries, *block, lists=lists, axes=axes) for block in blocks
    )
    # Along an axis that is pooled, the blocks' results are added.
    return reduce(torch.add, results) if lists and lists[axis] == 1 else joined(results, axis)


def _whole(function: Callable[..., Any], tensors: Any, lists: torch.Size | None) -> Any:
    """Call the function on the tensors without cutting them, and pool its result for `lists`."""
    result = function(*tensors)
    return result if lists is None else pool(result, lists)


def _parts(tree: Tree, axis: int, size: int, step: int) -> Iterable[Tree]:
    """Cut a tree into parts of `step` along an axis of this size. Shared tensors stay whole."""

    def cut(start: int, tensor: Tensor) -> Tensor:
        length = min(step, size - start)
        return tensor.narrow(axis, start, length) if tensor.shape[axis] == size else tensor

    return (trees.each(partial(cut, start), tree) for start in range(0, size, step))


def _aligned(leading: Tensor, like: Tensor) -> Tensor:
    """Append axes of size 1 to a tensor (...), so that it broadcasts against `like`."""
    return leading.view(*leading.shape, *[1] * (like.ndim - 4))
