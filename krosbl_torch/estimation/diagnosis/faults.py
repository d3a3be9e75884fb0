"""The tests for each fault that can spoil an estimate, and the corrections that undo those faults.

The table in `causes.py` pairs them with the texts of the warnings. A test returns None or False if
there is no sign of its fault, and otherwise True or a detail. A correction takes a measurement and
that detail.

The surface has L elements and is set K_I times, and the mobile station (MS) sends K_P pilot symbols
X from M antennas to the base station (BS). Y is (n, F, K_I, R, K_P), for n observations, F
subcarriers and R outputs at the BS. For diagonal settings, Theta is (n or 1, L, K_I).

Each test takes a `Case`, which describes the observations that are examined:

- `measurement` and `estimate` are those of the whole batch.
- `sample` is the `Measurement` of up to 8 examined observations, and `refit_sample` that of the
  first `REFITS` (2). `sample_estimates` and `refit_sample_estimates` are their rows of `estimate`.
  `corrected_sample` is `sample` with any estimated drift divided out.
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
from typing import Any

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
from krosbl_torch.estimation.diagnosis.notes import listed
from krosbl_torch.estimation.methods import METHODS
from krosbl_torch.physics import codes
from krosbl_torch.physics.arguments import PHASELESS, conflicts
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.noise import noise_bound, pooled_snr
from krosbl_torch.physics.projections import can_mimic_a_constant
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
# This is the axis of the K_I settings in Y.
_SETTINGS_AXIS = -3
# These are the indices of the three arrays in `Case.aliasing`.
SURFACE, MS, BS = range(3)


@dataclass(frozen=True)
class _Marked:
    """A mask of settings (n, K_I) that a test returns, and that a message prints as a list."""

    settings: Tensor

    def __str__(self) -> str:
        return listed(self.settings)


def evident_code(case: Case) -> str | None:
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
        mean_forecast(case.fit(decoded(case.refit_sample[:1], code), path_layers))
        for code in possible_codes
    ]
    # Codes that differ by a common phase fit equally well. The codes are sorted by likelihood, so
    # take the first whose forecast is not clearly worse than the best.
    return next(
        code
        for code, forecast in zip(possible_codes, forecasts, strict=True)
        if forecast <= CLEARLY * min(forecasts)
    )


def possible_code(code: str, case: Case) -> str | None:
    """Return `code` if no `theta_as` was given (`may_be_coded`) and Theta could be in that code."""
    is_plausible = case.may_be_coded and case.is_common and case.refit_sample.group_size == 1
    return code if is_plausible and code in codes.likely_codes(case.refit_sample.Theta) else None


def decoded(measurement: Measurement, code: str) -> Measurement:
    """Return the measurements with Theta converted from `code` to reflection coefficients."""
    coefficients = codes.decode(measurement.Theta, code)
    return replace(measurement, Theta=coefficients).assuming(looks_coded=False)


def lacks_phase(case: Case) -> bool:
    """Whether Y seems to hold amplitudes or powers, and not complex samples.

    A real Y alone is no proof, because a channel can be real. The estimates must also be suspect,
    or Y must have one sign under many settings.
    """
    Y = case.sample.Y
    # The caller declares with `y_as` that Y holds amplitudes, powers or decibels.
    is_declared_phaseless = case.measurement.options.drift == PHASELESS
    if is_declared_phaseless or Y.imag.any() or not Y.any():
        return False
    one_sign = bool((Y.real >= 0).all() or (Y.real <= 0).all())
    many_are_suspect = case.doubt >= Doubt.SUSPECT and case.is_common
    return many_are_suspect or (one_sign and Y.shape[2] > _MOST_OF_ONE_SIGN)


def is_aliased(array: int, case: Case) -> bool:
    """Whether aliasing at an array causes an NMSE above `DOUBTFUL`, and more than at the others.

    Directions are aliased if the array's sensing matrix (Theta, X or the combiner) gives them the
    same Y up to a factor, so that no SNR tells them apart. `array` is `SURFACE`, `MS` or `BS`.
    """
    nmse_by_array = case.aliasing
    return bool(nmse_by_array[array] > DOUBTFUL and nmse_by_array.argmax() == array)


def is_ambiguous(side: int, case: Case) -> bool:
    """Whether directions that one end cannot tell apart cause much of the path layers' forecast.

    Unlike `is_aliased`, this concerns the paths that were fitted, at the present SNR. The end is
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


def direct_is_undecided(case: Case) -> bool:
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


def cannot_remove_direct(measurement: Measurement) -> bool:
    """Whether the method was to decide on a direct path, and Y has too few entries for that.

    Under a schedule, a direct path can have as many unknowns as Y has entries.
    """
    test_applies = measurement.options.direct is None and measurement.schedule is not None
    return test_applies and not measurement.equalised().can_remove_direct


