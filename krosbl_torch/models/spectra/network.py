"""A stack of spectrum layers: a classical algorithm, or its trained form."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require, require_count
from krosbl_torch.core.modes import full_precision
from krosbl_torch.models.spectra import links as two_links
from krosbl_torch.models.spectra.layer import Forecaster, SpectrumController, SpectrumLayer
from krosbl_torch.models.spectra.links import SpectrumLink, SpectrumState
from krosbl_torch.models.spectra.view import SpectrumView

LAYERS = 10
_ONE, _FEW, _ALL = (1, 1, 1), (2, 2, 1), (4, 4, 2)


class Fit(NamedTuple):
    channel: Tensor  # (..., M, B, L), at the view's scale
    forecast: Tensor  # (...): of its NMSE, from 0 to 1
    links: SpectrumState
    signs: Tensor  # (..., FEATURES): what tells of its error


class SpectrumNetwork(nn.Module):
    """Layers that learn the angular power spectra of the user's link and the station's in turn.

    Args:
        layers: the number of iterations. The first ones listen to fewer of the other link's beams.
        learnable: learn the damping of each direction, the noise to assume, and the forecast.
    """

    def __init__(self, layers: int = LAYERS, learnable: bool = False) -> None:
        super().__init__()
        require_count("layers", layers)
        require(isinstance(learnable, bool), f"learnable must be true or false, not {learnable!r}")
        generator = torch.Generator().manual_seed(0)
        controllers = (
            nn.ModuleList(SpectrumController(generator) for _ in range(2)) if learnable else None
        )
        listens = [(_ONE,), (_ONE, _FEW), (_FEW, _FEW), (_FEW, _FEW), (_FEW, _ALL)]
        listens += [(_ALL, _ALL)] * layers
        self.layers = nn.ModuleList(SpectrumLayer(each, controllers) for each in listens[:layers])
        self.forecaster = Forecaster(generator) if learnable else None

    @full_precision
    def forward(self, view: SpectrumView, station: SpectrumLink | None = None) -> Fit:
        """Return the fit after the last layer. `estimate_channel(…, method=network)` makes the
        view from pilots, and passes gradients."""
        before = last = None
        for links in self.iterates(view, station):
            before, last = last, links
        assert last is not None
        return self.fit(view, last, before or last)

    def iterates(
        self, view: SpectrumView, station: SpectrumLink | None = None
    ) -> Iterator[SpectrumState]:
        """Yield the links after each layer. A `station` that is given stays as it is."""
        links = two_links.start(view)
        links = links if station is None else links._replace(station=station)
        for layer in self.layers:
            yield (links := layer(view, links, station is None))

    def fit(self, view: SpectrumView, links: SpectrumState, before: SpectrumState) -> Fit:
        """Return the channel of two links and its forecast. `before` is a layer earlier."""
        (user, of_user), (station, of_station) = (
            end.at_antennas(link.mean, link.variance)
            for end, link in zip(view.ends, (links.user, links.station), strict=True)
        )
        logit = (of_user + of_station + of_user * of_station + 1e-12).log()
        signs = _signs(view, links, before, of_user, of_station)
        logit = logit if self.forecaster is None else self.forecaster(logit, signs)
        # Under a wrong model, the channel errs by at least what it leaves of the pilots.
        left = links.residual_var * two_links.dof_share(links.user, links.station)
        forecast = logit.sigmoid().maximum((left - 2 * view.noise_var).clamp_max(1))
        return Fit(user.unsqueeze(4) * station.unsqueeze(3), forecast, links, signs)


def _signs(
    view: SpectrumView, links: SpectrumState, before: SpectrumState, *errors: Tensor
) -> Tensor:
    """Return what tells of a fit's error, in logarithms of about unit size: (..., FEATURES)."""
    users, band, E_ms, E_bs, K_I = view.y.shape[1:]
    total, L = errors[0] + errors[1] + 1e-12, view.settings.shape[-1]

    def change(new: SpectrumLink, old: SpectrumLink) -> Tensor:
        power = kron.abs2(new.mean).sum((2, 3, 4)) + 1e-12
        return kron.abs2(new.mean - old.mean).sum((2, 3, 4)) / power

    moved = change(links.user, before.user) + change(links.station, before.station)
    ratios = [
        (30 * total).sqrt(),
        2 * errors[0] / total,
        2 * errors[1] / total,
        moved.unsqueeze(2) / total * 10,
        (links.residual_var / total).sqrt(),
        (links.residual_var / two_links.noise_var(view, links)).square(),
        links.user.load * E_ms * E_bs,
        links.station.load * E_ms * E_bs,
        *map(total.new_tensor, (K_I / 16, 4 * K_I / L, E_ms / 2, E_bs / 4, users, band)),
    ]
    return ((torch.stack(torch.broadcast_tensors(*ratios), -1) + 1e-4).log() / 2).clamp(-4, 4)
