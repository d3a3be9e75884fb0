"""A grid of directions twice as fine as the surface, on which all products are FFTs.

A is the matrix of the grid's responses. A link's prior covariance A·diag(γ)·Aᴴ is Toeplitz, and is
never formed.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Grid(NamedTuple):
    """The surface's rows and columns. A line has one row."""

    rows: int
    columns: int

    @staticmethod
    def of(shape: tuple[int, ...]) -> "Grid":
        sides = [side for side in shape if side > 1]
        return Grid(*[1, 1, *sides][-2:])

    @property
    def shape(self) -> tuple[int, int]:
        """(N1, N2)."""
        return 2 * self.rows - (self.rows == 1), 2 * self.columns

    def analysis(self, rows: Tensor) -> Tensor:
        """Return rows·A (..., N1, N2) for rows (..., L)."""
        across = torch.fft.ifft(rows.unflatten(-1, self), self.shape[0], -2, norm="forward")
        return torch.fft.ifft(across, self.shape[1], norm="forward")

    def synthesis(self, values: Tensor) -> Tensor:
        """Return values·Aᴴ (..., L) for values (..., N1, N2)."""
        along = torch.fft.fft(values)[..., : self.columns]
        return torch.fft.fft(along, dim=-2)[..., : self.rows, :].flatten(-2)


def blur(spectra: Tensor, share: float) -> Tensor:
    """Give each neighbour on the circular grid this share of spectra (..., N1, N2)."""
    for dim in (-1, -2):
        spectra = torch.lerp(spectra, spectra.roll(1, dim) + spectra.roll(-1, dim) - spectra, share)
    return spectra
