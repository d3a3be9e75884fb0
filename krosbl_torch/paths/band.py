"""An estimate's paths, summed at other subcarriers."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from krosbl_torch.channel.arrays import SIGNS, Arrays, phasor
from krosbl_torch.paths import fits, stacks
from krosbl_torch.paths.apertures import ArrayAperture, BandAperture
from krosbl_torch.paths.direct import modelled


@dataclass(frozen=True, eq=False)
class Band:
    """What turns `Paths` back into channels."""

    arrays: Arrays
    carrier: float
    piloted: Tensor  # (F,): the frequencies that carried pilots
    combiner: Tensor | None
    element_gains: Tensor | None = None  # (L,)

    def through(self, element_gains: Tensor) -> Self:
        return replace(self, element_gains=element_gains)

    def cascaded(
        self,
        gains: Tensor,
        cosines: list[Tensor],
        curvatures: Tensor,
        delays: Tensor,
        frequencies: Tensor,
    ) -> Tensor:
        """Return (n, F', M·B, L) at frequencies (F',), for the fields (n, P, …) of `Paths`."""
        ratios, curved = frequencies / self.carrier, bool(curvatures.any())
        apertures = [
            ArrayAperture(a, ratios, 1, curved and j == 0) for j, a in enumerate(self.arrays)
        ]
        parts, centred = [], gains.to(torch.complex128)
        for aperture, cosine, sign in zip(apertures, cosines, SIGNS, strict=True):
            parts.append(aperture.array.phase_steps(ratios) * sign * cosine.double())
            centred = centred * phasor(parts[-1] @ aperture.centre)
        parts.insert(1, curvatures.double()[..., : apertures[0].bends])
        parts.append(2 * math.pi * self.carrier * delays.double().unsqueeze(-1))
        paths = stacks.each(lambda t: t[:, None, None, None, None], (torch.cat(parts, -1), centred))
        every = [*apertures, BandAperture(ratios, ratios.dtype)]
        channels = [fits.synthesis(every, *one) for one in zip(*paths, strict=True)]
        channel = torch.cat(channels)[:, 0, 0].flatten(2, 3).to(gains)
        return channel if self.element_gains is None else channel * self.element_gains.to(gains)

    def direct(self, direct: Tensor, frequencies: Tensor) -> Tensor:
        """Return the direct path (n, F', B, M) at frequencies (F',), from its (n, F, B, M)."""
        ratios = (each / self.carrier for each in (self.piloted, frequencies))
        return modelled(direct, self.arrays, self.combiner, *ratios)
