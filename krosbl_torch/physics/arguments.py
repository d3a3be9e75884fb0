"""Checking the arguments of `estimate_channel`, and converting them to a `Measurement`.

"..." stands for a caller's batch axes. They broadcast, and are then flattened to one axis n.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.core import devices
from krosbl_torch.core.batch import (
    as_noise_var,
    as_tensor,
    common_batch,
    flatten_batch,
    require_eager,
    require_finite,
    working_dtype,
)
from krosbl_torch.core.errors import KroSBLError, options_of, require, require_choice, warn
from krosbl_torch.core.modes import is_differentiated
from krosbl_torch.physics import codes, projections, schedule
from krosbl_torch.physics.arrays import Arrays
from krosbl_torch.physics.combiners import check_noise_cov, whitened
from krosbl_torch.physics.layouts import shapes_or_layouts
from krosbl_torch.physics.measurement import Measurement, Options
from krosbl_torch.physics.schedule import PER_SETTING, PER_SETTING_ARGUMENTS
from krosbl_torch.physics.wiring import MATRICES, Wiring, check_coupling

SCALES = ("amplitude", "power", "db")  # the values of `y_as`, for a Y that has no phase
DRIFTS = ("phase", "gain")  # the values of `drift`
# A Y without phase counts as a drift of wholly unknown phase. `Options.drift` then has this value.
PHASELESS = "phaseless"
# These are the largest sizes of the axes that are accepted. They lie well above real use, and a
# larger call would not finish in any useful time.
LIMITS = {"L": 2**17, "M": 2**12, "B": 2**13, "R": 2**13, "K_I": 2**17, "K_P": 2**16, "F": 2**17}
LIMITS["G"] = LIMITS["L"]

# With either of these arguments, the matrices Θ_k are not diagonal.
_NOT_DIAGONAL = ("mutual_coupling", 'theta_as="matrices"')
# For each argument, these are the others with which it cannot be combined. They are spelled as in
# messages, and as `Measurement.model_arguments` lists those that the caller gave.
# `PER_SETTING_ARGUMENTS` is 'x_as="per_setting"' and 'combiner_as="per_setting"'.
_RULED_OUT_BY = {
    "drift": (
        *_NOT_DIAGONAL,
        "irs_positions",
        "ms_positions",
        "bs_positions",
        "irs_panels",
        "H_bs",
        *PER_SETTING_ARGUMENTS,
    ),
    "times": (*_NOT_DIAGONAL, "irs_panels"),
    "near_field": (*_NOT_DIAGONAL, "irs_positions", "irs_panels", *PER_SETTING_ARGUMENTS),
    "irs_panels": _NOT_DIAGONAL,
    **dict.fromkeys(PER_SETTING_ARGUMENTS, _NOT_DIAGONAL),
}

# A caller who seems to have given one of these arguments for each setting gets this advice.
_PER_SETTING_REMEDIES = {
    "X": 'For pilots that change with the setting, pass x_as="per_setting"',
    "noise_var": "For a variance for each setting, pass weights=1/noise_var in its place",
}


def checked_measurement(
    Y: Any,
    X: Any,
    Theta: Any,
    noise_var: Any,
    shapes: Sequence[Any],
    spacing: Any,
    *,
    direct: Any = None,
    combiner: Any = None,
    frequencies: Any = None,
    near_field: Any = None,
    shared_link: Any = False,
    theta_as: str | None = None,
    drift: str | None = None,
    weights: Any = None,
    y_as: str | None = None,
    times: Any = None,
    irs_positions: Any = None,
    ms_positions: Any = None,
    bs_positions: Any = None,
    irs_panels: Any = None,
    mutual_coupling: Any = None,
    H_bs: Any = None,
    x_as: str | None = None,
    combiner_as: str | None = None,
    noise_cov: Any = None,
) -> tuple[Measurement, torch.Size, torch.dtype]:
    """Check a caller's arguments. Return a `Measurement`, the batch shape and a dtype.

    The measurement has the caller's batch axes flattened to one. The dtype is the complex type in
    which to compute. `shapes` holds `irs_shape`, `ms_shape` and `bs_shape`, each a size, (rows,
    columns) or None. All other arguments are those of `estimate_channel`, which documents them:

    - `spacing`, `…_positions` and `irs_panels`: the arrays' geometry, in wavelengths.
    - `direct`, `near_field`: whether there is a direct path, and whether the wavefronts at the
      surface are curved. None leaves that to the estimation method.
    - `shared_link`: whether the last batch axis counts users who have the same H_bs.
    - `theta_as`: what Theta holds. That is "coefficients", a code for them such as "bits" or
      "degrees", or "matrices" for the blocks of elements that are wired in groups.
    - `x_as`, `combiner_as`: "per_setting" if X or the combiner has an axis K_I.
    - `drift`: the radio's unknown factor on each setting's Y is a "phase", or a complex "gain".
    - `y_as`: whether a Y that was recorded without phase holds amplitudes, powers or decibels.
    - `weights`, `times` (..., K_I): each setting's weight, and its time if the user moves.
    - `mutual_coupling` (L, L): the scattering matrix between the surface's elements.
    - `H_bs`: the station's link, if it is known.
    - `noise_cov` (B, B): the noise's covariance at the antennas, divided by `noise_var`.
    """
    Y = as_tensor("Y", Y)
    X, Theta = as_tensor("X", X, Y.device), as_tensor("Theta", Theta, Y.device)
    dtype = working_dtype(Y, is_complex=True)

    # Find the axes that each argument must have, and check that their sizes agree.
    Y_axes = ["F"] * (frequencies is not None) + ["K_I", "B" if combiner is None else "R", "K_P"]
    if theta_as is not None:
        require_choice("theta_as", theta_as, (*codes.READINGS, MATRICES))
    Theta_axes = ["L", "G", "K_I"] if theta_as == MATRICES else ["L", "K_I"]
    X_axes = ["K_I"] * _is_per_setting("x_as", x_as) + ["M", "K_P"]
    # Each entry is a tensor and the names of its axes after the batch axes.
    arguments = {"Y": (Y, Y_axes), "X": (X, X_axes), "Theta": (Theta, Theta_axes)}
    if _is_per_setting("combiner_as", combiner_as):
        require(combiner is not None, 'combiner_as="per_setting" needs a combiner')
        arguments["combiner"] = as_tensor("combiner", combiner, Y.device), ["K_I", "R", "B"]
    for name, (tensor, axes) in arguments.items():
        _require_layout(name, tensor, axes, Y.device)
    require_finite("X", X, len(X_axes))
    require_finite("Theta", Theta, len(Theta_axes))
    K_I, R_of_Y, K_P = Y.shape[-3:]
    M, K_P_of_X = X.shape[-2:]
    L, K_I_of_Theta = Theta.shape[-len(Theta_axes)], Theta.shape[-1]
    Y_has = f"but Y (..., {', '.join(Y_axes)}) has"
    require(K_P_of_X == K_P, f"X (..., M, K_P) has K_P = {K_P_of_X}, {Y_has} {K_P}")
    require(
        K_I_of_Theta == K_I,
        f"Theta (..., {', '.join(Theta_axes)}) has K_I = {K_I_of_Theta}, {Y_has} {K_I}",
    )
    for name, (tensor, axes) in arguments.items():
        if name != "Y" and axes[0] == "K_I":
            require(
                tensor.shape[-3] == K_I,
                f"{name} (..., {', '.join(axes)}) has K_I = {tensor.shape[-3]}, {Y_has} {K_I}",
            )
    wiring = _check_wiring(Theta, theta_as, mutual_coupling)

    # Broadcast the batch axes of all arguments.
    batch_shapes = {name: tensor.shape[: -len(axes)] for name, (tensor, axes) in arguments.items()}
    if noise_var is not None:
        noise_var = as_noise_var(noise_var, Y.device)
        batch_shapes["noise_var"] = noise_var.shape
    _require_one_for_all_settings(batch_shapes, K_I)
    if weights is not None:
        weights = _check_weights(weights, K_I, Y.device)
        batch_shapes["weights"] = weights.shape[:-1]
    if times is not None:
        times = _check_times(as_tensor("times", times), K_I, Y.device)
        batch_shapes["times"] = times.shape[:-1]
    if H_bs is not None:
        H_bs = _check_station(H_bs, Y, frequencies is not None)
        batch_shapes["H_bs"] = H_bs.shape[:-3]
    if theta_as is None:
        _warn_of_matrices(Theta, batch_shapes)
    batch = common_batch(batch_shapes)

    # Convert powers or decibels in Y to amplitudes, and codes in Theta to reflection coefficients.
    Y = _check_y_values(Y, weights, y_as, len(Y_axes))
    if theta_as not in (None, MATRICES):
        Theta = codes.decode(Theta, str(theta_as))
    Theta = _flat_or_shared(Theta, batch, len(Theta_axes))
    if frequencies is not None:
        frequencies = check_frequencies(frequencies, Y.device)
        F = len(frequencies)
        require(Y.shape[-4] == F, f"frequencies has F = {F}, {Y_has} {Y.shape[-4]}")

    # From here on, `combiner` is a fixed combiner or None. `combiners` has one for each setting.
    B = R_of_Y  # This holds without a combiner.
    combiners = None
    if combiner_as is not None:
        combiners, _ = arguments["combiner"]
        combiner = None
        require_finite("combiner", combiners, 3)
        R, B = combiners.shape[-2:]
        require(R_of_Y == R, f"combiner (..., K_I, R, B) has R = {R}, {Y_has} {R_of_Y}")
    if combiner is not None:
        combiner = _check_combiner(combiner, Y.device)
        R, B = combiner.shape
        require(R_of_Y == R, f"combiner (R, B) has R = {R}, {Y_has} {R_of_Y}")
        # Make the combiner's rows orthonormal. Y is transformed to match, so its noise is white.
        Y, combiner = projections.whiten(Y.to(dtype), combiner)
    if H_bs is not None:
        require(
            H_bs.shape[-2:] == (B, L),
            f"H_bs (..., B, L) is {tuple(H_bs.shape[-2:])}, but the data has (B, L) = {(B, L)}",
        )

    # Check the options, and assemble the measurement.
    shared_link = _check_switch("shared_link", shared_link)
    require(batch or not shared_link, "shared_link needs a batch axis that counts the users")
    Y = flatten_batch(Y, batch, len(Y_axes))
    options = Options(
        direct=_check_switch("direct", direct),
        near_field=_check_switch("near_field", near_field),
        drift=_check_drift(drift, y_as, Y.shape[1:]),
        # This is True if Theta seems to hold bits, state numbers or angles, and not coefficients.
        looks_coded=theta_as is None and codes.looks_coded(Theta),
    )
    if options.looks_coded and wiring.coupling is not None:
        raise KroSBLError(
            f"Theta looks like {codes.likely_codes(Theta)[0]}, and mutual_coupling needs "
            'coefficients: say what it holds with theta_as, which may be "coefficients"'
        )
    require(K_I > 1 or not options.direct, "direct=True needs K_I of at least 2 to tell it apart")
    positions = irs_positions, ms_positions, bs_positions
    # An array that is given by positions or panels gets an `Array` in place of its shape.
    shapes = shapes_or_layouts(shapes, positions, irs_panels, spacing)
    measurement = Measurement(
        Y.unsqueeze(1) if frequencies is None else Y,
        # With pilots for each setting, the first X stands in until `_with_schedule` replaces it.
        _flat_or_shared(X if x_as is None else X[..., 0, :, :], batch, 2),
        # The entries of each Θ_k. Mutual coupling S turns a given setting Φ into (I − Φ·S)⁻¹·Φ.
        wiring.entries(Theta if wiring.coupling is None else Theta.to(dtype)),
        None if noise_var is None else flatten_batch(noise_var, batch, 0),
        Arrays.matching((L, M, B), shapes, spacing),
        combiner=combiner,
        frequencies=frequencies,
        # This many consecutive observations share H_bs. If it is known, estimating them together
        # gains nothing.
        users=max(batch[-1], 1) if shared_link and H_bs is None else 1,
        weights=None if weights is None else _flat_or_shared(weights, batch, 1),
        options=options,
        times=None if times is None else _flat_or_shared(times, batch, 1),
        wiring=wiring,
        station=None if H_bs is None else _flat_or_shared(H_bs, batch, 3),
    )
    if x_as is not None or combiners is not None:
        X_per_setting = None if x_as is None else _flat_or_shared(X, batch, 3).to(dtype)
        W_per_setting = None if combiners is None else _flat_or_shared(combiners, batch, 3)
        measurement = _with_schedule(
            replace(measurement, Y=measurement.Y.to(dtype)), X_per_setting, W_per_setting
        )
    if noise_cov is not None:
        # Transform Y and the combiner so that this correlated noise becomes white.
        measurement = whitened(measurement, check_noise_cov(noise_cov, B, Y.device), dtype)
    return _without_conflicts(measurement), batch, dtype


# The names of the keyword-only arguments of `checked_measurement`.
MEASUREMENT_ARGUMENTS = options_of(checked_measurement)


def _is_per_setting(name: str, value: str | None) -> bool:
    """Check `x_as` or `combiner_as`, which is None or "per_setting", and tell if it is given."""
    if value is not None:
        require_choice(name, value, (PER_SETTING,))
    return value is not None


def _with_schedule(measurement: Measurement, X: Tensor | None, W: Tensor | None) -> Measurement:
    """Add each setting's pilots X (n', K, M, K_P) or combiner W (n', K, R, B) to a measurement.

    Pilots that all have the same X_k, or the same invertible X_k·X_kᴴ, are replaced by one fixed X,
    and combiners with the same row space by one fixed W. Y is transformed to match. A `Schedule`,
    which is slower, is made only if X or W still varies. An X or W that needs a gradient is never
    replaced, and neither is that of an empty batch.
    """
    if W is not None:
        # Make each combiner's rows orthonormal. The added axis broadcasts over the subcarriers.
        Y, W = schedule.whitened(measurement.Y, W.unsqueeze(1))
        measurement = replace(measurement, Y=Y)
        W = W.squeeze(1)
        if len(W) and not is_differentiated([W]) and (fixed := schedule.with_one_combiner(Y, W)):
            rotated_Y, fixed_combiner = fixed
            measurement = replace(measurement, Y=rotated_Y, combiner=fixed_combiner)
            W = None
    may_be_fixed = X is not None and len(X) and not is_differentiated([X])
    if may_be_fixed and X is not None and (fixed := schedule.with_one_x(measurement.Y, X)):
        rotated_Y, fixed_X = fixed
        measurement = replace(measurement, Y=rotated_Y, X=fixed_X)
        X = None
    if X is None and W is None:
        return measurement

    # The schedule records which of X and W vary, by the names of the caller's arguments.
    given = zip(PER_SETTING_ARGUMENTS, (X, W), strict=True)
    arguments = tuple(name for name, matrices in given if matrices is not None)
    K = measurement.Y.shape[2]
    M, B = measurement.arrays.ms.size, measurement.arrays.bs.size
    if X is None:
        X = measurement.X.to(measurement.Y).unsqueeze(1).expand(-1, K, -1, -1)
    if W is None:
        W = torch.eye(B) if measurement.combiner is None else measurement.combiner
        W = W.to(measurement.Y).expand(1, K, -1, -1)
    per_setting = schedule.Schedule(X, W, arguments=arguments)
    return replace(measurement, X=devices.eye(M, X)[None], combiner=None, schedule=per_setting)


def _check_wiring(Theta: Tensor, theta_as: str | None, mutual_coupling: Any) -> Wiring:
    """Return the `Wiring`, which holds the size G of the groups and the scattering matrix S.

    Theta is (..., L, G, K_I) if `theta_as` is "matrices". Otherwise it is (..., L, K_I), and G is
    None. S is None without `mutual_coupling`.
    """
    L, G = Theta.shape[-3:-1] if theta_as == MATRICES else (Theta.shape[-2], None)
    require(
        L % (G or 1) == 0,
        f'with theta_as="matrices", Theta (..., L, G, K_I) needs L to be a multiple of the size G '
        f"of a group, but has L = {L} and G = {G}",
    )
    S = None if mutual_coupling is None else check_coupling(mutual_coupling, L, Theta.device)
    return Wiring(G, S)


def _warn_of_matrices(Theta: Tensor, batches: Mapping[str, torch.Size]) -> None:
    """Warn if Theta looks like blocks (L, G, K_I), whose first axis would be read as a batch.

    `batches` holds the batch shape of each argument, by name.
    """
    if Theta.ndim < 3 or min(Theta.shape[-3:-1]) == 1:
        return
    L, G = Theta.shape[-3:-1]
    if L % G == 0 and batches["Y"][-1:] != (L,):
        warn(
            f"Theta {tuple(Theta.shape)} is read as a batch of {L} surfaces with {G} elements "
            "each, but Y has no such batch axis. If its settings are matrices, pass "
            'theta_as="matrices"'
        )


def _check_station(H_bs: Any, Y: Tensor, has_band: bool) -> Tensor:
    """Check a caller's H_bs, and return it as (..., F or 1, B, L). With a band, Y has an axis F."""
    H_bs = as_tensor("H_bs", H_bs, Y.device)
    _require_layout("H_bs", H_bs, ("B", "L"), Y.device)
    # H_bs has an axis F only if it has as many axes before (B, L) as Y has before (K_I, R, K_P).
    if has_band and H_bs.ndim == Y.ndim - 1:
        require(
            H_bs.shape[-3] in (1, Y.shape[-4]),
            f"H_bs (..., F, B, L) has F = {H_bs.shape[-3]}, but Y has {Y.shape[-4]}",
        )
    else:
        # Warn if the last batch axis of H_bs has the size F, and that of Y has another size. The
        # sizes are slices, which are empty if there is no such axis.
        last_batch_of_H_bs, last_batch_of_Y = H_bs.shape[-3:-2], Y.shape[-5:-4]
        band_size = Y.shape[-4:-3]
        if has_band and last_batch_of_H_bs == band_size != last_batch_of_Y and Y.shape[-4] > 1:
            warn(
                f"H_bs {tuple(H_bs.shape)} is read as a batch of {Y.shape[-4]} links. If that axis "
                f"counts the subcarriers, give H_bs {Y.ndim - 1} axes, with leading ones of size 1"
            )
        H_bs = H_bs.unsqueeze(-3)
    require_finite("H_bs", H_bs, 3)
    require(
        H_bs.flatten(-3).any(-1).all(),
        "H_bs is all zero for a channel, whose surface then reflects nothing",
    )
    return H_bs


def _without_conflicts(measurement: Measurement) -> Measurement:
    """Refuse the combinations of arguments in `_RULED_OUT_BY`, and return the measurement.

    If the given arguments rule out `near_field=True`, that option is set to False, so that no
    method tries curved wavefronts by itself.
    """
    is_asked = {
        "drift": measurement.options.drift is not None,
        "times": measurement.times is not None,
        "near_field": measurement.options.near_field,
        "irs_panels": len(measurement.arrays.irs.panels) > 1,
        **{name: name in measurement.model_arguments for name in PER_SETTING_ARGUMENTS},
    }
    for option in filter(is_asked.get, is_asked):
        require(
            not (names := conflicts(measurement, option)),
            f"{'drift or y_as' if option == 'drift' else option} cannot be combined with "
            f"{' or '.join(names)}",
        )
    if conflicts(measurement, "near_field"):
        return measurement.assuming(near_field=False)
    return measurement


def conflicts(measurement: Measurement, option: str) -> list[str]:
    """Return the names of the arguments that the caller gave and that rule out `option`."""
    return [name for name in measurement.model_arguments if name in _RULED_OUT_BY[option]]


def _flat_or_shared(tensor: Tensor, batch: torch.Size, axes: int) -> Tensor:
    """Broadcast all but the last `axes` axes to `batch`, and flatten them to one axis n'.

    That axis has the size 1 if all observations share the tensor, which its stride of 0 shows. If
    the caller expanded the tensor along a batch axis and needs its gradient, the axis keeps the
    size n, since each observation then has a gradient of its own.
    """
    flat = flatten_batch(tensor, batch, axes)
    has_own_gradients = tensor.shape[:-axes].numel() > 1 and is_differentiated([tensor])
    return flat[:1] if flat.stride(0) == 0 and not has_own_gradients else flat


def check_frequencies(frequencies: Any, device: torch.device) -> Tensor:
    """Return a caller's subcarriers as (F,) in double precision."""
    frequencies = as_tensor("frequencies", frequencies, device)
    require(
        frequencies.ndim == 1 and len(frequencies) and not frequencies.is_complex(),
        f"frequencies must be F real numbers in Hz, but has shape {tuple(frequencies.shape)} "
        f"and holds {frequencies.dtype}",
    )
    require_finite("frequencies", frequencies, 1)
    frequencies = frequencies.detach().to(device, torch.float64)
    low, high = frequencies.aminmax()
    # A band is taken to span less than a factor of 4. Offsets and indices start near zero.
    require(
        low > high / 4 > 0,
        f"frequencies run from {low:g} to {high:g}, like offsets or indices: give them in Hz "
        "with the carrier added, since it sets the beam squint",
    )
    require(len(frequencies.unique()) == len(frequencies), "frequencies holds a value twice")
    return frequencies


def _require_layout(name: str, tensor: Tensor, axes: Sequence[str], device: torch.device) -> None:
    """Check that a tensor ends in the named `axes`, with sizes within `LIMITS`, and its device."""
    require(
        tensor.ndim >= len(axes) and min(tensor.shape[-len(axes) :]) > 0,
        f"{name} must be (..., {', '.join(axes)}), but has shape {tuple(tensor.shape)}",
    )
    for axis, size in zip(axes, tensor.shape[-len(axes) :], strict=True):
        require(
            size <= LIMITS[axis],
            f"{name} (..., {', '.join(axes)}) has {axis} = {size}, but the limit is "
            f"{LIMITS[axis]}: check the order of its axes",
        )
    require(tensor.device == device, f"{name} is on {tensor.device}, but Y is on {device}")


def _check_combiner(combiner: Any, device: torch.device) -> Tensor:
    """Check a caller's fixed combiner, and return it as a complex matrix (R, B)."""
    combiner = as_tensor("combiner", combiner, device)
    require(
        combiner.ndim == 2,
        f"combiner must be one matrix (R, B), but has shape {tuple(combiner.shape)}. For a "
        'combiner that changes with the setting, pass combiner_as="per_setting"',
    )
    _require_layout("combiner", combiner, ("R", "B"), device)
    require_finite("combiner", combiner, 2)
    require(combiner.any(), "combiner is all zero")
    return combiner.to(working_dtype(combiner, is_complex=True))


def _check_switch(name: str, value: Any) -> bool | None:
    """Return an option as True, False or None. It may also be 0 or 1, or a scalar array."""
    plain = value.item() if getattr(value, "shape", None) == () else value
    require(
        plain is None or (isinstance(plain, int) and plain in (0, 1)),
        f"{name} must be True, False or None, not {' '.join(repr(value).split())[:60]}",
    )
    return None if plain is None else bool(plain)


def _require_one_for_all_settings(batches: Mapping[str, torch.Size], K_I: int) -> None:
    """Refuse an X or a noise variance that has a batch axis of size K_I which Y lacks.

    `batches` holds the batch shape of each argument, by name. The shapes are aligned at their ends.
    """
    for name, remedy in _PER_SETTING_REMEDIES.items():
        sizes = zip_longest(batches.get(name, ())[::-1], batches["Y"][::-1])
        require(
            K_I == 1 or not any(size == K_I != size_in_Y for size, size_in_Y in sizes),
            f"{name} has a batch axis of size K_I = {K_I} that Y lacks, as if it held one for each "
            f"setting. {remedy}. If you do mean {K_I} channels, give Y that batch axis too",
        )


def _check_by_setting(name: str, values: Any, K_I: int, device: torch.device) -> Tensor:
    """Return a caller's number for each setting as (..., K_I) in double precision."""
    values = as_tensor(name, values, device)
    require(
        values.shape[-1:] == (K_I,) and not values.is_complex(),
        f"{name} must be real and (..., K_I) with K_I = {K_I}, but has shape "
        f"{tuple(values.shape)} and holds {values.dtype}",
    )
    values = values.to(device, torch.float64)
    require_finite(name, values, 1)
    return values


def _check_times(given: Tensor, K_I: int, device: torch.device) -> Tensor:
    """Check that the settings' times are precise enough, and return them as float64 (..., K_I)."""
    times = _check_by_setting("times", given, K_I, device).detach()
    if given.is_floating_point() and given.itemsize < 8:
        # The rounding error must be below a tenth of the times' standard deviation, or below one
        # unit of time if all times are equal.
        rounding = torch.finfo(given.dtype).eps * times.abs().amax(-1)
        deviation = times.std(-1, unbiased=False)
        require(
            (rounding < (deviation / 10).where(deviation > 0, 1)).all(),
            f"times this large are rounded too coarsely in {given.dtype}: keep them in double "
            "precision, or count them from the first setting",
        )
    return times


def _check_weights(weights: Any, K_I: int, device: torch.device) -> Tensor:
    """Check the settings' weights, and return them as (..., K_I) in double precision."""
    weights = _check_by_setting("weights", weights, K_I, device)
    require((weights >= 0).all(), "weights must not be negative: they are inverse variances")
    require(weights.any(-1).all(), "weights are all zero for a channel, which leaves no setting")
    require(
        weights.all() or not (weights.requires_grad and torch.is_grad_enabled()),
        "a weight of zero has no gradient: detach weights, or keep them above zero",
    )
    return weights


def _check_y_values(Y: Tensor, weights: Tensor | None, y_as: str | None, axes: int) -> Tensor:
    """Check the values of Y, whose last `axes` axes belong to one observation, and return it.

    Powers and decibels, as `y_as` declares them, are converted to amplitudes. Settings whose weight
    (..., K_I) is zero are set to zero, so they may hold NaN.
    """
    require_eager()  # This refuses tracing and `torch.func`, since the checks branch on values.
    if y_as is not None:
        require_choice("y_as", y_as, SCALES)
        Y = Y.to(working_dtype(Y, Y.is_complex()))
        Y = 10 ** (Y / 20) if y_as == "db" else Y
    if weights is not None and not weights.all():
        # The mask is (..., [1 for F,] K_I, 1, 1), to broadcast against Y.
        is_used = weights.view(*weights.shape[:-1], *[1] * (axes - 3), weights.shape[-1], 1, 1) > 0
        Y = Y.where(is_used, Y.new_zeros(()))
    if not Y.detach().sum().isfinite() and len(bad_indices := (~Y.isfinite()).nonzero()):
        batch_index = ", ".join(map(str, bad_indices[0, :-axes].tolist()))
        raise KroSBLError(
            f"Y holds NaN or infinity{batch_index and ' at batch index '}{batch_index} in setting "
            f"{int(bad_indices[0, -3])}, counted from 0: leave it out, by weights (..., K_I) "
            "with 0 there"
        )
    if y_as is None:
        return Y
    require(
        not (Y.is_complex() and Y.imag.any()),
        f'y_as="{y_as}" needs a real Y. If its phases are not to be trusted, pass drift="phase"',
    )
    require(
        (Y.real >= 0).all(),
        f'y_as="{y_as}" needs a Y with no negative value: if it is in decibels, pass y_as="db"',
    )
    return Y.real.sqrt() if y_as == "power" else Y.real


def _check_drift(drift: str | None, y_as: str | None, shape: torch.Size) -> str | None:
    """Check `drift` and `y_as`, and return the value of `Options.drift`.

    `shape` is ([F,] K_I, R, K_P), that of one observation's Y.
    """
    if drift is not None:
        require_choice("drift", drift, DRIFTS)
    values_per_setting = shape.numel() // shape[-3]
    # With one value of Y for each setting, a free gain for each setting would fit any Y exactly.
    require(
        drift != "gain" or values_per_setting > 1,
        'drift="gain" would explain any Y that has one number for each setting: use more '
        'antennas or subcarriers, or drift="phase"',
    )
    require(
        y_as is None or values_per_setting == 1,
        f"y_as needs one reading for each setting, as Y (..., K_I, 1, 1), but there are "
        f"{values_per_setting}: make further antennas or subcarriers a batch axis",
    )
    return drift if y_as is None else PHASELESS
