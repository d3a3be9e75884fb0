"""How a real surface's elements depart from the settings that they are given."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from krosbl_torch.channel.arrays import phasor
from krosbl_torch.channel.streams import uniform
from krosbl_torch.errors import require, require_range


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
