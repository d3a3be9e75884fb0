"""Writing designs and estimates as .mat or .npz files, and reading estimates back."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require, require_choice
from krosbl_torch.files import mat5, npz
from krosbl_torch.files.atomic import atomic_write
from krosbl_torch.files.stored import show
from krosbl_torch.files.variables import open_variables

# These are the newest format versions. Each file stores its own as the variable format_version.
DESIGN_VERSION = 1
ESTIMATE_VERSION = 5

# This gives each variable's axes in Python, and the format version that introduced it. The axis F
# exists only if the estimate has `frequencies`. P counts the paths, D a direction's cosines, and T
# the pairs of links whose channels are added. `count` is the number of suggested settings.
# `files/__init__.py` defines the other axes, and `write_estimate` says what each variable means.
_VARIABLES = {
    "H": ("n F M·B L", 1),
    "noise_var": ("n", 1),
    "predicted_nmse": ("n", 1),
    "path_count": ("n", 1),
    "path_gains": ("n P", 1),
    "path_irs": ("n P D", 1),
    "path_ms": ("n P D", 1),
    "path_bs": ("n P D", 1),
    "H_direct": ("n F B M", 2),
    "path_delays": ("n P", 2),
    "path_curvatures": ("n P D+1", 2),
    "frequencies": ("F", 2),
    "setting_gains": ("n K_I", 3),
    "setting_delays": ("n K_I", 3),
    "phase_known": ("n", 3),
    "best_setting": ("n L", 3),
    "element_gains": ("n L", 4),
    "times": ("n K_I", 4),
    "next_settings": ("n L count", 4),
    # The links are not called H_bs and H_ms, which the readers would take for true channels.
    "link_bs": ("n F B L", 5),
    "link_ms": ("n F L M", 5),
    "terms_bs": ("n F T B L", 5),
    "terms_ms": ("n F T L M", 5),
    "path_panels": ("n P", 5),
    "group_size": ("n", 5),
    "mutual_coupling": ("L L", 5),
}
# A .mat file stores integers and booleans as doubles. `read_estimate` restores these types.
_NOT_DOUBLE: dict[str, type] = dict.fromkeys(["path_count", "path_panels", "group_size"], np.int64)
_NOT_DOUBLE["phase_known"] = np.bool_
_LARGEST_COUNT = 2**53  # Up to this value, a double holds every whole number.
# In a .mat file, these axes come after all others, in the order of these numbers.
_LAST_IN_MATLAB = {"T": 1, "F": 2, "n": 3}


def check_output(
    path: str | os.PathLike[str],
    *inputs: str | os.PathLike[str],
    suffixes: Sequence[str] = (".mat", ".npz"),
) -> None:
    """Fail now, rather than after the work, if `path` cannot be written or is one of `inputs`."""
    path = Path(path)
    try:
        require(not path.is_dir(), f"{path} is a folder: name a file in it")
        require(path.suffix.lower() in suffixes, f"{path} must end in {' or '.join(suffixes)}")
        target = Path(os.path.realpath(path))  # also sees through "not-yet-made/../input.mat"
        for source in map(Path, inputs):
            same = target.exists() and source.exists() and target.samefile(source)
            require(not same, f"{path} would replace the input {source}: choose another output")
        # Missing folders are made on writing, so the nearest one that exists must be writable.
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        require(folder.is_dir(), f"cannot write {path}: {folder} is not a folder")
        require(os.access(folder, os.W_OK | os.X_OK), f"cannot write {path}: {folder} is read-only")
    except OSError as error:
        raise _cannot_write(path, error) from error


def write_design(path: str | os.PathLike[str], X: np.ndarray, Theta: np.ndarray) -> None:
    """Write the pilots `X` (M, K_P) and the surface settings `Theta` (L, K_I)."""
    arrays = {"X": np.asarray(X), "Theta": np.asarray(Theta)}
    for name, array in arrays.items():
        require(array.ndim == 2, f"a design's {name} must be a matrix, not {show(array.shape)}")
    _write_arrays(Path(path), arrays, DESIGN_VERSION)


def write_estimate(
    path: str | os.PathLike[str],
    *,
    H: np.ndarray,
    noise_var: np.ndarray,
    predicted_nmse: np.ndarray | None,
    **others: np.ndarray | None,
) -> None:
    """Write the estimates of n channels, leaving out what is None.

    `H` (n, [F], M·B, L) is the cascaded channel, whose entry [m·B + b, l] is H_bs[b, l]·H_ms[l, m].
    `H_direct` (n, [F], B, M) is the direct path. The axis F exists if there are `frequencies` (F,)
    in Hz. `noise_var` (n,) is the noise variance, and `predicted_nmse` (n,) is the method's own
    forecast of its error. `link_bs` (n, [F], B, L) and `link_ms` (n, [F], L, M) are the estimates
    of H_bs and H_ms, from a method that fits the two links.

    `path_count` (n,) is the number of paths through the surface. `path_gains` (scaled as in
    `Paths`) and `path_delays` (in seconds) are (n, P), padded with zeros. `path_irs`, `path_ms` and
    `path_bs` are direction cosines (n, P, D), with D = 1, 2 or 3 for a linear, planar or curved
    array. `path_irs` holds those of arrival minus those of departure. `path_curvatures`
    (n, P, D + 1) is the phase in radians that each nonlinear term of a wavefront adds at the
    surface's edge. For an element at (x, y), the terms are x² and x³ on a linear surface, and x²,
    y² and xy on a planar one. `path_panels` (n, P) is each path's panel, counted from 0, on a
    surface of several panels.

    `setting_gains` and `setting_delays` (n, K_I) are the radio's complex gain and its timing offset
    in seconds under each setting, and `times` (n, K_I) are when the settings were sent.
    `phase_known` (n,) is false if the channel is known only up to a complex factor. `element_gains`
    (n, L) are 1 except for elements found to be faulty. `best_setting` (n, L) gives the most
    received power, and `next_settings` (n, L, count) are the most informative settings to send
    next.

    If the settings Θ are not diagonal, the channel is H_direct + Σ_t terms_bs[t]·Θ·terms_ms[t],
    with `terms_bs` (n, [F], T, B, L) and `terms_ms` (n, [F], T, L, M). `mutual_coupling` (L, L) is
    the elements' scattering matrix. `group_size` (n,) is G, and is given where the settings are
    matrices. `best_setting` is then (n, L, G), with its G×G blocks one below the other.

    In a .mat file, T, F and n come last, in that order. The file gets the lowest format version
    that holds what it is given.
    """
    for name in others:
        require_choice("variable of an estimate", name, list(_VARIABLES))
    given = {"H": H, "noise_var": noise_var, "predicted_nmse": predicted_nmse, **others}
    arrays = {name: np.asarray(given[name]) for name in _VARIABLES if given.get(name) is not None}
    frequencies = arrays.get("frequencies")
    known_sizes = {"n": len(H)} | ({} if frequencies is None else {"F": np.size(frequencies)})
    for name, array in arrays.items():
        axes = _axes(name, arrays)
        # These are the required sizes: n and F as they are known, and any other axis as it is.
        sizes = [known_sizes.get(axis, size) for axis, size in zip(axes, array.shape, strict=False)]
        require(
            array.ndim == len(axes) and sizes == list(array.shape),
            f"{name} must be {show(axes)} with {known_sizes}, not {show(array.shape)}",
        )
        if Path(path).suffix.lower() == ".mat":
            arrays[name] = array.transpose(_matlab_order(axes))
    version = max(introduced for name, (_, introduced) in _VARIABLES.items() if name in arrays)
    _write_arrays(Path(path), arrays, version)


def read_estimate(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Read an estimate of any format version, as the arguments that `write_estimate` took."""
    # The file must hold each `main` variable that is not in `may_lack`, so only format_version. All
    # are listed as `main`, because an `optional` variable is dropped if it is empty.
    may_lack = list(_VARIABLES)
    main = [*may_lack, "format_version"]
    opened = open_variables(path, main, optional=[], names=None, section=None, may_lack=may_lack)
    with opened as file:
        version = file.load("format_version").item()
        require(version <= ESTIMATE_VERSION, f"format_version is {version:g}: upgrade krosbl-torch")
        require("H" in file.stored, "no variable H: this is not an estimate")
        arrays = {name: file.load(name) for name in _VARIABLES if name in file.stored}
        for name, array in arrays.items() if file.matlab else ():
            axes = _axes(name, arrays)
            # MATLAB keeps a vector as a matrix, and drops trailing axes of size 1.
            shape = array.shape + (1,) * (len(axes) - array.ndim)
            array = array.reshape(math.prod(shape) if len(axes) == 1 else shape)
            array = array.transpose(np.argsort(_matlab_order(axes)))
            if name in _NOT_DOUBLE:
                # NaN and infinity fail this test too.
                is_whole = (array == array.real.round()) & (np.abs(array) <= _LARGEST_COUNT)
                require(bool(is_whole.all()), f"{name} must hold whole numbers")
                array = array.real.astype(_NOT_DOUBLE[name])
            arrays[name] = array
    return arrays


