"""Sources of channels: the Saleh-Valenzuela model, or a user's own set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from krosbl_torch import kron
from krosbl_torch.channel.arrays import Array, Arrays
from krosbl_torch.errors import require, require_choice, require_count, require_range


class Rays(NamedTuple):
    """A cascaded channel of rank one: the outer product, over the IRS, MS and BS, of
    Σ_p gains[p] · response(cosines[p]), with the MS's response conjugated."""

    cosines: Sequence[Tensor]  # (n, Pj, Dj) each; the IRS's are arrival less departure
    gains: Sequence[Tensor]  # (n, Pj) each


class Channels(NamedTuple):
    H_bs: Tensor  # (n, B, L)
    H_ms: Tensor  # (n, L, M)
    rays: Rays | None = None
    support: Sequence[Tensor] | None = None  # (n, Nj) each: the grid points that hold a path


def responses(arrays: Arrays, cosines: Sequence[Tensor]) -> list[Tensor]:
    """Return what paths with cosines (..., Pj, Dj) put on each axis: (..., Qj, Pj)."""
    irs, ms, bs = cosines
    return [arrays.irs.response(irs), arrays.ms.response(-ms), arrays.bs.response(bs)]


@dataclass(frozen=True)
class SalehValenzuela:
    """Links with one departure angle each, and P_ms and P_bs arrival angles."""

    arrays: Arrays
    P_ms: int = 3
    P_bs: int = 3
    angles: str = "grid"
    N: int = 18  # grid points along each dimension, for the "grid" and "adjacent" layouts
    sector: Sequence[float] = (-1.0, 1.0)  # the range of "continuous" cosines

    def __post_init__(self) -> None:
        require_choice("angle layout", self.angles, ("grid", "adjacent", "continuous"))
        for name in ("P_ms", "P_bs", "N"):
            require_count(name, getattr(self, name))
        require(
            len(self.sector) == 2, f"sector must be (lowest, highest) cosine, not {self.sector}"
        )
        require_range("the sector's lowest cosine", self.sector[0], -1, 1)
        require_range("the sector's highest cosine", self.sector[1], self.sector[0], 1)
        if self.angles != "continuous":
            require(tuple(self.sector) == (-1, 1), 'a sector needs angles="continuous"')
            for name, array in (("P_ms", self.arrays.irs), ("P_bs", self.arrays.bs)):
                require_range(
                    f"{name} on this grid", getattr(self, name), 1, self.N ** len(array.shape)
                )

    def draw(self, count: int, generator: Generator, first: int = 0) -> Channels:
        """Draw `count` independent channels."""
        irs, ms, bs = self.arrays
        arrival, departure, at_ms, at_bs = (
            self._cosines(array, count, paths, generator)
            for array, paths in ((irs, self.P_ms), (irs, 1), (ms, 1), (bs, self.P_bs))
        )
        beta_ms, beta_bs = (
            torch.randn(count, paths, 1, dtype=torch.complex128, generator=generator) / paths**0.5
            for paths in (self.P_ms, self.P_bs)
        )
        H_ms = irs.response(arrival) @ beta_ms @ ms.response(at_ms).mH
        H_bs = bs.response(at_bs) @ beta_bs @ irs.response(departure).mH
        gains = beta_ms[..., 0], beta_ms.new_ones(count, 1), beta_bs[..., 0]
        rays = Rays((arrival - departure, at_ms, at_bs), gains)
        return Channels(H_bs, H_ms, rays, self._support(rays))

    def _cosines(self, array: Array, count: int, paths: int, generator: Generator) -> Tensor:
        """Draw cosines (count, paths, D)."""
        if self.angles == "continuous":
            uniform = torch.rand(
                count, paths, len(array.shape), dtype=torch.float64, generator=generator
            )
            low, high = self.sector
            return (low + high) / 2 + (high - low) / 2 * _in_unit_ball(uniform)
        places = Array((self.N,) * len(array.shape)).indices(torch.zeros((), dtype=torch.float64))
        chosen = torch.rand(count, len(places), dtype=places.dtype, generator=generator).argsort(1)[
            :, :paths
        ]
        if self.angles == "adjacent":
            chosen = (chosen[:, :1] + torch.arange(paths)) % len(places)
        return 2 * places[chosen] / self.N - 1

    def _support(self, rays: Rays) -> list[Tensor] | None:
        if self.angles == "continuous" or any(array.spacing != 0.5 for array in self.arrays):
            return None
        irs, ms, bs = rays.cosines
        support = []
        for offset in (-irs, ms + 1, bs + 1):
            places = (offset * self.N / 2).round().long() % self.N
            flat = (
                places[..., 0] if places.shape[2] == 1 else places[..., 0] * self.N + places[..., 1]
            )
            support.append(torch.nn.functional.one_hot(flat, self.N ** places.shape[2]).any(1))
        return support


def _in_unit_ball(uniform: Tensor) -> Tensor:
    """Map points (..., D) of the unit cube evenly to [−1, 1) or to the disc, where cosines live."""
    if uniform.shape[-1] == 1:
        return 2 * uniform - 1
    return torch.view_as_real(torch.polar(uniform[..., 0].sqrt(), 2 * math.pi * uniform[..., 1]))


@dataclass(frozen=True)
class ChannelSet:
    """Given channels, H_bs (n, B, L) and H_ms (n, L, M), taken in turn."""

    arrays: Arrays
    H_bs: Tensor
    H_ms: Tensor

    def draw(self, count: int, generator: Generator, first: int = 0) -> Channels:
        """Return channels `first` onwards, starting over at the end of the set.

        Each link is scaled to unit mean power, as the model's are: the published methods'
        thresholds assume it, and no metric depends on it.
        """
        rows = torch.arange(first, first + count) % len(self.H_bs)
        links = (H[rows].to(torch.complex128) for H in (self.H_bs, self.H_ms))
        H_bs, H_ms = (H / (kron.energy(H) / H[0].numel()).sqrt().view(-1, 1, 1) for H in links)
        return Channels(H_bs, H_ms)

    def split(self, part: str) -> "ChannelSet":
        """Return "all", or a fixed "train" (5/8), "validation" (1/8) or "test" (1/4) share."""
        require_choice("split", part, ("all", "train", "validation", "test"))
        if part == "all":
            return self
        count = len(self.H_bs)
        require(count >= 4, f"holding channels out needs at least 4, but the file has {count}")
        order = torch.randperm(count, generator=Generator().manual_seed(0))
        test, validation, train = order.tensor_split([count // 4, count // 4 + max(1, count // 8)])
        rows = {"train": train, "validation": validation, "test": test}[part]
        return ChannelSet(self.arrays, self.H_bs[rows], self.H_ms[rows])
