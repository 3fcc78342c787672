"""Several plots on one Axes: their colours, and the legend, title and numbers at risk they share.

Each call of a plotting function adds one ``Layer``. A layer is found again through the lines that
it drew, so clearing the Axes forgets it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from phfit._types import Array, Label
from phfit.plotting.style import (
    DEFAULT_OPTIONS,
    GREY,
    Colour,
    PlotOptions,
    Style,
    literal,
    series_styles,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_FIRST_ROW_POINTS, _ROW_POINTS = 42, 12
Place = Literal["best", "upper left", "above"]


class RiskRow(NamedTuple):
    """The numbers at risk at a few times."""

    times: Array
    counts: Array
    color: Colour


@dataclass(eq=False)
class Layer:
    """One plot's part in the legend and title. It holds no artist, so figures can be freed.

    ``name`` tells it from other layers where the user gave no label. ``notes`` are legend entries
    that explain a kind of line, and ``ylabel`` is set where all layers agree on it.
    """

    title: str = ""
    options: PlotOptions = DEFAULT_OPTIONS
    name: str = "fit"
    ylabel: str = ""
    notes: list[tuple[str, Style]] = field(default_factory=list)
    risk_rows: list[RiskRow] = field(default_factory=list)

    def styles(self, ax: Axes, names: Sequence[Label]) -> list[Style]:
        """A style for each series, in colours that the Axes' other curves have not taken."""
        taken = len(_series(ax)) + len(_foreign_entries(ax))
        return series_styles(names, self.options.color, taken)

    def add(self, line: Line2D, name: object = None) -> None:
        """Put a line in the legend, under the name of its cause or group if it has one."""
        _SERIES[line] = (self, None if name is None else str(name))


_SERIES: WeakKeyDictionary[Artist, tuple[Layer, str | None]] = WeakKeyDictionary()
_RISK_TEXTS: WeakSet[Artist] = WeakSet()


def _series(ax: Axes) -> list[tuple[Line2D, Layer, str | None]]:
    return [(line, *_SERIES[line]) for line in ax.lines if line in _SERIES]


def layers_of(ax: Axes) -> list[Layer]:
    """The layers drawn so far, in order."""
    return list(dict.fromkeys(layer for _, layer, _ in _series(ax)))


def _foreign_entries(ax: Axes) -> list[tuple[Artist, str]]:
    """What the user or another library has labelled."""
    ours = [line for line, _, _ in _series(ax)]
    entries = zip(*ax.get_legend_handles_labels(), strict=True)
    return [(handle, text) for handle, text in entries if not any(handle is x for x in ours)]


def _layer_names(layers: list[Layer]) -> dict[Layer, str]:
    """Labels, or else default names, numbered where they repeat. A lone layer needs no name."""
    default = {layer: layer.name if len(layers) > 1 else "" for layer in layers}
    names = [default[x] if x.options.label is None else str(x.options.label) for x in layers]
    return {
        layer: name if names.count(name) == 1 else f"{name} ({names[: k + 1].count(name)})"
        for k, (layer, name) in enumerate(zip(layers, names, strict=True))
    }


def _common(texts: Sequence[str], fallback: str = "") -> str:
    return texts[0] if len(set(texts)) == 1 else fallback


def finish(ax: Axes, loc: Place = "best") -> None:
    """Write the legend, title and numbers at risk anew, for all the layers on the Axes."""
    layers = layers_of(ax)
    names = _layer_names(layers)
    titles = [literal(layer.title) for layer in layers]
    if ax.get_title() in ("", *titles):  # a title of the user's own stays
        ax.set_title(_common(titles))
    if ylabels := [layer.ylabel for layer in layers if layer.ylabel]:
        ax.set_ylabel(_common(ylabels, ylabels[0].partition(",")[0]))
    _write_legend(ax, names, loc)
    _write_numbers_at_risk(ax, names)


def _write_legend(ax: Axes, names: dict[Layer, str], loc: Place) -> None:
    from matplotlib.lines import Line2D

    entries, series = _foreign_entries(ax), _series(ax)
    for line, layer, name in series:
        if text := literal(": ".join(part for part in (names[layer], name) if part)):
            line.set_label(text)
            entries.append((line, text))
    notes = {text: style for layer in names for text, style in layer.notes}
    entries += [(Line2D([], [], **style), literal(text)) for text, style in notes.items()]
    if not entries:
        return
    # The texts are set afterwards, since matplotlib would drop a label such as _x.
    handles = [handle for handle, _ in entries]
    legend = partial(ax.legend, handles, ["."] * len(handles), frameon=False, fontsize=9)
    if loc == "above":
        drawn = legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.1)
    else:
        drawn = legend(loc=loc)
    for label, (_, text) in zip(drawn.get_texts(), entries, strict=True):
        label.set_text(text)


def _write_numbers_at_risk(ax: Axes, names: dict[Layer, str]) -> None:
    """A row under the axis for each set of data, with each number below its own time."""
    for old in [text for text in ax.texts if text in _RISK_TEXTS]:
        old.remove()
    rows = [(name, row) for layer, name in names.items() for row in layer.risk_rows]
    if not rows:
        return
    left, right = ax.get_xlim()
    longest = max((row.times for _, row in rows), key=np.max)
    if longest[-1] > 0.5 * right and ax.get_autoscalex_on():
        ax.set_xticks(longest)
    else:
        ax.set_xscale(ax.get_xscale())  # restores the automatic ticks

    def write(text: str, time: float | None, line: int, color: Colour) -> None:
        written = ax.annotate(
            text,
            (time or 0, 0),
            (-22 if time is None else 0, -_FIRST_ROW_POINTS - _ROW_POINTS * line),
            xycoords="axes fraction" if time is None else ("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if time is None else "center",
            fontsize=8.5,
            color=color,
        )
        _RISK_TEXTS.add(written)

    write("at risk", None, -1 if len(names) > 1 else 0, GREY)
    for line, (name, row) in enumerate(rows):
        if len(names) > 1:
            write(literal(name), None, line, row.color)
        free_from = -np.inf
        for time, count in zip(row.times, row.counts, strict=True):
            if time >= free_from:
                write(f"{count:,.0f}", time, line, row.color)
                free_from = time + 0.016 * (len(f"{count:,.0f}") + 1) * (right - left)
    _make_room(ax)


def _make_room(ax: Axes) -> None:
    """Widen the margins of a figure that has no layout engine to do so."""
    figure = ax.figure.figure
    if figure.get_layout_engine() is not None:
        return
    boxes = [text.get_window_extent() for text in ax.texts if text in _RISK_TEXTS]
    margins, (width, height) = figure.subplotpars, figure.bbox.size
    left = margins.left + max(0, 6 - min(box.x0 for box in boxes)) / width
    bottom = margins.bottom + max(0, 6 - min(box.y0 for box in boxes)) / height
    if left < margins.right and bottom < margins.top:
        figure.subplots_adjust(left=left, bottom=bottom)
