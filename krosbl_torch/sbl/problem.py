"""The sparse problem y = (Φ1⊗…⊗Φd) g + w, checked, scaled and with one batch axis.

Factor Φj is Mj × Nj. The measurement y is kept as a tensor (M1, …, Md), and the sparse unknown g as
(N1, …, Nd). The noise w is white, with variance σ². γ is the prior variance of g.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.batch import (
    as_noise_var,
    as_tensor,
    common_batch,
    flatten_batch,
    require_finite,
    working_dtype,
)
from krosbl_torch.core.errors import require, require_memory
from krosbl_torch.core.modes import lazy
from krosbl_torch.core.precision import full_precision

# An unknown σ² starts at this fraction of the power of y. The value is empirical.
_FIRST_NOISE_FRACTION = 0.1


@dataclass(frozen=True)
class Problem:
    """A batch of n problems, with one batch axis."""

    y: Tensor  # (n, M1, …, Md)
    factors: Sequence[Tensor]  # (n, Mj, Nj) each
    noise_is_known: bool  # False if the layers are to estimate σ²
    # The energy and number of y's entries that `keep_columns` projected away, as pure noise.
    cut_energy: Tensor  # (n,)
    cut_count: int = 0

    _batched = ("y", "factors", "cut_energy")  # the fields that `trees.take` indexes

    @property
    def sizes(self) -> list[int]:
        """The grid's sizes N1, …, Nd."""
        return [factor.shape[2] for factor in self.factors]

    @property
    def measurements(self) -> int:
        """The number of entries in one y, before any projection."""
        return self.y.shape[1:].numel() + self.cut_count

    @lazy
    def power(self) -> Tensor:
        """The mean power (n,) of the entries of y, including any that were projected away."""
        return (kron.energy(self.y) + self.cut_energy) / self.measurements

    def snr_db(self, noise_var: Tensor, pooled: bool = False) -> Tensor:
        """Estimate the SNR (n,) in dB of one measurement, as (power − σ²) / σ².

        If `pooled`, that ratio is multiplied by the number of measurements. Clamps keep it finite.
        """
        ratio = self.power / torch.maximum(noise_var, 1e-12 * self.power).clamp_min(1e-30)
        return 10 * ((ratio - 1).clamp_min(1e-10) * (self.measurements if pooled else 1)).log10()

    def require_room(self, arrays: int, what: str, remedy: str) -> None:
        """On a CPU, raise an error unless the memory holds this many arrays of (n, N1, …, Nd).

        The message says that `what` does not fit, and advises the `remedy`.
        """
        if self.y.is_cpu:
            entries = arrays * len(self.y) * math.prod(self.sizes)
            require_memory(entries * self.y.element_size(), what, remedy)

    @full_precision
    def keep_columns(self, columns: Sequence[Tensor]) -> "Problem":
        """Return the problem with only some columns of each factor, as if the others had γ = 0.

        `columns[j]` (n, any) holds the indices of the columns of Φj to keep.

        Each reduced factor is replaced by R of its QR decomposition, and y is multiplied by Qᴴ to
        match. If a factor has fewer columns than rows, the layers then decompose smaller matrices.
        """
        bases, factors = [], []
        for factor, indices in zip(self.factors, columns, strict=True):
            # In single precision, the QR decomposition of a factor with repeated rows gives NaN.
            Q, R = torch.linalg.qr(kron.widen(factor.take_along_dim(indices.unsqueeze(1), 2)))
            bases.append(Q.to(self.y.dtype))
            factors.append(R.to(self.y.dtype))
        y = kron.multiply_axes(self.y, [basis.mH for basis in bases])
        cut_energy = self.cut_energy + kron.energy(self.y - kron.multiply_axes(y, bases))
        cut_count = self.measurements - y.shape[1:].numel()
        return Problem(y, factors, self.noise_is_known, cut_energy, cut_count)


@dataclass(frozen=True)
class Units:
    """What turns the layers' results back into the caller's shapes and scales."""

    batch: torch.Size  # the caller's batch shape, which was flattened to n
    y: Tensor  # (n,) double: the caller's y divided by the problem's y
    g: Tensor  # (n,) double: the caller's g divided by the problem's g


