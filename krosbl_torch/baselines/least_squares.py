"""Least squares: with no prior at all, cut to low rank, and with the true angles."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.baselines.dsbl import split_axes
from krosbl_torch.core import kron
from krosbl_torch.core.batch import as_tensor, common_batch, flatten_batch, require_finite
from krosbl_torch.core.errors import KroSBLError, require, require_count
from krosbl_torch.physics import link
from krosbl_torch.physics.bases import Grid
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.physics.projections import by_setting, observed_combinations
from krosbl_torch.result import ChannelEstimate


def ls(pilots: Measurement, *, grid: Grid | None = None) -> ChannelEstimate:
    """The channel of least norm that fits the pilots best; on a grid, the g of least norm."""
    noise_var = noise_var_of(pilots)
    if grid is not None:
        bases = pilots.bases(grid)
        inverses = [torch.linalg.pinv(factor) for factor in pilots.factors(bases)]
        matrices = [A @ inverse for A, inverse in zip(bases, inverses, strict=True)]
        return ChannelEstimate(link.cascade_factored(pilots.y, matrices), noise_var)
    inverses = [torch.linalg.pinv(sensing) for sensing in pilots.sensing]
    cascaded = link.cascade_factored(pilots.y, inverses)
    predicted = _linear_error(pilots, inverses, cascaded, noise_var)
    return ChannelEstimate(cascaded, noise_var, predicted)


@torch.no_grad()
def low_rank_ls(pilots: Measurement, *, rank: int | None = None) -> ChannelEstimate:
    """Least squares, with the cascaded channel (F·M·B × L) cut to low rank by an SVD.

    The SVD is taken before the settings are inverted, where the noise is still white.

    Args:
        rank: the number of singular values to keep. By default, those are kept that exceed the
            optimal hard threshold of Gavish and Donoho (2014), and at least one.
    """
    basis, strengths = observed_combinations(pilots.Theta)
    received = kron.widen(by_setting(pilots.Y))
    U, values, Vh = torch.linalg.svd(basis.mH @ received, full_matrices=False)
    noise_var = noise_bound(pilots)
    rows, columns = (strengths > 0).sum(1).clamp_min(1).double(), received.shape[2]
    if rank is None:
        longer = rows.clamp_min(columns)
        aspect = rows.clamp_max(columns) / longer
        root = (aspect**2 + 14 * aspect + 1).sqrt()
        threshold = (2 * (aspect + 1) + 8 * aspect / (aspect + 1 + root)) * longer * noise_var
        ranks = (values.square() > threshold.unsqueeze(1)).sum(1).clamp_min(1)
    else:
        require_count("rank", rank)
        ranks = torch.full_like(noise_var, rank).minimum(rows).clamp_max(columns)
    kept = torch.arange(values.shape[1], device=values.device) < ranks.unsqueeze(1)
    cut = basis @ (U * (values * kept).unsqueeze(1)) @ Vh
    cut = cut.view(pilots.Y.transpose(1, 2).shape).transpose(1, 2).to(pilots.Y)

    # A matrix of rank r has r·(rows + columns − r) unknowns, and keeps only their share of noise.
    share = ranks * (rows + columns - ranks) / (rows * columns)
    found = ls(replace(pilots, Y=cut, noise_var=share * noise_var))
    return replace(found, noise_var=noise_var)


@torch.no_grad()
def _linear_error(
    pilots: Measurement, inverses: Sequence[Tensor], cascaded: Tensor, noise_var: Tensor
) -> Tensor:
    """Return the NMSE (n,) of the pseudo-inverses, on a channel with no favoured direction."""
    projectors = [S @ inverse for S, inverse in zip(pilots.sensing, inverses, strict=True)]
    ranks = [P.diagonal(dim1=1, dim2=2).real.sum(1).round().double() for P in projectors]
    rank, y = torch.stack(torch.broadcast_tensors(*ranks)).prod(0), pilots.y
    if pilots.noise_var is None:  # what no channel could explain is noise, if there is enough of it
        freedom = y.shape[1:].numel() - rank
        fitted = kron.multiply_axes(y, [P.expand(len(y), -1, -1) for P in projectors])
        residual = kron.energy(kron.widen(y - fitted))
        noise_var = torch.where(freedom >= 16, residual / freedom, noise_var)
    noise = noise_var * math.prod(kron.energy(kron.widen(inverse)) for inverse in inverses)
    seen, signal = rank / cascaded.shape[1:].numel(), kron.energy(kron.widen(cascaded)) - noise
    return torch.where(signal > 0, 1 - seen + seen * noise / signal, 1).clamp(0, 1)


def oracle(pilots: Measurement) -> ChannelEstimate:
    """Least squares with the true angles known and the gains constrained to rank one."""
    if (cosines := pilots.options.cosines) is None:
        raise KroSBLError("oracle needs the true angles: synthetic data, or cosines=(irs, ms, bs)")
    atoms = [atom.to(pilots.Y) for atom in pilots.arrays.responses(cosines)]
    sensed = [S @ atom for S, atom in zip(pilots.sensing, atoms, strict=True)]
    inverses = [torch.linalg.pinv(matrix) for matrix in sensed]
    projected = kron.multiply_axes(pilots.y, [*map(torch.matmul, sensed, inverses)])
    fit = kron.best_rank_one(projected.to(torch.complex128), sweeps=4)
    gains = [P @ v.to(projected.dtype).unsqueeze(2) for P, v in zip(inverses, fit, strict=True)]
    vectors = [*map(torch.matmul, atoms, gains)]
    core = projected.new_ones(len(projected), 1, 1, 1)
    return ChannelEstimate(link.cascade_factored(core, vectors), noise_var_of(pilots))


def check_cosines(cosines: Any, pilots: Measurement, batch: torch.Size) -> list[Tensor]:
    """Return a caller's true cosines, (..., Pj, Dj) for the IRS, MS and BS, as (n, Pj, Dj)."""
    require(isinstance(cosines, Sequence) and len(cosines) == 3, "cosines must be (irs, ms, bs)")
    flat = []
    for name, array, given in zip(pilots.arrays._fields, pilots.arrays, cosines, strict=True):
        given = as_tensor("cosines", given).to(pilots.Y.device, torch.float64)
        dims = len(array.shape)
        require(
            given.ndim >= 2 and given.shape[-1] == dims,
            f"the {name} cosines must be (..., P, {dims}), but have shape {tuple(given.shape)}",
        )
        require_finite(f"the {name} cosines", given, 2)
        require(
            common_batch({"the pilots": batch, "cosines": given.shape[:-2]}) == batch,
            f"the {name} cosines have batch axes {tuple(given.shape[:-2])}, "
            f"but the pilots {tuple(batch)}",
        )
        flat.append(flatten_batch(given, batch, 2))
    return flat


def noise_var_of(pilots: Measurement) -> Tensor:
    """Return the given noise variance (n,), or else that of a rank-one fit's residual."""
    if pilots.noise_var is not None:
        return pilots.noise_var
    if pilots.frequencies is None:
        return split_axes(pilots.y)[1]
    return noise_var_of(pilots.each_subcarrier()).view(len(pilots), -1).mean(1)
