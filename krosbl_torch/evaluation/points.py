"""The `points` folder of a comparison, from which a stopped run is resumed.

The folder has one file for each job, which is one method (its `entry`) at one SNR and one varied
value. The file's name is a hash of the job's `recipe`, which lists all inputs of the result. A job
is not `reusable` if its recipe cannot list them all, as with the user's own code.

An argument `folder` is the output folder, which contains `points`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from krosbl_torch.evaluation import tables
from krosbl_torch.evaluation.plan import Job
from krosbl_torch.evaluation.results import Result

Metrics = Mapping[str, np.ndarray]  # {a metric's name: its value (n,) for each of n channels}


def is_stored(job: Job, folder: Path) -> bool:
    """Whether the output folder holds a result that may be used for this job."""
    return job.reusable and (folder / tables.file_of(job.recipe)).exists()


def load_or_measure(job: Job, folder: Path | None, measure: Callable[[], Metrics]) -> Result:
    """Return the job's result, and call `measure` only if the output folder does not hold it.

    A new result is written at once, so that a stopped run loses none. A file that is read is
    left untouched. If `folder` is None, nothing is read or written.
    """
    if folder is None:
        return _result(job, measure())
    path = folder / tables.file_of(job.recipe)
    if is_stored(job, folder):
        return _result(job, Result.load(path).metrics)
    path.parent.mkdir(parents=True, exist_ok=True)
    result = _result(job, measure())
    result.save(path)
    return result


def with_progress(jobs: Sequence[Job], progress: bool) -> Iterator[Job]:
    """Yield the jobs in turn. With `progress`, a bar names the current one."""
    bar = tqdm(jobs, unit="point", disable=not progress, leave=False)
    for job in bar:
        bar.set_postfix_str(f"{tables.printable(job.entry.label)} at {job.snr_db:g} dB")
        yield job


def _result(job: Job, metrics: Metrics) -> Result:
    """Combine the metrics with the job's description, in the fields that `Result` explains."""
    return Result(
        label=job.entry.label,
        snr_db=job.snr_db,
        varied=job.varied,
        metrics=metrics,
        recipe=job.recipe,
        # Only a data file has this count of the channels that were skipped for having no path.
        left_out=getattr(job.scenario.source, "left_out", 0),
        run=job.entry.run,
        parameters=job.parameters,
    )
