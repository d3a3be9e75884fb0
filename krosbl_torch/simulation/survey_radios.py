"""Random scenarios with few receive chains, few pilots, or pilots or a combiner for each setting.

`__init__.py` defines the axes and the keys. A receive chain is one of the combiner's R outputs. A
shape is a number of elements in a row, or (rows, columns). All probabilities and ranges are choices
of which scenarios to cover, and follow from no model. The order of the draws must not change.
"""

import math
import random
from typing import Any

from krosbl_torch.physics.arrays import Array, as_shape
from krosbl_torch.physics.schedule import PER_SETTING
from krosbl_torch.simulation.survey import log_uniform

# These are shapes of the surface. A value that is repeated in a tuple is drawn more often.
_SMALL = (16, 24, 32, 64, (4, 4), (4, 4), (4, 6), (4, 8), (6, 6), (8, 8), (8, 8), (8, 8))
_LARGE = (128, 256, (8, 16), (12, 12), (16, 16), (16, 16))
_LARGE_SHARE = 0.25  # This is the probability that the surface is drawn from `_LARGE`.
# These are values of `angles`, the channel model.
_MODELS = (*["sparse"] * 3, "continuous", *["clustered"] * 3, *["rich"] * 3)
# With pilots or combiners for each setting, K_I is chosen to give up to about this many scalar
# measurements over all subcarriers, since the time of a fit grows quickly with their number.
_MOST_MEASUREMENTS = 400


def radio_keys(rng: random.Random) -> dict[str, Any]:
    """Draw the keyword arguments of `simulate` for one training scenario of the referee.

    The referee is the network with which `auto` weighs its candidate estimates.

    Every scenario has a direct path at 0 dB, which the training later rescales or removes for each
    channel. If the key `settings` is absent, the training also replaces the default settings by
    those of a randomly chosen kind. `survey.varied` makes both changes.
    """
    irs = rng.choice(_LARGE if rng.random() < _LARGE_SHARE else _SMALL)
    keys: dict[str, Any] = {"irs_shape": irs, "angles": rng.choice(_MODELS)}
    if rng.random() < 0.85:
        keys["settings"] = rng.choice(("two-bit", "two-bit", "signs"))
    if rng.random() < 0.08:
        keys["users"] = rng.choice((2, 4, 8))
    subcarriers = rng.choice((2, 4)) if irs in _SMALL and rng.random() < 0.08 else 1
    if subcarriers > 1:
        keys |= {"subcarriers": subcarriers, "bandwidth": log_uniform(rng, 3e6, 2e8)}

    (draw_radio_keys,) = rng.choices(list(_KINDS), weights=list(_KINDS.values()))
    keys |= draw_radio_keys(rng, _size(irs), subcarriers)
    if keys["angles"] in ("sparse", "continuous", "grid"):
        keys |= {"P_ms": rng.randint(1, 4), "P_bs": rng.randint(1, 4)}
    if keys["angles"] == "rich":
        keys["line_of_sight"] = rng.choice((None, None, 0, 1, (0, 1)))
    if subcarriers == 1 and rng.random() < 0.04:
        keys |= {"frames": rng.choice((4, 8)), "speed": (0, rng.choice((0.01, 0.15)))}
    return keys | {"direct_db": 0.0}


def _few_chains(rng: random.Random, L: int, subcarriers: int) -> dict[str, Any]:
    """Draw the keys for a fixed combiner with at most half as many chains as antennas."""
    bs = rng.choice((8, 8, 8, (2, 4), 12, 16, 16, 16, (4, 4)))
    M = rng.choice((1, 2, 2, 4))
    # The draw rounds to at least 2 chains, and to at most half the number of antennas.
    chains = round(log_uniform(rng, 1.7, _size(bs) / 2 + 0.49))
    keys = {"ms_shape": M, "bs_shape": bs, "rf_chains": chains, "K_P": M}
    return keys | {"K_I": _setting_count(rng, L), "pilots": rng.choice(("dft", "dft", "qpsk"))}


def _few_pilots(rng: random.Random, L: int, subcarriers: int) -> dict[str, Any]:
    """Draw the keys for fixed pilots with fewer symbols than user antennas, K_P < M."""
    ms = rng.choice((2, 4, 4, (2, 2), 6, 8))
    keys = {"ms_shape": ms, "bs_shape": rng.choice((1, 2, 4, 4, 8, 8, 16))}
    keys |= {"K_P": rng.randint(1, _size(ms) - 1), "K_I": _setting_count(rng, L)}
    return keys | {"pilots": rng.choice(("qpsk", "qpsk", "qpsk", "dft"))}


def _schedule(rng: random.Random, L: int, subcarriers: int) -> dict[str, Any]:
    """Draw the keys for pilots, a combiner or both that change with the setting.

    Each subcarrier has K_I·R·K_P ≥ 1.5·M·B scalar measurements, so that some remain when a direct
    path of M·B unknowns is projected out.
    """
    # These are flags, 1 or 0, for whether X and whether the combiner change with the setting.
    x_changes, combiner_changes = rng.choice(((0, 1), (0, 1), (1, 1), (1, 1), (1, 0)))
    ms = rng.choice((2, 2, 4, 4, (2, 2), 8) if x_changes else (1, 1, 1, 2, 4))
    if combiner_changes:
        bs = rng.choice((4, 8, 8, (2, 4)) if ms == 8 else (4, 8, 8, (2, 4), 16, 16, 16, (4, 4)))
        R = rng.choice([chains for chains in (1, 1, 1, 2, 2, 3, 4, 4) if chains < _size(bs)])
    else:  # There is no combiner, so each antenna has a chain of its own.
        bs = R = rng.choice((1, 1, 2, 4))
    M, B = _size(ms), _size(bs)
    K_P = rng.choice((1, 1, 1, 1, 2)) if x_changes else M

    keys: dict[str, Any] = {"ms_shape": ms, "bs_shape": bs, "K_P": K_P}
    keys |= {"x_as": PER_SETTING} if x_changes else {"pilots": "dft"}
    if combiner_changes:
        keys |= {"combiner_as": PER_SETTING, "rf_chains": R}
    if rng.random() < 0.05:
        keys["angles"] = "grid"
    # These bound the scalar measurements K_I·R·K_P of one subcarrier.
    fewest = max(1.5 * M * B, 16)
    most = max(_MOST_MEASUREMENTS / subcarriers, fewest)
    # Taking the larger of two draws makes short schedules less common.
    measurements = max(log_uniform(rng, fewest, most) for _ in range(2))
    return keys | {"K_I": max(math.ceil(measurements / (R * K_P)), 8)}


def _setting_count(rng: random.Random, L: int) -> int:
    """Draw the number of settings K_I for fixed pilots and a fixed combiner."""
    return round(log_uniform(rng, 10, min(72, 2.5 * L)))


def _size(shape: Any) -> int:
    """Return the number of elements of an array with this shape."""
    return Array(as_shape("shape", shape)).size


# Each function draws one kind of scenario, and is chosen with this probability in percent. All
# take the surface's size L and the number of subcarriers, even if they use only one of the two.
_KINDS = {_few_chains: 38, _few_pilots: 8, _schedule: 54}
