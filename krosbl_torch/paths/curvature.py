"""Whether a fit of plane waves would gain by curved fronts: a score test."""

import torch
from torch import Tensor

from krosbl_torch.channel.arrays import Array
from krosbl_torch.paths import links as two
from krosbl_torch.paths.apertures import ArrayAperture
from krosbl_torch.paths.forecast import excess
from krosbl_torch.paths.links import USER, Links
from krosbl_torch.paths.measurement import Axis
from krosbl_torch.paths.noise import noise_bound
from krosbl_torch.paths.posterior import gauss_newton, infer
from krosbl_torch.paths.sounding import Sounding

_SIGNIFICANT = 13.0  # noise variances, beyond the half of one that each coordinate takes by chance
_UNFINISHED = 3.0  # what paths not yet found add to a user's score, which no crowd averages out
_LONG = 24  # wavelengths, from which a near source turns the edges' phases by a radian or more
_UNEXPLAINED = 0.01  # of the pilots' energy, beyond the noise
_FAN = 0.9  # parameters for each setting


@torch.no_grad()
def may_be_curved(sounding: Sounding, links: Links) -> Tensor:
    """Return the verdict (n,) for each group. The station's curvature shows in its users' paths."""
    view = two.half(sounding, links, USER, 2)
    surface, *later = view.measurement.axes
    plane = surface.aperture
    curved = ArrayAperture(plane.array, plane.stretch, 1, curved=True)
    extra = curved.dims - plane.dims
    bent = Axis.of(curved, surface.sensing)._replace(through=surface.through)
    measurement = view.measurement._replace(axes=(bent, *later))
    paths = links.user.paths
    flat, free = (
        infer(m, p)
        for m, p in ((view.measurement, paths), (measurement, paths.widened(plane.dims, extra)))
    )
    promised = [
        (gauss_newton(m, p, p.level.new_full((1,), 1e-3)).mT.flatten(-2) * p.slope).sum(-1)
        for m, p in ((view.measurement, flat), (measurement, free))
    ]
    chance = extra / 2 * paths.present.sum(-1)
    score = ((promised[1] - promised[0]) / flat.level - chance).flatten(1).sum(1)
    score = score - _UNFINISHED * (sounding.users - 1)
    # A short array is seldom near enough, and neighbouring rays can pass for a curved front.
    if not _is_long(plane.array):
        return score > 2 * _SIGNIFICANT * sounding.users**0.5
    # A strongly curved front is fitted by a fan of plane ones, or not at all. The test is
    # blind to both.
    spoiled = flat.parameters.flatten(1).mean(1) > _FAN * surface.sensing.shape[-2]
    misfit = sounding.misfit(two.residual(sounding, links))
    left = excess(misfit, sounding.samples, noise_bound(sounding)).flatten(1).mean(1)
    return (score > _SIGNIFICANT * sounding.users**0.5) | spoiled | (left > _UNEXPLAINED)


def _is_long(array: Array) -> bool:
    return any(d * n > _LONG for d, n in zip(array.spacings, array.shape, strict=True))
