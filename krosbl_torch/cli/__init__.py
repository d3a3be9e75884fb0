"""The commands krosbl-train, krosbl-evaluate and krosbl-estimate, each configured by Hydra.

A command's config is conf/<command>.yaml, which explains every key, changed by the user's arguments
key=value. `launch` hands it to the command as a `Config`, which is a plain nested dict. A dotted
key such as fit.steps names a key within a section. A preset is a YAML file that sets many keys.
`require(condition, message)` raises a `KroSBLError`, which the user sees as one line.

A setting is one configuration of the surface (IRS). Theta holds the settings, X the pilots, and Y
the received signal. H_ms is the link from the user (MS) to the surface, and H_bs the link from the
surface to the station (BS). The axes are n for the batch of observations, F for the subcarriers,
K_I for the settings, K_P for the pilot symbols, L for the elements, G for the elements of a wired
group, M for the user's antennas and B for the station's. An axis in square brackets may be absent.

`dotted(config)` yields the (key, value) pairs of all sections, under their dotted keys.
`read(path)` returns the keys of one YAML file. `require_choice(noun, name, choices)` raises an
error, which suggests the closest choice, unless `name` is among the `choices`.
"""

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


# These are the entry points of the installed commands.
start_train, start_evaluate, start_estimate = (
    partial(start, command) for command in ("train", "evaluate", "estimate")
)
