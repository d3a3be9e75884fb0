"""The linear model that a list of P paths is fitted to.

    y = Σ_p gain_p · (S_1·a_1(path p)) ⊗ … ⊗ (S_d·a_d(path p)) + noise

Each of the d factors belongs to an axis, such as the surface, an end or the delay. The axis's
aperture gives the response a_j at its Q elements, as a function of D of the path's coordinates. Its
sensing matrix S_j maps that response to K outputs. At the surface the rows of S_j are the settings,
at the MS the pilot symbols, and at the BS the rows of the combiner.

"..." is the four leading axes of this package. A tensor's axis of size 1 + D holds a value,
followed by its derivatives in D coordinates.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core.devices import constant
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.apertures import Aperture, Coordinates, coordinates_on
from krosbl_torch.models.paths.scheduled import Slots
from krosbl_torch.physics.settings import USER, Diagonal


class Axis(NamedTuple):
    """One factor of the Kronecker dictionary: an aperture of Q elements, and a K×Q sensing matrix.

    The surface is observed through the `other_link`, which has R outputs. Its effective sensing
    matrix then has R·K rows, and row (r, k) is other_link[r] ∘ sensing[k]. Without an other link, R
    = 1. The sensing matrix has unit Frobenius norm, so a path of unit gain gives pilots of unit
    energy on average over its directions.
    """

    aperture: Any
    # (..., Q, (1 + D)·K): a response times this matrix gives its K outputs and their derivatives.
    slopes: Tensor
    # (..., N): the inverse FFT of the columns' energies at the N points of the aperture's grid. It
    # is the autocorrelation of the sensing matrix's rows. `search.searchable` computes it.
    lags: Tensor | None = None
    other_link: Tensor | None = None  # (..., R, Q)
    # The other link's paths: their phase steps (..., P, D) at the surface, and powers (..., P).
    other_paths: tuple[Tensor, Tensor] | None = None

    @staticmethod
    def of(aperture: Aperture, sensing: Tensor) -> "Axis":
        """Return the axis with this sensing matrix (..., K, Q)."""
        slopes = aperture.derivatives.T.unsqueeze(2) * sensing.mT.unsqueeze(-2)
        return Axis(aperture, slopes.flatten(-2))

    @property
    def outputs(self) -> int:
        """The number K of the sensing matrix's rows."""
        return self.slopes.shape[-1] // (1 + self.aperture.dims)

    @property
    def sensing(self) -> Tensor:
        """The sensing matrix (..., K, Q)."""
        return self.slopes[..., : self.outputs].mT

    def on(self, aperture: Aperture) -> "Axis":
        """Return the axis with the same sensing matrix and another aperture."""
        return self._replace(aperture=aperture, slopes=Axis.of(aperture, self.sensing).slopes)

    @property
    def rows(self) -> Tensor:
        """The effective sensing matrix (..., R·K, Q), which includes the other link."""
        assert self.other_link is not None
        return Diagonal(self.sensing).rows(self.other_link, USER).flatten(-3, -2)

    def through(self, other_link: Tensor, side: int, other_paths: Any = None) -> "Axis":
        """Return the surface's axis for fitting one link, given the other link (..., R, Q).

        Diagonal settings treat both links alike, so only a `MatrixAxis` needs the `side`.
        """
        return self._replace(other_link=other_link, other_paths=other_paths)

    def mixed(self, mixing: Tensor) -> "Axis":
        """Return the axis whose sensing matrix is `mixing` (K', K) times this one's."""
        return Axis.of(self.aperture, mixing @ self.sensing)

    def received(self, station: Tensor, user: Tensor) -> Tensor:
        """Return the noiseless pilots (..., E, R·K) of two links.

        `station` (..., R, Q) is H_bs at the R outputs of the BS, and `user` (..., E, Q) is H_msᵀ at
        the E outputs of the MS.
        """
        return self.through(station, USER).sense(user)

    def sense(self, values: Tensor) -> Tensor:
        """Apply the effective sensing matrix to values (..., P, Q), which gives (..., P, R·K)."""
        return self._in_blocks(_through, values, self.sensing.mT).flatten(-2)

    def adjoint(self, pilots: Tensor, lists: torch.Size) -> Tensor:
        """Apply the adjoint of `sense` to pilots (..., P, R·K), which gives (..., P, Q).

        The result is summed over users who share a list of paths, but not over subcarriers.
        """

        def back(pilots: Tensor, other_link: Tensor | None, sensing: Tensor) -> Tensor:
            sensing = sensing.to(pilots.dtype)
            if other_link is None:
                return multiplied(pilots, sensing.conj())
            parts = multiplied(pilots.unflatten(-1, (other_link.shape[-2], -1)).conj(), sensing)
            return (parts * other_link.to(parts.dtype).unsqueeze(-3)).sum(-2).conj()

        return self._in_blocks(back, pilots, self.sensing, torch.Size((*lists[:3], 0)))

    def columns(self, coordinates: Tensor, derivatives: bool) -> Tensor:
        """Return this axis's factor (..., 1, P, R·K) of the columns at coordinates (..., P, D).

        With `derivatives`, the result is (..., 1 + D, P, R·K).
        """
        response = self.aperture.response(coordinates)
        matrix = self.slopes if derivatives else self.sensing.mT

        def sensed(*block: Any) -> Tensor:
            seen = _through(*block).unflatten(-1, (1 + derivatives * self.aperture.dims, -1))
            return seen.movedim(-2, -4).flatten(-2)

        return self.aperture.chained(self._in_blocks(sensed, response, matrix))

    def _in_blocks(self, work: Any, rows: Tensor, matrix: Tensor, lists: Any = None) -> Tensor:
        """Call work(rows, other_link, matrix) in blocks whose temporaries fit in the cache."""
        versions = 1 if self.other_link is None else self.other_link.shape[-2]
        entries = versions * rows.shape[-2] * self.slopes.shape[-2]
        return stacks.in_blocks(work, entries, rows, self.other_link, matrix, lists=lists)


