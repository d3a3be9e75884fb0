"""From a link's paths to its matrix, over a band and with plane or spherical wavefronts."""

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

LIGHT = 299_792_458.0  # m/s
RAY_DELAY = 0.1  # the mean delay of a ray within its cluster, over that of the clusters
TAPS = 8  # of Rayleigh fading over a band


class LinkPaths(NamedTuple):
    """One link's paths, as C clusters of R rays, P = C·R in all."""

    gains: Tensor  # (n, C, R)
    arrival: Tensor  # (n, P, D): cosines at the receiver
    departure: Tensor  # (n, P, D) at the sender, or (n, 1, D) if all paths leave together


@dataclass(frozen=True, kw_only=True)
class Propagation:
    """A channel model's band and wavefronts. The defaults are one frequency and plane waves."""

    subcarriers: int = 1
    bandwidth: float = 100e6  # Hz
    carrier: float = 28e9  # Hz
    delay_spread: float = 30e-9  # s: the mean delay of a link's later clusters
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
        places = torch.arange(self.subcarriers, dtype=torch.float64)
        return self.carrier + (places - places.mean()) * self.bandwidth / self.subcarriers

    def matrix(
        self,
        paths: LinkPaths,
        ends: Sequence[Array],
        surface: int | None,
        generator: Generator,
        way: Tensor | None = None,
    ) -> Tensor:
        """Sum the paths into (n, receiver's size, sender's size), with F after n over a band.

        `ends` are the receiver and the sender, and `surface` says which of them is the surface.
        Along the sender's `way` (n, T), in wavelengths, the result has T after n.
        """
        gains, ratios = paths.gains.flatten(1).unsqueeze(1), paths.arrival.new_ones(1)
        if (frequencies := self.frequencies) is not None:
            gains = gains * self._delayed(self._delays(paths, fork(generator, "delays")))
            ratios = frequencies / self.carrier if self.squint else ratios
        responses = []
        for end, cosines in enumerate((paths.arrival, -paths.departure)):
            ranges = None
            if self.near_field and end == surface:
                side, shape = fork(generator, "ranges"), cosines.shape[:2]
                ranges = uniform(side, *shape, within=self.distance) * self.carrier / LIGHT
            responses.append(wavefronts(ends[end], cosines, ratios, ranges))
        arriving, leaving = responses
        if way is not None:
            shifts = _doppler_shifts(paths, fork(generator, "motion"))
            turns = phasor(2 * math.pi * way.unsqueeze(2) * shifts.unsqueeze(1))
            H = torch.einsum("nfp,ntp,nfbp,nfap->ntfab", gains, turns, leaving, arriving)
        elif leaving.shape[3] == 1:
            H = arriving @ gains.unsqueeze(3) @ leaving.mT
        else:
            H = (arriving * gains.unsqueeze(2)) @ leaving.mT
        return H if self.wideband else H.squeeze(-3)

    def rician(
        self, H: Tensor, sight: LinkPaths, generator: Generator, way: Tensor | None = None
    ) -> Tensor:
        """Add Rayleigh fading to the matrices H (n, [T,] [F,] rows, columns) of the paths `sight`,
        and return to unit mean power. Over a band, the fading has a few taps at random delays."""
        count = TAPS if self.wideband else 1
        taps = normal(generator, len(H), count, *H.shape[-2:], is_complex=True)
        taps = taps.unsqueeze(1) if way is None else _clarke(taps, way, fork(generator, "motion"))
        if self.wideband:
            delays = self.delay_spread * exponential(generator, len(H), TAPS)
            taps = self._delayed(delays).unsqueeze(1) @ taps.flatten(3) / math.sqrt(TAPS)
        power = 1 + kron.energy(sight.gains).view(-1, *[1] * (H.ndim - 1))
        return (H + taps.view(H.shape)) / power.sqrt()

    def _delayed(self, delays: Tensor) -> Tensor:
        """Return the frequency responses (n, F, P) of delays (n, P) in seconds."""
        assert self.frequencies is not None
        return phasor(-2 * math.pi * (self.frequencies - self.carrier)[:, None] * delays[:, None])

    def _delays(self, paths: LinkPaths, generator: Generator) -> Tensor:
        """Draw delays (n, P) in seconds. The receiver is synchronised to the first path."""
        count, clusters, rays = paths.gains.shape
        late = exponential(generator, count, clusters, 1)
        late[:, 0] = 0
        within = RAY_DELAY * exponential(generator, count, clusters, rays)
        return self.delay_spread * (late + within - within[..., :1]).flatten(1)


