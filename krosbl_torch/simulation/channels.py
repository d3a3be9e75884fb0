"""Sources of channels: the Saleh-Valenzuela model, or a set that the caller supplies.

The MS is the user, with M antennas, and the BS is the station, with B antennas. The surface (IRS)
has L elements. n counts the channels of a batch, F the subcarriers and T the frames. A direction is
given by D direction cosines, one for each dimension of the array. Along an array's axis j, the
paper's grid has Nj points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from krosbl_torch.core import trees
from krosbl_torch.core.errors import require, require_choice, require_count, require_range
from krosbl_torch.core.streams import fork, normal, uniform
from krosbl_torch.physics.arrays import Array, Arrays, one_or_each
from krosbl_torch.physics.link import Rays, mean_power
from krosbl_torch.simulation.clusters import (
    clustered_paths,
    directions,
    rich_paths,
    sight_paths,
    sparse_paths,
)
from krosbl_torch.simulation.propagation import LinkPaths, Propagation, require_interval

# These are values of `angles`. Under those in `RANK_ONE`, all paths of a link leave in one
# direction, as in the paper, so each link has rank one.
ON_GRID = ("grid", "adjacent")
RANK_ONE = (*ON_GRID, "continuous")
# These are the default probabilities of a line of sight, to the MS and to the BS. A surface is
# mounted in view of its BS, so the second is higher.
LINE_OF_SIGHT_PROBABILITIES = {"rich": (0.5, 0.9), "rayleigh": (0.0, 0.0), "rician": (1.0, 1.0)}
PANEL_LEVELS_DB = (-3.0, 3.0)  # Each panel's power on each link is drawn from this range.


class Channels(NamedTuple):
    """A batch of true channels. Over a band, each matrix has an axis of F subcarriers after n."""

    H_bs: Tensor  # (n, B, L)
    H_ms: Tensor  # (n, L, M)
    rays: Rays | None = None  # the true angles and gains, if the cascaded channel has rank one
    support: Sequence[Tensor] | None = None  # (n, Nj) each: the grid points that hold a path
    H_direct: Tensor | None = None  # (n, B, M), in scale with settings of modulus 1/√L
    walk: Tensor | None = None  # (n, T, L, M): a moving user's H_ms in each frame, up to the latest

    def normalised(self) -> "Channels":
        """Scale each link so that its entries have unit mean power, as simulated links do.

        The thresholds of the published methods assume that scale, and no metric depends on it. The
        direct path must be given for settings of modulus 1. It is rescaled for settings of modulus
        1/√L, so that its power relative to the path through the surface stays the same.
        """
        H_bs, H_ms = (H.to(torch.complex128) for H in (self.H_bs, self.H_ms))
        bs_unit, ms_unit = mean_power(H_bs).sqrt(), mean_power(H_ms).sqrt()
        if (direct := self.H_direct) is not None:
            direct = direct / (bs_unit * ms_unit * H_bs.shape[-1] ** 0.5)
        walk = None if self.walk is None else self.walk / ms_unit.unsqueeze(1)
        return Channels(H_bs / bs_unit, H_ms / ms_unit, H_direct=direct, walk=walk)


@dataclass(frozen=True)
class SalehValenzuela(Propagation):
    """A random model of both links, each with unit mean power.

    `angles` chooses the model:

    - "grid" is the paper's. Each link has one angle of departure. H_ms has P_ms angles of arrival,
      and H_bs has P_bs. All angles are drawn from a grid of N points along each dimension.
    - "adjacent" is "grid" with a link's angles of arrival on neighbouring grid points.
    - "continuous" is "grid" with angles anywhere in the `sector`.
    - "sparse" has P_ms and P_bs paths, each with angles of its own at both ends.
    - "clustered" has a few clusters of a few rays, each with angles of its own at both ends.
    - "rich" has up to hundreds of rays, and perhaps a line of sight.
    - "rayleigh" has independent Gaussian entries, and "rician" adds a line of sight to them.

    `line_of_sight` is the probability of a line of sight. `k_factor_db` is its power divided by
    that of the scattered paths, and is drawn between 0 and 20 dB by default. Each is one number, or
    a pair for the user's link and the station's link.
    """

    arrays: Arrays
    P_ms: int = 3
    P_bs: int = 3
    angles: str = "grid"
    N: int = 18
    sector: Sequence[float] = (-1.0, 1.0)  # the range of the cosines of paths or cluster centres
    line_of_sight: Any = None
    k_factor_db: Any = None
    users: int = 1  # Each group of this many consecutive channels shares one H_bs.

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(
            "angle layout",
            self.angles,
            (*RANK_ONE, "sparse", "clustered", *LINE_OF_SIGHT_PROBABILITIES),
        )
        for name in ("P_ms", "P_bs", "N", "users"):
            require_count(name, getattr(self, name))
        require_interval("sector", self.sector, -1, 1)
        for name, limits in (("line_of_sight", (0, 1)), ("k_factor_db", (-100, 100))):
            if (given := getattr(self, name)) is not None:
                require(
                    self.angles in LINE_OF_SIGHT_PROBABILITIES,
                    f'{name} needs angles="rician", "rich" or "rayleigh"',
                )
                pair = one_or_each(given, 2)
                require(len(pair) == 2, f"{name} must be one number, or [user's, station's]")
                for value in pair:
                    require_range(name, value, *limits)
        require(
            self.k_factor_db is None or any(chance for chance, _ in self.sight),
            'k_factor_db needs a line of sight, as angles="rician" has',
        )
        if self.angles in ON_GRID:
            require(
                all(array.is_lattice for array in self.arrays),
                f'angles="{self.angles}" is the grid of uniform arrays: with positions or panels, '
                'choose other angles, such as "sparse", "clustered" or "rich"',
            )
            require(
                tuple(self.sector) == (-1, 1), 'a sector needs angles="continuous" or "clustered"'
            )
            require_range("P_ms on this grid", self.P_ms, 1, self.N ** len(self.arrays.irs.shape))
            require_range("P_bs on this grid", self.P_bs, 1, self.N ** len(self.arrays.bs.shape))

    @property
    def sight(self) -> Sequence[tuple[float, float | None]]:
        """The probability and the K-factor of a line of sight, to the MS and then to the BS."""
        chances = (
            LINE_OF_SIGHT_PROBABILITIES[self.angles]
            if self.line_of_sight is None
            else self.line_of_sight
        )
        return [*zip(one_or_each(chances, 2), one_or_each(self.k_factor_db, 2), strict=True)]

    @property
    def has_rays(self) -> bool:
        """Whether the cascaded channel is a Kronecker product of far-field narrowband responses.

        Only then can `Rays` describe it.
        """
        uniform_arrays = all(array.is_lattice for array in self.arrays)
        return self.angles in RANK_ONE and uniform_arrays and not (self.wideband or self.near_field)

    def draw(
        self, count: int, generator: Generator, first: int = 0, way: Tensor | None = None
    ) -> Channels:
        """Draw `count` channels, which are independent except that each group shares its H_bs.

        `way` (n, T) is each user's position in each frame, in wavelengths along a straight
        line, and is 0 in the last frame. `first` matters only to a `ChannelSet`.
        """
        irs, ms, bs = self.arrays
        if len(irs.panels) > 1:
            return self._over_panels(count, generator)
        from_ms, to_bs = self._paths(count, generator)
        # Each group uses the H_bs of its first user.
        to_bs = trees.take(to_bs, slice(None, None, self.users))
        H_ms = self.matrix(from_ms, (irs, ms), 0, fork(generator, "ms"), way)
        H_bs = self.matrix(to_bs, (bs, irs), 1, fork(generator, "bs"))
        if self.angles in ("rayleigh", "rician"):
            H_ms = self.rician(H_ms, from_ms, generator, way)
            H_bs = self.rician(H_bs, to_bs, generator)
        group = torch.arange(count) // self.users
        if way is not None:
            return Channels(H_bs[group], H_ms[:, -1], walk=H_ms)
        if not self.has_rays:
            return Channels(H_bs[group], H_ms)
        # `Rays` has one entry for the surface, the MS and the BS. The surface sees the difference
        # of the two links' cosines. The MS has one path, whose gain is counted at the surface.
        beta_bs, at_bs, departure = trees.take(to_bs, group)
        gains = from_ms.gains[..., 0], beta_bs.new_ones(count, 1), beta_bs[..., 0]
        rays = Rays((from_ms.arrival - departure, from_ms.departure, at_bs), gains)
        return Channels(H_bs[group], H_ms, rays, self._support(rays))

    def _over_panels(self, count: int, generator: Generator) -> Channels:
        """Draw each panel's links with paths and a power of their own, and join them along L."""
        panels = self.arrays.irs.panels
        models = [replace(self, arrays=self.arrays._replace(irs=panel)) for panel in panels]
        parts = [model.draw(count, generator) for model in models]
        H_bs = torch.cat([part.H_bs for part in parts], -1)
        H_ms = torch.cat([part.H_ms for part in parts], -2)

        levels_db = uniform(generator, 2, count, len(panels), within=PANEL_LEVELS_DB)
        sizes = torch.tensor([panel.size for panel in panels])
        powers = (10 ** (levels_db / 10)).repeat_interleave(sizes, 2)
        amplitudes = (powers / powers.mean(2, keepdim=True)).sqrt()
        to_bs, from_ms = amplitudes.view(2, count, *[1] * (H_bs.ndim - 2), -1)
        first_users = torch.arange(count) // self.users * self.users
        return Channels(H_bs * to_bs[first_users], H_ms * from_ms.mT)

    def _paths(self, count: int, generator: Generator) -> list[LinkPaths]:
        """Draw the paths from the MS to the surface, and from there to the BS."""
        irs, ms, bs = self.arrays
        links = ((irs, ms), (bs, irs))  # the receiver and the sender of each link
        common = (count, generator, self.sector)
        if self.angles == "clustered":
            return [clustered_paths(ends, *common) for ends in links]
        if self.angles == "sparse":
            numbers = zip(links, (self.P_ms, self.P_bs), strict=True)
            return [sparse_paths(ends, *common, paths) for ends, paths in numbers]
        if self.angles in LINE_OF_SIGHT_PROBABILITIES:
            draw = rich_paths if self.angles == "rich" else sight_paths
            return [draw(ends, *common, p) for ends, p in zip(links, self.sight, strict=True)]
        # The remaining models have rank one. `arrival` and `departure` are at the surface.
        arrival = self._cosines(irs, count, self.P_ms, generator)
        departure = self._cosines(irs, count, 1, generator)
        at_ms = self._cosines(ms, count, 1, generator)
        at_bs = self._cosines(bs, count, self.P_bs, generator)
        beta_ms = normal(generator, count, self.P_ms, 1, is_complex=True) / self.P_ms**0.5
        beta_bs = normal(generator, count, self.P_bs, 1, is_complex=True) / self.P_bs**0.5
        return [LinkPaths(beta_ms, arrival, at_ms), LinkPaths(beta_bs, at_bs, departure)]

    def _cosines(self, array: Array, count: int, paths: int, generator: Generator) -> Tensor:
        """Draw the cosines (count, paths, D) of a rank-one layout."""
        if self.angles == "continuous":
            return directions(array, self.sector, generator, count, paths)
        grid = Array((self.N,) * len(array.shape))
        points = grid.indices(torch.zeros((), dtype=torch.float64))  # (N^D, D), from 0 to N − 1
        # Sorting random numbers draws grid points without replacement.
        chosen = uniform(generator, count, len(points)).argsort(1)[:, :paths]
        if self.angles == "adjacent":
            chosen = (chosen[:, :1] + torch.arange(paths)) % len(points)
        return 2 * points[chosen] / self.N - 1

    def _support(self, rays: Rays) -> list[Tensor] | None:
        """Mark the columns (n, Nj) of each basis that hold a path, if the paths lie on its grid."""
        if self.angles == "continuous" or any(array.spacing != 0.5 for array in self.arrays):
            return None
        irs, ms, bs = rays.cosines
        support = []
        # Along each dimension, a path is in column i of its basis if this offset is 2i/N, modulo 2.
        for offset in (-irs, ms + 1, bs + 1):
            indices = (offset * self.N / 2).round().long() % self.N
            dimensions = indices.shape[2]
            strides = torch.tensor([self.N, 1])[-dimensions:]  # A planar grid is stored by rows.
            columns = indices @ strides
            support.append(torch.nn.functional.one_hot(columns, self.N**dimensions).any(1))
        return support


