"""What `auto` reports of its candidates and its checks, and that report as a table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Values = Any  # a tensor, or a NumPy array where Y was one


class CandidateReport(NamedTuple):
    """What one method contributed to an estimate of `auto`. Each array has the batch axes (...).

    A method may have made several fits of a link, such as with and without a direct path. The
    weights are their sum, and the other values are those of the best fit, or 1 if there is none.
    """

    name: str
    weight: Values  # in the estimate, and 0 where the method did not run
    predicted_nmse: Values  # the method's own forecast, or 1 if it makes none
    assessed_nmse: Values  # the referee's forecast for this method alone
    residual: Values  # the share of the pilots that it leaves, without their mean over the settings
    direct_weight: Values  # the weight of its fits with a direct path, if that was open
    ran: Values
    declined: Values  # whether it was asked, and could not serve the link


class Checks(NamedTuple):
    """What the referee found out about each link (...)."""

    direct_was_open: Values  # False if the caller said whether there is one, or removed it
    direct: Values  # if that was open, the probability of a direct path
    low_snr: Values  # the probability that the SNR through the surface is below 10 dB
    floor_applies: Values  # whether the forecast was raised for errors that no fit can show


def summary(
    forecast: np.ndarray | None, reports: Sequence[CandidateReport], checks: Checks | None
) -> str:
    """Describe an estimate whose fields are NumPy arrays."""
    if forecast is None:
        return "This method makes no forecast, and has no candidates."
    if not (count := forecast.size):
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
            levels = report.predicted_nmse, report.assessed_nmse, report.residual
            cells = [f"{ran.sum()} of {count}", f"{report.weight.mean():.2f}"]
            cells += [_median_db(level[ran]) for level in levels]
            cells[2] = "none" if (report.predicted_nmse == 1).all() else cells[2]
        else:
            cells = ["declined" if report.declined.any() else "not needed", "0.00", "", "", ""]
        rows.append((report.name, *cells))  # type: ignore[arg-type]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        numbers = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append("  ".join([name.ljust(widths[0]), *numbers]).rstrip())
    if count > 1:
        lines.append("Weights are means over all channels, and dB are medians where it ran.")

    if is_open := int(checks.direct_was_open.sum()):
        lines.append(f"A direct path is likely in {(checks.direct > 0.5).sum()} of {is_open}.")
    lines.append(f"An SNR below 10 dB is likely in {(checks.low_snr > 0.5).sum()} of {count}.")
    lines.append(
        "The forecast was raised for errors that no residual shows, such as aliasing, in "
        f"{checks.floor_applies.sum()} of {count}."
    )
    return "\n".join(lines)


def _median_db(values: np.ndarray) -> str:
    return f"{10 * np.log10(max(float(np.median(values)), 1e-30)):.1f} dB"