def pose(
    y: Any, factors: Sequence[Any], noise_var: Any, matched: bool
) -> tuple[Problem, Tensor, Units]:
    """Check a caller's arguments. Return the problem, the initial σ² (n,), and the units.

    y is (..., M1, …, Md), factor j is (..., Mj, Nj), and `noise_var` is (...) or None if unknown.
    The batch axes "..." broadcast, and are flattened to n.

    `matched` stands for `KroSBL`'s init="matched". It scales each factor to columns of mean energy
    1, and y to the energy N1·…·Nd. Then γ = 1 predicts the power of y, and the layers' thresholds
    are relative to the data. Without `matched`, nothing is scaled.
    """
    y, factors = _checked(y, factors)
    axes = len(factors)
    shapes = {"y": y.shape[:-axes]} | {f"factors[{j}]": f.shape[:-2] for j, f in enumerate(factors)}
    if noise_var is not None:
        noise_var = as_noise_var(noise_var, y.device)
        shapes["noise_var"] = noise_var.shape
    batch = common_batch(shapes)

    y, y_unit = _scaled(y, axes, math.prod(f.shape[-1] for f in factors), matched)
    g_unit = y_unit
    flat_factors = []
    for factor in factors:
        factor, factor_unit = _scaled(factor, 2, factor.shape[-1], matched)
        g_unit = g_unit / factor_unit
        flat_factors.append(flatten_batch(factor, batch, 2))
    y = flatten_batch(y, batch, axes).contiguous()
    units = Units(batch, flatten_batch(y_unit, batch, 0), flatten_batch(g_unit, batch, 0))

    if noise_var is None:
        first_noise_var = _FIRST_NOISE_FRACTION * kron.energy(y) / y.shape[1:].numel()
    else:
        first_noise_var = flatten_batch(noise_var, batch, 0) / units.y.square()
        # The limit keeps the square of σ² finite in the precision of y.
        limit = torch.finfo(y.dtype).max ** 0.5
        first_noise_var = first_noise_var.clamp_max(limit).to(y.dtype.to_real())
    cut_energy = torch.zeros_like(first_noise_var)
    return Problem(y, flat_factors, noise_var is not None, cut_energy), first_noise_var, units


def _checked(y: Any, factors: Sequence[Any]) -> tuple[Tensor, list[Tensor]]:
    """Return y and the factors as tensors of one dtype, or raise an error that names the fault."""
    require(
        isinstance(factors, Sequence) and len(factors) > 0,
        "factors must be a list of one or more matrices",
    )
    y = as_tensor("y", y)
    factors = [as_tensor(f"factors[{j}]", f, y.device) for j, f in enumerate(factors)]
    axes = len(factors)
    require(y.ndim >= axes, f"y has {y.ndim} axes, but {axes} factors need at least {axes}")
    require_finite("y", y, axes)
    for j, factor in enumerate(factors):
        name = f"factors[{j}]"
        require(
            factor.ndim >= 2 and min(factor.shape[-2:]) > 0,
            f"{name} must be a non-empty matrix, but has shape {tuple(factor.shape)}",
        )
        require(
            factor.shape[-2] == y.shape[j - axes],
            f"{name} has {factor.shape[-2]} rows, but axis {j - axes} of y has size "
            f"{y.shape[j - axes]}",
        )
        require(factor.device == y.device, f"{name} is on {factor.device}, but y is on {y.device}")
        require_finite(name, factor, 2)
    # The precision is that of y, and the dtype is complex if any of the tensors is.
    dtype = working_dtype(y, any(tensor.is_complex() for tensor in (y, *factors)))
    return y.to(dtype), [factor.to(dtype) for factor in factors]


def _scaled(tensor: Tensor, axes: int, energy: int, matched: bool) -> tuple[Tensor, Tensor]:
    """Return a copy of the tensor, and the number by which it was divided.

    If `matched`, the energy over its last `axes` axes is scaled to `energy`. Otherwise the divisor
    is 1.
    """
    if not matched:
        return tensor.clone(), tensor.new_ones((), dtype=torch.float64)
    tensor, divisor = kron.normalised(tensor, axes, energy)
    # A tensor of zeros has the divisor 0, which is replaced by 1.
    return tensor, divisor.masked_fill(divisor == 0, 1)


def noise_level(y: Tensor) -> Tensor:
    """Estimate σ² (n,) from the least singular values of the unfoldings of y (n, M1, …, Md).

    A sparse signal has low rank along some axis, so the least singular value of that unfolding
    belongs to the noise. It is near σ(√long − √short), for the two sizes of the matrix. Only
    unfoldings with 1 < short ≤ long / 2 are used. The result is the least of their estimates, or 0
    if there is none.
    """
    levels = []
    for axis in range(y.ndim - 1):
        matrix = kron.widen(kron.unfold(y, axis))
        short, long = sorted(matrix.shape[1:])
        if 1 < short <= long / 2:
            least = torch.linalg.svdvals(matrix)[:, -1]
            levels.append((least / (math.sqrt(long) - math.sqrt(short))).square())
    level = torch.stack(levels).amin(0) if levels else y.real.new_zeros(len(y))
    return level.to(y.dtype.to_real())
