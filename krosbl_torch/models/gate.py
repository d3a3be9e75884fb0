"""The gate: the network that blends the path layers and the spectrum layers in old checkpoints.

"judge" is the public name of the network that weights the fits. A checkpoint of that kind holds a
gate if its format version is 4 or lower, and a `Referee` otherwise. This file is used only if such
an old checkpoint is passed as `judge=`.

There are n observations. `paths` and `spectra` are the two networks, or their fits. A fit's
`_features` (n, any) are statistics that its network reports, such as its residual and its degrees
of freedom. The constant factors in this file are those with which the stored weights were trained.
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
from krosbl_torch.models.spectra.layer import FEATURES as SPECTRUM_FEATURES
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
        self.arguments: dict[str, int] = {}  # A checkpoint stores the constructor's arguments.
        # `stages.FEATURES` is the number of `_features` of a fit of paths.
        self.alone = _Ensemble(stages.FEATURES)
        self.together = _Ensemble(stages.FEATURES + _PAIR_FEATURES + SPECTRUM_FEATURES)

    def forward(self, paths: ChannelEstimate, spectra: ChannelEstimate) -> tuple[Tensor, Tensor]:
        """Return the weights (n, 2) of the paths and the spectra, and their blend's forecast (n,).

        The ensemble has three outputs. `preference` is added to the logit of the paths' share,
        `shrink` sets how far the blend is scaled down, and `correction` is added to the logit of
        the forecast: in full for the paths, and by a quarter for the spectra.
        """
        pair = _pair_features(paths, spectra).to(paths._features)
        features = torch.cat([paths._features, pair, spectra._features], 1)
        preference, shrink, correction = self.together(features).unbind(1)
        # The limits keep the logits of the two fits' own forecasts finite.
        paths_logit, spectra_logit = (
            fit.predicted_nmse.clamp(1e-19, 0.999).logit() for fit in (paths, spectra)
        )
        # The paths' share grows as their forecast falls below that of the spectra.
        paths_share = (spectra_logit - paths_logit + preference).sigmoid()
        forecast = torch.lerp(
            spectra_logit + correction / 4, paths_logit + correction, paths_share
        ).sigmoid()
        # An uncertain estimate is shrunk towards zero, as an LMMSE estimate is.
        scale = 1 - forecast * shrink.sigmoid()
        return torch.stack([paths_share, 1 - paths_share], 1) * scale.unsqueeze(1), forecast


class GatedBlend(ChannelEstimator):
    """Runs both networks on every observation, and adds their estimates with a `Gate`'s weights."""

    def __init__(self, paths: PathNetwork, spectra: SpectrumNetwork, gate: Gate) -> None:
        super().__init__()
        self.paths, self.spectra, self.gate = paths, spectra, gate

    @full_precision
    @torch.no_grad()
    def estimate(self, measurement: Measurement) -> ChannelEstimate:
        """Return the weighted sum of both networks' fits, with the weights as `blend` (n, 2)."""
        # The path method has two stages: one pass of the layers, and a refinement, which reads the
        # first pass's fit from the option `start`.
        method = stages.PathStages(self.paths)
        paths = method.refined(measurement.assuming(start=method.first_pass(measurement)))
        spectra = self.spectra.estimate(measurement)
        blend, forecast = self.gate(paths, spectra)
        motion = paths._motion  # the channel as a function of time, or None for a static user
        if motion is not None:
            # The two fits' Doppler models cannot be blended, so the fit with the larger weight is
            # used alone.
            heavier_fit = blend.argmax(1)  # 0 for the paths, and 1 for the spectra
            # In the observations where the spectra are heavier, their motion replaces the paths'.
            # `take` selects those observations from each tensor, and `put` overwrites them.
            spectra_rows = heavier_fit.nonzero().flatten()
            spectra_motion = trees.take(spectra._motion, spectra_rows)
            motion = trees.put(motion, spectra_rows, spectra_motion)
            blend = devices.eye(2, blend)[heavier_fit]
        paths_weight, spectra_weight = blend.T.reshape(2, -1, 1, 1, 1)
        assert paths.paths is not None
        # `paths.paths` lists the `gains` (n, paths) and the directions of the paths, and
        # `spectra.spectra` holds the links' angular power spectra. No faulty elements are sought,
        # so `element_gains` (n, elements) is 1.
        return replace(
            paths,
            cascaded=paths_weight * paths.cascaded + spectra_weight * spectra.cascaded,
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
        # `weights` draws a Gaussian parameter of variance 1/fan.
        self.first = weights(generator, _MEMBERS, features, _WIDTH, fan=features)
        self.second = weights(generator, _MEMBERS, _WIDTH, _WIDTH, fan=_WIDTH)
        self.biases = nn.Parameter(torch.zeros(2, _MEMBERS, 1, _WIDTH))
        self.last = nn.Parameter(torch.zeros(_MEMBERS, _WIDTH, 3))

    def forward(self, features: Tensor) -> Tensor:
        """Return the members' mean output (n, 3)."""
        first, second, biases, last = (weight.to(features) for weight in self.parameters())
        return ((silu(features @ first + biases[0]) @ second + biases[1]).tanh() @ last).mean(0)


def _pair_features(paths: ChannelEstimate, spectra: ChannelEstimate) -> Tensor:
    """Return features (n, 6) of the two fits: half the logarithms of `ratios`, limited to ±4.

    `distance` is the squared distance between their channels, over the sum of their energies. The
    factors and powers only shift and scale the logarithms.
    """
    # The two channels are scaled together, in double precision, to a joint energy of 1.
    both = kron.unit(kron.widen(torch.stack([paths.cascaded, spectra.cascaded], 1)).flatten(1))
    paths_channel, spectra_channel = both.view(len(both), 2, -1).unbind(1)
    distance = kron.energy(paths_channel - spectra_channel)
    ratios = [
        (100 * distance).sqrt(),
        (100 * spectra.predicted_nmse).sqrt(),
        kron.divide(distance, paths.predicted_nmse),
        kron.divide(distance, spectra.predicted_nmse),
        kron.divide(kron.energy(paths_channel), kron.energy(spectra_channel)) ** 4,
        kron.divide(paths.noise_var.double(), spectra.noise_var.double()).square(),
    ]
    return log_features(ratios)
