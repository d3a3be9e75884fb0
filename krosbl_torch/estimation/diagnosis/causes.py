"""The table `CAUSES`: each possible cause of a bad estimate, with its warning and its test.

`warning.py` tries the rows in order, and `faults.py` has their tests and corrections. The surface
has L elements and is set K_I times. The user sends K_P pilot symbols X from M antennas, and the
station has B antennas and R outputs. Y is (n, F, K_I, R, K_P), and Theta is (n or 1, L, K_I)
for diagonal settings.

A test takes a `Case`, which describes the observations to examine. Its `refit_sample` is the
`Measurement` of the few that are refitted, and `is_common` says that much of the batch is affected.
Its `doubt` rises from NONE through MEDIOCRE (a forecast above `POOR`) and SUSPECT (no reliable
forecast, and a sign such as a large residual) to WRONG (mainly a forecast or a relative residual
above 0.1).

`if_option_allowed` runs a test unless the caller's other arguments rule out the named option.
`best_matching` applies a correction with each listed choice. It returns the choice under which one
plane wave explains most of Y, or None if no choice explains clearly more than the given input does.

`method.handles_full_model` marks methods such as `auto`, whose forecasts are reliable. In a
`Measurement`, `users` is the number of observations that share H_bs, `model_arguments` names the
caller's arguments that extend the paper's model, and `assuming` changes the `options`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from krosbl_torch.estimation.diagnosis import faults
from krosbl_torch.estimation.diagnosis.case import (
    Case,
    Doubt,
)
from krosbl_torch.physics import codes
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.settings import STATION, USER


class Cause(NamedTuple):
    """One possible cause of a bad estimate, and how to confirm it.

    message: the text of the warning. "{}" or "{0}" in it stands for the value that `test` returned.
    test: returns None or False if there is no sign of this cause, and otherwise True or a detail,
        such as the surface's likely shape.
    change: takes `refit_sample` and that detail, and corrects the fault. The cause is named only
        if a refit is then clearly better. If `change` is None, the test alone is enough.
    least_doubt: the row is skipped for a case with less doubt than this.
    competes: marks causes whose corrections each remove part of the others' faults. Of these, the
        one with the clearly best refit is named.
    """

    message: str
    test: Callable[[Case], Any]
    change: Callable[[Measurement, Any], Measurement] | None = None
    least_doubt: Doubt = Doubt.SUSPECT
    competes: bool = False


# The first cause that is confirmed is named, unless it `competes` with a later one.
CAUSES = [
    # Input that was misread, and designs of the measurement that no method can resolve.
    Cause(
        "Theta looks like {0}, and was taken as reflection coefficients: pass "
        'theta_as="{0}". If they are coefficients, as on/off settings are, pass '
        'theta_as="coefficients"',
        faults.evident_code,
        least_doubt=Doubt.NONE,
    ),
    Cause(
        'Y is real, as if it was recorded without its phase: pass y_as="amplitude", y_as="power" '
        'or y_as="db", with one antenna at each end',
        faults.lacks_phase,
        least_doubt=Doubt.NONE,
    ),
    Cause(
        "the surface settings are aliased, so that different directions give the same pilots, as "
        "with grouped elements, the first columns of a DFT or very few settings. channel(theta) "
        "holds only for settings like those sent: send more settings, random from element to "
        "element",
        partial(faults.is_aliased, faults.SURFACE),
    ),
    Cause(
        "the pilots X are aliased, so that different directions at the mobile station look alike: "
        "send K_P ≥ M pilots of full rank, or pilots that are random from antenna to antenna",
        partial(faults.is_aliased, faults.MS),
    ),
    Cause(
        "the combiner is aliased, so that different directions at the base station look alike, as "
        "with subarrays: use more outputs, or weights that are random from antenna to antenna",
        partial(faults.is_aliased, faults.BS),
    ),
    Cause(
        "what all settings have in common may be a direct path or a constant reflection, and "
        "these settings cannot tell: pass direct=True or direct=False, or send some of them "
        "negated too",
        faults.direct_is_undecided,
    ),
    # A better method exists for the same input. `reference_is_better` fits each user alone by
    # `auto`, with the path layers and the spectrum layers as its candidates.
    Cause(
        "the channels are estimated well one at a time, so the users do not share a link: pass "
        "shared_link=False",
        lambda case: case.measurement.users > 1 and faults.reference_is_better(case),
    ),
    Cause(
        'the default method="auto" estimates these channels well and this method does not: use '
        'method="auto", or if the method is a site, learn it again with fit_site',
        lambda case: case.method.handles_full_model and faults.reference_is_better(case),
    ),
    # Only methods with no reliable forecast can pass the same test in the next two rows, which word
    # the advice for input with and without `model_arguments`.
    Cause(
        "this method needs more measurements, but a fit of the paths' directions succeeds: use "
        'method="auto"',
        lambda case: bool(case.measurement.model_arguments) and faults.reference_is_better(case),
    ),
    Cause(
        "the paths lie off this method's grid, or break another of its assumptions, and a fit "
        'without a grid succeeds: use method="auto"',
        faults.reference_is_better,
    ),
    # An argument is missing or wrong.
    Cause(
        "there is a direct path, which this fit leaves out: pass direct=True",
        faults.has_omitted_direct_path,
        least_doubt=Doubt.NONE,
    ),
    Cause(
        "the wavefronts at the surface are curved: pass near_field=True",
        partial(faults.if_option_allowed, "near_field", faults.assumes_plane_waves),
        lambda measurement, _: measurement.assuming(near_field=True),
    ),
    *(
        Cause(
            'the data fit if Theta holds {0}: pass theta_as="{0}"',
            partial(faults.possible_code, code),
            faults.decoded,
        )
        for code in codes.CODES
    ),
    Cause(
        "the data fit if Y lags Theta by {0} setting(s), so that Y[k+{0}] was received under "
        "Theta[:, k]: shift Y along its settings",
        partial(faults.best_matching, faults.shifted, [1, 2]),
        faults.shifted,
    ),
    Cause(
        "the data fit if Y leads Theta by {0} setting(s), so that Y[k-{0}] was received under "
        "Theta[:, k]: shift Y along its settings",
        partial(faults.best_matching, faults.advanced, [1, 2]),
        faults.advanced,
    ),
    Cause(
        "the data fit if I and Q are swapped, which conjugates Y: pass 1j * Y.conj()",
        # True is a dummy for the only choice.
        partial(faults.best_matching, faults.conjugated, [True]),
        faults.conjugated,
    ),
    Cause(
        "the data fit if each setting's matrix is transposed: Theta[l, g, k] must be row l of Θ_k "
        "in H_bs Θ_k H_ms",
        faults.may_be_transposed,
        faults.transposed_settings,
    ),
    Cause(
        "the data fit if H_bs is left out, so the given H_bs is not the link that was measured: "
        "check its order of elements and its conjugation, or measure it again",
        # `station` is the H_bs that the caller gave.
        lambda case: case.refit_sample.station is not None and case.is_common,
        lambda measurement, _: replace(measurement, station=None),
        least_doubt=Doubt.MEDIOCRE,
    ),
    Cause(
        "the data fit a surface of another shape: pass irs_shape={}",
        faults.other_shape,
        faults.reshaped,
    ),
    Cause(
        "the data fit a surface of another shape: pass irs_shape={}",
        faults.transposed_shape,
        faults.reshaped,
    ),
    # Faults of the radio or of the surface, and motion.
    Cause(
        "{} far more noise than the others, as under a burst of interference: pass weights with 0 "
        "for each such setting",
        # `burst` returns `marked`, a mask of settings that prints as "settings 3 and 7 … hold".
        faults.burst,
        lambda measurement, marked: measurement.without(marked.settings),
        least_doubt=Doubt.MEDIOCRE,
    ),
    Cause(
        "the elements' true reflection coefficients differ from those in Theta: learn the states "
        "with fit_site, from the pilots of several users, and pass the site as the method",
        faults.has_wrong_states,
        least_doubt=Doubt.MEDIOCRE,
    ),
    Cause(
        "the residual has the pattern of mutual coupling between neighbouring elements, so "
        "channel(theta) can err by more than predicted_nmse under new settings: pass the elements' "
        "scattering matrix as mutual_coupling",
        faults.is_coupled,
        least_doubt=Doubt.MEDIOCRE,
    ),
    Cause(
        'the phase or the timing changes from one setting to the next: pass drift="phase"',
        partial(faults.if_option_allowed, "drift", faults.phase_may_drift),
        lambda measurement, _: measurement.assuming(drift="phase"),
        least_doubt=Doubt.MEDIOCRE,
        competes=True,
    ),
    Cause(
        'the gain changes from one setting to the next: pass drift="gain"',
        partial(faults.if_option_allowed, "drift", faults.modulus_may_drift),
        faults.with_gain_drift,
        least_doubt=Doubt.MEDIOCRE,
        competes=True,
    ),
    Cause(
        "the user moves while the settings are sent: pass times=, with the time of each setting, "
        "and no drift=",
        partial(faults.if_option_allowed, "times", faults.phase_may_drift),
        faults.with_even_times,
        least_doubt=Doubt.MEDIOCRE,
        competes=True,
    ),
    # No fault was confirmed, so name what the measurement lacks. The last row's test always passes.
    Cause(
        "the unknown gain of each setting cannot be separated from a channel of so low a rank, "
        "above all under on/off settings, beams, or settings that are much alike: send more "
        "settings, of two bits and random from element to element, and prefer "
        'drift="phase" to drift="gain"',
        faults.unknown_gains_limit_fit,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "a direct path would have as many unknowns as Y has entries, so the fit assumes that "
        "there is no direct path: send more surface settings (K_I), or pass direct=False if "
        "there is none",
        lambda case: faults.cannot_remove_direct(case.refit_sample),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the pilots X are too few to tell some directions at the mobile station apart, so the "
        "estimate holds only for signals in the span of X: send more pilots (K_P), or raise "
        "the SNR",
        partial(faults.is_ambiguous, USER),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the combiner has too few outputs to tell some directions at the base station apart, so "
        "the estimate holds only behind this combiner: use more radio chains, repeat each "
        "setting with a second combiner, or raise the SNR",
        partial(faults.is_ambiguous, STATION),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the pilots X leave directions at the mobile station unobserved: send K_P ≥ M "
        "pilots of full rank",
        faults.pilots_lack_rank,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "most of the signal reaches the base station from the directions in which noise_cov is "
        "strongest, as when an interferer lies in line with the surface: raise the SNR, or use a "
        "larger array at the base station",
        faults.whitening_removes_signal,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "there is too little power: raise the SNR, or send more pilots (K_P) or settings (K_I)",
        faults.is_weak,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "each setting observes only a part of the channel, and no fit of a few directions explains "
        "the pilots well enough: send more surface settings (K_I) or use more radio chains, and "
        "check the arrays' shapes, and that Y[k] is combiner[k] @ channel @ X[k] with no conjugate",
        lambda case: case.refit_sample.schedule is not None,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the combiner leaves directions at the base station unobserved, or there are "
        "too few settings for so many paths: use more radio chains, or send more surface settings "
        "(K_I)",
        lambda case: case.refit_sample.Y.shape[3] < case.refit_sample.arrays.bs.size,  # R < B
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "Y looks like noise alone, which means either a weak link, or rich "
        "scattering under too few settings: send more surface settings (K_I), or pass noise_var "
        "so that the two can be told apart",
        lambda case: case.refit_sample.noise_var is None and faults.looks_like_noise(case),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "there are fewer settings than elements, and no fit of a few directions explains the "
        "pilots well enough: send more surface settings (K_I), and check that irs_shape, "
        "irs_positions or irs_panels says where the elements are",
        lambda case: case.refit_sample.Theta.shape[2] < case.refit_sample.Theta.shape[1],  # K_I < L
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "no fault was found in the input, and there are not enough settings to find the cause: "
        "send more surface settings (K_I)",
        lambda case: True,
        least_doubt=Doubt.WRONG,
    ),
]
