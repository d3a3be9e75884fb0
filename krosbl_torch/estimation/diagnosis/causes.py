"""The possible causes of a bad estimate: first their tests, and then the table `CAUSES`.

`warning.py` tries the rows of the table in order. The surface has L elements and is set K_I times,
and the mobile station (MS) sends K_P pilot symbols X from M antennas to the base station (BS). Y is
(n, F, K_I, R, K_P), for n observations, F subcarriers and R outputs at the BS. Theta has the shape
(n or 1, L, K_I).

Each test takes a `Case`, which describes the affected observations:

- `measurement` and `estimate` are those of the whole batch.
- `sample` is the `Measurement` of up to 8 affected observations, and `refit_sample` that of the
  first `REFITS` of them. `corrected_sample` is `sample` with any estimated drift divided out.
- `doubt` rises from NONE through MEDIOCRE and SUSPECT to WRONG, and `forecast` is the mean forecast
  before any correction. A forecast is clearly lower if it is `CLEARLY` (4) times lower, and a fit
  has failed above `FAILED_NMSE` (0.3).
- `is_common` says that enough of the batch is affected for the input or the radio to be at fault.
- `method.handles_full_model` marks methods such as `auto`, whose forecasts are reliable.
- `checks` holds the referee's probabilities of a direct path and of a low SNR.
- `rough_fit` fits `corrected_sample` with so few paths that a fault remains in its residual. Its
  `fitted` is the Y that it predicts, and its `cascaded` is its channel.
- `fit(measurement)` makes a refit. `reference` is a fit of `refit_sample` by `auto`.

In a `Measurement`, `assuming` changes the `options`, and `users` is the number of observations that
share H_bs. `group_size` is the size of the blocks of each setting's matrix, so 1 for diagonal
settings. The basic model has uniform arrays, diagonal settings, two unknown links, and one X and
combiner for all settings. `model_arguments` names the caller's arguments that extend this model,
such as "irs_positions" or "H_bs". A site is the result of `fit_site`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.estimation.candidates import MOST_WORK
from krosbl_torch.estimation.diagnosis import symptoms
from krosbl_torch.estimation.diagnosis.case import (
    CLEARLY,
    FAILED_NMSE,
    REFITS,
    Case,
    Doubt,
    mean_forecast,
    refutes,
)
from krosbl_torch.estimation.methods import METHODS
from krosbl_torch.physics import codes
from krosbl_torch.physics.arguments import PHASELESS, conflicts
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound, pooled_snr
from krosbl_torch.physics.projections import can_mimic_a_constant
from krosbl_torch.physics.settings import STATION, USER
from krosbl_torch.result import DOUBTFUL, POOR

# A dozen paths have about 40 complex unknowns. So if the SNR summed over all entries of Y is below
# this value, even the best fit has an NMSE of about 40 / 400 = 0.1.
_WEAK_POOLED_SNR = 400.0
# A probability from `auto`'s referee counts as certain from this value on. It is empirical.
_SURE_PROBABILITY = 0.9
# A direct path is suspected if Y's mean over the settings has this many times its expected power.
# Without a direct path, that happens to one observation in twenty (e⁻³).
_DIRECT_POWER_RATIO = 3.0
# Another interpretation of the input is refitted only if it raises by this factor the fraction of
# Y's energy that one plane wave explains (`symptoms.best_match`). The value is empirical.
_BETTER_MATCH = 1.1
# A real-valued channel seldom gives Y one sign under more settings than this.
_MOST_OF_ONE_SIGN = 8
# With fewer settings than this, no fit could find both their phases and the paths.
_FEWEST_FOR_DRIFT = 16
# A message lists at most this many settings before the last one.
_MOST_LISTED = 12
# This is the axis of the K_I settings in Y.
_SETTINGS_AXIS = -3
# These are the indices of the three arrays in `Case.aliasing`.
_SURFACE, _MS, _BS = range(3)

# These four notes on the input are added to the warning however good the estimate is.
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


class Cause(NamedTuple):
    """One possible cause of a bad estimate, and how to confirm it.

    message: the text of the warning. "{}" or "{0}" in it stands for the value that `test` returned.
    test: returns None or False if there is no sign of this cause, and otherwise True or a detail,
        such as the surface's likely shape.
    change: takes the measurements and that detail, and corrects the fault. The cause is named only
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


