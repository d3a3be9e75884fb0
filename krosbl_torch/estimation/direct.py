"""The direct path: projected out before any method runs, and fitted to what that leaves.

Where the caller does not say, it is left out unless the pilots plainly hold it, and tested for
in the residual. Only the channels that fail the test are fitted again.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths.band import completed
from krosbl_torch.physics import projections
from krosbl_torch.physics.measurement import Measurement, shared
from krosbl_torch.result import POOR, ChannelEstimate, in_parts, map_values, with_rows

Estimator = Callable[[Measurement], ChannelEstimate]

# The mean over the settings is one mixture of them among K_I. At worst its energy is exponentially
# distributed, so it passes t times the others' with probability exp(−t).
_PLAIN, _LEFT_OVER = 8.0, 4.0
_MIXTURES = 64  # that stand for all


def as_told(estimator: Estimator, pilots: Measurement) -> ChannelEstimate:
    """Run a method that knows of no direct path, and take it that there is none unless told."""
    if not pilots.direct:
        return estimator(pilots)
    return _with_mean(pilots, estimator(pilots.without_direct()))


def as_found(estimator: Estimator, pilots: Measurement) -> ChannelEstimate:
    """Likewise, but decide from the data unless told, and supply what a combiner did not hear."""

    def attempt(pilots: Measurement, removed: Tensor) -> tuple[ChannelEstimate, Tensor]:
        def part(remove: bool, some: Measurement) -> ChannelEstimate:
            return estimator(some.without_direct() if remove else some)

        estimate = _with_mean(pilots, in_parts(part, pilots, removed))
        return estimate, _left_over(pilots, estimate, removed)

    if pilots.direct is not None or pilots.Theta.shape[2] == 1:
        estimate = as_told(estimator, pilots)
    else:
        removed = pilots.most_in_group(_plainly_there(pilots))
        estimate, left = attempt(pilots, removed)
        # One lost setting is not worth a second fit of a whole group.
        wrong = pilots.most_in_group(left & ~removed) if pilots.users > 1 else left != removed
        # In few settings of one number each, paths can mimic a direct one and leave nothing over.
        scalar = pilots.Y.shape[-2:].numel() == pilots.users == 1
        scalar = scalar and pilots.Theta.shape[2] < _MIXTURES
        blind = (estimate.predicted_nmse > POOR) & scalar
        if len(rows := (wrong | blind).nonzero().flatten()):
            again = attempt(pilots[rows], ~removed[rows])
            confirmed = pilots.most_in_group(again[1]) != removed[rows]
            better = again[0].predicted_nmse < estimate.predicted_nmse[rows]
            confirmed = confirmed.where(~blind[rows], better)
            again = map_values(lambda tensor: tensor[confirmed], (*again, ~removed[rows]))
            estimate, left, removed = with_rows((estimate, left, removed), rows[confirmed], again)
        present = (removed & (left | blind)).view(-1, *[1] * (estimate.direct.ndim - 1))
        estimate = replace(estimate, direct=estimate.direct * present)
    if estimate.direct is None or not estimate.direct.any():
        return estimate
    with torch.set_grad_enabled(estimate.direct.requires_grad):
        return replace(estimate, direct=completed(pilots, estimate.direct))


def _with_mean(pilots: Measurement, estimate: ChannelEstimate) -> ChannelEstimate:
    X, Theta, cascaded = shared(pilots.X), shared(pilots.Theta), estimate.cascaded.to(pilots.Y)
    direct = projections.direct_path(pilots.Y, X, Theta, cascaded, pilots.combiner)
    # Without the channel's gradient, the mean's would be wrong.
    return replace(estimate, direct=direct if cascaded.requires_grad else direct.detach())


def _plainly_there(pilots: Measurement) -> Tensor:
    """Return where (n,) the mean over the settings stands out from their other mixtures: by its
    energy, or by lying outside their span, as a path from another direction does."""

    def gram(values: Tensor) -> Tensor:
        """Of orthonormal mixtures of values (n, …, K_I), with the mean first."""
        rows = kron.unit(kron.widen(values.detach()).flatten(1)).view(len(values), -1, settings)
        mixed = torch.fft.fft(rows, norm="ortho")[..., :: -(-settings // _MIXTURES)]
        return mixed.mH @ mixed

    def first_over_rest(values: Tensor) -> Tensor:
        return kron.divide(values[:, 0], values[:, 1:].mean(1))

    settings = pilots.Theta.shape[2]
    heard, sent = gram(pilots.Y.movedim(-3, -1)), gram(shared(pilots.Theta))
    allowed = first_over_rest(sent.diagonal(0, 1, 2).real).clamp_min(1)
    values, vectors = torch.linalg.eigh(heard)
    floor = values[:, values.shape[1] // 2, None].clamp_min(0) + 1e-12
    novel = 1 / (kron.abs2(vectors) / (values.clamp_min(0) + floor).unsqueeze(1)).sum(2)
    ratios = first_over_rest(heard.diagonal(0, 1, 2).real), 2 * first_over_rest(novel)
    return torch.maximum(*ratios) > _PLAIN * allowed


@torch.no_grad()
def _left_over(pilots: Measurement, estimate: ChannelEstimate, removed: Tensor) -> Tensor:
    """Return where (n,) the residual's mean over the settings stands out from the rest of it."""
    Y, settings = kron.widen(pilots.Y), pilots.Theta.shape[2]
    fitted = kron.widen(pilots.received(estimate.cascaded.to(pilots.Y)))
    mean = (Y - fitted).mean(-3, keepdim=True)
    rounding = (30 * torch.finfo(pilots.Y.dtype).eps) ** 2 * kron.energy(Y)
    noise = (estimate.noise_var * Y.shape[1:].numel()).maximum(rounding)
    # A mixture of settings that was left out is predicted only as well as the channel is known.
    nmse = kron.divide(estimate.predicted_nmse, 1 - estimate.predicted_nmse).double()
    others = kron.energy(Y - fitted - mean).maximum(noise) + removed * nmse * kron.energy(fitted)
    limit = (_LEFT_OVER + math.log(pilots.users)) * others / (settings - 1)
    return settings * kron.energy(mean) > limit
