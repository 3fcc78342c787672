"""Probability paper: axes on which a Weibull or a lognormal law is a straight line."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from phfit._types import Array, Label
from phfit.plotting.layers import Layer, finish, layers_of
from phfit.plotting.style import GREY, cause_name, marker, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Scale = Callable[[Array], Array]

_LEAST, _MOST = 1e-12, 1 - 1e-12
PAPERS: dict[str, tuple[Scale, Scale]] = {
    "weibull": (
        lambda share: np.log(-np.log1p(-np.clip(share, _LEAST, _MOST))),
        lambda height: -np.expm1(-np.exp(np.minimum(height, 100))),
    ),
    "lognormal": (lambda share: ndtri(np.clip(share, _LEAST, _MOST)), ndtr),
}
# In the order in which they get a place on the axis.
_TICKS = [
    *(10.0**-k for k in range(1, 10)),
    *(0.5, 0.9, 0.99, 0.999, 0.9999),
    *(first * 10.0**-k for k in range(1, 10) for first in (2, 5)),
    *(0.3, 0.7),
]


class PaperSeries(NamedTuple):
    """One cause's points and curve, each as a row of times and one of shares, and its limits."""

    name: Label
    points: Array
    curve: Array
    band: Array | None


def _ticks(forward: Scale, low: float, high: float) -> list[float]:
    room, kept = np.ptp(forward(np.array([low, high]))) / 18, list[float]()
    for tick in _TICKS:
        heights = forward(np.array([tick, *kept]))
        if low <= tick <= high and (np.abs(heights[1:] - heights[0]) > room).all():
            kept.append(tick)
    return sorted(kept)


def plot_paper(
    series: Sequence[PaperSeries], paper: str, last_time: float, ax: Axes | None, layer: Layer
) -> Axes:
    """Points, curves and bands on one of ``PAPERS``."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

    ax, (forward, inverse) = new_axes(ax, (6.4, 4.8)), PAPERS[paper]
    earlier = [(*ax.get_xlim(), *ax.get_ylim())] if layers_of(ax) else []
    ax.set_xscale("log")
    ax.set_yscale("function", functions=(forward, inverse))
    styles = layer.styles(ax, [each.name for each in series])
    for k, (each, style) in enumerate(zip(series, styles, strict=True)):
        shade, size = style["color"], 4.5 if each.points.shape[1] < 60 else 2.5
        ax.plot(*each.points, ls="", marker=marker(k), ms=size, mfc="none", color=shade)
        (line,) = ax.plot(*each.curve, color=shade, ls=style["ls"], lw=1.6)
        layer.add(line, cause_name(each.name) if len(series) > 1 else "fitted")
        if each.band is not None:
            ax.fill_between(each.curve[0], *each.band, color=shade, alpha=0.13, lw=0)
    layer.notes.append(("observed", {"color": GREY, "ls": "", "marker": "o", "mfc": "none"}))
    times = series[0].curve[0]
    if times[-1] > 1.2 * last_time:
        ax.axvline(last_time, color=GREY, ls=":", lw=1)
        layer.notes.append(("last observation", {"color": GREY, "ls": ":", "lw": 1}))
    shares = np.concatenate([np.append(x.points[1], min(x.curve[1, -1], 0.999)) for x in series])
    heights = forward(np.array([shares[shares > 0].min(), shares.max()]))
    bottom, top = inverse(heights + max(np.ptp(heights), 2) * np.array([-0.1, 0.1]))
    lefts, rights, bottoms, tops = zip((times[0], times[-1], bottom, top), *earlier, strict=True)
    ax.set(xlabel="time", xlim=(min(lefts), max(rights)), ylim=(min(bottoms), max(tops)))
    ticks = _ticks(forward, *ax.get_ylim())
    ax.set_yticks(
        ticks, [f"{np.format_float_positional(100 * tick, 8, trim='-')}%" for tick in ticks]
    )
    ax.yaxis.set_minor_locator(NullLocator())
    if max(rights) / min(lefts) < 300:
        few = max(rights) / min(lefts) < 8
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 4, 5, 7) if few else (1, 2, 5)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: f"{time:,g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(color="#E3E3E3", lw=0.6)
    ax.set_axisbelow(True)
    finish(ax, "upper left")
    return ax