def _doppler_shifts(paths: LinkPaths, generator: Generator) -> Tensor:
    """Draw the sender's heading, and return the cosine (n, P) that each path makes with it.

    An array tells only D of a direction's three cosines. Each cluster draws the others.
    """
    (count, clusters, rays), seen = paths.gains.shape, paths.departure
    unseen = kron.unit(normal(generator, count, clusters, 3 - seen.shape[2]))
    unseen = unseen.repeat_interleave(rays, 1) * (1 - kron.norm(seen) ** 2).clamp_min(0).sqrt()
    directions = kron.unit(torch.cat([seen.expand(-1, clusters * rays, -1), unseen], 2))
    return (directions * kron.unit(normal(generator, count, 1, 3))).sum(2)


def _clarke(last: Tensor, way: Tensor, generator: Generator) -> Tensor:
    """Draw Rayleigh fading (n, T, ...) along a way (n, T), given its `last` values (n, ...).

    As in Clarke's model, places that are d wavelengths apart have the correlation J0(2πd).
    """
    correlation = torch.special.bessel_j0(2 * math.pi * (way.unsqueeze(2) - way.unsqueeze(1)).abs())
    kept = correlation[..., -1:]
    values, vectors = torch.linalg.eigh(correlation - kept * kept.mT)
    root = (vectors * values.clamp_min(0).sqrt().unsqueeze(1) @ vectors.mT).to(last)
    fresh = root @ normal(generator, *way.shape, last[0].numel(), is_complex=True)
    return (kept * last.flatten(1).unsqueeze(1) + fresh).unflatten(2, last.shape[1:])


def wavefronts(array: Array, cosines: Tensor, ratios: Tensor, ranges: Tensor | None) -> Tensor:
    """Return responses (n, F, Q, P) to cosines (n, P, D) at `ratios` (F,) times the carrier.

    With `ranges` (n, P), in wavelengths from the array's centre, the wavefronts are spheres.
    An array of three dimensions faces along its third, so the third cosine is the positive one
    that makes a unit vector of the two that are given.
    """
    if len(array.shape) == 3:
        third = (1 - cosines.square().sum(2, keepdim=True)).clamp_min(0).sqrt()
        cosines = torch.cat([cosines, third], 2)
    if ranges is None:
        return array.response(ratios.view(-1, 1, 1) * cosines.unsqueeze(1))
    places = cosines.new_tensor(array.spacings) * array.indices(cosines)
    centre, r = places.mean(0, keepdim=True), ranges.unsqueeze(1)
    # r² − d² for an element at distance d, so that r − d needs no difference of large numbers.
    gap = 2 * r * ((places - centre) @ cosines.mT) - (places - centre).square().sum(1, keepdim=True)
    lead = centre @ cosines.mT + gap / (r + (r**2 - gap).clamp_min(0).sqrt())
    return phasor(2 * math.pi * ratios.view(-1, 1, 1) * lead.unsqueeze(1))


def require_interval(name: str, ends: Any, low: float, high: float = math.inf) -> None:
    """Check that `ends` is a pair of numbers in rising order, from `low` to `high`."""
    pair = one_or_each(ends, 1)
    require(len(pair) == 2, f"{name} must be (lowest, highest), not {ends!r}")
    require_range(f"the lower end of {name}", pair[0], low, high)
    require_range(f"the upper end of {name}", pair[1], pair[0], high)
