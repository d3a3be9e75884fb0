"""The fastest candidate of `auto`: unfolded Kronecker SBL on the paper's angular grid.

It is accurate only if the paths lie on that grid, which has `PAPER_GRID` (18) points on each axis.
Axes: n observations, and N1, N2 and N3 grid points at the IRS, the MS and the BS.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.errors import require
from krosbl_torch.models.grid import GridEstimator
from krosbl_torch.models.paths.refinement import MIN_LOG_ODDS
from krosbl_torch.models.perceptron import log_features
from krosbl_torch.physics.arrays import SIGNS
from krosbl_torch.physics.bases import PAPER_GRID
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, Paths

# The weakest grid points, which together have this fraction of the energy, are not listed as paths.
_UNLISTED_ENERGY = 1e-6


def may_lie_on_grid(measurement: Measurement) -> bool:
    """Whether the paper's model applies, the fit is cheap, and the surface has L > `PAPER_GRID`.

    The paper's grid also needs linear arrays, one frequency, plane waves and a still user.
    """
    is_plain = (
        measurement.frequencies is None
        and measurement.times is None
        and not measurement.options.near_field
    )
    are_linear = all(len(array.shape) == 1 for array in measurement.arrays)
    is_cheap = max(measurement.Y.shape[2:]) <= PAPER_GRID**2  # The cost is cubic in each axis of Y.
    # On a smaller surface the grid points span every channel, whether its paths lie on them or not.
    is_large = measurement.arrays.irs.size > PAPER_GRID
    return is_plain and are_linear and not measurement.model_arguments and is_cheap and is_large


def fit_on_grid(network: GridEstimator, measurement: Measurement) -> ChannelEstimate:
    """Return the grid's estimate, with the grid points that it uses listed as paths."""
    require(
        may_lie_on_grid(measurement),
        f"the paper's grid needs linear arrays, over {PAPER_GRID} elements, diagonal settings, one "
        f"frequency, plane waves, a still user, an unknown H_bs, and at most {PAPER_GRID**2} "
        "settings, antennas and pilots",
    )
    view = network.prepare(measurement)  # the measurement with its three dictionaries
    run = network.unfold(view)  # This runs the layers.
    found = network.finish(measurement, view, run)  # the last layer's `ChannelEstimate`
    # The last layer gives the posterior mean of the sparse vector g, and the prior variances γ
    # along the IRS, the MS and the BS.
    posterior = run.state.output
    irs_gamma = posterior.gammas[0]
    noise_var = found.noise_var if measurement.noise_var is None else measurement.noise_var
    return ChannelEstimate(
        cascaded=found.cascaded,
        noise_var=noise_var,
        predicted_nmse=found.predicted_nmse,
        paths=_paths(view.bases, posterior.mean),
        _features=_features(measurement, irs_gamma.double(), noise_var.double()),
    )


def _features(measurement: Measurement, gamma: Tensor, noise_var: Tensor) -> Tensor:
    """Return four features (n, 4) that tell the referee whether a good fit may be a coincidence.

    Let d be the number of surface directions whose prior variance `gamma` (n, N1) is clearly above
    the noise. With K settings and L elements, d grid points can fit a channel that is off the grid
    in two ways. They may span nearly all of the min(K, L) observed dimensions, or each may happen
    to lie next to a true path. With N = `PAPER_GRID` and the noise share ν = K · noise_var / ‖Y‖²,
    these two events have roughly the probabilities N^d · ν^(min(K, L) − d) and (N / L · √(ν·d))^d.

    The features are the logarithms of those probabilities, of d and of 4·d / K, compressed to about
    unit size. The referee was trained on exactly these scales.
    """
    L, K = measurement.Theta.shape[1:]
    snr = kron.divide(kron.energy(kron.widen(measurement.Y)), noise_var).clamp(1, 1e30)
    # Direction i counts if ‖Y‖² · γ_i / Σγ exceeds `MIN_LOG_ODDS` times the noise variance.
    # `MIN_LOG_ODDS` is the gain in log evidence at which the path method replaces a fit.
    d = (gamma * snr.unsqueeze(1) > MIN_LOG_ODDS * gamma.sum(1, keepdim=True)).sum(1).clamp_min(1)
    log_noise_share = (K / snr).log()
    log_chance_of_spanning = d * math.log(PAPER_GRID) + (min(K, L) - d) * log_noise_share
    log_chance_of_adjacent = d * (math.log(PAPER_GRID / L) + (log_noise_share + d.log()) / 2)
    chances = torch.stack([log_chance_of_spanning, log_chance_of_adjacent], 1).asinh() / 2
    # `log_features` gives log(ratio) / 2 for each ratio, limited to ±4.
    return torch.cat([chances, log_features([d.double(), 4 * d.double() / K])], 1)


def _paths(bases: Sequence[Any], g: Tensor) -> Paths:
    """List the significant entries of the sparse vector g (n, N1, N2, N3) as paths.

    `bases` describe the dictionaries of the IRS, the MS and the BS. The entry for element q and
    grid point i is `scale` · exp(±j·q·ω_i), with the minus sign if the basis is `conjugate`.
    """
    power = kron.abs2(kron.normalised(g, 3)[0]).flatten(1)
    power, order = power.sort(1, descending=True)
    tail_energy = power.flip(1).cumsum(1).flip(1)  # of each entry and all weaker ones
    is_listed = tail_energy > _UNLISTED_ENERGY
    most_paths = max(int(is_listed.sum(1).max()), 1)
    order = order[:, :most_paths]
    is_listed = is_listed[:, :most_paths]
    gains = g.flatten(1).gather(1, order) * is_listed
    cosines = []
    for basis, point, sign in zip(bases, kron.unravel(order, g.shape[1:]), SIGNS, strict=True):
        # Grid point i of N = `basis.size` has the phase step ω_i = 2πi / N between elements, minus
        # π if the grid is `centred`.
        steps = (2 * math.pi * point.to(power) / basis.size - math.pi * basis.centred).unsqueeze(2)
        # `sign` is −1 for the MS, which transmits, so that its response enters conjugated.
        steps = steps * sign * (-1 if basis.conjugate else 1)
        # `array.cosines` converts phase steps to direction cosines (n, paths, 1).
        cosines.append(basis.array.cosines(steps) * is_listed.unsqueeze(2))
        gains = gains * basis.scale
    # `Paths` has two curvature terms for a linear surface, which are zero for plane waves.
    return Paths(is_listed.sum(1), gains, *cosines, curvatures=power.new_zeros(*gains.shape, 2))
