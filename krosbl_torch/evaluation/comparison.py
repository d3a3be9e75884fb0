"""`compare`, which measures estimation methods on the same channels and writes the reports.

`plan.py` lists the jobs, `measure.py` runs one, and `points.py` stores each result so that it need
not be measured again. `tables.py`, `figures.py` and `board.py` (TensorBoard) write the reports.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.evaluation import board, figures, points, tables
from krosbl_torch.evaluation.measure import measure
from krosbl_torch.evaluation.plan import Conditions, plan
from krosbl_torch.evaluation.results import PANELS, Result, charts, split_layers


def compare(
    methods: Sequence[Any],
    *,
    data: Mapping[str, Any] | None = None,
    snr_db: float | Sequence[float] = (5, 10, 15, 20, 25, 30),
    channels: int = 50,
    options: Mapping[str, Any] | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    known_noise: bool = True,
    precision: str = "double",
    seed: int = 0,
    by_layer: bool = True,
    panels: Sequence[str] = ("nmse", "mean_nmse"),
    output: str | Path | None = None,
    progress: bool = False,
    shared_link: bool = False,
    coherence: int = 1000,
    device: str | torch.device = "cpu",
) -> list[Result]:
    """Run methods on the same channels and noise. Return a result for each method and point.

    Args:
        methods: built-in names, checkpoints' paths, networks, estimators of your own ("module:name"
            or the callable), or dicts of `method` and any of `label`, `options`, `channels`,
            `shared_link` and `own`. `label` names the method in the reports, and `channels` can
            lower its number of channels. `own` is your own M-step rule or network, for a checkpoint
            that was trained with one. A pattern such as `runs/*/best.ckpt` gives a result for each
            match, and runs that differ only in their seed are averaged into one curve.
        data: the `data` section of a config. The default is the paper's simulation.
        snr_db: the SNRs at which each method is measured. The signal power is the mean power that
            reaches an antenna of the station through the surface, under random X and Theta.
        channels: the number of channels at each point.
        options: options for every method that takes them. A method's own options override these.
            They include four arguments of `estimate_channel`, which say what a method is to model
            and leave the data unchanged: `direct=True` (a direct path), `drift="phase"` or "gain"
            (an unknown factor on each setting), `near_field=True` (curved wavefronts) and
            `shared_link`. If the user moves, `times=False` withholds each setting's time.
        vary: one key of `data` or of `options`, and the values to give it in turn.
        known_noise: tell the methods the noise variance.
        precision: "double" or "single", for the methods' arithmetic.
        seed: the seed of the channels, the pilots and the noise.
        by_layer: also measure a network's NMSE after each layer, at `snr_db[len(snr_db) // 2]`.
        panels: the quantities to plot, such as "nmse" (the median), "mean_nmse", "ser" or "rate".
        output: the folder for the tables, the figures and TensorBoard. Points that it already
            holds are not measured again, unless they ran code of your own.
        progress: show a progress bar over the jobs.
        shared_link: each group of `data.users` consecutive channels shares the station's link. With
            True, methods that can do so estimate such a group jointly. The same key in `options` or
            in a method's dict overrides this.
        coherence: the number of symbols for which a channel stays the same. The panel "net_rate" is
            the rate times 1 − K_I·K_P / (data.frames·coherence), and at least 0. `data.frames` is
            the number of such periods over which a moving user's settings are spread, or else 1.
        device: where the methods run: "cpu", "gpu", a name such as "cuda:1", or "auto" for a GPU
            if there is one. The channels, the pilots and the noise are the same on every device.
    """
    require(isinstance(panels, list | tuple) and panels, f"panels must be a list, not {panels!r}")
    for panel in panels:
        require_choice("panel", panel, PANELS)
    conditions = Conditions(
        channels, seed, known_noise, precision, by_layer, coherence, str(device)
    )
    jobs = plan(
        methods,
        data=data,
        snr_db=snr_db,
        options=options,
        vary=vary,
        shared_link=shared_link,
        conditions=conditions,
    )
    folder = None if output is None else Path(output)
    results = (
        points.load_or_measure(job, folder, partial(measure, job))
        for job in points.with_progress(jobs, progress)
    )
    return list(results) if folder is None else report(folder, results, panels)


def report(folder: Path, incoming: Iterable[Result], panels: Sequence[str]) -> list[Result]:
    """Write the tables, the figures and TensorBoard's curves, but none of the points' files.

    `incoming` may measure each result only when it is requested. The CSV is rewritten after each
    result, so a stopped run keeps its rows. The other reports show whole curves, against the SNR
    or against the varied key, and are written at the end.
    """
    folder.mkdir(parents=True, exist_ok=True)
    results, rows = [], []
    for result in incoming:
        results.append(result)
        rows.append(tables.row(result))
        tables.write_csv(folder / "results.csv", rows)
    tables.write_latex(folder / "results.tex", results, panels)
    # A network that was measured with `by_layer` gives one further result for each layer.
    if layer_results := split_layers(results):
        rows = [{"layer": result.varied["layer"]} | tables.row(result) for result in layer_results]
        tables.write_csv(folder / "layers.csv", rows)
    pictures = figures.write(folder, results, panels, charts(layer_results, "nmse"))
    # TensorBoard gets all of `PANELS`, and not only the `panels` that the caller asked for.
    every_chart = [chart for panel in PANELS for chart in charts(results, panel)]
    board.write(folder / "tensorboard", every_chart + charts(layer_results, "nmse"), pictures)
    return results
