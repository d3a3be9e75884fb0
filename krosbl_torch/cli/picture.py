"""A picture of an estimate: where its power lies in angle, its paths, and how well it fits."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.channel import link
from krosbl_torch.channel.arrays import Array
from krosbl_torch.channel.bases import Basis, fine_grid
from krosbl_torch.channel.metrics import decibels
from krosbl_torch.files import atomic_write
from krosbl_torch.measurement.pilots import Pilots
from krosbl_torch.result import ChannelEstimate, Paths

_TITLES = ("surface: arrival less departure", "mobile station", "base station")
_RANGE_DB = 40


def draw_estimate(path: Path, estimate: ChannelEstimate, pilots: Pilots) -> None:
    """Draw the first channel of a flat batch, whose `estimate` is in NumPy's arrays."""
    paths = estimate.paths
    has_delays = paths is not None and paths.delays is not None
    lower = ["fit" if paths is None else "paths", "delays" if has_delays else "fit", "fit"]
    figure = Figure((12, 7), layout="constrained")
    mosaic: Any = [_TITLES, lower]
    panels = figure.subplot_mosaic(mosaic)
    title = f"Channel 1 of {len(pilots)}"
    if estimate.predicted_nmse is not None:
        title += f", with a predicted NMSE of {decibels(estimate.predicted_nmse[0]):.1f} dB"
    figure.suptitle(title)

    power = np.empty(0) if paths is None else _path_power(paths)
    shown = np.flatnonzero(power > -_RANGE_DB)
    L, M, B = (array.size for array in pilots.arrays)
    cascaded = torch.as_tensor(estimate.cascaded[0]).to(torch.complex128)
    channels = cascaded.mT.reshape(-1, L, M, B)  # one for each subcarrier
    for j, (name, array) in enumerate(zip(_TITLES, pilots.arrays, strict=True)):
        rows = kron.unfold(channels, j).mT.flatten(0, 1)
        cosines = np.empty((0, 2)) if paths is None else _wrapped(paths[2 + j][0, shown], array)
        # The MS transmits, so its response is conjugated.
        _draw_angles(
            panels[name], array, angular_power(rows.conj() if j == 1 else rows, array), cosines
        )
        panels[name].set_title(name)
    if paths is not None:
        along = " along a row" * (paths.irs.shape[-1] == 2)
        cosines = _wrapped(paths.irs[0, shown], pilots.arrays.irs)[:, -1]
        _draw_paths(panels["paths"], cosines, power[shown], f"cosine at the surface{along}")
        panels["paths"].set_title(f"paths: the {len(shown)} of {len(power)} within {_RANGE_DB} dB")
        if has_delays:
            _draw_paths(panels["delays"], 1e9 * paths.delays[0, shown], power[shown], "delay in ns")
    _draw_fit(panels["fit"], estimate, pilots)
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=120)


def residual_power(estimate: ChannelEstimate, pilots: Pilots) -> np.ndarray:
    """Return the mean power (K_I,) that the first estimate leaves of its pilots, by setting."""
    first = pilots[:1].to(torch.complex128)
    cascaded, direct = (
        torch.as_tensor(H[0]).to(first.Y) for H in (estimate.cascaded, estimate.direct)
    )
    channel = link.end_to_end(cascaded, first.Theta[0], estimate.bs_antennas) + direct.unsqueeze(-3)
    if first.combiner is not None:
        channel = first.combiner @ channel
    return _by_setting(first.Y[0] - channel @ first.X[0])


def _by_setting(Y: Tensor) -> np.ndarray:
    """Return the mean power (K_I,) of Y (..., K_I, R, K_P)."""
    return kron.abs2(Y.to(torch.complex128)).movedim(-3, 0).flatten(1).mean(1).numpy()


def angular_power(rows: Tensor, array: Array) -> np.ndarray:
    """Return the relative power in dB of rows (R, Q), on a grid of phase steps from −π."""
    grid = tuple(max(size, 128) for size in fine_grid(array))
    if len(rows) > rows.shape[1]:  # the same beams' power, from far fewer rows
        rows = torch.linalg.qr(rows, mode="r").R
    beams = Basis(array, grid, conjugate=True, centred=True, scale=1.0).seen_through(rows)
    power = kron.abs2(beams).sum(0).view(grid)
    return decibels(kron.divide(power, power.max()).numpy()).clip(-_RANGE_DB)


def _draw_angles(axes: Axes, array: Array, power: np.ndarray, cosines: np.ndarray) -> None:
    edge = 0.5 / np.array(array.spacings)
    if power.ndim == 1:
        axes.plot(np.linspace(-edge, edge, len(power), endpoint=False), power, linewidth=1)
        axes.plot(cosines[:, 0], np.full(len(cosines), 2), "v", color="tab:red", markersize=4)
        axes.set_ylabel("power in dB")
        axes.set(xlabel="cosine (red: paths)" if len(cosines) else "cosine", ylim=(-_RANGE_DB, 4))
        return
    (bottom, left), (top, right) = -edge - edge / power.shape, edge - edge / power.shape
    image = axes.imshow(power, origin="lower", extent=(left, right, bottom, top))
    axes.plot(cosines[:, 1], cosines[:, 0], "+", color="tab:red")
    axes.set(xlabel="cosine along a row", ylabel="cosine along a column")
    axes.figure.colorbar(image, label="power in dB")


def _path_power(paths: Paths) -> np.ndarray:
    """Return the power in dB of the first channel's paths, relative to the strongest."""
    power = decibels(np.abs(paths.gains[0, : paths.number[0]]).astype(float) ** 2)
    return power - power.max(initial=-np.inf)


def _wrapped(cosines: np.ndarray, array: Array) -> np.ndarray:
    """Move cosines into the period that is drawn. Over a band they can lie outside it."""
    edge = 0.5 / np.array(array.spacings)
    return (cosines + edge) % (2 * edge) - edge


def _draw_paths(axes: Axes, places: np.ndarray, power: np.ndarray, label: str) -> None:
    axes.vlines(places, -_RANGE_DB, power, color="tab:red", linewidth=1)
    axes.plot(places, power, ".", color="tab:red")
    axes.set(xlabel=label, ylabel="power in dB", ylim=(-_RANGE_DB, 4))


def _draw_fit(axes: Axes, estimate: ChannelEstimate, pilots: Pilots) -> None:
    settings = np.arange(1, pilots.Theta.shape[2] + 1)
    axes.plot(settings, decibels(_by_setting(pilots.Y[0])), ".-", label="received", linewidth=1)
    axes.plot(settings, decibels(residual_power(estimate, pilots)), ".-", label="residual")
    if estimate.noise_var[0] > 0:
        source = "estimated" if pilots.noise_var is None else "given"
        level = float(decibels(estimate.noise_var[0]))
        axes.axhline(level, color="black", linestyle=":", label=f"noise, as {source}")
    axes.set(
        title="a good fit leaves only the noise", xlabel="surface setting", ylabel="power in dB"
    )
    axes.legend()
