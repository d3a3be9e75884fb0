"""Estimates of the noise variance that use only the low rank of the signal in Y.

They assume nothing of the paths or their directions. Signal that leaks into an estimate can only
raise it, so each is roughly an upper bound, and the least is used.
"""

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.projections import by_setting, smaller_gram

# An estimate from small eigenvalues, or from the settings beyond L, must average at least this many
# noise samples. Its relative error is then about 1/√24, or a fifth.
_MIN_SAMPLES = 24
# The largest singular value of a small noise matrix often exceeds its asymptotic value. This
# empirical margin, in units of the noise's standard deviation, allows for that.
_EDGE_MARGIN = 0.5


def noise_bound(measurement: Measurement) -> Tensor:
    """Return the given noise variance (n,), or else a rough upper bound on it."""
    if measurement.noise_var is not None:
        return measurement.noise_var
    Y = kron.widen(measurement.Y)
    L, K = measurement.Theta.shape[1:]
    estimates = [bound_from_ranks(Y)]
    if measurement.schedule is not None:
        # The other estimates need the same X and combiner in all settings. The factor corrects for
        # any dimensions that were projected out of Y, such as a direct path's: only
        # `measurement.samples` (n,) dimensions hold noise.
        return estimates[0] * Y[0].numel() / measurement.samples
    if measurement.options.noise_upper_bound is not None:
        # `despread` took this bound from the part of Y orthogonal to X, which it then dropped.
        estimates.append(measurement.options.noise_upper_bound)
    if is_identified(measurement):
        estimates.append(_from_rank_one_residuals(Y, kron.widen(measurement.Theta)))
    entries_per_setting = Y[0, :, 0].numel()
    if (K - L) * entries_per_setting >= _MIN_SAMPLES:
        # The signal lies in the column space of Thetaᵀ, so the other K − L dimensions are noise.
        # With groups of elements, L stands for all L·G rows of Theta. Symmetric blocks make some of
        # those rows equal. QR has no derivative then, so Theta is detached.
        Theta = measurement.Theta if measurement.group_size == 1 else measurement.Theta.detach()
        basis = torch.linalg.qr(kron.widen(Theta).mT).Q
        received = by_setting(Y)  # (n, K, F·R·K_P)
        residual = received - basis @ (basis.mH @ received)
        estimates.append(kron.energy(residual) / ((K - L) * received.shape[2]))
    return torch.stack(estimates).amin(0)


def bound_from_ranks(Y: Tensor) -> Tensor:
    """Return an upper bound (n,) on the noise variance of any Y (n, F, K, R, K_P).

    The signal has low rank along the pilot symbols, the outputs or the subcarriers. Each of those
    axes gives an estimate from its small singular values, and the least is returned.
    """
    estimates = [_from_small_eigenvalues(Y), _from_small_eigenvalues(Y.mT)]
    if Y.shape[1] > Y.shape[-2:].numel():  # With few antennas, use the low rank over subcarriers.
        estimates.append(_from_small_eigenvalues(Y.flatten(2).mT))
    return torch.stack(estimates).amin(0)


def pooled_snr(measurement: Measurement, noise_var: Tensor) -> Tensor:
    """Return the signal energy of the whole Y divided by the noise variance, (n,).

    The signal energy is the energy of Y minus that expected of the noise. The mean over the
    settings is removed first, since a direct path carries no information on the surface.
    The upper limit only keeps the result finite if the noise variance is zero.
    """
    Y = kron.widen(measurement.Y.detach())
    K = measurement.Theta.shape[2]
    noise_samples = Y.shape[1:].numel()
    if K > 1:
        Y = Y - Y.mean(-3, keepdim=True)
        noise_samples = noise_samples - noise_samples // K
    return (kron.divide(kron.energy(Y), noise_var.detach().double()) - noise_samples).clamp(0, 1e30)


