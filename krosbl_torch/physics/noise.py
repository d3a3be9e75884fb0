"""The noise variance, from the pilots' ranks alone: no path and no angle is assumed.

Signal that leaks into any of these estimates raises it, so the least of them is the best.
"""

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.projections import by_setting, smaller_gram

_LEAST_SAMPLES = 24  # that an estimate must rest on: it then errs by about a fifth


def noise_bound(pilots: Measurement) -> Tensor:
    """Return the given noise variance (n,), or else a rough upper bound, in double precision."""
    if pilots.noise_var is not None:
        return pilots.noise_var
    Y, (L, K_I) = kron.widen(pilots.Y), pilots.Theta.shape[1:]
    estimates = [bound_from_ranks(Y)]
    if pilots.schedule is not None:  # the channel's pilots then have no low rank over the settings
        return estimates[0] * Y[0].numel() / pilots.samples
    if pilots.options.most_noise is not None:
        estimates.append(pilots.options.most_noise)
    if is_identified(pilots):
        estimates.append(_beyond_rank_one(Y, kron.widen(pilots.Theta)))
    if (K_I - L) * Y[0, :, 0].numel() >= _LEAST_SAMPLES:  # what no channel can explain is noise
        # Symmetric blocks repeat their entries, and QR has no derivative at a deficient rank.
        Theta = pilots.Theta if pilots.group == 1 else pilots.Theta.detach()
        basis, rows = torch.linalg.qr(kron.widen(Theta).mT).Q, by_setting(Y)
        estimates.append(
            kron.energy(rows - basis @ (basis.mH @ rows)) / ((K_I - L) * rows.shape[2])
        )
    return torch.stack(estimates).amin(0)


def bound_from_ranks(Y: Tensor) -> Tensor:
    """Return an upper bound (n,) on the noise variance of any Y (n, F, K, R, K_P)."""
    estimates = [_below_edge(Y), _below_edge(Y.mT)]
    if Y.shape[1] > Y.shape[-2:].numel():  # few antennas, but a band of low rank
        estimates.append(_below_edge(Y.flatten(2).mT))
    return torch.stack(estimates).amin(0)


def pooled_snr(pilots: Measurement, noise_var: Tensor) -> Tensor:
    """Return the energy (n,) of all the pilots beyond the noise, over the noise variance."""
    Y, K_I = kron.widen(pilots.Y.detach()), pilots.Theta.shape[2]
    size = Y.shape[1:].numel()
    if K_I > 1:  # a direct path says nothing of the surface
        Y, size = Y - Y.mean(-3, keepdim=True), size - size // K_I
    return (kron.divide(kron.energy(Y), noise_var.detach().double()) - size).clamp(0, 1e30)


def is_identified(pilots: Measurement) -> bool:
    """Whether `noise_bound` is the noise variance itself, for any channel."""
    (L, K_I), ends = pilots.Theta.shape[1:], pilots.Y.shape[3:]
    is_kronecker = pilots.group == 1 and pilots.schedule is None
    return pilots.noise_var is not None or (is_kronecker and K_I >= L and min(ends) > 1)


def is_ambiguous(pilots: Measurement, direct: bool) -> bool:
    """Whether all elements are observed, yet nothing tells diffuse scattering from noise.

    A `direct` path uses up one of the settings.
    """
    (L, K_I), (M, K_P) = pilots.Theta.shape[1:], pilots.X.shape[1:]
    is_square = pilots.group == 1 and pilots.station is None and K_I - direct == L
    is_square = is_square and pilots.schedule is None
    return is_square and K_P <= M and not is_identified(pilots)


def _below_edge(Y: Tensor) -> Tensor:
    """Average the eigenvalues along Y's last axis that lie below the Marchenko-Pastur edge."""
    rows = Y.flatten(1, -2)
    size, count = sorted(rows.shape[1:])
    values = torch.linalg.eigvalsh(smaller_gram(rows)).clamp_min(0)
    # With k values left, the signal has taken size − k rows and as many columns.
    left = torch.ones_like(values[0:1]).cumsum(1)
    columns = count - size + left
    variances = values.cumsum(1) / (left * columns)
    is_noise = values <= variances * (left.sqrt() + columns.sqrt() + 0.5).square()
    most = (left * (is_noise & (left * columns >= _LEAST_SAMPLES))).amax(1, keepdim=True).long()
    return variances.gather(1, (most - 1) % size).squeeze(1)


def _beyond_rank_one(Y: Tensor, Theta: Tensor) -> Tensor:
    """With a setting for each element, each one's channel can be seen, and it has rank one."""
    inverse, (R, K_P) = torch.linalg.pinv(Theta.mT), Y.shape[-2:]
    each = (inverse.unsqueeze(1) @ Y.flatten(3)).unflatten(3, (R, K_P))
    beyond = torch.linalg.eigvalsh(smaller_gram(each))[..., :-1].sum((2, 3)).mean(1).clamp_min(0)
    return kron.divide(beyond, (R - 1) * (K_P - 1) * kron.energy(inverse))
