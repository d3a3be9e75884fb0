"""Random scenarios with groups, mutual coupling, panels, irregular positions or a known H_bs.

`__init__.py` defines the axes and the keys. Lengths are in wavelengths. A value that is repeated in
a tuple is drawn more often. All probabilities and ranges are choices of which scenarios to cover,
and follow from no model. The order of the draws must not change.
"""

import math
import random
from typing import Any

import numpy as np

from krosbl_torch.simulation.survey import log_uniform

# These are shapes of the surface, as rows and columns.
_SMALL = ((1, 8), (1, 16), (2, 4), (4, 4), (4, 4), (4, 6), (1, 32), (4, 8), (6, 6))
_MEDIUM = ((6, 8), (8, 8), (8, 8), (1, 64), (8, 12))
_LARGE = ((12, 12), (8, 16), (16, 16))


def surface_keys(rng: random.Random) -> dict[str, Any]:
    """Draw the keyword arguments of `simulate` for one training scenario of the referee.

    The referee is the network with which `auto` weighs its candidate estimates. Every scenario has
    a direct path at 0 dB, which the training later rescales or removes for each channel.
    """
    angles = rng.choice(("sparse", "clustered", "clustered", "rich", "rich", "rayleigh", "rician"))
    # Gaussian fading has no sparse directions, so it needs many settings and gets a small surface.
    has_directions = angles not in ("rayleigh", "rician")
    shapes = rng.choice((_SMALL, _MEDIUM, _MEDIUM, _LARGE)) if has_directions else _SMALL
    shape = rng.choice(shapes)
    L = math.prod(shape)
    is_large = shape in _LARGE
    M = rng.choice((2, 4, 4) if is_large else (1, 1, 2, 2, 4, 4))
    B = rng.choice((8, 16, 16) if is_large else (1, 2, 4, 4, 8, 8, 16))
    (draw_surface,) = rng.choices(list(_KINDS), weights=list(_KINDS.values()))
    kind_keys = draw_surface(rng, shape)
    if "known_station" not in kind_keys and rng.random() < 0.06:
        kind_keys["known_station"] = True

    if has_directions:
        setting_count = log_uniform(rng, 8, min(72, 2.5 * L))
    else:
        # A setting gives B·M scalar measurements, and the two links have L·(B + M − 1/G) unknowns
        # with groups of G. Here 0.5 stands in for 1/G. K_I is drawn around the number at which the
        # measurements equal the unknowns.
        setting_count = min(log_uniform(rng, 0.7, 3.5) * L * (B + M - 0.5) / (B * M), 96)
    if "known_station" in kind_keys:  # Only H_ms is unknown, so fewer settings suffice.
        setting_count /= log_uniform(rng, 1, 4)
    keys = {"irs_shape": shape, "ms_shape": M, "bs_shape": B, "angles": angles, "K_P": M}
    keys |= {"K_I": max(round(setting_count), 3), "pilots": "dft", "settings": "two-bit"}
    if angles == "sparse":
        keys |= {"P_ms": rng.randint(1, 4), "P_bs": rng.randint(1, 4)}
    if angles == "rich":
        keys["line_of_sight"] = rng.choice((None, None, 0, 1, (0, 1)))
    # Each entry is a probability and the keys of one optional effect.
    effects: list[tuple[float, dict[str, Any]]] = [
        (0.10, {"users": rng.choice((2, 4, 8))}),
        (0.10 * (L <= 64), {"subcarriers": rng.choice((2, 4))}),
        (0.06 * (B > 2), {"rf_chains": rng.randint(B // 2 + 1, B)}),
    ]
    for probability, effect in effects:
        if rng.random() < probability:
            keys |= effect
    if {"irs_positions", "irs_panels"} & kind_keys.keys():  # These take the place of a shape.
        del keys["irs_shape"]
    return keys | kind_keys | {"direct_db": 0.0}


def _groups(rng: random.Random, shape: tuple[int, int]) -> dict[str, Any]:
    """Connect the elements in groups, or all with each other."""
    L = math.prod(shape)
    return {"group_size": rng.choice([G for G in (2, 4, 4, 8, 16, L) if L % G == 0])}


def _coupled(rng: random.Random, shape: tuple[int, int]) -> dict[str, Any]:
    """Couple the elements, which are at most half a wavelength apart."""
    spacing = rng.choice((0.5, 0.5, 0.4, 0.25))
    # "isotropic" is the coupling between isotropic elements at their distances. The three spacings
    # are the surface's, the user's and the station's.
    return {"mutual_coupling": "isotropic", "spacing": (spacing, 0.5, 0.5)}


def _known(rng: random.Random, shape: tuple[int, int]) -> dict[str, Any]:
    """Give the methods the true H_bs."""
    return {"known_station": True}


def _panels(rng: random.Random, shape: tuple[int, int]) -> dict[str, Any]:
    """Replace the surface by two to four equal, separate panels of about the same total size."""
    count = rng.choice((2, 2, 2, 3, 4))
    rows, columns = shape
    return {"irs_panels": [(rows, max(columns // count, 2))] * count}


def _positions(rng: random.Random, shape: tuple[int, int]) -> dict[str, Any]:
    """Draw the positions (L, 2 or 3) of a thinned, jittered or bent lattice, or of a spiral."""
    L = math.prod(shape)
    numpy_rng = np.random.default_rng(rng.getrandbits(32))

    def lattice(rows: int, columns: int) -> np.ndarray:
        """Return the positions (rows·columns, 2) of a lattice with a spacing of 0.5."""
        return 0.5 * np.stack(np.divmod(np.arange(rows * columns), columns), 1)

    kind = rng.choice(("thinned", "jittered", "jittered", "spiral", "bent"))
    if kind == "thinned":  # Keep a random half of a lattice that is twice as wide.
        return {"irs_positions": numpy_rng.permutation(lattice(shape[0], 2 * shape[1]))[:L]}
    if kind == "spiral":
        # This is a sunflower spiral. 2.4 is the golden angle in radians, and 0.28 ≈ 0.5/√π gives
        # each element the area that it has in the lattice.
        radii = 0.28 * np.sqrt(np.arange(L) + 0.5)
        angles = 2.4 * np.arange(L)
        return {"irs_positions": radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)}
    # A bent surface is an arc of a cylinder. One of over 64 elements is jittered instead, since
    # such fits would take most of the time that the training scenarios need.
    if kind == "bent" and L <= 64:
        height, along = lattice(*shape).T
        arc_radians = rng.uniform(0.5, 2)
        radius = along.max() / arc_radians
        angles = (along - along.mean()) / radius
        bent = height, radius * np.sin(angles), radius * np.cos(angles)
        return {"irs_positions": np.stack(bent, 1)}
    # Each coordinate is moved by up to 0.03 to 0.15 wavelengths. The elements of a single row are
    # moved only along that row.
    jitter = numpy_rng.uniform(-1, 1, (L, 2)) * log_uniform(rng, 0.03, 0.15) * (np.array(shape) > 1)
    stretch = rng.uniform(0.9, 1.3)
    return {"irs_positions": stretch * lattice(*shape) + jitter}


# Each function draws one kind of surface, and is chosen with this probability in percent. All
# take the shape (rows, columns) that was drawn for the surface, even if they do not use it.
_KINDS = {_groups: 32, _coupled: 15, _known: 22, _panels: 14, _positions: 17}
