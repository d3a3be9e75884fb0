"""Sources of channels: the Saleh-Valenzuela model, or a set that the caller supplies.

`__init__.py` defines the axes. In addition, Nj counts the points of the paper's grid of directions
at array j, which is the surface, the user or the station.

`SalehValenzuela` draws the paths (rays) of each link as `LinkPaths`. These are the gains (n,
clusters, rays), and the cosines (n, clusters·rays, D) of arrival and of departure. Paths that share
a departure have one cosine (n, 1, D) for it. Its base class `Propagation` holds the band and the
kind of wavefronts, and sums the paths into a matrix.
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
# These are the default probabilities of a line of sight, on the user's link and on the station's
# link. A surface is mounted in view of its station, so under "rich" the second is higher.
LINE_OF_SIGHT_PROBABILITIES = {"rich": (0.5, 0.9), "rayleigh": (0.0, 0.0), "rician": (1.0, 1.0)}
# Each panel's power on each link is drawn from this range: half to twice the nominal power.
PANEL_LEVELS_DB = (-3.0, 3.0)


class Channels(NamedTuple):
    """A batch of true channels. Over a band, an axis F precedes the last two of each matrix."""

    H_bs: Tensor  # (n, B, L)
    H_ms: Tensor  # (n, L, M)
    # This holds the paths' true `cosines` (n, paths, D) and `gains` (n, paths) at each of the three
    # arrays. It exists only if the cascaded channel, as a tensor (L, M, B), is an outer product of
    # three vectors. Each vector is the sum of one array's responses times their gains.
    rays: Rays | None = None
    support: Sequence[Tensor] | None = None  # (n, Nj) each: the grid points that hold a path
    # (n, B, M): the direct path, scaled to be added to H_bs·Θ·H_ms for settings of modulus 1/√L
    H_direct: Tensor | None = None
    walk: Tensor | None = None  # (n, T, L, M): a moving user's H_ms in each frame, up to the latest

    def normalised(self) -> "Channels":
        """Scale each link so that the mean of its entries' squared moduli is exactly 1.

        The thresholds of the published methods assume that scale, and no metric depends on it.

        Before this call, the direct path must be scaled for settings of modulus 1, as in a
        `ChannelSet`. It is rescaled for the simulation's settings of modulus 1/√L, which keeps its
        power relative to the path through the surface. `rays` and `support` are dropped.
        """
        H_bs, H_ms = (H.to(torch.complex128) for H in (self.H_bs, self.H_ms))
        bs_rms, ms_rms = mean_power(H_bs).sqrt(), mean_power(H_ms).sqrt()
        if (direct := self.H_direct) is not None:
            direct = direct / (bs_rms * ms_rms * H_bs.shape[-1] ** 0.5)
        walk = None if self.walk is None else self.walk / ms_rms.unsqueeze(1)
        return Channels(H_bs / bs_rms, H_ms / ms_rms, H_direct=direct, walk=walk)


@dataclass(frozen=True)
class SalehValenzuela(Propagation):
    """A random model of both links, whose entries have an expected power of 1.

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
            self.k_factor_db is None or any(probability for probability, _ in self.sight_by_link),
            'k_factor_db needs a line of sight, as angles="rician" has',
        )
        if self.angles in ON_GRID:
            require(
                all(array.is_lattice for array in self.arrays),
                f'angles="{self.angles}" is the grid of uniform arrays: with positions or panels, '
                'choose other angles, such as "sparse", "clustered" or "rich"',
            )
            require(
                tuple(self.sector) == (-1, 1),
                'a sector needs angles off the grid, such as angles="continuous" or "clustered"',
            )
            require_range("P_ms on this grid", self.P_ms, 1, self.N ** len(self.arrays.irs.shape))
            require_range("P_bs on this grid", self.P_bs, 1, self.N ** len(self.arrays.bs.shape))

    @property
    def sight_by_link(self) -> Sequence[tuple[float, float | None]]:
        """The probability of a line of sight and its K-factor in dB, for each of the two links.

        The user's link is first. A K-factor of None is drawn at random.
        """
        probabilities = (
            LINE_OF_SIGHT_PROBABILITIES[self.angles]
            if self.line_of_sight is None
            else self.line_of_sight
        )
        return [*zip(one_or_each(probabilities, 2), one_or_each(self.k_factor_db, 2), strict=True)]

    @property
    def has_rays(self) -> bool:
        """Whether the cascaded channel is a Kronecker product of far-field narrowband responses.

        Only then can `Rays` describe it.
        """
        uniform_arrays = all(array.is_lattice for array in self.arrays)
        return self.angles in RANK_ONE and uniform_arrays and not (self.wideband or self.near_field)

    def draw(
        self, count: int, generator: Generator, first: int = 0, trajectory: Tensor | None = None
    ) -> Channels:
        """Draw `count` channels, which are independent except that `users` of them share an H_bs.

        `trajectory` (n, T) is each user's position in each frame, in wavelengths along a straight
        line, and is 0 in the last frame. It is None if the users stand still. `first` is not used
        here, and exists because all sources share this signature.
        """
        irs, ms, bs = self.arrays
        if len(irs.panels) > 1:  # A `Scenario` refuses moving users on a surface of panels.
            return self._over_panels(count, generator)
        from_ms, to_bs = self._paths(count, generator)
        # Each group of users takes the H_bs of its first user.
        to_bs = trees.take(to_bs, slice(None, None, self.users))
        # `matrix` sums the paths into the link's matrix. It takes the link's (receiver, sender),
        # and the index of the surface in that pair.
        H_ms = self.matrix(from_ms, (irs, ms), 0, fork(generator, "ms"), trajectory)
        H_bs = self.matrix(to_bs, (bs, irs), 1, fork(generator, "bs"))
        if self.angles in ("rayleigh", "rician"):
            # So far each matrix holds only the line of sight. `rician` adds the Gaussian fading.
            H_ms = self.rician(H_ms, from_ms, generator, trajectory)
            H_bs = self.rician(H_bs, to_bs, generator)
        group = torch.arange(count) // self.users  # the index of each user's H_bs
        if trajectory is not None:  # H_ms then has an axis of T frames after n.
            return Channels(H_bs[group], H_ms[:, -1], walk=H_ms)
        if not self.has_rays:
            return Channels(H_bs[group], H_ms)
        # `Rays` has cosines and gains for each of the surface, the MS and the BS. At the surface,
        # the cascaded channel depends only on the cosine of arrival less that of departure. The MS
        # has one direction, of gain 1. Each cluster has a single ray, which the index 0 selects.
        bs_gains, at_bs, leaving_surface = trees.take(to_bs, group)
        gains = from_ms.gains[..., 0], bs_gains.new_ones(count, 1), bs_gains[..., 0]
        cosines = from_ms.arrival - leaving_surface, from_ms.departure, at_bs
        rays = Rays(cosines, gains)
        return Channels(H_bs[group], H_ms, rays, self._support(rays))

    def _over_panels(self, count: int, generator: Generator) -> Channels:
        """Draw each panel's links with paths and a power of their own, and join them along L."""
        panels = self.arrays.irs.panels
        models = [replace(self, arrays=self.arrays._replace(irs=panel)) for panel in panels]
        by_panel = [model.draw(count, generator) for model in models]
        H_bs = torch.cat([channels.H_bs for channels in by_panel], -1)
        H_ms = torch.cat([channels.H_ms for channels in by_panel], -2)

        # There is one level for each of the two links, each channel and each panel. The levels are
        # spread to the elements, and scaled so that each link keeps its unit mean power.
        levels_db = uniform(generator, 2, count, len(panels), within=PANEL_LEVELS_DB)
        sizes = torch.tensor([panel.size for panel in panels])
        powers = (10 ** (levels_db / 10)).repeat_interleave(sizes, 2)
        amplitudes = (powers / powers.mean(2, keepdim=True)).sqrt()
        # Each is (n, [1,] 1, L), to broadcast over any subcarriers and over the antennas.
        bs_amplitudes, ms_amplitudes = amplitudes.view(2, count, *[1] * (H_bs.ndim - 2), -1)
        first_users = torch.arange(count) // self.users * self.users
        return Channels(H_bs * bs_amplitudes[first_users], H_ms * ms_amplitudes.mT)

    def _paths(self, count: int, generator: Generator) -> list[LinkPaths]:
        """Draw the paths of the user's link and of the station's link, in that order."""
        irs, ms, bs = self.arrays
        links = ((irs, ms), (bs, irs))  # the receiver and the sender of each link
        common = (count, generator, self.sector)
        if self.angles == "clustered":
            return [clustered_paths(pair, *common) for pair in links]
        if self.angles == "sparse":
            path_counts = zip(links, (self.P_ms, self.P_bs), strict=True)
            return [sparse_paths(pair, *common, paths) for pair, paths in path_counts]
        if self.angles in LINE_OF_SIGHT_PROBABILITIES:
            # `sight_paths` draws only the line of sight.
            draw_paths = rich_paths if self.angles == "rich" else sight_paths
            sights = zip(links, self.sight_by_link, strict=True)
            return [draw_paths(pair, *common, sight) for pair, sight in sights]
        # The remaining models have rank one. `arrival` and `departure` are at the surface.
        arrival = self._cosines(irs, count, self.P_ms, generator)
        departure = self._cosines(irs, count, 1, generator)
        at_ms = self._cosines(ms, count, 1, generator)
        at_bs = self._cosines(bs, count, self.P_bs, generator)
        ms_gains = normal(generator, count, self.P_ms, 1, is_complex=True) / self.P_ms**0.5
        bs_gains = normal(generator, count, self.P_bs, 1, is_complex=True) / self.P_bs**0.5
        return [LinkPaths(ms_gains, arrival, at_ms), LinkPaths(bs_gains, at_bs, departure)]

    def _cosines(self, array: Array, count: int, paths: int, generator: Generator) -> Tensor:
        """Draw the cosines (count, paths, D) at one array, for one of the models in `RANK_ONE`."""
        if self.angles == "continuous":
            return directions(array, self.sector, generator, count, paths)
        grid = Array((self.N,) * len(array.shape))
        # These are the indices (N^D, D), from 0 to N − 1. The argument only sets their dtype.
        points = grid.indices(torch.zeros((), dtype=torch.float64))
        # Sorting random numbers draws grid points without replacement.
        chosen = uniform(generator, count, len(points)).argsort(1)[:, :paths]
        if self.angles == "adjacent":
            chosen = (chosen[:, :1] + torch.arange(paths)) % len(points)
        return 2 * points[chosen] / self.N - 1  # Index i has the cosine 2i/N − 1.

    def _support(self, rays: Rays) -> list[Tensor] | None:
        """Return a mask (n, Nj) for each array, of the grid points that hold a path.

        The grid points are the columns of the paper's bases A1, A2 and A3. The result is None if
        the paths are off the grid, as they are at any spacing but half a wavelength.
        """
        if self.angles == "continuous" or any(array.spacing != 0.5 for array in self.arrays):
            return None
        irs, ms, bs = rays.cosines
        support = []
        # Along each dimension, a path is in column i of its basis if this offset is 2i/N, modulo 2.
        # The surface's basis is conjugated and starts at the cosine 0, and the others start at −1.
        for offset in (-irs, ms + 1, bs + 1):
            indices = (offset * self.N / 2).round().long() % self.N
            dimensions = indices.shape[2]
            strides = torch.tensor([self.N, 1])[-dimensions:]  # A planar grid is stored by rows.
            columns = indices @ strides
            support.append(torch.nn.functional.one_hot(columns, self.N**dimensions).any(1))
        return support


