"""From a link's paths to its matrix, over a band and with plane or spherical wavefronts.

A link is H = Σ_p gain[p] · a(arrival[p]) · b(departure[p])ᴴ, where a and b are the responses of the
receiver's and the sender's arrays. Directions are given as direction cosines, one for each of an
array's D dimensions. The other axes are n for the batch, P for the paths, F for the subcarriers and
T for the frames of a moving sender.

A moving sender follows a straight line. Its `way` (n, T) holds its signed distances along that
line, in wavelengths, from where it is in the last frame.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require, require_count, require_range
from krosbl_torch.core.streams import exponential, fork, normal, uniform
from krosbl_torch.physics.arrays import Array, one_or_each, phasor

SPEED_OF_LIGHT = 299_792_458.0  # m/s
# The next two values are choices of this model, and are not taken from a standard.
# This is the mean delay of a ray within its cluster, as a fraction of the mean delay of a cluster.
RAY_DELAY_RATIO = 0.1
RAYLEIGH_TAPS = 8  # Over a band, Rayleigh fading is the sum of this many taps at random delays.


class LinkPaths(NamedTuple):
    """One link's paths, as C clusters of R rays, P = C·R in all."""

    gains: Tensor  # (n, C, R): the complex gain of each ray
    arrival: Tensor  # (n, P, D): cosines at the receiver
    departure: Tensor  # (n, P, D) at the sender, or (n, 1, D) if all paths leave together


@dataclass(frozen=True, kw_only=True)
class Propagation:
    """A channel model's band and wavefronts. The defaults are one frequency and plane waves."""

    subcarriers: int = 1
    bandwidth: float = 100e6  # Hz
    carrier: float = 28e9  # Hz
    delay_spread: float = 30e-9  # s: the mean delay of the clusters after the first
    squint: bool = True  # beam squint: the subcarrier f scales the cosines by f/carrier
    near_field: bool = False  # spherical wavefronts at the surface
    distance: Sequence[float] = (5.0, 50.0)  # m: the nearest and farthest source of a wavefront

    def __post_init__(self) -> None:
        require_count("subcarriers", self.subcarriers)
        require_range("carrier", self.carrier, 1)
        require_range("bandwidth", self.bandwidth, 1, self.carrier if self.wideband else math.inf)
        require_range("delay_spread", self.delay_spread, 0)
        for name in ("squint", "near_field"):
            value = getattr(self, name)
            require(value in (True, False), f"{name} must be true or false, not {value!r}")
        require_interval("distance", self.distance, 1e-6)

    @property
    def wideband(self) -> bool:
        return self.subcarriers > 1

    @property
    def frequencies(self) -> Tensor | None:
        """The subcarriers (F,) in Hz, whose mean is the carrier; None if there is only one."""
        if not self.wideband:
            return None
        indices = torch.arange(self.subcarriers, dtype=torch.float64)
        return self.carrier + (indices - indices.mean()) * self.bandwidth / self.subcarriers

    def matrix(
        self,
        paths: LinkPaths,
        ends: Sequence[Array],
        surface: int | None,
        generator: Generator,
        way: Tensor | None = None,
    ) -> Tensor:
        """Sum the paths into the link's matrix (n, [T,] [F,] receiver's size, sender's size).

        Args:
            ends: the receiver's array and the sender's.
            surface: the index of the surface in `ends`, or None for the direct path. Only the
                surface has a near field.
            generator: delays, ranges and the direction of motion are drawn from forks of it.
            way: (n, T), if the sender moves. The result has the axis T only then, and the
                axis F only over a band.
        """
        gains = paths.gains.flatten(1).unsqueeze(1)  # (n, F or 1, P)
        frequency_ratios = paths.arrival.new_ones(1)
        if (frequencies := self.frequencies) is not None:
            delays = self._delays(paths, fork(generator, "delays"))
            gains = gains * self._frequency_responses(delays)
            if self.squint:
                frequency_ratios = frequencies / self.carrier

        # Negating the departure's cosines conjugates the sender's response.
        responses = []
        for end, cosines in enumerate((paths.arrival, -paths.departure)):
            ranges = None
            if self.near_field and end == surface:
                shape = cosines.shape[:2]
                metres = uniform(fork(generator, "ranges"), *shape, within=self.distance)
                ranges = metres * self.carrier / SPEED_OF_LIGHT
            responses.append(wavefronts(ends[end], cosines, frequency_ratios, ranges))
        arriving, leaving = responses

        if way is not None:
            shifts = _doppler_shifts(paths, fork(generator, "motion"))
            doppler = phasor(2 * math.pi * way.unsqueeze(2) * shifts.unsqueeze(1))
            H = torch.einsum("nfp,ntp,nfbp,nfap->ntfab", gains, doppler, leaving, arriving)
        elif leaving.shape[3] == 1:  # All paths leave in one direction, so H has rank one.
            H = arriving @ gains.unsqueeze(3) @ leaving.mT
        else:
            H = (arriving * gains.unsqueeze(2)) @ leaving.mT
        return H if self.wideband else H.squeeze(-3)

    def rician(
        self, H: Tensor, sight: LinkPaths, generator: Generator, way: Tensor | None = None
    ) -> Tensor:
        """Add Rayleigh fading to a line of sight, and scale the sum to unit mean power.

        H (n, [T,] [F,] rows, columns) is the `matrix` of the paths `sight`. The fading has unit
        power, so the power of those paths is the Rician K-factor.
        """
        count = RAYLEIGH_TAPS if self.wideband else 1
        taps = normal(generator, len(H), count, *H.shape[-2:], is_complex=True)
        if way is None:
            taps = taps.unsqueeze(1)
        else:
            taps = _clarke_fading(taps, way, fork(generator, "motion"))
        if self.wideband:
            delays = self.delay_spread * exponential(generator, len(H), RAYLEIGH_TAPS)
            responses = self._frequency_responses(delays).unsqueeze(1)
            taps = responses @ taps.flatten(3) / math.sqrt(RAYLEIGH_TAPS)
        power = 1 + kron.energy(sight.gains).view(-1, *[1] * (H.ndim - 1))
        return (H + taps.view(H.shape)) / power.sqrt()

    def _frequency_responses(self, delays: Tensor) -> Tensor:
        """Return the frequency responses (n, F, P) of delays (n, P) in seconds."""
        assert self.frequencies is not None
        return phasor(-2 * math.pi * (self.frequencies - self.carrier)[:, None] * delays[:, None])

    def _delays(self, paths: LinkPaths, generator: Generator) -> Tensor:
        """Draw delays (n, P) in seconds. The receiver is synchronised to the first path."""
        count, clusters, rays = paths.gains.shape
        of_clusters = exponential(generator, count, clusters, 1)
        of_clusters[:, 0] = 0
        of_rays = RAY_DELAY_RATIO * exponential(generator, count, clusters, rays)
        # The first ray of each cluster has exactly the cluster's delay.
        return self.delay_spread * (of_clusters + of_rays - of_rays[..., :1]).flatten(1)


