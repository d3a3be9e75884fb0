"""The predicted NMSE of two fitted links, from draws of their joint posterior.

The model is linearised about the fit, with the Jacobian J. If w is the noise variance σ² over the
prior's variance, a draw from the posterior of the links' error is σ·δ, where (JᴴJ + w·I)·δ = Jᴴ·e +
√w·e' for white e and e'. JᴴJ is never formed.

A change δ is (n, draws, R + P, L). Its first R rows change the station's link, and the other P rows
change the user's. `link_fit.py` defines these axes.
"""

import torch
from torch import Tensor

from krosbl_torch.baselines.link_fit import Problem, gaussian, ridge_factor, under_unseen
from krosbl_torch.core import kron
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import STATION, USER

_DRAWS = 4  # The error is averaged over this many draws. This and `_STEPS` are empirical.
_STEPS = 30  # Each draw takes this many steps of conjugate gradients.
# The noise is taken as at least this fraction of the energy of y, so that JᴴJ + w·I is invertible.
_LEAST_NOISE = 1e-12


def posterior_nmse(
    pilots: Measurement, problem: Problem, station: Tensor, user: Tensor, noise_var: Tensor
) -> Tensor:
    """Return the predicted NMSE (n,) of the links (n, R, L) and (n, P, L).

    The NMSE is error/(power + error). Here `power` is the energy of the fitted channel under
    settings that were not sent, and `error` is the mean energy by which a draw changes that
    channel. `noise_var` (n,) is the noise variance of the scaled y.
    """
    _, P, R, K = problem.y.shape
    noise_var = noise_var.clamp_min(_LEAST_NOISE / (P * R * K))
    model = _Linearised(problem, station, user, problem.weight(noise_var))

    generator = torch.Generator().manual_seed(0)
    of_noise = gaussian(generator, station, 1, _DRAWS, P, R, K)
    of_prior = gaussian(generator, station, 1, _DRAWS, R + P, station.shape[2])
    draws = model.solve(model.adjoint(of_noise) + model.weight.sqrt() * of_prior)

    H_ms_transposed = problem.X_inverse.mT @ user
    error = torch.zeros_like(noise_var)
    for draw in draws.unbind(1):
        change = under_unseen(pilots, draw[:, :R], H_ms_transposed)
        change += under_unseen(pilots, station, problem.X_inverse.mT @ draw[:, R:])
        error += noise_var * kron.energy(change) / _DRAWS
    power = kron.energy(under_unseen(pilots, station, H_ms_transposed))
    return 1 - kron.divide(power, power + error)


class _Linearised:
    """The Jacobian J of y (n, P, R, K) with respect to both links.

    `sensing` holds, for the station's link and then the user's, the matrix (n, values, L) that
    takes one row of that link to its received values. `factors` holds the Cholesky factors of
    their normal equations, and `sizes` is [R, P].
    """

    def __init__(self, problem: Problem, station: Tensor, user: Tensor, weight: Tensor) -> None:
        self.sizes = [station.shape[1], user.shape[1]]
        self.weight = weight.view(-1, 1, 1, 1)
        given = (user, STATION), (station, USER)
        self.sensing = [problem.settings.rows(*each).flatten(1, 2) for each in given]
        self.factors = [ridge_factor(S.mH @ S, weight) for S in self.sensing]

    def forward(self, change: Tensor) -> Tensor:
        """Return J·change as (n, draws, P, R, K)."""
        R, P = self.sizes
        parts = zip(change.split(self.sizes, 2), self.sensing, strict=True)
        of_station, of_user = (part.flatten(1, 2) @ S.mT for part, S in parts)
        of_station = of_station.view(*change.shape[:2], R, P, -1).transpose(2, 3)
        return of_station + of_user.view(of_station.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Jᴴ·y for y (n or 1, draws, P, R, K)."""
        parts = zip((y.transpose(2, 3), y), self.sensing, strict=True)
        back = [(part.flatten(3).flatten(1, 2).conj() @ S).conj() for part, S in parts]
        return torch.cat([each.unflatten(1, (y.shape[1], -1)) for each in back], 2)

    def solve(self, target: Tensor) -> Tensor:
        """Solve (JᴴJ + w·I)·δ = target for a change δ, by preconditioned conjugate gradients."""
        solution = torch.zeros_like(target)
        residual = target
        direction = self._precondition(residual)
        residual_size = _inner(residual, direction)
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
        """Solve each link's own normal equations, as if the other link were exact."""
        parts = zip(target.split(self.sizes, 2), self.factors, strict=True)
        solved = [torch.cholesky_solve(part.flatten(1, 2).mT, factor).mT for part, factor in parts]
        return torch.cat([each.unflatten(1, (target.shape[1], -1)) for each in solved], 2)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """Return the real inner products (n, draws, 1, 1) of two changes (n, draws, R + P, L)."""
    return (first.conj() * second).real.sum((2, 3), keepdim=True)
