"""From an M-step's proposal to the next γ: damping, pattern coupling, and a learned step size.

The classical rules only multiply γ, so a true entry that they shrink too early stays near zero.
`AdaptiveDamping` reads features that show the evidence for an entry regardless of its present γ,
and so can raise it again.

Tensors are (n, N), for n problems and one factor with M rows and N grid points. `FLOOR` (1e-12) is
the fraction of a factor's largest γ below which no step shrinks an entry.
"""

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.rules import FLOOR

_FEATURES = 9  # The number of inputs that `features` returns.
_PAIR_FEATURES = 3  # The number of further inputs that are made from `unexplained`.
_WIDTH = 16  # The number of units in each hidden layer. It is empirical.
_LOG_OFFSET = 1e-6  # This is added to a fraction, so that its logarithm is finite.
# `unexplained` pairs each grid point with at most this many partners, which are the points that
# explain most of y on their own.
_PARTNERS = 32


def log_level(gamma: Tensor) -> Tensor:
    """Return log(γ/‖γ‖), but no less than log(`FLOOR`)."""
    return kron.unit(gamma).clamp_min(FLOOR).log()


def shift(gamma: Tensor, log_factor: Tensor) -> Tensor:
    """Multiply γ by exp(log_factor), keep its norm, and push no entry below `FLOOR`·max γ.

    A zero `log_factor` changes nothing, so an untrained layer is the classical one.
    """
    log_factor = log_factor.masked_fill(gamma == 0, 0)  # Pruned entries stay at zero.
    # Subtracting the largest logarithm keeps exp from overflowing, and cancels in `kron.unit`.
    largest = (log_level(gamma) + log_factor).amax(1, True).detach()
    shifted = kron.unit(kron.unit(gamma) * (log_factor - largest).exp()) * kron.norm(gamma)
    # An entry that is already below that limit may stay there, but shrinks no further.
    lowest = torch.minimum(gamma, FLOOR * gamma.amax(1, True))
    return torch.where(shifted < lowest, lowest, shifted)


def damp(old: Tensor, proposed: Tensor, alpha: Tensor, log_factor: Tensor | float = 0.0) -> Tensor:
    """Return old^(1−α) · proposed^α · exp(log_factor), scaled to the proposal's norm.

    α = 1 is the classical step, α < 1 shortens it and α > 1 lengthens it. α broadcasts to (n, N).
    """
    return shift(proposed, (alpha - 1) * (log_level(proposed) - log_level(old)) + log_factor)


def couple(proposed: Tensor, beta: float) -> Tensor:
    """Return γ under the pattern-coupled prior (Fang et al., 2015), on a circular grid.

    Let mix(x)[i] = (x[i] + β·(x[i−1] + x[i+1])) / (1 + 2β). That prior's hyperparameters are
    1/mix(proposed), and its precisions are the mix of the hyperparameters. The new γ is the
    reciprocal of those precisions. It favours runs of neighbouring entries over isolated ones.
    """

    def mix(values: Tensor) -> Tensor:
        return (values + beta * (values.roll(1, 1) + values.roll(-1, 1))) / (1 + 2 * beta)

    precision = mix(1 / mix(kron.unit(proposed)).clamp_min(FLOOR))
    return kron.norm(proposed) / precision * (proposed > 0)


class AdaptiveDamping(nn.Module):
    """A perceptron that sets each grid point's step, from features that do not depend on scale.

    All grid points share its weights, so it serves a grid of any size. Each of the `axes` factors
    has its own bias. If `pairs`, it also reads the features from `unexplained`. Its output is zero
    before training.
    """

    def __init__(self, axes: int, pairs: bool) -> None:
        super().__init__()
        self.pairs = pairs
        generator = torch.Generator().manual_seed(0)  # leaves the user's random state alone

        def weights(*shape: int) -> nn.Parameter:
            values = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
            return nn.Parameter(torch.empty(shape).copy_(values))  # the default device and dtype

        # These are the weights of the two hidden layers, the first layer's bias for each factor,
        # and the weights of the two outputs.
        self.first = weights(_FEATURES + pairs * _PAIR_FEATURES, _WIDTH)
        self.second = weights(_WIDTH, _WIDTH)
        self.biases = weights(axes, _WIDTH)
        self.last = nn.Parameter(torch.zeros(_WIDTH, 2))

    def forward(self, posterior: Posterior, axis: int, proposed: Tensor) -> tuple[Tensor, Tensor]:
        """Return log α and `log_factor` for `damp`, (n, N) each, given factor `axis`'s proposal."""
        # Dividing by the root of the fan-in lets all weights train at one learning rate.
        first, second, last = (
            weights.to(proposed) / len(weights) ** 0.5
            for weights in (self.first, self.second, self.last)
        )
        feature_list = features(posterior, axis, proposed)
        if self.pairs:
            # The logarithms of the unexplained fractions. The offset limits them to about −9.
            alone, paired = ((fraction + 1e-4).log() for fraction in unexplained(posterior, axis))
            # This is 2 for the points of the best pair, and near 0 for points of much worse pairs.
            nearness_to_best = 2 * (2 * (paired.amin(1, True) - paired)).exp()
            feature_list += [alone, paired / 2, nearness_to_best]
        inputs = torch.stack(torch.broadcast_tensors(*feature_list), 2)
        hidden = nn.functional.silu(inputs @ first + self.biases[axis].to(proposed) / 3)
        log_alpha, log_factor = (nn.functional.silu(hidden @ second) @ last).unbind(2)
        # α stays between e⁻² and e². Like the constants in `features`, the scales in this method
        # cannot be changed, since the networks that ship with the library were trained with them.
        return 2 * log_alpha.tanh(), 3 * log_factor


