"""The gate: the network that blends the path layers and the spectrum layers in old checkpoints.

A checkpoint of the kind "judge" holds a gate if its format version is 4 or lower, and a `Referee`
otherwise. This file is used only if such an old checkpoint is passed as `judge=`.

There are n users in the batch. A forecast is a predicted NMSE.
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

# The stored weights fix these sizes.
_MEMBERS = 4  # perceptrons in an ensemble
_WIDTH = 32  # units in a hidden layer
_PAIR_FEATURES = 6  # inputs from `_pair_features`


class Gate(nn.Module):
    """Computes the blend's weights from the features of both fits, with the ensemble `together`.

    The ensemble `alone` is never run. It exists so that all of a checkpoint's weights can be
    loaded.
    """

    def __init__(self) -> None:
        super().__init__()
        self.arguments: dict[str, int] = {}
        self.alone = _Ensemble(stages.FEATURES)
        self.together = _Ensemble(stages.FEATURES + _PAIR_FEATURES + FEATURES)

    def forward(self, paths: ChannelEstimate, spectra: ChannelEstimate) -> tuple[Tensor, Tensor]:
        """Return the weights (n, 2) of two fits, and the forecast (n,) of their weighted sum."""
        pair = _pair_features(paths, spectra).to(paths._features)
        features = torch.cat([paths._features, pair, spectra._features], 1)
        preference, shrink, correction = self.together(features).unbind(1)
        # These are the logits of the two fits' own forecasts.
        of_paths, of_spectra = (
            each.predicted_nmse.clamp(1e-19, 0.999).logit() for each in (paths, spectra)
        )
        # The paths' share grows as their forecast falls below that of the spectra.
        share = (of_spectra - of_paths + preference).sigmoid()
        forecast = torch.lerp(of_spectra + correction / 4, of_paths + correction, share).sigmoid()
        # An uncertain estimate is shrunk towards zero, as an LMMSE estimate is.
        scale = 1 - forecast * shrink.sigmoid()
        return torch.stack([share, 1 - share], 1) * scale.unsqueeze(1), forecast


class GatedBlend(ChannelEstimator):
    """Runs both networks on every channel, and adds their estimates with a `Gate`'s weights."""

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
        if motion is not None:
            # The two fits' Doppler models cannot be blended, so the fit with the larger weight is
            # used alone.
            leading = blend.argmax(1)
            rows = leading.nonzero().flatten()  # the users for whom the spectra lead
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
    """Several perceptrons that map features (n, features) to outputs (n, 3), which are averaged."""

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
    """Return features (n, 6) that compare the two fits, as scaled logarithms of ratios.

    `distance` is the squared distance between their channels, over the sum of their energies.
    """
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
