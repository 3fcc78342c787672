"""Figures of contrasts, and of the check of proportional hazards."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import ModelError
from phfit._types import Array, Label
from phfit.plotting.layers import Layer, finish, layers_of
from phfit.plotting.style import (
    GREY,
    PlotOptions,
    cause_name,
    dashes,
    marker,
    new_panels,
    ratio_ticks,
)
from phfit.terms.base import HAZARD
from phfit.terms.covariates import Covariates
from phfit.terms.effect_names import EffectName, effect_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDEST = np.log(1e4)  # of the log ratios that are drawn


def plot_contrast(
    table: pd.DataFrame,
    measure: str,
    axes: Sequence[Axes] | Array | None,
    options: PlotOptions,
    as_steps: bool = False,
) -> Array:
    """One measure of a contrast's table against time, with its band, in a panel for each cause."""
    rows = table[table["measure"] == measure].sort_values("time", kind="stable")
    if not len(rows):
        raise ModelError(f"measure must be 'difference' or 'ratio'; got {measure!r}.")
    causes, values = table["cause"].unique(), table["value"].unique()
    what, reference = table.attrs["kind"].replace("_", " "), table["reference"].iloc[0]
    names = [f"{table.attrs['name']} = {value} against {reference}" for value in values]
    ylabel = f"{'ratio of' if measure == 'ratio' else 'difference in'} {what}"
    panels = new_panels(axes, len(causes), (4.8, 3.8))
    for cause, ax in zip(causes, panels, strict=True):
        layer = Layer(cause_name(cause), options, ylabel=ylabel)
        for k, style in enumerate(layer.styles(ax, names)):
            part = rows[(rows["cause"] == cause) & (rows["value"] == values[k])]
            part, color = part[np.isfinite(part["upper"])], style["color"]
            ax.fill_between(
                *(part[key] for key in ("time", "lower", "upper")),
                step="post" if as_steps else None,
                color=color,
                alpha=0.18,
                lw=0,
            )
            (line,) = ax.plot(part["time"], part["estimate"], color=color, ls=dashes(k), lw=1.8)
            line.set_drawstyle("steps-post" if as_steps else "default")
            layer.add(line, names[k])
        band = f"pointwise {100 * table.attrs['level']:g}% band"
        layer.notes.append((band, {"color": (0.5, 0.5, 0.5, 0.25), "lw": 7}))
        ax.axhline(1 if measure == "ratio" else 0, color=GREY, lw=0.8)
        ax.set(xlabel="time", xlim=(0, None))
        if measure == "ratio":
            _ratio_scale(ax)
        _finish_panel(ax, panels)
    return panels


class Ratios(NamedTuple):
    """A cause's log ratios and their half-widths, by period and column, and the fitted ones."""

    cause: Label
    times: Array
    estimates: Array
    arms: Array
    fitted: Array


def plot_ratios(
    series: Sequence[Ratios],
    names: Sequence[str],
    axes: Sequence[Axes] | Array | None,
    options: PlotOptions,
    covariates: Covariates | None = None,
) -> Array:
    """Hazard ratios by period over the constant ones, in a panel for each column.

    The ``covariates`` supply the panels' words and steps.
    """
    panels, words = new_panels(axes, len(names), (4.8, 3.8)), effect_names(covariates, HAZARD)
    for k, ax in enumerate(panels):
        effect = words.get(names[k], EffectName(names[k], ""))
        title = textwrap.fill(str(effect), 38)
        layer = Layer(title, options, ylabel="hazard ratio, with 95% interval")
        styles = layer.styles(ax, [each.cause for each in series])
        for j, (each, style) in enumerate(zip(series, styles, strict=True)):
            centre, arm, color = each.estimates[:, k], each.arms[:, k], style["color"]
            logs = effect.step * np.array([centre, centre - arm, centre + arm])
            ratio, lower, upper = np.exp(logs.clip(-_WIDEST, _WIDEST))
            ax.vlines(each.times, lower, upper, color=color, lw=1.2)
            layer.add(
                ax.plot(each.times, ratio, marker(j), ms=5, c=color)[0], cause_name(each.cause)
            )
            if np.isfinite(centre).any() and abs(fitted := effect.step * each.fitted[k]) < _WIDEST:
                ax.axhline(np.exp(fitted), color=color, ls="--", lw=1.1)
        layer.notes.append(("the fit's constant ratio", {"color": GREY, "ls": "--", "lw": 1.1}))
        if not np.isfinite([ax.dataLim.intervaly]).all():
            ax.update_datalim([(0, 0.5), (series[0].times[-1], 2)])
            ax.text(0.5, 0.2, "not determined in any period", ha="center", transform=ax.transAxes)
        if k == 0:  # room for the legend, which would not avoid the intervals by itself
            low, high = ax.dataLim.intervaly
            ax.update_datalim([(0, high * (high / low) ** (0.1 * len(series) + 0.1))])
        ax.set(xlabel="time", xlim=(0, 1.05 * max(each.times[-1] for each in series) or None))
        _ratio_scale(ax)
        _finish_panel(ax, panels)
    return panels


def _finish_panel(ax: Axes, panels: Array) -> None:
    finish(ax)
    if ax is not panels[0] and len(layers_of(ax)) == 1 and (legend := ax.get_legend()):
        legend.remove()  # the first panel's serves all


def _ratio_scale(ax: Axes) -> None:
    ax.set_yscale("log")
    ax.autoscale_view()
    ratio_ticks(ax.yaxis, *ax.get_ylim())
