"""The measurement as the path layers see it: at unit scale, with an aperture for each axis."""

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
from krosbl_torch.models.paths.problem import Axis, OpenAxis, PathProblem, receiver
from krosbl_torch.models.paths.scheduled import Slots
from krosbl_torch.models.paths.search import searchable
from krosbl_torch.physics import projections
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.physics.schedule import Schedule
from krosbl_torch.physics.settings import USER, Blocks, settings_of


class PathView(NamedTuple):
    """y[k, p, r] = Σ irs[k, l] · ms[p, m] · bs[r, b] · channel[l, m, b] + noise.

    Each user's y has unit energy, or none. The other fields have F = 1.
    """

    y: Tensor  # (n, U, 1, F, K_I, K_P, R)
    irs: Any  # an `Axis`, or a `MatrixAxis` if the settings are not diagonal
    ends: tuple[Axis, Any]  # the MS and the BS
    band: tuple[Axis, ...]  # the delay's axis, if there are subcarriers
    samples: Tensor  # (...): the entries of y that hold independent noise
    noise_var: Tensor  # (...): as given, and at least that of rounding
    noise_bound: Tensor  # (...): the most that the noise variance can be
    norm: Tensor  # (...), in double precision: the caller's pilots over y
    gain: Tensor  # (...), in double precision: the caller's channel over ours
    carrier: float | None  # in Hz, over a band
    moving: MovingAxis | None  # the surface for the user's paths, if the settings have times
    station: Tensor | None = None  # (n, 1, 1, F, B, L): the known H_bs, at unit mean power
    station_start: Tensor | None = None  # (..., P, D): the coordinates that `start.py` has found
    beams_factor: int = 1  # as in `Measurement`
    schedule: Schedule | None = None  # if given, it follows `ends`, which then observe all antennas

    @staticmethod
    def of(
        pilots: Measurement,
        curved: bool,
        dtype: torch.dtype | None = None,
        carrier: float | None = None,
    ) -> "PathView":
        """View pilots that hold no direct path, with plane or `curved` wavefronts, in `dtype`."""
        # The rounding of the numbers as they came is noise too.
        rounding = max(4 * torch.finfo(pilots.Y.dtype).eps, 1e-13)
        pilots, band = pilots.to(dtype or pilots.Y.dtype), pilots.frequencies
        Y, Theta, X, norm, gain = pilots.normalised()
        (F, _, R, _), norm = Y.shape[2:], norm[..., None, None]
        y, samples = Y.mT.unsqueeze(2).contiguous(), Y.shape[2:].numel()

        def relative(noise_var: Tensor) -> Tensor:
            share = pilots.grouped(noise_var)[..., None, None] / (norm + (norm == 0)).square()
            return share.clamp(rounding**2 / samples, 1e6).to(y.real.dtype)

        with torch.no_grad():
            bound = relative(noise_bound(pilots))
        given = pilots.noise_var
        least = relative(torch.zeros_like(norm).flatten() if given is None else given)

        carrier = None if band is None else carrier or float(band.mean())
        ratios = norm.new_ones(1) if band is None or carrier is None else band / carrier
        surface, stretch = pilots.arrays.irs, ratios.to(bound.dtype)
        fineness = 4 if len(surface.shape) == 1 else 3 if math.prod(surface.shape) <= 256 else 2
        aperture = partial(aperture_of, ratios=stretch)
        if band is None:
            aperture = partial(narrowband_aperture, dtype=stretch.dtype, device=stretch.device)
        apertures = [aperture(surface, oversampling=fineness, curved=curved)]
        apertures += [aperture(array, oversampling=2) for array in pilots.arrays[1:]]
        irs: Any = settings_of(Theta[:, :, None, None], surface.size)
        irs = (
            MatrixAxis(apertures[0], irs)
            if isinstance(irs, Blocks)
            else Axis.of(apertures[0], *irs)
        )
        ms: Any = OpenAxis(apertures[1])
        if pilots.schedule is None:
            ms = Axis.of(apertures[1], X[:, :, None, None])
        bs = receiver(apertures[2], pilots.combiner)
        each = y.new_full((1,) * 6, F**-0.5)
        delays = (Axis.of(BandAperture(ratios, stretch.dtype), each),) if F > 1 else ()
        counts, gain = torch.full_like(bound, samples), gain[..., None, None] / (R * F) ** 0.5
        moving = MovingAxis.of(pilots, irs := searchable(irs))
        view = PathView(y, irs, (ms, bs), delays, counts, least, bound, norm, gain, carrier, moving)
        view = view._replace(beams_factor=pilots.beams_factor)
        if (schedule := pilots.grouped_schedule()) is not None:
            M, B = (array.size for array in pilots.arrays[1:])
            schedule = schedule._replace(X=schedule.X * M**0.5, W=schedule.W * (B / R) ** 0.5)
            view = view._replace(
                schedule=trees.each(lambda tensor: tensor[:, :, None, None], schedule),
                samples=pilots.grouped(pilots.samples)[..., None, None].to(counts),
            )
        if (station := pilots.unit_station()) is not None:
            view = view._replace(station=station[:, None, None])
        if (start := pilots.options.station_start) is not None:
            first = pilots.grouped(start.coordinates)[:, :1, None, None].to(bound.dtype)
            view = view._replace(station_start=first)
        return view

    @property
    def users(self) -> int:
        return self.y.shape[1]

    @property
    def per_subcarrier(self) -> float:
        """The band's sensing, which shares a path's energy among the subcarriers."""
        return self.y.shape[3] ** -0.5

    @property
    def is_wired(self) -> bool:
        """Whether the settings are matrices, which see the two links' directions apart."""
        return isinstance(self.irs, MatrixAxis)

    def unknown(self, sides: Sequence[int]) -> Sequence[int]:
        """Return those of the `sides` whose link the caller has not given."""
        return sides if self.station is None else [side for side in sides if side == USER]

    def axes(self, side: int) -> tuple[Any, ...]:
        """Return the axes of the user's paths (side 0) or of the station's, which stand still."""
        return (self.irs if side else self.moving or self.irs, self.ends[side], *self.band)

    def whole(self) -> PathProblem:
        """Each user's pilots, for free paths with a direction on all three arrays.

        Under settings that are matrices, such paths describe the cascaded channel but no pilots.
        """
        axes = (self.moving or self.irs, *self.ends, *self.band)
        if self.schedule is None:
            return PathProblem(self.y.flatten(-2), axes, self.samples, self.noise_var)
        y, slots = self.y.flatten(-3).unsqueeze(-1), Slots.of_cascade(self.schedule)
        return PathProblem(y, axes, self.samples, self.noise_var, slots=slots)

    @property
    def coordinates(self) -> Coordinates:
        """The coordinates of the paths of `whole`."""
        axes = (self.moving or self.irs, *self.ends, *self.band)
        return coordinates_on(*(axis.aperture for axis in axes))

    def like_y(self, pilots: Tensor) -> Tensor:
        """Return y for the pilots (..., E_ms, E_bs·K_I) that leave the two `ends`."""
        pilots = pilots.unflatten(-1, (-1, self.y.shape[-3])).movedim(-1, -3)
        return pilots if self.schedule is None else self.schedule.received(pilots.mT).mT

    def at_ends(self, y: Tensor) -> Tensor:
        """Take a tensor like y back to the outputs of the two `ends`: (..., K_I, E_ms, E_bs)."""
        return y if self.schedule is None else self.schedule.adjoint(y.mT).mT

    def with_some_held_out(self) -> "PathView":
        """Return the view without a few combinations of the settings, or of a schedule's pilots."""
        if (schedule := self.schedule) is None:
            return self.mixed(projections.held_out(self.y.shape[-3], self.y)[1])
        held_out = schedule.cleared_rows(projections.held_out(schedule.size, self.y)[0])
        removed = torch.linalg.qr(held_out.mT).Q.expand(*schedule.samples.shape, -1, -1)
        if schedule.removed is not None:
            removed = torch.cat([schedule.removed, removed], -1)
        schedule = schedule._replace(removed=removed)
        samples = (self.samples - self.y.shape[3] * held_out.shape[-2]).clamp_min(1)
        return self._replace(y=schedule.cleared(self.y.mT).mT, samples=samples, schedule=schedule)

    def mixed(self, mixing: Tensor) -> "PathView":
        """Return the view under orthonormal combinations (K', K_I) of the settings."""
        y = (mixing @ self.y.flatten(-2)).unflatten(-1, self.y.shape[-2:])
        irs = searchable(self.irs.mixed(mixing))
        share = mixing.shape[0] / mixing.shape[1]
        moving = self.moving and self.moving._replace(mixing=mixing @ self.moving.mixing)
        return self._replace(y=y, irs=irs, moving=moving, samples=share * self.samples)

    def energy(self, residual: Tensor) -> Tensor:
        """Return the energy (...) of each user's residual, which is like y."""
        return stacks.pool(kron.energy(residual, 3), self.samples.shape)

    def restored(self, channel: Tensor) -> Tensor:
        """Return a channel (..., M, B, L) in the caller's units."""
        return channel * self.gain.to(channel.real.dtype)[..., None, None, None]
