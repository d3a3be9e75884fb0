"""Estimates of the noise variance that use only the low rank of the signal in Y.

They assume nothing of the paths or their directions. Signal that leaks into an estimate can only
raise it, so each is roughly an upper bound, and the least is used. The axes are named as in
`measurement.py`.
"""

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.projections import by_setting, smaller_gram

# An estimate must average at least this many noise samples. Its relative error is then about
# 1/√24, or a fifth.
_MIN_SAMPLES = 24
# The largest singular value of a small noise matrix often exceeds its asymptotic value. This
# empirical margin, in units of the noise's standard deviation, allows for that.
_EDGE_MARGIN = 0.5


def noise_bound(pilots: Measurement) -> Tensor:
    """Return the given noise variance (n,), or else a rough upper bound, in double precision."""
    if pilots.noise_var is not None:
        return pilots.noise_var
    Y = kron.widen(pilots.Y)
    L, K_I = pilots.Theta.shape[1:]
    estimates = [bound_from_ranks(Y)]
    if pilots.schedule is not None:
        # The other estimates need the same X and combiner in all settings. The factor corrects for
        # the dimensions that were projected out of Y, which hold no noise.
        return estimates[0] * Y[0].numel() / pilots.samples
    if pilots.options.most_noise is not None:
        estimates.append(pilots.options.most_noise)
    if is_identified(pilots):
        estimates.append(_from_rank_one_residuals(Y, kron.widen(pilots.Theta)))
    if (K_I - L) * Y[0, :, 0].numel() >= _MIN_SAMPLES:
        # The signal lies in the column space of Thetaᵀ, so the other K_I − L dimensions are noise.
        # Symmetric blocks give Theta equal rows. QR has no derivative then, so Theta is detached.
        Theta = pilots.Theta if pilots.group == 1 else pilots.Theta.detach()
        basis = torch.linalg.qr(kron.widen(Theta).mT).Q
        rows = by_setting(Y)
        residual = rows - basis @ (basis.mH @ rows)
        estimates.append(kron.energy(residual) / ((K_I - L) * rows.shape[2]))
    return torch.stack(estimates).amin(0)


def bound_from_ranks(Y: Tensor) -> Tensor:
    """Return an upper bound (n,) on the noise variance of any Y (n, F, K, R, K_P)."""
    estimates = [_from_small_eigenvalues(Y), _from_small_eigenvalues(Y.mT)]
    if Y.shape[1] > Y.shape[-2:].numel():  # With few antennas, use the low rank over subcarriers.
        estimates.append(_from_small_eigenvalues(Y.flatten(2).mT))
    return torch.stack(estimates).amin(0)


def pooled_snr(pilots: Measurement, noise_var: Tensor) -> Tensor:
    """Return the signal energy of the whole Y divided by the noise variance, (n,).

    The signal energy is the energy of Y minus that expected of the noise. The mean over the
    settings is removed first, since a direct path carries no information on the surface.
    """
    Y = kron.widen(pilots.Y.detach())
    K_I = pilots.Theta.shape[2]
    size = Y.shape[1:].numel()
    if K_I > 1:
        Y = Y - Y.mean(-3, keepdim=True)
        size = size - size // K_I
    return (kron.divide(kron.energy(Y), noise_var.detach().double()) - size).clamp(0, 1e30)


def is_identified(pilots: Measurement) -> bool:
    """Tell whether `noise_bound` estimates the noise variance itself, however many paths there are.

    That holds if the variance was given, or if `_from_rank_one_residuals` applies.
    """
    L, K_I = pilots.Theta.shape[1:]
    R, K_P = pilots.Y.shape[3:]
    is_kronecker = pilots.group == 1 and pilots.schedule is None
    return pilots.noise_var is not None or (is_kronecker and K_I >= L and min(R, K_P) > 1)


def is_ambiguous(pilots: Measurement, direct: bool) -> bool:
    """Tell whether a channel with diffuse scattering could explain all of Y, including its noise.

    That is so if Y has no dimension to spare: K_I = L, K_P ≤ M, and `is_identified` is False. With
    a `direct` path, which uses up one setting, the first condition is K_I = L + 1.
    """
    L, K_I = pilots.Theta.shape[1:]
    M, K_P = pilots.X.shape[1:]
    is_square = pilots.group == 1 and pilots.station is None and K_I - direct == L
    is_square = is_square and pilots.schedule is None
    return is_square and K_P <= M and not is_identified(pilots)


def _from_small_eigenvalues(Y: Tensor) -> Tensor:
    """Estimate the noise variance σ² (n,) from the small eigenvalues of a Gram matrix of Y.

    Each batch member is taken as a matrix, whose columns are the last axis of Y. The Gram matrix of
    a k×c matrix of noise has eigenvalues up to the Marchenko-Pastur edge σ²·(√k + √c)², and their
    sum is about k·c·σ². The estimate uses the largest k whose k smallest eigenvalues agree with
    that.
    """
    rows = Y.flatten(1, -2)
    short_side, long_side = sorted(rows.shape[1:])
    values = torch.linalg.eigvalsh(smaller_gram(rows)).clamp_min(0)  # (n, short_side), ascending
    # If the k smallest eigenvalues are noise, the signal has the rank short_side − k. Removing that
    # many rows and columns leaves a noise matrix of k rows and c columns.
    k = torch.ones_like(values[0:1]).cumsum(1)
    c = long_side - short_side + k
    variances = values.cumsum(1) / (k * c)
    is_noise = values <= variances * (k.sqrt() + c.sqrt() + _EDGE_MARGIN).square()
    largest_k = (k * (is_noise & (k * c >= _MIN_SAMPLES))).amax(1, keepdim=True).long()
    # If no k passes, the index wraps round to the last entry, which is the mean power of Y.
    return variances.gather(1, (largest_k - 1) % short_side).squeeze(1)


def _from_rank_one_residuals(Y: Tensor, Theta: Tensor) -> Tensor:
    """Estimate the noise variance (n,), if K_I ≥ L and both R and K_P exceed 1.

    The pseudo-inverse of Thetaᵀ separates the elements' contributions (R, K_P) to Y. Each has rank
    one, so the residual of its rank-one fit is noise, with (R − 1)·(K_P − 1) degrees of freedom.
    """
    inverse = torch.linalg.pinv(Theta.mT)
    R, K_P = Y.shape[-2:]
    by_element = (inverse.unsqueeze(1) @ Y.flatten(3)).unflatten(3, (R, K_P))
    all_but_largest = torch.linalg.eigvalsh(smaller_gram(by_element))[..., :-1]
    residual = all_but_largest.sum((2, 3)).mean(1).clamp_min(0)
    # The pseudo-inverse multiplies the noise variance, summed over the elements, by its energy.
    return kron.divide(residual, (R - 1) * (K_P - 1) * kron.energy(inverse))
