"""The E-step: the posterior of g under the prior CN(0, diag(γ1⊗…⊗γd)).

The covariance of y is C = σ²I + C1⊗…⊗Cd with Cj = Φj diag(γj) Φjᴴ = Uj diag(πj) Ujᴴ, so it is
diagonal after each axis j is rotated by Ujᴴ. Factor Φj is Mj × Nj, and Bj = Ujᴴ Φj is the rotated
factor. There are n problems, and "∘" is the elementwise product.

Autograd treats the eigenvectors Uj as constants, since their derivative is infinite where
eigenvalues repeat. `spectrum.attach(value, pullback, …)` returns `value` unchanged, and adds the
missing part of its gradient, which the function `pullback` computes. That part reaches Cj through
the `handles`, which are tensors of zeros.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.devices import block_entries
from krosbl_torch.core.modes import is_kept, keep, lazy
from krosbl_torch.core.precision import full_precision
from krosbl_torch.sbl import eigen
from krosbl_torch.sbl.problem import Problem

# The most entries of g for rules that build the whole grid. A layer then holds about 1 GiB for one
# problem.
DENSE_LIMIT = 2**24

# The error of an eigenvalue in double precision, as a fraction of the largest eigenvalue.
_EIGH_ERROR = 4 * torch.finfo(torch.float64).eps
# This many entries of the mean are built at once. It is about what one core's cache holds.
_BLOCK = 2**17
# `with_gammas` reuses the old decomposition for the problems whose γ is unchanged, if the others
# are less than this empirical fraction of the batch.
_MAX_CHANGED_FRACTION = 0.8


class Posterior:
    """The posterior of g for a flat batch of n problems: what a rule reads, and layers pass on.

    The model is y = Φg + w, with Φ = Φ1⊗…⊗Φd, g ~ CN(0, diag(γ)), γ = γ1⊗…⊗γd and
    w ~ CN(0, σ²I). So y has the covariance C = σ²I + Φ diag(γ) Φᴴ. For each column φ of Φ,

    - q = φᴴC⁻¹y is its correlation with the data, and the mean is γq;
    - s = φᴴC⁻¹φ is what the prior expects of `|q|²`, and the variance is γ − γ²s.

    Under `KroSBL(init="matched")`, y and the Φj have been scaled so that γ = 1 predicts the power
    of y. A quantity is computed only when it is read, so unused ones take no time.

    `mean`, `variance`, `second_moment`, `observed_power`, `expected_power`, `determination` and
    `noise_estimate` have exact gradients. The other members are intermediate results in the
    eigenbasis of C, and their own gradients may be incomplete.
    """

    gammas: Sequence[Tensor]
    """γj: (n, Nj) for each factor, with zeros where pruned. Only their product's scale matters."""
    noise_var: Tensor
    """σ²: (n,)."""

    def __init__(self, problem: Problem, gammas: Sequence[Tensor], noise_var: Tensor) -> None:
        self.problem = problem
        self.gammas = gammas
        self.noise_var = noise_var

    def __getitem__(self, rows: slice | Tensor) -> "Posterior":
        """Select problems from the batch, with what is already computed for them."""
        part = Posterior.__new__(Posterior)
        part.__dict__ = {name: trees.take(value, rows) for name, value in vars(self).items()}
        part.gammas = list(part.gammas)
        return part

    def with_noise(self, noise_var: Tensor) -> "Posterior":
        """Return the posterior under another noise variance (n,), sharing the decomposition."""
        other = Posterior(self.problem, self.gammas, noise_var)
        keep(other, "spectrum", self.spectrum)  # This fills the cache of that lazy property.
        return other

    def with_gammas(self, gammas: Sequence[Tensor]) -> "Posterior":
        """Return the posterior under other γ, decomposing anew only where they differ."""
        differs = (torch.cat(list(gammas), 1) != torch.cat(list(self.gammas), 1)).any(1)
        rows = differs.nonzero().squeeze(1)
        if not len(rows):
            return self
        other = Posterior(self.problem, gammas, self.noise_var)
        # `is_kept` tells whether that lazy property has already been computed.
        if is_kept(self, "spectrum") and len(rows) < _MAX_CHANGED_FRACTION * len(differs):
            keep(other, "spectrum", trees.put(self.spectrum, rows, other[rows].spectrum))
        return other

    @lazy
    @full_precision
    def spectrum(self) -> eigen.Spectrum:
        """The decomposition of each Cj, and y and the factors in its eigenbasis."""
        # The eigenvalues span more than single precision resolves, and these matrices are small,
        # so they are always decomposed in double.
        y = self.problem.y
        pi, B, rotations, handles = [], [], [], []
        for factor, gamma in zip(self.problem.factors, self.gammas, strict=True):
            factor = kron.widen(factor)
            values, U, handle = eigen.eigh(torch.bmm(factor * gamma.unsqueeze(1), factor.mH))
            rotation = U.mH.resolve_conj()
            pi.append(values.to(gamma.dtype))
            B.append(torch.bmm(rotation, factor).to(y.dtype))
            rotations.append(rotation.to(y.dtype))
            handles.append(handle)
        return eigen.Spectrum(pi, B, kron.multiply_axes(y, rotations), handles)

    @lazy
    def signal(self) -> Tensor:
        """π1⊗…⊗πd, the eigenvalues of C − σ²I: (n, M1, …, Md)."""
        return kron.outer(self.spectrum.pi)

    @lazy
    def noise(self) -> Tensor:
        """σ² as (n, 1, …, 1), but no less than the rounding error of the eigenvalues and of y."""
        info = torch.finfo(self.noise_var.dtype)
        largest = self.signal.detach().flatten(1)[:, -1]  # The eigenvalues ascend.
        # The eigenvalues err by `_EIGH_ERROR` times the largest. The entries of y err by a few eps
        # in amplitude, which is squared here. The limit √tiny keeps 1/σ⁴ from overflowing.
        rounding = max(_EIGH_ERROR, (4 * info.eps) ** 2) * largest
        noise_floor = rounding.clamp_min_(math.sqrt(info.tiny))
        return self.noise_var.clamp_min(noise_floor).view(-1, *[1] * len(self.gammas))

    @lazy
    def W(self) -> Tensor:
        """The eigenvalues of C⁻¹: (n, M1, …, Md)."""
        return (self.noise + self.signal).reciprocal()

    @lazy
    def z(self) -> Tensor:
        """C⁻¹y in the eigenbasis of C: (n, M1, …, Md)."""
        z = self.W * self.spectrum.y
        return self.spectrum.attach(z, eigen.through_solution, z, self.W)

    @lazy
    def gains(self) -> list[Tensor]:
        """The matrices diag(γj) Bjᴴ, (n, Nj, Mj) each, which take the axes of z to the mean."""
        pairs = zip(self.spectrum.B, self.gammas, strict=True)
        return [(B.conj() * gamma.unsqueeze(1)).mT for B, gamma in pairs]

    @property
    @full_precision
    def mean(self) -> "_CallableTensor":
        """The posterior mean γq: (n, N1, …, Nd). It is computed anew at each access."""
        self._require_room()
        return kron.multiply_axes(self.z, self.gains).as_subclass(_CallableTensor)

    @property
    @full_precision
    def variance(self) -> "_CallableTensor":
        """The posterior variance γ − γ²s: (n, N1, …, Nd). It is computed anew at each access."""
        self._require_room()
        variance = kron.multiply_axes(-self.W, [kron.abs2(gain) for gain in self.gains])
        # Add γ1⊗…⊗γd in place, without building it.
        first = self.gammas[0].view(*self.gammas[0].shape, *[1] * (variance.ndim - 2))
        variance = variance.addcmul_(first, kron.outer_except(self.gammas, 0)).clamp_min_(0)
        variance = self.spectrum.attach(variance, eigen.through_variance, self.W, *self.gammas)
        return variance.as_subclass(_CallableTensor)

    @full_precision
    def second_moment(self) -> Tensor:
        """Return variance + `|mean|²`, to which the M-step fits γ1⊗…⊗γd: (n, N1, …, Nd)."""
        moment = self.variance()
        # Without autograd, a CPU adds |mean|² a few problems at a time, so that they stay in cache.
        # `block_size` counts those problems. On a CPU, `block_entries` returns `_BLOCK`.
        block_size = max(1, len(moment))
        if moment.is_cpu and not moment.requires_grad and not self.z.requires_grad:
            entries = block_entries(_BLOCK, moment.device)
            block_size = max(1, entries // math.prod(self.problem.sizes))
        for start in range(0, len(moment), block_size):
            rows = slice(start, start + block_size)
            block = moment[rows]
            mean = kron.multiply_axes(self.z[rows], [gain[rows] for gain in self.gains])
            for part in torch.view_as_real(mean).unbind(-1) if mean.is_complex() else [mean]:
                block.addcmul_(part, part)
        return moment

    @full_precision
    def observed_power(self, axis: int) -> Tensor:
        """Return `|q|²` summed over the other axes, weighted by their γ: (n, Nj).

        No array of the size of the whole grid is built.
        """
        pi, B, _, _ = self.spectrum
        weighted = self.z * kron.outer_except(pi, axis)
        weighted = self.spectrum.attach(weighted, partial(eigen.through_other_axes, axis), self.z)
        scatter = torch.bmm(kron.unfold(weighted, axis), kron.unfold(self.z, axis).mH)
        return (B[axis].conj() * torch.bmm(scatter, B[axis])).real.sum(1).clamp_min(0)

    def expected_power(self, axis: int) -> Tensor:
        """Return the expectation (n, Nj) of `observed_power` under the prior.

        It is s summed over the other axes, weighted by their γ.
        """
        return self._quadratic_form(axis, None)

    def determination(self, axis: int) -> Tensor:
        """Return how far the data, and not the prior, determine each entry: (n, Nj), from 0 to 1.

        It is γ·s, or 1 − variance/γ, averaged over the other axes' eigenvectors with the weights
        `mode_shares`.
        """
        return (self.gammas[axis] * self._quadratic_form(axis, self.mode_shares(axis))).clamp(0, 1)

    def mode_shares(self, axis: int) -> Tensor:
        """Return weights (n, M1, …, 1, …, Md) for an average over the other axes' eigenvectors.

        They are the outer product of those axes' eigenvalues π, scaled to sum to 1.
        """
        others = kron.outer_except(self.spectrum.pi, axis)
        return kron.divide(others, others.flatten(1).sum(1).view_as(self.noise))

    @full_precision
    def _quadratic_form(self, axis: int, shares: Tensor | None) -> Tensor:
        """Return bᴴ diag(f) b, (n, Nj), for each column b of the Bj of `axis`.

        f (n, Mj) is the sum of W∘r∘shares over the other axes, where r is the outer product of
        those axes' π. `shares` is `mode_shares`, or None for ones.
        """
        pi, B, _, _ = self.spectrum
        weighted = self.W * kron.outer_except(pi, axis)
        terms = kron.unfold(weighted if shares is None else weighted * shares, axis)
        power = torch.bmm(terms.sum(2).unsqueeze(1), kron.abs2(B[axis])).squeeze(1)
        pullback = partial(eigen.through_quadratic_form, axis)
        return self.spectrum.attach(power, pullback, terms, weighted)

    def noise_estimate(self) -> Tensor:
        """Return the next σ², (n,): the residual's energy over its degrees of freedom.

        That is ``σ²·Σ|z|²/ΣW``, since the residual y − Φ·mean is σ²z. Once
        `Problem.keep_columns` has removed pruned columns, y keeps only its part in the span of the
        others. The dropped part is pure noise. Its energy `cut_energy` is added to the residual's,
        and its dimension `cut_count` to the degrees of freedom.
        """
        residual = kron.energy(self.noise * self.z) + self.problem.cut_energy
        return residual / ((self.noise * self.W).flatten(1).sum(1) + self.problem.cut_count)

    def _require_room(self) -> None:
        """On a grid beyond `DENSE_LIMIT`, check that the memory holds three arrays of its size."""
        if math.prod(self.problem.sizes) > DENSE_LIMIT:
            remedy = "use a coarser grid, or only `observed_power` and `expected_power`"
            self.problem.require_room(3, "the dense posterior", remedy)


class _CallableTensor(Tensor):
    """A tensor that returns itself when called, so both `state.mean` and `state.mean()` work."""

    # Operations on this subclass return plain tensors.
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __call__(self) -> Tensor:
        return self.as_subclass(Tensor)
