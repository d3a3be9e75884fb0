"""The direct path: projected out before any method runs, and fitted to what that leaves.

Where the caller does not say, it is left out unless the pilots plainly hold it, and tested for
in the residual. Only the channels that fail the test are fitted again.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths.band import completed
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import DOUBTFUL, POOR, ChannelEstimate, Estimator

# The mean over the settings is one combination of them among K_I. At worst its energy is
# exponentially distributed, so it passes t times the others' with probability exp(−t).
_PLAIN, _LEFT_OVER = 8.0, 4.0
_COMBINATIONS = 64  # that stand for all


def as_told(estimator: Estimator, pilots: Measurement) -> ChannelEstimate:
    """Run a method that knows of no direct path, and take it that there is none unless told."""
    if not pilots.options.direct:
        return estimator(pilots)
    return _with_mean(pilots, estimator(pilots.without_direct()))


def as_found(estimator: Estimator, pilots: Measurement) -> ChannelEstimate:
    """Likewise, but decide from the data unless told, and supply what a combiner leaves out."""
    told = pilots.options.direct is not None or pilots.Y.shape[2] == 1
    estimate = as_told(estimator, pilots) if told else _decided(estimator, pilots)
    if estimate.direct is None or not estimate.direct.any():
        return estimate
    with torch.set_grad_enabled(estimate.direct.requires_grad):
        return replace(estimate, direct=completed(pilots, estimate.direct))


def _decided(estimator: Estimator, pilots: Measurement) -> ChannelEstimate:
    def attempt(some: Measurement, removed: Tensor) -> tuple[ChannelEstimate, Tensor, Tensor]:
        def part(remove: bool, rows: Tensor | slice) -> ChannelEstimate:
            return estimator(some[rows].without_direct() if remove else some[rows])

        estimate = _with_mean(some, trees.by_key(part, removed))
        return estimate, _left_over(some, estimate, removed), removed

    there = pilots.most_in_group(_plainly_there(pilots))
    confounded, is_a_path = map(pilots.most_in_group, _confounded(pilots))
    first, left, removed = found = attempt(pilots, there & ~confounded)
    # One lost setting is not worth a second fit of a whole group.
    wrong = pilots.most_in_group(left & ~removed) if pilots.users > 1 else left != removed
    # In few settings of one number each, paths can mimic a direct one and leave nothing over.
    scalar = pilots.Y.shape[3:].numel() == pilots.users == 1
    scalar = scalar and pilots.Y.shape[2] < min(_COMBINATIONS, pilots.arrays.irs.size)
    blind = ((first.predicted_nmse > POOR) & scalar) | (confounded & (there | wrong))

    def other_way(rows: Tensor) -> tuple[tuple[ChannelEstimate, Tensor, Tensor], Tensor]:
        again = attempt(pilots[rows], ~removed[rows])
        # Only a good fit of structure can restore what removing a confounded path takes away.
        needed = first.predicted_nmse.minimum(torch.where(confounded, DOUBTFUL, 1))[rows]
        better = pilots.most_in_group(again[0].predicted_nmse < needed)
        return again, better.where(blind[rows], pilots.most_in_group(again[1]) != removed[rows])

    estimate, left, removed = trees.keep_better(found, (wrong | blind) & ~is_a_path, other_way)
    return replace(estimate, direct=estimate.direct * (removed & (left | blind)).view(-1, 1, 1, 1))


def _confounded(pilots: Measurement) -> Tensor:
    """Return where (2, n) the settings observe every element but cannot tell a direct path from
    some channel, as with a constant element; and where that channel is a path, as with on-off."""
    Theta, (L, K) = kron.widen(pilots.Theta.detach()), pilots.Theta.shape[1:]
    whole = K >= L and pilots.times is None  # no channel that moves can stand in for a constant
    inside = kron.energy(torch.linalg.qr(Theta[:, : L * whole].mT).Q.sum(1)) > (1 - 1e-6) * K
    is_a_path = kron.abs2(kron.unit(Theta.sum(1)).sum(1)) > 0.9 * K
    return torch.stack([inside, inside & is_a_path]).expand(2, len(pilots)).contiguous()


def _with_mean(pilots: Measurement, estimate: ChannelEstimate) -> ChannelEstimate:
    """Add the direct path (n, F, B, M) of least norm that fits the residual's mean."""
    cascaded, mean = estimate.cascaded.to(pilots.Y), pilots.Theta.mean(2, keepdim=True)
    if pilots.times is None:
        left = pilots.Y.mean(2) - replace(pilots, Theta=mean).forward(cascaded).squeeze(2)
    else:
        left = (pilots.Y - pilots.fitted(estimate)).mean(2)
    left = left if pilots.combiner is None else pilots.combiner.mH @ left
    direct = left @ torch.linalg.pinv(pilots.X).unsqueeze(1)
    # Without the channel's gradient, the mean's would be wrong.
    return replace(estimate, direct=direct if cascaded.requires_grad else direct.detach())


def _plainly_there(pilots: Measurement) -> Tensor:
    """Return where (n,) the mean over the settings stands out from their other combinations: by its
    energy, or by lying outside their span, as a path from another direction does."""

    def gram(values: Tensor) -> Tensor:
        """Of orthonormal combinations of values (n, …, K_I), with the mean first."""
        rows = kron.unit(kron.widen(values.detach()).flatten(1)).view(len(values), -1, settings)
        mixed = torch.fft.fft(rows, norm="ortho")[..., :: -(-settings // _COMBINATIONS)]
        return mixed.mH @ mixed

    def first_over_rest(values: Tensor) -> Tensor:
        return kron.divide(values[:, 0], values[:, 1:].mean(1))

    settings = pilots.Theta.shape[2]
    received, sent = gram(pilots.Y.movedim(-3, -1)), gram(pilots.Theta)
    allowed = first_over_rest(sent.diagonal(0, 1, 2).real).clamp_min(1)
    values, vectors = torch.linalg.eigh(received)
    floor = values[:, values.shape[1] // 2, None].clamp_min(0) + 1e-12
    novel = 1 / (kron.abs2(vectors) / (values.clamp_min(0) + floor).unsqueeze(1)).sum(2)
    ratios = first_over_rest(received.diagonal(0, 1, 2).real), 2 * first_over_rest(novel)
    return torch.maximum(*ratios) > _PLAIN * allowed


@torch.no_grad()
def _left_over(pilots: Measurement, estimate: ChannelEstimate, removed: Tensor) -> Tensor:
    """Return where (n,) the residual's mean over the settings stands out from the rest of it."""
    Y, settings = kron.widen(pilots.Y), pilots.Theta.shape[2]
    fitted = kron.widen(pilots.fitted(replace(estimate, direct=None)))
    mean = (Y - fitted).mean(-3, keepdim=True)
    rounding = (30 * torch.finfo(pilots.Y.dtype).eps) ** 2 * kron.energy(Y)
    noise = (estimate.noise_var * Y.shape[1:].numel()).maximum(rounding)
    # A combination of settings that was left out is predicted only as well as the channel is known.
    nmse = kron.divide(estimate.predicted_nmse, 1 - estimate.predicted_nmse).double()
    others = kron.energy(Y - fitted - mean).maximum(noise) + removed * nmse * kron.energy(fitted)
    limit = (_LEFT_OVER + math.log(pilots.users)) * others / (settings - 1)
    return settings * kron.energy(mean) > limit
