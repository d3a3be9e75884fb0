"""The linear model that a list of P paths is fitted to.

    y = Σ_p gain_p · (S_1·a_1(path p)) ⊗ … ⊗ (S_d·a_d(path p)) + noise

Each of the d factors belongs to an axis, such as the surface, an end or the delay. The axis's
aperture gives the response a_j at its Q elements, as a function of D of the path's coordinates. Its
sensing matrix S_j maps that response to K outputs. At the surface the rows of S_j are the settings,
at the MS the pilot symbols, and at the BS the rows of the combiner.

"..." is the four leading axes of this package. A tensor's axis of size 1 + D holds a value,
followed by its derivatives in D coordinates. In `PathProblem`, D counts those of all axes together.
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

    While one link is fitted, the surface is observed through the `other_link`, which has R outputs.
    The effective sensing matrix then has R·K rows, and row (r, k) is the elementwise product
    other_link[r] ∘ sensing[k]. Without `other_link`, R = 1. The sensing matrix has unit Frobenius
    norm, so a path's column has unit energy on average over its directions.
    """

    aperture: Any
    # (..., Q, (1 + D)·K): a response times this matrix gives its K outputs and their derivatives.
    stacked_sensing: Tensor
    # (..., N): the inverse FFT of the columns' energies at the N points of the aperture's grid. It
    # is the autocorrelation of the sensing matrix's rows. `search.searchable` computes it.
    autocorrelation: Tensor | None = None
    other_link: Tensor | None = None  # (..., R, Q)
    # The other link's P' paths: their phase steps (..., P', step_dims) at the surface, and their
    # powers (..., P'). With `autocorrelation`, they give the search approximate column energies.
    other_paths: tuple[Tensor, Tensor] | None = None

    @staticmethod
    def of(aperture: Aperture, sensing: Tensor) -> "Axis":
        """Return the axis with this sensing matrix (..., K, Q)."""
        # Multiplying a response by row d of `derivative_factors` (1 + D, Q) gives the response
        # itself for d = 0, and else its derivative in coordinate d.
        stacked_sensing = aperture.derivative_factors.T.unsqueeze(2) * sensing.mT.unsqueeze(-2)
        return Axis(aperture, stacked_sensing.flatten(-2))

    @property
    def outputs(self) -> int:
        """The number K of the sensing matrix's rows."""
        return self.stacked_sensing.shape[-1] // (1 + self.aperture.dims)

    @property
    def sensing(self) -> Tensor:
        """The sensing matrix (..., K, Q)."""
        return self.stacked_sensing[..., : self.outputs].mT

    def with_aperture(self, aperture: Aperture) -> "Axis":
        """Return the axis with the same sensing matrix and another aperture."""
        stacked_sensing = Axis.of(aperture, self.sensing).stacked_sensing
        return self._replace(aperture=aperture, stacked_sensing=stacked_sensing)

    @property
    def effective_sensing(self) -> Tensor:
        """The effective sensing matrix (..., R·K, Q), which includes the other link."""
        assert self.other_link is not None
        # These are the products other_link[r] ∘ sensing[k], (..., R, K, Q), for either side.
        by_output = Diagonal(self.sensing).rows(self.other_link, USER)
        return by_output.flatten(-3, -2)

    def given_other_link(self, other_link: Tensor, side: int, other_paths: Any = None) -> "Axis":
        """Return the surface's axis for fitting one link, given the other link (..., R, Q).

        Diagonal settings treat both links alike, so the fitted link's `side` is not used here.
        """
        return self._replace(other_link=other_link, other_paths=other_paths)

    def mixed(self, mixing: Tensor) -> "Axis":
        """Return the axis whose sensing matrix is `mixing` (K', K) times this one's."""
        return Axis.of(self.aperture, mixing @ self.sensing)

    def received(self, station: Tensor, user: Tensor) -> Tensor:
        """Return the noiseless received signal (..., E, R·K) of two links.

        `station` (..., R, Q) is H_bs at the R outputs of the BS, and `user` (..., E, Q) is H_msᵀ at
        the E outputs of the MS.
        """
        return self.given_other_link(station, USER).sense(user)

    def sense(self, values: Tensor) -> Tensor:
        """Apply the effective sensing matrix to values (..., P, Q), which gives (..., P, R·K)."""
        return self._in_blocks(_sensed_by_output, values, self.sensing.mT).flatten(-2)

    def adjoint(self, signal: Tensor, lists: torch.Size) -> Tensor:
        """Apply the adjoint of `sense` to a signal (..., P, R·K), which gives (..., P, Q).

        The result is summed over users who share a list of paths, but not over subcarriers.
        """

        def block_adjoint(signal: Tensor, other_link: Tensor | None, sensing: Tensor) -> Tensor:
            sensing = sensing.to(signal.dtype)
            if other_link is None:
                return shared_matmul(signal, sensing.conj())
            signal = signal.unflatten(-1, (other_link.shape[-2], -1))  # (..., P, R, K)
            by_output = shared_matmul(signal.conj(), sensing)
            return (by_output * other_link.to(by_output.dtype).unsqueeze(-3)).sum(-2).conj()

        return self._in_blocks(block_adjoint, signal, self.sensing, torch.Size((*lists[:3], 0)))

    def columns(self, coordinates: Tensor, derivatives: bool) -> Tensor:
        """Return this axis's factor (..., 1, P, R·K) of the columns at coordinates (..., P, D).

        With `derivatives`, the result is (..., 1 + D, P, R·K).
        """
        response = self.aperture.response(coordinates)
        matrix = self.stacked_sensing if derivatives else self.sensing.mT

        def sensed(*block: Any) -> Tensor:
            """Return the columns' factor for one block of the arguments of `_sensed_by_output`."""
            orders = 1 + derivatives * self.aperture.dims  # the value, and any derivatives
            outputs = _sensed_by_output(*block)
            outputs = outputs.unflatten(-1, (orders, -1))  # (..., P, R, orders, K)
            return outputs.movedim(-2, -4).flatten(-2)

        # Over a band, this multiplies the derivatives by each subcarrier's `stretch`.
        return self.aperture.with_chain_rule(self._in_blocks(sensed, response, matrix))

    def _in_blocks(
        self, function: Any, values: Tensor, matrix: Tensor, lists: Any = None
    ) -> Tensor:
        """Return function(values, other_link, matrix), computed in blocks that fit in the cache.

        `values` has a row for each of P paths. The result is pooled for `lists`, if that is given.
        """
        link_outputs = 1 if self.other_link is None else self.other_link.shape[-2]
        entries = link_outputs * values.shape[-2] * self.stacked_sensing.shape[-2]  # R·P·Q
        return stacks.in_blocks(function, entries, values, self.other_link, matrix, lists=lists)


