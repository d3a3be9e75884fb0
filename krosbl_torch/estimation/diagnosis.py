"""The one warning for a batch whose answer is in doubt, with its likely cause and remedy.

Doubt is cheap to raise (`screening`). Only then are a few channels fitted again, by `auto` and
under other readings of the input, and a reading is named if it fits clearly better, and still
does when some settings are left out.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.core.batch import working_dtype
from krosbl_torch.core.errors import KroSBLWarning, warn
from krosbl_torch.estimation import causes, pipeline, screening
from krosbl_torch.estimation.auto import MOST_WORK, Auto
from krosbl_torch.estimation.drift.correction import as_fitted
from krosbl_torch.estimation.methods import METHODS, Method
from krosbl_torch.physics import codes
from krosbl_torch.physics.aliasing import HIDDEN, change
from krosbl_torch.physics.arguments import PHASELESS
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import is_ambiguous, noise_bound
from krosbl_torch.result import DOUBTFUL, POOR, ChannelEstimate

SAMPLE = 8  # channels that are screened, of a method whose own forecast is not enough
REFITS = 2  # channels that are fitted again
COMMON = 0.25  # the share of a batch that a fault of the input or of the radio spoils, at least
CLEARLY = 4.0  # one error is clearly below another if this many times smaller
# A dozen paths have some 40 complex unknowns, so below this pooled SNR even the best fit errs by
# about a tenth.
WEAK = 400.0
CONSTANT = 3.0  # times the expected power in the mean over settings, past which to look for why
FEW = 16  # settings of one number each, too few to test a fit by its residual
_FEW_PATHS = 5  # layers, whose paths are too few to absorb such a fault

SAMPLED = "a check of a few channels finds them badly estimated"
UNDETERMINED = (
    "the pilots do not determine {} of {} channels (first at index {}; see predicted_nmse)"
)
AVOIDABLE = "the estimate is far worse than these pilots allow"


@torch.no_grad()
def reviewed(
    method: Method, pilots: Measurement, estimate: ChannelEstimate, may_be_coded: bool, warns: bool
) -> ChannelEstimate:
    """Warn if a flat batch's estimate is in doubt, and return it with the forecast it deserves."""
    if not len(pilots):
        return estimate
    coded = may_be_coded and codes.looks_coded(pilots.Theta)
    if coded and estimate.predicted_nmse is not None:
        # A code of two levels fits the data perfectly, with a wrong scale and a false direct path.
        estimate = replace(estimate, predicted_nmse=estimate.predicted_nmse.clamp_min(0.5))
    if type(method.module) is Auto and pilots.times is None:
        estimate = _checked(method, pilots, estimate)
    if warns and _may_warn():
        doubt = _code(pilots) if coded else _warning(method, pilots, estimate, may_be_coded)
        if message := ". Also, ".join(filter(None, [doubt, *_notes(method, pilots)])):
            warn(message)
    return estimate


def _checked(method: Method, pilots: Measurement, estimate: ChannelEstimate) -> ChannelEstimate:
    """Raise the forecast by what no residual can show: a direct path that cannot be decided, and a
    fit to so few numbers, or with so many free phases, that other settings would give another."""
    pilots = pilots.to(estimate.cascaded.dtype)
    plain, (L, K_I) = as_fitted(pilots, estimate), pilots.Theta.shape[1:]
    hidden = screening.undecided(plain.equalised(), estimate).amax(1)
    forecast = estimate.predicted_nmse.maximum(hidden.to(estimate.predicted_nmse))
    fewest = int(plain.each_weight().count_nonzero(1).min())
    few = pilots.Y.shape[3:].numel() == pilots.users == 1 and min(FEW, L - 1) >= K_I
    # The gains of the settings were found with paths, so they are suspect where paths fall short.
    suspect = (estimate.blend[:, 0] < 1) | (pilots.options.drift == PHASELESS)
    checks = [(screening.cross_validated, plain, forecast >= 0)] * (few and fewest > 2)
    checks += [(screening.instability, pilots, suspect)] * (pilots.options.drift is not None)
    fit = partial(pipeline.run, method, dtype=estimate.cascaded.dtype)
    for check, given, wanted in checks:
        if len(rows := pilots.most_in_group(wanted & (forecast <= DOUBTFUL)).nonzero().flatten()):
            error = check(fit, given[rows], trees.take(estimate, rows))
            forecast[rows] = forecast[rows].maximum(error.to(forecast))
    return replace(estimate, predicted_nmse=forecast)


def _notes(method: Method, pilots: Measurement) -> Iterator[str]:
    if (lost := pilots.lost_settings()).any():
        yield (
            f"{causes.listed(lost)} only zeros, and such settings were left out as lost: to say "
            "so yourself, pass weights with 0 there"
        )
    if pilots.options.drift == PHASELESS and change(torch.conj, pilots.Theta.mT).mean() < HIDDEN:
        yield causes.CONJUGATE
    if type(method.module) is Auto and pilots.noise_var is None and is_ambiguous(pilots):
        yield causes.NO_NOISE


