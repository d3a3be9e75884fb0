"""The statistics of a link and of its fits that the referee reads. Nothing is decided here.

Pilots are (n, K, E) in this file, with all E numbers that one setting measures in the last axis.
Their "varying" part is what remains without their mean over the settings, in which a direct path
lies. Under a schedule, the "mean" is the part that a direct path could give. The trained referee
depends on the order of the statistics.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.devices import constant
from krosbl_torch.models import referee
from krosbl_torch.models.referee import Inputs, Kind
from krosbl_torch.models.spectra.grids import grid_excess
from krosbl_torch.physics import projections
from krosbl_torch.physics.aliasing import aliasing
from krosbl_torch.physics.combiners import signal_gain
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import is_identified, noise_bound
from krosbl_torch.physics.projections import by_setting, effective_rank
from krosbl_torch.result import ChannelEstimate

# The referee is told that a known station's link is known as well as so many users would know it.
AS_IF_USERS = 16
_LEAST = 1e-30  # The least share of the pilots' energy, which keeps every logarithm finite.
_COMBINATIONS = 64  # So many combinations of the settings stand for all in `_novelty`.


class Fit(NamedTuple):
    """One candidate's estimate, under one reading, of the m links of a batch that it `ran` on."""

    name: str
    kind: Kind
    direct: bool
    ran: Tensor  # (n,)
    rows: Tensor  # (m,): the indices at which `ran` holds
    estimate: ChannelEstimate  # of the m links
    channel: Tensor  # (m, F, M·B, any): the values in which its error is measured
    predicted: Tensor  # (m, K, E): the varying part of the pilots that it predicts, at unit scale
    features: Tensor  # (n, FIT_FEATURES). This and the later fields are 0 where it did not run
    model_features: Tensor  # (n, MODEL_FEATURES)
    forecast: Tensor  # (n,): its own, or 1 if it makes none
    residual: Tensor  # (n,): the energy of the residual's varying part, over that of the pilots'
    energy: Tensor  # (n,): its channel's, at unit scale
    distances: Tensor  # (n, earlier fits, 2): squared, between the channels and between `predicted`

    @property
    def places(self) -> Tensor:
        """Each link's row (n,) in the estimate. Where the fit was not made, it is another
        link's."""
        return (self.ran.cumsum(0) - 1).clamp_min(0)

    def estimate_of(self, links: Tensor | slice) -> ChannelEstimate:
        """Return the estimate of some links on which the fit was made."""
        if len(self.rows) == len(self.ran) and isinstance(links, slice):
            return self.estimate
        return trees.take(self.estimate, self.places[links])


