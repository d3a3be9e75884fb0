"""What `KroSBL` returns, and the readouts, which turn a posterior into an estimate of g.

There are n problems y = (Φ1⊗…⊗Φd) g + w, and factor Φj has Nj columns. "×j" multiplies axis j of a
tensor by a matrix.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.modes import lazy
from krosbl_torch.core.precision import full_precision
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.problem import Units

# An estimate in Tucker form: core ×j matrices[j], with core (n, R1, …, Rd) and matrices
# (n, Nj, Rj). Its basis can be changed without building an array of N1 × … × Nd.
Factored = tuple[Tensor, Sequence[Tensor]]

_REMEDY = "use a smaller batch or a coarser grid"


class KroSBLOutput:
    """The posterior after a layer, in the caller's batch shape and scale.

    gammas: (..., Nj) for each factor, with zeros where pruned. Only the scale of their
        Kronecker product is meaningful.
    noise_var: (...), as given or as estimated.
    iterations: (...), the layers that each problem took before it stopped.
    mean, variance: (..., N1, …, Nd), built when first read.
    """

    def __init__(
        self,
        posterior: Posterior,
        noise_var: Tensor,
        iterations: Tensor,
        units: Units,
        readout: Callable[[Posterior], Factored],
    ) -> None:
        self._posterior = posterior
        self._units = units
        self._readout = readout
        self._records_gradients = torch.is_grad_enabled()
        *others, last = posterior.gammas  # The caller's scale is put into the last factor.
        self.gammas = (*map(self._unflatten, others), self._restore(last, units.g))
        self.noise_var = self._restore(noise_var, units.y)
        self.iterations = self._unflatten(iterations)

    @lazy
    @full_precision
    def mean(self) -> Tensor:
        """The estimate of g: the posterior mean, or its rank-one fit under that readout."""
        self._posterior.problem.require_room(2, "the mean", _REMEDY)
        with torch.set_grad_enabled(self._records_gradients):
            return self._unflatten(kron.multiply_axes(*self._factored()))

    @lazy
    def variance(self) -> Tensor:
        """The posterior variance of each entry of g."""
        self._posterior.problem.require_room(2, "the variance", _REMEDY)
        with torch.set_grad_enabled(self._records_gradients):
            return self._restore(self._posterior.variance, self._units.g)

    @lazy
    @full_precision
    def _estimate(self) -> Factored:
        return self._readout(self._posterior)

    def _factored(self) -> Factored:
        """Return the estimate in Tucker form, with one batch axis and at the caller's scale."""
        core, (first, *others) = self._estimate
        return core, [first * self._units.g.to(core.dtype.to_real()).view(-1, 1, 1), *others]

    def _restore(self, tensor: Tensor, unit: Tensor) -> Tensor:
        """Return variances (n, …) in the caller's shape, given the unit (n,) of amplitudes."""
        scale = unit.square().view(-1, *[1] * (tensor.ndim - 1))
        return self._unflatten((tensor * scale).to(tensor.dtype))

    def _unflatten(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self._units.batch + tensor.shape[1:])


def mean(posterior: Posterior) -> Factored:
    """Return the posterior mean, z ×j gains[j], without multiplying it out."""
    return posterior.z, posterior.gains


def rank_one(posterior: Posterior) -> Factored:
    """Return the rank-one g for which Φg is nearest to Φ times the posterior mean.

    Φ is Φ1⊗…⊗Φd. The fit is made in the eigenbasis of the covariance, where the arrays are small.
    """
    z, gains = mean(posterior)
    # These matrices take z to Φ·mean, in the eigenbasis.
    to_fit = [torch.bmm(B, gain) for B, gain in zip(posterior.spectrum.B, gains, strict=True)]
    fit = kron.best_rank_one(kron.multiply_axes(z, to_fit))
    # Vector j of the fit is Φ·mean contracted with the fit's other vectors. So the same
    # contraction, taken before Φj is applied, gives the vector on the grid that Φj maps to it.
    probes = [
        torch.bmm(kron.unit(vector).conj().unsqueeze(1), matrix).squeeze(1)
        for vector, matrix in zip(fit, to_fit, strict=True)
    ]
    parts = [kron.contract_others(z, probes, axis) for axis in range(len(fit))]
    size = kron.norm(fit[-1])
    parts[:-1] = [kron.divide(part, size) for part in parts[:-1]]
    vectors = [torch.bmm(gain, part.unsqueeze(2)) for gain, part in zip(gains, parts, strict=True)]
    return z.new_ones(len(z), *[1] * len(vectors)), vectors


READOUTS: dict[str, Callable[[Posterior], Factored]] = {"mean": mean, "rank-one": rank_one}
