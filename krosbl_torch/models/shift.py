"""Estimating the shift of direction δ between the two links, under non-diagonal settings.

A direction at the surface is a vector of D phase steps from one element to the next. Let a (L,) be
the response to the direction δ. Replacing the links by H_bs·diag(a) and diag(a)ᴴ·H_ms adds δ to all
the station's directions and subtracts it from the user's. Under diagonal settings this leaves the
measurements unchanged. If the settings have small blocks or the elements are coupled, the
measurements change only a little, so fitting the links in turn would need very many layers to find
the right δ. The functions here estimate it directly.

The surface has L elements along D dimensions, and K settings. A link's *eigenbeams* are its
components along the eigenvectors of the received covariance at its antenna array, strongest first.
E_ms of the user's link are kept, and E_bs of the station's. The leading axes "..." begin with
(stations, users of a station), and end with the subcarriers.

`Settings` applies the Θ_k to links (..., E, L). `channel(station, user)` is H_bs·Θ_k·H_ms as
(..., E_ms, E_bs, K). `rows(other_link, side)` is the sensing matrix (..., E, K, L) of the link on
that `side` (`USER` or `STATION`), given the other link's E beams. `diagonals()` drops the entries
off the diagonals, and `mixed(w)` returns the setting Σ_k w_k·Θ_k.
"""

import math

import torch
from torch import Tensor

from krosbl_torch.core import devices, kron
from krosbl_torch.models.paths.apertures import local_maxima
from krosbl_torch.physics.arrays import Array, phasor
from krosbl_torch.physics.settings import STATION, USER, Settings

# Both values are empirical, and larger ones cost more time.
BEAMS = 2  # Callers pass this many of each link's strongest eigenbeams to the functions here.
_EXACT_PEAKS = 2  # The search computes the exact residual at this many peaks of its score.


def shift_grid(places: Tensor, group_size: int) -> tuple[Tensor, tuple[int, ...]]:
    """Return a grid of N shifts as phase steps (N, D) from −π to π, and that grid's shape.

    `places` (L, D) are the elements' indices, and each block of a setting connects `group_size`
    consecutive elements. The settings resolve the shift only as finely as one block does. So along
    each dimension, the grid has two points for each element that a block spans, or one point if it
    spans only one.
    """
    by_block = places.unflatten(0, (-1, group_size))
    # Along each dimension, this is the largest difference of two indices within one block.
    extents = (by_block.amax(1) - by_block.amin(1)).amax(0).tolist()
    shape = tuple(2 * math.ceil(extent + 1) if extent else 1 for extent in extents)
    grid_indices = Array(shape).indices(like=places)  # (N, D): the integer index of each point
    steps = 2 * math.pi * grid_indices / places.new_tensor(shape)
    return torch.remainder(steps + math.pi, 2 * math.pi) - math.pi, shape


