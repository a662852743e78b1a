"""Plots of a mean over seeds, in a band of one standard deviation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cloud_trainer.papers.jobs import Curve
from cloud_trainer.papers.measure import Measure
from cloud_trainer.papers.results import Results
from edge_agent.formats.files import replacing
from sim_harness.comparison.charts import STYLE

Line: TypeAlias = Mapping[float | str, Measure]
"""By place on the horizontal axis. Text makes that axis one of categories."""

_OWN_LOOKS: dict[str, dict[str, Any]] = {
    "index": {"color": "#009e73", "linestyle": "--", "marker": "s"},
    "default": {"color": "#0072b2", "linestyle": "--", "marker": "D"},
    "bound": {"color": "#000000", "linestyle": ":", "marker": ""},
    "ceiling": {"color": "#000000", "linestyle": ":", "marker": ""},
}
_COLOURS = ("#d55e00", "#cc79a7", "#e69f00", "#6b7280", "#56b4e9", "#7b3294", "#8c510a", "#b8b000")
_MOST_MARKS = 11


@dataclass(frozen=True)
class Plot:
    """One plot, with its lines by their labels."""

    title: str
    x_label: str
    y_label: str
    lines: Mapping[str, Line]
    levels: Mapping[str, Measure] = field(default_factory=dict)
    """Drawn right across, as a rule is beside learning curves."""
    log_y: bool = False


def sweep(results: Results, setting: str, figure: str) -> dict[str, Line]:
    """Each method's figure against a setting. Fix the other settings with `Results.where`."""
    lines: dict[str, dict[float | str, Measure]] = {method: {} for method in results.methods()}
    for record in results.records:
        method, point = record.job.method, record.job.point
        if setting in point and figure in record.figures:
            lines[method][point[setting]] = results.of(method, figure, **{setting: point[setting]})
    return {method: line for method, line in lines.items() if line}


def over_time(results: Results, series: str | None = None) -> dict[str, Line]:
    """Each method's learning curve, or one of its other series, at the results' one point."""
    lines = {}
    for method in results.methods():
        runs = results.runs(method)
        curves = [run.series.get(series, []) if series else run.curve for run in runs]
        if curves[0]:
            lines[method] = _line(curves)
    return lines


def levels(results: Results, figure: str) -> dict[str, Measure]:
    """The figure of each method that does not learn, at the results' one point."""
    return {
        method: results.of(method, figure)
        for method in results.methods()
        if not (run := results.runs(method)[0]).curve and figure in run.figures
    }


def _line(curves: list[Curve]) -> Line:
    return {
        points[0][0]: Measure(np.array([value for _, value in points]))
        for points in zip(*curves, strict=True)
    }


def draw(plot: Plot, path: Path, methods: list[str], warning: str = "") -> None:
    """Write a PNG file. Each of the paper's `methods` has the same colour in all its plots."""
    labels = [*plot.lines, *plot.levels]
    if not set(labels).isdisjoint(methods):
        labels = [*methods, *labels]
    colours = cycle(_COLOURS)
    looks = {
        label: _OWN_LOOKS.get(label) or {"color": next(colours), "marker": "o"}
        for label in dict.fromkeys(labels)
    }
    with matplotlib.style.context(["default", STYLE]):
        figure = Figure((7.2, 4.2), layout="constrained")
        axes = figure.subplots()
        for label, line in plot.lines.items():
            _draw_line(axes, label, line, looks[label])
        for label, level in plot.levels.items():
            axes.axhline(level.mean, label=label, **_but(looks[label], marker=""))
        axes.set_title(f"{plot.title} ({warning})" if warning else plot.title, loc="left")
        axes.set(xlabel=plot.x_label, ylabel=plot.y_label)
        if axes.get_xlim()[1] >= 10_000:
            axes.locator_params(axis="x", nbins=5)
            axes.xaxis.set_major_formatter("{x:,.0f}")
        if plot.log_y:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            low, high = axes.get_ylim()
            firsts = "123456789" if high < 3 * low else "2346"
            axes.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" * (f"{y:e}"[0] in firsts))
        figure.legend(loc="outside right center")
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=110, metadata={"Software": None})


def _but(look: dict[str, Any], **changes: str) -> dict[str, Any]:
    return look | changes


def _draw_line(axes: Axes, label: str, line: Line, look: dict[str, Any]) -> None:
    named = any(isinstance(place, str) for place in line)
    places = list(line) if named else sorted(line)
    x = np.array(places)
    mean = np.array([line[place].mean for place in places])
    spread = np.nan_to_num([line[place].spread for place in places])
    if named or len(places) == 1:
        alone = _but(look, linestyle="", marker=look["marker"] or "_")
        axes.errorbar(x, mean, spread, label=label, capsize=4, **alone)
        return
    marker = look["marker"] if len(places) <= _MOST_MARKS else ""
    axes.plot(x, mean, label=label, markersize=5, **_but(look, marker=marker))
    axes.fill_between(x, mean - spread, mean + spread, color=look["color"], alpha=0.12, lw=0)
