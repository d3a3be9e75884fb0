"""M-steps: each takes a posterior and proposes new γ, as (n, Nj) for each factor.

Entries that are pruned (γ = 0) stay pruned under every rule.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.sbl.posterior import Posterior

FLOOR = 1e-12  # of a factor's largest γ: negligible in the estimate, yet able to grow back

_AM_TOLERANCE = 1e-3
_AM_MAX_PASSES = 200


def svd(posterior: Posterior) -> list[Tensor]:
    """Take the Kronecker product that successive leading singular vectors fit to d."""
    return kron.rank_one_factors(posterior.second_moment())


def am(posterior: Posterior) -> list[Tensor]:
    """Maximise the expected log prior over one factor at a time, until γ stands still."""
    d, gammas = posterior.second_moment(), list(posterior.gammas)
    moving = torch.ones_like(gammas[0][:, :1], dtype=torch.bool)
    before = _scale_in_last(gammas)
    for _ in range(_AM_MAX_PASSES):
        after = _alternate(d, gammas, unscaled=len(gammas) - 1)
        gammas = [torch.where(moving, new, old) for new, old in zip(after, gammas, strict=True)]
        with torch.no_grad():
            rounding = 16 * torch.finfo(d.dtype).eps * kron.norm(after[-1])
            moving = moving & (_distance(after, before) > rounding.clamp_min(_AM_TOLERANCE))
        if not moving.any():
            break
        before = after
    return gammas


def sweep(posterior: Posterior) -> list[Tensor]:
    """Make one alternating pass (Chang and Su, 2021)."""
    return _alternate(posterior.second_moment(), posterior.gammas, unscaled=0)


def fixed_point(posterior: Posterior) -> list[Tensor]:
    """Step towards the marginal likelihood's stationary point, with sums along one axis only."""
    gammas = []
    for axis, gamma in enumerate(posterior.gammas):
        observed, expected = posterior.observed_power(axis), posterior.expected_power(axis)
        ratio = kron.divide(observed, expected)
        if axis < len(posterior.gammas) - 1:  # the overall growth t belongs to one factor only
            t = kron.divide((gamma * observed).sum(1, True), (gamma * expected).sum(1, True))
            ratio = kron.divide(ratio, t)
        proposed = gamma * ratio
        gammas.append(proposed.clamp_min(FLOOR * proposed.amax(1, True)) * (gamma > 0))
    return _scale_in_last(gammas)


def _alternate(d: Tensor, gammas: Sequence[Tensor], unscaled: int) -> list[Tensor]:
    """Set each γj in turn to the mean of d over the other γ; scale all but one to unit norm."""
    gammas = list(gammas)
    weights = [_mean_weights(gamma) for gamma in gammas]
    for axis in range(len(gammas)):
        gamma = kron.contract_others(d, weights, axis)
        gammas[axis] = gamma if axis == unscaled else kron.unit(gamma)
        if axis < len(gammas) - 1:
            weights[axis] = _mean_weights(gammas[axis])
    return gammas


def _mean_weights(gamma: Tensor) -> Tensor:
    """Return the weights (n, N) that divide by γ and average over the entries not pruned."""
    alive = gamma > torch.finfo(gamma.dtype).tiny
    return alive / torch.where(alive, gamma * alive.sum(1, True), 1)


def _scale_in_last(gammas: Sequence[Tensor]) -> list[Tensor]:
    """Return the same Kronecker product with unit norms in all factors but the last."""
    scaled, last = [], gammas[-1]
    for gamma in gammas[:-1]:
        size = kron.norm(gamma)
        scaled.append(kron.divide(gamma, size))
        last = last * size
    return [*scaled, last]


def _distance(a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
    """Return ‖⊗a − ⊗b‖ (n, 1), free of cancellation, for factors as `_scale_in_last` gives."""
    squared, overlap = kron.norm(a[-1] - b[-1]).square(), (a[-1] * b[-1]).sum(1, True)
    for u, v in zip(a[:-1], b[:-1], strict=True):
        step = kron.norm(u - v).square()
        squared, overlap = squared + step * overlap, overlap * (1 - step / 2)
    return squared.sqrt()


class Rule(NamedTuple):
    propose: Callable[[Posterior], list[Tensor]]
    is_dense: bool  # whether it builds arrays of N1 × … × Nd


RULES = {
    "svd": Rule(svd, is_dense=True),
    "am": Rule(am, is_dense=True),
    "sweep": Rule(sweep, is_dense=True),
    "fixed-point": Rule(fixed_point, is_dense=False),
}
