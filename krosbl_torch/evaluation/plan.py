"""What a comparison will measure: each method at each point."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import torch

from krosbl_torch.channel.models import ChannelSet
from krosbl_torch.channel.simulation import Scenario
from krosbl_torch.errors import (
    KroSBLWarning,
    require,
    require_choice,
    require_count,
    require_range,
)
from krosbl_torch.estimators.methods import Estimator
from krosbl_torch.evaluation.entries import Entry, file_digest
from krosbl_torch.files.scenario import load_scenario

PRECISIONS = {"double": torch.complex128, "single": torch.complex64}


class Conditions(NamedTuple):
    """What all points share."""

    channels: int
    seed: int
    known_noise: bool
    precision: str


class Job(NamedTuple):
    """One method at one point."""

    entry: Entry
    estimator: Estimator | None  # None for the bound
    scenario: Scenario
    snr_db: float
    varied: dict[str, Any]  # the varied key and its value, or nothing
    conditions: Conditions
    by_layer: bool
    recipe: str  # JSON of all that decides the result


@dataclass(frozen=True)
class Plan:
    """`compare` describes the fields."""

    entries: Sequence[Entry]
    data: Mapping[str, Any]
    options: Mapping[str, Any]
    snr_db: Any
    vary: Mapping[str, Any]
    conditions: Conditions
    by_layer: bool

    def jobs(self) -> list[Job]:
        """Check every setting, so that a mistake shows before the work and not after."""
        require_count("channels", self.conditions.channels)
        require_count("seed", self.conditions.seed, 0)
        require_choice("precision", self.conditions.precision, PRECISIONS)
        snrs = _listed(self.snr_db)
        for snr_db in snrs:
            require_range("snr_db", snr_db, -300, 300)
        snrs = sorted(set(map(float, snrs)))
        jobs = [job for varied in self._variations() for job in self._jobs_with(varied, snrs)]
        require(jobs, "there is nothing to compare")
        return jobs

    def _variations(self) -> list[dict[str, Any]]:
        if not self.vary:
            return [{}]
        require(len(self.vary) == 1, f"vary takes one key, not {list(self.vary)}")
        ((key, values),) = self.vary.items()
        values = _listed(values)
        require(len(set(map(str, values))) == len(values), f"vary.{key} repeats a value")
        return [{key: value} for value in values]

    def _jobs_with(self, varied: dict[str, Any], snrs: list[float]) -> Iterator[Job]:
        known = {name for e in self.entries if e.method is not None for name in e.method.options}
        data = {**self.data, **{k: v for k, v in varied.items() if k not in known}}
        shared = {**self.options, **{k: v for k, v in varied.items() if k in known}}
        for name in shared:
            require_choice("option of these methods", name, sorted(known))
        require(
            data.get("design") is None or not varied.keys() & {"K_I", "K_P"},
            "a design fixes K_I and K_P, so they cannot vary",
        )
        scenario = load_scenario(data)
        data |= {key: file_digest(data[key]) for key in ("path", "design") if data.get(key)}
        entries = self._possible(scenario)
        for snr_db in snrs:
            # The authors' thresholds depend on the true SNR, which they take as known.
            told = {"snr_db": snr_db} if self.conditions.known_noise else {}
            for entry in entries:
                options = {k: v for k, v in (told | shared).items() if entry.takes(k)}
                options |= entry.options
                channels = min(self.conditions.channels, entry.channels or self.conditions.channels)
                conditions = self.conditions._replace(channels=channels)
                by_layer = self.by_layer and snr_db == snrs[len(snrs) // 2]
                recipe = conditions._asdict() | {
                    "release": version("krosbl-torch"),
                    "method": entry.identity or entry.label,
                    "options": options,
                    "data": data,
                    "snr_db": snr_db,
                    "by_layer": by_layer,
                }
                estimator = None if entry.method is None else entry.method.bind(**options)
                text = json.dumps(recipe, sort_keys=True, default=str)
                yield Job(entry, estimator, scenario, snr_db, varied, conditions, by_layer, text)

    def _possible(self, scenario: Scenario) -> Sequence[Entry]:
        blind = [entry.label for entry in self.entries if entry.needs_angles]
        if not (blind and isinstance(scenario.source, ChannelSet)):
            return self.entries
        message = f"a file holds no true angles, so these are left out: {', '.join(blind)}"
        warnings.warn(message, KroSBLWarning, stacklevel=2)
        return [entry for entry in self.entries if not entry.needs_angles]


def _listed(values: Any) -> list[Any]:
    require(not isinstance(values, Mapping), f"expected a list of values, not {values!r}")
    values = values.tolist() if hasattr(values, "tolist") else values
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]
