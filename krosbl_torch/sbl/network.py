"""The loop over the layers: the classical algorithm, or its unfolded and trained form.

There are n problems y = (Φ1⊗…⊗Φd) g + w. Factor Φj is Mj × Nj, and γj holds the prior variances of
its Nj grid points.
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

_LISTS = (list, tuple, nn.ModuleList)  # A `rule` of these types has one entry for each layer.
# The relative rounding error of a squared distance that is computed from inner products. Because of
# it, a `tol` below 1e-7 never stops a problem.
_DISTANCE_ROUNDING = 1e-14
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
        rule: the M-step: the paper's "svd" or "am", "sweep" (one pass of "am"), or "fixed-point"
            (MacKay's update, for large grids). Or your own: a function or a module from a
            `Posterior` to one γ (n, Nj) for each factor, where n counts the problems and Nj the
            columns of Φj. All layers share it, and a module's parameters train. A list gives each
            layer a rule of its own.
        init: "ones" starts from γ = 1, as published. "matched" starts from a γ that predicts the
            power of y, and makes the result independent of scale.
        prune_absolute: set the entries of a γj below this value to zero, permanently.
        prune_relative: do the same below this fraction of that γj's largest entry. It may be a
            list with a fraction for each factor, or a function from the estimated SNRs in dB (n,)
            to fractions (n,).
        tol: stop a problem once a layer changes the posterior mean of g by at most this fraction
            of the previous mean's norm.
        learnable: False, True for "damping", or some of "damping", "noise", "adaptive",
            "pairs" and "coupling". Before training, each leaves the classical result unchanged.
            They learn, in that order, a step size for each factor, a multiplier of the noise
            variance, a perceptron that sets each grid point's step, that perceptron with inputs
            from pairs of grid points, and the strength of a smoothing of γ along its grid. A step
            leads from the old γ towards the rule's γ. docs/solver.md has the details.
        tied: share one set of parameters between the layers.
        readout: the estimate of g. "mean" is the posterior mean. "rank-one" is the outer product
            whose Φg is nearest to that of the mean, for a g that is known to be an outer product.
        coupling: β of the pattern-coupled prior, from 0 (none) to 1. That prior ties each entry
            of γj to its two neighbours.
        axes: the number of factors that a learnable network will be given.
        cautious: give the M-step a larger σ² if the SNR of one measurement is below 0 dB. Otherwise
            a factor with many more columns than rows fits the noise at such an SNR.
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
        if axes == 3:
            # `load_model` rebuilds a solver of three factors as a channel estimator, whose
            # constructor has no argument `axes`.
            del self.arguments["axes"]

        rules: list[Any] = list(rule) if isinstance(rule, _LISTS) else [rule] * layers
        require(len(rules) == layers, f"rule lists {len(rules)} rules for {layers} layers")
        require(not (tied and isinstance(rule, _LISTS)), "tied layers take one rule, not a list")
        options: dict[str, Any] = {"coupling": coupling, "axes": axes, "cautious": cautious}
        distinct_layers = [
            KroSBLLayer(layer_rule, prune_absolute, prune_relative, learnable, **options)
            for layer_rule in (rules[:1] if tied else rules)
        ]
        self.layers: Any = nn.ModuleList(distinct_layers * layers if tied else distinct_layers)
        learns_noise = "noise" in distinct_layers[0].learned
        # Each layer has its own multiplier of σ². This one is for the E-step that gives the output.
        self.log_noise_scale = nn.Parameter(torch.zeros(())) if learns_noise else None

    @full_precision
    def forward(self, y: Any, factors: Sequence[Any], noise_var: Any = None) -> KroSBLOutput:
        """Estimate g. Batch axes broadcast; precision and device follow y.

        y: (..., M1, …, Md). factors: (..., Mj, Nj) each.
        noise_var: a number or (...), or None to estimate it.
        """
        start, units = self._start(y, factors, noise_var)
        problem = start.problem
        # `modes.weights` yields the parameters of this module.
        inputs = (problem.y, *problem.factors, start.noise_var, *modes.weights(self))
        # A user's rule may hold tensors that we cannot see, or be unsafe on threads.
        built_in_rules = not any(layer.has_own_rule for layer in self.layers)
        needs_no_graph = built_in_rules and not modes.is_differentiated(inputs)

        def solve_chunk(rows: slice) -> Progress:
            # Inference mode is faster than `no_grad`.
            with torch.inference_mode() if needs_no_graph else nullcontext():
                *_, progress = iterate(self.layers, start[rows], self.tol)
                return progress()

        problems_per_chunk = chunk_size(
            self.footprint(problem.y.shape[1:], problem.sizes), problem.y.device
        )
        # Solve the batch in slices that fit the memory, on several threads if `parallel`.
        chunk_results = map_chunks(
            solve_chunk,
            len(problem.y),
            problems_per_chunk,
            parallel=needs_no_graph and problem.y.is_cpu,
        )
        # Join the chunks' results. Even a single one is copied, since autograd cannot use a tensor
        # that was made in inference mode.
        joined = trees.each(lambda *chunks: torch.cat(chunks), *chunk_results)
        return self._output(problem, joined, units)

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
        """Estimate the bytes that a layer holds for one problem.

        Factor j has `rows[j]` rows and `columns[j]` columns. An error is raised if the grid has
        more than `DENSE_LIMIT` points, and a layer has a built-in rule other than "fixed-point".
        """
        # About 8 arrays of the size of y, and 4 of the size of each factor, at 16 bytes an entry.
        entries = 8 * math.prod(rows) + 4 * sum(m * n for m, n in zip(rows, columns, strict=True))
        built_in_rules = [layer.rule for layer in self.layers if not layer.has_own_rule]
        # These rules build g's posterior second moment on the whole grid, as a user's rule may.
        dense_rules = [name for name in built_in_rules if name != "fixed-point"]
        if dense_rules:
            require(
                math.prod(columns) <= DENSE_LIMIT,
                f"a grid of {' × '.join(map(str, columns))} is past the {dense_rules[0]!r} "
                f"rule's limit of {DENSE_LIMIT:,} points: use a coarser grid, or the "
                "'fixed-point' rule",
            )
        if dense_rules or len(built_in_rules) < len(self.layers):
            # The second moment is real, so each of its entries takes half as many bytes.
            entries += min(math.prod(columns), DENSE_LIMIT) // 2
        return 16 * entries

    def _start(self, y: Any, factors: Sequence[Any], noise_var: Any) -> tuple[Posterior, Units]:
        """Check the arguments. Return the posterior under γ = 1, and the `Units`.

        With `init="matched"`, y and the factors are rescaled. The units hold those scales and the
        caller's batch shape, with which the output is converted back. An unknown σ² starts at a
        fixed fraction of the power of y.
        """
        problem, noise_var, units = pose(y, factors, noise_var, self.init == "matched")
        self.footprint(problem.y.shape[1:], problem.sizes)  # This raises if the grid is too large.
        if self.cautious and not problem.noise_is_known:
            # An unknown σ² starts no lower than its estimate from the least singular values of y.
            noise_var = noise_var.maximum(noise_level(problem.y))
        gammas = [noise_var.new_ones(len(noise_var), size) for size in problem.sizes]
        return Posterior(problem, gammas, noise_var), units

    def _output(self, problem: Problem, progress: Progress, units: Units) -> KroSBLOutput:
        """Return the output for the hyperparameters in `progress`, in the caller's units."""
        gammas, noise_var, iterations = progress
        require(torch.cat([*gammas, noise_var.unsqueeze(1)], 1).isfinite().all(), OUT_OF_RANGE)
        posterior = scale_noise(Posterior(problem, gammas, noise_var), self.log_noise_scale)
        return KroSBLOutput(posterior, noise_var, iterations, units, READOUTS[self.readout])


