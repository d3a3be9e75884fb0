"""The comparison's figures."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from krosbl_torch.evaluation.colours import colour_of
from krosbl_torch.evaluation.curves import (
    PANELS,
    REFERENCES,
    Chart,
    Panel,
    charts,
    layer_curves,
    left_out,
    setting,
)
from krosbl_torch.evaluation.results import Result
from krosbl_torch.evaluation.tables import printable
from krosbl_torch.files import atomic_write

Styles = Mapping[str, Mapping[str, Any]]

_REFERENCE_STYLES: Styles = {
    "perfect knowledge": {"color": "black", "linestyle": ":"},
    "random setting": {"color": "grey", "linestyle": "--"},
}
_LOWEST_SER = 1e-8


def write(folder: Path, results: Sequence[Result], panels: Sequence[str]) -> dict[str, Figure]:
    """Save each figure as PNG and PDF, and return them by name."""
    styles = _styles(results)
    figures = {"comparison": _comparison(results, [PANELS[name] for name in panels], styles)}
    if any(layer_curves(results)):
        figures["layers"] = _layers(results, styles)
    for (name, figure), suffix in itertools.product(figures.items(), ("png", "pdf")):
        with atomic_write(folder / f"{name}.{suffix}") as temporary:
            figure.savefig(temporary, dpi=120, bbox_inches="tight")
    return figures


def _styles(results: Sequence[Result]) -> Styles:
    markers = itertools.cycle("osv^D<>PXh*")
    return {
        label: {
            "color": colour_of(label),
            "marker": next(markers),
            "markersize": 4,
            "linewidth": 1.3,
        }
        for label in dict.fromkeys(result.label for result in results)
    }


def _comparison(results: Sequence[Result], panels: Sequence[Panel], styles: Styles) -> Figure:
    rows = charts(results)
    width = max(3.1, 8.4 / len(panels)) * len(panels)
    figure = Figure((width, 3.1 * len(rows) + 0.8), layout="constrained")
    grid = figure.subplots(len(rows), len(panels), squeeze=False)
    for chart, row in zip(rows, grid, strict=True):
        for panel, axes in zip(panels, row, strict=True):
            _draw(axes, chart, panel, styles)
    most = max(result.channels for result in results)
    fewer = {r.label: f" ({r.channels} channels)" for r in results if r.channels < most}
    legend = {label + fewer.get(label, ""): style for label, style in styles.items()}
    references = [REFERENCES[metric] for panel in panels for metric in panel.references]
    legend |= {name: _REFERENCE_STYLES[name] for name in references}
    notes = [f"{most} channels a point", left_out(results), "bands are 95% confidence intervals"]
    _legend(figure, legend, "; ".join(filter(None, notes)))
    return figure


def _draw(axes: Axes, chart: Chart, panel: Panel, styles: Styles) -> None:
    x = chart.values if chart.is_numeric else [_literal(str(value)) for value in chart.values]
    curves = chart.having(panel.metric)
    for label, curve in curves.items():
        value, low, high = _summaries(curve, panel.metric, panel.statistic)
        axes.plot(x, value, **styles[label])
        if not panel.logarithmic:
            axes.fill_between(x, low, high, color=styles[label]["color"], alpha=0.13, linewidth=0)
    if panel.logarithmic and curves:
        axes.set_yscale("log")
    for metric in panel.references if curves else ():
        values = _summaries(chart.fullest(metric), metric, panel.statistic)[0]
        axes.plot(x, values, **_REFERENCE_STYLES[REFERENCES[metric]])
    if panel.metric == "ser" and curves:
        axes.set_ylim(_LOWEST_SER, 1)
    name = "SNR (dB)" if chart.key == "snr_db" else chart.key
    axes.set(xlabel=_literal(name), ylabel=panel.title, title=_literal(chart.title))
    axes.grid(alpha=0.3)


def _summaries(curve: Sequence[Result], metric: str, statistic: str) -> np.ndarray:
    """Return values, lows and highs, (3, points), with gaps where the metric does not apply."""
    gap = [np.nan] * 3
    return np.array([r.summary(metric, statistic) if metric in r.metrics else gap for r in curve]).T


def _layers(results: Sequence[Result], styles: Styles) -> Figure:
    curves = list(layer_curves(results))
    titles = list(dict.fromkeys(setting(result) for result, *_ in curves))
    figure = Figure((max(6.4, 3.1 * len(titles)), 4.2), layout="constrained")
    panels = dict(zip(titles, figure.subplots(1, len(titles), squeeze=False)[0], strict=True))
    for result, depths, nmse_db in curves:
        panels[setting(result)].plot(depths, nmse_db, **styles[result.label])
    deepest = max(depths[-1] for _, depths, _ in curves)
    for title, axes in panels.items():
        axes.set(
            xscale="log" if deepest > 20 else "linear",
            xlabel="layer",
            ylabel=PANELS["nmse"].title,
            title=_literal(title),
        )
        axes.grid(alpha=0.3)
    shown = {result.label: styles[result.label] for result, *_ in curves}
    _legend(figure, shown, f"SNR {curves[0][0].snr_db:g} dB")
    return figure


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
