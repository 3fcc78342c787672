"""The checks and figures of a parametric fit. ``parametric`` computes them."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._types import Array, Seed
from phfit.fitters.likelihood import LikelihoodFitter
from phfit.inference import bands
from phfit.inference.bootstrap import BootstrapInterval, BootstrapTest
from phfit.models.base import Model
from phfit.models.regression import Regression
from phfit.parametric import figures, proportionality
from phfit.parametric.result import FitResult
from phfit.parametric.simulation import goodness_of_fit
from phfit.plotting import diagram, effects
from phfit.plotting.style import Colours, PlotOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Diagnostics(LikelihoodFitter):
    """How sure a fit is, and whether it fits."""

    @property
    def _fit(self) -> FitResult:
        if not isinstance(result := self._fitted, FitResult):
            raise ModelError(
                "This needs a fit to times and causes. A fit to paths has one for each state, in "
                "fits_by_state_."
            )
        return result

    def bootstrap(
        self,
        function: Callable[[Model], ArrayLike],
        X: object = None,
        *,
        level: float = 0.95,
        n_boot: int = 200,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> BootstrapInterval:
        """A bootstrap interval for any function of the model.

        Parameters
        ----------
        function : callable
            Takes a model and returns a number or an array, such as ``lambda m: m.quantile(0.1)``.
        X : dict, Series or one-row DataFrame, optional
            The unit whose model it takes, if the fit has covariates.
        level, n_boot, random_state, n_jobs
            As for `confidence_bands`.

        Returns
        -------
        BootstrapInterval
        """
        result, level = self._fit, bands.checked_level(level)
        unit = result.one_unit(X)

        def statistic(regression: Regression) -> Array:
            value = function(regression.unit(unit))
            try:
                return np.asarray(value, dtype=float)
            except (TypeError, ValueError):
                raise ModelError(
                    f"function must return a number or an array, not a {type(value).__name__}."
                ) from None

        estimate, plan = statistic(result.regression), self._plan(n_boot, random_state, n_jobs)
        values, failed = result.resample(statistic, plan, quick=False)
        edges = [statistic(edge) for edge in result.edges(level)]
        limits = bands.widened(estimate, bands.percentile_limits(values, level), edges)
        point, lower, upper = (x if x.ndim else float(x) for x in (estimate, *limits))
        return BootstrapInterval(point, lower, upper, level, failed, values)

    def goodness_of_fit(
        self, *, n_boot: int = 199, random_state: Seed = 0, n_jobs: int | None = None
    ) -> BootstrapTest:
        """Test the largest distance from Aalen-Johansen, over all causes, by parametric bootstrap.

        Data are simulated from the fit with the real data's entry, censoring and rounding, and
        refitted. A small p-value says that the model does not fit.

        Parameters
        ----------
        n_boot, random_state, n_jobs
            As for `confidence_bands`.

        Returns
        -------
        BootstrapTest
        """
        return goodness_of_fit(self._fit, self._plan(n_boot, random_state, n_jobs))

    def check_proportionality(self, *, transform: str = "rank") -> pd.DataFrame:
        """Test, for each covariate and cause, that the hazard ratio is the same at all times.

        A small p-value says that the ratio drifts, so that the fitted one is an average over the
        follow-up. The test makes no use of the fitted baseline. It allows delayed entry, changing
        covariates, weights and clusters, but not intervals or unknown causes.

        Parameters
        ----------
        transform : {"rank", "log", "identity"}
            The scale of time on which the log ratio would drift evenly. "rank" counts the cause's
            failures, so that a few late ones cannot decide the test.

        Returns
        -------
        pandas.DataFrame
            By covariate and cause, the chi-square statistic, df and p_value. A factor's or a
            spline's columns are tested together, and the row "(all)" tests all of a cause's ratios
            at once.

        References
        ----------
        Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based
        on weighted residuals. Biometrika 81, 515-526.

        Examples
        --------
        >>> import phfit
        >>> mgus2 = phfit.datasets.load_mgus2()
        >>> fit = phfit.IndependentRisksFitter().fit(mgus2, hazard_formula="age + sex")
        >>> fit.check_proportionality().loc["sex"].round(2)
               statistic  df  p_value
        cause
        1           1.28   1     0.26
        2           1.08   1     0.30
        """
        return proportionality.check_proportionality(self._fit, transform)

    def plot_proportionality(
        self,
        axes: "Sequence[Axes] | None" = None,
        *,
        n_periods: int = 4,
        color: Colours | None = None,
        label: str | None = None,
    ) -> Array:
        """Draw each hazard ratio within successive periods, over the fit's constant one.

        Where hazards are proportional, the periods' 95% intervals scatter about the line.

        Parameters
        ----------
        axes : sequence of matplotlib Axes, optional
            One for each column that ``hazard_formula`` gives.
        n_periods : int
            The periods hold about equal numbers of a cause's failures.
        color, label
            As for `plot`.

        Returns
        -------
        numpy.ndarray of matplotlib Axes
        """
        return proportionality.plot_proportionality(
            self._fit, axes, n_periods, PlotOptions(color, label)
        )

    def plot_hazard(
        self,
        ax: "Axes | None" = None,
        *,
        color: Colours | None = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the fitted hazards over smoothed nonparametric ones; return the Axes."""
        return figures.plot_hazard(self._fit, ax, PlotOptions(color, label))

    def plot_residuals(
        self,
        ax: "Axes | None" = None,
        *,
        color: Colours | None = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the Cox-Snell residuals' cumulative hazard, ideally a diagonal; return the Axes."""
        return figures.plot_residuals(self._fit, ax, PlotOptions(color, label))

    def plot_probability(
        self,
        ax: "Axes | None" = None,
        *,
        color: Colours | None = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the nonparametric incidences against the fitted ones; return the Axes."""
        return figures.plot_probability(self._fit, ax, PlotOptions(color, label))

    def plot_covariate(
        self,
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
        return figures.plot_covariate(self._fit, name, values, X, axes)

    def plot_diagram(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fitted states and the moves between them, and return the Axes."""
        return diagram.plot_diagram(self._fitted.model, ax)

    def plot_forest(
        self,
        ax: "Axes | None" = None,
        *,
        color: Colours | None = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the ratios with their 95% intervals, and return the Axes.

        A number's ratio is for a stated step, and a level's against its reference.
        """
        table = self._fitted.summary
        has_ratios = "ratio" in table and table["ratio"].notna().any()
        if not has_ratios and self._fitted.covariates is not None:
            raise ModelError("No term of this fit has one constant ratio. Use plot_effects.")
        if not has_ratios:
            raise ModelError(
                "This fit has no covariates. Fit with formula=, cause_formula= or hazard_formula=."
            )
        return effects.plot_forest(table, ax, PlotOptions(color, label), self._fitted.covariates)


def fit_result_of(fitter: Diagnostics) -> FitResult:
    """A fitter's result, which must be one for times and causes."""
    return fitter._fit
