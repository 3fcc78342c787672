"""The bands, contrasts and main figure that every fit has."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._types import Array, Label, Seed
from phfit.fitters.curves import Predictions
from phfit.inference.bands import checked_level
from phfit.inference.bootstrap import Plan
from phfit.inference.contrasts import compared_values
from phfit.plotting import comparisons
from phfit.plotting.style import Colours, PlotOptions
from phfit.results import answers
from phfit.results.kinds import DURATIONS
from phfit.results.requests import ages_of, query

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CurveFitter(Predictions):
    """What every fitter can do once it is fitted. All of it goes through one ``Result``."""

    n_jobs: int | None = None
    progress: bool | None = None

    def _plan(self, n_boot: int, random_state: Seed, n_jobs: int | None) -> Plan:
        """A bootstrap's settings, with the fitter's where a call gives none."""
        return Plan(n_boot, random_state, self.n_jobs if n_jobs is None else n_jobs, self.progress)

    def _plan_for(
        self, method: str, n_boot: int, random_state: Seed, n_jobs: int | None
    ) -> Plan | None:
        if method not in ("delta", "bootstrap"):
            raise ModelError(f"method must be 'delta' or 'bootstrap'; got {method!r}.")
        return self._plan(n_boot, random_state, n_jobs) if method == "bootstrap" else None

    def confidence_bands(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        kind: str = "cumulative_incidence",
        level: float = 0.95,
        method: str = "delta",
        simultaneous: bool = False,
        average: bool | ArrayLike = False,
        given_survival_to: ArrayLike = 0,
        path: object = None,
        start: Label = None,
        n_boot: int = 200,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Confidence limits for a curve.

        Parameters
        ----------
        times, X, average, given_survival_to, path, start
            As for `predict_cumulative_incidence`.
        kind : str
            "cumulative_incidence", "survival", "hazard", "subdensity", "time_lost" or
            "restricted_mean_life"; or by state, "state_probabilities", "time_in_state", "visits"
            or "first_passage".
        level : float
        method : {"delta", "bootstrap"}
            The delta method on the logit or log scale, which lets boundary parameters vary too; or
            percentiles of warm-started refits to resampled units.
        simultaneous : bool
            With the bootstrap, cover each cause's whole curve over ``times`` at once.
        n_boot, random_state, n_jobs
            The number of refits, their seed, and the workers (by default the fitter's).

        Returns
        -------
        pandas.DataFrame
            The columns time, cause ("all" for survival) or state, estimate, lower and upper; with
            X, also row; for a nonparametric fit, also se.
            After a bootstrap, ``attrs["n_failed"]`` counts the refits that were left out.

        Examples
        --------
        >>> import phfit
        >>> fit = phfit.CoxianFitter(3).fit(phfit.datasets.load_vhf())
        >>> fit.confidence_bands([300]).round(2)
            time        cause  estimate  lower  upper
        0  300.0    confirmed      0.41   0.37   0.46
        1  300.0  unconfirmed      0.23   0.19   0.27
        """
        plan = self._plan_for(method, n_boot, random_state, n_jobs)
        if simultaneous and plan is None:
            raise ModelError('A simultaneous band needs method="bootstrap".')
        result, level = self._fitted, checked_level(level)
        asked = query(result, kind, times, X, average, given_survival_to, path)
        return answers.band_table(result, asked, start, level, plan, simultaneous)

    def contrast(
        self,
        name: Label,
        values: Iterable[Label],
        times: ArrayLike,
        kind: str = "cumulative_incidence",
        *,
        X: object = None,
        given_survival_to: float = 0,
        start: Label = None,
        level: float = 0.95,
        method: str = "delta",
        n_boot: int = 200,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """The difference and the ratio between the values of a covariate, over a population.

        Every unit is given each value in turn, and keeps its other covariates. Its predictions are
        averaged, which is called standardisation, and the averages are compared. That is the effect
        of setting the covariate only if the fit holds all that confounds it. A nonparametric fit
        compares the groups that have those values, without adjustment for anything else.

        Parameters
        ----------
        name : str
            The covariate's column.
        values : sequence
            Two or more of its values. Each of the others is compared with the first.
        times : array_like
        kind : {"cumulative_incidence", "time_lost", "survival", "restricted_mean_life"}
            For a fit over states, also the kinds by state of `confidence_bands`.
        X : DataFrame or dict, optional
            The units to average over, which are taken as fixed. By default they are the fitted
            units, each with its first covariates, and the limits allow for their being a sample.
        given_survival_to : float
            Start every unit at this age, as is natural where units entered late.
        start, level, method, n_boot, random_state, n_jobs
            As for `confidence_bands`. The bootstrap here gives a standard error.

        Returns
        -------
        pandas.DataFrame
            A row for each time, cause, value and measure ("difference" or "ratio"), with reference,
            estimate, lower, upper, p_value, and the two averages: at_value and at_reference. The
            column extrapolated marks times past the last observation.

        References
        ----------
        Andersen, P. K. (2013). Decomposition of number of life years lost according to causes of
        death. Statistics in Medicine 32, 5278-5285.

        Examples
        --------
        >>> import phfit
        >>> mgus2 = phfit.datasets.load_mgus2()
        >>> fit = phfit.IndependentRisksFitter().fit(mgus2, hazard_formula="age + sex")
        >>> table = fit.contrast("sex", ["F", "M"], [120]).query("cause == 2")
        >>> table[["measure", "estimate", "lower", "upper"]].round(2)
              measure  estimate  lower  upper
        1  difference      0.11   0.06   0.16
        3       ratio      1.23   1.13   1.34
        """
        result, level = self._fitted, checked_level(level)
        plan = self._plan_for(method, n_boot, random_state, n_jobs)
        return answers.contrast(
            result, name, values, times, kind, X, given_survival_to, start, plan, level
        )

    def plot_contrast(
        self,
        name: Label,
        values: Iterable[Label],
        times: ArrayLike | None = None,
        kind: str = "cumulative_incidence",
        *,
        measure: str = "difference",
        X: object = None,
        given_survival_to: float = 0,
        level: float = 0.95,
        axes: "Sequence[Axes] | None" = None,
        color: Colours | None = None,
        label: str | None = None,
    ) -> Array:
        """Draw a `contrast` against time, with its pointwise band.

        Parameters
        ----------
        name, values, times, kind, X, given_survival_to, level
            As for `contrast`. By default the times span the follow-up.
        measure : {"difference", "ratio"}
        axes : sequence of matplotlib Axes, optional
            One for each cause.
        color, label
            As for `plot`.

        Returns
        -------
        numpy.ndarray of matplotlib Axes
        """
        result = self._fitted
        if times is None:
            since = ages_of(given_survival_to, None, result.description.time_unit)[0]
            times = result.contrast_times(name, compared_values(values := list(values)), since)
        table = self.contrast(
            name, values, times, kind, X=X, given_survival_to=given_survival_to, level=level
        )
        as_steps = result.is_stepped and kind not in DURATIONS
        return comparisons.plot_contrast(table, measure, axes, PlotOptions(color, label), as_steps)

    def plot(
        self,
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
            Add the fit's pointwise 95% bands. A nonparametric fit draws its steps with them.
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
        return self._fitted.plot(ax, PlotOptions(color, label, at_risk, show_censored), bands)
