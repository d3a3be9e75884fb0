"""The results of a comparison: their statistics, their files, and the curves that they form."""

import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require, require_choice
from krosbl_torch.files import atomic_write, npz
from krosbl_torch.physics.metrics import decibels

FORMAT_VERSION = 2
IN_DB = ("nmse", "pilot_nmse", "predicted_nmse", "noise_ratio", "direct_error")

_RESAMPLES = 500


class Interval(NamedTuple):
    """A statistic and its 95% confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Result:
    """One method at one point.

    `metrics` holds a linear value (n,) for each channel, under those of these names that apply:
    nmse, pilot_nmse, direct_error, srr, ser, perfect_ser, rate, perfect_rate, random_rate,
    iterations, seconds, predicted_nmse and noise_ratio (estimated over true). At one SNR it also
    holds nmse_by_layer (n, T), after `layers` (T,).
    """

    label: str
    snr_db: float
    varied: Mapping[str, Any]
    metrics: Mapping[str, np.ndarray]
    recipe: str  # the JSON of every input that the result depends on
    left_out: int = 0  # the users of the file that have no path, and so no NMSE

    @property
    def channels(self) -> int:
        """The number of channels that were measured."""
        return len(self.metrics["nmse"])

    def summary(self, metric: str = "nmse", statistic: str = "median") -> Interval:
        """Return the "mean" or "median" over the channels, in dB for ratios of powers.

        The interval is a percentile bootstrap's. It cannot allow for failures too rare to have
        been drawn.
        """
        require_choice("metric", metric, [k for k in self.metrics if "layer" not in k])
        require_choice("statistic", statistic, ("mean", "median"))
        if (metric, statistic) not in self._summaries:
            numbers = _bootstrap(self.metrics[metric], getattr(np, statistic))
            numbers = decibels(numbers) if metric in IN_DB else numbers
            self._summaries[metric, statistic] = Interval(*numbers.tolist())
        return self._summaries[metric, statistic]

    @cached_property
    def _summaries(self) -> dict[tuple[str, str], Interval]:
        """The cache of `summary`, since every report asks for the same intervals."""
        return {}

    def save(self, path: Path) -> None:
        """Write an .npz file that `load` reads."""
        about = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "metrics"}
        header = {"format_version": FORMAT_VERSION, "about": json.dumps(about, default=str)}
        with atomic_write(path) as temporary:
            npz.save(temporary, {**self.metrics, **{k: np.array(v) for k, v in header.items()}})

    @staticmethod
    def load(path: str | Path) -> "Result":
        """Read one file of a comparison's `points` folder."""
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                metrics = dict(stored)
            version = int(metrics.pop("format_version"))
            if version <= FORMAT_VERSION:
                result = Result(metrics=metrics, **json.loads(metrics.pop("about").item()))
                require(result.channels, "it is empty")
                return result
        except Exception:  # damage surfaces as almost any type
            raise KroSBLError(f"{path} is not a krosbl-torch result, or is damaged") from None
        raise KroSBLError(f"{path} has format version {version}: upgrade krosbl-torch")


def _bootstrap(values: np.ndarray, reduce: Callable[..., Any]) -> np.ndarray:
    """Return a statistic of `values` (n,) and the ends of its 95% interval."""
    generator = np.random.default_rng(0)
    some = (_RESAMPLES // 10, len(values))  # a tenth at a time, to spare memory
    resampled = [reduce(generator.choice(values, some), axis=1) for _ in range(10)]
    return np.array([reduce(values), *np.quantile(resampled, [0.025, 0.975])])


class Panel(NamedTuple):
    """What a chart has on its vertical axis."""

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


class Curve(NamedTuple):
    """The line of one method in a chart, or of one of `REFERENCES`."""

    label: str
    x: list[Any]
    y: np.ndarray  # (points,), with NaN where the metric does not apply
    channels: int
    band: np.ndarray | None = None  # (2, points): the ends of the confidence intervals
    is_reference: bool = False

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(value, Real) and not isinstance(value, bool) for value in self.x)


class Chart(NamedTuple):
    """Curves on the same axes. The table, the figures and TensorBoard all show these."""

    title: str  # what is held fixed, or nothing
    key: str  # the horizontal axis: "snr_db", "layer" or the varied key
    panel: str  # the vertical axis, as a key of `PANELS`
    curves: list[Curve]
    note: str = ""  # what is held fixed in the whole figure


def charts(results: Sequence[Result], panel: str) -> list[Chart]:
    """Return a chart against SNR for each varied value, or at one SNR a chart against those."""
    along_snr = len({result.snr_db for result in results}) > 1 or not results[0].varied
    key = "snr_db" if along_snr else next(iter(results[0].varied))
    metric, statistic, *_, references = PANELS[panel]

    def x_of(result: Result) -> Any:
        return result.snr_db if along_snr else result.varied[key]

    def curve(points: list[Result], metric: str) -> Curve:
        gap = [np.nan] * 3
        y = np.array([r.summary(metric, statistic) if metric in r.metrics else gap for r in points])
        return Curve(points[0].label, [*map(x_of, points)], y[:, 0], points[0].channels, y.T[1:])

    if all(isinstance(x_of(result), Real) for result in results):
        results = sorted(results, key=x_of)
    groups: dict[str, dict[str, list[Result]]] = {}
    for result in results:
        title = _varied(result) if along_snr else f"SNR {result.snr_db:g} dB"
        groups.setdefault(title, {}).setdefault(result.label, []).append(result)
    found = [Chart(title, key, panel, []) for title in groups]
    for chart, name in itertools.product(found, (metric, *references)):
        methods = groups[chart.title].values()
        curves = [curve(each, name) for each in methods if any(name in r.metrics for r in each)]
        if name in REFERENCES and curves:  # it is the same for all methods, up to their channels
            fullest = max(curves, key=lambda each: each.channels)
            curves = [fullest._replace(label=REFERENCES[name], band=None, is_reference=True)]
        chart.curves.extend(curves)
    return found


def layer_charts(results: Sequence[Result]) -> list[Chart]:
    """Return a chart of the median NMSE against the layer for each varied value."""
    found: dict[str, Chart] = {}
    for result in (each for each in results if "nmse_by_layer" in each.metrics):
        empty = Chart(_varied(result), "layer", "nmse", [], f"SNR {result.snr_db:g} dB")
        medians = decibels(np.median(result.metrics["nmse_by_layer"], axis=0))
        curve = Curve(result.label, list(result.metrics["layers"]), medians, result.channels)
        found.setdefault(empty.title, empty).curves.append(curve)
    return list(found.values())


def _varied(result: Result) -> str:
    return ", ".join(f"{key}={value}" for key, value in result.varied.items())
