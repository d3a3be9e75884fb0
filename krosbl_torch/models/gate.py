"""The gate that earlier releases stored as a judge. It weighs the two networks, and nothing else.

Only a checkpoint of format version 4 or lower brings one here, when it is passed as `judge=`.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from krosbl_torch.core import devices, kron, trees
from krosbl_torch.core.precision import full_precision
from krosbl_torch.models.network import ChannelEstimator
from krosbl_torch.models.paths import stages
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.perceptron import log_features, weights
from krosbl_torch.models.spectra.layer import FEATURES
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

_MEMBERS, _WIDTH = 4, 32


class Gate(nn.Module):
    """The stored weights. `alone` chose when to run the spectra, and is kept only to load whole."""

    def __init__(self) -> None:
        super().__init__()
        self.arguments: dict[str, int] = {}
        self.alone = _Ensemble(stages.FEATURES)
        self.together = _Ensemble(stages.FEATURES + 6 + FEATURES)

    def forward(self, paths: ChannelEstimate, spectra: ChannelEstimate) -> tuple[Tensor, Tensor]:
        """Return the weights (n, 2) of two fits, and the forecast (n,) of their weighted sum."""
        pair = _pair_features(paths, spectra).to(paths._features)
        features = torch.cat([paths._features, pair, spectra._features], 1)
        trust, shrink, correction = self.together(features).unbind(1)
        of_paths, of_spectra = (
            each.predicted_nmse.clamp(1e-19, 0.999).logit() for each in (paths, spectra)
        )
        share = (of_spectra - of_paths + trust).sigmoid()
        forecast = torch.lerp(of_spectra + correction / 4, of_paths + correction, share).sigmoid()
        size = 1 - forecast * shrink.sigmoid()
        return torch.stack([share, 1 - share], 1) * size.unsqueeze(1), forecast


class GatedBlend(ChannelEstimator):
    """Runs both networks on every link, and blends them as a `Gate` says."""

    def __init__(self, paths: PathNetwork, spectra: SpectrumNetwork, gate: Gate) -> None:
        super().__init__()
        self.paths, self.spectra, self.gate = paths, spectra, gate

    @full_precision
    @torch.no_grad()
    def estimate(self, pilots: Measurement) -> ChannelEstimate:
        method = stages.PathStages(self.paths)
        paths = method.refined(pilots.assuming(start=method.first_pass(pilots)))
        spectra = self.spectra.estimate(pilots)
        blend, forecast = self.gate(paths, spectra)
        motion = paths._motion
        if motion is not None:  # two motions cannot be added, so the heavier fit is taken alone
            rows = (leading := blend.argmax(1)).nonzero().flatten()
            motion = trees.put(motion, rows, trees.take(spectra._motion, rows))
            blend = devices.eye(2, blend)[leading]
        of_paths, of_spectra = blend.T.reshape(2, -1, 1, 1, 1)
        assert paths.paths is not None
        return replace(
            paths,
            cascaded=of_paths * paths.cascaded + of_spectra * spectra.cascaded,
            noise_var=paths.noise_var.where(blend[:, 0] > blend[:, 1], spectra.noise_var),
            predicted_nmse=forecast,
            paths=paths.paths._replace(gains=paths.paths.gains * blend[:, :1]),
            spectra=spectra.spectra,
            blend=blend,
            element_gains=torch.ones_like(paths.cascaded[:, 0, 0]),
            _motion=motion,
        )


class _Ensemble(nn.Module):
    """Perceptrons whose three outputs are averaged."""

    def __init__(self, features: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.first = weights(generator, _MEMBERS, features, _WIDTH, fan=features)
        self.second = weights(generator, _MEMBERS, _WIDTH, _WIDTH, fan=_WIDTH)
        self.biases = nn.Parameter(torch.zeros(2, _MEMBERS, 1, _WIDTH))
        self.last = nn.Parameter(torch.zeros(_MEMBERS, _WIDTH, 3))

    def forward(self, features: Tensor) -> Tensor:
        first, second, biases, last = (weight.to(features) for weight in self.parameters())
        return ((silu(features @ first + biases[0]) @ second + biases[1]).tanh() @ last).mean(0)


def _pair_features(paths: ChannelEstimate, spectra: ChannelEstimate) -> Tensor:
    """Describe how the two fits differ: (n, 6)."""
    both = kron.unit(kron.widen(torch.stack([paths.cascaded, spectra.cascaded], 1)).flatten(1))
    first, second = both.view(len(both), 2, -1).unbind(1)
    distance = kron.energy(first - second)
    ratios = [
        (100 * distance).sqrt(),
        (100 * spectra.predicted_nmse).sqrt(),
        kron.divide(distance, paths.predicted_nmse),
        kron.divide(distance, spectra.predicted_nmse),
        kron.divide(kron.energy(first), kron.energy(second)) ** 4,
        kron.divide(paths.noise_var.double(), spectra.noise_var.double()).square(),
    ]
    return log_features(ratios)
