"""Reading pilots together with the elements' positions, their coupling, a known H_bs, or the
covariance of the noise.

None of these arrays is read unless the user asks for it. A saved workspace often holds the true
H_bs, or the users' positions in metres, under the same names.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require, require_choice
from krosbl_torch.files import axes as layouts
from krosbl_torch.files import read, surface_text, tables
from krosbl_torch.files.arrangement import AxisNames, permuted_warning
from krosbl_torch.files.axes import BAND, BATCH, Axes, Convention, Layout
from krosbl_torch.files.read import PilotFile
from krosbl_torch.files.sources import Source, opened
from krosbl_torch.files.stored import Names, Shape, Unusable, in_memory, show
from krosbl_torch.files.variables import Variables, named_tables
from krosbl_torch.physics.wiring import MATRICES

# The axes of each array. D counts the coordinates, and Q the elements of one panel.
SURFACE_AXES: dict[str, Axes] = {
    "irs_positions": ("L", "D"),
    "ms_positions": ("M", "D"),
    "bs_positions": ("B", "D"),
    "mutual_coupling": ("rows", "columns"),
    "H_bs": ("B", "L"),
    "noise_cov": ("rows", "columns"),
}
_SIDES = {"mutual_coupling": "L", "noise_cov": "B"}  # the size of each square matrix
_PANEL_AXES = ("Q", "D")
_MOST_COORDINATES = 3


class LinkFile(NamedTuple):
    """Pilots, and the arrays that were asked for."""

    pilots: PilotFile
    # H_bs is (n or 1, [F or 1], B, L), mutual_coupling is (L, L), noise_cov is (B, B), and
    # positions are (elements, D).
    arrays: dict[str, np.ndarray]
    unused: list[str]  # the keys of `SURFACE_AXES` that the file holds but that were not requested


class _Sizes(NamedTuple):
    """The sizes and the carrier of the pilots, against which the other arrays are checked."""

    of_axes: dict[str, int]  # the size of each axis, by its name
    batch: Shape  # the sizes of Y's batch axes, as they are stored
    carrier: float | None  # in Hz


def read_link(
    path: Path,
    names: Names,
    axes: AxisNames,
    sources: Mapping[str, Source],
    theta_as: str | None,
    band: Any,
    per_setting: tuple[str, ...] = (),
) -> LinkFile:
    """Read the pilots within a `band` [low, high] in Hz, and one array from each of the `sources`.

    A key of `sources` is either a key of `SURFACE_AXES`, or another name such as panel1, which
    stands for the positions of one panel. `per_setting` is from `read.per_setting_variables`.
    """
    require(isinstance(axes, Mapping), "axes must map variables to lists of axes")
    for name in axes:
        require_choice("variable in axes", name, ["Y", "X", "Theta", "W", *sources])
    # A variable that is requested as a source is not also read as an optional variable of that
    # name. With H_bs=W, for example, W is not read as the combiner.
    taken = [source.choice for source in sources.values() if source.path is None]
    names = {name: None for name in read.OPTIONAL if name in taken} | dict(names)
    with read.open_pilots(path, names) as file:
        own_axes = {name: axes[name] for name in axes if name not in sources}
        pilots, batch = read.pilots_in(file, own_axes, theta_as == MATRICES, per_setting)
        kept = read.subcarriers_within(band, pilots.frequencies)
        sizes = _sizes(file, pilots, batch, kept, theta_as == MATRICES)
        unused = [name for name in SURFACE_AXES if name not in sources and _holds(file, name)]
        beside = {name: source for name, source in sources.items() if source.path is None}
        arrays = {name: _read(name, beside[name], file, sizes, axes) for name in beside}
    for name in (name for name in sources if name not in beside):
        arrays[name] = _read(name, sources[name], file, sizes, axes)
    read.log_pilots(pilots, matrices=theta_as == MATRICES)
    if pilots.frequencies is not None:
        pilots = pilots._replace(Y=pilots.Y[:, kept], frequencies=pilots.frequencies[kept])
        if "H_bs" in arrays and arrays["H_bs"].shape[1] > 1:
            arrays["H_bs"] = arrays["H_bs"][:, kept]
    return LinkFile(pilots, arrays, unused)


def input_files(path: Path, names: Names, sources: Mapping[str, Source]) -> list[Path]:
    """Return every file that `read_link` may read, so that no output replaces one of them."""
    own = [source.path for source in sources.values() if source.path]
    return [path, *named_tables(path, names).values(), *own]


def _holds(file: Variables, name: str) -> bool:
    """Tell whether the file holds exactly one usable, non-empty variable of this name."""
    with suppress(Unusable, KroSBLError):  # KroSBLError means that several have the name.
        return (found := file.find(name)) is not None and 0 not in file.catalog[found]().shape
    return False


def _sizes(file: Variables, pilots: PilotFile, batch: Shape, kept: Any, matrices: bool) -> _Sizes:
    """Collect the pilots' sizes. The carrier is the mean of the subcarriers selected by `kept`, or
    else the file's `frequencies` if that is one number.
    """
    L = pilots.Theta.shape[-3 if matrices else -2]
    B = pilots.Y.shape[-2] if pilots.combiner is None else pilots.combiner.shape[-1]
    sizes = {"L": L, "M": pilots.X.shape[-2], "B": B}
    if pilots.frequencies is not None:
        carrier = float(pilots.frequencies[kept].mean())
        return _Sizes(sizes | {BAND: len(pilots.frequencies)}, batch, carrier)
    if (stored := file.stored.get("frequencies")) and np.prod(stored.shape) == 1:
        carrier = float(stored.load().real.item())
        return _Sizes(sizes, batch, carrier if 0 < carrier < np.inf else None)
    return _Sizes(sizes, batch, None)


def _read(
    name: str, source: Source, pilots: Variables, sizes: _Sizes, axes: AxisNames
) -> np.ndarray:
    """Return one array, with the axes that `LinkFile` gives it."""
    if source.path is None or not (source.is_text or source.is_touchstone):
        with opened(source, name, pilots) as file:
            return _arranged(file, name, sizes, axes.get(name))
    with tables.named_in_errors(source.path):
        if source.is_touchstone:
            require(name == "mutual_coupling", f"a Touchstone file cannot hold {name}")
            L = sizes.of_axes["L"]
            S = surface_text.read_scattering(source.path, L, source.choice, sizes.carrier)
            return _finite(name, S)
        require(not source.choice, f"a table holds only {name}: leave out :{source.choice}")
        is_positions = "D" in SURFACE_AXES.get(name, _PANEL_AXES)
        values = (surface_text.read_positions if is_positions else tables.matrix)(source.path)
        file = Variables({name: lambda: in_memory(values)}, False, {}, "")
        file.add(name, name)
        array = _arranged(file, name, sizes, axes.get(name))
    file.report(source.path)
    return array


def _arranged(file: Variables, name: str, sizes: _Sizes, declared: Any) -> np.ndarray:
    """Load an array, check its sizes, and permute its axes to the order of `LinkFile`.

    `declared` is the user's list of the stored axes, or None to infer them from the sizes.
    """
    array, ours = file.load(name), SURFACE_AXES.get(name, _PANEL_AXES)
    if name == "H_bs" and BAND in sizes.of_axes:
        ours = (BAND, *ours)
    if name in _SIDES:
        side = sizes.of_axes[_SIDES[name]]
        sizes = sizes._replace(of_axes=sizes.of_axes | dict.fromkeys(ours, side))
    if declared is None:
        options = _possible(name, array, ours, file.matlab)
    else:
        options = [layouts.declared(f"axes.{name}", declared, array, ours)]
    fitting = [layout for layout in options if _fits(name, layout, ours, sizes)]
    fitting = [layout for layout in fitting if not layout.permuted] or fitting
    wanted = _wanted(name, ours, sizes, file.matlab)
    require(fitting, f"{name} is {show(array.shape)}, but must be {wanted}")
    choices = " or ".join(f"axes.{name}=[{','.join(layout.axes)}]" for layout in fitting)
    require(
        len(fitting) == 1,
        f"the axes of {name} {show(array.shape)} can be read in several ways. Choose with "
        f"{choices}",
    )
    (layout,) = fitting
    file.record(name, layout.axes)
    array = layouts.arrange(_finite(name, array), layout, ours, file.matlab)
    if "D" in ours:
        require(not array.imag.any(), f"{name} is complex: give x and y as two real columns")
        return array[0].real.astype(np.float64)
    if layout.permuted:
        about = f"{name} {show(layout.shape)} as {show(layout.axes)}"
        file.warnings.append(permuted_warning([about], file.matlab))
    array = np.array(array, np.result_type(array, np.complex64), order="C")
    return array if name == "H_bs" else array[0]


def _possible(name: str, array: np.ndarray, ours: Axes, matlab: bool) -> list[Layout]:
    """Return the axis orders in which the array may be stored, with the conventional ones first.

    Over a band, H_bs may have the axis F or lack it.
    """
    cores = [ours[-2:]]
    if BAND in ours:
        cores.append((*ours[1:], BAND) if matlab else ours)
    each = (layouts.possible(name, array, Convention(matlab), core) for core in cores)
    found = sorted((layout for some in each for layout in some), key=lambda x: x.permuted)
    # Positions are real, so an axis of size 2 holds coordinates, and not real and imaginary parts.
    return layouts.distinct(x for x in found if "D" not in ours or layouts.PARTS not in x.axes)


def _fits(name: str, layout: Layout, ours: Axes, sizes: _Sizes) -> bool:
    """Tell whether this axis order gives each axis a size that agrees with the pilots."""
    allowed: dict[str, Sequence[int]] = {axis: [size] for axis, size in sizes.of_axes.items()}
    allowed[BAND] = [1, *allowed.get(BAND, [])]
    allowed["D"] = range(1, _MOST_COORDINATES + 1)
    allowed["Q"] = range(1, sizes.of_axes["L"] + 1)
    batches = [(), sizes.batch] if name == "H_bs" else [()]
    return layout.batch in batches and all(layout.size(axis) in allowed[axis] for axis in ours)


def _wanted(name: str, ours: Axes, sizes: _Sizes, matlab: bool) -> str:
    """Format the axes that an array must have, with their sizes."""
    known = sizes.of_axes | {BATCH: int(np.prod(sizes.batch))}
    if "D" in ours:
        count = f"the {ours[0]}={known[ours[0]]} elements" if ours[0] in known else "its elements"
        return f"a row of up to {_MOST_COORDINATES} coordinates for each of {count}"
    if side := _SIDES.get(name):
        return f"one matrix of {side}×{side}, with {side}={known[side]}"
    optional = [BATCH, *ours[:-2]]
    if matlab:
        shape = "B×L" + "".join(f"[×{axis}]" for axis in reversed(optional))
    else:
        shape = "".join(f"[{axis}×]" for axis in optional) + "B×L"
    return f"{shape}, with {', '.join(f'{axis}={known[axis]}' for axis in (*ours, BATCH))}"


def _finite(name: str, array: np.ndarray) -> np.ndarray:
    if len(bad := np.argwhere(~np.isfinite(array))):
        place = ", ".join(map(str, bad[0] + 1))
        raise KroSBLError(
            f"{name} holds NaN, infinity or an empty cell at ({place}), counted from 1"
        )
    return array
