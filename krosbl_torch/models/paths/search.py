"""Finding new paths: a grid search in a residual, and Newtonised matching pursuit built on it.

The layers call `strongest`. A search of the full product of the grids would be too slow, so it has
three stages:

1. The short axes, which are all but the first (MS, BS and delay), are searched by the residual's
   energy in each cell. A cell is a combination of one grid point on each short axis.
2. In each of the strongest cells, an FFT along the first axis, usually the surface, gives a
   periodogram.
3. The periodogram's highest peaks are scored exactly, by the energy |aᴴr|²/‖a‖² that the path's
   column a explains of the residual r.

`pursue` and `best` are a separate, greedy estimator that uses this search. It serves the baseline
`nomp`, the rank-one fit, the direct channel and the station's first paths in `start.py`.

"..." is the four leading axes of this package. An axis has Q elements, K outputs and N grid points.
P counts paths, D their coordinates, and C cells. If the first axis holds an `other_link`
(..., R, Q) with R outputs, its `effective_sensing` matrix has R·K rows, as does y. Row (r, k) is
the elementwise product other_link[r] ∘ sensing[k].

A problem's `samples` (...) counts the samples to which each list is fitted. Its `noise_var` (...),
called the known noise here, is the caller's noise variance or else a lower bound on it.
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
from krosbl_torch.models.paths.problem import Axis, OpenAxis, PathProblem, safe_sqrt
from krosbl_torch.physics.aliasing import MAIN_LOBE
from krosbl_torch.physics.arrays import phasor

# The values of these constants are empirical.
# This is added to each column's energy, whose mean is about 1. Without it, a direction that the
# measurement hardly observes could get a high score, and a huge gain.
_ENERGY_FLOOR = 1e-2
# On an irregular layout a path also has peaks at grating lobes, so this many times as many peaks
# are scored exactly.
_GRATING_SHORTLIST_FACTOR = 3
# By default, `pursue` stops at this many paths.
MOST_PATHS = 64
# A schedule spreads each path's energy over all cells of the short axes, so this many are searched.
_SCHEDULE_CELLS = 256
# The log evidence is lowered by this much if the noise variance is estimated from the residual.
_VARIANCE_PENALTY = 4.0
# Two hypotheses count as the same if the correlation of their residuals exceeds this.
_SAME_RESIDUAL = 0.995


def searchable(axis: Any) -> Any:
    """Return the axis with its `autocorrelation`, from which the search finds column energies.

    That field (..., N) is the inverse FFT of the columns' energies on the grid. Only an `Axis` of
    one panel has it, and any other axis is returned unchanged.
    """
    aperture = axis.aperture
    if not isinstance(axis, Axis) or aperture.panel_dims:  # `panel_dims` is 0 for one panel.
        return axis
    sensing = axis.sensing.detach().conj().to(torch.complex64)
    entries = sensing.shape[-2] * len(aperture.grid)  # K·N sets the size of the blocks.
    # A column's energy is the sum of the periodograms of the sensing matrix's rows.
    energies = stacks.in_blocks(lambda S: kron.abs2(aperture.spectrum(S)).sum(-2), entries, sensing)
    dims = tuple(range(-aperture.step_dims, 0))
    autocorrelation = torch.fft.ifftn(energies.unflatten(-1, aperture.grid_shape), dim=dims)
    return axis._replace(autocorrelation=autocorrelation.flatten(-aperture.step_dims))


@torch.no_grad()
def strongest(
    problem: PathProblem, residual: Tensor, count: int, cells: int = 6
) -> tuple[Tensor, Tensor]:
    """Find the `count` paths that best match a residual, which has the shape of `problem.y`.

    Return their coordinates (..., P, D) on the grid, and the energy (..., P) that each would
    explain alone, in descending order. P is at most `count`. `cells` is the number of cells that
    are searched along the first axis.
    """
    first_axis = problem.axes[0]
    aperture = first_axis.aperture
    # Each hypothesis has its own list, and the subcarriers always share one.
    lists = torch.Size((*problem.samples.shape[:2], 0, 1))

    # Stage 1 finds the strongest cells. Single precision is enough for stages 1 and 2.
    norm = safe_sqrt(kron.energy(residual, 2).sum((USERS, BAND), keepdim=True))
    unit_residual = (residual / norm[..., None, None]).to(torch.complex64)
    if problem.slots is not None:  # `slots` holds a schedule's pilots and combiners.
        unit_residual = problem.slots.adjoint(unit_residual)
        cells = _SCHEDULE_CELLS
    at_elements, cell_coordinates = _strongest_cells(
        problem.axes, unit_residual, lists, cells, is_scheduled=problem.slots is not None
    )

    # Stage 2 finds the highest peaks along the first axis, each with its best cell and curvature.
    powers = _periodogram(aperture, at_elements).flatten(-3, -2)  # (..., C·curvatures, N)
    heights = powers.amax(-2)
    # Divide by the columns' energies, where those can be approximated cheaply: from the sensing
    # matrix's autocorrelation, or from the other link's strongest eigenbeams.
    has_energies = first_axis.autocorrelation is not None or first_axis.other_link is not None
    if has_energies and not aperture.curved:
        heights = heights / _column_energies(first_axis, lists)
    is_periodic = all(aperture.array.is_periodic)  # This is false for an irregular layout.
    # The heights are approximate, so about half as many peaks again as are wanted go to stage 3.
    # At most every second grid point can be a peak.
    shortlist = (count + 2 + count // 2) * (1 if is_periodic else _GRATING_SHORTLIST_FACTOR)
    shortlist = min(shortlist, math.ceil(heights.shape[-1] / 2))
    heights, points = aperture.peaks(heights).topk(shortlist)
    best_row = powers.take_along_dim(points.unsqueeze(-2), -1).argmax(-2)
    cell = best_row // len(aperture.curvatures)
    wavefront = best_row % len(aperture.curvatures)
    in_cell = cell_coordinates.take_along_dim(cell.unsqueeze(-1), -2)
    coordinates = torch.cat([aperture.grid[points], aperture.curvatures[wavefront], in_cell], -1)

    # Stage 3 scores each of those candidates exactly. Its column is a ⊗ b.
    a, b = (factor.squeeze(-3) for factor in problem.columns(coordinates))
    match = stacks.pool(((a @ residual.conj()) * b).sum(-1), lists)
    energy = stacks.pool(kron.energy(a, 1) * kron.energy(b, 1), lists)
    explained = kron.abs2(match) / (energy + _ENERGY_FLOOR)
    explained = explained * (heights > 0)  # The grid may have fewer peaks than were asked for.
    if not is_periodic:
        explained = explained * ~_is_grating_lobe(aperture, coordinates, explained)
    explained, order = explained.sort(dim=-1, descending=True, stable=True)
    return coordinates.take_along_dim(order[..., :count, None], -2), explained[..., :count]


@torch.no_grad()
def _best_additions(
    problem: PathProblem, coordinates: Tensor, residual: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Find `count` candidates for one more path, in a problem with a single axis.

    Return their coordinates (..., count, D), and the residual energy (..., count) that each would
    leave. As in orthogonal least squares, a candidate is scored after the old paths at
    `coordinates` (..., P, D) are projected out. Their derivatives are projected out too, since
    those paths will still move. With few samples, this finds the right path more often than plain
    correlation.
    """
    (axis,) = problem.axes
    aperture = axis.aperture
    lists = residual.shape[:4]
    columns = axis.columns(coordinates, derivatives=True).flatten(-3, -2).mT
    largest_span = max(residual.shape[-2] - 2, 0)  # Two dimensions are left for the new path.
    span = torch.linalg.qr(columns[..., :largest_span]).Q  # an orthonormal basis
    residual = residual - span @ (span.mH @ residual)
    # Row 0 correlates the grid's columns with the residual, and the other rows with the span.
    powers = _periodogram(aperture, axis.adjoint(torch.cat([residual, span], -1).mT, lists))
    is_open = isinstance(axis, OpenAxis)  # Its columns all have unit energy.
    column_energy = 1 if is_open else _periodogram(aperture, axis.sensing.conj()).sum(-3)
    in_span = powers[..., 1:, :, :].sum(-3)
    # The two small terms keep the energy outside the span positive.
    outside_span = (1 + _ENERGY_FLOOR / 10) * column_energy - in_span + _ENERGY_FLOOR**3
    explained, wavefronts = (powers[..., 0, :, :] / outside_span).max(-2)
    explained, points = aperture.peaks(explained).topk(min(count, explained.shape[-1]))
    new = torch.cat([aperture.grid[points], aperture.curvatures[wavefronts.gather(-1, points)]], -1)
    return new, kron.energy(residual, 2).unsqueeze(-1) - explained


