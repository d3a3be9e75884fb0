"""A site: the link from a surface to its base station, and the surface's errors, kept for reuse."""

from pathlib import Path

import torch
from torch import Tensor, nn

from krosbl_torch.core.errors import require, require_count, require_range
from krosbl_torch.models.checkpoints import write_model
from krosbl_torch.models.paths.posterior import PathList
from krosbl_torch.models.spectra.network import KnownLink
from krosbl_torch.physics.arrays import Arrays, Shape, Spacing
from krosbl_torch.physics.codes import MOST_STATES, States

_MOST_PATHS = 1000


class Site(nn.Module):
    """What `fit_site` learns. It serves as `method=`, and `load_model` reads what `save` wrote.

    A direction and a scale can pass between the station's link and the element gains without
    changing any channel, so only their product is physical.
    """

    coordinates: Tensor  # (Q, D): of the station's paths, as in `paths.links.Link`
    gains: Tensor  # (Q, 2): real and imaginary parts, which no cast of the module can drop
    gamma: Tensor  # (Q,)
    elements: Tensor  # (L, 2)
    error: Tensor  # (): the element gains' mean squared error
    # Optional parts, which have buffers only if the arguments say so.
    nominal: Tensor  # (S, 2): the values that Theta takes
    actual: Tensor  # (S, 2): what each of them reflects
    matrix: Tensor  # (B, L, 2): the station's link as the spectrum layers found it
    matrix_error: Tensor  # (): the variance of each entry's error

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
        self.irs, _, self.bs = Arrays.of(irs_shape, 1, bs_shape, spacing)
        require(self.irs.size <= 2**20, f"a surface of {self.irs.size} elements is too large")
        self.near_field, self.carrier = bool(near_field), carrier
        surface = len(self.irs.shape)
        dims = (
            surface + self.near_field * (surface + 1) + len(self.bs.shape) + (carrier is not None)
        )
        shapes: dict[str, tuple[int, ...]]
        shapes = {"coordinates": (paths, dims), "gains": (paths, 2), "gamma": (paths,)}
        shapes |= {"elements": (self.irs.size, 2), "error": ()}
        self.arguments = {
            "irs_shape": self.irs.shape,
            "bs_shape": self.bs.shape,
            "spacing": (self.irs.spacing, 0.5, self.bs.spacing),
            "near_field": self.near_field,
            "carrier": carrier,
        } | {"paths": paths, "states": states, "rich": bool(rich)}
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
        """The `nominal` values (S,) of Theta and the `actual` ones, or None if they agree."""
        if not self.arguments["states"]:
            return None
        return States(*(torch.view_as_complex(each) for each in (self.nominal, self.actual)))

    def known_link(self, device: torch.device | None = None) -> KnownLink | None:
        """Return the station's link for the spectrum layers, if the site has kept it."""
        if not self.arguments["rich"]:
            return None
        matrix = self.matrix.to(device=device, dtype=torch.float64)
        return KnownLink(torch.view_as_complex(matrix), float(self.matrix_error))

    def save(self, path: str | Path) -> None:
        """Write a checkpoint for `load_model`, and for `method=` in the commands."""
        write_model(path, self, "site", self.arguments)

    def station(self, like: Tensor) -> PathList:
        """Return the station's paths, in the precision and on the device of `like`."""
        values = (tensor.to(like.real) for tensor in self.buffers())
        coordinates, gains, gamma, *_ = (tensor[None, None, None, None] for tensor in values)
        return PathList(coordinates, torch.view_as_complex(gains), gamma)

    def extra_repr(self) -> str:
        return f"irs_shape={self.irs.shape}, bs_shape={self.bs.shape}, paths={len(self.gamma)}"
