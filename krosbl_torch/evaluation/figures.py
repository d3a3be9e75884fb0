"""The figures of a comparison: its metrics against SNR or the varied key, and against the layer.

A `Chart` has a `key` that names its horizontal axis, a `panel`, and a `title` that lists the values
held fixed. A `Curve` has values `x` and `y`, and a `band` with the lower and upper edges around y.
Its `seeds` counts the training runs that y is averaged over, and `channels` the channels at a
point. `is_reference` marks a reference curve. `PANELS` gives each panel's `metric` and the `title`
of its vertical axis, and says whether that axis is `logarithmic`.
"""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS, to_hex, to_rgba, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.spatial.distance import cdist

from krosbl_torch.evaluation.results import PANELS, Chart, Curve, Result, charts
from krosbl_torch.evaluation.tables import left_out, numbered, printable, with_symbols
from krosbl_torch.files import atomic_write

Styles = Mapping[str, Mapping[str, Any]]  # {a curve's label: keywords of Matplotlib's `plot`}

# A method keeps its colour in every figure, and an untrained network has a paler shade.
COLOURS = {
    "auto": "#d62728",
    "unfolded-spectra": "#1f77b4",
    "spectra": "#8fc1e8",
    "unfolded-paths": "#2ca02c",
    "paths": "#98df8a",
    "unfolded": "#7b3fb0",
    "unfolded-few": "#393b79",
    "unfolded-fine": "#c2379a",
    "fixed-point": "#c5b0d5",
    "unfolded-svd": "#b35400",
    "svd": "#ff9f40",
    "unfolded-am": "#0b7a85",
    "am": "#4fd0dd",
    "sweep": "#8c564b",
    "pc-krosbl": "#c49c94",
    "dsbl": "#bcbd22",
    "sbl": "#637939",
    "omp": "#f7a1c4",
    "nomp": "#e6a800",
    "ls": "#b0b0b0",
    "lmmse": "#707070",
    "als": "#8b0030",
    "block-rank-one": "#5c4400",
    "oracle": "#000000",
    "crb": "#4a6fa5",
    "genie": "#004d26",
}
# Two colours differ plainly beyond this Euclidean distance between RGB values from 0 to 1. Colours
# whose luma (brightness, with the weights of ITU-R BT.601) exceeds `_MAX_LUMA` are too pale for a
# line on white. Both limits are empirical.
_MIN_COLOUR_DISTANCE = 0.3
_MAX_LUMA = 0.7
_LUMA_WEIGHTS = (0.299, 0.587, 0.114)
_LINE = {"linewidth": 1.2, "markersize": 4.5, "markeredgecolor": "black", "markeredgewidth": 0.5}
# These are the two kinds of band, as the legend names them.
_CONFIDENCE = "95% confidence"
_SEEDS = "± 1 s.d. over seeds"
_REFERENCE_STYLES: Styles = {
    "perfect knowledge": {"color": "black", "linestyle": ":"},
    "random setting": {"color": "grey", "linestyle": "--"},
}
_LOWEST_SER = 1e-8  # This is the lower end of the axis of the symbol error rate.
_COLUMN_INCHES = 3.5  # This is the width of a column in IEEE's journals.
_CHART_INCHES = 3.1  # Each chart of an overview gets this width and height.
_MIN_COMPARISON_INCHES = 8.4  # The overview "comparison" is at least this wide.
_MIN_LAYERS_INCHES = 6.4  # The overview "layers" is at least this wide.
_LAYERS_HEIGHT_INCHES = 3.4  # This is its height, without the legend.
_PRINT_HEIGHT_INCHES = 2.3  # This is the height of a chart for a journal, without the legend.
_PRINT_STYLE: Any = {"font.family": ["STIXGeneral", "DejaVu Sans"], "mathtext.fontset": "stix"}
_PRINT_STYLE |= {"font.size": 8, "axes.titlesize": 8}


