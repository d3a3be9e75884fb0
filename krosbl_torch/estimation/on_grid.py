"""The cheapest answer of `auto`: the paper's model on its grid, where the pilots bear that out."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.grid import GridEstimator
from krosbl_torch.models.paths.refinement import WORTH
from krosbl_torch.physics.arrays import SIGNS
from krosbl_torch.physics.bases import PAPER_GRID
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound
from krosbl_torch.physics.projections import by_setting
from krosbl_torch.result import ChannelEstimate, Paths


def may_lie_on_grid(pilots: Measurement) -> bool:
    """Whether this is the paper's kind of link, with a grid that is coarser than the surface."""
    plain = pilots.frequencies is None and pilots.times is None and not pilots.options.near_field
    lines = all(len(array.shape) == 1 for array in pilots.arrays)
    cheap = max(pilots.Y.shape[2:]) <= PAPER_GRID**2  # a layer's cost is cubic in each axis of Y
    return plain and lines and cheap and pilots.arrays.irs.size > PAPER_GRID


def fit_on_grid(network: GridEstimator, pilots: Measurement) -> tuple[ChannelEstimate, Tensor]:
    """Return the grid's estimate, and where (n,) it leaves only noise, by more than chance."""
    run = network.unfold(view := network.prepare(pilots))
    found, (L, K) = network.finish(pilots, view, run), pilots.Theta.shape[1:]
    cascaded, noise_var = found.cascaded.unsqueeze(1), noise_bound(pilots)
    fitted = by_setting(kron.widen(pilots.forward(cascaded)))
    left, snr = by_setting(pilots.Y) - fitted, kron.divide(kron.energy(fitted), noise_var)
    # What a grid misses at the surface stays in the signal's beam. Other paths lie outside it.
    along = kron.energy(left @ kron.leading_left_vector(fitted.mH).unsqueeze(2))
    limit, limit_of_all = (count + WORTH * count**0.5 for count in (K, left[0].numel()))
    is_noise = (along <= limit * noise_var) & (kron.energy(left) <= limit_of_all * noise_var)

    # Off the grid, d directions could fit so well by spanning the pilots, or by lying next to
    # the paths. These are the logarithms of both chances.
    gamma, slack = run.state.gammas[0].double(), kron.divide(limit + 0 * snr, snr).log()
    d = (gamma * snr.unsqueeze(1) > WORTH * gamma.sum(1, keepdim=True)).sum(1).double()
    spanning = d * math.log(PAPER_GRID) + (min(K, L) - d) * slack
    adjacent = d * (math.log(PAPER_GRID / L) + (slack + d.log()) / 2)
    is_right = is_noise & (spanning.maximum(adjacent) < -1.5 * WORTH)

    noise_var = noise_var if pilots.noise_var is not None else found.noise_var
    paths = _paths(view.bases, run.state.mean)
    return ChannelEstimate(cascaded, noise_var, found.predicted_nmse, paths), is_right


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
