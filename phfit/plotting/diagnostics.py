"""Figures that check a fit and its order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from phfit._types import Array, Label
from phfit.models.steps import Steps
from phfit.plotting.style import GREY, colour, dashes, legend, new_axes

_MOST_POINTS = 400


def _diagonal(ax: Any, **labels: str) -> None:
    top = max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot([0, top], [0, top], color=GREY, lw=0.8, zorder=0)
    ax.set(xlim=(0, top), ylim=(0, top), **labels)


def plot_hazards(
    times: Array, fitted: Array, smoothed: Array, causes: Sequence[Label], ax: Any
) -> Any:
    """Fitted hazards over smoothed ones."""
    (ax,) = new_axes(ax)
    for j in range(len(causes)):
        ax.plot(times, smoothed[:, j], color=colour(j), ls="--", lw=1.1)
        ax.plot(times, fitted[:, j], color=colour(j), lw=1.8)
    entries = [(cause, {"color": colour(j), "lw": 1.8}) for j, cause in enumerate(causes)]
    legend(ax, [*entries, ("smoothed from the data", {"color": GREY, "ls": "--", "lw": 1.1})])
    ax.set(
        xlabel="time",
        ylabel="cause-specific hazard",
        title="Hazards",
        xlim=(0, None),
        ylim=(0, None),
    )
    return ax


def plot_residuals(residuals: Array, hazard: Array, ax: Any) -> Any:
    """The cumulative hazard of Cox-Snell residuals."""
    (ax,) = new_axes(ax, size=(4.8, 4.4))
    shown = np.unique(np.searchsorted(hazard, np.linspace(hazard[0], hazard[-1], _MOST_POINTS)))
    ax.plot(residuals[shown], hazard[shown], "o", ms=3, color=colour(0))
    _diagonal(ax, xlabel="Cox-Snell residual", ylabel="its cumulative hazard", title="Residuals")
    return ax


def plot_probabilities(fitted: Array, steps: Steps, ax: Any) -> Any:
    """Nonparametric against fitted incidence."""
    (ax,) = new_axes(ax, size=(4.8, 4.4))
    styles = [
        {"color": colour(j), "marker": "os^vD"[j % 5], "ms": 3, "ls": ""}
        for j in range(len(steps.causes))
    ]
    for j, style in enumerate(styles):
        ax.plot(fitted[:, j], steps.incidence[:, j], **style)
    legend(ax, list(zip(steps.causes, styles, strict=True)), loc="upper left")
    _diagonal(
        ax, xlabel="fitted incidence", ylabel=f"{steps.name} incidence", title="Probability plot"
    )
    return ax


def plot_orders(table: pd.DataFrame, axes: Any) -> Any:
    """The log-likelihood by order, and each criterion's distance from its best."""
    left, right = axes = new_axes(axes, 2, (4.6, 3.6))
    left.plot(table.index, table["log_likelihood"], "o-", color=GREY)
    left.set_ylabel("log-likelihood")
    left.ticklabel_format(axis="y", useOffset=False)
    scores = {"AIC": table["AIC"], "BIC": table["BIC"]}
    if "cv_log_likelihood" in table:
        scores["-2 x cross-validated"] = -2 * table["cv_log_likelihood"]
    styles = [{"color": colour(k), "ls": dashes(k), "marker": "os^"[k]} for k in range(len(scores))]
    for score, style in zip(scores.values(), styles, strict=True):
        right.plot(table.index, score - score.min(), **style)
    legend(right, list(zip(scores, styles, strict=True)))
    right.set_ylabel("excess over the best")
    for ax in axes:
        ax.set(xticks=table.index, xlabel=str(table.index.name).removeprefix("n_"))
    return axes
