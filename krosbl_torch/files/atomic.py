"""Writing a file so that it appears whole or not at all."""

import os
import secrets
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# By default, these signals end the process with no cleanup. Not every system has all of them.
_TERMINATING_SIGNALS = [
    number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP", "SIGXCPU")
]


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty temporary file that replaces `path` once the block has succeeded.

    The temporary is in the same folder, since a rename is atomic only within one filesystem,
    and has the same extension, since some writers choose their format by it.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{secrets.token_hex(8)}{path.suffix}")
    with _cleanup_before_termination():
        try:
            # The module tempfile is not used, because only the owner could read its files.
            temporary.touch(exist_ok=False)
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def _cleanup_before_termination() -> Iterator[None]:
    """Turn a terminating signal into an exception, so that the block's `finally` clauses run.

    The signal is raised again afterwards. A signal that already has a handler is left alone, and
    so are all signals outside the main thread, where Python cannot set handlers.
    """
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # A second signal must not interrupt the cleanup.
            raise SystemExit(128 + number)  # the shells' exit status for this signal

    is_main = threading.current_thread() is threading.main_thread()
    unhandled = [
        signal_number
        for signal_number in _TERMINATING_SIGNALS
        if is_main and signal.getsignal(signal_number) == signal.SIG_DFL
    ]
    try:
        for signal_number in unhandled:
            signal.signal(signal_number, unwind)
        yield
    finally:
        for signal_number in unhandled:
            signal.signal(signal_number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])
