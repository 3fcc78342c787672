"""A parametric fit's checks as figures: computed here, and drawn by ``plotting``."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from phfit._errors import DataError, ModelError
from phfit._text import listed
from phfit._types import Array
from phfit.data.designs import distinct_rows
from phfit.data.observations import Observations
from phfit.models.regression import Request
from phfit.nonparametric import goodness
from phfit.parametric.result import FitResult
from phfit.plotting import curves, diagnostics
from phfit.plotting.style import PlotOptions
from phfit.results.observed import observed_curves
from phfit.terms.covariates import as_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _observed(result: FitResult, kind: str, times: Array) -> Array:
    return observed_curves(result.regression, result.cohort, kind, times)


def _complete_rows(result: FitResult) -> Observations:
    if not (data := result.rows()).is_complete:
        raise DataError(
            "This plot needs exact times and known causes. Use plot or plot_probability."
        )
    return data


def plot_hazard(result: FitResult, ax: "Axes | None", options: PlotOptions) -> "Axes":
    """Draw the fitted hazards over smoothed nonparametric ones."""
    data = _complete_rows(result)
    # The last few units at risk say little about a hazard.
    first, last = data.upper[data.upper > 0].min(), np.quantile(data.upper, 0.98)
    times = np.linspace(first, max(last, 1.01 * first), 150)
    if result.model.is_discrete:
        times = np.unique(np.ceil(times))
    fitted, smoothed = _observed(result, "hazard", times), goodness.smoothed_hazards(data, times)
    return diagnostics.plot_hazards(times, fitted, smoothed, data.causes, ax, options)


def plot_residuals(result: FitResult, ax: "Axes | None", options: PlotOptions) -> "Axes":
    """Draw the Cox-Snell residuals' cumulative hazard."""
    data = _complete_rows(result)
    entry = np.zeros(len(data)) if data.entry is None else data.entry
    at_exit, at_entry = (
        -result.regression.log_survival(times[:, None], data.designs)[:, 0]
        if times.any()
        else times
        for times in (data.upper, entry)
    )
    residuals = goodness.residual_hazard(data, at_exit, at_entry * (entry > 0))
    return diagnostics.plot_residuals(*residuals, ax, options)


def plot_probability(result: FitResult, ax: "Axes | None", options: PlotOptions) -> "Axes":
    """Draw the nonparametric incidences against the fitted ones."""
    steps = result.checked_reference().thinned(100)
    fitted = _observed(result, "cumulative_incidence", steps.times)
    return diagnostics.plot_probabilities(fitted, steps, ax, options)


def plot_covariate(
    result: FitResult, name: str, values: Iterable[object], X: object, axes: "Sequence[Axes] | None"
) -> Array:
    """Draw the incidences as one covariate varies."""
    variables = () if result.covariates is None else result.covariates.variables
    if name not in variables:
        raise ModelError(
            f"{name!r} is not one of this fit's covariates: {listed(variables) or 'none'}."
        )
    frame, times, lines = as_rows(X), result.reference.drawing_times(60), []
    for value in values:
        units = distinct_rows(result.designs(frame.assign(**{name: value})), np.ones(len(frame)))
        request = Request("cumulative_incidence", times, *units, result.reference.since)
        lines.append(curves.Line(f"{name} = {value}", times, result.regression.curves(request)[0]))
    return curves.plot_by_cause(lines, result.model.causes, axes)
