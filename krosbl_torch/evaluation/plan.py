"""The jobs of a comparison: each method at each point, which is an SNR and a varied value.

A job's *recipe* is a JSON text of everything that its result depends on: the code, the data, the
method and the conditions. The recipe's *digest*, a short hash, names the result's file. A changed
input therefore gives a new file, and a stale result is not reused.

An `Entry` is one method as the user listed it, with a `label`, its own `options`, and perhaps a
limit on its number of `channels`. Its `method` is None for a reference. Its `identity` is a
built-in name or a checkpoint's digest, and is None for the user's own code. `run` tells apart the
checkpoints that one pattern of paths matched.

`LINK_OPTIONS` describe the measurement, and are not arguments of a built-in method.
Among them are `direct` (there is a direct path), `shared_link` (several users share H_bs) and
`drift` (the radio's phase or gain changes between settings). Under a *schedule*, the pilots or the
combiner change with the setting.
"""

import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from krosbl_torch.core.accelerators import check_device
from krosbl_torch.core.errors import (
    KroSBLError,
    require,
    require_choice,
    require_count,
    require_range,
    warn,
)
from krosbl_torch.estimation.methods import METHODS, Method
from krosbl_torch.evaluation.entries import (
    BOUND,
    GENIE,
    LINK_OPTIONS,
    Entry,
    digest,
    file_digest,
    read_entries,
)
from krosbl_torch.files.scenario import load_scenario
from krosbl_torch.models.checkpoints import is_path, plain
from krosbl_torch.physics.arguments import DRIFTS
from krosbl_torch.simulation.channels import ChannelSet
from krosbl_torch.simulation.scenario import Scenario

PRECISIONS = {"double": torch.complex128, "single": torch.complex64}
PACKAGE = Path(__file__).parents[1]
# This is the digest of the package's source files. It is computed at import, so that it describes
# the code that is running even if the files are edited later.
CODE = digest(*map(Path.read_bytes, sorted(PACKAGE.rglob("*.py"))))


class Conditions(NamedTuple):
    """The arguments of `compare` that say how a point is measured."""

    channels: int  # the number of channels at each point
    seed: int
    known_noise: bool  # whether the methods are given the noise variance
    precision: str  # a key of `PRECISIONS`
    by_layer: bool  # whether a network's NMSE is also measured after each layer
    coherence: int = 1000  # the number of symbols for which a channel stays the same
    device: str = "cpu"


class Variation(NamedTuple):
    """The data, and the options given for all methods, at one value of the varied key."""

    varied: dict[str, Any]  # the varied key and its value, or nothing
    scenario: Scenario
    options: dict[str, Any]
    recipe: dict[str, Any]  # the part of `Job.recipe` that describes the code and the data


class Job(NamedTuple):
    """One method at one point."""

    entry: Entry
    # This is the entry's method with its options bound. It is None for a reference, and for LMMSE
    # until its covariances have been learned.
    estimator: Method | None
    link_options: dict[str, Any]  # those of `LINK_OPTIONS` that were set
    scenario: Scenario
    snr_db: float
    varied: dict[str, Any]  # the varied key and its value, or nothing
    conditions: Conditions
    recipe: str  # the JSON of the result's inputs, whose digest names its file
    reusable: bool  # whether the recipe is complete, so that a stored result may be used

    @property
    def parameters(self) -> int:
        """The number of real parameters if the method is a network, and otherwise 0."""
        # A built-in network is `estimator.module`, and a user's own object is `entry.given`.
        network = getattr(self.estimator, "module", None) or self.entry.given
        weights = network.parameters() if isinstance(network, torch.nn.Module) else ()
        return sum(weight.numel() * (1 + weight.is_complex()) for weight in weights)

    def with_recipe(self, **inputs: Any) -> "Job":
        """Return the job with further inputs in its recipe, and therefore with another file."""
        return self._replace(recipe=json.dumps(json.loads(self.recipe) | inputs, sort_keys=True))


