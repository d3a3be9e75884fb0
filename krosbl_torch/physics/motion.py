"""A moving user's channel, as a sum of components that each turn at their own Doppler shift."""

from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.physics import link
from krosbl_torch.physics.arrays import phasor


class Motion(NamedTuple):
    """The user's link is Σ_v exp(j·shifts[v]·lag)·user[v], at a `lag` after the latest pilot. The
    station's link stands still. Components of zeros pad the shorter lists."""

    shifts: Tensor  # (n, V), in radians for each unit of time
    spreads: Tensor  # (n, V): the standard deviation of each shift
    user: Tensor  # (n, V, F, M, L)
    station: Tensor  # (n, F, B, L)

    def at(self, lags: Tensor) -> Tensor:
        """Return the cascaded channel (n, T, F, M·B, L) at lags (n or 1, T)."""
        turns = phasor(lags.unsqueeze(2) * self.shifts.unsqueeze(1)).to(self.user)
        user = torch.einsum("ntv,nvfml->ntflm", turns, self.user)
        return link.cascade(self.station.unsqueeze(1), user)