def _may_warn() -> bool:
    """Whether any warning of ours could be shown. If the caller ignores them all, none is made."""
    for action, text, category, module, _ in warnings.filters:
        if issubclass(KroSBLWarning, category):
            if action != "ignore":
                return True
            if text is None and module is None:
                return False
    return True


def _code(pilots: Measurement) -> str:
    """Name the code that Theta seems to be."""
    readings = codes.likely_codes(pilots.Theta)
    if len(readings) > 1:
        one = replace(pilots[:1], users=1)  # by layers of fixed depth, quick even on a poor fit
        errors = {
            code: _error(_refit(causes.decoded(one, code), "unfolded-paths")) for code in readings
        }
        # Readings that differ by a common phase fit alike, and then the likelier one stands.
        readings = [code for code in readings if errors[code] <= CLEARLY * min(errors.values())]
    return (
        f"Theta looks like {readings[0]}, and was taken as reflection coefficients: pass "
        f'theta_as="{readings[0]}". If they are coefficients, as on/off settings are, pass '
        'theta_as="coefficients"'
    )


def _warning(
    method: Method, pilots: Measurement, estimate: ChannelEstimate, may_be_coded: bool
) -> str | None:
    """Return the warning that an estimate earns, if any."""
    if method.as_given:  # nothing is known of a user's own method
        return None
    if method.whole_link:  # a forecast that was checked against the data
        rows, certain = (estimate.predicted_nmse > DOUBTFUL).nonzero().flatten(), True
        common = len(rows) >= COMMON * len(pilots)
        doubt = "".join(UNDETERMINED.format(len(rows), len(pilots), i) for i in rows[:1].tolist())
    else:
        sample = _sample(pilots)
        some, found = _members(pilots, estimate, sample)
        level = screening.grade(as_fitted(some, found).equalised(), found)
        rows, certain = sample[level > 0], bool((level > 1).sum() >= COMMON * len(sample))
        common = len(rows) >= COMMON * len(sample)  # stray failures are not worth a second fit
        doubt = SAMPLED * common
    if _lacks_phase(pilots, common):
        return f"{doubt or SAMPLED}: {causes.NO_PHASE}"
    if method.whole_link and not common and (cause := _costly_fault(pilots, estimate)):
        return f"{doubt or AVOIDABLE}: {cause}"
    cause = doubt and _cause(method, pilots, estimate, rows, may_be_coded, certain, common)
    return cause and f"{doubt}: {cause}"


def _lacks_phase(pilots: Measurement, doubted: bool) -> bool:
    """A real channel is possible, but hardly one that keeps its sign under all settings."""
    Y = pilots.Y[_sample(pilots)]
    if pilots.options.drift == PHASELESS or (Y.is_complex() and Y.imag.any()) or not Y.any():
        return False
    return doubted or (Y.shape[-3] > SAMPLE and bool((Y.real >= 0).all() or (Y.real <= 0).all()))


def _costly_fault(pilots: Measurement, estimate: ChannelEstimate) -> str | None:
    """Name a fault that costs much, though it raises little doubt. Against direct=False, a direct
    path may even be fitted as paths through the surface, and then the forecast sees nothing."""
    if pilots.options.direct is False:
        rows = (screening.constant_excess(as_fitted(pilots, estimate)) > CONSTANT).nonzero()[:, 0]
        if len(rows) >= COMMON * len(pilots):
            few, found = _members(pilots, estimate, _spread(rows, REFITS))
            refit = _refit(few.assuming(direct=True))
            if _has_direct(few, refit) and _refutes(refit, found):
                return causes.DIRECT
    rows = (estimate.predicted_nmse > POOR).nonzero().flatten()
    if len(rows) < COMMON * len(pilots):
        return None
    some, found = _members(pilots, estimate, _spread(rows, SAMPLE))
    return _fault(some, found, _error(trees.take(found, slice(REFITS))), False)


def _fault(some: Measurement, found: ChannelEstimate, error: float, doubted: bool) -> str | None:
    """Look at what a few paths leave of `some` channels. A remedy must clearly beat the `error` of
    the first few. Drift is tried whatever they leave, where the estimate is `doubted`."""
    if some.times is not None:  # a still fit leaves the motion, which would pass for any fault
        return None
    plain, few = as_fitted(some, found), some[:REFITS]
    rough = _refit(plain, "paths", layers=_FEW_PATHS)
    fitted = plain.forward(rough.cascaded, rough.direct)
    burst = causes.burst(plain[:REFITS], fitted[:REFITS])
    if burst and _remedy(replace(few, weights=burst[1].weights), error):
        return burst[0]
    if found._states is None and causes.has_wrong_states(plain, rough.cascaded):
        return causes.STATES
    # On a very large link a search for drift takes minutes, so there the residual must show it.
    doubted = doubted and plain.Y.shape[1] * plain.Theta[0].numel() < MOST_WORK
    message = None  # each wider kind must clearly beat the one before, on every channel
    for cause, other in causes.unsteady(few) if doubted or causes.may_drift(plain, fitted) else ():
        if (refit := _remedy(other, error)) and (refit.predicted_nmse < DOUBTFUL).all():
            message, error = cause, _error(refit)
        if message and error < POOR / CLEARLY:
            break
    return message


