"""The effects of covariates."""

from typing import Any

import numpy as np
import pandas as pd

from phfit.plotting.style import GREY, colour, literal, new_axes


def plot_forest(table: pd.DataFrame, ax: Any) -> Any:
    """Ratios and their intervals, on a log scale."""
    from matplotlib import ticker

    (ax,) = new_axes(ax, size=(6.4, 1.3 + 0.35 * len(table)))
    for row, (name, effect) in enumerate(table.iterrows()):
        is_odds = int(str(name).startswith("odds"))
        if np.isfinite(effect["ratio_lower"]):
            ax.plot(effect[["ratio_lower", "ratio_upper"]], [row, row], color=colour(is_odds))
            ax.plot(effect["ratio"], row, "os"[is_odds], color=colour(is_odds), ms=5)
        else:
            ax.annotate(f" {effect['status']}", (1, row), va="center", color=GREY)
    ax.axvline(1, color=GREY, lw=0.8)
    ax.set_yticks(range(len(table)), [literal(name) for name in table.index])
    ax.set(
        xscale="log",
        ylim=(len(table) - 0.5, -0.5),
        xlabel="time ratio or odds ratio, with 95% interval",
    )
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6) if high < 5 * low else ticker.LogLocator(subs=(1, 2, 5), numticks=9)
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    return ax
