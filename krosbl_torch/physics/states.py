"""The few states that a surface's elements can take, and what each of them really reflects."""

from dataclasses import dataclass

import torch
from torch import Tensor

from krosbl_torch.core import kron

MOST_STATES = 16
_SAME = 1e-3  # values this close, relative to the largest, are one state: files round them


def distinct_values(Theta: Tensor) -> Tensor | None:
    """Return the 2 to 16 values (S,) that Theta takes, in the order of their phases, or None."""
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


def nearest(theta: Tensor, values: Tensor, weight: Tensor | float = -0.5) -> Tensor:
    """Return, for each entry θ, the index of the a among `values` (S,) with the greatest
    Re(a*·θ) + weight·|a|². At the default weight, that is the a nearest to θ."""
    scores = [(a.conj() * theta).real + weight * kron.abs2(a) for a in values]
    return torch.stack(scores, -1).argmax(-1)


@dataclass(frozen=True, eq=False)
class States:
    """An element that is set to `nominal[s]` reflects `actual[s]`, times its own gain."""

    nominal: Tensor  # (S,)
    actual: Tensor  # (S,)

    def reflected(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return what settings (..., L) really reflect, and where (...) they are made of states.

        A setting may be the states times a common scale. Any other is returned unchanged.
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
