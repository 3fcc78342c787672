"""Cost against the inspection interval."""

from typing import Any

import numpy as np
import pandas as pd

from phfit.plotting.style import GREY, colour, legend, new_axes


def plot_costs(curve: pd.Series, interval: float, cost: float, never: float, ax: Any) -> Any:
    """The cost rate, its least value, and its limit if inspections never come."""
    (ax,) = new_axes(ax)
    top = max(1.3 * never, 1.5 * cost) if never < 8 * cost else 4 * cost
    shown = curve[(curve <= top) & ((curve - never).abs() > 0.01 * never)]
    ax.plot(curve.index, curve, color=colour(0), lw=1.8)
    limit = {"color": GREY, "ls": "--", "lw": 1.1}
    entries: list[tuple[object, dict[str, Any]]] = []
    if never <= top:
        ax.axhline(never, **limit)
        entries.append((f"never inspecting: {never:.4g}", limit))
    if 0 < interval < np.inf:
        best = {"color": colour(1), "marker": "o", "ls": ""}
        ax.plot(interval, cost, **best)
        entries.append((f"best: {cost:.4g}, every {interval:.4g}", best))
    else:
        ax.set_title(
            "No finite interval is best" if interval else "The shorter the interval, the better"
        )
    legend(ax, entries)
    ax.set(
        xscale="log", xlabel="inspection interval", ylabel="cost per unit time", ylim=(0, top or 1)
    )
    if len(shown) > 1:
        ax.set_xlim(shown.index[0] / 2, shown.index[-1] * 2)
    return ax