def _cause(
    method: Method,
    pilots: Measurement,
    estimate: ChannelEstimate,
    rows: Tensor,
    may_be_coded: bool,
    certain: bool,
    common: bool,
) -> str | None:
    """Explain the doubtful `rows`. Unless the doubt is `certain`, only a better fit confirms it."""
    rows = _spread(rows, SAMPLE)
    some, estimates = _members(pilots, estimate, rows)
    few, found = _members(pilots, estimate, rows[:REFITS])
    plain = as_fitted(few, found).equalised()
    if (aliased := screening.aliasing(plain).mean(0)).max() > DOUBTFUL:
        return causes.ALIASED[int(aliased.argmax())]
    if screening.undecided(plain, found)[:, 0].max() > DOUBTFUL:
        return causes.UNDECIDED
    is_default = type(method.module) is Auto and method.module.is_shipped
    second = found if is_default and pilots.users == 1 else _refit(few)
    error = _error(second)
    if method.whole_link and error < min(DOUBTFUL, _error(found) / CLEARLY):
        return causes.NOT_SHARED if pilots.users > 1 else causes.OTHER_MODEL
    if not method.whole_link and (screening.distance(found, second) < DOUBTFUL).all():
        return None
    if not method.whole_link and _refutes(second, found):
        return causes.OFF_GRID

    errors = causes.input_errors(few, some, may_be_coded) if common else ()
    for message, other in chain(causes.ruled_out(few), errors):
        refit = _remedy(other, error)
        if refit and (message != causes.DIRECT or _has_direct(other, refit)):
            return message
    # What the fit takes for noise may be the fault itself, so the pilots' ranks measure it.
    noise_var = second.noise_var.double().minimum(noise_bound(plain))
    weak = screening.pooled_snr(plain, noise_var).mean() < WEAK
    if common and (cause := _fault(some, estimates, error, not weak)):
        return cause
    if not certain:
        return None
    if pilots.options.drift and not weak and _error(_refit(plain)) < DOUBTFUL:
        return causes.FREE_GAINS
    if (torch.linalg.matrix_rank(few.X) < few.X.shape[1]).all():
        return causes.LOW_RANK
    chains = [causes.FEW_CHAINS] * (few.Y.shape[3] < few.arrays.bs.size)
    return "; or ".join([*chains, causes.TOO_WEAK if weak else causes.TOO_FEW])


def _remedy(pilots: Measurement, error: float) -> ChannelEstimate | None:
    """Return the fit to another reading of the pilots, if it far beats `error` and is stable."""
    refit = _refit(pilots)
    if _error(refit) >= min(DOUBTFUL, error / CLEARLY):
        return None
    return refit if screening.instability(_refit, pilots, refit).min() < DOUBTFUL else None


def _members(
    pilots: Measurement, estimate: ChannelEstimate, rows: Tensor
) -> tuple[Measurement, ChannelEstimate]:
    """Return these rows, each user alone."""
    some = replace(pilots[rows], users=1).to(estimate.cascaded.dtype)
    return some, trees.take(estimate, rows)


def _sample(pilots: Measurement) -> Tensor:
    return _spread(torch.arange(len(pilots), device=pilots.Y.device), SAMPLE)


def _spread(rows: Tensor, most: int) -> Tensor:
    count = min(most, len(rows))
    return rows[[(2 * i + 1) * len(rows) // (2 * count) for i in range(count)]]


def _refit(pilots: Measurement, name: str = "auto", **options: int) -> ChannelEstimate:
    return pipeline.run(METHODS[name].bind(**options), pilots, working_dtype(pilots.Y, True))


def _error(estimate: ChannelEstimate) -> float:
    """Return the geometric mean of the forecasts."""
    return float(estimate.predicted_nmse.double().clamp_min(1e-12).log().mean().exp())


def _refutes(second: ChannelEstimate, first: ChannelEstimate) -> bool:
    """Whether a second estimate, by its own forecast, shows some of the first to be bad."""
    apart = screening.distance(first, second)
    sure = second.predicted_nmse < (apart / CLEARLY).clamp_max(DOUBTFUL)
    return bool((sure & (apart > DOUBTFUL)).any())


def _has_direct(pilots: Measurement, estimate: ChannelEstimate) -> bool:
    """Whether a direct path is strong enough, beside the surface's, to spoil a fit without it."""
    reflected = kron.widen(estimate.cascaded.flatten(1, -2) @ pilots.Theta)
    direct = pilots.Theta.shape[2] * kron.energy(kron.widen(estimate.direct))
    return bool((direct > DOUBTFUL / CLEARLY * kron.energy(reflected)).any())
