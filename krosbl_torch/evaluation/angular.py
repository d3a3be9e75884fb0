"""A picture of where an estimate's power lies in angle."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.channel.arrays import Array, Arrays, Shape
from krosbl_torch.channel.bases import Basis, fine_grid
from krosbl_torch.errors import require
from krosbl_torch.estimators.result import ChannelEstimate
from krosbl_torch.evaluation.results import decibels
from krosbl_torch.files import atomic_write

_TITLES = ("surface: arrival less departure", "mobile station", "base station")
_RANGE_DB = 40


def draw_angular_power(
    path: Path,
    estimate: ChannelEstimate,
    irs_shape: Shape | None,
    ms_shape: Shape | None,
    bs_shape: Shape | None,
    spacing: Any,
) -> None:
    """Draw the first of a flat batch's channels as each array sees it, with its paths."""
    require(len(estimate.cascaded), "there is no channel to draw")
    cascaded = torch.as_tensor(estimate.cascaded[0]).to(torch.complex128)
    channel = cascaded.T.unflatten(1, (-1, estimate.bs_antennas))
    arrays = Arrays.matching(channel.shape, (irs_shape, ms_shape, bs_shape), spacing)
    figure = Figure((12, 3.6), layout="constrained")
    figure.suptitle(f"Angular power in dB, channel 1 of {len(estimate.cascaded)}")
    for j, (axes, array) in enumerate(zip(figure.subplots(1, 3), arrays, strict=True)):
        rows = kron.unfold(channel[None], j)[0].T
        paths = estimate.paths
        cosines = np.empty((0, 2)) if paths is None else paths[2 + j][0, : paths.number[0]]
        # The MS transmits, so its response is conjugated.
        _draw(axes, array, angular_power(rows.conj() if j == 1 else rows, array), cosines)
        axes.set_title(_TITLES[j])
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=120)


def angular_power(rows: Tensor, array: Array) -> np.ndarray:
    """Return the relative power in dB of rows (R, Q), on a grid of phase steps from −π."""
    grid = tuple(max(size, 128) for size in fine_grid(array))
    beams = Basis(array, grid, conjugate=True, centred=True, scale=1.0).seen_through(rows)
    power = kron.abs2(beams).sum(0).view(grid)
    return decibels(kron.divide(power, power.max()).numpy()).clip(-_RANGE_DB)


def _draw(axes: Axes, array: Array, power: np.ndarray, cosines: np.ndarray) -> None:
    edge = 1 / (2 * array.spacing)
    if power.ndim == 1:
        axes.plot(np.linspace(-edge, edge, len(power), endpoint=False), power, linewidth=1)
        axes.plot(cosines[:, 0], np.full(len(cosines), 2), "v", color="tab:red", markersize=4)
        axes.set(xlabel="cosine (red: paths)" if len(cosines) else "cosine", ylim=(-_RANGE_DB, 4))
        return
    low, high = (-edge - edge / n for n in power.shape), (edge - edge / n for n in power.shape)
    (bottom, left), (top, right) = low, high
    image = axes.imshow(power, origin="lower", extent=(left, right, bottom, top))
    axes.plot(cosines[:, 1], cosines[:, 0], "+", color="tab:red")
    axes.set(xlabel="cosine along a row", ylabel="cosine along a column")
    axes.figure.colorbar(image)
