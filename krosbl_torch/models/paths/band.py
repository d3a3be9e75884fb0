"""An estimate at other subcarriers: its paths follow their delays, and the rest is interpolated."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.models.paths import search
from krosbl_torch.models.paths.apertures import Aperture, BandAperture, superposed
from krosbl_torch.models.paths.layouts import aperture_of
from krosbl_torch.models.paths.problem import Axis, OpenAxis, PathProblem, receiver
from krosbl_torch.physics import combiners
from krosbl_torch.physics.arrays import SIGNS, Arrays, phasor
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import Paths

_FLOOR = 1e-3  # added to a delay profile's amplitude, to keep its covariance invertible


@dataclass(frozen=True, eq=False)
class Band:
    """What an estimate needs to reach other subcarriers."""

    arrays: Arrays
    carrier: float
    piloted: Tensor  # (F,): the frequencies that carried pilots
    combiner: Tensor | None
    element_gains: Tensor | None = None  # (L,)

    @staticmethod
    def of(pilots: Measurement, carrier: float | None = None) -> "Band | None":
        """Return None unless the pilots are on several subcarriers."""
        band = pilots.frequencies
        if band is None or len(band) == 1:
            return None
        return Band(pilots.arrays, carrier or float(band.mean()), band, pilots.combiner)

    def moved(
        self, cascaded: Tensor, forecast: Tensor, paths: Paths | None, frequencies: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return a channel (n, F, M·B, L) and its forecast (n,) at frequencies (F',)."""
        # Paths on panels, or through a known H_bs, are left to the interpolation.
        if paths is not None and (paths.panels is not None or not paths.gains.shape[1]):
            paths = None
        here, there = (
            0 if paths is None else self._summed(paths, f) for f in (self.piloted, frequencies)
        )
        power = kron.energy(kron.widen(cascaded)) / len(self.piloted)
        rest, unknown = self._interpolated(cascaded - here, frequencies)
        error = forecast.double() + kron.divide(unknown, power)
        if paths is not None:
            error = error + (forecast.unsqueeze(1) * self._growth(frequencies)).clamp_max(2).mean(1)
        return there + rest, error.clamp_max(1).to(forecast)

    def through(self, element_gains: Tensor) -> Self:
        return replace(self, element_gains=element_gains)

    def direct(self, direct: Tensor, frequencies: Tensor) -> Tensor:
        """Return the direct path (n, F', B, M) at frequencies (F',), from its (n, F, B, M)."""
        ratios = (each / self.carrier for each in (self.piloted, frequencies))
        return modelled(direct, self.arrays, self.combiner, *ratios)

    def _summed(self, paths: Paths, frequencies: Tensor) -> Tensor:
        """Return the paths' sum (n, F', M·B, L) at frequencies (F',)."""
        (_, gains, *cosines), curvatures, delays = paths, paths.curvatures, paths.delays
        ratios, curved = frequencies / self.carrier, bool(curvatures.any())
        apertures = [
            aperture_of(a, ratios, 1, curved and j == 0) for j, a in enumerate(self.arrays)
        ]
        parts, centred = [], gains.to(torch.complex128)
        for aperture, cosine, sign in zip(apertures, cosines, SIGNS, strict=True):
            parts.append(aperture.array.phase_steps(ratios) * sign * cosine.double())
            centred = centred * phasor(parts[-1] @ aperture.centre)
        parts.insert(1, curvatures.double()[..., : apertures[0].curvature_dims])
        parts.append(2 * math.pi * self.carrier * delays.double().unsqueeze(-1))
        lists = trees.each(lambda t: t[:, None, None, None, None], (torch.cat(parts, -1), centred))
        every = [*apertures, BandAperture(ratios, ratios.dtype)]
        channels = [superposed(every, *one) for one in zip(*lists, strict=True)]
        channel = torch.cat(channels)[:, 0, 0].to(gains)
        return channel if self.element_gains is None else channel * self.element_gains.to(gains)

    def _interpolated(self, values: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """Return values (n, F, …) at frequencies (F',), and a subcarrier's squared error (n,).

        This is Wiener interpolation, under the power delay profile of the values themselves.
        """
        delays = BandAperture(self.piloted / self.carrier, torch.float64).grid.T
        known, wanted = (
            phasor((1 - each / self.carrier).unsqueeze(1) * delays)
            for each in (self.piloted, frequencies)
        )
        rows = kron.widen(values).flatten(2)
        gram = (rows @ rows.mH).detach()
        shown = ((known.mH @ gram) * known.T).sum(2).real.clamp_min(0)
        # The square sharpens each peak, which the band's finite width has smeared.
        profile = kron.unit(kron.unit(shown) + _FLOOR).square().unsqueeze(1)
        cross = (wanted * profile) @ known.mH
        weights = cross @ torch.linalg.pinv((known * profile) @ known.mH, hermitian=True)
        unknown = 1 - (weights * cross.conj()).sum(2).real.mean(1)
        moved = (weights @ rows).unflatten(2, values.shape[2:]).to(values)
        return moved, unknown.clamp_min(0) * kron.trace(gram) / len(known)

    def _growth(self, frequencies: Tensor) -> Tensor:
        """Return how many times (F',) the paths' error grows on the way from the nearest pilot.

        Distant pilots fix a delay only up to whole turns, so the pilots' spacing sets the reach.
        The error's amplitude grows with the distance, and for unresolved rays with its square.
        """
        reach = self.piloted.sort().values.diff().median() * len(self.piloted) / 4
        return ((frequencies.unsqueeze(1) - self.piloted).abs().amin(1) / reach) ** 4


def modelled(
    direct: Tensor, arrays: Arrays, combiner: Tensor | None, ratios: Tensor, wanted: Tensor
) -> Tensor:
    """Return the direct channel (n, F', B, M) at `wanted` (F',) times the carrier, from its paths.

    They are fitted to H_direct (n, F, B, M) at `ratios` (F,), as seen through a combiner (R, B).
    """
    _, band, _, M = direct.shape
    seen, combiner = kron.widen(direct), None if combiner is None else kron.widen(combiner)
    y, size = kron.normalised((seen if combiner is None else combiner @ seen)[:, None, None], 3)

    def apertures(ratios: Tensor) -> list[Aperture]:
        ends = [aperture_of(array, ratios, 4) for array in (arrays.bs, arrays.ms)]
        return [*ends, *[BandAperture(ratios, ratios.dtype)] * (band > 1)]

    bs, ms, *delay = apertures(ratios)
    first, each = receiver(bs, combiner), y.new_full((1,) * 6, band**-0.5)
    later = OpenAxis(ms), *(Axis.of(aperture, each) for aperture in delay)
    samples = torch.full_like(size, y[0].numel()).unsqueeze(-1)
    rounding = (4 * torch.finfo(direct.dtype).eps) ** 2 + 1e-26
    problem = PathProblem(y, (search.searchable(first), *later), samples, rounding / samples)
    coordinates, gains, _ = search.best(problem, search.pursue(problem)).paths
    scale = size[..., None, None] / (first.outputs * M * band) ** 0.5
    return superposed(apertures(wanted), coordinates, scale * gains).mT[:, 0, 0].to(direct)


def completed(pilots: Measurement, direct: Tensor, noise_var: Tensor) -> Tensor:
    """Fill in H_direct (n, F, B, M) from its paths, where the combiner has little or no gain.

    noise_var (n,) is that of the pilots, from whose mean over the settings H_direct was found.
    """
    combiner, band, is_orthonormal = pilots.combiner, pilots.frequencies, pilots.noise_scale is None
    if combiner is None or (is_orthonormal and len(combiner) == combiner.shape[1]):
        return direct
    ratios = direct.new_ones(1, dtype=torch.float64) if band is None else band / band.mean()
    paths = modelled(direct, pilots.arrays, combiner, ratios, ratios)
    if is_orthonormal:
        return direct + paths - combiner.mH @ (combiner @ paths)
    left = combiner @ (direct - paths)
    (_, F, K, R, _), unmix = pilots.Y.shape, torch.linalg.pinv(kron.widen(pilots.X))
    noise = noise_var.double() * kron.energy(unmix) * F * R / K
    # The paths have absorbed an unknown part of the noise, so the error counts as at most 1.
    error = kron.divide(noise, (kron.energy(kron.widen(left)) - noise).maximum(noise))
    return paths + combiners.inverse(combiner, error)[0].unsqueeze(1) @ left
