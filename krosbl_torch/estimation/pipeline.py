"""The one way from a measurement to an estimate, which every caller shares.

    undo drift → project (weights, X, direct path, rank) → method → restore the caller's form

A method scales its own view of the pilots, and restores their units itself.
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


@full_precision
def run(
    method: Method, pilots: Measurement, dtype: torch.dtype, progress: bool = False
) -> ChannelEstimate:
    """Estimate, in `dtype`, a flat batch that a bound method has accepted.

    `cascaded` and `direct` have an axis of subcarriers, which `narrowed` removes again.
    """
    if not len(pilots):
        return _empty(method, pilots, dtype)
    if pilots.Y.is_cpu:
        size = len(pilots) * math.prod(pilots.channel_shape) * dtype.itemsize
        require_memory(size, f"{len(pilots)} estimates", "split the batch")
    if pilots.Y.shape[1] > 1 and not (method.whole_link or method.band):
        warn(
            "this method treats each subcarrier alone, which loses most of what a band gives: "
            '"auto" takes them together, and so does "fixed-point" on one lattice'
        )
    fit = partial(_fit, method, dtype=dtype, progress=progress)
    pilots, gains = correction.search(pilots, dtype, method.network(PathNetwork, PATHS))
    estimate = correction.fitted(fit, pilots, gains)
    require_finite("the estimate", estimate.cascaded, 3)
    return estimate


@full_precision
def run_for_training(method: Method, pilots: Measurement, dtype: torch.dtype) -> ChannelEstimate:
    """Like `run`, but return only a network's `stages`, and treat `direct=None` as False."""
    require(pilots.options.drift is None, "training needs the pilots' phases: leave out y_as")
    if method.module is not None:
        stages = method.module.stages
        method = Method(stages, parallel=False, band=method.band, despreads=method.despreads)
    return _fit(method, pilots.without(pilots.lost_settings()), dtype)


def _fit(
    method: Method, pilots: Measurement, dtype: torch.dtype, progress: bool = False
) -> ChannelEstimate:
    """Fit pilots that have no drift, with working memory that does not grow with the batch."""
    if pilots.frequencies is not None and not (method.whole_link or method.band):
        fit = partial(_fit, method, dtype=dtype, progress=progress)
        return replace(subcarriers.one_by_one(fit, pilots), frequencies=pilots.frequencies)

    def in_chunks(_: int, rows: Tensor | slice) -> ChannelEstimate:
        some, users = pilots[rows], pilots.users
        # A fit of paths holds many arrays like the pilots, and only a few like the channel.
        entries = math.prod(some.channel_shape), some.Y.shape[2:].numel() * 24 * method.whole_link
        size = chunk_size(max(entries) * dtype.itemsize, some.Y.device)
        if method.chunk is not None:  # It is given for a CPU, and grows with a GPU's memory.
            growth = working_set(some.Y.device) // CPU_WORKING_SET if method.chunk > 1 else 1
            size = min(size, method.chunk * max(growth, 1))
        parallel = method.parallel and some.Y.is_cpu

        def work(groups: slice) -> ChannelEstimate:
            chunk = some[groups.start * users : groups.stop * users]
            return _fit_chunk(method, chunk.to(dtype))

        parts = map_chunks(work, len(some) // users, max(size // users, 1), parallel=parallel)
        return _joined(parts, len(some), bar)

    kept = pilots.most_in_group((pilots.each_weight() > 0).sum(1))
    with tqdm(total=len(pilots), unit="channel", delay=1, disable=not progress) as bar:
        estimate = trees.by_key(in_chunks, kept)  # those who keep equally many settings go together
    estimate = direct.none(pilots, estimate) if estimate.direct is None else estimate
    return replace(
        estimate,
        bs_antennas=pilots.arrays.bs.size,
        frequencies=pilots.frequencies,
        _wiring=pilots.wiring,
    )


def narrowed(estimate: ChannelEstimate) -> ChannelEstimate:
    """Remove the axis of subcarriers, if the caller gave no frequencies."""
    return subcarriers.squeezed(estimate, 1) if estimate.frequencies is None else estimate


def _fit_chunk(method: Method, pilots: Measurement) -> ChannelEstimate:
    """Project out the weights, what lies outside the span of X, most combinations of very many
    settings, the direct path and any deficient rank of the settings, and call the method."""
    # The grid methods, and any call that records gradients, keep the caller's precision.
    is_free = (
        method.whole_link and method.module is not None and method.module.prefers_single_precision
    )
    is_free = is_free and pilots.Y.dtype == torch.complex128
    is_free = is_free and not is_differentiated([*pilots.inputs, *weights(method.module)])

    function = partial(in_least_precision, method.function) if is_free else method.function
    fit = partial(with_band_axis, function)
    pilots, noise_share = pilots.equalised(), 1.0
    if method.despreads:
        pilots, noise_share = averaged(despread(pilots))
    if method.weighs_candidates:  # it takes the next three steps itself
        found = fit(pilots)
    else:
        fit = fit if method.as_given else partial(at_full_rank, fit)
        found = (direct.as_found if method.whole_link else direct.as_told)(fit, pilots)
        found = floors.applied(pilots, found, with_aliasing=method.whole_link)
    if method.whole_link and found.direct is not None and found.direct.any():
        with torch.set_grad_enabled(found.direct.requires_grad):
            found = replace(found, direct=completed(pilots, found.direct, found.noise_var))
    if noise_share < 1 and found.noise_var is not None:
        found = replace(found, noise_var=found.noise_var / noise_share)
    return in_precision(found, pilots.Y.dtype)


def _joined(parts: Iterable[ChannelEstimate], count: int, bar: tqdm) -> ChannelEstimate:
    """Join the estimates of consecutive chunks, never holding the large array twice."""
    cascaded, rest, done = None, [], 0
    for part in parts:
        bar.update(size := len(part.cascaded))
        if size == count:
            return part
        if cascaded is None:
            cascaded = part.cascaded.new_empty(count, *part.cascaded.shape[1:])
        cascaded[done : done + size], done = part.cascaded, done + size
        rest.append(replace(part, cascaded=None))
    return replace(trees.join(rest), cascaded=cascaded)


def _empty(method: Method, pilots: Measurement, dtype: torch.dtype) -> ChannelEstimate:
    """Return an empty batch's estimate, whose shapes come from one made-up observation."""
    Y, X, noise_var, station, options = trees.each(
        lambda tensor: tensor.new_ones(1, *tensor.shape[1:]),
        (pilots.Y, pilots.X, pilots.noise_var, pilots.station, pilots.options._replace(drift=None)),
    )
    Theta = torch.eye(*pilots.Theta.shape[1:]).to(Y)[None]  # of full rank, which none refuses
    one = Measurement(Y, X, Theta, noise_var, pilots.arrays, pilots.combiner, pilots.frequencies)
    one = one if pilots.times is None else replace(one, times=pilots.times.new_zeros(1, Y.shape[2]))
    schedule = trees.each(
        lambda each: torch.eye(*each.shape[2:]).to(Y).expand(1, *each.shape[1:]), pilots.schedule
    )
    X = X if schedule is None else devices.eye(X.shape[1], Y)[None]
    one = replace(
        one, X=X, options=options, wiring=pilots.wiring, station=station, schedule=schedule
    )
    empty = trees.take(run(method, one, dtype), slice(0))
    cascaded = empty.cascaded + sum(tensor.sum() for tensor in pilots.inputs)  # for `backward`
    return replace(empty, cascaded=cascaded, phase_known=pilots.options.drift is None)
