"""Floors: lower bounds on the predicted NMSE (the forecast), for errors that no residual shows.

In three cases a different channel would give the same Y, so even a perfect fit can be wrong:

- aliasing, in which Theta, X or the combiner cannot distinguish two directions;
- a code in Theta, such as the bits 0 and 1, that is misread as reflection coefficients;
- drift.

The other floors cover cases that are rare or absent in the data on which the referee of `auto` was
trained: a site that `fit_site` has learned, a few scalar measurements, users who only seem to share
H_bs, and errors in the settings over a band.

Sizes: n observations, L surface elements, K_I settings, M antennas at the user (MS), B at the base
station (BS), R receive outputs and K_P pilot symbols.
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
# Up to this many scalar measurements (F = R = K_P = 1), the residual is taken to be too short to
# distinguish noise from scattering.
_FEW_SCALARS = 16
# Under drift, the forecast is 1 once the settings' gains leave no more than this fraction of the
# degrees of freedom. The forecast is divided by that fraction, so it grows tenfold at most.
_LEAST_DOF_FRACTION = 0.1


def applied(
    measurement: Measurement, estimate: ChannelEstimate, with_aliasing: bool
) -> ChannelEstimate:
    """Return the estimate of a method other than `auto`, with its forecast raised to the floors.

    These are the floors of `of_fit` and, if `with_aliasing`, that from aliasing at the fit's SNR.
    """
    if (forecast := estimate.predicted_nmse) is None:
        return estimate
    floor = of_fit(measurement, estimate)
    if with_aliasing:
        # The NMSE (n, 3) from aliasing at the IRS, the MS and the BS, at the SNR of the whole Y.
        by_array = aliasing(measurement, pooled_snr(measurement, estimate.noise_var))
        if estimate._ambiguity is not None and measurement.schedule is None:
            # Only the path layers set `_ambiguity`, which is the part of their forecast that is due
            # to aliasing at the MS if K_P < M, and at the BS if R < B. Those columns of `by_array`
            # are dropped, since the forecast already includes them.
            R, K_P = measurement.Y.shape[-2:]
            arrays = measurement.arrays
            by_array = by_array[:, [True, arrays.ms.size <= K_P, arrays.bs.size <= R]]
        of_all_arrays = 1 - (1 - by_array).prod(1)  # The arrays' errors are taken as independent.
        floor = floor.maximum(from_aliasing(of_all_arrays))
    return replace(estimate, predicted_nmse=forecast.maximum(floor.to(forecast)))


def from_aliasing(error: Tensor) -> Tensor:
    """Return the expected NMSE `error` (n,) from aliasing where it exceeds `DOUBTFUL`, and else 0.

    `DOUBTFUL` (0.1) is the forecast above which the caller is warned. A smaller `error` comes from
    rare, large errors, and does not bound the NMSE of a typical channel.
    """
    return error * (error > DOUBTFUL)


@torch.no_grad()
def of_fit(measurement: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the largest floor (n,) for a code in Theta, errors in settings, a site, or drift."""
    options = measurement.options
    # `looks_coded` is true if Theta seems to hold a code, and the caller has named no code.
    code_floor = _CODE_FLOOR * options.looks_coded
    floor = measurement.Y.new_full((len(measurement),), code_floor, dtype=torch.float64)
    own_forecast = estimate.predicted_nmse
    own_forecast = 0 * floor if own_forecast is None else own_forecast.double()
    if estimate._robust is not None and measurement.frequencies is not None:
        # Errors in the settings are the same on all subcarriers and do not average out over a band.
        # Where a fit has found them, its own forecast is a floor for that of the referee.
        floor = floor.maximum(own_forecast * estimate._robust)
    if options.site_error:  # the NMSE that the errors of a learned site add to any estimate
        floor = floor.maximum(own_forecast + options.site_error)
    if options.drift_cost is not None:  # It is set once estimated drift has been removed from Y.
        floor = floor.maximum(_under_drift(measurement, options.drift_cost, estimate, own_forecast))
    return floor.clamp_max(1)


def of_few_scalars(measurement: Measurement, estimate: ChannelEstimate) -> Tensor | float:
    """Return the floor (n,) for a few scalar measurements with an unknown noise variance.

    What the fit takes for noise may then be scattered signal, which is part of the channel. The
    floor is missed / (fitted + missed), in which both are powers per setting and `missed` is the
    estimated noise variance, corrected for overfitting. The floor is 0 unless one user has sent
    K_I < L settings, and at most `_FEW_SCALARS`, each of which gives one scalar.
    """
    L, K_I = measurement.Theta.shape[1:]
    is_few = measurement.is_scalar and measurement.users == 1 and min(_FEW_SCALARS, L - 1) >= K_I
    if not is_few or measurement.noise_var is not None or estimate._parameters_per_sample is None:
        return 0.0
    fitted = kron.energy(kron.widen(measurement.predicted_Y(replace(estimate, direct=None)))) / K_I
    # `_parameters_per_sample` (n,) is the number of fitted parameters for each measured value. The
    # higher it is, the more of the missed power the fit has absorbed, and `before_absorption` adds
    # that part back.
    missed = before_absorption(estimate.noise_var, estimate._parameters_per_sample)
    missed = missed * (1 + K_I**-0.5)  # Add one standard deviation of a variance from K_I samples.
    return kron.divide(missed, fitted + missed)


