"""Clustered links: Saleh and Valenzuela's own form, in which no two paths share an angle."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from krosbl_torch import kron
from krosbl_torch.channel.arrays import Array, phasor
from krosbl_torch.channel.propagation import LinkPaths
from krosbl_torch.channel.streams import exponential, uniform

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
