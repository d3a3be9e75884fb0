"""Noise that is correlated across the antennas, and the combiners that whiten it.

Whitening gives a combiner W (R, B), from B antennas to R outputs, whose rows are not orthonormal.
Its gain is small along a direction with much noise, such as an interferer's, so Wᴴ is not the
pseudo-inverse of W.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.core.batch import as_tensor, require_finite
from krosbl_torch.core.errors import require
from krosbl_torch.physics import projections
from krosbl_torch.physics.measurement import Measurement

# A covariance may differ from its adjoint by this fraction of its largest entry.
_MAX_ASYMMETRY = 1e-4
# Energy counts as signal where it exceeds the mean noise energy by this many standard deviations.
# The value is empirical.
_SIGNAL_DEVIATIONS = 5


def check_noise_cov(noise_cov: Any, B: int, device: torch.device) -> Tensor:
    """Check that `noise_cov` is Hermitian and positive definite. Return it as complex128 (B, B)."""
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
        (matrix - matrix.mH).abs().max() <= _MAX_ASYMMETRY * matrix.abs().max(),
        "noise_cov must be Hermitian: it is the mean of n·nᴴ, for the noise n at the antennas",
    )
    matrix = (matrix + matrix.mH) / 2
    is_floating = given.is_floating_point() or given.is_complex()
    eps = torch.finfo(given.dtype if is_floating else torch.float64).eps
    eigenvalues = torch.linalg.eigvalsh(matrix.detach())
    smallest, largest = float(eigenvalues[0]), float(eigenvalues[-1])
    # This is the larger of the relative rounding errors of the caller's matrix and of `eigvalsh`.
    rounding = max(eps, B * torch.finfo(eigenvalues.dtype).eps)
    require(
        smallest > rounding * largest and largest > 0,
        f"noise_cov must be positive definite to within its precision, but its eigenvalues run "
        f"from {smallest:.3g} to {largest:.3g}: add the receiver's own noise to its diagonal. "
        f"A sample covariance needs more than B = {B} samples",
    )
    return matrix


def whitened(measurement: Measurement, noise_cov: Tensor, dtype: torch.dtype) -> Measurement:
    """Whiten noise that has the covariance noise_var·noise_cov (B, B) at the antennas.

    The returned measurement has a new Y and new combiners, both of type `dtype`. A station without
    a combiner gets one. The combiners' rows have unit mean energy. The field `noise_scale` is set
    to the variance of the white noise in the new Y, divided by the caller's `noise_var`.
    """
    Y, schedule = measurement.Y.to(dtype), measurement.schedule
    if schedule is not None:
        W = schedule.W.unsqueeze(1)  # (n', 1, K, R, B), to broadcast over the subcarriers
    else:
        W = devices.eye(len(noise_cov), Y) if measurement.combiner is None else measurement.combiner
    if not W.numel():  # The batch is empty, and each observation would have its own combiners.
        return measurement
    mean_var = noise_cov.diagonal().real.mean()  # Dividing by this avoids overflow and underflow.
    # Multiply Y and W by a matrix that leaves white noise of the variance mean_var·noise_var.
    Y, W = projections.whiten(Y, W, noise_cov / mean_var)
    rms_row_norm = kron.abs2(W).sum(-1).mean().sqrt()
    noise_scale = mean_var / rms_row_norm.double().square()
    noise_var = None if measurement.noise_var is None else measurement.noise_var * noise_scale
    measurement = replace(
        measurement, Y=Y / rms_row_norm, noise_var=noise_var, noise_scale=noise_scale
    )
    if schedule is None:
        return replace(measurement, combiner=W / rms_row_norm)
    return replace(measurement, schedule=schedule._replace(W=W.squeeze(1) / rms_row_norm))


def signal_gain(measurement: Measurement, noise_var: Tensor) -> Tensor:
    """Return the power gain (n,) of a whitening combiner for the signal in Y.

    The gain is the signal energy at the outputs divided by the signal energy at the antennas. It is
    far below 1 if signal and noise arrive from the same direction, as from a surface that amplifies
    its own noise. Along each left singular vector of the combiner, the signal energy is the energy
    of Y minus a bound on the energy of noise with the variance `noise_var` (n,). The gain is 1
    without whitening, under a schedule, and for an observation whose energy nowhere exceeds that
    bound.
    """
    # Only `whitened` sets `noise_scale`.
    if measurement.combiner is None or measurement.noise_scale is None:
        return torch.ones_like(noise_var)
    U, singular_values, _ = torch.linalg.svd(kron.widen(measurement.combiner), full_matrices=False)
    # (n, R, F·K·K_P): the received signal along each left singular vector.
    outputs = (U.mH @ kron.widen(measurement.Y)).movedim(3, 1).flatten(2)
    samples = outputs.shape[2]
    noise_bound = (samples + _SIGNAL_DEVIATIONS * samples**0.5) * noise_var.unsqueeze(1)
    signal_energy = (kron.energy(outputs, 1) - noise_bound).clamp_min(0)
    at_antennas = (signal_energy / singular_values.square()).sum(1)
    return kron.divide(signal_energy.sum(1), at_antennas).where(at_antennas > 0, 1)


def inverse(W: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
    """Return a regularised inverse (n, B, R) of the combiner W (R, B), and an NMSE (n,).

    The inverse takes an estimate of a channel at the outputs of W back to the antennas. `error`
    (n,) is that estimate's NMSE at the outputs, where its error is taken to be white. The returned
    NMSE is that at the antennas, within the row space of W: the squared bias plus the amplified
    error.

    A singular value g is inverted as g / (g² + ridge), with ridge = error·max(1 − g², 0)². This
    ridge passes smoothly between two cases: the linear MMSE estimate for small g, and the exact
    pseudo-inverse for orthonormal rows, where g = 1.
    """
    U, gains, Vh = torch.linalg.svd(kron.widen(W.detach()), full_matrices=False)
    powers = gains.square()
    error = error.double().unsqueeze(1)
    ridge = error * (1 - powers).clamp_min(0).square()
    shrinkage = powers / (powers + ridge)
    nmse = ((1 - shrinkage).square() + error * shrinkage.square() / powers).mean(1)
    return ((Vh.mH * (shrinkage / gains).unsqueeze(1)) @ U.mH).to(W.dtype), nmse
