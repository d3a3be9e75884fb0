"""Compare methods on the same channels, and write a table, figures and TensorBoard curves.

Examples:
  krosbl-evaluate experiment=paper
  krosbl-evaluate methods=[svd,runs/mine/best.ckpt] snr_db=20 vary.K_I=[6,10,16]
  krosbl-evaluate data=file data.path=channels.mat methods=[auto,nomp] known_noise=false
"""

import json
from pathlib import Path

from krosbl_torch.cli.conf import Config
from krosbl_torch.cli.launch import job_folder, launch, tensorboard_command


def main() -> None:
    launch("evaluate", _evaluate, __doc__)


def _evaluate(config: Config) -> None:
    from krosbl_torch.evaluation import board, compare, entries, tables, tracking  # slow to import

    # The same command finds the same folder, and so goes on where it stopped.
    output, name = config.pop("output"), config.pop("name")
    settings = entries.digest(json.dumps(config, default=str))[:6]
    folder = job_folder(output, Path("runs/evaluate", f"{name}-{settings}"))
    follows = isinstance(config["methods"], list) and "tracker" in config["methods"]
    results = (tracking.track if follows else compare)(**config, output=folder, progress=True)
    print(tables.text(results))
    print(f"\nTables and figures: {folder}")
    print(f"Curves: {tensorboard_command(folder)}, then open {board.LINK}")
