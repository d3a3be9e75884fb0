"""Two guards that keep a fine grid from fitting the noise where it outweighs the signal."""

import math

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.sbl.posterior import Posterior

_MOST_MARGIN = 12.0  # about the largest |q|²/s that noise gives among 10⁵ columns


def with_margin(state: Posterior) -> Posterior:
    """Multiply σ² by 1/√SNR where the SNR is below 1.

    The likelihood keeps any entry whose |q|² exceeds s, and among thousands of columns noise
    alone lifts many past that. A larger σ² acts as a soft threshold.
    """
    margin = (10 ** (-state.problem.snr_db(state.noise_var) / 20)).clamp(1, _MOST_MARGIN)
    return state if (margin == 1).all() else state.with_noise(margin * state.noise_var)


def noise_level(y: Tensor) -> Tensor:
    """Read a first σ² (n,) off y (n, M1, …, Md), or give zero where no axis shows it.

    A sparse signal leaves directions empty along some axis. The least singular value of an
    M × R matrix of noise is near σ(√R − √M).
    """
    levels = []
    for axis in range(y.ndim - 1):
        matrix = kron.widen(kron.unfold(y, axis))
        short, long = sorted(matrix.shape[1:])
        if 1 < short <= long / 2:
            least = torch.linalg.svdvals(matrix)[:, -1]
            levels.append((least / (math.sqrt(long) - math.sqrt(short))).square())
    level = torch.stack(levels).amin(0) if levels else y.real.new_zeros(len(y))
    return level.to(y.dtype.to_real())
