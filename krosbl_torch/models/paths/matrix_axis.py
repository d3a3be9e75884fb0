"""The surface's factor of the path dictionary, with an explicit sensing matrix.

`Axis` multiplies the other link and each setting element by element. That product does not hold for
groups of connected elements, for mutual coupling, or under a schedule. "..." is the four leading
axes of this package.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.problem import Axis
from krosbl_torch.physics.settings import Diagonal, Settings


class MatrixAxis(NamedTuple):
    """An `Axis` whose sensing matrix is formed once, as soon as the other link is given.

    The surface has Q elements and K settings, and the other link has R outputs. The methods have
    the meanings and the shapes of those of `Axis`.
    """

    aperture: Any
    settings: Settings  # of unit norm
    other_link: Any = None  # (..., R, Q)
    rows: Any = None  # (..., R·K, Q): the sensing matrix, which includes the other link
    # The next two fields are as in `Axis`. If they are None, the search for new paths computes
    # the columns' energies from `rows`.
    lags: Tensor | None = None
    other_paths: tuple[Tensor, Tensor] | None = None

    @staticmethod
    def scheduled(axis: Axis, of_other: Tensor) -> "MatrixAxis":
        """Return `axis` with a schedule's matrices at the other link's far end applied to it.

        `axis.other_link` (..., Q', Q) has a row for each of that end's Q' antennas. `of_other`
        (..., K, R, Q') holds each setting's combiner or transposed pilots.
        """
        assert axis.other_link is not None
        by_output = of_other.transpose(-2, -3)
        seen = (by_output.flatten(-3, -2) @ axis.other_link).unflatten(-2, by_output.shape[-3:-1])
        rows = (seen * axis.sensing.unsqueeze(-3)).flatten(-3, -2)
        return MatrixAxis(
            axis.aperture, Diagonal(axis.sensing), None, rows, axis.lags, axis.other_paths
        )

    @property
    def outputs(self) -> int:
        return self.settings.shape[0]

    def through(self, other_link: Tensor, side: int, other_paths: Any = None) -> "MatrixAxis":
        rows = self.settings.rows(other_link, side).flatten(-3, -2)
        return self._replace(other_link=other_link, rows=rows)

    def mixed(self, mixing: Tensor) -> "MatrixAxis":
        return MatrixAxis(self.aperture, self.settings.mixed(mixing))

    def received(self, station: Tensor, user: Tensor) -> Tensor:
        return self.settings.channel(station, user).flatten(-2)

    def adjoint(self, pilots: Tensor, lists: torch.Size) -> Tensor:
        back = (pilots.conj() @ self.rows.to(pilots.dtype)).conj()
        return stacks.pool(back, torch.Size((*lists[:3], 0)))

    def columns(self, coordinates: Tensor, derivatives: bool) -> Tensor:
        if derivatives:
            responses = self.aperture.with_derivatives(coordinates)
        else:
            responses = self.aperture.response(coordinates).unsqueeze(-3)
        return (responses.flatten(-3, -2) @ self.rows.mT).unflatten(-2, responses.shape[-3:-1])
