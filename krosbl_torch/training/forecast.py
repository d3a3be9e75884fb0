"""Fitting the spectrum layers' forecast again, once the layers have stopped changing."""

from collections.abc import Iterable

import torch
from torch import Tensor

from krosbl_torch.training.data import Batch
from krosbl_torch.training.module import UnfoldingModule

_STEPS, _RATE = 300, 0.001


def refit_forecast(module: UnfoldingModule, batches: Iterable[Batch]) -> None:
    """Fit the forecaster alone to the errors on these batches. In training it saw few errors of
    the finished layers, and many of earlier ones."""
    forecaster = module.network.get_submodule("forecaster")
    seen: list[tuple[Tensor, ...]] = []
    with forecaster.register_forward_pre_hook(lambda _, x: seen.append(x)), torch.no_grad():
        errors = torch.cat([module.errors(batch.to(module.device)) for batch in batches])
    logits, signs = (torch.cat([t.flatten(0, 2) for t in each]) for each in zip(*seen, strict=True))
    optimizer = torch.optim.Adam(forecaster.parameters(), _RATE)
    for _ in range(_STEPS):
        optimizer.zero_grad()
        (forecaster(logits, signs).sigmoid() / errors.clamp_max(1)).log().abs().mean().backward()
        optimizer.step()
