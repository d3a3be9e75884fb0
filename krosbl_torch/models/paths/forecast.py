"""How wrong a fit is likely to be, without taking its model on trust.

The posterior's own error holds while the fit has few parameters beside the pilots that carry
signal. Past that, enough paths fit any pilots, and only a second fit that has not seen some of the
settings can tell.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import stacks
from krosbl_torch.models.paths.fits import Fit
from krosbl_torch.models.paths.posterior import residual_var_of
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.physics import projections

# Fits some groups (m,) again, to the view that it is given of them.
Refit = Callable[[Tensor, PathView], Fit]

_CROWDED = 0.9  # parameters for each pilot that carries signal, past which a fit is checked
# Paths that were chosen to fit the pilots absorb a share of what they miss, and err by it between
# the settings. These figures are empirical: from right and wrong models, on tuning channels.
_CHOSEN, _ABSORBED = 0.2, 1.5
_MOST_LOAD = 0.8  # past which the residual says nothing more


def with_misfit(view: PathView, fit: Fit) -> Fit:
    """Add to a fit's error what it leaves beyond the noise, and allow for what it absorbed."""
    spare, loads = view.samples - fit.parameters, load(view, fit)
    missing = _rate(view, fit) * excess(view, fit.residual, spare)
    error = fit.error * (1 + _CHOSEN * loads.clamp_max(1))
    return fit._replace(error=error + missing / (1 - loads.clamp_max(_MOST_LOAD)) ** _ABSORBED)


def checked(view: PathView, fit: Fit, refit: Refit) -> Fit:
    """Return the fit with an `error` that the pilots bear out."""
    error, settings = with_misfit(view, fit).error, view.y.shape[-3]
    rows = (load(view, fit) > _CROWDED).flatten(1).any(1).nonzero().flatten()
    if not len(rows) or settings < 2:
        return fit._replace(error=error)

    some, first = stacks.take((view, fit), rows)
    unseen, seen = map(some.mixed, projections.held_out(settings, some.y))
    second = refit(rows, seen)
    missed = excess(unseen, unseen.y - unseen.received(second.channel), unseen.samples)
    missed = _rate(some, first) * missed * settings / unseen.y.shape[-3]
    apart = kron.energy(first.channel - second.channel, 3).mean(-1, keepdim=True)
    apart = (apart - (second.error - first.error).clamp_min(0)).clamp_min(0)  # it has seen less
    found = (stacks.take(error, rows) + apart).maximum(missed)
    return fit._replace(error=stacks.put(error, rows, found))


def predicted_nmse(fit: Fit) -> Tensor:
    """Return the forecast (...), from 0 to 1."""
    power = kron.energy(fit.channel, 3).mean(-1, keepdim=True)
    return torch.where(power > 0, kron.divide(fit.error, power + fit.error), 1)


def excess(view: PathView, residual: Tensor, samples: Tensor) -> Tensor:
    """Return the energy (...) that noise, and the scatter of its estimate, cannot account for."""
    samples = samples.clamp_min(0)
    noise = (samples + 2 * samples.sqrt()) * view.noise_bound
    return (view.misfit(residual) - noise).clamp_min(0)


def load(view: PathView, fit: Fit) -> Tensor:
    """Return the parameters (...) for each pilot that carries signal."""
    return kron.divide(fit.parameters, signal_pilots(view, fit))


def signal_pilots(view: PathView, fit: Fit) -> Tensor:
    """Count the pilots (...) that carry signal: for each setting, as many as the fitted pilots
    have singular values of some size."""
    rows = _by_setting(view.y - fit.residual)
    gram = rows @ rows.mH if rows.shape[-2] <= rows.shape[-1] else rows.mH @ rows
    rank = kron.divide(kron.trace(gram).square(), kron.energy(gram, 2))
    return rank * rows.shape[-2]


def variances_by_beam(view: PathView, fit: Fit) -> tuple[Tensor, Tensor]:
    """Return the residual's variance (...) in the fitted pilots' strongest beam, and beyond it."""
    left, fitted = _by_setting(fit.residual), _by_setting(view.y - fit.residual)
    beam = kron.leading_left_vector(fitted.mH.flatten(0, 3)).view(*left.shape[:4], -1, 1)
    along, settings = kron.energy(left @ beam, 2), left.shape[-2]
    return (
        residual_var_of(along, settings - fit.parameters, view.noise_var),
        residual_var_of(kron.energy(left, 2) - along, view.samples - settings, view.noise_var),
    )


def has_few_pilots(view: PathView, fit: Fit, times: float) -> Tensor:
    """Return where (...) the pilots that carry signal number less than `times` noise's peak.

    Other paths disturb the search for the first one as noise does, and it has only those pilots.
    """
    return signal_pilots(view, fit) < times * view.whole().coordinates.noise_peak


def _by_setting(pilots: Tensor) -> Tensor:
    """Arrange pilots like y as (..., K_I, all that one setting measures over the band)."""
    return pilots.transpose(3, 4).flatten(4).unsqueeze(3)


def _rate(view: PathView, fit: Fit) -> Tensor:
    """Return the fitted channel's energy (...) for each unit of energy in its pilots."""
    power = kron.energy(fit.channel, 3).mean(-1, keepdim=True)
    return kron.divide(power, view.misfit(view.y - fit.residual))