def beamformed(axis: Any, signal: Tensor) -> Tensor:
    """Apply the matched filters of a short axis's grid to a signal (..., P, K): (..., P, N)."""
    if isinstance(axis, OpenAxis):
        return axis.aperture.spectrum(axis.sense(signal))
    columns = axis.aperture.spectrum(axis.sensing.conj())
    energies = kron.energy(columns.mT, 1).unsqueeze(-2)
    filters = columns / safe_sqrt(energies + _ENERGY_FLOOR * energies.mean(-1, keepdim=True))
    return signal @ filters.to(signal.dtype)


def beams(axis: Any) -> Tensor:
    """Return the matched filters of `beamformed` as the columns of a matrix (..., K, N)."""
    eye = torch.eye(axis.outputs, dtype=torch.complex64, device=axis.aperture.grid.device)
    return beamformed(axis, eye[None, None, None, None])


def _strongest_cells(
    axes: Sequence[Any], residual: Tensor, lists: torch.Size, count: int, is_scheduled: bool
) -> tuple[Tensor, Tensor]:
    """Find the C cells of the short axes in which the residual has the most energy.

    Return the residual in each cell, mapped to the first axis's elements by that axis's adjoint
    (..., C, Q), and the cells' coordinates (..., C, any) on the short axes. C is `count`, but more
    over a band. For a moving user, each cell is repeated for each Doppler shift of a grid.
    """
    first, *later = axes
    grids = [axis.aperture.grid for axis in later]
    # The delay's axis, if there is one, is taken off `later`, which then holds only the ends.
    band = later.pop().aperture if later and isinstance(later[-1].aperture, BandAperture) else None
    # Users, subcarriers and a schedule's settings add up in phase only at the elements, so the
    # adjoint must then come first. Otherwise it is applied last, to the chosen cells only.
    users_share_list = residual.shape[USERS] > lists[USERS]
    adjoint_first = is_scheduled or band is not None or users_share_list
    # `signal` has a row for each output or element of the first axis, and a column for each
    # combination of the ends' outputs.
    signal = first.adjoint(residual.mT, lists).mT if adjoint_first else residual
    if band is not None:
        signal = band.spectrum(signal)  # The grid of delays takes the place of the subcarriers.
        # More delays give more cells, so more cells are searched.
        count = int(count * math.ceil(len(band.grid) / 16) ** 0.5)

    def cell_powers(signal: Tensor, other_link: Tensor | None, *later: Any) -> Tensor:
        """Beamform along each end in turn, and return the power (..., ends' cells) of all rows."""
        signal = signal.unflatten(-1, [axis.outputs for axis in later] or [1])
        for axis in later:
            moved = signal.movedim(5, -1)  # Axis 5 is the first end that is not yet beamformed.
            signal = beamformed(axis, moved.flatten(4, -2)).unflatten(4, moved.shape[4:-1])
        powers = kron.abs2(signal.flatten(5))
        if other_link is not None:  # Each eigenbeam of the other link is weighted by its energy.
            strengths = kron.energy(other_link, 1).unsqueeze(-1)
            powers = powers.unflatten(-2, (other_link.shape[-2], -1)).sum(-2) * strengths
        return powers.sum(-2)

    entries = signal.shape[-2] * math.prod(len(axis.aperture.grid) for axis in later)
    other_link = None if adjoint_first else first.other_link
    powers = stacks.in_blocks(cell_powers, entries, signal, other_link, *later)
    powers = powers.mT.flatten(BAND)  # In a cell's flat index, the delay varies fastest.
    cells = powers.topk(min(count, powers.shape[-1])).indices.unsqueeze(BAND)
    points = kron.unravel(cells, [len(grid) for grid in grids])  # each cell's index in each grid
    coordinates = [grid[at] for grid, at in zip(grids, points, strict=True)]
    no_coordinates = first.aperture.grid.new_zeros(*cells.shape, 0)  # There may be no short axis.
    cell_coordinates = torch.cat([no_coordinates, *coordinates], -1)

    # Apply each chosen cell's matched filter, which is the Kronecker product of the ends'.
    end_filters = [
        _matched_filters(axis, at).to(signal) for axis, at in zip(later, coordinates, strict=False)
    ]
    filters = kron.khatri_rao([signal.new_ones(cells.shape).unsqueeze(-2), *end_filters])
    if first.aperture.doppler_cycles:  # This is 0 unless the user moves.
        # `at_each_shift` applies the adjoint once for each Doppler shift of a grid.
        # The shift is the first axis's last coordinate, so it precedes the cell's coordinates.
        delay_filters = 1 if band is None else band.response(coordinates[-1]).conj().to(residual)
        signal, shifts = first.at_each_shift((residual @ filters).mT * delay_filters, lists)
        shift_and_cell = (
            shifts.tile(*cells.shape, 1),
            cell_coordinates.repeat_interleave(len(shifts), -2),
        )
        return signal.flatten(-3, -2), torch.cat(shift_and_cell, -1)
    if band is None:
        signal = (signal @ filters).mT
    else:
        # Select each cell's own delay. The C cells then lie along axis BAND, until the last step.
        signal = signal.take_along_dim(points[-1].mT.unsqueeze(-1), BAND)
        signal = (signal @ filters.transpose(BAND, -1)).movedim(-1, BAND)
    at_elements = signal if adjoint_first else first.adjoint(signal, lists)
    return at_elements, cell_coordinates


