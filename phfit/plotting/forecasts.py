"""A fleet's expected failures against the horizon."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from phfit._text import counted
from phfit.plotting.layers import Layer, finish
from phfit.plotting.style import (
    DEFAULT_OPTIONS,
    GREY,
    PlotOptions,
    cause_name,
    new_axes,
    start_at_zero,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_forecast(
    table: pd.DataFrame, ax: Axes | None = None, options: PlotOptions = DEFAULT_OPTIONS
) -> Axes:
    """The table of a forecast, whose last cause is the total. A lone cause is not drawn twice."""
    from matplotlib.ticker import MaxNLocator

    ax, causes = new_axes(ax), list(table["cause"].unique())
    title = f"Forecast for {counted(table.attrs['n_units'], 'unit')}" if table.attrs else ""
    layer = Layer(title, options, "forecast", "failures from now on")
    shown = causes[-1:] if len(causes) == 2 else [causes[-1], *causes[:-1]]
    styles = layer.styles(ax, causes if len(shown) > 1 else shown)
    for cause, style in zip(shown, styles[-1:] + styles[:-1], strict=True):
        rows = table[(table["cause"] == cause) & np.isfinite(table["horizon"])]
        rows, is_total = rows.sort_values("horizon"), cause == causes[-1]
        times, shade = rows["horizon"], style["color"]
        (line,) = ax.plot(times, rows["expected"], color=shade, ls=style["ls"], lw=1.4 + is_total)
        layer.add(line, cause_name(cause) if len(shown) > 1 else "expected")
        ax.fill_between(times, rows["lower"], rows["upper"], color=shade, alpha=0.14, lw=0)
        if is_total and "spares" in rows:
            ax.plot(times, rows["spares"], color=shade, ls=":", lw=1.4, drawstyle="steps-pre")
            layer.notes.append(("spares needed", {"color": GREY, "ls": ":", "lw": 1.4}))
        if is_total and (mostly := times[rows["extrapolated"] > 0.5]).size:
            ax.plot(mostly, rows["expected"][mostly.index], "o", color=shade, mfc="white", ms=4)
            note = "mostly at ages not yet observed"
            layer.notes.append(
                (note, {"color": GREY, "ls": "", "marker": "o", "mfc": "white", "ms": 4})
            )
    level = f"{100 * table.attrs['level']:g}% " if table.attrs else ""
    layer.notes.append((f"{level}prediction interval", {"color": "#DDDDDD", "lw": 8}))
    ax.set_xlabel("time from now")
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    start_at_zero(ax)
    finish(ax, "upper left")
    return ax
