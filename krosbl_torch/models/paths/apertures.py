"""Array responses, and the band's, as functions of a path's D continuous coordinates.

Every response has one form: element q at subcarrier f has the phase stretch[f] · places[q] ·
coordinates. Places count from the centre, so errors in a gain and a coordinate are uncorrelated.

| aperture | places | coordinates | stretch |
|---|---|---|---|
| an array | rows and columns | phase steps between neighbours | f/f_c: beam squint |
| elements anywhere | as in `layouts` | the same | the same |
| a curved one | their squares too | the phases that curvature adds at the edge | the same |
| a moving user's | one more, at 1 | the Doppler shift, as in `moving` | the same |
| the band | one, at 1 | the delay's phase at the carrier, 2π·f_c·τ | 1 − f/f_c |
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import devices
from krosbl_torch.models.paths import BAND
from krosbl_torch.physics.arrays import Array, phasor

NEAREST = 6  # the range, in lengths of the array, down to which curved wavefronts are sought
_CURVATURE_STEP = 2.0  # radians at the edge: a wavefront halfway between two loses 0.4 dB
_SHORT = 24  # elements along a side, up to which matrix products beat a padded FFT


class Aperture:
    """Q elements at `places` (Q, D), whose coordinates lie in intervals of these `widths` (D,)."""

    angles = 0  # how many of the coordinates, from the first, are phase steps
    curvature_dims = 0  # how many, after those, are curvatures
    panel_dims = 0  # 1 if the last coordinate is the number of a panel
    alternatives = 1.0  # independent grids of directions: one for each panel or wavefront

    def __init__(self, places: Tensor, stretch: Tensor, widths: Tensor) -> None:
        self.places, self.stretch, self.widths = places, stretch, widths
        self.dims, self.stretches = places.shape[1], bool((stretch != 1).any())
        # The root mean square phase (D,) that a unit of each coordinate causes.
        self.spreads = (places.square().mean(0) * stretch.square().mean()).sqrt()
        self.grating_lobes = places[:0]  # (G, D): moves that change a response only a little
        # The factors (1 + D, Q) that turn a response into itself and its derivatives.
        self.derivatives = torch.cat([torch.ones_like(places[:, :1]), 1j * places], 1).T

    def response(self, coordinates: Tensor) -> Tensor:
        """Return the responses (..., P, Q) to coordinates (..., P, D)."""
        return phasor(self.stretched(coordinates) @ self.places.T)

    def panel_of(self, coordinates: Tensor) -> Tensor:
        """Return the number (..., P) of the panel that each path meets."""
        return torch.zeros_like(coordinates[..., 0])

    def with_derivatives(self, coordinates: Tensor) -> Tensor:
        """Return the responses and their derivatives: (..., 1 + D, P, Q)."""
        response = self.response(coordinates).unsqueeze(-3)
        return self.chained(response * self.derivatives.unsqueeze(1))

    def chained(self, columns: Tensor) -> Tensor:
        """Apply the chain rule to columns (..., 1 + D, P, K): stretch the derivatives too."""
        if len(self.stretch) == 1 or columns.shape[-3] == 1:
            return columns
        stretch = self.stretch.view(-1, 1, 1, 1)
        return columns * torch.cat([stretch**0, *[stretch] * self.dims], 1)

    def stretched(self, coordinates: Tensor) -> Tensor:
        """Return coordinates (..., P, D) as each subcarrier sees them."""
        return coordinates * self.stretch.view(-1, 1, 1) if self.stretches else coordinates


class ArrayAperture(Aperture):
    """An array at frequencies `ratios` (F,) times the carrier, with a grid to search on.

    With `turns`, paths have Doppler shifts from a range of so many turns during the pilots.
    """

    def __init__(
        self, array: Array, ratios: Tensor, oversampling: int, curved: bool = False, turns: int = 0
    ) -> None:
        self.array, self.angles, self.curved, self.turns = array, len(array.shape), curved, turns
        self.moving = partial(type(self), array, ratios, oversampling, curved)
        places = array.indices(ratios)
        self.centre = places.mean(0)
        places = places - self.centre
        widths = ratios.new_full((self.angles,), 2 * math.pi)
        self.grid_shape = tuple(oversampling * size if size > 1 else 1 for size in array.shape)
        sizes = ratios.new_tensor(self.grid_shape)
        steps = 2 * math.pi * Array(self.grid_shape).indices(ratios) / sizes
        self.grid = torch.remainder(steps + math.pi, 2 * math.pi) - math.pi
        self.curvatures = ratios.new_zeros(1, 0)  # (C, D − angles): the wavefronts to search
        if curved:
            quadratic, self.curvatures, spans = _curvature(array, places)
            places, widths = torch.cat([places, quadratic], 1), torch.cat([widths, spans])
        self.curvature_dims = self.curvatures.shape[1]
        self.alternatives = len(self.curvatures) ** 0.5  # neighbouring wavefronts overlap by half
        if turns:
            places, widths = (
                pad(places, (0, 1), value=1),
                pad(widths, (0, 1), value=math.pi * turns),
            )
        super().__init__(places, ratios, widths)
        if turns:  # the pilots see the shift at all times, and not only at the latest
            self.spreads[-1] = 3**-0.5
        self._prepare_products()

    def _prepare_products(self) -> None:
        """Compute the constants with which `response` and `spectrum` are fast."""
        array, places, ratios = self.array, self.places, self.stretch
        # A plane wave is an outer product, which saves most of the sines and cosines.
        row = array.shape[-1] if self.angles == 2 else math.isqrt(array.size)
        self._halves = (places[::row].T, (places[:row] - places[0]).T)
        self._transforms = [
            torch.fft.fft(devices.eye(size, ratios), points)
            for size, points in zip(array.shape, self.grid_shape, strict=True)
            if self.angles == 2 and max(array.shape) <= _SHORT
        ]

    def response(self, coordinates: Tensor) -> Tensor:
        if self.curved or self.array.size <= 16:
            return super().response(coordinates)
        coordinates = self.stretched(coordinates)
        rows, columns = (phasor(coordinates @ places) for places in self._halves)
        return (rows.unsqueeze(-1) * columns.unsqueeze(-2)).flatten(-2)[..., : self.array.size]

    def spectrum(self, values: Tensor) -> Tensor:
        """Correlate values (..., Q) with each grid point's plane wave: (..., N), up to phases."""
        dims = tuple(range(-self.angles, 0))
        values = values.unflatten(-1, self.array.shape)
        if self._transforms:
            rows, columns = (matrix.to(values.dtype) for matrix in self._transforms)
            return ((values.mT @ rows).mT @ columns).flatten(-2)
        return torch.fft.fftn(values, self.grid_shape, dims).flatten(-self.angles)

    def peaks(self, values: Tensor) -> Tensor:
        """Zero all but the local maxima of values (..., N) on the grid."""
        return local_maxima(values, self.grid_shape)

    def as_cosines(self, coordinates: Tensor, sign: int) -> tuple[Tensor, Tensor]:
        """Return the paths' cosines (..., P, D), and the factors (..., P) that refer their gains to
        the first element in place of the centre. `sign` is the array's entry of `SIGNS`."""
        steps = coordinates[..., : self.angles]
        if len(self.stretch) > 1:  # squint tells apart the steps that differ by 2π
            cosines = sign * steps / self.array.phase_steps(steps)
        else:
            cosines = self.array.cosines(sign * steps)
        return cosines, phasor(-steps @ self.centre)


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
        finer = 1 if on_comb else 8  # unevenly spaced subcarriers are rounded to a finer comb
        self._teeth = (finer * offsets / spacing).round().long()
        points = 2 * (round(float(offsets.max()) / spacing) + 1)
        self._length = finer * points
        self._bins = (torch.arange(points, device=ratios.device) - points // 4).roll(-(points // 4))
        period = 2 * math.pi / spacing
        self.grid = (self._bins.double() * period / points).to(dtype).unsqueeze(1)
        one = self.grid.new_ones(1, 1)
        super().__init__(one, (1 - ratios).to(dtype), period * one[0])

    def spectrum(self, values: Tensor) -> Tensor:
        """Correlate values (..., *rest) with each delay of the grid. Delays replace the axis F."""
        shape = (*values.shape[:BAND], self._length, *values.shape[BAND + 1 :])
        comb = values.new_zeros(shape).index_add_(BAND, self._teeth, values)
        matches = torch.fft.ifft(comb, dim=BAND, norm="forward")
        if self._length == len(self._bins):
            return matches
        return matches.index_select(BAND, self._bins % self._length)


class Coordinates(NamedTuple):
    """The D coordinates of a path on several apertures."""

    spreads: Tensor  # (D,): as in `Aperture`
    widths: Tensor  # (D,)
    is_curvature: Tensor  # (D,)
    uniform: Tensor  # (D,): the precision of a Gaussian as high as the uniform prior
    parameters: float  # complex degrees of freedom of one path, with its gain
    noise_peak: float  # the power, in noise variances, of the best path that noise alone offers


@lru_cache(maxsize=32)
@torch.inference_mode(False)  # A later call may record gradients.
def coordinates_on(*apertures: Aperture) -> Coordinates:
    """Describe the coordinates on these apertures, and find the highest peak of noise among them.

    By Rice's formula, noise has Π_d (width_d · spread_d · √(t/π)) · exp(−t) peaks above t.
    """
    spreads = torch.cat([aperture.spreads for aperture in apertures])
    widths = torch.cat([aperture.widths for aperture in apertures])
    curved = [0 <= dim - a.angles < a.curvature_dims for a in apertures for dim in range(a.dims)]
    is_curvature = torch.tensor(curved, device=widths.device)
    peak, lengths = 5.0, (widths * spreads)[~is_curvature].tolist()
    for _ in range(3):
        peak = 1 + sum(math.log1p(length * math.sqrt(peak / math.pi)) for length in lengths)
    peak += sum(math.log(aperture.alternatives) for aperture in apertures)
    parameters = 1 + int((spreads > 0).sum()) / 2
    uniform = 2 * math.pi / widths.square()
    return Coordinates(spreads, widths, is_curvature, uniform, parameters, peak)


def superposed(
    apertures: Sequence[Aperture], coordinates: Tensor, gains: Tensor, sense: Any = None
) -> Tensor:
    """Return Σ_p gain_p · ⊗j response_j(path p), as a matrix (..., Q2·…·Qd, Q1).

    The paths have coordinates (..., P, D) and gains (..., P). `sense` measures the later axes.
    """
    parts = coordinates.split([aperture.dims for aperture in apertures], -1)
    first, *later = (a.response(part) for a, part in zip(apertures, parts, strict=True))
    rows = gains.unsqueeze(-1)
    for response in reversed(later):
        rows = (response.unsqueeze(-1) * rows.unsqueeze(-2)).flatten(-2)
    return (rows if sense is None else sense(rows)).mT @ first


def local_maxima(values: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Zero all but the local maxima of values (..., N) on a circular grid of this shape."""
    highest = image = values.unflatten(-1, grid)
    for dim in range(-len(grid), 0):
        highest = highest.maximum(highest.roll(1, dim)).maximum(highest.roll(-1, dim))
    return (image * (image == highest)).flatten(-len(grid))


def _curvature(array: Array, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the curvatures' places (Q, D), the grid (C, D) to search, and their widths (D,).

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
    grid = x.new_zeros(2 * count + 1, x.shape[1] + 1)
    grid[:, :-1] = _CURVATURE_STEP * torch.arange(-count, count + 1).to(x).unsqueeze(1)
    widths = x.new_full((grid.shape[1],), 2 * furthest)
    widths[-1] /= 2 if x.shape[1] == 2 else 2 * NEAREST
    return torch.cat([squares, last], 1), grid, widths
