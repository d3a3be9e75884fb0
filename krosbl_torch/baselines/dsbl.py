"""Decomposition-based SBL (He and Joseph): one small problem for each axis.

If the sparse channel is g1⊗g2⊗g3, the noiseless y is (Φ1·g1)⊗(Φ2·g2)⊗(Φ3·g3), for the surface, the
user and the station. A rank-one fit to y (n, M1, M2, M3) estimates each Φj·gj up to a factor, and
SBL then recovers each gj alone. n counts the batch, and Mj the measurements along axis j.
"""

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models import published
from krosbl_torch.physics import link
from krosbl_torch.physics.bases import PAPER_GRID, Bases, Grid
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.layer import Threshold
from krosbl_torch.sbl.network import KroSBL


def threshold(snr_db: Tensor) -> Tensor:
    """Return min(5/SNR, 0.01), the fraction of the largest γ below which entries are pruned.

    The SNR is that of one entry of the vector that SBL is given. The threshold falls as 1/SNR to
    stay just above the γ that noise alone gives, and the limit keeps it from pruning true paths at
    a low SNR. The two numbers are empirical.
    """
    return (5 * 10 ** (-snr_db / 10)).clamp_max(0.01)


def dsbl(
    measurement: Measurement,
    *,
    grid: Grid = PAPER_GRID,
    layers: int = published.LAYERS,
    prune_relative: Threshold = threshold,
    tol: float = published.TOL,
) -> ChannelEstimate:
    """Split y into a vector for each axis, run SBL on each, and multiply the results.

    `grid` is the number of grid points along each array. `layers` is the most iterations, and `tol`
    the relative change of the mean at which SBL stops. `prune_relative` is the pruning threshold: a
    number, or a function of the SNR in dB.
    """
    bases = Bases.of(measurement.arrays, grid)
    axis_vectors, residual_var = split_axes(measurement.y)
    noise_var = residual_var if measurement.noise_var is None else measurement.noise_var
    # With one factor, KroSBL's `svd` rule is classical SBL's update, γ ← variance + |mean|².
    # The start "matched" sets the first γ from the power of the data.
    network = KroSBL(layers, rule="svd", init="matched", prune_relative=prune_relative, tol=tol)
    # Each output has the posterior `mean` (n, Nj) of gj on Nj grid points, and γ in `gammas[0]`.
    outputs = [
        network(vector.to(measurement.Y.dtype), [factor], noise_var)
        for vector, factor in zip(axis_vectors, measurement.factors(bases), strict=True)
    ]
    # Each axis's vector has the norm of the whole rank-one fit. All means but the last are divided
    # by that norm, so that their product contains it once.
    fit_norm = kron.norm(axis_vectors[0]).to(measurement.Y.dtype.to_real())
    means = [kron.divide(output.mean, fit_norm) for output in outputs[:-1]] + [outputs[-1].mean]
    # The cascaded channel is the outer product of these vectors Aj·gj, of L, M and B entries.
    vectors = [basis @ mean.unsqueeze(2) for basis, mean in zip(bases, means, strict=True)]
    return ChannelEstimate(
        cascaded=link.cascade_factored(means[0].new_ones(len(measurement), 1, 1, 1), vectors),
        noise_var=noise_var,
        iterations=torch.stack([output.iterations for output in outputs]).amax(0),
        gammas=[output.gammas[0] for output in outputs],
    )


def split_axes(y: Tensor) -> tuple[list[Tensor], Tensor]:
    """Return the vectors (n, Mj) of a rank-one fit to y, and its residual's variance (n,).

    Both are in double precision. Each vector has the norm of the whole fit.
    """
    vectors, residual = kron.split_axes(y.to(torch.complex128))  # The residual is y less the fit.
    # The residual's degrees of freedom are the entries of y less the unknowns. The d vectors have
    # ΣMj entries, of which d − 1 only move a scale from one vector to another.
    freedom = y.shape[1:].numel() - sum(y.shape[1:]) + len(vectors) - 1
    return vectors, kron.energy(residual) / max(freedom, 1)
