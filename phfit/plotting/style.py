"""Colours, and Axes to draw on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# Okabe and Ito's palette, which colour-blind readers can tell apart; their yellow is too faint.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", (0, (6, 1.5)), (0, (4, 1, 1, 1)), (0, (1, 1)))
GREY = "#555555"


def colour(index: int) -> str:
    """The colour of a series."""
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int) -> Any:
    """A line style, so that curves that coincide, or are printed in grey, stay apart."""
    return _DASHES[index % len(_DASHES)]


def literal(label: object) -> str:
    """A label that matplotlib shows as it is, rather than as mathematics."""
    return str(label).replace("$", r"\$")


def new_axes(given: Any, count: int = 1, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    """The given Axes, or new ones side by side, without their top and right edges."""
    if given is None:
        from matplotlib import pyplot

        columns = min(count, 3)
        rows = -(-count // columns)
        figsize = (size[0] * columns, size[1] * rows)
        given = pyplot.subplots(rows, columns, figsize=figsize, layout="constrained")[1]
        for spare in np.ravel(given)[count:]:
            spare.remove()
    axes = np.ravel(given)[:count]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def legend(ax: Any, entries: Sequence[tuple[object, dict[str, Any]]], **options: Any) -> None:
    """A legend of labels and line styles. Unlike the automatic one, it keeps labels such as _x."""
    from matplotlib.lines import Line2D

    drawn = ax.legend(
        [Line2D([], [], **style) for _, style in entries],
        ["."] * len(entries),
        frameon=False,
        fontsize=9,
        **options,
    )
    for text, (label, _) in zip(drawn.get_texts(), entries, strict=True):
        text.set_text(literal(label))
