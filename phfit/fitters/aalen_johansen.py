"""The nonparametric estimate of all causes' incidences."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, DataWarning, ModelError, NotFitted, warn
from phfit._types import Array, Label
from phfit.data.arguments import with_named_columns
from phfit.data.options import FORMULAS, DataOptions, data_options, with_keywords_of
from phfit.data.tables import counted_rows, read_plain
from phfit.fitters.base import Fitter
from phfit.fitters.scoring import brier_score
from phfit.inference.bands import checked_level, probability_limits
from phfit.inference.contrasts import require_kind
from phfit.models.checks import as_times
from phfit.models.steps import Steps
from phfit.models.time_lost import AREAS, OF_ALL_CAUSES
from phfit.nonparametric.contrasts import (
    group_contrast,
    groupings_in,
    groups_of,
    warn_past_follow_up,
)
from phfit.nonparametric.reference import AALEN_JOHANSEN, exhausted_warning, round_times
from phfit.nonparametric.result import StepsResult
from phfit.parametric.requests import band_frame
from phfit.parametric.result import Result
from phfit.plotting import comparisons, curves
from phfit.plotting.style import Colours
from phfit.results.text import as_text, print_wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class AalenJohansenFitter(Fitter):
    """The Aalen-Johansen estimator, for all causes at once.

    It is exact with tied times, delayed entry and frequency weights. Its standard errors are of
    Greenwood's type or, with ``robust=True`` or ``cluster_col``, the infinitesimal jackknife's. Its
    limits are symmetric on the logit scale. Past the last time, the curves keep their last value,
    with a warning if some units were left.

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov
    chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.AalenJohansenFitter().fit(phfit.datasets.load_vhf())
    >>> fit.predict_survival_function([630]).round(3)
           survival
    time
    630.0     0.119
    """

    _file_name = "AalenJohansenFitter"

    def _fitted(self) -> StepsResult:
        if not isinstance(self._result, StepsResult):
            raise NotFitted(type(self).__name__)
        return self._result

    def _take(self, result: Result | StepsResult) -> None:
        if not isinstance(result, StepsResult):
            raise ModelError("An AalenJohansenFitter holds no parametric fit.")
        super()._take(result)

    @with_keywords_of(DataOptions)
    def fit(
        self,
        df: object,
        duration_col: object = "time",
        event_col: object = "cause",
        **keywords: object,
    ) -> Self:
        """Estimate the curves, from data without intervals, unknown causes or formulas.

        Parameters
        ----------
        df : DataFrame
            A pandas or polars table. It is never changed.
        **data_keywords

        Returns
        -------
        self
        """
        options = data_options(duration_col, event_col, **keywords)
        if any(options.given().get(name, "1") != "1" for name in (*FORMULAS, "shared_effects")):
            raise DataError("Aalen-Johansen takes no formula. Fit each group by itself.")
        table, options = with_named_columns(df, options, x_as_formula=True)
        if options.formula not in (None, "1"):
            warn(
                f"Aalen-Johansen has no covariates, so it ignores X ({options.formula:.200}). If "
                "that is meant, pass formula='1'.",
                DataWarning,
            )
        data = read_plain(frame := counted_rows(table, options), options)
        if not data.is_complete:
            raise DataError(
                "Aalen-Johansen does not apply to intervals or unknown causes. For such data, "
                "phfit.compare and a parametric fit's plot show the nonparametric MLE."
            )
        if data.cluster is not None and not data.cluster.any():
            raise DataError(f"Column {options.cluster_col!r} has one cluster. Errors need many.")
        result = StepsResult.of(data)
        for note in (*data.notes, *exhausted_warning(result.estimate)):
            warn(note, DataWarning)
        groupings = groupings_in(frame, (options.duration_col, options.event_col))
        self._take(replace(result, options=options, groupings=groupings))
        return self

    @property
    def causes_(self) -> list[Label]:
        """The causes' labels, in the order of all columns."""
        return list(self._fitted().description.causes)

    def _frame(self, times: Array, values: Array, kind: str = "") -> pd.DataFrame:
        columns = (
            pd.Index([kind]) if kind in OF_ALL_CAUSES else pd.Index(self.causes_, name="cause")
        )
        return pd.DataFrame(values, pd.Index(times, name="time"), columns, copy=True)

    @property
    def cumulative_incidence_(self) -> pd.DataFrame:
        """The incidences at each distinct time in the data."""
        return self._frame(self._fitted().estimate.times, self._fitted().estimate.incidence)

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._frame(self._fitted().estimate.times, self._fitted().errors)

    @property
    def summary(self) -> pd.DataFrame:
        """The numbers at risk, the events, and the incidence with its error and limits."""
        found, errors = self._fitted().estimate, self._fitted().errors
        lower, upper = probability_limits(found.incidence, errors, 0.95)
        values = {
            "at_risk": np.broadcast_to(found.at_risk[:, None], errors.shape),
            "events": found.events,
            "estimate": found.incidence,
            "se": errors,
            "lower": lower,
            "upper": upper,
        }
        return band_frame(found.times, self.causes_, {name: v[None] for name, v in values.items()})

    def _at(self, kind: str, times: ArrayLike) -> tuple[Array, Array, Array]:
        """The times, and a curve's values and errors there."""
        require_kind(kind)
        fitted = self._fitted()
        points = as_times(times, fitted.description.time_unit)
        values, errors = fitted.at(kind, points)
        warn_past_follow_up(fitted, points)
        return points, values, errors

    def _predict(self, kind: str, times: ArrayLike, X: object) -> pd.DataFrame:
        if X is not None:
            raise ModelError("Aalen-Johansen has no covariates, so it takes no X.")
        return self._frame(*self._at(kind, times)[:2], kind)

    def predict_cumulative_incidence(self, times: ArrayLike, X: None = None) -> pd.DataFrame:
        """P(T <= t, C = j): a row for each time and a column for each cause."""
        return self._predict("cumulative_incidence", times, X)

    def predict_survival_function(self, times: ArrayLike, X: None = None) -> pd.DataFrame:
        """P(T > t), the Kaplan-Meier estimate, as the column ``survival``."""
        return self._predict("survival", times, X)

    def predict_time_lost(self, times: ArrayLike, X: None = None) -> pd.DataFrame:
        """The mean time lost to each cause by each time, which is the area under its incidence.

        Examples
        --------
        >>> import phfit
        >>> fit = phfit.AalenJohansenFitter().fit(phfit.datasets.load_mgus2())
        >>> fit.predict_time_lost([120]).round(2)
        cause     1      2
        time
        120.0  4.09  37.37
        """
        return self._predict("time_lost", times, X)

    def predict_restricted_mean_life(self, times: ArrayLike, X: None = None) -> pd.DataFrame:
        """The mean of min(T, t), which is t less the time lost to all causes."""
        return self._predict("restricted_mean_life", times, X)

    def score(self, df: object, y: object = None, **data_keywords: object) -> float:
        """Minus the mean of `phfit.brier_score` on a table, so that higher is better.

        Steps have no likelihood on new rows, so this is not on the scale of the other fitters'
        ``score``. To compare with those, use `phfit.brier_score` for all.
        """
        return -float(brier_score(self, df, None, y=y, **data_keywords).to_numpy().mean())

    def confidence_bands(
        self,
        times: ArrayLike,
        *,
        kind: str = "cumulative_incidence",
        level: float = 0.95,
        method: str = "delta",
    ) -> pd.DataFrame:
        """Pointwise limits.

        Parameters
        ----------
        times : array_like
        kind : {"cumulative_incidence", "survival", "time_lost", "restricted_mean_life"}
        level : float
        method : {"delta"}

        Returns
        -------
        pandas.DataFrame
            The columns time, cause, estimate, lower, upper and se.
        """
        if method != "delta":
            raise ModelError(f"Aalen-Johansen limits have only method='delta'; got {method!r}.")
        points, values, errors = self._at(kind, times)
        most = np.where(points > 0, points, 1)[:, None] if kind in AREAS else 1
        lower, upper = (most * x for x in probability_limits(values / most, errors / most, level))
        columns = ["all"] if kind in OF_ALL_CAUSES else self.causes_
        arrays = {"estimate": values, "lower": lower, "upper": upper, "se": errors}
        shape = (1, len(points), len(columns))
        return band_frame(points, columns, {name: a.reshape(shape) for name, a in arrays.items()})

    def contrast(
        self,
        name: Label,
        values: Iterable[Label],
        times: ArrayLike,
        kind: str = "cumulative_incidence",
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The difference and the ratio between groups, without adjustment for anything else.

        Parameters
        ----------
        name : str
            The column of the fitted table that holds the groups.
        values, times, kind, level
            As for `ParametricFitter.contrast`. The first value is the reference.

        Returns
        -------
        pandas.DataFrame
            As from `ParametricFitter.contrast`. A ratio has no limits while a group has no events.

        Examples
        --------
        >>> import phfit
        >>> fit = phfit.AalenJohansenFitter().fit(phfit.datasets.load_mgus2())
        >>> table = fit.contrast("sex", ["F", "M"], [120], "time_lost").query("cause == 2")
        >>> table[["measure", "estimate", "lower", "upper"]].round(2)
              measure  estimate  lower  upper
        1  difference      9.47   4.85  14.09
        3       ratio      1.29   1.14   1.47
        """
        require_kind(kind)
        fitted, level = self._fitted(), checked_level(level)
        points = as_times(times, fitted.description.time_unit)
        return group_contrast(name, groups_of(fitted, name, values), points, kind).table(level)

    def plot_contrast(
        self,
        name: Label,
        values: Iterable[Label],
        times: ArrayLike | None = None,
        kind: str = "cumulative_incidence",
        *,
        measure: str = "difference",
        level: float = 0.95,
        axes: "Sequence[Axes] | None" = None,
        color: Colours | None = None,
        label: str | None = None,
    ) -> Array:
        """Draw a `contrast`, by default for as long as all the groups were followed.

        The arguments and the result are those of `ParametricFitter.plot_contrast`.
        """
        require_kind(kind)
        groups = groups_of(fitted := self._fitted(), name, values)
        if times is None:
            times = np.linspace(0, min(each.description.last_time for each in groups.values()), 400)
        points = as_times(times, fitted.description.time_unit)
        table = group_contrast(name, groups, points, kind).table(level)
        options = curves.PlotOptions(color, label)
        return comparisons.plot_contrast(table, measure, axes, options, kind not in AREAS)

    def print_summary(self) -> None:
        """Print the data's description, and the estimate at a few times."""
        description = self._fitted().description
        times = np.union1d(round_times(description.last_time)[1:], description.last_time)
        print(AALEN_JOHANSEN)
        print_wrapped(description.sentences())
        print(as_text(self.confidence_bands(times).set_index(["cause", "time"])))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        color: Colours | None = None,
        label: str | None = None,
        at_risk: bool = False,
        show_censored: bool = False,
    ) -> "Axes":
        """Draw the steps with their 95% bands, and return the Axes.

        Parameters
        ----------
        ax, color, label, at_risk, show_censored
            As for `ParametricFitter.plot`.
        """
        fitted = self._fitted()
        found, description = fitted.estimate, fitted.description
        marks = round_times(description.last_time)
        steps = Steps(
            AALEN_JOHANSEN,
            description.causes,
            found.times,
            found.incidence,
            description.first_entry,
            True,
            *probability_limits(found.incidence, fitted.errors, 0.95),
            np.append(found.at_risk, 0)[np.searchsorted(found.times, marks)],
            marks,
            fitted.censored,
        )
        options = curves.PlotOptions(color, label, at_risk, show_censored)
        return curves.plot_steps(steps.thinned(), ax, options)
