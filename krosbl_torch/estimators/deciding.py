"""What the path methods decide from the data: a direct path, and curved wavefronts.

Each is left out unless the pilots plainly hold it, and tested for in what that fit leaves. Only
the channels that fail a test are fitted again.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.channel import projections
from krosbl_torch.estimators.pilots import Pilots, shared
from krosbl_torch.estimators.result import ChannelEstimate, join, map_values
from krosbl_torch.estimators.soundings import estimate_of, sounding_of
from krosbl_torch.paths.curvature import is_long, may_be_curved
from krosbl_torch.paths.direct import modelled
from krosbl_torch.paths.noise import noise_bound
from krosbl_torch.paths.sounding import Sounding
from krosbl_torch.paths.structures import Solution
from krosbl_torch.sbl.modes import full_precision

# Takes a sounding and the most that its noise variance can be.
Solver = Callable[[Sounding, Tensor], Solution]

# The mean over the settings is one mixture of them among K_I. At worst its energy is exponentially
# distributed, so it passes t times the others' with probability exp(−t).
_PLAIN, _LEFT_OVER = 8.0, 4.0
_SPOILED = 0.03  # a forecast
_CURVED_LEAD = 5.0  # the log evidence that curved fronts must earn


class _Attempt(NamedTuple):
    estimate: ChannelEstimate
    centred: Tensor  # (n,): where a direct path was projected out
    evidence: Tensor  # (n,)
    has_direct: Tensor  # (n,): what the residual says
    may_be_curved: Tensor  # (n,)


@full_precision
def decided(
    pilots: Pilots, solve: Solver, dtype: torch.dtype | None = None, carrier: float | None = None
) -> ChannelEstimate:
    """Estimate with `solve`, in `dtype` if given, and settle what the pilots leave open."""
    given = pilots.Y.dtype
    pilots = pilots.to(dtype or given)
    if pilots.Theta.shape[2] == 1:
        pilots = replace(pilots, direct=False)

    def attempt(members: Tensor | slice, centred: Tensor, curved: bool) -> _Attempt:
        return _attempt(pilots[members], solve, centred[members], curved, given, carrier)

    def again(
        found: _Attempt,
        where: Tensor,
        centred: Tensor,
        curved: bool,
        keep: Callable[[Tensor, _Attempt], Tensor],
    ) -> _Attempt:
        """Fit the groups of these members again, and take the new fit of those to `keep`."""
        members = _whole_groups(where, pilots.users).nonzero().flatten()
        if not len(members):
            return found
        new = attempt(members, centred, curved)
        taken = keep(found.evidence[members], new)
        places = torch.arange(len(pilots), device=members.device)
        places[members[taken]] = len(pilots) + taken.nonzero().flatten()
        estimate = join([found.estimate, new.estimate], len(pilots) + len(members))
        rest = (torch.cat(pair)[places] for pair in zip(found[1:], new[1:], strict=True))
        return _Attempt(map_values(lambda tensor: tensor[places], estimate), *rest)

    curved = bool(pilots.near_field)
    if pilots.direct is None:
        centred = _plainly_direct(pilots)
    else:
        centred = torch.full((len(pilots),), pilots.direct, device=pilots.Y.device)
    found = attempt(slice(None), centred, curved)
    if pilots.direct is None:
        # One user's lost setting is not worth a group's second fit.
        wrong = found.has_direct & ~centred if pilots.users > 1 else found.has_direct != centred

        def confirmed(_: Tensor, new: _Attempt) -> Tensor:
            return _whole_groups(new.has_direct == new.centred, pilots.users)

        found = again(found, wrong, centred ^ wrong, curved, confirmed)
    if pilots.near_field is None:

        def better(before: Tensor, new: _Attempt) -> Tensor:
            lead = (new.evidence - before).view(-1, pilots.users).sum(1)
            return (lead > _CURVED_LEAD).repeat_interleave(pilots.users)

        found = again(found, found.may_be_curved, found.centred, True, better)
    present = found.centred if pilots.direct else found.centred & found.has_direct
    direct = found.estimate.direct
    direct = direct * present.view(-1, *[1] * (direct.ndim - 1))
    return replace(found.estimate, direct=_completed(pilots, direct) if present.any() else direct)


def _completed(pilots: Pilots, direct: Tensor) -> Tensor:
    """Add what the direct path's own paths put where a combiner does not listen."""
    combiner, band = pilots.combiner, pilots.frequencies
    if combiner is None or len(combiner) == combiner.shape[1]:
        return direct
    ratios = direct.new_ones(1, dtype=torch.float64) if band is None else band / band.mean()
    each = direct.detach().view(len(direct), len(ratios), *direct.shape[-2:])
    paths = modelled(each, pilots.arrays, combiner, ratios, ratios).view_as(direct)
    return direct + paths - combiner.mH @ (combiner @ paths)


