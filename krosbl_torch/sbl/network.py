"""The loop over the layers: the classical algorithm, or its unfolded and trained form.

There are n problems y = (Φ1⊗…⊗Φd) g + w. Factor Φj is Mj × Nj, and γj holds the prior variances of
its Nj grid points. `posterior.py` defines the other symbols.
"""

import inspect
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import nullcontext
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from krosbl_torch.core import kron, modes, trees
from krosbl_torch.core.batch import chunk_size, map_chunks
from krosbl_torch.core.errors import require, require_choice, require_count, require_range
from krosbl_torch.core.precision import full_precision
from krosbl_torch.sbl.eigen import OUT_OF_RANGE
from krosbl_torch.sbl.layer import KroSBLLayer, Threshold, scale_noise
from krosbl_torch.sbl.output import READOUTS, Factored, KroSBLOutput
from krosbl_torch.sbl.posterior import DENSE_LIMIT, Posterior
from krosbl_torch.sbl.problem import Problem, Units, noise_level, pose
from krosbl_torch.sbl.rules import OwnRule

_LISTS = (list, tuple, nn.ModuleList)
# The relative rounding error of a squared distance that is computed from inner products. Because of
# it, a `tol` below 1e-7 never stops a problem.
_ROUNDING = 1e-14
# Removing pruned columns costs an extra E-step, so it waits until the grid shrinks to this fraction
# of its points. The value is empirical.
_SHRINK_BELOW = 0.7


class Progress(NamedTuple):
    """The hyperparameters of n problems, and the number of layers that each has taken."""

    gammas: Sequence[Tensor]  # (n, Nj) each
    noise_var: Tensor  # (n,)
    iterations: Tensor  # (n,)


