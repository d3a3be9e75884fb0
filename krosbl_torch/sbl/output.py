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

_MEMORY_REMEDY = "use a smaller batch or a coarser grid"


class KroSBLOutput:
    """The posterior after a layer, in the caller's batch shape and scale.

    gammas: (..., Nj) for each factor, with zeros where pruned. The scale of each is arbitrary,
        and only their Kronecker product has the scale of g's variance.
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
        """Keep the posterior of the n problems, and convert its hyperparameters for the caller.

        The layers work on rescaled data with one batch axis. `units.batch` is the caller's batch
        shape, and `units.y` and `units.g` (n,) multiply y and g back to the caller's scale.
        `noise_var` (n,) is the σ² to report, which lacks any learned multiplier that the
        posterior's σ² has.
        """
        self._posterior = posterior
        self._units = units
        self._readout = readout
        # `mean` and `variance` are computed later, but in the autograd mode of the solver's call.
        self._records_gradients = torch.is_grad_enabled()
        *others, last = posterior.gammas  # The caller's scale is put into the last factor.
        self.gammas = (*map(self._unflatten, others), self._restore(last, units.g))
        self.noise_var = self._restore(noise_var, units.y)
        self.iterations = self._unflatten(iterations)

    @lazy
    @full_precision
    def mean(self) -> Tensor:
        """The estimate of g: the posterior mean, or its rank-one fit if readout="rank-one"."""
        # Raise an error unless the memory holds two arrays of the size of the whole grid.
        self._posterior.problem.require_room(2, "the mean", _MEMORY_REMEDY)
        with torch.set_grad_enabled(self._records_gradients):
            return self._unflatten(kron.multiply_axes(*self._factored()))

    @lazy
    def variance(self) -> Tensor:
        """The posterior variance of each entry of g."""
        self._posterior.problem.require_room(2, "the variance", _MEMORY_REMEDY)
        with torch.set_grad_enabled(self._records_gradients):
            return self._restore(self._posterior.variance, self._units.g)

    @lazy
    @full_precision
    def _estimate(self) -> Factored:
        """The readout's estimate of g in Tucker form, with one batch axis, at the layers' scale."""
        return self._readout(self._posterior)

    def _factored(self) -> Factored:
        """Return the estimate in Tucker form, with one batch axis and at the caller's scale."""
        core, (first, *others) = self._estimate
        return core, [first * self._units.g.to(core.dtype.to_real()).view(-1, 1, 1), *others]

    def _restore(self, tensor: Tensor, unit: Tensor) -> Tensor:
        """Convert variances (n, …) to the caller's batch shape and scale.

        `unit` (n,) is the factor that converts amplitudes, so the variances get its square.
        """
        scale = unit.square().view(-1, *[1] * (tensor.ndim - 1))
        return self._unflatten((tensor * scale).to(tensor.dtype))

    def _unflatten(self, tensor: Tensor) -> Tensor:
        """Replace the batch axis n by the caller's batch axes."""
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
    to_signal = [torch.bmm(B, gain) for B, gain in zip(posterior.spectrum.B, gains, strict=True)]
    # One vector (n, Mj) for each axis. All but the last have unit norm.
    fit = kron.best_rank_one(kron.multiply_axes(z, to_signal))
    # Vector j of the fit is Φ·mean contracted with the fit's other vectors. So the same
    # contraction with Φj left out on axis j gives a vector gj, with Φj·gj along fit[j].
    contractions = [
        torch.bmm(kron.unit(vector).conj().unsqueeze(1), matrix).squeeze(1)
        for vector, matrix in zip(fit, to_signal, strict=True)
    ]
    # For each axis, z is contracted with `contractions` along all other axes, which gives (n, Mj).
    contracted = [kron.contract_others(z, contractions, axis) for axis in range(len(fit))]
    # to_signal[j]·contracted[j] has the direction of fit[j] and the norm of the whole fit. The
    # outer product must have that norm only once, so it is divided out of all but the last.
    fit_norm = kron.norm(fit[-1])
    contracted[:-1] = [kron.divide(vector_of_z, fit_norm) for vector_of_z in contracted[:-1]]
    vectors = [
        torch.bmm(gain, vector_of_z.unsqueeze(2))
        for gain, vector_of_z in zip(gains, contracted, strict=True)
    ]
    return z.new_ones(len(z), *[1] * len(vectors)), vectors


READOUTS: dict[str, Callable[[Posterior], Factored]] = {"mean": mean, "rank-one": rank_one}
