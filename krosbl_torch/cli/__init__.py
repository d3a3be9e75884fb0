"""The commands krosbl-train, krosbl-evaluate and krosbl-estimate, each configured by Hydra."""

import importlib
import signal
from functools import partial


def start(command: str) -> None:
    """Import a command and run it. During the imports, Ctrl-C ends it with no traceback."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:  # a job in the background ignores the signal
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    module = importlib.import_module(f"krosbl_torch.cli.{command}")
    signal.signal(signal.SIGINT, handler)
    module.main()


start_train, start_evaluate, start_estimate = (
    partial(start, command) for command in ("train", "evaluate", "estimate")
)
