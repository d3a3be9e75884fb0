"""The loop over the layers, in which each problem of a batch stops once it has converged."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.sbl.layer import KroSBLLayer
from krosbl_torch.sbl.output import Factored
from krosbl_torch.sbl.posterior import Posterior

_ROUNDING = 1e-14  # of a squared distance from inner products: a tol below 1e-7 stops nothing


class Progress(NamedTuple):
    """The hyperparameters of n problems, and the number of layers that each has taken."""

    gammas: Sequence[Tensor]  # (n, Nj) each
    noise_var: Tensor  # (n,)
    iterations: Tensor  # (n,)


def iterate(
    layers: Iterable[KroSBLLayer], state: Posterior, tol: float
) -> Iterator[Callable[[], Progress]]:
    """Yield a function that collects the batch's progress, at the start and after each layer.

    Converged problems leave the batch and pruned columns leave the factors, so late layers are
    cheap. `rows` and `columns` hold the original indices of those that remain.
    """
    rows = torch.arange(len(state.noise_var), device=state.noise_var.device)
    columns = [torch.arange(g.shape[1], device=g.device).expand_as(g) for g in state.gammas]
    recorded = Progress(state.gammas, state.noise_var, torch.zeros_like(rows))
    depth = 0

    def progress() -> Progress:
        gammas = [
            part.new_zeros(len(rows), whole.shape[1]).scatter(1, kept, part)
            for whole, kept, part in zip(recorded.gammas, columns, state.gammas, strict=True)
        ]
        latest = Progress(gammas, state.noise_var, torch.full_like(rows, depth))
        return trees.put(recorded, rows, latest)

    yield progress
    for layer in layers:
        if not len(rows):
            return
        previous, state = state, layer(state)
        depth += 1
        if tol and (stops := has_converged(state, previous if depth > 1 else None, tol)).any():
            recorded, running = progress(), (~stops).nonzero().squeeze(1)
            state, rows, columns = state[running], rows[running], trees.take(columns, running)
        if layer.prunes and len(rows):
            state, columns = _without_pruned(state, columns, layer)
        yield progress


def _without_pruned(
    state: Posterior, columns: list[Tensor], layer: KroSBLLayer
) -> tuple[Posterior, list[Tensor]]:
    """Drop the columns that every problem has pruned, once that repays the extra E-step."""
    # Coupling, learned steps and a user's rule need the whole grid, and QR's gradient a full rank.
    needs_grid = layer.coupling or layer.learned or layer.has_own_rule
    if needs_grid or any(t.requires_grad for t in (state.problem.y, *state.problem.factors)):
        return state, columns
    needed = [max(1, int(gamma.count_nonzero(1).max())) for gamma in state.gammas]
    if math.prod(needed) > 0.7 * math.prod(state.problem.sizes):
        return state, columns
    gammas, kept = zip(*map(torch.topk, state.gammas, needed), strict=True)
    columns = [indices.gather(1, k) for indices, k in zip(columns, kept, strict=True)]
    return Posterior(state.problem.keep_columns(kept), list(gammas), state.noise_var), columns


def has_converged(state: Posterior, previous: Posterior | None, tol: float) -> Tensor:
    """Tell where (n,) ‖mean − previous‖ ≤ tol·‖previous‖. The first `previous` is all ones."""
    new: Factored = (state.z, state.gains)
    if previous is None:
        ones = [gains.new_ones(*gains.shape[:2], 1) for gains in state.gains]
        old: Factored = (state.z.new_ones(len(state.z), *[1] * len(ones)), ones)
        ceiling = state.noise_var.new_tensor(math.prod(state.problem.sizes))
    else:
        # A cheap bound on the mean's energy: ‖γq‖² ≤ max γ · Σγ|q|² = max γ · zᴴ(π1⊗…⊗πd)z.
        old = previous.z, previous.gains
        largest = math.prod(kron.widen(gamma.amax(1)) for gamma in previous.gammas)
        ceiling = largest * kron.inner(previous.signal, kron.abs2(kron.widen(previous.z)))
    with torch.no_grad():
        # The whole mean is never built. One line of it nearly always shows that it still moves.
        strongest = [gamma.argmax(1).view(-1, 1, 1) for gamma in state.gammas[1:]]
        result = kron.energy(_line(new, strongest) - _line(old, strongest)) <= 2 * tol**2 * ceiling
        rows = result.nonzero().squeeze(1)
        if len(rows):
            old, new = trees.take((old, new), rows)
            before = _inner(old, old)
            moved = before - 2 * _inner(old, new) + _inner(new, new)
            result[rows] = moved <= (tol**2 - _ROUNDING) * before
    return result


def _line(tensor: Factored, places: list[Tensor]) -> Tensor:
    """Return the entries along the first axis at `places` (n, 1, 1) on the others."""
    core, (first, *others) = tensor
    picked = [matrix.take_along_dim(at, 1) for matrix, at in zip(others, places, strict=True)]
    return kron.multiply_axes(kron.widen(core), [kron.widen(m) for m in (first, *picked)])


def _inner(a: Factored, b: Factored) -> Tensor:
    """Return the real inner product (n,) of two factored tensors, in double precision."""
    grams = [torch.bmm(kron.widen(u).mH, kron.widen(v)) for u, v in zip(a[1], b[1], strict=True)]
    return kron.inner(kron.widen(a[0]), kron.multiply_axes(kron.widen(b[0]), grams))
