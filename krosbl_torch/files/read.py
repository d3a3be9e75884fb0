"""Reading measurements, channels and designs.

Each reader takes `names`, which maps a variable's library name to the file's name for it, such as
`{"Y": "rx", "Theta": "cfg.phases"}`. A value may also be the path of a CSV file, or None to leave
the variable out.

`axes` names the axes of a variable where the sizes are ambiguous, such as
`{"Y": ["B", "K_I", "n"]}`. A message that suggests an option puts `section`, such as "data.",
before it. `path` is a file, or a folder of .npy files, tables or sweeps.
"""

import math
import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from krosbl_torch.core.errors import (
    KroSBLError,
    require,
    require_choice,
    require_memory,
    require_range,
)
from krosbl_torch.core.trees import Extras
from krosbl_torch.files import ambiguities
from krosbl_torch.files.arrangement import AxisNames, batch_of, load_arranged
from krosbl_torch.files.axes import PATTERN, PER_SETTING_KEYS
from krosbl_torch.files.blocks import look_like_matrices
from krosbl_torch.files.combiner import Received, combiners_per_setting, fixed_combiner
from krosbl_torch.files.stored import LOGGER, SWEEP, TABLE, Names, Shape, show, squeezed
from krosbl_torch.files.text import HEX_HINT
from krosbl_torch.files.variables import Variables, open_variables
from krosbl_torch.files.write import DESIGN_VERSION
from krosbl_torch.physics.arrays import as_shape
from krosbl_torch.physics.schedule import PER_SETTING

# A measurement's file may hold these variables besides Y, X and Theta. W is the station's combiner.
OPTIONAL = ("noise_var", "W", "frequencies", "weights", "times")
# This is the message for sweeps whose Y is real. y_as says what a Y without phase measures. With
# names.frequencies=null, each frequency becomes an observation of its own.
NO_PHASE = (
    "the sweeps hold no phase: say y_as=db, power or amplitude, with names.frequencies=null, which "
    "fits each frequency alone"
)


class _Pilots(NamedTuple):
    """The fields of `PilotFile` that it unpacks to."""

    Y: np.ndarray  # (n, [F], K_I, B, K_P), with R in place of B behind a combiner
    X: np.ndarray  # ([n], M, K_P), or ([n], K_I, M, K_P) with x_as="per_setting"
    Theta: np.ndarray  # (L, K_I) or (n, L, K_I)
    noise_var: np.ndarray | None  # (n,), float64


class PilotFile(Extras, _Pilots):  # type: ignore[misc]
    """What was sent and received for n channels. It unpacks as Y, X, Theta, noise_var."""

    # `Extras` makes these names keyword arguments and attributes, which unpacking leaves out.
    extras = ("combiner", "frequencies", "irs_shape", "weights", "times")
    combiner: np.ndarray | None  # the file's W: (R, B), or ([n], K_I, R, B) if each setting has one
    frequencies: np.ndarray | None  # (F,) in Hz
    irs_shape: Shape | None  # (rows, columns), if Theta was stored as patterns
    weights: np.ndarray | None  # (n, K_I): 2 means half the noise power, 0 leaves a setting out
    times: np.ndarray | None  # (n, K_I): when each setting was sent, in any unit

    def surface(self, given: Any) -> Any:
        """Return the shape of Theta's patterns if it has any, and else the `given` irs_shape.

        `given` is the user's number of elements, or (rows, columns), or None. If Theta has patterns
        too, the two shapes must agree.
        """
        if self.irs_shape is not None and given is not None:
            # `as_shape` checks the user's value and returns it as a tuple.
            require(
                as_shape("irs_shape", given) == self.irs_shape,
                f"irs_shape is {given}, but Theta holds patterns of {show(self.irs_shape)}: leave "
                "irs_shape out, and they are numbered row after row",
            )
        return self.irs_shape or given


class Links(NamedTuple):
    """The channels of n users."""

    H_bs: np.ndarray  # (n or 1, [F], B, L)
    H_ms: np.ndarray  # (n, [F], L, M)
    H_direct: np.ndarray | None  # (n, [F], B, M)
    frequencies: np.ndarray | None  # (F,) in Hz


def read_pilots(
    path: str | os.PathLike[str],
    names: Names | None = None,
    axes: AxisNames | None = None,
    section: str = "",
    *,
    x_as: str | None = None,
    combiner_as: str | None = None,
) -> PilotFile:
    """Read `Y`, `Theta`, and any of `X`, `noise_var`, `W`, `frequencies`, `weights` and `times`.

    With `x_as="per_setting"`, X is ([n], K_I, M, K_P). With `combiner_as="per_setting"`, the
    combiner W is ([n], K_I, R, B). `estimate_channel` then needs the same keywords.

    An array is complex64 if both it and Y are stored in single precision, else complex128.
    """
    per_setting = per_setting_variables(x_as, combiner_as)
    with open_pilots(path, names, section) as file:
        measurement, _ = pilots_in(file, axes, per_setting=per_setting)
    log_pilots(measurement)
    return measurement