def _matched_filters(axis: Any, points: Tensor) -> Tensor:
    """Return `beamformed`'s filters (..., K, C) at points (..., C, D) of the grid, up to phases."""
    columns = axis.sense(phasor(points @ axis.aperture.places.T))
    return (columns / safe_sqrt(kron.energy(columns, 1) + _ENERGY_FLOOR).unsqueeze(-1)).mH


def _is_grating_lobe(aperture: Any, coordinates: Tensor, explained: Tensor) -> Tensor:
    """Return a mask (..., P) of the candidates that repeat one which has `explained` more energy.

    On a layout that is nearly a lattice, one path causes a peak at each of its grating lobes. Such
    peaks are recognised by a squared correlation of their responses above `MAIN_LOBE` (−6 dB).
    """
    responses = kron.unit(aperture.response(coordinates[..., : aperture.dims]).narrow(BAND, 0, 1))
    ranks = explained.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    overlaps = kron.abs2(responses.conj() @ responses.mT) > MAIN_LOBE
    return (overlaps & (ranks.unsqueeze(-2) < ranks.unsqueeze(-1))).any(-1)


def _column_energies(axis: Any, lists: torch.Size) -> Tensor:
    """Approximate the energy (..., N) of each grid point's column, relative to their mean."""
    lacks_other_paths = axis.other_link is not None and axis.other_paths is None
    if axis.autocorrelation is None or lacks_other_paths:
        energies = _energies_from_sensing(axis, lists)
    else:
        energies = _energies_from_autocorrelation(axis, lists)
    return kron.divide(energies, energies.mean(-1, keepdim=True)) + _ENERGY_FLOOR


