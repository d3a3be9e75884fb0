"""Sources of channels: the Saleh-Valenzuela model, or a user's own set."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require, require_choice, require_count, require_range
from krosbl_torch.core.streams import fork, uniform
from krosbl_torch.physics.arrays import Array, Arrays
from krosbl_torch.simulation.clusters import clustered_paths, in_sector, rich_paths, sight_paths
from krosbl_torch.simulation.propagation import LinkPaths, Propagation

ON_GRID = ("grid", "adjacent")
RANK_ONE = (*ON_GRID, "continuous")
SIGHT = {"rich": (0.5, 0.9), "rayleigh": (0.0, 0.0)}  # a surface is put where its station sees it


class Rays(NamedTuple):
    """A cascaded channel of rank one: the outer product, over the IRS, MS and BS, of
    Σ_p gains[p] · response(cosines[p]), with the MS's response conjugated."""

    cosines: Sequence[Tensor]  # (n, Pj, Dj) each; the IRS's are arrival less departure
    gains: Sequence[Tensor]  # (n, Pj) each


class Channels(NamedTuple):
    """Over a band, each matrix has an axis of F subcarriers after n."""

    H_bs: Tensor  # (n, B, L)
    H_ms: Tensor  # (n, L, M)
    rays: Rays | None = None
    support: Sequence[Tensor] | None = None  # (n, Nj) each: the grid points that hold a path
    H_direct: Tensor | None = None  # (n, B, M), beside settings of modulus 1/√L


@dataclass(frozen=True)
class SalehValenzuela:
    """Links with one departure angle each, and P_ms and P_bs arrival angles; or, with
    `angles="clustered"`, links of clusters of rays that share no angle. "rich" links have up to
    hundreds of rays, and "rayleigh" ones independent entries."""

    arrays: Arrays
    P_ms: int = 3
    P_bs: int = 3
    angles: str = "grid"
    N: int = 18  # grid points along each dimension, for the "grid" and "adjacent" layouts
    sector: Sequence[float] = (-1.0, 1.0)  # the range of "continuous" cosines, or of clusters
    line_of_sight: Any = None  # its chance on a rich link, or a pair: the user's, the station's
    users: int = 1  # so many consecutive channels share H_bs
    propagation: Propagation = field(default_factory=Propagation)

    def __post_init__(self) -> None:
        require_choice("angle layout", self.angles, (*RANK_ONE, "clustered", *SIGHT))
        for name in ("P_ms", "P_bs", "N", "users"):
            require_count(name, getattr(self, name))
        require(
            len(self.sector) == 2, f"sector must be (lowest, highest) cosine, not {self.sector}"
        )
        require_range("the sector's lowest cosine", self.sector[0], -1, 1)
        require_range("the sector's highest cosine", self.sector[1], self.sector[0], 1)
        require(
            self.line_of_sight is None or self.angles in SIGHT,
            'line_of_sight needs angles="rich" or "rayleigh"',
        )
        require(len(self.sight) == 2, "line_of_sight must be a chance, or [user's, station's]")
        for chance in self.sight:
            require_range("line_of_sight", chance, 0, 1)
        if self.angles in ON_GRID:
            require(
                tuple(self.sector) == (-1, 1), 'a sector needs angles="continuous" or "clustered"'
            )
            for name, array in (("P_ms", self.arrays.irs), ("P_bs", self.arrays.bs)):
                require_range(
                    f"{name} on this grid", getattr(self, name), 1, self.N ** len(array.shape)
                )

    @property
    def frequencies(self) -> Tensor | None:
        return self.propagation.frequencies

    @property
    def sight(self) -> Sequence[float]:
        """The chances of a line of sight on the user's link and on the station's."""
        chance = self.line_of_sight
        if chance is None:
            return SIGHT.get(self.angles, (0, 0))
        return chance if isinstance(chance, list | tuple) else (chance, chance)

    @property
    def has_rays(self) -> bool:
        """Whether `Rays` describe these channels."""
        plain = not (self.propagation.wideband or self.propagation.near_field)
        return plain and self.angles in RANK_ONE

    def draw(self, count: int, generator: Generator, first: int = 0) -> Channels:
        """Draw `count` channels, which are independent but for each group's H_bs."""
        irs, ms, bs = self.arrays
        from_ms, to_bs = self._paths(count, generator)
        to_bs = LinkPaths(*(values[:: self.users] for values in to_bs))
        H_ms = self.propagation.matrix(from_ms, (irs, ms), 0, fork(generator, "ms"))
        H_bs = self.propagation.matrix(to_bs, (bs, irs), 1, fork(generator, "bs"))
        if self.angles == "rayleigh":
            H_ms, H_bs = (
                self._faded(*link, generator) for link in ((H_ms, from_ms), (H_bs, to_bs))
            )
        group = torch.arange(count) // self.users
        if not self.has_rays:
            return Channels(H_bs[group], H_ms)
        beta_bs, at_bs, departure = (values[group] for values in to_bs)
        gains = from_ms.gains[..., 0], beta_bs.new_ones(count, 1), beta_bs[..., 0]
        rays = Rays((from_ms.arrival - departure, from_ms.departure, at_bs), gains)
        return Channels(H_bs[group], H_ms, rays, self._support(rays))

    def draw_direct(self, count: int, generator: Generator) -> Tensor:
        """Draw clustered direct paths (n, B, M), with F after n over a band."""
        ends = self.arrays.bs, self.arrays.ms
        paths = clustered_paths(ends, count, generator)
        return self.propagation.matrix(paths, ends, None, generator)

    def _paths(self, count: int, generator: Generator) -> tuple[LinkPaths, LinkPaths]:
        """Draw the paths from the MS to the surface, and from there to the BS."""
        irs, ms, bs = self.arrays
        if self.angles == "clustered":
            from_ms = clustered_paths((irs, ms), count, generator, self.sector)
            return from_ms, clustered_paths((bs, irs), count, generator, self.sector)
        if self.angles in SIGHT:
            draw = rich_paths if self.angles == "rich" else sight_paths
            from_ms, to_bs = (
                draw(ends, count, generator, sight, self.sector)
                for ends, sight in zip(((irs, ms), (bs, irs)), self.sight, strict=True)
            )
            return from_ms, to_bs
        arrival, departure, at_ms, at_bs = (
            self._cosines(array, count, paths, generator)
            for array, paths in ((irs, self.P_ms), (irs, 1), (ms, 1), (bs, self.P_bs))
        )
        beta_ms, beta_bs = (
            torch.randn(count, paths, 1, dtype=torch.complex128, generator=generator) / paths**0.5
            for paths in (self.P_ms, self.P_bs)
        )
        return LinkPaths(beta_ms, arrival, at_ms), LinkPaths(beta_bs, at_bs, departure)

    def _faded(self, H: Tensor, sight: LinkPaths, generator: Generator) -> Tensor:
        """Add independent fading of unit power to the matrices of lines of sight, and rescale."""
        total = 1 + kron.energy(sight.gains).view(-1, *[1] * (H.ndim - 1))
        return (H + self.propagation.fading(len(H), H.shape[-2:], generator)) / total.sqrt()

    def _cosines(self, array: Array, count: int, paths: int, generator: Generator) -> Tensor:
        """Draw cosines (count, paths, D)."""
        if self.angles == "continuous":
            return in_sector(uniform(generator, count, paths, len(array.shape)), self.sector)
        places = Array((self.N,) * len(array.shape)).indices(torch.zeros((), dtype=torch.float64))
        chosen = uniform(generator, count, len(places)).argsort(1)[:, :paths]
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


