"""The responses of arrays, and of the band, as functions of a path's D continuous coordinates.

An aperture has Q elements. All apertures share one form of response, at element q and subcarrier f:

    response[f, q] = exp(j · stretch[f] · Σ_d places[q, d] · coordinates[d])

An array's places are measured from its centre, so that the errors in a path's gain and in its
coordinates are uncorrelated. With the carrier f_c, the apertures are these:

| aperture | places | coordinates | stretch |
|---|---|---|---|
| a regular array | row and column indices | phase steps between neighbours | f/f_c (beam squint) |
| an irregular array | positions, as in `layouts.py` | phase steps | f/f_c |
| with curved wavefronts | also their squares | also the phases added at the edge | f/f_c |
| for a moving user | also a column of ones | also the Doppler shift of `moving.py` | f/f_c |
| the band | one element, at 1 | 2π·f_c·τ, for the delay τ | 1 − f/f_c |

"..." is the four leading axes of this package, of which the last has F subcarriers. P counts paths,
and N the points of an aperture's search grid.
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

# Curvatures are searched for sources down to this distance, in lengths of the array. The value is
# empirical.
_NEAREST_RANGE = 6
# The grid of curvatures has this spacing, in radians of phase at the array's edge. A wavefront
# halfway between two grid points loses 0.4 dB.
_CURVATURE_STEP = 2.0
# For a planar array with up to this many elements along each side, products with DFT matrices are
# faster than a zero-padded FFT. The value is empirical.
_MAX_DFT_MATRIX_SIDE = 24
# For an array with up to this many elements, `response` is not split into two factors. The value is
# empirical.
_MAX_UNFACTORED_SIZE = 16


class Aperture:
    """The response of Q elements to a path with D coordinates.

    Args:
        places: (Q, D), the phase at each element per unit of each coordinate.
        stretch: (F,), the factor on all phases at each subcarrier.
        widths: (D,), the length of the interval in which each coordinate lies.
    """

    angles = 0  # how many of the coordinates, from the first, are phase steps
    curvature_dims = 0  # how many, after those, are curvatures
    panel_dims = 0  # 1 if the last coordinate is the number of a panel
    alternatives = 1.0  # how many independent grids of directions the panels or curvatures give

    def __init__(self, places: Tensor, stretch: Tensor, widths: Tensor) -> None:
        self.places = places
        self.stretch = stretch
        self.widths = widths
        self.dims = places.shape[1]
        self.stretches = bool((stretch != 1).any())
        # The root mean square phase (D,) that a unit of each coordinate causes.
        self.spreads = (places.square().mean(0) * stretch.square().mean()).sqrt()
        self.grating_lobes = places[:0]  # (G, D): the jumps from a direction to its G grating lobes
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
        """Multiply the derivatives among columns (..., 1 + D, P, K) by each subcarrier's stretch.

        This is the chain rule's factor, which `derivatives` omits. The last axis may have any size
        K.
        """
        if len(self.stretch) == 1 or columns.shape[-3] == 1:
            return columns
        stretch = self.stretch.view(-1, 1, 1, 1)
        return columns * torch.cat([stretch**0, *[stretch] * self.dims], 1)

    def stretched(self, coordinates: Tensor) -> Tensor:
        """Return coordinates (..., P, D) times each subcarrier's stretch."""
        return coordinates * self.stretch.view(-1, 1, 1) if self.stretches else coordinates


class ArrayAperture(Aperture):
    """A regular array, with a grid of phase steps and curvatures on which paths are searched.

    Args:
        ratios: (F,), the subcarriers' frequencies over the carrier.
        oversampling: the grid's points per element, along each side.
        curved: whether paths have curvatures as further coordinates.
        turns: if positive, each path's last coordinate is a Doppler shift. The range of shifts then
            spans this many full cycles of phase during the pilots.
    """

    def __init__(
        self, array: Array, ratios: Tensor, oversampling: int, curved: bool = False, turns: int = 0
    ) -> None:
        self.array = array
        self.angles = len(array.shape)
        self.curved = curved
        self.turns = turns
        # moving(turns) returns this aperture with a Doppler shift as one more coordinate.
        self.moving = partial(type(self), array, ratios, oversampling, curved)
        places = array.indices(ratios)
        self.centre = places.mean(0)
        places = places - self.centre
        widths = ratios.new_full((self.angles,), 2 * math.pi)

        # The grid (N, angles) holds phase steps in [−π, π), in the order of an FFT's bins.
        self.grid_shape = tuple(oversampling * size if size > 1 else 1 for size in array.shape)
        sizes = ratios.new_tensor(self.grid_shape)
        steps = 2 * math.pi * Array(self.grid_shape).indices(ratios) / sizes
        self.grid = torch.remainder(steps + math.pi, 2 * math.pi) - math.pi

        # The grid of curvatures has a row for each wavefront. A plane wave has one empty row.
        self.curvatures = ratios.new_zeros(1, 0)
        if curved:
            curvature_places, self.curvatures, curvature_widths = _curvature(array, places)
            places = torch.cat([places, curvature_places], 1)
            widths = torch.cat([widths, curvature_widths])
        self.curvature_dims = self.curvatures.shape[1]
        self.alternatives = len(self.curvatures) ** 0.5  # Neighbouring wavefronts are correlated.
        if turns:
            places = pad(places, (0, 1), value=1)
            widths = pad(widths, (0, 1), value=math.pi * turns)
        super().__init__(places, ratios, widths)
        if turns:  # The settings' times cover [−1, 1], whose root mean square is 1/√3.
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
            if self.angles == 2 and max(array.shape) <= _MAX_DFT_MATRIX_SIDE
        ]

    def response(self, coordinates: Tensor) -> Tensor:
        if self.curved or self.array.size <= _MAX_UNFACTORED_SIZE:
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
        """Convert coordinates to direction cosines (..., P, angles), and return factors (..., P)
        too.

        A gain times its factor has its phase reference at the first element, and not at the centre.
        `sign` is the array's entry of `SIGNS`, the sign of its phase steps.
        """
        steps = coordinates[..., : self.angles]
        if len(self.stretch) > 1:  # squint tells apart the steps that differ by 2π
            cosines = sign * steps / self.array.phase_steps(steps)
        else:
            cosines = self.array.cosines(sign * steps)
        return cosines, phasor(-steps @ self.centre)


