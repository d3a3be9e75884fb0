"""The table of what can spoil an estimate. It is at the end of this file, after its tests."""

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
    DESTROYED,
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

# A dozen paths have some 40 complex unknowns, so below this SNR of all pilots together even the
# best fit errs by about a tenth.
_WEAK = 400.0
_SURE = 0.9  # A probability from the referee counts as evidence from this value on.
_CONSTANT = 3.0  # By chance, one link in twenty has this many times the expected mean power.
_BETTER = 1.1  # Another reading of the input is worth a fit if a path matches it so much better.
_FEWEST_OF_ONE_SIGN = 8  # A real channel seldom keeps its sign under more settings than this.
_FEWEST_FOR_DRIFT = 16  # With fewer settings, no fit could find their phases and the paths too.

LOST = (
    "{} only zeros, and such settings were left out as lost: to say so yourself, pass weights "
    "with 0 there"
)
LONE_TIME = (
    "the latest of times lies far after all the others, so the estimate is that of this one time "
    "and the earlier settings tell little of it: if that stamp is wrong, correct it"
)
CONJUGATE = (
    "under settings of one bit, power alone cannot tell the channel from its conjugate. "
    "best_setting(bits=1) is right for both, but finer phases may be mirrored: for those, send "
    "settings with more phases"
)
NO_NOISE = (
    "with no setting to spare and one antenna at an end, diffuse scattering cannot be told from "
    "noise, so the estimate may hold noise that predicted_nmse does not count: passing noise_var "
    "would do better"
)


class Cause(NamedTuple):
    """One row of the table."""

    message: str  # "{}" in it stands for what the test returned
    test: Callable[[Case], Any]  # returns None or False if there is no sign of this cause
    change: Callable[[Measurement, Any], Measurement] | None = None  # None if the test is proof
    least_doubt: Doubt = Doubt.SUSPECT  # with less doubt than this, the row is skipped
    competes: bool = False  # rows that compete can each cure part of a fault, so the best is named


def listed(settings: Tensor) -> str:
    """Begin a sentence on what the settings that are marked (n, K_I) in any channel hold."""
    *rest, last = map(str, settings.any(0).nonzero().flatten().tolist())
    numbers = (
        f"s {', '.join(rest[:12])}{', …' * (len(rest) > 12)} and {last}" if rest else f" {last}"
    )
    where = "" if (settings == settings[0]).all() else " of some channels"
    return f"setting{numbers} (counted from 0){where} hold{'s' * (not rest)}"


@dataclass(frozen=True)
class _Marked:
    """Some settings (n, K_I), which a message lists."""

    settings: Tensor

    def __str__(self) -> str:
        return listed(self.settings)


def _evident_code(case: Case) -> str | None:
    """Return the code that Theta looks like. If several fit its values, fits choose among them."""
    if not case.pilots.options.looks_coded:
        return None
    readings = codes.likely_codes(case.pilots.Theta)
    if len(readings) == 1:
        return readings[0]
    layers = METHODS["unfolded-paths"].bind()  # of fixed depth, and so quick even on a poor fit
    errors = [mean_forecast(case.fit(_decoded(case.few[:1], code), layers)) for code in readings]
    # Readings that differ by a common phase fit alike, and then the likelier one stands.
    return next(c for c, e in zip(readings, errors, strict=True) if e <= CLEARLY * min(errors))


def _possible_code(code: str, case: Case) -> str | None:
    is_open = case.may_be_coded and case.is_common and case.few.group == 1
    return code if is_open and code in codes.likely_codes(case.few.Theta) else None


def _decoded(pilots: Measurement, code: str) -> Measurement:
    return replace(pilots, Theta=codes.decode(pilots.Theta, code)).assuming(looks_coded=False)


def _lacks_phase(case: Case) -> bool:
    """A real channel is possible, but hardly one that keeps its sign under many settings."""
    Y = case.some.Y
    if case.pilots.options.drift == PHASELESS or Y.imag.any() or not Y.any():
        return False
    one_sign = bool((Y.real >= 0).all() or (Y.real <= 0).all())
    return (case.doubt >= Doubt.SUSPECT and case.is_common) or (
        one_sign and Y.shape[2] > _FEWEST_OF_ONE_SIGN
    )


