"""Follow users who move, frame by frame: the tracker beside still windows and a Kalman filter."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from krosbl_torch.baselines.kalman import kalman
from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.core.streams import seeded
from krosbl_torch.estimation.tracking.tracker import Tracker
from krosbl_torch.evaluation import measure
from krosbl_torch.evaluation.comparison import report
from krosbl_torch.evaluation.entries import read_entries
from krosbl_torch.evaluation.plan import PRECISIONS, Conditions, Job, plan
from krosbl_torch.evaluation.results import Result
from krosbl_torch.simulation.scenario import Draw

Scores = dict[int, dict[str, Tensor]]  # by frame, each metric (n,)
Run = Callable[[Any, range], Scores]  # scores a method with one option on some frames

_CORRELATIONS = (0.5, 0.8, 0.9, 0.96, 0.99, 0.998, 1.0)  # that the Kalman filter tries
_TRAINING = 128  # channels from which it learns the users' covariance
_BLIND = 16  # settings that stay random, since a choice from fewer often misses a path


@torch.no_grad()
def track(methods: Sequence[Any], output: Path, progress: bool, **keys: Any) -> list[Result]:
    """Take every argument of `compare`, and return the scores in the last third of the frames.

    Each of `methods` but "tracker" takes the channel to stand still over a window. The middle
    point is also reported against the frame, in the folder `frames`.
    """
    for panel in keys["panels"]:
        require_choice("panel of tracking", panel, ("nmse", "mean_nmse", "rate", "net_rate"))
    require(not keys["shared_link"], "tracking takes each user alone, and no shared_link")
    conditions = Conditions(*(keys[name] for name in Conditions._fields))._replace(by_layer=False)
    others = [method for method in methods if method != "tracker"] or ["unfolded-spectra"]
    entries = read_entries(others, conditions.precision)
    jobs = plan(entries, keys["data"], keys["options"], keys["snr_db"], keys["vary"], conditions)
    for job in jobs:
        _check(job)
    points = [jobs[first : first + len(entries)] for first in range(0, len(jobs), len(entries))]
    overall, by_frame = [], []
    for point in tqdm(points, unit="point", disable=not progress, leave=False):
        frames, shown = point[0].scenario.frames, point is points[(len(points) - 1) // 2]
        scored = range(frames - 1, -1, -math.ceil(frames / 8))  # few, since windows are slow
        late = scored[: math.ceil(len(scored) / 3)]
        for label, job, run, options in _methods(point, conditions.channels):
            option, scores = _best(run, options, scored if shown else late, late)
            recipe = json.loads(job.recipe) | {"method": label, "tracking": option}
            overall.append(_result(recipe, job.varied, [scores[t] for t in late]))
            by_frame += [_result(recipe, {"frame": t}, [scores[t]]) for t in scored[::-1] if shown]
    for folder, results in ((output, overall), (output / "frames", by_frame)):
        report(folder, results, keys["panels"])
    return overall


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
    require(job.estimator, f"tracking cannot run {job.entry.label} on a window")


def _methods(point: Sequence[Job], users: int) -> Iterator[tuple[str, Job, Run, Sequence[Any]]]:
    """Yield each method's label, job and run, and its options from short memories to long ones."""
    job, data, seed = point[0], point[0].scenario, point[0].conditions.seed
    draw = data.draw(users, seeded(seed, "evaluation"))
    for settings in ("chosen", "random"):
        yield f"tracker, {settings} settings", job, partial(_tracked, job, draw), [settings]
    columns = data.source.draw(_TRAINING, seeded(seed, "train")).H_ms.transpose(0, 1).flatten(1)
    covariance = 0.99 * columns @ columns.mH / columns.shape[1] + 0.01 * torch.eye(len(columns))
    yield "Kalman, given H_bs", job, partial(_filtered, job, draw, covariance), _CORRELATIONS
    windows = [2**power for power in range((data.frames - 1).bit_length() + 1)]
    for job in point:
        yield f"{job.entry.label}, best still window", job, partial(_still, job, draw), windows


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


def _tracked(job: Job, draw: Draw, settings: str, frames: range) -> Scores:
    data, dtype, scores = job.scenario, PRECISIONS[job.conditions.precision], {}
    shapes = {f"{name}_shape": array.shape for name, array in data.arrays._asdict().items()}
    tracker = Tracker(**shapes, spacing=[array.spacing for array in data.arrays], direct=False)
    count, bits, chosen = data.K_I // data.frames, 1 if data.settings == "signs" else 2, None
    for frame in range(data.frames):
        Y, X, Theta, noise_var, _ = truth = draw.frame(frame, chosen).at(job.snr_db)
        told = noise_var if job.conditions.known_noise else None
        estimate = tracker.update(Y.to(dtype), X.to(dtype), Theta.to(dtype), frame, noise_var=told)
        if frame in frames:
            scores[frame] = measure.scores(job, estimate.cascaded, None, truth)
        if settings == "chosen" and (frame + 1) * count >= _BLIND:
            chosen = estimate.next_settings(count, bits=bits, time=frame + 1)
    return scores


def _filtered(job: Job, draw: Draw, prior: Tensor, memory: float, frames: range) -> Scores:
    truths = [draw.frame(frame).at(job.snr_db) for frame in range(job.scenario.frames)]
    H_bs = draw.channels.H_bs.to(PRECISIONS[job.conditions.precision])
    found = [*kalman(truths, H_bs, prior, memory)]
    return {frame: measure.scores(job, found[frame], None, truths[frame]) for frame in frames}


def _still(job: Job, draw: Draw, window: int, frames: range) -> Scores:
    job, draw = job._replace(link=job.link | {"times": False}), draw.head(job.conditions.channels)
    return {t: measure.measure_block(job, draw.frame(t, window=window)) for t in frames}


def _result(recipe: dict[str, Any], varied: dict[str, Any], scores: Sequence[Any]) -> Result:
    """Average each user's scores over some frames."""
    names = ("nmse", "rate", "net_rate", "perfect_rate", "random_rate")
    means = {name: torch.stack([each[name] for each in scores]).mean(0).numpy() for name in names}
    return Result(recipe["method"], recipe["snr_db"], varied, means, json.dumps(recipe | varied))
