"""The apertures of irregular arrays and of several panels, and the choice of an aperture.

An aperture has Q elements and N grid points, and a path has D coordinates on it, as in
`apertures.py`. There are P paths and F subcarriers.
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

# At most this many grating lobes are sought. On a planar lattice, the main lobe has 8 neighbours.
_MOST_LOBES = 8


def aperture_of(array: Array, ratios: Tensor, oversampling: int, curved: bool = False) -> Any:
    """Return an array's aperture at frequencies `ratios` (F,) times the carrier."""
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
    """An array with elements at any positions. Its `spectrum` uses matrix products, and no FFT."""

    def _prepare_products(self) -> None:
        *first, last = (
            phasor(-2 * math.pi * torch.fft.fftfreq(points).to(places).outer(places)).T
            for places, points in zip(self.places.T, self.grid_shape, strict=False)
        )
        # The conjugate plane waves of the grid are products of (N/N_last, Q) and (Q, N_last).
        ones = torch.ones_like(last[:, :1])
        self._transforms = [kron.khatri_rao([ones.T, *(each.T for each in first)]), last]
        self.grating_lobes = self._found_lobes()

    def _found_lobes(self) -> Tensor:
        """Return the G grating lobes, as offsets (G, D) of the coordinates from the main lobe.

        A grating lobe is a peak of the array factor |Σ_q exp(j·places[q]·offset)|²/Q² above
        `MAIN_LOBE`. Elements that lie near a lattice have such peaks where that lattice's response
        would repeat.
        """
        places = self.places[:, : self.angles]
        spreads = self.spreads[: self.angles]
        broadside = phasor(0 * places[:, 0])
        heights = self.peaks(kron.abs2(self.spectrum(broadside))) / len(places) ** 2
        heights, points = heights.topk(min(1 + _MOST_LOBES, len(heights)))
        lobes = self.grid[points[heights > MAIN_LOBE]]
        lobes = torch.cat([lobes, -lobes])  # The grid lists a peak on its border only on one side.
        inverse = torch.linalg.pinv(places.T @ places)
        for _ in range(3):  # Newton steps move each lobe from the grid to its exact peak.
            waves = phasor(lobes @ places.T)
            phase_errors = (waves * waves.sum(1, keepdim=True).sgn().conj()).imag
            lobes = lobes - phase_errors @ places @ inverse
        # Two lobes are the same if their phases differ by less than a radian, in the root mean
        # square.
        is_same = kron.energy((lobes.unsqueeze(1) - lobes) * spreads, 1) < 1
        is_repeat = is_same.tril(-1).any(1)
        is_main = kron.energy(lobes * spreads, 1) < 1
        # At a single frequency, a jump to a lobe that equals the main lobe would change nothing.
        is_exact = phasor(lobes @ places.T).mean(1).abs() > 1 - 1e-5
        is_useless = is_main | (is_exact & (len(self.stretch) == 1))
        return pad(lobes[~is_repeat & ~is_useless], (0, self.dims - self.angles))

    def response(self, coordinates: Tensor) -> Tensor:
        return Aperture.response(self, coordinates)

    def spectrum(self, values: Tensor) -> Tensor:
        first, last = (matrix.to(values.dtype) for matrix in self._transforms)
        return ((values.unsqueeze(-2) * first) @ last).flatten(-2)


class PanelAperture(Aperture):
    """A surface of several panels. Each path lies on one panel, and is zero on the others.

    A path's last coordinate is the index of its panel. The `places` of that coordinate are zero, so
    its derivative is zero, and no Gauss-Newton step moves a path to another panel. The other
    coordinates are the phase steps on the path's own panel.
    """

    curved, turns, panel_dims = False, 0, 1

    def __init__(self, array: Array, ratios: Tensor, oversampling: int) -> None:
        self.array, self.angles = array, len(array.shape)
        self.parts = [aperture_of(panel, ratios, oversampling) for panel in array.panels]
        self.alternatives = len(self.parts)
        places, grids, numbers = [], [], []
        for number, part in enumerate(self.parts):
            missing = self.angles - part.angles
            places.append(pad(part.places, (0, missing + 1)))
            grids.append(pad(pad(part.grid, (0, missing)), (0, 1), value=number))
            numbers.append(torch.full_like(part.places[:, 0], number))
        self.grid, self._numbers = torch.cat(grids), torch.cat(numbers)
        self.curvatures = ratios.new_zeros(1, 0)
        widths = pad(ratios.new_full((self.angles,), 2 * math.pi), (0, 1), value=1)
        super().__init__(torch.cat(places), ratios, widths)
        lobes = [pad(part.grating_lobes, (0, self.dims - part.dims)) for part in self.parts]
        self.grating_lobes = torch.cat(lobes)

    def panel_of(self, coordinates: Tensor) -> Tensor:
        return coordinates[..., self.angles].detach().round()

    def response(self, coordinates: Tensor) -> Tensor:
        is_on_panel = self.panel_of(coordinates).unsqueeze(-1) == self._numbers
        return super().response(coordinates) * is_on_panel

    def spectrum(self, values: Tensor) -> Tensor:
        """Correlate values (..., Q) with the plane waves of each panel's grid in turn: (..., N)."""
        each = values.split([len(part.places) for part in self.parts], -1)
        return torch.cat([p.spectrum(own) for p, own in zip(self.parts, each, strict=True)], -1)

    def peaks(self, values: Tensor) -> Tensor:
        """Zero all but the local maxima of values (..., N) on each panel's grid."""
        each = values.split([len(part.grid) for part in self.parts], -1)
        return torch.cat([p.peaks(own) for p, own in zip(self.parts, each, strict=True)], -1)

    def as_cosines(self, coordinates: Tensor, sign: int) -> tuple[Tensor, Tensor]:
        """Describe each path as its own panel's `ArrayAperture.as_cosines` does."""
        cosines = torch.zeros_like(coordinates[..., : self.angles])
        factors = phasor(cosines[..., 0])
        for number, part in enumerate(self.parts):
            is_here = self.panel_of(coordinates) == number
            own, factor = part.as_cosines(coordinates, sign)
            cosines = pad(own, (0, self.angles - part.angles)).where(is_here[..., None], cosines)
            factors = factor.where(is_here, factors)
        return cosines, factors
