"""A measurement as a list of axes: the surface, the MS, the BS and, over a band, the subcarriers.

A path puts one response on each axis, and the pilots are the outer product of what each axis's
sensing matrix makes of it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.channel.arrays import Arrays, phasor


class Axis(NamedTuple):
    """Q elements or subcarriers, of which K mixtures are measured."""

    places: Tensor  # (Q, D), float64: the phase that a unit of each coordinate puts on each element
    sensing: Tensor  # (n, K, Q), with n = 1 where a batch shares it

    def response(self, coordinates: Tensor) -> Tensor:
        """Return (..., Q, P) for paths with cosines, or delays in seconds, (..., P, D)."""
        return phasor(self.places @ coordinates.to(self.places).mT).to(self.sensing.dtype)

    def slopes(self, coordinates: Tensor) -> Tensor:
        """Return the response's derivatives (..., D, Q, P) by each coordinate."""
        turns = 1j * self.places.T.unsqueeze(2).to(self.sensing.dtype)
        return turns * self.response(coordinates).unsqueeze(-3)


def axes_of(
    arrays: Arrays,
    X: Tensor,
    Theta: Tensor,
    combiner: Tensor | None = None,
    frequencies: Tensor | None = None,
) -> list[Axis]:
    """Return the axes for X (n, M, K_P), Theta (n, L, K_I), a combiner (R, B) and a band (F,)."""

    def every(size: int) -> Tensor:
        return torch.eye(size, dtype=X.dtype, device=X.device).unsqueeze(0)

    like = X.new_zeros((), dtype=torch.float64)
    signs: Sequence[int] = (1, -1, 1)  # the MS transmits, so its response is conjugated
    places = [
        sign * array.phase_steps(like) * array.indices(like)
        for array, sign in zip(arrays, signs, strict=True)
    ]
    sensing = [Theta.mT, X.mT, every(arrays.bs.size) if combiner is None else combiner[None]]
    if frequencies is not None:
        places.append(-2 * math.pi * (frequencies - frequencies.mean()).unsqueeze(1))
        sensing.append(every(len(frequencies)))
    return list(map(Axis, places, sensing))
