"""Checks before training in several processes, and a clean exit on Ctrl-C or SIGTERM."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.strategies.launchers import _SubprocessScriptLauncher

from krosbl_torch.core.errors import require
from krosbl_torch.training.keeper import BEST, LAST


def require_startable_ranks(trainer: Trainer) -> None:
    """Refuse several processes if Lightning could not start the further ones.

    Lightning starts each further process by running the main script again. On Windows, the
    installed command krosbl-train.exe holds its module `__main__` in a zip archive, where another
    Python process cannot find it. Processes that srun or torchrun start are not affected.
    """
    launcher = trainer.strategy.launcher
    if not isinstance(launcher, _SubprocessScriptLauncher) or trainer.num_devices == 1:
        return
    # A script has no spec, and `python -m` gives the module's real name. Only a main module that is
    # run from an archive or a folder has the name "__main__".
    main_name = getattr(sys.modules["__main__"].__spec__, "name", None)
    is_packed_program = main_name == "__main__" or sys.argv[0].lower().endswith(".exe")
    require(
        launcher.cluster_environment.creates_processes_externally or not is_packed_program,
        f"krosbl-train.exe cannot start the further processes for {trainer.num_devices} devices: "
        "run `python train.py` in a checkout with the same keys, or say trainer.devices=1",
    )


@contextmanager
def stoppable(trainer: Trainer, folder: Path) -> Iterator[None]:
    """On Ctrl-C or SIGTERM, say how to go on, and exit with 128 plus the signal's number.

    The callback `Keeper` does so during the training steps. This context covers the time before and
    after them, when Lightning would exit with status 1 on Ctrl-C, and would ignore SIGTERM.
    `folder` holds the run's checkpoints.
    """
    with ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            # Lightning ignores Ctrl-C after the first one, and does not restore the handler.
            handlers.callback(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
            earlier = signal.signal(signal.SIGTERM, _terminate)
            handlers.callback(signal.signal, signal.SIGTERM, earlier)
        try:
            yield
        except (KeyboardInterrupt, SystemExit) as stop:
            # Lightning turns a KeyboardInterrupt into SystemExit, whose context is the original.
            cause = stop if isinstance(stop, KeyboardInterrupt) else stop.__context__
            if not isinstance(cause, KeyboardInterrupt):
                raise
            if trainer.is_global_zero:
                _prepare_to_continue(folder)
            number = signal.SIGTERM if isinstance(cause, _Terminated) else signal.SIGINT
            raise SystemExit(128 + number) from None


class _Terminated(KeyboardInterrupt):
    """SIGTERM, as an exception on which Lightning shuts down as it does on Ctrl-C."""


def _terminate(*_: Any) -> None:
    raise _Terminated


def _prepare_to_continue(folder: Path) -> None:
    """Leave the folder so that the run can be resumed or started again, and say which.

    The checkpoint `LAST` has the optimiser's state, and exists once the training steps begin.
    `BEST` has only weights, and is first written by the validation before them.
    """
    if (folder / LAST).exists():
        print(f"\nStopped. Add resume={folder} to go on.")
        return
    # `BEST` holds only the initial weights here. A new run would refuse a folder that contains it.
    (folder / BEST).unlink(missing_ok=True)
    print("\nStopped before the first step. Run the same command to start again.")
