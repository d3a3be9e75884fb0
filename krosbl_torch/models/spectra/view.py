"""The measurement as the spectrum layers take it: at unit scale, and in eigenbeams.

The eigenbeams are computed from Y and need no geometry, so a far end's array may have any shape,
polarisation or calibration error. The geometry is used only to fill in the part of a link that a
combiner or too few pilots did not observe.

The user has M antennas and sends K_P pilots under each of K_I settings of the surface's L elements.
The station has B antennas and R outputs, where R = B without a combiner. The two ends have E_ms and
E_bs eigenbeams.

A projection, such as the one that removes a direct path, replaces the settings that were sent by
linear combinations of them. The *path layers* are the network in `models/paths/`, which fits a few
rays to each link. Here they only supply initial guesses.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import devices, kron, trees
from krosbl_torch.core.errors import require
from krosbl_torch.core.modes import is_differentiated
from krosbl_torch.models.paths.start import StationStart, rough_links
from krosbl_torch.models.spectra.doppler import Timing
from krosbl_torch.models.spectra.grids import AnyGrid, grid_of
from krosbl_torch.models.spectra.posterior import compressed
from krosbl_torch.models.spectra.scheduled import Scheduled
from krosbl_torch.physics.arrays import Array, phasor
from krosbl_torch.physics.completion import completion
from krosbl_torch.physics.link import Links
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.physics.settings import Settings, settings_of

# The values of these constants are empirical.
_OVERSAMPLING = 4  # A far end's grid has this many directions per antenna along each dimension.
# A moving user's E-step inverts a dense matrix with a row for each setting, so K_I is limited.
_MAX_TIMED_SETTINGS = 4096
# A station with more outputs than this counts as large. Its eigenbeams may then be computed within
# the span of Y (see `SpectrumView.of`), which is faster than decomposing the R×R covariance.
_LARGE_STATION_OUTPUTS = 128
_MAX_NOISE_VAR = 1e3  # The noise variance is limited to this multiple of y's power.


class End(NamedTuple):
    """A link's far end: an array of Q antennas, observed through P pilots or combiner outputs.

    The layers estimate beams·sensing·H in E eigenbeams, where H (Q, L) is the link at the antennas.
    """

    array: Array
    # (..., E, P): the matrix from the outputs to the eigenbeams. Its rows are orthonormal,
    # strongest first. *Empty* beams, in which Y is known to be exactly zero, may be left out.
    beams: Tensor
    # (..., P, Q): the user's pilots Xᵀ or the station's combiner, with rows of unit mean energy.
    # None is the identity.
    sensing: Tensor | None

    def at_antennas(self, link: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Convert a link (..., E, L) from beams to antennas.

        `variance` (..., E) is the error variance of one entry of each beam. Returns the link
        (..., Q, L), its expected NMSE (...) over all subcarriers, and the matrix (..., Q, E) that
        was applied.
        """
        if self.sensing is None:
            mapping = self.beams.mH
            unobserved_variance = variance.new_zeros(())
        else:
            mapping, unobserved_variance = self._inverse(self.beams @ self.sensing, link, variance)
            # Each beam's error is passed through its column of `mapping`, and summed over antennas.
            variance = kron.abs2(mapping).sum(-2) * variance
        # The slice drops the empty beams, for which `mapping` has no columns.
        link = mapping @ link[..., : mapping.shape[-1], :]
        error = variance.sum(-1) + unobserved_variance
        power = kron.abs2(link).mean(-1).sum(-1).mean(2, keepdim=True)
        power = power + torch.finfo(power.dtype).eps ** 2
        return link, error.mean(2, keepdim=True) / power, mapping

    def _inverse(self, S: Tensor, link: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return a matrix (..., Q, E) that recovers H from `link` = S·H, and the variance (...) of
        the part of H that it cannot recover, summed over the antennas.

        The matrix is G + S⁺·(I − S·G). G is the LMMSE estimator for a spectrum over this array's
        directions, which `completion` fits to the link. S⁺ is a regularised inverse of S
        (..., E, Q). So what S observes well is kept as measured, and G supplies the remainder.
        """
        # `responses` (Q, directions) holds this array's responses to a grid of phase steps. A
        # step is the phase difference over one spacing, and `indices` are positions in spacings.
        fine_grid = Array(tuple(_OVERSAMPLING * side for side in self.array.shape))
        steps = 2 * torch.pi * fine_grid.indices(S) / S.real.new_tensor(fine_grid.shape)
        if not all(self.array.is_periodic):
            # Off a lattice, phase steps do not wrap around, so they must be centred on zero.
            steps = steps - torch.pi
        responses = phasor(self.array.indices(S) @ steps.T)
        covariance = (link @ link.mH).mean(2, keepdim=True) / link.shape[-1]
        noise_var = variance.mean((2, 3), keepdim=True).squeeze(3)
        # `lmmse` is G. `missed` (..., Q) is each antenna's variance that G does not recover.
        lmmse, missed = completion(S @ responses, responses, covariance, noise_var)
        # S⁺ = Sᴴ·(S·Sᴴ + (I − S·Sᴴ)²/SNR)⁻¹. This ridge is zero if S has orthonormal rows.
        eye = devices.eye(S.shape[-2], S)
        gram = S @ S.mH
        eps = torch.finfo(S.dtype).eps
        # The term 30·eps keeps the sum invertible if there is no noise.
        inverse_snr = noise_var * S.shape[-2] / (kron.trace(covariance) + eps**2) + 30 * eps
        ridge = inverse_snr[..., None, None] * (eye - gram) @ (eye - gram)
        inverse = torch.linalg.solve_ex(gram + ridge, S).result.mH
        # This is 0 if S⁺ recovers all Q dimensions, and 1 if it lacks at least one.
        unobserved = (S.shape[-1] - kron.trace(inverse @ S)).clamp(0, 1)
        return lmmse + inverse @ (eye - S @ lmmse), missed.sum(-1) * unobserved


class SpectrumView(NamedTuple):
    """All that the layers read of a measurement. In the user's beam m and the station's beam b,

    y[m, b, k] = station[b, :] · Θ_k · user[m, :]ᵀ + noise.
    """

    # (..., E_ms, E_bs, K_I), of unit mean power for each user. Here E_bs counts empty beams too.
    y: Tensor
    settings: Settings  # the Θ_k, scaled so that the mean of ‖Θ_k‖² over k is 1
    grid: AnyGrid  # the surface's grid of directions
    surface: Array  # the surface's geometry
    ends: tuple[End, End]  # the user's and the station's
    noise_var: Tensor  # (...), at y's scale: the caller's, or else an upper bound
    noise_is_known: bool
    # These two are (...), in double precision. They convert a variance of y and the layers'
    # cascaded channel to the caller's units.
    variance_scale: Tensor
    channel_scale: Tensor
    timing: Timing | None = None  # the settings' times, only for a user who moves
    # If True, each E-step also returns the factors of its whole posterior covariance, for tracking.
    keeps_covariance: bool = False
    # (..., B, L): H_bs if it is known, scaled so that its strongest beam has unit power.
    known_station: Tensor | None = None
    # A `StationStart` with the leading axes "...": the path layers' guess of H_bs. Only
    # non-diagonal settings, schedules and surfaces of several separate panels need one.
    station_start: Any = None
    # A layer fits one link to a few of the other link's beams, and their number is multiplied by
    # this. It exceeds 1 for several panels and for a known H_bs, which have more useful beams.
    beams_factor: int = 1
    # Under a schedule, this holds the true Y and each setting's pilots and combiner. The layers fit
    # it, and `y` is a rough estimate that only initialises them.
    scheduled: Scheduled | None = None

    @property
    def samples(self) -> Tensor | int:
        """The number (...) of independent scalar measurements of one user on one subcarrier."""
        if self.scheduled is None:
            return self.y.shape[3:].numel()
        return self.scheduled.schedule.samples

    @staticmethod
    def of(
        measurement: Measurement, station: Tensor | None = None, all_beams: bool = False
    ) -> "SpectrumView":
        """Return the view of a measurement that has no direct path.

        The station's eigenbeams are those of the caller's known H_bs, `measurement.station`, if
        there is one. Otherwise they are those of `station` (..., R, L), an earlier estimate of H_bs
        at the outputs, or without that those of Y. A column of Y is one received vector (R,). If a
        large station has more outputs than its users' Y have columns, the beams outside the span of
        Y are empty, and are left out unless `all_beams` is set.
        """
        if measurement.schedule is not None:
            return _under_schedule(measurement)
        known = _known_station(measurement)
        if known is not None:
            station = known if measurement.combiner is None else measurement.combiner @ known

        # `normalised` returns Y, Thetaᵀ and Xᵀ at unit norm, the norm of Y, and the factor from the
        # scaled problem's channel to the caller's. All begin with the axes (stations, users), and
        # `unsqueeze` inserts that of the subcarriers. `Theta` is then (..., K_I, entries of a
        # setting), and `X` is (..., K_P, M).
        Y, Theta, X, norm, channel_scale = (
            tensor.unsqueeze(2) for tensor in measurement.normalised()
        )
        samples = Y.shape[2:].numel()
        K_P, M = X.shape[-2:]
        # Scale y to unit mean power, and the settings and the pilots to unit mean energy. The new
        # `channel_scale` undoes these three factors, and `amplitude` is the caller's Y over y.
        # Y has its own axis of subcarriers, and without the inserted one is (..., K_I, R, K_P).
        y = Y.squeeze(2).permute(0, 1, 2, 5, 4, 3) * samples**0.5  # (..., K_P, R, K_I)
        amplitude = norm / samples**0.5
        settings = Theta * Theta.shape[-2] ** 0.5
        ms_sensing = X * K_P**0.5
        channel_scale = channel_scale * (Theta.shape[-2] * K_P / samples) ** 0.5
        if K_P > M:  # The K_P pilots are replaced by M equivalent ones, with a higher SNR.
            gram = ms_sensing.mH @ ms_sensing
            ms_sensing, compressed_y = compressed(gram, ms_sensing.mH @ y.flatten(-2))
            scale = (K_P / M) ** 0.5
            y = compressed_y.unflatten(-1, y.shape[-2:]) / scale
            ms_sensing = ms_sensing / scale
            amplitude = amplitude * scale

        # Rotate both ends to their eigenbeams. All subcarriers share the user's beams, and all
        # users share the station's too.
        by_ms = y.flatten(-2)  # a row for each pilot, as `by_bs` has one for each output
        ms_beams = _eigenbeams((by_ms @ by_ms.mH).mean(2, keepdim=True))
        by_bs = y.transpose(3, 4).flatten(-2) if station is None else station
        R = by_bs.shape[3]
        columns = by_bs[0, :, :, 0].numel()  # of one station, over all its users and subcarriers
        may_be_empty = station is None and measurement.combiner is None and not all_beams
        if may_be_empty and max(columns, _LARGE_STATION_OUTPUTS) < R:
            # If Y = span·within, then Y·Yᴴ has the eigenvectors of within·withinᴴ, times `span`.
            span, within = torch.linalg.qr(by_bs.movedim(3, 1).flatten(2)[:, None, None])
            bs_beams = _eigenbeams(within @ within.mH) @ span.mH
        else:
            bs_beams = _eigenbeams((by_bs @ by_bs.mH).mean((1, 2), keepdim=True))
        y = bs_beams.unsqueeze(3) @ (ms_beams @ by_ms).unflatten(-1, y.shape[-2:])
        # The empty beams are appended as zeros, so that y keeps all its R outputs in every average.
        y = pad(y, (0, 0, 0, R - y.shape[4]))

        user = End(measurement.arrays.ms, ms_beams, ms_sensing)
        if K_P >= M and not is_differentiated([ms_sensing]) and _is_unitary(ms_sensing):
            # Unitary pilots observe the whole link, and are inverted together with the beams. This
            # is skipped if X needs a gradient, since a perturbed X is not unitary.
            user = user._replace(beams=ms_beams @ ms_sensing, sensing=None)
        surface = measurement.arrays.irs
        start = measurement.options.station_start  # the guess of H_bs, with a row for each user
        return SpectrumView(
            y=y,
            settings=settings_of(settings, surface.size),
            grid=grid_of(surface, y),
            surface=surface,
            ends=(user, End(measurement.arrays.bs, bs_beams, measurement.combiner)),
            noise_var=_scaled_noise_var(measurement, amplitude, y),
            noise_is_known=measurement.noise_var is not None,
            variance_scale=amplitude.square(),
            channel_scale=channel_scale,
            timing=None if measurement.times is None else _timing(measurement, settings),
            known_station=known,
            # All users of a station hold the same guess, so the first user's is taken.
            station_start=trees.each(lambda field: measurement.grouped(field)[:, :1, None], start),
            beams_factor=measurement.beams_factor,
        )


def _under_schedule(measurement: Measurement) -> SpectrumView:
    """Return the view of a measurement whose pilots or combiner change with the setting.

    The eigenbeams cannot be computed from Y, since each setting observes a different subspace of
    the antennas. They are computed from the channels H_bs·Θ_k·H_ms that a few untrained path layers
    estimate. Those are (n, F, K, B, M), for F subcarriers and K settings.

    The view's `y` holds those channels and serves only to initialise the layers. The layers fit
    `scheduled`, which holds the true Y and the schedule in the eigenbeams' basis.
    """
    user, station = rough_links(measurement)  # H_msᵀ (..., M, L) and H_bs (..., B, L), at any scale
    with torch.no_grad():
        rough = Links(station, user.mT)
        Theta = measurement.grouped(kron.normalised(measurement.Theta, 2)[0]).unsqueeze(2)
        channels = rough.under(Theta).flatten(0, 1)  # H_bs·Θ_k·H_ms for each setting k
        # The schedule holds the pilots and the combiners. `measurement.X` is then the identity and
        # `measurement.combiner` is None, so without the schedule the channels themselves are Y.
        unscheduled = replace(
            measurement, Y=channels, schedule=None, noise_var=noise_bound(measurement)
        )
        view = SpectrumView.of(unscheduled.assuming(station_start=None), all_beams=True)

    # The true measurement is scaled as in `SpectrumView.of`.
    Y, Theta, _, norm, channel_scale = (tensor.unsqueeze(2) for tensor in measurement.normalised())
    samples = Y.shape[2:].numel()
    K, K_P = Theta.shape[-2], Y.shape[-1]
    amplitude = norm / samples**0.5
    settings = Theta * K**0.5
    schedule = trees.each(lambda tensor: tensor.unsqueeze(2), measurement.grouped_schedule())
    assert schedule is not None
    ms, bs = view.ends
    # In the eigenbeams, the pilots X are (..., K, E_ms, K_P) and the combiners W (..., K, R, E_bs).
    X = ms.beams.conj().unsqueeze(3) @ schedule.X
    W = schedule.W @ bs.beams.mH.unsqueeze(3)
    # The layers start from the rough H_bs. The fields other than `outputs` describe its main
    # directions, which the layers read only under non-diagonal settings. They are left empty.
    station_start = StationStart(
        coordinates=station[..., :0],
        wave=station[..., :0],
        outputs=station,
        likely_waves=station[..., :0],
    )
    return view._replace(
        settings=settings_of(settings, measurement.arrays.irs.size),
        noise_var=_scaled_noise_var(measurement, amplitude, Y),
        noise_is_known=measurement.noise_var is not None,
        variance_scale=amplitude.square(),
        channel_scale=channel_scale * (K * K_P / samples) ** 0.5,
        timing=None if measurement.times is None else _timing(measurement, settings),
        known_station=_known_station(measurement),
        station_start=station_start,
        scheduled=Scheduled(Y.squeeze(2) * samples**0.5, schedule._replace(X=X * K_P**0.5, W=W)),
    )


def _scaled_noise_var(measurement: Measurement, amplitude: Tensor, y: Tensor) -> Tensor:
    """Return the noise variance (...), or its upper bound, of y = Y/`amplitude`."""
    divisor = amplitude + (amplitude == 0)
    noise_var = measurement.grouped(noise_bound(measurement)).unsqueeze(2) / divisor.square()
    return noise_var.clamp(torch.finfo(y.dtype).eps, _MAX_NOISE_VAR).to(y.real.dtype)


def _known_station(measurement: Measurement) -> Tensor | None:
    """Return a known H_bs (..., B, L), scaled so that its strongest beam has unit power."""
    # If H_bs is known, `measurement.users` is 1, so each observation counts as a station.
    station = measurement.unit_station()  # (observations, subcarriers, B, L), at unit mean power
    if station is None:
        return None
    gram = (station @ station.mH).mean(1) / station.shape[3]
    strongest_power = torch.linalg.eigvalsh(gram)[:, -1, None, None, None]
    return (station / strongest_power.sqrt()).unsqueeze(1)


def _timing(measurement: Measurement, settings: Tensor) -> Timing:
    """Return the settings' times, and the settings as they were sent, before any projection.

    `settings` (..., K, L) are the view's scaled settings, and the sent ones get the same scale.
    `measurement.sent` (observations, L, sent settings) holds the settings before the projection
    `measurement.mixing` (observations, K, sent settings). Both are None if there was no projection.
    """
    lags = measurement.grouped(measurement.lags).unsqueeze(2)
    require(
        lags.shape[3] <= _MAX_TIMED_SETTINGS,
        f"with times K_I is at most {_MAX_TIMED_SETTINGS}: use a Tracker",
    )
    if measurement.sent is None or measurement.mixing is None:
        return Timing(lags, settings, None)
    # This divisor scales Theta to the energy K, so that its settings have unit mean energy.
    _, divisor = kron.normalised(measurement.Theta, axes=2, energy=settings.shape[-2])
    norm = divisor.view(-1, 1, 1)
    sent = measurement.sent.mT / (norm + (norm == 0)).to(measurement.sent)
    sent, mixing = (measurement.grouped(each).unsqueeze(2) for each in (sent, measurement.mixing))
    return Timing(lags, sent, mixing)


def _is_unitary(matrices: Tensor) -> bool:
    """Return whether all matrices (..., Q, Q) are unitary, to within 30 rounding errors."""
    error = matrices @ matrices.mH - devices.eye(matrices.shape[-1], matrices)
    return bool(error.abs().max() < 30 * torch.finfo(matrices.dtype).eps)


def _eigenbeams(gram: Tensor) -> Tensor:
    """Return the conjugated eigenvectors of `gram` (..., P, P) as rows, strongest first."""
    return kron.eigenvectors(gram).flip(-1).mH
