"""The remainder: the part of the channel that a fit of a few paths cannot describe.

Two things are estimated from that fit's residual, in double precision:

1. the gains of a few faulty elements, each of which scales one column of the cascaded channel;
2. diffuse scattering, modelled as i.i.d. Gaussian entries that are added to the cascaded channel.
   Its estimate is a Wiener filter, averaged over a grid of ratios of scattering to noise.

Axes: n observations, F subcarriers, K settings, L elements, M antennas at the user, B at the base
station, R receive outputs and K_P pilot symbols. The cascaded channel is (n, F, M·B, L).
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.devices import constant
from krosbl_torch.models.paths.refinement import MIN_LOG_ODDS
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import is_identified, noise_bound
from krosbl_torch.physics.projections import NEGLIGIBLE_POWER
from krosbl_torch.result import ChannelEstimate

# The ratios of scattering to noise that are tried: zero, and from −20 to 120 dB in steps of 2.5 dB.
_RATIOS = (0, *(10 ** (step / 4) for step in range(-8, 49)))
# An element is faulty if changing its gain removes more than (log(L) + this margin) times as much
# residual energy as it would from noise alone. Among L faultless elements, the largest multiple is
# about log(L). `MIN_LOG_ODDS` is the log Bayes factor, 5, that the path method demands of any
# further fit. A lower margin would find weaker faults, and also correct more faultless elements.
_FAULT_MARGIN = 1.5 * MIN_LOG_ODDS
# A noise variance above the known one must raise the log evidence by this much to be accepted.
# With a lower penalty, scattering would more often be taken for noise.
_EXTRA_NOISE_PENALTY = 3 * MIN_LOG_ODDS
# The fit is taken to have used at most this fraction of the observed dimensions, so that the
# residual keeps some degrees of freedom.
_MOST_FITTED_FRACTION = 0.95


def with_remainder(measurement: Measurement) -> ChannelEstimate:
    """Return the fit in `measurement.options.start`, corrected for faulty elements and scattering.

    That fit comes from an earlier stage of the path method. If the noise variance is unknown, the
    result's `noise_var` is the lower of that fit's and the one that the Wiener filter assumed.
    """
    fit = measurement.options.start
    measurement = measurement.to(torch.complex128)
    cascaded = kron.widen(fit.cascaded)
    gains = _element_gains(measurement, cascaded)
    # `_state`, from which the path layers could continue, does not describe the corrected channel.
    fit = replace(fit, cascaded=cascaded * gains[:, None, None], element_gains=gains, _state=None)
    if fit.links is not None:  # H_bs may be known or shared, so the gains are applied to H_ms.
        fit = replace(fit, links=fit.links._replace(H_ms=fit.links.H_ms * gains[:, None, :, None]))
    # Errors in the settings act as extra noise. Where the fit has found such errors and K < L, the
    # noise may exceed its known variance with no penalty. In any other case, the extra noise must
    # raise the residual's log evidence by `_EXTRA_NOISE_PENALTY`.
    L, K = measurement.Theta.shape[1:]
    expects_extra_noise = fit._robust & (K < L)
    found = _with_diffuse(measurement, fit, expects_extra_noise, noise_bound(measurement))
    if measurement.noise_var is not None:
        return replace(found, noise_var=fit.noise_var)
    return replace(found, noise_var=found.noise_var.minimum(fit.noise_var))


def _element_gains(measurement: Measurement, cascaded: Tensor) -> Tensor:
    """Return each element's gain (n, L), which is 1 unless the element is found to be faulty.

    This is matching pursuit, in which atom l is element l's contribution to the fitted Y. Each
    round corrects the elements whose atoms explain far more of the residual than noise would.
    """
    Theta = measurement.Theta.unsqueeze(1)
    L, K = Theta.shape[2:]
    # `responses` (n, F, R·K_P, L) is the Y of each element alone, at a reflection coefficient of 1.
    responses = cascaded.unflatten(2, (measurement.X.shape[1], -1))
    responses = responses if measurement.combiner is None else measurement.combiner @ responses
    responses = torch.einsum("nmp,nfmrl->nfrpl", measurement.X, responses).flatten(2, 3)
    residual = measurement.Y.flatten(3).mT - responses @ Theta  # (n, F, R·K_P, K)
    atom_energy = kron.abs2(responses).sum((1, 2)) * kron.energy(measurement.Theta, 1)
    gains = torch.ones_like(cascaded[:, 0, 0])
    max_rounds = math.isqrt(min(L, K))
    for _ in range(max_rounds):
        correlations = (responses.conj() * (residual @ Theta.mH)).sum((1, 2))
        # `explained` (n, L) is the residual energy that the best gain of each element removes.
        explained = kron.divide(kron.abs2(correlations), atom_energy)
        # Without faults, `explained` is exponentially distributed, so its mean `level` is its
        # median / ln 2. That holds for a coloured residual too. `level` is raised to at least the
        # residual's mean power, which is its value for white noise.
        level = explained.median(1).values / math.log(2)
        level = level.maximum(kron.abs2(residual).mean((1, 2, 3)))
        stands_out = explained > (math.log(L) + _FAULT_MARGIN) * level.unsqueeze(1)
        if not stands_out.any():
            break
        # The atoms are not orthogonal, so a round corrects only those within 3 dB of the strongest.
        chosen = stands_out & (explained > explained.amax(1, keepdim=True) / 2)
        step = kron.divide(correlations, atom_energy) * chosen
        gains = gains + step
        residual = residual - (responses * step[:, None, None]) @ Theta
    return gains


class _Residual(NamedTuple):
    """A residual in the basis that diagonalises the map from the cascaded channel to Y.

    Each of its D directions pairs a singular vector of Theta with one of X, and with one of the
    combiner if that is not orthonormal. A direction is "observed" if its singular value is not 0.
    """

    energy: Tensor  # (n, D): the energy in each direction, summed over its repeats
    strength: Tensor  # (n, D): each direction's squared singular value, and 0 if it is unobserved
    repeats: int  # the values in each direction: F·R, or F if the combiner is among the directions
    noise_only: Tensor  # (n, 1): the energy outside all observed directions
    samples: Tensor  # (n, 1): the number of values of Y that hold independent noise


def _with_diffuse(
    measurement: Measurement, fit: ChannelEstimate, expects_extra_noise: Tensor, bound: Tensor
) -> ChannelEstimate:
    """Add the Wiener estimate of diffuse scattering to a fit, and update its predicted NMSE.

    The result's `noise_var` is the one that the filter assumed, which includes the effect of any
    errors in the settings.

    Args:
        expects_extra_noise: (n,), where a noise variance above `bound` has no penalty.
        bound: (n,), the noise variance or an upper bound on it.
    """
    # Rotate the residual into the singular directions, where the filter is one gain for each.
    # In the einsums, a and q count the singular vectors of Theta and X, and s those of W, the
    # combiner. `rotated` is (n, F, a, R, q), or (n, F, a, 1, s·q) if W is rotated too.
    _, Theta_values, Theta_Vh = torch.linalg.svd(measurement.Theta, full_matrices=False)
    _, X_values, X_Vh = torch.linalg.svd(measurement.X, full_matrices=False)
    residual = measurement.Y - measurement.forward(fit.cascaded)
    rotated = torch.einsum("nak,nfkrp,nqp->nfarq", Theta_Vh.conj(), residual, X_Vh.conj())
    strength = (Theta_values.unsqueeze(2) * X_values.unsqueeze(1)).square().flatten(1)
    combiner = _combiner_svd(measurement)
    if combiner is not None:
        rotated = torch.einsum("rs,nfarq->nfasq", combiner.U.conj(), rotated)
        rotated = rotated.flatten(3).unsqueeze(3)
        values = Theta_values[:, :, None, None] * combiner.S[:, None] * X_values[:, None, None]
        strength = values.square().flatten(1)
    # Below the fraction `NEGLIGIBLE_POWER`, a power is a rounding error, and counts as zero.
    strength = strength * (strength > NEGLIGIBLE_POWER * strength.amax(1, keepdim=True))
    energy = kron.abs2(rotated).sum((1, 3)).flatten(1) * (strength > 0)
    total = kron.energy(residual)
    noise_only = total - energy.sum(1)
    repeats = rotated.shape[1] * rotated.shape[3]
    rank = repeats * (strength > 0).sum(1)  # the number of observed dimensions of the channel
    # If nothing lies outside the observed directions, any further values of Y are exact copies of
    # others. They hold no independent noise, and are not counted as samples.
    has_copies = noise_only < NEGLIGIBLE_POWER * total
    samples = torch.where(has_copies, rank, residual[0].numel()).double().unsqueeze(1)
    noise_only = (noise_only * ~has_copies).unsqueeze(1)
    # Copies put all the noise into fewer directions, where its variance then exceeds `bound`.
    expects_extra_noise = expects_extra_noise | (samples[:, 0] < residual[0].numel())
    gain, scattering_var, noise_var = _wiener_filter(
        measurement,
        fit,
        _Residual(energy, strength, repeats, noise_only, samples),
        expects_extra_noise,
        bound.unsqueeze(1),
    )

    # The least-squares correction is adjoint(residual / strength), where `adjoint` is that of the
    # map from the cascaded channel to Y. The Wiener estimate is that correction times `gain`.
    step = rotated * kron.divide(gain, strength).view(len(rotated), 1, rotated.shape[2], 1, -1)
    if combiner is not None:
        step = combiner.U @ step.squeeze(3).unflatten(3, (len(combiner.S), -1))
    step_in_Y = torch.einsum("nak,nfarq,nqp->nfkrp", Theta_Vh, step, X_Vh)
    cascaded = fit.cascaded + measurement.adjoint(step_in_Y)

    # The new squared error is what remains of the old one, plus the noise that the filter passes.
    entries = fit.cascaded[0].numel()
    old_nmse = fit.predicted_nmse.double().clamp_max(0.999)  # below 1, for the division
    # The true channel's energy is taken to be that of the estimate plus that of its error.
    old_error = kron.energy(fit.cascaded) * old_nmse / (1 - old_nmse)
    old_error = old_error.maximum(scattering_var * entries)
    # In each direction, the filter leaves the fraction (1 − gain)² of the old error.
    removed_fraction = repeats * (1 - (1 - gain).square()).sum(1) / entries
    missed = old_error * (1 - removed_fraction).clamp_min(0)
    # If some dimensions are unobserved, the old error can fall by no more than the step's energy.
    missed = missed.maximum((old_error - kron.energy(cascaded - fit.cascaded)) * (rank < entries))
    error = missed + repeats * noise_var * kron.divide(gain.square(), strength).sum(1)
    forecast = kron.divide(error, kron.energy(cascaded) + missed).clamp_max(1)
    is_nonzero = cascaded.flatten(1).any(1)
    forecast = forecast.where(is_nonzero, 1)  # An estimate of zero has an NMSE of 1.
    return replace(fit, cascaded=cascaded, noise_var=noise_var, predicted_nmse=forecast)


def _combiner_svd(measurement: Measurement) -> Any:
    """Return the SVD of a combiner that whitens coloured noise, and else None.

    Any other combiner has orthonormal rows, so all its singular values are 1.
    """
    if measurement.combiner is None or measurement.noise_scale is None:
        return None
    return torch.linalg.svd(measurement.combiner, full_matrices=False)


def _wiener_filter(
    measurement: Measurement,
    fit: ChannelEstimate,
    residual: _Residual,
    expects_extra_noise: Tensor,
    bound: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Estimate the levels of scattering and of noise from a residual.

    In a direction whose strength is λ times the mean of the observed directions, the residual has
    the variance σ²·(1 + t·λ). σ² is the noise variance, and t is the ratio of scattering to noise,
    which is one of the T `_RATIOS`. The Wiener gain is t·λ / (1 + t·λ). The gains for all t are
    averaged with weights proportional to (posterior probability of t) / (squared error under t),
    which minimises the expected error in dB. So if the data cannot distinguish scattering from
    noise, the result tends to least squares.

    Args:
        expects_extra_noise: (n,), where a σ² above `bound` is accepted without a penalty.
        bound: (n, 1), the noise variance or an upper bound on it, from `noise_bound`.

    Returns:
        The gains (n, D), the scattering's variance (n,) per entry of the channel, and σ² (n,).
    """
    energy, strength, repeats, noise_only, samples = residual
    entries = fit.cascaded[0].numel()
    rank = (repeats * (strength > 0).sum(1, keepdim=True)).double().clamp_min(1)
    mean_strength = (repeats * strength.sum(1, keepdim=True) / rank).clamp_min(1e-300)
    # The fit's parameters have used up degrees of freedom, evenly over the observed directions.
    # `_parameters_per_sample` (n,) is their number for each measured value.
    parameters = fit._parameters_per_sample.unsqueeze(1) * samples
    fitted_dof = parameters.minimum(_MOST_FITTED_FRACTION * rank)
    residual_dof = samples - fitted_dof
    ratios = constant(_RATIOS, energy)
    snr = ratios.unsqueeze(1) * (strength / mean_strength).unsqueeze(1)  # t·λ, (n, T, D)
    whitened_energy = noise_only + (energy.unsqueeze(1) / (1 + snr)).sum(2)  # (n, T)

    def log_evidence(noise_var: Tensor) -> Tensor:
        """Return the Gaussian log likelihood (n, T) of the residual, up to a constant."""
        log_determinant = repeats * (1 - fitted_dof / rank) * snr.log1p().sum(2)
        return -whitened_energy / noise_var - residual_dof * noise_var.log() - log_determinant

    # For each t, two values of σ² are compared. The free one maximises the likelihood. The nominal
    # one is `bound` if that is the noise variance itself (`is_identified`), and else the free value
    # limited to `bound`. The free one is the larger if, for example, the settings have errors.
    free_var = (whitened_energy / residual_dof).clamp_min(1e-300)
    nominal_var = bound if is_identified(measurement) else free_var.minimum(bound)
    # Energy that even the largest t does not explain as scattering must be noise.
    var_at_largest_t = free_var[:, -1:]
    nominal_var = nominal_var.maximum(var_at_largest_t)
    free_var = free_var.maximum(nominal_var)
    penalty = _EXTRA_NOISE_PENALTY * ~expects_extra_noise.unsqueeze(1)
    nominal_evidence = log_evidence(nominal_var)
    free_evidence = log_evidence(free_var) - penalty
    noise_var = nominal_var.where(nominal_evidence > free_evidence, free_var)

    # The prior probability of t = 0 is near 1 if few of the channel's dimensions are observed. It
    # falls to 0.1 · (1 − the fit's predicted NMSE) if all are, since the data can then show the
    # scattering. Each other t has the fraction 1/T of the remaining probability.
    prior_of_zero = 1 - fit.predicted_nmse.unsqueeze(1) * rank / entries
    prior_of_zero = prior_of_zero * (1 - 0.9 * rank / entries)
    prior = prior_of_zero.where(ratios == 0, (1 - prior_of_zero) / len(ratios))
    posterior = (nominal_evidence.maximum(free_evidence) + prior.log()).softmax(1)

    # Under each t, the squared error is the scattering that the filter cannot recover, plus the
    # noise in the fit's parameters. The 1 added to their number keeps that error above zero. The
    # common factor 1 / mean_strength is left out, since it cancels in the weights. `unresolved`
    # (n, T) counts the unobserved dimensions, and the fraction 1 / (1 + t·λ) of each observed one.
    wiener_gain = snr / (1 + snr)
    unresolved = entries - rank + repeats * ((strength > 0).unsqueeze(1) / (1 + snr)).sum(2)
    error = noise_var * (ratios * unresolved + (fitted_dof + 1) * entries / rank)
    weights = (posterior.log() - error.log()).softmax(1)
    # If t = 0 has at least half the weight, no scattering is added.
    weights = weights * (weights[:, :1] < 0.5)
    gain = (weights.unsqueeze(2) * wiener_gain).sum(1)
    scattering_var = (weights * noise_var * ratios / mean_strength).sum(1)
    return gain, scattering_var, (posterior * noise_var).sum(1)
