"""The shift δ: adding δ to all the station's directions at the surface, and −δ to the user's.

With a the plane wave of direction δ, the links become H_bs·diag(a) and diag(a)ᴴ·H_ms. Under
diagonal settings the pilots do not change at all. Under small blocks or coupling they change only a
little, so fitting the links in turn would take very many layers to find the right δ.
"""

import math

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.models.paths.apertures import local_maxima
from krosbl_torch.physics.arrays import Array, phasor
from krosbl_torch.physics.settings import STATION, USER, Settings

BEAMS = 2  # of each link: its strongest eigenbeams are enough to measure the shift
_TRIED = 2  # peaks of the search whose residuals are computed exactly


def shift_grid(places: Tensor, group: int) -> tuple[Tensor, tuple[int, ...]]:
    """Return the phase steps (N, D) at which to seek the shift, and that grid's shape.

    The settings resolve the shift only as finely as one block of `group` elements does.
    `places` (L, D) are the elements' indices.
    """
    by_group = places.unflatten(0, (-1, group))
    extents = (by_group.amax(1) - by_group.amin(1)).amax(0).tolist()
    shape = tuple(2 * math.ceil(extent + 1) if extent else 1 for extent in extents)
    steps = 2 * math.pi * Array(shape).indices(places) / places.new_tensor(shape)
    return torch.remainder(steps + math.pi, 2 * math.pi) - math.pi, shape


@torch.no_grad()
def shift_search(
    settings: Settings, places: Tensor, y: Tensor, station: Tensor, user: Tensor, noise_var: Tensor
) -> Tensor:
    """Return the shift (..., D) of `shift_grid` that fits best. Zero is always among those tried.

    The arguments are those of `shift_step`, which can only reach the nearest minimum.
    """
    grid, shape = shift_grid(places, settings.group)
    waves = phasor(grid @ places.T)

    def pooled(values: Tensor) -> Tensor:
        return (values / noise_var.unsqueeze(-1)).sum((1, -2), keepdim=True)

    def residual_energy(index: Tensor) -> Tensor:
        wave = waves[index]
        return kron.energy(y - settings.channel(station * wave, user * wave.conj()), 3)

    # The diagonal's part of the pilots is the same under any shift. What is left of the strongest
    # pair of beams is correlated with what each shift predicts, for all shifts at once.
    residual = (y - settings.diagonals().channel(station, user))[..., 0, :1, :]
    reflected = settings.mixed(residual.conj()).rows(waves * station[..., :1, :], USER).squeeze(-2)
    scores = pooled((reflected * waves.conj() * user[..., :1, :]).sum(-1).real)
    scores = local_maxima(scores - scores.amin(-1, keepdim=True), shape)
    tried = scores.topk(min(_TRIED, len(grid))).indices
    zero = kron.energy(grid, 1).argmin().expand_as(tried[..., :1])
    tried = torch.cat([zero, tried], -1)
    energies = pooled(torch.stack([*map(residual_energy, tried.split(1, -1))], -1))
    return grid[tried.gather(-1, energies.argmin(-1, keepdim=True))].squeeze(-2)


def shift_step(
    settings: Settings, places: Tensor, y: Tensor, station: Tensor, user: Tensor, noise_var: Tensor
) -> Tensor:
    """Return the Gauss-Newton step (..., D) on the phase steps of the plane wave a.

    The leading axes "..." begin with groups and users, and end with subcarriers. The step is
    shared by a group's users and subcarriers.

    places: (L, D), the elements' indices from the centre. y: (..., E_ms, E_bs, K). station:
    (..., E_bs, L). user: (..., E_ms, L). noise_var: (...), the variance of y's residual.
    """
    to_station, to_user = settings.rows(user, STATION), settings.rows(station, USER)
    ramps = places.T.unsqueeze(1)
    fitted = torch.einsum("...mkl,...bl->...mbk", to_station, station)
    slopes = 1j * (
        torch.einsum("...mkl,...dbl->...dmbk", to_station, ramps * station.unsqueeze(-3))
        - torch.einsum("...bkl,...dml->...dmbk", to_user, ramps * user.unsqueeze(-3))
    )
    slopes, residual = slopes.flatten(-3), (y - fitted).flatten(-3).unsqueeze(-1)

    def pooled(values: Tensor) -> Tensor:
        return (values / noise_var[..., None, None]).sum((1, -3), keepdim=True)

    hessian, slope = (pooled((slopes.conj() @ each).real) for each in (slopes.mT, residual))
    power = pooled(kron.energy(fitted, 3)[..., None, None])
    # Along a direction that the settings do not see, rounding alone would set the step.
    ridge = 1 + 100 * torch.finfo(power.dtype).eps * power * places.square().mean()
    step = torch.linalg.solve_ex(hessian + ridge * devices.eye(len(ramps), ridge), slope).result
    # No step turns the phases by much more than a radian, past which the linear model fails.
    turn = kron.divide(step.mT @ hessian @ step, power)
    return (step * (1 + turn.square()).pow(-0.25)).squeeze(-1)
