"""Selecting, replacing and joining the batch members of nested containers of tensors.

A tree is a tensor, or a tuple, list or dataclass of trees, like a pytree in JAX. The first axis of
each tensor is the batch, of size n, and a row is one member of the batch. If a class has an
attribute `_batched`, only the fields that it names belong to the tree. A dataclass without that
attribute is left unchanged, as are None and numbers.

Tensors for different rows may differ in their other axes, for example in the number of paths. Such
tensors are padded with zeros when they are combined.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

Tree = TypeVar("Tree")


class Extras:
    """A mixin that adds optional attributes to a NamedTuple, without making the tuple longer.

    List it before the NamedTuple among the base classes. Each name in `extras` becomes a keyword
    argument and an attribute, which is None by default and is left out when the tuple is unpacked.
    """

    extras: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *items: Any, **named: Any) -> Self:
        extra_values = {name: named.pop(name, None) for name in cls.extras}
        self = super().__new__(cls, *items, **named)
        vars(self).update(extra_values)
        return self

    @classmethod
    def _make(cls, items: Any) -> Any:
        """Build an instance from the tuple's items, with all extras None."""
        return cls(*items)

    def _replace(self: Any, **changes: Any) -> Any:
        """Return a copy with these fields or extras changed, and the other extras kept."""
        return type(self)(**self._asdict() | vars(self) | changes)


def each(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Return `tree` with each tensor t replaced by function(t, *corresponding tensors of `others`).

    All trees must have the same structure. NumPy arrays count as tensors, and lists become tuples.
    """
    first: Any = tree
    if isinstance(first, Tensor | np.ndarray):
        return function(first, *others)
    if names := getattr(first, "_batched", None):
        fields = {
            name: each(function, *(getattr(t, name) for t in (first, *others))) for name in names
        }
        is_named_tuple = hasattr(first, "_make")
        return first._replace(**fields) if is_named_tuple else replace(first, **fields)
    if not isinstance(first, tuple | list):
        return tree
    items = (each(function, *group) for group in zip(first, *others, strict=True))
    return getattr(first, "_make", tuple)(items)  # type: ignore[return-value]


def as_indices(rows: Tensor | slice) -> Tensor | slice:
    """Convert a boolean mask (n,) to indices, and return indices or a slice unchanged.

    Indexing with a mask counts its entries each time, which makes Python wait for a GPU.
    """
    is_mask = isinstance(rows, Tensor) and rows.dtype == torch.bool and rows.ndim == 1
    return rows.nonzero().flatten() if is_mask else rows  # type: ignore[union-attr]


def take(tree: Tree, rows: Tensor | slice) -> Tree:
    """Return the tree of the selected rows. `rows` is a mask (n,), indices or a slice."""
    rows = as_indices(rows)
    return each(lambda tensor: tensor[rows], tree)


def put(tree: Tree, rows: Tensor, part: Tree, lead: int = 1) -> Tree:
    """Return a copy of `tree` whose rows with the indices `rows` (m,) are the m rows of `part`.

    `lead` is the number of leading axes, including the batch axis, that are never padded. Each
    later axis is padded with zeros to the larger of the two sizes.
    """

    def write(whole: Tensor, new_rows: Tensor) -> Tensor:
        # A batch axis of size 1 broadcasts. If both trees hold that same tensor, it stays shared.
        if whole is new_rows and len(whole) == 1:
            return whole
        whole, new_rows = padded(whole, new_rows, lead=lead)
        return whole.index_copy(0, rows, new_rows.expand(len(rows), *whole.shape[1:]).to(whole))

    return each(write, tree, part) if len(rows) else tree


def join(parts: Iterable[Tree]) -> Tree:
    """Join trees along their batch axis."""
    first, *rest = parts
    return each(lambda *tensors: torch.cat(padded(*tensors)), first, *rest) if rest else first


def by_key(function: Callable[[Any, Tensor | slice], Tree], keys: Tensor) -> Tree:
    """Group the rows by their `keys` (n,), and call function(key, rows) once for each group.

    `rows` is a mask (n,) or a slice. Return the results as one tree, in the original order.
    """
    values = sorted(set(keys.flatten().tolist()))
    if len(values) == 1:
        return function(values[0], slice(None))
    joined = join(function(key, keys == key) for key in values)
    # `joined` is sorted by key. The second argsort inverts that permutation.
    return take(joined, keys.argsort(stable=True).argsort())


def keep_better(
    tree: Tree, tried: Tensor, attempt: Callable[[Tensor], tuple[Tree, Tensor]], lead: int = 1
) -> Tree:
    """Compute an alternative for the rows marked in `tried` (n,), and use it where it is better.

    attempt(rows) is given the m indices of those rows. It returns their alternative tree, and a
    mask (m,) of the rows to replace in `tree`. `lead` is as in `put`.
    """
    rows = tried.flatten().nonzero().flatten()
    if not len(rows):
        return tree
    alternative, better = attempt(rows)
    winners = better.flatten().nonzero().flatten()
    return put(tree, rows[winners], take(alternative, winners), lead)


def without_gradients(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Return function(*arguments), computed in inference mode, which speeds up small operations.

    The results are cloned, since autograd cannot use tensors that were made in inference mode.
    """
    with torch.inference_mode():
        result = function(*arguments)
    return each(Tensor.clone, result)


def padded(*tensors: Tensor, lead: int = 1) -> list[Tensor]:
    """Append zeros, so that the tensors agree in size on each axis after the first `lead`."""
    shapes = [tensor.shape[lead:] for tensor in tensors]
    if shapes.count(shapes[0]) == len(shapes):
        return list(tensors)
    sizes = [*map(max, zip(*shapes, strict=True))]
    results = []
    for tensor, shape in zip(tensors, shapes, strict=True):
        amounts = [(0, target - size) for target, size in zip(sizes, shape, strict=True)]
        # `pad` takes each axis's amounts (before, after) as one flat tuple, the last axis first.
        results.append(torch.nn.functional.pad(tensor, sum(amounts[::-1], ())))
    return results
