"""Running a method over a flat batch: in chunks, and on links that it knows nothing of."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from krosbl_torch.core import kron
from krosbl_torch.core.batch import chunk_size, map_chunks, require_finite
from krosbl_torch.core.errors import KroSBLWarning, require, require_memory
from krosbl_torch.estimation import direct
from krosbl_torch.estimation.methods import Estimator, Method
from krosbl_torch.estimation.rank import at_full_rank
from krosbl_torch.estimation.screening import with_aliasing
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.result import ChannelEstimate, join, map_values


def run_in_chunks(
    method: Method,
    estimator: Estimator,
    pilots: Measurement,
    dtype: torch.dtype,
    progress: bool = False,
) -> ChannelEstimate:
    """Estimate a flat batch in `dtype`, with working memory that does not grow with it.

    A method that is not for the whole link takes each user alone.
    """
    if not method.whole_link:
        require(
            not pilots.near_field,
            'this method knows only plane waves: near_field=True needs method="auto"',
        )
        pilots = replace(pilots, users=1)
    if pilots.Y.is_cpu:
        size = len(pilots) * math.prod(pilots.channel_shape) * dtype.itemsize
        require_memory(size, f"{len(pilots)} estimates", "split the batch")
    if not len(pilots):
        one = run_in_chunks(method, estimator, pilots.placeholder(), dtype)
        empty = map_values(lambda tensor: tensor[:0], one)
        given = (t.sum() for t in vars(pilots).values() if isinstance(t, Tensor))
        return replace(empty, cascaded=empty.cascaded + sum(given))  # for the sake of `backward`

    if pilots.frequencies is None or method.takes_band(estimator):
        estimate = join(_chunks(method, estimator, pilots, dtype, progress), len(pilots))
    else:
        estimate = _each_subcarrier(method, estimator, pilots, dtype, progress)
    require_finite("the estimate", estimate.cascaded, len(pilots.channel_shape))
    _, M, B = (array.size for array in pilots.arrays)
    if estimate.direct is None:
        none = estimate.cascaded.new_zeros(*estimate.cascaded.shape[:-2], B, M)
        estimate = replace(estimate, direct=none)
    return replace(estimate, bs_antennas=B, frequencies=pilots.frequencies)


def _chunks(
    method: Method, estimator: Estimator, pilots: Measurement, dtype: torch.dtype, progress: bool
) -> Iterator[ChannelEstimate]:
    """Yield the estimates of consecutive chunks, which never split a group of users."""
    device, users = pilots.Y.device, pilots.users
    # A fit of paths holds many arrays like the pilots, and only a few like the channel.
    entries = max(
        math.prod(pilots.channel_shape), pilots.Y.shape[-3:].numel() * 48 * method.whole_link
    )
    size = chunk_size(entries * dtype.itemsize, device)
    size = min(size, method.chunk or size)

    def in_dtype(tensor: Tensor) -> Tensor:
        if tensor.is_complex():
            return tensor.to(dtype)
        return tensor.to(dtype.to_real()) if tensor.is_floating_point() else tensor

    def work(groups: slice) -> ChannelEstimate:
        chunk = pilots[groups.start * users : groups.stop * users].to(dtype)
        plain = estimator if method.as_given else partial(at_full_rank, estimator)
        if not method.whole_link:
            return map_values(in_dtype, direct.as_told(plain, chunk))
        return map_values(in_dtype, with_aliasing(chunk, direct.as_found(plain, chunk)))

    parallel = method.parallel and pilots.Y.is_cpu
    with tqdm(total=len(pilots), unit="channel", delay=1, disable=not progress) as bar:
        for part in map_chunks(
            work, len(pilots) // users, max(size // users, 1), parallel=parallel
        ):
            bar.update(len(part.cascaded))
            yield part


def _each_subcarrier(
    method: Method, estimator: Estimator, pilots: Measurement, dtype: torch.dtype, progress: bool
) -> ChannelEstimate:
    """Estimate each subcarrier alone. The noise and the forecast are those of the whole band."""
    count, F = pilots.Y.shape[:2]
    if F > 1:
        warnings.warn(
            "this method treats each subcarrier alone, which loses most of what a band gives: "
            '"auto" and "fixed-point" take them together',
            KroSBLWarning,
            stacklevel=4,
        )
    flat = join(_chunks(method, estimator, pilots.each_subcarrier(), dtype, progress), count * F)
    estimate = map_values(lambda tensor: tensor.unflatten(0, (count, F)), flat)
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
