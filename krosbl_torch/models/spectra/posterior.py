"""The E-step for eigenbeams that share a spectrum: y = S·h + noise, h ~ CN(0, A·diag(γ)·Aᴴ).

A holds the responses to a grid of directions twice as fine as the surface, so products with it are
FFTs. The prior covariance is Toeplitz, and is never formed.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics.aliasing import GOLDEN

BLOCK = 2**18  # entries of a temporary tensor that still fit in the processor's cache
_PROBES = 24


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
        """The numbers (N1, N2) of directions."""
        return 2 * self.rows - (self.rows == 1), 2 * self.columns

    @property
    def probes(self) -> list[int]:
        """A few elements, whose posterior variance stands for that of all."""
        L = self.rows * self.columns
        spread = [int((i + 0.5) * GOLDEN % 1 * L) for i in range(_PROBES)]
        return spread if len(spread) < L else list(range(L))

    def analysis(self, rows: Tensor) -> Tensor:
        """Return rows·A (..., N1, N2) for rows (..., L)."""
        across = torch.fft.ifft(rows.unflatten(-1, self), self.shape[0], -2, norm="forward")
        return torch.fft.ifft(across, self.shape[1], norm="forward")

    def analyses(self, rows: Tensor) -> Iterator[Tensor]:
        """Likewise for rows (..., R, L), in blocks of rows that stay in the processor's cache."""
        step = max(1, BLOCK // (4 * math.prod(self.shape) * rows.shape[:-2].numel()))
        return map(self.analysis, rows.split(step, -2))

    def synthesis(self, values: Tensor) -> Tensor:
        """Return values·Aᴴ (..., L) for values (..., N1, N2)."""
        along = torch.fft.fft(values)[..., : self.columns]
        return torch.fft.fft(along, dim=-2)[..., : self.rows, :].flatten(-2)

    def covariance(self, gamma: Tensor) -> Tensor:
        """Return A·diag(γ)·Aᴴ (..., L, L) for γ (..., N1, N2)."""
        steps = (torch.arange(side, device=gamma.device) for side in self)
        down, across = (step.unsqueeze(1) - step for step in steps)
        lags = torch.fft.ifft2(gamma, norm="forward")[..., down, :][..., across]
        return lags.transpose(-2, -3).flatten(-2).flatten(-3, -2)


def blur(spectra: Tensor, share: float) -> Tensor:
    """Give each neighbour on the circular grid this share of spectra (..., N1, N2)."""
    for dim in (-1, -2):
        spectra = torch.lerp(spectra, spectra.roll(1, dim) + spectra.roll(-1, dim) - spectra, share)
    return spectra


class SpectrumPosterior(NamedTuple):
    """The posterior and Tipping's statistics. Σ is y's covariance, and a is a column of A."""

    mean: Tensor  # (..., E, L): of each beam's h
    variance: Tensor  # (...): of an entry of h
    q: Tensor  # (..., N1, N2): |aᴴ·Sᴴ·Σ⁻¹·y|², averaged over the beams
    s: Tensor  # (..., N1, N2): aᴴ·Sᴴ·Σ⁻¹·S·a, which is what the prior expects of q
    explained: Any = None  # if kept: W (..., R, L), where h's error has the covariance C − Wᴴ·W
    course: Any = None  # for a user who moves: doppler.py


def infer(grid: Grid, S: Tensor, y: Tensor, gamma: Tensor, keep: bool = False) -> SpectrumPosterior:
    """Take the E-step for S (..., R, L), y (..., R, E) with unit noise, and γ (..., N1, N2)."""
    L, prior = S.shape[-1], gamma.unsqueeze(-3)
    parts = [grid.synthesis(seen * prior) for seen in grid.analyses(S)]
    cross = parts[0] if len(parts) == 1 else torch.cat(parts, -2)  # S·C
    lower = cholesky(cross @ S.mH, 1.0)
    probes = list(range(L)) if keep else grid.probes
    known = torch.cat([S.mT, cross.mT[..., probes, :], y.mT], -2).mT  # in LAPACK's order
    white, explained, white_y = torch.linalg.solve_triangular(lower, known, upper=False).split(
        [L, len(probes), y.shape[-1]], -1
    )
    matched = grid.analysis(white_y.mH @ white)
    variance = gamma.sum((-1, -2)) - kron.abs2(explained).sum(-2).mean(-1)
    return SpectrumPosterior(
        mean=grid.synthesis(matched * prior).conj(),
        variance=variance.clamp_min(0),
        q=_power(matched) / y.shape[-1],
        s=reduce(torch.add, map(_power, grid.analyses(white))),
        explained=explained if keep else None,
    )


def compressed(gram: Tensor, matched: Tensor) -> tuple[Tensor, Tensor]:
    """Return a square S and its y, of unit noise, that have this Sᴴ·S (..., L, L) and Sᴴ·y."""
    lower = cholesky(gram, torch.finfo(gram.dtype).tiny ** 0.5)
    return lower.mH, torch.linalg.solve_triangular(lower, matched, upper=False)


def cholesky(matrix: Tensor, ridge: float) -> Tensor:
    """Factor Hermitian matrices (..., R, R) plus a ridge, which is raised to cover rounding."""
    ridges = ridge + 2 * torch.finfo(matrix.dtype).eps * kron.trace(matrix)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1) + ridges.unsqueeze(-1)
    return torch.linalg.cholesky_ex(matrix.diagonal_scatter(diagonal, 0, -2, -1)).L


def _power(values: Tensor) -> Tensor:
    """Add up the power (..., N1, N2) of values (..., R, N1, N2)."""
    return torch.add(*torch.view_as_real(values).square().sum(-4).unbind(-1))
