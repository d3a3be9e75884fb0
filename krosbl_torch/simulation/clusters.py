"""Random paths of one link, as clusters of rays, each ray with its own angles at both ends.

Each function `…_paths` draws `count` links between two `arrays`, the receiver's and the sender's.
It returns `LinkPaths`, which are the gains (n, C, R) and the cosines (n, P, D) of arrival and of
departure. The links differ in their numbers of clusters and rays, so the shorter lists are padded
with gains of zero.

The axes are n = `count` for the links, C for the clusters, R for the rays of a cluster (and not for
a combiner's outputs), P = C·R for all paths, and D for the direction cosines at one array. The
`sector` is the range in which the cosines of a path or of a cluster's centre are drawn. In
`rich_paths` it bounds only the link's mean direction.
"""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.streams import exponential, normal, uniform
from krosbl_torch.physics.arrays import Array, phasor
from krosbl_torch.simulation.propagation import LinkPaths

# These values are choices of this package, and are not taken from a standard. Unless its comment
# says otherwise, a pair is the range from which each link draws its own value.

# These describe the links of `clustered_paths`.
MOST_CLUSTERS = 8
MOST_RAYS = 3  # in one cluster
# A ray's cosines differ from its cluster's by Laplace noise. A link picks one of these two scales.
SPREADS = (0.02, 0.1)
CLUSTER_DECAY_DB = (1.0, 8.0)  # This is the drop in power from one cluster to the next.
RAY_DECAY_DB = (0.0, 10.0)  # This is the drop in power from one ray of a cluster to the next.

# These describe the links of `rich_paths`.
RICH_MOST_CLUSTERS = 20
RICH_RAYS = (1, 3, 20, 20)  # A link picks one entry as the number of rays in each of its clusters.
# The width is the standard deviation of the clusters' cosines about the link's mean direction.
RICH_WIDTHS = (0.02, 1.0)
# This is the standard deviation of a ray's cosines about its cluster's, divided by the width.
RICH_SPREADS = (0.05, 0.5)
RICH_DECAY_DB = (10.0, 30.0)  # A cluster's attenuation in dB is uniform from 0 to the link's value.

# The Rician K-factor is the power of the line of sight divided by that of all scattered paths.
K_FACTOR_DB = (0.0, 20.0)

ArrayPair = Sequence[Array]  # the receiver's array and the sender's
Sector = Sequence[float]  # the lowest and the highest direction cosine
# This is the probability of a line of sight, and its K-factor in dB, or None to draw the K-factor.
Sight = tuple[float, float | None]


def sparse_paths(
    arrays: ArrayPair, count: int, generator: Generator, sector: Sector, paths: int
) -> LinkPaths:
    """Draw links of unit mean power that have `paths` clusters of one ray, with Gaussian gains."""
    gains = normal(generator, count, paths, 1, is_complex=True) / math.sqrt(paths)
    arrival, departure = (directions(array, sector, generator, count, paths) for array in arrays)
    return LinkPaths(gains, arrival, departure)


def clustered_paths(
    arrays: ArrayPair, count: int, generator: Generator, sector: Sector = (-1, 1)
) -> LinkPaths:
    """Draw Saleh-Valenzuela links of unit power, with a few clusters of a few rays.

    The power decays exponentially from cluster to cluster, and from ray to ray within a cluster.
    """

    def decaying(most: int, decay_db: Sequence[float]) -> Tensor:
        """Draw amplitudes (n, most) of unit norm, with a random number of nonzero entries.

        That number is uniform from 1 to `most`. Each amplitude is below the one before by a number
        of dB that is drawn once for each link, from the range `decay_db`.
        """
        order = torch.arange(most)
        present = order <= most * uniform(generator, count, 1)  # Entry 0 is always present.
        decay = uniform(generator, count, 1, within=decay_db)
        return kron.unit(10 ** (-decay * order / 20) * present)

    cluster_amplitudes = decaying(MOST_CLUSTERS, CLUSTER_DECAY_DB)
    ray_amplitudes = decaying(MOST_RAYS, RAY_DECAY_DB)
    phases = phasor(2 * math.pi * uniform(generator, count, MOST_CLUSTERS, MOST_RAYS))
    gains = cluster_amplitudes.unsqueeze(2) * ray_amplitudes.unsqueeze(1) * phases
    spread = torch.where(uniform(generator, count, 1, 1, 1) < 0.5, *SPREADS)

    def cosines(array: Array) -> Tensor:
        """Draw the cosines (n, P, D) of all rays at one array."""
        centres = directions(array, sector, generator, count, MOST_CLUSTERS, 1)
        # The difference of two exponential variables has a Laplace distribution.
        up, down = exponential(generator, 2, *gains.shape, _free_cosines(array))
        return _mirror_into_visible_region(centres + spread * (up - down))

    return LinkPaths(gains, *map(cosines, arrays))


