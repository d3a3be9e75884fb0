"""Pictures of an estimate (its angles, paths and residual), of spectra and of element gains.

The surface has L elements and is set K_I times, with K_P pilot symbols under each setting. The
mobile station (MS) has M antennas, and the base station (BS) has B. A direction is given by its
*cosine* along each axis of an array. A *lattice* is an array on a regular grid, and a *layout* has
its elements at any positions. A *panel* is one part of a surface that has several.

`measurement` is the `Measurement` of one channel: Y (1, F, K_I, R, K_P) for F subcarriers and R
receive outputs, the settings Theta (1, any, K_I), and the `arrays` of the surface, the MS and the
BS. The user's link H_ms leads from the MS to the surface, and the station's link H_bs from there to
the BS. A link's *spectrum* is its power by direction at the surface, in the order of an FFT.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from krosbl_torch.core import kron, trees
from krosbl_torch.physics.arrays import Array, Shape
from krosbl_torch.physics.bases import Basis, fine_grid
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.metrics import decibels

# A path's cosine at the surface is that of its arrival minus that of its departure.
_TITLES = ("surface: arrival less departure", "mobile station", "base station")
_LINKS = ("spectrum of the user's link", "spectrum of the station's link")
# These fields of a `ChannelEstimate` have an axis F of subcarriers if the estimate is over a band.
# `links` is (H_bs, H_ms). The default method returns a weighted sum of several fits, and `_blended`
# holds the links of each fit if the settings are not diagonal matrices.
_CHANNEL_FIELDS = ("cascaded", "direct", "links", "_blended")
# These name an array's dimensions, in labels such as "cosine along a row".
_LATTICE_AXES = ("a column", "a row")
_LAYOUT_AXES = ("axis 1", "axis 2", "axis 3")
_RANGE_DB = 40  # Powers are drawn down to this many dB below the strongest.
_MAX_PANELS = 9  # At most this many panels of a surface are drawn, in three rows.


class _View(NamedTuple):
    """The data for the plot of power by direction at one array, or at one panel of the surface."""

    title: str
    array: Array
    rows: Tensor  # (any, Q): the cascaded channel, unfolded with the array's Q elements last
    cosines: np.ndarray  # (P, D): the D direction cosines of each of the P paths at this array
    levels: np.ndarray  # (P,): those paths' power in dB


def of_estimate(estimate: Any, measurement: Measurement, title: str) -> Figure:
    """Draw a `ChannelEstimate` of one channel, held as NumPy arrays, and its fit to `measurement`.

    From the top, the figure shows the power by direction at each array, and then the paths with the
    residual in each setting. Last come the two links' spectra, if the estimate has them and the
    surface is a lattice.
    """
    irs = measurement.arrays.irs
    paths = estimate.paths
    # The list has `number` paths, followed by zeros. A method that fits each subcarrier alone has a
    # list for each, so its gains have two axes, and its paths are not drawn.
    if paths is not None and not (paths.gains.ndim == 1 and paths.number):
        paths = None
    has_delays = paths is not None and paths.delays is not None
    power = np.empty(0)  # each path's power in dB
    if paths is not None:
        power = _db_below_peak(np.abs(paths.gains[: paths.number]) ** 2)
    shown = np.flatnonzero(power > -_RANGE_DB)  # the indices of the paths to draw
    views = _views(estimate, measurement, shown, power[shown])
    spectra = {}
    if estimate.spectra is not None and irs.is_lattice:
        spectra = {name: x for name, x in zip(_LINKS, estimate.spectra, strict=True) if x.any()}
        if measurement.station is not None:
            # The caller gave H_bs, so its spectrum was not estimated.
            spectra.pop(_LINKS[1], None)

    # The last two views are those of the MS and the BS. The mosaic names the axes in rows of three,
    # and a repeated name spans several columns.
    panels = [view.title for view in views[:-2]] if len(irs.panels) > 1 else []
    mosaic: Any = _in_rows(panels) + _in_rows([view.title for view in views[len(panels) :]])
    mosaic.append(["paths" if paths else "fit", "delays" if has_delays else "fit", "fit"])
    mosaic += _in_rows(list(spectra))
    figure = Figure((12, 3.5 * len(mosaic)), layout="constrained")
    axes = figure.subplot_mosaic(mosaic)
    if estimate.predicted_nmse is not None:
        title += f", with a predicted NMSE of {decibels(estimate.predicted_nmse):.1f} dB"
    figure.suptitle(title)

    for view in views:
        _draw_view(axes[view.title], view)
    for name in panels:
        axes[name].set_aspect("auto")  # square images side by side leave no room for their labels
    if paths is not None:
        _draw_surface_paths(axes["paths"], views[:-2])
        axes["paths"].set_title(f"paths: the {len(shown)} of {len(power)} within {_RANGE_DB} dB")
        if has_delays:
            _draw_paths(axes["delays"], 1e9 * paths.delays[shown], power[shown], "delay in ns")
    for name, spectrum in spectra.items():
        spacings = irs.spacings[-spectrum.ndim :]  # A surface of one row has a 1-D spectrum.
        centred_db = np.fft.fftshift(_db_below_peak(spectrum))
        _draw_angles(axes[name], spacings, centred_db, cosines=np.empty((0, 2)))
    _draw_fit(axes["fit"], estimate, measurement)
    return figure


def _in_rows(names: list[str]) -> list[list[str]]:
    """Arrange the names of a mosaic's axes in rows of three, with gaps at the end."""
    names = names + ["."] * (-len(names) % 3)
    return [names[first : first + 3] for first in range(0, len(names), 3)]


