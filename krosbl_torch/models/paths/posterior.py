"""The E-step for a list of paths, the Gauss-Newton step on its coordinates, and its evidence.

The model is y = A·g + noise of variance σ². Column p of A is the signal that path p gives at
unit gain, and the gain g_p has the prior CN(0, γ_p·σ²). The posterior mean of g minimises

    cost = ‖y − A·g‖² + Σ_p |g_p|²/γ_p,

so 1/γ is called the ridge. A′ holds the derivatives of A's columns: first those of all P paths in
coordinate 1, then in coordinate 2, up to coordinate D. The problem's d axes have K1, …, Kd outputs.
Each column is a Kronecker product of a `first` factor with K1 entries, from the first axis, and a
`later` factor with K2·…·Kd entries, from the other axes. So the Gram matrix of [A, A′] is the
elementwise product of two Gram matrices, and the full columns are never formed.

"..." is the four leading axes of this package.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.problem import PathProblem

# Each path lowers the log evidence by this much. The penalty stands for the prior probability that
# one more path exists and has a γ of its magnitude. The value is empirical.
PATH_PENALTY = 2.0


class PathList(NamedTuple):
    """Lists of up to P paths each.

    Shorter lists are padded with empty entries. Those have γ = 0, and change no result.
    """

    coordinates: Tensor  # (..., P, D)
    gains: Tensor  # (..., P)
    gamma: Tensor  # (..., P): each gain's prior variance, in noise variances

    @staticmethod
    def empty(like: Tensor, dims: int) -> "PathList":
        """Return a list of no paths for each entry of a real tensor `like` (...). D is `dims`."""
        none = like.new_zeros(*like.shape, 0)
        return PathList(like.new_zeros(*none.shape, dims), torch.complex(none, none), none)

    @property
    def present(self) -> Tensor:
        """The mask (..., P) of the entries that hold a path."""
        return self.gamma > 0

    def extended(self, coordinates: Tensor, gamma: Tensor | float) -> "PathList":
        """Append P' paths with these coordinates (..., P', D), this γ, and gains of zero."""
        zeros = torch.zeros_like(coordinates[..., 0])
        new = PathList(coordinates, zeros.to(self.gains.dtype), zeros + gamma)

        def appended(old: Tensor, added: Tensor) -> Tensor:
            """Join one field along the paths. The old paths may be shared along an axis."""
            return torch.cat([old.expand(*added.shape[:4], *old.shape[4:]), added], 4)

        return trees.each(appended, self, new)

    def with_zero_coordinates(self, at: int, count: int) -> "PathList":
        """Insert `count` coordinates of zero before coordinate `at`."""
        before, after = self.coordinates.tensor_split([at], -1)
        padded = torch.nn.functional.pad(before, (0, count))
        return self._replace(coordinates=torch.cat([padded, after], -1))

    def without_padding(self) -> "PathList":
        """Drop the empty entries on a CPU, to save time.

        On a GPU the list is returned unchanged, since counting its entries would take longer.
        """
        return self.only(self.present) if self.gamma.is_cpu else self

    def only(self, keep: Tensor) -> "PathList":
        """Keep the paths that the mask `keep` (..., P) marks, and move them to the front in order.

        The new P is the length of the longest list, and at least 1.
        """
        keep = keep & self.present
        length = max(int(keep.sum(-1).max()), 1)
        order = (~keep).byte().argsort(dim=-1, stable=True)[..., :length]
        return PathList(
            (self.coordinates * keep.unsqueeze(-1)).take_along_dim(order.unsqueeze(-1), -2),
            (self.gains * keep).gather(-1, order),
            (self.gamma * keep).gather(-1, order),
        )


class PathPosterior(NamedTuple):
    """The gains' posterior at fixed coordinates, and the cost's derivatives in the coordinates."""

    paths: PathList  # with the posterior mean as its gains
    gram: Tensor  # (..., (1 + D)·P, (1 + D)·P): the Gram matrix of [A, A′]
    covariance: Tensor  # (..., P, P): (AᴴA + diag(1/γ))⁻¹, the gains' covariance over σ²
    residual: Tensor  # y − A·g, in the shape of y
    residual_energy: Tensor  # (...)
    # (..., D·P): Re (gain·A′)ᴴ·residual for each user and subcarrier. Pooling it gives `slope`.
    unpooled_slope: Tensor
    hessian: Tensor  # (..., D·P, D·P): half the Gauss-Newton Hessian, with g re-optimised
    parameters: Tensor  # (...): the complex degrees of freedom that the fit used
    residual_var: Tensor  # (...): the estimate of σ², which includes paths not yet found
    later_factor: Tensor  # (..., P, K2·…·Kd): the `later` factor of A's columns

    @property
    def ridge(self) -> Tensor:
        """The values 1/γ (..., P), or 1 for an empty entry."""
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
        """Minus half the gradient (..., D·P) of the cost with respect to the coordinates."""
        return stacks.pool(self.unpooled_slope, self.residual_energy.shape)

    def cost(self, gamma: Tensor) -> Tensor:
        """Return the residual energy plus the gains' penalty (...) under this γ (..., P)."""
        return self.residual_energy + (ridge_of(gamma) * kron.abs2(self.paths.gains)).sum(-1)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return Tipping and Faul's sparsity factor s and the power |q|²/s, (..., P) each.

        Let a be a path's column, and σ²·C the covariance of y without that path. Then s = aᴴC⁻¹a is
        the energy of the part of a that the other paths cannot represent, and q = aᴴC⁻¹y. So |q|²/s
        is the energy that only this path explains. It is returned in units of `residual_var`.
        """
        variance = self.variance
        # A gain's posterior has the variance 1/(s + 1/γ) and the mean q·variance. Rounding could
        # give s ≤ 0, so s is kept above a thousandth of the posterior precision.
        s = (1 / variance - self.ridge).clamp_min(1e-3 / variance)
        q_squared = kron.abs2(self.paths.gains) / variance.square()
        return s, q_squared / (s * self.residual_var.unsqueeze(-1))


def ridge_of(gamma: Tensor) -> Tensor:
    """Return the ridge 1/γ (..., P), or 1 for an empty entry.

    A few machine epsilons are added, so that AᴴA + diag(ridge) is invertible even if two columns
    are equal.
    """
    return 1 / (gamma + (gamma == 0)) + 8 * torch.finfo(gamma.dtype).eps


def infer(problem: PathProblem, paths: PathList) -> PathPosterior:
    """Take the E-step, g = (AᴴA + diag(1/γ))⁻¹·Aᴴy, and linearise the cost in the coordinates."""
    lists = paths.gamma.shape[:4]
    count, dims = paths.coordinates.shape[-2:]
    first, later, gram, matched = _normal_equations(
        problem, paths.coordinates, paths.gamma, derivatives=True
    )
    a = slice(count)  # This selects A from [A, A′].
    da = slice(count, None)  # This selects A′.
    ridge = ridge_of(paths.gamma)
    covariance = torch.linalg.inv_ex(gram[..., a, a] + torch.diag_embed(ridge)).inverse
    gains = (covariance * matched.unsqueeze(-2)).sum(-1)
    residual = problem.y - first[..., 0, :, :].mT @ (gains.unsqueeze(-1) * later[..., 0, :, :])
    energy = stacks.pool(kron.energy(residual, 2), lists)

    # The Jacobian of A·g is A′ times the gains. The gains adapt to any move of the coordinates, so
    # the span of A is projected out of A′ (variable projection).
    tiled_gains = gains.tile(dims)
    projected = gram[..., da, da] - gram[..., da, a] @ covariance @ gram[..., a, da]
    hessian = (tiled_gains.conj().unsqueeze(-1) * projected * tiled_gains.unsqueeze(-2)).real
    # A path counts by 1 − (its posterior variance)/γ, which is near 1 if the data fix its gain.
    effective_paths = (1 - ridge * covariance.diagonal(dim1=-2, dim2=-1).real).sum(-1)
    dof_per_path = problem.coordinates.dof_per_path  # 1 for the gain, and 1/2 per coordinate
    parameters = effective_paths * dof_per_path
    # `problem.samples` counts the samples of y, and `problem.noise_var` is a lower bound on σ².
    return PathPosterior(
        paths=paths._replace(gains=gains),
        gram=gram,
        covariance=covariance,
        residual=residual,
        residual_energy=energy,
        unpooled_slope=(inner_products(first, later, residual)[..., da] * tiled_gains.conj()).real,
        hessian=hessian + torch.diag_embed(shrinkage(problem, ridge, gains)),
        parameters=parameters,
        residual_var=residual_var_of(energy, problem.samples - parameters, problem.noise_var),
        later_factor=later[..., 0, :, :],
    )


def with_mean_gains(problem: PathProblem, coordinates: Tensor, gamma: Tensor) -> PathList:
    """Return the paths with their posterior mean gains, as `infer` does but without derivatives."""
    *_, gram, matched = _normal_equations(problem, coordinates, gamma, derivatives=False)
    gains = torch.linalg.solve_ex(gram + torch.diag_embed(ridge_of(gamma)), matched).result
    return PathList(coordinates, gains, gamma)


def _normal_equations(
    problem: PathProblem, coordinates: Tensor, gamma: Tensor, derivatives: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the two factors of A or of [A, A′], its Gram matrix, and Aᴴy (..., P)."""
    first, later = problem.columns(coordinates, derivatives)
    later = later * (gamma > 0)[..., None, :, None]  # An empty entry has a column of zeros.
    lists = gamma.shape[:4]
    matched = inner_products(first[..., :1, :, :], later[..., :1, :, :], problem.y)
    return first, later, gram_of(first, later, lists), stacks.pool(matched, lists)


