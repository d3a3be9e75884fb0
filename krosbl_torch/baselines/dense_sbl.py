"""Classical SBL: one variance for each entry of g, and so no Kronecker prior.

The model is y = Φg + w with Φ = Φ1⊗Φ2⊗Φ3, g ~ CN(0, diag(γ)) and w ~ CN(0, σ²I). The three axes
belong to the surface, the user and the station. Along axis j, y has Mj measurements and g has Nj
grid points. Each observation is solved alone, so the batch axis has size 1.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.errors import require_count, require_memory, require_range
from krosbl_torch.models import published
from krosbl_torch.physics import link, metrics
from krosbl_torch.physics.bases import PAPER_GRID, Bases, Grid, written_out
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.problem import pose


class Solution(NamedTuple):
    """The result of `solve` for one observation."""

    mean: Tensor  # (1, N1, N2, N3): the posterior mean of g
    gamma: Tensor  # (1, N1, N2, N3): the prior variances, which are zero where pruned
    noise_var: Tensor  # (1,): σ², as given or as estimated
    iterations: int


@torch.no_grad()
def sbl(
    measurement: Measurement,
    *,
    grid: Grid = PAPER_GRID,
    layers: int = published.LAYERS,
    tol: float = published.TOL,
    prune_relative: float | None = None,
    snr_db: float | None = None,
) -> ChannelEstimate:
    """Run expectation-maximisation from γ = 1, by default with He and Joseph's parameters.

    Args:
        grid: the number of grid points for all arrays, one for each of (IRS, MS, BS), or "fine"
            for four points per element along each dimension.
        layers: the most iterations.
        tol: stop once an iteration changes the mean of g by at most this fraction of its norm.
        prune_relative: set to zero each γ that is at most this fraction of the largest. By default,
            it is He and Joseph's threshold for the SNR.
        snr_db: the SNR that selects that threshold. By default, it is estimated from Y.
    """
    require_count("layers", layers)
    require_range("tol", tol, 0)
    if prune_relative is not None:
        require_range("prune_relative", prune_relative, 0, 1)
    elif snr_db is not None:
        prune_relative = float(published.sbl_threshold(torch.tensor(snr_db, dtype=torch.float64)))
    bases = Bases.of(measurement.arrays, grid)
    y_shape = measurement.y.shape[1:]  # (M1, M2, M3)
    # This bounds the entries of the largest array in `_Posterior`, at 16 bytes each.
    largest = math.prod(max(m * m, A.size) for m, A in zip(y_shape, bases, strict=True))
    require_memory(6 * 16 * largest, "dense sbl", "use fewer pilots, a coarser grid or 'svd'")
    # The start γ = 1 assumes that the power of Y is near 1. `warn_unless_unit_power` returns the
    # measurement without rescaling it. The Cholesky factorisations need double precision.
    measurement = published.warn_unless_unit_power(measurement).to(torch.complex128)

    def estimate(observation: Measurement) -> ChannelEstimate:
        """Solve one observation. `support` marks each γ above 1e-3 of the largest."""
        solution = solve(
            observation.y,
            observation.factors(bases),
            observation.noise_var,
            layers,
            tol,
            prune_relative,
        )
        return ChannelEstimate(
            cascaded=link.cascade_factored(solution.mean, written_out(bases, solution.mean)),
            noise_var=solution.noise_var,
            iterations=torch.tensor([solution.iterations], device=observation.Y.device),
            support=metrics.support_of(solution.gamma),
        )

    # The observations are not batched: each prunes different entries, and the matrices of one
    # are already large enough to keep a core busy.
    return trees.join(estimate(measurement[i : i + 1]) for i in range(len(measurement)))


def solve(
    y: Tensor,
    factors: Sequence[Tensor],
    noise_var: Tensor | None,
    layers: int,
    tol: float,
    prune: float | None,
) -> Solution:
    """Run SBL on y (1, M1, M2, M3), with the factors Φj (1, Mj, Nj).

    Each iteration prunes γ, and then sets γ ← variance + ``|mean|²`` of the posterior. If
    `noise_var` is None, σ² is estimated too. `layers` and `tol` are as in `sbl`, and `prune` is its
    `prune_relative`.
    """
    # With matched=False, `pose` rescales nothing. `noise` is the given σ², or else a first guess
    # from the power of y. `problem` has the `sizes` (N1, N2, N3), and estimates the SNR for a σ².
    problem, noise, _ = pose(y, factors, noise_var, matched=False)
    gamma = noise.new_ones(1, *problem.sizes)
    posterior = _Posterior(y, factors, gamma, noise)
    previous_mean = torch.ones_like(gamma)  # The first iteration's mean is compared with all ones.
    for iterations in range(1, layers + 1):  # noqa: B007
        threshold = published.sbl_threshold(problem.snr_db(noise)) if prune is None else prune
        # The largest γ is never pruned.
        pruned_gamma = gamma * ((gamma > threshold * gamma.max()) | (gamma == gamma.max()))
        if not pruned_gamma.equal(gamma):
            posterior = _Posterior(y, factors, pruned_gamma, noise)
        variance = posterior.variance()
        if noise_var is None:
            # This is MacKay's update, σ² ← ‖y − Φ·mean‖²/(measurements − determined). `determined`
            # is the effective number of fitted entries, and the limit keeps the divisor positive.
            determined = (1 - kron.divide(variance, pruned_gamma))[pruned_gamma > 0].sum()
            residual = kron.energy(y - kron.multiply_axes(posterior.mean, factors))
            noise = residual / (y.numel() - determined).clamp_min(1e-3)
        gamma = variance + kron.abs2(posterior.mean)
        posterior = _Posterior(y, factors, gamma, noise)
        if kron.energy(posterior.mean - previous_mean) <= tol**2 * kron.energy(previous_mean):
            break
        previous_mean = posterior.mean
    return Solution(posterior.mean, gamma, noise, iterations)


class _Posterior:
    """The posterior of g, from the Cholesky factor of the smaller of two matrices.

    If more entries of γ are nonzero than y has measurements (`is_wide`), that matrix is the
    covariance C = σ²I + Φ·diag(γ)·Φᴴ of y. Otherwise it is σ²I + D·ΦᴴΦ·D on the nonzero entries,
    where D = diag(√γ). The attribute `mean` (1, N1, N2, N3) is the posterior mean, and the argument
    `noise` (1,) is σ².
    """

    def __init__(self, y: Tensor, factors: Sequence[Tensor], gamma: Tensor, noise: Tensor) -> None:
        self.gamma = gamma
        self.y_shape = y.shape[1:]  # (M1, M2, M3)
        self.nonzero = gamma[0].nonzero(as_tuple=True)  # for each axis, the indices where γ > 0
        self.is_wide = len(self.nonzero[0]) > y.numel()
        adjoints = [factor.mH for factor in factors]
        if self.is_wide:
            # pairs[j] is (1, Mj², Nj), and its row (a, b) is Φj[a]·conj(Φj[b]). Applying these
            # to the axes of γ gives all entries of Φ·diag(γ)·Φᴴ without forming Φ.
            self.pairs = [kron.khatri_rao([factor, factor.conj()]) for factor in factors]
            matrix = kron.multiply_axes(gamma.to(y.dtype), self.pairs)
            # Reorder (M1, M1, M2, M2, M3, M3) so that the three row indices come first.
            paired_shape = [m for m in self.y_shape for _ in range(2)]
            matrix = matrix.view(paired_shape).permute(0, 2, 4, 1, 3, 5)
            self._factorise(matrix.reshape(y.numel(), -1), noise)
            solved = torch.cholesky_solve(y.reshape(-1, 1), self.cholesky).reshape(y.shape)
            self.mean = gamma * kron.multiply_axes(solved, adjoints)  # diag(γ)·Φᴴ·C⁻¹·y
        else:
            # The mean is D·(σ²I + D·ΦᴴΦ·D)⁻¹·D·Φᴴ·y. Each entry of ΦᴴΦ is the product of one entry
            # from each factor's Gram matrix.
            root = gamma[0][self.nonzero].sqrt()
            matrix = torch.outer(root, root).to(y.dtype)
            for factor, columns in zip(factors, self.nonzero, strict=True):
                matrix *= (factor[0].mH @ factor[0])[columns][:, columns]
            self._factorise(matrix, noise)
            correlations = root * kron.multiply_axes(y, adjoints)[0][self.nonzero]
            solved = torch.cholesky_solve(correlations[:, None], self.cholesky)[:, 0]
            self.mean = torch.zeros_like(gamma, dtype=y.dtype)
            self.mean[0][self.nonzero] = root * solved

    def _factorise(self, matrix: Tensor, noise: Tensor) -> None:
        """Add σ²I to `matrix` in place, and keep its Cholesky factor.

        σ² is raised to the level of rounding errors, 1e-13 of the trace, so that a noiseless y can
        be fitted. The second limit keeps σ² positive if the matrix is zero.
        """
        self.noise = noise.clamp_min(1e-13 * matrix.trace().real).clamp_min(1e-150)
        matrix.diagonal().add_(self.noise)
        self.cholesky = torch.linalg.cholesky(matrix)

    def variance(self) -> Tensor:
        """Return the posterior variance (1, N1, N2, N3) of each entry of g."""
        inverse = torch.cholesky_inverse(self.cholesky)
        if not self.is_wide:  # The covariance is σ²·D·inverse·D.
            variance = torch.zeros_like(self.gamma)
            variance[0][self.nonzero] = (
                self.noise * self.gamma[0][self.nonzero] * inverse.diagonal().real
            )
            return variance
        # The variance is γ − γ²·s, where s = φᴴ·C⁻¹·φ for each column φ of Φ. The row and column
        # indices of C⁻¹ are paired as (M1², M2², M3²), which is the order of `pairs`.
        paired = inverse.reshape(*self.y_shape, *self.y_shape).permute(0, 3, 1, 4, 2, 5)
        paired = paired.reshape(1, *(m * m for m in self.y_shape))
        s = kron.multiply_axes(paired, [pairs.mH for pairs in self.pairs]).real
        return (self.gamma * (1 - self.gamma * s)).clamp_min(0)