@dataclass(frozen=True)
class ChannelSet:
    """Given channels, taken in turn. With `frequencies`, each matrix has F after n."""

    arrays: Arrays
    H_bs: Tensor  # (n, B, L)
    H_ms: Tensor  # (n, L, M)
    H_direct: Tensor | None = None  # (n, B, M), beside settings of modulus 1
    frequencies: Tensor | None = None  # (F,) in Hz
    users: int = 1  # so many consecutive channels are estimated together
    left_out: int = 0  # the users that the set came with, and that have no path

    has_rays = False

    def __post_init__(self) -> None:
        require_count("users", self.users)
        require(
            self.users == 1 or (self.H_bs == self.H_bs[0]).all(),
            f"users={self.users} needs channels that all share one H_bs, and these differ",
        )

    def draw(self, count: int, generator: Generator, first: int = 0) -> Channels:
        """Return channels `first` onwards, starting over at the end of the set.

        Each link is scaled to unit mean power, as the model's are: the published methods'
        thresholds assume it, and no metric depends on it. The direct path keeps its share.
        """
        rows = torch.arange(first, first + count) % len(self.H_bs)
        H_bs, H_ms = (H[rows].to(torch.complex128) for H in (self.H_bs, self.H_ms))
        bs_unit, ms_unit = (mean_power(H).sqrt() for H in (H_bs, H_ms))
        direct = self.H_direct
        if direct is not None:
            direct = direct[rows] / (bs_unit * ms_unit * self.arrays.irs.size**0.5)
        return Channels(H_bs / bs_unit, H_ms / ms_unit, H_direct=direct)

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
        direct = None if self.H_direct is None else self.H_direct[rows]
        one_link = self.H_bs.stride(0) == 0  # which then stays one array in memory
        H_bs = self.H_bs[: len(rows)] if one_link else self.H_bs[rows]
        return replace(self, H_bs=H_bs, H_ms=self.H_ms[rows], H_direct=direct)


def mean_power(tensor: Tensor) -> Tensor:
    """Return each member's mean |entry|², as (n, 1, …, 1)."""
    return (kron.energy(tensor) / tensor.shape[1:].numel()).view(-1, *[1] * (tensor.ndim - 1))
