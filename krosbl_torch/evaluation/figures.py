"""The figures of a comparison: its metrics against SNR or the varied key, and against the layer."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib import rc_context, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure

from krosbl_torch.evaluation.results import PANELS, Chart, Result, charts
from krosbl_torch.evaluation.tables import SPREAD, left_out, printable, with_symbols
from krosbl_torch.files import atomic_write

Styles = Mapping[str, Mapping[str, Any]]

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
    "als": "#ad494a",
    "block-rank-one": "#8c6d31",
    "oracle": "#000000",
    "crb": "#303030",
    "genie": "#303030",
}
_FOR_OTHERS = [*map(str, TABLEAU_COLORS.values())]  # in turn, less those of the figure's methods
_REFERENCE_STYLES: Styles = {
    "perfect knowledge": {"color": "black", "linestyle": ":"},
    "random setting": {"color": "grey", "linestyle": "--"},
}
_LOWEST_SER = 1e-8
_COLUMN = 3.5  # inches: the width of a column in IEEE's journals
_PRINT: Any = {"font.family": ["STIXGeneral", "DejaVu Sans"], "mathtext.fontset": "stix"}
_PRINT |= {"font.size": 8, "axes.titlesize": 8}


@rc_context({"pdf.fonttype": 42, "savefig.bbox": "standard"})  # publishers refuse Type 3 fonts
def write(
    folder: Path, results: Sequence[Result], panels: Sequence[str], layers: Sequence[Chart]
) -> dict[str, Figure]:
    """Save the overviews as PNG and PDF, and return them by name. Save each panel for print."""
    # Each method has a marker and dashes of its own, which tell it apart without colour.
    labels = dict.fromkeys(result.label for result in results)
    marks = itertools.cycle("osv^D<>PXh*"), itertools.cycle(["-", "--", "-.", ":"])
    free = [each for each in _FOR_OTHERS if each not in map(COLOURS.get, labels)] or _FOR_OTHERS
    others = (label for label in labels if label not in COLOURS)
    colours = COLOURS | dict(zip(others, itertools.cycle(free), strict=False))
    styles = {
        label: {"color": colours[label], "marker": marker, "linestyle": dashes, "linewidth": 1.2}
        | {"markersize": 4.5, "markeredgecolor": "black", "markeredgewidth": 0.5}
        for label, marker, dashes in zip(labels, *marks, strict=False)
    }
    columns = {panel: charts(results, panel) for panel in panels}
    rows = list(zip(*columns.values(), strict=True))
    notes = [f"{max(result.channels for result in results)} channels a point", left_out(results)]
    notes += ["bands are 95% confidence intervals" + f", or {SPREAD}" * any(r.run for r in results)]
    size = max(3.1 * len(columns), 8.4), 3.1 * len(rows)
    figures = {"comparison": _figure(rows, size, styles, "; ".join(filter(None, notes)))}
    if layers:
        figures["layers"] = _figure([layers], (max(6.4, 3.1 * len(layers)), 3.4), styles)
    for (name, figure), suffix in itertools.product(figures.items(), ("png", "pdf")):
        with atomic_write(folder / f"{name}.{suffix}") as temporary:
            figure.savefig(temporary, dpi=120, bbox_inches="tight")

    (folder / "panels").mkdir(exist_ok=True)
    for name, column in (columns | {"layers": [*layers]}).items():
        for number, chart in enumerate(column, 1):
            path = folder / "panels" / f"{name}{f'-{number}' * (len(column) > 1)}.pdf"
            with rc_context(_PRINT), atomic_write(path) as temporary:
                _figure([[chart]], (_COLUMN, 2.3), styles).savefig(temporary)
    return figures


def _figure(
    rows: Sequence[Sequence[Chart]], size: tuple[float, float], styles: Styles, note: str = ""
) -> Figure:
    """Draw a grid of charts of this size in inches, and a legend beneath it."""
    figure = Figure(size, layout="constrained")
    for index, chart in enumerate(every := [*itertools.chain(*rows)], 1):
        _draw(figure.add_subplot(len(rows), len(rows[0]), index), chart, styles)
    curves = [curve for chart in every for curve in chart.curves]
    most, lines = max((curve.channels for curve in curves), default=0), {}
    for curve, line in zip(curves, [n for axes in figure.axes for n in axes.lines], strict=True):
        name = curve.caption + f" ({curve.channels} channels)" * (curve.channels < most)
        lines[_literal(name)] = line
    # A character takes up to half of the font's size, and a line's sample as much as nine.
    room = int(144 * size[0] / rcParams["font.size"]) - 9
    names = [textwrap.fill(name, room) for name in lines]
    ncols = max(1, min(len(names), (room + 9) // (max(map(len, names), default=0) + 9)))
    place: Any = {"loc": "outside lower center", "ncols": ncols, "handlelength": 2.6}
    legend = figure.legend(lines.values(), names, title=note, frameon=False, **place)
    figure.set_figheight(size[1] + legend.get_window_extent().height / figure.dpi)
    return figure


def _draw(axes: Axes, chart: Chart, styles: Styles) -> None:
    panel = PANELS[chart.panel]
    for curve in chart.curves:
        x = curve.x if curve.is_numeric else [_literal(str(value)) for value in curve.x]
        style = (_REFERENCE_STYLES if curve.is_reference else styles)[curve.label]
        axes.plot(x, curve.y, markevery=1 + len(x) // 25, **style)
        if curve.seeds > 1 or not (panel.logarithmic or curve.is_reference):
            axes.fill_between(x, *curve.band, color=style["color"], alpha=0.13, linewidth=0)
    if panel.logarithmic and chart.curves:
        axes.set_yscale("log")
    if panel.metric == "ser" and chart.curves:
        axes.set_ylim(_LOWEST_SER, 1)
    if chart.key == "layer" and max(curve.x[-1] for curve in chart.curves) > 20:
        axes.set_xscale("log")
    elif chart.curves and all(type(value) is int for value in chart.curves[0].x):
        axes.locator_params("x", integer=True)
    name = "SNR (dB)" if chart.key == "snr_db" else chart.key
    xlabel, title = (with_symbols(text, _literal) for text in (name, chart.title))
    axes.set(xlabel=xlabel, ylabel=panel.title, title=title)
    axes.grid(alpha=0.3)


def _literal(text: str) -> str:
    """Keep Matplotlib from reading text as mathematics."""
    return printable(text).replace("$", r"\$")