def _axes(name: str, present: Collection[str]) -> list[str]:
    """Return a variable's axes in an estimate that holds the variables `present`."""
    axis_names, _ = _VARIABLES[name]
    axes = axis_names.split()
    if name == "best_setting" and "group_size" in present:
        axes.append("G")
    return [axis for axis in axes if axis != "F" or "frequencies" in present]


def _matlab_order(axes: list[str]) -> list[int]:
    """Return the permutation that takes `axes` from Python's order to that of a .mat file."""
    return sorted(range(len(axes)), key=lambda index: _LAST_IN_MATLAB.get(axes[index], 0))


def _write_arrays(path: Path, arrays: Mapping[str, np.ndarray], version: int) -> None:
    """Write `arrays` with their axes as they are, and `version` as format_version."""
    check_output(path)
    save = _save_mat if path.suffix.lower() == ".mat" else npz.save
    try:
        with atomic_write(path) as temporary:
            save(temporary, {**arrays, "format_version": np.array(version)})
    except OSError as error:
        raise _cannot_write(path, error) from error


def _save_mat(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write a .mat file of version 5, or of version 7.3 if a variable is too large for that."""
    # MATLAB rounds whatever is computed from an integer, so counts are kept as doubles there.
    matrices = {
        name: np.atleast_2d(array if array.dtype.kind in "fc" else array.astype(float))
        for name, array in arrays.items()
    }
    if all(matrix.nbytes <= mat5.MAX_VARIABLE_SIZE for matrix in matrices.values()):
        from scipy.io import savemat

        with path.open("wb") as file:
            savemat(file, matrices)
    else:
        from krosbl_torch.files import mat73  # h5py is slow to import

        mat73.save(path, matrices)


def _cannot_write(path: Path, error: OSError) -> KroSBLError:
    """Return a one-line error that names `path`, and not the temporary file that was written."""
    cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
    return KroSBLError(f"cannot write {path}: {cause}")
