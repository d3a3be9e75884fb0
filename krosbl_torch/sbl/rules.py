"""The M-steps. Each takes a posterior, and proposes a new γj (n, Nj) for each factor j.

There are n problems, and factor j has Nj grid points. In this file d (n, N1, …) is the posterior's
second moment, variance + ``|mean|²``. Classical SBL would set γ = d, and these rules keep γ a
Kronecker product. Entries that are pruned (γ = 0) stay pruned under the four `RULES`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.errors import name_of, require
from krosbl_torch.core.precision import full_precision
from krosbl_torch.sbl.posterior import Posterior

OwnRule = Callable[[Posterior], Sequence[Tensor]]  # an M-step that the user writes

# The fixed-point rule and the learned steps shrink no entry below this fraction of its factor's
# largest γ. Such an entry is negligible in the estimate, but can still grow back.
FLOOR = 1e-12

_AM_TOLERANCE = 1e-3  # `am` stops when a pass changes γ by at most this norm.
_AM_MAX_PASSES = 200  # `am` makes at most this many passes after the first.
# `am` removes converged problems from the batch only if they hold more entries of d than this,
# since the removal itself takes time. The value is empirical.
_MIN_REMOVED_ENTRIES = 2**16


@full_precision
def svd(posterior: Posterior) -> list[Tensor]:
    """Approximate d by a Kronecker product of leading singular vectors, one axis after another.

    This is the paper's SVD-KroSBL. All factors but the last have unit norm.
    """
    return kron.rank_one_factors(posterior.second_moment())


@full_precision
def am(posterior: Posterior) -> list[Tensor]:
    """Optimise one γj at a time with the others fixed, until γ converges.

    This is the paper's alternating minimisation, AM-KroSBL. A pass updates each factor once. All
    factors but the last have unit norm.
    """
    d = posterior.second_moment()
    start = posterior.gammas
    masks = [gamma > torch.finfo(d.dtype).tiny for gamma in start]
    gammas = next(_alternate(d, start, masks, scale_axis=len(start) - 1))
    # The tolerance is at least the rounding error of γ, whose norm is that of its last factor.
    rounding = 16 * torch.finfo(d.dtype).eps * kron.norm(gammas[-1].detach())
    tolerance = rounding.clamp_min(_AM_TOLERANCE).square()
    moving = _squared_distance(gammas, _scale_in_last(start)) > tolerance
    return _until_converged(d, gammas, masks, tolerance, moving, _AM_MAX_PASSES)


@full_precision
def sweep(posterior: Posterior) -> list[Tensor]:
    """Make a single pass of `am`, with the scale in the first factor (Chang and Su, 2021)."""
    d = posterior.second_moment()
    start = posterior.gammas
    masks = [gamma > torch.finfo(d.dtype).tiny for gamma in start]
    return next(_alternate(d, start, masks, scale_axis=0))


def fixed_point(posterior: Posterior) -> list[Tensor]:
    """Multiply each γj by the ratio of ``|q|²`` to its expectation s, as in MacKay's update.

    `observed` and `expected` (n, Nj) are ``|q|²`` and s, summed over the other axes with those
    axes' γ as weights. The ratio is 1 at a stationary point of the marginal likelihood.
    This rule never builds d, so it suits large grids.
    """
    gammas = []
    for axis, gamma in enumerate(posterior.gammas):
        observed = posterior.observed_power(axis)
        expected = posterior.expected_power(axis)
        ratio = kron.divide(observed, expected)
        if axis < len(posterior.gammas) - 1:
            # Each axis's ratio includes the growth in scale of the whole Kronecker product. That
            # growth must apply only once, so it is divided out of all axes but the last.
            growth = kron.divide((gamma * observed).sum(1, True), (gamma * expected).sum(1, True))
            ratio = kron.divide(ratio, growth)
        proposed = gamma * ratio
        gammas.append(proposed.clamp_min(FLOOR * proposed.amax(1, True)) * (gamma > 0))
    return _scale_in_last(gammas)


def _until_converged(
    d: Tensor,
    gammas: list[Tensor],
    masks: list[Tensor],
    tolerance: Tensor,
    moving: Tensor,
    passes: int,
) -> list[Tensor]:
    """Make up to `passes` more passes of `am` on the problems that are still `moving` (n, 1).

    A problem stops, and keeps its γ, once the squared change in a pass is at most `tolerance`.
    `masks` (n, Nj) mark the entries of each γj that are not pruned.
    """
    next_passes = _alternate(d, gammas, masks, scale_axis=len(gammas) - 1)
    after = gammas
    for passes_left in range(passes, 0, -1):
        moving_count = int(moving.sum())
        if not moving_count:
            break
        half_converged = 2 * moving_count <= len(d)
        if half_converged and (len(d) - moving_count) * d[0].numel() > _MIN_REMOVED_ENTRIES:
            # Go on with a smaller batch, of only the problems that are still moving.
            rows = moving.nonzero()[:, 0]
            finished = _until_converged(
                *trees.take((d, gammas, masks, tolerance, moving), rows), passes_left
            )
            return list(trees.put(gammas, rows, finished))
        before = after
        after = next(next_passes)
        if moving_count == len(d):
            gammas = after
        else:
            pairs = zip(after, gammas, strict=True)
            gammas = [torch.where(moving, new, old) for new, old in pairs]
        moving = moving & (_squared_distance(after, before) > tolerance)
    return gammas


def _alternate(
    d: Tensor, start: Sequence[Tensor], masks: Sequence[Tensor], scale_axis: int
) -> Iterator[list[Tensor]]:
    """Yield γ after each pass. A pass updates the factors in order.

    With three factors, γ1[i] becomes the mean over k and l of d[i, k, l] / (γ2[k]·γ3[l]), and so
    on. The means take only the entries that `masks` mark as not pruned. Factor `scale_axis` holds
    the scale of γ, and the other factors are given unit norm.
    """
    count = len(d)
    tiny = torch.finfo(d.dtype).tiny
    # `mean_weights` are the weights of a mean over the entries that are not pruned. `guards` are 1
    # at the pruned entries, and are added to γ to avoid dividing by zero. `weights[j]` (n, 1, Nj)
    # both divides by γj and takes the mean over axis j.
    float_masks = [mask.to(d.dtype).unsqueeze(1) for mask in masks]
    mean_weights = [kron.divide(mask, mask.sum(2, True)) for mask in float_masks]
    guards = [1 - mask + tiny for mask in float_masks]
    weights = [
        mean_weight / (gamma.unsqueeze(1) + guard)
        for mean_weight, gamma, guard in zip(mean_weights, start, guards, strict=True)
    ]
    while True:
        gammas = []
        averaged_d = d  # d, averaged over the axes that this pass has already updated
        for axis, (mean_weight, guard) in enumerate(zip(mean_weights, guards, strict=True)):
            # Shapes are (n, 1, size), so that each sum over an axis is one matrix product.
            averaged_d = averaged_d.view(count, mean_weight.shape[2], -1)
            gamma = averaged_d.view(count, 1, -1)
            for later_weights in reversed(weights[axis + 1 :]):
                gamma = torch.bmm(later_weights, gamma.view(count, -1, later_weights.shape[2]).mT)
            gamma = gamma if axis == scale_axis else kron.unit(gamma)
            gammas.append(gamma.squeeze(1))
            weights[axis] = mean_weight / (gamma + guard)
            if axis < len(mean_weights) - 1:
                averaged_d = torch.bmm(weights[axis], averaged_d)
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
    """Return ‖a1⊗a2⊗… − b1⊗b2⊗…‖² (n, 1), where all factors but the last have unit norm.

    The factors are included one at a time, using uᵀv = 1 − ‖u − v‖²/2 for unit vectors. So no two
    large numbers are subtracted, and a small distance stays accurate.
    """
    # These are the squared distance and the inner product of the factors that are included so far.
    squared = kron.norm(a[-1] - b[-1]).square()
    overlap = (a[-1] * b[-1]).sum(1, True)
    for u, v in zip(a[:-1], b[:-1], strict=True):
        factor_distance = (u - v).square_().sum(1, True)
        squared = squared.addcmul(factor_distance, overlap)
        overlap = overlap.addcmul(factor_distance, overlap, value=-0.5)
    return squared


RULES = {"svd": svd, "am": am, "sweep": sweep, "fixed-point": fixed_point}


def call_own(rule: OwnRule, posterior: Posterior) -> list[Tensor]:
    """Call a user's rule. Return its γ, (n, Nj) each, in the posterior's precision."""
    gammas = rule(posterior)
    who = f"the rule {name_of(rule)}"
    wanted = [tuple(gamma.shape) for gamma in posterior.gammas]
    found = _shapes(gammas)
    require(found == wanted, f"{who} must return one γ for each axis, {wanted}, but gave {found}")
    for axis, gamma in enumerate(gammas):
        require(not gamma.is_complex(), f"{who} gave a complex γ for axis {axis}")
        require(gamma.isfinite().all(), f"{who} gave NaN or infinity in γ for axis {axis}")
        require((gamma >= 0).all(), f"{who} gave a negative γ for axis {axis}")
    return [new.to(old) for new, old in zip(gammas, posterior.gammas, strict=True)]


def _shapes(value: Any) -> Any:
    """Describe what a user's rule returned: each tensor by its shape, and all else by its type."""
    if isinstance(value, list | tuple):
        return [_shapes(item) for item in value]
    return tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
