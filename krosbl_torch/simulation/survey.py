"""Random scenarios that cover the sizes, channel models, settings, receivers and impairments."""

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

_SURFACES = (8, 16, 32, 64, 128, (2, 8), (4, 4), (4, 4), (4, 8), (6, 6), (8, 8), (8, 8), (8, 12))
_LARGE = (256, (16, 16), (16, 16), (12, 12))
_MODELS = ("grid", "continuous", "continuous", "clustered", "clustered", "clustered", "rayleigh")


def random_keys(index: int, seed: int, large: float = 0.0) -> dict[str, Any]:
    """Return the keys of `simulate` for scenario number `index`. The share `large` of them has up
    to 256 elements and many antennas."""
    rng = random.Random(f"{seed} {index}")
    is_large, angles = rng.random() < large, rng.choice((*_MODELS, *["rich"] * 4))
    irs: Any = rng.choice(_LARGE if is_large and angles != "rayleigh" else _SURFACES)
    ms: Any = rng.choice((2, 4, 4, 6) if is_large else (1, 1, 2, 2, 4, (2, 2)))
    bs: Any = rng.choice((16, (4, 4)) if is_large else (1, 2, 4, 4, 8, 8, (2, 4), 16))
    L, M, B = (array.size for array in Arrays.of(irs, ms, bs))
    if angles == "rayleigh":
        settings = log_uniform(rng, 0.7, 2) * L
    else:
        settings = log_uniform(rng, 6, min(64, 2.5 * L))
    keys = {
        "irs_shape": irs,
        "ms_shape": ms,
        "bs_shape": bs,
        "angles": angles,
        "K_I": min(round(settings), 64),
        "K_P": max(1, M + rng.choice((0, 0, 0, 0, 0, 0, 0, 1, -1))),
        "pilots": rng.choice(("dft", "dft", "qpsk")),
        "settings": rng.choice(("signs", "two-bit")),
    }
    if L <= 64 and rng.random() < 0.25:  # the set-up of most papers
        ends = rng.choice(((1, 1), (1, bs), (ms, 1), (ms, bs)))
        _, M, B = (array.size for array in Arrays.of(irs, *ends))
        keys |= {"ms_shape": ends[0], "bs_shape": ends[1], "K_P": M, "pilots": "dft"}
        keys["K_I"] = rng.choice((L, L + 1, 2 * L, round(log_uniform(rng, L, 4 * L))))
        keys["settings"] = rng.choice(("dft", "dft", "hadamard", "on-off", "signs"))
        keys["angles"] = angles = rng.choice((angles, angles, "rayleigh", "rician"))
    if angles in ("rich", "rayleigh"):
        keys["line_of_sight"] = rng.choice((None, None, 0.3, 1))
    if angles == "continuous":
        keys |= {"P_ms": rng.randint(1, 6), "P_bs": rng.randint(1, 4)}
    return keys | _effects(rng, B, is_large)


def _effects(rng: random.Random, B: int, is_large: bool) -> dict[str, Any]:
    """Return the keys of a few effects, each of which has its own chance."""

    def between(low: float, high: float) -> float:
        return log_uniform(rng, low, high)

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
    for chance, more in effects:
        keys |= more if rng.random() < chance else {}
    return keys


def training_keys(rng: random.Random) -> dict[str, Any]:
    """Return the keys of `simulate` for one of the scenarios on which the referee is trained.

    Every scenario has a direct path at 0 dB, whose level `varied` then draws for each link.
    """
    family = rng.choices([*_FAMILIES], [*_FAMILIES.values()])[0]
    keys = family(rng)
    if "subcarriers" not in keys and rng.random() < 0.05:
        keys |= {"frames": rng.choice((4, 8, keys["K_I"])), "speed": (0, rng.choice((0.01, 0.15)))}
    if rng.random() < 0.04:
        keys["dead_share"] = log_uniform(rng, 0.01, 0.1)
    return keys | {"direct_db": 0.0}


def _any_small(rng: random.Random) -> dict[str, Any]:
    return random_keys(rng.getrandbits(32), 0)


def _few_antennas(rng: random.Random) -> dict[str, Any]:
    """A small surface with orthogonal pilots, where methods that assume no paths can compete."""
    L = round(log_uniform(rng, 5, 80))
    M, B = (rng.choice((1, 1, 1, 2, 2, 3, 4, 4, 6, 8, 12)) for _ in range(2))
    K_I = max(3, round(L * log_uniform(rng, 0.2, 2.6)))
    keys = {"irs_shape": L, "ms_shape": min(M, 8), "bs_shape": B, "K_P": min(M, 8), "pilots": "dft"}
    keys["K_I"] = L + rng.choice((0, 0, 1, 1, 2)) if rng.random() < 0.35 else K_I
    sparse = {"angles": "sparse", "P_ms": rng.randint(1, 4), "P_bs": rng.randint(1, 4)}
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


