"""From a link's paths to its matrix, over a band and with true wavefronts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from krosbl_torch.core.errors import require, require_count, require_range
from krosbl_torch.core.streams import exponential, fork, uniform
from krosbl_torch.physics.arrays import Array, phasor

LIGHT = 299_792_458.0  # m/s
RAY_DELAY = 0.1  # the mean delay of a ray within its cluster, over that of the clusters
TAPS = 8  # of Rayleigh fading over a band


class LinkPaths(NamedTuple):
    """One link's paths, as C clusters of R rays, P = C·R in all."""

    gains: Tensor  # (n, C, R)
    arrival: Tensor  # (n, P, D): cosines at the receiver
    departure: Tensor  # (n, P, D) at the sender, or (n, 1, D) if all paths leave together


@dataclass(frozen=True)
class Propagation:
    """The band and the wavefronts. The defaults are one frequency and plane waves."""

    subcarriers: int = 1
    bandwidth: float = 100e6  # Hz
    carrier: float = 28e9  # Hz
    delay_spread: float = 30e-9  # s: the mean delay of a link's later clusters
    squint: bool = True  # a subcarrier sees the cosines times f over the carrier
    near_field: bool = False
    distance: Sequence[float] = (5.0, 50.0)  # m: the nearest and farthest source of a wavefront

    def __post_init__(self) -> None:
        require_count("subcarriers", self.subcarriers)
        require_range("carrier", self.carrier, 1)
        require_range("bandwidth", self.bandwidth, 1, self.carrier if self.wideband else math.inf)
        require_range("delay_spread", self.delay_spread, 0)
        for name in ("squint", "near_field"):
            value = getattr(self, name)
            require(value in (True, False), f"{name} must be true or false, not {value!r}")
        require(
            isinstance(self.distance, Sequence) and len(self.distance) == 2,
            f"distance must be (nearest, farthest) in metres, not {self.distance!r}",
        )
        require_range("the nearest distance", self.distance[0], 1e-6)
        require_range("the farthest distance", self.distance[1], self.distance[0])

    @property
    def wideband(self) -> bool:
        return self.subcarriers > 1

    @property
    def frequencies(self) -> Tensor | None:
        """The subcarriers (F,) in Hz, whose mean is the carrier; None if there is only one."""
        if not self.wideband:
            return None
        places = torch.arange(self.subcarriers, dtype=torch.float64)
        return self.carrier + (places - places.mean()) * self.bandwidth / self.subcarriers

    def matrix(
        self, paths: LinkPaths, ends: Sequence[Array], surface: int | None, generator: Generator
    ) -> Tensor:
        """Sum the paths into (n, receiver's size, sender's size), with F after n over a band.

        `ends` are the receiver and the sender, and `surface` says which of them is the surface.
        """
        gains, ratios = paths.gains.flatten(1).unsqueeze(1), paths.arrival.new_ones(1)
        if (frequencies := self.frequencies) is not None:
            delays = self._delays(paths, fork(generator, "delays")).unsqueeze(1)
            gains = gains * phasor(-2 * math.pi * (frequencies - self.carrier)[:, None] * delays)
            ratios = frequencies / self.carrier if self.squint else ratios
        responses = []
        for end, cosines in enumerate((paths.arrival, -paths.departure)):
            curved = self.near_field and end == surface
            ranges = self._ranges(cosines, fork(generator, "ranges")) if curved else None
            responses.append(wavefronts(ends[end], cosines, ratios, ranges))
        arriving, leaving = responses
        if leaving.shape[3] == 1:
            H = arriving @ gains.unsqueeze(3) @ leaving.mT
        else:
            H = (arriving * gains.unsqueeze(2)) @ leaving.mT
        return H if self.wideband else H[:, 0]

    def fading(self, count: int, shape: Sequence[int], generator: Generator) -> Tensor:
        """Draw matrices (n, *shape) of independent entries. Over a band they are (n, F, *shape),
        from a few taps at random delays."""
        if (frequencies := self.frequencies) is None:
            return torch.randn(count, *shape, dtype=torch.complex128, generator=generator)
        taps = torch.randn(count, TAPS, *shape, dtype=torch.complex128, generator=generator)
        delays = self.delay_spread * exponential(generator, count, 1, TAPS)
        turns = phasor(-2 * math.pi * (frequencies - self.carrier)[:, None] * delays)
        return (turns @ taps.flatten(2)).unflatten(2, shape) / math.sqrt(TAPS)

    def _delays(self, paths: LinkPaths, generator: Generator) -> Tensor:
        """Draw delays (n, P) in seconds. The first cluster sets the timing."""
        count, clusters, rays = paths.gains.shape
        late = exponential(generator, count, clusters, 1)
        late[:, 0] = 0
        within = RAY_DELAY * exponential(generator, count, clusters, rays)
        return self.delay_spread * (late + within - within[..., :1]).flatten(1)

    def _ranges(self, cosines: Tensor, generator: Generator) -> Tensor:
        """Draw the distance (n, P) to each direction's source, in wavelengths."""
        nearest, farthest = self.distance
        metres = nearest + (farthest - nearest) * uniform(generator, *cosines.shape[:2])
        return metres * self.carrier / LIGHT


def wavefronts(array: Array, cosines: Tensor, ratios: Tensor, ranges: Tensor | None) -> Tensor:
    """Return responses (n, F, Q, P) to cosines (n, P, D) at `ratios` (F,) times the carrier.

    With `ranges` (n, P), in wavelengths from the array's centre, the wavefronts are spheres.
    """
    if ranges is None:
        return array.response(ratios.view(-1, 1, 1) * cosines.unsqueeze(1))
    places = cosines.new_tensor(array.spacings) * array.indices(cosines)
    centre, r = places.mean(0, keepdim=True), ranges.unsqueeze(1)
    # r² − d² for an element at distance d, so that r − d needs no difference of large numbers.
    gap = 2 * r * ((places - centre) @ cosines.mT) - (places - centre).square().sum(1, keepdim=True)
    lead = centre @ cosines.mT + gap / (r + (r**2 - gap).clamp_min(0).sqrt())
    return phasor(2 * math.pi * ratios.view(-1, 1, 1) * lead.unsqueeze(1))
