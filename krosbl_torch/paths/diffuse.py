"""What no path explains: a channel that is white across the elements, and its linear estimate.

It is told from noise by a bound on the noise variance, and by its spectrum: it has passed through
the sensing matrices, and noise has not.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.paths.measurement import Axis
from krosbl_torch.paths.posterior import log_evidence
from krosbl_torch.paths.pursuit import VARIANCE_PRICE


class Diffuse(NamedTuple):
    weights: Tensor  # (..., K1, …, Kd): the sensing's adjoint takes these to the posterior mean
    residual: Tensor  # (..., K1, …, Kd): what that leaves
    parameters: Tensor  # (...)
    evidence: Tensor  # (...): the log probability of the given pilots
    error: Tensor  # (...): the expected squared error, over all subcarriers

    def channel(self, axes: Sequence[Axis]) -> Tensor:
        """Return the posterior mean (..., Q1, …, Qd), as each subcarrier's own sensing sees it."""
        return _along_axes(self.weights, [axis.sensing.mH for axis in axes])


def diffuse(
    y: Tensor, axes: Sequence[Axis], samples: Tensor, least: Tensor, most: Tensor
) -> Diffuse:
    """Fit pilots (n, 1, 1, F, K1, …, Kd), whose noise variance (...) is from `least` to `most`."""
    count, band = len(y), y.shape[3]
    sensing = [axis.sensing.flatten(0, 3) for axis in axes]
    values, vectors = zip(*(torch.linalg.eigh(S @ S.mH) for S in sensing), strict=True)
    tiny = 100 * torch.finfo(samples.dtype).eps
    gain = kron.outer([(v * (v > tiny * v[:, -1:])).expand(count, -1) for v in values])

    bases = [U[:, None, None, None] for U in vectors]
    rotated = _along_axes(y, [U.mH for U in bases]).flatten(0, 2)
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
    elements = math.prod(S.shape[-1] for S in sensing)
    unseen = elements - (gain > 0).flatten(1).sum(1, keepdim=True)
    error = band * noise * (ratios * unseen + weights.flatten(1).sum(1, keepdim=True))
    parameters = band * (weights * gain).flatten(1).sum(1, keepdim=True)
    shares = weights, 1 / (1 + ratio * gain)
    parts = (_along_axes((share.unsqueeze(1) * rotated)[:, None, None], bases) for share in shares)
    numbers = parameters, evidence - VARIANCE_PRICE, error
    return Diffuse(*parts, *(number[:, None, None] for number in numbers))


def _along_axes(tensor: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply a tensor (..., K1, …, Kd) by matrices (..., Qj, Kj) along its axes."""
    for matrix in matrices:
        moved = tensor.movedim(4, -1)
        tensor = (moved.reshape(*moved.shape[:4], -1, moved.shape[-1]) @ matrix.mT).view(
            *moved.shape[:-1], -1
        )
    return tensor