class OpenAxis(NamedTuple):
    """An `Axis` on which each of the Q elements has its own output.

    Its sensing matrix is I/√Q, which is never formed.
    """

    aperture: Any
    # The search reads these fields of an `Axis`, which do not apply here.
    autocorrelation = other_link = other_paths = None  # type: ignore[misc]

    @property
    def outputs(self) -> int:
        """The number of outputs, which is Q."""
        return len(self.aperture.places)

    def sense(self, values: Tensor) -> Tensor:
        """Return the outputs (..., P, Q) of values (..., P, Q) at the elements."""
        return values * values.shape[-1] ** -0.5

    def adjoint(self, signal: Tensor, lists: torch.Size) -> Tensor:
        """Apply the adjoint of `sense` to a signal (..., P, Q), and pool it over users only."""
        return stacks.pool(self.sense(signal), torch.Size((*lists[:3], 0)))

    def columns(self, coordinates: Tensor, derivatives: bool) -> Tensor:
        """Return the columns' factor (..., 1, P, Q), or (..., 1 + D, P, Q) with `derivatives`."""
        if derivatives:
            return self.sense(self.aperture.with_derivatives(coordinates))
        return self.sense(self.aperture.response(coordinates)).unsqueeze(-3)


def receiver_axis(aperture: Aperture, combiner: Tensor | None) -> Any:
    """Return the axis of an array of Q antennas behind a combiner (R, Q), or with none.

    The combiner's rows must have a mean energy of 1.
    """
    if combiner is None:
        return OpenAxis(aperture)
    # The combiner gets the four axes "...", and unit Frobenius norm.
    return Axis.of(aperture, combiner[None, None, None, None] / len(combiner) ** 0.5)


