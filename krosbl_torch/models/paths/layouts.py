"""The apertures of irregular arrays and of several panels, and the choice of an aperture.

An aperture has Q elements and N grid points, and a path has D coordinates on it, as in
`apertures.py`. There are P paths and F subcarriers. A lattice is a uniform linear or planar array.
"""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import kron
from krosbl_torch.models.paths.apertures import Aperture, ArrayAperture
from krosbl_torch.physics.aliasing import MAIN_LOBE
from krosbl_torch.physics.arrays import Array, phasor

# At most this many grating lobes are sought, since the main lobe of a planar lattice has 8
# neighbouring ones.
_MOST_LOBES = 8


def aperture_of(array: Array, ratios: Tensor, oversampling: int, curved: bool = False) -> Any:
    """Return an array's aperture at frequencies `ratios` (F,) times the carrier.

    Its grid has `oversampling` points per element along each side. With `curved`, paths also have
    the curvatures of their wavefronts as coordinates, except on several panels.
    """
    if len(array.panels) > 1:
        return PanelAperture(array, ratios, oversampling)
    kind = ArrayAperture if array.is_lattice else LayoutAperture
    return kind(array, ratios, oversampling, curved)


@lru_cache(maxsize=12)
def narrowband_aperture(
    array: Array, dtype: torch.dtype, device: torch.device, oversampling: int, curved: bool = False
) -> Any:
    """Return an array's aperture at the carrier alone. Recent results are cached."""
    with torch.inference_mode(False):  # A later call may record gradients.
        return aperture_of(array, torch.ones(1, dtype=dtype, device=device), oversampling, curved)


class LayoutAperture(ArrayAperture):
    """An array with elements at any positions. Its `spectrum` uses matrix products, and no FFT.

    The constructor of `ArrayAperture` sets `grid` (N, step_dims) and its `grid_shape`, and then
    calls `_prepare_products`.
    """

    def _prepare_products(self) -> None:
        """Compute the two factors of `spectrum`'s matrix, and find the grating lobes."""
        # Each dimension of the grid gives a matrix (Q, its points) of conjugate plane waves. The
        # places of any curvatures or Doppler shift come after the phase steps, and are left out.
        *earlier, last = (
            phasor(-2 * math.pi * torch.fft.fftfreq(points).to(places).outer(places)).T
            for places, points in zip(self.places.T, self.grid_shape, strict=False)
        )
        # A grid point's conjugate wave is the elementwise product of a row of `first` (N/N_last, Q)
        # and a column of `last` (Q, N_last), for N_last points along the last dimension.
        ones = torch.ones_like(last[:, :1])
        first = kron.khatri_rao([ones.T, *(waves.T for waves in earlier)])
        self._dft_matrices = [first, last]
        self.grating_lobes = self._found_lobes()

    def _found_lobes(self) -> Tensor:
        """Return the G grating lobes, as offsets (G, D) of the coordinates from the main lobe.

        A grating lobe is a peak of the array factor ``|Σ_q exp(j·places[q]·offset)|²/Q²`` above
        `MAIN_LOBE` (−6 dB). Elements that lie near a lattice have such peaks where that lattice's
        response would repeat.
        """
        places = self.places[:, : self.step_dims]
        spreads = self.spreads[: self.step_dims]
        # The spectrum of the broadside response, which is all ones, is the array factor.
        broadside = phasor(0 * places[:, 0])
        heights = self.peaks(kron.abs2(self.spectrum(broadside))) / len(places) ** 2
        heights, points = heights.topk(min(1 + _MOST_LOBES, len(heights)))
        lobes = self.grid[points[heights > MAIN_LOBE]]
        lobes = torch.cat([lobes, -lobes])  # The grid lists a peak on its border only on one side.
        # This inverts the Hessian of the squared phase errors with respect to an offset.
        inverse_hessian = torch.linalg.pinv(places.T @ places)
        for _ in range(3):  # Newton steps move each lobe from the grid to its exact peak.
            waves = phasor(lobes @ places.T)
            # These are the sines of the elements' phases, measured from the phase of their sum.
            phase_errors = (waves * waves.sum(1, keepdim=True).sgn().conj()).imag
            lobes = lobes - phase_errors @ places @ inverse_hessian
        # Two lobes are the same if their root mean square phase difference is below one radian.
        is_same = kron.energy((lobes.unsqueeze(1) - lobes) * spreads, 1) < 1
        is_repeat = is_same.tril(-1).any(1)
        is_main = kron.energy(lobes * spreads, 1) < 1
        # An exact lobe has the main lobe's response, up to rounding. At a single frequency, moving
        # a path to such a lobe would change nothing.
        is_exact = phasor(lobes @ places.T).mean(1).abs() > 1 - 1e-5
        is_useless = is_main | (is_exact & (len(self.stretch) == 1))
        # The offsets of any coordinates after the phase steps are zero.
        return pad(lobes[~is_repeat & ~is_useless], (0, self.dims - self.step_dims))

    def response(self, coordinates: Tensor) -> Tensor:
        """Return the responses (..., P, Q) to coordinates (..., P, D), with no lattice shortcut."""
        return Aperture.response(self, coordinates)

    def spectrum(self, values: Tensor) -> Tensor:
        """Correlate values (..., Q) with each grid point's plane wave, which gives (..., N)."""
        first, last = (matrix.to(values.dtype) for matrix in self._dft_matrices)
        return ((values.unsqueeze(-2) * first) @ last).flatten(-2)


