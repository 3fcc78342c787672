"""Hazard ratios that change with time, with a number, or from one group to another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from phfit._types import Array, Label
from phfit.plotting.style import (
    GREY,
    Colours,
    cause_name,
    literal,
    new_panels,
    ratio_ticks,
    series_styles,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED_LEVELS = 15


class RatioCurve(NamedTuple):
    """``ratios`` has the estimates and their two limits, each by value and cause."""

    title: str
    axis: str
    values: Array
    ratios: Array
    change: str = ""  # what the ratio is for
    trend: Array | None = None  # the log of the late ratio against the average one


def _draw_levels(ax: Axes, curve: RatioCurve, j: int, colour: object, label: str) -> None:
    count, n_causes = curve.ratios.shape[1:]
    is_named = count <= _NAMED_LEVELS
    order = np.arange(count) if is_named else np.argsort(curve.ratios[0, :, 0])
    places, (ratio, lower, upper) = (
        np.arange(count) + 0.15 * (j - (n_causes - 1) / 2),
        curve.ratios[:, order, j],
    )
    ax.vlines(
        places,
        lower,
        upper,
        color=colour,
        lw=1.2 if is_named else 0.6,
        alpha=1 if is_named else 0.4,
    )
    ax.plot(places, ratio, "o", color=colour, ms=4 if is_named else 2, label=label)
    if is_named:
        names = [literal(value or "(gap)")[:18] for value in curve.values]
        is_long = sum(map(len, names)) > 30
        ax.set_xticks(
            order, names, rotation=40 * is_long, ha="right" if is_long else "center", fontsize=8
        )
        ax.set_xlim(-0.5, count - 0.5)
    else:
        ax.set(xticks=[], xlabel=literal(f"{count} values of {curve.axis}, in order of effect"))


def _draw_trend(ax: Axes, curve: RatioCurve, trend: Array, colours: list[object]) -> None:
    """The ratios among the early and the late failures, where they differ."""
    is_text = curve.values.dtype == object
    if is_text and len(curve.values) > _NAMED_LEVELS:
        return
    places = np.arange(len(curve.values)) if is_text else curve.values
    for sign, form in ((-1, "<" if is_text else ":"), (1, ">" if is_text else "--")):
        for own, colour in zip((curve.ratios[0] * np.exp(sign * trend)).T, colours, strict=True):
            ax.plot(places, own, form, color=colour, lw=1, ms=4, mfc="none")
    key = "pointing left: early; right: late" if is_text else "dotted: early; dashed: late"
    ax.text(0.98, 0.02, key, transform=ax.transAxes, ha="right", fontsize=8, color=GREY)


def plot_ratio_curves(
    curves: Sequence[RatioCurve],
    causes: Sequence[Label],
    axes: Sequence[Axes] | None,
    color: Colours | None,
) -> Array:
    """A panel for each curve, with a colour for each cause."""
    panels, styles = new_panels(axes, len(curves), (3.8, 3.0)), series_styles(causes, color)
    for ax, curve in zip(panels, curves, strict=True):
        ax.set(
            xlabel=literal(curve.axis),
            ylabel=literal(f"hazard ratio {curve.change}".strip()),
            yscale="log",
        )
        for j, style in enumerate(styles):
            label = literal(cause_name(causes[j]))
            if curve.values.dtype == object:
                _draw_levels(ax, curve, j, style["color"], label)
            else:
                ax.plot(curve.values, curve.ratios[0, :, j], label=label, **style)
                ax.fill_between(
                    curve.values, *curve.ratios[1:, :, j], color=style["color"], alpha=0.18, lw=0
                )
        if curve.trend is not None:
            _draw_trend(ax, curve, curve.trend, [style["color"] for style in styles])
        ax.axhline(1, color=GREY, lw=0.8, zorder=0)
        ax.set_title(literal(curve.title))
        # A wide band at the edge of the data would flatten the curve itself.
        low, high = ax.get_ylim()
        low, high = (
            max(low, min(curve.ratios[0].min(), 1) / 5),
            min(high, max(curve.ratios[0].max(), 1) * 5),
        )
        ax.set_ylim(min(low, 0.8), max(high, 1.25))
        ratio_ticks(ax.yaxis, *ax.get_ylim())
    if len(causes) > 1:
        panels[0].legend(frameon=False, fontsize=8)
    return panels
