"""What a structured fit leaves of the channel: a few faulty elements, and diffuse scattering.

Both are linear in the residual, so this step can follow any fit. It works in double precision.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.devices import constant
from krosbl_torch.models.paths.refinement import WORTH
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import is_identified, noise_bound
from krosbl_torch.physics.projections import ABSENT
from krosbl_torch.result import ChannelEstimate

# The ratios of scattering to noise that are tried: zero, and from −20 to 120 dB in steps of 2.5 dB.
_RATIOS = (0, *(10 ** (step / 4) for step in range(-8, 49)))


def with_remainder(pilots: Measurement) -> ChannelEstimate:
    """Add the remainder to the fit `pilots.options.start`."""
    fit, pilots = pilots.options.start, pilots.to(torch.complex128)
    cascaded = kron.widen(fit.cascaded)
    gains = _element_gains(pilots, cascaded)
    fit = replace(fit, cascaded=cascaded * gains[:, None, None], element_gains=gains, _state=None)
    if fit.links is not None:  # H_bs may be known or shared, so the gains go to the user's link
        fit = replace(fit, links=fit.links._replace(H_ms=fit.links.H_ms * gains[:, None, :, None]))
    # A robust fit expects errors in the settings. With K_I ≥ L, the residual must show them.
    L, K = pilots.Theta.shape[1:]
    found = _with_diffuse(pilots, fit, fit._robust & (K < L), noise_bound(pilots))
    if pilots.noise_var is not None:
        return replace(found, noise_var=fit.noise_var)
    return replace(found, noise_var=found.noise_var.minimum(fit.noise_var))


def _element_gains(pilots: Measurement, cascaded: Tensor) -> Tensor:
    """Return each element's gain (n, L), by matching pursuit on the errors that stand out."""
    Theta, L = pilots.Theta.unsqueeze(1), cascaded.shape[3]
    each = cascaded.unflatten(2, (pilots.X.shape[1], -1))
    each = each if pilots.combiner is None else pilots.combiner @ each
    each = torch.einsum("nmp,nfmrl->nfrpl", pilots.X, each).flatten(2, 3)
    left = pilots.Y.flatten(3).mT - each @ Theta
    energy = kron.abs2(each).sum((1, 2)) * kron.energy(pilots.Theta, 1)
    gains = torch.ones_like(cascaded[:, 0, 0])
    for _ in range(math.isqrt(min(Theta.shape[2:]))):
        matches = (each.conj() * (left @ Theta.mH)).sum((1, 2))
        explained = kron.divide(kron.abs2(matches), energy)
        # The elements' own median measures the residual where the signal is, however coloured.
        level = (explained.median(1).values / math.log(2)).maximum(kron.abs2(left).mean((1, 2, 3)))
        stands_out = explained > (math.log(L) + 1.5 * WORTH) * level.unsqueeze(1)
        if not stands_out.any():
            break
        chosen = stands_out & (explained > explained.amax(1, keepdim=True) / 2)
        step = kron.divide(matches, energy) * chosen
        gains, left = gains + step, left - (each * step[:, None, None]) @ Theta
    return gains


class _Residual(NamedTuple):
    """A residual in the D singular directions of the settings and the pilots."""

    energy: Tensor  # (n, D): summed over the `each` subcarriers and outputs
    strength: Tensor  # (n, D): each direction's squared singular value, and 0 if it is unobserved
    each: int
    spare: Tensor  # (n, 1): the energy in no observed direction, which no channel can explain
    samples: Tensor  # (n, 1)


