"""The steps from a `Measurement` to a `ChannelEstimate`, which all methods and callers share.

1. If the radio drifts, estimate each setting's gain and divide Y by it (`drift/correction.py`).
2. Split the batch into chunks, which bounds the working memory (`_fit`).
3. Reduce each chunk to the plain model, with white noise and no direct path (`_fit_chunk`).
4. Call the method. If it scales the data, it converts its result back to the caller's units.
5. Estimate the direct path from the residual, and join the chunks.

The batch is flat here: it has one axis of n observations. Y is (n, F, K_I, R, K_P), for F
subcarriers, K_I settings, R receive outputs and K_P pilot symbols. The cascaded channel is
(n, F, M·B, L), for M antennas at the user, B at the base station and L surface elements.

The steps depend on the flags of the `Method`. `handles_full_model` marks a method of the full
model: a band, the near field, and users who share H_bs. `band` marks another method that takes all
subcarriers at once. With `parallel`, a CPU fits several chunks at once, in threads. `module` is the
method's network, if it has one.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from krosbl_torch.core import devices, trees
from krosbl_torch.core.batch import chunk_size, map_chunks, require_finite
from krosbl_torch.core.devices import CPU_WORKING_SET, working_set
from krosbl_torch.core.errors import require, require_memory, warn
from krosbl_torch.core.modes import is_differentiated, weights
from krosbl_torch.core.precision import full_precision
from krosbl_torch.estimation import direct, floors, subcarriers
from krosbl_torch.estimation.candidates import PATHS, at_full_rank, with_band_axis
from krosbl_torch.estimation.drift import correction
from krosbl_torch.estimation.methods import Method
from krosbl_torch.estimation.precision import in_least_precision, in_precision
from krosbl_torch.models.paths.band import completed
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.physics.averaging import averaged
from krosbl_torch.physics.despreading import despread
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate

# When chunks are sized, a `handles_full_model` method is taken to hold this many arrays of the size
# of one subcarrier's Y. A larger number gives smaller chunks, with less memory and more calls.
_COPIES_OF_Y = 24


@full_precision
def run(
    method: Method, measurement: Measurement, dtype: torch.dtype, progress: bool = False
) -> ChannelEstimate:
    """Estimate the channels of a flat batch, in the complex precision `dtype`.

    `method` comes from `Method.bind`, and `measurement` from that method's `accept`. The result's
    `cascaded` and `direct` have an axis of subcarriers even if F = 1. `without_band_axis` removes
    it.
    """
    if not len(measurement):
        return _empty(method, measurement, dtype)
    if measurement.Y.is_cpu:
        size = len(measurement) * math.prod(measurement.channel_shape) * dtype.itemsize
        require_memory(size, f"{len(measurement)} estimates", "split the batch")
    if measurement.Y.shape[1] > 1 and not (method.handles_full_model or method.band):
        warn(
            "this method treats each subcarrier alone, which loses most of what a band gives: "
            '"auto" takes them together, and so does "fixed-point" on one lattice'
        )
    fit = partial(_fit, method, dtype=dtype, progress=progress)
    # The search for each setting's drift uses the method's path layers, or else the shipped ones.
    # The gains are None without drift. `correction.fitted` divides Y by them, and calls `fit`.
    path_network = method.network(PathNetwork, default=PATHS)
    measurement, drift_gains = correction.search(measurement, dtype, path_network)
    estimate = correction.fitted(fit, measurement, drift_gains)
    require_finite("the estimate", estimate.cascaded, 3)
    return estimate


@full_precision
def run_for_training(
    method: Method, measurement: Measurement, dtype: torch.dtype
) -> ChannelEstimate:
    """Like `run`, but for a network compute only the channels on which the training loss is taken.

    The network's method `stages` returns those, as `cascaded` and, for earlier layers, `_layers`.
    There is no search for drift, and `direct=None` is treated as False. Settings whose packet was
    lost, which leaves a Y of zeros, are left out.
    """
    # `options.drift` is set by the argument `drift`, and also by `y_as`, for a Y without phases.
    require(measurement.options.drift is None, "training needs the pilots' phases: leave out y_as")
    if method.module is not None:
        stages = method.module.stages
        method = Method(stages, parallel=False, band=method.band, despreads=method.despreads)
    return _fit(method, measurement.without(measurement.lost_settings()), dtype)


def _fit(
    method: Method, measurement: Measurement, dtype: torch.dtype, progress: bool = False
) -> ChannelEstimate:
    """Fit a measurement with no drift, in chunks, so that working memory does not grow with n.

    A chunk always holds whole groups of the users who share H_bs.
    """
    if measurement.frequencies is not None and not (method.handles_full_model or method.band):
        fit = partial(_fit, method, dtype=dtype, progress=progress)
        by_subcarrier = subcarriers.one_by_one(fit, measurement)
        return replace(by_subcarrier, frequencies=measurement.frequencies)

    def in_chunks(_: int, rows: Tensor | slice) -> ChannelEstimate:
        """Fit the observations `rows`, which all have equally many settings, chunk by chunk."""
        subset = measurement[rows]
        users = measurement.users
        # The working memory of one observation is taken to be its channel or the copies of its Y,
        # whichever is larger. `size` is the number of observations in a chunk.
        channel_entries = math.prod(subset.channel_shape)
        Y_entries = subset.Y.shape[2:].numel() * _COPIES_OF_Y if method.handles_full_model else 0
        size = chunk_size(max(channel_entries, Y_entries) * dtype.itemsize, subset.Y.device)
        if method.chunk is not None:
            # `method.chunk` limits the size on a CPU. Unless it is 1, the limit grows in proportion
            # to the `working_set`, which is the bytes that one chunk should take on the device.
            growth = working_set(subset.Y.device) // CPU_WORKING_SET if method.chunk > 1 else 1
            size = min(size, method.chunk * max(growth, 1))
        parallel = method.parallel and subset.Y.is_cpu

        def fit_groups(groups: slice) -> ChannelEstimate:
            chunk = subset[groups.start * users : groups.stop * users]
            return _fit_chunk(method, chunk.to(dtype))

        groups_per_chunk = max(size // users, 1)
        group_count = len(subset) // users
        estimates = map_chunks(fit_groups, group_count, groups_per_chunk, parallel=parallel)
        return _joined(estimates, len(subset), bar)

    # Settings of weight zero are dropped, so only observations that keep equally many settings
    # have the same shape and can share a chunk.
    kept_settings = measurement.max_in_group(measurement.is_used().sum(1))
    with tqdm(total=len(measurement), unit="channel", delay=1, disable=not progress) as bar:
        estimate = trees.by_key(in_chunks, kept_settings)
    if estimate.direct is None:
        estimate = direct.with_zero_direct(measurement, estimate)
    return replace(
        estimate,
        bs_antennas=measurement.arrays.bs.size,
        frequencies=measurement.frequencies,
        _wiring=measurement.wiring,  # the blocks and the coupling by which a setting gives Θ_k
    )


def without_band_axis(estimate: ChannelEstimate) -> ChannelEstimate:
    """Remove the axis of subcarriers, if the caller gave no frequencies."""
    return subcarriers.squeezed(estimate, 1) if estimate.frequencies is None else estimate


def _fit_chunk(method: Method, measurement: Measurement) -> ChannelEstimate:
    """Reduce one chunk to the plain model by linear projections of Y, and call the method.

    1. `equalised` applies the settings' weights, after which all have one noise variance.
    2. `despread` drops the part of Y outside the row space of X, which holds no signal.
    3. `averaged` replaces a very large number of settings by fewer combinations of them.
    4. `direct.as_told` projects out the direct path if the caller has said that there is one.
       `direct.as_found` also decides that from the data, if the caller has not said.
    5. `at_full_rank` drops the combinations of settings in which Y is identically zero.

    Steps 2 and 3 run only if the method's flag `despreads` is set. Last, the forecast is raised to
    the lower bounds of `floors.py`.
    """
    # Only a network of the full model may run in lower precision, and only without gradients.
    # `weights` yields the network's parameters, and `inputs` are the measurement's tensors.
    may_lower_precision = (
        method.handles_full_model
        and method.module is not None
        and method.module.prefers_single_precision
        and measurement.Y.dtype == torch.complex128
        and not is_differentiated([*measurement.inputs, *weights(method.module)])
    )
    function = method.function
    if may_lower_precision:
        # This fits in single precision where the rounding error stays below the estimation error.
        function = partial(in_least_precision, function)
    fit = partial(with_band_axis, function)  # Its channels have the axis F, even if F = 1.

    measurement = measurement.equalised()
    noise_ratio = 1.0  # the noise variance after averaging, divided by the one before
    if method.despreads:
        measurement, noise_ratio = averaged(despread(measurement))
    if method.weighs_candidates:  # `auto` itself does steps 4 and 5 above, and applies the floors.
        found = fit(measurement)
    else:
        # `as_given` marks a caller's own function, whose settings must not be combined here.
        fit = fit if method.as_given else partial(at_full_rank, fit)
        with_direct = direct.as_found if method.handles_full_model else direct.as_told
        found = with_direct(fit, measurement)
        found = floors.applied(measurement, found, with_aliasing=method.handles_full_model)

    if method.handles_full_model and found.direct is not None and found.direct.any():
        # A combiner hides part of H_direct. Plane waves that are fitted to the observed part fill
        # in the hidden part.
        with torch.set_grad_enabled(found.direct.requires_grad):
            found = replace(found, direct=completed(measurement, found.direct, found.noise_var))
    if noise_ratio < 1 and found.noise_var is not None:
        found = replace(found, noise_var=found.noise_var / noise_ratio)
    return in_precision(found, measurement.Y.dtype)


def _joined(chunks: Iterable[ChannelEstimate], count: int, bar: tqdm) -> ChannelEstimate:
    """Join the estimates of consecutive chunks into one of `count` observations.

    `cascaded` is by far the largest field. Each chunk of it is copied into place as it arrives,
    since `torch.cat` would need twice its memory.
    """
    cascaded = None
    other_fields = []
    done = 0
    for chunk in chunks:
        size = len(chunk.cascaded)
        bar.update(size)
        if size == count:
            return chunk
        if cascaded is None:
            cascaded = chunk.cascaded.new_empty(count, *chunk.cascaded.shape[1:])
        cascaded[done : done + size] = chunk.cascaded
        done += size
        other_fields.append(replace(chunk, cascaded=None))
    return replace(trees.join(other_fields), cascaded=cascaded)


def _empty(method: Method, measurement: Measurement, dtype: torch.dtype) -> ChannelEstimate:
    """Return the estimate of a batch with n = 0.

    Its fields and shapes depend on the method. They are found by running the method on one dummy
    observation of the same sizes, and keeping none of the result's rows.
    """
    Y, X, noise_var, station, options = trees.each(
        lambda tensor: tensor.new_ones(1, *tensor.shape[1:]),
        (
            measurement.Y,
            measurement.X,
            measurement.noise_var,
            measurement.station,
            measurement.options._replace(drift=None),
        ),
    )
    # The dummy's Theta has full rank, so that no method refuses it.
    Theta = torch.eye(*measurement.Theta.shape[1:]).to(Y)[None]
    dummy = Measurement(
        Y, X, Theta, noise_var, measurement.arrays, measurement.combiner, measurement.frequencies
    )
    if measurement.times is not None:
        dummy = replace(dummy, times=measurement.times.new_zeros(1, Y.shape[2]))
    # Under a schedule, each setting gets identity matrices as its X and its combiner. The common X
    # of a measurement with a schedule must be the identity.
    schedule = trees.each(
        lambda each: torch.eye(*each.shape[2:]).to(Y).expand(1, *each.shape[1:]),
        measurement.schedule,
    )
    X = X if schedule is None else devices.eye(X.shape[1], Y)[None]
    dummy = replace(
        dummy, X=X, options=options, wiring=measurement.wiring, station=station, schedule=schedule
    )
    empty = trees.take(run(method, dummy, dtype), slice(0))
    # This sum changes no value. It connects the result to the inputs, so that `backward` works.
    cascaded = empty.cascaded + sum(tensor.sum() for tensor in measurement.inputs)
    # The dummy had no drift. Under drift, the channel's common phase is reported as unknown.
    return replace(empty, cascaded=cascaded, phase_known=measurement.options.drift is None)
