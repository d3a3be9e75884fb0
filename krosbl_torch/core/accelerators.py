"""Checking the device that a user names, and waiting for a GPU's queued work.

The supported devices are the CPU and GPUs with CUDA.
"""

from typing import NoReturn

import torch

from krosbl_torch.core.errors import KroSBLError, require


def refuse_mps(remedy: str) -> NoReturn:
    """Raise the error that Apple's GPUs (MPS) are not supported, with `remedy` as its advice."""
    raise KroSBLError(f"Apple's MPS is not supported, since it has no double precision: {remedy}")


def check_device(name: str | torch.device) -> torch.device:
    """Return the torch device of a name, or raise `KroSBLError` if that device cannot be used.

    The names are "cpu", "cuda" and its synonym "gpu", perhaps with an index as in "cuda:1". "auto"
    is the GPU if there is one with CUDA, and otherwise the CPU.
    """
    text = str(name)
    if text == "auto":
        text = "cuda" if torch.cuda.is_available() else "cpu"
    kind, colon, index = text.partition(":")
    if kind == "mps":
        refuse_mps("use device=cpu")
    require(
        kind in ("cpu", "gpu", "cuda") and (not colon or index.isdecimal()),
        f"device must be cpu, auto, gpu, cuda or a GPU's name such as cuda:1, not {name!r}",
    )
    if kind == "cpu":
        return torch.device("cpu")
    try:
        # Allocating a tensor tests the GPU, and gives a device with an explicit index.
        return torch.zeros(1, device=f"cuda{colon}{index}").device
    except (AssertionError, RuntimeError) as error:
        # A build of torch without CUDA raises the AssertionError.
        first_line = str(error).partition("\n")[0]
        reason = first_line.partition(". ")[0]
        raise KroSBLError(f"device={name} is not available ({reason}): use device=cpu") from None


def wait_for(device: torch.device) -> None:
    """Wait until `device` has finished its queued work. Call this before reading a timer."""
    torch.zeros((), device=device).item()  # Reading a value back waits for all earlier work.