def shrinkage(problem: PathProblem, ridge: Tensor, gains: Tensor) -> Tensor:
    """Return the term |g|²/γ · spread² (..., D·P) that is added to the Hessian's diagonal.

    The ridge shrinks each gain, so a part of each path stays in the residual. That part adds a term
    to the Hessian which the Gauss-Newton approximation omits. A coordinate's spread is the root
    mean square phase that a unit change of the coordinate causes.
    """
    spreads = problem.coordinates.spreads.unsqueeze(1)
    return ((ridge * kron.abs2(gains)).unsqueeze(-2) * spreads.square()).flatten(-2)


def inner_products(first: Tensor, later: Tensor, signal: Tensor) -> Tensor:
    """Return [A, A′]ᴴ·signal (..., (1 + D)·P), for a signal in the shape of y.

    The columns' factors are `first` (..., 1 + D1, P, K1) and `later` (..., 1 + D2, P, K2·…·Kd).
    Each holds its value, and then its derivatives in its own D1 or D2 coordinates.
    """
    with_first = (first.flatten(-3, -2) @ signal.conj()).unflatten(-2, first.shape[-3:-1])
    with_later_value = with_first * later[..., :1, :, :]  # A, and the derivatives of `first`
    with_later_derivatives = with_first[..., :1, :, :] * later[..., 1:, :, :]
    return torch.cat((with_later_value, with_later_derivatives), -3).sum(-1).flatten(-2).conj()


