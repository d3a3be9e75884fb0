"""The direct path's own paths, for the antennas and subcarriers that no pilot has seen."""

import torch
from torch import Tensor

from krosbl_torch.core.kron import normalised
from krosbl_torch.models.paths import pursuit
from krosbl_torch.models.paths.apertures import Aperture, ArrayAperture, BandAperture
from krosbl_torch.models.paths.problem import Axis, PathProblem
from krosbl_torch.models.paths.search import searchable
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.physics.measurement import Measurement


def modelled(
    direct: Tensor, arrays: Arrays, combiner: Tensor | None, ratios: Tensor, wanted: Tensor
) -> Tensor:
    """Fit paths to what a combiner (R, B) sees of H_direct (n, F, B, M), at `ratios` (F,) times
    the carrier. Return their sum (n, F', B, M) at the `wanted` ratios (F',)."""
    _, band, B, M = direct.shape
    eye = torch.eye(max(B, M), dtype=torch.complex128, device=direct.device)
    heard = eye[:B, :B] if combiner is None else combiner.to(eye)
    y, size = normalised((heard @ direct.to(eye))[:, None, None], 3)
    sensing = [heard / len(heard) ** 0.5, eye[:M, :M] / M**0.5, eye[:1, :1] / band**0.5]

    def apertures(ratios: Tensor) -> list[Aperture]:
        ends = [ArrayAperture(array, ratios, 4) for array in (arrays.bs, arrays.ms)]
        return [*ends, *[BandAperture(ratios, ratios.dtype)] * (band > 1)]

    first, *later = (
        Axis.of(aperture, S[None, None, None, None])
        for aperture, S in zip(apertures(ratios), sensing, strict=False)
    )
    samples = torch.full_like(size, y[0].numel()).unsqueeze(-1)
    rounding = (4 * torch.finfo(direct.dtype).eps) ** 2 + 1e-26
    problem = PathProblem(y, (searchable(first), *later), samples, rounding / samples)
    coordinates, gains, _ = pursuit.best(problem, pursuit.pursue(problem)).paths
    parts = problem.split(coordinates)
    bs, ms, *delay = (a.response(part) for a, part in zip(apertures(wanted), parts, strict=True))
    scale = size[..., None, None] / (len(heard) * M * band) ** 0.5
    ms = ms * (scale * gains).unsqueeze(-1) * (delay[0] if delay else 1)
    return (bs.mT @ ms)[:, 0, 0].to(direct)


def completed(pilots: Measurement, direct: Tensor) -> Tensor:
    """Add what the direct path's own paths put where a combiner does not listen."""
    combiner, band = pilots.combiner, pilots.frequencies
    if combiner is None or len(combiner) == combiner.shape[1]:
        return direct
    ratios = direct.new_ones(1, dtype=torch.float64) if band is None else band / band.mean()
    each = direct.reshape(len(direct), len(ratios), *direct.shape[-2:])
    paths = modelled(each, pilots.arrays, combiner, ratios, ratios).view_as(direct)
    return direct + paths - combiner.mH @ (combiner @ paths)
