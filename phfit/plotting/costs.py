"""A maintenance policy's cost against its interval or age."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from phfit.plotting.layers import Layer, finish, layers_of
from phfit.plotting.style import DEFAULT_OPTIONS, GREY, PlotOptions, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CostWords(NamedTuple):
    """The words that differ from one policy's plot to another's."""

    setting: str
    never: str
    best: str
    never_pays: str
    always_pays: str


INSPECTION = CostWords(
    "inspection interval",
    "never inspecting",
    "every",
    "No finite interval is best",
    "The shorter the interval, the better",
)
REPLACEMENT = CostWords(
    "age of replacement",
    "running to failure",
    "at age",
    "Replacing before failure never pays",
    "The sooner the replacement, the better",
)


def plot_costs(
    curve: pd.Series,
    best: float,
    cost: float,
    never: float,
    ax: Axes | None,
    words: CostWords = INSPECTION,
    options: PlotOptions = DEFAULT_OPTIONS,
    limits: tuple[float, float] | None = None,
) -> Axes:
    """The cost rate, its least value, and that of doing nothing. ``limits`` are the best's."""
    from matplotlib import ticker

    ax, layer = new_axes(ax), Layer(options=options, name="policy", ylabel="cost per unit time")
    earlier = [(*ax.get_xlim(), ax.get_ylim()[1])] if layers_of(ax) else []
    top = max(1.3 * never, 1.5 * cost) if never < 8 * cost else 4 * cost
    top = top or float(curve.median()) or 1.0
    shown = curve.index[(curve <= top) & ((curve - never).abs() > 0.01 * never)]
    (style,) = layer.styles(ax, ["cost"])
    (line,) = ax.plot(curve.index, curve, lw=1.8, color=style["color"], ls=style["ls"])
    if never <= top:
        ax.axhline(never, color=style["color"], ls="--", lw=1.1)
        layer.notes.append((words.never, {"color": GREY, "ls": "--", "lw": 1.1}))
    if 0 < best < np.inf:
        ax.plot(best, cost, "o", color=style["color"])
        layer.add(line, f"least cost {cost:.4g}, {words.best} {best:.5g}")
    else:
        layer.title = words.never_pays if best else words.always_pays
        layer.add(line)
    ends = (shown[0] / 2, shown[-1] * 2) if len(shown) > 1 else (curve.index[0], curve.index[-1])
    if limits is not None and np.isfinite(limits[0]):
        ax.axvspan(
            limits[0], min(limits[1], curve.index[-1]), color=style["color"], alpha=0.1, lw=0
        )
        layer.notes.append(("bootstrap interval of the best", {"color": "#E6E6E6", "lw": 8}))
    lefts, rights, tops = zip((*ends, top), *earlier, strict=True)
    ax.set(xscale="log", xlabel=words.setting, xlim=(min(lefts), max(rights)), ylim=(0, max(tops)))
    if max(rights) < 1e3 * min(lefts):
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    finish(ax)
    return ax
