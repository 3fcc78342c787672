"""Colours, labels, and Axes to draw on."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np

from phfit._errors import ModelError
from phfit._text import counted, listed
from phfit._types import Array, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

Colour = str | tuple[float, float, float] | tuple[float, float, float, float]
Colours = Colour | Sequence[Colour] | Mapping[Label, Colour]
Dashes = str | tuple[float, tuple[float, ...]]

# Okabe and Ito's palette, which colour-blind readers can tell apart; their yellow is too faint.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES: tuple[Dashes, ...] = ("-", (0, (6, 1.5)), (0, (4, 1, 1, 1)), (0, (1, 1)))
_MARKERS = "os^vD"
_RATIO_MARKS = {9: (1, 1.5, 2, 3, 5, 7), 150: (1, 2, 5), 1500: (1, 3), np.inf: (1,)}  # by span
GREY = "#555555"
# XML, and so SVG, cannot hold most of these, and no font draws them. A line break is allowed.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class PlotOptions(NamedTuple):
    """What a user may choose about one fit's plot.

    ``color`` is one colour, with the causes told apart by dashes, or a list or dict with a colour
    for each cause. ``label`` names the fit in the legend.
    """

    color: Colours | None = None
    label: str | None = None
    at_risk: bool = False
    show_censored: bool = False


DEFAULT_OPTIONS = PlotOptions()


class Style(TypedDict, total=False):
    """The keywords of a matplotlib line."""

    color: Colour
    ls: Dashes
    lw: float
    marker: str
    ms: float
    mfc: str


def colour(index: int) -> str:
    """The colour of a series."""
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int) -> Dashes:
    """A line style, so that curves that coincide, or are printed in grey, stay apart."""
    return _DASHES[index % len(_DASHES)]


def marker(index: int) -> str:
    """The shape of a series' points."""
    return _MARKERS[index % len(_MARKERS)]


def series_styles(names: Sequence[Label], color: Colours | None, first: int = 0) -> list[Style]:
    """A distinct style for each name, in the chosen colours or the palette's from ``first``."""
    if color is None:
        places = range(first, first + len(names))
        return [{"color": colour(k), "ls": dashes(k // len(_COLOURS))} for k in places]
    shades = _chosen_colours(names, color)
    return [{"color": each, "ls": dashes(shades[:k].count(each))} for k, each in enumerate(shades)]


def _chosen_colours(names: Sequence[Label], color: Colours) -> list[Colour]:
    from matplotlib.colors import is_color_like

    shades: Sequence[object] = []
    if is_color_like(color):
        shades = [color] * len(names)
    elif isinstance(color, Mapping):
        shades = [color.get(name) for name in names]
    elif np.iterable(color) and not isinstance(color, str):
        shades = list(color)[: len(names)]
    if len(shades) < len(names) or not all(map(is_color_like, shades)):
        raise ModelError(
            "color must be a matplotlib colour, or a list or dict with one for each of "
            f"{listed(names)}; got {color!r}."
        )
    return [shade if isinstance(shade, str) else _rgba(shade) for shade in shades]


def _rgba(shade: object) -> Colour:
    from matplotlib.colors import to_rgba_array

    red, green, blue, alpha = to_rgba_array(np.array([shade], dtype=object).tolist())[0].tolist()
    return red, green, blue, alpha


def literal(label: object) -> str:
    """A label that matplotlib shows as it is: not as mathematics, control characters spelt out."""
    text = _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(label))
    return text.replace("$", r"\$")


def cause_name(cause: Label) -> str:
    """A cause's label, in which a bare number is said to be one."""
    return f"cause {cause}" if re.fullmatch(r"-?[\d.]+|True", str(cause)) else str(cause)


def ratio_ticks(axis: Axis, low: float, high: float) -> None:
    """A few plain numbers along a logarithmic axis with these ends."""
    from matplotlib import ticker

    marks = next(marks for span, marks in _RATIO_MARKS.items() if not high / low > span)
    wide = ticker.LogLocator(subs=marks, numticks=9)
    axis.set_major_locator(ticker.MaxNLocator(5) if high < 3 * low else wide)
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def new_panels(
    given: Axes | Sequence[Axes] | Array | None, count: int, size: tuple[float, float]
) -> Array:
    """The given Axes, or new ones side by side, without their top and right edges."""
    if given is None:
        from matplotlib import pyplot

        columns = min(count, 3)
        rows = -(-count // columns)
        figsize = (size[0] * columns, size[1] * rows)
        axes = np.ravel(pyplot.subplots(rows, columns, figsize=figsize, layout="constrained")[1])
        for spare in axes[count:]:
            spare.remove()
    else:
        from matplotlib.axes import Axes

        axes = np.array(given, dtype=object).ravel()
        if len(axes) < count or not all(isinstance(ax, Axes) for ax in axes[:count]):
            raise ModelError(
                f"This plot has {counted(count, 'panel')}, and needs a matplotlib Axes for each; "
                f"got {listed(axes)}."
            )
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    return axes[:count]


def new_axes(given: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """The given Axes, or a new one, without its top and right edges."""
    return new_panels(given, 1, size)[0]


def start_at_zero(ax: Axes) -> None:
    """Begin both axes at 0, and leave their other ends free to grow with later curves."""
    ax.update_datalim([(0, 0)])
    for line in ax.lines[-1:]:
        for edges in (line.sticky_edges.x, line.sticky_edges.y):
            edges.append(0)
    ax.autoscale_view()
