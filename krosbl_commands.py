"""Where the three commands start.

It lies outside the package, since importing any part of that first imports torch. That takes
seconds, during which Ctrl-C should end the command with no traceback.
"""

import importlib
import signal
from functools import partial


def _run(command: str) -> None:
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:  # a job in the background ignores the signal
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    module = importlib.import_module(f"krosbl_torch.cli.{command}")
    signal.signal(signal.SIGINT, handler)
    module.main()


train, evaluate, estimate = (partial(_run, name) for name in ("train", "evaluate", "estimate"))
