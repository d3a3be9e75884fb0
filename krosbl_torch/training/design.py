"""Pilots and surface settings that are trained with the network."""

import math

import torch
from torch import Tensor, nn

from krosbl_torch.physics.arrays import phasor
from krosbl_torch.simulation.scenario import Scenario, seeded


class PilotDesign(nn.Module):
    """X and Theta with the power of the random ones, from which they start.

    Each element of the surface keeps modulus 1/√L and learns only its phase. The pilots keep
    their total power, K_P. X is stored as real pairs, since casting drops imaginary parts.
    """

    def __init__(self, pilots: Tensor, phases: Tensor) -> None:
        """pilots: (M, K_P, 2). phases: (L, K_I)."""
        super().__init__()
        self.pilots, self.phases = nn.Parameter(pilots), nn.Parameter(phases)

    @classmethod
    def random(cls, scenario: Scenario, seed: int) -> "PilotDesign":
        start = scenario.draw(1, seeded(seed, "design")).at(0)
        X, Theta = start.X[0], start.Theta[0]
        return cls(torch.view_as_real(X).float() * len(X) ** 0.5, Theta.angle().float())

    def forward(self) -> tuple[Tensor, Tensor]:
        """Return X (M, K_P) and Theta (L, K_I)."""
        X = torch.view_as_complex(
            self.pilots * math.sqrt(self.pilots.shape[1]) / self.pilots.norm()
        )
        return X, phasor(self.phases) / math.sqrt(len(self.phases))
