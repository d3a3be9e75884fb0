"""Phase steps that differ by 2π look alike at the carrier, but squint differently."""

import math

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.posterior import Posterior
from krosbl_torch.models.paths.problem import PathProblem

_MARGIN = 3.0  # the log evidence that a turn must earn


@torch.no_grad()
def whole_turns(problem: PathProblem, posterior: Posterior) -> Tensor | float:
    """Return ±2π (..., P, D) for the phase steps whose squint the residual shows to be wrong."""
    stretch = problem.apertures[0].stretch
    if len(stretch) == 1:
        return 0.0
    gains, offsets = posterior.paths.gains, (stretch - stretch.mean()).unsqueeze(1)
    count = gains.shape[-1]
    # A turn acts as a move of 2π times each subcarrier's offset.
    slope = stacks.pool(posterior.matches * offsets, posterior.misfit.shape)
    bend = posterior.gram.diagonal(dim1=-2, dim2=-1)[..., count:].real * offsets.square().mean()
    slope, bend = (each.unflatten(-1, (-1, count)).mT for each in (slope, bend))
    earned = 4 * math.pi * (slope.abs() - math.pi * bend * kron.abs2(gains).unsqueeze(-1))
    # At the surface a step is the difference of two directions' own.
    limits = slope.new_tensor(
        [
            2 * math.pi * each.array.spacings[dim] * (2.1 if index == 0 else 1.05)
            if dim < each.angles
            else -1
            for index, each in enumerate(problem.apertures)
            for dim in range(each.dims)
        ]
    )
    turns = 2 * math.pi * slope.sign()
    possible = (posterior.paths.coordinates + turns).abs() <= limits
    return turns * (possible & (earned > _MARGIN * posterior.residual_var[..., None, None]))
