"""`estimate_channel`, the public function through which every method is called.

It checks the arguments, flattens the batch axes, runs the method, warns if the estimate is
doubtful, and restores the caller's batch axes and type of array. The method runs through
`pipeline.py`, by way of `pauses.py`, which also tries fits of only the settings after the last
long gap in `times`.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.baselines.least_squares import check_cosines
from krosbl_torch.core import trees
from krosbl_torch.core.errors import require, require_memory
from krosbl_torch.core.precision import full_precision
from krosbl_torch.estimation import choice, pauses, pipeline
from krosbl_torch.estimation.candidates import SPECTRA
from krosbl_torch.estimation.diagnosis.warning import warn_if_doubtful
from krosbl_torch.estimation.drift.correction import as_fitted
from krosbl_torch.estimation.methods import Method, MethodName, find_method
from krosbl_torch.estimation.tracking.state import Learned
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.arguments import MEASUREMENT_ARGUMENTS, checked_measurement
from krosbl_torch.physics.arrays import Shape, Spacing
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

_NO_MOTION_MESSAGE = (
    'this method takes the user to stand still: times needs method="auto", with no site'
)
# The fit of a moving user holds several K_I×K_I matrices of complex128. This is the largest K_I
# that is allowed with `times`, at which each matrix takes 4 GiB.
_MAX_SETTINGS_WITH_TIMES = 2**14
# The check of the free memory allows for this many of those matrices.
_MATRICES_WITH_TIMES = 6


@full_precision
def estimate_channel(
    Y: Any,
    X: Any,
    Theta: Any,
    noise_var: Any = None,
    method: MethodName | Method = "auto",
    *,
    irs_shape: Shape | None = None,
    ms_shape: Shape | None = None,
    bs_shape: Shape | None = None,
    spacing: Spacing = 0.5,
    direct: bool | None = None,
    combiner: Any = None,
    frequencies: Any = None,
    near_field: bool | None = None,
    shared_link: bool = False,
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
    diagnose: bool = True,
    progress: bool = False,
    **options: Any,
) -> ChannelEstimate:
    """Estimate the cascaded channel from Y_k = (H_direct + H_bs Θ_k H_ms) X + noise.

    The user (MS) has M antennas and sends K_P pilot symbols under each of the K_I settings of a
    surface (IRS) with L elements. The base station (BS) has B antennas. The batch axes "..."
    broadcast. The result is on the device of Y, and holds NumPy arrays if Y is not a tensor. It has
    single precision if Y has single or half precision, and otherwise double.

    Args:
        Y: (..., K_I, B, K_P), the signal received under each surface setting.
        X: (..., M, K_P), the pilots sent.
        Theta: (..., L, K_I), the surface settings: the diagonal of each Θ_k.
        noise_var: a number or (...), or None to estimate it.
        method: a name, a checkpoint's path, a network, a site that `fit_site` has learned, or a
            function of your own.
        irs_shape: (rows, columns) of a planar surface whose elements are numbered row after
            row. With None, the array is linear. `ms_shape` and `bs_shape` do the same for the two
            antenna arrays.
        spacing: between elements, in wavelengths: one number, or (IRS, MS, BS). A planar
            array's may be a pair: between rows, and between columns.
        direct: whether there is a direct path. With None, `auto` decides from the data, and
            methods that cannot decide assume that there is none.
        combiner: W (R, B), applied after the noise under every setting. Y then has R outputs in
            place of its B antennas.
        frequencies: (F,) in Hz, whose mean is the carrier. Y is then (..., F, K_I, B, K_P).
        near_field: whether wavefronts at the surface are curved. With None, `auto` decides.
        shared_link: the last batch axis counts users who share H_bs.
        theta_as: what Theta holds in place of reflection coefficients: "bits" (0 for +1, and 1 for
            −1), "states" (indices of evenly spaced phases), "degrees" or "radians".
            "coefficients" confirms that values such as 0 and 1 are reflection coefficients.
            With "matrices", the elements are wired in groups of G, and Theta is (..., L, G, K_I):
            Theta[l, g, k] is Θ_k[l, G·(l // G) + g], so G = L gives full matrices.
        drift: the unknown factor by which the radio multiplies each setting's Y: "phase", which
            over a band includes a delay, or "gain", whose modulus is unknown too. The channel is
            then known up to a common factor, and is not differentiable. See `setting_gains` in the
            result.
        weights: (..., K_I), each setting's inverse noise variance, up to a factor. Zero leaves a
            setting out, even if it holds NaN. `noise_var` is the variance of a setting whose
            weight is the mean of the nonzero weights.
        y_as: what Y holds, if it has no phase: "amplitude", "power" or "db". That needs one
            antenna at each end, and leaves the channel's common phase unknown.
        times: (..., K_I), when each setting was sent, in any unit, for a user who moves.
            `cascaded` is then the channel at the latest of them.
        irs_positions: (L, 2) or (L, 3), in wavelengths, in place of `irs_shape`, for elements
            that lie anywhere. `ms_positions` and `bs_positions` do the same for the antennas.
        irs_panels: a shape or positions for each of several panels, which may face different ways.
            Their elements follow each other along L.
        mutual_coupling: S (L, L), the elements' scattering parameters. Theta then holds the loads'
            coefficients θ_k, and Θ_k = (I − diag(θ_k) S)⁻¹ diag(θ_k).
        H_bs: (..., B, L), the station's link, if it is known. Over a band it may also be
            (..., F, B, L), and must then have one axis fewer than Y.
        x_as: "per_setting" if each setting has its own pilots. X is then (..., K_I, M, K_P).
        combiner_as: "per_setting" if each setting has its own combiner, which is then
            (..., K_I, R, B).
        noise_cov: C (B, B), the covariance of the noise across the antennas, up to a factor.
            `noise_var` is then that factor: the noise has the covariance noise_var·C.
        diagnose: with False, skip the search for the cause of a doubtful estimate, and give no
            warning. `predicted_nmse` is computed either way.
        progress: show a bar on work that takes more than a second.
        options: the method's own, such as `grid`, the size of the angular grid of a method that
            has one, or `covariances=(irs, ms, bs)` for "lmmse".
            "auto" takes `candidates`, a list of the methods that it may run and blend. It also
            takes `paths`, `spectra` and `judge`, which replace its path layers, its spectrum layers
            and its referee. Each is a network, a name or a checkpoint's path.

    Returns:
        A `ChannelEstimate`, whose `cascaded` (..., M·B, L) holds H_bs[b, l]·H_ms[l, m] at
        [m·B + b, l]. A doubtful estimate comes with a `KroSBLWarning` that names the cause. With
        `theta_as="matrices"` or `mutual_coupling`, `cascaded` does not determine the channel: use
        `channel(theta)` or `links`.

    Example:
        >>> from krosbl_torch import nmse, simulate
        >>> link = simulate(2, snr_db=30, irs_shape=32, K_I=16)
        >>> estimate = estimate_channel(link.Y, link.X, link.Theta)
        >>> bool(nmse(estimate.cascaded, link.cascaded).max() < 0.001)
        True
    """
    # These are the keyword arguments that describe the measurement, `direct` to `noise_cov`.
    args = {name: value for name, value in locals().items() if name in MEASUREMENT_ARGUMENTS}
    cosines = options.pop("cosines", None) if method == "oracle" else None  # the true directions
    bound = find_method(method).bind(**options)  # the `Method`, with its options applied
    shapes = irs_shape, ms_shape, bs_shape
    # `batch` is the shape of the caller's batch axes, and `dtype` the complex type to compute in.
    measurement, batch, dtype = checked_measurement(Y, X, Theta, noise_var, shapes, spacing, **args)
    require(
        bound.handles_full_model or not shared_link,  # Such a method can fit a shared H_bs.
        'this method takes each user alone: shared_link=True needs method="auto", or the path '
        "or spectrum layers",
    )
    require(times is None or bound.follows_motion, _NO_MOTION_MESSAGE)
    require(
        times is None or measurement.options.drift is None,
        "times cannot be combined with drift or y_as: motion shows in the phases that they lose",
    )
    if times is not None:
        _require_few_times(measurement)
    # `accept` raises an error for arguments that the method cannot take.
    measurement = bound.accept(measurement)
    wants_numpy = not isinstance(Y, Tensor)
    if cosines is not None:
        measurement = measurement.assuming(cosines=check_cosines(cosines, measurement, batch))
    with torch.set_grad_enabled(torch.is_grad_enabled() and not wants_numpy):
        estimate = pauses.run(bound, measurement, dtype, progress)
    # `_motion` is the fitted model of the channel in time. A method that ignores times has none.
    require(times is None or estimate._motion is not None, _NO_MOTION_MESSAGE)
    if diagnose:  # Without `theta_as`, a cause may be that Theta holds bits, states or angles.
        warn_if_doubtful(bound, measurement, estimate, may_be_coded=theta_as is None)

    # The result keeps the measurement, with any drift removed, for `plot`, `at` and
    # `next_settings`. A tracker's state, a `Learned`, is stored in that measurement's options.
    # Any other `_state` is dropped.
    with torch.no_grad():
        corrected = as_fitted(measurement, estimate).detached(measurement.Y.device)
    learned = estimate._state if isinstance(estimate._state, Learned) else None
    corrected = corrected.assuming(carried=learned)
    estimate = replace(estimate, _state=None)

    def as_given(tensor: Tensor) -> Any:
        """Convert a tensor to NumPy, unless the caller's Y was a tensor."""
        return tensor.numpy(force=True) if wants_numpy else tensor

    def with_batch_axes(tensor: Tensor) -> Any:
        return as_given(tensor.reshape(batch + tensor.shape[1:]))

    # Whitening by `noise_cov` has scaled the noise variance, which is undone here.
    if (scale := measurement.noise_scale) is not None and estimate.noise_var is not None:
        estimate = replace(estimate, noise_var=(estimate.noise_var / scale).to(dtype.to_real()))
    estimate = pipeline.without_band_axis(estimate)  # only if there are no frequencies
    estimate = trees.each(with_batch_axes, estimate)
    band = trees.each(as_given, measurement.frequencies)
    # The result's `next_settings` calls `choose`, which uses the method's own spectrum layers, or
    # else the shipped ones.
    choose = partial(choice.next_settings, bound.network(SpectrumNetwork, default=SPECTRA))
    return replace(
        estimate, frequencies=band, theta_as=theta_as, _measurement=corrected, _choose=choose
    )


def _require_few_times(measurement: Measurement) -> None:
    """Refuse so many settings with times that their matrices would not fit in memory."""
    K_I = measurement.Y.shape[2]
    remedy = "give them to a Tracker, frame by frame"
    require(
        K_I <= _MAX_SETTINGS_WITH_TIMES,
        f"with times, K_I is at most {_MAX_SETTINGS_WITH_TIMES}, not {K_I}: {remedy}",
    )
    require_memory(
        _MATRICES_WITH_TIMES * torch.complex128.itemsize * K_I**2,
        f"{K_I} settings with times",
        remedy,
    )
