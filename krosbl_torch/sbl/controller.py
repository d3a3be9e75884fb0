"""A small network that sets each grid point's damping from scale-free features."""

import torch
from torch import Tensor, nn

from krosbl_torch import kron
from krosbl_torch.sbl.damping import log_level
from krosbl_torch.sbl.posterior import Posterior

_FEATURES, _WIDTH = 8, 16


class Controller(nn.Module):
    """The same perceptron for every grid point and factor, so it serves any grid and array.

    Its last weights start at zero, and so does its output.
    """

    def __init__(self) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)  # leaves the user's random state alone

        def weights(*shape: int) -> nn.Parameter:
            return nn.Parameter(
                torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
            )

        self.first, self.second = weights(_FEATURES, _WIDTH), weights(_WIDTH, _WIDTH)
        self.last = nn.Parameter(torch.zeros(_WIDTH))

    def forward(self, posterior: Posterior, axis: int, proposed: Tensor) -> Tensor:
        """Return log α (n, N), between −2 and 2, for one factor's proposal (n, N)."""
        hidden = features(posterior, axis, proposed)
        # Dividing by the fan-in lets these weights share a learning rate with the damping.
        for weights in (self.first, self.second):
            hidden = torch.tanh(hidden @ (weights.to(hidden) / len(weights) ** 0.5))
        return 2 * torch.tanh(hidden @ (self.last.to(hidden) / _WIDTH**0.5))


def features(posterior: Posterior, axis: int, proposed: Tensor) -> Tensor:
    """Describe each grid point, and its problem, by numbers near 1: (n, N, 8)."""
    gamma, problem = posterior.gammas[axis], posterior.problem
    level = log_level(gamma)
    # γ·den is how far the data, and not the prior, determines an entry.
    determined = gamma * posterior.expected_power(axis)
    determined = kron.divide(determined, determined.amax(1, True))
    columns = [
        (log_level(proposed) - level).asinh(),
        (level + 2).asinh() / 2,
        3 * determined - 1.5,
        (determined + 1e-6).log() / 4,
        3 * determined.sum(1, True) / problem.y.shape[axis + 1] - 1.5,
        determined.sum(1, True).clamp_min(1).log() - 1,
        problem.snr_db(posterior.noise_var).clamp(-10, 35).unsqueeze(1) / 10 - 1.5,
        torch.ones_like(level),
    ]
    return torch.stack(torch.broadcast_tensors(*columns), 2)
