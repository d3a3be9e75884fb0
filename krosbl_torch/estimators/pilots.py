"""What every method is given."""

from collections.abc import Callable, Sequence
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
from krosbl_torch.channel import codes, projections
from krosbl_torch.channel.arrays import Arrays, Shape
from krosbl_torch.channel.axes import Axis, axes_of
from krosbl_torch.channel.bases import AnyBasis, Bases, DelayBasis, Grid
from krosbl_torch.channel.simulation import Scenario, Simulation
from krosbl_torch.errors import require, require_memory


@dataclass(frozen=True)
class Pilots:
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

    def placeholder(self) -> Self:
        """Return one observation of these sizes, whose estimate shapes an empty batch's."""
        one = self._map_members(lambda tensor: tensor.new_ones(1, *tensor.shape[1:]))
        Theta = torch.eye(*one.Theta.shape[1:]).to(one.Theta)  # of full rank, which none refuses
        return replace(one, Theta=Theta.unsqueeze(0), users=1)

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
        """The pilots in the order of `axes`: (n, K_I, K_P, R), or (n, K_I, K_P, R, F)."""
        return self.Y.mT if self.frequencies is None else self.Y.mT.movedim(1, -1)

    @property
    def axes(self) -> list[Axis]:
        """The surface, the MS, the BS and, over a band, the subcarriers."""
        X, Theta = shared(self.X), shared(self.Theta)
        return axes_of(self.arrays, X, Theta, self.combiner, self.frequencies)

    @property
    def sensing(self) -> list[Tensor]:
        """Thetaᵀ, Xᵀ and the combiner or I, which take the channel [l, m, b] to y; over a band,
        I as well. Shared ones have n = 1."""
        return [axis.sensing for axis in self.axes]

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
        )


def shared(tensor: Tensor) -> Tensor:
    """Return one member of a batch whose members are all the same array, else the batch."""
    return tensor[:1] if tensor.stride(0) == 0 else tensor


def pilots_of(simulation: Simulation, scenario: Scenario, known_noise: bool) -> Pilots:
    """Return what a method is given of a simulation.

    It is told of a direct path that is there, since most methods cannot decide. All else that a
    method can decide from the data is left to it.
    """
    Y, X, Theta, noise_var, _ = simulation
    require(
        len(Y) % scenario.users == 0,
        f"{len(Y)} channels are not whole groups of users={scenario.users}",
    )
    combiner = simulation.combiner
    if combiner is not None:
        Y, combiner = projections.whiten(Y, combiner)
    return Pilots(
        Y,
        X,
        Theta,
        noise_var if known_noise else None,
        scenario.arrays,
        combiner=combiner,
        frequencies=simulation.frequencies,
        direct=None if simulation.direct is None else True,
        users=scenario.users,
    )


