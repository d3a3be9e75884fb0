"""Scenarios from the `data` section of a config.

A `Scenario` simulates measurements for training and evaluation. It joins a source of channels to
the keys `MEASUREMENT_KEYS`, which say how they are measured: K_I, K_P, hardware faults and so on.
`Arrays` holds the geometry of the three antenna arrays: the surface's, the MS's and the BS's.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from krosbl_torch.core.errors import options_of, require, require_choice, warn
from krosbl_torch.files.read import log_sizes, read_design, read_links
from krosbl_torch.physics.arrays import Arrays, Shape, Spacing
from krosbl_torch.physics.layouts import shapes_or_layouts
from krosbl_torch.simulation.channels import ChannelSet
from krosbl_torch.simulation.scenario import MEASUREMENT_KEYS, Scenario
from krosbl_torch.simulation.tr38901 import StandardLinks


def load_scenario(data: Mapping[str, Any]) -> Scenario:
    """Build the scenario that `data` describes.

    Its channels come from a file if it has a `path`, from 3GPP's model if it has a `source`, and
    else from the library's Saleh-Valenzuela model. If `data` has a `design`, that is the path of a
    file whose X and Theta are sent in place of generated ones.
    """
    data = dict(data)
    if (design := data.pop("design", None)) is not None:
        X, Theta = map(torch.as_tensor, read_design(design))
        data |= {"K_I": Theta.shape[1], "K_P": X.shape[1], "design": (X, Theta)}
    if "path" in data or "source" in data:
        build: Any = _from_file if "path" in data else _from_standard
        # Each key is one of the scenario's, or a keyword argument of `build` (`options_of` lists
        # those). direct_db sets the power of the direct path, which 3GPP's channels lack.
        scenario_keys = [key for key in MEASUREMENT_KEYS if key != "direct_db" or "path" in data]
        for key in data:
            require_choice("data key", key, [*options_of(build), *scenario_keys])
        channels = build(**{key: data[key] for key in data if key not in scenario_keys})
        scenario = Scenario.of(channels, data)  # This takes the `MEASUREMENT_KEYS` from `data`.
    else:
        scenario = Scenario.synthetic("data key", data)  # Errors call an unknown key a "data key".
    channel_source = scenario.source
    L, M, B = (array.size for array in scenario.arrays)  # the surface, the MS and the BS
    # Only a file's `ChannelSet` has a fixed number of users. `rf_chains` is R, or None.
    users = len(channel_source.H_ms) if isinstance(channel_source, ChannelSet) else None
    sizes = {"K_I": scenario.K_I, "K_P": scenario.K_P, "B": B, "M": M, "L": L}
    log_sizes(users, channel_source.frequencies, scenario.rf_chains, **sizes)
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
    """Return a source that draws H_bs and H_ms from the channel model of 3GPP TR 38.901.

    The arguments are the keys that `data` may hold for that source.

    Args:
        source: the model's name, which must be "tr38901".
        kind: "street_nlos", "street_los" or "office". Only in the first has the user no line of
            sight to the surface.
        irs_shape: the surface's number of elements on a line, or its (rows, columns). `ms_shape`
            and `bs_shape` are the same for the antennas of the user and of the station.
        spacing: the distance between elements in wavelengths, for all three arrays or for each.
        users: how many consecutive channels share one H_bs.
    """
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

    The arguments are the keys that `data` may hold for a file. The shapes and `spacing` are as for
    `_from_standard`, except that an array of no given shape is linear.

    Args:
        names: the file's names for H_bs, H_ms, H_direct and frequencies, if it uses other names.
        axes: the names of a variable's stored axes, where its sizes are ambiguous.
        downlink: whether the file holds each matrix transposed, as H_bs (L, B) and so on. None is
            like False, but warns if the shapes suggest a downlink.
        direct: whether to use the file's H_direct, if it has one.
        split: "all", or a fixed share of the channels: "train" 5/8, "validation" 1/8 or "test" 1/4.
        irs_positions: a row of coordinates in wavelengths for each element, in place of
            `irs_shape`. `ms_positions` and `bs_positions` are the same for the antennas.
        irs_panels: the shape or the positions of each panel, for a surface of several panels.
        users: how many consecutive channels are estimated jointly. If that is more than 1, all the
            file's channels must have the same H_bs.
    """
    require(path, "data=file needs data.path, a .mat or .npz file that holds H_bs and H_ms")
    require(direct in (True, False), f"data.direct must be true or false, not {direct!r}")
    links = read_links(str(path), names, axes, downlink, section="data.")
    H_bs = torch.tensor(links.H_bs)  # (n or 1, [F], B, L)
    H_ms = torch.tensor(links.H_ms)  # (n, [F], L, M)
    H_direct = None if links.H_direct is None else torch.tensor(links.H_direct)
    frequencies = None if links.frequencies is None else torch.tensor(links.frequencies)
    require(len(H_ms), f"{path} holds no channels")
    sizes = (*H_ms.shape[-2:], H_bs.shape[-2])  # (L, M, B)
    shapes = (irs_shape, ms_shape, bs_shape)
    positions = (irs_positions, ms_positions, bs_positions)
    # Each of the three `geometries` is a shape, None, or an array that is built from positions or
    # panels. `matching` checks them against `sizes`.
    geometries = shapes_or_layouts(shapes, positions, irs_panels, spacing)
    arrays = Arrays.matching(sizes, geometries, spacing)

    # `reached` (n,) is true where some element has a nonzero link to both the user and the station.
    reached = (H_bs.any(-2) & H_ms.any(-1)).flatten(1).any(1)
    reached_count = int(reached.sum())
    left_out = int((~reached).sum())
    none_reached = f"{path}: no user has a path through the surface: H_bs or H_ms is all zero"
    require(reached_count, none_reached)
    if left_out:
        warn(
            f"{path}: left out {left_out} of {len(H_ms)} users, who have no path through the "
            f"surface (first at index {int(reached.byte().argmin())})"
        )
    H_bs = H_bs[reached] if len(H_bs) > 1 else H_bs.expand(reached_count, *H_bs.shape[1:])
    H_direct = H_direct[reached] if direct and H_direct is not None else None
    # The set keeps the count `left_out` so that the evaluation's tables can report it.
    channel_set = ChannelSet(arrays, H_bs, H_ms[reached], H_direct, frequencies, users, left_out)
    return channel_set.split(split)
