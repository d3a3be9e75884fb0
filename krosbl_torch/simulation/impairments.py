"""Hardware impairments of the surface, and of the radio that records the pilots.

The axes are n for the batch, L for the surface's elements, K_I for its settings and F for the
subcarriers.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from krosbl_torch.core.errors import require, require_choice, require_range
from krosbl_torch.core.streams import normal, uniform
from krosbl_torch.physics.arguments import SCALES
from krosbl_torch.physics.arrays import phasor

# The faults that give each element one fixed gain, and the largest value of each.
_ELEMENT_FAULT_LIMITS = {"phase_error_deg": math.inf, "amplitude_error_db": 60, "dead_share": 1}
_OTHER_LIMIT = 360  # This is the largest value of any other fault: a full turn in degrees.


@dataclass(frozen=True)
class Faults:
    """The size of each impairment. Those named error or noise are Gaussian standard deviations.

    Attributes:
        phase_error_deg: the error in the phase of each element, which is the same in all settings.
        amplitude_error_db: the error in the amplitude of each element, the same in all settings.
        dead_share: the fraction of the elements that reflect nothing.
        frequency_offset_deg: the advance of the received phase from one setting to the next.
        phase_noise_deg: the random received phase of each setting. At 180 it is about uniform.
        gain_noise_db: the random received amplitude of each setting.
        timing_noise: the random delay of each setting, in seconds. It acts only over a band.
        lost_share: the fraction of the settings whose pilots are lost, and stored as zeros.
        state_error_deg: the error in the phase of each of the states ±1 and ±j, which is the same
            for all elements.
        switching_error: an independent complex error in each element under each setting, as a
            fraction of the reflection's modulus.
        y_as: "amplitude", "power" or "db", if Y is recorded on that scale and without its phase.
    """

    phase_error_deg: float = 0.0
    amplitude_error_db: float = 0.0
    dead_share: float = 0.0
    frequency_offset_deg: float = 0.0
    phase_noise_deg: float = 0.0
    gain_noise_db: float = 0.0
    timing_noise: float = 0.0
    lost_share: float = 0.0
    state_error_deg: float = 0.0
    switching_error: float = 0.0
    y_as: str | None = None

    def __post_init__(self) -> None:
        for name in vars(self).keys() - {"y_as"}:
            lowest = -180 if name == "frequency_offset_deg" else 0
            require_range(
                name, getattr(self, name), lowest, _ELEMENT_FAULT_LIMITS.get(name, _OTHER_LIMIT)
            )
        require(self.dead_share < 1, "dead_share must be below 1, or nothing is reflected")
        require(self.lost_share < 1, "lost_share must be below 1, or nothing is recorded")
        if self.y_as is not None:
            require_choice("y_as", self.y_as, SCALES)

    def __bool__(self) -> bool:
        """Whether Y differs from H_bs·Θ_k·H_ms·X + noise.

        The elements' fixed gains do not count, because they are simulated as part of H_bs.
        """
        return any(value for name, value in vars(self).items() if name not in _ELEMENT_FAULT_LIMITS)

    @property
    def hide_a_factor(self) -> bool:
        """Whether the channel can be known only up to a complex factor on each subcarrier."""
        drifts = self.frequency_offset_deg, self.phase_noise_deg, self.gain_noise_db
        return any((*drifts, self.timing_noise, self.state_error_deg, self.y_as))

    def element_gains(self, count: int, L: int, generator: Generator) -> Tensor | None:
        """Draw the fixed gains (count, L) of `count` surfaces, or return None for ideal ones."""
        if not any(getattr(self, name) for name in _ELEMENT_FAULT_LIMITS):
            return None
        phase, level = normal(generator, 2, count, L)
        phase = math.radians(self.phase_error_deg) * phase
        return _gains(phase, self.amplitude_error_db * level, self.dead_share, generator)

    def setting_gains(
        self, Theta: Tensor, frequencies: Tensor | None, users: int, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Draw the impairments that change with the setting, for the settings Theta (n, L, K_I).

        Each group of `users` consecutive channels shares a surface, and so its state errors.

        Returns:
            The factors (n, L, K_I) that multiply Theta at the surface, and the factors
            (n, [F,] K_I, 1, 1) that multiply Y at the radio.
        """
        count, _, K_I = Theta.shape
        phase, level, delay = normal(generator, 3, count, K_I)
        phase = self.frequency_offset_deg * torch.arange(K_I) + self.phase_noise_deg * phase
        gains = _gains(phase.deg2rad(), self.gain_noise_db * level, self.lost_share, generator)
        if frequencies is not None:
            offsets = (frequencies - frequencies.mean()).unsqueeze(1)
            cycles = offsets * self.timing_noise * delay.unsqueeze(1)
            gains = gains.unsqueeze(1) * phasor(-2 * math.pi * cycles)

        # Each entry of Theta gets the error of the nearest of the four states 1, j, −1 and −j.
        of_states = normal(generator, count, 4)[torch.arange(count) // users]
        states = (Theta.angle() / (math.pi / 2)).round().long().flatten(1) % 4
        errors = math.radians(self.state_error_deg) * of_states.gather(1, states).view(Theta.shape)
        switching = self.switching_error * normal(generator, *Theta.shape, is_complex=True)
        return phasor(errors) + switching, gains[..., None, None]


def _gains(phase: Tensor, level_db: Tensor, zero_share: float, generator: Generator) -> Tensor:
    """Return complex gains with the given `phase` in radians and `level_db`, all of one shape.

    In each row, a random fraction `zero_share` of the gains is zero, but at least one is not.
    """
    count, size = phase.shape
    zero_count = min(round(zero_share * size), size - 1)
    kept = uniform(generator, count, size).argsort(1) >= zero_count
    return kept * 10 ** (level_db / 20) * phasor(phase)
