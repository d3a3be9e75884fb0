"""Results arranged as curves, for the table, the figures and TensorBoard alike."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from krosbl_torch.evaluation.results import Result
from krosbl_torch.physics.metrics import decibels


class Panel(NamedTuple):
    metric: str
    statistic: str
    title: str
    logarithmic: bool = False
    references: tuple[str, ...] = ()  # metrics that depend on no method, drawn beside it


PANELS = {
    "nmse": Panel("nmse", "median", "median NMSE (dB)"),
    "mean_nmse": Panel("nmse", "mean", "mean NMSE (dB)"),
    "pilot_nmse": Panel("pilot_nmse", "median", "median pilot NMSE (dB)"),
    "mean_pilot_nmse": Panel("pilot_nmse", "mean", "mean pilot NMSE (dB)"),
    "srr": Panel("srr", "mean", "support recovery rate"),
    "ser": Panel("ser", "mean", "symbol error rate", logarithmic=True, references=("perfect_ser",)),
    "rate": Panel("rate", "mean", "rate (bit/s/Hz)", references=("perfect_rate", "random_rate")),
    "direct_error": Panel("direct_error", "median", "median error in the direct path (dB)"),
    "seconds": Panel("seconds", "mean", "run time per channel (s)", logarithmic=True),
    "iterations": Panel("iterations", "mean", "iterations"),
}
REFERENCES = {
    "perfect_ser": "perfect knowledge",
    "perfect_rate": "perfect knowledge",
    "random_rate": "random setting",
}


class Chart(NamedTuple):
    """Curves that belong on the same axes."""

    title: str  # what is held fixed, or nothing
    key: str  # "snr_db", or the varied key
    curves: dict[str, list[Result]]  # by label, each in the order of `values`
    values: list[Any]

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(value, Real) and not isinstance(value, bool) for value in self.values)

    def having(self, metric: str) -> dict[str, list[Result]]:
        """Return the curves to some point of which `metric` applies."""
        return {k: c for k, c in self.curves.items() if any(metric in r.metrics for r in c)}

    def fullest(self, metric: str) -> list[Result]:
        """Return the curve that has `metric` for the most channels, or nothing."""
        return max(self.having(metric).values(), key=lambda curve: curve[0].channels, default=[])


def charts(results: Sequence[Result]) -> list[Chart]:
    """One chart against SNR for each varied value; at a single SNR, one against those values."""
    along_snr = len({result.snr_db for result in results}) > 1 or not results[0].varied
    key = "snr_db" if along_snr else next(iter(results[0].varied))
    groups: dict[str, dict[str, list[Result]]] = {}
    for result in results:
        title = setting(result) if along_snr else f"SNR {result.snr_db:g} dB"
        groups.setdefault(title, {}).setdefault(result.label, []).append(result)

    def place(result: Result) -> Any:
        return result.snr_db if along_snr else result.varied[key]

    found = []
    for title, curves in groups.items():
        first = next(iter(curves.values()))
        if all(isinstance(place(result), Real) for result in first):
            for curve in curves.values():
                curve.sort(key=place)
        found.append(Chart(title, key, curves, list(map(place, first))))
    return found


def setting(result: Result) -> str:
    return ", ".join(f"{key}={value}" for key, value in result.varied.items())


def left_out(results: Sequence[Result]) -> str:
    """Say how many of a file's users were not scored, or nothing."""
    count = max(result.left_out for result in results)
    return f"{count} user{'s' * (count > 1)} with no path left out" if count else ""


def layer_curves(results: Sequence[Result]) -> Iterator[tuple[Result, np.ndarray, np.ndarray]]:
    """Yield each result that followed its layers, those depths (T,) and the median NMSE in dB."""
    for result in results:
        if "nmse_by_layer" in result.metrics:
            medians = np.median(result.metrics["nmse_by_layer"], axis=0)
            yield result, result.metrics["layers"], decibels(medians)
