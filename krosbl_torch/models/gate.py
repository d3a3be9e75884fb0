"""The gate of `auto`, which users know as the judge.

It predicts when more work pays, how to blend a fit of paths with one of spectra, and the error of
the result. Its features are logarithms of ratios, so it depends on no size and no scale.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from krosbl_torch.core import kron
from krosbl_torch.models.paths import fits
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.links import PathState
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.perceptron import log_features, weights
from krosbl_torch.models.spectra.layer import FEATURES
from krosbl_torch.result import ChannelEstimate

OF_PATHS, OF_PAIR = 20, FEATURES + 6  # the numbers of features
_MEMBERS, _WIDTH = 4, 32


class Prediction(NamedTuple):
    """What the gate expects of a fit of paths. Each is (n,)."""

    forecast: Tensor  # of its NMSE
    of_spectra: Tensor  # the gain in dB from a blend with the spectrum layers
    of_depth: Tensor  # the further gain in dB from more paths


class Blend(NamedTuple):
    weights: Tensor  # (n, 2): of the paths and of the spectra. They shrink an uncertain estimate
    forecast: Tensor  # (n,)


class Gate(nn.Module):
    """Two small ensembles on the features of fits. Untrained, they take each forecast on trust."""

    def __init__(self) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.arguments: dict[str, int] = {}
        self.alone = _Ensemble(OF_PATHS, generator)
        self.together = _Ensemble(OF_PATHS + OF_PAIR, generator)

    def predict(self, forecast: Tensor, features: Tensor, bagged: bool = False) -> Prediction:
        """Assess paths by their own forecast (n,) and their features (n, OF_PATHS)."""
        correction, of_spectra, of_depth = self.alone(features, bagged).unbind(1)
        return Prediction((_logit(forecast) + correction).sigmoid(), of_spectra, of_depth)

    def blend(self, forecasts: Tensor, features: Tensor, bagged: bool = False) -> Blend:
        """Weigh two fits by their forecasts (n, 2) and their features (n, OF_PATHS + OF_PAIR)."""
        trust, shrink, correction = self.together(features, bagged).unbind(1)
        of_paths, of_spectra = _logit(forecasts).unbind(1)
        share = (of_spectra - of_paths + trust).sigmoid()
        # The spectra's forecast is learned already, so it needs less correction than the paths'.
        ends = of_spectra + correction / 4, of_paths + correction
        forecast = torch.lerp(*ends, share.detach()).sigmoid()
        size = 1 - forecast.detach() * shrink.sigmoid()
        return Blend(torch.stack([share, 1 - share], 1) * size.unsqueeze(1), forecast)


class _Ensemble(nn.Module):
    """Perceptrons that learn apart and answer together, since each alone strays on unseen links."""

    def __init__(self, features: int, generator: torch.Generator) -> None:
        super().__init__()
        self.first = weights(generator, _MEMBERS, features, _WIDTH, fan=features)
        self.second = weights(generator, _MEMBERS, _WIDTH, _WIDTH, fan=_WIDTH)
        self.biases = nn.Parameter(torch.zeros(2, _MEMBERS, 1, _WIDTH))
        self.last = nn.Parameter(torch.zeros(_MEMBERS, _WIDTH, 3))

    def forward(self, features: Tensor, bagged: bool) -> Tensor:
        """Return three bounded outputs (n, 3). If `bagged`, each member answers its own rows."""
        first, second, biases, last = (weight.to(features) for weight in self.parameters())
        seen = features.unflatten(0, (_MEMBERS, -1)) if bagged else features
        answers = (silu(seen @ first + biases[0]) @ second + biases[1]).tanh() @ last
        return answers.flatten(0, 1) if bagged else answers.mean(0)


def path_features(view: PathView, links: PathState, fit: PathFit, is_final: Tensor) -> Tensor:
    """Describe a fit of paths, which `is_final` (...) or only a first pass: (n, OF_PATHS)."""
    users, _, band, K_I, K_P, R = view.y.shape[1:]
    L, residual_var = view.irs.sensing.shape[-1], fit.residual_var(view)
    own, widened = map(fits.predicted_nmse, (fit, fits.with_model_error(view, fit)))
    carrying = fits.signal_pilots(view, fit.residual)
    along, beyond = fits.variances_by_beam(view, fit)
    ratios = [
        (100 * own).sqrt(),
        (100 * widened).sqrt(),
        kron.divide(widened, own),
        (2 * fits.load(view, fit)).square(),
        20 * fit.parameters / view.samples,
        kron.divide(residual_var, view.noise_bound).square(),
        (30 * residual_var * view.samples).sqrt(),
        kron.divide(along, beyond),
        kron.divide(along, residual_var),
        carrying / K_I,
        carrying / view.whole().coordinates.noise_peak / 4,
        *(link.paths.present.sum(-1).to(residual_var).square() / 16 for link in links[:2]),
        (2 * is_final.to(residual_var)).exp(),
        *map(residual_var.new_tensor, (K_I / 16, 4 * K_I / L, K_P / 2, R / 4, users, band)),
    ]
    return log_features(ratios).flatten(0, -2)


def pair_features(paths: ChannelEstimate, spectra: ChannelEstimate) -> tuple[Tensor, Tensor]:
    """Describe the spectra and how they differ from the paths: (n, OF_PAIR). Return too the
    squared distance (n,) between the two channels, over the sum of their energies."""
    both = kron.unit(kron.widen(torch.stack([paths.cascaded, spectra.cascaded], 1)).flatten(1))
    first, second = both.view(len(both), 2, -1).unbind(1)
    distance = kron.energy(first - second)
    mine, theirs = paths.predicted_nmse, spectra.predicted_nmse
    ratios = [
        (100 * distance).sqrt(),
        (100 * theirs).sqrt(),
        kron.divide(distance, mine),
        kron.divide(distance, theirs),
        kron.divide(kron.energy(first), kron.energy(second)) ** 4,
        kron.divide(paths.noise_var.double(), spectra.noise_var.double()).square(),
    ]
    own = spectra._state[1]
    return torch.cat([log_features(ratios).to(own), own], 1), distance


def _logit(forecast: Tensor) -> Tensor:
    return forecast.clamp(torch.finfo(forecast.dtype).tiny ** 0.5, 0.999).logit()