def _is_aliased(array: int, case: Case) -> bool:
    """Whether aliasing at this array (IRS, MS or BS) is serious, and the worst of the three."""
    errors = case.aliasing
    return bool(errors[array] > DOUBTFUL and errors.argmax() == array)


def _is_ambiguous(side: int, case: Case) -> bool:
    """Whether lobes at this end (MS or BS) cause much of the path layers' forecast, and more than
    those at the other end do."""
    few, layers = case.few, METHODS["unfolded-paths"].bind()
    outputs, array = few.Y.shape[-1 - side], few.arrays[1 + side]
    if not case.method.whole_link or outputs >= array.size or few.schedule is not None:
        return False
    fit = case.fit(case.some_as_fitted[:REFITS], layers)
    assert fit._ambiguity is not None
    errors = fit._ambiguity.mean(0)
    is_serious = errors[side] > max(DOUBTFUL / CLEARLY, mean_forecast(fit) / CLEARLY)
    return bool(is_serious and errors.argmax() == side)


def _direct_is_undecided(case: Case) -> bool:
    plain = case.some_as_fitted[:REFITS].equalised()
    is_open = plain.options.direct is None and plain.schedule is None
    if not is_open or not can_mimic_a_constant(plain.Theta).any():
        return False
    may_be_there = case.checks.direct[:REFITS] > 1 - _SURE
    return bool((may_be_there & (symptoms.constant_share(plain.Y, -3) > DOUBTFUL)).any())


def _cannot_remove_direct(pilots: Measurement) -> bool:
    is_open = pilots.options.direct is None and pilots.schedule is not None
    return is_open and not pilots.equalised().can_remove_direct


def _networks_do_better(case: Case) -> bool:
    if not case.method.whole_link:
        return refutes(case.trusted, case.few_estimates)
    return mean_forecast(case.trusted) < min(DOUBTFUL, case.forecast / CLEARLY)


def _has_denied_direct_path(case: Case) -> bool:
    """A direct path may be fitted as paths through the surface, and no forecast then shows it."""
    few = case.few
    is_examined = case.method.whole_link or case.doubt >= Doubt.SUSPECT
    if few.options.direct is not False or not few.can_remove_direct or not is_examined:
        return False
    rows = (symptoms.constant_excess(case.some_as_fitted) > _CONSTANT).nonzero().flatten()
    if len(rows) * 4 < len(case.some):
        return False
    few, found = case.some[rows[:REFITS]], trees.take(case.some_estimates, rows[:REFITS])
    refit = case.fit(few.assuming(direct=True))
    reflected = symptoms.reflected_energy(few, refit)
    direct = few.Theta.shape[2] * kron.energy(kron.widen(refit.direct))
    is_better = mean_forecast(refit) < min(DOUBTFUL, case.forecast / CLEARLY)
    is_shown = refutes(refit, found) or (is_better and case.doubt >= Doubt.MEDIOCRE)
    return is_shown and bool((direct > DOUBTFUL / CLEARLY * reflected).any())


def _best_matching(
    change: Callable[[Measurement, Any], Measurement], choices: list[Any], case: Case
) -> Any:
    """Return the choice under which one path matches the pilots best, if it beats the input."""
    if not case.is_common or not choices or case.some.group > 1 or case.some.schedule:
        return None
    matches = [float(symptoms.best_match(change(case.some, each)).mean()) for each in choices]
    best = max(matches)
    return choices[matches.index(best)] if best > _BETTER * case.match else None


