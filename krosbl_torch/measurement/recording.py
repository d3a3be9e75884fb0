"""Checks on what a caller says of each setting: its weight, its drift, and what Y holds of it."""

from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from krosbl_torch.batch import as_tensor, require_eager, require_finite, working_dtype
from krosbl_torch.channel.faults import SCALES
from krosbl_torch.errors import KroSBLError, require, require_choice

DRIFTS = ("phase", "gain")
UNHEARD = "unheard"  # the drift of pilots whose phase was never recorded

_FOR_EACH_SETTING = {
    "X": "All settings must share one X",
    "noise_var": "For a variance for each setting, pass weights=1/noise_var in its place",
}


def require_one_for_all_settings(batches: Mapping[str, torch.Size], K_I: int) -> None:
    """Refuse an X or a noise variance for each setting, which would pass for a batch."""
    for name, cure in _FOR_EACH_SETTING.items():
        sizes = zip_longest(batches.get(name, ())[::-1], batches["Y"][::-1])
        require(
            K_I == 1 or not any(own == K_I != theirs for own, theirs in sizes),
            f"{name} has a batch axis of size K_I = {K_I} that Y lacks, as if it held one for each "
            f"setting. {cure}. If you do mean {K_I} channels, give Y that batch axis too",
        )


def check_weights(weights: Any, K_I: int, device: torch.device) -> Tensor:
    """Return a caller's weights as (..., K_I) in double precision."""
    weights = as_tensor("weights", weights, device)
    require(
        weights.shape[-1:] == (K_I,) and not weights.is_complex(),
        f"weights must be real and (..., K_I) with K_I = {K_I}, but has shape "
        f"{tuple(weights.shape)} and holds {weights.dtype}",
    )
    weights = weights.to(device, torch.float64)
    require_finite("weights", weights, 1)
    require((weights >= 0).all(), "weights must not be negative: they are inverse variances")
    require(weights.any(-1).all(), "weights are all zero for a channel, which leaves no setting")
    require(
        weights.all() or not (weights.requires_grad and torch.is_grad_enabled()),
        "a weight of zero has no gradient: detach weights, or keep them above zero",
    )
    return weights


def readings(Y: Tensor, weights: Tensor | None, y_as: str | None, axes: int) -> Tensor:
    """Return Y, whose last `axes` axes are one channel's, with amplitudes in place of `y_as` and
    zeros where the weights (..., K_I) are."""
    require_eager()
    if y_as is not None:
        require_choice("y_as", y_as, SCALES)
        Y = Y.to(working_dtype(Y, Y.is_complex()))
        Y = 10 ** (Y / 20) if y_as == "db" else Y
    if weights is not None and not weights.all():
        kept = weights.view(*weights.shape[:-1], *[1] * (axes - 3), weights.shape[-1], 1, 1) > 0
        Y = Y.where(kept, Y.new_zeros(()))
    if not Y.detach().sum().isfinite() and len(bad := (~Y.isfinite()).nonzero()):
        member = ", ".join(map(str, bad[0, :-axes].tolist()))
        raise KroSBLError(
            f"Y holds NaN or infinity{member and ' at batch index '}{member} in setting "
            f"{int(bad[0, -3])}, counted from 0: leave it out, by weights (..., K_I) with 0 there"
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


def check_drift(drift: str | None, y_as: str | None, shape: torch.Size) -> str | None:
    """Return the drift of `Pilots`, for one channel's Y of shape ([F,] K_I, R, K_P)."""
    if drift is not None:
        require_choice("drift", drift, DRIFTS)
    each = shape.numel() // shape[-3]
    require(
        drift != "gain" or each > 1,
        'drift="gain" would explain any pilots that have one number for each setting: use more '
        'antennas or subcarriers, or drift="phase"',
    )
    require(
        y_as is None or each == 1,
        f"y_as needs one reading for each setting, as Y (..., K_I, 1, 1), but there are {each}: "
        "make further antennas or subcarriers a batch axis",
    )
    return drift if y_as is None else UNHEARD
