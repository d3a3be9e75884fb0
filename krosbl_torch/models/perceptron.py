"""The small networks that the unfolded layers learn, their features and first weights."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from krosbl_torch.core.devices import placed

_WIDTH = 32


class Perceptron(nn.Module):
    """Two hidden layers that correct a classical value. Untrained, they change nothing."""

    def __init__(self, generator: torch.Generator, features: int, *outputs: int) -> None:
        super().__init__()
        self.first = weights(generator, _WIDTH, features)
        self.second = weights(generator, _WIDTH, _WIDTH)
        self.biases = nn.Parameter(torch.zeros(2, _WIDTH))
        self.last = nn.Parameter(torch.zeros(*outputs, _WIDTH))

    def forward(self, value: Tensor, features: Tensor) -> Tensor:
        """Return `value` (..., *outputs) plus the correction for features (..., features)."""
        first, second, biases, last = (
            placed(weight, features) for weight in (self.first, self.second, self.biases, self.last)
        )
        hidden = linear(features, first, biases[0]).tanh()
        hidden = hidden + linear(hidden, second, biases[1]).tanh()
        return value.to(features) + linear(hidden, last)


def log_features(ratios: Sequence[Tensor | float], floor: float = 0) -> Tensor:
    """Stack C ratios (...), each raised by `floor`, as logarithms of about unit size: (..., C)."""
    like = next(ratio for ratio in ratios if isinstance(ratio, Tensor))
    tensors = [each if isinstance(each, Tensor) else like.new_full((), each) for each in ratios]
    return ((torch.stack(torch.broadcast_tensors(*tensors), -1) + floor).log() / 2).clamp(-4, 4)


def weights(generator: torch.Generator, *shape: int, fan: int | None = None) -> nn.Parameter:
    """Draw Gaussian weights of variance 1/fan. By default `fan` counts each row's entries."""
    fan = fan or math.prod(shape[1:])
    return nn.Parameter(torch.randn(shape, generator=generator) / fan**0.5)
