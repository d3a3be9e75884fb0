"""A residual convolutional denoiser on the linear estimate, as in CDRN and complex DnCNN.

Its image is the channel in DFT beams, (n, F·M·B, rows, columns): the beams of the two ends, and
those of the surface. It is a baseline that knows nothing of the two links.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv3d, pad

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require_count, require_memory
from krosbl_torch.models.network import Network, Unfolded, seeded_parts
from krosbl_torch.models.perceptron import log_features, weights
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.problem import pose


class ConvView(NamedTuple):
    image: Tensor  # the linear estimate in beams, with unit mean power
    unit: Tensor  # (n,): what restores the caller's units
    levels: list[Tensor]  # (n,) each: the noise's share of the pilots, and K_I/L
    shape: tuple[int, ...]  # (n, F, …) with each side of the MS, the BS and the surface
    noise_var: Tensor  # (n,)


class ConvBlock(nn.Module):
    """Four 3×3×3 convolutions that predict an image's error. Untrained, they predict none."""

    def __init__(self, generator: torch.Generator, width: int) -> None:
        super().__init__()
        sizes = list(pairwise([6, width, width, width, 3]))
        self.kernels = nn.ParameterList(weights(generator, o, i, 3, 3, 3) for i, o in sizes)
        self.biases = nn.ParameterList(torch.zeros(o) for _, o in sizes)
        nn.init.zeros_(self.kernels[-1])

    def forward(self, view: ConvView, image: Tensor) -> Tensor:
        power, levels = kron.abs2(image), (level.view(-1, 1, 1, 1) for level in view.levels)
        features = log_features([power, power.mean(1, keepdim=True), *levels], 1e-4)
        maps = torch.cat([torch.view_as_real(image), features], -1).movedim(-1, 1)
        for index, (kernel, bias) in enumerate(zip(self.kernels, self.biases, strict=True)):
            maps = pad(maps.relu() if index else maps, [1] * 6, "circular")  # as beams are
            maps = conv3d(maps, kernel.to(maps), bias.to(maps))
        # A share of the image itself is a product, which convolutions are slow to learn.
        return image - torch.complex(maps[:, 0], maps[:, 1]) - maps[:, 2] * image


class ConvNetwork(Network[ConvView, Tensor]):
    """Denoising blocks after the LMMSE estimate for independent entries. It makes no forecast.

    Args:
        layers: the number of blocks.
        learnable: False leaves out the blocks, and so gives the linear estimate.
        width: the feature maps of a convolution.
    """

    def __init__(self, layers: int = 3, learnable: bool = False, width: int = 16) -> None:
        super().__init__()
        generator = seeded_parts(layers, learnable)
        require_count("width", width)
        require_memory(2000 * layers * width**2, "this network", "lower its width")
        self.arguments = {"layers": layers, "learnable": learnable, "width": width}
        self.layers = nn.ModuleList(ConvBlock(generator, width) for _ in range(layers * learnable))

    def prepare(self, pilots: Measurement) -> ConvView:
        y, noise_var, (irs, ms, bs) = kron.widen(pilots.y), noise_bound(pilots), pilots.arrays
        problem, noise, units = pose(y, [*map(kron.widen, pilots.sensing)], noise_var, matched=True)
        # The white prior is SBL's E-step with γ = 1, which predicts the power of y at this scale.
        gammas = [noise.new_ones(len(y), factor.shape[-1]) for factor in problem.factors]
        posterior = Posterior(problem, gammas, noise)
        shape = (*pilots.Y.shape[:2], *ms.shape, *bs.shape, *irs.shape)
        linear = link.cascade_factored(posterior.z, posterior.gains).reshape(shape)
        beams = torch.fft.fftn(linear, dim=tuple(range(1, len(shape))), norm="ortho")
        image = beams.reshape(len(y), -1, irs.size // irs.shape[-1], irs.shape[-1])
        image, unit = kron.normalised(image, 3, image[0].numel())
        levels = [10 * noise, torch.full_like(noise, y.shape[1] / irs.size)]
        levels = [level.to(pilots.Y.real) for level in levels]
        return ConvView(image.to(pilots.Y), unit * units.g, levels, shape, noise_var)

    def start(self, view: ConvView) -> Tensor:
        return view.image

    def read_out(self, view: ConvView, state: Tensor) -> Tensor:
        beams = (state * view.unit.view(-1, 1, 1, 1)).to(state).reshape(view.shape)
        return torch.fft.ifftn(beams, dim=tuple(range(1, beams.ndim)), norm="ortho")

    def finish(self, pilots: Measurement, view: ConvView, run: Unfolded[Tensor]) -> ChannelEstimate:
        return ChannelEstimate(self.read_out(view, run.state), view.noise_var)
