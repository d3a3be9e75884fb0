"""The input features of the referee, the network that weighs the fits of `auto`.

Some features describe an observation, and some describe one fit of it. Most are logarithms of
ratios, so they do not depend on the units of the data. The referee was trained on exactly these
features in this order. Their scales, offsets, powers and limits have no physical meaning. They only
bring each feature to about unit size, and changing one means training the referee again. Names
such as FIT_FEATURES are the numbers of features, which `models/referee.py` sets.

Axes: n observations, m of them on which a fit was made, C fits, F subcarriers, K settings, L
elements, M antennas at the user, B at the base station, R receive outputs and K_P pilot symbols.

Y is reshaped to (n, K, E) here, where E = F·R·K_P is the number of values measured per setting. It
is split into its "mean" over the settings, which contains any direct path, and the "varying" part
that remains. If X or the combiner changes with the setting (a schedule), the "mean" is the
projection of Y onto all that a direct path could produce. "At unit scale" means scaled so that the
varying part of Y has unit energy. A channel at unit scale has about unit energy if it produces a Y
of the measured size.

The effective rank of a matrix is (Σλ)² / Σλ², where λ are its squared singular values.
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

# A known H_bs is reported to the referee as one that this many users share, since sharing also
# makes H_bs accurate. The number only has to stand for a large group.
AS_IF_USERS = 16
# Energies are limited to the range from this value to its inverse, so their logarithms are finite.
_TINY = 1e-30
# `_mean_novelty` uses at most this many DFT bins, which bounds the cost of its eigendecomposition.
_MOST_DFT_BINS = 64


class Fit(NamedTuple):
    """One candidate's estimate of m of the n observations, with the statistics that describe it."""

    name: str
    kind: Kind  # the method or stage, as the referee knows it
    direct: bool  # whether the direct path was projected out before the fit
    ran: Tensor  # (n,): the mask of the m observations
    rows: Tensor  # (m,): the indices at which `ran` is true
    estimate: ChannelEstimate  # with the batch axis m
    # (m, F, M·B, any): the channel on which the NMSE is measured. It is the cascaded channel, or
    # for non-diagonal settings H_bs·Θ·H_ms under several settings Θ that were not sent.
    channel: Tensor
    predicted: Tensor  # (m, K, E): the varying part of the fitted Y, at unit scale
    # The remaining fields are zero for the observations on which the fit was not made.
    features: Tensor  # (n, FIT_FEATURES): the statistics that every fit has
    model_features: Tensor  # (n, MODEL_FEATURES): the method's own statistics, padded with zeros
    forecast: Tensor  # (n,): the method's own predicted NMSE, or 1 if it predicts none
    residual: Tensor  # (n,): the energy of the residual's varying part, at unit scale
    energy: Tensor  # (n,): the energy of the channel, at unit scale
    # (n, earlier fits, 2): the squared distance from each earlier fit, in `channel` and `predicted`
    distances: Tensor

    @property
    def covers_batch(self) -> bool:
        """Whether the fit was made on all n observations."""
        return len(self.rows) == len(self.ran)

    @property
    def estimate_rows(self) -> Tensor:
        """The row (n,) of each observation in `estimate`. It is arbitrary where `ran` is false."""
        return (self.ran.cumsum(0) - 1).clamp_min(0)

    def estimate_of(self, observations: Tensor | slice) -> ChannelEstimate:
        """Return the estimate of these of the n observations, all of which this fit must cover.

        They are given as a mask (n,), as indices, or as `slice(None)` for all.
        """
        if self.covers_batch and isinstance(observations, slice):
            return self.estimate
        return trees.take(self.estimate, self.estimate_rows[observations])


