"""Channel estimation by the paper's KroSBL layers on an angular grid.

The channel has one axis each for the surface, the user's array and the station's, and a fourth for
the subcarriers of a band. Axis j has a basis Aj of responses to Nj directions, and a dictionary Φj,
which is that basis as observed in the axis's Mj measurements. The solver in `sbl/` estimates the
sparse gains g in y = (Φ1 ⊗ Φ2 ⊗ Φ3)·g + noise. This file builds the dictionaries, converts g to a
channel, and predicts that channel's NMSE. There are n observations, and `measurement.y` is their Y
with the axes (n, M1, M2, M3), or with a fourth Mj over a band.

The solver keeps g in *Tucker form*: a small *core* tensor (n, R1, R2, R3), which gives g when each
axis j is multiplied by a matrix (n, Nj, Rj). `Network` calls the steps of `GridEstimator` in the
order `prepare`, `start`, `advance` and `finish`.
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
    """A `KroSBL` solver together with the angular grid on which it was trained.

    Checkpoints store this class, and `GridEstimator` runs it on a measurement. `grid` is the number
    of directions of each array, or "fine" for a number that grows with the array. The other
    `arguments` are those of `KroSBL`, where `axes` is the number of Kronecker factors.
    """

    def __init__(self, grid: Grid = PAPER_GRID, **arguments: Any) -> None:
        require("axes" not in arguments, "a channel has three axes, so `axes` cannot be set")
        super().__init__(**arguments)
        self.grid = grid


class GridView(NamedTuple):
    """A measurement with each axis's basis and dictionary."""

    measurement: Measurement
    bases: Bases  # each axis's basis A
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
        # `takes_band` is True if all subcarriers are fitted together, with a grid of delays as the
        # fourth factor. That is done if the solver was built with axes=4. It is also done for the
        # "fixed-point" M-step if nothing is learned, the estimate is the posterior mean, and no
        # list of pruning thresholds fixes the number of axes. The paper's M-steps would lose the
        # weaker paths, since delays and angles are not separable, so they fit one subcarrier at a
        # time.
        layers: Any = solver.layers
        has_four_axes = all(layer.axes == 4 for layer in layers)
        is_plain_fixed_point = solver.readout == "mean" and all(
            layer.rule == "fixed-point"
            and not layer.learned
            and not isinstance(layer.prune_relative, Sequence)
            for layer in layers
        )
        self.takes_band = has_four_axes or is_plain_fixed_point

    def prepare(self, measurement: Measurement) -> GridView:
        """Build each axis's basis and dictionary."""
        if self.solver.init == "ones":
            # The solver starts from γ = 1, which suits only a Y of about unit power. Outside 1e-3
            # to 1e3, this warns and returns the measurement in double precision.
            measurement = published.warn_unless_unit_power(measurement)
        bases = measurement.bases(self.grid)
        # `footprint` raises an error if the grid has too many points for the solver's M-step.
        self.solver.footprint(measurement.y.shape[1:], [basis.size for basis in bases])
        return GridView(measurement, bases, measurement.factors(bases))

    def start(self, view: GridView) -> GridState:
        """Return the state before the first layer. The solver's iterator has not run yet."""
        measurement = view.measurement
        outputs = self.solver.iterates(measurement.y, view.factors, measurement.noise_var)
        return GridState(output=None, later=outputs)

    def advance(
        self, view: GridView, state: GridState, span: range, **step: Any
    ) -> tuple[GridState, GridState]:
        """Run the layers with the indices in `span`. Return the new state and the given `state`.

        The solver stops updating an observation once it has converged, and its iterator ends once
        all have. `Network` expects the state before the last layer as the second result. `finish`
        does not use that state here, and `step` is not used either.
        """
        output = state.output
        if len(span) == len(self.layers):  # This call is faster, since it builds only one output.
            output = self.solver(view.measurement.y, view.factors, view.measurement.noise_var)
        else:
            # Keep the last of the further outputs, or the present one if there is none.
            *_, output = output, *islice(state.later, len(span))
        return state._replace(output=output), state

    def read_out(self, view: GridView, state: GridState) -> Tensor:
        """Return the cascaded channel (A1 ⊗ A2 ⊗ A3)·g of the solver's present estimate g."""
        # `_factored` gives g in the caller's units. It is in Tucker form, so each basis multiplies
        # only the matrix of its own axis.
        core, matrices = state.output._factored()
        matrices = [basis @ matrix for basis, matrix in zip(view.bases, matrices, strict=True)]
        return link.cascade_factored(core, matrices)

    def finish(
        self, measurement: Measurement, view: GridView, run: Unfolded[GridState]
    ) -> ChannelEstimate:
        """Return the estimate after the last layer, with its forecast and each axis's γ."""
        output = run.state.output
        return ChannelEstimate(
            cascaded=self.read_out(view, run.state),
            noise_var=output.noise_var,
            predicted_nmse=_predicted_nmse(output, view.bases, measurement),
            iterations=output.iterations,
            gammas=output.gammas,
        )


