"""Measure the limits of accuracy that the manual's guides quote.

Each function prints one Markdown table. An NMSE is in dB, and a pair is its mean / median over the
channels. A forecast is `predicted_nmse`, a method's estimate of its own NMSE. Unless a function
says otherwise, the method is `auto`, the SNR is 20 dB, and the noise variance is not given.
"""

import argparse
import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from benchmarks.jobs import CLUSTERED, SCALAR, channel_nmse, format_nmse
from benchmarks.radios import ANALOG
from benchmarks.search import BAD, GOOD
from benchmarks.timing import threads
from krosbl_torch import ChannelEstimate, KroSBLWarning, estimate_channel, simulate
from krosbl_torch.result import DOUBTFUL
from krosbl_torch.simulation.scenario import Simulation

_SEED = 1
_SNR_DB = 20
# Three paths on each link, each with its own angles, for L = 32 elements and B = 16 antennas.
_FEW_PATHS: dict[str, Any] = {
    "angles": "sparse",
    "irs_shape": 32,
    "ms_shape": 2,
    "K_P": 2,
    "K_I": 24,
    "settings": "two-bit",
    "pilots": "dft",
}


def forecast() -> None:
    """Compare the median forecast with the median NMSE, where the two are known to differ."""
    cases = {
        "the paper's grid, SNR 0 dB": (simulate(128, 0, seed=_SEED), "auto"),
        "the paper's grid, SNR 20 dB": (simulate(128, 20, seed=_SEED), "auto"),
    }
    # `ANALOG` has a *schedule*: the user's pilot beam and the station's combiner change with every
    # setting. "rich" channels have up to hundreds of rays.
    scheduled = _simulate(16, ANALOG | {"angles": "rich"})
    for method in ("auto", "unfolded-paths"):
        cases[f"rich channels under a schedule, `{method}`"] = (scheduled, method)

    _print_heading("channels", "median NMSE", "median forecast")
    for name, (simulation, method) in cases.items():
        estimate = _estimate(simulation, method=method)
        errors = channel_nmse(estimate.cascaded, simulation)
        _print_row(name, _in_db(errors.quantile(0.5)), _in_db(_forecasts(estimate).quantile(0.5)))


def squint() -> None:
    """Run the path layers on wide bands with and without beam squint.

    Squint is the change of the array responses with frequency. The path layers always assume it, to
    the degree that the given `frequencies` imply.
    """
    _print_heading("bandwidth at 28 GHz", "with squint", "without", "without, `frequencies` + 1e13")
    for gigahertz in (2, 4, 8):
        band = CLUSTERED | {"subcarriers": 8, "bandwidth": gigahertz * 1e9, "delay_spread": 1e-10}
        squinted = _simulate(16, band)
        plain = _simulate(16, band | {"squint": False})
        assert plain.frequencies is not None
        # Squint is proportional to bandwidth / carrier. Giving the estimator a far higher carrier
        # for the same Y therefore makes it assume almost none.
        relabelled = plain._replace(frequencies=plain.frequencies + 1e13)
        scores = []
        for simulation in (squinted, plain, relabelled):
            estimate = _estimate(simulation, method="unfolded-paths")
            scores.append(format_nmse(channel_nmse(estimate.cascaded, simulation)))
        _print_row(f"{gigahertz} GHz", *scores)


def chains() -> None:
    """Count bad estimates and needless warnings, behind one combiner with few receive chains.

    An NMSE is `BAD` above −7 dB and `GOOD` below −15 dB. A forecast above `DOUBTFUL` (−10 dB)
    causes a warning.
    """
    _print_heading("chains", "bad", "bad, with no warning", "good, with a warning")
    for chain_count in (2, 3, 4, 8):
        simulation = _simulate(200, _FEW_PATHS | {"rf_chains": chain_count})
        estimate = _estimate(simulation)
        errors = channel_nmse(estimate.cascaded, simulation)
        is_warned = _forecasts(estimate) > DOUBTFUL
        is_bad, is_good = errors > BAD, errors < GOOD
        masks = is_bad, is_bad & ~is_warned, is_good & is_warned
        _print_row(chain_count, *(f"{mask.double().mean():.1%}" for mask in masks))


