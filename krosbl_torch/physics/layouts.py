"""Arrays that are no uniform lattice: elements at any positions, and surfaces of several panels.

An array has Q elements in D dimensions, and all lengths are in wavelengths. Both classes extend
`Array`, the lattice with `shape` (D,) elements at the pitch `spacing`. `spacings` is that pitch as
D numbers. A direction is given by its D direction cosines, or by its phase steps 2π·pitch·cosine
between neighbours on the lattice.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor

from krosbl_torch.core.batch import as_tensor, require_finite
from krosbl_torch.core.errors import KroSBLError, brief, require
from krosbl_torch.physics.arrays import Array, as_shape, each_spacing, lattice

# A lattice with the pitch (spacing) p tells apart the cosines from −1/(2p) to 1/(2p). The cascaded
# channel depends on the difference of two cosines at the surface, which spans ±2. The cosines at
# either end, which is the user or the station, span ±1. These pitches cover those two ranges.
SURFACE_PITCH, END_PITCH = 0.25, 0.5
# Positions that differ by less than this are the same, since files round them.
_POSITION_TOLERANCE = 1e-4
# Neighbours that are closer than this are refused, since their positions are probably in metres.
_MIN_NEIGHBOUR_DISTANCE = 0.02
_MAX_LATTICE_POINTS = 2**20  # A layout is refused if the lattice that spans it has more points.


@dataclass(frozen=True)
class Layout(Array):
    """Elements at any positions, in D = 1, 2 or 3 dimensions.

    `shape` and `spacing` describe a lattice that spans the elements, and that sets the size of the
    grid of directions that an estimator searches. The elements' `indices` on that lattice need not
    be whole numbers.
    """

    # (Q, D) in wavelengths, counted from the first element
    positions: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    whole_indices: tuple[bool, ...] = ()  # for each dimension, whether all indices are whole

    is_lattice = False

    @staticmethod
    def of(name: str, given: Any, finest_pitch: float) -> "Layout":
        """Return the layout of a caller's positions (Q, 1 to 3), which messages call `name`.

        `finest_pitch`, which is `SURFACE_PITCH` or `END_PITCH`, is the pitch of the spanning
        lattice wherever the elements do not lie on a coarser one.
        """
        positions = _in_own_dimensions(_checked_positions(name, given))
        axes = [_spanning_axis(values, finest_pitch) for values in positions.T]
        shape, pitches, whole_indices = zip(*axes, strict=True)
        require(
            math.prod(shape) <= _MAX_LATTICE_POINTS,
            f"{name} span {' × '.join(f'{extent:.3g}' for extent in np.ptp(positions, axis=0))} "
            "wavelengths, which is too large: check that they are given in wavelengths",
        )
        return Layout(shape, pitches, tuple(map(tuple, positions.tolist())), whole_indices)

    @property
    def size(self) -> int:
        """The number Q of elements."""
        return len(self.positions)

    @property
    def is_periodic(self) -> tuple[bool, ...]:
        """For each dimension, whether phase steps that differ by 2π give the same response."""
        return self.whole_indices

    def indices(self, like: Tensor) -> Tensor:
        """Return each element's position (Q, D) in units of the lattice's pitch."""
        places = np.array(self.positions) / self.spacings
        places = np.where(self.whole_indices, places.round(), places)
        return torch.as_tensor(places, dtype=like.dtype.to_real(), device=like.device)

    def cosines(self, steps: Tensor) -> Tensor:
        """Return the direction cosines (..., D) of phase steps (..., D).

        Along a periodic dimension, the steps are first wrapped to the range from −π to π.
        """
        periodic = steps.new_tensor(self.whole_indices, dtype=torch.bool)
        # `Array.cosines` wraps the steps, and divides them by `phase_steps`, which is 2π·pitch.
        return super().cosines(steps).where(periodic, steps / self.phase_steps(steps))


@dataclass(frozen=True)
class Panels(Array):
    """A surface of several panels, whose elements are numbered one panel after another.

    Each panel sees the user and the station in directions of its own, so every path belongs to one
    panel. `shape` and `spacing` describe no real lattice: along each dimension, they hold the
    largest value among the panels.
    """

    parts: tuple[Array, ...] = ()  # the panels

    is_lattice = False

    @staticmethod
    def of(given: Any, spacing: Any) -> Array:
        """Return the surface of a caller's `irs_panels`: a shape or positions for each panel.

        `spacing` applies to the panels that are given by a shape. A single panel is returned as an
        ordinary array.
        """
        require(
            isinstance(given, Sequence | np.ndarray) and not isinstance(given, str) and len(given),
            "irs_panels must be a list with a shape or positions for each panel, such as "
            f"[(8, 8), (6, 12)], not {brief(given)}",
        )
        parts = [_panel(f"irs_panels[{index}]", part, spacing) for index, part in enumerate(given)]
        if len(parts) == 1:
            return parts[0]
        dims = max(len(part.shape) for part in parts)
        shapes = [part.shape + (1,) * (dims - len(part.shape)) for part in parts]
        spacings = [part.spacings + (0.0,) * (dims - len(part.shape)) for part in parts]
        return Panels(tuple(map(max, *shapes)), tuple(map(max, *spacings)), tuple(parts))

    @property
    def size(self) -> int:
        """The number of elements on all panels together."""
        return sum(part.size for part in self.parts)

    @property
    def panels(self) -> tuple[Array, ...]:
        """The separate panels, each a lattice or a `Layout`."""
        return self.parts

    @property
    def is_periodic(self) -> tuple[bool, ...]:
        """For each dimension, whether the response of every panel has the period 2π in it."""
        by_dimension = zip_longest(*(part.is_periodic for part in self.parts), fillvalue=True)
        return tuple(map(all, by_dimension))

    def indices(self, like: Tensor) -> Tensor:
        """Raise an error, since the panels share no lattice."""
        raise NotImplementedError("each of the `panels` has indices of its own")


def shapes_or_layouts(
    shapes: Sequence[Any], positions: Sequence[Any], irs_panels: Any, spacing: Any
) -> list[Any]:
    """Return a description of each of the IRS, the MS and the BS: its shape, or else its `Array`.

    `shapes` and `positions` each have an entry for those three, which is None if it is not given.
    An array that is given by positions or by `irs_panels` is built here. For the others, the entry
    of `shapes` is returned unchanged. `spacing` is one number, or (IRS, MS, BS).
    """
    descriptions = list(shapes)
    pitches = SURFACE_PITCH, END_PITCH, END_PITCH
    for index, name in enumerate(("irs", "ms", "bs")):
        ways = {"shape": shapes[index], "positions": positions[index]}
        ways["panels"] = irs_panels if name == "irs" else None
        given = [f"{name}_{way}" for way, value in ways.items() if value is not None]
        require(len(given) < 2, f"{' and '.join(given)} describe the same array: give only one")
        if positions[index] is not None:
            descriptions[index] = Layout.of(given[0], positions[index], pitches[index])
    if irs_panels is not None:
        irs_spacing, _, _ = each_spacing(spacing)
        descriptions[0] = Panels.of(irs_panels, irs_spacing)
    return descriptions


def _panel(name: str, given: Any, spacing: Any) -> Array:
    """Return the array of one entry of `irs_panels`: a matrix of positions, or else a shape."""
    if as_tensor(name, given).ndim == 2:
        return Layout.of(name, given, SURFACE_PITCH)
    return lattice(name, as_shape(name, given), spacing)


def _checked_positions(name: str, given: Any) -> np.ndarray:
    """Check a caller's positions (Q, 1 to 3), and return them in double precision.

    Messages call them `name`. Elements that coincide, or are implausibly close, are refused.
    """
    tensor = as_tensor(name, given)
    require(
        tensor.ndim == 2 and len(tensor) and 1 <= tensor.shape[1] <= 3 and not tensor.is_complex(),
        f"{name} must be real, with a row of 1 to 3 coordinates for each element, but has shape "
        f"{tuple(tensor.shape)} and holds {tensor.dtype}",
    )
    require(
        not (tensor.requires_grad and torch.is_grad_enabled()),
        f"{name} has no gradient, since it sets the size of the grids: detach it",
    )
    require_finite(name, tensor, 2)
    positions = tensor.double().numpy(force=True)

    first_seen: dict[bytes, int] = {}
    # Adding 0.0 turns −0 into 0, whose bytes differ.
    rounded = (positions / _POSITION_TOLERANCE).round() + 0.0
    for index, place in enumerate(rounded):
        if (first := first_seen.setdefault(place.tobytes(), index)) != index:
            remedy = (
                "For a surface with two polarisations, list each as one of irs_panels"
                if name.startswith("irs")
                else f"For antennas with two polarisations, leave {name} out"
            )
            raise KroSBLError(
                f"{name} puts elements {first} and {index} (counted from 0) in the same place. "
                + remedy
            )
    if len(positions) > 1:
        # Take the median distance to the nearest neighbour, over at most 32 of the elements. An
        # element's smallest distance is to itself, so the second smallest is used.
        sample = positions[:: math.ceil(len(positions) / 32)]
        distances = np.linalg.norm(sample[:, None] - positions, axis=2)
        distance = np.median(np.partition(distances, 1, axis=1)[:, 1])
        require(
            distance >= _MIN_NEIGHBOUR_DISTANCE,
            f"{name} puts neighbours {distance:.2g} wavelengths apart: if they are in metres, "
            "divide them by the wavelength",
        )
    return positions


def _in_own_dimensions(positions: np.ndarray) -> np.ndarray:
    """Return positions (Q, 1 to 3) relative to the first element, in as few dimensions as possible.

    A coordinate that all elements share is dropped. Elements on a tilted plane or line get
    coordinates along its principal axes.
    """
    positions = positions - positions[0]
    varies = np.ptp(positions, axis=0) > _POSITION_TOLERANCE
    if not varies.any():
        return positions[:, :1]
    positions = positions[:, varies]
    _, principal_axes = np.linalg.eigh(positions.T @ positions)
    along_axes = positions @ principal_axes[:, ::-1]  # The longest axis comes first.
    # The tolerance is wider here, since the rotation mixes the coordinates' rounding errors.
    varies = np.ptp(along_axes, axis=0) > 10 * _POSITION_TOLERANCE
    return positions if varies.all() else along_axes[:, varies]


def _spanning_axis(values: np.ndarray, finest_pitch: float) -> tuple[int, float, bool]:
    """Return the size and the pitch of a lattice that spans the coordinates `values` (Q,).

    The third result is True if `values` lie on a lattice whose pitch is their smallest gap, and
    that gap is at least `finest_pitch`. That lattice is then returned. Its response is periodic in
    the cosine, so a grid need cover only one period. Otherwise the lattice has `finest_pitch`,
    so that its grid covers all possible directions.
    """
    extent = float(np.ptp(values))
    gaps = np.diff(np.sort(values))
    if extent <= _POSITION_TOLERANCE:  # The pitch of a single point is arbitrary.
        return 1, END_PITCH, True
    smallest_gap = gaps[gaps > _POSITION_TOLERANCE / 2].min(initial=extent)
    steps = max(round(extent / smallest_gap), 1)
    pitch = extent / steps
    on_lattice = np.abs(values - pitch * (values / pitch).round()).max() < _POSITION_TOLERANCE
    if on_lattice and pitch > finest_pitch - _POSITION_TOLERANCE:
        return steps + 1, pitch, True
    # The aperture exceeds the extent by half a wavelength, as for an array of that spacing.
    aperture = extent + END_PITCH
    return math.ceil(aperture / finest_pitch), finest_pitch, False