def _views(
    estimate: Any, measurement: Measurement, shown: np.ndarray, levels: np.ndarray
) -> list[_View]:
    """Return a view for each panel of the surface, for the MS and for the BS.

    `shown` (P,) are the indices of the paths to draw, and `levels` (P,) their power in dB.
    """
    L, M, B = (array.size for array in measurement.arrays)
    cascaded = torch.as_tensor(estimate.cascaded).to(torch.complex128)  # ([F,] M·B, L)
    channels = cascaded.mT.reshape(-1, L, M, B)  # one for each subcarrier
    views = []
    for j, (title, array) in enumerate(zip(_TITLES, measurement.arrays, strict=True)):
        # `unfold` gives (F, Q, the other two arrays' elements), for the Q elements of array j.
        rows = kron.unfold(channels, j).mT.flatten(0, 1)
        rows = rows.conj() if j == 1 else rows  # the MS transmits, so its response is conjugated
        # `paths` is (number, gains, irs, ms, bs), and the last three are the cosines at each array.
        cosines = estimate.paths[2 + j][shown] if len(shown) else np.empty((0, len(array.shape)))
        views.append(_View(title, array, rows, cosines, levels))
    if len(measurement.arrays.irs.panels) == 1:
        return views
    panel_of_path = estimate.paths.panels[shown] if len(shown) else shown
    return [*_by_panel(views[0], panel_of_path), *views[1:]]


def _by_panel(surface: _View, panel_of_path: np.ndarray) -> list[_View]:
    """Split the view of a surface into a view for each of its `_MAX_PANELS` strongest panels.

    `panel_of_path` (P,) holds the index of each path's panel.
    """
    panels = surface.array.panels
    rows_by_panel = surface.rows.split([panel.size for panel in panels], 1)
    power = np.array([float(kron.abs2(rows).sum()) for rows in rows_by_panel])
    views = []
    for index in np.sort(np.argsort(-power)[:_MAX_PANELS]):
        share = power[index] / (power.sum() or 1)
        on_panel = panel_of_path == index
        title = f"panel {index + 1} of {len(panels)}, with {share:.0%} of the power"
        cosines = surface.cosines[on_panel, : len(panels[index].shape)]
        levels = surface.levels[on_panel]
        views.append(_View(title, panels[index], rows_by_panel[index], cosines, levels))
    return views


