"""Decomposition-based SBL (He and Joseph): one small problem for each axis.

If g = g1⊗g2⊗g3, the noiseless y is (Φ1·g1)⊗(Φ2·g2)⊗(Φ3·g3), for the surface, the user and the
station. The best rank-one approximation of y (n, M1, M2, M3) estimates each Φj·gj up to a factor,
and SBL then recovers each gj alone. n counts the batch, and Mj the measurements along axis j.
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

    That is just above the noise in the vector of one axis. The two numbers are empirical.
    """
    return (5 * 10 ** (-snr_db / 10)).clamp_max(0.01)


def dsbl(
    pilots: Measurement,
    *,
    grid: Grid = PAPER_GRID,
    layers: int = published.LAYERS,
    prune_relative: Threshold = threshold,
    tol: float = published.TOL,
) -> ChannelEstimate:
    """Split y into a vector for each axis, run SBL on each, and multiply the results.

    `layers` is the most iterations, and `tol` the relative change of the mean at which SBL stops.
    `prune_relative` is the pruning threshold: a number, or a function of the SNR in dB.
    """
    bases = Bases.of(pilots.arrays, grid)
    parts, residual_var = split_axes(pilots.y)
    noise_var = residual_var if pilots.noise_var is None else pilots.noise_var
    # With one factor, KroSBL's `svd` rule is classical SBL's update, γ ← variance + |mean|².
    network = KroSBL(layers, "svd", "matched", prune_relative=prune_relative, tol=tol)
    outputs = [
        network(part.to(pilots.Y.dtype), [factor], noise_var)
        for part, factor in zip(parts, pilots.factors(bases), strict=True)
    ]
    # Each part has the norm of the whole rank-one approximation. All means but the last are divided
    # by that norm, so that their product contains it once.
    size = kron.norm(parts[0]).to(pilots.Y.dtype.to_real())
    means = [kron.divide(output.mean, size) for output in outputs[:-1]] + [outputs[-1].mean]
    vectors = [basis @ mean.unsqueeze(2) for basis, mean in zip(bases, means, strict=True)]
    return ChannelEstimate(
        cascaded=link.cascade_factored(means[0].new_ones(len(pilots), 1, 1, 1), vectors),
        noise_var=noise_var,
        iterations=torch.stack([output.iterations for output in outputs]).amax(0),
        gammas=[output.gammas[0] for output in outputs],
    )


def split_axes(y: Tensor) -> tuple[list[Tensor], Tensor]:
    """Return the vectors (n, Mj) of the best rank-one fit to y, and its residual's variance (n,).

    Both are in double precision. Each vector has the norm of the whole fit.
    """
    vectors, residual = kron.split_axes(y.to(torch.complex128))
    # The d vectors have ΣMj entries, of which d − 1 only move a scale from one vector to another.
    freedom = y.shape[1:].numel() - sum(y.shape[1:]) + len(vectors) - 1
    return vectors, kron.energy(residual) / max(freedom, 1)
