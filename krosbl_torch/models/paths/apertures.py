"""The responses of arrays, and of the band, as functions of a path's D continuous coordinates.

An aperture has Q elements. All apertures share one form of response, at element q and subcarrier f:

    response[f, q] = exp(j · stretch[f] · Σ_d places[q, d] · coordinates[d])

An array's places are measured from its centre, so that the errors in a path's gain and in its
coordinates are uncorrelated. With the carrier f_c, the apertures are these:

| aperture | places | coordinates | stretch |
|---|---|---|---|
| a regular array | row and column indices | phase steps between neighbours | f/f_c (beam squint) |
| an irregular array | positions, as in `layouts.py` | phase steps | f/f_c |
| with curved wavefronts | also positions' powers | also curvatures, as phases at the edge | f/f_c |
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

# Curvatures are searched for sources down to this distance, in lengths of the array. A smaller
# value covers nearer sources, but needs a longer grid of curvatures. The value is empirical.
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

    step_dims = 0  # how many of the coordinates, from the first, are phase steps
    curvature_dims = 0  # how many, after those, are curvatures
    panel_dims = 0  # 1 if the last coordinate is the number of a panel
    # The search covers the grid of directions once for each panel or curvature. This is the
    # effective number of those searches that are independent.
    independent_grids = 1.0

    def __init__(self, places: Tensor, stretch: Tensor, widths: Tensor) -> None:
        self.places = places
        self.stretch = stretch
        self.widths = widths
        self.dims = places.shape[1]
        self.is_stretched = bool((stretch != 1).any())
        # The root mean square phase (D,) that a unit of each coordinate causes.
        self.spreads = (places.square().mean(0) * stretch.square().mean()).sqrt()
        # The offsets (lobes, D) from a direction to its grating lobes. Only the irregular arrays of
        # `layouts.py` have any.
        self.grating_lobes = places[:0]
        # The factors (1 + D, Q) that turn a response into itself and its derivatives.
        self.derivative_factors = torch.cat([torch.ones_like(places[:, :1]), 1j * places], 1).T

    def response(self, coordinates: Tensor) -> Tensor:
        """Return the responses (..., P, Q) to coordinates (..., P, D)."""
        return phasor(self.stretched(coordinates) @ self.places.T)

    def panel_of(self, coordinates: Tensor) -> Tensor:
        """Return the number (..., P) of the panel that each path meets."""
        return torch.zeros_like(coordinates[..., 0])

    def with_derivatives(self, coordinates: Tensor) -> Tensor:
        """Return the responses and their derivatives: (..., 1 + D, P, Q)."""
        response = self.response(coordinates).unsqueeze(-3)
        return self.with_chain_rule(response * self.derivative_factors.unsqueeze(1))

    def with_chain_rule(self, columns: Tensor) -> Tensor:
        """Multiply the derivatives among columns (..., 1 + D, P, K) by each subcarrier's stretch.

        This is the chain rule's factor, which `derivative_factors` omits. The last axis may have
        any size K.
        """
        if len(self.stretch) == 1 or columns.shape[-3] == 1:
            return columns
        stretch = self.stretch.view(-1, 1, 1, 1)
        # The response itself gets a factor of 1, and each of its D derivatives the stretch.
        return columns * torch.cat([stretch**0, *[stretch] * self.dims], 1)

    def stretched(self, coordinates: Tensor) -> Tensor:
        """Return coordinates (..., P, D) times each subcarrier's stretch."""
        return coordinates * self.stretch.view(-1, 1, 1) if self.is_stretched else coordinates