def _square(rng: random.Random) -> dict[str, Any]:
    """The textbook's set-up: a setting for each element, few to spare, and one antenna at an end.

    Little tells diffuse scattering from noise there, so the referee needs many such examples.
    """
    L, antennas = round(log_uniform(rng, 8, 64)), rng.choice((1, 1, 2, 4, 8, 16))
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
    """A large surface and many antennas, with far fewer settings than elements."""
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
        keys |= _effects(rng, 8, is_large=True)
    return keys | ({"users": rng.choice((8, 16))} if rng.random() < 0.08 else {})


def _paper(rng: random.Random) -> dict[str, Any]:
    """The paper's kind of link, on its grid or off it."""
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


def _imperfect(rng: random.Random) -> dict[str, Any]:
    """A few paths through faulty hardware, often with one antenna at each end as on a testbed."""
    M, B = rng.choice(((1, 1), (1, 1), (1, 4), (2, 4), (2, 8)))
    irs: Any = rng.choice((12, 16, 24, 32, 64, 128, (4, 6), (8, 8), (12, 12)))
    L = Arrays.of(irs, M, B).irs.size
    keys = {"irs_shape": irs, "ms_shape": M, "bs_shape": B, "K_P": M, "pilots": "dft"}
    keys |= {"K_I": max(6, round(L * log_uniform(rng, 0.25, 1.2)))}
    keys |= {"settings": rng.choice(RANDOM_SETTINGS)}
    keys |= {"angles": rng.choice(("continuous", "sparse", "sparse", "clustered"))}
    keys |= {"P_ms": rng.randint(1, 3), "P_bs": rng.randint(1, 2)}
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


# Each family's share of the training scenarios, in percent.
_FAMILIES = {_few_antennas: 35, _square: 15, _any_small: 16, _large: 17, _paper: 9, _imperfect: 8}


def varied(draw: Draw, rng: random.Random, generator: Generator, any_settings: bool) -> Draw:
    """Give each link of a draw its own direct path or none, and perhaps send other settings."""
    direct, (count, L, *_, K_I) = draw.channels.H_direct, draw.Theta.shape
    assert direct is not None
    if any_settings:
        Theta = _any_settings(rng, generator, count, L, K_I).to(draw.Theta)
        draw = draw._replace(chosen=kron.normalised(Theta, 2, K_I)[0])
    if rng.random() < 0.5:  # Rayleigh fading, in place of a few clusters
        fading = normal(generator, *direct.shape, is_complex=True)
        direct = fading * kron.abs2(direct).mean((-1, -2), keepdim=True).sqrt()
    # Those who expect a direct path seldom choose settings that cannot tell it from the channel.
    sent = draw.Theta if draw.chosen is None else draw.chosen
    confounded = can_mimic_a_constant(sent.flatten(1, -2))
    present = uniform(generator, count) < torch.where(confounded, 0.1, 0.35)
    level_db = uniform(generator, count, within=rng.choice(((-15, 30), (-8, 10))))
    direct = direct * (present * 10 ** (level_db / 20)).view(-1, *[1] * (direct.ndim - 1))
    return draw._replace(channels=draw.channels._replace(H_direct=direct))


def _any_settings(rng: random.Random, generator: Generator, count: int, L: int, K_I: int) -> Tensor:
    """Draw settings (count, L, K_I) of one of the kinds that papers use, at any scale."""
    kinds = ["signs", "phases", "phases", "random on-off", "beams"]
    kind = rng.choice([*kinds, *TEXTBOOK_SETTINGS, "dft"] if K_I >= L else kinds)
    values = uniform(generator, count, L, K_I)
    if kind == "signs":
        return (values - 0.5).sign()
    if kind == "phases":
        return phasor(2 * math.pi * values)
    if kind == "random on-off":
        return values < 0.5
    # The first row of these designs is constant. It may be given to an element, or be left out.
    spares_constant = rng.random() < 0.5
    if kind in TEXTBOOK_SETTINGS:
        return textbook_settings(kind, L, K_I, spares_constant and K_I > L).repeat(count, 1, 1)
    size = max(L + spares_constant, K_I)
    beams = textbook_settings("dft", L, size, spares_constant)
    chosen = uniform(generator, count, size).argsort(1)[:, :K_I]
    return torch.movedim(beams[:, chosen], 1, 0)


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()
