"""Gauss-Newton steps on both links at once, for a user who is alone at one frequency.

Where paths crowd into one beam, a change of one link can be undone by the other. Fitting them in
turn then creeps along that valley, and invents paths to make up for the rest of the way.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.links import BOTH, STATION, PathState
from krosbl_torch.models.paths.posterior import (
    PathList,
    damped_step,
    gram_of,
    matches_of,
    pull_on,
    ridge_of,
)
from krosbl_torch.models.paths.problem import product_rule
from krosbl_torch.models.paths.view import PathView

_ENOUGH = 0.3  # noise variances, by which a step must promise to lower the cost
_RANK = 8  # of the other link's directions
_HELD = 1e6  # the prior's weight on a parameter that must not move


class _Linear(NamedTuple):
    """One link's part of the linear model, in C real parameters: the gains' real parts, their
    imaginary parts, and the coordinates."""

    first: Tensor  # (..., (1 + D)·P, R, K): the two factors of [A, A′]
    later: Tensor  # (..., (1 + D)·P, E)
    columns: Tensor  # (C,): each parameter's column of [A, A′]
    factors: Tensor  # (..., C): and what multiplies it
    hessian: Tensor  # (..., C, C)
    slope: Tensor  # (..., C)
    prior: Tensor  # (..., C)
    cost: Callable[[PathList], Tensor]  # what the priors charge (...) for the link's paths


def refined_jointly(view: PathView, links: PathState, rounds: int = 4) -> PathState:
    """Descend at fixed γ until the cost stops falling."""
    active = torch.arange(len(view.y), device=view.y.device)
    some, old, damping = view, links, torch.full_like(links.residual_var, 1e-4)
    for _ in range(rounds):
        old, damping, promised = _step(some, old, damping)
        links = stacks.put(links, active, old)
        going = (promised > _ENOUGH * old.residual_var).flatten().nonzero().flatten()
        if not len(going):
            break
        active, damping = active[going], damping[going]
        some, old = stacks.take((some, old), going)
    return links


def linear_model(
    view: PathView, links: PathState, left: Tensor
) -> tuple[list[_Linear], Tensor, Tensor]:
    """Return each link's part, and half the cost's hessian (..., C, C) and downhill slope
    (..., C) in the user's parameters followed by the station's. `left` is the residual."""
    conditionals = [two_links.conditioned(view, links, side, _RANK) for side in BOTH]
    user, station = parts = [_linearised(links, conditional, left) for conditional in conditionals]
    # Column by column the user's is a[r, k]·b[p], and the station's is a′[p, k]·b′[r].
    b_station, b_user = (
        part.later if conditional.basis is None else part.later @ conditional.basis.mT
        for part, conditional in zip(parts[::-1], conditionals, strict=True)
    )
    mine = user.first.unsqueeze(-3) * b_user[..., None, None]
    theirs = station.first.unsqueeze(-2) * b_station[..., None, :, None]
    across = (mine.flatten(-3).conj() @ theirs.flatten(-3).mT)[..., user.columns, :]
    across = across[..., station.columns]
    across = (user.factors.conj().unsqueeze(-1) * across * station.factors.unsqueeze(-2)).real
    rows = torch.cat([user.hessian, across], -1), torch.cat([across.mT, station.hessian], -1)
    return parts, torch.cat(rows, -2), torch.cat([user.slope, station.slope], -1)


def _step(view: PathView, links: PathState, damping: Tensor) -> tuple[PathState, Tensor, Tensor]:
    """Return the links after a step if that was better, the next damping, and what it promised."""
    left = two_links.residual(view, links)
    (user, station), hessian, slope = linear_model(view, links, left)
    prior = torch.cat([user.prior, station.prior], -1)
    move = damped_step(hessian, slope, damping.unsqueeze(-1), prior)
    mine, theirs = (
        two_links.link_of(view, side, moved(links.link(side).paths, part))
        for side, part in zip(BOTH, move.tensor_split([len(user.columns)], -1), strict=True)
    )
    trial = PathState(mine, theirs, links.residual_var)

    def cost(links: PathState, left: Tensor) -> Tensor:
        priors = user.cost(links.user.paths) + station.cost(links.station.paths)
        return view.energy(left) + priors

    better = cost(trial, two_links.residual(view, trial)) < cost(links, left)
    damping = torch.where(better, damping / 5, (damping * 10).clamp_min(1e-4))
    return stacks.choose(better, trial, links), damping, (move * slope).sum(-1)


def _linearised(links: PathState, conditional: two_links.Conditional, left: Tensor) -> _Linear:
    """`left` is what the links leave of y."""
    problem, paths, lists = (
        conditional.problem,
        links.link(conditional.side).paths,
        links.residual_var.shape,
    )
    count, dims = paths.coordinates.shape[-2:]
    first, later = problem.columns(paths.coordinates, derivatives=True)
    later = later * (paths.present * conditional.unit.unsqueeze(-1))[..., None, :, None]
    columns = torch.arange(-count, (1 + dims) * count, device=first.device)
    columns[:count] += count
    one = torch.ones_like(paths.gains)
    factors = torch.cat([one, 1j * one, paths.gains.tile(dims)], -1)
    gram = gram_of(first, later, lists)[..., columns.unsqueeze(1), columns]
    matches = stacks.pool(
        matches_of(first, later, two_links.as_measured(left, conditional.side, conditional.basis)),
        lists,
    )

    ridge = ridge_of(paths.gamma) * conditional.unit.square().unsqueeze(-1)
    spreads = problem.coordinates.spreads.unsqueeze(1)
    held_back = (ridge * kron.abs2(paths.gains)).unsqueeze(-2) * spreads.square()
    bends = torch.cat([ridge, ridge, held_back.flatten(-2)], -1)
    half, (precision, pull) = links.residual_var[..., None, None] / 2, problem.prior()
    pulled = (half * pull_on(paths, pull)).flatten(-2)
    pulls = torch.cat([ridge * paths.gains.real, ridge * paths.gains.imag, pulled], -1)
    prior = half * torch.nn.functional.pad(precision, (2, 0)).unsqueeze(-1) * one.real.unsqueeze(-2)
    if (
        conditional.side == STATION
    ):  # what the links can trade is fixed by the station's strongest path
        shared = prior.new_ones(2 + dims, 1)
        start = 2 + problem.apertures[0].dims
        shared[start : start + problem.apertures[1].dims] = 0
        power = kron.abs2(paths.gains)
        strongest = torch.arange(count, device=power.device) == power.argmax(-1, keepdim=True)
        prior = prior + _HELD * shared * strongest.unsqueeze(-2)

    def cost(paths: PathList) -> Tensor:
        bent = half * pull_on(paths, pull) * paths.coordinates.mT
        return (ridge * kron.abs2(paths.gains)).sum(-1) + bent.sum((-1, -2))

    mine, theirs = product_rule(first, later)
    return _Linear(
        first=first[..., mine, :, :].flatten(-3, -2).unflatten(-1, (-1, left.shape[-3])),
        later=later[..., theirs, :, :].flatten(-3, -2),
        columns=columns,
        factors=factors,
        hessian=(factors.conj().unsqueeze(-1) * gram * factors.unsqueeze(-2)).real
        + torch.diag_embed(bends),
        slope=(factors.conj() * matches[..., columns]).real - pulls,
        prior=prior.flatten(-2) + torch.finfo(prior.dtype).tiny ** 0.5,
        cost=cost,
    )


def moved(paths: PathList, move: Tensor) -> PathList:
    """Return the paths after a move (..., C)."""
    move = move.unflatten(-1, (-1, paths.gains.shape[-1])).mT
    gains = paths.gains + torch.complex(move[..., 0], move[..., 1])
    return PathList(paths.coordinates + move[..., 2:], gains, paths.gamma)