def iterate(
    layers: Iterable[KroSBLLayer], state: Posterior, tol: float
) -> Iterator[Callable[[], Progress]]:
    """Run the layers, and yield a function before the first layer and after each.

    The function returns the `Progress` of all problems, which is thus assembled only when it is
    wanted. It must be called before the next layer runs.

    Converged problems are removed from the batch, and pruned columns from the factors, so late
    layers are cheap. `rows` holds the original indices of the problems that remain, and
    `columns[j]` those of their remaining columns of Φj. `recorded` holds the results of the removed
    problems.
    """
    rows = torch.arange(len(state.noise_var), device=state.noise_var.device)
    columns = [torch.arange(g.shape[1], device=g.device).expand_as(g) for g in state.gammas]
    recorded = Progress(state.gammas, state.noise_var, torch.zeros_like(rows))
    depth = 0

    def progress() -> Progress:
        # Put each γj back on its whole grid, with zeros at the removed columns.
        by_factor = zip(recorded.gammas, columns, state.gammas, strict=True)
        gammas = [
            gamma.new_zeros(len(rows), full_gamma.shape[1]).scatter(1, indices, gamma)
            for full_gamma, indices, gamma in by_factor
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
    # QR decomposition in `keep_columns` is differentiable only at full rank.
    needs_grid = layer.coupling or layer.learned or layer.has_own_rule
    if needs_grid or any(t.requires_grad for t in (state.problem.y, *state.problem.factors)):
        return state, columns
    kept_counts = [max(1, int(gamma.count_nonzero(1).max())) for gamma in state.gammas]
    if math.prod(kept_counts) > _SHRINK_BELOW * math.prod(state.problem.sizes):
        return state, columns
    gammas, kept_indices = zip(*map(torch.topk, state.gammas, kept_counts), strict=True)
    columns = [
        indices.gather(1, selected) for indices, selected in zip(columns, kept_indices, strict=True)
    ]
    # This problem has only the kept columns, and gives the same posterior for them.
    smaller_problem = state.problem.keep_columns(kept_indices)
    return Posterior(smaller_problem, list(gammas), state.noise_var), columns


def has_converged(state: Posterior, previous: Posterior | None, tol: float) -> Tensor:
    """Return for each problem (n,) whether ‖mean − previous mean‖ ≤ tol·‖previous mean‖.

    After the first layer `previous` is None, and the previous mean is taken to be all ones. Each
    mean is kept `Factored`: as a core tensor and one matrix for each axis, by which that axis is to
    be multiplied.
    """
    new: Factored = (state.z, state.gains)
    if previous is None:
        ones = [gains.new_ones(*gains.shape[:2], 1) for gains in state.gains]
        old: Factored = (state.z.new_ones(len(state.z), *[1] * len(ones)), ones)
        energy_bound = state.noise_var.new_tensor(math.prod(state.problem.sizes))
    else:
        old = previous.z, previous.gains
        # A cheap bound on the mean's energy: ‖γq‖² ≤ max γ · Σγ|q|² = max γ · zᴴ(π1⊗…⊗πd)z.
        largest = math.prod(kron.widen(gamma.amax(1)) for gamma in previous.gammas)
        energy_bound = largest * kron.inner(previous.signal, kron.abs2(kron.widen(previous.z)))
    with torch.no_grad():
        # The whole mean is never built. A fibre is its entries along the first axis, here at the
        # largest γ of each other axis. The change of one fibre is a lower bound on the change of
        # the mean, and nearly always exceeds what `tol` allows. Only where it does not is the exact
        # test made. The factor 2 makes this first test more lenient than the exact one.
        strongest = [gamma.argmax(1).view(-1, 1, 1) for gamma in state.gammas[1:]]
        fibre_change = kron.energy(_fibre(new, strongest) - _fibre(old, strongest))
        converged = fibre_change <= 2 * tol**2 * energy_bound
        rows = converged.nonzero().squeeze(1)
        if len(rows):
            old, new = trees.take((old, new), rows)
            old_energy = _inner(old, old)
            squared_change = old_energy - 2 * _inner(old, new) + _inner(new, new)
            converged[rows] = squared_change <= (tol**2 - _DISTANCE_ROUNDING) * old_energy
    return converged


def _fibre(tensor: Factored, indices: list[Tensor]) -> Tensor:
    """Return one fibre of a factored tensor: along the first axis, at `indices` on the other axes.

    `indices` holds an index (n, 1, 1) for each of the other axes.
    """
    core, (first, *others) = tensor
    picked = [matrix.take_along_dim(at, 1) for matrix, at in zip(others, indices, strict=True)]
    return kron.multiply_axes(kron.widen(core), [kron.widen(m) for m in (first, *picked)])


def _inner(a: Factored, b: Factored) -> Tensor:
    """Return the real inner product (n,) of two factored tensors, in double precision."""
    a_core, a_matrices = a
    b_core, b_matrices = b
    pairs = zip(a_matrices, b_matrices, strict=True)
    grams = [torch.bmm(kron.widen(u).mH, kron.widen(v)) for u, v in pairs]
    return kron.inner(kron.widen(a_core), kron.multiply_axes(kron.widen(b_core), grams))
