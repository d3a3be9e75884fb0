"""Train an unfolded network on simulated pilots, or learn a site, and log it to TensorBoard.

Examples:
  krosbl-train experiment=unfolded
  krosbl-train fit.start=unfolded-spectra data=file data.path=channels.mat output=runs/mine
  krosbl-train experiment=site data.path=pilots.mat data.irs_shape=[16,16]
"""

import logging
import time
from pathlib import Path

from krosbl_torch.cli.conf import CONF, Config, read
from krosbl_torch.cli.launch import chosen_keys, job_folder, launch, tensorboard_command
from krosbl_torch.core.errors import require
from krosbl_torch.models.checkpoints import HEADER, dotted, model_keys, model_path, read_checkpoint

_RATES = {"judge": 0.005, "cnn": 0.002}  # where the config's learning rate does not suit
_FINE_TUNING = 0.1  # the share of the learning rate that is safe for trained weights
_READS = {  # the keys of the kinds that Lightning does not train
    "site": ("model.kind", "data."),
    "judge": ("model.kind", "fit.steps", "fit.learning_rate", "fit.start", "seed"),
}
_HEADLINES = {
    "site": ("Held-out residual", "residual_db"),
    "judge": ("Held-out loss beside the best single fit", "regret"),
}


def main() -> None:
    launch("train", _train, __doc__)


def _train(config: Config) -> None:
    from krosbl_torch.training import judge, record, run, site  # slow to import, unlike --help

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    output, resume = config.pop("output"), config.pop("resume")
    if resume is None:
        folder = job_folder(output, Path("runs/train", time.strftime("%Y-%m-%d_%H-%M-%S")))
    else:
        folder = Path(resume).parent if Path(resume).is_file() else Path(resume)
    defaults = read(CONF / "train.yaml") | {"data": read(CONF / "data/synthetic.yaml")}
    changed = {key for key, value in dotted(config) if (key, value) not in dotted(defaults)}
    _fill_in(config, changed | chosen_keys("train"), None if resume is None else folder)

    kind, fit = str(config["model"]["kind"]), config["fit"]
    saved = folder / f"{kind if kind in _READS else 'best'}.ckpt"
    if kind in _READS:
        require(resume is None, f"a {kind} is learned in one go, so it cannot be resumed")
        require(not saved.exists(), f"{folder} already holds a {kind}: choose another output")
        if kind == "site":
            scores = site.learn_site(config["data"], folder, config["trainer"]["accelerator"])
        else:
            unused = sorted(key for key in changed if not key.startswith(_READS[kind]))
            require(not unused, f"a judge is learned without {', '.join(unused)}: leave that out")
            rate, start = fit["learning_rate"], fit["start"]
            scores = judge.learn_judge(fit["steps"], config["seed"], folder, rate, start)
        record.write_config(folder, config)
    elif not (scores := run.train(config, folder, resume is not None)):
        return  # the first rank reports
    used = {key: value for key, value in dotted(config) if key.startswith(_READS.get(kind, ""))}
    record.write_row(folder, used, scores)
    title, name = _HEADLINES.get(kind, ("Median test NMSE", "median_nmse_db"))
    others = (other for other in ("start", "untrained") if f"{other}_{name}" in scores)
    beside = ", ".join(f"{other}: {scores[f'{other}_{name}']:.2f} dB" for other in others)
    print(f"{title}: {scores[name]:.2f} dB ({beside})\nCheckpoint: {saved}")
    print(f"Curves: {tensorboard_command(folder)}")


def _fill_in(config: Config, chosen: set[str], resumed: Path | None) -> None:
    """Give the keys that the user has not `chosen` the values that suit the start and the kind."""
    model, fit, rate = config["model"], config["fit"], None
    if fit["start"] is not None:  # its file may be gone by the time that the run resumes
        stored = read_checkpoint(resumed / "last.ckpt" if resumed else model_path(fit["start"]))
        if stored[HEADER]["kind"] in ("judge", "gate"):  # neither takes keys from the config
            stored[HEADER] |= {"kind": "judge", "network": {}}
        for key, value in model_keys(stored[HEADER]).items():
            if key in model and not any(f"{k}.".startswith(f"model.{key}.") for k in chosen):
                model[key] = value
        rate = stored[HEADER].get("fit", {}).get("learning_rate") if resumed else None
    if "fit.learning_rate" not in chosen:
        usual = _RATES.get(str(model["kind"]), fit["learning_rate"])
        fit["learning_rate"] = rate or round(usual * (_FINE_TUNING if fit["start"] else 1), 9)
