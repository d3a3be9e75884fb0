"""Random scenarios on surfaces that are not one lattice of independent elements."""

import math
import random
from typing import Any

import numpy as np

from krosbl_torch.simulation.survey import log_uniform

_SMALL = ((1, 8), (1, 16), (2, 4), (4, 4), (4, 4), (4, 6), (1, 32), (4, 8), (6, 6))
_MEDIUM = ((6, 8), (8, 8), (8, 8), (1, 64), (8, 12))
_LARGE = ((12, 12), (8, 16), (16, 16))


def surface_keys(rng: random.Random) -> dict[str, Any]:
    """Return the keys of `simulate` for a scenario on which the referee learns other surfaces.

    As in `survey.training_keys`, every scenario has a direct path at 0 dB.
    """
    angles = rng.choice(("sparse", "clustered", "clustered", "rich", "rich", "rayleigh", "rician"))
    has_directions = angles not in ("rayleigh", "rician")
    shape = rng.choice(rng.choice((_SMALL, _MEDIUM, _MEDIUM, _LARGE)) if has_directions else _SMALL)
    L, is_large = math.prod(shape), shape in _LARGE
    M = rng.choice((2, 4, 4) if is_large else (1, 1, 2, 2, 4, 4))
    B = rng.choice((8, 16, 16) if is_large else (1, 2, 4, 4, 8, 8, 16))
    surface = rng.choices([*_KINDS], [*_KINDS.values()])[0](rng, shape)
    if "known_station" not in surface and rng.random() < 0.06:
        surface["known_station"] = True

    if has_directions:
        settings = log_uniform(rng, 8, min(72, 2.5 * L))
    else:  # around the number at which there are as many pilots as the two links have entries
        settings = min(log_uniform(rng, 0.7, 3.5) * L * (B + M - 0.5) / (B * M), 96)
    if "known_station" in surface:
        settings /= log_uniform(rng, 1, 4)
    keys = {"irs_shape": shape, "ms_shape": M, "bs_shape": B, "angles": angles, "K_P": M}
    keys |= {"K_I": max(round(settings), 3), "pilots": "dft", "settings": "two-bit"}
    if angles == "sparse":
        keys |= {"P_ms": rng.randint(1, 4), "P_bs": rng.randint(1, 4)}
    if angles == "rich":
        keys["line_of_sight"] = rng.choice((None, None, 0, 1, (0, 1)))
    effects: list[tuple[float, dict[str, Any]]] = [
        (0.10, {"users": rng.choice((2, 4, 8))}),
        (0.10 * (L <= 64), {"subcarriers": rng.choice((2, 4))}),
        (0.06 * (B > 2), {"rf_chains": rng.randint(B // 2 + 1, B)}),
    ]
    for chance, more in effects:
        keys |= more if rng.random() < chance else {}
    if {"irs_positions", "irs_panels"} & surface.keys():
        del keys["irs_shape"]
    return keys | surface | {"direct_db": 0.0}


def _groups(rng: random.Random, shape: tuple[int, int]) -> dict[str, Any]:
    L = math.prod(shape)
    return {"group_size": rng.choice([G for G in (2, 4, 4, 8, 16, L) if L % G == 0])}


def _coupled(rng: random.Random, shape: tuple[int, int]) -> dict[str, Any]:
    spacing = rng.choice((0.5, 0.5, 0.4, 0.25))
    return {"mutual_coupling": "isotropic", "spacing": (spacing, 0.5, 0.5)}


def _known(rng: random.Random, shape: tuple[int, int]) -> dict[str, Any]:
    return {"known_station": True}


def _panels(rng: random.Random, shape: tuple[int, int]) -> dict[str, Any]:
    count, (rows, columns) = rng.choice((2, 2, 2, 3, 4)), shape
    return {"irs_panels": [(rows, max(columns // count, 2))] * count}


def _positions(rng: random.Random, shape: tuple[int, int]) -> dict[str, Any]:
    """Return a lattice that is thinned, jittered or bent, or elements along a spiral."""
    L, draws = math.prod(shape), np.random.default_rng(rng.getrandbits(32))

    def lattice(rows: int, columns: int) -> np.ndarray:
        return 0.5 * np.stack(np.divmod(np.arange(rows * columns), columns), 1)

    kind = rng.choice(("thinned", "jittered", "jittered", "spiral", "bent"))
    if kind == "thinned":
        return {"irs_positions": draws.permutation(lattice(shape[0], 2 * shape[1]))[:L]}
    if kind == "spiral":
        radii, turns = 0.28 * np.sqrt(np.arange(L) + 0.5), 2.4 * np.arange(L)
        return {"irs_positions": radii[:, None] * np.stack([np.cos(turns), np.sin(turns)], 1)}
    if kind == "bent" and L <= 64:  # larger ones would take most of the time
        height, along = lattice(*shape).T
        radius = along.max() / rng.uniform(0.5, 2)
        turns = (along - along.mean()) / radius
        bent = height, radius * np.sin(turns), radius * np.cos(turns)
        return {"irs_positions": np.stack(bent, 1)}
    jitter = draws.uniform(-1, 1, (L, 2)) * log_uniform(rng, 0.03, 0.15) * (np.array(shape) > 1)
    return {"irs_positions": rng.uniform(0.9, 1.3) * lattice(*shape) + jitter}


# Each kind's share of these scenarios, in percent.
_KINDS = {_groups: 32, _coupled: 15, _known: 22, _panels: 14, _positions: 17}
