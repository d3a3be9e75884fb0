"""The model of a list of paths: y = Σ_p gain_p · ⊗j sensing_j response_j(path p) + noise."""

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
    """One factor of the Kronecker dictionary: an aperture of Q elements, measured by K pilots.

    The surface is measured through the `other_link`, which makes R versions of each pilot. Sensing
    has unit norm, so a path of unit gain leaves unit energy on average over its directions.
    """

    aperture: Any
    slopes: Tensor  # (..., Q, (1 + D)·K): the sensing matrix, and that of each derivative
    lags: Tensor | None = None  # (..., N): the inverse FFT of the grid's column energies
    other_link: Tensor | None = None  # (..., R, Q)
    other_paths: tuple[Tensor, Tensor] | None = None  # its phase steps (..., P, D) and powers

    @staticmethod
    def of(aperture: Aperture, sensing: Tensor) -> "Axis":
        """Return the axis with this sensing matrix (..., K, Q)."""
        slopes = aperture.derivatives.T.unsqueeze(2) * sensing.mT.unsqueeze(-2)
        return Axis(aperture, slopes.flatten(-2))

    @property
    def outputs(self) -> int:
        return self.slopes.shape[-1] // (1 + self.aperture.dims)

    @property
    def sensing(self) -> Tensor:
        """The sensing matrix (..., K, Q)."""
        return self.slopes[..., : self.outputs].mT

    def on(self, aperture: Aperture) -> "Axis":
        """Return the same pilots for another model of the same elements."""
        return self._replace(aperture=aperture, slopes=Axis.of(aperture, self.sensing).slopes)

    @property
    def rows(self) -> Tensor:
        """The sensing matrix (..., R·K, Q) through the other link."""
        assert self.other_link is not None
        return Diagonal(self.sensing).rows(self.other_link, USER).flatten(-3, -2)

    def through(self, other_link: Tensor, side: int, other_paths: Any = None) -> "Axis":
        """Return the surface's axis for the link on this `side`, given the other link."""
        return self._replace(other_link=other_link, other_paths=other_paths)

    def mixed(self, mixing: Tensor) -> "Axis":
        """Return the axis under linear combinations (K', K) of its pilots."""
        return Axis.of(self.aperture, mixing @ self.sensing)

    def received(self, station: Tensor, user: Tensor) -> Tensor:
        """Return the pilots (..., E, R·K) of the links station (..., R, Q) and user (..., E, Q)."""
        return self.through(station, USER).sense(user)

    def sense(self, values: Tensor) -> Tensor:
        """Return what the pilots see (..., P, R·K) of values (..., P, Q) at the elements."""
        return self._in_blocks(_through, values, self.sensing.mT).flatten(-2)

    def adjoint(self, pilots: Tensor, lists: torch.Size) -> Tensor:
        """Apply the adjoint of `sense` to pilots (..., P, R·K), and pool users: (..., P, Q)."""

        def back(pilots: Tensor, other_link: Tensor | None, sensing: Tensor) -> Tensor:
            sensing = sensing.to(pilots.dtype)
            if other_link is None:
                return multiplied(pilots, sensing.conj())
            parts = multiplied(pilots.unflatten(-1, (other_link.shape[-2], -1)).conj(), sensing)
            return (parts * other_link.to(parts.dtype).unsqueeze(-3)).sum(-2).conj()

        return self._in_blocks(back, pilots, self.sensing, torch.Size((*lists[:3], 0)))

    def columns(self, coordinates: Tensor, derivatives: bool) -> Tensor:
        """Return the sensed responses, and perhaps their derivatives: (..., 1 [+ D], P, R·K)."""
        response = self.aperture.response(coordinates)
        matrix = self.slopes if derivatives else self.sensing.mT

        def sensed(*block: Any) -> Tensor:
            seen = _through(*block).unflatten(-1, (1 + derivatives * self.aperture.dims, -1))
            return seen.movedim(-2, -4).flatten(-2)

        return self.aperture.chained(self._in_blocks(sensed, response, matrix))

    def _in_blocks(self, work: Any, rows: Tensor, matrix: Tensor, lists: Any = None) -> Tensor:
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
    """Return the axis of an array with a combiner (R, Q) of unit mean row energy, or none."""
    if combiner is None:
        return OpenAxis(aperture)
    return Axis.of(aperture, combiner[None, None, None, None] / len(combiner) ** 0.5)


