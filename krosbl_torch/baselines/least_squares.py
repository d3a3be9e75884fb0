"""Three least-squares estimators: plain, truncated to low rank, and given the true angles.

The received signal is y = (S1⊗S2⊗S3)·h + noise, where h is the cascaded channel. The sensing
matrices Sj are Thetaᵀ, Xᵀ and the combiner, and each can be inverted alone. `__init__.py` defines
the axes.
"""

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

# `_forecast` estimates the noise variance from the least-squares residual only if that has at least
# this many degrees of freedom. The relative standard deviation is then at most 1/√16.
_MIN_FREEDOM = 16


def ls(measurement: Measurement, *, grid: Grid | None = None) -> ChannelEstimate:
    """Return the least-squares channel, and of several such channels the one of least norm.

    With a `grid`, the unknowns are the gains g of the grid's directions, and g has the least norm.
    """
    noise_var = noise_var_of(measurement)
    if grid is not None:
        bases = measurement.bases(grid)
        inverses = [torch.linalg.pinv(factor) for factor in measurement.factors(bases)]
        matrices = [A @ inverse for A, inverse in zip(bases, inverses, strict=True)]
        return ChannelEstimate(link.cascade_factored(measurement.y, matrices), noise_var)
    inverses = [torch.linalg.pinv(sensing) for sensing in measurement.sensing]
    cascaded = link.cascade_factored(measurement.y, inverses)
    forecast = _forecast(measurement, inverses, cascaded, noise_var)
    return ChannelEstimate(cascaded, noise_var, forecast)


@torch.no_grad()
def low_rank_ls(measurement: Measurement, *, rank: int | None = None) -> ChannelEstimate:
    """Least squares, with the cascaded channel (F·M·B × L) truncated to low rank by an SVD.

    The SVD is taken before the settings are inverted, where the noise is still white.

    Args:
        rank: the number of singular values to keep. By default, those are kept that exceed the
            optimal hard threshold of Gavish and Donoho (2014), and at least one.
    """
    # `basis` (n', K_I, D) holds the D = min(K_I, L) left singular vectors of Thetaᵀ, whose span
    # contains every noiseless Y. Beyond the rank of Theta, they and their singular values are zero.
    basis, squared_values = observed_combinations(measurement.Theta)
    received = kron.widen(by_setting(measurement.Y))  # (n, K_I, F·R·K_P)
    U, values, Vh = torch.linalg.svd(basis.mH @ received, full_matrices=False)
    noise_var = noise_bound(measurement)  # the given noise variance, or else a rough upper bound
    # The decomposed matrix has this many nonzero rows, which is the rank of Theta.
    rows = (squared_values > 0).sum(1).clamp_min(1).double()
    columns = received.shape[2]
    if rank is None:
        longer_side = rows.clamp_min(columns)
        aspect = rows.clamp_max(columns) / longer_side
        root = (aspect**2 + 14 * aspect + 1).sqrt()
        # This is the square of the threshold of Gavish and Donoho, for a known noise variance.
        threshold = (2 * (aspect + 1) + 8 * aspect / (aspect + 1 + root)) * longer_side * noise_var
        ranks = (values.square() > threshold.unsqueeze(1)).sum(1).clamp_min(1)
    else:
        require_count("rank", rank)
        ranks = torch.full_like(noise_var, rank).minimum(rows).clamp_max(columns)
    is_kept = torch.arange(values.shape[1], device=values.device) < ranks.unsqueeze(1)
    truncated = basis @ (U * (values * is_kept).unsqueeze(1)) @ Vh
    # This restores the axes (n, F, K_I, R, K_P) of Y.
    settings_first_shape = measurement.Y.transpose(1, 2).shape
    truncated = truncated.view(settings_first_shape).transpose(1, 2).to(measurement.Y)

    # A matrix of rank r has r·(rows + columns − r) unknowns, and the truncation keeps only
    # the noise in that many dimensions. `ls` predicts its NMSE from this reduced variance.
    noise_fraction = ranks * (rows + columns - ranks) / (rows * columns)
    estimate = ls(replace(measurement, Y=truncated, noise_var=noise_fraction * noise_var))
    return replace(estimate, noise_var=noise_var)


