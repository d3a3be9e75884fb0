"""Floors: lower bounds on the predicted NMSE (the forecast), for errors that no residual shows.

Under aliasing, a misread code in Theta, or drift, a different channel would give the same Y, so
even a perfect fit can be wrong. The other floors cover cases that are rare or absent in the data on
which the referee of `auto` was trained: a site that `fit_site` has learned, a few scalar
measurements, users who only seem to share H_bs, and errors in the settings over a band.

Sizes: n observations, L surface elements, K_I settings, R receive outputs and K_P pilot symbols.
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

# This is the floor if Theta looks like a code of two levels, such as bits. Read as reflection
# coefficients, a code fits Y perfectly, with a wrong scale and a false direct path. The values may
# also be true coefficients, so the floor is below 1.
_CODE_FLOOR = 0.5
# Up to this many scalar measurements, a residual cannot distinguish noise from scattering. The
# number is empirical.
_FEW_SCALARS = 16
# Under drift, the forecast is 1 once the settings' gains leave no more than this fraction of the
# degrees of freedom. The value is empirical.
_LEAST_DOF_FRACTION = 0.1


def applied(pilots: Measurement, estimate: ChannelEstimate, with_aliasing: bool) -> ChannelEstimate:
    """Return the estimate of a method other than `auto`, with its forecast raised to the floors."""
    if (forecast := estimate.predicted_nmse) is None:
        return estimate
    floor = of_fit(pilots, estimate)
    if with_aliasing:
        by_array = aliasing(pilots, pooled_snr(pilots, estimate.noise_var))
        if estimate._ambiguity is not None and pilots.schedule is None:
            # The columns are the IRS, the MS and the BS. If K_P or R is below the number of
            # antennas, the path layers' forecast already includes that array's aliasing.
            R, K_P = pilots.Y.shape[-2:]
            arrays = pilots.arrays
            by_array = by_array[:, [True, arrays.ms.size <= K_P, arrays.bs.size <= R]]
        floor = floor.maximum(from_aliasing(1 - (1 - by_array).prod(1)))
    return replace(estimate, predicted_nmse=forecast.maximum(floor.to(forecast)))


def from_aliasing(error: Tensor) -> Tensor:
    """Return the expected NMSE `error` (n,) from aliasing where it exceeds `DOUBTFUL`, and else 0.

    A small expected value comes from rare, large errors, and does not bound a typical channel's.
    """
    return error * (error > DOUBTFUL)


@torch.no_grad()
def of_fit(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the largest floor (n,) for a code in Theta, errors in settings, a site, or drift."""
    options = pilots.options
    floor = pilots.Y.new_full(
        (len(pilots),), _CODE_FLOOR * options.looks_coded, dtype=torch.float64
    )
    own_forecast = (
        0 * floor if estimate.predicted_nmse is None else estimate.predicted_nmse.double()
    )
    if estimate._robust is not None and pilots.frequencies is not None:
        # A robust fit has found errors in the settings. These are the same on all subcarriers and
        # do not average out over a band, so the fit's own forecast must not be lowered.
        floor = floor.maximum(own_forecast * estimate._robust)
    if options.site_error:
        floor = floor.maximum(own_forecast + options.site_error)
    if options.drift_cost is not None:
        floor = floor.maximum(_under_drift(pilots, options.drift_cost, estimate, own_forecast))
    return floor.clamp_max(1)


def of_few_scalars(pilots: Measurement, estimate: ChannelEstimate) -> Tensor | float:
    """Return the floor (n,) for a few scalar measurements with an unknown noise variance.

    What the fit takes for noise may then be scattered signal, which is part of the channel. The
    floor is missed / (fitted + missed), in which both are powers per setting and `missed` is the
    estimated noise variance, corrected for overfitting. In all other cases the floor is 0.
    """
    L, K_I = pilots.Theta.shape[1:]
    is_few = pilots.is_scalar and pilots.users == 1 and min(_FEW_SCALARS, L - 1) >= K_I
    if not is_few or pilots.noise_var is not None or estimate._load is None:
        return 0.0
    power = kron.energy(kron.widen(pilots.fitted(replace(estimate, direct=None)))) / K_I
    missed = before_absorption(estimate.noise_var, estimate._load)
    missed = missed * (1 + K_I**-0.5)  # Add one standard deviation of a variance from K_I samples.
    return kron.divide(missed, power + missed)


