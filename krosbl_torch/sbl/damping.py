"""What happens between a rule's proposal and the next γ. All tensors are (n, N)."""

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.sbl.rules import FLOOR


def log_level(gamma: Tensor) -> Tensor:
    """Return log(γ/‖γ‖), floored."""
    return kron.unit(gamma).clamp_min(FLOOR).log()


def shift(gamma: Tensor, log_factor: Tensor) -> Tensor:
    """Multiply γ by exp(log_factor), keep its norm, and push no entry below the floor.

    A zero `log_factor` changes nothing, so an untrained layer is the classical one.
    """
    log_factor = log_factor.masked_fill(gamma == 0, 0)
    top = (log_level(gamma) + log_factor).amax(1, True).detach()  # only to keep exp in range
    moved = kron.unit(kron.unit(gamma) * (log_factor - top).exp()) * kron.norm(gamma)
    lowest = torch.minimum(gamma, FLOOR * gamma.amax(1, True))
    return torch.where(moved < lowest, lowest, moved)


def damp(old: Tensor, proposed: Tensor, alpha: Tensor, log_factor: Tensor | float = 0.0) -> Tensor:
    """Return old^(1−α) · proposed^α · exp(log_factor) at the proposal's norm. α broadcasts."""
    return shift(proposed, (alpha - 1) * (log_level(proposed) - log_level(old)) + log_factor)


def couple(proposed: Tensor, beta: float) -> Tensor:
    """Apply the pattern-coupled prior (Fang et al., 2015) along a circular grid.

    Each entry's precision is its own hyperparameter plus β times its two neighbours', and each
    hyperparameter is the reciprocal of the second moments mixed likewise.
    """

    def mix(values: Tensor) -> Tensor:
        return (values + beta * (values.roll(1, 1) + values.roll(-1, 1))) / (1 + 2 * beta)

    precision = mix(1 / mix(kron.unit(proposed)).clamp_min(FLOOR))
    return kron.norm(proposed) / precision * (proposed > 0)
