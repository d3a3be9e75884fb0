"""The noise variance, from the pilots' ranks alone: no path and no angle is assumed.

Signal that leaks into any of these estimates raises it, so the least of them is the best.
"""

import torch
from torch import Tensor

from krosbl_torch.paths import stacks
from krosbl_torch.paths.measurement import energy
from krosbl_torch.paths.sounding import Sounding

_LEAST_SAMPLES = 24  # that an estimate must rest on: it then errs by about a fifth


@torch.no_grad()
def noise_bound(sounding: Sounding) -> Tensor:
    """Return about the most (...) that the noise variance can be."""
    y = sounding.y.to(torch.complex128)
    estimates = [_below_edge(y.movedim(axis, -1), sounding.samples) for axis in (-1, -2)]
    if y.shape[-3] >= sounding.irs.aperture.array.size and min(y.shape[-2:]) > 1:
        estimates.append(_beyond_rank_one(y, sounding.irs.sensing.to(y)))
    return torch.stack(estimates).amin(0).to(sounding.noise_var)


def _below_edge(y: Tensor, samples: Tensor) -> Tensor:
    """Average the eigenvalues along y's last axis that lie below the Marchenko-Pastur edge."""
    rows, size = y.flatten(4, -2), y.shape[-1]
    values = torch.linalg.eigvalsh(stacks.pool(rows.mH @ rows, samples.shape)).clamp_min(0)
    # With k values left, the signal has taken size − k rows and as many columns.
    left = torch.arange(1, size + 1).to(values)
    columns = (samples.unsqueeze(-1) / size - size + left).clamp_min(0)
    variances = values.cumsum(-1) / (left * columns).clamp_min(1)
    is_noise = values <= variances * (left.sqrt() + columns.sqrt() + 0.5).square()
    most = (left * (is_noise & (left * columns >= _LEAST_SAMPLES))).amax(-1, keepdim=True).long()
    return variances.gather(-1, (most - 1) % size).squeeze(-1)


def _beyond_rank_one(y: Tensor, sensing: Tensor) -> Tensor:
    """With a setting for each element, each one's channel can be seen, and it has rank one."""
    inverse = torch.linalg.pinv(sensing)
    each = (inverse @ y.flatten(-2)).unflatten(-1, y.shape[-2:])
    beyond = torch.linalg.svdvals(each)[..., 1:].square().sum((-1, -2)).mean(-1, keepdim=True)
    spare = (y.shape[-2] - 1) * (y.shape[-1] - 1)
    return beyond / (spare * energy(inverse, 2)).clamp_min(1e-300)