def _energies_from_autocorrelation(axis: Axis, lists: torch.Size) -> Tensor:
    """Return the columns' energies (..., N) from the sensing matrix's autocorrelation.

    A path of the other link shifts the energies along the grid by its phase steps, which multiplies
    the autocorrelation by a phase ramp. The paths' ramps are weighted by their powers and added.
    Cross terms between paths are neglected.
    """
    autocorrelation = axis.autocorrelation
    shape = axis.aperture.grid_shape
    assert autocorrelation is not None
    if axis.other_paths is not None:
        steps, powers = axis.other_paths  # the phase steps and powers of the other link's paths
        # Each dimension of the grid has a ramp (..., P, its size), over the lags in an FFT's order.
        ramps = []
        for dim, size in enumerate(shape):
            lags = torch.fft.fftfreq(size, 1 / size, dtype=steps.dtype, device=steps.device)
            ramps.append(phasor(-steps[..., dim, None] * lags))
        first_ramp, *later_ramps = ramps
        first_ramp = powers.unsqueeze(-1) * first_ramp
        if later_ramps:
            later_product = kron.khatri_rao([ramp.mT for ramp in later_ramps]).mT
            autocorrelation = autocorrelation * (first_ramp.mT @ later_product).flatten(-2)
        else:
            autocorrelation = autocorrelation * first_ramp.sum(-2)
    autocorrelation = stacks.pool(autocorrelation, lists).unflatten(-1, shape)
    return torch.fft.fftn(autocorrelation, dim=tuple(range(-len(shape), 0))).real.flatten(4).abs()


