"""The results of a comparison: their statistics, their files, and the curves that they form."""

import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from krosbl_torch.core.errors import KroSBLError, require, require_choice
from krosbl_torch.files import atomic_write, npz
from krosbl_torch.physics.metrics import decibels

FORMAT_VERSION = 3
IN_DB = ("nmse", "pilot_nmse", "predicted_nmse", "noise_ratio", "direct_error")

_RESAMPLES = 500
_CAPTIONS = {"crb": "bound if unbiased, angles unknown", "genie": "told the other link"}


class Interval(NamedTuple):
    """A statistic and its 95% confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Result:
    """One method at one point.

    `metrics` holds a linear value (n,) for each channel, under those of these names that apply:
    nmse, pilot_nmse, direct_error, srr, ser, perfect_ser, rate, net_rate, perfect_rate,
    random_rate, iterations, seconds, predicted_nmse and noise_ratio (estimated over true). At one
    SNR it also holds nmse_by_layer (n, T), after `layers` (T,).
    """

    label: str
    snr_db: float
    varied: Mapping[str, Any]
    metrics: Mapping[str, np.ndarray]
    recipe: str  # the JSON of every input that the result depends on
    left_out: int = 0  # the users of the file that have no path, and so no NMSE
    run: str = ""  # the checkpoint that a pattern matched; those of one label differ in their seed
    parameters: int = 0  # the real numbers that a network has learned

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
    # A bound can be infinite, so the ends are not interpolated.
    return np.array([reduce(values), *np.quantile(resampled, [0.025, 0.975], method="nearest")])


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
    "net_rate": Panel("net_rate", "mean", "net rate (bit/s/Hz)"),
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
    band: np.ndarray  # (2, points): confidence intervals, or y ± the seeds' standard deviation
    channels: int
    seeds: int = 1  # the runs whose mean is y
    parameters: int = 0
    is_reference: bool = False

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(value, Real) and not isinstance(value, bool) for value in self.x)

    @property
    def caption(self) -> str:
        """The label for readers: a reference says what it is, and a mean counts its seeds."""
        note = f"{self.seeds} seeds" if self.seeds > 1 else _CAPTIONS.get(self.label)
        return self.label + (f" ({note})" if note else "")

    def written(self, style: str) -> list[str]:
        """Return each point in this format, with the seeds' spread. A gap is empty."""
        form = f"{{:5{style}}}" + f" ± {{:{style}}}" * (self.seeds > 1)
        points = zip(self.y, self.band[1], strict=True)
        return ["" if np.isnan(y) else form.format(y, float(high) - float(y)) for y, high in points]


class Chart(NamedTuple):
    """Curves on the same axes. The table, the figures and TensorBoard all show these."""

    title: str  # what is held fixed, or nothing
    key: str  # the horizontal axis: "snr_db", "layer" or the varied key
    panel: str  # the vertical axis, as a key of `PANELS`
    curves: list[Curve]


def charts(results: Sequence[Result], panel: str) -> list[Chart]:
    """Return charts against SNR, or at one SNR against the last key that is varied."""
    along_snr = len({result.snr_db for result in results}) > 1
    key = "snr_db" if along_snr else ["snr_db", *(k for r in results[:1] for k in r.varied)][-1]
    metric, statistic, *_, references = PANELS[panel]

    def x_of(result: Result) -> Any:
        return result.varied.get(key, result.snr_db)

    def curve(method: list[Result], metric: str) -> Curve:
        x, gap = [value for value, _ in itertools.groupby(method, x_of)], [np.nan] * 3
        values = [r.summary(metric, statistic) if metric in r.metrics else gap for r in method]
        runs, first = np.reshape(values, (len(x), -1, 3)).T, method[0]  # (3, seeds, points)
        y, band, seeds = runs[0].mean(0), runs[1:, 0], runs.shape[1]
        if seeds > 1:
            band = y + np.outer([-1, 1], runs[0].std(0, ddof=1))
        return Curve(first.label, x, y, band, first.channels, seeds, first.parameters)

    if all(isinstance(x_of(result), Real) for result in results):
        results = sorted(results, key=x_of)
    groups: dict[str, dict[str, list[Result]]] = {}
    for result in results:
        fixed = [f"{name}={value}" for name, value in result.varied.items() if name != key]
        fixed += [f"SNR {result.snr_db:g} dB"] * (key != "snr_db")
        groups.setdefault(", ".join(fixed), {}).setdefault(result.label, []).append(result)
    found = [Chart(title, key, panel, []) for title in groups]
    for chart, name in itertools.product(found, (metric, *references)):
        methods = groups[chart.title].values()
        curves = [curve(each, name) for each in methods if any(name in r.metrics for r in each)]
        if name in REFERENCES and curves:  # it is the same for all methods, up to their channels
            most = max(curves, key=lambda each: each.channels)
            curves = [Curve(REFERENCES[name], *most[1:5], is_reference=True)]
        chart.curves.extend(curves)
    return found


def split_layers(results: Sequence[Result]) -> list[Result]:
    """Return a result for each layer that was followed, with "layer" as its last varied key."""
    return [
        replace(r, varied={**r.varied, "layer": int(layer)}, metrics={"nmse": nmse})
        for r in results
        if "layers" in r.metrics
        for layer, nmse in zip(r.metrics["layers"], r.metrics["nmse_by_layer"].T, strict=True)
    ]
