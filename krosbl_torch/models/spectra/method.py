"""The spectrum layers as a method: from `Measurement` to a `ChannelEstimate`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.modes import full_precision
from krosbl_torch.models.checkpoints import shipped
from krosbl_torch.models.paths.band import Band
from krosbl_torch.models.spectra import links as two_links
from krosbl_torch.models.spectra.links import SpectrumLink
from krosbl_torch.models.spectra.network import Fit, SpectrumNetwork
from krosbl_torch.models.spectra.posterior import Grid
from krosbl_torch.models.spectra.view import STATION, SpectrumView, view_of
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Stage

_EARLIER = 0.1  # the weight in the loss of each earlier stage, beside the last one's


class KnownLink(NamedTuple):
    """A station's link, scaled so that its strongest beam has unit mean power."""

    matrix: Tensor  # (B, L)
    variance: float  # of the error in each entry


@dataclass(frozen=True)
class SpectrumLayers:
    """An estimator made of a `SpectrumNetwork`."""

    network: SpectrumNetwork

    def __call__(self, pilots: Measurement) -> ChannelEstimate:
        return self.with_signs(pilots)[0]

    @full_precision
    def with_signs(
        self, pilots: Measurement, station: KnownLink | None = None
    ) -> tuple[ChannelEstimate, Tensor]:
        """Return the estimate, and the signs (n, FEATURES) of its error."""
        heard = None if station is None else station.matrix.to(pilots.Y)
        heard = heard if heard is None or pilots.combiner is None else pilots.combiner @ heard
        view, link = view_of(pilots, heard), None
        if station is not None and heard is not None:
            mean = view.ends[STATION].beams @ heard
            variance = mean.real.new_full(mean.shape[:4], station.variance)
            link = two_links.start(view).station._replace(mean=mean, variance=variance)
        fit = self.network(view, link)
        return estimate_of(pilots, view, fit), fit.signs.flatten(0, 2)

    def station(self, pilots: Measurement) -> tuple[KnownLink, Tensor]:
        """Return the link that one group shares at one frequency, and its users' forecasts (n,)."""
        view = view_of(pilots)
        fit = self.network(view)
        mean, variance, *_ = fit.links.station
        size = kron.abs2(mean[..., 0, :]).mean() + torch.finfo(variance.dtype).tiny
        matrix = view.ends[STATION].at_antennas(mean, variance)[0][0, 0, 0] / size.sqrt()
        return KnownLink(matrix, float(variance.mean() / size)), fit.forecast.flatten()

    def at_depths(self, pilots: Measurement, depths: Sequence[int]) -> Iterator[Tensor]:
        """Yield the cascaded channel (n, [F,] M·B, L) after each of these layer counts."""
        return (estimate.cascaded for estimate in self.estimates(pilots, depths))

    def cascaded(self, pilots: Measurement) -> Tensor:
        """Return only the last layer's cascaded channel."""
        return next(self.at_depths(pilots, [len(self.network.layers)]))

    def stages(self, pilots: Measurement) -> Iterator[Stage]:
        """Yield what training scores: the last layer with its forecast, and two before it."""
        last = len(self.network.layers)
        depths = sorted({(2 * last + 4) // 5, (7 * last + 9) // 10, last})
        *earlier, final = self.estimates(pilots, depths)
        yield from (Stage(estimate.cascaded, _EARLIER) for estimate in earlier)
        yield Stage(final.cascaded, 1.0, final.predicted_nmse)

    def estimates(self, pilots: Measurement, depths: Sequence[int]) -> Iterator[ChannelEstimate]:
        """Yield the estimate after each of these layer counts. A direct path must be announced."""
        pilots = pilots.without_direct() if pilots.direct else pilots
        view, before = view_of(pilots), None
        for depth, links in enumerate(self.network.iterates(view), 1):
            if depth in depths:
                fit = self.network.fit(view, links, before or links)
                yield estimate_of(pilots, view, fit)
            before = links


def trained_spectra() -> SpectrumNetwork:
    return shipped("unfolded-spectra", SpectrumNetwork)


def no_spectra(pilots: Measurement) -> tuple[Tensor, Tensor]:
    """Return zeros in the place of an estimate's `spectra`."""
    shape = Grid.of(pilots.arrays.irs.shape).shape
    zeros = pilots.Y.real.new_zeros(len(pilots), *shape).squeeze(1)
    return zeros, zeros


def estimate_of(pilots: Measurement, view: SpectrumView, fit: Fit) -> ChannelEstimate:
    """Return a fit in the caller's units."""

    def spectrum(link: SpectrumLink) -> Tensor:
        sizes = link.gamma.new_tensor(two_links.groups(link.mean.shape[3]))
        total = (link.gamma.detach() * sizes[:, None, None]).sum((2, 3))
        total = total / total.sum((2, 3), keepdim=True)
        each = total.expand(-1, pilots.users, -1, -1).flatten(0, 1)
        return each if view.grid.rows > 1 else each.squeeze(1)

    gain = view.gain.to(fit.forecast)
    measured = (two_links.noise_var(view, fit.links) * view.power).flatten()
    return ChannelEstimate(
        cascaded=(fit.channel * gain[..., None, None, None]).reshape(-1, *pilots.channel_shape),
        noise_var=measured if pilots.noise_var is None else pilots.noise_var,
        predicted_nmse=fit.forecast.where(view.gain > 0, 1).flatten(),
        spectra=(spectrum(fit.links.user), spectrum(fit.links.station)),
        _band=Band.of(pilots),
    )
