"""What may have spoilt an estimate: each cause's message, and the input with it undone."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.estimation.screening import best_match
from krosbl_torch.physics import codes
from krosbl_torch.physics.codes import distinct_values, nearest
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.projections import by_setting, null_space

Hypothesis = tuple[str, Measurement]  # what to say if it fits, and the pilots

ALIASED = (
    "the surface settings are aliased, so that different directions give the same pilots, as with "
    "grouped elements, the first columns of a DFT or very few settings. channel(theta) holds only "
    "for settings like those sent: send more settings, random from element to element",
    "the pilots X are aliased, so that different directions at the mobile station look alike: "
    "send K_P ≥ M pilots of full rank, or pilots that are random from antenna to antenna",
    "the combiner is aliased, so that different directions at the base station look alike, as "
    "with subarrays: use more outputs, or weights that are random from antenna to antenna",
)
DIRECT = "there is a direct path, which this fit leaves out: pass direct=True"
CURVED = "the wavefronts at the surface are curved: pass near_field=True"
NOT_SHARED = "they fit when taken alone, so the users do not share a link: pass shared_link=False"
OTHER_MODEL = (
    'method="auto" fits them and this method does not: use that, or if the method is a site, '
    "learn it again with fit_site"
)
OFF_GRID = (
    "they lie off this method's grid, or are otherwise beyond it, and paths off the grid fit them: "
    'use method="auto"'
)
TOO_WEAK = "there is too little power: raise the SNR, or send more pilots (K_P) or settings (K_I)"
LOW_RANK = "the pilots X leave directions of the MS unobserved: send K_P ≥ M pilots of full rank"
FEW_CHAINS = "the combiner leaves directions of the BS unobserved: use more radio chains"
TOO_FEW = (
    "there are too few settings for so many paths, or the elements have errors: send more surface "
    "settings (K_I), or learn the errors with fit_site"
)
DRIFTING = 'the phase or the timing changes from one setting to the next: pass drift="phase"'
FADING = 'the gain changes from one setting to the next: pass drift="gain"'
MOVING = "the user moves while the settings are sent: pass times=, with the time of each setting"
UNDECIDED = (
    "what all settings have in common may be a direct path or the surface's own, and these "
    "settings cannot tell: pass direct=True or direct=False, or send some of them negated too"
)
NO_NOISE = (
    "with no setting to spare and one antenna at an end, diffuse scattering cannot be told from "
    "noise, which the estimate may hold unforecast: passing noise_var would do better"
)
FREE_GAINS = (
    "the settings' unknown gains can stand in for a channel of so low a rank, above all under "
    "on/off settings, beams, or settings that are much alike: send more settings, of two bits and "
    'random from element to element, and prefer drift="phase" to drift="gain"'
)
SWAPPED = "they fit if I and Q are swapped, which conjugates Y: pass 1j * Y.conj()"
STATES = (
    "the elements' states do not reflect what Theta says: learn the states with fit_site, from "
    "the pilots of several users, and pass the site as the method"
)
NO_PHASE = (
    'Y is real, as if it was recorded without its phase: pass y_as="amplitude", y_as="power" or '
    'y_as="db", with one antenna at each end'
)
CONJUGATE = (
    "under settings of one bit, power alone cannot tell the channel from its conjugate. "
    "best_setting(bits=1) is right for both, but finer phases may be mirrored: for those, send "
    "settings with more phases"
)

_LAGS = (1, -1, 2, -2)
_BETTER = 1.1  # times the given reading's best match
_OUTLIER = 4.0  # times the other settings' residual, and three times that if it is one number
_EXPLAINED = 0.3  # the share of the residual that a fault must account for


def ruled_out(few: Measurement) -> Iterator[Hypothesis]:
    """Yield `few` channels without each thing that the caller has ruled out."""
    if few.options.direct is False and few.Theta.shape[2] > 1:
        yield DIRECT, few.assuming(direct=True)
    if few.options.near_field is False:
        yield CURVED, few.assuming(near_field=True)


def unsteady(few: Measurement) -> Iterator[Hypothesis]:
    """Yield `few` channels under each way of changing between settings, the narrowest first."""
    if few.options.drift is None:
        yield DRIFTING, few.assuming(drift="phase")
    if few.options.drift in (None, "phase") and not few.is_scalar:
        yield FADING, few.assuming(drift="gain")
    if few.options.drift is None:
        yield MOVING, replace(few, times=torch.ones_like(few.each_weight()[:1]).cumsum(1))


def input_errors(few: Measurement, some: Measurement, may_be_coded: bool) -> Iterator[Hypothesis]:
    """Yield `few` channels with an error in the input undone.

    A match of `some` more channels, which needs no fit, says which errors are worth a fit.
    """
    for code in codes.likely_codes(few.Theta) if may_be_coded else ():
        yield f'they fit if Theta holds {code}: pass theta_as="{code}"', decoded(few, code)
    matches = {message: float(best_match(pilots).mean()) for message, pilots in _misreadings(some)}
    readings, best = dict(_misreadings(few)), max(matches, key=matches.__getitem__)
    if is_likely := matches[best] > _BETTER * best_match(some).mean():
        yield best, readings[best]
    # Rows and columns are often swapped, and one strong path matches either way.
    message, swapped = _reshaped(few, few.arrays.irs.shape[::-1])
    if swapped.arrays != few.arrays and not (is_likely and message == best):
        yield message, swapped


def _misreadings(pilots: Measurement) -> Iterator[Hypothesis]:
    """Yield the surface as a line and as its squarest rectangles, and Y conjugated or shifted."""
    L = pilots.arrays.irs.size
    rows = [r for r in range(2, math.isqrt(L) + 1) if L % r == 0][-3:]
    for shape in [(L,), *(shape for r in rows for shape in ((r, L // r), (L // r, r)))]:
        yield _reshaped(pilots, shape)
    yield SWAPPED, replace(pilots, Y=pilots.Y.conj())
    for lag in _LAGS:
        message = (
            f"they fit if Y lags Theta by {lag} setting{'s' * (abs(lag) > 1)}, so that "
            f"Y[k{lag:+}] was received under Theta[:, k]: shift Y along its settings"
        )
        yield message, replace(pilots, Y=pilots.Y.roll(-lag, -3))


def burst(pilots: Measurement, fitted: Tensor) -> Hypothesis | None:
    """Leave out the settings, if any, that hold most of what a fit leaves of the pilots."""
    left, along = (kron.widen(by_setting(Y)) for Y in (pilots.Y - fitted, fitted))
    size, along = left.shape[2], kron.unit(along)
    if size > 1:  # what follows the signal is a step of the gain
        left = left - along * (along.conj() * left).sum(2, keepdim=True)
    left = kron.abs2(left).sum(2) * pilots.each_weight()
    typical = left.where(left > 0, torch.nan).nanmedian(1, keepdim=True).values
    spoilt = (left > _OUTLIER * (1 + 2 / size) * typical) & (left > left.amax(1, True) / 10)
    spoilt = spoilt & ((left * spoilt).sum(1) > left.sum(1) / 2).unsqueeze(1)
    if not spoilt.any(1).all():
        return None
    message = (
        f"{listed(spoilt)} far more noise than the others, as under a burst of interference: "
        "pass weights with 0 there"
    )
    return message, pilots.without(spoilt)


def may_drift(pilots: Measurement, fitted: Tensor) -> bool:
    """Whether a gain for each setting would explain much of what a fit leaves of the pilots."""
    seen, fitted = (kron.widen(by_setting(Y)) for Y in (pilots.Y, fitted))
    left = (seen - fitted) * (pilots.each_weight() > 0).unsqueeze(2)
    along = torch.view_as_real((kron.unit(fitted).conj() * left).sum(2)).square().sum(1)
    # Paths that are missing disturb modulus and phase alike.
    return bool(kron.divide(along.diff().abs()[:, 0], kron.energy(left)).mean() > _EXPLAINED)


def listed(settings: Tensor) -> str:
    """Begin a sentence on what the settings that are marked (n, K_I) in any channel hold."""
    *rest, last = map(str, settings.any(0).nonzero().flatten().tolist())
    numbers = (
        f"s {', '.join(rest[:12])}{', …' * (len(rest) > 12)} and {last}" if rest else f" {last}"
    )
    where = "" if (settings == settings[0]).all() else " of some channels"
    return f"setting{numbers} (counted from 0){where} hold{'s' * (not rest)}"


def has_wrong_states(pilots: Measurement, cascaded: Tensor) -> bool:
    """Whether other reflections of Theta's few values explain much of what a few paths leave."""
    values = distinct_values(pilots.Theta)
    if values is None or len(values) < 3 or pilots.Theta.shape[2] < 2:
        return False  # an error in two states is only a factor and a direct path
    state = nearest(pilots.Theta, values)
    parts = [
        replace(pilots, Theta=(state == index).to(pilots.Theta)).forward(cascaded)
        for index in range(len(values))
    ]
    left = pilots.Y - pilots.forward(cascaded)
    rows = null_space(kron.widen(torch.stack([left, *parts], 1)), -3).flatten(2)
    rows = kron.divide(rows, kron.norm(rows[:, :1])).transpose(0, 1).flatten(1)
    gram = rows.conj() @ rows.T
    explained = gram[:1, 1:] @ torch.linalg.pinv(gram[1:, 1:], 1e-6, hermitian=True) @ gram[1:, :1]
    by_chance = 2 * len(values) / (len(pilots) * pilots.Theta.shape[2])
    return float(explained.real) > (_EXPLAINED / 3 + by_chance) * len(pilots)


def decoded(pilots: Measurement, code: str) -> Measurement:
    return replace(pilots, Theta=codes.decode(pilots.Theta, code))


def _reshaped(pilots: Measurement, shape: tuple[int, ...]) -> Hypothesis:
    named, array = shape if len(shape) == 2 else shape[0], replace(pilots.arrays.irs, shape=shape)
    message = f"they fit a surface of another shape: pass irs_shape={named}"
    return message, replace(pilots, arrays=pilots.arrays._replace(irs=array))
