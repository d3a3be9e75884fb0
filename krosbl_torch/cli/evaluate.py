"""`krosbl-evaluate`."""

import json
from pathlib import Path

from krosbl_torch.cli.launch import Config, job_folder, launch


def main() -> None:
    launch("evaluate", _evaluate)


def _evaluate(config: Config) -> None:
    from krosbl_torch.evaluation import compare, results, tables  # slow to import

    # The same command finds the same folder, and so goes on where it stopped.
    output, name = config.pop("output"), config.pop("name")
    settings = results.digest(json.dumps(config, default=str))[:6]
    folder = job_folder(output, Path("runs/evaluate", f"{name}-{settings}"))
    print(tables.text(compare(**config, output=folder, progress=True)))
    print(f"\nCSV and figures: {folder}\nCurves: tensorboard --logdir {folder}")
