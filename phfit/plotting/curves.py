"""Cumulative incidence curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from phfit._errors import DataWarning, warn
from phfit._types import Array, Label
from phfit.models.steps import Steps
from phfit.plotting.layers import Layer, Place, RiskRow, finish, layers_of
from phfit.plotting.style import (
    DEFAULT_OPTIONS,
    GREY,
    Colour,
    PlotOptions,
    Style,
    cause_name,
    dashes,
    new_axes,
    new_panels,
    start_at_zero,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

__all__ = [
    "Line",
    "PlotOptions",
    "plot_by_cause",
    "plot_fit",
    "plot_groups",
    "plot_models",
    "plot_steps",
    "room_for_legend",
]

_MARK_POSITIONS = 2000  # closer censoring marks than this would fall on the same pixel


class Line(NamedTuple):
    """A smooth curve with a column for each cause, and perhaps its limits."""

    label: str
    times: Array
    values: Array
    band: tuple[Array, Array] | None = None


def _only_points(steps: Steps) -> bool:
    """Whether nothing is known between the steps' times."""
    return not steps.exact and steps.lower is None


def _draw_steps(ax: Axes, steps: Steps, j: int, style: Style, *, band: bool = False) -> Line2D:
    color = style["color"]
    if _only_points(steps):
        return ax.plot(steps.times, steps.incidence[:, j], "o", ms=3, mfc="none", color=color)[0]
    times, values = np.append(steps.since, steps.times), np.append(0, steps.incidence[:, j])
    if band and steps.lower is not None and steps.upper is not None:
        lower, upper = (np.append(0, limit[:, j]) for limit in (steps.lower, steps.upper))
        ax.fill_between(times, lower, upper, step="post", color=color, alpha=0.13, lw=0)
    return ax.plot(times, values, drawstyle="steps-post", lw=1.1, color=color, ls=style["ls"])[0]


def _steps_note(steps: Steps, *, band: bool = False) -> tuple[str, Style]:
    if _only_points(steps):
        return steps.name, {"color": GREY, "ls": "", "marker": "o", "ms": 3, "mfc": "none"}
    text = f"{steps.name}, 95% band" if band else steps.name
    return text, {"color": GREY, "ls": "--", "lw": 1.1}


def _draw_line(ax: Axes, line: Line, j: int, style: Style) -> Line2D:
    if line.band is not None:
        lower, upper = (limit[:, j] for limit in line.band)
        ax.fill_between(line.times, lower, upper, color=style["color"], alpha=0.18, lw=0)
    return ax.plot(line.times, line.values[:, j], lw=1.8, color=style["color"], ls=style["ls"])[0]


def _layer(title: str, since: float, options: PlotOptions = DEFAULT_OPTIONS) -> Layer:
    given = f", given survival to {since:g}" if since else ""
    return Layer(title, options, name=title, ylabel="cumulative incidence" + given)


def _finish(ax: Axes, legend: Place = "best") -> Axes:
    ax.set_xlabel("time")
    start_at_zero(ax)
    finish(ax, legend)
    return ax


def _risk_rows(steps: Steps, color: Colour) -> list[RiskRow]:
    if steps.at_risk is None or steps.risk_times is None:
        return []
    return [RiskRow(steps.risk_times, steps.at_risk, color)]


def _add_data_marks(ax: Axes, layer: Layer, steps: Steps, styles: Sequence[Style]) -> None:
    """The numbers at risk and the censoring marks, where the options ask for them."""
    if layer.options.at_risk:
        colours = {style["color"] for style in styles}
        layer.risk_rows = _risk_rows(steps, colours.pop() if len(colours) == 1 else GREY)
        if not layer.risk_rows:
            warn("at_risk is not shown: it needs exact failure times.", DataWarning)
    if not layer.options.show_censored:
        return
    if steps.censored is None:
        warn("show_censored is not shown: the censoring times are not known.", DataWarning)
    elif len(steps.censored):
        positions = np.round(_MARK_POSITIONS * steps.censored / (steps.censored.max() or 1))
        times = steps.censored[np.unique(positions, return_index=True)[1]]
        for values, style in zip(steps.at(times).T, styles, strict=True):
            ax.plot(times, values, "|", ms=6, mew=0.8, color=style["color"])
        layer.notes.append(("censored", {"color": GREY, "ls": "", "marker": "|", "ms": 6}))


