"""The one warning for a batch whose answer is in doubt, with its likely cause and remedy.

One loop goes through the table `CAUSES` for a few of the doubtful channels. A cause is named if
its cheap test finds a sign of it, and a new fit with that cause undone is clearly better.
"""

import warnings
from collections.abc import Iterator

import torch

from krosbl_torch.core.errors import KroSBLWarning, warn
from krosbl_torch.estimation.diagnosis import causes, symptoms
from krosbl_torch.estimation.diagnosis.case import CLEARLY, SAMPLE, Case, Doubt, mean_forecast
from krosbl_torch.estimation.methods import Method
from krosbl_torch.physics.aliasing import HIDDEN, change
from krosbl_torch.physics.arguments import PHASELESS
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.motion import before_pause
from krosbl_torch.physics.noise import is_ambiguous, pooled_snr
from krosbl_torch.result import DOUBTFUL, POOR, ChannelEstimate

COMMON = 0.25  # A fault of the input or of the radio spoils at least this share of a batch.

_SAMPLED = "a check of a few channels finds them badly estimated"
_UNDETERMINED = (
    "the pilots do not determine {} of {} channels (first at index {}; see predicted_nmse)"
)
_AVOIDABLE = "the estimate is far worse than these pilots allow"


@torch.no_grad()
def warn_if_doubtful(
    method: Method, pilots: Measurement, estimate: ChannelEstimate, may_be_coded: bool
) -> None:
    """Warn if a flat batch's estimate is in doubt, or if its input deserves a note.

    may_be_coded: whether the caller has left it open what Theta holds.
    """
    if not len(pilots) or not _may_warn():
        return
    doubt = None
    examined = despread(pilots) if method.despreads else pilots
    for heading, case in _cases(method, examined, estimate, may_be_coded):
        if cause := _cause(case):
            doubt = cause if pilots.options.looks_coded else f"{heading}: {cause}"
            break
    if message := ". Also, ".join(filter(None, [doubt, *_notes(pilots, estimate)])):
        warn(message)


def _cause(case: Case) -> str | None:
    """Go through the table, and return the message of the cause that explains a case best."""
    message, to_beat = None, case.forecast
    for cause in causes.CAUSES:
        if case.doubt < cause.least_doubt or (message and not cause.competes):
            continue
        # Once a row that `competes` has cured part of the fault, its rivals need no test.
        sign = True if message else cause.test(case)
        if not sign:
            continue
        if cause.change is None:
            return cause.message.format(sign)
        changed = cause.change(case.few, sign)
        # The competing rows have the weakest tests, so most of their fits are in vain.
        if (cured := case.cured(changed, to_beat, quick=cause.competes)) is None:
            continue
        message, to_beat = cause.message.format(sign), mean_forecast(cured)
        if not cause.competes or cured.predicted_nmse.min() < POOR / CLEARLY:
            break
    return message


def _cases(
    method: Method, pilots: Measurement, estimate: ChannelEstimate, may_be_coded: bool
) -> Iterator[tuple[str, Case]]:
    """Yield the sets of channels to examine, each with the words that begin its warning."""
    every = torch.arange(len(pilots), device=pilots.Y.device)

    def is_common(rows: torch.Tensor, among: torch.Tensor = every) -> bool:
        return len(rows) >= COMMON * len(among)

    def case(rows: torch.Tensor, doubt: Doubt, common: bool = True) -> Case:
        return Case(method, pilots, estimate, rows, doubt, common, may_be_coded)

    if pilots.options.looks_coded:
        yield "", case(every, Doubt.NONE)
    elif method.as_given:  # nothing is known of a user's own function
        return
    elif method.whole_link:  # `auto`, the two networks and `nomp` check their forecasts themselves
        doubtful, poor = (every[estimate.predicted_nmse > limit] for limit in (DOUBTFUL, POOR))
        heading = _AVOIDABLE
        if len(doubtful):
            heading = _UNDETERMINED.format(len(doubtful), len(pilots), int(doubtful[0]))
        if not is_common(doubtful):
            yield (
                heading,
                case(poor, Doubt.MEDIOCRE) if is_common(poor) else case(every, Doubt.NONE),
            )
        if len(doubtful):
            yield heading, case(doubtful, Doubt.WRONG, is_common(doubtful))
    else:  # its forecast, if it has one, leaves out the error of lying off its grid
        sample = symptoms.spread(every, SAMPLE)
        screened = case(sample, Doubt.NONE)
        grades = symptoms.grade(screened.some_as_fitted.equalised(), screened.some_estimates)
        if not is_common(odd := sample[grades > 0], sample):
            yield _SAMPLED, screened
        else:
            doubt = Doubt.WRONG if is_common(sample[grades > 1], sample) else Doubt.SUSPECT
            suspects = case(odd, doubt)
            yield _SAMPLED, screened if suspects.is_confirmed else suspects


def _notes(pilots: Measurement, estimate: ChannelEstimate) -> Iterator[str]:
    """Yield what the caller should know of the input, however good the estimate is."""
    if (lost := pilots.lost_settings()).any():
        yield causes.LOST.format(causes.listed(lost))
    if _ends_on_a_lone_time(pilots):
        yield causes.LONE_TIME
    if pilots.options.drift == PHASELESS and change(torch.conj, pilots.Theta.mT).mean() < HIDDEN:
        yield causes.CONJUGATE
    if estimate.candidates is not None and pilots.noise_var is None:
        takes_a_setting = (False, True) if estimate.direct.any() else (False,)
        if any(_may_hide_noise(pilots, direct) for direct in takes_a_setting):
            yield causes.NO_NOISE


def _ends_on_a_lone_time(pilots: Measurement) -> bool:
    """Whether a channel's times have a pause that only one time stamp follows."""
    if pilots.times is None:
        return False
    counts = pilots.each_weight() > 0
    is_old = before_pause(pilots.times.expand_as(counts), counts)
    is_earlier = counts & (pilots.lags < 0)
    return bool((is_old.any(1) & (is_old == is_earlier).all(1)).any())


def _may_hide_noise(pilots: Measurement, direct: bool) -> bool:
    """Whether noise may pass for scattering, and no spare pilots show that it is weak."""
    if not is_ambiguous(fewer := despread(pilots), direct):
        return False
    if (bound := fewer.options.most_noise) is None:
        return True
    return bool((pooled_snr(fewer, bound) * DOUBTFUL < fewer.Y[0].numel()).any())


def _may_warn() -> bool:
    """Whether any warning of ours could be shown. If the caller ignores them all, none is made."""
    for action, text, category, module, _ in warnings.filters:
        if issubclass(KroSBLWarning, category):
            if action != "ignore":
                return True
            if text is None and module is None:
                return False
    return True
