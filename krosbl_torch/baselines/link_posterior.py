"""The predicted NMSE of two fitted links, from draws of their joint posterior.

A `Problem` holds the received values y (n, P, R, K), scaled to unit energy and reduced to the
P = min(M, K_P) independent pilot symbols. They are modelled as station[r]·Θ_k·user[p]ᵀ. Here
`station` (n, R, L) is the station's link after any combiner, and `user` (n, P, L) is the transposed
user's link times those P pilot symbols.

The model is linearised about the fit, with the Jacobian J. The ridge weight w is the noise variance
σ² over the prior variance of the links' entries. A draw from the posterior of the links' error is
σ·δ, where (JᴴJ + w·I)·δ = Jᴴ·e + √w·e' for white e and e'. JᴴJ is never formed.

A change δ is (n, draws, R + P, L). Its first R rows change the station's link, and the other P rows
change the user's.
"""

import torch
from torch import Tensor

from krosbl_torch.baselines.link_fit import (
    Problem,
    channel_under_new_settings,
    ridge_cholesky,
    white_noise,
)
from krosbl_torch.core import kron
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import STATION, USER

# The error is averaged over this many draws, and each draw takes this many steps of conjugate
# gradients. The time is proportional to both. Fewer draws make the forecast noisier, and fewer
# steps solve for δ less exactly.
_DRAWS = 4
_STEPS = 30
# The noise is taken as at least this fraction of the energy of y, so that JᴴJ + w·I is invertible.
_LEAST_NOISE = 1e-12


def posterior_nmse(
    measurement: Measurement, problem: Problem, station: Tensor, user: Tensor, noise_var: Tensor
) -> Tensor:
    """Return the predicted NMSE (n,) of the links (n, R, L) and (n, P, L).

    The NMSE is error/(power + error). Here `power` is the energy of the fitted channel under
    settings that were not sent, and `error` is the mean energy by which a draw changes that
    channel. `noise_var` (n,) is the noise variance of the scaled y.
    """
    _, P, R, K = problem.y.shape
    noise_var = noise_var.clamp_min(_LEAST_NOISE / (P * R * K))
    model = _Linearised(problem, station, user, problem.ridge_weight(noise_var))

    generator = torch.Generator().manual_seed(0)
    # These are e and e', which all observations share.
    noise_draws = white_noise(generator, station, 1, _DRAWS, P, R, K)
    prior_draws = white_noise(generator, station, 1, _DRAWS, R + P, station.shape[2])
    draws = model.solve(model.adjoint(noise_draws) + model.weight.sqrt() * prior_draws)

    H_ms_transposed = problem.X_inverse.mT @ user  # `X_inverse` (n', P, M) undoes the pilots.
    # `channel_under_new_settings` gives H_bs·Θ·H_ms for the sent Θ with fixed random phases on the
    # elements. To first order, a draw adds two terms, each with one link replaced by its change.
    error = torch.zeros_like(noise_var)
    for draw in draws.unbind(1):
        change = channel_under_new_settings(measurement, draw[:, :R], H_ms_transposed)
        user_change = problem.X_inverse.mT @ draw[:, R:]
        change += channel_under_new_settings(measurement, station, user_change)
        error += noise_var * kron.energy(change) / _DRAWS
    power = kron.energy(channel_under_new_settings(measurement, station, H_ms_transposed))
    return 1 - kron.divide(power, power + error)


class _Linearised:
    """The Jacobian J of y (n, P, R, K) with respect to both links.

    `sensing` holds, for the station's link and then the user's, the matrix S that takes one row of
    that link to its received values. These are (n, P·K, L) and (n, R·K, L). `choleskys` holds the
    Cholesky factors of SᴴS + w·I, and `sizes` is [R, P].
    """

    def __init__(self, problem: Problem, station: Tensor, user: Tensor, weight: Tensor) -> None:
        self.sizes = [station.shape[1], user.shape[1]]
        self.weight = weight.view(-1, 1, 1, 1)
        # `rows` builds the sensing matrix of the named side from the other side's link.
        self.sensing = [
            problem.settings.rows(user, STATION).flatten(1, 2),
            problem.settings.rows(station, USER).flatten(1, 2),
        ]
        self.choleskys = [ridge_cholesky(S.mH @ S, weight) for S in self.sensing]

    def forward(self, change: Tensor) -> Tensor:
        """Return J·change as (n, draws, P, R, K)."""
        R, P = self.sizes
        by_link = zip(change.split(self.sizes, 2), self.sensing, strict=True)
        station_term, user_term = (delta.flatten(1, 2) @ S.mT for delta, S in by_link)
        station_term = station_term.view(*change.shape[:2], R, P, -1).transpose(2, 3)
        return station_term + user_term.view(station_term.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Jᴴ·y as (n, draws, R + P, L), for y (n or 1, draws, P, R, K)."""
        # For each link, y is ordered so that the axis of that link's rows follows the draws.
        by_link = zip((y.transpose(2, 3), y), self.sensing, strict=True)
        matched = [(values.flatten(3).flatten(1, 2).conj() @ S).conj() for values, S in by_link]
        return torch.cat([one_link.unflatten(1, (y.shape[1], -1)) for one_link in matched], 2)

    def solve(self, target: Tensor) -> Tensor:
        """Solve (JᴴJ + w·I)·δ = target for a change δ, by preconditioned conjugate gradients."""
        solution = torch.zeros_like(target)
        residual = target
        direction = self._precondition(residual)
        residual_size = _inner(residual, direction)  # the preconditioned squared norm
        for _ in range(_STEPS):
            applied = self.adjoint(self.forward(direction)) + self.weight * direction
            step = kron.divide(residual_size, _inner(direction, applied))
            solution = solution + step * direction
            residual = residual - step * applied
            preconditioned = self._precondition(residual)
            previous_size = residual_size
            residual_size = _inner(residual, preconditioned)
            direction = preconditioned + kron.divide(residual_size, previous_size) * direction
        return solution

    def _precondition(self, target: Tensor) -> Tensor:
        """Solve each link's own normal equations, as if the other link were exact.

        `target` and the result have the shape of a change.
        """
        by_link = zip(target.split(self.sizes, 2), self.choleskys, strict=True)
        solved = [
            torch.cholesky_solve(side.flatten(1, 2).mT, factor).mT for side, factor in by_link
        ]
        return torch.cat([one_link.unflatten(1, (target.shape[1], -1)) for one_link in solved], 2)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """Return the real inner products (n, draws, 1, 1) of two changes (n, draws, R + P, L)."""
    return (first.conj() * second).real.sum((2, 3), keepdim=True)
