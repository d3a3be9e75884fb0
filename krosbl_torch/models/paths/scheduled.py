"""The paths' dictionary columns under pilots or combiners that change with the setting.

A column is then a Kronecker product only within each of the K settings. `Slots` forms the whole
column, with its N = K·K_P·(the combiner's outputs) entries, from the path's factors at the surface
and at its end. "..." is the four leading axes of this package.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.physics.schedule import Schedule
from krosbl_torch.physics.settings import USER


class Slots(NamedTuple):
    """The sensing matrices at both links' ends, in K time slots, each with its own setting.

    The fitted link's end has Q antennas and R outputs, and the other end has Q' antennas and R'
    outputs. The sensing matrix is X_kᵀ at the user, whose outputs are the K_P pilot symbols, and
    the combiner W_k at the station.
    """

    schedule: Schedule  # the pilots `X` (..., K, M, K_P) and combiners `W` (..., K, outputs, B)
    side: int  # the fitted link: USER or STATION
    fitted_end: Tensor  # (..., K, R, Q)
    other_end: Tensor | None  # (..., K, R', Q'), or None if already applied to the surface's factor

    @staticmethod
    def of_link(schedule: Schedule, side: int) -> "Slots":
        """Return the sensing matrices for fitting the link on this `side`."""
        ends = schedule.X.mT, schedule.W
        return Slots(schedule, side, ends[side], ends[1 - side])

    @staticmethod
    def of_cascade(schedule: Schedule) -> "Slots":
        """Return the sensing matrices for cascaded paths, which have a direction at both ends.

        The two ends count as one. It has Q = M·B antenna pairs, and an output for each pair of a
        pilot symbol and an output of the combiner. No other end remains, so R' = 1 and the `side`
        has no effect.
        """
        stacked = schedule.matrix()  # (..., N, M·B): X_kᵀ ⊗ W_k for all k, one below the other
        of_both = stacked.unflatten(-2, (schedule.X.shape[-3], -1))
        return Slots(schedule, USER, of_both, None)

    def columns(self, first: Tensor, later: Tensor) -> Tensor:
        """Return the columns of P paths and their derivatives, (..., 1 + D1 + D2, P, N).

        `first` (..., 1 + D1, P, Q'·K) is the factor at the surface, followed by its derivatives in
        D1 coordinates. It includes the other link, and so has a value for each antenna of the other
        end in each setting. Its last axis is R'·K if `other_end` is None.
        `later` (..., 1 + D2, P, Q) is the factor at the fitted end's antennas, followed by its
        derivatives in D2 coordinates.
        """
        # Bring `first` to (..., 1 + D1, P, K, R'), and `later` to (..., 1 + D2, P, K, R).
        first = first.unflatten(-1, (-1, self.fitted_end.shape[-3])).mT
        if self.other_end is not None:
            first = torch.einsum("...dpkq,...krq->...dpkr", first, self.other_end)
        end_outputs = later.flatten(-3, -2) @ self.fitted_end.flatten(-3, -2).mT
        end_outputs = end_outputs.unflatten(-2, later.shape[-3:-1])
        later = end_outputs.unflatten(-1, self.fitted_end.shape[-3:-1])
        # For both links, the entries are in the order [setting, pilot symbol, combiner output].
        # Each factor is broadcast along the axis of the outputs that it lacks.
        fitted_end_dim, other_end_dim = (-2, -1) if self.side == USER else (-1, -2)
        first, later = first.unsqueeze(fitted_end_dim), later.unsqueeze(other_end_dim)
        # Apply the product rule along axis 4, which holds each factor's value and then its
        # derivatives.
        end_values, end_derivatives = later.tensor_split([1], 4)
        columns = torch.cat([first * end_values, first.narrow(4, 0, 1) * end_derivatives], 4)
        flat = columns.flatten(-3).flatten(-3, -2)  # (..., (1 + D1 + D2)·P, N)
        # Any subspace that was projected out of y, such as that of a direct path, is projected out
        # of the columns too.
        projected = self.schedule.cleared_rows(flat)
        return projected.unflatten(-2, columns.shape[4:6])

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the adjoints of both ends' sensing matrices to a residual y (..., N, 1).

        The result is (..., Q'·K, Q), or (..., R'·K, Q) if `other_end` is None. Its two axes are the
        last axes of `first` and `later` in `columns`.
        """
        K, R = self.fitted_end.shape[-3:-1]
        y = y.squeeze(-1)
        # Arrange y as (..., K, R', R).
        y = y.unflatten(-1, (K, R, -1)).mT if self.side == USER else y.unflatten(-1, (K, -1, R))
        at_antennas = y @ self.fitted_end.conj().to(y.dtype)
        if self.other_end is not None:
            at_antennas = self.other_end.mH.to(y.dtype) @ at_antennas
        return at_antennas.transpose(-2, -3).flatten(-3, -2)