def is_identified(measurement: Measurement) -> bool:
    """Tell whether `noise_bound` is sure to give the noise variance, and not only a bound.

    That holds, for any number of paths, if the variance was given or if `_from_rank_one_residuals`
    applies.
    """
    L, K = measurement.Theta.shape[1:]
    R, K_P = measurement.Y.shape[3:]
    # Diagonal settings, with one X and one combiner, give a Kronecker product of sensing matrices.
    is_kronecker = measurement.group_size == 1 and measurement.schedule is None
    return measurement.noise_var is not None or (is_kronecker and K >= L and min(R, K_P) > 1)


def is_ambiguous(measurement: Measurement, direct: bool) -> bool:
    """Tell whether noise cannot be told from signal, since some channel fits any Y exactly.

    Such a channel has diffuse scattering, with free values at all elements. The fit is exact if Y
    has no dimension to spare: K = L, K_P ≤ M, and `is_identified` is False. With a `direct` path,
    which uses up one setting, the first condition is K = L + 1. The result is False for groups of
    elements, a known H_bs or a schedule. It is also False for K < L, where no method fits free
    values at all elements.
    """
    L, K = measurement.Theta.shape[1:]
    M, K_P = measurement.X.shape[1:]
    is_kronecker = measurement.group_size == 1 and measurement.schedule is None
    is_basic_model = is_kronecker and measurement.station is None
    return is_basic_model and K - direct == L and K_P <= M and not is_identified(measurement)


def _from_small_eigenvalues(Y: Tensor) -> Tensor:
    """Estimate the noise variance σ² (n,) from the small eigenvalues of a Gram matrix of Y.

    Each observation is taken as a matrix, whose columns are the last axis of Y. The Gram matrix of
    a k×c matrix of noise has eigenvalues up to the Marchenko-Pastur edge σ²·(√k + √c)², and their
    sum is about k·c·σ². So for each k, the sum of the k smallest eigenvalues gives an estimate of
    σ². The result is that of the largest k whose k-th eigenvalue is below the edge for its σ².
    """
    matrices = Y.flatten(1, -2)
    short_side, long_side = sorted(matrices.shape[1:])
    # (n, short_side), ascending. `smaller_gram` is the Gram matrix along the shorter side.
    eigenvalues = torch.linalg.eigvalsh(smaller_gram(matrices)).clamp_min(0)
    # If the k smallest eigenvalues are noise, the signal has the rank short_side − k. Removing that
    # many rows and columns leaves a noise matrix of k rows and c columns.
    k = torch.ones_like(eigenvalues[0:1]).cumsum(1)
    c = long_side - short_side + k
    variances = eigenvalues.cumsum(1) / (k * c)
    is_noise = eigenvalues <= variances * (k.sqrt() + c.sqrt() + _EDGE_MARGIN).square()
    largest_k = (k * (is_noise & (k * c >= _MIN_SAMPLES))).amax(1, keepdim=True).long()
    # If no k passes, the index wraps round to the last entry, which is the mean power of Y.
    return variances.gather(1, (largest_k - 1) % short_side).squeeze(1)


def _from_rank_one_residuals(Y: Tensor, Theta: Tensor) -> Tensor:
    """Estimate the noise variance (n,), if K ≥ L and both R and K_P exceed 1.

    The pseudo-inverse of Thetaᵀ separates the elements' contributions (R, K_P) to Y. Each has rank
    one, so the residual of its rank-one fit is noise, with (R − 1)·(K_P − 1) degrees of freedom.
    """
    inverse = torch.linalg.pinv(Theta.mT)
    R, K_P = Y.shape[-2:]
    by_element = (inverse.unsqueeze(1) @ Y.flatten(3)).unflatten(3, (R, K_P))
    all_but_largest = torch.linalg.eigvalsh(smaller_gram(by_element))[..., :-1]
    # The eigenvalues are (n, F, L, min(R, K_P) − 1). Sum the last two axes, and average over F.
    residual = all_but_largest.sum((2, 3)).mean(1).clamp_min(0)
    # The pseudo-inverse multiplies the noise variance, summed over the elements, by its energy.
    return kron.divide(residual, (R - 1) * (K_P - 1) * kron.energy(inverse))