class ArrayAperture(Aperture):
    """A regular array, with a grid of phase steps and curvatures on which paths are searched.

    Args:
        array: the geometry. Its `shape` counts the elements along each of its one or two sides, and
            its `spacings` are their distances in wavelengths.
        ratios: (F,), the subcarriers' frequencies over the carrier.
        oversampling: the grid's points per element, along each side.
        curved: whether paths have curvatures as further coordinates.
        doppler_cycles: if positive, each path's last coordinate is a Doppler shift: the phase that
            the path gains from the middle of the measurement to its end. Over the whole
            measurement, the highest allowed shift gains this many cycles more than the lowest.
    """

    def __init__(
        self,
        array: Array,
        ratios: Tensor,
        oversampling: int,
        curved: bool = False,
        doppler_cycles: int = 0,
    ) -> None:
        self.array = array
        self.step_dims = len(array.shape)
        self.curved = curved
        self.doppler_cycles = doppler_cycles
        # with_doppler(cycles) returns this aperture with a Doppler shift as one more coordinate.
        self.with_doppler = partial(type(self), array, ratios, oversampling, curved)
        # These are the elements' indices (Q, step_dims), with the dtype and device of `ratios`.
        places = array.indices(ratios)
        self.centre = places.mean(0)
        places = places - self.centre
        widths = ratios.new_full((self.step_dims,), 2 * math.pi)

        # The grid (N, step_dims) holds phase steps in [−π, π), in the order of an FFT's bins.
        self.grid_shape = tuple(oversampling * size if size > 1 else 1 for size in array.shape)
        points_per_side = ratios.new_tensor(self.grid_shape)
        steps = 2 * math.pi * Array(self.grid_shape).indices(ratios) / points_per_side
        self.grid = torch.remainder(steps + math.pi, 2 * math.pi) - math.pi

        # The grid (wavefronts, curvature_dims) of curvatures. A plane wave has one empty row.
        self.curvatures = ratios.new_zeros(1, 0)
        if curved:
            curvature_places, self.curvatures, curvature_widths = _curvature(array, places)
            places = torch.cat([places, curvature_places], 1)
            widths = torch.cat([widths, curvature_widths])
        self.curvature_dims = self.curvatures.shape[1]
        # Neighbouring wavefronts are correlated, so only the root of their number is counted.
        self.independent_grids = len(self.curvatures) ** 0.5
        if doppler_cycles:
            # The shift's place is 1 at every element, so `response` holds at the latest time.
            places = pad(places, (0, 1), value=1)
            widths = pad(widths, (0, 1), value=math.pi * doppler_cycles)
        super().__init__(places, ratios, widths)
        if doppler_cycles:
            # The phase is the Doppler shift times the setting's time. The times are scaled to cover
            # [−1, 1], so their root mean square is 1/√3.
            self.spreads[-1] = 3**-0.5
        self._prepare_products()

    def _prepare_products(self) -> None:
        """Compute the constants with which `response` and `spectrum` are fast."""
        array, places, ratios = self.array, self.places, self.stretch
        # The elements are arranged in rows, and a linear array is folded into a near square. An
        # element's phase is that of its row's first element plus an offset for its column. So a
        # plane wave is an outer product, which saves most of the sines and cosines.
        row_length = array.shape[-1] if self.step_dims == 2 else math.isqrt(array.size)
        self._factor_places = (places[::row_length].T, (places[:row_length] - places[0]).T)
        # These are the zero-padded DFT matrices of a small planar array's two sides. For any other
        # array the list is empty, and `spectrum` uses an FFT.
        self._dft_matrices = [
            torch.fft.fft(devices.eye(size, ratios), points)
            for size, points in zip(array.shape, self.grid_shape, strict=True)
            if self.step_dims == 2 and max(array.shape) <= _MAX_DFT_MATRIX_SIDE
        ]

    def response(self, coordinates: Tensor) -> Tensor:
        """Return the responses (..., P, Q) to coordinates (..., P, D), faster than `Aperture`."""
        if self.curved or self.array.size <= _MAX_UNFACTORED_SIZE:
            return super().response(coordinates)
        coordinates = self.stretched(coordinates)
        rows, columns = (phasor(coordinates @ places) for places in self._factor_places)
        return (rows.unsqueeze(-1) * columns.unsqueeze(-2)).flatten(-2)[..., : self.array.size]

    def spectrum(self, values: Tensor) -> Tensor:
        """Correlate values (..., Q) with each grid point's plane wave: (..., N), up to phases."""
        dims = tuple(range(-self.step_dims, 0))
        values = values.unflatten(-1, self.array.shape)
        if self._dft_matrices:
            rows, columns = (matrix.to(values.dtype) for matrix in self._dft_matrices)
            return ((values.mT @ rows).mT @ columns).flatten(-2)
        return torch.fft.fftn(values, self.grid_shape, dims).flatten(-self.step_dims)

    def peaks(self, values: Tensor) -> Tensor:
        """Zero all but the local maxima of values (..., N) on the grid."""
        return local_maxima(values, self.grid_shape)

    def as_cosines(self, coordinates: Tensor, sign: int) -> tuple[Tensor, Tensor]:
        """Return the direction cosines (..., P, step_dims) of coordinates, and factors (..., P).

        A gain times its factor has its phase reference at the first element, and not at the centre.
        `sign` is −1 for the MS, whose response enters the channel conjugated, and 1 for the other
        arrays.
        """
        steps = coordinates[..., : self.step_dims]
        if len(self.stretch) > 1:  # Beam squint tells apart the steps that differ by 2π.
            step_per_cosine = self.array.phase_steps(like=steps)  # 2π·spacing, for each side
            cosines = sign * steps / step_per_cosine
        else:  # The steps are first wrapped into [−π, π).
            cosines = self.array.cosines(sign * steps)
        return cosines, phasor(-steps @ self.centre)


