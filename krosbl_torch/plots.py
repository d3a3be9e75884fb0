"""Pictures of an estimate (its angles, paths and residual), of spectra and of element gains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.physics.arrays import Array, Shape
from krosbl_torch.physics.bases import Basis, fine_grid
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.metrics import decibels

_TITLES = ("surface: arrival less departure", "mobile station", "base station")
_LINKS = ("spectrum of the user's link", "spectrum of the station's link")
_RANGE_DB = 40


def of_estimate(estimate: Any, pilots: Measurement, title: str) -> Figure:
    """Draw a `ChannelEstimate` of one channel, held as NumPy arrays, and its fit to `pilots`."""
    paths, spectra = estimate.paths, estimate.spectra
    paths = paths if paths is not None and paths.gains.ndim == 1 and paths.number else None
    has_delays = paths is not None and paths.delays is not None
    mosaic: Any = [_TITLES, ["paths" if paths else "fit", "delays" if has_delays else "fit", "fit"]]
    if spectra is not None and spectra[0].any():
        mosaic.append([*_LINKS, "."])
    figure = Figure((12, 3.5 * len(mosaic)), layout="constrained")
    panels = figure.subplot_mosaic(mosaic)
    if estimate.predicted_nmse is not None:
        title += f", with a predicted NMSE of {decibels(estimate.predicted_nmse):.1f} dB"
    figure.suptitle(title)

    power = np.empty(0) if paths is None else _relative(np.abs(paths.gains[: paths.number]) ** 2)
    shown = np.flatnonzero(power > -_RANGE_DB)
    L, M, B = (array.size for array in pilots.arrays)
    cascaded = torch.as_tensor(estimate.cascaded).to(torch.complex128)
    channels = cascaded.mT.reshape(-1, L, M, B)  # one for each subcarrier
    for j, (name, array) in enumerate(zip(_TITLES, pilots.arrays, strict=True)):
        rows = kron.unfold(channels, j).mT.flatten(0, 1)
        cosines = np.empty((0, 2)) if paths is None else _wrapped(paths[2 + j][shown], array)
        rows = rows.conj() if j == 1 else rows  # the MS transmits, so its response is conjugated
        _draw_angles(panels[name], array.spacings, angular_power(rows, array), cosines)
    if paths is not None:
        along = " along a row" * (paths.irs.shape[-1] == 2)
        cosines = _wrapped(paths.irs[shown], pilots.arrays.irs)[:, -1]
        _draw_paths(panels["paths"], cosines, power[shown], f"cosine at the surface{along}")
        panels["paths"].set_title(f"paths: the {len(shown)} of {len(power)} within {_RANGE_DB} dB")
        if has_delays:
            _draw_paths(panels["delays"], 1e9 * paths.delays[shown], power[shown], "delay in ns")
    for name, spectrum in zip(_LINKS, spectra, strict=True) if len(mosaic) > 2 else ():
        spacings = pilots.arrays.irs.spacings[-spectrum.ndim :]
        _draw_angles(panels[name], spacings, np.fft.fftshift(_relative(spectrum)), np.empty((0, 2)))
    _draw_fit(panels["fit"], estimate, pilots)
    return figure


def spectra_by_layer(found: Sequence[Sequence[Tensor]], true: Sequence[Tensor]) -> Figure:
    """Draw the user's and the station's spectrum after each layer, and then the true ones."""
    figure = Figure((1.4 * (len(found) + 1), 3.2), layout="constrained")
    grid = figure.subplots(2, len(found) + 1, squeeze=False)
    for depth, (column, spectra) in enumerate(zip(grid.T, [*found, true], strict=True), 1):
        column[0].set_title(f"layer {depth}" if depth <= len(found) else "true")
        for axes, spectrum, name in zip(column, spectra, ("user", "station"), strict=True):
            power = np.fft.fftshift(_relative(spectrum.numpy(force=True)))
            if power.ndim == 2:
                axes.imshow(power, origin="lower", vmin=-_RANGE_DB, vmax=0, aspect="auto")
            else:
                axes.plot(power, linewidth=1)
            axes.set(xticks=[], yticks=[], ylabel=name * (depth == 1))
    return figure


def gains_figure(gains: np.ndarray, shape: Shape | None) -> Figure:
    """Draw the phase and the level of the elements' gains (L,), as they lie on the surface."""
    gains = gains.reshape(-1 if shape is None else shape)
    level = decibels(np.abs(gains) ** 2).clip(-20)  # a dead element would take the whole scale
    panels = {"phase (degrees)": np.angle(gains, deg=True), "amplitude (dB)": level}
    figure = Figure((9, 3.8), layout="constrained")
    figure.suptitle("Element gains")
    for axes, (name, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        if values.ndim == 1:
            axes.plot(values, ".")
            axes.set(xlabel="element", ylabel=name)
            continue
        limit = max(np.abs(values).max(), 1)
        figure.colorbar(axes.imshow(values, "RdBu_r", vmin=-limit, vmax=limit), label=name)
        axes.set(xlabel="column", ylabel="row")
        axes.locator_params(integer=True)
    return figure


def residual_power(estimate: Any, pilots: Measurement) -> np.ndarray:
    """Return the mean power (K_I,) of one estimate's residual in each surface setting."""
    pilots = pilots.to(torch.complex128)
    channel = (
        torch.as_tensor(H.reshape(1, -1, *H.shape[-2:])).to(pilots.Y)
        for H in (estimate.cascaded, estimate.direct)
    )
    return _by_setting(pilots.Y[0] - pilots.forward(*channel)[0])


def _by_setting(Y: Tensor) -> np.ndarray:
    """Return the mean power (K_I,) of Y (..., K_I, R, K_P)."""
    return kron.abs2(Y.to(torch.complex128)).movedim(-3, 0).flatten(1).mean(1).numpy()


def angular_power(rows: Tensor, array: Array) -> np.ndarray:
    """Return the periodogram of rows (R, Q) in dB below its peak, at phase steps from −π."""
    grid = tuple(max(size, 128) for size in fine_grid(array))
    if len(rows) > rows.shape[1]:  # the QR factor has the same periodogram, and fewer rows
        rows = torch.linalg.qr(rows, mode="r").R
    beams = Basis(array, grid, conjugate=True, centred=True, scale=1.0).seen_through(rows)
    power = kron.abs2(beams).sum(0).view(grid)
    return _relative(power.numpy())


def _draw_angles(
    axes: Axes, spacings: Sequence[float], power: np.ndarray, cosines: np.ndarray
) -> None:
    axes.set_title(str(axes.get_label()))  # its name in the mosaic
    edge = 0.5 / np.array(spacings)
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


def _relative(power: np.ndarray) -> np.ndarray:
    """Return powers in dB below the strongest, down to the bottom of the drawn range."""
    levels = decibels(power.astype(float))
    return (levels - levels.max()).clip(-_RANGE_DB)


def _wrapped(cosines: np.ndarray, array: Array) -> np.ndarray:
    """Move cosines into the period that is drawn. Over a band they can lie outside it."""
    edge = 0.5 / np.array(array.spacings)
    return (cosines + edge) % (2 * edge) - edge


def _draw_paths(axes: Axes, places: np.ndarray, power: np.ndarray, label: str) -> None:
    axes.vlines(places, -_RANGE_DB, power, color="tab:red", linewidth=1)
    axes.plot(places, power, ".", color="tab:red")
    axes.set(xlabel=label, ylabel="power in dB", ylim=(-_RANGE_DB, 4))


def _draw_fit(axes: Axes, estimate: Any, pilots: Measurement) -> None:
    settings, kept = np.arange(pilots.Theta.shape[2]), pilots.each_weight()[0].numpy() > 0
    curves = {"received": _by_setting(pilots.Y[0])}
    if pilots.frequencies is None or np.array_equal(pilots.frequencies, estimate.frequencies):
        curves["residual"] = residual_power(estimate, pilots)
    for name, power in curves.items():
        axes.plot(settings[kept], decibels(power[kept]), ".-", label=name, linewidth=1)
    if estimate.noise_var is not None and estimate.noise_var > 0:
        source = "estimated" if pilots.noise_var is None else "given"
        level = float(decibels(estimate.noise_var))
        axes.axhline(level, color="black", linestyle=":", label=f"noise, as {source}")
    axes.set(
        title="a good fit leaves only the noise", xlabel="surface setting", ylabel="power in dB"
    )
    axes.legend()
