"""What no path explains: a channel that is white across the elements, and its linear estimate.

It is told from noise by a bound on the noise variance, and by its spectrum: it has passed through
the sensing matrices, and noise has not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.paths.measurement import Axis
from krosbl_torch.paths.posterior import log_evidence
from krosbl_torch.paths.pursuit import VARIANCE_PRICE


class Diffuse(NamedTuple):
    channel: Tensor  # (..., Q1, …, Qd): the posterior mean, for gains that share no subcarrier
    residual: Tensor  # (..., K1, …, Kd): what that leaves
    parameters: Tensor  # (...)
    evidence: Tensor  # (...): the log probability of the given pilots
    error: Tensor  # (...): the expected squared error, over all subcarriers


def diffuse(
    y: Tensor, axes: Sequence[Axis], samples: Tensor, least: Tensor, most: Tensor
) -> Diffuse:
    """Fit pilots (n, 1, 1, F, K1, …, Kd), whose noise variance (...) is from `least` to `most`."""
    count, band = len(y), y.shape[3]
    sensing = [axis.sensing.flatten(0, 3) for axis in axes]
    values, vectors = zip(*(torch.linalg.eigh(S @ S.mH) for S in sensing), strict=True)
    tiny = 100 * torch.finfo(samples.dtype).eps
    gain = kron.outer([(v * (v > tiny * v[:, -1:])).expand(count, -1) for v in values])

    def along_axes(tensor: Tensor, matrices: Sequence[Tensor]) -> Tensor:
        each = [M.expand(count, -1, -1).repeat_interleave(band, 0) for M in matrices]
        return kron.multiply_axes(tensor.flatten(0, -len(axes) - 1), each).unflatten(
            0, (count, band)
        )

    rotated = along_axes(y, [U.mH for U in vectors])
    power, gains = kron.abs2(rotated).sum(1).view(count, 1, -1), gain.view(count, 1, -1)
    samples, least, most = (t.view(count, 1) for t in (samples, least, most))

    def judged(ratios: Tensor) -> tuple[Tensor, Tensor]:
        """Return the evidence and the noise variance for ratios (n, C) of channel to noise."""
        shape = 1 + ratios.unsqueeze(2) * gains
        misfit = (power / shape).sum(2)
        noise = (misfit / samples).clamp(least, most.maximum(least))
        return log_evidence(misfit, samples, noise, band * shape.log().sum(2)), noise

    # Search by decades, widely enough for noiseless pilots, and then twice more finely.
    ratios = 1e12 / (gains.mean(2) + tiny**2)
    for step, points in ((3.0, 5), (0.5, 3), (0.08, 3)):
        ratios = ratios * 10 ** (step * torch.arange(-points, points + 1).to(ratios))
        evidence, noise = judged(ratios)
        at = evidence.argmax(1, keepdim=True)
        ratios, evidence, noise = (t.gather(1, at) for t in (ratios, evidence, noise))

    ratio = ratios.view(count, *[1] * len(axes))
    weights = (gain > 0) * ratio / (1 + ratio * gain)
    back = [S.mH @ U for S, U in zip(sensing, vectors, strict=True)]
    channel = along_axes(weights.unsqueeze(1) * rotated, back)
    left = along_axes(rotated / (1 + ratio * gain).unsqueeze(1), vectors)
    unseen = channel.shape[2:].numel() - (gain > 0).flatten(1).sum(1, keepdim=True)
    error = band * noise * (ratios * unseen + weights.flatten(1).sum(1, keepdim=True))
    parameters = band * (weights * gain).flatten(1).sum(1, keepdim=True)
    found = Diffuse(channel, left, parameters, evidence - VARIANCE_PRICE, error)
    return Diffuse(*(tensor[:, None, None] for tensor in found))
