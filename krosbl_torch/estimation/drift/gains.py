"""Each setting's gain, given what the pilots should have been.

A gain has three parts: a phase, a logarithmic modulus, and over a band a delay. Each is measured
by an inner product, and then shrunk towards a steady radio by a prior whose variance is learned, as
SBL learns a γ. A steady radio may still have a frequency offset. So a part that does not drift
costs nothing.

Pilots are (n, F, K_I, E) here, with all that one setting measures on a subcarrier in the last axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics.arguments import PHASELESS
from krosbl_torch.physics.arrays import phasor

_PENALTY = 4.0  # the log Bayes factor that a part needs to drift at all, and a delay to jump
_FINENESS = 8  # of the grids of frequency offsets and of delays


class Gains(NamedTuple):
    """Setting k multiplies a subcarrier by exp(modulus[k] + j·(phase[k] − offset·delay[k]))."""

    phase: Tensor  # (n, K_I)
    modulus: Tensor  # (n, K_I)
    delay: Tensor  # (n, K_I), in radians at an offset of 1
    freedom: Tensor  # (n,): the complex degrees of freedom that they take from the pilots
    cost: Tensor  # (n,): the log evidence that they cost
    error: Tensor  # (n,): their expected squared error, as a share of the pilots' energy
    instability: Tensor  # (n,): that share by which they move when some settings are left out

    @staticmethod
    def of(phase: Tensor, delay: Tensor) -> "Gains":
        none = torch.zeros_like(phase)
        return Gains(phase, none, delay, *[none[:, 0]] * 4)

    def centred(self, kept: Tensor) -> "Gains":
        """Return these gains with no mean phase or delay over the `kept` settings (n, K_I)."""
        phase = self.phase - (kept * phasor(self.phase)).sum(1, keepdim=True).angle()
        delay = self.delay - (kept * self.delay).sum(1, True) / kept.sum(1, True)
        return self._replace(phase=phase, delay=delay * kept)

    def undone(self, y: Tensor, offsets: Tensor) -> Tensor:
        """Return pilots y without these gains, for subcarriers at `offsets` (F,)."""
        turn = offsets.unsqueeze(1) * self.delay.unsqueeze(1) - self.phase.unsqueeze(1)
        return y * (phasor(turn) * (-self.modulus).exp().unsqueeze(1)).unsqueeze(3)


def offsets_of(frequencies: Tensor | None, like: Tensor) -> tuple[Tensor, float]:
    """Return the subcarriers' distances (F,) from the carrier, at unit spread, and that in Hz."""
    if frequencies is None or len(frequencies) == 1:
        return like.real.new_zeros(1), 1.0
    spread = float(frequencies.std(correction=0))
    return ((frequencies - frequencies.mean()) / spread).to(like.real), spread


def refitted(old: Gains, seen: Tensor, fitted: Tensor, offsets: Tensor, drift: str | None) -> Gains:
    """Return the gains, from the pilots as `seen` without the old ones and their `fitted` part."""
    matches, power = (fitted.conj() * seen).sum(3), kron.abs2(fitted).sum((1, 3))
    kept, tiny = seen.any(3).any(1), torch.finfo(power.dtype).tiny ** 0.5
    count, each = kept.sum(1, keepdim=True), seen[0, :, 0].numel()
    power = power * kept + tiny
    left = kron.energy(seen - fitted).unsqueeze(1) / (count * each + tiny)
    turn = delays(matches, offsets, left.unsqueeze(2) / 2 * _PENALTY)
    found = _at_delays(matches, offsets, turn)
    size = found.abs()

    # What the model misses disturbs modulus and phase alike, so the steadier one shows how much.
    noise = (kron.abs2(seen).sum((1, 3)) - size.square() / power).sum(1, keepdim=True)
    in_modulus, in_phase = (
        2 * (d.square() / power).sum(1, True) for d in (size - power, found.imag)
    )
    missed = in_modulus.minimum(in_phase) if drift == "gain" else in_modulus
    noise = (noise / max(each - 1, 1)).maximum(missed) / (count + tiny)
    noise = noise.maximum(torch.finfo(noise.dtype).eps * power.mean(1, keepdim=True) / each)
    precision = 2 * size / noise + tiny

    delay, shares, cost = old.delay, 0 * precision, 0 * old.cost
    if len(offsets) > 1:
        delay, shares, cost = _shrunk(old.delay + turn, precision)
    measured = old.phase + _at_delays(matches, offsets, delay - old.delay).angle()
    if drift == PHASELESS:
        phase, share, more = measured, kept, (1 + 2 * math.pi * precision).log().sum(1) / 2
    else:
        ramp = _ramp(measured, precision)
        phase, share, more = _shrunk(phasor(measured - ramp).angle(), precision)
        phase = phase + ramp
    modulus, shares, cost = old.modulus, shares + share, cost + more
    if drift == "gain":
        modulus, share, more = _shrunk(old.modulus + (size / power + 1e-3).log(), precision)
        modulus = (modulus - (modulus * kept).sum(1, keepdim=True) / (count + tiny)) * kept
        shares, cost = shares + share, cost + more
    freedom = shares.sum(1) / 2
    error = freedom * noise[:, 0] / power.sum(1)
    return Gains(phase, modulus, delay, freedom, cost, error, old.instability)


