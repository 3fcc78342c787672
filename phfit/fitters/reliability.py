"""The lives and forecasts of a parametric fit. ``reliability`` computes them."""

from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError
from phfit._types import Label
from phfit.fitters.diagnostics import Diagnostics
from phfit.plotting.forecasts import plot_forecast
from phfit.plotting.style import Colours, PlotOptions
from phfit.reliability import figures, forecasts, lives, remaining
from phfit.reliability.fleets import checked_horizons
from phfit.reliability.forecasts import Costs, ForecastOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Reliability(Diagnostics):
    """How long units last, and how many will fail."""

    @property
    def life_summary(self) -> pd.DataFrame:
        """Mean and median life and final cause probabilities, with 95% limits.

        ``extrapolated`` marks those that rest on time past the last observation. With covariates
        they are for a unit at their means. A fit to paths has no limits.
        """
        return lives.life_summary(self._fitted)

    def life_quantiles(
        self,
        q: ArrayLike = (0.01, 0.1, 0.5),
        X: object = None,
        *,
        level: float = 0.95,
        average: bool | ArrayLike = False,
        given_survival_to: ArrayLike = 0,
    ) -> pd.DataFrame:
        """The ages by which given shares of the units fail, such as the B10 life, with limits.

        The limits allow for the skewness that few failures bring, and need no rows, so a saved fit
        gives the same.

        Parameters
        ----------
        q : float or array_like
            Shares between 0 and 1. The B10 life has 0.1, and the median 0.5.
        X : DataFrame or dict, optional
            The covariates of the units, if the fit has any.
        level : float
            The confidence level of the two-sided interval. Each limit alone has (1 + level) / 2.
        average, given_survival_to
            As for `predict_cumulative_incidence`. Ages still count from 0.

        Returns
        -------
        pandas.DataFrame
            The columns q, cause, estimate, lower, upper and extrapolated; with X, also row. The
            cause "all" is failure from any cause. For one cause, the estimate is the age at which
            its incidence reaches q while the others also act, and is infinite if it never does.
            ``extrapolated`` marks estimates past the last observed age.

        References
        ----------
        Zou and Donner (2008), Construction of confidence limits about effect measures: a general
        approach. Statistics in Medicine 27, 1693-1702.

        Examples
        --------
        >>> import phfit
        >>> cages = phfit.datasets.load_bearing_cage()
        >>> fit = phfit.IndependentRisksFitter("weibull").fit(cages, weights_col="count")
        >>> round(float(fit.life_quantiles(0.1)["estimate"].iloc[-1]))
        3903
        """
        return lives.life_quantiles(self._fit, q, X, level, average, given_survival_to)

    def forecast(
        self,
        horizons: ArrayLike,
        fleet: object = None,
        level: float = 0.9,
        *,
        age_col: Label = None,
        count_col: Label = None,
        rate: float | str | None = None,
        replace: bool = False,
        service_level: float | None = None,
        cost: Costs | None = None,
        plug_in: bool = False,
    ) -> pd.DataFrame:
        """The failures to expect in a fleet, by cause and in all, with prediction intervals.

        An interval holds both the randomness of the count and the uncertainty of the fit. Nothing
        is simulated, so the same call always gives the same table.

        Parameters
        ----------
        horizons : float or array_like
            Lengths of time from now. Each row counts all failures from now up to its horizon.
        fleet : DataFrame, dict or array_like, optional
            The units in service: a table with their ages and any covariates, or their ages alone.
            By default, the fit's own censored units, each as it was last seen. Of several rows
            with one ``id_col``, the latest is used.
        level : float
            The chance that the interval holds the count.
        age_col : str, optional
            The column of time in service so far. By default the fit's ``duration_col`` or else
            "age".
        count_col : str, optional
            The column of how many units a row stands for. By default the fit's ``weights_col`` or
            else "count", and without either 1.
        rate : float or str, optional
            The rate of use: how much a unit ages in one unit of the horizons' time, such as
            operating hours a month. A number, or a column; by default the column "rate", and
            without it 1.
        replace : bool
            Replace each failed unit at once by a new one, with the same covariates and rate, which
            may fail too. Otherwise failed units leave.
        service_level : float, optional
            Add the column ``spares``: the least stock that meets every failure with this chance.
        cost : float or dict, optional
            The cost of a failure, or of one from each cause. Adds the columns ``cost``,
            ``cost_lower`` and ``cost_upper``.
        plug_in : bool
            Take the fit as true. Such intervals are too narrow, and serve for comparison.

        Returns
        -------
        pandas.DataFrame
            The columns horizon, cause ("all" for the total), expected, lower, upper, and
            ``extrapolated``: the share of the expected failures that come at ages past any that
            were observed. ``attrs`` has ``n_units`` and the ``level``.

        References
        ----------
        Escobar and Meeker (1999), Statistical prediction based on censored life data. Technometrics
        41, 113-124.

        Examples
        --------
        >>> import phfit
        >>> cages = phfit.datasets.load_bearing_cage()
        >>> fit = phfit.IndependentRisksFitter("weibull").fit(cages, weights_col="count")
        >>> fit.forecast(300, service_level=0.95).round(3)
           horizon cause  expected  lower  upper  extrapolated  spares
        0    300.0     1     5.058    1.0   13.0         0.004    13.0
        1    300.0   all     5.058    1.0   13.0         0.004    13.0
        """
        return forecasts.forecast(
            self._fit,
            horizons,
            fleet,
            level,
            age_col,
            count_col,
            rate,
            replace,
            service_level,
            cost,
            plug_in,
        )

    def rank_fleet(
        self,
        horizon: ArrayLike,
        fleet: object = None,
        *,
        age_col: Label = None,
        count_col: Label = None,
        rate: float | str | None = None,
    ) -> pd.DataFrame:
        """Each unit's chance of failing within a horizon, and its remaining life, riskiest first.

        Parameters
        ----------
        horizon : float
            A length of time from now.
        fleet, age_col, count_col, rate
            As for `forecast`.

        Returns
        -------
        pandas.DataFrame
            A row for each of the fleet's, under its label. Without a fleet, the label is the row's
            position among the fitted rows of positive weight. The columns are age, count, ``risk``
            (the chance that one such unit fails within the horizon), ``risk[cause]`` for each
            cause, ``median_remaining``, ``mean_remaining``, and ``extrapolated``, which marks the
            units that will pass the last observed age. Remaining lives are in the horizon's time,
            so a rate of use divides them.

        Examples
        --------
        >>> import phfit
        >>> cages = phfit.datasets.load_bearing_cage()
        >>> fit = phfit.IndependentRisksFitter("weibull").fit(cages, weights_col="count")
        >>> fit.rank_fleet(300)[["age", "count", "risk"]].head(2).round(4)
               age  count    risk
        24  2050.0    2.0  0.0091
        23  1850.0    1.0  0.0082
        """
        return remaining.rank_fleet(self._fit, horizon, fleet, age_col, count_col, rate)

    def plot_forecast(
        self,
        horizon: float,
        fleet: object = None,
        level: float = 0.9,
        *,
        ax: "Axes | None" = None,
        color: Colours | None = None,
        label: str | None = None,
        **options: Unpack[ForecastOptions],
    ) -> "Axes":
        """Draw the failures to expect from now up to a horizon, with their prediction intervals.

        Parameters
        ----------
        horizon : float
            The furthest time from now.
        fleet, level, **options
            As for `forecast`. With ``service_level``, the spares are drawn too.
        ax, color, label
            As for `plot`.

        Returns
        -------
        matplotlib Axes
        """
        if not 0 < (end := checked_horizons(self._fit, horizon).max()) < np.inf:
            raise DataError(f"The horizon of a plot must be positive and finite; got {end:g}.")
        table = self.forecast(np.linspace(0, end, 25), fleet, level, **options)
        return plot_forecast(table, ax, PlotOptions(color, label))

    def plot_paper(
        self,
        paper: str = "weibull",
        ax: "Axes | None" = None,
        *,
        net: bool = False,
        bands: bool = True,
        level: float = 0.95,
        until: float | None = None,
        color: Colours | None = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the data and the fit on Weibull or lognormal probability paper, by cause and in all.

        Parameters
        ----------
        paper : {"weibull", "lognormal"}
            The law that is a straight line on these axes.
        ax : matplotlib Axes, optional
        net : bool
            Draw each cause as if it acted alone, with the other failures taken as censored. That
            rests on the causes being independent, and makes a Weibull failure mode a straight line.
            By default the curves are the incidences, from which `life_quantiles` are read.
        bands : bool
            Shade the pointwise limits, which are those of `life_quantiles`.
        level : float
            Their confidence level.
        until : float, optional
            Where the curves end. By default they pass the data, and the B10 life if it is near.
        color, label
            As for `plot`.

        Returns
        -------
        matplotlib Axes
            Its y values are shares from 0 to 1. With covariates, the curves are averaged over the
            fitted units.
        """
        return figures.plot_paper(self._fit, paper, ax, net, bands, level, until, color, label)