@torch.no_grad()
def _predicted_nmse(output: KroSBLOutput, bases: Bases, measurement: Measurement) -> Tensor:
    """Return the predicted NMSE (n,) of the channel: error/(error + energy of the posterior mean).

    The error is the channel's total posterior variance. If the solver's estimate is not the
    posterior mean, the error is at least their squared distance. The result is at least
    `_unobserved_share`.
    """
    posterior = output._posterior
    # The posterior mean of g has the core `z` and the matrices `gains`. Here `gain` is not an entry
    # of g, but an axis's matrix diag(γ)·Φᴴ·U, where U holds the eigenvectors of Φ·diag(γ)·Φᴴ. The
    # channel then has the matrices A·gain, and `grams` holds (A·gain)ᴴ·(A·gain) for each axis.
    grams = [basis.gram(gain) for basis, gain in zip(bases, posterior.gains, strict=True)]
    # The trace of the channel's prior covariance is the product over the axes of ‖a‖²·Σγ, where a
    # is any column of A.
    prior_trace = math.prod(
        A.column_energy * gamma.sum(1) for A, gamma in zip(bases, posterior.gammas, strict=True)
    )
    # The posterior covariance is the prior's minus P·diag(W)·Pᴴ, where P = ⊗(A·gain), and `W` holds
    # the inverse eigenvalues of y's covariance, in the shape of y. That term's trace is the sum of
    # `explained`.
    explained = posterior.W * kron.outer([gram.diagonal(dim1=1, dim2=2).real for gram in grams])
    error = (prior_trace - explained.flatten(1).sum(1)).clamp_min(0)
    mean_energy = _inner_product(posterior.z, grams, posterior.z)

    # This is the solver's estimate of g, in Tucker form and, like the posterior, in the solver's
    # own units. It is the posterior mean, or with readout="rank-one" a rank-one fit to that mean.
    core, matrices = output._estimate
    if core is not posterior.z:
        # The squared distance is ‖mean‖² − 2·Re⟨estimate, mean⟩ + ‖estimate‖², for their channels.
        estimate_grams = [A.gram(matrix) for A, matrix in zip(bases, matrices, strict=True)]
        by_axis = zip(bases, matrices, posterior.gains, strict=True)
        cross_grams = [A.gram(matrix, gain) for A, matrix, gain in by_axis]
        distance = (
            mean_energy
            - 2 * _inner_product(core, cross_grams, posterior.z)
            + _inner_product(core, estimate_grams, core)
        )
        error = error.maximum(distance)
    unobserved = _unobserved_share(posterior, bases, measurement)
    return torch.where(mean_energy > 0, error / (error + mean_energy), 1).maximum(unobserved)


def _unobserved_share(posterior: Posterior, bases: Bases, measurement: Measurement) -> Tensor:
    """Return the fraction (n,) of the channel that is neither measured nor recovered by sparsity.

    If the fit's degrees of freedom along an axis reach the rank of its dictionary, the fit could
    match any data, and a small posterior variance proves nothing. Only the fraction rank/(size of
    the array) of that axis then counts as observed, with the size of the grid if that is smaller.
    """
    observed = torch.ones_like(posterior.noise_var)
    # The arrays are the surface, the user's and the station's. The station's is left out if there
    # is no combiner, since all its antennas are then observed.
    for axis, array in enumerate(measurement.arrays[: 2 if measurement.combiner is None else 3]):
        factor = posterior.problem.factors[axis]  # the dictionary Φ
        rank = torch.linalg.matrix_rank(factor @ factor.mH, hermitian=True)
        # `determination` (n, Nj) is each direction's degrees of freedom, from 0 to 1. Their sum is
        # compared with the rank after rounding.
        uses_all_measurements = posterior.determination(axis).sum(1) > rank - 0.5
        share = (rank / min(bases[axis].size, array.size)).clamp_max(1)
        observed = observed * torch.where(uses_all_measurements, share, 1)
    return 1 - observed


def _inner_product(left: Tensor, grams: Sequence[Tensor], right: Tensor) -> Tensor:
    """Return the real part (n,) of the inner product of two channels in Tucker form.

    `left` and `right` are their cores. For each axis, `grams` holds Pᴴ·Q, where P is the left
    channel's matrix and Q the right channel's.
    """
    return kron.inner(left, kron.multiply_axes(right, grams))