class KroSBL(nn.Module):
    """Kronecker-structured sparse Bayesian learning for y = (Φ1⊗…⊗Φd) g + w.

    Args:
        layers: the number of iterations.
        rule: the M-step: the paper's "svd" or "am", or else "sweep" or "fixed-point", which
            `rules.py` defines. Or your own: a function or a
            module from a `Posterior` to one γ (n, Nj) for each factor, where n counts the problems
            and Nj the columns of Φj. All layers share it, and a module's parameters train. A
            list gives each layer a rule of its own.
        init: "ones" starts from γ = 1, as published. "matched" starts at the power of y and
            makes the result independent of scale.
        prune_absolute: set the entries of a γj below this value to zero, permanently.
        prune_relative: do the same below this fraction of that γj's largest entry. It may be a
            list with a fraction for each factor, or a function from the estimated SNRs in dB (n,)
            to fractions (n,).
        tol: stop a problem once a layer changes its mean by at most this fraction of its norm.
        learnable: False, True for "damping", or some of "damping", "noise", "adaptive",
            "pairs" and "coupling". Before training, each leaves the classical result unchanged.
            docs/solver.md says what each of them learns.
        tied: share one set of parameters between the layers.
        readout: "mean", or "rank-one" where g is known to be an outer product.
        coupling: β of the pattern-coupled prior, from 0 (none) to 1.
        axes: the number of factors that a learnable network will be given.
        cautious: below an SNR of 0 dB, assume more noise than there is. Otherwise a
            factor with many more columns than rows fits the noise there.
    """

    def __init__(
        self,
        layers: int = 150,
        rule: str | OwnRule | Sequence[OwnRule] = "svd",
        init: str = "ones",
        prune_absolute: float = 0.0,
        prune_relative: Threshold = 0.0,
        tol: float = 0.0,
        learnable: bool | str | Collection[str] = False,
        *,
        tied: bool = False,
        readout: str = "mean",
        coupling: float = 0.0,
        axes: int = 3,
        cautious: bool = False,
    ) -> None:
        super().__init__()
        require_count("layers", layers)
        require_choice("init", init, ("ones", "matched"))
        require_range("tol", tol, 0)
        require_choice("readout", readout, READOUTS)
        self.rule = rule
        self.init = init
        self.tol = tol
        self.readout = readout
        self.cautious = cautious
        # The arguments are recorded so that a checkpoint can rebuild this solver.
        given = locals()
        self.arguments = {name: given[name] for name in inspect.signature(KroSBL).parameters}
        if (
            axes == 3
        ):  # `load_model` then builds a network for channels, which has no argument `axes`
            del self.arguments["axes"]

        rules: list[Any] = list(rule) if isinstance(rule, _LISTS) else [rule] * layers
        require(len(rules) == layers, f"rule lists {len(rules)} rules for {layers} layers")
        require(not (tied and isinstance(rule, _LISTS)), "tied layers take one rule, not a list")
        options: dict[str, Any] = {"coupling": coupling, "axes": axes, "cautious": cautious}
        distinct = [
            KroSBLLayer(each, prune_absolute, prune_relative, learnable, **options)
            for each in (rules[:1] if tied else rules)
        ]
        self.layers: Any = nn.ModuleList(distinct * layers if tied else distinct)
        learns_noise = "noise" in distinct[0].learned
        self.log_noise_scale = nn.Parameter(torch.zeros(())) if learns_noise else None

    @full_precision
    def forward(self, y: Any, factors: Sequence[Any], noise_var: Any = None) -> KroSBLOutput:
        """Estimate g. Batch axes broadcast; precision and device follow y.

        y: (..., M1, …, Md). factors: (..., Mj, Nj) each.
        noise_var: a number or (...), or None to estimate it.
        """
        start, units = self._start(y, factors, noise_var)
        problem = start.problem
        inputs = (problem.y, *problem.factors, start.noise_var, *modes.weights(self))
        # A user's rule may hold tensors that we cannot see, or be unsafe on threads.
        built_in_rules = not any(layer.has_own_rule for layer in self.layers)
        needs_no_graph = built_in_rules and not modes.is_differentiated(inputs)

        def solve_chunk(rows: slice) -> Progress:
            # Inference mode is faster than `no_grad`.
            with torch.inference_mode() if needs_no_graph else nullcontext():
                *_, progress = iterate(self.layers, start[rows], self.tol)
                return progress()

        size = chunk_size(self.footprint(problem.y.shape[1:], problem.sizes), problem.y.device)
        parts = map_chunks(
            solve_chunk, len(problem.y), size, parallel=needs_no_graph and problem.y.is_cpu
        )
        # Even one part is copied, since autograd cannot use a tensor made in inference mode.
        return self._output(problem, trees.each(lambda *rows: torch.cat(rows), *parts), units)

    def iterates(
        self, y: Any, factors: Sequence[Any], noise_var: Any = None
    ) -> Iterator[KroSBLOutput]:
        """Yield the output after each layer, until every problem has stopped."""
        start, units = self._start(y, factors, noise_var)
        for progress in islice(iterate(self.layers, start, self.tol), 1, None):
            yield self._output(start.problem, progress(), units)

    def start(self, y: Any, factors: Sequence[Any], noise_var: Any = None) -> Posterior:
        """Return the state that the first layer takes, for a loop of your own."""
        return self._start(y, factors, noise_var)[0]

    def footprint(self, rows: Sequence[int], columns: Sequence[int]) -> int:
        """Estimate the bytes that a layer holds for one problem with factors of these sizes."""
        # About 8 arrays of the size of y, and 4 of the size of each factor, at 16 bytes an entry.
        entries = 8 * math.prod(rows) + 4 * sum(m * n for m, n in zip(rows, columns, strict=True))
        names = [layer.rule for layer in self.layers if not layer.has_own_rule]
        # These rules build the second moment on the whole grid, as a user's rule may.
        dense = [name for name in names if name != "fixed-point"]
        if dense:
            require(
                math.prod(columns) <= DENSE_LIMIT,
                f"a grid of {' × '.join(map(str, columns))} is past the {dense[0]!r} rule's limit "
                f"of {DENSE_LIMIT:,} points: use a coarser grid, or the 'fixed-point' rule",
            )
        if dense or len(names) < len(self.layers):
            entries += min(math.prod(columns), DENSE_LIMIT) // 2
        return 16 * entries

    def _start(self, y: Any, factors: Sequence[Any], noise_var: Any) -> tuple[Posterior, Units]:
        """Check the arguments. Return the posterior under γ = 1, and the caller's shapes and
        scales.
        """
        problem, noise_var, units = pose(y, factors, noise_var, self.init == "matched")
        self.footprint(problem.y.shape[1:], problem.sizes)  # This raises if the grid is too large.
        if self.cautious and not problem.noise_is_known:
            noise_var = noise_var.maximum(noise_level(problem.y))
        gammas = [noise_var.new_ones(len(noise_var), size) for size in problem.sizes]
        return Posterior(problem, gammas, noise_var), units

    def _output(self, problem: Problem, progress: Progress, units: Units) -> KroSBLOutput:
        gammas, noise_var, iterations = progress
        require(torch.cat([*gammas, noise_var.unsqueeze(1)], 1).isfinite().all(), OUT_OF_RANGE)
        posterior = scale_noise(Posterior(problem, gammas, noise_var), self.log_noise_scale)
        return KroSBLOutput(posterior, noise_var, iterations, units, READOUTS[self.readout])


