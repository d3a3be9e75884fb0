"""What no path explains: a remainder that is white across the elements."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.estimators.paths.scene import Scene

PRICE = 4.0  # the log evidence that a remainder's one free parameter must earn


class Diffuse(NamedTuple):
    channel: Tensor  # (Q1, …, Qd): the posterior mean
    error: float  # its expected squared error
    noise_var: float


def diffuse_remainder(scene: Scene, residual: Tensor, parameters: float) -> Diffuse | None:
    """Estimate the remainder behind a residual, or return None if noise explains it as well.

    The two are told apart by the noise variance where that is known, and by their spectra: the
    remainder passes through the sensing matrices, and noise does not.
    """
    values, vectors = zip(*(axis.spectrum for axis in scene.axes), strict=True)
    gain = kron.outer([value.unsqueeze(0) for value in values])
    rotated = kron.multiply_axes(
        residual.view(1, *scene.y.shape), [U.mH.unsqueeze(0) for U in vectors]
    )
    # Fitting `parameters` complex numbers took their share of the residual away.
    power = kron.abs2(rotated).flatten() * scene.size / max(scene.size - parameters, 0.5)

    def surprise(ratios: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log likelihood, and the noise variance, for ratios of remainder to noise."""
        shape = 1 + ratios.unsqueeze(1) * gain.flatten()
        whitened = (power / shape).mean(1)
        noise = whitened.clamp_min(scene.resolution)
        if scene.noise_var is not None:
            noise = torch.full_like(noise, scene.noise_var)
        return scene.size * (noise.log() + whitened / noise) + shape.log().sum(1), noise

    decades = torch.arange(-2.0, 28, dtype=power.dtype, device=power.device)
    ratios = 10**decades / gain.mean()
    ratios = ratios[surprise(ratios)[0].argmin()] * 10 ** (decades[:11] / 8 - 3 / 8)
    costs, noises = surprise(torch.cat([ratios, ratios.new_zeros(1)]))
    best = int(costs.argmin())
    if costs[-1] - costs[best] < PRICE:
        return None
    ratio, noise = float(ratios[best]), float(noises[best])
    weights = (gain > 0) * ratio / (1 + ratio * gain)
    back = [(axis.sensing.mH @ U).unsqueeze(0) for axis, U in zip(scene.axes, vectors, strict=True)]
    unseen = math.prod(axis.array.size for axis in scene.axes) - float((gain > 0).sum())
    error = noise * (ratio * unseen + float(weights.sum()))
    return Diffuse(kron.multiply_axes(weights * rotated, back)[0], error, noise)