class BandAperture(Aperture):
    """The response of F subcarriers to a path's delay.

    `ratios` (F,) holds their frequencies over the carrier, in double precision. The response is
    periodic in the delay, with the inverse of the subcarriers' spacing as its period. The grid
    covers one period, of which a quarter lies before zero, since a path may arrive before the
    instant that the receiver takes as zero delay.
    """

    def __init__(self, ratios: Tensor, dtype: torch.dtype) -> None:
        # `spectrum` is an FFT, so it needs the subcarriers on a comb of equally spaced frequencies.
        offsets = ratios - ratios.min()
        gaps = offsets.unique().diff()
        # The comb's spacing is the smallest gap, but at least 1/8 of the mean gap, to bound the
        # FFT's length.
        spacing = max(float(gaps.min()), float(gaps.mean()) / 8) if len(gaps) else 1.0
        distances = ((offsets / spacing + 0.5) % 1 - 0.5).abs()  # from the comb, in spacings
        # If any distance reaches 0.05, the subcarriers are rounded to a comb 8 times as fine.
        refinement = 1 if distances.max() < 0.05 else 8
        self._comb_indices = (refinement * offsets / spacing).round().long()  # (F,)
        # The grid has two delays for each frequency of the unrefined comb.
        delay_count = 2 * (round(float(offsets.max()) / spacing) + 1)
        self._fft_length = refinement * delay_count
        # The grid's delays are at these FFT bins, of which the last quarter are negative.
        negative_count = delay_count // 4
        ascending_bins = torch.arange(delay_count, device=ratios.device) - negative_count
        self._bins = ascending_bins.roll(-negative_count)
        period = 2 * math.pi / spacing
        self.grid = (self._bins.double() * period / delay_count).to(dtype).unsqueeze(1)
        unit_place = self.grid.new_ones(1, 1)
        super().__init__(unit_place, (1 - ratios).to(dtype), period * unit_place[0])

    def spectrum(self, values: Tensor) -> Tensor:
        """Correlate values with the response to each delay of the grid.

        The values have the leading axes "..." and any further ones. In the result, the grid's N
        delays replace the axis F.
        """
        shape = (*values.shape[:BAND], self._fft_length, *values.shape[BAND + 1 :])
        comb = values.new_zeros(shape).index_add_(BAND, self._comb_indices, values)
        matches = torch.fft.ifft(comb, dim=BAND, norm="forward")
        if self._fft_length == len(self._bins):
            return matches
        return matches.index_select(BAND, self._bins % self._fft_length)


class Coordinates(NamedTuple):
    """The D coordinates of a path on several apertures."""

    spreads: Tensor  # (D,): the root mean square phase that a unit of each coordinate causes
    widths: Tensor  # (D,): the length of the interval in which each coordinate lies
    is_curvature: Tensor  # (D,): a mask of the coordinates that are curvatures
    # (D,): the precision of the Gaussian that stands in for the uniform prior on each coordinate.
    # Both have the peak density 1/width.
    uniform_precision: Tensor
    dof_per_path: float  # the complex degrees of freedom of one path, with its gain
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
    curved = [0 <= dim - a.step_dims < a.curvature_dims for a in apertures for dim in range(a.dims)]
    is_curvature = torch.tensor(curved, device=widths.device)
    lengths = (widths * spreads)[~is_curvature].tolist()  # the products width_d·spread_d
    # Three fixed-point iterations solve for t, from a start of the right order of magnitude.
    noise_peak = 5.0
    for _ in range(3):
        noise_peak = 1 + sum(
            math.log1p(length * math.sqrt(noise_peak / math.pi)) for length in lengths
        )
    # Panels and curvatures multiply the number of peaks.
    noise_peak += sum(math.log(aperture.independent_grids) for aperture in apertures)
    # The gain counts as 1, and each real coordinate that changes the response as 1/2.
    dof_per_path = 1 + int((spreads > 0).sum()) / 2
    uniform_precision = 2 * math.pi / widths.square()
    return Coordinates(spreads, widths, is_curvature, uniform_precision, dof_per_path, noise_peak)


