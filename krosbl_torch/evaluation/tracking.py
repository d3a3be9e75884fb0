"""Comparing methods on users who move: the tracker, a Kalman filter, and estimates on windows.

The K_I surface settings are sent in `data.frames` frames, and the channel changes between frames.
The package's `Tracker` and a Kalman filter update their estimate after each frame. The tracker runs
twice: with random settings, and with settings that it chooses from its latest estimate. Any other
method is run on a *still window*: the latest few frames, treated as if the channel were constant.

Each baseline has one *variant* for each length of memory: a window's length, or the Kalman filter's
correlation between frames. The variant is chosen by the true NMSE, which favours the baselines. A
run of the tracker has only one variant, "chosen" or "random".

There are n users with M antennas each, and the surface has L elements. A job's *recipe* lists all
inputs of its result, and determines the file in which `points.py` stores the result. So
`job.with_recipe(…)`, which adds inputs, refers to another file.

`measure.scores` returns the NMSE and the rates (n,) of an estimate. `measure.measure_block` runs a
job's method on a draw, and returns those metrics among others.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.baselines.kalman import kalman
from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.core.streams import seeded
from krosbl_torch.estimation.tracking.tracker import Tracker
from krosbl_torch.evaluation import measure, points
from krosbl_torch.evaluation.comparison import report
from krosbl_torch.evaluation.entries import Entry
from krosbl_torch.evaluation.plan import PRECISIONS, Conditions, Job, plan
from krosbl_torch.evaluation.results import Result
from krosbl_torch.simulation.scenario import Draw, Scenario

Scores = dict[int, dict[str, Tensor]]  # {frame: {metric: values (n,)}}
Run = Callable[[Any, range], Scores]  # It runs a method in one variant, and scores these frames.

# The Kalman filter tries these correlations between frames, in order of increasing memory.
_CORRELATIONS = (0.5, 0.8, 0.9, 0.96, 0.99, 0.998, 1.0)
# The Kalman filter learns the covariance of H_ms from this many channels.
_COVARIANCE_CHANNELS = 128
# The tracker chooses its settings only after this many random ones, since a choice that is based
# on fewer often misses a path. The value is empirical.
_RANDOM_SETTINGS_FIRST = 16

# These methods are always compared. An `Entry` describes one method. These run frame by frame, so
# they have no estimator, and `_run` recognises them by their `identity`, which is their label.
_CHOSEN, _RANDOM = "tracker, chosen settings", "tracker, random settings"
_KALMAN = "Kalman, given H_bs"
_RECURSIVE = [
    Entry(label, method=None, options={}, channels=None, identity=label, given=label)
    for label in (_CHOSEN, _RANDOM, _KALMAN)
]
# `results.py` defines these metrics.
_METRICS = ("nmse", "rate", "net_rate", "perfect_rate", "random_rate")


@dataclass
class _Users:
    """The users that all methods share. They are drawn only when a result is not stored."""

    scenario: Scenario
    count: int  # n
    seed: int
    device: torch.device

    @cached_property
    def draw(self) -> Draw:
        """The users' channels, pilots, settings and noise in all frames."""
        return self.scenario.draw(self.count, seeded(self.seed, "evaluation")).to(self.device)

    @cached_property
    def covariance(self) -> Tensor:
        """The covariance (L, L) of a column of H_ms, learned from training channels."""
        H_ms = self.scenario.source.draw(_COVARIANCE_CHANNELS, seeded(self.seed, "train")).H_ms
        columns = H_ms.transpose(0, 1).flatten(1)  # from (channels, L, M) to (L, channels·M)
        # H_ms has unit mean power. Mixing in 1% of the identity makes the result positive definite.
        return 0.99 * columns @ columns.mH / columns.shape[1] + 0.01 * torch.eye(len(columns))


