"""The paths' dictionary columns under pilots or combiners that change with the setting.

A column is then a Kronecker product only within each of the K settings. `Slots` forms the whole
column, with its N = K·K_P·R entries, from the path's factors at the surface and at the far end. A
link's far end is the user's or the station's array. "..." is the four leading axes of this package.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.physics.schedule import Schedule
from krosbl_torch.physics.settings import USER


class Slots(NamedTuple):
    """Each setting's sensing matrices at the far ends of the fitted link and of the other link.

    The fitted link's end has Q antennas and R outputs, and the other end has Q' antennas and R'
    outputs. The sensing matrix is X_kᵀ at the user, whose outputs are the K_P pilot symbols, and
    the combiner W_k at the station.
    """

    schedule: Schedule
    side: int  # the fitted link: USER or STATION
    of_own: Tensor  # (..., K, R, Q)
    of_other: Tensor | None  # (..., K, R', Q'), or None if the surface's factor includes it

    @staticmethod
    def of_link(schedule: Schedule, side: int) -> "Slots":
        """Return the sensing matrices for fitting the link on this `side`."""
        ends = schedule.X.mT, schedule.W
        return Slots(schedule, side, ends[side], ends[1 - side])

    @staticmethod
    def of_cascade(schedule: Schedule) -> "Slots":
        """Return the sensing matrices for cascaded paths, which have a direction at both ends.

        The two ends count as one, with Q = M·B antenna pairs and K_P·R outputs in each setting.
        """
        of_both = schedule.matrix().unflatten(-2, (schedule.X.shape[-3], -1))
        return Slots(schedule, USER, of_both, None)

    def columns(self, first: Tensor, later: Tensor) -> Tensor:
        """Return the columns of P paths and their derivatives, (..., 1 + D1 + D2, P, N).

        `first` (..., 1 + D1, P, Q'·K) is the factor at the surface, followed by its derivatives in
        D1 coordinates. Its last axis is R'·K if `of_other` is None. `later` (..., 1 + D2, P, Q) is
        the factor at the far end's antennas, followed by its derivatives in D2 coordinates.
        """
        first = first.unflatten(-1, (-1, self.of_own.shape[-3])).mT
        if self.of_other is not None:
            first = torch.einsum("...dpkq,...krq->...dpkr", first, self.of_other)
        seen = later.flatten(-3, -2) @ self.of_own.flatten(-3, -2).mT
        later = seen.unflatten(-2, later.shape[-3:-1]).unflatten(-1, self.of_own.shape[-3:-1])
        # For both links, the entries are in the order [setting, pilot symbol, combiner output].
        own, other = (-1, -2) if self.side == USER else (-2, -1)
        first, later = first.unsqueeze(other), later.unsqueeze(own)
        end_values, end_slopes = later.tensor_split([1], 4)
        columns = torch.cat([first * end_values, first.narrow(4, 0, 1) * end_slopes], 4)
        rows = self.schedule.cleared_rows(columns.flatten(-3).flatten(-3, -2))
        return rows.unflatten(-2, columns.shape[4:6])

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the adjoints of both ends' sensing matrices to a residual y (..., N, 1).

        The result is (..., Q'·K, Q), or (..., R'·K, Q) if `of_other` is None. Its two axes are the
        last axes of `first` and `later` in `columns`.
        """
        (K, R), y = self.of_own.shape[-3:-1], y.squeeze(-1)
        y = y.unflatten(-1, (K, R, -1)).mT if self.side == USER else y.unflatten(-1, (K, -1, R))
        back = y @ self.of_own.conj().to(y.dtype)
        if self.of_other is not None:
            back = self.of_other.mH.to(y.dtype) @ back
        return back.transpose(-2, -3).flatten(-3, -2)