def superposed(
    apertures: Sequence[Aperture], coordinates: Tensor, gains: Tensor, sense: Any = None
) -> Tensor:
    """Return Σ_p gain_p · ⊗j response_j(path p), as a matrix (..., Q2·…·Qd, Q1).

    Aperture j has Qj elements. The paths have coordinates (..., P, D) and gains (..., P). If
    `sense` is given, it maps the Q2·…·Qd entries of each path to outputs, which then form the
    matrix's rows.
    """
    by_aperture = coordinates.split([aperture.dims for aperture in apertures], -1)
    first, *later = (a.response(part) for a, part in zip(apertures, by_aperture, strict=True))
    # This grows to (..., P, Q2·…·Qd): each gain times the Kronecker product of its later responses.
    later_product = gains.unsqueeze(-1)
    for response in reversed(later):
        later_product = (response.unsqueeze(-1) * later_product.unsqueeze(-2)).flatten(-2)
    return (later_product if sense is None else sense(later_product)).mT @ first


def local_maxima(values: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Zero all but the local maxima of values (..., N) on a circular grid of this shape."""
    image = values.unflatten(-1, grid)
    highest = image  # This becomes the maximum over each point and its neighbours.
    for dim in range(-len(grid), 0):
        highest = highest.maximum(highest.roll(1, dim)).maximum(highest.roll(-1, dim))
    return (image * (image == highest)).flatten(-len(grid))


def _curvature(array: Array, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the places (Q, D), search grid (C, D) and widths (D,) of the D curvature coordinates.

    The argument `places` (Q, step_dims) holds the elements' indices, measured from the array's
    centre.

    A source at the range r and in the direction u adds the phase −π·xᵀ(I − uuᵀ)x/(λr) at the
    position x. The measurement does not reveal either link's own u, so the coefficients of x₁², x₂²
    and x₁x₂ are all free. A linear array has those of x² and x³. Positions are scaled to be 1 at
    the edge of the longer side, so a coefficient is a phase there. The C points of the grid have
    equal coefficients on the squares, and zero on the last term, which is x₁x₂ or x³.
    """
    places = places * places.new_tensor([d / max(array.spacings) for d in array.spacings])
    # `places` and `edge` are now in units of the larger spacing.
    edge = max(float(places.max()), 1.0)
    x = places / edge
    squares = x.square() - x.square().mean(0)
    is_planar = x.shape[1] == 2
    if is_planar:
        last_term = x.prod(1, keepdim=True)
    else:  # The part of x³ that a change of direction could produce is projected out.
        last_term = x**3 - x * (x**4).sum() / x.square().sum().clamp_min(1e-9)
    # This is π·h²/r, for the half length h in wavelengths and the range r = _NEAREST_RANGE·2h.
    largest_phase = math.pi * edge * max(array.spacings) / (2 * _NEAREST_RANGE)
    points_per_sign = math.ceil(largest_phase / _CURVATURE_STEP)
    grid = x.new_zeros(2 * points_per_sign + 1, x.shape[1] + 1)
    multiples = torch.arange(-points_per_sign, points_per_sign + 1).to(x)
    grid[:, :-1] = _CURVATURE_STEP * multiples.unsqueeze(1)
    widths = x.new_full((grid.shape[1],), 2 * largest_phase)
    # The last term has a narrower interval: by the factor 1/2 for x₁x₂, and h/r for x³.
    widths[-1] /= 2 if is_planar else 2 * _NEAREST_RANGE
    return torch.cat([squares, last_term], 1), grid, widths
