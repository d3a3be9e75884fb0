"""Scenarios from the `data` section of a config."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from krosbl_torch.channel.arrays import Arrays, Shape
from krosbl_torch.channel.models import ChannelSet
from krosbl_torch.channel.simulation import SOUNDING_KEYS, Scenario
from krosbl_torch.errors import require, require_options
from krosbl_torch.files.read import read_channels, read_design


def load_scenario(data: Mapping[str, Any]) -> Scenario:
    """Build the scenario that `data` describes: a file's channels if it has a `path`."""
    data = dict(data)
    if (design := data.pop("design", None)) is not None:
        X, Theta = map(torch.as_tensor, read_design(design))
        data |= {"K_I": Theta.shape[1], "K_P": X.shape[1], "design": (X, Theta)}
    if "path" not in data:
        return Scenario.synthetic("data key", data)
    require_options("data key", data, _from_file, also=SOUNDING_KEYS)
    source = _from_file(**{key: data[key] for key in data if key not in SOUNDING_KEYS})
    return Scenario.of(source, data)


def _from_file(
    *,
    path: str | Path | None,
    names: Mapping[str, str] | None = None,
    split: str = "all",
    irs_shape: Shape | None = None,
    ms_shape: Shape | None = None,
    bs_shape: Shape | None = None,
    spacing: float | Sequence[float] = 0.5,
    users: int = 1,
) -> ChannelSet:
    require(path, "data=file needs data.path, a .mat or .npz file that holds H_bs and H_ms")
    H_bs, H_ms = (torch.tensor(H) for H in read_channels(str(path), names))
    require(len(H_bs), f"{path} holds no channels")
    sizes = (H_ms.shape[1], H_ms.shape[2], H_bs.shape[1])
    arrays = Arrays.matching(sizes, (irs_shape, ms_shape, bs_shape), spacing)
    return ChannelSet(arrays, H_bs, H_ms, users=users).split(split)