class OpenAxis(NamedTuple):
    """An `Axis` on which each element has its own output, so that it needs no sensing matrix."""

    aperture: Any
    lags = other_link = other_paths = None  # type: ignore[misc]

    @property
    def outputs(self) -> int:
        return len(self.aperture.places)

    def sense(self, values: Tensor) -> Tensor:
        return values * values.shape[-1] ** -0.5

    def adjoint(self, pilots: Tensor, lists: torch.Size) -> Tensor:
        return stacks.pool(self.sense(pilots), torch.Size((*lists[:3], 0)))

    def columns(self, coordinates: Tensor, derivatives: bool) -> Tensor:
        if derivatives:
            return self.sense(self.aperture.with_derivatives(coordinates))
        return self.sense(self.aperture.response(coordinates)).unsqueeze(-3)


def receiver(aperture: Aperture, combiner: Tensor | None) -> Any:
    """Return the axis of an array of Q antennas behind a combiner (R, Q), or with none.

    The combiner's rows must have a mean energy of 1.
    """
    if combiner is None:
        return OpenAxis(aperture)
    return Axis.of(aperture, combiner[None, None, None, None] / len(combiner) ** 0.5)


class PathProblem(NamedTuple):
    """Pilots of about unit energy, and the d axes of their dictionary, which have K1 … Kd outputs.

    The first axis, usually the surface, is the longest, and the search treats it by FFTs.
    """

    y: Tensor  # (..., K1, K2·…·Kd)
    axes: tuple[Any, ...]  # each an `Axis`, or the first a `MovingAxis` or a `MatrixAxis`
    samples: Tensor  # (...), for each list: the entries of y that hold independent noise
    noise_var: Tensor  # (...), for each list: a lower bound on the noise variance
    curvature_std: Tensor | None = None  # (...): of the curvatures' prior, once that is known
    # Under a schedule, `slots` holds each setting's sensing matrices at the ends. The axes of the
    # ends then give the responses at the antennas, and y is one column (..., N, 1) of all N
    # measurements.
    slots: Slots | None = None

    @property
    def apertures(self) -> list[Any]:
        return [axis.aperture for axis in self.axes]

    @property
    def coordinates(self) -> Coordinates:
        """The description of a path's D coordinates on all axes."""
        return coordinates_on(*self.apertures)

    def prior(self) -> tuple[Tensor, Tensor | float]:
        """Return the coordinates' prior precision (..., D), and their pull (..., D, 1) to zero.

        Once `curvature_std` is known, each curvature has a zero-mean Gaussian prior, and its pull
        is that prior's precision. All other coordinates have a uniform prior. Their pull is zero,
        and their precision is that of the Gaussian whose peak density equals the uniform density.
        """
        _, widths, is_curvature, uniform, *_ = self.coordinates
        if self.curvature_std is None:
            return uniform, 0.0
        # `curvature_std` belongs to the first curvature. The others scale with their ranges.
        first_width = widths[self.apertures[0].angles]
        variances = (self.curvature_std.unsqueeze(-1) * widths / first_width).square()
        pull = is_curvature / variances
        return torch.where(is_curvature, pull, uniform), pull.unsqueeze(-1)

    def split(self, coordinates: Tensor) -> Sequence[Tensor]:
        """Split coordinates (..., D) into those of each axis."""
        return coordinates.split([aperture.dims for aperture in self.apertures], -1)

    def columns(self, coordinates: Tensor, derivatives: bool = False) -> tuple[Tensor, Tensor]:
        """Return the two Kronecker factors of the columns at coordinates (..., P, D).

        The first factor (..., 1, P, K1) is from the first axis. The later factor
        (..., 1, P, K2·…·Kd) is the Kronecker product of the other axes' factors. With
        `derivatives`, each value is followed by its derivatives in that factor's own coordinates.
        Under a schedule, the first factor is the whole column, and the later factor is 1.
        """
        first, *later = (
            axis.columns(part, derivatives)
            for axis, part in zip(self.axes, self.split(coordinates), strict=True)
        )
        if self.slots is None:
            return first, combine(later, first)
        return self.slots.columns(first, combine(later, first)), combine([], first)

    def predicted(self, coordinates: Tensor, gains: Tensor) -> Tensor:
        """Return the pilots, like y, of paths with coordinates (..., P, D) and gains (..., P)."""
        first, later = (factor.squeeze(-3) for factor in self.columns(coordinates))
        return first.mT @ (gains.unsqueeze(-1) * later)


