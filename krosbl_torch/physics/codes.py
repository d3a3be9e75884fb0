"""Surface settings that are written as codes, and not as reflection coefficients."""

import math

from torch import Tensor

from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.physics.arrays import phasor

CODES = ("bits", "states", "degrees", "radians")
READINGS = ("coefficients", *CODES)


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
    size, angle = max(high, -low), _is_right_angle(high)
    possible = {
        "states": 0 <= _highest_state(values) <= 256 and not angle,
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
