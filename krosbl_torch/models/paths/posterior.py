"""The E-step for a list of paths, the Gauss-Newton step, and the evidence.

A is the matrix of the paths' columns and A′ that of their derivatives, coordinate after
coordinate. Each column is a Kronecker product, so their Gram matrix is an elementwise product of
two small ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.problem import PathProblem

# Minus the log prior of one more path: that it exists, and that its γ is of this magnitude.
PATH_PENALTY = 2.0


class PathList(NamedTuple):
    """P places for paths. An empty place is all zeros, and changes no result."""

    coordinates: Tensor  # (..., P, D)
    gains: Tensor  # (..., P)
    gamma: Tensor  # (..., P): each gain's prior variance, in noise variances

    @staticmethod
    def empty(like: Tensor, dims: int) -> "PathList":
        """Return a list of no paths for each entry of a real tensor (...)."""
        none = like.new_zeros(*like.shape, 0)
        return PathList(like.new_zeros(*none.shape, dims), torch.complex(none, none), none)

    @property
    def present(self) -> Tensor:
        return self.gamma > 0

    def extended(self, coordinates: Tensor, gamma: Tensor | float) -> "PathList":
        """Append paths with coordinates (..., P', D) and no gain yet."""
        zeros = torch.zeros_like(coordinates[..., 0])
        new = PathList(coordinates, zeros.to(self.gains.dtype), zeros + gamma)
        return trees.each(
            lambda a, b: torch.cat([a.expand(*b.shape[:4], *a.shape[4:]), b], 4), self, new
        )

    def widened(self, at: int, count: int) -> "PathList":
        """Insert `count` coordinates of zero before coordinate `at`."""
        before, after = self.coordinates.tensor_split([at], -1)
        padded = torch.nn.functional.pad(before, (0, count))
        return self._replace(coordinates=torch.cat([padded, after], -1))

    def shortened(self) -> "PathList":
        """Drop the empty places, to save time. On a GPU, counting them would cost more time."""
        return self.only(self.present) if self.gamma.is_cpu else self

    def only(self, keep: Tensor) -> "PathList":
        """Keep some paths (..., P), in their order, and close up the lists."""
        keep = keep & self.present
        order = (~keep).byte().argsort(dim=-1, stable=True)[..., : max(int(keep.sum(-1).max()), 1)]
        return PathList(
            (self.coordinates * keep.unsqueeze(-1)).take_along_dim(order.unsqueeze(-1), -2),
            (self.gains * keep).gather(-1, order),
            (self.gamma * keep).gather(-1, order),
        )


class PathPosterior(NamedTuple):
    """The gains' posterior at fixed coordinates, and the cost's derivatives in those."""

    paths: PathList  # with the posterior mean as its gains
    gram: Tensor  # (..., (1 + D)·P, (1 + D)·P): of [A, A′]
    covariance: Tensor  # (..., P, P): of the gains, in noise variances
    residual: Tensor  # like y
    residual_energy: Tensor  # (...)
    matches: Tensor  # (..., D·P): Re (gain·A′)ᴴ residual, for each user and subcarrier
    hessian: Tensor  # (..., D·P, D·P): half the cost's, by Gauss-Newton, with the gains free
    parameters: Tensor  # (...): the complex degrees of freedom that the fit used
    residual_var: Tensor  # (...): the variance of what is left: noise, and paths not yet found
    ends: Tensor  # (..., P, K2·…·Kd): the columns' second factor

    @property
    def ridge(self) -> Tensor:
        return ridge_of(self.paths.gamma)

    @property
    def variance(self) -> Tensor:
        """The gains' posterior variances (..., P), in noise variances."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).real

    @property
    def column_energy(self) -> Tensor:
        """The squared norms (..., P) of A's columns."""
        return self.gram.diagonal(dim1=-2, dim2=-1)[..., : self.covariance.shape[-1]].real

    @property
    def slope(self) -> Tensor:
        """Minus half the cost's gradient (..., D·P)."""
        return stacks.pool(self.matches, self.residual_energy.shape)

    def cost(self, gamma: Tensor) -> Tensor:
        """Return the residual energy plus the gains' penalty (...) under this γ (..., P)."""
        return self.residual_energy + (ridge_of(gamma) * kron.abs2(self.paths.gains)).sum(-1)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return Tipping and Faul's s and |q|²/s, (..., P) each.

        s is the energy of a path's column that the others cannot supply. |q|²/s is the power
        that only this path explains, in units of `residual_var`.
        """
        variance = self.variance
        s = (1 / variance - self.ridge).clamp_min(1e-3 / variance)
        q = kron.abs2(self.paths.gains) / variance.square()
        return s, q / (s * self.residual_var.unsqueeze(-1))


def ridge_of(gamma: Tensor) -> Tensor:
    """Return 1/γ (..., P), but 1 in empty places, and enough that equal columns stay solvable."""
    return 1 / (gamma + (gamma == 0)) + 8 * torch.finfo(gamma.dtype).eps


def infer(problem: PathProblem, paths: PathList) -> PathPosterior:
    """Take the E-step: ridge least squares for the gains, with 1/γ as the ridge."""
    lists, (count, dims) = paths.gamma.shape[:4], paths.coordinates.shape[-2:]
    first, later, gram, matched = _normal_equations(problem, paths.coordinates, paths.gamma, True)
    own, moved, ridge = slice(count), slice(count, None), ridge_of(paths.gamma)
    covariance = torch.linalg.inv_ex(gram[..., own, own] + torch.diag_embed(ridge)).inverse
    gains = (covariance * matched.unsqueeze(-2)).sum(-1)
    residual = problem.y - first[..., 0, :, :].mT @ (gains.unsqueeze(-1) * later[..., 0, :, :])
    energy = stacks.pool(kron.energy(residual, 2), lists)

    tiled = gains.tile(dims)
    projected = gram[..., moved, moved] - gram[..., moved, own] @ covariance @ gram[..., own, moved]
    hessian = (tiled.conj().unsqueeze(-1) * projected * tiled.unsqueeze(-2)).real
    determined = (1 - ridge * covariance.diagonal(dim1=-2, dim2=-1).real).sum(-1)
    parameters = determined * problem.coordinates.parameters
    return PathPosterior(
        paths=paths._replace(gains=gains),
        gram=gram,
        covariance=covariance,
        residual=residual,
        residual_energy=energy,
        matches=(matches_of(first, later, residual)[..., moved] * tiled.conj()).real,
        hessian=hessian + torch.diag_embed(shrinkage(problem, ridge, gains)),
        parameters=parameters,
        residual_var=residual_var_of(energy, problem.samples - parameters, problem.noise_var),
        ends=later[..., 0, :, :],
    )


def with_mean_gains(problem: PathProblem, coordinates: Tensor, gamma: Tensor) -> PathList:
    """Return the paths that `infer` would, without computing any derivatives."""
    *_, gram, matched = _normal_equations(problem, coordinates, gamma, False)
    gains = torch.linalg.solve_ex(gram + torch.diag_embed(ridge_of(gamma)), matched).result
    return PathList(coordinates, gains, gamma)


def _normal_equations(
    problem: PathProblem, coordinates: Tensor, gamma: Tensor, derivatives: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the two factors of A or of [A, A′], its Gram matrix, and Aᴴy (..., P)."""
    first, later = problem.columns(coordinates, derivatives)
    later, lists = later * (gamma > 0)[..., None, :, None], gamma.shape[:4]
    matched = matches_of(first[..., :1, :, :], later[..., :1, :, :], problem.y)
    return first, later, gram_of(first, later, lists), stacks.pool(matched, lists)


def shrinkage(problem: PathProblem, ridge: Tensor, gains: Tensor) -> Tensor:
    """Return the Hessian's diagonal term (..., D·P) from what the ridge leaves of each path."""
    spreads = problem.coordinates.spreads.unsqueeze(1)
    return ((ridge * kron.abs2(gains)).unsqueeze(-2) * spreads.square()).flatten(-2)


def matches_of(first: Tensor, later: Tensor, pilots: Tensor) -> Tensor:
    """Return [A, A′]ᴴ pilots (..., (1 + D)·P), from the columns' two factors."""
    seen = (first.flatten(-3, -2) @ pilots.conj()).unflatten(-2, first.shape[-3:-1])
    parts = seen * later[..., :1, :, :], seen[..., :1, :, :] * later[..., 1:, :, :]
    return torch.cat(parts, -3).sum(-1).flatten(-2).conj()


def gram_of(first: Tensor, later: Tensor, lists: torch.Size) -> Tensor:
    """Return the Gram matrix of [A, A′], pooled for `lists`, from the columns' two factors."""
    count, copies = first.shape[-2], later.shape[-3] - 1

    def product(a: Tensor, b: Tensor) -> Tensor:
        b = torch.cat([*[b[..., :1, :, :]] * first.shape[-3], b[..., 1:, :, :]], -3)
        a, b = a.flatten(-3, -2), b.flatten(-3, -2)
        gram = a.conj() @ a.mT
        if copies:  # the later axes' derivatives share A's factor
            gram = torch.cat([gram, *[gram[..., :count, :]] * copies], -2)
            gram = torch.cat([gram, *[gram[..., :count]] * copies], -1)
        return gram * (b.conj() @ b.mT)

    entries = ((first.shape[-3] + copies) * count) ** 2
    return stacks.in_blocks(product, entries, first, later, lists=lists)


def residual_var_of(energy: Tensor, dof: Tensor, noise_var: Tensor) -> Tensor:
    """Return the variance (...) of a residual with this energy and `dof` degrees of freedom."""
    return (energy / dof.clamp_min(0.5)).maximum(noise_var)


def gauss_newton(problem: PathProblem, posterior: PathPosterior, damping: Tensor) -> Tensor:
    """Return the damped move (..., P, D) of all coordinates, for `damping` (..., P or 1).

    No move turns the phases by more than a radian, past which the linear model fails.
    """
    spreads, shape = problem.coordinates.spreads, posterior.paths.coordinates.mT.shape
    half, (precision, pull) = posterior.residual_var[..., None, None] / 2, problem.prior()
    prior = half * precision.unsqueeze(-1)
    slope = posterior.slope - (half * pull * posterior.paths.coordinates.mT).flatten(-2)
    damping, prior = (each.expand(shape).flatten(-2) for each in (damping.unsqueeze(-2), prior))
    move = damped_step(posterior.hessian, slope, damping, prior).view(shape).mT
    return move * (1 + kron.energy(move * spreads, 1).square()).pow(-0.25).unsqueeze(-1)


def damped_step(hessian: Tensor, slope: Tensor, damping: Tensor, prior: Tensor) -> Tensor:
    """Return the step (..., C) of Levenberg and Marquardt, with a `prior` (..., C) on its size."""
    diagonal = damping * hessian.diagonal(dim1=-2, dim2=-1).abs() + prior
    return torch.linalg.solve_ex(hessian + torch.diag_embed(diagonal), slope).result


def complexity(problem: PathProblem, posterior: PathPosterior, residual_var: Tensor) -> Tensor:
    """Return minus the log Occam factor (...) of the paths, at this noise variance (...).

    The gains are integrated out exactly, and the coordinates by Laplace's approximation.
    """
    ridge = posterior.ridge
    # A gain that exceeds its prior is penalised as if the M-step had already raised γ to it.
    sizes = ridge * kron.abs2(posterior.paths.gains) / residual_var.unsqueeze(-1)
    prior = (sizes.clamp_max(1) + sizes.clamp_min(1).log()).sum(-1)
    pulled = problem.prior()[1] * posterior.paths.coordinates.mT.square()
    prior = prior + pulled.sum((-1, -2)) / 2
    gains = -torch.linalg.slogdet(posterior.covariance * ridge.unsqueeze(-1)).logabsdet
    coordinates = torch.linalg.slogdet(_relative_precision(problem, posterior, residual_var)[0])
    count = (1 - ridge * posterior.variance).sum(-1)
    order = torch.lgamma(count + 1)  # the same paths can be listed in any order
    return prior + gains + coordinates.logabsdet / 2 + PATH_PENALTY * count - order


def log_evidence(energy: Tensor, samples: Tensor, variance: Tensor, cost: Tensor | float) -> Tensor:
    """Return log p(y) (...), from a fit's residual energy and variance, and its `complexity`."""
    return -samples * (math.pi * variance).log() - energy / variance - cost


def expected_error(problem: PathProblem, posterior: PathPosterior, in_channel: Tensor) -> Tensor:
    """Return the channel's squared error (...) from noise of variance `posterior.residual_var`.

    `in_channel` is the Gram matrix of [A, A′] at the elements, before any sensing.
    """
    gains, own = posterior.paths.gains, slice(posterior.paths.gains.shape[-1])
    precision, scale = _relative_precision(problem, posterior, posterior.residual_var)
    # A coordinate's error moves its path, and the gains follow to keep the pilots fitted.
    tiled = gains.tile(len(problem.coordinates.spreads)) * scale
    following = posterior.covariance @ posterior.gram[..., own, own.stop :]
    moves = torch.cat([-following * tiled.unsqueeze(-2), torch.diag_embed(tiled)], -2)
    spread = torch.linalg.inv_ex(precision).inverse.to(moves.dtype)
    covariance = moves @ spread @ moves.mH
    covariance[..., own, own] += posterior.residual_var[..., None, None] * posterior.covariance
    return (covariance * in_channel.mT).real.sum((-1, -2)).clamp_min(0)


def _relative_precision(
    problem: PathProblem, posterior: PathPosterior, residual_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the coordinates' posterior precision in units of the prior's, and those units."""
    scale = problem.prior()[0].rsqrt().repeat_interleave(posterior.ridge.shape[-1], -1)
    precision = posterior.hessian * scale.unsqueeze(-1) * scale.unsqueeze(-2)
    prior = torch.diag_embed(torch.ones_like(scale))
    return precision * (2 / residual_var[..., None, None]) + prior, scale
