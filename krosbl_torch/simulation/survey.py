"""Random scenarios that cover the sizes, channel models, receivers and impairments."""

import random
from typing import Any

from krosbl_torch.physics.arrays import Arrays

_SURFACES = (8, 16, 32, 64, 128, (2, 8), (4, 4), (4, 4), (4, 8), (6, 6), (8, 8), (8, 8), (8, 12))
_LARGE = (256, (16, 16), (16, 16), (12, 12))
_MODELS = ("grid", "continuous", "continuous", "clustered", "clustered", "clustered", "rayleigh")


def random_keys(index: int, seed: int, large: float = 0.0) -> dict[str, Any]:
    """Return the keys of `simulate` for scenario number `index`. The share `large` of them has up
    to 256 elements and many antennas."""
    rng = random.Random(f"{seed} {index}")

    def log_uniform(low: float, high: float) -> float:
        return low * (high / low) ** rng.random()

    is_large, angles = rng.random() < large, rng.choice((*_MODELS, *["rich"] * 4))
    irs: Any = rng.choice(_LARGE if is_large and angles != "rayleigh" else _SURFACES)
    ms: Any = rng.choice((2, 4, 4, 6) if is_large else (1, 1, 2, 2, 4, (2, 2)))
    bs: Any = rng.choice((16, (4, 4)) if is_large else (1, 2, 4, 4, 8, 8, (2, 4), 16))
    L, M, B = (array.size for array in Arrays.of(irs, ms, bs))
    settings = log_uniform(0.7, 2) * L if angles == "rayleigh" else log_uniform(6, min(64, 2.5 * L))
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
        keys["K_I"] = rng.choice((L, L + 1, 2 * L, round(log_uniform(L, 4 * L))))
        keys["settings"] = rng.choice(("dft", "dft", "hadamard", "on-off", "signs"))
        keys["angles"] = angles = rng.choice((angles, angles, "rayleigh", "rician"))
    if angles in ("rich", "rayleigh"):
        keys["line_of_sight"] = rng.choice((None, None, 0.3, 1))
    if angles == "continuous":
        keys |= {"P_ms": rng.randint(1, 6), "P_bs": rng.randint(1, 4)}
    effects: list[tuple[float, dict[str, Any]]] = [  # the chance of each, and its keys
        (0.15, {"users": rng.choice((2, 4, 8))}),
        (0.18 * (not is_large), {"subcarriers": rng.choice((2, 4, 8))}),
        (0.50, {"bandwidth": log_uniform(3e6, 2e8)}),
        (0.12 * (B > 2), {"rf_chains": rng.randint(B // 2 + 1, B)}),
        (0.15, {"direct_db": rng.uniform(-10, 15)}),
        (0.08, {"near_field": True, "distance": (log_uniform(0.3, 3), 10)}),
        (0.08, {"phase_error_deg": log_uniform(3, 25), "amplitude_error_db": log_uniform(0.2, 2)}),
        (0.10, {"switching_error": log_uniform(0.03, 0.4)}),
    ]
    for chance, more in effects:
        keys |= more if rng.random() < chance else {}
    return keys
