"""The cheap tests of the diagnosis: statistics of the pilots, an estimate and its residual."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.estimation import direct
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.physics.aliasing import plane_waves
from krosbl_torch.physics.codes import distinct_values, nearest
from krosbl_torch.physics.link import Links, cascade
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.metrics import SUPPORT_THRESHOLD, nmse_up_to_a_factor
from krosbl_torch.physics.projections import by_setting, null_space
from krosbl_torch.result import DOUBTFUL, ChannelEstimate

_ROUGH_LAYERS = 5  # So few path layers find too few paths to absorb a fault.
_OUTLIER = 4.0  # A setting is spoilt if its residual is this many times that of the median one.
_EXPLAINED = 0.3  # A fault must account for this share of the residual.


class RoughFit(NamedTuple):
    """A fit of a few paths, in the caller's units."""

    H_ms: Tensor  # (n, F, M, L): transposed, and up to a phase ramp that H_bs cancels
    H_bs: Tensor  # (n, F, B, L)
    cascaded: Tensor  # (n, F, M·B, L)
    fitted: Tensor  # like Y, with any direct path


def rough_fit(pilots: Measurement) -> RoughFit:
    """Fit pilots of a user who stands still with a few untrained path layers."""
    plain = pilots.equalised()
    has_direct = pilots.options.direct is not False and plain.can_remove_direct
    network = PathNetwork(_ROUGH_LAYERS)
    view = network.prepare(plain.without_direct() if has_direct else plain)
    links = network.first_pass(view).links
    H_ms, H_bs = two_links.matrices(view, links)
    H_ms, H_bs = view.restored(H_ms.unsqueeze(4))[:, 0, 0, :, 0], H_bs[:, 0, 0]
    estimate = ChannelEstimate(cascade(H_bs, H_ms.mT), None, links=Links(H_bs, H_ms.mT))
    estimate = direct.added(plain, estimate) if has_direct else estimate
    return RoughFit(H_ms, H_bs, estimate.cascaded, pilots.fitted(estimate))