def combine(factors: Sequence[Tensor], like: Tensor) -> Tensor:
    """Return the Kronecker product (..., 1 + ΣDj, P, ΠKj) of factors (..., 1 + Dj, P, Kj).

    The derivatives follow the product rule. The product of no factors is 1 for each path of `like`.
    """
    if not factors:
        return like.new_ones(1, 1, 1, 1, 1, like.shape[-2], 1)
    product = factors[0]
    for factor in factors[1:]:
        left, right = product_rule(product, factor)
        product = (product[..., left, :, :, None] * factor[..., right, :, None, :]).flatten(-2)
    return product


def product_rule(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Return the indices into two factors u and v whose products are uv, then u′v, then uv′.

    Each factor is (..., 1 + Dj, P, Kj), and the indices select along its axis of size 1 + Dj.
    """
    left_size = left.shape[-3]
    right_size = right.shape[-3]
    of_left = [*range(left_size), *[0] * (right_size - 1)]
    of_right = [*[0] * left_size, *range(1, right_size)]
    return constant(of_left, left, torch.long), constant(of_right, left, torch.long)


def _through(values: Tensor, other_link: Tensor | None, matrix: Tensor) -> Tensor:
    """Return (values ∘ other_link[r])·matrix for each of the other link's rows: (..., P, R, K)."""
    values = values.unsqueeze(-2)
    return multiplied(values if other_link is None else values * other_link.unsqueeze(-3), matrix)


def multiplied(rows: Tensor, matrix: Tensor) -> Tensor:
    """Multiply rows (..., *any, Q) by matrices (n, U, 1, 1, Q, K), which gives (..., *any, K).

    All rows that share a matrix are stacked into one product, in place of broadcasting the matrix.
    """
    if matrix.shape[:2] == (1, 1):
        return rows @ matrix[0, 0, 0, 0]
    lead = 2 if matrix.shape[1] > 1 else 1
    shape = [*map(max, rows.shape[:lead], matrix.shape[:lead]), *rows.shape[lead:-1]]
    rows = rows.expand(*shape, -1).flatten(lead, -2)
    return (rows @ matrix.flatten(lead - 1, 3)).view(*shape, matrix.shape[-1])


def root(tensor: Tensor) -> Tensor:
    """Return the square root of a tensor plus a tiny constant, so that it is safe to divide by."""
    return (tensor + torch.finfo(tensor.dtype).tiny ** 0.5).sqrt()
