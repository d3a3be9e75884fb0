"""Train an unfolded network on simulated measurements, or learn a site, and log to TensorBoard.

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

# The key model.kind says what is trained. Besides the unfolded networks, there are these kinds:
# - "judge" is the referee, the network with which the method `auto` weighs its candidate estimates.
# - "site" is what all users of one surface and station share, such as H_bs and the elements' gains.
#   It is fitted to a file of their measurements.
# - "cnn" is a convolutional denoiser.

# These kinds have a default learning rate other than the config's. The cnn's was the best of
# 0.0007, 0.002 and 0.006 in runs of 400 steps. The referee's is empirical.
_LEARNING_RATES = {"judge": 0.005, "cnn": 0.002}
# This is the default rate for KroSBL layers (the kind "grid") that start untrained. At the config's
# 0.02, the validation error of ten layers of SVD-KroSBL often rises again after the first 50 steps.
_NEW_GRID_RATE = 0.007
# Training that starts from trained weights multiplies the default rate by this factor, so that its
# steps stay near those weights.
_FINE_TUNING_FACTOR = 0.1
# This maps each kind that is trained without Lightning to the prefixes of the only config keys that
# affect what it learns.
_KEYS_WITHOUT_LIGHTNING = {
    "site": ("model.kind", "data."),
    "judge": ("model.kind", "fit.steps", "fit.learning_rate", "fit.start", "seed"),
}
# For those kinds, this is the title and the name of the score that is printed at the end. The
# residual is the fraction, in dB, of the energy of held-out data that the site does not predict.
# The regret is the referee's loss: roughly, the dB by which the NMSE of its weighted blend of the
# candidates exceeds that of the best single candidate.
_HEADLINES = {
    "site": ("Held-out residual", "residual_db"),
    "judge": ("Held-out loss beside the best single fit", "regret"),
}


def main() -> None:
    """Run krosbl-train. The module's docstring opens its help."""
    launch("train", _train, __doc__)


def _train(config: Config) -> None:
    """Train the model that `config` describes, and print its score and its checkpoint's path."""
    from krosbl_torch.training import judge, record, run, site  # slow to import, unlike --help

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    output, resume = config.pop("output"), config.pop("resume")
    if resume is None:
        # This is `output` or else the dated default. Each run of a sweep gets a subfolder.
        folder = job_folder(output, Path("runs/train", time.strftime("%Y-%m-%d_%H-%M-%S")))
    else:
        folder = Path(resume).parent if Path(resume).is_file() else Path(resume)
    defaults = read(CONF / "train.yaml") | {"data": read(CONF / "data/synthetic.yaml")}
    changed = {key for key, value in dotted(config) if (key, value) not in dotted(defaults)}
    # `chosen_keys` adds the keys that the user has set explicitly, even to their default values.
    _fill_in(config, changed | chosen_keys("train"), None if resume is None else folder)

    kind, fit = str(config["model"]["kind"]), config["fit"]
    checkpoint_path = folder / f"{kind if kind in _KEYS_WITHOUT_LIGHTNING else 'best'}.ckpt"
    if kind in _KEYS_WITHOUT_LIGHTNING:
        require(resume is None, f"a {kind} is learned in one go, so it cannot be resumed")
        is_taken = checkpoint_path.exists()
        require(not is_taken, f"{folder} already holds a {kind}: choose another output")
        if kind == "site":
            scores = site.learn_site(config["data"], folder, config["trainer"]["accelerator"])
        else:
            used_prefixes = _KEYS_WITHOUT_LIGHTNING[kind]
            unused = sorted(key for key in changed if not key.startswith(used_prefixes))
            require(not unused, f"a judge is learned without {', '.join(unused)}: leave that out")
            rate, start = fit["learning_rate"], fit["start"]
            scores = judge.learn_judge(fit["steps"], config["seed"], folder, rate, start)
        record.write_config(folder, config)
    elif not (scores := run.train(config, folder, resume=resume is not None)):
        return  # With several processes, only the first gets the scores and prints them.
    # Add a row to TensorBoard's table of hyperparameters. The prefix "" lets all keys through.
    used_keys = {
        key: value
        for key, value in dotted(config)
        if key.startswith(_KEYS_WITHOUT_LIGHTNING.get(kind, ""))
    }
    record.write_row(folder, used_keys, scores)
    title, score_name = _HEADLINES.get(kind, ("Median test NMSE", "median_nmse_db"))
    # The score is compared with those of two references, where the training has measured them:
    # "start" is the model or the site at the first step, and "untrained" a new copy of the network.
    score_keys = {reference: f"{reference}_{score_name}" for reference in ("start", "untrained")}
    comparison = ", ".join(
        f"{reference}: {scores[key]:.2f} dB"
        for reference, key in score_keys.items()
        if key in scores
    )
    print(f"{title}: {scores[score_name]:.2f} dB ({comparison})\nCheckpoint: {checkpoint_path}")
    print(f"Curves: {tensorboard_command(folder)}")


def _fill_in(config: Config, chosen: set[str], resumed: Path | None) -> None:
    """Fill in, in place, the keys of `config` that are not among the user's `chosen` ones.

    `fit.start` names a shipped model or a checkpoint to fine-tune. If it is given, the keys of
    `model` are those of that checkpoint. The learning rate is the default for the kind of model,
    and is lowered for fine-tuning. A run that is resumed from the folder `resumed` takes the rate
    from its last checkpoint, and the keys of `model` too if it is fine-tuning.
    """
    model, fit = config["model"], config["fit"]
    if fit["start"] is not None:
        # The start's own file may no longer exist when a run resumes.
        checkpoint = read_checkpoint(resumed / "last.ckpt" if resumed else model_path(fit["start"]))
        # The header holds the model's kind, its network's arguments and how it was trained.
        header = checkpoint[HEADER]
        # A referee's network takes no keys from the config. "gate" is the referee's predecessor, in
        # old checkpoints.
        if header["kind"] in ("judge", "gate"):
            header |= {"kind": "judge", "network": {}}
        # `model_keys` turns the header into a section `model`. A key of it is taken unless the user
        # has chosen that key, or one within it such as model.options.x.
        for key, value in model_keys(header).items():
            if key in model and not any(f"{k}.".startswith(f"model.{key}.") for k in chosen):
                model[key] = value
    if "fit.learning_rate" not in chosen:
        fit["learning_rate"] = _stored_rate(resumed) or _default_rate(str(model["kind"]), fit)


def _stored_rate(resumed: Path | None) -> float | None:
    """Return the learning rate of the run in the folder `resumed`, or None if it holds no run."""
    if resumed is None or not (resumed / "last.ckpt").is_file():
        return None
    # The recipe is the part of the config that a run's checkpoints store.
    recipe = read_checkpoint(resumed / "last.ckpt").get("recipe", {})
    return recipe.get("fit", {}).get("learning_rate")


def _default_rate(kind: str, fit: Config) -> float:
    """Return the learning rate for this kind of model, given the config's section `fit`."""
    rate: float = _LEARNING_RATES.get(kind) or fit["learning_rate"]
    if fit["start"]:
        # The rounding removes the product's floating-point error from the saved config.
        return round(rate * _FINE_TUNING_FACTOR, 9)
    return _NEW_GRID_RATE if kind == "grid" else rate