@torch.no_grad()
def _forecast(
    measurement: Measurement, inverses: Sequence[Tensor], cascaded: Tensor, noise_var: Tensor
) -> Tensor:
    """Return the NMSE (n,) of the pseudo-inverses, for a channel with uncorrelated entries.

    `inverses` are the pseudo-inverses of the Sj, and `cascaded` is their estimate. If y observes
    the fraction f of the channel's dimensions, the NMSE is (1 − f) + f·noise/signal. Here `noise`
    and `signal` are the energies of the noise and of the true channel in the estimate.
    """
    y = measurement.y
    projectors = [S @ inverse for S, inverse in zip(measurement.sensing, inverses, strict=True)]
    # The rank of a projector is its trace, and that of a Kronecker product is the ranks' product.
    ranks = [P.diagonal(dim1=1, dim2=2).real.sum(1).round().double() for P in projectors]
    rank = torch.stack(torch.broadcast_tensors(*ranks)).prod(0)
    if measurement.noise_var is None:
        # The part of y outside the sensing matrix's range is only noise.
        freedom = y.shape[1:].numel() - rank
        fitted = kron.multiply_axes(y, [P.expand(len(y), -1, -1) for P in projectors])
        residual = kron.energy(kron.widen(y - fitted))
        noise_var = torch.where(freedom >= _MIN_FREEDOM, residual / freedom, noise_var)
    noise = noise_var * math.prod(kron.energy(kron.widen(inverse)) for inverse in inverses)
    signal = kron.energy(kron.widen(cascaded)) - noise
    observed_fraction = rank / cascaded.shape[1:].numel()
    nmse = 1 - observed_fraction + observed_fraction * noise / signal
    return torch.where(signal > 0, nmse, 1).clamp(0, 1)


def oracle(measurement: Measurement) -> ChannelEstimate:
    """Least squares with the true angles known and the gains constrained to rank one.

    The gains form a tensor of rank one, with one axis for the paths at each of the three arrays.
    Along each axis, y is projected onto the span of the true paths' measured responses. The best
    rank-one approximation of the result gives one vector of path gains for each axis.
    """
    # `cosines` holds the true direction cosines (n, paths, dimensions) at each of the three arrays.
    if (cosines := measurement.options.cosines) is None:
        raise KroSBLError("oracle needs the true angles: synthetic data, or cosines=(irs, ms, bs)")
    # Each holds the responses (n, antennas or elements, paths) of one array.
    responses = [response.to(measurement.Y) for response in measurement.arrays.responses(cosines)]
    sensed = [S @ response for S, response in zip(measurement.sensing, responses, strict=True)]
    inverses = [torch.linalg.pinv(matrix) for matrix in sensed]
    projected = kron.multiply_axes(measurement.y, [*map(torch.matmul, sensed, inverses)])
    # The fit is one vector for each axis, refined by four rounds of alternating least squares.
    fit = kron.best_rank_one(projected.to(torch.complex128), sweeps=4)
    gains = [
        inverse @ v.to(projected.dtype).unsqueeze(2)
        for inverse, v in zip(inverses, fit, strict=True)
    ]
    # The cascaded channel is the outer product of these vectors, of L, M and B entries.
    vectors = [*map(torch.matmul, responses, gains)]
    core = projected.new_ones(len(projected), 1, 1, 1)
    return ChannelEstimate(link.cascade_factored(core, vectors), noise_var_of(measurement))


def check_cosines(cosines: Any, measurement: Measurement, batch: torch.Size) -> list[Tensor]:
    """Return a caller's true cosines, (..., Pj, Dj) for the IRS, MS and BS, as (n, Pj, Dj).

    Array j has Dj dimensions, and each of its Pj paths has one direction cosine for each. `batch`
    is the shape of the caller's batch axes, which are flattened to n.
    """
    require(isinstance(cosines, Sequence) and len(cosines) == 3, "cosines must be (irs, ms, bs)")
    flat = []
    arrays = measurement.arrays
    for name, array, given in zip(arrays._fields, arrays, cosines, strict=True):
        given = as_tensor("cosines", given).to(measurement.Y.device, torch.float64)
        dims = len(array.shape)
        require(
            given.ndim >= 2 and given.shape[-1] == dims,
            f"the {name} cosines must be (..., P, {dims}), but have shape {tuple(given.shape)}",
        )
        require_finite(f"the {name} cosines", given, 2)  # The last 2 axes are not batch axes.
        # `common_batch` broadcasts the two shapes. The cosines must not enlarge the batch.
        require(
            common_batch({"the pilots": batch, "cosines": given.shape[:-2]}) == batch,
            f"the {name} cosines have batch axes {tuple(given.shape[:-2])}, "
            f"but the pilots {tuple(batch)}",
        )
        flat.append(flatten_batch(given, batch, axes=2))  # The last 2 axes are kept.
    return flat


def noise_var_of(measurement: Measurement) -> Tensor:
    """Return the given noise variance (n,), or else that of a rank-one fit's residual.

    Over a band, each subcarrier is fitted as an observation of its own, and the variances are
    averaged.
    """
    if measurement.noise_var is not None:
        return measurement.noise_var
    if measurement.frequencies is None:
        _, residual_var = split_axes(measurement.y)  # This fits y by one vector for each axis.
        return residual_var
    return noise_var_of(measurement.each_subcarrier()).view(len(measurement), -1).mean(1)
