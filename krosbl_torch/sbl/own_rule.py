"""A user's own M-step: what it must be, and the checks on what it returns."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from krosbl_torch.core.errors import KroSBLError, require, require_choice
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.rules import RULES

OwnRule = Callable[[Posterior], Sequence[Tensor]]


def require_rule(rule: Any) -> None:
    """Check that `rule` is one of our names, a function or a module."""
    if isinstance(rule, type):
        raise KroSBLError(f"rule is the class {rule.__name__}: give {rule.__name__}() instead")
    if not callable(rule):
        require_choice("rule", rule, RULES)


def name_of(rule: str | OwnRule) -> str:
    """Return what messages call a rule."""
    return rule if isinstance(rule, str) else getattr(rule, "__name__", type(rule).__name__)


def propose(rule: OwnRule, posterior: Posterior) -> list[Tensor]:
    """Call a user's rule. Return its γ, (n, Nj) each, in the posterior's precision."""
    gammas, who = rule(posterior), f"the rule {name_of(rule)}"
    wanted = [tuple(gamma.shape) for gamma in posterior.gammas]
    found = _shapes(gammas)
    require(found == wanted, f"{who} must return one γ for each axis, {wanted}, but gave {found}")
    for axis, gamma in enumerate(gammas):
        require(not gamma.is_complex(), f"{who} gave a complex γ for axis {axis}")
        require(gamma.isfinite().all(), f"{who} gave NaN or infinity in γ for axis {axis}")
        require((gamma >= 0).all(), f"{who} gave a negative γ for axis {axis}")
    return [new.to(old) for new, old in zip(gammas, posterior.gammas, strict=True)]


def _shapes(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_shapes(item) for item in value]
    return tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
