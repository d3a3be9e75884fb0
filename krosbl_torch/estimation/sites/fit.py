"""`fit_site`: learning a site from the measurements of its users.

The surface has L elements, and is set K_I times. `calibration.py` fits the base station's link as a
few paths, together with the surface's errors. If those paths predict held-out data poorly, as under
rich scattering, the link is also estimated as a full matrix, by the spectrum layers.

Element l in state s reflects gains[l] · (nominal[s] + offsets[s]), where `nominal` holds the values
in Theta. A `Hardware` holds the gains, their mean squared `error`, and the offsets. A `Calibration`
holds a `hardware`, the fitted `links`, and each user's `held_out`: the fraction of the energy that
the fit does not predict, in combinations of the settings that were left out of the fit.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from krosbl_torch.core.errors import require, require_memory, warn
from krosbl_torch.estimation.candidates import MOST_WORK, PATHS
from krosbl_torch.estimation.drift import correction
from krosbl_torch.estimation.sites import calibration
from krosbl_torch.estimation.sites.calibration import Calibration
from krosbl_torch.estimation.sites.hardware import Hardware, SiteProblem, common_offset
from krosbl_torch.models.paths import links as two_links
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.paths.wavefronts import may_be_curved
from krosbl_torch.models.registry import shipped
from krosbl_torch.models.site import Site
from krosbl_torch.models.spectra.network import KnownLink
from krosbl_torch.physics import codes
from krosbl_torch.physics.arguments import MEASUREMENT_ARGUMENTS, checked_measurement
from krosbl_torch.physics.arrays import Shape, Spacing
from krosbl_torch.physics.codes import States
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.wiring import MATRICES
from krosbl_torch.result import DOUBTFUL

# A warning is given if more than this fraction of the held-out energy is neither predicted nor
# noise. Phase errors of 8° would leave that much.
_MOST_UNPREDICTED = 0.02
# If that fraction exceeds this empirical value, the link is also estimated as a full matrix.
_RICH = 0.002
# If L exceeds this number, the spectrum layers take only the first (this number // K_I) users, but
# at least two. That bounds the layers' work.
_MOST_POOLED_SETTINGS = 512
# At its peak, a fit holds about this many arrays of L complex numbers for each setting.
_ARRAYS_PER_SETTING = 24
# It also holds this many for each user, subcarrier and pilot symbol. Both counts are empirical.
_ARRAYS_PER_SYMBOL = 24


def fit_site(
    Y: Any,
    X: Any,
    Theta: Any,
    noise_var: Any = None,
    *,
    irs_shape: Shape | None = None,
    ms_shape: Shape | None = None,
    bs_shape: Shape | None = None,
    spacing: Spacing = 0.5,
    direct: bool | None = None,
    combiner: Any = None,
    frequencies: Any = None,
    near_field: bool | None = None,
    theta_as: str | None = None,
    drift: str | None = None,
    weights: Any = None,
    progress: bool = True,
    on_round: Callable[[int, float, Tensor], object] | None = None,
) -> Site:
    """Learn the link to the base station, and the surface's errors, from its users' measurements.

    The errors are each element's gain and, where Theta has at most 16 distinct values, what each
    of those really reflects. Either is kept only if it helps to predict held-out settings.

    The result serves as `method=` in `estimate_channel`, which describes most arguments. All batch
    axes count users of the one surface. Unless `direct` is False, a direct path is allowed for.

    Args:
        progress: whether to show a progress bar.
        on_round: called after each round (one iteration of the fit) with the round's number, the
            fraction in dB of the held-out energy that is not predicted (noise included), and the
            element gains (L,).

    Returns:
        The site, which `save` writes to a file.
    """
    # `MEASUREMENT_ARGUMENTS` names the keyword arguments of `checked_measurement`, such as `direct`
    # and `combiner`.
    link_arguments = {
        name: value for name, value in locals().items() if name in MEASUREMENT_ARGUMENTS
    }
    require(theta_as != MATRICES, 'fit_site cannot take theta_as="matrices"')
    shapes = irs_shape, ms_shape, bs_shape
    measurement, _batch_shape, dtype = checked_measurement(
        Y, X, Theta, noise_var, shapes, spacing, **link_arguments
    )
    L, K_I = measurement.Theta.shape[1:]
    user_count = len(measurement)  # The caller's batch axes have been flattened to one.
    require(user_count > 1, f"a site needs the pilots of several users, not {user_count}")
    require(measurement.Y.any(), "Y is all zero, so there is no site to learn")
    # A code is a Theta that holds, for example, state numbers or phases instead of coefficients.
    require(
        theta_as is not None or not codes.looks_coded(measurement.Theta),
        'Theta looks like a code: say which with theta_as, or pass theta_as="coefficients"',
    )
    # Y is (users, subcarriers, K_I, outputs, pilot symbols). Theta is (users or 1, L, K_I).
    symbol_count = measurement.Y[:, ..., 0, 0, :].numel()  # users · subcarriers · pilot symbols
    arrays = _ARRAYS_PER_SETTING * len(measurement.Theta) * K_I + _ARRAYS_PER_SYMBOL * symbol_count
    peak_bytes = 16 * L * arrays  # A complex128 number has 16 bytes.
    require_memory(peak_bytes, f"a site of {L} elements", "learn it from fewer users")

    measurement = measurement.detached(measurement.Y.device)  # No gradient passes through the fit.
    # If the radio drifts, find its gain under each setting with the path layers, and divide Y by
    # that gain. `PATHS` is the name of those layers.
    uncorrected, drift_gains = correction.search(measurement, dtype, shipped(PATHS))
    corrected = correction.undone(uncorrected, drift_gains).to(dtype)
    measurement = replace(corrected, users=user_count)  # All users share the station's link.
    # The next steps replace the settings by linear combinations of them. `with_mixing_record`
    # starts a record of that: it keeps Theta as `sent`, and sets the combinations' matrix `mixing`
    # to the identity.
    measurement = measurement.with_mixing_record()
    measurement = measurement.equalised()  # All settings now have the same noise variance.
    measurement = despread(measurement)  # Y is projected on the row space of X.
    setting_count = measurement.Y.shape[2]
    require(setting_count > 2, f"a site needs K_I of at least 3, not {setting_count}")
    reflected = measurement if measurement.options.direct is False else measurement.without_direct()

    with torch.no_grad(), tqdm(total=0, desc="Site", unit="round", disable=not progress) as bar:
        rounds = 0
        # If `near_field` is None, fit plane waves first. Curved wavefronts are fitted only if
        # `may_be_curved` then predicts that they would lower the residual enough.
        for curved in (False, True) if near_field is None else (bool(near_field),):
            problem = SiteProblem.of(PathView.of(reflected, curved, torch.complex128), reflected)
            bar.total += calibration.rounds(problem)
            for calibrated in calibration.calibrate(problem, shipped(PATHS)):
                bar.update()
                if on_round is not None:
                    rounds += 1
                    held_out_db = 10 * math.log10(calibrated.held_out.mean() + 1e-30)
                    on_round(rounds, held_out_db, calibrated.hardware.gains)
            view = problem.through(calibrated.hardware)  # Its sensing matrix includes the errors.
            if curved or near_field is not None or not may_be_curved(view, calibrated.links):
                break
        states = _states_of(measurement, problem, calibrated)
        link_matrix = None
        warning = _warning(measurement, view, calibrated)
        # The spectrum layers give the station's link on one subcarrier only. Their work is about L
        # times the number of settings, and at `MOST_WORK` it takes minutes.
        can_fit_matrix = measurement.frequencies is None and L * _MOST_POOLED_SETTINGS < MOST_WORK
        if can_fit_matrix and _unpredicted_fraction(view, calibrated) > _RICH:
            link_matrix, hardware, forecast = _rich_link(reflected, states, calibrated.hardware)
            calibrated = calibrated._replace(hardware=hardware)
            # The warning on the paths is dropped if the full matrix has a low predicted NMSE.
            warning = warning if forecast > _MOST_UNPREDICTED else None
    if warning:
        warn(warning)
    return _site_of(measurement, calibrated, states, link_matrix, curved)


def _rich_link(
    reflected: Measurement, states: States | None, hardware: Hardware
) -> tuple[KnownLink, Hardware, float]:
    """Estimate the base station's link as a full matrix, with the spectrum layers.

    `reflected` is the measurement with no direct path, and `states` is the result of `_states_of`.

    The element gains that were fitted with a few paths may have absorbed diffuse scattering. So the
    link is fitted both with those gains and with gains of 1. Return the better fit's link, its
    hardware, and the median of its users' forecast NMSE.
    """
    L, K_I = reflected.Theta.shape[1:]
    users = len(reflected) if L <= _MOST_POOLED_SETTINGS else max(2, _MOST_POOLED_SETTINGS // K_I)
    reflected = replace(reflected[:users], users=min(users, len(reflected)))
    if states is not None:
        assert reflected.sent is not None
        assert reflected.mixing is not None
        # Replace the nominal values in the sent settings by the true ones, and combine them again.
        actual, _is_converted = states.reflected(reflected.sent.mT)
        actual = actual.to(reflected.Y)
        reflected = replace(reflected, Theta=(reflected.mixing @ actual).mT)

    def fitted_with(hardware: Hardware) -> tuple[KnownLink, Hardware, float]:
        """Fit the station's link with these element gains multiplied into Theta."""
        # `with_settings(f)` returns a copy in which Theta is f(Theta).
        with_gains = reflected.with_settings(hardware.gains.to(reflected.Y).unsqueeze(1).mul)
        # `link` holds H_bs as a `matrix` (B, L), for B antennas, and the `variance` of the error in
        # each entry. `forecasts` holds each user's predicted NMSE.
        link, forecasts = shipped("unfolded-spectra").station(with_gains)
        return link, hardware, float(forecasts.median())

    ideal = hardware._replace(gains=torch.ones_like(hardware.gains), error=0 * hardware.error)
    hypotheses = [ideal, hardware] if (hardware.gains != 1).any() else [ideal]
    return min(map(fitted_with, hypotheses), key=lambda fit: fit[2])  # by the median forecast


