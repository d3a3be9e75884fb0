"""One iteration of KroSBL, classical or learned."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron
from krosbl_torch.core.errors import name_of, require, require_choice, require_count, require_range
from krosbl_torch.core.precision import full_precision
from krosbl_torch.sbl import damping
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.rules import RULES, OwnRule, call_own

LEARNABLE = ("damping", "noise", "adaptive", "pairs", "coupling")

Threshold = float | Sequence[float] | Callable[[Tensor], Tensor]

_NOISELESS = 1e-6  # σ² over the power of y: an SNR of 60 dB, twice the published range
_ROUNDING = 1e-11  # of that power: the error of data that were once stored in single precision
_MOST_MARGIN = 12.0  # about the largest |q|²/s that noise gives among 10⁵ columns


class KroSBLLayer(nn.Module):
    """Prune, take the E-step, take the M-step. `KroSBL` describes the arguments.

    Every parameter starts at zero, where the layer is exactly the classical one.
    """

    def __init__(
        self,
        rule: str | OwnRule = "svd",
        prune_absolute: float = 0.0,
        prune_relative: Threshold = 0.0,
        learnable: bool | str | Collection[str] = False,
        *,
        coupling: float = 0.0,
        axes: int = 3,
        cautious: bool = False,
    ) -> None:
        super().__init__()
        name = name_of(rule)
        require(not isinstance(rule, type), f"rule is the class {name}: give {name}() instead")
        if not callable(rule):
            require_choice("rule", rule, RULES)
        require_range("prune_absolute", prune_absolute, 0)
        if not callable(prune_relative):
            shares = prune_relative if isinstance(prune_relative, Sequence) else [prune_relative]
            for share in shares:
                require_range("prune_relative", share, 0, 1)
        require_range("coupling", coupling, 0, 1)
        require_count("axes", axes)
        self.rule, self.coupling, self.axes, self.cautious = rule, coupling, axes, cautious
        self.prune_absolute, self.prune_relative = prune_absolute, prune_relative
        if isinstance(learnable, bool):
            learnable = ["damping"] if learnable else []
        several = isinstance(learnable, Collection) and not isinstance(learnable, str)
        self.learned = list(learnable) if several else [learnable]
        for part in self.learned:
            require_choice("learnable part", part, LEARNABLE)

        def parameter(part: str, *shape: int) -> nn.Parameter | None:
            return nn.Parameter(torch.zeros(shape)) if part in self.learned else None

        self.log_damping = parameter("damping", axes)
        self.log_noise_scale = parameter("noise")
        self.coupling_weight = parameter("coupling", axes)
        pairs = "pairs" in self.learned
        adaptive = pairs or "adaptive" in self.learned
        self.controller = damping.AdaptiveDamping(axes, pairs) if adaptive else None

    @full_precision
    def forward(self, state: Posterior) -> Posterior:
        """Return the posterior under the new γ, before the next pruning."""
        posterior = self._raise_noise(scale_noise(self.prune(state), self.log_noise_scale))
        gammas = self.propose(posterior)
        if self.coupling:
            gammas = [damping.couple(gamma, self.coupling) for gamma in gammas]
        if self.learned:
            require(
                len(gammas) == self.axes,
                f"this network learns for {self.axes} factors but got {len(gammas)}: "
                f"build it with axes={len(gammas)}",
            )
            gammas = [self.adjust(posterior, axis, gamma) for axis, gamma in enumerate(gammas)]
        noise_var = state.noise_var if state.problem.noise_is_known else posterior.noise_estimate()
        return Posterior(state.problem, gammas, noise_var)

    def propose(self, posterior: Posterior) -> list[Tensor]:
        """Take the M-step: γ (n, Nj) for each factor."""
        if isinstance(self.rule, str):
            return RULES[self.rule](posterior)
        gammas = call_own(self.rule, posterior)
        if not self.prunes:
            return gammas
        return [new * (old > 0) for new, old in zip(gammas, posterior.gammas, strict=True)]

    @property
    def has_own_rule(self) -> bool:
        """Whether the rule is the user's."""
        return not isinstance(self.rule, str)

    @property
    def prunes(self) -> bool:
        """Whether either threshold is set."""
        return bool(self.prune_absolute or self.prune_relative)

    def prune(self, state: Posterior) -> Posterior:
        """Zero the entries below either threshold, but never a factor's largest."""
        if not self.prunes:
            return state
        relative, axes, kept = self.prune_relative, len(state.gammas), []
        shares: Any = relative if isinstance(relative, Sequence) else [relative] * axes
        if callable(relative):
            shares = [relative(state.problem.snr_db(state.noise_var)).unsqueeze(1)] * axes
        require(len(shares) == axes, f"prune_relative has {len(shares)} values for {axes} factors")
        for gamma, share in zip(state.gammas, shares, strict=True):
            largest = gamma.amax(1, True)
            threshold = (share * largest).clamp_min(self.prune_absolute).minimum(largest)
            kept.append(gamma >= threshold)
        return state.with_gammas(list(map(torch.mul, state.gammas, _spare(state, kept))))

    def _raise_noise(self, state: Posterior) -> Posterior:
        """Return the posterior for the M-step, with a larger σ² at either extreme of the SNR."""
        problem, noise_var = state.problem, state.noise_var
        if self.cautious:
            # The likelihood keeps any entry with |q|² > s, and on a fine grid noise alone makes
            # many such. Below 0 dB, dividing σ² by √SNR acts as a soft threshold against them.
            noise_var = noise_var * (10 ** (-problem.snr_db(noise_var) / 20)).clamp(1, _MOST_MARGIN)
        if self.controller is not None and self.rule in ("am", "sweep"):
            # These rules weight all eigenvectors above the noise alike, even nearly empty ones,
            # whose errors a learned step magnifies. So cap the SNR: 40 dB at the paper's sizes.
            noise_var = noise_var.maximum(min(1e-7 * problem.measurements, 5e-4) * problem.power)
        unchanged = noise_var is state.noise_var or noise_var.equal(state.noise_var)
        return state if unchanged else state.with_noise(noise_var)

    @full_precision
    def adjust(self, posterior: Posterior, axis: int, proposed: Tensor) -> Tensor:
        """Apply the learned parts to one factor's proposal (n, N)."""
        log_alpha = shift = proposed.new_zeros(())
        if self.controller is not None:
            log_alpha, shift = self.controller(posterior, axis, proposed)
        if self.log_damping is not None:
            log_alpha = log_alpha + self.log_damping[axis].to(proposed)
        gamma = damping.damp(posterior.gammas[axis], proposed, log_alpha.exp(), shift)
        if self.coupling_weight is not None:
            pull = damping.log_level(damping.couple(gamma, 1.0)) - damping.log_level(gamma)
            gamma = damping.shift(gamma, self.coupling_weight[axis].to(gamma) * pull)
        return gamma

    def extra_repr(self) -> str:
        return f"rule={name_of(self.rule)!r}, learnable={self.learned}"


