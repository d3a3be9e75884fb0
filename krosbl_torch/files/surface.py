"""Reading a measurement together with the elements' positions, their coupling, a known H_bs, or the
covariance of the noise.

None of these arrays is read unless the user asks for it. A saved workspace often holds the true
H_bs, or the users' positions in metres, under the same names.

A `Source` says where one such array is. Its `path` is a separate file, or None for the input file,
which holds the measurement. Its `choice` is the variable's name there, or the frequency to take
from a Touchstone file, which defaults to the carrier. A text table takes no `choice`.

A `Layout` has the names `axes` of an array's stored axes, the sizes `batch` of its batch axes, and
`permuted`, which is true if the order is not the documented one. BATCH and BAND are n and F.
`layouts.possible` lists an array's candidate layouts, `layouts.declared` makes one from the user's
list of axes, and `layouts.distinct` drops layouts that give the same array as an earlier one.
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

# The axes of each array. D counts the coordinates, and Q the elements of one panel, which is one
# part of a surface that has several. mutual_coupling is the elements' scattering matrix. The two
# axes of a square matrix need different names, so they are called rows and columns.
SURFACE_AXES: dict[str, Axes] = {
    "irs_positions": ("L", "D"),
    "ms_positions": ("M", "D"),
    "bs_positions": ("B", "D"),
    "mutual_coupling": ("rows", "columns"),
    "H_bs": ("B", "L"),
    "noise_cov": ("rows", "columns"),
}
_SQUARE_AXIS = {"mutual_coupling": "L", "noise_cov": "B"}  # the axis that gives each one's side
_PANEL_AXES = ("Q", "D")
_MAX_COORDINATES = 3


class MeasurementFile(NamedTuple):
    """A measurement, and the further arrays that the user asked for."""

    pilot_file: PilotFile  # the measurement
    # These have the keys of `sources`. H_bs is (n or 1, [F or 1], B, L), mutual_coupling is (L, L),
    # noise_cov is (B, B), and positions are (elements, D), in wavelengths.
    arrays: dict[str, np.ndarray]
    unused: list[str]  # the keys of `SURFACE_AXES` that the file holds but that were not requested


class _Sizes(NamedTuple):
    """The measurement's sizes and carrier, against which the other arrays are checked."""

    of_axes: dict[str, int]  # each axis's size, where F counts all of the file's subcarriers
    batch: Shape  # the sizes of Y's batch axes, as they are stored
    carrier: float | None  # in Hz, or None if the file does not give it


def read_measurement(
    path: Path,
    names: Names,
    axes: AxisNames,
    sources: Mapping[str, Source],
    theta_as: str | None,
    band: Any,
    per_setting: tuple[str, ...] = (),
) -> MeasurementFile:
    """Read a measurement, and one array from each of the `sources`.

    Args:
        path: the input file.
        names: the file's names for the measurement's variables, where they are not the library's.
            An optional variable, such as noise_var or W, is not read if its name is None.
        axes: the user's names for the stored axes of some variables.
        sources: where each requested array is. A key is either a key of `SURFACE_AXES`, or another
            name such as panel1, which stands for the positions of one panel.
        theta_as: with "matrices", Theta is ([n], L, G, K_I). Other values have no effect here.
        band: [low, high] in Hz to keep only those subcarriers, or None to keep all.
        per_setting: those of "X" and the combiner "W" that change with the setting.
    """
    require(isinstance(axes, Mapping), "axes must map variables to lists of axes")
    for name in axes:
        require_choice("variable in axes", name, ["Y", "X", "Theta", "W", *sources])
    # A variable that is requested as a source is not also read as an optional variable of that
    # name. With the option H_bs=W, for example, W is not read as the combiner.
    requested_variables = [source.choice for source in sources.values() if source.path is None]
    names = {name: None for name in read.OPTIONAL if name in requested_variables} | dict(names)
    matrices = theta_as == MATRICES
    with read.open_pilots(path, names) as file:
        measurement_axes = {name: axes[name] for name in axes if name not in sources}
        measurement, batch = read.pilots_in(file, measurement_axes, matrices, per_setting)
        in_band = read.subcarriers_within(band, measurement.frequencies)  # an index of the axis F
        sizes = _sizes(file, measurement, batch, in_band, matrices)
        unused = [name for name in SURFACE_AXES if name not in sources and _holds(file, name)]
        in_same_file = {name: source for name, source in sources.items() if source.path is None}
        arrays = {name: _read(name, in_same_file[name], file, sizes, axes) for name in in_same_file}
    # An error within the block above names the input file, so other files are read outside it.
    for name in (name for name in sources if name not in in_same_file):
        arrays[name] = _read(name, sources[name], file, sizes, axes)
    read.log_pilots(measurement, matrices)
    if measurement.frequencies is not None:
        Y_in_band = measurement.Y[:, in_band]
        frequencies_in_band = measurement.frequencies[in_band]
        measurement = measurement._replace(Y=Y_in_band, frequencies=frequencies_in_band)
        if "H_bs" in arrays and arrays["H_bs"].shape[1] > 1:
            arrays["H_bs"] = arrays["H_bs"][:, in_band]
    return MeasurementFile(measurement, arrays, unused)


