"""Trees: nested tuples and dataclasses of batched tensors, and picking and writing their rows.

A dataclass, or a tuple with `Extras`, names its batched fields in `_batched`. Lists of paths differ
in length from one batch member to the next, so tensors that are joined are padded with zeros.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

Tree = TypeVar("Tree")


class Extras:
    """A mixin to list before a NamedTuple base. Each name in `extras` becomes an optional keyword
    and an attribute, which is None by default and is left out when the tuple is unpacked."""

    extras: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *items: Any, **named: Any) -> Self:
        given = {name: named.pop(name, None) for name in cls.extras}
        self = super().__new__(cls, *items, **named)
        vars(self).update(given)
        return self

    @classmethod
    def _make(cls, items: Any) -> Any:
        return cls(*items)

    def _replace(self: Any, **changes: Any) -> Any:
        return type(self)(**self._asdict() | vars(self) | changes)


def each(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Rebuild a tree by calling `function` on the tensors at each place in it and in `others`."""
    first: Any = tree
    if isinstance(first, Tensor | np.ndarray):
        return function(first, *others)
    if names := getattr(first, "_batched", None):
        parts = {n: each(function, *(getattr(t, n) for t in (first, *others))) for n in names}
        return first._replace(**parts) if hasattr(first, "_make") else replace(first, **parts)
    if not isinstance(first, tuple | list):
        return tree
    items = (each(function, *group) for group in zip(first, *others, strict=True))
    return getattr(first, "_make", tuple)(items)  # type: ignore[return-value]


def as_indices(rows: Tensor | slice) -> Tensor | slice:
    """Turn a mask (n,) into indices. Each use of a mask would count its entries again, for which
    the host must wait for a GPU."""
    is_mask = isinstance(rows, Tensor) and rows.dtype == torch.bool and rows.ndim == 1
    return rows.nonzero().flatten() if is_mask else rows  # type: ignore[union-attr]


def take(tree: Tree, rows: Tensor | slice) -> Tree:
    """Keep these rows of the batch."""
    rows = as_indices(rows)
    return each(lambda tensor: tensor[rows], tree)


def put(tree: Tree, rows: Tensor, part: Tree, lead: int = 1) -> Tree:
    """Replace the rows with these indices (m,). The axes after the first `lead` are padded."""

    def write(whole: Tensor, some: Tensor) -> Tensor:
        if whole is some and len(whole) == 1:  # what the whole batch shares
            return whole
        whole, some = padded(whole, some, lead=lead)
        return whole.index_copy(0, rows, some.expand(len(rows), *whole.shape[1:]).to(whole))

    return each(write, tree, part) if len(rows) else tree


def join(parts: Iterable[Tree]) -> Tree:
    """Join trees along their batch axis."""
    first, *rest = parts
    return each(lambda *tensors: torch.cat(padded(*tensors)), first, *rest) if rest else first


def by_key(function: Callable[[Any, Tensor | slice], Tree], keys: Tensor) -> Tree:
    """Call function(key, rows) for the rows that share each of the keys (n,), and join in order."""
    values = sorted(set(keys.flatten().tolist()))
    if len(values) == 1:
        return function(values[0], slice(None))
    joined = join(function(key, keys == key) for key in values)
    return take(joined, keys.argsort(stable=True).argsort())


def keep_better(
    tree: Tree, tried: Tensor, attempt: Callable[[Tensor], tuple[Tree, Tensor]], lead: int = 1
) -> Tree:
    """Try an alternative model on the rows marked in `tried` (n,), and keep it where it wins.

    attempt(rows) returns the alternative's tree for these m rows, and where (m,) it is better.
    """
    if not len(rows := tried.flatten().nonzero().flatten()):
        return tree
    alternative, better = attempt(rows)
    won = better.flatten().nonzero().flatten()
    return put(tree, rows[won], take(alternative, won), lead)


def without_gradients(function: Callable[..., Tree], *given: Any) -> Tree:
    """Call a function of many small operations in inference mode, which spares their overhead."""
    with torch.inference_mode():
        found = function(*given)
    return each(Tensor.clone, found)


def padded(*tensors: Tensor, lead: int = 1) -> list[Tensor]:
    """Append zeros, so that the tensors agree in size on each axis after the first `lead`."""
    shapes = [tensor.shape[lead:] for tensor in tensors]
    if shapes.count(shapes[0]) == len(shapes):
        return list(tensors)
    sizes = [*map(max, zip(*shapes, strict=True))]
    gaps = ([(0, m - n) for m, n in zip(sizes, shape, strict=True)] for shape in shapes)
    return [
        torch.nn.functional.pad(tensor, sum(gap[::-1], ()))
        for tensor, gap in zip(tensors, gaps, strict=True)
    ]