def _with_diffuse(
    pilots: Measurement, fit: ChannelEstimate, robust: Tensor, bound: Tensor
) -> ChannelEstimate:
    """Add the linear estimate of a white remainder, and allow for it in the forecast. The noise
    variance becomes the one that this assumes, with any errors in the settings."""
    (_, of_settings, V), (_, of_pilots, U) = (
        torch.linalg.svd(S, full_matrices=False) for S in (pilots.Theta, pilots.X)
    )
    left, entries = pilots.Y - pilots.forward(fit.cascaded), fit.cascaded[0].numel()
    seen = torch.einsum("nak,nfkrp,nqp->nfarq", V.conj(), left, U.conj())
    strength = (of_settings.unsqueeze(2) * of_pilots.unsqueeze(1)).square().flatten(1)
    if (outputs := _unequal_outputs(pilots)) is not None:  # they are directions of their own
        seen = torch.einsum("rs,nfarq->nfasq", outputs.U.conj(), seen)
        strength = of_settings[:, :, None, None] * outputs.S[:, None] * of_pilots[:, None, None]
        strength, seen = strength.square().flatten(1), seen.flatten(3).unsqueeze(3)
    strength = strength * (strength > ABSENT * strength.amax(1, keepdim=True))
    energy, total = kron.abs2(seen).sum((1, 3)).flatten(1) * (strength > 0), kron.energy(left)
    each, spare = seen.shape[1] * seen.shape[3], total - energy.sum(1)
    # Pilots that are mere copies of others hold no noise, and so say nothing of it.
    copies, rank = spare < ABSENT * total, each * (strength > 0).sum(1)
    samples = torch.where(copies, rank, left[0].numel()).double().unsqueeze(1)
    residual = _Residual(energy, strength, each, (spare * ~copies).unsqueeze(1), samples)
    share, power, noise_var = _inferred(
        pilots, fit, residual, robust | (samples[:, 0] < left[0].numel()), bound.unsqueeze(1)
    )

    step = seen * kron.divide(share, strength).view(len(seen), 1, seen.shape[2], 1, -1)
    if outputs is not None:
        step = outputs.U @ step.squeeze(3).unflatten(3, (len(outputs.S), -1))
    cascaded = fit.cascaded + pilots.adjoint(torch.einsum("nak,nfarq,nqp->nfkrp", V, step, U))
    own = fit.predicted_nmse.double().clamp_max(0.999)
    before = (kron.energy(fit.cascaded) * own / (1 - own)).maximum(power * entries)
    missed = before * (1 - each * (1 - (1 - share).square()).sum(1) / entries).clamp_min(0)
    # What a step leaves of the fit's error lies in the unobserved directions, if there are any.
    missed = missed.maximum((before - kron.energy(cascaded - fit.cascaded)) * (rank < entries))
    error = missed + each * noise_var * kron.divide(share.square(), strength).sum(1)
    forecast = kron.divide(error, kron.energy(cascaded) + missed).clamp_max(1)
    forecast = forecast.where(cascaded.flatten(1).any(1), 1)
    return replace(fit, cascaded=cascaded, noise_var=noise_var, predicted_nmse=forecast)


def _unequal_outputs(pilots: Measurement) -> Any:
    """Return the SVD of the combiner, unless it has orthonormal rows or there is none."""
    if pilots.combiner is None or pilots.noise_scale is None:
        return None
    return torch.linalg.svd(pilots.combiner, full_matrices=False)


def _inferred(
    pilots: Measurement, fit: ChannelEstimate, residual: _Residual, robust: Tensor, bound: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the share (n, D) of least squares' step to take, the remainder's variance (n,) for
    each entry of the channel, and the noise variance (n,). `bound` (n, 1) is the `noise_bound`.

    A direction of relative strength λ has a residual of variance σ²·(1 + t·λ). Each ratio t is
    weighed by its probability over the error that it would leave, which minimises the expected
    loss in dB. So where nothing tells scattering from noise, least squares prevails.
    """
    (energy, strength, each, spare, samples), entries = residual, fit.cascaded[0].numel()
    rank = (each * (strength > 0).sum(1, keepdim=True)).double().clamp_min(1)
    unit = (each * strength.sum(1, keepdim=True) / rank).clamp_min(1e-300)
    # The fit has absorbed a share of each observed direction, and of its noise.
    taken = (fit._load.unsqueeze(1) * samples).minimum(0.95 * rank)
    ratios = constant(_RATIOS, energy)
    excess = ratios.unsqueeze(1) * (strength / unit).unsqueeze(1)  # (n, T, D)
    whitened, freedom = spare + (energy.unsqueeze(1) / (1 + excess)).sum(2), samples - taken

    def log_evidence(noise: Tensor) -> Tensor:
        spread = each * (1 - taken / rank) * excess.log1p().sum(2)
        return -whitened / noise - freedom * noise.log() - spread

    # The noise is as told, unless the residual plainly shows an error in each setting.
    free = (whitened / freedom).clamp_min(1e-300)
    told = (bound if is_identified(pilots) else free.minimum(bound)).maximum(free[:, -1:])
    free = free.maximum(told)
    of_told, of_free = log_evidence(told), log_evidence(free) - 3 * WORTH * ~robust.unsqueeze(1)
    noise = told.where(of_told > of_free, free)
    # Structure is trusted as far as the unobserved directions need it, or as far as it fits.
    trust = (1 - fit.predicted_nmse.unsqueeze(1) * rank / entries) * (1 - 0.9 * rank / entries)
    prior = trust.where(ratios == 0, (1 - trust) / len(ratios))
    probability = (of_told.maximum(of_free) + prior.log()).softmax(1)

    wiener = excess / (1 + excess)
    unknown = entries - rank + each * ((strength > 0).unsqueeze(1) / (1 + excess)).sum(2)
    error = noise * (ratios * unknown + (taken + 1) * entries / rank)
    weights = (probability.log() - error.log()).softmax(1)
    weights = weights * (weights[:, :1] < 0.5)  # a structure that suffices stays exactly as it is
    power = (weights * noise * ratios / unit).sum(1)
    return (weights.unsqueeze(2) * wiener).sum(1), power, (probability * noise).sum(1)
