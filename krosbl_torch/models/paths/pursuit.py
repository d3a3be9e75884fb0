"""Free paths, added one at a time: Newtonised matching pursuit, with a beam of rival lists.

A surface sounded a few times has many directions that look alike, so a greedy choice often goes
wrong. A beam keeps rival lists of each length, and lets the evidence choose among them all.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import HYPOTHESES, search, stacks
from krosbl_torch.models.paths.posterior import (
    PathList,
    PathPosterior,
    complexity,
    gauss_newton,
    infer,
    log_evidence,
    ridge_of,
)
from krosbl_torch.models.paths.problem import PathProblem

MOST_PATHS = 64
# The log evidence that one more free variance must earn, such as a level above the known noise.
VARIANCE_PENALTY = 4.0


class Beam(NamedTuple):
    """The H lists with the most evidence, best first."""

    paths: PathList
    evidence: Tensor  # (...)
    incomplete: Tensor  # (n, 1, 1, 1): the most evidence of a list that leaves more than noise


def pursue(problem: PathProblem, width: int = 1, patience: int = 1, most: int = MOST_PATHS) -> Beam:
    """Grow `width` lists until `patience` more paths have not raised the evidence."""
    y, dims = problem.y, len(problem.coordinates.spreads)
    none = torch.zeros_like(problem.samples).unsqueeze(-1)
    current = infer(problem, PathList(none.new_zeros(*none.shape, dims), none.to(y.dtype), none))
    evidence, complete = judge(problem, current)
    beam = Beam(current.paths, evidence, evidence.masked_fill(complete, -math.inf))
    beam = beam._replace(evidence=_widened(evidence, width, -math.inf))
    beam = beam._replace(paths=trees.each(lambda t: _widened(t, width, 0), beam.paths))
    active, stale = torch.arange(len(y), device=y.device), torch.zeros_like(none).flatten()
    for length in range(1, most + 1):
        longer = _extended(problem, current, width, first=length == 1)
        current = refine(problem, longer, rounds=3 if width == 1 else 5, rough=True)
        evidence, complete = judge(problem, current)
        order, evidence, worst = _ranked(current, evidence, complete, width)
        current, before = stacks.hypotheses(current, order), stacks.take(beam, active)
        beam = stacks.put(beam, active, _merged(before, Beam(current.paths, evidence, worst)))

        leader = before.evidence[:, :, :1]
        stale = (stale + 1) * (evidence[:, :, :1] <= leader).flatten()
        # Once noise explains what the leader leaves, only a longer leader is worth a look.
        waits = torch.where((leader > before.incomplete).flatten(), 1, patience)
        room = (length + 1) * problem.coordinates.parameters < problem.samples
        going = ((stale < waits) & room.flatten()).nonzero().flatten()
        if not len(going):
            break
        if len(going) < len(active):
            active, stale = active[going], stale[going]
            problem, current = stacks.take((problem, current), going)
    return beam


def best(problem: PathProblem, beam: Beam) -> PathPosterior:
    """Return the beam's leader, refined to the end and without the paths that it can spare."""
    paths = trees.each(lambda tensor: tensor[:, :, :1], beam.paths)
    leader = refine(problem, paths.only(paths.present), rounds=12)
    active = torch.arange(len(problem.y), device=problem.y.device)
    for _ in range(paths.gains.shape[-1]):
        some, old = stacks.take((problem, leader), active)
        # The weakest path, and the most crowded, which may be half of one that was split.
        s, power = old.leave_one_out()
        seen = old.gram.diagonal(dim1=-2, dim2=-1)[..., : s.shape[-1]].real
        doubts = torch.cat([power, kron.divide(s, seen)], HYPOTHESES)
        doubted = doubts.masked_fill(~old.paths.present, math.inf).argmin(-1, keepdim=True)
        kept = torch.arange(s.shape[-1], device=s.device) != doubted
        shorter = refine(
            some,
            trees.each(lambda t: t.repeat_interleave(2, HYPOTHESES), old.paths)._replace(
                gamma=old.paths.gamma * kept
            ),
            rounds=6,
        )
        evidence, which = judge(some, shorter)[0].max(HYPOTHESES, keepdim=True)
        better = (evidence > judge(some, old)[0]) & old.paths.present.any(-1)
        going = better.flatten().nonzero().flatten()
        if not len(going):
            break
        active = active[going]
        leader = stacks.put(leader, active, stacks.take(stacks.hypotheses(shorter, which), going))
    return leader