def _states_of(
    measurement: Measurement, problem: SiteProblem, calibrated: Calibration
) -> States | None:
    """Return the states' nominal and true values, or None if they do not differ.

    Multiplying all states by one factor has the same effect as scaling the channel. So the true
    values are scaled to make their projection on the nominal values equal to the nominal values.
    """
    nominal = problem.nominal  # It is empty if Theta has too many distinct values.
    offsets = calibrated.hardware.offsets
    if len(nominal) and measurement.options.direct is not False:
        # Cancelling the direct path has also hidden any offset that all states share.
        shared_offset = common_offset(problem, calibrated.links, calibrated.hardware, measurement)
        offsets = offsets + shared_offset
    if not offsets.any():
        return None
    actual = nominal + offsets
    return States(nominal, actual * torch.vdot(nominal, nominal) / torch.vdot(nominal, actual))


def _site_of(
    measurement: Measurement,
    calibrated: Calibration,
    states: States | None,
    link: KnownLink | None,
    curved: bool,
) -> Site:
    """Pack the results into a `Site`.

    `link` is the station's link as a full matrix, if one was estimated. `curved` says whether the
    paths have near-field wavefronts.
    """
    irs, _, bs = measurement.arrays
    # Each of the station's paths has coordinates (directions, and any curvatures and delay), a gain
    # and a prior variance γ. The axes of groups, users, hypotheses and subcarriers have size 1.
    coordinates, gains, gamma = (tensor[0, 0, 0, 0] for tensor in calibrated.links.station.paths)
    band = measurement.frequencies
    carrier = None if band is None or len(band) == 1 else float(band.mean())
    # These are the buffers of the `Site`, which stores complex numbers as pairs of reals.
    values = {"coordinates": coordinates, "gains": gains, "gamma": gamma}
    values |= {"elements": calibrated.hardware.gains, "error": calibrated.hardware.error}
    values |= {} if states is None else {"nominal": states.nominal, "actual": states.actual}
    if link is not None:
        values |= {"matrix": link.matrix, "matrix_error": torch.tensor(link.variance)}
    spacing = [array.spacing for array in measurement.arrays]
    state_count = len(values.get("nominal", ()))
    site = Site(
        irs.shape,
        bs.shape,
        spacing,
        paths=len(gamma),
        near_field=curved,
        carrier=carrier,
        states=state_count,
        rich=link is not None,
    )
    site.load_state_dict(
        {k: torch.view_as_real(v) if v.is_complex() else v for k, v in values.items()}
    )
    return site.eval()


