"""Channel estimation by a stack of KroSBL layers on an angular grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.baselines.published import at_unit_power
from krosbl_torch.core import kron
from krosbl_torch.physics import link
from krosbl_torch.physics.bases import AnyBasis, Grid
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.network import KroSBL
from krosbl_torch.sbl.output import Factored, KroSBLOutput
from krosbl_torch.sbl.posterior import Posterior

Bases = Sequence[AnyBasis]


@dataclass(frozen=True)
class Layered:
    """An estimator made of a network and a grid."""

    network: KroSBL
    grid: Grid

    @property
    def takes_band(self) -> bool:
        """Whether subcarriers are a fourth factor: for layers built with axes=4, and for the
        untrained fixed-point rule.

        Delays do not form a product with the angles. The published rules then lose the weaker
        paths, and do better on each subcarrier alone.
        """
        layers: Any = self.network.layers
        return all(layer.axes == 4 for layer in layers) or (
            self.network.readout == "mean"
            and all(
                layer.rule == "fixed-point"
                and not layer.learned
                and not isinstance(layer.prune_relative, Sequence)
                for layer in layers
            )
        )

    def __call__(self, pilots: Measurement) -> ChannelEstimate:
        if self.network.init == "ones":
            pilots = at_unit_power(pilots)
        bases, factors = self._factors(pilots)
        output = self.network(pilots.y, factors, pilots.noise_var)
        channel = _in_elements(output._factored(), bases)
        return ChannelEstimate(
            cascaded=link.cascade_factored(*channel),
            noise_var=output.noise_var,
            predicted_nmse=_predicted_nmse(output, bases, pilots),
            iterations=output.iterations,
            gammas=output.gammas,
        )

    def at_depths(self, pilots: Measurement, depths: Sequence[int]) -> Iterator[Tensor]:
        """Yield the cascaded channel (n, M·B, L) after each of these ascending layer counts."""
        plain = self._plain(pilots)
        bases, factors = self._factors(plain)
        outputs = self.network.iterates(plain.y, factors, plain.noise_var)
        depth, output = 1, next(outputs)
        for wanted in depths:
            for _ in range(wanted - depth):
                output = next(outputs, output)  # once all have stopped, the last one stands
            depth = wanted
            yield _cascaded(output, bases).reshape(len(pilots), *pilots.channel_shape)

    def cascaded(self, pilots: Measurement) -> Tensor:
        """Return only the cascaded channel (n, M·B, L), which is all that training needs."""
        plain = self._plain(pilots)
        bases, factors = self._factors(plain)
        output = self.network(plain.y, factors, plain.noise_var)
        return _cascaded(output, bases).reshape(len(pilots), *pilots.channel_shape)

    def _plain(self, pilots: Measurement) -> Measurement:
        """Remove what the layers cannot take: a direct path, and perhaps the band."""
        pilots = pilots.without_direct() if pilots.direct else pilots
        alone = pilots.frequencies is not None and not self.takes_band
        return pilots.each_subcarrier() if alone else pilots

    def _factors(self, pilots: Measurement) -> tuple[Bases, list[Tensor]]:
        bases = pilots.bases(self.grid)
        # This refuses a grid past the limit.
        self.network.footprint(pilots.y.shape[1:], [basis.size for basis in bases])
        return bases, pilots.factors(bases)


def _in_elements(estimate: Factored, bases: Bases) -> Factored:
    core, matrices = estimate
    return core, [basis @ matrix for basis, matrix in zip(bases, matrices, strict=True)]


def _cascaded(output: KroSBLOutput, bases: Bases) -> Tensor:
    return link.cascade_factored(*_in_elements(output._factored(), bases))


@torch.no_grad()
def _predicted_nmse(output: KroSBLOutput, bases: Bases, pilots: Measurement) -> Tensor:
    """Return the channel's posterior variance over its second moment: (n,).

    A readout that strays further than that from the posterior mean is charged its distance.
    """
    posterior = output._posterior
    grams = [basis.gram(gain) for basis, gain in zip(bases, posterior.gains, strict=True)]
    prior = math.prod(
        A.column_energy * g.sum(1) for A, g in zip(bases, posterior.gammas, strict=True)
    )
    explained = posterior.W * kron.outer([gram.diagonal(dim1=1, dim2=2).real for gram in grams])
    error = (prior - explained.flatten(1).sum(1)).clamp_min(0)
    power = _overlap(posterior.z, grams, posterior.z)

    core, matrices = output._estimate
    if core is not posterior.z:
        own = [A.gram(matrix) for A, matrix in zip(bases, matrices, strict=True)]
        mixed = [A.gram(m, g) for A, m, g in zip(bases, matrices, posterior.gains, strict=True)]
        error = error.maximum(
            power - 2 * _overlap(core, mixed, posterior.z) + _overlap(core, own, core)
        )
    unseen = _unseen(posterior, bases, pilots)
    return torch.where(power > 0, error / (error + power), 1).maximum(unseen)


def _unseen(posterior: Posterior, bases: Bases, pilots: Measurement) -> Tensor:
    """Return the share (n,) of the channel that the pilots miss, where sparsity cannot supply it.

    A prior that spends all of an axis's independent pilots fits any data, so its own variance
    proves nothing.
    """
    seen = torch.ones_like(posterior.noise_var)
    # Without a combiner, the BS hears every antenna.
    for axis, array in enumerate(pilots.arrays[: 2 if pilots.combiner is None else 3]):
        factor = posterior.problem.factors[axis]
        rank = torch.linalg.matrix_rank(factor @ factor.mH, hermitian=True)
        spent = posterior.determination(axis).sum(1) > rank - 0.5
        share = (rank / min(bases[axis].size, array.size)).clamp_max(1)
        seen = seen * torch.where(spent, share, 1)
    return 1 - seen


def _overlap(left: Tensor, grams: Sequence[Tensor], right: Tensor) -> Tensor:
    return kron.inner(left, kron.multiply_axes(right, grams))
