"""One iteration of KroSBL, classical or learned.

There are n problems. Factor j has Mj rows and Nj grid points, whose prior variances are γj. σ² is
the noise variance. For a column φ and the covariance C of y, q = φᴴC⁻¹y and s = φᴴC⁻¹φ.
"""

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

# A value of `prune_relative`: one fraction, one for each factor, or a function of the SNR.
Threshold = float | Sequence[float] | Callable[[Tensor], Tensor]

# Data count as noiseless if σ² is at most this fraction of the power of y. That is an SNR of 60 dB,
# where the paper's largest is 30 dB.
_NOISELESS_FRACTION = 1e-6
# Data that were once stored in single precision may err by this fraction of the power of y.
_ROUNDING_FRACTION = 1e-11
# `cautious` multiplies σ² by at most this factor. It is about the largest |q|²/s that noise alone
# gives among 10⁵ columns.
_MAX_NOISE_FACTOR = 12.0
# In layers with a `controller` and the rule "am" or "sweep", σ² over the power of y is at least the
# first value times the number of measurements, or the second value if that is less. Both are
# empirical. They limit the SNR to 40 dB at the paper's sizes, and to 33 dB from 5000 measurements.
_LEAST_NOISE_PER_MEASUREMENT = 1e-7
_MAX_LEAST_NOISE = 5e-4


class KroSBLLayer(nn.Module):
    """One iteration: prune γ, take the E-step, and take the M-step.

    Every learned correction starts at zero, where it leaves the classical step unchanged.

    Args:
        rule: the M-step: the paper's "svd" or "am" (alternating minimisation), "sweep" (one pass
            of "am"), "fixed-point" (MacKay's update), or your own function or module from a
            `Posterior` to one γ (n, Nj) for each factor.
        prune_absolute: set the entries of a γj below this value to zero.
        prune_relative: do the same below this fraction of that γj's largest entry. It may be a
            list with a fraction for each factor, or a function from the estimated SNRs of one
            measurement, in dB (n,), to fractions.
        learnable: False, True for "damping", or the names of the parts to learn. "damping" is a
            step size for each factor, and "noise" a multiplier of σ². "adaptive" is a perceptron,
            the `controller`, which sets the step of each grid point. "pairs" is that perceptron
            with further inputs: how well each grid point fits y, alone and with a second point.
            "coupling" is how far each γj is smoothed along its grid.
        coupling: β of the pattern-coupled prior, from 0 (none) to 1. That prior ties each entry
            of γj to its two neighbours.
        axes: the number of factors that a learnable layer will be given.
        cautious: below an SNR of 0 dB, give the M-step a larger σ² than the true one.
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
            fractions = prune_relative if isinstance(prune_relative, Sequence) else [prune_relative]
            for fraction in fractions:
                require_range("prune_relative", fraction, 0, 1)
        require_range("coupling", coupling, 0, 1)
        require_count("axes", axes)
        self.rule = rule
        self.coupling = coupling
        self.axes = axes
        self.cautious = cautious
        self.prune_absolute = prune_absolute
        self.prune_relative = prune_relative
        if isinstance(learnable, bool):
            learnable = ["damping"] if learnable else []
        is_collection = isinstance(learnable, Collection) and not isinstance(learnable, str)
        self.learned = list(learnable) if is_collection else [learnable]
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
        """Take one iteration. Return the posterior under the new γ, which is not yet pruned.

        The E-step runs when the rule reads the posterior. An unknown σ² is estimated anew from that
        E-step, as the energy of the residual y − Φ·mean over its degrees of freedom.
        """
        posterior = self.prune(state)
        posterior = scale_noise(posterior, self.log_noise_scale)
        posterior = self._raise_noise(posterior)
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
        gammas = call_own(self.rule, posterior)  # This also checks what the user's rule returns.
        if not self.prunes:
            return gammas
        # Entries that were pruned stay at zero, whatever the user's rule proposes for them.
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
        """Set the entries of γ below either threshold to zero, but never a factor's largest."""
        if not self.prunes:
            return state
        relative = self.prune_relative
        axes = len(state.gammas)
        fractions: Any = relative if isinstance(relative, Sequence) else [relative] * axes
        if callable(relative):
            fractions = [relative(state.problem.snr_db(state.noise_var)).unsqueeze(1)] * axes
        require(
            len(fractions) == axes, f"prune_relative has {len(fractions)} values for {axes} factors"
        )
        keep_masks = []
        for gamma, fraction in zip(state.gammas, fractions, strict=True):
            largest = gamma.amax(1, True)
            threshold = (fraction * largest).clamp_min(self.prune_absolute).minimum(largest)
            keep_masks.append(gamma >= threshold)
        keep_masks = _keep_spanning_columns(state, keep_masks)
        return state.with_gammas(
            [gamma * mask for gamma, mask in zip(state.gammas, keep_masks, strict=True)]
        )

    def _raise_noise(self, state: Posterior) -> Posterior:
        """Return the posterior for the M-step, with σ² raised at a very low or very high SNR."""
        problem = state.problem
        noise_var = state.noise_var
        if self.cautious:
            # The likelihood keeps any entry with |q|² > s, and on a fine grid noise alone makes
            # many such entries. Below 0 dB, dividing σ² by √SNR acts as a soft threshold on them.
            margin = (10 ** (-problem.snr_db(noise_var) / 20)).clamp(1, _MAX_NOISE_FACTOR)
            noise_var = noise_var * margin
        if self.controller is not None and self.rule in ("am", "sweep"):
            # These rules weight all eigenvectors above the noise alike, even those with almost no
            # energy, whose errors a learned step magnifies. A lower limit on σ² prevents that.
            least_noise = min(_LEAST_NOISE_PER_MEASUREMENT * problem.measurements, _MAX_LEAST_NOISE)
            noise_var = noise_var.maximum(least_noise * problem.power)
        unchanged = noise_var is state.noise_var or noise_var.equal(state.noise_var)
        return state if unchanged else state.with_noise(noise_var)

    @full_precision
    def adjust(self, posterior: Posterior, axis: int, proposed: Tensor) -> Tensor:
        """Return factor `axis`'s new γ (n, Nj): its proposal, after the learned corrections.

        The damped γ is old^(1−α) · proposed^α · exp(log_factor), scaled to the proposal's norm. So
        the step size α = 1 and the controller's log_factor = 0 give the classical step. The learned
        coupling follows.
        """
        log_alpha = log_factor = proposed.new_zeros(())
        if self.controller is not None:
            log_alpha, log_factor = self.controller(posterior, axis, proposed)
        if self.log_damping is not None:
            log_alpha = log_alpha + self.log_damping[axis].to(proposed)
        gamma = damping.damp(posterior.gammas[axis], proposed, log_alpha.exp(), log_factor)
        if self.coupling_weight is not None:
            # Move log γ towards its fully coupled value (β = 1), by a learned fraction. `log_level`
            # is log(γ/‖γ‖), and `shift` multiplies γ by an exponential and keeps its norm.
            pull = damping.log_level(damping.couple(gamma, 1.0)) - damping.log_level(gamma)
            gamma = damping.shift(gamma, self.coupling_weight[axis].to(gamma) * pull)
        return gamma

    def extra_repr(self) -> str:
        return f"rule={name_of(self.rule)!r}, learnable={self.learned}"