class PanelAperture(Aperture):
    """A surface of several panels. Each path lies on one panel, and is zero on the others.

    A path's last coordinate is the index of its panel. The `places` of that coordinate are zero, so
    its derivative is zero, and no Gauss-Newton step moves a path to another panel. The other
    coordinates are the phase steps on the path's own panel.
    """

    # Paths on panels have no curvatures and no Doppler shifts.
    curved = False
    doppler_cycles = 0
    panel_dims = 1  # The panel's index is one coordinate.

    def __init__(self, array: Array, ratios: Tensor, oversampling: int) -> None:
        self.array = array
        self.step_dims = len(array.shape)
        self.panel_apertures = [aperture_of(panel, ratios, oversampling) for panel in array.panels]
        # Each panel is searched separately. The noise peak rises by the logarithm of this count.
        self.independent_grids = len(self.panel_apertures)
        places, grids, panel_of_element = [], [], []
        for number, aperture in enumerate(self.panel_apertures):
            # A linear panel beside planar ones lacks a phase step, which is padded with zeros.
            missing = self.step_dims - aperture.step_dims
            places.append(pad(aperture.places, (0, missing + 1)))
            grids.append(pad(pad(aperture.grid, (0, missing)), (0, 1), value=number))
            panel_of_element.append(torch.full_like(aperture.places[:, 0], number))
        self.grid = torch.cat(grids)
        self._panel_of_element = torch.cat(panel_of_element)  # (Q,)
        # The grid of curvatures has one empty row, which stands for a plane wave.
        self.curvatures = ratios.new_zeros(1, 0)
        # A width is the length of the interval of a coordinate's uniform prior. The panel's index
        # gets a width of 1, so that its prior precision is finite and positive.
        widths = pad(ratios.new_full((self.step_dims,), 2 * math.pi), (0, 1), value=1)
        super().__init__(torch.cat(places), ratios, widths)
        lobes = [
            pad(aperture.grating_lobes, (0, self.dims - aperture.dims))
            for aperture in self.panel_apertures
        ]
        self.grating_lobes = torch.cat(lobes)

    def panel_of(self, coordinates: Tensor) -> Tensor:
        """Return the index (..., P) of the panel of each path with coordinates (..., P, D)."""
        return coordinates[..., self.step_dims].detach().round()

    def response(self, coordinates: Tensor) -> Tensor:
        """Return the responses (..., P, Q) to coordinates (..., P, D), zero on other panels."""
        is_on_panel = self.panel_of(coordinates).unsqueeze(-1) == self._panel_of_element
        return super().response(coordinates) * is_on_panel

    def spectrum(self, values: Tensor) -> Tensor:
        """Correlate values (..., Q) with the plane waves of each panel's grid in turn: (..., N)."""
        by_panel = values.split([len(part.places) for part in self.panel_apertures], -1)
        pairs = zip(self.panel_apertures, by_panel, strict=True)
        return torch.cat([panel.spectrum(on_panel) for panel, on_panel in pairs], -1)

    def peaks(self, values: Tensor) -> Tensor:
        """Zero all but the local maxima of values (..., N) on each panel's grid."""
        by_panel = values.split([len(part.grid) for part in self.panel_apertures], -1)
        pairs = zip(self.panel_apertures, by_panel, strict=True)
        return torch.cat([panel.peaks(on_panel) for panel, on_panel in pairs], -1)

    def as_cosines(self, coordinates: Tensor, sign: int) -> tuple[Tensor, Tensor]:
        """Return direction cosines (..., P, step_dims) on the paths' panels, and factors (..., P).

        A gain times its factor has its phase reference at the panel's first element, and not at the
        centre. `sign` is the sign, ±1, of the phase steps for a positive cosine.
        """
        cosines = torch.zeros_like(coordinates[..., : self.step_dims])
        factors = phasor(cosines[..., 0])
        for number, aperture in enumerate(self.panel_apertures):
            is_here = self.panel_of(coordinates) == number
            panel_cosines, panel_factors = aperture.as_cosines(coordinates, sign)
            panel_cosines = pad(panel_cosines, (0, self.step_dims - aperture.step_dims))
            cosines = panel_cosines.where(is_here[..., None], cosines)
            factors = panel_factors.where(is_here, factors)
        return cosines, factors