def spectra_by_layer(found: Sequence[Sequence[Tensor]], true: Sequence[Tensor]) -> Figure:
    """Draw the user's and the station's spectrum after each layer, and then the true ones.

    `found` holds a pair of spectra for each layer of a network, and `true` is one such pair. Each
    spectrum is (N,) for a linear surface, or (N1, N2) for a planar one.
    """
    figure = Figure((1.4 * (len(found) + 1), 3.2), layout="constrained")
    grid = figure.subplots(2, len(found) + 1, squeeze=False)
    for depth, (column, spectra) in enumerate(zip(grid.T, [*found, true], strict=True), 1):
        column[0].set_title(f"layer {depth}" if depth <= len(found) else "true")
        for axes, spectrum, name in zip(column, spectra, ("user", "station"), strict=True):
            power = np.fft.fftshift(_db_below_peak(spectrum.numpy(force=True)))
            if power.ndim == 2:
                axes.imshow(power, origin="lower", vmin=-_RANGE_DB, vmax=0, aspect="auto")
            else:
                axes.plot(power, linewidth=1)
            axes.set(xticks=[], yticks=[], ylabel=name if depth == 1 else "")
    return figure


def gains_figure(gains: np.ndarray, shape: Shape | None) -> Figure:
    """Draw the phase and the level of the elements' gains (L,), as they lie on the surface.

    The gains are the complex factors by which the elements differ from ideal ones. `shape` is the
    surface's (rows, columns), or its length or None to draw them in a line.
    """
    gains = gains.reshape(-1 if shape is None else shape)
    # Levels are limited to −20 dB, or one dead element would set the scale of the whole plot.
    level = decibels(np.abs(gains) ** 2).clip(-20)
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


def residual_power(estimate: Any, measurement: Measurement) -> np.ndarray:
    """Return the mean power (K_I,) of one estimate's residual in each surface setting."""
    measurement = measurement.to(torch.complex128)

    def with_batch(values: Any) -> Tensor:
        return torch.as_tensor(values).unsqueeze(0)

    def with_band(values: Any) -> Tensor:
        """Add the batch axis, and the axis F if the estimate has none."""
        flat = with_batch(values).to(measurement.Y)
        return flat.unsqueeze(1) if measurement.frequencies is None else flat

    # `predicted_Y`, the noiseless Y of an estimate, needs the leading axes (1, F). `_motion`, a
    # moving user's channel in time, always has the axis F, and so gets only the batch axis.
    channels = {name: trees.each(with_band, getattr(estimate, name)) for name in _CHANNEL_FIELDS}
    flat = replace(estimate, **channels, _motion=trees.each(with_batch, estimate._motion))
    return _power_by_setting(measurement.Y[0] - measurement.predicted_Y(flat)[0])


def _power_by_setting(Y: Tensor) -> np.ndarray:
    """Return the mean power (K_I,) of Y (..., K_I, R, K_P), for R outputs of the receiver."""
    return kron.abs2(Y.to(torch.complex128)).movedim(-3, 0).flatten(1).mean(1).numpy()


def angular_power(rows: Tensor, array: Array) -> np.ndarray:
    """Return the periodogram of rows (any, Q) at an array of Q elements, in dB below its peak.

    The periodogram is the power of each row in each direction, summed over the rows. It has one
    axis for each axis of the array, along which the phase step between elements runs from −π to π.
    """
    if len(rows) > rows.shape[1]:  # the QR factor has the same periodogram, and fewer rows
        rows = torch.linalg.qr(rows, mode="r").R
    if not array.is_lattice:
        return _db_below_peak(_layout_power(rows, array).numpy())
    # `fine_grid` gives an oversampled number of points for each axis. 128 keep the curves smooth.
    grid = tuple(max(size, 128) for size in fine_grid(array))
    # This holds the conjugate array responses of all grid points, centred on the phase step 0.
    responses = Basis(array, grid, conjugate=True, centred=True, scale=1.0)
    beams = responses.seen_through(rows)  # rows @ responses: (any, grid points)
    power = kron.abs2(beams).sum(0).view(grid)
    return _db_below_peak(power.numpy())


