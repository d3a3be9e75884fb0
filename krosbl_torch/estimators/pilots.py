"""What every method is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from krosbl_torch.batch import (
    as_noise_var,
    as_tensor,
    common_batch,
    flatten_batch,
    require_finite,
    working_dtype,
)
from krosbl_torch.channel.arrays import Arrays, Shape
from krosbl_torch.channel.bases import Bases
from krosbl_torch.errors import require, require_memory


@dataclass(frozen=True)
class Pilots:
    """A flat batch of n observations."""

    Y: Tensor  # (n, K_I, B, K_P)
    X: Tensor  # (n, M, K_P)
    Theta: Tensor  # (n, L, K_I)
    noise_var: Tensor | None  # (n,)
    arrays: Arrays
    cosines: Sequence[Tensor] | None = None  # (n, Pj, Dj) each: the truth, for the oracle alone

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, rows: slice) -> "Pilots":
        noise_var = None if self.noise_var is None else self.noise_var[rows]
        cosines = None if self.cosines is None else [c[rows] for c in self.cosines]
        return Pilots(self.Y[rows], self.X[rows], self.Theta[rows], noise_var, self.arrays, cosines)

    def to(self, dtype: torch.dtype) -> Self:
        Y, X, Theta = (
            _each(tensor).to(dtype).expand(tensor.shape) for tensor in (self.Y, self.X, self.Theta)
        )
        return replace(self, Y=Y, X=X, Theta=Theta)

    def placeholder(self) -> "Pilots":
        """Return one observation of these sizes, whose estimate shapes an empty batch's."""

        def one(tensor: Tensor) -> Tensor:
            return tensor.new_ones(1, *tensor.shape[1:])

        noise_var = None if self.noise_var is None else one(self.noise_var)
        cosines = None if self.cosines is None else [one(c) for c in self.cosines]
        return Pilots(one(self.Y), one(self.X), one(self.Theta), noise_var, self.arrays, cosines)

    @property
    def y(self) -> Tensor:
        """The pilots with the sparse problem's axes: (n, K_I, K_P, B)."""
        return self.Y.mT

    @property
    def sensing(self) -> list[Tensor]:
        """Thetaᵀ, Xᵀ and I, which take the channel [l, m, b] to y. Shared ones have n = 1."""
        eye = torch.eye(self.Y.shape[2], dtype=self.Y.dtype, device=self.Y.device)
        return [_each(self.Theta).mT, _each(self.X).mT, eye.unsqueeze(0)]

    def factors(self, bases: Bases) -> list[Tensor]:
        """Return Φ1, Φ2, Φ3: (n, Mj, Nj) each, with n = 1 where the batch shares one."""
        entries = sum(m * n for m, n in zip(self.y.shape[1:], bases.sizes, strict=True))
        require_memory(
            6 * 16 * entries * len(self), f"a grid of {bases.sizes}", "use a coarser grid"
        )
        return [basis.seen_through(S) for basis, S in zip(bases, self.sensing, strict=True)]


def _each(tensor: Tensor) -> Tensor:
    """Return one member of a batch whose members are all the same array, else the batch."""
    return tensor[:1] if tensor.stride(0) == 0 else tensor


def check_pilots(
    Y: Any, X: Any, Theta: Any, noise_var: Any, shapes: Sequence[Shape | None], spacing: Any
) -> tuple[Pilots, torch.Size, torch.dtype]:
    """Check a caller's arguments. Return them flat, with their batch shape and working dtype."""
    Y = as_tensor("Y", Y)
    X, Theta = as_tensor("X", X, Y.device), as_tensor("Theta", Theta, Y.device)
    layouts = {
        "Y": (Y, ("K_I", "B", "K_P")),
        "X": (X, ("M", "K_P")),
        "Theta": (Theta, ("L", "K_I")),
    }
    for name, (tensor, axes) in layouts.items():
        require(
            tensor.ndim >= len(axes) and min(tensor.shape[-len(axes) :]) > 0,
            f"{name} must be (..., {', '.join(axes)}), but has shape {tuple(tensor.shape)}",
        )
        require(tensor.device == Y.device, f"{name} is on {tensor.device}, but Y is on {Y.device}")
        require_finite(name, tensor, len(axes))
    (K_I, B, K_P), (M, columns), (L, settings) = Y.shape[-3:], X.shape[-2:], Theta.shape[-2:]
    require(
        columns == K_P, f"X (..., M, K_P) has K_P = {columns}, but Y (..., K_I, B, K_P) has {K_P}"
    )
    require(
        settings == K_I,
        f"Theta (..., L, K_I) has K_I = {settings}, but Y (..., K_I, B, K_P) has {K_I}",
    )

    batches = {name: tensor.shape[: -len(axes)] for name, (tensor, axes) in layouts.items()}
    if noise_var is not None:
        noise_var = as_noise_var(noise_var, Y.device)
        batches["noise_var"] = noise_var.shape
    batch = common_batch(batches)
    pilots = Pilots(
        flatten_batch(Y, batch, 3),
        flatten_batch(X, batch, 2),
        flatten_batch(Theta, batch, 2),
        None if noise_var is None else flatten_batch(noise_var, batch, 0),
        Arrays.matching((L, M, B), shapes, spacing),
    )
    return pilots, batch, working_dtype(Y, is_complex=True)
