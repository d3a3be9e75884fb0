"""What a surface's settings stand for: the codes they are written in, and the elements' states."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.physics.arrays import phasor

CODES = ("bits", "states", "degrees", "radians")
READINGS = ("coefficients", *CODES)
MOST_STATES = 16
_SAME = 1e-3  # values this close, relative to the largest, are one state: files round them


def decode(Theta: Tensor, reading: str) -> Tensor:
    """Return the reflection coefficients that settings of any shape stand for."""
    require_choice("theta_as", reading, READINGS)
    if reading == "coefficients" or not Theta.numel():
        return Theta
    require(_is_real(Theta), f'theta_as="{reading}" needs a real Theta, and this one is complex')
    values = Theta.real.double()
    if reading == "bits":
        require(0 <= _highest_state(values) <= 1, 'theta_as="bits" needs a Theta of only 0 and 1')
        return 1 - 2 * values
    if reading == "states":
        highest = _highest_state(values)
        require(highest >= 0, 'theta_as="states" needs a Theta of whole numbers from 0 or 1')
        # 2, 4, 8, … states share a turn evenly. They count from 1 if they end at that number.
        if values.min() >= 1 and highest > 1 and highest.bit_count() == 1:
            return phasor(2 * math.pi * ((values - 1) / highest))
        return phasor(2 * math.pi * (values / max(2, 2 ** highest.bit_length())))
    return phasor(values.deg2rad() if reading == "degrees" else values)


def likely_codes(Theta: Tensor) -> list[str]:
    """Return the codes that these settings could be, likeliest first."""
    if not Theta.numel() or not _is_real(Theta):
        return []
    values = Theta.real.detach().double()
    low, high = map(float, values.aminmax())
    if low == high:
        return []
    if _highest_state(values) == 1:
        return ["bits"]
    size = max(high, -low)
    possible = {
        "states": 0 <= _highest_state(values) <= 256 and not _is_right_angle(high),
        "degrees": 45 <= size <= 360,
        "radians": 1.5 <= size <= 2 * math.pi + 1e-3,
    }
    return [code for code, fits in possible.items() if fits]


def looks_coded(Theta: Tensor) -> bool:
    """Whether settings (n, L, K_I) are more likely a code than reflection coefficients.

    Signed numbers count as coefficients unless they are ± a right angle. So do settings that
    switch on one element at a time.
    """
    if not likely_codes(Theta):
        return False
    values = Theta.real.detach()
    if values.min() < 0:
        return _is_right_angle(float(values.max())) and bool((values.abs() == values.max()).all())
    return bool((values.count_nonzero(1) > 1).any())


def _is_right_angle(value: float) -> bool:
    angles = (90, 180, 270, math.pi / 2)
    return any(math.isclose(value, angle, rel_tol=1e-4) for angle in angles)


def _is_real(Theta: Tensor) -> bool:
    return not (Theta.is_complex() and Theta.imag.any())


def _highest_state(values: Tensor) -> int:
    """Return the largest value if all are whole numbers from 0, and otherwise −1."""
    return int(values.max()) if ((values >= 0) & (values.frac() == 0)).all() else -1


def distinct_values(Theta: Tensor) -> Tensor | None:
    """Return the 2 to 16 values (S,) that Theta takes, in the order of their phases, or None."""
    values: list[Tensor] = []
    left = Theta.flatten()
    tolerance = _SAME * left.abs().max()
    while len(left) and len(values) < MOST_STATES:
        values.append(left[0])
        left = left[(left - left[0]).abs() > tolerance]
    if len(left) or len(values) < 2:
        return None
    found = torch.stack(values)
    return found[((found.angle() + _SAME) % (2 * torch.pi)).argsort()]


def nearest(theta: Tensor, values: Tensor, weight: Tensor | float = -0.5) -> Tensor:
    """Return, for each entry θ, the index of the a among `values` (S,) with the greatest
    Re(a*·θ) + weight·|a|². At the default weight, that is the a nearest to θ."""
    scores = [(a.conj() * theta).real + weight * kron.abs2(a) for a in values]
    return torch.stack(scores, -1).argmax(-1)


@dataclass(frozen=True, eq=False)
class States:
    """An element that is set to `nominal[s]` reflects `actual[s]`, times its own gain."""

    nominal: Tensor  # (S,)
    actual: Tensor  # (S,)

    def reflected(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return what settings (..., L) really reflect, and where (...) they are made of states.

        A setting may be the states times a common scale. Any other is returned unchanged.
        """
        nominal, offsets = self.nominal.to(theta), (self.actual - self.nominal).to(theta)
        fixed, largest = theta.detach(), nominal.abs().max()
        known = torch.zeros_like(fixed[..., :1], dtype=torch.bool)
        for scale in (torch.ones_like(largest), fixed.abs().amax(-1, keepdim=True) / largest):
            index = nearest(kron.divide(fixed, scale), nominal)
            apart = (fixed - scale * nominal[index]).abs().amax(-1, keepdim=True)
            matches = ~known & (apart <= _SAME * scale * largest)
            theta, known = theta + matches * scale * offsets[index], known | matches
        return theta, known.squeeze(-1)