def input_files(path: Path, names: Names, sources: Mapping[str, Source]) -> list[Path]:
    """Return every file that `read_measurement` may read, so that no output replaces it."""
    separate_files = [source.path for source in sources.values() if source.path]
    # A value of `names` may be the path of a separate table, as in names.Theta=settings.csv.
    return [path, *named_tables(path, names).values(), *separate_files]


def _holds(file: Variables, name: str) -> bool:
    """Tell whether the file holds exactly one usable, non-empty variable of this name."""
    with suppress(Unusable, KroSBLError):  # KroSBLError means that several have the name.
        theirs = file.find(name)
        return theirs is not None and 0 not in file.catalog[theirs]().shape
    return False


def _sizes(
    file: Variables, measurement: PilotFile, batch: Shape, in_band: Any, matrices: bool
) -> _Sizes:
    """Collect the measurement's sizes and carrier. With `matrices`, Theta is (..., L, G, K_I).

    The carrier is the mean of the subcarriers that `in_band` indexes, or else the file's
    `frequencies` if that is one number.
    """
    L = measurement.Theta.shape[-3 if matrices else -2]
    B = measurement.Y.shape[-2] if measurement.combiner is None else measurement.combiner.shape[-1]
    sizes = {"L": L, "M": measurement.X.shape[-2], "B": B}
    if measurement.frequencies is not None:
        carrier = float(measurement.frequencies[in_band].mean())
        return _Sizes(sizes | {BAND: len(measurement.frequencies)}, batch, carrier)
    if (stored := file.stored.get("frequencies")) and np.prod(stored.shape) == 1:
        carrier = float(stored.load().real.item())
        return _Sizes(sizes, batch, carrier if 0 < carrier < np.inf else None)
    return _Sizes(sizes, batch, None)


def _read(
    name: str, source: Source, input_file: Variables, sizes: _Sizes, axes: AxisNames
) -> np.ndarray:
    """Read the array `name` from its `source`, with the axes that are listed in `MeasurementFile`.

    `input_file` must still be open if it is the source.
    """
    if source.path is None or not (source.is_text or source.is_touchstone):
        with opened(source, name, input_file) as file:  # The array is now in `file.stored[name]`.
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
        # The table is wrapped as a file of one variable, so that it gets the same checks.
        file = Variables({name: lambda: in_memory(values)}, matlab=False, names={}, section="")
        file.add(name, name)
        array = _arranged(file, name, sizes, axes.get(name))
    file.report(source.path)  # This logs what was read, and issues the warnings.
    return array