def per_setting_variables(x_as: str | None, combiner_as: str | None) -> tuple[str, ...]:
    """Return those of "X" and "W" that change with the setting, and so have an axis K_I.

    The pilots X change if `x_as` is "per_setting", and the combiner W if `combiner_as` is. The only
    other valid value is None.
    """
    given = {name: form for name, form in {"X": x_as, "W": combiner_as}.items() if form is not None}
    for name, form in given.items():
        require_choice(PER_SETTING_KEYS[name], form, [PER_SETTING])
    return tuple(given)


def open_pilots(
    path: str | os.PathLike[str], names: Names | None, section: str = ""
) -> AbstractContextManager[Variables]:
    """Open a measurement's file for `pilots_in`. It must hold Y and Theta, and may lack X."""
    return open_variables(path, ["Y", "X", "Theta"], OPTIONAL, names, section, may_lack=["X"])


def pilots_in(
    file: Variables,
    axes: AxisNames | None,
    matrices: bool = False,
    per_setting: tuple[str, ...] = (),
) -> tuple[PilotFile, Shape]:
    """Return the measurement in an open file, and the sizes of its batch axes as stored.

    Those axes are flattened into the one axis n. With `matrices`, each setting is a block-diagonal
    matrix, and Theta is ([n], L, G, K_I). `per_setting` is the result of `per_setting_variables`.
    """
    axes = {} if axes is None else axes
    require(isinstance(axes, Mapping), f"{file.section}axes must map variables to lists of axes")
    require(
        "W" in per_setting or "W" not in axes,
        f"{file.section}axes.W needs combiner_as=per_setting: a fixed combiner is always R×B",
    )
    if "X" in per_setting and "X" not in file.stored:
        raise KroSBLError(
            f"x_as=per_setting needs a variable X. Found {file.inventory()}. If it has another "
            f"name, give that as {file.key('X')}"
        )
    # A single column is probably a hexadecimal word for each setting, misread as decimal numbers.
    if file.stored["Theta"].kind == TABLE and file.stored["Theta"].shape[1] == 1:
        require("Theta" in axes, f"Theta has only one column. {HEX_HINT}")
    ambiguities.require_no_column_numbers(file)
    ambiguities.restore_lost_readings(file)  # Empty rows in a table of Y may become NaN.
    # If noise_var has a number for each observation, its shape is the batch's. That decides between
    # arrangements in which the batch axis and an antenna axis could be exchanged.
    stored_noise = file.stored.get("noise_var")
    likely_batch = squeezed(stored_noise.shape if stored_noise else ()) or None
    axes_without_W = {name: axes[name] for name in axes if name != "W"}
    # Each of the `arrays` is (n or 1, ...) in the library's order, and `layouts` names its axes as
    # they were stored. `batch_of(layouts)` gives the stored sizes of the batch axes.
    arrays, frequencies, layouts = load_arranged(
        file,
        axes_without_W,
        downlink=False,
        batch=likely_batch,
        matrices=matrices,
        per_setting=per_setting,
    )
    if "X" not in arrays:
        arrays["X"] = np.ones((1, 1, 1), np.float32)  # the single pilot 1, with n = M = K_P = 1
        file.log["X"] = "no X (so one MS antenna)"
    Y, X, Theta = (_complex(arrays[name], arrays["Y"]) for name in ("Y", "X", "Theta"))
    ambiguities.warn_of_empty_last_column(file, layouts["Theta"].size("L"))
    pattern = layouts["Theta"].sizes_of(*PATTERN)  # (rows, columns), or () without patterns
    K_I, R, K_P = Y.shape[-3:]
    Y_sizes = Received(batch_of(layouts), K_I, R, K_P)  # W must agree with these.
    W: np.ndarray | None
    if "W" in per_setting:
        W = _without_shared_batch(combiners_per_setting(file, Y_sizes, axes.get("W")))
    else:
        W = fixed_combiner(file, Y_sizes)
    if W is not None:
        W = _complex(W, Y)
        # Correct the printed summary: behind a combiner, Y has R outputs and not B antennas.
        file.record("Y", ["R" if axis == "B" else axis for axis in layouts["Y"].axes])
    measurement = PilotFile(
        Y,
        _without_shared_batch(X),
        _without_shared_batch(Theta),
        _variances(file, batch_of(layouts)) if stored_noise else None,
        combiner=W,
        frequencies=frequencies,
        irs_shape=pattern if len(squeezed(pattern)) == 2 else None,  # 1×L is a linear surface.
        **{name: _by_setting(file, name, Y) for name in ("weights", "times")},
    )
    if file.stored["Y"].kind == SWEEP and frequencies is not None and not Y.imag.any():
        file.warnings.append(NO_PHASE)
    # The first observation's patterns (K_I, rows, columns) are tested for unitary blocks.
    has_patterns = measurement.irs_shape and len(Theta)
    if has_patterns and look_like_matrices(Theta[0].T.reshape(-1, *pattern)):
        file.warnings.append(
            f"Theta was read as patterns of {show(pattern)} elements, but they consist of unitary "
            "matrices. If the settings are matrices, give krosbl-estimate theta_as=matrices"
        )
    return measurement, batch_of(layouts)


