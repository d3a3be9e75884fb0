"""The results of a comparison: their statistics, their files, and the curves that they form.

A `Result` holds one method's metrics at one point, for each of n channels. `charts` arranges
results as `Curve`s in `Chart`s, which the tables, the figures and TensorBoard all display.

A method can be a pattern of checkpoint files. Matches that differ only in their training *seed*
form one curve, which shows the mean and the standard deviation over those seeds.
"""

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

FORMAT_VERSION = 3  # This is the version of a result's file and of the CSV.
# These metrics are ratios of powers, whose statistics are reported in dB.
IN_DB = ("nmse", "pilot_nmse", "predicted_nmse", "noise_ratio", "direct_error")

# The bootstrap draws this many samples. More would give a steadier interval, but take longer.
_RESAMPLES = 500
# Legends and tables add these notes to the curves of the Cramér–Rao bound and the genie. The bound
# holds for unbiased estimators that do not know the paths' angles.
_CAPTIONS = {"crb": "bound if unbiased, angles unknown", "genie": "told the other link"}


class Interval(NamedTuple):
    """A statistic and its 95% confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Result:
    """The metrics of one method at one point.

    `metrics` holds a value (n,) for each channel, never in dB, under those of these names that
    apply:

    - nmse: the NMSE of the cascaded channel.
    - pilot_nmse: the NMSE of the end-to-end channel, under the settings that were sent.
    - direct_error: the direct path's squared error, over the mean energy of H_bs·Θ·H_ms under the
      settings that were sent.
    - srr: the support recovery rate, size(estimated ∩ true)/size(estimated ∪ true) of grid points.
    - ser, perfect_ser: the QPSK symbol error rate, with the estimate and with the true channel.
    - rate, perfect_rate, random_rate: the achievable rate in bit/s/Hz, with the surface set from
      the estimate, from the true channel, and at random.
    - net_rate: `rate` times the fraction of a coherence interval's symbols that are not pilots.
    - iterations, seconds: the method's iterations, and its run time for each channel.
    - predicted_nmse: the NMSE that the method predicts for its own estimate.
    - noise_ratio: the estimated noise variance over the true one.

    At a comparison's middle SNR, a network may also have nmse_by_layer (n, T). Its T columns are
    the NMSEs after the layers whose numbers are in `layers` (T,).
    """

    label: str  # the method's name in the reports
    snr_db: float
    varied: Mapping[str, Any]  # the varied key and its value, or nothing
    metrics: Mapping[str, np.ndarray]
    recipe: str  # the JSON of every input that the result depends on
    left_out: int = 0  # a data file's channels that were skipped, with no path via the surface
    run: str = ""  # the checkpoint's file, if the method was given as a pattern of files
    parameters: int = 0  # the number of a network's real parameters

    @property
    def channels(self) -> int:
        """The number of channels that were measured."""
        return len(self.metrics["nmse"])

    def summary(self, metric: str = "nmse", statistic: str = "median") -> Interval:
        """Return the "mean" or "median" over the channels, in dB for ratios of powers.

        The interval is a percentile bootstrap's. It cannot allow for outliers too rare to occur
        among these channels.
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
        description = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "metrics"}
        header = {"format_version": FORMAT_VERSION, "about": json.dumps(description, default=str)}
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
        except Exception:  # A damaged file can raise almost any type of exception.
            raise KroSBLError(f"{path} is not a krosbl-torch result, or is damaged") from None
        raise KroSBLError(f"{path} has format version {version}: upgrade krosbl-torch")


