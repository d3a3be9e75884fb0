"""One iteration of KroSBL, classical or learned."""

from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor, nn

from krosbl_torch.core.errors import require, require_choice, require_count, require_range
from krosbl_torch.core.modes import full_precision
from krosbl_torch.sbl import damping, noiseless, noisy, own_rule
from krosbl_torch.sbl.controller import Controller
from krosbl_torch.sbl.own_rule import OwnRule
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.rules import RULES

LEARNABLE = ("damping", "noise", "adaptive", "pairs", "coupling")

Threshold = float | Sequence[float] | Callable[[Tensor], Tensor]


def learned_parts(learnable: bool | str | Collection[str]) -> list[str]:
    """Spell out a `learnable` argument as names from LEARNABLE."""
    if isinstance(learnable, bool):
        return ["damping"] if learnable else []
    parts = (
        list(learnable)
        if isinstance(learnable, Collection) and not isinstance(learnable, str)
        else [learnable]
    )
    for part in parts:
        require_choice("learnable part", part, LEARNABLE)
    return parts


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
        own_rule.require_rule(rule)
        require_range("prune_absolute", prune_absolute, 0)
        if not callable(prune_relative):
            for share in (
                prune_relative if isinstance(prune_relative, Sequence) else [prune_relative]
            ):
                require_range("prune_relative", share, 0, 1)
        require_range("coupling", coupling, 0, 1)
        require_count("axes", axes)
        self.rule, self.coupling, self.axes, self.cautious = rule, coupling, axes, cautious
        self.prune_absolute, self.prune_relative = prune_absolute, prune_relative
        self.learned = learned_parts(learnable)

        def parameter(part: str, *shape: int) -> nn.Parameter | None:
            return nn.Parameter(torch.zeros(shape)) if part in self.learned else None

        self.log_damping = parameter("damping", axes)
        self.log_noise_scale = parameter("noise")
        self.coupling_weight = parameter("coupling", axes)
        pairs = "pairs" in self.learned
        self.controller = Controller(axes, pairs) if pairs or "adaptive" in self.learned else None

    def forward(self, state: Posterior) -> Posterior:
        """Return the posterior under the new γ, before the next pruning."""
        posterior = scale_noise(self.prune(state), self.log_noise_scale)
        if self.cautious:
            posterior = noisy.with_margin(posterior)
        if self.controller is not None and self.rule in ("am", "sweep"):
            posterior = noiseless.with_least_noise(posterior)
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
            return RULES[self.rule].propose(posterior)
        gammas = own_rule.propose(self.rule, posterior)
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
        kept = []
        for gamma, relative in zip(state.gammas, self._shares(state), strict=True):
            largest = gamma.amax(1, True)
            threshold = (relative * largest).clamp_min(self.prune_absolute).minimum(largest)
            kept.append(gamma >= threshold)
        return state.with_gammas(list(map(torch.mul, state.gammas, noiseless.spare(state, kept))))

    def _shares(self, state: Posterior) -> Sequence[float | Tensor]:
        """Return each factor's relative threshold, as a number or (n, 1)."""
        relative, axes = self.prune_relative, len(state.gammas)
        if callable(relative):
            return [relative(state.problem.snr_db(state.noise_var)).unsqueeze(1)] * axes
        shares = relative if isinstance(relative, Sequence) else [relative] * axes
        require(len(shares) == axes, f"prune_relative has {len(shares)} values for {axes} factors")
        return shares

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
        return f"rule={own_rule.name_of(self.rule)!r}, learnable={self.learned}"


def scale_noise(posterior: Posterior, log_scale: Tensor | None) -> Posterior:
    """Multiply σ² by a learned factor, which acts as a soft threshold on weak entries."""
    if log_scale is None:
        return posterior
    return posterior.with_noise(posterior.noise_var * log_scale.to(posterior.noise_var).exp())