# Font type 42 is TrueType. Publishers refuse Matplotlib's default, Type 3.
@rc_context({"pdf.fonttype": 42, "savefig.bbox": "standard", "hatch.linewidth": 0.5})
def write(
    folder: Path, results: Sequence[Result], panels: Sequence[str], layers: Sequence[Chart]
) -> dict[str, Figure]:
    """Save the figures in `folder`, and return the two overviews by name.

    The overview "comparison" has a column for each of `panels`, and "layers" shows the charts
    `layers` of NMSE against the layer. Both are saved as PNG and PDF. Each chart is also saved
    alone in the subfolder "panels", as a PDF with the width of a journal's column.
    """
    styles = _line_styles([*dict.fromkeys(result.label for result in results)])
    # The overview has a column for each panel, and a row for each value that is held fixed.
    columns = {panel: charts(results, panel) for panel in panels}
    rows = list(zip(*columns.values(), strict=True))
    # `left_out` gives a note on the channels of a data file that were skipped, or "".
    notes = [f"{max(result.channels for result in results)} channels a point", left_out(results)]
    size = max(_CHART_INCHES * len(columns), _MIN_COMPARISON_INCHES), _CHART_INCHES * len(rows)
    figures = {"comparison": _figure(rows, size, styles, "; ".join(filter(None, notes)))}
    if layers:
        width = max(_MIN_LAYERS_INCHES, _CHART_INCHES * len(layers))
        figures["layers"] = _figure([layers], (width, _LAYERS_HEIGHT_INCHES), styles)
    for (name, figure), suffix in itertools.product(figures.items(), ("png", "pdf")):
        with atomic_write(folder / f"{name}.{suffix}") as temporary:
            figure.savefig(temporary, dpi=120, bbox_inches="tight")

    (folder / "panels").mkdir(exist_ok=True)
    for panel, column in (columns | {"layers": [*layers]}).items():
        # The files are named after the panel, with -1, -2, … if it has several charts.
        for name, chart in numbered(panel, column).items():
            with (
                rc_context(_PRINT_STYLE),
                atomic_write(folder / "panels" / f"{name}.pdf") as temporary,
            ):
                figure = _figure([[chart]], (_COLUMN_INCHES, _PRINT_HEIGHT_INCHES), styles)
                figure.savefig(temporary)
    return figures


def _line_styles(labels: Sequence[str]) -> Styles:
    """Give each method a colour, and a marker and dashes that identify it in grey print too."""
    colours = _colours(labels)
    markers = itertools.cycle("osv^D<>PXh*")
    dashes = itertools.cycle(["-", "--", "-.", ":"])
    return {
        label: {"color": colours[label], "marker": next(markers), "linestyle": next(dashes)} | _LINE
        for label in labels
    }


def _colours(labels: Sequence[str]) -> dict[str, str]:
    """Return a different colour for each label.

    A method in `COLOURS` has its colour from there. Any other method gets the first colour of
    Matplotlib's usual palette that differs plainly from all colours in use. If none does, it gets
    the colour of a grid in RGB space that is farthest from all colours in use.
    """
    colours = {label: COLOURS[label] for label in labels if label in COLOURS}
    references = [style["color"] for style in _REFERENCE_STYLES.values()]
    palette = to_rgba_array([*TABLEAU_COLORS])[:, :3]
    grid = np.array([*itertools.product(np.linspace(0, 1, 16), repeat=3)])
    grid = grid[grid @ _LUMA_WEIGHTS <= _MAX_LUMA]
    for label in labels:
        if label in colours:
            continue
        in_use = to_rgba_array([*references, *colours.values()])[:, :3]
        distinct = palette[cdist(palette, in_use).min(1) > _MIN_COLOUR_DISTANCE]
        chosen = distinct[0] if len(distinct) else grid[cdist(grid, in_use).min(1).argmax()]
        colours[label] = to_hex(chosen)
    return colours


