"""Train an unfolded network on simulated pilots, and log it to TensorBoard.

Examples:
  krosbl-train experiment=unfolded
  krosbl-train model.layers=5 fit.steps=600 output=runs/mine
  krosbl-train data=file data.path=channels.mat model.grid=fine
"""

import logging
import time
from pathlib import Path

from krosbl_torch.cli.conf import Config
from krosbl_torch.cli.launch import job_folder, launch


def main() -> None:
    launch("train", _train, __doc__)


def _train(config: Config) -> None:
    from krosbl_torch.training.run import train  # Lightning is slow to import, and --help is not

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    if config["resume"] is None:
        folder = job_folder(
            config["output"], Path("runs/train", time.strftime("%Y-%m-%d_%H-%M-%S"))
        )
    else:
        folder = Path(config["resume"])
        folder = folder.parent if folder.is_file() else folder
    recipe = {key: config[key] for key in ("data", "model", "fit", "seed")}
    scores = train(recipe, config["trainer"], folder, resume=config["resume"] is not None)
    if scores:
        print(
            f"Median test NMSE: {scores['test/median_nmse_db']:.1f} dB "
            f"(untrained: {scores['test/untrained_median_nmse_db']:.1f} dB)\n"
            f"Best checkpoint: {folder / 'best.ckpt'}"
        )