def delays(matches: Tensor, offsets: Tensor, penalty: Tensor | float = 0.0) -> Tensor:
    """Return the delays (n, K_I) at which matches (n, F, K_I) add up best. The modulus of that sum
    must rise by `penalty` (n, 1, 1) to leave the peak that is nearest to no delay."""
    if len(offsets) == 1:
        return torch.zeros_like(matches[:, 0].real)
    period = 2 * math.pi / float(offsets.sort().values.diff().median())
    grid = torch.fft.fftfreq(_FINENESS * len(offsets), device=offsets.device).to(offsets) * period
    heights = (matches.mT @ phasor(offsets.unsqueeze(1) * grid)).abs()
    delay = grid[(heights - (grid.abs() > 1) * penalty).argmax(2)]
    for _ in range(2):  # of Newton's steps
        total, slope = (
            _at_delays(m, offsets, delay) for m in (matches, matches * offsets[:, None])
        )
        delay = delay - kron.divide((slope * total.conj()).imag, kron.abs2(total)).clamp(-0.5, 0.5)
    return delay


def _at_delays(matches: Tensor, offsets: Tensor, delay: Tensor) -> Tensor:
    return (matches * phasor(offsets.unsqueeze(1) * delay.unsqueeze(1))).sum(1)


def _ramp(phase: Tensor, weights: Tensor) -> Tensor:
    """Return the straight line (n, K_I) nearest to phases (n, K_I) that are known modulo 2π."""
    steps = torch.arange(phase.shape[1], dtype=phase.dtype, device=phase.device)
    weights = kron.unit(weights).abs()
    spectrum = torch.fft.fft(weights * phasor(phase), _FINENESS * len(steps))
    peak = spectrum.abs().argmax(1, keepdim=True)
    line = spectrum.gather(1, peak).angle() + 2 * math.pi * peak / spectrum.shape[1] * steps
    weights, rest = kron.divide(weights, weights.sum(1, keepdim=True)), phasor(phase - line).angle()
    steps = steps - (weights * steps).sum(1, keepdim=True)
    slope = kron.divide(*((weights * steps * each).sum(1, keepdim=True) for each in (rest, steps)))
    return line + (weights * rest).sum(1, keepdim=True) + slope * steps


def _shrunk(values: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the posterior means (n, K_I) of measured values, under the likeliest prior; the
    share (n, K_I) of each one's deviation that is kept; and the cost (n,) in log evidence."""
    variances = values.new_tensor([0, *(10 ** (step / 3 - 8) for step in range(1, 31))])
    ratios = variances[:, None, None] * precision
    weights = precision / (1 + ratios)
    centres = kron.divide((weights * values).sum(2, True), weights.sum(2, True))
    values = values - centres
    costs = ratios.log1p().sum(2) / 2 + _PENALTY * variances.sign().unsqueeze(1)
    rows = torch.arange(len(precision), device=values.device)
    best = (costs + (weights * values.square()).sum(2) / 2).argmin(0), rows
    shares = ratios[best] / (1 + ratios[best])
    kept = shares * values[best]
    cost = costs[best] + (weights[best] * kept * values[best]).sum(1) / 2
    return centres[best] + kept, shares, cost