def of_shared_spectra(measurement: Measurement, nmse: Tensor, forecast: Tensor) -> Tensor:
    """Return the floor (n,) for a fit of the spectrum layers to users who are said to share H_bs.

    If they do not really share it, that fit can be wrong and still leave a small residual. The sign
    of this is a user with a much lower forecast for the blend, which is `auto`'s weighted sum of
    all fits. The floor is therefore the group's mean of max(nmse − 2 · forecast, 0), so an NMSE
    within 3 dB of the blend's is ignored.

    Args:
        nmse: (n,), the NMSE that the referee predicts for the spectrum layers alone.
        forecast: (n,), the NMSE that it predicts for the blend.
    """
    beyond_the_blend = (nmse - 2 * forecast).clamp_min(0) * (measurement.users > 1)
    return measurement.grouped(beyond_the_blend).mean(1).repeat_interleave(measurement.users)


def _under_drift(
    measurement: Measurement, cost: DriftCost, estimate: ChannelEstimate, forecast: Tensor
) -> Tensor:
    """Return the floor (n,) for a fit of a Y from which estimated drift was removed.

    Estimating a gain for each setting used up degrees of freedom, which the fit's `forecast` (n,)
    ignores. The floor is forecast / (the fraction of them that is left) + the gains' own error. It
    is at least the NMSE to a "twin": another channel that gives the same Y under other gains.

    Args:
        cost: what the estimation of the gains has cost. `unknowns` (n,) is their complex degrees of
            freedom per setting, and `error` (n,) their squared error relative to the energy of Y.
            `settings` (n,) counts the settings of nonzero weight. `Theta` holds the settings as
            they were sent. `coherent` is False if Y holds no phases.
    """
    rank = _signal_rank(measurement, estimate)  # (n,): the signal's dimensions in each setting
    if estimate.paths is not None:
        # A cascaded path has at least 1.5 complex unknowns: a gain and a real direction. But P such
        # paths are mostly the pairs of about √P paths on each link, which have about 4√P unknowns.
        paths = estimate.paths.number.double()
        unknowns = (1.5 * paths).minimum(4 * paths.sqrt())
    else:
        # A fit with a prior over the directions (spectra, or the variances γ of SBL) is counted as
        # having no unknowns. Any other fit has `rank` unknowns for every element.
        has_prior = estimate.spectra is not None or estimate.gammas is not None
        unknowns = rank * measurement.Theta.shape[1] * (not has_prior)
    # These are the signal's degrees of freedom per setting that the channel's unknowns leave free.
    spare_per_setting = (rank - unknowns / cost.settings).clamp_min(0.1)  # kept above zero
    fraction_left = 1 - cost.unknowns / spare_per_setting
    forecast = (forecast / fraction_left + cost.error).where(fraction_left > _LEAST_DOF_FRACTION, 1)

    # The conjugated channel, or the one with its elements in reverse order, can fit equally well if
    # the signal has rank one (below 1.5) and each setting has a free phase, which is half a complex
    # unknown (above 0.4).
    by_element = kron.normalised(estimate.cascaded.flatten(1, 2), 2)[0].mT  # (n, L, F·M·B)
    may_be_mirrored = (rank < 1.5) & (cost.unknowns > 0.4)
    # Twins are sought for the channel's leading singular vector (n, L) along the surface.
    along_surface = kron.leading_left_vector(by_element)
    # If Y holds no phases, the conjugate channel is not counted, since a warning reports that twin.
    twin_nmse = twin_error(cost.Theta, along_surface, may_be_mirrored, conjugate=cost.coherent)
    return forecast.maximum(twin_nmse)


def _signal_rank(measurement: Measurement, estimate: ChannelEstimate) -> Tensor:
    """Return the effective rank (n,) of the fitted signal, including any direct path.

    That is Σ_i p_i / (p_i + noise variance), where p_i is the power along singular direction i of
    the fitted Y, taken as a matrix with one row for each setting. It is at least 1.
    """
    fitted = measurement.forward(estimate.cascaded.to(measurement.Y))
    if measurement.options.direct is not False:  # None means that there may be a direct path.
        # Any direct path is estimated as the residual's mean over the settings.
        fitted = fitted + (measurement.Y - fitted).mean(2, keepdim=True)
    powers = torch.linalg.svdvals(kron.widen(by_setting(fitted))).square() / fitted.shape[2]
    noise = 0 if estimate.noise_var is None else estimate.noise_var.unsqueeze(1)
    return kron.divide(powers, powers + noise).sum(1).clamp_min(1)
