"""Recording a run's config: as a YAML file, and as a row in TensorBoard's HParams table."""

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
    # Hydra's `defaults` list brings in conf/hydra_settings.yaml, which turns off Hydra's own logs.
    text = yaml.safe_dump({"defaults": ["hydra_settings", "_self_"], **config}, sort_keys=False)
    with atomic_write(folder / CONFIG) as temporary:
        temporary.write_text(text)


def write_row(folder: Path, flat: Mapping[str, Any], scores: Mapping[str, float]) -> None:
    """Add a finished run to TensorBoard's HParams table.

    `flat` is the config with dotted keys, such as "fit.steps", and `scores` holds the run's final
    metrics by name. The row is logged in a subfolder of its own, because the table makes a column
    of every scalar that is logged in the row's folder.
    """
    # The table takes only strings and numbers, so any other value is written as JSON.
    hparams = {k: v if isinstance(v, str | int | float) else json.dumps(v) for k, v in flat.items()}
    with SummaryWriter(str(folder / "scores")) as board:
        # With no ID, the table names the row after its folder.
        board._get_file_writer().add_summary(hparams_pb(hparams, trial_id=""))
        for name, score in scores.items():
            board.add_scalar(f"scores/{name}", score)
