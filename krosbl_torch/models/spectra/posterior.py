"""The E-step for eigenbeams that share a spectrum: y = S·h + noise, h ~ CN(0, A·diag(γ)·Aᴴ).

A holds the responses to a grid of directions, and `grids.py` has the products with it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.devices import constant
from krosbl_torch.models.spectra.grids import AnyGrid, summed_power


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


def infer(
    grid: AnyGrid, S: Tensor, y: Tensor, gamma: Tensor, keep: bool = False
) -> SpectrumPosterior:
    """Take the E-step for S (..., R, L), y (..., R, E) with unit noise, and γ (..., N1, N2)."""
    L, prior = S.shape[-1], gamma.unsqueeze(-3)
    cross = grid.times_covariance(S, gamma)  # S·C
    lower = cholesky(cross @ S.mH, 1.0)
    probes = constant(range(L) if keep else grid.probes, S, torch.long)
    known = torch.cat([S.mT, cross.mT[..., probes, :], y.mT], -2).mT  # in LAPACK's order
    white, explained, white_y = torch.linalg.solve_triangular(lower, known, upper=False).split(
        [L, len(probes), y.shape[-1]], -1
    )
    matched = grid.analysis(white_y.mH @ white)
    variance = gamma.sum((-1, -2)) - kron.abs2(explained).sum(-2).mean(-1)
    return SpectrumPosterior(
        mean=grid.synthesis(matched * prior).conj(),
        variance=variance.clamp_min(0),
        q=summed_power(matched) / y.shape[-1],
        s=grid.power(white),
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