def _doppler_shifts(paths: LinkPaths, generator: Generator) -> Tensor:
    """Draw the sender's heading, and return the cosine (n, P) that each path makes with it.

    That cosine is the path's Doppler shift, in cycles for each wavelength moved. A direction in
    space has three cosines, of which `paths.departure` gives D. The others are drawn at random,
    once for each cluster.
    """
    count, clusters, rays = paths.gains.shape
    given = paths.departure
    others = kron.unit(normal(generator, count, clusters, 3 - given.shape[2]))
    remaining_length = (1 - kron.norm(given) ** 2).clamp_min(0).sqrt()
    others = others.repeat_interleave(rays, 1) * remaining_length
    directions = kron.unit(torch.cat([given.expand(-1, clusters * rays, -1), others], 2))
    heading = kron.unit(normal(generator, count, 1, 3))
    return (directions * heading).sum(2)


def _clarke_fading(last: Tensor, way: Tensor, generator: Generator) -> Tensor:
    """Draw Rayleigh fading (n, T, ...) along a `way` (n, T), given its `last` values (n, ...).

    As in Clarke's model, positions that are d wavelengths apart have the correlation J0(2πd). With
    that correlation matrix C and its last column c, the values are Gaussian with the conditional
    mean c·last and the conditional covariance C − c·cᵀ.
    """
    distances = (way.unsqueeze(2) - way.unsqueeze(1)).abs()
    correlation = torch.special.bessel_j0(2 * math.pi * distances)
    with_last = correlation[..., -1:]
    values, vectors = torch.linalg.eigh(correlation - with_last * with_last.mT)
    root = (vectors * values.clamp_min(0).sqrt().unsqueeze(1) @ vectors.mT).to(last)
    deviation = root @ normal(generator, *way.shape, last[0].numel(), is_complex=True)
    mean = with_last * last.flatten(1).unsqueeze(1)
    return (mean + deviation).unflatten(2, last.shape[1:])


def wavefronts(array: Array, cosines: Tensor, ratios: Tensor, ranges: Tensor | None) -> Tensor:
    """Return the responses (n, F, Q, P) of an array of Q elements to the cosines (n, P, D).

    `ratios` (F,) are the subcarriers' frequencies divided by the carrier.

    With `ranges` (n, P), in wavelengths from the array's centre, the wavefronts are spheres.
    An array of three dimensions faces along its third, so the third cosine is the positive one
    that makes a unit vector of the two that are given.
    """
    if len(array.shape) == 3:
        third = (1 - cosines.square().sum(2, keepdim=True)).clamp_min(0).sqrt()
        cosines = torch.cat([cosines, third], 2)
    if ranges is None:
        return array.response(ratios.view(-1, 1, 1) * cosines.unsqueeze(1))
    elements = cosines.new_tensor(array.spacings) * array.indices(cosines)  # (Q, D), wavelengths
    centre = elements.mean(0, keepdim=True)
    offsets = elements - centre
    # The source is r from the centre and d from an element. `gap` is r² − d², and so
    # r − d = gap/(r + d), which needs no difference of large numbers.
    r = ranges.unsqueeze(1)
    gap = 2 * r * (offsets @ cosines.mT) - offsets.square().sum(1, keepdim=True)
    d = (r**2 - gap).clamp_min(0).sqrt()
    # The first term gives the centre the phase that it has under a plane wave.
    phase_in_cycles = centre @ cosines.mT + gap / (r + d)
    return phasor(2 * math.pi * ratios.view(-1, 1, 1) * phase_in_cycles.unsqueeze(1))


def require_interval(name: str, ends: Any, low: float, high: float = math.inf) -> None:
    """Check that `ends` is a pair of numbers in rising order, from `low` to `high`."""
    pair = one_or_each(ends, 1)
    require(len(pair) == 2, f"{name} must be (lowest, highest), not {ends!r}")
    require_range(f"the lower end of {name}", pair[0], low, high)
    require_range(f"the upper end of {name}", pair[1], pair[0], high)
