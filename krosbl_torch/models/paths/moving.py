"""The surface's axis for a user who moves. Each of the user's paths has a Doppler shift.

A path's column is mixing · (exp(j·shift·times) ∘ sentᵀ·response). Times run from −1 to 1, so a
shift is the phase that a path gains from the middle of the pilots to the latest of them.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.apertures import ArrayAperture
from krosbl_torch.models.paths.problem import Axis, multiplied
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.measurement import Measurement

_MOST_TURNS = 8  # of a path's phase during the pilots, up to which shifts are sought


class MovingAxis(NamedTuple):
    """An `Axis` for the user's paths or, given the user's V paths, for the station's."""

    aperture: Any
    sent: Axis  # of a user who stands still, under the K_I settings before any projection
    times: Tensor  # (..., K_I)
    mixing: Tensor  # (..., K, K_I)
    lags: Tensor | None
    rate: Tensor  # (..., 1), in double precision: these `times` for each unit of the caller's
    other_link: Tensor | None = None  # (..., R, Q), at the latest time
    other_paths: tuple[Tensor, Tensor] | None = None
    user: tuple[Tensor, Tensor] | None = None  # responses (..., V, Q), gains (..., V, R, K_I)

    @staticmethod
    def of(pilots: Measurement, still: Axis) -> "MovingAxis | None":
        """Return None unless the settings were sent at different times."""
        if pilots.times is None or not (steps := pilots.lags.sort().values.diff() > 0).any():
            return None
        duration = -pilots.lags.amin(1, keepdim=True)
        rate = (2 / duration).where(duration > 0, 0)
        times = 1 + rate * pilots.lags
        sent, size = kron.normalised((pilots.Theta if pilots.sent is None else pilots.sent).mT, 2)
        scale = kron.divide(size, kron.normalised(pilots.Theta, 2)[1]).view(-1, 1, 1).to(sent)
        mixing = devices.eye(times.shape[1], sent) if pilots.mixing is None else pilots.mixing
        parts = sent, times.to(sent.real), scale * mixing, rate
        sent, times, mixing, rate = (pilots.grouped(part)[:, :, None, None] for part in parts)
        # Shifts that differ by a turn between neighbouring times look alike.
        aperture = still.aperture.moving(min(int(steps.sum(1).max()), 2 * _MOST_TURNS))
        return MovingAxis(aperture, Axis.of(still.aperture, sent), times, mixing, still.lags, rate)

    @property
    def sensing(self) -> Tensor:
        return self.sent.sensing

    @property
    def outputs(self) -> int:
        return self.sent.outputs

    @property
    def rows(self) -> Tensor:
        """The sensing matrix (..., R·K_I, Q) of a user who stands still."""
        return self.sent._replace(other_link=self.other_link).rows

    def through(self, other_link: Tensor, side: int, other_paths: Any = None) -> "MovingAxis":
        return self._replace(other_link=other_link, other_paths=other_paths)

    def on(self, aperture: ArrayAperture) -> "MovingAxis":
        moving = aperture.moving(self.aperture.turns)
        return self._replace(aperture=moving, sent=self.sent.on(aperture))

    def for_station(self, coordinates: Tensor, gains: Tensor) -> "MovingAxis":
        """Take as known the user's paths (..., V, D), with their gains (..., V, R) at the MS."""
        still, turns = self.sent.aperture, self._turns(coordinates).unsqueeze(-2)
        user = still.response(coordinates[..., : still.dims]), gains.unsqueeze(-1) * turns
        return self._replace(aperture=still, user=user)

    def columns(self, coordinates: Tensor, derivatives: bool) -> Tensor:
        seen = self._unmoved.columns(coordinates[..., : self.sent.aperture.dims], derivatives)
        seen = seen.unflatten(-1, (-1, self.times.shape[-1]))  # (..., 1 + D, P, R or V, K_I)
        if self.user is not None:
            seen = torch.einsum("...dpvk,...vrk->...dprk", seen, self.user[1])
        else:
            seen = seen * self._turns(coordinates)[..., None, :, None, :]
            if derivatives:
                rates = 1j * self.aperture.stretch.unsqueeze(1) * self.times
                seen = torch.cat([seen, rates[..., None, None, None, :] * seen.narrow(4, 0, 1)], 4)
        return multiplied(seen, self.mixing.mT).flatten(-2)

    def adjoint(self, pilots: Tensor, lists: torch.Size) -> Tensor:
        seen = self._unmixed(pilots)
        if self.user is not None:
            seen = torch.einsum("...prk,...vrk->...pvk", seen, self.user[1].to(seen).conj())
        return self._unmoved.adjoint(seen.flatten(-2), lists)

    def at_each_shift(self, pilots: Tensor, lists: torch.Size) -> tuple[Tensor, Tensor]:
        """Return `adjoint` (..., P, S, Q) for each shift of a grid, and that grid (S, 1)."""

        def back(seen: Tensor, other_link: Tensor | None) -> Tensor:
            if other_link is None:
                return seen.mT
            return seen.mT @ other_link.to(seen).conj().unsqueeze(-3)

        turns, seen = self.aperture.turns, self._unmixed(pilots)
        shifts = math.pi / 2 * torch.arange(-turns, turns + 1).to(self.times).unsqueeze(1)
        entries = seen.shape[4] * self.sensing.shape[-2:].numel()
        each = stacks.in_blocks(back, entries, seen, self.other_link, lists=lists)
        undone = phasor(-shifts * self.times[..., None, None, :]).to(each)
        return undone @ (each * self.sensing.to(each).conj().unsqueeze(-3)), shifts

    @property
    def _unmoved(self) -> Axis:
        return self.sent._replace(other_link=self.other_link if self.user is None else self.user[0])

    def _turns(self, coordinates: Tensor) -> Tensor:
        """Return each path's phasor (..., P, K_I) at each time."""
        shifts = coordinates[..., self.sent.aperture.dims, None]
        return phasor(self.aperture.stretched(shifts) * self.times.unsqueeze(-2))

    def _unmixed(self, pilots: Tensor) -> Tensor:
        """Take pilots (..., P, R·K) back to the settings that were sent: (..., P, R, K_I)."""
        mixing = self.mixing.to(pilots).conj()
        return multiplied(pilots.unflatten(-1, (-1, mixing.shape[-2])), mixing)
