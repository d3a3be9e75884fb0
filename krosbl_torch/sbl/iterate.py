"""Running a stack of layers so that each problem of a batch stops on its own."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.sbl.layer import KroSBLLayer
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.sbl.stopping import has_converged


class Progress(NamedTuple):
    """Where a batch of n problems stands."""

    gammas: Sequence[Tensor]  # (n, Nj) each
    noise_var: Tensor  # (n,)
    iterations: Tensor  # (n,)

    @staticmethod
    def join(parts: Sequence["Progress"]) -> "Progress":
        gammas, noise_vars, iterations = zip(*parts, strict=True)
        joined = [torch.cat(pieces) for pieces in zip(*gammas, strict=True)]
        return Progress(joined, torch.cat(noise_vars), torch.cat(iterations))


class Run:
    """The layers at work on one batch. Iterating takes one layer at a time.

    Finished problems leave the batch and pruned columns leave the factors, so late layers are
    cheap. `progress` puts everything back in place.
    """

    def __init__(self, layers: Sequence[KroSBLLayer], state: Posterior, tol: float) -> None:
        self.layers, self.state, self.tol = layers, state, tol
        self.depth = 0
        count, device = len(state.noise_var), state.noise_var.device
        self.rows = torch.arange(count, device=device)
        self.columns = [
            torch.arange(size, device=device).expand(count, size) for size in state.problem.sizes
        ]
        self.recorded = Progress(state.gammas, state.noise_var, torch.zeros_like(self.rows))

    def __iter__(self) -> Iterator[None]:
        for layer in self.layers:
            if not len(self.rows):
                return
            previous, self.state = self.state, layer(self.state)
            self.depth += 1
            if self.tol:
                self._retire(
                    has_converged(self.state, previous if self.depth > 1 else None, self.tol)
                )
            if layer.prunes and len(self.rows) and self._may_compact(layer):
                self._compact()
            yield

    def finish(self) -> Progress:
        """Run the remaining layers."""
        for _ in self:
            pass
        return self.progress()

    def progress(self) -> Progress:
        """Return the latest γ and σ² of every problem, finished or not."""
        rows, (gammas, noise_var, iterations) = self.rows, self.recorded
        latest = zip(gammas, self.columns, self.state.gammas, strict=True)
        return Progress(
            [
                whole.index_copy(
                    0, rows, part.new_zeros(len(rows), whole.shape[1]).scatter(1, kept, part)
                )
                for whole, kept, part in latest
            ],
            noise_var.index_copy(0, rows, self.state.noise_var),
            iterations.index_fill(0, rows, self.depth),
        )

    def _retire(self, finished: Tensor) -> None:
        if finished.any():
            self.recorded = self.progress()
            running = (~finished).nonzero().squeeze(1)
            self.state, self.rows = self.state[running], self.rows[running]
            self.columns = [kept[running] for kept in self.columns]

    def _may_compact(self, layer: KroSBLLayer) -> bool:
        # Coupling needs each column's neighbours, the controller and a user's rule their grid,
        # and QR's gradient a full rank.
        needs_grid = layer.coupling or layer.learned or layer.has_own_rule
        tensors = (self.state.problem.y, *self.state.problem.factors)
        return not (needs_grid or any(t.requires_grad for t in tensors))

    def _compact(self) -> None:
        """Drop the columns that no problem needs, once that repays the extra E-step."""
        state = self.state
        needed = [max(1, int(gamma.count_nonzero(1).max())) for gamma in state.gammas]
        if math.prod(needed) > 0.7 * math.prod(state.problem.sizes):
            return
        kept = [gamma.topk(size).indices for gamma, size in zip(state.gammas, needed, strict=True)]
        gammas = [gamma.gather(1, k) for gamma, k in zip(state.gammas, kept, strict=True)]
        self.columns = [c.gather(1, k) for c, k in zip(self.columns, kept, strict=True)]
        self.state = Posterior(state.problem.keep_columns(kept), gammas, state.noise_var)
