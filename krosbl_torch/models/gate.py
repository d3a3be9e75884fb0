"""What `auto` has learned: when more work pays, how to blend two fits, and how wrong they are."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from krosbl_torch.models.checkpoints import shipped
from krosbl_torch.models.gate_features import OF_PAIR, OF_PATHS
from krosbl_torch.models.perceptron import weights

_MEMBERS, _WIDTH = 4, 32


class Outlook(NamedTuple):
    """What the judge expects of a fit of paths. Each is (n,)."""

    forecast: Tensor  # of its NMSE
    of_spectra: Tensor  # the decibels that a blend with the spectrum layers would earn
    of_depth: Tensor  # those that more paths would still add to such a blend


class Blend(NamedTuple):
    weights: Tensor  # (n, 2): of the paths and of the spectra. Doubt makes their sum less than 1
    forecast: Tensor  # (n,)


class Judge(nn.Module):
    """Two small networks on the `signs` of fits. Untrained, they take each forecast on trust."""

    def __init__(self) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.alone = _Committee(OF_PATHS, generator)
        self.together = _Committee(OF_PATHS + OF_PAIR, generator)

    def outlook(self, forecast: Tensor, signs: Tensor) -> Outlook:
        """Judge paths by their own forecast (n,) and their signs (n, OF_PATHS)."""
        correction, of_spectra, of_depth = self.alone(signs).unbind(1)
        return Outlook((_logit(forecast) + correction).sigmoid(), of_spectra, of_depth)

    def blend(self, forecasts: Tensor, signs: Tensor) -> Blend:
        """Weigh two fits by their forecasts (n, 2) and their signs (n, OF_PATHS + OF_PAIR)."""
        trust, shrink, correction = self.together(signs).unbind(1)
        of_paths, of_spectra = _logit(forecasts).unbind(1)
        share = (of_spectra - of_paths + trust).sigmoid()
        # The spectra's forecast is learned already, so it needs less correction than the paths'.
        ends = of_spectra + correction / 4, of_paths + correction
        forecast = torch.lerp(*ends, share.detach()).sigmoid()
        size = 1 - forecast.detach() * shrink.sigmoid()
        return Blend(torch.stack([share, 1 - share], 1) * size.unsqueeze(1), forecast)


def trained_judge() -> Judge:
    return shipped("judge", Judge)


class _Committee(nn.Module):
    """Perceptrons that learn apart and answer together, since each alone strays on unseen links."""

    def __init__(self, signs: int, generator: torch.Generator) -> None:
        super().__init__()
        self.first = weights(generator, _MEMBERS, signs, _WIDTH, fan=signs)
        self.second = weights(generator, _MEMBERS, _WIDTH, _WIDTH, fan=_WIDTH)
        self.biases = nn.Parameter(torch.zeros(2, _MEMBERS, 1, _WIDTH))
        self.last = nn.Parameter(torch.zeros(_MEMBERS, _WIDTH, 3))

    def forward(self, signs: Tensor) -> Tensor:
        """Return three bounded outputs (n, 3). In training, each member answers its own rows."""
        first, second, biases, last = (weight.to(signs) for weight in self.parameters())
        seen = signs.unflatten(0, (_MEMBERS, -1)) if self.training else signs
        answers = (silu(seen @ first + biases[0]) @ second + biases[1]).tanh() @ last
        return answers.flatten(0, 1) if self.training else answers.mean(0)


def _logit(forecast: Tensor) -> Tensor:
    return forecast.clamp(torch.finfo(forecast.dtype).tiny ** 0.5, 0.999).logit()
