"""The one warning for a batch whose answer is in doubt, with its likely cause and cure.

Doubt is cheap to raise (`screening`). Only then are a few channels fitted again, by `auto` and
under other readings of the input, and the reading that fits is named.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.channel import codes
from krosbl_torch.channel.arrays import Array
from krosbl_torch.errors import KroSBLWarning
from krosbl_torch.estimators import screening
from krosbl_torch.estimators.methods import METHODS, Method
from krosbl_torch.estimators.running import run_in_chunks
from krosbl_torch.measurement.pilots import Pilots, shared
from krosbl_torch.result import DOUBTFUL, ChannelEstimate, map_values

SAMPLE = 8  # channels that are screened, of a method whose own forecast is not enough
REFITS = 2  # channels that are fitted again
CLEARLY = 4.0  # one error is clearly below another if this many times smaller
# A dozen paths have some 40 complex unknowns, so below this pooled SNR even the best fit errs by
# about a tenth.
WEAK = 400.0
CONSTANT = 3.0  # times the expected power in the mean over settings, past which to look for why

SAMPLED = "a check of a few channels finds them badly estimated"
ALIASED = (
    "the surface settings are aliased, so that different directions give the same pilots, as with "
    "grouped elements, the first columns of a DFT or very few settings. channel(theta) holds only "
    "for settings like those sent: send more settings, random from element to element"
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
LOW_RANK = "the pilots X leave directions of the MS unheard: send K_P ≥ M pilots of full rank"
TOO_FEW = (
    "there are too few settings for so many paths, or the elements have errors: send more surface "
    "settings (K_I), or learn the errors with fit_site"
)


@torch.no_grad()
def reviewed(
    method: Method, pilots: Pilots, estimate: ChannelEstimate, theta_as: str | None
) -> ChannelEstimate:
    """Warn if a flat batch's estimate is in doubt, and return it with the forecast it deserves."""
    if not len(pilots):
        return estimate
    coded = theta_as is None and codes.looks_coded(shared(pilots.Theta))
    if coded and estimate.predicted_nmse is not None:
        # A code of two levels fits the data perfectly, with a wrong scale and a false direct path.
        estimate = replace(estimate, predicted_nmse=estimate.predicted_nmse.clamp_min(0.5))
    if _is_heard():
        message = _code(pilots) if coded else _doubt(method, pilots, estimate, theta_as is None)
        if message:
            warnings.warn(message, KroSBLWarning, stacklevel=4)
    return estimate


def _is_heard() -> bool:
    """Whether any warning of ours could be shown. If the caller ignores them all, none is made."""
    for action, text, category, module, _ in warnings.filters:
        if issubclass(KroSBLWarning, category):
            if action != "ignore":
                return True
            if text is None and module is None:
                return False
    return True


def _code(pilots: Pilots) -> str:
    """Name the code that Theta seems to be."""
    readings = codes.likely_codes(shared(pilots.Theta))
    if len(readings) > 1:
        one = replace(pilots[:1], users=1)  # by layers of fixed depth: auto digs long at a misfit
        errors = {code: _error(_refit(_decoded(one, code), "unfolded-paths")) for code in readings}
        # Readings that differ by a common phase fit alike, and then the likelier one stands.
        readings = [code for code in readings if errors[code] <= CLEARLY * min(errors.values())]
    return (
        f"Theta looks like {readings[0]}, and was taken as reflection coefficients: pass "
        f'theta_as="{readings[0]}". If they are coefficients, as on/off settings are, pass '
        'theta_as="coefficients"'
    )


def _doubt(
    method: Method, pilots: Pilots, estimate: ChannelEstimate, may_be_coded: bool
) -> str | None:
    """Return the warning that an estimate earns, if any."""
    if method.as_given:  # nothing is known of a user's own method
        return None
    if estimate.paths is not None:  # a forecast that was checked against the data
        rows, certain = (estimate.predicted_nmse > DOUBTFUL).nonzero().flatten(), True
        if not len(rows):
            return f"{SAMPLED}: {DIRECT}" if _denied_direct(pilots, estimate) else None
        doubt = (
            f"the pilots do not determine {len(rows)} of {len(pilots)} channels "
            f"(first at index {int(rows[0])}; see predicted_nmse)"
        )
    else:
        sample = _sample(pilots)
        level = screening.suspicion(*_members(pilots, estimate, sample))
        rows, certain = sample[level > 0], bool((level > 1).sum() >= len(sample) / 4)
        if len(rows) < len(sample) / 4:  # stray failures are not worth a second fit
            return None
        doubt = SAMPLED
    cause = _cause(method, pilots, estimate, rows, may_be_coded, certain)
    return cause and f"{doubt}: {cause}"


def _denied_direct(pilots: Pilots, estimate: ChannelEstimate) -> bool:
    """Whether, against direct=False, a direct path was fitted as paths through the surface.

    Such a fit explains the data, so its forecast sees nothing.
    """
    if pilots.direct is not False or pilots.Theta.shape[2] < 2:
        return False
    sample = _sample(pilots)
    rows = sample[screening.constant_excess(_members(pilots, estimate, sample)[0]) > CONSTANT]
    if len(rows) < len(sample) / 4:
        return False
    few, found = _members(pilots, estimate, _spread(rows, REFITS))
    refit = _refit(replace(few, direct=True))
    return _has_direct(few, refit) and _refutes(refit, found)


