"""The E-step of sparse Bayesian learning for E eigenbeams that share one spectrum γ.

Each beam has R measurements y = S·h + noise of unit variance, where h (L,) is the link at the
surface's L elements and S (R, L) is the sensing matrix. The prior is h ~ CN(0, C) with
C = A·diag(γ)·Aᴴ. A holds the responses to a grid of N1×N2 directions, and `grids.py` computes the
products with it. So y has the covariance Σ = I + S·C·Sᴴ, and the posterior of h has

    the mean C·Sᴴ·Σ⁻¹·y   and   the covariance C − C·Sᴴ·Σ⁻¹·S·C.

The grid takes row vectors: `analysis(rows)` is rows·A, and `synthesis(values)` is values·Aᴴ.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.devices import constant
from krosbl_torch.models.spectra.grids import AnyGrid, summed_power


def blur(spectra: Tensor, share: float) -> Tensor:
    """Smooth spectra (..., N1, N2) with the circular filter [share, 1 − 2·share, share] along each
    of the grid's two axes. The sum of each spectrum is unchanged."""
    for dim in (-1, -2):
        # The filter is spectra + share·(sum of both neighbours − 2·spectra).
        neighbours = spectra.roll(1, dim) + spectra.roll(-1, dim)
        spectra = torch.lerp(spectra, neighbours - spectra, share)
    return spectra


class SpectrumPosterior(NamedTuple):
    """The posterior of one group of beams, and the statistics q and s that the M-step needs.

    In Tipping's terms, q is the squared quality factor and s the sparsity factor of the direction
    whose response is a, a column of A.
    """

    mean: Tensor  # (..., E, L): the posterior mean of each beam's h
    variance: Tensor  # (...): the posterior variance of one entry of h, averaged over the elements
    q: Tensor  # (..., N1, N2): |aᴴ·Sᴴ·Σ⁻¹·y|², averaged over the beams
    s: Tensor  # (..., N1, N2): aᴴ·Sᴴ·Σ⁻¹·S·a, which is the expectation of q under the prior
    # W (..., R, L), such that the posterior covariance is C − Wᴴ·W. It is None unless `infer` was
    # called with `keep`. For a moving user it is a `doppler.Explained`: Wᴴ·W as a function of time.
    explained: Any = None
    # This is None for a static link. For a moving user it is a tuple of the Doppler components'
    # means (..., E, V, L), their error covariances (..., E, V, V), and each shift's q and s,
    # which are (..., V).
    course: Any = None


def infer(
    grid: AnyGrid, S: Tensor, y: Tensor, gamma: Tensor, keep: bool = False
) -> SpectrumPosterior:
    """Take the E-step for S (..., R, L), y (..., R, E) with unit noise, and γ (..., N1, N2).

    To save time, the posterior variance is averaged over only a few elements, whose indices are
    `grid.probes`. With `keep`, it is averaged over all elements, and the result includes
    `explained`, from which the whole posterior covariance follows.
    """
    L = S.shape[-1]
    cross = grid.times_covariance(S, gamma)  # S·C
    lower = cholesky(cross @ S.mH, 1.0)  # Σ = lower·lowerᴴ
    probes = constant(range(L) if keep else grid.probes, S, torch.long)
    # One triangular solve whitens S, the probed columns of S·C, and y, by multiplying them by
    # lower⁻¹. They are joined as transposes, which gives the column-major layout that LAPACK needs.
    joined = torch.cat([S.mT, cross.mT[..., probes, :], y.mT], -2).mT
    whitened = torch.linalg.solve_triangular(lower, joined, upper=False)
    white_S, explained, white_y = whitened.split([L, len(probes), y.shape[-1]], -1)
    matched = grid.analysis(white_y.mH @ white_S)  # yᴴ·Σ⁻¹·S·A, as (..., E, N1, N2)
    prior_variance = gamma.sum((-1, -2))  # C's mean diagonal entry, as A's columns have norm √L
    variance = prior_variance - kron.abs2(explained).sum(-2).mean(-1)
    return SpectrumPosterior(
        # The synthesis is the row yᴴ·Σ⁻¹·S·C, which is the conjugate transpose of the mean.
        mean=grid.synthesis(matched * gamma.unsqueeze(-3)).conj(),
        variance=variance.clamp_min(0),
        q=summed_power(matched) / y.shape[-1],  # the mean of |matched|² over the E beams
        s=grid.power(white_S),  # the sum of |white_S·A|² over the R rows
        explained=explained if keep else None,
    )


def compressed(gram: Tensor, matched: Tensor) -> tuple[Tensor, Tensor]:
    """Return S (..., L, L) and y (..., L, E) with Sᴴ·S = `gram` and Sᴴ·y = `matched`.

    The posterior depends on the measurements only through these two products. So any number of
    measurements with unit noise can be replaced by L of them without loss.
    """
    # Sᴴ is the lower Cholesky factor of `gram`. The tiny ridge keeps it invertible if `gram` is 0.
    lower = cholesky(gram, torch.finfo(gram.dtype).tiny ** 0.5)
    return lower.mH, torch.linalg.solve_triangular(lower, matched, upper=False)


def cholesky(matrix: Tensor, ridge: float) -> Tensor:
    """Return the lower Cholesky factor of matrix + ridge·I, for Hermitian matrices (..., R, R).

    The ridge is raised by 2·eps·trace(matrix), so that rounding does not make the sum indefinite.
    """
    ridges = ridge + 2 * torch.finfo(matrix.dtype).eps * kron.trace(matrix)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1) + ridges.unsqueeze(-1)
    return torch.linalg.cholesky_ex(matrix.diagonal_scatter(diagonal, 0, -2, -1)).L
