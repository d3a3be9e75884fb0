"""The keys of `krosbl-estimate` that describe the arrays, the wiring, H_bs and the noise.

The keys of `SURFACE_AXES` name the optional arrays: irs_positions, ms_positions, bs_positions,
mutual_coupling (the elements' scattering matrix), a known H_bs, and noise_cov. Each is a config key
too. `irs_panels` lists the parts of a surface that has several, each by its shape or positions.

The wiring says how the elements are connected. With theta_as=matrices they are wired in groups of
G, and a setting is a block-diagonal matrix, stored as (L, G).
"""

from pathlib import Path
from typing import Any

import numpy as np

from krosbl_torch.cli.conf import Config
from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.files.blocks import without_zero_blocks
from krosbl_torch.files.read import OPTIONAL
from krosbl_torch.files.sources import Source
from krosbl_torch.files.stored import show
from krosbl_torch.files.surface import SURFACE_AXES, MeasurementFile
from krosbl_torch.physics.wiring import MATRICES

_SHAPES = ("irs_shape", "ms_shape", "bs_shape")


def sources(config: Config, input_path: Path) -> dict[str, Source]:
    """Return the file or variable from which to read each array that the user asks for.

    An array is requested by its own key (H_bs=link), in the section `names` (names.H_bs=link), or
    as an entry of `irs_panels`. H_bs=true is short for H_bs=H_bs, unless `names` has another name.
    The positions of the panels get the keys panel1, panel2 and so on. An array whose values are
    listed in the config needs no source. `input_path` is the measurement's file, the "input".
    """
    names = config["names"] or {}
    wanted = {}  # for each requested array, the name of its variable or file
    for name in names:  # `OPTIONAL` lists the input's other variables, such as noise_var.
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
    # Hydra cannot parse a shape such as (8,8), which would arrive as text that begins with "(".
    require(
        isinstance(panels, list | None) and not any(str(x)[:1] == "(" for x in panels or ()),
        "irs_panels must be a list in square brackets, with each panel's shape or the name of its "
        "positions, as in irs_panels=[[8,8],ring.csv]",
    )
    wanted |= {
        _panel_key(i): panel for i, panel in enumerate(panels or ()) if isinstance(panel, str)
    }
    # `Source.of` takes a name for a file if one exists, and else for a variable of the input.
    return {key: Source.of(name, input_path) for key, name in wanted.items()}


def _panel_key(index: int) -> str:
    """Return the key under which the positions of the panel `index` (from 0) are read."""
    return f"panel{index + 1}"


def arguments(config: Config, loaded: MeasurementFile) -> dict[str, Any]:
    """Return the keywords of `estimate_channel` that are shapes, panels or keys of `SURFACE_AXES`.

    Also print how the elements must be numbered, and which of the input's arrays were not used.
    `loaded` holds the measurement as `pilot_file`, the `arrays` from the `sources`, and as `unused`
    the keys of `SURFACE_AXES` that the input has but that were not requested.
    """
    measurement = loaded.pilot_file
    keywords = {key: config[key] for key in _SHAPES}
    keywords |= {key: config[key] for key in SURFACE_AXES if isinstance(config[key], list)}
    keywords |= {key: array for key, array in loaded.arrays.items() if key in SURFACE_AXES}
    if (panels := config["irs_panels"]) is not None:
        keywords["irs_panels"] = [
            loaded.arrays.get(_panel_key(i), panel) for i, panel in enumerate(panels)
        ]
    if "irs_positions" not in keywords and panels is None:
        # If Theta stores settings as patterns of rows × columns, that is `measurement.irs_shape`.
        # `surface` returns that shape, or else the given one, and checks that the two agree.
        keywords["irs_shape"] = measurement.surface(config["irs_shape"])
    per_element_keys = [
        key for key in ("irs_positions", "irs_panels", "mutual_coupling", "H_bs") if key in keywords
    ]
    if measurement.irs_shape and per_element_keys:
        print(
            f"Theta holds patterns of {show(measurement.irs_shape)}, so the elements in "
            f"{' and '.join(per_element_keys)} must be numbered row after row"
        )
    for key in loaded.unused:
        array = key.removesuffix("_positions")  # "irs", "ms" or "bs", for positions
        # Positions are not suggested for an array that already has a shape or panels.
        geometries = (keywords.get(f"{array}_{way}") for way in ("shape", "panels"))
        is_described = any(geometry is not None for geometry in geometries)
        # An unused array that the config mentions was turned off, by key=false or names.key=null.
        is_declined = config[key] is not None or key in (config["names"] or {})
        # An H_bs in the input is usually the true link, saved for scoring, so it is not suggested.
        if key != "H_bs" and not (is_described or is_declined):
            print(f"The input's {key} was not used. To use it, say {key}=true")
    return keywords


def smallest_blocks(Theta: np.ndarray) -> np.ndarray:
    """Reduce settings (..., L, G, K_I) to their smallest block size G, and print that size."""
    smaller = without_zero_blocks(Theta)
    reason = ", since Theta is zero outside those blocks" * (smaller.shape != Theta.shape)
    print(f"The elements are wired in groups of G={smaller.shape[-2]}{reason}")
    return smaller


def require_supported(config: Config, keywords: dict[str, Any], Theta: np.ndarray) -> None:
    """Refuse `next_settings` and `bits` if this surface or schedule does not support them.

    This runs before the estimate, so that no work is lost. `keywords` holds the keywords for
    `estimate_channel`, which include those from `arguments`.

    `next_settings` asks for the settings to send next, and `bits` for quantised phases. `x_as` and
    `combiner_as` give a schedule, in which the pilots or the combiner change with the setting.
    """
    are_matrices = config["theta_as"] == MATRICES
    require(
        config["next_settings"] is None or not (are_matrices or "mutual_coupling" in keywords),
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
