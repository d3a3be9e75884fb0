"""Scenarios from the `data` section of a config."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from krosbl_torch.channel.arrays import Arrays, Shape
from krosbl_torch.channel.models import ChannelSet, SalehValenzuela
from krosbl_torch.channel.simulation import Scenario
from krosbl_torch.errors import require, require_options
from krosbl_torch.files.read import read_channels, read_design


def load_scenario(data: Mapping[str, Any]) -> Scenario:
    """Build the scenario that `data` describes: a file's channels if it has a `path`."""
    data = dict(data)
    sounding: dict[str, Any] = {key: data.pop(key) for key in ("K_I", "K_P") if key in data}
    if (design := data.pop("design", None)) is not None:
        X, Theta = map(torch.as_tensor, read_design(design))
        sounding = {"K_I": Theta.shape[1], "K_P": X.shape[1], "design": (X, Theta)}
    build: Any = _from_file if "path" in data else _from_model
    require_options("data key", data, build, also=("K_I", "K_P", "design"))
    return Scenario(build(**data), **sounding)


def _from_model(
    *,
    irs_shape: Shape = 256,
    ms_shape: Shape = 6,
    bs_shape: Shape = 16,
    spacing: float | Sequence[float] = 0.5,
    P_ms: int = 3,
    P_bs: int = 3,
    angles: str = "grid",
    N: int = 18,
    sector: Sequence[float] = (-1.0, 1.0),
) -> SalehValenzuela:
    return SalehValenzuela(
        Arrays.of(irs_shape, ms_shape, bs_shape, spacing), P_ms, P_bs, angles, N, sector
    )


def _from_file(
    *,
    path: str | Path | None,
    names: Mapping[str, str] | None = None,
    split: str = "all",
    irs_shape: Shape | None = None,
    ms_shape: Shape | None = None,
    bs_shape: Shape | None = None,
    spacing: float | Sequence[float] = 0.5,
) -> ChannelSet:
    require(path, "data=file needs data.path, a .mat or .npz file that holds H_bs and H_ms")
    H_bs, H_ms = (torch.tensor(H) for H in read_channels(str(path), names))
    require(len(H_bs), f"{path} holds no channels")
    sizes = (H_ms.shape[1], H_ms.shape[2], H_bs.shape[1])
    arrays = Arrays.matching(sizes, (irs_shape, ms_shape, bs_shape), spacing)
    return ChannelSet(arrays, H_bs, H_ms).split(split)
