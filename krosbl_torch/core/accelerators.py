"""The devices that a user may name: the CPU, and a GPU with CUDA."""

from typing import NoReturn

import torch

from krosbl_torch.core.errors import KroSBLError, require


def refuse_mps(remedy: str) -> NoReturn:
    """Raise the one error for Apple's GPUs, on which no method can run."""
    raise KroSBLError(f"Apple's MPS is not supported, since it has no double precision: {remedy}")


def check_device(name: str | torch.device) -> torch.device:
    """Return the device of a name such as "cpu", "gpu" or "cuda:1", if this computer has it.

    "auto" is the GPU if there is one with CUDA, and otherwise the CPU.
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
        return torch.zeros(1, device=f"cuda{colon}{index}").device
    except (AssertionError, RuntimeError) as error:  # the first is from a torch without CUDA
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise KroSBLError(f"device={name} is not available ({reason}): use device=cpu") from None


def wait_for(device: torch.device) -> None:
    """Wait until a GPU has finished its queued work, as a measurement of time must."""
    torch.zeros((), device=device).item()