@dataclass(frozen=True)
class ChannelSet:
    """Channels that the caller supplies, usually from a data file. They are used in order.

    With `frequencies`, each matrix has an axis of F subcarriers after n.
    """

    arrays: Arrays
    H_bs: Tensor  # (n, B, L)
    H_ms: Tensor  # (n, L, M)
    # (n, B, M): the direct path, scaled to be added to H_bs·Θ·H_ms for settings of modulus 1
    H_direct: Tensor | None = None
    frequencies: Tensor | None = None  # (F,) in Hz
    users: int = 1  # Each group of this many consecutive channels is estimated jointly.
    left_out: int = 0  # how many of a file's channels were dropped, with no path via the surface

    has_rays = False  # A `Scenario` reads this. It says that the true angles are unknown.

    def __post_init__(self) -> None:
        require_count("users", self.users)
        require(
            self.users == 1 or (self.H_bs == self.H_bs[0]).all(),
            f"users={self.users} needs channels that all share one H_bs, and these differ",
        )

    def draw(
        self, count: int, generator: Generator, first: int = 0, trajectory: Any = None
    ) -> Channels:
        """Return `count` channels from index `first` on, at unit power.

        After the end of the set, its first channel follows. `generator` and `trajectory` are not
        used, and exist because all sources share this signature.
        """
        indices = torch.arange(first, first + count) % len(self.H_bs)
        all_channels = Channels(self.H_bs, self.H_ms, H_direct=self.H_direct)
        return trees.take(all_channels, indices).normalised()

    def split(self, part: str) -> "ChannelSet":
        """Return "all", or a fixed "train" (5/8), "validation" (1/8) or "test" (1/4) share."""
        require_choice("split", part, ("all", "train", "validation", "test"))
        if part == "all":
            return self
        count = len(self.H_bs)
        require(count >= 4, f"holding channels out needs at least 4, but the file has {count}")
        order = torch.randperm(count, generator=Generator().manual_seed(0))
        test, validation, train = order.tensor_split([count // 4, count // 4 + max(1, count // 8)])
        indices = {"train": train, "validation": validation, "test": test}[part]
        direct = None if self.H_direct is None else self.H_direct[indices]
        # An H_bs that was expanded from one matrix is sliced, because indexing would copy it.
        is_shared = self.H_bs.stride(0) == 0
        H_bs = self.H_bs[: len(indices)] if is_shared else self.H_bs[indices]
        return replace(self, H_bs=H_bs, H_ms=self.H_ms[indices], H_direct=direct)