def _other_shape(case: Case) -> Any:
    """Try the surface as a line, and as its squarest rectangles."""
    if not case.some.arrays.irs.is_lattice:
        return None
    L = case.some.arrays.irs.size
    rows = [r for r in range(2, math.isqrt(L) + 1) if L % r == 0][-3:]
    shapes = [L, *(shape for r in rows for shape in ((r, L // r), (L // r, r)))]
    return _best_matching(_reshaped, shapes, case)


def _transposed_shape(case: Case) -> Any:
    """Rows and columns are often swapped, and one strong path can match either way."""
    surface = case.some.arrays.irs
    may_be_swapped = surface.is_lattice and surface.shape != surface.shape[::-1]
    return surface.shape[::-1] if case.is_common and may_be_swapped else None


def _reshaped(pilots: Measurement, shape: int | tuple[int, ...]) -> Measurement:
    array = replace(pilots.arrays.irs, shape=(shape,) if isinstance(shape, int) else shape)
    return replace(pilots, arrays=pilots.arrays._replace(irs=array))


def _conjugated(pilots: Measurement, _: object) -> Measurement:
    return replace(pilots, Y=pilots.Y.conj())


def _transposed_settings(pilots: Measurement, _: object) -> Measurement:
    blocks = pilots.Theta.unflatten(1, (-1, pilots.group, pilots.group))
    return replace(pilots, Theta=blocks.transpose(2, 3).flatten(1, 3))


def _may_be_transposed(case: Case) -> bool:
    """Whether the settings were given as matrices that differ from their transposes."""
    few = case.few
    if few.group == 1 or few.wiring.coupling is not None or not case.is_common:
        return False
    asymmetry = kron.energy(_transposed_settings(few, None).Theta - few.Theta)
    return bool((asymmetry > POOR * kron.energy(few.Theta)).all())


def _shifted(pilots: Measurement, lag: int) -> Measurement:
    return replace(pilots, Y=pilots.Y.roll(-lag, -3))


def _advanced(pilots: Measurement, lead: int) -> Measurement:
    return _shifted(pilots, -lead)


def _shows_residual(case: Case) -> bool:
    """Whether `case.rough` can show a fault. It takes the user to stand still, so any motion would
    pass for one."""
    return case.is_common and case.some.times is None and case.some.Y.shape[2] > 1


def _burst(case: Case) -> _Marked | None:
    """A setting whose gain was found wrongly looks like a burst, so free gains rule this out."""
    if not _shows_residual(case) or case.some.options.drift == "gain":
        return None
    spoilt = symptoms.outliers(case.some_as_fitted[:REFITS], case.rough.fitted[:REFITS])
    return _Marked(spoilt) if spoilt.any(1).all() else None


def _has_wrong_states(case: Case) -> bool:
    if not _shows_residual(case) or case.estimate._states is not None or case.some.model_arguments:
        return False
    return symptoms.has_wrong_states(case.some_as_fitted, case.rough.cascaded)


def _is_coupled(case: Case) -> bool:
    some = case.some
    if (
        not _shows_residual(case)
        or some.group > 1
        or some.schedule
        or not some.arrays.irs.is_lattice
    ):
        return False
    return symptoms.has_coupling(case.some_as_fitted, case.rough)


def _may_be_unsteady(case: Case) -> bool:
    """Whether the phases may change from setting to setting, by drift or by motion.

    A change that puts the fit in doubt may leave no sign in the residual, so it
    is suspected if the pilots hold any structure. On a very large link a search for drift takes
    minutes, so there the residual must show a sign.
    """
    some = case.some
    if some.options.drift is not None or not _shows_residual(case):
        return False
    is_affordable = some.Y.shape[1] * some.Theta[0].numel() < MOST_WORK
    is_spoilt = case.forecast > DOUBTFUL and some.Y.shape[2] >= _FEWEST_FOR_DRIFT
    if is_affordable and is_spoilt and not _looks_like_noise(case):
        return True
    return symptoms.may_drift(case.some_as_fitted, case.rough.fitted)


def _may_need(option: str, test: Callable[[Case], Any], case: Case) -> Any:
    """Apply a test only if the option that it would advise can be used on this surface."""
    return not conflicts(case.some, option) and test(case)


def _may_fade(case: Case) -> bool:
    some = case.some
    if some.options.drift not in (None, "phase") or some.is_scalar or not _shows_residual(case):
        return False
    both_count = case.doubt >= Doubt.SUSPECT and case.forecast < DESTROYED
    return symptoms.may_drift(case.some_as_fitted, case.rough.fitted, both_count)


def _fading(pilots: Measurement, _: object) -> Measurement:
    """With one number for each setting, free moduli would explain any pilots."""
    return pilots.assuming(drift="phase" if pilots.is_scalar else "gain")


def _timed(pilots: Measurement, _: object) -> Measurement:
    times = torch.ones_like(pilots.each_weight()[:1]).cumsum(1)
    return replace(pilots, times=times).assuming(drift=None)


def _gains_are_too_free(case: Case) -> bool:
    """Whether the forecast would raise no doubt if the gains that were found had been known."""
    if not case.pilots.options.drift or _is_weak(case):
        return False
    return mean_forecast(case.fit(case.some_as_fitted[:REFITS])) < DOUBTFUL


def _looks_like_noise(case: Case) -> bool:
    """Whether no fit explains the pilots, and their ranks allow half of their power to be noise."""
    plain = replace(case.some_as_fitted.equalised(), noise_var=None)
    snr = pooled_snr(plain, noise_bound(plain)) / plain.Y[0].numel()
    return case.forecast > DESTROYED and bool(snr.median() < 1)


def _is_weak(case: Case) -> bool:
    """Whether the SNR is likely to be low, and is what limits the fit."""
    if case.checks.low_snr.mean() < _SURE:
        return False
    plain = case.some_as_fitted[:REFITS].equalised()
    L, K_I = plain.Theta.shape[1:]
    return K_I >= L or bool(pooled_snr(plain, noise_bound(plain)).mean() < _WEAK)


def _arrives_with_the_noise(case: Case) -> bool:
    """Whether whitening removes most of the estimated signal."""
    W = case.some.combiner
    if W is None or case.some.noise_scale is None:
        return False
    channel = kron.widen(case.some.reflected(case.some_estimates))
    rows = torch.linalg.qr(kron.widen(W).mH).Q.mH
    kept = kron.divide(kron.energy(kron.widen(W) @ channel), kron.energy(rows @ channel))
    return bool(kept.median() < 0.5)


CAUSES = [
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
        partial(_is_aliased, 0),
    ),
    Cause(
        "the pilots X are aliased, so that different directions at the mobile station look alike: "
        "send K_P ≥ M pilots of full rank, or pilots that are random from antenna to antenna",
        partial(_is_aliased, 1),
    ),
    Cause(
        "the combiner is aliased, so that different directions at the base station look alike, as "
        "with subarrays: use more outputs, or weights that are random from antenna to antenna",
        partial(_is_aliased, 2),
    ),
    Cause(
        "what all settings have in common may be a direct path or a constant reflection, and "
        "these settings cannot tell: pass direct=True or direct=False, or send some of them "
        "negated too",
        _direct_is_undecided,
    ),
    Cause(
        "they fit when taken alone, so the users do not share a link: pass shared_link=False",
        lambda case: case.pilots.users > 1 and _networks_do_better(case),
    ),
    Cause(
        'the default method="auto" fits them and this method does not: use that, or if the method '
        "is a site, learn it again with fit_site",
        lambda case: case.method.whole_link and _networks_do_better(case),
    ),
    Cause(
        "these pilots are too few for this method, but a fit of their directions succeeds: use "
        'method="auto"',
        lambda case: bool(case.pilots.model_arguments) and _networks_do_better(case),
    ),
    Cause(
        "they lie off this method's grid, or are otherwise beyond it, and paths off the grid fit "
        'them: use method="auto"',
        _networks_do_better,
    ),
    Cause(
        "there is a direct path, which this fit leaves out: pass direct=True",
        _has_denied_direct_path,
        least_doubt=Doubt.NONE,
    ),
    Cause(
        "the wavefronts at the surface are curved: pass near_field=True",
        partial(_may_need, "near_field", lambda case: case.few.options.near_field is False),
        lambda pilots, _: pilots.assuming(near_field=True),
    ),
    *(
        Cause(
            'they fit if Theta holds {0}: pass theta_as="{0}"', partial(_possible_code, c), _decoded
        )
        for c in codes.CODES
    ),
    Cause(
        "they fit if Y lags Theta by {0} setting(s), so that Y[k+{0}] was received under "
        "Theta[:, k]: shift Y along its settings",
        partial(_best_matching, _shifted, [1, 2]),
        _shifted,
    ),
    Cause(
        "they fit if Y leads Theta by {0} setting(s), so that Y[k-{0}] was received under "
        "Theta[:, k]: shift Y along its settings",
        partial(_best_matching, _advanced, [1, 2]),
        _advanced,
    ),
    Cause(
        "they fit if I and Q are swapped, which conjugates Y: pass 1j * Y.conj()",
        partial(_best_matching, _conjugated, [True]),
        _conjugated,
    ),
    Cause(
        "they fit if each setting's matrix is transposed: Theta[l, g, k] must be row l of Θ_k in "
        "H_bs Θ_k H_ms",
        _may_be_transposed,
        _transposed_settings,
    ),
    Cause(
        "they fit if H_bs is left out, so the given H_bs is not the link that these pilots took: "
        "check its order of elements and its conjugation, or measure it again",
        lambda case: case.few.station is not None and case.is_common,
        lambda pilots, _: replace(pilots, station=None),
        Doubt.MEDIOCRE,
    ),
    Cause("they fit a surface of another shape: pass irs_shape={}", _other_shape, _reshaped),
    Cause("they fit a surface of another shape: pass irs_shape={}", _transposed_shape, _reshaped),
    Cause(
        "{} far more noise than the others, as under a burst of interference: pass weights with 0 "
        "there",
        _burst,
        lambda pilots, marked: pilots.without(marked.settings),
        Doubt.MEDIOCRE,
    ),
    Cause(
        "the elements' states do not reflect what Theta says: learn the states with fit_site, from "
        "the pilots of several users, and pass the site as the method",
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
        partial(_may_need, "drift", _may_be_unsteady),
        lambda pilots, _: pilots.assuming(drift="phase"),
        Doubt.MEDIOCRE,
        competes=True,
    ),
    Cause(
        'the gain changes from one setting to the next: pass drift="gain"',
        partial(_may_need, "drift", _may_fade),
        _fading,
        Doubt.MEDIOCRE,
        competes=True,
    ),
    Cause(
        "the user moves while the settings are sent: pass times=, with the time of each setting",
        partial(_may_need, "times", _may_be_unsteady),
        _timed,
        Doubt.MEDIOCRE,
        competes=True,
    ),
    Cause(
        "the settings' unknown gains can stand in for a channel of so low a rank, above all under "
        "on/off settings, beams, or settings that are much alike: send more settings, of two bits "
        'and random from element to element, and prefer drift="phase" to drift="gain"',
        _gains_are_too_free,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "a direct path would have as many unknowns as there are received numbers, so none was "
        "allowed for: send more surface settings (K_I), or pass direct=False if there is none",
        lambda case: _cannot_remove_direct(case.few),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the pilots X are too few to tell some directions at the mobile station apart, so the "
        "channel is known only as X excites it: send more pilots (K_P), or raise the SNR",
        partial(_is_ambiguous, USER),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the combiner has too few outputs to tell some directions at the base station apart, so "
        "the channel is known only as the combiner sees it: use more radio chains, repeat each "
        "setting with a second combiner, or raise the SNR",
        partial(_is_ambiguous, STATION),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the pilots X leave directions of the MS unobserved: send K_P ≥ M pilots of full rank",
        lambda case: bool(
            (torch.linalg.matrix_rank(case.few.all_pilots) < case.few.X.shape[1]).all()
        ),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "most of the signal reaches the base station from the directions in which noise_cov is "
        "strongest, as when an interferer lies in line with the surface: raise the SNR, or use a "
        "larger array at the base station",
        _arrives_with_the_noise,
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
        lambda case: case.few.schedule is not None,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the combiner leaves directions of the BS unobserved, or there are too few settings for "
        "so many paths: use more radio chains, or send more surface settings (K_I)",
        lambda case: case.few.Y.shape[3] < case.few.arrays.bs.size,
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "the pilots look like noise alone, as those of a weak link do, and also those of rich "
        "scattering under too few settings: send more surface settings (K_I), or pass noise_var "
        "so that the two can be told apart",
        lambda case: case.few.noise_var is None and _looks_like_noise(case),
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "there are fewer settings than elements, and no fit of a few directions explains the "
        "pilots well enough: send more surface settings (K_I), and check that irs_shape, "
        "irs_positions or irs_panels says where the elements are",
        lambda case: case.few.Theta.shape[2] < case.few.Theta.shape[1],
        least_doubt=Doubt.WRONG,
    ),
    Cause(
        "no fault was found in the input, and the settings are too few to show more: send more "
        "surface settings (K_I)",
        lambda case: True,
        least_doubt=Doubt.WRONG,
    ),
]
