"""The measurement as the path layers use it: at unit scale, with one axis for each array.

"..." is the four leading axes of this package: n groups, U users, the hypotheses and F subcarriers.
The surface has L elements and K_I settings. The user has M antennas and sends K_P pilot symbols.
The station has B antennas and R outputs. P counts paths, and D their coordinates.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.apertures import BandAperture, Coordinates, coordinates_on
from krosbl_torch.models.paths.layouts import aperture_of, narrowband_aperture
from krosbl_torch.models.paths.matrix_axis import MatrixAxis
from krosbl_torch.models.paths.moving import MovingAxis
from krosbl_torch.models.paths.problem import Axis, OpenAxis, PathProblem, receiver_axis
from krosbl_torch.models.paths.scheduled import Slots
from krosbl_torch.models.paths.search import searchable
from krosbl_torch.physics import projections
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.physics.schedule import Schedule
from krosbl_torch.physics.settings import USER, Blocks, settings_of

# The search grid at each end has this many points per antenna along each side.
_END_OVERSAMPLING = 2
# The search grid of a linear surface has 4 points per element. That of a planar surface has 3 per
# element along each side. For more elements than this, it has only 2, to limit the grid's size.
# These values are empirical.
_LARGE_SURFACE = 256


class PathView(NamedTuple):
    """The received signal y, and the sensing matrices that relate it to the cascaded channel.

    For the setting k, the pilot symbol p and the station's output r, at each subcarrier,

        y[k, p, r] = Σ_lmb irs[k, l] · ms[p, m] · bs[r, b] · channel[m, b, l] + noise,

    where irs, ms and bs are the sensing matrices of the axes `irs` and `ends`. Each user's y has an
    energy of 1 over all subcarriers, unless it is zero. The fields marked (...) have F = 1.
    """

    y: Tensor  # (n, U, 1, F, K_I, K_P, R)
    irs: Any  # an `Axis`, or a `MatrixAxis` if the settings are not diagonal
    ends: tuple[Axis, Any]  # the axes of the MS and of the BS
    delay_axes: tuple[Axis, ...]  # the delay's axis if F > 1, and else empty
    samples: Tensor  # (...): the number of entries of y that hold independent noise
    # (...): the caller's noise variance at y's scale, or if none was given, that of rounding errors
    noise_var: Tensor
    noise_bound: Tensor  # (...): an upper bound on the noise variance, at y's scale
    norm: Tensor  # (...), in double precision: the caller's Y is `norm` times y
    # (...), in double precision: the caller's channel is this factor times the fitted channel
    channel_scale: Tensor
    carrier: float | None  # in Hz, if the measurement has frequencies
    moving: MovingAxis | None  # the surface's axis with Doppler shifts, if the settings have times
    known_station: Tensor | None = None  # (n, 1, 1, F, B, L): the caller's H_bs, at unit mean power
    # (..., P, D): the coordinates at which the station's paths start, if `start.py` has searched.
    station_start: Tensor | None = None
    # This multiplies the number of eigenbeams that the layers use. It is the number of panels, and
    # at least 4 if H_bs is known.
    beams_factor: int = 1
    # Each setting's pilot symbols and combiner, if they change with the setting. They are applied
    # after `ends`, which then have an output for each antenna.
    schedule: Schedule | None = None

    @staticmethod
    def of(
        measurement: Measurement,
        curved: bool,
        dtype: torch.dtype | None = None,
        carrier: float | None = None,
    ) -> "PathView":
        """Normalise a measurement that holds no direct path, and build its axes.

        Args:
            curved: whether paths may have curved wavefronts at the surface.
            dtype: the precision to compute in. The default is that of the measurement.
            carrier: the frequency in Hz at which phase steps are defined. The default is the mean
                of the subcarriers' frequencies.
        """
        # The rounding error at the input's own precision is a lower bound on the noise.
        rounding = max(4 * torch.finfo(measurement.Y.dtype).eps, 1e-13)
        measurement = measurement.to(dtype or measurement.Y.dtype)
        # Y (n, U, F, K_I, R, K_P), Theta (n, U, K_I, a setting's entries) and X (n, U, K_P, M) each
        # get unit norm. If Theta or X is shared, its n and U are 1. `norm` (n, U) is the norm that
        # Y had, and `channel_scale` (n, U) is ‖Y‖/(‖Theta‖·‖X‖).
        Y, Theta, X, norm, channel_scale = measurement.normalised()
        F, _, R, _ = Y.shape[2:]
        norm = norm[..., None, None]
        # The axes of the BS and of the delay divide by √R and √F, to have unit norm.
        channel_scale = channel_scale[..., None, None] / (R * F) ** 0.5
        y = Y.mT.unsqueeze(2).contiguous()
        entries = Y.shape[2:].numel()

        def at_unit_scale(variance: Tensor) -> Tensor:
            """Convert the users' noise variances (n·U,) to y's scale, as (...).

            The result is at least the rounding error's variance, and at most 1e6.
            """
            scaled = measurement.grouped(variance)[..., None, None] / (norm + (norm == 0)).square()
            return scaled.clamp(rounding**2 / entries, 1e6).to(y.real.dtype)

        with torch.no_grad():  # The bound is the caller's variance, or else is estimated from Y.
            bound = at_unit_scale(noise_bound(measurement))
        given_noise_var = measurement.noise_var
        if given_noise_var is None:
            given_noise_var = torch.zeros_like(norm).flatten()
        noise_var = at_unit_scale(given_noise_var)

        frequencies = measurement.frequencies
        if frequencies is None:
            carrier = None
            ratios = norm.new_ones(1)
        else:
            carrier = carrier or float(frequencies.mean())
            ratios = frequencies / carrier
        stretch = ratios.to(bound.dtype)  # (F,): f/f_c
        make_aperture = partial(aperture_of, ratios=stretch)
        if frequencies is None:
            make_aperture = partial(narrowband_aperture, dtype=stretch.dtype, device=stretch.device)
        surface = measurement.arrays.irs
        if len(surface.shape) == 1:
            oversampling = 4
        else:
            oversampling = 3 if math.prod(surface.shape) <= _LARGE_SURFACE else 2
        irs_aperture = make_aperture(surface, oversampling=oversampling, curved=curved)
        ms_aperture = make_aperture(measurement.arrays.ms, oversampling=_END_OVERSAMPLING)
        bs_aperture = make_aperture(measurement.arrays.bs, oversampling=_END_OVERSAMPLING)

        settings: Any = settings_of(Theta[:, :, None, None], surface.size)
        irs: Any
        if isinstance(settings, Blocks):  # The settings are block-diagonal matrices.
            irs = MatrixAxis(irs_aperture, settings)
        else:
            irs = Axis.of(irs_aperture, settings.coefficients)  # the diagonals (..., K_I, L)
        irs = searchable(irs)  # This precomputes what the search needs for the columns' energies.
        ms: Any = OpenAxis(ms_aperture)  # one output for each antenna
        if measurement.schedule is None:
            ms = Axis.of(ms_aperture, X[:, :, None, None])
        bs = receiver_axis(bs_aperture, measurement.combiner)
        band_sensing = y.new_full((1,) * 6, F**-0.5)  # a 1×1 matrix at each subcarrier
        delay_axes = (Axis.of(BandAperture(ratios, stretch.dtype), band_sensing),) if F > 1 else ()

        view = PathView(
            y=y,
            irs=irs,
            ends=(ms, bs),
            delay_axes=delay_axes,
            samples=torch.full_like(bound, entries),
            noise_var=noise_var,
            noise_bound=bound,
            norm=norm,
            channel_scale=channel_scale,
            carrier=carrier,
            moving=MovingAxis.of(measurement, irs),
            beams_factor=measurement.beams_factor,
        )
        if (schedule := measurement.grouped_schedule()) is not None:
            # Its X is (n, U, K_I, M, K_P), and its W is (n, U, K_I, R, B).
            # An `OpenAxis` divides by the square root of its antennas, which these factors undo.
            M, B = measurement.arrays.ms.size, measurement.arrays.bs.size
            schedule = schedule._replace(X=schedule.X * M**0.5, W=schedule.W * (B / R) ** 0.5)
            # `measurement.samples` (n·U,) omits the dimensions that were projected out of Y.
            view = view._replace(
                schedule=trees.each(lambda tensor: tensor[:, :, None, None], schedule),
                samples=measurement.grouped(measurement.samples)[..., None, None].to(view.samples),
            )
        if (station := measurement.unit_station()) is not None:  # The caller has given H_bs.
            view = view._replace(known_station=station[:, None, None])
        if (start := measurement.options.station_start) is not None:
            # All users of a group have the same start.
            of_first_user = measurement.grouped(start.coordinates)[:, :1, None, None]
            view = view._replace(station_start=of_first_user.to(bound.dtype))
        return view

    @property
    def users(self) -> int:
        """The number U of users in a group."""
        return self.y.shape[1]

    @property
    def subcarrier_scale(self) -> float:
        """The factor 1/√F, which divides a path's energy equally among the subcarriers."""
        return self.y.shape[3] ** -0.5

    @property
    def is_non_diagonal(self) -> bool:
        """Whether the settings are non-diagonal matrices, as for connected or coupled elements.

        The received signal then depends on each link's direction at the surface, and not only on
        the sum of the two links' phase steps.
        """
        return isinstance(self.irs, MatrixAxis)

    def unknown_sides(self, sides: Sequence[int]) -> Sequence[int]:
        """Return those of the `sides` whose link the caller has not given."""
        return sides if self.known_station is None else [side for side in sides if side == USER]

    def axes(self, side: int) -> tuple[Any, ...]:
        """Return the axes of one link's paths: the surface, the link's end, and perhaps the delay.

        Only the user's paths can have Doppler shifts.
        """
        surface = (self.moving or self.irs) if side == USER else self.irs
        return (surface, self.ends[side], *self.delay_axes)

    def cascaded_problem(self) -> PathProblem:
        """Return each user's problem for cascaded paths, with a direction on all three arrays.

        Such paths are independent of each other, and are not pairs of the two links' paths. Under
        non-diagonal settings they can describe the cascaded channel, but cannot predict y.
        """
        axes = (self.moving or self.irs, *self.ends, *self.delay_axes)
        if self.schedule is None:
            return PathProblem(self.y.flatten(-2), axes, self.samples, self.noise_var)
        y = self.y.flatten(-3).unsqueeze(-1)  # one column of all scalar measurements
        slots = Slots.of_cascade(self.schedule)  # each setting's sensing matrix at both ends
        return PathProblem(y, axes, self.samples, self.noise_var, slots=slots)

    @property
    def coordinates(self) -> Coordinates:
        """The ranges and priors of a cascaded path's coordinates, and the noise peak."""
        axes = (self.moving or self.irs, *self.ends, *self.delay_axes)
        return coordinates_on(*(axis.aperture for axis in axes))

    def in_y_shape(self, signal: Tensor) -> Tensor:
        """Rearrange a signal (..., E_ms, E_bs·K_I) to the shape of y, and apply any schedule.

        E_ms and E_bs are the numbers of outputs of the two `ends`.
        """
        signal = signal.unflatten(-1, (-1, self.y.shape[-3])).movedim(-1, -3)
        return signal if self.schedule is None else self.schedule.received(signal.mT).mT

    def schedule_adjoint(self, y: Tensor) -> Tensor:
        """Apply the adjoint of any schedule to a y, which gives (..., K_I, E_ms, E_bs)."""
        return y if self.schedule is None else self.schedule.adjoint(y.mT).mT

    def with_some_held_out(self) -> "PathView":
        """Return the view without a part of the measurements, for cross-validation.

        The part is a few orthonormal combinations of the settings or, under a schedule, of all
        scalar measurements.
        """
        # `projections.held_out` splits the rows of a unitary matrix of the given size into a few
        # for validation and the others for training.
        if (schedule := self.schedule) is None:
            _, training_rows = projections.held_out(self.y.shape[-3], like=self.y)
            return self.mixed(training_rows)
        # Under a schedule y keeps its shape, and the held-out subspace is projected out of it.
        # `schedule.removed` is an orthonormal basis of all that is projected out, such as a direct
        # path. `cleared` applies that projection to a Y, and `cleared_rows` to flattened ones.
        validation_rows, _ = projections.held_out(schedule.size, like=self.y)  # size: K_I·K_P·R
        held_out = schedule.cleared_rows(validation_rows)
        held_out_basis = torch.linalg.qr(held_out.mT).Q
        leading_shape = schedule.samples.shape  # the schedule's axes "..."
        removed = held_out_basis.expand(*leading_shape, -1, -1)
        if schedule.removed is not None:
            removed = torch.cat([schedule.removed, removed], -1)
        schedule = schedule._replace(removed=removed)
        subcarriers = self.y.shape[3]
        samples = (self.samples - subcarriers * held_out.shape[-2]).clamp_min(1)
        return self._replace(y=schedule.cleared(self.y.mT).mT, samples=samples, schedule=schedule)

    def mixed(self, mixing: Tensor) -> "PathView":
        """Return the view under orthonormal combinations (K', K_I) of the settings."""
        y = (mixing @ self.y.flatten(-2)).unflatten(-1, self.y.shape[-2:])
        irs = searchable(self.irs.mixed(mixing))
        kept_fraction = mixing.shape[0] / mixing.shape[1]
        # Doppler phases are applied before the settings are combined, so `moving` stores `mixing`.
        moving = self.moving and self.moving._replace(mixing=mixing @ self.moving.mixing)
        return self._replace(y=y, irs=irs, moving=moving, samples=kept_fraction * self.samples)

    def energy(self, residual: Tensor) -> Tensor:
        """Return the energy (...) of each user's residual, which has the shape of y."""
        return stacks.pool(kron.energy(residual, 3), self.samples.shape)

    def restored(self, channel: Tensor) -> Tensor:
        """Scale a fitted channel (..., M, B, L) back to the caller's units."""
        return channel * self.channel_scale.to(channel.real.dtype)[..., None, None, None]