def _figure(
    rows: Sequence[Sequence[Chart]], size: tuple[float, float], styles: Styles, note: str = ""
) -> Figure:
    """Draw a grid of charts of this size in inches, above a legend with the title `note`."""
    figure = Figure(size, layout="constrained")
    every_chart = [*itertools.chain(*rows)]
    for index, chart in enumerate(every_chart, 1):
        _draw(figure.add_subplot(len(rows), len(rows[0]), index), chart, styles)

    # The legend has a sample of each method's line, and then of each kind of band that was drawn.
    curves = [curve for chart in every_chart for curve in chart.curves]
    lines = [line for axes in figure.axes for line in axes.lines]
    most_channels = max((curve.channels for curve in curves), default=0)
    samples: dict[str, Artist] = {}
    for curve, line in zip(curves, lines, strict=True):
        name = curve.caption  # the label, with a note such as the number of seeds
        if curve.channels < most_channels:
            name += f" ({curve.channels} channels)"
        samples[_literal(name)] = line
    bands = {_band_kind(chart, curve) for chart in every_chart for curve in chart.curves}
    for kind in (_CONFIDENCE, _SEEDS):
        if kind in bands:
            samples[kind] = Patch(**_band_style(kind, "black"))

    # Widths are counted in characters, each taken as half the font's size. An inch has 72 points.
    sample_width = 9  # the line and the gaps that go with each name
    width_inches, height_inches = size
    figure_width = int(2 * 72 * width_inches / rcParams["font.size"])
    names = [textwrap.fill(name, figure_width - sample_width) for name in samples]
    column_width = max(map(len, names), default=0) + sample_width
    ncols = max(1, min(len(names), figure_width // column_width))
    place: Any = {"loc": "outside lower center", "ncols": ncols, "handlelength": 2.6}
    legend = figure.legend(samples.values(), names, title=note, frameon=False, **place)
    figure.set_figheight(height_inches + legend.get_window_extent().height / figure.dpi)
    return figure


def _band_kind(chart: Chart, curve: Curve) -> str | None:
    """Return the legend's name for the band around a curve, or None if it is drawn without one."""
    if curve.seeds > 1:
        return _SEEDS
    if PANELS[chart.panel].logarithmic or curve.is_reference:
        return None
    return _CONFIDENCE


def _band_style(kind: str, colour: str) -> dict[str, Any]:
    """Shade a confidence interval. Hatch and outline a band over seeds, and leave it unshaded."""
    if kind == _SEEDS:
        outline = to_rgba(colour, 0.6)
        return {"facecolor": "none", "edgecolor": outline, "hatch": "||||", "linewidth": 0.5}
    return {"color": colour, "alpha": 0.13, "linewidth": 0}


def _draw(axes: Axes, chart: Chart, styles: Styles) -> None:
    """Draw a chart's curves with their bands, and set the scales and labels of its axes."""
    panel = PANELS[chart.panel]
    for curve in chart.curves:
        x = curve.x if curve.is_numeric else [_literal(str(value)) for value in curve.x]
        style = (_REFERENCE_STYLES if curve.is_reference else styles)[curve.label]
        # A long curve gets at most 25 markers.
        axes.plot(x, curve.y, markevery=1 + len(x) // 25, **style)
        if kind := _band_kind(chart, curve):
            axes.fill_between(x, *curve.band, **_band_style(kind, style["color"]))
    if panel.logarithmic and chart.curves:
        axes.set_yscale("log")
    if panel.metric == "ser" and chart.curves:
        axes.set_ylim(_LOWEST_SER, 1)
    # Beyond layer 20 only every tenth layer is measured, so a deep network gets a log axis.
    if chart.key == "layer" and max(curve.x[-1] for curve in chart.curves) > 20:
        axes.set_xscale("log")
    elif chart.curves and all(type(value) is int for value in chart.curves[0].x):
        axes.locator_params("x", integer=True)
    name = "SNR (dB)" if chart.key == "snr_db" else chart.key
    # `with_symbols` sets keys such as K_I as mathematics, and escapes the other text.
    xlabel, title = (with_symbols(text, _literal) for text in (name, chart.title))
    axes.set(xlabel=xlabel, ylabel=panel.title, title=title)
    axes.grid(alpha=0.3)


def _literal(text: str) -> str:
    """Remove control characters, and keep Matplotlib from reading the text as mathematics."""
    return printable(text).replace("$", r"\$")