class Fits:
    """The list of fits that have been made of one batch, from which the referee's inputs are built.

    Args:
        users: the number of users sharing H_bs to report to the referee, in place of
            `measurement.users`.
    """

    def __init__(self, measurement: Measurement, users: int | None = None) -> None:
        self.measurement = measurement
        self.made: list[Fit] = []
        plain = measurement  # the measurement without a direct path, where it can be removed
        if measurement.can_remove_direct:
            # With `times`, the projection would also be stored as a large matrix, which only a fit
            # of a moving user needs.
            plain = replace(measurement, times=None).without_direct()
        # Under a schedule, the orthonormal columns of this matrix (n or 1, K·K_P·R, any) span the Y
        # that a direct path can give on one subcarrier.
        self._direct_basis = None if plain.schedule is None else plain.schedule.removed

        # The degrees of freedom (n,) of the varying part, and their ratio to those of the mean.
        # Noise in the mean, times that ratio, has the same energy as noise in the varying part.
        self._varying_dof = plain.samples.double()  # the entries of Y with independent noise
        mean_dof = measurement.Y.shape[1:].numel() - self._varying_dof
        self._dof_ratio = self._varying_dof / mean_dof.where(mean_dof > 0, math.inf)

        # Split Y, and bring both parts to unit scale.
        received, norm = kron.normalised(by_setting(measurement.Y), 2)
        mean, varying = self._split(received, slice(None))
        self._varying, varying_norm = kron.normalised(varying, 2)
        varying_norm = varying_norm.clamp_min(torch.finfo(varying.dtype).eps)
        self._mean = mean / varying_norm.view(-1, 1, 1).to(varying.real)
        # Each unfolding of Y has a strongest eigenbeam, which is its leading right singular vector.
        self._beams = [
            kron.leading_left_vector(matrix.mH).unsqueeze(1)
            for matrix in self._unfoldings(self._varying)
        ]

        # Dividing Y by `_Y_scale` brings it to unit scale. Multiplying a channel by
        # `_channel_scale` gives it about unit energy, if it produces a Y of this size.
        self._Y_scale = (norm + (norm == 0)) * varying_norm
        L, M, _ = (array.size for array in measurement.arrays)
        _, Theta_norm = kron.normalised(measurement.Theta, 2)
        # `all_pilots` is X, or all settings' X side by side under a schedule.
        _, X_norm = kron.normalised(measurement.all_pilots, 2)
        self._channel_scale = Theta_norm * X_norm / math.sqrt(L * M) / self._Y_scale
        self.noise_bound = noise_bound(plain)  # (n,): an upper bound on the noise variance
        # `signal_gain` is the power gain of a whitening combiner for the signal, and else 1.
        self._channel_scale = self._channel_scale * signal_gain(plain, self.noise_bound).sqrt()

        # The NMSE (n,) from directions that Theta, X or the combiner cannot distinguish.
        # `aliasing` gives one such NMSE for each of the three arrays, taken as independent errors.
        self.aliasing = 1 - (1 - aliasing(measurement)).prod(1)
        users = users or (measurement.users if measurement.station is None else AS_IF_USERS)
        # The noise is "identified" if `noise_bound` is the variance itself, and not only a bound.
        self._observation_features = self._describe_observations(is_identified(plain), users)
        self._surface = torch.cat([_surface_features(measurement), _radio_features(measurement)], 1)

    def add(
        self, name: str, kind: Kind, direct: bool, ran: Tensor, estimate: ChannelEstimate
    ) -> None:
        """Append a fit, and compute its features and its distances from the earlier fits.

        `estimate` covers only the observations in the mask `ran` (n,).
        """
        indices = ran.nonzero().flatten()
        rows = slice(None) if len(indices) == len(ran) else indices
        fitted = by_setting(self.measurement[rows].predicted_Y(replace(estimate, direct=None)))
        fitted = fitted / self._Y_scale[rows].view(-1, 1, 1).to(fitted.real)
        mean, predicted = self._split(fitted, rows)
        channel = self.measurement[rows].compared(estimate)  # the field `channel` of a `Fit`
        element_energies = kron.abs2(self._scaled(estimate.cascaded, rows)).sum((1, 2)).double()
        if self.measurement.group_size > 1:
            # Under non-diagonal settings, the energies are scaled to sum to that of `channel`.
            factor = self.channel_energy(channel, rows) / element_energies.sum(1).clamp_min(_TINY)
            element_energies = element_energies * factor.unsqueeze(1)
        residual = self._varying[rows] - predicted
        forecast = estimate.predicted_nmse
        forecast = torch.ones_like(element_energies[:, 0]) if forecast is None else forecast
        features = self._fit_features(
            rows, estimate, forecast.double(), predicted, residual, mean, element_energies
        )
        model_features = features[:, :0] if estimate._features is None else estimate._features
        # These are the last six fields of a `Fit` in their order, still with the batch axis m.
        statistics = (
            features,
            referee.padded(model_features),
            forecast,
            kron.energy(residual),
            element_energies.sum(1),
            self._distances(rows, channel, predicted),
        )
        for_batch = (zero_filled(indices, len(ran), values.double()) for values in statistics)
        self.made.append(
            Fit(name, kind, direct, ran, indices, estimate, channel, predicted, *for_batch)
        )

    @property
    def has_fit(self) -> Tensor:
        """The mask (n,) of the observations that have at least one fit."""
        none = torch.zeros_like(self.noise_bound, dtype=torch.bool)
        return torch.stack([none, *(fit.ran for fit in self.made)]).any(0)

    def inputs(self) -> Inputs:
        """Return the referee's inputs for the n observations and the C fits so far."""
        n = len(self.measurement)
        C = len(self.made)
        link = self._observation_features  # The referee calls them the features of the link.

        def of_each(field: str, *shape: int) -> Tensor:
            """Stack a field (n, *shape) of all fits to (n, C, *shape)."""
            columns = [getattr(fit, field) for fit in self.made]
            return torch.stack(columns, 1) if C else link.new_zeros(n, 0, *shape)

        def logarithm(values: Tensor) -> Tensor:
            """Return a finite logarithm. NaN, from a diverged fit, counts as very large."""
            return values.nan_to_num(math.inf).clamp(_TINY, 1 / _TINY).log().float()

        def repeated(field: str, dtype: torch.dtype) -> Tensor:
            """Repeat a field that is one value for each fit to (n, C)."""
            values = [link.new_full((n,), getattr(fit, field), dtype=dtype) for fit in self.made]
            return torch.stack(values, 1) if C else link.new_zeros(n, 0, dtype=dtype)

        distances = self.noise_bound.new_zeros(n, C, C, 2)
        for index, fit in enumerate(self.made):
            distances[:, index, :index] = distances[:, :index, index] = fit.distances
        return Inputs(
            link=link,
            surface=self._surface,
            fit=of_each("features", referee.FIT_FEATURES).float(),
            model=of_each("model_features", referee.MODEL_FEATURES).float(),
            kind=repeated("kind", torch.long),
            direct=repeated("direct", torch.bool),
            present=of_each("ran").bool(),
            log_forecast=logarithm(of_each("forecast")),
            log_residual=logarithm(of_each("residual")),
            log_energy=logarithm(of_each("energy")),
            log_distance=logarithm(distances[..., 0]),  # between two fits' channels
            log_prediction_distance=logarithm(distances[..., 1]),  # between their fitted Y
        )

    def channel_energy(self, channel: Tensor, rows: Tensor | slice) -> Tensor:
        """Return the energy (m,) at unit scale of channels (m, F, M·B, any) of these `rows`."""
        return kron.energy(self._scaled(channel, rows)).double()

    def _split(self, Y: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """Return the mean and the varying part, (m, K, E) each, of a Y (m, K, E) of these `rows`.

        If there are too few measurements to remove a direct path, the mean is taken to be zero.
        """
        if (basis := self._direct_basis) is None:
            has_mean = self.measurement.can_remove_direct
            mean = (Y.mean(1, keepdim=True) * has_mean).expand_as(Y)
        else:
            basis = (basis if len(basis) == 1 else basis[rows]).to(Y)
            F, _, R, K_P = self.measurement.Y.shape[1:]
            y = Y.unflatten(2, (F, R, K_P)).transpose(1, 2).mT  # (m, F, K, K_P, R), as `basis` is
            projection = y.flatten(2) @ basis.conj() @ basis.mT
            mean = by_setting(projection.view(y.shape).mT)
        return mean, Y - mean

    def _scaled(self, cascaded: Tensor, rows: Tensor | slice) -> Tensor:
        """Bring channels (m, F, M·B, any) of these `rows` to unit scale."""
        return cascaded * self._channel_scale[rows].view(-1, 1, 1, 1).to(cascaded.real)

    def _distances(self, rows: Tensor | slice, channel: Tensor, predicted: Tensor) -> Tensor:
        """Return the squared distances (m, earlier fits, 2) of a new fit from the earlier ones.

        The last axis holds the distance in `channel` and that in `predicted`, both at unit scale.
        """
        distances = self.noise_bound.new_zeros(len(channel), len(self.made), 2)
        for index, other in enumerate(self.made):
            # Where the other fit was not made, an arbitrary row is read, and is masked below.
            other_rows = rows if other.covers_batch else other.estimate_rows[rows]
            channel_distance = self.channel_energy(channel - other.channel[other_rows], rows)
            Y_distance = kron.energy(predicted - other.predicted[other_rows]).double()
            both = torch.stack([channel_distance, Y_distance], 1)
            distances[:, index] = both.where(other.ran[rows].unsqueeze(1), 0)
        return distances

    def _describe_observations(self, noise_is_identified: bool, users: int) -> Tensor:
        """Describe the sizes, the settings and Y of each observation: (n, LINK_FEATURES)."""
        measurement = self.measurement
        varying = kron.widen(self._varying)
        _, F, K, R, K_P = measurement.Y.shape
        L, M, B = (array.size for array in measurement.arrays)
        E = varying.shape[2]
        X_rank = min(M, K_P)  # the largest possible rank of X
        # Theta has `group_size` rows for each element. If those are many, `sketch` replaces them by
        # fewer combinations, which keeps the rank and about the same ThetaᴴTheta.
        Theta = measurement.sketch
        # Along the axis K, the Y of any reflected channel lies in the span of the orthonormal
        # `basis` (n or 1, K, D). `strengths` are the D squared singular values of Theta, scaled to
        # sum to 1.
        basis, strengths = projections.observed_combinations(Theta)
        rank = (strengths > 0).sum(1).double()
        inverse_strengths = kron.divide((strengths > 0).double(), strengths).sum(1)

        # A direct path is constant along K. Only the part of the constant vector that is outside
        # the span of `basis` distinguishes it with certainty from a reflected channel. Below the
        # energy `NEGLIGIBLE_POWER`, that part is a rounding error, and counts as zero.
        uniform = torch.ones_like(basis[..., :1]) / math.sqrt(K)
        outside = uniform - basis @ (basis.mH @ uniform)
        outside_share = kron.energy(outside) * (kron.energy(outside) > projections.NEGLIGIBLE_POWER)
        outside = kron.unit(outside.mT).mT * (outside_share > 0).view(-1, 1, 1)
        # The `spare` dimensions along K are orthogonal to `basis` and to `outside`, and so contain
        # only noise. Under a schedule, none is counted.
        spare = (K - rank - (outside_share > 0).double()).clamp_min(0)
        spare = spare * (measurement.schedule is None)
        noise = varying - basis @ (basis.mH @ varying) - outside @ (outside.mH @ varying)
        # The noise energy in all K dimensions is extrapolated from that in the spare ones.
        spare_noise = kron.divide(K * kron.energy(noise), spare).where(spare > 0, 1)

        # `sent_mean` and `received_mean` are the power in the mean over the settings, divided by
        # the average power in the other K − 1 dimensions, of Theta and of Y. A direct path makes
        # the second larger than the first.
        sent, _ = kron.normalised(kron.widen(Theta).mT, 2)
        element_powers = kron.abs2(sent).unflatten(2, (L, -1)).sum(3)  # (n or 1, K, L), with sum 1
        sent_share = K * kron.energy(sent.mean(1))
        sent_mean = kron.divide((K - 1) * sent_share, 1 - sent_share)
        received_mean = self._dof_ratio * kron.energy(self._mean).double()
        settings_rank, station_rank, user_rank = map(effective_rank, self._unfoldings(varying))
        # Each ratio is scaled, and raised to a power, so that its logarithm has about unit size.
        ratios = [
            # The sizes of the measurement.
            K / 16,
            (K / L) ** 2,
            L / 32,
            E / 8,
            min(R, X_rank) ** 2,
            (R * X_rank / (B * M)) ** 4,  # the share of the antenna pairs that is observed
            F,
            users,
            # The settings.
            (rank / L) ** 4,
            1 + spare * E,  # the values of Y that hold only noise
            1 + spare,
            inverse_strengths / rank.clamp_min(1) ** 2,  # how much least squares amplifies noise
            outside_share + 1e-3,
            K * L * element_powers.square().sum((1, 2)),  # large if few elements are on at a time
            # The signs of a direct path.
            sent_mean + 1e-2,
            received_mean + 1e-2,
            kron.divide(received_mean, sent_mean.clamp_min(1)) + 1e-2,
            _mean_novelty(kron.widen(self._mean) + varying) ** 2,
            # Two estimates of the noise energy at unit scale.
            (100 * self._noise_energy(self.noise_bound, slice(None))).sqrt(),
            (100 * spare_noise).sqrt(),
            # The effective ranks of the unfoldings of Y, which are low if there are few paths.
            settings_rank**2 / 4,
            (settings_rank / min(K, E)) ** 2,
            (station_rank / R) ** 2,
            (user_rank / K_P) ** 2,
            100 * self.aliasing + 1e-2,
        ]
        flags = [
            measurement.noise_var is not None,
            noise_is_identified,
            measurement.options.direct is None,  # the caller has not decided on a direct path
            measurement.times is not None,
            len(measurement.arrays.irs.shape) > 1,  # the surface is not linear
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
        """Return the features (m, FIT_FEATURES) that every kind of fit has.

        Args:
            forecast: (m,), the fit's own predicted NMSE.
            predicted: (m, K, E), the varying part of the fitted Y. It and the later arguments are
                at unit scale.
            residual: (m, K, E), the varying part of Y minus `predicted`.
            mean: (m, K, E), the mean part of the fitted Y, without a direct path.
            element_energies: (m, L), the energy of each element's column of the channel.
        """
        K, E = residual.shape[1:]
        residual_energy = kron.energy(residual).double()
        fitted_energy = kron.energy(predicted).double()
        # The residual's energy in the mean is scaled so that noise alone gives `residual_energy`.
        residual_in_mean = self._dof_ratio[rows] * kron.energy(self._mean[rows] - mean).double()
        # Both are noise energies: from the upper bound, and from the fit's own noise variance.
        bound = self._noise_energy(self.noise_bound[rows], rows)
        noise_var = estimate.noise_var
        noise = bound if noise_var is None else self._noise_energy(noise_var, rows)
        energy = element_energies.sum(1)
        L = element_energies.shape[1]
        load = estimate._parameters_per_sample  # (m,): fitted parameters for each measured value
        load = torch.zeros_like(residual_energy) if load is None else load.double()
        group_forecast = self.measurement.grouped(forecast.clamp_min(_TINY).log()).mean(1).exp()
        ratios = [
            # The forecast, and the geometric mean of the forecasts of the users who share H_bs.
            (100 * forecast).sqrt(),
            kron.divide(group_forecast.repeat_interleave(self.measurement.users), forecast),
            # The residual's energy, compared with the noise and with the forecast.
            (100 * residual_energy).sqrt(),
            (100 * noise).sqrt(),
            kron.divide(residual_energy, bound) ** 2,
            kron.divide(residual_energy, noise) ** 2,
            kron.divide(residual_energy, forecast).sqrt(),
            # The residual's mean over the settings, which holds any direct path.
            kron.divide(residual_in_mean, residual_energy) + 1e-2,
            kron.divide(residual_in_mean, residual_energy.maximum(noise) + forecast) + 1e-2,
            # The size of the fit. A channel much larger than its fitted Y is amplified noise.
            fitted_energy**2,
            kron.divide(energy, fitted_energy) ** 2,
            kron.divide(L * element_energies.square().sum(1), energy**2) ** 2,  # kurtosis over L
            30 * load + 1e-2,
        ]
        # The residual's excess over the noise, in standard deviations of the noise's energy.
        excesses = [(kron.divide(residual_energy, bound) - 1) * math.sqrt(K * E)]
        # Two tests of whether the residual is white, in each unfolding. Signal that the fit has
        # missed lies mostly in the strongest eigenbeam of Y, and lowers the effective rank.
        unfoldings = self._unfoldings(residual)
        for matrices, beams in zip(unfoldings, self._beams_of(predicted, rows), strict=True):
            free_rows = matrices.shape[1] * max(K - 1, 1) / K  # independent rows, without the mean
            columns = matrices.shape[2]
            in_beam = kron.energy((matrices * beams).sum(2)).double()
            # This is the energy in the beam, minus the mean energy in the other directions.
            missed = (in_beam - (residual_energy - in_beam) / max(columns - 1, 1)) * (columns > 1)
            white_rank = free_rows * columns / (free_rows + columns)  # white noise's effective rank
            rank_shortfall = white_rank / effective_rank(matrices).clamp_min(1) - 1
            excesses += [
                # `missed` in standard deviations under white noise, and relative to the forecast.
                kron.divide(missed, residual_energy) * columns * math.sqrt(free_rows),
                kron.divide(missed, forecast),
                # The relative shortfall, times the mean of the matrix's two sizes.
                rank_shortfall * (free_rows + columns) / 2,
            ]
        others: list[Any] = [excess.clamp(-1e3, 1e3).asinh() / 2 for excess in excesses]
        others.append(False if estimate._robust is None else estimate._robust)
        others.append(estimate.predicted_nmse is None)
        return _stacked(ratios, others, residual_energy)

    def _beams_of(self, predicted: Tensor, rows: Tensor | slice) -> list[Tensor]:
        """Return the strongest eigenbeam (m, 1 or matrix rows, columns) of each unfolding.

        Under a schedule the beam changes with the setting. Each row then gets its own beam, which
        is the same row of the fitted Y, `predicted` (m, K, E), conjugated and at unit norm. In
        both cases, Σ row · beam over the columns is a row's component along its beam.
        """
        if self.measurement.schedule is None:
            return [beam[rows] for beam in self._beams]
        return [kron.unit(matrices).conj() for matrices in self._unfoldings(predicted)]

    def _unfoldings(self, Y: Tensor) -> list[Tensor]:
        """Unfold a Y (m, K, E) into three matrices (m, rows, columns).

        Their columns are the E values of a setting, the R outputs, and the K_P pilot symbols.
        """
        by_antenna = Y.reshape(len(Y), -1, *self.measurement.Y.shape[3:])  # (m, K·F, R, K_P)
        return [Y, by_antenna.mT.flatten(1, 2), by_antenna.flatten(1, 2)]

    def _noise_energy(self, noise_var: Tensor, rows: Tensor | slice) -> Tensor:
        """Return the energy (m,) at unit scale of noise with this variance (m,)."""
        return noise_var.double() * self._varying_dof[rows] / self._Y_scale[rows].square()


def _surface_features(measurement: Measurement) -> Tensor:
    """Describe how the surface differs from one lattice with diagonal settings and an unknown H_bs.

    The result (n, SURFACE_FEATURES) is zero where it does not differ. G is the number of elements
    that are wired together, and `off_diagonal` is the relative norm of Θ_k outside its diagonal.
    A lattice is a regular grid of elements, and a surface may have several separate panels.
    """
    surface = measurement.arrays.irs
    G = measurement.group_size
    off_diagonal: Any = 0
    if G > 1:
        diagonals = measurement.Theta.unflatten(1, (-1, G, G)).diagonal(0, 2, 3)
        # `kron.norm` reduces the last axis to size 1.
        diagonal_norm = kron.norm(diagonals.flatten(1))[:, 0]
        total_norm = kron.norm(measurement.Theta.flatten(1))[:, 0]
        off_diagonal = (1 - kron.divide(diagonal_norm, total_norm).square()).clamp_min(0).sqrt()
    log_station_rank: Any = 0
    station = measurement.unit_station()  # a known H_bs (n, F, B, L) at unit power, or None
    if station is not None:
        # Its rank is taken at the middle subcarrier.
        log_station_rank = effective_rank(station[:, station.shape[1] // 2]).log().clamp(0, 3)
    # Positions that fill a lattice are an ordinary surface, however the caller gave them. They do
    # so if they are evenly spaced (periodic) in each dimension, and no lattice point is empty.
    has_positions = not all(
        all(panel.is_periodic) and math.prod(panel.shape) == panel.size for panel in surface.panels
    )
    columns: list[Any] = [
        G > 1,
        min(math.log2(G), 8) / 4,
        off_diagonal,
        has_positions,
        # `grid_excess` is the size of the spectrum layers' grid, over a planar lattice's 4·L.
        has_positions * min(math.log(grid_excess(surface)), 4) / 2,
        min(math.log2(len(surface.panels)), 2),
        station is not None,
        log_station_rank,
    ]
    zeros = measurement.Y.real.new_zeros(len(measurement))
    return torch.stack([zeros + column for column in columns], 1).float()


def _radio_features(measurement: Measurement) -> Tensor:
    """Describe transceivers that have a schedule, or R ≤ B / 2, or K_P ≤ M / 2.

    The result (n, RADIO_FEATURES) is zero for any others. Each of the R outputs is an RF
    chain. One setting gives R·K_P values on a subcarrier, for the B·M pairs of antennas.
    """
    K, R, K_P = measurement.Y.shape[2:]
    L, M, B = (array.size for array in measurement.arrays)
    is_scheduled = measurement.schedule is not None
    few_chains = not is_scheduled and 2 * R <= B
    few_pilots = not is_scheduled and 2 * K_P <= M
    columns = [
        is_scheduled,
        is_scheduled * min(max(math.log2(K * R * K_P / L), -3), 3) / 2,  # values per element
        is_scheduled * min(math.log2(max(B * M / (R * K_P), 1)), 6) / 4,  # pairs per value
        few_chains * min(math.log2(B / R), 3) / 2,
        few_chains * 2 / max(R, 2),
        few_pilots * 2 / max(K_P, 2),
    ]
    return constant(columns, measurement.Y, torch.float32).expand(len(measurement), -1)


def zero_filled(rows: Tensor, count: int, values: Tensor) -> Tensor:
    """Scatter values (m, …) to the indices `rows` (m,) of a tensor (count, …) of zeros."""
    return values.new_zeros(count, *values.shape[1:]).index_copy(0, rows, values)


def _stacked(ratios: Sequence[Any], others: Sequence[Any], like: Tensor) -> Tensor:
    """Return features (n, any): log(ratio) / 2 limited to ±4 for each ratio, then the `others`.

    Each ratio or other feature is a number, or a tensor (n,) like `like`.
    """

    def stack(columns: Sequence[Any]) -> Tensor:
        return torch.stack([torch.zeros_like(like) + column for column in columns], 1)

    # If a fit has diverged and its energy overflows, a ratio is inf / inf, which is NaN.
    return torch.cat([(stack(ratios).log() / 2).clamp(-4, 4), stack(others)], 1).nan_to_num(4)


def _mean_novelty(Y: Tensor) -> Tensor:
    """Return how far (n,) the mean of a Y (n, K, E) lies outside the span of its varying part.

    A DFT over the settings gives one vector of E values for each bin, and bin 0 is the mean. With
    A as the regularised Gram matrix of these vectors, 1 / [A⁻¹]_kk is the energy of vector k that
    the other vectors cannot explain. The result is that energy for bin 0, divided by its average
    over the other bins. It is about 1 without a direct path, and large if a direct path arrives
    from a direction of its own.
    """
    step = math.ceil(Y.shape[1] / _MOST_DFT_BINS)
    bins = torch.fft.fft(kron.normalised(Y, 2)[0], dim=1, norm="ortho")[:, ::step]
    values, vectors = torch.linalg.eigh(bins @ bins.mH)
    values = values.clamp_min(0)
    ridge = values[:, values.shape[1] // 2, None] + 1e-12  # the median eigenvalue
    unexplained = 1 / (kron.abs2(vectors) / (values + ridge).unsqueeze(1)).sum(2)
    others = unexplained[:, 1:].sum(1) / max(unexplained.shape[1] - 1, 1)
    return kron.divide(unexplained[:, 0], others)
