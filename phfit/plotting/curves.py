"""Cumulative incidence curves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phfit._types import Array, Label
from phfit.models.steps import Steps
from phfit.plotting.style import GREY, colour, dashes, legend, literal, new_axes


class Line(NamedTuple):
    """A smooth curve with a column for each cause, and perhaps its limits."""

    label: str
    times: Array
    values: Array
    band: tuple[Array, Array] | None = None


def _draw_steps(ax: Any, steps: Steps, j: int, band: bool, **style: Any) -> None:
    if not steps.exact and steps.lower is None:  # nothing is known between the points
        ax.plot(steps.times, steps.incidence[:, j], "o", ms=3, mfc="none", color=style["color"])
        return
    times = np.append(steps.since, steps.times)
    ax.plot(times, np.append(0, steps.incidence[:, j]), drawstyle="steps-post", lw=1.1, **style)
    if band and steps.lower is not None and steps.upper is not None:
        limits = (np.append(0, limit[:, j]) for limit in (steps.lower, steps.upper))
        ax.fill_between(times, *limits, step="post", color=style["color"], alpha=0.13, lw=0)


def _steps_entry(steps: Steps, band: bool = False) -> tuple[str, dict[str, Any]]:
    if not steps.exact and steps.lower is None:
        return steps.name, {"color": GREY, "ls": "", "marker": "o", "ms": 3, "mfc": "none"}
    return steps.name + ", 95% band" * band, {"color": GREY, "ls": "--", "lw": 1.1}


def _draw_line(ax: Any, line: Line, j: int, **style: Any) -> None:
    ax.plot(line.times, line.values[:, j], lw=1.8, **{"ls": "-"} | style)
    if line.band is not None:
        ax.fill_between(
            line.times,
            *(limit[:, j] for limit in line.band),
            color=style["color"],
            alpha=0.18,
            lw=0,
        )


def _label(ax: Any, since: float) -> None:
    ax.set_xlabel("time")
    ax.set_ylabel("cumulative incidence" + f", given survival to {since:g}" * bool(since))
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)


def plot_steps(steps: Steps, ax: Any) -> Any:
    """All causes' steps, with their bands."""
    (ax,) = new_axes(ax)
    for j in range(len(steps.causes)):
        _draw_steps(ax, steps, j, True, color=colour(j))
    legend(ax, [(cause, {"color": colour(j)}) for j, cause in enumerate(steps.causes)])
    ax.set_title(steps.name)
    _label(ax, steps.since)
    return ax


def plot_fit(line: Line, steps: Steps, ax: Any) -> Any:
    """One fit over the steps, a colour to each cause."""
    (ax,) = new_axes(ax)
    for j in range(len(steps.causes)):
        _draw_steps(ax, steps, j, False, color=colour(j), ls="--")
        _draw_line(ax, line, j, color=colour(j))
    causes = [(cause, {"color": colour(j), "lw": 1.8}) for j, cause in enumerate(steps.causes)]
    legend(ax, [*causes, _steps_entry(steps)])
    ax.set_title(literal(line.label))
    _label(ax, steps.since)
    return ax


def plot_by_cause(lines: Sequence[Line], causes: Sequence[Label], axes: Any) -> Any:
    """Several curves, in a panel for each cause."""
    axes = new_axes(axes, len(causes), (4.8, 3.8))
    for j, ax in enumerate(axes):
        for k, line in enumerate(lines):
            _draw_line(ax, line, j, color=colour(k), ls=dashes(k))
        ax.set_title(f"cause: {literal(causes[j])}")
        _label(ax, float(lines[0].times[0]))
    legend(
        axes[0],
        [(line.label, {"color": colour(k), "ls": dashes(k)}) for k, line in enumerate(lines)],
    )
    return axes


def _numbers_at_risk(ax: Any, rows: Sequence[tuple[Steps, str]], marks: Array) -> None:
    """Write the numbers under the axis, a line in its own colour for each set of steps."""
    ax.set_xticks(marks)
    place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points", "fontsize": 8.5}
    for k, (steps, shade) in enumerate(rows):
        if steps.at_risk is None:
            continue
        drop = -42 - 12 * k
        ax.annotate("at risk" * (k == 0), (0, 0), (-22, drop), ha="right", color=GREY, **place)
        for time, count in zip(marks, steps.at_risk, strict=True):
            ax.annotate(f"{count:,.0f}", (time, 0), (0, drop), ha="center", color=shade, **place)


def plot_models(ax: Any, lines: Sequence[Line], steps: Steps, j: int) -> None:
    """One cause: several models over the steps and their band, with the numbers at risk."""
    (ax,) = new_axes(ax)
    _draw_steps(ax, steps, j, True, color=GREY, ls="--")
    styles = [{"color": colour(k), "ls": dashes(k)} for k in range(len(lines))]
    for line, style in zip(lines, styles, strict=True):
        _draw_line(ax, line._replace(band=None), j, **style)
    entries = [(line.label, style) for line, style in zip(lines, styles, strict=True)]
    legend(ax, [_steps_entry(steps, True), *entries])
    ax.set_title(f"cause: {literal(steps.causes[j])}")
    _label(ax, steps.since)
    if steps.risk_times is not None:
        _numbers_at_risk(ax, [(steps, GREY)], steps.risk_times)


def plot_groups(ax: Any, groups: Sequence[tuple[Line, Steps]], cause: Label) -> None:
    """One cause: each group's fit over its own steps. A group may lack the cause."""
    (ax,) = new_axes(ax)
    for k, (line, steps) in enumerate(groups):
        if cause in steps.causes:
            _draw_steps(ax, steps, steps.causes.index(cause), False, color=colour(k), ls="--")
            _draw_line(ax, line, steps.causes.index(cause), color=colour(k))
    entries = [(line.label, {"color": colour(k), "lw": 1.8}) for k, (line, _) in enumerate(groups)]
    legend(ax, [*entries, _steps_entry(groups[0][1])])
    ax.set_title(f"cause: {literal(cause)}")
    _label(ax, 0)
    marks = next((steps.risk_times for _, steps in groups if steps.risk_times is not None), None)
    if marks is not None:
        _numbers_at_risk(ax, [(steps, colour(k)) for k, (_, steps) in enumerate(groups)], marks)
