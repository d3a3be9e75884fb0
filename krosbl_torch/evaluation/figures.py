"""The figures of a comparison: its metrics against SNR or the varied key, and against the layer."""

import colorsys
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from krosbl_torch.evaluation.entries import digest
from krosbl_torch.evaluation.results import PANELS, REFERENCES, Chart, Result, charts, layer_charts
from krosbl_torch.evaluation.tables import left_out, printable
from krosbl_torch.files import atomic_write

Styles = Mapping[str, Mapping[str, Any]]

# An untrained network has a paler shade of its trained form's colour.
_COLOURS = {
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
    "oracle": "#000000",
    "crb": "#303030",
}
_REFERENCE_STYLES: Styles = {
    "perfect knowledge": {"color": "black", "linestyle": ":"},
    "random setting": {"color": "grey", "linestyle": "--"},
}
_LOWEST_SER = 1e-8


def write(folder: Path, results: Sequence[Result], panels: Sequence[str]) -> dict[str, Figure]:
    """Save each figure as PNG and PDF, and return them by name."""
    labels = dict.fromkeys(result.label for result in results)
    styles = {
        label: {"color": colour_of(label), "marker": marker, "markersize": 4, "linewidth": 1.3}
        for label, marker in zip(labels, itertools.cycle("osv^D<>PXh*"))
    }
    figures = {"comparison": _comparison(results, panels, styles)}
    if by_layer := layer_charts(results):
        figures["layers"] = _layers(by_layer, styles)
    for (name, figure), suffix in itertools.product(figures.items(), ("png", "pdf")):
        with atomic_write(folder / f"{name}.{suffix}") as temporary:
            figure.savefig(temporary, dpi=120, bbox_inches="tight")
    return figures


def colour_of(label: str) -> str:
    """Return a method's colour in every figure. That of an unlisted label comes from its hash."""
    hue, lightness = (int(digest(label)[i : i + 3], 16) / 16**3 for i in (0, 3))
    return _COLOURS.get(label, to_hex(colorsys.hls_to_rgb(hue, 0.3 + 0.3 * lightness, 0.7)))


def _comparison(results: Sequence[Result], panels: Sequence[str], styles: Styles) -> Figure:
    columns = [charts(results, panel) for panel in panels]
    size = max(3.1, 8.4 / len(panels)) * len(panels), 3.1 * len(columns[0]) + 0.8
    figure = _grid(list(zip(*columns, strict=True)), size, styles)
    most = max(result.channels for result in results)
    fewer = {r.label: f" ({r.channels} channels)" for r in results if r.channels < most}
    legend = {label + fewer.get(label, ""): style for label, style in styles.items()}
    references = [REFERENCES[metric] for panel in panels for metric in PANELS[panel].references]
    legend |= {name: _REFERENCE_STYLES[name] for name in references}
    notes = [f"{most} channels a point", left_out(results), "bands are 95% confidence intervals"]
    _legend(figure, legend, "; ".join(filter(None, notes)))
    return figure


def _layers(row: Sequence[Chart], styles: Styles) -> Figure:
    figure = _grid([row], (max(6.4, 3.1 * len(row)), 4.2), styles)
    curves = [curve for chart in row for curve in chart.curves]
    for axes in figure.axes:
        axes.set_xscale("log" if max(curve.x[-1] for curve in curves) > 20 else "linear")
    _legend(figure, {curve.label: styles[curve.label] for curve in curves}, row[0].note)
    return figure


def _grid(rows: Sequence[Sequence[Chart]], size: tuple[float, float], styles: Styles) -> Figure:
    figure = Figure(size, layout="constrained")
    for index, chart in enumerate(itertools.chain(*rows), 1):
        _draw(figure.add_subplot(len(rows), len(rows[0]), index), chart, styles)
    return figure


def _draw(axes: Axes, chart: Chart, styles: Styles) -> None:
    panel = PANELS[chart.panel]
    for curve in chart.curves:
        x = curve.x if curve.is_numeric else [_literal(str(value)) for value in curve.x]
        style = (_REFERENCE_STYLES if curve.is_reference else styles)[curve.label]
        axes.plot(x, curve.y, **style)
        if curve.band is not None and not panel.logarithmic:
            axes.fill_between(x, *curve.band, color=style["color"], alpha=0.13, linewidth=0)
    if panel.logarithmic and chart.curves:
        axes.set_yscale("log")
    if panel.metric == "ser" and chart.curves:
        axes.set_ylim(_LOWEST_SER, 1)
    name = "SNR (dB)" if chart.key == "snr_db" else chart.key
    axes.set(xlabel=_literal(name), ylabel=panel.title, title=_literal(chart.title))
    axes.grid(alpha=0.3)


def _legend(figure: Figure, styles: Styles, title: str) -> None:
    fitting = int(11 * figure.get_figwidth() / (max(map(len, styles)) + 7))
    figure.legend(
        [Line2D([], [], **style) for style in styles.values()],
        list(map(_literal, styles)),
        loc="outside lower center",
        ncols=max(1, min(len(styles), fitting)),
        title=title,
        frameon=False,
    )


def _literal(text: str) -> str:
    """Keep Matplotlib from reading text as mathematics."""
    return printable(text).replace("$", r"\$")
