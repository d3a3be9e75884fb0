"""The single warning for a batch whose estimate is probably wrong, with its cause and remedy.

A warning has the form "heading: cause: remedy. Also, note". `_cases` chooses the channels to
examine and the heading. `_cause` tries the rows of `causes.CAUSES` on those channels. `_notes` adds
remarks on the input that hold however good the estimate is.
"""

import warnings
from collections.abc import Iterator

import torch

from krosbl_torch.core.errors import KroSBLWarning, warn
from krosbl_torch.estimation.diagnosis import causes, symptoms
from krosbl_torch.estimation.diagnosis.case import CLEARLY, SAMPLE_SIZE, Case, Doubt, mean_forecast
from krosbl_torch.estimation.methods import Method
from krosbl_torch.physics.aliasing import HIDDEN, change
from krosbl_torch.physics.arguments import PHASELESS
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import is_ambiguous, pooled_snr
from krosbl_torch.result import DOUBTFUL, POOR, ChannelEstimate

# A fault of the input or of the radio is considered only if at least this fraction of the batch is
# affected, since such a fault is not confined to single channels. The value is empirical.
COMMON = 0.25

# The three headings with which a warning can begin.
_SAMPLED = "a check of a few channels finds them badly estimated"
_UNDETERMINED = (
    "the pilots do not determine {} of {} channels (first at index {}; see predicted_nmse)"
)
_AVOIDABLE = "the estimate is far worse than these pilots allow"


@torch.no_grad()
def warn_if_doubtful(
    method: Method, pilots: Measurement, estimate: ChannelEstimate, may_be_coded: bool
) -> None:
    """Warn if the estimate is probably wrong, or if the input calls for a note.

    The batch has one axis. `may_be_coded` is True if the caller gave no `theta_as`, so that Theta
    may hold codes such as state indices or degrees, and not reflection coefficients.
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
    """Return the message of the cause that explains a case, or None if no cause does.

    The first row of `CAUSES` that is confirmed is returned. The exception is the rows marked
    `competes`: of those, a later one replaces an earlier one if its refit is clearly better still.
    """
    message, to_beat = None, case.forecast
    for cause in causes.CAUSES:
        if case.doubt < cause.least_doubt or (message and not cause.competes):
            continue
        # Once one competing row is confirmed, the others are refitted without their test.
        sign = True if message else cause.test(case)
        if not sign:
            continue
        if cause.change is None:
            return cause.message.format(sign)
        changed = cause.change(case.few, sign)
        # The tests of the competing rows often give false alarms, so their refits start cheaply.
        if (cured := case.cured(changed, to_beat, quick=cause.competes)) is None:
            continue
        message = cause.message.format(sign)
        to_beat = mean_forecast(cured)
        # Stop unless another competing row could still improve much on this refit.
        if not cause.competes or cured.predicted_nmse.min() < POOR / CLEARLY:
            break
    return message


def _cases(
    method: Method, pilots: Measurement, estimate: ChannelEstimate, may_be_coded: bool
) -> Iterator[tuple[str, Case]]:
    """Yield the sets of channels to examine, in order, each with the heading of its warning."""
    every = torch.arange(len(pilots), device=pilots.Y.device)

    def is_common(rows: torch.Tensor, among: torch.Tensor = every) -> bool:
        return len(rows) >= COMMON * len(among)

    def case(rows: torch.Tensor, doubt: Doubt, common: bool = True) -> Case:
        return Case(method, pilots, estimate, rows, doubt, common, may_be_coded)

    if pilots.options.looks_coded:
        yield "", case(every, Doubt.NONE)
    elif method.as_given:  # Nothing is known about the errors of a user's own function.
        return
    elif method.whole_link:  # `auto`, the two networks and `nomp` have reliable forecasts.
        doubtful = every[estimate.predicted_nmse > DOUBTFUL]
        poor = every[estimate.predicted_nmse > POOR]
        heading = _AVOIDABLE
        if len(doubtful):
            heading = _UNDETERMINED.format(len(doubtful), len(pilots), int(doubtful[0]))
        if not is_common(doubtful):  # A fault of the input may still have cost accuracy.
            yield (
                heading,
                case(poor, Doubt.MEDIOCRE) if is_common(poor) else case(every, Doubt.NONE),
            )
        if len(doubtful):
            yield heading, case(doubtful, Doubt.WRONG, is_common(doubtful))
    else:  # The forecast is missing or omits the off-grid error, so grade a sample instead.
        sample = symptoms.spread(every, SAMPLE_SIZE)
        screened = case(sample, Doubt.NONE)
        grades = symptoms.grade(screened.corrected_sample.equalised(), screened.sample_estimates)
        flagged = sample[grades > 0]
        if not is_common(flagged, sample):
            yield _SAMPLED, screened
        else:
            doubt = Doubt.WRONG if is_common(sample[grades > 1], sample) else Doubt.SUSPECT
            suspects = case(flagged, doubt)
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
        direct_hypotheses = (False, True) if estimate.direct.any() else (False,)
        if any(_may_hide_noise(pilots, direct) for direct in direct_hypotheses):
            yield causes.NO_NOISE


def _ends_on_a_lone_time(pilots: Measurement) -> bool:
    """Whether, for some channel, all settings but those of the latest time lie before a
    long pause.
    """
    if pilots.times is None:
        return False
    is_before_pause = pilots.settings_before_pause()
    is_before_latest = (pilots.each_weight() > 0) & (pilots.lags < 0)
    return bool((is_before_pause.any(1) & (is_before_pause == is_before_latest).all(1)).any())


def _may_hide_noise(pilots: Measurement, direct: bool) -> bool:
    """Whether noise may be mistaken for diffuse scattering, and is not known to be negligible.

    `direct` says whether one setting is used up by a direct path. Pilot symbols beyond the rank of
    X give an upper bound on the noise variance. The noise is negligible if the SNR of one entry of
    Y is then at least 1 / `DOUBTFUL`.
    """
    despread_pilots = despread(pilots)
    if not is_ambiguous(despread_pilots, direct):
        return False
    bound = despread_pilots.options.most_noise
    if bound is None:
        return True
    entries = despread_pilots.Y[0].numel()
    return bool((pooled_snr(despread_pilots, bound) * DOUBTFUL < entries).any())


def _may_warn() -> bool:
    """Whether the warning filters could show a `KroSBLWarning`. If not, the diagnosis is
    skipped.
    """
    for action, text, category, module, _ in warnings.filters:
        if issubclass(KroSBLWarning, category):
            if action != "ignore":
                return True
            if text is None and module is None:
                return False
    return True
