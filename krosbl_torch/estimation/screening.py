"""Cheap checks on an estimate, for any method. The last two fit it again, to fewer settings."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.batch import chunk_size
from krosbl_torch.physics.aliasing import aliasing_error
from krosbl_torch.physics.arrays import Array
from krosbl_torch.physics.bases import Basis, fine_grid
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.metrics import SUPPORT_THRESHOLD
from krosbl_torch.physics.projections import HELD_OUT, by_setting
from krosbl_torch.result import DOUBTFUL, ChannelEstimate, Estimator

# Other paths disturb a path as noise does. So for aliasing its SNR counts as at most this, which
# tells responses apart up to a squared overlap of about 0.99.
CLEAREST = 500.0
PATHS = 4  # a typical path has the channel's energy over this
_FOLDS = 5  # of a cross-validation
_STANDS_OUT = 8.0  # times its expected power, which one direction seldom has by chance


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


def with_aliasing(pilots: Measurement, estimate: ChannelEstimate) -> ChannelEstimate:
    """Raise the forecast where aliasing alone would put the estimate in doubt."""
    error = 1 - (1 - aliasing(pilots, pooled_snr(pilots, estimate.noise_var))).prod(1)
    error = (error * (error > DOUBTFUL)).to(estimate.predicted_nmse)
    return replace(estimate, predicted_nmse=estimate.predicted_nmse.maximum(error))


def pooled_snr(pilots: Measurement, noise_var: Tensor) -> Tensor:
    """Return the energy (n,) of all the pilots beyond the noise, over the noise variance."""
    Y, K_I = kron.widen(pilots.Y.detach()), pilots.Theta.shape[2]
    size = Y.shape[1:].numel()
    if K_I > 1:  # a direct path says nothing of the surface
        Y, size = Y - Y.mean(-3, keepdim=True), size - size // K_I
    return (kron.divide(kron.energy(Y), noise_var.detach().double()) - size).clamp(0, 1e30)


def residual_share(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the residual's energy (n,) that noise does not explain, over that through the surface.

    It needs no noise variance: as a matrix with a row for each setting, noise has no singular
    value past the Marchenko-Pastur edge, and a wrong channel has a few large ones.
    """
    left = kron.widen(by_setting(pilots.Y - pilots.forward(estimate.cascaded, estimate.direct)))
    values = torch.linalg.svdvals(left).square()
    rows, columns = sorted(left.shape[1:])
    edge = values.mean(1) * (1 + math.sqrt(rows / columns)) ** 2
    reflected = estimate.cascaded.flatten(1, -2) @ pilots.Theta
    power = (
        kron.energy(kron.widen(reflected)) * kron.energy(kron.widen(pilots.X)) / pilots.X.shape[1]
    )
    return kron.divide((values[:, 0] - edge).clamp_min(0), power)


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
    shares = constant_share(pilots.Y, -3), constant_share(pilots.Theta, -1)
    seen, sent = (kron.divide((pilots.Y.shape[2] - 1) * share, 1 - share) for share in shares)
    return seen / sent.clamp_min(1)


def undecided(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the NMSE (n, 2) that a setting for each element can hide, since that fits any pilots.

    The first is a constant that the surface can give as well as a direct path: by one element under
    DFT settings, or by one path under on/off ones. The second is any other fault, which shows only
    by swelling the estimate in the directions that the settings observe worst.
    """
    (L, K_I), share = pilots.Theta.shape[1:], constant_share(pilots.Y, -3)
    if K_I < L:
        return share.new_zeros(len(pilots), 2)
    Theta, H = kron.widen(pilots.Theta), kron.widen(estimate.cascaded.flatten(1, -2))
    inverse = torch.linalg.pinv(Theta, rtol=1e-4)
    mimic = inverse.sum(1, keepdim=True)
    exact = ((mimic @ Theta - 1).abs().amax((1, 2)) < 0.01) & (pilots.options.direct is None)
    # A fit that chose the direct path had reason to, unless the mimic is just as simple.
    one_path = kron.abs2(torch.fft.fft(kron.unit(mimic), 4 * L)).amax((1, 2)) > 0.8 * L
    rival = exact & (one_path | ~estimate.direct.flatten(1).any(1))
    faint, even = L * kron.energy(H @ inverse.mH), kron.energy(H) * kron.energy(inverse)
    swollen = kron.divide((faint - _STANDS_OUT * even).clamp_min(0), faint) * (K_I < 2 * L)
    return torch.stack([share * rival * (constant_excess(pilots) > _STANDS_OUT), swollen], 1)


def distance(estimate: ChannelEstimate, reference: ChannelEstimate) -> Tensor:
    """Return the NMSE (n,) between estimates. If their phase is unknown, a factor on each
    subcarrier and the conjugate do not count."""
    found, wanted = (kron.widen(each.cascaded).flatten(-2) for each in (estimate, reference))
    if reference.phase_known:
        return kron.divide(kron.energy(found - wanted), kron.energy(wanted))
    both = kron.unit(torch.stack([found, found.conj()]))
    return 1 - kron.divide(kron.abs2((both * wanted).sum(3)).sum(2).amax(0), kron.energy(wanted))


def best_match(pilots: Measurement) -> Tensor:
    """Return the share (n,) of the pilots' energy that one direction of the surface explains."""
    array = pilots.arrays.irs
    plain = pilots.without_direct() if pilots.Theta.shape[2] > 1 else pilots
    y = kron.widen(by_setting(plain.Y))
    y = torch.linalg.qr(kron.normalised(y, 2)[0].mH, mode="r").R.mH  # no more columns than rows
    beams = Basis(array, fine_grid(array, 2), conjugate=True, centred=False, scale=1.0)
    sensed = kron.unit(beams.seen_through(kron.widen(plain.sensing[0])).mT)
    return kron.energy(sensed.conj() @ y, 1).amax(1)


def instability(fit: Estimator, pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return how far (n,) an estimate moves if one setting in eight is left out. Spare freedom
    lowers a fit's own forecast, but it raises this."""
    kept = pilots.each_weight() > 0
    # The last setting stays, since a moving user's channel is that at its time.
    unseen = (kept.sum(1, keepdim=True) - kept.cumsum(1)) % HELD_OUT == 2
    return distance(fit(pilots.without(unseen)), estimate)


def cross_validated(fit: Estimator, pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the NMSE (n,) with which fits to the other settings predict each one. Unless the
    noise is given, all of that may be channel that the fits miss."""
    places = torch.arange(len(pilots) * _FOLDS, device=pilots.Y.device)
    some = pilots[places // _FOLDS]
    kept = some.each_weight() > 0
    unseen = kept & (kept.cumsum(1) % _FOLDS == places.unsqueeze(1) % _FOLDS)
    refits = fit(some.without(unseen))
    left = kron.widen(some.Y - some.forward(refits.cascaded, refits.direct))
    left = kron.abs2(left).mean((1, 3, 4)) * unseen / kept.sum(1, keepdim=True)
    noise = 0 if pilots.noise_var is None else pilots.noise_var
    missed = (left.view(len(pilots), -1).sum(1) - noise).clamp_min(0)
    power = kron.abs2(kron.widen(pilots.forward(estimate.cascaded))).flatten(1).mean(1)
    return kron.divide(missed, power + missed)
