"""A parametric fitter's figures: it computes the curves, and ``plotting`` draws them."""

from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import DataError, ModelError
from phfit._text import listed
from phfit._types import Array
from phfit.data.covariates import as_rows
from phfit.data.observations import Observations
from phfit.estimators.results import Results
from phfit.inference import goodness
from phfit.models.regression import Request
from phfit.models.steps import Steps
from phfit.numerics.kinds import TAIL

_RESIDUAL_ROWS = 20_000


def drawing_times(steps: Steps, count: int = 120) -> Array:
    """Times that are dense both where events are and over the whole follow-up."""
    ranks = np.linspace(0, len(steps.times) - 1, count // 3).astype(int)
    return np.union1d(np.linspace(steps.since, steps.times[-1], count), steps.times[ranks])


class Plots(Results):
    """Each method draws on ``ax``, or on a new figure, and returns the Axes."""

    def _observed(self, kind: str, times: Array) -> Array:
        fitted = self._fit()
        return fitted.curves(fitted.observed_request(kind, times))[0]

    def _observed_band(self, times: Array, values: Array) -> tuple[Array, Array]:
        fitted = self._fit()
        lower, upper = fitted.delta_limits(
            fitted.observed_request("cumulative_incidence", times), values[None], 0.95
        )
        return lower[0], upper[0]

    def plot(self, ax: Any = None, *, bands: bool = False) -> Any:
        """Draw the fitted incidences, solid, over the nonparametric steps, dashed.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        bands : bool
            Add the fit's pointwise 95% bands.

        Returns
        -------
        matplotlib Axes
            With covariates, the curves are averaged over the fitted units.
        """
        from phfit.plotting import curves

        steps = self._fit().reference
        values = self._observed("cumulative_incidence", times := drawing_times(steps))
        band = self._observed_band(times, values) if bands else None
        return curves.plot_fit(curves.Line(self._outcome().title, times, values, band), steps, ax)

    def plot_diagram(self, ax: Any = None) -> Any:
        """Draw the fitted states and the moves between them, and return the Axes."""
        from phfit.plotting.diagram import plot_diagram

        return plot_diagram(self.model_, ax)

    def _complete_rows(self) -> Observations:
        if not (data := self._fit().rows()).is_complete:
            raise DataError(
                "This plot needs exact times and known causes. Use plot or plot_probability."
            )
        return data

    def plot_hazard(self, ax: Any = None) -> Any:
        """Draw the fitted hazards over smoothed nonparametric ones; return the Axes."""
        from phfit.plotting.diagnostics import plot_hazards

        data = self._complete_rows()
        # The last few units at risk say little about a hazard.
        first, last = data.time[data.time > 0].min(), np.quantile(data.time, 0.98)
        times = np.linspace(first, max(last, 1.01 * first), 150)
        if getattr(self.model_, "_discrete", False):
            times = np.unique(np.ceil(times))
        return plot_hazards(
            times,
            self._observed("hazard", times),
            goodness.smoothed_hazards(data, times),
            data.causes,
            ax,
        )

    def _cumulative_hazard(self, data: Observations, times: Array) -> Array:
        regression = self._fit().regression
        shift, tilt = regression.offsets(*data.designs)
        tails = [
            regression.baseline._log_curve(TAIL, times * np.exp(-shift[:, j])).logs[:, j]
            + tilt[:, j]
            for j in range(len(data.causes))
        ]
        return np.where(times > 0, -np.logaddexp.reduce(tails, axis=0), 0)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Draw the Cox-Snell residuals' cumulative hazard, ideally a diagonal; return the Axes."""
        from phfit.plotting.diagnostics import plot_residuals

        data = self._complete_rows().thinned(_RESIDUAL_ROWS)
        entry = np.zeros(len(data)) if data.entry is None else data.entry
        ends = (self._cumulative_hazard(data, times) for times in (data.time, entry))
        return plot_residuals(*goodness.residual_hazard(data, *ends), ax)

    def plot_probability(self, ax: Any = None) -> Any:
        """Draw the nonparametric incidences against the fitted ones; return the Axes."""
        from phfit.plotting.diagnostics import plot_probabilities

        steps = self._fit().reference.thinned(100)
        return plot_probabilities(self._observed("cumulative_incidence", steps.times), steps, ax)

    def plot_forest(self, ax: Any = None) -> Any:
        """Draw the time ratios and odds ratios with their 95% intervals; return the Axes."""
        from phfit.plotting.effects import plot_forest

        if "ratio" not in (table := self.summary):
            raise ModelError("This fit has no covariates. Fit with formula= or cause_formula=.")
        return plot_forest(table[table["ratio"].notna()], ax)

    def plot_covariate(self, name: str, values: Any, X: Any, axes: Any = None) -> Any:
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
        from phfit.plotting import curves

        fitted = self._fit()
        variables = () if fitted.covariates is None else fitted.covariates.variables
        if name not in variables:
            raise ModelError(
                f"{name!r} is not one of this fit's covariates: {listed(variables) or 'none'}."
            )
        frame: pd.DataFrame = as_rows(X)
        times, lines = drawing_times(fitted.reference, 60), []
        for value in values:
            designs = fitted.designs(frame.assign(**{name: value}))
            request = Request(
                "cumulative_incidence", times, designs, np.ones(len(frame)), fitted.reference.since
            )
            lines.append(curves.Line(f"{name} = {value}", times, fitted.curves(request)[0]))
        return curves.plot_by_cause(lines, self.causes_, axes)