class PathProblem(NamedTuple):
    """Pilots of about unit energy, and the axes of their dictionary, with the longest first."""

    y: Tensor  # (..., K1, K2·…·Kd)
    axes: tuple[Any, ...]  # each an `Axis`, or the first a `MovingAxis` or a `MatrixAxis`
    samples: Tensor  # (...), for each list: the entries of y that hold independent noise
    noise_var: Tensor  # (...), for each list: a lower bound on the noise variance
    curvature_std: Tensor | None = None  # (...): of the curvatures' prior, once that is known
    # With these, the axes give the channel under each setting, and y is one column (..., N, 1).
    slots: Slots | None = None

    @property
    def apertures(self) -> list[Any]:
        return [axis.aperture for axis in self.axes]

    @property
    def coordinates(self) -> Coordinates:
        return coordinates_on(*self.apertures)

    def prior(self) -> tuple[Tensor, Tensor | float]:
        """Return the coordinates' prior precision (..., D), and its pull (..., D, 1) towards zero.

        A uniform prior counts as a Gaussian of the same height, which does not pull.
        """
        _, widths, is_curvature, uniform, *_ = self.coordinates
        if self.curvature_std is None:
            return uniform, 0.0
        variances = (
            self.curvature_std.unsqueeze(-1) * widths / widths[self.apertures[0].angles]
        ).square()
        pull = is_curvature / variances
        return torch.where(is_curvature, pull, uniform), pull.unsqueeze(-1)

    def split(self, coordinates: Tensor) -> Sequence[Tensor]:
        """Split coordinates (..., D) into those of each axis."""
        return coordinates.split([aperture.dims for aperture in self.apertures], -1)

    def columns(self, coordinates: Tensor, derivatives: bool = False) -> tuple[Tensor, Tensor]:
        """Return `Axis.columns` of the first axis, and the Kronecker product of the others'.

        With `slots`, the first factor is the whole column, and the second is 1.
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
    """Return the Kronecker product of factors (..., 1 + Dj, P, Kj), with its derivatives."""
    if not factors:
        return like.new_ones(1, 1, 1, 1, 1, like.shape[-2], 1)
    product = factors[0]
    for factor in factors[1:]:
        left, right = product_rule(product, factor)
        product = (product[..., left, :, :, None] * factor[..., right, :, None, :]).flatten(-2)
    return product


def product_rule(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Index two factors (..., 1 + Dj, P, Kj) so that they multiply to uv, u′v and uv′."""
    a, b = left.shape[-3], right.shape[-3]
    of_left, of_right = [*range(a), *[0] * (b - 1)], [*[0] * a, *range(1, b)]
    return constant(of_left, left, torch.long), constant(of_right, left, torch.long)


def _through(values: Tensor, other_link: Tensor | None, matrix: Tensor) -> Tensor:
    values = values.unsqueeze(-2)
    return multiplied(values if other_link is None else values * other_link.unsqueeze(-3), matrix)


def multiplied(rows: Tensor, matrix: Tensor) -> Tensor:
    """Multiply rows (..., *any, Q) by matrices (n, U, 1, 1, Q, K), in the fewest products."""
    if matrix.shape[:2] == (1, 1):
        return rows @ matrix[0, 0, 0, 0]
    lead = 2 if matrix.shape[1] > 1 else 1
    shape = [*map(max, rows.shape[:lead], matrix.shape[:lead]), *rows.shape[lead:-1]]
    rows = rows.expand(*shape, -1).flatten(lead, -2)
    return (rows @ matrix.flatten(lead - 1, 3)).view(*shape, matrix.shape[-1])


def root(tensor: Tensor) -> Tensor:
    """Return a square root that is safe to divide by."""
    return (tensor + torch.finfo(tensor.dtype).tiny ** 0.5).sqrt()
