"""What a comparison will measure: each method at each point."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from krosbl_torch.core.errors import (
    KroSBLWarning,
    require,
    require_choice,
    require_count,
    require_range,
)
from krosbl_torch.estimation.methods import Estimator
from krosbl_torch.evaluation import identity
from krosbl_torch.evaluation.entries import LINK_OPTIONS, Entry
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.physics.arguments import DRIFTS
from krosbl_torch.simulation.scenario import Scenario

PRECISIONS = {"double": torch.complex128, "single": torch.complex64}


class Conditions(NamedTuple):
    """What all points share."""

    channels: int
    seed: int
    known_noise: bool
    precision: str


class Variation(NamedTuple):
    """What one value of the varied key makes of the data and of the shared options."""

    varied: dict[str, Any]  # the varied key and its value, or nothing
    scenario: Scenario
    options: dict[str, Any]
    recipe: dict[str, Any]  # all that decides the results but the method and the conditions


class Job(NamedTuple):
    """One method at one point."""

    entry: Entry
    estimator: Estimator | None  # None for the bound, and for one that is still to be learned
    link: dict[str, Any]  # those of `LINK_OPTIONS` that were set
    scenario: Scenario
    snr_db: float
    varied: dict[str, Any]
    conditions: Conditions
    by_layer: bool
    recipe: str  # JSON of what decides the result
    reusable: bool  # whether that is all that does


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
        variations = list(map(self._variation, self._varied()))
        entries = self._possible(variations)
        jobs = [
            self._job(entry, variation, snr_db, self.by_layer and snr_db == snrs[len(snrs) // 2])
            for variation in variations
            for snr_db in snrs
            for entry in entries
        ]
        require(jobs, "there is nothing to compare")
        together = [job.scenario.users for job in jobs if job.link.get("shared_link")]
        require(max(together, default=2) > 1, "shared_link needs data.users of at least 2")
        return jobs

    def _varied(self) -> list[dict[str, Any]]:
        if not self.vary:
            return [{}]
        require(len(self.vary) == 1, f"vary takes one key, not {list(self.vary)}")
        ((key, values),) = self.vary.items()
        values = _listed(values)
        require(len(set(map(str, values))) == len(values), f"vary.{key} repeats a value")
        return [{key: value} for value in values]

    def _variation(self, varied: dict[str, Any]) -> Variation:
        known = {name for entry in self.entries for name in entry.takes}
        is_option = varied.keys() <= known - {"near_field"}  # which is a key of the data too
        data = {**self.data, **({} if is_option else varied)}
        options = {**self.options, **(varied if is_option else {})}
        for name in options:
            require_choice("option of these methods", name, sorted(known))
        require(
            data.get("design") is None or not varied.keys() & {"K_I", "K_P"},
            "a design fixes K_I and K_P, so they cannot vary",
        )
        scenario = load_scenario(data)
        recipe = {
            "code": identity.CODE,
            "shipped": identity.package_digest("*.ckpt"),
            "data": {key: value for key, value in data.items() if key not in ("path", "design")},
            "given": identity.given_digest(scenario),
        }
        return Variation(varied, scenario, options, recipe)

    def _job(self, entry: Entry, variation: Variation, snr_db: float, by_layer: bool) -> Job:
        varied, scenario, shared, recipe = variation
        # The authors' thresholds depend on the true SNR, which they take as known.
        told = {"snr_db": snr_db} if self.conditions.known_noise else {}
        options = {k: v for k, v in (told | shared).items() if k in entry.takes} | {**entry.options}
        channels = min(self.conditions.channels, entry.channels or self.conditions.channels)
        conditions = self.conditions._replace(channels=channels + -channels % scenario.users)
        recipe = recipe | conditions._asdict() | {"snr_db": snr_db, "by_layer": by_layer}
        recipe |= {"method": entry.identity or f"own {entry.label}", "options": dict(options)}
        unknown: list[Any] = []  # such as a function among the options
        text = json.dumps(recipe, sort_keys=True, default=lambda value: _plain(value, unknown))

        link: dict[str, Any] = {name: options.pop(name) for name in LINK_OPTIONS if name in options}
        for name, value in link.items():
            if name == "drift" and value is not None:
                require_choice(name, value, DRIFTS)
            else:
                is_switch = isinstance(value, bool | None)
                require(is_switch, f"{name} must be true or false, not {value!r}")
        later = entry.learns_covariances and "covariances" not in options
        estimator = None if entry.method is None or later else entry.method.bind(**options)
        reusable = entry.identity is not None and not unknown
        return Job(
            entry, estimator, link, scenario, snr_db, varied, conditions, by_layer, text, reusable
        )

    def _possible(self, variations: Sequence[Variation]) -> Sequence[Entry]:
        blind = [entry.label for entry in self.entries if entry.needs_angles]
        if not blind or all(variation.scenario.has_rays for variation in variations):
            return self.entries
        message = f"this data has no list of true angles, so these are left out: {', '.join(blind)}"
        warnings.warn(message, KroSBLWarning, stacklevel=4)
        return [entry for entry in self.entries if not entry.needs_angles]


def _plain(value: Any, unknown: list[Any]) -> Any:
    """Return what JSON can hold of `value`, and note it in `unknown` if that is not all of it."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping | Sequence):
        return dict(value) if isinstance(value, Mapping) else list(value)
    unknown.append(value)
    return str(value)


def _listed(values: Any) -> list[Any]:
    require(not isinstance(values, Mapping), f"expected a list of values, not {values!r}")
    values = values.tolist() if hasattr(values, "tolist") else values
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]
