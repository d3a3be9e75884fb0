"""The pilots of a link, at unit scale, and the problems that they make of its paths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.apertures import ArrayAperture, BandAperture
from krosbl_torch.models.paths.problem import Axis, PathProblem
from krosbl_torch.models.paths.search import searchable
from krosbl_torch.physics.arrays import Arrays


class PathView(NamedTuple):
    """y[k, p, r] = Σ irs[k, l] · ms[p, m] · bs[r, b] · channel[l, m, b] + noise.

    Each user's y has unit energy, or none. The other fields have F = 1.
    """

    y: Tensor  # (n, U, 1, F, K_I, K_P, R)
    irs: Axis
    ends: tuple[Axis, Axis]  # the MS and the BS
    band: tuple[Axis, ...]  # the delay's axis, if there are subcarriers
    samples: Tensor  # (...): the entries of y that hold independent noise
    noise_var: Tensor  # (...): as given, and at least that of rounding
    noise_bound: Tensor  # (...): the most that the noise variance can be

    @staticmethod
    def of(
        y: Tensor,
        sensing: Sequence[Tensor],
        arrays: Arrays,
        ratios: Tensor | None,
        noise: tuple[Tensor, Tensor],
        curved: bool = False,
    ) -> "PathView":
        """`sensing` holds (..., Kj, Qj) of unit norm, and `ratios` (F,) is f/f_c. `noise`
        is the least and the most noise variance."""
        stretch = y.real.new_ones(1) if ratios is None else ratios.to(y.real.dtype)
        fineness = 4 if len(arrays.irs.shape) == 1 else 3 if arrays.irs.size <= 256 else 2
        apertures = [ArrayAperture(arrays.irs, stretch, fineness, curved)]
        apertures += [ArrayAperture(array, stretch, 2) for array in arrays[1:]]
        irs, ms, bs = map(Axis.of, apertures, sensing)
        band: tuple[Axis, ...] = ()
        if ratios is not None and len(ratios) > 1:
            each = y.new_full((1,) * 6, 1 / math.sqrt(len(ratios)))
            band = (Axis.of(BandAperture(ratios, stretch.dtype), each),)
        samples = torch.full_like(noise[0], y.shape[3:].numel())
        return PathView(y, searchable(irs), (ms, bs), band, samples, *noise)

    @property
    def users(self) -> int:
        return self.y.shape[1]

    def whole(self) -> PathProblem:
        """Each user's pilots, for free paths with a direction on all three arrays."""
        axes = (self.irs, *self.ends, *self.band)
        return PathProblem(self.y.flatten(-2), axes, self.samples, self.noise_var)

    def mixed(self, mixtures: Tensor) -> "PathView":
        """Return the view under orthonormal mixtures (K', K_I) of the settings."""
        y = (mixtures @ self.y.flatten(-2)).unflatten(-1, self.y.shape[-2:])
        irs = searchable(Axis.of(self.irs.aperture, mixtures @ self.irs.sensing))
        share = mixtures.shape[0] / mixtures.shape[1]
        return self._replace(y=y, irs=irs, samples=share * self.samples)

    def received(self, channel: Tensor) -> Tensor:
        """Return the noiseless pilots, like y, of a channel (..., M, B, L)."""
        ms, bs = (end.sensing.unsqueeze(-3) for end in self.ends)
        each = self.irs.sense(channel.flatten(-3, -2)).mT.unflatten(-1, channel.shape[-3:-1])
        return ms @ each @ bs.mT / self.y.shape[3] ** 0.5

    def energy(self, residual: Tensor) -> Tensor:
        """Return the energy (...) of each user's residual, which is like y."""
        return stacks.pool(kron.energy(residual, 3), self.samples.shape)