def reference_is_better(case: Case) -> bool:
    """Whether `case.reference`, by `auto` with no shared H_bs, clearly beats the method's fit.

    The reference's forecast must be below `DOUBTFUL`. It must also be clearly below the method's
    forecast if that is reliable, and otherwise below the NMSE between the two fits (`refutes`).
    """
    if not case.method.handles_full_model:
        return refutes(case.reference, case.refit_sample_estimates)
    return mean_forecast(case.reference) < min(DOUBTFUL, case.forecast / CLEARLY)


def has_omitted_direct_path(case: Case) -> bool:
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


def best_matching(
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


def other_shape(case: Case) -> Any:
    """Return a shape of the surface that matches Y better, or None.

    The shapes tried are a line, and the three rectangles nearest to a square in both orientations.
    """
    if not case.sample.arrays.irs.is_lattice:  # A lattice is a uniform line or rectangle.
        return None
    L = case.sample.arrays.irs.size
    row_counts = [r for r in range(2, math.isqrt(L) + 1) if L % r == 0][-3:]
    shapes = [L, *(shape for r in row_counts for shape in ((r, L // r), (L // r, r)))]
    return best_matching(reshaped, shapes, case)


def transposed_shape(case: Case) -> Any:
    """Return the surface's shape with rows and columns swapped, or None if that does not apply.

    This mistake is frequent, and one strong path can match both shapes. So, unlike in
    `other_shape`, the swapped shape is refitted even if it matches Y no better.
    """
    surface = case.sample.arrays.irs
    may_be_swapped = surface.is_lattice and surface.shape != surface.shape[::-1]
    return surface.shape[::-1] if case.is_common and may_be_swapped else None


def reshaped(measurement: Measurement, shape: int | tuple[int, ...]) -> Measurement:
    """Return the measurements with another shape of the surface."""
    array = replace(measurement.arrays.irs, shape=(shape,) if isinstance(shape, int) else shape)
    return replace(measurement, arrays=measurement.arrays._replace(irs=array))


def conjugated(measurement: Measurement, _: object) -> Measurement:
    """Return the measurements with Y conjugated."""
    return replace(measurement, Y=measurement.Y.conj())


def transposed_settings(measurement: Measurement, _: object) -> Measurement:
    """Return the measurements with each block of each setting's matrix transposed."""
    # For blocks of size G, Theta is (n or 1, L·G, K_I). It is split into (…, blocks, G, G, K_I).
    blocks = measurement.Theta.unflatten(1, (-1, measurement.group_size, measurement.group_size))
    return replace(measurement, Theta=blocks.transpose(2, 3).flatten(1, 3))


def may_be_transposed(case: Case) -> bool:
    """Whether the settings were given as matrices that differ from their transposes.

    The difference must hold more than the fraction `POOR` (0.01) of their energy. Matrices that
    were computed from the caller's `mutual_coupling` (`wiring.coupling`) are exempt.
    """
    measurement = case.refit_sample
    if measurement.group_size == 1 or measurement.wiring.coupling is not None or not case.is_common:
        return False
    asymmetry = kron.energy(transposed_settings(measurement, None).Theta - measurement.Theta)
    return bool((asymmetry > POOR * kron.energy(measurement.Theta)).all())


def shifted(measurement: Measurement, lag: int) -> Measurement:
    """Correct a Y that lags Theta: move Y[k + lag] to place k, circularly."""
    return replace(measurement, Y=measurement.Y.roll(-lag, _SETTINGS_AXIS))


def advanced(measurement: Measurement, lead: int) -> Measurement:
    """Correct a Y that leads Theta: move Y[k − lead] to place k, circularly."""
    return shifted(measurement, -lead)


def _can_test_residual(case: Case) -> bool:
    """Whether the residual of `case.rough_fit` can be used to test for a fault of the hardware.

    That fit assumes a static user, so with `times` the user's motion would look like a fault.
    """
    return case.is_common and case.sample.times is None and case.sample.Y.shape[2] > 1


def burst(case: Case) -> _Marked | None:
    """Return the settings that seem to be hit by interference, or None.

    The result is None unless every observation of `refit_sample` has such a setting. Under
    `drift="gain"` the test is skipped, since a wrongly estimated gain looks the same.
    """
    if not _can_test_residual(case) or case.sample.options.drift == "gain":
        return None
    is_outlier = symptoms.outliers(case.corrected_sample[:REFITS], case.rough_fit.fitted[:REFITS])
    return _Marked(is_outlier) if is_outlier.any(1).all() else None


def has_wrong_states(case: Case) -> bool:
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


def is_coupled(case: Case) -> bool:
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


def phase_may_drift(case: Case) -> bool:
    """Whether the phase may change from setting to setting, through drift or the user's motion.

    A change that is large enough to ruin the fit may leave no pattern in the residual. So it is
    suspected whenever the forecast is bad and Y is not mere noise. If F·L·K_I is very large, the
    search for drift takes minutes, so the residual must then show the pattern.
    """
    sample = case.sample
    if sample.options.drift is not None or not _can_test_residual(case):
        return False
    # The work of the search is taken as F·L·K_I, and from `MOST_WORK` on it counts as very large.
    is_affordable = sample.Y.shape[1] * sample.Theta[0].numel() < MOST_WORK
    may_be_ruined = case.forecast > DOUBTFUL and sample.Y.shape[2] >= _FEWEST_FOR_DRIFT
    if is_affordable and may_be_ruined and not looks_like_noise(case):
        return True
    return symptoms.may_drift(case.corrected_sample, case.rough_fit.fitted)


def if_option_allowed(option: str, test: Callable[[Case], Any], case: Case) -> Any:
    """Return the result of `test`, or False if the `option` that it would advise cannot be used."""
    return not conflicts(case.sample, option) and test(case)


def assumes_plane_waves(case: Case) -> bool:
    """Whether `near_field=False` has kept the fit from trying curved wavefronts at the surface."""
    return case.refit_sample.options.near_field is False


def modulus_may_drift(case: Case) -> bool:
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
    # Projected on its fitted Y, each setting's residual has a real part (an error of modulus) and
    # an imaginary part (of phase). Missing paths cause both equally, so normally only the
    # difference of their energies counts. For a suspect fit that has not failed, the sum counts.
    sum_both_errors = case.doubt >= Doubt.SUSPECT and case.forecast < FAILED_NMSE
    return symptoms.may_drift(case.corrected_sample, case.rough_fit.fitted, sum_both_errors)


def with_gain_drift(measurement: Measurement, _: object) -> Measurement:
    """Return the measurements with `drift="gain"`, or with `drift="phase"` if they are scalar.

    If each setting gives one scalar measurement, a free complex gain for each would fit any Y.
    `modulus_may_drift` rejects such input. But once a drift of phase has been confirmed, this
    correction is tried without that test, in case it fits better still.
    """
    return measurement.assuming(drift="phase" if measurement.is_scalar else "gain")


def with_even_times(measurement: Measurement, _: object) -> Measurement:
    """Return the measurements as those of a moving user, with the settings at times 1, 2, 3, …."""
    times = torch.ones_like(measurement.each_weight()[:1]).cumsum(1)
    return replace(measurement, times=times).assuming(drift=None)


def unknown_gains_limit_fit(case: Case) -> bool:
    """Whether the unknown gains of a drifting radio are what makes the forecast bad.

    That is so if the forecast falls below `DOUBTFUL` when the estimated gains are taken as exact.
    """
    if not case.measurement.options.drift or is_weak(case):
        return False
    return mean_forecast(case.fit(case.corrected_sample[:REFITS])) < DOUBTFUL


def looks_like_noise(case: Case) -> bool:
    """Whether the fit has failed, and Y alone does not rule out an SNR below 0 dB."""
    equalised = replace(case.corrected_sample.equalised(), noise_var=None)
    # With no `noise_var`, `noise_bound` is an upper bound on the noise variance, such as from Y's
    # small singular values. `pooled_snr` is the SNR at that variance, summed over Y's entries.
    snr = pooled_snr(equalised, noise_bound(equalised)) / equalised.Y[0].numel()
    return case.forecast > FAILED_NMSE and bool(snr.median() < 1)


def is_weak(case: Case) -> bool:
    """Whether the SNR is probably low, and is what limits the fit.

    With K_I < L the number of settings could be the limit instead, so the SNR summed over all
    entries of Y must then be below `_WEAK_POOLED_SNR` too.
    """
    if case.checks.low_snr.mean() < _SURE_PROBABILITY:
        return False
    equalised = case.corrected_sample[:REFITS].equalised()
    L, K_I = equalised.Theta.shape[1:]
    return K_I >= L or bool(pooled_snr(equalised, noise_bound(equalised)).mean() < _WEAK_POOLED_SNR)


def pilots_lack_rank(case: Case) -> bool:
    """Whether X, or under a schedule all settings' X side by side, has a rank below M."""
    measurement = case.refit_sample
    M = measurement.X.shape[1]
    return bool((torch.linalg.matrix_rank(measurement.all_pilots) < M).all())


def whitening_removes_signal(case: Case) -> bool:
    """Whether whitening the caller's `noise_cov` removes over half of the fitted signal's energy.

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
