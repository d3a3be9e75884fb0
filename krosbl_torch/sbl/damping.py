"""From an M-step's proposal to the next γ: damping, coupling, and a network that sets the step.

The classical rules only multiply γ, so a true entry that they shrink too early stays near zero.
`AdaptiveDamping` sees the evidence for an entry without its own prior, and can raise it again.
Tensors are (n, N), for one factor with N grid points.
"""

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.rules import FLOOR

_FEATURES, _PAIR_FEATURES, _WIDTH = 9, 3, 16
_SMALL = 1e-6
_PARTNERS = 32  # on a larger grid, only the points that explain most alone are tried as partners


def log_level(gamma: Tensor) -> Tensor:
    """Return log(γ/‖γ‖), floored."""
    return kron.unit(gamma).clamp_min(FLOOR).log()


def shift(gamma: Tensor, log_factor: Tensor) -> Tensor:
    """Multiply γ by exp(log_factor), keep its norm, and push no entry below the floor.

    A zero `log_factor` changes nothing, so an untrained layer is the classical one.
    """
    log_factor = log_factor.masked_fill(gamma == 0, 0)
    top = (log_level(gamma) + log_factor).amax(1, True).detach()  # only to keep exp in range
    moved = kron.unit(kron.unit(gamma) * (log_factor - top).exp()) * kron.norm(gamma)
    lowest = torch.minimum(gamma, FLOOR * gamma.amax(1, True))
    return torch.where(moved < lowest, lowest, moved)


def damp(old: Tensor, proposed: Tensor, alpha: Tensor, log_factor: Tensor | float = 0.0) -> Tensor:
    """Return old^(1−α) · proposed^α · exp(log_factor) at the proposal's norm. α broadcasts."""
    return shift(proposed, (alpha - 1) * (log_level(proposed) - log_level(old)) + log_factor)


def couple(proposed: Tensor, beta: float) -> Tensor:
    """Apply the pattern-coupled prior (Fang et al., 2015) along a circular grid.

    Each entry's precision is its own hyperparameter plus β times its two neighbours', and each
    hyperparameter is the reciprocal of the second moments mixed likewise.
    """

    def mix(values: Tensor) -> Tensor:
        return (values + beta * (values.roll(1, 1) + values.roll(-1, 1))) / (1 + 2 * beta)

    precision = mix(1 / mix(kron.unit(proposed)).clamp_min(FLOOR))
    return kron.norm(proposed) / precision * (proposed > 0)


class AdaptiveDamping(nn.Module):
    """A perceptron that sets the step of each grid point from features that have no scale.

    All points share its weights, so it serves any grid. Its output is zero before training.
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
            alone, paired = ((share + 1e-4).log() for share in unexplained(posterior, axis))
            columns += [alone, paired / 2, 2 * (2 * (paired.amin(1, True) - paired)).exp()]
        inputs = torch.stack(torch.broadcast_tensors(*columns), 2)
        hidden = nn.functional.silu(inputs @ first + self.biases[axis].to(proposed) / 3)
        log_alpha, shift = (nn.functional.silu(hidden @ second) @ last).unbind(2)
        return 2 * log_alpha.tanh(), 3 * shift


def features(posterior: Posterior, axis: int, proposed: Tensor) -> list[Tensor]:
    """Return the features of each grid point (n, N) and problem (n, 1), scaled to order 1."""
    problem, determined = posterior.problem, posterior.determination(axis)
    old, new = log_level(posterior.gammas[axis]), log_level(proposed)
    log_free = (1 - determined + _SMALL).log()
    # The step of log γ, less its mean over the entries that the data determines.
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


def _soft(values: Tensor) -> Tensor:
    """Compress large values. This is asinh, which torch computes several times more slowly."""
    return (values + (values.square() + 1).sqrt()).log()


def unexplained(posterior: Posterior, axis: int) -> tuple[Tensor, Tensor]:
    """Return the share of yᴴC⁻¹y left by a least-squares fit of each point, and of its best pair.

    With few measurements, several wrong points can stand in for two right ones, and no change to a
    single γ raises the likelihood. The other axes are averaged by `mode_shares`. No gradient flows.
    """
    spectrum, z, W = posterior.spectrum, posterior.z, posterior.W
    with torch.no_grad():
        others = posterior.mode_shares(axis)
        root = kron.widen(kron.unfold(W * others.square(), axis).sum(2, True)).sqrt()
        data = kron.divide(kron.widen(kron.unfold(z * others.sqrt(), axis)), root)
        scatter = kron.divide(data @ data.mH, kron.energy(data).view(-1, 1, 1))
        points = kron.unit((kron.widen(spectrum.B[axis]) * root).mH)  # (n, N, M), conjugated
        projected = points @ scatter
        alone = (projected * points.conj()).real.sum(2, True)

        best, chosen = alone.topk(min(_PARTNERS, alone.shape[1]), 1)
        partners = points.take_along_dim(chosen, 1).mH
        overlap = points @ partners
        together = alone + best.mT - 2 * ((projected @ partners) * overlap.conj()).real
        together = (together / (1 + 1e-7 - kron.abs2(overlap))).amax(2)
        return (1 - alone[..., 0]).clamp(0, 1).to(W), (1 - together).clamp(0, 1).to(W)
