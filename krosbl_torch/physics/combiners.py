"""Noise that is correlated across the antennas, and the combiners that whiten it.

Whitening leaves a combiner W (R, B) whose rows are not orthonormal. Its gain is small along a
direction with much noise, such as an interferer's, so Wᴴ no longer undoes it.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.batch import as_tensor, require_finite
from krosbl_torch.core.errors import require
from krosbl_torch.physics import projections
from krosbl_torch.physics.measurement import Measurement

_ASYMMETRY = 1e-4  # A covariance may differ from its adjoint by this share of its largest entry.
_DEVIATIONS = 5  # Energy counts as signal from so many standard deviations above the noise's.


def check_noise_cov(noise_cov: Any, B: int, device: torch.device) -> Tensor:
    """Return a caller's noise covariance as (B, B) in double precision."""
    given = as_tensor("noise_cov", noise_cov, device)
    require(
        given.shape == (B, B),
        f"noise_cov must be one matrix (B, B) across the B = {B} antennas, before any combiner, "
        f"but has shape {tuple(given.shape)}",
    )
    require(given.device == device, f"noise_cov is on {given.device}, but Y is on {device}")
    require_finite("noise_cov", given, 2)
    matrix = given.to(torch.complex128)
    require(
        (matrix - matrix.mH).abs().max() <= _ASYMMETRY * matrix.abs().max(),
        "noise_cov must be Hermitian: it is the mean of n·nᴴ, for the noise n at the antennas",
    )
    matrix = (matrix + matrix.mH) / 2
    is_rounded = given.is_floating_point() or given.is_complex()
    eps = torch.finfo(given.dtype if is_rounded else torch.float64).eps
    values = torch.linalg.eigvalsh(matrix.detach())
    least, most = float(values[0]), float(values[-1])
    require(
        least > max(eps, B * torch.finfo(values.dtype).eps) * most and most > 0,
        f"noise_cov must be positive definite to within its precision, but its eigenvalues run "
        f"from {least:.3g} to {most:.3g}: add the receiver's own noise to its diagonal. A sample "
        f"covariance needs more than B = {B} samples",
    )
    return matrix


def whitened(pilots: Measurement, noise_cov: Tensor, dtype: torch.dtype) -> Measurement:
    """Return the same link with white noise, for noise of covariance noise_var·noise_cov (B, B) at
    the antennas. The new combiners have rows of unit mean energy, and `dtype`, as Y has."""
    Y, schedule = pilots.Y.to(dtype), pilots.schedule
    if schedule is not None:
        W = schedule.W.unsqueeze(1)
    else:
        W = torch.eye(len(noise_cov)).to(Y) if pilots.combiner is None else pilots.combiner
    if not W.numel():  # an empty batch, with combiners for each member
        return pilots
    size = noise_cov.diagonal().real.mean()  # keeps the products within Y's range of numbers
    Y, W = projections.whiten(Y, W, noise_cov / size)
    gain = kron.abs2(W).sum(-1).mean().sqrt()
    scale = size / gain.double().square()
    noise_var = None if pilots.noise_var is None else pilots.noise_var * scale
    pilots = replace(pilots, Y=Y / gain, noise_var=noise_var, noise_scale=scale)
    if schedule is None:
        return replace(pilots, combiner=W / gain)
    return replace(pilots, schedule=schedule._replace(W=W.squeeze(1) / gain))


def signal_gain(pilots: Measurement, noise_var: Tensor) -> Tensor:
    """Return the gain in power (n,) that a fixed whitening combiner gives these pilots' signal.

    It is far below 1 if the signal arrives from where the noise does, as from an active surface.
    Along each singular vector, the signal is the energy beyond what noise of at most `noise_var`
    (n,) would give. The gain is 1 for any other combiner, and where no signal shows.
    """
    if pilots.combiner is None or pilots.noise_scale is None:
        return torch.ones_like(noise_var)
    U, gains, _ = torch.linalg.svd(kron.widen(pilots.combiner), full_matrices=False)
    outputs = (U.mH @ kron.widen(pilots.Y)).movedim(3, 1).flatten(2)
    count = outputs.shape[2]
    noise = (count + _DEVIATIONS * count**0.5) * noise_var.unsqueeze(1)
    signal = (kron.energy(outputs, 1) - noise).clamp_min(0)
    at_antennas = (signal / gains.square()).sum(1)
    return kron.divide(signal.sum(1), at_antennas).where(at_antennas > 0, 1)


def inverse(W: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
    """Return the map (n, B, R) from the outputs of W (R, B) to the antennas, and its NMSE (n,)
    within the row space of W.

    `error` (n,) is the energy of the outputs' white error over that of their signal. The ridge is
    that of the linear MMSE estimate where W has little gain, and is zero for orthonormal rows.
    """
    U, gains, Vh = torch.linalg.svd(kron.widen(W.detach()), full_matrices=False)
    powers, error = gains.square(), error.double().unsqueeze(1)
    ridge = error * (1 - powers).clamp_min(0).square()
    kept = powers / (powers + ridge)
    nmse = ((1 - kept).square() + error * kept.square() / powers).mean(1)
    return ((Vh.mH * (kept / gains).unsqueeze(1)) @ U.mH).to(W.dtype), nmse
