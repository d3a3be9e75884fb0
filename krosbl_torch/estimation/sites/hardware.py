"""What a surface really reflects, given both links: its elements' gains, and its states' values.

The pilots are linear in either, so each is one ridge least-squares problem about its nominal value.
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

_FIRST_VARIANCE = 0.1  # of a gain about 1, which 18° of phase error has
_ROUNDING = 1e-8  # the least noise that counts, as a share of the pilots' energy
_CLEAR = 9.0  # times one user's scatter, which an offset of all states must explain
_MOST_STEPS, _TOLERANCE = 24, 0.03  # of conjugate gradients: the next round goes on from there


class Hardware(NamedTuple):
    gains: Tensor  # (L,)
    variance: Tensor  # (): the gains' prior variance about 1
    error: Tensor  # (): their mean posterior variance
    offsets: Tensor  # (S,): what each state reflects, less its nominal value

    @staticmethod
    def ideal(problem: "SiteProblem") -> "Hardware":
        gains = torch.ones_like(problem.view.irs.sensing[0, 0, 0, 0, 0])
        variance = gains.real.new_tensor(_FIRST_VARIANCE)
        return Hardware(gains, variance, 0 * variance, 0 * problem.nominal)


class SiteProblem(NamedTuple):
    """One group's view as if the surface were ideal, and the states that it was set to."""

    view: PathView
    nominal: Tensor  # (S,): the states, or none where Theta has many values
    state: Tensor | None  # (U or 1, K_I, L): each element's state, if the states are to be learned
    mixing: Tensor  # (U or 1, K, K_I): the combinations of the settings that the view holds
    scale: Tensor  # (U or 1, 1, 1): from combinations of the settings to the surface's sensing

    @staticmethod
    def of(view: PathView, pilots: Measurement) -> "SiteProblem":
        """The view was made of these pilots, which were `unmixed` before any projection."""
        pilots = pilots.to(torch.complex128)
        assert pilots.sent is not None
        assert pilots.mixing is not None
        nominal, norms = codes.distinct_values(pilots.sent), kron.energy(pilots.Theta).sqrt()
        index = None if nominal is None else codes.nearest(pilots.sent.mT, nominal)
        nominal = pilots.sent.new_zeros(0) if nominal is None else nominal
        scale = kron.divide(torch.ones_like(norms), norms).view(-1, 1, 1)
        return SiteProblem(view, nominal, index, pilots.mixing, scale)

    def mixed(self, mixing: Tensor) -> Self:
        """Return the problem under orthonormal combinations (K', K) of its settings."""
        return self._replace(view=self.view.mixed(mixing), mixing=mixing @ self.mixing)

    def sensing_of(self, values: Tensor) -> Tensor:
        """Return the sensing (..., K', L) of a surface whose states reflect these values (S,)."""
        return (self.scale * (self.mixing @ values[self.state]))[None, :, None, None]

    def sensing(self, offsets: Tensor) -> Tensor:
        ideal = self.view.irs.sensing
        return ideal + self.sensing_of(offsets) if offsets.any() else ideal

    def through(self, hardware: Hardware) -> PathView:
        """Return the view of a surface with this hardware."""
        sensing = self.sensing(hardware.offsets) * hardware.gains
        return self.view._replace(irs=searchable(Axis.of(self.view.irs.aperture, sensing)))

    def mere_factor(self, offsets: Tensor) -> Tensor:
        """Return the part (S,) of the offsets that only scales all states alike."""
        unit = kron.unit(self.nominal)
        return unit * torch.vdot(unit, offsets)


def with_solved_states(problem: SiteProblem, links: PathState, hardware: Hardware) -> Hardware:
    """Return the hardware with the states' offsets that best explain the pilots."""
    view, nominal, index, *_ = problem
    if index is None:
        return hardware
    operator, largest = _GainOperator.of(links, view), nominal.abs().max()
    each = torch.eye(len(nominal)).to(nominal)
    columns = [operator(problem.sensing_of(largest * one), hardware.gains) for one in each]
    left = operator.whitened(view.y) - operator(view.irs.sensing, hardware.gains)
    both = torch.stack([*columns, left]).flatten(1).to(each)
    gram, matched = (both[:-1].conj() @ both.T).tensor_split([-1], 1)
    ridge = 1 / _FIRST_VARIANCE + _ROUNDING * gram.trace()
    return hardware._replace(
        offsets=largest * torch.linalg.solve(gram + ridge * each, matched)[:, 0]
    )


