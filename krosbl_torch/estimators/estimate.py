"""`estimate_channel`: one call for every method."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from krosbl_torch.batch import chunk_size, map_chunks, require_finite
from krosbl_torch.channel.arrays import Shape
from krosbl_torch.errors import KroSBLWarning, require_memory
from krosbl_torch.estimators.least_squares import check_cosines
from krosbl_torch.estimators.methods import Estimator, Method, MethodName, find_method
from krosbl_torch.estimators.pilots import Pilots, check_pilots
from krosbl_torch.estimators.result import ChannelEstimate, join, map_values

DOUBTFUL = 0.1  # a predicted NMSE past this earns a warning


def estimate_channel(
    Y: Any,
    X: Any,
    Theta: Any,
    noise_var: Any = None,
    method: MethodName = "auto",
    *,
    irs_shape: Shape | None = None,
    ms_shape: Shape | None = None,
    bs_shape: Shape | None = None,
    spacing: float | Sequence[float] = 0.5,
    progress: bool = False,
    **options: Any,
) -> ChannelEstimate:
    """Estimate the cascaded channel from Y_k = H_bs diag(θ_k) H_ms X + noise.

    Batch axes broadcast. The result follows Y in precision, in device, and in being NumPy's.

    Args:
        Y: (..., K_I, B, K_P), the pilots received under each surface setting.
        X: (..., M, K_P), the pilots sent.
        Theta: (..., L, K_I), the surface settings.
        noise_var: a number or (...), or None to estimate it.
        method: a name, a checkpoint's path, a `KroSBL`, or a function of your own.
        irs_shape: (rows, columns) of a planar surface whose elements are numbered row after
            row. `ms_shape` and `bs_shape` alike.
        spacing: between elements, in wavelengths: one number, or (IRS, MS, BS).
        progress: show a bar on work that takes more than a second.
        options: `grid` and the method's own.
    """
    row = find_method(method)
    cosines = options.pop("cosines", None) if method == "oracle" else None
    estimator = row.bind(**options)
    pilots, batch, dtype = check_pilots(
        Y, X, Theta, noise_var, (irs_shape, ms_shape, bs_shape), spacing
    )
    if cosines is not None:
        pilots = replace(pilots, cosines=check_cosines(cosines, pilots, batch))
    wants_numpy = not isinstance(Y, Tensor)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not wants_numpy):
        estimate = run_in_chunks(row, estimator, pilots, dtype, progress)
    _warn_if_doubtful(estimate)

    def restore(tensor: Tensor) -> Any:
        tensor = tensor.reshape(batch + tensor.shape[1:])
        return tensor.numpy(force=True) if wants_numpy else tensor

    return replace(map_values(restore, estimate), bs_antennas=pilots.arrays.bs.size)


def run_in_chunks(
    method: Method, estimator: Estimator, pilots: Pilots, dtype: torch.dtype, progress: bool = False
) -> ChannelEstimate:
    """Estimate a flat batch in `dtype`, with working memory that does not grow with it."""
    count, device = len(pilots), pilots.Y.device
    bytes_each = math.prod(array.size for array in pilots.arrays) * dtype.itemsize
    if device.type == "cpu":
        require_memory(count * bytes_each, f"{count} estimates", "split the batch")
    if not count:
        one = run_in_chunks(method, estimator, pilots.placeholder(), dtype)
        return map_values(lambda tensor: tensor[:0], one)

    def in_dtype(tensor: Tensor) -> Tensor:
        if tensor.is_complex():
            return tensor.to(dtype)
        return tensor.to(dtype.to_real()) if tensor.is_floating_point() else tensor

    def parts() -> Iterator[ChannelEstimate]:
        with tqdm(total=count, unit="channel", delay=1, disable=not progress) as bar:
            for part in map_chunks(
                lambda rows: map_values(in_dtype, estimator(pilots[rows].to(dtype))),
                count,
                method.chunk or chunk_size(bytes_each, device),
                parallel=method.parallel and device.type == "cpu",
            ):
                bar.update(len(part.cascaded))
                yield part

    estimate = join(parts(), count)
    require_finite("the estimate", estimate.cascaded, 2)
    return estimate


def _warn_if_doubtful(estimate: ChannelEstimate) -> None:
    # Only the off-grid methods can tell too few pilots from a grid that does not fit.
    if estimate.paths is None:
        return
    doubtful = (estimate.predicted_nmse > DOUBTFUL).nonzero().flatten().tolist()
    if doubtful:
        warnings.warn(
            f"the pilots do not determine {len(doubtful)} of {len(estimate.cascaded)} channels "
            f"(first at index {doubtful[0]}; see predicted_nmse): send more surface settings "
            "(K_I), pilots X of full rank, or more power",
            KroSBLWarning,
            stacklevel=3,
        )
