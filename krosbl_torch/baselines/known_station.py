"""Ridge least squares for the user's link, when the caller knows the station's."""

import torch
from torch import Tensor

from krosbl_torch.baselines.link_fit import ROUNDING, Problem, forecast
from krosbl_torch.core import kron
from krosbl_torch.physics import link
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import USER
from krosbl_torch.result import ChannelEstimate


def fit_user_link(pilots: Measurement, ridge: float) -> ChannelEstimate:
    """Fit H_ms to the pilots of one subcarrier, which need K_I·R ≥ L."""
    assert pilots.station is not None
    problem, (count, _, K_I, R, K_P) = Problem.of(pilots), pilots.Y.shape
    P = problem.y.shape[1]
    H_bs = pilots.station[:, 0]
    whole, strength = kron.normalised(H_bs, 2)
    station = whole if pilots.combiner is None else pilots.combiner @ whole

    # In the eigenvectors of the Gram matrix, each coordinate of the link is fitted alone.
    powers, modes = torch.linalg.eigh(problem.settings.gram(station, USER))
    powers = powers.where(powers > ROUNDING * powers[:, -1:], 0)
    matched = problem.settings.adjoint(station, USER, problem.y) @ modes.conj()
    plain = matched * (kron.divide(powers.sign(), powers)).unsqueeze(1)
    freedom = K_I * R * K_P - P * (powers > 0).sum(1)
    fitted = problem.settings.channel(station, plain @ modes.mT)
    left = problem.residual(fitted) / freedom.clamp_min(1)
    noise = left if problem.noise_var is None else problem.noise_var

    # Entries of this variance would give the pilots their power.
    prior = kron.divide(kron.energy(problem.y), P * powers.sum(1)).unsqueeze(1)
    signal = prior * powers
    kept = kron.divide(signal, signal + ridge * noise.unsqueeze(1))
    user = (plain * kept.unsqueeze(1)) @ modes.mT
    H_ms = problem.user_link(user) / strength.view(-1, 1, 1)

    # A residual well above the noise shows an error in H_bs or in the settings.
    noise_level = noise.maximum(left / 2).unsqueeze(1)
    variances = prior * (1 - kept) ** 2 + kron.divide(noise_level * kept**2, powers)
    exposure = _exposure(pilots, whole)
    by_mode = (exposure.unsqueeze(1) @ kron.abs2(modes)).squeeze(1)
    error = (by_mode * variances).sum(1) * kron.energy(problem.unmix)
    power = (exposure * kron.energy(user.mT @ problem.unmix, 1)).sum(1)
    missed = 1 - kron.divide(power, power + error)

    H_bs = H_bs.expand(count, -1, -1).clone()
    return ChannelEstimate(
        link.cascade(H_bs, H_ms),
        left * problem.size**2 if pilots.noise_var is None else pilots.noise_var,
        forecast(pilots, missed, freedom),
        iterations=torch.ones(count, dtype=torch.long, device=H_ms.device),
        links=link.Links(H_bs, H_ms),
    )


def _exposure(pilots: Measurement, H_bs: Tensor) -> Tensor:
    """Return the weight (n', L) of each element's row of H_ms in the channel's energy."""
    G, columns = pilots.group, kron.energy(H_bs.mT, 1)
    if G == 1:
        return columns
    reflected = kron.energy(kron.normalised(pilots.Theta, 2)[0], 1).unflatten(1, (-1, G, G))
    return (columns.unflatten(1, (-1, G, 1)) * reflected).sum(2).flatten(1)
