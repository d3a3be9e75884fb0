"""Scenarios from the `data` section of a config."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from krosbl_torch.core.errors import options_of, require, require_choice, warn
from krosbl_torch.files.read import log_sizes, read_design, read_links
from krosbl_torch.physics.arrays import Arrays, Shape, Spacing
from krosbl_torch.physics.layouts import shapes_or_layouts
from krosbl_torch.simulation.channels import ChannelSet
from krosbl_torch.simulation.scenario import PILOT_KEYS, Scenario
from krosbl_torch.simulation.tr38901 import StandardLinks


def load_scenario(data: Mapping[str, Any]) -> Scenario:
    """Build the scenario that `data` describes.

    Its channels come from a file if it has a `path`, from 3GPP's model if it has a `source`, and
    else from our own model.
    """
    data = dict(data)
    if (design := data.pop("design", None)) is not None:
        X, Theta = map(torch.as_tensor, read_design(design))
        data |= {"K_I": Theta.shape[1], "K_P": X.shape[1], "design": (X, Theta)}
    if "path" in data or "source" in data:
        build: Any = _from_file if "path" in data else _from_standard
        # `shared` are the keys of `Scenario`, and the other keys are the arguments of `build`. 3GPP
        # links have no direct path, so they take no direct_db.
        shared = [key for key in PILOT_KEYS if key != "direct_db" or "path" in data]
        for key in data:
            require_choice("data key", key, [*options_of(build), *shared])
        scenario = Scenario.of(build(**{k: data[k] for k in data if k not in shared}), data)
    else:
        scenario = Scenario.synthetic("data key", data)
    source = scenario.source
    L, M, B = (array.size for array in scenario.arrays)
    users = len(source.H_ms) if isinstance(source, ChannelSet) else None
    sizes = {"K_I": scenario.K_I, "K_P": scenario.K_P, "B": B, "M": M, "L": L}
    log_sizes(users, source.frequencies, scenario.rf_chains, **sizes)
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
    """Return 3GPP links. The arguments are the keys that `data` may hold for them."""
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
    irs_positions: Any = None,
    ms_positions: Any = None,
    bs_positions: Any = None,
    irs_panels: Any = None,
    users: int = 1,
) -> ChannelSet:
    """Read a file's channels, and leave out the users who have no path through the surface.

    The arguments are the keys that `data` may hold for a file.
    """
    require(path, "data=file needs data.path, a .mat or .npz file that holds H_bs and H_ms")
    require(direct in (True, False), f"data.direct must be true or false, not {direct!r}")
    links = read_links(str(path), names, axes, downlink, section="data.")
    H_bs, H_ms = map(torch.tensor, links[:2])
    H_direct, frequencies = (None if array is None else torch.tensor(array) for array in links[2:])
    require(len(H_ms), f"{path} holds no channels")
    sizes = (*H_ms.shape[-2:], H_bs.shape[-2])
    shapes = (irs_shape, ms_shape, bs_shape)
    positions = (irs_positions, ms_positions, bs_positions)
    layouts = shapes_or_layouts(shapes, positions, irs_panels, spacing)
    arrays = Arrays.matching(sizes, layouts, spacing)

    # `reached` (n,) is true where some element has a nonzero link to both the user and the station.
    reached = (H_bs.any(-2) & H_ms.any(-1)).flatten(1).any(1)
    kept = int(reached.sum())
    left_out = int((~reached).sum())
    require(kept, f"{path}: no user has a path through the surface: H_bs or H_ms is all zero")
    if left_out:
        warn(
            f"{path}: left out {left_out} of {len(H_ms)} users, who have no path through the "
            f"surface (first at index {int(reached.byte().argmin())})"
        )
    H_bs = H_bs[reached] if len(H_bs) > 1 else H_bs.expand(kept, *H_bs.shape[1:])
    H_direct = H_direct[reached] if direct and H_direct is not None else None
    whole = ChannelSet(arrays, H_bs, H_ms[reached], H_direct, frequencies, users, left_out)
    return whole.split(split)
