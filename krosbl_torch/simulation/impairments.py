"""Hardware impairments of the surface, and of the radio that records the pilots."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from krosbl_torch.core.errors import require, require_choice, require_range
from krosbl_torch.core.streams import normal, uniform
from krosbl_torch.physics.arguments import SCALES
from krosbl_torch.physics.arrays import phasor

# The faults that give each element one fixed gain, and the largest value of each.
_FIXED = {"phase_error_deg": math.inf, "amplitude_error_db": 60, "dead_share": 1}


@dataclass(frozen=True)
class Faults:
    """The size of each impairment. Errors and noises are standard deviations."""

    phase_error_deg: float = 0.0  # of each element's fixed gain
    amplitude_error_db: float = 0.0  # likewise
    dead_share: float = 0.0  # of the elements, which reflect nothing
    frequency_offset_deg: float = 0.0  # by which the phase turns from one setting to the next
    phase_noise_deg: float = 0.0  # of each setting's received phase; 180 is any phase
    gain_noise_db: float = 0.0  # of its amplitude
    timing_noise: float = 0.0  # of its delay, in seconds
    lost_share: float = 0.0  # of the settings, which are stored as zeros
    state_error_deg: float = 0.0  # of the phases that the states ±1 and ±j really reflect
    switching_error: float = 0.0  # of each reflection in each setting, over its modulus
    y_as: str | None = None  # the scale in which Y is recorded, if it has no phase

    def __post_init__(self) -> None:
        for name in vars(self).keys() - {"y_as"}:
            lowest = -180 if name == "frequency_offset_deg" else 0
            require_range(name, getattr(self, name), lowest, _FIXED.get(name, 360))
        require(self.dead_share < 1, "dead_share must be below 1, or nothing is reflected")
        require(self.lost_share < 1, "lost_share must be below 1, or nothing is recorded")
        if self.y_as is not None:
            require_choice("y_as", self.y_as, SCALES)

    def __bool__(self) -> bool:
        """Whether the pilots break the link's equation. Fixed gains are part of the channel."""
        return any(value for name, value in vars(self).items() if name not in _FIXED)

    @property
    def hide_a_factor(self) -> bool:
        """Whether the channel can be known only up to a complex factor on each subcarrier."""
        drifts = self.frequency_offset_deg, self.phase_noise_deg, self.gain_noise_db
        return any((*drifts, self.timing_noise, self.state_error_deg, self.y_as))

    def element_gains(self, count: int, L: int, generator: Generator) -> Tensor | None:
        """Draw the fixed gains (count, L) of `count` surfaces, or return None for ideal ones."""
        if not any(getattr(self, name) for name in _FIXED):
            return None
        phase, level = normal(generator, 2, count, L)
        phase = math.radians(self.phase_error_deg) * phase
        return _gains(phase, self.amplitude_error_db * level, self.dead_share, generator)

    def setting_gains(
        self, Theta: Tensor, frequencies: Tensor | None, users: int, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Draw the factors (n, L, K_I) by which the surface misses Theta, and those
        (n, [F,] K_I, 1, 1) that the radio applies to Y. So many `users` share a surface."""
        count, _, K_I = Theta.shape
        phase, level, delay = normal(generator, 3, count, K_I)
        phase = self.frequency_offset_deg * torch.arange(K_I) + self.phase_noise_deg * phase
        gains = _gains(phase.deg2rad(), self.gain_noise_db * level, self.lost_share, generator)
        if frequencies is not None:
            offsets = (frequencies - frequencies.mean()).unsqueeze(1)
            turns = offsets * self.timing_noise * delay.unsqueeze(1)
            gains = gains.unsqueeze(1) * phasor(-2 * math.pi * turns)

        of_states = normal(generator, count, 4)[torch.arange(count) // users]
        states = (Theta.angle() / (math.pi / 2)).round().long().flatten(1) % 4
        errors = math.radians(self.state_error_deg) * of_states.gather(1, states).view(Theta.shape)
        switching = self.switching_error * normal(generator, *Theta.shape, is_complex=True)
        return phasor(errors) + switching, gains[..., None, None]


def _gains(phase: Tensor, level_db: Tensor, zero_share: float, generator: Generator) -> Tensor:
    """Return complex gains (n, K), with a random share of each row, but never all, set to zero."""
    count, size = phase.shape
    kept = uniform(generator, count, size).argsort(1) >= min(round(zero_share * size), size - 1)
    return kept * 10 ** (level_db / 20) * phasor(phase)
