"""Random paths of one link, as clusters of rays in which no two paths share an angle.

Each function draws `count` links between two `ends`, the receiver and the sender. The links
differ in their numbers of clusters and rays, so the shorter lists are padded with gains of zero.
"""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.streams import exponential, normal, uniform
from krosbl_torch.physics.arrays import Array, phasor
from krosbl_torch.simulation.propagation import LinkPaths

MOST_CLUSTERS, MOST_RAYS = 8, 3
SPREADS = (0.02, 0.1)  # Laplace scales of a ray's cosines about its cluster's
CLUSTER_DECAY_DB = (1.0, 8.0)  # the range of the drop in power from one cluster to the next
RAY_DECAY_DB = (0.0, 10.0)  # and from one ray to the next
RICH_MOST_CLUSTERS = 20
RICH_RAYS = (1, 3, 20, 20)  # in each of a link's clusters: one of these, at random
RICH_WIDTHS = (0.02, 1.0)  # the deviation of the clusters' cosines about the link's mean direction
RICH_SPREADS = (0.05, 0.5)  # that of a ray's cosines about its cluster's, as a share of the width
RICH_DECAY_DB = (10.0, 30.0)  # the range over which the clusters' powers are spread
K_FACTOR_DB = (0.0, 20.0)  # a line of sight's power over that of all scattering

Ends = Sequence[Array]
Sector = Sequence[float]  # the lowest and the highest direction cosine
Sight = tuple[float, float | None]  # a line of sight's chance, and its K-factor in dB if fixed


def sparse_paths(
    ends: Ends, count: int, generator: Generator, sector: Sector, paths: int
) -> LinkPaths:
    """Draw links of unit mean power that have this number of paths, with Gaussian gains."""
    gains = normal(generator, count, paths, 1, is_complex=True) / math.sqrt(paths)
    return LinkPaths(gains, *(directions(array, sector, generator, count, paths) for array in ends))


def clustered_paths(
    ends: Ends, count: int, generator: Generator, sector: Sector = (-1, 1)
) -> LinkPaths:
    """Draw Saleh-Valenzuela links of unit power: a few clusters of a few rays, each weaker than
    the one before."""

    def decaying(most: int, decay_db: Sequence[float]) -> Tensor:
        order = torch.arange(most)
        present = order <= most * uniform(generator, count, 1)
        decay = uniform(generator, count, 1, within=decay_db)
        return kron.unit(10 ** (-decay * order / 20) * present)

    clusters, rays = decaying(MOST_CLUSTERS, CLUSTER_DECAY_DB), decaying(MOST_RAYS, RAY_DECAY_DB)
    phases = phasor(2 * math.pi * uniform(generator, count, MOST_CLUSTERS, MOST_RAYS))
    gains = clusters.unsqueeze(2) * rays.unsqueeze(1) * phases
    spread = torch.where(uniform(generator, count, 1, 1, 1) < 0.5, *SPREADS)

    def cosines(array: Array) -> Tensor:
        centres = directions(array, sector, generator, count, MOST_CLUSTERS, 1)
        up, down = exponential(generator, 2, *gains.shape, _free_cosines(array))
        return _visible(centres + spread * (up - down))

    return LinkPaths(gains, *map(cosines, ends))


def rich_paths(
    ends: Ends, count: int, generator: Generator, sector: Sector, sight: Sight
) -> LinkPaths:
    """Draw links of unit mean power with up to hundreds of rays, and with angular spreads that
    differ along each side of each array. Cluster 0 is the line of sight, if there is one."""
    shape = (count, 1 + RICH_MOST_CLUSTERS, max(RICH_RAYS))
    cluster, ray = torch.arange(shape[1]).unsqueeze(1), torch.arange(shape[2])
    choice = torch.randint(len(RICH_RAYS), (count, 1, 1), generator=generator)
    last = uniform(generator, count, 1, 1, within=(1, shape[1]))
    present = (cluster > 0) & (cluster <= last) & (ray < torch.tensor(RICH_RAYS)[choice])
    decay = uniform(generator, count, 1, 1, within=RICH_DECAY_DB)
    levels = 10 ** (-decay * uniform(generator, *shape[:2], 1) / 20) * present
    gains = kron.unit(levels.flatten(1)).view(shape) * normal(generator, *shape, is_complex=True)
    gains[:, 0, 0] = line = _sight_gains(count, sight, generator)
    gains = gains / (1 + kron.abs2(line)).sqrt().view(-1, 1, 1)

    def log_uniform(bounds: Sequence[float], dims: int) -> Tensor:
        return uniform(generator, count, 1, 1, dims, within=[*map(math.log, bounds)]).exp()

    def cosines(array: Array) -> Tensor:
        dims = _free_cosines(array)
        width, centres = log_uniform(RICH_WIDTHS, dims), normal(generator, *shape[:2], 1, dims)
        up, down = exponential(generator, 2, *shape, dims) / math.sqrt(2)
        offsets = width * (centres + log_uniform(RICH_SPREADS, dims) * (up - down))
        mean = directions(array, sector, generator, count, 1, 1)
        return _visible(mean + offsets * (cluster > 0).unsqueeze(2))

    return LinkPaths(gains, *map(cosines, ends))


def sight_paths(
    ends: Ends, count: int, generator: Generator, sector: Sector, sight: Sight
) -> LinkPaths:
    """Draw only the line of sight, if there is one. It makes a Rayleigh link Rician."""
    gains = _sight_gains(count, sight, generator).view(-1, 1, 1)
    return LinkPaths(gains, *(directions(array, sector, generator, count, 1) for array in ends))


def directions(array: Array, sector: Sector, generator: Generator, *shape: int) -> Tensor:
    """Draw cosines (*shape, D) uniformly over the sector, which is a disc for a planar array."""
    (low, high), points = sector, uniform(generator, *shape, _free_cosines(array))
    ball = 2 * points - 1
    if _free_cosines(array) == 2:
        ball = torch.view_as_real(torch.polar(points[..., 0].sqrt(), 2 * math.pi * points[..., 1]))
    return (low + high) / 2 + (high - low) / 2 * ball


def _free_cosines(array: Array) -> int:
    """Return the number D of cosines to draw. A unit vector's third follows from the other two."""
    return min(len(array.shape), 2)


def _visible(cosines: Tensor) -> Tensor:
    """Return cosines (n, C, R, D) as (n, P, D), with those past endfire mirrored back."""
    length = kron.norm(cosines)
    mirrored = (1 - ((length + 1) % 4 - 2).abs()) / length
    return (cosines * torch.where(length > 1, mirrored, 1)).flatten(1, 2)


def _sight_gains(count: int, sight: Sight, generator: Generator) -> Tensor:
    """Draw the gains (count,) of lines of sight beside scattering of unit power; 0 if blocked."""
    chance, fixed = sight
    present, levels = (
        uniform(generator, count) < chance,
        K_FACTOR_DB if fixed is None else [fixed] * 2,
    )
    amplitude = present * 10 ** (uniform(generator, count, within=levels) / 20)
    return amplitude * phasor(2 * math.pi * uniform(generator, count))
