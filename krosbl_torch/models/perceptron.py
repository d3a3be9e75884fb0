"""The small perceptron that unfolded layers learn, its input features and its initial weights."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from krosbl_torch.core.devices import placed

_WIDTH = 32  # Each hidden layer has this many units. The value is empirical.


class Perceptron(nn.Module):
    """A network of two hidden layers, whose output is added to a classically computed value.

    The last layer starts at zero, so the untrained network returns that value. `features` is the
    number of inputs, and `outputs` is the number of outputs, or is left out for a scalar.
    """

    def __init__(self, generator: torch.Generator, features: int, *outputs: int) -> None:
        super().__init__()
        # `first`, `second` and `last` are the three layers' matrices. The last layer has no bias.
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
    """Return log(ratio + floor)/2 for each of C positive ratios, limited to ±4, as (..., C).

    This gives a network inputs of about unit size, even if the ratios span orders of magnitude.
    The ratios are numbers, or tensors that broadcast to (...). At least one must be a tensor.
    """
    like = next(ratio for ratio in ratios if isinstance(ratio, Tensor))
    tensors = [each if isinstance(each, Tensor) else like.new_full((), each) for each in ratios]
    return ((torch.stack(torch.broadcast_tensors(*tensors), -1) + floor).log() / 2).clamp(-4, 4)


def weights(generator: torch.Generator, *shape: int, fan: int | None = None) -> nn.Parameter:
    """Return a parameter of this shape, drawn from a Gaussian of variance 1/fan.

    `fan` is the number of inputs of one unit. By default it is the product of all sizes but the
    first.
    """
    fan = fan or math.prod(shape[1:])
    return nn.Parameter(torch.randn(shape, generator=generator) / fan**0.5)