class PathProblem(NamedTuple):
    """A y of about unit energy, and the d axes of its dictionary, which have K1 … Kd outputs.

    The first axis is usually the surface, and the search treats it by FFTs.
    """

    y: Tensor  # (..., K1, K2·…·Kd)
    # Each is an `Axis` or an `OpenAxis`. The first may also be a `MovingAxis`, with Doppler shifts,
    # or a `MatrixAxis`, with an explicit effective sensing matrix.
    axes: tuple[Any, ...]
    samples: Tensor  # (...), for each list: how many entries of y hold independent noise
    noise_var: Tensor  # (...), for each list: a lower bound on the noise variance
    # (...): the standard deviation of the curvatures' prior, once it has been estimated.
    curvature_std: Tensor | None = None
    # Under a schedule, `slots` holds each setting's sensing matrices at the ends. The axes of the
    # ends then give the responses at the antennas, and y is one column (..., N, 1) of all N
    # measurements.
    slots: Slots | None = None

    @property
    def apertures(self) -> list[Any]:
        """The aperture of each axis."""
        return [axis.aperture for axis in self.axes]

    @property
    def coordinates(self) -> Coordinates:
        """The intervals, priors and noise peak of a path's D coordinates on all axes."""
        return coordinates_on(*self.apertures)

    def prior(self) -> tuple[Tensor, Tensor | float]:
        """Return the coordinates' prior precision (..., D), and their pull (..., D, 1).

        The pull is the part of the precision that draws a coordinate towards zero: minus the log
        prior is Σ pull·coordinate²/2, up to a constant. Once `curvature_std` is known, each
        curvature has a zero-mean Gaussian prior, and its pull is that prior's precision. All other
        coordinates have a uniform prior. Their pull is zero, and their precision is that of the
        Gaussian whose peak density equals the uniform density.
        """
        _, widths, is_curvature, uniform_precision, *_ = self.coordinates
        if self.curvature_std is None:
            return uniform_precision, 0.0
        # `curvature_std` belongs to the first curvature, which follows the first axis's phase
        # steps. The other curvatures' deviations scale with the widths of their intervals.
        first_width = widths[self.apertures[0].step_dims]
        variances = (self.curvature_std.unsqueeze(-1) * widths / first_width).square()
        pull = is_curvature / variances
        return torch.where(is_curvature, pull, uniform_precision), pull.unsqueeze(-1)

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
        later_factor = kronecker_product(later, like=first)
        if self.slots is None:
            return first, later_factor
        return self.slots.columns(first, later_factor), kronecker_product([], like=first)

    def predicted(self, coordinates: Tensor, gains: Tensor) -> Tensor:
        """Return the noiseless y of paths with coordinates (..., P, D) and gains (..., P)."""
        first, later = (factor.squeeze(-3) for factor in self.columns(coordinates))
        return first.mT @ (gains.unsqueeze(-1) * later)


def kronecker_product(factors: Sequence[Tensor], like: Tensor) -> Tensor:
    """Return the Kronecker product (..., 1 + ΣDj, P, ΠKj) of factors (..., 1 + Dj, P, Kj).

    The derivatives follow the product rule. The product of no factors is a tensor of ones, with the
    dtype and the P of the factor `like`.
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


def _sensed_by_output(values: Tensor, other_link: Tensor | None, matrix: Tensor) -> Tensor:
    """Return (values ∘ other_link[r])·matrix for each of the other link's rows: (..., P, R, K)."""
    values = values.unsqueeze(-2)
    if other_link is not None:
        values = values * other_link.unsqueeze(-3)
    return shared_matmul(values, matrix)


def shared_matmul(rows: Tensor, matrix: Tensor) -> Tensor:
    """Multiply rows (..., *any, Q) by matrices (n, U, 1, 1, Q, K), which gives (..., *any, K).

    All rows that share a matrix are stacked into one product, in place of broadcasting the matrix.
    """
    if matrix.shape[:2] == (1, 1):
        return rows @ matrix[0, 0, 0, 0]
    lead = 2 if matrix.shape[1] > 1 else 1  # the leading axes along which the matrices differ
    shape = [*map(max, rows.shape[:lead], matrix.shape[:lead]), *rows.shape[lead:-1]]
    rows = rows.expand(*shape, -1).flatten(lead, -2)
    return (rows @ matrix.flatten(lead - 1, 3)).view(*shape, matrix.shape[-1])


def safe_sqrt(tensor: Tensor) -> Tensor:
    """Return the square root of a tensor plus a tiny constant, so that it is safe to divide by."""
    return (tensor + torch.finfo(tensor.dtype).tiny ** 0.5).sqrt()
