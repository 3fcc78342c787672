"""The effects of covariates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from phfit.plotting.layers import Layer, finish, layers_of
from phfit.plotting.style import DEFAULT_OPTIONS, GREY, PlotOptions, literal, marker, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = ("time ratio", "odds ratio", "hazard ratio", "odds ratio of cure")
_INTERVAL = ", with 95% interval"


def _kind(row: str) -> str:
    """What a summary row's ratio multiplies."""
    if row.startswith("odds["):
        return "odds ratio of cure" if row.endswith(", cure]") else "odds ratio"
    return "hazard ratio" if row.startswith("hazard[") else "time ratio"


def _axis_label(kinds: set[str]) -> str:
    """The kinds of ratio, with the odds of a cause and of cure named once."""
    if "odds ratio" in kinds:
        kinds = kinds - {"odds ratio of cure"}
    *others, last = (kind for kind in _KINDS if kind in kinds)
    return (f"{', '.join(others)} or {last}" if others else last) + _INTERVAL


def plot_forest(
    table: pd.DataFrame, ax: Axes | None, options: PlotOptions = DEFAULT_OPTIONS
) -> Axes:
    """Ratios and their intervals, on a log scale. Later fits share the rows of the same name."""
    from matplotlib import ticker

    ax, layer = new_axes(ax, (6.4, 1.6 + 0.35 * len(table))), Layer(options=options)
    earlier = len(layers_of(ax))
    names = [literal(name) for name in table.index]
    rows = [label.get_text() for label in ax.get_yticklabels()] if earlier else []
    rows += [name for name in names if name not in rows]
    offset = (0, 0.22, -0.22, 0.11, -0.11, 0.33, -0.33)[earlier % 7]
    kinds = [kind for kind in _KINDS if kind in map(_kind, names)]
    styles = dict(zip(kinds, layer.styles(ax, kinds), strict=True))
    for name, (_, effect) in zip(names, table.iterrows(), strict=True):
        height, color = rows.index(name) + offset, styles[_kind(name)]["color"]
        if np.isfinite(effect["ratio_lower"]):
            ax.plot(effect[["ratio_lower", "ratio_upper"]], [height, height], color=color)
            ax.plot(effect["ratio"], height, marker(_KINDS.index(_kind(name))), color=color, ms=5)
        else:
            ax.annotate(f" {effect['status']}", (1, height), va="center", color=color)
    for kind, style in styles.items():
        (key,) = ax.plot([], [], marker=marker(_KINDS.index(kind)), color=style["color"], ms=5)
        layer.add(key, kind if len(kinds) > 1 else None)
    ax.axvline(1, color=GREY, lw=0.8)
    ax.set_yticks(range(len(rows)), rows)
    ax.set(xscale="log", ylim=(len(rows) - 0.5, -0.5), xlabel=_axis_label(set(map(_kind, rows))))
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6) if high < 5 * low else ticker.LogLocator(subs=(1, 2, 5), numticks=9)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    finish(ax)
    return ax
