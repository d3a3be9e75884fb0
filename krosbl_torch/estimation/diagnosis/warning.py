"""The single warning for a batch whose estimate is probably wrong, with its cause and remedy.

A warning has the form "heading: cause: remedy. Also, note". `_cases` chooses the observations to
examine and the heading. `_cause` tries each of `causes.CAUSES` on those observations.
`notes.py` adds remarks on the input that hold however good the estimate is.

A `Case` holds the observations to examine and a level of `Doubt`: NONE, MEDIOCRE (a forecast above
`POOR`), SUSPECT (an unusual fit with no reliable forecast) or WRONG, in rising order. Each cause is
tried only from its `least_doubt` on, which for a few causes is NONE.
"""

import warnings
from collections.abc import Iterator

import torch

from krosbl_torch.core.errors import KroSBLWarning, warn
from krosbl_torch.estimation.diagnosis import causes, symptoms
from krosbl_torch.estimation.diagnosis.case import CLEARLY, SAMPLE_SIZE, Case, Doubt, mean_forecast
from krosbl_torch.estimation.diagnosis.notes import notes_on_input
from krosbl_torch.estimation.methods import Method
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import DOUBTFUL, POOR, ChannelEstimate

# Several tests for a fault of the input or the radio run only on a case with at least this fraction
# of the batch, since such a fault is not confined to single observations. The value is empirical.
COMMON = 0.25

# A warning begins with one of three headings. `_SAMPLED` is for a method with no reliable forecast.
# `_UNDETERMINED` is for forecasts above `DOUBTFUL`, and `_AVOIDABLE` for lower forecasts if a fault
# was found nevertheless.
_SAMPLED = "a check of a few channels finds them badly estimated"
_UNDETERMINED = (
    "the pilots do not determine {} of {} channels (first at index {}; see predicted_nmse)"
)
_AVOIDABLE = "the estimate is far worse than these pilots allow"


@torch.no_grad()
def warn_if_doubtful(
    method: Method, measurement: Measurement, estimate: ChannelEstimate, may_be_coded: bool
) -> None:
    """Warn if the estimate is probably wrong, or if the input calls for a note.

    `may_be_coded` is True if the caller gave no `theta_as`.
    """
    if not len(measurement) or not _may_warn():
        return
    complaint = None
    # The measurement is examined in the form in which the method received it. `despread` keeps only
    # the part of Y in the row space of X.
    examined = despread(measurement) if method.despreads else measurement
    for heading, case in _cases(method, examined, estimate, may_be_coded):
        if cause := _cause(case):
            # A warning that Theta looks like a code has no heading.
            complaint = cause if measurement.options.looks_coded else f"{heading}: {cause}"
            break
    if message := ". Also, ".join(
        filter(None, [complaint, *notes_on_input(measurement, estimate)])
    ):
        warn(message)


def _cause(case: Case) -> str | None:
    """Return the message of the cause that explains a case, or None if no cause does.

    A cause is confirmed if its `test` finds a sign of the fault, and if its correction
    `change`, where it has one, gives a refit with a clearly lower forecast. The first such cause
    is named. The exception is the causes marked `competes`, whose faults resemble each other: of
    those, a later one replaces an earlier one if its refit is clearly better still.
    """
    message = None
    forecast_to_beat = case.forecast
    for cause in causes.CAUSES:
        if case.doubt < cause.least_doubt or (message and not cause.competes):
            continue
        # A finding is True, or a detail for the message and the correction, such as a shape. Once
        # one competing cause is confirmed, the later ones are refitted without their test.
        finding = True if message else cause.test(case)
        if not finding:
            continue
        if cause.change is None:
            return cause.message.format(finding)
        corrected = cause.change(case.refit_sample, finding)  # a few of the case's observations
        # The competing causes' tests often give false alarms, so their refits are `quick`: the
        # estimator's later stages run only if the first stage is inconclusive.
        # `confirming_refit` returns the refit if its forecast is clearly lower, and otherwise None.
        refit = case.confirming_refit(corrected, forecast_to_beat, quick=cause.competes)
        if refit is None:
            continue
        message = cause.message.format(finding)
        forecast_to_beat = mean_forecast(refit)
        # Only competing causes are tried further, and only until the refit's lowest forecast is
        # `CLEARLY` (4) times below `POOR`.
        if not cause.competes or refit.predicted_nmse.min() < POOR / CLEARLY:
            break
    return message


def _cases(
    method: Method, measurement: Measurement, estimate: ChannelEstimate, may_be_coded: bool
) -> Iterator[tuple[str, Case]]:
    """Yield each warning heading with the observations to examine for it, in order of trial."""
    all_rows = torch.arange(len(measurement), device=measurement.Y.device)

    def is_common(rows: torch.Tensor, among: torch.Tensor = all_rows) -> bool:
        """Whether `rows` make up at least the fraction `COMMON` of the observations `among`."""
        return len(rows) >= COMMON * len(among)

    def case(rows: torch.Tensor, doubt: Doubt, common: bool = True) -> Case:
        """Return the `Case` of the observations `rows`. `common` is whether they reach `COMMON`."""
        return Case(method, measurement, estimate, rows, doubt, common, may_be_coded)

    if measurement.options.looks_coded:
        yield "", case(all_rows, Doubt.NONE)
    elif method.as_given:  # The method is the caller's own function, whose errors are unknown.
        return
    elif method.handles_full_model:  # Such a method, like `auto`, has a reliable forecast.
        doubtful = all_rows[estimate.predicted_nmse > DOUBTFUL]
        poor = all_rows[estimate.predicted_nmse > POOR]
        heading = _AVOIDABLE
        if len(doubtful):
            heading = _UNDETERMINED.format(len(doubtful), len(measurement), int(doubtful[0]))
        if not is_common(doubtful):  # A fault of the input may still have cost accuracy.
            if is_common(poor):
                yield heading, case(poor, Doubt.MEDIOCRE)
            else:
                yield heading, case(all_rows, Doubt.NONE)
        if len(doubtful):
            yield heading, case(doubtful, Doubt.WRONG, is_common(doubtful))
    else:  # The forecast is missing or omits the off-grid error, so grade a sample instead.
        sample = symptoms.spread(all_rows, SAMPLE_SIZE)  # a few evenly spaced observations
        whole_sample = case(sample, Doubt.NONE)
        # The grade is 0 for a normal estimate, 1 for a suspect one and 2 for a wrong one.
        # `corrected_sample` is the sample's measurement without the drift that the method found.
        grades = symptoms.grade(
            whole_sample.corrected_sample.equalised(), whole_sample.sample_estimates
        )
        flagged = sample[grades > 0]
        if not is_common(flagged, sample):
            yield _SAMPLED, whole_sample
        else:
            doubt = Doubt.WRONG if is_common(sample[grades > 1], sample) else Doubt.SUSPECT
            suspects = case(flagged, doubt)
            # `is_confirmed` means that the estimates agree with `auto`'s, so the doubt is dropped.
            yield _SAMPLED, whole_sample if suspects.is_confirmed else suspects


def _may_warn() -> bool:
    """Whether Python's warning filters could show a `KroSBLWarning`.

    The first filter that applies decides. One that ignores only some texts or modules is skipped.
    """
    for action, text, category, module, _ in warnings.filters:
        if issubclass(KroSBLWarning, category):
            if action != "ignore":
                return True
            if text is None and module is None:
                return False
    return True