def gram_of(first: Tensor, later: Tensor, lists: torch.Size) -> Tensor:
    """Return the Gram matrix of [A, A′], pooled for `lists`, from the columns' two factors."""
    count = first.shape[-2]
    later_dims = later.shape[-3] - 1  # the number of coordinates on the later axes

    def product(first_block: Tensor, later_block: Tensor) -> Tensor:
        """Return the Gram matrix for one block of the users and subcarriers."""
        # A and the first factor's derivatives all have the later factor's value.
        later_block = torch.cat(
            [*[later_block[..., :1, :, :]] * first.shape[-3], later_block[..., 1:, :, :]], -3
        )
        first_block, later_block = first_block.flatten(-3, -2), later_block.flatten(-3, -2)
        gram = first_block.conj() @ first_block.mT
        if later_dims:  # The derivatives on the later axes have the same `first` factor as A.
            gram = torch.cat([gram, *[gram[..., :count, :]] * later_dims], -2)
            gram = torch.cat([gram, *[gram[..., :count]] * later_dims], -1)
        return gram * (later_block.conj() @ later_block.mT)

    # The size of one Gram matrix decides how many are computed at once.
    entries = ((first.shape[-3] + later_dims) * count) ** 2
    return stacks.in_blocks(product, entries, first, later, lists=lists)


def residual_var_of(energy: Tensor, dof: Tensor, noise_var: Tensor) -> Tensor:
    """Return a residual's energy (...) per degree of freedom, but at least `noise_var`."""
    # A fit may use up all degrees of freedom, so the divisor is kept positive.
    return (energy / dof.clamp_min(0.5)).maximum(noise_var)


def gauss_newton(problem: PathProblem, posterior: PathPosterior, damping: Tensor) -> Tensor:
    """Return the damped Gauss-Newton move (..., P, D) of all coordinates.

    `damping` (..., P or 1) is the fraction of the Hessian's diagonal that is added to the Hessian.
    Each path's move is limited smoothly to a root mean square phase change of one radian, since the
    linearisation fails beyond that.
    """
    coordinates = posterior.paths.coordinates.mT  # (..., D, P), in the order of A′
    shape = coordinates.shape
    # The cost is σ² times minus the log posterior, so the coordinates' prior is scaled alike.
    half_variance = posterior.residual_var[..., None, None] / 2
    # Minus the log prior is Σ pull·coordinate²/2. For a curvature with a Gaussian prior, `pull` is
    # the prior's `precision`. For a uniform prior it is 0, and `precision` only shortens the step.
    precision, pull = problem.prior()
    prior = half_variance * precision.unsqueeze(-1)
    slope = posterior.slope - (half_variance * pull * coordinates).flatten(-2)
    damping = damping.unsqueeze(-2).expand(shape).flatten(-2)
    prior = prior.expand(shape).flatten(-2)
    move = damped_step(posterior.hessian, slope, damping, prior).view(shape).mT
    squared_phase = kron.energy(move * problem.coordinates.spreads, 1)
    # For the root mean square phase change φ, this factor is (1 + φ⁴)^(−1/4).
    return move * (1 + squared_phase.square()).pow(-0.25).unsqueeze(-1)