def _energies_from_sensing(axis: Any, lists: torch.Size) -> Tensor:
    """Return the columns' energies (..., N), as the sum of the periodograms of the sensing rows.

    To save time, only the middle subcarrier and the other link's strongest eigenbeams are used, one
    for each panel.
    """
    middle = axis.other_link.shape[BAND] // 2
    other_link = axis.other_link.narrow(BAND, middle, 1)
    rows = axis.effective_sensing.narrow(BAND, middle, 1).unflatten(-2, (other_link.shape[-2], -1))
    count = min(len(axis.aperture.array.panels), other_link.shape[-2])
    eigenbeams = kron.eigenvectors(other_link @ other_link.mH)[..., -count:].mH
    rows = (eigenbeams @ rows.flatten(-2)).unflatten(-1, rows.shape[-2:]).flatten(-3, -2)

    def energies(rows: Tensor) -> Tensor:
        return kron.abs2(axis.aperture.spectrum(rows.conj().to(torch.complex64))).sum(-2)

    entries = rows.shape[-2] * len(axis.aperture.grid)
    return stacks.in_blocks(energies, entries, rows, lists=lists, axes=(GROUPS, USERS, HYPOTHESES))


def _periodogram(aperture: ArrayAperture, values: Tensor) -> Tensor:
    """Return the periodogram (..., curvatures, N) of values (..., Q), on the aperture's grids."""
    values = values.unsqueeze(-2)
    if aperture.curved:
        places = aperture.places.narrow(1, aperture.step_dims, aperture.curvature_dims)
        chirps = phasor(-aperture.curvatures @ places.T)
        values = values * chirps.to(values.dtype)
    return kron.abs2(aperture.spectrum(values))


class BeamState(NamedTuple):
    """The state of a beam search: the H lists of paths with the most evidence, best first.

    This "beam" is a set of hypotheses, and not a spatial beam. A list is complete if the known
    noise explains its residual, as `scored` decides.
    """

    paths: PathList
    evidence: Tensor  # (...)
    incomplete_evidence: Tensor  # (n, 1, 1, 1): the highest evidence of any incomplete list so far


def pursue(
    problem: PathProblem, width: int = 1, patience: int = 1, most: int = MOST_PATHS
) -> BeamState:
    """Build lists of paths greedily, by adding one path at a time and then refining all of them.

    With few settings, many directions have similar columns, so a greedy choice is often wrong. This
    beam search therefore keeps `width` lists of each length, and returns the `width` lists of any
    length with the most evidence. It ends when `patience` paths in a row have not raised the
    evidence, at `most` paths, or before the parameters would outnumber the samples.
    """

    def grow(state: Any, old: BeamState, length: int) -> tuple[Any, BeamState, Tensor]:
        """Extend the lists to `length` paths, as a step of `stacks.until_converged`.

        `state` holds the problem, the posterior of the longest lists, and the number of paths in a
        row that have not raised the evidence. Return the next state, the beam, and a mask of the
        groups that continue.
        """
        problem, current, failures = state
        longer = _extended(problem, current, width)
        # The lists of a wide beam are ranked against each other, and get more steps.
        current = refine(problem, longer, rounds=3 if width == 1 else 5, rough=True)
        current, new = _ranked(problem, current, width)
        both = [(old.paths, old.evidence), (new.paths, new.evidence)]
        paths, evidence = stacks.joined(both, HYPOTHESES)
        paths, evidence = stacks.top_k((paths, evidence), evidence, width)
        beam = BeamState(paths, evidence, old.incomplete_evidence.maximum(new.incomplete_evidence))

        highest = old.evidence[:, :, :1]
        failures = (failures + 1) * (new.evidence[:, :, :1] <= highest)  # A success resets it.
        # Once the best list is complete, the first path that does not help ends the search.
        allowed_failures = torch.where(highest > old.incomplete_evidence, 1, patience)
        # `dof_per_path` counts the complex degrees of freedom of a path's gain and coordinates.
        has_room = (length + 1) * problem.coordinates.dof_per_path < problem.samples
        return (problem, current, failures), beam, (failures < allowed_failures) & has_room

    zero = torch.zeros_like(problem.samples)
    dims = len(problem.coordinates.spreads)
    current, empty = _ranked(problem, infer(problem, PathList.empty(zero, dims)), 1)
    # The beam starts with the empty list. Its other places have an evidence of −∞.
    evidence = torch.nn.functional.pad(empty.evidence, (0, 0, 0, width - 1), value=-math.inf)
    beam = BeamState(PathList.empty(evidence, dims), evidence, empty.incomplete_evidence)
    return stacks.until_converged(grow, (problem, current, zero), beam, range(1, most + 1))


