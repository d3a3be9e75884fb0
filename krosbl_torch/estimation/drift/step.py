"""The one step around any fit: undo what the radio did to each setting, and fit what is left."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.core.batch import map_chunks
from krosbl_torch.core.errors import require
from krosbl_torch.core.modes import full_precision, is_differentiated
from krosbl_torch.estimation.drift.gains import Gains, offsets_of, refitted
from krosbl_torch.estimation.drift.search import searched
from krosbl_torch.estimation.weights import Fit, lost_settings, setting_scales, weighted, without
from krosbl_torch.models.paths import stacks
from krosbl_torch.physics.arguments import UNHEARD
from krosbl_torch.physics.arrays import phasor
from krosbl_torch.physics.measurement import Measurement, shared
from krosbl_torch.result import ChannelEstimate, with_rows

_USERS = 16  # whose rivals are searched at once


def captured(fit: Fit, pilots: Measurement, dtype: torch.dtype) -> ChannelEstimate:
    """Estimate a flat batch in `dtype` with `fit`, which knows only a perfect receiver."""
    pilots = without(pilots, lost_settings(pilots))
    kept = (pilots.each_weight() > 0).to(dtype)
    if pilots.drift is None or not len(pilots):
        estimate = weighted(fit, pilots) if len(pilots) else fit(pilots)
        return replace(estimate, setting_gains=kept, phase_known=pilots.drift is None)
    given = (pilots.Y, pilots.X, pilots.Theta, pilots.noise_var, pilots.weights, pilots.combiner)
    require(
        not is_differentiated(tensor for tensor in given if tensor is not None),
        "drift and y_as are found by a search, which has no gradient: detach the inputs",
    )
    estimate, gains = _with_drift(fit, pilots.to(dtype))
    spread = offsets_of(pilots.frequencies, kept)[1]
    return replace(
        estimate,
        setting_gains=kept * gains.modulus.exp() * phasor(gains.phase),
        setting_delays=None if pilots.frequencies is None else gains.delay / (2 * math.pi * spread),
        phase_known=False,
    )


def as_fitted(pilots: Measurement, estimate: ChannelEstimate) -> Measurement:
    """Return the pilots without the gains that an estimate found, and with its lost settings."""
    gains, (offsets, spread) = estimate.setting_gains, offsets_of(pilots.frequencies, pilots.Y)
    pilots = without(pilots, gains == 0)
    if pilots.drift is None:
        return pilots
    delays = 0 * gains.real if estimate.setting_delays is None else estimate.setting_delays
    found = Gains.of(gains.angle(), 2 * math.pi * spread * delays)
    return _without(found._replace(modulus=(gains + (gains == 0)).abs().log()), pilots, offsets)


@torch.no_grad()
@full_precision
def _with_drift(fit: Fit, pilots: Measurement) -> tuple[ChannelEstimate, Gains]:
    """Search for the gains, and fit. Where they are free, measure them on that fit, and repeat."""
    offsets, _ = offsets_of(pilots.frequencies, pilots.Y)
    found = map_chunks(lambda rows: searched(pilots[rows]), len(pilots), _USERS, parallel=True)
    kept = pilots.each_weight() > 0
    gains = Gains(*map(torch.cat, zip(*found, strict=True))).centred(kept)
    estimate = weighted(fit, steady := _without(gains, pilots, offsets))
    if len(rows := pilots.most_in_group(gains.freedom > 0).nonzero().flatten()):
        scales = setting_scales(pilots.each_weight()).to(offsets)[:, None, :, None]
        fitted = pilots.received(estimate.cascaded, estimate.direct)
        both = torch.stack([scales * _rows(Y, offsets) for Y in (steady.Y, fitted)], 1)
        seen, fitted = kron.normalised(both, 4)[0][rows].unbind(1)
        assert pilots.drift is not None
        new = refitted(stacks.take(gains, rows), seen, fitted, offsets, pilots.drift)
        new = new.centred(kept[rows])
        estimate = with_rows(estimate, rows, weighted(fit, _without(new, pilots[rows], offsets)))
        gains = stacks.put(gains, rows, new)

    # The fit does not know that the gains took a share of the pilots, and of the noise with it.
    rows = _rows(pilots.received(estimate.cascaded, estimate.direct), offsets)
    taken = gains.freedom / kept.sum(1)  # of each setting's numbers
    if (forecast := estimate.predicted_nmse) is not None:
        # Listed paths have 1.5 complex unknowns each, but many are pairs of a few on each link.
        listed = 0 * taken if estimate.paths is None else estimate.paths.number.to(taken)
        unknowns = (1.5 * listed).minimum(4 * listed.sqrt()) / kept.sum(1)
        rank = _rank(rows, estimate.noise_var)
        spare = 1 - taken / (rank - unknowns).clamp_min(0.1)
        if pilots.drift != UNHEARD:  # there a note says so, since that is the usual case
            spare = spare * ~((rank < 1.5) & (taken > 0.4) & hides_conjugate(pilots))
        forecast = (forecast / spare + gains.error).clamp_max(1).where(spare > 0.1, 1)
        estimate = replace(estimate, predicted_nmse=forecast)
    if pilots.noise_var is None and estimate.noise_var is not None:
        spare = (1 - taken / rows[0, :, 0].numel()).clamp_min(0.1)
        estimate = replace(estimate, noise_var=estimate.noise_var / spare)
    return estimate, gains


def hides_conjugate(pilots: Measurement) -> Tensor:
    """Return where (n,) Theta is real up to a phase, so that a channel of rank one and its
    conjugate give pilots of the same moduli."""
    squares = kron.widen(shared(pilots.Theta)).square().flatten(1)
    return (squares.sum(1).abs() > 0.999 * squares.abs().sum(1)).expand(len(pilots))


def _rank(fitted: Tensor, noise_var: Tensor) -> Tensor:
    """Count the numbers (n,) in a setting that carry signal, in pilots (n, F, K_I, E)."""
    values = torch.linalg.svdvals(kron.widen(fitted).transpose(1, 2).flatten(2))
    powers, noise = values.square() / fitted.shape[2], noise_var.unsqueeze(1)
    return kron.divide(powers, powers + noise).sum(1).clamp_min(1).to(fitted.real)


def _without(gains: Gains, pilots: Measurement, offsets: Tensor) -> Measurement:
    Y = gains.undone(_rows(pilots.Y, offsets), offsets).view(pilots.Y.shape)
    return replace(pilots, Y=Y, drift=None)


def _rows(Y: Tensor, offsets: Tensor) -> Tensor:
    """Return pilots as (n, F, K_I, E)."""
    return Y.reshape(len(Y), len(offsets), Y.shape[-3], Y.shape[-2:].numel())