def check_pilots(
    Y: Any,
    X: Any,
    Theta: Any,
    noise_var: Any,
    shapes: Sequence[Shape | None],
    spacing: Any,
    *,
    direct: Any = None,
    combiner: Any = None,
    frequencies: Any = None,
    near_field: Any = None,
    shared_link: Any = False,
    theta_as: str | None = None,
) -> tuple[Pilots, torch.Size, torch.dtype]:
    """Check a caller's arguments. Return them flat, with their batch shape and working dtype."""
    Y = as_tensor("Y", Y)
    X, Theta = as_tensor("X", X, Y.device), as_tensor("Theta", Theta, Y.device)
    dtype = working_dtype(Y, is_complex=True)
    Y_axes = ["F"] * (frequencies is not None) + ["K_I", "B" if combiner is None else "R", "K_P"]
    layouts = {"Y": (Y, Y_axes), "X": (X, ["M", "K_P"]), "Theta": (Theta, ["L", "K_I"])}
    for name, (tensor, axes) in layouts.items():
        _require_layout(name, tensor, axes, Y.device)
    (K_I, B, K_P), (M, columns), (L, settings) = Y.shape[-3:], X.shape[-2:], Theta.shape[-2:]
    Y_has = f"but Y (..., {', '.join(Y_axes)}) has"
    require(columns == K_P, f"X (..., M, K_P) has K_P = {columns}, {Y_has} {K_P}")
    require(settings == K_I, f"Theta (..., L, K_I) has K_I = {settings}, {Y_has} {K_I}")

    batches = {name: tensor.shape[: -len(axes)] for name, (tensor, axes) in layouts.items()}
    if noise_var is not None:
        noise_var = as_noise_var(noise_var, Y.device)
        batches["noise_var"] = noise_var.shape
    batch = common_batch(batches)
    if theta_as is not None:
        Theta = codes.decode(Theta, theta_as)
    if frequencies is not None:
        frequencies = check_frequencies(frequencies, Y.device)
        F = len(frequencies)
        require(Y.shape[-4] == F, f"frequencies has F = {F}, {Y_has} {Y.shape[-4]}")
    if combiner is not None:
        combiner = _check_combiner(combiner, Y.device)
        R, outputs, B = len(combiner), B, combiner.shape[1]
        require(outputs == R, f"combiner (R, B) has R = {R}, {Y_has} {outputs}")
        Y, combiner = projections.whiten(Y.to(dtype), combiner)
    shared_link = _check_switch("shared_link", shared_link)
    require(batch or not shared_link, "shared_link needs a batch axis that counts the users")
    pilots = Pilots(
        flatten_batch(Y, batch, len(Y_axes)),
        flatten_batch(X, batch, 2),
        flatten_batch(Theta, batch, 2),
        None if noise_var is None else flatten_batch(noise_var, batch, 0),
        Arrays.matching((L, M, B), shapes, spacing),
        combiner=combiner,
        frequencies=frequencies,
        direct=_check_switch("direct", direct),
        near_field=_check_switch("near_field", near_field),
        users=max(batch[-1], 1) if shared_link else 1,
    )
    require(K_I > 1 or not pilots.direct, "direct=True needs K_I of at least 2 to tell it apart")
    return pilots, batch, dtype


def check_frequencies(frequencies: Any, device: torch.device) -> Tensor:
    """Return a caller's subcarriers as (F,) in double precision."""
    frequencies = as_tensor("frequencies", frequencies, device)
    require(
        frequencies.ndim == 1 and len(frequencies) and not frequencies.is_complex(),
        f"frequencies must be F real numbers in Hz, but has shape {tuple(frequencies.shape)} "
        f"and holds {frequencies.dtype}",
    )
    require_finite("frequencies", frequencies, 1)
    frequencies = frequencies.detach().to(device, torch.float64)
    low, high = frequencies.aminmax()
    require(
        low > high / 4 > 0,
        f"frequencies run from {low:g} to {high:g}, like offsets or indices: give them in Hz "
        "with the carrier added, since it sets the beam squint",
    )
    require(len(frequencies.unique()) == len(frequencies), "frequencies holds a value twice")
    return frequencies


def _require_layout(name: str, tensor: Tensor, axes: Sequence[str], device: torch.device) -> None:
    require(
        tensor.ndim >= len(axes) and min(tensor.shape[-len(axes) :]) > 0,
        f"{name} must be (..., {', '.join(axes)}), but has shape {tuple(tensor.shape)}",
    )
    require(tensor.device == device, f"{name} is on {tensor.device}, but Y is on {device}")
    require_finite(name, tensor, len(axes))


def _check_combiner(combiner: Any, device: torch.device) -> Tensor:
    combiner = as_tensor("combiner", combiner, device)
    require(
        combiner.ndim == 2,
        f"combiner must be one matrix (R, B), but has shape {tuple(combiner.shape)}",
    )
    _require_layout("combiner", combiner, ("R", "B"), device)
    require(combiner.any(), "combiner is all zero")
    return combiner.to(working_dtype(combiner, is_complex=True))


def _check_switch(name: str, value: Any) -> bool | None:
    plain = value.item() if getattr(value, "shape", None) == () else value
    require(
        plain is None or (isinstance(plain, int) and plain in (0, 1)),
        f"{name} must be True, False or None, not {' '.join(repr(value).split())[:60]}",
    )
    return None if plain is None else bool(plain)