def best(problem: PathProblem, beam: BeamState) -> PathPosterior:
    """Refine the beam's best list to convergence, and drop paths while that raises its evidence."""

    def shorten(problem: PathProblem, old: PathPosterior, _: int) -> tuple[Any, Any, Tensor]:
        """Return the problem, the better posterior, and a mask of where a path was dropped."""
        # Try without the weakest path, and without the one that overlaps most with the others,
        # which may be half of a path that was split. The two trials are two hypotheses.
        # `power` is what only this path explains, and `s` is the energy of the part of its column
        # that the other paths cannot represent.
        s, power = old.leave_one_out()
        scores = torch.cat([power, kron.divide(s, old.column_energy)], HYPOTHESES)
        dropped = scores.masked_fill(~old.paths.present, math.inf).argmin(-1, keepdim=True)
        is_kept = torch.arange(s.shape[-1], device=s.device) != dropped
        copies = stacks.joined([old.paths, old.paths], HYPOTHESES)
        trials = refine(problem, copies._replace(gamma=copies.gamma * is_kept), rounds=6)
        evidence, best_trial = scored(problem, trials).evidence.max(HYPOTHESES, keepdim=True)
        is_better = (evidence > scored(problem, old).evidence) & old.paths.present.any(-1)
        shorter = stacks.take_hypotheses(trials, best_trial)
        return problem, stacks.choose(is_better, shorter, old), is_better

    paths = trees.each(lambda tensor: tensor[:, :, :1], beam.paths)
    refined = refine(problem, paths.only(paths.present), rounds=12)
    return stacks.until_converged(shorten, problem, refined, range(paths.gains.shape[-1]))


def refine(
    problem: PathProblem, paths: PathList, rounds: int, rough: bool = False
) -> PathPosterior:
    """Take up to `rounds` Levenberg-Marquardt steps on the coordinates, each with an EM step on γ.

    The cost is the residual's energy plus ``Σ |gain|²/γ``. A list stops once the predicted decrease
    of its cost is below 0.02 noise variances. A `rough` descent stops earlier, at 0.2% of the
    residual's energy but at no less than 0.3 noise variances. The tolerances and the factors on the
    damping are empirical.
    """
    current = infer(problem, paths)
    damping = torch.full_like(current.residual_energy, 1e-4)
    is_active = current.paths.present.any(-1)
    tolerance = (2e-3 * problem.samples).clamp_min(0.3) if rough else 0.02  # in noise variances
    for _ in range(rounds):
        coordinates, gains, _ = current.paths
        move = bayes.gauss_newton(problem, current, damping.unsqueeze(-1))
        # The EM step sets γ to the gain's posterior second moment, in noise variances.
        gamma = kron.abs2(gains) / current.residual_var.unsqueeze(-1) + current.variance
        gamma = gamma * current.paths.present
        # Each gain adapts to its new ridge 1/γ. That lowers the cost too, by about
        # |(change of the ridge)·gain|² times the gain's posterior variance.
        from_gamma = kron.abs2((current.ridge - bayes.ridge_of(gamma)) * gains) * current.variance
        decrease = (move.mT.flatten(-2) * current.slope).sum(-1) + from_gamma.sum(-1)
        is_active = is_active & (decrease > tolerance * current.residual_var)
        if not is_active.any():
            break
        trial = infer(problem, PathList(coordinates + move, gains, gamma))
        is_better = trial.cost(gamma) < current.cost(gamma)
        damping = torch.where(is_better, damping / 5, (damping * 10).clamp_min(0.1))
        current = stacks.choose(is_better & is_active, trial, current)
    return current


