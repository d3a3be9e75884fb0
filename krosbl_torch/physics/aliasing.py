"""The error that remains because different channels give the same measurements.

Two directions are aliases if their array responses are parallel after the sensing matrix. Either
one then fits Y equally well, so no residual reveals a wrong choice. Its probability is computed
from the sensing matrix instead.

If the radio multiplies each setting by an unknown phase, there is a second ambiguity. A twin of a
channel is another channel whose Y differs only by such phases.

An array has Q elements along D dimensions, and `array.indices` (Q, D) are their places in units of
its spacing. A direction is given by its phase steps, which are the phases between neighbours.
A sensing matrix has K rows, and a grid of directions has N points.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.batch import chunk_size
from krosbl_torch.core.devices import constant
from krosbl_torch.physics.arrays import Array, phasor
from krosbl_torch.physics.bases import Basis, fine_grid
from krosbl_torch.physics.measurement import Measurement

_TEST_DIRECTIONS = 32  # The error is averaged over this empirical number of true directions.
# Two unit array responses a and b count as the same direction if |aᴴb|² is at least this, which
# means that b lies within the −6 dB main lobe of a.
MAIN_LOBE = 0.25
# A symmetry of `twin_error` is hidden, which means that Y cannot reveal it, if its mean
# `change_under_symmetry` over the settings is below this empirical value.
HIDDEN = 0.01
# The multiples of the golden ratio, modulo 1, cover the interval from 0 to 1 evenly.
GOLDEN = (math.sqrt(5) - 1) / 2
# Other paths disturb a path as noise does, so a path's SNR counts as at most this empirical value.
# At this SNR, two paths are told apart if their Y have a squared coherence below about 0.99.
_MAX_SNR_AT_SURFACE = 500.0
# The empirical limit is higher at the user's and the station's antennas. The paths have already
# been separated by their directions at the surface, so they disturb each other far less.
_MAX_SNR_AT_ANTENNAS = 1e4
_TYPICAL_PATHS = 4  # The channel's energy is assumed to be shared equally by this many paths.
# A singular value counts towards the rank if it exceeds this fraction of the largest.
_RANK_TOLERANCE = 1e-4
_OVERSAMPLING = 2  # The grid has this many directions for each element, along each dimension.


def aliasing(measurement: Measurement, snr: Tensor | None = None) -> Tensor:
    """Return the expected NMSE (n, 3) from aliases at the IRS, the MS and the BS.

    Their sensing matrices are Thetaᵀ, Xᵀ and the combiner. `snr` (n,) is the signal energy of the
    whole Y over the noise variance, as from `noise.pooled_snr`. Without it, the result is the error
    that remains at any SNR.
    """
    limits = _MAX_SNR_AT_SURFACE, _MAX_SNR_AT_ANTENNAS, _MAX_SNR_AT_ANTENNAS
    max_snr = constant(limits, measurement.Y, torch.float64)
    max_snr = max_snr.unsqueeze(1).expand(-1, len(measurement))
    path_snr = max_snr if snr is None else max_snr.minimum(snr / _TYPICAL_PATHS)  # (3, n)

    def of_array(array: Array, sensing: Tensor, snr: Tensor) -> Tensor:
        """Return the NMSE (n,) at one array, for its sensing matrix and a path's SNR (n,)."""
        # Antennas whose sensing matrix is the identity, or has full column rank, have no aliases.
        # Directions that are sensed only weakly are already counted in the estimate's forecast.
        has_no_combiner = measurement.combiner is None and measurement.schedule is None
        if array is measurement.arrays.bs and has_no_combiner:
            return 0 * snr
        if array is not measurement.arrays.irs:
            rank = torch.linalg.matrix_rank(sensing, rtol=_RANK_TOLERANCE)
            if (rank == array.size).all():
                return 0 * snr
        if len(array.panels) > 1:
            by_panel = sensing.split([panel.size for panel in array.panels], 2)
            errors = torch.stack([*map(partial(of_panel, snr=snr), array.panels, by_panel)])
            # Weight each panel by its sensing matrix's energy, which a known H_bs can make zero.
            energies = torch.stack([kron.energy(kron.widen(matrix)) for matrix in by_panel])
            return kron.divide((errors * energies).sum(0), energies.sum(0))
        return of_panel(array, sensing, snr)

    def of_panel(array: Array, sensing: Tensor, snr: Tensor) -> Tensor:
        """Return `aliasing_error` (n,), in chunks if each observation has its own matrix."""
        if len(sensing) == 1:
            return aliasing_error(array, sensing, snr)
        # Allow 256 bytes of temporary tensors for each entry of a sensing matrix.
        size = chunk_size(256 * sensing[0].numel(), snr.device)
        chunks = zip(sensing.split(size), snr.split(size), strict=True)
        return torch.cat([aliasing_error(array, *chunk) for chunk in chunks])

    # These are the sensing matrices (n', K, Q). The one at the IRS is Thetaᵀ, or the rows of all
    # H_bs·Θ_k if H_bs is known. `measurement.sensing[1:]` adds Xᵀ, and the combiner or the
    # identity. Over a band it adds a fourth matrix, which is not used.
    sensing = measurement.surface_sensing, *measurement.sensing[1:]
    if measurement.schedule is not None:
        # Two directions are aliases only if they are so under all settings, so stack the settings.
        # `all_pilots` (n', M, K·K_P) has the X of all settings side by side.
        sensing = sensing[0], measurement.all_pilots.mT, measurement.schedule.W.flatten(1, 2)
    detached = map(Tensor.detach, sensing)
    errors = torch.stack([*map(of_array, measurement.arrays, detached, path_snr)], 1)
    # A known H_bs has no direction at the station that could be mistaken.
    return errors if measurement.station is None else errors * errors.new_tensor([1, 1, 0])


