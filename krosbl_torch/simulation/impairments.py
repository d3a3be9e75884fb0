"""What a real testbed does to each setting: at the surface, and in the radio that records it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require, require_choice, require_range
from krosbl_torch.core.streams import uniform
from krosbl_torch.physics.arguments import SCALES
from krosbl_torch.physics.arrays import phasor


class Spoilt(NamedTuple):
    """One draw of `Faults`."""

    reflections: Tensor  # (n, L, K_I): what multiplies each entry of Theta
    gains: Tensor  # (n, [F,] K_I, 1, 1): what multiplies Y, and zero for a lost setting


@dataclass(frozen=True)
class Faults:
    frequency_offset_deg: float = 0.0  # by which the phase turns from one setting to the next
    phase_noise_deg: float = 0.0  # the deviation of each setting's own phase; 180 is any phase
    gain_noise_db: float = 0.0  # likewise of its amplitude
    timing_noise: float = 0.0  # and of its delay, in seconds
    lost_share: float = 0.0  # of the settings, which are stored as zeros
    state_error_deg: float = 0.0  # the deviation of what ±1 and ±j really reflect, in phase
    switching_error: float = 0.0  # that of each reflection in each setting, over its modulus
    y_as: str | None = None  # how Y is recorded, if it has no phase

    def __post_init__(self) -> None:
        for name in vars(self).keys() - {"y_as"}:
            require_range(name, getattr(self, name), -180 * (name == "frequency_offset_deg"), 360)
        require(self.lost_share < 1, "lost_share must be below 1, or nothing is recorded")
        if self.y_as is not None:
            require_choice("y_as", self.y_as, SCALES)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @property
    def hide_a_factor(self) -> bool:
        """Whether the channel can be known only up to a complex factor on each subcarrier."""
        drifts = self.frequency_offset_deg, self.phase_noise_deg, self.gain_noise_db
        return any((*drifts, self.timing_noise, self.state_error_deg, self.y_as))

    def draw(
        self, Theta: Tensor, frequencies: Tensor | None, users: int, generator: Generator
    ) -> Spoilt:
        """Draw the faults of settings Theta (n, L, K_I). So many `users` share a surface."""
        count, _, K_I = Theta.shape
        phase, level, delay = torch.randn(3, count, K_I, dtype=torch.float64, generator=generator)
        phase = self.frequency_offset_deg * torch.arange(K_I) + self.phase_noise_deg * phase
        lost = min(round(self.lost_share * K_I), K_I - 1)
        kept = uniform(generator, count, K_I).argsort(1) >= lost
        gains = kept * 10 ** (self.gain_noise_db * level / 20) * phasor(phase.deg2rad())
        if frequencies is not None:
            offsets = (frequencies - frequencies.mean()).unsqueeze(1)
            turns = offsets * self.timing_noise * delay.unsqueeze(1)
            gains = gains.unsqueeze(1) * phasor(-2 * math.pi * turns)

        errors = torch.randn(count, 4, dtype=torch.float64, generator=generator)
        states = (Theta.angle() / (math.pi / 2)).round().long().flatten(1) % 4
        errors = errors[torch.arange(count) // users].gather(1, states).view(Theta.shape)
        switching = torch.randn(Theta.shape, dtype=Theta.dtype, generator=generator)
        reflections = phasor(math.radians(self.state_error_deg) * errors)
        return Spoilt(reflections + self.switching_error * switching, gains[..., None, None])


def without_phase(Y: Tensor, y_as: str) -> Tensor:
    """Return pilots as a meter reads them."""
    power = kron.abs2(Y)
    return {"amplitude": power.sqrt(), "power": power, "db": 10 * power.log10()}[y_as]


@dataclass(frozen=True)
class ElementErrors:
    """A fixed complex gain for each element, whatever its setting."""

    phase_error_deg: float = 0.0  # standard deviation
    amplitude_error_db: float = 0.0  # standard deviation
    dead_share: float = 0.0  # of the elements, which reflect nothing

    def __post_init__(self) -> None:
        require_range("phase_error_deg", self.phase_error_deg, 0)
        require_range("amplitude_error_db", self.amplitude_error_db, 0, 60)
        require_range("dead_share", self.dead_share, 0, 1)
        require(self.dead_share < 1, "dead_share must be below 1, or nothing is reflected")

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def gains(self, count: int, elements: int, generator: Generator) -> Tensor:
        """Draw the gains (count, L) of `count` surfaces."""
        phase, level = torch.randn(2, count, elements, dtype=torch.float64, generator=generator)
        dead = min(round(self.dead_share * elements), elements - 1)
        alive = uniform(generator, count, elements).argsort(1) >= dead
        amplitude = alive * 10 ** (self.amplitude_error_db * level / 20)
        return amplitude * phasor(math.radians(self.phase_error_deg) * phase)
