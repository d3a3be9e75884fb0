"""The covariance of elements at any positions, by a non-uniform Fourier transform of a spectrum.

Let A (L, N) hold the responses of L elements to N directions, whose variances are γ. An entry of
the covariance A·diag(γ)·Aᴴ depends only on the lag of its two elements, which is the difference of
their positions. So the covariance is computed on a fine lattice of lags, and then interpolated to
the lag of each pair. The interpolation kernel is that of Barnett, Magland and af Klinteberg (2019),
and the error is about the rounding error of single precision.

In this file a lag is a distance, and not a time. An entry of A is exp(j·position·phase step),
and the unit of position is such that every direction's phase step lies within ±π. m is the size of
the batch.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from krosbl_torch.physics.arrays import phasor

WIDTH = 7  # Each lag is interpolated from this many points of the lattice along each dimension.
_OVERSAMPLING = 2  # The lattice has this many points in one unit of the elements' positions.
_BETA = 2.3 * WIDTH  # Barnett et al. give this shape parameter β for an oversampling of 2.


class _Sparse(NamedTuple):
    """A real, sparse matrix in compressed-row form. `embedding_bag` computes its products."""

    columns: Tensor  # (entries,): the column of each nonzero entry
    starts: Tensor  # (rows,): the index of each row's first entry
    values: Tensor  # (entries,)

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply complex vectors (m, columns) by this matrix: (m, rows)."""
        # `embedding_bag` sums weighted rows of a real table, here one row for each matrix column.
        table = torch.view_as_real(vectors.T.resolve_conj().contiguous()).flatten(1)
        sums = embedding_bag(
            self.columns, table, self.starts, mode="sum", per_sample_weights=self.values
        )
        return torch.view_as_complex(sums.unflatten(1, (-1, 2))).T


