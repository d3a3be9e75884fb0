"""A moving user's channel, as a sum of V components that each have their own Doppler shift.

A lag is a time minus the time of the latest setting. So the settings have lags of at most zero, and
a prediction has a positive lag. T is a number of lags. A shift is a Doppler shift, in radians for
each unit of time.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics import link
from krosbl_torch.physics.arrays import phasor

# The forecast's penalty for extrapolating reaches 1 at this distance in time from the measurement,
# in units of the measurement's duration. The value is empirical.
_FORECAST_HORIZON = 2
# A pause is longer than this empirical multiple of the median gap between settings. With a smaller
# value, a few lost frames would count as a pause.
_MIN_PAUSE_IN_GAPS = 8


def before_pause(times: Tensor, is_used: Tensor) -> Tensor:
    """Return a mask (n, K) of the settings that were sent before the last burst.

    Only settings that are True in the mask `is_used` (n, K) are considered. A gap between
    successive `times` (n, K) is a pause if it is longer than all shorter gaps together, and than
    `_MIN_PAUSE_IN_GAPS` times the median nonzero gap. The last burst begins after the last gap that
    is at least as long as the longest pause. Without a pause, no setting is marked.
    """
    sorted_times = times.where(is_used, torch.nan).sort().values  # NaN comes last
    gaps = torch.nn.functional.pad(sorted_times.diff().nan_to_num(0), (1, 0))  # before each time
    sorted_gaps = gaps.sort().values
    sum_of_shorter = torch.nn.functional.pad(sorted_gaps[:, :-1].cumsum(1), (1, 0))
    median_gap = gaps.where(gaps > 0, torch.nan).nanmedian(1, keepdim=True).values
    is_pause = (sorted_gaps > sum_of_shorter) & (sorted_gaps > _MIN_PAUSE_IN_GAPS * median_gap)
    longest_pause = (sorted_gaps * is_pause).amax(1, keepdim=True)
    starts_burst = (gaps >= longest_pause) & (longest_pause > 0)
    last_burst_start = sorted_times.where(starts_burst, -torch.inf).amax(1, keepdim=True)
    return is_used & (times < last_burst_start)


def doppler_phasors(lags: Tensor, shifts: Tensor, like: Tensor) -> Tensor:
    """Return the Doppler phase factors exp(j·lag·shift), (..., T, V).

    `lags` is (..., T), and `shifts` is (..., V). The result has the complex dtype of `like`.
    """
    return phasor(lags.unsqueeze(-1) * shifts.unsqueeze(-2)).to(like.dtype)


def variance_at(waves: Tensor, errors: Tensor) -> Tensor:
    """Return the error variance w·errors·wᴴ, (..., T), of a sum of components at each of T lags.

    w is a row of `waves` (..., T, V), as `doppler_phasors` returns them. `errors` (..., V, V) is
    the covariance of the components' errors.
    """
    return ((waves @ errors) * waves.conj()).real.sum(-1).clamp_min(0)


@dataclass(frozen=True)
class Motion:
    """A channel in time: H_msᵀ(lag) = Σ_v exp(j·shifts[v]·lag)·user[v], and H_bs is constant.

    An observation with fewer than V components is padded with components of zeros.
    """

    shifts: Tensor  # (n, V), in radians for each unit of time
    spreads: Tensor  # (n, V): the standard deviation of each shift's estimation error
    user: Tensor  # (n, V, F, M, L): the components of H_msᵀ
    station: Tensor  # (n, F, B, L): H_bs
    # (n, V, V): the covariance between the components' errors, summed over their entries and
    # divided by the channel's energy. It is zero if not given.
    errors: Any = None

    # These fields have the batch axis, so the functions of `trees` select from them and join them.
    _batched = ("shifts", "spreads", "user", "station", "errors")

    def __post_init__(self) -> None:
        if self.errors is None:  # `trees` can combine two motions only if both have all fields.
            n, V = self.shifts.shape
            object.__setattr__(self, "errors", self.user.new_zeros(n, V, V))

    def at(self, lags: Tensor) -> Tensor:
        """Return the cascaded channel (n, T, F, M·B, L) at lags (n or 1, T)."""
        return link.cascade(self.station.unsqueeze(1), self._user_at(lags).mT)

    def end_to_end(self, lags: Tensor, Theta: Tensor) -> Tensor:
        """Return H_bs·diag(θ_k)·H_ms(lag_k), (n, F, K, B, M).

        Theta (n', L, K) holds the settings θ_k, and `lags` (n', K) the lag of each.
        """
        reflected = self._user_at(lags) * Theta.mT[:, :, None, None].to(self.user)
        return torch.einsum("nkfml,nfbl->nfkbm", reflected, self.station)

    def forecast(self, latest: Tensor, lag: Tensor, duration: Tensor) -> Tensor:
        """Return the forecast (n,) of the channel at `lag` (n,).

        `latest` (n,) is the forecast at lag 0, and `duration` (n,) is the time that the
        settings span. Three terms are added to `latest`: the change in the variance of the
        components' sum, the error from their uncertain Doppler shifts, and a penalty for
        extrapolating. The result is limited to the range from latest/4 to 1. That lower limit and
        the penalty's fourth power are empirical.
        """
        waves = doppler_phasors(torch.stack([lag, 0 * lag], 1), self.shifts, self.errors)
        variance_at_lag, variance_at_zero = variance_at(waves, self.errors).unbind(1)

        # The phase error from a wrong shift grows with the time from the middle of the measurement.
        # The square of that time exceeds its value at lag 0 by (lag + duration/2)² − (duration/2)².
        squared_time = (lag * (lag + duration)).clamp_min(0).unsqueeze(1)
        energies = kron.energy(kron.widen(self.user), 3)
        # A Gaussian phase error of variance v adds the mean squared error 2·energy·(1 − exp(−v/2)).
        shift_errors = -2 * energies * (-self.spreads.double().square() * squared_time / 2).expm1()
        from_shifts = kron.divide(shift_errors.sum(1), energies.sum(1))

        # This is the time by which the lag lies after the last setting, or before the first.
        distance = lag.maximum(-lag - duration).clamp_min(0)
        from_extrapolation = kron.divide(distance, _FORECAST_HORIZON * duration) ** 4
        growth = variance_at_lag - variance_at_zero + from_shifts + from_extrapolation
        return (latest + growth.nan_to_num(1)).maximum(latest / 4).clamp_max(1).to(latest)

    def _user_at(self, lags: Tensor) -> Tensor:
        """Return H_msᵀ (n, T, F, M, L) at lags (n or 1, T)."""
        waves = doppler_phasors(lags, self.shifts, self.user)
        return torch.einsum("ntv,nvfml->ntfml", waves, self.user)
