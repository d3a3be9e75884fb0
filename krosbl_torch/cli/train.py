"""Train an unfolded network on simulated pilots, or learn a site, and log it to TensorBoard.

Examples:
  krosbl-train experiment=unfolded
  krosbl-train fit.start=unfolded-spectra data=file data.path=channels.mat output=runs/mine
  krosbl-train experiment=site data.path=pilots.mat data.irs_shape=[16,16]
"""

import logging
import shlex
import time
from pathlib import Path

from krosbl_torch.cli.conf import CONF, Config, dotted, read
from krosbl_torch.cli.launch import chosen_keys, job_folder, launch
from krosbl_torch.core.errors import require
from krosbl_torch.models.checkpoints import HEADER, model_keys, model_path, read_checkpoint

Report = tuple[dict[str, float], str]  # a run's final scores, and what it prints

_RATES = {"judge": 0.006, "cnn": 0.003}  # for the kinds that the config's learning rate does not suit
_FINE_TUNING = 0.1  # the share of the learning rate that is safe for trained weights
_READS = {  # the keys of the kinds that Lightning does not train
    "site": ("model.kind", "data."),
    "judge": ("model.kind", "fit.steps", "fit.learning_rate", "fit.start", "seed"),
}


def main() -> None:
    launch("train", _train, __doc__)


def _train(config: Config) -> None:
    from krosbl_torch.training import record  # Lightning is slow to import, and --help is not

    output, resume = config.pop("output"), config.pop("resume")
    if resume is None:
        folder = job_folder(output, Path("runs/train", time.strftime("%Y-%m-%d_%H-%M-%S")))
    else:
        folder = Path(resume).parent if Path(resume).is_file() else Path(resume)
    defaults = read(CONF / "train.yaml") | {"data": read(CONF / "data/synthetic.yaml")}
    changed = {key for key, value in dotted(config) if (key, value) not in dotted(defaults)}
    _fill_in(config, changed | chosen_keys("train"), None if resume is None else folder)

    if (kind := str(config["model"]["kind"])) in _READS:
        require(resume is None, f"a {kind} is learned in one go, so it cannot be resumed")
        unused = sorted(key for key in changed if not key.startswith(_READS[kind]))
        require(not unused, f"a {kind} is learned without {', '.join(unused)}: leave that out")
        require(
            not (folder / f"{kind}.ckpt").exists(),
            f"{folder} already holds a {kind}: choose another output",
        )
        scores, report = (_site if kind == "site" else _judge)(config, folder)
        record.write_config(folder, config)
    else:
        scores, report = _network(config, folder, resume is not None)
    if scores:  # the first rank reports
        used = {k: v for k, v in dotted(config) if k.startswith(_READS.get(kind, ""))}
        record.write_row(folder, used, scores)
        print(f"{report}\nCurves: tensorboard --logdir {shlex.quote(str(folder))}")


def _fill_in(config: Config, chosen: set[str], resumed: Path | None) -> None:
    """Give the keys that the user has not `chosen` the values that suit the start and the kind."""
    model, fit, rate = config["model"], config["fit"], None
    if fit["start"] is not None:  # its file may be gone by the time that the run resumes
        stored = read_checkpoint(resumed / "last.ckpt" if resumed else model_path(fit["start"]))
        for key, value in model_keys(stored[HEADER]).items():
            if key in model and not any(f"{k}.".startswith(f"model.{key}.") for k in chosen):
                model[key] = value
        rate = stored[HEADER].get("fit", {}).get("learning_rate") if resumed else None
    if "fit.learning_rate" not in chosen:
        usual = _RATES.get(str(model["kind"]), fit["learning_rate"])
        fit["learning_rate"] = rate or round(usual * (_FINE_TUNING if fit["start"] else 1), 9)


def _network(config: Config, folder: Path, resume: bool) -> Report:
    from krosbl_torch.training.run import train

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    scores = train(config, folder, resume)
    medians = {k.removesuffix("median_nmse_db"): v for k, v in scores.items() if "median" in k}
    own = medians.pop("", 0.0)
    others = ", ".join(f"{name[:-1]}: {median:.1f} dB" for name, median in medians.items())
    return scores, (
        f"Median test NMSE: {own:.1f} dB ({others})\nBest checkpoint: {folder / 'best.ckpt'}"
    )


def _site(config: Config, folder: Path) -> Report:
    from krosbl_torch.training.site import SITE, learn_site

    first, *_, last = learn_site(config["data"], folder)
    report = f"Held-out residual: {last:.1f} dB (at first: {first:.1f} dB)\nSite: {folder / SITE}"
    return {"held_out_residual_db": last}, report


def _judge(config: Config, folder: Path) -> Report:
    from krosbl_torch.training.judge import JUDGE, learn_judge

    fit = config["fit"]
    scores = learn_judge(fit["steps"], config["seed"], folder, fit["learning_rate"], fit["start"])
    return scores, (
        f"Held-out loss beside the better fit: {scores['regret']:.2f} dB "
        f"(at first: {scores['start_regret']:.2f} dB)\nJudge: {folder / JUDGE}"
    )
