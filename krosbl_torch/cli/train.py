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

# These kinds of model have a default learning rate other than the config's. A "judge" is the
# referee, the network with which `auto` weighs its candidate estimates. The rates are empirical.
_LEARNING_RATES = {"judge": 0.005, "cnn": 0.002}
# Training that starts from trained weights multiplies the default rate by this empirical factor.
_FINE_TUNING_FACTOR = 0.1
# These kinds are trained without Lightning, and use only the config keys with these prefixes.
_KEYS_WITHOUT_LIGHTNING = {
    "site": ("model.kind", "data."),
    "judge": ("model.kind", "fit.steps", "fit.learning_rate", "fit.start", "seed"),
}
# For those kinds, this is the title and the name of the score that is printed at the end.
_HEADLINES = {
    "site": ("Held-out residual", "residual_db"),
    "judge": ("Held-out loss beside the best single fit", "regret"),
}


def main() -> None:
    launch("train", _train, __doc__)


def _train(config: Config) -> None:
    """Train the model that `config` describes, and print its score and its checkpoint's path."""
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
    saved = folder / f"{kind if kind in _KEYS_WITHOUT_LIGHTNING else 'best'}.ckpt"
    if kind in _KEYS_WITHOUT_LIGHTNING:
        require(resume is None, f"a {kind} is learned in one go, so it cannot be resumed")
        require(not saved.exists(), f"{folder} already holds a {kind}: choose another output")
        if kind == "site":
            scores = site.learn_site(config["data"], folder, config["trainer"]["accelerator"])
        else:
            unused = sorted(
                key for key in changed if not key.startswith(_KEYS_WITHOUT_LIGHTNING[kind])
            )
            require(not unused, f"a judge is learned without {', '.join(unused)}: leave that out")
            rate, start = fit["learning_rate"], fit["start"]
            scores = judge.learn_judge(fit["steps"], config["seed"], folder, rate, start)
        record.write_config(folder, config)
    elif not (scores := run.train(config, folder, resume is not None)):
        return  # With several processes, only the first gets the scores and prints them.
    used = {
        key: value
        for key, value in dotted(config)
        if key.startswith(_KEYS_WITHOUT_LIGHTNING.get(kind, ""))
    }
    record.write_row(folder, used, scores)
    title, name = _HEADLINES.get(kind, ("Median test NMSE", "median_nmse_db"))
    others = (other for other in ("start", "untrained") if f"{other}_{name}" in scores)
    beside = ", ".join(f"{other}: {scores[f'{other}_{name}']:.2f} dB" for other in others)
    print(f"{title}: {scores[name]:.2f} dB ({beside})\nCheckpoint: {saved}")
    print(f"Curves: {tensorboard_command(folder)}")


def _fill_in(config: Config, chosen: set[str], resumed: Path | None) -> None:
    """Fill in, in place, the keys of `config` that are not among the user's `chosen` ones.

    With `fit.start`, the keys of `model` are those of that checkpoint. The learning rate is the
    default for the kind of model, and is lowered for fine-tuning. If a run with a start is resumed
    from the folder `resumed`, both are read from its last checkpoint.
    """
    model, fit = config["model"], config["fit"]
    rate = None
    if fit["start"] is not None:
        # The start's own file may no longer exist when a run resumes.
        stored = read_checkpoint(resumed / "last.ckpt" if resumed else model_path(fit["start"]))
        # Both names are kinds of referee, whose network takes no keys from the config.
        if stored[HEADER]["kind"] in ("judge", "gate"):
            stored[HEADER] |= {"kind": "judge", "network": {}}
        for key, value in model_keys(stored[HEADER]).items():
            if key in model and not any(f"{k}.".startswith(f"model.{key}.") for k in chosen):
                model[key] = value
        rate = stored[HEADER].get("fit", {}).get("learning_rate") if resumed else None
    if "fit.learning_rate" not in chosen:
        usual = _LEARNING_RATES.get(str(model["kind"]), fit["learning_rate"])
        fit["learning_rate"] = rate or round(
            usual * (_FINE_TUNING_FACTOR if fit["start"] else 1), 9
        )
