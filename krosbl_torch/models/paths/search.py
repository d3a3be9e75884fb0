"""Finding paths: a grid search in a residual, and Newtonised matching pursuit built on it.

The short axes (MS, BS and delay) are searched first, by the energy in each cell of their grids.
Only the strongest cells get an FFT along the surface, and only its highest peaks an exact score.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import BAND, GROUPS, HYPOTHESES, USERS, stacks
from krosbl_torch.models.paths import posterior as bayes
from krosbl_torch.models.paths.apertures import ArrayAperture, BandAperture
from krosbl_torch.models.paths.posterior import PathList, PathPosterior, infer
from krosbl_torch.models.paths.problem import Axis, OpenAxis, PathProblem, root
from krosbl_torch.physics.aliasing import MAIN_LOBE
from krosbl_torch.physics.arrays import phasor

_BLIND = 1e-2  # added to a column's energy, so that no path is sought where the pilots are blind
_FOR_LOBES = 3  # The shortlist is so many times as long where a path also peaks on grating lobes.
MOST_PATHS = 64
# A schedule spreads each path's energy over all cells of the short axes, so this many are searched.
_UNDER_A_SCHEDULE = 256
_VARIANCE_PENALTY = 4.0  # the log evidence that it costs to estimate the noise variance


def searchable(axis: Any) -> Any:
    """Return the axis with its `lags`, from which a search quickly finds its columns' energies.

    They exist for diagonal settings of one panel. An open axis sees all directions alike.
    """
    aperture = axis.aperture
    if not isinstance(axis, Axis) or aperture.panel_dims:
        return axis
    sensing = axis.sensing.detach().conj().to(torch.complex64)
    entries = sensing.shape[-2] * len(aperture.grid)
    seen = stacks.in_blocks(lambda S: kron.abs2(aperture.spectrum(S)).sum(-2), entries, sensing)
    dims = tuple(range(-aperture.angles, 0))
    lags = torch.fft.ifftn(seen.unflatten(-1, aperture.grid_shape), dim=dims)
    return axis._replace(lags=lags.flatten(-aperture.angles))


@torch.no_grad()
def strongest(
    problem: PathProblem, residual: Tensor, count: int, cells: int = 6
) -> tuple[Tensor, Tensor]:
    """Return up to `count` paths (..., P, D), and the energy (..., P) that each explains alone."""
    first = problem.axes[0]
    aperture, lists = first.aperture, torch.Size((*problem.samples.shape[:2], 0, 1))
    size = root(kron.energy(residual, 2).sum((USERS, BAND), keepdim=True))
    rough = (residual / size[..., None, None]).to(torch.complex64)  # enough for a shortlist
    if problem.slots is not None:
        rough, cells = problem.slots.adjoint(rough), _UNDER_A_SCHEDULE
    rows, elsewhere = _strongest_cells(problem.axes, rough, lists, cells, problem.slots is not None)
    powers = _powers(aperture, rows).flatten(-3, -2)
    heights = powers.amax(-2)
    if (first.lags is not None or first.other_link is not None) and not aperture.curved:
        heights = heights / energy_seen(first, lists)
    is_periodic = all(aperture.array.is_periodic)
    shortlist = (count + 2 + count // 2) * (1 if is_periodic else _FOR_LOBES)
    shortlist = min(shortlist, math.ceil(heights.shape[-1] / 2))
    heights, points = aperture.peaks(heights).topk(shortlist)
    row = powers.take_along_dim(points.unsqueeze(-2), -1).argmax(-2)
    cell, wavefront = row // len(aperture.curvatures), row % len(aperture.curvatures)
    later = elsewhere.take_along_dim(cell.unsqueeze(-1), -2)
    coordinates = torch.cat([aperture.grid[points], aperture.curvatures[wavefront], later], -1)

    a, b = (factor.squeeze(-3) for factor in problem.columns(coordinates))
    match = stacks.pool(((a @ residual.conj()) * b).sum(-1), lists)
    energy = stacks.pool(kron.energy(a, 1) * kron.energy(b, 1), lists)
    explained = kron.abs2(match) / (energy + _BLIND)
    explained = explained * (heights > 0)
    if not is_periodic:
        explained = explained * ~_repeats(aperture, coordinates, explained)
    explained, order = explained.sort(dim=-1, descending=True, stable=True)
    return coordinates.take_along_dim(order[..., :count, None], -2), explained[..., :count]


@torch.no_grad()
def strongest_beside(
    problem: PathProblem, coordinates: Tensor, residual: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return `count` candidates (..., P', D) on a single axis, and the energy that each leaves.

    A candidate is scored by what it adds to the span of the old paths at `coordinates` (..., P, D)
    and of their derivatives, since those will move. With few pilots that beats plain correlation.
    """
    (axis,) = problem.axes
    aperture, lists = axis.aperture, residual.shape[:4]
    columns = axis.columns(coordinates, derivatives=True).flatten(-3, -2).mT
    span = torch.linalg.qr(columns[..., : max(residual.shape[-2] - 2, 0)]).Q
    residual = residual - span @ (span.mH @ residual)
    powers = _powers(aperture, axis.adjoint(torch.cat([residual, span], -1).mT, lists))
    seen = 1 if isinstance(axis, OpenAxis) else _powers(aperture, axis.sensing.conj()).sum(-3)
    fresh = (1 + _BLIND / 10) * seen - powers[..., 1:, :, :].sum(-3) + _BLIND**3
    explained, best = (powers[..., 0, :, :] / fresh).max(-2)
    explained, points = aperture.peaks(explained).topk(min(count, explained.shape[-1]))
    new = torch.cat([aperture.grid[points], aperture.curvatures[best.gather(-1, points)]], -1)
    return new, kron.energy(residual, 2).unsqueeze(-1) - explained