class Lags:
    """The transform between a spectrum and the covariance of L elements, in single precision.

    Args:
        places: (L, D), the elements' positions in D dimensions.
        steps: for each dimension, the phase steps of the grid's directions, in radians per unit of
            position. The N directions are all combinations of these.
    """

    def __init__(self, places: Tensor, steps: Sequence[Tensor]) -> None:
        L = len(places)
        # Each pair is listed once, so that its lag along the first dimension is not negative.
        order = places[:, 0].argsort()
        first, second = order[torch.tril_indices(L, L, -1, device=places.device)]
        lags = places[first] - places[second]
        pair_count = len(first)
        # `pairs` holds each pair's index in the flattened covariance. `covariance` computes a list
        # of all distinct values: one for each pair, then their conjugates, and last Σγ for the
        # diagonal. `entries` (L·L,) holds the index into that list for each entry of the matrix.
        self.pairs = first * L + second
        self.entries = torch.full((L * L,), 2 * pair_count, device=places.device)
        self.entries[self.pairs] = torch.arange(pair_count, device=places.device)
        self.entries[second * L + first] = self.entries[self.pairs] + pair_count

        # The interpolation is separable. `points` are the indices in the flattened lattice that
        # each pair is interpolated from, and `weights` the products of the kernel over the
        # dimensions. `transforms` holds each dimension's Fourier matrix from directions to lags.
        self.transforms = []
        points = torch.zeros_like(first).unsqueeze(1)
        weights = torch.ones_like(lags[:, :1])
        for lag, step in zip(lags.T, steps, strict=True):
            transform, dim_points, dim_weights = _along_one_dimension(lag, step)
            self.transforms.append(transform.to(torch.complex64))
            points = (points.unsqueeze(2) * len(transform) + dim_points.unsqueeze(1)).flatten(1)
            weights = (weights.unsqueeze(2) * dim_weights.unsqueeze(1)).flatten(1)
        points_per_pair = points.shape[1]
        points = points.flatten().int()
        weights = weights.flatten().float()
        starts = points_per_pair * torch.arange(pair_count, device=places.device).int()
        self.interpolation = _Sparse(points, starts, weights)  # a matrix (pairs, lattice points)

        # Sorting the same entries by their point of the lattice gives the transposed matrix.
        points, order = points.sort()
        lattice_points = torch.arange(math.prod(map(len, self.transforms)), device=places.device)
        starts = torch.searchsorted(points, lattice_points.int(), out_int32=True)
        self.transposed = _Sparse((order // points_per_pair).int(), starts, weights[order])

    def covariance(self, gamma: Tensor) -> Tensor:
        """Return A·diag(γ)·Aᴴ (m, L·L) for γ (m, N)."""
        on_lattice = _transformed(gamma.to(torch.complex64), self.transforms)
        of_pairs = self.interpolation.times(on_lattice)
        distinct_values = of_pairs, of_pairs.conj(), gamma.sum(1, keepdim=True)
        return torch.cat(distinct_values, 1).index_select(1, self.entries)

    def power(self, gram: Tensor) -> Tensor:
        """Return the diagonal (m, N) of Aᵀ·gram·conj(A), for Hermitian matrices gram (m, L, L).

        For a matrix S (rows, L) and gram = Sᵀ·conj(S), this is the energy of each column of S·A.
        The operations are the transposes of those in `covariance`. Each pair is listed once, so its
        two entries of `gram` contribute twice the real part.
        """
        on_lattice = self.transposed.times(gram.flatten(1).index_select(1, self.pairs))
        of_pairs = _transformed(on_lattice, [matrix.T for matrix in self.transforms]).real
        return (gram.diagonal(0, 1, 2).real.sum(1, keepdim=True) + 2 * of_pairs).clamp_min(0)


def _along_one_dimension(lags: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Prepare the transform along dimension j, for the pairs' `lags` and its Nj phase `steps`.

    Returns the Fourier matrix (Tj, Nj) from the steps to a lattice of Tj lags. Then, each as
    (pairs, W), the indices of the lattice's points that a pair is interpolated from, and their
    weights. W is `WIDTH`, or 1 if all lags are integers and need no interpolation.
    """
    if (lags == lags.round()).all():
        lattice = torch.arange(int(lags.min()), int(lags.max()) + 1).to(lags)
        points = (lags - lattice[0]).long().unsqueeze(1)
        return phasor(lattice.outer(steps)), points, torch.ones_like(lags).unsqueeze(1)
    # `fine` is each lag in steps of the lattice, and `nearest` holds the `WIDTH` points around it.
    fine = _OVERSAMPLING * lags.unsqueeze(1)
    nearest = (fine - WIDTH / 2).ceil() + torch.arange(WIDTH).to(lags)
    lattice = torch.arange(int(nearest.min()), int(nearest.max()) + 1).to(lags)
    # Interpolation multiplies each direction by the kernel's Fourier transform, which is computed
    # here by the trapezoidal rule on 201 points, and divided out in advance.
    offsets = torch.linspace(-WIDTH / 2, WIDTH / 2, 201).to(lags)
    kernel_spectrum = torch.trapezoid(
        _kernel(offsets) * (steps.outer(offsets) / _OVERSAMPLING).cos(), offsets
    )
    transform = phasor(lattice.outer(steps) / _OVERSAMPLING) / kernel_spectrum
    return transform, (nearest - lattice[0]).long(), _kernel(fine - nearest)


def _kernel(offsets: Tensor) -> Tensor:
    """Return the kernel exp(β·(√(1 − z²) − 1)) at z = 2·offsets/WIDTH.

    The `offsets` are in steps of the lattice.
    """
    return (_BETA * ((1 - (2 * offsets / WIDTH).square()).clamp_min(0).sqrt() - 1)).exp()


def _transformed(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply values (m, N1·…·ND) by the Kronecker product of matrices (Tj, Nj): (m, T1·…·TD)."""
    for matrix in matrices:  # Each product contracts the first axis Nj, and appends the axis Tj.
        values = (values.unflatten(1, (matrix.shape[1], -1)).mT @ matrix.T).flatten(1)
    return values
