"""Reading pilots, channels and designs.

Each reader takes `names`, which maps our name for a variable to the file's, such as
`{"Y": "rx", "Theta": "cfg.phases"}`.
"""

import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from krosbl_torch.errors import KroSBLError, require, require_memory
from krosbl_torch.files.formats import FORMAT_VERSION, one_line
from krosbl_torch.files.variables import load_variables


class PilotFile(NamedTuple):
    """What was sent and received for n channels."""

    Y: np.ndarray  # (n, K_I, B, K_P)
    X: np.ndarray  # (M, K_P) or (n, M, K_P)
    Theta: np.ndarray  # (L, K_I) or (n, L, K_I)
    noise_var: np.ndarray | None  # (n,), float64


def read_pilots(path: str | os.PathLike[str], names: Mapping[str, str] | None = None) -> PilotFile:
    """Read `Y`, `X`, `Theta` and, if it is there, `noise_var`.

    An array is complex64 if both it and Y are stored in single precision, else complex128.
    """
    arrays, extras = load_variables(path, ["Y", "X", "Theta"], ["noise_var"], names)
    Y, X, Theta = (_complex(array, arrays["Y"]) for array in arrays.values())
    noise_var = _variances(path, extras["noise_var"], len(Y)) if extras else None
    return PilotFile(
        Y, X[0] if len(X) == 1 else X, Theta[0] if len(Theta) == 1 else Theta, noise_var
    )


def read_channels(
    path: str | os.PathLike[str], names: Mapping[str, str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Read `H_bs` (n, B, L) and `H_ms` (n, L, M). One that all n users share is repeated."""
    arrays, _ = load_variables(path, ["H_bs", "H_ms"], [], names)
    for name, H in arrays.items():
        _require_each(path, np.isfinite(H), f"{name} holds NaN or infinity")
        _require_each(path, np.count_nonzero(H, axis=(1, 2)) > 0, f"{name} is all zero")
    H_bs, H_ms = (_complex(H, *arrays.values()) for H in arrays.values())
    count = len(H_ms) if len(H_bs) == 1 else len(H_bs)
    return _repeated(H_bs, count), _repeated(H_ms, count)


def read_design(
    path: str | os.PathLike[str], names: Mapping[str, str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Read the pilots `X` (M, K_P) and the surface settings `Theta` (L, K_I)."""
    arrays, extras = load_variables(path, ["X", "Theta"], ["format_version"], names)
    version = extras.get("format_version", [FORMAT_VERSION])[0]
    _require(path, version == FORMAT_VERSION, f"format_version is {version}: upgrade krosbl-torch")
    for name, array in arrays.items():
        _require(path, len(array) == 1, f"a design has one {name}, not {len(array)}")
        _require(path, np.isfinite(array).all(), f"{name} holds NaN or infinity")
    X, Theta = (_complex(array[0], *arrays.values()) for array in arrays.values())
    return X, Theta


def _complex(array: np.ndarray, *peers: np.ndarray) -> np.ndarray:
    """`array` in single precision if it and its `peers` are stored so, and else in double."""
    single = all(each.dtype.char in "fF" for each in (array, *peers))
    with np.errstate(invalid="ignore"):  # a signalling NaN is reported like any other, later
        return np.require(array, np.complex64 if single else np.complex128, ["C", "W"])


def _variances(path: str | os.PathLike[str], stored: np.ndarray, count: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        valid = np.isfinite(stored) & (stored.imag == 0) & (stored.real >= 0)
    _require_each(path, valid, "noise_var must be a power (not in dB): real, finite, at least 0")
    return np.full(count, stored.real, np.float64)


def _repeated(H: np.ndarray, count: int) -> np.ndarray:
    if len(H) == count:
        return H
    what = f"repeating a channel for {count} users"
    require_memory(H.nbytes * count, what, "split the users over several files")
    return H.repeat(count, axis=0)


def _require(path: str | os.PathLike[str], condition: object, problem: str) -> None:
    require(condition, one_line(f"{path}: {problem}"))


def _require_each(path: str | os.PathLike[str], valid: np.ndarray, problem: str) -> None:
    """Name the first channel for which not all of `valid` (n, ...) holds."""
    if not valid.all():
        where = f"channel {np.unravel_index(valid.argmin(), valid.shape)[0]} (counting from 0)"
        raise KroSBLError(one_line(f"{path}: {where}: {problem}"))
