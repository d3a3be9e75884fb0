"""Rival first guesses at each setting's phase, each from one path that could explain the pilots."""

import math

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.estimation.drift.gains import Gains, delays
from krosbl_torch.models.paths import search
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics.arrays import phasor

STEADY = 2  # the first guesses: that the radio keeps its phase, and that it turns it evenly
_CELLS = 6  # pairs of directions at the far ends, in each of which one path may stand alone
_SHORTLIST = 12  # guesses from each cell
_FINENESS = 4  # of the grid of frequency offsets


def rival_starts(view: PathView, scales: Tensor, offsets: Tensor, count: int, heard: bool) -> Gains:
    """Return `count` guesses for each of n lone users, as a flat batch of n·count.

    The settings have been multiplied by `scales` (n, K_I), and so a direct path has. Where the
    phase was `heard`, the `STEADY` guesses come first.
    """
    settings = view.irs.sensing[:, 0, 0, 0].expand(len(scales), -1, -1)
    members = zip(_cells(view), settings, scales, strict=True)
    guesses = [_guesses(view, *member, offsets, count, heard) for member in members]
    return Gains.of(*map(torch.cat, zip(*guesses, strict=True)))


def _cells(view: PathView) -> Tensor:
    """Return the pilots (n, C, F, K_I) in their strongest beam and in other strong cells."""
    y = view.y[:, 0, 0].to(torch.complex64).flatten(1, 2)
    ms, bs = (search.beams(end)[:, 0, 0].to(y) for end in view.ends)
    cells, y = (ms.mT @ y @ bs).flatten(2).mT, y.flatten(2)
    found = [kron.leading_left_vector(y)]
    powers = kron.abs2(cells).sum(2)
    for _ in range(min(_CELLS, y.shape[2]) - 1):
        # A neighbouring cell only repeats what an earlier one holds.
        overlap = kron.abs2(cells @ kron.unit(found[-1]).conj().unsqueeze(2)).squeeze(2)
        powers = powers - overlap * (len(found) > 1)
        found.append(cells[torch.arange(len(y)), powers.argmax(1)])
    return kron.unit(torch.stack(found, 1)).unflatten(2, view.y.shape[3:5])


def _guesses(
    view: PathView,
    cells: Tensor,
    settings: Tensor,
    scales: Tensor,
    offsets: Tensor,
    count: int,
    heard: bool,
) -> tuple[Tensor, Tensor]:
    """Return one user's phases and delays, (count, K_I) each."""
    near, steps = offsets.float(), torch.arange(len(scales), device=scales.device)
    delay = delays(cells[:1], near)
    delay = delay - delay.median()  # what all settings share belongs to the paths
    as_recorded, y = (
        kron.unit(_at_own_delay(cells * phasor(near.unsqueeze(1) * d), near))
        for d in (0 * delay, delay)
    )
    paths = view.irs.aperture.spectrum(settings.conj().to(y)).mH
    paths = kron.unit(torch.cat([scales.to(y).unsqueeze(0), paths]))  # the direct path comes first

    def sparsity(explained: Tensor) -> Tensor:
        """Score G guesses by the share (C, G) of each cell that one path then explains."""
        return -(1.02 - explained).log().sum(0)

    def ramp(y: Tensor) -> Tensor:
        """A frequency offset is one more coordinate of the search for a path."""
        points = _FINENESS * len(steps)
        parts = (kron.abs2(torch.fft.fft(cell * paths.conj(), points)).amax(0) for cell in y)
        return 2 * math.pi * sparsity(torch.stack([*parts])).argmax() / points * steps

    guesses = [0 * y[0].real, ramp(as_recorded)] if heard else []
    guesses += [ramp(y)] if heard and len(near) > 1 else []
    guesses.append(y[0].angle())  # a strong direct path is its own reference
    # With free phases, only the moduli can tell a path.
    alike = (y.abs() @ paths.abs().T).topk(min(_SHORTLIST * count // len(y), len(paths))).indices
    free = (y.unsqueeze(1) * paths[alike].conj()).angle().flatten(0, 1)
    scores = sparsity(kron.abs2((phasor(-free) * y.unsqueeze(1)) @ paths.mH).amax(2))
    guesses += _distinct(free, scores, y[0].abs(), count - len(guesses))
    delay = delay * (torch.arange(count, device=y.device) >= STEADY).unsqueeze(1)
    return torch.stack(guesses).to(offsets), delay.to(offsets)


def _at_own_delay(cells: Tensor, offsets: Tensor) -> Tensor:
    """Add up each of the cells (C, F, K_I) over the band, as its strongest path does."""
    profile = kron.leading_left_vector(cells)
    return (cells * phasor(offsets * delays(profile.unsqueeze(2), offsets)).unsqueeze(2)).sum(1)


def _distinct(phases: Tensor, scores: Tensor, moduli: Tensor, count: int) -> list[Tensor]:
    """Return the best `count` of phases (G, K_I), passing over those like a better one."""
    units, chosen = kron.unit(moduli * phasor(phases)), []
    for _ in range(count):
        chosen.append(scores.argmax())
        scores = scores - 1e3 * (kron.abs2(units @ units[chosen[-1]].conj()) > 0.7)
    return [phases[index] for index in chosen]