@torch.no_grad()
def shift_search(
    settings: Settings, places: Tensor, y: Tensor, station: Tensor, user: Tensor, noise_var: Tensor
) -> Tensor:
    """Return the shift (..., D) on `shift_grid` that leaves the smallest residual.

    All shifts are scored by a correlation. The residual is then computed for the best few, and for
    a shift of zero. The arguments and the result's axes are those of `shift_step`, which reaches
    only the nearest minimum.
    """
    grid, shape = shift_grid(places, settings.group_size)
    waves = phasor(grid @ places.T)  # (N, L): the response a to each shift

    def pooled(values: Tensor) -> Tensor:
        """Divide values (..., any) by the variance, and sum over users and subcarriers."""
        return (values / noise_var.unsqueeze(-1)).sum((1, -2), keepdim=True)

    def residual_energy(index: Tensor) -> Tensor:
        """Return the residual's energy (...) under the shift with this index (..., 1)."""
        wave = waves[index]
        return kron.energy(y - settings.channel(station * wave, user * wave.conj()), 3)

    # The settings' diagonals give the same part of y under any shift, so that part is subtracted.
    # In the strongest beam of each link, the remainder is correlated with each shift's prediction.
    residual = (y - settings.diagonals().channel(station, user))[..., 0, :1, :]  # (..., 1, K)
    # That correlation is Re[(station ∘ a)·(Σ_k conj(residual_k)·Θ_k)·(user ∘ conj(a))ᵀ], where ∘ is
    # the elementwise product. The sum over k is computed once for all N shifts.
    summed_settings = settings.mixed(residual.conj())
    reflected = summed_settings.rows(waves * station[..., :1, :], USER).squeeze(-2)  # (..., N, L)
    scores = pooled((reflected * waves.conj() * user[..., :1, :]).sum(-1).real)
    # All scores but the local maxima are set to zero, so that the best few are distinct peaks.
    scores = local_maxima(scores - scores.amin(-1, keepdim=True), shape)
    shortlist = scores.topk(min(_EXACT_PEAKS, len(grid))).indices
    zero_index = kron.energy(grid, 1).argmin().expand_as(shortlist[..., :1])
    shortlist = torch.cat([zero_index, shortlist], -1)
    energies = pooled(torch.stack([*map(residual_energy, shortlist.split(1, -1))], -1))
    return grid[shortlist.gather(-1, energies.argmin(-1, keepdim=True))].squeeze(-2)


def shift_step(
    settings: Settings, places: Tensor, y: Tensor, station: Tensor, user: Tensor, noise_var: Tensor
) -> Tensor:
    """Return the Gauss-Newton step (..., D) on the shift δ, from δ = 0.

    A station's users and subcarriers share one step, so those two axes of the result have size 1.

    Args:
        places: (L, D), the elements' indices, measured from the surface's centre.
        y: (..., E_ms, E_bs, K), the received signal of each pair of eigenbeams in each setting.
        station: (..., E_bs, L), the station's link.
        user: (..., E_ms, L), the user's link.
        noise_var: (...), the variance of y minus its prediction by these links.
    """
    # These are the sensing matrices of the station's link and of the user's.
    station_sensing = settings.rows(user, STATION)
    user_sensing = settings.rows(station, USER)
    ramps = places.T.unsqueeze(1)  # (D, 1, L): the derivative of each element's phase by δ
    fitted = torch.einsum("...mkl,...bl->...mbk", station_sensing, station)
    # The derivative of `fitted` by each of the D phase steps has one term for each link.
    jacobian = 1j * (
        torch.einsum("...mkl,...dbl->...dmbk", station_sensing, ramps * station.unsqueeze(-3))
        - torch.einsum("...bkl,...dml->...dmbk", user_sensing, ramps * user.unsqueeze(-3))
    )
    jacobian = jacobian.flatten(-3)
    residual = (y - fitted).flatten(-3).unsqueeze(-1)

    def pooled(values: Tensor) -> Tensor:
        """Divide matrices (..., any, any) by the variance, and sum over users and subcarriers."""
        return (values / noise_var[..., None, None]).sum((1, -3), keepdim=True)

    hessian = pooled((jacobian.conj() @ jacobian.mT).real)
    descent = pooled((jacobian.conj() @ residual).real)  # the negative gradient
    power = pooled(kron.energy(fitted, 3)[..., None, None])
    # Along a dimension in which the shift does not change y, the Hessian holds only rounding
    # errors. The ridge's second term exceeds those, so that the step there is near zero. Its first
    # term keeps the system solvable if `power` is zero.
    ridge = 1 + 100 * torch.finfo(power.dtype).eps * power * places.square().mean()
    step = torch.linalg.solve_ex(hessian + ridge * devices.eye(len(ramps), ridge), descent).result
    # `change` is the energy by which the step changes `fitted`, relative to its energy. The linear
    # model fails beyond a change of 1, which is about a radian of phase. The last line shortens the
    # step so that its change is change/√(1 + change²), which is below 1.
    change = kron.divide(step.mT @ hessian @ step, power)
    return (step * (1 + change.square()).pow(-0.25)).squeeze(-1)
