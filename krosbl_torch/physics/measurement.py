"""What every method is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from krosbl_torch.core.batch import flatten_batch
from krosbl_torch.core.errors import require, require_memory
from krosbl_torch.physics import link, projections
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.physics.bases import AnyBasis, Bases, DelayBasis, Grid


@dataclass(frozen=True)
class Measurement:
    """A flat batch of n observations."""

    Y: Tensor  # (n, K_I, R, K_P), or (n, F, K_I, R, K_P) over a band; R = B with no combiner
    X: Tensor  # (n, M, K_P)
    Theta: Tensor  # (n, L, K_I)
    noise_var: Tensor | None  # (n,)
    arrays: Arrays
    cosines: Sequence[Tensor] | None = None  # (n, Pj, Dj) each: the truth, for the oracle alone
    combiner: Tensor | None = None  # (R, B) with orthonormal rows, and Y whitened to match
    frequencies: Tensor | None = None  # (F,) in Hz, float64
    direct: bool | None = None  # None leaves it to a method that can decide; others take it as no
    near_field: bool | None = None
    users: int = 1  # so many consecutive members share H_bs
    # What the radio did to each setting. `capture` undoes it, so no method meets these two.
    weights: Tensor | None = None  # (n, K_I) in float64; Y is zero where they are
    drift: str | None = None  # "phase", "gain", or "unheard" where Y holds amplitudes alone

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, rows: slice | Tensor) -> Self:
        return self._map_members(lambda tensor: tensor[rows])

    def to(self, dtype: torch.dtype) -> Self:
        Y, X, Theta = (
            shared(tensor).to(dtype).expand(tensor.shape) for tensor in (self.Y, self.X, self.Theta)
        )
        combiner = None if self.combiner is None else self.combiner.to(dtype)
        return replace(self, Y=Y, X=X, Theta=Theta, combiner=combiner)

    def detached(self, device: torch.device | str) -> Self:
        tensors = {name: t for name, t in vars(self).items() if isinstance(t, Tensor)}
        return replace(self, **{name: t.detach().to(device) for name, t in tensors.items()})  # type: ignore[arg-type]

    def each_weight(self) -> Tensor:
        """Return the weights (n, K_I), which are ones if none were given."""
        one = self.Y.new_ones((), dtype=torch.float64)
        return one.expand(len(self), self.Y.shape[-3]) if self.weights is None else self.weights

    def placeholder(self) -> Self:
        """Return one observation of these sizes, whose estimate shapes an empty batch's."""
        one = self._map_members(lambda tensor: tensor.new_ones(1, *tensor.shape[1:]))
        Theta = torch.eye(*one.Theta.shape[1:]).to(one.Theta)  # of full rank, which none refuses
        return replace(one, Theta=Theta.unsqueeze(0), users=1)

    def most_in_group(self, values: Tensor) -> Tensor:
        """Give each user the largest of the values (n,) in the user's group."""
        return values.view(-1, self.users).amax(1).repeat_interleave(self.users)

    def without_direct(self) -> Self:
        """Return the same link with no direct path, sounded under one setting fewer."""
        require(self.Theta.shape[2] > 1, "a direct path needs K_I of at least 2 to tell it apart")
        Y, Theta = projections.without_direct(self.Y, shared(self.Theta))
        return replace(self, Y=Y, Theta=Theta.expand(len(self), -1, -1), direct=False)

    def each_subcarrier(self) -> Self:
        """Return n·F narrowband observations, a member's subcarriers in a row."""
        count, F = self.Y.shape[:2]

        def spread(tensor: Tensor) -> Tensor:
            if tensor is self.Y:
                return tensor.flatten(0, 1)
            return flatten_batch(tensor.unsqueeze(1), torch.Size((count, F)), tensor.ndim - 1)

        return replace(self._map_members(spread), frequencies=None, users=1)

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of one cascaded channel: (M·B, L) or (F, M·B, L)."""
        L, M, B = (array.size for array in self.arrays)
        return (*self.Y.shape[1:-3], M * B, L)

    @property
    def y(self) -> Tensor:
        """The pilots in the order of `sensing`: (n, K_I, K_P, R), or (n, K_I, K_P, R, F)."""
        return self.Y.mT if self.frequencies is None else self.Y.mT.movedim(1, -1)

    @property
    def sensing(self) -> list[Tensor]:
        """Thetaᵀ, Xᵀ and the combiner or I, which take the channel [l, m, b] to y; over a band,
        I as well. Shared ones have n = 1."""
        sizes = [self.arrays.bs.size, *self.Y.shape[1:-3]]
        bs, *band = (torch.eye(size).to(self.X).unsqueeze(0) for size in sizes)
        bs = bs if self.combiner is None else self.combiner.unsqueeze(0)
        return [shared(self.Theta).mT, shared(self.X).mT, bs, *band]

    def received(self, cascaded: Tensor, direct: Tensor | None = None) -> Tensor:
        """Return the noiseless Y of a channel (n, [F,] M·B, L) and a direct path (n, [F,] B, M)."""
        X, Theta = shared(self.X), shared(self.Theta)
        X, Theta = (X, Theta) if self.frequencies is None else (X.unsqueeze(1), Theta.unsqueeze(1))
        ends = link.end_to_end(cascaded, Theta, self.arrays.bs.size)
        ends = ends if direct is None else ends + direct.unsqueeze(-3)
        return (ends if self.combiner is None else self.combiner @ ends) @ X.unsqueeze(-3)

    def bases(self, grid: Grid) -> Sequence[AnyBasis]:
        """Return each axis's basis."""
        angular = Bases.of(self.arrays, grid)
        return angular if self.frequencies is None else [*angular, DelayBasis.of(self.frequencies)]

    def factors(self, bases: Sequence[AnyBasis]) -> list[Tensor]:
        """Return each axis's Φ: (n, Mj, Nj), with n = 1 where the batch shares one."""
        sizes = [basis.size for basis in bases]
        entries = sum(m * n for m, n in zip(self.y.shape[1:], sizes, strict=True))
        require_memory(6 * 16 * entries * len(self), f"a grid of {sizes}", "use a coarser grid")
        return [basis.seen_through(S) for basis, S in zip(bases, self.sensing, strict=True)]

    def _map_members(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Apply `function` to all that has the batch axis."""
        return replace(
            self,
            Y=function(self.Y),
            X=function(self.X),
            Theta=function(self.Theta),
            noise_var=None if self.noise_var is None else function(self.noise_var),
            cosines=None if self.cosines is None else [function(c) for c in self.cosines],
            weights=None if self.weights is None else function(self.weights),
        )


def shared(tensor: Tensor) -> Tensor:
    """Return one member of a batch whose members are all the same array, else the batch."""
    return tensor[:1] if tensor.stride(0) == 0 else tensor
