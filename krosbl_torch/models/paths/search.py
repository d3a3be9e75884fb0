"""The grid search for the next paths in a residual.

The short axes (MS, BS and delay) are searched first, by the energy in each cell of their grids.
Only the strongest cells get an FFT along the surface, and only its highest peaks an exact score.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import BAND, USERS, stacks
from krosbl_torch.models.paths.apertures import ArrayAperture, BandAperture
from krosbl_torch.models.paths.problem import Axis, PathProblem, root
from krosbl_torch.physics.arrays import phasor

_BLIND = 1e-2  # added to a column's energy, so that no path is sought where the pilots are blind


def searchable(axis: Axis) -> Axis:
    """Return the axis with its `lags`, which the first axis of a search needs."""
    aperture = axis.aperture
    sensing = axis.sensing.detach().conj().to(torch.complex64)
    entries = sensing.shape[-2] * len(aperture.grid)
    seen = stacks.in_blocks(lambda S: kron.abs2(aperture.spectrum(S)).sum(-2), entries, sensing)
    dims = tuple(range(-aperture.angles, 0))
    lags = torch.fft.ifftn(seen.unflatten(-1, aperture.grid_shape), dim=dims)
    return axis._replace(lags=lags.flatten(-aperture.angles))


def lags_through(axis: Axis, steps: Tensor, powers: Tensor) -> Tensor:
    """Return the lags (..., N) through a link with phase steps (..., P, D) and powers (..., P).

    Each of its paths shifts the column energies along the grid. Cross terms are left out.
    """
    assert axis.lags is not None
    factors = [
        phasor(-steps[..., dim, None] * torch.fft.fftfreq(size, 1 / size).to(steps))
        for dim, size in enumerate(axis.aperture.grid_shape)
    ]
    first = powers.unsqueeze(-1) * factors[0]
    return axis.lags * (first.sum(-2) if len(factors) == 1 else (first.mT @ factors[1]).flatten(-2))


@torch.no_grad()
def strongest(
    problem: PathProblem, residual: Tensor, count: int, cells: int = 6
) -> tuple[Tensor, Tensor]:
    """Return up to `count` paths (..., P, D), and the energy (..., P) that each explains alone."""
    first = problem.axes[0]
    aperture, lists = first.aperture, torch.Size((*problem.samples.shape[:2], 0, 1))
    rows, elsewhere = _strongest_cells(problem.axes, _rough(residual), lists, cells)
    powers = _powers(aperture, rows).flatten(-3, -2)
    heights = powers.amax(-2)
    if not aperture.curved:
        heights = heights / energy_seen(first, lists)
    shortlist = min(count + 2 + count // 2, math.ceil(heights.shape[-1] / 2))
    heights, points = _peaks(heights, aperture.grid_shape).topk(shortlist)
    row = powers.take_along_dim(points.unsqueeze(-2), -1).argmax(-2)
    cell, wavefront = row // len(aperture.curvatures), row % len(aperture.curvatures)
    later = elsewhere.take_along_dim(cell.unsqueeze(-1), -2)
    coordinates = torch.cat([aperture.grid[points], aperture.curvatures[wavefront], later], -1)

    a, b = (factor.squeeze(-3) for factor in problem.columns(coordinates))
    match = stacks.pool(((a @ residual.conj()) * b).sum(-1), lists)
    energy = stacks.pool(kron.energy(a, 1) * kron.energy(b, 1), lists)
    explained = kron.abs2(match) / (energy + _BLIND)
    explained, order = (explained * (heights > 0)).sort(dim=-1, descending=True, stable=True)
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
    seen = _powers(aperture, axis.sensing.conj()).sum(-3)
    fresh = (1 + _BLIND / 10) * seen - powers[..., 1:, :, :].sum(-3) + _BLIND**3
    explained, best = (powers[..., 0, :, :] / fresh).max(-2)
    explained, points = _peaks(explained, aperture.grid_shape).topk(min(count, explained.shape[-1]))
    new = torch.cat([aperture.grid[points], aperture.curvatures[best.gather(-1, points)]], -1)
    return new, kron.energy(residual, 2).unsqueeze(-1) - explained


def beams(axis: Axis) -> Tensor:
    """Return the matched filters (..., K, N) of a short axis's grid."""
    columns = axis.aperture.spectrum(axis.sensing.conj())
    seen = kron.energy(columns.mT, 1).unsqueeze(-2)
    return columns / root(seen + _BLIND * seen.mean(-1, keepdim=True))


