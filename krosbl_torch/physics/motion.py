"""A moving user's channel, as a sum of components that each turn at their own Doppler shift."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics import link
from krosbl_torch.physics.arrays import phasor

_HORIZON = 2  # times the pilots' duration: no forecast vouches for a channel that far from them
# A pause is longer than this many usual steps in time. With fewer, a few lost frames would be one.
_PAUSE = 8


def before_pause(times: Tensor, counts: Tensor) -> Tensor:
    """Mark the settings (n, K) that were sent before a pause. Only those that `counts` (n, K) marks
    are considered.

    A gap between successive `times` (n, K) is a pause if it is longer than all shorter gaps
    together, and far longer than the median nonzero gap. Every gap that is at least as long as the
    longest pause ends a burst, and all bursts but the last are marked.
    """
    in_order = times.where(counts, torch.nan).sort().values  # NaN comes last
    gaps = torch.nn.functional.pad(in_order.diff().nan_to_num(0), (1, 0))  # before each time
    by_length = gaps.sort().values
    shorter = torch.nn.functional.pad(by_length[:, :-1].cumsum(1), (1, 0))
    median = gaps.where(gaps > 0, torch.nan).nanmedian(1, keepdim=True).values
    is_pause = (by_length > shorter) & (by_length > _PAUSE * median)
    pause = (by_length * is_pause).amax(1, keepdim=True)
    ends_a_pause = (gaps >= pause) & (pause > 0)
    start = in_order.where(ends_a_pause, -torch.inf).amax(1, keepdim=True)
    return counts & (times < start)


def turns(lags: Tensor, shifts: Tensor, like: Tensor) -> Tensor:
    """Return exp(j·lag·shift), (..., T, V), for lags (..., T) and shifts (..., V)."""
    return phasor(lags.unsqueeze(-1) * shifts.unsqueeze(-2)).to(like.dtype)


def variance_at(waves: Tensor, errors: Tensor) -> Tensor:
    """Return the variance (..., T) of components that are summed with these `turns`, from the
    covariance (..., V, V) of their errors."""
    return ((waves @ errors) * waves.conj()).real.sum(-1).clamp_min(0)


@dataclass(frozen=True)
class Motion:
    """The user's link is Σ_v exp(j·shifts[v]·lag)·user[v], at a `lag` after the latest pilot. The
    station's link stands still. Components of zeros pad the shorter lists."""

    shifts: Tensor  # (n, V), in radians for each unit of time
    spreads: Tensor  # (n, V): the standard deviation of each shift
    user: Tensor  # (n, V, F, M, L)
    station: Tensor  # (n, F, B, L)
    errors: Any = None  # (n, V, V): the components' error covariance, as an NMSE; zero if not given

    _batched = ("shifts", "spreads", "user", "station", "errors")

    def __post_init__(self) -> None:
        if self.errors is None:  # the motions of both networks must be trees of one structure
            n, V = self.shifts.shape
            object.__setattr__(self, "errors", self.user.new_zeros(n, V, V))

    def at(self, lags: Tensor) -> Tensor:
        """Return the cascaded channel (n, T, F, M·B, L) at lags (n or 1, T)."""
        return link.cascade(self.station.unsqueeze(1), self._user_at(lags).mT)

    def end_to_end(self, lags: Tensor, Theta: Tensor) -> Tensor:
        """Return the channel (n, F, K, B, M) under settings (n or 1, L, K), each at its lag."""
        reflected = self._user_at(lags) * Theta.mT[:, :, None, None].to(self.user)
        return torch.einsum("nkfml,nfbl->nfkbm", reflected, self.station)

    def forecast(self, latest: Tensor, lag: Tensor, duration: Tensor) -> Tensor:
        """Return the NMSE (n,) at a lag (n,), from that at the end of pilots of this duration."""
        waves = turns(torch.stack([lag, 0 * lag], 1), self.shifts, self.errors)
        then, now = variance_at(waves, self.errors).unbind(1)
        # A wrong shift costs least in the middle of the pilots, and `latest` is at their end.
        beyond = (lag * (lag + duration)).clamp_min(0).unsqueeze(1)
        power = kron.energy(kron.widen(self.user), 3)
        slipped = -2 * power * (-self.spreads.double().square() * beyond / 2).expm1()
        outside = kron.divide(lag.maximum(-lag - duration).clamp_min(0), _HORIZON * duration)
        growth = then - now + kron.divide(slipped.sum(1), power.sum(1)) + outside**4
        return (latest + growth.nan_to_num(1)).maximum(latest / 4).clamp_max(1).to(latest)

    def _user_at(self, lags: Tensor) -> Tensor:
        return torch.einsum("ntv,nvfml->ntfml", turns(lags, self.shifts, self.user), self.user)
