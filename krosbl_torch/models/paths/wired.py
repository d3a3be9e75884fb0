"""The surface's axis under settings that are matrices: of groups of elements, or with coupling."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.models.paths import stacks
from krosbl_torch.physics.settings import Blocks


class WiredAxis(NamedTuple):
    """An `Axis` whose sensing matrix is formed once, as soon as the other link is given."""

    aperture: Any
    settings: Blocks  # of unit norm
    other_link: Any = None  # (..., R, Q)
    rows: Any = None  # (..., R·K, Q)

    @property
    def lags(self) -> None:
        """This axis has no `Axis.lags`, so the search takes its columns' energies from `rows`."""

    @property
    def outputs(self) -> int:
        return self.settings.shape[0]

    def through(self, other_link: Tensor, side: int, other_paths: Any = None) -> "WiredAxis":
        rows = self.settings.rows(other_link, side).flatten(-3, -2)
        return self._replace(other_link=other_link, rows=rows)

    def mixed(self, mixing: Tensor) -> "WiredAxis":
        return WiredAxis(self.aperture, self.settings.mixed(mixing))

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
