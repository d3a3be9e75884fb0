"""Two guards that keep the layers from stalling where the data have no noise."""

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.sbl.posterior import Posterior

_NOISELESS = 1e-6  # σ² over the power of y: an SNR of 60 dB, twice the published range
_ROUNDING = 1e-11  # of that power: data that were ever in single precision are still exact
_LEAST_NOISE = 1e-7, 5e-4  # the lesser of these shares of y's energy and of its power


def with_least_noise(state: Posterior) -> Posterior:
    """Cap the SNR (at 40 dB for the paper's sizes) for the learned steps of an alternating rule.

    Such a rule gives an equal say to every mode above the noise. With no noise the empty modes
    outvote the others, and a learned step magnifies what they say.
    """
    of_energy, of_power = _LEAST_NOISE
    least = min(of_energy * state.problem.measurements, of_power) * state.problem.power
    if (state.noise_var >= least).all():
        return state
    return state.with_noise(state.noise_var.maximum(least))


@torch.no_grad()
def spare(state: Posterior, kept: list[Tensor]) -> list[Tensor]:
    """Widen the masks `kept`, (n, Nj) each, by the entries that noiseless problems need.

    A threshold is there to drop entries that only fit noise. With none, it drops weak true
    entries too, and for good.
    """
    problem = state.problem
    noiseless = state.noise_var <= _NOISELESS * problem.power
    if not (problem.noise_is_known and noiseless.any()):
        return kept
    slack = problem.measurements * (2 * state.noise_var + _ROUNDING * problem.power)
    return [
        mask | noiseless.unsqueeze(1) & _needed(kron.unfold(problem.y, j), factor, gamma, slack)
        for j, (mask, factor, gamma) in enumerate(
            zip(kept, problem.factors, state.gammas, strict=True)
        )
    ]


def _needed(data: Tensor, factor: Tensor, gamma: Tensor, slack: Tensor) -> Tensor:
    """Mark (n, N) the fewest columns of largest γ that span data (n, M, …) to within `slack`.

    Any M columns span anything, which proves nothing: then all are marked.
    """
    order = gamma.argsort(dim=1, descending=True, stable=True)
    basis = torch.linalg.qr(kron.widen(factor.take_along_dim(order.unsqueeze(1), 2)), "complete").Q
    left_over = kron.abs2(basis.mH @ kron.widen(data)).sum(2).flip(1).cumsum(1)
    count = (left_over > slack.unsqueeze(1)).sum(1, True)
    return (order.argsort(1) < count) | (count == factor.shape[1])
