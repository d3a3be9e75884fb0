"""Channel estimation by the paper's KroSBL layers on an angular grid.

The channel has one axis each for the surface, the user's array and the station's, and a fourth for
the subcarriers of a band. Axis j has a basis Aj of responses to Nj directions, and a dictionary Φj,
which is that basis as observed in the axis's Mj measurements. The solver in `sbl/` estimates the
sparse gains g in y = (Φ1 ⊗ Φ2 ⊗ Φ3)·g + noise. This file builds the dictionaries, converts g to a
channel, and predicts that channel's NMSE. There are n users in the batch.
"""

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
    """A `KroSBL` together with the angular grid on which it was trained."""

    def __init__(self, grid: Grid = PAPER_GRID, **arguments: Any) -> None:
        require("axes" not in arguments, "a channel has three axes, so `axes` cannot be set")
        super().__init__(**arguments)
        self.grid = grid


class GridView(NamedTuple):
    """A measurement with each axis's basis and dictionary."""

    pilots: Measurement
    bases: Bases
    factors: list[Tensor]  # (n or 1, Mj, Nj): each axis's dictionary Φ


class GridState(NamedTuple):
    """The solver keeps its own state in an iterator, which `advance` steps forward."""

    output: Any  # the solver's `KroSBLOutput` after the layers so far; None before the first
    later: Iterator[KroSBLOutput]  # its outputs after each further layer


class GridEstimator(Network[GridView, GridState]):
    """Adapts a `KroSBL`, which solves any Kronecker problem, to the `Network` interface."""

    def __init__(self, solver: KroSBL, grid: Grid) -> None:
        super().__init__()
        self.solver = solver
        self.layers = solver.layers
        self.grid = grid
        # Subcarriers are a fourth factor for layers built with axes=4, and for the untrained
        # fixed-point rule. Delays do not form a product with the angles, so the published rules
        # would lose the weaker paths. They do better on each subcarrier alone.
        layers: Any = solver.layers
        has_four_axes = all(layer.axes == 4 for layer in layers)
        is_plain_fixed_point = solver.readout == "mean" and all(
            layer.rule == "fixed-point"
            and not layer.learned
            and not isinstance(layer.prune_relative, Sequence)
            for layer in layers
        )
        self.takes_band = has_four_axes or is_plain_fixed_point

    def prepare(self, pilots: Measurement) -> GridView:
        pilots = published.at_unit_power(pilots) if self.solver.init == "ones" else pilots
        bases = pilots.bases(self.grid)
        # `footprint` raises an error if this grid would need too much memory.
        self.solver.footprint(pilots.y.shape[1:], [basis.size for basis in bases])
        return GridView(pilots, bases, pilots.factors(bases))

    def start(self, view: GridView) -> GridState:
        pilots = view.pilots
        return GridState(None, self.solver.iterates(pilots.y, view.factors, pilots.noise_var))

    def advance(
        self, view: GridView, state: GridState, span: range, **step: Any
    ) -> tuple[GridState, GridState]:
        """Let the solver run the layers in `span`. It stops each channel once that has
        converged."""
        output = state.output
        if len(span) == len(self.layers):  # This call is faster, since it builds only one output.
            output = self.solver(view.pilots.y, view.factors, view.pilots.noise_var)
        else:
            # Keep the last of the further outputs, or the present one if there is none.
            *_, output = output, *islice(state.later, len(span))
        return state._replace(output=output), state

    def read_out(self, view: GridView, state: GridState) -> Tensor:
        # g is in Tucker form: a small core tensor, multiplied by one matrix along each axis.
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
    """Return the predicted NMSE (n,) of the channel: error/(error + energy of the posterior mean).

    The error is the channel's total posterior variance. If the solver's estimate is not the
    posterior mean, the error is at least their squared distance. The result is at least
    `_unobserved_share`.
    """
    posterior = output._posterior
    # The posterior mean of g has the core `z` and the matrices `gains`. `W` holds the eigenvalues
    # of the inverse covariance of y. `prior` and `error` are the traces of the channel's
    # covariances.
    grams = [basis.gram(gain) for basis, gain in zip(bases, posterior.gains, strict=True)]
    prior = math.prod(
        A.column_energy * g.sum(1) for A, g in zip(bases, posterior.gammas, strict=True)
    )
    explained = posterior.W * kron.outer([gram.diagonal(dim1=1, dim2=2).real for gram in grams])
    error = (prior - explained.flatten(1).sum(1)).clamp_min(0)
    power = _inner_product(posterior.z, grams, posterior.z)

    core, matrices = output._estimate
    if core is not posterior.z:
        own = [A.gram(matrix) for A, matrix in zip(bases, matrices, strict=True)]
        mixed = [A.gram(m, g) for A, m, g in zip(bases, matrices, posterior.gains, strict=True)]
        distance = (
            power - 2 * _inner_product(core, mixed, posterior.z) + _inner_product(core, own, core)
        )
        error = error.maximum(distance)
    unobserved = _unobserved_share(posterior, bases, pilots)
    return torch.where(power > 0, error / (error + power), 1).maximum(unobserved)


def _unobserved_share(posterior: Posterior, bases: Bases, pilots: Measurement) -> Tensor:
    """Return the fraction (n,) of the channel that is neither measured nor recovered by sparsity.

    If the fit's degrees of freedom along an axis reach the rank of its dictionary, the fit could
    match any data, and a small posterior variance proves nothing. Only the fraction rank/(size of
    the array) of that axis then counts as observed, with the size of the grid if that is smaller.
    """
    observed = torch.ones_like(posterior.noise_var)
    # Without a combiner, the station observes every antenna.
    for axis, array in enumerate(pilots.arrays[: 2 if pilots.combiner is None else 3]):
        factor = posterior.problem.factors[axis]
        rank = torch.linalg.matrix_rank(factor @ factor.mH, hermitian=True)
        uses_all_measurements = posterior.determination(axis).sum(1) > rank - 0.5
        share = (rank / min(bases[axis].size, array.size)).clamp_max(1)
        observed = observed * torch.where(uses_all_measurements, share, 1)
    return 1 - observed


def _inner_product(left: Tensor, grams: Sequence[Tensor], right: Tensor) -> Tensor:
    """Return the inner product (n,) of two channels in Tucker form, from their cores and from the
    products `grams` of their matrices along each axis.
    """
    return kron.inner(left, kron.multiply_axes(right, grams))
