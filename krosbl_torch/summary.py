"""What `auto` reports of its candidates and its checks, and that report as a table.

The candidates are the methods whose estimates `auto` blends, and the referee is the network that
weighs them (`estimation/auto.py`). A forecast is a predicted NMSE. The direct path is the channel
from the user to the base station that bypasses the surface, and a setting is one configuration of
the surface. The argument `direct` of `estimate_channel` says whether there is a direct path.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Values = Any  # a tensor, or a NumPy array where Y was one


class CandidateReport(NamedTuple):
    """What one method contributed to an estimate of `auto`. Each array has the batch axes (...).

    A method may have made several fits of a channel, such as with and without a direct path. The
    two weights are sums over those fits. The other values are those of the fit with the lowest
    `assessed_nmse`, or 1 if there is no fit.
    """

    name: str
    weight: Values  # its weight in the estimate, which is 0 where the method did not run
    predicted_nmse: Values  # the method's own forecast, or 1 if it makes none
    assessed_nmse: Values  # the referee's forecast for this method alone
    # The residual's energy divided by that of Y, both without their mean over the settings.
    residual: Values
    # The weight of its fits that assume a direct path. It is 0 if the caller has passed `direct`.
    direct_weight: Values
    ran: Values  # whether it made a fit
    declined: Values  # whether it made no fit because it does not apply to this measurement


class Checks(NamedTuple):
    """The referee's findings on each channel. Each array has the batch axes (...)."""

    # Whether `auto` had to decide on a direct path. It is False if the caller has passed `direct`,
    # or has subtracted from Y its mean over the settings, which removes any direct path.
    direct_was_open: Values
    direct: Values  # the probability of a direct path if `direct_was_open`, and else 0
    # The probability that the SNR of one entry of Y, without any direct path, is below 10 dB.
    low_snr: Values
    # Whether the forecast was raised to a lower bound of `estimation/floors.py`. Those bounds cover
    # errors that no residual shows, such as two directions that the settings cannot distinguish.
    floor_applies: Values


def summary(
    forecast: np.ndarray | None, reports: Sequence[CandidateReport], checks: Checks | None
) -> str:
    """Return the text of `ChannelEstimate.summary`, from that estimate's fields as NumPy arrays.

    `forecast` (...) is the estimate's predicted NMSE. `checks` is None for any method but `auto`.
    """
    if forecast is None:
        return "This method makes no forecast, and has no candidates."
    count = forecast.size
    if not count:
        return "The batch is empty."
    lines = [f"The forecast NMSE is {_median_db(forecast)}."]
    if count > 1:
        lines = [f"The median forecast NMSE of {count} channels is {_median_db(forecast)}."]
    if checks is None:
        return f'{lines[0]} Only method="auto" has candidates.'

    rows = [("candidate", "ran on", "weight", "own forecast", "referee's forecast", "residual")]
    for report in reports:
        ran = report.ran
        if ran.any():
            has_forecast = not (report.predicted_nmse == 1).all()
            cells = [
                f"{ran.sum()} of {count}",
                f"{report.weight.mean():.2f}",
                _median_db(report.predicted_nmse[ran]) if has_forecast else "none",
                _median_db(report.assessed_nmse[ran]),
                _median_db(report.residual[ran]),
            ]
        else:  # "not needed" means that `auto` expected too little gain to run the method.
            cells = ["declined" if report.declined.any() else "not needed", "0.00", "", "", ""]
        rows.append((report.name, *cells))  # type: ignore[arg-type]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        numbers = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append("  ".join([name.ljust(widths[0]), *numbers]).rstrip())
    if count > 1:
        lines.append("Weights are means over all channels, and dB are medians where it ran.")

    if open_count := int(checks.direct_was_open.sum()):
        lines.append(f"A direct path is likely in {(checks.direct > 0.5).sum()} of {open_count}.")
    lines.append(f"An SNR below 10 dB is likely in {(checks.low_snr > 0.5).sum()} of {count}.")
    lines.append(
        "The forecast was raised for errors that no residual shows, such as aliasing, in "
        f"{checks.floor_applies.sum()} of {count}."
    )
    return "\n".join(lines)


def _median_db(values: np.ndarray) -> str:
    """Format the median of some power ratios in dB. A median of zero gives −300 dB."""
    return f"{10 * np.log10(max(float(np.median(values)), 1e-30)):.1f} dB"
