"""Newtonised matching pursuit: free paths are added one at a time, in a beam search.

With few settings many directions look alike, so a greedy choice often goes wrong. The search keeps
several lists of each length as hypotheses, and the evidence chooses among them all.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import HYPOTHESES, search, stacks
from krosbl_torch.models.paths import posterior as bayes
from krosbl_torch.models.paths.posterior import PathList, PathPosterior, infer
from krosbl_torch.models.paths.problem import PathProblem

MOST_PATHS = 64
_VARIANCE_PENALTY = 4.0  # the log evidence that it costs to estimate the noise variance


class Beam(NamedTuple):
    """The H lists with the most evidence, best first."""

    paths: PathList
    evidence: Tensor  # (...)
    incomplete: Tensor  # (n, 1, 1, 1): the most evidence of a list that leaves more than noise


def pursue(problem: PathProblem, width: int = 1, patience: int = 1, most: int = MOST_PATHS) -> Beam:
    """Grow `width` lists until `patience` more paths have not raised the evidence."""

    def grow(given: Any, old: Beam, length: int) -> tuple[Any, Beam, Tensor]:
        problem, current, stale = given
        longer = _extended(problem, current, width)
        current = refine(problem, longer, rounds=3 if width == 1 else 5, rough=True)
        current, new = _ranked(problem, current, width)
        lists = stacks.joined([old[:2], new[:2]], HYPOTHESES)
        beam = Beam(*stacks.top_k(lists, lists[1], width), old.incomplete.maximum(new.incomplete))

        highest = old.evidence[:, :, :1]
        stale = (stale + 1) * (new.evidence[:, :, :1] <= highest)
        # Once the best list leaves only noise, the first path that does not help ends the search.
        waits = torch.where(highest > old.incomplete, 1, patience)
        room = (length + 1) * problem.coordinates.parameters < problem.samples
        return (problem, current, stale), beam, (stale < waits) & room

    zero, dims = torch.zeros_like(problem.samples), len(problem.coordinates.spreads)
    current, empty = _ranked(problem, infer(problem, PathList.empty(zero, dims)), 1)
    evidence = torch.nn.functional.pad(empty.evidence, (0, 0, 0, width - 1), value=-math.inf)
    beam = Beam(PathList.empty(evidence, dims), evidence, empty.incomplete)
    return stacks.until_converged(grow, (problem, current, zero), beam, range(1, most + 1))


def best(problem: PathProblem, beam: Beam) -> PathPosterior:
    """Refine the beam's best list to convergence, and drop paths while that raises its evidence."""

    def shorten(problem: PathProblem, old: PathPosterior, _: int) -> tuple[Any, Any, Tensor]:
        # Try without the weakest path, and without the one that overlaps most with the others,
        # which may be half of a path that was split.
        s, power = old.leave_one_out()
        scores = torch.cat([power, kron.divide(s, old.column_energy)], HYPOTHESES)
        dropped = scores.masked_fill(~old.paths.present, math.inf).argmin(-1, keepdim=True)
        kept = torch.arange(s.shape[-1], device=s.device) != dropped
        both = stacks.joined([old.paths, old.paths], HYPOTHESES)
        shorter = refine(problem, both._replace(gamma=both.gamma * kept), rounds=6)
        evidence, which = scored(problem, shorter)[0].max(HYPOTHESES, keepdim=True)
        better = (evidence > scored(problem, old)[0]) & old.paths.present.any(-1)
        return problem, stacks.choose(better, stacks.hypotheses(shorter, which), old), better

    paths = trees.each(lambda tensor: tensor[:, :, :1], beam.paths)
    refined = refine(problem, paths.only(paths.present), rounds=12)
    return stacks.until_converged(shorten, problem, refined, range(paths.gains.shape[-1]))


