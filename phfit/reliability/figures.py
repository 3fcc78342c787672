"""A fit's probability paper: computed here, and drawn by ``plotting``."""

from typing import TYPE_CHECKING

import numpy as np

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._text import listed
from phfit._types import Array
from phfit.inference.bands import checked_level
from phfit.models.steps import Steps
from phfit.parametric.result import FitResult
from phfit.plotting import paper as papers
from phfit.plotting.layers import Layer
from phfit.plotting.style import Colours, PlotOptions
from phfit.reliability.fleets import checked_horizons
from phfit.reliability.lives import LifeCurves, NetCurves, cause_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _observed_shares(steps: Steps, net: bool) -> Array:
    """The nonparametric curves by time and column, the total last."""
    total = steps.incidence.sum(axis=1, keepdims=True)
    if not net:
        return np.hstack([steps.incidence, total])
    at_risk = np.maximum(1 - np.vstack([[0], total[:-1]]), 1e-300)
    lost = np.minimum(np.diff(steps.incidence, axis=0, prepend=0) / at_risk, 1)
    return np.hstack([1 - np.cumprod(1 - lost, axis=0), total])


def _points(steps: Steps, shares: Array) -> Array:
    """A point for each rise: at its middle or, if only its end is known, at its top."""
    rises = np.diff(shares, prepend=0)
    heights = shares - rises / 2 if steps.exact else shares
    shown = (rises > 1e-12) & (steps.times > 0) & (heights < 1 - 1e-9)
    return np.array([steps.times[shown], heights[shown]])


def plot_paper(
    result: FitResult,
    paper: str,
    ax: "Axes | None",
    net: bool,
    bands: bool,
    level: float,
    until: float | None,
    color: Colours | None,
    label: str | None,
) -> "Axes":
    """Draw the data and the fit on probability paper."""
    if not isinstance(paper, str) or paper.lower() not in papers.PAPERS:
        raise ModelError(f"paper must be one of {listed(papers.PAPERS)}; got {paper!r}.")
    level = checked_level(level)
    steps, last, labels = result.reference, result.description.last_time, cause_labels(result)
    for message in steps.warnings:
        warn(message, DataWarning)
    curves = (NetCurves if net else LifeCurves)(result, result.cohort)
    points = [_points(steps, shares) for shares in _observed_shares(steps, net).T]
    first = points[-1][0].min(initial=last)
    start = max(first / (last / first + 1) ** 0.15, (first + steps.since) / 2)
    if until is None:
        until = np.clip(1.3 * curves.quantiles(np.array([0.1]), -1)[0], 1.1 * last, 5 * last)
    elif not start < (until := checked_horizons(result, until)[0]) < np.inf:
        raise DataError(f"until must be finite, and after the first failure at {first:g}.")
    times = np.geomspace(start, until, 150)
    if result.model.is_discrete:
        times = np.unique(np.ceil(times))
    fitted = -np.expm1(-curves.hazards(result.regression, times))
    limits = np.array(curves.band(times, level)) if bands else None
    series = [
        papers.PaperSeries(
            labels[j],
            points[j],
            np.array([times, fitted[:, j]]),
            None if limits is None else limits[..., j],
        )
        for j in range(len(labels) if len(labels) > 2 else 1)
    ]
    ylabel = f"share failed{', each cause alone' if net else ''} ({paper.capitalize()} scale)"
    layer = Layer(result.title, PlotOptions(color, label), result.title, ylabel)
    if bands:
        layer.notes.append((f"{100 * level:g}% band", {"color": "#DDDDDD", "lw": 8}))
    return papers.plot_paper(series, paper.lower(), last, ax, layer)
