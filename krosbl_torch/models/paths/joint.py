"""Levenberg-Marquardt steps on the gains and coordinates of both links at once.

The layers fit one link at a time. `refined_jointly` follows them, and lowers one cost: the
residual's energy plus the penalties of the priors. The split into two links is not unique, since a
common direction at the surface, a curvature, a delay and a complex scale can be moved from one link
to the other.

"..." is the four leading axes of this package, and there are K_I settings. E counts the outputs of
a link's own end. A link has P paths of D coordinates each. The matrix A holds the columns of its
paths, and A′ their derivatives: all P in coordinate 1, then in coordinate 2, and so on.

A `Conditional` is one link's `problem` with the other link fixed. Its `basis` projects y on R of
the other link's eigenbeams, as `as_measured` does for any signal. If `basis` is None, R counts all
of the other link's outputs. The problem's columns, times `gain_scale` and the link's gains, sum to
the fitted y.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from krosbl_torch.core import kron
from krosbl_torch.models.paths import posterior as bayes
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.links import (
    Conditional,
    PathState,
    as_measured,
    conditioned,
    link_of,
    residual,
)
from krosbl_torch.models.paths.posterior import PathList, gram_of, inner_products
from krosbl_torch.models.paths.problem import product_rule
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.settings import BOTH, STATION, USER

# The values of these constants are empirical.
# The joint descent (`refined_jointly`) ends after a step that was predicted to lower the cost by at
# most this many noise variances.
_JOINT_TOLERANCE = 1.0
# A joint step projects y, for each link, on this many of the other link's eigenbeams.
_JOINT_RANK = 4
# The joint descent takes at most this many steps.
_JOINT_STEPS = 5
# The joint descent starts with this damping. A step that fails raises the damping to at least this.
_JOINT_DAMPING = 1e-4
# A parameter is held fixed by a prior with this precision.
_PINNING_PRECISION = 1e6


class _Linear(NamedTuple):
    """The linearisation of one link, in C = (2 + D)·P real parameters.

    The parameters are the gains' real parts, their imaginary parts, and then the coordinates. The
    derivative of the fitted y in parameter c is factors[c] times column columns[c] of [A, A′].
    """

    first: Tensor  # (..., (1 + D)·P, R, K_I): the factor of [A, A′] at the surface
    later: Tensor  # (..., (1 + D)·P, E): the factor of [A, A′] at the end
    columns: Tensor  # (C,): each parameter's column of [A, A′]
    factors: Tensor  # (..., C): the factor on that column
    hessian: Tensor  # (..., C, C): half the cost's Gauss-Newton Hessian
    slope: Tensor  # (..., C): minus half the cost's gradient
    prior: Tensor  # (..., C): a diagonal precision, which is added to `hessian` to limit a step
    cost: Callable[[PathList], Tensor]  # the priors' penalty (...) on the link's paths


def refined_jointly(view: PathView, links: PathState) -> PathState:
    """Take Levenberg-Marquardt steps on both links at once, for one still user on one subcarrier.

    If several paths lie within a beamwidth, a change of one link can be compensated by the other.
    Fitting the links in turn then converges slowly, and adds false paths to explain the remainder.
    """
    damping = torch.full_like(links.residual_var, _JOINT_DAMPING)
    beams = [conditioned(view, links, side, _JOINT_RANK).basis for side in BOTH]
    return stacks.until_converged(_joint_step, (view, damping, beams), links, range(_JOINT_STEPS))


def linear_model(
    view: PathView,
    links: PathState,
    residual_y: Tensor,
    beams: Sequence[Tensor | None] = (None, None),
) -> tuple[list[_Linear], Tensor, Tensor]:
    """Linearise the fitted y in both links' parameters, at a residual in the shape of y.

    Return each link's `_Linear`, half the joint Hessian, and minus half the joint gradient. The
    user's parameters come first, and then the station's. For each side, `beams` holds the `basis`
    of an earlier `Conditional` to reuse, or None.
    """
    conditionals = [conditioned(view, links, side, _JOINT_RANK, beams[side]) for side in BOTH]
    linearisations = [_linearised(view, links, conditionals[side], residual_y) for side in BOTH]
    user, station = linearisations

    # The Hessian's cross block holds the inner products of the two links' columns. With the setting
    # k, the pilot symbol p and the station's output r, a column of the user's is
    # first[r, k]·later[p], and one of the station's is first[p, k]·later[r]. Under a schedule,
    # `first` is the whole column.
    def projected(later: Tensor, basis: Tensor | None) -> Tensor:
        """Project a factor at one link's end on that link's eigenbeams, if there is a `basis`."""
        return later if basis is None else later @ basis.mT

    at_bs = projected(station.later, conditionals[USER].basis)
    at_ms = projected(user.later, conditionals[STATION].basis)
    user_columns = user.first.unsqueeze(-3) * at_ms[..., None, None]
    station_columns = station.first.unsqueeze(-2) * at_bs[..., None, :, None]
    cross = user_columns.flatten(-3).conj() @ station_columns.flatten(-3).mT
    cross = cross[..., user.columns, :][..., station.columns]
    cross = (user.factors.conj().unsqueeze(-1) * cross * station.factors.unsqueeze(-2)).real
    upper = torch.cat([user.hessian, cross], -1)
    lower = torch.cat([cross.mT, station.hessian], -1)
    return linearisations, torch.cat([upper, lower], -2), torch.cat([user.slope, station.slope], -1)


def _joint_step(state: Any, links: PathState, _: int) -> tuple[Any, PathState, Tensor]:
    """Try one Levenberg-Marquardt step on both links, and keep it where it lowers the cost.

    `state` holds the view, the damping (...), and each side's eigenbeams. Return the next `state`,
    the links, and a mask of the groups that need another step.
    """
    view, damping, beams = state
    residual_y = residual(view, links)
    (user, station), hessian, slope = linear_model(view, links, residual_y, beams)
    prior = torch.cat([user.prior, station.prior], -1)
    # The move solves (hessian + damping·|its diagonal| + diag(prior))·move = slope.
    move = bayes.damped_step(hessian, slope, damping.unsqueeze(-1), prior)
    user_move, station_move = move.tensor_split([len(user.columns)], -1)
    trial = PathState(
        link_of(view, USER, moved(links.user.paths, user_move)),
        link_of(view, STATION, moved(links.station.paths, station_move)),
        links.residual_var,
    )

    def cost(links: PathState, residual_y: Tensor) -> Tensor:
        """Return the residual's energy (...) plus both links' penalties."""
        priors = user.cost(links.user.paths) + station.cost(links.station.paths)
        return view.energy(residual_y) + priors

    is_better = cost(trial, residual(view, trial)) < cost(links, residual_y)
    # As usual in Levenberg-Marquardt, a success lowers the damping, and a failure raises it.
    damping = torch.where(is_better, damping / 5, (damping * 10).clamp_min(_JOINT_DAMPING))
    predicted_decrease = (move * slope).sum(-1)
    needs_step = predicted_decrease > _JOINT_TOLERANCE * links.residual_var
    return (view, damping, beams), stacks.choose(is_better, trial, links), needs_step


def _linearised(
    view: PathView, links: PathState, conditional: Conditional, residual_y: Tensor
) -> _Linear:
    """Linearise the fitted y in one link's parameters, at a residual in the shape of y."""
    side, problem, gain_scale, basis = conditional
    paths = links.link(side).paths
    lists = links.residual_var.shape
    count, dims = paths.coordinates.shape[-2:]
    first, later = problem.columns(paths.coordinates, derivatives=True)
    later = later * (paths.present * gain_scale.unsqueeze(-1))[..., None, :, None]
    # A gain's real and imaginary parts share a column of A, so A's indices appear twice.
    columns = torch.arange(-count, (1 + dims) * count, device=first.device)
    columns[:count] += count
    one = torch.ones_like(paths.gains)
    factors = torch.cat([one, 1j * one, paths.gains.tile(dims)], -1)
    gram = gram_of(first, later, lists)[..., columns.unsqueeze(1), columns]
    y = as_measured(view, residual_y, side, basis)
    matches = stacks.pool(inner_products(first, later, y), lists)

    # The priors of the gains and of the curvatures add to the Hessian and to the gradient. `ridge`
    # is 1/γ, for gains at the link's scale. `shrinkage` is a term of the coordinates' Hessian that
    # arises because the ridge leaves a part of each path in the residual.
    ridge = bayes.ridge_of(paths.gamma) * gain_scale.square().unsqueeze(-1)
    diagonal = torch.cat([ridge, ridge, bayes.shrinkage(problem, ridge, paths.gains)], -1)
    # A coordinate's penalty is σ²/2·pull·coordinate², with σ² the residual variance. `pull` equals
    # the prior's `precision` (..., D) for a curvature with a zero-mean prior, and is otherwise 0.
    half_variance = links.residual_var[..., None, None] / 2
    precision, pull = problem.prior()
    curvature_gradient = (half_variance * pull * paths.coordinates.mT).flatten(-2)
    prior_gradient = torch.cat(
        [ridge * paths.gains.real, ridge * paths.gains.imag, curvature_gradient], -1
    )
    # This is (..., 2 + D, P). Rows 0 and 1 belong to the gain's real and imaginary parts.
    prior = half_variance * pad(precision, (2, 0)).unsqueeze(-1) * one.real.unsqueeze(-2)
    if side == STATION:
        # Parameters that can be moved between the links would make the Hessian singular. They are
        # held fixed for the station's strongest path. Its direction at the BS stays free.
        is_ambiguous = prior.new_ones(2 + dims, 1)
        bs_start = 2 + problem.apertures[0].dims
        is_ambiguous[bs_start : bs_start + problem.apertures[1].dims] = 0
        if view.is_non_diagonal:  # These settings determine the path's direction at the surface.
            is_ambiguous[2:bs_start] = 0
        power = kron.abs2(paths.gains)
        is_strongest = torch.arange(count, device=power.device) == power.argmax(-1, keepdim=True)
        prior = prior + _PINNING_PRECISION * is_ambiguous * is_strongest.unsqueeze(-2)

    def cost(paths: PathList) -> Tensor:
        """Return the penalty (...) of the gains' and the curvatures' priors."""
        curvature_costs = half_variance * pull * paths.coordinates.mT.square()
        return (ridge * kron.abs2(paths.gains)).sum(-1) + curvature_costs.sum((-1, -2))

    hessian = (factors.conj().unsqueeze(-1) * gram * factors.unsqueeze(-2)).real
    # Block i of [A, A′] is the product of block of_first[i] of `first` and of_later[i] of `later`.
    of_first, of_later = product_rule(first, later)
    # The last axis of `first` is split into (R, K_I). Under a schedule, `first` is the whole
    # column, and the split is (1, all entries of y).
    rows_per_output = y.shape[-2] if view.schedule else residual_y.shape[-3]
    return _Linear(
        first=first[..., of_first, :, :].flatten(-3, -2).unflatten(-1, (-1, rows_per_output)),
        later=later[..., of_later, :, :].flatten(-3, -2),
        columns=columns,
        factors=factors,
        hessian=hessian + torch.diag_embed(diagonal),
        slope=(factors.conj() * matches[..., columns]).real - prior_gradient,
        # The tiny term keeps the Hessian invertible in the parameters of empty entries.
        prior=prior.flatten(-2) + torch.finfo(prior.dtype).tiny ** 0.5,
        cost=cost,
    )


def moved(paths: PathList, move: Tensor) -> PathList:
    """Add a move (..., C) to the paths' parameters, which are ordered as in `_Linear`."""
    move = move.unflatten(-1, (-1, paths.gains.shape[-1])).mT
    gains = paths.gains + torch.complex(move[..., 0], move[..., 1])
    return PathList(paths.coordinates + move[..., 2:], gains, paths.gamma)