@torch.no_grad()
def aliasing_error(array: Array, sensing: Tensor, snr: Tensor) -> Tensor:
    """Return the expected NMSE (n,) from mistaking a path's direction for an alias.

    The mean is over the path's true direction. `sensing` is (n', K, Q). `snr` (n,) is the energy of
    one path in the whole Y over the noise variance σ², on average over its directions.
    """
    grid = fine_grid(array, _OVERSAMPLING)  # the number of directions along each dimension
    grid_responses = plane_waves(array, sensing)
    # Shift the grid by half a step. Otherwise DFT settings would be matched or exactly orthogonal
    # to the grid's directions, unlike to a typical direction.
    half_step = phasor(array.indices(sensing) @ constant([math.pi / n for n in grid], sensing.real))
    unit_sensing = kron.unit(kron.widen(sensing).flatten(1)).view(sensing.shape).to(torch.complex64)
    # (n', N, K): the measurements that a path from each of the grid's N directions would give.
    sensed = grid_responses.seen_through(unit_sensing * half_step.to(unit_sensing)).mT
    # The probes are the grid indices of the directions that are tested as the true one.
    fractions = torch.arange(_TEST_DIRECTIONS, device=sensed.device) * GOLDEN % 1
    probes = (fractions * grid_responses.size).long()

    probe_steps = _grid_phase_steps(grid, unit_sensing)[probes]
    probe_responses = phasor(-probe_steps @ array.indices(unit_sensing).T)  # (probes, Q)
    # This is |aᴴb|² for the array's own responses a to each probe and b to each grid direction.
    squared_overlap = kron.abs2(grid_responses.seen_through(probe_responses.conj()))
    # (probes, N): whether a direction of the grid lies outside the probe's main lobe.
    distinct = squared_overlap < MAIN_LOBE * array.size**2
    power = kron.abs2(sensed).sum(2)
    unit_sensed = kron.unit(sensed)
    # (n', probes): each probe's largest squared coherence with a direction outside its main lobe.
    coherence = (kron.abs2(unit_sensed[:, probes].conj() @ unit_sensed.mT) * distinct).amax(2)
    # The power that is sensed from each probe, divided by the mean over all directions.
    relative_power = kron.divide(power[:, probes], power.mean(1, keepdim=True))
    # A fit with that other direction leaves the signal energy gap·σ² unexplained. Noise makes it
    # the better fit with the probability erfc(√gap / 2) / 2. The squared error is then twice the
    # path's power, since the true path is missed and a false one is added.
    gap = snr.unsqueeze(1) * relative_power * (1 - coherence).clamp_min(0)
    return (torch.special.erfc(gap.sqrt() / 2) * distinct.any(1)).mean(1)