@torch.no_grad()
def track(
    methods: Sequence[Any],
    output: Path,
    progress: bool,
    *,
    data: Mapping[str, Any] | None,
    snr_db: float | Sequence[float],
    channels: int,
    options: Mapping[str, Any] | None,
    vary: Mapping[str, Sequence[Any]] | None,
    known_noise: bool,
    precision: str,
    seed: int,
    by_layer: bool,
    panels: Sequence[str],
    shared_link: bool,
    coherence: int,
    device: str | torch.device = "cpu",
) -> list[Result]:
    """Take every argument of `compare`, and return a result for each method and point.

    At most 8 evenly spaced frames are scored, and a result is the mean over the last third of them,
    the *late* frames. Each of `methods` except "tracker" is run on still windows. At the middle one
    of the points, the scores are also reported against the frame, in the folder `frames`. Results
    that `output` already holds are not measured again. `by_layer` has no effect.
    """
    for panel in panels:
        require_choice("panel of tracking", panel, ("nmse", "mean_nmse", "rate", "net_rate"))
    require(not shared_link, "tracking takes each user alone, and no shared_link")
    conditions = Conditions(
        channels,
        seed,
        known_noise,
        precision,
        by_layer=False,
        coherence=coherence,
        device=str(device),
    )
    # `plan` needs a method besides the tracker, so the trained spectrum layers are the default.
    others = [method for method in methods if method != "tracker"] or ["unfolded-spectra"]
    jobs = plan(
        others,
        data=data,
        snr_db=snr_db,
        options=options,
        vary=vary,
        shared_link=False,
        conditions=conditions,
        leading=_RECURSIVE,
    )
    for job in jobs:
        _check(job)
    # Each point has exactly one job of the tracker with chosen settings.
    all_points = [_point(job) for job in jobs if job.entry.identity == _CHOSEN]
    middle = all_points[(len(all_points) - 1) // 2]
    by_frame: list[Result] = []

    def overall() -> Iterator[Result]:
        """Yield each job's result over the late frames, and fill `by_frame` along the way."""
        users = _Users(jobs[0].scenario, channels, seed, torch.device(jobs[0].conditions.device))
        for job in points.with_progress(jobs, progress):
            if job.scenario is not users.scenario:
                users = _Users(job.scenario, channels, seed, users.device)
            result, frame_results = _results(job, users, output, by_frame=_point(job) == middle)
            by_frame.extend(frame_results)
            yield result

    results = report(output, overall(), panels)
    report(output / "frames", by_frame, panels)
    return results


def _point(job: Job) -> tuple[float, str]:
    """Return the SNR and the varied value, which together identify the job's point."""
    return job.snr_db, str(job.varied)


def _check(job: Job) -> None:
    """Refuse a job whose data or method the tracking comparison cannot take."""
    scenario = job.scenario
    require(
        scenario.frames > 1 and scenario.K_I % scenario.frames == 0,
        "tracking needs data.frames of at least 2, and a data.K_I that is a multiple of them",
    )
    # `surface.keys` names the keys of `data` that ask for a non-uniform array, for connected or
    # coupled elements, for a known H_bs, or for pilots or a combiner that change.
    special_keys = " or data.".join(scenario.surface.keys)
    require(
        not special_keys,
        "tracking is compared only on an ordinary surface, with the same pilots under every "
        f"setting: leave out data.{special_keys}",
    )
    # These ask for a direct path, a combiner, a fixed X and Theta, and several subcarriers.
    # `faults` is true if the hardware has impairments, such as drift.
    extras = scenario.direct_db, scenario.rf_chains, scenario.design, scenario.source.frequencies
    is_plain = all(extra is None for extra in extras) and not scenario.faults
    message = "tracking's Kalman filter takes no direct path, combiner, design, band or drift"
    require(is_plain, message)
    orthogonal = scenario.pilots == "dft" and scenario.arrays.ms.size <= scenario.K_P
    require(orthogonal, "tracking's Kalman filter needs data.pilots=dft, and K_P of at least M")
    # The bound, the genie and `lmmse` have no estimator in their jobs, so cannot run on a window.
    can_run = job.entry in _RECURSIVE or job.estimator is not None
    require(can_run, f"tracking cannot run {job.entry.label} on a window")


def _results(job: Job, users: _Users, output: Path, by_frame: bool) -> tuple[Result, list[Result]]:
    """Return the job's result over the late frames and, with `by_frame`, one for each scored frame.

    The method runs only if one of these results is not stored. The recipe records the best variant
    as "tracking", so a stored result also tells which variant to run for the missing frames.
    """
    frames = job.scenario.frames
    # Windows are slow, so at most 8 evenly spaced frames are scored, counting back from the last.
    scored = range(frames - 1, -1, -math.ceil(frames / 8))
    late = scored[: math.ceil(len(scored) / 3)]  # the last third of the scored frames
    label, run, variants = _run(job, users)
    # The random channels depend on how many are drawn, even for a method that uses only the first
    # few. That number is therefore part of the recipe.
    job = job._replace(entry=job.entry._replace(label=label)).with_recipe(drawn=users.count)
    stored = [
        variant
        for variant in variants
        if points.is_stored(job.with_recipe(tracking=variant), output)
    ]

    @cache
    def best() -> tuple[Any, Scores]:
        """Return the best variant and its scores. The method runs only at the first call."""
        return _best(run, stored or variants, scored if by_frame else late, late)

    def mean_over(averaged: Sequence[int]) -> points.Metrics:
        """Return each metric (n,) of the best variant, as its mean over these frames."""
        _, scores = best()
        stacked = {
            name: torch.stack([scores[frame][name] for frame in averaged]) for name in _METRICS
        }
        return {name: values.mean(0).numpy(force=True) for name, values in stacked.items()}

    best_variant = stored[0] if stored else best()[0]
    job = job.with_recipe(tracking=best_variant)
    overall = points.load_or_measure(job, output, partial(mean_over, late))
    each_frame = []
    for frame in reversed(scored) if by_frame else ():
        at_frame = job.with_recipe(frame=frame)._replace(varied={"frame": frame})
        result = points.load_or_measure(at_frame, output / "frames", partial(mean_over, [frame]))
        each_frame.append(result)
    return overall, each_frame


def _run(job: Job, users: _Users) -> tuple[str, Run, Sequence[Any]]:
    """Return the method's label, its `Run`, and its variants in order of increasing memory."""
    label, identity = job.entry.label, job.entry.identity
    if identity in (_CHOSEN, _RANDOM):
        return label, partial(_tracked, job, users), ["chosen" if identity == _CHOSEN else "random"]
    if identity == _KALMAN:
        return label, partial(_filtered, job, users), _CORRELATIONS
    # The windows have 1, 2, 4, … frames, until one holds all frames.
    windows = [2**power for power in range((job.scenario.frames - 1).bit_length() + 1)]
    return f"{label}, best still window", partial(_windowed, job, users), windows


def _best(run: Run, variants: Sequence[Any], frames: range, late: range) -> tuple[Any, Scores]:
    """Return the best variant and its scores on `frames`.

    The variants are tried in order, until the mean NMSE over the `late` frames no longer falls.
    """
    tried: list[tuple[float, Any, Scores]] = []  # (error, variant, scores), with falling errors
    for variant in variants:
        scores = run(variant, frames)
        error = sum(float(scores[frame]["nmse"].mean()) for frame in late)
        if tried and error >= tried[-1][0]:
            break
        tried.append((error, variant, scores))
    _, variant, scores = tried[-1]
    return variant, scores


def _tracked(job: Job, users: _Users, settings: str, frames: range) -> Scores:
    """Run the tracker over all frames with "chosen" or "random" settings, and score `frames`."""
    scenario = job.scenario
    dtype = PRECISIONS[job.conditions.precision]
    scores = {}
    # These are the arguments `irs_shape`, `ms_shape` and `bs_shape`.
    shapes = {f"{name}_shape": array.shape for name, array in scenario.arrays._asdict().items()}
    tracker = Tracker(**shapes, spacing=[array.spacing for array in scenario.arrays], direct=False)
    count = scenario.K_I // scenario.frames  # the settings in one frame
    # Chosen phases have one bit if the random settings are ±1 ("signs"), and otherwise two.
    bits = 1 if scenario.settings == "signs" else 2
    chosen = None  # While this is None, the draw's random settings are sent.
    for frame in range(scenario.frames):
        # `draw.frame` keeps one frame's settings and noise, and sends `chosen` if that is given.
        truth = users.draw.frame(frame, chosen).at(job.snr_db)
        Y, X, Theta, noise_var, _true_cascaded = truth
        given_noise = noise_var if job.conditions.known_noise else None
        Y, X, Theta = Y.to(dtype), X.to(dtype), Theta.to(dtype)
        estimate = tracker.update(Y, X, Theta, times=frame, noise_var=given_noise)
        if frame in frames:
            scores[frame] = measure.scores(job, estimate.cascaded, direct=None, truth=truth)
        if settings == "chosen" and (frame + 1) * count >= _RANDOM_SETTINGS_FIRST:
            chosen = estimate.next_settings(count, bits=bits, time=frame + 1)
    return scores


def _filtered(job: Job, users: _Users, correlation: float, frames: range) -> Scores:
    """Run the Kalman filter, which is given the true H_bs, and score `frames`."""
    draw = users.draw
    truths = [draw.frame(frame).at(job.snr_db) for frame in range(job.scenario.frames)]
    H_bs = draw.channels.H_bs.to(PRECISIONS[job.conditions.precision])
    estimates = [*kalman(truths, H_bs, users.covariance, correlation)]  # one for each frame
    return {
        frame: measure.scores(job, estimates[frame], direct=None, truth=truths[frame])
        for frame in frames
    }


def _windowed(job: Job, users: _Users, window: int, frames: range) -> Scores:
    """Score each of `frames` by running the method on the `window` frames that end with it."""
    # This option withholds the settings' times, so every method treats the channel as constant.
    job = job._replace(link_options=job.link_options | {"times": False})
    draw = users.draw.head(job.conditions.channels)  # A slow method may take only the first users.
    return {t: measure.measure_block(job, draw.frame(t, window=window)) for t in frames}
