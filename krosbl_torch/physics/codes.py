"""Converting the codes in which settings are logged to reflection coefficients.

A log of the settings often holds bits, state numbers or phases in place of the complex coefficient
θ of each element. A state is one of the S values to which an element can be set.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.physics.arrays import phasor

CODES = ("bits", "states", "degrees", "radians")
READINGS = ("coefficients", *CODES)  # the ways to interpret Theta, which `theta_as` selects
# Settings with more distinct values than this, which is four bits, count as continuous.
MOST_STATES = 16
# Values that differ by at most this fraction of the largest are one state, since files round them.
_STATE_TOLERANCE = 1e-3


def decode(Theta: Tensor, reading: str) -> Tensor:
    """Return the reflection coefficients of settings of any shape, which are written as `reading`.

    "bits" maps 0 to +1 and 1 to −1. "states" maps the numbers of the states to evenly spaced
    phases. "degrees" and "radians" are phases, and "coefficients" are returned unchanged.
    """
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
        # The phases of the S states divide the circle evenly, and S is a power of two. If 0 is
        # absent and `highest` is such a power, the states are numbered from 1 to S = `highest`.
        # Otherwise they are numbered from 0, and S is the least power of two above `highest`.
        if values.min() >= 1 and highest > 1 and highest.bit_count() == 1:
            return phasor(2 * math.pi * ((values - 1) / highest))
        return phasor(2 * math.pi * (values / max(2, 2 ** highest.bit_length())))
    return phasor(values.deg2rad() if reading == "degrees" else values)


def likely_codes(Theta: Tensor) -> list[str]:
    """Return the entries of `CODES` in which Theta could be written, likeliest first.

    The list is empty for complex or constant settings.
    """
    if not Theta.numel() or not _is_real(Theta):
        return []
    values = Theta.real.detach().double()
    low, high = map(float, values.aminmax())
    if low == high:
        return []
    if _highest_state(values) == 1:
        return ["bits"]
    largest_modulus = max(high, -low)
    # The ranges are heuristic. State numbers have at most 8 bits, and a highest value of 90, 180 or
    # 270 is taken for degrees. For phases, the largest modulus must be at least 45°, or about π/2
    # in radians, and at most a full turn.
    possible = {
        "states": 0 <= _highest_state(values) <= 256 and not _is_right_angle(high),
        "degrees": 45 <= largest_modulus <= 360,
        "radians": 1.5 <= largest_modulus <= 2 * math.pi + 1e-3,
    }
    return [code for code, fits in possible.items() if fits]


def looks_coded(Theta: Tensor) -> bool:
    """Tell whether settings (n, L, K_I) are more likely a code than reflection coefficients.

    That needs a code among `likely_codes`. Real settings with negative values still count as
    coefficients, unless all values are ±a for an angle a that `_is_right_angle` accepts, as with
    the phases ±90°. Settings that switch on at most one element at a time count as coefficients
    too.
    """
    if not likely_codes(Theta):
        return False
    values = Theta.real.detach()
    if values.min() < 0:
        return _is_right_angle(float(values.max())) and bool((values.abs() == values.max()).all())
    return bool((values.count_nonzero(1) > 1).any())


def _is_right_angle(value: float) -> bool:
    """Tell whether a value is 90, 180 or 270 degrees, or π/2 radians."""
    angles = (90, 180, 270, math.pi / 2)
    return any(math.isclose(value, angle, rel_tol=1e-4) for angle in angles)


def _is_real(Theta: Tensor) -> bool:
    """Tell whether all values are real, even if the dtype is complex."""
    return not (Theta.is_complex() and Theta.imag.any())


def _highest_state(values: Tensor) -> int:
    """Return the largest value if all are whole numbers from 0, and otherwise −1."""
    return int(values.max()) if ((values >= 0) & (values.frac() == 0)).all() else -1


def distinct_values(Theta: Tensor) -> Tensor | None:
    """Return the distinct values (S,) in Theta, sorted by their phase in [0, 2π).

    Return None if there are fewer than 2 or more than `MOST_STATES`.
    """
    values: list[Tensor] = []
    unmatched = Theta.flatten()
    tolerance = _STATE_TOLERANCE * unmatched.abs().max()
    while len(unmatched) and len(values) < MOST_STATES:
        values.append(unmatched[0])
        unmatched = unmatched[(unmatched - unmatched[0]).abs() > tolerance]
    if len(unmatched) or len(values) < 2:
        return None
    states = torch.stack(values)
    # The small offset makes a phase that was rounded to just below 0 sort first, and not last.
    return states[((states.angle() + _STATE_TOLERANCE) % (2 * torch.pi)).argsort()]


def nearest(theta: Tensor, values: Tensor, weight: Tensor | float = -0.5) -> Tensor:
    """Return, for each entry θ of `theta`, the index of the nearest of the `values` (S,).

    More generally, it is the index of the value a that maximises ``Re(conj(a)·θ) + weight·|a|²``.
    The default weight makes that a the nearest one.
    """
    scores = [(a.conj() * theta).real + weight * kron.abs2(a) for a in values]
    return torch.stack(scores, -1).argmax(-1)


@dataclass(frozen=True, eq=False)
class States:
    """The S states of an imperfect element: set to `nominal[s]`, it reflects `actual[s]`.

    All elements share these values. A gain that differs between the elements is not included.
    """

    nominal: Tensor  # (S,)
    actual: Tensor  # (S,)

    def reflected(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the settings `theta` (..., L) with actual values in place of nominal ones.

        Also return a mask (...) of the settings that were converted. Those consist only of nominal
        values, perhaps times a common scale, which is kept. The other settings are unchanged.
        """
        nominal = self.nominal.to(theta)
        offsets = (self.actual - self.nominal).to(theta)
        given = theta.detach()
        largest = nominal.abs().max()
        is_converted = torch.zeros_like(given[..., :1], dtype=torch.bool)
        # Try the scale 1 first, and then each setting's largest modulus divided by `largest`.
        for scale in (torch.ones_like(largest), given.abs().amax(-1, keepdim=True) / largest):
            index = nearest(kron.divide(given, scale), nominal)
            distance = (given - scale * nominal[index]).abs().amax(-1, keepdim=True)
            matches = ~is_converted & (distance <= _STATE_TOLERANCE * scale * largest)
            theta = theta + matches * scale * offsets[index]
            is_converted = is_converted | matches
        return theta, is_converted.squeeze(-1)
