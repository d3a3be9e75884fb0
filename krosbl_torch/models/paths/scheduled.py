"""The paths' columns under pilots or combiners that change with the setting.

A column is then a Kronecker product only within each setting. So the axes describe the channel
under each setting, and `Slots` takes that to the N entries of the received pilots.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.physics.schedule import Schedule
from krosbl_torch.physics.settings import USER


class Slots(NamedTuple):
    """What each setting observes of one link's far end, and of the other link's E eigenbeams."""

    schedule: Schedule
    of_other: Tensor  # (..., K, R', E): the combiner for the user's link, and else the pilots
    of_own: Tensor  # (..., K, R'', Q): the pilots for the user's link, and else the combiner
    side: int

    @staticmethod
    def of_link(schedule: Schedule, side: int, basis: Tensor | None) -> "Slots":
        """Return the slots of one link, given the other link's eigenbeams (..., E, antennas)."""
        ends = schedule.X.mT, schedule.W
        of_other = ends[1 - side]
        if basis is not None:
            of_other = (of_other.flatten(-3, -2) @ basis.mH).unflatten(-2, of_other.shape[-3:-1])
        return Slots(schedule, of_other, ends[side], side)

    @staticmethod
    def of_cascade(schedule: Schedule) -> "Slots":
        """Return the slots of paths that have a direction at both ends, so that Q = M·B."""
        of_both = schedule.matrix().unflatten(-2, (schedule.X.shape[-3], -1))
        return Slots(schedule, torch.ones_like(of_both[..., :1, :1]), of_both, USER)

    def columns(self, first: Tensor, later: Tensor) -> Tensor:
        """Return the columns and their derivatives (..., 1 + D1 + D2, P, N), from the surface's
        factor (..., 1 + D1, P, E·K) and the far end's (..., 1 + D2, P, Q)."""
        by_beam = first.unflatten(-1, (self.of_other.shape[-1], -1)).unsqueeze(-1).unbind(-3)
        weights = self.of_other[..., None, None, :, :, :].unbind(-1)
        first = torch.stack([a * b for a, b in zip(by_beam, weights, strict=True)]).sum(0)
        seen = later.flatten(-3, -2) @ self.of_own.flatten(-3, -2).mT
        later = seen.unflatten(-2, later.shape[-3:-1]).unflatten(-1, self.of_own.shape[-3:-1])
        # The entries are in the order [k, p, r] for both links.
        mine, theirs = (-1, -2) if self.side == USER else (-2, -1)
        first, later = first.unsqueeze(theirs), later.unsqueeze(mine)
        by_product_rule = (
            first * later.narrow(4, 0, 1),
            first.narrow(4, 0, 1) * later[:, :, :, :, 1:],
        )
        columns = torch.cat(by_product_rule, 4).flatten(-3)
        rows = self.schedule.cleared_rows(columns.flatten(-3, -2))
        return rows.unflatten(-2, columns.shape[-3:-1])

    def adjoint(self, y: Tensor) -> Tensor:
        """Take a residual (..., N, 1) back to the other link's beams and the far end's antennas:
        (..., E·K, Q)."""
        K, R = self.of_other.shape[-3:-1]
        y = y.squeeze(-1)
        y = y.unflatten(-1, (K, -1, R)).mT if self.side == USER else y.unflatten(-1, (K, R, -1))
        back = self.of_other.mH.to(y.dtype) @ y @ self.of_own.conj().to(y.dtype)
        return back.transpose(-2, -3).flatten(-3, -2)