def beamformed(axis: Any, pilots: Tensor) -> Tensor:
    """Apply the matched filters of a short axis's grid to pilots (..., P, K): (..., P, N)."""
    if isinstance(axis, OpenAxis):
        return axis.aperture.spectrum(axis.sense(pilots))
    columns = axis.aperture.spectrum(axis.sensing.conj())
    seen = kron.energy(columns.mT, 1).unsqueeze(-2)
    return pilots @ (columns / root(seen + _BLIND * seen.mean(-1, keepdim=True))).to(pilots.dtype)


def beams(axis: Any) -> Tensor:
    """Return those filters as a matrix (..., K, N)."""
    eye = torch.eye(axis.outputs, dtype=torch.complex64, device=axis.aperture.grid.device)
    return beamformed(axis, eye[None, None, None, None])


def _strongest_cells(
    axes: Sequence[Any], residual: Tensor, lists: torch.Size, count: int, is_scheduled: bool
) -> tuple[Tensor, Tensor]:
    """Return the residual at the long axis's elements (..., C, Q) in the strongest C cells of
    the other axes, and those cells' coordinates (..., C, D)."""
    first, *later = axes
    grids = [axis.aperture.grid for axis in later]
    band = later.pop().aperture if later and isinstance(later[-1].aperture, BandAperture) else None
    # Users, subcarriers and a schedule's settings add up in phase only at the elements. Otherwise
    # the cells are chosen first, among the pilots, which are far fewer.
    pooled = is_scheduled or band is not None or residual.shape[1] > lists[1]
    rows = first.adjoint(residual.mT, lists).mT if pooled else residual
    if band is not None:
        rows, count = band.spectrum(rows), count * math.ceil(len(band.grid) / 16) ** 0.5

    def powers_of(rows: Tensor, other_link: Tensor | None, *later: Any) -> Tensor:
        rows = rows.unflatten(-1, [axis.outputs for axis in later] or [1])
        for axis in later:
            moved = rows.movedim(5, -1)
            rows = beamformed(axis, moved.flatten(4, -2)).unflatten(4, moved.shape[4:-1])
        powers = kron.abs2(rows.flatten(5))
        if other_link is not None:  # each eigenbeam of the other link counts by its strength
            strengths = kron.energy(other_link, 1).unsqueeze(-1)
            powers = powers.unflatten(-2, (other_link.shape[-2], -1)).sum(-2) * strengths
        return powers.sum(-2)

    entries = rows.shape[-2] * math.prod(len(axis.aperture.grid) for axis in later)
    other_link = None if pooled else first.other_link
    powers = stacks.in_blocks(powers_of, entries, rows, other_link, *later)
    powers = powers.mT.flatten(BAND)  # the delay runs fastest
    cells = powers.topk(min(int(count), powers.shape[-1])).indices.unsqueeze(BAND)
    points = kron.unravel(cells, [len(grid) for grid in grids])
    coordinates = [grid[at] for grid, at in zip(grids, points, strict=True)]
    picked = [_matched(axis, at).to(rows) for axis, at in zip(later, coordinates, strict=False)]
    chosen = kron.khatri_rao([rows.new_ones(cells.shape).unsqueeze(-2), *picked])
    elsewhere = torch.cat([first.aperture.grid.new_zeros(*cells.shape, 0), *coordinates], -1)
    if first.aperture.turns:  # each cell becomes one for each Doppler shift
        delays = 1 if band is None else band.response(coordinates[-1]).conj().to(residual)
        rows, shifts = first.at_each_shift((residual @ chosen).mT * delays, lists)
        parts = shifts.tile(*cells.shape, 1), elsewhere.repeat_interleave(len(shifts), -2)
        return rows.flatten(-3, -2), torch.cat(parts, -1)
    if band is None:
        rows = (rows @ chosen).mT
    else:
        rows = rows.take_along_dim(points[-1].mT.unsqueeze(-1), BAND)
        rows = (rows @ chosen.transpose(BAND, -1)).movedim(-1, BAND)
    return rows if pooled else first.adjoint(rows, lists), elsewhere


