"""The share of units in each state: as lines, stacked, and as observed against as fitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from phfit._types import Array, Label
from phfit.plotting.layers import Layer, finish
from phfit.plotting.style import (
    GREY,
    Colours,
    PlotOptions,
    dashes,
    literal,
    new_axes,
    new_panels,
    series_styles,
    start_at_zero,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HATCHES = ("", "//", "..", "xx")  # for when the colours run out


class Prevalence(NamedTuple):
    """The share of the fitted units in each state, by time and state, without and with a model."""

    times: Array
    observed: Array
    fitted: Array
    clock: str = "time"


def state_name(state: Label) -> str:
    """A state's label, in which a bare number is said to be one."""
    return f"state {state}" if str(state).isdigit() else str(state)


def plot_lines(
    title: str,
    times: Array,
    shares: Array,
    limits: Mapping[str, Array] | None,
    states: Sequence[Label],
    ax: Axes | None,
    options: PlotOptions,
) -> Axes:
    """Draw shares by time and state as lines, with the band of one unit if there are limits."""
    ax, layer = new_axes(ax), Layer(title, options, ylabel="probability of each state")
    for k, (state, style) in enumerate(zip(states, layer.styles(ax, states), strict=True)):
        layer.add(ax.plot(times, shares[:, k], **style)[0], state_name(state))
        if limits is not None:
            lower, upper = limits["lower"][0, :, k], limits["upper"][0, :, k]
            ax.fill_between(times, lower, upper, color=style["color"], alpha=0.15, lw=0)
    ax.set_xlabel("time")
    start_at_zero(ax)
    finish(ax)
    return ax


def plot_stacked(
    times: Array,
    shares: Array,
    states: Sequence[Label],
    order: Sequence[Label],
    ax: Axes | None,
    color: Colours | None = None,
    *,
    as_steps: bool = False,
) -> Axes:
    """Draw shares by time and state as layers that fill the height, in ``order`` from the top."""
    ax, styles = new_axes(ax), series_styles(states, color)
    top = shares.sum(axis=1)
    layers = []
    for k in map(states.index, order):
        share, style = shares[:, k], styles[k]
        repeats = [each["color"] for each in styles[:k]].count(style["color"])
        layer = ax.fill_between(
            times, top - share, top, step="post" if as_steps else None, facecolor=style["color"],
            edgecolor="white", lw=0.6, alpha=0.85, hatch=_HATCHES[repeats % len(_HATCHES)],
        )  # fmt: skip
        layers.append(layer)
        top = top - share
    ax.set(xlabel="time", ylabel="probability of each state", ylim=(0, 1))
    ax.margins(x=0)
    names = [literal(state_name(state)) for state in order]
    ax.legend(layers, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_prevalence(
    prevalence: Prevalence,
    states: Sequence[Label],
    axes: Sequence[Axes] | None,
    options: PlotOptions,
) -> Array:
    """Draw a panel for each state, with the fitted share over the observed steps.

    Axes that already hold those steps get only the fitted line, in dashes of its own.
    """
    times, observed, fitted, clock = prevalence
    if axes is None and len(states) == 4:  # a square, and not a row with one below
        from matplotlib import pyplot

        axes = pyplot.subplots(2, 2, figsize=(7.2, 5.4), layout="constrained")[1]
    panels = new_panels(axes, len(states), (3.4, 2.7))
    styles = series_styles(states, options.color)
    for k, (ax, state) in enumerate(zip(panels, states, strict=True)):
        if not any(np.array_equal(line.get_ydata(), observed[:, k]) for line in ax.lines):
            ax.step(times, observed[:, k], where="post", color=GREY, lw=1, label="observed")
        name, earlier = literal(options.label or "fitted"), max(len(ax.lines) - 1, 0)
        ax.plot(times, fitted[:, k], color=styles[k]["color"], ls=dashes(earlier), label=name)
        ax.set(title=literal(state_name(state)), xlabel=clock, ylabel="share of units")
        start_at_zero(ax)
    panels[0].legend(frameon=False)
    return panels
