"""Checks of the hardware that a training run asks for."""

from typing import Any

import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from krosbl_torch.core.accelerators import refuse_mps
from krosbl_torch.core.errors import KroSBLError, require, require_choice


def check_accelerator(name: str) -> str:
    """Check the config's `trainer.accelerator`, and return "cpu" or "cuda".

    "auto" is resolved here, because Lightning could choose Apple's MPS, which is not supported.
    """
    if name == "mps":
        refuse_mps("use trainer.accelerator=cpu")  # This raises an error that gives this advice.
    require_choice("trainer.accelerator", name, ("cpu", "gpu", "cuda", "auto"))
    if name == "cpu":
        return name
    has_gpu = CUDAAccelerator.is_available()
    require(
        has_gpu or name == "auto",
        f"trainer.accelerator={name} needs a GPU with CUDA, and torch finds none: "
        "use trainer.accelerator=cpu",
    )
    return "cuda" if has_gpu else "cpu"


def require_gpus(devices: Any) -> None:
    """Check that this computer has the GPUs that `trainer.devices` counts or lists."""
    if devices == "auto":
        return
    try:
        CUDAAccelerator.parse_devices(devices)
    except (MisconfigurationException, TypeError, ValueError):
        raise KroSBLError(
            f"trainer.devices={devices} must count or list GPUs of this computer, which has "
            f"{CUDAAccelerator.auto_device_count()}"
        ) from None


def require_no_mps(device: torch.device | str) -> None:
    """Raise an error if the device is MPS, which a user's own Trainer may pick on a Mac."""
    if torch.device(device).type == "mps":
        refuse_mps('give the Trainer accelerator="cpu"')