def log_pilots(measurement: PilotFile, matrices: bool = False) -> None:
    """Log the sizes of what `pilots_in` has read, with the same `matrices`."""
    Y, X, Theta, _ = measurement
    K_I, B, K_P = Y.shape[-3:]
    R, B = (None, B) if measurement.combiner is None else measurement.combiner.shape[-2:]
    L = Theta.shape[-3 if matrices else -2]
    log_sizes(len(Y), measurement.frequencies, R, K_I=K_I, K_P=K_P, B=B, M=X.shape[-2], L=L)


def subcarriers_within(band: Any, frequencies: np.ndarray | None) -> np.ndarray | slice:
    """Return a mask (F,) of the `frequencies` within `band`, which is [low, high] in Hz.

    If `band` is None, return a slice that takes all subcarriers.
    """
    if band is None:
        return slice(None)
    require(isinstance(band, list) and len(band) == 2, f"band must be [low,high], not {band!r}")
    for edge in band:
        require_range("band", edge, 0)
    if frequencies is None:
        raise KroSBLError("band chooses among subcarriers, but the input has no frequencies")
    in_band = (frequencies >= band[0]) & (frequencies <= band[1])
    span = f"{frequencies.min():g} to {frequencies.max():g} Hz"
    require(in_band.any(), f"band={band} holds none of the input's frequencies, from {span}")
    return in_band


def read_links(
    path: str | os.PathLike[str],
    names: Names | None = None,
    axes: AxisNames | None = None,
    downlink: bool | None = None,
    section: str = "",
) -> Links:
    """Read `H_bs`, `H_ms` and, where they are there, `H_direct` and `frequencies`.

    With `downlink=True` the file holds each matrix's transpose, such as H_bsᵀ (L, B), with no
    conjugate. With None the links are read as an uplink, with a warning if they look like a
    downlink.
    """
    optional = ["H_direct", "frequencies"]
    with open_variables(path, ["H_bs", "H_ms"], optional, names, section) as file:
        return _links(file, axes, downlink)


