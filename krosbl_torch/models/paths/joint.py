"""Gauss-Newton steps on both links at once, for a user who is alone at one frequency.

Where several paths lie in one beam, a change of one link can be undone by the other. Fitting the
links in turn then converges slowly, and adds false paths to make up for it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths import posterior as bayes
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.links import BOTH, STATION, PathState
from krosbl_torch.models.paths.posterior import PathList, gram_of, matches_of, pull_on
from krosbl_torch.models.paths.problem import product_rule
from krosbl_torch.models.paths.view import PathView

_ENOUGH = 0.3  # noise variances: a smaller predicted decrease of the cost ends the descent
_RANK = 8  # eigenbeams of the other link that are used
_HELD = 1e6  # the prior's weight on a parameter that must not move


class _Linear(NamedTuple):
    """One link's part of the linear model, in C real parameters: the gains' real parts, their
    imaginary parts, and the coordinates."""

    first: Tensor  # (..., (1 + D)·P, R, K): the two factors of [A, A′]
    later: Tensor  # (..., (1 + D)·P, E)
    columns: Tensor  # (C,): each parameter's column of [A, A′]
    factors: Tensor  # (..., C): the factor on that column
    hessian: Tensor  # (..., C, C): half the cost's
    slope: Tensor  # (..., C): minus half the cost's gradient
    prior: Tensor  # (..., C): the precision that limits the step
    cost: Callable[[PathList], Tensor]  # the priors' penalty (...) on the link's paths


def refined_jointly(view: PathView, links: PathState, rounds: int = 4) -> PathState:
    """Descend at fixed γ until the cost stops falling."""
    damping = torch.full_like(links.residual_var, 1e-4)
    return stacks.until_converged(_step, (view, damping), links, range(rounds))


def linear_model(
    view: PathView, links: PathState, left: Tensor
) -> tuple[list[_Linear], Tensor, Tensor]:
    """Return each link's part, and the joint `hessian` and `slope`, at the residual `left`.

    The user's parameters come first, and then the station's.
    """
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


def _step(given: Any, links: PathState, _: int) -> tuple[Any, PathState, Tensor]:
    """Take a Levenberg-Marquardt step where it lowers the cost, as `until_converged` expects."""
    view, damping = given
    left = two_links.residual(view, links)
    (user, station), hessian, slope = linear_model(view, links, left)
    prior = torch.cat([user.prior, station.prior], -1)
    move = bayes.damped_step(hessian, slope, damping.unsqueeze(-1), prior)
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
    going = (move * slope).sum(-1) > _ENOUGH * links.residual_var
    return (view, damping), stacks.choose(better, trial, links), going


def _linearised(links: PathState, conditional: two_links.Conditional, left: Tensor) -> _Linear:
    """Linearise one link, given the other, at the residual `left`."""
    side, problem, unit, basis = conditional
    paths, lists = links.link(side).paths, links.residual_var.shape
    count, dims = paths.coordinates.shape[-2:]
    first, later = problem.columns(paths.coordinates, derivatives=True)
    later = later * (paths.present * unit.unsqueeze(-1))[..., None, :, None]
    columns = torch.arange(-count, (1 + dims) * count, device=first.device)
    columns[:count] += count
    one = torch.ones_like(paths.gains)
    factors = torch.cat([one, 1j * one, paths.gains.tile(dims)], -1)
    gram = gram_of(first, later, lists)[..., columns.unsqueeze(1), columns]
    matches = stacks.pool(matches_of(first, later, two_links.as_measured(left, side, basis)), lists)

    ridge = bayes.ridge_of(paths.gamma) * unit.square().unsqueeze(-1)
    diagonal = torch.cat([ridge, ridge, bayes.shrinkage(problem, ridge, paths.gains)], -1)
    half, (precision, pull) = links.residual_var[..., None, None] / 2, problem.prior()
    pulled = (half * pull_on(paths, pull)).flatten(-2)
    pulls = torch.cat([ridge * paths.gains.real, ridge * paths.gains.imag, pulled], -1)
    prior = half * torch.nn.functional.pad(precision, (2, 0)).unsqueeze(-1) * one.real.unsqueeze(-2)
    if side == STATION:  # fix its strongest path, which removes the ambiguity between the links
        shared = prior.new_ones(2 + dims, 1)
        start = 2 + problem.apertures[0].dims
        shared[start : start + problem.apertures[1].dims] = 0
        power = kron.abs2(paths.gains)
        strongest = torch.arange(count, device=power.device) == power.argmax(-1, keepdim=True)
        prior = prior + _HELD * shared * strongest.unsqueeze(-2)

    def cost(paths: PathList) -> Tensor:
        pulled = half * pull_on(paths, pull) * paths.coordinates.mT
        return (ridge * kron.abs2(paths.gains)).sum(-1) + pulled.sum((-1, -2))

    hessian = (factors.conj().unsqueeze(-1) * gram * factors.unsqueeze(-2)).real
    mine, theirs = product_rule(first, later)
    return _Linear(
        first=first[..., mine, :, :].flatten(-3, -2).unflatten(-1, (-1, left.shape[-3])),
        later=later[..., theirs, :, :].flatten(-3, -2),
        columns=columns,
        factors=factors,
        hessian=hessian + torch.diag_embed(diagonal),
        slope=(factors.conj() * matches[..., columns]).real - pulls,
        prior=prior.flatten(-2) + torch.finfo(prior.dtype).tiny ** 0.5,
        cost=cost,
    )


def moved(paths: PathList, move: Tensor) -> PathList:
    """Return the paths after a move (..., C)."""
    move = move.unflatten(-1, (-1, paths.gains.shape[-1])).mT
    gains = paths.gains + torch.complex(move[..., 0], move[..., 1])
    return PathList(paths.coordinates + move[..., 2:], gains, paths.gamma)
