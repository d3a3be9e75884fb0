"""What a list of paths is fitted to."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.channel.arrays import Array, phasor
from krosbl_torch.channel.bases import Basis, fine_grid
from krosbl_torch.lazy import lazy

_SEARCH_OVERSAMPLING = 3


class Axis:
    """An array of Q elements as one axis of the pilots sees it, through `sensing` (K, Q)."""

    def __init__(self, array: Array, sensing: Tensor) -> None:
        self.array, self.sensing = array, sensing
        self.dims = len(array.shape)
        places = array.indices(sensing)
        # Phases count from the array's centre, where gain and direction do not trade off.
        self.centre = places[-1] / 2
        self.places = places - self.centre
        self.slopes = torch.cat([torch.ones_like(places[:, :1]), 1j * self.places], 1).T
        self.basis = Basis(
            array, fine_grid(array, _SEARCH_OVERSAMPLING), conjugate=False, centred=False, scale=1.0
        )

    def response(self, steps: Tensor) -> Tensor:
        """Return the elements' responses (..., Q, P) to directions (..., P, D)."""
        return phasor(self.places @ steps.mT)

    def sensed(self, steps: Tensor) -> Tensor:
        """Return the sensed responses and their D derivatives: (..., K, 1 + D, P)."""
        sensed = phasor(steps @ self.places.T) @ self._sensing_slopes
        return sensed.mT.unflatten(-2, (len(self.sensing), 1 + self.dims))

    @lazy
    def _sensing_slopes(self) -> Tensor:
        return (self.sensing.unsqueeze(1) * self.slopes).flatten(0, 1).T.contiguous()

    @lazy
    def grid(self) -> Tensor:
        """The directions (N, D) of a fine grid."""
        return self.basis.steps(self.sensing)

    @lazy
    def dictionary(self) -> Tensor:
        """The sensed responses (K, N) on that grid."""
        return self.basis.seen_through(self.sensing)

    @lazy
    def reach(self) -> Tensor:
        """Their energies (N,): how well the pilots see each direction."""
        return kron.abs2(self.dictionary).sum(0)

    @lazy
    def normaliser(self) -> Tensor:
        """1/√reach (N,), but small where the pilots are all but blind."""
        return (self.reach + 1e-6 * self.reach.mean()).rsqrt()

    @lazy
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues (K,) and eigenvectors (K, K) of sensing · sensingᴴ."""
        values, vectors = torch.linalg.eigh(self.sensing @ self.sensing.mH)
        return values * (values > 1e-12 * values[-1]), vectors


def peaks(values: Tensor, grid: Sequence[int]) -> Tensor:
    """Zero all but the local maxima of values (..., N) on a circular grid."""
    highest = image = values.unflatten(-1, grid)
    for dim in range(-len(grid), 0):
        highest = highest.maximum(highest.roll(1, dim)).maximum(highest.roll(-1, dim))
    return (image * (image == highest)).flatten(-len(grid))


class Scene:
    """Pilots y (K1, …, Kd) = Σ_p gain_p · ⊗j sensing_j response_j(direction_p) + noise.

    `noise_var` is None where it is unknown. `resolution` is the noise that rounding adds.
    """

    def __init__(
        self, y: Tensor, axes: Sequence[Axis], noise_var: float | None, resolution: float
    ) -> None:
        self.y, self.axes, self.resolution = y.contiguous(), axes, resolution
        self.noise_var = None if noise_var is None else max(noise_var, resolution)
        self.size = y.numel()
        self.energy = float(kron.abs2(y).sum())
        ends = list(accumulate((axis.dims for axis in axes), initial=0))
        self.dims = ends[-1]
        self.spans = [slice(*pair) for pair in pairwise(ends)]  # each axis's part of a direction
        # The mean energy that a path of unit gain leaves in the pilots.
        self.reach = math.prod(float(kron.abs2(axis.sensing).sum()) for axis in axes)
        self.cells = math.prod(axis.array.size for axis in axes)

    @property
    def threshold(self) -> float:
        """The power, in noise variances, that noise alone rarely reaches in any direction."""
        return math.log(self.cells) + 5

    def parameters(self, paths: int) -> float:
        """Count the complex degrees of freedom that so many paths use."""
        moving = sum(size > 1 for axis in self.axes for size in axis.array.shape)
        return paths * (1 + moving / 2)

    def level(self, misfit: Tensor, parameters: float) -> Tensor:
        """Return the variance (...) of what a fit leaves: noise, and paths not yet found."""
        spare = max(self.size - parameters, 0.5)
        return (misfit / spare).clamp_min(self.noise_var or self.resolution)

    @lazy
    def blocks(self) -> list[Tensor]:
        """For each axis, which of its (1 + D) slopes enters each of the Jacobian's blocks."""
        blocks = []
        for span in self.spans:
            own = [
                d - span.start + 1 if span.start <= d < span.stop else 0 for d in range(self.dims)
            ]
            blocks.append(torch.tensor([0, *own], device=self.y.device))
        return blocks

    def responses(self, steps: Tensor) -> list[Tensor]:
        """Return each axis's element responses (..., Qj, P) to directions (..., P, D)."""
        return [
            axis.response(steps[..., span])
            for axis, span in zip(self.axes, self.spans, strict=True)
        ]