@dataclass(frozen=True)
class _Marked:
    """A mask of settings (n, K_I) that a test returns, and that a message prints as a list."""

    settings: Tensor

    def __str__(self) -> str:
        return listed(self.settings)


def _evident_code(case: Case) -> str | None:
    """Return the `theta_as` that Theta's values call for, if they do not look like coefficients.

    If several codes are possible, one observation is refitted under each. The forecasts decide.
    """
    if not case.measurement.options.looks_coded:
        return None
    possible_codes = codes.likely_codes(case.measurement.Theta)
    if len(possible_codes) == 1:
        return possible_codes[0]
    # The path layers have a fixed depth, so a fit under a wrong code is quick too.
    path_layers = METHODS["unfolded-paths"].bind()
    forecasts = [
        mean_forecast(case.fit(_decoded(case.refit_sample[:1], code), path_layers))
        for code in possible_codes
    ]
    # Codes that differ by a common phase fit equally well. The codes are sorted by likelihood, so
    # take the first whose forecast is not clearly worse than the best.
    return next(
        code
        for code, forecast in zip(possible_codes, forecasts, strict=True)
        if forecast <= CLEARLY * min(forecasts)
    )


def _possible_code(code: str, case: Case) -> str | None:
    """Return `code` if the caller gave no `theta_as`, and Theta's values could be in that code."""
    is_plausible = case.may_be_coded and case.is_common and case.refit_sample.group_size == 1
    return code if is_plausible and code in codes.likely_codes(case.refit_sample.Theta) else None


def _decoded(measurement: Measurement, code: str) -> Measurement:
    """Return the measurements with Theta converted from `code` to reflection coefficients."""
    coefficients = codes.decode(measurement.Theta, code)
    return replace(measurement, Theta=coefficients).assuming(looks_coded=False)


def _lacks_phase(case: Case) -> bool:
    """Whether Y seems to hold amplitudes or powers, and not complex samples.

    A real Y alone is no proof, because a channel can be real. The estimates must also be suspect,
    or Y must have one sign under many settings.
    """
    Y = case.sample.Y
    is_declared_phaseless = case.measurement.options.drift == PHASELESS  # The caller gave `y_as`.
    if is_declared_phaseless or Y.imag.any() or not Y.any():
        return False
    one_sign = bool((Y.real >= 0).all() or (Y.real <= 0).all())
    many_are_suspect = case.doubt >= Doubt.SUSPECT and case.is_common
    return many_are_suspect or (one_sign and Y.shape[2] > _MOST_OF_ONE_SIGN)


def _is_aliased(array: int, case: Case) -> bool:
    """Whether aliasing at an array causes an NMSE above `DOUBTFUL`, and more than at the others.

    Directions are aliased if the array's sensing matrix (Theta, X or the combiner) gives them the
    same Y up to a factor, so that no SNR tells them apart. `array` is `_SURFACE`, `_MS` or `_BS`.
    """
    nmse_by_array = case.aliasing
    return bool(nmse_by_array[array] > DOUBTFUL and nmse_by_array.argmax() == array)


