"""The one way from a measurement to an estimate, which every caller shares.

    undo drift → project (weights, direct path, rank) → method → restore the caller's form

A method scales its own view of the pilots, and restores their units itself.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from krosbl_torch.core import kron, trees
from krosbl_torch.core.batch import chunk_size, map_chunks, require_finite
from krosbl_torch.core.errors import require, require_memory, warn
from krosbl_torch.core.modes import is_differentiated, weights
from krosbl_torch.estimation import direct
from krosbl_torch.estimation.drift import correction
from krosbl_torch.estimation.methods import Method
from krosbl_torch.estimation.precision import in_least_precision, in_precision
from krosbl_torch.estimation.screening import with_aliasing
from krosbl_torch.physics import projections
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate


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
            '"auto" and "fixed-point" take them together'
        )
    fit = partial(_fit, method, dtype=dtype, progress=progress)
    pilots, gains = correction.search(pilots, dtype)
    estimate = correction.completed(fit, pilots, gains, fit(correction.undone(pilots, gains)))
    require_finite("the estimate", estimate.cascaded, 3)
    return estimate


def run_for_training(method: Method, pilots: Measurement, dtype: torch.dtype) -> ChannelEstimate:
    """Likewise, but return only a network's `stages`, and take what is not said to be absent."""
    require(pilots.options.drift is None, "training needs the pilots' phases: leave out y_as")
    if method.module is not None:
        method = Method(method.module.stages, parallel=False, band=method.band)
    return _fit(method, correction.search(pilots, dtype)[0], dtype)


def _fit(
    method: Method, pilots: Measurement, dtype: torch.dtype, progress: bool = False
) -> ChannelEstimate:
    """Fit pilots that have no drift, with working memory that does not grow with the batch."""
    (count, F), (_, M, B) = pilots.Y.shape[:2], (array.size for array in pilots.arrays)
    alone = pilots.frequencies is not None and not (method.whole_link or method.band)
    members = pilots.each_subcarrier() if alone else pilots

    def in_chunks(_: int, rows: Tensor | slice) -> ChannelEstimate:
        some, users = members[rows], members.users
        # A fit of paths holds many arrays like the pilots, and only a few like the channel.
        entries = math.prod(some.channel_shape), some.Y.shape[2:].numel() * 24 * method.whole_link
        size = chunk_size(max(entries) * dtype.itemsize, some.Y.device)
        size, parallel = min(size, method.chunk or size), method.parallel and some.Y.is_cpu

        def work(groups: slice) -> ChannelEstimate:
            return _fit_chunk(method, some[groups.start * users : groups.stop * users].to(dtype))

        parts = map_chunks(work, len(some) // users, max(size // users, 1), parallel=parallel)
        return _joined(parts, len(some), bar)

    kept = members.most_in_group((members.each_weight() > 0).sum(1))
    with tqdm(total=len(members), unit="channel", delay=1, disable=not progress) as bar:
        estimate = trees.by_key(in_chunks, kept)  # those who keep equally many settings go together
    if estimate.direct is None:
        estimate = replace(estimate, direct=estimate.cascaded.new_zeros(*members.Y.shape[:2], B, M))
    estimate = _over_band(estimate, count, F) if alone else estimate
    return replace(estimate, bs_antennas=B, frequencies=pilots.frequencies)


def narrowed(estimate: ChannelEstimate) -> ChannelEstimate:
    """Remove the axis of subcarriers, if the caller gave no frequencies."""
    return _squeezed(estimate, 1) if estimate.frequencies is None else estimate


def _fit_chunk(method: Method, pilots: Measurement) -> ChannelEstimate:
    """Project out the weights, the direct path and any deficient rank, and call the method."""
    # The grid methods, and any call that records gradients, keep the caller's precision.
    is_free = method.whole_link and method.module is not None and method.module.gains_from_single
    is_free = is_free and pilots.Y.dtype == torch.complex128
    is_free = is_free and not is_differentiated([*pilots.inputs, *weights(method.module)])

    def call(some: Measurement) -> ChannelEstimate:
        found = in_least_precision(method.function, some) if is_free else method.function(some)
        return replace(found, cascaded=found.cascaded.reshape(len(some), *some.channel_shape))

    def at_full_rank(plain: Measurement) -> ChannelEstimate:
        """Leave out combinations of settings that hold nothing, as after subtracting their mean."""

        def at_rank(rank: int, rows: Tensor | slice) -> ChannelEstimate:
            if rank < (some := plain[rows]).Y.shape[2]:
                some = some.projected(projections.principal(some.Y, some.Theta, rank))
            return call(some)

        ranks = projections.settings_rank(plain.Y, plain.Theta)
        return trees.by_key(at_rank, plain.most_in_group(ranks))

    pilots, fit = pilots.equalised(), call if method.as_given else at_full_rank
    found = (direct.as_found if method.whole_link else direct.as_told)(fit, pilots)
    found = with_aliasing(pilots, found) if method.whole_link else found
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


def _over_band(flat: ChannelEstimate, count: int, F: int) -> ChannelEstimate:
    """Regroup the estimates of single subcarriers. Noise and forecast are the whole band's."""
    estimate = _squeezed(trees.each(lambda tensor: tensor.unflatten(0, (count, F)), flat), 2)
    noise_var, predicted = estimate.noise_var, estimate.predicted_nmse
    if predicted is not None:
        power = kron.energy(kron.widen(flat.cascaded.detach())).view(count, F)
        share = kron.divide(power, power.sum(1, keepdim=True))
        predicted = (1 - (share * (1 - predicted)).sum(1)).clamp_min(0).to(predicted)
    return replace(
        estimate,
        noise_var=None if noise_var is None else noise_var.mean(1),
        predicted_nmse=predicted,
        iterations=None if estimate.iterations is None else estimate.iterations.amax(1),
    )


def _squeezed(estimate: ChannelEstimate, dim: int) -> ChannelEstimate:
    channels = estimate.cascaded, estimate.direct, estimate._layers
    cascaded, direct_path, layers = trees.each(lambda H: H.squeeze(dim), channels)
    return replace(estimate, cascaded=cascaded, direct=direct_path, _layers=layers)


def _empty(method: Method, pilots: Measurement, dtype: torch.dtype) -> ChannelEstimate:
    """Return an empty batch's estimate, whose shapes come from one made-up observation."""
    Y, X, noise_var, options = trees.each(
        lambda tensor: tensor.new_ones(1, *tensor.shape[1:]),
        (pilots.Y, pilots.X, pilots.noise_var, pilots.options._replace(drift=None)),
    )
    Theta = torch.eye(*pilots.Theta.shape[1:]).to(Y)[None]  # of full rank, which none refuses
    one = Measurement(Y, X, Theta, noise_var, pilots.arrays, pilots.combiner, pilots.frequencies)
    one = one if pilots.times is None else replace(one, times=pilots.times.new_zeros(1, Y.shape[2]))
    empty = trees.take(run(method, replace(one, options=options), dtype), slice(0))
    cascaded = empty.cascaded + sum(tensor.sum() for tensor in pilots.inputs)  # for `backward`
    return replace(empty, cascaded=cascaded, phase_known=pilots.options.drift is None)
