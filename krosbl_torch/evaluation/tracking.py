"""Follow users who move, frame by frame: the tracker beside still windows and a Kalman filter."""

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

Scores = dict[int, dict[str, Tensor]]  # by frame, each metric (n,)
Run = Callable[[Any, range], Scores]  # scores a method with one option on some frames

_CORRELATIONS = (0.5, 0.8, 0.9, 0.96, 0.99, 0.998, 1.0)  # that the Kalman filter tries
_TRAINING = 128  # channels from which it learns the users' covariance
_BLIND = 16  # settings that stay random, since a choice from fewer often misses a path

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

    Each of `methods` but "tracker" takes the channel to stand still over a window. The middle
    point is also reported against the frame, in the folder `frames`. Results that `output` already
    holds are not measured again. `by_layer` has no effect.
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
    scored = range(frames - 1, -1, -math.ceil(frames / 8))  # few, since windows are slow
    late = scored[: math.ceil(len(scored) / 3)]
    label, run, options = _run(job, users)
    # A method with fewer channels takes the first of the drawn ones, which depend on their number.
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
    """Return the method's label, its run, and its options from short memories to long ones."""
    label, identity = job.entry.label, job.entry.identity
    if identity in (_CHOSEN, _RANDOM):
        return label, partial(_tracked, job, users), ["chosen" if identity == _CHOSEN else "random"]
    if identity == _KALMAN:
        return label, partial(_filtered, job, users), _CORRELATIONS
    windows = [2**power for power in range((job.scenario.frames - 1).bit_length() + 1)]
    return f"{label}, best still window", partial(_still, job, users), windows


def _best(run: Run, options: Sequence[Any], frames: range, late: range) -> tuple[Any, Scores]:
    """Try options in turn while the `late` frames' mean NMSE falls: hindsight for baselines."""
    tried: list[tuple[float, Any, Scores]] = []
    for option in options:
        scores = run(option, frames)
        error = sum(float(scores[frame]["nmse"].mean()) for frame in late)
        if tried and error >= tried[-1][0]:
            break
        tried.append((error, option, scores))
    return tried[-1][1:]


def _tracked(job: Job, users: _Users, settings: str, frames: range) -> Scores:
    data, dtype, scores = job.scenario, PRECISIONS[job.conditions.precision], {}
    shapes = {f"{name}_shape": array.shape for name, array in data.arrays._asdict().items()}
    tracker = Tracker(**shapes, spacing=[array.spacing for array in data.arrays], direct=False)
    count, bits, chosen = data.K_I // data.frames, 1 if data.settings == "signs" else 2, None
    for frame in range(data.frames):
        Y, X, Theta, noise_var, _ = truth = users.draw.frame(frame, chosen).at(job.snr_db)
        told = noise_var if job.conditions.known_noise else None
        estimate = tracker.update(Y.to(dtype), X.to(dtype), Theta.to(dtype), frame, noise_var=told)
        if frame in frames:
            scores[frame] = measure.scores(job, estimate.cascaded, None, truth)
        if settings == "chosen" and (frame + 1) * count >= _BLIND:
            chosen = estimate.next_settings(count, bits=bits, time=frame + 1)
    return scores


def _filtered(job: Job, users: _Users, memory: float, frames: range) -> Scores:
    draw = users.draw
    truths = [draw.frame(frame).at(job.snr_db) for frame in range(job.scenario.frames)]
    H_bs = draw.channels.H_bs.to(PRECISIONS[job.conditions.precision])
    found = [*kalman(truths, H_bs, users.covariance, memory)]
    return {frame: measure.scores(job, found[frame], None, truths[frame]) for frame in frames}


def _still(job: Job, users: _Users, window: int, frames: range) -> Scores:
    job = job._replace(link=job.link | {"times": False})
    draw = users.draw.head(job.conditions.channels)
    return {t: measure.measure_block(job, draw.frame(t, window=window)) for t in frames}
