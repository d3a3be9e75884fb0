"""Where an axis's elements are, and how they respond to a path's D coordinates on that axis.

Every response has one form: element q at subcarrier f has the phase stretch[f] · places[q] ·
coordinates. Places count from the centre, where a gain and a coordinate do not trade off.

| aperture | places | coordinates | stretch |
|---|---|---|---|
| an array | rows and columns | phase steps between neighbours | f/f_c: beam squint |
| a curved one | their squares too | the phases that curvature adds at the edge | the same |
| the band | one, at 1 | the delay's phase at the carrier, 2π·f_c·τ | 1 − f/f_c |
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.models.paths import BAND
from krosbl_torch.physics.arrays import Array, phasor

NEAREST = 6  # the range, in lengths of the array, down to which curved fronts are searched for
_CURVATURE_STEP = 2.0  # radians at the edge: a front halfway between two loses 0.4 dB
_SHORT = 24  # elements along a side, up to which matrix products beat a padded FFT


class Aperture:
    """Q elements at `places` (Q, D), for coordinates that lie in ranges of `widths` (D,)."""

    angles = 0  # how many of the coordinates, from the first, are phase steps
    curvature_dims = 0  # how many, from the last, are curvatures

    def __init__(self, places: Tensor, stretch: Tensor, widths: Tensor) -> None:
        self.places, self.stretch, self.widths = places, stretch, widths
        self.dims, self.stretches = places.shape[1], bool((stretch != 1).any())
        # The root mean square phase (D,) that a unit of each coordinate causes.
        self.spreads = (places.square().mean(0) * stretch.square().mean()).sqrt()

    def response(self, coordinates: Tensor) -> Tensor:
        """Return the responses (..., P, Q) to coordinates (..., P, D)."""
        return phasor(self._stretched(coordinates) @ self.places.T)

    def _stretched(self, coordinates: Tensor) -> Tensor:
        return coordinates * self.stretch.view(-1, 1, 1) if self.stretches else coordinates


class ArrayAperture(Aperture):
    """An array at frequencies `ratios` (F,) times the carrier, with a grid to search on."""

    def __init__(self, array: Array, ratios: Tensor, oversampling: int, curved: bool = False):
        self.array, self.angles, self.curved = array, len(array.shape), curved
        places = array.indices(ratios)
        self.centre = places[-1] / 2
        places = places - self.centre
        widths = ratios.new_full((self.angles,), 2 * math.pi)
        self.grid_shape = tuple(oversampling * size if size > 1 else 1 for size in array.shape)
        sizes = ratios.new_tensor(self.grid_shape)
        self.grid = _wrapped(2 * math.pi * Array(self.grid_shape).indices(ratios) / sizes)
        self.curvatures = ratios.new_zeros(1, 0)  # (C, D less the angles): the fronts to search
        if curved:
            bends, self.curvatures, spans = _curvature(array, places)
            places, widths = torch.cat([places, bends], 1), torch.cat([widths, spans])
        super().__init__(places, ratios, widths)
        self.curvature_dims = self.dims - self.angles
        # A plane front is an outer product, which spares most of the sines and cosines.
        row = array.shape[-1] if self.angles == 2 else math.isqrt(array.size)
        self._halves = (places[::row].T, (places[:row] - places[0]).T)
        self._transforms = [
            torch.fft.fft(torch.eye(size).to(ratios), points)
            for size, points in zip(array.shape, self.grid_shape, strict=True)
            if self.angles == 2 and max(array.shape) <= _SHORT
        ]

    def response(self, coordinates: Tensor) -> Tensor:
        if self.curved or self.array.size <= 16:
            return super().response(coordinates)
        coordinates = self._stretched(coordinates)
        rows, columns = (phasor(coordinates @ places) for places in self._halves)
        return (rows.unsqueeze(-1) * columns.unsqueeze(-2)).flatten(-2)[..., : self.array.size]

    def spectrum(self, values: Tensor) -> Tensor:
        """Match values (..., Q) with the plane front of each grid point: (..., N), up to phases."""
        dims = tuple(range(-self.angles, 0))
        values = values.unflatten(-1, self.array.shape)
        if self._transforms:
            rows, columns = (matrix.to(values.dtype) for matrix in self._transforms)
            return ((values.mT @ rows).mT @ columns).flatten(-2)
        return torch.fft.fftn(values, self.grid_shape, dims).flatten(-self.angles)


class BandAperture(Aperture):
    """Subcarriers at `ratios` (F,) times the carrier, given in double precision.

    Delays repeat with the inverse of the subcarriers' spacing. The grid covers one such period,
    of which a quarter lies before zero, for a receiver whose clock is late.
    """

    def __init__(self, ratios: Tensor, dtype: torch.dtype) -> None:
        offsets = ratios - ratios.min()
        gaps = offsets.unique().diff()
        spacing = max(float(gaps.min()), float(gaps.mean()) / 8) if len(gaps) else 1.0
        on_comb = bool(((offsets / spacing + 0.5) % 1 - 0.5).abs().max() < 0.05)
        finer = 1 if on_comb else 8  # off a comb, each subcarrier moves to the nearest fine tooth
        self._teeth = (finer * offsets / spacing).round().long()
        points = 2 * (round(float(offsets.max()) / spacing) + 1)
        self._length = finer * points
        self._bins = (torch.arange(points, device=ratios.device) - points // 4).roll(-(points // 4))
        period = 2 * math.pi / spacing
        self.grid = (self._bins.double() * period / points).to(dtype).unsqueeze(1)
        one = self.grid.new_ones(1, 1)
        super().__init__(one, (1 - ratios).to(dtype), period * one[0])

    def spectrum(self, values: Tensor) -> Tensor:
        """Match values (..., *rest) with each delay of the grid, which takes the place of F."""
        shape = (*values.shape[:BAND], self._length, *values.shape[BAND + 1 :])
        comb = values.new_zeros(shape).index_add_(BAND, self._teeth, values)
        matches = torch.fft.ifft(comb, dim=BAND, norm="forward")
        if self._length == len(self._bins):
            return matches
        return matches.index_select(BAND, self._bins % self._length)


class Coordinates(NamedTuple):
    """The D coordinates of a path on several apertures."""

    spreads: Tensor  # (D,)
    widths: Tensor  # (D,)
    is_bend: Tensor  # (D,)
    uniform: Tensor  # (D,): the precision of a Gaussian as high as the uniform prior
    parameters: float  # complex degrees of freedom of one path, with its gain
    noise_peak: float  # the power, in noise variances, of the best path that noise alone offers


@lru_cache(maxsize=32)
def coordinates_on(*apertures: Aperture) -> Coordinates:
    """By Rice's formula, noise has Π_d (width_d · spread_d · √(t/π)) · exp(−t) peaks above t."""
    spreads, widths = (
        torch.cat(each) for each in zip(*((a.spreads, a.widths) for a in apertures), strict=True)
    )
    bends = [dim >= a.dims - a.curvature_dims for a in apertures for dim in range(a.dims)]
    is_bend = torch.tensor(bends, device=widths.device)
    peak, lengths = 5.0, (widths * spreads)[~is_bend].tolist()
    for _ in range(3):
        peak = 1 + sum(math.log1p(length * math.sqrt(peak / math.pi)) for length in lengths)
    for aperture in apertures:  # neighbouring fronts overlap by half
        peak += math.log(len(aperture.curvatures)) / 2 if isinstance(aperture, ArrayAperture) else 0
    parameters = 1 + int((spreads > 0).sum()) / 2
    return Coordinates(spreads, widths, is_bend, 2 * math.pi / widths.square(), parameters, peak)


