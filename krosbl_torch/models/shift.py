"""The shift of direction that passes between the two links: H_bs·diag(a) and diag(a)ᴴ·H_ms.

For a plane wave a, diagonal settings do not see this shift at all. Small groups and coupling see it
only faintly, so fitting the links in turn would take very many layers to find it.
"""

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics.settings import STATION, USER, Settings

BEAMS = 2  # of each link: its strongest eigenbeams are enough to measure the shift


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
    slopes, left = slopes.flatten(-3), (y - fitted).flatten(-3).unsqueeze(-1)

    def pooled(values: Tensor) -> Tensor:
        return (values / noise_var[..., None, None]).sum((1, -3), keepdim=True)

    hessian, slope = (pooled((slopes.conj() @ each).real) for each in (slopes.mT, left))
    power = pooled(kron.energy(fitted, 3)[..., None, None])
    # Along a direction that the settings do not see, rounding alone would set the step.
    ridge = 1 + 100 * torch.finfo(power.dtype).eps * power * places.square().mean()
    step = torch.linalg.solve_ex(hessian + ridge * torch.eye(len(ramps)).to(ridge), slope).result
    # No step turns the phases by much more than a radian, past which the linear model fails.
    turn = kron.divide(step.mT @ hessian @ step, power)
    return (step * (1 + turn.square()).pow(-0.25)).squeeze(-1)
