"""Train an unfolded network on simulated pilots, or learn a site, and log it to TensorBoard.

Examples:
  krosbl-train experiment=unfolded
  krosbl-train model.layers=5 fit.steps=600 output=runs/mine
  krosbl-train experiment=site data.path=pilots.mat data.irs_shape=[16,16]
"""

import logging
import shlex
import time
from pathlib import Path

from krosbl_torch.cli.conf import Config
from krosbl_torch.cli.launch import job_folder, launch
from krosbl_torch.core.errors import require


def main() -> None:
    launch("train", _train, __doc__)


def _train(config: Config) -> None:
    if config["resume"] is None:
        default = Path("runs/train", time.strftime("%Y-%m-%d_%H-%M-%S"))
        folder = job_folder(config["output"], default)
    else:
        folder = Path(config["resume"])
        folder = folder.parent if folder.is_file() else folder
    job = {"site": _site, "judge": _judge}.get(str(config["model"]["kind"]), _network)
    if report := job(config, folder):
        print(f"{report}\nCurves: tensorboard --logdir {shlex.quote(str(folder))}")


def _network(config: Config, folder: Path) -> str | None:
    from krosbl_torch.training.run import train  # Lightning is slow to import, and --help is not

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    recipe = {key: config[key] for key in ("data", "model", "fit", "seed")}
    scores = train(recipe, config["trainer"], folder, resume=config["resume"] is not None)
    if not scores:  # the first rank reports
        return None
    return (
        f"Median test NMSE: {scores['test/median_nmse_db']:.1f} dB "
        f"(untrained: {scores['test/untrained_median_nmse_db']:.1f} dB)\n"
        f"Best checkpoint: {folder / 'best.ckpt'}"
    )


def _site(config: Config, folder: Path) -> str:
    from krosbl_torch.training.site import SITE, learn_site

    require(config["resume"] is None, "a site is learned in one go, so it cannot be resumed")
    first, *_, last = learn_site(config["data"], folder)
    return f"Held-out residual: {last:.1f} dB (at first: {first:.1f} dB)\nSite: {folder / SITE}"


def _judge(config: Config, folder: Path) -> str:
    from krosbl_torch.training.judge import JUDGE, learn_judge

    require(config["resume"] is None, "the judge is learned in one go, so it cannot be resumed")
    regret = learn_judge(config["fit"]["steps"], config["seed"], folder)["regret"]
    return f"Held-out loss beside the better fit: {regret:.2f} dB\nJudge: {folder / JUDGE}"
