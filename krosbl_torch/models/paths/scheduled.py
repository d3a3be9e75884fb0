"""The paths' columns under pilots or combiners that change with the setting.

A column is then a Kronecker product only within each setting. `Slots` forms the whole column, with
its N entries, from the surface's factor and the far end's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.physics.schedule import Schedule
from krosbl_torch.physics.settings import USER


class Slots(NamedTuple):
    """What each setting observes of the Q antennas at one link's far end, and of the other end.

    For the user's link these are the pilots and the combiner, and for the station's the reverse.
    """

    schedule: Schedule
    side: int
    of_own: Tensor  # (..., K, R, Q)
    of_other: Tensor | None  # (..., K, R', Q'), or None if the surface's axis has applied it

    @staticmethod
    def of_link(schedule: Schedule, side: int) -> "Slots":
        ends = schedule.X.mT, schedule.W
        return Slots(schedule, side, ends[side], ends[1 - side])

    @staticmethod
    def of_cascade(schedule: Schedule) -> "Slots":
        """Return the slots of paths that have a direction at both ends, so that Q = M·B."""
        of_both = schedule.matrix().unflatten(-2, (schedule.X.shape[-3], -1))
        return Slots(schedule, USER, of_both, None)

    def columns(self, first: Tensor, later: Tensor) -> Tensor:
        """Return the columns and their derivatives (..., 1 + D1 + D2, P, N), from the surface's
        factor (..., 1 + D1, P, Q'·K or R'·K) and the far end's (..., 1 + D2, P, Q)."""
        first = first.unflatten(-1, (-1, self.of_own.shape[-3])).mT
        if self.of_other is not None:
            first = torch.einsum("...dpkq,...krq->...dpkr", first, self.of_other)
        seen = later.flatten(-3, -2) @ self.of_own.flatten(-3, -2).mT
        later = seen.unflatten(-2, later.shape[-3:-1]).unflatten(-1, self.of_own.shape[-3:-1])
        # For both links, the entries are in the order of the settings, pilots and outputs.
        own, other = (-1, -2) if self.side == USER else (-2, -1)
        first, later = first.unsqueeze(other), later.unsqueeze(own)
        plain_later, moved_later = later.tensor_split([1], 4)
        columns = torch.cat([first * plain_later, first.narrow(4, 0, 1) * moved_later], 4)
        rows = self.schedule.cleared_rows(columns.flatten(-3).flatten(-3, -2))
        return rows.unflatten(-2, columns.shape[4:6])

    def adjoint(self, y: Tensor) -> Tensor:
        """Take a residual (..., N, 1) back to the surface's axis and the far end's antennas:
        (..., Q'·K or R'·K, Q)."""
        (K, R), y = self.of_own.shape[-3:-1], y.squeeze(-1)
        y = y.unflatten(-1, (K, R, -1)).mT if self.side == USER else y.unflatten(-1, (K, -1, R))
        back = y @ self.of_own.conj().to(y.dtype)
        if self.of_other is not None:
            back = self.of_other.mH.to(y.dtype) @ back
        return back.transpose(-2, -3).flatten(-3, -2)
