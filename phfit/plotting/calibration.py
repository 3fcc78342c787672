"""Observed against predicted risk."""

from typing import TYPE_CHECKING

import pandas as pd

from phfit._types import Label
from phfit.plotting.layers import Layer, finish, layers_of
from phfit.plotting.style import GREY, PlotOptions, cause_name, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(
    curve: pd.DataFrame,
    groups: pd.DataFrame,
    cause: Label,
    time: float,
    level: float,
    ax: "Axes | None",
    options: PlotOptions,
) -> "Axes":
    """A curve with its band and its groups, on axes of one scale. Later ones may be added."""
    ax = new_axes(ax, (5.0, 4.8))
    layer = Layer(
        cause_name(cause), options, name="model", ylabel=f"observed risk by time {time:g}"
    )
    (style,), top = layer.styles(ax, [None]), ax.get_xlim()[1] if layers_of(ax) else 0
    color = style["color"]
    if not layers_of(ax):
        ax.plot([0, 1], [0, 1], color=GREY, ls=":", lw=1)
    ax.fill_between(curve.predicted, curve.lower, curve.upper, color=color, alpha=0.18, lw=0)
    layer.add(
        ax.plot(curve.predicted, curve.observed, lw=1.8, color=color, ls=style["ls"])[0], None
    )
    ax.vlines(groups.predicted, groups.lower, groups.upper, color=color, lw=0.8)
    ax.plot(groups.predicted, groups.observed, "o", ms=4, mfc="white", color=color, clip_on=False)
    layer.notes += [
        (f"smoothed, {level:.0%} band", {"color": GREY, "lw": 1.8}),
        ("groups by risk", {"color": GREY, "ls": "", "marker": "o", "ms": 4, "mfc": "white"}),
        ("ideal", {"color": GREY, "ls": ":", "lw": 1}),
    ]
    reach = max(
        curve.predicted.max(), curve.observed.max(), groups.predicted.max(), groups.upper.max()
    )
    top = max(top, min(1, 1.05 * reach))
    ax.set(xlabel="predicted risk", xlim=(0, top), ylim=(0, top))
    finish(ax)
    return ax