def interferer() -> None:
    """Move an interferer, 30 dB above the noise, towards the only path that reaches the station."""
    # `sector` is the range of the paths' direction cosines. They are all nearly 0 here, so the
    # interferer's cosine is its distance from the path's.
    keys = _FEW_PATHS | {"P_ms": 1, "P_bs": 1, "sector": (-1e-6, 1e-6)}
    simulation = _simulate(32, keys)
    Y = simulation.Y  # (n, K_I, B, K_P)
    antennas = torch.arange(Y.shape[-2], dtype=torch.float64)
    power_over_noise = 1000
    generator = torch.Generator().manual_seed(_SEED)
    symbols = torch.randn(Y[..., :1, :].shape, dtype=Y.dtype, generator=generator)
    symbols = symbols * (power_over_noise * simulation.noise_var).sqrt().view(-1, 1, 1, 1)

    _print_heading("distance in cosine", "NMSE", "median forecast")
    for cosine in (0.3, 0.03, 0.01, 0.003, 0.001, 0.0):
        response = torch.exp(1j * math.pi * cosine * antennas).unsqueeze(1)  # (B, 1)
        noise_cov = torch.eye(len(antennas)) + power_over_noise * response @ response.mH
        estimate = _estimate(simulation._replace(Y=Y + response * symbols), noise_cov=noise_cov)
        errors = channel_nmse(estimate.cascaded, simulation)
        _print_row(cosine, format_nmse(errors), _in_db(_forecasts(estimate).quantile(0.5)))


def readings() -> None:
    """Choose a setting from readings of power alone, and compare it with the best possible one."""
    keys = CLUSTERED | SCALAR | {"angles": "continuous", "P_ms": 2, "P_bs": 1, "y_as": "power"}
    _print_heading("readings, for L = 256", "median loss of power", "largest loss")
    for reading_count in (32, 64, 128):
        simulation = _simulate(16, keys | {"K_I": reading_count})
        setting = _estimate(simulation, y_as="power").best_setting()  # (n, L)
        channel = simulation.cascaded[:, 0]  # (n, L)
        # The best setting cancels every element's phase, so that the moduli add up.
        losses = (channel.abs().sum(1) / (channel * setting).sum(1).abs()).square()
        _print_row(reading_count, _in_db(losses.quantile(0.5)), _in_db(losses.max()))


def _simulate(count: int, keys: Mapping[str, Any]) -> Simulation:
    """Draw `count` channels with these keys of `simulate`, at the SNR of 20 dB."""
    return simulate(count, _SNR_DB, seed=_SEED, **keys)


def _estimate(simulation: Simulation, **options: Any) -> ChannelEstimate:
    """Call `estimate_channel` with all that a receiver knows of the simulated hardware."""
    return estimate_channel(
        simulation.Y,
        simulation.X,
        simulation.Theta,
        frequencies=simulation.frequencies,
        combiner=simulation.combiner,
        diagnose=False,
        **simulation.surface,  # the arguments that describe the arrays, the wiring and a schedule
        **options,
    )


def _forecasts(estimate: ChannelEstimate) -> Tensor:
    """Return each channel's forecast (n,)."""
    assert estimate.predicted_nmse is not None
    return estimate.predicted_nmse


def _in_db(ratio: Tensor) -> str:
    return f"{10 * ratio.log10():.1f} dB".replace("-", "−")


def _print_heading(*titles: str) -> None:
    print()
    _print_row(*titles)
    print("|---" * len(titles) + "|")


def _print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    tables = {table.__name__: table for table in (forecast, squint, chains, interferer, readings)}
    parser = argparse.ArgumentParser("python -m benchmarks.limits", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    names = parser.parse_args().only
    warnings.simplefilter("ignore", KroSBLWarning)  # Many of these cases are meant to be hard.
    with threads(1), torch.no_grad():
        for name in names:
            tables[name]()


if __name__ == "__main__":
    main()
