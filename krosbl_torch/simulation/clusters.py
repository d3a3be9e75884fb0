"""Clustered links: Saleh and Valenzuela's own form, in which no two paths share an angle."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.streams import exponential, uniform
from krosbl_torch.physics.arrays import Array, phasor
from krosbl_torch.simulation.propagation import LinkPaths

MOST_CLUSTERS, MOST_RAYS = 8, 3
SPREADS = (0.02, 0.1)  # Laplace scales of a ray's cosines about its cluster's
CLUSTER_DECAY_DB = (1.0, 8.0)  # from one cluster to the next
RAY_DECAY_DB = (0.0, 10.0)


def clustered_paths(
    ends: Sequence[Array], count: int, generator: Generator, sector: Sequence[float] = (-1, 1)
) -> LinkPaths:
    """Draw `count` links of unit power between a receiver and a sender.

    Each link has its own numbers of clusters and rays, spread and decays. Absent paths have gain 0.
    """
    amplitudes = _amplitudes(MOST_CLUSTERS, CLUSTER_DECAY_DB, count, generator).unsqueeze(2)
    amplitudes = amplitudes * _amplitudes(MOST_RAYS, RAY_DECAY_DB, count, generator).unsqueeze(1)
    gains = amplitudes * phasor(2 * math.pi * uniform(generator, *amplitudes.shape))
    spread = torch.where(uniform(generator, count, 1, 1, 1) < 0.5, *SPREADS)

    def cosines(array: Array) -> Tensor:
        dims = len(array.shape)
        centres = in_sector(uniform(generator, count, MOST_CLUSTERS, 1, dims), sector)
        up, down = exponential(generator, 2, *gains.shape, dims)
        return reflected(centres + spread * (up - down)).flatten(1, 2)

    return LinkPaths(gains, cosines(ends[0]), cosines(ends[1]))


def in_sector(points: Tensor, sector: Sequence[float]) -> Tensor:
    """Map points (..., D) of the unit cube evenly to an interval of cosines, or to a disc."""
    low, high = sector
    if points.shape[-1] == 1:
        ball = 2 * points - 1
    else:
        ball = torch.view_as_real(torch.polar(points[..., 0].sqrt(), 2 * math.pi * points[..., 1]))
    return (low + high) / 2 + (high - low) / 2 * ball


def _amplitudes(most: int, decay_db: Sequence[float], count: int, generator: Generator) -> Tensor:
    """Draw 1 to `most` falling amplitudes of unit total power, padded with zeros: (count, most)."""
    low, high = decay_db
    number, decay = uniform(generator, 2, count, 1)
    order = torch.arange(most)
    return kron.unit(10 ** (-(low + (high - low) * decay) * order / 20) * (order <= most * number))


def reflected(cosines: Tensor) -> Tensor:
    """Mirror cosines (..., D) that left the unit ball back into it, as past an array's endfire."""
    length = kron.norm(cosines)
    return cosines * torch.where(length > 1, (1 - ((length + 1) % 4 - 2).abs()) / length, 1)


RICH_MOST_CLUSTERS = 20
RAYS = (1, 3, 20, 20)  # in each of a link's clusters: one of these, at random
WIDTHS = (0.02, 1.0)  # the deviation of the clusters' cosines about the link's own direction
RICH_SPREADS = (0.05, 0.5)  # that of a ray's about its cluster's, as a share of the width
DECAY_DB = (10.0, 30.0)  # the range over which the clusters' powers are spread
SIGHT_DB = (0.0, 20.0)  # a line of sight's power over that of all clusters


def rich_paths(
    ends: Sequence[Array], count: int, generator: Generator, sight: float, sector: Sequence[float]
) -> LinkPaths:
    """Draw `count` links of unit mean power, of which the share `sight` has a line of sight.

    Each link has its own numbers of clusters and rays, and its own width and spread along each
    side of each array. The line of sight is the first cluster, and absent rays have gain 0.
    """

    def between(bounds: Sequence[float], *shape: int) -> Tensor:
        return bounds[0] + (bounds[1] - bounds[0]) * uniform(generator, count, *shape)

    def log_between(bounds: Sequence[float], dims: int) -> Tensor:
        return between([math.log(bound) for bound in bounds], 1, 1, dims).exp()

    shape = (count, 1 + RICH_MOST_CLUSTERS, max(RAYS))
    cluster, ray = torch.arange(shape[1]).unsqueeze(1), torch.arange(shape[2])
    rays = torch.tensor(RAYS)[torch.randint(len(RAYS), (count, 1, 1), generator=generator)]
    present = (cluster > 0) & (cluster <= between((1, shape[1]), 1, 1)) & (ray < rays)
    levels = 10 ** (-between(DECAY_DB, 1, 1) * uniform(generator, *shape[:2], 1) / 20) * present
    gains = kron.unit(levels.flatten(1)).view(shape)
    gains = gains * torch.randn(shape, dtype=torch.complex128, generator=generator)
    gains[:, 0, 0] = direct = _sight_gains(count, sight, generator)
    gains = gains / (1 + kron.abs2(direct)).sqrt().view(-1, 1, 1)

    def cosines(array: Array) -> Tensor:
        dims = len(array.shape)
        width = log_between(WIDTHS, dims)
        centres = torch.randn(*shape[:2], 1, dims, dtype=torch.float64, generator=generator)
        up, down = exponential(generator, 2, *shape, dims) / math.sqrt(2)
        offsets = width * (centres + log_between(RICH_SPREADS, dims) * (up - down))
        own = in_sector(uniform(generator, count, 1, 1, dims), sector)
        return reflected(own + offsets * (cluster > 0).unsqueeze(2)).flatten(1, 2)

    return LinkPaths(gains, cosines(ends[0]), cosines(ends[1]))


def sight_paths(
    ends: Sequence[Array], count: int, generator: Generator, sight: float, sector: Sequence[float]
) -> LinkPaths:
    """Draw only the lines of sight, which make Rayleigh links Rician."""
    cosines = (in_sector(uniform(generator, count, 1, len(end.shape)), sector) for end in ends)
    return LinkPaths(_sight_gains(count, sight, generator).view(-1, 1, 1), *cosines)


def _sight_gains(count: int, sight: float, generator: Generator) -> Tensor:
    """Draw the lines of sight's gains (count,), beside scattering of unit power, or zero."""
    seen, level, turn = uniform(generator, 3, count)
    level = SIGHT_DB[0] + (SIGHT_DB[1] - SIGHT_DB[0]) * level
    return (seen < sight) * 10 ** (level / 20) * phasor(2 * math.pi * turn)