def iterate(
    layers: Iterable[KroSBLLayer], state: Posterior, tol: float
) -> Iterator[Callable[[], Progress]]:
    """Run the layers. Before the first and after each, yield a function that returns the
    `Progress`.

    A function is yielded so that the progress is assembled only when it is wanted. It must be
    called before the next layer runs. Converged problems are removed from the batch, and pruned
    columns from the factors, so late layers are cheap. `rows` and `columns` hold the original
    indices of those that remain.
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
        previous = state if depth else None
        state = layer(state)
        depth += 1
        if tol and (stops := has_converged(state, previous, tol)).any():
            recorded = progress()
            running = (~stops).nonzero().squeeze(1)
            state = state[running]
            rows = rows[running]
            columns = trees.take(columns, running)
        if layer.prunes and len(rows):
            state, columns = _without_pruned(state, columns, layer)
        yield progress


def _without_pruned(
    state: Posterior, columns: list[Tensor], layer: KroSBLLayer
) -> tuple[Posterior, list[Tensor]]:
    """Remove each problem's pruned columns from the factors, if the grid then shrinks enough.

    All problems keep equally many columns. Return the smaller state, and `columns` updated to
    match.
    """
    # Coupling, learned steps and a user's rule need the whole grid. So do gradients, since the
    # E-step's QR decomposition is differentiable only at full rank.
    needs_grid = layer.coupling or layer.learned or layer.has_own_rule
    if needs_grid or any(t.requires_grad for t in (state.problem.y, *state.problem.factors)):
        return state, columns
    needed = [max(1, int(gamma.count_nonzero(1).max())) for gamma in state.gammas]
    if math.prod(needed) > _SHRINK_BELOW * math.prod(state.problem.sizes):
        return state, columns
    gammas, kept = zip(*map(torch.topk, state.gammas, needed), strict=True)
    columns = [indices.gather(1, k) for indices, k in zip(columns, kept, strict=True)]
    return Posterior(state.problem.keep_columns(kept), list(gammas), state.noise_var), columns


def has_converged(state: Posterior, previous: Posterior | None, tol: float) -> Tensor:
    """Return for each problem (n,) whether ‖mean − previous mean‖ ≤ tol·‖previous mean‖.

    If `previous` is None, the previous mean is taken to be all ones.
    """
    new: Factored = (state.z, state.gains)
    if previous is None:
        ones = [gains.new_ones(*gains.shape[:2], 1) for gains in state.gains]
        old: Factored = (state.z.new_ones(len(state.z), *[1] * len(ones)), ones)
        energy_bound = state.noise_var.new_tensor(math.prod(state.problem.sizes))
    else:
        # A cheap bound on the mean's energy: ‖γq‖² ≤ max γ · Σγ|q|² = max γ · zᴴ(π1⊗…⊗πd)z.
        old = previous.z, previous.gains
        largest = math.prod(kron.widen(gamma.amax(1)) for gamma in previous.gammas)
        energy_bound = largest * kron.inner(previous.signal, kron.abs2(kron.widen(previous.z)))
    with torch.no_grad():
        # The whole mean is never built. The change of one fibre is a lower bound on the change of
        # the mean, and nearly always exceeds the limit. Only the other problems get the exact test.
        strongest = [gamma.argmax(1).view(-1, 1, 1) for gamma in state.gammas[1:]]
        fibre_change = kron.energy(_fibre(new, strongest) - _fibre(old, strongest))
        result = fibre_change <= 2 * tol**2 * energy_bound
        rows = result.nonzero().squeeze(1)
        if len(rows):
            old, new = trees.take((old, new), rows)
            before = _inner(old, old)
            moved = before - 2 * _inner(old, new) + _inner(new, new)
            result[rows] = moved <= (tol**2 - _ROUNDING) * before
    return result


def _fibre(tensor: Factored, places: list[Tensor]) -> Tensor:
    """Return one fibre of a factored tensor: along the first axis, at `places` on the other axes.

    `places` holds an index (n, 1, 1) for each of the other axes.
    """
    core, (first, *others) = tensor
    picked = [matrix.take_along_dim(at, 1) for matrix, at in zip(others, places, strict=True)]
    return kron.multiply_axes(kron.widen(core), [kron.widen(m) for m in (first, *picked)])


def _inner(a: Factored, b: Factored) -> Tensor:
    """Return the real inner product (n,) of two factored tensors, in double precision."""
    grams = [torch.bmm(kron.widen(u).mH, kron.widen(v)) for u, v in zip(a[1], b[1], strict=True)]
    return kron.inner(kron.widen(a[0]), kron.multiply_axes(kron.widen(b[0]), grams))
