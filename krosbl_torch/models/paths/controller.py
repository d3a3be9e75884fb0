"""What the path layers learn: a correction to each path's γ, and to its Gauss-Newton step."""

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.posterior import PathPosterior
from krosbl_torch.models.paths.problem import PathProblem
from krosbl_torch.models.perceptron import Perceptron

OUTPUTS = 3  # added to a path's logit, and to the logarithms of its damping and of its step
_FEATURES = 14
# Each ratio is clipped to [1/limit, limit], and its logarithm is weighted to about unit size.
_LIMITS = (10**1.5, 1e3, 1e3, 1e3, 1e2, 1e2, 1e6)
_WEIGHTS = (2, 1 / 3, 1 / 3, 1 / 2, 1, 1, 1 / 6)
_CLUSTER = 0.3  # radians of phase step: a tenth in cosine, at half a wavelength


class PathController(Perceptron):
    """Maps each path's `features` to OUTPUTS. They are ratios, so it serves any size of link."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__(generator, _FEATURES, OUTPUTS)


def features(
    problem: PathProblem, posterior: PathPosterior, s: Tensor, power: Tensor, remaining: float
) -> Tensor:
    """Describe each path by its strength, its neighbours and the problem's size: (..., P, 14).

    `s` and `power` are `posterior.leave_one_out()`, and `remaining` the share of layers to come.
    """
    paths, residual_var = posterior.paths, posterior.residual_var.unsqueeze(-1)
    peak = problem.coordinates.noise_peak
    seen = posterior.column_energy + 1e-3
    trusted = (1 - posterior.ridge * posterior.variance) * torch.sigmoid(power - 1.5 * peak)
    surface, end = _closeness(problem, paths.coordinates)
    settings = problem.axes[0].sensing.shape[-2]
    pooled = problem.y.shape[1] * problem.y.shape[3] / paths.gains.shape[1]

    strength = kron.abs2(paths.gains)
    ratios = [
        power / peak,
        strength * seen / (residual_var * peak),
        paths.gamma * s / (power + 1),
        s / seen,
        seen,
        background(problem, posterior) / residual_var,
        strength,
    ]
    limits, weights = residual_var.new_tensor([_LIMITS, _WEIGHTS])
    logs = (torch.stack(ratios, -1) + 1 / limits).minimum(limits).log() * weights
    neighbours = torch.stack([surface * end, surface, end, torch.ones_like(end)], -1)
    neighbours = (neighbours * trusted[..., None, :, None]).sum(-2).log1p()
    scales, offsets = residual_var.new_tensor([[3, 2, 1, 1], [0, 0, 0, -1]])
    shared = residual_var.new_tensor(
        [peak / 6 - 2, 8 / (settings * pooled) ** 0.5 - 1.5, 2 * remaining - 1]
    )
    return torch.cat([logs, neighbours * scales + offsets, shared.expand(*s.shape, -1)], -1)


def background(problem: PathProblem, posterior: PathPosterior) -> Tensor:
    """Return the residual's variance (..., P) in each path's own beam at the far end.

    Paths not yet found are not white noise: they share the other link, and often the beam.
    """
    other_link, ends = problem.axes[0].other_link, posterior.ends
    assert other_link is not None
    beam = (ends.conj() @ posterior.residual.mT).unflatten(-1, (other_link.shape[-2], -1))
    overlaps = (beam.conj() @ beam.mT) * (other_link @ other_link.mH).unsqueeze(-3)
    lists = posterior.residual_energy.shape
    energy = kron.energy(other_link, 2).unsqueeze(-1) * kron.energy(ends, 1)
    weights = stacks.pool(energy, lists) * beam.shape[-1]
    return stacks.pool(overlaps.real.sum((-1, -2)), lists) / (weights + 1e-12)


def _closeness(problem: PathProblem, coordinates: Tensor) -> list[Tensor]:
    """Return how near each two different paths are (..., P, P), at the surface and at the end."""
    others = 1 - torch.diag_embed(coordinates.new_ones(coordinates.shape[-2]))
    found = []
    for aperture, part in zip(problem.apertures[:2], problem.split(coordinates), strict=False):
        steps = part[..., : aperture.angles]
        points = torch.cat([steps.cos(), steps.sin()], -1)
        distance = 2 * (aperture.angles - points @ points.mT)
        found.append(others / (1 + distance / _CLUSTER**2))
    return found
