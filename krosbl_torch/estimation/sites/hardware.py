"""Solving for a surface's hardware errors, given the users' links and the base station's link.

Each of the L elements can be set to one of S states. Element l in state s reflects
gains[l] · (nominal[s] + offsets[s]), where `nominal` holds the values in Theta. Y is linear in the
gains and linear in the offsets. So each is found by ridge regression, towards 1 and towards 0.

There are U users, K_I settings, K_P pilot symbols and R outputs at the base station. The fits use K
linear combinations of the settings, for example to cancel a direct path. The sensing matrix
(..., K, L) holds what the elements reflect in each combination. "..." stands for the leading axes
(1, U, 1, F) of a `PathView`, with F subcarriers. The two axes of size 1 are not needed here.

In a view, `irs.sensing` is the sensing matrix, `y` (..., K, K_P, R) is each user's Y divided by its
`norm`, `users` is U, and `samples` is the number of each user's entries in y. `kron.energy(x, 1)`
is the squared norm along the last axis.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.links import PathState
from krosbl_torch.models.paths.problem import Axis
from krosbl_torch.models.paths.search import searchable
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics import codes
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.measurement import Measurement

# This is the prior variance of offsets / max|nominal|, and the initial prior variance of the gains.
# It is the squared error of a phase that is wrong by 18°.
_FIRST_VARIANCE = 0.1
# The noise is taken to be at least this fraction of Y's energy, to allow for rounding.
_ROUNDING = 1e-8
# An offset common to all states is kept only if the energy that it explains is this many times the
# residual energy per user. That is a test at three standard deviations.
_SIGNIFICANT_RATIO = 9.0
# Conjugate gradients stop after this many steps, or at this relative residual. Both are empirical.
# A rough solution is enough, because the calibration solves for the gains repeatedly, and each
# time starts from the last solution.
_CG_STEPS = 24
_CG_TOLERANCE = 0.03


class Hardware(NamedTuple):
    """The errors of a surface: each element's gain, and each state's offset."""

    gains: Tensor  # (L,)
    variance: Tensor  # (): the gains' prior variance about 1
    error: Tensor  # (): their mean posterior variance
    offsets: Tensor  # (S,): what each state reflects, less its nominal value

    @staticmethod
    def ideal(problem: "SiteProblem") -> "Hardware":
        """Return a surface with no errors: all gains are 1, and all offsets are 0."""
        gains = torch.ones_like(problem.view.irs.sensing[0, 0, 0, 0, 0])
        variance = gains.real.new_tensor(_FIRST_VARIANCE)
        return Hardware(gains, variance, 0 * variance, 0 * problem.nominal)


class SiteProblem(NamedTuple):
    """The measurements of one surface's users, and what is needed to rebuild its sensing matrix."""

    view: PathView  # the input of the path layers, with the sensing matrix of an ideal surface
    nominal: Tensor  # (S,): the states' values in Theta. It is empty if Theta has too many values.
    state: Tensor | None  # (U or 1, K_I, L): each element's state, or None to fit no offsets
    mixing: Tensor  # (U or 1, K, K_I): the combinations of the settings that the view holds
    scale: Tensor  # (U or 1, 1, 1): 1 / ‖combined Theta‖, the view's factor on the sensing matrix

    @staticmethod
    def of(view: PathView, measurement: Measurement) -> "SiteProblem":
        """Build the problem from `measurement` and the view that was made of it.

        `measurement` must hold the original Theta as `sent`, and the matrix of the combinations as
        `mixing`. It does so if `Measurement.with_mixing_record` was called before the settings were
        combined.
        """
        measurement = measurement.to(torch.complex128)
        assert measurement.sent is not None
        assert measurement.mixing is not None
        nominal = codes.distinct_values(measurement.sent)
        if nominal is None:
            nominal = measurement.sent.new_zeros(0)
            state = None
        else:
            state = codes.nearest(measurement.sent.mT, nominal)
        norms = kron.energy(measurement.Theta).sqrt()
        scale = kron.divide(torch.ones_like(norms), norms).view(-1, 1, 1)
        return SiteProblem(view, nominal, state, measurement.mixing, scale)

    def mixed(self, mixing: Tensor) -> Self:
        """Return the problem whose K combinations are combined again by `mixing` (new K, K).

        The rows of `mixing` must be orthonormal.
        """
        return self._replace(view=self.view.mixed(mixing), mixing=mixing @ self.mixing)

    def sensing_of(self, values: Tensor) -> Tensor:
        """Return the sensing matrix (..., K, L) if the states reflect `values` (S,)."""
        return (self.scale * (self.mixing @ values[self.state]))[None, :, None, None]

    def sensing(self, offsets: Tensor) -> Tensor:
        """Return the sensing matrix (..., K, L) if the states reflect `nominal` + `offsets`."""
        ideal = self.view.irs.sensing
        return ideal + self.sensing_of(offsets) if offsets.any() else ideal

    def through(self, hardware: Hardware) -> PathView:
        """Return the view whose sensing matrix includes these hardware errors."""
        sensing = self.sensing(hardware.offsets) * hardware.gains
        # The view's `irs` pairs the surface's geometry (`aperture`) with a sensing matrix.
        # `searchable` adds the table that the search for new paths needs.
        surface = searchable(Axis.of(self.view.irs.aperture, sensing))
        return self.view._replace(irs=surface)

    def common_factor_part(self, offsets: Tensor) -> Tensor:
        """Return the offsets' projection (S,) on `nominal`, which scales all states equally."""
        unit = kron.unit(self.nominal)
        return unit * torch.vdot(unit, offsets)


