"""A spectrum's covariance between elements at any positions, by a non-uniform Fourier transform.

The covariance of two elements depends only on their lag, the difference of their positions. So it
is computed on a fine lattice of lags, and interpolated to each pair of elements. The kernel is that
of Barnett, Magland and af Klinteberg (2019), and the error is about the rounding of single
precision.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from krosbl_torch.physics.arrays import phasor

WIDTH = 7  # lags of the fine lattice, along each dimension, that one pair is interpolated from
_FINENESS = 2  # lags of that lattice in one step of the elements' indices
_SHAPE = 2.3 * WIDTH  # the kernel's parameter β, which suits that fineness


class _Sparse(NamedTuple):
    """A real, sparse matrix, row after row."""

    columns: Tensor  # (entries,)
    starts: Tensor  # (rows,): the first entry of each row
    values: Tensor  # (entries,)

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply complex vectors (m, columns) by this matrix: (m, rows)."""
        table = torch.view_as_real(vectors.T.resolve_conj().contiguous()).flatten(1)
        sums = embedding_bag(
            self.columns, table, self.starts, mode="sum", per_sample_weights=self.values
        )
        return torch.view_as_complex(sums.unflatten(1, (-1, 2))).T


class Lags:
    """The pairs of L elements at `places` (L, D), for a grid with these phase `steps` (Nd,) along
    each dimension. It works in single precision."""

    def __init__(self, places: Tensor, steps: Sequence[Tensor]) -> None:
        L = len(places)
        # Each pair is listed once, so that its lag along the first dimension is not negative.
        order = places[:, 0].argsort()
        first, second = order[torch.tril_indices(L, L, -1, device=places.device)]
        lags, count = places[first] - places[second], len(first)
        self.pairs = first * L + second
        self.entries = torch.full((L * L,), 2 * count, device=places.device)
        self.entries[self.pairs] = torch.arange(count, device=places.device)
        self.entries[second * L + first] = self.entries[self.pairs] + count

        self.transforms = []
        points, weights = torch.zeros_like(first).unsqueeze(1), torch.ones_like(lags[:, :1])
        for lag, step in zip(lags.T, steps, strict=True):
            transform, own_points, own_weights = _along_one_dimension(lag, step)
            self.transforms.append(transform.to(torch.complex64))
            points = (points.unsqueeze(2) * len(transform) + own_points.unsqueeze(1)).flatten(1)
            weights = (weights.unsqueeze(2) * own_weights.unsqueeze(1)).flatten(1)
        width, points, weights = points.shape[1], points.flatten().int(), weights.flatten().float()
        starts = width * torch.arange(count, device=places.device).int()
        self.interpolation = _Sparse(points, starts, weights)
        points, order = points.sort()
        every = torch.arange(math.prod(map(len, self.transforms)), device=places.device)
        starts = torch.searchsorted(points, every.int(), out_int32=True)
        self.transposed = _Sparse((order // width).int(), starts, weights[order])

    def covariance(self, gamma: Tensor) -> Tensor:
        """Return A·diag(γ)·Aᴴ (m, L·L) for γ (m, N)."""
        on_lattice = _transformed(gamma.to(torch.complex64), self.transforms)
        of_pairs = self.interpolation.times(on_lattice)
        parts = of_pairs, of_pairs.conj(), gamma.sum(1, keepdim=True)
        return torch.cat(parts, 1).index_select(1, self.entries)

    def power(self, gram: Tensor) -> Tensor:
        """Return the diagonal (m, N) of Aᵀ·gram·conj(A), for Hermitian matrices gram (m, L, L)."""
        on_lattice = self.transposed.times(gram.flatten(1).index_select(1, self.pairs))
        of_pairs = _transformed(on_lattice, [matrix.T for matrix in self.transforms]).real
        return (gram.diagonal(0, 1, 2).real.sum(1, keepdim=True) + 2 * of_pairs).clamp_min(0)


def _along_one_dimension(lags: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the transform (T, N) from a grid's phase steps (N,) to a lattice of T lags, and the
    points (pairs, W) of that lattice and the weights (pairs, W) that give the `lags` (pairs,)."""
    if (lags == lags.round()).all():  # they lie on a lattice already
        lattice = torch.arange(int(lags.min()), int(lags.max()) + 1).to(lags)
        points = (lags - lattice[0]).long().unsqueeze(1)
        return phasor(lattice.outer(steps)), points, torch.ones_like(lags).unsqueeze(1)
    fine = _FINENESS * lags.unsqueeze(1)
    nearest = (fine - WIDTH / 2).ceil() + torch.arange(WIDTH).to(lags)
    lattice = torch.arange(int(nearest.min()), int(nearest.max()) + 1).to(lags)
    # Dividing by the kernel's Fourier transform undoes what the interpolation does to each wave.
    offsets = torch.linspace(-WIDTH / 2, WIDTH / 2, 201).to(lags)
    gains = torch.trapezoid(_kernel(offsets) * (steps.outer(offsets) / _FINENESS).cos(), offsets)
    transform = phasor(lattice.outer(steps) / _FINENESS) / gains
    return transform, (nearest - lattice[0]).long(), _kernel(fine - nearest)


def _kernel(offsets: Tensor) -> Tensor:
    return (_SHAPE * ((1 - (2 * offsets / WIDTH).square()).clamp_min(0).sqrt() - 1)).exp()


def _transformed(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply values (m, N1·…·Nd) by the Kronecker product of matrices (Tj, Nj)."""
    for matrix in matrices:  # each product takes the first axis, and puts its result last
        values = (values.unflatten(1, (matrix.shape[1], -1)).mT @ matrix.T).flatten(1)
    return values
