"""The paths that one fit passes to the next: to its refinement, or to a tracker's next frame.

Within a fit, a path's Doppler coordinate is the phase that the path gains from the middle of the
measurement to its end. `view.moving.rate`, which is 2 over the measurement's duration, converts
that coordinate to radians per unit of time. The rate is 0 if all settings have the same time.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import trees
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.links import STATION, USER, PathState
from krosbl_torch.models.paths.posterior import PathList
from krosbl_torch.models.paths.view import PathView


class CarriedPaths(NamedTuple):
    """Both links' lists of P paths, with one row for each user.

    Here "..." is (n·U, 1, 1), since the axes of groups and users are merged. Each user of a group
    has a copy of the station's paths.
    """

    user: PathList  # without the coordinate of the Doppler shift
    shifts: Tensor  # (..., P), in double precision: Doppler shifts in radians per unit of time
    station: PathList
    residual_var: Tensor  # (...): the variance of each user's residual


def carried_from(view: PathView, links: PathState) -> CarriedPaths:
    """Return a fit's paths in a form that does not depend on the times of its settings."""
    user = links.user.paths
    shifts = torch.zeros_like(user.gamma, dtype=torch.float64)
    if view.moving:
        # The shift follows the other coordinates at the surface.
        shift_index = view.irs.aperture.dims
        before, shift, after = user.coordinates.tensor_split([shift_index, shift_index + 1], -1)
        user = user._replace(coordinates=torch.cat([before, after], -1))
        shifts = shift.squeeze(-1) * view.moving.rate

    def for_each_user(tensor: Tensor) -> Tensor:
        """Copy a shared tensor for each user, and merge the axes of groups and users."""
        return tensor.expand(*view.y.shape[:2], *tensor.shape[2:]).flatten(0, 1)

    carried = CarriedPaths(user, shifts, links.station.paths, links.residual_var)
    return trees.each(for_each_user, carried)


def links_from(view: PathView, carried: CarriedPaths) -> PathState:
    """Return carried paths as a state of the layers for this view.

    The user's gains are those of the earlier measurement, and must be refitted to a new Y.
    """
    carried = trees.each(lambda tensor: tensor.unflatten(0, view.y.shape[:2]), carried)
    user = carried.user
    station = trees.each(lambda tensor: tensor[:, :1], carried.station)  # one copy for each group
    if view.moving:
        rate = view.moving.rate
        shift_index = view.irs.aperture.dims
        shift = (carried.shifts / rate).where(rate > 0, 0).to(user.coordinates)
        before, after = user.coordinates.tensor_split([shift_index], -1)
        user = user._replace(coordinates=torch.cat([before, shift.unsqueeze(-1), after], -1))
    # `link_of` computes a link's matrix from its paths, here without their padding.
    return PathState(
        two_links.link_of(view, USER, user.without_padding()),
        two_links.link_of(view, STATION, station.without_padding()),
        carried.residual_var,
    )
