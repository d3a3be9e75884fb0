"""Writing arrays, in the format that the extension names."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require
from krosbl_torch.files import mat5, npz
from krosbl_torch.files.atomic import atomic_write
from krosbl_torch.files.stored import show

DESIGN_VERSION = 1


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
        folder = next(each for each in path.absolute().parents if os.path.lexists(each))
        require(folder.is_dir(), f"cannot write {path}: {folder} is not a folder")
        require(os.access(folder, os.W_OK | os.X_OK), f"cannot write {path}: {folder} is read-only")
    except OSError as error:
        raise _cannot_write(path, error) from error


def write_design(path: str | os.PathLike[str], X: np.ndarray, Theta: np.ndarray) -> None:
    """Write the pilots `X` (M, K_P) and the surface settings `Theta` (L, K_I)."""
    arrays = {"X": np.asarray(X), "Theta": np.asarray(Theta)}
    for name, array in arrays.items():
        require(array.ndim == 2, f"a design's {name} must be a matrix, not {show(array.shape)}")
    write_arrays(Path(path), arrays, DESIGN_VERSION)


def is_mat(path: Path) -> bool:
    """Whether `path` is to be written for MATLAB."""
    return path.suffix.lower() == ".mat"


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray], version: int) -> None:
    """Write `arrays` with their axes as they are, and `version` as format_version."""
    check_output(path)
    save = _save_mat if is_mat(path) else npz.save
    try:
        with atomic_write(path) as temporary:
            save(temporary, {**arrays, "format_version": np.array(version)})
    except OSError as error:
        raise _cannot_write(path, error) from error


def _save_mat(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    # MATLAB rounds whatever is computed from an integer, so counts are kept as doubles there.
    matrices = {
        name: np.atleast_2d(array if array.dtype.kind in "fc" else array.astype(float))
        for name, array in arrays.items()
    }
    if all(matrix.nbytes <= mat5.MAX_VARIABLE_SIZE for matrix in matrices.values()):
        mat5.save(path, matrices)
    else:
        from krosbl_torch.files import mat73  # h5py is slow to import

        mat73.save(path, matrices)


def _cannot_write(path: Path, error: OSError) -> KroSBLError:
    cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
    return KroSBLError(f"cannot write {path}: {cause}")