def _layout_power(rows: Tensor, array: Array) -> Tensor:
    """Return the periodogram (N1, …, ND) of rows (any, Q), for Q elements at any positions.

    Nd is the number of grid points along direction cosine d. The array response is a product of one
    factor (Q, Nd) for each cosine, so the responses of the whole grid are never formed.
    """
    D = len(array.shape)
    factors = []
    # A grid in three dimensions is coarser, to limit its size: 96³ is under a million points.
    # A layout's `shape` and `spacings` are those of a lattice that covers its positions.
    fewest_points, most_points = (128, 512) if D < 3 else (48, 96)
    for dim, (size, spacing) in enumerate(zip(array.shape, array.spacings, strict=True)):
        count = min(max(2 * size, fewest_points), most_points)
        cosines = torch.zeros(count, D, dtype=torch.float64)
        cosines[:, dim] = (torch.arange(count) / count - 0.5) / spacing
        factors.append(array.response(cosines).conj().to(torch.complex64))
    unit_rows, _ = kron.normalised(rows, 2)  # Unit norm keeps single precision from underflowing.
    rows = unit_rows.to(torch.complex64)
    equation = ("q,qa->a", "q,qa,qb->ab", "q,qa,qb,qc->abc")[D - 1]
    power = torch.zeros([factor.shape[1] for factor in factors])
    for row in rows:
        power += kron.abs2(torch.einsum(equation, row, *factors))
    return power


def _drawn_axes(array: Array) -> dict[int, str]:
    """Return the label of each dimension whose cosine is drawn, by its index.

    Of three dimensions, the one in which the array has the smallest extent is left out.
    """
    labels = _LATTICE_AXES if array.is_lattice else _LAYOUT_AXES
    names = dict(enumerate(labels[: len(array.shape)]))
    if len(names) == 3:
        del names[int(np.argmin(np.multiply(array.shape, array.spacings)))]
    return names


def _draw_view(axes: Axes, view: _View) -> None:
    """Draw the power by direction, maximised over any cosine that is not drawn."""
    array = view.array
    power = angular_power(view.rows, array)
    drawn = _drawn_axes(array)
    dims, names = list(drawn), list(drawn.values())
    power = power.max(tuple(dim for dim in range(power.ndim) if dim not in drawn))
    spacings = [array.spacings[dim] for dim in dims]
    cosines = _wrapped(view.cosines, array)
    _draw_angles(axes, spacings, power, cosines[:, dims], names)


def _draw_angles(
    axes: Axes,
    spacings: Sequence[float],
    power: np.ndarray,
    cosines: np.ndarray,
    names: Sequence[str] = _LATTICE_AXES,
) -> None:
    """Draw power in dB against one cosine as a line, or against two as an image.

    `cosines` (P, 1 or 2) marks P paths. For a spacing of d wavelengths, an axis of `power` covers
    the cosines from −1/(2d) to 1/(2d), which is one period of the array response.
    """
    axes.set_title(str(axes.get_label()))  # its name in the mosaic
    edge = 0.5 / np.array(spacings)
    if power.ndim == 1:
        axes.plot(np.linspace(-edge, edge, len(power), endpoint=False), power, linewidth=1)
        # The paths are marked at +2 dB, just above the curve's peak.
        axes.plot(cosines[:, 0], np.full(len(cosines), 2), "v", color="tab:red", markersize=4)
        axes.set_ylabel("power in dB")
        axes.set(xlabel="cosine (red: paths)" if len(cosines) else "cosine", ylim=(-_RANGE_DB, 4))
        return
    # The image is moved by half a pixel, so that each pixel is centred on its cosine.
    half_pixel = edge / power.shape
    bottom, left = -edge - half_pixel
    top, right = edge - half_pixel
    image = axes.imshow(power, origin="lower", extent=(left, right, bottom, top))
    axes.plot(cosines[:, 1], cosines[:, 0], "+", color="tab:red")
    axes.set(xlabel=f"cosine along {names[1]}", ylabel=f"cosine along {names[0]}")
    axes.figure.colorbar(image, label="power in dB")