def _matched(axis: Any, points: Tensor) -> Tensor:
    """Return `beamformed`'s filters (..., K, C) at points (..., C, D) of the grid, up to phases."""
    columns = axis.sense(phasor(points @ axis.aperture.places.T))
    return (columns / root(kron.energy(columns, 1) + _BLIND).unsqueeze(-1)).mH


def _repeats(aperture: Any, coordinates: Tensor, explained: Tensor) -> Tensor:
    """Mark the paths (..., P) that lie on a grating lobe of a path that has `explained` more.

    On a layout that is near a lattice, one path gives the search a peak on each such lobe.
    """
    responses = kron.unit(aperture.response(coordinates[..., : aperture.dims]).narrow(BAND, 0, 1))
    ranks = explained.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    overlaps = kron.abs2(responses.conj() @ responses.mT) > MAIN_LOBE
    return (overlaps & (ranks.unsqueeze(-2) < ranks.unsqueeze(-1))).any(-1)


def energy_seen(axis: Any, lists: torch.Size) -> Tensor:
    """Approximate the energy (..., N) of each grid point's column, relative to their mean."""
    from_lags = axis.lags is not None and (axis.other_link is None or axis.other_paths is not None)
    seen = _energy_from_lags(axis, lists) if from_lags else _energy_from_rows(axis, lists)
    return kron.divide(seen, seen.mean(-1, keepdim=True)) + _BLIND


def _energy_from_lags(axis: Axis, lists: torch.Size) -> Tensor:
    """Each path of the other link shifts the energies along the grid. Cross terms are left out."""
    lags, shape = axis.lags, axis.aperture.grid_shape
    assert lags is not None
    if axis.other_paths is not None:
        steps, powers = axis.other_paths
        first, *later = (
            phasor(
                -steps[..., dim, None]
                * torch.fft.fftfreq(size, 1 / size, dtype=steps.dtype, device=steps.device)
            )
            for dim, size in enumerate(shape)
        )
        first = powers.unsqueeze(-1) * first
        if later:
            lags = lags * (first.mT @ kron.khatri_rao([each.mT for each in later]).mT).flatten(-2)
        else:
            lags = lags * first.sum(-2)
    lags = stacks.pool(lags, lists).unflatten(-1, shape)
    return torch.fft.fftn(lags, dim=tuple(range(-len(shape), 0))).real.flatten(4).abs()


def _energy_from_rows(axis: Any, lists: torch.Size) -> Tensor:
    """Add up the rows' spectra at one subcarrier, through the other link's strongest eigenbeams."""
    middle = axis.other_link.shape[BAND] // 2
    other_link = axis.other_link.narrow(BAND, middle, 1)
    rows = axis.rows.narrow(BAND, middle, 1).unflatten(-2, (other_link.shape[-2], -1))
    count = min(len(axis.aperture.array.panels), other_link.shape[-2])
    beams = kron.eigenvectors(other_link @ other_link.mH)[..., -count:].mH
    rows = (beams @ rows.flatten(-2)).unflatten(-1, rows.shape[-2:]).flatten(-3, -2)

    def energies(rows: Tensor) -> Tensor:
        return kron.abs2(axis.aperture.spectrum(rows.conj().to(torch.complex64))).sum(-2)

    entries = rows.shape[-2] * len(axis.aperture.grid)
    return stacks.in_blocks(energies, entries, rows, lists=lists, axes=(GROUPS, USERS, HYPOTHESES))


def _powers(aperture: ArrayAperture, values: Tensor) -> Tensor:
    """Return the periodogram (..., C, N) of values (..., Q), for each curvature and direction."""
    values = values.unsqueeze(-2)
    if aperture.curved:
        places = aperture.places.narrow(1, aperture.angles, aperture.curvature_dims)
        chirps = phasor(-aperture.curvatures @ places.T)
        values = values * chirps.to(values.dtype)
    return kron.abs2(aperture.spectrum(values))


class Beam(NamedTuple):
    """The H lists with the most evidence, best first."""

    paths: PathList
    evidence: Tensor  # (...)
    incomplete: Tensor  # (n, 1, 1, 1): the most evidence of a list that leaves more than noise


def pursue(problem: PathProblem, width: int = 1, patience: int = 1, most: int = MOST_PATHS) -> Beam:
    """Grow `width` lists of free paths, until `patience` more have not raised the evidence.

    With few settings many directions look alike, so a greedy choice often goes wrong. This beam
    search keeps several hypotheses of each length, and the evidence chooses among them all.
    """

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
        new, left = strongest_beside(problem, old, current.residual, wanted)
    else:
        new, explained = strongest(problem, current.residual, wanted, cells=12)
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