def _rough(residual: Tensor) -> Tensor:
    """Return a residual (..., K, E) in single precision, which is enough to draw up a shortlist."""
    size = root(kron.energy(residual, 2).sum((USERS, BAND), keepdim=True))
    return (residual / size[..., None, None]).to(torch.complex64)


def _strongest_cells(
    axes: Sequence[Axis], residual: Tensor, lists: torch.Size, count: int
) -> tuple[Tensor, Tensor]:
    """Return the residual at the long axis's elements (..., C, Q) in the strongest C cells of
    the other axes, and those cells' coordinates (..., C, D)."""
    first, *later = axes
    grids = [axis.aperture.grid for axis in later]
    band = later.pop().aperture if later and isinstance(later[-1].aperture, BandAperture) else None
    # Users and subcarriers add up in phase only at the elements. Where there is one of each,
    # the cells are chosen first, among the pilots, which are far fewer.
    pooled = band is not None or residual.shape[1] > lists[1]
    rows = first.adjoint(residual.mT, lists).mT if pooled else residual
    if band is not None:
        rows, count = band.spectrum(rows), count * math.ceil(len(band.grid) / 16) ** 0.5
    filters = [beams(axis).to(residual.dtype) for axis in later]

    def powers_of(rows: Tensor, other_link: Tensor | None, *filters: Tensor) -> Tensor:
        rows = rows.unflatten(-1, [each.shape[-2] for each in filters] or [1])
        for each in filters:
            moved = rows.movedim(5, -1)
            rows = (moved.flatten(4, -2) @ each).unflatten(4, moved.shape[4:-1])
        powers = kron.abs2(rows.flatten(5))
        if other_link is not None:  # each eigenbeam of the other link counts by its strength
            strengths = kron.energy(other_link, 1).unsqueeze(-1)
            powers = powers.unflatten(-2, (other_link.shape[-2], -1)).sum(-2) * strengths
        return powers.sum(-2)

    entries = rows.shape[-2] * math.prod(each.shape[-1] for each in filters)
    other_link = None if pooled else first.other_link
    powers = stacks.in_blocks(powers_of, entries, rows, other_link, *filters)
    powers = powers.mT.flatten(BAND)  # the delay runs fastest
    cells = powers.topk(min(int(count), powers.shape[-1])).indices.unsqueeze(BAND)
    points = kron.unravel(cells, [len(grid) for grid in grids])
    pairs = zip(filters, points, strict=False)
    picked = [each.take_along_dim(at.unsqueeze(-2), -1) for each, at in pairs]
    chosen = kron.khatri_rao([rows.new_ones(cells.shape).unsqueeze(-2), *picked])
    if band is None:
        rows = (rows @ chosen).mT
    else:
        rows = rows.take_along_dim(points[-1].mT.unsqueeze(-1), BAND)
        rows = (rows @ chosen.transpose(BAND, -1)).movedim(-1, BAND)
    coordinates = [grid[at] for grid, at in zip(grids, points, strict=True)]
    nothing = first.aperture.grid.new_zeros(*cells.shape, 0)
    return rows if pooled else first.adjoint(rows, lists), torch.cat([nothing, *coordinates], -1)


def energy_seen(axis: Axis, lists: torch.Size) -> Tensor:
    """Approximate the energy (..., N) of each grid point's column, relative to their mean."""
    aperture: ArrayAperture = axis.aperture
    assert axis.lags is not None
    lags = stacks.pool(axis.lags, lists).unflatten(-1, aperture.grid_shape)
    seen = torch.fft.fftn(lags, dim=tuple(range(-aperture.angles, 0))).real.flatten(4).abs()
    return kron.divide(seen, seen.mean(-1, keepdim=True)) + _BLIND


def _powers(aperture: ArrayAperture, values: Tensor) -> Tensor:
    """Return the periodogram (..., C, N) of values (..., Q), for each curvature and direction."""
    values = values.unsqueeze(-2)
    if aperture.curved:
        chirps = phasor(-aperture.curvatures @ aperture.places[:, aperture.angles :].T)
        values = values * chirps.to(values.dtype)
    return kron.abs2(aperture.spectrum(values))


def _peaks(values: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Zero all but the local maxima of values (..., N) on a circular grid."""
    highest = image = values.unflatten(-1, grid)
    for dim in range(-len(grid), 0):
        highest = highest.maximum(highest.roll(1, dim)).maximum(highest.roll(-1, dim))
    return (image * (image == highest)).flatten(-len(grid))
