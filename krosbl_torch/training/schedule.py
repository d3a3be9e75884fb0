"""The learning rate's decay."""

import math
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler


def cosine(step: int, steps: float) -> float:
    """Fall from 1 towards 0 over `steps` steps, and stay at the last one's value."""
    return (1 + math.cos(math.pi * min(step, steps - 1) / steps)) / 2


class CosineDecay(LRScheduler):
    """Scales the rate that it finds, so that what a callback or the user sets is kept.

    Its length is no part of its state: a run that is resumed with more steps takes up the rate
    that so long a run has, where torch's `CosineAnnealingLR` would start from zero.
    """

    def __init__(self, optimizer: Optimizer, steps: float) -> None:
        self.steps, self.factor = steps, 1.0
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        before, self.factor = self.factor, cosine(self.last_epoch, self.steps)
        return [group["lr"] * self.factor / before for group in self.optimizer.param_groups]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch, "factor": self.factor}
