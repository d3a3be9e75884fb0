"""Surface settings that are written as codes, and not as reflection coefficients."""

import math

import torch
from torch import Tensor

from krosbl_torch.channel.arrays import phasor
from krosbl_torch.errors import require, require_choice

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
        require(_are_bits(values), 'theta_as="bits" needs a Theta of only 0 and 1')
        return 1 - 2 * values
    if reading == "states":
        require(_are_states(values), 'theta_as="states" needs a Theta of whole numbers from 0 or 1')
        return phasor(2 * math.pi * _turns(values))
    return phasor(values.deg2rad() if reading == "degrees" else values)


def likely_codes(Theta: Tensor) -> list[str]:
    """Return the codes that these settings could be, likeliest first; none if they look like
    reflection coefficients, which are complex, or real, signed and at most 1 in size."""
    if not Theta.numel() or not _is_real(Theta):
        return []
    values = Theta.real.detach().double()
    low, high = float(values.min()), float(values.max())
    if low == high or (low < 0 and (values.abs() == high).logical_or(values == 0).all()
                       and not _half_turn(high)):  # fmt: skip
        return []
    if _are_bits(values):
        return ["bits"]
    size = max(high, -low)
    possible = {
        "states": _are_states(values) and high <= 256 and not _half_turn(high),
        "degrees": 45 <= size <= 360,
        "radians": 1.5 <= size <= 2 * math.pi + 1e-3,
    }
    return [code for code, fits in possible.items() if fits]


def _half_turn(value: float) -> bool:
    return any(math.isclose(value, angle, rel_tol=1e-4) for angle in (90, 180, math.pi / 2))


def _is_real(Theta: Tensor) -> bool:
    return not (Theta.is_complex() and Theta.imag.any())


def _are_bits(values: Tensor) -> bool:
    return bool(torch.logical_or(values == 0, values == 1).all())


def _are_states(values: Tensor) -> bool:
    return bool(((values >= 0) & (values == values.round())).all())


def _turns(states: Tensor) -> Tensor:
    """Spread 2, 4, 8, … states evenly over a turn. They count from 1 if they run from 1 to that."""
    highest = int(states.max())
    if states.min() >= 1 and highest > 1 and highest.bit_count() == 1:
        return (states - 1) / highest
    return states / max(2, 2 ** highest.bit_length())
