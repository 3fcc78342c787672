"""The effects of covariates."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from phfit._errors import ModelError
from phfit.plotting.layers import Layer, finish, layers_of
from phfit.plotting.style import (
    DEFAULT_OPTIONS,
    GREY,
    Colour,
    PlotOptions,
    cause_name,
    literal,
    marker,
    new_axes,
    ratio_ticks,
)
from phfit.terms.base import ODDS
from phfit.terms.covariates import Covariates
from phfit.terms.effect_names import RATIOS, REFERENCE, readable_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL_WIDTH = 30  # characters
_WIDEST = 50.0  # an interval that passes this ratio, and every estimate, ends in an arrow


@dataclass(eq=False)
class _Forest(Layer):
    """The rows, the kinds of ratio and the places within a row that an Axes has so far."""

    rows: list[tuple[str, str]] = field(default_factory=list)
    kinds: list[str] = field(default_factory=list)
    offsets: list[float] = field(default_factory=list)

    def place(self, count: int) -> list[float]:
        """Where more series lie within a row: evenly at first, and later where there is room."""
        if not self.offsets:
            self.offsets = list(0.75 * (np.arange(count) - (count - 1) / 2) / count)
            return self.offsets
        spots = np.linspace(0.4, -0.4, 33)
        for _ in range(count):
            room = np.abs(spots[:, None] - self.offsets).min(axis=1).clip(max=0.22)
            self.offsets = [*self.offsets, spots[np.argmax(room - 0.2 * np.abs(spots))]]
        return self.offsets[-count:]


def _labels(effects: pd.DataFrame) -> list[tuple[str, str]]:
    """Each effect's covariate, and the text of its row."""
    texts = effects["covariate"] + (": " + effects["change"]).where(effects["change"] != "", "")
    texts += np.where(effects["status"] == REFERENCE, f" ({REFERENCE})", "")
    return list(zip(effects["covariate"], texts, strict=True))


def _series(effects: pd.DataFrame, prefix: str) -> list[tuple[str, str]]:
    """Each effect's kind of ratio, and its outcome."""
    return [
        ("odds ratio of cure", "")
        if (role, outcome) == (ODDS, "cure")
        else (f"{prefix}{role} ratio", outcome and cause_name(outcome))
        for role, outcome in zip(effects["role"], effects["outcome"], strict=True)
    ]


def _axis_label(kinds: list[str]) -> str:
    """The kinds of ratio, with the odds of a cause and of cure named once."""
    if "odds ratio" in kinds:
        kinds = [kind for kind in kinds if kind != "odds ratio of cure"]
    *others, last = kinds
    text = f"{', '.join(others)} or {last}" if others else last
    return text + (",\n" if len(text) > 38 else ", ") + "with 95% interval"


def forest_size(effects: pd.DataFrame) -> tuple[float, float]:
    """A figure size that leaves room for the rows of `readable_effects`."""
    labels = _labels(effects)
    per_row = max(map(labels.count, labels))
    is_wrapped = any(len(text) > _LABEL_WIDTH for _, text in labels)
    return 5.2, 1.5 + len(set(labels)) * max(0.36 if is_wrapped else 0.28, 0.08 + 0.11 * per_row)


def _draw_series(
    ax: Axes, effects: pd.DataFrame, heights: pd.Series, shape: str, color: Colour
) -> None:
    ratio, lower, upper = effects[RATIOS].to_numpy().T
    known = (lower > 0) & np.isfinite(upper)
    ax.plot(ratio[known], heights[known], shape, ms=4.5, color=color)
    least = min(1 / _WIDEST, ratio[known].min(initial=1) / 2)
    most = max(_WIDEST, ratio[known].max(initial=1) * 2)
    limited = (lower > 0) | np.isfinite(upper)
    starts, ends = (np.clip(x, least, most) for x in (np.fmax(lower, 0), np.fmin(upper, np.inf)))
    ax.hlines(heights[limited], starts[limited], ends[limited], lw=1.3, color=color)
    for end, arrow, places in ((least, "<", starts), (most, ">", ends)):
        if (cut := limited & (places == end)).any():
            ax.plot(places[cut], heights[cut], arrow, ms=4, mfc="white", color=color)
    for height in heights[~limited]:
        ax.annotate(" not determined", (1, height), va="center", fontsize=7.5, color=color)


def _draw_rows(ax: Axes, rows: list[tuple[str, str]], new: int) -> None:
    """The labels, and for the rows from ``new`` on, a stripe behind every other covariate."""
    groups = np.cumsum([k > 0 and row[0] != rows[k - 1][0] for k, row in enumerate(rows)])
    for group in np.unique(groups[new:]):
        if not group % 2:
            places = np.flatnonzero(groups[new:] == group) + new
            ax.axhspan(places[0] - 0.5, places[-1] + 0.5, color="#f1f1f1", lw=0, zorder=0)
    texts = [textwrap.fill(literal(text), _LABEL_WIDTH) for _, text in rows]
    ax.set_yticks(range(len(rows)), texts, fontsize=9)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(rows) - 0.5, -0.5)


def plot_forest(
    summary: pd.DataFrame,
    ax: Axes | None,
    options: PlotOptions = DEFAULT_OPTIONS,
    covariates: Covariates | None = None,
    prefix: str = "",
) -> Axes:
    """Ratios and their intervals, on a log scale. Later fits share the rows of the same name.

    The ``covariates`` supply the rows' words and steps, and ``prefix`` qualifies the kind of ratio.
    """
    if (effects := readable_effects(summary, covariates)).empty:
        raise ModelError("This fit has no single ratios to draw. plot_effects draws its effects.")
    ax = new_axes(ax, forest_size(effects))
    labels, series = _labels(effects), _series(effects, prefix)
    *_, old = _Forest(), *(each for each in layers_of(ax) if isinstance(each, _Forest))
    kinds = list(dict.fromkeys(kind for kind, _ in series))
    layer = _Forest(options=options, offsets=old.offsets)
    layer.rows, layer.kinds = (
        [*dict.fromkeys(old.rows + labels)],
        [*dict.fromkeys(old.kinds + kinds)],
    )
    keys = sorted(dict.fromkeys(series), key=lambda key: kinds.index(key[0]))
    names = [
        ", ".join(filter(None, [kind * (len(kinds) > 1), outcome])) or None
        for kind, outcome in keys
    ]
    places = pd.Series([layer.rows.index(label) for label in labels], effects.index)
    is_reference = (effects["status"] == REFERENCE).to_numpy()
    # A dict of colours is by cause, as in every other plot.
    outcomes = dict(zip(series, effects["outcome"], strict=True))
    causes = [int(text) if text.isdecimal() else text for text in map(outcomes.__getitem__, keys)]
    styles = layer.styles(ax, causes if len(kinds) == 1 and all(causes) else names)
    offsets = layer.place(len(keys))
    ax.set_xscale("log")
    for j, (key, name, style) in enumerate(zip(keys, names, styles, strict=True)):
        own = np.array([each == key for each in series]) & ~is_reference
        _draw_series(ax, effects[own], places[own] + offsets[j], marker(j), style["color"])
        layer.add(ax.plot([], [], marker=marker(j), color=style["color"], ms=4.5)[0], name)
    ax.plot(np.ones(is_reference.sum()), places[is_reference], "D", color=GREY, ms=3.5)
    ax.axvline(1, color=GREY, lw=0.8)
    _draw_rows(ax, layer.rows, len(old.rows))
    ax.set_xlabel(_axis_label(layer.kinds))
    ratio_ticks(ax.xaxis, *ax.get_xlim())
    finish(ax, "above")
    return ax
