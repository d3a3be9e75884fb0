"""The E-step: the posterior of g under the prior CN(0, diag(γ1⊗…⊗γd)).

The covariance of y is C = σ²I + C1⊗…⊗Cd with Cj = Φj diag(γj) Φjᴴ = Uj diag(πj) Ujᴴ, so it is
diagonal after a rotation of each axis.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require_memory
from krosbl_torch.core.lazy import is_kept, keep, lazy
from krosbl_torch.core.modes import full_precision
from krosbl_torch.sbl import gradients
from krosbl_torch.sbl.problem import Problem, Rows

DENSE_LIMIT = 2**24  # entries of g: a dense layer then holds about 1 GiB for one problem

_EIGH_ERROR = 4 * torch.finfo(torch.float64).eps
_BLOCK = 2**17  # entries of the mean that are built at once: about what a core's cache holds


class Spectrum(NamedTuple):
    """The part of the E-step that does not depend on the noise."""

    pi: Sequence[Tensor]  # (n, Mj) each: the eigenvalues of Cj, ascending
    B: Sequence[Tensor]  # (n, Mj, Nj) each: Ujᴴ Φj
    y: Tensor  # (n, M1, …, Md): y ×j Ujᴴ
    handles: Sequence[Tensor | None]  # see `gradients`


class Posterior:
    """The posterior of g for a flat batch of n problems: what a rule reads, and layers pass on.

    The model is y = Φg + w, with Φ = Φ1⊗…⊗Φd, g ~ CN(0, diag(γ)), γ = γ1⊗…⊗γd and
    w ~ CN(0, σ²I). So y has the covariance C = σ²I + Φ diag(γ) Φᴴ. For each column φ of Φ,

    - q = φᴴC⁻¹y is its match with the data, and the mean is γq;
    - s = φᴴC⁻¹φ is what the prior expects of `|q|²`, and the variance is γ − γ²s.

    Under `init="matched"` all of these are for y and Φj as scaled so that γ = 1 predicts the
    power of y. A quantity is computed only when read, so a rule pays only for what it uses.

    `mean`, `variance`, `second_moment`, `observed_power`, `expected_power`, `determination` and
    `noise_estimate` have exact gradients. The other members are their working parts, in the
    eigenbasis of C, and have exact gradients only in those combinations.
    """

    gammas: Sequence[Tensor]
    """γj: (n, Nj) for each factor, with zeros where pruned. Only their product has a scale."""
    noise_var: Tensor
    """σ²: (n,)."""

    def __init__(self, problem: Problem, gammas: Sequence[Tensor], noise_var: Tensor) -> None:
        self.problem, self.gammas, self.noise_var = problem, gammas, noise_var

    def __getitem__(self, rows: Rows) -> "Posterior":
        """Select members of the batch, with what is already computed for them."""
        part = Posterior.__new__(Posterior)
        part.__dict__ = {name: _select(value, rows) for name, value in vars(self).items()}
        return part

    def with_noise(self, noise_var: Tensor) -> "Posterior":
        """Return the posterior under another noise variance (n,), sharing the decomposition."""
        other = Posterior(self.problem, self.gammas, noise_var)
        keep(other, "spectrum", self.spectrum)
        return other

    def with_gammas(self, gammas: Sequence[Tensor]) -> "Posterior":
        """Return the posterior under other γ, decomposing anew only where they differ."""
        differs = (torch.cat(list(gammas), 1) != torch.cat(list(self.gammas), 1)).any(1)
        rows = differs.nonzero().squeeze(1)
        if not len(rows):
            return self
        other = Posterior(self.problem, gammas, self.noise_var)
        if is_kept(self, "spectrum") and len(rows) < 0.8 * len(differs):
            keep(other, "spectrum", _replace(self.spectrum, rows, other[rows].spectrum))
        return other

    @lazy
    @full_precision
    def spectrum(self) -> Spectrum:
        """The decomposition of each Cj, and y and the factors in its eigenbasis."""
        # The eigenvalues span more than single precision resolves, and these matrices are small,
        # so they are always decomposed in double.
        y, pi, B, rotations, handles = self.problem.y, [], [], [], []
        for factor, gamma in zip(self.problem.factors, self.gammas, strict=True):
            factor = kron.widen(factor)
            values, U, handle = gradients.eigh(torch.bmm(factor * gamma.unsqueeze(1), factor.mH))
            rotation = U.mH.resolve_conj()
            pi.append(values.to(gamma.dtype))
            B.append(torch.bmm(rotation, factor).to(y.dtype))
            rotations.append(rotation.to(y.dtype))
            handles.append(handle)
        return Spectrum(pi, B, kron.multiply_axes(y, rotations), handles)

    @lazy
    def signal(self) -> Tensor:
        """π1⊗…⊗πd: (n, M1, …, Md)."""
        return kron.outer(self.spectrum.pi)

    @lazy
    def noise(self) -> Tensor:
        """σ² as (n, 1, …, 1), but no less than the rounding error of the eigenvalues and of y."""
        info = torch.finfo(self.noise_var.dtype)
        largest = self.signal.detach().flatten(1)[:, -1]
        floor = (max(_EIGH_ERROR, (4 * info.eps) ** 2) * largest).clamp_min_(math.sqrt(info.tiny))
        return self.noise_var.clamp_min(floor).view(-1, *[1] * len(self.gammas))

    @lazy
    def W(self) -> Tensor:
        """The eigenvalues of C⁻¹: (n, M1, …, Md)."""
        return (self.noise + self.signal).reciprocal()

    @lazy
    def z(self) -> Tensor:
        """C⁻¹y, rotated: (n, M1, …, Md)."""
        pi, _, y, handles = self.spectrum
        z = self.W * y
        return gradients.attach(z, handles, gradients.through_solution, z, self.W, pi)

    @lazy
    def gains(self) -> list[Tensor]:
        """diag(γj) Bjᴴ, which take z to the mean: (n, Nj, Mj) each."""
        pairs = zip(self.spectrum.B, self.gammas, strict=True)
        return [(B.conj() * gamma.unsqueeze(1)).mT for B, gamma in pairs]

    @property
    @full_precision
    def mean(self) -> "_Reading":
        """γq: (n, N1, …, Nd), built at each reading."""
        self._require_room()
        return kron.multiply_axes(self.z, self.gains).as_subclass(_Reading)

    @property
    def variance(self) -> "_Reading":
        """γ − γ²s: (n, N1, …, Nd), built at each reading."""
        return self._variance().as_subclass(_Reading)

    @full_precision
    def _variance(self) -> Tensor:
        self._require_room()
        pi, B, _, handles = self.spectrum
        variance = kron.multiply_axes(-self.W, [kron.abs2(gain) for gain in self.gains])
        first = self.gammas[0].view(*self.gammas[0].shape, *[1] * (variance.ndim - 2))
        variance = variance.addcmul_(first, kron.outer_except(self.gammas, 0)).clamp_min_(0)
        return gradients.attach(
            variance, handles, gradients.through_variance, self.W, pi, B, self.gammas
        )

    @full_precision
    def second_moment(self) -> Tensor:
        """d = variance + `|mean|²`: (n, N1, …, Nd)."""
        d = self._variance()
        blocked = d.is_cpu and not d.requires_grad and not self.z.requires_grad
        size = max(1, _BLOCK // math.prod(self.problem.sizes) if blocked else len(d))
        for start in range(0, len(d), size):
            block, z, *gains = (t[start : start + size] for t in (d, self.z, *self.gains))
            mean = kron.multiply_axes(z, gains)
            for part in torch.view_as_real(mean).unbind(-1) if mean.is_complex() else [mean]:
                block.addcmul_(part, part)
        return d

    @full_precision
    def observed_power(self, axis: int) -> Tensor:
        """Σ `γ|q|²` over the other axes, with only their γ: (n, Nj). It builds no dense array."""
        pi, B, _, handles = self.spectrum
        weighted = gradients.attach(
            self.z * kron.outer_except(pi, axis),
            handles,
            gradients.through_other_axes,
            axis,
            self.z,
            pi,
        )
        scatter = torch.bmm(kron.unfold(weighted, axis), kron.unfold(self.z, axis).mH)
        return (B[axis].conj() * torch.bmm(scatter, B[axis])).real.sum(1).clamp_min(0)

    def expected_power(self, axis: int) -> Tensor:
        """Σ γs likewise, which is what the prior expects of `observed_power`: (n, Nj)."""
        return self._probe(axis, None)

    def determination(self, axis: int) -> Tensor:
        """How far the data, and not the prior, sets each entry: (n, Nj), from 0 to 1.

        It is γ·s for each mode of the other axes, averaged with the modes' powers as weights.
        """
        return (self.gammas[axis] * self._probe(axis, self.mode_shares(axis))).clamp(0, 1)

    def mode_shares(self, axis: int) -> Tensor:
        """The other axes' modes, each as its share of their power: (n, M1, …, 1, …, Md)."""
        others = kron.outer_except(self.spectrum.pi, axis)
        return kron.divide(others, others.flatten(1).sum(1).view_as(self.noise))

    @full_precision
    def _probe(self, axis: int, shares: Tensor | None) -> Tensor:
        """Return bᴴ f(Cj) b for each column, where f sums W∘r∘shares over the other axes.

        b is a column of Bj, and r the outer product of the other axes' π.
        """
        pi, B, _, handles = self.spectrum
        weighted = self.W * kron.outer_except(pi, axis)
        weights = kron.unfold(weighted if shares is None else weighted * shares, axis).sum(2)
        power = torch.bmm(weights.unsqueeze(1), kron.abs2(B[axis])).squeeze(1)
        return gradients.attach(
            power, handles, gradients.through_probe, axis, weighted, shares, B[axis]
        )

    def noise_estimate(self) -> Tensor:
        """`σ²·Σ|z|²/ΣW`, which is the residual's energy over its degrees of freedom: (n,)."""
        residual = kron.energy(self.noise * self.z) + self.problem.cut_energy
        return residual / ((self.noise * self.W).flatten(1).sum(1) + self.problem.cut_count)

    def _require_room(self) -> None:
        y, entries = self.problem.y, math.prod(self.problem.sizes)
        if entries > DENSE_LIMIT and y.is_cpu:
            remedy = "use a coarser grid, or only `observed_power` and `expected_power`"
            require_memory(3 * len(y) * entries * y.element_size(), "the dense posterior", remedy)


class _Reading(Tensor):
    """A plain tensor that may also be called, so `state.mean()` means what `state.mean` does."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __call__(self) -> Tensor:
        return self.as_subclass(Tensor)


def _select(value: Any, rows: Rows) -> Any:
    if isinstance(value, Spectrum):
        return Spectrum(*(_select(field, rows) for field in value))
    if isinstance(value, Sequence):
        return [_select(item, rows) for item in value]
    return None if value is None else value[rows]


def _replace(value: Any, rows: Tensor, part: Any) -> Any:
    if isinstance(value, Sequence):
        items = [_replace(old, rows, new) for old, new in zip(value, part, strict=True)]
        return Spectrum(*items) if isinstance(value, Spectrum) else items
    return None if value is None else value.index_copy(0, rows, part)
