"""What tells a run from the others: its config, and its row in TensorBoard's HParams table."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import SummaryWriter

from krosbl_torch.files import atomic_write

CONFIG = "config.yaml"


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    """Write the config so that `--config-dir FOLDER --config-name config` runs it again."""
    text = yaml.safe_dump({"defaults": ["hydra_settings", "_self_"], **config}, sort_keys=False)
    with atomic_write(folder / CONFIG) as temporary:
        temporary.write_text(text)


def write_row(folder: Path, flat: Mapping[str, Any], scores: Mapping[str, float]) -> None:
    """Log a finished run's dotted keys and its scores.

    They get a folder of their own, since the table makes a column of every curve beside them.
    """
    keys = {k: v if isinstance(v, str | int | float) else json.dumps(v) for k, v in flat.items()}
    with SummaryWriter(str(folder / "scores")) as board:
        # With no ID, the table names the row after its folder.
        board._get_file_writer().add_summary(hparams_pb(keys, trial_id=""))
        for name, score in scores.items():
            board.add_scalar(f"scores/{name}", score)