def _db_below_peak(power: np.ndarray) -> np.ndarray:
    """Return powers in dB below the strongest, down to the bottom of the drawn range."""
    levels = decibels(power.astype(float))
    return (levels - levels.max()).clip(-_RANGE_DB)


def _wrapped(cosines: np.ndarray, array: Array) -> np.ndarray:
    """Move cosines into the period that is drawn.

    Over a band they can lie outside it, since beam squint tells apart cosines a period apart.
    Only along a dimension with evenly spaced elements is the response periodic, so the cosines
    along any other dimension stay as they are.
    """
    edge = 0.5 / np.array(array.spacings)
    return np.where(array.is_periodic, (cosines + edge) % (2 * edge) - edge, cosines)


def _draw_surface_paths(axes: Axes, views: Sequence[_View]) -> None:
    """Plot each path's power against its last drawn cosine, with one colour for each panel."""
    label = "cosine at the surface"
    if len(views) == 1 and len(drawn := _drawn_axes(views[0].array)) > 1:
        label += f" along {drawn[max(drawn)]}"
    for index, view in enumerate(views):
        last_dim = max(_drawn_axes(view.array))
        cosines = _wrapped(view.cosines, view.array)[:, last_dim]
        _draw_paths(axes, cosines, view.levels, label, f"C{index}" if len(views) > 1 else "tab:red")
    if len(views) > 1:  # The legend shortens "panel 2 of 4, with …" to "panel 2".
        axes.legend(axes.lines, [view.title.partition(" of ")[0] for view in views])


def _draw_paths(
    axes: Axes, x: np.ndarray, power: np.ndarray, label: str, colour: str = "tab:red"
) -> None:
    """Draw a stem for each of P paths at `x` (P,), as high as its `power` (P,) in dB."""
    axes.vlines(x, -_RANGE_DB, power, color=colour, linewidth=1)
    axes.plot(x, power, ".", color=colour)
    axes.set(xlabel=label, ylabel="power in dB", ylim=(-_RANGE_DB, 4))


def _draw_fit(axes: Axes, estimate: Any, measurement: Measurement) -> None:
    """Plot the received and the residual power in each setting, beside the noise variance.

    Settings whose weight (relative inverse noise variance) is zero are left out. The residual is
    drawn only if the estimate is for the frequencies that were measured.
    """
    settings = np.arange(measurement.Theta.shape[2])
    is_used = measurement.is_used()[0].numpy()
    curves = {"received": _power_by_setting(measurement.Y[0])}
    measured_band = measurement.frequencies
    if measured_band is None or np.array_equal(measured_band, estimate.frequencies):
        curves["residual"] = residual_power(estimate, measurement)
    for name, power in curves.items():
        axes.plot(settings[is_used], decibels(power[is_used]), ".-", label=name, linewidth=1)
    if estimate.noise_var is not None and estimate.noise_var > 0:
        source = "estimated" if measurement.noise_var is None else "given"
        # If the caller gave a noise covariance, `measurement.Y` is whitened, and its noise variance
        # is the estimate's times `noise_scale`.
        scale = 1 if measurement.noise_scale is None else float(measurement.noise_scale)
        level = float(decibels(estimate.noise_var * scale))
        axes.axhline(level, color="black", linestyle=":", label=f"noise, as {source}")
    axes.set(
        title="a good fit leaves only the noise", xlabel="surface setting", ylabel="power in dB"
    )
    axes.legend()
