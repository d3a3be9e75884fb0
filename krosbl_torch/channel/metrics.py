"""How good an estimate is. Every metric gives one value for each channel."""

import math
from typing import Any

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.batch import as_tensor
from krosbl_torch.channel import link
from krosbl_torch.errors import require

SUPPORT_THRESHOLD = 1e-3  # of the largest γ


def nmse(estimate: Any, truth: Any) -> Tensor:
    """Return ‖estimate − truth‖²/‖truth‖², (...), for cascaded channels (..., M·B, L)."""
    estimate, truth = as_tensor("estimate", estimate), as_tensor("truth", truth)
    require(
        estimate.shape == truth.shape and truth.ndim >= 2,
        f"estimate has shape {tuple(estimate.shape)}, but truth has {tuple(truth.shape)}",
    )
    flat = (truth.shape[:-2].numel(), truth.shape[-2:].numel())
    truth = kron.widen(truth)  # real channels' squares are tiny
    error, power = (kron.energy(tensor.reshape(flat)) for tensor in (estimate - truth, truth))
    require((power > 0).all(), "truth holds an all-zero channel, whose NMSE is undefined")
    return (error / power).view(truth.shape[:-2])


def pilot_nmse(estimate: Tensor, truth: Tensor, Theta: Tensor) -> Tensor:
    """Return the end-to-end channel's NMSE (n,), averaged over the settings Theta (n, L, K_I)."""
    error, power = (kron.abs2(H @ Theta).sum(1) for H in (estimate - truth, truth))
    heard = power > 0  # a setting with every element off has no channel to estimate
    return (kron.divide(error, power) * heard).sum(1) / heard.sum(1)


def support_of(gamma: Tensor) -> Tensor:
    """Return where prior variances (n, N1, N2, N3) count as present."""
    return gamma > SUPPORT_THRESHOLD * gamma.amax((1, 2, 3), keepdim=True)


def srr(found: Tensor, true: Tensor) -> Tensor:
    """Return correct entries over true and false ones, (n,), for masks (n, N1, N2, N3)."""
    return (found & true).flatten(1).sum(1).double() / (found | true).flatten(1).sum(1)


def ser(
    estimate: Tensor, truth: Tensor, Theta: Tensor, noise_var: Tensor, bs_antennas: int
) -> Tensor:
    """Return the QPSK symbol error rate (n,), averaged over the settings Theta (n, L, K_I).

    Unit-power symbols are precoded and combined with the estimate's leading singular vectors
    and meet the pilots' noise variance (n,). The mean over symbols and noise is exact.
    """
    estimated, true = (
        link.end_to_end(H, Theta, bs_antennas).flatten(0, 1) for H in (estimate, truth)
    )
    combiner = kron.leading_left_vector(estimated).unsqueeze(2)
    precoder = kron.unit(combiner.mH @ estimated).mH
    # The estimated gain is now real and positive, so dividing by it moves no decision.
    gain = (combiner.mH @ true @ precoder).view(len(truth), -1)
    symbol = torch.view_as_real(gain * (1 + 1j) / math.sqrt(2))
    wrong = torch.special.erfc(kron.divide(symbol, noise_var.sqrt().view(-1, 1, 1))) / 2
    return (wrong.sum(2) - wrong.prod(2)).mean(1)