@dataclass(frozen=True)
class ChannelSet:
    """Channels that the caller supplies, which are used in order.

    With `frequencies`, each matrix has an axis of F subcarriers after n.
    """

    arrays: Arrays
    H_bs: Tensor  # (n, B, L)
    H_ms: Tensor  # (n, L, M)
    H_direct: Tensor | None = None  # (n, B, M), in scale with settings of modulus 1
    frequencies: Tensor | None = None  # (F,) in Hz
    users: int = 1  # Each group of this many consecutive channels is estimated jointly.
    left_out: int = 0  # how many users were dropped because they have no path

    has_rays = False

    def __post_init__(self) -> None:
        require_count("users", self.users)
        require(
            self.users == 1 or (self.H_bs == self.H_bs[0]).all(),
            f"users={self.users} needs channels that all share one H_bs, and these differ",
        )

    def draw(self, count: int, generator: Generator, first: int = 0, way: Any = None) -> Channels:
        """Return channels `first` onwards at unit power, starting over at the end of the set."""
        rows = torch.arange(first, first + count) % len(self.H_bs)
        return trees.take(Channels(self.H_bs, self.H_ms, H_direct=self.H_direct), rows).normalised()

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
        # An H_bs that was expanded from one matrix is sliced, because indexing would copy it.
        one_link = self.H_bs.stride(0) == 0
        H_bs = self.H_bs[: len(rows)] if one_link else self.H_bs[rows]
        return replace(self, H_bs=H_bs, H_ms=self.H_ms[rows], H_direct=direct)
