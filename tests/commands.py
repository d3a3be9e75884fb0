"""Running the commands: in this process where that is enough, else as users do."""

import importlib
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).parents[1]
SMALL = ["data.irs_shape=12", "data.bs_shape=6", "data.ms_shape=3", "data.K_I=8", "data.N=6"]
QUICK = [*SMALL, "model.layers=2", "model.grid=6", "fit.batch_size=4", "fit.held_out=4"]


@contextmanager
def typed(command, *arguments):
    with (
        mock.patch.object(sys, "argv", [command, *map(str, arguments)]),
        mock.patch.object(warnings, "formatwarning", warnings.formatwarning),
        # Hydra composes the whole config once more, only to find that hydra.mode is not set.
        mock.patch("hydra._internal.hydra.Hydra.get_mode", return_value=None),
    ):
        yield


def run(command, *arguments):
    with typed(command, *arguments):
        importlib.import_module(f"krosbl_torch.cli.{command}").main()


def refusal(command, *arguments):
    """Return the one line with which a command exits. Python makes its status 1."""
    with pytest.raises(SystemExit) as stop:
        run(command, *arguments)
    assert stop.value.code.startswith("error: ")
    assert "\n" not in stop.value.code
    return stop.value.code


def spawn(script, *arguments, folder):
    with (folder / "log").open("w") as log:
        return subprocess.Popen(
            [sys.executable, ROOT / script, *map(str, arguments)],
            cwd=folder,
            stdout=log,
            stderr=log,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
        )
