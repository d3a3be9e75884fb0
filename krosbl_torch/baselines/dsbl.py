"""Decomposition-based SBL (He and Joseph): one small problem for each axis."""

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
    """Prune just above the noise in one axis's vector, but never past a hundredth."""
    return (5 * 10 ** (-snr_db / 10)).clamp_max(0.01)


def dsbl(
    pilots: Measurement,
    *,
    grid: Grid = PAPER_GRID,
    layers: int = published.LAYERS,
    prune_relative: Threshold = threshold,
    tol: float = published.TOL,
) -> ChannelEstimate:
    """Split y into a vector for each axis, run SBL on each, and multiply the results."""
    bases = Bases.of(pilots.arrays, grid)
    parts, residual_var = split_axes(pilots.y)
    noise_var = residual_var if pilots.noise_var is None else pilots.noise_var
    # With one factor, every rule of expectation-maximisation is plain SBL's γ ← d.
    network = KroSBL(layers, "svd", "matched", prune_relative=prune_relative, tol=tol)
    outputs = [
        network(part.to(pilots.Y.dtype), [factor], noise_var)
        for part, factor in zip(parts, pilots.factors(bases), strict=True)
    ]
    size = kron.norm(parts[0]).to(pilots.Y.dtype.to_real())  # each part carries it; keep one
    means = [kron.divide(output.mean, size) for output in outputs[:-1]] + [outputs[-1].mean]
    vectors = [basis @ mean.unsqueeze(2) for basis, mean in zip(bases, means, strict=True)]
    return ChannelEstimate(
        cascaded=link.cascade_factored(means[0].new_ones(len(pilots), 1, 1, 1), vectors),
        noise_var=noise_var,
        iterations=torch.stack([output.iterations for output in outputs]).amax(0),
        gammas=[output.gammas[0] for output in outputs],
    )


def split_axes(y: Tensor) -> tuple[list[Tensor], Tensor]:
    """Return `kron.split_axes` of y in double precision, with its residual's variance (n,)."""
    vectors, left = kron.split_axes(y.to(torch.complex128))
    freedom = y.shape[1:].numel() - sum(y.shape[1:]) + len(vectors) - 1
    return vectors, kron.energy(left) / max(freedom, 1)
