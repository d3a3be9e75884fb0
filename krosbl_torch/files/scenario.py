"""Scenarios from the `data` section of a config."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core.errors import KroSBLWarning, require, require_choice, require_options
from krosbl_torch.files.read import read_design, read_links
from krosbl_torch.files.report import say_sizes
from krosbl_torch.physics.arrays import Arrays, Shape, Spacing
from krosbl_torch.simulation.channels import ChannelSet
from krosbl_torch.simulation.scenario import SOUNDING_KEYS, Scenario
from krosbl_torch.simulation.tr38901 import StandardLinks


def load_scenario(data: Mapping[str, Any]) -> Scenario:
    """Build the scenario that `data` describes: a file's channels if it has a `path`, a
    standard's if it has a `source`, and else those of our own model."""
    data = dict(data)
    if (design := data.pop("design", None)) is not None:
        X, Theta = map(torch.as_tensor, read_design(design))
        data |= {"K_I": Theta.shape[1], "K_P": X.shape[1], "design": (X, Theta)}
    if "path" in data:
        require_options("data key", data, _from_file, also=SOUNDING_KEYS)
        source = _from_file(**{key: data[key] for key in data if key not in SOUNDING_KEYS})
        scenario, users = Scenario.of(source, data), len(source.H_ms)
    elif "source" in data:
        view = [key for key in SOUNDING_KEYS if key != "direct_db"]
        require_options("data key", data, _from_standard, also=view)
        standard = _from_standard(**{key: data[key] for key in data if key not in view})
        scenario, users = Scenario.of(standard, data), None
    else:
        scenario, users = Scenario.synthetic("data key", data), None
    L, M, B = (array.size for array in scenario.arrays)
    band = scenario.source.frequencies
    F, R = 1 if band is None else len(band), scenario.rf_chains
    say_sizes(users=users, K_I=scenario.K_I, K_P=scenario.K_P, B=B, M=M, L=L, F=F, R=R)
    return scenario


def _from_standard(
    *,
    source: str,
    kind: str = "street_nlos",
    irs_shape: Shape = (16, 16),
    ms_shape: Shape = 4,
    bs_shape: Shape = 16,
    spacing: Any = 0.5,
    users: int = 1,
) -> StandardLinks:
    require_choice("source of channels", source, ["tr38901"])
    return StandardLinks(Arrays.of(irs_shape, ms_shape, bs_shape, spacing), kind, users)


def _from_file(
    *,
    path: str | Path | None,
    names: Mapping[str, str] | None = None,
    axes: Mapping[str, Sequence[str]] | None = None,
    downlink: bool | None = None,
    direct: bool = True,
    split: str = "all",
    irs_shape: Shape | None = None,
    ms_shape: Shape | None = None,
    bs_shape: Shape | None = None,
    spacing: Spacing = 0.5,
    users: int = 1,
) -> ChannelSet:
    require(path, "data=file needs data.path, a .mat or .npz file that holds H_bs and H_ms")
    require(direct in (True, False), f"data.direct must be true or false, not {direct!r}")
    links: Any = read_links(str(path), names, axes, downlink, section="data.")
    H_bs, H_ms, H_direct, frequencies = (None if a is None else torch.tensor(a) for a in links)
    assert H_bs is not None
    assert H_ms is not None
    require(len(H_ms), f"{path} holds no channels")
    sizes = (*H_ms.shape[-2:], H_bs.shape[-2])
    arrays = Arrays.matching(sizes, (irs_shape, ms_shape, bs_shape), spacing)

    reached = _reached(H_bs, H_ms)
    kept, left_out = int(reached.sum()), int((~reached).sum())
    require(kept, f"{path}: no user has a path through the surface: H_bs or H_ms is all zero")
    if left_out:
        warnings.warn(
            f"{path}: left out {left_out} of {len(H_ms)} users, who have no path through the "
            f"surface (first at index {int(reached.byte().argmin())})",
            KroSBLWarning,
            stacklevel=3,
        )
    H_bs = H_bs[reached] if len(H_bs) > 1 else H_bs.expand(kept, *H_bs.shape[1:])
    H_direct = H_direct[reached] if direct and H_direct is not None else None
    whole = ChannelSet(arrays, H_bs, H_ms[reached], H_direct, frequencies, users, left_out)
    return whole.split(split)


def _reached(H_bs: Tensor, H_ms: Tensor) -> Tensor:
    """Return which users (n,) some element links to the BS."""
    return (H_bs.any(-2) & H_ms.any(-1)).flatten(1).any(1)
