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
    """Run krosbl-evaluate. The module's docstring opens its help."""
    launch("evaluate", _evaluate, __doc__)


def _evaluate(config: Config) -> None:
    """Run the comparison that `config` describes, and print its table and where its files are."""
    from krosbl_torch.evaluation import board, compare, entries, tables, tracking  # slow to import

    # The default folder is named by the key `name` and a hash of the other keys, so repeating a
    # command resumes its results.
    output, name = config.pop("output"), config.pop("name")
    config_hash = entries.digest(json.dumps(config, default=str))[:6]  # hex digits of SHA-256
    # The second argument is the default for output=null. Each job of a multirun has its own folder.
    folder = job_folder(output, Path("runs/evaluate", f"{name}-{config_hash}"))
    # The method "tracker" follows moving users over time, and needs an evaluation of its own.
    has_tracker = isinstance(config["methods"], list) and "tracker" in config["methods"]
    evaluate = tracking.track if has_tracker else compare
    results = evaluate(**config, output=folder, progress=True)
    print(tables.text(results))  # a table of the mean and the median NMSE
    print(f"\nTables and figures: {folder}")
    # `board.LINK` is the local URL of TensorBoard's page of curves.
    print(f"Curves: {tensorboard_command(folder)}, then open {board.LINK}")
