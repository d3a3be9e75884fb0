"""A site: the static link from a surface to its base station, and the surface's hardware errors.

These are learned once, so that later estimates need to fit only the users' links. The surface has L
elements, and the station B antennas. The link is stored as Q paths with D coordinates each. Complex
values are stored as pairs of reals in a last axis of size 2, since casting a module to a real dtype
would drop their imaginary parts. All buffers start at zero, and `fit_site` or a checkpoint fills
them.

There are two kinds of hardware error. Each element has its own complex gain. And if the elements
have S discrete *states*, such as the four phases of a 2-bit surface, each state's true reflection
coefficient may differ from the nominal one in Theta, which is the caller's matrix of settings.
"""

from pathlib import Path

import torch
from torch import Tensor, nn

from krosbl_torch.core.errors import require, require_count, require_range
from krosbl_torch.models.checkpoints import write_model
from krosbl_torch.models.paths.posterior import PathList
from krosbl_torch.models.spectra.network import KnownLink
from krosbl_torch.physics.arrays import Arrays, Shape, Spacing
from krosbl_torch.physics.codes import MOST_STATES, States

_MOST_PATHS = 1000  # This limit keeps a damaged checkpoint from allocating huge buffers.


class Site(nn.Module):
    """The result of `fit_site`, which learns a site from the measurements of several users.

    It serves as the `method=` of `estimate_channel`, and `load_model` reads what `save` wrote.

    A shift of direction and a scale can pass between the station's link and the element gains
    without changing any channel, so only their product is physical.

    Args:
        irs_shape, bs_shape: the sizes of the surface and of the station's array, or their (rows,
            columns).
        spacing: the distance between elements in wavelengths, for all arrays or for each of the
            surface, the user's array and the station's.
        paths: the number Q of the station's paths.
        near_field: whether the paths have curved wavefronts at the surface.
        carrier: the mean frequency in Hz of the band on which the site was fitted, or None for one
            subcarrier. Only with a carrier do the paths have delays.
        states: the number S of discrete states whose true reflection is stored, or 0 for none.
        rich: whether the station's link has too much scattering for a few paths. It is then also
            stored as a matrix, for the spectrum layers.
    """

    # (Q, D): each path's direction at the surface, in the near field its curvature, its direction
    # at the station, and with a carrier 2π·carrier·delay. A direction is the phase step in radians
    # between neighbouring elements, along each dimension of the array.
    coordinates: Tensor
    gains: Tensor  # (Q, 2): each path's gain. Together they have about unit norm.
    gamma: Tensor  # (Q,): the prior variance of each path's gain, in units of the noise variance
    elements: Tensor  # (L, 2): each element's gain
    error: Tensor  # (): the mean squared error with which the elements' gains were estimated
    # The next two buffers exist only with `states`, and the last two only with `rich`.
    nominal: Tensor  # (S, 2): the values that the entries of Theta take
    actual: Tensor  # (S, 2): the reflection coefficient that each of them really gives
    matrix: Tensor  # (B, L, 2): the station's link, up to a scale, from the spectrum layers
    matrix_error: Tensor  # (): the error variance of each entry of `matrix`

    def __init__(
        self,
        irs_shape: Shape,
        bs_shape: Shape,
        spacing: Spacing,
        paths: int,
        near_field: bool = False,
        carrier: float | None = None,
        states: int = 0,
        rich: bool = False,
    ) -> None:
        super().__init__()
        require_count("paths", paths, 1, _MOST_PATHS)
        require_count("states", states, 0, MOST_STATES)
        if carrier is not None:
            require_range("carrier", carrier, 1e-9)
        # A site does not depend on the user's array, so one antenna stands in for that.
        self.irs, _, self.bs = Arrays.of(irs_shape, 1, bs_shape, spacing)
        require(self.irs.size <= 2**20, f"a surface of {self.irs.size} elements is too large")
        self.near_field = bool(near_field)
        self.carrier = carrier
        surface_dims = len(self.irs.shape)
        # The curvature is the coefficients of x₁², x₂² and x₁x₂ in the phase at the position x, or
        # those of x² and x³ on a linear surface. x is 1 at the edge of the longer side.
        curvature_dims = surface_dims + 1 if self.near_field else 0
        delay_dims = 0 if carrier is None else 1
        dims = surface_dims + curvature_dims + len(self.bs.shape) + delay_dims
        shapes: dict[str, tuple[int, ...]]
        shapes = {"coordinates": (paths, dims), "gains": (paths, 2), "gamma": (paths,)}
        shapes |= {"elements": (self.irs.size, 2), "error": ()}
        # A checkpoint stores these arguments, to build the same buffers when it is loaded.
        self.arguments = {
            "irs_shape": self.irs.shape,
            "bs_shape": self.bs.shape,
            "spacing": (self.irs.spacing, 0.5, self.bs.spacing),  # The user's spacing is not used.
            "near_field": self.near_field,
            "carrier": carrier,
            "paths": paths,
            "states": states,
            "rich": bool(rich),
        }
        if states:
            shapes |= {"nominal": (states, 2), "actual": (states, 2)}
        if rich:
            require(self.bs.size * self.irs.size <= 2**26, "a link of that size is too large")
            shapes |= {"matrix": (self.bs.size, self.irs.size, 2), "matrix_error": ()}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    @property
    def element_gains(self) -> Tensor:
        """Each element's complex gain (L,), near 1 for a good one."""
        return torch.view_as_complex(self.elements)

    @property
    def states(self) -> States | None:
        """The `nominal` values (S,) of Theta and the `actual` ones, or None if none are stored."""
        if not self.arguments["states"]:
            return None
        return States(*(torch.view_as_complex(pairs) for pairs in (self.nominal, self.actual)))

    def known_link(self, device: torch.device | None = None) -> KnownLink | None:
        """Return the station's link (B, L) and its error variance, or None if not `rich`."""
        if not self.arguments["rich"]:
            return None
        matrix = self.matrix.to(device=device, dtype=torch.float64)
        return KnownLink(torch.view_as_complex(matrix), float(self.matrix_error))

    def save(self, path: str | Path) -> None:
        """Write a checkpoint for `load_model`, and for `method=` in the commands."""
        write_model(path, self, "site", self.arguments)

    def station(self, like: Tensor) -> PathList:
        """Return the station's paths, in the precision and on the device of `like`."""
        # The buffers are in the order of `shapes` above, so the first three describe the paths.
        # Each gets the path layers' four leading axes, with size 1 so that it broadcasts: stations,
        # users, competing lists of paths, and subcarriers.
        values = (tensor.to(like.real) for tensor in self.buffers())
        coordinates, gains, gamma, *_ = (tensor[None, None, None, None] for tensor in values)
        return PathList(coordinates, torch.view_as_complex(gains), gamma)

    def extra_repr(self) -> str:
        return f"irs_shape={self.irs.shape}, bs_shape={self.bs.shape}, paths={len(self.gamma)}"