def refine(
    problem: PathProblem, paths: PathList, rounds: int, rough: bool = False
) -> PathPosterior:
    """Take damped Gauss-Newton steps, and EM steps on γ, until the cost stops falling.

    A `rough` descent stops once a step is small beside the misfit, not beside the noise.
    """
    current = infer(problem, paths)
    damping, going = torch.full_like(current.residual_energy, 1e-4), current.paths.present.any(-1)
    enough = (2e-3 * problem.samples).clamp_min(0.3) if rough else 0.02
    for _ in range(rounds):
        coordinates, gains, gamma = current.paths
        move = gauss_newton(problem, current, damping.unsqueeze(-1))
        gamma = (kron.abs2(gains) / current.residual_var.unsqueeze(-1) + current.variance) * (
            gamma > 0
        )
        # A wider prior wins back what a narrow one has left in the residual.
        released = kron.abs2((current.ridge - ridge_of(gamma)) * gains) * current.variance
        promised = (move.mT.flatten(-2) * current.slope).sum(-1) + released.sum(-1)
        going = going & (promised > enough * current.residual_var)
        if not going.any():
            break
        trial = infer(problem, PathList(coordinates + move, gains, gamma))
        better = trial.cost < current.residual_energy + (ridge_of(gamma) * kron.abs2(gains)).sum(-1)
        damping = torch.where(better, damping / 5, (damping * 10).clamp_min(0.1))
        current = stacks.choose(better & going, trial, current)
    return current


def judge(problem: PathProblem, posterior: PathPosterior) -> tuple[Tensor, Tensor]:
    """Return each list's log evidence (...), and whether the known noise explains its residual."""
    samples, noise_var = problem.samples, problem.noise_var
    free = log_evidence(
        posterior.residual_energy, samples, posterior.residual_var, VARIANCE_PENALTY
    )
    known = log_evidence(posterior.residual_energy, samples, noise_var, 0)
    complete = known + posterior.parameters * (noise_var / posterior.residual_var).log() > free
    residual_var = torch.where(complete, noise_var, posterior.residual_var)
    return torch.where(complete, known, free) - complexity(
        problem, posterior, residual_var
    ), complete


def _extended(problem: PathProblem, current: PathPosterior, width: int, first: bool) -> PathList:
    """Return the most promising lists that are one path longer."""
    wanted = width + width // 2
    if len(problem.axes) == 1:
        old = current.paths.coordinates[..., int(first) :, :]
        new, left = search.strongest_beside(problem, old, current.residual, wanted)
    else:
        new, explained = search.strongest(problem, current.residual, wanted, cells=12)
        left = current.residual_energy.unsqueeze(-1) - explained
    each, left = left.shape[-1], left.flatten(HYPOTHESES)
    chosen = left.argsort(dim=-1, stable=True)[..., :wanted, None]
    new = new.flatten(HYPOTHESES, -2).take_along_dim(chosen, HYPOTHESES)[:, :, :, None, None]
    parents = stacks.hypotheses(current, chosen // each)
    # Each prior is widened to the level that would remain if the new path explained all it might.
    paths, residual_var = parents.paths, parents.residual_var.unsqueeze(-1)
    paths = paths._replace(gamma=paths.gamma * 10).extended(new, 10 / residual_var)
    return trees.each(lambda tensor: tensor[:, :, :, :, int(first) :], paths)


def _ranked(
    lists: PathPosterior, evidence: Tensor, complete: Tensor, width: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the order (...) of the best `width` distinct lists, their evidence, and the most
    that an incomplete list has."""
    incomplete = evidence.masked_fill(complete, -math.inf).amax(HYPOTHESES, keepdim=True)
    evidence, order = evidence.sort(dim=HYPOTHESES, descending=True, stable=True)
    if width > 1:  # the same paths are often reached in another order
        residuals = kron.unit(stacks.hypotheses(lists.residual, order).flatten(HYPOTHESES + 1))
        twins = ((residuals.conj() @ residuals.mT).real > 0.995).tril(-1).any(-1, keepdim=True)
        evidence, again = evidence.masked_fill(twins, -math.inf).sort(
            dim=HYPOTHESES, descending=True, stable=True
        )
        order = order.gather(HYPOTHESES, again)
    return order[:, :, :width], evidence[:, :, :width], incomplete


def _merged(old: Beam, new: Beam) -> Beam:
    evidence = torch.cat([old.evidence, new.evidence], HYPOTHESES)
    evidence, order = evidence.sort(dim=HYPOTHESES, descending=True, stable=True)
    width = old.evidence.shape[HYPOTHESES]
    paths = stacks.hypotheses(stacks.joined(old.paths, new.paths), order[:, :, :width])
    return Beam(paths, evidence[:, :, :width], old.incomplete.maximum(new.incomplete))


def _widened(tensor: Tensor, width: int, fill: float) -> Tensor:
    rest = torch.full_like(tensor, fill).repeat_interleave(width - 1, HYPOTHESES)
    return torch.cat([tensor, rest], HYPOTHESES)
