"""Ridge least squares for the user's link, when the caller knows the station's."""

import torch
from torch import Tensor

from krosbl_torch.baselines.link_fit import ROUNDING, Problem, whole_channel_nmse
from krosbl_torch.core import kron
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import USER
from krosbl_torch.result import ChannelEstimate


def fit_user_link(pilots: Measurement, ridge: float) -> ChannelEstimate:
    """Estimate H_ms on one subcarrier, given H_bs in `pilots.station`. This needs K_I·R ≥ L.

    `ridge` multiplies the weight of a Gaussian prior on H_ms, and 0 gives plain least squares. The
    axes are those of `link_fit.py`.
    """
    assert pilots.station is not None
    problem = Problem.of(pilots)
    count, _, K_I, R, K_P = pilots.Y.shape
    P = problem.y.shape[1]
    H_bs = pilots.station[:, 0]
    unit_H_bs, H_bs_norm = kron.normalised(H_bs, 2)
    station = unit_H_bs if pilots.combiner is None else pilots.combiner @ unit_H_bs

    # In the basis of the Gram matrix's eigenvectors `modes` (n', L, L), the normal equations are
    # diagonal, with the eigenvalues `powers` (n', L).
    powers, modes = torch.linalg.eigh(problem.settings.gram(station, USER))
    powers = powers.where(powers > ROUNDING * powers[:, -1:], 0)
    matched = problem.settings.adjoint(station, USER, problem.y) @ modes.conj()
    # This divides by each eigenvalue, and gives 0 for a mode that the pilots do not observe.
    least_squares = matched * (kron.divide(powers.sign(), powers)).unsqueeze(1)
    freedom = K_I * R * K_P - P * (powers > 0).sum(1)
    fitted = problem.settings.channel(station, least_squares @ modes.mT)
    residual_var = problem.residual(fitted) / freedom.clamp_min(1)
    noise = residual_var if problem.noise_var is None else problem.noise_var

    # The prior variance of the user's link is the one that gives y its measured energy.
    prior = kron.divide(kron.energy(problem.y), P * powers.sum(1)).unsqueeze(1)
    signal = prior * powers
    shrinkage = kron.divide(signal, signal + ridge * noise.unsqueeze(1))
    user = (least_squares * shrinkage.unsqueeze(1)) @ modes.mT
    H_ms = problem.user_link(user) / H_bs_norm.view(-1, 1, 1)

    # Each mode's error is its squared bias plus its noise. A residual well above the noise
    # indicates an error in H_bs or in the settings, so half of its variance then counts as noise.
    noise_level = noise.maximum(residual_var / 2).unsqueeze(1)
    variances = prior * (1 - shrinkage) ** 2 + kron.divide(noise_level * shrinkage**2, powers)
    row_weights = _row_weights(pilots, unit_H_bs)
    by_mode = (row_weights.unsqueeze(1) @ kron.abs2(modes)).squeeze(1)
    error = (by_mode * variances).sum(1) * kron.energy(problem.X_inverse)
    power = (row_weights * kron.energy(user.mT @ problem.X_inverse, 1)).sum(1)
    observed_nmse = 1 - kron.divide(power, power + error)

    H_bs = H_bs.expand(count, -1, -1).clone()
    return ChannelEstimate(
        link.cascade(H_bs, H_ms),
        residual_var * problem.Y_norm**2 if pilots.noise_var is None else pilots.noise_var,
        whole_channel_nmse(pilots, observed_nmse, freedom),
        iterations=torch.ones(count, dtype=torch.long, device=H_ms.device),
        links=link.Links(H_bs, H_ms),
    )


def _row_weights(pilots: Measurement, H_bs: Tensor) -> Tensor:
    """Return the weights w (n', L) with which the rows of H_ms enter the channel's energy.

    For H_bs (n', B, L), w[l] is proportional to Σ_k Σ_i ‖H_bs[:, i]‖²·|Θ_k[i, l]|². For diagonal
    settings it is ‖H_bs[:, l]‖².
    """
    G = pilots.group
    columns = kron.energy(H_bs.mT, 1)
    if G == 1:
        return columns
    reflected = kron.energy(kron.normalised(pilots.Theta, 2)[0], 1).unflatten(1, (-1, G, G))
    return (columns.unflatten(1, (-1, G, 1)) * reflected).sum(2).flatten(1)
