"""Directions that the pilots cannot tell apart, however well an estimate fits them.

Two directions whose responses are parallel after the sensing matrix explain the same data. No
residual shows such a mistake, so its probability is computed from the sensing matrix. A radio
that drifts adds twins: other channels whose pilots differ only by a phase for each setting.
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

PROBES = 32  # the directions over which the error is averaged
MAIN_LOBE = 0.25  # responses with a larger squared overlap count as the same direction
HIDDEN = 0.01  # settings hide a symmetry that changes less than this share of them
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread the probes evenly
# Other paths disturb a path as noise does. So for aliasing its SNR counts as at most this, which
# tells responses apart up to a squared overlap of about 0.99.
CLEAREST = 500.0
# At an end, paths are already told apart by their directions at the surface, so they disturb each
# other far less.
CLEAREST_AT_AN_END = 1e4
PATHS = 4  # a typical path has the channel's energy over this


def aliasing(pilots: Measurement, snr: Tensor | None = None) -> Tensor:
    """Return the NMSE (n, 3) from what Theta, X and the combiner each cannot tell apart, at a
    pooled SNR (n,) or at any."""
    limits = CLEAREST, CLEAREST_AT_AN_END, CLEAREST_AT_AN_END
    clear = constant(limits, pilots.Y, torch.float64).unsqueeze(1).expand(-1, len(pilots))
    by_array = clear if snr is None else clear.minimum(snr / PATHS)

    def along(array: Array, sensing: Tensor, snr: Tensor) -> Tensor:
        # An end that is observed whole has no aliases: its faint directions show in the forecast.
        if array is pilots.arrays.bs and pilots.combiner is None and pilots.schedule is None:
            return 0 * snr
        is_end = array is not pilots.arrays.irs
        if is_end and (torch.linalg.matrix_rank(sensing, rtol=1e-4) == array.size).all():
            return 0 * snr
        if len(array.panels) > 1:
            by_panel = sensing.split([panel.size for panel in array.panels], 2)
            errors = torch.stack([*map(partial(of_panel, snr=snr), array.panels, by_panel)])
            # A panel counts by its share of the sensing, which a known H_bs can make zero.
            energies = torch.stack([kron.energy(kron.widen(each)) for each in by_panel])
            return kron.divide((errors * energies).sum(0), energies.sum(0))
        return of_panel(array, sensing, snr)

    def of_panel(array: Array, sensing: Tensor, snr: Tensor) -> Tensor:
        if len(sensing) == 1:
            return aliasing_error(array, sensing, snr)
        size = chunk_size(256 * sensing[0].numel(), snr.device)
        parts = zip(sensing.split(size), snr.split(size), strict=True)
        return torch.cat([aliasing_error(array, *part) for part in parts])

    sensing = pilots.surface_sensing, *pilots.sensing[1:]
    if pilots.schedule is not None:  # directions look alike only if they do under all settings
        sensing = sensing[0], pilots.all_pilots.mT, pilots.schedule.W.flatten(1, 2)
    errors = torch.stack([*map(along, pilots.arrays, map(Tensor.detach, sensing), by_array)], 1)
    # A known H_bs has no direction at the station that could be mistaken.
    return errors if pilots.station is None else errors * errors.new_tensor([1, 1, 0])


@torch.no_grad()
def aliasing_error(array: Array, sensing: Tensor, snr: Tensor) -> Tensor:
    """Return the expected NMSE (n,) from mistaking a path of any direction for another.

    sensing: (n, K, Q), with n or 1. snr (n,): the energy of a path in all the pilots over σ², in
    the mean over its directions.
    """
    grid = fine_grid(array, 2)
    beams = plane_waves(array, sensing)
    # Shift the grid by half a step: on it, a DFT beam is either matched or exactly orthogonal.
    offset = phasor(array.indices(sensing) @ constant([math.pi / n for n in grid], sensing.real))
    unit = kron.unit(kron.widen(sensing).flatten(1)).view(sensing.shape).to(torch.complex64)
    sensed = beams.seen_through(unit * offset.to(unit)).mT
    probes = (torch.arange(PROBES, device=sensed.device) * GOLDEN % 1 * beams.size).long()

    responses = phasor(-_steps(grid, unit)[probes] @ array.indices(unit).T)
    distinct = kron.abs2(beams.seen_through(responses.conj())) < MAIN_LOBE * array.size**2
    power, directions = kron.abs2(sensed).sum(2), kron.unit(sensed)
    coherence = (kron.abs2(directions[:, probes].conj() @ directions.mT) * distinct).amax(2)
    gain = kron.divide(power[:, probes], power.mean(1, keepdim=True))
    # The most coherent other direction leaves a residual of gap·σ², and so fits better with
    # probability erfc(√gap / 2) / 2. The error is then twice the path's power.
    gap = snr.unsqueeze(1) * gain * (1 - coherence).clamp_min(0)
    return (torch.special.erfc(gap.sqrt() / 2) * distinct.any(1)).mean(1)


class _Waves(NamedTuple):
    """Plane waves at elements that lie anywhere, with the two members of a `Basis` used here."""

    responses: Tensor  # (Q, N)

    @property
    def size(self) -> int:
        return self.responses.shape[1]

    def seen_through(self, sensing: Tensor) -> Tensor:
        return sensing @ self.responses.to(sensing)


def plane_waves(array: Array, like: Tensor) -> Basis | _Waves:
    """Return the plane waves of one panel, on a grid that is twice as fine as it resolves."""
    grid = fine_grid(array, 2)
    if array.is_lattice:
        return Basis(array, grid, conjugate=True, centred=False, scale=1.0)
    places = array.indices(like).float()
    return _Waves(phasor(-places @ _steps(grid, places).T))


def _steps(grid: Sequence[int], like: Tensor) -> Tensor:
    """Return the phase steps (N, D) of a grid's points, from −π to π."""
    cycles = Array(tuple(grid)).indices(like) / constant(grid, like.real)
    return 2 * math.pi * (cycles - cycles.round())


def twin_error(Theta: Tensor, h: Tensor, mirrors: Tensor, conjugate: bool) -> Tensor:
    """Return the NMSE (n,) from a channel h (n, L) to its farthest twin under settings (n', L, K).

    Shifting all angles, reversing the surface and conjugating each leave a channel as likely. Such
    a twin is hidden if that changes each setting only by a phase. On/off settings hide a shift,
    settings of one bit the conjugate, and beams its reverse. A frequency offset can mimic a shift,
    but the `mirrors` (n,) need free phases. The plain `conjugate` may be left out.
    """
    ramp = phasor(2 * math.pi * GOLDEN * torch.ones_like(h[0].real).cumsum(0))
    twins = [ramp.mul, lambda v: v.flip(-1), lambda v: v.flip(-1).conj(), torch.conj]
    errors = torch.stack(
        [change(twin, h) * (change(twin, Theta.mT).mean(1) < HIDDEN) for twin in twins]
    )
    return errors[0].maximum(mirrors * errors[1 : 3 + conjugate].amax(0))


def change(symmetry: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
    """Return the share (...) of vectors (..., L) that a symmetry alters by more than a phase."""
    vectors = kron.unit(kron.widen(vectors))
    return kron.energy(vectors, 1) - kron.abs2((vectors.conj() * symmetry(vectors)).sum(-1))