def read_channels(
    path: str | os.PathLike[str],
    names: Names | None = None,
    axes: AxisNames | None = None,
    downlink: bool | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Read `H_bs` (n, [F], B, L) and `H_ms` (n, [F], L, M), none of which may be all zero.

    A channel that all n users share is repeated n times.
    """
    with open_variables(path, ["H_bs", "H_ms"], ["frequencies"], names) as file:
        H_bs, H_ms, *_ = _links(file, axes, downlink)
        for name, H in {"H_bs": H_bs, "H_ms": H_ms}.items():
            nonzero_counts = np.count_nonzero(H, axis=tuple(range(1, H.ndim)))
            _require_each(nonzero_counts > 0, f"{name} is all zero")
        return _repeated(H_bs, len(H_ms)), H_ms


def read_design(
    path: str | os.PathLike[str], names: Names | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Read the pilots `X` (M, K_P) and the surface settings `Theta` (L, K_I)."""
    with open_variables(path, ["X", "Theta"], ["format_version"], names, section=None) as file:
        if "format_version" in file.stored:
            version = file.load("format_version").flat[0]
            require(version == DESIGN_VERSION, f"format_version is {version}: upgrade krosbl-torch")
        # `arrays` holds X and then Theta, as (n or 1, ...). Layouts with no batch are preferred.
        arrays, _, _ = load_arranged(file, axes=None, downlink=False, batch=())
        for name, array in arrays.items():
            require(len(array) == 1, f"a design has one {name}, not {len(array)}")
            require(np.isfinite(array).all(), f"{name} holds NaN or infinity")
        X, Theta = (_complex(array[0], *arrays.values()) for array in arrays.values())
        return X, Theta


def log_sizes(users: int | None, frequencies: Any, R: int | None, **sizes: int) -> None:
    """Log one line with the `sizes` K_I, K_P, B, M and L, and the number of `frequencies`.

    `users` is n, or None for simulated channels. R is None if there is no combiner.
    """
    F = 1 if frequencies is None else len(frequencies)
    people = "simulated users" if users is None else f"{users} user{'s' * (users != 1)}"
    chains = "" if R is None else f" through R={R} radio chains"
    LOGGER.info(
        f"Sizes: {people}, K_I={sizes['K_I']} settings, B={sizes['B']} BS antennas{chains}, "
        f"M={sizes['M']} MS antennas, L={sizes['L']} elements, K_P={sizes['K_P']} pilots, "
        f"{F} subcarrier{'s' * (F != 1)}"
    )


def _links(file: Variables, axes: AxisNames | None, downlink: bool | None) -> Links:
    """Load H_bs, H_ms and any H_direct. The last two are repeated for all users if shared."""
    is_valid = isinstance(downlink, bool | None)
    require(is_valid, f"{file.section}downlink must be true, false or null, not {downlink!r}")
    # `arrays` holds H_bs, H_ms and any H_direct in that order, each as (n or 1, ...).
    arrays, frequencies, layouts = load_arranged(file, axes, downlink)
    for name, H in arrays.items():
        _require_each(np.isfinite(H), f"{name} holds NaN or infinity")
    H_bs, *per_user = (_complex(H, *arrays.values()) for H in arrays.values())
    H_ms, *H_direct = (_repeated(H, math.prod(batch_of(layouts))) for H in per_user)
    return Links(H_bs, H_ms, H_direct[0] if H_direct else None, frequencies)


def _complex(array: np.ndarray, *peers: np.ndarray) -> np.ndarray:
    """Return `array` as complex64 if it and its `peers` are in single precision, and else as
    complex128. The result is contiguous and writable.
    """
    single = all(each.dtype.char in "fF" for each in (array, *peers))  # float32 or complex64
    with np.errstate(invalid="ignore"):  # a signalling NaN is reported like any other, later
        return np.require(array, np.complex64 if single else np.complex128, ["C", "W"])


def _without_shared_batch(array: np.ndarray) -> np.ndarray:
    """Drop the batch axis of an array (n or 1, ...) if it has size 1."""
    return array[0] if len(array) == 1 else array


def _variances(file: Variables, batch: Shape) -> np.ndarray:
    """Load noise_var as (n,), in the order in which the `batch` axes of Y were flattened."""
    shape = file.stored["noise_var"].shape
    count = math.prod(batch)
    require(
        squeezed(shape) in {(), (count,), batch},
        f"noise_var is {show(shape)}; wanted one number, or one per channel (n = {count})",
    )
    stored = file.load("noise_var").ravel(order="F" if file.matlab else "C")
    with np.errstate(invalid="ignore"):
        valid = np.isfinite(stored) & (stored.imag == 0) & (stored.real >= 0)
    _require_each(valid, "noise_var must be a power (not in dB): real, finite, at least 0")
    return np.full(count, stored.real, np.float64)


def _by_setting(file: Variables, name: str, Y: np.ndarray) -> np.ndarray | None:
    """Load `weights` or `times` as (n, K_I), or return None if the file lacks it.

    A variable of that name that is complex or has another shape, such as a beamformer's weights, is
    taken to be unrelated and is skipped.
    """
    if (stored := file.stored.get(name)) is None:
        return None
    n, K_I = len(Y), Y.shape[-3]
    # The variable is (K_I,) if all observations share it. Otherwise a .mat file or a text table has
    # a row for each setting, and the other formats have a row for each observation.
    settings_first = file.matlab or stored.kind  # `kind` is "" for a binary file.
    full_shape = (K_I, n) if settings_first else (n, K_I)
    shape_fits = squeezed(stored.shape) in (squeezed((K_I,)), squeezed(full_shape))
    if not shape_fits or stored.dtype.kind == "c":
        # `times` is skipped silently, unless the user has assigned it with names.times.
        if name == "weights" or name in file.names:
            file.skip(name, f"wanted a real number for each setting: {K_I}, or {show(full_shape)}")
        return None
    values = file.load(name).astype(np.float64)
    per_observation = values.reshape(K_I, -1).T if settings_first else values.reshape(-1, K_I)
    return per_observation.repeat(n // len(per_observation), axis=0)


def _repeated(H: np.ndarray, count: int) -> np.ndarray:
    """Repeat a channel (1, ...) that all users share to (count, ...)."""
    if len(H) == count:
        return H
    what = f"repeating a channel for {count} users"
    require_memory(H.nbytes * count, what, "split the users over several files")
    return H.repeat(count, axis=0)


def _require_each(valid: np.ndarray, problem: str) -> None:
    """Raise an error naming the first observation for which `valid` (n, ...) is not all true."""
    if not valid.all():
        first = np.unravel_index(valid.argmin(), valid.shape)[0]
        raise KroSBLError(f"channel {first} (counting from 0): {problem}")