def features(posterior: Posterior, axis: int, proposed: Tensor) -> list[Tensor]:
    """Return the perceptron's inputs: seven (n, N) for the grid points, then two (n, 1).

    The offsets, divisors and limits are empirical, and bring each input to about ±1. The networks
    that ship with the library were trained with them, so they cannot be changed.
    """
    problem = posterior.problem
    # This is 1 − variance/γ, averaged over the other axes. It runs from 0, where only the prior
    # determines an entry, to 1, where only the data do.
    determined = posterior.determination(axis)
    old = log_level(posterior.gammas[axis])
    new = log_level(proposed)
    log_undetermined = (1 - determined + _LOG_OFFSET).log()
    step = new - old
    active_points = determined.sum(1, True)  # the effective number of grid points in use
    # The step of log γ, less its mean over the grid points, weighted by `determined`.
    relative_step = step - kron.divide((determined * step).sum(1, True), active_points)
    # The SNR of all measurements together, which is what larger arrays improve.
    snr_db = problem.snr_db(posterior.noise_var, pooled=True).clamp(20, 62)
    return [
        _asinh(step),
        _asinh(old + 2) / 2,
        _asinh(new + 2) / 2,
        3 * determined - 1.5,
        (determined + _LOG_OFFSET).log() / 4,
        log_undetermined / 3 + 0.5,
        # MacKay's rule multiplies γ by |q|²/s. Divided by 1 − γs, that factor shows the evidence
        # for an entry regardless of its own γ. This is the logarithm of that quotient, with
        # `relative_step` in place of log(|q|²/s).
        (relative_step - log_undetermined).clamp_min(-7) / 3,
        3 * active_points / problem.y.shape[axis + 1] - 1.5,  # the points in use, per row of Φj
        snr_db.unsqueeze(1) / 10 - 4.2,
    ]


def _asinh(values: Tensor) -> Tensor:
    """Compress large values. This is asinh, which torch computes several times more slowly."""
    return (values + (values.square() + 1).sqrt()).log()


def unexplained(posterior: Posterior, axis: int) -> tuple[Tensor, Tensor]:
    """Return the fraction of yᴴC⁻¹y that least squares leaves, with one grid point and with two.

    Both results are (n, N). The first is for each point alone, and the second for that point with
    its best partner. With few measurements, several wrong points can fit as well as two right ones,
    and then no change to a single γ raises the likelihood. The pairs reveal that case. The fit is
    along `axis`, and is averaged over the other axes' eigenvectors, weighted by their eigenvalues.
    No gradient flows.
    """
    spectrum = posterior.spectrum
    z = posterior.z
    W = posterior.W
    with torch.no_grad():
        # The outer product of the other axes' eigenvalues, scaled to sum to 1.
        shares = posterior.mode_shares(axis)
        # Whiten along this axis. `whitener`² (n, M, 1) is W summed over the other axes with the
        # weights shares², and stands for C⁻¹. The columns are multiplied by `whitener`, and z is
        # divided by it, since z = C⁻¹y already holds C⁻¹. `scatter` (n, M, M) is the whitened z·zᴴ,
        # averaged over the other axes with the weights `shares`, and scaled to unit trace.
        whitener = kron.widen(kron.unfold(W * shares.square(), axis).sum(2, True)).sqrt()
        whitened = kron.divide(kron.widen(kron.unfold(z * shares.sqrt(), axis)), whitener)
        scatter = kron.divide(whitened @ whitened.mH, kron.energy(whitened).view(-1, 1, 1))
        # (n, N, M): each grid point's whitened column, conjugated and at unit norm.
        unit_columns = kron.unit((kron.widen(spectrum.B[axis]) * whitener).mH)
        projected = unit_columns @ scatter
        alone = (projected * unit_columns.conj()).real.sum(2, True)  # explained by each point

        # Unit vectors a and b with overlap ρ = aᴴb explain this much of the scatter matrix S:
        # (aᴴSa + bᴴSb − 2·Re(aᴴSb·ρ*)) / (1 − |ρ|²).
        partner_alone, partner_indices = alone.topk(min(_PARTNERS, alone.shape[1]), 1)
        partners = unit_columns.take_along_dim(partner_indices, 1).mH
        overlap = unit_columns @ partners
        together = alone + partner_alone.mT - 2 * ((projected @ partners) * overlap.conj()).real
        # The small offset avoids 0/0 where a point is its own partner.
        together = (together / (1 + 1e-7 - kron.abs2(overlap))).amax(2)
        return (1 - alone[..., 0]).clamp(0, 1).to(W), (1 - together).clamp(0, 1).to(W)
