"""Random scenarios that cover the sizes, channel models, settings, receivers and impairments.

A scenario is a dict of keyword arguments for `simulate`, here called keys. The scenarios serve to
test the methods over many kinds of link, and to train the referee, which is the network with which
the default method, `auto`, weighs its candidate estimates.

`__init__.py` defines the axes and the keys. A shape is a number of elements in a row, or (rows,
columns). A value that is repeated in a tuple of choices is drawn more often, and a comparison such
as `rng.random() < 0.25` is true with that probability. All probabilities and ranges are choices of
which scenarios to cover, and follow from no model. Changing any of them, or the order of the draws,
changes the scenarios that a seed gives.
"""

import math
import random
from typing import Any

import torch
from torch import Generator, Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.streams import normal, uniform
from krosbl_torch.physics.arrays import Arrays, phasor
from krosbl_torch.physics.projections import can_mimic_a_constant
from krosbl_torch.simulation.scenario import (
    RANDOM_SETTINGS,
    TEXTBOOK_SETTINGS,
    Draw,
    textbook_settings,
)

# These are the shapes of surfaces of moderate size, and then of large ones.
_SURFACES = (8, 16, 32, 64, 128, (2, 8), (4, 4), (4, 4), (4, 8), (6, 6), (8, 8), (8, 8), (8, 12))
_LARGE = (256, (16, 16), (16, 16), (12, 12))
# These are values of `angles`, the channel model.
_MODELS = ("grid", *["continuous"] * 2, *["clustered"] * 3, "rayleigh", *["rich"] * 4)


def random_keys(index: int, seed: int, large: float = 0.0) -> dict[str, Any]:
    """Return the keys of `simulate` for scenario number `index` of the sequence with this `seed`.

    With the probability `large`, a scenario has many antennas and up to 256 elements.
    """
    rng = random.Random(f"{seed} {index}")
    is_large = rng.random() < large
    angles = rng.choice(_MODELS)
    irs: Any = rng.choice(_LARGE if is_large and angles != "rayleigh" else _SURFACES)
    ms: Any = rng.choice((2, 4, 4, 6) if is_large else (1, 1, 2, 2, 4, (2, 2)))
    bs: Any = rng.choice((16, (4, 4)) if is_large else (1, 2, 4, 4, 8, 8, (2, 4), 16))
    L, M, B = (array.size for array in Arrays.of(irs, ms, bs))
    if angles == "rayleigh":  # A link with no sparsity needs about one setting for each element.
        setting_count = log_uniform(rng, 0.7, 2) * L
    else:
        setting_count = log_uniform(rng, 6, min(64, 2.5 * L))
    keys = {
        "irs_shape": irs,
        "ms_shape": ms,
        "bs_shape": bs,
        "angles": angles,
        "K_I": min(round(setting_count), 64),
        "K_P": max(1, M + rng.choice((0, 0, 0, 0, 0, 0, 0, 1, -1))),
        "pilots": rng.choice(("dft", "dft", "qpsk")),
        "settings": rng.choice(("signs", "two-bit")),
    }
    # Most papers use orthogonal pilots and K_I ≥ L, often with one antenna at one end or both.
    if L <= 64 and rng.random() < 0.25:
        ms, bs = rng.choice(((1, 1), (1, bs), (ms, 1), (ms, bs)))
        _, M, B = (array.size for array in Arrays.of(irs, ms, bs))
        keys |= {"ms_shape": ms, "bs_shape": bs, "K_P": M, "pilots": "dft"}
        keys["K_I"] = rng.choice((L, L + 1, 2 * L, round(log_uniform(rng, L, 4 * L))))
        keys["settings"] = rng.choice(("dft", "dft", "hadamard", "on-off", "signs"))
        keys["angles"] = angles = rng.choice((angles, angles, "rayleigh", "rician"))
    if angles in ("rich", "rayleigh"):
        keys["line_of_sight"] = rng.choice((None, None, 0.3, 1))
    if angles == "continuous":
        keys |= {"P_ms": rng.randint(1, 6), "P_bs": rng.randint(1, 4)}
    return keys | _effects(rng, B, is_large)