def _arranged(file: Variables, name: str, sizes: _Sizes, declared: Any) -> np.ndarray:
    """Load an array, check its sizes, and permute its axes to the order of `MeasurementFile`.

    `declared` is the user's list of the stored axes, or None to infer them from the sizes.
    """
    array = file.load(name)
    library_axes = SURFACE_AXES.get(name, _PANEL_AXES)
    if name == "H_bs" and BAND in sizes.of_axes:
        library_axes = (BAND, *library_axes)
    if name in _SQUARE_AXIS:
        side = sizes.of_axes[_SQUARE_AXIS[name]]
        sizes = sizes._replace(of_axes=sizes.of_axes | dict.fromkeys(library_axes, side))
    if declared is None:
        options = _possible(name, array, library_axes, file.matlab)
    else:
        options = [layouts.declared(f"axes.{name}", declared, array, library_axes)]
    fitting = [layout for layout in options if _fits(name, layout, library_axes, sizes)]
    fitting = [layout for layout in fitting if not layout.permuted] or fitting
    wanted = _wanted(name, library_axes, sizes, file.matlab)
    require(fitting, f"{name} is {show(array.shape)}, but must be {wanted}")
    choices = " or ".join(f"axes.{name}=[{','.join(layout.axes)}]" for layout in fitting)
    require(
        len(fitting) == 1,
        f"the axes of {name} {show(array.shape)} can be read in several ways. Choose with "
        f"{choices}",
    )
    (layout,) = fitting
    file.record(name, layout.axes)
    # The result is (n or 1, *library_axes). Only H_bs keeps that batch axis.
    array = layouts.arrange(_finite(name, array), layout, library_axes, file.matlab)
    if "D" in library_axes:
        require(not array.imag.any(), f"{name} is complex: give x and y as two real columns")
        return array[0].real.astype(np.float64)
    if layout.permuted:
        reading = f"{name} {show(layout.shape)} as {show(layout.axes)}"
        file.warnings.append(permuted_warning([reading], file.matlab))
    array = np.array(array, np.result_type(array, np.complex64), order="C")
    return array if name == "H_bs" else array[0]


def _possible(name: str, array: np.ndarray, library_axes: Axes, matlab: bool) -> list[Layout]:
    """Return the axis orders in which the array may be stored, with the documented ones first.

    Over a band, H_bs may have the axis F or lack it.
    """
    orders = [library_axes[-2:]]  # the documented orders without n, first the one without F
    if BAND in library_axes:
        orders.append((*library_axes[1:], BAND) if matlab else library_axes)
    convention = Convention(matlab)  # It puts any batch axes last in a .mat file, and else first.
    layouts_by_order = (layouts.possible(name, array, convention, order) for order in orders)
    all_layouts = (layout for of_order in layouts_by_order for layout in of_order)
    found = sorted(all_layouts, key=lambda layout: layout.permuted)
    # Positions are real, so an axis of size 2 holds coordinates, and not real and imaginary parts.
    is_positions = "D" in library_axes
    return layouts.distinct(x for x in found if not is_positions or layouts.PARTS not in x.axes)


def _fits(name: str, layout: Layout, library_axes: Axes, sizes: _Sizes) -> bool:
    """Tell whether this axis order gives each axis a size that agrees with the measurement."""
    allowed: dict[str, Sequence[int]] = {axis: [size] for axis, size in sizes.of_axes.items()}
    allowed[BAND] = [1, *allowed.get(BAND, [])]
    allowed["D"] = range(1, _MAX_COORDINATES + 1)
    allowed["Q"] = range(1, sizes.of_axes["L"] + 1)
    batches = [(), sizes.batch] if name == "H_bs" else [()]
    axes_agree = (layout.size(axis) in allowed[axis] for axis in library_axes)
    return layout.batch in batches and all(axes_agree)


def _wanted(name: str, library_axes: Axes, sizes: _Sizes, matlab: bool) -> str:
    """Format the axes that an array must have, with their sizes."""
    known = sizes.of_axes | {BATCH: int(np.prod(sizes.batch))}
    if "D" in library_axes:
        rows = library_axes[0]
        count = f"the {rows}={known[rows]} elements" if rows in known else "its elements"
        return f"a row of up to {_MAX_COORDINATES} coordinates for each of {count}"
    if side := _SQUARE_AXIS.get(name):
        return f"one matrix of {side}×{side}, with {side}={known[side]}"
    # The array is H_bs, whose axes n and F are optional.
    optional = [BATCH, *library_axes[:-2]]
    if matlab:
        shape = "B×L" + "".join(f"[×{axis}]" for axis in reversed(optional))
    else:
        shape = "".join(f"[{axis}×]" for axis in optional) + "B×L"
    axis_sizes = ", ".join(f"{axis}={known[axis]}" for axis in (*library_axes, BATCH))
    return f"{shape}, with {axis_sizes}"


def _finite(name: str, array: np.ndarray) -> np.ndarray:
    """Return `array` unchanged, or raise an error that locates its first NaN or infinity."""
    if len(bad := np.argwhere(~np.isfinite(array))):
        place = ", ".join(map(str, bad[0] + 1))
        raise KroSBLError(
            f"{name} holds NaN, infinity or an empty cell at ({place}), counted from 1"
        )
    return array