class _PlaneWaves(NamedTuple):
    """A non-uniform array's responses on a grid, with the two members of `Basis` used here."""

    responses: Tensor  # (Q, N)

    @property
    def size(self) -> int:
        """The number N of directions."""
        return self.responses.shape[1]

    def seen_through(self, sensing: Tensor) -> Tensor:
        """Return sensing·responses, (..., K, N), for sensing (..., K, Q)."""
        return sensing @ self.responses.to(sensing)


def plane_waves(array: Array, like: Tensor) -> Basis | _PlaneWaves:
    """Return one panel's responses on a grid of two directions per element in each dimension.

    The result stands for the matrix A (Q, N) with the entries exp(−j·index·phase step). Its `size`
    is N, and `seen_through(S)` returns S·A. A lattice gets a `Basis`, which uses an FFT for that.
    """
    grid = fine_grid(array, _OVERSAMPLING)
    if array.is_lattice:
        return Basis(array, grid, conjugate=True, centred=False, scale=1.0)
    places = array.indices(like).float()
    return _PlaneWaves(phasor(-places @ _grid_phase_steps(grid, places).T))


def _grid_phase_steps(grid: Sequence[int], like: Tensor) -> Tensor:
    """Return the phase (N, D) between neighbouring elements at each grid point, from −π to π."""
    grid_indices = Array(tuple(grid)).indices(like)  # The points are numbered as a lattice's are.
    cycles = grid_indices / constant(grid, like.real)
    return 2 * math.pi * (cycles - cycles.round())


def twin_error(Theta: Tensor, h: Tensor, mirrors: Tensor, conjugate: bool) -> Tensor:
    """Return the NMSE (n,) between a channel and its most distant twin, or 0 if it has no twin.

    h (n, L) is the cascaded channel's leading singular vector along the surface, and Theta
    (n', L, K) holds the settings. The NMSE is the `change_under_symmetry` of h, so a common complex
    factor does not count as an error.

    Four symmetries map h to an equally likely channel: a shift of all directions, a reversal of the
    elements, a conjugation, and the last two together. A symmetry gives a twin if it changes each
    setting only by a phase. That holds for the shift if one element is on at a time, for the
    conjugation under one-bit (real) settings, and for the conjugated reversal if each setting is a
    steering vector.

    A twin from the shift always counts, since even a carrier frequency offset, whose phase grows
    linearly over the settings, can hide it. The other three symmetries are called mirrors. Their
    twins count only where `mirrors` (n,) is True, which says that the signal has rank one and that
    each setting has an unknown phase of its own. The plain conjugation also needs `conjugate`,
    which is False if Y holds only amplitudes or powers: a warning reports that twin instead.
    """
    # One linear phase across the elements stands for all shifts of the directions.
    ramp = phasor(2 * math.pi * GOLDEN * torch.ones_like(h[0].real).cumsum(0))
    # The shift, the reversal, the conjugated reversal and the conjugation, in this order.
    symmetries = [ramp.mul, lambda v: v.flip(-1), lambda v: v.flip(-1).conj(), torch.conj]
    by_symmetry = []
    for symmetry in symmetries:
        is_hidden = change_under_symmetry(symmetry, Theta.mT).mean(1) < HIDDEN
        by_symmetry.append(change_under_symmetry(symmetry, h) * is_hidden)
    errors = torch.stack(by_symmetry)
    of_shift = errors[0]
    of_mirrors = errors[1:4] if conjugate else errors[1:3]
    return of_shift.maximum(mirrors * of_mirrors.amax(0))


def change_under_symmetry(symmetry: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
    """Return ``1 − |vᴴ·symmetry(v)|²``, (...), for each of the vectors (..., L) as a unit v.

    It is 0 if the symmetry only multiplies the vector by a phase, and for a vector of zeros.
    """
    vectors = kron.unit(kron.widen(vectors))
    return kron.energy(vectors, 1) - kron.abs2((vectors.conj() * symmetry(vectors)).sum(-1))