class Fits:
    """The fits that have been made of a batch of pilots, in the form that the referee reads.

    users: the size of a group to tell the referee, in place of `pilots.users`.
    """

    def __init__(self, pilots: Measurement, users: int | None = None) -> None:
        self.pilots = pilots
        self.made: list[Fit] = []
        plain = replace(pilots, times=None).without_direct() if pilots.can_remove_direct else pilots
        self._direct_basis = None if plain.schedule is None else plain.schedule.removed
        # The varying part has so many independent numbers (n,), and so many for each of the mean's.
        self._samples = plain.samples.double()
        of_mean = pilots.Y.shape[1:].numel() - self._samples
        self._per_mean = self._samples / of_mean.where(of_mean > 0, math.inf)
        received, norm = kron.normalised(by_setting(pilots.Y), 2)
        self._mean, varying = self._split(received, slice(None))
        self._varying, size = kron.normalised(varying, 2)
        size = size.clamp_min(torch.finfo(varying.dtype).eps)
        self._mean = self._mean / size.view(-1, 1, 1).to(varying.real)
        self._beams = [
            kron.leading_left_vector(rows.mH).unsqueeze(1) for rows in self._arranged(self._varying)
        ]

        # At unit scale, the varying pilots have unit energy, and so has a channel that gives them.
        self._pilot_unit = (norm + (norm == 0)) * size
        (L, M, _), sent = (array.size for array in pilots.arrays), (pilots.Theta, pilots.all_pilots)
        of_settings, of_pilots = (kron.normalised(each, 2)[1] for each in sent)
        self._channel_scale = of_settings * of_pilots / math.sqrt(L * M) / self._pilot_unit

        self.noise_bound = noise_bound(plain)  # (n,), in the caller's units
        self._channel_scale = self._channel_scale * signal_gain(plain, self.noise_bound).sqrt()
        self.aliasing = 1 - (1 - aliasing(pilots)).prod(1)  # (n,): the NMSE that it must cause
        users = users or (pilots.users if pilots.station is None else AS_IF_USERS)
        self._link = self._link_features(is_identified(plain), users)
        self._surface = torch.cat([_surface_features(pilots), _radio_features(pilots)], 1)

    def add(
        self, name: str, kind: Kind, direct: bool, ran: Tensor, estimate: ChannelEstimate
    ) -> None:
        """Describe an estimate of the links that `ran` (n,) marks, and compare it with the rest."""
        indices = ran.nonzero().flatten()
        rows = slice(None) if len(indices) == len(ran) else indices
        fitted = by_setting(self.pilots[rows].fitted(replace(estimate, direct=None)))
        fitted = fitted / self._pilot_unit[rows].view(-1, 1, 1).to(fitted.real)
        mean, predicted = self._split(fitted, rows)
        channel = self.pilots[rows].compared(estimate)
        element_energies = kron.abs2(self._scaled(estimate.cascaded, rows)).sum((1, 2)).double()
        if self.pilots.group > 1:  # the elements share the energy under unseen settings
            energy = self.channel_energy(channel, rows) / element_energies.sum(1).clamp_min(_LEAST)
            element_energies = element_energies * energy.unsqueeze(1)
        residual = self._varying[rows] - predicted
        forecast = estimate.predicted_nmse
        forecast = torch.ones_like(element_energies[:, 0]) if forecast is None else forecast
        features = self._fit_features(
            rows, estimate, forecast.double(), predicted, residual, mean, element_energies
        )
        own = features[:, :0] if estimate._features is None else estimate._features
        statistics = (
            features,
            referee.padded(own),
            forecast,
            kron.energy(residual),
            element_energies.sum(1),
            self._distances(rows, channel, predicted),
        )
        whole = (for_all_links(indices, len(ran), each.double()) for each in statistics)
        self.made.append(
            Fit(name, kind, direct, ran, indices, estimate, channel, predicted, *whole)
        )

    @property
    def has_fit(self) -> Tensor:
        """Where (n,) any fit has been made."""
        none = torch.zeros_like(self.noise_bound, dtype=torch.bool)
        return torch.stack([none, *(fit.ran for fit in self.made)]).any(0)

    def inputs(self) -> Inputs:
        """Return all that the referee is told."""
        n, C = len(self.pilots), len(self.made)

        def of_each(field: str, *shape: int) -> Tensor:
            columns = [getattr(fit, field) for fit in self.made]
            return torch.stack(columns, 1) if C else self._link.new_zeros(n, 0, *shape)

        def logarithm(values: Tensor) -> Tensor:
            return values.nan_to_num(math.inf).clamp(_LEAST, 1 / _LEAST).log().float()

        def the_same(field: str, dtype: torch.dtype) -> Tensor:
            values = [
                self._link.new_full((n,), getattr(fit, field), dtype=dtype) for fit in self.made
            ]
            return torch.stack(values, 1) if C else self._link.new_zeros(n, 0, dtype=dtype)

        distances = self.noise_bound.new_zeros(n, C, C, 2)
        for index, fit in enumerate(self.made):
            distances[:, index, :index] = distances[:, :index, index] = fit.distances
        return Inputs(
            link=self._link,
            surface=self._surface,
            fit=of_each("features", referee.FIT_FEATURES).float(),
            model=of_each("model_features", referee.MODEL_FEATURES).float(),
            kind=the_same("kind", torch.long),
            direct=the_same("direct", torch.bool),
            present=of_each("ran").bool(),
            log_forecast=logarithm(of_each("forecast")),
            log_residual=logarithm(of_each("residual")),
            log_energy=logarithm(of_each("energy")),
            log_distance=logarithm(distances[..., 0]),
            log_pilot_distance=logarithm(distances[..., 1]),
        )

    def channel_energy(self, channel: Tensor, rows: Tensor | slice) -> Tensor:
        """Return the energy (m,) at unit scale of channels (m, F, M·B, any) of these links."""
        return kron.energy(self._scaled(channel, rows)).double()

    def _split(self, pilots: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """Return the mean and the varying part of these links' pilots, (m, K, E) each. Where no
        direct path can be removed, everything varies."""
        if (basis := self._direct_basis) is None:
            has_mean = self.pilots.can_remove_direct
            mean = (pilots.mean(1, keepdim=True) * has_mean).expand_as(pilots)
        else:
            basis = (basis if len(basis) == 1 else basis[rows]).to(pilots)
            F, _, R, K_P = self.pilots.Y.shape[1:]
            y = pilots.unflatten(2, (F, R, K_P)).transpose(1, 2).mT
            mean = by_setting((y.flatten(2) @ basis.conj() @ basis.mT).view(y.shape).mT)
        return mean, pilots - mean

    def _scaled(self, cascaded: Tensor, rows: Tensor | slice) -> Tensor:
        return cascaded * self._channel_scale[rows].view(-1, 1, 1, 1).to(cascaded.real)

    def _distances(self, rows: Tensor | slice, channel: Tensor, predicted: Tensor) -> Tensor:
        """Return the squared distances (m, earlier fits, 2) of a new fit from the earlier ones."""
        distances = self.noise_bound.new_zeros(len(channel), len(self.made), 2)
        for index, other in enumerate(self.made):
            # Where the other fit was not made, one of its neighbours stands in and is then masked.
            places = rows if len(other.rows) == len(other.ran) else other.places[rows]
            apart = self.channel_energy(channel - other.channel[places], rows)
            pilots_apart = kron.energy(predicted - other.predicted[places]).double()
            both = torch.stack([apart, pilots_apart], 1)
            distances[:, index] = both.where(other.ran[rows].unsqueeze(1), 0)
        return distances

    def _link_features(self, noise_is_identified: bool, users: int) -> Tensor:
        """Describe the link's sizes, its settings and its pilots: (n, LINK_FEATURES)."""
        pilots, varying = self.pilots, kron.widen(self._varying)
        (_, F, K, R, K_P), (L, M, B) = pilots.Y.shape, (array.size for array in pilots.arrays)
        E, inputs = varying.shape[2], min(M, K_P)
        Theta = pilots.sketch
        basis, strengths = projections.observed_combinations(Theta)
        rank = (strengths > 0).sum(1).double()
        inverse_strengths = kron.divide((strengths > 0).double(), strengths).sum(1)

        # A direct path is constant. Only its part outside the settings' span is surely no channel.
        constant = torch.ones_like(basis[..., :1]) / math.sqrt(K)
        outside = constant - basis @ (basis.mH @ constant)
        outside_share = kron.energy(outside) * (kron.energy(outside) > projections.ABSENT)
        outside = kron.unit(outside.mT).mT * (outside_share > 0).view(-1, 1, 1)
        # The spare settings span what neither a channel nor a direct path can give: only noise.
        spare = (K - rank - (outside_share > 0).double()).clamp_min(0) * (pilots.schedule is None)
        left = varying - basis @ (basis.mH @ varying) - outside @ (outside.mH @ varying)
        spare_noise = kron.divide(K * kron.energy(left), spare).where(spare > 0, 1)

        # The power in the mean over the settings, over that in each of their other combinations.
        sent = kron.normalised(kron.widen(Theta).mT, 2)[0]
        by_element = kron.abs2(sent).unflatten(2, (L, -1)).sum(3)
        sent_share = K * kron.energy(sent.mean(1))
        sent_mean = kron.divide((K - 1) * sent_share, 1 - sent_share)
        received_mean = self._per_mean * kron.energy(self._mean).double()
        of_settings, of_station, of_user = map(effective_rank, self._arranged(varying))
        # Each ratio is scaled, and raised to a power, so that its logarithm has about unit size.
        ratios = [
            # The sizes of the link.
            K / 16,
            (K / L) ** 2,
            L / 32,
            E / 8,
            min(R, inputs) ** 2,
            (R * inputs / (B * M)) ** 4,  # the share of the antenna pairs that is observed
            F,
            users,
            # The settings.
            (rank / L) ** 4,
            1 + spare * E,
            1 + spare,
            inverse_strengths / rank.clamp_min(1) ** 2,  # how much least squares amplifies noise
            outside_share + 1e-3,
            K * L * by_element.square().sum((1, 2)),  # large if few elements are on at a time
            # The signs of a direct path.
            sent_mean + 1e-2,
            received_mean + 1e-2,
            kron.divide(received_mean, sent_mean.clamp_min(1)) + 1e-2,
            _novelty(kron.widen(self._mean) + varying) ** 2,
            # Two measures of the noise's share of the pilots.
            (100 * self._relative(self.noise_bound, slice(None))).sqrt(),
            (100 * spare_noise).sqrt(),
            # The ranks of the pilots, which are low on links of few paths.
            of_settings**2 / 4,
            (of_settings / min(K, E)) ** 2,
            (of_station / R) ** 2,
            (of_user / K_P) ** 2,
            100 * self.aliasing + 1e-2,
        ]
        flags = [
            pilots.noise_var is not None,
            noise_is_identified,
            pilots.options.direct is None,
            pilots.times is not None,
            len(pilots.arrays.irs.shape) > 1,
        ]
        return _stacked(ratios, flags, received_mean).float()

    def _fit_features(
        self,
        rows: Tensor | slice,
        estimate: ChannelEstimate,
        forecast: Tensor,
        predicted: Tensor,
        residual: Tensor,
        mean: Tensor,
        element_energies: Tensor,
    ) -> Tensor:
        """Describe a fit by its forecast (m,), the varying pilots that it predicts, their residual,
        the predicted mean (m, K, E), and each element's energy (m, L): (m, FIT_FEATURES)."""
        K, E = residual.shape[1:]
        left, fitted = (kron.energy(each).double() for each in (residual, predicted))
        left_in_mean = self._per_mean[rows] * kron.energy(self._mean[rows] - mean).double()
        bound = self._relative(self.noise_bound[rows], rows)
        noise = bound if estimate.noise_var is None else self._relative(estimate.noise_var, rows)
        energy, L = element_energies.sum(1), element_energies.shape[1]
        load = torch.zeros_like(left) if estimate._load is None else estimate._load.double()
        of_group = self.pilots.grouped(forecast.clamp_min(_LEAST).log()).mean(1).exp()
        ratios = [
            # What the fit reports, and how its group does.
            (100 * forecast).sqrt(),
            kron.divide(of_group.repeat_interleave(self.pilots.users), forecast),
            # The residual, beside the noise and the forecast.
            (100 * left).sqrt(),
            (100 * noise).sqrt(),
            kron.divide(left, bound) ** 2,
            kron.divide(left, noise) ** 2,
            kron.divide(left, forecast).sqrt(),
            # The residual's mean over the settings, which holds any direct path.
            kron.divide(left_in_mean, left) + 1e-2,
            kron.divide(left_in_mean, left.maximum(noise) + forecast) + 1e-2,
            # The size of the fit. Its channel is large beside its pilots if noise was amplified.
            fitted**2,
            kron.divide(energy, fitted) ** 2,
            kron.divide(L * element_energies.square().sum(1), energy**2) ** 2,  # kurtosis
            30 * load + 1e-2,  # the unknowns for each measured number
        ]
        # The residual's excess over the noise, in standard deviations of the noise's energy.
        excesses = [(kron.divide(left, bound) - 1) * math.sqrt(K * E)]
        # Noise is white, but signal that the fit has missed lies mostly in the pilots' beams.
        for matrices, beams in zip(
            self._arranged(residual), self._beams_of(predicted, rows), strict=True
        ):
            count, size = matrices.shape[1] * max(K - 1, 1) / K, matrices.shape[2]
            in_beam = kron.energy((matrices * beams).sum(2)).double()
            missed = (in_beam - (left - in_beam) / max(size - 1, 1)) * (size > 1)
            white_rank = count * size / (count + size)
            excesses += [
                kron.divide(missed, left) * size * math.sqrt(count),
                kron.divide(missed, forecast),
                (white_rank / effective_rank(matrices).clamp_min(1) - 1) * (count + size) / 2,
            ]
        others: list[Any] = [excess.clamp(-1e3, 1e3).asinh() / 2 for excess in excesses]
        others.append(False if estimate._robust is None else estimate._robust)
        others.append(estimate.predicted_nmse is None)
        return _stacked(ratios, others, left)

    def _beams_of(self, predicted: Tensor, rows: Tensor | slice) -> list[Tensor]:
        """Return the strongest beam (m, 1 or rows, columns) for each matrix of `_arranged`.

        Under a schedule each row has its own beam: the direction of a fit's `predicted` pilots.
        """
        if self.pilots.schedule is None:
            return [beam[rows] for beam in self._beams]
        return [kron.unit(matrices).conj() for matrices in self._arranged(predicted)]

    def _arranged(self, pilots: Tensor) -> list[Tensor]:
        """Arrange pilots (m, K, E) as three matrices (m, rows, columns). The columns are all that a
        setting measures, the station's outputs, and the user's pilots."""
        by_antenna = pilots.reshape(len(pilots), -1, *self.pilots.Y.shape[3:])
        return [pilots, by_antenna.mT.flatten(1, 2), by_antenna.flatten(1, 2)]

    def _relative(self, noise_var: Tensor, rows: Tensor | slice) -> Tensor:
        """Return the energy (m,) at unit scale of noise with this variance (m,)."""
        return noise_var.double() * self._samples[rows] / self._pilot_unit[rows].square()


def _surface_features(pilots: Measurement) -> Tensor:
    """Describe how a surface differs from an ordinary one: (n, SURFACE_FEATURES)."""
    surface, G = pilots.arrays.irs, pilots.group
    off_diagonal: Any = 0
    if G > 1:
        diagonals = pilots.Theta.unflatten(1, (-1, G, G)).diagonal(0, 2, 3)
        parts = (kron.norm(each.flatten(1))[:, 0] for each in (diagonals, pilots.Theta))
        off_diagonal = (1 - kron.divide(*parts).square()).clamp_min(0).sqrt()
    log_station_rank: Any = 0
    if (station := pilots.unit_station()) is not None:
        log_station_rank = effective_rank(station[:, station.shape[1] // 2]).log().clamp(0, 3)
    # Positions that fill a lattice are an ordinary surface, however the caller gave them.
    has_positions = not all(
        all(panel.is_periodic) and math.prod(panel.shape) == panel.size for panel in surface.panels
    )
    columns: list[Any] = [
        G > 1,
        min(math.log2(G), 8) / 4,
        off_diagonal,
        has_positions,
        has_positions * min(math.log(grid_excess(surface)), 4) / 2,
        min(math.log2(len(surface.panels)), 2),
        station is not None,
        log_station_rank,
    ]
    zeros = pilots.Y.real.new_zeros(len(pilots))
    return torch.stack([zeros + column for column in columns], 1).float()


def _radio_features(pilots: Measurement) -> Tensor:
    """Describe a radio that has a schedule, or that observes at most half of an end's antennas:
    (n, RADIO_FEATURES). For any other radio, all are zero."""
    (K, R, K_P), (L, M, B) = pilots.Y.shape[2:], (array.size for array in pilots.arrays)
    is_scheduled = pilots.schedule is not None
    few_chains, few_pilots = (not is_scheduled and 2 * a <= b for a, b in ((R, B), (K_P, M)))
    columns = [
        is_scheduled,
        is_scheduled * min(max(math.log2(K * R * K_P / L), -3), 3) / 2,
        is_scheduled * min(math.log2(max(B * M / (R * K_P), 1)), 6) / 4,
        few_chains * min(math.log2(B / R), 3) / 2,
        few_chains * 2 / max(R, 2),
        few_pilots * 2 / max(K_P, 2),
    ]
    return constant(columns, pilots.Y, torch.float32).expand(len(pilots), -1)


def for_all_links(rows: Tensor, count: int, values: Tensor) -> Tensor:
    """Spread values (m, …) of the links with the indices `rows` (m,) to (count, …), with zeros
    between."""
    return values.new_zeros(count, *values.shape[1:]).index_copy(0, rows, values)


def _stacked(ratios: Sequence[Any], others: Sequence[Any], like: Tensor) -> Tensor:
    """Stack the logarithms of the ratios, and then the others: numbers, or (n,) like `like`."""

    def stack(columns: Sequence[Any]) -> Tensor:
        return torch.stack([torch.zeros_like(like) + column for column in columns], 1)

    # A fit so wild that its energy overflows gives ratios of infinities.
    return torch.cat([(stack(ratios).log() / 2).clamp(-4, 4), stack(others)], 1).nan_to_num(4)


def _novelty(pilots: Tensor) -> Tensor:
    """Return how far (n,) the pilots' mean lies outside the span of their other combinations, as
    a path from another direction does. It is about 1 for a mean that is like the others."""
    step = math.ceil(pilots.shape[1] / _COMBINATIONS)
    mixed = torch.fft.fft(kron.normalised(pilots, 2)[0], dim=1, norm="ortho")[:, ::step]
    values, vectors = torch.linalg.eigh(mixed @ mixed.mH)
    values = values.clamp_min(0)
    floor = values[:, values.shape[1] // 2, None] + 1e-12
    unexplained = 1 / (kron.abs2(vectors) / (values + floor).unsqueeze(1)).sum(2)
    others = unexplained[:, 1:].sum(1) / max(unexplained.shape[1] - 1, 1)
    return kron.divide(unexplained[:, 0], others)
