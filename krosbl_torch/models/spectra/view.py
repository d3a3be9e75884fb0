"""The measurement as the spectrum layers see it: at unit scale, in each far end's eigenbeams.

Eigenbeams need no geometry, so any array, polarisation or uncalibrated chain serves at a far end.
Its geometry only fills in what a combiner or too few pilots did not observe.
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

_FINENESS = 4  # of the grid of a far end's directions
_LONGEST = 4096  # settings with times, whose covariance is a dense matrix
_MANY = 128  # antennas, past which their eigenbeams are sought only within the pilots' span


class End(NamedTuple):
    """A far end of Q antennas, observed in E eigenbeams, strongest first."""

    array: Array
    beams: Tensor  # (..., E, E'): from the E' pilots or outputs to the beams, less any empty ones
    sensing: Tensor | None  # (..., E', Q), with rows of unit mean energy; None for the identity

    def at_antennas(self, link: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return a link (..., Q, L), its relative error (...) and the map (..., Q, E) that gave it,
        from its beams (..., E, L) and their error variances (..., E)."""
        mapping, missed = self.beams.mH, variance.new_zeros(())
        if self.sensing is not None:
            mapping, missed = self._inverse(self.beams @ self.sensing, link, variance)
            variance = kron.abs2(mapping).sum(-2) * variance
        link, error = mapping @ link[..., : mapping.shape[-1], :], variance.sum(-1) + missed
        power = kron.abs2(link).mean(-1).sum(-1).mean(2, keepdim=True)
        power = power + torch.finfo(power.dtype).eps ** 2
        return link, error.mean(2, keepdim=True) / power, mapping

    def _inverse(self, S: Tensor, link: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Invert S (..., E, Q) where it is strong, and elsewhere follow the link's directions."""
        fine = Array(tuple(_FINENESS * side for side in self.array.shape))
        steps = 2 * torch.pi * fine.indices(S) / S.real.new_tensor(fine.shape)
        if not all(self.array.is_periodic):  # its cosines lie around zero
            steps = steps - torch.pi
        responses = phasor(self.array.indices(S) @ steps.T)
        covariance = (link @ link.mH).mean(2, keepdim=True) / link.shape[-1]
        noise_var = variance.mean((2, 3), keepdim=True).squeeze(3)
        guess, missed = completion(S @ responses, responses, covariance, noise_var)
        # The ridge vanishes for orthonormal rows, so that all they observed is kept as it is.
        eye = devices.eye(S.shape[-2], S)
        gram, eps = S @ S.mH, torch.finfo(S.dtype).eps
        inverse_snr = noise_var * S.shape[-2] / (kron.trace(covariance) + eps**2) + 30 * eps
        ridge = inverse_snr[..., None, None] * (eye - gram) @ (eye - gram)
        inverse = torch.linalg.solve_ex(gram + ridge, S).result.mH
        unobserved = (S.shape[-1] - kron.trace(inverse @ S)).clamp(0, 1)
        return guess + inverse @ (eye - S @ guess), missed.sum(-1) * unobserved


class SpectrumView(NamedTuple):
    """y[m, b, k] = station[b, :] · Θ_k · user[m, :]ᵀ + noise."""

    y: Tensor  # (..., E_ms, E_bs, K_I), of unit mean power for each user
    settings: Settings  # each of unit mean energy
    grid: AnyGrid
    surface: Array
    ends: tuple[End, End]
    noise_var: Tensor  # (...): as given, or the most that it can be
    noise_is_known: bool
    power: Tensor  # (...), in double precision: the caller's pilots' power over y's
    gain: Tensor  # (...), in double precision: the caller's channel over ours
    timing: Timing | None = None  # for a user who moves
    keeps: bool = False  # whether each E-step keeps what the links' error covariances need
    station: Tensor | None = None  # (..., B, L): a known H_bs. Its strongest beam has unit power
    station_start: Any = None  # the `StationStart` of `paths/start.py`, with the leading axes
    beams_factor: int = 1  # as in `Measurement`
    # Under a schedule the layers fit this. y is then only a rough guess, which sets the start.
    scheduled: Scheduled | None = None

    @property
    def samples(self) -> Tensor | int:
        """The number (...) of one user's pilots on one subcarrier that hold independent noise."""
        return (
            self.y.shape[3:].numel() if self.scheduled is None else self.scheduled.schedule.samples
        )

    @staticmethod
    def of(
        pilots: Measurement, station: Tensor | None = None, all_beams: bool = False
    ) -> "SpectrumView":
        """View pilots with no direct path. A known `station` (..., R, L) gives the BS's beams.

        Unless `all_beams` are asked for, a large station's empty ones are left out.
        """
        if pilots.schedule is not None:
            return _under_schedule(pilots)
        known = _known_station(pilots)
        if known is not None:
            station = known if pilots.combiner is None else pilots.combiner @ known
        Y, Theta, X, size, gain = (tensor.unsqueeze(2) for tensor in pilots.normalised())
        samples, (K_P, M) = Y.shape[2:].numel(), X.shape[-2:]
        y, size = Y.squeeze(2).permute(0, 1, 2, 5, 4, 3) * samples**0.5, size / samples**0.5
        settings, ms = Theta * Theta.shape[-2] ** 0.5, X * K_P**0.5
        gain = gain * (Theta.shape[-2] * K_P / samples) ** 0.5
        if K_P > M:  # pilots beyond the antennas' number only add energy
            ms, fewer = compressed(ms.mH @ ms, ms.mH @ y.flatten(-2))
            louder = (K_P / M) ** 0.5
            y, ms, size = fewer.unflatten(-1, y.shape[-2:]) / louder, ms / louder, size * louder

        by_ms, by_bs = y.flatten(-2), y.transpose(3, 4).flatten(-2)
        to_ms = _eigenbeams((by_ms @ by_ms.mH).mean(2, keepdim=True))
        by_bs = by_bs if station is None else station
        R, columns = by_bs.shape[3], by_bs[0, :, :, 0].numel()
        may_be_empty = station is None and pilots.combiner is None and not all_beams
        if may_be_empty and max(columns, _MANY) < R:
            span, within = torch.linalg.qr(by_bs.movedim(3, 1).flatten(2)[:, None, None])
            to_bs = _eigenbeams(within @ within.mH) @ span.mH
        else:
            to_bs = _eigenbeams((by_bs @ by_bs.mH).mean((1, 2), keepdim=True))
        y = to_bs.unsqueeze(3) @ (to_ms @ by_ms).unflatten(-1, y.shape[-2:])
        y = pad(y, (0, 0, 0, R - y.shape[4]))  # the empty beams still count in every average

        noise_var = pilots.grouped(noise_bound(pilots)).unsqueeze(2) / (size + (size == 0)).square()
        noise_var = noise_var.clamp(torch.finfo(y.dtype).eps, 1e3).to(y.real.dtype)
        user = End(pilots.arrays.ms, to_ms, ms)
        if K_P >= M and not is_differentiated([ms]) and _is_unitary(ms):  # nothing to fill in
            user = user._replace(beams=to_ms @ ms, sensing=None)
        ends = user, End(pilots.arrays.bs, to_bs, pilots.combiner)
        surface, start = pilots.arrays.irs, pilots.options.station_start
        return SpectrumView(
            y=y,
            settings=settings_of(settings, surface.size),
            grid=grid_of(surface, y),
            surface=surface,
            ends=ends,
            noise_var=noise_var,
            noise_is_known=pilots.noise_var is not None,
            power=size.square(),
            gain=gain,
            timing=None if pilots.times is None else _timing(pilots, settings),
            station=known,
            station_start=trees.each(lambda each: pilots.grouped(each)[:, :1, None], start),
            beams_factor=pilots.beams_factor,
        )


def _under_schedule(pilots: Measurement) -> SpectrumView:
    """Return the view of a measurement whose pilots or combiner change with the setting.

    The eigenbeams cannot be computed from Y, since each setting observes a different subspace of
    the antennas. They are computed from the channels (n, F, K, B, M) that a few classical path
    layers estimate. The view's `y` holds those channels and serves only to initialise the layers.
    The layers fit `scheduled`, which holds the true Y and the schedule in the eigenbeams' basis.
    """
    user, station = rough_links(pilots)
    with torch.no_grad():
        rough = Links(station, user.mT)
        Theta = pilots.grouped(kron.normalised(pilots.Theta, 2)[0]).unsqueeze(2)
        channels = rough.under(Theta).flatten(0, 1)
        unscheduled = replace(pilots, Y=channels, schedule=None, noise_var=noise_bound(pilots))
        view = SpectrumView.of(unscheduled.assuming(station_start=None), all_beams=True)

    Y, Theta, _, size, gain = (tensor.unsqueeze(2) for tensor in pilots.normalised())
    samples, K, K_P = Y.shape[2:].numel(), Theta.shape[-2], Y.shape[-1]
    size, settings = size / samples**0.5, Theta * K**0.5
    schedule = trees.each(lambda tensor: tensor.unsqueeze(2), pilots.grouped_schedule())
    assert schedule is not None
    ms, bs = view.ends
    # In the eigenbeams' basis, X is (..., K, E_ms, K_P) and W is (..., K, R, E_bs).
    X, W = ms.beams.conj().unsqueeze(3) @ schedule.X, schedule.W @ bs.beams.mH.unsqueeze(3)
    noise_var = pilots.grouped(noise_bound(pilots)).unsqueeze(2) / (size + (size == 0)).square()
    # Only the field `outputs` is set, to the rough H_bs (..., B, L). The other fields are empty.
    first = StationStart(station[..., :0], station[..., :0], station, station[..., :0])
    return view._replace(
        settings=settings_of(settings, pilots.arrays.irs.size),
        noise_var=noise_var.clamp(torch.finfo(Y.dtype).eps, 1e3).to(Y.real.dtype),
        noise_is_known=pilots.noise_var is not None,
        power=size.square(),
        gain=gain * (K * K_P / samples) ** 0.5,
        timing=None if pilots.times is None else _timing(pilots, settings),
        station=_known_station(pilots),
        station_start=first,
        scheduled=Scheduled(Y.squeeze(2) * samples**0.5, schedule._replace(X=X * K_P**0.5, W=W)),
    )


def _known_station(pilots: Measurement) -> Tensor | None:
    """Return a known H_bs (..., B, L), at the scale that the layers give a link which they fit."""
    if (station := pilots.unit_station()) is None:
        return None
    gram = (station @ station.mH).mean(1) / station.shape[3]
    return (station / torch.linalg.eigvalsh(gram)[:, -1, None, None, None].sqrt()).unsqueeze(1)


def _timing(pilots: Measurement, settings: Tensor) -> Timing:
    lags = pilots.grouped(pilots.lags).unsqueeze(2)
    require(lags.shape[3] <= _LONGEST, f"with times K_I is at most {_LONGEST}: use a Tracker")
    if pilots.sent is None or pilots.mixing is None:
        return Timing(lags, settings, None)
    norm = kron.normalised(pilots.Theta, 2, settings.shape[-2])[1].view(-1, 1, 1)
    sent = pilots.sent.mT / (norm + (norm == 0)).to(pilots.sent)
    return Timing(lags, *(pilots.grouped(each).unsqueeze(2) for each in (sent, pilots.mixing)))


def _is_unitary(matrices: Tensor) -> bool:
    error = matrices @ matrices.mH - devices.eye(matrices.shape[-1], matrices)
    return bool(error.abs().max() < 30 * torch.finfo(matrices.dtype).eps)


def _eigenbeams(gram: Tensor) -> Tensor:
    return kron.eigenvectors(gram).flip(-1).mH