def scale_noise(posterior: Posterior, log_scale: Tensor | None) -> Posterior:
    """Multiply σ² by a learned factor, which acts as a soft threshold on weak entries."""
    if log_scale is None:
        return posterior
    return posterior.with_noise(posterior.noise_var * log_scale.to(posterior.noise_var).exp())


@torch.no_grad()
def _spare(state: Posterior, kept: list[Tensor]) -> list[Tensor]:
    """Add to the masks `kept`, (n, Nj) each, the fewest columns of largest γ that span exact data.

    Pruning is meant for entries that only fit noise. Without noise it would drop weak true entries
    for good. Any Mj columns span the data, so if that many are needed, nothing is pruned.
    """
    problem = state.problem
    noiseless = state.noise_var <= _NOISELESS * problem.power
    if not (problem.noise_is_known and noiseless.any()):
        return kept
    slack = problem.measurements * (2 * state.noise_var + _ROUNDING * problem.power)
    for j, (factor, gamma) in enumerate(zip(problem.factors, state.gammas, strict=True)):
        order = gamma.argsort(dim=1, descending=True, stable=True)
        Q = torch.linalg.qr(kron.widen(factor.take_along_dim(order.unsqueeze(1), 2)), "complete").Q
        residuals = kron.abs2(Q.mH @ kron.widen(kron.unfold(problem.y, j))).sum(2).flip(1).cumsum(1)
        count = (residuals > slack.unsqueeze(1)).sum(1, True)
        kept[j] |= noiseless.unsqueeze(1) & ((order.argsort(1) < count) | (count == Q.shape[1]))
    return kept
