"""The cheapest candidate of `auto`: the paper's model on its grid."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require
from krosbl_torch.models.grid import GridEstimator
from krosbl_torch.models.paths.refinement import WORTH
from krosbl_torch.models.perceptron import log_features
from krosbl_torch.physics.arrays import SIGNS
from krosbl_torch.physics.bases import PAPER_GRID
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Paths


def may_lie_on_grid(pilots: Measurement) -> bool:
    """Whether this is the paper's kind of link, with a grid that is coarser than the surface."""
    plain = pilots.frequencies is None and pilots.times is None and not pilots.options.near_field
    lines = all(len(array.shape) == 1 for array in pilots.arrays) and not pilots.model_arguments
    cheap = max(pilots.Y.shape[2:]) <= PAPER_GRID**2  # a layer's cost is cubic in each axis of Y
    return plain and lines and cheap and pilots.arrays.irs.size > PAPER_GRID


def fit_on_grid(network: GridEstimator, pilots: Measurement) -> ChannelEstimate:
    """Return the grid's estimate, with the grid points that it uses listed as paths."""
    require(
        may_lie_on_grid(pilots),
        f"the paper's grid needs linear arrays, over {PAPER_GRID} elements, diagonal settings, one "
        f"frequency, plane waves, a still user, an unknown H_bs, and at most {PAPER_GRID**2} "
        "settings, antennas and pilots",
    )
    view = network.prepare(pilots)
    run = network.unfold(view)
    found, output = network.finish(pilots, view, run), run.state.output
    noise_var = found.noise_var if pilots.noise_var is None else pilots.noise_var
    return ChannelEstimate(
        cascaded=found.cascaded,
        noise_var=noise_var,
        predicted_nmse=found.predicted_nmse,
        paths=_paths(view.bases, output.mean),
        _features=_features(pilots, output.gammas[0].double(), noise_var.double()),
    )


def _features(pilots: Measurement, gamma: Tensor, noise_var: Tensor) -> Tensor:
    """Describe (n, 4) how easily a channel that is off the grid could be fitted this well.

    The d directions in use, which the surface's prior gamma (n, N) shows, could fit such a channel
    by spanning most of the settings, or by happening to lie next to its paths.
    """
    L, K = pilots.Theta.shape[1:]
    snr = kron.divide(kron.energy(kron.widen(pilots.Y)), noise_var).clamp(1, 1e30)
    d = (gamma * snr.unsqueeze(1) > WORTH * gamma.sum(1, keepdim=True)).sum(1).clamp_min(1)
    log_noise_share = (K / snr).log()
    log_chance_of_spanning = d * math.log(PAPER_GRID) + (min(K, L) - d) * log_noise_share
    log_chance_of_adjacent = d * (math.log(PAPER_GRID / L) + (log_noise_share + d.log()) / 2)
    chances = torch.stack([log_chance_of_spanning, log_chance_of_adjacent], 1).asinh() / 2
    return torch.cat([chances, log_features([d.double(), 4 * d.double() / K])], 1)


def _paths(bases: Sequence[Any], g: Tensor) -> Paths:
    """List the entries of g (n, N1, N2, N3) that hold all but a millionth of its energy."""
    power, order = kron.abs2(kron.normalised(g, 3)[0]).flatten(1).sort(1, descending=True)
    kept = power.flip(1).cumsum(1).flip(1) > 1e-6
    order, kept = (each[:, : max(int(kept.sum(1).max()), 1)] for each in (order, kept))
    gains, cosines = g.flatten(1).gather(1, order) * kept, []
    for basis, point, sign in zip(bases, kron.unravel(order, g.shape[1:]), SIGNS, strict=True):
        steps = (2 * math.pi * point.to(power) / basis.size - math.pi * basis.centred).unsqueeze(2)
        cosines.append(
            basis.array.cosines(steps * sign * (1 - 2 * basis.conjugate)) * kept.unsqueeze(2)
        )
        gains = gains * basis.scale
    return Paths(kept.sum(1), gains, *cosines, curvatures=power.new_zeros(*gains.shape, 2))