def spread(rows: Tensor, most: int) -> Tensor:
    """Return at `most` so many of the rows, evenly spaced."""
    count = min(most, len(rows))
    return rows[[(2 * i + 1) * len(rows) // (2 * count) for i in range(count)]]


def grade(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Grade estimates (n,) whose forecast, if any, takes a grid on trust.

    0 is sound, 1 wants a second opinion, and 2 is wrong.
    """
    error = residual_share(pilots, estimate)
    if estimate.predicted_nmse is not None:
        error = error.maximum(estimate.predicted_nmse)
    crowded = crowding(estimate.gammas[0], pilots.Theta.shape[2]) if estimate.gammas else 0.0
    unvouched = estimate.gammas is None and estimate.predicted_nmse is None
    odd = (error > DOUBTFUL / 2) | (crowded > 0.4) | unvouched
    return odd.long() + ((error > DOUBTFUL) | (crowded > 0.9))


def residual_share(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the residual's energy (n,) that noise does not explain, over that through the surface.

    It needs no noise variance: as a matrix with a row for each setting, noise has no singular
    value past the Marchenko-Pastur edge, and a wrong channel has a few large ones.
    """
    left = kron.widen(by_setting(pilots.Y - pilots.fitted(estimate)))
    values = torch.linalg.svdvals(left).square()
    rows, columns = sorted(left.shape[1:])
    edge = values.mean(1) * (1 + math.sqrt(rows / columns)) ** 2
    power = reflected_energy(pilots, estimate) * kron.energy(kron.widen(pilots.X))
    return kron.divide((values[:, 0] - edge).clamp_min(0), power / pilots.X.shape[1])


def reflected_energy(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the energy (n,) of the channel through the surface, summed over the settings."""
    return kron.energy(kron.widen(pilots.reflected(estimate)))


def crowding(gamma: Tensor, K_I: int) -> Tensor:
    """Return the grid points in use (n,) of the surface's prior (n, …, N), over the settings.

    As many points as settings fit any data, which is how a grid fits a channel that is off it.
    """
    used = gamma > SUPPORT_THRESHOLD * gamma.amax(-1, keepdim=True)
    return used.sum(-1).view(len(gamma), -1).double().mean(1) / K_I


def constant_share(values: Tensor, dim: int) -> Tensor:
    """Return the share (n,) of the values' energy that is common to all settings, along `dim`."""
    values = kron.widen(values)
    return kron.divide(kron.energy(values.sum(dim)) / values.shape[dim], kron.energy(values))


def constant_excess(pilots: Measurement) -> Tensor:
    """Return the power (n,) that is common to all settings, over what the surface would give."""
    if pilots.schedule is not None:  # what a direct path could give stands for what is common
        plain = pilots.equalised().without_direct()
        whole, rest = (kron.energy(kron.widen(each.Y)) for each in (pilots.equalised(), plain))
        removed = plain.Y[0].numel() - plain.samples
        return kron.divide((whole - rest) * plain.samples, rest * removed)
    shares = constant_share(pilots.Y, -3), constant_share(pilots.Theta, -1)
    seen, sent = (kron.divide((pilots.Y.shape[2] - 1) * share, 1 - share) for share in shares)
    return seen / sent.clamp_min(1)


def distance(estimate: ChannelEstimate, reference: ChannelEstimate) -> Tensor:
    """Return the NMSE (n,) between estimates. If their phase is unknown, a factor on each
    subcarrier and the conjugate do not count."""
    found, wanted = (kron.widen(each.cascaded).flatten(-2) for each in (estimate, reference))
    if reference.phase_known:
        return kron.divide(kron.energy(found - wanted), kron.energy(wanted))
    return nmse_up_to_a_factor(found, wanted)


def best_match(pilots: Measurement) -> Tensor:
    """Return the share (n,) of the pilots' energy that one direction of the surface explains."""
    array = pilots.arrays.irs
    plain = pilots.without_direct() if pilots.Theta.shape[2] > 1 else pilots
    y = kron.widen(by_setting(plain.Y))
    y = torch.linalg.qr(kron.normalised(y, 2)[0].mH, mode="r").R.mH  # no more columns than rows
    by_panel = kron.widen(plain.sensing[0]).split([panel.size for panel in array.panels], 2)
    beams = (plane_waves(a, S).seen_through(S) for a, S in zip(array.panels, by_panel, strict=True))
    sensed = kron.unit(torch.cat([*beams], 2).mT)
    return kron.energy(sensed.conj() @ y, 1).amax(1)


def outliers(pilots: Measurement, fitted: Tensor) -> Tensor:
    """Mark the few settings (n, K_I), if any, that hold most of what a fit leaves of the pilots."""
    left, along = (kron.widen(by_setting(Y)) for Y in (pilots.Y - fitted, fitted))
    size, along = left.shape[2], kron.unit(along)
    if size > 1:  # what follows the signal is a step of the gain
        left = left - along * (along.conj() * left).sum(2, keepdim=True)
    left = kron.abs2(left).sum(2) * pilots.each_weight()
    typical = left.where(left > 0, torch.nan).nanmedian(1, keepdim=True).values
    spoilt = (left > _OUTLIER * (1 + 2 / size) * typical) & (left > left.amax(1, True) / 10)
    return spoilt & ((left * spoilt).sum(1) > left.sum(1) / 2).unsqueeze(1)


def may_drift(pilots: Measurement, fitted: Tensor, both_count: bool = False) -> bool:
    """Whether a gain for each setting would explain much of what a fit leaves of the pilots.

    Paths that are missing disturb modulus and phase alike. So only what the one explains beyond
    the other is counted, unless `both_count`.
    """
    seen, fitted = (kron.widen(by_setting(Y)) for Y in (pilots.Y, fitted))
    left = (seen - fitted) * (pilots.each_weight() > 0).unsqueeze(2)
    along = torch.view_as_real((kron.unit(fitted).conj() * left).sum(2)).square().sum(1)
    explained = along.sum(1) if both_count else along.diff().abs()[:, 0]
    return bool(kron.divide(explained, kron.energy(left)).mean() > _EXPLAINED)


def has_wrong_states(pilots: Measurement, cascaded: Tensor) -> bool:
    """Whether other reflections of Theta's few values explain much of what a few paths leave."""
    values = distinct_values(pilots.Theta)
    if values is None or len(values) < 3 or pilots.Theta.shape[2] < 2:
        return False  # an error in two states is only a factor and a direct path
    state = nearest(pilots.Theta, values)
    parts = [
        replace(pilots, Theta=(state == index).to(pilots.Theta)).forward(cascaded)
        for index in range(len(values))
    ]
    left = pilots.Y - pilots.forward(cascaded)
    rows = null_space(kron.widen(torch.stack([left, *parts], 1)), -3).flatten(2)
    rows = kron.divide(rows, kron.norm(rows[:, :1])).transpose(0, 1).flatten(1)
    gram = rows.conj() @ rows.T
    explained = gram[:1, 1:] @ torch.linalg.pinv(gram[1:, 1:], 1e-6, hermitian=True) @ gram[1:, :1]
    by_chance = 2 * len(values) / (len(pilots) * pilots.Theta.shape[2])
    return float(explained.real) > (_EXPLAINED / 3 + by_chance) * len(pilots)


def has_coupling(pilots: Measurement, fit: RoughFit) -> bool:
    """Whether waves that pass between neighbouring elements explain much of what a fit leaves.

    To first order, coupling adds S[l, l′] · θ[l] · θ[l′] · H_bs[:, l] · H_ms[l′, :] to the channel,
    for each pair of neighbours l and l′. Each direction along each side of the surface has its own
    S here, which is fitted to the residual by least squares.
    """
    elements = torch.arange(pilots.Theta.shape[1], device=pilots.Y.device)
    elements = elements.view(pilots.arrays.irs.shape)
    terms = []
    for axis, size in enumerate(elements.shape):
        pairs = [elements.narrow(axis, first, size - 1).flatten() for first in (0, 1)]
        for leaving, entering in (pairs, pairs[::-1]):
            through = fit.H_ms[..., entering].unsqueeze(3) * fit.H_bs[..., leaving].unsqueeze(2)
            Theta = pilots.Theta[:, leaving] * pilots.Theta[:, entering]
            terms.append(replace(pilots, Theta=Theta).forward(through.flatten(2, 3)))
    kept = (pilots.each_weight() > 0)[:, None, None, :, None, None]
    rows = kron.widen(torch.stack([pilots.Y - fit.fitted, *terms], 1)) * kept
    left, *terms = kron.normalised(null_space(rows, -3).flatten(2), 1)[0].unbind(1)
    columns = torch.stack(terms, 2)
    explained = kron.energy(columns @ (torch.linalg.pinv(columns, rtol=1e-3) @ left.unsqueeze(2)))
    # By chance, each term explains one setting's share, and less with several antennas.
    by_chance = len(terms) / (pilots.Y.shape[2] - 1) * (1 + 3 / math.sqrt(len(pilots)))
    return bool(explained.mean() > _EXPLAINED / 3 + by_chance)
