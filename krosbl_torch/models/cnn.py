"""A residual convolutional denoiser on the linear estimate.

Like the published networks CDRN and complex DnCNN, this baseline does not use the channel's
factorisation into two links. It denoises an image: the cascaded channel after a DFT along the
subcarriers and each dimension of the user's array, the station's array and the surface. The image
is (n, F·M·B, rows, columns), for n observations, F subcarriers, M antennas at the user, B at the
station, and a surface of L = rows·columns elements that was measured under K_I settings. The
convolutions slide along the last three axes.

`Network` runs the steps in this order: `prepare`, `start`, each block in `layers`, and `finish`.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv3d, pad

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require_count, require_memory
from krosbl_torch.models.network import Network, Unfolded, seeded_generator
from krosbl_torch.models.perceptron import log_features, weights
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.problem import pose


class ConvView(NamedTuple):
    """The input of the denoising blocks, and what is needed to convert their output back."""

    image: Tensor  # (n, F·M·B, rows, columns): the DFT of the linear estimate, at unit mean power
    unit: Tensor  # (n,): the factor from the image to the caller's units
    # Two features (n,) that all pixels share: 10·σ²·F·M·B·L/‖Y‖² for the noise variance σ², and
    # K_I/L. The factor 10 only shifts the feature's logarithm.
    levels: list[Tensor]
    # The channel's shape for the DFT: (n, F, *user's array, *station's array, *surface).
    shape: tuple[int, ...]
    noise_var: Tensor  # (n,): the caller's noise variance, or else an upper bound on it


class ConvBlock(nn.Module):
    """Four 3×3×3 convolutions that predict an image's error. Untrained, they predict none."""

    def __init__(self, generator: torch.Generator, width: int) -> None:
        super().__init__()
        # The 6 input maps are the image's real and imaginary parts and 4 features. The 3 output
        # maps are the error's real and imaginary parts, and a fraction of the image to subtract.
        sizes = list(pairwise([6, width, width, width, 3]))
        self.kernels = nn.ParameterList(
            weights(generator, outputs, inputs, 3, 3, 3) for inputs, outputs in sizes
        )
        self.biases = nn.ParameterList(torch.zeros(outputs) for _, outputs in sizes)
        nn.init.zeros_(self.kernels[-1])

    def forward(self, view: ConvView, image: Tensor) -> Tensor:
        """Return the image (n, F·M·B, rows, columns) minus its predicted error."""
        # The 4 features are the logarithms of each pixel's power, of that power's mean over the
        # axis F·M·B, and of the two `levels`. Adding 1e-4 keeps them finite.
        power = kron.abs2(image)
        levels = (level.view(-1, 1, 1, 1) for level in view.levels)
        features = log_features([power, power.mean(1, keepdim=True), *levels], floor=1e-4)
        maps = torch.cat([torch.view_as_real(image), features], -1).movedim(-1, 1)
        for index, (kernel, bias) in enumerate(zip(self.kernels, self.biases, strict=True)):
            if index:
                maps = maps.relu()
            maps = pad(maps, [1] * 6, "circular")  # A DFT is periodic.
            maps = conv3d(maps, kernel.to(maps), bias.to(maps))
        # Convolutions are slow to learn products, so the product with the image is built in.
        return image - torch.complex(maps[:, 0], maps[:, 1]) - maps[:, 2] * image


class ConvNetwork(Network[ConvView, Tensor]):
    """Denoising blocks after the LMMSE estimate for an i.i.d. prior. It makes no forecast.

    Args:
        layers: the number of blocks.
        learnable: False leaves out the blocks, and so gives the linear estimate.
        width: the number of feature maps between two convolutions.
    """

    def __init__(self, layers: int = 3, learnable: bool = False, width: int = 16) -> None:
        super().__init__()
        # This checks both arguments, and returns the random generator for the initial weights.
        generator = seeded_generator(layers, learnable)
        require_count("width", width)
        # A block has about 54·width² weights, and 2000·width² bytes hold several copies of them.
        require_memory(2000 * layers * width**2, "this network", "lower its width")
        self.arguments = {"layers": layers, "learnable": learnable, "width": width}
        blocks = layers if learnable else 0
        self.layers = nn.ModuleList(ConvBlock(generator, width) for _ in range(blocks))

    def prepare(self, measurement: Measurement) -> ConvView:
        """Compute the linear estimate, and convert it to the image that the blocks denoise."""
        # y is Y with the axes (n, K_I, pilot symbols, B or combiner outputs), and F last in a band.
        y = kron.widen(measurement.y)
        noise_var = noise_bound(measurement)
        irs, ms, bs = measurement.arrays
        # The model is y = (⊗ sensing)·g + noise, where g holds the cascaded channel's entries and
        # `sensing` has one matrix for each axis of y. With `matched`, `pose` rescales the model so
        # that a g of unit variance predicts the power of y. `units.g` (n,) converts that g back.
        sensing = [*map(kron.widen, measurement.sensing)]
        problem, scaled_noise_var, units = pose(y, sensing, noise_var, matched=True)
        # The LMMSE estimate for independent entries is SBL's posterior mean with all γ = 1.
        gammas = [scaled_noise_var.new_ones(len(y), factor.shape[-1]) for factor in problem.factors]
        posterior = Posterior(problem, gammas, scaled_noise_var)
        shape = (*measurement.Y.shape[:2], *ms.shape, *bs.shape, *irs.shape)
        # The posterior mean is the tensor `z` with each axis multiplied by its matrix in `gains`.
        # `cascade_factored` computes that product, in the layout of a cascaded channel.
        linear = link.cascade_factored(posterior.z, posterior.gains).reshape(shape)
        transformed = torch.fft.fftn(linear, dim=tuple(range(1, len(shape))), norm="ortho")
        image = transformed.reshape(len(y), -1, irs.size // irs.shape[-1], irs.shape[-1])
        # Each image is divided by its root mean square, `unit`.
        image, unit = kron.normalised(image, axes=3, energy=image[0].numel())
        levels = [10 * scaled_noise_var, torch.full_like(scaled_noise_var, y.shape[1] / irs.size)]
        levels = [level.to(measurement.Y.real) for level in levels]
        return ConvView(image.to(measurement.Y), unit * units.g, levels, shape, noise_var)

    def start(self, view: ConvView) -> Tensor:
        """Return the first block's input: the image of the linear estimate."""
        return view.image

    def read_out(self, view: ConvView, state: Tensor) -> Tensor:
        """Convert an image back to the cascaded channel, of the shape `view.shape`."""
        transformed = (state * view.unit.view(-1, 1, 1, 1)).to(state).reshape(view.shape)
        return torch.fft.ifftn(transformed, dim=tuple(range(1, transformed.ndim)), norm="ortho")

    def finish(
        self, measurement: Measurement, view: ConvView, run: Unfolded[Tensor]
    ) -> ChannelEstimate:
        """Return the estimate from the last block's image, `run.state`."""
        return ChannelEstimate(self.read_out(view, run.state), view.noise_var)
