"""The keys of `krosbl-estimate` that describe the arrays, the wiring, H_bs and the noise."""

from pathlib import Path
from typing import Any

import numpy as np

from krosbl_torch.cli.conf import Config
from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.files.blocks import without_zero_blocks
from krosbl_torch.files.read import OPTIONAL
from krosbl_torch.files.sources import Source
from krosbl_torch.files.stored import show
from krosbl_torch.files.surface import SURFACE_AXES, LinkFile
from krosbl_torch.physics.wiring import MATRICES

_SHAPES = ("irs_shape", "ms_shape", "bs_shape")


def sources(config: Config, pilots: Path) -> dict[str, Source]:
    """Return the source of each array that the user asks for.

    An array is requested by its own key (H_bs=G), under `names` (names.H_bs=G), or as an entry of
    `irs_panels`. The positions of the panels get the keys panel1, panel2 and so on.
    """
    names, wanted = config["names"] or {}, {}
    for name in names:
        require_choice("variable in names", name, ["Y", "X", "Theta", *OPTIONAL, *SURFACE_AXES])
    for key in SURFACE_AXES:
        value, name = config[key], names.get(key)
        require(
            isinstance(value, bool | str | list | None),
            f"{key} must be true, or the name of a variable or of a file, not {value!r}",
        )
        require(
            name is None or isinstance(value, bool | None),
            f"{key} and names.{key} are both given: keep one of them",
        )
        if isinstance(value, str):
            wanted[key] = value
        elif value is True or (value is None and name is not None):
            wanted[key] = str(name or key)
    panels = config["irs_panels"]
    require(
        isinstance(panels, list | None) and not any(str(x)[:1] == "(" for x in panels or ()),
        "irs_panels must be a list in square brackets, with each panel's shape or the name of its "
        "positions, as in irs_panels=[[8,8],ring.csv]",
    )
    wanted |= {_panel_key(i): part for i, part in enumerate(panels or ()) if isinstance(part, str)}
    return {key: Source.of(name, pilots) for key, name in wanted.items()}


def _panel_key(index: int) -> str:
    return f"panel{index + 1}"


def arguments(config: Config, read: LinkFile) -> dict[str, Any]:
    """Return the keywords of `estimate_channel` that are shapes, panels or keys of `SURFACE_AXES`.

    Also print how the elements must be numbered, and which of the input's arrays were not used.
    """
    found = {key: config[key] for key in _SHAPES}
    found |= {key: config[key] for key in SURFACE_AXES if isinstance(config[key], list)}
    found |= {key: array for key, array in read.arrays.items() if key in SURFACE_AXES}
    if (panels := config["irs_panels"]) is not None:
        found["irs_panels"] = [read.arrays.get(_panel_key(i), x) for i, x in enumerate(panels)]
    if "irs_positions" not in found and panels is None:
        found["irs_shape"] = read.pilots.surface(config["irs_shape"])
    by_element = [
        key for key in ("irs_positions", "irs_panels", "mutual_coupling", "H_bs") if key in found
    ]
    if read.pilots.irs_shape and by_element:
        print(
            f"Theta holds patterns of {show(read.pilots.irs_shape)}, so the elements in "
            f"{' and '.join(by_element)} must be numbered row after row"
        )
    for key in read.unused:
        array = key.removesuffix("_positions")
        is_described = any(found.get(f"{array}_{way}") is not None for way in ("shape", "panels"))
        is_declined = config[key] is not None or key in (config["names"] or {})
        # An H_bs in the input is usually the true link, saved for scoring, so it is not suggested.
        if key != "H_bs" and not (is_described or is_declined):
            print(f"The input's {key} was not used. To use it, say {key}=true")
    return found


def blocks(Theta: np.ndarray) -> np.ndarray:
    """Reduce settings (..., L, G, K_I) to their smallest block size G, and print that size."""
    smaller = without_zero_blocks(Theta)
    reason = ", since Theta is zero outside those blocks" * (smaller.shape != Theta.shape)
    print(f"The elements are wired in groups of G={smaller.shape[-2]}{reason}")
    return smaller


def require_served(config: Config, link: dict[str, Any], Theta: np.ndarray) -> None:
    """Refuse `next_settings` and `bits` if this surface or schedule does not support them.

    This runs before the estimate, so that no work is lost. `link` is the result of `arguments`.
    """
    are_matrices = config["theta_as"] == MATRICES
    require(
        config["next_settings"] is None or not (are_matrices or "mutual_coupling" in link),
        "next_settings chooses only diagonal settings of elements that are not coupled, so it "
        f"cannot be combined with {'theta_as=matrices' if are_matrices else 'mutual_coupling'}",
    )
    require(
        config["next_settings"] is None or not (config["x_as"] or config["combiner_as"]),
        "next_settings assumes that the pilots and the combiner stay the same, so it cannot be "
        "combined with x_as or combiner_as",
    )
    require(
        config["bits"] is None or not (are_matrices and Theta.shape[-2] > 1),
        "bits quantises the phases of single elements, so it cannot be combined with "
        "theta_as=matrices: leave it out, and say setting=FILE.csv for the best setting",
    )