def with_solved_states(problem: SiteProblem, links: PathState, hardware: Hardware) -> Hardware:
    """Return the hardware with new offsets: their ridge regression, given the links and gains."""
    if problem.state is None:
        return hardware
    view = problem.view
    operator = _GainOperator.of(links, view)
    largest = problem.nominal.abs().max()  # The offsets are solved for in this unit.
    identity = torch.eye(len(problem.nominal)).to(problem.nominal)
    # Column s is the Y that results if state s reflects `largest`, and the others reflect nothing.
    columns = [operator(problem.sensing_of(largest * row), hardware.gains) for row in identity]
    residual = operator.whitened(view.y) - operator(view.irs.sensing, hardware.gains)
    stacked = torch.stack([*columns, residual]).flatten(1).to(identity)
    # For the matrix A of the columns and the residual r, these are AᴴA (S, S) and Aᴴr (S, 1).
    gram, correlation = (stacked[:-1].conj() @ stacked.T).tensor_split([-1], 1)
    # The ridge is the prior's precision, plus a term that bounds the condition number at high SNR.
    ridge = 1 / _FIRST_VARIANCE + _ROUNDING * gram.trace()
    solution = torch.linalg.solve(gram + ridge * identity, correlation)[:, 0]
    return hardware._replace(offsets=largest * solution)


def common_offset(
    problem: SiteProblem, links: PathState, hardware: Hardware, measurement: Measurement
) -> Tensor:
    """Return the offset that all states share, as a scalar, or 0 if it is not significant.

    Such an offset adds the same to Y under every setting, as a direct path does. The calibration
    cancels that part of Y, so the offset is fitted here to Y's mean over the settings.
    `measurement` must still hold that mean, and have equal noise in all settings. The users' true
    direct paths act as noise in this fit.
    """
    measurement = measurement.to(torch.complex128)
    # `projected` applies the function to Y, Theta and `mixing`, each with its settings on axis 2.
    averaged = measurement.projected(lambda values: values.mean(2, keepdim=True))
    # Give the mean of Y the axes and the scale of a view's y.
    mean_y = kron.divide(averaged.Y.mT[None, :, None], problem.view.norm[..., None, None, None])
    mean_problem = SiteProblem.of(problem.view, averaged)._replace(scale=problem.scale)
    operator = _GainOperator.of(links, problem.view)

    def predicted(values: Tensor) -> Tensor:
        """Return the mean of Y if the states reflect `values` (S,)."""
        return operator(mean_problem.sensing_of(values), hardware.gains).flatten()

    # Fit residual ≈ offset · column by least squares. `column` is the effect of a unit offset.
    column = predicted(torch.ones_like(problem.nominal))
    residual = operator.whitened(mean_y).flatten() - predicted(problem.nominal + hardware.offsets)
    offset = kron.divide(torch.vdot(column, residual), kron.energy(column, 1))
    # The test counts each of the U users as one sample of the noise, and the fit has used one.
    scatter = kron.energy(residual - offset * column, 1) / (problem.view.users - 1)
    return offset * (kron.energy(offset * column, 1) > _SIGNIFICANT_RATIO * scatter)


def with_solved_gains(problem: SiteProblem, links: PathState, hardware: Hardware) -> Hardware:
    """Return the hardware with the gains' posterior mean, and an updated prior variance.

    Let A be `_GainOperator`, y the whitened Y, and CN(1, v) each gain's prior. The posterior
    precision is P = AᴴA + I/v. The present gains g move by P⁻¹(Aᴴ(y − Ag) − (g − 1)/v).
    """
    gains, variance, _, offsets = hardware
    operator = _GainOperator.of(links, problem.view)
    sensing = problem.sensing(offsets).to(operator.user)
    ridge = float(1 / variance)
    residual = operator.whitened(problem.view.y) - operator(sensing, gains)
    gradient = operator.adjoint(sensing, residual) - ridge * (gains - 1)
    # Column l of A is a Kronecker product, so its energy is the product of three energies.
    diagonal = (
        kron.energy(operator.user.mT, 1)
        * kron.energy(operator.station.mT, 1)
        * kron.energy(sensing.mT, 1)
    )
    diagonal = diagonal.flatten(0, -2).sum(0) + ridge  # of P

    def precision(values: Tensor) -> Tensor:
        """Return P·values, for values (L,)."""
        return operator.adjoint(sensing, operator(sensing, values)) + ridge * values

    gains = gains + _conjugate_gradients(precision, diagonal, gradient)
    # Hutchinson's estimate of the covariance's mean diagonal, from one vector of random phases.
    phases = torch.rand(len(gains), generator=torch.Generator().manual_seed(0))
    probe = phasor(2 * torch.pi * phases).to(gains)
    error = (probe.conj() * _conjugate_gradients(precision, diagonal, probe)).real.mean()
    # MacKay's update of v. Unlike the EM update, it gets near zero if the elements have no errors.
    fraction_fixed_by_data = (1 - error / variance).clamp_min(1e-6)
    variance = (kron.abs2(gains - 1).mean() / fraction_fixed_by_data).clamp(1e-12, 1)
    return Hardware(gains, variance, error, offsets)