def _attempt(
    pilots: Pilots,
    solve: Solver,
    centred: Tensor,
    curved: bool,
    given: torch.dtype,
    carrier: float | None,
) -> _Attempt:
    sounding, units = sounding_of(pilots, centred, curved, given, carrier)
    noise_var = sounding.noise_var.detach()
    if pilots.noise_var is None:
        noise_var = noise_var.maximum(noise_bound(sounding))
    fit, links = solve(sounding, noise_var)
    estimate = estimate_of(pilots, sounding, units, fit, noise_var, carrier)
    X, Theta = shared(pilots.X), shared(pilots.Theta)
    direct = projections.direct_path(pilots.Y, X, Theta, estimate.cascaded, pilots.combiner)
    with torch.no_grad():
        settings = Theta.shape[2]
        heard = direct if pilots.combiner is None else pilots.combiner @ direct
        heard = heard @ X.view(len(X), *[1] * (heard.ndim - 3), *X.shape[1:])
        mean = settings * kron.divide(kron.energy(kron.widen(heard)), units.y.flatten().square())
        others = sounding.misfit(fit.residual).flatten() - mean * ~centred
        others = others.maximum((sounding.samples * sounding.noise_var).flatten())
        # A setting that was left out is predicted only as well as the channel is known.
        forecast = estimate.predicted_nmse
        others = (
            others
            + centred
            * kron.divide(forecast, 1 - forecast)
            * sounding.misfit(sounding.y - fit.residual).flatten()
        )
        has_direct = mean > _LEFT_OVER * others / max(settings - 1, 1)
        bent = torch.zeros_like(centred)
        if pilots.near_field is None and not curved and links is not None:
            bent = may_be_curved(sounding, links).repeat_interleave(pilots.users)
            # A strongly curved front can spoil the fit so badly that the test is blind.
            bent = bent | (is_long(pilots.arrays.irs) & (forecast > _SPOILED))
        evidence = fit.evidence(sounding).flatten()
    return _Attempt(replace(estimate, direct=direct), centred, evidence, has_direct, bent)


def _plainly_direct(pilots: Pilots) -> Tensor:
    """Return where (n,) the mean over the settings stands out from their other mixtures: by its
    energy, or by lying outside their span, as a path from another direction does."""

    def gram(values: Tensor) -> Tensor:
        """Of orthonormal mixtures of values (n, …, K_I), with the mean first."""
        rows = kron.unit(kron.widen(values.detach()).flatten(1)).view(len(values), -1, settings)
        mixed = torch.fft.fft(rows, norm="ortho")
        return mixed.mH @ mixed

    def first_over_rest(values: Tensor) -> Tensor:
        return kron.divide(values[:, 0], values[:, 1:].mean(1))

    settings = pilots.Theta.shape[2]
    heard, sent = gram(pilots.Y.movedim(-3, -1)), gram(shared(pilots.Theta))
    allowed = first_over_rest(sent.diagonal(0, 1, 2).real).clamp_min(1)
    values, vectors = torch.linalg.eigh(heard)
    floor = values[:, settings // 2, None].clamp_min(0) + 1e-12
    novel = 1 / (kron.abs2(vectors) / (values.clamp_min(0) + floor).unsqueeze(1)).sum(2)
    ratios = first_over_rest(heard.diagonal(0, 1, 2).real), 2 * first_over_rest(novel)
    return torch.maximum(*ratios) > _PLAIN * allowed


def _whole_groups(members: Tensor, users: int) -> Tensor:
    """Spread a mark (n,) on any user to the whole group."""
    return members.view(-1, users).any(1).repeat_interleave(users)
