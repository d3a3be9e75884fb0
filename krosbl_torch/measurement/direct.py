"""The signs of a direct path, before a fit and after it."""

import math

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.measurement.pilots import Pilots, shared

# The mean over the settings is one mixture of them among K_I. At worst its energy is exponentially
# distributed, so it passes t times the others' with probability exp(−t).
_PLAIN, _LEFT_OVER = 8.0, 4.0


def plainly_direct(pilots: Pilots) -> Tensor:
    """Return where (n,) the mean over the settings stands out from their other mixtures: by its
    energy, or by lying outside their span, as a path from another direction does."""

    def gram(values: Tensor) -> Tensor:
        """Of orthonormal mixtures of values (n, …, K_I), with the mean first."""
        rows = kron.unit(kron.widen(values.detach()).flatten(1)).view(len(values), -1, settings)
        mixed = torch.fft.fft(rows, norm="ortho")
        return mixed.mH @ mixed

    def first_over_rest(values: Tensor) -> Tensor:
        return kron.divide(values[:, 0], values[:, 1:].mean(1))

    settings = pilots.Theta.shape[2]
    heard, sent = gram(pilots.Y.movedim(-3, -1)), gram(shared(pilots.Theta))
    allowed = first_over_rest(sent.diagonal(0, 1, 2).real).clamp_min(1)
    values, vectors = torch.linalg.eigh(heard)
    floor = values[:, settings // 2, None].clamp_min(0) + 1e-12
    novel = 1 / (kron.abs2(vectors) / (values.clamp_min(0) + floor).unsqueeze(1)).sum(2)
    ratios = first_over_rest(heard.diagonal(0, 1, 2).real), 2 * first_over_rest(novel)
    return torch.maximum(*ratios) > _PLAIN * allowed


@torch.no_grad()
def left_over(pilots: Pilots, direct: Tensor, centred: Tensor, misfit: Tensor) -> Tensor:
    """Return where (n,) the mean residual `direct` (n, [F,] B, M) stands out from the rest.

    misfit: (n,), the energy that noise and the fit's error put on the pilots. Where they were not
    `centred` (n,), it includes that mean's.
    """
    X, settings = shared(pilots.X), pilots.Theta.shape[2]
    heard = direct if pilots.combiner is None else pilots.combiner @ direct
    heard = heard @ X.view(len(X), *[1] * (heard.ndim - 3), *X.shape[1:])
    mean = settings * kron.energy(kron.widen(heard))
    others = (misfit - mean * ~centred) / max(settings - 1, 1)
    return mean > (_LEFT_OVER + math.log(pilots.users)) * others