def rich_paths(
    arrays: ArrayPair, count: int, generator: Generator, sector: Sector, sight: Sight
) -> LinkPaths:
    """Draw links of unit mean power with up to hundreds of rays.

    The angular spreads are drawn anew for each dimension of each array. Cluster 0 is reserved for
    the line of sight, which is its only ray and has the gain 0 where there is none.
    """
    shape = (count, 1 + RICH_MOST_CLUSTERS, max(RICH_RAYS))  # (n, C, R)
    cluster = torch.arange(shape[1]).unsqueeze(1)
    ray = torch.arange(shape[2])
    choice = torch.randint(len(RICH_RAYS), (count, 1, 1), generator=generator)
    ray_count = torch.tensor(RICH_RAYS)[choice]
    # Rounded down, this is each link's number of scattered clusters, from 1 to RICH_MOST_CLUSTERS.
    last_cluster = uniform(generator, count, 1, 1, within=(1, shape[1]))
    present = (cluster > 0) & (cluster <= last_cluster) & (ray < ray_count)

    decay_db = uniform(generator, count, 1, 1, within=RICH_DECAY_DB)
    amplitudes = 10 ** (-decay_db * uniform(generator, *shape[:2], 1) / 20) * present
    amplitudes = kron.unit(amplitudes.flatten(1)).view(shape)
    gains = amplitudes * normal(generator, *shape, is_complex=True)
    line_of_sight = _sight_gains(count, sight, generator)
    gains[:, 0, 0] = line_of_sight
    # The scattered rays have unit mean power, so this restores unit power to the sum.
    gains = gains / (1 + kron.abs2(line_of_sight)).sqrt().view(-1, 1, 1)

    def log_uniform(bounds: Sequence[float], dims: int) -> Tensor:
        """Draw one value (n, 1, 1, D) for each link and dimension, with a uniform logarithm."""
        return uniform(generator, count, 1, 1, dims, within=[*map(math.log, bounds)]).exp()

    def cosines(array: Array) -> Tensor:
        """Draw the cosines (n, P, D) of all rays at one array."""
        dims = _free_cosines(array)
        width = log_uniform(RICH_WIDTHS, dims)
        centres = normal(generator, *shape[:2], 1, dims)
        # The difference up − down has a Laplace distribution of unit variance.
        up, down = exponential(generator, 2, *shape, dims) / math.sqrt(2)
        offsets = width * (centres + log_uniform(RICH_SPREADS, dims) * (up - down))
        # The line of sight has no offset from the mean direction.
        mean = directions(array, sector, generator, count, 1, 1)
        return _mirror_into_visible_region(mean + offsets * (cluster > 0).unsqueeze(2))

    return LinkPaths(gains, *map(cosines, arrays))


def sight_paths(
    arrays: ArrayPair, count: int, generator: Generator, sector: Sector, sight: Sight
) -> LinkPaths:
    """Draw only the line of sight, if there is one. `Propagation.rician` adds the scattering."""
    gains = _sight_gains(count, sight, generator).view(-1, 1, 1)
    arrival, departure = (directions(array, sector, generator, count, 1) for array in arrays)
    return LinkPaths(gains, arrival, departure)


def directions(array: Array, sector: Sector, generator: Generator, *shape: int) -> Tensor:
    """Draw cosines (*shape, D) uniformly over the sector, which is a disc for a planar array.

    The disc's diameter is the sector's range along each of the two dimensions.
    """
    low, high = sector
    points = uniform(generator, *shape, _free_cosines(array))
    if _free_cosines(array) == 2:  # The square root makes the density uniform over the unit disc.
        radius = points[..., 0].sqrt()
        unit_points = torch.view_as_real(torch.polar(radius, 2 * math.pi * points[..., 1]))
    else:
        unit_points = 2 * points - 1
    return (low + high) / 2 + (high - low) / 2 * unit_points


def _free_cosines(array: Array) -> int:
    """Return the number D of cosines to draw. That is at most 2.

    An array that is given by positions may have three dimensions, but the third cosine of a
    direction follows from the other two.
    """
    return min(len(array.shape), 2)


def _mirror_into_visible_region(cosines: Tensor) -> Tensor:
    """Return cosines (n, C, R, D) as (n, P, D), with a norm of at most 1.

    No real direction has a larger norm. A larger one is reflected at ±1, so that 1.2 becomes 0.8.
    """
    length = kron.norm(cosines)
    # The numerator is a triangle wave of period 4, which equals `length` between −1 and 1.
    mirrored = (1 - ((length + 1) % 4 - 2).abs()) / length
    return (cosines * torch.where(length > 1, mirrored, 1)).flatten(1, 2)


def _sight_gains(count: int, sight: Sight, generator: Generator) -> Tensor:
    """Draw the gain (n,) of each link's line of sight, which is 0 where there is none.

    The scattered paths have unit power, so the squared modulus of the gain is the K-factor.
    """
    probability, fixed_db = sight
    present = uniform(generator, count) < probability
    range_db = K_FACTOR_DB if fixed_db is None else (fixed_db, fixed_db)
    amplitude = present * 10 ** (uniform(generator, count, within=range_db) / 20)
    return amplitude * phasor(2 * math.pi * uniform(generator, count))