def _wrapped(steps: Tensor) -> Tensor:
    return torch.remainder(steps + math.pi, 2 * math.pi) - math.pi


def _curvature(array: Array, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a curved front's places (Q, D), the fronts (C, D) to search, and their widths (D,).

    A source at range r adds the phase −π·xᵀ(I − uuᵀ)x/(λr). Neither link's own direction u can
    be seen, so the three entries of that matrix are free. A line takes the cubic term instead.
    """
    places = places * places.new_tensor([d / max(array.spacings) for d in array.spacings])
    edge = max(float(places.max()), 1.0)
    x = places / edge
    squares = x.square() - x.square().mean(0)
    if x.shape[1] == 2:
        last = x.prod(1, keepdim=True)
    else:
        last = x**3 - x * (x**4).sum() / x.square().sum().clamp_min(1e-9)
    furthest = math.pi * edge * max(array.spacings) / (2 * NEAREST)
    count = math.ceil(furthest / _CURVATURE_STEP)
    fronts = x.new_zeros(2 * count + 1, x.shape[1] + 1)
    fronts[:, :-1] = _CURVATURE_STEP * torch.arange(-count, count + 1).to(x).unsqueeze(1)
    widths = x.new_full((fronts.shape[1],), 2 * furthest)
    widths[-1] /= 2 if x.shape[1] == 2 else 2 * NEAREST
    return torch.cat([squares, last], 1), fronts, widths
