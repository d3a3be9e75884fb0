"""The result of one method at one point, its statistics, and its file."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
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
    recipe: str  # JSON of all that decided it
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
        """What `summary` has found, since each report asks for it again."""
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
