"""Remarks on the input, which are added to the warning however good the estimate is.

There are n observations and K_I settings. `despread` projects Y on the row space of X, which drops
a part that holds only noise.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from krosbl_torch.physics.aliasing import HIDDEN, change_under_symmetry
from krosbl_torch.physics.arguments import PHASELESS
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import is_ambiguous, pooled_snr
from krosbl_torch.result import DOUBTFUL, ChannelEstimate

# A message lists at most this many settings before the last one.
_MOST_LISTED = 12

LOST = (
    "{} only zeros, and such settings were left out as lost: to avoid this warning, pass weights "
    "with 0 for each such setting"
)
LONE_TIME = (
    "the latest of times lies far after all the others, and the estimate is the channel at that "
    "time, of which the earlier settings say little: if that time stamp is wrong, correct it"
)
CONJUGATE = (
    "under settings of one bit, power alone cannot tell the channel from its conjugate. "
    "best_setting(bits=1) is right for both, but finer phases may be mirrored: for those, send "
    "settings with more phases"
)
NO_NOISE = (
    "with no more settings than unknowns and one antenna at an end, diffuse scattering cannot be "
    "told from noise, so the estimate may hold noise that predicted_nmse does not count: passing "
    "noise_var would do better"
)


def notes_on_input(measurement: Measurement, estimate: ChannelEstimate) -> Iterator[str]:
    """Yield what the caller should know of the input, however good the estimate is."""
    if (lost := measurement.lost_settings()).any():  # These settings have a Y of exact zeros.
        yield LOST.format(listed(lost))
    if _ends_on_a_lone_time(measurement):
        yield LONE_TIME
    # If Y has no phase, and each setting is real up to a common phase, then the conjugate channel
    # gives the same Y. `change_under_symmetry` measures how far conjugation alters each setting,
    # from 0 to 1. Below `HIDDEN` (0.01), Y is taken not to reveal the change.
    if (
        measurement.options.drift == PHASELESS
        and change_under_symmetry(torch.conj, measurement.Theta.mT).mean() < HIDDEN
    ):
        yield CONJUGATE
    is_from_auto = estimate.candidates is not None
    if is_from_auto and measurement.noise_var is None:
        # `estimate.direct` is zero where no direct path was found. If some observations have one,
        # others may have none, so the input is tested both with and without a direct path.
        direct_hypotheses = (False, True) if estimate.direct.any() else (False,)
        if any(_may_hide_noise(measurement, direct) for direct in direct_hypotheses):
            yield NO_NOISE


def _ends_on_a_lone_time(measurement: Measurement) -> bool:
    """Whether, for some observation, a pause separates the latest time from all others.

    A pause in `times` is over 8 times the median gap, and longer than all shorter gaps together.
    """
    if measurement.times is None:
        return False
    is_before_pause = measurement.settings_before_pause()
    # Both masks are (n, K_I), and omit settings of weight zero. A lag is a time minus the latest.
    is_before_latest = measurement.is_used() & (measurement.lags < 0)
    return bool((is_before_pause.any(1) & (is_before_pause == is_before_latest).all(1)).any())


def _may_hide_noise(measurement: Measurement, direct: bool) -> bool:
    """Whether noise may be mistaken for diffuse scattering, and is not known to be negligible.

    `direct` says whether one setting is used up by a direct path. Pilot symbols beyond the rank of
    X give an upper bound on the noise variance. The noise is negligible if the SNR of one entry of
    Y is then at least 1 / `DOUBTFUL`.
    """
    measurement = despread(measurement)
    # Noise and scattering can be confused only if some channel fits any Y exactly.
    if not is_ambiguous(measurement, direct):
        return False
    noise_bound = measurement.options.noise_upper_bound
    if noise_bound is None:
        return True
    entries = measurement.Y[0].numel()
    snr_summed_over_entries = pooled_snr(measurement, noise_bound)
    return bool((snr_summed_over_entries * DOUBTFUL < entries).any())


def listed(settings: Tensor) -> str:
    """Return words such as "settings 3 and 7 (counted from 0) hold", for a mask (n, K_I)."""
    *earlier, last = map(str, settings.any(0).nonzero().flatten().tolist())
    where = "" if (settings == settings[0]).all() else " of some channels"
    if not earlier:
        return f"setting {last} (counted from 0){where} holds"
    shown = ", ".join(earlier[:_MOST_LISTED])
    if len(earlier) > _MOST_LISTED:
        shown += ", …"
    return f"settings {shown} and {last} (counted from 0){where} hold"
