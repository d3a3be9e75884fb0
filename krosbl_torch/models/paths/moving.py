"""The surface's axis for a user who moves, each of whose paths has a Doppler shift.

The K_I settings are sent at different `times`, which are scaled to run from −1 to 1. A path's
factor at the surface is

    mixing · (exp(j·shift·times) ∘ (S·response)),

where S (K_I, Q) holds the settings as they were sent to the Q = L elements. So a shift is the phase
that the path gains from the middle of the pilots to their end. `mixing` (K, K_I) is any linear map
that was applied to the received pilots, such as the projection that removes a direct path. It does
not commute with the Doppler phases, so it cannot be merged into S.

"..." is the four leading axes of this package. The other link has R outputs. P counts the paths
that are fitted, and D their coordinates.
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

# The search covers Doppler shifts of up to this many full cycles of phase during the pilots, in
# either direction. The value is empirical.
_MOST_TURNS = 8


class MovingAxis(NamedTuple):
    """The counterpart of `Axis` for a moving user. Its methods have the meanings of that class's.

    For fitting the user's link, each path's last coordinate on this axis is its Doppler shift. For
    fitting the station's link, the paths have no shift, and `user` holds the user's V known paths.
    """

    aperture: Any
    sent: Axis  # the axis without motion, whose sensing matrix is S
    times: Tensor  # (..., K_I)
    mixing: Tensor  # (..., K, K_I)
    lags: Tensor | None  # as in `Axis`: the settings' autocorrelation over the elements
    rate: Tensor  # (..., 1), in double precision: the change of `times` per unit of real time
    other_link: Tensor | None = None  # (..., R, Q), at the latest time
    # The other link's paths: their phase steps (..., P, D) at the surface, and powers (..., P).
    other_paths: tuple[Tensor, Tensor] | None = None
    user: tuple[Tensor, Tensor] | None = None  # responses (..., V, Q), gains (..., V, R, K_I)

    @staticmethod
    def of(pilots: Measurement, still: Axis) -> "MovingAxis | None":
        """Return the moving form of the axis `still`, or None if all settings share one time."""
        if pilots.times is None:
            return None
        # `pilots.lags` holds each setting's time minus the latest time.
        is_new_time = pilots.lags.sort().values.diff() > 0
        if not is_new_time.any():
            return None
        duration = -pilots.lags.amin(1, keepdim=True)
        rate = (2 / duration).where(duration > 0, 0)
        times = 1 + rate * pilots.lags
        sent, sent_norm = kron.normalised(
            (pilots.Theta if pilots.sent is None else pilots.sent).mT, 2
        )
        # With this scale, mixing·S has unit norm, as the sensing matrix of `still` does.
        scale = kron.divide(sent_norm, kron.normalised(pilots.Theta, 2)[1]).view(-1, 1, 1).to(sent)
        mixing = devices.eye(times.shape[1], sent) if pilots.mixing is None else pilots.mixing
        parts = sent, times.to(sent.real), scale * mixing, rate
        sent, times, mixing, rate = (pilots.grouped(part)[:, :, None, None] for part in parts)
        # Shifts alias if they differ by a full cycle between neighbouring times. So their range
        # spans no more cycles than there are intervals between the times.
        intervals = int(is_new_time.sum(1).max())
        aperture = still.aperture.moving(min(intervals, 2 * _MOST_TURNS))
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
        """Return the axis for fitting the station's link, given the user's V paths.

        They have `coordinates` (..., V, D), and `gains` (..., V, R) at the outputs of the MS.
        """
        still = self.sent.aperture
        responses = still.response(coordinates[..., : still.dims])
        gains_by_time = gains.unsqueeze(-1) * self._doppler_factors(coordinates).unsqueeze(-2)
        return self._replace(aperture=still, user=(responses, gains_by_time))

    def columns(self, coordinates: Tensor, derivatives: bool) -> Tensor:
        seen = self._unmoved.columns(coordinates[..., : self.sent.aperture.dims], derivatives)
        seen = seen.unflatten(-1, (-1, self.times.shape[-1]))  # (..., 1 + D, P, R or V, K_I)
        if self.user is not None:
            seen = torch.einsum("...dpvk,...vrk->...dprk", seen, self.user[1])
        else:
            seen = seen * self._doppler_factors(coordinates)[..., None, :, None, :]
            if derivatives:
                # A Doppler shift grows with the subcarrier's frequency, by the factor `stretch`.
                rates = 1j * self.aperture.stretch.unsqueeze(1) * self.times
                seen = torch.cat([seen, rates[..., None, None, None, :] * seen.narrow(4, 0, 1)], 4)
        return multiplied(seen, self.mixing.mT).flatten(-2)

    def adjoint(self, pilots: Tensor, lists: torch.Size) -> Tensor:
        seen = self._unmixed(pilots)
        if self.user is not None:
            seen = torch.einsum("...prk,...vrk->...pvk", seen, self.user[1].to(seen).conj())
        return self._unmoved.adjoint(seen.flatten(-2), lists)

    def at_each_shift(self, pilots: Tensor, lists: torch.Size) -> tuple[Tensor, Tensor]:
        """Return `adjoint` for each of G Doppler shifts (..., P, G, Q), and those shifts (G, 1).

        Each shift's phases are removed from the pilots (..., P, R·K) before the settings are
        summed. The shifts are spaced by π/2, which is half the resolution.
        """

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
        """The axis without motion. For the station, the user's V paths are its other link."""
        return self.sent._replace(other_link=self.other_link if self.user is None else self.user[0])

    def _doppler_factors(self, coordinates: Tensor) -> Tensor:
        """Return each path's Doppler factor exp(j·shift·times), with the shape (..., P, K_I)."""
        shifts = coordinates[..., self.sent.aperture.dims, None]
        return phasor(self.aperture.stretched(shifts) * self.times.unsqueeze(-2))

    def _unmixed(self, pilots: Tensor) -> Tensor:
        """Apply the adjoint of `mixing` to pilots (..., P, R·K), which gives (..., P, R, K_I)."""
        mixing = self.mixing.to(pilots).conj()
        return multiplied(pilots.unflatten(-1, (-1, mixing.shape[-2])), mixing)
