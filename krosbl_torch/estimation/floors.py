"""Floors under the forecast, for errors that a fit's residual does not show.

Those for aliasing, a code and drift are rules because another channel would give the same pilots,
however well an estimate fits them. Those for a site, a few scalar measurements, shared spectra and
a robust fit cover links that are rare or absent in the referee's training.
"""

from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths.fits import before_absorption
from krosbl_torch.physics.aliasing import aliasing, twin_error
from krosbl_torch.physics.measurement import DriftCost, Measurement
from krosbl_torch.physics.noise import pooled_snr
from krosbl_torch.physics.projections import by_setting
from krosbl_torch.result import DOUBTFUL, ChannelEstimate

# A code of two levels that is taken for coefficients fits the pilots perfectly, with a wrong scale
# and a false direct path. Such settings may also be true coefficients, so the floor is not 1.
_OF_A_CODE = 0.5
_FEW = 16  # Up to this many scalar measurements, a residual cannot tell noise from scattering.


def applied(pilots: Measurement, estimate: ChannelEstimate, with_aliasing: bool) -> ChannelEstimate:
    """Raise the forecast of a method that runs alone to its floors."""
    if (forecast := estimate.predicted_nmse) is None:
        return estimate
    floor = of_fit(pilots, estimate)
    if with_aliasing:
        by_array = aliasing(pilots, pooled_snr(pilots, estimate.noise_var))
        if estimate._ambiguity is not None and pilots.schedule is None:
            # The path layers' forecast already counts the aliases at an end with few outputs.
            (R, K_P), arrays = pilots.Y.shape[-2:], pilots.arrays
            by_array = by_array[:, [True, arrays.ms.size <= K_P, arrays.bs.size <= R]]
        floor = floor.maximum(from_aliasing(1 - (1 - by_array).prod(1)))
    return replace(estimate, predicted_nmse=forecast.maximum(floor.to(forecast)))


def from_aliasing(error: Tensor) -> Tensor:
    """Return the floor (n,) for this NMSE (n,) from aliasing.

    That NMSE is a mean over rare large errors, so a small value says nothing of a typical link.
    """
    return error * (error > DOUBTFUL)


@torch.no_grad()
def of_fit(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the floor (n,) from a code in Theta, errors in the settings or a site, and drift."""
    options = pilots.options
    floor = pilots.Y.new_full((len(pilots),), _OF_A_CODE * options.looks_coded, dtype=torch.float64)
    own = 0 * floor if estimate.predicted_nmse is None else estimate.predicted_nmse.double()
    if estimate._robust is not None and pilots.frequencies is not None:
        # An error in a setting is the same on all subcarriers, so they cannot average it away.
        floor = floor.maximum(own * estimate._robust)
    if options.site_error:
        floor = floor.maximum(own + options.site_error)
    if options.drift_cost is not None:
        floor = floor.maximum(_under_drift(pilots, options.drift_cost, estimate, own))
    return floor.clamp_max(1)


def of_few_scalars(pilots: Measurement, estimate: ChannelEstimate) -> Tensor | float:
    """Return the floor (n,) for a few settings that each give one number, with the noise unknown.

    All that the fit takes for noise may then be scattering, which it would miss under new settings.
    """
    L, K_I = pilots.Theta.shape[1:]
    is_few = pilots.is_scalar and pilots.users == 1 and min(_FEW, L - 1) >= K_I
    if not is_few or pilots.noise_var is not None or estimate._load is None:
        return 0.0
    power = kron.energy(kron.widen(pilots.fitted(replace(estimate, direct=None)))) / K_I
    missed = before_absorption(estimate.noise_var, estimate._load)
    missed = missed * (1 + K_I**-0.5)  # so few residuals give the noise only to this deviation
    return kron.divide(missed, power + missed)


def of_shared_spectra(pilots: Measurement, nmse: Tensor, forecast: Tensor) -> Tensor:
    """Return the floor (n,) for spectra that the referee assesses at `nmse` (n,), where it expects
    `forecast` (n,) of the blend.

    If the users do not really share H_bs, the spectrum layers can hide that behind a small
    residual. It shows only in a user whom another fit serves far better. The spectra's excess error
    for such users is therefore averaged over the group, and is charged to all its users.
    """
    beyond_the_blend = (nmse - 2 * forecast).clamp_min(0) * (pilots.users > 1)
    return pilots.grouped(beyond_the_blend).mean(1).repeat_interleave(pilots.users)


def _under_drift(
    pilots: Measurement, cost: DriftCost, estimate: ChannelEstimate, forecast: Tensor
) -> Tensor:
    """Raise a fit's own forecast (n,), since the fit does not know that the settings' gains have
    taken some of the pilots' degrees of freedom."""
    rank = _signal_rank(pilots, estimate)
    if estimate.paths is not None:
        # A listed path has at least 1.5 complex unknowns, but P listed paths are mostly
        # the pairs of about √P paths on each of the two links.
        paths = estimate.paths.number.double()
        unknowns = (1.5 * paths).minimum(4 * paths.sqrt())
    else:  # a fit with no prior over the directions has unknowns for every element
        has_prior = estimate.spectra is not None or estimate.gammas is not None
        unknowns = rank * pilots.Theta.shape[1] * (not has_prior)
    left = 1 - cost.unknowns / (rank - unknowns / cost.settings).clamp_min(0.1)
    forecast = (forecast / left + cost.error).where(left > 0.1, 1)

    # With free phases and one number of signal in each setting, mirror images fit equally well.
    along_surface = kron.normalised(estimate.cascaded.flatten(1, 2), 2)[0].mT
    mirrors = (rank < 1.5) & (cost.unknowns > 0.4)
    # From power alone, the conjugate channel sets no floor, since a warning names it anyway.
    twins = twin_error(cost.Theta, kron.leading_left_vector(along_surface), mirrors, cost.coherent)
    return forecast.maximum(twins)


def _signal_rank(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Count the numbers (n,) in each setting that carry signal, the direct path's included."""
    fitted = pilots.forward(estimate.cascaded.to(pilots.Y))
    if pilots.options.direct is not False:
        fitted = fitted + (pilots.Y - fitted).mean(2, keepdim=True)
    powers = torch.linalg.svdvals(kron.widen(by_setting(fitted))).square() / fitted.shape[2]
    noise = 0 if estimate.noise_var is None else estimate.noise_var.unsqueeze(1)
    return kron.divide(powers, powers + noise).sum(1).clamp_min(1)
