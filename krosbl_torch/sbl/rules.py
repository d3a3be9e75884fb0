"""M-steps: each takes a posterior and proposes new γ, as (n, Nj) for each factor.

Entries that are pruned (γ = 0) stay pruned under every rule.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.modes import full_precision
from krosbl_torch.sbl.posterior import Posterior

FLOOR = 1e-12  # of a factor's largest γ: negligible in the estimate, yet able to grow back

_AM_TOLERANCE = 1e-3
_AM_MAX_PASSES = 200
_WORTH_LEAVING = 2**16  # entries of d whose passes cost as much as taking the rest apart


@full_precision
def svd(posterior: Posterior) -> list[Tensor]:
    """Take the Kronecker product that successive leading singular vectors fit to d."""
    return kron.rank_one_factors(posterior.second_moment())


@full_precision
def am(posterior: Posterior) -> list[Tensor]:
    """Maximise the expected log prior over one factor at a time, until γ stands still."""
    d, start = posterior.second_moment(), posterior.gammas
    masks = [gamma > torch.finfo(d.dtype).tiny for gamma in start]
    gammas = next(_alternate(d, start, masks, unscaled=len(start) - 1))
    rounding = 16 * torch.finfo(d.dtype).eps * kron.norm(gammas[-1].detach())
    tolerance = rounding.clamp_min(_AM_TOLERANCE).square()
    moving = _squared_distance(gammas, _scale_in_last(start)) > tolerance
    return _settle(d, gammas, masks, tolerance, moving, _AM_MAX_PASSES)


@full_precision
def sweep(posterior: Posterior) -> list[Tensor]:
    """Make one alternating pass (Chang and Su, 2021)."""
    d, start = posterior.second_moment(), posterior.gammas
    masks = [gamma > torch.finfo(d.dtype).tiny for gamma in start]
    return next(_alternate(d, start, masks, unscaled=0))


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


def _settle(
    d: Tensor,
    gammas: list[Tensor],
    masks: list[Tensor],
    tolerance: Tensor,
    moving: Tensor,
    passes: int,
) -> list[Tensor]:
    """Alternate on the problems that are `moving` (n, 1), until each has stopped."""
    steps, after = _alternate(d, gammas, masks, unscaled=len(gammas) - 1), gammas
    for left in range(passes, 0, -1):
        count = int(moving.sum())
        if not count:
            break
        if 2 * count <= len(d) and (len(d) - count) * d[0].numel() > _WORTH_LEAVING:
            rows = moving.nonzero()[:, 0]
            own = [[tensor[rows] for tensor in group] for group in (gammas, masks)]
            rest = _settle(d[rows], own[0], own[1], tolerance[rows], moving[rows], left)
            return [old.index_copy(0, rows, new) for old, new in zip(gammas, rest, strict=True)]
        before, after = after, next(steps)
        pairs = zip(after, gammas, strict=True)
        gammas = after if count == len(d) else [torch.where(moving, new, old) for new, old in pairs]
        moving = moving & (_squared_distance(after, before) > tolerance)
    return gammas


def _alternate(
    d: Tensor, start: Sequence[Tensor], masks: Sequence[Tensor], unscaled: int
) -> Iterator[list[Tensor]]:
    """Yield γ after each pass that sets the factors in turn to the mean of d over the others.

    `masks` mark the entries not pruned. All factors but one are scaled to unit norm.
    """
    count, tiny = len(d), torch.finfo(d.dtype).tiny
    # Pruned entries get no share of a mean, and a γ of 1 to divide by.
    kept = [mask.to(d.dtype).unsqueeze(1) for mask in masks]
    shares = [kron.divide(mask, mask.sum(2, True)) for mask in kept]
    blanks = [1 - mask + tiny for mask in kept]
    weights = [s / (g.unsqueeze(1) + b) for s, g, b in zip(shares, start, blanks, strict=True)]
    while True:
        gammas, rest = [], d
        for axis, (share, blank) in enumerate(zip(shares, blanks, strict=True)):
            # Shapes are (n, 1, size), so that each sum over an axis is one matrix product.
            rest = gamma = rest.view(count, share.shape[2], -1)
            gamma = gamma.view(count, 1, -1)
            for later in reversed(weights[axis + 1 :]):
                gamma = torch.bmm(later, gamma.view(count, -1, later.shape[2]).mT)
            gamma = gamma if axis == unscaled else kron.unit(gamma)
            gammas.append(gamma.squeeze(1))
            weights[axis] = share / (gamma + blank)
            if axis < len(shares) - 1:
                rest = torch.bmm(weights[axis], rest)
        yield gammas


def _scale_in_last(gammas: Sequence[Tensor]) -> list[Tensor]:
    """Return the same Kronecker product with unit norms in all factors but the last."""
    scaled, last = [], gammas[-1]
    for gamma in gammas[:-1]:
        size = kron.norm(gamma)
        scaled.append(kron.divide(gamma, size))
        last = last * size
    return [*scaled, last]


@torch.no_grad()
def _squared_distance(a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
    """Return ‖⊗a − ⊗b‖² (n, 1), free of cancellation, for factors as `_scale_in_last` gives."""
    squared, overlap = kron.norm(a[-1] - b[-1]).square(), (a[-1] * b[-1]).sum(1, True)
    for u, v in zip(a[:-1], b[:-1], strict=True):
        step = (u - v).square_().sum(1, True)
        squared, overlap = (
            squared.addcmul(step, overlap),
            overlap.addcmul(step, overlap, value=-0.5),
        )
    return squared


class Rule(NamedTuple):
    propose: Callable[[Posterior], list[Tensor]]
    is_dense: bool  # whether it builds arrays of N1 × … × Nd


RULES = {
    "svd": Rule(svd, is_dense=True),
    "am": Rule(am, is_dense=True),
    "sweep": Rule(sweep, is_dense=True),
    "fixed-point": Rule(fixed_point, is_dense=False),
}