class Score(NamedTuple):
    """How well each list of paths explains y."""

    evidence: Tensor  # (...): the log evidence
    is_complete: Tensor  # (...): whether the known noise explains the residual
    variance: Tensor  # (...): the known noise variance if so, and else the residual's variance


def scored(problem: PathProblem, posterior: PathPosterior) -> Score:
    """Return each list's log evidence, whether it is complete, and its noise variance.

    The evidence is computed for the known noise variance, and for the variance that is estimated
    from the residual. A list is complete if the known variance has more evidence. The better of the
    two is returned.
    """
    energy = posterior.residual_energy
    samples = problem.samples
    noise_var = problem.noise_var
    # `log_evidence` is −samples·log(π·variance) − energy/variance − its last argument.
    estimated = bayes.log_evidence(energy, samples, posterior.residual_var, _VARIANCE_PENALTY)
    known = bayes.log_evidence(energy, samples, noise_var, 0)
    # The Occam factor is proportional to variance^parameters.
    occam_ratio = posterior.parameters * (noise_var / posterior.residual_var).log()
    is_complete = known + occam_ratio > estimated
    variance = torch.where(is_complete, noise_var, posterior.residual_var)
    penalty = bayes.complexity(problem, posterior, variance)
    return Score(torch.where(is_complete, known, estimated) - penalty, is_complete, variance)


def _extended(problem: PathProblem, current: PathPosterior, width: int) -> PathList:
    """Add one path to the current lists, and return the 1.5·`width` with the smallest residuals."""
    wanted = width + width // 2
    if len(problem.axes) == 1:
        old = current.paths.coordinates
        new, residual_energies = _best_additions(problem, old, current.residual, wanted)
    else:
        new, explained = strongest(problem, current.residual, wanted, cells=12)
        residual_energies = current.residual_energy.unsqueeze(-1) - explained
    # Rank all pairs of a list and a candidate. Each chosen pair becomes a hypothesis.
    chosen = residual_energies.flatten(HYPOTHESES).argsort(dim=-1, stable=True)[..., :wanted, None]
    new = new.flatten(HYPOTHESES, -2).take_along_dim(chosen, HYPOTHESES)[:, :, :, None, None]
    parents = chosen // residual_energies.shape[-1]
    paths, residual_var = stacks.take_hypotheses((current.paths, current.residual_var), parents)
    # γ is in units of the residual variance. The new path will lower that variance, so each γ is
    # raised by an empirical factor of 10. The new gain's prior variance is 10 times y's energy.
    return paths._replace(gamma=paths.gamma * 10).extended(new, 10 / residual_var.unsqueeze(-1))


def _ranked(
    problem: PathProblem, posterior: PathPosterior, width: int
) -> tuple[PathPosterior, BeamState]:
    """Return the `width` distinct lists with the most evidence, and the beam that they make."""
    evidence, complete, _ = scored(problem, posterior)
    incomplete = evidence.masked_fill(complete, -math.inf).amax(HYPOTHESES, keepdim=True)
    if width > 1:  # The same paths are often found in another order, so repeats are dropped.
        posterior, evidence = stacks.top_k((posterior, evidence), evidence)
        residuals = kron.unit(posterior.residual.flatten(HYPOTHESES + 1))
        is_same = (residuals.conj() @ residuals.mT).real > _SAME_RESIDUAL
        repeats = is_same.tril(-1).any(-1, keepdim=True)
        evidence = evidence.masked_fill(repeats, -math.inf)
    posterior, evidence = stacks.top_k((posterior, evidence), evidence, width)
    return posterior, BeamState(posterior.paths, evidence, incomplete)