def _effects(rng: random.Random, B: int, is_large: bool) -> dict[str, Any]:
    """Draw the keys of optional effects. Each is included independently, with its probability.

    B is the number of the station's antennas. A large scenario gets no band.
    """

    def between(low: float, high: float) -> float:
        return log_uniform(rng, low, high)

    # Each entry is a probability and the keys of one effect. The bandwidth acts only if there are
    # subcarriers too. The last two effects are fixed errors in each element's gain, and errors that
    # change with the setting.
    effects: list[tuple[float, dict[str, Any]]] = [
        (0.15, {"users": rng.choice((2, 4, 8))}),
        (0.18 * (not is_large), {"subcarriers": rng.choice((2, 4, 8))}),
        (0.50, {"bandwidth": between(3e6, 2e8)}),
        (0.12 * (B > 2), {"rf_chains": rng.randint(B // 2 + 1, B)}),
        (0.15, {"direct_db": rng.uniform(-10, 15)}),
        (0.08, {"near_field": True, "distance": (between(0.3, 3), 10)}),
        (0.08, {"phase_error_deg": between(3, 25), "amplitude_error_db": between(0.2, 2)}),
        (0.10, {"switching_error": between(0.03, 0.4)}),
    ]
    keys: dict[str, Any] = {}
    for probability, effect in effects:
        if rng.random() < probability:
            keys |= effect
    return keys


def training_keys(rng: random.Random) -> dict[str, Any]:
    """Return the keys of `simulate` for one of the scenarios on which the referee is trained.

    Every scenario has a direct path at 0 dB, which `varied` then removes or rescales for each
    channel. A few scenarios get a moving user, or a fraction `dead_share` of elements that are off.
    """
    (family,) = rng.choices(list(_FAMILIES), weights=list(_FAMILIES.values()))
    keys = family(rng)
    if "subcarriers" not in keys and rng.random() < 0.05:
        keys |= {"frames": rng.choice((4, 8, keys["K_I"])), "speed": (0, rng.choice((0.01, 0.15)))}
    if rng.random() < 0.04:
        keys["dead_share"] = log_uniform(rng, 0.01, 0.1)
    return keys | {"direct_db": 0.0}


def _general(rng: random.Random) -> dict[str, Any]:
    """Draw any of the scenarios of `random_keys` that is not large."""
    return random_keys(index=rng.getrandbits(32), seed=0)


def _few_antennas(rng: random.Random) -> dict[str, Any]:
    """Draw a small surface with orthogonal pilots, where methods without sparsity can compete."""
    L = round(log_uniform(rng, 5, 80))
    M, B = (rng.choice((1, 1, 1, 2, 2, 3, 4, 4, 6, 8, 12)) for _ in range(2))
    K_I = max(3, round(L * log_uniform(rng, 0.2, 2.6)))
    keys = {"irs_shape": L, "ms_shape": min(M, 8), "bs_shape": B, "K_P": min(M, 8), "pilots": "dft"}
    keys["K_I"] = L + rng.choice((0, 0, 1, 1, 2)) if rng.random() < 0.35 else K_I
    sparse = {"angles": "sparse", "P_ms": rng.randint(1, 4), "P_bs": rng.randint(1, 4)}
    # Only the station's link has a line of sight. At 100 dB, it has practically nothing else.
    station_in_sight = {"line_of_sight": (0, 1), "k_factor_db": rng.choice((10, 25, 100))}
    models: list[dict[str, Any]] = [
        sparse,
        sparse,
        sparse,
        sparse | {"angles": "continuous"},
        {"angles": "rayleigh"},
        {"angles": "rayleigh"},
        {"angles": "rayleigh"} | station_in_sight,
        {"angles": "rician"},
        {"angles": "rician"},
        {"angles": "rician", "k_factor_db": rng.uniform(0, 15)},
    ]
    effects = _effects(rng, B, is_large=False) if rng.random() < 0.25 else {}
    return keys | rng.choice(models) | effects


def _one_setting_per_element(rng: random.Random) -> dict[str, Any]:
    """Draw a scenario with K_I from L to L + 2, and with one antenna at the user or the station.

    Almost any Y then fits some channel, so diffuse scattering is hard to distinguish from noise.
    The referee needs many such examples.
    """
    L = round(log_uniform(rng, 8, 64))
    antennas = rng.choice((1, 1, 2, 4, 8, 16))
    M, B = (antennas, 1) if antennas <= 4 and rng.random() < 0.5 else (1, antennas)
    keys = {"irs_shape": L, "ms_shape": M, "bs_shape": B, "K_P": M, "pilots": "dft"}
    models: list[dict[str, Any]] = [
        {"angles": "rayleigh"},
        {"angles": "rayleigh"},
        {"angles": "rayleigh"},
        {"angles": "rayleigh", "line_of_sight": (0, 1), "k_factor_db": rng.choice((20, 100))},
        {"angles": "rician"},
        {"angles": "sparse", "P_ms": rng.randint(1, 4), "P_bs": rng.randint(1, 4)},
    ]
    return keys | {"K_I": L + rng.choice((0, 0, 1, 1, 2))} | rng.choice(models)


def _large(rng: random.Random) -> dict[str, Any]:
    """Draw a large surface and many antennas, with far fewer settings than elements."""
    M = rng.choice((2, 4, 4))
    keys: dict[str, Any] = {
        "irs_shape": rng.choice((*_LARGE, (16, 16), (10, 20))),
        "ms_shape": M,
        "bs_shape": rng.choice((8, 16, 16, (4, 4))),
        "angles": rng.choice(("clustered", "clustered", "rich", "rich", "rich", "rich")),
        "K_I": round(log_uniform(rng, 7, 72)),
        "K_P": M,
        "pilots": "dft",
        "settings": "two-bit",
    }
    if keys["angles"] == "rich":
        keys["line_of_sight"] = rng.choice((None, 0, 1, (0, 1)))
    if rng.random() < 0.3:
        keys |= _effects(rng, B=8, is_large=True)  # 8 is the smallest station above.
    return keys | ({"users": rng.choice((8, 16))} if rng.random() < 0.08 else {})


def _paper(rng: random.Random) -> dict[str, Any]:
    """Draw links of rank one as in the paper, with angles on its grid or between grid points."""
    M = rng.choice((2, 4, 6, 6))
    return {
        "irs_shape": rng.choice((32, 64, 128, 256, 256)),
        "ms_shape": M,
        "bs_shape": rng.choice((8, 16)),
        "angles": rng.choice(("grid", "grid", "grid", "adjacent", "continuous", "continuous")),
        "settings": "signs",
        "K_I": rng.randint(6, 20),
        "K_P": M,
        "P_ms": rng.randint(1, 4),
        "P_bs": rng.randint(1, 4),
    }


def _faulty_hardware(rng: random.Random) -> dict[str, Any]:
    """Draw a few paths and faulty hardware, often with one antenna at each end as on a testbed.

    Two of the choices have no fault, and give several users or Rician fading instead.
    """
    M, B = rng.choice(((1, 1), (1, 1), (1, 4), (2, 4), (2, 8)))
    irs: Any = rng.choice((12, 16, 24, 32, 64, 128, (4, 6), (8, 8), (12, 12)))
    L = Arrays.of(irs, M, B).irs.size
    keys = {"irs_shape": irs, "ms_shape": M, "bs_shape": B, "K_P": M, "pilots": "dft"}
    keys |= {"K_I": max(6, round(L * log_uniform(rng, 0.25, 1.2)))}
    keys |= {"settings": rng.choice(RANDOM_SETTINGS)}
    keys |= {"angles": rng.choice(("continuous", "sparse", "sparse", "clustered"))}
    keys |= {"P_ms": rng.randint(1, 3), "P_bs": rng.randint(1, 2)}
    # A switching error is independent for each element and setting. `phase_error_deg` is fixed for
    # each element, and the phase and gain noise are the radio's.
    switching = {"switching_error": log_uniform(rng, 0.05, 0.4)}
    band = {"subcarriers": rng.choice((2, 4, 8)), "bandwidth": log_uniform(rng, 3e6, 2e8)}
    faults: list[dict[str, Any]] = [
        switching,
        switching | band,
        switching | band,
        {"dead_share": rng.randint(1, 3) / L},
        {"dead_share": rng.randint(1, 3) / L},
        {"phase_error_deg": log_uniform(rng, 3, 30)},
        {"phase_noise_deg": log_uniform(rng, 4, 50), "gain_noise_db": rng.uniform(0, 2)},
        {"users": rng.choice((2, 2, 4, 8))},
        {"angles": "rician", "k_factor_db": rng.uniform(8, 25)},
    ]
    return keys | rng.choice(faults)


# Each function draws one family of scenarios, and is chosen with this probability in percent.
_FAMILIES = {
    _few_antennas: 35,
    _one_setting_per_element: 15,
    _general: 16,
    _large: 17,
    _paper: 9,
    _faulty_hardware: 8,
}


def varied(draw: Draw, rng: random.Random, generator: Generator, any_settings: bool) -> Draw:
    """Return the draw with each channel's direct path either removed or set to a random level.

    The draw must have direct paths at 0 dB. With `any_settings`, its random settings are also
    replaced by those of a randomly chosen kind, at the same energy. `rng` makes the choices that
    hold for the whole draw, and `generator` draws the values of each channel.
    """
    direct = draw.channels.H_direct
    count, L, *_, K_I = draw.Theta.shape
    assert direct is not None
    if any_settings:
        Theta = _any_settings(rng, generator, count, L, K_I).to(draw.Theta)
        # Scale the last 2 axes to the total energy K_I. The draw's own settings have that energy,
        # as their entries have the modulus 1/√L. `chosen` is sent in place of `draw.Theta`.
        Theta, _ = kron.normalised(Theta, 2, K_I)
        draw = draw._replace(chosen=Theta)
    if rng.random() < 0.5:  # Replace the clustered direct path by Rayleigh fading of equal power.
        fading = normal(generator, *direct.shape, is_complex=True)
        direct = fading * kron.abs2(direct).mean((-1, -2), keepdim=True).sqrt()
    # Under some settings, a direct path gives the same Y as some channel through the surface. Such
    # settings are seldom used where a direct path is expected, so it is less probable under them.
    sent_Theta = draw.Theta if draw.chosen is None else draw.chosen
    confounded = can_mimic_a_constant(sent_Theta.flatten(1, -2))  # (n,): true under such settings
    has_direct = uniform(generator, count) < torch.where(confounded, 0.1, 0.35)
    # The levels of all channels come from either a wide or a narrow range, in dB.
    level_db = uniform(generator, count, within=rng.choice(((-15, 30), (-8, 10))))
    direct = direct * (has_direct * 10 ** (level_db / 20)).view(-1, *[1] * (direct.ndim - 1))
    return draw._replace(channels=draw.channels._replace(H_direct=direct))


def _any_settings(rng: random.Random, generator: Generator, count: int, L: int, K_I: int) -> Tensor:
    """Draw settings (count, L, K_I) of one of the kinds that papers use, at any scale.

    The kind "beams" is K_I different columns of a DFT matrix, chosen at random for each channel.
    """
    kinds = ["signs", "phases", "phases", "random on-off", "beams"]
    kind = rng.choice([*kinds, *TEXTBOOK_SETTINGS, "dft"] if K_I >= L else kinds)
    values = uniform(generator, count, L, K_I)
    if kind == "signs":
        return (values - 0.5).sign()
    if kind == "phases":
        return phasor(2 * math.pi * values)
    if kind == "random on-off":
        return values < 0.5
    # The remaining kinds take one row of a fixed matrix for each element. Row 0 is skipped half of
    # the time, so that a direct path can be separated from the elements. That row is constant,
    # except under "on-off", where skipping it gives a setting with all elements off.
    skips_first_row = rng.random() < 0.5
    if kind in TEXTBOOK_SETTINGS:
        return textbook_settings(kind, L, K_I, skips_first_row and K_I > L).repeat(count, 1, 1)
    size = max(L + skips_first_row, K_I)
    beams = textbook_settings("dft", L, size, skips_first_row)  # (L, size)
    # Sorting random numbers draws K_I of the columns without replacement.
    columns = uniform(generator, count, size).argsort(1)[:, :K_I]
    return torch.movedim(beams[:, columns], 1, 0)


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    """Draw a number from `low` to `high` whose logarithm is uniformly distributed."""
    return low * (high / low) ** rng.random()
