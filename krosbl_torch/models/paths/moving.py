"""The surface's axis for a user who moves, each of whose paths has a Doppler shift.

The K_I settings are sent at different `times`, which are scaled to run from −1 to 1. A path's
factor at the surface is

    mixing · (exp(j·shift·times) ∘ (S·response)),

where S (K_I, Q) holds the settings as they were sent to the Q = L elements. So a shift is the phase
that the path gains from the middle of the measurement to its end. `mixing` (K, K_I) is any linear
map that was applied to the received signal, such as the projection that removes a direct path. It
does not commute with the Doppler phases, so it cannot be merged into S.

"..." is the four leading axes of this package. While one link is fitted, the other link is held
fixed, and has R outputs. P counts the paths that are fitted, and D their coordinates.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.apertures import ArrayAperture
from krosbl_torch.models.paths.problem import Axis, shared_matmul
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.measurement import Measurement

# The search covers Doppler shifts of up to this many full cycles of phase during the measurement,
# in either direction. Its cost grows in proportion. The value is empirical.
_MOST_CYCLES = 8


class _UserPaths(NamedTuple):
    """A moving user's V paths, which are held fixed while the station's link is fitted."""

    responses: Tensor  # (..., V, Q): at the surface's elements
    gains: Tensor  # (..., V, R, K_I): at the outputs of the MS, at the time of each setting


class MovingAxis(NamedTuple):
    """The counterpart of `Axis` for a moving user.

    For fitting the user's link, each path's last coordinate on this axis is its Doppler shift. For
    fitting the station's link, the paths have no shift, and `user` holds the user's V known paths.
    """

    aperture: Any  # the surface's aperture, with the Doppler coordinate unless `user` is set
    sent: Axis  # the axis without motion, whose sensing matrix is S
    times: Tensor  # (..., K_I)
    mixing: Tensor  # (..., K, K_I)
    # The settings' autocorrelation along the elements, as in `Axis`, or None if it is not computed.
    # It gives the columns' energies in the search.
    autocorrelation: Tensor | None
    rate: Tensor  # (..., 1), in double precision: the change of `times` per caller's time unit
    # The other link (..., R, Q). If that is the user's link, this is its value at the latest time.
    other_link: Tensor | None = None
    # The other link's paths: their phase steps at the surface, and their powers.
    other_paths: tuple[Tensor, Tensor] | None = None
    user: _UserPaths | None = None

    @staticmethod
    def of(measurement: Measurement, still: Axis) -> "MovingAxis | None":
        """Return the moving form of the axis `still`, or None if all settings share one time."""
        if measurement.times is None:
            return None
        # `measurement.lags` (observations, K_I) holds each setting's time minus the latest time.
        is_new_time = measurement.lags.sort().values.diff() > 0
        if not is_new_time.any():
            return None
        duration = -measurement.lags.amin(1, keepdim=True)
        rate = (2 / duration).where(duration > 0, 0)
        times = 1 + rate * measurement.lags
        # `measurement.Theta` holds the settings after the mixing. `measurement.sent` holds those
        # before it, or is None if there was no mixing.
        unmixed = measurement.Theta if measurement.sent is None else measurement.sent
        sent, sent_norm = kron.normalised(unmixed.mT, 2)
        _, mixed_norm = kron.normalised(measurement.Theta, 2)
        # With this scale, mixing·S has unit norm, as the sensing matrix of `still` does.
        scale = kron.divide(sent_norm, mixed_norm).view(-1, 1, 1).to(sent)
        mixing = measurement.mixing
        if mixing is None:
            mixing = devices.eye(times.shape[1], sent)
        # Split the batch axis into groups and users, and add the other two axes of "...".
        ungrouped = sent, times.to(sent.real), scale * mixing, rate
        sent, times, mixing, rate = (
            measurement.grouped(tensor)[:, :, None, None] for tensor in ungrouped
        )
        # Shifts alias if they differ by a full cycle between neighbouring times. So the width of
        # their range, which `with_doppler` takes in cycles, is at most the number of intervals.
        intervals = int(is_new_time.sum(1).max())
        aperture = still.aperture.with_doppler(min(intervals, 2 * _MOST_CYCLES))
        sent_axis = Axis.of(still.aperture, sent)
        return MovingAxis(aperture, sent_axis, times, mixing, still.autocorrelation, rate)

    @property
    def sensing(self) -> Tensor:
        """The settings S (..., K_I, Q), as they were sent."""
        return self.sent.sensing

    @property
    def outputs(self) -> int:
        """The number K_I of settings that were sent."""
        return self.sent.outputs

    @property
    def effective_sensing(self) -> Tensor:
        """The sensing matrix (..., R·K_I, Q), including the other link, without any motion."""
        return self.sent._replace(other_link=self.other_link).effective_sensing

    def given_other_link(
        self, other_link: Tensor, side: int, other_paths: Any = None
    ) -> "MovingAxis":
        """Return the axis with the other link (..., R, Q) and its paths. `side` is not used."""
        return self._replace(other_link=other_link, other_paths=other_paths)

    def with_aperture(self, aperture: ArrayAperture) -> "MovingAxis":
        """Return the axis for another aperture, to which the same range of shifts is added."""
        moving = aperture.with_doppler(self.aperture.doppler_cycles)
        return self._replace(aperture=moving, sent=self.sent.with_aperture(aperture))

    def for_station(self, coordinates: Tensor, gains: Tensor) -> "MovingAxis":
        """Return the axis for fitting the station's link, given the user's V paths.

        They have `coordinates` (..., V, D), and `gains` (..., V, R) at the outputs of the MS.
        """
        still = self.sent.aperture
        responses = still.response(coordinates[..., : still.dims])
        gains_by_time = gains.unsqueeze(-1) * self._doppler_factors(coordinates).unsqueeze(-2)
        return self._replace(aperture=still, user=_UserPaths(responses, gains_by_time))

    def columns(self, coordinates: Tensor, derivatives: bool) -> Tensor:
        """Return this axis's factor (..., 1, P, R·K) of the columns at coordinates (..., P, D).

        With `derivatives` in the D coordinates, the result is (..., 1 + D, P, R·K).
        """
        outputs = self._unmoved.columns(coordinates[..., : self.sent.aperture.dims], derivatives)
        # This gives (..., 1 + derivatives, P, R or V, K_I), as yet with no derivative in a shift.
        outputs = outputs.unflatten(-1, (-1, self.times.shape[-1]))
        if self.user is not None:
            outputs = torch.einsum("...dpvk,...vrk->...dprk", outputs, self.user.gains)
        else:
            outputs = outputs * self._doppler_factors(coordinates)[..., None, :, None, :]
            if derivatives:
                # A Doppler shift grows with the subcarrier's frequency, by the factor `stretch`.
                phase_per_shift = 1j * self.aperture.stretch.unsqueeze(1) * self.times
                values = outputs.narrow(4, 0, 1)  # the columns without their derivatives
                shift_derivative = phase_per_shift[..., None, None, None, :] * values
                outputs = torch.cat([outputs, shift_derivative], 4)
        # `shared_matmul` is outputs @ mixingᵀ, with the matrix's axes "..." aligned to the left.
        return shared_matmul(outputs, self.mixing.mT).flatten(-2)

    def adjoint(self, signal: Tensor, lists: torch.Size) -> Tensor:
        """Map a signal (..., P, R·K) back to the elements (..., P, Q), by the adjoint of sensing.

        A path of the user's link is taken to have no Doppler shift. The result is summed over users
        who share a list of paths.
        """
        unmixed = self._unmixed(signal)
        if self.user is not None:
            conjugate_gains = self.user.gains.to(unmixed).conj()
            unmixed = torch.einsum("...prk,...vrk->...pvk", unmixed, conjugate_gains)
        return self._unmoved.adjoint(unmixed.flatten(-2), lists)

    def at_each_shift(self, signal: Tensor, lists: torch.Size) -> tuple[Tensor, Tensor]:
        """Return `adjoint` for each of G Doppler shifts (..., P, G, Q), and those shifts (G, 1).

        Each shift's phases are removed from the signal (..., P, R·K) before the settings are
        summed. The shifts are spaced by π/2, which is half the resolution, and cover the
        aperture's range.
        """

        def other_link_adjoint(unmixed: Tensor, other_link: Tensor | None) -> Tensor:
            """Apply the other link's adjoint: (..., P, R, K_I) gives (..., P, K_I, Q or 1)."""
            if other_link is None:
                return unmixed.mT
            return unmixed.mT @ other_link.to(unmixed).conj().unsqueeze(-3)

        cycles = self.aperture.doppler_cycles
        unmixed = self._unmixed(signal)
        shifts = math.pi / 2 * torch.arange(-cycles, cycles + 1).to(self.times).unsqueeze(1)
        entries = unmixed.shape[4] * self.sensing.shape[-2:].numel()  # P·K_I·Q sets the block size.
        by_setting = stacks.in_blocks(
            other_link_adjoint, entries, unmixed, self.other_link, lists=lists
        )
        derotations = phasor(-shifts * self.times[..., None, None, :]).to(by_setting)
        return derotations @ (by_setting * self.sensing.to(by_setting).conj().unsqueeze(-3)), shifts

    @property
    def _unmoved(self) -> Axis:
        """The axis without motion. For the station, the user's V paths are its other link."""
        other_link = self.other_link if self.user is None else self.user.responses
        return self.sent._replace(other_link=other_link)

    def _doppler_factors(self, coordinates: Tensor) -> Tensor:
        """Return each path's Doppler factor exp(j·shift·times), with the shape (..., P, K_I)."""
        # The shift follows the coordinates of the axis without motion.
        shifts = coordinates[..., self.sent.aperture.dims, None]
        return phasor(self.aperture.stretched(shifts) * self.times.unsqueeze(-2))

    def _unmixed(self, signal: Tensor) -> Tensor:
        """Apply the adjoint of `mixing` to a signal (..., P, R·K), giving (..., P, R, K_I)."""
        mixing = self.mixing.to(signal).conj()
        return shared_matmul(signal.unflatten(-1, (-1, mixing.shape[-2])), mixing)
