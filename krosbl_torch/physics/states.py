"""The few states that a surface's elements can take, and what each of them really reflects."""

from dataclasses import dataclass

import torch
from torch import Tensor

from krosbl_torch.core import kron

MOST_STATES = 16
_SAME = 1e-3  # of the largest value: files round their numbers


def distinct_values(Theta: Tensor) -> Tensor | None:
    """Return the values (S,) of settings in the order of their phases, or None if they are many."""
    values: list[Tensor] = []
    left = Theta.flatten()
    tolerance = _SAME * left.abs().max()
    while len(left) and len(values) < MOST_STATES:
        values.append(left[0])
        left = left[(left - left[0]).abs() > tolerance]
    if len(left) or len(values) < 2:
        return None
    found = torch.stack(values)
    return found[((found.angle() + _SAME) % (2 * torch.pi)).argsort()]


def nearest(theta: Tensor, values: Tensor) -> Tensor:
    """Return for each entry of theta the index of the nearest of the values (S,)."""
    index, least = torch.zeros_like(theta, dtype=torch.long), kron.abs2(theta - values[0])
    for place, value in enumerate(values[1:], 1):
        distance = kron.abs2(theta - value)
        index, least = index.masked_fill(distance < least, place), least.minimum(distance)
    return index


@dataclass(frozen=True, eq=False)
class States:
    """An element that is set to `nominal[s]` reflects `actual[s]`, times its own gain."""

    nominal: Tensor  # (S,)
    actual: Tensor  # (S,)

    def reflected(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return what settings (..., L) really reflect, and where (...) they are made of states.

        A setting may be scaled as a whole. One that holds other values is taken as it is.
        """
        nominal, offsets = self.nominal.to(theta), (self.actual - self.nominal).to(theta)
        fixed, largest = theta.detach(), nominal.abs().max()
        known = torch.zeros_like(fixed[..., :1], dtype=torch.bool)
        for scale in (torch.ones_like(largest), fixed.abs().amax(-1, keepdim=True) / largest):
            index = nearest(kron.divide(fixed, scale), nominal)
            apart = (fixed - scale * nominal[index]).abs().amax(-1, keepdim=True)
            matches = ~known & (apart <= _SAME * scale * largest)
            theta, known = theta + matches * scale * offsets[index], known | matches
        return theta, known.squeeze(-1)
