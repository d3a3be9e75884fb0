"""The length of an epoch and of a run, and the learning rate's decay over that run."""

import math
from typing import Any

import torch
from lightning import Trainer
from torch.optim.lr_scheduler import LRScheduler

# An epoch has this many optimiser steps, unless the Trainer sets a length. The value is arbitrary.
EPOCH_STEPS = 50


def epoch_batches(trainer: Trainer, step: int) -> float:
    """Return the number of batches in the epoch that starts at optimiser step `step`.

    Every batch is newly drawn, so the data has no length. But Lightning validates and saves where
    an epoch ends, so an end is chosen here. Infinity means that the data does not end the epoch.
    """
    if isinstance(trainer.limit_train_batches, int):
        return math.inf  # Lightning itself ends the epoch after that many batches.
    if isinstance(trainer.val_check_interval, int):
        # Lightning validates after that many batches, so epochs need an end only for `max_epochs`.
        return trainer.val_check_interval if (trainer.max_epochs or 0) > 0 else math.inf
    # End at the next multiple of `EPOCH_STEPS`, or at the run's last step if that comes first.
    steps = EPOCH_STEPS - step % EPOCH_STEPS
    if trainer.max_steps > step:
        steps = min(steps, trainer.max_steps - step)
    return steps * trainer.accumulate_grad_batches


def planned_steps(trainer: Trainer) -> float:
    """Return the optimiser's steps in the Trainer's whole run, or infinity if it has no end."""
    batch_limit = trainer.limit_train_batches  # an integer if the user set a number of batches
    batches_per_epoch = batch_limit if isinstance(batch_limit, int) else epoch_batches(trainer, 0)
    limits = [trainer.max_steps]
    if batches_per_epoch < math.inf:
        steps_per_epoch = math.ceil(batches_per_epoch / trainer.accumulate_grad_batches)
        limits.append(steps_per_epoch * (trainer.max_epochs or 0))
    # Lightning marks a limit that is not set by −1 or None.
    return min((limit for limit in limits if limit > 0), default=math.inf)


def cosine(step: int, steps: float) -> float:
    """Return (1 + cos(π·step/steps))/2, the factor on the initial learning rate.

    The factor stays constant from step `steps` − 1 onwards, so it never reaches 0.
    """
    return (1 + math.cos(math.pi * min(step, steps - 1) / steps)) / 2


class CosineDecay(LRScheduler):
    """Cosine decay that scales the current rate, and so keeps a change by a callback or the user.

    `steps`, the run's length, is not saved. A finished run that is resumed with more steps thus
    goes on at the longer run's rate, where torch's `CosineAnnealingLR` would resume at a rate of 0.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, steps: float) -> None:
        self.steps, self.factor = steps, 1.0
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        """Return each group's current rate, times the new `cosine` factor over the previous one."""
        previous_factor = self.factor
        # torch calls the number of scheduler steps `last_epoch`.
        self.factor = cosine(self.last_epoch, self.steps)
        return [
            group["lr"] * self.factor / previous_factor for group in self.optimizer.param_groups
        ]

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch, "factor": self.factor}
