"""Orthogonal matching pursuit on the full sensing matrix of a schedule.

When the pilots or the combiner change with the setting, the dictionary is no Kronecker product.
Within setting k, the column of the grid point (i, m, b) is still the product

    (θ_kᵀ·A1[:, i]) · (X_kᵀ·A2[:, m]) ⊗ (W_k·A3[:, b]),

where A1 (L, N1), A2 (M, N2) and A3 (B, N3) hold the grid's responses at the surface, the user and
the station. Over F subcarriers, the column has a further factor for one of N4 delays. The search
uses these factors, so the dictionary is never formed.

K counts the settings, K_P the pilot symbols of one setting, and R the combiner's outputs. The
surface has L elements, the user M antennas and the station B.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.errors import require_memory
from krosbl_torch.physics.bases import AnyBasis, Grid, fine_grid, written_out
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.schedule import Schedule
from krosbl_torch.result import ChannelEstimate

_MOST_ATOMS = 200  # This is the default limit on the number of chosen columns. It is empirical.
# The default grid uses the largest of these oversampling factors that gives at most `_MOST_POINTS`
# points, or else the last. A finer grid is more accurate, and the time is proportional to its size.
_OVERSAMPLINGS = (8, 6, 4, 3, 2)
_MOST_POINTS = 2**22
# A column is never chosen if, with the direct path projected out, its energy is at most this share
# of its energy before, or at most this share squared of the largest column energy before. The
# least-squares gain of such a column would mostly amplify noise.
_MIN_ENERGY_FRACTION = 1e-4
_BLOCK = 2**16  # The search scores about so many columns at a time, which fit in the cache.


class Dictionary:
    """One link's sensing matrix, with rows in the order [subcarrier, setting, pilot, output].

    A column's index, its `point`, is the flat index into the grid (N1, N2, N3, N4). Theta is
    (L, K), and the schedule has no batch axis. The search for a column runs in single precision,
    and the columns themselves are in double precision.
    """

    def __init__(self, Theta: Tensor, schedule: Schedule, bases: Sequence[AnyBasis]) -> None:
        self.schedule = schedule
        self.sizes = [basis.size for basis in bases]
        self.surface_basis = bases[0]
        ms, bs, *band = (A[0] for A in written_out(bases[1:], Theta))
        self.delays = band[0] if band else Theta.new_ones(1, 1)  # (F, N4)
        self.surface = bases[0].seen_through(Theta.mT)  # (K, N1)
        self.sent = schedule.X.mT @ ms  # (K, K_P, N2)
        self.combined = schedule.W @ bs  # (K, R, N3)
        single = (each.to(torch.complex64) for each in (Theta, ms, bs, self.delays))
        self._Theta, self._ms, self._bs, self._delays = single

    def column(self, point: int) -> Tensor:
        """Return the column (F·K·K_P·R,) of a grid point, with any direct path projected out."""
        point, delay = divmod(point, self.delays.shape[1])
        point, b = divmod(point, self.sizes[2])
        i, m = divmod(point, self.sizes[1])
        column = self.surface[:, i, None, None] * self.sent[:, :, m, None]
        column = column * self.combined[:, None, :, b]
        column = self.schedule.cleared_rows(column.reshape(1, -1))
        return (self.delays[:, delay, None] * column).flatten()

    def best_point(self, residual: Tensor) -> int:
        """Return the grid point with the largest |columnᴴ·residual|²/‖column‖²."""
        by_subcarrier = kron.unit(residual).view(len(self.delays), -1)
        matched = self._matched_at_the_surface(self.delays.mH @ by_subcarrier)
        best_score, best_point = -1.0, 0
        for delay, of_delay in enumerate(matched):
            for block in self._blocks():
                scores = self._powers(of_delay[block]).mul_(self._inverse_energies[block])
                score, row = scores.amax(1).max(0)
                if score > best_score:
                    point = (block.start + int(row)) * scores.shape[1] + int(scores[row].argmax())
                    best_score, best_point = float(score), point * len(matched) + delay
        return best_point

    @cached_property
    def _inverse_energies(self) -> Tensor:
        """1/‖column‖² (N1, N2·N3), up to a common factor, or zero where `_MIN_ENERGY_FRACTION`
        excludes it.

        A column's energy is the product of its factors' energies, summed over the settings, minus
        its energy along each column of `schedule.removed`. Those columns are an orthonormal basis
        of the measurements that a direct path could give.
        """
        ends = kron.outer([kron.abs2(each).sum(1).float() for each in (self.sent, self.combined)])
        whole = kron.abs2(self.surface).float().mT @ ends.flatten(1)
        energies = whole.clone()
        for direction in () if self.schedule.removed is None else self.schedule.removed.mT:
            (matched,) = self._matched_at_the_surface(direction[None])
            for block in self._blocks():
                energies[block] -= self._powers(matched[block])
        is_seen = energies > _MIN_ENERGY_FRACTION * whole.clamp_min_(
            _MIN_ENERGY_FRACTION * whole.max()
        )
        return energies.reciprocal_().masked_fill_(~is_seen, 0)

    def _matched_at_the_surface(self, rows: Tensor) -> Tensor:
        """Correlate P flattened measurements (P, K·K_P·R) with the column of each direction at the
        surface and each pair of antennas. Return the conjugated correlations (P, N1, M, B).
        """
        X, W = self.schedule[:2]
        ends = Schedule(X, W).adjoint(rows.view(len(rows), len(X), X.shape[2], -1).mT)
        elements = ends.permute(0, 3, 2, 1).conj().to(self._Theta) @ self._Theta.mT
        return self.surface_basis.seen_through(elements).movedim(-1, 1).contiguous()

    def _powers(self, matched: Tensor) -> Tensor:
        """Return |correlation|² (N, N2·N3) for all pairs of directions at the user and the station.

        `matched` (N, M, B) is the result of `_matched_at_the_surface` for N surface directions.
        """
        at_user = (self._ms.mT @ matched).flatten(0, 1)
        # Separate real and imaginary parts are faster to square and add than interleaved ones.
        real, imaginary = torch.view_as_real(at_user).flatten(1) @ self._bs_in_real_form
        return real.square_().addcmul_(imaginary, imaginary).view(len(matched), -1)

    @cached_property
    def _bs_in_real_form(self) -> Tensor:
        """Two real matrices (2, 2·B, N3) that take the interleaved real and imaginary parts of a
        row z to the real part and the imaginary part of z·A3."""
        pairs = torch.stack([self._bs, 1j * self._bs], 1).flatten(0, 1)
        return torch.stack([pairs.real, pairs.imag])

    def _blocks(self) -> list[slice]:
        """Split the surface's N1 directions into blocks of about `_BLOCK` columns."""
        N1, N2, N3 = self.sizes[:3]
        step = max(_BLOCK // (N2 * N3), 1) if self.surface.is_cpu else N1
        return [slice(first, first + step) for first in range(0, N1, step)]


def scheduled_omp(pilots: Measurement, grid: Grid | None, atoms: int | None) -> ChannelEstimate:
    """Fit each link with at most `atoms` columns, and stop at the noise threshold of `_pursue`."""
    bases = _default_bases(pilots) if grid is None else pilots.bases(grid)
    count = len(pilots)
    sizes = [basis.size for basis in bases]
    require_memory(32 * math.prod(sizes), f"omp on a grid of {sizes}", "use a coarser grid")

    pilots = pilots.to(torch.complex128)
    assert pilots.schedule is not None
    Y, Y_norm = kron.normalised(pilots.Y, 4)
    Theta, Theta_norm = kron.normalised(pilots.Theta, 2)
    X, X_norm = kron.normalised(pilots.schedule.X, 3)
    schedule = pilots.schedule._replace(X=X)
    is_shared = all(len(each) == 1 for each in (Theta, X, schedule.W))

    fits = []
    for row in range(count):
        if row == 0 or not is_shared:
            # A tensor that all links share has one row, which `row % 1` selects.
            own = trees.each(lambda each, row=row: each[row % len(each)], (Theta, schedule))
            dictionary = Dictionary(*own, bases)
        y = Y[row].mT.flatten()
        samples = int(pilots.samples[row])
        points, gains, variance = _pursue(dictionary, y, samples, atoms or _MOST_ATOMS)
        used = points.new_full((1,), len(points))
        fits.append((points[None], gains[None], variance[None], used))
    points, gains, residual_var, iterations = trees.join(fits)

    gains = gains * kron.divide(Y_norm, Theta_norm * X_norm).unsqueeze(1)
    support = torch.zeros(count, math.prod(sizes), dtype=torch.bool, device=Y.device)
    support[(gains != 0).nonzero()[:, 0], points[gains != 0]] = True
    return ChannelEstimate(
        cascaded=_channel(bases, points, gains),
        noise_var=residual_var * Y_norm.square() if pilots.noise_var is None else pilots.noise_var,
        iterations=iterations,
        support=support.view(count, *sizes),
    )


def _default_bases(pilots: Measurement) -> Sequence[AnyBasis]:
    """Return the bases of the finest grid that has at most `_MOST_POINTS` points."""
    for oversampling in _OVERSAMPLINGS:
        bases = pilots.bases([fine_grid(array, oversampling) for array in pilots.arrays])
        if math.prod(basis.size for basis in bases) <= _MOST_POINTS:
            break
    return bases


def _pursue(
    dictionary: Dictionary, y: Tensor, samples: int, atoms: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the P chosen points (P,), their least-squares gains (P,) and the residual's variance.

    y (F·K·K_P·R,) holds one link's measurements at unit norm, and its noise has `samples` degrees
    of freedom. If y is pure noise, the best of N columns lowers the residual energy by about ln N
    times the variance. Each column after the first must lower it by at least that much. The
    residual's variance is used even if the noise variance is known, because paths that have not
    been found disturb the search as noise does. P is at most half of `samples`, or 1.
    """
    atoms = min(atoms, max(samples // 2, 1))
    threshold = math.log(math.prod(dictionary.sizes))
    # The chosen columns are kept as Q·R, with orthonormal columns in Q, so a refit is one update.
    Qh, R = y.new_zeros(atoms, len(y)), y.new_zeros(atoms, atoms)
    points: list[int] = []
    residual = y
    energy = float(kron.energy(y, 1))
    while (used := len(points)) < atoms and energy > 1e-24:
        point = dictionary.best_point(residual)
        # `new` becomes the part of the column that is orthogonal to those already chosen.
        new = column = dictionary.column(point)
        for _ in range(2):  # a second pass restores the orthogonality that rounding loses
            new = new - (Qh[:used] @ new).conj().matmul(Qh[:used]).conj()
        if kron.norm(new) <= 1e-7 * kron.norm(column):
            break
        new = kron.unit(new)
        weight = torch.vdot(new, residual)
        if used and kron.abs2(weight) < threshold * energy / (samples - used):
            break
        Qh[used] = new.conj()
        R[:, used] = Qh @ column
        points.append(point)
        residual = residual - weight * new
        energy = float(kron.energy(residual, 1))
    used = len(points)
    gains = torch.linalg.solve_triangular(R[:used, :used], Qh[:used] @ y.unsqueeze(1), upper=True)
    chosen = torch.tensor(points, dtype=torch.long, device=y.device)
    return chosen, gains[:, 0], y.real.new_tensor(energy / max(samples - used, 1))


def _channel(bases: Sequence[AnyBasis], points: Tensor, gains: Tensor) -> Tensor:
    """Return the cascaded channel (n, [F,] M·B, L) of gains (n, P) at grid points (n, P)."""
    # An all-zero Y has no points, and an FFT takes no empty batch, so a gain of zero is appended.
    points, gains = (torch.nn.functional.pad(each, (0, 1)) for each in (points, gains))
    places = kron.unravel(points, [basis.size for basis in bases])
    irs, ms, bs, *band = (
        A @ torch.nn.functional.one_hot(at, A.size).mT.to(gains)
        for A, at in zip(bases, places, strict=True)
    )
    cascaded = kron.khatri_rao([*band, ms, bs]) @ (irs * gains.unsqueeze(1)).mT
    return cascaded.unflatten(1, (band[0].shape[1], -1)) if band else cascaded
