"""From a link's paths to its matrix, over a band and with plane or spherical wavefronts.

A link is H = Σ_p gain[p] · a(arrival[p]) · b(departure[p])ᴴ, where a and b are the responses of the
receiver's and the sender's arrays. Directions are given as direction cosines, one for each of an
array's D dimensions. P counts the paths, which form C clusters of R rays each. `__init__.py`
defines the other axes.

A moving sender follows a straight line. Its `trajectory` (n, T) holds its signed distances along
that line, in wavelengths, from where it is in the last frame.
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
# A ray's own delay is exponentially distributed. Its mean is this fraction of `delay_spread`.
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
        """Whether there are several subcarriers, so that each matrix has an axis F."""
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
        arrays: Sequence[Array],
        surface_index: int | None,
        generator: Generator,
        trajectory: Tensor | None = None,
    ) -> Tensor:
        """Sum the paths into the link's matrix (n, [T,] [F,] receiver's size, sender's size).

        Args:
            arrays: the receiver's array and the sender's.
            surface_index: the index of the surface in `arrays`, or None for the direct path. Only
                the surface has a near field.
            generator: the paths' delays, the distances of their sources in the near field, and the
                direction of motion are drawn from forks of this generator.
            trajectory: (n, T), if the sender moves. The result has the axis T only then, and the
                axis F only over a band.
        """
        gains = paths.gains.flatten(1).unsqueeze(1)  # (n, F or 1, P)
        # These are f/carrier for each subcarrier f, or a single 1 without beam squint.
        frequency_ratios = paths.arrival.new_ones(1)
        if (frequencies := self.frequencies) is not None:
            delays = self._delays(paths, fork(generator, "delays"))
            gains = gains * self._frequency_responses(delays)
            if self.squint:
                frequency_ratios = frequencies / self.carrier

        # Negating the departure's cosines conjugates a flat array's response to a plane wave.
        responses = []
        for index, cosines in enumerate((paths.arrival, -paths.departure)):
            ranges = None
            if self.near_field and index == surface_index:
                shape = cosines.shape[:2]
                metres = uniform(fork(generator, "ranges"), *shape, within=self.distance)
                ranges = metres * self.carrier / SPEED_OF_LIGHT  # (n, P), in wavelengths
            responses.append(wavefronts(arrays[index], cosines, frequency_ratios, ranges))
        arriving, leaving = responses  # (n, F or 1, array's size, P) each

        if trajectory is not None:
            shifts = _doppler_shifts(paths, fork(generator, "motion"))
            doppler = phasor(2 * math.pi * trajectory.unsqueeze(2) * shifts.unsqueeze(1))
            # The index a counts the receiver's elements, and b the sender's.
            H = torch.einsum("nfp,ntp,nfbp,nfap->ntfab", gains, doppler, leaving, arriving)
        elif leaving.shape[3] == 1:  # All paths leave in one direction, so H has rank one.
            H = arriving @ gains.unsqueeze(3) @ leaving.mT
        else:
            H = (arriving * gains.unsqueeze(2)) @ leaving.mT
        return H if self.wideband else H.squeeze(-3)

    def rician(
        self, H: Tensor, sight: LinkPaths, generator: Generator, trajectory: Tensor | None = None
    ) -> Tensor:
        """Add Rayleigh fading to a line of sight, and scale the sum to unit mean power.

        H (n, [T,] [F,] rows, columns) is the `matrix` of the paths `sight`. The fading has unit
        power, so the power of those paths is the Rician K-factor. With a `trajectory` (n, T), the
        fading changes as the sender moves.
        """
        tap_count = RAYLEIGH_TAPS if self.wideband else 1
        taps = normal(generator, len(H), tap_count, *H.shape[-2:], is_complex=True)
        # Either branch inserts an axis of frames: (n, T or 1, taps, rows, columns).
        if trajectory is None:
            taps = taps.unsqueeze(1)
        else:
            taps = _clarke_fading(taps, trajectory, fork(generator, "motion"))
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
        """Draw delays (n, P) in seconds, counted from the first ray of the first cluster."""
        count, clusters, rays = paths.gains.shape
        cluster_delays = exponential(generator, count, clusters, 1)
        cluster_delays[:, 0] = 0
        ray_delays = RAY_DELAY_RATIO * exponential(generator, count, clusters, rays)
        # The first ray of each cluster has exactly the cluster's delay.
        return self.delay_spread * (cluster_delays + ray_delays - ray_delays[..., :1]).flatten(1)


def _doppler_shifts(paths: LinkPaths, generator: Generator) -> Tensor:
    """Draw the sender's heading, and return the cosine (n, P) that each path makes with it.

    That cosine is the path's Doppler shift, in cycles for each wavelength moved. A direction in
    space has three cosines, of which `paths.departure` gives D. The others are drawn at random,
    once for each cluster.
    """
    count, clusters, rays = paths.gains.shape
    given = paths.departure
    # The missing cosines point in a random direction, with the length that completes a unit vector.
    missing = kron.unit(normal(generator, count, clusters, 3 - given.shape[2]))
    remaining_length = (1 - kron.norm(given) ** 2).clamp_min(0).sqrt()
    missing = missing.repeat_interleave(rays, 1) * remaining_length
    directions = kron.unit(torch.cat([given.expand(-1, clusters * rays, -1), missing], 2))
    heading = kron.unit(normal(generator, count, 1, 3))
    return (directions * heading).sum(2)


def _clarke_fading(last: Tensor, trajectory: Tensor, generator: Generator) -> Tensor:
    """Draw Rayleigh fading (n, T, ...) along a `trajectory` (n, T), given the last frame's value.

    As in Clarke's model, positions that are d wavelengths apart have the correlation J0(2πd). Let Σ
    be that correlation matrix, and c its last column. Given the value `last` (n, ...), the values
    are Gaussian with the mean c·last and the covariance Σ − c·cᵀ.
    """
    distances = (trajectory.unsqueeze(2) - trajectory.unsqueeze(1)).abs()
    correlation = torch.special.bessel_j0(2 * math.pi * distances)
    with_last = correlation[..., -1:]  # c
    values, vectors = torch.linalg.eigh(correlation - with_last * with_last.mT)
    # This is the symmetric square root (n, T, T) of the conditional covariance.
    root = (vectors * values.clamp_min(0).sqrt().unsqueeze(1) @ vectors.mT).to(last)
    deviation = root @ normal(generator, *trajectory.shape, last[0].numel(), is_complex=True)
    mean = with_last * last.flatten(1).unsqueeze(1)
    return (mean + deviation).unflatten(2, last.shape[1:])


def wavefronts(array: Array, cosines: Tensor, ratios: Tensor, ranges: Tensor | None) -> Tensor:
    """Return the responses (n, F, Q, P) of an array of Q elements to the cosines (n, P, D).

    `ratios` (F,) are the subcarriers' frequencies divided by the carrier.

    Without `ranges`, the wavefronts are planes. Otherwise they are spheres, and `ranges` (n, P) are
    the distances of their sources from the array's centre, in wavelengths.

    For an array whose positions have three dimensions, only two cosines are given. The array faces
    along its third dimension, so the third cosine is the positive one that makes a unit vector.
    """
    if len(array.shape) == 3:
        third = (1 - cosines.square().sum(2, keepdim=True)).clamp_min(0).sqrt()
        cosines = torch.cat([cosines, third], 2)
    if ranges is None:  # `response` gives exp(2πj·positionᵀ·cosines) for each element.
        return array.response(ratios.view(-1, 1, 1) * cosines.unsqueeze(1))
    # The elements' positions (Q, D), in wavelengths, are each dimension's spacing times their
    # indices along that dimension. `cosines` only sets the dtype.
    positions = cosines.new_tensor(array.spacings) * array.indices(cosines)
    centre = positions.mean(0, keepdim=True)
    offsets = positions - centre
    # The source is r from the centre and d from an element. `gap` is r² − d², and so
    # r − d = gap/(r + d), which needs no difference of large numbers.
    r = ranges.unsqueeze(1)
    gap = 2 * r * (offsets @ cosines.mT) - offsets.square().sum(1, keepdim=True)
    d = (r**2 - gap).clamp_min(0).sqrt()
    # The first term gives the centre the phase that it has under a plane wave.
    phase_in_cycles = centre @ cosines.mT + gap / (r + d)
    return phasor(2 * math.pi * ratios.view(-1, 1, 1) * phase_in_cycles.unsqueeze(1))


def require_interval(name: str, interval: Any, low: float, high: float = math.inf) -> None:
    """Check that `interval` is a pair of numbers in rising order, from `low` to `high`."""
    pair = one_or_each(interval, 1)  # A single number becomes a list of one, which is refused.
    require(len(pair) == 2, f"{name} must be (lowest, highest), not {interval!r}")
    require_range(f"the lower end of {name}", pair[0], low, high)
    require_range(f"the upper end of {name}", pair[1], pair[0], high)