def _cause(
    method: Method,
    pilots: Pilots,
    estimate: ChannelEstimate,
    rows: Tensor,
    may_be_coded: bool,
    certain: bool,
) -> str | None:
    """Explain the doubtful `rows`. Unless the doubt is `certain`, only a better fit confirms it."""
    few, found = _members(pilots, estimate, _spread(rows, REFITS))
    if (aliasing := screening.aliasing(few).mean(0)).max() > DOUBTFUL:
        return ALIASED
    second = found if method == METHODS["auto"] and pilots.users == 1 else _refit(few)
    error = _error(second)
    if estimate.paths is not None:
        if error < min(DOUBTFUL, _error(found) / CLEARLY):
            return NOT_SHARED if pilots.users > 1 else OTHER_MODEL
    else:
        if (_distance(found, second) < DOUBTFUL).all():
            return None
        if _refutes(second, found):
            return DIRECT if not few.direct and _has_direct(few, second) else OFF_GRID

    some = _members(pilots, estimate, _spread(rows, SAMPLE))[0]
    for message, other in _readings(few, some, may_be_coded):
        refit = _refit(other)
        fits = _error(refit) < min(DOUBTFUL, error / CLEARLY)
        if fits and (message != DIRECT or _has_direct(other, refit)):
            return message
    if not certain:
        return None
    if _low_rank(few):
        return LOW_RANK
    return TOO_WEAK if screening.pooled_snr(few, second.noise_var).mean() < WEAK else TOO_FEW


def _readings(few: Pilots, some: Pilots, may_be_coded: bool) -> Iterator[tuple[str, Pilots]]:
    """Yield other readings of `few` channels, each with what to say if it fits.

    The surface's shape is chosen from `some` more, by a match that needs no fit.
    """
    if few.direct is False and few.Theta.shape[2] > 1:
        yield DIRECT, replace(few, direct=True)
    for code in codes.likely_codes(few.Theta) if may_be_coded else ():
        yield f'they fit if Theta holds {code}: pass theta_as="{code}"', _decoded(few, code)
    given = few.arrays.irs
    match = {array: float(screening.best_match(some, array).mean()) for array in _layouts(given)}
    best = max(match, key=match.__getitem__)
    shapes = [best.shape] if match[best] > 1.1 * match[given] else []
    # Swapped rows and columns are a common slip, and one strong path often matches either way.
    for shape in dict.fromkeys([*shapes, given.shape[::-1]]):
        if shape != given.shape:
            named = shape if len(shape) == 2 else shape[0]
            arrays = few.arrays._replace(irs=replace(given, shape=shape))
            message = f"they fit a surface of another shape: pass irs_shape={named}"
            yield message, replace(few, arrays=arrays)
    if few.near_field is False:
        yield CURVED, replace(few, near_field=True)


def _layouts(given: Array) -> list[Array]:
    """Return the given surface, a line of its elements, and its squarest rectangles."""
    L = given.size
    rows = [r for r in range(2, math.isqrt(L) + 1) if L % r == 0][-3:]
    shapes = [given.shape, (L,), *(shape for r in rows for shape in ((r, L // r), (L // r, r)))]
    return [replace(given, shape=shape) for shape in dict.fromkeys(shapes)]


def _members(
    pilots: Pilots, estimate: ChannelEstimate, rows: Tensor
) -> tuple[Pilots, ChannelEstimate]:
    """Return these rows, each user alone."""
    some = replace(pilots[rows], users=1).to(estimate.cascaded.dtype)
    return some, map_values(lambda tensor: tensor[rows], estimate)


def _sample(pilots: Pilots) -> Tensor:
    return _spread(torch.arange(len(pilots), device=pilots.Y.device), SAMPLE)


def _spread(rows: Tensor, most: int) -> Tensor:
    count = min(most, len(rows))
    return rows[[(2 * i + 1) * len(rows) // (2 * count) for i in range(count)]]


def _refit(pilots: Pilots, name: str = "auto") -> ChannelEstimate:
    dtype = pilots.Y.dtype if pilots.Y.is_complex() else torch.complex128
    return run_in_chunks(METHODS[name], METHODS[name].bind(), pilots, dtype)


def _decoded(few: Pilots, code: str) -> Pilots:
    return replace(few, Theta=codes.decode(few.Theta, code))


def _error(estimate: ChannelEstimate) -> float:
    """Return the geometric mean of the forecasts."""
    return float(estimate.predicted_nmse.double().clamp_min(1e-12).log().mean().exp())


def _distance(estimate: ChannelEstimate, reference: ChannelEstimate) -> Tensor:
    found, wanted = kron.widen(estimate.cascaded), kron.widen(reference.cascaded)
    return kron.divide(kron.energy(found - wanted), kron.energy(wanted))


def _refutes(second: ChannelEstimate, first: ChannelEstimate) -> bool:
    """Whether a second estimate, by its own forecast, shows some of the first to be bad."""
    apart = _distance(first, second)
    sure = second.predicted_nmse < (apart / CLEARLY).clamp_max(DOUBTFUL)
    return bool((sure & (apart > DOUBTFUL)).any())


def _has_direct(pilots: Pilots, estimate: ChannelEstimate) -> bool:
    """Whether a direct path is strong enough, beside the surface's, to spoil a fit without it."""
    reflected = kron.widen(estimate.cascaded.flatten(1, -2) @ pilots.Theta)
    direct = pilots.Theta.shape[2] * kron.energy(kron.widen(estimate.direct))
    return bool((direct > DOUBTFUL / CLEARLY * kron.energy(reflected)).any())


def _low_rank(pilots: Pilots) -> bool:
    return bool((torch.linalg.matrix_rank(pilots.X) < pilots.X.shape[1]).all())