class BandAperture(Aperture):
    """The response of F subcarriers to a path's delay.

    `ratios` (F,) holds their frequencies over the carrier, in double precision. The response is
    periodic in the delay, with the inverse of the subcarriers' spacing as its period. The grid
    covers one period, of which a quarter lies before zero, to allow for a receiver whose clock is
    late.
    """

    def __init__(self, ratios: Tensor, dtype: torch.dtype) -> None:
        # `spectrum` is an FFT, so it needs the subcarriers on a comb of equally spaced frequencies.
        offsets = ratios - ratios.min()
        gaps = offsets.unique().diff()
        spacing = max(float(gaps.min()), float(gaps.mean()) / 8) if len(gaps) else 1.0
        distances = ((offsets / spacing + 0.5) % 1 - 0.5).abs()  # from the comb, in spacings
        finer = 1 if distances.max() < 0.05 else 8  # Other subcarriers are rounded to a finer comb.
        self._teeth = (finer * offsets / spacing).round().long()  # their indices on the comb
        points = 2 * (round(float(offsets.max()) / spacing) + 1)  # Delays are oversampled twice.
        self._length = finer * points
        # The grid's delays are at these FFT bins, of which the last quarter are negative.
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

    spreads: Tensor  # (D,): the root mean square phase that a unit of each coordinate causes
    widths: Tensor  # (D,): the length of the interval in which each coordinate lies
    is_curvature: Tensor  # (D,): a mask of the coordinates that are curvatures
    uniform: Tensor  # (D,): the precision of a Gaussian whose peak density is 1/width
    parameters: float  # complex degrees of freedom of one path, with its gain
    noise_peak: float  # the power, in noise variances, of the best path found in pure noise


@lru_cache(maxsize=32)
@torch.inference_mode(False)  # A later call may record gradients.
def coordinates_on(*apertures: Aperture) -> Coordinates:
    """Describe the coordinates of a path on these apertures, and compute their noise peak.

    By Rice's formula, the periodogram of unit noise has about Π_d (1 + width_d·spread_d·√(t/π)) ·
    exp(−t) peaks above t. The noise peak is the t at which that number is 1/e.
    """
    spreads = torch.cat([aperture.spreads for aperture in apertures])
    widths = torch.cat([aperture.widths for aperture in apertures])
    curved = [0 <= dim - a.angles < a.curvature_dims for a in apertures for dim in range(a.dims)]
    is_curvature = torch.tensor(curved, device=widths.device)
    lengths = (widths * spreads)[~is_curvature].tolist()
    peak = 5.0  # This starts a fixed-point iteration for t.
    for _ in range(3):
        peak = 1 + sum(math.log1p(length * math.sqrt(peak / math.pi)) for length in lengths)
    # Panels and curvatures multiply the number of peaks.
    peak += sum(math.log(aperture.alternatives) for aperture in apertures)
    parameters = 1 + int((spreads > 0).sum()) / 2  # A real coordinate is half a complex one.
    uniform = 2 * math.pi / widths.square()
    return Coordinates(spreads, widths, is_curvature, uniform, parameters, peak)


def superposed(
    apertures: Sequence[Aperture], coordinates: Tensor, gains: Tensor, sense: Any = None
) -> Tensor:
    """Return Σ_p gain_p · ⊗j response_j(path p), as a matrix (..., Q2·…·Qd, Q1).

    Aperture j has Qj elements. The paths have coordinates (..., P, D) and gains (..., P). If
    `sense` is given, it maps the Q2·…·Qd entries of each path to outputs, which then form the
    matrix's rows.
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
    """Return the places (Q, D), search grid (C, D) and widths (D,) of the D curvature coordinates.

    A source at the range r and in the direction u adds the phase −π·xᵀ(I − uuᵀ)x/(λr) at the
    position x. The pilots do not reveal either link's own u, so the coefficients of x₁², x₂² and
    x₁x₂ are all free. A linear array has those of x² and x³. Each is scaled to be a phase at the
    array's edge. The C points of the grid have equal coefficients on the squares, and zero on the
    last term.
    """
    places = places * places.new_tensor([d / max(array.spacings) for d in array.spacings])
    edge = max(float(places.max()), 1.0)
    x = places / edge
    squares = x.square() - x.square().mean(0)
    is_planar = x.shape[1] == 2
    if is_planar:
        last = x.prod(1, keepdim=True)
    else:  # The part of x³ that a change of direction could produce is projected out.
        last = x**3 - x * (x**4).sum() / x.square().sum().clamp_min(1e-9)
    largest_phase = math.pi * edge * max(array.spacings) / (2 * _NEAREST_RANGE)
    count = math.ceil(largest_phase / _CURVATURE_STEP)
    grid = x.new_zeros(2 * count + 1, x.shape[1] + 1)
    grid[:, :-1] = _CURVATURE_STEP * torch.arange(-count, count + 1).to(x).unsqueeze(1)
    widths = x.new_full((grid.shape[1],), 2 * largest_phase)
    widths[-1] /= 2 if is_planar else 2 * _NEAREST_RANGE
    return torch.cat([squares, last], 1), grid, widths