def of_shared_spectra(pilots: Measurement, nmse: Tensor, forecast: Tensor) -> Tensor:
    """Return the floor (n,) for a fit of the spectrum layers to users who are said to share H_bs.

    If they do not really share it, that fit can be wrong and still leave a small residual. The sign
    of this is a user whom the blend of all fits serves much better. The floor is therefore the
    group's mean of max(nmse − 2 · forecast, 0), in which the factor 2 is empirical.

    Args:
        nmse: (n,), the NMSE that the referee predicts for the spectrum layers alone.
        forecast: (n,), the NMSE that it predicts for the blend.
    """
    beyond_the_blend = (nmse - 2 * forecast).clamp_min(0) * (pilots.users > 1)
    return pilots.grouped(beyond_the_blend).mean(1).repeat_interleave(pilots.users)


def _under_drift(
    pilots: Measurement, cost: DriftCost, estimate: ChannelEstimate, forecast: Tensor
) -> Tensor:
    """Return the floor (n,) for a fit of pilots from which estimated drift was removed.

    Estimating a gain for each setting used up degrees of freedom, which the fit's `forecast` (n,)
    ignores. The floor is forecast / (the fraction of them that is left) + the gains' own error. It
    is at least the NMSE to a "twin": another channel that gives the same Y under other gains.
    """
    rank = _signal_rank(pilots, estimate)
    if estimate.paths is not None:
        # A cascaded path has at least 1.5 complex unknowns: a gain and a real direction. But P such
        # paths are mostly the pairs of about √P paths on each link, which have about 4√P unknowns.
        paths = estimate.paths.number.double()
        unknowns = (1.5 * paths).minimum(4 * paths.sqrt())
    else:  # a fit with no prior over the directions has unknowns for every element
        has_prior = estimate.spectra is not None or estimate.gammas is not None
        unknowns = rank * pilots.Theta.shape[1] * (not has_prior)
    spare_per_setting = (rank - unknowns / cost.settings).clamp_min(0.1)  # kept above zero
    fraction_left = 1 - cost.unknowns / spare_per_setting
    forecast = (forecast / fraction_left + cost.error).where(fraction_left > _LEAST_DOF_FRACTION, 1)

    # A reversed or conjugated channel can fit equally well if the signal has rank one (below 1.5)
    # and each setting has a free phase, which is half a complex unknown (above 0.4).
    along_surface = kron.normalised(estimate.cascaded.flatten(1, 2), 2)[0].mT
    mirrors = (rank < 1.5) & (cost.unknowns > 0.4)
    # If Y holds no phases, the conjugate channel sets no floor, since a warning reports that case.
    twins = twin_error(cost.Theta, kron.leading_left_vector(along_surface), mirrors, cost.coherent)
    return forecast.maximum(twins)


def _signal_rank(pilots: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return how many (n,) of each setting's values carry signal, including any direct path.

    That is Σ_i p_i / (p_i + noise variance), where p_i is the power along singular direction i of
    the fitted Y, taken as a matrix with one row for each setting. It is at least 1.
    """
    fitted = pilots.forward(estimate.cascaded.to(pilots.Y))
    if pilots.options.direct is not False:
        fitted = fitted + (pilots.Y - fitted).mean(2, keepdim=True)
    powers = torch.linalg.svdvals(kron.widen(by_setting(fitted))).square() / fitted.shape[2]
    noise = 0 if estimate.noise_var is None else estimate.noise_var.unsqueeze(1)
    return kron.divide(powers, powers + noise).sum(1).clamp_min(1)
