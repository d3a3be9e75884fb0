"""Orthogonal matching pursuit on the full sensing matrix of a schedule.

A `Schedule` holds pilots `X` (K, M, K_P) and combiners `W` (K, R, B) that change with the setting.
The dictionary is then no Kronecker product. Within setting k, the column of the grid point
with the indices (i, m, b) is still the product

    (θ_kᵀ·A1[:, i]) · (X_kᵀ·A2[:, m]) ⊗ (W_k·A3[:, b]),

where θ_k is column k of Theta, and A1 (L, N1), A2 (M, N2) and A3 (B, N3) hold the grid's responses
at the surface, the user and the station. Over F subcarriers, the column has a further factor for
one of N4 delays. The search uses these factors, so the dictionary is never formed.

Under a schedule, a direct path is removed by projecting a subspace out of each subcarrier's
flattened Y. The columns of `schedule.removed` are an orthonormal basis of that subspace, or
`removed` is None. The same subspace is projected out of each column of the dictionary.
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

# This is the default limit on the number of chosen columns. It bounds the time and the memory where
# the noise threshold of `_pursue` does not end the search first.
_MOST_ATOMS = 200
# The default grid uses the largest of these oversampling factors that gives at most `_MOST_POINTS`
# points, or else the last. A finer grid is more accurate, and the time is proportional to its size.
_OVERSAMPLINGS = (8, 6, 4, 3, 2)
_MOST_POINTS = 2**22
# Projecting out the direct path lowers a column's energy from E to E'. With this fraction f, a
# column is never chosen if E' ≤ f·E, or if E' ≤ f² times the largest E of all columns. The
# least-squares gain of such a column would mostly amplify noise.
_MIN_ENERGY_FRACTION = 1e-4
_BLOCK = 2**16  # The search scores about so many columns at a time, which fit in the cache.


class Dictionary:
    """The sensing matrix of one observation.

    Its rows are in the order [subcarrier, setting, pilot symbol, output].

    A column's index, its `point`, is the flat index into the grid (N1, N2, N3, N4). Theta is
    (L, K), and the schedule has no batch axis. `bases` are A1, A2, A3 and, over a band, the delays'
    responses. Without a band N4 = 1. The search for a column runs in single precision, and the
    columns themselves are in double precision.
    """

    def __init__(self, Theta: Tensor, schedule: Schedule, bases: Sequence[AnyBasis]) -> None:
        self.schedule = schedule
        self.sizes = [basis.size for basis in bases]
        self.surface_basis = bases[0]
        # `written_out` gives matrices (1, antennas or F, Nj), with the dtype and device of Theta.
        ms, bs, *band = (A[0] for A in written_out(bases[1:], Theta))
        self.delays = band[0] if band else Theta.new_ones(1, 1)  # (F, N4)
        # A basis's `seen_through(S)` is S·A, so this is Thetaᵀ·A1 (K, N1).
        self.surface = bases[0].seen_through(Theta.mT)
        self.sent = schedule.X.mT @ ms  # (K, K_P, N2): X_kᵀ·A2
        self.combined = schedule.W @ bs  # (K, R, N3): W_k·A3
        # The search uses these copies of Theta, A2 and A3 in single precision.
        single = (matrix.to(torch.complex64) for matrix in (Theta, ms, bs))
        self._Theta, self._ms, self._bs = single

    def column(self, point: int) -> Tensor:
        """Return the column (F·K·K_P·R,) of a grid point, with any direct path projected out."""
        point, delay = divmod(point, self.delays.shape[1])
        point, b = divmod(point, self.sizes[2])
        i, m = divmod(point, self.sizes[1])
        column = self.surface[:, i, None, None] * self.sent[:, :, m, None]
        column = column * self.combined[:, None, :, b]
        column = self.schedule.cleared_rows(column.reshape(1, -1))  # This projects out `removed`.
        return (self.delays[:, delay, None] * column).flatten()

    def best_point(self, residual: Tensor) -> int:
        """Return the grid point with the largest ``|columnᴴ·residual|²/‖column‖²``."""
        by_subcarrier = kron.unit(residual).view(len(self.delays), -1)
        # Correlate with each delay and then with each direction at the surface: (N4, N1, M, B).
        matched = self._matched_at_the_surface(self.delays.mH @ by_subcarrier)
        best_score, best_point = -1.0, 0
        for delay, matched_at_delay in enumerate(matched):
            for block in self._blocks():
                scores = self._powers(matched_at_delay[block]).mul_(self._inverse_energies[block])
                # `scores` has a row for each direction in the block, and N2·N3 columns.
                score, row = scores.amax(1).max(0)
                if score > best_score:
                    # This is the flat index into (N1, N2, N3), to which the delay is then appended.
                    point = (block.start + int(row)) * scores.shape[1] + int(scores[row].argmax())
                    best_score, best_point = float(score), point * len(matched) + delay
        return best_point

    @cached_property
    def _inverse_energies(self) -> Tensor:
        """1/‖column‖² (N1, N2·N3), up to a common factor. It is the same for all delays.

        It is zero for the columns that `_MIN_ENERGY_FRACTION` excludes.

        A column's energy is the product of its factors' energies, summed over the settings, minus
        its energy along each column of `schedule.removed`.
        """
        # This is the energy (K, N2, N3) of the user's factor times the station's, in each setting.
        antenna_energies = kron.outer(
            [kron.abs2(factor).sum(1).float() for factor in (self.sent, self.combined)]
        )
        full_energies = kron.abs2(self.surface).float().mT @ antenna_energies.flatten(1)
        energies = full_energies.clone()
        for removed_vector in () if self.schedule.removed is None else self.schedule.removed.mT:
            (matched,) = self._matched_at_the_surface(removed_vector[None])
            for block in self._blocks():
                energies[block] -= self._powers(matched[block])
        reference = full_energies.clamp_min_(_MIN_ENERGY_FRACTION * full_energies.max())
        is_usable = energies > _MIN_ENERGY_FRACTION * reference
        return energies.reciprocal_().masked_fill_(~is_usable, 0)

    def _matched_at_the_surface(self, flat_Y: Tensor) -> Tensor:
        """Return the conjugated correlations (V, N1, M, B) of V flattened Y (V, K·K_P·R).

        Each Y is correlated with the signal of each direction at the surface, between each antenna
        of the user and each antenna of the station.
        """
        X, W = self.schedule.X, self.schedule.W
        # The adjoint gives W_kᴴ·Y_k·X_kᴴ (V, K, B, M). The new `Schedule` has no `removed`, whose
        # span the adjoint would project out. A residual has no part in that span anyway, and the
        # columns of `removed` themselves must not be projected to zero.
        at_antennas = Schedule(X, W).adjoint(flat_Y.view(len(flat_Y), len(X), X.shape[2], -1).mT)
        at_elements = at_antennas.permute(0, 3, 2, 1).conj().to(self._Theta) @ self._Theta.mT
        # Multiplying by A1 takes (V, M, B, L) to (V, M, B, N1).
        return self.surface_basis.seen_through(at_elements).movedim(-1, 1).contiguous()

    def _powers(self, matched: Tensor) -> Tensor:
        """Return the squared correlations (N, N2·N3) with all directions at the user and station.

        `matched` (N, M, B) is the result of `_matched_at_the_surface` for N surface directions.
        """
        at_user = (self._ms.mT @ matched).flatten(0, 1)  # (N·N2, B)
        # Separate real and imaginary parts are faster to square and add than interleaved ones.
        real, imaginary = torch.view_as_real(at_user).flatten(1) @ self._bs_in_real_form
        return real.square_().addcmul_(imaginary, imaginary).view(len(matched), -1)

    @cached_property
    def _bs_in_real_form(self) -> Tensor:
        """A3 as two real matrices (2, 2·B, N3).

        They take the interleaved real and imaginary parts of a row z to the real part and the
        imaginary part of z·A3.
        """
        pairs = torch.stack([self._bs, 1j * self._bs], 1).flatten(0, 1)
        return torch.stack([pairs.real, pairs.imag])

    def _blocks(self) -> list[slice]:
        """Split the surface's N1 directions into blocks of about `_BLOCK` columns.

        A GPU gets all directions in one block.
        """
        N1, N2, N3 = self.sizes[:3]
        step = max(_BLOCK // (N2 * N3), 1) if self.surface.is_cpu else N1
        return [slice(first, first + step) for first in range(0, N1, step)]


def scheduled_omp(
    measurement: Measurement, grid: Grid | None, atoms: int | None
) -> ChannelEstimate:
    """Fit each observation with at most `atoms` columns, or `_MOST_ATOMS` if that is None.

    The threshold of `_pursue` may end the search sooner.

    `grid` is the number of grid points along each array. By default, `_default_bases` chooses it.
    """
    bases = _default_bases(measurement) if grid is None else measurement.bases(grid)
    count = len(measurement)
    sizes = [basis.size for basis in bases]
    # The arrays that span the whole grid are estimated at 32 bytes for each grid point.
    require_memory(32 * math.prod(sizes), f"omp on a grid of {sizes}", "use a coarser grid")

    measurement = measurement.to(torch.complex128)
    assert measurement.schedule is not None
    Y, Y_norm = kron.normalised(measurement.Y, 4)
    Theta, Theta_norm = kron.normalised(measurement.Theta, 2)
    X, X_norm = kron.normalised(measurement.schedule.X, 3)
    schedule = measurement.schedule._replace(X=X)
    is_shared = all(len(matrix) == 1 for matrix in (Theta, X, schedule.W))

    fits = []
    for i in range(count):
        if i == 0 or not is_shared:
            # A tensor that all observations share has the length 1, so the modulo gives index 0.
            Theta_and_schedule = trees.each(
                lambda tensor, index=i: tensor[index % len(tensor)], (Theta, schedule)
            )
            dictionary = Dictionary(*Theta_and_schedule, bases)
        y = Y[i].mT.flatten()
        samples = int(measurement.samples[i])  # the entries of Y, less the dimensions removed
        points, gains, variance = _pursue(dictionary, y, samples, atoms or _MOST_ATOMS)
        point_count = points.new_full((1,), len(points))
        fits.append((points[None], gains[None], variance[None], point_count))
    # Observations with fewer points are padded with gains of zero.
    points, gains, residual_var, iterations = trees.join(fits)

    # Undo the scaling of Y, Theta and X.
    gains = gains * kron.divide(Y_norm, Theta_norm * X_norm).unsqueeze(1)
    support = torch.zeros(count, math.prod(sizes), dtype=torch.bool, device=Y.device)
    observation_of_point = (gains != 0).nonzero()[:, 0]
    support[observation_of_point, points[gains != 0]] = True
    if (noise_var := measurement.noise_var) is None:
        noise_var = residual_var * Y_norm.square()
    return ChannelEstimate(
        cascaded=_channel(bases, points, gains),
        noise_var=noise_var,
        iterations=iterations,
        support=support.view(count, *sizes),
    )


def _default_bases(measurement: Measurement) -> Sequence[AnyBasis]:
    """Return the bases of the finest grid of at most `_MOST_POINTS` points, or of the coarsest."""
    for oversampling in _OVERSAMPLINGS:
        # `fine_grid` has `oversampling` points for each element, along each dimension of an array.
        bases = measurement.bases([fine_grid(array, oversampling) for array in measurement.arrays])
        if math.prod(basis.size for basis in bases) <= _MOST_POINTS:
            break
    return bases


def _pursue(
    dictionary: Dictionary, y: Tensor, samples: int, atoms: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the P chosen points (P,), their least-squares gains (P,) and the residual's variance.

    y (F·K·K_P·R,) holds one observation's Y at unit norm, and its noise has `samples` degrees
    of freedom. If y is pure noise, the best of N columns lowers the residual energy by about ln N
    times the variance. Each column after the first must lower it by at least that much. The
    residual's variance is used even if the noise variance is known, because paths that have not
    been found disturb the search as noise does. P is at most half of `samples`, or 1.
    """
    atoms = min(atoms, max(samples // 2, 1))
    threshold = math.log(math.prod(dictionary.sizes))
    # The chosen columns are kept as Q·R, with orthonormal columns in Q, so a refit is one update.
    Qh = y.new_zeros(atoms, len(y))  # Qᴴ
    R = y.new_zeros(atoms, atoms)  # Here R is the upper triangular factor, and not a size.
    points: list[int] = []
    residual = y
    energy = float(kron.energy(y, 1))
    # Below an energy of 1e-24, the residual of a unit y is only rounding error.
    while (used := len(points)) < atoms and energy > 1e-24:
        point = dictionary.best_point(residual)
        # `new` becomes the part of the column that is orthogonal to those already chosen.
        new = column = dictionary.column(point)
        for _ in range(2):  # a second pass restores the orthogonality that rounding loses
            new = new - (Qh[:used] @ new).conj().matmul(Qh[:used]).conj()
        if kron.norm(new) <= 1e-7 * kron.norm(column):  # The column lies in the chosen span.
            break
        new = kron.unit(new)
        weight = torch.vdot(new, residual)  # Its squared modulus is the drop in residual energy.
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
    points, gains = (torch.nn.functional.pad(tensor, (0, 1)) for tensor in (points, gains))
    indices = kron.unravel(points, [basis.size for basis in bases])
    # These are the responses (n, L, P), (n, M, P), (n, B, P) and (n, F, P) of the chosen points.
    irs, ms, bs, *band = (
        A @ torch.nn.functional.one_hot(index, A.size).mT.to(gains)
        for A, index in zip(bases, indices, strict=True)
    )
    cascaded = kron.khatri_rao([*band, ms, bs]) @ (irs * gains.unsqueeze(1)).mT
    return cascaded.unflatten(1, (band[0].shape[1], -1)) if band else cascaded
