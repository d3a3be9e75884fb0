"""The linear estimate of least mean squared error, under Kronecker covariances."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.baselines.least_squares import noise_var_of
from krosbl_torch.core import kron
from krosbl_torch.core.batch import as_tensor, require_finite
from krosbl_torch.core.errors import require
from krosbl_torch.core.modes import is_differentiated
from krosbl_torch.physics import link
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Estimator
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.problem import pose

# A covariance may be asymmetric by this fraction of its largest entry, and have negative
# eigenvalues up to this fraction of its largest eigenvalue. That allows for rounding.
_ROUNDING = 1e-4


def lmmse(*, covariances: Sequence[Any] | None = None, fit_power: bool = False) -> Estimator:
    """Return the estimator for a channel [l, m, b] whose covariance is irs ⊗ ms ⊗ bs.

    The estimator is a function from a `Measurement` to a `ChannelEstimate`.

    Args:
        covariances: irs (L, L), ms (M, M) and bs (B, B). Each is proportional to E[h·hᴴ], for the
            vectors h of the channel along that axis. Only their product's scale matters.
        fit_power: ignore their scale, and take each channel's power from its received signal.
    """
    require(
        isinstance(covariances, Sequence) and len(covariances) == 3,
        "lmmse needs covariances=(irs, ms, bs): the cascaded channel's along each axis, which are "
        "L×L, M×M and B×B",
    )
    array_names = Arrays._fields  # "irs", "ms" and "bs"
    roots = list(map(_root, array_names, covariances or ()))
    return partial(_estimate, roots, fit_power)


def covariances_of(channels: Iterable[Tensor], arrays: Arrays) -> list[Tensor]:
    """Estimate the three `covariances` of `lmmse`, up to a scale, from example channels.

    `channels` yields batches (n, [F,] M·B, L). Each channel is scaled to unit norm first.
    """
    L, M, B = (array.size for array in arrays)
    totals: list[Any] = [0, 0, 0]
    for cascaded in channels:
        unit, _ = kron.normalised(kron.widen(cascaded), 2)
        unit = unit.mT.reshape(-1, L, M, B)
        for axis in range(3):
            # Each column is one sample of the channel along this axis.
            unfolded = unit.movedim(axis + 1, 0).flatten(1)
            totals[axis] = totals[axis] + unfolded @ unfolded.mH
    return [*map(torch.as_tensor, totals)]


def _root(name: str, covariance: Any) -> Tensor:
    """Check one array's covariance C, and return a square matrix A with A·Aᴴ = C."""
    name = f"the {name} covariance"
    matrix = as_tensor(name, covariance).to(torch.complex128)
    require(
        matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1],
        f"{name} must be a square matrix, but has shape {tuple(matrix.shape)}",
    )
    require_finite(name, matrix, 2)  # Neither of its 2 axes is a batch axis.
    require(not is_differentiated([matrix]), f"{name} has no gradient here: detach it")
    values, vectors = torch.linalg.eigh(matrix)
    require(
        (matrix - matrix.mH).abs().max() <= _ROUNDING * matrix.abs().max()
        and values[0] > -_ROUNDING * values[-1],
        f"{name} must be Hermitian and positive semidefinite, and not zero",
    )
    return vectors * values.clamp_min(0).sqrt()


def _estimate(roots: list[Tensor], fit_power: bool, measurement: Measurement) -> ChannelEstimate:
    """Return the LMMSE estimate and its predicted NMSE, given the covariances' `roots` Aj.

    The channel is (A1⊗A2⊗A3)·g for a g of independent entries with unit variance. The estimate is
    therefore the E-step of SBL, with the Aj in place of the grid's responses and with a constant γ.
    """
    sensing = [kron.widen(S) for S in measurement.sensing]
    noise_var = noise_var_of(measurement)  # if unknown, the residual variance of a rank-one fit
    sizes = [array.size for array in measurement.arrays]
    covariance_sizes = [len(root) for root in roots]
    roots = [root.to(measurement.Y.device) for root in roots]
    require(
        covariance_sizes == sizes,
        f"the covariances have sizes {covariance_sizes}, but (L, M, B) is {sizes}",
    )
    factors = [S @ root for S, root in zip(sensing, roots, strict=True)]
    y = kron.widen(measurement.y)
    # With `matched`, `pose` rescales y and the factors so that γ = 1 predicts the power of y
    # including its noise. It returns that problem and its noise variance. Multiplying the g of that
    # problem by `units.g` (n,) gives g in the caller's scale.
    problem, scaled_noise_var, units = pose(y, factors, noise_var, matched=True)
    # A unit variance in the caller's scale is then γ = 1/units.g². With `fit_power`, γ is the
    # fraction of the power of y that is not noise, with a lower limit that keeps it positive.
    noise_share = kron.divide(noise_var * y[0].numel(), kron.energy(y))
    gamma = (1 - noise_share).clamp_min(1e-3) if fit_power else units.g.pow(-2)
    # The prior is a Kronecker product of one vector for each axis, and the first carries γ.
    gammas = [scaled_noise_var.new_ones(len(y), size) for size in sizes]
    posterior = Posterior(problem, [gammas[0] * gamma.unsqueeze(1), *gammas[1:]], scaled_noise_var)
    # `posterior.z`, of the shape of y, is C⁻¹·y in the eigenbasis of the covariance C of y.
    # `posterior.gains` holds one matrix for each axis, and together they take z to the mean of g.
    z_to_channel = [*map(torch.matmul, roots, posterior.gains)]
    cascaded = link.cascade_factored(posterior.z * units.g.view(-1, 1, 1, 1), z_to_channel)
    with torch.no_grad():
        # The NMSE is 1 less the expected energy of the estimate over that of the channel.
        # `posterior.W` holds the eigenvalues of C⁻¹, which are the variances of the entries of z.
        column_energies = [kron.abs2(matrix).sum(1) for matrix in z_to_channel]
        estimate_energies = posterior.W * kron.outer(column_energies)
        channel_energy = gamma * math.prod(kron.abs2(root).sum() for root in roots)
        forecast = (1 - estimate_energies.flatten(1).sum(1) / channel_energy).clamp(0, 1)
    return ChannelEstimate(cascaded, noise_var, forecast)
