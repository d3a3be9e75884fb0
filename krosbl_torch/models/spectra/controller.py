"""What the spectrum layers learn: corrections to the M-step, and the forecast of the error."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear, silu

from krosbl_torch.models.perceptron import Perceptron, weights

WIDTH = 20
MEMORY = 4  # channels that one layer leaves for the next; the first two set its noise
_LOCAL, _OVERALL, _OUTPUTS = 6, 8, 4
FEATURES = 14  # that describe a fit to the forecaster


class SpectrumController(nn.Module):
    """A small circular convolution over a link's spectra, which all layers share.

    It sees logarithms of ratios: no size and no scale, so weights from a small surface serve a
    large one. Its last layer starts at zero, where it changes nothing.
    """

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.first = weights(generator, WIDTH, _LOCAL + MEMORY, 3, 3)
        self.overall = weights(generator, WIDTH, _OVERALL)
        self.second = weights(generator, WIDTH, WIDTH, 3, 3)
        self.context = weights(generator, 4, WIDTH, WIDTH, fan=4 * WIDTH)
        self.biases = nn.Parameter(torch.zeros(2, WIDTH))
        self.last = nn.Parameter(torch.zeros(_OUTPUTS + MEMORY, WIDTH))

    def forward(self, local: Tensor, overall: Tensor, memory: Tensor, offsets: Tensor) -> Tensor:
        """Return adjustments and a new memory, (..., J, 4 + MEMORY, N1, N2).

        local (..., J, C, N1, N2) describes each direction, and overall (..., J, C') each group of
        beams. offsets (WIDTH,) are the layer's own.
        """
        first, of_overall, second, context, biases, last = (
            w.to(local)
            for w in (self.first, self.overall, self.second, self.context, self.biases, self.last)
        )
        seen = torch.cat([local, memory], -3).flatten(0, -4).movedim(1, -1)
        bias = linear(overall.flatten(0, -2), of_overall, offsets.to(local))[:, None, None]
        hidden = silu(_convolved(seen, first, 1) + bias)
        hidden = hidden + silu(_convolved(hidden, second, 2) + biases[0])
        # Each direction also sees the same one in the other groups, and its row and its column.
        hidden = hidden.unflatten(0, (-1, local.shape[-4]))
        contexts = hidden, *(hidden.mean(dim, keepdim=True) for dim in (1, 2, 3))
        hidden = hidden + silu(sum(map(linear, contexts, context), biases[1]))
        return linear(hidden, last).movedim(-1, -3).view(*local.shape[:-3], -1, *local.shape[-2:])


class Forecaster(Perceptron):
    """Corrects the logit (...) of the posterior's own NMSE, from features (..., FEATURES)."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__(generator, FEATURES)


def _convolved(images: Tensor, kernel: Tensor, reach: int) -> Tensor:
    """Convolve images (m, N1, N2, C) around the grid, with the neighbours at this distance."""
    if images.shape[1] == 1:  # a line is its own neighbour
        kernel = kernel.sum(2, keepdim=True)
    else:
        images = torch.cat([images[:, -reach:], images, images[:, :reach]], 1)
    images = torch.cat([images[:, :, -reach:], images, images[:, :, :reach]], 2)
    return conv2d(images.movedim(-1, 1), kernel, dilation=reach).movedim(1, -1)