def common_offset(
    problem: SiteProblem, links: PathState, hardware: Hardware, pilots: Measurement
) -> Tensor:
    """Return what all states reflect alike (), from the mean of equalised pilots over the settings.

    It acts as a direct path does. So it counts only where it stands out from the users' own.
    """
    pilots = pilots.to(torch.complex128).projected(lambda values: values.mean(2, keepdim=True))
    means = kron.divide(pilots.Y.mT[None, :, None], problem.view.norm[..., None, None, None])
    mean, sensed = (
        SiteProblem.of(problem.view, pilots)._replace(scale=problem.scale),
        _GainOperator.of(links, problem.view),
    )
    column, known = (
        sensed(mean.sensing_of(values), hardware.gains).flatten()
        for values in (torch.ones_like(problem.nominal), problem.nominal + hardware.offsets)
    )
    left = sensed.whitened(means).flatten() - known
    offset = kron.divide(torch.vdot(column, left), kron.energy(column, 1))
    scatter = kron.energy(left - offset * column, 1) / (problem.view.users - 1)
    return offset * (kron.energy(offset * column, 1) > _CLEAR * scatter)


def with_solved_gains(problem: SiteProblem, links: PathState, hardware: Hardware) -> Hardware:
    """Return the hardware with the gains' posterior mean, and a better prior variance."""
    gains, variance, _, offsets = hardware
    operator = _GainOperator.of(links, problem.view)
    sensing, ridge = problem.sensing(offsets).to(operator.user), float(1 / variance)
    left = operator.whitened(problem.view.y) - operator(sensing, gains)
    matched = operator.adjoint(sensing, left) - ridge * (gains - 1)
    diagonal = (
        kron.energy(operator.user.mT, 1)
        * kron.energy(operator.station.mT, 1)
        * kron.energy(sensing.mT, 1)
    )
    diagonal = diagonal.flatten(0, -2).sum(0) + ridge

    def precision(values: Tensor) -> Tensor:
        return operator.adjoint(sensing, operator(sensing, values)) + ridge * values

    gains = gains + _conjugate_gradients(precision, diagonal, matched)
    # Hutchinson's estimate of the covariance's mean diagonal, from one vector of random phases.
    phases = torch.rand(len(gains), generator=torch.Generator().manual_seed(0))
    probe = phasor(2 * torch.pi * phases).to(gains)
    error = (probe.conj() * _conjugate_gradients(precision, diagonal, probe)).real.mean()
    # MacKay's update, which unlike EM's gets near zero where the elements have no errors.
    determined = (1 - error / variance).clamp_min(1e-6)
    variance = (kron.abs2(gains - 1).mean() / determined).clamp(1e-12, 1)
    return Hardware(gains, variance, error, offsets)


class _GainOperator(NamedTuple):
    """The map from the elements' gains to all pilots, each user's in units of its own noise.

    It works in single precision, and costs L operations for each pilot.
    """

    user: Tensor  # (..., K_P, L)
    station: Tensor  # (..., R, L)
    weight: Tensor  # (..., 1, 1)

    @staticmethod
    def of(links: PathState, view: PathView) -> "_GainOperator":
        weight = (links.residual_var + _ROUNDING / view.samples).rsqrt()[..., None, None]
        user = links.user.sensed * weight / view.y.shape[3] ** 0.5
        return _GainOperator(
            user.to(torch.complex64), links.station.sensed.to(torch.complex64), weight
        )

    def whitened(self, pilots: Tensor) -> Tensor:
        """Arrange pilots like a view's as this map gives them."""
        return (pilots.flatten(-2).mT * self.weight).to(self.user)

    def __call__(self, sensing: Tensor, gains: Tensor) -> Tensor:
        """Return the pilots (..., K_P·R, K') of gains (L,), under a sensing (..., K', L)."""

        def forth(user: Tensor, station: Tensor, sensing: Tensor) -> Tensor:
            return (user.unsqueeze(-2) * station.unsqueeze(-3)).flatten(-3, -2) @ sensing.mT

        station = self.station * gains.to(self.user)
        return stacks.in_blocks(forth, self._entries, self.user, station, sensing.to(self.user))

    def adjoint(self, sensing: Tensor, pilots: Tensor) -> Tensor:
        """Return (L,)."""

        def back(user: Tensor, station: Tensor, sensing: Tensor, pilots: Tensor) -> Tensor:
            each = (pilots.conj() @ sensing).unflatten(-2, (user.shape[-2], -1))
            return ((each * station.unsqueeze(-3)).sum(-2) * user).sum(-2)

        parts = stacks.in_blocks(back, self._entries, self.user, self.station, sensing, pilots)
        return parts.flatten(0, -2).sum(0).conj().to(torch.complex128)

    @property
    def _entries(self) -> int:
        return self.user.shape[-2] * self.station.shape[-2:].numel()


def _conjugate_gradients(
    product: Callable[[Tensor], Tensor], diagonal: Tensor, target: Tensor
) -> Tensor:
    """Solve product(x) = target roughly, for a positive definite map with this diagonal."""
    solution, direction = torch.zeros_like(target), target / diagonal
    size = first = torch.vdot(target, direction).real
    for _ in range(_MOST_STEPS):
        if size <= _TOLERANCE**2 * first:
            break
        change = product(direction)
        step = size / torch.vdot(direction, change).real
        solution, target = solution + step * direction, target - step * change
        before, size = size, torch.vdot(target, target / diagonal).real
        direction = target / diagonal + size / before * direction
    return solution
