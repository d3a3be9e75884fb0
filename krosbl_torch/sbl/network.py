"""A stack of layers: the classical algorithm, or its unfolded and trained form."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import nullcontext
from itertools import islice
from typing import Any

import torch
from torch import nn

from krosbl_torch.core import modes, trees
from krosbl_torch.core.batch import chunk_size, map_chunks
from krosbl_torch.core.errors import require, require_choice, require_count, require_range
from krosbl_torch.sbl.eigen import OUT_OF_RANGE
from krosbl_torch.sbl.iterate import Progress, iterate
from krosbl_torch.sbl.layer import KroSBLLayer, Threshold, scale_noise
from krosbl_torch.sbl.output import READOUTS, KroSBLOutput
from krosbl_torch.sbl.posterior import DENSE_LIMIT, Posterior
from krosbl_torch.sbl.problem import Problem, Units, noise_level, pose
from krosbl_torch.sbl.rules import RULES, WITHOUT_DENSE_ARRAYS, OwnRule

_LISTS = (list, tuple, nn.ModuleList)


class KroSBL(nn.Module):
    """Kronecker-structured sparse Bayesian learning for y = (Φ1⊗…⊗Φd) g + w.

    Args:
        layers: the number of iterations.
        rule: the M-step: "svd", "am", "sweep" or "fixed-point". Or your own: a function or a
            module from a `Posterior` to one γ (n, Nj) for each factor. All layers share it, and
            a module's parameters train. A list gives each layer a rule of its own.
        init: "ones" starts from γ = 1, as published. "matched" starts at the power of y and
            makes the result independent of scale.
        prune_absolute: drop, for good, entries of a γj below this.
        prune_relative: likewise below this fraction of its largest. It may be a list with one
            for each factor, or a function from the estimated SNRs in dB (n,) to fractions (n,).
        tol: stop a problem once its mean moves by at most this fraction.
        learnable: False, True for "damping", or some of "damping", "noise", "adaptive",
            "pairs" and "coupling". Before training, each leaves the classical result unchanged.
        tied: share one set of parameters between the layers.
        readout: "mean", or "rank-one" where g is known to be an outer product.
        coupling: β of the pattern-coupled prior, from 0 (none) to 1.
        axes: the number of factors that a learnable network will be given.
        cautious: below an SNR of 0 dB, demand more evidence for each entry. Otherwise a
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
        self.rule, self.init, self.tol, self.readout = rule, init, tol, readout
        self.cautious = cautious
        self.arguments = {"layers": layers, "rule": rule, "init": init, "tol": tol, "tied": tied}
        self.arguments |= {"prune_absolute": prune_absolute, "prune_relative": prune_relative}
        self.arguments |= {"learnable": learnable, "readout": readout, "coupling": coupling}
        self.arguments |= {"cautious": cautious} | ({} if axes == 3 else {"axes": axes})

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

    def forward(self, y: Any, factors: Sequence[Any], noise_var: Any = None) -> KroSBLOutput:
        """Estimate g. Batch axes broadcast; precision and device follow y.

        y: (..., M1, …, Md). factors: (..., Mj, Nj) each.
        noise_var: a number or (...), or None to estimate it.
        """
        start, units = self._start(y, factors, noise_var)
        problem = start.problem
        inputs = (problem.y, *problem.factors, start.noise_var, *modes.weights(self))
        # A user's rule may hold tensors that we cannot see, or be unsafe on threads.
        ours = not any(layer.has_own_rule for layer in self.layers)
        plain = ours and not modes.is_differentiated(inputs)

        def finish(rows: slice) -> Progress:
            with torch.inference_mode() if plain else nullcontext():  # faster than no_grad
                *_, progress = iterate(self.layers, start[rows], self.tol)
                return progress()

        size = chunk_size(self.footprint(problem.y.shape[1:], problem.sizes), problem.y.device)
        parts = map_chunks(finish, len(problem.y), size, parallel=plain and problem.y.is_cpu)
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
        entries = 8 * math.prod(rows) + 4 * sum(m * n for m, n in zip(rows, columns, strict=True))
        names = [layer.rule for layer in self.layers if not layer.has_own_rule]
        if dense := [name for name in names if RULES[name] not in WITHOUT_DENSE_ARRAYS]:
            require(
                math.prod(columns) <= DENSE_LIMIT,
                f"a grid of {' × '.join(map(str, columns))} is past the {dense[0]!r} rule's limit "
                f"of {DENSE_LIMIT:,} points: use a coarser grid, or the 'fixed-point' rule",
            )
        if dense or len(names) < len(self.layers):
            entries += min(math.prod(columns), DENSE_LIMIT) // 2
        return 16 * entries

    def _start(self, y: Any, factors: Sequence[Any], noise_var: Any) -> tuple[Posterior, Units]:
        problem, noise_var, units = pose(y, factors, noise_var, self.init == "matched")
        self.footprint(problem.y.shape[1:], problem.sizes)
        if self.cautious and not problem.noise_is_known:
            noise_var = noise_var.maximum(noise_level(problem.y))
        gammas = [noise_var.new_ones(len(noise_var), size) for size in problem.sizes]
        return Posterior(problem, gammas, noise_var), units

    def _output(self, problem: Problem, progress: Progress, units: Units) -> KroSBLOutput:
        gammas, noise_var, iterations = progress
        require(torch.cat([*gammas, noise_var.unsqueeze(1)], 1).isfinite().all(), OUT_OF_RANGE)
        posterior = scale_noise(Posterior(problem, gammas, noise_var), self.log_noise_scale)
        return KroSBLOutput(posterior, noise_var, iterations, units, READOUTS[self.readout])