def plan(
    methods: Sequence[Any],
    *,
    data: Mapping[str, Any] | None,
    snr_db: float | Sequence[float],
    options: Mapping[str, Any] | None,
    vary: Mapping[str, Sequence[Any]] | None,
    shared_link: bool,
    conditions: Conditions,
    leading: Sequence[Entry] = (),
) -> list[Job]:
    """Check the arguments of `compare`, so that a mistake shows before any work, and list jobs.

    The jobs of one point are consecutive. Those of the `leading` entries, which the caller adds
    to the user's methods, come first.
    """
    entries = [*leading, *read_entries(methods, conditions.precision)]
    data = data or {}
    options = dict(options or {})
    vary = vary or {}
    if shared_link:
        is_supported = any("shared_link" in entry.option_names for entry in entries)
        message = "these methods take each user alone: shared_link needs one such as auto"
        require(is_supported, message)
        options.setdefault("shared_link", shared_link)
    require_count("channels", conditions.channels)
    require_count("coherence", conditions.coherence)
    require_count("seed", conditions.seed, 0)
    require_choice("precision", conditions.precision, PRECISIONS)
    conditions = conditions._replace(device=str(check_device(conditions.device)))
    snrs = _listed(snr_db)
    for snr in snrs:
        require_range("snr_db", snr, -300, 300)
    snrs = sorted(set(map(float, snrs)))
    require(len(vary) <= 1, f"vary takes one key, not {list(vary)}")
    sweep: list[dict[str, Any]] = [{}]
    for key, values in vary.items():
        sweep = [{key: value} for value in _listed(values)]
        require(len({str(v[key]) for v in sweep}) == len(sweep), f"vary.{key} repeats a value")
    option_names = {name for entry in entries for name in entry.option_names}
    variations = [_variation(varied, data, options, option_names) for varied in sweep]

    scenarios = [variation.scenario for variation in variations]
    # The bound and "oracle" (least squares on the true paths' angles) need `has_rays`: data that
    # lists those angles, with ideal hardware, a regular diagonal surface, an unknown H_bs, fixed
    # pilots and no motion.
    unavailable = [] if all(scenario.has_rays for scenario in scenarios) else [BOUND, "oracle"]
    unavailable += [] if all(map(_suits_the_genie, scenarios)) else [GENIE]
    if left_out := [entry.label for entry in entries if entry.identity in unavailable]:
        warn(
            "this data has drift, motion, a schedule, another kind of surface or no list of true "
            f"angles, so these are left out: {', '.join(left_out)}"
        )
        entries = [entry for entry in entries if entry.label not in left_out]
    jobs = []
    for variation, snr, entry in itertools.product(variations, snrs, entries):
        by_layer = conditions.by_layer and snr == snrs[len(snrs) // 2]  # the middle SNR only
        jobs.append(_job(entry, variation, conditions._replace(by_layer=by_layer), snr))
    require(jobs, "there is nothing to compare")
    # `users` is the number of consecutive channels that share the station's link.
    group_sizes = [job.scenario.users for job in jobs if job.link_options.get("shared_link")]
    require(max(group_sizes, default=2) > 1, "shared_link needs data.users of at least 2")
    return jobs


def _suits_the_genie(scenario: Scenario) -> bool:
    """Whether the genie applies, which needs Y = H_bs·Θ_k·H_ms·X + noise with a diagonal Θ_k.

    Impairments of the hardware (`faults`) and a moving user (several `frames`) rule that out.
    """
    # `wiring_keys` names the keys of `data` that make the settings non-diagonal. `schedule_keys`
    # names those that make the pilots or the combiner change from one setting to the next.
    other_keys = scenario.surface.wiring_keys + scenario.surface.schedule_keys
    return not (scenario.faults or scenario.frames > 1 or other_keys)


def _variation(
    varied: dict[str, Any],
    data: Mapping[str, Any],
    options: Mapping[str, Any],
    option_names: set[str],
) -> Variation:
    """Load the scenario for one value of the varied key.

    `option_names` holds the names of all the methods' options. The varied key is treated as an
    option if it is among them, and otherwise as a key of `data`.
    """
    # `near_field` is both an option and a key of the data. Varying it varies the data.
    is_option = varied.keys() <= option_names - {"near_field"}
    data = {**data, **({} if is_option else varied)}
    options = {**options, **(varied if is_option else {})}
    for name in options:
        require_choice("option of these methods", name, sorted(option_names))
    require(  # `design` is a file with one X and one Theta, which are sent for all channels.
        data.get("design") is None or not varied.keys() & {"K_I", "K_P"},
        "a design fixes K_I and K_P, so they cannot vary",
    )
    scenario = load_scenario(data)
    # These keys name files or hold arrays. The recipe's entry "given" is a digest of their contents
    # instead. `mutual_coupling` is a scattering matrix, or else None or the word "isotropic".
    hashed = ["path", "design"]
    if not isinstance(data.get("mutual_coupling"), str | None):
        hashed.append("mutual_coupling")
    recipe = {
        "code": CODE,
        # The package's pretrained networks affect the results as its code does.
        "shipped": digest(*map(Path.read_bytes, sorted(PACKAGE.rglob("*.ckpt")))),
        "data": {key: value for key, value in data.items() if key not in hashed},
        "given": _data_digest(scenario),
    }
    return Variation(varied, scenario, options, recipe)


def _data_digest(scenario: Scenario) -> str:
    """Hash a file's channels, a design, a scattering matrix, and the channel model's version."""
    source = scenario.source
    tensors = [*(scenario.design or ())]  # X and Theta
    if (coupling := scenario.surface.wiring.coupling) is not None:
        tensors.append(coupling)
    if isinstance(source, ChannelSet):  # The channels come from a file, and not from a model.
        parts = (source.H_bs, source.H_ms, source.H_direct, source.frequencies)
        tensors += [part for part in parts if part is not None]
    arrays = [np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors]
    shapes_and_version = f"{[array.shape for array in arrays]}{getattr(source, 'version', '')}"
    return digest(shapes_and_version, *(array.data for array in arrays))


def _job(entry: Entry, variation: Variation, conditions: Conditions, snr_db: float) -> Job:
    """Build the job of one method at one point: merge its options, and write its recipe."""
    varied, scenario, shared_options, recipe = variation
    schedule = " or data.".join(scenario.surface.schedule_keys)
    # `serves` names the extensions of the paper's model that the method supports, such as wired
    # groups of elements. `refused` returns the keys of `data` that ask for any other. The message
    # suggests omp if the pilots or the combiner change with the setting, which als cannot take.
    if entry.method is not None and (refused := scenario.surface.refused(entry.method.serves)):
        raise KroSBLError(
            f"{entry.label} cannot take data.{' or data.'.join(refused)}: compare methods such as "
            f"auto, unfolded-paths, unfolded-spectra and {'omp' if schedule else 'als'}"
        )
    # Some methods have an option `snr_db`, which sets their published threshold for pruning. It is
    # set to the true SNR only if the methods are given the noise variance.
    snr_option: dict[str, Any] = {"snr_db": snr_db} if conditions.known_noise else {}
    offered = snr_option | shared_options
    options = {name: value for name, value in offered.items() if name in entry.option_names}
    options |= entry.options
    channels = min(conditions.channels, entry.channels or conditions.channels)
    # Round up to whole groups of users who share the station's link.
    conditions = conditions._replace(channels=channels + -channels % scenario.users)
    recipe = recipe | conditions._asdict() | {"snr_db": snr_db, "options": dict(options)}
    recipe["method"] = entry.identity or f"own {entry.label}{entry.run}"
    # An option may name a checkpoint, whose contents can change while its path stays the same.
    recipe |= {name: file_digest(Path(value)) for name, value in options.items() if is_path(value)}
    # The option `candidates` lists the methods that `auto` combines, which may be checkpoints too.
    files = [method for method in _listed(options.get("candidates", ())) if is_path(method)]
    recipe |= {str(file): file_digest(Path(file)) for file in files}
    reusable = entry.identity is not None
    try:
        recipe = plain(recipe)  # This converts it to dictionaries, lists, numbers and strings.
    except KroSBLError:  # JSON cannot hold all of it, such as a function among the options
        reusable = False
    text = json.dumps(recipe, sort_keys=True, default=str)

    # The options that describe the link go to the measurement, and the others to the method.
    link_options: dict[str, Any] = {
        name: options.pop(name) for name in LINK_OPTIONS if name in options
    }
    for name, value in link_options.items():
        if name == "drift" and value is not None:
            require_choice(name, value, DRIFTS)
            require(not schedule, f"drift cannot be combined with data.{schedule}")
        else:
            require(isinstance(value, bool | None), f"{name} must be true or false, not {value!r}")
    # Unless its covariances are given, `measure.py` learns them and then builds LMMSE's estimator.
    needs_covariances = entry.method is METHODS["lmmse"] and "covariances" not in options
    estimator = None if entry.method is None or needs_covariances else entry.method.bind(**options)
    return Job(entry, estimator, link_options, scenario, snr_db, varied, conditions, text, reusable)


def _listed(values: Any) -> list[Any]:
    """Return a sequence or an array as a list, and a single value as a list of one."""
    require(not isinstance(values, Mapping), f"expected a list of values, not {values!r}")
    values = values.tolist() if hasattr(values, "tolist") else values
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]