def _noise_fraction(view: PathView) -> Tensor:
    """Return an upper bound on the fraction of each user's energy that is noise.

    N = `view.samples` noise entries of the variance σ² ≤ `view.noise_bound` have the energy N·σ²,
    with the standard deviation √N·σ². The bound adds two of those. A view's y has unit energy.
    """
    return (view.samples + 2 * view.samples.sqrt()) * view.noise_bound


def _unpredicted_fraction(view: PathView, calibrated: Calibration) -> float:
    """Return the users' median fraction of held-out energy that is neither predicted nor noise."""
    return float((calibrated.held_out - _noise_fraction(view)).median())


def _warning(measurement: Measurement, view: PathView, calibrated: Calibration) -> str | None:
    """Return a warning if the site fits the data or predicts held-out data poorly, or else None.

    The fit is poor if its residual beyond the noise, plus the gains' error, exceeds half of
    `DOUBTFUL` = 0.1, the forecast NMSE above which an estimate causes a warning.
    """
    unexplained = view.energy(two_links.residual(view, calibrated.links)) - _noise_fraction(view)
    if unexplained.clamp_min(0).mean() + calibrated.hardware.error > DOUBTFUL / 2:
        return (
            "the site explains these pilots poorly: check that all users reach one base station "
            "through one surface, and irs_shape; or give more users, settings or power"
        )
    if _unpredicted_fraction(view, calibrated) <= _MOST_UNPREDICTED:
        return None
    has_gains = bool((calibrated.hardware.gains != 1).any())
    return (
        f"{len(measurement)} users are too few for this site, which predicts held-out settings "
        f"poorly{'' if has_gains else ' and leaves all element gains at 1'}: give more users or "
        "settings"
    )
