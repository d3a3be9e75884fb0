"""The surface's factor of the path dictionary, with an explicit effective sensing matrix.

While one link is fitted, the other link is a part of the surface's sensing matrix. An `Axis` takes
row (r, k) of that effective matrix to be the elementwise product of the other link's row r and
setting k. That form does not hold for groups of connected elements, for mutual coupling, or under a
schedule. "..." is the four leading axes of this package.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.problem import Axis
from krosbl_torch.physics.settings import Diagonal, Settings


class MatrixAxis(NamedTuple):
    """An `Axis` whose effective sensing matrix is formed once, when the other link is given.

    The surface has Q = L elements and K settings, and the other link has R outputs. There are P
    paths, with D coordinates each on this axis.
    """

    aperture: Any
    settings: Settings  # the K matrices Θ_k as an operator, together of unit Frobenius norm
    other_link: Any = None  # (..., R, Q)
    effective_sensing: Any = None  # (..., R·K, Q): the settings combined with the other link

    # The search for new paths approximates the columns' energies from the next two fields. If they
    # are None, it uses `effective_sensing`.

    # (..., N): the settings' autocorrelation, which is the inverse FFT of the columns' energies at
    # the N points of the aperture's search grid.
    autocorrelation: Tensor | None = None
    # The other link's P' paths: phase steps (..., P', step_dims) at the surface, powers (..., P').
    other_paths: tuple[Tensor, Tensor] | None = None

    @staticmethod
    def scheduled(axis: Axis, other_end: Tensor) -> "MatrixAxis":
        """Return `axis` with a schedule's matrices at the other link's end applied to it.

        `axis.other_link` (..., Q', Q) has a row for each of that end's Q' antennas. `other_end`
        (..., K, R, Q') holds each setting's combiner or transposed pilots.
        """
        assert axis.other_link is not None
        by_output = other_end.transpose(-2, -3)
        link_rows = by_output.flatten(-3, -2) @ axis.other_link
        # This is the other link (..., R, K, Q) at the outputs that its end has in each setting.
        link_by_setting = link_rows.unflatten(-2, by_output.shape[-3:-1])
        effective_sensing = (link_by_setting * axis.sensing.unsqueeze(-3)).flatten(-3, -2)
        return MatrixAxis(
            aperture=axis.aperture,
            settings=Diagonal(axis.sensing),  # Row k of `sensing` (..., K, Q) is Θ_k's diagonal.
            other_link=None,
            effective_sensing=effective_sensing,
            autocorrelation=axis.autocorrelation,
            other_paths=axis.other_paths,
        )

    @property
    def outputs(self) -> int:
        """The number K of settings."""
        return self.settings.shape[0]

    def given_other_link(
        self, other_link: Tensor, side: int, other_paths: Any = None
    ) -> "MatrixAxis":
        """Return the axis for fitting the link on this `side`, given the other link (..., R, Q).

        `other_paths` is accepted as in `Axis`, and is not used.
        """
        # These are the rows (..., R, K, Q) of H_bs·Θ_k for USER, or of (Θ_k·H_ms)ᵀ for STATION.
        by_output = self.settings.rows(other_link, side)
        effective_sensing = by_output.flatten(-3, -2)
        return self._replace(other_link=other_link, effective_sensing=effective_sensing)

    def mixed(self, mixing: Tensor) -> "MatrixAxis":
        """Return the axis of the K' settings Σ_k mixing[k', k]·Θ_k, without `other_link`."""
        return MatrixAxis(self.aperture, self.settings.mixed(mixing))

    def received(self, station: Tensor, user: Tensor) -> Tensor:
        """Return the noiseless received signal H_bs·Θ_k·H_ms·X of two links, as (..., E, R·K).

        `station` (..., R, Q) is H_bs at the R outputs of the BS, and `user` (..., E, Q) is H_msᵀ at
        the E outputs of the MS.
        """
        return self.settings.channel(station, user).flatten(-2)

    def adjoint(self, signal: Tensor, lists: torch.Size) -> Tensor:
        """Apply the adjoint of `effective_sensing` to a signal (..., P, R·K), giving (..., P, Q).

        The result is summed over users who share a list of paths, but not over subcarriers.
        """
        at_elements = (signal.conj() @ self.effective_sensing.to(signal.dtype)).conj()
        return stacks.pool(at_elements, torch.Size((*lists[:3], 0)))

    def columns(self, coordinates: Tensor, derivatives: bool) -> Tensor:
        """Return this axis's factor (..., 1, P, R·K) of the columns at coordinates (..., P, D).

        With `derivatives` in the D coordinates, the result is (..., 1 + D, P, R·K).
        """
        if derivatives:
            responses = self.aperture.with_derivatives(coordinates)
        else:
            responses = self.aperture.response(coordinates).unsqueeze(-3)
        outputs = responses.flatten(-3, -2) @ self.effective_sensing.mT
        return outputs.unflatten(-2, responses.shape[-3:-1])