def refine(
    problem: PathProblem, paths: PathList, rounds: int, rough: bool = False
) -> PathPosterior:
    """Take damped Gauss-Newton steps, and EM steps on γ, until the cost stops falling.

    A `rough` descent stops once a step's gain is small beside the whole residual energy.
    """
    current = infer(problem, paths)
    damping, going = torch.full_like(current.residual_energy, 1e-4), current.paths.present.any(-1)
    enough = (2e-3 * problem.samples).clamp_min(0.3) if rough else 0.02
    for _ in range(rounds):
        coordinates, gains, _ = current.paths
        move = bayes.gauss_newton(problem, current, damping.unsqueeze(-1))
        gamma = kron.abs2(gains) / current.residual_var.unsqueeze(-1) + current.variance
        gamma = gamma * current.paths.present
        # A wider prior shrinks the gains less, which also lowers the residual.
        released = kron.abs2((current.ridge - bayes.ridge_of(gamma)) * gains) * current.variance
        predicted = (move.mT.flatten(-2) * current.slope).sum(-1) + released.sum(-1)
        going = going & (predicted > enough * current.residual_var)
        if not going.any():
            break
        trial = infer(problem, PathList(coordinates + move, gains, gamma))
        better = trial.cost(gamma) < current.cost(gamma)
        damping = torch.where(better, damping / 5, (damping * 10).clamp_min(0.1))
        current = stacks.choose(better & going, trial, current)
    return current


def scored(problem: PathProblem, posterior: PathPosterior) -> tuple[Tensor, Tensor, Tensor]:
    """Return each list's log evidence (...), whether the known noise explains its residual, and
    the noise variance that the evidence assumes: the known one if so, and else the estimated."""
    energy, samples, noise_var = posterior.residual_energy, problem.samples, problem.noise_var
    free = bayes.log_evidence(energy, samples, posterior.residual_var, _VARIANCE_PENALTY)
    known = bayes.log_evidence(energy, samples, noise_var, 0)
    complete = known + posterior.parameters * (noise_var / posterior.residual_var).log() > free
    variance = torch.where(complete, noise_var, posterior.residual_var)
    penalty = bayes.complexity(problem, posterior, variance)
    return torch.where(complete, known, free) - penalty, complete, variance


def _extended(problem: PathProblem, current: PathPosterior, width: int) -> PathList:
    """Return the most promising lists that are one path longer."""
    wanted = width + width // 2
    if len(problem.axes) == 1:
        old = current.paths.coordinates
        new, left = search.strongest_beside(problem, old, current.residual, wanted)
    else:
        new, explained = search.strongest(problem, current.residual, wanted, cells=12)
        left = current.residual_energy.unsqueeze(-1) - explained
    chosen = left.flatten(HYPOTHESES).argsort(dim=-1, stable=True)[..., :wanted, None]
    new = new.flatten(HYPOTHESES, -2).take_along_dim(chosen, HYPOTHESES)[:, :, :, None, None]
    parents = chosen // left.shape[-1]
    paths, residual_var = stacks.hypotheses((current.paths, current.residual_var), parents)
    # γ counts in residual variances. The new path will lower that variance, so the priors widen.
    return paths._replace(gamma=paths.gamma * 10).extended(new, 10 / residual_var.unsqueeze(-1))


def _ranked(problem: PathProblem, lists: PathPosterior, width: int) -> tuple[PathPosterior, Beam]:
    """Return the `width` distinct lists with the most evidence, and the beam that they make."""
    evidence, complete, _ = scored(problem, lists)
    incomplete = evidence.masked_fill(complete, -math.inf).amax(HYPOTHESES, keepdim=True)
    if width > 1:  # the same paths are often reached in another order, and leave the same residual
        lists, evidence = stacks.top_k((lists, evidence), evidence)
        residuals = kron.unit(lists.residual.flatten(HYPOTHESES + 1))
        repeats = ((residuals.conj() @ residuals.mT).real > 0.995).tril(-1).any(-1, keepdim=True)
        evidence = evidence.masked_fill(repeats, -math.inf)
    lists, evidence = stacks.top_k((lists, evidence), evidence, width)
    return lists, Beam(lists.paths, evidence, incomplete)
