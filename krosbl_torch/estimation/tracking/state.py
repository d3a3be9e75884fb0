"""All that a `Tracker` keeps from one frame to the next, and its stored form.

The stored form is a flat dictionary of tensors. A key names the fields that lead to its tensor,
such as "window.times", and the key "format_version" holds `FORMAT_VERSION`.

Axes: n users, F subcarriers, K settings, L elements, M antennas at the user, B at the base station,
R receive outputs and K_P pilot symbols. n' is n, or 1 if all users share the tensor.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core.batch import as_tensor
from krosbl_torch.core.errors import require
from krosbl_torch.models.paths.carry import CarriedPaths
from krosbl_torch.models.paths.posterior import PathList
from krosbl_torch.models.spectra.carry import CarriedSpectra, Past
from krosbl_torch.models.spectra.doppler import Course, Explained
from krosbl_torch.models.spectra.links import SpectrumLink
from krosbl_torch.physics.motion import Motion

FORMAT_VERSION = 1


class Window(NamedTuple):
    """The latest K settings of n users, with their received Y and the time of each setting."""

    Y: Tensor  # (n, F, K, R, K_P)
    X: Tensor  # (n', M, K_P)
    Theta: Tensor  # (n', L, K)
    times: Tensor  # (n, K)
    frame_times: Tensor  # (n, K): the latest time in the frame of each setting
    weights: Tensor  # (n, K): the caller's weights, or zero for a setting that has been discarded
    # (n, K): true for the last frame's settings, if their Y was far from its prediction. They are
    # left out of the fit, and count again if the next frame confirms that the channel has changed.
    is_suspect: Tensor


class Prediction(NamedTuple):
    """The last estimate, as far as it is needed to predict the next frame's Y."""

    motion: Motion  # the channel through the surface, as a sum of Doppler components
    direct: Tensor  # (n, F, B, M): the direct path, which bypasses the surface
    noise_var: Tensor  # (n,)
    predicted_nmse: Tensor  # (n,)


class Learned(NamedTuple):
    """Both models of each user's channel. Only the one that the user follows is up to date."""

    paths: CarriedPaths  # both links' paths, from which the path layers continue
    spectra: CarriedSpectra  # both links' spectra and posteriors, for the spectrum layers
    follows_paths: Tensor  # (n,): true if the user follows the paths, and false for the spectra
    station_settings: Tensor  # (n,): the number of settings to which H_bs was last fitted
    station_nmse: Tensor  # (n,): the part of that fit's forecast which is due to H_bs
    reviewed_nmse: Tensor  # (n,): the forecast at the last review
    # (n,): the referee's forecast at that review divided by the model's own, and at least 1. The
    # model's forecasts are multiplied by this factor until the next review.
    forecast_factor: Tensor


class Progress(NamedTuple):
    """The counters, (n,) each, that decide when to restart, to update H_bs, and to review."""

    settings_at_start: Tensor  # the number of settings in use at the last fit from scratch
    duration_at_start: Tensor  # the time that the window spanned at that moment
    new_to_station: Tensor  # the fraction of the window's settings not yet used to update H_bs
    since_review: Tensor  # the number of settings received since the last review


class TrackerState(NamedTuple):
    """A `Tracker` after a frame."""

    batch: Tensor  # the sizes of the caller's batch axes
    shapes: Tensor  # (3, 2): the rows and columns of the IRS, the MS and the BS. A line is one row.
    window: Window
    prediction: Prediction
    learned: Learned
    progress: Progress


# The stored form records no classes. A part whose key ends in one of these regular expressions is
# rebuilt as that class, and any other part that is not a tensor is rebuilt as a plain tuple.
_CLASSES: dict[str, Any] = {
    "window": Window,
    "prediction": Prediction,
    "motion": Motion,
    "learned": Learned,
    "progress": Progress,
    "paths": CarriedPaths,
    r"paths\.(user|station)": PathList,
    "spectra": CarriedSpectra,
    "past": Past,  # H_bs, and its normal equations summed over earlier frames
    r"spectra\.user|past\.link": SpectrumLink,
    r"user\.course": Course,  # the Doppler components of the user's link
    # The user's link has a field `explained`, from which its posterior covariance is computed. It
    # is a pair of the prior's spectrum γ and a tuple of `Explained`. The next frame needs neither,
    # so a `Tracker` empties all these tensors.
    r"explained\.1\.\d": Explained,
}
# Parts whose keys end like this may be None, and are then not stored. `memory` is a hidden state
# that only trained spectrum layers have. `link.course` would be the Doppler components of H_bs,
# which is constant.
_OPTIONAL = ("memory", "link.course")


def copied(tensor: Tensor) -> Tensor:
    """Return a contiguous copy with no lazy conjugation.

    Rounding depends on the memory layout, and a loaded tracker must round like the saved one.
    """
    return tensor.resolve_conj().clone(memory_format=torch.contiguous_format)


def as_dict(state: TrackerState | None) -> dict[str, Tensor]:
    """Return the stored form. That of a tracker which has had no frame holds only the version."""
    tensors = {key: copied(tensor) for key, tensor in _named_tensors(state, "")}
    return {"format_version": torch.tensor(FORMAT_VERSION)} | tensors


def from_dict(stored: Mapping[str, Any]) -> TrackerState | None:
    """Return the state that `as_dict` stored. The values may be tensors or NumPy arrays."""
    require(
        isinstance(stored, Mapping) and "format_version" in stored,
        "this is no state_dict of a Tracker: it has no key 'format_version'",
    )
    tensors = {key: copied(as_tensor(key, value)) for key, value in stored.items()}
    version = tensors.pop("format_version").tolist()
    require(
        version == FORMAT_VERSION,
        f"this Tracker's state has format_version {version}: upgrade krosbl-torch",
    )
    for key, tensor in tensors.items():
        require(not tensor.isnan().any(), f"{key!r} of this Tracker's state holds NaN")
    if not tensors:
        return None
    return TrackerState(*(_rebuilt(name, tensors) for name in TrackerState._fields))


def _field_names(kind: Any) -> tuple[str, ...]:
    """Return the names of the fields to store, of a class or an instance.

    They are all fields of a named tuple, or those that a dataclass lists in `_batched` as having a
    batch axis. For anything else the result is ().
    """
    return getattr(kind, "_fields", None) or getattr(kind, "_batched", ())


def _named_tensors(part: Any, key: str) -> Iterator[tuple[str, Tensor]]:
    """Yield each tensor within `part` with its key, which extends `key` by fields and indices."""
    if isinstance(part, Tensor):
        yield key.removeprefix("."), part
    elif names := _field_names(part):
        for name in names:
            yield from _named_tensors(getattr(part, name), f"{key}.{name}")
    elif part is not None:
        for index, item in enumerate(part):
            yield from _named_tensors(item, f"{key}.{index}")


def _rebuilt(key: str, tensors: Mapping[str, Tensor]) -> Any:
    """Return the part of the state that is stored under `key`. This undoes `_named_tensors`."""
    if key in tensors:
        return tensors[key]
    for pattern, kind in _CLASSES.items():
        if re.search(f"({pattern})$", key):
            return kind(*(_rebuilt(f"{key}.{name}", tensors) for name in _field_names(kind)))
    # The part is a plain tuple, whose items have the keys "key.0", "key.1" and so on.
    indices = {name[len(key) :].split(".")[1] for name in tensors if name.startswith(f"{key}.")}
    require(indices or key.endswith(_OPTIONAL), f"this Tracker's state lacks the key {key!r}")
    return tuple(_rebuilt(f"{key}.{index}", tensors) for index in range(len(indices))) or None