class _GainOperator(NamedTuple):
    """The linear map A from the elements' gains to Y, with each user's noise scaled to variance 1.

    Entry (p, r, k) is Σ_l user[p, l] · station[r, l] · sensing[k, l] · gains[l]. It is computed in
    single precision.
    """

    user: Tensor  # (..., K_P, L): what each pilot symbol brings to each element, times `weight`
    station: Tensor  # (..., R, L): the link from each element to each output
    weight: Tensor  # (..., 1, 1): 1 / the standard deviation of each user's noise

    @staticmethod
    def of(links: PathState, view: PathView) -> "_GainOperator":
        """Build the map from the fitted links, with each user's residual variance as its noise.

        That variance is per entry of y. A link's `sensed` is its matrix after the pilots X, or
        after the combiner, are applied.
        """
        weight = (links.residual_var + _ROUNDING / view.samples).rsqrt()[..., None, None]
        # The path layers' model of y has one factor 1/√F, which neither link's `sensed` includes.
        F = view.y.shape[3]
        user = links.user.sensed * weight / F**0.5
        station = links.station.sensed
        return _GainOperator(user.to(torch.complex64), station.to(torch.complex64), weight)

    def whitened(self, y: Tensor) -> Tensor:
        """Scale and reshape a view's y (..., K, K_P, R) like this map's output, (..., K_P·R, K)."""
        return (y.flatten(-2).mT * self.weight).to(self.user)

    def __call__(self, sensing: Tensor, gains: Tensor) -> Tensor:
        """Return A·gains, (..., K_P·R, K), for gains (L,) and a sensing matrix (..., K, L)."""

        def forward_block(user: Tensor, station: Tensor, sensing: Tensor) -> Tensor:
            """Return A·gains for a block. `station` already includes the gains."""
            return (user.unsqueeze(-2) * station.unsqueeze(-3)).flatten(-3, -2) @ sensing.mT

        station = self.station * gains.to(self.user)
        # `in_blocks` applies the function to a few users or subcarriers at a time, to stay within
        # the cache, and joins the results.
        return stacks.in_blocks(
            forward_block, self._entries, self.user, station, sensing.to(self.user)
        )

    def adjoint(self, sensing: Tensor, y: Tensor) -> Tensor:
        """Return Aᴴ·y, (L,), for y (..., K_P·R, K). It is summed over all users."""

        def adjoint_block(user: Tensor, station: Tensor, sensing: Tensor, y: Tensor) -> Tensor:
            """Return the conjugate (..., L) of Aᴴ·y for each user and subcarrier of a block."""
            by_element = (y.conj() @ sensing).unflatten(-2, (user.shape[-2], -1))  # (…, K_P, R, L)
            return ((by_element * station.unsqueeze(-3)).sum(-2) * user).sum(-2)

        conjugates = stacks.in_blocks(
            adjoint_block, self._entries, self.user, self.station, sensing, y
        )
        return conjugates.flatten(0, -2).sum(0).conj().to(torch.complex128)

    @property
    def _entries(self) -> int:
        """The size K_P·R·L of one user's intermediate array, which sets the size of a block."""
        return self.user.shape[-2] * self.station.shape[-2:].numel()


def _conjugate_gradients(
    product: Callable[[Tensor], Tensor], diagonal: Tensor, target: Tensor
) -> Tensor:
    """Solve product(x) = target approximately, by conjugate gradients.

    `product` is a positive definite map, and its `diagonal` is the preconditioner.
    """
    solution = torch.zeros_like(target)
    residual = target
    direction = residual / diagonal
    energy = torch.vdot(residual, direction).real  # of the preconditioned residual
    first_energy = energy
    for _ in range(_CG_STEPS):
        if energy <= _CG_TOLERANCE**2 * first_energy:
            break
        change = product(direction)
        step = energy / torch.vdot(direction, change).real
        solution = solution + step * direction
        residual = residual - step * change
        previous_energy = energy
        energy = torch.vdot(residual, residual / diagonal).real
        direction = residual / diagonal + energy / previous_energy * direction
    return solution