def scale_noise(posterior: Posterior, log_scale: Tensor | None) -> Posterior:
    """Return the posterior with σ² times exp(log_scale), or unchanged if `log_scale` is None.

    This learned factor acts as a soft threshold on weak entries.
    """
    if log_scale is None:
        return posterior
    return posterior.with_noise(posterior.noise_var * log_scale.to(posterior.noise_var).exp())


@torch.no_grad()
def _keep_spanning_columns(state: Posterior, keep_masks: list[Tensor]) -> list[Tensor]:
    """Extend `keep_masks`, (n, Nj) each, so that the kept columns still span noiseless data.

    Pruning is meant for entries that only fit noise. Without noise it would drop weak true entries
    permanently. So for each factor, columns are kept in order of decreasing γ until they span y
    along that axis. Any Mj columns span y, so if that many are needed, the factor is not pruned.
    If σ² is unknown, the masks are returned unchanged.
    """
    problem = state.problem
    noiseless = state.noise_var <= _NOISELESS_FRACTION * problem.power
    if not (problem.noise_is_known and noiseless.any()):
        return keep_masks
    # A residual up to this energy can be noise and rounding. It allows for twice the noise's mean.
    allowed_residual = problem.measurements * (
        2 * state.noise_var + _ROUNDING_FRACTION * problem.power
    )
    for j, (factor, gamma) in enumerate(zip(problem.factors, state.gammas, strict=True)):
        order = gamma.argsort(dim=1, descending=True, stable=True)
        sorted_columns = kron.widen(factor.take_along_dim(order.unsqueeze(1), 2))
        Q = torch.linalg.qr(sorted_columns, "complete").Q
        # The energy that each further column explains. Summed from the end, it gives the residual
        # energy that is left by the first Mj − 1, Mj − 2, …, 0 columns.
        energies = kron.abs2(Q.mH @ kron.widen(kron.unfold(problem.y, j))).sum(2)
        residuals = energies.flip(1).cumsum(1)
        columns_needed = (residuals > allowed_residual.unsqueeze(1)).sum(1, True)
        position = order.argsort(1)  # of each column in that order
        keep_masks[j] |= noiseless.unsqueeze(1) & (
            (position < columns_needed) | (columns_needed == Q.shape[1])
        )
    return keep_masks
