"""A small network that sets each grid point's step from scale-free features.

The classical rules fail when they silence a true path before its neighbours have let go of it:
they can only scale γ, so an entry near zero stays there. The controller sees what the data says
of an entry once its own prior is left out, and can lift such an entry again.
"""

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron
from krosbl_torch.sbl.damping import log_level
from krosbl_torch.sbl.pairs import unexplained
from krosbl_torch.sbl.posterior import Posterior

_FEATURES, _PAIR_FEATURES, _WIDTH = 9, 3, 16
_SMALL = 1e-6


class Controller(nn.Module):
    """The same perceptron for every grid point, so it serves any grid and array.

    Its last weights start at zero, and so does its output.
    """

    def __init__(self, axes: int, pairs: bool) -> None:
        super().__init__()
        self.pairs = pairs
        generator = torch.Generator().manual_seed(0)  # leaves the user's random state alone

        def weights(*shape: int) -> nn.Parameter:
            values = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
            return nn.Parameter(torch.empty(shape).copy_(values))  # the default device and dtype

        self.first = weights(_FEATURES + pairs * _PAIR_FEATURES, _WIDTH)
        self.second = weights(_WIDTH, _WIDTH)
        self.biases = weights(axes, _WIDTH)
        self.last = nn.Parameter(torch.zeros(_WIDTH, 2))

    def forward(self, posterior: Posterior, axis: int, proposed: Tensor) -> tuple[Tensor, Tensor]:
        """Return log α and a shift of log γ, (n, N) each, for one factor's proposal (n, N)."""
        # Dividing by the root of the fan-in lets all weights share the damping's learning rate.
        first, second, last = (
            weights.to(proposed) / len(weights) ** 0.5
            for weights in (self.first, self.second, self.last)
        )
        columns = features(posterior, axis, proposed)
        if self.pairs:
            columns += pair_features(posterior, axis)
        hidden = (
            torch.stack(torch.broadcast_tensors(*columns), 2) @ first
            + self.biases[axis].to(proposed) / 3
        )
        log_alpha, shift = (nn.functional.silu(nn.functional.silu(hidden) @ second) @ last).unbind(
            2
        )
        return 2 * log_alpha.tanh(), 3 * shift


def features(posterior: Posterior, axis: int, proposed: Tensor) -> list[Tensor]:
    """Describe each grid point (n, N), and its problem (n, 1), by numbers near 1."""
    problem, determined = posterior.problem, posterior.determination(axis)
    old, new = log_level(posterior.gammas[axis]), log_level(proposed)
    log_free = (1 - determined + _SMALL).log()
    # The step, as against that of the entries which the data holds in place.
    step, load = new - old, determined.sum(1, True)
    relative = step - kron.divide((determined * step).sum(1, True), load)
    # The SNR of all measurements together, which is what larger arrays improve.
    snr_db = problem.snr_db(posterior.noise_var, pooled=True).clamp(20, 62)
    return [
        _soft(step),
        _soft(old + 2) / 2,
        _soft(new + 2) / 2,
        3 * determined - 1.5,
        (determined + _SMALL).log() / 4,
        log_free / 3 + 0.5,
        (relative - log_free).clamp_min(-7) / 3,
        3 * load / problem.y.shape[axis + 1] - 1.5,
        snr_db.unsqueeze(1) / 10 - 4.2,
    ]


def pair_features(posterior: Posterior, axis: int) -> list[Tensor]:
    alone, together = ((share + 1e-4).log() for share in unexplained(posterior, axis))
    return [alone, together / 2, 2 * (2 * (together.amin(1, True) - together)).exp()]


def _soft(values: Tensor) -> Tensor:
    """Compress large values. This is asinh, which torch computes several times more slowly."""
    return (values + (values.square() + 1).sqrt()).log()
