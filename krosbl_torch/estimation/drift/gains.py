"""Estimating the radio's gain under each setting, given the Y that a fit of the channel predicts.

A gain has three parts: a phase, a log modulus and, with several subcarriers, a delay. Each part is
measured by the inner product of the received and the predicted Y. It is then shrunk towards a
constant by a Gaussian prior, whose variance maximises the evidence, as γ does in SBL. The phase is
shrunk towards a straight line instead, which is a frequency offset. A part that does not drift gets
a variance of zero, and so adds no unknowns.

Y is (n, F, K_I, E) here, for n observations, F subcarriers and K_I settings of the surface. The
last axis holds the E numbers that one setting gives on one subcarrier. The `offsets` (F,) are the
subcarriers' distances from their mean frequency, in units of their standard deviation.
`phasor(x)` is exp(jx).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics.arguments import PHASELESS
from krosbl_torch.physics.arrays import phasor

# A part counts as drifting only if that raises the log evidence by this much. A delay needs as much
# to leave the main lobe around its present value. The value is empirical.
_DRIFT_PENALTY = 4.0
# The grids of frequency offsets and of delays are oversampled by this empirical factor.
_OVERSAMPLING = 8
# The prior variances that are tried: 0, and three in each decade from about 2·10⁻⁸ to 100.
_PRIOR_VARIANCES = [0, *(10 ** (step / 3 - 8) for step in range(1, 31))]
# This is added to a measured magnitude, so that its logarithm is finite.
_LEAST_MAGNITUDE = 1e-3


class Gains(NamedTuple):
    """The radio's gain under each setting, and how uncertain the gains are.

    Setting k multiplies subcarrier f by exp(modulus[k] + j·(phase[k] − offsets[f]·delay[k])).
    """

    phase: Tensor  # (n, K_I), in radians
    modulus: Tensor  # (n, K_I): the natural logarithm of the magnitude
    delay: Tensor  # (n, K_I), in radians at an offset of 1
    freedom: Tensor  # (n,): the gains' effective number of complex unknowns
    cost: Tensor  # (n,): what the gains' prior subtracts from the log evidence of a fit
    error: Tensor  # (n,): the expected NMSE of the corrected Y that the gains' errors cause
    # (n,): the NMSE by which the corrected Y changes if the gains are found again without every
    # eighth setting. It is zero unless `correction.py` has made that check.
    instability: Tensor

    @staticmethod
    def of(phase: Tensor, delay: Tensor) -> "Gains":
        """Return gains with these phases and delays, a magnitude of 1, and no cost or error."""
        modulus = torch.zeros_like(phase)
        zero = modulus[:, 0]
        return Gains(phase, modulus, delay, freedom=zero, cost=zero, error=zero, instability=zero)

    def centred(self, is_used: Tensor) -> "Gains":
        """Return these gains with a mean phase and delay of zero over the mask `is_used` (n, K_I).

        A phase or a delay that all settings share cannot be told from the channel's own.
        """
        phase = self.phase - (is_used * phasor(self.phase)).sum(1, keepdim=True).angle()
        delay = self.delay - (is_used * self.delay).sum(1, True) / is_used.sum(1, True)
        return self._replace(phase=phase, delay=delay * is_used)

    def undone(self, y: Tensor, offsets: Tensor) -> Tensor:
        """Return y (n, F, K_I, E) divided by these gains."""
        angle = offsets.unsqueeze(1) * self.delay.unsqueeze(1) - self.phase.unsqueeze(1)
        return y * (phasor(angle) * (-self.modulus).exp().unsqueeze(1)).unsqueeze(3)


def offsets_of(frequencies: Tensor | None, like: Tensor) -> tuple[Tensor, float]:
    """Return the `offsets` (F,) of the subcarriers, and their unit in Hz.

    The offsets have the real dtype and the device of `like`. A single subcarrier has the offset 0.
    """
    if frequencies is None or len(frequencies) == 1:
        return like.real.new_zeros(1), 1.0
    spread = float(frequencies.std(correction=0))
    return ((frequencies - frequencies.mean()) / spread).to(like.real), spread


def refitted(
    old: Gains, corrected: Tensor, fitted: Tensor, offsets: Tensor, drift: str | None
) -> Gains:
    """Return updated gains.

    old: the present gains.
    corrected: (n, F, K_I, E), Y divided by the present gains. A setting that is left out is zero.
    fitted: (n, F, K_I, E), the Y that a fit of the channel predicts.
    drift: "phase", "gain" or `PHASELESS`. The modulus is updated only under "gain". Under
        `PHASELESS` the phases have no prior, and are taken as measured.
    """
    correlations = (fitted.conj() * corrected).sum(3)  # (n, F, K_I)
    power = kron.abs2(fitted).sum((1, 3))  # (n, K_I)
    is_used = corrected.any(3).any(1)
    tiny = torch.finfo(power.dtype).tiny ** 0.5  # It keeps divisors, and their squares, above zero.
    used_count = is_used.sum(1, keepdim=True)
    entries = corrected[0, :, 0].numel()  # of one setting
    power = power * is_used + tiny

    # Measure each setting's remaining delay. The log likelihood of a delay is 2·h / `residual_var`,
    # where h is the magnitude of the sum over the subcarriers. So the penalty is converted to h.
    residual_var = kron.energy(corrected - fitted).unsqueeze(1) / (used_count * entries + tiny)
    jump_penalty = residual_var.unsqueeze(2) / 2 * _DRIFT_PENALTY
    extra_delay = delays(correlations, offsets, jump_penalty)
    # The least-squares estimate of each setting's remaining gain is `correlation` / `power`.
    correlation = _summed_at_delay(correlations, offsets, extra_delay)
    magnitude = correlation.abs()

    # The noise variance is the larger of two estimates. The first is from the energy that no gain
    # can explain, which has `entries` − 1 dimensions in each setting, since the gain takes one. The
    # second is from the scatter of the remaining gains around 1, and includes paths that the fit
    # lacks. Those disturb modulus and phase equally, so the part that drifts less is used. A
    # scatter is doubled because one real part holds half of a complex variance.
    unexplained = (kron.abs2(corrected).sum((1, 3)) - magnitude.square() / power).sum(1, True)
    modulus_scatter = 2 * ((magnitude - power).square() / power).sum(1, True)
    phase_scatter = 2 * (correlation.imag.square() / power).sum(1, True)
    scatter = modulus_scatter.minimum(phase_scatter) if drift == "gain" else modulus_scatter
    noise = (unexplained / max(entries - 1, 1)).maximum(scatter) / (used_count + tiny)
    # The noise variance is at least the rounding error of the fitted signal's mean power.
    noise = noise.maximum(torch.finfo(noise.dtype).eps * power.mean(1, keepdim=True) / entries)
    # A phase error φ has the log likelihood 2·magnitude·cos(φ) / noise, whose curvature is the
    # inverse variance of the measured phase. That of the delay is about the same, as the offsets
    # have unit variance, and so is that of the log modulus while the remaining gain is near 1.
    precision = 2 * magnitude / noise + tiny  # (n, K_I)

    # Shrink each part in turn. `dof` adds up the real degrees of freedom of each setting.
    delay = old.delay
    dof = 0 * precision
    cost = 0 * old.cost
    if len(offsets) > 1:
        delay, dof, cost = _shrunk(old.delay + extra_delay, precision)

    measured_phase = old.phase + _summed_at_delay(correlations, offsets, delay - old.delay).angle()
    if drift == PHASELESS:
        phase = measured_phase
        phase_dof = is_used  # Each phase is one whole degree of freedom.
        # The Occam factor is the log of the uniform prior's width 2π over the posterior's width
        # √(2π / precision). Adding 1 keeps it from becoming negative.
        phase_cost = (1 + 2 * math.pi * precision).log().sum(1) / 2
    else:
        ramp = _ramp(measured_phase, precision)
        deviation = phasor(measured_phase - ramp).angle()  # wrapped to ±π
        phase, phase_dof, phase_cost = _shrunk(deviation, precision)
        phase = phase + ramp
    dof = dof + phase_dof
    cost = cost + phase_cost

    modulus = old.modulus
    if drift == "gain":
        measured_modulus = old.modulus + (magnitude / power + _LEAST_MAGNITUDE).log()
        modulus, modulus_dof, modulus_cost = _shrunk(measured_modulus, precision)
        # A modulus that all settings share belongs to the channel, so the mean is removed.
        mean_modulus = (modulus * is_used).sum(1, keepdim=True) / (used_count + tiny)
        modulus = (modulus - mean_modulus) * is_used
        dof = dof + modulus_dof
        cost = cost + modulus_cost

    freedom = dof.sum(1) / 2  # Two real degrees of freedom make one complex one.
    # Each complex degree of freedom adds an error with the energy of one noise variance.
    error = freedom * noise[:, 0] / power.sum(1)
    return Gains(phase, modulus, delay, freedom, cost, error, old.instability)


def delays(correlations: Tensor, offsets: Tensor, penalty: Tensor | float = 0.0) -> Tensor:
    """Return the delay d (n, K_I) of largest height ``|Σ_f correlations[f]·exp(j·offsets[f]·d)|``.

    `correlations` is (n, F, K_I). A grid search is refined by two Newton steps. Delays beyond ±1
    lie outside the main lobe around zero, and `penalty` (n, 1, 1) is subtracted from their height.
    """
    if len(offsets) == 1:
        return torch.zeros_like(correlations[:, 0].real)
    # The sum is periodic in d, with the period 2π / (the spacing of the subcarriers).
    period = 2 * math.pi / float(offsets.sort().values.diff().median())
    fractions = torch.fft.fftfreq(_OVERSAMPLING * len(offsets), device=offsets.device).to(offsets)
    grid = fractions * period
    heights = (correlations.mT @ phasor(offsets.unsqueeze(1) * grid)).abs()
    delay = grid[(heights - (grid.abs() > 1) * penalty).argmax(2)]
    for _ in range(2):
        # The offsets have unit variance, so the log height has a curvature of about −1 at a peak.
        total = _summed_at_delay(correlations, offsets, delay)
        moment = _summed_at_delay(correlations * offsets[:, None], offsets, delay)
        minus_slope = kron.divide((moment * total.conj()).imag, kron.abs2(total))  # of log |total|
        delay = delay - minus_slope.clamp(-0.5, 0.5)  # The limit keeps d near the grid's peak.
    return delay


def _summed_at_delay(correlations: Tensor, offsets: Tensor, delay: Tensor) -> Tensor:
    """Return Σ_f correlations[f] · exp(j·offsets[f]·delay), which is (n, K_I)."""
    return (correlations * phasor(offsets.unsqueeze(1) * delay.unsqueeze(1))).sum(1)


def _ramp(phase: Tensor, weights: Tensor) -> Tensor:
    """Fit a straight line (n, K_I) over the settings to phases (n, K_I) that are known modulo 2π.

    The peak of an FFT gives a coarse line. Weighted least squares on the wrapped remainder then
    corrects its intercept and its slope. `weights` (n, K_I) are the phases' inverse variances.
    """
    steps = torch.arange(phase.shape[1], dtype=phase.dtype, device=phase.device)
    weights = kron.unit(weights).abs()  # Only the ratios of the weights matter.
    spectrum = torch.fft.fft(weights * phasor(phase), _OVERSAMPLING * len(steps))
    peak = spectrum.abs().argmax(1, keepdim=True)
    line = spectrum.gather(1, peak).angle() + 2 * math.pi * peak / spectrum.shape[1] * steps

    remainder = phasor(phase - line).angle()
    weights = kron.divide(weights, weights.sum(1, keepdim=True))
    steps = steps - (weights * steps).sum(1, keepdim=True)
    covariance = (weights * steps * remainder).sum(1, keepdim=True)
    variance = (weights * steps * steps).sum(1, keepdim=True)
    intercept = (weights * remainder).sum(1, keepdim=True)
    return line + intercept + kron.divide(covariance, variance) * steps


def _shrunk(values: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Shrink measured values (n, K_I) towards their weighted mean, by empirical Bayes.

    Each value is a common centre, plus a deviation of variance v, plus noise of variance
    1 / `precision`. For each observation, v is the one of `_PRIOR_VARIANCES` with the largest
    evidence. Three tensors are returned:

    - The posterior means (n, K_I).
    - The factor v·precision / (1 + v·precision) by which each deviation is shrunk, (n, K_I). It is
      also that value's effective number of degrees of freedom.
    - The cost (n,) in log evidence: the Occam factor, the prior's quadratic term, and
      `_DRIFT_PENALTY` if v > 0.
    """
    variances = values.new_tensor(_PRIOR_VARIANCES)
    snr = variances[:, None, None] * precision  # (variances, n, K_I)
    weights = precision / (1 + snr)  # 1 / (v + noise variance)
    centres = kron.divide((weights * values).sum(2, True), weights.sum(2, True))
    deviations = values - centres
    occam = snr.log1p().sum(2) / 2 + _DRIFT_PENALTY * variances.sign().unsqueeze(1)
    minus_log_evidence = occam + (weights * deviations.square()).sum(2) / 2
    observations = torch.arange(len(precision), device=values.device)
    best = minus_log_evidence.argmin(0), observations  # indexes each observation's best variance
    dof = snr[best] / (1 + snr[best])
    shrunk = dof * deviations[best]
    # The prior's quadratic term is Σ shrunk² / 2v, written here with no division by v.
    cost = occam[best] + (weights[best] * shrunk * deviations[best]).sum(1) / 2
    return centres[best] + shrunk, dof, cost