def damped_step(hessian: Tensor, slope: Tensor, damping: Tensor, prior: Tensor) -> Tensor:
    """Return the Levenberg-Marquardt step (H + damping·|diag H| + diag(prior))⁻¹·slope.

    H is the `hessian` (..., C, C) in C real parameters. The step, `slope` and `prior` are (..., C).
    """
    diagonal = damping * hessian.diagonal(dim1=-2, dim2=-1).abs() + prior
    return torch.linalg.solve_ex(hessian + torch.diag_embed(diagonal), slope).result


def complexity(problem: PathProblem, posterior: PathPosterior, residual_var: Tensor) -> Tensor:
    """Return minus the log Occam factor (...) of the paths, at this noise variance (...).

    The log evidence is the log likelihood of the fit minus this penalty. The gains are integrated
    out exactly, and the coordinates by Laplace's approximation.
    """
    ridge = posterior.ridge
    # The gains' prior costs x = |g|²/(γ·σ²). For x > 1 the cost is 1 + log x, as if the M-step had
    # already multiplied γ by x.
    relative_powers = ridge * kron.abs2(posterior.paths.gains) / residual_var.unsqueeze(-1)
    prior_cost = (relative_powers.clamp_max(1) + relative_powers.clamp_min(1).log()).sum(-1)
    _, pull = problem.prior()  # the precision of the curvatures' prior, and 0 for other coordinates
    curvature_costs = pull * posterior.paths.coordinates.mT.square()
    prior_cost = prior_cost + curvature_costs.sum((-1, -2)) / 2
    # These determinants compare the prior's covariance with the posterior's.
    gains_cost = -torch.linalg.slogdet(posterior.covariance * ridge.unsqueeze(-1)).logabsdet
    precision, _ = _relative_precision(problem, posterior, residual_var)
    coordinates_cost = torch.linalg.slogdet(precision).logabsdet / 2
    count = (1 - ridge * posterior.variance).sum(-1)  # the effective number of paths
    log_orderings = torch.lgamma(count + 1)  # The same paths can be listed in any order.
    return prior_cost + gains_cost + coordinates_cost + PATH_PENALTY * count - log_orderings


def log_evidence(
    energy: Tensor, samples: Tensor, variance: Tensor, penalty: Tensor | float
) -> Tensor:
    """Return log p(y) = −samples·log(π·variance) − energy/variance − penalty, with the shape (...).

    `energy` and `variance` are those of the fit's residual, and `penalty` is its `complexity`.
    """
    return -samples * (math.pi * variance).log() - energy / variance - penalty


def expected_error(problem: PathProblem, posterior: PathPosterior, element_gram: Tensor) -> Tensor:
    """Return the channel's expected squared error (...) due to noise of variance `residual_var`.

    `element_gram` is the Gram matrix G of [A, A′] at the elements, before any sensing matrix is
    applied. The result is tr(G·Σ), where Σ is the posterior covariance of the coefficients of
    [A, A′].
    """
    gains = posterior.paths.gains
    count = gains.shape[-1]
    precision, prior_std = _relative_precision(problem, posterior, posterior.residual_var)
    # An error in a coordinate adds a multiple of a column of A′ to the channel. The gains then
    # change too, to keep y fitted. `jacobian` maps the errors to both effects.
    scaled_gains = gains.tile(len(problem.coordinates.spreads)) * prior_std
    regression = posterior.covariance @ posterior.gram[..., :count, count:]  # of A′ on A
    on_gains = -regression * scaled_gains.unsqueeze(-2)
    jacobian = torch.cat([on_gains, torch.diag_embed(scaled_gains)], -2)
    coordinate_covariance = torch.linalg.inv_ex(precision).inverse.to(jacobian.dtype)
    covariance = jacobian @ coordinate_covariance @ jacobian.mH
    gain_covariance = posterior.residual_var[..., None, None] * posterior.covariance
    covariance[..., :count, :count] += gain_covariance
    return (covariance * element_gram.mT).real.sum((-1, -2)).clamp_min(0)


def _relative_precision(
    problem: PathProblem, posterior: PathPosterior, residual_var: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the coordinates' posterior precision, and their prior standard deviations (..., D·P).

    The precision is (..., D·P, D·P). Each coordinate is measured in units of its prior standard
    deviation, so the prior's precision is I.
    """
    prior_precision, _ = problem.prior()
    prior_std = prior_precision.rsqrt().repeat_interleave(posterior.ridge.shape[-1], -1)
    precision = posterior.hessian * prior_std.unsqueeze(-1) * prior_std.unsqueeze(-2)
    prior = torch.diag_embed(torch.ones_like(prior_std))
    # Minus the log likelihood is cost/σ², and `hessian` is half the cost's Hessian.
    return precision * (2 / residual_var[..., None, None]) + prior, prior_std