def _bootstrap(values: np.ndarray, reduce: Callable[..., Any]) -> np.ndarray:
    """Return a statistic of `values` (n,) and the ends of its 95% interval."""
    generator = np.random.default_rng(0)
    # The samples are drawn in ten parts, to limit the memory.
    part_shape = (_RESAMPLES // 10, len(values))
    resampled = [reduce(generator.choice(values, part_shape), axis=1) for _ in range(10)]
    # The Cramér–Rao bound can be infinite, so the ends are not interpolated.
    return np.array([reduce(values), *np.quantile(resampled, [0.025, 0.975], method="nearest")])


class Panel(NamedTuple):
    """What a chart has on its vertical axis."""

    metric: str  # a key of `Result.metrics`
    statistic: str  # "mean" or "median" over the channels
    title: str  # the label of the axis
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
# These metrics do not depend on the method. Each is drawn as one curve with this label.
REFERENCES = {
    "perfect_ser": "perfect knowledge",
    "perfect_rate": "perfect knowledge",
    "random_rate": "random setting",
}


class Curve(NamedTuple):
    """The line of one method in a chart, or of one of `REFERENCES`."""

    label: str
    x: list[Any]  # the SNR, the varied value or the layer at each point
    y: np.ndarray  # (points,), with NaN where the metric does not apply
    band: np.ndarray  # (2, points): confidence intervals, or y ± the seeds' standard deviation
    channels: int  # the number of channels at the first point
    seeds: int = 1  # the number of training runs over which y is averaged
    parameters: int = 0  # the number of a network's real parameters
    is_reference: bool = False  # whether it shows one of `REFERENCES`, and not a method

    @property
    def is_numeric(self) -> bool:
        """Whether all x are numbers, and not names, lists or booleans."""
        return all(isinstance(value, Real) and not isinstance(value, bool) for value in self.x)

    @property
    def caption(self) -> str:
        """The label, followed by the number of seeds or by what the bound or the genie assumes."""
        note = f"{self.seeds} seeds" if self.seeds > 1 else _CAPTIONS.get(self.label)
        return self.label + (f" ({note})" if note else "")

    def formatted(self, style: str) -> list[str]:
        """Format each y by a specification such as ".1f", and NaN as the empty string.

        A mean over seeds is followed by ± and its standard deviation.
        """
        form = f"{{:5{style}}}" + f" ± {{:{style}}}" * (self.seeds > 1)
        _, band_tops = self.band  # Over seeds, the band's top is y plus one standard deviation.
        points = zip(self.y, band_tops, strict=True)
        return ["" if np.isnan(y) else form.format(y, float(high) - float(y)) for y, high in points]


class Chart(NamedTuple):
    """Curves on the same axes. The table, the figures and TensorBoard all show these."""

    title: str  # what is held fixed, or nothing
    key: str  # the horizontal axis: "snr_db", "layer" or the varied key
    panel: str  # the vertical axis, as a key of `PANELS`
    curves: list[Curve]


def charts(results: Sequence[Result], panel: str) -> list[Chart]:
    """Arrange results as the charts of one panel, with a curve for each method.

    If there are several SNRs, the horizontal axis is the SNR, and each value of the varied key has
    its own chart. With one SNR, the horizontal axis is the last key of `Result.varied`, if any.
    That is the varied key, or "layer" after `split_layers`.
    """
    if len({result.snr_db for result in results}) > 1 or not results or not results[0].varied:
        key = "snr_db"
    else:
        key = list(results[0].varied)[-1]
    metric, statistic, *_, references = PANELS[panel]

    def x_of(result: Result) -> Any:
        return result.varied.get(key, result.snr_db)

    def curve(method_results: list[Result], metric: str) -> Curve:
        """Return one method's curve. Each x has one result for each seed, and they are adjacent."""
        x = [value for value, _ in itertools.groupby(method_results, x_of)]
        gap = [np.nan] * 3  # the `Interval` of a point that lacks the metric
        values = [
            r.summary(metric, statistic) if metric in r.metrics else gap for r in method_results
        ]
        # The first axis holds the statistic, and the low and the high end of its interval.
        intervals = np.reshape(values, (len(x), -1, 3)).T  # (3, seeds, points)
        by_seed = intervals[0]  # (seeds, points)
        y = by_seed.mean(0)
        seeds = len(by_seed)
        band = intervals[1:, 0]  # With one seed, the band is that seed's confidence interval.
        if seeds > 1:
            band = y + np.outer([-1, 1], by_seed.std(0, ddof=1))
        first = method_results[0]
        return Curve(first.label, x, y, band, first.channels, seeds, first.parameters)

    if all(isinstance(x_of(result), Real) for result in results):
        results = sorted(results, key=x_of)
    # The results are grouped by their chart's title, and then by the method's label.
    groups: dict[str, dict[str, list[Result]]] = {}
    for result in results:
        fixed = [f"{name}={value}" for name, value in result.varied.items() if name != key]
        if key != "snr_db":
            fixed.append(f"SNR {result.snr_db:g} dB")
        groups.setdefault(", ".join(fixed), {}).setdefault(result.label, []).append(result)
    panel_charts = [Chart(title, key, panel, []) for title in groups]
    for chart, name in itertools.product(panel_charts, (metric, *references)):
        curves = [
            curve(method_results, name)
            for method_results in groups[chart.title].values()
            if any(name in result.metrics for result in method_results)
        ]
        # A reference curve is the same for all methods, so keep the one with the most channels.
        if name in REFERENCES and curves:
            fullest = max(curves, key=lambda line: line.channels)
            label = REFERENCES[name]
            x, y, band = fullest.x, fullest.y, fullest.band
            curves = [Curve(label, x, y, band, fullest.channels, is_reference=True)]
        chart.curves.extend(curves)
    return panel_charts


def split_layers(results: Sequence[Result]) -> list[Result]:
    """Split each `nmse_by_layer` into a result for each layer, whose last varied key is "layer"."""
    return [
        replace(r, varied={**r.varied, "layer": int(layer)}, metrics={"nmse": nmse})
        for r in results
        if "layers" in r.metrics
        for layer, nmse in zip(r.metrics["layers"], r.metrics["nmse_by_layer"].T, strict=True)
    ]
