"""A parametric fit's figures: the curves are computed here, and ``plotting`` draws them.

Each draws on ``ax``, or on a new figure, and returns the Axes. ``color`` and ``label`` tell
several fits on one Axes apart.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._text import listed
from phfit._types import Array
from phfit.data.designs import distinct_rows
from phfit.data.observations import Observations
from phfit.models.regression import Request
from phfit.models.steps import Steps
from phfit.nonparametric import goodness
from phfit.parametric.result import FitResult, Fitted, fit_result_of, result_of
from phfit.parametric.uncertainty import delta_limits
from phfit.plotting import curves, diagnostics, diagram, effects
from phfit.plotting.style import Colours
from phfit.terms.covariates import as_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def drawing_times(steps: Steps, count: int = 120) -> Array:
    """Times that are dense both where events are and over the whole follow-up."""
    ranks = np.linspace(0, len(steps.times) - 1, count // 3).astype(int)
    return np.union1d(np.linspace(steps.since, steps.times[-1], count), steps.times[ranks])


def _observed(result: FitResult, kind: str, times: Array) -> Array:
    return result.regression.curves(result.observed_request(kind, times))[0]


def _reference(result: FitResult) -> Steps:
    for message in result.reference.warnings:
        warn(message, DataWarning)
    return result.reference


def plot(
    self: Fitted,
    ax: "Axes | None" = None,
    *,
    bands: bool = False,
    color: Colours | None = None,
    label: str | None = None,
    at_risk: bool = False,
    show_censored: bool = False,
) -> "Axes":
    """Draw the fitted incidences, solid, over the nonparametric steps, dashed.

    Parameters
    ----------
    ax : matplotlib Axes, optional
    bands : bool
        Add the fit's pointwise 95% bands.
    color, label : str, optional
        One colour for all of this fit's curves, and its name in the legend.
    at_risk : bool
        Write the numbers at risk under the axis.
    show_censored : bool
        Mark the censoring times on the steps.

    Returns
    -------
    matplotlib Axes
        With covariates, the curves are averaged over the fitted units.
    """
    result = fit_result_of(self)
    steps = _reference(result)
    request = result.observed_request("cumulative_incidence", times := drawing_times(steps))
    values, band = result.regression.curves(request), None
    if bands:
        lower, upper = delta_limits(result, request, values, 0.95)
        band = lower[0], upper[0]
    options = curves.PlotOptions(color, label, at_risk, show_censored)
    return curves.plot_fit(curves.Line(result.title, times, values[0], band), steps, ax, options)


def plot_diagram(self: Fitted, ax: "Axes | None" = None) -> "Axes":
    """Draw the fitted states and the moves between them, and return the Axes."""
    return diagram.plot_diagram(result_of(self).model, ax)


def _complete_rows(result: FitResult) -> Observations:
    if not (data := result.rows()).is_complete:
        raise DataError(
            "This plot needs exact times and known causes. Use plot or plot_probability."
        )
    return data


def plot_hazard(
    self: Fitted,
    ax: "Axes | None" = None,
    *,
    color: Colours | None = None,
    label: str | None = None,
) -> "Axes":
    """Draw the fitted hazards over smoothed nonparametric ones; return the Axes."""
    data = _complete_rows(result := fit_result_of(self))
    # The last few units at risk say little about a hazard.
    first, last = data.upper[data.upper > 0].min(), np.quantile(data.upper, 0.98)
    times = np.linspace(first, max(last, 1.01 * first), 150)
    if result.model.is_discrete:
        times = np.unique(np.ceil(times))
    fitted, smoothed = _observed(result, "hazard", times), goodness.smoothed_hazards(data, times)
    return diagnostics.plot_hazards(
        times, fitted, smoothed, data.causes, ax, curves.PlotOptions(color, label)
    )


def plot_residuals(
    self: Fitted,
    ax: "Axes | None" = None,
    *,
    color: Colours | None = None,
    label: str | None = None,
) -> "Axes":
    """Draw the Cox-Snell residuals' cumulative hazard, ideally a diagonal; return the Axes."""
    data = _complete_rows(result := fit_result_of(self))
    entry = np.zeros(len(data)) if data.entry is None else data.entry
    at_exit, at_entry = (
        -result.regression.log_survival(times[:, None], data.designs)[:, 0]
        if times.any()
        else times
        for times in (data.upper, entry)
    )
    residuals = goodness.residual_hazard(data, at_exit, at_entry * (entry > 0))
    return diagnostics.plot_residuals(*residuals, ax, curves.PlotOptions(color, label))


def plot_probability(
    self: Fitted,
    ax: "Axes | None" = None,
    *,
    color: Colours | None = None,
    label: str | None = None,
) -> "Axes":
    """Draw the nonparametric incidences against the fitted ones; return the Axes."""
    steps = _reference(result := fit_result_of(self)).thinned(100)
    fitted = _observed(result, "cumulative_incidence", steps.times)
    return diagnostics.plot_probabilities(fitted, steps, ax, curves.PlotOptions(color, label))


def plot_forest(
    self: Fitted,
    ax: "Axes | None" = None,
    *,
    color: Colours | None = None,
    label: str | None = None,
) -> "Axes":
    """Draw the time, odds or hazard ratios with their 95% intervals; return the Axes."""
    if "ratio" not in (table := result_of(self).summary):
        raise ModelError(
            "This fit has no covariates. Fit with formula=, cause_formula= or hazard_formula=."
        )
    return effects.plot_forest(table[table["ratio"].notna()], ax, curves.PlotOptions(color, label))


def plot_covariate(
    self: Fitted,
    name: str,
    values: Iterable[object],
    X: object,
    axes: "Sequence[Axes] | None" = None,
) -> Array:
    """Draw the incidences as one covariate varies.

    Parameters
    ----------
    name : str
        The covariate's column.
    values : sequence
        A curve is drawn for each.
    X : DataFrame or dict
        The other covariates: one unit, or a population to average over.
    axes : sequence of matplotlib Axes, optional
        One for each cause.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
    """
    result = fit_result_of(self)
    variables = () if result.covariates is None else result.covariates.variables
    if name not in variables:
        raise ModelError(
            f"{name!r} is not one of this fit's covariates: {listed(variables) or 'none'}."
        )
    frame, times, lines = as_rows(X), drawing_times(result.reference, 60), []
    for value in values:
        units = distinct_rows(result.designs(frame.assign(**{name: value})), np.ones(len(frame)))
        request = Request("cumulative_incidence", times, *units, result.reference.since)
        lines.append(curves.Line(f"{name} = {value}", times, result.regression.curves(request)[0]))
    return curves.plot_by_cause(lines, result.model.causes, axes)