def _is_ambiguous(side: int, case: Case) -> bool:
    """Whether directions that one end cannot tell apart cause much of the path layers' forecast.

    Unlike `_is_aliased`, this concerns the paths that were fitted, at the present SNR. The end is
    the MS if `side` is `USER` (0), and the BS if it is `STATION` (1). It must have fewer pilot
    symbols, or combiner outputs, than antennas, and cause more of the error than the other end.
    """
    measurement = case.refit_sample
    path_layers = METHODS["unfolded-paths"].bind()
    outputs = measurement.Y.shape[-1 - side]  # K_P at the MS, or the combiner's outputs at the BS
    array = measurement.arrays[1 + side]  # The arrays are the surface, the MS and the BS.
    if (
        not case.method.handles_full_model
        or outputs >= array.size
        or measurement.schedule is not None
    ):
        return False
    fit = case.fit(case.corrected_sample[:REFITS], path_layers)
    assert fit._ambiguity is not None
    nmse_by_side = fit._ambiguity.mean(0)  # (2,): the NMSE from ambiguous directions at each end
    is_serious = nmse_by_side[side] > max(DOUBTFUL / CLEARLY, mean_forecast(fit) / CLEARLY)
    return bool(is_serious and nmse_by_side.argmax() == side)


def _direct_is_undecided(case: Case) -> bool:
    """Whether Y has a large constant part, which could be a direct path or a reflection.

    The two cannot be told apart if some channel through the surface gives the same Y under all of
    these settings, as the first element does under a square DFT. The constant part is large if it
    holds over the fraction `DOUBTFUL` (0.1) of Y's energy.
    """
    equalised = case.corrected_sample[:REFITS].equalised()
    test_applies = equalised.options.direct is None and equalised.schedule is None
    if not test_applies or not can_mimic_a_constant(equalised.Theta).any():
        return False
    # A direct path is possible unless the referee is certain that there is none.
    may_have_direct = case.checks.direct[:REFITS] > 1 - _SURE_PROBABILITY
    energy_fraction_in_mean = symptoms.constant_fraction(equalised.Y, _SETTINGS_AXIS)
    return bool((may_have_direct & (energy_fraction_in_mean > DOUBTFUL)).any())


def _cannot_remove_direct(measurement: Measurement) -> bool:
    """Whether the method was to decide on a direct path, and Y has too few entries for that.

    Under a schedule, a direct path can have as many unknowns as Y has entries.
    """
    test_applies = measurement.options.direct is None and measurement.schedule is not None
    return test_applies and not measurement.equalised().can_remove_direct


def _reference_is_better(case: Case) -> bool:
    """Whether `case.reference`, by `auto` with no shared H_bs, clearly beats the method's fit.

    Forecasts are compared if the method's is reliable. Otherwise `refutes` tests whether the two
    estimates differ by far more than the reference's own forecast.
    """
    if not case.method.handles_full_model:
        return refutes(case.reference, case.refit_sample_estimates)
    return mean_forecast(case.reference) < min(DOUBTFUL, case.forecast / CLEARLY)


def _has_omitted_direct_path(case: Case) -> bool:
    """Whether the estimate assumed no direct path, and a refit finds a significant one.

    A direct path can be fitted wrongly as paths through the surface, and the forecast then stays
    low. So this test runs even where the forecast raises no doubt.
    """
    measurement = case.refit_sample
    is_examined = case.method.handles_full_model or case.doubt >= Doubt.SUSPECT
    if (
        measurement.options.direct is not False
        or not measurement.can_remove_direct
        or not is_examined
    ):
        return False
    # This is the power of Y's mean over the settings, over that expected with no direct path.
    power_ratio = symptoms.constant_excess(case.corrected_sample)
    suspect_rows = (power_ratio > _DIRECT_POWER_RATIO).nonzero().flatten()
    if len(suspect_rows) * 4 < len(case.sample):  # They must be at least a quarter of the sample.
        return False
    suspects = case.sample[suspect_rows[:REFITS]]
    original = trees.take(case.sample_estimates, suspect_rows[:REFITS])
    refit = case.fit(suspects.assuming(direct=True))
    # Both energies are summed over the K_I settings.
    reflected_energy = symptoms.reflected_energy(suspects, refit)
    direct_energy = suspects.Theta.shape[2] * kron.energy(kron.widen(refit.direct))
    is_better = mean_forecast(refit) < min(DOUBTFUL, case.forecast / CLEARLY)
    is_confirmed = refutes(refit, original) or (is_better and case.doubt >= Doubt.MEDIOCRE)
    # A direct path is significant if leaving it out costs an NMSE above DOUBTFUL / CLEARLY (0.025).
    return is_confirmed and bool((direct_energy > DOUBTFUL / CLEARLY * reflected_energy).any())


