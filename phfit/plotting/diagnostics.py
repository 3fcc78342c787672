"""Figures that check a fit and its order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from phfit._types import Array, Label
from phfit.models.steps import Steps
from phfit.plotting.layers import Layer, finish, layers_of
from phfit.plotting.style import (
    DEFAULT_OPTIONS,
    GREY,
    PlotOptions,
    cause_name,
    dashes,
    marker,
    new_axes,
    new_panels,
    start_at_zero,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 400
_SQUARE = (4.8, 4.4)


def _diagonal(ax: Axes) -> None:
    """The line of a perfect fit, on equal scales that hold every point drawn so far."""
    top = max(ax.dataLim.x1, ax.dataLim.y1)
    ax.plot([0, top], [0, top], color=GREY, lw=0.8, zorder=0)
    start_at_zero(ax)


def plot_hazards(
    times: Array,
    fitted: Array,
    smoothed: Array,
    causes: Sequence[Label],
    ax: Axes | None,
    options: PlotOptions = DEFAULT_OPTIONS,
) -> Axes:
    """Fitted hazards over smoothed ones."""
    ax, layer = new_axes(ax), Layer("Hazards", options, ylabel="cause-specific hazard")
    for j, style in enumerate(layer.styles(ax, causes)):
        ax.plot(times, smoothed[:, j], color=style["color"], ls="--", lw=1.1)
        (line,) = ax.plot(times, fitted[:, j], color=style["color"], ls=style["ls"], lw=1.8)
        layer.add(line, cause_name(causes[j]))
    layer.notes.append(("smoothed from the data", {"color": GREY, "ls": "--", "lw": 1.1}))
    ax.set_xlabel("time")
    start_at_zero(ax)
    finish(ax)
    return ax


def plot_residuals(
    residuals: Array, hazard: Array, ax: Axes | None, options: PlotOptions = DEFAULT_OPTIONS
) -> Axes:
    """The cumulative hazard of Cox-Snell residuals."""
    ax, layer = new_axes(ax, _SQUARE), Layer("Residuals", options, ylabel="its cumulative hazard")
    shown = np.unique(np.searchsorted(hazard, np.linspace(hazard[0], hazard[-1], _MOST_POINTS)))
    (style,) = layer.styles(ax, ["residuals"])
    shape = marker(len(layers_of(ax)))
    layer.add(ax.plot(residuals[shown], hazard[shown], shape, ms=3, color=style["color"])[0])
    ax.set_xlabel("Cox-Snell residual")
    _diagonal(ax)
    finish(ax, "upper left")
    return ax


def plot_probabilities(
    fitted: Array, steps: Steps, ax: Axes | None, options: PlotOptions = DEFAULT_OPTIONS
) -> Axes:
    """Nonparametric against fitted incidence."""
    ax = new_axes(ax, _SQUARE)
    layer = Layer("Probability plot", options, ylabel=f"{steps.name} incidence")
    for j, style in enumerate(layer.styles(ax, steps.causes)):
        (line,) = ax.plot(fitted[:, j], steps.incidence[:, j], marker(j), ms=3, c=style["color"])
        layer.add(line, cause_name(steps.causes[j]))
    ax.set_xlabel("fitted incidence")
    _diagonal(ax)
    finish(ax, "upper left")
    return ax


def plot_orders(table: pd.DataFrame, axes: Sequence[Axes] | Array | None) -> Array:
    """The log-likelihood by order, and each criterion's distance from its best."""
    left, right = panels = new_panels(axes, 2, (4.6, 3.6))
    orders = np.union1d(table.index, left.get_xticks() if layers_of(left) else [])
    layer = Layer(name="selection", ylabel="log-likelihood")
    (style,) = layer.styles(left, ["log-likelihood"])
    layer.add(left.plot(table.index, table["log_likelihood"], marker="o", **style)[0])
    left.ticklabel_format(axis="y", useOffset=False)
    scores = {"AIC": table["AIC"], "BIC": table["BIC"]}
    if "cv_log_likelihood" in table:
        scores["-2 x cross-validated"] = -2 * table["cv_log_likelihood"]
    layer = Layer(name="selection", ylabel="excess over the best")
    styles = layer.styles(right, list(scores))
    for k, (name, score) in enumerate(scores.items()):
        style = styles[k] | {"ls": dashes(k), "marker": marker(k)}
        layer.add(right.plot(table.index, score - score.min(), **style)[0], name)
    for ax in panels:
        ax.set(xticks=orders, xlabel=str(table.index.name).removeprefix("n_"))
        finish(ax)
    return panels