def plot_steps(steps: Steps, ax: Axes | None, options: PlotOptions = DEFAULT_OPTIONS) -> Axes:
    """All causes' steps, with their bands."""
    ax, layer = new_axes(ax), _layer(steps.name, steps.since, options)
    styles = layer.styles(ax, steps.causes)
    for j, (cause, style) in enumerate(zip(steps.causes, styles, strict=True)):
        layer.add(_draw_steps(ax, steps, j, style, band=True), _series_name(cause, steps, options))
    _add_data_marks(ax, layer, steps, styles)
    return _finish(ax)


def _series_name(cause: Label, steps: Steps, options: PlotOptions) -> Label:
    """A label alone names the curve of a fit with one cause."""
    return None if options.label is not None and len(steps.causes) == 1 else cause_name(cause)


def plot_fit(
    line: Line, steps: Steps, ax: Axes | None, options: PlotOptions = DEFAULT_OPTIONS
) -> Axes:
    """One fit over the steps, a colour to each cause."""
    ax, layer = new_axes(ax), _layer(line.label, steps.since, options)
    styles = layer.styles(ax, steps.causes)
    for j, (cause, style) in enumerate(zip(steps.causes, styles, strict=True)):
        _draw_steps(ax, steps, j, style | {"ls": "--"})
        layer.add(_draw_line(ax, line, j, style), _series_name(cause, steps, options))
    layer.notes.append(_steps_note(steps))
    _add_data_marks(ax, layer, steps, styles)
    return _finish(ax)


def _draw_lines(ax: Axes, layer: Layer, lines: Sequence[Line], j: int) -> None:
    """Curves of one cause, each with its own colour and dashes."""
    styles = layer.styles(ax, [line.label for line in lines])
    for k, (line, style) in enumerate(zip(lines, styles, strict=True)):
        layer.add(_draw_line(ax, line, j, style | {"ls": dashes(k)}), line.label)


def _cause_layer(cause: Label, since: float, options: PlotOptions = DEFAULT_OPTIONS) -> Layer:
    layer = _layer(cause_name(cause), since, options)
    layer.name = "fit"
    return layer


def plot_by_cause(
    lines: Sequence[Line],
    causes: Sequence[Label],
    axes: Sequence[Axes] | Array | None,
    options: PlotOptions = DEFAULT_OPTIONS,
) -> Array:
    """Several curves, in a panel for each cause."""
    panels = new_panels(axes, len(causes), (4.8, 3.8))
    for j, ax in enumerate(panels):
        _draw_lines(ax, _cause_layer(causes[j], float(lines[0].times[0]), options), lines, j)
        _finish(ax)
        if j and len(layers_of(ax)) == 1:  # the first panel's legend serves all
            ax.get_legend().remove()
    return panels


def plot_models(ax: Axes | None, lines: Sequence[Line], steps: Steps, j: int) -> None:
    """One cause: several models over the steps and their band, with the numbers at risk."""
    ax, layer = new_axes(ax), _cause_layer(steps.causes[j], steps.since)
    _draw_steps(ax, steps, j, {"color": GREY, "ls": "--"}, band=True)
    _draw_lines(ax, layer, [line._replace(band=None) for line in lines], j)
    layer.notes.append(_steps_note(steps, band=True))
    layer.risk_rows = _risk_rows(steps, GREY)
    _finish(ax)


def room_for_legend(n_groups: int) -> float:
    """In inches above the Axes, where the legend goes if it is too long to avoid the curves."""
    return 0.0 if n_groups <= 4 else 0.19 * (n_groups // 2 + 1) + 0.1


def plot_groups(ax: Axes | None, groups: Sequence[tuple[Line, Steps]], cause: Label) -> None:
    """One cause: each group's fit over its own steps. A group may lack the cause."""
    ax, layer = new_axes(ax), _cause_layer(cause, 0)
    styles = layer.styles(ax, [line.label for line, _ in groups])
    for (line, steps), style in zip(groups, styles, strict=True):
        if cause in steps.causes:
            _draw_steps(ax, steps, steps.causes.index(cause), style | {"ls": "--"})
            drawn = _draw_line(ax, line, steps.causes.index(cause), style)
        else:
            (drawn,) = ax.plot([], [], lw=1.8, color=style["color"])
        layer.add(drawn, line.label)
        layer.risk_rows += _risk_rows(steps, style["color"])
    layer.notes.append(_steps_note(groups[0][1]))
    room = room_for_legend(len(groups))
    _finish(ax, "above" if room else "best")
    if room:
        ax.set_title(ax.get_title(), pad=72 * room + 6)
