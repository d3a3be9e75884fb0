"""Ridge least squares for the user's link, when the caller knows the station's.

A `Problem` holds the measurement with Y and Theta scaled to unit norm. Its `y` (n, P, R, K_I) is
Y·V, where the P = min(M, K_P) orthonormal columns of V span the rows of X, and its `noise_var` is
that of `y`. The columns of X·V act as P pilot symbols. In those scaled units, `user` (n, P, L) is
(H_ms·X·V)ᵀ, and userᵀ·`X_inverse` is H_ms.

Each row u of `user` gives the received values S·u, where the sensing matrix S (K_I·R, L) stacks
W·H_bs·Θ_k for all settings k. A mode is an eigenvector of SᴴS. `problem.settings` applies the Θ_k,
and its argument USER says that the user's link is the unknown one.
"""

import torch
from torch import Tensor

from krosbl_torch.baselines.link_fit import ROUNDING, Problem, whole_channel_nmse
from krosbl_torch.core import kron
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import USER
from krosbl_torch.result import ChannelEstimate


def fit_user_link(measurement: Measurement, ridge: float) -> ChannelEstimate:
    """Estimate H_ms on one subcarrier, given H_bs in `measurement.station`. This needs K_I·R ≥ L.

    `ridge` multiplies the weight of a Gaussian prior on H_ms, and 0 gives plain least squares.
    """
    assert measurement.station is not None
    problem = Problem.of(measurement)
    count, _, K_I, R, K_P = measurement.Y.shape
    P = problem.y.shape[1]
    H_bs = measurement.station[:, 0]  # (n', B, L): the only subcarrier
    unit_H_bs, H_bs_norm = kron.normalised(H_bs, 2)
    # `station` (n', R, L) is W·H_bs, with H_bs at unit norm.
    station = unit_H_bs if measurement.combiner is None else measurement.combiner @ unit_H_bs

    # In the basis of the `modes` (n', L, L), the normal equations are diagonal, with the
    # eigenvalues `powers` (n', L). Eigenvalues at the level of rounding errors are set to zero.
    gram = problem.settings.gram(station, USER)  # SᴴS
    powers, modes = torch.linalg.eigh(gram)
    powers = powers.where(powers > ROUNDING * powers[:, -1:], 0)
    # This is Sᴴy (n, P, L) for each of the P pilot symbols, in the basis of the modes.
    matched = problem.settings.adjoint(station, USER, problem.y) @ modes.conj()
    inverse_powers = kron.divide(powers.sign(), powers)  # 1/power, or 0 where the power is 0
    least_squares = matched * inverse_powers.unsqueeze(1)
    freedom = K_I * R * K_P - P * (powers > 0).sum(1)  # the residual's degrees of freedom
    fitted = problem.settings.channel(station, least_squares @ modes.mT)  # the noiseless y
    residual_var = problem.residual_energy(fitted) / freedom.clamp_min(1)
    noise_var = residual_var if problem.noise_var is None else problem.noise_var

    # The prior variance of the user's link is the one that gives y its measured energy.
    prior_var = kron.divide(kron.energy(problem.y), P * powers.sum(1)).unsqueeze(1)
    signal_powers = prior_var * powers
    # With ridge = 1, this factor (n, L) on each mode's least-squares estimate is Wiener's.
    shrinkage = kron.divide(signal_powers, signal_powers + ridge * noise_var.unsqueeze(1))
    user = (least_squares * shrinkage.unsqueeze(1)) @ modes.mT
    H_ms = problem.user_link(user) / H_bs_norm.view(-1, 1, 1)  # (n, L, M), in the caller's units

    # Each mode's error is its squared bias plus its noise. A residual variance above twice the
    # noise variance indicates an error in H_bs or in the settings. The forecast then uses half the
    # residual variance in place of the noise variance.
    forecast_noise_var = noise_var.maximum(residual_var / 2).unsqueeze(1)
    squared_bias = prior_var * (1 - shrinkage) ** 2
    mode_errors = squared_bias + kron.divide(forecast_noise_var * shrinkage**2, powers)
    # `error` and `power` are the energies of the channel's error and of the estimated channel. Both
    # weight the rows of H_ms as H_bs does, and ‖X_inverse‖² takes the error of `user` to H_ms.
    row_weights = _row_weights(measurement, unit_H_bs)
    mode_weights = (row_weights.unsqueeze(1) @ kron.abs2(modes)).squeeze(1)
    error = (mode_weights * mode_errors).sum(1) * kron.energy(problem.X_inverse)
    power = (row_weights * kron.energy(user.mT @ problem.X_inverse, 1)).sum(1)
    observed_nmse = 1 - kron.divide(power, power + error)

    H_bs = H_bs.expand(count, -1, -1).clone()
    if (reported_noise_var := measurement.noise_var) is None:
        reported_noise_var = residual_var * problem.Y_norm**2
    return ChannelEstimate(
        link.cascade(H_bs, H_ms),
        reported_noise_var,
        # This enlarges the NMSE if the noise variance was estimated from few degrees of freedom.
        whole_channel_nmse(measurement, observed_nmse, freedom),
        iterations=torch.ones(count, dtype=torch.long, device=H_ms.device),
        links=link.Links(H_bs, H_ms),
    )


def _row_weights(measurement: Measurement, H_bs: Tensor) -> Tensor:
    """Return the weights w (n', L) with which the rows of H_ms enter the channel's energy.

    For H_bs (n', B, L), w[l] is proportional to ``Σ_k Σ_i ‖H_bs[:, i]‖²·|Θ_k[i, l]|²``.
    For diagonal settings, w[l] is taken as ‖H_bs[:, l]‖².
    """
    G = measurement.group_size
    column_energies = kron.energy(H_bs.mT, 1)
    if G == 1:
        return column_energies
    unit_Theta, _ = kron.normalised(measurement.Theta, 2)
    # This is the energy of each entry [block, i, l] of Θ_k, summed over the settings.
    entry_energies = kron.energy(unit_Theta, 1).unflatten(1, (-1, G, G))
    return (column_energies.unflatten(1, (-1, G, 1)) * entry_energies).sum(2).flatten(1)
