"""Comparing methods on users who move: the tracker, a Kalman filter, and estimates on windows.

The K_I surface settings are sent in `data.frames` frames, and the channel changes between frames.
The tracker and the Kalman filter update their estimate after each frame. Any other method is run on
a *still window*: the latest few frames, treated as if the channel were constant.

Each baseline has one *option* that sets its memory: the window's length, or the Kalman filter's
correlation between frames. The option is chosen by the true NMSE, which favours the baselines.
There are n users, and the surface has L elements.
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
Run = Callable[[Any, range], Scores]  # It runs a method with one option, and scores these frames.

# The Kalman filter tries these correlations between frames. All three constants are empirical.
_CORRELATIONS = (0.5, 0.8, 0.9, 0.96, 0.99, 0.998, 1.0)
_TRAINING = 128  # The Kalman filter learns the covariance of H_ms from this many channels.
# The tracker chooses its settings only after this many random ones, since a choice that is based
# on fewer often misses a path.
_RANDOM_SETTINGS_FIRST = 16

# These methods are always compared. They have no `Method`, since they run frame by frame.
_CHOSEN, _RANDOM = "tracker, chosen settings", "tracker, random settings"
_KALMAN = "Kalman, given H_bs"
_RECURSIVE = [
    Entry(label, method=None, options={}, channels=None, identity=label, given=label)
    for label in (_CHOSEN, _RANDOM, _KALMAN)
]
_METRICS = ("nmse", "rate", "net_rate", "perfect_rate", "random_rate")


@dataclass
class _Users:
    """The users that all methods share. They are drawn only when a result is not stored."""

    scenario: Scenario
    count: int
    seed: int
    device: torch.device

    @cached_property
    def draw(self) -> Draw:
        return self.scenario.draw(self.count, seeded(self.seed, "evaluation")).to(self.device)

    @cached_property
    def covariance(self) -> Tensor:
        """The covariance (L, L) of a column of H_ms, learned from training channels."""
        H_ms = self.scenario.source.draw(_TRAINING, seeded(self.seed, "train")).H_ms
        columns = H_ms.transpose(0, 1).flatten(1)
        # Mixing in 1% of the identity keeps the covariance positive definite.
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
    """Take every argument of `compare`, and return the scores in the last third of the frames.

    Each of `methods` except "tracker" is run on still windows. At the middle SNR or varied value,
    the scores are also reported against the frame, in the folder `frames`. Results that `output`
    already holds are not measured again. `by_layer` has no effect.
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
    each_point = [_point(job) for job in jobs if job.entry.identity == _CHOSEN]
    middle = each_point[(len(each_point) - 1) // 2]
    by_frame: list[Result] = []

    def overall() -> Iterator[Result]:
        users = _Users(jobs[0].scenario, channels, seed, torch.device(jobs[0].conditions.device))
        for job in points.with_progress(jobs, progress):
            if job.scenario is not users.scenario:
                users = _Users(job.scenario, channels, seed, users.device)
            result, frames = _results(job, users, output, by_frame=_point(job) == middle)
            by_frame.extend(frames)
            yield result

    results = report(output, overall(), panels)
    report(output / "frames", by_frame, panels)
    return results


def _point(job: Job) -> tuple[float, str]:
    """Return the SNR and the varied value, which together identify the job's point."""
    return job.snr_db, str(job.varied)


def _check(job: Job) -> None:
    """Refuse a job whose data or method the tracking comparison cannot take."""
    data = job.scenario
    require(
        data.frames > 1 and data.K_I % data.frames == 0,
        "tracking needs data.frames of at least 2, and a data.K_I that is a multiple of them",
    )
    other = " or data.".join(data.surface.keys)
    require(
        not other,
        "tracking is compared only on an ordinary surface, with the same pilots under every "
        f"setting: leave out data.{other}",
    )
    extras = data.direct_db, data.rf_chains, data.design, data.source.frequencies
    plain = all(extra is None for extra in extras) and not data.faults
    require(plain, "tracking's Kalman filter takes no direct path, combiner, design, band or drift")
    orthogonal = data.pilots == "dft" and data.arrays.ms.size <= data.K_P
    require(orthogonal, "tracking's Kalman filter needs data.pilots=dft, and K_P of at least M")
    runs = job.entry in _RECURSIVE or job.estimator is not None
    require(runs, f"tracking cannot run {job.entry.label} on a window")


def _results(job: Job, users: _Users, output: Path, by_frame: bool) -> tuple[Result, list[Result]]:
    """Return the job's result over the late frames and, with `by_frame`, one for each scored frame.

    The method runs only if one of these results is not stored. The recipe records the best option
    as "tracking", so a stored result also tells which option to run for the missing frames.
    """
    frames = job.scenario.frames
    # Windows are slow, so at most 8 evenly spaced frames are scored, counting back from the last.
    scored = range(frames - 1, -1, -math.ceil(frames / 8))
    late = scored[: math.ceil(len(scored) / 3)]  # the last third of the scored frames
    label, run, options = _run(job, users)
    # The random channels depend on how many are drawn, even for a method that uses only the first
    # few. That number is therefore part of the recipe.
    job = job._replace(entry=job.entry._replace(label=label)).with_recipe(drawn=users.count)
    stored = [each for each in options if points.is_stored(job.with_recipe(tracking=each), output)]

    @cache
    def best() -> tuple[Any, Scores]:
        return _best(run, stored or options, scored if by_frame else late, late)

    def mean_over(some: Sequence[int]) -> points.Metrics:
        _, scores = best()
        stacked = {name: torch.stack([scores[frame][name] for frame in some]) for name in _METRICS}
        return {name: values.mean(0).numpy(force=True) for name, values in stacked.items()}

    job = job.with_recipe(tracking=stored[0] if stored else best()[0])
    overall = points.load_or_measure(job, output, partial(mean_over, late))
    each_frame = []
    for frame in reversed(scored) if by_frame else ():
        at_frame = job.with_recipe(frame=frame)._replace(varied={"frame": frame})
        result = points.load_or_measure(at_frame, output / "frames", partial(mean_over, [frame]))
        each_frame.append(result)
    return overall, each_frame


def _run(job: Job, users: _Users) -> tuple[str, Run, Sequence[Any]]:
    """Return the method's label, its `Run`, and its options in order of increasing memory."""
    label, identity = job.entry.label, job.entry.identity
    if identity in (_CHOSEN, _RANDOM):
        return label, partial(_tracked, job, users), ["chosen" if identity == _CHOSEN else "random"]
    if identity == _KALMAN:
        return label, partial(_filtered, job, users), _CORRELATIONS
    # The windows have 1, 2, 4, … frames, until one holds all frames.
    windows = [2**power for power in range((job.scenario.frames - 1).bit_length() + 1)]
    return f"{label}, best still window", partial(_windowed, job, users), windows


def _best(run: Run, options: Sequence[Any], frames: range, late: range) -> tuple[Any, Scores]:
    """Return the best option and its scores on `frames`.

    The options are tried in order, until the mean NMSE over the `late` frames no longer falls.
    """
    tried: list[tuple[float, Any, Scores]] = []
    for option in options:
        scores = run(option, frames)
        error = sum(float(scores[frame]["nmse"].mean()) for frame in late)
        if tried and error >= tried[-1][0]:
            break
        tried.append((error, option, scores))
    _, option, scores = tried[-1]
    return option, scores


def _tracked(job: Job, users: _Users, settings: str, frames: range) -> Scores:
    """Run the tracker over all frames with "chosen" or "random" settings, and score `frames`."""
    data = job.scenario
    dtype = PRECISIONS[job.conditions.precision]
    scores = {}
    shapes = {f"{name}_shape": array.shape for name, array in data.arrays._asdict().items()}
    tracker = Tracker(**shapes, spacing=[array.spacing for array in data.arrays], direct=False)
    count = data.K_I // data.frames  # the settings in one frame
    bits = 1 if data.settings == "signs" else 2  # the resolution of the chosen phases
    chosen = None  # While this is None, the draw's random settings are sent.
    for frame in range(data.frames):
        truth = users.draw.frame(frame, chosen).at(job.snr_db)
        Y, X, Theta, noise_var, _ = truth
        told = noise_var if job.conditions.known_noise else None
        estimate = tracker.update(Y.to(dtype), X.to(dtype), Theta.to(dtype), frame, noise_var=told)
        if frame in frames:
            scores[frame] = measure.scores(job, estimate.cascaded, None, truth)
        if settings == "chosen" and (frame + 1) * count >= _RANDOM_SETTINGS_FIRST:
            chosen = estimate.next_settings(count, bits=bits, time=frame + 1)
    return scores


def _filtered(job: Job, users: _Users, correlation: float, frames: range) -> Scores:
    """Run the Kalman filter, which is given the true H_bs, and score `frames`."""
    draw = users.draw
    truths = [draw.frame(frame).at(job.snr_db) for frame in range(job.scenario.frames)]
    H_bs = draw.channels.H_bs.to(PRECISIONS[job.conditions.precision])
    found = [*kalman(truths, H_bs, users.covariance, correlation)]
    return {frame: measure.scores(job, found[frame], None, truths[frame]) for frame in frames}


def _windowed(job: Job, users: _Users, window: int, frames: range) -> Scores:
    """Score each of `frames` by running the method on the `window` frames that end with it."""
    job = job._replace(link=job.link | {"times": False})
    draw = users.draw.head(job.conditions.channels)
    return {t: measure.measure_block(job, draw.frame(t, window=window)) for t in frames}
