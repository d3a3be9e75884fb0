"""Channel estimation by a stack of KroSBL layers on an angular grid."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require
from krosbl_torch.models import published
from krosbl_torch.models.network import Network, Unfolded
from krosbl_torch.physics import link
from krosbl_torch.physics.bases import PAPER_GRID, AnyBasis, Grid
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.network import KroSBL
from krosbl_torch.sbl.output import KroSBLOutput
from krosbl_torch.sbl.posterior import Posterior

Bases = Sequence[AnyBasis]


class GridNetwork(KroSBL):
    """A KroSBL that knows the angular grid on which it was trained."""

    def __init__(self, grid: Grid = PAPER_GRID, **arguments: Any) -> None:
        require("axes" not in arguments, "a channel has three axes, so `axes` cannot be set")
        super().__init__(**arguments)
        self.grid = grid


class GridView(NamedTuple):
    pilots: Measurement
    bases: Bases
    factors: list[Tensor]  # (n or 1, Mj, Nj): each axis's dictionary Φ


class GridState(NamedTuple):
    output: Any  # the solver's `KroSBLOutput` after the layers so far; None before the first
    later: Iterator[KroSBLOutput]  # its outputs after each further layer


class GridEstimator(Network[GridView, GridState]):
    """Puts a `KroSBL`, which knows nothing of radio, on an angular grid."""

    def __init__(self, solver: KroSBL, grid: Grid) -> None:
        super().__init__()
        self.solver, self.layers, self.grid = solver, solver.layers, grid
        # Subcarriers are a fourth factor for layers built with axes=4, and for the untrained
        # fixed-point rule. Delays do not form a product with the angles, so the published rules
        # would lose the weaker paths. They do better on each subcarrier alone.
        layers: Any = solver.layers
        self.takes_band = all(layer.axes == 4 for layer in layers) or all(
            solver.readout == "mean"
            and layer.rule == "fixed-point"
            and not layer.learned
            and not isinstance(layer.prune_relative, Sequence)
            for layer in layers
        )

    def prepare(self, pilots: Measurement) -> GridView:
        pilots = published.at_unit_power(pilots) if self.solver.init == "ones" else pilots
        bases = pilots.bases(self.grid)
        # This refuses a grid past the limit.
        self.solver.footprint(pilots.y.shape[1:], [basis.size for basis in bases])
        return GridView(pilots, bases, pilots.factors(bases))

    def start(self, view: GridView) -> GridState:
        pilots = view.pilots
        return GridState(None, self.solver.iterates(pilots.y, view.factors, pilots.noise_var))

    def advance(
        self, view: GridView, state: GridState, span: range, **step: Any
    ) -> tuple[GridState, GridState]:
        """The solver runs its own layers, since it stops each channel once that has converged."""
        output = state.output
        if len(span) == len(self.layers):  # this call is faster, since it builds only one output
            output = self.solver(view.pilots.y, view.factors, view.pilots.noise_var)
        else:
            *_, output = output, *islice(state.later, len(span))
        return state._replace(output=output), state

    def read_out(self, view: GridView, state: GridState) -> Tensor:
        core, matrices = state.output._factored()
        matrices = [basis @ matrix for basis, matrix in zip(view.bases, matrices, strict=True)]
        return link.cascade_factored(core, matrices)

    def finish(
        self, pilots: Measurement, view: GridView, run: Unfolded[GridState]
    ) -> ChannelEstimate:
        output = run.state.output
        return ChannelEstimate(
            cascaded=self.read_out(view, run.state),
            noise_var=output.noise_var,
            predicted_nmse=_predicted_nmse(output, view.bases, pilots),
            iterations=output.iterations,
            gammas=output.gammas,
        )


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
    # Without a combiner, the BS observes every antenna.
    for axis, array in enumerate(pilots.arrays[: 2 if pilots.combiner is None else 3]):
        factor = posterior.problem.factors[axis]
        rank = torch.linalg.matrix_rank(factor @ factor.mH, hermitian=True)
        spent = posterior.determination(axis).sum(1) > rank - 0.5
        share = (rank / min(bases[axis].size, array.size)).clamp_max(1)
        seen = seen * torch.where(spent, share, 1)
    return 1 - seen


def _overlap(left: Tensor, grams: Sequence[Tensor], right: Tensor) -> Tensor:
    return kron.inner(left, kron.multiply_axes(right, grams))