def _best_matching(
    change: Callable[[Measurement, Any], Measurement], choices: list[Any], case: Case
) -> Any:
    """Return the choice whose correction raises `symptoms.best_match` most, or None if none does.

    `change(measurement, choice)` applies a correction. The match must rise by the factor
    `_BETTER_MATCH`. It is defined only for diagonal settings with no schedule.
    """
    if not case.is_common or not choices or case.sample.group_size > 1 or case.sample.schedule:
        return None
    matches = [float(symptoms.best_match(change(case.sample, choice)).mean()) for choice in choices]
    best = max(matches)
    return choices[matches.index(best)] if best > _BETTER_MATCH * case.original_match else None


def _other_shape(case: Case) -> Any:
    """Return a shape of the surface that matches Y better, or None.

    The shapes tried are a line, and the three rectangles nearest to a square in both orientations.
    """
    if not case.sample.arrays.irs.is_lattice:  # A lattice is a uniform line or rectangle.
        return None
    L = case.sample.arrays.irs.size
    row_counts = [r for r in range(2, math.isqrt(L) + 1) if L % r == 0][-3:]
    shapes = [L, *(shape for r in row_counts for shape in ((r, L // r), (L // r, r)))]
    return _best_matching(_reshaped, shapes, case)


def _transposed_shape(case: Case) -> Any:
    """Return the surface's shape with rows and columns swapped, or None if that does not apply.

    This mistake is common, and one strong path can match both shapes, so it always gets a refit.
    """
    surface = case.sample.arrays.irs
    may_be_swapped = surface.is_lattice and surface.shape != surface.shape[::-1]
    return surface.shape[::-1] if case.is_common and may_be_swapped else None


def _reshaped(measurement: Measurement, shape: int | tuple[int, ...]) -> Measurement:
    """Return the measurements with another shape of the surface."""
    array = replace(measurement.arrays.irs, shape=(shape,) if isinstance(shape, int) else shape)
    return replace(measurement, arrays=measurement.arrays._replace(irs=array))


def _conjugated(measurement: Measurement, _: object) -> Measurement:
    """Return the measurements with Y conjugated."""
    return replace(measurement, Y=measurement.Y.conj())


def _transposed_settings(measurement: Measurement, _: object) -> Measurement:
    """Return the measurements with each block of each setting's matrix transposed."""
    # For blocks of size G, Theta is (n or 1, L·G, K_I). It is split into (…, blocks, G, G, K_I).
    blocks = measurement.Theta.unflatten(1, (-1, measurement.group_size, measurement.group_size))
    return replace(measurement, Theta=blocks.transpose(2, 3).flatten(1, 3))


def _may_be_transposed(case: Case) -> bool:
    """Whether the settings were given as matrices that differ from their transposes.

    The difference must hold more than the fraction `POOR` (0.01) of their energy. Matrices that
    were computed from the caller's `mutual_coupling` (`wiring.coupling`) are exempt.
    """
    measurement = case.refit_sample
    if measurement.group_size == 1 or measurement.wiring.coupling is not None or not case.is_common:
        return False
    asymmetry = kron.energy(_transposed_settings(measurement, None).Theta - measurement.Theta)
    return bool((asymmetry > POOR * kron.energy(measurement.Theta)).all())


def _shifted(measurement: Measurement, lag: int) -> Measurement:
    """Correct a Y that lags Theta: move Y[k + lag] to place k, circularly."""
    return replace(measurement, Y=measurement.Y.roll(-lag, _SETTINGS_AXIS))


def _advanced(measurement: Measurement, lead: int) -> Measurement:
    """Correct a Y that leads Theta: move Y[k − lead] to place k, circularly."""
    return _shifted(measurement, -lead)


def _can_test_residual(case: Case) -> bool:
    """Whether the residual of `case.rough_fit` can be used to test for a fault of the hardware.

    That fit assumes a static user, so with `times` the user's motion would look like a fault.
    """
    return case.is_common and case.sample.times is None and case.sample.Y.shape[2] > 1


def _burst(case: Case) -> _Marked | None:
    """Return the settings that seem to be hit by interference, or None.

    The result is None unless every observation of `refit_sample` has such a setting. Under
    `drift="gain"` the test is skipped, since a wrongly estimated gain looks the same.
    """
    if not _can_test_residual(case) or case.sample.options.drift == "gain":
        return None
    is_outlier = symptoms.outliers(case.corrected_sample[:REFITS], case.rough_fit.fitted[:REFITS])
    return _Marked(is_outlier) if is_outlier.any(1).all() else None


def _has_wrong_states(case: Case) -> bool:
    """Whether the residual suggests that the elements reflect other values than those in Theta.

    The test is made only for the basic model, and is skipped if a site has already supplied the
    true values (`estimate._states`).
    """
    if (
        not _can_test_residual(case)
        or case.estimate._states is not None
        or case.sample.model_arguments
    ):
        return False
    return symptoms.has_wrong_states(case.corrected_sample, case.rough_fit.cascaded)


def _is_coupled(case: Case) -> bool:
    """Whether mutual coupling between neighbouring elements explains much of the residual.

    The test needs a lattice, diagonal settings and no schedule.
    """
    sample = case.sample
    if (
        not _can_test_residual(case)
        or sample.group_size > 1
        or sample.schedule
        or not sample.arrays.irs.is_lattice
    ):
        return False
    return symptoms.has_coupling(case.corrected_sample, case.rough_fit)


def _phase_may_drift(case: Case) -> bool:
    """Whether the phase may change from setting to setting, through drift or the user's motion.

    A change that is large enough to ruin the fit may leave no pattern in the residual. So it is
    suspected whenever the forecast is bad and Y is not mere noise. On a very large link the search
    for drift takes minutes, so there the residual must show the pattern.
    """
    sample = case.sample
    if sample.options.drift is not None or not _can_test_residual(case):
        return False
    # The work of the search is taken as F·L·K_I, and from `MOST_WORK` on it counts as very large.
    is_affordable = sample.Y.shape[1] * sample.Theta[0].numel() < MOST_WORK
    may_be_ruined = case.forecast > DOUBTFUL and sample.Y.shape[2] >= _FEWEST_FOR_DRIFT
    if is_affordable and may_be_ruined and not _looks_like_noise(case):
        return True
    return symptoms.may_drift(case.corrected_sample, case.rough_fit.fitted)


def _if_option_allowed(option: str, test: Callable[[Case], Any], case: Case) -> Any:
    """Return the result of `test`, or False if the `option` that it would advise cannot be used."""
    return not conflicts(case.sample, option) and test(case)


def _assumes_plane_waves(case: Case) -> bool:
    """Whether the fit has ruled out curved wavefronts at the surface."""
    return case.refit_sample.options.near_field is False


def _modulus_may_drift(case: Case) -> bool:
    """Whether the residual suggests that the gain's modulus changes from setting to setting.

    The test is skipped if each setting gives one scalar measurement (`is_scalar`).
    """
    sample = case.sample
    if (
        sample.options.drift not in (None, "phase")
        or sample.is_scalar
        or not _can_test_residual(case)
    ):
        return False
    # Normally only the difference between the residual's errors of modulus and of phase counts,
    # since missing paths cause both equally. For a suspect fit that has not failed, the sum counts.
    sum_both_errors = case.doubt >= Doubt.SUSPECT and case.forecast < FAILED_NMSE
    return symptoms.may_drift(case.corrected_sample, case.rough_fit.fitted, sum_both_errors)


def _with_gain_drift(measurement: Measurement, _: object) -> Measurement:
    """Return the measurements with `drift="gain"`, or with `drift="phase"` if they are scalar.

    If each setting gives one scalar measurement, a free complex gain for each would fit any Y.
    `_modulus_may_drift` rejects such input, but is not called once a competing cause is confirmed.
    """
    return measurement.assuming(drift="phase" if measurement.is_scalar else "gain")


def _with_even_times(measurement: Measurement, _: object) -> Measurement:
    """Return the measurements as those of a moving user, with the settings at times 1, 2, 3, …."""
    times = torch.ones_like(measurement.each_weight()[:1]).cumsum(1)
    return replace(measurement, times=times).assuming(drift=None)


def _unknown_gains_limit_fit(case: Case) -> bool:
    """Whether the unknown gains of a drifting radio are what makes the forecast bad.

    That is so if the forecast falls below `DOUBTFUL` when the estimated gains are taken as exact.
    """
    if not case.measurement.options.drift or _is_weak(case):
        return False
    return mean_forecast(case.fit(case.corrected_sample[:REFITS])) < DOUBTFUL


def _looks_like_noise(case: Case) -> bool:
    """Whether the fit has failed, and Y alone does not rule out an SNR below 0 dB."""
    equalised = replace(case.corrected_sample.equalised(), noise_var=None)
    # With no `noise_var`, `noise_bound` is an upper bound on the noise variance, such as from Y's
    # small singular values. `pooled_snr` is the SNR at that variance, summed over Y's entries.
    snr = pooled_snr(equalised, noise_bound(equalised)) / equalised.Y[0].numel()
    return case.forecast > FAILED_NMSE and bool(snr.median() < 1)


def _is_weak(case: Case) -> bool:
    """Whether the SNR is probably low, and is what limits the fit.

    With K_I < L the number of settings could be the limit instead, so the SNR summed over all
    entries of Y must then be below `_WEAK_POOLED_SNR` too.
    """
    if case.checks.low_snr.mean() < _SURE_PROBABILITY:
        return False
    equalised = case.corrected_sample[:REFITS].equalised()
    L, K_I = equalised.Theta.shape[1:]
    return K_I >= L or bool(pooled_snr(equalised, noise_bound(equalised)).mean() < _WEAK_POOLED_SNR)


def _pilots_lack_rank(case: Case) -> bool:
    """Whether X, or under a schedule all settings' X side by side, has a rank below M."""
    measurement = case.refit_sample
    M = measurement.X.shape[1]
    return bool((torch.linalg.matrix_rank(measurement.all_pilots) < M).all())


def _whitening_removes_signal(case: Case) -> bool:
    """Whether whitening for `noise_cov` removes over half of the estimated signal's energy.

    W (R, B) is the combiner including the whitening, with rows of unit mean energy. The signal's
    energy behind W is compared with its energy behind an orthonormal basis of W's rows.
    """
    W = case.sample.combiner
    has_noise_cov = case.sample.noise_scale is not None
    if W is None or not has_noise_cov:
        return False
    channel = kron.widen(case.sample.reflected(case.sample_estimates))  # H_bs Θ_k H_ms for each k
    basis = torch.linalg.qr(kron.widen(W).mH).Q.mH
    energy_ratio = kron.divide(kron.energy(kron.widen(W) @ channel), kron.energy(basis @ channel))
    return bool(energy_ratio.median() < 0.5)


# The order matters, because the first cause that is confirmed is named.
CAUSES = [
    # Input that was misread, and designs of the measurement that no method can resolve.
    Cause(
        "Theta looks like {0}, and was taken as reflection coefficients: pass "
        'theta_as="{0}". If they are coefficients, as on/off settings are, pass '
        'theta_as="coefficients"',
        _evident_code,
        least_doubt=Doubt.NONE,
    ),
    Cause(
        'Y is real, as if it was recorded without its phase: pass y_as="amplitude", y_as="power" '
        'or y_as="db", with one antenna at each end',
        _lacks_phase,
        least_doubt=Doubt.NONE,
    ),
    Cause(
        "the surface settings are aliased, so that different directions give the same pilots, as "
        "with grouped elements, the first columns of a DFT or very few settings. channel(theta) "
        "holds only for settings like those sent: send more settings, random from element to "
        "element",
        partial(_is_aliased, _SURFACE),
    ),
    Cause(
        "the pilots X are aliased, so that different directions at the mobile station look alike: "
        "send K_P ≥ M pilots of full rank, or pilots that are random from antenna to antenna",
        partial(_is_aliased, _MS),
    ),
    Cause(
        "the combiner is aliased, so that different directions at the base station look alike, as "
        "with subarrays: use more outputs, or weights that are random from antenna to antenna",
        partial(_is_aliased, _BS),
    ),
    Cause(
        "what all settings have in common may be a direct path or a constant reflection, and "
        "these settings cannot tell: pass direct=True or direct=False, or send some of them "
        "negated too",
        _direct_is_undecided,
    ),
    # A better method exists for the same input.
    Cause(
        "the channels are estimated well one at a time, so the users do not share a link: pass "
        "shared_link=False",
        lambda case: case.measurement.users > 1 and _reference_is_better(case),
    ),
    Cause(
        'the default method="auto" estimates these channels well and this method does not: use '
        'method="auto", or if the method is a site, learn it again with fit_site',
        lambda case: case.method.handles_full_model and _reference_is_better(case),
    ),
    # The next two rows are for methods with no reliable forecast. They make the same test, and word
    # the advice for input with and without `model_arguments`.
    Cause(
        "this method needs more measurements, but a fit of the paths' directions succeeds: use "
        'method="auto"',
        lambda case: bool(case.measurement.model_arguments) and _reference_is_better(case),
    ),
    Cause(
        "the paths lie off this method's grid, or break another of its assumptions, and a fit "
        'without a grid succeeds: use method="auto"',
        _reference_is_better,
    ),
    # An argument is missing or wrong.
    Cause(
        "there is a direct path, which this fit leaves out: pass direct=True",
        _has_omitted_direct_path,
        least_doubt=Doubt.NONE,
    ),
    Cause(
        "the wavefronts at the surface are curved: pass near_field=True",
        partial(_if_option_allowed, "near_field", _assumes_plane_waves),
        lambda measurement, _: measurement.assuming(near_field=True),
    ),
    *(
        Cause(
            'the data fit if Theta holds {0}: pass theta_as="{0}"',
            partial(_possible_code, code),
            _decoded,
        )
        for code in codes.CODES
    ),
    Cause(
        "the data fit if Y lags Theta by {0} setting(s), so that Y[k+{0}] was received under "
        "Theta[:, k]: shift Y along its settings",
        partial(_best_matching, _shifted, [1, 2]),
        _shifted,
    ),
    Cause(
        "the data fit if Y leads Theta by {0} setting(s), so that Y[k-{0}] was received under "
        "Theta[:, k]: shift Y along its settings",
        partial(_best_matching, _advanced, [1, 2]),
        _advanced,
    ),
    Cause(
        "the data fit if I and Q are swapped, which conjugates Y: pass 1j * Y.conj()",
        partial(_best_matching, _conjugated, [True]),  # True is a dummy for the only choice.
        _conjugated,
    ),
    Cause(
        "the data fit if each setting's matrix is transposed: Theta[l, g, k] must be row l of Θ_k "
        "in H_bs Θ_k H_ms",
        _may_be_transposed,
        _transposed_settings,
    ),
    Cause(
        "the data fit if H_bs is left out, so the given H_bs is not the link that was measured: "
        "check its order of elements and its conjugation, or measure it again",
        # `station` is the H_bs that the caller gave.
        lambda case: case.refit_sample.station is not None and case.is_common,
        lambda measurement, _: replace(measurement, station=None),
        least_doubt=Doubt.MEDIOCRE,
    ),
    Cause("the data fit a surface of another shape: pass irs_shape={}", _other_shape, _reshaped),
    Cause(
        "the data fit a surface of another shape: pass irs_shape={}", _transposed_shape, _reshaped
    ),
    # Faults of the radio or of the surface, and motion.
    Cause(
        "{} far more noise than the others, as under a burst of interference: pass weights with 0 "
        "for each such setting",
        _burst,
        lambda measurement, marked: measurement.without(marked.settings),
        least_doubt=Doubt.MEDIOCRE,
    ),
    Cause(
        "the elements' true reflection coefficients differ from those in Theta: learn the states "
        "with fit_site, from the pilots of several users, and pass the site as the method",
        _has_wrong_states,
        least_doubt=Doubt.MEDIOCRE,
    ),
    Cause(
        "the residual has the pattern of mutual coupling between neighbouring elements, so "
        "channel(theta) can err by more than predicted_nmse under new settings: pass the elements' "
        "scattering matrix as mutual_coupling",
        _is_coupled,
        least_doubt=Doubt.MEDIOCRE,
    ),
    Cause(
        'the phase or the timing changes from one setting to the next: pass drift="phase"',
        partial(_if_option_allowed, "drift", _phase_may_drift),
        lambda measurement, _: measurement.assuming(drift="phase"),
        least_doubt=Doubt.MEDIOCRE,
        competes=True,
    ),
    Cause(
        'the gain changes from one setting to the next: pass drift="gain"',
        partial(_if_option_allowed, "drift", _modulus_may_drift),
        _with_gain_drift,
        least_doubt=Doubt.MEDIOCRE,
        competes=True,
    ),
    Cause(
        "the user moves while the settings are sent: pass times=, with the time of each setting, "
        "and no drift=",
        partial(_if_option_allowed, "times", _phase_may_drift),
        _with_even_times,
        least_doubt=Doubt.MEDIOCRE,
        competes=True,
    ),
    # No fault was confirmed, so name what the measurement lacks. The last row always applies.
    Cause(
        "the unknown gain of each setting cannot be separated from a channel of so low a rank, "
        "above all under on/off settings, beams, or settings that are much alike: send more "
        "settings, of two bits and random from element to element, and prefer "
        'drift="phase" to drift="gain"',
        _unknown_gains_limit_fit,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "a direct path would have as many unknowns as Y has entries, so the fit assumes that "
        "there is no direct path: send more surface settings (K_I), or pass direct=False if "
        "there is none",
        lambda case: _cannot_remove_direct(case.refit_sample),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the pilots X are too few to tell some directions at the mobile station apart, so the "
        "estimate holds only for signals in the span of X: send more pilots (K_P), or raise "
        "the SNR",
        partial(_is_ambiguous, USER),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the combiner has too few outputs to tell some directions at the base station apart, so "
        "the estimate holds only behind this combiner: use more radio chains, repeat each "
        "setting with a second combiner, or raise the SNR",
        partial(_is_ambiguous, STATION),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the pilots X leave directions at the mobile station unobserved: send K_P ≥ M "
        "pilots of full rank",
        _pilots_lack_rank,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "most of the signal reaches the base station from the directions in which noise_cov is "
        "strongest, as when an interferer lies in line with the surface: raise the SNR, or use a "
        "larger array at the base station",
        _whitening_removes_signal,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "there is too little power: raise the SNR, or send more pilots (K_P) or settings (K_I)",
        _is_weak,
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
        lambda case: case.refit_sample.noise_var is None and _looks_like_noise(case),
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
